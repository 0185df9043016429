"""The test of linear trend between ordered variables (Mantel; Cochran and Armitage)."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from incomplete_ct._checks import check_choice
from incomplete_ct._typing import Names, Scores, TrendMethod
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.inference.hypotheses.nested import imposed
from incomplete_ct.inference.hypotheses.sparse.mantel_haenszel import mantel_bootstrap, mantel_score
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.hypotheses.textbook.correction import corrected_test
from incomplete_ct.inference.small_samples.default_tests import trend_default
from incomplete_ct.inference.small_samples.resampling import null_work, with_fewer_resamples
from incomplete_ct.inference.small_samples.sparseness import warn_of_discreteness
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.strata import (
    NOTHING_VARIES,
    comoment,
    effective_units,
    mantel_variance,
)
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimand import Estimand


def mantel_statistic(layout: TwoWay, x: Array, y: Array, name: str) -> tuple[Estimand, Statistic]:
    """Give the estimand, the scores' covariance summed over strata, and Mantel's statistic for it.

    Notes
    -----
    With S_xy, S_xx and S_yy the centred sums of products in a stratum of n units::

        M² = (Σ S_xy)² / Σ (S_xx S_yy / (n − 1))    ~ χ² on 1

    For one stratum that is (n − 1) r², the test of linear trend. A stratum of under two units, as
    fractional counts allow, has the divisor n / 2 in place of n − 1.

    References
    ----------
    Mantel (1963). Chi-square tests with one degree of freedom; extensions of the Mantel-Haenszel
    procedure. Journal of the American Statistical Association 58.
    """
    kept = layout.identified_strata
    counts = layout.estimate * kept * layout.table.nobs
    variance, x = mantel_variance(counts, x, y), x[:, None]
    value = float(ratio(comoment(counts, x, y).sum() ** 2, variance))

    def slopes(cube: Array) -> Array:
        shares = ratio(cube, cube.sum((-1, -2), keepdims=True))
        first, second = (score - (shares * score).sum((-1, -2), keepdims=True) for score in (x, y))
        return first * second * kept

    estimand = layout.estimand(lambda cube: comoment(cube * kept, x, y).sum(-1), slopes)
    return estimand, Statistic(name, value, int(variance > NOTHING_VARIES))


def mantel_test(
    layout: TwoWay, scores: list[Array], name: str, null: str, options: Options
) -> HypothesisTest:
    """Run Mantel's test, by the method that is asked for or that `trend_default` picks."""
    check_choice(options.method, TrendMethod, "method", optional=True)
    table, axes = layout.table, layout.view.axes
    if table.separates([axes[-2:-1], axes[-1:]], axes[:-2]):
        raise imposed()
    x, y = ((score - score.mean()) / np.ptp(score) for score in scores)
    method = options.method or trend_default(layout, x, y)
    if method == "score":
        return mantel_score(layout, x, y, name).conclude(method, null, options.alpha)
    if method == "bootstrap":
        options = with_fewer_resamples(options, method, partial(null_work, table, closed_form=True))
        statistic = mantel_bootstrap(layout, x, y, name, options)
        if options.method is None and (units := effective_units(layout.complete, x, y)) < 1:
            warn_of_discreteness(f"The trend rests on the equal of {units:.2g} units", statistic)
        return statistic.conclude(method, null, options.alpha)
    return corrected_test(table, *mantel_statistic(layout, x, y, name), null, options)


def linear_trend(
    distribution: Distribution,
    a: Hashable,
    b: Hashable,
    given: Names,
    scores: Scores,
    options: Options,
) -> HypothesisTest:
    """Test for a linear-by-linear association of two variables, by `mantel_test`."""
    layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
    used = layout.scores(scores, "A test of trend")
    null = f"{layout.names} show no linear trend{layout.within}"
    return mantel_test(layout, used, "Test of linear trend", null, options)
