"""Subpopulations, lone clusters, and replicates that are negative or very many."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataError,
    DesignError,
    InferenceError,
    InferenceWarning,
    LimitError,
)
from incomplete_ct.kernel import limits
from tests.data.test_surveys import AB, DATA, FULL

SDR = [f"sdr_{r}" for r in range(16)]
# These designs are small so that their figures can be worked by hand.
pytestmark = pytest.mark.filterwarnings("ignore:The design has only")


def extended(frame):
    """Add a subpopulation that misses clusters and strata, lone clusters, and signed replicates."""
    rng = np.random.RandomState(5)
    inside = (frame["psu"] % 5 != 1) & (frame["stratum"] != 6) & (rng.rand(len(frame)) < 0.45)
    signs = rng.choice([-1, 1], (2, len(frame), 16))
    signed = frame["w"].to_numpy()[:, None] * (1 + 0.6 * (signs[0] - signs[1]))
    lone = frame["stratum"].mask(frame["psu"].isin([3, 12]), frame["psu"] + 20)
    columns = dict(zip(SDR, signed.T, strict=True))
    return frame.assign(inside=inside, zeroed=frame["w"] * inside, lone=lone, **columns)


def columns(name):
    return [column for column in FULL if column.startswith(f"{name}_")]


WHOLE, INCOMPLETE = extended(FULL), extended(DATA)
OPTIONS = {
    "rows": {},
    "clusters": {"strata": "stratum", "psu": "psu", "fpc": "fpc"},
    "adjust": {"strata": "lone", "psu": "psu", "single_psu": "adjust"},
    "average": {"strata": "lone", "psu": "psu", "single_psu": "average"},
    "jk": {"replicate_weights": columns("jk"), "replicate_type": "jackknife"},
    "fay": {"replicate_weights": columns("fay"), "replicate_type": "brr", "fay": 0.3},
    "sdr": {"replicate_weights": SDR, "replicate_type": "sdr"},
}
# From R's survey 4.1.1, with mse=TRUE for replicates and subset() for the subpopulation: degf; the
# standard error of the last cell (svymean); and the p-value of svychisq's F.
R_SURVEY = {
    ("rows", None): [239, 0.02503577, 0.5738606],
    ("rows", "inside"): [66, 0.04616525, 0.6034996],
    ("clusters", None): [8, 0.03199716, 0.7219185],
    ("clusters", "inside"): [4, 0.05498999, 0.5944484],
    ("adjust", None): [6, 0.03849233, 0.7650289],
    ("adjust", "inside"): [3, 0.06221459, 0.6538254],
    ("average", None): [6, 0.04746877, 0.8260038],
    ("average", "inside"): [3, 0.07027892, 0.6982362],
    ("jk", None): [15, 0.0386674, 0.6938194],
    ("jk", "inside"): [10, 0.06248465, 0.6114835],
    ("fay", None): [8, 0.03774909, 0.7673675],
    ("fay", "inside"): [7, 0.06467609, 0.6499095],
    ("sdr", None): [15, 0.03744971, 0.8151266],
    ("sdr", "inside"): [15, 0.08681025, 0.8424289],
}
# The same standard error after as.svrepdesign(type="JKn"), which ignores "average".
R_JACKKNIFE = 0.03855037


def fit(name, data=WHOLE, weights="w", estimator=ict.MLEEM, how=None, **options):
    design = ict.SurveyDesign(weights, **OPTIONS[name] | options)
    return estimator(data, AB, design=design).fit(**how or {})


@pytest.mark.parametrize(("name", "subpopulation"), R_SURVEY)
def test_the_figures_are_those_of_r(name, subpopulation):
    res = fit(name, subpopulation=subpopulation)
    test = res.test_independence(method="pearson")
    found = [res.summary_frame()["df"].iloc[0], res.bse.iloc[-1], test.pvalue]
    assert_allclose(found, R_SURVEY[name, subpopulation], rtol=1e-5)


@pytest.mark.parametrize("name", ["adjust", "average"])
def test_replicates_follow_the_rule_for_lone_clusters(name):
    jackknife = fit(name, how={"cov_type": "jackknife"})
    assert_allclose(jackknife.bse, fit(name).bse, rtol=0.04)
    if name == "adjust":
        assert jackknife.bse.iloc[-1] == pytest.approx(R_JACKKNIFE, rel=1e-5)
    bootstrap = fit(name, how={"cov_type": "bootstrap", "n_resamples": 4000, "rng": 1})
    assert_allclose(bootstrap.bse, fit(name).bse, rtol=0.06)


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
@pytest.mark.parametrize("name", OPTIONS)
def test_zero_weights_are_a_subpopulation(name, estimator):
    named = fit(name, INCOMPLETE, estimator=estimator, subpopulation="inside")
    zeroed = fit(name, INCOMPLETE, "zeroed", estimator)
    pd.testing.assert_frame_equal(named.summary_frame(), zeroed.summary_frame())
    assert named.nobs == INCOMPLETE["inside"].sum()


@pytest.mark.parametrize("name", ["clusters", "jk", "sdr"])
def test_a_regression_in_a_subpopulation(name):
    design = ict.SurveyDesign("w", **OPTIONS[name], subpopulation="inside")
    model = ict.MLEEM.from_formula("a ~ b", WHOLE, design=design)
    table, regression = (model.fit(method=m).coefficients() for m in ("table", "regression"))
    assert_allclose(regression.params, table.params, atol=1e-6)
    assert_allclose(regression.bse, table.bse, rtol=0.25 if name == "sdr" else 0.1)
    assert regression.summary_frame()["df"].tolist() == table.summary_frame()["df"].tolist()


@pytest.mark.parametrize("how", [{}, {"cov_type": "jackknife"}, {"method": "regression"}])
@pytest.mark.parametrize("name", ["clusters", "jk"])
def test_a_subpopulation_in_one_cluster_has_no_interval(name, how):
    if name == "jk" and "cov_type" in how:
        how = {}
    with pytest.warns(InferenceWarning, match="one cluster"):
        res = fit(name, WHOLE.assign(one=WHOLE["psu"] == 4), subpopulation="one", how=how)
    assert res.params.sum() == pytest.approx(1)
    assert res.margin("a").conf_int().isna().all(axis=None)
    assert res.bse[res.params > 0].isna().all()
    assert "one cluster" in " ".join(str(res).split())
    with pytest.raises(InferenceError, match="too few clusters"):
        res.test_independence()


def test_a_level_in_one_cluster_is_warned_of():
    data = WHOLE.assign(a=WHOLE["a"].mask(WHOLE["psu"] == 4, 2))
    with pytest.warns(InferenceWarning, match="'a=2' lie in one cluster"):
        fit("clusters", data)


def test_a_subpopulation_must_be_known_and_boolean():
    with pytest.raises(DesignError, match="Make 'inside' a variable"):
        fit(
            "rows",
            WHOLE.assign(inside=WHOLE["inside"].mask(WHOLE["psu"] == 0)),
            subpopulation="inside",
        )
    with pytest.raises(DesignError, match="must be True or False"):
        fit("rows", subpopulation="stratum")
    with pytest.raises(DesignError, match="No row"):
        fit("rows", WHOLE.assign(inside=False), subpopulation="inside")


def test_weights_may_be_missing_outside_the_subpopulation():
    data = WHOLE.assign(w=WHOLE["w"].where(WHOLE["inside"]))
    assert_allclose(
        fit("clusters", data, subpopulation="inside").bse, fit("clusters", weights="zeroed").bse
    )


def test_a_filtered_frame_is_sent_to_subpopulation():
    with pytest.raises(DesignError, match="pass it whole, with subpopulation="):
        fit("clusters", WHOLE[WHOLE["inside"]])


def test_a_replicate_may_make_a_cell_negative():
    data = WHOLE.assign(a=WHOLE["a"].mask(WHOLE.index < 3, 2))
    rare = data["a"] == 2
    assert (data.loc[rare].groupby("b")[SDR].sum() < 0).any(axis=None)
    shares = data.loc[rare, ["w", *SDR]].sum() / data[["w", *SDR]].sum()
    wanted = np.sqrt(4 / 16 * ((shares[SDR] - shares["w"]) ** 2).sum())
    res = fit("sdr", data)
    assert res.margin("a").bse[2] == pytest.approx(wanted)
    published = res.fractional_data(replicate_weights=True)
    weights = published.filter(like="fractional_weight")
    full, *replicates = weights[published["a"] == 2].sum() / weights.sum()
    variance = np.dot(published.attrs["replicate_scales"], (np.array(replicates) - full) ** 2)
    assert np.sqrt(variance) == pytest.approx(wanted)


def test_factors_are_told_from_replicate_weights():
    weights = WHOLE["w"] / WHOLE["w"].mean()
    factors = WHOLE[columns("jk")].div(WHOLE["w"], axis=0)
    with pytest.raises(DesignError, match="Multiply each column"):
        fit("jk", WHOLE.assign(w=weights, **factors))
    assert_allclose(
        fit("jk", WHOLE.assign(w=weights, **factors.mul(weights, axis=0))).bse, fit("jk").bse
    )
    with pytest.raises(DesignError, match="rescale both alike"):
        fit("jk", WHOLE.assign(w=weights))


def test_scales_are_matched_by_label():
    scales = pd.Series(np.linspace(0.2, 1, 16), columns("jk"))
    fits = (fit("jk", replicate_scales=given) for given in (scales.tolist(), scales[::-1]))
    assert_allclose(*(res.bse for res in fits))


def test_a_census_and_an_empty_frame():
    census = WHOLE.assign(fpc=1.0)
    assert (fit("clusters", census).bse == 0).all()
    for kind in ("jackknife", "bootstrap"):
        with pytest.raises(DesignError, match="every cluster of the population was sampled"):
            fit("clusters", census, how={"cov_type": kind})
    for name in OPTIONS:
        with pytest.raises(DataError, match="no rows"):
            fit(name, WHOLE.iloc[:0])


def unclustered(size):
    rng = np.random.default_rng(6)
    data = ict.simulate([[0.3, 0.2], [0.1, 0.4]], size, missing={"row": 0.3}, rng=rng)
    weights = rng.lognormal(0, 1, size) * (rng.random(size) < 0.9)
    data = data.assign(w=weights, stratum=rng.integers(3, size=size))
    return ict.MLEEM(data, design=ict.SurveyDesign("w", strata="stratum"))


def test_grouped_rows_give_the_variance_of_single_rows(monkeypatch):
    model = unclustered(2_500)
    single = model.fit(cov_type="jackknife").odds_ratio().bse
    monkeypatch.setattr(limits, "JACOBIAN_ENTRIES", 2_000_000)
    assert_allclose(model.fit(cov_type="jackknife").odds_ratio().bse, single, rtol=1e-4)
    bootstrap = model.fit(cov_type="bootstrap", n_resamples=4_000, rng=1)
    assert_allclose(bootstrap.odds_ratio().bse, single, rtol=0.05)


def test_many_rows_without_clusters_are_replicated_by_pattern():
    model = unclustered(50_000)
    res = model.fit(cov_type="jackknife")
    assert_allclose(res.bse, model.fit().bse, rtol=1e-3)
    assert "jackknife, 39 replicates" in str(res)
    with pytest.raises(LimitError, match="n_resamples= at most 1,342"):
        res.fractional_data(replicate_weights=True)


def test_published_replicates_hold_for_other_columns_or_say_that_they_do_not():
    data = INCOMPLETE[[*AB, "inside"]]

    def error(**options):
        res = ict.FEFI(data, AB, **options).fit(cov_type="bootstrap", rng=1)
        published = res.fractional_data(replicate_weights=True)
        weights = published.filter(like="fractional_weight")
        full, *replicates = weights[published["inside"]].sum() / weights.sum()
        return np.sqrt(
            np.dot(published.attrs["replicate_scales"], (np.array(replicates) - full) ** 2)
        )

    with pytest.warns(InferenceWarning, match=r"'inside' would be too small.*SurveyDesign\(None\)"):
        error()
    assert error(design=ict.SurveyDesign(None)) == pytest.approx(data["inside"].sem(), rel=0.06)


def test_membership_of_a_subpopulation_may_be_imputed():
    frames = [WHOLE.assign(inside=WHOLE["inside"] | (WHOLE.index % 20 == k)) for k in range(3)]
    design = ict.SurveyDesign("w", psu="psu", subpopulation="inside")
    pooled = ict.MultipleImputation.from_imputations(frames, AB, design=design).fit()
    each = [ict.MLEEM(frame, AB, design=design).fit() for frame in frames]
    estimates = np.array([res.params for res in each])
    assert_allclose(pooled.params, estimates.mean(0))
    assert_allclose(pooled.cov, sum(res.cov for res in each) / 3 + 4 / 3 * np.cov(estimates.T))


def test_a_replicate_that_empties_a_cell_is_taken_to_first_order():
    rare = (WHOLE["psu"] == 0) | ((WHOLE["a"] == 0) & (WHOLE.index % 5 == 0))
    design = ict.SurveyDesign("w", psu="psu")
    model = ict.MLEEM.from_formula("a ~ rare", WHOLE.assign(rare=rare), design=design)
    fits = (model.fit(method=m, cov_type="jackknife") for m in ("table", "regression"))
    assert_allclose(*(res.coefficients().bse for res in fits), rtol=0.3)


def test_the_bootstrap_of_many_rows_can_be_published():
    model = unclustered(9_000)
    res = model.fit(cov_type="bootstrap", n_resamples=400, rng=1)
    assert_allclose(res.bse, model.fit().bse, rtol=0.11)
    published = res.fractional_data(replicate_weights=True)
    weights = published.filter(like="fractional_weight")
    full, *replicates = weights[published["row"] == 1].sum() / weights.sum()
    variance = np.dot(published.attrs["replicate_scales"], (np.array(replicates) - full) ** 2)
    assert np.sqrt(variance) == pytest.approx(res.margin("row").bse[1], rel=1e-5)
