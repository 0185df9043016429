"""Weights, strata, clusters and replicates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import incomplete_ct as ict
from benchmarks import levels
from incomplete_ct.exceptions import DataWarning, DesignError, InferenceError

# These designs are small so that their figures can be worked by hand.
pytestmark = pytest.mark.filterwarnings("ignore:The design has only")


def survey():
    """Sample 15 units from each of two clusters in eight strata."""
    rng = np.random.RandomState(1)  # its stream is frozen, as R's figures need
    unit = np.arange(240)
    psu = unit // 15
    effect = rng.normal(size=(16, 2))[psu]
    a = (rng.normal(size=240) + effect[:, 0] > 0) * 1
    b = np.digitize(rng.normal(size=240) + effect[:, 1] + 0.7 * a, [-0.3, 0.9])
    stratum, weight = psu // 2, 10.0 + psu + 7 * (unit % 4)
    up = (linalg.hadamard(16)[:, 1 + stratum] > 0) == (psu % 2 == 0)
    dropped = np.arange(16)[:, None]
    factors = {
        "jk": (psu != dropped) * 16 / 15,
        "jkn": np.where(stratum == dropped // 2, 2 * (psu != dropped), 1),
        "brr": np.where(up, 2, 0),
        "fay": np.where(up, 1.7, 0.3),
        "boot": np.random.RandomState(2).multinomial(15, [1 / 16] * 16, 12)[:, psu] * 16 / 15,
    }
    columns = {"a": a, "b": b, "stratum": stratum, "psu": psu, "w": weight, "fpc": 4 + stratum}
    for name, rows in factors.items():
        columns |= {f"{name}_{r}": weight * row for r, row in enumerate(rows)}
    return pd.DataFrame(columns)


def replicated(name, **options):
    columns = [column for column in FULL if column.startswith(f"{name}_")]
    return ict.SurveyDesign("w", replicate_weights=columns, **options)


FULL, AB = survey(), ["a", "b"]
DATA = FULL.assign(**FULL[AB].mask(np.random.default_rng(3).random((240, 2)) < 0.2))
DESIGNS = {
    "weights": ict.SurveyDesign("w"),
    "clusters": ict.SurveyDesign("w", strata="stratum", psu="psu"),
    "fpc": ict.SurveyDesign("w", strata="stratum", psu="psu", fpc="fpc"),
    "jk": replicated("jk", replicate_type="jackknife"),
    "jkn": replicated("jkn", replicate_scales=[0.5] * 16),
    "brr": replicated("brr", replicate_type="brr"),
    "fay": replicated("fay", replicate_type="brr", fay=0.3),
    "boot": replicated("boot", replicate_type="bootstrap"),
}
CLUSTERS = DESIGNS["clusters"]
# From R's survey 4.1.1, with mse=TRUE for replicates: degf; the standard errors of the last cell
# (svymean) and of the slope of I(b == 2) ~ a (svyglm); svychisq's F, Chisq, Wald and adjWald p.
R_SURVEY = {
    "weights": [239, 0.02503577, 0.3459715, 0.5738606, 0.5737292, 0.5683029, 0.5696482],
    "clusters": [8, 0.03781123, 0.6060676, 0.7674587, 0.8474698, 0.8574737, 0.8741142],
    "fpc": [8, 0.03199716, 0.5339556, 0.7219185, 0.8044016, 0.8199164, 0.8405206],
    "jk": [15, 0.0386674, 0.5608285, 0.6938194, 0.7709971, 0.7795665, 0.7926162],
    "jkn": [8, 0.03781183, 0.6289678, 0.7674635, 0.8474743, 0.8574737, 0.8741142],
    "brr": [8, 0.03772301, 0.7222499, 0.767338, 0.8471199, 0.8574737, 0.8741142],
    "fay": [8, 0.03774909, 0.6533716, 0.7673675, 0.8472192, 0.8574737, 0.8741142],
    "boot": [11, 0.03445951, 0.4251778, 0.6561943, 0.7793634, 0.7179554, 0.7399111],
}
ESTIMATORS = [ict.CompleteCase, ict.FEFI, ict.MLEEM]


def fit(data=DATA, design=CLUSTERS, estimator=ict.MLEEM, **options):
    return estimator(data, AB, design=design).fit(**options)


def log_odds_ratio(p):
    cells = p.to_numpy().reshape(2, 3)
    return np.diff(np.log(cells[:, 2] / cells[:, :2].sum(1)))


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_complete_data_give_r_s_figures(estimator, name):
    res = fit(FULL, DESIGNS[name], estimator)
    found = [res.summary_frame()["df"].iloc[0], res.bse[1, 2]]
    found.append(res.transform(log_odds_ratio).bse.item())
    for method in (None, "first_order", "wald", "adjusted_wald"):
        found.append(res.test_independence(method=method).pvalue)
    assert_allclose(found, R_SURVEY[name], rtol=2e-6)


def test_design_effects_and_intervals():
    res = fit(FULL)
    assert res.summary_frame()["deff"][1, 2] == pytest.approx(2.6309971)  # R: deff=TRUE
    assert "deff" in str(res.summary())
    ratio = res.odds_ratio(log=True)
    assert_allclose(ratio.conf_int()["upper"], ratio.params + stats.t.isf(0.025, 8) * ratio.bse)


def test_weights_of_zero_make_a_subpopulation():
    part = FULL.assign(w=FULL["w"] * ((FULL["psu"] > 2) & (FULL["w"] > 20)))
    assert fit(part).margin("a").bse[1] == pytest.approx(0.064937642)  # R: subset()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_linearisation_is_the_derivative_by_each_cluster_s_weight(estimator):
    def moved(psu):
        weights = DATA["w"] * (1 + 1e-4 * (DATA["psu"] == psu))
        return fit(DATA.assign(w=weights), estimator=estimator).params.to_numpy()

    gaps = np.array([moved(first) - moved(first + 1) for first in range(0, 16, 2)]) / 1e-4
    assert_allclose(fit(estimator=estimator).cov, gaps.T @ gaps, atol=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_replicates_are_refits(estimator):
    design, res = DESIGNS["fay"], fit(design=DESIGNS["fay"], estimator=estimator)
    refits = [fit(DATA, ict.SurveyDesign(c), estimator).params for c in design.replicate_weights]
    gaps = np.array(refits) - res.params.to_numpy()
    assert_allclose(res.cov, gaps.T @ gaps / (16 * 0.7**2), atol=1e-9)


def test_the_design_s_own_replicates():
    assert_allclose(fit(cov_type="jackknife").cov, fit(design=DESIGNS["jkn"]).cov, atol=1e-9)
    design = DESIGNS["fpc"]
    resampled = fit(design=design, cov_type="bootstrap", n_resamples=2000, rng=1)
    assert_allclose(resampled.bse, fit(design=design).bse, rtol=0.06)


def everything(res):
    measures = [res, res.odds_ratio(), res.risk_difference("a", "b"), res.gamma(), res.cramers_v()]
    tests = [res.test_independence(method=m) for m in ("wald", "lrt", "pearson")]
    tests.append(res.test_trend(method="wald"))
    frames = [m.summary_frame()[["estimate", "std_err", "lower", "upper"]] for m in measures]
    return np.append(pd.concat(frames), [test.pvalue for test in tests])


@pytest.mark.parametrize("name", ["fpc", "fay"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_scale_of_the_weights_does_not_matter(estimator, name):
    design = DESIGNS[name]
    columns, expected = ["w", *(design.replicate_weights or ())], fit(DATA, design, estimator)
    for factor in (1e-9, 1e9):
        scaled = fit(DATA.assign(**DATA[columns] * factor), design, estimator)
        assert_allclose(everything(scaled), everything(expected), rtol=1e-6)


def test_every_measure_and_test_follows_the_design():
    # Two copies of each unit, in one cluster, say no more than one.
    once, twice = (
        fit(pd.concat([DATA.assign(unit=DATA.index)] * k), ict.SurveyDesign("w", psu="unit"))
        for k in (1, 2)
    )
    assert_allclose(everything(twice), everything(once), rtol=1e-6)


def test_a_cluster_without_complete_rows_stays_in_the_design():
    data = DATA.assign(a=DATA["a"].mask(DATA["psu"] == 3))
    res = fit(data, estimator=ict.CompleteCase)
    domain = fit(FULL.assign(w=FULL["w"] * data[AB].notna().all(axis=1)))
    assert_allclose(res.cov, domain.cov)
    assert res.test_independence(method="wald").df_denom == 8


def test_a_stratum_with_one_cluster():
    data = DATA[DATA["psu"] != 3]
    with pytest.raises(DesignError, match=r"Stratum.*1.*single_psu"):
        fit(data)
    design = ict.SurveyDesign("w", strata="stratum", psu="psu", single_psu="certainty")
    census = data.assign(fpc=(data["stratum"] == 1) * 1.0)
    assert_allclose(fit(data, design).cov, fit(census, DESIGNS["fpc"]).cov)


@pytest.mark.parametrize(
    ("column", "value", "name"),
    [
        ("w", np.nan, "weights"),
        ("w", -1, "weights"),
        ("w", np.inf, "weights"),
        ("psu", np.nan, "clusters"),
        ("stratum", np.nan, "clusters"),
        ("fpc", 99, "fpc"),
        ("fay_3", np.nan, "fay"),
    ],
)
def test_bad_design_columns(column, value, name):
    with pytest.raises(DesignError, match=column):
        fit(DATA.assign(**{column: DATA[column].mask(DATA.index == 5, value)}), DESIGNS[name])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: ict.MultipleImputation(DATA, AB, design=CLUSTERS).fit(method="da"),
        lambda: ict.ModifiedEM(DATA, AB, external=FULL, incomplete="b", design=CLUSTERS).fit(),
        lambda: ict.ComplexOutcome(
            DATA, ["a"], group="stratum", outcome=lambda c: c["a"], design=DESIGNS["weights"]
        ).fit(),
        lambda: fit(design=DESIGNS["fay"], cov_type="jackknife"),
        lambda: replicated("fay"),
        lambda: replicated("fay", replicate_type="jackknife", fay=0.3),
        lambda: replicated("fay", replicate_type="brr", psu="psu"),
    ],
)
def test_what_cannot_honour_a_design_refuses_it(misuse):
    with pytest.raises(DesignError):
        misuse()


@pytest.mark.parametrize("name", ["fpc", "fay"])
def test_supplied_imputations(name):
    design, rng = DESIGNS[name], np.random.default_rng(4)
    frames = [FULL.assign(b=DATA["b"].fillna(pd.Series(rng.integers(3, size=240)))) for _ in "abcd"]
    res = ict.MultipleImputation.from_imputations(frames, AB, design=design).fit()
    fits = [fit(frame, design) for frame in frames]
    estimates = np.array([each.params for each in fits])
    assert_allclose(res.params, estimates.mean(0))
    assert_allclose(res.cov, sum(each.cov for each in fits) / 4 + 1.25 * np.cov(estimates.T))
    assert (res.summary_frame()["df"] < 8).all()
    with pytest.warns(DataWarning, match="same frame"):
        alike = ict.MultipleImputation.from_imputations([FULL] * 3, AB, design=design).fit()
    ours, theirs = (each.test_independence(method="pearson") for each in (alike, fit(FULL, design)))
    assert_allclose(alike.conf_int(), fit(FULL, design).conf_int())
    assert ours.pvalue == pytest.approx(theirs.pvalue)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (DESIGNS["fpc"], {"cov_type": "jackknife"}),
        (CLUSTERS, {"cov_type": "bootstrap", "n_resamples": 30, "rng": 1}),
        (DESIGNS["fay"], {}),
        (DESIGNS["brr"], {}),
        (None, {"cov_type": "jackknife"}),
    ],
)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_published_file_alone_gives_the_standard_errors(estimator, design, options):
    res = fit(DATA if design else DATA[AB], design, estimator, **options)
    published = res.fractional_data(replicate_weights=True)
    totals = published.filter(like="fractional_weight").groupby([published[c] for c in AB]).sum()
    estimate, *replicates = (totals / totals.sum()).to_numpy().T
    variances = published.attrs["replicate_scales"] @ (replicates - estimate) ** 2
    assert_allclose(estimate, res.params, atol=1e-9)
    assert_allclose(np.sqrt(variances), res.bse, rtol=1e-6)


def test_publishing_needs_replicates():
    with pytest.raises(InferenceError, match="cov_type"):
        fit().fractional_data(replicate_weights=True)


@pytest.mark.parametrize(("name", "options"), [("fay", {}), ("fpc", {"cov_type": "jackknife"})])
def test_results_without_data_still_publish(name, options):
    res = fit(DATA, DESIGNS[name], **options)
    bare = pickle.loads(pickle.dumps(res.without_data()))
    ours, theirs = (
        each.fractional_data(replicate_weights=True).set_index(AB).filter(like="fractional_weight")
        for each in (bare, res)
    )
    ours, theirs = (each.groupby(AB, observed=True).sum() for each in (ours, theirs))
    assert_allclose(ours / ours.iloc[:, 0].sum(), theirs / theirs.iloc[:, 0].sum(), atol=1e-9)


@pytest.mark.slow
def test_a_clustered_sample_holds_its_level_only_with_the_design():
    rates = levels.rates(levels.clustered, 150)
    assert 0 < rates["design"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 150) < rates["ignored"]


def test_the_table_of_a_survey_says_that_it_holds_weights():
    with pytest.warns(DataWarning, match="sums of sampling weights"):
        assert ict.MLEEM(DATA, AB, design=CLUSTERS).table.nobs == DATA["w"].sum()
