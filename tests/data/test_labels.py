"""Labels as people bring them, through every public way in."""

import datetime
import decimal
import functools
import unicodedata

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning, IncompleteCTError, OptionError
from tests.entrances import CODES, ENTRANCES, ESTIMATORS, numbers, sample

everywhere = pytest.mark.parametrize("entrance", ENTRANCES)
CAFE = unicodedata.normalize("NFD", "café")


@functools.cache
def clean(entrance):
    return pytest.approx(numbers(entrance, sample()))


def respelt(frame, old, new):
    """Spell a label of column a in another way in every second row."""
    frame.loc[(frame["a"] == old) & (frame.index % 2 == 0), "a"] = new
    return frame


def levels_of(values, **options):
    frame = pd.DataFrame({"a": pd.Series(values, dtype=getattr(values, "dtype", object))})
    return ict.IncompleteTable.from_frame(frame, **options).levels["a"]


def arrow(values, **options):
    return pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(values, **options))


def floats():
    return sample(0, 1, np.nan, float)["a"].to_numpy()


COLUMNS = {
    "missing markers": lambda: [
        [np.nan, None, pd.NA, pd.NaT, "", "  ", "\xa0", b"", "\u200b"][row % 9] if a is None else a
        for row, a in enumerate(sample()["a"])
    ],
    "string": lambda: sample(dtype="string")["a"],
    "category": lambda: sample(dtype="category")["a"],
    "Int64": lambda: sample(0, 1, dtype="Int64")["a"],
    "boolean": lambda: sample(False, True, dtype="boolean")["a"],
    "float": floats,
    "masked NaN": lambda: pd.arrays.FloatingArray(floats(), np.zeros(len(CODES), bool)),
    "sparse": lambda: pd.arrays.SparseArray(floats()),
    "Arrow null": lambda: arrow(sample()["a"].tolist()),
    "Arrow NaN": lambda: arrow(floats(), from_pandas=False),
    "Arrow string": lambda: pd.Series(arrow(sample()["a"].tolist())).astype("string[pyarrow]"),
    "dates": lambda: pd.to_datetime(sample("2020-01-01", "2021-01-01")["a"]),
    "date objects": lambda: sample(datetime.date(2020, 1, 1), datetime.date(2021, 1, 1))["a"],
    "intervals": lambda: pd.cut(floats(), [-1, 0, 1]),
    "bytes": lambda: sample(b"no  ", b"yes ", b"    ")["a"],
    "decimal": lambda: sample(*map(decimal.Decimal, ["0.5", "1.0", "NaN"]))["a"],
    "padded": lambda: respelt(sample(), "yes", " yes\t")["a"],
    "accents": lambda: respelt(sample("café", "tea"), "café", CAFE)["a"],
    "mixed": lambda: respelt(sample(1, "None"), 1, "1")["a"],
    "numeric text": lambda: sample("2", "10")["a"],
}


@everywhere
@pytest.mark.parametrize("form", COLUMNS)
def test_every_form_of_a_column_gives_the_clean_result(entrance, form):
    frame = sample().assign(a=COLUMNS[form]())
    before = frame.copy(deep=True)
    assert numbers(entrance, frame) == clean(entrance)
    assert frame.astype(str).equals(before.astype(str))


@pytest.mark.parametrize("form", COLUMNS)
@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_every_form_of_a_column_has_the_same_patterns_and_rows(form):
    frame = sample().assign(a=COLUMNS[form]())
    assert ict.missing_patterns(frame).patterns.equals(ict.missing_patterns(sample()).patterns)
    res, expected = ict.MLEEM(frame).fit(), ict.MLEEM(sample()).fit()
    assert res.predict(frame, "b").to_numpy() == pytest.approx(expected.predict(sample(), "b"))
    rows = ict.CompleteCase(res.fractional_data()[["a", "b"]]).table
    assert rows.n_complete == rows.nobs == len(expected.fractional_data())
    imputed = ict.MultipleImputation(frame).fit(m=2, rng=0).imputations[0]
    assert ict.IncompleteTable.from_frame(imputed).n_complete == len(frame)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([0, 1, np.nan]), [0, 1]),
        (np.array([0.1, 2], np.float32), [0.1, 2]),
        ([0.1 + 0.2, 0.3], [0.3]),
        ([1, "1", 1.0, 2, "None"], [1, 2, "None"]),
        (["10", "2", "-1.5"], ["-1.5", "2", "10"]),
        (["yes", " yes ", "not  sure", "not sure"], ["not sure", "yes"]),
        (["café", CAFE], ["café"]),
        (["Unknown", "None", "some"], ["None", "some", "Unknown"]),
        (["treatment", "a", "control"], ["a", "control", "treatment"]),
        ([str(2**63), str(2**63 + 1)], [str(2**63), str(2**63 + 1)]),
        ([97, 98, 99, 100], [97, 98, 99, 100]),
    ],
)
def test_levels(values, expected):
    assert repr(levels_of(values)) == repr(expected)


@everywhere
def test_case_is_doubted_unless_ignored(entrance):
    frame = respelt(sample(), "yes", "Yes")
    with pytest.raises(DataWarning, match=r"'Yes', 'yes'.*ignore_case=True"):
        numbers(entrance, frame)
    assert numbers(entrance, frame, ignore_case=True) == clean(entrance)


@pytest.mark.parametrize("code", ["NA", "N/A", "nan", "null", "?", ".", "-", "#N/A", -99, 999])
def test_a_code_for_missing_is_a_level_and_a_warning(code):
    with pytest.warns(DataWarning, match="missing_values="):
        assert code in levels_of([1, 2, code])
    with pytest.warns(DataWarning, match="missing_values="):
        assert len(ict.missing_patterns(pd.DataFrame({"a": [1, 2, code]})).patterns) == 1
    assert levels_of([1, 2, code], missing_values=[code]) == [1, 2]


@everywhere
def test_missing_values(entrance):
    frame = sample(1, 2, -99, float)
    with pytest.raises(DataWarning, match=r"'a' has -99.*missing_values=\{.a.: \[-99\]\}"):
        numbers(entrance, frame)
    for codes in ([-99], {"a": ["-99"]}, -99.0):
        assert numbers(entrance, frame, missing_values=codes) == clean(entrance)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["1", "1.0", "2"], "one number in several ways"),
        (["Yes", "yes"], "ignore_case"),
        ([True, "TRUE", False], "ignore_case"),
        (["yes", '"yes"'], "quotation marks"),
        (["don't", "don’t"], "quotation marks"),
        (["café".encode().decode("latin-1"), "tea"], "encoding="),
        (["caf\ufffd", "tea"], "encoding="),
    ],
)
def test_doubtful_spellings_are_kept_with_a_warning(values, words):
    with pytest.warns(DataWarning, match=words):
        assert len(levels_of(values)) == len(values)
    assert levels_of(values, levels={"a": values}) == values


def test_declared_levels_keep_their_order_and_silence_doubts():
    order = ["aa", "NA", "Aa", "AA"]
    assert levels_of(pd.Categorical(sorted(order), order)) == order
    for listed in (order, np.array(order), dict.fromkeys(order).keys(), pd.Categorical(order)):
        assert levels_of(sorted(order), levels={"a": listed}) == order


@everywhere
def test_an_unused_category_is_dropped(entrance):
    frame = sample(dtype=pd.CategoricalDtype(["no", "maybe", "yes"]))
    assert numbers(entrance, frame) == clean(entrance)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "ComplexOutcome"])
def test_a_listed_level_that_never_occurs_is_shown_but_not_counted(name):
    res = ESTIMATORS[name](sample(), levels={"a": ["no", "maybe", "yes"]})
    assert res.params["maybe"].tolist() == res.completed_table()["maybe"].tolist() == [0, 0]
    assert "maybe" not in set(res.fractional_data()["a"])
    assert (res.df_model, res.test_independence().df) == (3, 1)


@everywhere
def test_a_value_outside_levels_is_named(entrance):
    with pytest.raises(DataError, match=r"'a' has 'yes'.*Did you mean 'yess'"):
        numbers(entrance, sample(), levels={"a": ["no", "yess"]})


@everywhere
def test_a_misspelt_or_duplicated_column(entrance):
    with pytest.raises(IncompleteCTError, match="Did you mean 'A'"):
        numbers(entrance, sample().rename(columns={"a": "A"}))
    with pytest.raises(DataError, match="Did you mean 'a'"):
        numbers(entrance, sample(), levels={"aa": ["no", "yes"]})
    with pytest.raises(DataError, match="2 columns are named 'a'"):
        numbers(entrance, sample()[["a", "a", "b"]])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_misspelt_name_in_a_question(name):
    res = ESTIMATORS[name](sample())
    with pytest.raises(OptionError, match="Did you mean 'b'"):
        res.margin("B")
    with pytest.raises(OptionError, match="Did you mean 'x'"):
        res.probability({"b": "X"})


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("index", [CODES[:, 0], [f"r{row}" for row in range(len(CODES))][::-1]])
@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_the_row_index_is_kept(name, index):
    frame = sample().assign(row=range(len(CODES))).set_axis(index)
    res = ESTIMATORS[name](frame)
    assert res.params.to_numpy() == clean(name)
    for rows in [res.fractional_data(), *(res.imputations if name.startswith("Multiple") else [])]:
        assert rows.index.tolist() == frame.index[rows["row"]].tolist()
    assert res.predict(frame, "b").index.equals(frame.index)


@pytest.mark.parametrize(
    "name", ["age group", "a.b", "âge", "class", 0, "C", "Q", "count", "missing", ("x", 1), 'q"t']
)
@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
def test_odd_column_names(estimator, name):
    frame = sample().rename(columns={"a": name})
    res = estimator(frame).fit()
    assert res.params.to_numpy() == clean(estimator.__name__)
    assert str(name) in str(res.odds_ratio(name, "b").summary())
    assert len(res.coefficients().params) == 3
    assert res.model.table.to_frame().iloc[:, -1].sum() == len(frame)
    if not isinstance(name, tuple):
        assert estimator.from_formula(res.model.formula, frame).fit().params.equals(res.params)


@pytest.mark.parametrize("name", ["age group", 0, "count", "outcome_"])
def test_odd_column_names_elsewhere(name):
    plain = sample().dropna(subset="b")
    calls = [
        lambda d, a: ict.MultipleImputation(d).fit(m=2, method="fcs", rng=0).params,
        lambda d, a: ict.ModifiedEM(d, external=d.dropna(), incomplete=a).fit().params,
        lambda d, a: ict.ComplexOutcome(d, [a], group="b", outcome=lambda c: c[a]).fit().params,
        lambda d, a: ict.mcar_test(d).pvalue,
        lambda d, a: ict.bounds(d),
        lambda d, a: ict.tipping_point(d, a, "b", shifts=[0]).frame,
        lambda d, a: ict.missing_patterns(d).patterns,
    ]
    for call in calls:
        assert np.array_equal(call(plain.rename(columns={"a": name}), name), call(plain, "a"))
