"""The sample saved as people save it, and read back with pandas."""

import io

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DataWarning, FormulaError
from tests.entrances import COUNTS, aggregated, sample

Table = ict.IncompleteTable
FRAME = sample("café", "thé")
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
CLEAN = ict.MLEEM(FRAME).fit()
CODED = sample(0, 1, np.nan, float)


def read(text, encoding="utf-8", **options):
    return pd.read_csv(io.BytesIO(text.encode(encoding)), **options)


def assert_clean(data, levels=("café", "thé"), **options):
    res = ict.MLEEM(data, **options).fit()
    assert res.params.to_numpy() == pytest.approx(CLEAN.params.to_numpy())
    assert (res.nobs, res.n_complete) == (104, 70)
    assert res.model.table.levels["a"] == list(levels)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_csv(encoding, sep):
    text = FRAME.to_csv(index=False, sep=sep, lineterminator="\r\n")
    assert_clean(pd.read_csv(io.BytesIO(text.encode(encoding)), sep=sep, encoding=encoding))


def test_csv_with_padding_blank_lines_and_other_case():
    header, *rows = TEXT.splitlines()
    rows[::2] = [f" {row.upper().replace(',', ' , ')}\n" for row in rows[::2]]
    frame = read("\n".join([header, *rows]))
    with pytest.warns(DataWarning, match="ignore_case=True"):
        ict.MLEEM(frame)
    assert_clean(frame, ignore_case=True)


def test_empty_rows_of_a_spreadsheet_are_shown_and_change_no_estimate():
    res = ict.MLEEM(read(TEXT + ",\n" * 5)).fit()
    assert res.params.to_numpy() == pytest.approx(CLEAN.params.to_numpy())
    assert "9 empty" in str(res.summary())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace(",", ";"), "sep=';'"),
        (TEXT.replace(",", "\t"), r"sep='\\t'"),
        ("Survey of 2020,\n" + TEXT, "skiprows="),
        ("sep=,\n" + TEXT, "skiprows=1"),
    ],
    ids=["semicolons", "tabs", "title", "separator line"],
)
def test_a_misread_header_is_named(text, words):
    for entrance in (ict.MLEEM, ict.missing_patterns, ict.bounds):
        with pytest.raises(DataError, match=words):
            entrance(read(text))
    with pytest.raises(FormulaError, match=words):
        ict.MLEEM.from_formula("a * b", read(text))


def test_a_title_that_pandas_takes_for_the_only_column():
    with pytest.warns(DataWarning, match="skiprows=1"):
        ict.MLEEM(read("Survey of 2020\n" + TEXT))


def test_a_saved_index_is_not_taken_for_a_variable():
    with pytest.raises(DataError, match="index_col="):
        ict.MLEEM(read(FRAME.to_csv()))
    assert_clean(read(FRAME.to_csv()), variables=["a", "b"])


@pytest.mark.parametrize("text", [TEXT + TEXT, TEXT.partition("\n")[2]], ids=["twice", "none"])
def test_a_header_among_the_rows(text):
    with pytest.warns(DataWarning, match="own name as a level"):
        ict.MLEEM(read(text))


def test_the_wrong_encoding_is_noticed():
    with pytest.warns(DataWarning, match="encoding="):
        ict.MLEEM(pd.read_csv(io.BytesIO(TEXT.encode()), encoding="cp1252"))


def test_counts_with_a_thousands_separator():
    text = aggregated([f"{1000 * count:,}" for count in COUNTS]).to_csv(index=False)
    with pytest.raises(DataError, match=r"'20,000' in row 0.*thousands="):
        ict.MLEEM(read(text), freq_weights="count")
    assert ict.MLEEM(read(text, thousands=","), freq_weights="count").table.nobs == 104_000


@pytest.mark.parametrize("labels", [("café", "thé"), (0, 1), (False, True), (0.5, 2)])
def test_a_table_survives_csv(labels):
    table = Table.from_frame(sample(*labels))
    stored = read(table.to_frame().to_csv(index=False))
    assert Table.from_frame(stored, freq_weights="count") == table


@pytest.mark.parametrize("margins", [False, True])
def test_a_crosstab_through_csv(margins):
    text = pd.crosstab(FRAME["a"], FRAME["b"], dropna=False, margins=margins).to_csv()
    assert_clean(Table.from_crosstab(read(text, index_col=0)))
    with pytest.raises(DataError, match="index_col=0"):
        Table.from_crosstab(read(text))


def test_excel(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "survey.xlsx"
    typed = sample(1, 2)
    typed.loc[::2, "a"] = [None if a is None else f"{a} " for a in typed["a"][::2]]
    with pd.ExcelWriter(path) as book:
        typed.iloc[::-1].to_excel(book, sheet_name="rows", index=False)
        crosstab = pd.crosstab(FRAME["a"], FRAME["b"], dropna=False, margins=True)
        crosstab.to_excel(book, sheet_name="table")
    assert_clean(pd.read_excel(path, "rows"), [1, 2])
    assert_clean(pd.read_excel(path, "rows", dtype=object), [1, 2])
    assert_clean(Table.from_crosstab(pd.read_excel(path, "table", index_col=0)))


def test_spss(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = str(tmp_path / "survey.sav")
    pyreadstat.write_sav(
        CODED.fillna({"a": 99, "b": ""}),
        path,
        variable_value_labels={"a": {0: "café", 1: "thé", 99: "refused"}},
        missing_ranges={"a": [99]},
    )
    assert_clean(pd.read_spss(path))
    assert_clean(pd.read_spss(path, convert_categoricals=False), [0, 1])
    with_codes = pyreadstat.read_sav(path, user_missing=True)[0]
    with pytest.warns(DataWarning, match=r"missing_values=\{.a.: \[99\]\}"):
        ict.MLEEM(with_codes)
    assert_clean(with_codes, [0, 1], missing_values=[99])


def test_stata(tmp_path):
    path = tmp_path / "survey.dta"
    CODED.to_stata(path, write_index=False, version=118, value_labels={"a": {0: "thé", 1: "café"}})
    assert_clean(pd.read_stata(path), ["thé", "café"])
    assert_clean(pd.read_stata(path, convert_categoricals=False), [0, 1])
    with pytest.raises(DataError, match="'a'"):
        ict.MLEEM(pd.read_stata(path, convert_categoricals=False, convert_missing=True))


def test_sas_transport(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = str(tmp_path / "survey.xpt")
    # pandas miscounts the rows of a transport file that are shorter than 80 bytes.
    wide = CODED.fillna({"b": ""}).assign(note="n" * 80)
    pyreadstat.write_xport(wide, path, file_format_version=5)
    assert_clean(pd.read_sas(path, encoding=None), [0, 1], variables=["a", "b"])


def test_byte_strings_in_a_code_page():
    with pytest.raises(DataError, match="encoding="):
        ict.MLEEM(sample("café".encode("cp1252"), b"tea"))
