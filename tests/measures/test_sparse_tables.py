"""The tests and intervals that take over in sparse tables, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, special, stats
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import incomplete_ct as ict
from benchmarks.calibration.realistic.populations import Items, Pair, Strata, falling
from incomplete_ct.exceptions import InferenceError, InferenceWarning
from incomplete_ct.kernel.findings import collected_warnings

pytestmark = pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IdentificationWarning")
FITS = {
    "MLEEM": lambda data: ict.MLEEM(data).fit(),
    "FEFI": lambda data: ict.FEFI(data).fit(iterate=True),
    "MultipleImputation": lambda data: ict.MultipleImputation(data).fit(m=5, rng=0),
}
each_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def draw(population, state="effect", seed=0):
    return population.sample(np.random.default_rng(seed), state)


def complete_tables(data):
    counts = data.dropna().value_counts(["z", "x", "y"])
    every = pd.MultiIndex.from_product(map(sorted, counts.index.levels))
    return counts.reindex(every, fill_value=0).to_numpy().reshape(-1, 2, 2)


SMALL_STRATA = draw(Strata(strata=40, nobs=300))
TABLES = [table for table in complete_tables(SMALL_STRATA) if table.sum() > 1]


@each_fit
@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.ConvergenceWarning")
def test_with_only_the_outcome_missing_the_tests_are_those_of_the_complete_units(fit):
    res, theirs = fit(SMALL_STRATA), StratifiedTable(TABLES).test_null_odds()
    ours = res.test_cmh("x", "y", "z")
    assert (ours.method, ours.statistic) == ("score", approx(theirs.statistic, rel=1e-6))
    varying = [table for table in TABLES if table.sum(0).all() and table.sum(1).all()]
    pearson = sum(stats.chi2_contingency(table, correction=False).statistic for table in varying)
    found = res.test_independence("x", "y", given="z")
    assert (found.method, found.df) == ("pearson_bootstrap", len(varying))
    assert found.statistic == approx(pearson, rel=1e-3)


def test_so_is_the_common_odds_ratio_though_a_stratum_has_no_complete_unit():
    data = pd.concat([SMALL_STRATA, pd.DataFrame({"x": [0, 1, 1], "y": np.nan, "z": 40})])
    res, theirs = ict.MLEEM(data).fit(), StratifiedTable(TABLES)
    found = res.common_odds_ratio("x", "y", "z")
    assert found.params.item() == approx(theirs.oddsratio_pooled, rel=1e-6)
    assert_allclose(found.conf_int().iloc[0], theirs.oddsratio_pooled_confint(), rtol=1e-5)
    assert res.common_odds_ratio("x", "y", "z", log=True).bse.item() == approx(
        theirs.logodds_pooled_se, rel=1e-5
    )
    assert res.test_cmh("x", "y", "z").pvalue == approx(theirs.test_null_odds().pvalue, rel=1e-5)


@pytest.mark.slow
def test_the_bootstrap_gives_the_p_values_of_permuting_within_strata():
    rng, gaps = np.random.default_rng(0), []
    for _ in range(8):
        data = Strata(strata=40, nobs=300).sample(rng, "null")
        found, draws = ict.MLEEM(data).fit().test_independence("x", "y", given="z"), np.zeros(4000)
        for table in complete_tables(data):
            if table.sum(0).all() and table.sum(1).all():
                expected = stats.contingency.expected_freq(table)
                first = rng.hypergeometric(*table.sum(1), table[:, 0].sum(), len(draws))
                draws += (first - expected[0, 0]) ** 2 * (1 / expected).sum()
        gaps.append(found.pvalue - np.mean(draws >= found.statistic))
    assert np.abs(gaps).mean() < 0.04


@pytest.mark.slow
def test_selection_that_misleads_the_complete_units_is_corrected():
    """The units that show one variable alone mostly have a 1, so few complete ones have two."""
    rng = np.random.default_rng(0)
    data = Strata(strata=400, nobs=8000).units(rng, "null", 8000)
    chance = rng.random(len(data))
    data = data.assign(
        x=data.x.mask(chance < 0.02 + 0.38 * data.y),
        y=data.y.mask(1 - chance < 0.02 + 0.38 * data.x),
    )
    assert ict.CompleteCase(data).fit().test_cmh("x", "y", "z").pvalue < 1e-6
    res = ict.MLEEM(data).fit()
    assert res.test_cmh("x", "y", "z").pvalue > 0.05
    lower, upper = res.common_odds_ratio("x", "y", "z").conf_int().iloc[0]
    assert 0.75 < lower < 1 < upper < 1.35


def test_the_score_is_that_of_the_likelihood_by_numerical_derivatives():
    shares = falling(3, 3)
    data = draw(
        Pair(rows=shares, columns=shares, nobs=90, correlation=0.4, mechanism="non-monotone")
    )
    masks = [np.where(data[[c]].isna(), 1, data[[c]].to_numpy() == np.arange(3)) for c in "xy"]

    def log_likelihood(point):
        rows, columns, scores = np.append(0, point[1:3]), np.append(0, point[3:]), np.arange(3)
        table = special.softmax(rows[:, None] + columns + point[0] * np.outer(scores, scores))
        return np.log(np.einsum("ni,ij,nj->n", masks[0], table, masks[1])).sum()

    null = optimize.minimize(
        lambda rest: -log_likelihood(np.append(0, rest)), np.zeros(4), tol=1e-9
    )
    point, units = np.append(0, null.x), len(data.dropna())
    slope = approx_fprime(point, log_likelihood, centered=True)
    wanted = -slope @ np.linalg.solve(approx_hess(point, log_likelihood), slope) * (1 - 1 / units)
    assert ict.MLEEM(data).fit().test_trend(method="score").statistic == approx(wanted, rel=1e-3)


def test_an_auxiliary_column_still_informs_the_score():
    rng = np.random.default_rng(0)
    x, y = rng.integers(0, 2, (2, 20_000))
    a = (rng.random(len(x)) < 0.2 + 0.6 * y) * 1
    data = pd.DataFrame(
        {"x": x, "y": np.where(rng.random(len(x)) < 0.7 * a * x, np.nan, y), "a": a}
    )
    res = ict.MLEEM(data, ["x", "y"], auxiliary=["a"]).fit()
    assert ict.MLEEM(data, ["x", "y"]).fit().test_trend(method="score").pvalue < 1e-8
    wanted = res.test_independence(method="lrt")
    assert res.test_trend(method="score").statistic == approx(wanted.statistic, abs=0.02)
    assert res.test_trend(method="bootstrap").pvalue == approx(wanted.pvalue, abs=0.05)


def test_in_an_ample_table_the_bootstraps_agree_with_the_large_sample_tests():
    strata = ict.MLEEM(draw(Strata(strata=5, nobs=5000, mechanism="non-monotone"))).fit()
    shares = falling(4, 2)
    pair = ict.MLEEM(draw(Pair(rows=shares, columns=shares, nobs=5000, correlation=0.3))).fit()
    for test in (lambda **o: strata.test_equal_odds("x", "y", **o), pair.test_symmetry):
        usual, resampled = test(), test(method="pearson_bootstrap")
        assert (usual.method, resampled.n_resamples) == ("pearson", 999)
        assert resampled.pvalue == approx(usual.pvalue, abs=0.08)


def test_with_nothing_missing_the_resampled_symmetry_statistic_is_bowkers():
    counts = np.array([[9, 3, 0, 1], [1, 7, 2, 0], [0, 0, 5, 4], [0, 0, 1, 6]])
    res = ict.MLEEM(ict.IncompleteTable.from_counts(counts)).fit()
    found, textbook = res.test_symmetry(), res.test_symmetry(method="pearson")
    assert found.method == "pearson_bootstrap"
    assert (found.statistic, found.df) == (approx(textbook.statistic), textbook.df)


def test_a_model_without_a_closed_form_has_its_degrees_of_freedom():
    data = Items(levels=(3, 3, 4), nobs=3000).units(np.random.default_rng(0), "null", 3000)
    res = ict.MLEEM.from_formula("(x + y + z)**2", data).fit()
    found, wanted = res.test_fit(method="pearson_bootstrap"), res.test_fit(method="pearson")
    assert (found.statistic, found.df) == (approx(wanted.statistic, rel=1e-3), 12)


def test_a_fit_that_rests_on_more_than_the_counts_refuses_to_test_them():
    data = SMALL_STRATA.assign(w=1.0)
    res = ict.FEFI(data, ["x", "y"], design=ict.SurveyDesign("w")).fit()
    with pytest.raises(InferenceError, match="Leave out method="):
        res.test_trend(method="score")


def test_littles_statistic_is_pearsons_of_response_by_the_other_variable():
    counts = np.array([[40, 25], [30, 12], [20, 23]])
    table = ict.IncompleteTable.from_counts(counts, row_only=[8, 19, 5])
    found = ict.mcar_test(table, method="little")
    pearson = stats.chi2_contingency([counts.sum(1), [8, 19, 5]])
    assert found.statistic / found.df == approx(pearson.statistic / 2 * (1 - 1 / 182), rel=1e-6)
    assert found.df == approx(2, abs=0.05)


def test_littles_test_has_power_where_the_likelihood_ratio_has_none():
    rng = np.random.default_rng(0)
    data = draw(Items(levels=(2, 3, 2, 3, 3), nobs=700, mechanism="MCAR", incomplete=0.5, skew=4))
    assert ict.mcar_test(data).pvalue > 0.05
    found = ict.mcar_test(data.assign(y=data.y.mask((data.x == 1) & (rng.random(700) < 0.5))))
    assert (found.method, found.pvalue < 0.001) == ("little", True)


@pytest.mark.parametrize("measure", ["kappa", "cramers_v"])
def test_a_measure_of_two_rare_traits_covers_by_exact_enumeration(measure):
    """With the margins held, the count of units that have both traits is hypergeometric."""
    units, rare = 2000, 40
    limits = []
    for both in range(rare):
        counts = [[units - 2 * rare + both, rare - both], [rare - both, both]]
        res = ict.CompleteCase(ict.IncompleteTable.from_counts(counts)).fit()
        limits.append(getattr(res, measure)().conf_int().iloc[0])
    lower, upper = np.transpose(limits)
    for odds in np.geomspace(2, 150, 20):
        law = stats.nchypergeom_fisher(units, rare, rare, odds)
        truth = (law.mean() - rare**2 / units) / (rare * (1 - rare / units))
        assert law.pmf(range(rare)) @ ((lower <= truth) & (truth <= upper)) > 0.93


def test_in_a_survey_a_stratum_without_complete_units_adds_nothing():
    data = draw(Strata(strata=4, nobs=800)).assign(w=lambda frame: 1 + np.arange(len(frame)) % 3)
    extra = pd.DataFrame({"x": [0, 1, 1], "y": np.nan, "z": 4, "w": 2})
    design = ict.SurveyDesign("w")
    wanted, res = (
        ict.MLEEM(each, design=design).fit() for each in (data, pd.concat([data, extra]))
    )
    found = res.common_odds_ratio("x", "y", "z")
    assert_allclose(found.conf_int(), wanted.common_odds_ratio("x", "y", "z").conf_int(), rtol=1e-3)
    assert "1 strata" in str(found.summary())
    assert res.test_cmh("x", "y").statistic == approx(wanted.test_cmh("x", "y").statistic, rel=1e-3)


def test_coarsened_answers_keep_their_sets_in_a_test_of_symmetry():
    counts, rows = np.array([[300, 100, 2], [100, 250, 60], [2, 60, 126]]), []
    for (x, y), count in np.ndenumerate(counts):
        coarse = count // 2 * (y < 2)
        rows += [(str(x), str(y), count - coarse), (str(x), "low", coarse)]
    data = pd.DataFrame(rows, columns=["x", "y", "n"])
    res = ict.MLEEM(data, freq_weights="n", coarsened={"y": {"low": ["0", "1"]}}).fit()
    found = res.test_symmetry()
    assert (found.method, found.statistic) == ("pearson_bootstrap", approx(0, abs=1e-3))


def test_structural_zeros_keep_the_textbook_trend_whatever_is_missing():
    counts = [[11, 23, 12, 15], [9, 10, 4, 0], [6, 4, 0, 0], [4, 0, 0, 0]]
    zeros = [{"a": a, "b": b} for a in range(4) for b in range(4) if a + b > 3]
    rows = [(*cell, count) for cell, count in np.ndenumerate(counts) if count]
    frames = (pd.DataFrame(rows + more, columns=["a", "b", "n"]) for more in ([], [(0, None, 1)]))
    whole, found = (
        ict.MLEEM(f, freq_weights="n", structural_zeros=zeros).fit().test_trend() for f in frames
    )
    assert (found.method, found.statistic) == ("pearson", approx(whole.statistic, rel=0.3))


@pytest.mark.parametrize("measure", ["odds_ratio", "risk_ratio"])
@pytest.mark.parametrize("levels", [[0, 1], [1, 0]])
def test_the_limit_beside_an_empty_cell_agrees_with_the_test(measure, levels):
    data = pd.DataFrame({"arm": [0] * 117 + [1] * 116, "y": [0] * 227 + [1] * 6})
    res = ict.MLEEM(data, levels={"arm": levels}).fit()
    with pytest.warns(InferenceWarning, match="finite limit"):
        found = getattr(res, measure)("y", "arm")
    lower, upper = found.conf_int().iloc[0]
    limit = lower if levels == [0, 1] else 1 / upper
    # At the conditional mid-p limit, half the chance of all six events in one arm is 0.025.
    assert stats.nchypergeom_fisher.pmf(6, 233, 116, 6, limit) / 2 == approx(0.025, abs=0.002)
    assert res.test_independence().pvalue < 0.02 and found.pvalues.item() < 0.02


@pytest.mark.slow
def test_mcnemars_test_holds_where_one_side_is_seldom_observed():
    rejected = []
    for seed in range(1_500):
        rng = np.random.default_rng([6, seed])
        a, b = divmod(rng.choice(4, 100, p=[0.4, 0.1, 0.1, 0.4]), 2)
        data = pd.DataFrame({"a": a, "b": np.where(rng.random(100) < 0.1 + 0.7 * a, np.nan, b)})
        with collected_warnings():
            rejected.append(ict.MLEEM(data).fit().test_symmetry().pvalue <= 0.05)
    assert 0.03 < np.mean(rejected) <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shares", "size"),
    [
        ([[0.88, 0.03, 0.006], [0.024, 0.03, 0.03]], 2_000),
        ([[0.962, 0.018], [0.018, 0.002]], 2_000),
        ([[0.97, 0.01], [0.01, 0.01]], 2_000),
        ([[0.17, 0.33], [0.16, 0.34]], 400),
        (np.outer([1, 2, 3], [1, 1, 2, 2]) / 36, 400),
    ],
    ids=["uneven", "rare and weak", "rare and strong", "near independence", "independent"],
)
def test_cramers_v_covers_neither_too_seldom_nor_too_often(shares, size):
    shares, covered = np.array(shares), []
    chance = np.outer(shares.sum(1), shares.sum(0))
    truth = round(np.sqrt(((shares - chance) ** 2 / chance).sum() / (min(shares.shape) - 1)), 9)
    for seed in range(600):
        rng = np.random.default_rng([5, seed])
        x, y = divmod(rng.choice(shares.size, size, p=shares.ravel()), shares.shape[1])
        res = ict.MLEEM(
            pd.DataFrame({"x": x, "y": np.where(rng.random(size) < 0.2, np.nan, y)})
        ).fit()
        lower, upper = res.cramers_v().conf_int().iloc[0]
        covered.append(lower <= truth <= upper)
    assert 0.93 <= np.mean(covered) <= 0.98
