"""IncompleteTable, and the tables that are awkward to fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
    OptionError,
)
from tests.entrances import COUNTS, ENTRANCES, ESTIMATORS, aggregated, numbers, sample

Table = ict.IncompleteTable
everywhere = pytest.mark.parametrize("entrance", ENTRANCES)
estimators = pytest.mark.parametrize("name", ESTIMATORS)
quiet = pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")
TABLE = Table.from_frame(sample())
WITHOUT_OUTSIDE_DATA = [name for name in ESTIMATORS if name != "ModifiedEM"]


def units(complete, **margins):
    """Give one row per unit of a table of counts."""
    frame = Table.from_counts(complete, names=["a", "b"], **margins).to_frame()
    return frame.loc[frame.index.repeat(frame.pop("count"))].reset_index(drop=True)


def test_members():
    assert (TABLE.variables, TABLE.nobs, TABLE.n_complete) == (["a", "b"], 104, 70)
    assert TABLE.levels == {"a": ["no", "yes"], "b": ["x", "y"]}
    assert TABLE.crosstab().to_numpy().ravel().tolist() == COUNTS
    assert repr(TABLE).startswith("IncompleteTable: 104 units, 70 complete")
    assert pickle.loads(pickle.dumps(TABLE)) == TABLE


def test_counts_as_papers_print_them():
    complete = pd.DataFrame([[20, 15], [10, 25]], ["no", "yes"], ["x", "y"])
    margins = {"column_only": [9, 8], "both_missing": 4, "names": ["a", "b"]}
    for row_only in ([7, 6], {"yes": 6, "no": 7}):
        assert Table.from_counts(complete, row_only=row_only, **margins) == TABLE
    assert Table.from_counts(np.ones((2, 3, 2))).levels["x2"] == [0, 1, 2]
    assert Table.from_counts(pd.Series({"low": 3, "high": 4})).levels == {"x1": ["low", "high"]}


@pytest.mark.parametrize("margins", [False, True])
def test_crosstabs_with_or_without_totals(margins):
    df = ict.datasets.load_slovenia().astype(object)
    a, b, c = (df[name] for name in df)
    for down, across in [([a], [b]), ([a, b], [c]), ([a], [b, c])]:
        table = pd.crosstab(down, across, dropna=False, margins=margins)
        names = [column.name for column in down + across]
        assert Table.from_crosstab(table) == Table.from_frame(df, names)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_table_reads_its_own_forms(size):
    df = ict.datasets.load_slovenia().iloc[:, :size].astype(object)
    table = Table.from_frame(df)
    assert Table.from_crosstab(table.crosstab()) == table
    assert Table.from_crosstab(df.value_counts(dropna=False)) == table
    assert Table.from_frame(table.to_frame(), freq_weights="count") == table


def test_the_column_that_pandas_loses_from_categoricals_is_not_lost_silently():
    df = sample().astype("category")
    with pytest.warns(DataWarning, match=r"astype\(object\)"):
        Table.from_crosstab(pd.crosstab(df["a"], df["b"]))


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ([[1, 2, 3], [4, 5, 9], [5, 7, 12]], "last row and column"),
        ([[11, 23], [35, 41], [46, 64]], "last row"),
        ([[11, 23, 34], [35, 41, 76]], "last column"),
        (pd.DataFrame([[3, 4], [5, 9]], ["yes", "Missing"]), "missing_values="),
    ],
)
def test_lines_that_may_not_be_levels(counts, words):
    with pytest.warns(DataWarning, match=words):
        assert Table.from_counts(counts).nobs == np.sum(np.asarray(counts))


def test_a_crosstab_is_not_taken_for_rows_silently():
    with pytest.warns(DataWarning, match="from_crosstab"):
        ict.MLEEM(pd.crosstab(sample()["a"], sample()["b"]))


def test_a_row_of_totals_among_aggregated_rows():
    frame = pd.DataFrame({"a": ["no", "yes", "Total"], "count": [3, 4, 7]})
    with pytest.warns(DataWarning, match="'Total' whose count is the sum"):
        Table.from_frame(frame, freq_weights="count")


def test_tables_add_by_label():
    df = sample()
    parts = [df[df["a"] == "yes"], df.loc[df["a"] == "no", ["b", "a"]], df[df["a"].isna()]]
    assert sum(map(Table.from_frame, parts)) == TABLE
    with pytest.raises(DataError, match="same variables"):
        TABLE + Table.from_frame(df, "a")


def test_options_apply_to_a_table_as_to_a_frame():
    coded = Table.from_frame(sample(missing="refused"))
    assert ict.MLEEM(coded, missing_values=["refused"]).table == TABLE
    assert ict.MLEEM(TABLE, levels={"a": ["yes", "no"]}).table.levels["a"] == ["yes", "no"]


@pytest.mark.parametrize("name", ["CompleteCase", "FEFI", "MLEEM", "MultipleImputation"])
def test_a_table_stands_in_for_its_frame(name):
    assert numbers(name, TABLE) == pytest.approx(numbers(name, sample()))


@pytest.mark.parametrize("name", WITHOUT_OUTSIDE_DATA)
def test_complete_data(name):
    res, shares = ESTIMATORS[name](sample().dropna()), np.array([20, 15, 10, 25]) / 70
    order = np.argsort(res.params.to_numpy())
    assert res.params.to_numpy()[order] == pytest.approx(np.sort(shares))
    assert res.bse.to_numpy()[order] == pytest.approx(np.sort(shares * (1 - shares) / 70) ** 0.5)


@everywhere
def test_aggregated_rows(entrance):
    expected = pytest.approx(numbers(entrance, sample()))
    assert numbers(entrance, aggregated(), freq_weights="count") == expected
    zero = pd.concat([aggregated(), pd.DataFrame({"a": ["maybe"], "b": ["x"], "count": [0]})])
    assert numbers(entrance, zero, freq_weights="count") == expected


@everywhere
@pytest.mark.parametrize("column", ["count", "n", "Freq"])
def test_counts_that_no_argument_names(entrance, column):
    with pytest.warns(DataWarning, match=f"freq_weights='{column}'"):
        numbers(entrance, sample().assign(**{column: 2}))


@everywhere
@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "many"])
def test_impossible_counts(entrance, bad):
    with pytest.raises(DataError, match="freq_weights='count' has"):
        numbers(entrance, aggregated([bad, *COUNTS[1:]]), freq_weights="count")


@estimators
@quiet
def test_huge_counts(name):
    small, huge = (
        ESTIMATORS[name](aggregated(np.array(COUNTS) * scale), freq_weights="count")
        for scale in (10**8, 4 * 10**13)
    )
    assert huge.nobs == small.nobs * 400_000
    assert huge.params.to_numpy() == pytest.approx(small.params.to_numpy(), abs=1e-4)
    assert (huge.bse > 0).all()
    assert huge.test_independence().pvalue < 1e-3


@estimators
def test_fractional_counts(name):
    frame = aggregated(np.array(COUNTS) + 0.5)
    with pytest.warns(DataWarning, match="SurveyDesign"):
        if name == "MultipleImputation":
            with pytest.raises(DataError, match="whole numbers"):
                ESTIMATORS[name](frame, freq_weights="count")
            return
        res = ESTIMATORS[name](frame, freq_weights="count")
    assert "SurveyDesign" in str(res.summary())
    with pytest.raises(DataError, match="whole numbers"):
        res.model.fit(cov_type="bootstrap")


@pytest.mark.parametrize("name", ["CompleteCase", "FEFI", "MLEEM"])
def test_empty_rows_are_counted_and_change_nothing(name):
    res, without = (ESTIMATORS[name](df) for df in (sample(), sample().dropna(how="all")))
    assert (res.nobs, without.nobs) == (104, 100)
    assert "104: 70 complete, 30 partial, 4 empty" in str(res.summary())
    assert res.summary_frame().to_numpy() == pytest.approx(without.summary_frame().to_numpy())
    assert (res.llf, res.bic) == pytest.approx((without.llf, without.bic))


@everywhere
def test_no_rows_or_no_values(entrance):
    with pytest.raises(DataError, match="no rows"):
        numbers(entrance, sample().iloc[:0])
    if entrance != "IncompleteTable":  # which may be one part of a sum
        with pytest.raises(DataError, match="'a'"):
            numbers(entrance, sample().assign(a=None))


@estimators
@quiet
def test_a_variable_with_one_level(name):
    res = ESTIMATORS[name](sample().assign(b="x"))
    assert res.margin("b").params.tolist() == pytest.approx([1])
    assert "Results" in str(res.summary())
    with pytest.raises(InferenceError, match="'b'"):
        res.test_independence()


@pytest.mark.parametrize("name", ["CompleteCase", "MLEEM", "MultipleImputation"])
@pytest.mark.parametrize(
    ("counts", "pvalue"), [([[0, 5], [5, 5]], 0.053), ([[40, 1], [1, 40]], 7e-18)]
)
def test_pearson_on_extreme_tables(name, counts, pvalue):
    found = ESTIMATORS[name](units(counts)).test_independence(method="pearson").pvalue
    assert found == pytest.approx(pvalue, rel=0.05, abs=0)
    assert found == pytest.approx(stats.chi2_contingency(counts, correction=False).pvalue, abs=0)


@pytest.mark.parametrize("name", WITHOUT_OUTSIDE_DATA)
def test_a_zero_cell_is_left_alone(name):
    res = ESTIMATORS[name](units([[5, 0], [5, 5]]))
    assert res.params.min() == 0
    with pytest.warns(InferenceWarning):
        assert res.odds_ratio().params.item() in (0, np.inf)


def test_a_level_seen_only_in_incomplete_rows():
    df = units([[20, 10], [10, 20], [0, 0]], row_only=[0, 0, 20])
    with pytest.warns(IdentificationWarning):
        res = ict.MLEEM(df).fit()
    assert res.margin("a").params.tolist() == pytest.approx([3 / 8, 3 / 8, 1 / 4])
    assert res.margin("a").bse.notna().all()
    assert res.bse.isna().tolist() == [False] * 4 + [True] * 2


@pytest.mark.parametrize("name", ["CompleteCase", "FEFI", "MultipleImputation"])
def test_a_level_seen_only_in_incomplete_rows_is_flagged(name):
    with pytest.warns(IdentificationWarning, match="a=2"):
        res = ESTIMATORS[name](units([[20, 10], [10, 20], [0, 0]], row_only=[0, 0, 20]))
    assert res.params[2].sum() == pytest.approx(0 if name == "CompleteCase" else 1 / 4)


def test_no_complete_cases():
    df = units([[0, 0], [0, 0]], row_only=[10, 30], column_only=[25, 25])
    for estimator in (ict.CompleteCase, ict.FEFI):
        with pytest.raises(DataError, match="needs complete cases"):
            estimator(df).fit()
    with pytest.warns(IdentificationWarning):
        res = ict.MLEEM(df).fit()
    assert res.margin("a").params.tolist() == pytest.approx([0.25, 0.75])
    assert res.margin("a").bse.tolist() == pytest.approx([(0.25 * 0.75 / 40) ** 0.5] * 2)
    assert res.bse.isna().all()
    with pytest.raises(InferenceError):
        res.test_independence()
    with pytest.warns(IdentificationWarning):
        ESTIMATORS["MultipleImputation"](df)


@pytest.mark.parametrize("entrance", [name for name in ENTRANCES if name != "IncompleteTable"])
def test_an_observation_in_a_structural_zero(entrance):
    with pytest.raises(DataError, match="a='no', b='y'"):
        numbers(entrance, sample(), structural_zeros=[{"a": "no", "b": "y"}])


@pytest.mark.parametrize("name", ["MLEEM", "ModifiedEM"])
def test_a_fit_that_stops_early_says_so(name):
    model = ESTIMATORS[name](sample()).model
    with pytest.warns(ConvergenceWarning, match="maxiter="):
        res = model.fit(maxiter=2)
    assert not res.converged
    assert "NO, after 2" in str(res.summary())


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
def test_independence_that_the_model_imposes(estimator):
    with pytest.raises(InferenceError, match=r"\*.*test_fit\(\)"):
        estimator.from_formula("a + b", sample()).fit().test_independence()


@pytest.mark.parametrize("name", ["CompleteCase", "FEFI", "MLEEM", "MultipleImputation"])
def test_order_is_never_taken_from_the_alphabet(name):
    df = units([[9, 5], [6, 7], [4, 11]], row_only=[2, 2, 2])
    order = ["low", "mid", "high"]
    text = df.assign(a=df["a"].map(dict(enumerate(order))).astype(object))
    for question in ("test_trend", "gamma"):
        with pytest.raises((InferenceError, OptionError), match="levels="):
            getattr(ESTIMATORS[name](text), question)()
    declared = ESTIMATORS[name](text, levels={"a": order})
    assert declared.test_trend().pvalue == pytest.approx(ESTIMATORS[name](df).test_trend().pvalue)


def test_a_larger_table_is_never_cut_to_its_corner():
    table = Table.from_counts(np.arange(5, 17).reshape(3, 2, 2), names=["a", "b", "c"])
    res = ict.MLEEM(table).fit()
    assert len(res.odds_ratio("a", "b").params) == 2
    with pytest.raises((InferenceError, OptionError), match="3 x 2"):
        res.common_odds_ratio("a", "b", "c")


@quiet
def test_chained_equations_with_perfect_prediction_and_duplicates():
    truth = np.arange(200) % 2
    df = pd.DataFrame({"a": truth, "b": truth, "c": truth}).assign(x=truth + np.arange(200) / 1e3)
    df = df.assign(y=df["x"], a=df["a"].mask(df.index % 5 == 0))
    res = ict.MultipleImputation(df, ["a", "b"], auxiliary=["c", "x", "y"]).fit(
        m=5, method="fcs", rng=0
    )
    imputed = np.array([frame["a"][::5] for frame in res.imputations])
    assert np.isin(imputed, [0, 1]).all()
    assert (imputed == truth[::5]).mean() > 0.9
