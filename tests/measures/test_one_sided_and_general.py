"""One-sided tests, McNemar's exact test and the general Cochran-Mantel-Haenszel tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from statsmodels.stats.contingency_tables import mcnemar
from statsmodels.stats.proportion import proportions_ztest

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError

Table = ict.IncompleteTable
SIDES = ["greater", "less"]
# Job satisfaction by income and sex: Agresti (2013), Categorical Data Analysis, section 8.4.
SATISFACTION = [
    [[1, 3, 11, 2], [2, 3, 17, 3], [0, 1, 8, 5], [0, 2, 4, 2]],
    [[1, 1, 2, 1], [0, 3, 5, 1], [0, 0, 7, 3], [0, 1, 9, 6]],
]
CELLS = pd.MultiIndex.from_product([range(2), range(4), range(4)], names=["sex", "income", "job"])
JOBS = CELLS.to_frame(index=False).assign(n=np.ravel(SATISFACTION))
INCOME, JOB = {"income": [3, 10, 20, 35]}, {"job": [1, 3, 4, 5]}
# From R's mantelhaen.test and coin.
KINDS = [
    ("general", None, 10.20008876, 9),
    ("row_means", JOB, 9.034222109, 3),
    ("column_means", INCOME, 6.37898213, 3),
    ("correlation", INCOME | JOB, 6.156301492, 1),
]


@pytest.mark.parametrize(("kind", "scores", "statistic", "df"), KINDS)
@pytest.mark.parametrize("method", ["pearson", "score", "bootstrap"])
def test_each_kind_of_cmh_is_rs(kind, scores, statistic, df, method):
    # Units that lack the second variable alone say nothing of the association.
    lacking = JOBS[::3].assign(job=np.nan)[: 0 if method == "pearson" else None]
    res = ict.MLEEM(pd.concat([JOBS, lacking]), freq_weights="n").fit()
    found = res.test_cmh("income", "job", kind=kind, scores=scores, method=method)
    assert (found.statistic, found.df) == approx(
        (statistic, df), rel=1e-3 if len(lacking) else 1e-8
    )
    assert found.pvalue == approx(stats.chi2.sf(statistic, df), abs=0.03)


def test_a_kind_scores_only_what_is_ordered():
    named = JOBS.assign(income=JOBS["income"].map(dict(enumerate("wxyz"))))
    res = ict.CompleteCase(named, freq_weights="n").fit()
    assert res.test_cmh("income", "job", kind="row_means").df == 3
    with pytest.raises(InferenceError, match="'income' are in no stated order"):
        res.test_cmh("income", "job", kind="column_means")
    with pytest.raises(OptionError, match="takes no scores for 'job'"):
        res.test_cmh("income", "job", scores=JOB)
    with pytest.raises(OptionError, match="has 9 degrees of freedom"):
        res.test_cmh("income", "job", alternative="less")


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("counts", [[[8, 2], [1, 5]], [[0, 9], [4, 20]], [[3, 3], [3, 3]]])
def test_fishers_one_sided_test_is_scipys(side, counts):
    found = ict.CompleteCase(Table.from_counts(counts)).fit().test_independence(alternative=side)
    assert found.pvalue == approx(stats.fisher_exact(counts, side).pvalue)
    assert f"P(row=1, column=1) is {side} than under H0" in str(found)


@pytest.mark.parametrize("side", SIDES)
def test_the_one_sided_chi_square_is_the_z_test_of_proportions(side):
    found = ict.CompleteCase(Table.from_counts([[60, 40], [45, 55]])).fit()
    found = found.test_independence(alternative=side)
    wanted = proportions_ztest(
        [55, 40], 100, alternative="larger" if side == SIDES[0] else "smaller"
    )
    assert (found.statistic, found.pvalue) == approx(wanted)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("estimator", "method"),
    [(ict.MLEEM, "bootstrap"), (ict.MLEEM, "pearson_bootstrap"), (ict.FEFI, "bootstrap")],
)
def test_resampled_tests_are_signed(side, estimator, method):
    res = estimator(Table.from_counts([[60, 40], [50, 50]], row_only=[20, 30])).fit()
    wanted = res.test_independence(alternative=side).pvalue
    assert res.test_independence(alternative=side, method=method).pvalue == approx(wanted, abs=0.03)
    assert res.test_trend(alternative=side, method="bootstrap").pvalue == approx(wanted, abs=0.03)


def test_a_permutation_test_is_signed():
    data = ict.simulate([[0.3, 0.2], [0.25, 0.25]], 300, missing={"column": 0.2}, rng=0)
    res = ict.ComplexOutcome(data, "column", group="row", outcome=lambda c: c["column"] == 1).fit()
    for side in SIDES:
        found = res.test_independence(method="permutation", alternative=side)
        assert found.pvalue == approx(res.test_independence(alternative=side).pvalue, abs=0.03)


def test_a_trend_follows_its_scores():
    res = ict.CompleteCase(JOBS.assign(n=JOBS["n"] * 9), freq_weights="n").fit()
    rising = res.test_trend("income", "job", alternative="greater")
    falling = res.test_trend("income", "job", scores={"job": [3, 2, 1, 0]}, alternative="less")
    assert rising.statistic == approx(-falling.statistic) and rising.statistic > 0
    assert "towards income=3 with job=0 is less than zero" in str(falling)


@pytest.mark.parametrize("method", ["table", "regression"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_coefficient_is_tested_on_its_own_side(method, sign):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(900, 2)), columns=["x", "z"])
    data["y"] = (rng.logistic(size=900) < sign * 0.3 * data["x"] - data["z"]) * 1
    larger, smaller = (
        ict.MLEEM.from_formula(f, data).fit(method=method) for f in ("y ~ x + z", "y ~ z")
    )
    z = smf.logit("y ~ x + z", data).fit(disp=0).tvalues["x"]
    assert larger.wald_test("x", alternative="greater").pvalue == approx(stats.norm.sf(z), 1e-4)
    assert larger.compare_lr_test(smaller, alternative="less").statistic == approx(z, 0.01)
    full = ict.MLEEM(data).fit()
    z = smf.logit("y ~ x * z", data).fit(disp=0).tvalues["x:z"]
    for method in ("pearson", "wald"):
        found = full.test_equal_odds("x", "y", "z", method=method, alternative="greater")
        assert found.statistic == approx(z, 0.01)


@pytest.mark.parametrize("counts", [[[20, 2], [9, 30]], [[5, 7], [0, 3]], [[1, 4], [4, 1]]])
def test_mcnemars_exact_test_is_the_binomial(counts):
    res = ict.MLEEM(Table.from_counts(counts)).fit()
    assert res.test_symmetry(method="exact").pvalue == approx(mcnemar(counts, exact=True).pvalue)
    (_, second_only), (first_only, _) = counts
    for side in SIDES:
        wanted = stats.binomtest(first_only, first_only + second_only, alternative=side)
        found = res.test_symmetry(method="exact", alternative=side)
        assert (found.statistic, found.pvalue) == approx((first_only, wanted.pvalue))
        assert res.test_symmetry(alternative=side) == found
        with pytest.warns(InferenceWarning, match="discordant one way"):
            z = res.test_homogeneity(alternative=side).statistic
        assert np.sign(round(z, 9)) == np.sign(first_only - second_only)


@pytest.mark.slow
def test_mcnemars_exact_test_holds_its_level_where_complete_pairs_do_not():
    study = ict.monte_carlo(
        [[0.4, 0.1], [0.1, 0.4]],
        150,
        missing={"column": lambda cells: 0.1 + 0.6 * (cells["row"] == 1)},
        estimators=[ict.MLEEM, ict.CompleteCase],
        test=lambda res: res.test_symmetry(method="exact"),
        n_rep=400,
        rng=0,
    )
    valid, dropped = (study.pvalues < 0.05).mean()
    assert valid < 0.07 and dropped > 0.3


def test_what_has_no_side_or_no_binomial_is_refused():
    res = ict.CompleteCase(Table.from_counts(np.arange(9).reshape(3, 3) + 20)).fit()
    for call in (res.test_independence, res.test_symmetry, res.test_homogeneity):
        with pytest.raises(OptionError, match="one-sided test is of one quantity"):
            call(alternative="greater")
    with pytest.raises(OptionError, match="'greater', 'less'"):
        res.test_trend(alternative="larger")
    with pytest.raises(InferenceError, match="needs two levels"):
        res.test_symmetry(method="exact")
