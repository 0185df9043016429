"""Predictive mean matching: imputing a number by the value of a similar unit."""

import numpy as np

from incomplete_ct.core.arrays import Array

# A donor is one of this many nearest units.
_DONORS = 5


def matched_donors(means: Array, weights: Array, targets: Array, rng: np.random.Generator) -> Array:
    """Pick a donor for each of the predicted means `targets`.

    The donors have the predicted `means`, and stand for `weights` units each.

    Notes
    -----
    The donors' means come from a regression's estimate, and the targets from a posterior draw (type
    1 matching). Of the five units nearest to a target, one is picked at random. The donor is drawn
    from all those with that same mean, in proportion to their weights times exponential draws.

    References
    ----------
    Little (1988). Missing-data adjustments in large surveys. Journal of Business and Economic
    Statistics 6.

    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 3.4.
    """
    donors = rng.permutation(np.flatnonzero(weights))
    donors = donors[np.argsort(means[donors], kind="stable")]
    means, size = means[donors], min(_DONORS, len(donors))
    window = np.searchsorted(means, targets)[:, None] + np.arange(-size, size)
    inside = (window >= 0) & (window < len(donors))
    distance = np.where(inside, np.abs(means[window * inside] - targets[:, None]), np.inf)
    rows = np.arange(len(targets))
    nearest = np.take_along_axis(window * inside, np.argsort(distance), 1)
    rank = rng.integers(min(_DONORS, round(weights.sum())), size=len(rows))
    chosen = means[nearest[rows, (weights[donors][nearest].cumsum(1) > rank[:, None]).argmax(1)]]
    # All donors with the chosen mean are as near; categorical predictors leave many such ties.
    mass = np.append(0, np.cumsum(weights[donors] * rng.standard_exponential(len(donors))))
    low, high = mass[np.searchsorted(means, chosen)], mass[np.searchsorted(means, chosen, "right")]
    place = np.searchsorted(mass, low + (high - low) * rng.random(len(rows)), "right") - 1
    return donors[np.minimum(place, len(donors) - 1)]
