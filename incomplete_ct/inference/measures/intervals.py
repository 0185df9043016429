"""Confidence intervals that stay in range."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from incomplete_ct.core.arrays import ROUNDING, TRACE, Array
from incomplete_ct.inference.hypotheses.statistic import INFINITE_DF
from incomplete_ct.inference.variance.estimates import MarginalEstimates

Limits = tuple[Array, Array]
# Within this many units of 0 or 1, which rounds to three, Wilson's near limit falls short.
_FEW_UNITS = 3.5
# Past this noncentrality, plus ten to a degree of freedom, the noncentral chi-square is slow to
# invert, and its root is as good as normal. The second is the largest normal quantile used.
_FAR_FROM_ZERO, _FARTHEST_QUANTILE = 1000, 7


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
class LogRatio:
    """The interval of a ratio's logarithm `value`, from Wald's interval `inner`.

    A ratio of zero or infinity is itself one limit.
    """

    value: Array
    inner: Wald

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
    """Newcombe's intervals for differences of proportions, from Wilson's intervals for each.

    `first` and `second` are the positions in `risks` of the two proportions of each difference.

    Notes
    -----
    Let p₁ and p₂ have the limits (l₁, u₁) and (l₂, u₂), and the correlation ρ. With a = p₁ − l₁ and
    b = u₂ − p₂, the lower limit is::

        p₁ − p₂ − √(a² + b² − 2 ρ a b)

    The upper limit is p₁ − p₂ plus the same root, with a = u₁ − p₁ and b = p₂ − l₂.

    References
    ----------
    Newcombe (1998). Improved confidence intervals for the difference between binomial proportions
    based on paired data. Statistics in Medicine 17.
    """

    risks: Wilson
    first: Array
    second: Array
    correlation: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        (lower, upper), value = self.risks(alpha), self.risks.value
        below, above = value - lower, upper - value
        difference = value[self.first] - value[self.second]
        down = self._combined(below[self.first], above[self.second])
        up = self._combined(above[self.first], below[self.second])
        return np.maximum(difference - down, -1), np.minimum(difference + up, 1)

    def _combined(self, one: Array, other: Array) -> Array:
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * self.correlation * one * other, 0))


@dataclass(frozen=True)
class Fisher:
    """Intervals for a measure in [-1, 1], on the scale of its inverse hyperbolic tangent.

    Notes
    -----
    For an estimate r, the limits are tanh(arctanh(r) ± z se / (1 − r²)).

    References
    ----------
    Fisher (1921). On the "probable error" of a coefficient of correlation deduced from a small
    sample. Metron 1.
    """

    value: Array
    marginals: MarginalEstimates

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        centre = np.clip(self.marginals.value, -1 + ROUNDING, 1 - ROUNDING)
        error = np.sqrt(self.marginals.variance)
        half = quantile(self.marginals.df, alpha) * error / (1 - centre**2)
        lower, upper = np.tanh(np.arctanh(centre) - half), np.tanh(np.arctanh(centre) + half)
        return np.minimum(lower, self.value), np.maximum(upper, self.value)


@dataclass(frozen=True)
class Noncentral:
    """The interval for Cramér's V, where `scale` V² is noncentral χ² on `df` degrees of freedom.

    Notes
    -----
    The limits are √(λ / `scale`), for the noncentralities λ at which the observed statistic is the
    upper and the lower α/2 quantile, or 0 if there is none. The upper λ is at least the statistic,
    and at least z² for the normal α/2 quantile z, so that the interval is never empty. Far from
    zero, √λ is √(statistic − df) ± z. If the variance has `variance_df` degrees of freedom, α is
    first made so small that z is their t quantile. The interval holds the `reported` estimate.

    References
    ----------
    Smithson (2003). Confidence Intervals.
    """

    value: Array
    scale: float
    df: float
    variance_df: Array
    reported: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        statistic, z = self.scale * self.value.item() ** 2, quantile(self.variance_df, alpha).item()
        sides = np.array([-1, 1]) * min(z, _FARTHEST_QUANTILE)
        if statistic > _FAR_FROM_ZERO + 10 * self.df:
            shifts = (np.sqrt(statistic - self.df) + sides) ** 2
        else:
            tails = special.ndtr(-sides)
            reachable = special.chdtr(self.df, statistic) > tails
            shifts = np.where(reachable, special.chndtrinc(statistic, self.df, tails), 0)
        # A table close to independence would otherwise get an empty interval.
        shifts[1] = max(shifts[1], statistic, z**2)
        lower, upper = np.minimum(np.sqrt(shifts / self.scale), 1)[:, None]
        return np.minimum(lower, self.reported), np.maximum(upper, self.reported)


@dataclass(frozen=True)
class AlongPath:
    """The score interval of one estimate: the `values` that lie within z of their own `errors`.

    Both are given along a path of tables. Like Wilson's interval, it allows for a variance that
    changes with the true value. Only the stretch nearest the middle counts, since at its ends the
    path piles every unit into one cell, where a variance can be anything.
    """

    estimate: float
    values: Array
    errors: Array
    df: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        slack = quantile(self.df, alpha) * self.errors - np.abs(self.values - self.estimate)
        limits, held = [self.estimate], np.flatnonzero(slack > 0)
        if len(held):
            start = int(held[np.abs(held - len(slack) / 2).argmin()])
            for step in (-1, 1):
                last = start
                while 0 <= last + step < len(slack) and slack[last + step] > 0:
                    last += step
                    limits.append(self.values[last])
                if 0 <= (past := last + step) < len(slack) and np.isfinite(slack[past]):
                    share = slack[last] / (slack[last] - slack[past])
                    limits.append(
                        self.values[last] + share * (self.values[past] - self.values[last])
                    )
        return np.array([min(limits)]), np.array([max(limits)])


@dataclass(frozen=True)
class Hull:
    """The shortest interval that holds two others."""

    first: Interval
    second: Interval

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        first, second = self.first(alpha), self.second(alpha)
        return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])
