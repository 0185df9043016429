"""One pass over the rows of a pandas frame, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.labels import SAS_ZERO
from incomplete_ct.data.variable import too_many_levels
from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, cell_codes, merge_rows, row_keys
from incomplete_ct.kernel.findings import Finding


def is_encoded(arrow_type: Any) -> bool:
    """Tell whether an Arrow type is a dictionary, or pandas' own intervals or periods."""
    return hasattr(arrow_type, "index_type") or "pandas." in getattr(
        arrow_type, "extension_name", ""
    )


def to_categorical(column: Any) -> pd.Categorical:
    """Turn a chunked array of a type that `is_encoded` into a Categorical.

    It is ordered if the dictionary is; otherwise the order of its categories means nothing.
    """
    if not hasattr(column.type, "index_type"):
        return pd.Categorical(column.to_pandas())
    # Each chunk has a dictionary of its own, which may repeat a label or hold a null.
    labels = [_labels(chunk.dictionary) for chunk in column.chunks] or [pd.Series([], dtype=object)]
    numbers, categories = pd.factorize(pd.concat(labels))
    starts, codes = np.cumsum([0, *map(len, labels)]), [np.zeros(0, np.int64)]
    for start, chunk in zip(starts, column.chunks, strict=False):
        indices = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.append(numbers, -1)[np.where(indices < 0, -1, start + indices)])
    return pd.Categorical.from_codes(np.concatenate(codes), categories, column.type.ordered)


def _labels(dictionary: Any) -> pd.Series:
    return pd.Series(dictionary.to_pandas(integer_object_nulls=True))


def as_pandas(categorical: pd.Categorical) -> Any:
    """Keep an ordered Categorical, and give the plain values of any other."""
    return categorical if categorical.ordered else np.asarray(categorical)


_ROWS = 2**17
_SPELLINGS = 20 * limits.LEVELS


class RawColumn:
    """Numbers the distinct values of a column as they are met, leaving 0 for nulls."""

    def __init__(self, column: pd.Series) -> None:
        column = decoded(column)
        self.name, self._array, dtype = column.name, column.array, column.dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "biufcO":
            self._array = column.to_numpy().astype(dtype.newbyteorder("="), copy=False)
        self.dtype = dtype if isinstance(dtype, pd.CategoricalDtype) else None
        self._numbers: dict[Any, int] = {}
        self._coded = self.dtype is not None and len(self.dtype.categories) <= limits.LEVELS
        self.values: list[Any] = [None, *self.categories] if self._coded else [None]

    @cached_property
    def categories(self) -> list[Any]:
        """The categories of a Categorical, which may be too many to list unless they are needed."""
        return [] if self.dtype is None else labels.listed(self.dtype.categories)

    def codes(self, rows: slice) -> Array:
        """Give each of some rows' position in `values`, which grows as new values are met."""
        if self._coded:
            return self._array.codes[rows] + 1
        try:
            codes, values = pd.factorize(self._array[rows])
        except (TypeError, NotImplementedError):
            raise not_labels(self.name) from None
        if len(values) + len(self.values) > 2 * _SPELLINGS or len(values) > _SPELLINGS:
            raise too_many_levels(self.name, max(len(values), len(self.values) - 1))
        return np.array([*map(self._number, labels.listed(values)), 0], np.int32)[codes]

    def _number(self, value: Any) -> int:
        key = None if value is pd.NA else value
        if key not in self._numbers:
            self._numbers[key] = len(self.values)
            self.values.append(value)
        return self._numbers[key]


def decoded(column: pd.Series) -> pd.Series:
    """Turn a column that is one of Arrow's dictionaries into what pandas makes of its own."""
    if not isinstance(column.dtype, pd.ArrowDtype) or not is_encoded(column.dtype.pyarrow_dtype):
        return column
    values = as_pandas(to_categorical(cast(Any, column.array).__arrow_array__()))
    return pd.Series(values, column.index, name=column.name)


def distinct_values(column: pd.Series) -> tuple[Array, list[Any]]:
    """Give each row's number among a column's distinct values, or -1; and those values."""
    numbers, values = pd.factorize(decoded(column))
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories.take(values.codes)
    return numbers, labels.listed(values)


def is_blank(column: pd.Series) -> Array:
    """Mark the rows in which a column is missing."""
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    try:
        numbers, values = distinct_values(column)
    except (TypeError, NotImplementedError):
        return column.isna().to_numpy()  # lists and the like are never blank
    return np.array([*(labels.clean(value) is None for value in values), True])[numbers]


def blank_rows(frame: pd.DataFrame, weights: pd.Series) -> Array:
    """Mark the rows that have no weight and nothing else, as a file's empty lines do."""
    blank = is_blank(weights).copy()
    for position in range(frame.shape[1]):
        if blank.any():
            blank[blank] = is_blank(frame.iloc[np.flatnonzero(blank), position])
    return blank


def blank_findings(count: int, lacked: str = "count or weight") -> list[Finding]:
    """Give a summary's note of the blank rows, if there are any."""
    message = f"{count:,} wholly blank row(s) have no {lacked}, and are ignored."
    return [Finding("blank_rows", message, "note")] * bool(count)


def count_rows(
    columns: Sequence[RawColumn], n_rows: int, weights: pd.Series | None
) -> tuple[Array, Array]:
    """Give the distinct rows of raw codes that have a positive count, and those counts."""
    if not columns:  # a frame of measurements alone has one pattern
        each = np.ones(n_rows) if weights is None else read_weights(weights, "freq_weights=")
        return merge_rows(np.zeros((n_rows, 0), np.int16), (), each)
    parts: list[tuple[Array, Array]] = []
    for start in range(0, n_rows, _ROWS):
        rows = slice(start, start + _ROWS)
        codes = [column.codes(rows) for column in columns]
        sizes = tuple(len(column.values) for column in columns)
        counts = None if weights is None else read_weights(weights.iloc[rows], "freq_weights=")
        parts.append(_count(codes, sizes, counts))
        unmerged = sum(len(p[1]) for p in parts[1:])
        if len(parts) > 1 and (rows.stop >= n_rows or unmerged > _ROWS + len(parts[0][1])):
            seen, totals = (np.concatenate(part) for part in zip(*parts, strict=True))
            parts = [merge_rows(seen, sizes, totals)]
    return parts[0]


def _count(codes: list[Array], sizes: tuple[int, ...], counts: Array | None) -> tuple[Array, Array]:
    if math.prod(sizes) > 16 * len(codes[0]) + 1024 or len(sizes) > 30:
        ones = np.ones(len(codes[0]))
        return merge_rows(np.column_stack(codes), sizes, ones if counts is None else counts)
    totals = np.bincount(row_keys(codes, sizes)[0], counts)
    seen = np.flatnonzero(totals)
    return cell_codes(seen, sizes), totals[seen].astype(float)


def read_weights(column: pd.Series, argument: str, *, signed: bool = False) -> Array:
    """Read counts or weights, which must be finite; and not negative, unless `signed`."""
    where = argument if column.name is None else f"{argument}{column.name!r}"
    numbers = column
    if column.dtype.kind not in "iufb":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
    weights = numbers.to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.isfinite(weights) & ((weights >= 0) | signed))
    if bad.any():
        row = int(bad.argmax())
        raise bad_weight(where, column.iloc[[row]].tolist()[0], column.index[[row]].tolist()[0])
    return np.where(weights == SAS_ZERO, 0.0, weights)


def not_labels(name: Hashable) -> DataError:
    """Make the error for a column whose values cannot be compared."""
    return DataError(
        f"Column {name!r} holds lists or other values that cannot be levels. Give each cell one "
        "label, and read Stata files without convert_missing=True."
    )


def no_rows() -> DataError:
    """Make the error for an empty frame."""
    return DataError("The data have no rows. Check the file, and any filter applied to it.")


def bad_weight(where: str, value: Any, row: Hashable = None) -> DataError:
    """Make the error for a count or weight that cannot be used."""
    place = "" if row is None else f" in row {row!r}"
    if isinstance(value, str) and value.strip():
        fault, fix = (
            "is not a number",
            (
                "If it is a heading, read the file with skiprows=; if not, with thousands= or "
                "decimal=, or correct it"
            ),
        )
    elif isinstance(value, str) or pd.isna(value) is True:
        fault, fix = "is missing", "Fill it in; a 0 says that the row stands for no unit"
    else:
        fault, fix = (
            "is negative or infinite",
            "Correct it; a 0 says that the row stands for no unit",
        )
    return DataError(f"{where} has {value!r}{place}, which {fault}. {fix}.")
