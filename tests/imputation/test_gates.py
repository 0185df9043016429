"""Questions that apply to some units only."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataError,
    FormulaError,
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
    OptionError,
)
from tests.structured import APPLIES, adults, assert_keeps_the_rules, hide

FULL, DATA = adults()


@pytest.fixture(scope="module")
def res():
    return ict.MultipleImputation(DATA, applies=APPLIES).fit(m=10, rng=0)


def test_nested_and_incomplete_gates_hold(res):
    for frame in res.imputations:
        assert_keeps_the_rules(frame, DATA, APPLIES, {})
    unknown = DATA[["smoker", "cigarettes", "brand", "menthol"]].isna().all(axis=1)
    assert set(pd.concat([f["smoker"][unknown] for f in res.imputations])) == set(FULL["smoker"])
    assert res.identified


def test_shares_are_among_those_who_are_asked_and_say_so(res):
    frames = res.imputations
    for name in ("smoker", "brand", "menthol"):
        wanted = sum(frame[name].value_counts(normalize=True) for frame in frames) / 10
        assert res.margin(name).params.to_dict() == approx(wanted.to_dict())
    asked = np.mean([frame["brand"].count() for frame in frames])
    assert res.totals("brand").params.sum() == approx(asked)
    assert res.crosstab("brand", "sex").frame["count"].iloc[-1, -1] == approx(asked)
    for shown in (res, res.margin("menthol"), res.crosstab("menthol", "sex")):
        assert "applies: where brand is 'x'" in " ".join(str(shown.summary()).split())


def test_a_skipped_question_is_not_missing():
    res = ict.MultipleImputation(FULL, applies=APPLIES).fit(m=2, rng=0)
    assert res.n_complete == 600
    assert res.imputations[0].equals(FULL)
    wanted = ict.CompleteCase(FULL.dropna(subset="brand"), ["brand"]).fit()
    assert res.margin("brand").bse.to_numpy() == approx(wanted.bse.to_numpy())


@pytest.mark.parametrize("skips_the_rest", [False, True])
def test_answers_behind_a_missing_gate_do_not_bias_its_shares(skips_the_rest):
    full, data = adults(20_000, rate=0.3)
    names = ["smoker", "cigarettes", "brand", "menthol"]
    if skips_the_rest:
        data.loc[data["smoker"].isna(), names] = np.nan
    res = ict.MultipleImputation(data, ["smoker", "brand"], applies=APPLIES).fit(m=5, rng=0)
    for name in ("smoker", "brand"):
        wanted = full[name].value_counts(normalize=True).to_dict()
        assert res.margin(name).params.to_dict() == approx(wanted, abs=0.012)


def test_questions_behind_an_imputed_gate_keep_their_association():
    rng = np.random.default_rng(0)
    gate, a = rng.random(4000) < 0.5, rng.normal(size=4000)
    data = pd.DataFrame({"a": a, "b": 0.6 * a + 0.8 * rng.normal(size=4000)})[gate].reindex(
        range(4000)
    )
    data = data.assign(gate=gate * 1).iloc[:2000].reindex(range(4000))
    applies = {name: {"gate": 1} for name in "ab"}
    frame = ict.MultipleImputation(data, applies=applies).fit(m=2, rng=0).imputations[0].iloc[2000:]
    assert frame["a"].corr(frame["b"]) == approx(0.6, abs=0.08)


def test_an_answer_tells_which_open_level_a_gate_has():
    rng = np.random.default_rng(0)
    gate = rng.integers(3, size=3000)
    full = pd.DataFrame(
        {"gate": gate, "x": np.where(gate, 3 * gate + rng.normal(size=3000), np.nan)}
    )
    data = hide(full, ["gate"], 0.3, rng)
    res = ict.MultipleImputation(data, applies={"x": {"gate": [1, 2]}}).fit(m=2, rng=0)
    assert (res.imputations[0]["gate"] == gate)[data["gate"].isna()].mean() > 0.88


def test_a_regression_is_fitted_to_those_who_are_asked():
    data = FULL.assign(ill=DATA["ill"])
    res = ict.MultipleImputation.from_formula("ill ~ I(cigarettes)", data, applies=APPLIES)
    found, wanted = res.fit(m=50, rng=0), smf.logit("ill ~ cigarettes", data).fit(disp=0)
    assert found.coefficients().params.tolist() == approx(wanted.params.tolist(), abs=0.15)
    assert found.coefficients().bse.tolist() == approx(wanted.bse.tolist(), rel=0.15)
    assert "among those to whom 'cigarettes' applies" in found.notes[-1]


@pytest.mark.parametrize(
    "formula", ["ill ~ smoker + brand", "menthol ~ smoker", "ill*brand + smoker"]
)
def test_a_model_cannot_have_a_question_and_its_gate(formula):
    with pytest.raises(FormulaError, match="cannot have 'smoker' too"):
        ict.MultipleImputation.from_formula(formula, DATA, applies=APPLIES)


def test_a_pooled_analysis_may_drop_those_who_are_not_asked(res):
    assert res.pool(lambda frame: smf.ols("cigarettes ~ age", frame).fit()).pvalues["age"] < 0.001
    with pytest.warns(InferenceWarning, match="and yet it has 'smoker'"):
        res.pool(lambda frame: smf.ols("age ~ brand + I(smoker == 'former')", frame).fit())


def test_a_survey_keeps_its_whole_design():
    data, design = FULL.assign(w=FULL["age"], psu=FULL.index % 30), {"weights": "w", "psu": "psu"}
    res = ict.MultipleImputation(
        data, ["brand"], applies=APPLIES, design=ict.SurveyDesign(**design)
    )
    inside = ict.SurveyDesign(**design, subpopulation="asked")
    wanted = ict.CompleteCase(
        data.assign(asked=data["brand"].notna()), ["brand"], design=inside
    ).fit()
    found = res.fit(m=2, rng=0)
    assert found.margin("brand").bse.to_numpy() == approx(wanted.bse.to_numpy())
    for member in ("params", "bse"):
        totals = (getattr(each.totals("brand"), member).to_numpy() for each in (found, wanted))
        assert next(totals) == approx(next(totals))


def test_codes_for_a_skipped_question_become_nan():
    coded = DATA.assign(cigarettes=DATA["cigarettes"].fillna(-1).astype(int))
    res = ict.MultipleImputation(coded, applies=APPLIES, missing_values=[-1]).fit(m=2, rng=0)
    assert_keeps_the_rules(res.imputations[0], DATA, APPLIES, {})
    assert coded["cigarettes"].min() == -1


def test_new_rows_keep_to_the_gates(res):
    new = pd.DataFrame({"smoker": ["never", None, "current"], "menthol": [None, "yes", None]})
    chances = res.predict(new, "brand")
    assert chances.iloc[0].isna().all()
    assert chances.iloc[1].tolist() == [1, 0, 0]
    assert chances.iloc[2].sum() == approx(1)
    with pytest.raises(DataError, match=r"row\(s\) 0"):
        res.impute(new.assign(cigarettes=5))


def test_a_stray_answer_is_an_error_that_names_the_rows():
    data = DATA.rename(index="p{}".format)
    rows = data.index[data["smoker"] == "never"][:2]
    data.loc[rows, "menthol"] = "no"
    data.loc[rows, "brand"] = np.nan
    with pytest.raises(DataError, match=rf"2 other row\(s\) .* '{rows[0]}', '{rows[1]}'"):
        ict.MultipleImputation(data, applies=APPLIES)


@pytest.mark.parametrize(
    ("applies", "error", "match"),
    [
        (["brand"], OptionError, "takes a dict"),
        ({"brand": "smoker"}, OptionError, "gives each column its gates"),
        ({"brand": {"smoker": []}}, OptionError, "names no level"),
        ({"brand": {"smoker": ["curent"]}}, OptionError, "Did you mean 'current'"),
        ({"brand": {"smokr": ["current"]}}, DataError, "Did you mean 'smoker'"),
        ({"brand": {"sex": "f"}, "sex": {"brand": "x"}}, OptionError, "form a circle"),
    ],
)
def test_bad_gates_are_refused(applies, error, match):
    with pytest.raises(error, match=match):
        ict.MultipleImputation(DATA, applies=applies)


def test_questions_that_exclude_each_other():
    rng = np.random.default_rng(0)
    sex, answers = rng.integers(2, size=100), rng.integers(2, size=100)
    data = pd.DataFrame(
        {"sex": sex, "a": np.where(sex, answers, np.nan), "b": np.where(sex, np.nan, answers)}
    )
    applies = {"a": {"sex": 1}, "b": {"sex": 0}}
    res = ict.MultipleImputation(data, applies=applies).fit(m=2, rng=0)
    assert "Whatever involves 'b'" in str(res.summary())
    with pytest.raises(InferenceError, match="no unit to which a and b all apply"):
        res.margin("a", "b")
    data.loc[7] = [np.nan, 1, 1]
    with pytest.raises(DataError, match=r"Row\(s\) 7 have answered"):
        ict.MultipleImputation(data, applies=applies)


@pytest.mark.parametrize("name", ["cigarettes", "brand"])
def test_without_the_option_a_warning_names_it(name):
    data = DATA[["smoker", "ill", name]]
    with pytest.warns(IdentificationWarning, match="applies="):
        ict.MultipleImputation(data).fit(m=2, rng=0)
    with pytest.warns(IdentificationWarning, match="applies="):
        ict.table_one(data, by="ill", m=2, rng=0)


def test_a_baseline_table_describes_those_who_are_asked():
    table = ict.table_one(FULL, by="sex", applies=APPLIES, tests=True)
    smokers = ict.table_one(FULL.dropna(subset="cigarettes"), ["cigarettes"], by="sex", tests=True)
    assert table.frame.loc["cigarettes"].equals(smokers.frame.loc["cigarettes"])
    assert table.tests["cigarettes"].pvalue == smokers.tests["cigarettes"].pvalue
    assert "cigarettes (where smoker is 'current'), mean (SD)" in table.formatted.index
    imputed = ict.table_one(DATA, by="smoker", applies=APPLIES, tests=True, m=5, rng=0)
    means = imputed.frame.loc["cigarettes", ""]["mean"]
    assert means["current"] == approx(FULL["cigarettes"].mean(), abs=0.4)
    assert means[["former", "never"]].isna().all()
    assert "cigarettes" not in imputed.tests
    assert imputed.tests["brand"].df == 2


def test_groups_by_a_question_say_that_everyone_counts_overall():
    table = ict.table_one(FULL, ["age"], by="brand", applies=APPLIES)
    assert table.formatted.iloc[0, 0] == "600"
    assert "Those to whom brand does not apply count only overall" in table.notes[0]


def test_a_question_may_have_had_only_one_answer():
    data = DATA[["smoker", "age"]].assign(daily=np.where(DATA["cigarettes"].notna(), "yes", None))
    applies = {"daily": {"smoker": ["current"]}}
    res = ict.MultipleImputation(data, applies=applies).fit(m=2, rng=0)
    for frame in (*res.imputations, *res.impute(data, m=1, rng=0)):
        assert_keeps_the_rules(frame, data, applies, {})
        assert frame["smoker"][data["smoker"].isna()].nunique() == 3


def test_a_gate_of_many_numbers_is_a_category():
    data = DATA[["ill"]].assign(years=FULL["cigarettes"].fillna(0).mask(DATA["smoker"].isna()))
    data["brand"] = DATA["brand"].where(FULL["smoker"] == "current")
    applies = {"brand": {"years": range(1, 100)}}
    res = ict.MultipleImputation(data, ["ill"], applies=applies).fit(m=2, rng=0)
    assert_keeps_the_rules(res.imputations[0], data, applies, {})
    with pytest.raises(FormulaError, match="imputed as a category"):
        ict.MultipleImputation.from_formula("ill ~ I(years)", data, applies=applies)
