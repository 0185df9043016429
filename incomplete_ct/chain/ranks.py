"""Predictors from a number's ranks: curves that a long tail cannot rule, and jumps at spikes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from incomplete_ct.chain.model_matrix import NaturalSpline, Scale, Steps
from incomplete_ct.kernel.arrays import Array

# The knots are closer in the tails, where relations bend most. The splines pass through Legendre's
# polynomials of degree two and up, so that they run from the smoothest to the roughest.
_KNOTS = np.array([0.025, 0.1, 0.275, 0.5, 0.725, 0.9, 0.975])
_HEIGHTS = np.polynomial.legendre.legvander(2 * _KNOTS - 1, len(_KNOTS) - 1)[:, 2:]
_CURVES = NaturalSpline(0, Scale(0.0, 1.0), _KNOTS, _HEIGHTS)
# Ranks are taken in about this many cells, so that a function of them is a table to look up.
_CELLS = 200
# A spike is a value with this share of the units, and this many times its neighbours' mean share.
_SPIKE_SHARE, _SPIKE_HEIGHT, _MOST_SPIKES = 0.05, 2.5, 3
# A predictor is kept if the earlier ones leave this share of its variance.
_NEW = 1e-3


class Ranks(NamedTuple):
    """A number's predictors beyond its own value. Each is centred, and scaled as a 0/1 column is.

    Attributes
    ----------
    score : Steps
        The rank.
    jumps : Steps
        An indicator of each spike, such as zero, and of each side of a break.
    curves : Steps
        A natural spline of the rank, uncorrelated with the `score`.
    breaks : ndarray
        Where the `jumps` change.
    """

    score: Steps
    jumps: Steps
    curves: Steps
    breaks: Array

    @classmethod
    def of(cls, position: int, numbers: Array, counts: Array, breaks: ArrayLike = ()) -> Ranks:
        """Code a column's `numbers`, NaN where missing, with a jump at each of the `breaks`."""
        seen = ~np.isnan(numbers)
        numbers, counts = numbers[seen], counts[seen]
        distinct, places = np.unique(numbers, return_inverse=True)
        mass = np.bincount(places, counts) / counts.sum()
        spikes = _spikes(mass)
        sides = np.searchsorted(distinct, np.asarray(breaks))
        forced = np.concatenate([spikes, spikes + 1, sides])
        forced = np.unique(forced[(forced > 0) & (forced < len(distinct))])
        even = np.searchsorted(np.cumsum(mass), np.arange(1, _CELLS) / _CELLS) + 1
        starts = np.unique(np.concatenate([[0], forced, even[even < len(distinct)]]))
        shares = np.add.reduceat(mass, starts)
        rank = np.cumsum(shares) - shares / 2
        score = standardised(rank[None], shares)
        jumps = np.vstack([starts == spikes[:, None], starts >= sides[:, None]]) * 1.0
        curves = orthonormal(np.vstack([score, _CURVES(rank)]), shares)[1:]
        kept = independent(np.vstack([score, jumps, curves]), shares)
        jumps, curves = jumps[kept[1 : 1 + len(jumps)]], curves[kept[1 + len(jumps) :]]
        edges = (distinct[starts[1:] - 1] + distinct[starts[1:]]) / 2
        matrices = score / 2, jumps - (jumps @ shares)[:, None], curves / 2
        score_of, jumps_of, curves_of = (Steps(position, edges, each) for each in matrices)
        return cls(score_of, jumps_of, curves_of, (distinct[forced - 1] + distinct[forced]) / 2)


def _spikes(mass: Array) -> Array:
    """Give the positions of the values at which units pile up, the largest pile first."""
    sides = np.array([1, 0, 1])
    around, count = (np.convolve(each, sides)[1:-1] for each in (mass, np.ones(len(mass))))
    found = np.flatnonzero((mass > _SPIKE_SHARE) & (mass * count > _SPIKE_HEIGHT * around))
    return found[np.argsort(-mass[found], kind="stable")][:_MOST_SPIKES]


def standardised(functions: Array, shares: Array) -> Array:
    """Give each function, a row, the mean 0 and the variance 1 under `shares`."""
    centred = functions - (functions @ shares)[:, None]
    spread = np.sqrt(centred**2 @ shares)
    return np.asarray(centred / np.where(spread > 0, spread, 1)[:, None])


def orthonormal(functions: Array, shares: Array, least: float = _NEW) -> Array:
    """Apply Gram-Schmidt under `shares`; zero a function with under `least` of its variance."""
    found = standardised(functions, shares)
    for position, function in enumerate(found):
        function -= (found[:position] @ (shares * function)) @ found[:position]
        left = shares @ function**2
        function *= left**-0.5 if left > least else 0
    return found


def independent(functions: Array, shares: Array) -> Array:
    """Mark the functions, one a row, that the earlier ones do not all but determine."""
    return np.any(orthonormal(functions, shares), 1)
