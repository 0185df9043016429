"""MLEEM warns where its formula, its errors or its strata cannot be trusted; the remedy works."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceWarning


def curved(bend):
    rng = np.random.default_rng(0)
    age = rng.normal(size=4000)
    income = 0.3 * age - 0.6 * age**2 + rng.normal(size=4000)
    y = rng.binomial(1, expit(0.5 + 0.2 * income + age - bend * age**2))
    whole = pd.DataFrame({"y": y, "age": age, "income": income})
    return whole, whole.assign(income=whole["income"].mask(rng.random(4000) < 0.6))


def test_a_formula_that_misleads_the_completions_is_reported():
    whole, frame = curved(1.0)
    truth = smf.logit("y ~ income + age", whole).fit(disp=0).params["income"]
    with pytest.warns(InferenceWarning, match=r"I\(income\).*ict.logit"):
        likelihood = ict.MLEEM.from_formula("y ~ I(income) + I(age)", frame).fit().coefficients()
    assert abs(likelihood.params["I(income)"] - truth) > 2 * likelihood.bse["I(income)"]
    res = ict.logit("y ~ income + age", frame).fit()
    assert abs(res.params["income"] - truth) < 1.5 * res.bse["income"]


def test_a_subsample_of_many_rows_gives_the_same_verdicts(monkeypatch):
    monkeypatch.setattr("incomplete_ct.chain.method_of_weights._PILOT_ROWS", 1000)
    test_a_formula_that_misleads_the_completions_is_reported()
    test_a_true_formula_is_not_reported()


def test_a_true_formula_is_not_reported():
    assert not ict.MLEEM.from_formula("y ~ I(income) + I(age)", curved(0.0)[1]).fit().findings


def test_an_interaction_that_a_table_s_logit_lacks_is_reported():
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 20_000))
    y = rng.binomial(1, expit(-2 + 4 * a * b + 2 * (1 - a) * (1 - b)))
    frame = pd.DataFrame({"y": y, "a": np.where(rng.random(20_000) < 0.8 * b, np.nan, a), "b": b})
    with pytest.warns(InferenceWarning, match="fills the gaps by the formula"):
        ict.MLEEM.from_formula("y ~ a + b", frame).fit()
    assert not ict.MLEEM.from_formula("y ~ a * b", frame).fit().findings


def test_model_based_errors_far_below_the_sandwich_s_are_reported():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.3, 3000)
    frame = pd.DataFrame({"y": rng.binomial(1, expit(np.log(x))), "x": x})
    with pytest.warns(InferenceWarning, match="sandwich.*ict.logit") as caught:
        ict.MLEEM.from_formula("y ~ I(x)", frame).fit()
    plain, robust = (
        smf.logit("y ~ x", frame).fit(disp=0, cov_type=kind).bse for kind in ("nonrobust", "HC0")
    )
    assert f"{(plain / robust).min():.2f} of the sandwich's" in str(caught[0].message)


def test_an_auxiliary_number_need_not_be_normal():
    rng = np.random.default_rng(0)
    cost = rng.binomial(1, 0.5, 20_000) * rng.lognormal(size=20_000)
    y = rng.binomial(1, 0.2 + 0.5 * (cost > 0))
    hidden = rng.random(20_000) < 0.1 + 0.6 * (cost > 0)
    frame = pd.DataFrame({"y": np.where(hidden, np.nan, y), "cost": cost})
    found = ict.MLEEM(frame, "y", auxiliary="cost").fit().margin("y")
    assert abs(found.params[1] - y.mean()) < 2 * found.bse[1]


def stratified(slope):
    rng, stratum = np.random.default_rng(0), np.repeat(np.arange(12), 1000)
    level = np.linspace(-1, 1, 12)[stratum]
    y = pd.Series(rng.binomial(1, 0.4 + 0.25 * level))
    y = y.mask(rng.random(12_000) < 0.3 + slope * level)
    return pd.DataFrame({"y": y, "stratum": stratum, "weight": 1.0})


def test_response_that_differs_by_stratum_is_reported():
    design = ict.SurveyDesign("weight", strata="stratum")
    assert not ict.MLEEM(stratified(0), "y", design=design).fit().findings
    with pytest.warns(InferenceWarning, match=r"auxiliary=\['stratum'\]"):
        biased = ict.MLEEM(stratified(0.25), "y", design=design).fit()
    assert biased.conf_int().iloc[1, 1] < 0.4
    levels = {"stratum": range(12)}
    res = ict.MLEEM(
        stratified(0.25), "y", design=design, auxiliary=["stratum"], levels=levels
    ).fit()
    assert res.conf_int().iloc[1, 0] < 0.4 < res.conf_int().iloc[1, 1]
