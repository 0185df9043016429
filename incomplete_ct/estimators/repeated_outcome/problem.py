"""From the subjects of a trial to its `Fit`."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incomplete_ct import _limits
from incomplete_ct._checks import Seed, as_generator, in_words
from incomplete_ct._progress import progress_bar
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.models.loglinear import LogLinear, saturated
from incomplete_ct.core.repeated.imputation import imputations
from incomplete_ct.core.repeated.risks import group_cells
from incomplete_ct.core.repeated.trial import Arm, Trial
from incomplete_ct.core.repeated.visit_models import VisitModels
from incomplete_ct.core.variance.given_root import GivenRoot
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.repeated.subjects import Subjects
from incomplete_ct.data.variable import shape_of
from incomplete_ct.estimators import families
from incomplete_ct.estimators.repeated_outcome.rules import DropoutRules
from incomplete_ct.exceptions import LimitError
from incomplete_ct.inference.completed.prediction import TablePredictor
from incomplete_ct.inference.fit import Dimensions, Fit, Units
from incomplete_ct.inference.regression.encoding import Encoding
from incomplete_ct.inference.repeated.attendance import Attendance
from incomplete_ct.inference.repeated.completion import ExpectedVisits, ImputedTables, ImputedVisits
from incomplete_ct.inference.repeated.model import MarginalLogit, MarginalPredictor
from incomplete_ct.inference.repeated.table import VisitTable, completed_cells
from incomplete_ct.inference.tables.observed import ObservedUnits
from incomplete_ct.inference.variance.delta_method import DeltaMethod, Uncertainty
from incomplete_ct.inference.variance.rubins_rules import RubinsRules


@dataclass(frozen=True, eq=False)
class FittedTrial:
    """The subjects, and each group's chain of regressions; no rule for dropout is yet applied."""

    subjects: Subjects
    encoding: Encoding
    trial: Trial
    attendance: Attendance

    @classmethod
    def of(cls, subjects: Subjects, progress: bool | None) -> FittedTrial:
        """Fit each group's chain."""
        records, attendance = subjects.records, Attendance.of(subjects)
        if attendance.outcomes.size * len(records.counts) > 4 * _limits.JACOBIAN_ENTRIES:
            raise LimitError(
                f"{attendance.outcomes.size:,} cells for {len(records.counts):,} distinct subjects "
                "are too many. Merge levels or visits, or fit fewer groups at a time."
            )
        encoding = Encoding.of(records, records.counts, (), subjects.visits)
        used = encoding.used[subjects.visits[0]]
        absorbing = np.flatnonzero(np.isin(used, subjects.absorbing))
        models = VisitModels(encoding.columns, subjects.covariates, subjects.visits, absorbing)
        groups = (records.codes[:, 0] == code for code in range(len(subjects.group.levels)))
        with progress_bar(progress, "Fitting") as tick:
            arms = [Arm.fitted(models, np.flatnonzero(own), records.counts, tick) for own in groups]
        trial = Trial(arms, subjects.visits, used, len(subjects.outcome.levels))
        return cls(subjects, encoding, trial, attendance)

    @cached_property
    def observed(self) -> ObservedUnits:
        """The counts of outcome, group and visit."""
        patterns = self.subjects.by_visit()
        return ObservedUnits(patterns, patterns.counts, (), sampled=patterns)

    def model(self, theta: Array) -> LogLinear:
        """Give the model of an estimated table, whose levels are those that are seen or implied."""
        shape = shape_of(self.subjects.variables)
        occurs = theta.reshape(shape[0], -1).any(1) | np.isin(np.arange(shape[0]), self.trial.used)
        return saturated(shape, np.repeat(occurs, len(theta) // shape[0]))

    def table(self, uncertainty: Uncertainty) -> VisitTable:
        """Make the table of outcome, group and visit."""
        subjects, due = self.subjects, self.trial.n_subjects * len(self.trial.visits)
        covariates = tuple(subjects.records.names[v] for v in subjects.covariates)
        model = self.model(uncertainty.theta)
        return VisitTable(
            subjects.variables, model, uncertainty, due, covariates, observed=self.observed
        )

    def predictor(self, table: VisitTable) -> MarginalPredictor:
        """Make the predictions from a table."""
        rows = self.subjects.rows
        unused = [*table.covariates, rows.long.subject if rows else None]
        return MarginalPredictor(TablePredictor(table.variables, table.theta), unused)

    def linearised(self, parts: list[GivenRoot]) -> VisitTable:
        """Make the table from each group's cells, which are by level and visit."""
        cells = GivenRoot.of_groups(parts, self.trial.n_levels).compact()
        return self.table(DeltaMethod(cells, self.model(cells.theta)))


def fit_expected(fitted: FittedTrial, rules: DropoutRules, notes: list[str]) -> Fit:
    """Average over what the subjects' missing outcomes may be, and linearise."""
    subjects, trial = fitted.subjects, fitted.trial
    chances = np.zeros((trial.n_levels, len(trial.visits), len(subjects.records.counts)))
    parts = []
    for group, (arm, rule) in enumerate(zip(trial.arms, rules.continuations, strict=True)):
        chances[..., arm.records], cells = group_cells(trial, group, rule)
        parts.append(cells)
    table = fitted.linearised(parts)
    predictor = fitted.predictor(table)
    completion = ExpectedVisits(fitted.observed.patterns, None, predictor, subjects, chances)
    if rules.are_reference_based:
        notes = [*notes, _REFERENCE_VARIANCES.format("linearised", "Pass m= for Rubin's.")]
    return _fit(fitted, rules, table, completion, "linearisation", {}, notes)


def fit_imputed_visits(
    fitted: FittedTrial,
    rules: DropoutRules,
    notes: list[str],
    m: int,
    rng: Seed,
    progress: bool | None,
) -> Fit:
    """Impute m times, and pool by Rubin's rules."""
    subjects, records, encoding = fitted.subjects, fitted.subjects.records, fitted.encoding
    shape, counts = shape_of(subjects.variables), np.rint(records.counts).astype(np.int64)
    if m * counts.sum() * len(records.names) > _limits.IMPUTED_VALUES // 8:
        raise LimitError(
            f"{m} imputations of {counts.sum():,} subjects are too many to hold. Leave out m=, "
            "which draws nothing."
        )
    draws, parts = [], []
    chances, starts = np.zeros((shape[0], shape[2], len(counts))), np.cumsum(counts) - counts
    drawn = imputations(fitted.trial, rules.continuations, as_generator(rng))
    with progress_bar(progress, "Imputing", m) as tick:
        for columns in itertools.islice(drawn, m):
            for position in range(subjects.visits[0]):
                columns[position] = encoding.used[position][columns[position]].astype(np.int16)
            outcomes = np.array([columns[v] for v in subjects.visits])
            shows = outcomes == np.arange(shape[0])[:, None, None]
            chances += np.add.reduceat(shows * 1.0, starts, -1) / (counts * m)
            draws.append(columns)
            parts.append(completed_cells(columns[0], outcomes.T, shape))
            tick(1)
    thetas = np.array([part.theta for part in parts])
    model = fitted.model(thetas.mean(0))
    table = fitted.table(RubinsRules([DeltaMethod(part, model) for part in parts], math.inf, 1))
    completion = ImputedVisits(
        patterns=fitted.observed.patterns,
        rows=None,
        joint=fitted.predictor(table),
        tables=ImputedTables(thetas * table.nobs, m),
        subjects=subjects,
        chances=chances,
        draws=draws,
    )
    if rules.are_reference_based:
        notes = [
            *notes,
            _REFERENCE_VARIANCES.format("Rubin's", "Leave out m= for linearised ones."),
        ]
    return _fit(fitted, rules, table, completion, "Rubin's rules", {"Imputations": str(m)}, notes)


_REFERENCE_VARIANCES = (
    "The standard errors are {}. Under a reference-based rule, linearised ones give the estimate's "
    "sampling variance, and Rubin's are larger. {}"
)


def _fit(
    fitted: FittedTrial,
    rules: DropoutRules,
    table: VisitTable,
    completion: ExpectedVisits,
    cov_type: str,
    details: dict[str, str],
    notes: list[str],
) -> Fit:
    subjects, records, arms = fitted.subjects, fitted.subjects.records, fitted.trial.arms
    formula = Formula.saturated_logit([variable.name for variable in subjects.variables])
    given = in_words(["the group", *table.covariates, "the other visits"])
    tests = families.POOLED_VISITS if table.is_imputed else families.VISITS
    free = (int(table.model.support.sum()) - fitted.attendance.seen.size, 0)
    return Fit(
        estimator="RepeatedOutcome",
        assumes=f"after dropout, {rules.describe()}. Gaps are MAR, given {given}",
        formula=formula,
        distribution=table,
        model=MarginalLogit(formula, table, tests),
        completion=completion,
        units=Units.of(records, subjects.visits, records.counts, np.ones(len(records.counts))),
        counted=table.nobs,
        llf=sum(arm.fit.log_likelihood() for arm in arms),
        dimensions=Dimensions(*free, len(table.theta), table.boundary_cells),
        converged=all(arm.fit.maximum.converged for arm in arms),
        n_iter=max(arm.fit.maximum.n_iter for arm in arms),
        cov_type=cov_type,
        details={"Method": _describe(fitted), **details},
        notes=(*subjects.notes, *notes),
        has_criteria=False,
        moments=records.moments,
        attendance=replace(fitted.attendance, reference=rules.reference),
    )


def _describe(fitted: FittedTrial) -> str:
    """Say which visits are free tables in every group, and which are regressions."""
    trial = fitted.trial
    chains = (trial.visit_chain(group)[0] for group in range(len(trial.arms)))
    modelled = np.any([[each.has_prior for each in chain.regressions] for chain in chains], 0)
    how = "freely"
    if modelled.any():
        how = "by regressions" + f" at {modelled.sum()} of the visits" * (not modelled.all())
    return f"each visit given the earlier ones, within each group, {how}"
