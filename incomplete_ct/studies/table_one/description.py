"""One column described in each group: its shares, or its mean, spread and quartiles."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incomplete_ct.core.arrays import ROUNDING, Array, ratio
from incomplete_ct.core.linalg.cholesky import outer
from incomplete_ct.data.survey.totals import DesignTotals
from incomplete_ct.inference.variance.estimates import JointEstimate
from incomplete_ct.inference.variance.rubins_rules import PooledEstimate
from incomplete_ct.studies.table_one.sample import Sample, with_overall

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

    @classmethod
    def of(cls, sample: Sample, name: Hashable) -> Frequencies:
        """Count the units that show a column."""
        own, is_numeric = sample.values(name), name not in sample.categories
        shown = ~np.isnan(own)
        if is_numeric:
            distinct, codes = np.unique(own[shown], return_inverse=True)
            values = distinct[:, None]
        else:
            values, codes = np.eye(len(sample.categories[name].levels)), own[shown].astype(int)
        shape, cells = (len(sample.levels) + 1, len(values)), np.full(len(own), -1)
        cells[shown] = sample.groups[shown] * len(values) + codes
        counts, units = (
            np.bincount(cells[shown], each[shown], math.prod(shape)).reshape(shape)
            for each in (sample.weights.counts, sample.weights.units)
        )
        totals = sample.weights.totals
        return cls(values, counts, units, totals and totals.merged(cells), is_numeric)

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
            if self.totals is not None:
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
        if len(each) == 1:
            return each[0]
        within = np.mean([own.cov for own in each], 0)
        return PooledEstimate.of(np.array([own.value for own in each]), within, each[0].df)


def _divided(top: Array, bottom: Array) -> Array:
    """Divide, with NaN where there is nothing to divide by."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))
