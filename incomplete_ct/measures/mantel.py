"""Mantel's test of trend, and the Cochran-Mantel-Haenszel tests that sum it over strata."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from incomplete_ct.inference.estimates import Estimand, check_size, not_identified
from incomplete_ct.inference.statistic import (
    Direction,
    HypothesisTest,
    Options,
    Resampled,
    Statistic,
)
from incomplete_ct.inference.table import SPARSE, Distribution, Table
from incomplete_ct.inference.two_way import TwoWay, find_pair
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import warn
from incomplete_ct.kernel.linalg import inverse_root, outer, relative_eigen
from incomplete_ct.kernel.types import CmhKind, Names, Scores, TrendMethod
from incomplete_ct.likelihood.loglinear import LogLinear, MarginalLogLinear
from incomplete_ct.likelihood.multinomial import Likelihood, pattern_gram
from incomplete_ct.measures.nested import imposed
from incomplete_ct.measures.pearson_bootstrap import LogLinearNull, ObservedMargin, Residuals
from incomplete_ct.measures.resampling import (
    can_refit_observed,
    can_resample_observed,
    null_work,
    with_fewer_resamples,
)
from incomplete_ct.measures.sparseness import (
    small_strata_findings,
    warn_of_discreteness,
    warn_sparse,
)
from incomplete_ct.measures.textbook import corrected_test

# A variance below this is rounding: in no stratum do both variables vary.
NOTHING_VARIES = 1e-12


def comoment(cube: Array, x: Array, y: Array) -> Array:
    """Give each stratum's centred sums of products S_xy, in a matrix.

    `x` has sets of scores for the rows, one set a row, and `y` likewise for the columns.
    """
    mass = cube.sum((-1, -2), keepdims=True)
    expected = cube.sum(-1, keepdims=True) * cube.sum(-2, keepdims=True) / (mass + (mass == 0))
    return np.asarray(x @ (cube - expected) @ y.T)


def summed_squares(counts: Array, x: Array, y: Array, divisors: Array) -> Array:
    """Give Σ S_xx ⊗ S_yy / `divisors` over the strata."""
    of_rows, of_columns = (
        comoment(margin[..., None] * np.eye(margin.shape[-1]), scores, scores)
        for margin, scores in ((counts.sum(-1), x), (counts.sum(-2), y))
    )
    of_rows = ratio(of_rows, divisors[..., None, None])
    size = len(x) * len(y)
    total = np.einsum("...kab,...kcd->...acbd", of_rows, of_columns)
    return np.asarray(total.reshape(*counts.shape[:-3], size, size))


def mantel_variance(counts: Array, x: Array, y: Array) -> Array:
    """Give Σ S_xx ⊗ S_yy / (n − 1), the covariance of Σ S_xy given each stratum's margins."""
    units = counts.sum((-1, -2))
    # A stratum of allocated fractions can hold less than the two units that a covariance needs.
    return summed_squares(counts, x, y, np.maximum(units - 1, units / 2))


def varying(variance: Array) -> Array:
    """Give R with R' V R = I, whose columns are the combinations that have any `variance` V."""
    values, vectors = np.linalg.eigh(variance)
    kept = values > NOTHING_VARIES * max(values.max(), 1)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def effective_units(counts: Array, x: Array, y: Array) -> float:
    """Give the number of like terms that Σ S_xy amounts to under independence, by its kurtosis.

    It is (Σ t²)² / Σ t⁴ over the units' products t of centred scores, in expectation. For two rare
    traits it is about the number of units expected to have both.
    With several sets of scores, it is the least over their pairs.
    """
    second, fourth = (
        ratio(_moments(counts.sum(-1), x, power), counts.sum((1, 2))[:, None]).T
        @ _moments(counts.sum(-2), y, power)
        for power in (2, 4)
    )
    units = ratio(second**2, fourth)[second > NOTHING_VARIES]
    return float(units.min()) if len(units) else 0.0


def _moments(margins: Array, scores: Array, power: int) -> Array:
    """Give the centred sums of a power of some sets of scores, by stratum and set."""
    means = ratio(margins @ scores.T, margins.sum(-1, keepdims=True))
    return np.asarray((margins[:, None] * (scores - means[..., None]) ** power).sum(-1))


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


# The sides of the table that each kind of test gives scores: 0 for the rows, and 1 for the columns.
_SCORED = {"general": (), "row_means": (1,), "column_means": (0,), "correlation": (0, 1)}


def cochran_mantel_haenszel(
    distribution: Distribution,
    names: tuple[Hashable, Hashable, Names],
    kind: CmhKind,
    scores: Scores,
    options: Options,
) -> HypothesisTest:
    """Run a Cochran-Mantel-Haenszel test of the first two `names`, within strata of the third.

    Notes
    -----
    With a the first cell of a stratum's 2 x 2 table, and its mean and variance those given the
    margins::

        CMH = (Σ (a − E a))² / Σ Var a    ~ χ² on 1

    This is `mantel_statistic` for two binary variables. In a larger table, a variable that the
    `kind` leaves unscored has an indicator of each level. There is no continuity correction.

    References
    ----------
    Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective
    studies of disease. Journal of the National Cancer Institute 22.
    """
    check_choice(kind, CmhKind, "kind")
    name, scored = "Cochran-Mantel-Haenszel test", _SCORED[kind]
    layout = stratified_tables(distribution, *names, f"The {name}")
    (a, b), sizes = (v.name for v in layout.pair), list(map(len, layout.used))
    sets = layout.scores(scores, f"kind={kind!r}", scored)
    words = {
        "general": f"{layout.names} show no consistent association{layout.within}",
        "row_means": f"the mean score of {b} is the same at each level of {a}{layout.within}",
        "column_means": f"the mean score of {a} is the same at each level of {b}{layout.within}",
        "correlation": f"{layout.names} show no linear trend{layout.within}",
    }[kind]
    if sizes == [2, 2]:
        words = f"the common odds ratio of {layout.names}{layout.within} is 1"
    return mantel_test(layout, sets, name, words, options)


def stratified_tables(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, what: str
) -> TwoWay:
    """Give the tables; if only `a` and `b` are named, all other variables are the strata."""
    strata = distribution.axes(given, "given")
    if given is None and a is not None and b is not None:
        pair = find_pair(distribution, a, b)
        strata = tuple(axis for axis in range(len(distribution.variables)) if axis not in pair)
    layout = TwoWay.of(distribution, a, b, strata)
    layout.require_strata(what)
    return layout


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


def trend_default(layout: TwoWay, x: Array, y: Array) -> str:
    """Choose the test of a trend in the scores `x` and `y`, which may be summed over strata."""
    table, plain = layout.table, layout.independence.closed_form  # or structural zeros give a trend
    # A trend is resampled if it has fewer than 5 `effective_units`.
    if 0 < (units := effective_units(layout.complete, x, y)) < 5:
        if plain and can_resample_observed(table):
            return "bootstrap"
        cause = f"{'The trend' if len(x) * len(y) == 1 else 'A contrast'} rests on the equal of"
        warn_sparse(f"{cause} {units:.2g} units", "Merge sparse levels, or use test_independence()")
    if plain and is_thin(table):
        return "score"
    warn(*small_strata_findings(layout))
    return "pearson"


def is_thin(table: Table) -> bool:
    """Tell whether incomplete units meet a cell with few complete ones, and can be refitted."""
    if table.observed is None or not can_refit_observed(table):
        return False
    return table.observed.complete_share < 1 and table.fewest_complete < SPARSE


def efficient_information(
    observed: ObservedMargin, null: LogLinear, theta: Array, directions: Array
) -> Array:
    """Give the information on moving the margin's log θ in some `directions`, beyond the `null`.

    Notes
    -----
    For moves g and h, the information is Σ_c v_c g_c h_c + Σ_p n_p E(g | p) E(h | p), where p runs
    over the incomplete patterns and v is the count of complete units that θ expects. With X the
    moves within the null model, the efficient information is I_hh − I_hX I_XX⁻¹ I_Xh.

    References
    ----------
    Lipsitz and Fitzmaurice (1996). The score test for independence in R x C contingency tables with
    missing data. Biometrics 52.
    """
    allocation, view, support = observed.allocation, observed.view, theta > 0
    model = null if view.sizes == view.shape else MarginalLogLinear(view.shape, view, null, support)
    partial = Likelihood(allocation, observed.counts * ~allocation.complete)
    complete = np.maximum(theta * observed.counts.sum() - partial.e_step(theta), 0)
    move, chances = view.pull(directions), allocation.forward(theta)
    means = ratio(allocation.forward(theta * move), chances)
    weighed = complete * move + theta * allocation.transpose(ratio(partial.counts * means, chances))
    tangent = model.tangent(theta)
    root = inverse_root(tangent.gram(complete) + pattern_gram(partial, theta, tangent))[0]
    return np.asarray(weighed @ move.T - outer(tangent.collapse(weighed) @ root))


def fitted_to_observed(observed: ObservedMargin, model: LogLinear) -> Array:
    """Give the maximum-likelihood table of all the columns, under a model of the margin."""
    return observed.fit(LogLinearNull(model), observed.counts[None])[0]


def mantel_score(layout: TwoWay, x: Array, y: Array, name: str) -> tuple[Statistic, Array]:
    """Run the score test of a trend in the scores `x` and `y`, summed over strata.

    Returns the statistic, and the sums whose signs say which way each trend goes.

    Notes
    -----
    With d the scores of the `Residuals` of independence within strata, and I the
    `efficient_information` of the direction x_i y_j::

        M² = (Σ x_i y_j d_ij)² / (c I)    ~ χ² on 1

    Here c is the `_inflation`, which turns the likelihood's variance into Mantel's. That holds in
    small strata. If only one variable is ever missing, M² is his statistic of the complete units.
    With several sets of scores it is the quadratic form of those sums.

    References
    ----------
    Mantel (1963). Chi-square tests with one degree of freedom; extensions of the Mantel-Haenszel
    procedure. Journal of the American Statistical Association 58.
    """
    observed, null, directions = _trend(layout, x, y)
    theta = fitted_to_observed(observed, null)
    sums = directions @ observed.residuals(observed.counts, theta).scores
    factors, basis = small_strata_inflation(layout.complete, x, y)
    whiten = inverse_root(efficient_information(observed, null, theta, basis.T @ directions))[0]
    value = float(((sums @ basis / np.sqrt(factors) @ whiten) ** 2).sum())
    return Statistic(f"{name}, likelihood score", value, whiten.shape[1]), sums


def mantel_bootstrap(
    layout: TwoWay, x: Array, y: Array, name: str, options: Options
) -> tuple[Statistic, Array]:
    """Refer the sums of `mantel_score`, over Mantel's variance, to their resamples."""
    observed, model, directions = _trend(layout, x, y)
    null = LogLinearNull(model)

    def statistic(found: Residuals) -> Array:
        variances = mantel_variance(layout.cube(found.complete), x, y)
        sums = found.scores @ directions.T
        values = [((row @ varying(v)) ** 2).sum() for row, v in zip(sums, variances, strict=True)]
        return np.array(values) * (np.sign(sums[:, 0]) if options.one_sided else 1)

    found = observed.quick_residuals(null, observed.counts[None])
    draws = observed.resampled(null, statistic, options)
    value, df = abs(statistic(found).item()), varying(mantel_variance(layout.complete, x, y))
    resampled = Resampled(f"{name}, parametric bootstrap", value, df.shape[1], draws=draws)
    return resampled, directions @ found.scores[0]


def _trend(layout: TwoWay, x: Array, y: Array) -> tuple[ObservedMargin, LogLinear, Array]:
    """Give the observed counts, the null model and the directions of the testable trends."""
    observed = ObservedMargin.of(layout.table, layout.view.axes)
    if not varying(mantel_variance(layout.complete, x, y)).size:
        raise not_identified()
    return observed, layout.independence, trend_directions(layout, x, y)


def trend_directions(layout: TwoWay, x: Array, y: Array) -> Array:
    """Give the products x_i y_j in every stratum, one pair of sets of scores a row."""
    return layout.placed(np.kron(x, y).reshape(-1, 1, x.shape[1], y.shape[1]))


def small_strata_inflation(complete: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Give the factors by which small strata inflate the likelihood's estimates of weak trends.

    A factor is Σ S_xx S_yy / (n − 1) over Σ S_xx S_yy / n, for the n complete units in each
    stratum. With several sets of scores they are eigenvalues, whose vectors are returned too.
    """
    plain = summed_squares(complete, x, y, complete.sum((1, 2)))
    return relative_eigen(mantel_variance(complete, x, y), plain, NOTHING_VARIES)
