"""Score intervals for a measure of association that may rest on a few units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from incomplete_ct.core.arrays import Array, normalize, ratio
from incomplete_ct.core.variance.linearisation import Multinomial, centred
from incomplete_ct.inference.measures.intervals import AlongPath, Hull, Interval
from incomplete_ct.inference.small_samples.pseudo_counts import SPARSE
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import NO_VARIANCE, MarginalEstimates

if TYPE_CHECKING:
    from incomplete_ct.inference.tables.table import Table

# How far it tilts the log of the most influential cell, in each direction.
_TILTS = np.geomspace(0.003, 12, 40)
# The most cells of a table for which it is traced.
_TRACED_CELLS = 625


def with_score_interval(
    interval: Interval,
    table: Table,
    estimand: Estimand,
    own: MarginalEstimates,
    few: float = SPARSE,
) -> Interval:
    """If a cell has under `few` complete units, widen an `interval` to hold the score interval.

    Notes
    -----
    The least favourable family is θ(t) ∝ θ exp(t g), where g is the measure's gradient. Along it
    the measure has the multinomial variance, times its design effect; that of the pseudo-count fit,
    if larger. A kappa that rests on one rare cell then has limits like Wilson's for that cell.

    References
    ----------
    DiCiccio and Romano (1990). Nonparametric confidence limits by resampling methods and least
    favorable families. International Statistical Review 58.
    """
    support = table.model.support
    if table.restricted or len(support) > _TRACED_CELLS or table.fewest_complete >= few:
        return interval
    smoothed = table.pseudo_count_fit  # from which the path can fill an empty cell
    start = smoothed.theta
    gradient = centred(estimand.jacobian(start, 1), start) * support
    actual = smoothed.estimate(Estimand.linear(estimand.view, gradient)).marginals().variance
    plain = _variances(table.theta, estimand.jacobian(table.theta, 1))
    at_estimate = np.where(plain > NO_VARIANCE, ratio(own.variance, plain), 0)
    factor = np.fmax(ratio(actual, _variances(start, gradient)), at_estimate)
    if not (factor > 0 and gradient.any() and np.isfinite(own.value)):
        return interval
    tilts = np.concatenate([-_TILTS[::-1], _TILTS])[:, None]
    path = normalize(start * np.exp(tilts * gradient / np.abs(gradient).max()))
    errors = np.sqrt(factor * _variances(path, estimand.jacobian(path, 1)))[:, 0]
    return Hull(interval, AlongPath(own.value.item(), estimand.values(path)[:, 0], errors, own.df))


def _variances(theta: Array, gradient: Array) -> Array:
    """Give the variances of linear functions of one unit's cell."""
    return np.asarray((Multinomial(theta, 1).root(gradient) ** 2).sum(-1))
