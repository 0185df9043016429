"""A formula's regression, fitted to each completed data set."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.regression.chain import Chain
from incomplete_ct.core.solvers.chain_fit import IncompleteRows, fit_chain
from incomplete_ct.core.solvers.chain_newton import Stopping
from incomplete_ct.core.variance.chain_influence import CompletedRows
from incomplete_ct.data.cells import can_hold
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.estimators.multiple_imputation.pooling import (
    SURVEY_TESTS,
    TESTS,
    PooledAnalysis,
    pool_tables,
)
from incomplete_ct.estimators.regression import findings
from incomplete_ct.estimators.regression.problem import replicated
from incomplete_ct.estimators.regression.table_in_reserve import TableInReserve
from incomplete_ct.inference.fit import Dimensions
from incomplete_ct.inference.fitted_model import FittedModel
from incomplete_ct.inference.regression import term_tests
from incomplete_ct.inference.regression.analysis import Analysis
from incomplete_ct.inference.regression.distribution import RowDistribution
from incomplete_ct.inference.regression.fitted import RegressionFit
from incomplete_ct.inference.regression.prediction import ChainPredictor
from incomplete_ct.inference.regression.sample import CompletedSample
from incomplete_ct.inference.regression.term_tests import TermTests
from incomplete_ct.inference.tables.kept import KeptTerms
from incomplete_ct.inference.tables.observed import ObservedUnits
from incomplete_ct.inference.tables.pooled import PooledTable

_AS_D1 = {"wald": "D1", "pearson": "D1"}
_TERMS = TermTests({"D1": term_tests.wald, "D4": term_tests.d4}, "D1", {**_AS_D1, "lrt": "D4"})
_SURVEY_TERMS = TermTests({"D1": term_tests.wald}, "D1", {**_AS_D1, "lrt": "D1"})


class CompletedData(NamedTuple):
    """One completed data set: its rows' categorical codes, numeric values and weights."""

    codes: Array
    numbers: Array
    weights: Weights


def pool_regressions(
    analysis: Analysis,
    data: Dataset,
    imputations: Iterable[CompletedData],
    per_chain: int = 1,
    kept: KeptTerms | None = None,
) -> PooledAnalysis:
    """Fit the regression to each imputation, with the same coding of its terms, and pool."""
    formula, encoding, chain = analysis.formula, analysis.encoding, Chain((analysis.regression,))
    samples, start = [], None
    for codes, numbers, weights in imputations:
        rows = IncompleteRows(encoding.columns_of(codes, numbers), weights.counts, weights.units)
        fit = fit_chain(chain, rows, Stopping(), start=start)
        completed = CompletedRows(fit, analysis.regression)
        start = None if completed.undetermined.size else completed.beta
        supplied = Covariance().replicates(weights, np.ones(len(codes)), data.patterns)[0]
        samples.append(replicated(CompletedSample(completed, weights.totals), supplied, False))
    numeric = tuple(formula.measurements)
    distribution = RowDistribution(
        data.reported,
        samples,
        encoding.used,
        True,
        per_chain,
        imputed_with=kept,
        measurements=numeric,
        observed=ObservedUnits.of(data),
    )
    surveyed = data.weights.totals is not None
    tests, of_terms = (SURVEY_TESTS, _SURVEY_TERMS) if surveyed else (TESTS, _TERMS)
    model = RegressionFit(analysis, distribution, tests, of_terms, Stopping())
    has_table = not formula.regression_only and can_hold(data.reported)
    table = partial(_of_tables, formula, distribution) if has_table else None
    size = analysis.regression.size
    dimensions = Dimensions(size, round(data.weights.units.sum()) - size)
    reserve = TableInReserve(model, table, tests.offered, of_terms.offered, tests_its_fit=False)
    named, reading = data.records.positions(formula.columns), data.without_rows().request.reading
    predictor = ChainPredictor(distribution, encoding, named, reading)
    counted, notes = float(data.weights.counts.sum()), findings.undetermined_notes(model)
    return PooledAnalysis(
        distribution, reserve, distribution, predictor, counted, dimensions, notes
    )


def _of_tables(formula: Formula, distribution: RowDistribution) -> FittedModel:
    """Fit the formula to the completed joint tables."""
    table = cast(PooledTable, distribution.tested.whole).with_terms(formula.generators)
    return pool_tables(formula, table).model
