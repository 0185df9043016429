"""Fitting by one joint table: what an estimator specifies, and the `Fit` that follows from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.rows import Rows
from incomplete_ct.data.survey import Reweighting, SurveySample
from incomplete_ct.data.variable import Variable, describe, measurement_hint, shape_of
from incomplete_ct.exceptions import DataError
from incomplete_ct.inference.delta_method import Sampling, sampling_of
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.kernel.arrays import Array, cell_codes, log_likelihood
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.views import View, leading
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.loglinear import LogLinear, Model, hierarchical
from incomplete_ct.likelihood.multinomial import Solution
from incomplete_ct.likelihood.solver import Solver
from incomplete_ct.measures.family import FamilyOfTests, survey_tests_for
from incomplete_ct.results.completion import (
    Completion,
    Derived,
    MissingnessModel,
    Shares,
    TablePredictor,
    replicate_row_weights,
    spread_rows,
)
from incomplete_ct.results.diagnostics import (
    few_cluster_findings,
    few_clusters,
    few_event_findings,
    never_observed_together,
    never_together_findings,
)
from incomplete_ct.results.estimator import Covariance
from incomplete_ct.results.fit import (
    Dimensions,
    Fit,
    FittedModel,
    LogLinearFit,
    Units,
    convergence_findings,
)


@dataclass(frozen=True)
class WorkingTable:
    """The table that the solver estimates, of which the reported table is a margin or a grouping.

    Attributes
    ----------
    patterns, weights
        The patterns that the solver sees, and their counts.
    reported, view
        The variables that results cover, and the linear map from this table to theirs.
    auxiliary : int
        How many of the last variables are auxiliary.
    pattern_of : ndarray, optional
        The solver's pattern for each of the data's, where they differ.
    hidden : tuple of int
        Variables that ``fractional_data`` leaves as they came, without filling them in.
    derived : Derived, optional
        A reported variable that is computed from the others, such as a composite outcome.
    """

    patterns: PatternCounts
    weights: Weights
    reported: tuple[Variable, ...]
    view: View
    auxiliary: int
    pattern_of: Array | None = None
    hidden: tuple[int, ...] = ()
    derived: Derived | None = None

    @classmethod
    def of(cls, data: Dataset, solver: Solver) -> WorkingTable:
        """Use the patterns as they were read, and report the margin over the auxiliary columns."""
        size = len(data.reported)
        view = leading(solver.allocation.shape, size)
        auxiliary = len(data.patterns.variables) - size
        return cls(data.patterns, data.weights, data.reported, view, auxiliary)


class Extension(Protocol):
    """A model that adds variables to the working table, as a selection model adds indicators."""

    def reported_model(self, support: Array) -> LogLinear:
        """Give the model that it implies for the reported table."""

    def fitted(
        self, table: PointFit, survey_tests: FamilyOfTests | None
    ) -> tuple[FittedModel, Dimensions]:
        """Give the fitted model and its dimensions; `survey_tests` is None without a design."""


@dataclass(frozen=True, kw_only=True)
class TableProblem:
    """All that an estimator specifies for `fit_table` to make its `Fit`.

    Attributes
    ----------
    estimator, assumes : str
        The estimator's name and its assumption, as the summary prints them.
    tests : FamilyOfTests
        The tests on offer. Under a survey design, the design-based ones replace them.
    analytic : str
        The name of the covariance when nothing is replicated.
    sampling, units : optional
        The sampling scheme and the numbers of units, if not those of the data as read.
    missingness, extension : optional
        A model of how values go missing, and any variables that it adds to the table.
    draw : callable, optional
        Imputes one cell for each unit at random, as `draw_donors` does.
    of_used_units : bool
        Whether fitted values add up to the units used only.
    details, describe : optional
        Further lines for the summary, and a function of the solved table that gives more.
    diagnostics : sequence of callable
        Each checks the solved table, and returns its findings.
    checks : tuple of callable
        Each gives notes that are too costly to work out before a summary is wanted.
    by_likelihood : bool
        Whether the estimate maximises a likelihood, and so is checked for identifiability.
    if_unidentified : str
        What to advise if the likelihood does not identify the table.
    stacked : PatternCounts, optional
        The counts that are fitted, if they include outside information.
    """

    estimator: str
    assumes: str
    formula: Formula
    data: Dataset
    working: WorkingTable
    solver: Solver
    tests: FamilyOfTests
    analytic: str = "delta method"
    sampling: Sampling | None = None
    units: Units | None = None
    missingness: MissingnessModel | None = None
    extension: Extension | None = None
    draw: Callable[[PointFit], tuple[PointFit, Array]] | None = None
    of_used_units: bool = False
    details: Mapping[str, str] = field(default_factory=dict)
    describe: Callable[[PointFit], Mapping[str, str]] | None = None
    diagnostics: Sequence[Callable[[PointFit], list[Finding]]] = ()
    checks: tuple[Callable[[], list[str]], ...] = ()
    by_likelihood: bool = False
    if_unidentified: str = "Use a formula with fewer terms, or merge sparse levels."
    stacked: PatternCounts | None = None

    def solve(self, progress: bool | None) -> SolvedProblem:
        """Find the point estimate; warnings are left to `fit_table`."""
        counts = self.working.weights.counts
        with progress_bar(progress, "Fitting") as tick:
            return SolvedProblem(self, self.solver.solve(counts[None], tick).pick(0))


@dataclass(frozen=True)
class SolvedProblem:
    """A problem and its solution."""

    problem: TableProblem
    solution: Solution

    @cached_property
    def table(self) -> PointFit:
        """The reported table, with the analytic covariance."""
        problem, working = self.problem, self.problem.working
        support = working.view.take(problem.solver.model.support) > 0
        model = LogLinear(shape_of(working.reported), problem.formula.generators, support)
        extension = problem.extension
        return PointFit(
            working.reported,
            extension.reported_model(support) if extension else model,
            problem.solver,
            working.weights.counts,
            self.solution.theta,
            working.view,
            problem.sampling or sampling_of(working.weights.totals),
            observed=_observed(problem),
        )

    @property
    def has_flat_direction(self) -> bool:
        """Whether the likelihood is flat in some direction, as far as can be told."""
        can_tell = self.problem.by_likelihood and self.solution.converged
        return bool(can_tell and not self.table.linearisation.identified)


def _observed(problem: TableProblem) -> ObservedUnits:
    """Give the units used; a derived variable is taken as observed in the complete ones alone."""
    working, zeros = problem.working, problem.data.request.structural_zeros
    patterns, units = working.patterns, working.weights.units * problem.solver.used
    sampled = replace(patterns, counts=units)
    if working.derived is not None:
        outcome, group = working.reported
        codes = patterns.codes[:, [patterns.names.index(group.name)] * 2]
        codes[:, 0], lacking = outcome.missing, units * ~patterns.allocation.complete
        units = working.view.take(patterns.allocation.complete_table(units))
        cells = cell_codes(np.arange(len(units)), shape_of(working.reported))
        patterns = PatternCounts(working.reported, cells, units)
        sampled = PatternCounts(
            working.reported, np.vstack([cells, codes]), np.append(units, lacking)
        )
    extras = working.derived, problem.missingness, problem.extension, working.weights.totals
    ignorable = all(extra is None for extra in extras) and problem.solver.observed.all()
    return ObservedUnits(
        patterns, units, zeros, bool(ignorable), working.weights.totals is not None, sampled
    )


@dataclass(frozen=True, kw_only=True)
class TableFit(Fit):
    """The fit of a `TableProblem`, with that problem's `checks` and `stacked` counts."""

    checks: tuple[Callable[[], list[str]], ...]
    stacked: PatternCounts | None

    def check_assumptions(self) -> list[str]:
        """Run the checks that are too costly to run before a summary is wanted."""
        return [found for check in self.checks for found in check()]

    def _has_counts_of(self, other: Fit) -> bool:
        theirs = other.stacked if isinstance(other, TableFit) else None
        if self.stacked and theirs and not self.stacked.agree_with(theirs):
            return False
        return super()._has_counts_of(other)


def fit_table(point: SolvedProblem, covariance: Covariance) -> Fit:
    """Make the `Fit` of a solved problem: its covariance, warnings, tests and completed rows."""
    problem, table = point.problem, point.table
    data, working, solver = problem.data, problem.working, problem.solver
    (theta, converged, n_iter), (counts, unit_counts, totals) = point.solution, working.weights
    replicates, reweighting = covariance.replicates(working.weights, solver.used, data.patterns)
    if replicates is not None:
        with progress_bar(covariance.progress, "Replicates", len(replicates.scales)) as tick:
            table = table.replicated(replicates, tick)
    findings = [finding for check in problem.diagnostics for finding in check(table)]
    findings += convergence_findings(bool(converged), n_iter)
    if point.has_flat_direction:
        findings.append(_not_identified(problem, theta))
    findings += _never_together(problem)
    table, drawn = problem.draw(table) if problem.draw else (table, None)
    few = few_clusters(problem.formula, data)
    survey_tests = survey_tests_for(few_clusters=bool(few)) if totals else None
    if problem.extension:
        model, dimensions = problem.extension.fitted(table, survey_tests)
    else:
        model = LogLinearFit(problem.formula, table, survey_tests or problem.tests)
        dimensions = Dimensions.of(table)
    findings += few_event_findings(problem.formula, data, dimensions)
    findings += few_cluster_findings(few) if replicates is None else []
    used = counts * solver.used * solver.observed
    joint = TablePredictor(
        working.patterns.variables, theta, working.auxiliary, problem.missingness, working.derived
    )
    llf = float(log_likelihood(used, solver.allocation.forward(theta)))
    reported = range(len(working.reported))
    return TableFit(
        estimator=problem.estimator,
        assumes=problem.assumes,
        formula=problem.formula,
        distribution=table,
        model=model,
        completion=AllocatedRows(
            data.patterns,
            data.rows,
            joint,
            table,
            working.pattern_of,
            working.hidden,
            drawn,
            data.sample,
            reweighting,
        ),
        units=problem.units or Units.of(working.patterns, reported, unit_counts, solver.used),
        counted=table.nobs if problem.of_used_units else float(counts @ solver.observed),
        llf=llf * (totals.unit if totals else 1),
        dimensions=dimensions,
        converged=bool(converged),
        n_iter=n_iter,
        cov_type=covariance.describe(problem.analytic, totals, replicates),
        totals=totals,
        details={**problem.details, **(problem.describe(table) if problem.describe else {})},
        findings=(*data.findings, *warn(*findings)),
        checks=problem.checks,
        stacked=problem.stacked,
    )


def _never_together(problem: TableProblem) -> list[Finding]:
    if problem.by_likelihood and problem.missingness is not None:
        return []  # a stated mechanism may identify what is never observed
    working, zeros = problem.working, problem.data.request.structural_zeros
    patterns, of_formula = working.patterns, not (working.auxiliary or working.derived)
    if np.count_nonzero(patterns.allocation.complete) == patterns.allocation.n_cells:
        return []  # every cell has a complete unit, which is quicker to tell
    analysed = len(patterns.variables) - working.auxiliary
    terms = problem.formula.generators if of_formula else None
    pairs = never_observed_together(patterns, working.weights.counts, analysed, terms, zeros)
    return never_together_findings(patterns, pairs)


def _not_identified(problem: TableProblem, theta: Array) -> Finding:
    message = (
        "The data do not identify the whole table: other values fit as well as these. "
        f"{_rows_without_donors(problem, theta)}What is not identified has a NaN standard error. "
        f"{problem.if_unidentified}{measurement_hint(problem.data.patterns.variables)}"
    )
    return Finding("not_identified", message)


def _rows_without_donors(problem: TableProblem, theta: Array) -> str:
    """Name the incomplete rows that the fit spreads over cells which no complete row is in."""
    patterns, rows = problem.working.patterns, problem.data.rows
    allocation = patterns.allocation
    if problem.missingness is not None or not allocation.complete.any():
        return ""
    donors, cells = allocation.forward(
        np.array([allocation.complete_table(patterns.counts), theta > 0])
    )
    at_fault = np.flatnonzero((donors == 0) & (cells > 1))
    if not len(at_fault):
        return ""
    named = f"one with {describe(patterns.variables, patterns.codes[at_fault[0]])}"
    if rows is not None and patterns is problem.data.patterns:
        marked = np.isin(rows.pattern_of(patterns), at_fault)
        named = f"row(s) {listing(rows.frame.index[marked].tolist(), 5)}"
    count = problem.working.weights.units[at_fault].sum()
    return (
        f"No complete row agrees with {count:,.0f} incomplete "
        f"one(s), such as {named}; keep them, since to drop them could bias the rest. "
    )


def log_linear(formula: Formula, patterns: PatternCounts, support: Array) -> Model:
    """Make the formula's model of the patterns' table, in which auxiliary variables are free."""
    return hierarchical(shape_of(patterns.variables), formula.generators, support)


def require_complete_cases(patterns: PatternCounts, estimator: str) -> None:
    """Refuse data in which no unit is complete."""
    if not patterns.allocation.complete.any():
        raise no_complete_cases(patterns.names, estimator)


def no_complete_cases(names: Sequence[object], estimator: str) -> DataError:
    """Make the error for an estimator that has nothing to start from."""
    return DataError(
        f"No unit is complete on {listing(names)}, and {estimator} needs complete cases. MLEEM "
        "estimates what the incomplete ones identify."
    )


def levels_without_complete_cases(patterns: PatternCounts, consequence: str) -> list[Finding]:
    """Report levels that only incomplete units have; `consequence` ends the message."""
    complete, found = patterns.allocation.complete, []
    for variable, codes, exact in zip(
        patterns.variables, patterns.codes.T, patterns.exact.T, strict=True
    ):
        apart = variable.levels_apart(np.where(exact, codes, variable.missing), complete)
        found += [f"{variable.name}={variable.levels[p]}" for p in np.flatnonzero(apart)]
    if not found or not complete.any():
        return []
    message = f"No complete unit has {listing(found)}, so {consequence}."
    return [Finding("level_without_complete_cases", message)]


@dataclass(frozen=True)
class AllocatedRows(Completion):
    """Rows that a solver spreads over cells.

    Attributes
    ----------
    pattern_of : ndarray, optional
        For each pattern of the data, its number among the solver's patterns, where they differ.
    hidden : tuple of int
        Variables whose columns are handed back as they came.
    drawn : ndarray, optional
        After a random imputation, the share of its pattern that each allocation entry received.
    sample, reweighting : optional
        A survey's rows, and the function that gives their replicate weights.
    """

    joint: TablePredictor
    point_fit: PointFit
    pattern_of: Array | None = None
    hidden: tuple[int, ...] = ()
    drawn: Array | None = None
    sample: SurveySample | None = None
    reweighting: Reweighting | None = None

    def table(self) -> Array:
        """Give the observed plus the allocated counts."""
        point_fit = self.point_fit
        if self.drawn is not None:
            return point_fit.theta * point_fit.nobs
        return point_fit.view.take(point_fit.solver.completed(point_fit.counts, point_fit.working))

    def observed(self) -> Array:
        """Give the part of `table` that was observed."""
        point_fit = self.point_fit
        allocation = point_fit.solver.allocation
        cells = allocation.entries[1]
        # A unit is observed if all the cells that it may be in are reported as one.
        places = point_fit.view.pull(np.arange(len(point_fit.theta)))[cells]
        starts = np.cumsum(allocation.sizes) - allocation.sizes
        settled = np.minimum.reduceat(places, starts) == np.maximum.reduceat(places, starts)
        counts = point_fit.counts * settled * point_fit.solver.observed
        return np.bincount(places[starts], counts, len(point_fit.theta))

    def without_rows(self) -> Completion:
        """Keep counts only."""
        return replace(self, rows=None, sample=None)

    def fractional(self, replicates: bool) -> pd.DataFrame:
        """Give a copy of each row for each cell that it may be in."""
        point_fit, joint, rows = self.point_fit, self.joint, self.rows or Rows.of(self.patterns)
        solver, groups = point_fit.solver, rows.pattern_of(self.patterns)
        if self.pattern_of is not None:
            groups = np.where(groups >= 0, self.pattern_of[groups], -1)
        drawn, counts = self.drawn, point_fit.counts
        shares = [solver.fractions(counts, point_fit.working) if drawn is None else drawn]
        weights, survey = None, (self.sample, self.reweighting)
        if replicates:
            weights = replicate_row_weights(point_fit.replicates, counts, rows, groups, survey)
        if weights is not None and point_fit.replicates and point_fit.refits is not None:
            shares += map(solver.fractions, point_fit.replicates.counts, point_fit.refits)
        patterns, cells = solver.allocation.entries
        axes = [axis for axis in range(len(joint.variables)) if axis not in self.hidden]
        codes = cell_codes(cells, solver.allocation.shape)[:, axes]
        if joint.derived:
            codes = np.column_stack([codes, joint.derived.levels[cells]])
        variables = [joint.variables[axis] for axis in axes]
        derived = joint.derived.variable if joint.derived else None
        entries = Shares(patterns, codes, np.array(shares))
        frame = spread_rows(rows, groups, entries, variables, derived, weights)
        if replicates and point_fit.replicates:
            scales = point_fit.replicates.scales.tolist()
            frame.attrs = {"replicate_scales": scales, "df": point_fit.sampling.df}
        return frame
