"""Headings, footers, blank lines, shifted columns and repeated visits; and obeying the advice."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning
from tests.entrances import sample

ANSWERS = "Yes,Yes\nYes,No\nNo,Yes\nNo,No\n" * 50 + "Yes,\nNo,\n" * 5
HEADINGS = {
    "wording and ids": 'Do you smoke?,Do you drink?\n"{""ImportId"":""QID1""}",QID2\n',
    "one word": "Response,Response\n",
    "one question": "Have you ever smoked a cigarette,\n",
}
COUNTS = "a,b,n\nx,u,20\nx,v,10\ny,u,10\ny,v,20\nx,,90\n"


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def engines(frame):
    yield frame
    yield pytest.importorskip("pyarrow").Table.from_pandas(frame)
    yield pytest.importorskip("polars").from_pandas(frame).lazy()
    yield pytest.importorskip("duckdb").from_df(frame)


@pytest.mark.parametrize("dtype", [None, "category"])
@pytest.mark.parametrize("headings", HEADINGS)
def test_headings_under_the_header(headings, dtype):
    text = f"Q1,Q2\n{HEADINGS[headings]}{ANSWERS}"
    for frame in engines(read(text, dtype=dtype)):
        with pytest.warns(DataWarning, match="skiprows=") as caught:
            ict.MLEEM(frame)
    rows = re.search(r"skiprows=\[(.*?)\]", str(caught[0].message))[1].split(", ")
    res = ict.MLEEM(read(text, skiprows=list(map(int, rows)))).fit()
    assert (res.nobs, res.test_independence().pvalue) == (210, approx(1))


def test_a_footer():
    text = f"Q1,Q2\n{ANSWERS},\nSource: the survey's second wave,\n"
    with pytest.warns(DataWarning, match="skipfooter=1"):
        ict.FEFI(read(text))
    assert ict.FEFI(read(text, skipfooter=1, engine="python")).table.levels["Q1"] == ["No", "Yes"]


def test_a_rare_answer_is_no_heading():
    inside = read(f"Q1,Q2\n{ANSWERS}Maybe,Perhaps\n{ANSWERS}")
    first = read(f"Q1,Q2\nMaybe,No\n{ANSWERS}")
    for frame in (inside, first):
        assert "Maybe" in ict.MLEEM(frame).table.levels["Q1"]
    listed = {"Q1": ["No", "Yes", "Response"], "Q2": ["No", "Yes", "Response"]}
    assert (
        ict.MLEEM(read(f"Q1,Q2\n{HEADINGS['one word']}{ANSWERS}"), levels=listed).table.nobs == 211
    )


@pytest.mark.parametrize("ending", [",", ", ", ",,"])
@pytest.mark.parametrize("first", ["sex", "coded", "id"])
def test_rows_that_end_with_a_separator(first, ending):
    starts = {"sex": "ffmm" * 5, "coded": "0011" * 5, "id": range(20)}[first]
    lines = (
        f"{s},{'yn'[n % 2]},{'ab'[n % 3 > 0]},{'cd'[n < 9]}{ending}" for n, s in enumerate(starts)
    )
    text = f"{first},smoker,pain,town\n" + "\n".join(lines)
    with pytest.raises(DataError, match="index_col=False"):
        ict.MLEEM(read(text))
    with pytest.warns(DataWarning, match="index_col=False"):
        ict.MLEEM(read(text), [first, "smoker"])
    with pytest.warns(DataWarning, match="index_col=False"):
        ict.missing_patterns(read(text))
    if ending == ",":
        assert ict.MLEEM(read(text, index_col=False), ["smoker"]).table.levels == {
            "smoker": ["n", "y"]
        }


def test_a_filtered_frame_may_end_with_an_empty_column():
    frame = read(f"Q1,Q2\n{ANSWERS}").assign(comment=np.nan)
    for data in (frame[frame["Q1"] == "Yes"], frame.sort_values("Q1"), pd.concat([frame] * 2)):
        assert ict.MLEEM(data, ["Q2"]).table.nobs == len(data)


def visits():
    """Draw a trial whose subjects drop out, and have no row, after a bad first visit."""
    rng = np.random.default_rng(1)
    arm, first = rng.integers(2, size=(2, 4_000))
    last = (rng.random(4_000) < 0.2 + 0.6 * first) * 1
    stays = rng.random(4_000) > 0.7 * first * arm
    wide = pd.DataFrame({"patient_id": range(4_000), "arm": arm, 1: first, 2: last})
    long = wide.melt(["patient_id", "arm"], var_name="visit", value_name="ill")
    return long[(long["visit"] == 1) | np.tile(stays, 2)].astype(int).reset_index(drop=True)


def test_a_row_for_each_visit():
    long = visits()
    for frame in engines(long):
        with pytest.warns(DataWarning, match="complete cases.*data.pivot"):
            res = ict.MLEEM(frame, ["ill", "arm", "visit"]).fit()
    assert res.risk_difference("ill", "arm", given="visit").params.iloc[1] < -0.1
    with pytest.warns(DataWarning, match="complete cases"):
        ict.MLEEM(long, ["ill", "arm"], design=ict.SurveyDesign(None, psu="patient_id"))
    wide = long.pivot(index=["patient_id", "arm"], columns="visit", values="ill").reset_index()
    obeyed = ict.MLEEM(wide, [2, "arm"], auxiliary=[1]).fit().risk_difference(2, "arm")
    assert abs(obeyed.params.item()) < 2 * obeyed.bse.item()


@pytest.mark.parametrize("blank", [",,\n", " , , \n"])
def test_a_blank_row_among_counts_is_ignored_and_noted(blank):
    frame = read(COUNTS + blank)
    for data in engines(frame) if blank == ",,\n" else [frame]:
        res = ict.MLEEM(data, freq_weights="n").fit()
        assert (res.nobs, res.margin("a").params["x"]) == (150, approx(0.8))
        assert "1 wholly blank row(s)" in res.notes[0]
    assert (
        len(ict.MultipleImputation(frame, freq_weights="n").fit(m=2, rng=1).imputations[0]) == 150
    )
    assert ict.IncompleteTable.from_frame(frame, ["a", "b"], freq_weights=frame["n"]).nobs == 150


@pytest.mark.filterwarnings("ignore:The design has only")
def test_a_blank_row_in_a_survey():
    frame = read("a,w,psu\n" + "x,1,1\ny,2,1\nx,3,2\ny,1,3\n" + ",,\n")
    res = ict.MLEEM(frame, design=ict.SurveyDesign("w", psu="psu")).fit()
    assert (res.nobs, res.params["x"]) == (4, approx(4 / 7))
    assert "blank" in res.notes[0]


def test_a_count_that_is_missing_beside_a_label_is_refused():
    for data in engines(read(f"{COUNTS},,\nx,,\n")):
        with pytest.raises(DataError, match="Fill it in"):
            ict.MLEEM(data, freq_weights="n")


@pytest.mark.parametrize("margins", [False, True])
def test_a_crosstab_with_an_empty_cell(margins):
    counts = read(COUNTS).iloc[1:4]
    crosstab = pd.crosstab(counts["a"], counts["b"], counts["n"], aggfunc="sum", margins=margins)
    assert ict.IncompleteTable.from_crosstab(crosstab) == ict.IncompleteTable.from_frame(
        counts, freq_weights="n"
    )


def test_headings_anywhere_and_a_row_of_totals():
    export = read(f"Q1,Q2\n{HEADINGS['wording and ids']}{ANSWERS}")
    for frame in (pd.concat([export, export]), export.sample(frac=1, random_state=1)):
        with pytest.warns(DataWarning, match="skiprows="):
            ict.MLEEM(frame)
    with pytest.warns(DataWarning, match="footer"):
        ict.MLEEM(read(f"Q1,Q2\n{ANSWERS}Total,210\n"))


@pytest.mark.parametrize("row", [",,150", "Overall,,150", "Both sexes,,150"])
def test_a_total_among_counts(row):
    with pytest.warns(DataWarning, match="is the sum of"):
        ict.MLEEM(read(f"{COUNTS}{row}\n"), freq_weights="n")


def test_counts_under_the_names_that_programs_give_them():
    frame, polars = read(f"Q1,Q2\n{ANSWERS}"), pytest.importorskip("polars")
    counted = [
        frame.groupby(["Q1", "Q2"]).size().reset_index(),
        polars.from_pandas(frame).group_by("Q1", "Q2").len(),
    ]
    for data in counted:
        with pytest.warns(DataWarning, match="looks like counts"):
            ict.MLEEM(data, ["Q1", "Q2"])


def test_an_identifier_is_no_variable():
    with pytest.warns(DataWarning, match="Each row has its own level of 'index'"):
        ict.CompleteCase(read(f"Q1,Q2\n{ANSWERS}").reset_index())


def test_visits_in_the_index():
    with pytest.warns(DataWarning, match="complete cases"):
        ict.MLEEM(visits().set_index(["patient_id", "visit"]))


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_"])
def test_stacked_imputations_are_warned_of_by_every_call(name):
    stacked = pd.concat([sample().ffill().assign(**{name: k}) for k in (1, 2)], ignore_index=True)
    for call in (
        lambda: ict.MLEEM(stacked, ["a", "b"]),
        lambda: ict.IncompleteTable.from_frame(stacked, ["a", "b"]),
        lambda: ict.table_one(stacked, ["a"], by="b"),
        lambda: ict.logit("a ~ b", stacked),
    ):
        with pytest.warns(DataWarning, match="from_imputations"):
            call()


def visits_of(subjects):
    """Give 60 subjects four visits each; `subjects` writes the identifier of one at a visit."""
    rng, rows = np.random.default_rng(0), np.arange(240)
    ids = [subjects(int(row) // 4, row % 4) for row in rows]
    columns = {"t": rows % 4, "arm": rows // 4 % 2, "y": rng.integers(2, size=240)}
    return pd.DataFrame({"who": pd.Series(ids, dtype=object), **columns})


@pytest.mark.parametrize(
    ("subjects", "words"),
    [
        (lambda k, visit: f"{'Pp'[int(visit > 1)]}{k}", r"\('P0', 'p0'\)"),
        (lambda k, visit: f"{k:04}" if visit < 2 else k, r"\('0000', 0\)"),
        (lambda k, visit: 4 * k + visit, "has two visits|joins no rows"),
    ],
)
def test_subjects_that_are_split_by_their_identifiers(subjects, words):
    data = visits_of(subjects)
    with pytest.warns(DataWarning, match=words):
        ict.RepeatedOutcome(data, "y", subject="who", time="t", group="arm")
    for call in (ict.table_one, lambda d, **o: ict.logit("y ~ arm", d, **o)):
        with pytest.warns(DataWarning, match=words):
            call(data, cluster="who")


def test_ignore_case_joins_a_subjects_spellings():
    data = visits_of(lambda k, visit: f"{'Pp'[int(visit > 1)]}{k}")
    model = ict.RepeatedOutcome(data, "y", subject="who", time="t", group="arm", ignore_case=True)
    assert model.fit().nobs == 60


@pytest.mark.parametrize(
    "call",
    [
        lambda d: ict.table_one(d, ["cost"]),
        lambda d: ict.table_one(d, ["sick"], method="observed"),
        lambda d: ict.ols("cost ~ arm", d),
        lambda d: ict.MultipleImputation(d),
    ],
)
def test_a_row_of_totals_among_units(call):
    costs = np.random.default_rng(0).normal(100, 5, 60).round(2)
    data = pd.DataFrame({"arm": ["a", "b"] * 30, "cost": costs, "sick": (costs > 100) * 1})
    call(data)
    with pytest.warns(DataWarning, match="the sum of all the others"):
        call(pd.concat([data, data[["cost", "sick"]].sum().to_frame().T], ignore_index=True))


def test_blank_rows_in_a_baseline_table_are_noted():
    table = ict.table_one(sample().dropna().reset_index(drop=True).reindex(range(100)), m=2, rng=0)
    assert "30 unit(s) have nothing observed" in str(table.notes)


def survey(name="weight"):
    weights = np.random.default_rng(0).integers(4_000, 90_000, len(sample()))
    return sample().assign(**{name: weights})


@pytest.mark.parametrize("name", ["weight", "WTMEC2YR", "factor"])
def test_whole_sampling_weights_are_no_counts(name):
    data = survey(name)
    for call in (
        lambda: ict.MLEEM(data, freq_weights=name),
        lambda: ict.MLEEM(data, ["a", "b"], freq_weights=data[name].to_numpy()),
        lambda: ict.logit("a ~ b", data, freq_weights=name),
        lambda: ict.table_one(data, freq_weights=name, method="observed"),
    ):
        with pytest.warns(DataWarning, match=r"design=SurveyDesign\(weights\)"):
            call()
    assert ict.MLEEM(data, design=ict.SurveyDesign(name)).fit().nobs == len(data)
    assert ict.MLEEM(survey("count"), freq_weights="count").fit().findings == []


def test_a_table_of_counts_may_be_named_as_weights():
    cells = pd.MultiIndex.from_product([range(4)] * 3, names=list("abc")).to_frame(index=False)
    res = ict.MLEEM(
        cells.assign(weight=np.arange(64) + 100), ["a", "b"], freq_weights="weight"
    ).fit()
    assert res.findings == []


def test_weights_by_another_name_are_offered_both_meanings():
    for call in (ict.MLEEM, ict.table_one, lambda d, **o: ict.logit("a ~ b", d, **o)):
        with pytest.raises(ValueError, match=r"(?=.*freq_weights=)(?=.*design=SurveyDesign)"):
            call(survey(), weights="weight")
