"""The estimator of an outcome at several visits."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from incomplete_ct.chain.encoding import Encoding
from incomplete_ct.chain.model_matrix import ModelMatrix
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.reading import Reading, require_whole
from incomplete_ct.data.scales import non_answer_findings, order_findings
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import DesignError, LimitError, OptionError
from incomplete_ct.inference.delta_method import DeltaMethod, Uncertainty
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.rubin import RubinsRules
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_generator, as_names, check_repeats
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.public import not_taken, public, refusing
from incomplete_ct.kernel.types import AfterDropout, Coarsened, Counts, Labels, Levels, Names, Seed
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.linearisation import GivenRoot
from incomplete_ct.likelihood.loglinear import LogLinear, saturated
from incomplete_ct.repeated.adjustment import adjusted_by_imputation, adjusted_by_paths
from incomplete_ct.repeated.dropout import (
    DropoutRules,
    fit_findings,
    rule_findings,
    shift_findings,
    thin_visit_findings,
)
from incomplete_ct.repeated.layout import as_long
from incomplete_ct.repeated.results import ImputedVisitFit, VisitFit
from incomplete_ct.repeated.risks import group_cells, imputations
from incomplete_ct.repeated.subjects import Attendance, Subjects
from incomplete_ct.repeated.table import (
    POOLED_VISITS,
    VISITS,
    ExpectedVisits,
    ImputedTables,
    ImputedVisits,
    MarginalLogit,
    MarginalPredictor,
    VisitTable,
    completed_cells,
)
from incomplete_ct.repeated.trial import Arm, Trial, VisitModels
from incomplete_ct.results.completion import TablePredictor
from incomplete_ct.results.estimator import Estimator
from incomplete_ct.results.fit import Dimensions, Units
from incomplete_ct.results.results import Results


@public
class RepeatedOutcome(Estimator):
    """Estimate a categorical outcome in each group at each visit, allowing for missed visits.

    Within each group, a visit is modelled given the earlier ones and the covariates. The results
    are the table of outcome, group and visit, with each visit weighted equally, and their units are
    the subjects.

    Parameters
    ----------
    data : DataFrame
        One row for each subject and visit, where an absent row and a NaN both mean a missed visit;
        or one row for each subject.
    outcome : str
        The column of the outcome; with one row for each subject, a name for it.
    subject : str, optional
        The column that identifies the subjects. One row for each subject needs none.
    time : str or list of str
        The column of the visits, which must be numbers, dates or in a stated order. With one row
        for each subject, the outcome's columns in order; the results then call the visit "time".
    group : str
        The column of the groups, such as the arms of a trial.
    covariates : str or list of str, optional
        Baseline columns that help to explain the missed visits, and over which the results'
        measures standardise with ``adjust=True``. They may have NaNs. A numeric one with more than
        ten distinct values is a measurement, and any other a category.
    freq_weights : str or array_like, optional
        The number of subjects that each one stands for.
    missing_values, levels, ignore_case, coarsened : optional
        As in `MLEEM`.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> df = ict.datasets.load_little_rubin()
    >>> trial = df.assign(arm=df.index % 2)
    >>> model = ict.RepeatedOutcome(trial, "y", time=["y1", "y2"], group="arm")
    >>> model.fit(after_dropout="failure").risks("y", "time").params.round(2).tolist()
    [0.55, 0.39]
    """

    @refusing(
        auxiliary=OptionError("Name the baseline columns that help in covariates=."),
        **not_taken("RepeatedOutcome", "structural_zeros", "missing"),
        design=DesignError(
            "RepeatedOutcome cannot honour a survey design. Make one row for each subject, and "
            "use MLEEM with the other visits as auxiliary=."
        ),
    )
    def __init__(
        self,
        data: Data,
        outcome: Hashable,
        *,
        subject: Hashable = None,
        time: Names,
        group: Hashable,
        covariates: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        coarsened: Coarsened = None,
    ) -> None:
        if group is None or not isinstance(group, Hashable):
            raise OptionError(
                "group= takes one column. For a single group, add a constant one, as in "
                "data.assign(group='all')."
            )
        reading = Reading(freq_weights, missing_values, levels, ignore_case, coarsened)
        names = as_names(covariates, "covariates")
        source = Source(data)
        long = as_long(source, outcome, subject, time, [group, *names], reading)
        subjects = Subjects.read(long, group, names)
        of_order = warn(*order_findings(subjects.time, "The sequence of visits"))
        if subjects.outcome.ordered and len(subjects.outcome.levels) > 2:
            of_order += warn(*non_answer_findings(subjects.outcome, "RepeatedOutcome"))
        findings = (*source.findings, *subjects.findings, *of_order)
        self._subjects = replace(subjects, findings=findings)
        self._trial: FittedTrial | None = None
        self._formula = Formula.saturated_logit([v.name for v in self._subjects.variables])

    def fit(
        self,
        *,
        after_dropout: AfterDropout | Mapping[Any, AfterDropout] = "mar",
        reference: Hashable = None,
        shift: Mapping[Any, float] | None = None,
        m: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table, under a rule for the visits after each subject's last.

        A gap before a later visit is always missing at random (MAR).

        Parameters
        ----------
        after_dropout : str or dict, default "mar"
            The later outcomes follow the own group given the subject's history (``"mar"``), the
            reference group given that history (``"copy_reference"``), or the reference group given
            the covariates alone (``"jump_to_reference"``); or they are the outcome's first level
            (``"failure"``). With ``{group: rule}``, any group that is not named is MAR.
        reference : level, optional
            The reference group; by default the first. Its own dropouts stay MAR.
        shift : dict, optional
            ``{group: log odds}``, added at each visit after dropout. A positive shift favours the
            outcome's later levels.
        m : int, optional
            The number of imputations, which are pooled by Rubin's rules. By default nothing is
            drawn, and the standard errors are linearised.
        rng : int or numpy.random.Generator, optional
            The imputations' randomness.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Results
        """
        subjects = self._subjects
        rules = DropoutRules.read(subjects.outcome, subjects.group, after_dropout, reference, shift)
        if m is not None:
            check_repeats(m, "m", 2)
            require_whole(self._counted(), "Multiple imputation")
        findings = rules.findings(reference) + rule_findings(subjects, rules.continuations)
        fitted, of_fit = self._fitted(progress)
        findings += of_fit + shift_findings(subjects, fitted.trial, rules.continuations)
        if m is None:
            return Results(fit_expected(fitted, rules, findings), self)
        return Results(fit_imputed_visits(fitted, rules, findings, m, rng, progress), self)

    def _fitted(self, progress: bool | None) -> tuple[FittedTrial, list[Finding]]:
        """Fit the regressions, once for all rules; also give the findings."""
        self._trial = self._trial or FittedTrial.of(self._subjects, progress)
        findings = thin_visit_findings(self._subjects, self._trial.attendance)
        return self._trial, findings + fit_findings(self._trial.trial)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trial": None}

    @property
    def table(self) -> IncompleteTable:
        """The subjects' counts, by group, categorical covariates and the outcome at each visit."""
        return IncompleteTable._of(self._counted())

    def _counted(self) -> PatternCounts:
        records = self._subjects.records
        return PatternCounts.merged(records.variables, records.codes, records.counts)

    def _without_data(self) -> RepeatedOutcome:
        bare = copy.copy(self)  # which leaves out the regressions
        bare._subjects = replace(self._subjects, rows=None)
        return bare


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
        if attendance.outcomes.size * len(records.counts) > 4 * limits.JACOBIAN_ENTRIES:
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
            arms = [
                Arm.fitted(models, np.flatnonzero(members), records.counts, tick)
                for members in groups
            ]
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

    def adjustable(self, table: VisitTable, adjusted: Callable[..., Uncertainty]) -> VisitTable:
        """Let a table be standardised over any covariates by `adjusted`, when that is asked for."""
        bases = [(self.encoding.columns[v].linear,) for v in self.subjects.covariates]
        adjustment = partial(adjusted, ModelMatrix(((), *bases)), table.model)
        return replace(table, adjustment=adjustment) if bases else table

    def predictor(self, table: VisitTable) -> MarginalPredictor:
        """Make the predictions from a table."""
        rows = self.subjects.rows
        unused = [*table.covariates, rows.long.subject if rows else None]
        return MarginalPredictor(TablePredictor(table.variables, table.theta), unused)

    def linearised(self, parts: list[GivenRoot]) -> VisitTable:
        """Make the table from each group's cells, which are by level and visit."""
        cells = GivenRoot.of_groups(parts, self.trial.n_levels).compact()
        return self.table(DeltaMethod(cells, self.model(cells.theta)))


def fit_expected(fitted: FittedTrial, rules: DropoutRules, findings: list[Finding]) -> VisitFit:
    """Average over what the subjects' missing outcomes may be, and linearise."""
    subjects, trial = fitted.subjects, fitted.trial
    chances = np.zeros((trial.n_levels, len(trial.visits), len(subjects.records.counts)))
    parts = []
    for group, (arm, rule) in enumerate(zip(trial.arms, rules.continuations, strict=True)):
        chances[..., arm.records], cells = group_cells(trial, group, rule)
        parts.append(cells)
    adjusted = partial(adjusted_by_paths, trial, rules.continuations)
    table = fitted.adjustable(fitted.linearised(parts), adjusted)
    predictor = fitted.predictor(table)
    completion = ExpectedVisits(fitted.observed.patterns, None, predictor, subjects, chances)
    if rules.are_reference_based:
        findings = [*findings, _reference_variances("linearised", "Pass m= for Rubin's.")]
    return _fit(fitted, rules, table, completion, "linearisation", {}, findings)


def fit_imputed_visits(
    fitted: FittedTrial,
    rules: DropoutRules,
    findings: list[Finding],
    m: int,
    rng: Seed,
    progress: bool | None,
) -> VisitFit:
    """Impute m times, and pool by Rubin's rules."""
    subjects, records, encoding = fitted.subjects, fitted.subjects.records, fitted.encoding
    shape, counts = shape_of(subjects.variables), np.rint(records.counts).astype(np.int64)
    if m * counts.sum() * len(records.names) > limits.IMPUTED_VALUES // 8:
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
            is_level = outcomes == np.arange(shape[0])[:, None, None]
            chances += np.add.reduceat(is_level * 1.0, starts, -1) / (counts * m)
            draws.append(columns)
            parts.append(completed_cells(columns[0], outcomes.T, shape))
            tick(1)
    thetas = np.array([part.theta for part in parts])
    model = fitted.model(thetas.mean(0))
    table = fitted.table(RubinsRules([DeltaMethod(part, model) for part in parts], math.inf, 1))
    adjusted = partial(adjusted_by_imputation, draws, encoding.used, subjects.visits)
    table = fitted.adjustable(table, adjusted)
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
        findings = [
            *findings,
            _reference_variances("Rubin's", "Leave out m= for linearised ones."),
        ]
    return _fit(
        fitted, rules, table, completion, "Rubin's rules", {"Imputations": str(m)}, findings
    )


def _reference_variances(kind: str, instead: str) -> Finding:
    message = (
        f"The standard errors are {kind}. Under a reference-based rule, linearised ones give the "
        f"estimate's sampling variance, and Rubin's are larger. {instead}"
    )
    return Finding("reference_based_variance", message, "note")


def _fit(
    fitted: FittedTrial,
    rules: DropoutRules,
    table: VisitTable,
    completion: ExpectedVisits,
    cov_type: str,
    details: dict[str, str],
    findings: list[Finding],
) -> VisitFit:
    subjects, records, arms = fitted.subjects, fitted.subjects.records, fitted.trial.arms
    formula = Formula.saturated_logit([variable.name for variable in subjects.variables])
    given = in_words(["the group", *table.covariates, "the other visits"])
    tests = POOLED_VISITS if table.is_imputed else VISITS
    free = (int(table.model.support.sum()) - fitted.attendance.seen.size, 0)
    kind: type[VisitFit] = ImputedVisitFit if table.is_imputed else VisitFit
    return kind(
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
        findings=(*subjects.findings, *warn(*findings)),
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
