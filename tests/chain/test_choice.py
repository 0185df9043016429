"""When "auto" keeps the joint table, and what a fit without one can still answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning, IdentificationWarning, LimitError, OptionError
from tests.cohort import GAPS, WHOLE, fit


def items(columns, nobs, levels=2, missing=0.03):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(nobs, 1)) * 0.5 + rng.normal(size=(nobs, columns))
    codes = np.digitize(values, np.quantile(values, np.arange(1, levels) / levels)) * 1.0
    return pd.DataFrame(np.where(rng.random(codes.shape) < missing, np.nan, codes)).add_prefix("x")


def logit(frame):
    return f"x0 ~ {' + '.join(frame.columns[1:])}"


def method(result):
    (line,) = (line for line in str(result).splitlines() if line.startswith("Method:"))
    return line.split()[1].rstrip(",")


@pytest.mark.parametrize(
    ("columns", "nobs", "expected"),
    [(8, 300, "table"), (9, 1_535, "regression"), (9, 1_536, "table")],
)
def test_the_table_is_kept_if_small_or_well_filled(columns, nobs, expected):
    frame = items(columns, nobs, missing=0)
    assert method(ict.MLEEM(frame, ["x0", "x1"], auxiliary=frame.columns[2:]).fit()) == expected


def test_a_table_that_is_not_identified_gives_way_in_silence():
    stray = pd.concat([GAPS, GAPS.head(1).assign(site="south", y=np.nan)])
    model = ict.MLEEM(stray, ["y", "exposed"], auxiliary="site")
    with pytest.warns(IdentificationWarning):
        assert model.fit(method="table").bse.isna().any()
    result, without = model.fit(), ict.MLEEM(GAPS, ["y", "exposed"], auxiliary="site").fit()
    assert (method(result), method(without), result.notes) == ("regression", "table", [])
    assert_allclose(result.bse, without.bse, rtol=0.03)


def test_a_log_linear_formula_keeps_the_table():
    frame = items(9, 200)
    assert method(fit(" + ".join(frame), frame)) == "table"


def test_what_only_a_table_has_keeps_it():
    data = GAPS.assign(age=GAPS["age"] // 4)
    model = ict.MLEEM(data, ["y", "exposed"], auxiliary="age")
    assert (method(model.fit()), method(model.fit(prior=2))) == ("regression", "table")
    declared = ict.MLEEM(data.astype({"age": "category"}), ["y", "exposed"], auxiliary="age")
    assert_allclose(model.fit(prior=2).params, declared.fit(prior=2).params)
    assert model.table == declared.table
    with pytest.raises(OptionError, match="prior= is for a table"):
        model.fit(method="regression", prior=2)


@pytest.mark.parametrize("estimator", [ict.MLEEM, ict.CompleteCase, ict.MultipleImputation])
@pytest.mark.filterwarnings("ignore:The imputations lack the interaction of x0, x5 and x1")
def test_a_table_too_large_to_hold(estimator):
    frame = items(18, 1_500, levels=3, missing=0.01)
    result = fit(
        logit(frame), frame, estimator, {"m": 3} if estimator is ict.MultipleImputation else {}
    )
    for member in ("params", "bse", "cov", "fittedvalues"):
        with pytest.raises(LimitError, match=r"margin\(\) or coefficients\(\)"):
            getattr(result, member)
    pair = ict.MLEEM(frame, ["x0", "x5"]).fit()
    for measure in ("margin", "gamma", "kappa", "cramers_v", "odds_ratio"):
        found, expected = (getattr(each, measure)("x0", "x5") for each in (result, pair))
        assert_allclose((found.params - expected.params) / expected.bse, 0, atol=1)
        assert_allclose(found.bse, expected.bse, rtol=0.15)
    assert result.test_trend("x0", "x5").pvalue < 0.001
    assert result.test_independence("x0", "x5", given="x1").df == approx(12, abs=0.1)
    assert result.probability({"x0": 1}, {"x3": 2}).params.item() == approx(1 / 3, abs=0.06)
    assert result.wald_test("x5").df == 4
    assert "x17[T.2]" in str(result)


def test_tests_that_only_a_table_has_still_run():
    frame = items(9, 400, missing=0)
    result, table = (fit(logit(frame), frame, how={"method": name}) for name in ("auto", "table"))
    smaller = fit(logit(frame.iloc[:, :-1]), frame)
    assert method(result) == "regression"
    assert result.compare_lr_test(smaller, method="score") == table.compare_lr_test(
        smaller, method="score"
    )
    with pytest.warns(ict.exceptions.InferenceWarning, match="fewer units than cells"):
        assert result.test_fit(method="lrt") == table.test_fit(method="lrt")


def test_a_log_linear_formula_is_fitted_to_the_completed_rows():
    smaller, larger = (fit(f, auxiliary="age") for f in ("y*exposed + site", "y*exposed*site"))
    cells = smaller.params.unstack("site")
    assert np.linalg.matrix_rank(cells, 1e-12) == 1
    assert_allclose(cells.sum(axis=1), larger.margin("y", "exposed").params)
    assert smaller.test_fit().statistic == approx(larger.compare_lr_test(smaller).statistic)
    assert (smaller.df_model, smaller.df_resid) == (5, 6)
    assert np.isnan(smaller.aic)


def test_a_bare_measurement_is_a_slope():
    result = fit("y ~ exposed + age")
    assert_allclose(result.coefficients().params, fit("y ~ exposed + I(age)").coefficients().params)
    assert "taken as I(age)" in " ".join(str(result).split())


def test_a_bare_name_with_many_numbers_warns_before_any_work():
    data = WHOLE.assign(age=WHOLE.index % 12)
    with pytest.warns(DataWarning, match=r"I\(age\) for one slope, or C\(age\)"):
        ict.MLEEM.from_formula("y ~ age", data)
    assert len(fit("y ~ C(age)", data).coefficients().params) == 12
    assert len(fit("y ~ age", data, levels={"age": range(12)}).coefficients().params) == 12


@pytest.mark.parametrize("formula", ["y ~ exposed + site", "y ~ exposed + I(age)"])
def test_the_summary_leads_with_coefficients_and_counts_what_would_be_lost(formula):
    summary = fit(formula).summary()
    assert summary.tables[1].data[1][0] == "Intercept"
    assert f"lose {GAPS[['y', 'exposed']].isna().any(axis=1).sum()} of the 500 units" in str(
        summary
    )


@pytest.mark.parametrize("design", [None, ict.SurveyDesign(None, psu="psu")])
def test_auxiliary_numbers_become_levels_for_the_table(design):
    data = WHOLE.assign(y=WHOLE["y"].mask(WHOLE.index % 7 == 0), psu=WHOLE.index % 20)
    data["dose"] = (data.index % 11 / 10).astype(np.float32)
    options = {"auxiliary": ["dose", "exposed"], "design": design}
    model = ict.MLEEM(data, ["y", "site"], **options)
    declared = ict.MLEEM(data.astype({"dose": "category"}), ["y", "site"], **options).fit(
        method="table"
    )
    table = model.fit(method="table")
    assert_allclose(table.cov, declared.cov)
    assert_allclose(*(r.fractional_data()["fractional_weight"] for r in (table, declared)))
    if design is None:
        found = model.fit().without_data().test_independence(method="score")
        assert found.statistic == approx(declared.test_independence(method="score").statistic)
