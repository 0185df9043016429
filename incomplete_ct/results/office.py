"""Tables written for Word and Excel. Their libraries are imported when the first one is."""

from __future__ import annotations

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import pandas as pd

from incomplete_ct.exceptions import OptionError

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

# XML, which both formats are made of, cannot hold these characters.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# In characters: the widest that a column is made, and the narrowest that a heading wraps to.
_WIDEST, _HEADING = 40, 12
# In points: the type of a table and of its notes; and the width of a character and of a cell's
# margins, at that type.
_TYPE, _NOTES_TYPE, _CHARACTER, _MARGINS = 9, 8, 4.6, 20
# A typeface that every system has, or has one of the same widths for.
_FACE = "Arial"
# A table of up to so many rows is kept on one page.
_ROWS_TO_A_PAGE = 30
# A table may be squeezed to this share of its width, before the page is turned.
_SQUEEZED = 0.9


class PaperTable(NamedTuple):
    """A table of text for a paper. The levels of the `frame`'s index are its first columns."""

    title: str
    frame: pd.DataFrame
    notes: Sequence[str]

    @property
    def lines(self) -> list[list[str]]:
        """The headings, and then the rows."""
        index = self.frame.index
        labels = zip(*(index.get_level_values(k) for k in range(index.nlevels)), strict=True)
        rows = ([*label, *row] for label, row in zip(labels, self.frame.to_numpy(), strict=True))
        header = ["" if name is None else name for name in (*index.names, *self.frame.columns)]
        return [list(map(_writable, line)) for line in (header, *rows)]

    @property
    def widths(self) -> list[int]:
        """The characters that each column needs."""
        header, *rows = self.lines
        longest = (max(map(len, column)) for column in zip(*rows, strict=True))
        least = (
            max([min(len(text), _HEADING), *(len(word) + 1 for word in text.split())])
            for text in header
        )
        return [min(max(pair), _WIDEST) for pair in zip(longest, least, strict=True)]


def _writable(value: Any) -> str:
    return _FORBIDDEN.sub("\ufffd", str(value))


def _library(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(f"This needs {name}, of the extra 'office': pip install {name}") from None


def _continues(path: File, suffix: str, append: bool) -> bool:
    """Check where a table is to go, and tell whether there is a document to add it to."""
    if not isinstance(path, str | os.PathLike):
        if append:
            raise OptionError("append=True takes a path, and not an open file.")
        return False
    if Path(path).suffix.lower() != suffix:
        raise OptionError(f"Office opens this format only if the file's name ends in {suffix}.")
    return append and Path(path).exists()


class Exported(ABC):
    """A table that goes into a paper."""

    @abstractmethod
    def _paper_table(self) -> PaperTable:
        """Give the whole table as text."""

    def to_excel(self, path: File, *, append: bool = False) -> None:
        """Write the table, its title and its notes to a workbook. Every cell is text.

        Parameters
        ----------
        path : str, path or binary file
            Where to write the ``.xlsx`` file.
        append : bool, default False
            Whether to add a sheet to any workbook that is there, and not to replace it.
        """
        openpyxl = _library("openpyxl", "openpyxl")
        if _continues(path, ".xlsx", append):
            book = openpyxl.load_workbook(path)
        else:
            book = openpyxl.Workbook()
            book.remove(book.active)
        _fill_sheet(book.create_sheet(f"Table {len(book.worksheets) + 1}"), self._paper_table())
        book.save(path)

    def to_docx(self, path: File, *, append: bool = False) -> None:
        """Write the table, its title and its notes to a Word document, ruled as in a journal.

        Parameters
        ----------
        path : str, path or binary file
            Where to write the ``.docx`` file.
        append : bool, default False
            Whether to add to the end of any document that is there, and not to replace it.
        """
        docx = _library("docx", "python-docx")
        target = os.fspath(path) if isinstance(path, os.PathLike) else path
        if _continues(path, ".docx", append):
            document = docx.Document(target)
        else:
            document = docx.Document()
            page, about = document.sections[0], document.core_properties
            page.left_margin = page.right_margin = docx.shared.Inches(1)
            about.author = about.comments = ""  # which would name the library
        _add_to_document(document, self._paper_table())
        document.save(target)


def _fill_sheet(sheet: Any, table: PaperTable) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    def write(row: int, column: int, text: str) -> Any:
        cell = sheet.cell(row, column, text or None)
        # Otherwise "=1+1" would be a formula, and once it is edited "1-2" would be a date.
        cell.data_type, cell.number_format, cell.font = "s", "@", Font(_FACE, 9)
        return cell

    lines, widths, rule = table.lines, table.widths, Side("thin")
    write(1, 1, _writable(table.title)).font = Font(_FACE, 10, bold=True)
    for row, line in enumerate(lines):
        for column, text in enumerate(line):
            cell, is_label = write(row + 2, column + 1, text), column < table.frame.index.nlevels
            cell.font = Font(_FACE, 10, bold=not row)
            cell.alignment = Alignment("left" if is_label else "right", "top", wrap_text=True)
            cell.border = Border(
                top=None if row else rule, bottom=rule if row in (0, len(lines) - 1) else None
            )
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width + 3
    for row, note in enumerate(table.notes, len(lines) + 3):
        write(row, 1, _writable(note)).alignment = Alignment(vertical="top", wrap_text=True)
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=len(widths))
        # A merged cell does not grow to fit its text.
        sheet.row_dimensions[row].height = 15 * (1 + len(note) // (sum(widths) + 2 * len(widths)))
    sheet.freeze_panes = "A3"
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0


def _add_to_document(document: Any, table: PaperTable) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    lines, style = table.lines, _style(document, "Table Text", _TYPE)
    wanted = [Pt(_CHARACTER * width + _MARGINS) for width in table.widths]
    shrinking = min(_make_room(document, _SQUEEZED * sum(wanted)) / sum(wanted), 1)
    title = document.add_paragraph(style=_style(document, "Table Title", _TYPE + 1))
    title.add_run(_writable(table.title)).bold = True
    title.paragraph_format.keep_with_next, title.paragraph_format.space_before = True, Pt(12)
    grid = document.add_table(len(lines), len(wanted))
    grid.autofit, widths = False, [int(width * shrinking) for width in wanted]
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for number, (row, line) in enumerate(zip(grid.rows, lines, strict=True)):
        for column, (cell, text) in enumerate(zip(row.cells, line, strict=True)):
            paragraph, cell.width = cell.paragraphs[0], widths[column]
            paragraph.style = style
            paragraph.add_run(text).bold = not number
            paragraph.paragraph_format.keep_with_next = len(lines) <= _ROWS_TO_A_PAGE
            if column >= table.frame.index.nlevels:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            _rule(cell, ["top"] * (not number) + ["bottom"] * (number in (0, len(lines) - 1)))
    grid.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # repeated on each page
    for note in table.notes:
        document.add_paragraph(_writable(note), _style(document, "Table Note", _NOTES_TYPE))


def _style(document: Any, name: str, points: int) -> Any:
    """Give a paragraph style, by which the user can restyle every table; make it if need be."""
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Pt

    if name not in document.styles:
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.font.name, style.font.size = _FACE, Pt(points)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
        style.paragraph_format.line_spacing = 1
    return document.styles[name]


def _make_room(document: Any, width: float) -> int:
    """Turn the page on its side if a table of this `width` needs it; give the text's width."""
    from docx.enum.section import WD_ORIENT

    page = document.sections[-1]
    margins = page.left_margin + page.right_margin
    if page.page_width - margins < width and page.page_width < page.page_height:
        if document.paragraphs or document.tables:
            page = document.add_section()
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    return int(page.page_width - margins)


def _rule(cell: Any, sides: Sequence[str]) -> None:
    """Draw some sides of a cell, for which python-docx has no call of its own."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if sides:
        borders = OxmlElement("w:tcBorders")
        for side in sides:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)
