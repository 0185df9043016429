"""Whatever holds the data, its values, its columns and its order arrive as they are."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, InferenceError, InferenceWarning

pa, pl, duckdb = map(pytest.importorskip, ["pyarrow", "polars", "duckdb"])

GRADES = ["low", "mid", "unused", "high"]
BINARY = ict.simulate([[0.4, 0.1], [0.15, 0.35]], 300, missing={"row": 0.2}, rng=1).astype(float)


def dask(frame, folder):
    pytest.importorskip("narwhals_dask")
    for number, part in enumerate([frame.iloc[: len(frame) // 2], frame.iloc[len(frame) // 2 :]]):
        part.to_parquet(folder / f"{number}.parquet")
    return pytest.importorskip("dask.dataframe").read_parquet(folder)


HOLDERS = {
    "arrow": lambda frame, _: pa.Table.from_pandas(frame),
    "arrow chunks": lambda frame, _: pa.concat_tables(
        [pa.Table.from_pandas(frame[:3]), pa.Table.from_pandas(frame[3:])]
    ),
    "arrow in pandas": lambda frame, _: pa.Table.from_pandas(frame).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "duckdb": lambda frame, _: duckdb.from_df(frame),
    "dask": dask,
}


def test_a_join_that_repeats_a_name():
    rng = np.random.default_rng(2)
    people = pd.DataFrame({"id": range(200), "sex": rng.choice(["f", "m"], 200)})
    answers = pd.DataFrame({"id": range(200), "smoker": rng.integers(2, size=200)})
    answers["pain"] = (people["sex"] == "f") ^ (rng.random(200) < 0.2)
    joined = duckdb.sql("select * from people join answers on people.id = answers.id")
    wanted = ict.MLEEM(people.merge(answers), ["sex", "pain"]).table
    arrow = pa.table([*pa.table(people).columns, *pa.table(answers).columns], [*people, *answers])
    for frame in (joined, arrow):
        assert ict.MLEEM(frame, ["sex", "pain"]).table == wanted
        with pytest.raises(DataError, match="2 columns are named 'id'"):
            ict.MLEEM(frame, ["id", "pain"])


def slope(res):
    binomial = sm.families.Binomial()
    return res.pool(lambda d: smf.glm("row ~ column", d, family=binomial).fit()).params


@pytest.mark.parametrize(
    "holder", ["arrow", "polars", "duckdb", "table", "without data", "relabelled"]
)
def test_numbers_stay_numbers(holder):
    wanted = ict.MultipleImputation(BINARY).fit(m=3, rng=1)
    if holder in HOLDERS:
        res = ict.MultipleImputation(HOLDERS[holder](BINARY, None)).fit(m=3, rng=1)
    elif holder == "without data":
        res = pickle.loads(pickle.dumps(wanted.without_data()))
    else:
        options = {"missing_values": [9]} if holder == "relabelled" else {}
        res = ict.MultipleImputation(wanted.model.table, **options).fit(m=3, rng=1)
    assert slope(res).to_dict() == approx(slope(wanted).to_dict())
    assert all(dtype.kind in "if" for dtype in res.fractional_data().dtypes)


def test_a_categorical_stays_one_and_its_reversed_response_is_warned_of():
    res = ict.MultipleImputation(BINARY.astype("category")).fit(m=3, rng=1).without_data()
    assert isinstance(res.imputations[0]["row"].dtype, pd.CategoricalDtype)
    with pytest.warns(InferenceWarning, match="signs are reversed"):
        slope(res)


@pytest.mark.parametrize("holder", sorted(set(HOLDERS) - {"polars"}))
def test_an_ordered_categorical_keeps_its_scale(holder, tmp_path):
    rng = np.random.default_rng(3)
    grades = rng.choice(["low", "mid", "high", None], (2, 60))
    frame = pd.DataFrame(
        {n: pd.Categorical(g, GRADES, ordered=True) for n, g in zip("ab", grades, strict=True)}
    )
    res, wanted = (ict.MLEEM(data).fit() for data in (HOLDERS[holder](frame, tmp_path), frame))
    assert res.model.table == wanted.model.table
    assert res.kappa(weights="linear").params.item() == approx(
        wanted.kappa(weights="linear").params.item()
    )
    assert ict.missing_patterns(HOLDERS[holder](frame, tmp_path)).patterns.equals(
        ict.missing_patterns(frame).patterns
    )


@pytest.mark.parametrize("holder", ["arrow", "arrow chunks", "arrow in pandas"])
def test_intervals_and_periods_from_arrow(holder):
    frame = pd.DataFrame({"age": pd.cut([5, 15, 25, np.nan, 7, 22], [0, 10, 20, 30])})
    frame["month"] = pd.PeriodIndex(["2020-02", "2020-01", None] * 2, freq="M")
    assert ict.MLEEM(HOLDERS[holder](frame, None)).table == ict.MLEEM(frame).table


def test_duckdb_makes_an_enum_of_an_unordered_categorical():
    ages = ["10-14", "0-4", "15-19", "5-9"]
    frame = pd.DataFrame({"age": pd.Categorical(ages * 6, ages), "ill": [0, 1, 1] * 8})
    with pytest.raises(InferenceError, match="no stated order"):
        ict.MLEEM(duckdb.from_df(frame)).fit().test_trend()
    frame["age"] = pd.Categorical(["young", "old", "middle", "child"] * 6)
    with pytest.warns(InferenceWarning, match="was not stated"):
        ict.MLEEM(duckdb.from_df(frame)).fit().test_trend()


@pytest.mark.parametrize("holder", [*HOLDERS, "float32", "Float32", "category"])
def test_short_floats_are_not_widened(holder, tmp_path):
    frame = pd.DataFrame({"x": np.array([0.1, 0.2, 99.9, np.nan] * 2, np.float32)})
    data = HOLDERS[holder](frame, tmp_path) if holder in HOLDERS else frame.astype(holder)
    table = ict.MLEEM(data, missing_values=[99.9]).table
    assert (table.levels, table.n_complete) == ({"x": [0.1, 0.2]}, 4)
    assert ict.missing_patterns(data, missing_values=[99.9]).patterns["count"].tolist() == [4, 4]


@pytest.mark.parametrize("holder", [*HOLDERS, "pandas"])
def test_long_integers_are_not_rounded(holder, tmp_path):
    codes = [2**53, 2**53 + 1]
    frame = pd.DataFrame({"x": pd.array([*codes, None] * 2, "Int64")})
    data = HOLDERS[holder](frame, tmp_path) if holder in HOLDERS else frame
    res = ict.MultipleImputation(data).fit(m=2, rng=1)
    assert res.model.table.levels == {"x": codes}
    assert set(res.imputations[0]["x"]) == set(codes)


def test_a_polars_series_and_a_categorical_with_a_null():
    series = pl.Series("a", ["y", "x", None, "y"], pl.Categorical)
    for data in (series, series.to_frame().lazy()):
        assert ict.MLEEM(data).table.crosstab().to_numpy().tolist() == [[1, 2, 1]]


def test_an_engines_rows_come_in_one_order():
    data = BINARY.assign(x=np.arange(300) % 37 / 4)
    shuffled = (pl.from_pandas(data.sample(frac=1, random_state=seed)) for seed in (1, 2))
    first, second = (
        ict.MLEEM.from_formula("row ~ column + I(x)", f).fit().fractional_data() for f in shuffled
    )
    pd.testing.assert_frame_equal(first, second)
