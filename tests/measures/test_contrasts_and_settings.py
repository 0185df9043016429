"""Contrasts of any estimates, and a table's measures with at= and an adjusted odds ratio."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError
from tests.regression.data import wages, with_gaps

WHOLE = wages()
GAPS = with_gaps(WHOLE, "gender", "union", "married")
TABLE = ict.MLEEM(GAPS, ["union", "gender", "married"]).fit()
RISKS = ict.MLEEM(GAPS, ["union", "ethnicity"]).fit().risks("union", "ethnicity")


@pytest.mark.parametrize(("measure", "ratio"), [("risk_difference", False), ("risk_ratio", True)])
def test_contrasts_of_risks_are_the_effects(measure, ratio):
    found = TABLE.risks("union", "gender").contrast(ratio=ratio).summary_frame()
    pd.testing.assert_frame_equal(found, getattr(TABLE, measure)("union", "gender").summary_frame())


def test_a_ratio_of_odds_ratios_is_the_interaction():
    found = TABLE.odds_ratio("union", "gender", given="married").contrast(ratio=True)
    logit = ict.MLEEM.from_formula("union ~ gender * married", GAPS).fit().coefficients(exp=True)
    assert_allclose(found.summary_frame().iloc[0], logit.summary_frame().iloc[-1], 1e-5)


def test_every_form_of_weights():
    pairs = RISKS.contrast("pairwise")
    assert pairs.params.index.get_level_values(0).tolist() == [
        "hispanic vs cauc",
        "other vs cauc",
        "other vs hispanic",
    ]
    assert pairs.wald_test().pvalue == pytest.approx(RISKS.contrast().wald_test().pvalue)
    weights = np.array([-1, 0.5, 0.5])
    short = {"other": 0.5, "cauc": -1, "hispanic": 0.5}
    full = pd.Series(weights, RISKS.params.index)
    for form in (weights, short, {"rest": short}, full, full.to_frame("rest").T, dict(full)):
        found = RISKS.contrast(form)
        assert_allclose(found.params, weights @ RISKS.params)
        assert_allclose(found.cov, weights @ RISKS.cov @ weights)
    assert RISKS.contrast({"rest": short}).params.index[0] == ("rest", "union=yes")


def test_a_risk_of_zero_is_not_taken_as_certain():
    frame = pd.DataFrame({"x": [0, 0, 1], "y": [0, 1, 0], "n": [20, 4, 10]})
    res = ict.MLEEM(frame, freq_weights="n").fit()
    columns = ["estimate", "lower", "upper", "pvalue"]
    found = res.risks("y", "x").contrast().summary_frame()[columns]
    assert_allclose(found, res.risk_difference("y", "x").summary_frame()[columns])


@pytest.mark.parametrize("weights", ["all", [1, -1], [0, 0, 0], {"black": 1}, {}])
def test_bad_weights_are_refused(weights):
    with pytest.raises(OptionError, match=r"contrast takes|not distinct cells"):
        RISKS.contrast(weights)


def test_what_has_no_contrast_is_refused():
    with pytest.raises(InferenceError, match="one estimate"):
        TABLE.odds_ratio("union", "gender").contrast()
    with pytest.raises(InferenceError, match="negative"):
        ict.ols("age ~ education", WHOLE).fit().coefficients().contrast(ratio=True)
    with pytest.raises(OptionError, match="These are logarithms"):
        TABLE.odds_ratio("union", "gender", given="married", log=True).contrast(ratio=True)
    with pytest.raises(OptionError, match="These are ratios"):
        TABLE.odds_ratio("union", "gender").contrast([10])


def test_setting_the_other_columns_gives_the_conditional_risks():
    found = TABLE.risks("union", "gender", at={"married": ["yes", "no"]})
    given = TABLE.risks("union", "gender", given="married")
    pd.testing.assert_frame_equal(found.summary_frame(), given.summary_frame().iloc[[2, 3, 0, 1]])


@pytest.mark.parametrize("estimator", [ict.MLEEM, ict.CompleteCase])
@pytest.mark.parametrize(
    ("exposure", "options"),
    [("gender", {"at": {"age": [30, 50]}}), ("age", {"at": {"age": [30, 50], "married": "yes"}})],
)
def test_a_logit_of_a_table_agrees_with_the_regression(estimator, exposure, options):
    helping = {"auxiliary": ["region", "wage"]} if estimator is ict.MLEEM else {}
    res = estimator.from_formula("union ~ gender * I(age) + married", WHOLE, **helping).fit()
    regression = ict.logit("union ~ gender * age + married", WHOLE).fit(cov_type="HC0")
    for measure in ("risks", "risk_difference", "risk_ratio", "odds_ratio"):
        found, expected = (
            getattr(r, measure)("union", exposure, **options) for r in (res, regression)
        )
        assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-5)
        assert f"standardised over {'married' if exposure == 'gender' else 'gender'}" in str(found)


def test_settings_after_imputation():
    formula, at = "union ~ gender + married + I(age)", {"age": [30, 50]}
    pooled = ict.MultipleImputation.from_formula(formula, GAPS).fit(m=30, rng=1)
    found = pooled.risk_difference("union", "gender", at=at)
    expected = ict.MLEEM.from_formula(formula, GAPS).fit().risk_difference("union", "gender", at=at)
    assert_allclose(found.params, expected.params, atol=0.5 * expected.bse.min())
    with pytest.warns(InferenceWarning, match="outside the 18 to 64"):
        pooled.risks("union", "gender", at={"age": 80})


def test_an_adjusted_odds_ratio_is_that_of_the_standardised_risks():
    odds = TABLE.risks("union", "gender", adjust="married").params.map(lambda p: p / (1 - p))
    for adjust in (True, "married"):
        found = TABLE.odds_ratio("union", "gender", adjust=adjust)
        assert_allclose(found.params, odds.iloc[1] / odds.iloc[0])
    crude = TABLE.odds_ratio("union", "gender")
    assert ict.compare({"crude": crude, "adjusted": found}).formatted.shape == (1, 2)
    logit = ict.MLEEM.from_formula("union ~ gender + I(age)", GAPS).fit()
    either = (
        logit.odds_ratio(*pair, adjust=True) for pair in (("union", "gender"), ("gender", "union"))
    )
    assert_allclose(*(each.params for each in either))


def test_at_takes_no_list_to_adjust_for():
    with pytest.raises(OptionError, match="Leave out adjust="):
        TABLE.risks("union", "gender", at={"married": "yes"}, adjust=False)
