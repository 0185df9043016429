"""The two layouts of a repeated outcome, a row for each visit or for each subject, as one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.counting import decoded, distinct_values, not_labels
from incomplete_ct.data.patterns import unused_name
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import is_missing
from incomplete_ct.data.source import Source
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import Names


@dataclass(frozen=True, eq=False)
class LongFrame:
    """A frame with a row for each visit, and the roles of its columns.

    Attributes
    ----------
    subjects : ndarray
        Each row's subject, numbered from 0 as they first appear; -1 if it has none.
    counts : Series, optional
        The number of subjects that each row stands for.
    subject : hashable, optional
        The column that identifies the subjects, if there is one.
    wide : DataFrame, optional
        The user's frame, if it has a row for each subject. The visits are then its columns.
    """

    frame: pd.DataFrame
    subjects: Array
    counts: pd.Series | None
    reading: Reading
    outcome: Hashable
    time: Hashable
    subject: Hashable = None
    wide: pd.DataFrame | None = None

    def subject_findings(self) -> list[Finding]:
        """Check whether one subject's visits may have been taken for several subjects'."""
        if self.subject is None or self.wide is not None:
            return []
        if np.bincount(self.subjects[self.subjects >= 0], minlength=1).max() > 1:
            values = distinct_values(self.frame[self.subject])[1]
            return labels.identifier_findings(self.subject, values, self.reading.ignore_case)
        message = (
            f"No {self.subject!r} has two visits, so a subject's visits say nothing of each other. "
            "In subject=, name the column that all the rows of one subject share."
        )
        return [Finding("seen_once", message)]

    def describe(self, row: int) -> str:
        """Name the subject of a row, for an error."""
        if self.subject is None:
            return f"the subject in row {self.frame.index[[row]].tolist()[0]!r}"
        return f"{self.subject}={labels.clean(self.frame[self.subject].iloc[row])!r}"


def as_long(
    source: Source,
    outcome: Hashable,
    subject: Hashable,
    time: Names,
    baseline: Sequence[Hashable],
    reading: Reading,
) -> LongFrame:
    """Take either layout as a long frame; `baseline` names the group and the covariates."""
    if outcome is None or not all(isinstance(name, Hashable) for name in (outcome, subject)):
        raise OptionError(
            "outcome and subject= each take one name. If several columns identify a subject, "
            "join them into one, as with data.groupby(columns).ngroup(). For one row per "
            "subject, list the outcome's columns in time=, and give any name for the outcome."
        )
    if isinstance(time, set | frozenset):
        raise OptionError("A set has no order. Give time= a list of columns, first visit first.")
    if not isinstance(time, Hashable) or (isinstance(time, tuple) and time not in source.columns):
        return _melted(source, outcome, subject, as_names(time, "time"), baseline, reading)
    if subject is None:
        raise OptionError(
            "Name the column that identifies the subjects in subject=. Or, for one row per "
            "subject, list the outcome's columns in time=, in the order of the visits."
        )
    frame, counts = _rows(source, [outcome, subject, time, *baseline], reading)
    return LongFrame(
        frame, _numbered(frame[subject], reading), counts, reading, outcome, time, subject
    )


def _rows(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Give a pandas frame with these columns, and the count of each row if there is one."""
    if twice := [name for name in names if names.count(name) > 1]:
        raise OptionError(f"Column {twice[0]!r} is named twice. Give each column one role.")
    source.choose(list(names), [], reading)
    return source.rows(names, reading, "A repeated outcome")


def _numbered(identifiers: pd.Series, reading: Reading) -> Array:
    """Number the rows' subjects, whose identifiers are compared as labels are."""
    try:
        places, values = distinct_values(identifiers)
    except (TypeError, NotImplementedError):
        raise not_labels(identifiers.name) from None
    cleaned = map(labels.clean, values)
    keys = [None if label is None else labels.key(label, reading.ignore_case) for label in cleaned]
    return np.append(pd.factorize(np.array(keys, object))[0], -1)[places]


def _melted(
    source: Source,
    outcome: Hashable,
    subject: Hashable,
    visits: Sequence[Hashable],
    baseline: Sequence[Hashable],
    reading: Reading,
) -> LongFrame:
    """Give each subject's row once for each of its columns `visits`."""
    identified = [] if subject is None else [subject]
    wide, counts = _rows(source, [*visits, *baseline, *identified], reading)
    if len(visits) < 2:
        raise too_few_visits("time= lists")
    if outcome in wide.columns and outcome not in visits:
        raise OptionError(
            f"With a list in time=, the outcome's name is a new one, and {outcome!r} is another "
            "column. If it is a visit, add it to time=; otherwise choose another name."
        )
    rows = np.repeat(np.arange(len(wide)), len(visits))
    frame = wide.drop(columns=list(visits)).take(rows)
    time = unused_name("time", [outcome, *frame.columns])
    names: pd.Index[Any] = pd.Index(list(visits), dtype=object, tupleize_cols=False)
    frame[time] = pd.Categorical.from_codes(np.arange(len(rows)) % len(visits), names, ordered=True)
    own = reading.restricted(visits) if isinstance(reading.missing_values, Mapping) else Reading()
    stacked = _stacked([_without_codes(decoded(wide[name]), own) for name in visits])
    frame[outcome] = stacked.array.take(np.arange(len(rows)).reshape(len(visits), -1).T.ravel())
    subjects = rows if subject is None else _numbered(wide[subject], reading)[rows]
    counts = None if counts is None else counts.take(rows)
    reading = _for_outcome(reading, visits, outcome)
    return LongFrame(frame, subjects, counts, reading, outcome, time, subject, wide)


def _without_codes(column: pd.Series, reading: Reading) -> pd.Series:
    """Blank the codes that mean missing at this visit, and perhaps not at the others."""
    if not reading.missing_in(column.name):
        return column
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object).mask(is_missing(column, reading))
    categories = column.cat.categories.to_series(name=column.name)
    return column.cat.remove_categories(categories[is_missing(categories, reading)])


def _stacked(columns: Sequence[pd.Series]) -> pd.Series:
    """Put the visits' columns end to end; if one's categories hold all the values, keep those."""
    stacked = pd.concat([column.astype(object) for column in columns], ignore_index=True)
    dtypes = [column.dtype for column in columns if isinstance(column.dtype, pd.CategoricalDtype)]
    widest = max(dtypes, key=lambda dtype: (len(dtype.categories), dtype.ordered), default=None)
    if widest is not None and stacked.dropna().isin(widest.categories).all():
        return stacked.astype(widest)
    return stacked.infer_objects()


def _for_outcome(reading: Reading, visits: Sequence[Hashable], outcome: Hashable) -> Reading:
    """Apply to the outcome the levels that any visit's column is given, since they share those."""
    options: dict[str, Any] = {}
    if isinstance(codes := reading.missing_values, Mapping):
        options["missing_values"] = {name: codes[name] for name in codes if name not in visits}
    for option in ("levels", "coarsened"):
        if isinstance(given := getattr(reading, option), Mapping):
            stated = [value for name, value in given.items() if name in (*visits, outcome)]
            if len({repr(value) for value in stated}) > 1:
                raise OptionError(
                    f"{option}= says different things of different visits, which share their "
                    f"levels. Give it once, as {{{outcome!r}: ...}}."
                )
            options[option] = {outcome if n in visits else n: value for n, value in given.items()}
    return replace(reading, **options)


def too_few_visits(where: str) -> DataError:
    """Make the error for an outcome that is not repeated."""
    return DataError(
        f"A repeated outcome needs two visits or more, and {where} fewer. For one visit, use MLEEM "
        "with the covariates as auxiliary=."
    )


@dataclass(frozen=True, eq=False)
class VisitRows:
    """Where each subject is in the user's frame.

    Attributes
    ----------
    row_of : ndarray
        The row of each subject and visit in the long frame, or -1.
    observed_in : dict
        For the group and each covariate, a row of each subject that has it if any does.
    record_of, counts : ndarray
        Each subject's record, and the number of subjects that it stands for.
    """

    long: LongFrame
    time: Variable
    row_of: Array
    observed_in: Mapping[Hashable, Array]
    record_of: Array
    counts: Array

    @cached_property
    def due(self) -> pd.DataFrame:
        """A row for each subject and visit, in that order, with the baseline columns filled in.

        If rows had to be added, the index is a new one, and they have NaN in any other column that
        changes between a subject's visits.
        """
        long, rows, n_visits = self.long, self.row_of.ravel(), self.row_of.shape[1]
        any_row = np.repeat(next(iter(self.observed_in.values())), n_visits)
        frame = long.frame.take(np.where(rows < 0, any_row, rows))
        if (rows < 0).any():
            frame = frame.reset_index(drop=True)
            for position in range(frame.shape[1]):
                column = frame.iloc[:, position]
                if not column.array.equals(long.frame.iloc[:, position].array.take(any_row)):
                    frame.isetitem(position, column.where(rows >= 0).array)
        sources = {name: np.repeat(row, n_visits) for name, row in self.observed_in.items()}
        sources[long.time] = np.tile(self.row_of.max(0), len(self.row_of))
        if long.subject is not None:
            sources[long.subject] = any_row
        for name, source in sources.items():
            frame[name] = long.frame[name].array.take(source)
        return frame
