"""Which test a default picks, and what is said when none can hold its level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from benchmarks.calibration.realistic.populations import (
    Auxiliaries,
    Items,
    Logit,
    Pair,
    Strata,
    Survey,
    falling,
)
from incomplete_ct.exceptions import InferenceWarning

NULL, LARGER = "x*z + y*z", "(x + y + z)**2"
SHARES = falling(5, 10)
AGREEING = Pair(rows=SHARES, columns=SHARES, nobs=300, correlation=0.9)


def draw(population, state="effect", seed=0):
    return population.sample(np.random.default_rng(seed), state)


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
def test_ample_tables_keep_the_likelihood_ratio(estimator):
    data = draw(Items(levels=(2, 3, 3), nobs=2000, mechanism="MCAR"))
    null, larger = (estimator.from_formula(formula, data).fit() for formula in (NULL, LARGER))
    assert null.test_fit() == null.test_fit(method="lrt")
    assert larger.compare_lr_test(null) == larger.compare_lr_test(null, method="lrt")
    assert ict.mcar_test(data) == ict.mcar_test(data, method="lrt")


@pytest.mark.parametrize(
    "estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM, ict.MultipleImputation]
)
def test_many_sparse_cells_are_resampled_and_the_summary_agrees(estimator):
    data = draw(Items(levels=(4, 4, 3), nobs=200, mechanism="MCAR", incomplete=0.2), "null")
    res = estimator.from_formula(NULL, data).fit(rng=0)
    found = res.test_fit()
    assert found.method == "pearson_bootstrap"
    assert f"{found.statistic:.4f}" in str(res.summary())


def test_a_sparse_margin_that_is_not_tested_needs_no_bootstrap():
    data = draw(Logit(nobs=1000, prevalence=0.3, factors=3))
    larger, null = (
        ict.MLEEM.from_formula(f"y ~ {x}c0 + c1 + c2", data).fit() for x in ("x + ", "")
    )
    assert larger.compare_lr_test(null).method == "lrt"


def test_a_logit_of_small_strata_warns_and_so_does_its_comparison():
    data = draw(Strata(strata=20, nobs=160, incomplete=0.1))
    with pytest.warns(InferenceWarning, match="21 coefficients.*common_odds_ratio"):
        larger = ict.CompleteCase.from_formula("y ~ x + C(z)", data).fit()
    with pytest.warns(InferenceWarning, match="20 coefficients"):
        null = ict.CompleteCase.from_formula("y ~ C(z)", data).fit()
    with pytest.warns(InferenceWarning, match="few complete units to a parameter.*'bootstrap'"):
        plain = larger.compare_lr_test(null)
    resampled = larger.compare_lr_test(null, method="bootstrap", n_resamples=199)
    assert resampled.critical_value > plain.critical_value


def test_imputations_from_elsewhere_warn_of_many_sparse_cells():
    frames = ict.MultipleImputation(draw(AGREEING, "null")).fit(m=5, rng=0).imputations
    res = ict.MultipleImputation.from_imputations(list(frames)).fit()
    with pytest.warns(InferenceWarning, match="Merge sparse levels"):
        assert res.test_independence().method == "D4"
    frames = (
        ict.MultipleImputation(draw(Strata(strata=30, nobs=300, incomplete=0.1)))
        .fit(m=5, rng=0)
        .imputations
    )
    with pytest.warns(InferenceWarning, match="strata are small.*Merge strata"):
        ict.MultipleImputation.from_imputations(list(frames)).fit().test_cmh("x", "y")


def test_a_sparse_margin_of_an_unsaturated_model_warns():
    res = ict.MLEEM.from_formula(LARGER, draw(Items(levels=(4, 4, 2), nobs=150, skew=6))).fit()
    with pytest.warns(InferenceWarning, match="Fit the full table"):
        assert res.test_independence("x", "y").method == "wald"


@pytest.mark.parametrize("test", ["test_independence", "test_trend"])
def test_a_p_value_that_turns_on_one_unit_warns_unless_it_is_decisive(test):
    def run(both):
        table = ict.IncompleteTable.from_counts([[980, 10], [10, both]], row_only=[200, 3])
        return getattr(ict.MLEEM(table).fit(), test)()

    with pytest.warns(InferenceWarning, match="a unit or two"):
        assert run(1).method == "bootstrap"
    assert run(8).pvalue == 0.001


def test_a_wald_test_of_thin_cells_warns():
    res = ict.MLEEM(draw(AGREEING)).fit()
    assert res.wald_test("p[0, 1] = p[1, 0]").df == 1
    with pytest.warns(InferenceWarning, match="few complete units"):
        res.wald_test("p[3, 4] = p[4, 3]")


def test_a_rare_outcome_in_a_survey_takes_its_design_effect_at_the_null():
    population = Survey(nobs=900, clusters=30, prevalence=0.02)
    res = ict.MLEEM(draw(population, "null"), ["x", "y"], **population.options).fit()
    found = res.test_independence()
    assert (found.method, found.df_denom) == ("score", 29)
    assert found.pvalue == approx(res.test_trend().pvalue, abs=0.002)


@pytest.mark.parametrize(
    ("population", "formula", "cause"),
    [
        (Survey(nobs=900, clusters=30, domain=0.2), "x * y", "only 5 degrees"),
        (Survey(nobs=900, clusters=30, prevalence=0.02), "y ~ x", "responses lie outside"),
        (Survey(nobs=640, clusters=16, traits=True), "y ~ x", "Few clusters tell of 'x="),
        (Survey(nobs=640, clusters=16), "y ~ x + I(psu_mean)", "Few clusters tell of 'psu_mean'"),
    ],
)
def test_few_clusters_warn_and_the_jackknife_is_wider(population, formula, cause):
    data = draw(population).assign(psu_mean=lambda frame: np.cos(frame["psu"]))
    model = ict.MLEEM.from_formula(formula, data, **population.options)
    with pytest.warns(InferenceWarning, match=f"{cause}.*cov_type='jackknife'"):
        linearised = model.fit()
    assert (
        model.fit(cov_type="jackknife").coefficients().bse > linearised.coefficients().bse
    ).all()


def test_thin_donor_classes_warn():
    population = Auxiliaries(binary=4, nobs=250, incomplete=0.25)
    data = draw(population)
    has_donor = data.groupby(["x", *population.options["auxiliary"]])["y"].transform("count") > 0
    with pytest.warns(InferenceWarning, match="fewer than 5 donors.*MLEEM"):
        ict.FEFI(data[has_donor], ["x", "y"], **population.options).fit()


@pytest.mark.filterwarnings("ignore:prior= adds")
def test_a_prior_that_moves_an_estimate_is_reported_on_it():
    model = ict.MLEEM(draw(AGREEING))
    res, plain = model.fit(prior=2), model.fit().kappa(weights="quadratic")
    with pytest.warns(InferenceWarning, match="Weighted kappa, crude: a prior moves"):
        found = res.kappa(weights="quadratic")
    moved = (found.params - plain.params) / found.bse
    assert_allclose(found.summary_frame()["prior_shift"], moved, rtol=0.1)
    assert "a prior moves" in str(found.summary())
    with pytest.warns(InferenceWarning, match="Cell probability: a prior moves"):
        res.conf_int()
    assert "a prior moves" in str(res.summary())
    assert "prior_shift" not in model.fit(prior=1.001).margin("x").summary_frame()


def test_so_is_the_prior_of_imputations_and_the_default_one_moves_little():
    data = draw(AGREEING)
    wanted = ict.MLEEM(data).fit().kappa(weights="quadratic")
    default = ict.MultipleImputation(data).fit(m=400, rng=0).kappa(weights="quadratic")
    assert abs(default.params - wanted.params).item() < 0.3 * wanted.bse.item()
    with pytest.warns(InferenceWarning, match="a prior moves"):
        found = ict.MultipleImputation(data).fit(m=400, prior=2, rng=0).kappa(weights="quadratic")
    moved = (found.params - wanted.params) / found.bse
    assert_allclose(found.summary_frame()["prior_shift"], moved, atol=0.2)


def test_so_are_the_priors_of_a_chain_of_regressions():
    """The auxiliary column all but settles y, which the prior on its slope denies."""
    rng = np.random.default_rng(0)
    a, x = rng.normal(size=200), rng.integers(0, 2, 200)
    data = pd.DataFrame({"x": x, "a": a, "y": np.where((a > 0.1) & (a < 1.5), np.nan, a > 0)})
    with pytest.warns(InferenceWarning) as caught:
        ict.MLEEM(data, ["x", "y"], auxiliary=["a"]).fit().margin("y")
    assert any("a prior moves" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IdentificationWarning")
def test_small_strata_warn_where_the_observed_counts_cannot_stand_in():
    data, design = draw(Strata(strata=40, nobs=300)), ict.SurveyDesign(None)
    for method in ("test_cmh", "common_odds_ratio"):
        with pytest.warns(InferenceWarning, match="strata are small.*CompleteCase"):
            getattr(ict.FEFI(data, design=design).fit(), method)("x", "y", "z")
        getattr(ict.CompleteCase(data, design=design).fit(), method)("x", "y", "z")


def test_matched_pairs_are_sent_to_the_tests_that_sum_over_them():
    exposed = np.ravel([[1, 0]] * 300 + [[0, 1]] * 100)
    pairs = pd.DataFrame({"case": [1, 0] * 400, "x": exposed, "pair": np.arange(800) // 2})
    res = ict.CompleteCase(pairs, levels={"pair": list(range(400))}).fit()
    with pytest.warns(InferenceWarning, match="little more than pairs"):
        res.test_independence("case", "x", given="pair", n_resamples=9)
    with pytest.warns(InferenceWarning, match="little more than pairs"):
        assert res.test_equal_odds("case", "x").n_resamples == 199
    assert res.test_cmh("case", "x").statistic == approx(100)
    assert res.common_odds_ratio("case", "x", "pair").params.item() == approx(3)


def test_weighted_kappa_warns_of_a_thin_grade_at_an_end():
    counts = np.array([[50, 9, 1], [8, 20, 2], [0, 1, 2]])
    res = ict.CompleteCase(ict.IncompleteTable.from_counts(counts)).fit()
    assert res.kappa().conf_int().notna().all(axis=None)
    with pytest.warns(InferenceWarning, match="ends of the scale.*the grade 2 to"):
        res.kappa(weights="quadratic")


def test_a_function_of_thin_cells_gets_a_score_interval_or_a_warning():
    rare = ict.CompleteCase(ict.IncompleteTable.from_counts([[500, 2], [500, 1]])).fit()
    found, wanted = rare.transform(lambda p: p.iloc[1] + p.iloc[3]), rare.margin("column")
    assert found.conf_int()["upper"].item() == approx(wanted.conf_int()["upper"].iloc[1], rel=0.03)
    with pytest.warns(InferenceWarning, match="Use probability"):
        ict.MLEEM(draw(AGREEING)).fit().transform(lambda p: p[3, 4])
