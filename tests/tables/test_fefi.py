import itertools

import numpy as np
import pytest
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, IdentificationWarning

KANG = ict.datasets.load_kang()
KANG_ORDER = [(1, 1), (1, 0), (0, 1), (0, 0)]
X, ROW_ONLY, COLUMN_ONLY = (
    np.array([[12, 7, 3], [5, 14, 9]]),
    np.array([8, 3]),
    np.array([2, 6, 11]),
)
TABLE = ict.IncompleteTable.from_counts(
    X, row_only=ROW_ONLY, column_only=COLUMN_ONLY, both_missing=4
)


def test_kangs_tables_2_to_5():
    res = ict.FEFI(KANG).fit()
    copies = res.fractional_data().join(KANG.astype(float).fillna(-1).add_suffix("_shown"))
    allocated = copies.groupby(["x1_shown", "x2_shown", "x1", "x2"], observed=True)[
        "fractional_weight"
    ].sum()
    for shown, wanted in {
        (-1, 1): [6, 2],
        (-1, 0): [6, 3],
        (1, -1): [4, 2],
        (0, -1): [4, 3],
    }.items():
        assert allocated[shown].tolist() == approx(wanted)
    something = ict.FEFI(KANG.dropna(how="all")).fit().completed_table()
    assert something[KANG_ORDER].tolist() == approx([9, 17, 24, 30])
    assert allocated[-1, -1][KANG_ORDER].tolist() == approx([0.9, 1.7, 2.4, 3])
    assert res.completed_table()[KANG_ORDER].tolist() == approx([9.9, 18.7, 26.4, 33])
    assert res.bse[KANG_ORDER].round(6).tolist() == [0.044641, 0.053601, 0.057690, 0.060917]


def test_covariance_is_that_of_kangs_section_5():
    rows, columns = X.sum(1), X.sum(0)
    cells = list(itertools.product(range(2), range(3)))
    counts = np.concatenate([X.ravel(), COLUMN_ONLY, ROW_ONLY])
    d = np.zeros((6, 11))
    for p, (i, j) in enumerate(cells):
        for q, (c, e) in enumerate(cells):
            d[p, q] -= (c == i) * X[i, j] * ROW_ONLY[i] / rows[i] ** 2
            d[p, q] -= (e == j) * X[i, j] * COLUMN_ONLY[j] / columns[j] ** 2
        d[p, p] += 1 + ROW_ONLY[i] / rows[i] + COLUMN_ONLY[j] / columns[j]
        d[p, 6 + j], d[p, 9 + i] = X[i, j] / columns[j], X[i, j] / rows[i]
    pi = counts / counts.sum()
    wanted = d @ (np.diag(pi) - np.outer(pi, pi)) @ d.T / counts.sum()
    assert ict.FEFI(TABLE).fit().cov.to_numpy() == approx(wanted, abs=1e-15)


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize(
    "formula",
    [
        "secession * attendance * independence",
        "(secession + attendance + independence)**2",
        "secession + attendance",
    ],
)
def test_covariance_of_many_variables_is_the_delta_method(formula, iterate):
    frame = ict.IncompleteTable.from_frame(ict.datasets.load_slovenia()).to_frame()
    counts, extra = (
        frame.pop("count").to_numpy() * 10**6,
        ["independence"] * ("independence" not in formula),
    )

    def fit(weights):
        return ict.FEFI.from_formula(formula, frame, freq_weights=weights, auxiliary=extra).fit(
            iterate=iterate
        )

    steps = np.diag(counts // 1000)
    slopes = np.array(
        [(fit(counts + s).params - fit(counts - s).params) / (2 * s.sum()) for s in steps]
    )
    wanted = (slopes.T * counts) @ slopes
    assert fit(counts).cov.to_numpy() == approx(wanted, abs=1e-4 * wanted.max())


def test_iterating_reaches_the_maximum_likelihood():
    res, ml = ict.FEFI(TABLE).fit(iterate=True), ict.MLEEM(TABLE).fit()
    assert res.params.to_numpy() == approx(ml.params.to_numpy(), abs=1e-8)
    assert res.cov.to_numpy() == approx(ml.cov.to_numpy(), abs=1e-9)
    assert abs(ict.FEFI(TABLE).fit().params - ml.params).max() > 1e-3


def test_a_cell_without_a_donor_stays_empty():
    table = ict.IncompleteTable.from_counts([[0, 2], [2, 2]], row_only=[10, 0], column_only=[10, 0])
    res = ict.FEFI(table).fit(iterate=True)
    assert (res.params.iloc[0], round(res.llf, 2)) == (0, -23.69)


@pytest.mark.parametrize("iterate", [False, True])
def test_a_unit_without_a_donor_borrows_and_is_kept(iterate):
    table = ict.IncompleteTable.from_counts([[6, 2], [3, 9], [0, 0]], row_only=[0, 0, 5])
    with pytest.warns(IdentificationWarning, match="no donor, such as row=2, column missing"):
        res = ict.FEFI(table).fit(iterate=iterate)
    assert res.completed_table().tolist() == approx([6, 2, 3, 9, 5 * 9 / 20, 5 * 11 / 20])
    assert res.bse.gt(0).all()


@pytest.mark.parametrize("estimator", [ict.FEFI, ict.CompleteCase])
def test_complete_cases_are_needed(estimator):
    table = ict.IncompleteTable.from_counts([[0, 0], [0, 0]], row_only=[3, 4], column_only=[5, 6])
    with pytest.raises(DataError, match="MLEEM"):
        estimator(table).fit()
