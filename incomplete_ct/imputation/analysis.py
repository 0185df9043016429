"""The formula's model, fitted to each completed data set and pooled into one `Results`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from incomplete_ct.chain.analysis import Analysis
from incomplete_ct.chain.choice import TableInReserve
from incomplete_ct.chain.diagnostics import undetermined_findings
from incomplete_ct.chain.distribution import RowDistribution, SampledRows, replicated
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.likelihood import Stopping
from incomplete_ct.chain.method_of_weights import IncompleteRows, fit_chain
from incomplete_ct.chain.prediction import ChainPredictor
from incomplete_ct.chain.regressions import Chain
from incomplete_ct.chain.term_tests import RegressionFit
from incomplete_ct.data.cells import can_hold
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.source import Data
from incomplete_ct.data.survey import ClusterDesign
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.imputation.imputations import (
    KeptTerms,
    MultiplyImputed,
    TablesOfImputations,
)
from incomplete_ct.imputation.mixing import Diagnostics, MarkovChains
from incomplete_ct.imputation.pool import pool
from incomplete_ct.imputation.pooled_table import CountedImputations, ImputedRows, PooledTable
from incomplete_ct.imputation.pooled_tests import (
    POOLED_SURVEY_TERMS,
    POOLED_SURVEY_TESTS,
    POOLED_TERMS,
    POOLED_TESTS,
)
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.table import Distribution
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.results.completed_frames import Imputations
from incomplete_ct.results.completion import Predictor, TablePredictor
from incomplete_ct.results.diagnostics import few_cluster_findings, few_clusters, few_event_findings
from incomplete_ct.results.estimator import Covariance
from incomplete_ct.results.fit import Dimensions, Fit, FittedModel, LogLinearFit, Units
from incomplete_ct.results.summary import FitReport, Report


class PooledAnalysis(NamedTuple):
    """The formula's model, fitted to each completed data set and pooled.

    `counted` is the total that fitted values add up to, and `findings` are of the formula and its
    coefficients.
    """

    distribution: Distribution
    model: FittedModel
    tables: TablesOfImputations
    predictor: Predictor
    counted: float
    dimensions: Dimensions
    findings: Sequence[Finding] = ()


def pool_tables(
    formula: Formula, table: PooledTable, joint: TablePredictor | None = None
) -> PooledAnalysis:
    """Pool the formula's model over the completed tables.

    `joint` predicts from a table that includes the auxiliary columns, if there is one.
    """
    tests = POOLED_SURVEY_TESTS if table.separate_fits else POOLED_TESTS
    model = LogLinearFit(formula, table, tests)
    predictor = joint or TablePredictor(table.variables, table.theta)
    return PooledAnalysis(table, model, table, predictor, table.nobs, Dimensions.of(table))


def pool_when_asked(formula: Formula, counted: CountedImputations) -> PooledAnalysis:
    """Leave each table to be counted when a measure or a test asks for it."""
    tests = POOLED_TESTS if counted.weights is None else POOLED_SURVEY_TESTS
    cells = counted.patterns.cells_seen(len(counted.variables))
    fitted, dimensions = LogLinearFit(formula, counted, tests), Dimensions(cells - 1, 0, cells)
    return PooledAnalysis(counted, fitted, counted, counted, counted.nobs, dimensions)


def survey_weights(data: Dataset) -> Weights | None:
    """Give the weights of a survey's rows that have one."""
    if data.sample is None:
        return None
    inside = data.sample.weights > 0
    return Weights.of(data.sample.weights[inside], data.sample, np.cumsum(inside) - 1)


@dataclass(frozen=True, kw_only=True)
class ImputedFit(Fit):
    """A fit that pools imputations; `chains` has the traces of any sampler that drew them."""

    completion: MultiplyImputed
    chains: MarkovChains | None = None

    @property
    def population(self) -> float:
        """The number of units that totals add up to; of a regression, those it is fitted to."""
        if self.totals is None or not self.scope_notes:
            return super().population
        return self.counted * self.totals.unit

    def report(self, cells: Callable[[], LabelledEstimates]) -> Report:
        """Give the summary and the plot."""
        return FitReport(self, cells, quick_margins=True)

    def imputations(self) -> Imputations:
        """Give the completed frames."""
        return self.completion.imputations()

    def impute(self, new: Data, m: int | None, rng: np.random.Generator) -> Imputations:
        """Complete new rows `m` times, or as often as the fit's own."""
        return self.completion.impute(new, m or self.completion.tables.m, rng)

    def diagnostics(self) -> Diagnostics:
        """Give the traces of the chains."""
        if self.chains is None:
            raise InferenceError(
                "These imputations have no chains. Those of a repeated outcome are independent; "
                "check supplied ones in the program that made them."
            )
        return Diagnostics(self.chains, self.converged, self.distribution.variables)

    def pool(
        self, analysis: Callable[[pd.DataFrame], Any], df: float | None, progress: bool | None
    ) -> LabelledEstimates:
        """Run an analysis on each imputation, and pool its estimates."""
        return pool(self.completion, analysis, df, progress)


@dataclass(frozen=True, kw_only=True)
class ImputedProblem:
    """All that `fit_imputed` needs to make the `Fit` of some imputations.

    Attributes
    ----------
    words : str
        How many there are, and where they came from.
    """

    assumes: str
    formula: Formula
    data: Dataset
    analysis: PooledAnalysis
    completion: MultiplyImputed
    units: Units
    words: str
    llf: float = math.nan
    n_iter: int = 0
    chains: MarkovChains | None = None
    findings: Sequence[Finding] = ()


def fit_imputed(problem: ImputedProblem) -> ImputedFit:
    """Make the `Fit` of a pooled analysis."""
    analysis, data = problem.analysis, problem.data
    findings = list(problem.findings)
    findings += few_event_findings(problem.formula, data, analysis.dimensions)
    fix = "Give the design replicate_weights= of a jackknife"
    if isinstance(data.request.design, ClusterDesign):
        fix = "Pass cluster= to ict.logit or one of its kin"
    findings += few_cluster_findings(few_clusters(problem.formula, data), fix)
    structure, formula = data.request.structure, problem.formula
    of_scope = structure.scope_findings if formula.is_full_table else structure.model_findings
    findings += of_scope(formula.columns)
    return ImputedFit(
        estimator="MultipleImputation",
        assumes=problem.assumes,
        formula=problem.formula,
        distribution=analysis.distribution,
        model=analysis.model,
        completion=problem.completion,
        units=problem.units,
        counted=analysis.counted,
        llf=problem.llf,
        dimensions=analysis.dimensions,
        converged=all(finding.code != "chains_not_mixed" for finding in findings),
        n_iter=problem.n_iter,
        cov_type="Rubin's rules",
        moments=data.records.moments,
        totals=data.weights.totals,
        details={"Imputations": problem.words, **_auxiliary_gaps(data)},
        findings=(*data.findings, *warn(*findings, *analysis.findings)),
        chains=problem.chains,
    )


def _auxiliary_gaps(data: Dataset) -> dict[str, str]:
    """Count the missing values outside the table, which its complete units leave out of account."""
    records, units, first = data.records, data.record_weights.units, len(data.reported)
    missing = ~(records.exact | data.skipped)
    gaps = zip(records.names[first:], units @ missing[:, first:], strict=True)
    if not (counts := [f"{name} {count:,.0f}" for name, count in gaps if count]):
        return {}
    shown = ", ".join(counts[:12]) + ", ..." * (len(counts) > 12)
    complete = units @ ~missing.any(1)
    return {"Also imputed": f"{shown}; so {complete:,.0f} units are complete in every column"}


class ImputedRecords(NamedTuple):
    """One completed data set: its rows' categorical codes, numeric values and weights."""

    codes: Array
    numbers: Array
    weights: Weights

    def take(self, kept: Array) -> ImputedRecords:
        """Keep the rows that a boolean array marks."""
        if kept.all():
            return self
        return ImputedRecords(self.codes[kept], self.numbers[kept], self.weights.take(kept))


def pool_regressions(
    analysis: Analysis,
    data: Dataset,
    imputations: Iterable[ImputedRecords],
    per_chain: int = 1,
    kept: KeptTerms | None = None,
) -> PooledAnalysis:
    """Fit the regression to each imputation, with the same coding of its terms, and pool."""
    formula, encoding, chain = analysis.formula, analysis.encoding, Chain((analysis.regression,))
    samples, sizes, start = [], [], None
    for codes, numbers, weights in imputations:
        sizes.append((weights.counts.sum(), weights.units.sum()))
        rows = IncompleteRows(encoding.columns_of(codes, numbers), weights.counts, weights.units)
        fit = fit_chain(chain, rows, Stopping(), start=start)
        completed = CompletedRows(fit, analysis.regression)
        start = None if completed.undetermined.size else completed.beta
        supplied = Covariance().replicates(weights, np.ones(len(codes)), data.patterns)[0]
        samples.append(replicated(SampledRows(completed, weights.totals), supplied, False))
    numeric = tuple(formula.measurements)
    distribution = ImputedRows(
        data.reported,
        samples,
        encoding.used,
        True,
        per_chain=per_chain,
        imputed_with=kept,
        measurements=numeric,
        observed=ObservedUnits.of(data),
    )
    surveyed = data.weights.totals is not None
    tests, of_terms = (
        (POOLED_SURVEY_TESTS, POOLED_SURVEY_TERMS) if surveyed else (POOLED_TESTS, POOLED_TERMS)
    )
    model = RegressionFit(analysis, distribution, tests, of_terms, Stopping())
    has_table = not formula.regression_only and can_hold(data.reported)
    table = partial(_of_tables, formula, distribution) if has_table else None
    size = analysis.regression.size
    dimensions = Dimensions(size, round(np.mean(sizes, 0)[1]) - size)
    reserve = TableInReserve(model, table, tests.offered, of_terms.offered, tests_its_fit=False)
    named, reading = data.records.positions(formula.columns), data.without_rows().request.reading
    predictor = ChainPredictor(distribution, encoding, named, reading)
    counted = float(np.mean(sizes, 0)[0])
    findings = [*analysis.findings, *undetermined_findings(model)]
    return PooledAnalysis(
        distribution, reserve, distribution, predictor, counted, dimensions, findings
    )


def _of_tables(formula: Formula, distribution: RowDistribution) -> FittedModel:
    """Fit the formula to the completed joint tables."""
    table = cast(PooledTable, distribution.tested.whole).with_terms(formula.generators)
    return pool_tables(formula, table).model
