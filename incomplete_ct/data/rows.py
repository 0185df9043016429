"""The user's rows, for the methods that hand them back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from incomplete_ct.data import labels
from incomplete_ct.data.counting import RawColumn, decoded, distinct_values, is_blank, read_weights
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.reading import Reading, count_patterns
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array

DAY = np.timedelta64(1, "D")


def encode_rows(frame: pd.DataFrame, variables: Sequence[Variable]) -> Array:
    """Give the code of each variable in each row, or -1 for a label that is not known."""
    codes = np.empty((len(frame), len(variables)), np.int16)
    for axis, variable in enumerate(variables):
        column = RawColumn(frame[variable.name])
        raw = column.codes(slice(None))
        codes[:, axis] = variable.encode(column.values)[raw]
    return codes


def is_missing(column: pd.Series, reading: Reading) -> Array:
    """Mark the rows in which a column of any kind is blank, or has a code for missing."""
    codes = (labels.clean(code) for code in reading.missing_in(column.name))
    known = tuple(code for code in codes if code is not None)
    if not known:
        return is_blank(column)
    try:
        numbers, values = distinct_values(column)
    except (TypeError, NotImplementedError):
        return is_blank(column)  # lists and the like are refused where they are read
    no_levels = Variable(column.name, (), missing_codes=known, ignore_case=reading.ignore_case)
    return np.append(no_levels.encode(values) == no_levels.missing, True)[numbers]


def without_codes(frame: pd.DataFrame, names: Iterable[Hashable], reading: Reading) -> pd.DataFrame:
    """Copy a frame, with NaN for all that means missing in those of some columns that it has."""
    frame = frame.copy()
    for name in (name for name in names if name in frame.columns):
        if (coded := is_missing(frame[name], reading) & frame[name].notna().to_numpy()).any():
            frame[name] = frame[name].mask(coded)
    return frame


@dataclass(frozen=True)
class Rows:
    """A frame, and each row's count or weight.

    `unfilled` is the frame as it came, if values have since been copied within its clusters.
    """

    frame: pd.DataFrame
    weight_column: pd.Series | None = None
    unfilled: pd.DataFrame | None = None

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
        columns = {
            variable.name: Spelling(self.frame[variable.name], variable)(levels)
            for variable, levels in zip(variables, codes.T, strict=True)
        }
        return with_columns(self.frame.take(rows), columns)


class Spelling:
    """Writes a variable's levels as a `column` of the user's has them, and in its dtype."""

    def __init__(self, column: pd.Series, variable: Variable) -> None:
        column, self._levels = decoded(column), variable.index.array
        raw = RawColumn(column)
        numbers, first_rows = np.unique(raw.codes(slice(None)), return_index=True)
        values = [raw.values[number] for number in numbers]
        # Each level is copied from a row that has it, and from a tidy spelling if there is one.
        example = np.full(len(variable.levels), -1)
        for value, code, row in zip(values, variable.encode(values), first_rows, strict=True):
            if 0 <= code < len(example) and (example[code] < 0 or value == variable.levels[code]):
                example[code] = row
        examples, self._absent = column.take(example), example < 0
        if raw.dtype is not None:
            spent = [v for v, row in zip(values, first_rows, strict=True) if row not in example]
            examples = examples.cat.remove_categories([v for v in spent if v is not None])
        self._examples = examples.array
        # Only its gaps, or an engine, made such a column objects, which patsy takes for labels.
        inferred = pd.api.types.infer_dtype(examples) if column.dtype.kind == "O" else None
        if inferred == "decimal":
            self._examples = examples.astype(float).array
        elif inferred in ("boolean", "integer", "floating", "mixed-integer-float"):
            self._examples = examples.infer_objects().array

    def __call__(self, levels: Array) -> ExtensionArray:
        """Give the values of some levels, with NaN for -1.

        They are as the variable has them, if the column lacks any.
        """
        is_level = levels >= 0
        values = self._levels if (self._absent[levels] & is_level).any() else self._examples
        return values.take(levels) if is_level.all() else with_gaps(values, levels)


def as_completed(column: pd.Series, reading: Reading) -> pd.Series:
    """Give each level of a column of labels one spelling, as a completed frame does."""
    if column.dtype.kind != "O" or len(distinct_values(column)[1]) > limits.LEVELS:
        return column
    frame = column.to_frame()
    (variable,) = count_patterns(frame, [column.name], None, reading, {})[0].variables
    codes = encode_rows(frame, [variable])[:, 0]
    if not (codes < len(variable.levels)).all():  # a coarsened label has no one level
        return column
    return with_columns(frame.copy(), {column.name: Spelling(column, variable)(codes)}).iloc[:, 0]


def as_recorded(numbers: Array, dtype: Any) -> Any:
    """Turn a measurement's numbers back into durations, if its column's `dtype` is of those."""
    return pd.to_timedelta(numbers, "D").round("us").array if dtype.kind == "m" else numbers


def with_gaps(values: ExtensionArray, places: Array) -> ExtensionArray:
    """Take some values, with NaN at the place -1; whole numbers then become floats."""
    return pd.Series(values.take(places), dtype=values.dtype).mask(places < 0).array


def with_columns(frame: pd.DataFrame, columns: Mapping[Hashable, ExtensionArray]) -> pd.DataFrame:
    """Set some columns of a frame that is not the user's own."""
    for name, values in columns.items():
        # From bare objects, pandas would infer another dtype.
        is_bare = values.dtype.name == "object"
        frame[name] = pd.Series(values, frame.index, object) if is_bare else values
    return frame
