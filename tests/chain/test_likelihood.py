"""The chain of regressions against a likelihood written out by hand, and against derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess

import incomplete_ct as ict
from incomplete_ct.chain import encoding as shape
from incomplete_ct.chain import influence, regressions
from tests.cohort import FORMULA, GAPS, WHOLE, cohort, fit, with_gaps


@pytest.fixture
def no_priors(monkeypatch):
    monkeypatch.setattr(regressions, "WEAK_SD", 1e5)
    monkeypatch.setattr(regressions, "VAGUE_SD", 1e5)


@pytest.fixture
def no_leverage(monkeypatch):
    monkeypatch.setattr(influence, "_MOST_LEVERAGE", 0)


def brute_force(log_likelihood, start):
    found = optimize.minimize(
        lambda p: -log_likelihood(p), start, method="BFGS", options={"gtol": 1e-7}
    )
    return (
        found.x,
        np.sqrt(np.diag(np.linalg.inv(-approx_hess(found.x, log_likelihood)))),
        -found.fun,
    )


def by_quadrature(data, response):
    """Write P(x) N(z | x) P(y | x, z), with a missing x summed and a missing z integrated out."""
    y, x, z = data["response"].to_numpy(), data["x"].to_numpy(), data["marker"].to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def log_likelihood(p):
        total = 0
        for level in (0, 1):
            mean, sd = p[1] + p[2] * level, np.exp(p[3])
            numbers = np.where(np.isnan(z)[:, None], mean + sd * nodes, z[:, None])
            chance = response(p[4:], np.nan_to_num(y).astype(int)[:, None], level, numbers)
            chance = np.where(np.isnan(y), 1, chance @ weights / weights.sum())
            density = np.where(np.isnan(z), 1, stats.norm.pdf(z, mean, sd))
            total = total + (x != 1 - level) * expit(p[0] * (2 * level - 1)) * density * chance
        return np.log(total).sum()

    return log_likelihood


def binary(p, y, x, z):
    return expit((2 * y - 1) * (p[0] + p[1] * x + p[2] * z))


def ordinal(p, y, x, z):
    cuts, predictor = np.array([-np.inf, *p[2:], np.inf]), p[0] * x + p[1] * z
    return np.maximum(expit(cuts[y + 1] - predictor) - expit(cuts[y] - predictor), 1e-300)


@pytest.mark.parametrize(
    ("left", "column", "response", "start"),
    [
        ("response", "y", binary, [0, 0, 0]),
        ("ordered(response)", "grade", ordinal, [0, 0, -1, 0, 1]),
    ],
)
def test_the_fit_is_the_maximum_and_the_information_its_hessian(
    no_priors, monkeypatch, left, column, response, start
):
    monkeypatch.setattr(shape, "_NOT_NORMAL", 0)  # the likelihood above is the normal one
    data = cohort(250).assign(response=lambda f: f[column], x=lambda f: (f["exposed"] == "yes") * 1)
    data = with_gaps(with_gaps(data, "response", "x", "marker"), "marker", seed=2)
    log_likelihood, start = by_quadrature(data, response), np.array([0, 0, 0, 0, *start], float)
    estimates, errors, highest = brute_force(log_likelihood, start)
    result = fit(f"{left} ~ x + I(marker)", data)
    found = result.coefficients()
    # What is left is the error of sixteen quasi-random draws a row.
    assert_allclose((found.params - estimates[4:]) / errors[4:], 0, atol=0.005)
    assert_allclose(found.bse, errors[4:], rtol=0.002)
    place = list(found.params.index).index("I(marker)") + 4
    null = brute_force(lambda p: log_likelihood(np.insert(p, place, 0)), np.delete(start, place))[2]
    assert result.compare_lr_test(fit(f"{left} ~ x", data)).statistic == approx(
        2 * (highest - null), rel=0.002
    )


@pytest.mark.parametrize("formula", ["y ~ exposed + site", "grade ~ exposed + site"])
@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_listed_completions_give_the_fit_of_the_table(no_priors, formula):
    data = with_gaps(GAPS, "site", seed=3)
    table, chain = (
        fit(formula, data, how={"method": method}) for method in ("table", "regression")
    )
    assert_allclose(chain.coefficients().params, table.coefficients().params, atol=1e-6)
    assert_allclose(chain.coefficients().cov, table.coefficients().cov, atol=1e-7)
    assert_allclose(chain.params, table.params, atol=1e-8)
    assert_allclose(chain.completed_table(), table.completed_table(), atol=1e-5)
    assert_allclose(chain.predict(data, "exposed"), table.predict(data, "exposed"), atol=1e-6)
    smaller = fit(formula.removesuffix(" + site"), data)
    assert chain.compare_lr_test(smaller).statistic == approx(
        table.compare_lr_test(smaller).statistic, abs=1e-5
    )


def test_auxiliary_columns_give_the_saturated_table(no_priors, no_leverage):
    model = ict.MLEEM(GAPS, ["y", "exposed"], auxiliary="site")
    table, chain = model.fit(method="table"), model.fit(method="regression")
    assert_allclose(chain.params, table.params, atol=1e-8)
    assert_allclose(chain.cov, table.cov, atol=1e-9)
    assert_allclose(chain.bse, table.bse, rtol=1e-5)
    assert chain.test_independence(method="wald").statistic == approx(
        table.test_independence(method="wald").statistic, rel=1e-5
    )


@pytest.mark.parametrize("auxiliary", [None, "proxy"])
def test_linearisation_is_the_derivative_in_the_weights(no_leverage, auxiliary):
    clusters, step = 20, 0.05
    data = GAPS.assign(psu=GAPS.index % clusters)
    nudged = 1 + step * (pd.get_dummies(data["psu"], prefix="w") - 1 / clusters)
    designs = [
        ict.SurveyDesign(None, psu="psu"),
        ict.SurveyDesign(
            None,
            replicate_weights=list(nudged),
            replicate_scales=clusters / (clusters - 1) / step**2,
        ),
    ]
    linearised, refitted = (
        fit(data=data.join(nudged), auxiliary=auxiliary, design=d) for d in designs
    )
    for measure in (
        lambda r: r.coefficients(),
        lambda r: r.risks("y", "exposed", adjust=True),
        lambda r: r.margin("exposed", "site"),
    ):
        assert_allclose(measure(linearised).bse, measure(refitted).bse, rtol=0.005)


@pytest.mark.parametrize("auxiliary", [None, "proxy"])
def test_the_fractional_data_give_the_coefficients_back(auxiliary):
    result = fit(auxiliary=auxiliary)
    rows = result.fractional_data()
    assert_allclose(rows.groupby(level=0)["fractional_weight"].sum(), 1)
    seen = GAPS["marker"].dropna()
    assert rows.loc[seen.index, "marker"].groupby(level=0).first().equals(seen)
    assert rows[["y", "exposed", "marker"]].notna().all(axis=None)
    refit = smf.glm(
        FORMULA, rows, family=sm.families.Binomial(), var_weights=rows["fractional_weight"]
    ).fit()
    found = result.coefficients()
    assert_allclose((found.params - refit.params) / found.bse, 0, atol=0.02)


def test_nothing_depends_on_the_run_the_order_of_rows_or_their_counting():
    expected = fit().coefficients().summary_frame()
    assert fit().coefficients().summary_frame().equals(expected)
    assert_allclose(
        fit(data=GAPS.sample(frac=1, random_state=0)).coefficients().summary_frame(), expected
    )
    doubled, counted = (
        fit(data=pd.concat([GAPS, GAPS])),
        fit(data=GAPS.assign(n=2), freq_weights="n"),
    )
    assert_allclose(doubled.coefficients().summary_frame(), counted.coefficients().summary_frame())


def test_rows_that_show_nothing_are_kept_and_change_nothing():
    padded = fit(data=GAPS.reindex(range(len(GAPS) + 3)))
    assert_allclose(padded.coefficients().summary_frame(), fit().coefficients().summary_frame())
    assert (
        padded.nobs == approx(padded.fractional_data()["fractional_weight"].sum()) == len(GAPS) + 3
    )


def test_a_missing_response_alone_leaves_the_complete_cases():
    data = with_gaps(WHOLE, "y")
    assert_allclose(
        fit(data=data).coefficients().cov,
        fit(data=data, estimator=ict.CompleteCase).coefficients().cov,
    )


def test_a_skewed_auxiliary_is_completed_within_its_range():
    result = fit("y ~ exposed", GAPS.assign(marker=np.exp(GAPS["marker"])), auxiliary="marker")
    ends = np.exp(GAPS["marker"].agg(["min", "max"]))
    assert result.fractional_data()["marker"].between(*ends).all()


@pytest.mark.parametrize("estimator", [ict.MLEEM, ict.MultipleImputation])
def test_a_predictor_that_is_often_zero_keeps_its_slope_and_its_range(estimator):
    rng, nobs = np.random.default_rng(0), 8_000
    dose, group = rng.binomial(1, 0.5, nobs) * rng.gamma(2, size=nobs), rng.integers(2, size=nobs)
    y = rng.binomial(1, expit(-1.5 + 0.8 * dose))
    hidden = rng.random(nobs) < expit(-1.2 + 1.5 * y)
    data = pd.DataFrame({"y": y, "group": group, "dose": np.where(hidden, np.nan, dose)})
    result = fit("y ~ group * I(dose)", data, estimator)
    found = result.coefficients()
    assert_allclose((found.params - [-1.5, 0, 0.8, 0]) / found.bse, 0, atol=3)
    filled = result.fractional_data() if estimator is ict.MLEEM else result.imputations[0]
    assert filled["dose"].between(0, dose.max()).all()


def test_a_number_with_two_values_is_a_category():
    data = GAPS.assign(x=GAPS["exposed"].map({"no": 0, "yes": 1}))
    number, category = (fit(f"y ~ {x} + I(age)", data) for x in ("I(x)", "x"))
    assert_allclose(number.coefficients().tvalues, category.coefficients().tvalues, rtol=0.02)
    assert set(number.fractional_data()["x"]) == {0, 1}


@pytest.mark.parametrize("estimator", [ict.MLEEM, ict.CompleteCase, ict.MultipleImputation])
def test_a_prediction_averages_over_what_a_row_lacks(estimator):
    result = fit(data=WHOLE, estimator=estimator)
    blank = (
        WHOLE.head(1)
        .assign(exposed=np.nan, site=np.nan, age=np.nan, marker=np.nan)
        .drop(columns="y")
    )
    assert result.predict(blank, "y")[1].item() == approx(WHOLE["y"].mean(), abs=0.01)
    high, low = (result.predict(blank.assign(marker=value), "y")[1].item() for value in (2, -2))
    assert high > 0.7 > 0.2 > low


@pytest.mark.parametrize(
    "formula",
    [FORMULA, "y ~ exposed * I(marker) + cr(age, df=3)", "ordered(grade) ~ exposed + I(marker)"],
)
@pytest.mark.slow
def test_imputation_agrees_with_the_likelihood(formula):
    # One seed's slope varies by a seventh of a standard error, so the mean of ten is compared.
    likelihood, kind = fit(formula), ict.MultipleImputation
    imputed = [fit(formula, estimator=kind, how={"m": 100, "rng": seed}) for seed in range(10)]
    response = likelihood.model.variables[0]
    for measure in (
        lambda r: r.coefficients(),
        lambda r: r.risks(response, "exposed", event=1, adjust=True),
    ):
        ours, theirs = measure(likelihood), list(map(measure, imputed))
        mean = np.mean([each.params for each in theirs], 0)
        assert_allclose((ours.params - mean) / ours.bse, 0, atol=1 / 3)
        assert_allclose(theirs[0].bse, ours.bse, rtol=0.15)


def test_imputed_regressions_are_pooled_by_rubins_rules():
    result = fit(estimator=ict.MultipleImputation)
    pooled = result.pool(lambda frame: smf.logit(FORMULA, frame).fit(disp=0))
    supplied = ict.MultipleImputation.from_imputations(result.imputations, formula=FORMULA).fit()
    for found in (result, supplied):
        assert_allclose(found.coefficients().params, pooled.params, rtol=1e-6)
        assert_allclose(found.coefficients().cov, pooled.cov, rtol=1e-5)


def test_a_coarsened_response_has_the_likelihood_of_its_possible_levels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.choice([0, 1, None], 200), "y": rng.choice(list("abcd"), 200)})
    coarsened = {"y": {"d": ["a", "b"]}}
    res = ict.MLEEM.from_formula("y ~ x", frame, coarsened=coarsened).fit(method="regression")
    chances = res.predict(frame[["x"]], "y")
    chances["d"] = chances["a"] + chances["b"]
    own = chances.to_numpy()[np.arange(200), chances.columns.get_indexer(frame["y"])]
    assert res.llf == approx(np.log(own).sum())
