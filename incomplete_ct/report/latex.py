"""Tables as LaTeX that fits a page, with no package but booktabs."""

import math
from collections.abc import Iterator, Sequence

from incomplete_ct.report.escaping import for_latex

Line = Sequence[str]

# In characters: the widths to which labels are wrapped, until the table fits; the width to which
# headings are; and the space between columns.
_LABEL_WIDTHS, _HEADING_WIDTH, _GAP = (40, 30, 24, 18), 14, 2
# The characters across a page in normal and in small type, and the lines down it.
_ACROSS, _ACROSS_IF_SMALL, _DOWN = 72, 113, 40
_EM_TO_A_CHARACTER = 0.5
_SMALL = r"{\footnotesize\setlength{\tabcolsep}{4pt}"


def table(header: Line, rows: Sequence[Line], stubs: int) -> str:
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
