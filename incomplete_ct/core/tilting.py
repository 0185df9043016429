"""A pattern-mixture departure from missing at random."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incomplete_ct._progress import Tick, silent
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, normalize
from incomplete_ct.core.likelihood import Solution
from incomplete_ct.core.sensitivity import Sensitivity, centred
from incomplete_ct.core.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Tilted(Solver):
    """The MAR fit's allocation, reweighted by `odds` where the first variable is not known."""

    mar: Solver
    odds: Array

    @property
    def used(self) -> Array:
        """Whether each pattern bears on the estimate."""
        return np.ones(self.allocation.n_patterns, bool)

    def rough(self, allocation: Allocation) -> Tilted:
        """Set up the same estimator for other patterns, as precisely as resampling needs."""
        return replace(self, allocation=allocation, mar=self.mar.rough(allocation))

    def parts(self, counts: Array) -> list[tuple[Array, Array]]:
        """Split the counts by the weights that their cells get."""
        shifted = self.allocation.codes[:, 0] >= self.allocation.shape[0]
        return [(counts * ~shifted, np.ones(1)), (counts * shifted, self.odds)]

    def donors(self, theta: Array) -> Array:
        """Add a trace of mass, which lets an extreme shift reach a cell that MAR leaves empty."""
        return theta + 1e-20 * self.model.support

    def tilt(self, counts: Array, theta: Array) -> Array:
        """Complete the table from the MAR estimate θ."""
        allocate, donors = self.allocation.allocate, self.donors(theta)
        table = normalize(np.sum([allocate(n, donors * odds) for n, odds in self.parts(counts)], 0))
        return table * (table > 1e-16)  # a cell that got only the trace is still empty

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        found = self.mar.solve(counts, tick)
        return found._replace(theta=self.tilt(counts, found.theta))

    def sensitivity(self, counts: Array, theta: Array) -> Sensitivity:
        """Describe how one estimate varies."""
        mar = self.mar.sensitivity(counts, self.mar.solve(counts[None]).theta[0])
        return _Chained(self, counts, theta, mar)


@dataclass
class _Chained(Sensitivity):
    solver: Tilted
    counts: Array
    theta: Array
    mar: Sensitivity

    def _derivatives(self, gradient: Array) -> tuple[Array, Array]:
        """Differentiate by the counts with the MAR table held fixed, and by that table."""
        solver, base = self.solver, self.solver.donors(self.mar.theta)
        response = centred(gradient, self.theta) / self.counts.sum()
        direct, by_cell = np.zeros((len(gradient), len(self.counts))), np.zeros(gradient.shape)
        for counts, odds in solver.parts(self.counts):
            by_count, by_donor = solver.allocation.differentiate(response, counts, base * odds)
            direct += by_count
            by_cell += by_donor * odds * (self.mar.theta > 0)
        return direct, by_cell

    def influence(self, gradient: Array) -> Array:
        direct, by_cell = self._derivatives(gradient)
        return direct + self.mar.influence(by_cell)

    def root(self, gradient: Array) -> Array:
        return self.influence(gradient) * np.sqrt(self.counts)

    def flat(self, gradient: Array) -> Array:
        if self.identified:
            return gradient[..., :0]
        return self.mar.flat(self._derivatives(gradient)[1])

    @property
    def identified(self) -> bool:
        return self.mar.identified
