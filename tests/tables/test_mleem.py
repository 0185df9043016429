import numpy as np
import pandas as pd
import pytest
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceError,
    OptionError,
)

LITTLE_RUBIN, SLOVENIA = ict.datasets.load_little_rubin(), ict.datasets.load_slovenia()
X, ROW_ONLY, COLUMN_ONLY = (
    np.array([[12, 7, 3], [5, 14, 9]]),
    np.array([8, 3]),
    np.array([2, 6, 11]),
)
TABLE = ict.IncompleteTable.from_counts(
    X, row_only=ROW_ONLY, column_only=COLUMN_ONLY, both_missing=4
)

# From R's cvam 0.9.3 and cat 0.0-9: probabilities, standard errors, log-likelihood, deviance.
R_FIGURES = {
    "y1 * y2": (
        [0.27947488, 0.17402425, 0.2387191, 0.30778176],
        [0.0223097, 0.0209779, 0.0226598, 0.0252984],
        -532.920918797114,
        None,
    ),
    "y1 + y2": (
        [0.24147502, 0.22006344, 0.28172086, 0.25674068],
        [0.0176463, 0.0167877, 0.018996, 0.0182012],
        -537.695844036191,
        9.549850478,
    ),
    "secession * attendance * independence": (
        [0.02552906, 0.0073731, 0.06781666, 0.12087973, 0, 0.01025068, 0.00640266, 0.76174811],
        None,
        -1448.56920290874,
        None,
    ),
    "(secession + attendance + independence)**2": (
        [
            0.02519411,
            0.00757319,
            0.06803498,
            0.12073079,
            0.00047491,
            0.00993571,
            0.00616871,
            0.7618876,
        ],
        [
            0.004759,
            0.00263719,
            0.00665537,
            0.00817049,
            0.000275508,
            0.00272592,
            0.0018548,
            0.0100503,
        ],
        -1448.76106867572,
        0.383731534,
    ),
}


@pytest.mark.parametrize("formula", R_FIGURES)
def test_the_bundled_data_give_rs_figures(formula):
    params, bse, llf, deviance = R_FIGURES[formula]
    res = ict.MLEEM.from_formula(formula, LITTLE_RUBIN if "y1" in formula else SLOVENIA).fit()
    assert res.params.tolist() == approx(params, abs=1e-6)
    assert res.llf == approx(llf, rel=1e-9)
    assert bse is None or res.bse.tolist() == approx(bse, rel=1e-4)
    assert deviance is None or res.test_fit().statistic == approx(deviance, abs=1e-6)


def test_covariance_and_tests_are_those_of_kang_koehler_and_larsen():
    res = ict.MLEEM(TABLE).fit()
    theta = res.params.to_numpy().reshape(2, 3)
    rows, columns = theta.sum(1), theta.sum(0)
    by_row, by_column = np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))
    bordered = np.ones((7, 7))
    bordered[6, 6] = 0
    bordered[:6, :6] = (
        np.diag((X / theta**2).ravel())
        + by_row.T @ np.diag(ROW_ONLY / rows**2) @ by_row
        + by_column.T @ np.diag(COLUMN_ONLY / columns**2) @ by_column
    )
    cov = np.linalg.inv(bordered)[:6, :6]
    assert res.cov.to_numpy() == approx(cov, abs=1e-11)

    gap = (np.outer(rows, columns) - theta).ravel()
    slopes = np.kron(by_row, columns[:, None]) + np.kron(rows[:, None], by_column) - np.eye(6)
    q = gap @ np.linalg.pinv(slopes @ cov @ slopes.T, 1e-8) @ gap
    wald = res.test_independence(method="wald")
    assert (wald.statistic, wald.df) == (approx(q), 2)

    shown = X.sum(1) + ROW_ONLY, X.sum(0) + COLUMN_ONLY
    null = sum(counts @ np.log(counts / counts.sum()) for counts in shown)
    assert res.test_independence(method="lrt").statistic == approx(2 * (res.llf - null))


def test_an_empty_cell_is_not_locked_at_zero():
    table = ict.IncompleteTable.from_counts([[0, 2], [2, 2]], row_only=[10, 0], column_only=[10, 0])
    for start in (None, [0, 1, 1, 1]):
        res = ict.MLEEM(table).fit(start=start)
        assert (round(res.params.iloc[0], 3), round(res.llf, 2)) == (0.615, -17.86)


def test_a_boundary_cell_has_an_interval_of_positive_width():
    res, cell = ict.MLEEM(SLOVENIA).fit(), ("yes", "no", "no")
    assert res.on_boundary
    assert res.params[cell] == res.bse[cell] == res.conf_int().loc[cell, "lower"] == 0
    assert 0 < res.conf_int().loc[cell, "upper"] < 0.01
    assert "boundary" in str(res)


def test_without_complete_cases_only_the_margins_are_identified():
    table = ict.IncompleteTable.from_counts(
        [[0, 0], [0, 0]], row_only=[30, 10], column_only=[5, 15]
    )
    with pytest.warns(IdentificationWarning, match="do not identify"):
        res = ict.MLEEM(table).fit()
    assert res.bse.isna().all()
    assert res.odds_ratio().bse.isna().all()
    assert res.margin("row").params.tolist() == approx([0.75, 0.25])
    assert res.margin("row").bse.tolist() == approx([np.sqrt(0.75 * 0.25 / 40)] * 2)
    for method in (None, "wald", "lrt", "pearson"):
        with pytest.raises(InferenceError, match="do not identify"):
            res.test_independence(method=method)


@pytest.mark.parametrize("method", ["wald", "lrt", "pearson"])
def test_a_level_seen_only_in_incomplete_rows_adds_no_degrees_of_freedom(method):
    counts = [[20, 10], [10, 20]]
    table = ict.IncompleteTable.from_counts([*counts, [0, 0]], row_only=[0, 0, 15])
    with pytest.warns(IdentificationWarning):
        res = ict.MLEEM(table).fit()
    assert res.bse.isna().tolist() == [False] * 4 + [True] * 2
    test = res.test_independence(method=method)
    assert test.df == 1
    assert test.pvalue < 0.02


def test_a_marginal_test_keeps_what_makes_mar_believable():
    cells = pd.MultiIndex.from_product([[0, 1]] * 3, names=["a", "b", "c"])
    # a and b are independent, and c tends to be 1 when they agree.
    truth = pd.Series(np.array([1, 4, 4, 1, 4, 1, 1, 4]) / 20, cells)
    data = ict.simulate(truth, 4000, missing={"b": lambda t: 0.1 + 0.7 * t.c}, rng=0)
    for res in (ict.MLEEM(data).fit(), ict.MLEEM(data, auxiliary="c").fit()):
        for method in ("wald", "lrt", "pearson"):
            assert res.test_independence("a", "b", method=method).pvalue > 0.05
    assert ict.MLEEM(data, ["a", "b"]).fit().test_independence().pvalue < 1e-10


def test_auxiliary_variables_leave_a_free_conditional():
    names = ["attendance", "independence"]
    full = ict.MLEEM(SLOVENIA).fit()
    res = ict.MLEEM(SLOVENIA, auxiliary="secession").fit()
    assert res.cov.to_numpy() == approx(full.margin(*names).cov.to_numpy(), abs=1e-12)
    assert "'secession'" in str(res)
    null = ict.MLEEM.from_formula(" + ".join(names), SLOVENIA, auxiliary="secession").fit()
    wanted = full.test_independence(*names, method="lrt")
    assert res.compare_lr_test(null).statistic == approx(wanted.statistic)
    assert 2 * (res.llf - null.llf) == approx(wanted.statistic)


def test_an_effect_that_the_model_fixes_has_no_width():
    limits = (
        ict.MLEEM.from_formula("y1 + y2", LITTLE_RUBIN).fit().risk_difference("y1", "y2").conf_int()
    )
    assert limits.iloc[0].tolist() == approx([0, 0], abs=1e-10)


def test_a_prior_adds_units_but_stays_out_of_the_tests():
    res = ict.MLEEM(TABLE).fit(prior=3)
    added = ict.MLEEM(TABLE + ict.IncompleteTable.from_counts(np.full((2, 3), 2))).fit()
    assert res.params.to_numpy() == approx(added.params.to_numpy())
    assert res.cov.to_numpy() == approx(added.cov.to_numpy())
    plain = ict.MLEEM(TABLE).fit().test_independence(method="lrt")
    assert res.test_independence(method="lrt").statistic == approx(plain.statistic)
    with pytest.raises(OptionError, match="from 1 up"):
        ict.MLEEM(TABLE).fit(prior=0.5)


def test_units_that_show_nothing_count_but_change_nothing():
    res, without = ict.MLEEM(SLOVENIA).fit(), ict.MLEEM(SLOVENIA.dropna(how="all")).fit()
    assert (res.nobs, without.nobs, res.n_complete) == (2074, 1978, 1454)
    assert (res.params - without.params).abs().max() < 1e-15  # BLAS groups a longer sum otherwise
    assert res.bic == approx(without.bic) == 7 * np.log(1978) - 2 * res.llf


@pytest.mark.parametrize(
    "formula",
    ["secession * attendance * independence", "(secession + attendance + independence)**2"],
)
def test_stopping_early_is_reported(formula):
    with pytest.warns(ConvergenceWarning, match="maxiter="):
        res = ict.MLEEM.from_formula(formula, SLOVENIA).fit(maxiter=2)
    assert not res.converged
    assert "did not converge" in str(res)


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
@pytest.mark.parametrize("formula", ["y1 * y2", "y1 + y2"])
def test_resampled_covariances_agree_with_the_analytic_one(estimator, formula):
    model = estimator.from_formula(formula, LITTLE_RUBIN)
    wanted = model.fit().bse.to_numpy()
    assert model.fit(cov_type="jackknife").bse.to_numpy() == approx(
        wanted, rel=0.12 if "+" in formula else 0.01
    )
    resampled = model.fit(cov_type="bootstrap", n_resamples=4000, rng=0).bse.to_numpy()
    assert resampled == approx(model.fit(cov_type="jackknife").bse.to_numpy(), rel=0.04)
