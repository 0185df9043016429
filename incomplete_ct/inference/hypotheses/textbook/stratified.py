"""Tests of stratified tables: Cochran-Mantel-Haenszel, Breslow-Day and Woolf."""

from collections.abc import Hashable

import numpy as np

from incomplete_ct._checks import check_choice, in_words
from incomplete_ct._typing import CmhKind, Names, Scores
from incomplete_ct.core.arrays import Array
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis, imposed
from incomplete_ct.inference.hypotheses.sparse.nulls import LogLinearNull
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.hypotheses.textbook.correction import (
    Sides,
    corrected_test,
    resampled_if_sparse,
)
from incomplete_ct.inference.hypotheses.textbook.ordinal import mantel_test
from incomplete_ct.inference.small_samples.sparseness import warn_of_pairs
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.strata import mantel_haenszel
from incomplete_ct.inference.tables.two_way import TwoWay, find_pair
from incomplete_ct.inference.variance.estimand import Estimand

# The sides of the table that each kind of test gives scores: 0 for the rows, and 1 for the columns.
_SCORED = {"general": (), "row_means": (1,), "column_means": (0,), "correlation": (0, 1)}


def cochran_mantel_haenszel(
    distribution: Distribution,
    names: tuple[Hashable, Hashable, Names],
    kind: CmhKind,
    scores: Scores,
    options: Options,
) -> HypothesisTest:
    """Run a Cochran-Mantel-Haenszel test of the first two `names`, within strata of the third.

    Notes
    -----
    With a the first cell of a stratum's 2 x 2 table, and its mean and variance those given the
    margins::

        CMH = (Σ (a − E a))² / Σ Var a    ~ χ² on 1

    This is `mantel_statistic` for two binary variables. In a larger table, a variable that the
    `kind` leaves unscored has an indicator of each level. There is no continuity correction.

    References
    ----------
    Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective
    studies of disease. Journal of the National Cancer Institute 22.
    """
    check_choice(kind, CmhKind, "kind")
    name, scored = "Cochran-Mantel-Haenszel test", _SCORED[kind]
    layout = _stratified(distribution, *names, f"The {name}")
    (a, b), sizes = (v.name for v in layout.pair), list(map(len, layout.used))
    sets = layout.scores(scores, f"kind={kind!r}", scored)
    words = {
        "general": f"{layout.names} show no consistent association{layout.within}",
        "row_means": f"the mean score of {b} is the same at each level of {a}{layout.within}",
        "column_means": f"the mean score of {a} is the same at each level of {b}{layout.within}",
        "correlation": f"{layout.names} show no linear trend{layout.within}",
    }[kind]
    if sizes == [2, 2]:
        words = f"the common odds ratio of {layout.names}{layout.within} is 1"
    return mantel_test(layout, sets, name, words, options)


def _stratified(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, what: str
) -> TwoWay:
    """Give the tables; if only `a` and `b` are named, all other variables are the strata."""
    strata = distribution.axes(given, "given")
    if given is None and a is not None and b is not None:
        pair = find_pair(distribution, a, b)
        strata = tuple(axis for axis in range(len(distribution.variables)) if axis not in pair)
    layout = TwoWay.of(distribution, a, b, strata)
    layout.require_strata(what)
    return layout


def breslow_day(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, options: Options
) -> HypothesisTest:
    """Test that the odds ratio is the same in every stratum.

    The test is Breslow and Day's, or with ``method="wald"`` Woolf's.
    """
    layout = _stratified(distribution, a, b, given, "The Breslow-Day test")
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
    if len(counts) < 2 or not top * bottom:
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
    root = np.sqrt(linear**2 - 4 * (odds - 1) * odds * row * column)
    expected = 2 * odds * row * column / (linear + root)
    cells = [expected, row - expected, column - expected, total - row - column + expected]
    return float(((counts[:, 0, 0] - expected) ** 2 * (1 / np.array(cells)).sum(0)).sum())
