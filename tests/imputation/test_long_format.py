"""Imputations stacked in one frame: ours, and those of other programs."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning
from tests.structured import APPLIES, DERIVED, adults, hide, pupils

DATA = adults(200)[1][["sex", "smoker", "ill", "weight"]].rename(index="p{}".format)
read = ict.MultipleImputation.from_imputations


@pytest.fixture(scope="module")
def res():
    return ict.MultipleImputation(DATA).fit(m=4, rng=0)


def assert_same(again, res, *names):
    found, wanted = (each.margin(*names).summary_frame() for each in (again, res))
    assert found[["estimate", "std_err"]].to_numpy() == approx(
        wanted[["estimate", "std_err"]].to_numpy()
    )


def test_the_long_frame_has_the_original_and_then_each_imputation(res):
    long = res.imputations.to_long()
    assert list(long) == [".imp", ".id", *DATA]
    for number, frame in enumerate([DATA, *res.imputations]):
        part = long[long[".imp"] == number].set_index(".id").rename_axis(None)
        assert_frame_equal(part.drop(columns=".imp"), frame)
    again = read(long).fit()
    assert_same(again, res, "smoker", "ill")
    assert_frame_equal(again.imputations.to_long(), long)
    fit = lambda frame: ict.ols("weight ~ sex", frame).fit()  # noqa: E731
    assert again.pool(fit).bse.tolist() == approx(res.pool(fit).bse.tolist())


def as_stata(long):
    """Give the columns of the style flong."""
    incomplete = (
        long.drop(columns=[".imp", ".id"]).isna().any(axis=1).astype(float).where(long[".imp"] == 0)
    )
    frame = long.assign(_mi_id=pd.factorize(long[".id"])[0] + 1, _mi_miss=incomplete)
    return frame.rename(columns={".imp": "_mi_m"}).drop(columns=".id")


def as_mlong(long):
    frame = as_stata(long)
    gaps = frame.loc[frame["_mi_miss"] == 1, "_mi_id"]
    return frame[(frame["_mi_m"] == 0) | frame["_mi_id"].isin(gaps)]


@pytest.mark.parametrize(
    "written",
    [
        lambda long: long[long[".imp"] > 0],
        lambda long: long.sample(frac=1, random_state=0),
        lambda long: long.assign(**{".imp": long[".imp"].astype(str).astype("category")}),
        as_stata,
        as_mlong,
        lambda long: long.rename(columns={".imp": "_mj", ".id": "_mi"}),
        lambda long: long.rename(columns={".imp": "Imputation_"}).drop(columns=".id"),
        lambda long: long[200:].rename(columns={".imp": "_Imputation_"}).drop(columns=".id"),
    ],
)
def test_the_layouts_of_other_programs_are_read(res, written):
    again = read(written(res.imputations.to_long())).fit()
    assert again.model.variables == ["sex", "smoker", "ill"]
    assert_same(again, res, "smoker", "ill")


def test_a_file_of_stata_is_read(res, tmp_path):
    long = as_mlong(res.imputations.to_long())
    long.astype({"smoker": "category"}).to_stata(tmp_path / "mi.dta", write_index=False)
    assert_same(read(pd.read_stata(tmp_path / "mi.dta")).fit(), res, "smoker", "ill")


def test_gates_and_clusters_are_stated_again():
    data = adults()[1].assign(town=np.arange(600) % 30)
    options = {"applies": APPLIES, "cluster": "town"}
    res = ict.MultipleImputation(data, derived=DERIVED, **options).fit(m=3, rng=0)
    long = res.imputations.to_long()
    again = read(long, **options).fit()
    for names in (["smoker"], ["menthol", "obese"]):
        assert_same(again, res, *names)
    with pytest.raises(DataError, match=r"'brand', 'menthol'\. .* applies="):
        read(long)


def test_a_frame_of_numbers_alone_is_pooled():
    data = hide(pupils()[["status", "score"]], ["score"], 0.3, np.random.default_rng(0))
    res = ict.MultipleImputation(data).fit(m=3, rng=0)
    found, wanted = (
        each.pool(lambda frame: ict.ols("score ~ status", frame).fit()).bse.tolist()
        for each in (read(res.imputations.to_long()).fit(), res)
    )
    assert found == approx(wanted)


def test_counts_and_codes_become_units_and_nan():
    data = pd.DataFrame({"a": [0, 1, 9, 0, 1], "b": [0, 1, 1, 1, 0], "n": [3, 4, 2, 2, 3]})
    res = ict.MultipleImputation(data, freq_weights="n", missing_values=[9]).fit(m=9, rng=0)
    long = res.imputations.to_long()
    assert long[".id"].tolist() == [*range(1, 15)] * 10
    assert long.groupby(".imp")["a"].count().tolist() == [12, *[14] * 9]
    assert_same(read(long, ["a", "b"]).fit(), res, "a", "b")


def test_imputed_visits_and_new_rows_are_stacked_too(res):
    rng = np.random.default_rng(0)
    visits = pd.DataFrame(
        {"id": np.arange(300) // 3, "week": np.arange(300) % 3, "arm": np.arange(300) // 150}
    )
    visits = hide(visits.assign(y=rng.integers(2, size=300)), ["y"], 0.2, rng)
    model = ict.RepeatedOutcome(visits, "y", subject="id", time="week", group="arm")
    long = model.fit(m=2, rng=0).imputations.to_long()
    assert long["y"][:300].equals(visits["y"])
    assert long["y"][300:].count() == 600
    assert len(res.impute(DATA.head(), m=2, rng=0).to_long()) == 15


@pytest.mark.parametrize(
    ("spoilt", "match"),
    [
        (lambda long: long[long[".imp"] < 2], r"has 1 imputation\(s\)"),
        (lambda long: pd.concat([long, long]), "the same '.id' twice"),
        (lambda long: long.assign(**{".imp": long[".imp"].shift()}), "row 0 has no number"),
        (lambda long: long[200:-1], "another number of units"),
    ],
)
def test_a_spoilt_frame_is_refused(res, spoilt, match):
    with pytest.raises(DataError, match=match):
        read(spoilt(res.imputations.to_long()))


def test_stacked_imputations_are_no_sample(res):
    with pytest.warns(DataWarning, match="from_imputations"):
        ict.MLEEM(res.imputations.to_long(), ["smoker", "ill"])


def test_a_column_derived_from_a_question_is_read_back():
    derived = {"band": lambda d: pd.cut(d["cigarettes"], [-1, 12, 99], labels=["low", "high"])}
    options = {"applies": APPLIES, "derived": derived}
    res = ict.MultipleImputation(adults()[1], **options).fit(m=3, rng=0)
    assert_same(read(res.imputations.to_long(), **options).fit(), res, "band")
