"""The simulated trials of Olson Hunt (2014), section 2.3, and the ways to impute them.

A and B are the components and T is the treatment. A may be missing, and the outcome Y is that
both components are at their second level.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

import incomplete_ct as ict
from incomplete_ct.data.patterns import Erasure, PatternCounts
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.likelihood.allocation import RandomAllocation
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.studies.simulation import Population
from incomplete_ct.tables.fefi import FractionalImputation

COMPONENTS = {
    "P1": (0.69, 0.11, 0.07, 0.13),
    "P2": (0.44, 0.05, 0.42, 0.09),
    "P3": (0.16, 0.29, 0.14, 0.41),
    "P4": (0.26, 0.22, 0.23, 0.29),
}
VALID, BIASED = ("Y|T", "A|BT"), ("Y", "A", "A|B", "A|T")

_CELLS = pd.MultiIndex.from_product([[1, 2]] * 3, names=["A", "B", "T"])
_FULL = saturated((2, 2, 2), np.ones(8, bool))
_JEFFREYS = 0.5


def joint(components: tuple[float, ...], odds_ratio: float, nobs: int) -> Array:
    """Give P(A, B, T) for equal groups, rounded to whole units as in section 2.3.1."""

    def units(share: float) -> int:
        return int(nobs * share + 1e-6)

    *failures, success = components
    treated = optimize.brentq(
        lambda q: q * (0.5 - success + q) - odds_ratio * (success - q) * (0.5 - q), 0, success
    )
    control = np.zeros(4)
    control[3] = units(success) - units(treated)
    share = (0.5 - control[3] / nobs) / (1 - success)
    control[:2] = [units(failure * share) for failure in failures[:2]]
    control[2] = nobs / 2 - control.sum()
    return np.column_stack([control / nobs, components - control / nobs]).ravel()


def outcome_by_treatment(tables: Array) -> Array:
    """Collapse tables of A, B and T to Y by T."""
    cube = tables.reshape(*tables.shape[:-1], 4, 2)
    return np.concatenate([cube[..., :3, :].sum(-2), cube[..., 3, :]], -1)


def composite(data: ict.IncompleteTable) -> ict.ComplexOutcome:
    """Set up the library's estimator for one trial."""
    return ict.ComplexOutcome(
        data, ["A", "B"], group="T", outcome=lambda cells: (cells["A"] == 2) & (cells["B"] == 2)
    )


@dataclass(frozen=True)
class Trials:
    """A setting of the simulation. Counts of its patterns come one trial a row."""

    population: Population
    nobs: int

    @classmethod
    def of(cls, components: str, percent: int, nobs: int, odds_ratio: float = 1) -> Trials:
        """Make the setting in which A is missing completely at random for a percentage of units."""
        theta = pd.Series(joint(COMPONENTS[components], odds_ratio, nobs), _CELLS)
        return cls(Population.read(theta, {"A": percent / 100}), nobs)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the counts of some trials."""
        return rng.multinomial(self.nobs, self.population.chances, size) * 1.0

    def tables(self, size: int, rng: np.random.Generator) -> Iterator[ict.IncompleteTable]:
        """Draw trials in the form that estimators take."""
        return map(self.population.table, self.draw(size, rng))

    def expected(self) -> ict.IncompleteTable:
        """Make a trial whose patterns have exactly their chances."""
        return self.population.table(np.rint(self.population.chances * 1e12))

    def impute(self, counts: Array, scheme: str, rng: np.random.Generator) -> Array:
        """Impute each trial once at random, and give its counts of Y by T."""
        if scheme in BIASED:
            return self._impute_by_rates(counts, scheme, rng)
        population = self.population
        observed = PatternCounts(population.variables, population.codes, population.chances)
        if scheme == "Y|T":
            erasure = Erasure((0, 1), keep_complete=True)
            erased = erasure.apply(observed)
            counts, observed = (
                counts @ np.eye(len(erased.codes))[erasure.places(observed, erased)],
                erased,
            )
        solver = FractionalImputation(observed.allocation, _FULL)
        imputer = RandomAllocation(observed.allocation, counts)
        drawn = imputer.draw(solver.fractions(counts, solver.solve(counts).theta), rng)
        return outcome_by_treatment(imputer.to_table.take(drawn))

    def impute_properly(self, counts: Array, m: int, rng: np.random.Generator) -> Array:
        """Impute A given B and T, drawing the rates from their posterior each of m times."""
        allocation = self.population.allocation
        repeated = counts[:, None].repeat(m, 1)
        posterior = rng.standard_gamma(allocation.complete_table(repeated) + _JEFFREYS)
        imputer = RandomAllocation(allocation, repeated)
        return outcome_by_treatment(imputer.to_table.take(imputer.draw_from(posterior, rng)))

    def _impute_by_rates(self, counts: Array, scheme: str, rng: np.random.Generator) -> Array:
        """Run one of the schemes that the library does not offer, since they are biased."""
        allocation = self.population.allocation
        complete = allocation.complete_table(counts).reshape(-1, 2, 2, 2)
        missing = counts[:, ~allocation.complete].reshape(-1, 2, 2).astype(int)
        if scheme == "Y":
            chance = complete[:, 1, 1].sum(-1) / complete.sum((1, 2, 3))
            successes = rng.binomial(missing.sum(1), chance[:, None])
        else:
            pooled = {"A": (2, 3), "A|B": (3,), "A|T": (2,)}[scheme]
            donors = complete.sum(pooled, keepdims=True)
            successes = rng.binomial(missing, ratio(donors[:, 1], donors.sum(1)))[:, 1]
        imputed = np.hstack([missing.sum(1) - successes, successes])
        return outcome_by_treatment(complete.reshape(-1, 8)) + imputed
