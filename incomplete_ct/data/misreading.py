"""Signs that a file was read wrongly, or that a frame is not one row per unit."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.counting import RawColumn, is_blank
from incomplete_ct.data.patterns import FRACTIONAL_WEIGHT, PatternCounts, Records
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing, suggestion

# So many rows are searched for a subject's repeated visits.
SAMPLED_ROWS = 50_000


SUBJECT = re.compile(
    r"(u?subj(ect)?|pat(ient)?|pt|participant|person|respondent|record|case|child|study|p)?[ _.]?id"
    r"|subject|patient|participant|person|respondent|seqn",
    re.IGNORECASE,
)


_VISIT = re.compile(
    r"a?(visit|time|day|week|month|year|wave|occasion|period|session)[ _.]?(n|no|num|number|point)?"
    r"|redcap_event_name",
    re.IGNORECASE,
)


# A study has at most this many planned visits, and this share of its rows may be entered twice.
_MOST_VISITS, _ENTERED_TWICE = 50, 0.05


def subject_and_visit(columns: Sequence[Hashable]) -> list[Hashable]:
    """Give the first columns that are named like a subject and a visit, if there are both."""
    single = [name for name in columns if isinstance(name, str) and columns.count(name) == 1]
    found = [next(filter(kind.fullmatch, single), None) for kind in (SUBJECT, _VISIT)]
    return [] if None in found else list(found)


def repeated_visits(rows: pd.DataFrame, clustered: bool, *, by_option: bool) -> list[Finding]:
    """Check whether `rows` of a subject and a visit show repeated visits.

    If the subjects are `clustered`, the fault is only in the visits that are absent. If that is
    `by_option`, the user has asked for an analysis of rows, and a note will do.
    """
    subject, visit = rows.columns
    try:
        visits = rows.dropna().value_counts().loc[lambda counts: counts > 0]
    except TypeError:
        return []
    each = visits.groupby(level=0, observed=True).size()
    if not len(visits) or (visits > 1).mean() > _ENTERED_TWICE or each.max() < 2:
        return []
    if rows[visit].nunique() > _MOST_VISITS:
        return []
    if clustered and each.iloc[:-1].nunique() < 2:
        return []
    if clustered and by_option:
        note = f"Not every {subject!r} has a row for each {visit!r}. Only rows are imputed."
        return [Finding("visits_as_units", note, "note")]
    message = (
        f"There is a row for each {subject!r} and {visit!r}. Each is taken as a unit, so a "
        "subject's other visits say nothing of a missed one, and this is an analysis of complete "
        f"cases. Use RepeatedOutcome(data, <outcome>, subject={subject!r}, time={visit!r}, "
        f"group=<arm>). Or make one row for each subject, with data.pivot(index=[{subject!r}, "
        f"<baseline columns>], columns={visit!r}, values=<outcome>).reset_index(), and name the "
        f"other visits in auxiliary=. MultipleImputation, table_one and the regressions also take "
        f"cluster={subject!r}, with a row of NaN for each missed visit."
    )
    return [Finding("visits_as_units", message)]


# So many rows at either end of a file may be headings or a footer.
EDGE_ROWS = 4
# A label that occurs once stands out only among this many units, few of which are like it; and
# by itself it must be as long as a sentence.
_ENOUGH_UNITS, _FEW_ALIKE, _SENTENCE = 20, 0.2, 20
_NUMBERING = re.compile(r"no\.?|nr\.?|number|row|obs|index|#", re.IGNORECASE)
_WORDING = re.compile(r'.*"ImportId".*|(\S+ ){2,}\S+\?')
_SUBTOTAL = re.compile(r"(sub|grand )?totals?|sum|overall|(all|both)( \w+)?", re.IGNORECASE)


def is_unnamed(label: Any) -> bool:
    """Tell whether a label is one that pandas gives to a blank heading."""
    return isinstance(label, str) and re.fullmatch(r"Unnamed: \d+(_level_\d+)?", label) is not None


def _header_fault(columns: Sequence[Hashable]) -> str | None:
    """Say how the file was misread, if its header shows that."""
    first = str(columns[0]) if columns else ""
    if first.startswith(("ÿþ", "þÿ", "ï»¿")):
        encoding = "utf-8-sig" if first.startswith("ï") else "utf-16"
        return f"The first column is {first!r}: read the file with encoding={encoding!r}."
    if re.fullmatch(r"sep=.?", first):
        return f"The first line is Excel's {first!r}: read the file with skiprows=1."
    if len(columns) == 1 and (separator := re.search(r"[;\t|]|,(?! )", first)):
        return (
            f"The only column is {first!r}: read the file with sep={separator[0]!r}, "
            "or name that column in variables=."
        )
    if any(map(is_unnamed, columns)):
        return (
            f"The columns are {listing(columns)}, so one has no heading. Read the file with "
            "index_col=0 if it starts with a saved index, usecols= if a column is empty, or "
            "skiprows= if it has a title; or name the columns in variables=."
        )
    return None


def column_hint(wanted: Hashable, columns: Sequence[Hashable]) -> str:
    """Say what to do about a column that is not there."""
    closest, fault = suggestion(wanted, columns), _header_fault(columns)
    misspelt = len(columns) > 1 and closest.endswith("?")
    return closest if fault is None or misspelt else fault


def check_layout(data: Any, columns: Sequence[Hashable]) -> list[Finding]:
    """Refuse a misread header, and find a title line or a crosstab passed as rows.

    It applies when no variables are named, so that every column is about to be taken as one.
    """
    if fault := _header_fault(columns):
        raise DataError(f"The header looks misread. {fault}")
    if not isinstance(data, pd.DataFrame):
        return []
    if _is_under_a_title(data):
        message = (
            f"The only column is {columns[0]!r}, and its first row looks like a header. If the "
            "file starts with a title, read it with skiprows=1; if not, name the column in "
            "variables=."
        )
        return [Finding("heading_as_data", message)]
    named = None not in (*data.index.names, *data.columns.names)
    if named and all(dtype.kind in "iuf" for dtype in data.dtypes):
        message = (
            "The frame looks like a crosstab, but each row is taken as one unit. If it holds "
            "counts, pass IncompleteTable.from_crosstab(frame); if not, name the columns in "
            "variables=."
        )
        return [Finding("crosstab_as_rows", message)]
    return []


def _is_under_a_title(frame: pd.DataFrame) -> bool:
    """Recognise a first line with one field, which makes pandas take the rest for an index."""
    rows = frame.index
    if frame.shape[1] != 1 or len(frame) < 3 or any(rows.names) or rows.dtype.kind != "O":
        return False
    first, values = frame.iloc[0, 0], frame.iloc[:, 0]
    return isinstance(first, str) and values.isin([first]).sum() == 1


# The columns that number stacked imputations, each with the one that numbers their rows: of mice,
# Stata, Stata's older ice, SAS and SPSS.
STACKED = {
    ".imp": ".id",
    "_mi_m": "_mi_id",
    "_mj": "_mi",
    "_Imputation_": None,
    "Imputation_": None,
}


def imputations_as_units(name: Hashable) -> list[Finding]:
    """Report that the column `name` has several values, as if the rows were stacked imputations."""
    message = (
        f"The column {name!r} shows that the rows are several imputations, stacked. They are taken "
        "here as one sample, so standard errors are far too small. Pass the frame to "
        "MultipleImputation.from_imputations."
    )
    return [Finding("imputations_as_units", message)]


def copies_as_units(columns: Sequence[Hashable]) -> list[Finding]:
    """Check whether the rows are those of ``fractional_data()``."""
    if FRACTIONAL_WEIGHT not in columns:
        return []
    message = (
        f"The column {FRACTIONAL_WEIGHT!r} shows that the rows are the copies that "
        "fractional_data() makes. They are taken here as observed units, so standard errors and "
        "tests are wrong, and without that weight the estimates too. Ask the fit that made them, "
        "with any further column in its variables or covariates; or pass the weights of "
        "fractional_data(replicate_weights=True) in a SurveyDesign."
    )
    return [Finding("copies_as_units", message)]


def header_in_rows(variables: Sequence[Variable]) -> list[Finding]:
    """Check whether every column has its own name as a level."""
    for variable in variables:
        name = variable.name
        # pandas tells repeated headings apart as "yes" and "yes.1".
        spellings = {name, re.sub(r"\.\d+$", "", name)} if isinstance(name, str) else set()
        if spellings.isdisjoint(map(labels.key, variable.levels)):
            return []
    if len(variables) < 2:
        return []
    message = (
        f"The columns {listing(v.name for v in variables)} each have their own name as a level. If "
        "the file repeats its header, drop those rows; if it has none, read it with header=None; "
        "otherwise list the levels in levels=."
    )
    return [Finding("heading_as_data", message)]


def totals_row(column: RawColumn, totals: Array) -> list[Finding]:
    """Report each level that is named as a total and is the sum of the rest."""
    return [
        Finding(
            "totals_as_data",
            f"Column {column.name!r} has a level {value!r} whose count is the sum of the others. "
            "If it is a row of totals, drop it; otherwise list it in levels=.",
        )
        for value, total in zip(column.values, totals, strict=False)
        if _SUBTOTAL.fullmatch(str(value).strip())
        and total > 0
        and np.isclose(2 * total, [totals.sum(), totals[1:].sum()]).any()
    ]


# A value is the sum of so many others, that are not zero, only by design; and a total that was
# rounded is off by at most this share.
_ADDED_UP, _ROUNDED = 8, 1e-4


def total_among_values(records: Records, units: Array) -> list[Finding]:
    """Check whether one unit's value of some column is the sum of all the others'."""
    sums = {}
    for position, name in enumerate(records.names):
        if (values := records.as_numbers(position)) is None:
            continue
        values = np.nan_to_num(values)
        row = int(np.abs(values).argmax())
        stands_out = np.count_nonzero(np.abs(values) > 0.9 * abs(values[row])) == 1
        if stands_out and units[row] == 1 and units @ (values != 0) > _ADDED_UP:
            rest = units @ values - values[row]
            if abs(rest - values[row]) <= _ROUNDED * abs(rest):
                sums[name] = values[row]
    if not sums:
        return []
    name, total = next(iter(sums.items()))
    message = (
        f"One row's {listing(sums, 4)} is the sum of all the others', such as {name}={total:.10g}, "
        "and it is counted as a unit. If it is a row of totals, drop it, or read the file with "
        "skipfooter=."
    )
    return [Finding("totals_as_data", message)]


_WEIGHT = re.compile(r"weight|wgt|wght|wt|pond|gewicht|peso|^[sp]?w$", re.IGNORECASE)
_COUNT = re.compile(r"count|freq|fweight|^n$|^len$", re.IGNORECASE)
_OF_A_DESIGN = re.compile(r"psu|strat", re.IGNORECASE)
# A table of counts seldom has so many rows that it can be mistaken, and may repeat this share.
_ROWS_OF_A_SURVEY, _REPEATED = 50, 0.05


def weights_as_counts(others: pd.DataFrame, counts: pd.Series) -> list[Finding]:
    """Check whether whole `counts` look like sampling weights, beside the `others` columns.

    They do if the rows are those of single units, and not one for each combination of values; and
    if the names are a survey's, or else every count is large.
    """
    weights = pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=0.0)
    weights, name = weights[weights > 0], str(counts.name)
    if _COUNT.search(name) or len(weights) < _ROWS_OF_A_SURVEY or (weights % 1).any():
        return []
    is_named = _WEIGHT.search(name) or any(_OF_A_DESIGN.search(str(each)) for each in others)
    if not 1 < weights.max() <= limits.COUNT or not (is_named or weights.min() >= _ENOUGH_UNITS):
        return []
    try:
        repeats = others.duplicated().mean() > _REPEATED
        if not repeats and not (is_named and (2 * others.nunique() > len(others)).any()):
            return []
    except (TypeError, NotImplementedError):
        return []
    message = (
        f"freq_weights= makes each row stand for {weights.mean():,.1f} units on average, yet the "
        "rows look like single units. If these are sampling weights, standard errors and p-values "
        "are too small: pass design=SurveyDesign(weights) instead, with any strata= and psu=. If "
        "they are counts, name their column 'count'."
    )
    return [Finding("weights_as_counts", message)]


def blank_total(patterns: PatternCounts) -> list[Finding]:
    """Check whether the count without labels is the sum of the others."""
    counts, empty = patterns.counts, ~np.any(patterns.observed, 1)
    blank, sums = counts[empty].sum(), [counts[~empty].sum(), counts @ patterns.exact.all(1)]
    if blank < _ENOUGH_UNITS or len(np.unique(counts)) < EDGE_ROWS or blank not in sums:
        return []
    message = (
        f"The count of {blank:,.0f} that has no labels is the sum of others, and is taken as units "
        "with nothing observed. If it is a total, as ROLLUP adds, drop it and any subtotals."
    )
    return [Finding("totals_as_data", message)]


def odd_levels(variable: Variable, counts: Array) -> list[Finding]:
    """Check whether rows' levels look like identifiers or like questions.

    `counts` has the number of rows with each level.
    """
    name, levels = variable.name, variable.levels
    named = any(kind.fullmatch(str(name).strip("._")) for kind in (SUBJECT, _NUMBERING))
    if (
        len(levels) >= _ENOUGH_UNITS
        and counts.max() == 1
        and (named or isinstance(levels[-1], float))
    ):
        message = (
            f"Each row has its own level of {name!r}, so no table of it means anything. If it is "
            "an identifier, leave it out with variables=; if it is a measurement, group it with "
            "pd.cut or use it as I(x) in a formula."
        )
        return [Finding("identifier_as_variable", message)]
    rare = itertools.compress(levels, counts * _ENOUGH_UNITS <= counts.sum())
    if not (questions := [v for v in rare if isinstance(v, str) and _WORDING.fullmatch(v)]):
        return []
    message = (
        f"Column {name!r} has {listing(questions, 2)}, which looks like a heading. If so, read "
        "each file with skiprows=, which leaves out the rows under its header; if it is an "
        "answer, list it in levels=."
    )
    return [Finding("heading_as_data", message)]


def lone_labels(patterns: PatternCounts) -> list[Array]:
    """Mark each variable's codes whose label is text that one unit alone has."""
    found, total = [], patterns.counts.sum()
    for variable, codes in zip(patterns.variables, patterns.codes.T, strict=True):
        once = np.bincount(codes, patterns.counts, variable.missing + 1) == 1
        once[-1] = False
        common = itertools.compress(variable.labels, ~once)
        is_text = all(labels.as_number(label) is None for label in common)
        for code in np.flatnonzero(once):
            label = variable.labels[code]
            once[code] = isinstance(label, str) and (is_text or labels.as_number(label) is None)
        found.append(once & (total >= _ENOUGH_UNITS and once.sum() <= _FEW_ALIKE * total))
    return found


def stray_rows(
    edge: pd.DataFrame, variables: Sequence[Variable], lone: list[Array], *, first: bool
) -> list[Finding]:
    """Check whether the rows at an end of a file are not units.

    `edge` holds the `first` rows, or else the last in reverse. They are doubted as far as all their
    labels are `lone`, as the wording and the codes of questions are under a survey tool's header.
    """
    count, words = 0, list[Any]()
    for number, row in enumerate(edge.itertuples(index=False), 1):
        codes = [v.encode([value])[0] for v, value in zip(variables, row, strict=True)]
        observed = [axis for axis, v in enumerate(variables) if codes[axis] != v.missing]
        if not all(lone[axis][codes[axis]] for axis in observed):
            break
        words += [variables[axis].labels[codes[axis]] for axis in observed]
        count = number if observed else count
    telling = (
        len(word) >= _SENTENCE or word.endswith("?") or labels.is_total(word) for word in words
    )
    if len(words) < 2 and not any(telling):
        return []
    end, kind = ("first", "headings") if first else ("last", "a footer")
    option = f"skiprows={list(range(1, count + 1))}" if first else f"skipfooter={count}"
    rest = f"data[{count}:]" if first else f"data[:-{count}]"
    message = (
        f"The {end} {count} row(s) hold {listing(words, 3)}, which no other row has, and are "
        f"counted as units. If they are {kind}, keep {rest} only, as pandas' {option} "
        "does in a plain file; if they are answers, list the levels in levels=."
    )
    return [Finding("heading_as_data", message)]


def shifted_columns(frame: pd.DataFrame) -> list[Finding]:
    """Check whether pandas seems to have read each column from the next.

    When the rows end with a separator and the header does not, pandas takes their first field
    for an unnamed index, and the last column is left empty.
    """
    rows = frame.index
    if frame.shape[1] < 2 or not len(rows) or any(name is not None for name in rows.names):
        return []
    # Filtering, sorting and concatenating leave row numbers too, so those are doubted only beside
    # a column of identifiers that repeat.
    numbers = rows.dtype.kind in "iu" and (
        rows.is_unique or rows[:EDGE_ROWS].tolist() == [*range(EDGE_ROWS)]
    )
    identifies = any(kind.fullmatch(str(frame.columns[0])) for kind in (SUBJECT, _NUMBERING))
    if numbers and (not identifies or frame.iloc[:, 0].is_unique):
        return []
    if not all(is_blank(frame.iloc[:stop, -1]).all() for stop in (EDGE_ROWS, None)):
        return []
    message = (
        f"The last column, {frame.columns[-1]!r}, is empty and the rows have unnamed labels. If "
        "the file's rows end with a separator, pandas has read each column from the next one: "
        "read it with index_col=False."
    )
    return [Finding("shifted_columns", message)]
