"""Rubin's rules, and the uncertainty of a multiply imputed table."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.core.arrays import Array, chunks, normalize, ratio
from incomplete_ct.core.linalg import outer
from incomplete_ct.core.model import LogLinear
from incomplete_ct.core.sensitivity import Multinomial, Sensitivity, projected
from incomplete_ct.inference.hypothesis import Statistic
from incomplete_ct.inference.measure import Measure
from incomplete_ct.inference.uncertainty import (
    Assessment,
    Delta,
    Spread,
    Uncertainty,
    precision_root,
)

# Imputations that differ by rounding alone are identical.
NEGLIGIBLE = 1e-12

_BATCHED_ENTRIES = 2**16


def combine(value: Array, within: Array, between: Array, m: int, df_complete: float) -> Spread:
    """Pool scalars, with the degrees of freedom of Barnard and Rubin (1999)."""
    extra = (1 + 1 / m) * between
    total = within + extra
    share = np.nan_to_num(ratio(extra, total))
    share = np.where((share > NEGLIGIBLE) & (total > 1e-28 * value**2), share, 0)
    inverse = share**2 / (m - 1)
    if math.isfinite(df_complete):
        observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - share)
        inverse += np.where(share > 0, 1 / np.maximum(observed, 1e-4), 1 / df_complete)
    with np.errstate(divide="ignore"):
        df = 1 / inverse
    fmi = share + (1 - share) * 2 / (df + 3) * (share > 0)
    return Spread(value, total, df, {"fmi": fmi, "mc_error": np.sqrt(between / m)})


def denominator_df(increase: float, size: float, m: int) -> float:
    """Give the degrees of freedom of D1 and D3 (Li, Raghunathan and Rubin 1991)."""
    t = size * (m - 1)
    if increase < NEGLIGIBLE:
        return math.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2


@dataclass(frozen=True)
class PooledAssessment(Assessment):
    """An assessment whose `cov` is the total of a within and a `between` part."""

    between: Array
    m: int

    @classmethod
    def of(cls, values: Array, within: Array, df_complete: float) -> PooledAssessment:
        """Pool the estimates of each imputation, one a row, and their mean covariance."""
        m, value = len(values), values.mean(0)
        with np.errstate(invalid="ignore"):
            deviations = np.nan_to_num(values - value, posinf=0, neginf=0)
        between = deviations.T @ deviations / (m - 1)
        return cls(value, within + (1 + 1 / m) * between, within[:, :0], df_complete, between, m)

    @property
    def within(self) -> Array:
        """The mean complete-data covariance."""
        return self.cov - (1 + 1 / self.m) * self.between

    def spread(self) -> Spread:
        """Take the estimates one by one."""
        within = np.where(self.unknown, np.nan, np.maximum(np.diagonal(self.within), 0))
        return combine(self.value, within, np.diagonal(self.between), self.m, self.df)

    def mapped(self, matrix: Array) -> Assessment:
        """Take linear combinations."""
        plain, between = super().mapped(matrix), matrix @ self.between @ matrix.T
        return PooledAssessment(plain.value, plain.cov, plain.flat, self.df, between, self.m)

    def wald(self) -> Statistic:
        """Test that all the quantities are zero, by D1."""
        size, root = len(self.value), precision_root(self.within)
        increase = (1 + 1 / self.m) * np.trace(root.T @ self.between @ root) / size
        value = ((self.value @ root) ** 2).sum() / (size * (1 + increase))
        df = denominator_df(increase, size, self.m)
        if math.isfinite(self.df):
            df = 1 / (1 / df + (1 + increase) / self.df)
        return Statistic("Pooled Wald test (D1)", value, size, df)


class Imputed(Uncertainty):
    """The estimates `thetas` from m completed data sets, pooled."""

    def __init__(self, thetas: Array, df_complete: float) -> None:
        self.thetas, self.theta, self.df_complete = thetas, thetas.mean(0), df_complete

    @abstractmethod
    def _parts(self) -> Iterable[Uncertainty]:
        """Give each completed data set's own uncertainty."""

    def _within(self, measure: Measure, size: int) -> Array:
        return sum(np.nan_to_num(part.assess(measure).cov) for part in self._parts()) / len(
            self.thetas
        )

    def _within_cells(self) -> Array:
        return sum(part.cells().variance for part in self._parts()) / len(self.thetas)

    def assess(self, measure: Measure) -> Assessment:
        """Estimate a measure and its covariance."""
        small = measure.view.take(self.thetas)
        values = measure.values(small)
        if not np.isfinite(values).all():
            measure, values = self._mended(measure, small, values)
        return PooledAssessment.of(values, self._within(measure, values.shape[1]), self.df_complete)

    @staticmethod
    def _mended(measure: Measure, small: Array, values: Array) -> tuple[Measure, Array]:
        """Take to first order, about the pooled table, what some imputations leave undefined."""
        centre, undefined = small.mean(0), ~np.isfinite(values).all(0)
        value, slopes = measure.values(centre), measure.jacobian(centre, len(undefined))

        def function(table: Array) -> Array:
            return np.where(undefined, value + (table - centre) @ slopes.T, measure.values(table))

        def derivative(table: Array) -> Array:
            return np.where(undefined[:, None], slopes, measure.jacobian(table, len(undefined)))

        return Measure(measure.view, function, derivative), function(small)

    def cells(self) -> Spread:
        """Give the variance of every cell, without a cells x cells matrix."""
        between = self.thetas.var(0, ddof=1)
        return combine(
            self.theta, self._within_cells(), between, len(self.thetas), self.df_complete
        )

    def covariance(self) -> Array:
        """Give the covariance of the cells."""
        within = sum(part.covariance() for part in self._parts()) / len(self.thetas)
        return PooledAssessment.of(self.thetas, within, self.df_complete).cov


class ImputedSurvey(Imputed):
    """Completed surveys, each with the variance that its design gives."""

    def __init__(self, parts: Sequence[Uncertainty], df_complete: float) -> None:
        super().__init__(np.array([part.theta for part in parts]), df_complete)
        self.parts = parts

    def _parts(self) -> Iterable[Uncertainty]:
        return self.parts


class ImputedCounts(Imputed):
    """A model's fits to completed tables of independent units, taken as a batch."""

    def __init__(self, completed: Array, model: LogLinear) -> None:
        self.model, self.nobs = model, float(completed[0].sum())
        super().__init__(model.project(normalize(completed)), math.inf)

    def _sensitivity(self, rows: int | slice) -> Sensitivity:
        theta = self.thetas[rows]
        return projected(Multinomial(theta, self.nobs), self.model, theta)

    def _parts(self) -> Iterable[Uncertainty]:
        return (Delta(self._sensitivity(row), self.model) for row in range(len(self.thetas)))

    def _within(self, measure: Measure, size: int) -> Array:
        m, cells = self.thetas.shape
        if not self.model.saturated or size * cells > _BATCHED_ENTRIES:
            return super()._within(measure, size)
        total = np.zeros((size, size))
        for part in chunks(m, 4 * size * cells):
            jacobian = measure.jacobian(measure.view.take(self.thetas[part]), size)
            total += outer(self._sensitivity(part).root(measure.view.pull(jacobian))).sum(0)
        return total / m

    def _within_cells(self) -> Array:
        if not self.model.saturated:
            return super()._within_cells()
        return self._sensitivity(slice(None)).variances().mean(0)
