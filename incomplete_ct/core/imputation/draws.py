"""Random imputation of counts: each pattern's units are dealt among its cells."""

import math
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import BELOW_ONE, Array, Axes, Shape, normalize
from incomplete_ct.core.linalg.views import Grouping
from incomplete_ct.core.models.allocation import Allocation


class Draw(NamedTuple):
    """One imputed data set, as completed rows (entries) with counts.

    Attributes
    ----------
    group : ndarray
        The group of identical incomplete units that each entry completes, in rising order.
    codes, counts : ndarray
        Each entry's level of each variable, and its number of units.
    donors : ndarray
        For each entry and numeric column, the entry whose value it takes.
    """

    group: Array
    codes: Array
    counts: Array
    donors: Array

    def cells(self, axes: Axes, shape: Shape) -> Array:
        """Give each entry's cell in the table of some variables; `shape` has the sizes of all."""
        cells = np.zeros(len(self.codes), np.intp)
        for axis in axes:
            cells = cells * shape[axis] + self.codes[:, axis]
        return cells

    def table(self, axes: Axes, shape: Shape) -> Array:
        """Give the flat table of counts of some variables; `shape` has the sizes of all."""
        return np.bincount(self.cells(axes, shape), self.counts, math.prod(shape[v] for v in axes))


class Imputer:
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
