import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
)

CELLS = pd.MultiIndex.from_product([["x", "y"], ["p", "q", "r"], [0, 1]], names=["a", "b", "c"])
# The association of b and c reverses with a: a strong three-way interaction.
TRUTH = pd.Series(np.array([8, 2, 4, 4, 2, 6, 2, 7, 3, 4, 6, 2]) / 50, CELLS)
MONOTONE = {
    ("c",): lambda t: 0.1 + 0.25 * (t.b == "p"),
    ("b", "c"): lambda t: 0.05 + 0.2 * (t.a == "x"),
}
GENERAL = {
    ("c",): lambda t: 0.05 + 0.25 * (t.b == "p"),
    ("b",): lambda t: 0.05 + 0.25 * t.c,
    ("a",): 0.1,
}
METHODS = ["da", "fcs", "monotone"]


def sample(method, nobs=2000, rng=0):
    return ict.simulate(TRUTH, nobs, missing=MONOTONE if method == "monotone" else GENERAL, rng=rng)


def correlated(nobs, size, rng):
    """Cut noisy copies of one normal factor into thirds, and hide a fifth of the values."""
    values = 0.6 * rng.normal(size=(nobs, 1)) + 0.8 * rng.normal(size=(nobs, size))
    full = pd.DataFrame(np.digitize(values, [-0.43, 0.43])).add_prefix("v")
    return full, full.mask(rng.random(full.shape) < 0.2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_many_imputations_agree_with_the_likelihood(method):
    data = sample(method)
    res, ml = ict.MultipleImputation(data).fit(m=300, method=method, rng=1), ict.MLEEM(data).fit()
    for ask in (lambda r: r, lambda r: r.odds_ratio("b", "c", given="a", log=True)):
        assert (abs(ask(res).params - ask(ml).params) < 0.2 * ask(ml).bse).all()
        assert ask(res).bse.to_numpy() == approx(ask(ml).bse.to_numpy(), rel=0.08)


def test_a_log_linear_imputation_model_agrees_with_its_likelihood():
    data, formula = sample("da"), "(a + b + c)**2"
    model = ict.MultipleImputation.from_formula(formula, data)
    res = model.fit(m=300, imputation_model="a + b + c", rng=1)
    ml = ict.MLEEM.from_formula(formula, data).fit()
    assert (abs(res.params - ml.params) < 0.2 * ml.bse).all()
    assert res.bse.to_numpy() == approx(ml.bse.to_numpy(), rel=0.08)
    with pytest.raises(OptionError, match="imputation model lacks"):
        res.test_fit()


@pytest.mark.filterwarnings("ignore:.*a prior moves")
@pytest.mark.slow
def test_the_default_does_not_shrink_a_sparse_table():
    """Jeffreys' prior, by contrast, adds a third as many units as there are."""
    rng, gaps = np.random.default_rng(0), []
    for _ in range(6):
        data = correlated(1000, 6, rng)[1]
        pair = ict.MLEEM(data, ["v0", "v1"]).fit()
        fits = [ict.MultipleImputation(data).fit(m=10, rng=0, **o) for o in ({}, {"prior": 0.5})]
        logs = [r.odds_ratio("v0", "v1", log=True).params.iloc[-1] for r in (*fits, pair)]
        gaps.append(np.divide(logs[:2], logs[2]))
    default, jeffreys = np.mean(gaps, 0)
    assert default == approx(1, abs=0.05)
    assert jeffreys < default - 0.05


@pytest.mark.parametrize("method", METHODS)
def test_the_same_seed_gives_the_same_result(method):
    model = ict.MultipleImputation(sample(method, 300))
    first, again, other = (model.fit(m=3, method=method, rng=seed) for seed in (5, 5, 6))
    assert first.params.equals(again.params)
    assert first.imputations[2].equals(again.imputations[2])
    assert not first.params.equals(other.params)


@pytest.mark.parametrize(
    ("pooled", "plain"),
    [("D1", "wald"), ("D2", "pearson"), ("D3", "lrt"), ("D4", "lrt"), ("score", "pearson")],
)
def test_identical_imputations_give_the_complete_data_test(pooled, plain):
    data = ict.simulate(TRUTH, 80, rng=2)
    wanted = ict.CompleteCase(data).fit().test_independence("b", "c", given="a", method=plain)
    with pytest.warns(DataWarning, match="same frame"):
        supplied = ict.MultipleImputation.from_imputations([data] * 3)
    for model in (ict.MultipleImputation(data), supplied):
        test = model.fit().test_independence("b", "c", given="a", method=pooled)
        assert (test.statistic * test.df, test.pvalue) == approx((wanted.statistic, wanted.pvalue))
        assert (test.df, test.df_denom) == (wanted.df, np.inf)


@pytest.mark.parametrize("method", ["D1", "D2", "D3", "D4", "score"])
def test_nested_models_agree_with_the_likelihood_ratio(method):
    data = ict.simulate(TRUTH, 3000, missing={"b": 0.2, "c": 0.2}, rng=3)
    formulas = ["a*b + a*c + b*c", "a*b + b*c"]
    full, small = (ict.MultipleImputation.from_formula(f, data).fit(rng=1) for f in formulas)
    ml_full, ml_small = (ict.MLEEM.from_formula(f, data).fit() for f in formulas)
    test, wanted = full.compare_lr_test(small, method=method), ml_full.compare_lr_test(ml_small)
    assert test.df == wanted.df == 1
    assert test.statistic == approx(wanted.statistic, rel=0.2)


@pytest.mark.parametrize("m", [2, 3, 10])
@pytest.mark.slow
def test_tiny_samples_give_no_nan(m):
    for seed, method in itertools.product(range(8), ["D2", "D3", "D4", "score"]):
        data = ict.simulate(
            [[0.25, 0.25], [0.25, 0.25]], 30, missing={"row": 0.3, "column": 0.3}, rng=seed
        )
        test = ict.MultipleImputation(data).fit(m=m, rng=seed).test_independence(method=method)
        assert test.statistic >= 0
        assert 0 <= test.pvalue <= 1
        assert test.df_denom > 0


@pytest.mark.parametrize("method", METHODS)
def test_imputations_keep_the_users_frame(method):
    data = sample(method, 300).astype({"a": object, "c": "Int64"}).assign(note=range(300))
    data.index = [f"row {i // 2}" for i in range(300)]
    before = data.copy()
    res = ict.MultipleImputation(data, ["a", "b", "c"]).fit(m=3, method=method, rng=0)
    assert data.equals(before)
    for frame in res.imputations:
        assert frame.notna().all(axis=None)
        assert frame.dtypes.equals(data.dtypes)
        assert (
            frame.astype(object)
            .where(data.notna(), "")
            .equals(data.astype(object).where(data.notna(), ""))
        )
    tables = [frame.groupby(["a", "b", "c"], observed=False).size() for frame in res.imputations]
    assert np.mean(tables, 0) == approx(res.completed_table().to_numpy())


@pytest.mark.parametrize("method", METHODS)
def test_counts_are_imputed_without_expanding_them(method):
    table = ict.IncompleteTable.from_frame(sample(method)).to_frame()
    table["count"] *= 10**9
    res = ict.MultipleImputation(table, freq_weights="count").fit(
        m=3, method=method, n_iter=25, rng=0
    )
    wanted = ict.MLEEM(table, freq_weights="count").fit()
    assert res.params.to_numpy() == approx(wanted.params.to_numpy(), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_structural_zeros_are_never_imputed(method):
    rules = [{"a": "x", "b": "r"}, {"b": "p", "c": 1}]
    truth = TRUTH.where([not ((a, b) == ("x", "r") or (b, c) == ("p", 1)) for a, b, c in CELLS], 0)
    data = ict.simulate(
        truth / truth.sum(), 500, missing=MONOTONE if method == "monotone" else GENERAL, rng=0
    )
    res = ict.MultipleImputation(data, structural_zeros=rules).fit(m=20, method=method, rng=0)
    assert ((res.completed_table() == 0) == (truth == 0)).all()


def test_blocks_are_imputed_jointly_and_agree():
    data = sample("fcs")
    res = ict.MultipleImputation(data).fit(m=100, blocks=[["b", "c"]], rng=0)
    ml = ict.MLEEM(data).fit()
    assert "chained equations" in str(res)
    assert (abs(res.params - ml.params) < 0.3 * ml.bse).all()


def test_a_numeric_auxiliary_column_removes_bias():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    full = pd.DataFrame(
        {"y": 1 * (x + rng.logistic(size=3000) / 2 > 0), "g": rng.integers(2, size=3000), "x": x}
    )
    data = full.assign(
        y=full.y.mask(rng.random(3000) < 0.1 + 0.6 * (x > 0)),
        x=full.x.mask(rng.random(3000) < 0.03),
    )
    res = ict.MultipleImputation(data, auxiliary="x").fit(m=20, rng=0)
    assert res.probability({"y": 1}).params.item() == approx(full.y.mean(), abs=0.02)
    assert (
        ict.MLEEM(data, ["y", "g"]).fit().probability({"y": 1}).params.item() < full.y.mean() - 0.1
    )
    frame = res.imputations[0]
    assert set(frame.x) <= set(data.x.dropna())
    assert frame.x[data.x.isna()].corr(frame.y) > 0.4
    slope = res.pool(lambda d: smf.logit("y ~ x", d).fit(disp=0))
    assert slope.params["x"] == approx(2, abs=3 * slope.bse["x"])


def test_perfect_prediction_and_duplicate_columns():
    rng = np.random.default_rng(0)
    y, x = rng.integers(3, size=600), rng.normal(size=600)
    data = pd.DataFrame(
        {"y": y, "g": rng.integers(2, size=600), "copy": y, "again": y, "x": x, "x2": x}
    )
    data = data.assign(y=data.y.mask(rng.random(600) < 0.3), x=data.x.mask(rng.random(600) < 0.2))
    model = ict.MultipleImputation(data, ["y", "g"], auxiliary=["copy", "again", "x", "x2"])
    with pytest.warns(DataWarning, match="is a function of"):
        res = model.fit(m=10, rng=0)
    for frame in res.imputations:
        assert (frame.y == y)[data.y.isna()].mean() > 0.95
        assert frame.x[data.x.isna()].corr(frame.x2) > 0.98


def test_auto_says_what_it_chose():
    wide = correlated(300, 8, np.random.default_rng(0))[1]
    models = {
        "data augmentation, Dirichlet prior 0.5": ict.MultipleImputation(sample("da")),
        "chained equations": ict.MultipleImputation(wide, auxiliary=list(wide)[2:]),
        "monotone": ict.MultipleImputation(sample("monotone").assign(x=range(2000)), auxiliary="x"),
    }
    for words, model in models.items():
        assert words in str(model.fit(m=2, rng=0))


def slow():
    return ict.IncompleteTable.from_counts(
        [[16, 4], [4, 16]], row_only=[500, 500], column_only=[500, 500]
    )


def test_run_length_follows_the_rate_of_convergence():
    fast = ict.MultipleImputation(ict.datasets.load_little_rubin()).fit(m=20, rng=0)
    assert ict.MultipleImputation(slow()).fit(m=20, rng=0).n_iter > 5 * fast.n_iter
    assert fast.diagnostics().mixed
    assert fast.diagnostics().rhat.max() < 1.1


def test_short_chains_warn():
    with pytest.warns(ConvergenceWarning, match="n_iter="):
        res = ict.MultipleImputation(slow()).fit(n_iter=10, rng=0)
    assert not res.converged
    assert not res.diagnostics().mixed
    assert res.diagnostics().autocorrelation.loc[1].min() > 0.5


@pytest.mark.parametrize("method", ["da", "fcs"])
def test_a_monitored_statistic_is_traced_and_changes_nothing(method):
    model, options = (
        ict.MultipleImputation(sample(method, 200)),
        {"m": 3, "method": method, "rng": 0},
    )
    res = model.fit(monitor=lambda frame: {"share": (frame.c == 1).mean()}, **options)
    trace = res.diagnostics().traces["share"]
    assert len(trace) == 3 * res.n_iter
    assert trace.mean() == approx(res.probability({"c": 1}).params.item(), abs=0.03)
    assert res.params.equals(model.fit(**options).params)


def test_fraction_of_missing_information_and_monte_carlo_error():
    data = ict.simulate([0.5, 0.5], 2000, missing={"x1": 0.4}, rng=0)
    fits = [ict.MultipleImputation(data).fit(m=50, rng=seed) for seed in range(40)]
    assert np.mean([res.fmi.iloc[0] for res in fits]) == approx(0.4, abs=0.03)
    spread = np.std([res.params.iloc[0] for res in fits])
    assert np.mean([res.mc_error.iloc[0] for res in fits]) == approx(spread, rel=0.3)


def test_what_only_the_prior_supplies_is_flagged():
    table = ict.IncompleteTable.from_counts([[20, 10], [10, 20], [0, 0]], row_only=[2, 2, 3])
    with pytest.warns(IdentificationWarning, match="row=2 with column"):
        ict.MultipleImputation(table).fit(rng=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"m": 1}, "at least 2"),
        ({"method": "mice"}, "'da', 'fcs'"),
        ({"method": "monotone"}, "missing_patterns"),
        ({"method": "fcs", "prior": 1}, "method='da'"),
        ({"method": "da", "blocks": [["a", "b"]]}, "method='fcs'"),
        ({"blocks": ["a", "b"]}, "lists of categorical columns"),
        ({"prior": 0}, "above zero"),
        ({"monitor": lambda frame: "text"}, "must return a number"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(OptionError, match=words):
        ict.MultipleImputation(sample("da", 200)).fit(**options)


def test_supplied_imputations_are_checked():
    data, supply = sample("da", 200), ict.MultipleImputation.from_imputations
    frames = list(ict.MultipleImputation(data).fit(m=3, rng=0).imputations)
    with pytest.raises(OptionError, match="two or more"):
        supply(frames[0])
    with pytest.raises(DataError, match="Imputation 0 still has missing"):
        supply([data, *frames])
    with pytest.raises(DataError, match="another number of units"):
        supply([frames[0], frames[1][1:]])
    with pytest.raises(DataError, match="imputed as a number"):
        supply(
            [data.assign(a=0, b=0, c=data.c.astype(float).fillna(guess)) for guess in (0.41, 0.47)]
        )


def test_supplied_imputations_pool_as_our_own_do():
    res = ict.MultipleImputation.from_formula("a*b + c", sample("da", 200)).fit(m=4, rng=0)
    again = ict.MultipleImputation.from_imputations(iter(res.imputations), formula="a*b + c").fit()
    assert again.summary_frame().to_numpy() == approx(res.summary_frame().to_numpy())
    assert again.test_fit().pvalue == approx(res.test_fit().pvalue)


@pytest.mark.parametrize("method", ["da", "fcs"])
def test_an_auxiliary_level_that_was_never_asked_is_flagged(method):
    data = sample("da").dropna(subset="a")
    model = ict.MultipleImputation(data.assign(c=data.c.mask(data.a == "x")), ["c"], auxiliary="a")
    with pytest.warns() as caught:
        res = model.fit(m=2, method=method, n_iter=5, rng=0)
    assert any(warning.category is IdentificationWarning for warning in caught)
    assert not res.identified
    assert "a=x with c" in res.notes[-1]


def test_a_code_among_numbers_is_noticed():
    data = sample("da").assign(age=lambda d: np.where(d.index % 10, d.index % 21, 999))
    with pytest.warns(DataWarning, match=r"missing_values=\{'age': \[999\]\}"):
        ict.MultipleImputation(data, ["a"], auxiliary="age")
    ict.MultipleImputation(data, ["a"], auxiliary="age", missing_values={"age": [999]})


def test_pool_warns_of_columns_outside_the_imputations():
    data = sample("da", 300).assign(x=np.arange(300.0), y=np.arange(300.0) % 7)
    res = ict.MultipleImputation(data, ["a", "c"]).fit(m=2, rng=0)
    with pytest.warns(InferenceWarning, match=f"dropped {data.b.isna().sum()} row"):
        res.pool(lambda d: smf.ols("x ~ b", d).fit())
    with pytest.warns(InferenceWarning, match="uses 'x', which the imputations"):
        res.pool(lambda d: smf.ols("x ~ a", d).fit())
    assert res.pool(lambda d: smf.ols("x ~ y", d).fit()).fmi.max() == 0


def test_pool_counts_a_numeric_column_as_imputed_only_if_it_had_gaps():
    data = sample("da", 300).assign(x=np.arange(300.0), y=np.arange(300.0) % 7)

    def pooled(**options):
        res = ict.MultipleImputation(data, ["a", "c"], auxiliary="x", **options).fit(m=2, rng=0)
        return res.pool(lambda d: smf.ols("y ~ x", d).fit())

    assert pooled().fmi.max() == 0
    with pytest.warns(InferenceWarning, match="uses 'y', which the imputations"):
        pooled(missing_values={"x": [17]})


def test_a_row_with_a_count_is_as_many_donors():
    rng = np.random.default_rng(0)
    smoker, y = rng.integers(2, size=(2, 4_000))
    cigarettes = np.where(rng.random(4_000) < 0.2, np.nan, smoker * rng.integers(1, 41, 4_000))
    rows = pd.DataFrame({"smoker": smoker, "y": y, "cigarettes": cigarettes})
    counted = rows.value_counts(dropna=False).reset_index(name="n")
    model = ict.MultipleImputation(counted, auxiliary="cigarettes", freq_weights="n")
    for frame in model.fit(m=5, method="fcs", rng=1).imputations:
        by_smoker = frame.groupby("smoker")["cigarettes"]
        assert by_smoker.max()[0] == 0
        assert by_smoker.mean()[1] == pytest.approx(20.5, abs=1)
