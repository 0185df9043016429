"""A column's kind is decided by one rule: for every dtype, in every engine and in every call."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning, IncompleteCTError, InferenceWarning
from incomplete_ct.kernel.findings import collected_warnings

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
duckdb = pytest.importorskip("duckdb")

SIZE = 240
RNG = np.random.default_rng(0)
BASE = {name: RNG.integers(2, size=SIZE) for name in ("a", "b", "c", "d")}
BASE["y"] = pa.array(RNG.integers(2, size=SIZE), mask=RNG.random(SIZE) < 0.15)
FEW, MANY, GAPS = RNG.integers(3, size=SIZE), RNG.integers(90, size=SIZE), RNG.random(SIZE) < 0.15
DAY = datetime.date(2020, 1, 1)
# Each dtype, and its value for a code.
DTYPES = {
    "int8": (pa.int8(), int),
    "int64": (pa.int64(), lambda k: 3 * k + 100),
    "uint16": (pa.uint16(), int),
    "float32": (pa.float32(), lambda k: k / 10),
    "float64": (pa.float64(), lambda k: k / 4),
    "decimal": (pa.decimal128(4, 1), lambda k: decimal.Decimal(k) / 10),
    "whole decimal": (pa.decimal128(9, 0), decimal.Decimal),
    "duration": (pa.duration("us"), lambda k: datetime.timedelta(hours=6 * k + 6)),
    "boolean": (pa.bool_(), lambda k: bool(k % 2)),
    "text": (pa.string(), lambda k: f"level {k % 5}"),
    "numeric text": (pa.string(), lambda k: str(k % 8)),
    "dictionary": (pa.dictionary(pa.int32(), pa.string()), lambda k: "uvw"[k % 3]),
    "date": (pa.date32(), lambda k: DAY + datetime.timedelta(k % 4)),
    "timestamp": (pa.timestamp("us"), lambda k: datetime.datetime(2020, 1, 1 + k % 4)),
}
ENGINES = {
    "pandas with Arrow dtypes": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": lambda table: table,
    "Polars": pl.from_arrow,
    "lazy Polars": lambda table: pl.from_arrow(table).lazy(),
    "DuckDB": lambda table: duckdb.connect().from_arrow(table),
}


def arrow_table(dtype, codes):
    kind, value = DTYPES[dtype]
    values = [None if gap else value(int(code)) for code, gap in zip(codes, GAPS, strict=True)]
    column = (
        pa.array(values, kind.value_type).dictionary_encode() if dtype == "dictionary" else None
    )
    return pa.table({**BASE, "v": pa.array(values, kind) if column is None else column})


def imputed(data):
    res = ict.MultipleImputation(data, ["y", "a"], auxiliary=["v"]).fit(m=2, rng=1)
    return res.params, res.imputations[0]["v"].dtype.kind in "iufbm"


def composite(data):
    model = ict.ComplexOutcome(data, ["y", "v"], group="a", outcome=lambda cells: cells["y"] == 1)
    return model.fit().params


CALLS = {
    "CompleteCase": lambda d: ict.CompleteCase.from_formula("y ~ v", d).fit().coefficients().params,
    "FEFI": lambda d: ict.FEFI(d, ["y", "v"]).fit().params,
    "MLEEM": lambda d: ict.MLEEM.from_formula("y ~ a + v", d).fit().coefficients().params,
    "MLEEM's auxiliary": lambda d: ict.MLEEM(d, ["y", "a"], auxiliary=["v"]).fit().params,
    "MultipleImputation": imputed,
    "a whole frame": lambda d: (
        ict.MultipleImputation(d).fit(m=2, n_iter=2, rng=1).margin("y").params
    ),
    "ModifiedEM": lambda d: ict.ModifiedEM(d, ["a", "v"], external=d, incomplete="a").fit().params,
    "ComplexOutcome": composite,
    "LatentClass": lambda d: (
        ict.LatentClass(d, ["a", "b", "c", "v"], classes=1).fit(n_starts=1).llf
    ),
    "RepeatedOutcome": lambda d: (
        ict.RepeatedOutcome(d, "z", time=["b", "y"], group="a", covariates=["v"]).fit().params
    ),
    "logit": lambda d: ict.logit("y ~ a + v", d).fit().params,
    "table_one": lambda d: ict.table_one(d, ["v", "y"], by="a", m=2, rng=1).formatted,
    "Imputer": lambda d: ict.Imputer(rng=1).fit_transform(d)["y"].astype(float).sum(),
}


def answer(call, data):
    """Give a call's numbers and labels as text, with its findings' codes; or its kind of error."""
    with collected_warnings() as warned:
        try:
            found = call(data)
        except IncompleteCTError as error:
            return type(error)
    parts = found if isinstance(found, tuple) else [found]
    texts = [p.to_csv(float_format="%.4f") if hasattr(p, "to_csv") else round(p, 4) for p in parts]
    return texts, {each.code for each in warned}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("dtype", "size"), [*((d, "few") for d in DTYPES), *((d, "many") for d in list(DTYPES)[:8])]
)
def test_the_engines_agree(dtype, size, call):
    table = arrow_table(dtype, FEW if size == "few" else MANY)
    plain = table.to_pandas()
    if dtype == "dictionary":  # an unordered dictionary's order means nothing
        plain["v"] = plain["v"].astype(object)
    expected = answer(CALLS[call], plain)
    for name, engine in ENGINES.items():
        if not (call == "Imputer" and name in ("DuckDB", "lazy Polars", "Arrow")):
            assert answer(CALLS[call], engine(table)) == expected, name


@pytest.mark.parametrize("engine", [*ENGINES, "pandas"])
@pytest.mark.parametrize("codes", [FEW, MANY], ids=["few", "many"])
def test_decimals_are_imputed_as_floats(engine, codes):
    table = arrow_table("decimal", codes).select(["y", "v"])
    data = table.to_pandas() if engine == "pandas" else ENGINES[engine](table)
    res = ict.MultipleImputation(data).fit(m=2, rng=1)
    assert res.imputations[0]["v"].dtype == float
    assert len(res.pool(lambda d: smf.ols("y ~ v", d.astype({"y": float})).fit()).params) == 2


@pytest.mark.parametrize("engine", [*ENGINES, "pandas"])
def test_a_code_for_missing_is_no_value_of_a_score(engine):
    scores = RNG.permutation(np.resize([*range(1, 11), 99], SIZE))
    coded, blank = (
        pa.table({"score": pa.array(scores, mask=(scores == 99) & hides), "a": BASE["a"]})
        for hides in (False, True)
    )
    hand_over = ENGINES.get(engine, lambda table: table.to_pandas())
    found = ict.table_one(hand_over(coded), missing_values=[99], m=2, rng=1).formatted
    pd.testing.assert_frame_equal(found, ict.table_one(hand_over(blank), m=2, rng=1).formatted)
    assert found.index[1] == ("score, n (%)", "1")


def test_numbers_among_text_that_means_missing_are_numbers():
    cells = pd.Series(MANY / 4, dtype=object).mask(GAPS, "n/a")  # as a workbook gives them
    frame = pd.DataFrame({"v": cells, "a": BASE["a"]})
    clean = frame.assign(v=pd.Series(MANY / 4).mask(GAPS))
    for call in (
        lambda d, **o: ict.table_one(d, m=2, rng=1, **o).formatted,
        lambda d, **o: ict.logit("a ~ v", d, **o).fit().summary_frame(),
        lambda d, **o: ict.MultipleImputation(d, **o).fit(m=2, rng=1).imputations[0],
    ):
        pd.testing.assert_frame_equal(call(frame, missing_values=["n/a"]), call(clean))


def test_booleans_with_gaps_are_imputed_as_booleans():
    seen = pd.DataFrame({"id": np.arange(SIZE) // 3, "t": np.arange(SIZE) % 3, "y": FEW > 0})
    visits = seen.assign(arm=seen["id"] % 2)[~GAPS]
    res = ict.RepeatedOutcome(visits, "y", subject="id", time="t", group="arm").fit(m=2, rng=1)
    assert res.imputations[0]["y"].dtype == res.fractional_data()["y"].dtype == bool
    frame = arrow_table("boolean", FEW).select(["a", "v"]).to_pandas()
    assert ict.MultipleImputation(frame).fit(m=2, rng=1).imputations[0]["v"].dtype == bool
    assert ict.logit("a ~ v", frame).fit().fractional_data()["v"].dtype == bool


@pytest.mark.parametrize(("unit", "name"), [("D", "days"), ("min", "minutes")])
def test_a_duration_is_described_in_a_stated_unit(unit, name):
    lengths = np.resize(np.arange(1, 25), SIZE)
    table = ict.table_one(pd.DataFrame({"stay": pd.to_timedelta(lengths, unit), "a": BASE["a"]}))
    assert table.formatted.loc[(f"stay ({name}), mean (SD)", ""), "Overall"] == "12.5 (6.9)"
    assert not any("taken as a number of days" in note for note in table.notes)


def test_a_duration_is_a_number_of_days_and_comes_back_as_a_duration():
    frame = arrow_table("duration", MANY).select(["y", "v"]).to_pandas()
    days = frame.assign(v=frame["v"] / pd.Timedelta(days=1))
    res = ict.logit("y ~ v", frame).fit()
    assert_allclose(res.params, ict.logit("y ~ v", days).fit().params)
    assert "duration_in_days" in [each.code for each in res.findings]
    imputations = ict.MultipleImputation(frame).fit(m=2, rng=1)
    for completed in (
        res.fractional_data(),
        ict.MLEEM.from_formula("y ~ I(v)", frame).fit().fractional_data(),
        imputations.imputations[0],
        imputations.impute(frame, m=1, rng=1)[0],
        imputations.impute(frame[["y"]], m=1, rng=1)[0],
    ):
        assert completed["v"].dtype.kind == "m"
        assert completed["v"].between(frame["v"].min(), frame["v"].max()).all()
    assert ict.logit("y ~ I(v.dt.days)", frame.dropna()).fit().params.size == 2


def test_a_few_fractions_are_levels_with_a_note():
    frame = pd.DataFrame({"dose": np.resize([0.25, 0.5, 1, 1.5, 2, 2.75], SIZE), "a": BASE["a"]})
    assert "pass numeric=['dose']" in str(ict.table_one(frame).notes)
    assert "numeric=" not in str(ict.table_one(frame, numeric="dose").notes)


@pytest.mark.parametrize(
    "texts",
    [
        [f"{20 + k / 10:.1f}".replace(".", ",") for k in MANY],
        [f"{41_250 + 7 * k**2:,}" for k in range(SIZE)],
    ],
    ids=["26,4", "41,250"],
)
def test_numbers_as_text_name_the_arguments_of_pandas(texts):
    frame = pd.DataFrame({"v": texts, "a": BASE["a"]})
    for call in (ict.table_one, ict.MultipleImputation, lambda d: ict.logit("a ~ v", d)):
        with pytest.raises((DataWarning, DataError), match="decimal=, thousands="):
            call(frame)


def test_sorted_whole_numbers_are_no_identifier_unless_they_count_up():
    costs = np.sort(np.random.default_rng(1).choice(50_000, SIZE, replace=False))
    table = ict.table_one(
        pd.DataFrame({"cost": costs, "serial": np.flatnonzero(np.arange(267) % 10)})
    )
    assert table.frame.index.get_level_values(0).tolist() == ["cost"]
    assert "'serial' looks like an identifier" in str(table.notes)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d, **o: ict.MLEEM.from_formula("ordered(dose) ~ I(x)", d, **o).fit().coefficients(),
        lambda d, **o: ict.ordinal("dose ~ x", d, **o).fit(),
        lambda d, **o: ict.MultipleImputation(d, **o).fit(m=2, rng=1).gamma("dose", "a"),
    ],
)
def test_an_enum_in_the_order_of_the_alphabet_is_doubted_when_rows_are_fetched(fit):
    order, x = ["low", "medium", "high"], MANY / 30
    doses = np.array(order)[np.digitize(x + np.random.default_rng(2).logistic(size=SIZE), [1, 2])]
    data = duckdb.from_df(pd.DataFrame({"dose": pd.Categorical(doses), "x": x, "a": (x > 1) * 1}))
    with pytest.warns(InferenceWarning, match="'high', 'low', 'medium', which was not stated"):
        fit(data)
    assert fit(data, levels={"dose": order}).params.iloc[0] > 0.3


@pytest.mark.parametrize(
    "label", ["Refused", "Don't know", "No answer", "Not applicable", "9. Prefer not to say"]
)
def test_a_refusal_is_no_point_of_a_scale(label):
    scale = ["Poor", "Fair", "Good", label]
    codes = np.where(GAPS & (BASE["a"] == 1), 3, FEW)
    frame = pd.DataFrame({"h": pd.Categorical.from_codes(codes, scale, True), "a": BASE["a"]})
    frame["again"] = frame["h"].sample(frac=1, random_state=0).array
    for call in (
        lambda **o: ict.MLEEM.from_formula("ordered(h) ~ a", frame, **o).fit(),
        lambda **o: ict.ordinal("h ~ a", frame, **o).fit(),
        lambda **o: ict.MLEEM(frame, ["h", "a"], **o).fit().gamma(),
        lambda **o: ict.MLEEM(frame, ["h", "a"], **o).fit().test_trend(),
        lambda **o: ict.MLEEM(frame, ["h", "again"], **o).fit().kappa(weights="linear"),
        lambda **o: ict.RepeatedOutcome(frame, "z", time=["h", "again"], group="a", **o),
    ):
        with pytest.warns(InferenceWarning, match="point of the scale.*missing_values="):
            call()
        call(missing_values=[label])
    ict.MLEEM(frame, ["h", "a"]).fit().margin("h")  # which takes no order


@pytest.mark.parametrize("label", ["No response", "Declined", "Missing teeth", "None"])
def test_a_real_answer_is_not_taken_for_a_refusal(label):
    frame = pd.DataFrame({"h": np.array([label, "Some", "Much"])[FEW], "a": BASE["a"]})
    res = ict.MLEEM(frame, levels={"h": [label, "Some", "Much"]}).fit()
    assert abs(res.gamma().params.item()) < 0.3


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "site"}, {"design": ict.SurveyDesign("w", psu="site")}]
)
def test_a_seed_gives_one_answer_in_whatever_order_a_lazy_frame_comes(options):
    table = arrow_table("float64", MANY).select(["y", "a", "v"])
    frame = pl.from_arrow(table).with_columns(site=np.arange(SIZE) % 20, w=1.0 + FEW)

    def answers(seed):
        lazy = frame.sample(fraction=1, shuffle=True, seed=seed).lazy()
        res = ict.MultipleImputation(lazy, ["y", "a"], auxiliary=["v"], **options).fit(m=3, rng=1)
        table = ict.table_one(lazy, ["y", "v"], by="a", m=3, rng=1, **options)
        return [*res.params, *table.frame["std_err"]]

    assert_allclose(answers(0), answers(1), rtol=1e-9)
