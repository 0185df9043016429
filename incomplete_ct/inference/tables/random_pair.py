"""The table of two of several paired variables, taken at random and in either order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incomplete_ct.core.arrays import Array, Shape, cell_codes, group_rows
from incomplete_ct.core.linalg.views import Grouping
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.inference.tables.scales import aligned


@dataclass(frozen=True)
class RandomPair:
    """The view from the table of some `raters` to that of a random pair of them.

    Notes
    -----
    If c_k of a unit's r raters chose the level k, its share in the cell (k, l) is
    c_k (c_l − [k = l]) / (r (r − 1)).
    """

    raters: Sequence[Variable]

    @cached_property
    def _aligned(self) -> tuple[Variable, list[Array]]:
        return aligned(self.raters)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The pair, which has all the levels; it takes the first two raters' names."""
        union = replace(self._aligned[0], coarse={})
        return tuple(replace(union, name=rater.name) for rater in self.raters[:2])

    @property
    def shape(self) -> Shape:
        """The shape of the pair's table."""
        return shape_of(self.variables)

    def shares(self, codes: Array) -> tuple[Array, Array]:
        """Sort rows of the raters' `codes` into kinds; give each row's kind, and their tables."""
        (union, positions), raters = self._aligned, len(self.raters)
        choices = np.zeros((len(codes), len(union.levels)), np.int16)
        for own, column in zip(positions, codes.T, strict=True):
            choices[np.arange(len(codes)), own[column]] += 1
        examples, kinds = group_rows(choices)
        counts = choices[examples] * 1.0
        pairs = counts[:, :, None] * (counts[:, None] - np.eye(len(union.levels)))
        return kinds, pairs.reshape(len(pairs), -1) / (raters * (raters - 1))

    @cached_property
    def _of_cells(self) -> tuple[Grouping, Array]:
        shape = shape_of(self.raters)
        kinds, shares = self.shares(cell_codes(np.arange(np.prod(shape)), shape))
        return Grouping(kinds, len(shares)), shares

    def take(self, table: Array) -> Array:
        """Give the pair's table."""
        kinds, shares = self._of_cells
        return np.asarray(kinds.take(table) @ shares)

    def pull(self, gradient: Array) -> Array:
        """Apply the transpose."""
        kinds, shares = self._of_cells
        return kinds.pull(gradient @ shares.T)
