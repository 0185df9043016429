"""Linear maps from a table to a smaller one, with their transposes."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from incomplete_ct.kernel.arrays import Array, Axes, Shape


class View(Protocol):
    """A linear map from a table to a smaller one, such as a margin."""

    def take(self, table: Array) -> Array:
        """Apply the map to each table."""

    def pull(self, gradient: Array) -> Array:
        """Apply the map's transpose, which turns gradients in the view into ones in the table."""


@dataclass(frozen=True)
class Margin:
    """The margin of some variables, in the order given."""

    shape: Shape
    axes: Axes

    @property
    def sizes(self) -> Shape:
        """The shape of the margin."""
        return tuple(self.shape[v] for v in self.axes)

    @property
    def _whole(self) -> bool:
        return self.axes == tuple(range(len(self.shape)))

    def take(self, table: Array) -> Array:
        """Give each table's margin, by summing over the other variables."""
        if self._whole:
            return table
        others = tuple(v + 1 for v in range(len(self.shape)) if v not in self.axes)
        kept = sorted(self.axes)
        summed = table.reshape(-1, *self.shape).sum(others)
        ordered = summed.transpose(0, *(kept.index(v) + 1 for v in self.axes))
        return ordered.reshape(*table.shape[:-1], math.prod(self.sizes))

    def pull(self, gradient: Array) -> Array:
        """Apply the transpose: repeat each entry of the margin over the other variables."""
        if self._whole:
            return gradient
        order = (self.axes.index(v) + 1 for v in sorted(self.axes))
        thin = [size if v in self.axes else 1 for v, size in enumerate(self.shape)]
        placed = gradient.reshape(-1, *self.sizes).transpose(0, *order).reshape(-1, *thin)
        repeated = np.broadcast_to(placed, (len(placed), *self.shape))
        return repeated.reshape(*gradient.shape[:-1], math.prod(self.shape))


def leading(shape: Shape, count: int | None = None) -> Margin:
    """Make the margin of the first `count` variables, or of all of them."""
    return Margin(shape, tuple(range(len(shape) if count is None else count)))


@dataclass(frozen=True)
class Grouping:
    """The view that sums cells into `size` groups; `group` has the group of each cell."""

    group: Array
    size: int

    def take(self, table: Array) -> Array:
        """Add up the cells of each group."""
        rows = table.reshape(-1, len(self.group))
        if len(self.group) > 500:
            totals = np.array([np.bincount(self.group, row, self.size) for row in rows])
        else:
            slots = np.arange(len(rows))[:, None] * self.size + self.group
            totals = np.bincount(slots.ravel(), rows.ravel(), len(rows) * self.size)
        return totals.reshape(*table.shape[:-1], self.size)

    def pull(self, gradient: Array) -> Array:
        """Apply the transpose: copy each group's entry to every cell in the group."""
        return gradient.take(self.group, axis=-1)


@dataclass(frozen=True)
class Subset:
    """The view that selects some `cells` of a table of `size` cells."""

    cells: Array
    size: int

    def take(self, table: Array) -> Array:
        """Select the cells from each table."""
        return table.take(self.cells, axis=-1)

    def pull(self, gradient: Array) -> Array:
        """Apply the transpose: place the entries in a full table, with zeros elsewhere."""
        full = np.zeros((*gradient.shape[:-1], self.size))
        if full.size == self.size:  # a flat index is several times as fast
            full.ravel()[self.cells] = gradient.ravel()
        else:
            full[..., self.cells] = gradient
        return full


@dataclass(frozen=True)
class Product:
    """A view held as its `matrix`, cells by results, which is quickest for many small tables."""

    matrix: Array

    def take(self, table: Array) -> Array:
        """Multiply each table by the matrix."""
        return table @ self.matrix

    def pull(self, gradient: Array) -> Array:
        """Multiply each gradient by the matrix's transpose."""
        return gradient @ self.matrix.T


@dataclass(frozen=True)
class Composition:
    """The view that applies `first` and then `second`."""

    first: View
    second: View

    def take(self, table: Array) -> Array:
        """Apply both maps to each table."""
        return self.second.take(self.first.take(table))

    def pull(self, gradient: Array) -> Array:
        """Apply both transposes, which turns gradients in the view into ones in the table."""
        return self.first.pull(self.second.pull(gradient))


def is_partition(view: View) -> bool:
    """Tell whether a view adds every cell to exactly one of its own."""
    if isinstance(view, Composition):
        return is_partition(view.first) and is_partition(view.second)
    return isinstance(view, Margin | Grouping)


def on_cells(partition: View, table: Array, cells: Array) -> Grouping:
    """Restate a `partition` of a table for one that holds only some of its `cells`."""
    size = len(partition.take(table))
    return Grouping(partition.pull(np.arange(size))[cells], size)
