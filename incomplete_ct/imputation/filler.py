"""From a draw to a completed copy of the user's frame."""

from __future__ import annotations

from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from incomplete_ct.data.column_kinds import read_numbers
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.reading import count_patterns
from incomplete_ct.data.rows import Rows, Spelling, encode_rows, with_columns, without_codes
from incomplete_ct.imputation.draws import SKIPPED, Draw, Draws
from incomplete_ct.kernel.arrays import Array


@dataclass(frozen=True)
class Filler:
    """Completes the `rows` of some `data`.

    A draw's `groups` are the counted patterns, or the rows themselves if the data are imputed by
    row. A row that has no weight has the group -1.
    """

    data: Dataset
    rows: Rows
    groups: Array

    @classmethod
    def of(cls, data: Dataset) -> Filler:
        """Find the group of every row."""
        rows = data.rows or Rows.of(data.patterns)
        groups = rows.pattern_of(data.patterns)
        if data.is_imputed_by_row:
            groups = np.where(rows.weights > 0, np.arange(len(groups)), -1)
        return cls(data, rows, groups)

    @property
    def _is_surveyed(self) -> bool:
        return self.data.request.design is not None

    @cached_property
    def _units(self) -> Array:
        """The row of each unit."""
        return np.flatnonzero(self.groups >= 0) if self._is_surveyed else self.rows.units()

    @cached_property
    def _spellings(self) -> list[Spelling]:
        return [Spelling(self.rows.frame[each.name], each) for each in self.data.patterns.variables]

    @cached_property
    def _numbers(self) -> dict[Hashable, ExtensionArray]:
        """Each measurement's values; as floats if they were objects, which patsy takes as text."""
        frame, reading = self.rows.frame, self.data.request.reading
        return {
            name: frame[name].array
            if frame[name].dtype.kind != "O"
            else pd.Series(read_numbers(frame, [name], reading)[:, 0]).array
            for name in self.data.records.measurements
        }

    def __call__(self, draw: Draw, rng: np.random.Generator) -> pd.DataFrame:
        """Fill in the frame, assigning each group's imputed cells to its units at random."""
        units = self._units
        shuffled = rng.permutation(len(units))
        entry = np.empty(len(units), np.int64)
        # Each unit's place among the shuffled ones breaks the ties, which spares a stable sort.
        keys = self.groups[units[shuffled]] * len(units) + np.arange(len(units))
        by_group = shuffled[np.sort(keys) % len(units)]
        entry[by_group] = np.repeat(np.arange(len(draw.counts)), draw.counts)
        codes, donors = draw.codes.T.take(entry, axis=1), draw.donors.T.take(entry, axis=1)
        frame = self._filled(self.rows.frame.take(units), codes, draw.group[donors])
        return self._with_outside(frame) if self._is_surveyed else self._as_units(frame)

    def _filled(
        self,
        frame: pd.DataFrame,
        codes: Array,
        lenders: Array,
        names: Container[Hashable] | None = None,
    ) -> pd.DataFrame:
        """Set all the columns, or some `names`, from variables' codes and numbers' rows."""
        records, structure = self.data.records, self.data.request.structure

        def is_wanted(name: Hashable) -> bool:
            return name not in structure.derived and (names is None or name in names)

        spelt = zip(self.data.patterns.names, self._spellings, codes, strict=True)
        columns = {name: spelling(levels) for name, spelling, levels in spelt if is_wanted(name)}
        for name, rows in zip(records.measurements, lenders, strict=True):
            if is_wanted(name):
                columns[name] = self._numbers[name].take(rows)
        return structure.completed(with_columns(frame, columns), names)

    def derived(self, name: Hashable, rows: Array, codes: Array, lenders: Array) -> pd.DataFrame:
        """Give a derived column and its parts, in some completions of the `rows`."""
        names = [name, *self.data.request.structure.sources([name])]
        frame = self.rows.frame[[each for each in self.rows.frame if each in names]].take(rows)
        return self._filled(frame.reset_index(drop=True), codes, lenders, names)

    def _derived_in(self, draw: Draw, name: Hashable) -> pd.DataFrame:
        return self.derived(name, draw.group, draw.codes.T, draw.group[draw.donors.T])

    def with_derived_numbers(self, draw: Draw, numbers: Array) -> Array:
        """Compute, in place, those of a draw's `numbers` that are derived."""
        request = self.data.request
        for name, column in zip(self.data.records.measurements, numbers.T, strict=True):
            if name in request.structure.derived and np.isnan(column).any():
                column[:] = read_numbers(self._derived_in(draw, name), [name], request.reading)[
                    :, 0
                ]
        return numbers

    def with_derived_levels(self, draws: Sequence[Draw]) -> tuple[Dataset, Sequence[Draw]]:
        """Give draws the levels of their derived categories; the data gain any that are new."""
        data, derived = self.data, self.data.request.structure.derived
        for axis, old in enumerate(data.patterns.variables):
            if old.name not in derived or data.patterns.exact[:, axis].all():
                continue
            assert isinstance(draws, Draws)
            frames = [self._derived_in(draw, old.name)[[old.name]] for draw in draws]
            distinct = pd.concat([frame.drop_duplicates() for frame in frames])
            counted, _ = count_patterns(distinct, [old.name], None, data.request.reading, {})
            variable = old.union(counted.variables[0])
            data = data.relabelled([variable if v is old else v for v in data.patterns.variables])
            levels = (encode_rows(frame, [variable])[:, 0] for frame in frames)
            draws = draws.with_codes(
                axis, (np.where(c == variable.missing, SKIPPED, c) for c in levels)
            )
        return data, draws

    def original(self) -> pd.DataFrame:
        """Give the incomplete frame, row for row with a completed one, and with NaN for missing."""
        given = self.rows.frame if self.rows.unfilled is None else self.rows.unfilled
        frame = without_codes(given, self.data.records.names, self.data.request.reading)
        return frame if self._is_surveyed else self._as_units(frame.take(self._units))

    def _as_units(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Set any column of counts to one."""
        counts = self.rows.weight_column
        if counts is not None and counts.name in frame.columns:
            frame[counts.name] = 1
        return frame

    def _with_outside(self, inside: pd.DataFrame) -> pd.DataFrame:
        """Put back, as they came, a survey's rows of no weight: its design needs them."""
        given, outside = self.rows.frame, self.groups < 0
        if not outside.any():
            return inside
        given = with_columns(given.copy(), self._numbers)
        changed = {
            name: given[name].dtype
            for name in self.data.patterns.names
            if inside[name].dtype != given[name].dtype
            and name not in self.data.request.structure.derived
        }
        both = pd.concat([inside.astype(changed), given[outside]])
        return both.iloc[np.argsort(np.argsort(outside, kind="stable"))]
