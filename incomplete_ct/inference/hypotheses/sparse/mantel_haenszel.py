"""Mantel and Haenszel's test and odds ratio in small strata, corrected by the likelihood."""

from __future__ import annotations

import numpy as np

from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.core.linalg.cholesky import inverse_root, outer, relative_eigen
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
    summed_squares,
    varying,
)
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimates import not_identified


def efficient_information(
    observed: ObservedMargin, null: LogLinear, theta: Array, directions: Array
) -> Array:
    """Give the information on moving the margin's log θ in some `directions`, beyond the `null`.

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
    move, chances = view.pull(directions), allocation.forward(theta)
    means = ratio(allocation.forward(theta * move), chances)
    weighed = complete * move + theta * allocation.transpose(ratio(partial.counts * means, chances))
    tangent = model.tangent(theta)
    root = inverse_root(tangent.gram(complete) + pattern_gram(partial, theta, tangent))[0]
    return np.asarray(weighed @ move.T - outer(tangent.collapse(weighed) @ root))


def _fitted(observed: ObservedMargin, model: LogLinear) -> Array:
    """Give the maximum-likelihood table of all the columns, under a model of the margin."""
    return observed.fit(LogLinearNull(model), observed.counts[None])[0]


def mantel_score(layout: TwoWay, x: Array, y: Array, name: str) -> tuple[Statistic, Array]:
    """Run the score test of a trend in the scores `x` and `y`, summed over strata.

    Returns the statistic, and the sums whose signs say which way each trend goes.

    Notes
    -----
    With d the scores of the `Residuals` of independence within strata, and I the
    `efficient_information` of the direction x_i y_j::

        M² = (Σ x_i y_j d_ij)² / (c I)    ~ χ² on 1

    Here c is the `_inflation`, which turns the likelihood's variance into Mantel's. That holds in
    small strata. If only one variable is ever missing, M² is his statistic of the complete units.
    With several sets of scores it is the quadratic form of those sums.

    References
    ----------
    Mantel (1963). Chi-square tests with one degree of freedom; extensions of the Mantel-Haenszel
    procedure. Journal of the American Statistical Association 58.
    """
    observed, null, directions = _trend(layout, x, y)
    theta = _fitted(observed, null)
    sums = directions @ observed.residuals(observed.counts, theta).scores
    factors, basis = _inflation(layout.complete, x, y)
    whiten = inverse_root(efficient_information(observed, null, theta, basis.T @ directions))[0]
    value = float(((sums @ basis / np.sqrt(factors) @ whiten) ** 2).sum())
    return Statistic(f"{name}, likelihood score", value, whiten.shape[1]), sums


def mantel_bootstrap(
    layout: TwoWay, x: Array, y: Array, name: str, options: Options
) -> tuple[Statistic, Array]:
    """Refer the sums of `mantel_score`, over Mantel's variance, to their resamples."""
    observed, model, directions = _trend(layout, x, y)
    null = LogLinearNull(model)

    def statistic(found: Residuals) -> Array:
        variances = mantel_variance(layout.cube(found.complete), x, y)
        sums = found.scores @ directions.T
        values = [((own @ varying(v)) ** 2).sum() for own, v in zip(sums, variances, strict=True)]
        return np.array(values) * (np.sign(sums[:, 0]) if options.one_sided else 1)

    found = observed.quick_residuals(null, observed.counts[None])
    draws = observed.resampled(null, statistic, options)
    value, df = abs(statistic(found).item()), varying(mantel_variance(layout.complete, x, y))
    resampled = Resampled(f"{name}, parametric bootstrap", value, df.shape[1], draws=draws)
    return resampled, directions @ found.scores[0]


def _trend(layout: TwoWay, x: Array, y: Array) -> tuple[ObservedMargin, LogLinear, Array]:
    """Give the observed counts, the null model and the directions of trends that they can show."""
    observed = ObservedMargin.of(layout.table, layout.view.axes)
    if not varying(mantel_variance(layout.complete, x, y)).size:
        raise not_identified()
    return observed, layout.independence, _directions(layout, x, y)


def _directions(layout: TwoWay, x: Array, y: Array) -> Array:
    """Give the products x_i y_j in every stratum, one pair of sets of scores a row."""
    return layout.placed(np.kron(x, y).reshape(-1, 1, x.shape[1], y.shape[1]))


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
    signs = np.array([[0.5, -0.5]])
    overall = efficient_information(observed, independent, theta, _directions(layout, signs, signs))
    factors, _ = _inflation(layout.complete, signs, signs)
    return (logs[0] - logs[1]) / factors.item(), information / overall.item()


def _inflation(complete: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Give the factors by which small strata inflate the likelihood's estimates of weak trends.

    A factor is Σ S_xx S_yy / (n − 1) over Σ S_xx S_yy / n, for the n complete units in each
    stratum. With several sets of scores they are eigenvalues, whose vectors are returned too.
    """
    plain = summed_squares(complete, x, y, complete.sum((1, 2)))
    return relative_eigen(mantel_variance(complete, x, y), plain, NOTHING_VARIES)
