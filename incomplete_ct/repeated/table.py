"""The table of outcome, group and visit, with its tests, its predictions and its completed rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data.rows import Rows, as_recorded
from incomplete_ct.data.settings import Setting
from incomplete_ct.data.source import Data, Source
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.imputation.draws import SKIPPED
from incomplete_ct.imputation.imputations import MultiplyImputed
from incomplete_ct.inference.delta_method import Uncertainty
from incomplete_ct.inference.estimates import Estimand
from incomplete_ct.inference.outcome_by_group import OutcomeByGroup
from incomplete_ct.inference.rubin import RubinsRules
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.inference.table import SPARSE, Table, Transformed, pseudo_counts
from incomplete_ct.kernel.arrays import Array, Axes, group_rows
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.views import Subset
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.linearisation import GivenRoot
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.measures.family import CORRECTED, CORRECTED_G2, CORRECTED_X2, FamilyOfTests
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.sparseness import warn_sparse
from incomplete_ct.measures.wald import wald
from incomplete_ct.repeated.layout import VisitRows
from incomplete_ct.repeated.subjects import Subjects
from incomplete_ct.results.completion import (
    Completion,
    Shares,
    TablePredictor,
    copy_rows,
    rows_gone,
)
from incomplete_ct.results.fit import LogLinearFit


@dataclass(frozen=True)
class VisitTable(OutcomeByGroup):
    """The table of outcome, group and visit, over which the `covariates` are summed.

    `nobs` counts the visits that were due, as a textbook statistic would. If there are covariates,
    `adjustment` estimates the cells standardised over them.
    """

    covariates: tuple[Hashable, ...]
    adjustment: Callable[[], Uncertainty] | None = None

    def axis(self, name: Any) -> int:
        """Give the axis of the variable with this name."""
        if isinstance(name, Hashable) and name in self.covariates:
            raise OptionError(
                f"{name!r} is a covariate, and is in no table. To standardise an effect over all "
                "the covariates, pass adjust=True. For a subgroup, fit its subjects; for anything "
                "else, fit with m= and pool() a regression."
            )
        return super().axis(name)

    @cached_property
    def _adjusted(self) -> VisitTable:
        """The table that each group would have with the covariates of all the subjects."""
        assert self.adjustment is not None
        return replace(self, estimate=self.adjustment(), adjustment=None)

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Standardise over any covariates, and then over the table's other variable."""
        if self.adjustment is None:
            return super().standardised(strata, exposure, outcome)
        return self._of_outcome(outcome).standardised(strata, exposure, outcome)

    def standardised_at(self, strata: Axes, settings: Sequence[Setting], outcome: int) -> Table:
        """Standardise over any covariates, and then set the group or the visit."""
        if self.adjustment is None:
            return super().standardised_at(strata, settings, outcome)
        return self._of_outcome(outcome).standardised_at(strata, settings, outcome)

    def _of_outcome(self, outcome: int) -> VisitTable:
        if outcome != 0:
            name = self.variables[0].name
            raise OptionError(f"adjust=True standardises the risk of {name!r}. Name it first.")
        return self._adjusted

    def standardised_over(self, named: Axes) -> list[Hashable]:
        """Name the columns that a `standardised` table of some variables is averaged over."""
        return [*super().standardised_over(named), *self.covariates]

    @property
    def is_imputed(self) -> bool:
        """Whether the table pools imputations."""
        return isinstance(self.uncertainty, RubinsRules)

    @property
    def _pseudo_counts(self) -> Array:
        """The same pseudo-counts at each visit, however many those are."""
        n_visits = self.model.shape[-1]
        return np.repeat(pseudo_counts(self.model.support[::n_visits]), n_visits)


def at_last_visit(table: Table, reference: int = 0) -> Table:
    """Give the table of outcome and group at the last visit, with the `reference` group first."""
    (outcome, group, _), (n_levels, n_groups, n_visits) = table.variables, table.model.shape
    order = np.argsort(np.arange(n_groups) != reference, kind="stable")
    cells = np.arange(len(table.theta)).reshape(table.model.shape)[:, order, -1].ravel()
    view, observed = Subset(cells, len(table.theta)), table.observed
    if observed is not None:
        last = observed.patterns.codes[:, -1] == n_visits - 1
        observed = replace(observed, units=observed.units * last)
    variables = outcome, replace(group, levels=tuple(group.levels[g] for g in order), coarse={})
    model = saturated((n_levels, n_groups), view.take(table.model.support))
    source = Estimand.linear(view, n_visits * np.eye(len(cells)))
    return Transformed(variables, model, table, source, observed=observed)


def completed_cells(groups: Array, outcomes: Array, shape: tuple[int, ...]) -> GivenRoot:
    """Estimate the table from complete subjects, each with a group and a row of `outcomes`.

    Notes
    -----
    With t_i the indicators of subject i's cells, one at each of the T visits, θ = Σ t_i / (N T).
    Its covariance is Σ (t_i / T − θ)(t_i / T − θ)' / N², as for a sample of clusters.
    """
    example, kind = group_rows(np.column_stack([groups, outcomes]))
    counts, visits = np.bincount(kind), np.arange(shape[-1])
    cells = np.ravel_multi_index((outcomes[example], groups[example, None], visits), shape)
    shares = np.zeros((np.prod(shape), len(example)))
    shares[cells, np.arange(len(example))[:, None]] = 1 / len(visits)
    theta = shares @ counts / len(groups)
    return GivenRoot.of(theta, (shares - theta[:, None]) * np.sqrt(counts) / len(groups)).compact()


@dataclass(frozen=True)
class MarginalLogit(LogLinearFit):
    """The outcome's logit in each group at each visit, all of them free."""

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that variables are independent; by default, outcome and group at every visit."""
        if a is None and b is None and given is None:
            a, b, given = ([name] for name in self.formula.names)
        return super().independence(a, b, given, options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test that the groups do not differ at any visit."""
        return self.independence(None, None, None, options)


@dataclass(frozen=True)
class MarginalPredictor:
    """Predictions from the `table`, which takes no account of the `unused` columns of a subject."""

    table: TablePredictor
    unused: Sequence[Hashable]

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels, given its group and visit."""
        if present := [column for column in Source(data).columns if column in self.unused]:
            message = (
                "These predictions are by group and visit, and take no account of "
                f"{listing(present)}. For each subject's own chances at a missed visit, use "
                "fractional_data()."
            )
            warn(Finding("marginal_prediction", message))
        return self.table.predict(data, name)


def pearson_across_visits(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott X², and warn if a cell expects under five subjects.

    A level that nobody has at some visit, as at a baseline, adds nothing to the test.
    """
    expected = hypothesis.null.m_step(hypothesis.margin.take(table.theta)) * table.nobs
    if (smallest := expected[expected > 0].min()) < SPARSE:
        warn_sparse(f"A cell expects only {smallest:.2g} subjects", "Merge sparse levels")
    return "pearson"


VISITS = FamilyOfTests(CORRECTED, pearson_across_visits)
POOLED_VISITS = FamilyOfTests(
    {"D1": wald, "lrt": CORRECTED_G2, "pearson": CORRECTED_X2},
    pearson_across_visits,
    {"wald": "D1"},
)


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
    takes_clusters = ""

    def frames(self) -> Callable[[int], pd.DataFrame]:
        """Give the function that makes each completed frame, in the layout of the user's."""
        places = np.argsort(np.argsort(self.visit_rows.record_of[self._subject_of], kind="stable"))
        return partial(self._drawn_frame, places)

    def original(self) -> pd.DataFrame:
        """Give the incomplete frame, with a row for each visit that was due."""
        records, of_units = self.subjects.records, self.visit_rows.record_of[self._subject_of]
        codes = np.where(records.categories.exact, records.codes, SKIPPED)
        return self._frame([column[of_units] for column in (*codes.T, *records.numbers.T)])

    @property
    def _subject_of(self) -> Array:
        """The subject of each unit."""
        counts = self.visit_rows.counts
        return np.repeat(np.arange(len(counts)), np.rint(counts).astype(int))

    def _drawn_frame(self, places: Array, number: int) -> pd.DataFrame:
        return self._frame([column[places] for column in self.draws[number]])

    def _frame(self, columns: Sequence[Array]) -> pd.DataFrame:
        """Fill in the rows of the units, given their value of each of the records' columns."""
        rows, records, visits = self.visit_rows, self.subjects.records, self.subjects.visits
        long, subject_of = rows.long, self._subject_of
        lacking = [v for v in self.subjects.covariates if not records.exact[:, v].all()]
        variables = [records.variables[v] for v in lacking if v < len(records.variables)]
        codes = [columns[v] for v in lacking[: len(variables)]]
        if long.wide is None:
            repeats, source = len(visits), rows.due
            taken = (subject_of[:, None] * repeats + np.arange(repeats)).ravel()
            codes = [np.repeat(values, repeats) for values in codes]
            variables.append(self.subjects.outcome)
            codes.append(np.column_stack([columns[v] for v in visits]).ravel())
        else:
            repeats, source, taken = 1, long.wide, rows.row_of[subject_of, 0] // len(visits)
            variables += [records.variables[v] for v in visits]
            codes += [columns[v] for v in visits]
        frame = Rows(source).filled(taken, variables, np.column_stack(codes))
        for position in lacking:
            if position >= len(records.variables):
                name = records.names[position]
                frame[name] = as_recorded(np.repeat(columns[position], repeats), frame[name].dtype)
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
