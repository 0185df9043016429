"""Delta adjustment, a pattern-mixture departure from MAR: of a table, of rows, or of visits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from incomplete_ct.chain.distribution import AveragedTable
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.row_average import RowAverage
from incomplete_ct.inference.delta_method import DeltaMethod
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.table import GivenTable, Table
from incomplete_ct.kernel.arrays import TINY, Array, normalize, ratio
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.kernel.views import Grouping, Margin
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.linearisation import GivenRoot, Linearisation, OfCounts, centred
from incomplete_ct.likelihood.multinomial import Solution
from incomplete_ct.likelihood.solver import Solver
from incomplete_ct.repeated.estimator import FittedTrial
from incomplete_ct.repeated.risks import group_cells
from incomplete_ct.repeated.table import at_last_visit
from incomplete_ct.repeated.trial import Continuation

# The mass that lets an extreme shift reach a cell which MAR leaves empty; and the mass below
# which a cell has got no more than that.
_DONOR_TRACE, _STILL_EMPTY = 1e-20, 1e-16
# Maps a shift for each level of the group to the table of the outcome and the group.
Shifted = Callable[[Array], Table]


@dataclass(frozen=True, kw_only=True)
class DeltaAdjustment(Solver):
    """Delta adjustment: impute a missing outcome with its odds shifted from those under MAR.

    The outcome is the first variable. `mar` is the solver under MAR, and `odds` holds the factor
    by which each cell's weight is multiplied for units that lack the outcome.

    Notes
    -----
    Among the units of group g that lack the outcome, the log odds of the event are those under MAR
    plus a shift δ_g. They are therefore allocated in proportion to θ · exp(δ_g) in the cells of the
    event, and to θ in the others. Each group's factors are scaled to keep its total probability.

    References
    ----------
    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 3.8.
    """

    mar: Solver
    odds: Array

    @property
    def used(self) -> Array:
        """Whether each pattern bears on the estimate."""
        return np.ones(self.allocation.n_patterns, bool)

    def loosened(self, allocation: Allocation) -> DeltaAdjustment:
        """Set up the same estimator for other patterns, as precisely as resampling needs."""
        return replace(self, allocation=allocation, mar=self.mar.loosened(allocation))

    def parts(self, counts: Array) -> list[tuple[Array, Array]]:
        """Give two pairs of counts and cell factors: for units with the outcome, and without."""
        shifted = self.allocation.codes[:, 0] >= self.allocation.shape[0]
        return [(counts * ~shifted, np.ones(1)), (counts * shifted, self.odds)]

    def donors(self, theta: Array) -> Array:
        """Add a trace of mass, which lets an extreme shift reach a cell that MAR leaves empty."""
        return theta + _DONOR_TRACE * self.model.support

    def tilt(self, counts: Array, theta: Array) -> Array:
        """Give the table that results from allocating the counts by the MAR estimate θ, shifted."""
        allocate, donors = self.allocation.allocate, self.donors(theta)
        table = normalize(np.sum([allocate(n, donors * odds) for n, odds in self.parts(counts)], 0))
        return table * (table > _STILL_EMPTY)

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        found = self.mar.solve(counts, tick)
        return found._replace(theta=self.tilt(counts, found.theta))

    def linearisation(self, counts: Array, theta: Array) -> Linearisation:
        """Describe how one estimate varies."""
        mar = self.mar.linearisation(counts, self.mar.solve(counts[None]).theta[0])
        return _AdjustedLinearisation(self, counts, theta, mar)


@dataclass
class _AdjustedLinearisation(OfCounts):
    """The delta method for a shifted table, whose counts act directly and through the MAR fit."""

    solver: DeltaAdjustment
    counts: Array
    theta: Array
    mar: Linearisation

    def _derivatives(self, gradient: Array) -> tuple[Array, Array]:
        """Differentiate by the counts with the MAR table held fixed, and by that table."""
        solver, base = self.solver, self.solver.donors(self.mar.theta)
        response = centred(gradient, self.theta) / self.counts.sum()
        direct, by_cell = np.zeros((len(gradient), len(self.counts))), np.zeros(gradient.shape)
        for counts, odds in solver.parts(self.counts):
            by_count, by_donor = solver.allocation.differentiate(response, counts, base * odds)
            direct += by_count
            by_cell += by_donor * odds * (self.mar.theta > 0)
        return direct, by_cell

    def influence(self, gradient: Array) -> Array:
        direct, by_cell = self._derivatives(gradient)
        return direct + self.mar.influence(by_cell)

    def flat_slopes(self, gradient: Array) -> Array:
        if self.identified:
            return gradient[..., :0]
        return self.mar.flat_slopes(self._derivatives(gradient)[1])

    @property
    def identified(self) -> bool:
        return self.mar.identified


def shifted_tables(mar: PointFit, event: int) -> Shifted:
    """Make the function that gives a fitted table under a shift for each level of the group.

    `event` is the position of the event among the outcome's levels.
    """
    allocation, model = mar.solver.allocation, mar.solver.model
    shape, base = allocation.shape, mar.working + _DONOR_TRACE * model.support
    outcome, group = (Margin(shape, (axis,)).pull(np.arange(shape[axis])) for axis in (0, 1))
    within = Grouping(group, shape[1])

    def shifted(shifts: Array) -> PointFit:
        odds = np.exp(shifts[group] * (outcome == event))
        # Only the odds within a group move; its share of the units with nothing observed stays.
        odds *= within.pull(ratio(within.take(base), within.take(base * odds)))
        solver = DeltaAdjustment(allocation, model, mar=mar.solver, odds=odds)
        table = replace(mar, solver=solver, working=solver.tilt(mar.counts, mar.working))
        return table.replicated(mar.replicates)

    return shifted


def shifted_rows(mar: AveragedTable, event: int) -> Shifted:
    """Make the function that gives a chain's table under a shift for each level of the group.

    `event` is the position of the event among the outcome's levels. A group's cells depend on its
    size shift alone, so each shift is worked out once.
    """
    (n_levels, n_groups), sampling = mar.model.shape, mar.sample.sampling
    identity = np.eye(n_levels * n_groups)

    @cache
    def cells(shift: float) -> GivenRoot:
        average = RowAverage(_reweighted(mar, event, shift), mar.tabulation, mar.sample.apart)
        root = average.root_by_row if sampling.independent else partial(sampling.root, average)
        pull, flat_directions = average.prior_shift(identity), average.flat_slopes(identity)
        return GivenRoot(average.theta, root(identity), pull, flat_directions)

    def shifted(shifts: Array) -> Table:
        parts = [cells(size).take(slice(g, None, n_groups)) for g, size in enumerate(shifts)]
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


def shifted_last_visits(fitted: FittedTrial, event: int) -> Shifted:
    """Make the function that gives the table at the last visit, under a shift for each group.

    `event` is the position of the event among the outcome's levels. A group's cells depend on its
    own shift alone, so each is worked out once.
    """
    sign = 1 if event == fitted.trial.used[-1] else -1

    @cache
    def cells(group: int, shift: float) -> GivenRoot:
        return group_cells(fitted.trial, group, Continuation(group, shift=sign * shift)).cells

    def shifted(shifts: Array) -> Table:
        return at_last_visit(fitted.linearised(list(map(cells, range(len(shifts)), shifts))))

    return shifted
