"""Odds ratios: by stratum, Mantel and Haenszel's common one, and the test that they are equal."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from incomplete_ct.data.cells import product_index
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import Estimand, JointEstimate
from incomplete_ct.inference.labelled import LabelledEstimates, ratios, wald_ratios
from incomplete_ct.inference.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.table import Distribution
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.linearisation import Multinomial, no_slopes
from incomplete_ct.likelihood.solver import MAXITER
from incomplete_ct.measures.mantel import (
    efficient_information,
    fitted_to_observed,
    is_thin,
    small_strata_inflation,
    stratified_tables,
    trend_directions,
)
from incomplete_ct.measures.nested import NestedHypothesis, imposed
from incomplete_ct.measures.pearson_bootstrap import LogLinearNull, ObservedMargin
from incomplete_ct.measures.resampling import can_refit_observed
from incomplete_ct.measures.sparseness import small_strata, small_strata_findings, warn_of_pairs
from incomplete_ct.measures.textbook import Sides, corrected_test, resampled_if_sparse


def odds_ratio(
    distribution: Distribution,
    a: Hashable,
    b: Hashable,
    given: Names,
    log: bool,
    reverse: bool = False,
) -> LabelledEstimates:
    """Estimate the odds ratio of each later level against the first; `reverse` inverts it.

    Notes
    -----
    For row i and column j, it is θ_ij θ_00 / (θ_i0 θ_0j). Its interval is Wald's on the log scale.

    References
    ----------
    Agresti (2013). Categorical Data Analysis, 3rd edition, section 2.4.
    """
    layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
    layout.warn_if_imputed_alike(distribution)

    def logs(small: Array) -> Array:
        contrast = log_odds_ratios(layout.cube(small))
        return (-contrast if reverse else contrast).reshape(*small.shape[:-1], -1)

    index = product_index([*(v.index for v in layout.strata), layout.versus(0), layout.versus(1)])
    return ratios("Odds ratio", index, layout.table, Estimand(layout.view, logs), log)


def log_odds_ratios(cube: Array) -> Array:
    """Give the log odds ratio of each later row and column of some tables, against the first."""
    logs = np.log(cube)
    return np.asarray(logs[..., 1:, 1:] + logs[..., :1, :1] - logs[..., 1:, :1] - logs[..., :1, 1:])


def common_odds_ratio(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, log: bool
) -> LabelledEstimates:
    """Estimate the Mantel-Haenszel odds ratio.

    Notes
    -----
    If the strata have the cells [[a, b], [c, d]] and the totals n, it is Σ (a d / n) / Σ (b c / n).
    The variance of its logarithm is the delta method's, times the ratio that
    `_robins_breslow_greenland` bears to the delta method's in complete data.

    References
    ----------
    Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective
    studies of disease. Journal of the National Cancer Institute 22.
    """
    layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
    layout.require_strata("A common odds ratio")
    layout.require_two_by_two("A common odds ratio", "odds_ratio(given=...)")
    table, index = layout.table, product_index([layout.versus(0), layout.versus(1)])
    kept = layout.identified_strata
    estimand = Estimand(layout.view, lambda small: log_mantel_haenszel(layout.cube(small) * kept))
    if found := _in_small_strata(layout):
        found = replace(found, posterior=table.uncertainty.posterior(estimand))
        note = "Some strata are small, so this is estimated from the observed counts directly."
        return replace(wald_ratios("Common odds ratio", index, found, log), notes=(note,))
    found = table.uncertainty.estimate(estimand)
    if np.isfinite(found.value).all():
        # Unlike the delta method's, the usual variance holds with many small strata.
        small = table.theta
        delta = (Multinomial(small, 1).root(estimand.jacobian(small, 1)) ** 2).sum()
        factor = _robins_breslow_greenland(layout.estimate * kept) / delta
        rescaled = found.mapped(np.sqrt([[factor]]))
        found = replace(rescaled, value=found.value, posterior=found.posterior)
    note = f"{(kept == 0).sum()} strata, whose odds ratio the data do not identify, add nothing."
    labelled = ratios("Common odds ratio", index, table, estimand, log, found)
    # Imputations from one table of all the columns keep the interval's coverage.
    findings = (
        () if table.is_imputed and can_refit_observed(table) else small_strata_findings(layout)
    )
    return replace(
        labelled, findings=labelled.findings + findings, notes=() if kept.all() else (note,)
    )


def _in_small_strata(layout: TwoWay) -> JointEstimate | None:
    """Estimate the log odds ratio from the observed counts; None unless the strata call for that.

    Notes
    -----
    A free table in each small stratum is noisy, or not identified. The likelihood's common odds
    ratio is biased there, but by the same known factor in the complete units as in all. So the
    difference of those two, over that factor, is added to the complete units' Mantel-Haenszel
    estimate, and its variance is multiplied by the ratio of theirs.
    """
    if not needs_observed_odds(layout):
        return None
    complete = layout.complete
    if not np.isfinite(value := log_mantel_haenszel(complete)).all():
        return None
    shift, factor = likelihood_correction(layout)
    cov = np.full((1, 1), factor * _robins_breslow_greenland(complete))
    return JointEstimate(value + shift, cov, no_slopes(cov), math.inf)


def _robins_breslow_greenland(cube: Array) -> float:
    """Give the variance of the log Mantel-Haenszel odds ratio; n times that, from probabilities.

    Notes
    -----
    With R = a d / n, S = b c / n, P = (a + d) / n and Q = 1 − P in each stratum::

        variance = Σ (R / ΣR + S / ΣS) (P / ΣR + Q / ΣS) / 2

    References
    ----------
    Robins, Breslow and Greenland (1986). Estimators of the Mantel-Haenszel variance consistent in
    both sparse data and large-strata limiting models. Biometrics 42.
    """
    top, bottom = mantel_haenszel(cube)
    diagonal = ratio(cube[:, 0, 0] + cube[:, 1, 1], cube.sum((1, 2)))
    shares = top / top.sum() + bottom / bottom.sum()
    return float(shares @ (diagonal / top.sum() + (1 - diagonal) / bottom.sum()) / 2)


def mantel_haenszel(cube: Array) -> tuple[Array, Array]:
    """Give each stratum's terms a d / n and b c / n of the Mantel-Haenszel odds ratio."""
    mass = cube.sum((-1, -2))
    mass = mass + (mass == 0)
    return cube[..., 0, 0] * cube[..., 1, 1] / mass, cube[..., 0, 1] * cube[..., 1, 0] / mass


def log_mantel_haenszel(cube: Array) -> Array:
    """Give the log of the Mantel-Haenszel odds ratio, on a last axis of length one."""
    top, bottom = mantel_haenszel(cube)
    with np.errstate(all="ignore"):
        return np.asarray(
            np.log(top.sum(-1, keepdims=True)) - np.log(bottom.sum(-1, keepdims=True))
        )


def needs_observed_odds(layout: TwoWay) -> bool:
    """Tell whether the common odds ratio is to come from the observed counts, and not the fit.

    Imputations fill a small stratum from their prior, and so keep their own estimate.
    """
    table, imposed = layout.table, layout.is_independent_by_model
    return not (imposed or table.is_imputed) and is_thin(table) and small_strata(layout) > 0


def likelihood_correction(layout: TwoWay) -> tuple[float, float]:
    """Compare the likelihood's common odds ratio from all units with that from the complete ones.

    Returns the difference of the two logarithms, less its `_inflation`, and their variances' ratio.
    """
    observed = ObservedMargin.of(layout.table, layout.view.axes)
    independent = layout.independence
    common = layout.table.model_of([*independent.generators, layout.view.axes[-2:]])
    theta, complete = fitted_to_observed(observed, common), observed.complete(observed.counts)
    of_complete = common.proportional_fitting(complete, common.support * 1.0, MAXITER)[0]
    logs = [
        log_mantel_haenszel(layout.cube(each)).item()
        for each in (observed.view.take(theta), of_complete)
    ]
    cube = layout.cube(of_complete)
    information = (1 / (1 / cube[cube.all((1, 2))]).sum((1, 2))).sum()
    signs = np.array([[0.5, -0.5]])
    overall = efficient_information(
        observed, independent, theta, trend_directions(layout, signs, signs)
    )
    factors, _ = small_strata_inflation(layout.complete, signs, signs)
    return (logs[0] - logs[1]) / factors.item(), information / overall.item()


def breslow_day(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, options: Options
) -> HypothesisTest:
    """Test that the odds ratio is the same in every stratum.

    The test is Breslow and Day's, or with ``method="wald"`` Woolf's.
    """
    layout = stratified_tables(distribution, a, b, given, "The Breslow-Day test")
    layout.require_two_by_two("The Breslow-Day test", "compare_lr_test")
    layout.warn_if_imputed_alike(distribution)
    table = layout.table
    *strata, row, column = axes = layout.view.axes
    null = ((*strata, row), (*strata, column), (row, column))
    words = (
        f"the odds ratio of {layout.names} is the same at each level of "
        f"{in_words(v.name for v in layout.strata)}"
    )
    hypothesis = NestedHypothesis(words, table.model.support, layout.view, null, (axes,))
    small, counts = table.theta, layout.estimate * table.nobs
    counts = counts[counts.sum(1).all(-1) & counts.sum(2).all(-1)]
    top, bottom = (part.sum() for part in mantel_haenszel(counts))
    # A fit leaves a trace of a unit in a cell that is empty.
    if len(counts) < 2 or min(top, bottom) <= 1e-12 * max(top, bottom):
        raise InferenceError(
            "Comparing odds ratios needs two strata in which both variables vary, and a finite "
            "common odds ratio. Merge sparse strata."
        )
    if table.lies_in(null):
        raise imposed()
    warn_of_pairs(layout.complete.sum((1, 2)))
    sides = Sides()
    if options.one_sided:
        hypothesis, direction = hypothesis.oriented(table)
        sides = Sides(hypothesis.orientation, direction)
    model = LogLinearNull(hypothesis.null)
    if resampled := resampled_if_sparse(table, model, words, options, sides):
        return resampled
    contrasts = hypothesis.tested_contrasts(hypothesis.null.m_step(small))
    estimand = Estimand.linear(layout.view, contrasts)
    if options.method == "wald":  # Woolf's test, on the log odds ratios
        contrasts = contrasts * hypothesis.null.m_step(small)
        estimand = Estimand(layout.view, lambda s: np.log(s + ~contrasts.any(0)) @ contrasts.T)
    value = _breslow_day_statistic(counts, top / bottom)
    textbook = Statistic("Breslow-Day test", value, len(counts) - 1)
    return corrected_test(table, estimand, textbook, words, options, sides.direction)


def _breslow_day_statistic(counts: Array, odds: float) -> float:
    """Give Breslow and Day's statistic for 2 x 2 tables of counts, at the common ratio `odds`.

    Notes
    -----
    Let e be the table that has a stratum's margins and that odds ratio, whose first cell solves a
    quadratic. With a the observed first cell, the statistic is::

        Σ (a − e_00)² (1/e_00 + 1/e_01 + 1/e_10 + 1/e_11)    ~ χ² on the strata less one

    There is no Tarone correction.

    References
    ----------
    Breslow and Day (1980). Statistical Methods in Cancer Research, volume 1, section 4.4.
    """
    row, column, total = counts[:, 0].sum(1), counts[:, :, 0].sum(1), counts.sum((1, 2))
    linear = total + (odds - 1) * (row + column)
    root = np.sqrt(np.maximum(linear**2 - 4 * (odds - 1) * odds * row * column, 0))
    expected = 2 * odds * row * column / (linear + root)
    cells = [expected, row - expected, column - expected, total - row - column + expected]
    positive = np.maximum(cells, np.finfo(float).eps * total)  # a tiny cell may round to zero
    return float(((counts[:, 0, 0] - expected) ** 2 * (1 / positive).sum(0)).sum())
