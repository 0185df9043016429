"""One regression of chained equations: its response, prior and terms, and a posterior draw."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import special

from incomplete_ct.chain.regressions import VAGUE_SD, WEAK_SD
from incomplete_ct.imputation.chained.coding import Coding, Grouped, Layout, Part, Piece, Term
from incomplete_ct.kernel.arrays import TRACE, Array, ratio

# Log odds span at most this, so that no chance is zero in single precision.
LOG_RANGE = 60


class Response(Protocol):
    """The distribution of a response; `nonlinear` marks the contrasts that depart from a line."""

    nonlinear: Array

    def loss(self, eta: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Give the negative log-likelihood, and its derivative in each of the predictors `eta`."""

    def variances(self, eta: Array) -> Array:
        """Give each row's information on each linear predictor."""

    def settle(self, eta: Array, y: Array, weights: Array, used: float) -> Array:
        """Adapt to a fit that `used` so many parameters; give the matrix that restates them."""


class Levels:
    """A multinomial logit whose log odds are the `contrasts` of the levels times `eta`.

    The first `n_linear` contrasts are linear. With an ordered category's line alone, it is the
    adjacent-categories logit (Agresti 2013, section 8.3).
    """

    def __init__(self, contrasts: Array, n_linear: int) -> None:
        self.contrasts, self.nonlinear = contrasts, np.arange(len(contrasts)) >= n_linear

    def chances(self, eta: Array) -> Array:
        """Give the probability of each level, one level a row."""
        contrasts = self.contrasts.astype(eta.dtype)
        odds = contrasts.T * eta if len(eta) == 1 else contrasts.T @ eta
        odds -= odds.max(0)
        np.exp(np.maximum(odds, -LOG_RANGE, out=odds), out=odds)
        odds /= odds.sum(0)
        return odds

    def loss(self, eta: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Give the negative log-likelihood, and its derivative in each of the predictors `eta`."""
        chances, places = self.chances(eta), y * len(y) + np.arange(len(y))
        of_observed = chances.take(places)
        chances.ravel()[places] = of_observed - 1
        return -float(weights @ np.log(of_observed)), self.contrasts.astype(
            eta.dtype
        ) @ chances * weights

    def variances(self, eta: Array) -> Array:
        """Give each row's variance of each contrast."""
        chances = self.chances(eta.astype(float))
        spread = self.contrasts**2 @ chances - (self.contrasts @ chances) ** 2
        return np.maximum(spread, 0).astype(eta.dtype)

    def settle(self, eta: Array, y: Array, weights: Array, used: float) -> Array:
        """Turn the contrasts that share a prior until they are uncorrelated on average."""
        chances, turn = self.chances(eta.astype(float)), np.eye(len(self.nonlinear))
        spread = np.diag(chances @ weights) - (chances * weights) @ chances.T
        for alike in (self.nonlinear, ~self.nonlinear):
            group = self.contrasts[alike]
            turn[np.ix_(alike, alike)] = np.linalg.eigh(group @ spread @ group.T)[1].T
        self.contrasts = turn @ self.contrasts
        return turn


class Number:
    """A normal linear model of a standardised number, whose mean is `sd` times `eta`.

    Its coefficients are thus in residual standard deviations, and take the priors of log odds.
    """

    nonlinear = np.zeros(1, bool)

    def __init__(self) -> None:
        self.sd = 1.0

    def loss(self, eta: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Give the negative log-likelihood, and its derivative in the predictor `eta`."""
        residuals = eta - y / self.sd
        return float(weights @ residuals[0] ** 2) / 2, residuals * weights

    def variances(self, eta: Array) -> Array:
        """Give each row's information on the linear predictor."""
        return np.ones_like(eta)

    def settle(self, eta: Array, y: Array, weights: Array, used: float) -> Array:
        """Estimate the residual standard deviation, as if one more unit had a residual of one."""
        squares, before = weights @ (y - self.sd * eta[0]) ** 2, self.sd
        # A number's residual spread is kept above 0.02 of its own standard deviation.
        self.sd = max(float((squares + 1) / (max(weights.sum() - used, 0) + 1)) ** 0.5, 0.02)
        return np.array([[before / self.sd]])


# The prior variance that an equation's linear terms share, and that its nonlinear ones share.
_LINEAR_TOTAL, _NONLINEAR_TOTAL = 15.0, 3.0
# The least prior standard deviation of a protected term that is nonlinear; a narrower one biases
# the analysis. A linear one has that of a chain of regressions.
_PROTECTED_SD = 1.5


class Protection(IntEnum):
    """The contrasts of a response for which a term's prior stays wide: none, the linear, or all."""

    NONE, LINEAR, ALL = range(3)


class AdaptivePrior:
    """Normal priors, with one variance for each term and each part of the response.

    Attributes
    ----------
    groups : ndarray
        The variance that each coefficient has: contrasts of the response by predictors.

    Notes
    -----
    A group's variance τ² is inverse gamma with one degree of freedom and the scale s², so that a
    lone coefficient has a Cauchy prior. Its posterior mode is the fixed point of::

        τ² = (Σ β_j² + s²) / (Σ γ_j + 1),        γ_j = 1 − Var(β_j | data) / τ²

    A term that the data show thus keeps its size, however large, and one that they do not show
    adds little noise. The scales add up to a constant, so the more terms, the more doubted each.

    References
    ----------
    MacKay (1992). Bayesian interpolation. Neural Computation 4.

    Gelman, Jakulin, Pittau and Su (2008). A weakly informative default prior distribution for
    logistic and other regression models. Annals of Applied Statistics 2.
    """

    def __init__(
        self,
        coding: Coding,
        terms: Sequence[Term],
        random: Sequence[Grouped],
        nonlinear: Array,
        protected: Mapping[Term, Protection],
    ) -> None:
        widths = [coding.width(term) for term in terms]
        widths += [coding.width(term) * (groups.max() + 1) for groups, term in random]
        self.groups = 2 * np.repeat(np.arange(len(widths)), widths) + nonlinear[:, None]
        # One line for each term; its columns are the response's linear and nonlinear contrasts.
        linear = np.array([[not any(part.nonlinear for part in term), False] for term in terms])
        occurs = np.array([True, nonlinear.any()])
        shares = _LINEAR_TOTAL / linear.sum(), _NONLINEAR_TOTAL / max((~linear & occurs).sum(), 1)
        scale = np.minimum(np.where(linear, *shares), WEAK_SD**2)
        guarded = np.array([protected.get(term, 0) for term in terms])[:, None] > np.arange(2)
        least = guarded * np.where(linear, WEAK_SD, _PROTECTED_SD) ** 2
        least[0] = VAGUE_SD**2
        of_random = [min(_LINEAR_TOTAL / (each.groups.max() + 1), WEAK_SD**2) for each in random]
        self._scale = np.append(np.maximum(scale, least), np.repeat(of_random, 2))
        self._least = np.append(least, [0] * 2 * len(random))
        self.variances = self._scale.copy()

    @property
    def precision(self) -> Array:
        """The prior precision of each coefficient."""
        return 1 / self.variances[self.groups]

    def update(self, beta: Array, posterior_variances: Array) -> float:
        """Move the variances towards their fixed point; give the effective parameters, Σ γ."""
        groups, size = self.groups.ravel(), len(self.variances)
        determined = np.maximum(1 - posterior_variances * self.precision, 0)
        squares = np.bincount(groups, beta.ravel() ** 2, size) + self._scale
        wanted = squares / (np.bincount(groups, determined.ravel(), size) + 1)
        self.variances = np.maximum(wanted, self._least)
        return float(determined.sum())


# A fit is close enough when what is left of it is this share of the posterior variance.
CLOSE = 0.02
# The rounding of a single-precision objective, by which a step may raise it.
_OBJECTIVE_ROUNDING = 1e-6

Kind = TypeVar("Kind", bound=Response)
# A subsampled curvature is taken from no fewer rows than this, if there are so many.
_SUBSAMPLE_ROWS = 3_000


class ObservedRows(NamedTuple):
    """The rows with an observed response: their model matrix, its values, and their units."""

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
        self.prior = AdaptivePrior(coding, self.terms, random, response.nonlinear, protected)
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

    def adapt(self, observed: ObservedRows, *, subsampled: bool = False) -> None:
        """Update the prior, the mode from which chains start, and the curvature there.

        If `subsampled`, which will do until the last update, the curvature is taken from fewer
        rows.
        """
        used = 0.0
        if self._inverses.size:
            variances = np.hstack([np.einsum("kii->ki", self._inverses), self._random_inverses])
            used = self.prior.update(self.centre, variances)
        eta = self.predictors(observed.x, self.centre)
        turn = self.response.settle(eta, observed.y, observed.units, used)
        self.centre = turn @ self.centre
        information = self.response.variances(turn.astype(eta.dtype) @ eta) * observed.units
        self._curve(
            observed.x, information, max(len(observed.y) // _SUBSAMPLE_ROWS, 1) if subsampled else 1
        )
        self.centre = self.mode(observed, self.centre)

    def draw(self, observed: ObservedRows, start: Array, rng: np.random.Generator) -> Array:
        """Draw coefficients from their approximate posterior, by the weighted bootstrap."""
        prior = rng.standard_normal(start.shape) / np.sqrt(self.prior.precision)
        # A row's weight is the sum of an exponential one for each of its units.
        return self.mode(observed._replace(units=rng.standard_gamma(observed.units)), start, prior)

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
        # A curvature stays invertible, when counts dwarf the prior, with 30 roundings added to it.
        diagonal += precision[:, :width] + 30 * np.finfo(self._dtype).eps * diagonal
        self._inverses, self._random_inverses = np.linalg.inv(grams).astype(self._dtype), 1 / random

    def _solve(self, slope: Array) -> Array:
        width = len(self.layout.factors)
        dense = self._inverses @ slope[:, :width, None].astype(self._dtype)
        return np.hstack([dense[..., 0], slope[:, width:] * self._random_inverses])

    def mode(self, observed: ObservedRows, start: Array, prior: Array | float = 0.0) -> Array:
        """Maximise the weighted log-likelihood under a normal prior whose mean is `prior`."""
        weights, precision = observed.units.astype(self._dtype), self.prior.precision

        def objective(beta: Array) -> tuple[float, Array]:
            slope = (beta - prior) * precision
            value, beta = np.vdot(slope, beta - prior) / 2, beta.astype(self._dtype)
            for piece in observed.x:
                rows = piece.rows
                loss, pull = self.response.loss(piece.times(beta), observed.y[rows], weights[rows])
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
        for moved, slope_change, scale in reversed(history):
            shares.append(scale * np.vdot(moved, step))
            step = step - shares[-1] * slope_change
        step = solve(step)
        for moved, slope_change, scale in history:
            step = step + (shares.pop() - scale * np.vdot(slope_change, step)) * moved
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


# The terms that one search may take by chance alone. They cost little, as their prior shrinks them.
_FALSE_FINDS = 1.0
# The most predictors that one search adds, and the most contrasts of the response that it tests.
_MOST_ADDED, _TESTED_CONTRASTS = 40, 4


def supported_terms(
    regression: PosteriorRegression[Any],
    observed: ObservedRows,
    coding: Coding,
    mains: Array,
    terms: Sequence[Term],
    parts: Sequence[Part],
) -> list[Term]:
    """Find the products of one of the first `terms` of a regression and one of `parts`.

    `mains` has the main effects of the rows `observed`. The best come first, as many as there is
    room for.

    Notes
    -----
    Each product is judged by a score test at the posterior mode. With the residuals r and a
    predictor z, (Σ r z)² / Σ r² z² is summed over its predictors and referred to a chi-square.
    Of c candidates, those with p < 1 / c are taken.

    References
    ----------
    Boos (1992). On generalized score tests. The American Statistician 46.
    """
    response, singles = regression.response, [(part,) for part in parts]
    eta = regression.predictors(observed.x, regression.centre)
    residuals = response.loss(eta, observed.y, np.ones(len(observed.y), eta.dtype))[1]
    # An ordered response's line, and then the contrasts that are least well predicted.
    tested = np.lexsort([-(residuals**2) @ observed.units, response.nonlinear])[:_TESTED_CONTRASTS]
    lines, height = coding.factors(singles)[:, 0], len(coding.factors(terms))
    scores, variances = np.zeros((2, len(tested), height, len(lines)))
    for rows, dense, _ in observed.x:
        right, units = mains[lines, rows], observed.units[rows].astype(eta.dtype)
        for k, residual in enumerate(residuals[tested, rows]):
            left = dense[:height] * residual
            scores[k] += (left * units) @ right.T
            variances[k] += (left**2 * units) @ (right**2).T
    widths = [np.array([coding.width(term) for term in group]) for group in (terms, singles)]
    squares = ratio(scores**2, variances)
    for axis, group in enumerate(widths, 1):
        squares = np.add.reduceat(squares, group.cumsum() - group, axis)
    sizes = np.outer(*widths)
    pvalues = special.chdtrc(sizes * len(tested), squares.sum(0))
    if response.nonlinear.any():
        pvalues = 2 * np.minimum(pvalues, special.chdtrc(sizes, squares[0]))

    # Most products can be formed in two ways. P-values that underflow go by their statistics.
    passed = np.argwhere(pvalues * np.ceil(pvalues.size / min(len(terms), 2)) <= _FALSE_FINDS)
    order = np.lexsort([-(squares.sum(0) / sizes)[tuple(passed.T)], pvalues[tuple(passed.T)]])
    found, known, room = [], set(regression.terms), _MOST_ADDED
    for k, j in passed[order]:
        term = tuple(sorted([*terms[k], parts[j]]))
        is_new = term not in known and len({part.column for part in term}) == len(term)
        if is_new and sizes[k, j] <= room:
            found.append(term)
            known.add(term)
            room -= sizes[k, j]
    return found
