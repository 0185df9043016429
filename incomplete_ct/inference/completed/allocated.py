"""Fractional data from a fit of the table: each row spread over the cells that it may be in."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array, cell_codes
from incomplete_ct.data.rows import Rows
from incomplete_ct.data.survey.sample import SurveySample
from incomplete_ct.data.survey.totals import Reweighting
from incomplete_ct.inference.completed.completion import (
    Completion,
    Shares,
    replicate_row_weights,
    spread_rows,
)
from incomplete_ct.inference.completed.prediction import TablePredictor
from incomplete_ct.inference.tables.point_fit import PointFit


@dataclass(frozen=True)
class AllocatedRows(Completion):
    """Rows that a solver spreads over cells.

    Attributes
    ----------
    pattern_of : ndarray, optional
        For each pattern of the data, its number among the solver's patterns, where they differ.
    hidden : tuple of int
        Variables whose columns are handed back as they came.
    drawn : ndarray, optional
        After a random imputation, the share of its pattern that each allocation entry received.
    sample, reweighting : optional
        A survey's rows, and the function that gives their replicate weights.
    """

    joint: TablePredictor
    point_fit: PointFit
    pattern_of: Array | None = None
    hidden: tuple[int, ...] = ()
    drawn: Array | None = None
    sample: SurveySample | None = None
    reweighting: Reweighting | None = None

    def table(self) -> Array:
        """Give the observed plus the allocated counts."""
        point_fit = self.point_fit
        if self.drawn is not None:
            return point_fit.theta * point_fit.nobs
        return point_fit.view.take(point_fit.solver.completed(point_fit.counts, point_fit.working))

    def observed(self) -> Array:
        """Give the part of `table` that was observed."""
        point_fit = self.point_fit
        allocation = point_fit.solver.allocation
        cells = allocation.entries[1]
        # A unit is observed if all the cells that it may be in are reported as one.
        places = point_fit.view.pull(np.arange(len(point_fit.theta)))[cells]
        starts = np.cumsum(allocation.sizes) - allocation.sizes
        settled = np.minimum.reduceat(places, starts) == np.maximum.reduceat(places, starts)
        counts = point_fit.counts * settled * point_fit.solver.observed
        return np.bincount(places[starts], counts, len(point_fit.theta))

    def without_rows(self) -> Completion:
        """Keep counts only."""
        return replace(self, rows=None, sample=None)

    def fractional(self, replicates: bool) -> pd.DataFrame:
        """Give a copy of each row for each cell that it may be in."""
        point_fit, joint, rows = self.point_fit, self.joint, self.rows or Rows.of(self.patterns)
        solver, groups = point_fit.solver, rows.pattern_of(self.patterns)
        if self.pattern_of is not None:
            groups = np.where(groups >= 0, self.pattern_of[groups], -1)
        drawn, counts = self.drawn, point_fit.counts
        shares = [solver.fractions(counts, point_fit.working) if drawn is None else drawn]
        weights, survey = None, (self.sample, self.reweighting)
        if replicates:
            weights = replicate_row_weights(point_fit.replicates, counts, rows, groups, survey)
        if weights is not None and point_fit.replicates and point_fit.refits is not None:
            shares += map(solver.fractions, point_fit.replicates.counts, point_fit.refits)
        patterns, cells = solver.allocation.entries
        axes = [axis for axis in range(len(joint.variables)) if axis not in self.hidden]
        codes = cell_codes(cells, solver.allocation.shape)[:, axes]
        if joint.derived:
            codes = np.column_stack([codes, joint.derived.levels[cells]])
        variables = [joint.variables[axis] for axis in axes]
        derived = joint.derived.variable if joint.derived else None
        entries = Shares(patterns, codes, np.array(shares))
        frame = spread_rows(rows, groups, entries, variables, derived, weights)
        if replicates and point_fit.replicates:
            scales = point_fit.replicates.scales.tolist()
            frame.attrs = {"replicate_scales": scales, "df": point_fit.sampling.df}
        return frame
