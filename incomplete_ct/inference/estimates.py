"""What is estimated, and the estimates: with a joint covariance, their own variances, or draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from incomplete_ct.exceptions import InferenceError, LimitError
from incomplete_ct.inference.statistic import Statistic
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, chunks
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.views import Composition, View
from incomplete_ct.likelihood.linearisation import Map

# A complex step has no cancellation, so it can be small enough to have no truncation either.
_STEP = 1e-40
Weighed: TypeAlias = Literal["used", "all"]


@dataclass(frozen=True)
class Estimand:
    """A vector of quantities to estimate: a smooth function of a `view` of the table.

    The methods' argument `small` is the table that the view gives, or a batch of such tables.

    Attributes
    ----------
    function : callable
        Maps a batch of viewed tables to a batch of vectors. Without a `derivative` it must accept
        complex numbers, since it is differentiated by a complex step, which is exact.
    derivative : callable, optional
        Maps a batch of viewed tables to their Jacobians, quantities by cells, or to one for all.
    on_totals : {"used", "all"}, optional
        Whether, in a survey, the variance is that of the quantities times the total weight of the
        units that the fit used, or of all; it is then brought back to their own scale.
    """

    view: View
    function: Map
    derivative: Map | None = None
    on_totals: Weighed | None = None

    @classmethod
    def linear(cls, view: View, matrix: Array, on_totals: Weighed | None = None) -> Estimand:
        """Make the measure that multiplies the view by a matrix."""
        return cls(view, lambda small: small @ matrix.T, lambda small: matrix, on_totals)

    @classmethod
    def logarithmic(cls, view: View, matrix: Array) -> Estimand:
        """Make the measure that multiplies the view's logarithm by a matrix."""
        return cls(view, lambda p: np.log(p) @ matrix.T, lambda p: matrix / p[..., None, :])

    @classmethod
    def identity(cls, view: View) -> Estimand:
        """Make the measure that is the view itself."""
        return cls(view, _unchanged)

    def of(self, source: Estimand) -> Estimand:
        """Compose two estimands: apply this one to the table that `source` computes."""
        if source.function is _unchanged:
            return replace(self, view=Composition(source.view, self.view))

        def function(small: Array) -> Array:
            return self.function(self.view.take(source.function(small)))

        def derivative(small: Array) -> Array:
            table = source.values(small)
            viewed = self.view.take(table)
            slopes = self.jacobian(viewed, self.values(viewed).shape[-1])
            return self.view.pull(slopes) @ source.jacobian(small, table.shape[-1])

        return Estimand(source.view, function, derivative, self.on_totals)

    def values(self, small: Array) -> Array:
        """Evaluate the quantities; those that an empty cell leaves undefined are not finite."""
        with np.errstate(all="ignore"):
            return self.function(small)

    def jacobian(self, small: Array, count: int) -> Array:
        """Differentiate the `count` quantities, with 0 where no derivative exists.

        Notes
        -----
        Without a `derivative`, it is the relative complex step f'(x) = Im f(x + i h x) / (h x),
        which subtracts nothing and so is exact to rounding. An empty cell gets the derivative 0.

        References
        ----------
        Squire and Trapp (1998). Using complex variables to estimate derivatives of real functions.
        SIAM Review 40.
        """
        size = small.shape[-1]
        check_size(count, size)
        with np.errstate(all="ignore"):
            if self.derivative is not None:
                slopes = self.derivative(small)
            else:
                slopes = np.empty((*small.shape[:-1], count, size))
                for part in chunks(size, 8 * small.size):
                    steps = np.eye(part.stop - part.start, size, part.start) * _STEP * 1j
                    moved = self.function(small[..., None, :] * (1 + steps))
                    slopes[..., part] = moved.imag.swapaxes(-1, -2) / _STEP
                slopes /= small[..., None, :]
        finite = np.isfinite(slopes)
        return slopes if finite.all() else np.where(finite, slopes, 0.0)


def _unchanged(small: Array) -> Array:
    return small


def check_size(count: int, cells: int) -> None:
    """Refuse `count` functions of `cells` cells if their Jacobian or covariance is too large."""
    if count * max(cells, count) > limits.JACOBIAN_ENTRIES:
        raise LimitError(
            f"{count:,} quantities of {cells:,} cells are too many to treat at once. Ask about "
            "fewer variables, as with margin() or probability(); params and bse cover all cells."
        )


NO_VARIANCE = 1e-20  # less is rounding for a proportion or a correlation
FIXED_VARIANCE = 1e-24  # less is rounding for any quantity: the model or an empty cell fixes it
_RELATIVELY_FIXED = 1e-14  # a contrast with less of the largest variance does not vary
_ALL_FIXED = 1e-26  # no contrast varies if all variances are less
_REPEATED = 1e-10  # a contrast repeats the others if they leave less of it


@dataclass(frozen=True)
class MarginalEstimates:
    """Estimates, each with its variance and degrees of freedom; `extras` has columns like fmi."""

    value: Array
    variance: Array
    df: Array
    extras: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class JointEstimate:
    """Estimates with their joint covariance.

    `flat_slopes` has a row for each estimate: its slopes along the directions in which the
    likelihood is flat, scaled so that a row longer than 1 marks an estimate as not identified.
    `prior_shift` is how far a prior has moved each, if one bears on them. After data augmentation
    they have a `posterior`.
    """

    value: Array
    cov: Array
    flat_slopes: Array
    df: float
    prior_shift: Array | None = field(default=None, kw_only=True)
    posterior: PosteriorSample | None = field(default=None, kw_only=True)

    @property
    def unknown(self) -> Array:
        """Whether each estimate lacks a standard error, being infinite or not identified."""
        is_flat = (self.flat_slopes**2).sum(-1) > 1
        return ~np.isfinite(self.value + np.diagonal(self.cov)) | is_flat

    def marginals(self) -> MarginalEstimates:
        """Give each estimate with its own variance, which is NaN where it is `unknown`."""
        variance = np.where(self.unknown, np.nan, np.maximum(np.diagonal(self.cov), 0))
        return MarginalEstimates(self.value, variance, np.full(len(self.value), self.df))

    def mapped(self, matrix: Array) -> JointEstimate:
        """Give the linear combinations of the estimates that the rows of `matrix` define."""
        cov = matrix @ self.cov @ matrix.T
        shift = None if self.prior_shift is None else matrix @ self.prior_shift
        slopes = matrix @ self.flat_slopes
        drawn = self.posterior and self.posterior.mapped(lambda draws: draws @ matrix.T)
        return JointEstimate(
            matrix @ self.value, cov, slopes, self.df, prior_shift=shift, posterior=drawn
        )

    def transformed(self, value: Array, slopes: Array) -> JointEstimate:
        """Give a function of the estimates, from its `value` and `slopes`: the delta method."""
        known = self.finite() if self.df else self  # without degrees of freedom, none is known
        return replace(known.mapped(slopes), value=value, posterior=None)

    def as_normal(self) -> JointEstimate:
        """Give the same estimates, to be referred to the normal distribution and not to t."""
        return JointEstimate(self.value, self.cov, self.flat_slopes, math.inf)

    def finite(self) -> JointEstimate:
        """Put zeros for what is not finite, so that it cannot spoil combinations of the rest."""
        value, cov = (np.nan_to_num(part, posinf=0, neginf=0) for part in (self.value, self.cov))
        return replace(self, value=value, cov=cov)

    def identified_rows(self) -> Array:
        """Give a basis of the linear combinations that the data identify, one a row."""
        if not self.df:
            raise no_design_variance()
        rows = np.eye(len(self.value))
        if self.flat_slopes.size:
            vectors, slopes, _ = np.linalg.svd(self.flat_slopes)
            rows = vectors.T[int((slopes > 1).sum()) :]
        if not len(rows) or not np.isfinite(self.cov).all():
            raise not_identified()
        return rows

    def wald(self) -> Statistic:
        """Give Wald's test that all the quantities are zero.

        Notes
        -----
        For k estimates Q with the covariance V, W = Q' V⁻¹ Q is chi-square on k degrees of freedom.
        Under a survey design W / k is referred to F, on k and the design's degrees of freedom.

        References
        ----------
        Koch, Freeman and Freeman (1975). Strategies in the multivariate analysis of data from
        complex surveys. International Statistical Review 43.
        """
        size = len(self.value)
        value = float(((self.value @ precision_root(self.cov)) ** 2).sum())
        if math.isinf(self.df):
            return Statistic("Wald test", value, size)
        if size > self.df:
            raise InferenceError(
                f"A Wald test of {size} contrasts needs as many degrees of freedom, and the "
                f"design has {self.df:g}. Test fewer at once, or use the default method of "
                "test_independence or compare_lr_test."
            )
        return Statistic("Design-based Wald F test", value / size, size, self.df)


def not_identified() -> InferenceError:
    """Make the error for a hypothesis that the data cannot bear on."""
    return InferenceError(
        "The data do not identify what this test is about, so it has no degrees of freedom. It "
        "needs the variables to be observed together, at two levels of each."
    )


def no_design_variance() -> InferenceError:
    """Make the error for a test under a design that has no degrees of freedom."""
    return InferenceError(
        "The units analysed lie in too few clusters for a variance, so there is no test. Analyse a "
        "wider subpopulation."
    )


def precision_root(cov: Array) -> Array:
    """Give a root of the inverse of `cov`; warn if it is singular, and refuse if it is zero."""
    scale = np.diagonal(cov).max()
    varies = np.diagonal(cov) > _RELATIVELY_FIXED * scale
    root = inverse_root(cov * np.outer(varies, varies), _REPEATED)[0]
    if not root.size or scale < _ALL_FIXED:
        raise InferenceError(
            "Empty cells leave these contrasts without variance, so Wald's statistic is not "
            "defined. Use test_independence with method='lrt' or its default."
        )
    if root.shape[1] < len(cov):
        message = (
            "Empty cells leave some contrasts without variance, so Wald's statistic is "
            "unreliable. Prefer test_independence with its default method."
        )
        warn(Finding("singular_covariance", message))
    return root


@dataclass(frozen=True, eq=False)
class PosteriorSample:
    """Draws from a posterior distribution; `draw` makes them, one a row."""

    draw: Callable[[], Array]

    @cached_property
    def values(self) -> Array:
        """The draws."""
        return self.draw()

    def mapped(self, function: Callable[[Array], Array]) -> PosteriorSample:
        """Give the posterior of a function, which takes a batch of these draws."""
        return _MappedSample(partial(self.of_each, function))

    def of_each(self, function: Callable[[Array], Array]) -> Array:
        """Apply a function to the draws, a batch at a time."""
        # A function of a table is taken to need 16 times the table's own memory.
        parts = chunks(len(self.values), 16 * self.values.shape[1])
        with np.errstate(all="ignore"):
            return np.concatenate([function(self.values[part]) for part in parts])

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """Give each quantity's equal-tailed credible interval.

        Notes
        -----
        Its limits are the α / 2 and 1 − α / 2 quantiles of the draws in which it is defined.

        References
        ----------
        Schafer (1997). Analysis of Incomplete Multivariate Data, section 4.2.
        """
        limits, defined = np.full((2, self.values.shape[1]), np.nan), ~np.isnan(self.values).all(0)
        # Without interpolation, a limit may be infinite.
        limits[:, defined] = np.nanquantile(
            self.values[:, defined], [alpha / 2, 1 - alpha / 2], 0, method="inverted_cdf"
        )
        return limits[0], limits[1]


class _MappedSample(PosteriorSample):
    """A function's draws. The function may not pickle, so they are made for that too."""

    def __getstate__(self) -> dict[str, Any]:
        return {"draw": self.values.copy}
