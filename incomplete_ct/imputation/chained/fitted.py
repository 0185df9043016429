"""Fitted chained equations, which complete new rows (as the `ignore` of mice does)."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from incomplete_ct.imputation.chained.gating import Gating
from incomplete_ct.imputation.chained.matrix import MainEffects
from incomplete_ct.imputation.chained.multilevel import RowGroups
from incomplete_ct.imputation.chained.plan import EquationPlan
from incomplete_ct.imputation.chained.rows import pick
from incomplete_ct.imputation.chained.step import (
    PILOT_SWEEPS,
    NumericStep,
    Parameters,
    State,
    Step,
    step_for,
)
from incomplete_ct.imputation.chained.sweep import batches
from incomplete_ct.imputation.draws import SKIPPED, Draw
from incomplete_ct.imputation.new_rows import Coded
from incomplete_ct.imputation.pooled_table import joined, rule_axes
from incomplete_ct.kernel.arrays import Array, Axes, chunks
from incomplete_ct.kernel.parallel import one_thread

# The sweeps of a new row that lacks several columns; and of one that lacks more than such a share
# of them, whose imputed values then outweigh what is observed.
_SWEEPS, _SWEEPS_IF_BARE, _BARE = 12, 60, 0.7
# The chains over which a predicted probability is averaged.
_PREDICTING_CHAINS = 40
# A posterior mode is the mean of those in so many imputations.
_AVERAGED_MODES = 5

# Gives three uniform numbers for each chain, and for each of so many rows, in a sweep and a column.
Uniforms = Callable[[int, int, int], Array]


class _StepKey(NamedTuple):
    """What tells one equation from another; `levels` are those left to a gate, if not all."""

    target: int
    predictors: Axes
    levels: tuple[bool, ...] = ()


class _NewColumns(NamedTuple):
    """New rows: each block's `possible` levels, and each number; a row is a column of both.

    `observed` marks the values of either kind that a row has. `clusters` is given if the rows of
    each must get one value of the cluster's columns.
    """

    possible: list[Array]
    numbers: Array
    observed: Array
    clusters: Array | None

    def take(self, rows: Array) -> _NewColumns:
        clusters = None if self.clusters is None else self.clusters[rows]
        return _NewColumns(
            [each[:, rows] for each in self.possible],
            self.numbers[:, rows],
            self.observed[:, rows],
            clusters,
        )

    def gating(self, plan: EquationPlan) -> Gating:
        """Find who is asked each question."""
        groups = None if self.clusters is None else RowGroups(self.clusters)
        return plan.gating(self.possible, self.observed, groups)

    def blank_expectations(self) -> list[Array]:
        """Give zeros for each level of each block, and for each number."""
        return [np.zeros(each.shape) for each in (*self.possible, *self.numbers[:, None])]

    @property
    def unknown(self) -> Array:
        """Marks the values that are missing or coarsened."""
        return np.vstack([*(each.sum(0) > 1 for each in self.possible), np.isnan(self.numbers)])

    @property
    def missing(self) -> Array:
        """Marks the values of which nothing is known."""
        return np.vstack([*(each.all(0) for each in self.possible), np.isnan(self.numbers)])


class FittedEquations:
    """The model of chained equations, with the `draws` of the rows to which it was fitted.

    New rows are swept like the others, but have no part in the regressions. An equation that the
    fit did not need, as for a column that was complete, is fitted to the draws when a new row first
    needs it. New rows have no place in a survey's design, so they are taken as members of its
    population: their equations have no design predictors, and are weighted instead.
    """

    def __init__(
        self, plan: EquationPlan, steps: Sequence[Step], draws: Sequence[Draw], seed: int
    ) -> None:
        self._plan, self._draws, self._seed = plan, draws, seed
        self._of_fit = {
            _StepKey(*step.equation[:2]): step.regression
            for step in steps
            if not (step.equation.grouping.random or step.equation.grouping.clusters)
            and not step.equation.of_clusters
            and step.equation.levels is None
        }
        for regression in self._of_fit.values():
            regression.forget_curvature()
        self._steps: dict[_StepKey, Step] = {}

    def impute(self, rows: Coded, m: int, rng: np.random.Generator) -> Coded:
        """Complete the rows `m` times, each under parameters drawn given one of the fit's draws."""
        plan, new, size = self._plan, self._columns(rows), len(self._plan.blocks.blocks)
        levels = np.empty((size, m, len(rows.codes)), np.int16)
        numbers = np.repeat(new.numbers[:, None], m, 1)
        with one_thread():
            steps = self._steps_for(new)
            for batch in batches(m, plan.rows, plan.coding):
                fitted, uniforms = self._state(batch), partial(_independent, rng, len(batch))
                drawn = {
                    step: step.draw(fitted, step.regression.centre.repeat(len(batch), 1), rng)
                    for step, _ in steps
                }
                for part, sweeps in self._parts(new, len(batch)):
                    chains = _NewChains(plan, new.take(part), len(batch), uniforms)
                    chains.run(
                        [(step, drawn[step], marked[part]) for step, marked in steps], sweeps
                    )
                    state = chains.state
                    levels[:, batch[:, None], part] = state.values[:size]
                    for q, lenders in enumerate(state.values[size : size + len(numbers)]):
                        lent = plan.columns[size + q].data.take(lenders, mode="clip")
                        lent[lenders == SKIPPED] = np.nan
                        given = new.numbers[q, part]
                        numbers[q][batch[:, None], part] = np.where(np.isnan(given), lent, given)
        return Coded(np.moveaxis(plan.blocks.decoded(levels), 0, -1), np.moveaxis(numbers, 0, -1))

    def chances(self, rows: Coded, axis: int) -> Array:
        """Give each row's probabilities of a variable's levels."""
        return self.expected(rows, _PREDICTING_CHAINS)[0][axis]

    def expected(self, rows: Coded, n_chains: int) -> tuple[list[Array], Array]:
        """Give each variable's probabilities in each row, and each row's expected numbers.

        Where a row lacks several columns, these are means over `n_chains` chains. All rows take the
        same random numbers, so a row's result is the same on every call, whichever come with it.
        """
        plan, new = self._plan, self._columns(rows)
        totals = new.blank_expectations()
        with one_thread():
            steps = self._steps_for(new)
            for part, sweeps in self._parts(new, n_chains):
                size = n_chains if sweeps > 1 else 1
                chains = _NewChains(
                    plan, new.take(part), size, partial(_stratified, self._seed, size)
                )
                settled = [(step, step.settled, marked[part]) for step, marked in steps]
                for total, of_part in zip(totals, chains.run(settled, sweeps), strict=True):
                    total[:, part] = of_part
        size, variables = len(new.possible), plan.blocks.patterns.variables
        chances: dict[int, Array] = {}
        known = new.gating(plan).known
        for b, (block, cells) in enumerate(zip(plan.blocks.blocks, plan.blocks.cells, strict=True)):
            possible = new.possible[b] & known.allowed.get(b, True)
            of_cells = np.where(possible.sum(0) > 1, totals[b], possible).T
            of_cells[known.skipped.get(b, False)] = np.nan
            for v, levels in zip(block, cells.T, strict=True):
                chances[v] = of_cells @ np.eye(len(variables[v].levels))[levels]
        numbers = new.numbers.copy()
        for column, own, total in zip(plan.columns[size:], numbers, totals[size:], strict=False):
            # A constant number has no equation, and rounding must not leave the range.
            own[np.isnan(own)] = total[0, np.isnan(own)].clip(
                np.nanmin(column.data), np.nanmax(column.data)
            )
        return [chances[v] for v in range(len(variables))], numbers.T

    def _columns(self, rows: Coded) -> _NewColumns:
        blocks, codes, numbers = self._plan.blocks, rows.codes.T, rows.numbers.T
        observed = np.vstack([blocks.observed(codes), ~np.isnan(numbers)])
        return _NewColumns(blocks.possible(codes), numbers, observed, rows.clusters)

    def _parts(self, new: _NewColumns, chains: int) -> Iterator[tuple[Array, int]]:
        """Yield the rows a few at a time, with their sweeps: one will do for a single gap."""
        unknown = new.unknown
        of_several = np.where(unknown.mean(0) > _BARE, _SWEEPS_IF_BARE, _SWEEPS)
        needed = np.where(unknown.sum(0) > 1, of_several, 1)
        if new.clusters is not None:  # a cluster's rows stay together
            order = np.argsort(new.clusters, kind="stable")
            starts = np.searchsorted(new.clusters[order], new.clusters)
            for part in chunks(len(order), 2 * chains * self._plan.coding.height):
                if len(rows := np.flatnonzero((part.start <= starts) & (starts < part.stop))):
                    yield rows, int(needed[rows].max())
            return
        for sweeps in np.unique(needed).tolist():
            rows = np.flatnonzero(needed == sweeps)
            for part in chunks(len(rows), 2 * chains * self._plan.coding.height):
                yield rows[part], sweeps

    @cached_property
    def _later(self) -> dict[int, list[int]]:
        """The order of the columns, and the later ones that each leaves out where missing."""
        plan, blocks = self._plan, self._plan.blocks
        first = self._state(np.zeros(1, int))
        later = plan.collapsing_order(first.weights[0], first.values[:, 0])
        order = [v for v in later if v < len(plan.names)]
        # After a monotone fit, the variables of a structural zero are no block, and go in turn.
        zeros = rule_axes(blocks.patterns, blocks.rules) if plan.order else []
        linked = {v: set(each) for each in joined(zeros, len(plan.names)) for v in each}
        return {
            v: [u for u in order[k + 1 :] if u in later[v] or u in linked[v]]
            for k, v in enumerate(order)
        }

    def _steps_for(self, new: _NewColumns) -> list[tuple[Step, Array]]:
        """List the steps of a sweep, and mark the rows that each imputes."""
        plan, gating, needed = self._plan, new.gating(self._plan), []
        for v, case in plan.cases(gating.reordered(self._later), new.missing, new.unknown, gating):
            predictors = tuple(sorted(set(self._later) - case.left_out - {v}))
            levels = () if case.levels is None else tuple(case.levels.tolist())
            needed.append((_StepKey(v, predictors, levels), case.rows))
        self._fit(list(dict.fromkeys(key for key, _ in needed if key not in self._steps)))
        return [(self._steps[key], rows) for key, rows in needed]

    def _fit(self, keys: Sequence[_StepKey]) -> None:
        """Fit the equations of some targets and predictors, from where the fit left any of them."""
        if not keys:
            return
        plan, first = self._plan, self._state(np.zeros(1, int))
        spaced = np.linspace(0, len(self._draws) - 1, min(len(self._draws), _AVERAGED_MODES))
        steps, modes = [], []
        for key in keys:
            v, predictors, levels = key
            equation = plan.equation(v, set(predictors), plan.columns[v].exact, by_cluster=False)
            equation = equation._replace(levels=np.array(levels) if levels else None)
            steps.append(step := step_for(equation, plan.columns[v], plan.rows, plan.coding))
            known = self._of_fit.get(key)
            step.regression = copy.deepcopy(known) if known else step.regression
            for sweep in range(PILOT_SWEEPS - 1 if known else 0, PILOT_SWEEPS):
                step.settle(first, sweep, is_last=sweep == PILOT_SWEEPS - 1)
        for number in spaced.astype(int):
            state = self._state(np.array([number]))
            modes.append([s.regression.mode(s.observed(state), s.regression.centre) for s in steps])
        for key, step, mode in zip(keys, steps, zip(*modes, strict=True), strict=True):
            step.recentre(np.mean(mode, 0), first)
            self._steps[key] = step

    def _state(self, numbers: Array) -> State:
        """Restore some of the fit's imputations as a batch, going round if they are too few."""
        plan, draws = self._plan, [self._draws[k % len(self._draws)] for k in numbers]
        # A draw has its entries in the order of their groups' places.
        row_of = np.argsort(plan.places, kind="stable")
        values = np.tile(row_of.astype(np.int32), (len(plan.columns), len(draws), 1))
        for chain, draw in enumerate(draws):
            imputed = [*plan.blocks.encoded(draw.codes.T), *row_of[draw.donors.T]]
            values[: len(imputed), chain] = imputed
        weights, entry_of = np.array([draw.counts for draw in draws], float), np.argsort(row_of)
        values, weights = values.take(entry_of, axis=2), weights.take(entry_of, axis=1)
        for column, lenders in zip(plan.columns, values, strict=True):
            if not column.levels:
                lenders[~column.exact[lenders]] = SKIPPED
        for of_survey in plan.design.weights:  # scaled to sum to Kish's effective sample size
            weights *= of_survey[plan.rows.group] * (of_survey.sum() / (of_survey @ of_survey))
        return State(values, weights, MainEffects.of(plan.coding, values, plan.rows.n_fixed))


class _NewChains:
    """A batch of chains on `new` rows, started from each column's observed distribution."""

    def __init__(
        self, plan: EquationPlan, new: _NewColumns, chains: int, uniforms: Uniforms
    ) -> None:
        self.new, self.uniforms, n_rows = new, uniforms, new.numbers.shape[1]
        values, numeric = np.zeros((len(plan.columns), chains, n_rows), np.int32), {}
        for v, possible in enumerate(new.possible):
            values[v] = pick(plan.rows.margin(v) * possible[:, None], uniforms(0, v, n_rows)[0])
        for v, numbers in enumerate(new.numbers, len(new.possible)):
            column, lenders = plan.columns[v], np.flatnonzero(plan.columns[v].exact)
            # Products of splines run wild beyond the fitted numbers, so a predictor stops there.
            numeric[v] = column.of(numbers.clip(np.nanmin(column.data), np.nanmax(column.data)))
            lent = lenders[(uniforms(0, v, n_rows)[0] * len(lenders)).astype(int)]
            values[v] = np.where(np.isnan(numbers), lent, len(column.data) + np.arange(n_rows))
        # In double precision, rounding all but never lets a row's neighbours change its draws.
        mains = MainEffects.of(plan.coding.extended(numeric), values)
        self.state, self.gating = State(values, np.ones((chains, n_rows)), mains), new.gating(plan)
        self._shared = plan.clusters.shared if plan.clusters and new.clusters is not None else ()
        for v in self._shared:
            self._share(v)
        self.gating.start(self.state)

    def _share(self, v: int) -> None:
        """Give all the rows that lack a column of their cluster the value of the first."""
        if v in self._shared and self.new.clusters is not None and v < len(self.new.unknown):
            rows = np.flatnonzero(self.new.unknown[v])
            _, first, cluster = np.unique(self.new.clusters[rows], True, True)
            self.state.assign(v, rows, self.state.values[v][:, rows[first[cluster]]])

    def run(self, steps: Sequence[tuple[Step, Parameters, Array]], sweeps: int) -> list[Array]:
        """Sweep, with each step's parameters in its marked rows; give each gap's expectation.

        That is the mean of its conditional ones (Gelfand and Smith 1990) after a burn-in.
        """
        totals, burn_in = self.new.blank_expectations(), sweeps // 3
        needed = [(step, given, np.flatnonzero(rows)) for step, given, rows in steps if rows.any()]
        for sweep, (step, parameters, rows) in itertools.product(range(1, sweeps + 1), needed):
            uniforms = self.uniforms(sweep, step.equation.target, len(rows))
            expected = self._redraw(step, parameters, rows, uniforms)
            self._share(step.equation.target)
            self.gating.enforce(self.state, self.gating.moved_by(step.equation.target))
            if sweep > burn_in:
                totals[step.equation.target][:, rows] += expected.mean(-2) / (sweeps - burn_in)
        return totals

    def _redraw(self, step: Step, parameters: Parameters, rows: Array, uniforms: Array) -> Array:
        """Impute a column in some rows; give its levels' chances, or its mean."""
        v, state = step.equation.target, self.state
        eta = step.predictors(state.mains, rows, parameters.beta)
        if isinstance(step, NumericStep):
            state.assign(v, rows, step.matched(eta, parameters, uniforms))
            return step.expected(eta)
        chances = step.chances(eta, state, rows) * self.new.possible[v][:, None, rows]
        state.assign(v, rows, pick(chances, uniforms[0]))
        return np.asarray(chances / chances.sum(0))


def _independent(
    rng: np.random.Generator, chains: int, sweep: int, column: int, n_rows: int
) -> Array:
    return rng.random((3, chains, n_rows))


def _stratified(seed: int, chains: int, sweep: int, column: int, n_rows: int) -> Array:
    """Give all rows the same numbers, which the chains spread evenly over the unit interval."""
    rng = np.random.default_rng([seed, sweep, column])
    strata = rng.permuted(np.tile(np.arange(chains), (3, 1)), axis=1)
    return np.broadcast_to(
        ((strata + rng.random((3, chains))) / chains)[..., None], (3, chains, n_rows)
    )
