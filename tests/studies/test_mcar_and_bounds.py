"""The test of MCAR, and the bounds that assume nothing."""

import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import incomplete_ct as ict
from benchmarks import levels
from incomplete_ct.exceptions import DataError, DesignError, InferenceError, InferenceWarning

COMPLETE = np.array([[30, 12, 9], [14, 25, 20]])
SLOVENIA = ict.datasets.load_slovenia()


def two_way(complete=COMPLETE, **margins):
    return ict.IncompleteTable.from_counts(complete, names=["a", "b"], **margins)


@pytest.mark.parametrize(("method", "power"), [("lrt", "log-likelihood"), ("pearson", None)])
def test_one_incomplete_variable_makes_it_a_test_of_independence(method, power):
    found = ict.mcar_test(two_way(column_only=[9, 20, 4], both_missing=7), method=method)
    expected = stats.chi2_contingency([COMPLETE.sum(0), [9, 20, 4]], lambda_=power)
    assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.dof))


@pytest.mark.parametrize(
    ("table", "df"),
    [
        (two_way(row_only=[5, 9], column_only=[9, 20, 4]), 3),
        (two_way(row_only=[5, 9]), 1),
        (two_way(row_only=[5, 0], column_only=[9, 0, 0]), 3),
        (two_way([[30, 0, 9], [14, 25, 0]], row_only=[5, 9], column_only=[9, 20, 4]), 3),
        (SLOVENIA, 3 * 3 + 3 * 1),
        (SLOVENIA[SLOVENIA.isna().sum(axis=1) < 2], 3 * 3),
        # Three two-way margins have nine free counts, and determine six parameters.
        (SLOVENIA[SLOVENIA.isna().sum(axis=1) == 1], 9 - 6),
    ],
)
@pytest.mark.filterwarnings("ignore:Some patterns expect less")
def test_degrees_of_freedom(table, df):
    assert ict.mcar_test(table, method="lrt").df == df


def test_structural_zeros_and_unused_levels_do_not_count():
    data = two_way(row_only=[5, 9], column_only=[9, 20, 4])
    found = ict.mcar_test(data, levels={"b": [0, 1, 2, 3]})
    assert (found.statistic, found.df) == pytest.approx((ict.mcar_test(data).statistic, 3))
    data = two_way([[30, 12, 0], [14, 25, 20]], row_only=[5, 9], column_only=[9, 20, 4])
    assert ict.mcar_test(data, structural_zeros=[{"a": 0, "b": 2}]).df == 3


def test_strata_add_up():
    truth = COMPLETE / COMPLETE.sum()
    mechanisms = [{"row": 0.2, "column": 0.3}, {"column": 0.5}, {}]
    parts = [ict.simulate(truth, 300, missing=m, rng=k) for k, m in enumerate(mechanisms)]
    parts[1] = parts[1][parts[1]["column"] != 2]
    data = pd.concat([part.assign(site=k) for k, part in enumerate(parts)])
    found, each = ict.mcar_test(data, given="site"), [ict.mcar_test(part) for part in parts[:2]]
    assert found.statistic == pytest.approx(sum(test.statistic for test in each))
    assert found.df == sum(test.df for test in each) == 4
    assert ict.mcar_test(data).pvalue < 1e-6


def test_p_values_are_uniform_under_mcar():
    rng = np.random.default_rng(1)
    pvalues = pd.DataFrame([levels.mcar(rng) for _ in range(50)])
    assert all(stats.kstest(pvalues[method], "uniform").pvalue > 0.01 for method in pvalues)


def test_the_bootstrap_agrees_in_a_large_sample():
    data = two_way(COMPLETE * 5, row_only=[50, 75], column_only=[40, 30, 35])
    found = ict.mcar_test(data, method="bootstrap")
    assert found.pvalue == pytest.approx(ict.mcar_test(data).pvalue, abs=3 * found.mc_error)
    assert found == ict.mcar_test(data, method="bootstrap")


def test_a_sparse_table_warns():
    data = ict.simulate(np.full((3, 3, 3), 1 / 27), 50, missing={"x1": 0.3, "x2": 0.3}, rng=1)
    with pytest.warns(InferenceWarning, match="Leave out method="):
        ict.mcar_test(data, method="lrt")
    assert ict.mcar_test(data).method == "little"


@pytest.mark.parametrize(
    ("data", "options", "error"),
    [
        (two_way(), {}, InferenceError),
        (two_way(both_missing=5), {}, InferenceError),
        (pd.DataFrame({"a": [0, 1, None, None], "b": [None, None, 0, 1]}), {}, InferenceError),
        (SLOVENIA[["secession"]], {}, InferenceError),
        (SLOVENIA, {"given": "secession"}, DataError),
        (SLOVENIA.assign(w=1.0), {"design": ict.SurveyDesign("w")}, DesignError),
    ],
)
def test_what_cannot_be_tested(data, options, error):
    with pytest.raises(error):
        ict.mcar_test(data, **options)


def test_the_summary_says_when_mcar_is_rejected():
    def noted(res):
        return "reject the MCAR" in " ".join(str(res.summary()).split())

    assert noted(ict.CompleteCase(SLOVENIA).fit())
    assert noted(ict.FEFI(SLOVENIA).fit())
    assert not noted(ict.FEFI(SLOVENIA).fit(iterate=True))
    assert not noted(ict.MLEEM(SLOVENIA).fit())
    assert not noted(ict.CompleteCase(ict.datasets.load_kang()).fit())
    assert not noted(ict.CompleteCase(SLOVENIA.dropna()).fit())


def test_bounds_are_the_extremes_over_every_completion():
    data = pd.DataFrame({"a": [0, 1, 1, 0, None, 1, None], "b": [0, 1, 2, None, 2, None, None]})
    cells = list(itertools.product(range(2), range(3)))
    options = [
        [k for k, cell in enumerate(cells) if ((row == cell) | np.isnan(row)).all()]
        for row in data.to_numpy()
    ]
    tables = np.array([np.bincount(c, minlength=6) for c in itertools.product(*options)]) / 7

    def check(found, values):
        assert_allclose(found, np.column_stack([values.min(0), values.max(0)]))

    check(ict.bounds(data), tables)
    check(ict.bounds(data, ["b"]), tables.reshape(-1, 2, 3).sum(1))
    check(ict.bounds(data, ["b"], auxiliary=["a"]), tables.reshape(-1, 2, 3).sum(1))
    check(ict.bounds(data, event=lambda c: c["b"] >= c["a"]), tables @ [1, 1, 1, 0, 1, 1])
    tables = tables[tables[:, 2] == 0]
    check(ict.bounds(data, structural_zeros=[{"a": 0, "b": 2}]), tables)


def test_bounds_hold_every_estimate_and_follow_weights():
    limits, params = ict.bounds(SLOVENIA), ict.MLEEM(SLOVENIA).fit().params
    assert params.between(limits["lower"] - 1e-12, limits["upper"]).all()
    data = pd.DataFrame({"y": [0, 1, None], "w": [1.0, 2.5, 1.5]})
    assert_allclose(ict.bounds(data, design=ict.SurveyDesign("w")), [[0.2, 0.5], [0.5, 0.8]])


@pytest.mark.parametrize("few_groups", [0, 100])
def test_conditional_bounds_are_the_extremes_over_every_completion(monkeypatch, few_groups):
    monkeypatch.setattr(sys.modules[ict.bounds.__module__], "_FEW_GROUPS", few_groups)
    rng, cells = np.random.default_rng(0), list(itertools.product(range(2), range(3)))
    levels = {"a": [0, 1], "b": [0, 1, 2]}
    for _ in range(30):
        rows = np.array(cells, float)[rng.integers(6, size=6)]
        rows[rng.random(rows.shape) < 0.35] = np.nan
        data = pd.DataFrame(rows, columns=["a", "b"])
        if data["a"].nunique() < 2 or data["b"].nunique() < 3:
            continue
        options = [np.flatnonzero(((row == cells) | np.isnan(row)).all(1)) for row in rows]
        tables = np.reshape(
            [np.bincount(c, minlength=6) for c in itertools.product(*options)], (-1, 2, 3)
        )
        shares = tables / tables.sum(2, keepdims=True)
        wanted = np.stack([shares.min(0), shares.max(0)], -1)
        assert_allclose(ict.bounds(data, given="a", levels=levels), wanted.reshape(-1, 2))
        assert_allclose(ict.bounds(data, event={"b": 2}, given="a"), wanted[:, 2])
        assert_allclose(
            ict.bounds(data, event={"b": 0}, given=lambda c: c["a"] == 1), wanted[1, :1]
        )
        assert_allclose(ict.bounds(data, ["b"], given={"a": 1}), wanted[1])


def test_bounds_on_a_sensitivity_with_partial_verification():
    counts = {"test": ["+"] * 3 + ["-"] * 3, "ill": [1, 0, None] * 2, "n": [80, 10, 10, 5, 45, 150]}
    data = pd.DataFrame(counts).assign(note=list("abcdef"))
    options = {"freq_weights": "n", "levels": {"test": ["-", "+"], "ill": [0, 1, 2]}}
    found = ict.bounds(data, event={"test": "+"}, given={"ill": 1}, **options)
    assert found.index.tolist() == ["P(test=+ | ill=1)"]
    assert_allclose(found, [[80 / (85 + 150), 90 / 95]])
    data = data.dropna()
    assert ict.bounds(data, ["test"], given="ill", **options).loc[2].isna().all(axis=None)
    with pytest.raises(ict.exceptions.InferenceError, match="No unit can meet"):
        ict.bounds(data, event={"test": "+"}, given={"ill": 2}, **options)
    with pytest.raises(ict.exceptions.OptionError, match="names every variable"):
        ict.bounds(data, ["ill"], given="ill", **options)


def test_bounds_given_what_no_unit_need_have():
    data = pd.DataFrame({"a": [0, 0, None, "either"], "b": [0, 1, 1, 1]})
    found = ict.bounds(data, event={"b": 1}, given={"a": 1}, coarsened={"a": {"either": [0, 1]}})
    assert found.to_numpy().tolist() == [[1, 1]]


def test_a_missing_value_may_be_a_declared_level_that_nobody_shows():
    data = pd.DataFrame({"harm": [0] * 8 + [None] * 2, "arm": [0, 1] * 5})
    options = {"event": {"harm": 1}, "levels": {"harm": [0, 1]}}
    assert_allclose(ict.bounds(data, **options), [[0, 0.2]])
    assert_allclose(ict.bounds(data, given="arm", **options), [[0, 0.2]] * 2)
    zeros = [{"harm": 1, "arm": 0}]
    assert_allclose(ict.bounds(data, structural_zeros=zeros, **options), [[0, 0.1]])


def test_the_bounds_of_an_event_read_only_its_columns():
    frame = pd.DataFrame({"id": range(2_000), "y": [0, 1, 1, None] * 500})
    assert ict.bounds(frame, event={"y": 1}).to_numpy().tolist() == [[0.5, 0.75]]
