"""Rows in strata and clusters: the random effects and the cluster means that equations gain."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.data.survey import SurveySample
from incomplete_ct.imputation.chained.coding import Coding, Part, Term
from incomplete_ct.kernel.arrays import ROUNDING, Array, group_rows, ratio

# The most slopes of an equation that vary among the strata and among the clusters; and the rows
# that a group needs, on average, for each.
_MOST_SLOPES, _ROWS_TO_A_SLOPE = 8, 4
# The intercepts of an unordered category's levels follow at most so many latent factors.
_MOST_FACTORS = 4
# Strata with fewer units than this, on average, say nothing of their own.
_UNITS_TO_A_GROUP = 1.5
# A replicate leaves a row out, or counts it more, if it changes its weight by this share.
_CHANGED = 0.25
# Cluster means are scaled as a 0/1 column is, unless they spread less than this.
_LEAST_SPREAD = 0.025


class RowGroups:
    """Working rows in `size` groups; `of_rows` has the group of each."""

    def __init__(self, of_rows: Array) -> None:
        self.of_rows, self.size = of_rows, int(of_rows.max()) + 1

    @cached_property
    def _members(self) -> Any:
        from scipy.sparse import csr_array

        rows = np.arange(len(self.of_rows) + 1)
        return csr_array((np.ones(len(self.of_rows), np.float32), self.of_rows, rows))

    def totals(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Total some `rows` in each group; their `values` are along the last axis."""
        is_whole = isinstance(rows, slice) and rows == slice(None)
        members = self._members if is_whole else self._members[rows]
        totals = values.reshape(-1, values.shape[-1]) @ members
        return np.asarray(totals.reshape(*values.shape[:-1], self.size))

    def spread(self, values: Array, rows: Array | slice) -> Array:
        """Give some `rows` the `values` of their groups, which are along the last axis."""
        return values.take(self.of_rows[rows], axis=-1)

    def anywhere(self, marked: Array) -> Array:
        """Mark the whole group of each `marked` row."""
        return np.asarray(np.bincount(self.of_rows, marked)[self.of_rows] > 0)


class RowClusters(RowGroups):
    """Working rows in clusters, each of which has one value of the columns `shared`.

    Attributes
    ----------
    first, sizes : ndarray
        Each cluster's first row, and its number of rows.
    lines : ndarray
        The lines of the coding that never vary within a cluster.
    centres, scales : ndarray
        For each line of the coding, what standardises its cluster means, judging by the observed
        values. Those of a shared column are left as they are.
    """

    def __init__(
        self, of_rows: Array, shared: Collection[int], columns: Sequence[Column], coding: Coding
    ) -> None:
        super().__init__(of_rows)
        _, self.first, self.sizes = np.unique(of_rows, return_index=True, return_counts=True)
        self.shared, every = frozenset(shared), np.arange(coding.height)
        self.lines = np.concatenate([[0], *(every[coding.lines[v]] for v in self.shared)])
        self.centres, self.scales = np.zeros(coding.height), np.ones(coding.height)
        for v, (column, lines) in enumerate(zip(columns, coding.lines, strict=True)):
            if v not in self.shared and column.exact.any():
                values = column.values if column.levels else np.arange(len(of_rows))
                seen = self.totals(column.exact * 1.0)
                means = ratio(self.totals(coding.tables[v][:, values] * column.exact), seen)
                means = means[:, seen > 0]
                self.centres[lines] = means.mean(1)
                self.scales[lines] = 0.5 / np.maximum(means.std(1), _LEAST_SPREAD)


class ClusterMeans:
    """The standardised means of a batch's main effects: `values` is lines by chains by clusters.

    `factors` has, in the same form, each equation's latent predictors as they were last drawn.
    """

    def __init__(self, clusters: RowClusters, blocks: Sequence[Array]) -> None:
        *fixed, varying = blocks
        self._clusters, self._rows = clusters, slice(len(clusters.of_rows) - varying.shape[2], None)
        self._fixed = np.zeros((len(varying), 1, clusters.size), varying.dtype)
        if self._rows.start:
            self._fixed += clusters.totals(fixed[0], slice(self._rows.start))
        self.values = np.empty((len(varying), varying.shape[1], clusters.size), varying.dtype)
        self.factors: dict[Multilevel, Array] = {}
        self.update(slice(len(varying)), varying)

    def factors_of(self, grouping: Multilevel) -> Array:
        """Give an equation's latent predictors; zeros, until they have been drawn."""
        shape = (grouping.factors, *self.values.shape[1:])
        return np.broadcast_to(self.factors.get(grouping, self.values.dtype.type(0)), shape)

    def update(self, lines: slice, varying: Array) -> None:
        """Take the means of some `lines` again, from the block of the rows that vary."""
        clusters, totals = self._clusters, self._fixed[lines]
        if varying[lines].size:
            totals = totals + clusters.totals(varying[lines], self._rows)
        centres, scales = (each[lines, None, None] for each in (clusters.centres, clusters.scales))
        self.values[lines] = (totals / clusters.sizes - centres) * scales


class Grouped(NamedTuple):
    """A random effect: a `term`'s coefficients vary among the `groups` of the rows."""

    groups: RowGroups
    term: Term = ()


@dataclass(frozen=True, eq=False)
class Multilevel:
    """An equation's `random` effects, and the `means` and latent `factors` of its `clusters`.

    Notes
    -----
    For row i of cluster j, with the other columns x and their means in the cluster::

        η_ij = β' x_ij + γ' mean(x_j) + λ' z_j,        z_j ~ N(0, I)

    λ' z_j is the cluster's random intercept, which `RandomIntercepts` draws. Without the means, the
    slope between clusters would be forced to be the one within them.

    References
    ----------
    Carpenter and Kenward (2013). Multiple Imputation and its Application, chapter 9.
    """

    random: Sequence[Grouped] = ()
    clusters: RowClusters | None = None
    means: Sequence[Part] = ()
    factors: int = 0


class DesignPredictors(NamedTuple):
    """What a design says of the rows that have a weight; without a design, nothing.

    Attributes
    ----------
    weights : sequence of ndarray
        Their weights, unless all are the same.
    strata : sequence of ndarray
        Their strata; or the rows that replicate weights treat alike.
    clusters : ndarray, optional
        Their clusters.

    Notes
    -----
    The regressions are not weighted. The weight is an auxiliary column, so it interacts with the
    analysed variables, which Rubin's variance of a weighted estimate needs.

    References
    ----------
    Kim, Brick, Fuller and Kalton (2006). On the bias of the multiple-imputation variance estimator
    in survey sampling. Journal of the Royal Statistical Society B 68.

    Reiter, Raghunathan and Kinney (2006). The importance of modeling the sampling design in
    multiple imputation for missing data. Survey Methodology 32.
    """

    weights: Sequence[Array] = ()
    strata: Sequence[Array] = ()
    clusters: Array | None = None

    @classmethod
    def of(cls, sample: SurveySample | None) -> DesignPredictors:
        """Read the predictors from a survey's sample."""
        if sample is None:
            return cls()
        inside = sample.weights > 0
        weights, cluster = sample.weights[inside], sample.cluster[inside]
        if sample.clusters is not None:
            labels = sample.clusters.stratum[cluster]
        else:  # the rows of a cluster are left out of the same replicates
            assert sample.supplied is not None
            change = sample.supplied.counts[:, inside] / weights - 1
            labels = group_rows(np.digitize(change.T, [-_CHANGED, _CHANGED]))[1]
        strata, clusters = (np.unique(each, return_inverse=True)[1] for each in (labels, cluster))
        return cls(
            [weights] if np.ptp(weights) > ROUNDING * weights.max() else [],
            [strata] if 1 < strata.max() + 1 <= len(strata) / _UNITS_TO_A_GROUP else [],
            clusters if 1 < clusters.max() + 1 < len(clusters) else None,
        )

    def columns(self, *, with_sizes: bool) -> list[Array]:
        """Give the numbers that predict: the weights, and if wanted the clusters' sizes."""
        if self.clusters is None or not with_sizes:
            return list(self.weights)
        sizes = np.log(np.bincount(self.clusters))
        return [*self.weights, *([sizes[self.clusters]] if np.ptp(sizes) else [])]


def multilevel(
    strata: Sequence[RowGroups],
    clusters: RowClusters | None,
    coding: Coding,
    target: int,
    predictors: Sequence[int],
    slopes: Sequence[Term],
) -> Multilevel:
    """Give the strata and the clusters their own intercepts, and `slopes` if those are few."""

    def varying(groups: RowGroups, terms: Sequence[Term]) -> list[Grouped]:
        most = min(_MOST_SLOPES, len(groups.of_rows) / groups.size / _ROWS_TO_A_SLOPE)
        few = np.cumsum([coding.width(term) for term in terms]) <= most
        return [Grouped(groups, term) for term in itertools.compress(terms, few)]

    random = [each for groups in strata for each in (Grouped(groups), *varying(groups, slopes))]
    if clusters is None:
        return Multilevel(random)
    random += varying(clusters, [term for term in slopes if term[0].column not in clusters.shared])
    means = [Part(v) for v in predictors if v not in clusters.shared and Part(v) in coding.parts]
    return Multilevel(random, clusters, means, min(len(coding.parts[Part(target)]), _MOST_FACTORS))
