"""The jackknife and the bootstrap of independent units."""

from typing import NamedTuple

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, normalize

# The least share of a count that the jackknife leaves out.
_LEAST_STEP = 1e-4
# Past this many units, or units times the jackknife's total scale, an iteration's error or an
# integer's overflow would show in the variance.
_RESOLVED = 1e18


class Replicates(NamedTuple):
    """Replicate counts, one a row; a variance is Σ_r scales_r (replicate r's estimate − θ)²."""

    counts: Array
    scales: Array


def check_replicates(replicates: int, width: int) -> None:
    """Refuse more replicates of `width` counts than can be held."""
    if replicates * width > limits.JACOBIAN_ENTRIES:
        raise LimitError(
            f"{replicates:,} replicates of {width:,} counts are too many to refit. Use "
            "cov_type=None, or cov_type='bootstrap' with a smaller n_resamples=."
        )


def jackknife(counts: Array) -> Replicates:
    """Make delete-one jackknife replicates, one for each pattern, since its units are alike.

    Notes
    -----
    The variance is (1 − 1/N) Σ_p n_p (θ without a unit of p − θ)². A count below one is left out
    whole, and of a count above 10,000 a ten-thousandth, since one unit could be lost in
    rounding. The squared deviation is then divided by the square of what was left out.

    References
    ----------
    Wolter (2007). Introduction to Variance Estimation, 2nd edition, chapter 4.
    """
    seen = np.flatnonzero(counts)
    check_replicates(len(seen), len(counts))
    replicates = np.tile(counts, (len(seen), 1))
    step = np.maximum(np.minimum(counts[seen], 1), _LEAST_STEP * counts[seen])
    replicates[np.arange(len(seen)), seen] -= step
    scales = counts[seen] / step**2 * (1 - 1 / counts.sum())
    if scales.sum() * counts.sum() > _RESOLVED:
        raise _too_many_units("The jackknife cannot resolve the small counts")
    return Replicates(replicates, scales)


def _too_many_units(fault: str) -> LimitError:
    return LimitError(
        f"{fault} of a sample so large. The analytic covariance, and the tests with a chi-square "
        "reference, need no resampling: leave out cov_type=, and pass method='wald' or 'lrt'."
    )


def bootstrap(counts: Array, size: int, rng: np.random.Generator) -> Replicates:
    """Make `size` nonparametric bootstrap replicates, by drawing units with replacement.

    Notes
    -----
    The variance is the mean of (θ of a resample − θ)².

    References
    ----------
    Wolter (2007). Introduction to Variance Estimation, 2nd edition, chapter 5.
    """
    check_replicates(size, len(counts))
    return Replicates(draw_counts(counts, size, rng), np.full(size, 1 / size))


def draw_counts(expected: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw multinomial samples with these expected counts."""
    if expected.sum() > _RESOLVED:
        raise _too_many_units("The bootstrap cannot count the units")
    seen = np.flatnonzero(expected)
    counts = np.zeros((size, len(expected)))
    counts[:, seen] = rng.multinomial(round(expected.sum()), normalize(expected[seen]), size)
    return counts
