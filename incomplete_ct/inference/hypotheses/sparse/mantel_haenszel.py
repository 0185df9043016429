"""Mantel and Haenszel's test and odds ratio in small strata, corrected by the likelihood."""

from __future__ import annotations

import numpy as np

from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.core.linalg.cholesky import inverse_root
from incomplete_ct.core.models.likelihood import Likelihood
from incomplete_ct.core.models.loglinear import LogLinear
from incomplete_ct.core.models.marginal_loglinear import MarginalLogLinear
from incomplete_ct.core.solvers.solver import MAXITER
from incomplete_ct.core.variance.louis_information import pattern_gram
from incomplete_ct.inference.hypotheses.sparse.nulls import LogLinearNull
from incomplete_ct.inference.hypotheses.sparse.residuals import ObservedMargin, Residuals
from incomplete_ct.inference.hypotheses.statistic import Options, Resampled, Statistic
from incomplete_ct.inference.tables.strata import (
    NOTHING_VARIES,
    log_mantel_haenszel,
    mantel_variance,
    squares,
)
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimates import not_identified


def efficient_information(
    observed: ObservedMargin, null: LogLinear, theta: Array, direction: Array
) -> float:
    """Give the information on moving the margin's log θ in a `direction`, beyond the `null` model.

    Notes
    -----
    For moves g and h, the information is Σ_c v_c g_c h_c + Σ_p n_p E(g | p) E(h | p), where p runs
    over the incomplete patterns and v is the count of complete units that θ expects. With X the
    moves within the null model, the efficient information is I_hh − I_hX I_XX⁻¹ I_Xh.

    References
    ----------
    Lipsitz and Fitzmaurice (1996). The score test for independence in R x C contingency tables with
    missing data. Biometrics 52.
    """
    allocation, view, support = observed.allocation, observed.view, theta > 0
    model = null if view.sizes == view.shape else MarginalLogLinear(view.shape, view, null, support)
    partial = Likelihood(allocation, observed.counts * ~allocation.complete)
    complete = np.maximum(theta * observed.counts.sum() - partial.e_step(theta), 0)
    move, chances = view.pull(direction), allocation.forward(theta)
    means = ratio(allocation.forward(theta * move), chances)
    weighed = complete * move + theta * allocation.transpose(ratio(partial.counts * means, chances))
    tangent = model.tangent(theta)
    root = inverse_root(tangent.gram(complete) + pattern_gram(partial, theta, tangent))[0]
    return float(weighed @ move - ((tangent.collapse(weighed) @ root) ** 2).sum())


def _fitted(observed: ObservedMargin, model: LogLinear) -> Array:
    """Give the maximum-likelihood table of all the columns, under a model of the margin."""
    return observed.fit(LogLinearNull(model), observed.counts[None])[0]


def mantel_score(layout: TwoWay, x: Array, y: Array, name: str) -> Statistic:
    """Run the score test of a linear trend in the scores `x` and `y`, summed over strata.

    Notes
    -----
    With d the scores of the `Residuals` of independence within strata, and I the
    `efficient_information` of the direction x_i y_j::

        M² = (Σ x_i y_j d_ij)² / (c I)    ~ χ² on 1

    Here c is Σ S_xx S_yy / (n − 1) over Σ S_xx S_yy / n, for the centred sums of squares of the n
    complete units in each stratum. It turns the likelihood's variance into Mantel's, which holds in
    small strata. If only one variable is ever missing, M² is his statistic of the complete units.

    References
    ----------
    Mantel (1963). Chi-square tests with one degree of freedom; extensions of the Mantel-Haenszel
    procedure. Journal of the American Statistical Association 58.
    """
    observed, null, direction = _trend(layout, x, y)
    theta = _fitted(observed, null)
    found = observed.residuals(observed.counts, theta)
    information = efficient_information(observed, null, theta, direction)
    variance = information * _inflation(layout.complete, x, y)
    return Statistic(
        f"{name}, likelihood score", float((found.scores @ direction) ** 2 / variance), 1
    )


def mantel_bootstrap(layout: TwoWay, x: Array, y: Array, name: str, options: Options) -> Statistic:
    """Refer the square of `mantel_score`'s numerator, over Mantel's variance, to its resamples."""
    observed, model, direction = _trend(layout, x, y)
    null = LogLinearNull(model)

    def statistic(found: Residuals) -> Array:
        variance = mantel_variance(layout.cube(found.complete), x, y)
        return ratio((found.scores @ direction) ** 2 * (variance > NOTHING_VARIES), variance)

    value = statistic(observed.quick_residuals(null, observed.counts[None])).item()
    draws = observed.resampled(null, statistic, options)
    return Resampled(f"{name}, parametric bootstrap", value, 1, draws=draws)


def _trend(layout: TwoWay, x: Array, y: Array) -> tuple[ObservedMargin, LogLinear, Array]:
    """Give the observed counts, the null model and the direction of a trend that they can show."""
    observed = ObservedMargin.of(layout.table, layout.view.axes)
    if mantel_variance(layout.complete, x, y) < NOTHING_VARIES:
        raise not_identified()
    return observed, layout.independence, layout.placed(np.outer(x, y))


def likelihood_correction(layout: TwoWay) -> tuple[float, float]:
    """Compare the likelihood's common odds ratio from all units with that from the complete ones.

    Returns the difference of the two logarithms, less its `_inflation`, and their variances' ratio.
    """
    observed = ObservedMargin.of(layout.table, layout.view.axes)
    independent = layout.independence
    common = layout.table.model_of([*independent.generators, layout.view.axes[-2:]])
    theta, complete = _fitted(observed, common), observed.complete(observed.counts)
    own = common.proportional_fitting(complete, common.support * 1.0, MAXITER)[0]
    logs = [
        log_mantel_haenszel(layout.cube(each)).item() for each in (observed.view.take(theta), own)
    ]
    cube = layout.cube(own)
    information = (1 / (1 / cube[cube.all((1, 2))]).sum((1, 2))).sum()
    signs = np.array([0.5, -0.5])
    overall = efficient_information(
        observed, independent, theta, layout.placed(np.outer(signs, signs))
    )
    return (logs[0] - logs[1]) / _inflation(layout.complete, signs, signs), information / overall


def _inflation(complete: Array, x: Array, y: Array) -> float:
    """Give the factor by which small strata inflate the likelihood's estimate of a weak trend."""
    plain = ratio(squares(complete, x, y), complete.sum((1, 2))).sum()
    return float(mantel_variance(complete, x, y) / plain)
