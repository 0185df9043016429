"""Data augmentation on counts (Tanner and Wong 1987; Schafer 1997), all chains as one batch."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from incomplete_ct.core.arrays import Array, keep_axes, normalize, ratio
from incomplete_ct.core.model import LogLinear
from incomplete_ct.core.sampling import Imputer


def augment(
    imputer: Imputer, model: LogLinear, prior: Array, start: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield, without end, each chain's draw of θ and the imputation drawn from that."""
    theta, drawn = start, imputer.draw_from(start, rng)
    while True:
        theta = _posterior(model, imputer.to_table.take(drawn) + prior, theta, rng)
        drawn = imputer.draw_from(theta, rng)
        yield theta, drawn


def _posterior(model: LogLinear, table: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Draw from the Dirichlet, or take one cycle of Bayesian proportional fitting."""
    if model.saturated:
        return normalize(rng.standard_gamma(table))
    ndim = len(model.shape)
    counts, cube = table.reshape(-1, *model.shape), theta.reshape(-1, *model.shape)
    for term in model.generators:
        margin = rng.standard_gamma(keep_axes(counts, term, ndim)) + 1e-100
        cube = ratio(cube, keep_axes(cube, term, ndim)) * margin
    return normalize(cube.reshape(theta.shape))
