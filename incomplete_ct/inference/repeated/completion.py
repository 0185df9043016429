"""The visits of a repeated outcome, as a fit completes them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.data.repeated.rows import VisitRows
from incomplete_ct.data.repeated.subjects import Subjects
from incomplete_ct.data.rows import Rows
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.completed.completion import Completion, Shares, copy_rows, rows_gone
from incomplete_ct.inference.completed.imputations import MultiplyImputed


@dataclass(frozen=True)
class ExpectedVisits(Completion):
    """The `subjects`, and each record's `chances` of each level at each visit.

    The `patterns` are those of the outcome, the group and the visit.
    """

    subjects: Subjects
    chances: Array

    def table(self) -> Array:
        """Give the observed plus the allocated counts."""
        records = self.subjects.records
        groups = records.codes[:, :1] == np.arange(len(self.subjects.group.levels))
        return (self.chances * records.counts @ groups).swapaxes(1, 2).ravel()

    def observed(self) -> Array:
        """Give the part of `table` that was observed."""
        return self.patterns.allocation.complete_table(self.patterns.counts)

    def without_rows(self) -> Completion:
        """Keep counts only."""
        return replace(self, subjects=replace(self.subjects, rows=None))

    @property
    def visit_rows(self) -> VisitRows:
        """The user's rows."""
        if self.subjects.rows is None:
            raise rows_gone()
        return self.subjects.rows

    def fractional(self, replicates: bool) -> pd.DataFrame:
        """Give a row for each subject, visit and level that the subject may have there."""
        if replicates:
            raise InferenceError(
                "A repeated outcome has no replicate weights. For an analysis of your own, fit "
                "with m= and use pool()."
            )
        rows, n_visits = self.visit_rows, len(self.subjects.visits)
        chances = self.chances.T.reshape(-1, len(self.chances))
        slots, levels = np.nonzero(chances)
        entries = Shares(slots, levels[:, None], chances[slots, levels][None])
        groups = (rows.record_of[:, None] * n_visits + np.arange(n_visits)).ravel()
        counts = None if rows.long.counts is None else pd.Series(np.repeat(rows.counts, n_visits))
        due = Rows(rows.due, counts)
        return copy_rows(due, groups, entries, [self.subjects.outcome], (), None, None)


class ImputedTables(NamedTuple):
    """The `completed` counts of outcome, group and visit, one imputation a row."""

    completed: Array
    m: int
    per_chain: int = 1


@dataclass(frozen=True)
class ImputedVisits(ExpectedVisits, MultiplyImputed):
    """Imputations of the visits and covariates.

    Each of the `draws` has every column of the records, for the subjects in their records' order.
    """

    draws: Sequence[Sequence[Array]]
    takes_columns = "covariates= (but make a column of the visit, such as a week, in the analysis)"

    def frames(self) -> Callable[[int], pd.DataFrame]:
        """Give the function that makes each completed frame, in the layout of the user's."""
        rows = self.visit_rows
        subject_of = np.repeat(np.arange(len(rows.counts)), np.rint(rows.counts).astype(int))
        places = np.argsort(np.argsort(rows.record_of[subject_of], kind="stable"))
        return partial(self._frame, subject_of, places)

    def _frame(self, subject_of: Array, places: Array, number: int) -> pd.DataFrame:
        """Fill in the rows of the units, given each one's subject and its place in a draw."""
        rows, records, visits = self.visit_rows, self.subjects.records, self.subjects.visits
        long, columns = rows.long, [column[places] for column in self.draws[number]]
        lacking = [v for v in self.subjects.covariates if not records.exact[:, v].all()]
        variables = [records.variables[v] for v in lacking if v < len(records.variables)]
        codes = [columns[v] for v in lacking[: len(variables)]]
        if long.wide is None:
            repeats, source = len(visits), rows.due
            taken = (subject_of[:, None] * repeats + np.arange(repeats)).ravel()
            codes = [np.repeat(own, repeats) for own in codes]
            variables.append(self.subjects.outcome)
            codes.append(np.column_stack([columns[v] for v in visits]).ravel())
        else:
            repeats, source, taken = 1, long.wide, rows.row_of[subject_of, 0] // len(visits)
            variables += [records.variables[v] for v in visits]
            codes += [columns[v] for v in visits]
        frame = Rows(source).filled(taken, variables, np.column_stack(codes))
        for position in lacking:
            if position >= len(records.variables):
                frame[records.names[position]] = np.repeat(columns[position], repeats)
        if long.counts is not None:
            if long.counts.name in frame.columns:
                frame[long.counts.name] = 1
            # The subjects that one stood for need numbers of their own.
            if long.subject is not None:
                frame[long.subject] = np.repeat(np.arange(len(subject_of)), repeats)
        return frame

    def unknown_to_imputer(self, columns: set[Hashable]) -> set[Hashable]:
        """Give those of an analysis's `columns` that the imputation model left out."""
        subjects = self.subjects
        known = [*subjects.records.names, *self.patterns.names, self.visit_rows.long.subject]
        return columns - set(known)
