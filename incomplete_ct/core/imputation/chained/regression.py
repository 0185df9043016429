"""The regressions of chained equations, with parameters drawn from their posterior."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from incomplete_ct.core.arrays import TRACE, Array
from incomplete_ct.core.imputation.chained.coding import Coding, Grouped, Layout, Piece, Term
from incomplete_ct.core.imputation.chained.prior import AdaptivePrior, Protection
from incomplete_ct.core.imputation.chained.responses import Response

# A fit is close enough when what is left of it is this share of the posterior variance.
CLOSE = 0.02
# A curvature stays invertible, when counts dwarf the prior, with this many roundings added to it.
_ROUNDINGS = 30
# The rounding of a single-precision objective, by which a step may raise it.
_OBJECTIVE_ROUNDING = 1e-6

Kind = TypeVar("Kind", bound=Response)
# A rough curvature is taken from no fewer rows than this, if there are so many.
_ROUGH_ROWS = 3_000


class Shown(NamedTuple):
    """The rows that show a response: their model matrix, its values, and their numbers of units."""

    x: list[Piece]
    y: Array
    units: Array


class PosteriorRegression(Generic[Kind]):
    """A regression under an `AdaptivePrior`, which keeps it finite under perfect prediction.

    `protected` names the terms that the prior must not shrink.

    Notes
    -----
    A draw is the weighted likelihood bootstrap. With exponential weights w_i, and a centre μ drawn
    from the prior, it maximises::

        Σ_i w_i log P(y_i | x_i, β) − Σ_j (β_j − μ_j)² / (2 τ_j²)

    Every weight is positive, so a perfect predictor stays perfect in the weighted data. A normal
    approximation to the posterior would often reverse its sign.

    References
    ----------
    Newton and Raftery (1994). Approximate Bayesian inference with the weighted likelihood
    bootstrap. Journal of the Royal Statistical Society B 56.
    """

    def __init__(
        self,
        response: Kind,
        coding: Coding,
        terms: Iterable[Term],
        protected: Mapping[Term, Protection],
        random: Sequence[Grouped],
    ) -> None:
        self.response, self.terms = response, sorted(terms, key=len)
        varying = [(groups, line) for groups, term in random for (line,) in coding.factors([term])]
        self.layout = Layout(coding.factors(self.terms), varying)
        self.prior = AdaptivePrior(coding, self.terms, random, response.rough, protected)
        self.centre = np.zeros(self.prior.groups.shape)
        self._dtype = coding.dtype
        self._inverses = self._random_inverses = np.zeros(0)

    def start_from(self, smaller: PosteriorRegression[Kind]) -> None:
        """Take over the posterior mode and the prior of a regression with fewer terms."""
        places = [self.terms.index(term) for term in smaller.terms]
        places += range(len(self.terms), len(self.prior.variances) // 2)
        self.prior.variances.reshape(-1, 2)[places] = smaller.prior.variances.reshape(-1, 2)
        term_of = self.prior.groups[0] // 2
        lines = np.concatenate([np.flatnonzero(term_of == place) for place in places])
        self.centre[:, lines] = smaller.centre

    def predictors(self, x: Iterable[Piece], beta: Array) -> Array:
        """Give the linear predictors, one contrast a row."""
        beta = beta.astype(self._dtype)
        return np.hstack([beta[:, :0], *(piece.times(beta) for piece in x)])

    def adapt(self, shown: Shown, *, roughly: bool = False) -> None:
        """Update the prior, the mode from which chains start, and the curvature there.

        If `roughly`, which will do until the last update, the curvature is taken from fewer rows.
        """
        used = 0.0
        if self._inverses.size:
            variances = np.hstack([np.einsum("kii->ki", self._inverses), self._random_inverses])
            used = self.prior.update(self.centre, variances)
        eta = self.predictors(shown.x, self.centre)
        turn = self.response.settle(eta, shown.y, shown.units, used)
        self.centre = turn @ self.centre
        information = self.response.variances(turn.astype(eta.dtype) @ eta) * shown.units
        self._curve(shown.x, information, max(len(shown.y) // _ROUGH_ROWS, 1) if roughly else 1)
        self.centre = self.mode(shown, self.centre)

    def draw(self, shown: Shown, start: Array, rng: np.random.Generator) -> Array:
        """Draw coefficients from their approximate posterior, by the weighted bootstrap."""
        prior = rng.standard_normal(start.shape) / np.sqrt(self.prior.precision)
        # A row's weight is the sum of an exponential one for each of its units.
        return self.mode(shown._replace(units=rng.standard_gamma(shown.units)), start, prior)

    def _curve(self, x: list[Piece], information: Array, stride: int) -> None:
        """Invert the curvature of each contrast on its own, and of each random effect.

        The first is taken from one row in `stride`.
        """
        precision, width = self.prior.precision, len(self.layout.factors)
        grams, random = np.zeros((len(information), width, width)), precision[:, width:].copy()
        for rows, dense, sparse in x:
            roots = np.sqrt(stride * information[:, rows][:, ::stride]).astype(self._dtype)
            sampled = np.ascontiguousarray(dense[:, ::stride])
            for gram, root in zip(grams, roots, strict=True):
                weighted = sampled * root
                gram += weighted @ weighted.T
            if sparse is not None:
                random += information[:, rows] @ sparse.power(2)
        diagonal = np.einsum("kii->ki", grams)
        diagonal += precision[:, :width] + _ROUNDINGS * np.finfo(self._dtype).eps * diagonal
        self._inverses, self._random_inverses = np.linalg.inv(grams).astype(self._dtype), 1 / random

    def _solve(self, slope: Array) -> Array:
        width = len(self.layout.factors)
        dense = self._inverses @ slope[:, :width, None].astype(self._dtype)
        return np.hstack([dense[..., 0], slope[:, width:] * self._random_inverses])

    def mode(self, shown: Shown, start: Array, prior: Array | float = 0.0) -> Array:
        """Maximise the weighted log-likelihood under a normal prior whose mean is `prior`."""
        weights, precision = shown.units.astype(self._dtype), self.prior.precision

        def objective(beta: Array) -> tuple[float, Array]:
            slope = (beta - prior) * precision
            value, beta = np.vdot(slope, beta - prior) / 2, beta.astype(self._dtype)
            for piece in shown.x:
                rows = piece.rows
                loss, pull = self.response.loss(piece.times(beta), shown.y[rows], weights[rows])
                value, slope = value + loss, slope + piece.cross(pull)
            return value, slope

        return _minimise(objective, start, self._solve)


def _minimise(
    objective: Callable[[Array], tuple[float, Array]], beta: Array, solve: Callable[[Array], Array]
) -> Array:
    """Minimise by L-BFGS, starting from the approximate inverse curvature that `solve` applies.

    References
    ----------
    Nocedal and Wright (2006). Numerical Optimization, 2nd edition, section 7.2.
    """
    value, slope = objective(beta)
    history: list[tuple[Array, Array, float]] = []
    for _ in range(100):
        step, shares = slope, []
        for moved, bent, scale in reversed(history):
            shares.append(scale * np.vdot(moved, step))
            step = step - shares[-1] * bent
        step = solve(step)
        for moved, bent, scale in history:
            step = step + (shares.pop() - scale * np.vdot(bent, step)) * moved
        if history and np.vdot(step, slope) < CLOSE * beta.size:
            return beta - step
        for _ in range(30):
            reached, new_slope = objective(beta - step)
            if reached <= value + _OBJECTIVE_ROUNDING * abs(value):
                break
            step = step / 2
        if (curvature := float(np.vdot(step, slope - new_slope))) < TRACE:
            return beta - step
        history = [*history[-19:], (-step, new_slope - slope, 1 / curvature)]
        beta, value, slope = beta - step, reached, new_slope
    return beta
