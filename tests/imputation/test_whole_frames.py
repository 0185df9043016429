"""A whole frame is imputed once, and any few of its variables are counted when asked for."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import incomplete_ct as ict
from benchmarks.frames import questionnaire
from incomplete_ct.exceptions import (
    DataError,
    InferenceError,
    InferenceWarning,
    LimitError,
    OptionError,
)


def answers(nobs=900, size=12):
    rng = np.random.default_rng(0)
    traits = questionnaire(nobs, size + 1, rng, 3)
    full = pd.DataFrame(np.digitize(traits[:, 1:], [-1, -0.3, 0.3, 1])).add_prefix("v")
    full = full.assign(age=40 + 10 * traits[:, 0], sex=np.where(traits[:, 1] > 0.2, "f", "m"))
    full["sex"] = full["sex"].where(rng.random(nobs) < 0.6, rng.choice(["f", "m"], nobs))
    return full, full.mask(rng.random(full.shape) < 0.15)


FULL, DATA = answers()


@pytest.fixture(scope="module")
def res():
    return ict.MultipleImputation(DATA).fit(m=12, rng=0)


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.gamma("v0", "v3"),
        lambda r: r.kappa("v0", "v3", weights="linear"),
        lambda r: r.margin("sex", "v3"),
        lambda r: r.risk_difference("v3", "sex", event=[3, 4]),
    ],
)
@pytest.mark.slow
def test_a_measure_is_that_of_the_completed_frames(res, ask):
    supplied = ict.MultipleImputation.from_imputations(res.imputations, ["v0", "v3", "sex"]).fit()
    found, wanted = ask(res), ask(supplied)
    assert found.params.to_numpy() == approx(wanted.params.to_numpy())
    assert found.bse.to_numpy() == approx(wanted.bse.to_numpy())
    before = ask(ict.CompleteCase(FULL, ["v0", "v3", "sex"]).fit()).params
    assert (abs(found.params - before) < 2 * found.bse).all()


def test_tests_of_a_few_variables(res):
    assert res.test_independence("v0", "v3").pvalue < 1e-6 < res.test_trend("v0", "v1").pvalue


def test_measurements_become_auxiliary_and_are_imputed(res):
    assert res.model.variables == [name for name in DATA if name != "age"]
    frame = res.imputations[3]
    assert frame.notna().all(axis=None)
    assert frame.dtypes.equals(DATA.dtypes)
    assert frame.where(DATA.notna()).equals(DATA)
    assert frame.age[DATA.age.isna()].corr(frame.v2) > 0.25
    with pytest.raises(OptionError, match=r"imputed as a number.*pool"):
        res.margin("age")


def test_the_whole_table_is_refused_and_the_summary_says_what_to_ask(res):
    for ask in (lambda: res.params, res.completed_table, res.test_independence):
        with pytest.raises(LimitError, match=r"margin\(\)"):
            ask()
    with pytest.raises(LimitError, match="List a few of them in adjust="):
        res.risk_difference("v3", "sex", event=4, adjust=True)
    assert "Name a few of them" in str(res)
    again = pickle.loads(pickle.dumps(res.without_data()))
    assert again.gamma("v0", "v3").params.equals(res.gamma("v0", "v3").params)


def test_predictions_use_the_columns_that_are_passed(res):
    wanted = res.margin("v0", "v3").params[4].to_numpy()
    chances = res.predict(pd.DataFrame({"v0": [4.0]}), "v3")
    assert chances.iloc[0].to_numpy() == approx(wanted / wanted.sum())
    rows = DATA.dropna(subset="v3").iloc[:200]
    of_all = res.predict(rows.drop(columns="v3"), "v3")
    assert of_all.sum(axis=1).to_numpy() == approx(1)
    assert np.corrcoef(of_all @ of_all.columns, rows["v3"])[0, 1] > 0.4


def reversing(nobs=2000):
    """The association of a and b reverses with c, among columns of noise."""
    rng = np.random.default_rng(1)
    full = pd.DataFrame(rng.integers(2, size=(nobs, 14))).add_prefix("n")
    a, c = rng.integers(2, size=(2, nobs))
    full = full.assign(a=a, b=a ^ c ^ (rng.random(nobs) < 0.25), c=c)
    return full, full.mask(rng.random(full.shape) < 0.2)


@pytest.mark.slow
def test_an_interaction_that_the_data_show_is_kept_and_one_that_is_lacking_warns():
    full, data = reversing()
    res = ict.MultipleImputation(data).fit(m=8, rng=0)
    found, wanted = (
        fit.odds_ratio("a", "b", given="c", log=True)
        for fit in (res, ict.CompleteCase(full, list("abc")).fit())
    )
    assert (abs(found.params - wanted.params) < 2 * found.bse).all()
    assert res.test_equal_odds("a", "b", "c").pvalue < 1e-6
    for ask in (
        lambda: res.test_equal_odds("n0", "n1", "n2"),
        lambda: res.test_independence("n0", "n1", given="n2"),
        lambda: res.odds_ratio("n0", "n1", given="n2"),
        lambda: res.risks("n0", "n1", given="n2"),
        lambda: res.conditional("n0", ["n1", "n2"]),
        lambda: res.pool(lambda d: smf.ols("n0 ~ n1 * C(n2)", d).fit()),
    ):
        with pytest.warns(InferenceWarning, match="lack the interaction of n.*auxiliary="):
            ask()
    assert res.test_cmh("n0", "n1", "n2").pvalue > 0.001
    named = ict.MultipleImputation(data, ["n0", "n1", "n2"], auxiliary=list(data)[3:])
    assert named.fit(m=5, rng=0).test_equal_odds("n0", "n1", "n2").pvalue > 0.001


def test_structural_zeros_hold_in_a_small_table_of_a_wide_frame():
    data = DATA[~((DATA.v0 == 0) & (DATA.v1 == 4))]
    res = ict.MultipleImputation(data, structural_zeros={"v0": 0, "v1": 4}).fit(m=2, rng=0)
    assert res.margin("v1", "v0").params[4, 0] == 0
    assert res.test_independence("v0", "v1").df == 15
    assert res.test_independence("v0", "v2").df == 16


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("code", [f"P{k:04}" for k in range(900)], "an identifier or free text"),
        ("remark", [f"note {k}" if k % 3 else None for k in range(900)], "free text"),
        ("serial", np.arange(900) * 3 + 10_000, "an identifier"),
        ("shuffled", np.random.default_rng(0).permutation(900), "an identifier"),
        ("household_id", np.arange(900) // 3, "an identifier"),
        ("other", [f"note {k}" if k < 15 else None for k in range(900)], "free text"),
        ("height", np.linspace(1, 2, 900).astype(str), "without a numeric dtype"),
        ("weight", ["#N/A", *map(str, range(899))], "text in it, such as '#N/A'"),
        ("seen", pd.date_range("2020-01-01", periods=900), "a date"),
    ],
)
def test_a_column_that_is_no_data_is_named(name, values, words):
    data = DATA.assign(**{name: values})
    with pytest.raises(DataError, match=f"'{name}' looks like.*{words}.*set_index"):
        ict.MultipleImputation(data)
    assert name not in ict.MultipleImputation(data.set_index(name)).variables


def test_incomes_and_regions_are_data_and_a_short_scale_stays_a_variable():
    rng = np.random.default_rng(0)
    region = [f"region {chr(65 + k % 26)}{chr(65 + k // 26)}" for k in rng.integers(40, size=900)]
    data = DATA.assign(income=rng.choice(10**6, 900, replace=False), region=region)
    assert ict.MultipleImputation(data).variables[-2:] == ["sex", "region"]
    rated = DATA[["sex"]].assign(rating=rng.integers(11, size=900))
    assert ict.MultipleImputation(rated).variables == ["sex", "rating"]
    assert "rating" not in ict.MultipleImputation(DATA.assign(rating=rated.rating)).variables


def test_a_frame_of_numbers_alone():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(questionnaire(3000, 3, rng, 1), columns=list("xyz"))
    data = full.assign(y=full.y.mask(full.x + 2 * rng.normal(size=3000) > 1))
    res = ict.MultipleImputation(data.assign(z=full.z.mask(rng.random(3000) < 0.2))).fit(m=8, rng=0)
    mean = res.pool(lambda d: smf.ols("y ~ 1", d).fit())
    assert abs(mean.params.item() - full.y.mean()) < 2 * mean.bse.item() < -data.y.mean()
    assert "Every column is a number" in str(res)
    with pytest.raises(InferenceError, match="no table"):
        res.completed_table()


@pytest.mark.slow
def test_workers_give_the_same_imputations_and_traces():
    model = ict.MultipleImputation(answers(1500, 5)[1])
    options = {"m": 3, "rng": 0, "monitor": lambda frame: {"age": frame.age.mean()}}
    alone, spread = (model.fit(n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    assert all(map(pd.DataFrame.equals, alone.imputations, spread.imputations))
    assert alone.diagnostics().traces.equals(spread.diagnostics().traces)
    with pytest.raises(OptionError, match="number of workers"):
        model.fit(n_jobs=0)


@pytest.mark.parametrize("method", ["da", "fcs"])
def test_imputed_auxiliary_columns_are_traced(method):
    data = DATA[["v0", "sex"]].assign(v1=FULL.v1)
    res = ict.MultipleImputation(data, ["v0"], auxiliary=["sex", "v1"]).fit(method=method, rng=0)
    traces = res.diagnostics().traces
    assert list(traces)[5:] == ["P(sex=f)", "P(sex=m)"]
    assert traces["P(sex=f)"].mean() == approx((FULL.sex == "f").mean(), abs=0.02)
