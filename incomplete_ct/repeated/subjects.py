"""One record for each distinct subject, gathered from the rows of visits; and who was seen when."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from incomplete_ct.data.column_kinds import (
    count_distinct,
    is_measurement,
    is_spoilt_measurement,
    is_too_fine,
    measurement_findings,
    read_numbers,
    require_usable,
)
from incomplete_ct.data.labels import TO_NUMBERS
from incomplete_ct.data.patterns import PatternCounts, Records, unused_name
from incomplete_ct.data.reading import Reading, fractional_count_findings
from incomplete_ct.data.rows import Rows, encode_rows
from incomplete_ct.data.source import Source
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import DataError, LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.wording import listing
from incomplete_ct.repeated.layout import LongFrame, VisitRows, too_few_visits
from incomplete_ct.repeated.trial import visits_until_dropout

# An outcome with more distinct numbers than this is a measurement, and no rating scale.
_MOST_SCORES = 21
IN_WINDOWS = "If these are the times at which each subject came, group them into visits with pd.cut"


@dataclass(frozen=True, eq=False)
class Subjects:
    """The subjects of a study with repeated visits.

    Attributes
    ----------
    records : Records
        Their group, categorical covariates and outcome at each visit; and numeric covariates.
    rows : VisitRows, optional
        The user's rows.
    """

    outcome: Variable
    time: Variable
    records: Records
    findings: tuple[Finding, ...]
    rows: VisitRows | None

    @classmethod
    def read(cls, long: LongFrame, group: Hashable, covariates: Sequence[Hashable]) -> Subjects:
        """Check the rows, and gather them by subject."""
        source, frame = Source(long.frame), long.frame
        reading = replace(long.reading, freq_weights=long.counts)
        numeric = [name for name in covariates if is_measurement(source, name, reading)]
        names = [long.outcome, long.time, group, *(v for v in covariates if v not in numeric)]
        _check_sizes(long, source)
        patterns, _, findings = source.read(names, reading)
        outcome, time, *baseline = patterns.variables
        codes, weights = encode_rows(frame, patterns.variables), Rows(frame, long.counts).weights
        kept, blank = _rows_of_subjects(long, codes, patterns.variables, weights)
        owners = np.full(len(frame), -1)
        owners[kept] = np.unique(long.subjects[kept], return_inverse=True)[1]
        numbers = read_numbers(frame, numeric, reading)
        require_usable(numeric, numbers)
        missing = [variable.missing for variable in baseline]
        values = np.hstack([np.where(codes[:, 2:] == missing, np.nan, codes[:, 2:]), numbers])
        columns = zip([*names[2:], *numeric], values.T, strict=True)
        observed_in = {
            name: _observed_row(long, owners, name, column, group) for name, column in columns
        }
        counts = weights[_observed_row(long, owners, "freq_weights=", weights, group)]
        column = np.take_along_axis(values, np.column_stack(list(observed_in.values())), 0)
        levels = np.where(np.isnan(column[:, : len(baseline)]), missing, column[:, : len(baseline)])
        _require_groups(long, baseline[0], levels[:, 0], observed_in[group])
        row_of = _row_of_each_visit(long, owners, codes[:, 1], time)
        visits = np.where(row_of >= 0, codes[row_of, 0], outcome.missing)
        variables = [*baseline, *_visit_variables(long, outcome, time, list(observed_in))]
        by_subject = np.hstack([levels, visits]).astype(np.int16)
        merged = PatternCounts.merged(variables, by_subject, counts)
        records, record_of = Records.merged(
            merged, merged.locate(by_subject), numeric, column[:, len(baseline) :], counts
        )
        findings += warn(
            *measurement_findings(frame, numeric, numbers), *fractional_count_findings(merged)
        )
        findings += [Finding("blank_rows", f"{blank:,} blank row(s) are ignored.", "note")] * bool(
            blank
        )
        rows = VisitRows(long, time, row_of, observed_in, record_of, counts)
        found = cls(outcome, time, records, tuple(findings), rows)
        found._require_all_observed()
        found._require_categories(reading)
        return replace(found, findings=(*findings, *warn(*long.subject_findings())))

    @property
    def group(self) -> Variable:
        """The variable of the groups."""
        return self.records.variables[0]

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables of the reported table."""
        return self.outcome, self.group, self.time

    @property
    def visits(self) -> list[int]:
        """The positions of the visits among the records' columns."""
        end = len(self.records.variables)
        return list(range(end - len(self.time.levels), end))

    @property
    def covariates(self) -> list[int]:
        """The positions of the covariates among the records' columns."""
        return [v for v in range(1, len(self.records.names)) if v not in self.visits]

    @property
    def absorbing(self) -> list[int]:
        """The positions of the levels that are often kept and never left, as death is."""
        records, found = self.records, []
        codes, observed = records.codes[:, self.visits], records.exact[:, self.visits]
        for level in range(len(self.outcome.levels)):
            later = np.logical_or.accumulate(codes == level, axis=1)[:, :-1] & observed[:, 1:]
            is_kept = (codes[:, 1:] == level)[later].all() and (codes != level)[observed].any()
            # A level is taken as absorbing if it has been kept 20 times, and never left.
            if is_kept and records.counts @ later.sum(1) >= 20:
                found.append(level)
        return found

    def by_visit(self) -> PatternCounts:
        """Count the outcome, the group and the visit, over every visit that was due."""
        outcomes, records = self.records.codes[:, self.visits], self.records
        parts = np.broadcast_arrays(outcomes, records.codes[:, :1], np.arange(len(self.visits)))
        codes, counts = np.reshape(parts, (3, -1)).T, np.repeat(records.counts, len(self.visits))
        return PatternCounts.merged(self.variables, codes, counts)

    def _require_categories(self, reading: Reading) -> None:
        """Refuse a covariate whose levels are numbers as text, or too many to learn anything of."""
        for variable in self.records.variables[1 : self.visits[0]]:
            too_fine = is_too_fine(len(variable.levels), self.records.counts.sum())
            if is_spoilt_measurement(variable, reading) or (
                too_fine and not reading.declares(variable.name)
            ):
                raise DataError(
                    f"The covariate {variable.name!r} has no numeric dtype, so each of its "
                    f"{len(variable.levels):,} values, such as {listing(variable.levels[-2:])}, "
                    "would be a level. If it is a measurement, "
                    f"{TO_NUMBERS}. If it is a category, merge levels, or list them in levels=."
                )

    def _require_all_observed(self) -> None:
        """Refuse a visit or a covariate that is never observed in some group."""
        records = self.records
        for code, level in enumerate(self.group.levels):
            observed = np.any(records.observed[records.codes[:, 0] == code], axis=0)
            nobody = f"Nobody with {self.group.name}={level!r} has"
            if unseen := self.time.index[~observed[self.visits]].tolist():
                is_last = unseen == [self.time.levels[-1]]
                raise DataError(
                    f"{nobody} {self.outcome.name!r} observed at "
                    f"{self.time.name}={listing(unseen, 4)}{', the last visit' * is_last}, so "
                    "that group's risk there cannot be estimated. Leave out that visit or that "
                    "group, from any levels= too." + f" {IN_WINDOWS}." * (len(unseen) > 1)
                )
            if not observed.all():
                name = records.names[observed.argmin()]
                raise DataError(f"{nobody} {name!r} observed. Leave it out of covariates=.")


def _check_sizes(long: LongFrame, source: Source) -> None:
    """Refuse an outcome that is a measurement, and times that are not visits."""
    values = count_distinct(source, long.outcome, long.reading)
    if values > _MOST_SCORES and is_measurement(source, long.outcome, long.reading):
        raise DataError(
            f"The outcome {long.outcome!r} has {values:,} distinct numbers, and must be "
            "categorical. Group it with pd.cut; or if each is a level, list them in levels=."
        )
    count = count_distinct(source, long.time, long.reading)
    if count > limits.VISITS:
        raise LimitError(
            f"{long.time!r} has {count:,} distinct values, and the limit is {limits.VISITS} "
            f"visits. {IN_WINDOWS}."
        )


def _rows_of_subjects(
    long: LongFrame, codes: Array, variables: Sequence[Variable], weights: Array
) -> tuple[Array, int]:
    """Mark the rows that count; and count those that are blank. Refuse others without a place."""
    outcome, time = variables[:2]
    if len(time.levels) < 2:
        raise too_few_visits(f"{time.name!r} has")
    observed = codes != [variable.missing for variable in variables]
    blank = (long.subjects < 0) & ~observed.any(1)
    kept = ~blank & (weights > 0)
    if (nameless := kept & (long.subjects < 0)).any():
        raise DataError(
            f"{nameless.sum():,} row(s) have no {long.subject!r}, such as row "
            f"{long.frame.index[nameless].tolist()[0]!r}. If it is written on a subject's first "
            "row alone, fill it down with ffill(); otherwise correct or drop those rows."
        )
    if (undated := kept & observed[:, 0] & (codes[:, 1] >= len(time.levels))).any():
        raise DataError(
            f"{undated.sum():,} row(s) have {outcome.name!r} at no known {time.name!r}, such as "
            f"one of {long.describe(undated.argmax())}. Fill in the visit, or drop those rows."
        )
    return kept, int(blank.sum())


def _row_of_each_visit(long: LongFrame, owners: Array, visits: Array, time: Variable) -> Array:
    """Give the row of each subject and visit, or -1; refuse a subject who has two."""
    rows, size = np.flatnonzero((owners >= 0) & (visits < len(time.levels))), len(time.levels)
    slots = owners[rows] * size + visits[rows]
    row_of = np.full((owners.max() + 1) * size, -1)
    row_of[slots] = rows
    if len(twice := rows[row_of[slots] != rows]):
        raise DataError(
            f"A subject is there twice at one visit: {long.describe(twice[0])} has more than one "
            f"row for {time.name}={time.levels[visits[twice[0]]]!r}, and {len(twice):,} row(s) "
            "repeat another. Keep one row for each subject and visit, as with drop_duplicates. If "
            "the numbering starts again in each site or group, join that column to the subject's."
        )
    return row_of.reshape(-1, size)


def _observed_row(
    long: LongFrame, owners: Array, name: Hashable, values: Array, group: Hashable
) -> Array:
    """Give a row of each subject that has a baseline column, if any does; refuse two values."""
    of_subjects, observed = (
        np.flatnonzero(owners >= 0),
        np.flatnonzero((owners >= 0) & ~np.isnan(values)),
    )
    rows = np.empty(owners.max() + 1, np.int64)
    rows[owners[of_subjects]] = of_subjects
    rows[owners[observed]] = observed
    if not len(differing := observed[values[observed] != values[rows[owners[observed]]]]):
        return rows
    count, example = len(np.unique(owners[differing])), long.describe(differing[0])
    if name == group:
        raise DataError(
            f"A subject is in two groups: {name!r} has more than one value for {count:,} "
            f"subject(s), such as {example}. Give each subject the group it was assigned to. If "
            "the numbering starts again in each group, join that column to the subject's."
        )
    raise DataError(
        f"{name!r} changes between the visits of {count:,} subject(s), such as {example}. It must "
        "be the same throughout, as at baseline. Keep the first visit's value alone, as with "
        f"data[column].where(data[{long.time!r}] == first); NaN in the other rows does no harm."
    )


def _require_groups(long: LongFrame, group: Variable, codes: Array, rows: Array) -> None:
    if (unknown := codes >= len(group.levels)).any():
        raise DataError(
            f"{unknown.sum():,} subject(s) have no known {group.name!r}, such as "
            f"{long.describe(rows[unknown.argmax()])}. Fill in their group; or drop them, if they "
            "were never assigned to one."
        )


def _visit_variables(
    long: LongFrame, outcome: Variable, time: Variable, taken: Sequence[Hashable]
) -> list[Variable]:
    """Make the outcome at each visit a variable of its own."""
    names = (
        level if long.wide is not None else unused_name(f"{outcome.name}_{level}", taken)
        for level in time.levels
    )
    return [replace(outcome, name=name) for name in names]


@dataclass(frozen=True, eq=False)
class Attendance:
    """The numbers of subjects, by group and visit, who were seen, missed it or had dropped out.

    A subject has `missed` a visit if a later one was made. `outcomes` counts those who were seen by
    level, group and visit. `reference` is the group that a summary compares the others with.
    """

    outcomes: Array
    seen: Array
    missed: Array
    dropped: Array
    reference: int = 0

    @classmethod
    def of(cls, subjects: Subjects) -> Attendance:
        """Count the subjects."""
        records, patterns = subjects.records, subjects.by_visit()
        observed = records.observed[:, subjects.visits]
        gone = np.arange(observed.shape[1]) >= visits_until_dropout(observed.T)[:, None]
        groups = records.codes[:, 0] == np.arange(len(subjects.group.levels))[:, None]
        seen, missed, dropped = (
            groups * records.counts @ marked for marked in (observed, ~observed & ~gone, gone)
        )
        outcomes = patterns.allocation.complete_table(patterns.counts)
        return cls(outcomes.reshape(shape_of(subjects.variables)), seen, missed, dropped)

    @property
    def sizes(self) -> Array:
        """The number of subjects in each group."""
        return (self.seen + self.missed + self.dropped)[:, 0]
