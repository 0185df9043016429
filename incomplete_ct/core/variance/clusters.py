"""Clusters sampled within strata, and the variance of their totals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.linalg.views import Grouping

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
