"""Levels, biases and standard errors that take many samples to measure."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning
from tests.imputation.test_shared_chains import chains, model
from tests.studies.test_tipping import measured
from tests.tables.test_complex_outcome import COMPONENTS, chances, composite
from tests.tables.test_modified_em import CELLS, THETA


def test_no_bias_and_honest_errors_where_the_others_are_biased():
    rng, fits, studies = np.random.default_rng(1), [], []
    hidden = THETA * np.tile([0.55, 0.3], 4)
    chances = np.append(THETA - hidden, hidden.groupby(["x", "y"]).sum())
    patterns = CELLS.to_frame(index=False)
    patterns = pd.concat([patterns, patterns[::2].assign(z=np.nan)], ignore_index=True)
    for _ in range(500):
        study, external = (
            ict.IncompleteTable.from_frame(patterns[: len(p)], freq_weights=rng.multinomial(n, p))
            for n, p in [(600, chances), (400, THETA)]
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # one check in a hundred is a false alarm
            sources = {"external": external}, {"initial": ict.CompleteCase(external).fit()}
            both = [ict.ModifiedEM(study, **source).fit() for source in sources]
        studies.append(study)
        fits.append([[results.params, results.bse] for results in both])
    estimates, errors = np.moveaxis(np.array(fits), 2, 0)
    spread = estimates.std(0, ddof=1)
    chance = 3 * spread / np.sqrt(len(fits))
    assert (abs(estimates.mean(0) - THETA.to_numpy()) < chance).all()
    assert errors.mean(0) == pytest.approx(spread, rel=0.1)
    together = sum(studies[1:], studies[0])
    for estimator in (ict.CompleteCase, ict.MLEEM):
        bias = estimator(together).fit().params.to_numpy() - THETA.to_numpy()
        assert (abs(bias) > chance).all()


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.InferenceWarning")
def test_the_default_holds_its_level_when_response_differs_between_groups():
    rng, pvalues = np.random.default_rng(1), []
    groups = [(800, chances(COMPONENTS[2], 0.1)), (200, chances(COMPONENTS[2], 0.7))]
    for _ in range(500):
        model = composite([rng.multinomial(*group) for group in groups])
        fractional, drawn = model.fit(), model.fit(method="random", rng=rng)
        tests = [
            fractional.test_independence(),
            drawn.test_independence(),
            drawn.test_independence(method="corrected"),
        ]
        pvalues.append([test.pvalue for test in tests])
    *defaults, closed_form = (np.array(pvalues) <= 0.05).mean(0)
    assert defaults == pytest.approx([0.05, 0.05], abs=0.025)
    assert closed_form > 0.1


def test_the_monte_carlo_error_holds_in_shared_chains():
    shared = model()
    fits = [shared.fit(m=30, method="fcs", rng=seed) for seed in range(40)]
    assert chains(fits[0])[0] == 10
    spread = np.std([res.params for res in fits], axis=0, ddof=1).mean()
    assert np.mean([res.mc_error for res in fits]) == approx(spread, rel=0.2)


def test_valid_tests_hold_their_level_where_complete_cases_do_not():
    truth = np.outer([1, 2], [1, 2]) / 9
    missing = {
        ("column",): lambda t: 0.05 + 0.35 * t["row"],
        ("row",): lambda t: 0.05 + 0.35 * t["column"],
        ("row", "column"): 0.03,
    }
    for method in ("wald", "lrt", "pearson"):
        study = ict.monte_carlo(
            truth,
            1000,
            missing=missing,
            n_rep=300,
            rng=1,
            estimators=[ict.CompleteCase, (ict.FEFI, {"iterate": True}), ict.MLEEM],
            test=lambda res, method=method: res.test_independence(method=method),
        )
        rates = study.tests["rejection_rate"]
        assert rates["CompleteCase"] == approx(0.85, abs=0.07)
        assert rates[["FEFI", "MLEEM"]].tolist() == approx([0.05, 0.05], abs=0.038)


def test_standard_errors_with_a_numeric_auxiliary_column_match_the_spread():
    rows = [
        ict.tipping_point(
            measured(seed=seed), "y", "arm", auxiliary="x", shifts={0: [2], 1: [-1]}
        ).frame
        for seed in range(100)
    ]
    found = pd.concat(rows)
    assert found["std_err"].mean() == pytest.approx(found["estimate"].std(), rel=0.15)


@pytest.mark.parametrize("method", ["pearson", "wald", "score"])
def test_the_general_test_holds_its_level_under_mar(method):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(150):
        z = rng.integers(3, size=900)
        x, y = (rng.binomial(2, 0.35 + 0.15 * z) * 1.0 for _ in range(2))
        draw = rng.random(900)
        data = pd.DataFrame({"x": x, "y": y, "z": z})
        data.loc[draw < 0.05 + 0.15 * x, "y"] = np.nan
        data.loc[1 - draw < 0.05 + 0.15 * y, "x"] = np.nan
        pvalues.append(ict.MLEEM(data).fit().test_cmh("x", "y", method=method).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
