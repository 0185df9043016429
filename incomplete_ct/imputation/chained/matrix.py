"""The model matrices of a batch of chains, all read from one set of main effects."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.imputation.chained.coding import Coding, Term
from incomplete_ct.imputation.chained.multilevel import (
    ClusterMeans,
    Multilevel,
    RowClusters,
    RowGroups,
)
from incomplete_ct.kernel.arrays import Array, chunks

# BLAS copies a matrix to multiply it by another. So many vectors are quicker one at a time.
_FEW_VECTORS = 6
# They take turns on pieces of the matrix with so many entries, which stay in the cache.
_CACHED_ENTRIES = 2**17


@dataclass
class MainEffects:
    """The main effects of some rows in a batch of chains.

    Attributes
    ----------
    blocks : list of ndarray
        Lines of the `coding` by chains by rows. Rows that are the same in every chain come first,
        and are held once, in a block of their own. Below the main effects, a block has room for one
        equation's products.
    rows : ndarray or slice
        Which of the working rows these are.
    means : ClusterMeans, optional
        The means of each line in each cluster of all the working rows.
    """

    coding: Coding
    chains: int
    blocks: list[Array]
    rows: Array | slice
    means: ClusterMeans | None = None

    @classmethod
    def of(
        cls, coding: Coding, values: Array, n_fixed: int = 0, clusters: RowClusters | None = None
    ) -> MainEffects:
        """Code levels and donors, as columns by chains by rows; the first `n_fixed` rows once."""
        chains, blocks = values.shape[1], []
        parts = [values[:, :1, :n_fixed], values[..., n_fixed:]] if chains > 1 else [values]
        for part in parts:
            blocks.append(np.ones((coding.height, *part.shape[1:]), coding.dtype))
            for table, lines, at in zip(coding.tables, coding.lines, part, strict=True):
                table.take(at, axis=1, out=blocks[-1][lines], mode="wrap")  # "wrap" spares a copy
        means = ClusterMeans(clusters, blocks) if clusters else None
        return cls(coding, chains, blocks, slice(None), means)

    @property
    def _starts(self) -> list[int]:
        """The first row of each block."""
        return [0, self.blocks[0].shape[2]][: len(self.blocks)]

    def take(self, rows: Array, height: int = 0) -> MainEffects:
        """Copy some `rows`, with the fixed ones first, into blocks of so great a `height`."""
        blocks, lines = [], slice(self.coding.height)
        parts = np.split(rows, np.searchsorted(rows, self._starts[1:]))
        for block, start, part in zip(self.blocks, self._starts, parts, strict=True):
            blocks.append(
                np.empty((max(height, lines.stop), block.shape[1], len(part)), block.dtype)
            )
            block[lines].take(part - start, axis=2, out=blocks[-1][lines], mode="wrap")
        return MainEffects(self.coding, self.chains, blocks, rows, self.means)

    def rewrite(self, column: int, rows: Array, values: Array) -> None:
        """Recode a column in some `rows`, none of them fixed, from each chain's `values` there."""
        self.write(column, rows, self.coding.tables[column].take(values, axis=1))

    def write(self, column: int, rows: Array, coded: Array) -> None:
        """Set a column's predictors in some `rows`, as lines by chains by rows."""
        if not coded.size:  # a column of one level has no predictor, and so its rows may be fixed
            return
        lines = self.coding.lines[column]
        self.blocks[-1][lines, :, rows - self._starts[-1]] = coded
        if self.means is not None:
            self.means.update(lines, self.blocks[-1])

    def with_room(self, height: int) -> list[Array]:
        """Give the first `height` lines of each block, enlarging it if need be."""
        if (lacking := height - len(self.blocks[0])) > 0:
            self.blocks = [np.pad(block, [(0, lacking), (0, 0), (0, 0)]) for block in self.blocks]
        return [block[:height] for block in self.blocks]


class Layout:
    """Where a regression's predictors are: its `terms`, products last, and its `grouping`'s.

    The coefficients of the terms come first, then those of the clusters' means and latent factors,
    and then random effects.

    Attributes
    ----------
    lines : ndarray
        The line of a block that holds each predictor of the terms.
    products : list of tuple
        For each term that is a product: the lines that it fills, and those of each of its parts.
    means : ndarray
        The lines whose cluster means are predictors.
    random : list of tuple
        For each predictor with a random effect: the rows' `RowGroups`, its line, and the places of
        its coefficients.
    width : int
        The number of predictors, without the random effects.
    """

    def __init__(self, coding: Coding, terms: Sequence[Term], grouping: Multilevel) -> None:
        lines = coding.factors([term for term in terms if len(term) < 2])[:, 0]
        self.products: list[tuple[slice, list[slice]]] = []
        self.height = coding.height
        for term in (term for term in terms if len(term) > 1):
            parts = [slice(coding.parts[part].start, coding.parts[part].stop) for part in term]
            self.products.append((slice(self.height, self.height + coding.width(term)), parts))
            self.height += coding.width(term)
        self.lines = np.append(lines, np.arange(coding.height, self.height))
        self.means = coding.factors([(part,) for part in grouping.means])[:, 0]
        self.grouping, self.width = grouping, len(self.lines) + len(self.means) + grouping.factors
        self.random: list[tuple[RowGroups, int, slice]] = []
        start = self.width
        for groups, term in grouping.random:
            for (line,) in coding.factors([term]):
                self.random.append((groups, line, slice(start, start := start + groups.size)))


class BatchMatrix:
    """A regression's model matrix X in each chain.

    It copies no main effect: one that the regression lacks gets a coefficient of zero. Its products
    are written below them, so it serves until the next matrix of the same `mains` is made.
    `of_clusters` has the predictors that belong to a cluster, as lines by chains by clusters.
    """

    def __init__(self, layout: Layout, mains: MainEffects) -> None:
        self.layout, self.chains = layout, mains.chains
        self.blocks = [block for block in mains.with_room(layout.height) if block.size]
        self.size = sum(block.shape[2] for block in self.blocks)
        for block, (lines, (*first, last)) in itertools.product(self.blocks, layout.products):
            left, right = block[first[0]], block[last]
            for part in first[1:]:
                left = (left[:, None] * block[part]).reshape(-1, *block.shape[1:])
            np.multiply(left[:, None], right, out=block[lines].reshape(len(left), *right.shape))
        self.mains, self.of_clusters = mains, np.zeros((0, self.chains, 0))
        if mains.means is not None and layout.grouping.clusters is not None:
            factors = mains.means.factors_of(layout.grouping)
            self.of_clusters = np.concatenate([mains.means.values[layout.means], factors])

    def _line(self, line: int) -> Array:
        """Give one predictor, as chains by rows."""
        shapes = ((self.chains, block.shape[2]) for block in self.blocks)
        return np.hstack([*map(np.broadcast_to, (block[line] for block in self.blocks), shapes)])

    def _pieces(self, by_row: Array, by_line: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Cut X into stacks of matrices; give each with its part of two arrays, stacked alike.

        All chains multiply the fixed rows in one product, and their own rows each in its own.
        """
        start = 0
        for block in self.blocks:
            _, chains, size = block.shape
            rows = by_row.reshape(-1, chains, self.size)[..., start : start + size]
            lines = by_line.reshape(-1, chains, len(block))
            block, rows, lines = (each.swapaxes(0, 1) for each in (block, rows, lines))
            start += size
            if lines.shape[1] > _FEW_VECTORS:
                yield block, rows, lines
                continue
            for piece in chunks(size, block.shape[1], _CACHED_ENTRIES):
                yield block[:, None, :, piece], rows[:, :, None, piece], lines[:, :, None]

    def times(self, beta: Array) -> Array:
        """Compute X β, as contrasts by chains by rows."""
        layout, width = self.layout, len(self.layout.lines)
        padded = np.zeros((len(beta), self.chains, layout.height), self.blocks[0].dtype)
        padded[..., layout.lines] = beta[..., :width]
        eta = np.empty((len(beta), self.chains, self.size), padded.dtype)
        for piece, rows, lines in self._pieces(eta, padded):
            np.matmul(lines, piece, out=rows)
        if clusters := layout.grouping.clusters:
            effects = beta[..., width : layout.width].swapaxes(0, 1) @ self.of_clusters.swapaxes(
                0, 1
            )
            eta += clusters.spread(effects.swapaxes(0, 1), self.mains.rows)
        for groups, line, places in layout.random:
            by_row = groups.spread(beta[..., places], self.mains.rows)
            eta += by_row * self._line(line) if line else by_row
        return eta

    def cross(self, values: Array) -> Array:
        """Compute X' v, for `values` that are contrasts by chains by rows."""
        layout = self.layout
        total = np.zeros((len(values), self.chains, layout.height), values.dtype)
        for piece, rows, lines in self._pieces(values, total):
            lines += (piece @ rows.swapaxes(-1, -2)).swapaxes(-1, -2)
        parts = [total.take(layout.lines, axis=2)]
        if clusters := layout.grouping.clusters:
            totals = clusters.totals(values, self.mains.rows).swapaxes(0, 1)
            parts.append((totals @ self.of_clusters.transpose(1, 2, 0)).swapaxes(0, 1))
        for groups, line, _ in layout.random:
            parts.append(
                groups.totals(values * self._line(line) if line else values, self.mains.rows)
            )
        return np.concatenate(parts, -1) if len(parts) > 1 else parts[0]

    def of_rows(self, rows: Array) -> Array:
        """Copy all the lines of some `rows` of a single chain, one predictor a line."""
        (block,) = self.blocks
        return block[:, 0].take(rows, axis=1)

    def grams(self, weights: Array, rows: Array) -> Array:
        """Compute X' W X over some `rows` of a single chain, for each line of their `weights`."""
        layout = self.layout
        grams = np.zeros((len(weights), layout.width, layout.width), self.blocks[0].dtype)
        for part in chunks(len(rows), layout.height):
            x = self.of_rows(rows[part])[layout.lines]
            if clusters := layout.grouping.clusters:
                of_rows = clusters.of_rows[self.mains.rows][rows[part]]
                x = np.vstack([x, self.of_clusters[:, 0].take(of_rows, axis=1)])
            for gram, root in zip(grams, np.sqrt(weights[:, part]).astype(x.dtype), strict=True):
                weighted = x * root
                gram += weighted @ weighted.T
        return grams

    def random_diagonal(self, weights: Array) -> Array:
        """Give the diagonal of X' W X for the random effects of a single chain."""
        totals = (
            groups.totals(weights * self._line(line) ** 2, self.mains.rows)
            for groups, line, _ in self.layout.random
        )
        return np.hstack([weights[:, :0], *totals])


def important_rows(importance: Array, size: float) -> tuple[Array, Array]:
    """Sample at most `size` rows by their `importance`; give them, and what each stands for.

    This is systematic sampling with chances proportional to size, whose weighted sums are unbiased
    (Horvitz and Thompson 1952). If no more than `size` rows have any importance, it takes them all.
    """
    rows = np.flatnonzero(importance)
    if len(rows) <= size:
        return rows, np.ones(len(rows))
    chances = np.minimum(importance[rows] * (size / importance.sum()), 1).astype(float)
    taken = np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0
    return rows[taken], 1 / chances[taken]
