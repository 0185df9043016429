"""The allocation operator: which cells each observed pattern may be in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import BELOW_ONE, Array, cell_codes, normalize, ratio, spans
from incomplete_ct.kernel.linalg import Kronecker
from incomplete_ct.kernel.views import Grouping, Subset

_DENSE_ENTRIES = 2**14  # up to so many entries, A is a dense matrix
# Up to so many combinations of labels, A is applied axis by axis if a sparse matrix costs more.
_LABELLED_CELLS = 2**26
_MOSTLY_EMPTY = 0.5  # empty cells are skipped if at most this share is in use,
_ENTRIES_TO_A_CELL = 4  # and if A lists at most so many entries for each cell


class Allocation:
    """The linear map A from cells to patterns, so that A θ is the chance of each pattern.

    Parameters
    ----------
    masks : sequence of ndarray
        For each variable, a 0/1 matrix of labels by levels. The levels themselves come
        first, then any coarsened labels, and last the missing label.
    codes : ndarray
        The label of each variable in each pattern, one pattern a row. Rows are distinct.
    weights : ndarray, optional
        A value for each of `entries`, in place of 1, when the chance of observing a pattern
        is known for every cell.
    """

    def __init__(self, masks: Sequence[Array], codes: Array, weights: Array | None = None) -> None:
        self.masks, self.codes, self.weights = tuple(masks), codes, weights
        self.shape = tuple(mask.shape[1] for mask in masks)
        self.label_shape = tuple(len(mask) for mask in masks)
        self.n_cells = math.prod(self.shape)
        self.n_patterns = len(codes)
        self.complete: Array = np.all(codes < self.shape, 1)

    @cached_property
    def observed(self) -> Array:
        """Whether each variable is observed in each pattern, exactly or coarsened."""
        return self.codes < np.subtract(self.label_shape, 1)

    @cached_property
    def informative(self) -> Array:
        """Whether each pattern's probability depends on θ; with `weights`, every one may."""
        return np.any(self.observed, 1) | (self.weights is not None)

    @cached_property
    def complete_cells(self) -> Subset:
        """The cell of each complete pattern."""
        cells = np.ravel_multi_index(tuple(self.codes[self.complete].T), self.shape)
        return Subset(np.asarray(cells), self.n_cells)

    def complete_table(self, counts: Array) -> Array:
        """Arrange the counts of the complete patterns as a table."""
        return self.complete_cells.pull(counts[..., self.complete])

    @cached_property
    def sizes(self) -> Array:
        """The number of cells that each pattern may be in."""
        sizes = np.ones(self.n_patterns, np.int64)
        for mask, labels in zip(self.masks, self.codes.T, strict=True):
            sizes *= np.count_nonzero(mask, axis=1)[labels]
        return sizes

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The non-zero entries of A, sorted by pattern: the pattern of each, and its cell."""
        if self.sizes.sum() > limits.PATTERN_CELL_PAIRS:
            raise LimitError(
                f"The incomplete rows may be in {self.sizes.sum():,} cells in all, and the limit "
                f"is {limits.PATTERN_CELL_PAIRS:,}. Use fewer variables, or MultipleImputation "
                "with the rest as auxiliary=."
            )
        patterns, cells = np.arange(self.n_patterns), np.zeros(self.n_patterns, np.int64)
        for mask, labels in zip(self.masks, self.codes.T, strict=True):
            widths, levels = np.count_nonzero(mask, axis=1), np.nonzero(mask)[1]
            label = labels[patterns]
            width = widths[label]
            chosen = levels[spans((np.cumsum(widths) - widths)[label], width)]
            patterns = np.repeat(patterns, width)
            cells = np.repeat(cells, width) * mask.shape[1] + chosen
        return patterns, cells

    def sparse(self, values: Array | None = None) -> Any:
        """Build a sparse matrix of patterns by cells from a value for each of `entries`."""
        from scipy.sparse import csr_array

        cells = self.entries[1]
        if values is None:
            values = np.ones(len(cells)) if self.weights is None else self.weights
        starts = np.concatenate([[0], np.cumsum(self.sizes)])
        return csr_array((values, cells, starts), shape=(self.n_patterns, self.n_cells))

    @cached_property
    def _operator(self) -> _Matrix | _AxisByAxis:
        if self.weights is not None:
            return _Matrix(self.sparse())
        if self.n_patterns * self.n_cells <= _DENSE_ENTRIES:
            pairs = zip(self.masks, self.codes.T, strict=True)
            matrix, *others = (mask.take(labels, axis=0) for mask, labels in pairs)
            for rows in others:
                matrix = (matrix[:, :, None] * rows[:, None]).reshape(len(rows), -1)
            return _Matrix(matrix)
        labelled = math.prod(self.label_shape)
        cheaper = labelled * (1 + max(self.shape) / 16) <= 3 * self.sizes.sum()  # from timings
        by_axis = cheaper and labelled <= _LABELLED_CELLS
        return _AxisByAxis(self) if by_axis else _Matrix(self.sparse())

    @property
    def cost(self) -> int:
        """Roughly how many numbers one application touches."""
        return self._operator.cost + self.n_cells

    def forward(self, table: Array) -> Array:
        """Compute A t for each table t: its sum over the cells that each pattern may be in."""
        return self._operator.forward(table)

    def transpose(self, values: Array) -> Array:
        """Compute A' v for each row v: its sum over the patterns that each cell agrees with."""
        return self._operator.transpose(values)

    def allocate(self, counts: Array, table: Array) -> Array:
        """Spread each pattern's count over its cells in proportion to `table`.

        Notes
        -----
        With n the counts and t the table, the result is t · A'(n / A t). It is the E-step if t is
        the current estimate, and fractional imputation if t holds the complete cases.

        References
        ----------
        Fuchs (1982). Maximum likelihood estimation and model selection in contingency tables with
        missing data. Journal of the American Statistical Association 77.
        """
        return table * self.transpose(ratio(counts, self.forward(table)))

    def differentiate(self, response: Array, counts: Array, table: Array) -> tuple[Array, Array]:
        """Give the gradients of Σ_c response_c allocate(counts, table)_c.

        Returns the gradient in the counts (zero where a count is zero), and that in the table.
        """
        available = self.forward(table)
        mean = ratio(self.forward(response * table) * (counts > 0), available)
        weight = ratio(counts, available)
        return mean, response * self.transpose(weight) - self.transpose(weight * mean)

    def fractions(self, table: Array) -> Array:
        """Give the fractional weight P(cell | pattern) under `table` for each of `entries`."""
        patterns, cells = self.entries
        mass = table[..., cells] if self.weights is None else table[..., cells] * self.weights
        return ratio(mass, self.forward(table)[..., patterns])

    def gram(self, values: Array, cells: Array) -> Array:
        """Form A' diag(values) A on some cells."""
        operator = self._operator
        if isinstance(operator, _Matrix) and isinstance(operator.matrix, np.ndarray):
            columns = operator.matrix[:, cells]
            return (columns.T * values) @ columns
        used = np.flatnonzero(values)
        columns = self.sparse()[used][:, cells]
        return (columns.T @ columns.multiply(values[used, None])).toarray()

    def with_cells(self, cells: Array) -> tuple[Allocation, Array]:
        """Make an allocation of a complete pattern for each of `cells`, then the incomplete ones.

        Also returns the positions that the incomplete patterns had in the original allocation.
        """
        partial = np.flatnonzero(~self.complete)
        codes = np.concatenate([cell_codes(cells, self.shape), self.codes[partial]])
        return Allocation(self.masks, codes), partial


class AllocationOnCells(Allocation):
    """The columns of an allocation for some `cells`, which include those of its complete patterns.

    Its tables hold those cells only, so that work on a vast and mostly empty table skips the rest.
    """

    def __init__(self, whole: Allocation, cells: Array) -> None:
        super().__init__(whole.masks, whole.codes)
        matrix = whole.sparse()[:, cells]
        self.n_cells, self.sizes = len(cells), np.diff(matrix.indptr)
        self.entries = np.repeat(np.arange(self.n_patterns), self.sizes), matrix.indices
        self.weights = None if whole.weights is None else matrix.data
        self.complete_cells = Subset(cells.searchsorted(whole.complete_cells.cells), len(cells))
        self._operator = _Matrix(matrix)


def cells_in_use(allocation: Allocation, theta: Array) -> Array | None:
    """List the cells for an `AllocationOnCells` at θ; None if it would save little."""
    used = theta > 0
    used[allocation.complete_cells.cells] = True
    fits = allocation.sizes.sum() <= _ENTRIES_TO_A_CELL * len(theta)
    return np.flatnonzero(used) if fits and used.mean() <= _MOSTLY_EMPTY else None


class _Matrix:
    """The allocation held as a dense or sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self._transposed, self.cost = matrix, matrix.T, matrix.size

    def forward(self, table: Array) -> Array:
        return _product(table, self._transposed)

    def transpose(self, values: Array) -> Array:
        return _product(values, self.matrix)


def _product(rows: Array, matrix: Any) -> Array:
    if rows.ndim == 2:
        return rows @ matrix
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


class _Labelling:
    """The Kronecker product of masks, in which each one's identity block is a copy."""

    def __init__(self, masks: Sequence[Array]) -> None:
        self._extras = [np.asarray(mask[mask.shape[1] :], float) for mask in masks]

    def apply(self, table: Array) -> Array:
        batch, rest = table.shape[:-1], table.shape[-1]
        for extra in self._extras:
            rest //= extra.shape[1]
            table = table.reshape(-1, extra.shape[1], rest)
            table = np.concatenate([table, extra @ table], axis=1)
        return table.reshape(*batch, math.prod(sum(extra.shape) for extra in self._extras))

    def transpose(self, table: Array) -> Array:
        batch, rest = table.shape[:-1], table.shape[-1]
        for extra in self._extras:
            rest //= sum(extra.shape)
            blocks, others = np.split(
                table.reshape(-1, sum(extra.shape), rest), [extra.shape[1]], 1
            )
            table = blocks + np.einsum("el,ber->blr", extra, others)
        return table.reshape(*batch, math.prod(extra.shape[1] for extra in self._extras))


class _AxisByAxis:
    """The allocation as the Kronecker product of the masks, restricted to observed patterns."""

    def __init__(self, allocation: Allocation) -> None:
        # From 64 levels, copying is quicker than multiplying by a mask's identity block.
        many = max(allocation.shape) >= 64
        self.product = _Labelling(allocation.masks) if many else Kronecker(allocation.masks)
        self.cost = math.prod(allocation.label_shape)
        places = np.ravel_multi_index(tuple(allocation.codes.T), allocation.label_shape)
        self.patterns = Subset(np.asarray(places), self.cost)

    def forward(self, table: Array) -> Array:
        return self.patterns.take(self.product.apply(table))

    def transpose(self, values: Array) -> Array:
        return self.product.transpose(self.patterns.pull(values))


class RandomAllocation:
    """Draws a cell for every unit, at a cost that does not grow with the number of units.

    Notes
    -----
    The units of pattern p are multinomial over the cells that it may be in, in proportion to the
    shares that are given.

    References
    ----------
    Schafer (1997). Analysis of Incomplete Multivariate Data, section 7.3.
    """

    def __init__(self, allocation: Allocation, counts: Array) -> None:
        self.allocation, self.counts = allocation, np.rint(counts).astype(np.int64)
        self.to_table = Grouping(allocation.entries[1], allocation.n_cells)
        sizes = allocation.sizes
        starts = np.cumsum(sizes) - sizes
        # Patterns with equally many cells are drawn in one call.
        self._groups = [
            (sizes == k, starts[sizes == k, None] + np.arange(k)) for k in np.unique(sizes)
        ]

    def draw(self, shares: Array, rng: np.random.Generator, counts: Array | None = None) -> Array:
        """Draw a count for each of `Allocation.entries`, multinomially within its pattern.

        `shares` has a relative probability for each entry. `counts` replaces the patterns' own.
        """
        counts = self.counts if counts is None else counts
        drawn = np.empty(shares.shape, np.int64)
        for patterns, entries in self._groups:
            if entries.shape[1] == 1:
                drawn[..., entries] = counts[..., patterns, None]
            else:
                chances = normalize(shares[..., entries]) * BELOW_ONE
                drawn[..., entries] = rng.multinomial(counts[..., patterns], chances)
        return drawn

    def draw_from(self, theta: Array, rng: np.random.Generator) -> Array:
        """Draw a count for each of `Allocation.entries`, given the cell probabilities θ."""
        return self.draw(theta[..., self.allocation.entries[1]], rng)
