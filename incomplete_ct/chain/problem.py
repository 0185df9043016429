"""Fitting by a chain of regressions: what an estimator specifies, and the `Fit` that follows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from incomplete_ct.chain.analysis import Analysis, encoded
from incomplete_ct.chain.choice import TableInReserve
from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.diagnostics import (
    collapse_findings,
    extrapolation_findings,
    pairs_left_to_prior,
    pairs_to_check,
    simplified_findings,
    undetermined_findings,
)
from incomplete_ct.chain.distribution import RowDistribution, sampled
from incomplete_ct.chain.encoding import Encoding
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.likelihood import Stopping
from incomplete_ct.chain.method_of_weights import ChainFit, IncompleteRows, fit_chain
from incomplete_ct.chain.misspecification import omitted_terms, sandwich_findings, shift_findings
from incomplete_ct.chain.prediction import ChainPredictor, WeightedRecords
from incomplete_ct.chain.regressions import (
    ANALYSED_PARAMETERS,
    OTHER_PARAMETERS,
    Chain,
    Specification,
)
from incomplete_ct.chain.term_tests import (
    LIKELIHOOD_TERMS,
    SURVEY_TERMS,
    WEIGHTED_TERMS,
    RegressionFit,
)
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.exceptions import IncompleteCTError
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.table import Distribution, Refittable
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.loglinear import count_parameters
from incomplete_ct.measures.family import COMPLETED_ROWS, FamilyOfTests, survey_tests_for
from incomplete_ct.results.diagnostics import (
    few_cluster_findings,
    few_clusters,
    few_event_findings,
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


@dataclass(frozen=True, kw_only=True)
class RegressionProblem:
    """All that an estimator specifies for `fit_regressions` to make its `Fit`.

    Attributes
    ----------
    estimator, assumes : str
        The estimator's name and its assumption, as the summary prints them.
    complete_only : bool
        Whether to leave out the incomplete records.
    table : callable, optional
        Fits the same model to the joint table, for the tests that only a table has.
    """

    estimator: str
    assumes: str
    formula: Formula
    data: Dataset
    stopping: Stopping = field(default_factory=Stopping)
    complete_only: bool = False
    table: Callable[[], FittedModel] | None = None

    @property
    def used(self) -> Array:
        """Whether each record bears on the estimate."""
        records = self.data.records
        return np.all(records.exact, 1) if self.complete_only else np.any(records.observed, 1)


def fit_regressions(problem: RegressionProblem, covariance: Covariance) -> Fit:
    """Check the data, fit the chain by the method of weights, and make the `Fit`."""
    formula, data, used = problem.formula, problem.data, problem.used
    records, (counts, units, totals) = data.records.take(used), data.record_weights.take(used)
    auxiliary = [name for name in records.measurements if name not in formula.columns]
    encoding, analysis = encoded(formula, data, records, Weights(counts, units), auxiliary)
    replicates, reweighting = covariance.replicates(data.record_weights, used, data.patterns)
    chain, simplified = plan_chain(formula, encoding, analysis, units)
    named = records.positions(formula.columns)
    analysed = named[:1] if analysis else named
    of_plan = warn(  # before the long work
        *(analysis.findings if analysis else ()),
        *simplified_findings(simplified),
        *extrapolation_findings(
            encoding, units, pairs_to_check(encoding.columns, named, analysed), analysed
        ),
    )

    with progress_bar(covariance.progress, "Fitting") as tick:
        incomplete = IncompleteRows(encoding.columns, counts, units)
        fit = fit_chain(chain, incomplete, problem.stopping, tick)
    rows = CompletedRows.of(fit, analysis.regression if analysis else None, problem.stopping)
    # A response's own regression names what it cannot determine; the chain's priors hide that.
    of_response = analysis is not None and rows.separate is None
    by_prior, of_pairs = pairs_left_to_prior(
        data, () if of_response or problem.complete_only else analysed
    )
    apart = [
        (column, int(np.searchsorted(encoding.used[column], level)), other)
        for column, level, other, _ in by_prior
        if column in named and not analysis
    ]
    sample = replace(sampled(rows, data, used, replicates, covariance.progress), apart=apart)

    numeric = tuple(formula.measurements)
    completed = RowDistribution(
        data.reported,
        [sample],
        encoding.used,
        bool(analysis),
        measurements=numeric,
        observed=ObservedUnits(
            records.categories,
            units,
            (),
            surveyed=totals is not None,
            sampled=replace(records.categories, counts=units),
        ),
    )
    few = few_clusters(formula, data)
    tests = survey_tests_for(few_clusters=bool(few)) if totals else COMPLETED_ROWS
    distribution, model, undetermined = _modelled(problem, analysis, completed, tests)

    findings = [
        *convergence_findings(rows.converged, fit.maximum.n_iter),
        *undetermined,
        *of_pairs,
    ]
    findings += collapse_findings([fit], "MultipleImputation with method='fcs'")
    if analysis and not problem.complete_only and rows.converged and not rows.undetermined.size:
        errors = np.sqrt(np.diagonal(sample.estimate(analysis.to_coefficients).cov))
        findings += shift_findings(rows, analysis, errors)
        if sample.has_likelihood and replicates is None:
            findings += sandwich_findings(rows, analysis, errors)
    dimensions = _dimensions(formula, encoding, analysis, units)
    findings += few_event_findings(formula, data, dimensions)
    findings += few_cluster_findings(few) if replicates is None else []

    empty = np.flatnonzero(~used & (not problem.complete_only))
    predictor = ChainPredictor(completed, encoding, named, data.without_rows().request.reading)
    llf = fit.log_likelihood_from(0) if of_response else fit.log_likelihood()
    analytic = "observed information" if analysis and sample.has_likelihood else "linearisation"
    return Fit(
        estimator=problem.estimator,
        assumes=problem.assumes,
        formula=formula,
        distribution=distribution,
        model=model,
        completion=WeightedRecords(
            data.patterns,
            data.rows,
            predictor,
            data,
            np.flatnonzero(used),
            empty,
            replicates,
            reweighting,
        ),
        units=Units.of(data.records, named, data.record_weights.units, used),
        counted=counts.sum() + data.record_weights.counts[empty].sum(),
        llf=llf * (totals.unit if totals else 1),
        dimensions=dimensions,
        has_criteria=of_response,
        converged=rows.converged,
        n_iter=fit.maximum.n_iter,
        cov_type=covariance.describe(analytic, totals, replicates),
        totals=totals,
        moments=data.records.moments,
        details={"Method": _describe(fit, encoding)},
        findings=(*data.findings, *of_plan, *warn(*findings)),
    )


def shift_findings_of_table(
    formula: Formula, data: Dataset, errors: Callable[[], Array]
) -> list[Finding]:
    """Check a logit that a table fits, by way of the chain; `errors` gives the table's own."""
    used = np.any(data.records.observed, 1)
    records, (counts, units, _) = data.records.take(used), data.record_weights.take(used)
    if len(formula.generators) == 1 or records.measurements or records.exact.all():
        return []
    try:
        encoding, analysis = encoded(formula, data, records, Weights(counts, units))
        if analysis is None or not omitted_terms(analysis, counts):
            return []
        chain, _ = plan_chain(formula, encoding, analysis, units)
        fit = fit_chain(chain, IncompleteRows(encoding.columns, counts, units), Stopping())
    except IncompleteCTError:  # a table takes some data that the chain refuses
        return []
    rows = CompletedRows.of(fit, analysis.regression, Stopping())
    return [] if rows.undetermined.size else shift_findings(rows, analysis, errors())


def _modelled(
    problem: RegressionProblem,
    analysis: Analysis | None,
    completed: RowDistribution,
    tests: FamilyOfTests,
) -> tuple[Distribution, FittedModel, list[Finding]]:
    """Give the formula's distribution, its model, and any undetermined coefficients."""
    formula, (sample,) = problem.formula, completed.samples
    if analysis is None:
        distribution: Distribution = completed
        if len(formula.generators) > 1:
            distribution = cast(Refittable, completed.whole).with_terms(formula.generators)
        model = LogLinearFit(formula, distribution, tests)
        reserve = TableInReserve(
            model, problem.table, tests.offered, tests.offered, tests_its_fit=True
        )
        return distribution, reserve, []
    corrected = SURVEY_TERMS if sample.totals else WEIGHTED_TERMS
    of_terms = LIKELIHOOD_TERMS if sample.has_likelihood else corrected
    regression = RegressionFit(analysis, completed, tests, of_terms, problem.stopping)
    reserve = TableInReserve(
        regression, problem.table, tests.offered, of_terms.offered, tests_its_fit=False
    )
    return completed, reserve, undetermined_findings(regression)


def _dimensions(
    formula: Formula, encoding: Encoding, analysis: Analysis | None, units: Array
) -> Dimensions:
    """Count the formula's parameters, and its residual degrees of freedom."""
    if analysis is not None:
        return Dimensions(analysis.regression.size, round(units.sum()) - analysis.regression.size)
    shape = [len(levels) for levels in encoding.used[: len(formula.names)]]
    free = math.prod(shape) - 1
    size = free if len(formula.generators) == 1 else count_parameters(shape, formula.generators)
    return Dimensions(size, free - size)


def _describe(fit: ChainFit, encoding: Encoding) -> str:
    """Describe the chain in words, for the summary."""
    names = [_as_modelled(encoding.names[v], encoding.columns[v]) for v in fit.chain.targets]
    if len(names) < 2:
        return "regression, " + (
            f"of {names[0]} on the other columns" if names else "with nothing missing"
        )
    briefly = f"{len(names)} columns, ending with {names[-1]}"
    listed = in_words(names) if len(names) <= 8 else briefly
    return f"regression, a chain of them for {listed}"


def _as_modelled(name: object, column: Column) -> str:
    if column.binned:
        return f"{name} (in {len(column.binned.points)} bins)"
    return f"log({name})" if column.scale and column.scale.floor else str(name)


class PlannedChain(NamedTuple):
    """A chain, and the analysed variables whose regressions lack interactions or curves."""

    chain: Chain
    simplified: list[object]


def plan_chain(
    formula: Formula,
    encoding: Encoding,
    analysis: Analysis | None,
    units: Array,
    *,
    for_draws: bool = False,
    later: Sequence[int] = (),
) -> PlannedChain:
    """Factor the incomplete columns' joint distribution into a sequence of regressions.

    Auxiliary columns come first, then predictors, and the analysed variables last. Complete columns
    are conditioned on, apart from a response. `analysis` is the formula's regression, if any, and
    `units` counts the units of each record. With auxiliary columns, or `for_draws` of imputations,
    the response gets a regression with priors, which keep its coefficients finite. The columns
    `later` follow the response, and are left for the caller to model.

    Notes
    -----
    With z the complete columns, f(x_1, ..., x_k | z) = Π_j f(x_j | x_1, ..., x_(j−1), z).

    References
    ----------
    Lipsitz and Ibrahim (1996). A conditional model for incomplete covariates in parametric
    regression models. Biometrika 83.
    """
    columns, named = encoding.columns, list(map(encoding.names.index, formula.columns))
    analysed = named[:1] if analysis else named
    auxiliary = [v for v in range(len(columns)) if v not in [*named, *later]]

    def incomplete(among: Sequence[int]) -> list[int]:
        """List the incomplete columns, least missing first, so that dropout needs no completing."""
        lacking = (v for v in among if not columns[v].exact.all())
        return sorted(lacking, key=lambda v: units @ ~columns[v].observed)

    nuisance = incomplete(auxiliary) + incomplete([v for v in named if v not in analysed])
    order = nuisance + (analysed if analysis else incomplete(analysed))
    # A category has a curve for each level, so a number that has one slope gets one bend there.
    slopes = list(map(encoding.names.index, formula.slopes))
    regressions, simplified = [], []
    for place, target in enumerate(order):
        earlier = [v for v in range(len(columns)) if v not in [*order[place:], *later]]
        formula_terms = [v for v in earlier if v in named and (target in analysed or not analysis)]
        auxiliary_terms = [v for v in earlier if v not in formula_terms]
        if target in nuisance:
            most, one_knot = (
                OTHER_PARAMETERS // len(nuisance),
                slopes if columns[target].levels else (),
            )
            specification = Specification(
                target, formula_terms, auxiliary_terms, most, one_knot=one_knot
            )
        elif analysis is None:
            most = min(ANALYSED_PARAMETERS, 2 * OTHER_PARAMETERS // (len(order) - len(nuisance)))
            specification = Specification(target, formula_terms, auxiliary_terms, most)
        elif auxiliary or for_draws:
            terms = analysis.regression.matrix.terms
            specification = Specification(
                target, formula_terms, auxiliary_terms, ANALYSED_PARAMETERS, terms
            )
        else:
            regressions.append(analysis.regression)
            continue
        regression, whole = specification.choose(columns, units)
        regressions.append(regression)
        if target in analysed and not whole:
            simplified.append(encoding.names[target])
    return PlannedChain(Chain(tuple(regressions)), simplified)
