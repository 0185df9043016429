"""Cramér's V, and its interval."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct.inference.estimates import Estimand, MarginalEstimates
from incomplete_ct.inference.intervals import Limits, quantile
from incomplete_ct.inference.labelled import LabelledEstimates, with_wald_intervals
from incomplete_ct.inference.table import Distribution
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.rao_scott import design_effects
from incomplete_ct.measures.score_interval import with_score_interval

# V is a square root, so this is the rounding of a table that is exactly independent.
_ZERO_V = 1e-8


# Past this many cells, so many contrasts stand in for all.
_LISTED_CELLS, _SAMPLED_CONTRASTS = 625, 200


def cramers_v(distribution: Distribution, a: Hashable, b: Hashable) -> LabelledEstimates:
    """Estimate Cramér's V.

    Notes
    -----
    For r rows and c columns, and with e_ij = θ_i+ θ_+j::

        V² = Σ (θ_ij − e_ij)² / e_ij / (min(r, c) − 1)

    The interval is `Noncentral`, scaled to the bias and the variance that V² has in this table.
    Those of independence, which textbooks use, are far too small for rare or unequal margins.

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

    estimand = layout.estimand(value, derivative)
    joint = table.uncertainty.estimate(estimand)
    # V has a corner at zero, and so no standard error there.
    shown = joint if joint.value > _ZERO_V else replace(joint, cov=np.full((1, 1), np.nan))
    found = with_wald_intervals("Cramér's V", pd.Index([layout.names]), shown, None, (0, 1))
    contrasts, df = _interactions(layout)
    if not df or joint.unknown.any():
        return found
    # Pooled imputations have a larger V than their mean table, since each adds its own noise.
    marginals = replace(joint.marginals(), value=estimand.values(table.theta))
    bias, unit = _bias_and_unit(layout, contrasts, df, marginals, most)
    interval = Noncentral(marginals.value, 1 / unit, bias / unit, marginals.df, joint.value)
    # The noise of every contrast but the one that the path follows is bias.
    unbiased = replace(
        marginals, value=np.sqrt(np.maximum(marginals.value**2 - bias * (1 - 1 / df), 0))
    )
    wider = with_score_interval(interval, table, estimand, unbiased)
    note = (
        "Noise makes V too large, the more so in a table of many cells. The interval allows for "
        "that, so the estimate may lie at its upper end."
    )
    return replace(found, interval=wider, notes=(note,))


def _bias_and_unit(
    layout: TwoWay, contrasts: Array, df: int, marginals: MarginalEstimates, most: int
) -> tuple[float, float]:
    """Give the bias of V², and the multiple of a noncentral chi-square that varies as it does.

    Notes
    -----
    The bias is the total variance of the interaction `contrasts`, over `most`; but at least what
    independence gives, with the table's mean design effect. The multiple is the delta method's
    variance of V, but at least 1 − V² times that bias for one degree of freedom.
    """
    table, estimand = layout.table, Estimand.linear(layout.view, contrasts)
    effects = design_effects(table, estimand)[0]
    plain = (effects.mean() if effects.any() else 1) / (table.nobs * most)
    variances = table.uncertainty.estimate(estimand).marginals().variance
    lengths = contrasts**2 @ layout.independence.m_step(table.theta)
    each = max(float(np.nan_to_num(variances).sum() / lengths.sum()) / most, plain)
    least = each * max(1 - marginals.value.item() ** 2, 1 / table.nobs)
    return each * df, max(marginals.variance.item(), least)


def _interactions(layout: TwoWay) -> tuple[Array, int]:
    """Give the contrasts that independence lacks, and their number.

    In a large table a fixed sample of them is given, which is enough for a mean design effect.
    """
    table, null = layout.table, layout.independence
    hypothesis = NestedHypothesis(
        "", null.support, layout.view, null.generators, (layout.view.axes,)
    )
    fitted = null.m_step(table.theta)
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


# Past this noncentrality, plus ten to a degree of freedom, the noncentral chi-square is slow to
# invert, and its root is as good as normal.
_FAR_FROM_ZERO = 1000
_FARTHEST_QUANTILE = 7  # the largest normal quantile used


@dataclass(frozen=True)
class Noncentral:
    """The interval for Cramér's V, where `scale` V² is noncentral χ² on `df` degrees of freedom.

    Notes
    -----
    The limits are √(λ / `scale`), for the noncentralities λ at which the observed statistic is the
    upper and the lower α/2 quantile, or 0 if there is none. The upper λ is at least the statistic,
    and at least z² for the normal α/2 quantile z, so that the interval is never empty. Far from
    zero, √λ is √(statistic − df) ± z. If the variance has `variance_df` degrees of freedom, α is
    first made so small that z is their t quantile. The interval holds the `reported` estimate.

    References
    ----------
    Smithson (2003). Confidence Intervals.
    """

    value: Array
    scale: float
    df: float
    variance_df: Array
    reported: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        statistic, z = self.scale * self.value.item() ** 2, quantile(self.variance_df, alpha).item()
        sides = np.array([-1, 1]) * min(z, _FARTHEST_QUANTILE)
        if statistic > _FAR_FROM_ZERO + 10 * self.df:
            shifts = (np.sqrt(statistic - self.df) + sides) ** 2
        else:
            tails = special.ndtr(-sides)
            reachable = special.chdtr(self.df, statistic) > tails
            shifts = np.where(reachable, special.chndtrinc(statistic, self.df, tails), 0)
        # A table close to independence would otherwise get an empty interval.
        shifts[1] = max(shifts[1], statistic, z**2)
        lower, upper = np.minimum(np.sqrt(shifts / self.scale), 1)[:, None]
        return np.minimum(lower, self.reported), np.maximum(upper, self.reported)
