"""Regressions with gaps, against closed forms, the jackknife and the whole data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceWarning
from tests.regression.data import wages, with_gaps

WHOLE = wages()
GAPS = with_gaps(WHOLE, "wage", "education", "sector", "member", "band", "years", share=0.15)
WAGE = "np.log(wage) ~ education + sector + gender + I(age / 10)"
MODELS = {
    "ols": (WAGE, {}),
    "logit": ("member ~ np.log(wage) + gender * center(education)", {}),
    "probit": ("member ~ bs(wage, df=2, degree=2) + age", {}),
    "poisson": ("decades ~ education + gender", {"exposure": "years"}),
    "glm": ("wage ~ education + sector", {"family": sm.families.Gamma(sm.families.links.Log())}),
    "mnlogit": ("band ~ education + gender", {}),
    "ordinal": ("band ~ I(education > 12) + gender + age", {}),
}


def apart(one, other):
    return np.abs(np.asarray((one.params - other.params) / other.bse)).max()


@pytest.mark.parametrize("kind", MODELS)
def test_the_answer_is_near_the_whole_data_s_and_imputation_agrees(kind):
    (formula, options), regression = MODELS[kind], getattr(ict, kind)
    before = GAPS.copy()
    res = regression(formula, GAPS, **options).fit()
    pd.testing.assert_frame_equal(GAPS, before)
    assert res.nobs == 534 > res.n_complete
    assert f"{534 - res.n_complete} of 534" in str(res)
    assert "statsmodels would have dropped" in str(res)
    assert 0.02 < np.mean(res.fmi) <= np.max(res.fmi) < 0.7
    whole = regression(formula, WHOLE, **options).fit()
    assert apart(whole, res) < 1.5
    imputed = regression(formula, GAPS, missing="impute", **options).fit(rng=0)
    assert apart(imputed, res) < 0.3
    assert_allclose(imputed.bse, res.bse, 0.05)


def test_a_missing_response_is_the_regression_estimator():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=4000)
    y = pd.Series(rng.binomial(1, 0.2 + 0.5 * group)).mask(rng.random(4000) < 0.1 + 0.6 * group)
    frame = pd.DataFrame({"y": y, "group": group})
    res = ict.logit("y ~ 1", frame, auxiliary="group").fit()
    fitted = y.groupby(group).transform("mean")
    answering = y.notna().groupby(group).transform("mean")
    influence = fitted + (y - fitted).fillna(0) / answering
    mean = fitted.mean()
    assert res.params.item() == pytest.approx(logit(mean), abs=1e-3)
    assert res.bse.item() == pytest.approx(influence.sem() / mean / (1 - mean), 5e-3)


def test_the_completed_rows_give_the_coefficients_in_statsmodels():
    res = ict.ols(WAGE, GAPS).fit()
    rows = res.fractional_data()
    assert_allclose(rows["fractional_weight"].groupby(level=0).sum(), 1)
    assert_allclose(smf.wls(WAGE, rows, weights=rows["fractional_weight"]).fit().params, res.params)
    assert rows["sector"].dtype == GAPS["sector"].dtype
    seen = GAPS["wage"].dropna()
    assert_allclose(rows["wage"].loc[seen.index].groupby(level=0).first(), seen, 1e-12)


@pytest.mark.parametrize(
    "options", [{"cov_type": "jackknife"}, {"cov_type": "bootstrap", "n_resamples": 200, "rng": 0}]
)
def test_the_sandwich_agrees_with_resampling(options):
    frame = GAPS.head(200).assign(education=lambda rows: rows["education"].clip(8))  # no outliers
    model = ict.ols("np.log(wage) ~ education + gender", frame)
    assert_allclose(model.fit(**options).bse, model.fit().bse, 0.1)


def test_the_model_based_covariance_is_the_sandwich_if_the_model_is_true():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=5000), "z": rng.integers(2, size=5000)})
    frame["y"] = rng.binomial(1, expit(frame["x"] - frame["z"]))
    model = ict.logit("y ~ x + z", with_gaps(frame, "x", "z", share=0.3))
    assert_allclose(model.fit(cov_type="nonrobust").bse, model.fit().bse, 0.03)


def test_the_order_of_the_rows_and_the_units_of_a_column_do_not_matter():
    res = ict.ols(WAGE, GAPS).fit()
    shuffled = ict.ols(WAGE, GAPS.sample(frac=1, random_state=0)).fit()
    assert_allclose(shuffled.summary_frame(), res.summary_frame(), 1e-6, 1e-12)
    months = ict.ols(WAGE, GAPS.assign(education=12 * GAPS["education"])).fit()
    assert_allclose(months.tvalues, res.tvalues, 1e-4)


def test_counts_are_repeated_rows():
    rows = GAPS[["member", "sector", "gender"]]
    counted = rows.value_counts(dropna=False).reset_index()
    formula = "member ~ sector + gender"
    res, expected = ict.logit(formula, counted, freq_weights="count"), ict.logit(formula, rows)
    assert_allclose(res.fit().summary_frame(), expected.fit().summary_frame(), 1e-3)
    assert res.fit().nobs == 534


def test_blank_rows_are_counted_and_change_nothing():
    res = ict.ols(WAGE, GAPS).fit()
    padded = ict.ols(WAGE, GAPS.reindex(range(540))).fit()
    assert_allclose(padded.params, res.params)
    assert padded.nobs == len(padded.fittedvalues) == 540
    assert "6 row(s) have none of the columns" in str(padded)


@pytest.mark.parametrize("engine", ["polars", "pyarrow", "duckdb", "nullable"])
def test_other_frames_give_the_same(engine):
    if engine == "nullable":
        frame = GAPS.convert_dtypes()
    else:
        table = pytest.importorskip("pyarrow").Table.from_pandas(GAPS)
        module = pytest.importorskip(engine)
        frame = table if engine == "pyarrow" else module.from_arrow(table)
    assert_allclose(ict.ols(WAGE, frame).fit().params, ict.ols(WAGE, GAPS).fit().params)


def test_codes_for_missing_are_read():
    coded = GAPS.fillna({"education": -9, "sector": "refused"})
    res = ict.ols(WAGE, coded, missing_values=[-9, "refused"]).fit()
    assert_allclose(res.params, ict.ols(WAGE, GAPS).fit().params)


@pytest.mark.parametrize("formula", [WAGE, "np.log(wage) ~ education + age"])
def test_where_fractional_completion_cannot_serve_the_seed_is_fixed(monkeypatch, formula):
    monkeypatch.setattr("incomplete_ct.chain.working_fit._PILOT_EVALUATIONS", 0)
    frame, whole = GAPS, WHOLE
    res = ict.ols(formula, frame).fit()
    assert "with a fixed seed" in str(res)
    assert [finding.code for finding in res.findings] == ["imputed_instead"]
    assert apart(ict.ols(formula, whole).fit(), res) < 2.5
    assert res.params.equals(ict.ols(formula, frame).fit().params)


def test_a_prediction_averages_over_what_a_row_lacks_and_ignores_the_response():
    res = ict.logit("member ~ sector + gender", GAPS).fit()
    new = pd.DataFrame({"sector": [None, "construction", "manufacturing", "other"]})
    found = res.predict(new.assign(gender="male"))
    rows = res.fractional_data().query("gender == 'male'")
    shares = rows.groupby("sector")["fractional_weight"].sum()
    assert found[0] == pytest.approx(np.average(found[1:], weights=shares), abs=2e-3)
    assert_allclose(res.predict(GAPS.drop(columns="member")), res.predict())
    assert res.resid.isna().equals(GAPS["member"].isna())


@pytest.mark.parametrize("kind", MODELS)
def test_results_predict_and_summarise_after_a_pickle(kind):
    formula, options = MODELS[kind]
    formula = formula.replace("bs(wage, df=2, degree=2)", "wage")
    res = getattr(ict, kind)(formula, GAPS, **options).fit()
    again = pickle.loads(pickle.dumps(res))
    assert str(again) == str(res)
    assert_allclose(again.predict(GAPS.head(30)), res.predict(GAPS.head(30)))
    assert np.isfinite(res.predict(GAPS.head(30))).all(axis=None)


@pytest.mark.parametrize("missing", ["fractional", "impute"])
def test_the_likelihood_ratio_agrees_with_wald_s_test(missing):
    larger, smaller = (
        ict.logit(formula, GAPS, missing=missing).fit(rng=0 if missing == "impute" else None)
        for formula in ("member ~ gender + age + education", "member ~ gender + age")
    )
    test = larger.compare_lr_test(smaller)
    assert test.pvalue == pytest.approx(larger.pvalues["education"], abs=0.02)
    assert larger.wald_test_terms().table.loc["education", "pvalue"] == pytest.approx(
        larger.pvalues["education"], abs=0.01
    )


def test_a_likelihood_is_an_estimate_and_says_so():
    res, whole = ict.ols(WAGE, GAPS).fit(), smf.ols(WAGE, WHOLE).fit()
    assert res.rsquared == pytest.approx(whole.rsquared, abs=0.04)
    with pytest.warns(InferenceWarning, match="compare_lr_test"):
        assert res.aic == pytest.approx(whole.aic, 0.06)


def test_the_plot_has_the_slopes_as_ratios():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = ict.logit("member ~ education + gender", GAPS).fit().plot().axes[0]
    assert {label.get_text() for label in axes.get_yticklabels()} == {"education", "gender=male"}
    assert axes.get_xscale() == "log"
    pyplot.close("all")


def test_a_slope_within_many_sharply_different_levels():
    rng = np.random.default_rng(0)
    group, (of_x, of_y) = rng.integers(40, size=2000), 2 * rng.normal(size=(2, 40))
    x = of_x[group] + rng.normal(0, 0.5, 2000)
    y = x + of_x[group] + of_y[group] + rng.normal(0, 0.5, 2000)
    frame = with_gaps(pd.DataFrame({"x": x, "y": y, "group": group}), "group", share=0.3)
    res = ict.ols("y ~ x + C(group)", frame).fit()
    assert res.params["x"] == pytest.approx(1, abs=2.5 * res.bse["x"])


def test_an_analysis_of_variance_is_refused():
    fits = [ict.ols(formula, GAPS).fit() for formula in ("wage ~ age", "wage ~ age + gender")]
    for some in (fits, fits[:1]):
        with pytest.raises(AttributeError, match="wald_test_terms"):
            sm.stats.anova_lm(*some)


def test_many_rows_take_their_information_from_a_subsample(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.gamma(3, size=12_000), "z": rng.integers(2, size=12_000)})
    frame["y"] = frame["x"] * (1 + frame["z"]) + 3 * rng.normal(size=12_000)
    model = ict.ols("y ~ x + z", with_gaps(frame, "x", "z"))
    res = model.fit()
    monkeypatch.setattr("incomplete_ct.chain.method_of_weights._PILOT_ROWS", 4000)
    monkeypatch.setattr("incomplete_ct.regression.completion._MOST_COMPLETIONS", 20_000)
    assert 0 < apart(model.fit(), res) < 0.2
    assert_allclose(model.fit().bse, res.bse, 0.03)


def test_a_prediction_that_lacks_a_predictor_says_so_and_allows_for_its_spread():
    res = ict.ols("wage ~ education + gender", with_gaps(wages(), "education")).fit()
    new = pd.DataFrame({"education": [13, np.nan], "gender": "male"})
    with pytest.warns(ict.exceptions.InferenceWarning, match="1 row.s. lack a predictor"):
        found = res.get_prediction(new)
    np.testing.assert_allclose(found.predicted, res.predict(new))
    known, averaged = np.diff(found.conf_int(obs=True))[:, 0]
    assert averaged > 1.05 * known
