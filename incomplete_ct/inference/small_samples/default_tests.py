"""The rules that pick the default test, and their warnings."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array, is_whole
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.exceptions import InferenceWarning
from incomplete_ct.inference.small_samples.pseudo_counts import SPARSE
from incomplete_ct.inference.small_samples.resampling import (
    FEW_CONTRASTS,
    QUICK_CELLS,
    can_refit_observed,
    can_resample_observed,
    is_resolved,
)
from incomplete_ct.inference.small_samples.sparseness import (
    fewest_expected,
    has_many_nuisance_parameters,
    small_strata,
    small_strata_doubts,
    smallest_expected,
    warn_of_cell,
    warn_sparse,
)
from incomplete_ct.inference.tables.strata import effective_units

if TYPE_CHECKING:
    from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
    from incomplete_ct.inference.hypotheses.sparse.nulls import NullModel
    from incomplete_ct.inference.tables.point_fit import PointFit
    from incomplete_ct.inference.tables.pooled import PooledTable
    from incomplete_ct.inference.tables.table import Table
    from incomplete_ct.inference.tables.two_way import TwoWay

# With incomplete units too, a chi-square reference is the default from this many.
_AMPLE = 10
# Bowker's and Breslow and Day's tests are resampled if a cell expects fewer complete units.
_THIN = 2.5
# A trend is resampled if it has fewer `effective_units` than this.
_TREND_UNITS = 5
# The pooled score test needs this many imputations to a contrast to estimate their covariance.
_IMPUTATIONS_TO_A_CONTRAST = 5
# Tells whether a test can be run.
Check: TypeAlias = "Callable[[PointFit, NestedHypothesis], bool]"


@dataclass(frozen=True)
class SmallSampleRule:
    """The rule that picks the default test: large-sample if counts allow, and else resampling.

    Attributes
    ----------
    large_sample : str
        The test with a chi-square reference, which is also the last resort.
    resampled : dict
        The resampling tests in order of preference, each with the check that it can be run.
    enough : float
        The complete units that every cell must expect, under the null, for `large_sample`.
    complete_counts : callable, optional
        Gives a margin's counts among the units that are complete for it, in place of
        `PointFit.shown_counts`.
    """

    large_sample: str
    resampled: Mapping[str, Check]
    enough: float = _AMPLE
    complete_counts: Callable[[PointFit, Margin], Array] | None = None

    def __call__(self, table: PointFit, hypothesis: NestedHypothesis) -> str:
        """Name the default test, and warn if it is a chi-square test that may not hold."""
        counts = (self.complete_counts or type(table).shown_counts)(table, hypothesis.margin)
        smallest = smallest_expected(hypothesis, counts)
        crowded = has_many_nuisance_parameters(hypothesis, counts)
        if smallest < self.enough or crowded:
            for name, possible in self.resampled.items():
                if possible(table, hypothesis):
                    return name
        resamples = "bootstrap" in self.resampled and is_whole(table.counts) and is_resolved(table)
        fix = "Merge sparse levels" + ", or try method='bootstrap'" * resamples
        if smallest < SPARSE:
            warn_of_cell(smallest, fix)
            return self.large_sample
        if crowded:
            warn_sparse("The null model has few complete units to a parameter", fix)
        return _usual(self.large_sample, hypothesis)


def pearson_with_warning(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott X² in every case, and warn if a cell expects under five units.

    This is the default rule for a table that cannot be resampled.
    """
    smallest = smallest_expected(hypothesis, hypothesis.margin.take(table.theta) * table.nobs)
    if smallest < SPARSE:
        warn_sparse(f"A cell expects only {smallest:.2g} units", "Merge sparse levels")
    return "pearson" if smallest < SPARSE else _usual("pearson", hypothesis)


def pearson_across_visits(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott X², and warn if a cell expects under five subjects.

    A level that nobody has at some visit, as at a baseline, adds nothing to the test.
    """
    expected = hypothesis.null.m_step(hypothesis.margin.take(table.theta)) * table.nobs
    if (smallest := expected[expected > 0].min()) < SPARSE:
        warn_sparse(f"A cell expects only {smallest:.2g} subjects", "Merge sparse levels")
    return "pearson"


def wald_with_warning(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose Wald's test, for a margin that the model has no submodel for; warn if it is sparse."""
    if (smallest := fewest_expected(table, hypothesis)) < SPARSE:
        warn_of_cell(smallest, "Fit the full table, or put all the other variables in given=")
    return "wald"


def pooled_default(table: PooledTable, hypothesis: NestedHypothesis) -> str:
    """Choose the pooled score test for a small table with enough imputations, and otherwise D4.

    Neither holds its level with many sparse cells, whose imputations rest on the prior and on a few
    units each; nor on one side, with one. The observed counts are then tested, or if they cannot
    be, the user is warned.
    """
    tables, m, k = hypothesis.completed_margins(table.completed)
    delicate = k > FEW_CONTRASTS or hypothesis.orientation is not None
    smallest = fewest_expected(table, hypothesis) if hypothesis.alternative.saturated else math.inf
    if not delicate and k == 1 and smallest < 1:
        warn_of_cell(smallest, "Test with MLEEM, which resamples such a table")
    elif delicate and smallest < SPARSE:
        if can_resample_observed(table):
            return "pearson_bootstrap"
        warn_of_cell(smallest, "Merge sparse levels, or test with MLEEM and no auxiliary=")
    enough = m > _IMPUTATIONS_TO_A_CONTRAST * k and tables.shape[1] <= QUICK_CELLS
    return "score" if enough else "D4"


def textbook_default(table: Table, null: NullModel) -> str:
    """Choose the test of symmetry or of equal odds ratios; warn if sparse cells must be endured."""
    if table.observed is None:
        return "pearson"
    counts = table.complete_units
    expected = null.m_step(counts) * counts.sum()
    smallest = expected[null.tested & (expected > 0)].min(initial=np.inf)
    if smallest >= _THIN or null.tested.sum() <= 2:  # McNemar's test holds with few pairs
        return "pearson"
    if can_resample_observed(table):
        return "pearson_bootstrap"
    warn_of_cell(smallest, "Merge sparse levels")
    return "pearson"


def trend_default(layout: TwoWay, x: Array, y: Array) -> str:
    """Choose the test of a trend in the scores `x` and `y`, which may be summed over strata."""
    table, plain = layout.table, layout.independence.closed_form  # or structural zeros give a trend
    if 0 < (units := effective_units(layout.complete, x, y)) < _TREND_UNITS:
        if plain and can_resample_observed(table):
            return "bootstrap"
        cause = f"{'The trend' if len(x) * len(y) == 1 else 'A contrast'} rests on the equal of"
        warn_sparse(f"{cause} {units:.2g} units", "Merge sparse levels, or use test_independence()")
    if plain and _is_thin(table):
        return "score"
    for doubt in small_strata_doubts(layout):
        warn(doubt, InferenceWarning)
    return "pearson"


def _is_thin(table: Table) -> bool:
    """Tell whether incomplete units meet a cell with few complete ones, and can be refitted."""
    if table.observed is None or not can_refit_observed(table):
        return False
    return table.observed.complete_share < 1 and table.fewest_complete < SPARSE


def survey_default(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott test, with its design effects taken at the null fit if units are few.

    Taken at the estimate, as is usual, they turn on the weights of the few units in a small cell.
    The same test allows for their noise, which matters with few clusters to a contrast.
    """
    crowded = 2 * hypothesis.df(hypothesis.null.support * 1.0) > table.cells.df.min()
    smallest = fewest_expected(table, hypothesis)
    if hypothesis.orientation is not None and smallest < SPARSE:
        warn_of_cell(smallest, "Test both sides, whose errors offset each other")
    thin = crowded or smallest < _AMPLE
    return "score" if thin else _usual("pearson", hypothesis)


def _usual(method: str, hypothesis: NestedHypothesis) -> str:
    """Give the large-sample test: this `method` for independence, and G² for comparing models."""
    return method if hypothesis.groups else "lrt"


def needs_observed_odds(layout: TwoWay) -> bool:
    """Tell whether the common odds ratio is to come from the observed counts, and not the fit.

    Imputations fill a small stratum from their prior, and so keep their own estimate.
    """
    table, imposed = layout.table, layout.is_independent_by_model
    return not (imposed or table.is_imputed) and _is_thin(table) and small_strata(layout) > 0


def mcar_default(fewest_expected: float) -> str:
    """Choose the likelihood ratio test of MCAR if no pattern is sparse, and otherwise Little's."""
    return "lrt" if fewest_expected >= SPARSE else "little"
