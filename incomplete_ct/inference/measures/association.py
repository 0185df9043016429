"""Summaries of a two-way table's association and agreement."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
from incomplete_ct.inference.hypotheses.rao_scott import design_effects
from incomplete_ct.inference.measures.intervals import Fisher, Noncentral
from incomplete_ct.inference.measures.kappa_weights import disagreement_costs
from incomplete_ct.inference.measures.labelled import (
    LabelledEstimates,
    tested_by,
    tested_by_intervals,
    with_wald_intervals,
    without_tests,
)
from incomplete_ct.inference.small_samples import (
    all_but_extreme,
    cautious_variances,
    with_pseudo_counts,
)
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.scales import require_order
from incomplete_ct.inference.tables.two_way import TwoWay, find_pair
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import NO_VARIANCE

# Past this noncentrality, plus ten to a degree of freedom, the noncentral chi-square is slow to
# invert, and Wald's interval is as good.
_FAR_FROM_INDEPENDENCE = 1000
# V is a square root, so this is the rounding of a table that is exactly independent.
_ZERO_V = 1e-8
# Past this many cells, so many contrasts stand in for all.
_LISTED_CELLS, _SAMPLED_CONTRASTS = 625, 200


def _correlation_like(title: str, layout: TwoWay, estimand: Estimand) -> LabelledEstimates:
    """Report a measure that lies between -1 and 1, with an interval on Fisher's z scale."""
    table = layout.table
    joint = table.uncertainty.estimate(estimand)
    found = with_wald_intervals(title, pd.Index([layout.names]), joint, 0.0, (-1, 1))
    cautious = cautious_variances(table, estimand, found.marginals)
    found = tested_by(found, cautious)
    own = found.marginals
    nearly = all_but_extreme(table, estimand, own, lambda m: m.variance / (1 - m.value**2) ** 2)
    if own.variance.item() < NO_VARIANCE or nearly.any():  # as when the agreement is perfect
        found, cautious = without_tests(found, nearly), with_pseudo_counts(table, estimand)
    return tested_by_intervals(replace(found, interval=Fisher(own.value, cautious)))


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
    return _correlation_like(title, layout, layout.estimand(value, derivative))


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


def cramers_v(distribution: Distribution, a: Hashable, b: Hashable) -> LabelledEstimates:
    """Estimate Cramér's V.

    Notes
    -----
    For r rows and c columns, and with e_ij = θ_i+ θ_+j::

        V² = Σ (θ_ij − e_ij)² / e_ij / (min(r, c) − 1)

    The interval is `Noncentral`, for X² divided by its mean design effect. Far from independence
    it is Wald's.

    References
    ----------
    Cramér (1946). Mathematical Methods of Statistics.
    """
    layout = TwoWay.of(distribution, a, b)
    table, most = layout.table, min(map(len, layout.used)) - 1

    def value(cube: Array) -> Array:
        chance = cube.sum(-1, keepdims=True) * cube.sum(-2, keepdims=True)
        return np.sqrt(ratio((cube - chance) ** 2, chance).sum((-1, -2, -3)) / most)

    def derivative(cube: Array) -> Array:
        rows, columns = cube.sum(-1, keepdims=True), cube.sum(-2, keepdims=True)
        relative = ratio(cube, rows * columns)
        by_row, by_column = ((cube * relative).sum(axis, keepdims=True) for axis in (-1, -2))
        square = 2 * relative - ratio(by_row, rows) - ratio(by_column, columns)
        return np.asarray(square / (2 * most * value(cube)[..., None, None, None]))

    joint = table.uncertainty.estimate(layout.estimand(value, derivative))
    # V has a corner at zero, and so no standard error there.
    shown = joint if joint.value > _ZERO_V else replace(joint, cov=np.full((1, 1), np.nan))
    found = with_wald_intervals("Cramér's V", pd.Index([layout.names]), shown, None, (0, 1))
    contrasts, df = _interactions(layout)
    if not df or joint.unknown.any():
        return found
    effects = design_effects(table, Estimand.linear(layout.view, contrasts))[0]
    scale = table.nobs * most / (effects.mean() if effects.any() else 1)
    if scale * joint.value.item() ** 2 > _FAR_FROM_INDEPENDENCE + 10 * df:
        return found
    return replace(found, interval=Noncentral(joint.value, scale, df))


def _interactions(layout: TwoWay) -> tuple[Array, int]:
    """Give the contrasts that independence lacks, and their number.

    In a large table a fixed sample of them is given, which is enough for a mean design effect.
    """
    table, pair = layout.table, layout.view.axes
    hypothesis = NestedHypothesis(
        "", table.model.support, layout.view, (pair[:1], pair[1:]), (pair,)
    )
    fitted = hypothesis.null.m_step(table.theta)
    if np.count_nonzero(fitted) <= _LISTED_CELLS:
        contrasts = hypothesis.contrasts(fitted)
        return contrasts, len(contrasts)
    chance = fitted.reshape(layout.view.sizes)
    noise = np.random.default_rng(0).standard_normal((_SAMPLED_CONTRASTS, *chance.shape))
    sample = noise * ratio((chance > 0) * 1.0, np.sqrt(chance))
    for axis in (-1, -2):
        sample -= ratio((sample * chance).sum(axis, keepdims=True), chance.sum(axis, keepdims=True))
    rows, columns = (np.count_nonzero(chance.sum(axis)) for axis in (1, 0))
    return sample.reshape(len(sample), -1), int(np.count_nonzero(chance) - rows - columns + 1)
