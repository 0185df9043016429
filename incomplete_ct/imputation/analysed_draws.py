"""The formula fitted to the draws of a run: to their tables, or to their completed rows."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.derived import level_only_imputed
from incomplete_ct.data.variable import shape_of
from incomplete_ct.imputation.analysis import (
    ImputedRecords,
    PooledAnalysis,
    pool_regressions,
    pool_tables,
    pool_when_asked,
    survey_weights,
)
from incomplete_ct.imputation.augmentation import FittedTables
from incomplete_ct.imputation.draws import Draw
from incomplete_ct.imputation.filler import Filler
from incomplete_ct.imputation.model import ImputationModel
from incomplete_ct.imputation.pooled_table import CountedImputations
from incomplete_ct.imputation.sampler import Run
from incomplete_ct.inference.estimates import PosteriorSample
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.kernel.arrays import log_likelihood
from incomplete_ct.likelihood.loglinear import maximal
from incomplete_ct.results.completion import TablePredictor


def analyse(
    model: ImputationModel, data: Dataset, run: Run, seed: int
) -> tuple[PooledAnalysis, float]:
    """Fit the formula to each imputation, and pool; also give the log-likelihood, or NaN.

    `seed` is for any posterior draws that are asked for later.
    """
    weights, structure = survey_weights(data), data.request.structure
    if model.analysis is not None:
        _refuse_new_levels(model.data, data)
        fill = Filler.of(data) if structure.derived else None
        each = (_completed(model, draw, weights, fill) for draw in run.draws)
        return pool_regressions(model.analysis, data, each, run.chains.each, run.kept), math.nan
    size, shape = len(data.reported), shape_of(data.reported)
    # Chained equations take auxiliary columns that a joint table could not.
    ignorable = model.method == "da" or (len(data.records.names) == size and weights is None)
    ignorable = ignorable and not structure
    counted = CountedImputations(
        data.reported,
        run.draws,
        data.patterns,
        data.request.structural_zeros,
        weights,
        structure,
        per_chain=run.chains.each,
        observed=ObservedUnits.of(data, ignorable=ignorable),
        imputed_with=run.kept,
        imputed_numbers=data.records.measurements,
    )
    if model.has_no_one_table:
        pooled = pool_when_asked(model.formula, counted)
    else:
        pooled = _at_once(model, counted, run, seed)
    # The log-likelihood of the mean table is worked out for up to 50,000 cells.
    too_large = model.counts_when_asked and math.prod(shape) > 50_000
    if weights is not None or too_large or structure or not size:
        return pooled, math.nan
    reported, theta = data.patterns.select(range(size)), pooled.distribution.whole.theta
    return pooled, float(log_likelihood(reported.counts, reported.allocation.forward(theta)))


def _at_once(
    model: ImputationModel, counted: CountedImputations, run: Run, seed: int
) -> PooledAnalysis:
    """Fit the formula to the completed tables of all the variables."""
    variables, size = counted.patterns.variables, len(counted.variables)
    kept = maximal([v for v in term if v < size] for term in model.terms)
    table = counted.pooled(tuple(range(size)), model.formula.generators)
    joint = None
    if isinstance(run.fitted, FittedTables) and len(variables) > size:
        joint = TablePredictor(variables, run.fitted.mean, len(variables) - size)
    drawn = PosteriorSample(partial(run.posterior, seed)) if run.posterior else None
    table = replace(table, kept=kept, from_prior=run.from_prior, drawn=drawn, total=None)
    return pool_tables(model.formula, table, joint)


def _completed(
    model: ImputationModel, draw: Draw, weights: Weights | None, fill: Filler | None
) -> ImputedRecords:
    """Give a draw's rows: those to which all the formula's columns apply."""
    numbers, size = model.groups.numbers_of(draw), len(model.data.reported)
    numbers = numbers if fill is None else fill.with_derived_numbers(draw, numbers)
    completed = ImputedRecords(
        draw.codes.astype(np.int16), numbers, weights or Weights.of(draw.counts * 1.0)
    )
    asked = draw.has_all(tuple(range(size))) & ~np.isnan(
        numbers[:, : len(model.formula.measurements)]
    ).any(1)
    return completed.take(asked & (draw.counts > 0))


def _refuse_new_levels(observed: Dataset, completed: Dataset) -> None:
    """Refuse a regression on a derived level that only imputed rows have."""
    for old, new in zip(observed.reported, completed.reported, strict=True):
        if added := [level for level in new.levels if level not in old.levels]:
            raise level_only_imputed(old.name, added)
