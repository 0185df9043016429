"""The test of linear trend between ordered variables (Mantel; Cochran and Armitage)."""

from collections.abc import Hashable

import numpy as np

from incomplete_ct._typing import Names, Scores
from incomplete_ct.core.arrays import TRACE, Array, ratio
from incomplete_ct.inference.hypotheses.nested import imposed
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.hypotheses.textbook.correction import corrected_test
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimand import Estimand

# A variance below this is rounding: in no stratum do both variables vary.
_NOTHING_VARIES = 1e-12


def mantel_statistic(layout: TwoWay, scores: list[Array], name: str) -> tuple[Estimand, Statistic]:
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
    table, axes = layout.table, layout.view.axes
    if table.separates([axes[-2:-1], axes[-1:]], axes[:-2]):
        raise imposed()
    x, y = ((score - score.mean()) / np.ptp(score) for score in scores)

    def moment(cube: Array, first: Array, second: Array) -> Array:
        mass = cube.sum((-1, -2))
        means = (cube * first).sum((-1, -2)) * (cube * second).sum((-1, -2))
        return (cube * first * second).sum((-1, -2)) - means / (mass + (mass == 0))

    counts, x = layout.estimate * table.nobs, x[:, None]
    units = counts.sum((1, 2))
    # A stratum of allocated fractions can hold less than the two units that a covariance needs.
    divisor = np.maximum(units - 1, units / 2 + TRACE)
    variance = (moment(counts, x, x) * moment(counts, y, y) / divisor).sum()
    value = float(ratio(moment(counts, x, y).sum() ** 2, variance))

    def slopes(cube: Array) -> Array:
        shares = ratio(cube, cube.sum((-1, -2), keepdims=True))
        first, second = (score - (shares * score).sum((-1, -2), keepdims=True) for score in (x, y))
        return first * second

    estimand = layout.estimand(lambda cube: moment(cube, x, y).sum(-1), slopes)
    return estimand, Statistic(name, value, int(variance > _NOTHING_VARIES))


def linear_trend(
    distribution: Distribution,
    a: Hashable,
    b: Hashable,
    given: Names,
    scores: Scores,
    options: Options,
) -> HypothesisTest:
    """Test for a linear-by-linear association of two variables, by `mantel_statistic`."""
    layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
    used = layout.scores(scores, "A test of trend")
    parts = mantel_statistic(layout, used, "Test of linear trend")
    null = f"{layout.names} show no linear trend{layout.within}"
    return corrected_test(layout.table, *parts, null, options)
