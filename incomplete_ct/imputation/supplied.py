"""Pooling data sets that were completed elsewhere."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from incomplete_ct.chain.analysis import Analysis, encoded
from incomplete_ct.chain.choice import is_well_filled
from incomplete_ct.data.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.data.cells import can_hold
from incomplete_ct.data.column_kinds import read_numbers
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import parse_formula
from incomplete_ct.data.long_format import unstacked
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.source import AlreadyCounted, Data, Source
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import DataError, DesignError, OptionError
from incomplete_ct.imputation.analysis import (
    ImputedProblem,
    ImputedRecords,
    PooledAnalysis,
    fit_imputed,
    pool_regressions,
    pool_tables,
    pool_when_asked,
    survey_weights,
)
from incomplete_ct.imputation.draws import SKIPPED, Draw
from incomplete_ct.imputation.imputations import SuppliedFrames
from incomplete_ct.imputation.pooled_table import CountedImputations, PooledTable, survey_fit
from incomplete_ct.inference.delta_method import sampling_of
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import VARIABLES_IN_FORMULA, public
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.loglinear import LogLinear
from incomplete_ct.results.estimator import Estimator
from incomplete_ct.results.fit import Units
from incomplete_ct.results.results import Results

_CALLER = Caller("from_imputations", "Pass it as formula=.")


@public
class SuppliedImputations(Estimator):
    """Data sets completed elsewhere, as `MultipleImputation.from_imputations` returns them."""

    _accepts = Accepts(regressions=True, auxiliary="ignored")

    def __init__(
        self,
        frames: Data | Iterable[Data] | Mapping[Any, Data],
        variables: Names,
        formula: str | None,
        options: DataOptions,
    ) -> None:
        long = unstacked(Source(frames)) if hasattr(type(frames), "columns") else None
        listed = long[1] if long else _listed(frames)
        self._original = long[0] if long else None
        sources = [Source(frame) for frame in listed]
        if formula is not None and variables is not None:
            raise OptionError(*VARIABLES_IN_FORMULA.args)
        # A long frame is the whole of an imputation, with any measurements.
        accepts = replace(self._accepts, whole_frames=bool(long))
        if formula is None and variables is None:
            rows = [name for name in sources[0].columns if name == ".id"]  # of mice's long format
            ignored = [
                *as_names(options.auxiliary, "auxiliary"),
                *_numbering_columns(sources),
                *rows,
            ]
            options = replace(options, auxiliary=list(dict.fromkeys(ignored)))
        read = []
        for source in sources:
            model = (
                variables
                if formula is None
                else parse_formula(formula, options.stated.with_derived(source.columns))
            )
            read.append(read_arguments(_CALLER, accepts, source, model, options))
        (self._formula, first), self._parts = read[0], [data for _, data in read]
        for number, part in enumerate(self._parts, bool(long)):
            self._check(number, part, first)
        counted = [part.patterns for part in self._parts]
        by_column = zip(*(each.variables for each in counted), strict=True)
        union = [functools.reduce(Variable.union, variables) for variables in by_column]
        self._refuse_fractions(union, counted)
        codes = np.vstack([each.recoded(union) if union else each.codes for each in counted])
        counts = np.concatenate([each.counts for each in counted]) / len(counted)
        mean = PatternCounts.merged(union, codes, counts)
        findings = (*first.findings, *warn(*_repeated_findings(sources, counted)))
        self._data = replace(
            first.without_rows(), patterns=mean, findings=findings, is_completed=True
        )
        self._n_complete = self._unchanged_units()

    @staticmethod
    def _check(number: int, part: Dataset, first: Dataset) -> None:
        records = part.records
        if not (known := np.all(records.exact | part.skipped, 0)).all():
            raise DataError(
                f"Imputation {number} still has missing values in "
                f"{listing(itertools.compress(records.names, ~known))}. In a list, pass completed "
                "frames only, without the original. If only some units were asked, pass the "
                "imputation's applies= and derived=. Leave any other column out of variables=."
            )
        same_units = math.isclose(records.counts.sum(), first.records.counts.sum())
        if part.sample and first.sample:  # membership of a subpopulation may itself be imputed
            same_units = len(part.sample.weights) == len(first.sample.weights)
        if records.names != first.records.names or not same_units:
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
        alike = (numbers == numbers[0]) | np.isnan(numbers).all(0)
        unchanged = (codes == codes[0]).all((0, 2)) & alike.all((0, 2))
        return float((weights * 1.0) @ unchanged)

    def _without_data(self) -> SuppliedImputations:
        bare = copy.copy(self)
        bare._original, bare._parts = None, [part.without_rows() for part in self._parts]
        return bare

    def _counted(self) -> PatternCounts:
        message = (
            "This table holds the mean of the completed counts. A fit to it would take the imputed "
            "values as observed; keep the completed frames instead."
        )
        warn(Finding("table_of_imputations", message))
        return self._data.patterns

    def fit(self) -> Results:
        """Pool the completed data sets.

        Returns
        -------
        Results
        """
        data, formula = self._data, self._formula
        parts = [part.relabelled(data.reported) if data.reported else part for part in self._parts]
        units = ObservedUnits.of(data).units
        suffices = data.request.structural_zeros or is_well_filled(data.patterns, units)
        by_table = not formula.has_response or (suffices and not formula.regression_only)
        if not by_table:
            pooled = self._pooled_regressions(parts)
        elif data.request.structure or not (data.reported and can_hold(data.reported)):
            pooled = self._counted_by_row(parts)
        else:
            pooled = self._pooled_tables(parts)
        given = tuple(part.rows for part in parts if part.rows is not None)
        total = data.weights.units.sum()
        frames = given if len(given) == len(parts) else ()
        problem = ImputedProblem(
            assumes="that the imputations are proper, and keep the associations analysed here",
            formula=formula,
            data=data,
            analysis=pooled,
            completion=SuppliedFrames(
                data.patterns,
                None,
                pooled.predictor,
                pooled.tables,
                frames,
                self._original,
                data.request,
            ),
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
        surveys = (
            tuple(survey_fit(part.patterns, part.weights, model) for part in parts)
            if totals
            else ()
        )
        everything = (tuple(range(len(model.shape))),)
        df = min(sampling_of(part.weights.totals).df for part in parts)
        table = PooledTable(
            data.reported,
            model,
            completed,
            everything,
            surveys,
            df,
            observed=ObservedUnits.of(data),
        )
        return pool_tables(self._formula, table)

    def _counted_by_row(self, parts: list[Dataset]) -> PooledAnalysis:
        """Count tables from the rows, since the variables are too many or do not apply to all."""
        data, formula, draws = self._data, self._formula, []
        weights = survey_weights(parts[0])
        for part in parts:
            rows, places = part.rows_and_records()
            inside = np.flatnonzero(rows.weights)
            if weights is not None and not np.array_equal(
                rows.weights, parts[0].rows_and_records()[0].weights
            ):
                raise DesignError(
                    "The imputations have different weights or subpopulations, which only one "
                    "table can follow. Name a few columns in variables=, and leave out applies=."
                )
            codes = np.where(part.records.categories.exact, part.records.codes, SKIPPED)[
                places[inside]
            ]
            counts = rows.weights[inside] if weights is None else np.ones(len(inside))
            draws.append(Draw(inside, codes, counts, codes[:, :0]))
        zeros, structure = data.request.structural_zeros, data.request.structure
        counted = CountedImputations(
            data.reported,
            draws,
            data.patterns,
            zeros,
            weights,
            structure,
            observed=ObservedUnits.of(data),
        )
        if formula.is_full_table:
            return pool_when_asked(formula, counted)
        table = counted.pooled(tuple(range(len(data.reported))), formula.generators)
        return pool_tables(formula, replace(table, total=None))

    def _pooled_regressions(self, parts: list[Dataset]) -> PooledAnalysis:
        each = [
            ImputedRecords(p.records.codes, p.records.numbers, p.record_weights).take(
                np.asarray(~p.skipped.any(1))
            )
            for p in parts
        ]
        counts = np.concatenate([one.weights.counts for one in each]) / len(each)
        codes = np.vstack([one.codes for one in each])
        numbers = np.vstack([one.numbers for one in each])
        stacked = replace(parts[0].records, codes=codes, numbers=numbers, counts=counts)
        _, analysis = encoded(self._formula, self._data, stacked, Weights.of(counts))
        return pool_regressions(cast(Analysis, analysis), self._data, each)


def _listed(frames: Any) -> list[Any]:
    """List the frames of a sequence, a dict, or a long frame's groupby."""
    given = list(frames.values()) if isinstance(frames, Mapping) else []
    if not given and isinstance(frames, Iterable) and not hasattr(type(frames), "columns"):
        given = [each[1] if isinstance(each, tuple) and len(each) == 2 else each for each in frames]
    if len(given) < 2:
        raise OptionError(
            "from_imputations takes two or more completed frames: a list of them, or a long frame "
            "whose column '.imp' numbers them. If that column has another name, pass "
            "frame.groupby(name)."
        )
    return given


def _numbering_columns(sources: list[Source]) -> list[Hashable]:
    """Find the columns that number the imputations: with one value in each, all different."""
    if any(isinstance(source.data, AlreadyCounted) for source in sources):
        return []
    names = [n for n in sources[0].columns if all(each.columns.count(n) == 1 for each in sources)]
    firsts = pd.concat([source.head(names, 1) for source in sources]).astype(str)
    differing = [name for name in names if firsts[name].nunique() == len(sources)]
    return [name for name in differing if all(each.n_distinct(name) == 1 for each in sources)]


def _repeated_findings(sources: list[Source], counted: list[PatternCounts]) -> list[Finding]:
    """Check whether the imputations are one and the same, or one frame is passed more than once."""
    alike = all(each.same_as(counted[0]) for each in counted)
    if alike and all(source.is_pandas for source in sources):
        numbering = _numbering_columns(sources)
        first, *others = (s.data.drop(columns=numbering).reset_index(drop=True) for s in sources)
        alike = all(map(first.equals, others))
    if not alike and len({id(source.data) for source in sources}) == len(sources):
        return []
    message = (
        f"{'All' if alike else 'Some'} of the imputations are the same frame, so the uncertainty "
        "of what was imputed is left out. If a program fills in one frame again and again, as "
        "statsmodels' next_sample() does, keep a .copy() each time."
    )
    return [Finding("identical_imputations", message)]
