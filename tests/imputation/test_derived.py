"""Columns that are computed from others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning, InferenceError, OptionError
from tests.structured import APPLIES, DERIVED, adults, assert_keeps_the_rules, bmi, hide

NAMES = ["sex", "age", "height", "weight", "ill"]
FULL, DATA = (each[NAMES] for each in adults())


def test_derived_columns_agree_with_their_parts_and_are_analysed():
    res = pickle.loads(pickle.dumps(ict.MultipleImputation(DATA, derived=DERIVED).fit(m=5, rng=0)))
    for frame in res.imputations:
        assert_keeps_the_rules(frame, DATA, {}, DERIVED)
    share = np.mean([frame["obese"].mean() for frame in res.imputations])
    assert res.margin("obese").params.iloc[1] == approx(share)
    assert "bmi" not in DATA
    with pytest.raises(InferenceError, match="impute"):
        res.predict(DATA.head(), "obese")


def test_a_formula_takes_a_derived_number():
    model = ict.MultipleImputation.from_formula("ill ~ I(bmi)", DATA, derived={"bmi": bmi})
    res = model.fit(m=5, rng=0)
    pooled = res.pool(lambda frame: ict.logit("ill ~ bmi", frame).fit())
    assert res.coefficients().params.tolist() == approx(pooled.params.tolist(), rel=1e-4)


def test_a_derived_column_predicts_the_others():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((3000, 2)), columns=["a", "b"])
    derived = {"odd": lambda d: np.floor(4 * (d["a"] + d["b"])) % 2}
    data["y"] = derived["odd"](data) + rng.normal(0, 0.5, 3000)
    data = hide(hide(data, ["y"], 0.5, rng), ["a"], 0.01, rng)
    frame = ict.MultipleImputation(data, derived=derived).fit(m=2, rng=0).imputations[0]
    assert frame.groupby("odd")["y"].mean().tolist() == approx([0, 1], abs=0.07)


def test_the_items_of_a_total_keep_moving():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.normal(size=(150, 1)) + rng.normal(size=(150, 8))).add_prefix("q")
    data = hide(full, full.columns, 0.25, rng)
    res = ict.MultipleImputation(data, derived={"total": lambda d: d.sum(axis=1)}).fit(m=20, rng=0)
    assert res.converged
    totals = np.array([frame["total"] for frame in res.imputations])
    assert np.corrcoef(totals.mean(0), full.sum(axis=1))[0, 1] > 0.97


def test_a_level_that_only_imputed_rows_have_is_counted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(2, size=200), "b": rng.integers(2, size=200)})
    data["b"] = data["b"].mask((data["a"] == 0) & (data["b"] == 0))
    data["y"], derived = rng.integers(2, size=200), {"both": lambda d: d["a"] + d["b"]}
    res = ict.MultipleImputation(data, derived=derived).fit(m=40, rng=0)
    wanted = np.mean([(frame["both"] == 0).mean() for frame in res.imputations])
    assert res.margin("both").params.index.tolist() == [0, 1, 2]
    assert res.margin("both").params[0] == approx(wanted)
    assert wanted > 0


def test_a_function_of_other_rows_is_left_to_the_completed_frames():
    derived = {"centred": lambda d: d["weight"] - d.groupby("sex")["weight"].transform("mean")}
    res = ict.MultipleImputation(DATA, derived=derived).fit(m=2, rng=0)
    assert_keeps_the_rules(res.imputations[1], DATA, {}, derived)
    with pytest.raises(OptionError, match="depends on other rows"):
        ict.ols("age ~ centred", DATA, derived=derived)


def test_a_part_may_be_a_date():
    data = DATA.assign(born=pd.date_range("1950", periods=600, freq="17D"))
    derived = {"ratio": lambda d: d["weight"] / (2020 - d["born"].dt.year)}
    res = ict.MultipleImputation(data, derived=derived).fit(m=2, rng=0)
    assert_keeps_the_rules(res.imputations[1], data, {}, derived)


def test_gates_and_functions_combine():
    data = adults()[1].assign(
        pension=lambda d: d["weight"].round(-1).sample(frac=1, random_state=0).to_numpy()
    )
    data["pension"] = data["pension"].where(data["age"] >= 65)
    derived = {"packs": lambda d: d["cigarettes"] / 20, "retired": lambda d: d["age"] >= 65}
    applies = APPLIES | {"pension": {"retired": [True]}}
    res = ict.MultipleImputation(data, applies=applies, derived=derived).fit(m=2, rng=0)
    assert_keeps_the_rules(res.imputations[1], data, applies, derived)
    with pytest.raises(OptionError, match="gate 'retired' is derived from 'age'"):
        ict.MultipleImputation(
            data.assign(age=data["age"].shift()), applies=applies, derived=derived
        )


@pytest.mark.parametrize(
    ("derived", "error", "match"),
    [
        ({"x": "weight / 2"}, OptionError, "a function of the frame"),
        ({"x": lambda d: d["wieght"]}, OptionError, "KeyError: 'wieght'. Did you mean 'weight'"),
        ({"x": lambda d: d["age"] / d["sex"]}, OptionError, "derives 'x' failed with TypeError"),
        ({"x": lambda d: d["age"][:5]}, OptionError, r"600 rows, not something of shape \(5,\)"),
        ({"x": lambda d: d["age"].mean()}, OptionError, "one value for each"),
        ({"x": lambda d: d["y"], "y": lambda d: d.x}, OptionError, "'x', 'y' form a circle"),
        ({"age": lambda d: d["age"] * 12}, OptionError, "'age' form a circle"),
        ({"x": lambda d: pd.cut(d["age"], [30, 50, 90])}, DataError, "gives NaN .* where age=2"),
    ],
)
def test_a_bad_function_is_refused_before_the_work(derived, error, match):
    with pytest.raises(error, match=match):
        ict.MultipleImputation(DATA, derived=derived)


def test_a_function_cannot_change_the_data():
    def careless(frame):
        frame["age"] = 0
        return frame["weight"] * 2

    frame = ict.MultipleImputation(DATA, derived={"x": careless}).fit(m=2, rng=0).imputations[0]
    assert frame["age"].equals(FULL["age"])
    assert DATA["age"].min() == 20


def test_recorded_values_may_be_rounded_but_must_agree():
    data = DATA.assign(bmi=bmi(DATA).round(1))
    assert not ict.MultipleImputation(data, derived={"bmi": bmi}).fit(m=2, rng=0).findings
    row = data["bmi"].first_valid_index()
    data.loc[row, "bmi"] += 0.2
    with pytest.warns(DataWarning, match=rf"disagrees with its function in 1 row\(s\): {row}"):
        model = ict.MultipleImputation(data, derived={"bmi": bmi})
    assert model.fit(m=2, rng=0).imputations[0]["bmi"][row] == bmi(DATA)[row]
    with pytest.warns(DataWarning, match="the recorded value is not used"):
        ict.MultipleImputation(DATA.assign(bmi=bmi(FULL)), derived={"bmi": bmi})


@pytest.mark.parametrize(
    "function",
    [
        lambda d: bmi(d).round(1),
        lambda d: d["age"] + d["weight"],
        lambda d: pd.cut(d["weight"], [0, 70, 90, 300]),
    ],
)
def test_without_the_option_a_warning_names_it(function):
    data = DATA.assign(x=function)
    with pytest.warns(DataWarning, match="function of .* derived="):
        ict.MultipleImputation(data).fit(m=2, rng=0)
    with pytest.warns(DataWarning, match="function of .* derived="):
        ict.table_one(data, by="sex", m=2, rng=0)


def test_a_baseline_table_has_derived_columns():
    table = ict.table_one(DATA, ["bmi", "obese"], by="sex", derived=DERIVED, m=10, rng=0).frame
    assert table.loc[("bmi", "", "Overall"), "mean"] == approx(bmi(FULL).mean(), abs=0.25)
    assert table.loc[("bmi", "", "Overall"), "missing"] == bmi(DATA).isna().sum()
    assert table.loc[("obese", True, "Overall"), "n"] == 600


def test_a_function_sees_one_spelling_of_each_level():
    data = DATA.assign(sex=DATA["sex"].where(DATA.index % 3 > 0, DATA["sex"].str.upper() + " "))
    model = ict.MultipleImputation(data, ignore_case=True, derived={"f": lambda d: d["sex"] == "f"})
    res = model.fit(m=2, rng=0)
    assert res.margin("f").params.iloc[1] == approx((FULL["sex"] == "f").mean())
    assert res.imputations[0]["f"].tolist() == (FULL["sex"] == "f").tolist()


def test_a_share_of_the_maximum_depends_on_other_rows():
    derived = {"share": lambda d: d["weight"] / d["weight"].max()}
    with pytest.raises(OptionError, match="depends on other rows"):
        ict.MultipleImputation(DATA, ["share"], derived=derived)


def test_a_close_relation_is_no_function():
    noise = np.random.default_rng(0).normal(0, 0.2, 600)
    data = DATA.assign(again=(DATA["weight"] + noise).round(1))
    assert not ict.MultipleImputation(data).fit(m=2, rng=0).findings


def test_a_part_that_was_read_as_text_is_named():
    with pytest.raises(OptionError, match="'height' holds numbers as text"):
        ict.MultipleImputation(DATA.astype({"height": str}), derived={"bmi": bmi})
