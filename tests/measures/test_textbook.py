"""With nothing missing, each measure and test is the one that other programs give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import contingency_tables as ct
from statsmodels.stats.inter_rater import cohens_kappa
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError

TWO = np.array([[31, 12], [17, 26]])
WIDE = np.array([[21, 9, 6, 4], [12, 18, 11, 7], [5, 10, 17, 19]])
SQUARE = np.array([[30, 9, 4], [15, 25, 6], [2, 13, 21]])
STRATA = np.array([[[20, 11], [9, 17]], [[8, 14], [7, 30]], [[25, 6], [16, 5]]])


def frame(counts, names):
    cells = np.indices(np.shape(counts)).reshape(len(names), -1)
    return pd.DataFrame(dict(zip(names, np.repeat(cells, np.ravel(counts), axis=1), strict=True)))


@pytest.fixture(params=["CompleteCase", "FEFI", "MLEEM", "MultipleImputation"])
def fit(request):
    options = {"m": 3, "rng": 0} if request.param == "MultipleImputation" else {}
    estimator = getattr(ict, request.param)
    return lambda counts, names="ab": estimator(frame(counts, names)).fit(**options)


def complete(counts, names="ab"):
    return ict.CompleteCase(frame(counts, names)).fit()


def limits(estimates):
    return estimates.conf_int().to_numpy().squeeze()


def assert_same_test(ours, theirs):
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-7)


def test_odds_ratio(fit):
    ours, theirs = fit(TWO).odds_ratio(), ct.Table2x2(TWO, shift_zeros=False)
    assert_allclose(ours.params, theirs.oddsratio)
    assert_allclose(limits(ours), theirs.oddsratio_confint())
    assert_allclose(ours.pvalues, theirs.oddsratio_pvalue())
    assert_allclose(fit(TWO).odds_ratio(log=True).bse, theirs.log_oddsratio_se)


def test_odds_ratios_are_against_the_first_levels(fit):
    found = fit(WIDE).odds_ratio("a", "b").params
    assert found["2 vs 0", "1 vs 0"] == pytest.approx(21 * 10 / (9 * 5))
    by_stratum = fit(STRATA, "sab").odds_ratio("a", "b", given="s")
    assert_allclose(by_stratum.params, [ct.Table2x2(t).oddsratio for t in STRATA])


def test_risk_ratio(fit):
    # statsmodels takes the first row as exposed, and the first column as the event.
    ours, theirs = fit(TWO).risk_ratio("b", "a"), ct.Table2x2(TWO[::-1, ::-1])
    assert_allclose(ours.params, theirs.riskratio)
    assert_allclose(limits(ours), theirs.riskratio_confint())
    assert_allclose(ours.pvalues, theirs.riskratio_pvalue())


def test_risk_difference(fit):
    ours = fit(TWO).risk_difference("b", "a")
    assert_allclose(ours.params, 26 / 43 - 12 / 43)
    assert_allclose(limits(ours), confint_proportions_2indep(26, 43, 12, 43, method="newcomb"))
    wald = confint_proportions_2indep(26, 43, 12, 43, method="wald")
    assert_allclose(ours.conf_int(method="wald").iloc[0], wald)


def test_risks_by_stratum_and_standardised(fit):
    res, risks = fit(STRATA, "sab"), STRATA[..., 1] / STRATA.sum(-1)
    assert_allclose(res.risk_ratio("b", "a", given="s").params, risks[:, 1] / risks[:, 0])
    unexposed, exposed = STRATA.sum((1, 2)) @ risks / STRATA.sum()
    assert_allclose(res.risk_ratio("b", "a", adjust="s").params, exposed / unexposed)
    assert_allclose(res.risk_difference("b", "a", adjust="s").params, exposed - unexposed)


def test_an_event_of_several_levels():
    risks = WIDE[:, 2:].sum(1) / WIDE.sum(1)
    found = complete(WIDE).risk_difference("b", "a", event=[2, 3])
    assert_allclose(found.params, risks[1:] - risks[0])


def test_probabilities_have_wilson_intervals(fit):
    found = fit(TWO).conditional("b", "a")
    expected = proportion_confint(TWO.ravel(), 43, method="wilson")
    assert_allclose(limits(found).T, expected)


def test_stratified_tables(fit):
    res, theirs = fit(STRATA, "sab"), ct.StratifiedTable(list(STRATA), shift_zeros=False)
    common = res.common_odds_ratio("a", "b", "s")
    assert_allclose(common.params, theirs.oddsratio_pooled)
    assert_allclose(limits(common), theirs.oddsratio_pooled_confint())
    assert_same_test(res.test_cmh("a", "b", "s"), theirs.test_null_odds())
    assert_same_test(res.test_equal_odds("a", "b", "s"), theirs.test_equal_odds())


def test_matched_pairs_as_strata():
    pairs = [[[1, 0], [0, 1]]] * 9 + [[[0, 1], [1, 0]]] * 4 + [[[1, 0], [1, 0]]] * 6
    res, theirs = complete(pairs, "sab"), ct.StratifiedTable(list(np.array(pairs)))
    assert_allclose(limits(res.common_odds_ratio("a", "b", "s")), theirs.oddsratio_pooled_confint())
    assert_same_test(res.test_cmh("a", "b"), theirs.test_null_odds())


def test_woolf(fit):
    logs = np.log([ct.Table2x2(t).oddsratio for t in STRATA])
    weights = 1 / (1 / STRATA).sum((1, 2))
    found = fit(STRATA, "sab").test_equal_odds("a", "b", method="wald")
    expected = weights @ (logs - np.average(logs, weights=weights)) ** 2
    assert found.pvalue == pytest.approx(stats.chi2.sf(expected, 2))


@pytest.mark.parametrize("weights", [None, "linear", "quadratic"])
def test_kappa(fit, weights):
    ours, theirs = fit(SQUARE).kappa(weights=weights), cohens_kappa(SQUARE, wt=weights)
    assert_allclose([ours.params.item(), ours.bse.item()], [theirs.kappa, theirs.std_kappa])


def test_kappa_with_a_matrix():
    costs = np.array([[0, 1, 5], [1, 0, 2], [5, 2, 0]]) / 5
    for weights in (costs, 1 - costs):
        found = complete(SQUARE).kappa(weights=weights)
        assert_allclose(found.params, cohens_kappa(SQUARE, weights=costs).kappa)


def test_cramers_v(fit):
    assert_allclose(fit(WIDE).cramers_v().params, stats.contingency.association(WIDE))


def test_near_independence_the_interval_of_v_inverts_the_noncentral_chi_square():
    counts = 100_000 + 200 * np.outer([1, 0, -1], [2, -1, 1, -2])
    shifts = limits(complete(counts).cramers_v()) ** 2 * counts.sum() * 2
    tails = stats.ncx2.cdf(stats.chi2_contingency(counts).statistic, 6, shifts)
    assert_allclose(tails[1], 0.025, atol=1e-5)


def test_gamma(fit):
    same, other = np.zeros((2, *WIDE.shape))
    for i, j in np.ndindex(WIDE.shape):
        same[i, j] = WIDE[:i, :j].sum() + WIDE[i + 1 :, j + 1 :].sum()
        other[i, j] = WIDE[:i, j + 1 :].sum() + WIDE[i + 1 :, :j].sum()
    p, q, found = (WIDE * same).sum(), (WIDE * other).sum(), fit(WIDE).gamma()
    assert_allclose(found.params, (p - q) / (p + q))
    assert_allclose(found.bse, 4 / (p + q) ** 2 * (WIDE * (q * same - p * other) ** 2).sum() ** 0.5)


@pytest.mark.parametrize("scores", [[0, 1, 2, 3], [0, 1, 5, 20]])
def test_trend(fit, scores):
    theirs = ct.Table(WIDE).test_ordinal_association(col_scores=np.array(scores))
    for given in (scores, dict(enumerate(scores))):
        ours = fit(WIDE).test_trend(scores={"b": given})
        assert_allclose([ours.statistic, ours.pvalue], [theirs.zscore**2, theirs.pvalue])


def test_trend_within_strata():
    tables = np.array([WIDE, WIDE[::-1] // 2])
    each = [ct.Table(table).test_ordinal_association() for table in tables]
    expected = sum(t.statistic - t.null_mean for t in each) ** 2 / sum(t.null_sd**2 for t in each)
    assert complete(tables, "sab").test_trend(given="s").statistic == pytest.approx(expected)


def test_paired_tables(fit):
    res, theirs = fit(SQUARE), ct.SquareTable(SQUARE, shift_zeros=False)
    assert_same_test(res.test_symmetry(), theirs.symmetry())
    assert_same_test(res.test_homogeneity(method="pearson"), theirs.homogeneity())
    assert res.test_homogeneity().pvalue == pytest.approx(theirs.homogeneity("bhapkar").pvalue)
    assert_same_test(fit(TWO).test_symmetry(), ct.mcnemar(TWO, exact=False, correction=False))


def test_bowker_counts_only_the_pairs_that_occur():
    found = complete([[9, 4, 0], [8, 7, 2], [0, 6, 5]]).test_symmetry()
    assert (found.statistic, found.df) == pytest.approx((16 / 12 + 16 / 8, 2))


def test_homogeneity_of_three_variables_is_hotelling_s():
    data = frame(np.random.default_rng(1).integers(3, 20, (2, 2, 2)), "abc")
    gaps = np.diff(data.to_numpy())
    mean, cov = gaps.mean(0), np.cov(gaps.T, bias=True)
    found = ict.MLEEM(data).fit().test_homogeneity()
    assert (found.statistic, found.df) == pytest.approx(
        (len(data) * mean @ np.linalg.solve(cov, mean), 2)
    )


def test_pairs_are_matched_by_label():
    data = frame(SQUARE, "ab").replace(dict(enumerate("xyz")))
    res = ict.CompleteCase(data, levels={"a": list("xyz"), "b": list("zxy")}).fit()
    assert_allclose(res.kappa().params, cohens_kappa(SQUARE).kappa)
    assert_same_test(res.test_symmetry(), ct.SquareTable(SQUARE).symmetry())
    assert_same_test(res.test_homogeneity(), ct.SquareTable(SQUARE).homogeneity("bhapkar"))


@pytest.mark.parametrize("unused", [0, 1, 2])
@pytest.mark.filterwarnings("ignore:Weighted kappa leans")
def test_a_level_that_one_rater_never_uses(unused):
    counts = SQUARE * (np.arange(3) != unused)
    res, theirs = complete(counts), ct.SquareTable(counts, shift_zeros=False)
    assert_allclose(res.kappa(weights="linear").params, cohens_kappa(counts, wt="linear").kappa)
    assert_same_test(res.test_homogeneity(method="pearson"), theirs.homogeneity())


@pytest.mark.parametrize("counts", [TWO, [[3, 1], [1, 3]], [[0, 5], [5, 5]], [[7, 0], [0, 2]]])
def test_fisher(counts):
    found = complete(counts).test_independence(method="exact")
    assert found.pvalue == pytest.approx(stats.fisher_exact(counts).pvalue)


def test_the_exact_test_of_a_larger_table():
    # R: fisher.test(matrix(c(3, 1, 0, 1, 4, 1, 0, 2, 5), 3))
    found = complete([[3, 1, 0], [1, 4, 2], [0, 1, 5]]).test_independence(method="exact")
    assert found.pvalue == pytest.approx(0.024677773, abs=3 * (found.mc_error or 1e-7))


def test_small_tables_switch_the_default_test():
    assert complete([[3, 1], [1, 3]]).test_independence().method == "exact"
    assert complete(TWO).test_independence().method == "pearson"
    small = ict.IncompleteTable.from_counts([[4, 1], [2, 5]], row_only=[3, 2], column_only=[1, 4])
    first, second = (ict.MLEEM(small).fit().test_independence() for _ in range(2))
    assert (first.method, first.pvalue) == ("bootstrap", second.pvalue)


@pytest.mark.parametrize(
    "counts",
    [[[5, 0], [0, 5]], [[0, 5], [5, 0]], [[5, 5], [5, 5]], [[0, 5], [5, 5]], [[1, 1], [1, 900]]],
)
def test_intervals_stay_in_range_and_keep_some_width(fit, counts):
    res = fit(counts)
    measures = [(res.kappa(), -1), (res.gamma(), -1), (res.cramers_v(), 0), (res, 0)]
    measures += [(res.risk_difference("b", "a"), -1), (res.conditional("b", "a"), 0)]
    for found, low in measures:
        lower, upper = found.conf_int().to_numpy().T
        assert ((low <= lower) & (lower + 1e-3 < upper) & (upper <= 1)).all()
        assert ((lower <= found.params + 1e-12) & (found.params <= upper + 1e-12)).all()


def test_the_interval_of_v_reaches_zero_under_independence():
    assert limits(complete([[20, 21, 19], [22, 18, 20]]).cramers_v())[0] == 0


def test_what_a_model_fixes_has_no_p_value():
    res = ict.MLEEM.from_formula("x1 + x2", ict.datasets.load_kang()).fit()
    assert res.odds_ratio().params.item() == pytest.approx(1)
    with pytest.warns(InferenceWarning, match="no variance.*does not mean that there is no effect"):
        assert res.odds_ratio().pvalues.isna().all()
    assert res.cramers_v().bse.isna().all()


def test_perfect_agreement_leaves_nothing_to_test():
    for test in (ict.Results.test_symmetry, ict.Results.test_homogeneity):
        with pytest.raises(InferenceError, match="agree wherever both are observed"):
            test(complete([[5, 0], [0, 5]]))


def test_an_empty_cell_gives_an_infinite_ratio(fit):
    with pytest.warns(InferenceWarning, match="empty cell"):
        found = fit([[5, 0], [5, 5]]).odds_ratio()
    lower, upper = limits(found)
    assert found.params.item() == upper == np.inf
    assert 0 < lower < 1


@pytest.mark.parametrize(
    "formula",
    ["a + b", "a * b + s", "(s + a + b)**2", "C(s, Sum) * C(a, Treatment(1)) + b", "s*a + s*b"],
)
def test_coefficients_are_the_poisson_regression_s(formula):
    data = frame(np.array([WIDE, WIDE[::-1] + 3, WIDE[:, ::-1] * 2]), "sab").astype("category")
    data = data if "s" in formula else data[["a", "b"]]
    cells = data.value_counts().rename("n").reset_index()
    theirs = sm.GLM.from_formula(f"n ~ {formula}", cells, family=sm.families.Poisson()).fit()
    ours = ict.MLEEM.from_formula(formula, data).fit().coefficients()
    assert set(ours.params.index) == set(theirs.params.index) - {"Intercept"}
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-7)
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=1e-5)


@pytest.mark.parametrize(
    "estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM, ict.MultipleImputation]
)
def test_logit_coefficients(estimator):
    data = frame(STRATA, "sab")
    theirs = sm.Logit.from_formula("b ~ C(s) + C(a)", data).fit(disp=0)
    ours = estimator.from_formula("b ~ C(s) + C(a)", data).fit(rng=0).coefficients()
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.cov, theirs.cov_params(), atol=1e-7)


def test_multinomial_logit_coefficients():
    data = frame(np.array([WIDE, WIDE[::-1] + 3]), "sab")
    theirs = sm.MNLogit.from_formula("b ~ C(s) + C(a)", data).fit(disp=0)
    ours = ict.CompleteCase.from_formula("b ~ C(s) + C(a)", data).fit().coefficients()
    assert list(ours.params[1].index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params.to_numpy().T.ravel(), atol=1e-7)
    assert_allclose(ours.bse, theirs.bse.to_numpy().T.ravel(), rtol=1e-6)


def test_coefficients_that_an_empty_cell_leaves_infinite():
    with pytest.warns(InferenceWarning, match="infinite or undefined"):
        found = complete([[4, 8], [2, 0]]).coefficients()
    assert_allclose(found.params, [np.log(1 / 2), np.log(2), np.nan])
    assert_allclose(found.bse, np.sqrt([1 / 4 + 1 / 2, 1 / 4 + 1 / 8, np.nan]))


@pytest.mark.parametrize(
    ("ask", "error", "words"),
    [
        (lambda res: res.gamma("a", "b"), InferenceError, "ordered"),
        (lambda res: res.test_trend("a", "b"), InferenceError, "ordered"),
        (lambda res: res.kappa("a", "b", weights="linear"), InferenceError, "ordered"),
        (lambda res: res.kappa("a", "s"), InferenceError, "share their labels"),
        (lambda res: res.test_equal_odds("a", "b"), InferenceError, "3 x 3"),
        (lambda res: res.common_odds_ratio("a", "b", "s"), InferenceError, "3 x 3"),
        (lambda res: res.risk_ratio("a", "b"), OptionError, "event="),
        (lambda res: res.risk_ratio("a", "b", event=[]), OptionError, "event="),
        (lambda res: res.test_trend("s", "b", scores={"s": [[0], 1]}), OptionError, "one number"),
        (lambda res: res.odds_ratio(), OptionError, "Name the two"),
        (lambda res: res.odds_ratio("a", "a"), OptionError, "twice"),
        (lambda res: res.kappa("a", "b", weights=np.ones((3, 3))), OptionError, "matrix"),
    ],
)
def test_questions_that_do_not_suit_the_table(ask, error, words):
    data = frame([SQUARE, SQUARE.T], "sab")
    data[["a", "b"]] = data[["a", "b"]].replace(dict(enumerate(["low", "medium", "high"])))
    with pytest.raises(error, match=words):
        ask(ict.MLEEM(data).fit())
