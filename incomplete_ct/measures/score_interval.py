"""Score intervals for a measure of association that may rest on a few units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from incomplete_ct.inference.estimates import NO_VARIANCE, Estimand, MarginalEstimates
from incomplete_ct.inference.intervals import Interval, Limits, quantile
from incomplete_ct.inference.labelled import (
    LabelledEstimates,
    tested_by,
    tested_by_intervals,
    with_wald_intervals,
    without_tests,
)
from incomplete_ct.inference.pseudo_counts import (
    all_but_extreme,
    cautious_variances,
    with_pseudo_counts,
)
from incomplete_ct.inference.table import SPARSE, Table, pseudo_counts_would_swamp
from incomplete_ct.kernel.arrays import ROUNDING, Array, normalize, ratio
from incomplete_ct.likelihood.linearisation import Multinomial, centred

# How far it tilts the log of the most influential cell, in each direction.
_TILTS = np.geomspace(0.003, 12, 40)
# The most cells of a table for which it is traced.
_TRACED_CELLS = 625


def with_score_interval(
    interval: Interval,
    table: Table,
    estimand: Estimand,
    estimates: MarginalEstimates,
    few: float = SPARSE,
) -> Interval:
    """If a cell has under `few` complete units, widen an `interval` to hold the score interval.

    Notes
    -----
    The least favourable family is θ(t) ∝ θ exp(t g), where g is the measure's gradient. Along it
    the measure has the multinomial variance, times its design effect; that of the pseudo-count fit,
    if larger. A kappa that rests on one rare cell then has limits like Wilson's for that cell.

    References
    ----------
    DiCiccio and Romano (1990). Nonparametric confidence limits by resampling methods and least
    favorable families. International Statistical Review 58.
    """
    support = table.model.support
    if table.restricted or len(support) > _TRACED_CELLS or table.fewest_complete >= few:
        return interval
    smoothed = table.pseudo_count_fit  # from which the path can fill an empty cell
    start = smoothed.theta
    gradient = centred(estimand.jacobian(start, 1), start) * support
    actual = smoothed.estimate(Estimand.linear(estimand.view, gradient)).marginals().variance
    plain = _variances(table.theta, estimand.jacobian(table.theta, 1))
    at_estimate = np.where(plain > NO_VARIANCE, ratio(estimates.variance, plain), 0)
    factor = np.fmax(ratio(actual, _variances(start, gradient)), at_estimate)
    if not (factor > 0 and gradient.any() and np.isfinite(estimates.value)):
        return interval
    tilts = np.concatenate([-_TILTS[::-1], _TILTS])[:, None]
    path = normalize(start * np.exp(tilts * gradient / np.abs(gradient).max()))
    errors = np.sqrt(factor * _variances(path, estimand.jacobian(path, 1)))[:, 0]
    return Hull(
        interval,
        AlongPath(estimates.value.item(), estimand.values(path)[:, 0], errors, estimates.df),
    )


def _variances(theta: Array, gradient: Array) -> Array:
    """Give the variances of linear functions of one unit's cell."""
    return np.asarray((Multinomial(theta, 1).root(gradient) ** 2).sum(-1))


@dataclass(frozen=True)
class AlongPath:
    """The score interval of one estimate: the `values` that lie within z of their own `errors`.

    Both are given along a path of tables. Like Wilson's interval, it allows for a variance that
    changes with the true value. Only the stretch nearest the middle counts, since at its ends the
    path piles every unit into one cell, where a variance can be anything.
    """

    estimate: float
    values: Array
    errors: Array
    df: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        slack = quantile(self.df, alpha) * self.errors - np.abs(self.values - self.estimate)
        limits, held = [self.estimate], np.flatnonzero(slack > 0)
        if len(held):
            start = int(held[np.abs(held - len(slack) / 2).argmin()])
            for step in (-1, 1):
                last = start
                while 0 <= last + step < len(slack) and slack[last + step] > 0:
                    last += step
                    limits.append(self.values[last])
                if 0 <= (past := last + step) < len(slack) and np.isfinite(slack[past]):
                    share = slack[last] / (slack[last] - slack[past])
                    limits.append(
                        self.values[last] + share * (self.values[past] - self.values[last])
                    )
        return np.array([min(limits)]), np.array([max(limits)])


@dataclass(frozen=True)
class Hull:
    """The shortest interval that holds two others."""

    first: Interval
    second: Interval

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        first, second = self.first(alpha), self.second(alpha)
        return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])


def correlation_like(title: str, label: str, table: Table, estimand: Estimand) -> LabelledEstimates:
    """Report a measure that lies between -1 and 1, with an interval on Fisher's z scale."""
    joint = table.uncertainty.estimate(estimand)
    found = with_wald_intervals(title, pd.Index([label]), joint, 0.0, (-1, 1))
    marginals = found.marginals
    cautious = (
        marginals
        if pseudo_counts_would_swamp(table)
        else cautious_variances(table, estimand, marginals)
    )
    found = tested_by(found, cautious)
    nearly = all_but_extreme(
        table, estimand, marginals, lambda m: m.variance / (1 - m.value**2) ** 2
    )
    if marginals.variance.item() < NO_VARIANCE or nearly.any():  # as when the agreement is perfect
        found, cautious = without_tests(found, nearly), with_pseudo_counts(table, estimand)
    interval = with_score_interval(Fisher(marginals.value, cautious), table, estimand, marginals)
    return tested_by_intervals(replace(found, interval=interval))


def total(cube: Array) -> Array:
    """Sum each two-way table, keeping its axes."""
    return np.asarray(cube.sum((-1, -2), keepdims=True))


@dataclass(frozen=True)
class Fisher:
    """Intervals for a measure in [-1, 1], on the scale of its inverse hyperbolic tangent.

    Notes
    -----
    For an estimate r, the limits are tanh(arctanh(r) ± z se / (1 − r²)).

    References
    ----------
    Fisher (1921). On the "probable error" of a coefficient of correlation deduced from a small
    sample. Metron 1.
    """

    value: Array
    marginals: MarginalEstimates

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        centre = np.clip(self.marginals.value, -1 + ROUNDING, 1 - ROUNDING)
        error = np.sqrt(self.marginals.variance)
        half = quantile(self.marginals.df, alpha) * error / (1 - centre**2)
        lower, upper = np.tanh(np.arctanh(centre) - half), np.tanh(np.arctanh(centre) + half)
        return np.minimum(lower, self.value), np.maximum(upper, self.value)
