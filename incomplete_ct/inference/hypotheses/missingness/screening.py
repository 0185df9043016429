"""Pearson's test on observed counts, for checking an estimator's assumptions."""

import numpy as np

from incomplete_ct.core.arrays import Array, group_rows
from incomplete_ct.inference.hypotheses.statistic import Statistic

# The level at which a check of what an estimator presumes is reported.
SCREENING_LEVEL = 0.05


def _kinds(*blocks: Array) -> Array:
    """Number the distinct rows of some blocks of columns, and give each row's number."""
    codes = np.hstack(blocks).astype(np.int64)
    return group_rows(codes)[1]


def association(
    first: Array, second: Array, counts: Array, strata: Array | None = None
) -> Statistic:
    """Give Pearson's X² for the independence of two sets of columns, summed over strata.

    `first`, `second` and `strata` hold codes, with a row for each entry of `counts`.

    Notes
    -----
    X² = Σ (n − e)² / e = Σ n (n / e − 1), so the empty cells need not be listed.

    References
    ----------
    Agresti (2013). Categorical Data Analysis, 3rd edition, section 3.2.
    """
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
    examples = (np.unique(kind, return_index=True)[1] for kind in (row, column))
    rows, columns = (np.bincount(stratum[example]) for example in examples)
    return Statistic("", float(value), max(int((rows - 1) @ (columns - 1)), 1))
