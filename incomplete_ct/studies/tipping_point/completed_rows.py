"""Delta adjustment of the rows that a chain of regressions completes."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np

from incomplete_ct.core.arrays import TINY, Array, ratio
from incomplete_ct.core.variance.chain_influence import CompletedRows
from incomplete_ct.core.variance.given_root import GivenRoot
from incomplete_ct.core.variance.row_average import RowAverage
from incomplete_ct.inference.regression.sample import AveragedTable
from incomplete_ct.inference.tables.table import GivenTable, Table
from incomplete_ct.inference.variance.delta_method import DeltaMethod
from incomplete_ct.studies.tipping_point.delta_adjustment import Shifted


def shifted_rows(mar: AveragedTable, event: int) -> Shifted:
    """Make the function that gives a chain's table under a shift for each level of the group.

    `event` is the position of the event among the outcome's levels. A group's cells depend on its
    own shift alone, so each shift is worked out once.
    """
    (n_levels, n_groups), sampling = mar.model.shape, mar.sample.sampling
    identity = np.eye(n_levels * n_groups)

    @cache
    def cells(shift: float) -> GivenRoot:
        average = RowAverage(_reweighted(mar, event, shift), mar.tabulation, mar.sample.apart)
        root = average.root_by_row if sampling.independent else partial(sampling.root, average)
        pull, ridges = average.prior_shift(identity), average.ridge_slopes(identity)
        return GivenRoot(average.theta, root(identity), pull, ridges)

    def shifted(shifts: Array) -> Table:
        parts = [cells(own).take(slice(g, None, n_groups)) for g, own in enumerate(shifts)]
        estimate = DeltaMethod(GivenRoot.of_groups(parts, n_levels), mar.model, sampling.df)
        return GivenTable(mar.variables, mar.model, estimate, mar.nobs, observed=mar.observed)

    return shifted


def _reweighted(mar: AveragedTable, event: int, shift: float) -> CompletedRows:
    """Multiply by exp(shift) the weights of the completions that fill in the event.

    Each row keeps its share in each group. `DeltaAdjustment` has the method's source.
    """
    rows, n_groups = mar.sample.rows, mar.model.shape[1]
    fit, (outcome, group, *_), blocks = rows.fit, rows.fit.rows.columns, []
    for block, weights in zip(fit.filled.blocks, fit.weights, strict=True):
        is_event = mar.tabulation.levels[0][block.column(0, outcome)] == event
        odds = np.exp(shift * is_event)
        slots = block.repeat(np.arange(len(block.rows))) * n_groups + block.column(1, group)
        odds *= ratio(np.bincount(slots, weights), np.bincount(slots, weights * odds))[slots]
        log_proposal = block.log_proposal - np.log(np.maximum(odds, TINY))
        blocks.append(replace(block, log_proposal=log_proposal))
    return replace(rows, fit=replace(fit, filled=replace(fit.filled, blocks=blocks)))
