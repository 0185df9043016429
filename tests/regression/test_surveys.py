"""Regressions under a survey design."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import incomplete_ct as ict
from tests.regression.data import wages, with_gaps

ROW = np.arange(534)
# The few who left school very early have such leverage that the jackknife is far from linear.
WHOLE = wages().assign(education=lambda frame: frame["education"].clip(8))
WHOLE = WHOLE.assign(weight=1 + ROW % 3, stratum=ROW % 4, psu=ROW % 40)
GAPS = with_gaps(WHOLE, "wage", "education")
DESIGN = ict.SurveyDesign("weight", strata="stratum", psu="psu")
FORMULA = "np.log(wage) ~ education + gender"


def test_clusters_give_statsmodels_clustered_errors():
    res = ict.ols(FORMULA, WHOLE, design=ict.SurveyDesign("weight", psu="psu")).fit()
    groups = {"groups": WHOLE["psu"], "use_correction": False}
    theirs = smf.wls(FORMULA, WHOLE, weights=WHOLE["weight"]).fit("pinv", "cluster", groups)
    assert_allclose(res.params, theirs.params)
    assert_allclose(res.bse, theirs.bse * np.sqrt(40 / 39))
    assert res.df_resid == 39


@pytest.mark.parametrize("missing", ["fractional", "drop", "impute"])
def test_linearisation_agrees_with_the_jackknife(missing):
    model = ict.ols(FORMULA, GAPS, design=DESIGN, missing=missing)
    seed = {"rng": 0} if missing == "impute" else {}
    res = model.fit(**seed)
    assert_allclose(model.fit(cov_type="jackknife", **seed).bse, res.bse, 0.08)
    assert res.df_resid == 36
    assert "Design:" in str(res)


def test_replicate_weights_are_the_jackknife():
    columns = {f"r{k}": GAPS["weight"] * (GAPS["psu"] != k) * 40 / 39 for k in range(40)}
    design = ict.SurveyDesign("weight", replicate_weights=list(columns), replicate_type="jackknife")
    res = ict.ols(FORMULA, GAPS.assign(**columns), design=design).fit()
    clustered = ict.ols(FORMULA, GAPS, design=ict.SurveyDesign("weight", psu="psu"))
    assert_allclose(res.bse, clustered.fit(cov_type="jackknife").bse, 1e-3)


def test_the_weights_unit_does_not_matter():
    res = ict.ols(FORMULA, GAPS, design=DESIGN).fit()
    scaled = ict.ols(FORMULA, GAPS.assign(weight=1000 * GAPS["weight"]), design=DESIGN).fit()
    assert_allclose(scaled.summary_frame(), res.summary_frame(), 1e-5)
    assert scaled.fractional_data()["fractional_weight"].sum() == pytest.approx(1068e3)


def test_response_that_differs_by_stratum_is_allowed_for():
    rng = np.random.default_rng(0)
    frame = GAPS.sample(4000, replace=True, random_state=0, ignore_index=True)
    frame["y"] = frame["stratum"] + rng.normal(size=4000)
    hidden = frame.assign(y=frame["y"].mask(rng.random(4000) < frame["stratum"] / 4))
    res = ict.ols("y ~ 1", hidden, design=DESIGN).fit()
    mean = np.average(frame["y"], weights=frame["weight"])
    assert res.params.item() == pytest.approx(mean, abs=0.05)


def test_a_survey_has_tests_but_no_likelihood():
    larger, smaller = (
        ict.ols(formula, GAPS, design=DESIGN).fit() for formula in (f"{FORMULA} + married", FORMULA)
    )
    wald = larger.pvalues["married[T.yes]"]
    assert larger.compare_lr_test(smaller).pvalue == pytest.approx(wald, 0.05)
    with pytest.raises(AttributeError, match="compare_lr_test"):
        _ = larger.aic


@pytest.mark.parametrize("missing", ["fractional", "impute", "drop"])
def test_clusters_give_what_a_design_of_them_gives(missing):
    options = {"m": 5, "rng": 1} if missing == "impute" else {}
    design = ict.SurveyDesign(None, psu="psu")
    expected = ict.ols(FORMULA, GAPS, missing=missing, design=design).fit(**options)
    model = ict.ols(FORMULA, GAPS, missing=missing)
    for groups in ("psu", GAPS["psu"], GAPS["psu"].astype(str).tolist()):
        found = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True, **options)
        np.testing.assert_allclose(found.bse, expected.bse, 0.1)
        assert found.summary_frame()["df"].tolist() == [39] * len(found.bse)


def test_bad_or_few_clusters_are_reported():
    def fit(groups):
        return ict.ols(FORMULA, WHOLE).fit(cov_type="cluster", cov_kwds={"groups": groups})

    with pytest.warns(ict.exceptions.InferenceWarning, match="only 4 clusters"):
        fit("stratum")
    for groups, words in [
        (WHOLE["psu"].where(ROW > 2), "3 row.s. have no cluster"),
        (ROW[1:], "each of the 534 rows"),
        (0 * ROW, "one cluster"),
        (WHOLE[["psu", "stratum"]], "one column"),
    ]:
        with pytest.raises(ict.exceptions.IncompleteCTError, match=words):
            fit(groups)
