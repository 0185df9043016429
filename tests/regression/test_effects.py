"""Standardised risks and means: against emmeans, statsmodels and their own definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.chain import working_fit
from incomplete_ct.exceptions import InferenceWarning, OptionError
from tests.regression.data import wages, with_gaps

WHOLE = wages()
ROW = np.arange(len(WHOLE))
WHOLE = WHOLE.assign(weight=1 + ROW % 3, stratum=ROW % 4, psu=ROW % 40)
GAPS = with_gaps(WHOLE, "education", "gender", "member")
DESIGN = ict.SurveyDesign("weight", strata="stratum", psu="psu")
FORMULA = "member ~ gender * age + education + region"
AGES = {"age": [30, 50]}


def numbers(found, *columns):
    return found.summary_frame()[list(columns)].to_numpy()


def test_risks_at_given_ages_and_their_contrasts_are_those_of_emmeans():
    res = ict.logit("member ~ gender * age", WHOLE).fit()
    risks = numbers(res.risks("member", "gender", at=AGES), "estimate", "std_err", "lower", "upper")
    assert_allclose(risks[0], [0.0921596249, 0.0223499740, 0.0567264014, 0.146293043], 1e-6)
    assert_allclose(risks[3], [0.3166484461, 0.0432587217, 0.2384766224, 0.406757758], 1e-6)
    differences = res.risk_difference("member", "gender", at=AGES)
    expected = [[0.105490696, 0.0350267275], [0.171260427, 0.0533871815]]
    assert_allclose(numbers(differences, "estimate", "std_err"), expected, 1e-6)
    second = numbers(differences.contrast(), "estimate", "std_err")
    assert_allclose(second, [[0.0657697311, 0.0579595168]], 1e-6)
    odds = numbers(res.odds_ratio("member", "gender", at=AGES), "estimate", "lower", "upper")
    assert_allclose(odds[1], [2.72378944, 1.45043216, 5.11504716], 1e-6)


def test_all_pairs_of_means_and_an_ordinal_level_are_those_of_emmeans():
    pairs = ict.ols("wage ~ sector + age", WHOLE).fit().mean_difference("wage", "sector")
    expected = [0.5556657138, 1.15353567, -1.71039747, 0.630213245]
    assert_allclose(numbers(pairs, "estimate", "std_err", "lower", "pvalue")[0], expected, 1e-6)
    means = ict.ols("wage ~ sector + age", WHOLE).fit().means("wage", "sector")
    last = numbers(means.contrast("pairwise"), "estimate", "std_err", "upper")[-1]
    assert_allclose(last, [-0.6215437965, 0.56786971, 0.494007874], 1e-6)
    res = ict.ordinal("band ~ gender + age", WHOLE).fit()
    chances = numbers(res.risks("band", "gender", event=2, at={"age": 40}), "estimate", "std_err")
    assert_allclose(chances, [[0.24160760, 0.020250082], [0.30421733, 0.021968319]], 1e-4)


MODELS = {
    "logit": ("logit", FORMULA, {}, None),
    "probit": ("probit", "member ~ gender * bs(age, df=4) + C(decades > 1)", {}, None),
    "poisson": ("poisson", "band ~ gender + age + region", {"exposure": WHOLE["years"]}, None),
    "gamma": ("glm", "wage ~ gender + np.log(age) + region", {"family": sm.families.Gamma()}, None),
    "mnlogit": ("mnlogit", "band ~ gender + age + region", {}, [1, 3]),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_standardised_value_is_the_mean_of_statsmodels_predictions(name):
    kind, formula, options, event = MODELS[name]
    theirs = getattr(smf, kind)(formula, WHOLE, **options).fit(disp=0)
    ours, response = getattr(ict, kind)(formula, WHOLE, **options).fit(), formula.split()[0]
    exposure = {key: value for key, value in options.items() if key == "exposure"}
    expected = []
    for age in AGES["age"]:
        for gender in ("female", "male"):
            predicted = theirs.predict(WHOLE.assign(age=age, gender=gender), **exposure)
            expected.append(
                predicted.mean() if event is None else predicted[event].sum(axis=1).mean()
            )
    measure = ours.means if event is None else lambda *a, **k: ours.risks(*a, event=event, **k)
    assert_allclose(measure(response, "gender", at=AGES).params, expected, 1e-6)


@pytest.mark.parametrize("given", [None, "region"])
def test_the_variance_is_the_infinitesimal_jackknife(given):
    frame = WHOLE[::4]

    def estimate(counts):
        fit = smf.glm(FORMULA, frame, family=sm.families.Binomial(), freq_weights=counts).fit()
        risks = fit.predict(frame.assign(gender="male")) * counts
        groups = frame["region"] if given else np.zeros(len(frame))
        return risks.groupby(groups).sum() / pd.Series(counts, frame.index).groupby(groups).sum()

    ones, step = np.ones(len(frame)), 1e-5
    influence = [
        (estimate(ones + step * row) - estimate(ones)) / step for row in np.eye(len(frame))
    ]
    res = ict.logit(FORMULA, frame).fit(cov_type="HC0")
    found = res.risks("member", "gender", given=given, at={"gender": "male"})
    assert_allclose(found.cov, np.transpose(influence) @ np.array(influence), 1e-3)


def test_crude_means_have_welchs_test_and_one_unit_no_interval():
    res = ict.ols("wage ~ sector + age", WHOLE).fit()
    found = res.mean_difference("wage", "sector", adjust=False).summary_frame().iloc[0]
    groups = (
        WHOLE.loc[WHOLE["sector"] == name, "wage"] for name in ("manufacturing", "construction")
    )
    expected = stats.ttest_ind(*groups, equal_var=False)
    assert_allclose(found[["tvalue", "pvalue", "df"]], [*expected, expected.df])
    lone = ict.ols("wage ~ sector", WHOLE.assign(sector=WHOLE["sector"].where(ROW > 0, "z"))).fit()
    assert lone.means("wage", "sector", adjust=False).bse.isna().tolist() == [False] * 3 + [True]


def test_a_surveys_crude_risks_are_the_tables():
    ours = (
        ict.logit(FORMULA, WHOLE, design=DESIGN).fit().risk_ratio("member", "gender", adjust=False)
    )
    table = ict.MLEEM(WHOLE, ["member", "gender"], design=DESIGN).fit()
    pd.testing.assert_frame_equal(
        ours.summary_frame(),
        table.risk_ratio("member", "gender").summary_frame()[ours.summary_frame().columns],
    )
    assert "crude" in str(ours)


@pytest.mark.parametrize("design", [None, DESIGN])
def test_with_gaps_a_saturated_logit_agrees_with_the_likelihood(design):
    frame = with_gaps(WHOLE.assign(high=(WHOLE["wage"] > 8) * 1), "high", "gender", "married")
    frame = pd.concat([frame] * 4, ignore_index=True)
    ours = ict.logit("high ~ gender * married", frame, design=design).fit()
    table = ict.MLEEM(frame, ["high", "gender", "married"], design=design).fit()
    for measure in ("risks", "risk_difference"):
        found, expected = (
            getattr(r, measure)("high", "gender", adjust=True) for r in (ours, table)
        )
        assert_allclose(found.params, expected.params, atol=0.3 * expected.bse.min())
        assert_allclose(found.bse, expected.bse, 0.06)


@pytest.mark.parametrize("design", [None, DESIGN])
def test_imputing_agrees_with_fractional_completion(design):
    def effects(missing, **options):
        res = ict.logit(FORMULA, GAPS, missing=missing, design=design).fit(**options)
        return res.risk_difference("member", "gender", given="region", at=AGES)

    fractional, imputed = effects("fractional"), effects("impute", rng=1)
    assert_allclose(imputed.params, fractional.params, atol=0.3 * fractional.bse.min())
    assert_allclose(imputed.bse, fractional.bse, 0.08)


def test_chained_equations_are_pooled_by_rubins_rules(monkeypatch):
    fractional = ict.logit("member ~ gender + education", GAPS).fit().risks("member", "gender")
    monkeypatch.setattr(working_fit, "_PILOT_EVALUATIONS", 0)
    res = ict.logit("member ~ gender + education", GAPS, missing="impute").fit(m=30, rng=1)
    pooled = res.risks("member", "gender")
    assert (pooled.fmi > 0.1).all()
    assert_allclose(pooled.params, fractional.params, atol=0.5 * fractional.bse.min())
    assert_allclose(pooled.bse, fractional.bse, 0.15)


def test_chained_equations_impute_counted_units_one_by_one(monkeypatch):
    monkeypatch.setattr(working_fit, "_PILOT_EVALUATIONS", 0)
    rows = with_gaps(WHOLE, "member", "gender", share=0.3)[["member", "gender"]]
    counted = rows.value_counts(dropna=False).reset_index()
    errors = []
    for frame, counts in ((rows, None), (counted, "count")):
        model = ict.logit("member ~ gender", frame, missing="impute", freq_weights=counts)
        res = model.fit(m=60, rng=1)
        errors.append([*res.bse, *res.risks("member", "gender", adjust=False).bse])
    assert_allclose(*errors, 0.04)


def test_dropping_and_counting_rows():
    kept = GAPS.dropna()
    dropped = ict.logit(FORMULA, GAPS, missing="drop").fit().risks("member", "gender")
    assert_allclose(dropped.cov, ict.logit(FORMULA, kept).fit().risks("member", "gender").cov)
    counted = ict.logit(FORMULA, kept.assign(count=kept["weight"]), freq_weights="count").fit()
    counted = counted.risks("member", "gender")
    repeated = ict.logit(FORMULA, kept.loc[kept.index.repeat(kept["weight"])]).fit()
    assert_allclose(counted.cov, repeated.risks("member", "gender").cov)


RES = ict.logit(FORMULA, GAPS).fit()


def test_the_other_event_the_reference_and_a_numeric_exposure():
    risks, rest = (RES.risks("member", "gender", event=event) for event in (None, 0))
    assert_allclose(risks.params.to_numpy() + rest.params.to_numpy(), 1)
    turned = RES.risk_ratio("member", "gender", at={"gender": ["male", "female"]})
    assert turned.params.index[0] == ("female vs male", "member=1")
    assert_allclose(turned.params, risks.params.iloc[0] / risks.params.iloc[1])
    older = RES.risk_difference("member", "age", at=AGES)
    assert_allclose(older.params, np.diff(RES.risks("member", "age", at=AGES).params))
    assert "standardised over gender, education and region" in str(older)


def test_a_joint_test_of_effects_that_share_one_slope_is_that_slopes():
    res = ict.logit("member ~ age + education", WHOLE).fit()
    found = res.risk_difference("member", "education", at={"education": [8, 12, 16]}).wald_test()
    assert (found.df, found.pvalue) == (1, pytest.approx(res.pvalues["education"], abs=0.03))


def test_impossible_risks_are_reported():
    res = ict.ols("I((wage > 5) * 1) ~ education + age", WHOLE).fit()
    with pytest.warns(InferenceWarning, match="some are impossible"):
        res.risks("wage", "education", at={"education": 18, "age": 64})


def test_crude_risks_keep_the_clusters_degrees_of_freedom():
    res = ict.logit(FORMULA, GAPS).fit(cov_type="cluster", cov_kwds={"groups": "psu"})
    assert res.risks("member", "gender", adjust=False).summary_frame()["df"].tolist() == [39, 39]


def test_effects_survive_pickling():
    found = pickle.loads(pickle.dumps(RES)).risk_ratio("member", "gender")
    assert str(pickle.loads(pickle.dumps(found))) == str(RES.risk_ratio("member", "gender"))


def test_a_value_outside_the_data_warns():
    with pytest.warns(InferenceWarning, match="'age' to 65, outside the 18 to 64"):
        RES.risks("member", "gender", at={"age": [64, 65]})


def test_a_range_is_drawn_as_a_curve_with_a_band():
    ages = np.arange(20, 61, 5)
    found = RES.risks("member", "gender", at={"age": ages})
    (ax,) = found.plot().axes
    assert len(ax.lines) == len(ax.collections) == 2
    assert_allclose(ax.lines[1].get_xydata().T, [ages, found.params.xs("male", level="gender")])
    (ax,) = RES.risk_ratio("member", "age", at={"age": ages}).plot().axes
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "age, against 20")


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("gender", "member"), {}, "The response is 'member'"),
        (("member", "wage"), {}, "not a predictor"),
        (("member", "age"), {}, "say which of its values"),
        (("member", "gender"), {"given": "age"}, "pd.cut"),
        (("member", "gender"), {"given": "gender"}, "named twice"),
        (("member", "gender"), {"at": {"age": "old"}}, "is a number"),
        (("member", "gender"), {"at": {"age": [30, 30]}}, "each of them once"),
        (("member", "gender"), {"at": {"region": "west"}}, "not a level"),
        (("member", "gender"), {"at": {"gender": "male"}}, "two or more values"),
        (("member", "gender"), {"at": [30]}, "takes a dict"),
        (("member", "gender"), {"at": AGES, "adjust": False}, "Leave out adjust=False"),
        (("member", "gender"), {"adjust": ["age"]}, "fit a formula that has those"),
    ],
)
def test_a_bad_question_is_refused(arguments, options, words):
    with pytest.raises(OptionError, match=words):
        RES.risk_difference(*arguments, **options)


def test_a_measure_must_suit_the_response():
    logs = ict.ols("np.log(wage) ~ gender + bs(age, df=4)", WHOLE).fit()
    with pytest.raises(OptionError, match=r"The response is 'np.log\(wage\)'"):
        logs.means("wage", "gender")
    with pytest.raises(OptionError, match="has no risk"):
        logs.risks("wage", "gender")
    with pytest.warns(InferenceWarning), pytest.raises(OptionError, match="outer knots"):
        logs.means("np.log(wage)", "gender", at={"age": 90})
    with pytest.raises(OptionError, match="no mean"):
        ict.mnlogit("sector ~ gender", WHOLE).fit().means("sector", "gender")
