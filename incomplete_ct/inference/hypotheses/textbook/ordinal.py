"""The test of linear trend between ordered variables (Mantel; Cochran and Armitage)."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from incomplete_ct._checks import check_choice
from incomplete_ct._typing import Names, Scores, TrendMethod
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.inference.hypotheses.nested import imposed
from incomplete_ct.inference.hypotheses.sparse.mantel_haenszel import mantel_bootstrap, mantel_score
from incomplete_ct.inference.hypotheses.statistic import (
    Direction,
    HypothesisTest,
    Options,
    Statistic,
)
from incomplete_ct.inference.hypotheses.textbook.correction import corrected_test
from incomplete_ct.inference.small_samples.default_tests import trend_default
from incomplete_ct.inference.small_samples.resampling import null_work, with_fewer_resamples
from incomplete_ct.inference.small_samples.sparseness import warn_of_discreteness
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.strata import (
    comoment,
    effective_units,
    mantel_variance,
    varying,
)
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimand import Estimand, check_size


def mantel_statistic(layout: TwoWay, x: Array, y: Array, name: str) -> tuple[Estimand, Statistic]:
    """Give the estimand, the scores' covariance summed over strata, and Mantel's statistic for it.

    `x` has sets of scores for the rows, one set a row, and `y` likewise for the columns.

    Notes
    -----
    With S_xy, S_xx and S_yy the centred sums of products in a stratum of n units, G = Σ S_xy and
    V = Σ S_xx ⊗ S_yy / (n − 1)::

        M² = G' V⁻¹ G    ~ χ² on the rank of V

    For one stratum and one set of scores each, that is (n − 1) r², the test of linear trend. A
    stratum of under two units, as fractional counts allow, has the divisor n / 2 in place of n − 1.

    References
    ----------
    Mantel (1963). Chi-square tests with one degree of freedom; extensions of the Mantel-Haenszel
    procedure. Journal of the American Statistical Association 58.

    Landis, Heyman and Koch (1978). Average partial association in three-way contingency tables: a
    review and discussion of alternative tests. International Statistical Review 46.
    """
    kept = layout.identified_strata
    counts = layout.estimate * kept * layout.table.nobs
    whiten = varying(mantel_variance(counts, x, y))
    value = float(((comoment(counts, x, y).sum(0).ravel() @ whiten) ** 2).sum())
    basis = whiten / np.linalg.norm(whiten, axis=0)

    def sums(small: Array) -> Array:
        by_pair = comoment(layout.cube(small) * kept, x, y).sum(-3)
        return np.asarray(by_pair.reshape(*small.shape[:-1], -1) @ basis)

    def slopes(small: Array) -> Array:
        cube = layout.cube(small)
        shares = ratio(cube, cube.sum((-1, -2), keepdims=True))
        first = x - (shares.sum(-1) @ x.T)[..., None]
        second = y - (shares.sum(-2) @ y.T)[..., None]
        weights = basis.reshape(len(x), len(y), -1)
        products = np.einsum("abq,...kai,...kbj->...qkij", weights, first, second, optimize=True)
        return layout.placed(products * (kept * (cube > 0))[..., None, :, :, :])

    return Estimand(layout.view, sums, slopes), Statistic(name, value, whiten.shape[1])


def mantel_test(
    layout: TwoWay, scores: Sequence[Array], name: str, null: str, options: Options
) -> HypothesisTest:
    """Run Mantel's test, by the method that is asked for or that `trend_default` picks.

    Each of the two `scores` is one set, or several as the rows of a matrix.
    """
    check_choice(options.method, TrendMethod, "method", optional=True)
    table = layout.table
    if layout.is_independent_by_model:
        raise imposed()
    x, y = ((s - s.mean(1, keepdims=True)) / np.ptp(s) for s in map(np.atleast_2d, scores))
    check_size(len(x) * len(y), len(table.theta))
    method = options.method or trend_default(layout, x, y)
    if method in ("pearson", "wald"):
        sums = comoment(layout.estimate * layout.identified_strata, x, y).sum(0).ravel()
        estimand, textbook = mantel_statistic(layout, x, y, name)
        return corrected_test(
            table, estimand, textbook, null, options, _direction(layout, x, y, sums)
        )
    if method == "score":
        statistic, sums = mantel_score(layout, x, y, name)
    else:
        options = with_fewer_resamples(options, method, partial(null_work, table, closed_form=True))
        statistic, sums = mantel_bootstrap(layout, x, y, name, options)
    found = statistic.conclude(method, null, options, _direction(layout, x, y, sums))
    resampled_unasked = options.method is None and method == "bootstrap"
    if (
        resampled_unasked
        and found.df == 1
        and (units := effective_units(layout.complete, x, y)) < 1
    ):
        warn_of_discreteness(f"The trend rests on the equal of {units:.2g} units", found)
    return found


def _direction(layout: TwoWay, x: Array, y: Array, sums: Array) -> Direction | None:
    """Give the sign of a single trend, and name the levels that have the highest scores."""
    if len(sums) > 1:
        return None
    highest = (
        f"{variable.name}={variable.levels[used[scores.argmax()]]}"
        for variable, used, scores in zip(layout.pair, layout.used, (x, y), strict=True)
    )
    return Direction(float(np.sign(sums[0])), f"the trend towards {' with '.join(highest)}")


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
