"""A statsmodels summary that escapes its labels in each format. It imports statsmodels."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from incomplete_ct.kernel.wording import for_notebook

_WIDTH = 78
_RULED = "border-bottom: 1px solid"
_TABLE = f"border-collapse: collapse; margin-bottom: 1em; border-top: 1px solid; {_RULED}"
_CELL = "padding: 0.15em 0.5em; vertical-align: top"


class Panel(NamedTuple):
    """A table whose first `stubs` columns are labels; without a header, a list of facts."""

    header: list[str]
    rows: list[list[str]]
    stubs: int = 1

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows

    @property
    def widths(self) -> list[int]:
        """The width of each column."""
        return [max(map(len, column)) for column in zip(*self.lines, strict=True)]

    def as_html(self) -> str:
        """Write the table as HTML, ruled as in a journal."""
        left = self.stubs if self.header else 2

        def row(cells: list[str], tag: str) -> str:
            inner = ""
            for position, text in enumerate(cells):
                is_label = position < left
                # A label of up to 16 characters is never broken across lines.
                is_kept_whole = len(text) <= 16 or not (is_label or tag == "th")
                style = f"{_CELL}; text-align: {'left' if is_label else 'right'}"
                style += "; white-space: nowrap" * is_kept_whole
                inner += f'<{tag} style="{style}">{html.escape(text)}</{tag}>'
            return f'<tr style="{_RULED}">{inner}</tr>' if tag == "th" else f"<tr>{inner}</tr>"

        head = [row(self.header, "th")] if self.header else []
        body = (row(cells, "td") for cells in self.rows)
        return "\n".join(
            [f'<table class="simpletable" style="{_TABLE}">', *head, *body, "</table>"]
        )

    def as_latex(self) -> str:
        """Write the table as LaTeX."""
        return latex_table(self.header, self.rows, self.stubs)


class EscapedTable(SimpleTable):
    """One of a summary's ``tables``, whose labels stay text in every format."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.rows, panel.header or None)
        self._panel = panel

    def as_html(self, **options: Any) -> str:
        """Return the table as HTML."""
        return for_notebook(self._panel.as_html())

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        tabular = self._panel.as_latex()
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular

    def as_csv(self, **options: Any) -> str:
        """Return the table as CSV."""
        return _csv(self._panel.lines)


class Document(Summary):
    """A title, tables and notes, as text, HTML, LaTeX or CSV."""

    def __init__(self, title: str, panels: Sequence[Panel], notes: Sequence[str]) -> None:
        super().__init__()
        self._title, self._panels, self._notes = title, [b for b in panels if b.rows], list(notes)
        self.tables = [EscapedTable(panel) for panel in self._panels]

    def _all_notes(self) -> list[str]:
        numbered = [f"[{number}] {note}" for number, note in enumerate(self._notes, 1)]
        return numbered + ([self.extra_txt] if self.extra_txt else [])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        natural = [sum(b.widths) + 2 * len(b.header) - 2 for b in self._panels if b.header]
        width = max([_WIDTH, *natural])
        lines = [self._title.center(width), "=" * width]
        for panel in self._panels:
            lines += [*(_grid if panel.header else _facts)(panel, width), "=" * width]
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._all_notes()]
        ending = ["", "Notes:", *notes] if notes else []
        return "\n".join(line.rstrip() for line in lines + ending)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        title = f"<p><strong>{html.escape(self._title)}</strong></p>"
        notes = (f"<p>{html.escape(note)}</p>" for note in self._all_notes())
        return for_notebook(
            "\n".join([title, *(panel.as_html() for panel in self._panels), *notes])
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = [r"\begin{center}", rf"\textbf{{{for_latex(self._title)}}}", ""]
        tables = (panel.as_latex() for panel in self._panels)
        parts += [r"\nopagebreak\medskip", "\n\n\\medskip\n".join(tables)]
        notes = (f"\n{for_latex(note)}" for note in self._all_notes())
        return "\n".join([*parts, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return the summary as CSV, with a quote before text that a spreadsheet would run."""
        rows = [[self._title], *(line for panel in self._panels for line in [[], *panel.lines]), []]
        return _csv(rows + [[note] for note in self._all_notes()])

    def __repr__(self) -> str:
        return self.as_text()


def _csv(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(for_csv, row) for row in rows)
    return text.getvalue()


def _facts(panel: Panel, width: int) -> list[str]:
    """Lay out a panel without a header as lines of "label: value"."""
    indent = panel.widths[0] + 2
    return [
        textwrap.fill(
            value, width, initial_indent=f"{label}:".ljust(indent), subsequent_indent=" " * indent
        )
        for label, value in panel.rows
    ]


def _grid(panel: Panel, width: int) -> list[str]:
    """Lay out a panel in columns that fill the width, with labels left and numbers right."""
    widths, numbers = panel.widths, len(panel.header) - panel.stubs
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    widths = [w + (spare // numbers if c >= panel.stubs else 0) for c, w in enumerate(widths)]
    widths[panel.stubs - 1] += spare % max(numbers, 1)
    sides = [str.ljust] * panel.stubs + [str.rjust] * numbers
    lines = [
        "  ".join(side(cell, w) for side, cell, w in zip(sides, line, widths, strict=True))
        for line in panel.lines
    ]
    return [lines[0], "-" * width, *lines[1:]]


Line = Sequence[str]

# In characters: the widths to which labels are wrapped, until the table fits; the width to which
# headings are; and the space between columns.
_LABEL_WIDTHS, _HEADING_WIDTH, _GAP = (40, 30, 24, 18), 14, 2
# The characters across a page in normal and in small type, and the lines down it.
_ACROSS, _ACROSS_IF_SMALL, _DOWN = 72, 113, 40
_EM_TO_A_CHARACTER = 0.5
_SMALL = r"{\footnotesize\setlength{\tabcolsep}{4pt}"


def latex_table(header: Line, rows: Sequence[Line], stubs: int) -> str:
    """Write a table whose first `stubs` columns are labels; without a header, a list of facts.

    Long labels are wrapped. A table that would run off the page is cut into several.
    """
    if not header:
        return _tabular(r"lp{0.7\linewidth}", [], [list(map(for_latex, row)) for row in rows])
    cells = list(zip(header, *rows, strict=True))
    numbers = [_width(column, _HEADING_WIDTH, numbers=True) for column in cells[stubs:]]
    for most in _LABEL_WIDTHS:
        widths = [_width(column, most, numbers=False) for column in cells[:stubs]] + numbers
        if sum(widths) + _GAP * len(widths) <= _ACROSS_IF_SMALL:
            break
    costs = [width + _GAP for width in widths]
    heights = [max(math.ceil(len(c) / w) for c, w in zip(row, widths, strict=True)) for row in rows]
    parts = []
    for across in _runs(costs[stubs:], _ACROSS_IF_SMALL - sum(costs[:stubs])):
        columns = [*range(stubs), *(stubs + position for position in across)]
        for down in _runs(heights, _DOWN):
            head, *body = (
                [_cell(line[c], widths[c], c < stubs) for c in columns]
                for line in [header, *(rows[position] for position in down)]
            )
            parts.append(_tabular("l" * stubs + "r" * len(across), head, body))
    text = "\n\n\\medskip\n".join(parts)
    return text if sum(costs) <= _ACROSS else f"{_SMALL}\n{text}}}"


def _width(column: Line, most: int, *, numbers: bool) -> int:
    """Give a column's width: at `most` so many characters, but no less than any word or number."""
    whole = column[1:] if numbers else []
    unbroken = [*whole, *(word for cell in column for word in cell.split())]
    return max(min(max(map(len, column)), most), 1, *map(len, unbroken))


def _runs(costs: Sequence[int], room: int) -> Iterator[range]:
    """Cut a sequence into runs that each fit in the `room`, or else have one member."""
    start, used = 0, 0
    for position, cost in enumerate(costs):
        if used and used + cost > room:
            yield range(start, position)
            start, used = position, 0
        used += cost
    yield range(start, len(costs))


def _cell(text: str, width: int, is_label: bool) -> str:
    if len(text) <= width:
        return for_latex(text)
    side = r"\raggedright" if is_label else r"\raggedleft"
    return rf"\parbox[t]{{{width * _EM_TO_A_CHARACTER:g}em}}{{{side} {for_latex(text)}\strut}}"


def _tabular(columns: str, header: Line, rows: Sequence[Line]) -> str:
    head = [" & ".join(header) + r" \\", r"\midrule"] if header else []
    body = (" & ".join(row) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *head, *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}"])


_NUMBER = r"([+-]?(inf|\d[\d,]*\.?\d*(e[+-]?\d+)?)%?|nan|-)"
# A number, perhaps with its spread or its limits in brackets, is no formula.
_FIGURES = re.compile(rf"{_NUMBER}\**( [(\[]{_NUMBER}(, {_NUMBER})?[)\]])?")
_TEXT = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_SYMBOLS = {
    **dict.fromkeys("≤⩽≦", r"\leq"),
    **dict.fromkeys("≥⩾≧", r"\geq"),
    "≠": r"\neq",
    "≈": r"\approx",
    "±": r"\pm",
    "×": r"\times",
    "÷": r"\div",
    "−": "-",
    "·": r"\cdot",
    "∞": r"\infty",
    "√": r"\surd",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "∑": r"\sum",
    "∈": r"\in",
    "°": r"{}^\circ",
    "′": r"{}^\prime",
    "µ": r"\mu",
    "∆": r"\Delta",
}
# LaTeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def for_latex(text: str) -> str:
    """Write text for LaTeX, with symbols and Greek letters as commands that need no package."""
    return "".join(_TEXT.get(char) or (char if char.isascii() else _command(char)) for char in text)


def _command(char: str) -> str:
    if char in _LIKE_LATIN:
        return _LIKE_LATIN[char]
    if char in _SYMBOLS:
        return rf"\ensuremath{{{_SYMBOLS[char]}}}"
    if greek := re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(char, "")
    ):
        letter = greek[2].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{letter if greek[1] == 'SMALL' else letter.title()}}}"
    kind = unicodedata.decomposition(char).partition(" ")[0]
    plain = unicodedata.normalize("NFKD", char)
    if kind in ("<super>", "<sub>"):
        return rf"\text{kind[1:-1]}script{{{for_latex(plain)}}}"
    return plain.replace("⁄", "/") if kind == "<fraction>" else char


def for_csv(text: str) -> str:
    """Put a quote before text that a spreadsheet would read as a formula."""
    return f"'{text}" if text[:1] in tuple("=+-@") and not _FIGURES.fullmatch(text) else text
