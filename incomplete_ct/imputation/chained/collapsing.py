"""The order of a sweep, and the columns that an equation leaves out so that its chain can move."""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence

import numpy as np

from incomplete_ct.chain.columns import Column, thinned
from incomplete_ct.imputation.chained.coding import Coding, Part
from incomplete_ct.kernel.arrays import ROUNDING, Array, group_rows
from incomplete_ct.kernel.linalg import outer

# One at a time, a pair forgets its start at the rate of its squared canonical correlation (Liu,
# Wong and Kong 1994). Past this rate that is too slow.
SLOW = 0.7
# Columns that are skipped together cost no further regression, so for them this rate is enough.
_SLOW_IF_NESTED = 0.1
# So much is added to each predictor's sum of squares, so that rare levels link no columns. Where
# other columns are held fixed it is less, since it then hides a link.
_DAMPING, _PARTIAL_DAMPING = 1.25, 0.05
# So many columns in a set may need 63 regressions, but each is fitted only if a new row needs it.
_LARGEST_FOR_NEW_ROWS = 6

Pairs = dict[tuple[int, int], float]


def collapsing_order(
    columns: Sequence[Column],
    coding: Coding,
    units: Array,
    completed: Array | None = None,
    computed: Container[int] = (),
) -> dict[int, list[int]]:
    """Order the columns, and give for each the later ones that it leaves out where missing.

    Near copies form sets that are imputed in a row. A derived column, such as a total that is
    missing whenever one of its items is, comes last, and its items leave it out. If it is known to
    be `computed`, it has no place in the order.

    Imputed one at a time, two near copies that a row lacks would hold each other wherever the chain
    started, whatever the rest of the row says, or drive each other to absurd values. So the first
    is drawn from a regression that leaves the second out: a collapsed Gibbs sampler (Liu 1994).

    Given an imputation's `completed` values, as in a `State`, the order is for new rows. They may
    lack any columns together, and the links are judged in all rows, however few were complete.
    """
    for_any_rows = completed is not None
    lacking = np.array([~column.observed for column in columns])
    finder = _PairFinder(columns, coding, units, completed)
    together = (lacking * units) @ lacking.T
    by_gaps = [
        v for v in np.argsort(together.diagonal(), kind="stable").tolist() if v not in computed
    ]
    # A column is derived from another if it is missing in 90% of the rows that lack the other.
    nested = (together >= 0.9 * together.diagonal()[:, None]) & (together > 0)
    derived: dict[int, list[int]] = {v: [] for v in by_gaps}
    pairs = finder.partial(by_gaps)
    for first, second in pairs:
        if nested[first, second]:
            derived[first].append(second)
    last = set().union(*derived.values())
    if last:  # given their total, items would all seem bound to each other
        pairs = finder.partial([v for v in by_gaps if v not in last])
    if for_any_rows:
        together = together + 1
    pairs |= finder.marginal(
        [v for v in by_gaps if together[v, v]], np.where(nested, _SLOW_IF_NESTED, SLOW)
    )
    weighed = {
        pair: slowness * together[pair] for pair, slowness in pairs.items() if together[pair]
    }
    sets = _sets(by_gaps, weighed, None if for_any_rows else lacking)
    sets.sort(key=lambda members: (not last.isdisjoint(members), by_gaps.index(members[-1])))
    order, home = list(itertools.chain(*sets)), {v: members for members in sets for v in members}
    return {
        v: [later for later in order[k + 1 :] if later in home[v] or later in derived[v]]
        for k, v in enumerate(order)
    }


def left_out(target: int, later: Sequence[int], lacking: Array) -> list[tuple[set[int], Array]]:
    """Sort the rows that lack `target` by which of the `later` columns they lack too.

    `lacking` has a line for each column. Each entry gives those columns, and marks the rows.
    """
    patterns = (lacking[list(later)] & lacking[target]).T
    example, kind = group_rows(patterns * 1, [2] * len(later))
    return [
        (set(itertools.compress(later, patterns[row])), kind == k) for k, row in enumerate(example)
    ]


def _sets(order: list[int], pairs: Pairs, lacking: Array | None) -> list[list[int]]:
    """Join the pairs, the worst first, into sets that need few regressions; each is in `order`."""
    home, tried = {v: [v] for v in order}, set[tuple[int, ...]]()
    for a, b in sorted(pairs, key=pairs.__getitem__, reverse=True):
        both = sorted({*home[a], *home[b]}, key=order.index)
        # A set has at most 30 columns.
        if tuple(both) in tried or len(both) > 30:
            continue
        tried.add(tuple(both))
        if lacking is None:
            is_small = len(both) <= _LARGEST_FOR_NEW_ROWS
        else:  # a set may need 15 regressions, or two for each of its columns if that is more
            needed = sum(len(left_out(v, both[k + 1 :], lacking)) for k, v in enumerate(both))
            is_small = needed <= max(15, 2 * len(both))
        if is_small:
            home |= dict.fromkeys(both, both)
    return [members for v, members in home.items() if v == members[0]]


class _PairFinder:
    """Finds the pairs of columns whose canonical correlation makes a chain slow."""

    def __init__(
        self, columns: Sequence[Column], coding: Coding, units: Array, completed: Array | None
    ) -> None:
        rows = thinned(len(units), 50_000)
        self.units, self.seen = units[rows], np.array([column.exact[rows] for column in columns])
        if completed is None:
            values = np.array([c.values[rows] if c.levels else rows for c in columns])
        else:
            values, self.seen = completed[:, rows], np.ones_like(self.seen)
        self.predictors = {
            v: coding.tables[v].take(at, axis=1)
            for v, at in enumerate(values)
            if Part(v) in coding.parts
        }

    def marginal(self, among: list[int], limits: Array) -> Pairs:
        """Judge each pair by the rows where both are observed, against its own rate in `limits`."""
        among = [v for v in among if v in self.predictors]
        if len(among) < 2:
            return {}
        seen, widths = self.seen[among], [len(self.predictors[v]) for v in among]
        x = np.vstack([self.predictors[v] * self.seen[v] for v in among])
        products = outer(x * np.sqrt(self.units).astype(x.dtype)) + _DAMPING * np.eye(len(x))
        observed = np.maximum((seen * self.units) @ seen.T, 1)
        return self._slow(
            products / observed.repeat(widths, 0).repeat(widths, 1),
            among,
            limits[np.ix_(among, among)],
        )

    def partial(self, among: list[int]) -> Pairs:
        """Judge each pair given the other columns: as many of the first as leave enough rows."""
        among = [v for v in among if v in self.predictors]
        complete = np.logical_and.accumulate(self.seen[among])
        # Partial correlations need 4 complete rows to a predictor.
        needed = 4 * np.cumsum([len(self.predictors[v]) for v in among])
        if (size := int((complete @ self.units >= needed).sum())) < 3:
            return {}
        among, rows = among[:size], complete[size - 1]
        x, units = np.vstack([self.predictors[v][:, rows] for v in among]), self.units[rows]
        products = outer((x - (x @ units / units.sum())[:, None]) * np.sqrt(units))
        ridge = _PARTIAL_DAMPING + ROUNDING * products.trace()
        return self._slow(
            np.linalg.inv(products + ridge * np.eye(len(x))), among, np.full((size, size), SLOW)
        )

    def _slow(self, matrix: Array, among: list[int], limits: Array) -> Pairs:
        """Give the slow pairs of a covariance or its inverse, and their summed squares."""
        edges = np.cumsum([0, *(len(self.predictors[v]) for v in among)])
        blocks = [slice(*pair) for pair in itertools.pairwise(edges)]
        for block in blocks:
            whiten = np.linalg.inv(np.linalg.cholesky(matrix[block, block]))
            matrix[block] = whiten @ matrix[block]
            matrix[:, block] = matrix[:, block] @ whiten.T
        # The sum rules out most pairs at once.
        summed = np.add.reduceat(np.add.reduceat(matrix**2, edges[:-1], 0), edges[:-1], 1)
        return {
            (among[a], among[b]): summed[a, b]
            for a, b in np.argwhere(np.triu(summed, 1) > limits)
            if np.linalg.norm(matrix[blocks[a], blocks[b]], 2) ** 2 > limits[a, b]
        }
