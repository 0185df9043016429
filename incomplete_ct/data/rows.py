"""The user's rows, for the methods that hand them back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from incomplete_ct.data.counting import RawColumn, decoded, read_weights
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array

# The column that weighs each copy of a row that is handed back completed.
FRACTIONAL_WEIGHT = "fractional_weight"


def encode_rows(frame: pd.DataFrame, variables: Sequence[Variable]) -> Array:
    """Give the code of each variable in each row, or -1 for a label that is not known."""
    codes = np.empty((len(frame), len(variables)), np.int16)
    for axis, variable in enumerate(variables):
        column = RawColumn(frame[variable.name])
        raw = column.codes(slice(None))
        codes[:, axis] = variable.encode(column.values)[raw]
    return codes


@dataclass(frozen=True)
class Rows:
    """A frame, and each row's count or weight."""

    frame: pd.DataFrame
    weight_column: pd.Series | None = None

    @classmethod
    def of(cls, patterns: PatternCounts) -> Rows:
        """Stand in for rows that are not kept, with one row per pattern."""
        frame = patterns.to_frame(plain=True)
        return cls(frame, frame.iloc[:, -1])

    @property
    def weights(self) -> Array:
        """The count or weight of each row."""
        if self.weight_column is None:
            return np.ones(len(self.frame))
        return read_weights(self.weight_column, "freq_weights=")

    def pattern_of(self, patterns: PatternCounts) -> Array:
        """Give each row's pattern among those counted from them; -1 if its count is zero."""
        pattern_of = patterns.locate(encode_rows(self.frame, patterns.variables))
        counts = np.bincount(pattern_of + 1, self.weights, len(patterns.counts) + 1)
        if counts[0] or not np.allclose(counts[1:], patterns.counts):
            raise DataError("The frame was changed in place after the fit. Fit it again.")
        return pattern_of

    def units(self) -> Array:
        """Give the row of every unit, so that a row with a count of three comes three times."""
        counts = np.rint(self.weights).astype(np.int64)
        if counts.sum() > limits.UNITS_HANDED_BACK:
            raise LimitError(
                f"One row for each of {counts.sum():,} units is more than the limit of "
                f"{limits.UNITS_HANDED_BACK:,}. Use fractional_data() or completed_table()."
            )
        return np.repeat(np.arange(len(counts)), counts)

    def filled(self, rows: Array, variables: Sequence[Variable], codes: Array) -> pd.DataFrame:
        """Copy some rows, with each variable set to the levels `codes`, in its column's dtype."""
        frame = self.frame.take(rows)
        for variable, levels in zip(variables, codes.T, strict=True):
            frame[variable.name] = self._column(variable, levels).set_axis(frame.index)
        return frame

    def _column(self, variable: Variable, levels: Array) -> pd.Series:
        column = decoded(self.frame[variable.name])
        raw = RawColumn(column)
        numbers, first_rows = np.unique(raw.codes(slice(None)), return_index=True)
        values = [raw.values[number] for number in numbers]
        # Each level is copied from a row that has it, and from a tidy spelling if there is one.
        example = np.full(len(variable.levels), -1)
        for value, code, row in zip(values, variable.encode(values), first_rows, strict=True):
            if 0 <= code < len(example) and (example[code] < 0 or value == variable.levels[code]):
                example[code] = row
        if (example[levels] < 0).any():
            return pd.Series(variable.index.take(levels))
        filled = column.take(example[levels])
        if raw.dtype is None:
            return filled
        spent = [v for v, row in zip(values, first_rows, strict=True) if row not in example]
        return filled.cat.remove_categories([value for value in spent if value is not None])
