"""Rubin's rules, and the Wald test D1 that goes with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from incomplete_ct.inference.delta_method import Uncertainty
from incomplete_ct.inference.estimates import (
    Estimand,
    JointEstimate,
    MarginalEstimates,
    precision_root,
)
from incomplete_ct.inference.statistic import Statistic
from incomplete_ct.kernel.arrays import Array, ratio

# A total variance below this share of the squared estimate is rounding; and the observed-data
# degrees of freedom are kept above zero when all the information is missing.
_ROUNDING_ALONE, _LEAST_DF = 1e-28, 1e-4


def combine(
    value: Array, within: Array, between: Array, by_chain: Array, m: int, df_complete: float
) -> MarginalEstimates:
    """Apply Rubin's rules to each of some scalar estimates.

    `value` is the mean of the m estimates, `within` the mean of their variances, and `between` the
    variance among them. `by_chain` has their `chain_deviations`.

    Notes
    -----
    With U = `within`, B = `between` and ν_c = `df_complete`, the complete-data degrees of freedom::

        T = U + (1 + 1/m) B                            the total variance
        λ = (1 + 1/m) B / T                            the share that is due to missing data
        ν_obs = ν_c (1 − λ) (ν_c + 1) / (ν_c + 3)
        1/ν = λ² / (m − 1) + 1/ν_obs
        fmi = λ + (1 − λ) 2 / (ν + 3)                  the fraction of missing information

    If the imputations are identical, ν is ν_c and fmi is 0. The Monte Carlo error is √(B / m),
    or what the differences between the chains show if that is more.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys, chapter 3.

    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika
    86.
    """
    extra = (1 + 1 / m) * between
    total = within + extra
    share = np.nan_to_num(ratio(extra, total))
    share = np.where((share > NEGLIGIBLE) & (total > _ROUNDING_ALONE * value**2), share, 0)
    inverse = share**2 / (m - 1)
    if 0 < df_complete < math.inf:
        observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - share)
        inverse += np.where(share > 0, 1 / np.maximum(observed, _LEAST_DF), 1 / df_complete)
    with np.errstate(divide="ignore"):
        df = 1 / inverse if df_complete else np.zeros(len(inverse))
    fmi = share + (1 - share) * 2 / (df + 3) * (share > 0)
    noise = np.sqrt(np.maximum(between / m, (by_chain**2).sum(0)))
    return MarginalEstimates(value, total, df, {"fmi": fmi, "mc_error": noise})


def chain_deviations(deviations: Array, per_chain: int) -> Array:
    """Give a row for each chain, whose squares sum to the Monte Carlo variance of a mean.

    `deviations` has each imputation's from that mean, and a chain gives `per_chain` of them in a
    row. These may be alike, but the chains are independent, as the clusters of a sample are.
    """
    m = len(deviations)
    if per_chain == 1:
        return deviations[:0]
    totals = np.add.reduceat(deviations, np.arange(0, m, per_chain))
    return totals * math.sqrt(len(totals) / (len(totals) - 1)) / m


@dataclass(frozen=True)
class PooledEstimate(JointEstimate):
    """Estimates pooled over m imputations.

    `cov` is the total covariance, and `df` the degrees of freedom of a complete sample.
    """

    between: Array
    by_chain: Array
    m: int

    @classmethod
    def of(
        cls, values: Array, within: Array, df_complete: float, per_chain: int = 1
    ) -> PooledEstimate:
        """Pool the imputations' `values`, one a row, whose mean covariance is `within`.

        Notes
        -----
        The estimate is their mean. Its covariance is `within` + (1 + 1/m) B, where B is the
        covariance between the m estimates.

        References
        ----------
        Rubin (1987). Multiple Imputation for Nonresponse in Surveys, chapter 3.
        """
        m, value = len(values), values.mean(0)
        with np.errstate(invalid="ignore"):
            deviations = np.nan_to_num(values - value, posinf=0, neginf=0)
        between = deviations.T @ deviations / (m - 1)
        total, by_chain = within + (1 + 1 / m) * between, chain_deviations(deviations, per_chain)
        return cls(value, total, within[:, :0], df_complete, between, by_chain, m)

    @classmethod
    def of_each(cls, each: Sequence[JointEstimate], per_chain: int = 1) -> PooledEstimate:
        """Pool the imputations' own estimates, each with its covariance."""
        within = reduce(np.add, (part.cov for part in each)) / len(each)
        return cls.of(np.array([part.value for part in each]), within, each[0].df, per_chain)

    @property
    def within(self) -> Array:
        """The mean complete-data covariance."""
        return self.cov - (1 + 1 / self.m) * self.between

    def marginals(self) -> MarginalEstimates:
        """Give each estimate with its total variance and Barnard-Rubin degrees of freedom."""
        within = np.where(self.unknown, np.nan, np.maximum(np.diagonal(self.within), 0))
        return combine(
            self.value,
            within,
            np.maximum(np.diagonal(self.between), 0),
            self.by_chain,
            self.m,
            self.df,
        )

    def mapped(self, matrix: Array) -> JointEstimate:
        """Give the linear combinations of the estimates that the rows of `matrix` define."""
        plain, between = super().mapped(matrix), matrix @ self.between @ matrix.T
        return PooledEstimate(
            **vars(plain), between=between, by_chain=self.by_chain @ matrix.T, m=self.m
        )

    def wald(self) -> Statistic:
        """Test that all the quantities are zero, by D1."""
        return d1(self.value, self.within, self.between, self.m, self.df)


class RubinsRules(Uncertainty):
    """The uncertainty of a table by Rubin's rules; `parts` has that of each completed data set."""

    def __init__(self, parts: Sequence[Uncertainty], df_complete: float, per_chain: int) -> None:
        self.parts, self.df_complete, self.per_chain = parts, df_complete, per_chain
        self.thetas = np.array([part.theta for part in parts])

    @cached_property
    def theta(self) -> Array:
        """The mean of the estimates."""
        return self.thetas.mean(0)

    def versions(self) -> Array:
        """Give each completed data set's estimate."""
        return self.thetas

    def _parts(self) -> Iterable[Uncertainty]:
        """Give each completed data set's own uncertainty."""
        return self.parts

    def _mean(self, statistic: Callable[[Uncertainty], Array]) -> Array:
        return reduce(np.add, map(statistic, self._parts())) / len(self.thetas)

    def _within(self, estimand: Estimand, size: int) -> Array:
        return self._mean(lambda part: _finite(part.estimate(estimand)))

    def _within_cells(self) -> Array:
        return self._mean(lambda part: part.cells().variance)

    def estimate(self, estimand: Estimand) -> JointEstimate:
        """Estimate a measure and its covariance."""
        small = estimand.view.take(self.thetas)
        values = estimand.values(small)
        if not np.isfinite(values).all():
            estimand, values = self._mended(estimand, small, values)
        within = self._within(estimand, values.shape[1])
        return PooledEstimate.of(values, within, self.df_complete, self.per_chain)

    @staticmethod
    def _mended(estimand: Estimand, small: Array, values: Array) -> tuple[Estimand, Array]:
        """Linearise, about the mean table, the quantities that are not finite in some imputation.

        Returns the new estimand, and its values in each imputation.
        """
        centre, undefined = small.mean(0), ~np.all(np.isfinite(values), 0)
        value, slopes = estimand.values(centre), estimand.jacobian(centre, len(undefined))

        def function(table: Array) -> Array:
            return np.where(undefined, value + (table - centre) @ slopes.T, estimand.values(table))

        def derivative(table: Array) -> Array:
            return np.where(undefined[:, None], slopes, estimand.jacobian(table, len(undefined)))

        return Estimand(estimand.view, function, derivative), function(small)

    def cells(self) -> MarginalEstimates:
        """Give the variance of every cell, without a cells x cells matrix."""
        between = self.thetas.var(0, ddof=1)
        within, by_chain = (
            self._within_cells(),
            chain_deviations(self.thetas - self.theta, self.per_chain),
        )
        return combine(self.theta, within, between, by_chain, len(self.thetas), self.df_complete)

    def covariance(self) -> Array:
        """Give the covariance of the cells."""
        within = self._mean(lambda part: part.covariance())
        return PooledEstimate.of(self.thetas, within, self.df_complete).cov


def _finite(found: JointEstimate) -> Array:
    """Give the covariance with 0 where an empty cell leaves it undefined, if the design has one."""
    return np.nan_to_num(found.cov) if found.df else found.cov


# Imputations whose variance between them is below this share of the total differ by rounding.
NEGLIGIBLE = 1e-12


def d1(mean: Array, within: Array, between: Array, m: int, df_complete: float) -> Statistic:
    """Test that k quantities are zero, from their mean and covariances over m imputations.

    Notes
    -----
    With Q the `mean`, U the covariance `within` imputations and B that `between` them::

        r = (1 + 1/m) tr(B U⁻¹) / k
        D1 = Q' U⁻¹ Q / (k (1 + r))    ~ F on k and ν, from `denominator_df`

    If a complete sample would have had only `df_complete` degrees of freedom, 1/ν grows by
    (1 + r) / `df_complete`, after the manner of Barnard and Rubin's rule for one quantity.

    References
    ----------
    Li, Raghunathan and Rubin (1991). Large-sample significance levels from multiply imputed data
    using moment-based statistics and an F reference distribution. Journal of the American
    Statistical Association 86.
    """
    k, root = len(mean), precision_root(within)
    increase = (1 + 1 / m) * np.trace(root.T @ between @ root) / k
    value = ((mean @ root) ** 2).sum() / (k * (1 + increase))
    df = denominator_df(increase, k, m)
    if math.isfinite(df_complete):
        df = 1 / (1 / df + (1 + increase) / df_complete)
    return Statistic("Pooled Wald test (D1)", value, k, df)


def denominator_df(increase: float, k: float, m: int) -> float:
    """Give the degrees of freedom ν of D1 and D3, from the relative `increase` r in variance.

    Notes
    -----
    With t = k (m − 1)::

        ν = 4 + (t − 4) (1 + (1 − 2/t) / r)²     if t > 4
        ν = t (1 + 1/k) (1 + 1/r)² / 2           otherwise

    References
    ----------
    Li, Raghunathan and Rubin (1991). Large-sample significance levels from multiply imputed data
    using moment-based statistics and an F reference distribution. Journal of the American
    Statistical Association 86.
    """
    t = k * (m - 1)
    if increase < NEGLIGIBLE:
        return math.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
