"""Distinct rows of categories and numbers, with their counts: the data of a regression."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array, group_rows
from incomplete_ct.data.pattern_counts import PatternCounts, unused_name
from incomplete_ct.data.variable import Variable


@dataclass(frozen=True, eq=False)
class Records:
    """Rows and their positive counts. Columns are numbered with the categorical ones first.

    Attributes
    ----------
    codes : ndarray
        Each row's code of each variable, as in a `PatternCounts`.
    numbers : ndarray
        Each row's value of each of the `measurements`, or NaN.
    """

    variables: tuple[Variable, ...]
    codes: Array
    measurements: tuple[Hashable, ...]
    numbers: Array
    counts: Array

    @classmethod
    def of_patterns(cls, patterns: PatternCounts) -> Records:
        """Take counted patterns as the rows, in their order."""
        no_numbers = np.zeros((len(patterns.codes), 0))
        return cls(patterns.variables, patterns.codes, (), no_numbers, patterns.counts)

    @classmethod
    def merged(
        cls,
        patterns: PatternCounts,
        pattern_of: Array,
        names: Iterable[Hashable],
        numbers: Array,
        counts: Array,
    ) -> tuple[Records, Array]:
        """Merge equal rows into records; `pattern_of` has each row's categorical pattern.

        Returns the records, and the record of each row, or -1 if the row's count is zero.
        """
        kept = np.flatnonzero(counts)
        example, kind = group_rows(pattern_of[kept, None])
        for column in numbers.T:
            keys = np.column_stack([kind, np.unique(column[kept], return_inverse=True)[1]])
            example, kind = group_rows(keys)
            if len(example) == len(kept):  # every row already differs from every other
                break
        places, rows = np.full(len(counts), -1), kept[example]
        places[kept] = kind
        codes, totals = patterns.codes[pattern_of[rows]], np.bincount(kind, counts[kept])
        return cls(patterns.variables, codes, tuple(names), numbers[rows], totals), places

    @property
    def names(self) -> list[Hashable]:
        """The names of all the columns."""
        return [*(variable.name for variable in self.variables), *self.measurements]

    @property
    def categories(self) -> PatternCounts:
        """The categorical columns alone, row for row, so that patterns may repeat."""
        return PatternCounts(self.variables, self.codes, self.counts)

    def positions(self, names: Iterable[Hashable]) -> list[int]:
        """Give the positions of some columns in `names`."""
        return list(map(self.names.index, names))

    @property
    def exact(self) -> Array:
        """Whether each column's value is known exactly in each row."""
        return np.hstack([self.categories.exact, ~np.isnan(self.numbers)])

    @property
    def shown(self) -> Array:
        """Whether each column is observed in each row, exactly or coarsened."""
        return np.hstack([self.categories.shown, ~np.isnan(self.numbers)])

    @property
    def moments(self) -> dict[Hashable, Array]:
        """Each measurement's weighted Σ|x| and Σx², a checksum to recognise the same data."""
        pairs = zip(self.measurements, np.abs(self.numbers.T), strict=True)
        return {
            name: np.array([np.nansum(self.counts * x**k) for k in (1, 2)]) for name, x in pairs
        }

    def take(self, rows: Array) -> Records:
        """Keep some rows."""
        codes, numbers = self.codes[rows], self.numbers[rows]
        return replace(self, codes=codes, numbers=numbers, counts=self.counts[rows])

    def to_frame(self) -> pd.DataFrame:
        """Write the rows, with their count in the last column."""
        frame = self.categories.to_frame(plain=True)
        counts = frame.pop(frame.columns[-1])
        for name, values in zip(self.measurements, self.numbers.T, strict=True):
            frame[name] = values
        return frame.assign(**{unused_name("count", self.names): counts})
