"""Tests of stratified 2 x 2 tables: Cochran-Mantel-Haenszel, Breslow-Day and Woolf."""

from collections.abc import Hashable

import numpy as np

from incomplete_ct._checks import in_words
from incomplete_ct._typing import Names
from incomplete_ct.core.arrays import Array
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis, imposed
from incomplete_ct.inference.hypotheses.sparse.nulls import LogLinearNull
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.hypotheses.textbook.correction import (
    corrected_test,
    resampled_if_sparse,
)
from incomplete_ct.inference.hypotheses.textbook.ordinal import mantel_test
from incomplete_ct.inference.small_samples.sparseness import warn_of_pairs
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.strata import mantel_haenszel
from incomplete_ct.inference.tables.two_way import TwoWay, find_pair
from incomplete_ct.inference.variance.estimand import Estimand


def cochran_mantel_haenszel(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, options: Options
) -> HypothesisTest:
    """Run the Cochran-Mantel-Haenszel test that the common odds ratio is one.

    Notes
    -----
    With a the first cell of a stratum's 2 x 2 table, and its mean and variance those given the
    margins::

        CMH = (Σ (a − E a))² / Σ Var a    ~ χ² on 1

    This is `mantel_statistic` for two binary variables. There is no continuity correction.

    References
    ----------
    Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective
    studies of disease. Journal of the National Cancer Institute 22.
    """
    name = "Cochran-Mantel-Haenszel test"
    instead = "test_trend or test_independence with given="
    layout = _stratified(distribution, a, b, given, f"The {name}", instead)
    words = f"the common odds ratio of {layout.names}{layout.within} is 1"
    return mantel_test(layout, layout.scores(None, name), name, words, options)


def _stratified(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, what: str, instead: str
) -> TwoWay:
    """Give the 2 x 2 tables; if only `a` and `b` are named, all other variables are the strata."""
    strata = distribution.axes(given, "given")
    if given is None and a is not None and b is not None:
        pair = find_pair(distribution, a, b)
        strata = tuple(axis for axis in range(len(distribution.variables)) if axis not in pair)
    layout = TwoWay.of(distribution, a, b, strata)
    layout.require_strata(what)
    layout.require_two_by_two(what, instead)
    return layout


def breslow_day(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, options: Options
) -> HypothesisTest:
    """Test that the odds ratio is the same in every stratum.

    The test is Breslow and Day's, or with ``method="wald"`` Woolf's.
    """
    layout = _stratified(distribution, a, b, given, "The Breslow-Day test", "compare_lr_test")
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
    if len(counts) < 2 or not top * bottom:
        raise InferenceError(
            "Comparing odds ratios needs two strata in which both variables vary, and a finite "
            "common odds ratio. Merge sparse strata."
        )
    if table.lies_in(null):
        raise imposed()
    warn_of_pairs(layout.complete.sum((1, 2)))
    if resampled := resampled_if_sparse(table, LogLinearNull(hypothesis.null), words, options):
        return resampled
    contrasts = hypothesis.contrasts(hypothesis.null.m_step(small))
    estimand = Estimand.linear(layout.view, contrasts)
    if options.method == "wald":  # Woolf's test, on the log odds ratios
        contrasts = contrasts * hypothesis.null.m_step(small)
        estimand = Estimand(layout.view, lambda s: np.log(s + ~contrasts.any(0)) @ contrasts.T)
    value = _breslow_day_statistic(counts, top / bottom)
    textbook = Statistic("Breslow-Day test", value, len(counts) - 1)
    return corrected_test(table, estimand, textbook, words, options)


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
    root = np.sqrt(linear**2 - 4 * (odds - 1) * odds * row * column)
    expected = 2 * odds * row * column / (linear + root)
    cells = [expected, row - expected, column - expected, total - row - column + expected]
    return float(((counts[:, 0, 0] - expected) ** 2 * (1 / np.array(cells)).sum(0)).sum())
