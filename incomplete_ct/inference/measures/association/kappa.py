"""The agreement of raters: Cohen's kappa and Fleiss'."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from incomplete_ct._checks import in_words, listing
from incomplete_ct._typing import Names
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.measures.association.correlation_like import correlation_like, total
from incomplete_ct.inference.measures.association.kappa_weights import disagreement_costs
from incomplete_ct.inference.measures.labelled import (
    LabelledEstimates,
)
from incomplete_ct.inference.small_samples.pseudo_counts import (
    SPARSE,
)
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.two_way import TwoWay, find_pair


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
    return found if weights is None else replace(found, doubts=_thin_grade_doubts(layout))


def _thin_grade_doubts(layout: TwoWay) -> tuple[str, ...]:
    """Give a warning's text if a grade at an end of the scale, which weighs most, has few units."""
    (counts,), levels = layout.complete, layout.pair[0].index
    fewest = np.minimum(counts.sum(0), counts.sum(1))
    ends = np.flatnonzero(layout.estimate[0].any(0) | layout.estimate[0].any(1))[[0, -1]]
    thin = ends[fewest[ends] < SPARSE]
    if len(levels) < 3 or not len(thin):
        return ()
    return (
        f"Weighted kappa leans on the ends of the scale, and a rater gave the grade "
        f"{listing(levels[thin])} to under five complete units, so its interval may be too short. "
        "Merge such a grade with its neighbour.",
    )
