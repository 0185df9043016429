"""What the summary says, and that labels stay text in every form of it."""

import csv
import html
import io
import re

import numpy as np
import pytest
from matplotlib import pyplot

import incomplete_ct as ict
from tests.entrances import ESTIMATORS, sample

LATEX = {
    "<b>": r"\textless{}b\textgreater{}",
    "a_b & 5%": r"a\_b \& 5\%",
    "\\x{}": r"\textbackslash{}x\{\}",
    "=1+1": "=1+1",
    "a,b": "a,b",
    "$\\x$": r"\$\textbackslash{}x\$",
}


def test_what_a_summary_says():
    res = ict.MLEEM(ict.datasets.load_slovenia()).fit()
    text = " ".join(res.summary(alpha=0.1).as_text().split())
    row = res.summary_frame(alpha=0.1).loc["yes", "yes", "yes"]
    for words in [
        "Formula: secession * attendance * independence",
        "Assumes: missing at random (MAR)",
        "2,074: 1,454 complete, 524 partial, 96 empty",
        f"Log-likelihood: {res.llf:.3f}",
        "[0.05 0.95]",
        "yes yes yes " + " ".join(f"{value:.4f}" for value in row),
        f"{res.test_independence('secession', 'attendance').statistic:.4f}",
        "1 cell(s) are estimated as zero",
    ]:
        assert words in text
    assert res._repr_html_() == res.summary().as_html()
    assert max(map(len, str(res.summary()).splitlines())) == 78


def test_it_says_what_mar_is_conditional_on():
    res = ict.MLEEM(ict.datasets.load_slovenia(), auxiliary="secession").fit()
    assert "'attendance', 'independence', 'secession'" in " ".join(str(res.summary()).split())


def test_a_long_table_is_shortened():
    text = str(ict.CompleteCase(ict.IncompleteTable.from_counts(np.full((20, 20), 9))).fit())
    assert len(text.splitlines()) < 60
    assert "376 of 400 rows are not shown" in text


def reports(label):
    """Make everything that has a summary and a plot, with the label as a level and as a name."""
    df = sample().assign(b=lambda d: d["b"].fillna("y").replace("x", label))
    fits = {name: fit(df) for name, fit in ESTIMATORS.items()}
    return {
        **fits,
        "estimates": fits["MLEEM"].margin("b"),
        "comparison": ict.compare({label: fits["MLEEM"], "FEFI": fits["FEFI"]}),
        "patterns": ict.missing_patterns(df.rename(columns={"b": label})),
    }


@pytest.mark.parametrize("label", LATEX)
def test_labels_stay_text(label):
    for report in reports(label).values():
        summary = report.summary()
        assert label in summary.as_text()
        assert "<b>" not in summary.as_html()
        assert label in html.unescape(re.sub("<[^>]*>", "", summary.as_html()))
        assert LATEX[label] in summary.as_latex()
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert (f"'{label}" if label[0] == "=" else label) in cells
        assert not any(cell.startswith("=") for cell in cells)
    assert "<b>" not in ict.IncompleteTable.from_frame(sample(label))._repr_html_()


def test_labels_stay_text_in_plots():
    made = reports("$\\x$")  # which matplotlib would fail to typeset as mathematics
    figures = [made[name].plot() for name in ("MLEEM", "comparison", "patterns")]
    for figure in [*figures, made["MLEEM"].plot("mosaic")]:
        figure.canvas.draw()
        assert any("\\x" in text.get_text() for text in figure.findobj(pyplot.Text))
    pyplot.close("all")
