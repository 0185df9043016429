"""How thin the complete units are for a hypothesis, and the warnings of it."""

from __future__ import annotations

import math

import numpy as np

from incomplete_ct.inference.estimates import Estimand
from incomplete_ct.inference.statistic import HypothesisTest
from incomplete_ct.inference.table import SPARSE, Table
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array, Axes, keep_axes
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.views import Margin
from incomplete_ct.likelihood.loglinear import count_parameters, maximal
from incomplete_ct.measures.nested import NestedHypothesis

# From this many small strata, a sum over their estimated tables has too small a variance.
_MANY_STRATA = 10
# Strata with fewer complete units than this, on average, are little more than matched pairs.
_PAIRS = 3


def smallest_expected(hypothesis: NestedHypothesis, counts: Array) -> float:
    """Give the smallest count that the null expects in the margins that only the alternative fits.

    A level that none of the `counts` has adds no degrees of freedom, and so is left out.
    """
    model, expected = hypothesis.alternative, hypothesis.null.m_step(counts) * counts.sum()
    views = (Margin(model.shape, term) for term in _tested_terms(hypothesis))
    cube, tested = counts.reshape(model.shape), model.support.reshape(model.shape).copy()
    for axis in range(cube.ndim):
        tested &= keep_axes(cube, [axis], cube.ndim) > 0
    margins = [view.take(expected)[view.take(tested.ravel()) > 0] for view in views]
    return float(np.concatenate(margins).min()) if tested.any() else 0.0


def fewest_expected(table: Table, hypothesis: NestedHypothesis) -> float:
    """Give the `smallest_expected` count of the units with the tested margin observed."""
    if table.observed is None:
        return math.inf
    counts = table.observed.complete_counts(table.pick(hypothesis.margin.axes))
    return smallest_expected(hypothesis, counts)


def _tested_terms(hypothesis: NestedHypothesis) -> list[Axes]:
    """Give the alternative's highest terms that the null lacks."""
    terms = hypothesis.alternative.generators
    return [term for term in terms if not hypothesis.null.contains([term])] or list(terms)


def has_many_nuisance_parameters(hypothesis: NestedHypothesis, counts: Array) -> bool:
    """Tell whether the null spends so many parameters that a likelihood ratio is inflated.

    This is Neyman and Scott's problem. Only the parameters of a variable that is taken as the
    response count, and any of the tested ones may be.
    """
    null = hypothesis.null
    size = count_parameters(null.shape, null.generators)
    others = (
        count_parameters(null.shape, maximal(set(term) - {v} for term in null.generators))
        for v in set().union(*_tested_terms(hypothesis))
    )
    # A likelihood ratio is inflated unless there are 10 complete units to a nuisance parameter.
    return bool(10 * (size - max(others)) > counts.sum())


def small_strata(layout: TwoWay) -> int:
    """Count the strata that have a row or a column of fewer than five complete units."""
    counts = layout.complete[layout.estimate.any((1, 2))]
    return int((np.minimum(counts.sum(1).min(1), counts.sum(2).min(1)) < SPARSE).sum())


def small_strata_findings(layout: TwoWay) -> tuple[Finding, ...]:
    """Check whether a fit has filled in many small strata, each from its own units."""
    table, observed = layout.table, layout.table.observed
    filled_in = table.is_imputed or (observed is not None and observed.complete_share < 1)
    if not filled_in or (count := small_strata(layout)) < _MANY_STRATA:
        return ()
    message = (
        f"{count:,} strata are small, and their missing values are filled in from a few units "
        "each, so this may overstate the evidence. Merge strata. Or fit MLEEM without design= or "
        "auxiliary=, in up to 5,000 cells; or CompleteCase, if just one of the pair is ever "
        "missing."
    )
    return (Finding("small_strata", message),)


def warn_of_pairs(sizes: Array) -> None:
    """Warn that strata of these `sizes`, in complete units, each say nothing of an association."""
    if (sizes > 1).sum() >= _MANY_STRATA and sizes[sizes > 1].mean() < _PAIRS:
        message = (
            "The strata are little more than pairs, so a test that takes each on its own has next "
            "to no power. Use test_cmh(), test_trend() or common_odds_ratio(), which sum over "
            "them."
        )
        warn(Finding("matched_pairs", message))


def warn_sparse(cause: str, fix: str) -> None:
    """Warn that a chi-square reference is doubtful."""
    warn(Finding("sparse_table", f"{cause}, so the chi-square approximation may be poor. {fix}."))


def warn_of_cell(expected: float, fix: str) -> None:
    """Warn that a chi-square reference is doubtful, since a cell has so few `expected` units."""
    warn_sparse(f"A cell expects only {expected:.2g} complete units", fix)


def warn_if_cells_outnumber_units(table: Table) -> None:
    """Warn that a test against the saturated model has too few units."""
    if table.nobs < table.model.support.sum():
        warn_sparse("There are fewer units than cells", "Compare two models with compare_lr_test")


def turns_on_thin_cells(table: Table, estimand: Estimand) -> bool:
    """Tell whether some quantity of an estimand turns mostly on cells with few complete units."""
    if table.observed is None or table.fewest_complete >= SPARSE:
        return False
    small = estimand.view.take(table.theta)
    units = estimand.view.take(table.complete_units)
    slopes = np.abs(estimand.jacobian(small, len(estimand.values(small))))
    leading = (slopes >= slopes.max(1, keepdims=True) / 2) & slopes.any(1, keepdims=True)
    return bool((leading @ units < SPARSE * np.minimum(leading.sum(1), 2)).any())


def warn_if_discrete(table: Table, hypothesis: NestedHypothesis, test: HypothesisTest) -> None:
    """Warn if a resampled test of independence turns on a unit or two, in all or by stratum."""
    if not (hypothesis.groups and table.observed):
        return
    counts = table.observed.complete_counts(table.pick(hypothesis.margin.axes))
    warn_of_pairs(counts.reshape(math.prod(hypothesis.groups), -1).sum(0))
    if test.df == 1 and (smallest := smallest_expected(hypothesis, counts)) < 1:
        warn_of_discreteness(f"A cell expects only {smallest:.2g} complete units", test)


def warn_of_discreteness(cause: str, test: HypothesisTest) -> None:
    """Warn that a statistic has too few likely values for any test to have exactly its level."""
    # A p-value below 0.005 stands, however discrete its statistic is.
    if test.pvalue >= 0.005:
        message = (
            f"{cause}, so the p-value turns on a unit or two, and no test rejects a true null just "
            "as often as it should. CompleteCase's test_independence(method='exact') never does "
            "so too often; an interval, as from risk_difference(), says more."
        )
        warn(Finding("discrete_test", message))
