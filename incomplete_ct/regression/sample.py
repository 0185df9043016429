"""A regression's rows: each column as numbers with NaNs, and the rows' weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.arguments import refuse_counts_in_design
from incomplete_ct.data.cluster_columns import filled_within_clusters
from incomplete_ct.data.column_kinds import holds_numbers, is_spoilt_measurement, read_numbers
from incomplete_ct.data.counting import distinct_values
from incomplete_ct.data.dataset import Dataset, Request, Weights
from incomplete_ct.data.misfit import patsy_findings, slope_findings
from incomplete_ct.data.patterns import PatternCounts, unused_name
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import is_missing
from incomplete_ct.data.scales import non_answer_findings
from incomplete_ct.data.source import Source
from incomplete_ct.data.structure import Structure
from incomplete_ct.data.structured_source import read_clusters, without_blank_rows
from incomplete_ct.data.survey import ClusterDesign, SurveyDesign, design_columns
from incomplete_ct.data.unstated import function_findings
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, DesignError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.formula import PatsyFormula
from incomplete_ct.results.completion import known_codes

# Each column's values: its numbers, or the positions of its levels; NaN where missing.
Fields = Mapping[Hashable, Array]


@dataclass(frozen=True, eq=False)
class Labelled:
    """A column of labels: its `levels` as the user spells them, and their `codes` as a variable."""

    variable: Variable
    levels: pd.Series
    codes: Array

    @classmethod
    def of(cls, variable: Variable, column: pd.Series, is_bare: bool, by_patsy: bool) -> Labelled:
        """Find the levels that occur in a column.

        Without a stated order, levels are sorted `by_patsy`'s rule, or else by this library's. If
        the column `is_bare`, nothing is computed from it, and patsy may have a faster Categorical.
        """
        values = distinct_values(column)[1]
        spellings: dict[int, Any] = {}
        for value, code in zip(values, variable.encode(values).tolist(), strict=True):
            # Of several spellings, the tidy one is kept.
            if 0 <= code < len(variable.levels) and (
                code not in spellings or value == variable.levels[code]
            ):
                spellings[code] = value
        occurring = np.array(sorted(spellings), int)
        tidy = [spellings[code] for code in occurring]
        is_stated = variable.categorical or variable.order == "stated"
        if by_patsy and not is_stated and all(isinstance(value, str) for value in tidy):
            order = sorted(range(len(tidy)), key=tidy.__getitem__)
            occurring, tidy = occurring[order], [tidy[k] for k in order]
        levels = pd.Index(tidy, dtype=object, tupleize_cols=False)
        if not all(isinstance(value, str) for value in tidy):
            levels = levels.infer_objects()
        if is_stated or (is_bare and levels.dtype != bool):
            dtype = pd.CategoricalDtype(levels, variable.order == "stated")
            categories = pd.Categorical.from_codes(np.arange(len(tidy)), dtype=dtype)
            return cls(variable, pd.Series(categories), occurring)
        return cls(variable, pd.Series(levels, dtype=levels.dtype), occurring)

    def positions(self, codes: Array) -> Array:
        """Turn the variable's codes into positions among the levels; -1 if a level is not there."""
        places = np.full(self.variable.missing + 1, -1.0)
        places[self.codes], places[-1] = np.arange(len(self.codes)), np.nan
        return places[codes]


@dataclass(frozen=True, eq=False)
class RegressionRows:
    """The rows that bear on a regression.

    Attributes
    ----------
    frame : DataFrame
        Those rows as the user has them.
    fields : dict
        The values of the formula's columns, the auxiliary ones, and any `offset`.
    labelled : dict
        The columns that hold labels.
    integers : set
        The numeric columns that have an integer dtype.
    strata : ndarray, optional
        Each row's stratum and cluster, under a design that has them.
    clusters : ndarray, optional
        Each row's cluster, by ``cluster=`` or by a design's ``psu``.
    of_clusters : tuple
        The fields that have one value for each of those.
    structure : Structure
        The gates and the derived columns.
    records : ndarray
        Each row's place among the distinct rows, sorted; it does not depend on the rows' order.
    findings, if_completed : sequence of Finding
        What reading has warned of; and what to warn of if the rows come to be completed.
    index, positions
        The index of all the data, and the rows' positions in it.
    n_blank : int
        The number of rows that were left out since they have none of the columns.
    whole : RegressionRows, optional
        The rows that these were taken from, if the formula's columns do not apply to them all.
    """

    frame: pd.DataFrame
    fields: Fields
    labelled: Mapping[Hashable, Labelled]
    integers: frozenset[Hashable]
    offset: Hashable | None
    weights: Weights
    strata: Array | None
    clusters: Array | None
    of_clusters: Sequence[Hashable]
    structure: Structure
    records: Array
    reading: Reading
    patterns: PatternCounts
    findings: Sequence[Finding]
    if_completed: Sequence[Finding]
    index: pd.Index
    positions: Array
    n_blank: int = 0
    whole: RegressionRows | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def lacking(self, names: Iterable[Hashable]) -> Array:
        """Mark the rows that lack any of some columns."""
        return lacking(self.fields, names, len(self))

    def take(self, kept: Array) -> RegressionRows:
        """Keep the rows that a boolean array marks; a survey's design stays whole."""
        if kept.all():
            return self
        fields = {name: values[kept] for name, values in self.fields.items()}
        labelled = dict(self.labelled)
        for name, column in self.labelled.items():
            seen = ~np.isnan(fields[name])
            used, fields[name][seen] = np.unique(
                fields[name][seen].astype(int), return_inverse=True
            )
            levels = column.levels.take(used)
            if isinstance(levels.dtype, pd.CategoricalDtype):
                levels = levels.cat.remove_unused_categories()
            labelled[name] = replace(column, levels=levels, codes=column.codes[used])
        return replace(
            self,
            frame=self.frame[kept],
            fields=fields,
            labelled=labelled,
            weights=self.weights.take(kept),
            strata=None if self.strata is None else self.strata[:, kept],
            clusters=None if self.clusters is None else self.clusters[kept],
            records=self.records[kept],
            positions=self.positions[kept],
        )

    def without_blank_rows(self) -> RegressionRows:
        """Leave out the rows that have none of the columns, but not from a design or a cluster."""
        blank = np.all([np.isnan(values) for values in self.fields.values()], 0)
        if self.weights.totals is not None or self.clusters is not None or not blank.any():
            return self
        return replace(self.take(~blank), n_blank=int(blank.sum()))

    @property
    def places_in_whole(self) -> Array:
        """Each row's place among the `whole`."""
        if self.whole is None:
            return np.arange(len(self))
        return np.flatnonzero(np.isin(self.whole.positions, self.positions))

    def asked(self, names: Sequence[Hashable]) -> RegressionRows:
        """Keep the rows to which some columns may all apply, and the fields that vary in them."""
        if not self.structure.skips(names):
            return self
        kept = ~self.structure.not_asked(self.frame, names, self.reading)
        if not kept.any():
            raise DataError(
                f"There is no row where {self.structure.scope(names)}, so the formula applies to "
                "none. Fit each group's own questions apart."
            )
        rows, needed = self.take(kept), [*names, self.offset]
        fields = {
            name: values
            for name, values in rows.fields.items()
            if name in needed or len(np.unique(values[~np.isnan(values)])) > 1
        }
        labelled = {name: each for name, each in rows.labelled.items() if name in fields}
        return replace(rows, fields=fields, labelled=labelled, whole=self)

    def series(self, name: Hashable, values: Array, index: pd.Index | None = None) -> pd.Series:
        """Turn a field's values, none of them missing, into a column as the user would have it."""
        if name in self.labelled:
            levels = self.labelled[name].levels
            return pd.Series(levels.array.take(values.astype(int)), index, levels.dtype, copy=False)
        is_whole = name in self.integers and not (values % 1).any()
        return pd.Series(values.astype(np.int64) if is_whole else values, index, copy=False)

    def new_frame(self, rows: Any, names: Sequence[Hashable]) -> pd.DataFrame:
        """Take new rows. As in statsmodels, a Series is one row, unless it is named as a column."""
        if isinstance(rows, pd.Series) and rows.name not in names:
            rows = rows.to_frame().T.infer_objects()
        elif isinstance(rows, Mapping):
            rows = pd.DataFrame(rows if any(map(np.ndim, rows.values())) else [rows])
        if self.structure:
            source = Source(rows)
            every = source.frame(source.columns, "predict")
            rows = self.structure.of_new_rows(every, names, self.reading)
        frame = Source(rows).frame(names, "predict")
        if not len(frame):
            raise DataError("The data have no rows to predict.")
        return frame

    def read_new(self, frame: pd.DataFrame, names: Sequence[Hashable]) -> dict[Hashable, Array]:
        """Read some columns of new rows as the fitted ones were read."""
        fields = {}
        for name in names:
            if name not in self.labelled:
                fields[name] = read_numbers(frame, [name], self.reading)[:, 0]
                continue
            column = self.labelled[name]
            fields[name] = column.positions(known_codes(frame, [column.variable], [0])[:, 0])
            if (unseen := fields[name] < 0).any():
                raise DataError(
                    f"Column {name!r} has {listing(frame[name][unseen].unique().tolist())}, which "
                    "no row of the fit has. Set it to NaN to average over the known levels."
                )
        return fields


def lacking(fields: Fields, names: Iterable[Hashable], size: int) -> Array:
    """Mark those of `size` rows that lack any of some columns."""
    found = np.zeros(size, bool)
    for name in names:
        found |= np.isnan(fields[name])
    return found


@dataclass(frozen=True)
class RowOptions:
    """The arguments that say which rows and columns to read, as `logit` documents them.

    If it `drops` the incomplete rows, nothing is filled in for them.
    """

    subset: Any
    auxiliary: Sequence[Hashable]
    design: SurveyDesign | None
    offset: Any
    exposure: Any
    reading: Reading
    cluster: Hashable
    structure: Structure
    drops: bool


def read_sample(
    source: Source, formula: PatsyFormula, options: RowOptions, *, sorted_response: bool
) -> RegressionRows:
    """Read the rows that have a weight; `sorted_response` puts its labels in patsy's order."""
    reading, design, auxiliary = options.reading, options.design, list(options.auxiliary)
    refuse_counts_in_design(design, reading)
    if not formula.columns:
        raise DataError("The formula names no column of the data. Write the columns' bare names.")
    source.choose(formula.columns, [*auxiliary, *_not_analysed(design, formula)], reading)
    cluster, structure = options.cluster, options.structure
    structure.check_analysed([*formula.columns, *auxiliary])
    structure.check_model(formula.columns)
    names = _with_structure(source, [*formula.columns, *auxiliary], options)
    findings = source.unit_findings(
        names, design if cluster is None else ClusterDesign(None, psu=cluster)
    )
    findings += patsy_findings(formula.text, formula.reads)
    named = [each for each in (options.offset, options.exposure) if isinstance(each, str)]
    others = [*named, *design_columns(design), *reading.columns, reading.weight_column]
    frame = source.frame([*names, *(name for name in others if name is not None)], "A regression")
    index, chosen = frame.index, _subset(frame, options)
    if cluster is not None and design is None:
        is_row, of_blanks = without_blank_rows(frame, cluster)
        chosen, findings = chosen[is_row[chosen]], [*findings, *of_blanks]
    counts = reading.freq_weights
    if counts is not None and reading.weight_column is None:
        reading = replace(reading, freq_weights=per_row(counts, index, chosen, "freq_weights"))
    offset = offset_of(options.offset, options.exposure, frame, chosen, reading)
    frame = (
        frame.copy(deep=False)
        if options.subset is None and len(chosen) == len(frame)
        else frame.take(chosen)
    )
    numeric = [name for name in names if _is_number(Source(frame), name, formula, reading)]
    categorical = [name for name in names if name not in numeric]
    request = Request(categorical, [], numeric, reading, [], design, structure=structure)
    with collected_warnings() as held:  # so that a refusal comes without a warning of the same
        data, clusters, title = Dataset.read(Source(frame), request, findings), None, cluster
    for variable in data.records.variables:
        if formula.is_only_bare(variable.name) and is_spoilt_measurement(
            variable, reading, dressed=True
        ):
            raise _numbers_as_text(variable)
    warn(*held)
    if data.sample is not None and design is not None and design.psu is not None:
        clusters, title = data.sample.cluster, design.psu
    elif cluster is not None:
        clusters, of_clusters = read_clusters(frame, cluster, reading)
        data = replace(data, findings=(*data.findings, *of_clusters))
    if clusters is not None and not options.drops:
        data = filled_within_clusters(data, clusters, title)
    if len(formula.responses) == 1:
        slopes = [
            name for name in formula.predictors if name in numeric and formula.is_only_bare(name)
        ]
        of_slopes = warn(*slope_findings(data.records, formula.responses[0], slopes))
        data = replace(data, findings=(*data.findings, *of_slopes))
    scales = {n for f in formula.factors if "Poly" in f.code for n in formula.reads[f.code]}
    for variable in (each for each in data.records.variables if each.name in scales):
        data = replace(
            data, findings=(*data.findings, *warn(*non_answer_findings(variable, "Poly")))
        )
    # Successes and failures add up to their trials, which the response's own model keeps.
    counted = formula.responses if len(formula.responses) > 1 else []
    of_functions = [] if options.drops else function_findings(data, counted)
    rows, places = data.rows, data.places
    if rows is None or places is None:
        rows, places = data.rows_and_records()
    if len(rows.frame) < len(frame):  # a survey's blank rows are left out
        is_read = frame.notna().any(axis=1).to_numpy()
        chosen, offset = chosen[is_read], None if offset is None else offset[is_read]
    kept = (places >= 0) & (rows.weights > 0)
    frame, records = rows.frame if kept.all() else rows.frame[kept], places[kept]
    fields = dict(zip(numeric, data.records.numbers[records].T.copy(), strict=True))
    labelled = {}
    for variable, codes in zip(data.records.variables, data.records.codes[records].T, strict=True):
        name, is_bare = variable.name, formula.is_only_bare(variable.name)
        by_patsy = sorted_response or name not in formula.responses
        labelled[name] = Labelled.of(variable, frame[name], is_bare, by_patsy)
        fields[name] = labelled[name].positions(codes)
    offset_name = None if offset is None else unused_name("offset", names)
    if offset is not None:
        fields[offset_name] = offset[kept]
    survey, strata = data.sample, None
    if survey is not None and survey.clusters is not None:
        strata = np.array([survey.clusters.stratum[survey.cluster], survey.cluster])[:, kept]
    return RegressionRows(
        frame,
        fields,
        labelled,
        frozenset(name for name in numeric if frame[name].dtype.kind in "iu"),
        offset_name,
        Weights.of(rows.weights[kept], survey, np.where(kept, np.cumsum(kept) - 1, -1)),
        strata,
        None if clusters is None else clusters[kept],
        data.of_clusters,
        structure,
        records,
        replace(reading, freq_weights=None),
        data.patterns,
        (*source.findings, *data.findings),
        of_functions,
        index,
        chosen[kept],
    )


def _with_structure(source: Source, names: list[Hashable], options: RowOptions) -> list[Hashable]:
    """Add to some columns their gates and parts, and the answers that tell of a missing gate."""
    structure, reading = options.structure, options.reading
    if not structure or options.drops:
        return names

    def tells(question: Hashable) -> bool:
        answered = ~is_missing(source.data[question], reading)
        gates = (gate for gate in structure.gates.before([question]) if gate in names)
        return any((answered & is_missing(source.data[gate], reading)).any() for gate in gates)

    # A derived column that is always known needs nothing else.
    needy = [
        n for n in names if n not in structure.derived or is_missing(source.data[n], reading).any()
    ]
    needy = [n for n in needy if n in structure.derived or n in structure.gates.rules]
    further = structure.with_sources(source, [*needy, *filter(tells, structure.questions)], reading)
    reserved = [*design_columns(options.design), options.cluster, reading.weight_column]
    return list(dict.fromkeys([*names, *(name for name in further if name not in reserved)]))


def _not_analysed(design: SurveyDesign | None, formula: PatsyFormula) -> list[Hashable]:
    """List a design's columns, apart from those that are predictors too, as strata often are."""
    return [name for name in design_columns(design) if name not in formula.columns]


def _is_number(source: Source, name: Hashable, formula: PatsyFormula, reading: Reading) -> bool:
    """Tell whether to read a column as numbers; a term such as ``stay.dt.days`` needs durations."""
    is_computed_from = source.data[name].dtype.kind == "m" and not formula.is_only_bare(name)
    return holds_numbers(source, name, reading) and not is_computed_from


def _numbers_as_text(variable: Variable) -> DataError:
    name = variable.name
    words = [level for level in variable.levels if labels.as_number(level) is None]
    among = f", among them {listing(words, 3)}" if words else ""
    return DataError(
        f"Column {name!r} holds numbers as text{among}, so each would get a coefficient of its "
        f"own. If it is a measurement, {labels.TO_NUMBERS}, after skiprows= if it has a heading. "
        f"If they are categories, write C({name}) or name them in levels=."
    )


def _subset(frame: pd.DataFrame, options: RowOptions) -> Array:
    """Give the positions of the rows that ``data.loc[subset]`` has."""
    positions = np.arange(len(frame))
    if options.subset is None:
        return positions
    if options.design is not None:
        raise DesignError(
            "To leave rows out of a survey changes its standard errors. In place of subset=, pass "
            "subpopulation= to the SurveyDesign."
        )
    try:
        subset = options.subset(frame) if callable(options.subset) else options.subset
        return np.atleast_1d(pd.Series(positions, frame.index).loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise OptionError(
            f"subset= takes one True or False for each row, or labels of the index: {error}"
        ) from None


def per_row(given: Any, every: pd.Index, chosen: Array, argument: str) -> Array:
    """Give the `chosen` rows' values of an argument, which has one for each or for every row."""
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    for index, rows in ((every, chosen), (every[chosen], slice(None))):
        is_aligned = not isinstance(given, pd.Series) or given.index.equals(index)
        if values.shape == index.shape and is_aligned:
            return values[rows]
    raise DataError(
        f"{argument}= takes a column's name, or one value for each of the {len(every):,} rows. A "
        "Series must have the data's index; to match by position, pass its .to_numpy()."
    )


def offset_of(
    offset: Any, exposure: Any, frame: pd.DataFrame, chosen: Array, reading: Reading
) -> Array | None:
    """Give the `chosen` rows' offset plus the logarithm of their exposure; None without either."""
    total = None
    for argument, given in (("offset", offset), ("exposure", exposure)):
        if given is None:
            continue
        name = given if isinstance(given, str) else argument
        if isinstance(given, str):
            Source(frame).require([given])
        values = frame[name] if isinstance(given, str) else given
        values = np.full(len(frame), values) if np.ndim(values) == 0 else values
        column = pd.DataFrame({name: per_row(values, frame.index, chosen, argument)})
        how = reading if isinstance(given, str) else Reading()
        numbers = read_numbers(column.infer_objects(), [name], how)[:, 0]
        if argument == "exposure" and (numbers <= 0).any():
            raise DataError("exposure= must be above zero. Leave out the rows that have none.")
        numbers = np.log(numbers) if argument == "exposure" else numbers
        total = numbers if total is None else total + numbers
    return total
