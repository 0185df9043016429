"""Confidence intervals that stay in range."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from incomplete_ct.inference.estimates import NO_VARIANCE, MarginalEstimates
from incomplete_ct.inference.statistic import INFINITE_DF
from incomplete_ct.kernel.arrays import TRACE, Array, ratio

Limits = tuple[Array, Array]
# Within this many units of 0 or 1, which rounds to three, Wilson's near limit falls short.
_FEW_UNITS = 3.5


class Interval(Protocol):
    """Intervals at any level."""

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""


def quantile(df: Array, alpha: float) -> Array:
    """Give the two-sided critical value of t, or of the normal where `df` is infinite."""
    values, finite = np.full(len(df), -special.ndtri(alpha / 2)), df < INFINITE_DF
    values[finite] = -special.stdtrit(df[finite], alpha / 2)
    return values


def two_sided(tvalues: Array, df: Array) -> Array:
    """Give two-sided p-values from t, or from the normal where `df` is infinite."""
    tails = special.stdtr(np.minimum(df, INFINITE_DF), -np.abs(tvalues))
    return 2 * np.where(df < INFINITE_DF, tails, special.ndtr(-np.abs(tvalues)))


@dataclass(frozen=True)
class Wald:
    """Wald's interval: the estimate ± a quantile times its standard error, cut to a range."""

    marginals: MarginalEstimates
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        value = self.marginals.value
        half = quantile(self.marginals.df, alpha) * np.sqrt(self.marginals.variance)
        return (value - half).clip(self.low, self.high), (value + half).clip(self.low, self.high)


@dataclass(frozen=True)
class LogitWald:
    """Wald's interval for the logit of a probability; outside 0 to 1, for the estimate itself."""

    marginals: MarginalEstimates

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        value, plain = self.marginals.value, np.array(Wald(self.marginals)(alpha))
        with np.errstate(all="ignore"):
            logits = special.logit(value) + (plain - value) / (value * (1 - value))
        lower, upper = np.where((value > 0) & (value < 1), special.expit(logits), plain)
        return lower, upper


@dataclass(frozen=True)
class LogRatio:
    """The interval of a ratio's logarithm `value`, from the interval `inner`.

    A ratio of zero or infinity is itself one limit.
    """

    value: Array
    inner: Interval

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        lower, upper = self.inner(alpha)
        undefined = np.isnan(self.value) & np.isfinite(lower)
        lower = np.where(undefined | (self.value == -np.inf), -np.inf, lower)
        upper = np.where(undefined | (self.value == np.inf), np.inf, upper)
        return lower, upper


@dataclass(frozen=True)
class Exponential:
    """The interval of a quantity, from the interval `inner` of its logarithm."""

    inner: Interval

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        lower, upper = self.inner(alpha)
        with np.errstate(over="ignore"):
            return np.exp(lower), np.exp(upper)


@dataclass(frozen=True)
class Wilson:
    """Wilson's score interval for proportions p, the `value`, with effective sample sizes n.

    Notes
    -----
    With z the normal or t quantile, the limits are the roots π of (p − π)² = z² π (1 − π) / n.
    If 0 < n p < 3.5 the lower root is too high, and the one-sided Poisson limit χ²_α(2 n p) / (2 n)
    is used if it is lower. For p ≥ ½, the upper limit is one less the lower limit of 1 − p. With a
    `second` estimate, the interval also covers the one around that estimate.

    References
    ----------
    Wilson (1927). Probable inference, the law of succession, and statistical inference. Journal of
    the American Statistical Association 22.

    Brown, Cai and DasGupta (2001). Interval estimation for a binomial proportion. Statistical
    Science 16.
    """

    value: Array
    size: Array
    df: Array
    second: Array | None = None

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        lower, upper = self._limits(self.value, alpha)
        if self.second is None:
            return lower, upper
        other = self._limits(self.second, alpha)
        return np.minimum(lower, other[0]), np.maximum(upper, other[1])

    def _limits(self, value: Array, alpha: float) -> Limits:
        value = np.clip(value, 0, 1)
        lower, upper = self._score_limits(value, alpha)
        mirrored, _ = self._score_limits(1 - value, alpha)
        return lower, np.where(value < 0.5, upper, 1 - mirrored)

    def _score_limits(self, value: Array, alpha: float) -> Limits:
        size = np.minimum(self.size, 1 / TRACE)
        pull = quantile(self.df, alpha) ** 2 / size
        far = value + pull / 2 + np.sqrt(pull) * np.sqrt(value * (1 - value) + pull / 4)
        lower = np.minimum(value**2 / far, value)  # the product of the roots, without cancelling
        few = (value > 0) & (value * size < _FEW_UNITS)
        poisson = special.gammaincinv((value * size)[few], alpha) / size[few]
        lower[few] = np.fmin(lower[few], poisson)
        return lower, np.where(np.isinf(self.size), value, np.minimum(far / (1 + pull), 1))


@dataclass(frozen=True)
class Newcombe:
    """Newcombe's intervals for differences, or other weighted sums, from the `inner` ones of each.

    `places` has a row for each sum, with the positions in `value` of its terms. `weights` and
    `correlations` are those of the terms, and the limits are cut to the `ends`.

    Notes
    -----
    Let p₁ and p₂ have the limits (l₁, u₁) and (l₂, u₂), and the correlation ρ. With a = p₁ − l₁ and
    b = u₂ − p₂, the lower limit of their difference is::

        p₁ − p₂ − √(a² + b² − 2 ρ a b)

    The upper limit is p₁ − p₂ plus the same root, with a = u₁ − p₁ and b = p₂ − l₂. In any sum,
    each term takes its margin on the side that moves the sum the same way.

    References
    ----------
    Newcombe (1998). Improved confidence intervals for the difference between binomial proportions
    based on paired data. Statistics in Medicine 17.

    Zou, Huang and Zhang (2009). A note on confidence interval estimation for a linear function of
    binomial proportions. Computational Statistics and Data Analysis 53.
    """

    inner: Interval
    value: Array
    places: Array
    weights: Array
    correlations: Array
    ends: tuple[float, float]

    @classmethod
    def of(
        cls,
        inner: Interval,
        value: Array,
        cov: Array,
        places: Array,
        weights: Array,
        ends: tuple[float, float] = (-np.inf, np.inf),
    ) -> "Newcombe":
        """Take the correlations from `cov`; a term without variance has none."""
        errors = np.sqrt(np.maximum(np.diagonal(cov), 0))[places]
        scale, among = errors[:, None] * errors[..., None], cov[places[:, None], places[..., None]]
        correlations = np.where(scale > NO_VARIANCE, ratio(among, scale), np.eye(places.shape[1]))
        return cls(inner, value, places, weights, correlations, ends)

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        with np.errstate(invalid="ignore"):  # an infinite ratio has no margin, and its sums none
            below, above = np.abs(np.array(self.inner(alpha)) - self.value)[:, self.places]
            total = (self.weights * self.value[self.places]).sum(1)
        down = self._combined(np.where(self.weights > 0, below, above))
        up = self._combined(np.where(self.weights > 0, above, below))
        return np.maximum(total - down, self.ends[0]), np.minimum(total + up, self.ends[1])

    def _combined(self, margins: Array) -> Array:
        margins = margins * self.weights
        return np.sqrt(
            np.maximum(np.einsum("ci,cij,cj->c", margins, self.correlations, margins), 0)
        )
