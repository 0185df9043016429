"""From records to a chain's columns: the levels that occur, and the distribution of each number."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from incomplete_ct.chain.columns import (
    Column,
    categorical_column,
    numeric_column,
    predictors,
    thinned,
)
from incomplete_ct.chain.density_ratio import DensityRatio
from incomplete_ct.chain.likelihood import LOOSE, Derivatives, maximise
from incomplete_ct.chain.model_matrix import Joined
from incomplete_ct.chain.ranks import Ranks
from incomplete_ct.chain.regressions import WEAK_SD
from incomplete_ct.data.patterns import Records
from incomplete_ct.data.variable import Variable
from incomplete_ct.kernel.arrays import TINY, Array
from incomplete_ct.kernel.linalg import inverse_root


@dataclass(frozen=True, eq=False)
class Encoding:
    """The `columns` of some records, categorical ones first; `used` has each variable's levels."""

    variables: tuple[Variable, ...]
    measurements: tuple[Hashable, ...]
    used: Sequence[Array]
    columns: Sequence[Column]

    @classmethod
    def of(
        cls,
        records: Records,
        counts: Array,
        analysed: Sequence[Hashable],
        shared: Sequence[int] = (),
        auxiliary: Sequence[Hashable] = (),
    ) -> Encoding:
        """Find the levels that occur, and the shape of each numeric column's distribution.

        `analysed` names the formula's numeric columns, which get a free shape if not normal. The
        variables at the positions `shared` each take the levels that occur in any of them, and
        a latent one takes all its own. The `auxiliary` numbers get a free shape too, and jumps at
        their spikes.
        """
        patterns = records.categories
        used = [
            np.flatnonzero(patterns.levels_seen(v) | each.latent)
            for v, each in enumerate(patterns.variables)
        ]
        for position in shared:
            used[position] = np.unique(np.concatenate([used[v] for v in shared]))
        columns = [
            categorical_column(v, records.codes[:, v], each.mask[:, used[v]], each.ordered, counts)
            for v, each in enumerate(records.variables)
        ]
        for numbers in np.ascontiguousarray(records.numbers.T):
            columns.append(numeric_column(len(columns), numbers, counts))
        shaped = with_shapes(columns, counts, records.positions([*analysed, *auxiliary]))
        for position in records.positions(auxiliary):
            shaped[position] = _with_spikes(shaped[position], position, counts)
        return cls(records.variables, records.measurements, used, shaped)

    @property
    def names(self) -> list[Hashable]:
        """The names of the columns."""
        return [*(variable.name for variable in self.variables), *self.measurements]

    def level(self, position: int, level: int) -> str:
        """Name one of the levels that occur in a column."""
        variable = self.variables[position]
        return f"{variable.name}={variable.levels[self.used[position][level]]}"

    def columns_of(self, codes: Array, numbers: Array) -> list[Column]:
        """Encode new rows, given as category `codes` and `numbers`, like those that were fitted."""
        data = [*np.ascontiguousarray(codes.T), *np.ascontiguousarray(numbers.T)]
        return [column.of(values) for column, values in zip(self.columns, data, strict=True)]

    def codes(self, values: Sequence[Array]) -> Array:
        """Turn the categorical columns of completed rows back into codes."""
        return np.column_stack([levels[values[v]] for v, levels in enumerate(self.used)])


# The log-likelihood by which the log scale must be better, so that noise does not choose it.
_LOG_SCALE_GAIN = 5.0
# Normality is given up readily, since doing without it costs time and little else.
_NOT_NORMAL = 0.02
# A number with no more values than this is a score or a count, and never taken as normal.
_FEW_VALUES = 10


def with_shapes(
    columns: Sequence[Column], counts: Array, analysed: Collection[int]
) -> list[Column]:
    """Choose each incomplete number's scale, and bin the `analysed` ones that are not normal."""
    chosen = list(columns)
    for position, column in enumerate(columns):
        if column.levels or column.exact.all():
            continue
        rows, weights, basis = _on_the_others(columns, position, counts)
        numbers = column.data[rows]
        if np.nanmin(column.data) > 0 and _log_gain(numbers, weights, basis) > _LOG_SCALE_GAIN:
            chosen[position] = numeric_column(position, column.data, counts, log=True)
        if position in analysed and not _is_normal(numbers, weights, basis):
            binned = _best_tilts(columns, position, counts, rows)
            chosen[position] = replace(chosen[position], binned=binned)
    return chosen


def spreads_with_its_size(columns: Sequence[Column], position: int, counts: Array) -> bool:
    """Tell whether a number's logarithm is more nearly normal than even its square root."""
    if np.nanmin(data := columns[position].data) <= 0:
        return False
    rows, weights, basis = _on_the_others(columns, position, counts)
    return _log_gain(np.sqrt(data[rows]), weights, basis) > _LOG_SCALE_GAIN


def _on_the_others(columns: Sequence[Column], position: int, counts: Array) -> tuple[Array, ...]:
    """Give some rows that have a number, their weights, and an orthonormal basis of the rest."""
    seen = np.flatnonzero(columns[position].exact)
    rows = seen[thinned(len(seen))]
    weights = counts[rows] / counts[rows].mean()
    others = predictors([*columns[:position], *columns[position + 1 :]], rows)
    x = np.vstack([np.ones(len(rows)), others if 2 * len(others) < len(rows) else others[:0]])
    return rows, weights, inverse_root((x * weights) @ x.T)[0].T @ x


def _with_spikes(column: Column, position: int, counts: Array) -> Column:
    """Let a number's effect jump where its units pile up, which a spline cannot follow."""
    ranks = Ranks.of(position, column.data, counts)
    if not ranks.jumps.width:
        return column
    bend = replace(ranks.curves, matrix=ranks.curves.matrix[:1])
    return replace(column, spiked=Joined(position, (column.linear, ranks.score, ranks.jumps, bend)))


def _best_tilts(
    columns: Sequence[Column], position: int, counts: Array, rows: Array
) -> DensityRatio:
    """Choose the density ratio model of column `position` that has the lowest BIC.

    Each candidate is a preliminary regression on all the other columns, fitted to `rows`.
    """
    column, others = columns[position], [c for v, c in enumerate(columns) if v != position]
    x = np.vstack([np.ones(len(rows)), *(c.scored(c.values[rows]) * c.exact[rows] for c in others)])
    total = counts @ column.exact
    weights = counts[rows] * (total / counts[rows].sum())

    def criterion(family: DensityRatio) -> float:
        def derivatives(parameters: Array) -> Derivatives:
            density = family.density(x, column.data[rows], parameters)
            gradient = density.gradient(weights)
            return Derivatives(weights @ density.log, gradient, density.information(weights))

        precision = family.precision(np.full(len(x), WEAK_SD))
        found = maximise(derivatives, precision, family.start(len(x)), LOOSE)
        return family.size(len(x)) * np.log(total) - 2 * found.log_likelihood

    candidates = DensityRatio.candidates(column.data[column.exact], counts[column.exact])
    return min(candidates, key=criterion)


def _residuals(y: Array, weights: Array, basis: Array) -> Array:
    """Give weighted least-squares residuals on a `basis` that is orthonormal under `weights`."""
    y = y - y.mean()
    return y - (basis @ (weights * y)) @ basis


def _log_gain(numbers: Array, weights: Array, basis: Array) -> float:
    """Give the log-likelihood by which a regression of the logarithm beats that of the number.

    Notes
    -----
    With S the residual sums of squares, it is n log(S_y / S_log y) / 2 − Σ log y.

    References
    ----------
    Box and Cox (1964). An analysis of transformations. Journal of the Royal Statistical Society B
    26.
    """
    scales = (numbers, np.log(numbers))
    plain, logged = (weights @ _residuals(y, weights, basis) ** 2 + TINY for y in scales)
    return float(len(numbers) * np.log(plain / logged) / 2 - weights @ np.log(numbers))


def _is_normal(numbers: Array, weights: Array, basis: Array) -> bool:
    """Tell whether the residuals pass for normal, with a constant variance.

    Notes
    -----
    Their shape is tested by n (skewness² / 6 + (kurtosis − 3)² / 24) on 2 degrees of freedom. Their
    spread is tested by half the sum of squares that the predictors explain in the squared
    standardised residuals.

    References
    ----------
    Jarque and Bera (1987). A test for normality of observations and regression residuals.
    International Statistical Review 55.

    Breusch and Pagan (1979). A simple test for heteroscedasticity and random coefficient variation.
    Econometrica 47.
    """
    if len(np.unique(numbers)) <= _FEW_VALUES:
        return False
    size, residuals = len(numbers), _residuals(numbers, weights, basis)
    residuals /= np.sqrt(weights @ residuals**2 / size + TINY)
    skewness, kurtosis = (weights @ residuals**power / size for power in (3, 4))
    shape = size * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    spread = ((basis @ (weights * (residuals**2 - 1))) ** 2).sum() / 2
    pvalues = special.chdtrc([2, max(len(basis) - 1, 1)], [shape, spread])
    return bool(pvalues.min() > _NOT_NORMAL)
