"""Sorting the columns of a whole frame into categories, measurements and neither."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from incomplete_ct import _limits
from incomplete_ct._checks import in_words, listing
from incomplete_ct.data.cells import SMALL_TABLE
from incomplete_ct.data.reading.counting import not_labels
from incomplete_ct.data.reading.numeric import is_measurement, is_too_fine, units_shown
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import AlreadyCounted, Source
from incomplete_ct.data.reading.visits import SUBJECT
from incomplete_ct.exceptions import DataError

# Labels with more distinct values than this, which few units share, are no categories.
_MANY_LABELS = 10
# So many of a column's first rows are searched for the signs of an identifier.
_SAMPLED_ROWS = 50_000
_NUMBERING = re.compile(
    r"(.*[ _.])?(id|key)|id[ _.].*|index|row ?(names?|number)|unnamed: \d+", re.IGNORECASE
)


def measurements_among(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> list[Hashable]:
    """Give those columns that are to be imputed as numbers, and refuse any that are no data.

    Numbers stay levels, as of a scale or of strata, if the units can fill the table of all columns.
    """
    if isinstance(source.data, AlreadyCounted):
        return []
    sizes = {name: count_distinct(source, name) for name in names}
    looks = {name: looks_like(source, name, sizes[name], reading) for name in names}
    if faulty := [name for name in names if looks[name]]:
        raise DataError(
            f"{in_words(f'{name!r} looks like {looks[name]}' for name in faulty)}, which an "
            f"imputation cannot use. Drop it with data.drop(columns={faulty!r}), or keep it as "
            "the index with set_index. If it is a measurement, make it a number and name it in "
            "auxiliary=; if it is a category, name its values in levels=."
        )
    numeric = [name for name in names if is_measurement(source, name, reading)]
    units = {name: units_shown(source, name, reading) for name in numeric}
    too_fine = any(is_too_fine(sizes[name], units[name]) for name in numeric)
    too_large = math.prod(sizes.values()) > max([SMALL_TABLE, *units.values()])
    return numeric if too_fine or too_large else []


def looks_like(source: Source, name: Hashable, n_values: int, reading: Reading) -> str | None:
    """Say what a column of many distinct values looks like, if that is not data."""
    if n_values <= _MANY_LABELS or reading.declares(name):
        return None
    column = source.head([name], _SAMPLED_ROWS)[name]
    values, rows_are_units = column.dropna(), reading.freq_weights is None
    if source.is_numeric(name):
        named = SUBJECT.fullmatch(str(name)) or _NUMBERING.fullmatch(str(name))
        numbering = named or (rows_are_units and _is_serial(column))
        return "an identifier" if numbering and (values % 1 == 0).all() else None
    mostly_unique = rows_are_units and 2 * values.nunique() > len(values)
    if not mostly_unique and n_values <= _limits.LEVELS:
        return None
    if column.dtype.kind in "Mm":
        return "a date or a time"
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    words = np.isnan(numbers)
    if 0 < words.mean() < 0.5:
        return (
            f"a measurement with text in it, such as {listing(values[words].unique().tolist(), 2)}"
        )
    is_measured = np.isfinite(numbers).all() and (numbers % 1).any()
    return "a measurement without a numeric dtype" if is_measured else "an identifier or free text"


def _is_serial(column: pd.Series) -> bool:
    """Tell whether every row has a number of its own, and these rise or leave no gap."""
    if column.nunique() < len(column):
        return False
    return bool(column.is_monotonic_increasing or column.max() - column.min() == len(column) - 1)


def count_distinct(source: Source, name: Hashable) -> int:
    """Count a column's distinct values, and refuse any that cannot be labels."""
    try:
        return source.n_distinct(name)
    except TypeError:
        raise not_labels(name) from None
