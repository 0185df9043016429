"""Columns that nearly copy each other, which chained equations must impute together.

Imputed one at a time, two such columns that a row lacks would hold each other wherever the chain
started, whatever the rest of the row says. So the first is drawn from a regression that leaves the
second out, and the second straight after it: a collapsed Gibbs sampler (Liu 1994).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from incomplete_ct.core.arrays import Array, group_rows
from incomplete_ct.core.imputation.chained.coding import Coding, Part
from incomplete_ct.core.linalg.cholesky import outer
from incomplete_ct.core.regression.columns import Column, thinned

# One at a time, a pair forgets its start at the rate of its squared canonical correlation (Liu,
# Wong and Kong 1994). Past this rate that is too slow.
_SLOW = 0.7
# So many units' worth of variance is added to each predictor, so that rare levels link no columns.
_DAMPING = 5.0
# A set may need so many regressions, or two for each of its columns if that is more.
_MOST_REGRESSIONS = 15


def near_copies(columns: Sequence[Column], coding: Coding, units: Array) -> list[list[int]]:
    """Partition the columns into sets that are slow to mix, in the order of their imputation."""
    lacking = np.array([~column.shown for column in columns])
    home, tried = {v: [v] for v in range(len(columns))}, set[tuple[int, ...]]()
    for a, b in _slow_pairs(columns, coding, units, lacking):
        both = sorted({*home[a], *home[b]})
        if tuple(both) in tried:
            continue
        tried.add(tuple(both))
        needed = sum(len(left_out(both, v, lacking)) for v in both)
        if needed <= max(_MOST_REGRESSIONS, 2 * len(both)):
            home |= dict.fromkeys(both, both)
    return [own for v, own in home.items() if v == own[0]]


def left_out(together: list[int], target: int, lacking: Array) -> list[tuple[set[int], Array]]:
    """Sort the rows by which of a set's later columns they lack along with `target`.

    `lacking` has a line for each column. Each entry gives those columns, and marks the rows.
    """
    later = np.array(together[together.index(target) + 1 :], np.intp)
    patterns = (lacking[later] & lacking[target]).T
    example, kind = group_rows(patterns * 1, [2] * patterns.shape[1])
    return [(set(later[patterns[row]].tolist()), kind == k) for k, row in enumerate(example)]


def _slow_pairs(
    columns: Sequence[Column], coding: Coding, units: Array, lacking: Array
) -> list[tuple[int, int]]:
    """List the pairs that are missing together and closely correlated, the worst first."""
    rows = thinned(len(units), 50_000)
    incomplete = [
        v for v in range(len(columns)) if lacking[v, rows].any() and Part(v) in coding.parts
    ]
    if len(incomplete) < 2:
        return []
    units, seen = units[rows], np.array([columns[v].exact[rows] for v in incomplete])
    whitened = []
    for v, own in zip(incomplete, seen, strict=True):
        x = (
            coding.tables[v].take(columns[v].values[rows] if columns[v].levels else rows, axis=1)
            * own
        )
        total = max(units @ own, 1)
        cov = ((x * units) @ x.T + _DAMPING / 4 * np.eye(len(x))) / total
        whitened.append(
            np.linalg.solve(np.linalg.cholesky(cov), x * np.sqrt(units)).astype(coding.dtype)
        )
    ends = np.cumsum([len(x) for x in whitened])
    starts = np.append(0, ends[:-1])
    products, shown = outer(np.vstack(whitened)), np.maximum((seen * units) @ seen.T, 1)
    gaps = lacking[incomplete][:, rows]
    together = np.triu((gaps * units) @ gaps.T, 1)
    # The squared canonical correlations add up to this, which rules out most pairs at once.
    summed = np.add.reduceat(np.add.reduceat(products**2, starts, 0), starts, 1) / shown**2
    found = {}
    for a, b in np.argwhere((summed > _SLOW) & (together > 0)):
        correlations = products[starts[a] : ends[a], starts[b] : ends[b]] / shown[a, b]
        if np.linalg.norm(correlations, 2) ** 2 > _SLOW:
            found[incomplete[a], incomplete[b]] = summed[a, b] * together[a, b]
    return sorted(found, key=found.__getitem__, reverse=True)
