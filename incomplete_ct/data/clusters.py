"""The variance of totals over clusters within strata: linearised, jackknifed or bootstrapped."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import ROUNDING, Array, chunks, group_rows, ratio
from incomplete_ct.kernel.replication import Replicates, check_replicates
from incomplete_ct.kernel.views import Grouping

SinglePsu = Literal["error", "certainty", "adjust", "average"]


@dataclass(frozen=True)
class Clusters:
    """Clusters sampled within strata.

    Attributes
    ----------
    stratum, held : ndarray
        The stratum of each cluster, and whether the cluster holds any of the subpopulation.
    fraction : ndarray
        Each stratum's sampling fraction.
    single_psu : str
        The rule for a stratum that has one cluster.
    """

    stratum: Array
    held: Array
    fraction: Array
    single_psu: SinglePsu

    @property
    def df(self) -> int:
        """The clusters less the strata that hold the subpopulation (Korn and Graubard 1999)."""
        return int(self.held.sum() - self.strata_held.sum())

    @cached_property
    def sizes(self) -> Array:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum)

    @cached_property
    def strata_held(self) -> Array:
        """Whether each stratum holds any of the subpopulation."""
        return np.bincount(self.stratum, self.held) > 0

    @cached_property
    def lone(self) -> Array:
        """Whether each stratum has a variance that its one cluster cannot estimate."""
        return (self.sizes == 1) & (self.fraction < 1) & self.strata_held

    @cached_property
    def multipliers(self) -> Array:
        """Each stratum's 1 − f_h, changed as the rule for lone clusters says.

        Under "average" the other strata make up for the lone ones, and only under "adjust" do
        those count themselves.
        """
        unsampled = (1 - self.fraction) * ((self.sizes > 1) | (self.single_psu == "adjust"))
        if self.single_psu != "average":
            return np.asarray(unsampled)
        strata = self.strata_held.sum()
        return np.asarray(unsampled * strata / max(strata - self.lone.sum(), 1))

    def root(self, totals: Array) -> Array:
        """Turn the clusters' totals, along the last axis, into a root of their sum's covariance.

        Notes
        -----
        If stratum h has n_h clusters with the totals z_hi, and the sampling fraction f_h::

            covariance = Σ_h (1 − f_h) n_h / (n_h − 1) Σ_i (z_hi − mean z_h)(z_hi − mean z_h)'

        Under "adjust", a lone cluster deviates from the mean of all clusters, with the factor
        1 − f_h alone.

        References
        ----------
        Binder (1983). On the variances of asymptotically normal estimators from complex surveys.
        International Statistical Review 51.
        """
        sizes, strata = self.sizes, Grouping(self.stratum, len(self.fraction))
        means = np.where(sizes > 1, strata.take(totals) / sizes, totals.mean(-1, keepdims=True))
        scales = self.multipliers * sizes / np.maximum(sizes - 1, 1)
        return np.asarray((totals - strata.pull(means)) * np.sqrt(strata.pull(scales)))


def by_cluster(totals: Any, values: Array) -> Array:
    """Total the patterns' `values` in each cluster; `totals` has weights by cluster and pattern."""
    rows = values.reshape(-1, values.shape[-1])
    return (rows @ totals.T).reshape(*values.shape[:-1], totals.shape[0])


class ClusterReplicates(NamedTuple):
    """Replicate counts of the patterns, and a function that gives the factors for the clusters."""

    replicates: Replicates
    factors: Callable[[], Array]


@dataclass(frozen=True)
class ClusterGroups:
    """Clusters in groups that are resampled together; as a rule, each is a group of its own.

    In a survey without clusters, the rows of one stratum and pattern differ by their weights alone.
    They make one group if a factor for each row and replicate would be past the limit, so that the
    work grows with the patterns. Such replicates hold for those patterns only; being past the
    limit, they are never published.

    Attributes
    ----------
    group : ndarray
        The group of each cluster.
    totals : sparse matrix
        The weighted count of each pattern in each group.
    stratum, size, spread, skewness : ndarray
        Each group's stratum and number of clusters; and the coefficient of variation and the
        skewness of their weights.
    """

    clusters: Clusters
    group: Array
    totals: Any
    stratum: Array
    size: Array
    spread: Array
    skewness: Array

    @classmethod
    def of(cls, clusters: Clusters, by_cluster: Any, replicates: int) -> ClusterGroups:
        """Form the groups for so many `replicates`, from each cluster's count of each pattern."""
        count, patterns = len(clusters.stratum), np.diff(by_cluster.indptr)
        if count * replicates > limits.JACOBIAN_ENTRIES and patterns.max() == 1:
            pattern = np.zeros(count, np.int64)
            pattern[patterns > 0] = by_cluster.indices + 1
            example, group = group_rows(np.column_stack([clusters.stratum, pattern]))
            # Rows are grouped only if that leaves under 25% of them.
            if len(example) < 0.25 * count:
                return cls._merged(clusters, by_cluster, group, clusters.stratum[example])
        none = np.zeros(count)
        return cls(clusters, np.arange(count), by_cluster, clusters.stratum, none + 1, none, none)

    @classmethod
    def _merged(
        cls, clusters: Clusters, by_cluster: Any, group: Array, stratum: Array
    ) -> ClusterGroups:
        weights, size = by_cluster @ np.ones(by_cluster.shape[1]), np.bincount(group)
        means = (np.bincount(group, weights) / size)[group]
        deviations = ratio(weights - means, means)
        second, third = (np.bincount(group, deviations**power) / size for power in (2, 3))
        spread = np.sqrt(second) * (second > ROUNDING)
        skewness = ratio(third, spread**3) * (spread > 0)
        totals = _summing(group) @ by_cluster
        return cls(clusters, group, totals, stratum, size * 1.0, spread, skewness)

    def jackknife(self) -> ClusterReplicates:
        """Leave out one cluster at a time.

        Notes
        -----
        The other clusters of its stratum are weighted up by n_h / (n_h − 1), and the replicate's
        squared deviation counts (1 − f_h)(n_h − 1) / n_h times. Leaving out each row of a group in
        turn is replaced by leaving out two weights, which with their multiplicities have the same
        first three moments as the group's (Gauss's quadrature).

        References
        ----------
        Wolter (2007). Introduction to Variance Estimation, 2nd edition, chapter 4.
        """
        varied = np.flatnonzero(self.spread)
        left_out = np.append(np.arange(len(self.size)), varied)
        sign = np.append(np.sign(self.spread), -np.ones(len(varied)))
        half = self.skewness[left_out] / 2
        node = half + sign * np.sqrt(1 + half**2)
        share = (1 + self.spread[left_out] * node) / self.size[left_out]

        stratum = self.stratum[left_out]
        size = self.clusters.sizes[stratum]
        among = np.where(size > 1, size, len(self.clusters.sizes))  # a lone cluster is a stratum
        scales = self.clusters.multipliers[stratum] * (among - 1) / among
        scales *= self.size[left_out] / (1 + node**2)
        left_out, share, scales = (each[scales > 0] for each in (left_out, share, scales))

        check_replicates(len(scales), self.totals.shape[1])
        growth = self._growth(left_out)[:, None]
        by_stratum = (_summing(self.stratum) @ self.totals)[self.stratum[left_out]].toarray()
        whole = np.ones(len(self.size)) @ self.totals
        removed = self.totals[left_out].toarray() * share[:, None]
        counts = whole + (growth - 1) * by_stratum - growth * removed
        counts *= counts > ROUNDING * whole  # a pattern that was left out whole is exactly empty
        factors = partial(self._jackknife_factors, left_out, share)
        return ClusterReplicates(Replicates(counts, scales), factors)

    def _growth(self, groups: Array) -> Array:
        size = self.clusters.sizes[self.stratum[groups]]
        return np.asarray(size / np.maximum(size - 1, 1))

    def _jackknife_factors(self, left_out: Array, share: Array) -> Array:
        self._check_publishable(len(self.group))
        same = self.stratum == self.stratum[left_out, None]
        factors = np.where(same, self._growth(left_out)[:, None], 1.0)
        factors[np.arange(len(left_out)), left_out] *= 1 - share
        return factors

    def _check_publishable(self, replicates: int) -> None:
        if replicates * len(self.group) > limits.JACOBIAN_ENTRIES:
            raise LimitError(
                f"{replicates:,} replicate weights for each of {len(self.group):,} clusters or "
                "rows are too many to publish. Fit with cov_type='bootstrap', and n_resamples= "
                f"at most {limits.JACOBIAN_ENTRIES // len(self.group):,}."
            )

    def bootstrap(self, replicates: int, rng: np.random.Generator) -> ClusterReplicates:
        """Make Rao-Wu bootstrap replicates.

        Notes
        -----
        In stratum h, n_h − 1 clusters are drawn with replacement. A cluster that is drawn r times
        has its weights multiplied by::

            1 + √(1 − f_h) (r n_h / (n_h − 1) − 1)

        The total weight of the r rows drawn from a group is taken from the gamma distribution that
        has its mean and variance. Under "adjust", a lone cluster is drawn twice or not at all.

        References
        ----------
        Rao and Wu (1988). Resampling inference with complex survey data. Journal of the American
        Statistical Association 83.
        Rao, Wu and Yue (1992). Some recent work on resampling methods for complex surveys. Survey
        Methodology 18.
        """
        check_replicates(replicates, self.totals.shape[1])
        # The factors are drawn again if they are wanted, which saves holding them.
        factors = partial(self._bootstrap_factors, replicates, copy.deepcopy(rng))
        whole = np.ones(len(self.size)) @ self.totals
        counts = np.tile(whole, (replicates, 1))
        for rows, members, change in self._changes(replicates, rng):
            counts[rows] += change @ self.totals[members]
        counts *= counts > ROUNDING * whole
        scales = np.full(replicates, self._inflation / replicates)
        return ClusterReplicates(Replicates(counts, scales), factors)

    def _bootstrap_factors(self, replicates: int, rng: np.random.Generator) -> Array:
        self._check_publishable(replicates)
        factors = np.ones((replicates, len(self.size)))
        for rows, members, change in self._changes(replicates, copy.deepcopy(rng)):
            factors[rows, members] += change
        return factors

    def _changes(
        self, replicates: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some replicates, the groups of a stratum, and their factors less one."""
        # With a larger multiplier a factor could be negative, so the scale takes up the rest.
        reaches = np.sqrt(self.clusters.multipliers / self._inflation)
        for stratum, (size, reach) in enumerate(zip(self.clusters.sizes, reaches, strict=True)):
            members = np.flatnonzero(self.stratum == stratum)
            for rows in chunks(replicates, 4 * len(members)):
                if size > 1:
                    drawn = self._drawn(members, size, rows.stop - rows.start, rng)
                    yield rows, members, reach * (drawn * size / (size - 1) - 1)
                elif reach:
                    yield rows, members, reach * rng.choice([-1, 1], (rows.stop - rows.start, 1))

    @property
    def _inflation(self) -> float:
        return max(float(self.clusters.multipliers.max()), 1.0)

    def _drawn(self, members: Array, size: int, replicates: int, rng: np.random.Generator) -> Array:
        """Give the weight that is drawn from each of a stratum's groups, as a share of its own."""
        # Past 2,000 clusters, picking them one by one is much faster than a multinomial draw.
        if len(members) == size > 2_000:
            picks = (rng.integers(size, size=size - 1) for _ in range(replicates))
            return np.array([np.bincount(picked, minlength=size) for picked in picks])
        drawn = rng.multinomial(size - 1, self.size[members] / size, replicates) * 1.0
        if (varied := self.spread[members] > 0).any():
            variance = self.spread[members][varied] ** 2
            drawn[:, varied] = rng.gamma(drawn[:, varied] / variance, variance)
        return np.asarray(drawn / self.size[members])


def _summing(group: Array) -> Any:
    """Make the sparse matrix that adds up rows by their `group`."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
