"""Olson Hunt (2014), tables 3.1 and 3.2: the modified EM with data missing not at random."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks.papers.figures import Entry, Run, mean, sd
from incomplete_ct.kernel.arrays import Array, Axes, normalize
from incomplete_ct.likelihood.loglinear import LogLinear
from incomplete_ct.likelihood.solver import MaximumLikelihood
from incomplete_ct.studies.simulation import Population
from incomplete_ct.tables.modified_em import ModifiedEMSolver

REPLICATES = {"thesis-3.1": 2_000, "thesis-3.2": 2_000}
KNOWN: dict[tuple[str, ...], str] = {
    ("thesis-3.2", "n=320 p212", "both bias"): "a misprint for 2.43e-04",
}

_EXTERNAL, _TOL = 300, 1e-8
_X, _Y, _Z = np.indices((2, 2, 2)).reshape(3, -1)


def _conditionally_independent() -> Array:
    def bernoulli(level: Array, chance: Array | float) -> Array:
        return np.where(level, chance, 1 - chance)

    return bernoulli(_Z, 0.4) * bernoulli(_X, 0.45 + 0.1 * _Z) * bernoulli(_Y, 0.3 + 0.05 * _Z)


def _no_three_way() -> Array:
    main = 0.02 * _X + 0.2 * _Y + 0.6 * _Z
    return normalize(np.exp(main + 0.03 * _X * _Y + 0.07 * _X * _Z + 0.85 * _Y * _Z))


def _table(table: str, theta: Array, terms: list[Axes], nobs: int, run: Run) -> Iterator[Entry]:
    """Fill the rows for one size of study. The bias is the truth less the estimate."""
    missing = {"x3": lambda cells: np.where(cells["x3"] == 0, 0.55, 0.3)}
    population = Population.read(theta.reshape(2, 2, 2), missing)
    allocation, size = population.allocation, run.replicates(4_000)
    model = LogLinear((2, 2, 2), terms, np.ones(8, bool))
    study = run.rng.multinomial(nobs, population.chances, size) * 1.0
    external = run.rng.multinomial(_EXTERNAL, theta, size) * 1.0
    complete = allocation.complete_table(study)
    # The study's complete units lose Z, and the external ones take their place.
    stacked = study + allocation.forward(complete)
    stacked[:, allocation.complete] = allocation.complete_cells.take(external)
    estimates = {
        "external": model.m_step(external),
        "complete": model.m_step(complete),
        "initial": ModifiedEMSolver(allocation, model, _TOL).solve_many(stacked).theta,
        "both": MaximumLikelihood(allocation, model, _TOL).solve_many(stacked).theta,
    }
    if table == "thesis-3.1":
        # Its printed column is of plain proportions, though its algorithm fits the model.
        estimates |= {"complete": normalize(complete), "complete, fitted": estimates["complete"]}
    for name, found in estimates.items():
        for x, y, z, errors in zip(_X + 1, _Y + 1, _Z + 1, (theta - found).T, strict=True):
            yield table, f"n={nobs} p{x}{y}{z}", f"{name} bias", mean(errors)
            yield table, f"n={nobs} p{x}{y}{z}", f"{name} SD", sd(errors)


def simulate(run: Run) -> Iterator[Entry]:
    """Compare the external sample alone, complete cases, and both forms of the modified EM."""
    for nobs in (320, 5_000):
        yield from _table("thesis-3.1", _conditionally_independent(), [(0, 2), (1, 2)], nobs, run)
    for nobs in (300, 320):
        yield from _table("thesis-3.2", _no_three_way(), [(0, 1), (0, 2), (1, 2)], nobs, run)
