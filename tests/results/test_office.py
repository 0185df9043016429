"""A paper's table of regressions, and tables written for Word and Excel."""

import io
import sys

import docx
import numpy as np
import openpyxl
import pytest

import incomplete_ct as ict
from tests.regression.data import wages, with_gaps

LABELS = {"cauc": "=1+1", "hispanic": "<b>&é≥", "other": "1-2\x07"}
DATA = with_gaps(wages(), "education")
DATA = DATA.assign(label=DATA["ethnicity"].map(LABELS))
MODELS = {
    "Crude": ict.logit("union ~ gender", DATA).fit(),
    "Adjusted": ict.logit("union ~ gender + label + education", DATA).fit(),
    "Complete cases": ict.logit("union ~ gender + education", DATA, missing="drop").fit(),
}
TABLES = {
    "regressions": lambda: ict.compare(MODELS),
    "estimates": lambda: ict.compare({"Risk": MODELS["Adjusted"].risks("union", "label")}),
    "table one": lambda: ict.table_one(DATA, ["age", "label"], by="union"),
    "crosstab": lambda: ict.MLEEM(DATA, ["label", "union"]).fit().crosstab(),
    "subgroups": lambda: ict.subgroups(DATA, "union", "gender", "label"),
}


def test_regressions_make_a_papers_table():
    found = ict.compare(MODELS, alpha=0.1)
    table, adjusted = found.formatted, MODELS["Adjusted"]
    name, lacking = "gender[T.male]", DATA["education"].isna().sum()
    ratio = np.exp([adjusted.params[name], *adjusted.conf_int(0.1).loc[name]])
    assert table.loc[("gender", "male"), "Adjusted"] == "{:.2f} ({:.2f}, {:.2f})".format(*ratio)
    assert table.loc[("gender", "female")].tolist() == ["1 (reference)"] * 3
    assert table.loc[("education", ""), "Crude"] == ""
    assert table.loc[("Estimate", ""), "Crude"] == "Odds ratio (90% CI)"
    assert table.loc[("Rows used", "")].tolist() == ["534", "534", str(534 - lacking)]
    assert table.loc[("Incomplete rows", "")].tolist() == [
        "0",
        f"{lacking}, kept",
        f"{lacking}, dropped",
    ]
    assert found.frame.loc[name, ("Adjusted", "estimate")] == adjusted.params[name]
    assert found.plot().axes[0].get_xscale() == "log"


def test_models_of_different_kinds_each_keep_their_scale():
    fits = {
        kind: getattr(ict, kind)("band ~ gender + age", DATA).fit()
        for kind in ("ols", "ordinal", "mnlogit")
    }
    table = ict.compare(fits).formatted
    assert table.loc[("Estimate", "")].str[:4].tolist() == ["Coef", "Odds", "Odds"]
    assert table.loc[("gender", "female")].tolist() == ["0 (reference)", "1 (reference)", ""]
    assert table.loc[("3 vs 0: gender", "male"), "mnlogit"]
    assert ict.compare(fits).plot().axes[0].get_xscale() == "linear"


@pytest.mark.parametrize("name", TABLES)
def test_both_files_have_the_whole_table_as_text(name, tmp_path):
    table = TABLES[name]()
    table.to_excel(tmp_path / "table.xlsx")
    table.to_docx(tmp_path / "table.docx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert {cell.data_type for row in sheet for cell in row if cell.value} == {"s"}
    (grid,) = docx.Document(tmp_path / "table.docx").tables
    in_word = [[cell.text for cell in row.cells] for row in grid.rows]
    assert [[value or "" for value in row] for row in sheet.values][1 : 1 + len(in_word)] == in_word
    expected = table.formatted
    assert [row[-expected.shape[1] :] for row in in_word[1:]] == expected.to_numpy().tolist()
    assert {"=1+1", "<b>&é≥", "1-2\ufffd"} <= {text for row in in_word for text in row}


def test_tables_are_appended_or_replaced(tmp_path):
    table, word, excel = TABLES["regressions"](), tmp_path / "paper.docx", tmp_path / "paper.xlsx"
    for append, count in [(True, 1), (True, 2), (False, 1)]:
        table.to_docx(word, append=append)
        assert len(docx.Document(word).tables) == count
    table.to_excel(excel)
    table.to_excel(excel, append=True)
    assert openpyxl.load_workbook(excel).sheetnames == ["Table 1", "Table 2"]
    for path, append in [(tmp_path / "paper.xls", False), (io.BytesIO(), True)]:
        with pytest.raises(ict.exceptions.OptionError, match=r"ends in .xlsx|takes a path"):
            table.to_excel(path, append=append)


def test_a_missing_library_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        TABLES["regressions"]().to_docx(tmp_path / "table.docx")
