"""A regression for a number of any shape: skewed, heavy-tailed, a count, or often zero.

The number is grouped into narrow bins, each with a free baseline probability that the predictors
tilt exponentially. With the number itself as the one tilt, the normal linear and Poisson log-linear
regressions are special cases, up to the binning. A normal model in its place would bias the
analysis's slopes when the number is not normal.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from incomplete_ct.chain.families import Density, Family
from incomplete_ct.chain.ranks import orthonormal
from incomplete_ct.kernel.arrays import Array

# The fewest and the most bins; between them there is one for so many units.
_FEWEST_BINS, MOST_BINS, _UNITS_TO_A_BIN = 10, 24, 20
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
    reach : ndarray, optional
        For each tilt, the number of leading predictors that it has; by default all.
    widest : ndarray, optional
        For each tilt, the most that a prior's standard deviation may be. By default the first
        tilt's prior is widened instead.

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
    reach: Array | None = None
    widest: Array | None = None

    @classmethod
    def candidates(cls, numbers: Array, counts: Array) -> list[DensityRatio]:
        """Bin observed numbers, and give three models of them that differ in their tilts.

        The tilts are the number; its normal score; or both, with that score's square to model the
        spread.
        """
        edges, points, shares = binned(numbers, counts)
        scores = special.ndtri(np.cumsum(shares) - shares / 2)
        choices = [points], [scores], [points, scores, scores**2]
        # A further tilt is used if the earlier ones leave 3% of its variance.
        found = (orthonormal(np.array(tilts), shares, 0.03) for tilts in choices)
        return [cls(edges, points, tilts[np.any(tilts, 1)]) for tilts in found]

    def bins(self, numbers: Array) -> Array:
        """Give the bin of each number."""
        return np.searchsorted(self.edges, numbers)

    def with_one_tilt(self) -> DensityRatio:
        """Keep the first tilt only, so that the predictors shift the location alone."""
        return replace(self, tilts=self.tilts[:1])

    def _reach(self, width: int) -> Array:
        """Count each tilt's predictors, in a model matrix of `width` with its intercept."""
        return np.full(len(self.tilts), width - 1) if self.reach is None else self.reach

    def size(self, width: int) -> int:
        """Count the parameters: each later bin's α, and then the γ of each tilt."""
        return len(self.edges) + int(self._reach(width).sum())

    def start(self, width: int) -> Array:
        """Give parameters to start from."""
        return np.zeros(self.size(width))

    def precision(self, sd: Array) -> Array:
        """Give a normal prior's precision, from a standard deviation for each predictor."""
        by_tilt = [sd[1 : 1 + reach] for reach in self._reach(len(sd))]
        if self.widest is None:
            by_tilt[0] = _FIRST_TILT_WIDENING * by_tilt[0]
        else:
            by_tilt = list(map(np.minimum, by_tilt, self.widest))
        return np.diag(np.concatenate([np.full(len(self.edges), _BIN_SD), *by_tilt]) ** -2.0)

    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the regression, as the probability of y's bin."""
        return _BinnedDensity(x[1:], self.bins(y), self.tilts, self._reach(len(x)), parameters)


def binned(numbers: Array, counts: Array, breaks: Array | None = None) -> tuple[Array, ...]:
    """Group numbers into bins; give the edges between them, and each bin's mean and share.

    Few distinct numbers each have a bin. Otherwise the edges are evenly spaced in normal scores, so
    the tails' bins hold few units; and no bin straddles one of the `breaks`.
    """
    distinct, places = np.unique(numbers, return_inverse=True)
    mass, total = np.bincount(places, counts), counts.sum()
    last = np.arange(len(distinct) - 1)
    if len(distinct) > MOST_BINS:
        size = int(np.clip(total / _UNITS_TO_A_BIN, _FEWEST_BINS, MOST_BINS))
        outer_score = special.ndtri(max(_OUTER_UNITS / max(total, len(distinct)), _OUTER_SHARE))
        shares = special.ndtr(np.linspace(outer_score, -outer_score, size - 1))
        ends = np.searchsorted(np.cumsum(mass), shares * total)
        if breaks is not None:
            ends = np.append(ends, np.searchsorted(distinct, breaks) - 1)
        last = np.unique(np.clip(ends, 0, last[-1]))
    edges = (distinct[last] + distinct[last + 1]) / 2
    bins = np.searchsorted(edges, distinct)
    shares = np.bincount(bins, mass) / total
    alone = np.bincount(bins) == 1  # such a value is kept to the last digit
    means = np.bincount(bins, mass * distinct) / (shares * total)
    return edges, np.where(alone, distinct[np.append(last, -1)], means), shares


class _BinnedDensity(Density):
    """The score is the sufficient statistic less its mean, and the information its covariance."""

    def __init__(self, x: Array, y: Array, tilts: Array, reach: Array, parameters: Array) -> None:
        self._x, self._y, self._tilts, self._reach = x, y, tilts, reach
        has = np.arange(len(x)) < reach[:, None]
        later = tilts.shape[1] - 1
        ends = itertools.accumulate(reach, initial=later)
        self._places = [slice(*pair) for pair in itertools.pairwise(ends)]
        slopes = np.zeros(has.shape)
        slopes[has] = parameters[later:]
        # The baseline is the slope of a tilt of its own, so that one product gives the log odds.
        by_bin = np.vstack([tilts, np.append(0, parameters[:later])]).T
        log_odds = by_bin @ np.vstack([slopes @ x, np.ones(len(y))])
        log_odds -= log_odds.max(0)
        self.log = log_odds[y, np.arange(len(y))]
        self._chances = np.exp(log_odds, out=log_odds)
        total = self._chances.sum(0)
        self._chances *= 1 / total
        self.log -= np.log(total)
        self._means = tilts @ self._chances

    @property
    def _residuals(self) -> Array:
        return self._tilts.take(self._y, axis=1) - self._means

    def scores(self) -> Array:
        later = len(self._chances) - 1
        scores = np.empty((self._places[-1].stop, len(self._y)))
        np.subtract(self._y == np.arange(1, later + 1)[:, None], self._chances[1:], scores[:later])
        for residuals, reach, place in zip(self._residuals, self._reach, self._places, strict=True):
            np.multiply(residuals, self._x[:reach], scores[place])
        return scores

    def gradient(self, weights: Array) -> Array:
        by_row = np.atleast_2d(weights)
        observed = [np.bincount(self._y, each, len(self._chances)) for each in by_row]
        parts = [(observed - by_row @ self._chances.T)[:, 1:]]
        for residuals, reach in zip(self._residuals, self._reach, strict=True):
            parts.append((by_row * residuals) @ self._x[:reach].T)
        return np.hstack(parts).reshape(*weights.shape[:-1], -1)

    def working_weights(self) -> Array:
        return np.maximum(self._tilts[0] ** 2 @ self._chances - self._means[0] ** 2, 0)

    def mapped_scores(self, matrix: Array) -> Array:
        of_bins = np.insert(matrix[:, : len(self._chances) - 1], 0, 0, axis=1)
        found = of_bins.take(self._y, axis=1) - of_bins @ self._chances
        for residuals, reach, place in zip(self._residuals, self._reach, self._places, strict=True):
            part = matrix[:, place] @ self._x[:reach]
            part *= residuals
            found += part
        return found

    def information(self, weights: Array) -> Array:
        x, tilts, means, chances = self._x, self._tilts, self._means, self._chances
        upper, bins = np.zeros((self._places[-1].stop,) * 2), slice(len(chances) - 1)
        weighted = chances[1:] * weights
        upper[bins, bins] = np.diag(weighted.sum(1)) - weighted @ chances[1:].T
        by_bin = weighted @ x.T
        for j, (reach, place) in enumerate(zip(self._reach, self._places, strict=True)):
            expected = weighted @ (means[j] * x[:reach]).T
            upper[bins, place] = tilts[j, 1:, None] * by_bin[:, :reach] - expected
            covariances = ((tilts[j] * tilts[j:]) @ chances - means[j] * means[j:]) * weights
            for k, covariance in enumerate(covariances, j):
                upper[place, self._places[k]] = x[:reach] @ (covariance * x[: self._reach[k]]).T
        return np.triu(upper) + np.triu(upper, 1).T
