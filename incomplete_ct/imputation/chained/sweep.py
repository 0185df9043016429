"""Chained equations and monotone imputation (van Buuren 2018, chapter 4)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.imputation.chained.cluster_step import ClusterStep
from incomplete_ct.imputation.chained.coding import Coding
from incomplete_ct.imputation.chained.matrix import MainEffects
from incomplete_ct.imputation.chained.multilevel import Multilevel, RowClusters
from incomplete_ct.imputation.chained.regression import CLOSE
from incomplete_ct.imputation.chained.rows import WorkingRows
from incomplete_ct.imputation.chained.step import (
    PILOT_SWEEPS,
    Equation,
    Parameters,
    State,
    Step,
    step_for,
)
from incomplete_ct.imputation.sampler import Schedule
from incomplete_ct.kernel.arrays import BELOW_ONE, Array, ratio

# The sweeps with which a chain starts, under the pilot's coefficients.
WARM_SWEEPS = 2
# So many more, of the first half of its burn-in, keep them too. That spares their regressions.
HELD_SWEEPS = 3
# From one imputation to the next, parameters keep at most this correlation. They are drawn at least
# once in so many sweeps, and the latest draw has this weight in their running mean.
_LEFT, _LONGEST_PERIOD, _RECENT = 0.1, 5, 0.3
# In a single pass, random intercepts and coefficients take so many turns.
_ROUNDS_IN_ONE_PASS = 5
# A step that imputes less than this share of the units has as much less effect on any result, so
# its fits may be less `CLOSE`, down to this limit.
_SMALL_SHARE, _LEAST_CLOSE = 0.1, 0.3
# A batch has at most so many entries: its main effects, and so many more for each row.
_BATCH_ENTRIES, _ENTRIES_TO_A_ROW = 3 * 2**20, 30


class Upkeep(NamedTuple):
    """What is done to a state at its `start`, and `after` each step, so that its rules hold.

    `settled` marks, for each column, the rows in which it is never imputed.
    """

    start: Sequence[Callable[[State], None]]
    after: Sequence[Sequence[Callable[[State], None]]]
    settled: Array


class ChainedEquations:
    """Fully conditional specification: each incomplete column is imputed from the others in turn.

    `columns` has a value for each of the working `rows`, and `coding` their predictors.

    Attributes
    ----------
    steps, fitted : list
        The step of each equation; and the one that holds its regression, which for a column of the
        `clusters` is on their own rows.

    Notes
    -----
    One sweep takes every equation. It draws parameters β* from the rows with an observed y, and
    then the missing y from P(y | the other columns, β*). A pilot chain first settles each
    equation's terms, prior and curvature. These then stay fixed, so the chains are independent of
    each other, and a batch of them advances together. `WorkingRows` bounds the work, however many
    units there are.

    References
    ----------
    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 4.5.
    """

    def __init__(
        self,
        rows: WorkingRows,
        columns: Sequence[Column],
        coding: Coding,
        equations: Sequence[Equation],
        clusters: RowClusters | None,
        upkeep: Upkeep,
    ) -> None:
        self.rows, self.coding, self._clusters, self._upkeep = rows, coding, clusters, upkeep
        self.sizes, self.settled = [c.levels for c in columns if c.levels], upkeep.settled
        self._exact = np.array([column.exact for column in columns])
        self._factors: dict[Multilevel, Array] = {}
        self.steps = [
            ClusterStep(each, columns, clusters, coding)
            if each.of_clusters and clusters
            else step_for(each, columns[each.target], rows, coding)
            for each in equations
        ]
        self.fitted = [step if isinstance(step, Step) else step.inner for step in self.steps]

    def run_pilot(self, n_iter: int, rng: np.random.Generator) -> State:
        """Settle the terms, the priors and the posterior modes by stochastic EM; give its state.

        It is the longer, the longer the chains' burn-in `n_iter`: an association that it had not
        yet found would get a prior that holds the chains back.
        """
        state, length = self._start(1, rng), max(PILOT_SWEEPS, n_iter // 2)
        for sweep, (k, step) in itertools.product(range(length), enumerate(self.steps)):
            self.fitted[k].settle_intercepts(state, sweep, rng)
            step.settle(state, sweep, is_last=sweep == length - 1)
            self._impute(k, state, self.fitted[k].settled, rng)
        self._factors = state.mains.means.factors if state.mains.means else {}
        return state

    def _impute(
        self, k: int, state: State, parameters: Parameters, rng: np.random.Generator
    ) -> None:
        self.steps[k].impute(state, parameters, rng)
        for follow in self._upkeep.after[k]:
            follow(state)

    def chains(
        self, n_chains: int, schedule: Schedule, rng: np.random.Generator
    ) -> Iterator[State]:
        """Run a batch of chains from random starts, and yield their state after each sweep.

        A `schedule` of one iteration is one pass of monotone regressions.
        """
        n_iter, apart = schedule.n_iter, schedule.apart
        state, held = self._start(n_chains, rng), min(HELD_SWEEPS, max(n_iter // 2 - 1, 0))
        timetable, close = self._timetable(apart), list(map(self._closeness, self.steps))
        parameters = [step.settled for step in self.fitted]
        near = [step.regression.centre.repeat(n_chains, 1) for step in self.fitted]
        for sweep in itertools.count(1 - WARM_SWEEPS if n_iter > 1 else 1):
            for k, step in enumerate(self.steps):
                if sweep > held and timetable[k, (n_iter - sweep) % apart]:
                    # A fit stops a little short, which pulls it towards its start. So that is the
                    # chain's own running mean, and not the pilot's mode.
                    is_markov = step.equation.grouping.clusters is not None
                    for _ in range(_ROUNDS_IN_ONE_PASS if is_markov and n_iter == 1 else 1):
                        parameters[k] = step.draw(state, near[k], rng, close[k])
                        moved = parameters[k].beta[: len(near[k])] - near[k]
                        near[k] += moved if is_markov else _RECENT * moved
                self._impute(k, state, parameters[k], rng)
            if sweep > 0:
                yield state

    def _timetable(self, apart: int) -> Array:
        """Mark when each step draws: so many sweeps before an imputation, of those `apart`.

        All draw in the imputation's own sweep. Only a fit to the other columns' latest values ties
        a column's imputations to theirs, and without that tie the imputations vary too little.
        Before that, a step draws often enough to forget at the root of its `feedback`, or at the
        share of the units that it imputes if that is more.
        """
        exact, units = self.settled.T, self.rows.units
        rates = np.maximum(feedback(exact, units).max(1) ** 0.5, units @ ~exact / units.sum())
        draws = np.round(np.log(_LEFT) / np.log(np.clip(rates, _LEFT, BELOW_ONE)))
        of_steps = draws[[step.equation.target for step in self.steps], None]
        return np.asarray(np.arange(apart) * of_steps % min(apart, _LONGEST_PERIOD) < of_steps)

    def _closeness(self, step: Step | ClusterStep) -> float:
        """Give the tolerance of a step's draws."""
        units, equation = self.rows.units, step.equation
        share = units @ (equation.rows & ~self._exact[equation.target]) / units.sum()
        return float(np.clip(CLOSE * _SMALL_SHARE / share, CLOSE, _LEAST_CLOSE))

    def _start(self, n_chains: int, rng: np.random.Generator) -> State:
        """Start chains by imputing each column from its own observed distribution."""
        rows, size = self.rows, len(self.sizes)
        values, weights = self.unimputed(n_chains)
        for v in range(size):
            rows.gaps[v].redraw(np.tile(rows.margin(v), (n_chains, 1)), values[v], weights, rng)
        for donors, seen in zip(values[size:], self._exact[size:], strict=True):
            donors[:, ~seen] = rng.choice(np.flatnonzero(seen), (n_chains, (~seen).sum()))
        if clusters := self._clusters:
            for v in (v for v in clusters.shared if not self._exact[v].all()):
                of_first = values[v].take(clusters.first[clusters.of_rows], axis=1)
                values[v] = np.where(self._exact[v], values[v], of_first)
        state = State(values, weights, MainEffects.of(self.coding, values, rows.n_fixed, clusters))
        if state.mains.means:  # the pilot's coefficients go with its random intercepts
            state.mains.means.factors |= self._factors
        for follow in self._upkeep.start:
            follow(state)
        return state

    def unimputed(self, n_chains: int) -> tuple[Array, Array]:
        """Give the values and the weights of a `State`, with placeholders in the gaps."""
        rows = self.rows
        itself = np.tile(np.arange(len(rows.group)), (len(self._exact) - len(self.sizes), 1))
        values = np.vstack([rows.codes, itself], dtype=np.int32)[:, None].repeat(n_chains, 1)
        return values, np.tile(rows.weights, (n_chains, 1))


def batches(n_chains: int, rows: WorkingRows, coding: Coding) -> list[Array]:
    """Divide chains evenly into batches that stay in the processor's cache."""
    size = len(rows.group)
    entries = (size - rows.n_fixed) * coding.height + size * _ENTRIES_TO_A_ROW
    most = max(_BATCH_ENTRIES // entries, 1)
    return np.array_split(np.arange(n_chains), math.ceil(n_chains / most))


def feedback(observed: Array, counts: Array) -> Array:
    """Give the rate at which each pair of equations forgets the association of its two columns.

    An equation is fitted where its column j is observed, so it meets imputed values only in the
    share f_jk of those units that lack a predictor k. Its draws come back to it through k's
    equation, at the rate f_jk f_kj. So a column is not slow just for being mostly missing.
    """
    both = (observed.T * counts) @ observed
    lacking = 1 - ratio(both, both.diagonal()[:, None])
    return np.asarray(lacking * lacking.T)
