"""Somers' D, tau-b, Fleiss' kappa, residuals, totals and crosstabs, against other programs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from statsmodels.api import GLM, families
from statsmodels.stats.contingency_tables import Table
from statsmodels.stats.inter_rater import aggregate_raters, fleiss_kappa
from statsmodels.stats.proportion import proportion_confint

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError


def ratings(size=5000, raters=3, levels=3, seed=0):
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(size, 1)) + rng.normal(size=(size, raters)) + np.arange(raters) / 9
    grades = np.digitize(latent, np.linspace(-1, 1, levels - 1))
    return pd.DataFrame(grades, columns=list("abcdefghijklmopq")[:raters])


def hidden(frame, seed=1):
    """Hide the later columns at a rate that rises with the first."""
    draws = np.random.default_rng(seed).random(frame.shape)
    return frame.mask((draws < 0.1 + 0.15 * frame[["a"]].to_numpy()) & (frame.columns != "a"))


FULL = ratings()
COUNTS = pd.crosstab(FULL["a"], FULL["b"]).to_numpy()
COMPLETE = ict.MLEEM(FULL).fit()
MEASURES = {
    "somers_d": lambda res: res.somers_d("b", "a"),
    "kendall_tau": lambda res: res.kendall_tau("a", "b"),
    "fleiss": lambda res: res.kappa(["a", "b", "c"]),
    "weighted fleiss": lambda res: res.kappa(["a", "b", "c"], weights="quadratic"),
    "residuals": lambda res: res.residuals("a", "b"),
    "residuals in strata": lambda res: res.residuals("b", "c", given="a"),
    "totals": lambda res: res.totals("b"),
}


def test_concordance_is_scipys():
    for response, predictor in ("ab", "ba"):
        wanted = stats.somersd(FULL[predictor], FULL[response]).statistic
        assert COMPLETE.somers_d(response, predictor).params.item() == approx(wanted)
    wanted = stats.kendalltau(FULL["a"], FULL["c"]).statistic
    assert COMPLETE.kendall_tau("a", "c").params.item() == approx(wanted)


def test_concordance_needs_an_order():
    res = ict.MLEEM(FULL.assign(a=FULL["a"].map({0: "low", 1: "mid", 2: "high"}))).fit()
    for call in (res.somers_d, res.kendall_tau):
        with pytest.raises(InferenceError, match="no stated order"):
            call("a", "b")


def test_fleiss_kappa_is_statsmodels():
    frame = FULL.assign(c=FULL["c"].clip(upper=1))  # one rater never gives the top grade
    found = ict.CompleteCase(frame).fit().kappa(["a", "b", "c"])
    assert found.params.item() == approx(fleiss_kappa(aggregate_raters(frame.to_numpy())[0]))
    with pytest.raises(OptionError, match="two raters or more"):
        COMPLETE.kappa(["a"])
    with pytest.raises(OptionError, match="one list"):
        COMPLETE.kappa(["a", "b"], "c")


@pytest.mark.parametrize("design", [None, ict.SurveyDesign("w", psu="psu")])
def test_many_raters_need_no_table_of_them_all(design):
    frame = ratings(600, 16, 4)
    extra = {} if design is None else {"w": 1 + frame["a"], "psu": frame.index % 40}
    res = ict.MultipleImputation(frame.assign(**extra), design=design).fit(m=2, rng=0)
    few = ict.CompleteCase(frame.assign(**extra), list("abc"), design=design).fit()
    assert_allclose(*(each.kappa(list("abc")).summary_frame().iloc[:, :2] for each in (res, few)))
    rows = frame if design is None else frame.loc[frame.index.repeat(extra["w"])]
    wanted = fleiss_kappa(aggregate_raters(rows.to_numpy())[0])
    assert res.kappa(list(frame)).params.item() == approx(wanted)


@pytest.mark.filterwarnings("ignore:.*expect under five")
def test_residuals_are_habermans():
    found, table = COMPLETE.residuals("a", "b"), Table(COUNTS)
    assert_allclose(found.params, (COUNTS - table.fittedvalues).ravel())
    assert_allclose(found.tvalues, table.standardized_resids.ravel())
    within = COMPLETE.residuals("b", "c", given="a").tvalues[1]
    stratum = FULL[FULL["a"] == 1]
    wanted = Table(pd.crosstab(stratum["b"], stratum["c"]).to_numpy()).standardized_resids
    assert_allclose(within, wanted.ravel())


def test_residuals_of_quasi_independence_are_a_poisson_models():
    frame = FULL.query("a != 0 or b != 0")
    res = ict.MLEEM(frame, ["a", "b"], structural_zeros=[{"a": 0, "b": 0}]).fit()
    cells = frame.groupby(["a", "b"]).size().rename("n").reset_index()
    fit = GLM.from_formula("n ~ C(a) + C(b)", cells, family=families.Poisson()).fit()
    assert_allclose(res.residuals().tvalues, fit.get_influence().resid_studentized, rtol=1e-5)


def test_residuals_say_when_they_cannot_be_trusted():
    with pytest.warns(InferenceWarning, match="expect under five"):
        ict.MLEEM(FULL[:30], ["a", "b"]).fit().residuals()
    with pytest.raises(InferenceError, match="nothing to test"):
        ict.MLEEM.from_formula("a + b", FULL).fit().residuals()


@pytest.fixture(scope="module")
def bootstrap():
    """Refit resampled rows, without the library's own replication."""
    counted = hidden(FULL).value_counts(dropna=False).reset_index()
    shares = counted.pop("count") / len(FULL)
    draws = np.random.default_rng(2).multinomial(len(FULL), shares, 300)
    return [ict.MLEEM(counted, freq_weights=counts).fit() for counts in draws]


@pytest.mark.filterwarnings("ignore:.*expect under five")
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.slow
def test_standard_errors_with_nans_are_a_bootstraps(name, bootstrap):
    measure, data = MEASURES[name], hidden(FULL)
    spread = np.std([measure(fit).params for fit in bootstrap], 0, ddof=1)
    assert_allclose(measure(ict.MLEEM(data).fit()).bse, spread, rtol=0.15)
    assert_allclose(measure(ict.MultipleImputation(data).fit(rng=0)).bse, spread, rtol=0.2)


def test_a_crosstab_is_pandas():
    for normalize, margin in [(None, "all"), ("index", "index"), ("columns", "columns")]:
        frame = COMPLETE.crosstab("a", "b", normalize=normalize).frame
        wanted = pd.crosstab(FULL["a"], FULL["b"], margins=True, normalize=margin)
        assert_allclose(frame["percent"].iloc[: len(wanted), : wanted.shape[1]], 100 * wanted)
        assert_allclose(frame["count"], pd.crosstab(FULL["a"], FULL["b"], margins=True))
    table = COMPLETE.crosstab("a", "b", normalize="index")
    low, high = 100 * np.array(proportion_confint(COUNTS[0, 1], COUNTS[0].sum(), method="wilson"))
    share = 100 * COUNTS[0, 1] / COUNTS[0].sum()
    texts = [str(COUNTS[0, 1]), f"{share:.1f} ({low:.1f}, {high:.1f})"]
    assert table.formatted["b=1"].tolist()[:2] == texts and texts[1] in str(table)
    assert table.formatted["Total"].iloc[1] == "100.0"
    with pytest.raises(OptionError, match="'index', 'columns'"):
        COMPLETE.crosstab("a", "b", normalize="rows")


SURVEY = hidden(FULL).assign(w=20.0 + 15 * (FULL.index % 6), psu=FULL.index % 30)
SURVEY.loc[SURVEY.index % 9 == 0, ["a", "b", "c"]] = np.nan


@pytest.mark.parametrize(
    "model",
    [
        lambda data, **o: ict.CompleteCase(data, ["b"], **o),
        lambda data, **o: ict.MLEEM(data, ["b", "a"], **o),
        lambda data, **o: ict.MLEEM.from_formula("b ~ I(a)", data, **o),
        lambda data, **o: ict.CompleteCase.from_formula("b ~ I(a)", data, **o),
    ],
)
@pytest.mark.slow
def test_totals_vary_with_the_weight_of_all_units(model):
    def totals(data, **options):
        return model(data, design=ict.SurveyDesign("w", psu="psu")).fit(**options).totals("b")

    clusters = SURVEY["psu"].unique()
    found, size = totals(SURVEY), len(clusters)
    assert found.params.sum() == approx(SURVEY["w"].sum())
    weights = (SURVEY["w"] * (SURVEY["psu"] != psu) * size / (size - 1) for psu in clusters)
    deviations = np.array([totals(SURVEY.assign(w=w)).params - found.params for w in weights])
    jackknife = np.sqrt((size - 1) / size * (deviations**2).sum(0))
    assert_allclose(totals(SURVEY, cov_type="jackknife").bse, jackknife, rtol=1e-3)
    assert_allclose(found.bse, jackknife, rtol=0.05)


def test_a_total_of_nobody_has_an_interval():
    for design in (None, ict.SurveyDesign("w", psu="psu")):
        res = ict.MLEEM(SURVEY, ["b"], levels={"b": [0, 1, 2, 3]}, design=design).fit()
        last = res.totals("b").summary_frame().iloc[-1]
        assert last["estimate"] == last["lower"] == 0 < last["upper"]
