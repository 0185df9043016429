"""A survey design as predictors of the missing values."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import ROUNDING, Array, group_rows
from incomplete_ct.core.imputation.chained.coding import Coding, Grouped, Term
from incomplete_ct.data.survey.sample import SurveySample

# The most slopes of an equation that vary among the strata and among the clusters.
_MOST_SLOPES = 8
# Groups with fewer units than this, on average, say nothing of their own.
_UNITS_TO_A_GROUP = 1.5
# A replicate leaves a row out, or counts it more, if it changes its weight by this share.
_CHANGED = 0.25


class DesignPredictors(NamedTuple):
    """What a design says of the rows that have a weight; without a design, nothing.

    Attributes
    ----------
    weights : sequence of ndarray
        Their weights, unless all are the same.
    groupings : sequence of ndarray
        Their strata and their clusters, of which each has a random effect.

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
    groupings: Sequence[Array] = ()

    @classmethod
    def of(cls, sample: SurveySample | None) -> DesignPredictors:
        """Read the predictors from a survey's sample."""
        if sample is None:
            return cls()
        inside = sample.weights > 0
        weights, cluster = sample.weights[inside], sample.cluster[inside]
        if sample.clusters is not None:
            labels = [sample.clusters.stratum[cluster], cluster]
        else:  # the rows of a cluster are left out of the same replicates
            assert sample.supplied is not None
            change = sample.supplied.counts[:, inside] / weights - 1
            labels = [group_rows(np.digitize(change.T, [-_CHANGED, _CHANGED]))[1]]
        groupings = [np.unique(own, return_inverse=True)[1] for own in labels]
        useful = [own for own in groupings if 1 < own.max() + 1 <= len(own) / _UNITS_TO_A_GROUP]
        return cls([weights] if np.ptp(weights) > ROUNDING * weights.max() else [], useful)

    def random_effects(self, coding: Coding, slopes: Sequence[Term]) -> list[Grouped]:
        """Give each stratum and cluster its own intercept, and its own `slopes` if they are few."""
        few = np.cumsum([coding.width(term) for term in slopes]) <= _MOST_SLOPES
        terms = [(), *itertools.compress(slopes, few)]
        return [Grouped(groups, term) for groups in self.groupings for term in terms]
