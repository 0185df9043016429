"""Regressions with clusters, gates and derived columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataWarning,
    FormulaError,
    InferenceWarning,
    OptionError,
)
from tests.structured import APPLIES, DERIVED, adults, bmi, hide, pupils

FULL, DATA = adults()
PUPILS = pupils(12, 30).iloc[np.r_[0:30, 30:360:2]]
GROUPS = {"groups": pd.factorize(PUPILS["school"])[0]}


def test_the_default_covariance_is_that_of_leaving_out_each_cluster():
    formula = "score ~ status + sector"
    res, whole = ict.ols(formula, PUPILS, cluster="school").fit(), smf.ols(formula, PUPILS).fit()
    others = (PUPILS[PUPILS["school"] != each] for each in PUPILS["school"].unique())
    moves = np.array([smf.ols(formula, rows).fit().params - whole.params for rows in others])
    assert res.params.tolist() == approx(whole.params.tolist())
    assert res.cov_params().to_numpy() == approx(moves.T @ moves * 11 / 12)
    jackknife = ict.ols(formula, PUPILS, cluster="school").fit(cov_type="jackknife")
    assert jackknife.cov_params().to_numpy() == approx(moves.T @ moves * 11 / 12)
    assert res.t_test("status").df_denom == 11


@pytest.mark.parametrize("kind", ["logit", "poisson", "mnlogit"])
def test_one_step_is_near_the_jackknife(kind):
    model = getattr(ict, kind)("passed ~ status + sector", pupils(), cluster="school")
    wanted = model.fit(cov_type="jackknife").bse.to_numpy()
    assert model.fit().bse.to_numpy() == approx(wanted, rel=0.02)


def test_statsmodels_own_covariance_can_be_named():
    with pytest.warns(InferenceWarning, match="only 12 clusters"):
        res = ict.logit("passed ~ status", PUPILS, cluster="school").fit(cov_type="cluster")
    wanted = smf.logit("passed ~ status", PUPILS).fit(disp=0, cov_type="cluster", cov_kwds=GROUPS)
    assert res.pvalues.tolist() == approx(wanted.pvalues.tolist())
    with pytest.raises(OptionError, match="as independent"):
        ict.logit("passed ~ status", PUPILS, cluster="school").fit(cov_type="HC1")


def test_counts_and_subsets_keep_their_clusters():
    data = hide(pupils()[["school", "sector", "passed"]], ["passed"], 0.2, np.random.default_rng(0))
    counts = data.value_counts(dropna=False).reset_index()
    wanted = ict.logit("passed ~ sector", data[data["school"] != "s1"], cluster="school").fit()
    found = ict.logit(
        "passed ~ sector", counts, counts["school"] != "s1", cluster="school", freq_weights="count"
    ).fit()
    assert found.params.tolist() == approx(wanted.params.tolist(), abs=1e-3)
    assert found.bse.tolist() == approx(wanted.bse.tolist(), rel=0.01)


def test_the_other_rows_of_a_cluster_tell_of_its_gaps():
    """Schools with high scores report few of them."""
    full, rng = pupils(200, 30), np.random.default_rng(0)
    high = full.groupby("school")["score"].transform("mean") > full["score"].mean()
    data = full.assign(score=full["score"].mask(rng.random(6000) < np.where(high, 0.7, 0.1)))
    wanted = full["score"].mean()
    left, whole = (
        wanted - ict.ols("score ~ 1", data, cluster=name).fit().params.item()
        for name in ("school", None)
    )
    assert abs(left) < whole / 4


def test_a_column_of_the_cluster_is_filled_or_imputed_once():
    full = pupils()
    data = hide(full, ["sector"], 0.5, np.random.default_rng(0))
    found, wanted = (ict.ols("score ~ sector", d, cluster="school").fit() for d in (data, full))
    assert found.bse.tolist() == approx(wanted.bse.tolist())
    assert "No 'school' has two values of 'sector'" in found.notes[0]
    data["sector"] = data["sector"].mask(data.index < 150)
    res = ict.ols("score ~ sector", data, cluster="school").fit()
    shares = res.fractional_data().query("sector == 'public'").groupby(level=0)
    by_school = shares["fractional_weight"].sum().round(9).groupby(full["school"])
    assert by_school.nunique().max() == 1
    assert res.bse.iloc[1] > wanted.bse.iloc[1]
    assert res.mean_difference("score", "sector").params.item() == approx(res.params.iloc[1])


def test_with_its_gate_known_a_question_is_fitted_to_those_who_are_asked():
    data = DATA.assign(smoker=FULL["smoker"])
    res = ict.logit("ill ~ cigarettes + sex", data, applies=APPLIES).fit()
    wanted = ict.logit("ill ~ cigarettes + sex", data.query("smoker == 'current'")).fit()
    assert res.summary_frame().to_numpy() == approx(wanted.summary_frame().to_numpy())
    assert res.nobs == wanted.nobs
    assert "where smoker is 'current'" in res.notes[0]
    assert "among those to whom" in str(res.risk_difference("ill", "sex").summary())
    assert f"{600 - res.nobs} others, left out" in str(res.summary())
    with pytest.warns(DataWarning, match="new row"):
        res.predict(data)


@pytest.mark.parametrize("cov_type", [None, "nonrobust"])
def test_an_imputed_gate_decides_who_is_fitted(cov_type):
    full, data = adults(4000, rate=0.3)
    model = ict.ols("cigarettes ~ age", data, applies=APPLIES, missing="impute")
    res, wanted = model.fit(m=10, rng=0, cov_type=cov_type), smf.ols("cigarettes ~ age", full).fit()
    assert res.nobs == approx(wanted.nobs, rel=0.03)
    assert (abs(res.params - wanted.params) < 2 * res.bse).all()
    assert (res.bse / wanted.bse).between(1, 1.6).all()
    assert res.scale == approx(wanted.scale, rel=0.1)
    assert res.get_prediction(average=True).predicted_mean == approx(
        wanted.fittedvalues.mean(), rel=0.02
    )
    means = res.means("cigarettes", "age", at={"age": [50]})
    assert means.params.item() == approx(res.params @ [1, 50])


def test_a_question_with_its_gate_is_refused_and_the_advice_works():
    with pytest.raises(FormulaError, match=r"d\['cigarettes'\].fillna\(0\)"):
        ict.logit("ill ~ smoker + cigarettes", DATA, applies=APPLIES)
    derived = {"for_all": lambda d: d["cigarettes"].fillna(0)}
    res = ict.logit("ill ~ smoker + for_all", DATA, applies=APPLIES, derived=derived).fit()
    wanted = smf.logit("ill ~ smoker + for_all", FULL.assign(**derived)).fit(disp=0)
    assert res.nobs == 600
    assert (abs(res.params - wanted.params) < 1.5 * res.bse).all()


def test_derived_columns_are_computed_from_completed_parts():
    complete = ict.logit("ill ~ bmi + obese", FULL, derived=DERIVED).fit()
    wanted = smf.logit("ill ~ bmi + obese", FULL.assign(bmi=bmi, obese=DERIVED["obese"])).fit(
        disp=0
    )
    assert complete.bse.to_dict() == approx(wanted.bse.to_dict())
    res = ict.logit("ill ~ bmi + obese", DATA, derived=DERIVED).fit()
    rows = res.fractional_data()
    assert (rows["obese"] == (rows["bmi"] >= 30)).all()
    assert res.params.index.equals(wanted.params.index)
    new = FULL.head(3)
    assert res.predict(new).equals(res.predict(new.assign(bmi=bmi, obese=DERIVED["obese"])))


def test_without_the_options_warnings_name_them():
    with pytest.warns(InferenceWarning, match="applies="):
        ict.logit("ill ~ smoker + cigarettes", DATA).fit()
    with pytest.warns(DataWarning, match="derived="):
        ict.logit(
            "ill ~ weight + heavy", DATA.assign(heavy=pd.cut(DATA["weight"], [0, 80, 300]))
        ).fit()


def test_a_unit_that_is_asked_may_lack_every_column():
    data = DATA.assign(smoker=FULL["smoker"])
    res = ict.ols("cigarettes ~ 1", data, applies=APPLIES).fit()
    assert res.params.item() == approx(data["cigarettes"].mean())
    assert res.nobs == FULL["cigarettes"].count()


def test_a_coefficient_of_one_cluster_is_warned_of():
    with pytest.warns(InferenceWarning, match=r"One cluster alone has 'school\[T.s1\]'"):
        ict.ols("score ~ status + school", PUPILS, cluster="school").fit()
    with pytest.raises(OptionError, match="cluster= takes the name"):
        ict.ols("score ~ status", PUPILS, cluster=PUPILS["school"])
