"""What the two papers by Kang share: incomplete 2 x 2 tables, and estimates from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.papers.figures import Entry, Run, mean, sd
from incomplete_ct.kernel.arrays import Array, normalize
from incomplete_ct.likelihood.allocation import RandomAllocation
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.likelihood.solver import MaximumLikelihood
from incomplete_ct.studies.simulation import Population
from incomplete_ct.tables.fefi import FractionalImputation

IMPUTATIONS, JEFFREYS = 5, 0.5

_FULL = saturated((2, 2), np.ones(4, bool))
_SWEEPS = 100


def _estimate(name: str, population: Population, counts: Array, run: Run) -> Array:
    allocation = population.allocation
    if name == "FEFI":
        return FractionalImputation(allocation, _FULL).solve_many(counts).theta
    solver = MaximumLikelihood(allocation, _FULL, complete_only=name == "CC")
    theta = solver.solve_many(counts).theta
    if name != "MI":
        return theta
    # Data augmentation from the MLE, with every chain of every sample in one batch.
    imputer = RandomAllocation(allocation, np.repeat(counts, IMPUTATIONS, 0))
    theta = theta.repeat(IMPUTATIONS, 0)
    for _ in range(_SWEEPS):
        completed = imputer.to_table.take(imputer.draw_from(theta, run.rng))
        theta = run.rng.standard_gamma(completed + JEFFREYS)
    return normalize(completed.reshape(-1, IMPUTATIONS, 4).sum(1))


def estimates(
    tables: tuple[str, str],
    row: str,
    population: Population,
    nobs: int,
    estimators: Sequence[str],
    run: Run,
) -> Iterator[Entry]:
    """Fill a row of the table for θ11, and of that for θ1+ θ+1 - θ11."""
    counts = run.rng.multinomial(nobs, population.chances, run.replicates(5_000)) * 1.0
    for name in estimators:
        first, right, below, _ = _estimate(name, population, counts, run).T
        association = (first + right) * (first + below) - first
        for table, values in zip(tables, (first, association), strict=True):
            yield table, row, f"{name} mean", mean(values)
            yield table, row, f"{name} SD", sd(values)
