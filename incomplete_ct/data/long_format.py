"""Imputations stacked in one frame, as this library, R's mice, Stata, SAS and SPSS store them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from incomplete_ct.data.misreading import STACKED
from incomplete_ct.data.source import Source
from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel.wording import listing

IMPUTATION, ROW = ".imp", ".id"
# Stata's mark of the incomplete rows, which is no data.
_OF_STATA = "_mi_miss"


def stacked(original: pd.DataFrame | None, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put the `original`, if it is known, above the completed `frames`."""
    parts = dict(enumerate(frames, 1))
    first = parts[1]
    if taken := [name for name in (IMPUTATION, ROW) if name in first.columns]:
        raise DataError(f"The frames have a column {listing(taken)} already. Rename it first.")
    if original is not None:
        parts = {0: _like(original, first), **parts}
    long = pd.concat(parts.values(), ignore_index=True)
    long.insert(0, IMPUTATION, np.repeat(list(parts), [len(part) for part in parts.values()]))
    long.insert(1, ROW, np.concatenate([_row_labels(part.index) for part in parts.values()]))
    return long


def _like(original: pd.DataFrame, completed: pd.DataFrame) -> pd.DataFrame:
    """Give the incomplete frame a completed one's columns, and its dtypes if they serve."""
    if not original.columns.equals(completed.columns):
        original = original.reindex(columns=completed.columns)
    categories = {
        name: dtype
        for name, dtype in completed.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
        and original[name].dropna().isin(dtype.categories).all()
    }
    original = original.astype(dict.fromkeys(categories, object)).astype(categories)
    for place, dtype in enumerate(completed.dtypes):
        if dtype.kind in "iuf" and (column := original.iloc[:, place]).dtype == object:
            original.isetitem(place, pd.to_numeric(column, errors="coerce").array)
    return original


def _row_labels(index: pd.Index) -> np.ndarray:
    is_usable = index.is_unique and index.nlevels == 1 and not index.hasnans
    return index.to_numpy() if is_usable else np.arange(1, len(index) + 1)


def unstacked(source: Source) -> tuple[pd.DataFrame | None, list[pd.DataFrame]] | None:
    """Give a long frame's incomplete rows, if any, and its imputations; None if it is not long.

    Each has its rows' labels as the index. An imputation may leave out the complete rows, as in
    Stata's style mlong.
    """
    number = next((name for name in STACKED if name in source.columns), None)
    if number is None:
        return None
    long = source.frame([number] if source.is_pandas else source.columns, "from_imputations")
    numbers = pd.to_numeric(long[number].astype(object), errors="coerce").to_numpy(
        float, na_value=np.nan
    )
    if np.isnan(numbers).any():
        raise DataError(
            f"{number!r} must number the imputation of every row, and row "
            f"{long.index[np.isnan(numbers)].tolist()[0]!r} has no number. Correct it, or leave "
            "it out."
        )
    row = STACKED[number] if STACKED[number] in source.columns else None
    long = long.drop(columns=[number, _OF_STATA], errors="ignore")
    parts = {k: _indexed(long[numbers == k], row, k) for k in np.unique(numbers).tolist()}
    original = parts.pop(0, None)
    if len(parts) < 2:
        raise DataError(
            f"By {number!r}, the frame has {len(parts)} imputation(s), and pooling needs two or "
            "more. Pass all of them."
        )
    whole = next(iter(parts.values())) if original is None else original
    may_lack_rows = original is not None and row is not None
    # The original's gaps make a long frame's booleans objects.
    return original, [_aligned(p, whole, may_lack_rows).infer_objects() for p in parts.values()]


def _indexed(part: pd.DataFrame, row: Hashable, number: float) -> pd.DataFrame:
    if row is None:
        return part.reset_index(drop=True)
    if not part[row].is_unique:
        raise DataError(
            f"Imputation {number:g} has the same {row!r} twice, as if two long frames had been "
            "joined. Number their imputations through, or give each row a label of its own."
        )
    return part.set_index(row).rename_axis(None)


def _aligned(part: pd.DataFrame, whole: pd.DataFrame, may_lack_rows: bool) -> pd.DataFrame:
    """Put an imputation's rows in the order of `whole`, from which it takes any that it lacks."""
    if part.index.equals(whole.index) or not part.index.isin(whole.index).all():
        return part
    if len(part) < len(whole) and may_lack_rows:
        part = pd.concat([part, whole[~whole.index.isin(part.index)]])
    return part.loc[whole.index] if len(part) == len(whole) else part
