"""The agreement of raters: Cohen's kappa and Fleiss'."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.scales import common_scale, require_order, spacing
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.table import SPARSE, Distribution
from incomplete_ct.inference.two_way import TwoWay, find_pair
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.measures.score_interval import correlation_like, total


def kappa(distribution: Distribution, a: Hashable, b: Hashable, weights: Any) -> LabelledEstimates:
    """Estimate Cohen's kappa.

    Notes
    -----
    With w_ij the cost of the ratings i and j (1 for any disagreement, if there are no weights)::

        κ = 1 − Σ w_ij θ_ij / Σ w_ij θ_i+ θ_+j

    References
    ----------
    Cohen (1968). Weighted kappa: nominal scale agreement with provision for scaled disagreement or
    partial credit. Psychological Bulletin 70.
    """
    layout = TwoWay.paired(distribution, a, b)
    return _kappa("Kappa", layout, distribution.pick(find_pair(distribution, a, b)), weights)


def fleiss_kappa(distribution: Distribution, raters: Names, weights: Any) -> LabelledEstimates:
    """Estimate Fleiss' kappa.

    Notes
    -----
    It is Cohen's kappa of the table of two of the raters taken at random, in either order. So
    chance agreement comes from all the raters' margins together.

    References
    ----------
    Fleiss (1971). Measuring nominal scale agreement among many raters. Psychological Bulletin 76.
    """
    axes = distribution.axes(raters, "kappa")
    if len(axes) < 2:
        raise OptionError("Fleiss' kappa needs a list of two raters or more.")
    layout = TwoWay(distribution.random_pair(axes), (0, 1))
    return _kappa("Fleiss' kappa", layout, distribution.pick(axes), weights)


def _kappa(
    title: str, layout: TwoWay, raters: Sequence[Variable], weights: Any
) -> LabelledEstimates:
    costs = disagreement_costs(weights, layout.pair[0], raters)

    def parts(cube: Array) -> tuple[Array, Array, Array]:
        """Give the observed cost, the cost by chance, and the latter's derivatives."""
        rows, columns = cube.sum(-1, keepdims=True), cube.sum(-2, keepdims=True)
        by_row = (costs * columns).sum(-1, keepdims=True)
        slopes = by_row + (costs * rows).sum(-2, keepdims=True)
        return total(cube * costs), total(rows * by_row), slopes

    def value(cube: Array) -> Array:
        observed, chance, _ = parts(cube)
        return (1 - observed / chance)[..., 0, 0, 0]

    def derivative(cube: Array) -> Array:
        observed, chance, slopes = parts(cube)
        return (observed / chance * slopes - costs) / chance

    if weights is not None:
        title = f"Weighted {title.replace('Kappa', 'kappa')}"
    label = in_words(rater.name for rater in raters)
    found = correlation_like(title, label, layout.table, layout.estimand(value, derivative))
    return found if weights is None else replace(found, findings=_thin_grade_findings(layout))


def _thin_grade_findings(layout: TwoWay) -> tuple[Finding, ...]:
    """Check whether a grade at an end of the scale, which weighs most, has few units."""
    (counts,), levels = layout.complete, layout.pair[0].index
    fewest = np.minimum(counts.sum(0), counts.sum(1))
    ends = np.flatnonzero(layout.estimate[0].any(0) | layout.estimate[0].any(1))[[0, -1]]
    thin = ends[fewest[ends] < SPARSE]
    if len(levels) < 3 or not len(thin):
        return ()
    message = (
        f"Weighted kappa leans on the ends of the scale, and a rater gave the grade "
        f"{listing(levels[thin])} to under five complete units, so its interval may be too short. "
        "Merge such a grade with its neighbour."
    )
    return (Finding("sparse_table", message),)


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
