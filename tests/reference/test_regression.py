"""Regressions against R's glm, polr, svyglm and mice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from tests.reference.cases import FOLDER, each


def coefficients(estimator, case, **how):
    frame, options = pd.read_csv(FOLDER / "data" / case["data"]), {}
    if "design" in case:
        frame["weight"] *= frame.eval(case["subpopulation"])
        options["design"] = ict.SurveyDesign(**case["design"])
    found = estimator.from_formula(case["formula"], frame, **options).fit(**how).coefficients()
    names = found.params.index.str.replace(r"\[T\.|\]|I\(|\)", "", regex=True)
    return found.summary_frame().set_axis(names.str.replace("Intercept", "(Intercept)"))


@each("regression_")
def test_complete_cases(case):
    expected = pd.DataFrame(case["complete_case"]).set_index("name")
    found = coefficients(ict.CompleteCase, case)
    assert list(found.index) == list(expected.index)
    assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=1e-5)
    # polr's are numerical, and glm's come from the weights of its last iteration but one.
    assert_allclose(
        found["std_err"], expected["se"], rtol=1e-3 if "ordered" in case["formula"] else 1e-4
    )
    assert "design_df" not in case or (found["df"] == case["design_df"]).all()


@each("regression_pbc", "regression_bfi")
@pytest.mark.parametrize(
    ("estimator", "how"), [(ict.MLEEM, {}), (ict.MultipleImputation, {"rng": 0})]
)
def test_all_rows(case, estimator, how):
    expected, found = (
        pd.DataFrame(case["imputed"]).set_index("name"),
        coefficients(estimator, case, **how),
    )
    assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=1 / 3)
    assert_allclose(found["std_err"], expected["se"], rtol=0.15)


@each("regression_pbc")
def test_earlier_visits_as_auxiliary_columns(case):
    visits = pd.read_csv(FOLDER / "data" / "toenail.csv")
    wide = visits.pivot(index=["ID", "treatment"], columns="visit", values="outcome").reset_index()
    found = (
        ict.MLEEM(wide, [7, "treatment"], auxiliary=range(1, 7))
        .fit()
        .risk_difference(7, "treatment")
    )
    assert found.params.item() == approx(-0.05, abs=0.01)
    assert found.bse.item() == approx(0.033, abs=0.002)


def as_regression(case, missing, **how):
    frame, options = pd.read_csv(FOLDER / "data" / case["data"]), {}
    if "design" in case:
        frame["weight"] *= frame.eval(case["subpopulation"])
        options["design"] = ict.SurveyDesign(**case["design"])
    response, right = case["formula"].split(" ~ ")
    terms = [term if term.startswith("I(") else f"C({term})" for term in right.split(" + ")]
    regression = ict.ordinal if "ordered" in response else ict.logit
    formula = f"{response.removeprefix('ordered')} ~ {' + '.join(terms)}"
    found = regression(formula, frame, missing=missing, **options).fit(**how).summary_frame()
    names = found.index.str.replace(r"\[T\.|(\.0)?\]|[IC]\(|\)", "", regex=True)
    return found.set_axis(names.str.replace("Intercept", "(Intercept)"))


@each("regression_")
def test_the_formula_functions_on_complete_cases(case):
    expected = pd.DataFrame(case["complete_case"]).set_index("name")
    found = as_regression(case, "drop").loc[expected.index]
    assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=1e-5)
    assert_allclose(
        found["std_err"], expected["se"], 1e-3 if "ordered" in case["formula"] else 1e-4
    )


@each("regression_pbc", "regression_bfi")
def test_the_formula_functions_are_about_as_precise_as_mice(case):
    """Single coefficients differ, since mice imputes by straight lines."""
    expected = pd.DataFrame(case["imputed"]).set_index("name")
    found = as_regression(case, "fractional", cov_type="nonrobust").loc[expected.index]
    assert (found["std_err"] / expected["se"]).mean() == approx(1, abs=0.1)


@each("regression_bfi")
def test_children_are_completed_as_still_at_school(case):
    frame = pd.read_csv(FOLDER / "data" / case["data"])
    rows = ict.ordinal("N1 ~ gender + C(education) + age", frame).fit().fractional_data()
    rows = rows.loc[frame.index[frame["education"].isna() & frame["age"].between(15, 17)]]
    seen = frame.loc[frame["age"].between(15, 17), "education"].dropna()
    at_school = np.average(rows["education"] == 1, weights=rows["fractional_weight"])
    assert at_school == approx((seen == 1).mean(), abs=0.1)
