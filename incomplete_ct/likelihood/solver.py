"""Solvers, which estimate a table from counts of patterns; maximum likelihood among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from incomplete_ct.kernel.arrays import Array, chunks, normalize
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.em import settle_boundary, squarem
from incomplete_ct.likelihood.information import invert_information
from incomplete_ct.likelihood.linearisation import FiniteDifferences, Linearisation, WithPrior
from incomplete_ct.likelihood.loglinear import LogLinear, Model
from incomplete_ct.likelihood.multinomial import Likelihood, Solution
from incomplete_ct.likelihood.newton import MANY_PARAMETERS, newton

# The change in a probability at which an iteration stops, and the same for a resample.
TOL, LOOSE_TOL = 1e-10, 1e-6
MAXITER = 10_000
# A step of EM is about the share of complete units, and a tolerance must be this far below that.
_OF_A_STEP = 1e-3
# The relative change in a count for a numerical derivative, far above an iteration's error.
_STEP = 1e-4
# The random starts for a model of missingness, which often has several modes, and for others.
_MANY_STARTS, _FEW_STARTS = 35, 3


def loose_tolerance(complete_share: float) -> float:
    """Give the loosest tolerance that is safe for resamples with this share of complete units."""
    return min(LOOSE_TOL, _OF_A_STEP * complete_share) or LOOSE_TOL


@dataclass(frozen=True)
class Solver(ABC):
    """An estimator as a function of counts, which can be applied to any batch of them."""

    allocation: Allocation
    model: Model
    tol: float = TOL
    maxiter: int = MAXITER

    @property
    def used(self) -> Array:
        """Whether each pattern bears on the estimate."""
        return self.allocation.informative

    @property
    def observed(self) -> Array:
        """Whether each pattern's count is of sampled units, and not an external estimate."""
        return np.ones(self.allocation.n_patterns, bool)

    @property
    def takes_any_cell(self) -> bool:
        """Whether the estimate can be refitted cheaply with pseudo-counts added to every cell."""
        return True

    @property
    def linearises_by_refitting(self) -> bool:
        """Whether a covariance costs a fit for each pattern, which is as slow as resampling."""
        return False

    def for_model(self, model: Model, counts: Array) -> Solver:
        """Set up the same estimator for another model of these counts."""
        return replace(self, model=model)

    def near(self, theta: Array) -> Solver:
        """Set up the same estimator for counts whose estimate is close to θ."""
        return self

    def loosened(self, allocation: Allocation) -> Solver:
        """Set up the same estimator for other patterns, with the looser tolerance of resamples."""
        return replace(self, allocation=allocation, tol=LOOSE_TOL)

    def maximum_likelihood(self) -> MaximumLikelihood:
        """Set up maximum likelihood for the same model, which likelihood-based tests need."""
        return MaximumLikelihood(self.allocation, self.model)

    @abstractmethod
    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""

    def linearisation(self, counts: Array, theta: Array) -> Linearisation:
        """Linearise the estimate θ in the counts; by finite differences unless overridden."""
        return FiniteDifferences(theta, counts, self.slopes(counts), np.zeros((0, len(theta))))

    def slopes(self, counts: Array) -> Array:
        """Differentiate the estimate in each count, by central differences in one batch."""
        nudges = np.diag(_STEP * counts)
        up, down = np.split(self.solve(np.vstack([counts + nudges, counts - nudges])).theta, 2)
        return (up - down) / (2 * _STEP * np.where(counts > 0, counts, 1))[:, None]

    def completed(self, counts: Array, theta: Array) -> Array:
        """Give the completed table: the complete counts plus the allocated ones."""
        return self.allocation.allocate(counts, theta)

    def fractions(self, counts: Array, theta: Array) -> Array:
        """Give the fractional weight of each of `Allocation.entries` within its pattern."""
        return self.allocation.fractions(theta)

    def solve_many(self, counts: Array, tick: Tick = silent) -> Solution:
        """Solve a batch of any length, a part at a time; `tick` counts tables."""
        parts = []
        for part in chunks(len(counts), 32 * self.allocation.n_cells + self.allocation.cost):
            parts.append(self.solve(counts[part]))
            tick(part.stop - part.start)
        thetas, converged, steps = zip(*parts, strict=True)
        return Solution(np.concatenate(thetas), np.concatenate(converged), max(steps))


# Several starts are tried in a table of up to this many cells, if under this share is complete.
_SCATTERED_CELLS, _FEW_COMPLETE = 4_096, 0.1
# The mass that makes every cell a donor; and that which moves a start off the boundary.
_DONOR_TRACE, _INSIDE = 1e-9, 1e-7
# A cell that holds this part of a unit is not on the boundary, however small its probability.
_OCCUPIED = 0.01
# Maxima whose log-likelihoods differ by less than this, relative plus absolute, are as high.
_AS_HIGH = 1e-10
_HEAT = 50  # steps that all the starts of a large selection model take
_FINALISTS = 3  # the best starts, which go on


@dataclass(frozen=True)
class MaximumLikelihood(Solver):
    """The maximum of the observed-data likelihood, or of the posterior.

    Attributes
    ----------
    prior : ndarray or None
        Counts added to each cell.
    starts : ndarray or None
        Tables to start from; the highest maximum wins, and the earliest among equals.
    complete_only : bool
        Whether to leave the incomplete patterns out.
    slow : bool
        Whether EM is known to crawl here, so that Newton's method is always used.
    exact_zeros : bool
        Whether to set boundary cells to exactly zero, which hardly changes the likelihood.

    Notes
    -----
    θ maximises Σ_p n_p log (A θ)_p + Σ_c a_c log θ_c within the model, where a is any `prior`.
    Newton's method is used for a `LogLinear` model that is `slow` or has no closed-form M-step, and
    EM for every other.

    References
    ----------
    Fuchs (1982). Maximum likelihood estimation and model selection in contingency tables with
    missing data. Journal of the American Statistical Association 77.

    Kang, Koehler and Larsen (2006). Tests of independence with incomplete contingency tables using
    likelihood functions.
    """

    prior: Array | None = None
    starts: Array | None = None
    complete_only: bool = False
    slow: bool = False
    exact_zeros: bool = True

    @property
    def used(self) -> Array:
        """Whether each pattern bears on the estimate."""
        return self.allocation.complete if self.complete_only else self.allocation.informative

    @property
    def takes_any_cell(self) -> bool:
        """Whether the estimate can be refitted cheaply with pseudo-counts added to every cell."""
        return self.allocation.weights is None and not self.slow

    def for_model(self, model: Model, counts: Array) -> MaximumLikelihood:
        """Set up the same estimator for another model, with several starts if it may need them."""
        allocation, starts = self.allocation, None
        if self.slow or (allocation.weights is not None and not model.saturated):
            starts = scattered_starts(model, [], _MANY_STARTS)
        elif not (self.complete_only or model.concave) and allocation.n_cells <= _SCATTERED_CELLS:
            complete = allocation.complete_table(counts)
            # With many complete units their likelihood, which is concave, settles the mode.
            enough = min(3 * model.dimension(model.support) + 30, counts.sum())
            if complete.sum() < enough or complete.sum() < _FEW_COMPLETE * counts.sum():
                donors = complete + _DONOR_TRACE * model.support
                tables = [donors, allocation.allocate(counts, donors)]
                starts = scattered_starts(model, tables, _FEW_STARTS)
        return replace(self, model=model, starts=starts)

    def near(self, theta: Array) -> Solver:
        """Set up the same estimator for counts whose estimate is close to θ."""
        return replace(
            self, starts=None if self.starts is None else inside(self.model, theta)[None]
        )

    def loosened(self, allocation: Allocation) -> MaximumLikelihood:
        """Set up the same estimator for other patterns, with the looser tolerance of resamples."""
        quick = replace(self, tol=LOOSE_TOL, maxiter=MAXITER, starts=None, exact_zeros=False)
        return replace(quick, allocation=allocation)

    def maximum_likelihood(self) -> MaximumLikelihood:
        """Leave out the prior, which has no place in a test."""
        return self if self.prior is None else replace(self, prior=None)

    def likelihood(self, counts: Array) -> Likelihood:
        """Set up the function to maximise."""
        shape = (*counts.shape[:-1], self.allocation.n_cells)
        prior = None if self.prior is None else np.broadcast_to(self.prior, shape)
        return Likelihood(self.allocation, counts * self.used, prior)

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        if self.starts is None or len(self.starts) == 1:
            return self._climb(self.likelihood(counts), self.starts, tick)
        return highest_maxima(*self.local_maxima(counts, tick))

    def local_maxima(self, counts: Array, tick: Tick = silent) -> tuple[Solution, Array]:
        """Maximise from every start, for each row of counts.

        Returns all the maxima as one batch, and their log-likelihoods as rows of counts by starts.
        """
        assert self.starts is not None
        likelihood = self.likelihood(np.repeat(counts, len(self.starts), axis=0))
        starts = np.tile(self.starts, (len(counts), 1))
        costly = self.slow and self.model.dimension(self.model.support) >= MANY_PARAMETERS
        climb = self._race if costly and len(counts) == 1 else self._climb
        maxima = climb(likelihood, starts, tick)
        return maxima, likelihood.evaluate(maxima.theta)[0].reshape(len(counts), -1)

    def _race(self, likelihood: Likelihood, starts: Array, tick: Tick) -> Solution:
        """Climb from every start for a while, and then go on with the highest that are unfinished.

        The rest are by then crawling along the same valleys, and are given up as not converged.
        """
        early = replace(self, maxiter=min(self.maxiter, _HEAT), exact_zeros=False)
        theta, converged, n_iter = early._climb(likelihood, starts, tick)
        ranked = np.argsort(-likelihood.evaluate(theta)[0])
        chosen = np.append(np.flatnonzero(converged), ranked[~converged[ranked]][:_FINALISTS])
        final = self._climb(likelihood.pick(chosen), theta[chosen], tick)
        theta[chosen], converged[chosen] = final.theta, final.converged
        return Solution(theta, converged, n_iter + final.n_iter)

    def _climb(self, likelihood: Likelihood, start: Array | None, tick: Tick) -> Solution:
        """Find a local maximum from `start`: in closed form, by Newton's method or by EM."""
        model, size, tol, maxiter = self.model, len(likelihood.counts), self.tol, self.maxiter
        if self.allocation.weights is None and not (self.used & ~self.allocation.complete).any():
            return Solution(model.m_step(likelihood.certain), np.ones(size, bool), 0)
        if isinstance(model, LogLinear) and (self.slow or not model.closed_form):
            found = newton(
                likelihood, model.matrix, model.support, start, tol=tol, maxiter=maxiter, tick=tick
            )
            if not self.exact_zeros:
                return found
            occupied = (likelihood.certain > 0) | (likelihood.e_step(found.theta) > _OCCUPIED)
            return found._replace(theta=model.snap(found.theta, occupied))
        start = normalize(model.support * 1.0) if start is None else start
        start = np.broadcast_to(start, (size, start.shape[-1]))
        found = squarem(likelihood, model.m_step, start, tol=tol, maxiter=maxiter, tick=tick)
        if not self.exact_zeros:
            return found
        return settle_boundary(likelihood, model.m_step, found, tol=tol, maxiter=maxiter)

    def linearisation(self, counts: Array, theta: Array) -> Linearisation:
        """Linearise the estimate θ by its observed information."""
        information = invert_information(self.likelihood(counts), self.model, theta)
        if self.prior is None:
            return information
        without = self.maximum_likelihood().loosened(self.allocation).solve(counts[None]).theta[0]
        return WithPrior(information.theta, information, np.asarray, without)

    def completed(self, counts: Array, theta: Array) -> Array:
        """Give the completed table: the complete counts plus the allocated ones."""
        if self.complete_only:
            return self.allocation.complete_table(counts)
        return super().completed(counts, theta)

    def fractions(self, counts: Array, theta: Array) -> Array:
        """Give the fractional weight of each of `Allocation.entries` within its pattern."""
        if self.complete_only:
            return self.allocation.complete[self.allocation.entries[0]] * 1.0
        return super().fractions(counts, theta)


def highest_maxima(maxima: Solution, heights: Array) -> Solution:
    """Pick the highest of each row's local maxima, and the earliest among equals."""
    highest = heights >= heights.max(-1, keepdims=True) * (1 + _AS_HIGH) - _AS_HIGH
    return maxima.pick(np.arange(len(heights)) * heights.shape[1] + highest.argmax(-1))


def inside(model: Model, table: Array) -> Array:
    """Make a starting value near a table, with no possible cell at zero, which EM cannot leave."""
    return model.m_step(normalize(table * model.support) + _INSIDE * normalize(model.support * 1.0))


def scattered_starts(model: Model, tables: list[Array], n_random: int) -> Array:
    """Make starts inside the model: uniform, near each of `tables`, and at fixed random points."""
    noise = np.random.default_rng(0).normal(0, 1.5, (n_random, len(model.support)))
    return inside(model, np.vstack([model.support, *tables, np.exp(noise)]))
