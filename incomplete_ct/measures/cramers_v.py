"""Cramér's V, and its interval."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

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
# With fewer complete units in a cell, the variance of V still moves much with its value.
_SKEWED_COUNT = 15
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
    null, own = _noise(layout, contrasts, df, marginals, most)
    # One unit more in the rarest cell moves V by a step, which counts for less among many cells.
    rarest = [p[p > 0].min() for p in (layout.estimate[0].sum(axis) for axis in (0, 1))]
    step = 1 / (table.nobs * df * np.sqrt(np.prod(rarest) * most))
    interval = Noncentral(marginals.value.item(), step, null, own, marginals.df, joint.value)
    # The noise of every contrast but the one that the path follows is bias.
    unbiased = replace(
        marginals, value=np.sqrt(np.maximum(marginals.value**2 - own.bias * (1 - 1 / df), 0))
    )
    wider = with_score_interval(interval, table, estimand, unbiased, _SKEWED_COUNT)
    note = (
        "Noise makes V too large, the more so in a table of many cells. The interval allows for "
        "that, so the estimate may lie at its upper end."
    )
    return replace(found, interval=wider, notes=(note,))


class Noise(NamedTuple):
    """The `bias` of V², and the `unit` of which V² is a noncentral chi-square multiple."""

    bias: float
    unit: float


def _noise(
    layout: TwoWay, contrasts: Array, df: int, marginals: MarginalEstimates, most: int
) -> tuple[Noise, Noise]:
    """Give the noise of V² under independence, and at the estimate.

    Notes
    -----
    With n the units over the table's mean design effect, X² = n `most` V². Under independence it
    has the mean `df`. For r rows with the shares p and c columns with the shares q, its variance is
    about 2 df + (Σ 1/p − r² − 2 r + 2) (Σ 1/q − c² − 2 c + 2) / n.

    At the estimate, the unit is the delta method's variance of V, but at least (1 − V²) / (n most).
    The bias is at most the total variance of the interaction `contrasts`, over `most`.

    References
    ----------
    Haldane (1940). The mean and variance of χ², when used as a test of homogeneity, when
    expectations are small. Biometrika 31.
    """
    table, estimand = layout.table, Estimand.linear(layout.view, contrasts)
    effects = design_effects(table, estimand)[0]
    plain = (effects.mean() if effects.any() else 1) / (table.nobs * most)
    variances = table.uncertainty.estimate(estimand).marginals().variance
    lengths = contrasts**2 @ layout.independence.m_step(table.theta)
    each = max(float(np.nan_to_num(variances).sum() / lengths.sum()) / most, plain)
    left = max(1 - marginals.value.item() ** 2, 1 / table.nobs)
    margins = (layout.estimate[0].sum(axis) for axis in (0, 1))
    rarity = [(1 / p[p > 0]).sum() - (np.count_nonzero(p) + 1) ** 2 + 3 for p in margins]
    excess = np.prod(np.maximum(rarity, 0)) * plain * most / (2 * df)
    null = Noise(plain * df, plain * (1 + float(excess)))
    return null, Noise(each * df, max(marginals.variance.item(), plain * left))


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
    """The interval for Cramér's V, whose square is a multiple of a noncentral chi-square.

    Notes
    -----
    At a true value v with some `Noise`, V² / unit is noncentral χ² on bias / unit degrees of
    freedom, with λ = v² / unit. The interval has the v at which the `value` is in neither tail.
    Below the estimate the noise goes along a line, from its `own` to that of the `null` at 0, as
    the variance of a rare cell's count does. Above, the unit is its own, and the bias is taken at
    its least: 1 − V² times the null's. For the lower limit, half a `step` corrects for continuity.

    The upper λ is at least the statistic, and at least z² for the normal α/2 quantile z, so that
    the interval is never empty. A small v is thus never too high, and the upper tail gets the part
    of α that this leaves. Far from zero, √λ is √(statistic − df) ± z. If the variance has
    `variance_df` degrees of freedom, α is first made so small that z is their t quantile. The
    interval holds the `reported` estimate.

    References
    ----------
    Smithson (2003). Confidence Intervals.
    """

    value: float
    step: float
    null: Noise
    own: Noise
    variance_df: Array
    reported: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        z = min(quantile(self.variance_df, alpha).item(), _FARTHEST_QUANTILE)
        lower, upper = self._lower(z), min(self._upper(z), 1)
        return np.minimum(lower, self.reported), np.maximum(upper, self.reported)

    def _upper(self, z: float) -> float:
        unit, tail = self.own.unit, special.ndtr(-z)
        bias = self.null.bias * max(1 - self.value**2, _ZERO_V)
        statistic, df = self.value**2 / unit, bias / unit
        if _is_far(statistic, df):
            shift = (np.sqrt(statistic - df) + z) ** 2
        else:
            is_reachable = special.chdtr(df, statistic) > tail
            shift = special.chndtrinc(statistic, df, tail) if is_reachable else 0.0
        return float(np.sqrt(max(shift, statistic, z**2) * unit))

    def _lower(self, z: float) -> float:
        from scipy.optimize import brentq

        tail, value = special.ndtr(-z), self.value - self.step / 2

        def excess(v: float) -> float:
            """Give the chance at v of a larger V, less what the upper tail may have."""
            bias, unit = np.array(self.null) + np.subtract(self.own, self.null) * v / self.value
            df, shift = bias / unit, v**2 / unit
            too_high = min(tail, _distribution(shift, df, shift)) * (shift > z**2)
            return float(1 - _distribution(value**2 / unit, df, shift) + too_high - 2 * tail)

        if value < _ZERO_V or excess(0) >= 0:
            return 0.0
        return float(brentq(excess, 0, value)) if excess(value) > 0 else value


def _is_far(statistic: float, df: float) -> bool:
    return statistic > _FAR_FROM_ZERO + 10 * df


def _distribution(statistic: float, df: float, shift: float) -> float:
    """Give the distribution function of the noncentral chi-square."""
    if _is_far(statistic, df):
        return float(special.ndtr(np.sqrt(statistic - df) - np.sqrt(shift)))
    return float(special.chndtr(statistic, df, shift))
