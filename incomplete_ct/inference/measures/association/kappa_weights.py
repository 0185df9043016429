"""The weights of Cohen's kappa, as costs of disagreement."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import check_choice, listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.tables.scales import common_scale, require_order, spacing


def disagreement_costs(weights: Any, union: Variable, pair: Sequence[Variable]) -> Array:
    """Give the cost of each two of the levels `union`, which the `pair` of ratings have."""
    size = len(union.levels)
    if weights is None:
        return 1 - np.eye(size)
    if isinstance(weights, pd.DataFrame) and (matrix := _by_label(weights, union)) is not None:
        return _as_costs(matrix, size)
    scale = common_scale(pair, union)
    places = scale.encode(union.levels)
    if isinstance(weights, str):
        check_choice(weights, [None, "linear", "quadratic"], "weights")
        points = spacing(scale, places, "Weighted kappa")
        costs = np.abs(np.subtract.outer(points, points)) ** (1 if weights == "linear" else 2)
    else:
        # A matrix is of the whole scale, or of the levels that occur.
        whole = hasattr(weights, "__len__") and len(weights) == len(scale.levels)
        places = places if whole else np.argsort(np.argsort(places))
        costs = _as_costs(weights, len(scale.levels) if whole else size)[np.ix_(places, places)]
    if size > 2:
        require_order(scale, "Weighted kappa")
    return np.asarray(costs)


def _by_label(weights: pd.DataFrame, union: Variable) -> Array | None:
    """Put a frame of weights in the order of the levels; None if it has no labels of its own."""
    labelled = [axis for axis in weights.axes if not isinstance(axis, pd.RangeIndex)]
    if not labelled or weights.shape[0] != weights.shape[1]:
        return None
    positions = []
    for axis in weights.axes:
        codes = union.encode(labelled[0] if isinstance(axis, pd.RangeIndex) else axis).tolist()
        if any(codes.count(code) != 1 for code in range(len(union.levels))):
            raise OptionError(
                f"weights= is labelled {listing(axis)}, and the ratings {listing(union.levels)}. "
                "Label it with each of those once, or pass its .to_numpy() to match by position."
            )
        positions.append([codes.index(code) for code in range(len(union.levels))])
    return np.asarray(weights.to_numpy()[np.ix_(*positions)])


def _as_costs(weights: Any, size: int) -> Array:
    """Read a matrix of agreement weights (ones on the diagonal) or of costs (zeros on it)."""
    try:
        matrix = np.asarray(weights, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape == (size, size):
        costs = 1 - matrix if (np.diagonal(matrix) == 1).all() else matrix
        if not np.diagonal(costs).any() and (costs >= 0).all() and costs.any():
            return costs
    raise OptionError(
        f"weights= takes 'linear', 'quadratic' or a {size} x {size} matrix: agreement weights "
        "with ones on the diagonal, or costs of disagreement with zeros on it."
    )
