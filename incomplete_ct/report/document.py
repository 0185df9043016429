"""A statsmodels summary that escapes its labels in each format. It imports statsmodels."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from incomplete_ct._checks import for_notebook
from incomplete_ct.report import latex
from incomplete_ct.report.escaping import for_csv, for_latex

_WIDTH = 78
_RULED = "border-bottom: 1px solid"
_TABLE = f"border-collapse: collapse; margin-bottom: 1em; border-top: 1px solid; {_RULED}"
_CELL = "padding: 0.15em 0.5em; vertical-align: top"
# A label of up to so many characters is never broken across lines.
_SHORT = 16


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
                is_kept_whole = len(text) <= _SHORT or not (is_label or tag == "th")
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
        return latex.table(self.header, self.rows, self.stubs)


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
