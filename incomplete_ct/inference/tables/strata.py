"""Sums over the strata of a two-way table, as Mantel and Haenszel take them."""

from __future__ import annotations

import numpy as np

from incomplete_ct.core.arrays import Array, ratio

# A variance below this is rounding: in no stratum do both variables vary.
NOTHING_VARIES = 1e-12


def comoment(cube: Array, x: Array, y: Array) -> Array:
    """Give each stratum's centred sums of products S_xy, in a matrix.

    `x` has sets of scores for the rows, one set a row, and `y` likewise for the columns.
    """
    mass = cube.sum((-1, -2), keepdims=True)
    expected = cube.sum(-1, keepdims=True) * cube.sum(-2, keepdims=True) / (mass + (mass == 0))
    return np.asarray(x @ (cube - expected) @ y.T)


def summed_squares(counts: Array, x: Array, y: Array, divisors: Array) -> Array:
    """Give Σ S_xx ⊗ S_yy / `divisors` over the strata."""
    of_rows, of_columns = (
        comoment(margin[..., None] * np.eye(margin.shape[-1]), scores, scores)
        for margin, scores in ((counts.sum(-1), x), (counts.sum(-2), y))
    )
    of_rows = ratio(of_rows, divisors[..., None, None])
    size = len(x) * len(y)
    total = np.einsum("...kab,...kcd->...acbd", of_rows, of_columns)
    return np.asarray(total.reshape(*counts.shape[:-3], size, size))


def mantel_variance(counts: Array, x: Array, y: Array) -> Array:
    """Give Σ S_xx ⊗ S_yy / (n − 1), the covariance of Σ S_xy given each stratum's margins."""
    units = counts.sum((-1, -2))
    # A stratum of allocated fractions can hold less than the two units that a covariance needs.
    return summed_squares(counts, x, y, np.maximum(units - 1, units / 2))


def varying(variance: Array) -> Array:
    """Give R with R' V R = I, whose columns are the combinations that have any `variance` V."""
    values, vectors = np.linalg.eigh(variance)
    kept = values > NOTHING_VARIES * max(values.max(), 1)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def effective_units(counts: Array, x: Array, y: Array) -> float:
    """Give the number of like terms that Σ S_xy amounts to under independence, by its kurtosis.

    It is (Σ t²)² / Σ t⁴ over the units' products t of centred scores, in expectation. For two rare
    traits it is about the number of units expected to have both.
    With several sets of scores, it is the least over their pairs.
    """
    second, fourth = (
        ratio(_moments(counts.sum(-1), x, power), counts.sum((1, 2))[:, None]).T
        @ _moments(counts.sum(-2), y, power)
        for power in (2, 4)
    )
    units = ratio(second**2, fourth)[second > NOTHING_VARIES]
    return float(units.min()) if len(units) else 0.0


def _moments(margins: Array, scores: Array, power: int) -> Array:
    """Give the centred sums of a power of some sets of scores, by stratum and set."""
    means = ratio(margins @ scores.T, margins.sum(-1, keepdims=True))
    return np.asarray((margins[:, None] * (scores - means[..., None]) ** power).sum(-1))


def mantel_haenszel(cube: Array) -> tuple[Array, Array]:
    """Give each stratum's terms a d / n and b c / n of the Mantel-Haenszel odds ratio."""
    mass = cube.sum((-1, -2))
    mass = mass + (mass == 0)
    return cube[..., 0, 0] * cube[..., 1, 1] / mass, cube[..., 0, 1] * cube[..., 1, 0] / mass


def log_mantel_haenszel(cube: Array) -> Array:
    """Give the log of the Mantel-Haenszel odds ratio, on a last axis of length one."""
    top, bottom = mantel_haenszel(cube)
    with np.errstate(all="ignore"):
        return np.asarray(
            np.log(top.sum(-1, keepdims=True)) - np.log(bottom.sum(-1, keepdims=True))
        )
