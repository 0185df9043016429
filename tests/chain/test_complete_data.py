"""With nothing missing, a regression is statsmodels' own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceWarning
from tests.cohort import FORMULA, WHOLE, fit

ESTIMATORS = [ict.MLEEM, ict.CompleteCase, ict.MultipleImputation]
RIGHT_SIDES = [
    "exposed + site + I(age) + I(marker)",
    "exposed * I(age) + C(site, Sum)",
    "I(age) * I(marker) * exposed",
    "C(site, Treatment('west')) * exposed + I(age)",
    "exposed * cr(age, df=3, constraints='center')",
    "cr(marker, df=5, constraints='center') + I(age)",
]


def logit(formula, data=WHOLE):
    return smf.logit(formula, data).fit(disp=0, tol=1e-12)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("right", RIGHT_SIDES)
@pytest.mark.filterwarnings("ignore:The standard error of .cr")
def test_logit(estimator, right):
    found, plain = fit(f"y ~ {right}", WHOLE, estimator).coefficients(), logit(f"y ~ {right}")
    assert list(found.params.index) == list(plain.params.index)
    assert_allclose(found.params, plain.params, rtol=1e-6)
    assert_allclose(found.cov, plain.cov_params(), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_multinomial_logit(estimator):
    larger, smaller = "grade ~ exposed * I(age) + site", "grade ~ exposed + I(age)"
    plain, null = (smf.mnlogit(f, WHOLE).fit(disp=0, tol=1e-12) for f in (larger, smaller))
    result = fit(larger, WHOLE, estimator)
    found = result.coefficients()
    assert list(found.params[2].index) == list(plain.params.index)
    assert_allclose(found.params, plain.params.to_numpy().T.ravel(), rtol=1e-6)
    assert_allclose(found.bse, plain.bse.to_numpy().T.ravel(), rtol=1e-6)
    test = result.compare_lr_test(fit(smaller, WHOLE, estimator))
    assert test.df == 9
    assert test.statistic * (1 if test.df_denom is None else 9) == approx(
        2 * (plain.llf - null.llf)
    )


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_proportional_odds(estimator):
    graded = WHOLE.assign(grade=pd.Categorical(WHOLE["grade"], ordered=True), age=WHOLE["age"] / 50)
    rights = "exposed + site + I(age)", "exposed"
    plain, null = (
        OrderedModel.from_formula(f"grade ~ {right}", graded, distr="logit").fit(
            method="newton", disp=0
        )
        for right in rights
    )
    larger, smaller = (fit(f"ordered(grade) ~ {right}", graded, estimator) for right in rights)
    found = larger.coefficients()
    assert list(found.params.index) == [*plain.params.index[:4], "0|1", "1|2", "2|3"]
    assert_allclose(found.params[:4], plain.params[:4], rtol=1e-5)
    assert_allclose(
        found.params[4:], plain.model.transform_threshold_params(plain.params)[1:-1], rtol=1e-5
    )
    assert_allclose(found.bse[:5], plain.bse[:5], rtol=1e-4)  # its Hessian is numerical
    assert larger.llf == approx(plain.llf)
    assert larger.compare_lr_test(smaller).statistic == approx(2 * (plain.llf - null.llf))


def test_likelihood_ratios_and_criteria():
    result, plain = fit(FORMULA, WHOLE), logit(FORMULA)
    assert (result.llf, result.aic, result.bic) == approx((plain.llf, plain.aic, plain.bic))
    assert result.df_resid == plain.df_resid
    assert f"{plain.llr:.4f}" in str(result)
    for smaller in ("y ~ exposed + I(age)", "y ~ site", "y ~ 1"):  # the last two are tables
        test, null = result.compare_lr_test(fit(smaller, WHOLE)), logit(smaller)
        assert (test.statistic, test.df) == approx(
            (2 * (plain.llf - null.llf), plain.df_model - null.df_model)
        )
    rest = result.test_independence("y", "site", given=["exposed", "age", "marker"])
    assert rest.statistic == approx(2 * (plain.llf - logit("y ~ exposed + I(age) + I(marker)").llf))


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [("cr(age, df=4, constraints='center')", "I(age)"), ("C(grade) + I(age)", "I(grade) + I(age)")],
)
def test_a_line_is_nested_in_a_curve(larger, smaller):
    test = fit(f"y ~ {larger}", WHOLE).compare_lr_test(fit(f"y ~ {smaller}", WHOLE))
    assert test.statistic == approx(2 * (logit(f"y ~ {larger}").llf - logit(f"y ~ {smaller}").llf))


@pytest.mark.parametrize("formula", [FORMULA, "y ~ exposed + site"])
def test_wald_tests_by_name(formula):
    result, plain = fit(formula, WHOLE), logit(formula)
    for ours, theirs in [
        ("site", "site[T.north], site[T.west]"),
        (["exposed[T.yes]", "site"], "exposed[T.yes], site[T.north], site[T.west]"),
        ("site[T.north] = 2 * site[T.west] + 0.1",) * 2,
        ("exposed, exposed[T.yes]", "exposed[T.yes]"),
    ]:
        test, expected = result.wald_test(ours), plain.wald_test(theirs, scalar=True)
        assert (test.statistic, test.pvalue) == approx(
            (expected.statistic, expected.pvalue), rel=1e-5
        )


def test_a_term_has_several_names():
    result = fit("grade ~ site * cr(age, df=3)", WHOLE)
    tests = [
        result.wald_test(name) for name in ("site:cr(age, df=3)", "cr(age,df=3):site", "age:site")
    ]
    assert {(round(test.statistic, 8), test.df) for test in tests} == {
        (round(tests[0].statistic, 8), 18)
    }
    one = result.wald_test("2:site[T.west]")
    assert one.statistic == approx(result.coefficients().tvalues[2, "site[T.west]"] ** 2)


def test_standardised_risks_are_the_g_formula():
    result, plain = fit(FORMULA, WHOLE), logit(FORMULA)
    chances = [plain.predict(WHOLE.assign(exposed=level)) for level in ("no", "yes")]
    risks = result.risks("y", "exposed", adjust=True).params
    assert_allclose(risks, [each.mean() for each in chances], rtol=1e-7)
    assert result.risk_ratio("y", "exposed", adjust=True).params.item() == approx(
        risks.iloc[1] / risks.iloc[0]
    )
    by_site = result.risk_difference("y", "exposed", given="site", adjust=True).params
    assert_allclose(by_site, (chances[1] - chances[0]).groupby(WHOLE["site"]).mean(), rtol=1e-6)
    # The influence of each unit: its own difference, and its score carried through the information.
    x = [plain.model.exog.copy() for _ in range(2)]
    x[0][:, 1], x[1][:, 1] = 0, 1
    p = [expit(own @ plain.params.to_numpy()) for own in x]
    slope = (p[1] * (1 - p[1]) @ x[1] - p[0] * (1 - p[0]) @ x[0]) / len(WHOLE)
    own = p[1] - p[0]
    influence = (own - own.mean()) / len(WHOLE) + plain.model.score_obs(
        plain.params
    ) @ plain.cov_params() @ slope
    assert result.risk_difference("y", "exposed", adjust=True).bse.item() == approx(
        np.linalg.norm(influence)
    )


def test_a_table_standardises_over_cells_that_no_unit_is_in():
    data = WHOLE[(WHOLE["site"] != "west") | (WHOLE["exposed"] == "yes")]
    plain = logit("y ~ exposed + site", data)
    expected = [plain.predict(data.assign(exposed=level)).mean() for level in ("no", "yes")]
    table, regression = (
        fit("y ~ exposed + site", data, how={"method": method}).risks("y", "exposed", adjust=True)
        for method in ("table", "regression")
    )
    assert_allclose([table.params, regression.params], [expected] * 2, rtol=1e-6)
    assert_allclose(table.bse, regression.bse, rtol=0.02)  # by the model, and by the sandwich


def test_both_methods_give_one_table():
    table, regression = (
        fit("y ~ exposed + site", WHOLE, how={"method": m}) for m in ("table", "regression")
    )
    assert_allclose(table.params, regression.params, rtol=1e-7)
    assert_allclose(table.completed_table(), regression.completed_table())
    assert_allclose(table.margin("y", "site").cov, regression.margin("y", "site").cov, atol=1e-10)
    crude = ict.CompleteCase(WHOLE, ["y", "exposed"]).fit().test_independence()
    assert regression.test_independence("y", "exposed").statistic == approx(crude.statistic)


def test_predictions():
    new = WHOLE.drop(columns="y").assign(age=np.linspace(-20, 150, len(WHOLE)))
    formula = "y ~ exposed + cr(age, df=4, constraints='center')"
    with pytest.warns(InferenceWarning, match="'age' well outside"):
        predicted = fit(formula, WHOLE).predict(new, "y")
    assert_allclose(predicted[1], logit(formula).predict(new), atol=1e-7)


def test_the_reference_of_a_response_is_honoured():
    for method in ("table", "regression"):
        flipped = fit("C(y, Treatment(1)) ~ exposed", WHOLE, how={"method": method}).coefficients()
        assert_allclose(flipped.params, -logit("y ~ exposed").params, rtol=1e-6)
        assert "y=0 against 1" in str(flipped)
