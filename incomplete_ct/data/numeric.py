"""Auxiliary columns that are measurements."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.data import labels
from incomplete_ct.data.reading import Reading, Source
from incomplete_ct.exceptions import DataError

_MOST_CODES = 10


def is_measurement(source: Source, name: Hashable, reading: Reading) -> bool:
    """Tell whether a column is better used as a number than as categories."""
    declared = name in (reading.levels or {}) or name in (reading.coarsened or {})
    if declared or not source.is_numeric(name):
        return False
    return bool(source.frame([name], "A numeric auxiliary column")[name].nunique() > _MOST_CODES)


def read_numbers(source: Source, names: Sequence[Hashable], reading: Reading) -> Array:
    """Give some columns as floats, with NaN for missing."""
    columns = []
    for name in names:
        values = source.data[name].to_numpy(dtype=float, na_value=np.nan)
        codes = pd.to_numeric(pd.Series(reading.missing_in(name), dtype=object), errors="coerce")
        columns.append(np.where(np.isin(values, codes.to_numpy(float)), np.nan, values))
        if np.isinf(columns[-1]).any() or np.isnan(columns[-1]).all():
            raise DataError(
                f"Column {name!r} has infinite values, or none that is observed. Correct it, or "
                "name those values in missing_values=."
            )
    return np.column_stack(columns) if columns else np.zeros((0, 0))


def code_doubts(names: Sequence[Hashable], numbers: Array) -> list[str]:
    """Describe the extreme values that look like codes for missing."""
    found = []
    for name, column in zip(names, numbers.T, strict=True):
        values = np.unique(column[~np.isnan(column)]).tolist()
        extremes = list(dict.fromkeys(map(labels.clean, values[:8] + values[-8:])))
        if codes := labels.missing_codes(extremes):
            found.append(
                f"Column {name!r} has {listing(codes)}, far from its other values and used as a "
                f"number. If that means missing, pass missing_values={{{name!r}: {codes!r}}}."
            )
    return found
