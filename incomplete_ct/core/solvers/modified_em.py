"""The modified EM from initial estimates alone (Olson Hunt 2014, equation 3.9)."""

from dataclasses import dataclass

import numpy as np

from incomplete_ct._progress import Tick, silent
from incomplete_ct.core.arrays import TRACE, Array, normalize
from incomplete_ct.core.linalg.views import Subset
from incomplete_ct.core.models.likelihood import Solution
from incomplete_ct.core.solvers.solver import Solver
from incomplete_ct.core.variance.linearisation import FiniteDifferences, Linearisation

# A cell with less than this has got nothing but the trace, and is empty.
_ONLY_TRACE = 1e-50


@dataclass(frozen=True)
class ModifiedEMSolver(Solver):
    """EM on a study's incomplete counts, started from initial estimates of the whole table.

    The initial estimates are held as the counts of the complete patterns. Where the study does not
    identify the model, the limit depends on the path of the iteration, so it is not accelerated.

    Notes
    -----
    The start θ⁰ is the model's fit to the initial estimates. With n the study's counts, in which
    the doubtful variables are erased::

        θᵗ⁺¹ = M-step of θᵗ · A'(n / A θᵗ)

    If the model is saturated and the study's units show all the trusted variables and no others,
    the first step gives the initial P(doubtful | trusted) times the study's P(trusted), and the
    iteration ends there.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 3, equation 3.9.
    """

    @property
    def observed(self) -> Array:
        """Whether each pattern counts the study's units; complete ones hold initial estimates."""
        return ~self.allocation.complete

    @property
    def takes_any_cell(self) -> bool:
        """False, since a pseudo-count in a cell would change the initial estimates."""
        return False

    @property
    def linearises_by_refitting(self) -> bool:
        """True, since the limit depends on the path of the iteration."""
        return True

    def completed(self, counts: Array, theta: Array) -> Array:
        """Give the allocated counts of the study."""
        return super().completed(counts * self.observed, theta)

    def _start(self, counts: Array) -> Array:
        return self.model.m_step(normalize(self.allocation.complete_table(counts)))

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        allocation, model = self.allocation, self.model
        study = counts * (self.used & ~allocation.complete)
        # The trace of mass lets study units into cells that the initial estimate left empty.
        trace = TRACE * model.support
        theta = self._start(counts)
        found, converged = theta.copy(), np.zeros(len(theta), bool)
        active = np.arange(len(theta))
        for iteration in range(1, self.maxiter + 1):  # noqa: B007
            completed = allocation.allocate(study, theta + trace)
            theta, before = model.m_step(completed * (completed > _ONLY_TRACE), theta), theta
            done = np.abs(theta - before).max(-1) < self.tol
            tick(1)
            if done.any():
                found[active[done]], converged[active[done]] = theta[done], True
                active, study, theta = active[~done], study[~done], theta[~done]
                if not len(active):
                    break
        found[active] = theta
        return Solution(found, converged, iteration)

    def linearisation(self, counts: Array, theta: Array) -> Linearisation:
        """Linearise θ by finite differences, with ridges where the initial estimates are empty."""
        return FiniteDifferences(theta, counts, self.slopes(counts), self._guesses(counts, theta))

    def _guesses(self, counts: Array, theta: Array) -> Array:
        """Give the ridges, one a row: moves of θ within patterns that the start gave no mass."""
        allocation = self.allocation
        unforeseen = (allocation.forward(self._start(counts)) == 0) & (counts > 0)
        moves = [np.zeros((0, len(theta)))]
        for pattern in np.flatnonzero(unforeseen).tolist():
            shares = allocation.allocate(np.eye(1, len(counts), pattern)[0], theta)
            cells = np.flatnonzero(shares)
            if len(cells) > 1:
                moves.append(Subset(cells, len(theta)).pull(np.eye(len(cells))) - shares)
        return np.vstack(moves)
