"""Bad input to a regression gets a clear message, whose advice works."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
    LimitError,
    OptionError,
)
from tests.cohort import FORMULA, GAPS, WHOLE, fit

ESTIMATORS = [ict.MLEEM, ict.CompleteCase, ict.MultipleImputation]
EXTRA = f"{FORMULA} + I(z)"


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("formula", "z", "words"),
    [
        (EXTRA, GAPS["age"] * 12, r"I\(age\) and I\(z\) are collinear"),
        (EXTRA, GAPS["marker"] - GAPS["age"], r"I\(age\), I\(marker\) and I\(z\) are collinear"),
        (f"{FORMULA} + z", GAPS["site"] == "west", "site and z are collinear"),
        (EXTRA, 3.0, "'z' is 3 in every row"),
        (f"{FORMULA} + z", "a", "'z' is 'a' in every row"),
        (EXTRA, np.nan, "'z' has no observed value"),
        (EXTRA, GAPS["proxy"].mask(GAPS.index == 7, np.inf), "infinite values, as in row 7"),
        (EXTRA, GAPS["proxy"].astype(str), r"numbers stored as text.*pd\.to_numeric"),
        (f"{FORMULA} + z", GAPS["proxy"].round(2).astype(str), r"stored as text.*pd\.to_numeric"),
        (EXTRA, GAPS["site"], "text such as 'east'|text such as 'west'|text such as 'north'"),
        (EXTRA, pd.to_datetime(GAPS["age"] * 1e16), "Turn it into a number"),
        ("y ~ cr(z, df=4)", GAPS.index % 4, "needs more than 4 distinct values"),
    ],
)
def test_predictors_that_cannot_be_used(estimator, formula, z, words):
    with pytest.raises(DataError, match=words):
        fit(formula, GAPS.assign(z=z), estimator)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ I(age**2)", "run no code"),
        ("y ~ I(__import__('os').getpid())", "run no code"),
        ("y ~ cr(age, df=print(1))", r"cr\(age, df=4\)"),
        ("y ~ cr(age)", r"cr\(age, df=4\)"),
        ("y ~ cr(age, df=1)", r"straight line as I\(age\)"),
        ("y * I(age)", "has no response"),
        ("I(age) ~ exposed", "must be categorical"),
        ("age ~ exposed", "must be categorical"),
        ("y ~ ordered(grade)", "is for the response"),
        ("y ~ I(grade) + C(grade)", "as a number"),
        ("y ~ I(age):cr(age, df=3)", "by itself"),
    ],
)
def test_formulas_that_cannot_be_fitted(formula, words):
    with pytest.raises(FormulaError, match=words):
        ict.MLEEM.from_formula(formula, GAPS)


def test_what_needs_a_table_or_an_order():
    with pytest.raises(FormulaError, match=r"cannot fit I\(age\).*Use MLEEM"):
        ict.FEFI.from_formula(FORMULA, GAPS)
    with pytest.raises(OptionError, match="method='table' is for a table"):
        fit(how={"method": "table"})
    with pytest.raises(InferenceError, match="levels="):
        fit("ordered(site) ~ I(age)")
    assert (
        "west|east"
        in fit("ordered(site) ~ I(age)", levels={"site": ["west", "east", "north"]})
        .coefficients()
        .params
    )


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda r: r.margin("age"), "numeric predictor"),
        (lambda r: r.risks("y", "exposed", adjust=["age"]), "adjust=True"),
        (lambda r: r.risks("exposed", "y", adjust=True), "risk of the response"),
        (lambda r: r.wald_test("exposd"), "Did you mean 'exposed'"),
        (lambda r: r.wald_test("site = exposed"), "several coefficients"),
        (lambda r: r.wald_test("age = 1, age = 2"), "contradict"),
        (lambda r: r.test_fit(), "compare_lr_test"),
        (lambda r: r.compare_lr_test(fit("y ~ cr(age, df=3)")), "not a smaller model"),
        (lambda r: r.compare_lr_test(r), "not a smaller model"),
        (
            lambda r: r.compare_lr_test(fit("y ~ I(age)", GAPS.assign(age=GAPS["proxy"]))),
            "same data",
        ),
        (lambda r: r.predict(GAPS.drop(columns="age"), "y"), "no column 'age'"),
    ],
)
def test_questions_that_cannot_be_answered(ask, words):
    with pytest.raises(ict.exceptions.IncompleteCTError, match=words):
        ask(fit())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_complete_separation_names_its_cause(estimator):
    with pytest.raises(DataError, match="predicted perfectly by z alone"):
        fit(EXTRA, WHOLE.assign(z=WHOLE["y"] + WHOLE["age"] / 1000), estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_separated_level_costs_its_own_coefficient_only(estimator):
    rare = (WHOLE["y"] == 0) & (WHOLE.index < 12)
    with pytest.warns(
        IdentificationWarning, match=r"site\[T.zone\].*units with site=zone have only 0"
    ):
        result = fit(data=WHOLE.assign(site=WHOLE["site"].mask(rare, "zone")), estimator=estimator)
    found, limit = result.coefficients().summary_frame(), fit(data=WHOLE[~rare]).coefficients()
    assert not result.identified
    assert found.loc["site[T.zone]", ["estimate", "std_err", "pvalue"]].isna().all()
    assert_allclose(found.loc[limit.params.index, "estimate"], limit.params, rtol=1e-5)
    assert_allclose(found.loc[limit.params.index, "std_err"], limit.bse, rtol=1e-5)
    assert result.risk_difference("y", "exposed", adjust=True).bse.item() < 0.06
    with pytest.raises(InferenceError, match="compare_lr_test"):
        result.wald_test("site")
    assert result.compare_lr_test(fit("y ~ exposed + I(age) + I(marker)", WHOLE, estimator)).df == 3


def test_a_level_never_seen_with_the_outcome_is_named():
    data = GAPS.assign(y=GAPS["y"].mask(GAPS["site"] == "west"))
    with pytest.warns(IdentificationWarning, match="site=west with y"):
        result = ict.MLEEM(data, ["y", "site"], auxiliary="age").fit()
    assert result.risks("y", "site").bse.isna().tolist() == [False, False, True]
    assert result.margin("site").bse.notna().all()
    with pytest.warns(IdentificationWarning, match="site=west have no value"):
        assert fit(data=data).risks("y", "site", adjust=True).bse.isna().tolist() == [
            False,
            False,
            True,
        ]


def test_a_code_among_measurements():
    coded = GAPS.assign(marker=GAPS["marker"].fillna(999))
    with pytest.warns(DataWarning, match=r"missing_values=\{'marker': \[999\]\}"):
        ict.MLEEM.from_formula(FORMULA, coded)
    assert_allclose(
        fit(data=coded, missing_values={"marker": [999]}).coefficients().params,
        fit().coefficients().params,
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("unit", [1e-9, 1e9, 1e15])
def test_the_units_of_a_number_do_not_matter(estimator, unit):
    formula = "y ~ exposed * I(age) + I(marker)"
    plain = fit(formula, estimator=estimator)
    scaled = fit(
        formula, GAPS.assign(age=GAPS["age"] * unit, marker=GAPS["marker"] + 1e6), estimator
    )
    assert_allclose(scaled.coefficients().tvalues[1:], plain.coefficients().tvalues[1:], rtol=1e-4)
    assert scaled.wald_test("age, marker").statistic == pytest.approx(
        plain.wald_test("age, marker").statistic, rel=1e-4
    )


def test_rows_that_lack_too_much():
    rng = np.random.default_rng(0)
    wide = (
        pd.DataFrame(rng.integers(6, size=(4_000, 60)))
        .add_prefix("x")
        .mask(rng.random((4_000, 60)) < 0.3)
    )
    with (
        pytest.raises(LimitError, match=r"lack so much.*MultipleImputation"),
        pytest.warns(InferenceWarning),
    ):
        ict.MLEEM(wide, ["x0", "x1"], auxiliary=wide.columns[2:]).fit()


def test_weights_that_collapse(monkeypatch):
    monkeypatch.setattr("incomplete_ct.chain.completions._DRAWS", (1, 2))
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 4))).add_prefix("x")
    frame["y"] = rng.integers(2, size=400)
    frame.iloc[:80, :3] = np.nan
    with pytest.warns(InferenceWarning, match="weights collapse.*MultipleImputation"):
        ict.MLEEM(frame, "y", auxiliary=frame.columns[:4]).fit()


def test_chained_equations_say_what_they_flatten():
    with pytest.warns(InferenceWarning, match=r"without 'exposed:I\(marker\)'"):
        fit("y ~ exposed * I(marker)", estimator=ict.MultipleImputation, how={"method": "fcs"})


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.astype({"marker": "Float64", "y": "Int64", "exposed": "string"}),
        lambda f: f.astype({"marker": object, "age": "category"}),
        lambda f: f.set_axis(f.index % 7),
        lambda f: pl.from_pandas(f).lazy(),
    ],
)
def test_other_forms_of_the_data(convert):
    data = convert(GAPS)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    result = fit(data=data)
    assert_allclose(result.coefficients().summary_frame(), fit().coefficients().summary_frame())
    assert result.fractional_data()["fractional_weight"].sum() == pytest.approx(len(GAPS))
    assert before is None or data.equals(before)


@pytest.mark.parametrize(
    ("hidden", "words"),
    [
        (WHOLE["age"] > 62, "'marker' where age is outside .* to 61"),
        (WHOLE["y"] == 0, "'marker' where y=0"),
    ],
)
@pytest.mark.filterwarnings("ignore:Maximum likelihood fills the gaps")
def test_extrapolation_is_named(hidden, words):
    with pytest.warns(InferenceWarning, match=f"{words}.*extrapolated"):
        assert fit(data=WHOLE.assign(marker=WHOLE["marker"].mask(hidden))).converged


def test_an_odd_name_inside_a_term():
    data = GAPS.rename(columns={"age": "age.years"})
    with pytest.raises(FormulaError, match=r"as I\(Q\('age.years'\)\)"):
        fit("y ~ I(age.years)", data)
    assert fit("y ~ I(Q('age.years'))", data).wald_test("age.years").df == 1


def test_a_test_says_that_it_leaves_interactions_out():
    result = fit("y ~ exposed * I(age)")
    assert "interactions" in result.wald_test("age").null
    assert "interactions" not in result.wald_test("age, exposed:age").null
