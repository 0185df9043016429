"""Imputed data sets as codes, and their storage by the imputed values alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.kernel.arrays import Array, Axes, Shape

# The code of a question that does not apply.
SKIPPED = -1


class Draw(NamedTuple):
    """One imputed data set, as completed rows (entries) with counts.

    In a batch of them, all but `group` have the imputations as a first axis.

    Attributes
    ----------
    group : ndarray
        The group of identical incomplete units that each entry completes, in rising order.
    codes, counts : ndarray
        Each entry's level of each variable, or `SKIPPED`; and its number of units.
    donors : ndarray
        For each entry and numeric column, the entry whose value it takes; itself, if it is
        observed, skipped or derived.
    """

    group: Array
    codes: Array
    counts: Array
    donors: Array

    def cells(self, axes: Axes, shape: Shape) -> Array:
        """Give each entry's cell in the table of some variables; `shape` has the sizes of all.

        The tables of a batch are numbered through.
        """
        batch = self.counts.shape[:-1]
        cells = np.arange(math.prod(batch)).reshape(*batch, 1)
        for axis in axes:
            cells = cells * shape[axis] + self.codes[..., axis]
        return np.broadcast_to(cells, self.counts.shape)

    def table(self, axes: Axes, shape: Shape) -> Array:
        """Give the flat table of some variables, where they apply; `shape` has the sizes of all."""
        size = *self.counts.shape[:-1], math.prod(shape[v] for v in axes)
        cells, counts = self.cells(axes, shape), self.counts
        if not (asked := self.has_all(axes)).all():
            cells, counts = cells[asked], counts[asked]
        return np.bincount(cells.ravel(), counts.ravel(), math.prod(size)).reshape(size)

    def has_all(self, axes: Axes) -> Array:
        """Mark the entries to which all of some variables apply."""
        found = np.ones(self.counts.shape, bool)
        for axis in axes:
            found &= self.codes[..., axis] != SKIPPED
        return found


# A draw's codes, counts and donors in its gaps.
GapValues = tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class DrawGaps:
    """What all draws share, in any one of them; and the `places` where their three arrays differ.

    The places count down the columns, since a draw is read a few columns at a time.
    """

    shared: Draw
    places: tuple[Array, Array, Array]

    def values_in(self, draw: Draw) -> GapValues:
        """Take a draw's values in the gaps."""
        return tuple(part.ravel("F")[at] for part, at in zip(draw[1:], self.places, strict=True))

    def filled(self, values: GapValues) -> Draw:
        """Make the draw that has these values."""
        parts = [part.copy("F") for part in self.shared[1:]]
        for part, at, imputed in zip(parts, self.places, values, strict=True):
            part.ravel("F")[at] = imputed
        return Draw(self.shared.group, *parts)


@dataclass(frozen=True, eq=False)
class Draws(Sequence[Draw]):
    """Draws, each made from its `imputed` values when it is asked for."""

    gaps: DrawGaps
    imputed: Sequence[GapValues]

    def __len__(self) -> int:
        return len(self.imputed)

    def __getitem__(self, index: Any) -> Any:
        return self.gaps.filled(self.imputed[index])

    def with_codes(self, axis: int, columns: Iterable[Array]) -> Draws:
        """Replace each draw's codes of one variable, which must agree outside the gaps."""
        imputed = []
        for draw, column in zip(self, columns, strict=True):
            changed = draw._replace(codes=draw.codes.astype(np.int16))
            changed.codes[:, axis] = column
            imputed.append(self.gaps.values_in(changed))
        return Draws(DrawGaps(changed, self.gaps.places), imputed)
