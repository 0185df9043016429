"""A table as the weighted mean of completed rows, and its linearisation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.chain.families import Density
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.model_matrix import Values
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, Axes, Shape, chunks, normalize
from incomplete_ct.kernel.linalg import covariance_root
from incomplete_ct.likelihood.linearisation import FLAT_SLOPE, Linearisation, centred

# Shifting the log odds of a unit by this much moves, to first order, all of it.
_WHOLE_SHIFT = 4
# Within so few strata, a standardised table's shares are held in dense matrices.
_FEW_STRATA = 4


# A column, the position of a level among those that occur, and another column that is never
# observed at that level.
Unobserved = tuple[int, int, int]


class Assignment(NamedTuple):
    """The `values` that a column is set to, their `shares` of a table, and its `variable` there."""

    values: Array
    shares: Array
    variable: Variable


@dataclass(frozen=True)
class Tabulation:
    """How completed rows are put into the table of some columns.

    Attributes
    ----------
    levels : sequence of ndarray
        For each of the columns `axes`, the table's position of each of its levels.
    fitted : bool
        Whether to tabulate the regression's fitted probabilities in place of the response itself.
    settings : dict
        For standardisation, the columns that are set to each of some values in turn. Their `levels`
        have the table's position of each value.
    """

    axes: Axes
    shape: Shape
    levels: Sequence[Array]
    fitted: bool = False
    settings: Mapping[int, Assignment] = field(default_factory=dict)

    def entries(
        self, values: Values, rows: CompletedRows
    ) -> Iterator[tuple[Array, Array, Density | None]]:
        """Yield each completed row's cell, its share there, and the `Density` that gave the share.

        A `fitted` table yields once for each setting and each level of the response. Any other
        yields once, with shares of one and no density.
        """
        size, analysis = len(values[0]), rows.analysis
        if analysis is None or not self.fitted or analysis.target not in self.axes:
            yield self._cells(values), np.ones(size), None
            return
        changed, placed = list(values), list(values)
        for column in (*self.settings, analysis.target):
            placed[column] = np.zeros(size, int)
        # A cell is that of the other columns, moved along the axes that are set.
        first = self._cells(placed)
        steps = {
            axis: (levels - levels[0]) * math.prod(self.shape[place + 1 :])
            for place, (axis, levels) in enumerate(zip(self.axes, self.levels, strict=True))
        }
        responses = [np.full(size, level) for level in range(len(steps[analysis.target]))]
        for turns in np.ndindex(*(len(each.values) for each in self.settings.values())):
            share, moved = 1.0, 0
            for (column, each), turn in zip(self.settings.items(), turns, strict=True):
                changed[column] = np.full(size, each.values[turn])
                share, moved = share * each.shares[turn], moved + steps[column][turn]
            x = analysis.matrix(changed)
            for y, step in zip(responses, steps[analysis.target], strict=True):
                density = analysis.family.density(x, y, rows.beta)
                yield first + (moved + step), share * np.exp(density.log), density

    @property
    def is_dense(self) -> bool:
        """Whether the settings give each row a share in a good part of the cells."""
        strata = (
            size
            for axis, size in zip(self.axes[:-1], self.shape, strict=False)
            if axis not in self.settings
        )
        return bool(self.settings) and math.prod(strata) <= _FEW_STRATA

    def _cells(self, values: Values) -> Array:
        positions = (
            levels[values[axis]] for axis, levels in zip(self.axes, self.levels, strict=True)
        )
        return np.ravel_multi_index(tuple(positions), self.shape)

    def mean(self, rows: CompletedRows) -> Array:
        """Give the table of proportions: the weighted mean over the completed rows."""
        table, counts = np.zeros(math.prod(self.shape)), rows.fit.counts
        for values, mass in rows.fit.weighted_rows():
            for cells, shares, _ in self.entries(values, rows):
                if self.is_dense:  # the table is small, and this is faster
                    table += np.bincount(cells, mass * shares, len(table))
                else:
                    np.add.at(table, cells, mass * shares)
        return table / counts.sum()

    def linearised(self, rows: CompletedRows, apart: Sequence[Unobserved]) -> Linearisation:
        """Give the `mean` with its linearisation."""
        return RowAverage(rows, self, apart)


class _Parts(NamedTuple):
    """The pieces of a table's linearisation, each with one occupied cell a row.

    They are the t_i, as a matrix with a column for each data row, sparse unless the tabulation
    `is_dense`; ∂θ/∂φ times the sandwich's
    bread; and the slopes of θ along the flat directions.
    """

    by_row: Any
    carried: Array
    flat_slopes: Array


class RowAverage(Linearisation):
    """A table that is the mean of completed rows, and its linearisation.

    Notes
    -----
    With t_i the mean of the tabulation over row i's completions, and φ all the parameters::

        θ = Σ_i n_i t_i / N
        influence of row i = (t_i − θ) / N + (∂θ/∂φ) (influence of row i on φ)

    φ moves θ through the weights of the completions, which gives the covariance within rows of the
    tabulation with the score, and through any fitted probabilities.

    References
    ----------
    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.
    """

    def __init__(
        self, rows: CompletedRows, tabulation: Tabulation, apart: Sequence[Unobserved] = ()
    ) -> None:
        self._rows, self.tabulation, self._apart = rows, tabulation, apart
        self._counts, self._total = rows.fit.counts, float(rows.fit.counts.sum())
        self.theta = tabulation.mean(rows)
        if rows.undetermined.size:
            # Under separation, a cell fitted with under 1e-5 units is on its way to zero.
            self.theta = normalize(self.theta * (self.theta * self._total > 1e-5))
        self._cells = np.flatnonzero(self.theta)

    @cached_property
    def _parts(self) -> _Parts:
        """The pieces of the linearisation."""
        from scipy.sparse import csr_array, hstack

        rows, fit, size = self._rows, self._rows.fit, len(self._cells)
        if size * len(rows.parameters) > limits.JACOBIAN_ENTRIES:
            raise _too_many(size)
        if self.tabulation.is_dense and size * len(self._counts) > 4 * limits.JACOBIAN_ENTRIES:
            raise LimitError(
                f"{size:,} standardised risks of {len(self._counts):,} rows would take too much "
                "memory. Ask for fewer values at a time."
            )
        slopes = np.zeros((size, len(rows.parameters)))
        shifted, pieces = np.zeros((size, len(self._unseen_pairs))), []
        for block, values, posterior in fit.filled.posteriors(fit.maximum.parameters):
            weights = posterior.weights
            mass = block.repeat(self._counts[block.rows]) * weights / self._total
            spread, of_beta = self._spread(values, mass)
            slopes[:, rows.beta_slice] += of_beta
            if self.tabulation.is_dense:
                pieces.append(spread if block.single else block.total(spread * weights))
            else:
                row = block.repeat(np.arange(len(block.rows)))
                pieces.append(spread @ csr_array((weights, (np.arange(len(row)), row))))
            if not block.single:
                deviations = block.deviations(posterior.scores(), weights)
                slopes[:, : fit.chain.size] += spread @ (deviations * mass).T
                for number, (column, level, other, other_level) in enumerate(self._unseen_pairs):
                    moved = (values[column] == level) & (values[other] == other_level)
                    shifted[:, number] += spread @ (block.deviations(moved, weights) * mass)
        order = np.argsort(np.concatenate([block.rows for block in fit.filled.blocks]))
        # An unobserved association is a flat direction only if it could move the quantity by a
        # standard error.
        shifted *= _WHOLE_SHIFT * FLAT_SLOPE * math.sqrt(self._total)
        flat_slopes = np.hstack([slopes @ rows.flat_directions, shifted])
        by_row = np.hstack(pieces) if self.tabulation.is_dense else csr_array(hstack(pieces, "csr"))
        return _Parts(by_row[:, order], slopes @ rows.bread, flat_slopes)

    def _spread(self, values: Values, mass: Array) -> tuple[Any, Array]:
        """Give each completion's share in each occupied cell, and the slopes of their sums in β."""
        from scipy.sparse import csc_array

        size, count = len(self._cells), len(mass)
        slopes, places, parts = np.zeros((size, len(self._rows.beta))), [], []
        dense = np.zeros((size, count)) if self.tabulation.is_dense else None
        place_of = np.full(len(self.theta), -1, np.int32)
        place_of[self._cells] = np.arange(size)
        for cells, shares, density in self.tabulation.entries(values, self._rows):
            place = place_of[cells]
            if dense is not None and density is not None:
                for cell in np.flatnonzero(np.bincount(place + 1)[1:]):
                    dense[cell] = shares * (place == cell)
                    slopes[cell] = density.gradient(dense[cell] * mass)
                continue
            places.append(np.maximum(place, 0))
            parts.append(shares * (place >= 0))
            if density is not None:  # each completion is a column with one entry
                entry = csc_array(
                    (parts[-1] * mass, places[-1], np.arange(count + 1)), (size, count)
                )
                slopes += entry @ density.scores().T
        if dense is not None:
            return dense, slopes
        entries = (np.transpose(each).ravel() for each in (parts, places))
        return csc_array(
            (*entries, np.arange(count + 1) * len(parts)), (size, count)
        ).tocsr(), slopes

    @cached_property
    def _unseen_pairs(self) -> list[tuple[int, int, int, int]]:
        """The (column, level, other column, its level) whose association is never observed."""
        columns = self._rows.fit.rows.columns
        return [(*pair, level) for pair in self._apart for level in range(columns[pair[2]].levels)]

    def influence(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to the count of each row."""
        if len(gradient) * len(self._counts) > 4 * limits.JACOBIAN_ENTRIES:
            raise _too_many(len(self._cells))
        (by_row, carried, _), gradient = self._parts, centred(gradient, self.theta)[:, self._cells]
        return gradient @ by_row / self._total + gradient @ carried @ self._rows.scores

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        # Up to 1,000 occupied cells, their covariance is formed once, and spares the rows.
        if len(self._cells) <= 1_000:
            return centred(gradient, self.theta)[:, self._cells] @ self._compact_root
        return self.root_by_row(gradient)

    def root_by_row(self, gradient: Array) -> Array:
        """Give the `root` that has a column for each row, and then one for each prior."""
        occupied = centred(gradient, self.theta)[:, self._cells]
        sampled = self.influence(gradient) * np.sqrt(self._counts)
        return np.hstack([sampled, occupied @ self._parts.carried @ self._rows.prior_root])

    @property
    def _weighted(self) -> Any:
        """The t_i times the rows' shares of the units."""
        by_row, shares = self._parts.by_row, self._counts / self._total
        return by_row * shares if self.tabulation.is_dense else by_row.multiply(shares).tocsc()

    @cached_property
    def _cross(self) -> Array:
        """Cov(t, scores) + G meat / 2, where G is ∂θ/∂φ times the bread.

        Its product with G', plus the transpose of that, is what estimating φ adds to Cov(θ).
        """
        weighted, cross = self._weighted, self._parts.carried @ self._rows.meat / 2
        for part in chunks(len(self._counts), cross.shape[1]):
            cross += weighted[:, part] @ self._rows.scores[:, part].T
        return cross

    @cached_property
    def _compact_root(self) -> Array:
        (by_row, carried, _), theta = self._parts, self.theta[self._cells]
        squares = self._weighted @ by_row.T
        squares = squares if self.tabulation.is_dense else squares.toarray()
        half = self._cross @ carried.T
        cov = (squares - np.outer(theta, theta)) / self._total + half + half.T
        scale = np.sqrt(theta)  # so that small cells keep their precision
        return scale[:, None] * covariance_root(cov / np.outer(scale, scale))

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        return centred(gradient, self.theta)[:, self._cells] @ self._parts.flat_slopes

    def prior_shift(self, gradient: Array) -> Array:
        """Give how far the regressions' priors have moved the functions with these gradients."""
        occupied = centred(gradient, self.theta)[:, self._cells]
        return np.asarray(occupied @ (self._parts.carried @ self._rows.prior_score))

    @property
    def has_prior(self) -> bool:
        """Whether a prior bears on the estimate."""
        return any(each is not self._rows.analysis for each in self._rows.fit.chain.regressions)

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return not (self._apart or self._rows.flat_directions.size)

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        (by_row, carried, flat_slopes), theta = self._parts, self.theta[self._cells]
        squares = (by_row * by_row) @ self._counts / self._total
        found = (squares - theta**2) / self._total + 2 * (self._cross * carried).sum(1)
        variances = np.zeros(len(self.theta))
        unidentified = (flat_slopes**2).sum(1) > FLAT_SLOPE**2 * theta
        variances[self._cells] = np.where(unidentified, np.nan, np.maximum(found, 0))
        return variances


def _too_many(cells: int) -> LimitError:
    return LimitError(
        f"Standard errors for {cells:,} occupied cells would take too much memory. Use margin() "
        "or probability() for those you need."
    )
