"""Summaries of a two-way table's association and agreement."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.inference.measures.intervals import Fisher
from incomplete_ct.inference.measures.kappa_weights import disagreement_costs
from incomplete_ct.inference.measures.labelled import (
    LabelledEstimates,
    tested_by,
    tested_by_intervals,
    with_wald_intervals,
    without_tests,
)
from incomplete_ct.inference.small_samples.pseudo_counts import (
    SPARSE,
    all_but_extreme,
    cautious_variances,
    pseudo_counts_would_swamp,
    with_pseudo_counts,
)
from incomplete_ct.inference.small_samples.score_intervals import with_score_interval
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.scales import require_order
from incomplete_ct.inference.tables.two_way import TwoWay, find_pair
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import NO_VARIANCE


def _correlation_like(title: str, layout: TwoWay, estimand: Estimand) -> LabelledEstimates:
    """Report a measure that lies between -1 and 1, with an interval on Fisher's z scale."""
    table = layout.table
    joint = table.uncertainty.estimate(estimand)
    found = with_wald_intervals(title, pd.Index([layout.names]), joint, 0.0, (-1, 1))
    own = found.marginals
    cautious = own if pseudo_counts_would_swamp(table) else cautious_variances(table, estimand, own)
    found = tested_by(found, cautious)
    nearly = all_but_extreme(table, estimand, own, lambda m: m.variance / (1 - m.value**2) ** 2)
    if own.variance.item() < NO_VARIANCE or nearly.any():  # as when the agreement is perfect
        found, cautious = without_tests(found, nearly), with_pseudo_counts(table, estimand)
    interval = with_score_interval(Fisher(own.value, cautious), table, estimand, own)
    return tested_by_intervals(replace(found, interval=interval))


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
    costs = disagreement_costs(
        weights, layout.pair[0], distribution.pick(find_pair(distribution, a, b))
    )

    def parts(cube: Array) -> tuple[Array, Array, Array]:
        """Give the observed cost, the cost by chance, and the latter's derivatives."""
        rows, columns = cube.sum(-1, keepdims=True), cube.sum(-2, keepdims=True)
        by_row = (costs * columns).sum(-1, keepdims=True)
        slopes = by_row + (costs * rows).sum(-2, keepdims=True)
        return _total(cube * costs), _total(rows * by_row), slopes

    def value(cube: Array) -> Array:
        observed, chance, _ = parts(cube)
        return (1 - observed / chance)[..., 0, 0, 0]

    def derivative(cube: Array) -> Array:
        observed, chance, slopes = parts(cube)
        return (observed / chance * slopes - costs) / chance

    title = "Kappa" if weights is None else "Weighted kappa"
    found = _correlation_like(title, layout, layout.estimand(value, derivative))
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


def _total(cube: Array) -> Array:
    return np.asarray(cube.sum((-1, -2), keepdims=True))


def gamma(distribution: Distribution, a: Hashable, b: Hashable) -> LabelledEstimates:
    """Estimate Goodman and Kruskal's gamma.

    Notes
    -----
    γ = (C − D) / (C + D), where C and D are the chances that two units are concordant and
    discordant.

    References
    ----------
    Goodman and Kruskal (1954). Measures of association for cross classifications. Journal of the
    American Statistical Association 49.
    """
    layout = TwoWay.of(distribution, a, b)
    for variable, used in zip(layout.pair, layout.used, strict=True):
        if len(used) > 2 or variable.order == "listed":
            require_order(variable, "Gamma")
    rows, columns = (np.sign(np.subtract.outer(used, used)) * 1.0 for used in layout.used)

    def partners(cube: Array) -> tuple[Array, Array]:
        """For a unit in each cell, give C − D and C + D."""
        return rows @ cube @ columns.T, np.abs(rows) @ cube @ np.abs(columns)

    def value(cube: Array) -> Array:
        surplus, untied = partners(cube)
        return (_total(cube * surplus) / _total(cube * untied))[..., 0, 0, 0]

    def derivative(cube: Array) -> Array:
        surplus, untied = partners(cube)
        total = _total(cube * untied)
        return 2 * (surplus - _total(cube * surplus) / total * untied) / total

    found = _correlation_like("Gamma", layout, layout.estimand(value, derivative))
    unordered = (variable for variable in layout.pair if variable.order == "none")
    notes = (f"The sign takes {v.name!r} in the order {listing(v.levels)}." for v in unordered)
    return replace(found, notes=tuple(notes))
