"""The columns of a baseline table, as they were observed or as one imputation completes them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.data.dataset import Dataset, Request, Weights
from incomplete_ct.data.reading.numeric import read_numbers
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.survey.design import SurveyDesign
from incomplete_ct.data.variable import Variable


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of a `frame` that are `inside` the study, with their `weights`.

    Attributes
    ----------
    categories : dict
        The variable of each categorical column; any other column holds numbers.
    by : hashable, optional
        The column of the groups.
    """

    frame: pd.DataFrame
    inside: Array
    weights: Weights
    categories: dict[Hashable, Variable]
    by: Hashable
    reading: Reading
    design: SurveyDesign | None

    @classmethod
    def read(
        cls,
        source: Source,
        names: Sequence[Hashable],
        numeric: Sequence[Hashable],
        by: Hashable,
        reading: Reading,
        design: SurveyDesign | None,
    ) -> tuple[Sample, Sequence[str]]:
        """Read the columns `names` of a pandas frame, `by` among them; also give notes."""
        categorical = [name for name in names if name not in numeric]
        data = Dataset.read(source, Request(categorical, (), numeric, reading, (), design))
        rows, _ = data.rows_and_records()
        inside = rows.weights > 0
        weights = Weights.of(rows.weights[inside], data.sample, np.cumsum(inside) - 1)
        categories = dict(zip(categorical, data.patterns.variables, strict=True))
        return cls(rows.frame, inside, weights, categories, by, reading, design), data.notes

    def completed(self, frame: pd.DataFrame) -> Sample:
        """Take an imputation, which without a design has one row for each unit."""
        if self.design is not None:
            return replace(self, frame=frame)
        units = Weights.of(np.ones(len(frame)))
        return replace(self, frame=frame, inside=np.ones(len(frame), bool), weights=units)

    def values(self, name: Hashable) -> Array:
        """Give a column's numbers, or the positions of its levels; NaN where it is missing."""
        if name not in self.categories:
            return np.asarray(read_numbers(self.frame, [name], self.reading)[self.inside, 0])
        variable = self.categories[name]
        codes = encode_rows(self.frame, [variable])[self.inside, 0]
        return np.where(codes == variable.missing, np.nan, codes)

    def lacks(self, name: Hashable) -> bool:
        """Tell whether a column has a missing value."""
        return bool(np.isnan(self.values(name)).any())

    @property
    def levels(self) -> Sequence[Hashable]:
        """The groups."""
        return () if self.by is None else self.categories[self.by].levels

    @cached_property
    def groups(self) -> Array:
        """Each row's group; one past the last, if it is not known."""
        if self.by is None:
            return np.zeros(len(self.weights.counts), np.int64)
        return np.nan_to_num(self.values(self.by), nan=len(self.levels)).astype(np.int64)

    @property
    def unit(self) -> float:
        """What turns the `weights` into numbers of units in the population."""
        return self.weights.totals.unit if self.weights.totals else 1.0

    def by_group(self, weights: Array) -> Array:
        """Add up a weight of each row: over all rows, and then in each group."""
        return with_overall(np.bincount(self.groups, weights, len(self.levels) + 1))


def with_overall(sums: Array, axis: int = 0) -> Array:
    """Turn sums by group, the unknown one last, into the overall sum and those of known groups."""
    return np.concatenate([sums.sum(axis, keepdims=True), np.delete(sums, -1, axis)], axis)
