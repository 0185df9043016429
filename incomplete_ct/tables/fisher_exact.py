"""Tests that use the complete cases only: Fisher's exact test and Pearson's X²."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from incomplete_ct.exceptions import InferenceError, LimitError
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import PEARSON, Options, Resampled, Statistic
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, is_whole, keep_axes
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.resampling import PERMUTATIONS, QUICK_CELLS, require_units, resample


def pearson(table: PointFit, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Give Pearson's X², without a continuity correction, of the units complete on the margin."""
    counts = table.margin_counts(hypothesis.margin)
    df = hypothesis.df(hypothesis.null.m_step(counts))
    return Statistic(PEARSON, float(hypothesis.pearson(counts)), df)


def fisher_exact(table: PointFit, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run Fisher's exact test of independence, conditional on the margins of each stratum.

    Notes
    -----
    Given its margins, a table's chance is proportional to 1 / Π n_ij!. The p-value is the total
    chance of the tables that are no likelier than the one observed. They are listed for a single
    2 x 2 table of under ten million units, and drawn at random otherwise. The statistic reported is
    2 Σ (log n_ij! − log e_ij!), where e is the null's fit; it grows as a table's chance falls.

    References
    ----------
    Freeman and Halton (1951). Note on an exact treatment of contingency, goodness of fit and other
    problems of significance. Biometrika 38.
    """
    counts = table.margin_counts(hypothesis.margin)
    require_units(counts, "exact")
    if not hypothesis.is_plain_independence:
        raise InferenceError(
            "method='exact' tests independence in the full table without structural zeros. "
            "Use method='bootstrap' here."
        )
    fitted = hypothesis.null.m_step(counts)
    offset = special.gammaln(fitted * counts.sum() + 1).sum()

    def improbability(log_factorials: Any) -> Any:
        return 2 * (log_factorials - offset)

    value, df = float(improbability(special.gammaln(counts + 1).sum())), hypothesis.df(fitted)
    strata = np.moveaxis(np.rint(counts).reshape(*hypothesis.groups, -1), -1, 0)
    # Below 1e7 units, every 2 x 2 table with the given margins is listed.
    if (square := _only_two_by_two(strata)) is not None and square.sum() < 1e7:
        return _listed(square, value, options)
    if options.one_sided:
        raise InferenceError(
            "A one-sided exact test is of one 2 x 2 table, with under ten million units. Use "
            "method='pearson'."
        )
    rng = options.generator()

    def draw(size: int) -> Array:
        total = np.zeros(size)
        for stratum in strata:
            margins = [keep_axes(stratum, [v], stratum.ndim).ravel() for v in range(stratum.ndim)]
            tables: Array = margins[0]
            for margin in margins[1:]:
                tables = shuffled_tables(tables, margin, size, rng).reshape(size, -1)
            total += special.gammaln(tables + 1).sum(-1)
        return improbability(total)

    draws = resample(draw, options.n_resamples or PERMUTATIONS, len(counts), options)
    return Resampled("Fisher-Freeman-Halton exact test, Monte Carlo", value, df, draws=draws)


def _only_two_by_two(strata: Array) -> Array | None:
    """Give the 2 x 2 table, if that is all that can vary once the margins are fixed."""
    if strata.ndim != 3:
        return None
    trimmed = (each[np.ix_(each.any(1), each.any(0))] for each in strata)
    varying = [each for each in trimmed if min(each.shape) > 1]
    return varying[0] if [each.shape for each in varying] == [(2, 2)] else None


def _listed(square: Array, value: float, options: Options) -> Statistic:
    """List every 2 x 2 table with these margins; `value` is the observed one's statistic."""
    (row, _), (column, other), total = square.sum(1), square.sum(0), square.sum()
    first = np.arange(max(0, row - other), min(row, column) + 1)
    tables = np.array([first, row - first, column - first, other - row + first])
    logs = special.gammaln(tables + 1).sum(0) - special.gammaln(square + 1).sum()
    draws = value + 2 * logs
    if options.one_sided:  # the tables are then in the order of their signed X²
        variance = row * (total - row) * column * other / total**3
        excess = np.append(first, square[0, 0]) - row * column / total
        draws, value = (excess * np.abs(excess) / variance)[:-1], excess[-1] ** 2 / variance
    return Resampled("Fisher's exact test", value, 1, draws=draws, chances=special.softmax(-logs))


def shuffled_tables(rows: Array, columns: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw `size` two-way tables with the totals `rows` and `columns`, as by permuting a variable.

    `rows` may differ between the draws. The result is indexed by draw, row and column.

    Notes
    -----
    Each cell is hypergeometric, given the margins and the cells before it.

    References
    ----------
    Patefield (1981). Algorithm AS 159: an efficient method of generating random R x C tables with
    given row and column totals. Applied Statistics 30.
    """
    if columns.sum() >= limits.PERMUTED_UNITS:
        raise LimitError("Permutations take fewer than 1e9 units. Use method='pearson'.")
    left = np.broadcast_to(rows, (size, rows.shape[-1])).T.astype(np.int64, order="C")
    tables = np.zeros((len(columns), *left.shape), np.int64)
    for column, total in enumerate(columns[:-1].astype(np.int64)):
        wanted, below = np.full(size, total), left.sum(0)
        for row in range(len(left) - 1):
            below -= left[row]
            tables[column, row] = rng.hypergeometric(left[row], below, wanted)
            wanted -= tables[column, row]
        tables[column, -1] = wanted
        left -= tables[column]
    tables[-1] = left
    return tables.T


def can_be_exact(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether an exact test applies, and would be quick."""
    small = len(hypothesis.null.support) <= QUICK_CELLS and table.nobs < limits.PERMUTED_UNITS
    return small and is_whole(table.counts) and hypothesis.is_plain_independence
