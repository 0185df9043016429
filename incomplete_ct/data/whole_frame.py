"""Sorting the columns of a whole frame into categories, measurements and neither."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from incomplete_ct import _limits
from incomplete_ct._checks import in_words
from incomplete_ct.data.reading.counting import not_labels
from incomplete_ct.data.reading.numeric import is_measurement, is_too_fine, units_shown
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import AlreadyCounted, Source
from incomplete_ct.data.reading.visits import SUBJECT
from incomplete_ct.exceptions import DataError

# Labels with more distinct values than this, which few units share, are no categories.
_MANY_LABELS = 10
# A table of up to this many cells is usable however few its units.
_SMALL_TABLE = 256
# So many of a column's first rows are searched for the signs of an identifier.
_SAMPLED_ROWS = 50_000
_NUMBERING = re.compile(
    r"(.*[ _.])?(id|key)|id[ _.].*|index|row ?(names?|number)|unnamed: \d+", re.IGNORECASE
)


def measurements_among(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> list[Hashable]:
    """Give those columns that are to be imputed as numbers, and refuse any that cannot be imputed.

    Numbers stay levels, as of a scale or of strata, if the units can fill the table of all columns.
    """
    if isinstance(source.data, AlreadyCounted):
        return []
    sizes = {name: _n_distinct(source, name) for name in names}
    many = [name for name in names if sizes[name] > _MANY_LABELS and not reading.declares(name)]
    if faults := {
        name: fault for name in many if (fault := _fault(source, name, sizes[name], reading))
    }:
        raise DataError(
            f"{in_words(f'{name!r} looks like {fault}' for name, fault in faults.items())}, which "
            f"cannot be imputed from as it is. Drop it with data.drop(columns={list(faults)!r}), "
            "or keep it as the index with set_index. If it is a measurement, make it a number "
            "and name it in auxiliary=; if it is a category, name its values in levels=."
        )
    numeric = [name for name in names if is_measurement(source, name, reading)]
    if not numeric or math.prod(sizes.values()) > _limits.CELLS:
        return numeric
    units = {name: units_shown(source, name, reading) for name in numeric}
    too_fine = any(is_too_fine(sizes[name], units[name]) for name in numeric)
    return (
        numeric
        if too_fine or math.prod(sizes.values()) > max(_SMALL_TABLE, *units.values())
        else []
    )


def _fault(source: Source, name: Hashable, n_values: int, reading: Reading) -> str | None:
    """Say what a column of many distinct values looks like, if that is not data."""
    column = source.head([name], _SAMPLED_ROWS)[name]
    values = column.dropna()
    distinct = values.nunique()
    if source.is_numeric(name):
        numbers = values.to_numpy(float)
        named = SUBJECT.fullmatch(str(name)) or _NUMBERING.fullmatch(str(name))
        runs = distinct == len(column) and (
            values.is_monotonic_increasing or np.ptp(numbers) == distinct - 1
        )
        numbering = named or (runs and reading.freq_weights is None)
        return "an identifier" if numbering and (numbers % 1 == 0).all() else None
    if n_values <= _limits.LEVELS and (
        reading.freq_weights is not None or 2 * distinct <= len(values)
    ):
        return None
    if column.dtype.kind in "Mm":
        return "a date or a time"
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    is_measured = not np.isnan(numbers).any() and (numbers % 1).any()
    return "a measurement without a numeric dtype" if is_measured else "an identifier or free text"


def _n_distinct(source: Source, name: Hashable) -> int:
    try:
        return source.n_distinct(name)
    except TypeError:
        raise not_labels(name) from None
