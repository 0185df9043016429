"""A regression for a number of any shape: skewed, heavy-tailed, a count, or often zero.

The number is grouped into narrow bins, each with a free baseline probability that the predictors
tilt exponentially. With the number itself as the one tilt, the normal linear and Poisson log-linear
regressions are special cases, up to the binning. A normal model in its place would bias the
analysis's slopes when the number is not normal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from incomplete_ct.chain.families import Density, Family
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer

# The fewest and the most bins; between them there is one for so many units.
_FEWEST_BINS, _MOST_BINS, _UNITS_TO_A_BIN = 10, 24, 20
# The outer bins hold about this many units, or this share of them if that is more.
_OUTER_UNITS, _OUTER_SHARE = 3, 0.003
_BIN_SD = 100.0  # prior of a bin's log odds
_FIRST_TILT_WIDENING = 10.0  # how much wider the first tilt's prior is than a category's


@dataclass(frozen=True, eq=False)
class DensityRatio(Family):
    """The density ratio (exponential tilt) model of a binned number.

    Attributes
    ----------
    edges, points : ndarray
        The boundaries between the bins, and the mean value in each bin.
    tilts : ndarray
        The functions t_j of the bin, one a row.

    Notes
    -----
    P(bin k | x) ∝ exp(α_k + Σ_j t_j(k) x'γ_j), with α_0 = 0 and no intercept in x. The tilt is
    linear in x, as in Luo and Tsai; Rathouz and Gao model the mean instead.

    References
    ----------
    Luo and Tsai (2012). A proportional likelihood ratio model. Biometrika 99.

    Rathouz and Gao (2009). Generalized linear models with unspecified reference distribution.
    Biostatistics 10.
    """

    edges: Array
    points: Array
    tilts: Array

    @classmethod
    def candidates(cls, numbers: Array, counts: Array) -> list[DensityRatio]:
        """Bin observed numbers, and give three models of them that differ in their tilts.

        The edges are evenly spaced in normal scores, so the tails' bins hold few units. The tilts
        are the number; its normal score; or both, with that score's square to model the spread.
        """
        distinct, places = np.unique(numbers, return_inverse=True)
        mass, total = np.bincount(places, counts), counts.sum()
        last = np.arange(len(distinct) - 1)
        if len(distinct) > _MOST_BINS:
            size = int(np.clip(total / _UNITS_TO_A_BIN, _FEWEST_BINS, _MOST_BINS))
            outer_score = special.ndtri(max(_OUTER_UNITS / max(total, len(distinct)), _OUTER_SHARE))
            shares = special.ndtr(np.linspace(outer_score, -outer_score, size - 1))
            last = np.unique(np.minimum(np.searchsorted(np.cumsum(mass), shares * total), last[-1]))
        edges = (distinct[last] + distinct[last + 1]) / 2
        bins = np.searchsorted(edges, distinct)
        shares = np.bincount(bins, mass) / total
        alone = np.bincount(bins) == 1  # such a value is kept to the last digit
        means = np.bincount(bins, mass * distinct) / (shares * total)
        points = np.where(alone, distinct[np.append(last, -1)], means)
        scores = special.ndtri(np.cumsum(shares) - shares / 2)
        choices = [points], [scores], [points, scores, scores**2]
        return [cls(edges, points, _orthonormal(tilts, shares)) for tilts in choices]

    def bins(self, numbers: Array) -> Array:
        """Give the bin of each number."""
        return np.searchsorted(self.edges, numbers)

    def with_one_tilt(self) -> DensityRatio:
        """Keep the first tilt only, so that the predictors shift the location alone."""
        return replace(self, tilts=self.tilts[:1])

    def size(self, width: int) -> int:
        """Count the parameters: each later bin's α, and then the γ of each tilt."""
        return len(self.edges) + len(self.tilts) * (width - 1)

    def start(self, width: int) -> Array:
        """Give parameters to start from."""
        return np.zeros(self.size(width))

    def precision(self, sd: Array) -> Array:
        """Give a normal prior's precision, from a standard deviation for each predictor."""
        further = np.tile(sd[1:], len(self.tilts) - 1)
        spreads = [np.full(len(self.edges), _BIN_SD), _FIRST_TILT_WIDENING * sd[1:], further]
        return np.diag(np.concatenate(spreads) ** -2.0)

    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the regression, as the probability of y's bin."""
        odds, slopes = np.split(parameters, [len(self.edges)])
        return _BinnedDensity(x[1:], self.bins(y), self.tilts, odds, slopes)


def _orthonormal(tilts: list[Array], shares: Array) -> Array:
    """Orthonormalise the tilts under `shares` by Gram-Schmidt, dropping nearly dependent ones."""
    kept = [np.ones(len(shares))]
    for tilt in tilts:
        left = centred = tilt - shares @ tilt
        for earlier in kept:
            left = left - (shares @ (left * earlier)) * earlier
        # A further tilt is used if the earlier ones leave 3% of its variance.
        if len(kept) < len(shares) and shares @ left**2 > 0.03 * (shares @ centred**2):
            kept.append(left / np.sqrt(shares @ left**2))
    return np.array(kept[1:])


class _BinnedDensity(Density):
    """The score is the sufficient statistic less its mean, and the information its covariance."""

    def __init__(self, x: Array, y: Array, tilts: Array, odds: Array, slopes: Array) -> None:
        self._x, self._y, self._tilts = x, y, tilts
        log_odds = tilts.T @ (slopes.reshape(len(tilts), len(x)) @ x)
        log_odds[1:] += odds[:, None]
        log_odds -= log_odds.max(0)
        self._chances = np.exp(log_odds)
        total = self._chances.sum(0)
        self._chances /= total
        self._means = tilts @ self._chances
        self.log = log_odds[y, np.arange(len(y))] - np.log(total)

    def _times_x(self, by_tilt: Array) -> Array:
        return (by_tilt[:, None] * self._x).reshape(-1, len(self._y))

    def scores(self) -> Array:
        is_bin = self._y == np.arange(1, len(self._chances))[:, None]
        residuals = self._tilts.take(self._y, axis=1) - self._means
        return np.vstack([is_bin - self._chances[1:], self._times_x(residuals)])

    def information(self, weights: Array) -> Array:
        x, tilts, chances = self._x, self._tilts, self._chances
        means = np.vstack([chances[1:], self._times_x(self._means)])
        by_bin = (chances[1:] * weights) @ x.T
        across = (tilts.T[1:, :, None] * by_bin[:, None]).reshape(len(by_bin), -1)
        squares = [[(x * ((s * t) @ chances * weights)) @ x.T for t in tilts] for s in tilts]
        second = np.block([[np.diag(chances[1:] @ weights), across], [across.T, np.block(squares)]])
        return second - outer(means * np.sqrt(weights))
