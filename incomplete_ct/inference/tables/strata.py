"""Sums over the strata of a two-way table, as Mantel and Haenszel take them."""

from __future__ import annotations

import numpy as np

from incomplete_ct.core.arrays import TRACE, Array, ratio

# A variance below this is rounding: in no stratum do both variables vary.
NOTHING_VARIES = 1e-12


def comoment(cube: Array, first: Array, second: Array) -> Array:
    """Give each stratum's centred sum of products of two sets of scores."""
    mass = cube.sum((-1, -2))
    means = (cube * first).sum((-1, -2)) * (cube * second).sum((-1, -2))
    return np.asarray((cube * first * second).sum((-1, -2)) - means / (mass + (mass == 0)))


def squares(cube: Array, x: Array, y: Array) -> Array:
    """Give each stratum's S_xx S_yy, for the scores `x` of the rows and `y` of the columns."""
    return comoment(cube, x[:, None], x[:, None]) * comoment(cube, y, y)


def mantel_variance(counts: Array, x: Array, y: Array) -> Array:
    """Give Σ S_xx S_yy / (n − 1), the variance of Σ S_xy given each stratum's margins."""
    units = counts.sum((-1, -2))
    # A stratum of allocated fractions can hold less than the two units that a covariance needs.
    return np.asarray((squares(counts, x, y) / np.maximum(units - 1, units / 2 + TRACE)).sum(-1))


def effective_units(counts: Array, x: Array, y: Array) -> float:
    """Give the number of like terms that Σ S_xy amounts to under independence, by its kurtosis.

    It is (Σ t²)² / Σ t⁴ over the units' products t of centred scores, in expectation. For two rare
    traits it is about the number of units expected to have both.
    """
    rows, columns = counts.sum(-1), counts.sum(-2)
    x, y = (s - ratio(n @ s, n.sum(-1))[:, None] for n, s in ((rows, x), (columns, y)))
    second, fourth = (
        ratio((rows * x**power).sum(-1) * (columns * y**power).sum(-1), rows.sum(-1)).sum()
        for power in (2, 4)
    )
    return float(ratio(second**2, fourth))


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
