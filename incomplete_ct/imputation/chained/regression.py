"""One regression of chained equations: its response and prior, and draws from its posterior.

Linear predictors are held as contrasts by chains by rows, and coefficients as contrasts by chains
by predictors.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from incomplete_ct.chain.regressions import VAGUE_SD, WEAK_SD
from incomplete_ct.imputation.chained.coding import Coding, Term
from incomplete_ct.imputation.chained.matrix import BatchMatrix, Layout, important_rows
from incomplete_ct.imputation.chained.multilevel import Multilevel
from incomplete_ct.kernel.arrays import Array

# Log odds span at most this, so that no chance is zero in single precision.
_LOG_RANGE = 60
# The kinds of a response's contrasts: linear in its levels, departing from that, a number's mean.
LINEAR, NONLINEAR, MEAN = range(3)


class ObservedRows(NamedTuple):
    """Each chain's model matrix `x`, response `y`, and `units`, which are 0 where y is missing.

    For a number, `y` has its bins and `numbers` its standardised values.
    """

    x: BatchMatrix
    y: Array
    units: Array
    numbers: Array = np.zeros(0)


class Levels:
    """A multinomial logit whose log odds are the `contrasts` of the levels times `eta`.

    The first `n_linear` contrasts are linear. With an ordered category's line alone, it is the
    adjacent-categories logit (Agresti 2013, section 8.3).
    """

    def __init__(self, contrasts: Array, n_linear: int) -> None:
        self.contrasts = contrasts
        self.kinds = np.where(np.arange(len(contrasts)) < n_linear, LINEAR, NONLINEAR)

    def chances(self, eta: Array) -> Array:
        """Give the probability of each level, with the levels first."""
        contrasts = self.contrasts.astype(eta.dtype)
        flat = eta[: len(contrasts)].reshape(len(contrasts), -1)
        odds = contrasts.T * flat if len(flat) == 1 else contrasts.T @ flat
        odds -= odds.max(0)
        np.exp(np.maximum(odds, -_LOG_RANGE, out=odds), out=odds)
        odds /= odds.sum(0)
        return odds.reshape(len(odds), *eta.shape[1:])

    def loss(self, eta: Array, observed: ObservedRows) -> tuple[Array, Array]:
        """Give each chain's negative log-likelihood, and its derivative in `eta`."""
        chances, size = self.chances(eta), len(self.contrasts)
        is_observed = observed.y == np.arange(len(chances), dtype=observed.y.dtype)[:, None, None]
        of_observed = (chances * is_observed).sum(0)
        chances -= is_observed
        pull = np.empty_like(eta)
        np.matmul(
            self.contrasts.astype(eta.dtype),
            chances.reshape(len(chances), -1),
            out=pull.reshape(len(eta), -1)[:size],
        )
        pull[:size] *= observed.units
        return -(observed.units * np.log(of_observed)).sum(-1), pull

    def along(self, eta: Array, observed: ObservedRows, direction: Array) -> Array:
        """Give each row's loss, and its two derivatives along each chain's `direction` of `eta`."""
        chances, size = self.chances(eta), len(self.contrasts)
        scores = (self.contrasts.T @ direction[:size]).astype(eta.dtype)[..., None]
        is_observed = observed.y == np.arange(len(chances), dtype=observed.y.dtype)[:, None, None]
        mean = (chances * scores).sum(0)
        loss, slope = -np.log((chances * is_observed).sum(0)), mean - (is_observed * scores).sum(0)
        return np.stack([loss, slope, (chances * (scores - mean) ** 2).sum(0)]) * observed.units

    def precision(self, eta: Array, observed: ObservedRows) -> Array:
        """Give the factor on each chain's loss that makes it a likelihood."""
        return np.ones((eta.shape[1], 1), eta.dtype)

    def variances(self, eta: Array) -> Array:
        """Give each row's information on each linear predictor, in the first chain."""
        chances = self.chances(eta[:, 0].astype(float))
        spread = self.contrasts**2 @ chances - (self.contrasts @ chances) ** 2
        return np.maximum(spread, 0)

    def settle(self, eta: Array, observed: ObservedRows, used: Array) -> Array:
        """Adapt to a fit that `used` so many parameters; give the matrix that restates them.

        The contrasts that share a prior are turned until they are uncorrelated on average.
        """
        chances, units = self.chances(eta[:, 0].astype(float)), observed.units[0]
        spread = np.diag(chances @ units) - (chances * units) @ chances.T
        turn, size = np.eye(len(self.kinds)), len(self.contrasts)
        for alike in (np.flatnonzero(self.kinds == kind) for kind in (LINEAR, NONLINEAR)):
            if len(alike) > 1:
                group = self.contrasts[alike]
                turn[np.ix_(alike, alike)] = np.linalg.eigh(group @ spread @ group.T)[1].T
        self.contrasts = turn[:size, :size] @ self.contrasts
        return turn


class Number(Levels):
    """A logit of a number's bins and, as the last predictor, a normal linear model of the number.

    That predictor times `sd` is the mean of the standardised number. Its coefficients are thus in
    residual standard deviations, and take the priors of log odds.
    """

    def __init__(self, contrasts: Array, n_linear: int) -> None:
        super().__init__(contrasts, n_linear)
        self.kinds, self.sd = np.append(self.kinds, MEAN), 1.0

    def loss(self, eta: Array, observed: ObservedRows) -> tuple[Array, Array]:
        """Give each chain's negative log-likelihood, and its derivative in `eta`."""
        loss, pull = super().loss(eta, observed)
        residuals = eta[-1] - observed.numbers / self.sd
        np.multiply(residuals, observed.units, out=pull[-1])
        return loss + (residuals * pull[-1]).sum(-1) / 2, pull

    def along(self, eta: Array, observed: ObservedRows, direction: Array) -> Array:
        """Give the same for the normal model alone, since the bins would count each row again."""
        residuals, slope = eta[-1] - observed.numbers / self.sd, direction[-1][:, None]
        parts = np.broadcast_arrays(residuals**2 / 2, residuals * slope, slope**2)
        return np.asarray(np.stack(parts) * observed.units)

    def precision(self, eta: Array, observed: ObservedRows) -> Array:
        """Give the inverse of each chain's residual variance, which the pilot has made near one."""
        squares = ((eta[-1] - observed.numbers / self.sd) ** 2 * observed.units).sum(
            1, keepdims=True
        )
        return np.asarray((observed.units.sum(1, keepdims=True) + 1) / (squares + 1))

    def variances(self, eta: Array) -> Array:
        """Give each row's information on each linear predictor, in the first chain."""
        return np.vstack([super().variances(eta), np.ones(eta.shape[-1])])

    def settle(self, eta: Array, observed: ObservedRows, used: Array) -> Array:
        """Estimate the residual standard deviation too, as if one more unit had a residual of 1."""
        turn, units, before = super().settle(eta, observed, used), observed.units[0], self.sd
        squares = units @ (observed.numbers - self.sd * eta[-1, 0]) ** 2
        # A number's residual spread is kept above 0.02 of its own standard deviation.
        self.sd = max(float((squares + 1) / (max(units.sum() - used[-1], 0) + 1)) ** 0.5, 0.02)
        turn[-1, -1] = before / self.sd
        return turn


# The prior variance that an equation's linear terms share, and that its nonlinear ones share.
_LINEAR_TOTAL, _NONLINEAR_TOTAL = 15.0, 3.0
# The least prior standard deviation of a protected term that is nonlinear; a narrower one biases
# the analysis. A linear one has that of a chain of regressions.
_PROTECTED_SD = 1.5


class Protection(IntEnum):
    """The contrasts of a response for which a term's prior stays wide: none, the linear, or all."""

    NONE, LINEAR, ALL = range(3)


class PriorScale(NamedTuple):
    """Factors on the prior variances of the straight `lines` of main effects, and of the `rest`."""

    lines: float = 1.0
    rest: float = 1.0


UNSCALED = PriorScale()


class AdaptivePrior:
    """Normal priors, with one variance for each term and each kind of the response's contrasts.

    A `scale` below one narrows those of the terms that are not `protected`.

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
        grouping: Multilevel,
        kinds: Array,
        protected: Mapping[Term, Protection],
        scale: PriorScale,
    ) -> None:
        widths = [coding.width(term) for term in [*terms, *((part,) for part in grouping.means)]]
        widths += [1] * grouping.factors
        widths += [coding.width(term) * groups.size for groups, term in grouping.random]
        self.groups = 3 * np.repeat(np.arange(len(widths)), widths) + kinds[:, None]
        # One line for each term, and one column for each kind of contrast.
        straight = np.array([not any(part.nonlinear for part in term) for term in terms])
        linear = np.outer(straight, [True, False, True])
        curved = (~straight).sum()
        of_logit = curved + len(terms) * (NONLINEAR in kinds)
        doubted = _NONLINEAR_TOTAL / np.maximum([of_logit, of_logit, curved], 1)
        shares = np.where(linear, _LINEAR_TOTAL / straight.sum(), doubted)
        is_line = linear & np.array([len(term) < 2 for term in terms])[:, None]
        shares = np.minimum(np.where(is_line, scale.lines, scale.rest) * shares, WEAK_SD**2)
        needed = [Protection.LINEAR, Protection.ALL, Protection.LINEAR]
        guarded = np.array([protected.get(term, 0) for term in terms])[:, None] >= needed
        least = guarded * np.where(linear, WEAK_SD, _PROTECTED_SD) ** 2
        least[0] = VAGUE_SD**2
        among = [len(grouping.means)] * len(grouping.means) + [1] * grouping.factors
        among += [groups.size for groups, _ in grouping.random]
        of_groups = np.minimum(_LINEAR_TOTAL / np.array(among), WEAK_SD**2)
        self._scale = np.append(np.maximum(shares, least), np.repeat(of_groups, 3))
        self._least = np.append(least, [0] * 3 * len(of_groups))
        self.variances = self._scale.copy()

    @property
    def precision(self) -> Array:
        """The prior precision of each coefficient."""
        return 1 / self.variances[self.groups]

    def update(self, beta: Array, posterior_variances: Array) -> Array:
        """Move the variances towards their fixed point; give each contrast's Σ γ."""
        groups, size = self.groups.ravel(), len(self.variances)
        determined = np.maximum(1 - posterior_variances * self.precision, 0)
        squares = np.bincount(groups, beta.ravel() ** 2, size) + self._scale
        wanted = squares / (np.bincount(groups, determined.ravel(), size) + 1)
        self.variances = np.maximum(wanted, self._least)
        return determined.sum(1)


# A fit is close enough when its next step is this share of the posterior variance. That step is
# taken too, and leaves far less.
CLOSE = 0.02
_MOST_STEPS = 100
# The greatest variance of a bootstrap weight; and one up to which the quick exponential will do.
_MOST_DISPERSED, _ALL_BUT_EXPONENTIAL = 3, 1.03
# The rounding of an objective, by which a step may raise it, in units of the last digit.
_OBJECTIVE_ROUNDING = 10
# A rough curvature is taken from about so many rows.
_ROUGH_ROWS = 1_500


class PosteriorRegression:
    """A regression under an `AdaptivePrior`, which keeps it finite under perfect prediction.

    `protected` names the terms that the prior must not shrink.

    Attributes
    ----------
    centre : ndarray
        The posterior mode, as `adapt` last found it.
    dispersion : float
        The variance that a unit's bootstrap weight must have.

    Notes
    -----
    A draw is the weighted likelihood bootstrap. With gamma weights w_i of mean 1, and a centre μ
    drawn from the prior, it maximises::

        Σ_i w_i log P(y_i | x_i, β) − Σ_j (β_j − μ_j)² / (2 τ_j²)

    Every weight is positive, so a perfect predictor stays perfect in the weighted data. A normal
    approximation to the posterior would often reverse its sign. The weights perturb residuals that
    the fit has made too small, so with n units and d effective parameters their variance is raised
    from 1 to n / (n − d).

    To first order, that maximum is one Newton step from the mode, by the curvature that `adapt`
    stored. Alone, such a step would impute a rare level too often, since the level's chance is
    convex in β. So the slope where it lands corrects it, and further steps follow only if needed.

    References
    ----------
    Newton and Raftery (1994). Approximate Bayesian inference with the weighted likelihood
    bootstrap. Journal of the Royal Statistical Society B 56.
    """

    def __init__(
        self,
        response: Levels,
        coding: Coding,
        terms: Iterable[Term],
        protected: Mapping[Term, Protection],
        grouping: Multilevel,
        prior_scale: PriorScale = UNSCALED,
    ) -> None:
        self.response, self.terms = response, sorted(terms, key=len)
        self.layout = Layout(coding, self.terms, grouping)
        self.prior = AdaptivePrior(
            coding, self.terms, grouping, response.kinds, protected, prior_scale
        )
        self.centre = np.zeros(self.prior.groups.shape, coding.dtype)[:, None]
        self.dispersion = 1.0
        self.forget_curvature()

    def forget_curvature(self) -> None:
        """Free the curvature, which is most of the memory; `curve` restores it."""
        self._inverses = self._random_inverses = np.zeros(0)

    def start_from(self, smaller: PosteriorRegression) -> None:
        """Take over the posterior mode and the prior of a regression with fewer terms."""
        position = {term: place for place, term in enumerate(self.terms)}
        places = [position[term] for term in smaller.terms]
        places += range(len(self.terms), len(self.prior.variances) // 3)
        self.prior.variances.reshape(-1, 3)[places] = smaller.prior.variances.reshape(-1, 3)
        self.centre[..., np.isin(self.prior.groups[0] // 3, places)] = smaller.centre

    def adapt(self, observed: ObservedRows, *, rough: bool = False) -> None:
        """Update the prior, the curvature and the `centre`, from the rows of a single chain."""
        used = np.zeros(len(self.centre))
        if self._inverses.size:
            variances = np.hstack([np.einsum("kii->ki", self._inverses), self._random_inverses])
            used = self.prior.update(self.centre[:, 0], variances)
            self.dispersion = 1 / max(1 - used.mean() / observed.units.sum(), 1 / _MOST_DISPERSED)
        eta = observed.x.times(self.centre)
        turn = self.response.settle(eta, observed, used).astype(eta.dtype)
        self.centre, eta = (np.tensordot(turn, each, 1) for each in (self.centre, eta))
        self.curve(observed, eta, rough=rough)
        self.centre = self.mode(observed, self.centre)

    def curve(self, observed: ObservedRows, eta: Array, *, rough: bool = False) -> None:
        """Invert the curvature at `eta` of each contrast on its own, and of each random effect.

        If `rough`, which will do until the last update, it is taken from fewer rows.
        """
        x, units, precision = observed.x, observed.units[0], self.prior.precision
        information = self.response.variances(eta) * units
        size = _ROUGH_ROWS if rough else max(2 * _ROUGH_ROWS, int(np.count_nonzero(units)) // 2)
        rows, expansion = important_rows(information.sum(0), size)
        grams = x.grams(information[:, rows] * expansion, rows)
        width, diagonal = grams.shape[1], np.einsum("kii->ki", grams)
        # With its roundings added, a curvature stays invertible when counts dwarf the prior.
        diagonal += precision[:, :width] + (30 + width) * np.finfo(eta.dtype).eps * diagonal
        self._inverses = np.array([_inverse(gram) for gram in grams])
        random = precision[:, width:] + x.random_diagonal(information)
        self._random_inverses = (1 / random).astype(eta.dtype)

    def bootstrap(self, units: Array, rng: np.random.Generator) -> Array:
        """Draw the weights of rows that have so many `units`."""
        if self.dispersion > _ALL_BUT_EXPONENTIAL:
            return (rng.standard_gamma(units / self.dispersion) * self.dispersion).astype(
                units.dtype
            )
        weights = rng.standard_exponential(units.shape, units.dtype) * units
        others = (units != 0) & (units != 1)
        weights[others] = rng.standard_gamma(units[others])
        return np.asarray(weights)

    def draw(
        self, weighted: ObservedRows, start: Array, close: float, rng: np.random.Generator
    ) -> Array:
        """Draw each chain's coefficients, given its rows with their bootstrap weights."""
        prior = rng.standard_normal(start.shape) / np.sqrt(self.prior.precision)[:, None]
        return self.mode(weighted, start, prior.astype(start.dtype), close)

    def mode(
        self, observed: ObservedRows, start: Array, prior: Array | float = 0.0, close: float = CLOSE
    ) -> Array:
        """Maximise each chain's log-likelihood under a normal prior whose mean is `prior`.

        References
        ----------
        Nocedal and Wright (2006). Numerical Optimization, 2nd edition, sections 3.5 and 7.2.
        """
        x, precision = observed.x, self.prior.precision.astype(start.dtype)[:, None]

        def point(beta: Array, eta: Array) -> _Point:
            (loss, pull), of_prior = self.response.loss(eta, observed), (beta - prior) * precision
            return _Point(beta, eta, loss + _dot(of_prior, beta - prior) / 2, pull, of_prior)

        here, newton, is_trusted = point(start, x.times(start)), _QuasiNewton(self._solve), True
        for iteration in range(_MOST_STEPS):
            slope = here.of_prior + x.cross(here.pull)
            step = newton.step(here.beta, slope)
            descent = _dot(step, slope)
            is_last = iteration > 0 and descent.mean() < close * start[:, 0].size
            if is_last and is_trusted:
                return here.beta - step
            here, was_whole = _line_search(point, here, step, x.times(step), descent)
            is_trusted &= was_whole
            if is_last:
                break
        return here.beta

    def _solve(self, slope: Array) -> Array:
        width = self.layout.width
        dense = slope[..., :width] @ self._inverses
        if width == slope.shape[-1]:
            return dense
        return np.concatenate([dense, slope[..., width:] * self._random_inverses[:, None]], -1)


def _inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix by its Cholesky factor."""
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    root, _ = invert(factorise(matrix.T, lower=True)[0], lower=True, overwrite_c=True)
    return np.asarray(root.T @ root)


def _dot(first: Array, second: Array) -> Array:
    """Give each chain's inner product of two sets of coefficients."""
    return np.asarray(np.einsum("kcp,kcp->c", first, second))


class _Point(NamedTuple):
    """Coefficients, their linear predictors, and each chain's negative log posterior there.

    `pull` is its derivative in the predictors, and `of_prior` the prior's in the coefficients.
    """

    beta: Array
    eta: Array
    value: Array
    pull: Array
    of_prior: Array


def _line_search(
    point: Callable[[Array, Array], _Point],
    here: _Point,
    step: Array,
    change: Array,
    descent: Array,
) -> tuple[_Point, bool]:
    """Take a `step`, shortened in any chain where it does harm; also tell whether none was.

    The step changes the predictors by `change`, so no trial needs the model matrix.
    """
    there, lengths = point(here.beta - step, here.eta - change), np.ones_like(descent)
    rounding = _OBJECTIVE_ROUNDING * np.finfo(step.dtype).eps * np.abs(here.value)
    for _ in range(_MOST_STEPS):
        rise = there.value - here.value
        if not (worse := rise > rounding).any():
            break
        # The least point of the parabola through what is known.
        expected = np.maximum(lengths * descent, 0)[worse]
        lengths[worse] *= np.maximum(expected / (2 * (rise[worse] + expected)), 0.01)
        there = point(here.beta - lengths[:, None] * step, here.eta - lengths[:, None] * change)
    return there, bool((lengths == 1).all())


class _QuasiNewton:
    """The steps of L-BFGS in each chain, from the approximate inverse curvature `solve` applies."""

    def __init__(self, solve: Callable[[Array], Array]) -> None:
        self._solve = solve
        self._last: tuple[Array, Array] | None = None
        self._history: deque[tuple[Array, Array, Array]] = deque(maxlen=20)

    def step(self, beta: Array, slope: Array) -> Array:
        """Learn from the `slope` at `beta`, and give the step to subtract."""
        if self._last is not None:
            moved, slope_change = beta - self._last[0], slope - self._last[1]
            curvature, least = _dot(moved, slope_change), np.finfo(beta.dtype).eps
            scale = (curvature > least) / np.maximum(curvature, least)
            self._history.append((moved, slope_change, scale))
        self._last, step, shares = (beta, slope), slope, []
        for moved, slope_change, scale in reversed(self._history):
            shares.append(scale * _dot(moved, step))
            step = step - shares[-1][:, None] * slope_change
        step = self._solve(step)
        for moved, slope_change, scale in self._history:
            step += (shares.pop() - scale * _dot(slope_change, step))[:, None] * moved
        return step
