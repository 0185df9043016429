"""New rows for a fitted imputation model: how they are read, completed and predicted."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from incomplete_ct.chain.prediction import out_of_range_findings
from incomplete_ct.data import labels
from incomplete_ct.data.column_kinds import read_numbers
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.derived import unused_findings
from incomplete_ct.data.rows import (
    Rows,
    Spelling,
    as_recorded,
    is_missing,
    with_columns,
    without_codes,
)
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.structured_source import cluster_keys
from incomplete_ct.data.survey import ClusterDesign
from incomplete_ct.data.variable import axis_of
from incomplete_ct.exceptions import DataError, InferenceError
from incomplete_ct.imputation.pooled_table import joined, rule_axes
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.results.completed_frames import Imputations
from incomplete_ct.results.completion import Predictor, known_codes

# With fewer units than this to a cell, a table predicts worse than the regressions.
_UNITS_TO_A_CELL = 10


class Coded(NamedTuple):
    """Rows as the `codes` of their categorical columns, and their `numbers` with NaN for missing.

    Completions have the imputations as a first axis. Rows in `clusters` get one value for each
    cluster, in the columns that belong to it.
    """

    codes: Array
    numbers: Array
    clusters: Array | None = None

    def take(self, rows: Array) -> Coded:
        """Give some rows."""
        clusters = None if self.clusters is None else self.clusters[rows]
        return Coded(self.codes[rows], self.numbers[rows], clusters)

    def distinct(self) -> tuple[Coded, Array]:
        """Give the distinct rows, and each row's place among them."""
        keys = np.hstack([self.codes, np.nan_to_num(self.numbers, nan=np.inf)])
        _, example, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self.take(example), kind.ravel()


class FittedImputer(Protocol):
    """An imputation model as it was fitted, which new rows do not change."""

    def impute(self, rows: Coded, m: int, rng: np.random.Generator) -> Coded:
        """Complete the rows `m` times, each under its own draw of the parameters."""

    def chances(self, rows: Coded, axis: int) -> Array:
        """Give each row's probabilities of a variable's levels."""


@dataclass(frozen=True, eq=False)
class NewRows:
    """Reads new rows as the fit read its `data`, and writes their completions in its dtypes."""

    data: Dataset

    def frame(self, new: Data, purpose: str) -> pd.DataFrame:
        """Give new rows as a pandas frame; `purpose` names the caller in errors."""
        source, names = Source(new), self.data.records.names
        others = {labels.key(str(n).strip(), True): n for n in source.columns if n not in names}
        # An absent column is imputed, which must not befall one that is only misspelt.
        absent = [name for name in names if name not in source.columns]
        source.require(n for n in absent if labels.key(str(n).strip(), True) in others)
        if len(absent) == len(names):
            raise DataError(f"The new rows have none of the fit's columns: {listing(names, 4)}.")
        source.require(name for name in names if name not in absent)
        return source.frame([] if source.is_pandas else source.columns, purpose)

    def read(self, frame: pd.DataFrame) -> Coded:
        """Encode the rows, and warn of numbers far beyond those of the fit."""
        records = self.data.records
        if self.data.request.structure:
            self.check_structure(frame)
            frame = frame.drop(columns=list(self.data.request.structure.derived), errors="ignore")
        present = [v for v, each in enumerate(records.variables) if each.name in frame.columns]
        rows = Coded(known_codes(frame, records.variables, present), self.numbers(frame))
        for name, old, new in zip(
            records.measurements, records.numbers.T, rows.numbers.T, strict=True
        ):
            warn(*out_of_range_findings(name, old, new))
        return rows

    def check_structure(self, frame: pd.DataFrame) -> None:
        """Refuse answers to questions that do not apply, and warn of unread derived values."""
        structure, reading = self.data.request.structure, self.data.request.reading
        whole = frame.reindex(columns=list(dict.fromkeys([*frame, *self.data.records.names])))
        skipped = structure.skipped(whole, reading)
        for name in (name for name in structure.derived if name in frame.columns):
            parts = (part for part in structure.sources([name]) if part in whole.columns)
            gaps = [is_missing(whole[p], reading) & ~skipped.get(p, np.False_) for p in parts]
            known = np.asarray(~np.any(gaps, 0))
            warn(*unused_findings(frame[name], known, reading))

    def within_clusters(self, frame: pd.DataFrame, rows: Coded) -> Coded:
        """Fill the columns of a cluster from its other new rows, or else from those of the fit."""
        data, design = self.data, self.data.request.design
        if not isinstance(design, ClusterDesign) or design.psu not in frame.columns:
            return rows
        old, places = data.rows_and_records()
        keys = cluster_keys(frame[design.psu], data.request.reading)
        keys += cluster_keys(old.frame[design.psu], data.request.reading) if data.rows else []
        clusters = pd.factorize(np.array(keys, object))[0]
        clusters[clusters < 0] = len(clusters) + np.flatnonzero(clusters < 0)
        fitted = data.records.take(places[: len(keys) - len(frame)])
        filled = Coded(rows.codes.copy(), rows.numbers.copy(), clusters[: len(frame)])
        columns = zip(
            [*filled.codes.T, *filled.numbers.T], [*fitted.codes.T, *fitted.numbers.T], strict=True
        )
        for v, (own, of_fit) in enumerate(columns):
            if data.records.names[v] in data.of_clusters:
                both = pd.Series(np.append(own, of_fit), dtype=float)
                if v < len(fitted.variables):
                    both = both.where(both < len(fitted.variables[v].levels))
                known = both.fillna(both.groupby(clusters).transform("first"))[: len(own)]
                own[:] = np.where(known.isna(), own, known)
        return filled

    def numbers(self, frame: pd.DataFrame) -> Array:
        """Read the numeric columns, with NaN for one that is absent."""
        names = self.data.records.measurements
        present = [q for q, name in enumerate(names) if name in frame.columns]
        numbers = np.full((len(frame), len(names)), np.nan)
        numbers[:, present] = read_numbers(
            frame, [names[q] for q in present], self.data.request.reading
        )
        return numbers

    @cached_property
    def occurs(self) -> list[Array]:
        """For each variable, whether each of its codes may be a level that some unit has."""
        patterns = self.data.patterns
        return [
            each.mask @ patterns.levels_seen(v) > 0 for v, each in enumerate(patterns.variables)
        ]

    def impossible(self, frame: pd.DataFrame, codes: Array) -> Iterator[tuple[Array, str]]:
        """Mark the rows to which the fit gives no chance, and say why: for each cause in turn."""
        patterns, rules = self.data.patterns, self.data.request.structural_zeros
        for name, occurs, column in zip(patterns.names, self.occurs, codes.T, strict=True):
            if (unseen := ~occurs[column]).any():
                values = listing(frame[name][unseen].unique().tolist())
                yield unseen, f"Column {name!r} has {values}, which no unit of the fit has."
        zeros = rule_axes(patterns, rules)
        for block in joined(zeros, len(patterns.variables)) if zeros else ():
            part = patterns.select(block)
            support = part.support([rule for rule in rules if set(rule) <= set(part.names)])
            allocation = Allocation([each.mask for each in part.variables], codes[:, list(block)])
            if (ruled_out := allocation.forward(support * 1.0) == 0).any():
                rows = listing(frame.index[ruled_out].tolist(), 4)
                yield (
                    ruled_out,
                    f"In row(s) {rows}, {listing(part.names)} are in a structural zero.",
                )

    def incomplete(self, rows: Coded) -> Array:
        """List the rows that have a gap."""
        sizes = [len(variable.levels) for variable in self.data.patterns.variables]
        return np.flatnonzero((rows.codes >= sizes).any(1) | np.isnan(rows.numbers).any(1))

    @cached_property
    def spellings(self) -> list[Spelling]:
        """How the fit's frame writes each variable's levels."""
        frame = (self.data.rows or Rows.of(self.data.patterns)).frame
        return [Spelling(frame[each.name], each) for each in self.data.patterns.variables]

    def written(self, frame: pd.DataFrame, rows: Coded, completed: Coded) -> pd.DataFrame:
        """Give a copy of the frame, which was read as `rows`, with its gaps `completed`."""
        records, fitted = self.data.records, self.data.rows
        spelt = zip(self.spellings, completed.codes.T, strict=True)
        columns = [spelling(codes) for spelling, codes in spelt]
        for name, read, numbers in zip(
            records.measurements, rows.numbers.T, completed.numbers.T, strict=True
        ):
            if name in frame.columns:
                columns.append(_with_numbers(frame[name], np.isnan(read), numbers))
            else:
                dtype = fitted.frame[name].dtype if fitted else numbers.dtype
                is_cast = dtype.kind in "iuf" and not np.isnan(numbers).any()
                column = pd.Series(as_recorded(numbers, dtype))
                columns.append((column.astype(dtype) if is_cast else column).array)
        filled = with_columns(frame.copy(), dict(zip(records.names, columns, strict=True)))
        return self.data.request.structure.completed(filled)


def _with_numbers(column: pd.Series, gaps: Array, numbers: Array) -> ExtensionArray:
    """Put `numbers` in a column's `gaps`; it keeps its dtype if that can hold them."""
    kind = column.dtype.kind
    if not (kind == "f" or (kind in "iu" and (numbers[gaps] % 1 == 0).all())):
        return pd.Series(as_recorded(numbers, column.dtype)).array
    filled = column.array.copy()
    filled[gaps] = pd.Series(numbers[gaps]).astype(column.dtype).array
    return filled


@dataclass(frozen=True, eq=False)
class NewRowImputer:
    """Completes new rows by a `fitted` model, and predicts from it.

    Attributes
    ----------
    analysis : Predictor
        The predictions of the pooled analysis, which take its `columns`. They have no Monte Carlo
        error of their own, so they serve where the rows have no other column of the fit.
    counts_when_asked : bool
        Whether those come from the table of whichever variables the rows have.
    """

    new_rows: NewRows
    fitted: FittedImputer
    analysis: Predictor
    columns: Sequence[Hashable]
    counts_when_asked: bool

    def impute(self, new: Data, m: int, rng: np.random.Generator) -> Imputations:
        """Give `m` completed frames, with a row for each unit."""
        frame = self.new_rows.frame(new, "impute")
        counts = getattr(getattr(self.new_rows.data.rows, "weight_column", None), "name", None)
        if self.new_rows.data.sample is None and counts is not None and counts in frame.columns:
            frame = frame.take(Rows(frame, frame[counts]).units())
            frame[counts] = 1
        warn(*_design_findings(frame, self.new_rows.data))
        rows = self.new_rows.read(frame)
        for _, cause in self.new_rows.impossible(frame, rows.codes):
            raise DataError(f"{cause} Correct that, or set it to NaN.")
        known, frame = self.new_rows.within_clusters(frame, rows), frame.copy()
        gaps = self.new_rows.incomplete(known)
        completed = self.fitted.impute(known.take(gaps), m, rng) if len(gaps) else None
        make = partial(
            _new_frame, partial(self.new_rows.written, frame, rows), known, gaps, completed
        )
        data = self.new_rows.data
        return Imputations(
            make, m, partial(without_codes, frame, data.records.names, data.request.reading)
        )

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels."""
        source, records = Source(data), self.new_rows.data.records
        given = {*source.columns, name}.intersection(records.names)
        cells = math.prod(len(each.levels) for each in records.variables if each.name in given)
        is_thin = self.counts_when_asked and cells * _UNITS_TO_A_CELL > records.counts.sum()
        structure = self.new_rows.data.request.structure
        if given <= set(self.columns) and not is_thin and not structure.skips(records.names):
            return self.analysis.predict(data, name)
        if name in structure.derived:
            raise InferenceError(
                f"{name!r} is derived, so no regression predicts it. Complete the rows with "
                "impute(), and average it over those frames."
            )
        needed = (v for v in self.columns if v != name and v not in structure.derived)
        source.require(() if self.counts_when_asked else needed)
        axis, frame = axis_of(records.variables, name), self.new_rows.frame(data, "predict")
        rows, possible = self.new_rows.read(frame), np.ones(len(frame), bool)
        for marked, cause in self.new_rows.impossible(frame, rows.codes):
            possible &= ~marked
            message = f"{cause} Those predictions are NaN. Correct that, or set it to NaN."
            warn(Finding("impossible_pattern", message))
        chances = np.full((len(frame), len(records.variables[axis].levels)), np.nan)
        if possible.any():
            distinct, kind = rows.take(np.flatnonzero(possible)).distinct()
            chances[possible] = self.fitted.chances(distinct, axis)[kind]
        return pd.DataFrame(chances, frame.index, records.variables[axis].index.copy())

    def without_rows(self) -> NewRowImputer:
        """Drop the user's frame."""
        return replace(self, new_rows=NewRows(self.new_rows.data.without_rows()))


def _new_frame(
    write: Callable[[Coded], pd.DataFrame],
    rows: Coded,
    gaps: Array,
    completed: Coded | None,
    number: int,
) -> pd.DataFrame:
    filled = Coded(rows.codes.copy(), rows.numbers.copy())
    if completed is not None:
        filled.codes[gaps], filled.numbers[gaps] = (
            completed.codes[number],
            completed.numbers[number],
        )
    return write(filled)


def _design_findings(frame: pd.DataFrame, data: Dataset) -> list[Finding]:
    """Report that the strata and clusters of new rows do not inform their imputations."""
    design = data.request.design
    named = [] if design is None else [design.strata, design.psu]
    unused = [name for name in named if name is not None and name in frame.columns]
    message = (
        f"New rows are imputed as members of the population, without regard to {listing(unused)}. "
        "To use such a column, fit with a copy of it among the auxiliary columns; or else drop it "
        "from the new rows."
    )
    if isinstance(design, ClusterDesign):
        message = (
            f"New rows share the columns of their {design.psu!r}, but not its likeness in the "
            "others. To keep that for an analysis, impute the old rows and the new ones in one fit."
        )
    return [Finding("term_not_imputed", message)] if unused else []
