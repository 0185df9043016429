"""The covariance of an estimated table and of its functions: by linearisation or by replication."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar, TypeAlias

import numpy as np

from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.inference.estimates import (
    Estimand,
    JointEstimate,
    MarginalEstimates,
    PosteriorSample,
    Weighed,
    check_size,
)
from incomplete_ct.kernel.arrays import TRACE, Array, chunks
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.replication import Replicates
from incomplete_ct.kernel.views import is_partition
from incomplete_ct.likelihood.linearisation import (
    FLAT_SLOPE,
    Linearisation,
    ModelCoordinates,
    WithCovariance,
    centred,
)
from incomplete_ct.likelihood.loglinear import LogLinear

# A gradient's spread is taken as at least this share of its largest entry, since a constant
# function has none.
_LEAST_SPREAD = 1e-6
# From this many entries of the gradients, it pays to look for a smaller table to work in.
_MANY_SLOPES = 2**22


class Uncertainty(ABC):
    """An estimate `theta` of a table, and the covariance of any function of it."""

    @property
    @abstractmethod
    def theta(self) -> Array:
        """The estimate."""

    def versions(self) -> Array:
        """Give the tables at which a measure is evaluated, one a row: here, the estimate alone."""
        return self.theta[None]

    @property
    def prior_shift(self) -> Array | None:
        """How far a prior has moved each cell, if one bears on them and that is quick to tell."""
        return None

    def posterior(self, estimand: Estimand) -> PosteriorSample | None:
        """Give the posterior draws of a measure, if the table has any."""
        return None

    @abstractmethod
    def estimate(self, estimand: Estimand) -> JointEstimate:
        """Estimate a measure and its covariance."""

    @abstractmethod
    def cells(self) -> MarginalEstimates:
        """Give the variance of every cell, without a cells x cells matrix."""

    @abstractmethod
    def covariance(self) -> Array:
        """Give the covariance of the cells."""


@dataclass(frozen=True)
class DeltaMethod(Uncertainty):
    """The delta method.

    Attributes
    ----------
    df : float
        The degrees of freedom of the covariance, which are finite under a survey design.
    total_roots : dict
        For a survey, the row that the log of each total weight would have in the root of the
        covariance. Only an estimand that is `on_totals` uses one.

    Notes
    -----
    An estimand with the Jacobian J has the covariance J Cov(θ) J'.

    References
    ----------
    Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, section 14.6.
    """

    linearisation: Linearisation
    model: LogLinear
    df: float = math.inf
    total_roots: TotalRoots = field(default_factory=dict)

    @property
    def theta(self) -> Array:
        """The estimate."""
        return self.linearisation.theta

    @property
    def prior_shift(self) -> Array | None:
        """How far a prior has moved each cell, if one bears on them and that is quick to tell."""
        size = len(self.theta)
        known = self.linearisation.has_prior and size**2 <= _MANY_SLOPES
        return self.linearisation.prior_shift(np.eye(size)) if known else None

    def estimate(self, estimand: Estimand) -> JointEstimate:
        """Estimate a measure and its covariance."""
        small = estimand.view.take(self.theta)
        value = estimand.values(small)
        jacobian = estimand.jacobian(small, len(value))
        linearisation, view = self.linearisation, estimand.view
        if len(value) * len(self.theta) > _MANY_SLOPES and is_partition(view):
            linearisation, view = linearisation.condensed(view)
        roots, flats, shifts = [], [], []
        for part in chunks(len(value), len(linearisation.theta)):
            gradient = view.pull(jacobian[part])
            roots.append(self._root(estimand, value, jacobian, part, linearisation, gradient))
            check_size(len(value), roots[0].shape[1] // 4)
            flats.append(_flat_slopes(linearisation, gradient))
            shifts.append(linearisation.prior_shift(gradient))
        root = np.vstack(roots)
        if estimand.on_totals in self.total_roots:
            root = root + value[:, None] * self.total_roots[estimand.on_totals]
        shift = np.concatenate(shifts) if linearisation.has_prior else None
        return JointEstimate(value, outer(root), np.vstack(flats), self.df, prior_shift=shift)

    def _root(
        self,
        estimand: Estimand,
        value: Array,
        jacobian: Array,
        part: slice,
        linearisation: Linearisation,
        gradient: Array,
    ) -> Array:
        """Give the rows `part` of a root of the estimand's covariance."""
        return linearisation.root(gradient)

    def _variances(self) -> Array:
        if self.model.saturated:
            return self.linearisation.variances()
        return ModelCoordinates(self.model, self.theta).variances(self.linearisation)

    def cells(self) -> MarginalEstimates:
        """Give the variance of every cell, without a cells x cells matrix."""
        df = np.broadcast_to(self.df, len(self.theta))
        return MarginalEstimates(self.theta, self._variances(), df)

    def covariance(self) -> Array:
        """Give the covariance of the cells."""
        size = len(self.theta)
        rows = (np.eye(part.stop - part.start, size, part.start) for part in chunks(size, size))
        return outer(np.vstack([self.linearisation.root(part) for part in rows]))


def _flat_slopes(linearisation: Linearisation, gradient: Array) -> Array:
    """Give the slopes along the flat directions, scaled so that above 1 is unidentified."""
    flat_slopes, theta = linearisation.flat_slopes(gradient), linearisation.theta
    if not flat_slopes.size:
        return flat_slopes
    scale = np.linalg.norm(centred(gradient, theta) * np.sqrt(theta), axis=-1)
    floor = _LEAST_SPREAD * np.abs(gradient).max(-1) + TRACE
    return flat_slopes / (FLAT_SLOPE * np.maximum(scale, floor))[:, None]


@dataclass(frozen=True, kw_only=True)
class Replicated(DeltaMethod):
    """The replication variance: the jackknife, the bootstrap or a survey's replicate weights.

    `replicates` has the table refitted to each replicate, one a row, and `scales` their factors.

    Notes
    -----
    The covariance of an estimand g is Σ_r scale_r (g(θ_r) − g(θ))(g(θ_r) − g(θ))'.

    References
    ----------
    Wolter (2007). Introduction to Variance Estimation, 2nd edition.
    """

    replicates: Array
    scales: Array

    def versions(self) -> Array:
        """Give the estimate and its replicates."""
        return np.vstack([self.theta, self.replicates])

    def _root(
        self,
        estimand: Estimand,
        value: Array,
        jacobian: Array,
        part: slice,
        linearisation: Linearisation,
        gradient: Array,
    ) -> Array:
        small = estimand.view.take(self.replicates)
        with np.errstate(invalid="ignore"):
            deviations = estimand.values(small)[:, part] - value[part]
        # A replicate that has emptied a cell still has a first-order deviation.
        linear = (small - estimand.view.take(self.theta)) @ jacobian[part].T
        root = np.where(np.isfinite(deviations), deviations, linear).T
        if estimand.on_totals in self.total_roots:  # each replicate has its own total
            return root * (np.sqrt(self.scales) + self.total_roots[estimand.on_totals])
        return root * np.sqrt(self.scales)

    def _variances(self) -> Array:
        variances = self.scales @ (self.replicates - self.theta) ** 2
        # Refits do not move along a flat direction, so their spread misses it.
        if not self.linearisation.identified:
            variances[np.isnan(super()._variances())] = np.nan
        return variances

    def covariance(self) -> Array:
        """Give the covariance of the cells."""
        return outer((self.replicates - self.theta).T * np.sqrt(self.scales))


@dataclass(frozen=True)
class Propagated(Uncertainty):
    """The uncertainty of a table that is a function, `source`, of the `parent`'s table."""

    parent: Uncertainty
    source: Estimand

    @cached_property
    def theta(self) -> Array:
        """The estimate."""
        return self.source.values(self.source.view.take(self.parent.theta))

    def posterior(self, estimand: Estimand) -> PosteriorSample | None:
        """Give the posterior draws of a measure, if the table has any."""
        return self.parent.posterior(estimand.of(self.source))

    def estimate(self, estimand: Estimand) -> JointEstimate:
        """Estimate a measure and its covariance."""
        return self.parent.estimate(estimand.of(self.source))

    def cells(self) -> MarginalEstimates:
        """Give the variance of every cell."""
        return self.parent.estimate(self.source).marginals()

    def covariance(self) -> Array:
        """Give the covariance of the cells."""
        return self.parent.estimate(self.source).cov


TotalRoots: TypeAlias = Mapping[Weighed | None, Array]


class Sampling:
    """Independent units, for which the covariance is the estimator's own."""

    independent: ClassVar[bool] = True

    @property
    def df(self) -> float:
        """The degrees of freedom of the variance."""
        return math.inf

    def root(self, estimator: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        return estimator.root(gradient)

    def apply(self, estimator: Linearisation) -> Linearisation:
        """Give the linearisation of an `estimator` the covariance that this design implies."""
        if self.independent:
            return estimator
        return WithCovariance(estimator.theta, estimator, np.asarray, partial(self.root, estimator))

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

    def root(self, estimator: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        return self.totals.root(estimator.influence(gradient))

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
