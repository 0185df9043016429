"""Tests of independence and of nested models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError

COUNTS = np.array([[[20, 31], [24, 12], [15, 18]], [[13, 17], [29, 25], [11, 33]]])
COMPLETE = ict.IncompleteTable.from_counts(COUNTS, names=["a", "b", "c"])
SLOVENIA = ict.datasets.load_slovenia()
ESTIMATORS = [ict.CompleteCase, ict.FEFI, ict.MLEEM]


def poisson(formula):
    frame = COMPLETE.to_frame().rename(columns={"count": "n"})
    return smf.glm(f"n ~ {formula}", frame, family=sm.families.Poisson()).fit()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("method", "power"), [("pearson", 1), ("lrt", 0)])
def test_complete_data_give_the_textbook_tests(estimator, method, power):
    res = estimator(COMPLETE).fit()
    questions = [
        ((), None, [COUNTS]),
        (("a", "b"), None, [COUNTS.sum(2)]),
        (("b", "c"), "a", COUNTS),
        (("a", ["b", "c"]), None, [COUNTS.reshape(2, 6)]),
    ]
    for names, given, tables in questions:
        parts = [stats.chi2_contingency(t, correction=False, lambda_=power) for t in tables]
        test = res.test_independence(*names, given=given, method=method)
        assert test.statistic == approx(sum(part.statistic for part in parts))
        assert test.df == sum(part.dof for part in parts)
        assert test.pvalue == approx(stats.chi2.sf(test.statistic, test.df))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_nested_models_give_the_poisson_regressions_tests(estimator):
    formulas = "(a + b + c)**2", "a*b + c"
    (full, small), (glm, null) = (
        [estimator.from_formula(f, COMPLETE).fit() for f in formulas],
        map(poisson, formulas),
    )
    assert full.test_fit().statistic == approx(glm.deviance)
    assert full.test_fit(method="pearson").statistic == approx(glm.pearson_chi2)
    test = full.compare_lr_test(small)
    assert (test.statistic, test.df) == (approx(null.deviance - glm.deviance), 3)
    start = null.params.reindex(glm.params.index, fill_value=0).to_numpy()
    score = glm.model.score(start)
    assert full.compare_lr_test(small, method="pearson").statistic == approx(
        score @ np.linalg.solve(-glm.model.hessian(start), score)
    )
    assert full.test_independence(["a", "b"], "c", method="lrt").statistic == approx(test.statistic)
    dropped = glm.params.index.difference(null.params.index)
    wald = glm.params[dropped] @ np.linalg.solve(
        glm.cov_params().loc[dropped, dropped], glm.params[dropped]
    )
    assert full.compare_lr_test(small, method="wald", scale="log").statistic == approx(
        wald, rel=1e-5
    )


def test_the_score_test_is_the_likelihoods_slope_over_its_curvature():
    x, row_only, column_only = np.array([[30, 12], [18, 25]]), np.array([20, 5]), np.array([4, 22])

    def llf(beta):
        theta = np.exp([[0, beta[0]], [beta[1], beta.sum()]])
        theta /= theta.sum()
        return (
            (x * np.log(theta)).sum()
            + row_only @ np.log(theta.sum(1))
            + column_only @ np.log(theta.sum(0))
        )

    rows, columns = x.sum(1) + row_only, x.sum(0) + column_only
    null, steps = (
        np.array([np.log(columns[1] / columns[0]), np.log(rows[1] / rows[0]), 0]),
        1e-4 * np.eye(3),
    )

    def slope(beta):
        return np.array([llf(beta + h) - llf(beta - h) for h in steps]) / 2e-4

    curvature = np.array([slope(null - h) - slope(null + h) for h in steps]) / 2e-4
    table = ict.IncompleteTable.from_counts(x, row_only=row_only, column_only=column_only)
    test = ict.MLEEM(table).fit().test_independence(method="score")
    assert test.statistic == approx(slope(null) @ np.linalg.solve(curvature, slope(null)), rel=1e-4)


def test_the_score_test_survives_an_indefinite_information():
    table = ict.IncompleteTable.from_counts([[0, 3], [3, 0]], row_only=[30, 1], column_only=[30, 1])
    test = ict.MLEEM(table).fit().test_independence(method="score")
    assert 0 < test.statistic < np.inf


@pytest.mark.parametrize(
    ("estimator", "large", "small"),
    [
        (ict.CompleteCase, "pearson", "exact"),
        (ict.FEFI, "pearson", "bootstrap"),
        (ict.MLEEM, "lrt", "bootstrap"),
    ],
)
def test_the_default_resamples_a_small_table_and_repeats_itself(estimator, large, small):
    assert estimator(ict.datasets.load_little_rubin()).fit().test_independence().method == large
    res = estimator(ict.IncompleteTable.from_counts([[5, 1, 2], [2, 4, 3]], row_only=[3, 2])).fit()
    test = res.test_independence()
    assert test.method == small
    assert test == res.test_independence() != res.test_independence(rng=1)
    assert test.mc_error == approx(np.sqrt(test.pvalue * (1 - test.pvalue) / test.n_resamples))


def test_the_bootstrap_agrees_with_the_chi_square_in_a_large_sample():
    table = ict.IncompleteTable.from_counts(
        [[300, 280], [270, 310]], row_only=[200, 20], column_only=[30, 150]
    )
    for res in (ict.MLEEM(table).fit(), ict.FEFI(table).fit(iterate=True)):
        test = res.test_independence(method="bootstrap", n_resamples=9999)
        assert test.pvalue == approx(
            res.test_independence(method="lrt").pvalue, abs=3 * test.mc_error
        )


def test_a_sparse_table_too_large_to_resample_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(80, size=(9000, 2))).mask(rng.random((9000, 2)) < 0.02)
    with pytest.warns(InferenceWarning, match="approximation may be poor"):
        assert ict.MLEEM(data).fit().test_independence().method == "lrt"


def test_a_level_that_a_stratum_lacks_is_not_counted():
    counts = COUNTS.copy()
    counts[0, 2] = 0
    for estimator in ESTIMATORS:
        res = estimator(ict.IncompleteTable.from_counts(counts)).fit()
        for method in ("wald", "lrt", "pearson"):
            assert res.test_independence("x2", "x3", given="x1", method=method).df == 3


@pytest.mark.filterwarnings("ignore:A cell expects only")
def test_a_margin_of_an_unsaturated_model_takes_the_wald_test():
    res = ict.MLEEM.from_formula("independence ~ attendance + secession", SLOVENIA).fit()
    assert res.test_independence("independence", "attendance").method == "wald"
    with pytest.raises(InferenceError, match="method='wald'"):
        res.test_independence("independence", "attendance", method="lrt")


def test_questions_that_cannot_be_asked():
    chain = ict.MLEEM.from_formula("a*c + b*c", COMPLETE).fit()
    with pytest.raises(InferenceError, match=r"'A \* B'.*test_fit\(\)"):
        chain.test_independence("a", "b", given="c")
    with pytest.raises(InferenceError, match="not a smaller model"):
        chain.compare_lr_test(ict.MLEEM.from_formula("a*b + c", COMPLETE).fit())
    with pytest.raises(InferenceError, match="same data"):
        chain.compare_lr_test(ict.MLEEM.from_formula("a + b + c", COMPLETE + COMPLETE).fit())
    with pytest.raises(OptionError, match="'wald', 'lrt'"):
        chain.test_independence(method="exact")
    with pytest.raises(OptionError, match="named twice"):
        chain.test_independence("a", "c", given="c")


def test_the_order_of_variables_does_not_matter_to_a_comparison():
    full = ict.MLEEM(SLOVENIA).fit()
    small = ict.MLEEM.from_formula("independence*attendance + secession", SLOVENIA).fit()
    assert full.compare_lr_test(small).statistic == approx(2 * (full.llf - small.llf))
