"""Data missing not at random: selection models, and a known mechanism."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    IdentificationWarning,
    InferenceError,
    OptionError,
)

COMPLETE, LACKING = np.array([[300, 60], [150, 140], [50, 210]]), np.array([70, 95, 120])
DATA = ict.IncompleteTable.from_counts(COMPLETE, row_only=LACKING, names=["a", "b"])
NOT_AT_RANDOM = "a*b + b*missing(b)"
SLOVENIA = ict.datasets.load_slovenia()[["attendance", "independence"]].set_axis(["a", "b"], axis=1)


def fit(formula, data=DATA, **options):
    return ict.MLEEM.from_formula(formula, data).fit(**options)


def minus_log_likelihood(x):
    theta, lost = special.softmax([0, *x[:5]]).reshape(3, 2), special.expit([x[5], x[5] + x[6]])
    return -(COMPLETE * np.log(theta * (1 - lost))).sum() - LACKING @ np.log(theta @ lost)


def test_against_direct_maximisation():
    best = optimize.minimize(minus_log_likelihood, np.zeros(7), jac="3-point", tol=1e-8)
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best.x, minus_log_likelihood))))
    res, mechanism = fit(NOT_AT_RANDOM), ["missing(b)[T.True]", "b[T.1]:missing(b)[T.True]"]
    assert res.params.index.names == ["a", "b"]
    assert_allclose(res.params, special.softmax([0, *best.x[:5]]), atol=1e-6)
    assert res.llf == pytest.approx(-best.fun)
    assert_allclose(res.coefficients().params[mechanism], best.x[5:], atol=1e-5)
    assert_allclose(res.coefficients().bse[mechanism], errors[5:], rtol=1e-3)
    assert (res.df_model, res.df_resid, res.identified, res.on_boundary) == (7, 1, True, False)
    counts = np.append(COMPLETE, LACKING)
    deviance = 2 * (best.fun + counts @ np.log(counts / counts.sum()))
    assert (res.test_fit().statistic, res.test_fit().df) == pytest.approx((deviance, 1), abs=1e-6)


@pytest.mark.parametrize("formula", ["a*b + missing(b)", "a*b + a*missing(b)"])
def test_an_ignorable_mechanism_gives_the_usual_fit(formula):
    res, usual = fit(formula), fit("a*b")
    assert_allclose(res.params, usual.params, atol=1e-8)
    assert_allclose(res.cov, usual.cov, atol=1e-9)


def test_standard_errors_agree_with_the_bootstrap():
    resampled = fit(NOT_AT_RANDOM, cov_type="bootstrap", n_resamples=1000, rng=1)
    assert_allclose(fit(NOT_AT_RANDOM).bse, resampled.bse, rtol=0.08)


def test_the_same_answer_on_every_run_and_in_any_order():
    formula = "a*b + missing(a)*missing(b) + a:missing(a) + b:missing(b)"
    turned = "b:missing(b) + missing(b)*missing(a) + b*a + missing(a):a"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)
        first, second = (fit(formula, SLOVENIA) for _ in range(2))
        other = fit(turned, SLOVENIA.iloc[::-1])
    assert first.params.equals(second.params)
    assert_allclose(other.params.swaplevel().sort_index(), first.params, atol=1e-7)


def test_a_boundary_is_flagged():
    data = ict.IncompleteTable.from_counts([[60, 40], [40, 60]], row_only=[5, 45], names=["a", "b"])
    with pytest.warns(IdentificationWarning, match="boundary"):
        res = fit(NOT_AT_RANDOM, data)
    assert res.on_boundary
    assert_allclose(res.completed_table(), [60, 45, 40, 105])


def test_an_unidentified_model_is_flagged():
    with pytest.warns(IdentificationWarning, match="do not identify"):
        res = fit("a*b*missing(b)")
    assert not res.identified
    assert res.bse.isna().all()
    assert_allclose(res.margin("a").bse, fit("a*b").margin("a").bse)


def test_nested_mechanisms_are_compared():
    larger, smaller = fit(NOT_AT_RANDOM), fit("a*b + missing(b)")
    found = larger.compare_lr_test(smaller)
    assert found.pvalue == pytest.approx(stats.chi2.sf(2 * (larger.llf - smaller.llf), 1))
    mcar = fit("a*b + a*missing(b)").compare_lr_test(smaller)
    assert mcar.pvalue == pytest.approx(ict.mcar_test(DATA).pvalue)


def test_likelihoods_of_different_data_are_not_compared():
    for larger, smaller in [(NOT_AT_RANDOM, "a*b"), ("a*b", "a + b + missing(b)")]:
        with pytest.raises(InferenceError, match="indicators"):
            fit(larger).compare_lr_test(fit(smaller))


def test_misuse():
    with pytest.raises(FormulaError, match="never missing"):
        fit("a*b + missing(a)")
    with pytest.raises(FormulaError, match="MLEEM"):
        ict.FEFI.from_formula(NOT_AT_RANDOM, DATA)
    with pytest.raises(OptionError, match="whole mechanism"):
        ict.MLEEM.from_formula(NOT_AT_RANDOM, DATA, missing={"b": 0.1})
    with pytest.raises(DataError, match="no chance"):
        ict.MLEEM(DATA, missing={"a": 0.1})


KNOWN = {
    "row": lambda cells: 0.1 + 0.3 * cells["row"],
    "column": lambda cells: 0.1 + 0.5 * cells["row"] * cells["column"],
}


def test_a_known_mechanism_removes_the_bias():
    truth = np.array([[0.3, 0.2], [0.15, 0.35]])
    data = ict.simulate(truth, 100_000, missing=KNOWN, rng=1)
    model = ict.MLEEM(data, missing=KNOWN)
    res = model.fit()
    assert ((res.params - truth.ravel()).abs() < 3 * res.bse).all()
    assert (ict.MLEEM(data).fit().params - truth.ravel()).abs().max() > 0.05
    assert_allclose(
        res.bse, model.fit(cov_type="bootstrap", n_resamples=2000, rng=2).bse, rtol=0.06
    )


def test_a_known_mechanism_with_one_variable_has_a_closed_form():
    data = pd.DataFrame({"y": [0] * 45 + [1] * 25 + [None] * 30})
    res = ict.MLEEM(data, missing={"y": lambda cells: 0.1 + 0.4 * cells["y"]}).fit()
    information = 45 / 0.5**2 + 25 / 0.5**2 + 30 * 0.4**2 / 0.3**2
    assert_allclose([res.params[1], res.bse[1]], [0.5, information**-0.5])


def test_a_known_mechanism_that_is_mar_changes_nothing():
    res = ict.MLEEM(DATA, missing={"b": lambda cells: 0.1 + 0.1 * cells["a"]}).fit()
    usual = ict.MLEEM(DATA).fit()
    assert_allclose(res.summary_frame(), usual.summary_frame(), atol=1e-8)
    for method in ("lrt", "pearson", "wald"):
        ours, theirs = (each.test_independence(method=method).statistic for each in (res, usual))
        assert ours == pytest.approx(theirs)


def test_a_highest_mode_that_few_starts_reach():
    complete = [[13, 52, 3], [15, 64, 54], [6, 16, 41]]
    margins = {"row_only": [25, 56, 10], "column_only": [43, 3, 38], "both_missing": 27}
    data = ict.IncompleteTable.from_counts(complete, names=["a", "b"], **margins)
    with pytest.warns(IdentificationWarning):
        res = fit("a*b + b*missing(a) + b*missing(b) + missing(a):missing(b)", data)
    # The best of forty runs of plain EM, written apart; the next mode is 0.27 lower.
    assert res.llf == pytest.approx(-1171.910, abs=1e-3)


def test_a_known_mechanism_that_the_data_contradict():
    data = pd.DataFrame({"a": [0] * 300 + [1] * 300 + [None] * 400})
    with pytest.warns(DataWarning, match="10.0% of units lack 'a', but 40.0% do"):
        assert ict.MLEEM(data, missing={"a": 0.1}).fit().notes
    assert not ict.MLEEM(data, missing={"a": 0.38}).fit().notes
