"""A plain test on observed counts, for checking what an estimator presumes."""

from __future__ import annotations

import numpy as np

from incomplete_ct.core.arrays import Array, group_rows
from incomplete_ct.inference.hypothesis import Statistic


def _kinds(*blocks: Array) -> Array:
    codes = np.hstack(blocks).astype(np.int64)
    return group_rows(codes, (codes.max(0) + 1).tolist())[1]


def association(
    first: Array, second: Array, counts: Array, strata: Array | None = None
) -> Statistic:
    """Give X² for two blocks of codes, summed over strata, with one pattern a row."""
    seen = counts > 0
    if not seen.any():
        return Statistic("", 0.0, 1)
    constant = np.zeros((len(counts), 1))
    within = (constant if strata is None else np.hstack([constant, strata]))[seen]
    first, second, counts = first[seen], second[seen], counts[seen]
    blocks = [[within], [within, first], [within, second], [within, first, second]]
    stratum, row, column, _ = kinds = [_kinds(*block) for block in blocks]
    total, by_row, by_column, by_cell = (np.bincount(kind, counts)[kind] for kind in kinds)
    value = counts @ (by_cell * total / (by_row * by_column) - 1)
    rows, columns = (
        np.bincount(stratum[np.unique(k, return_index=True)[1]]) for k in (row, column)
    )
    return Statistic("", float(value), max(int((rows - 1) @ (columns - 1)), 1))
