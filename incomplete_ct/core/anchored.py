"""The modified EM from initial estimates alone (Olson Hunt 2014, equation 3.9)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incomplete_ct._progress import Tick, silent
from incomplete_ct.core.arrays import Array, normalize
from incomplete_ct.core.likelihood import Solution
from incomplete_ct.core.sensitivity import Sensitivity
from incomplete_ct.core.solver import Solver
from incomplete_ct.core.views import Selection

_STEP = 1e-4


@dataclass(frozen=True)
class AnchoredEM(Solver):
    """Plain EM on the incomplete patterns, started from the table of the complete ones.

    Where the incomplete patterns do not identify the model, the answer is wherever this very
    iteration ends, so it is not accelerated.
    """

    @property
    def observed(self) -> Array:
        """Whether each pattern counts units, and not estimates."""
        return ~self.allocation.complete

    @property
    def takes_any_cell(self) -> bool:
        """Whether a complete unit could be added to any cell, at the cost of one more fit."""
        return False

    def completed(self, counts: Array, theta: Array) -> Array:
        """Give the allocated counts of the study."""
        return super().completed(counts * self.observed, theta)

    def _start(self, counts: Array) -> Array:
        return self.model.project(normalize(self.allocation.complete_table(counts)))

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        allocation, model = self.allocation, self.model
        study = counts * (self.used & ~allocation.complete)
        # The trace of mass lets study units into cells that the initial estimate left empty.
        trace = 1e-100 * model.support
        theta = self._start(counts)
        for iteration in range(1, self.maxiter + 1):  # noqa: B007
            completed = allocation.allocate(study, theta + trace)
            theta, before = model.project(completed * (completed > 1e-50)), theta
            converged = np.abs(theta - before).max(-1) < self.tol
            tick(1)
            if converged.all():
                break
        return Solution(theta, converged, iteration)

    def sensitivity(self, counts: Array, theta: Array) -> Sensitivity:
        """Differentiate through the iteration, by central differences in one batch."""
        nudges = np.diag(_STEP * counts)
        up, down = np.split(self.solve(np.vstack([counts + nudges, counts - nudges])).theta, 2)
        step = 2 * _STEP * np.where(counts > 0, counts, 1)
        slopes = (up - down) / step[:, None]
        return _Differenced(theta, counts, slopes, self._guesses(counts, theta))

    def _guesses(self, counts: Array, theta: Array) -> Array:
        """Give the ways to move study units among cells to which the start gave nothing."""
        allocation = self.allocation
        unforeseen = (allocation.forward(self._start(counts)) == 0) & (counts > 0)
        moves = [np.zeros((0, len(theta)))]
        for pattern in np.flatnonzero(unforeseen):
            shares = allocation.allocate(np.eye(1, len(counts), pattern)[0], theta)
            cells = np.flatnonzero(shares)
            if len(cells) > 1:
                moves.append(Selection(cells, len(theta)).pull(np.eye(len(cells))) - shares)
        return np.vstack(moves)


@dataclass
class _Differenced(Sensitivity):
    theta: Array
    counts: Array
    slopes: Array
    guesses: Array

    def influence(self, gradient: Array) -> Array:
        return gradient @ self.slopes.T

    def root(self, gradient: Array) -> Array:
        return self.influence(gradient) * np.sqrt(self.counts)

    def flat(self, gradient: Array) -> Array:
        return gradient @ self.guesses.T

    @property
    def identified(self) -> bool:
        return not len(self.guesses)
