"""A survey design reduced to weighted counts of patterns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from incomplete_ct._checks import Seed, as_generator
from incomplete_ct._typing import CovType
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.core.variance.cluster_replicates import ClusterGroups
from incomplete_ct.core.variance.clusters import Clusters, by_cluster
from incomplete_ct.core.variance.replication import Replicates
from incomplete_ct.exceptions import DesignError

# Each row's weight in each replicate, from the weights, clusters and replicate weights of the rows.
Reweighting: TypeAlias = Callable[["SurveySample"], Array]

if TYPE_CHECKING:
    from incomplete_ct.data.survey.sample import SurveySample


@dataclass(frozen=True)
class DesignTotals:
    """A survey design reduced to weighted counts of patterns.

    Attributes
    ----------
    df : float
        The degrees of freedom. With none, every variance is NaN.
    unit : float
        The mean positive weight, by which all weights were divided.
    by_cluster : sparse matrix or None
        The weighted count of each pattern in each of the `clusters`.
    counts : ndarray
        The weighted count of each pattern.
    supplied : Replicates or None
        The weighted count of each pattern under each column of replicate weights.
    """

    df: float
    unit: float
    clusters: Clusters | None
    by_cluster: Any
    counts: Array
    supplied: Replicates | None

    @property
    def sampled_share(self) -> float:
        """The overall sampling fraction, n / Σ weights; 0 if the mean weight is below two.

        Such small weights are taken to be normalised, and not to sum to the population's size.
        """
        return 1 / self.unit if self.unit >= 2 else 0.0

    def take(self, kept: Array) -> DesignTotals:
        """Keep some patterns; the design stays whole."""
        return self.merged(np.where(kept, np.cumsum(kept) - 1, -1))

    def merged(self, groups: Array) -> DesignTotals:
        """Add the patterns up by group, leaving out those whose group is -1."""
        from scipy.sparse import csr_array

        kept = np.flatnonzero(groups >= 0)
        shape = (len(groups), groups.max() + 1)
        sums = csr_array((np.ones(len(kept)), (kept, groups[kept])), shape)
        if self.supplied is not None:
            supplied = self.supplied._replace(counts=self.supplied.counts @ sums)
            return replace(self, counts=self.counts @ sums, supplied=supplied)
        return replace(self, counts=self.counts @ sums, by_cluster=self.by_cluster @ sums)

    def root(self, influence: Array) -> Array:
        """Give a root of the design covariance of estimates, from each pattern's `influence`.

        Notes
        -----
        With replicate weights the covariance is Σ_r scale_r (U n_r)(U n_r)', for the influence U
        and replicate counts n_r. Nothing is subtracted, since U n = 0 in the full sample. Otherwise
        `Clusters.root` gives it, from the influence totalled in each cluster.

        References
        ----------
        Wolter (2007). Introduction to Variance Estimation, 2nd edition.
        """
        if self.supplied is not None:
            root = influence @ self.supplied.counts.T * np.sqrt(self.supplied.scales)
        else:
            assert self.clusters is not None
            root = self.clusters.root(by_cluster(self.by_cluster, influence))
        return root if self.df else root * np.nan

    def replicates(
        self, kind: CovType | None, size: int, rng: Seed, used: Array
    ) -> tuple[Replicates | None, Reweighting | None]:
        """Give the design's own replicates, or those of a `kind`; and how they reweight the rows.

        `size` is the number of bootstrap samples, and `used` marks the patterns that the fit uses.
        """
        if self.supplied is not None and kind is not None:
            raise DesignError(
                "The design's replicate weights give the covariance. Leave out cov_type=."
            )
        if not self.df:
            return None, None
        if self.supplied is not None:
            shrunk, shares = _without_negatives(self.supplied, self.counts, used)
            return shrunk, partial(_supplied_weights, shares)
        if kind is None or self.clusters is None:
            return None, None
        if not self.clusters.multipliers.any():
            raise DesignError(
                f"By fpc=, every cluster of the population was sampled, so the {kind} has none to "
                "leave out. If that is so, leave out cov_type=; the standard errors are then 0. If "
                "not, correct fpc=: a value of 1 is read as the sampling fraction."
            )
        count = len(self.clusters.stratum) if kind == "jackknife" else size
        groups = ClusterGroups.of(self.clusters, self.by_cluster, count)
        drawn = (
            groups.jackknife() if kind == "jackknife" else groups.bootstrap(size, as_generator(rng))
        )
        return drawn.replicates, partial(_cluster_weights, drawn.factors)

    def describe(self) -> str:
        """Say in a few words what the design is."""
        if self.clusters is None:
            assert self.supplied is not None
            return f"{len(self.supplied.scales)} replicate weights, {self.df:g} df"
        strata, clusters = len(self.clusters.fraction), len(self.clusters.stratum)
        within = "" if strata == 1 else f" in {strata:,} strata"
        held = self.clusters.held.sum()
        inside = "" if held == clusters else f", of which {held:,} hold the subpopulation"
        return f"{clusters:,} clusters{within}{inside}, {self.df:,g} df"


def _without_negatives(
    supplied: Replicates, counts: Array, used: Array
) -> tuple[Replicates, Array]:
    """Shrink the replicates that give a pattern a negative count towards the full sample's counts.

    Returns the new replicates, and the share t of its departure that each keeps.

    Notes
    -----
    No likelihood takes a negative count. As in Fay's method, n + t (n_r − n) replaces n_r. If the
    replicate's total is 1 + δ times the sample's, its scale is multiplied by the square of
    (1 + t δ) / (t (1 + δ)), which leaves the variance of every plain proportion as it was.
    """
    negative = supplied.counts < 0
    if not negative.any():
        return supplied, np.ones(len(negative))
    departures = supplied.counts - counts
    shares = np.where(negative, ratio(counts, -2 * departures), 1).min(1)
    change = departures @ used / (counts @ used)
    growth = np.where(change > -1, ratio(1 + shares * change, 1 + change), 1) / shares
    shrunk = np.where(shares[:, None] < 1, counts + shares[:, None] * departures, supplied.counts)
    return Replicates(shrunk, supplied.scales * growth**2), shares


def _supplied_weights(shares: Array, sample: SurveySample) -> Array:
    assert sample.supplied is not None
    rows = sample.supplied.counts
    return np.where(
        shares[:, None] < 1, sample.weights + shares[:, None] * (rows - sample.weights), rows
    )


def _cluster_weights(factors: Callable[[], Array], sample: SurveySample) -> Array:
    return np.asarray(factors()[:, sample.cluster] * sample.weights)
