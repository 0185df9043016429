"""How a textbook test is made valid for incomplete data.

Each such test supplies an estimand that is zero under its null, and the statistic that textbooks
give for complete data.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from incomplete_ct.inference.estimates import Estimand, not_identified
from incomplete_ct.inference.pseudo_counts import less_significant
from incomplete_ct.inference.statistic import Direction, HypothesisTest, Options, Statistic
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.types import ManyCellsMethod
from incomplete_ct.measures.nested import Orientation
from incomplete_ct.measures.pearson_bootstrap import (
    NullModel,
    ObservedMargin,
    bootstrap_of_residuals,
)
from incomplete_ct.measures.rao_scott import rao_scott_statistic
from incomplete_ct.measures.resampling import can_resample_observed, null_work, with_fewer_resamples
from incomplete_ct.measures.sparseness import warn_of_cell
from incomplete_ct.measures.wald import wald_statistic

Guard = Callable[[Callable[[Table], Statistic], Table], Statistic]


class Sides(NamedTuple):
    """What a one-sided test needs to tell "greater" from "less"; nothing, if it is two-sided."""

    orientation: Orientation | None = None
    direction: Direction | None = None


def sides_of(contrasts: Array, table: Table, options: Options) -> Sides:
    """Orient a test of `contrasts` of the cells, which are zero under its null."""
    if not options.one_sided:
        return Sides()
    orientation = Orientation.of(contrasts, table.variables)
    return Sides(orientation, orientation.direction(table.theta))


def corrected_test(
    table: Table,
    estimand: Estimand,
    textbook: Statistic,
    null: str,
    options: Options,
    direction: Direction | None,
    guard: Guard = less_significant,
) -> HypothesisTest:
    """Test that an estimand is zero, by the Rao-Scott correction of `textbook` or by Wald's test.

    `textbook` is the complete-data statistic of the estimated table, and `null` the hypothesis in
    words. A one-sided test needs the `direction`. `guard` runs the test with a safeguard for
    sparse tables.
    """
    if not textbook.df:
        raise not_identified()

    def test(fit: Table) -> Statistic:
        if options.method == "wald":
            return wald_statistic(fit, estimand)
        return rao_scott_statistic(fit, estimand, textbook)

    return guard(test, table).conclude(options.method or "pearson", null, options, direction)


def resampled_if_sparse(
    table: Table, null: NullModel, words: str, options: Options, sides: Sides
) -> HypothesisTest | None:
    """Test a null model of the table by `bootstrap_of_residuals`, if asked for or needed."""
    check_choice(options.method, ManyCellsMethod, "method", optional=True)
    method = options.method or textbook_default(table, null)
    if method != "pearson_bootstrap":
        return None
    options = with_fewer_resamples(
        options, method, partial(null_work, table, closed_form=null.closed_form)
    )
    observed = ObservedMargin.of(table, tuple(range(len(table.variables))))
    statistic = bootstrap_of_residuals(observed, null, options, sides.orientation)
    return statistic.conclude(method, words, options, sides.direction)


# Bowker's and Breslow and Day's tests are resampled if a cell expects fewer complete units.
_THIN = 2.5


def textbook_default(table: Table, null: NullModel) -> str:
    """Choose the test of symmetry or of equal odds ratios; warn if sparse cells must be endured."""
    if table.observed is None:
        return "pearson"
    counts = table.complete_units
    expected = null.m_step(counts) * counts.sum()
    smallest = expected[null.tested & (expected > 0)].min(initial=np.inf)
    if smallest >= _THIN or null.tested.sum() <= 2:  # McNemar's test holds with few pairs
        return "pearson"
    if can_resample_observed(table):
        return "pearson_bootstrap"
    warn_of_cell(smallest, "Merge sparse levels")
    return "pearson"
