"""An estimate at its limit has a p-value, and no NaN passes for "not significant"."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataWarning,
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
    LimitError,
)
from incomplete_ct.inference.statistic import Resampled
from incomplete_ct.kernel.findings import collected_warnings

Table = ict.IncompleteTable
AT_LIMITS = [
    ([[30, 0], [10, 25]], ict.Results.gamma, 0),
    ([[0, 4], [3, 2]], ict.Results.gamma, 0),
    ([[12, 0], [0, 9]], ict.Results.kappa, 0),
    ([[12, 0], [0, 9]], lambda res: res.risk_difference("column", "row"), 0),
    ([[0, 3], [2, 0]], lambda res: res.risk_difference("column", "row"), 0),
    ([[30, 0], [10, 25]], ict.Results.odds_ratio, 1),
    ([[9, 0], [4, 6]], lambda res: res.risk_ratio("column", "row", log=True), 0),
]


@pytest.mark.parametrize(("counts", "measure", "null"), AT_LIMITS)
@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.MultipleImputation])
def test_at_a_limit_the_p_value_is_that_of_the_interval(estimator, counts, measure, null):
    with collected_warnings():
        found = measure(estimator(Table.from_counts(counts)).fit(rng=1))
    limits = found.conf_int(found.pvalues.item()).iloc[0]
    assert (limits - null).abs().min() == approx(0, abs=0.01)
    assert np.sign(found.tvalues.item()) == np.sign(found.params.item() - null)


def test_two_risks_of_one_have_a_ratio_with_an_interval():
    found = (
        ict.MLEEM(Table.from_counts([[0, 20], [0, 15], [5, 5]])).fit().risk_ratio("column", "row")
    )
    row = found.summary_frame().iloc[0]
    assert row["lower"] < 0.95 < 1.05 < row["upper"] and row["pvalue"] > 0.5


@pytest.mark.parametrize(
    "measure", ["risks", "risk_difference", "risk_ratio", "odds_ratio", "conditional"]
)
def test_an_empty_arm_is_warned_of(measure):
    counts = np.array([[[5, 6], [7, 8]], [[4, 9], [0, 0]]])
    res = ict.MLEEM(Table.from_counts(counts, names=["site", "arm", "y"])).fit()
    with pytest.warns(InferenceWarning, match="undefined"):
        found = (
            res.conditional("y", ["site", "arm"])
            if measure == "conditional"
            else getattr(res, measure)("y", "arm", given="site")
        )
    assert found.params.isna().any() and "undefined" in str(found)


def test_a_statistic_that_is_nan_is_no_verdict():
    assert Resampled("Test", 5.0, 1, draws=np.array([1, np.nan, np.nan])).pvalue == 0.75
    with pytest.raises(InferenceError, match="nothing for or against"):
        Resampled("Test", np.nan, 1, draws=np.ones(9)).conclude("bootstrap", "", 0.05)


def test_a_tipping_point_without_p_values_is_undetermined():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.integers(2, size=(120, 3)) * 1.0, columns=["y", "arm", "z"])
    data.loc[data["z"] == 1, "y"] = np.nan
    with (
        pytest.warns(InferenceWarning, match="undetermined at 9 of 9"),
        pytest.warns(IdentificationWarning),
    ):
        found = ict.tipping_point(data, "y", "arm", auxiliary="z", shifts=[-1, 0, 1])
    assert found.frame[["significant", "tipped"]].isna().all(axis=None)
    assert "undetermined at 9" in str(found) and "changes at" not in str(found)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert found.plot().axes[0].get_title() == "○ missing at random; ? undetermined"
    pyplot.close("all")


def test_a_tipping_point_says_that_no_outcome_is_missing():
    table = Table.from_counts([[9, 4], [5, 8]], column_only=[3, 1])
    with pytest.warns(DataWarning, match="never missing"):
        found = ict.tipping_point(table, "column", "row", shifts=[0, 1])
    assert "never missing" in str(found.summary())


def test_an_infinite_ratio_does_not_tip_the_conclusion():
    data = Table.from_counts([[30, 0], [10, 25]], row_only=[2, 3])
    frame = ict.tipping_point(
        data, "column", "row", measure="odds_ratio", shifts=[-np.inf, 0]
    ).frame
    assert np.isinf(frame["estimate"]).all() and frame["significant"].all()


def wide():
    """Draw twelve answers that follow a party, with a few gaps."""
    rng = np.random.default_rng(2)
    party = rng.integers(2, size=300)
    votes = (party[:, None] ^ (rng.random((300, 11)) < 0.1)) * 1.0
    votes[rng.random(votes.shape) < 0.04] = np.nan
    return pd.DataFrame(votes).add_prefix("v").assign(party=party)


def test_the_advice_for_an_unidentified_table_works():
    data = wide()
    with pytest.warns(IdentificationWarning, match=r"such as row\(s\) \d+.*auxiliary=") as caught:
        ict.MLEEM(data).fit()
    assert "prior" not in str(caught[-1].message)
    obeyed = ict.MLEEM(data, ["party", "v0"], auxiliary=list(data)[1:-1]).fit().risks("v0", "party")
    assert_allclose(obeyed.params, data.groupby("party")["v0"].mean(), atol=0.02)
    assert (obeyed.bse < 0.04).all()


def test_a_prior_that_outweighs_the_data_is_warned_of():
    model = ict.MLEEM(wide())
    with pytest.warns(InferenceWarning, match="adds 2,048 units to the 300.*prior=1 \\+ 1/4096"):
        model.fit(prior=1.5)
    assert model.fit(prior=1 + 1 / 4096).risks("v0", "party").params.iloc[0] < 0.16


@pytest.mark.parametrize("size", [1e6, 1e12, 1e15, 1e20])
@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
def test_the_jackknife_of_huge_counts(estimator, size):
    table = Table.from_counts(np.array([[4, 1], [2, 3]]) * size, row_only=[size, 2 * size])
    model = estimator(table)
    assert_allclose(model.fit(cov_type="jackknife").bse, model.fit().bse, rtol=1e-3)


def test_resampling_is_refused_where_it_cannot_be_right():
    model = ict.MLEEM(Table.from_counts([[1e20, 3], [1e20, 1e20]]))
    for kind in ("jackknife", "bootstrap"):
        with pytest.raises(LimitError, match="leave out cov_type="):
            model.fit(cov_type=kind)


@pytest.mark.parametrize("measure", ["gamma", "kappa", "cramers_v"])
def test_the_derivatives_of_measures_are_exact(measure):
    def by_hand(p):
        table, places = p.to_numpy().reshape(3, 3), np.sign(np.subtract.outer(range(3), range(3)))
        chance = np.outer(table.sum(1), table.sum(0))
        surplus, untied = (np.sum(table * (m @ table @ m.T)) for m in (places, abs(places)))
        return {
            "gamma": surplus / untied,
            "kappa": (table.trace() - chance.trace()) / (1 - chance.trace()),
            "cramers_v": np.sqrt(((table - chance) ** 2 / chance).sum() / 2),
        }[measure]

    counts = [[30, 9, 2], [11, 25, 0], [4, 12, 19]]
    res = ict.MLEEM(Table.from_counts(counts, row_only=[9, 2, 14], column_only=[3, 8, 5])).fit()
    assert getattr(res, measure)().bse.item() == approx(res.transform(by_hand).bse.item(), 1e-6)


def test_a_sample_of_contrasts_gives_the_interval_of_all(monkeypatch):
    data = ict.simulate(np.full((26, 26), 1 / 676), 20_000, missing={"row": 0.4}, rng=1)
    res = ict.MLEEM(data).fit()
    sampled = res.cramers_v().conf_int()
    monkeypatch.setattr("incomplete_ct.measures.cramers_v._LISTED_CELLS", np.inf)
    assert_allclose(sampled, res.cramers_v().conf_int(), atol=1e-3)


def test_a_cell_that_imputations_all_but_empty_does_not_hide_an_effect():
    table = Table.from_counts([[100, 0], [80, 20]], row_only=[10, 10])
    imputed, likelihood = ict.MultipleImputation(table).fit(rng=1), ict.MLEEM(table).fit()
    for measure in (ict.Results.odds_ratio, lambda res: res.risk_ratio("column", "row")):
        with pytest.warns(InferenceWarning, match="empty cell"):
            found, wanted = (measure(res).summary_frame().iloc[0] for res in (imputed, likelihood))
        assert np.isfinite(found["estimate"]) and found["upper"] == np.inf
        assert found["lower"] == approx(wanted["lower"], rel=0.2) and found["pvalue"] < 0.02
    assert imputed.gamma().conf_int().iloc[0, 0] == approx(
        likelihood.gamma().conf_int().iloc[0, 0], abs=0.05
    )
    with pytest.warns(InferenceWarning, match="infinite in many imputations"):
        ict.MultipleImputation.from_formula("column ~ row", table).fit(rng=1).coefficients()


def test_the_bootstrap_of_a_few_complete_units_among_millions():
    def fit(size):
        return ict.MLEEM(Table.from_counts([[9, 3], [4, 8]], row_only=[size, size])).fit()

    assert fit(5e6).test_independence().pvalue == approx(
        fit(500).test_independence().pvalue, abs=0.02
    )
    assert fit(5e7).test_independence().method == "lrt"
    with pytest.raises(InferenceError, match="would reject too often"):
        fit(5e7).test_independence(method="bootstrap")
