"""`ComplexOutcome` against chapter 2 of Olson Hunt (2014), and against plain calculations."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    DataError,
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
    OptionError,
)

TRIAL = ict.datasets.load_breast_cancer()
NODES = ["sentinel", "axillary"]
COMPONENTS = [
    (0.69, 0.11, 0.07, 0.13),
    (0.44, 0.05, 0.42, 0.09),
    (0.16, 0.29, 0.14, 0.41),
    (0.26, 0.22, 0.23, 0.29),
]
CRITICAL = {0.2: [4.752, 4.520, 5.055, 4.892], 0.7: [9.98, 8.41, 12.02, 10.92]}
SETTINGS = [
    (p, rate, c) for rate in CRITICAL for p, c in zip(COMPONENTS, CRITICAL[rate], strict=True)
]
# Each group's patterns: the four complete ones, then b alone.
PATTERNS = pd.DataFrame(
    {"a": [0, 0, 1, 1, None, None] * 2, "b": [0, 1] * 6, "t": [0] * 6 + [1] * 6}
)


def clear(nodes):
    return (nodes.sentinel == "negative") & (nodes.axillary == "negative")


def both(cells):
    return (cells.a == 1) & (cells.b == 1)


def trial(data=TRIAL, **options):
    options = {"group": "treatment", "outcome": clear} | options
    return ict.ComplexOutcome(data, options.pop("components", NODES), **options)


def chances(components, missing):
    joint = np.reshape(components, (2, 2))
    return np.append(joint * (1 - missing), joint.sum(0) * missing)


def composite(counts):
    table = ict.IncompleteTable.from_frame(PATTERNS, freq_weights=np.ravel(counts))
    return ict.ComplexOutcome(table, ["a", "b"], group="t", outcome=both)


def population(components, missing, size=50_000):
    return composite(np.rint(size * np.tile(chances(components, missing), 2)))


def rates(results):
    return results.conditional("outcome", "treatment").params[:, True].to_numpy()


def test_the_trial():
    found = rates(trial().fit())
    assert found == pytest.approx([131 / 171 * 60 / 62, 136 / 160 * 80 / 81])
    assert found.round(4).tolist() == [0.7414, 0.8395]


def test_standard_errors_are_those_of_the_two_binomial_stages():
    size, negative, donors = np.array([171, 160]), np.array([131, 136]), np.array([62, 81])
    first, second = negative / size, np.array([60, 80]) / donors
    variance = second**2 * first * (1 - first) / size + first**2 * second * (1 - second) / donors
    for options, drawn in [({}, 0), ({"method": "random", "rng": 1}, np.array([69, 55]))]:
        found = trial().fit(**options).conditional("outcome", "treatment").bse[:, True]
        extra = drawn * second * (1 - second) / size**2
        assert found.to_numpy() == pytest.approx(np.sqrt(variance + extra), rel=0.02)


def test_the_thesis_imputed_table():
    counts = [[47, 0, 0, 124, 0, 0], [29, 0, 0, 131, 0, 0]]
    results = composite(counts).fit()
    assert round(results.test_independence(method="naive").pvalue, 3) == 0.043
    assert "invalid" in results.test_independence(method="naive").name
    # Among the trial's permutations its p-value is near 0.056.
    drawn = trial().fit(method="random", rng=1)
    low, high = (
        drawn.test_independence(method="permutation", alpha=alpha, n_resamples=50_000)
        for alpha in (0.06, 0.052)
    )
    statistic = results.test_independence(method="naive").statistic
    assert low.critical_value < statistic < high.critical_value


def test_imputing_the_outcome_erases_what_the_other_components_settle():
    results = trial().fit(impute="outcome")
    assert rates(results) == pytest.approx([60 / 101, 80 / 104])
    assert "depends on 'sentinel'" in " ".join(str(results.summary()).split())
    assert "depends on" not in str(population(COMPONENTS[0], 0.2).fit(impute="outcome").summary())


def test_fitting_one_scheme_leaves_the_other_as_it_was():
    model = trial()
    before = model.fit().params
    model.fit(impute="outcome")
    assert model.fit().params.equals(before)


@pytest.mark.parametrize(("components", "missing", "critical"), SETTINGS)
def test_the_closed_form_gives_the_critical_values_of_the_permutations(
    components, missing, critical
):
    results = population(components, missing).fit(method="random", rng=1)
    closed = results.test_independence(method="corrected").critical_value
    assert closed == pytest.approx(critical, abs=0.001 if missing == 0.2 else 0.005)
    # The 95th percentile of 40,000 draws has a standard error of 0.95%.
    permuted = results.test_independence(method="permutation", n_resamples=40_000)
    assert permuted.critical_value == pytest.approx(closed, rel=0.03)


@pytest.mark.parametrize("impute", ["components", "outcome"])
def test_the_fractional_factor_agrees_with_the_permutations_and_with_rao_scott(impute):
    counts = np.rint(50_000 * np.tile(chances(COMPONENTS[2], 0.7), 2))
    counts[3] += 200
    results = composite(counts).fit(impute=impute)
    closed = results.test_independence(method="corrected")
    permuted = results.test_independence(method="permutation", n_resamples=40_000)
    assert permuted.critical_value == pytest.approx(closed.critical_value, rel=0.03)
    assert permuted.pvalue == pytest.approx(closed.pvalue, abs=3 * permuted.mc_error)
    assert results.test_independence().pvalue == pytest.approx(closed.pvalue, abs=0.002)


@pytest.mark.parametrize("response", [0.8, 0.3])
def test_one_stratum_gives_wangs_factor(response):
    results = population(COMPONENTS[0], 1 - response).fit(impute="outcome", method="random", rng=1)
    wang = stats.chi2.ppf(0.95, 1) * (1 / response + 1 - response)
    assert results.test_independence(method="corrected").critical_value == pytest.approx(wang)


def test_permutations_on_counts_match_all_permutations_of_the_rows():
    units = pd.DataFrame({"y": [1, 1, 1, 1, 0, 0, 0, 0, 0, 1, None, None]})
    y = units.y.to_numpy()

    def statistic(first):
        table = [
            len(part) * np.array([np.nanmean(part), 1 - np.nanmean(part)])
            for part in (y[first], y[~first])
        ]
        expected = np.outer(np.sum(table, 1), np.sum(table, 0)) / len(units)
        return ((table - expected) ** 2 / expected).sum()

    # Every split of these units leaves donors in both groups.
    observed = units.index.isin([0, 1, 2, 3, 10])
    every = [statistic(units.index.isin(part)) for part in itertools.combinations(range(12), 5)]
    exact = np.mean(np.array(every) >= statistic(observed) - 1e-9)
    model = ict.ComplexOutcome(units.assign(t=observed), "y", group="t", outcome=lambda c: c.y)
    test = model.fit().test_independence(n_resamples=50_000)
    assert test.method == "permutation"
    assert test.statistic == pytest.approx(statistic(observed))
    assert test.pvalue == pytest.approx(exact, abs=3 * test.mc_error)


def test_the_permutation_p_value_counts_the_observed_table():
    results = composite([[90, 5, 5, 5, 20, 2], [5, 5, 5, 90, 2, 20]]).fit()
    test = results.test_independence(method="permutation", n_resamples=99)
    assert (test.pvalue, test.n_resamples) == (0.01, 99)


@pytest.mark.parametrize("method", ["permutation", "corrected"])
def test_unequal_response_warns(method):
    results = composite([[50, 50, 50, 50, 5, 5], [20, 20, 20, 20, 60, 60]]).fit()
    with pytest.warns(InferenceWarning, match="differ in how often they respond"):
        results.test_independence(method=method)


@pytest.mark.parametrize("impute", ["components", "outcome"])
@pytest.mark.parametrize("method", ["fractional", "random"])
def test_the_bootstrap_agrees_with_rao_scott_under_unequal_response(impute, method):
    counts = np.rint([4_000 * chances(COMPONENTS[2], 0.1), 2_000 * chances(COMPONENTS[2], 0.7)])
    counts[1, 3] += 40
    results = composite(counts).fit(impute=impute, method=method, rng=1)
    drawn = results.test_independence("t", "outcome", method="bootstrap", n_resamples=9_999)
    assert drawn.pvalue == pytest.approx(results.test_independence().pvalue, abs=0.02)


def test_a_small_table_with_unequal_response_is_bootstrapped():
    results = composite([[5, 5, 5, 5, 0, 1], [2, 2, 2, 2, 6, 6]]).fit()
    assert results.test_independence().method == "bootstrap"


def test_a_random_imputation_is_seeded_and_whole():
    first, again = (trial().fit(method="random", rng=3) for _ in range(2))
    table = first.completed_table()
    assert table.equals(again.completed_table())
    assert table.to_numpy() == pytest.approx(table.round().to_numpy())
    rows = first.fractional_data().groupby(["outcome", "treatment"], observed=True)
    assert rows.fractional_weight.sum().to_numpy() == pytest.approx(table.to_numpy())


def test_covariates_are_strata_of_donors():
    data = TRIAL.assign(site=TRIAL.index % 2)
    parts = [trial(part).fit().completed_table() for _, part in data.groupby("site")]
    found = trial(data, covariates="site").fit().completed_table()
    assert found.to_numpy() == pytest.approx(sum(parts).to_numpy())


def test_many_levels_groups_and_incomplete_components_give_the_mle():
    theta = np.random.default_rng(2).dirichlet(np.full(36, 20)).reshape(2, 3, 2, 3)
    missing = {"x1": lambda cells: 0.1 + 0.3 * cells.x3, "x2": 0.2}
    data = ict.simulate(theta, 4_000, missing=missing, rng=3)

    def score(cells):
        return np.minimum(cells[["x1", "x2", "x3"]].astype(int).sum(axis=1), 2)

    results = ict.ComplexOutcome(data, ["x1", "x2", "x3"], group="x4", outcome=score).fit()
    cells = ict.MLEEM(data).fit().params.index.to_frame(index=False)
    keys = [score(cells).to_numpy(), cells.x4.to_numpy()]
    expected = ict.MLEEM(data).fit().transform(lambda p: p.groupby(keys).sum().to_numpy())
    assert results.params.to_numpy() == pytest.approx(expected.params.to_numpy(), abs=1e-8)
    assert results.bse.to_numpy() == pytest.approx(expected.bse.to_numpy(), rel=1e-4)
    default = results.test_independence()
    permuted = results.test_independence(method="permutation", n_resamples=999)
    assert permuted.pvalue == pytest.approx(default.pvalue, abs=3 * permuted.mc_error + 0.01)
    with pytest.raises(InferenceError, match="binary outcome"):
        results.test_independence(method="corrected")


def test_a_stratum_without_donors_borrows_and_keeps_its_units():
    with pytest.warns(IdentificationWarning, match="no donor"):
        results = composite([[30, 20, 20, 30, 10, 10], [30, 0, 20, 0, 10, 10]]).fit()
    # The donors differ in b or in the group, but not in both.
    assert results.completed_table()[True, 1] == pytest.approx(10 * (20 + 30) / 100)
    assert results.completed_table().sum() == pytest.approx(190)


def test_a_missing_group_rules_out_the_permutation():
    data = TRIAL.assign(treatment=TRIAL.treatment.mask(TRIAL.index % 10 == 0))
    results = trial(data).fit()
    assert (results.nobs, results.test_independence().method) == (331, "pearson")
    with pytest.raises(InferenceError, match="every unit's group"):
        results.test_independence(method="permutation")


def test_results_pickle_without_the_outcome_function():
    results = trial(outcome=lambda nodes: clear(nodes)).fit(impute="outcome")
    assert pickle.loads(pickle.dumps(results)).params.equals(results.params)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"components": []}, OptionError, "components is empty"),
        ({"components": ["sentinal", "axillary"]}, DataError, "Did you mean 'sentinel'"),
        ({"group": ["treatment", "site"]}, OptionError, "one column"),
        ({"group": "sentinel"}, OptionError, "'sentinel' is named twice"),
        ({"covariates": "treatment"}, OptionError, "'treatment' is named twice"),
        ({"covariates": "outcome"}, OptionError, "Rename"),
        ({"outcome": "clear"}, OptionError, "takes a function"),
        ({"outcome": lambda c: c.sentinel.where(clear(c))}, OptionError, "missing value"),
        ({"outcome": lambda c: c.sentinel.where(c.sentinel == "?")}, OptionError, "missing value"),
        ({"outcome": lambda c: c.treatment}, OptionError, "outcome="),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        trial(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"impute": "component"}, "impute="),
        ({"method": "hot deck"}, "method="),
        ({"method": "random", "cov_type": "jackknife"}, "cov_type="),
    ],
)
def test_bad_options_of_fit(options, message):
    with pytest.raises(OptionError, match=message):
        trial().fit(**options)


def test_there_is_no_formula():
    with pytest.raises(OptionError, match="no formula"):
        ict.ComplexOutcome.from_formula("sentinel * treatment", TRIAL)


def test_groups_are_not_permuted_into_a_structural_zero():
    truth = np.array([[[2, 3], [3, 0]], [[1, 4], [2, 5]]]) / 20
    model = ict.ComplexOutcome(
        ict.simulate(truth, 50, missing={"x2": 0.2}, rng=1),
        ["x1", "x2"],
        group="x3",
        outcome=lambda c: (c.x1 == 1) & (c.x2 == 1),
        structural_zeros={"x1": 0, "x2": 1, "x3": 1},
    )
    assert model.fit().test_independence().method == "bootstrap"
    with pytest.raises(InferenceError, match="exchangeable"):
        model.fit().test_independence(method="permutation")
