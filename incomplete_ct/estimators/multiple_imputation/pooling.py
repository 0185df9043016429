"""From completed data sets, drawn here or elsewhere, to a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.loglinear import LogLinear
from incomplete_ct.core.solvers.solver import MaximumLikelihood
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.estimators import families
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.inference.completed.imputations import CompletedTables, MultiplyImputed
from incomplete_ct.inference.completed.mixing import MarkovChains
from incomplete_ct.inference.completed.prediction import Predictor, TablePredictor
from incomplete_ct.inference.fit import Dimensions, Fit, Units
from incomplete_ct.inference.fitted_model import FittedModel, LogLinearFit
from incomplete_ct.inference.hypotheses.family import FamilyOfTests
from incomplete_ct.inference.hypotheses.pooled.d2 import d2
from incomplete_ct.inference.hypotheses.pooled.d3_d4 import d3, d4
from incomplete_ct.inference.hypotheses.pooled.score import pooled_score
from incomplete_ct.inference.hypotheses.wald import wald
from incomplete_ct.inference.small_samples.default_tests import pooled_default, survey_default
from incomplete_ct.inference.small_samples.thin_fits import (
    few_cluster_notes,
    few_clusters,
    few_event_notes,
)
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.point_fit import PointFit
from incomplete_ct.inference.tables.pooled import PooledTable
from incomplete_ct.inference.variance.sampling import sampling_of

_ALIASES = {"wald": "D1", "lrt": "D4", "pearson": "D2"}
TESTS = FamilyOfTests(
    {"D1": wald, "D2": d2, "D3": d3, "D4": d4, "score": pooled_score, **families.OF_OBSERVED},
    pooled_default,
    _ALIASES,
)
SURVEY_TESTS = FamilyOfTests({"D1": wald, **families.DESIGN_BASED}, survey_default, {"wald": "D1"})


class PooledAnalysis(NamedTuple):
    """The formula's model, fitted to each completed data set and pooled.

    `counted` is the total that fitted values add up to, and `notes` warn of coefficients that the
    data do not determine.
    """

    distribution: Distribution
    model: FittedModel
    tables: CompletedTables
    predictor: Predictor
    counted: float
    dimensions: Dimensions
    notes: Sequence[str] = ()


def pool_tables(
    formula: Formula, table: PooledTable, joint: TablePredictor | None = None
) -> PooledAnalysis:
    """Pool the formula's model over the completed tables.

    `joint` predicts from a table that includes the auxiliary columns, if there is one.
    """
    tests = SURVEY_TESTS if table.own_fits else TESTS
    model = LogLinearFit(formula, table, tests)
    predictor = joint or TablePredictor(table.variables, table.theta)
    return PooledAnalysis(table, model, table, predictor, table.nobs, Dimensions.of(table))


@dataclass(frozen=True, kw_only=True)
class ImputedProblem:
    """All that `fit_imputed` needs to make the `Fit` of some imputations.

    Attributes
    ----------
    words : str
        How many there are, and where they came from.
    unmixed, unidentified, notes : sequence of str
        The warnings given: of chains that did not mix, of unidentified associations, and the rest.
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
    unmixed: Sequence[str] = ()
    unidentified: Sequence[str] = ()
    notes: Sequence[str] = ()


def fit_imputed(problem: ImputedProblem) -> Fit:
    """Make the `Fit` of a pooled analysis."""
    analysis, data = problem.analysis, problem.data
    doubts = [*problem.unmixed, *problem.unidentified, *problem.notes]
    doubts += few_event_notes(problem.formula, data, analysis.dimensions)
    doubts += few_cluster_notes(
        few_clusters(problem.formula, data), "Give the design replicate_weights= of a jackknife"
    )
    return Fit(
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
        converged=not problem.unmixed,
        n_iter=problem.n_iter,
        cov_type="Rubin's rules",
        identified=not (problem.unidentified or analysis.notes),
        moments=data.records.moments,
        totals=data.weights.totals,
        details={"Imputations": problem.words},
        notes=(*data.notes, *doubts, *analysis.notes),
        chains=problem.chains,
    )


def survey_fit(patterns: PatternCounts, weights: Weights, model: LogLinear) -> PointFit:
    """Fit one completed data set, with its design-based covariance."""
    solver = MaximumLikelihood(patterns.allocation, model, complete_only=True)
    theta, sampling = solver.solve(weights.counts[None]).theta[0], sampling_of(weights.totals)
    view = leading(model.shape)
    table = PointFit(patterns.variables, model, solver, weights.counts, theta, view, sampling)
    return table.replicated(Covariance().replicates(weights, solver.used, patterns)[0])
