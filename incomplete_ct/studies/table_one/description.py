"""The columns of a baseline table by group: their shares, or mean, spread and quartiles."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from incomplete_ct.data.column_kinds import read_numbers
from incomplete_ct.data.dataset import Dataset, Request, Weights
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.source import Source
from incomplete_ct.data.structure import Structure
from incomplete_ct.data.survey import ClusterDesign, DesignTotals, SurveyDesign
from incomplete_ct.data.variable import Variable
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.rubin import PooledEstimate
from incomplete_ct.kernel.arrays import ROUNDING, Array, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import outer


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
    structure: Structure

    @classmethod
    def read(
        cls,
        source: Source,
        names: Sequence[Hashable],
        numeric: Sequence[Hashable],
        by: Hashable,
        reading: Reading,
        design: SurveyDesign | None,
        structure: Structure,
    ) -> tuple[Sample, Sequence[Finding]]:
        """Read the columns `names` of a pandas frame, `by` among them; also give findings."""
        categorical = [name for name in names if name not in numeric]
        data = Dataset.read(source, Request(categorical, (), numeric, reading, (), design))
        rows, _ = data.rows_and_records()
        inside = rows.weights > 0
        weights = Weights.of(rows.weights[inside], data.sample, np.cumsum(inside) - 1)
        categories = dict(zip(categorical, data.patterns.variables, strict=True))
        return cls(
            rows.frame, inside, weights, categories, by, reading, design, structure
        ), data.findings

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

    @cached_property
    def _skipped(self) -> dict[Hashable, Array]:
        return self.structure.skipped(self.frame, self.reading) if self.structure else {}

    def asked(self, name: Hashable) -> Array:
        """Mark the rows to which a column may apply."""
        return ~self._skipped.get(name, np.zeros(len(self.frame), bool))[self.inside]

    def missing(self, name: Hashable) -> Array:
        """Mark those of them that lack it."""
        return np.asarray(np.isnan(self.values(name)) & self.asked(name))

    def lacks(self, name: Hashable) -> bool:
        """Tell whether a column has a missing value."""
        return bool(self.missing(name).any())

    @property
    def is_weighted(self) -> bool:
        """Whether it has a survey's design, and not clusters alone."""
        return self.design is not None and not isinstance(self.design, ClusterDesign)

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


_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class Frequencies:
    """A column's distinct `values`, and how often each occurs in each group.

    Every result is for all the units, and then for each known group; NaN where there are none.

    Attributes
    ----------
    values : ndarray
        The numbers in rising order, as one column; or for categories, each level's indicator.
    counts, units : ndarray
        The weighted and the plain counts, by group, the unknown one last, and by value.
    totals : DesignTotals, optional
        The design, whose patterns are the cells of `counts`.
    """

    values: Array
    counts: Array
    units: Array
    totals: DesignTotals | None
    is_numeric: bool
    is_weighted: bool

    @classmethod
    def of(cls, sample: Sample, name: Hashable) -> Frequencies:
        """Count the units in which a column is observed."""
        column, is_numeric = sample.values(name), name not in sample.categories
        observed = ~np.isnan(column)
        if is_numeric:
            distinct, codes = np.unique(column[observed], return_inverse=True)
            values = distinct[:, None]
        else:
            values, codes = (
                np.eye(len(sample.categories[name].levels)),
                column[observed].astype(int),
            )
        shape, cells = (len(sample.levels) + 1, len(values)), np.full(len(column), -1)
        cells[observed] = sample.groups[observed] * len(values) + codes
        counts, units = (
            np.bincount(cells[observed], each[observed], math.prod(shape)).reshape(shape)
            for each in (sample.weights.counts, sample.weights.units)
        )
        totals = sample.weights.totals
        return cls(
            values, counts, units, totals and totals.merged(cells), is_numeric, sample.is_weighted
        )

    def ranked(self) -> Frequencies:
        """Replace the numbers by their midranks among the grouped units, as shares of them."""
        counts = self.counts[:-1].sum(0)
        return replace(self, values=ratio(np.cumsum(counts) - counts / 2, counts.sum())[:, None])

    @cached_property
    def sizes(self) -> Array:
        """The numbers of units."""
        return with_overall(self.units.sum(1))

    @cached_property
    def shares(self) -> Array:
        """The share of each value."""
        counts = with_overall(self.counts)
        return _divided(counts, counts.sum(1, keepdims=True))

    @cached_property
    def means(self) -> Array:
        """The mean, as one column; or each level's share."""
        return np.asarray(self.shares @ self.values)

    @cached_property
    def variances(self) -> Array:
        """The variances of single units, by the shape of `means`; of a number, with n − 1."""
        if not self.is_numeric:
            return self.means * (1 - self.means)
        squares = (self.shares * (self.values.T - self.means) ** 2).sum(1)
        return _divided(squares * self.sizes, self.sizes - 1)[:, None]

    def estimate(self) -> JointEstimate:
        """Give the flattened `means` with their covariance, which without a design is diagonal.

        Notes
        -----
        Under a design, a unit of a group with the total weight W has the influence (y − mean) / W.
        Replicate weights estimate the means again.

        References
        ----------
        Binder (1983). On the variances of asymptotically normal estimators from complex surveys.
        International Statistical Review 51.
        """
        means, totals = self.means.ravel(), self.totals
        if totals is None:
            cov = np.diag(_divided(self.variances, self.sizes[:, None]).ravel())
            return JointEstimate(means, cov, cov[:, :0], math.inf)
        root = self._linearised(totals) if totals.supplied is None else self._replicated(totals)
        cov = outer(root) * (1 if totals.df else np.nan)
        return JointEstimate(means, cov, cov[:, :0], totals.df)

    def _linearised(self, totals: DesignTotals) -> Array:
        weights, roots = with_overall(self.counts.sum(1)), []
        members = with_overall(np.eye(len(self.counts)))
        for member, mean, weight in zip(members, self.means, weights, strict=True):
            influence = np.kron(member, _divided((self.values - mean).T, weight))
            roots.append(totals.root(influence[:, : len(totals.counts)]))
        return np.vstack(roots)

    def _replicated(self, totals: DesignTotals) -> Array:
        assert totals.supplied is not None
        replicates, scales = totals.supplied.counts, totals.supplied.scales
        counts = np.pad(replicates, [(0, 0), (0, self.counts.size - replicates.shape[1])])
        counts = with_overall(counts.reshape(-1, *self.counts.shape), 1)
        means = _divided(counts @ self.values, counts.sum(-1, keepdims=True))
        # A replicate that has lost a whole group says nothing of it.
        return np.nan_to_num(means - self.means).reshape(len(scales), -1).T * np.sqrt(scales)

    @property
    def quartiles(self) -> Array:
        """The quartiles of a number.

        Without a design they are interpolated between the units, as in numpy. With one, each is the
        least value at which the estimated distribution function reaches its level.
        """
        found, values = np.full((len(self.sizes), 3), np.nan), self.values[:, 0]
        for group in np.flatnonzero(self.sizes):
            below, size = np.cumsum(self.shares[group]), self.sizes[group]
            if self.is_weighted:
                found[group] = values[np.searchsorted(below, _QUARTILES - ROUNDING)]
                continue
            rank, fraction = np.divmod(_QUARTILES * max(size - 1, 0), 1)
            ranks = np.minimum([rank + 0.5, rank + 1.5], max(size - 0.5, size / 2))
            low, high = values[np.searchsorted(below, ranks / size)]
            found[group] = low + fraction * (high - low)
        return found


@dataclass(frozen=True)
class Description:
    """A column in one data set or, by their means, in several imputations."""

    parts: Sequence[Frequencies]

    def mean_of(self, name: str) -> Array:
        """Average an attribute of the `Frequencies`."""
        return np.asarray(np.mean([getattr(part, name) for part in self.parts], 0))

    def ranked(self) -> Description:
        """Describe the ranks of the numbers."""
        return Description([part.ranked() for part in self.parts])

    def estimate(self) -> JointEstimate:
        """Give the flattened means with their covariance; of imputations, by Rubin's rules."""
        each = [part.estimate() for part in self.parts]
        return each[0] if len(each) == 1 else PooledEstimate.of_each(each)


def _divided(top: Array, bottom: Array) -> Array:
    """Divide, with NaN where there is nothing to divide by."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))
