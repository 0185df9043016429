"""The pseudo-count fit, which checks the variances and intervals of a sparse table.

It adds up to half a unit to each cell. If the table `is_sparse`, they are added to the complete
counts and the estimator is run again; otherwise, to the estimated table.

References
----------
Agresti and Coull (1998). Approximate is better than "exact" for interval estimation of binomial
proportions. The American Statistician 52.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from incomplete_ct.inference.delta_method import Uncertainty
from incomplete_ct.inference.estimates import NO_VARIANCE, Estimand, MarginalEstimates
from incomplete_ct.inference.intervals import Interval, Limits, Wald, Wilson, quantile
from incomplete_ct.inference.statistic import Statistic
from incomplete_ct.inference.table import Table, pseudo_counts
from incomplete_ct.kernel.arrays import ROUNDING, Array, normalize, ratio

# A survey's proportion has its variance from the weights of too few units below this many.
_FEW_WEIGHTS = 20
# A variance p (1 − p) below this is that of a probability of 0 or 1, but for rounding.
_CERTAIN = 1e-15
# Half a unit divides the variance of a cell's logarithm by more than this if it has under one.
_SWAMPED = 1.5
# The units, and the share of all units, that make an unseen level's probability positive without
# changing an effective sample size.
_TRACE_UNITS, _TRACE_SHARE = 1e-6, 1e-12


def with_pseudo_counts(table: Table, estimand: Estimand) -> MarginalEstimates:
    """Give an estimand as the pseudo-count fit estimates them.

    Where that is still infinite or certain, the levels that never occur get pseudo-counts too.
    """
    found = _estimates(table.pseudo_count_fit, estimand)
    fixed = (found.variance < NO_VARIANCE) | ~np.isfinite(found.value)
    if not fixed.any() or not (wider := table.with_unseen_levels(pseudo_counts)):
        return found
    return _replaced(found, _estimates(wider, estimand), fixed)


def _estimates(fit: Uncertainty, estimand: Estimand | None) -> MarginalEstimates:
    return fit.cells() if estimand is None else fit.estimate(estimand).marginals()


def _replaced(
    estimates: MarginalEstimates, other: MarginalEstimates, marked: Array
) -> MarginalEstimates:
    value = np.where(marked, other.value, estimates.value)
    return replace(
        estimates, value=value, variance=np.where(marked, other.variance, estimates.variance)
    )


def cautious_variances(
    table: Table, estimand: Estimand, estimates: MarginalEstimates
) -> MarginalEstimates:
    """In a sparse table, give the `estimates` the pseudo-count fit's variances if larger."""
    if not table.is_sparse:
        return estimates
    other = with_pseudo_counts(table, estimand)
    return replace(estimates, variance=np.maximum(estimates.variance, other.variance))


def proportion_intervals(
    table: Table, estimand: Estimand | None, estimates: MarginalEstimates
) -> Wilson:
    """Make `Wilson` intervals for the `estimates` of an estimand, or of the cells if None.

    The effective sample size is p (1 − p) / variance. The pseudo-count fit's is used where it is
    smaller: if the table is sparse, if a survey has few such units, or if an empty cell makes the
    estimate 0 or 1. If a sparse table has an empty cell, the interval also covers the one around
    the pseudo-count fit's estimate. If a level that never occurs makes the estimate 0 or 1, the
    size is that of the units observed.
    """
    size, second = effective_size(estimates), None
    extreme = np.isinf(size)
    thin = table.is_sparse | _few_in_a_survey(table, estimates, size)
    if thin.any() or (table.on_boundary and extreme.any()):
        other = _estimates(table.pseudo_count_fit, estimand)
        size = np.where(thin | extreme, np.minimum(size, effective_size(other)), size)
        # A cell held at zero sends the incomplete units elsewhere, and so shifts its neighbours.
        second = other.value if table.is_sparse and table.on_boundary else None
    certain = np.isinf(size) & (estimates.value * (1 - estimates.value) < _CERTAIN)
    trace = max(_TRACE_UNITS, _TRACE_SHARE * table.nobs)
    if certain.any() and (wider := table.with_unseen_levels(lambda possible: possible * trace)):
        size = np.where(certain, effective_size(_estimates(wider, estimand)), size)
    return Wilson(estimates.value, size, estimates.df, second)


def _few_in_a_survey(table: Table, estimates: MarginalEstimates, size: Array) -> Array:
    """Mark the proportions under a design whose rarer side has few effective units."""
    rarer = np.minimum(estimates.value, 1 - estimates.value)
    surveyed = table.observed is not None and table.observed.surveyed
    return np.asarray(surveyed & (rarer * np.where(np.isfinite(size), size, 0) < _FEW_WEIGHTS))


def effective_size(estimates: MarginalEstimates) -> Array:
    """Give p (1 − p) / variance for each proportion; infinite if either of the two is zero."""
    binomial = estimates.value * (1 - estimates.value)
    with np.errstate(all="ignore"):
        size = binomial / estimates.variance
    certain = ((binomial < _CERTAIN) | (estimates.variance == 0)) & ~np.isnan(estimates.variance)
    return np.where(certain, np.inf, size)


def replace_extremes(
    table: Table, estimand: Estimand, estimates: MarginalEstimates, extreme: Array
) -> MarginalEstimates:
    """Replace the estimates marked `extreme`, and their variances, by the pseudo-count fit's."""
    return _replaced(estimates, with_pseudo_counts(table, estimand), extreme)


def beside_empty_cells(wald: Wald, table: Table, estimand: Estimand, logs: Array) -> Interval:
    """Give the intervals of some log ratios, with a `MidP` limit where the `logs` are infinite.

    `wald` has their intervals by the pseudo-count fit. Its variance is mostly that of the empty
    cell's half unit, which is far too large on the side that the data do bound.
    """
    if not len(infinite := np.flatnonzero(np.isinf(logs))):
        return wald
    fit, marginals = table.pseudo_count_fit, wald.marginals
    own, smoothed = (estimand.view.take(theta) for theta in (table.theta, fit.theta))
    slopes, is_empty = estimand.jacobian(smoothed, len(logs))[infinite], own < smoothed / 2
    # Only a ratio that is inversely proportional to its empty cells compares two counts.
    degree = -np.sign(logs[infinite]) * (slopes @ (smoothed * is_empty))
    if not (is_simple := np.abs(degree - 1) < 0.5).any():
        return wald
    places, slopes = infinite[is_simple], slopes[is_simple]
    of_empty = fit.estimate(Estimand.linear(estimand.view, slopes * is_empty)).marginals().variance
    empty = ratio(np.ones(1), of_empty)
    rest = 1 / np.fmax(marginals.variance[places] - of_empty, ROUNDING)
    # The share of each cell that is not pseudo-count; the rest's goes by the variance of its cells.
    added = (smoothed - own)[is_empty].mean()
    real = np.where(
        is_empty, ratio(own, smoothed), ratio(np.maximum(smoothed - added, 0), smoothed)
    )
    parts = [slopes**2 * smoothed * marked for marked in (is_empty, ~is_empty)]
    seen = empty * (normalize(parts[0]) @ real), rest * (normalize(parts[1]) @ real)
    offsets = np.log(np.where(empty > 0, empty, np.nan) / rest)
    return MidP(wald, places, np.sign(logs[places]), offsets, *seen)


@dataclass(frozen=True)
class MidP:
    """Wald's intervals, with the finite limit of the log ratios at some `places` moved inwards.

    Notes
    -----
    The pseudo-count fit's ratio is taken as that of two Poisson counts, b / a, whose sizes are the
    inverse variances of their logarithms: a of the empty cells, and b of the rest. `offsets` has
    log(a / b). Without the pseudo-counts they are x, the units in the `empty` cells, and n in the
    `rest`; x is 0 unless it was imputed. Given x + n they are binomial, and the mid-p limit of the
    second's share π then solves πⁿ = α. The ratio's limit is the fit's, times (a / b) π / (1 − π).

    References
    ----------
    Lancaster (1961). Significance tests in discrete distributions. Journal of the American
    Statistical Association 56.
    """

    wald: Wald
    places: Array
    signs: Array
    offsets: Array
    empty: Array
    rest: Array

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        (lower, upper), marginals, at = self.wald(alpha), self.wald.marginals, self.places
        level = 2 * special.ndtr(-quantile(marginals.df[at], alpha))
        with np.errstate(all="ignore"):
            shift = self.offsets + special.logit(
                special.betaincinv(self.rest, self.empty + 1, level)
            )
        limit = marginals.value[at] + self.signs * np.where(np.isfinite(shift), shift, np.nan)
        lower[at] = np.where(self.signs > 0, np.fmax(lower[at], limit), lower[at])
        upper[at] = np.where(self.signs < 0, np.fmin(upper[at], limit), upper[at])
        return lower, upper


def all_but_extreme(
    table: Table,
    estimand: Estimand,
    estimates: MarginalEstimates,
    variance: Callable[[MarginalEstimates], Array] = lambda found: found.variance,
) -> Array:
    """Mark the estimates that rest on a cell which imputations leave nearly empty.

    Their `variance`, on the scale of the interval, grows as the cell empties, so that stronger
    evidence would give a wider interval (Hauck and Donner 1977).
    """
    if not table.nearly_empty:
        return np.zeros(len(estimates.value), bool)
    with np.errstate(all="ignore"):
        return np.asarray(
            variance(estimates) > _SWAMPED * variance(with_pseudo_counts(table, estimand))
        )


def less_significant(test: Callable[[Table], Statistic], table: Table) -> Statistic:
    """Run a test; in a sparse table also with pseudo-counts, and keep the larger p-value.

    A cell that is estimated as zero has no variance, which makes the plain test liberal.
    """
    tables = [table, table.with_pseudo_counts()] if table.is_sparse else [table]
    return max(map(test, tables), key=lambda statistic: statistic.pvalue)
