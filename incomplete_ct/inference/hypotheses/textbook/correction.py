"""How a textbook test is made valid for incomplete data.

Each test in this folder supplies an estimand that is zero under its null, and the statistic that
textbooks give for complete data.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from incomplete_ct._checks import check_choice
from incomplete_ct._typing import ManyCellsMethod
from incomplete_ct.core.arrays import Array
from incomplete_ct.inference.hypotheses.orientation import Orientation
from incomplete_ct.inference.hypotheses.rao_scott import rao_scott_statistic
from incomplete_ct.inference.hypotheses.sparse.nulls import NullModel
from incomplete_ct.inference.hypotheses.sparse.pearson_bootstrap import bootstrap_of_residuals
from incomplete_ct.inference.hypotheses.sparse.residuals import ObservedMargin
from incomplete_ct.inference.hypotheses.statistic import (
    Direction,
    HypothesisTest,
    Options,
    Statistic,
)
from incomplete_ct.inference.hypotheses.wald import wald_statistic
from incomplete_ct.inference.small_samples.default_tests import textbook_default
from incomplete_ct.inference.small_samples.pseudo_counts import less_significant
from incomplete_ct.inference.small_samples.resampling import null_work, with_fewer_resamples
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import not_identified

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
