"""Pooling data sets that were completed elsewhere."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from incomplete_ct._checks import listing
from incomplete_ct._public import public
from incomplete_ct._refusals import VARIABLES_IN_FORMULA
from incomplete_ct._typing import Data, Names
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.loglinear import LogLinear
from incomplete_ct.core.solvers.solver import MaximumLikelihood
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import parse_formula
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.numeric import read_numbers
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.records import Records
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.estimators.arguments import Accepts, DataOptions, read_arguments
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.estimators.multiple_imputation.completed_regression import (
    CompletedData,
    pool_regressions,
)
from incomplete_ct.estimators.multiple_imputation.frames import SuppliedFrames
from incomplete_ct.estimators.multiple_imputation.pooling import (
    ImputedProblem,
    PooledAnalysis,
    fit_imputed,
    pool_tables,
)
from incomplete_ct.estimators.regression.choice import is_well_filled
from incomplete_ct.estimators.regression.problem import encoded
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.inference.fit import Units
from incomplete_ct.inference.regression.analysis import Analysis
from incomplete_ct.inference.tables.point_fit import PointFit
from incomplete_ct.inference.tables.pooled import PooledTable
from incomplete_ct.inference.variance.sampling import sampling_of
from incomplete_ct.results.results import Results


@public
class SuppliedImputations(Estimator):
    """Data sets completed elsewhere, as `MultipleImputation.from_imputations` returns them."""

    _accepts = Accepts(regressions=True, auxiliary="ignored")

    def __init__(
        self,
        frames: Iterable[Data] | Mapping[Any, Data],
        variables: Names,
        formula: str | None,
        options: DataOptions,
    ) -> None:
        listed = isinstance(frames, Iterable) and not hasattr(frames, "columns")
        given = list(frames.values() if isinstance(frames, Mapping) else frames) if listed else []
        if len(given) < 2:
            raise OptionError(
                "from_imputations takes a list of two or more completed frames. Split a long "
                "frame with groupby first."
            )
        if formula is not None and variables is not None:
            raise OptionError(*VARIABLES_IN_FORMULA.args)
        read = []
        for source in map(Source, given):
            model = variables if formula is None else parse_formula(formula, source.columns)
            read.append(read_arguments("CompleteCase", self._accepts, source, model, options))
        (self._formula, first), self._parts = read[0], [data for _, data in read]
        for number, part in enumerate(self._parts):
            self._check(number, part.records, first.records)
        counted = [part.patterns for part in self._parts]
        by_column = zip(*(each.variables for each in counted), strict=True)
        union = [functools.reduce(Variable.union, variables) for variables in by_column]
        self._refuse_fractions(union, counted)
        codes = np.vstack([each.recoded(union) for each in counted])
        counts = np.concatenate([each.counts for each in counted]) / len(counted)
        mean = PatternCounts.merged(union, codes, counts)
        self._data = replace(first.without_rows(), patterns=mean)
        self._n_complete = self._unchanged_units()

    @staticmethod
    def _check(number: int, records: Records, first: Records) -> None:
        if not records.exact.all():
            names = itertools.compress(records.names, ~np.all(records.exact, 0))
            raise DataError(
                f"Imputation {number} still has missing values in {listing(names)}. Pass "
                "completed frames only, without the original."
            )
        same_units = math.isclose(records.counts.sum(), first.counts.sum())
        if records.names != first.names or not same_units:
            raise DataError(
                f"Imputation {number} has other columns or another number of units than the "
                "first. Pass versions of the same data, and name variables=."
            )

    @staticmethod
    def _refuse_fractions(union: list[Variable], counted: list[PatternCounts]) -> None:
        """Refuse a categorical column that was imputed as a continuous one.

        The sign is fractional levels that occur in one imputation only.
        """
        for axis, variable in enumerate(union):
            fractions = [level for level in variable.levels if isinstance(level, float)]
            versions = [each.variables[axis] for each in counted]
            passing = [f for f in fractions if sum(v.find(f) is not None for v in versions) == 1]
            if len(passing) > 1:
                raise DataError(
                    f"Column {variable.name!r} was imputed as a number, with values such as "
                    f"{listing(passing, 3)}. Impute it as a category; rounding biases the table."
                )

    def _unchanged_units(self) -> float:
        """Count the units that every imputation agrees on, which stand in for the complete ones."""
        rows = [part.rows for part in self._parts if part.rows is not None]
        same_weights = all(np.array_equal(r.weights, rows[0].weights) for r in rows)
        if len(rows) < len(self._parts) or not same_weights:
            return math.nan
        codes = np.array([encode_rows(r.frame, self._data.reported) for r in rows])
        weights = rows[0].weights if self._data.weights.totals is None else rows[0].weights > 0
        names, reading = self._formula.measurements, self._data.request.reading
        numbers = np.array([read_numbers(r.frame, names, reading) for r in rows])
        unchanged = (codes == codes[0]).all((0, 2)) & (numbers == numbers[0]).all((0, 2))
        return float((weights * 1.0) @ unchanged)

    def _without_data(self) -> SuppliedImputations:
        bare = copy.copy(self)
        bare._parts = [part.without_rows() for part in self._parts]
        return bare

    def fit(self) -> Results:
        """Pool the completed data sets.

        Returns
        -------
        Results
        """
        data, formula = self._data, self._formula
        parts = [part.relabelled(data.reported) for part in self._parts]
        units = data.patterns.counts * (data.weights.units.sum() / data.patterns.counts.sum())
        suffices = data.request.structural_zeros or is_well_filled(data.patterns, units)
        by_table = not formula.has_response or (suffices and not formula.regression_only)
        pooled = self._pooled_tables(parts) if by_table else self._pooled_regressions(parts)
        given = tuple(part.rows for part in parts if part.rows is not None)
        total = data.weights.units.sum()
        frames = given if len(given) == len(parts) else ()
        problem = ImputedProblem(
            assumes="that the imputations are proper, and keep the associations analysed here",
            formula=formula,
            data=data,
            analysis=pooled,
            completion=SuppliedFrames(data.patterns, None, pooled.predictor, pooled.tables, frames),
            units=Units(total, self._n_complete, 0, total),
            words=f"{len(parts)}, supplied; complete units are those alike in all",
        )
        return Results(fit_imputed(problem), self)

    def _pooled_tables(self, parts: list[Dataset]) -> PooledAnalysis:
        data, totals = self._data, self._data.weights.totals
        model = LogLinear(shape_of(data.reported), self._formula.generators, data.support)
        completed = np.array(
            [p.patterns.allocation.complete_table(p.weights.counts) for p in parts]
        )
        surveys = tuple(_survey(part, model) for part in parts) if totals else ()
        everything = (tuple(range(len(model.shape))),)
        df = sampling_of(totals).df
        table = PooledTable(data.reported, model, completed, everything, surveys, df)
        return pool_tables(self._formula, table)

    def _pooled_regressions(self, parts: list[Dataset]) -> PooledAnalysis:
        each = [CompletedData(p.records.codes, p.records.numbers, p.record_weights) for p in parts]
        counts = np.concatenate([one.weights.counts for one in each]) / len(each)
        codes = np.vstack([one.codes for one in each])
        numbers = np.vstack([one.numbers for one in each])
        stacked = replace(parts[0].records, codes=codes, numbers=numbers, counts=counts)
        _, analysis = encoded(self._formula, self._data, stacked, Weights.of(counts))
        return pool_regressions(cast(Analysis, analysis), self._data, each)


def _survey(part: Dataset, model: LogLinear) -> PointFit:
    """Fit one completed data set, with its design-based covariance."""
    solver = MaximumLikelihood(part.patterns.allocation, model, complete_only=True)
    counts = part.weights.counts
    theta, sampling = solver.solve(counts[None]).theta[0], sampling_of(part.weights.totals)
    table = PointFit(part.reported, model, solver, counts, theta, leading(model.shape), sampling)
    return table.replicated(Covariance().replicates(part.weights, solver.used, part.patterns)[0])
