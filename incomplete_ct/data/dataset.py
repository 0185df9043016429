"""Data as they were read, once, for estimators and studies to share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from incomplete_ct.data.column_kinds import measurement_findings, read_numbers, require_usable
from incomplete_ct.data.counting import RawColumn, blank_findings, blank_rows
from incomplete_ct.data.misreading import total_among_values
from incomplete_ct.data.patterns import PatternCounts, Records, unused_name
from incomplete_ct.data.reading import Reading, fractional_count_findings
from incomplete_ct.data.rows import Rows, encode_rows
from incomplete_ct.data.source import AlreadyCounted, Source
from incomplete_ct.data.structure import Structure
from incomplete_ct.data.survey import DesignTotals, SurveyDesign, SurveySample, design_columns
from incomplete_ct.data.variable import Variable
from incomplete_ct.kernel.arrays import ROUNDING, Array
from incomplete_ct.kernel.findings import Finding, warn

Counts = TypeVar("Counts", PatternCounts, Records)


@dataclass(frozen=True)
class Request:
    """What to read, and how.

    Attributes
    ----------
    variables, auxiliary : list
        The categorical variables that results cover, and the auxiliary columns.
    measurements : list
        The numeric predictors, and those of the auxiliary columns that are read as numbers.
    partial : bool
        Whether a column may have no observed value.
    each_row : bool
        Whether numbers are needed row by row, so that an engine must not merge equal rows.
    """

    variables: Sequence[Hashable]
    auxiliary: Sequence[Hashable]
    measurements: Sequence[Hashable]
    reading: Reading
    structural_zeros: Sequence[Mapping[Any, Any]]
    design: SurveyDesign | None = None
    partial: bool = False
    each_row: bool = False
    structure: Structure = field(default_factory=Structure)

    @property
    def categorical(self) -> list[Hashable]:
        """The columns whose patterns are counted."""
        return [*self.variables, *(v for v in self.auxiliary if v not in self.measurements)]


class Weights(NamedTuple):
    """The weighted count, and the number of units, of each pattern or record.

    These differ under a survey design, whose weights are scaled to sum to the sample size.
    """

    counts: Array
    units: Array
    totals: DesignTotals | None = None

    @classmethod
    def of(
        cls, counts: Array, sample: SurveySample | None = None, places: Array | None = None
    ) -> Weights:
        """Make the weights of groups of rows; for a survey, `places` gives each row's group."""
        if sample is None or places is None:
            return cls(counts, counts)
        places = np.where(sample.weights > 0, places, -1)
        totals = sample.totals(places, len(counts))
        units = np.bincount(places[places >= 0], minlength=len(counts)) * 1.0
        return cls(counts / totals.unit, units, totals)

    def merged(self, groups: Array) -> Weights:
        """Sum into larger groups; `groups` gives the new group of each present one."""
        totals = self.totals and self.totals.merged(groups)
        return Weights(np.bincount(groups, self.counts), np.bincount(groups, self.units), totals)

    def take(self, kept: Array) -> Weights:
        """Keep the groups that the boolean `kept` marks."""
        return Weights(self.counts[kept], self.units[kept], self.totals and self.totals.take(kept))

    def scaled(self, shares: Array) -> Weights:
        """Keep some share of each group. A trace of a unit always stays, to divide by."""
        units, totals = self.units * np.maximum(shares, ROUNDING), self.totals
        return Weights(self.counts * shares, units, totals and totals.scaled(shares))


@dataclass(frozen=True, eq=False)
class Dataset:
    """Counts of the categorical columns, records of all columns, and the rows behind them.

    Attributes
    ----------
    patterns, weights
        The patterns of the variables and then the categorical auxiliary columns, and their weights.
    records, record_weights
        The distinct rows of all columns, measurements included, and their weights.
    rows, places, sample : optional
        The user's rows, the record of each where there are measurements, and a survey's weights.
    is_completed : bool
        Whether the patterns are the mean of imputations made elsewhere, and not what was observed.
    of_clusters : tuple
        The columns that have one value for each cluster, once `filled_within_clusters` has looked.
    """

    request: Request
    patterns: PatternCounts
    weights: Weights
    records: Records
    record_weights: Weights
    findings: tuple[Finding, ...]
    rows: Rows | None = None
    places: Array | None = None
    sample: SurveySample | None = None
    is_completed: bool = False
    of_clusters: tuple[Hashable, ...] = ()

    @classmethod
    def read(cls, source: Source, request: Request, findings: Sequence[Finding] = ()) -> Dataset:
        """Read the columns that a request names, and warn of these `findings` and its own."""
        findings = [*source.findings, *warn(*findings)]
        reading, numeric, sample = request.reading, list(request.measurements), None
        columns = [*request.categorical, *numeric]
        if request.design is not None:
            needed = [*columns, *design_columns(request.design)]
            source.fix_order()
            frame = source.frame(needed, "A survey design")
            blank = blank_rows(frame, frame[needed[-1]]) & bool(design_columns(request.design))
            source = Source(frame[~blank] if blank.any() else frame)
            findings = [*findings, *blank_findings(int(blank.sum()))]
            sample = SurveySample.of(request.design, source.data)
            reading = reading.weighted(sample.weights)
        elif numeric and not isinstance(source.data, AlreadyCounted):
            source, reading = _in_pandas(source, columns, reading, request.each_row)
        patterns, rows, of_labels = source.read(
            request.categorical, reading, partial=request.partial
        )
        of_values = fractional_count_findings(patterns) if sample is None else []
        if numeric and rows is None:
            rows = Rows(*source.distinct_rows(columns, reading))
        pattern_of = rows.pattern_of(patterns) if rows and (numeric or sample) else None
        weights = Weights.of(patterns.counts, sample, pattern_of)
        if sample is not None and pattern_of is not None:
            of_values += sample.findings(
                patterns.variables[: len(request.variables)], patterns.codes[pattern_of]
            )
        records, record_weights, places = Records.of_patterns(patterns), weights, None
        if numeric and rows and pattern_of is not None:
            numbers = read_numbers(rows.frame, numeric, reading)
            numbers[rows.weights == 0] = np.nan
            require_usable(numeric, numbers)
            of_values += measurement_findings(rows.frame, numeric, numbers)
            records, places = Records.merged(patterns, pattern_of, numeric, numbers, rows.weights)
            record_weights = Weights.of(records.counts, sample, places)
        of_values += total_among_values(records, record_weights.units)
        counted = patterns, weights, records, record_weights
        return cls(
            request, *counted, (*findings, *of_labels, *warn(*of_values)), rows, places, sample
        )

    @property
    def reported(self) -> tuple[Variable, ...]:
        """The variables that results cover."""
        return self.patterns.variables[: len(self.request.variables)]

    @cached_property
    def support(self) -> Array:
        """The cells of the joint table of the categorical columns that are possible."""
        return self.patterns.support(self.request.structural_zeros)

    @property
    def is_imputed_by_row(self) -> bool:
        """Whether rows of one pattern differ, so that an imputation cannot work on its count."""
        request = self.request
        return bool(self.records.measurements or request.design is not None or request.structure)

    @cached_property
    def skipped(self) -> Array:
        """Whether each column is known not to apply in each record, and so is not missing there."""
        records, structure = self.records, self.request.structure
        found = np.zeros(records.exact.shape, bool)
        if structure.gates.rules:
            rows, places = self.rows_and_records()
            for name, marked in structure.skipped(rows.frame, self.request.reading).items():
                if name in records.names:
                    found[places[marked & (places >= 0)], records.names.index(name)] = True
        return found

    def rows_and_records(self) -> tuple[Rows, Array]:
        """Give the user's rows, or else one for each record; and the record of each."""
        if self.rows is None:
            frame = self.records.to_frame()
            return Rows(frame, frame.iloc[:, -1]), np.arange(len(frame))
        pattern_of = self.rows.pattern_of(self.patterns)
        return self.rows, pattern_of if self.places is None else self.places

    def relabelled(
        self, variables: Sequence[Variable], findings: Sequence[Finding] = ()
    ) -> Dataset:
        """Give the same data under variables that have more labels."""
        patterns, old = self.patterns.relabelled(variables), self.records
        codes = old.categories.recoded(variables)
        records = replace(old, variables=patterns.variables, codes=codes)
        return replace(
            self, patterns=patterns, records=records, findings=(*self.findings, *findings)
        )

    def with_latent(self, variable: Variable) -> Dataset:
        """Put first a variable that is missing in every row; a column of that name is renamed."""

        def widened(counted: Counts) -> Counts:
            codes = np.insert(counted.codes, 0, variable.missing, 1)
            return replace(counted, variables=(variable, *counted.variables), codes=codes)

        rows, name = self.rows, str(variable.name)
        if rows is not None:
            frame = rows.frame.rename(columns={name: unused_name(name, rows.frame.columns)})
            rows = replace(rows, frame=frame.assign(**{name: np.nan}))
        request = replace(self.request, variables=[name, *self.request.variables])
        patterns, records = widened(self.patterns), widened(self.records)
        return replace(self, request=request, patterns=patterns, records=records, rows=rows)

    @property
    def most_numbers(self) -> int:
        """The most distinct values that any measurement has."""
        distinct = (len(np.unique(column[~np.isnan(column)])) for column in self.records.numbers.T)
        return max(distinct, default=0)

    def as_categories(self) -> Dataset:
        """Give the data with each number of a measurement as a level of its own."""
        records, request = self.records, self.request
        if not records.measurements:
            return self
        names = pd.Index(records.measurements, tupleize_cols=False)
        numbers = pd.DataFrame(records.numbers, columns=names)
        variables = [*records.variables]
        for name in records.measurements:
            column = RawColumn(numbers[name])
            column.codes(slice(None))
            variables.append(request.reading.variable(column, column.values, None)[0])
        added = encode_rows(numbers, variables[len(records.variables) :])
        codes = np.hstack([records.codes, added])
        predictors = [name for name in records.measurements if name not in request.auxiliary]
        request = replace(request, auxiliary=[*predictors, *request.auxiliary], measurements=())
        order = records.positions(request.categorical)
        ordered = [variables[v] for v in order]
        patterns = PatternCounts.merged(ordered, codes[:, order], records.counts)
        weights = self.record_weights.merged(patterns.locate(codes[:, order]))
        counted = patterns, weights, Records.of_patterns(patterns), weights
        return Dataset(request, *counted, self.findings, self.rows, None, self.sample)

    def without_rows(self) -> Dataset:
        """Drop the user's rows and all that is held row by row, and keep the counts."""
        reading = replace(self.request.reading, freq_weights=None)
        request = replace(self.request, reading=reading)
        return replace(self, request=request, rows=None, places=None, sample=None)


def _in_pandas(
    source: Source, columns: list[Hashable], reading: Reading, each_row: bool
) -> tuple[Source, Reading]:
    """Fetch an engine's rows, since measurements cannot be counted as patterns."""
    if source.is_pandas:
        return source, reading
    source.require(reading.columns)
    reading = reading.restricted(columns)
    if each_row:
        counts = [] if reading.weight_column is None else [reading.weight_column]
        return Source(source.frame(columns + counts, "A numeric column")), reading
    frame, totals = source.distinct_rows(columns, reading)
    name = unused_name("count", columns)
    return Source(frame.assign(**{name: totals})), replace(reading, freq_weights=name)
