"""Wald tests and functions of the user's own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import IncompleteCTError, InferenceError, OptionError

DATA = ict.datasets.load_little_rubin()


@pytest.fixture(scope="module")
def res():
    return ict.MLEEM(DATA).fit()


def by_hand(res, matrix, constants=0):
    matrix = np.atleast_2d(matrix)
    gap = matrix @ res.params.to_numpy() - constants
    return gap @ np.linalg.solve(matrix @ res.cov.to_numpy() @ matrix.T, gap), len(matrix)


@pytest.mark.parametrize(
    "constraints",
    [
        "p[1, 2] = p[2, 1]",
        "p[1,2] - p[2,1]",
        "p[1, 2] = p[2, 1], 2 * p[2, 1] = 2 * p[1, 2]",
        ["p[1, 2] = p[2, 1]", "p[1, 1] + p[1, 2] + p[2, 1] + p[2, 2] = 1"],
        [0, 1, -1, 0],
        np.array([[0, 1, -1, 0], [0, -3, 3, 0], [0, 0, 0, 0]]) * 1e-9,
        ([[0, 1, -1, 0], [1, 1, 1, 1]], [0, 1]),
        ([0, 1, -1, 0], 0),
        pd.Series({(2, 1): -1, (1, 1): 0, (2, 2): 0, (1, 2): 1}),
        pd.Series({(2, 1): -1, (1, 2): 1}),
        lambda p: p[1, 2] - p[2, 1],
        lambda p: p.groupby("y1").sum() - p.groupby("y2").sum(),
    ],
)
def test_every_way_to_write_a_constraint(res, constraints):
    found = res.wald_test(constraints)
    assert (found.statistic, found.df) == pytest.approx(by_hand(res, [0, 1, -1, 0]))


def test_several_constraints_with_constants(res):
    found = res.wald_test("p[1, 1] = p[1, 2] = p[2, 1] = p[2, 2] = 0.25")
    assert (found.statistic, found.df) == pytest.approx(by_hand(res, np.eye(4)[:3], 0.25))


def test_a_matrix_with_labels_is_not_read_by_position(res):
    with pytest.raises(IncompleteCTError):
        res.wald_test(pd.Series({(2, 1): -1, (1, 1): 0, (2, 3): 0, (1, 2): 1}))


@pytest.mark.parametrize(
    "labels",
    [("a, b", "(0, 5]"), ("x = 1", "2 * y"), ("p[a]", "é"), (False, True), (-1, 0.5), ("a", "a]")],
)
def test_odd_labels(res, labels):
    odd = ict.MLEEM(DATA.apply(lambda column: column.cat.rename_categories(labels))).fit()
    found = odd.wald_test("p[{0}, {1}] = p[{1}, {0}]".format(*labels))
    assert found.statistic == pytest.approx(by_hand(res, [0, 1, -1, 0])[0])


def test_a_model_s_own_constraints_do_not_count():
    res = ict.MLEEM.from_formula("y1 + y2", DATA).fit()
    assert res.wald_test(([[1, 1, 0, 0], [0, 0, 1, 1]], 0.5)).df == 1
    with pytest.raises(InferenceError, match="model itself"):
        res.wald_test(lambda p: p[1, 1] * p[2, 2] - p[1, 2] * p[2, 1])


@pytest.mark.parametrize(
    ("constraints", "error"),
    [
        ("p[1, 1] = 0.2, p[1, 1] = 0.3", InferenceError),
        (([1, 1, 1, 1], 1), InferenceError),
        ("p[1] = 0.2", OptionError),
        ("p[1, 3] = 0.2", IncompleteCTError),
        ("p[1, 1] * p[2, 2] = 0.1", OptionError),
        ("__import__('os')", OptionError),
        ("", OptionError),
        ([1, -1], OptionError),
        (np.zeros((0, 4)), OptionError),
        (([[1, 0, 0, 0], [1]], 0), OptionError),
        (None, OptionError),
        (lambda p: "text", OptionError),
        (lambda p: None, OptionError),
    ],
)
def test_bad_constraints(res, constraints, error):
    with pytest.raises(error):
        res.wald_test(constraints)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: ict.MLEEM(data).fit(),
        lambda data: ict.FEFI(data).fit(cov_type="jackknife"),
        lambda data: ict.MultipleImputation(data).fit(m=5, rng=1),
        lambda data: ict.MLEEM.from_formula(
            "(secession + attendance + independence)**2", data
        ).fit(),
    ],
)
@pytest.mark.slow
def test_transform_gives_a_built_in_measure(fit):
    def log_odds_ratio(p):
        logs = np.log(p.groupby(["attendance", "independence"]).sum())
        return logs @ [1, -1, -1, 1]

    res = fit(ict.datasets.load_slovenia())
    ours, built_in = (
        res.transform(log_odds_ratio),
        res.odds_ratio(*res.params.index.names[1:], log=True),
    )
    frames = (each.summary_frame().drop(columns=["lower", "upper"]) for each in (ours, built_in))
    assert_allclose(*frames, rtol=1e-6)
    assert_allclose(ours.conf_int(method="wald"), built_in.conf_int(method="wald"), rtol=1e-6)


def test_transform_keeps_the_function_s_labels(res):
    assert list(res.transform(lambda p: {"u": p.iloc[0], "v": p.iloc[1]}).bse.index) == ["u", "v"]
    assert_allclose(res.transform(lambda p: p).cov, res.cov, atol=1e-12)
    assert_allclose(res.transform(lambda p: p.unstack()).bse, res.bse)
