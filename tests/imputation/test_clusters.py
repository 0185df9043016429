"""Imputations of rows in clusters, and of the columns that belong to a cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.chain.columns import numeric_column
from incomplete_ct.chain.model_matrix import contrasts
from incomplete_ct.exceptions import (
    DataError,
    DataWarning,
    DesignError,
    InferenceWarning,
    OptionError,
)
from incomplete_ct.imputation.chained.coding import Coding, Part
from incomplete_ct.imputation.chained.intercepts import RandomIntercepts
from incomplete_ct.imputation.chained.matrix import BatchMatrix, MainEffects
from incomplete_ct.imputation.chained.multilevel import RowClusters, multilevel
from incomplete_ct.imputation.chained.regression import Levels, ObservedRows, PosteriorRegression
from tests.structured import hide, pupils

FULL = pupils()
FIRST_TEN = FULL["school"].isin([f"s{k}" for k in range(10)])


def incomplete(seed=0):
    """Give gaps in every column; ten schools have neither their sector nor their funds."""
    data = hide(FULL, FULL.columns[1:], 0.25, np.random.default_rng(seed))
    return data.assign(sector=data["sector"].mask(FIRST_TEN), funds=data["funds"].mask(FIRST_TEN))


@pytest.fixture(scope="module")
def res():
    return ict.MultipleImputation(incomplete(), cluster="school").fit(m=10, rng=0)


def test_a_column_of_the_cluster_gets_one_value_for_each(res):
    shared = ["sector", "funds"]
    for frame in res.imputations:
        assert frame[~FIRST_TEN][shared].equals(FULL[~FIRST_TEN][shared])
        assert (frame.groupby("school")[shared].nunique(dropna=False) == 1).all(axis=None)
    unknown = pd.concat([frame[FIRST_TEN] for frame in res.imputations])
    assert (unknown.groupby("school")[shared].nunique().median() > 1).all()
    text = " ".join(str(res.summary()).split())
    assert "No 'school' has two values of 'sector', 'funds'" in text
    assert "40 clusters, 39 df" in text


def test_a_design_has_columns_of_its_clusters_too():
    data = incomplete().assign(w=np.resize([1, 2, 3], len(FULL)))
    res = ict.MultipleImputation(data, design=ict.SurveyDesign("w", psu="school")).fit(m=2, rng=0)
    assert res.imputations[0].groupby("school")["sector"].nunique().max() == 1
    assert "column_of_cluster" in [finding.code for finding in res.findings]


def test_what_is_recorded_at_the_first_visit_fills_the_others():
    data = FULL[["school", "sector", "passed"]]
    sparse = data.assign(sector=data["sector"].mask(data["school"].duplicated()))
    res = ict.MultipleImputation(sparse, cluster="school").fit(m=2, rng=0)
    assert res.imputations[1].equals(data)
    assert res.imputations.to_long().query("`.imp` == 0")["sector"].count() == 40


def test_a_column_that_one_row_of_each_cluster_has_is_doubted():
    data = FULL.assign(score=FULL["score"].where(np.arange(len(FULL)) % 15 == 7))
    with pytest.warns(DataWarning, match="few clusters have 'score' twice"):
        ict.MultipleImputation(data, cluster="school")


def test_with_nothing_missing_the_errors_are_cluster_robust():
    res = ict.MultipleImputation(FULL, ["passed", "sector"], cluster="school").fit(m=2, rng=0)
    found, groups = res.risk_difference("passed", "sector"), pd.factorize(FULL["school"])[0]
    wanted = smf.ols("passed ~ sector", FULL).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert found.params.item() == approx(wanted.params.iloc[1])
    # statsmodels also multiplies the variance by (n - 1) / (n - 2).
    assert found.bse.item() == approx(wanted.bse.iloc[1] * np.sqrt(598 / 599))
    assert found.summary_frame()["df"].item() == approx(39)


def correlation_within(frame):
    fit = smf.mixedlm("score ~ status + sector", frame, groups="school").fit()
    return fit.cov_re.iloc[0, 0] / (fit.cov_re.iloc[0, 0] + fit.scale)


@pytest.mark.parametrize(("k", "size"), [(80, 20), (400, 4)])
def test_the_intraclass_correlation_is_kept(k, size):
    full = pupils(k, size)
    data = hide(full, ["score", "status"], 0.3, np.random.default_rng(0))
    kept = ict.MultipleImputation(data, cluster="school").fit(m=5, rng=0)
    lost = ict.MultipleImputation(data.drop(columns="school")).fit(m=2, rng=0).imputations[0]
    wanted = correlation_within(full)
    assert np.mean([*map(correlation_within, kept.imputations)]) == approx(wanted, rel=0.1)
    assert correlation_within(lost.assign(school=full["school"])) < 0.75 * wanted


def test_slopes_within_and_between_clusters_stay_apart():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(500), 4)
    x = rng.normal(size=500)[school] + rng.normal(size=2000)
    means = pd.Series(x).groupby(school).transform("mean")
    y = x - 2 * means + rng.normal(size=2000)
    data = hide(pd.DataFrame({"school": school, "x": x, "y": y}), ["y"], 0.5, rng)
    res = ict.MultipleImputation(data, cluster="school").fit(m=10, rng=0)
    pooled = res.pool(lambda d: ict.ols("y ~ x + c", d.assign(c=means), cluster="school").fit())
    assert pooled.params[["x", "c"]].tolist() == approx([1, -2], abs=0.12)


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize("ordered", [True, False])
def test_small_clusters_keep_the_likeness_of_a_category(size, ordered):
    rng, family = np.random.default_rng(0), np.arange(4000) // size
    own = 2.5 * rng.normal(size=(4000, 3))[family] + rng.gumbel(size=(4000, 3))
    y = np.digitize(own[:, 0], [-1, 2]) if ordered else np.array(list("bac"))[own.argmax(1)]
    full = pd.DataFrame({"family": family, "y": y})
    res = ict.MultipleImputation(hide(full, ["y"], 0.4, rng), cluster="family").fit(m=5, rng=0)

    def agreement(frame):
        return np.mean(frame["y"].to_numpy()[::2] == frame["y"].to_numpy()[1::2])

    assert np.mean([*map(agreement, res.imputations)]) == approx(agreement(full), abs=0.03)


def test_interweaving_leaves_the_linear_predictors_as_they_are():
    rng, groups = np.random.default_rng(0), np.arange(60) % 7
    columns = [numeric_column(v, rng.normal(size=60) + groups, np.ones(60)) for v in (0, 1)]
    coding = Coding(columns, np.float64)
    clusters = RowClusters(groups, (), columns, coding)
    grouping = multilevel([], clusters, coding, 1, [0], [])
    fit = PosteriorRegression(Levels(contrasts(3), 2), coding, [(), (Part(0),)], {}, grouping)
    mains = MainEffects.of(coding, np.tile(np.arange(60), (2, 3, 1)), 20, clusters)
    x, beta = BatchMatrix(fit.layout, mains), rng.normal(size=(2, 3, 4))
    intercepts = RandomIntercepts(fit, ObservedRows(x, groups % 3, np.ones((3, 60))), rng)
    (z,) = intercepts.z
    z += rng.normal(size=z.shape)
    before, eta = z.copy(), x.times(beta)
    intercepts._shift(z, beta, 3)
    intercepts._rescale(z, beta, 3)
    assert not np.allclose(z, before)
    assert x.times(beta) == approx(eta)
    dense = x.times(np.eye(4)[:, None].repeat(3, 1))[:, 0]
    assert np.corrcoef(dense[2], np.bincount(groups, dense[1])[groups] / clusters.sizes[groups])[
        0, 1
    ] == approx(1)
    assert x.cross(eta)[:, 0] == approx(eta[:, 0] @ dense.T)


def test_counts_are_expanded_to_units():
    data = incomplete()[["school", "sector", "passed"]]
    counts = data.value_counts(dropna=False).reset_index()
    res = ict.MultipleImputation(counts, freq_weights="count", cluster="school").fit(m=2, rng=0)
    assert (res.nobs, res.model.variables) == (600, ["sector", "passed"])
    assert res.imputations[0]["count"].tolist() == [1] * 600


def test_new_rows_take_the_columns_of_their_cluster(res):
    new = pd.DataFrame({"school": ["s20"] * 2 + ["new"] * 6, "passed": 1})
    with pytest.warns(InferenceWarning, match="not its likeness"):
        frames = res.impute(new, m=20, rng=0)
    assert {frame["funds"][0] for frame in frames} == set(FULL.query("school == 's20'")["funds"])
    assert all(frame["funds"][2:].nunique() == 1 for frame in frames)
    assert len({frame["funds"][2] for frame in frames}) > 5


def test_a_pooled_analysis_must_allow_for_the_clusters(res):
    with pytest.warns(InferenceWarning, match="cluster='school'"):
        res.pool(lambda frame: smf.ols("score ~ sector", frame).fit())
    mixed = res.pool(lambda frame: smf.mixedlm("score ~ sector", frame, groups="school").fit())
    assert (mixed.summary_frame()["df"] < 39).all()


def test_blank_lines_are_noted():
    data = pd.concat([incomplete(), FULL.iloc[:2].mask(np.ones((2, 6), bool))])
    res = ict.MultipleImputation(data, cluster="school").fit(m=2, rng=0)
    assert res.nobs == 600
    assert "2 wholly blank row(s) have no cluster" in res.notes[0]


@pytest.mark.parametrize(
    ("change", "options", "error", "match"),
    [
        ({}, {"cluster": "schol"}, DataError, "Did you mean 'school'"),
        ({}, {"cluster": ["school"]}, OptionError, "one column"),
        ({"school": "a"}, {}, DataError, "one cluster gives no variance"),
        ({"school": FULL["school"].mask(FULL.index == 3)}, {}, DataError, "such as row 3"),
        ({"w": 1}, {"design": ict.SurveyDesign("w")}, DesignError, "psu='school'"),
        ({"w": 1.5}, {"freq_weights": "w"}, DataError, "whole numbers"),
        ({"school": FULL.index // 15 + 1000}, {"variables": ["school"]}, OptionError, "one role"),
    ],
)
def test_bad_clusters_are_refused(change, options, error, match):
    with pytest.raises(error, match=match):
        ict.MultipleImputation(FULL.assign(**change), **{"cluster": "school"} | options)


def test_only_chained_equations_take_clusters():
    model = ict.MultipleImputation(incomplete(), ["passed"], cluster="school")
    with pytest.raises(OptionError, match="Only chained equations"):
        model.fit(method="da")


def test_a_repeated_identifier_is_pointed_to_the_option():
    data = FULL.assign(id=FULL.index // 15).drop(columns="school")
    with pytest.raises(DataError, match="cluster='id'"):
        ict.MultipleImputation(data)


def test_a_baseline_table_allows_for_clusters():
    options = {"by": "sector", "tests": True, "m": 5, "rng": 0}
    table = ict.table_one(incomplete(), ["score"], cluster="school", **options)
    plain = ict.table_one(FULL, ["score"], **options)
    assert (table.frame["std_err"] > 2 * plain.frame["std_err"]).all()
    assert table.tests["score"].df_denom < 39
    assert "allow for 40 clusters, 39 df" in table.notes[1]
    complete = ict.table_one(FULL, ["score"], cluster="school", **options)
    numbers = ["n", "mean", "sd", "median", "q1"]
    assert complete.frame[numbers].to_numpy() == approx(plain.frame[numbers].to_numpy())
