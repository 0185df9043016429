"""Answers known only up to a set of levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning, IncompleteCTError, OptionError

LEVELS = ["x", "y", "z"]
COARSE = {"b": {"x or y": ["x", "y"], "y or z": ["y", "z"]}}
COUNTS = np.array([[90, 40, 30, 50, 20, 25], [25, 70, 85, 30, 60, 15], [10, 20, 15, 12, 9, 8]])
PATTERNS = pd.MultiIndex.from_product(
    [[0, 1, None], [*LEVELS, *COARSE["b"], None]], names=["a", "b"]
)
DATA = PATTERNS.repeat(COUNTS.ravel()).to_frame(index=False)
# Which cells each pattern may be in.
MAY = np.kron([[1, 0], [0, 1], [1, 1]], [*np.eye(3), [1, 1, 0], [0, 1, 1], [1, 1, 1]])


def table(x):
    return special.softmax([0, *x])


def minus_log_likelihood(x):
    return -COUNTS.ravel() @ np.log(MAY @ table(x))


@pytest.fixture(scope="module")
def likelihood():
    return ict.MLEEM(DATA, coarsened=COARSE).fit()


def test_against_direct_maximisation(likelihood):
    best = optimize.minimize(minus_log_likelihood, np.zeros(5), jac="3-point", tol=1e-8)
    slopes = approx_fprime(best.x, table, centered=True)
    cov = slopes @ np.linalg.solve(approx_hess(best.x, minus_log_likelihood), slopes.T)
    assert_allclose(likelihood.params, table(best.x), atol=1e-7)
    assert_allclose(likelihood.cov, cov, atol=1e-8)
    assert (likelihood.llf, likelihood.n_complete) == pytest.approx((-best.fun, 340))


def test_the_likelihood_ratio(likelihood):
    null = ict.MLEEM.from_formula("a + b", DATA, coarsened=COARSE).fit()
    found = likelihood.test_independence(method="lrt")
    assert (found.statistic, found.df) == pytest.approx((2 * (likelihood.llf - null.llf), 2))
    assert likelihood.test_independence(method="score").statistic == pytest.approx(
        found.statistic, rel=0.15
    )
    assert likelihood.test_independence(method="bootstrap", n_resamples=49).pvalue == 1 / 50


def test_fefi(likelihood):
    model = ict.FEFI(DATA, coarsened=COARSE)
    shares = (MAY * COUNTS[:2, :3].ravel())[:-1]
    completed = COUNTS.ravel()[:-1] @ (shares / shares.sum(1, keepdims=True))
    assert_allclose(model.fit().params, completed / completed.sum())
    assert_allclose(model.fit().bse, model.fit(cov_type="jackknife").bse, rtol=0.02)
    assert_allclose(model.fit(iterate=True).params, likelihood.params, atol=1e-8)


def test_complete_cases_leave_them_out():
    assert_allclose(
        ict.CompleteCase(DATA, coarsened=COARSE).fit().fittedvalues, COUNTS[:2, :3].ravel()
    )


@pytest.mark.parametrize("method", ["auto", "da", "fcs"])
def test_imputations_stay_in_their_set(likelihood, method):
    res = ict.MultipleImputation(DATA, coarsened=COARSE).fit(m=100, method=method, rng=1)
    assert ((res.params - likelihood.params).abs() < 4 * res.mc_error).all()
    assert_allclose(res.bse, likelihood.bse, rtol=0.12)
    drawn = res.imputations[0]["b"].groupby(DATA["b"]).agg(set)
    assert drawn.to_dict() == {
        k: set(v) for k, v in (COARSE["b"] | {k: [k] for k in LEVELS}).items()
    }


def test_the_modified_em_uses_them_in_the_external_sample():
    study = DATA.iloc[::2]
    with pytest.warns(DataWarning, match="taken as missing at random"):
        res = ict.ModifiedEM(study, external=DATA, incomplete="b", coarsened=COARSE).fit()
    erased = pd.concat([DATA, study.assign(b=np.nan)])
    expected = ict.MLEEM(erased, coarsened=COARSE).fit()
    assert_allclose(res.params, expected.params, atol=1e-8)
    assert_allclose(res.bse, expected.bse, atol=1e-8)


def test_a_composite_outcome():
    data = DATA.dropna(subset="a")
    options = {"group": "a", "outcome": lambda cells: cells["b"] == "z", "coarsened": COARSE}
    res = ict.ComplexOutcome(data, ["b"], **options).fit()
    expected = ict.MLEEM(data, coarsened=COARSE).fit()
    assert_allclose(res.params[True], expected.params[:, "z"], atol=1e-8)
    assert_allclose(res.bse[True], expected.bse[:, "z"], rtol=0.01)


def test_a_selection_model_takes_them_as_coarsened_at_random(likelihood):
    formula = "a*b + missing(a)*missing(b)"
    res = ict.MLEEM.from_formula(formula, DATA, coarsened=COARSE).fit()
    assert_allclose(res.summary_frame(), likelihood.summary_frame(), atol=1e-7)


def test_a_design(likelihood):
    res = ict.MLEEM(DATA.assign(w=3.0), coarsened=COARSE, design=ict.SurveyDesign("w")).fit()
    assert_allclose(res.params, likelihood.params, atol=1e-8)
    jackknife = ict.MLEEM(DATA, coarsened=COARSE).fit(cov_type="jackknife")
    assert_allclose(res.bse, jackknife.bse, rtol=0.02)


def test_rows_handed_back(likelihood):
    rows = likelihood.fractional_data()
    assert set(rows["b"][DATA["b"][rows.index].to_numpy() == "x or y"]) == {"x", "y"}
    totals = rows.groupby(["a", "b"], observed=True)["fractional_weight"].sum()
    assert_allclose(totals, likelihood.completed_table())
    expected = likelihood.params[1] * [1, 1, 0]
    found = likelihood.predict(pd.DataFrame({"a": [1], "b": ["x or y"]}), "b")
    assert_allclose(found.iloc[0], expected / expected.sum())


def test_bounds():
    shares = COUNTS.ravel() / COUNTS.sum()
    found = ict.bounds(DATA, coarsened=COARSE)
    assert_allclose(found, np.column_stack([COUNTS[:2, :3].ravel() / COUNTS.sum(), shares @ MAY]))
    found = ict.bounds(DATA, coarsened=COARSE, event={"b": ["x", "y"]})
    assert found["lower"].item() == pytest.approx(COUNTS[:, [0, 1, 3]].sum() / COUNTS.sum())


def test_a_set_of_all_levels_is_missing_and_a_set_of_one_is_known():
    res = ict.MLEEM(DATA, coarsened={"b": {"x or y": ["x"], "y or z": LEVELS}}).fit()
    plain = DATA.assign(b=DATA["b"].replace("x or y", "x").mask(DATA["b"] == "y or z"))
    assert_allclose(res.summary_frame(), ict.MLEEM(plain).fit().summary_frame(), atol=1e-8)


@pytest.mark.parametrize(
    "coarsened",
    [{"c": {"x or y": ["x"]}}, {"b": {"x or y": []}}, {"b": ["x"]}, {"b": {"x": ["x", "y"]}}],
)
def test_bad_declarations(coarsened):
    with pytest.raises(IncompleteCTError):
        ict.MLEEM(DATA, coarsened=coarsened)


def test_what_does_not_suit_coarsened_answers():
    with pytest.raises(DataError, match="MCAR cannot be tested"):
        ict.mcar_test(DATA, coarsened=COARSE)
    with pytest.raises(OptionError, match="coarsened"):
        ict.MLEEM(DATA, coarsened=COARSE, missing={"a": 0.1, "b": 0.1})
