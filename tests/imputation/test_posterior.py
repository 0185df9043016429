"""Posterior draws after data augmentation, against posteriors that are known exactly."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError

CELLS = pd.MultiIndex.from_product([["no", "yes"]] * 3, names=["a", "b", "c"])
TRUTH = pd.Series(np.array([6, 2, 3, 3, 2, 3, 2, 4]) / 25, CELLS)
DATA = ict.simulate(TRUTH, 3_000, missing={"a": 0.2, "b": 0.2}, rng=2)


@pytest.fixture(scope="module")
def res():
    return ict.MultipleImputation(DATA).fit(rng=1)


def test_a_monotone_pattern_has_its_beta_posteriors():
    frame = pd.DataFrame(
        {"x": [0, 0, 0, 1, 1, 1], "y": [0, 1, None] * 2, "n": [12, 3, 9, 5, 8, 20]}
    )
    res = ict.MultipleImputation(frame, freq_weights="n").fit(m=2, rng=0)
    risks = res.risks("y", "x").conf_int(0.1, method="posterior")
    exact = [stats.beta(3.5, 12.5), stats.beta(8.5, 5.5)]
    assert risks.to_numpy() == approx(np.array([own.interval(0.9) for own in exact]), abs=0.01)
    assert res.margin("x").draws[1].mean() == approx(stats.beta(34, 25).mean(), abs=0.002)


MEASURES = {
    "cells": lambda res: res,
    "margin": lambda res: res.margin("a"),
    "conditional": lambda res: res.conditional("a", "b"),
    "probability": lambda res: res.probability({"a": "yes"}, {"c": "no"}),
    "totals": lambda res: res.totals("a", "c"),
    "residuals": lambda res: res.residuals("a", "b"),
    "coefficients": lambda res: res.coefficients(),
    "exp": lambda res: res.coefficients().exp(),
    "odds ratio": lambda res: res.odds_ratio("a", "b", given="c"),
    "common odds ratio": lambda res: res.common_odds_ratio("a", "b", "c"),
    "risks": lambda res: res.risks("a", "b", adjust=True),
    "risk ratio": lambda res: res.risk_ratio("a", "b", adjust="c"),
    "risk difference": lambda res: res.risk_difference("a", "b", adjust=True),
    "kappa": lambda res: res.kappa("a", "b"),
    "Fleiss": lambda res: res.kappa(["a", "b", "c"]),
    "V": lambda res: res.cramers_v("a", "c"),
    "gamma": lambda res: res.gamma("a", "b"),
    "Somers": lambda res: res.somers_d("a", "b"),
    "tau": lambda res: res.kendall_tau("a", "b"),
    "transform": lambda res: res.transform(lambda p: p.iloc[0] / p.iloc[1]),
}


@pytest.mark.parametrize("measure", MEASURES)
def test_in_a_large_sample_every_posterior_interval_is_the_usual_one(res, measure):
    found = MEASURES[measure](res)
    posterior = found.conf_int(method="posterior")
    assert (posterior - found.conf_int()).div(found.bse, axis=0).abs().max(axis=None) < 0.35
    assert found.draws.columns.equals(found.params.index)
    assert found.draws.std().to_numpy() == approx(found.bse.to_numpy(), rel=0.08)


def test_a_row_is_the_same_draw_in_every_measure_and_after_pickling(res):
    margin = res.margin("a")
    assert margin.draws["yes"].to_numpy() == approx(res.draws["yes"].sum(axis=1).to_numpy())
    fresh = ict.MultipleImputation(DATA).fit(rng=1)
    stored = pickle.loads(pickle.dumps([fresh.without_data(), fresh.margin("a")]))
    assert stored[0].draws.equals(res.draws) and stored[1].draws.equals(margin.draws)


def test_draws_follow_the_formula_and_leave_out_auxiliary_columns():
    res = ict.MultipleImputation.from_formula("a + b", DATA, auxiliary="c").fit(m=5, rng=0)
    assert np.log(res.draws.to_numpy()) @ [1, -1, -1, 1] == approx(0, abs=1e-9)
    assert res.draws.mean().to_numpy() == approx(res.params.to_numpy(), abs=0.005)


def test_an_empty_cell_has_a_finite_posterior():
    frame = pd.DataFrame({"x": [0, 1, 1], "y": [1, 0, 1], "n": [5, 5, 5]})
    res = ict.MultipleImputation(frame, freq_weights="n").fit(m=2, rng=0)
    upper = res.conf_int(method="posterior")["upper"].iloc[0]
    assert upper == approx(stats.beta(0.5, 16.5).ppf(0.975), rel=0.05)


def test_a_prior_that_moves_the_posterior_is_warned_of():
    frame = pd.DataFrame({"a": np.arange(300) % 5, "b": np.arange(300) % 5})
    frame.loc[:40, "b"] = np.arange(41) // 9
    res = ict.MultipleImputation(frame).fit(prior=2, rng=0)
    with pytest.warns(InferenceWarning, match="owes much to the prior"):
        res.kappa().conf_int(method="posterior")


@pytest.mark.parametrize(
    "fit",
    [
        lambda: ict.MLEEM(DATA).fit(),
        lambda: ict.MultipleImputation(DATA).fit(m=2, method="fcs", rng=0),
    ],
)
def test_other_fits_name_the_method_that_has_draws(fit):
    res = fit()
    with pytest.raises(InferenceError, match="method='da'"):
        _ = res.draws
    with pytest.raises(OptionError, match="method='da'"):
        res.odds_ratio("a", "b").conf_int(method="posterior")


def test_a_number_must_be_grouped_and_then_has_draws():
    frame = DATA.assign(x=np.cos(DATA.index))
    with pytest.raises(OptionError, match=r"Group 'x' with pd\.qcut"):
        ict.MultipleImputation(frame, ["a", "b"], auxiliary="x").fit(method="da")
    grouped = frame.assign(x=pd.qcut(frame["x"], 3))
    res = ict.MultipleImputation(grouped, ["a", "b"], auxiliary="x").fit(m=2, method="da", rng=0)
    assert res.draws.shape[1] == 4


def test_a_summary_points_to_conf_int_for_credible_intervals(res):
    for summary in (res.summary, res.summary_frame, res.margin("a").summary):
        with pytest.raises(OptionError, match=r"conf_int\(\) takes method="):
            summary(method="posterior")
