"""Every engine counts its own rows, and gives pandas' answer."""

import datetime
import shutil

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.data.engines import Engine
from incomplete_ct.exceptions import DataError, LimitError, OptionError

pa = pytest.importorskip("pyarrow")


def dask_dataframe():
    pytest.importorskip("narwhals_dask")
    return pytest.importorskip("dask.dataframe")


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def spark():
    sql = pytest.importorskip("pyspark.sql")
    if shutil.which("java") is None:
        pytest.skip("Spark needs Java")
    builder = sql.SparkSession.builder.master("local[1]")
    for key, value in {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "1",
    }.items():
        builder = builder.config(key, value)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(
    scope="module", params=["arrow", "polars", "polars-lazy", "duckdb", "dask", "spark"]
)
def engine(request):
    """A function that hands an Arrow table to an engine."""
    if request.param == "arrow":
        return lambda table: table
    if request.param.startswith("polars"):
        polars = pytest.importorskip("polars")
        lazy = request.param.endswith("lazy")
        return lambda table: polars.from_arrow(table).lazy() if lazy else polars.from_arrow(table)
    if request.param == "duckdb":
        return pytest.importorskip("duckdb").connect().from_arrow
    if request.param == "dask":
        dataframe = dask_dataframe()
        request.getfixturevalue("cluster")
        # As objects, Dask would turn these into text.
        typed = {
            kind: pd.ArrowDtype(kind) for kind in (pa.bool_(), pa.date32(), pa.list_(pa.int64()))
        }
        return lambda table: dataframe.from_pandas(table.to_pandas(types_mapper=typed.get), 2)
    return request.getfixturevalue("spark").createDataFrame


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)

    def column(*values):
        return [values[i] for i in rng.integers(len(values), size=600)]

    days = datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)
    return pa.table(
        {
            "text": column("no", "no", "yes", " yes ", "yes", None, "", "\u00a0\u2003\u200b\t"),
            "float": column(0.0, 0.0, 1.0, 1.0, np.nan, None),
            "integer": column(1, 1, 2, 10, 10, None),
            "flag": column(True, True, False, False, None),
            "day": column(*days, *days, None),
            "total": column(0, 1, 2, 3),
            "x": rng.normal(size=600),
        }
    )


def assert_same_fit(found, expected):
    assert (found.nobs, found.n_complete) == (expected.nobs, expected.n_complete)
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame(), rtol=1e-9)


@pytest.mark.parametrize(
    ("names", "weights"), [(["text", "float", "flag"], None), (["integer", "day"], "total")]
)
def test_the_fit_is_that_of_pandas(engine, table, names, weights):
    found, expected = (
        ict.MLEEM(data, names, freq_weights=weights).fit()
        for data in (engine(table), table.to_pandas())
    )
    assert_same_fit(found, expected)


def test_nan_and_null_are_both_missing(engine):
    data = engine(pa.table({"a": [0.0, 1.0, 1.0, np.nan, np.nan, None]}))
    result = ict.MLEEM(data).fit()
    assert (result.nobs, result.n_complete) == (6, 3)
    assert result.params.to_dict() == pytest.approx({0: 1 / 3, 1: 2 / 3})


def test_sums_of_int32_do_not_overflow(engine):
    counts = pa.array([2_000_000_000] * 4, pa.int32())
    result = ict.MLEEM(engine(pa.table({"a": list("xxxy"), "n": counts})), freq_weights="n").fit()
    assert result.nobs == 8_000_000_000
    assert result.params.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("weight", "fault"),
    [(None, "is missing"), (np.nan, "is missing"), (-1.0, "negative"), (np.inf, "infinite")],
)
def test_a_bad_weight_is_not_summed_away(engine, weight, fault):
    data = engine(pa.table({"a": list("xxy"), "n": [5.0, weight, 2.0]}))
    with pytest.raises(DataError, match=f"freq_weights='n'.*{fault}"):
        ict.MLEEM(data, freq_weights="n")


@pytest.mark.parametrize(
    "options", [{}, {"freq_weights": "total"}, {"missing_values": {"integer": [10]}}]
)
def test_missing_patterns_are_those_of_pandas(engine, table, options):
    table = table.drop_columns("x")
    found, expected = (
        ict.missing_patterns(data, **options).patterns
        for data in (engine(table), table.to_pandas())
    )
    pd.testing.assert_frame_equal(found, expected)


def test_only_the_counts_come_back(engine, table):
    patterns, counts = Engine(engine(table)).count(["flag"], None)
    assert (len(patterns), counts.sum()) == (3, 600)


def test_a_numeric_auxiliary_column_fetches_the_rows(engine, table):
    table = table.select(["text", "flag", "x"])
    found, expected = (
        ict.MultipleImputation(data, auxiliary=["x"]).fit(m=2, rng=1)
        for data in (engine(table), table.to_pandas())
    )
    assert_same_fit(found, expected)


def test_odd_column_names(engine):
    table = pa.table({"age group": list("xxyy"), "a.b": list("uvuv"), "count": list("ppqp")})
    found = ict.IncompleteTable.from_frame(engine(table)).to_frame()
    pd.testing.assert_frame_equal(
        found, ict.IncompleteTable.from_frame(table.to_pandas()).to_frame()
    )


def test_no_rows(engine, table):
    with pytest.raises(DataError, match="no rows"):
        ict.MLEEM(engine(table.slice(0, 0)), ["text", "flag"])


def test_a_measurement_is_refused(engine):
    with pytest.raises(LimitError, match=r"'id'.*pd\.cut"):
        ict.MLEEM(engine(pa.table({"id": np.arange(1_500)})))


def test_weights_must_name_a_numeric_column(engine, table):
    with pytest.raises(OptionError, match="must name a column"):
        ict.MLEEM(engine(table), ["flag"], freq_weights=np.ones(600))
    with pytest.raises(DataError, match="not numeric"):
        ict.MLEEM(engine(table), ["flag"], freq_weights="text")


def test_lists_are_refused(engine):
    with pytest.raises(DataError, match="'a' holds lists"):
        ict.MLEEM(engine(pa.table({"a": [[1], [1, 2], [1]]})))


@pytest.mark.parametrize("kind", ["arrow", "polars", "duckdb", "dask"])
def test_a_declared_order_is_kept(kind):
    order = ["low", "middle", "high"]
    frame = pd.DataFrame({"a": pd.Categorical(["high", "low", None, "middle"], order, True)})
    if kind == "polars":
        polars = pytest.importorskip("polars")
        data = polars.from_pandas(frame).cast(polars.Enum(order))
    elif kind == "duckdb":
        data = pytest.importorskip("duckdb").connect().from_df(frame)
    elif kind == "dask":
        data = dask_dataframe().from_pandas(frame, npartitions=2)
    else:
        data = pa.Table.from_pandas(frame)
    result = ict.MLEEM(data).fit()
    assert (result.params.index.tolist(), result.nobs) == (order, 4)


def test_arrow_chunks_may_number_their_labels_differently():
    chunks = [pa.array(labels).dictionary_encode() for labels in (["y", "x"], ["x", "z", None])]
    result = ict.MLEEM(pa.table({"a": pa.chunked_array(chunks)})).fit()
    assert result.params.to_dict() == {"x": 0.5, "y": 0.25, "z": 0.25}


@pytest.mark.slow
def test_monte_carlo_on_a_cluster_gives_the_same_numbers(cluster):
    joblib = pytest.importorskip("joblib")

    def study(n_jobs):
        table, missing = [[0.3, 0.2], [0.2, 0.3]], {"row": 0.2}
        options = {"estimators": [ict.MLEEM], "n_rep": 60, "rng": 1, "n_jobs": n_jobs}
        return ict.monte_carlo(table, 400, missing=missing, **options).frame

    distributed = pytest.importorskip("distributed")
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(cluster) as stream:
        remote = study(-1)
    assert stream.data
    pd.testing.assert_frame_equal(remote, study(1), check_exact=True)
