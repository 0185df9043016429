"""The sampling design of the counts: independent units, or a complex survey."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.variance.linearisation import Linearisation, WithCovariance
from incomplete_ct.core.variance.replication import Replicates
from incomplete_ct.data.survey.totals import DesignTotals
from incomplete_ct.inference.variance.estimand import Weighed

TotalRoots: TypeAlias = Mapping[Weighed | None, Array]


class Sampling:
    """Independent units, for which the covariance is the estimator's own."""

    independent: ClassVar[bool] = True

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance."""
        return math.inf

    def root(self, own: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        return own.root(gradient)

    def apply(self, own: Linearisation) -> Linearisation:
        """Give the estimator's `own` linearisation the covariance that this design implies."""
        if self.independent:
            return own
        return WithCovariance(own.theta, own, np.asarray, partial(self.root, own))

    def total_roots(self, counts: Array, used: Array, replicates: Replicates | None) -> TotalRoots:
        """Give the `DeltaMethod.total_roots`: none, since the number of units is fixed."""
        return {}


@dataclass(frozen=True)
class SurveySampling(Sampling):
    """A survey design, by linearisation.

    Notes
    -----
    An estimate's influence is summed over the units of each cluster. Its covariance is the design's
    covariance of those totals, which `Clusters.root` gives.

    References
    ----------
    Binder (1983). On the variances of asymptotically normal estimators from complex surveys.
    International Statistical Review 51.
    """

    totals: DesignTotals
    independent = False

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance."""
        return self.totals.df

    def root(self, own: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        return self.totals.root(own.influence(gradient))

    def total_roots(self, counts: Array, used: Array, replicates: Replicates | None) -> TotalRoots:
        """Give the `DeltaMethod.total_roots`, of the patterns `used` and of all."""
        slopes = np.array([used / (counts @ used), np.full(len(counts), 1 / counts.sum())])
        if replicates is None:
            of_used, of_all = self.totals.root(slopes)
        else:
            of_used, of_all = (slopes @ replicates.counts.T - 1) * np.sqrt(replicates.scales)
        return {"used": of_used, "all": of_all}


def sampling_of(totals: DesignTotals | None) -> Sampling:
    """Give the sampling design: a survey if there are `totals`, and otherwise independent units."""
    return Sampling() if totals is None else SurveySampling(totals)
