"""Imputations by chained equations: how long the chains must be, and how they are run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct._parallel import one_thread, spread
from incomplete_ct._progress import Tick, silent
from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.imputation.chained.batch import ChainedTables
from incomplete_ct.core.imputation.chained.equations import HELD_SWEEPS, PILOT_SWEEPS
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.estimators.multiple_imputation.samplers.base import Run
from incomplete_ct.estimators.multiple_imputation.samplers.blocks import Blocks, rule_axes
from incomplete_ct.estimators.multiple_imputation.samplers.design import DesignPredictors
from incomplete_ct.estimators.multiple_imputation.samplers.equations import EquationPlan, Needs
from incomplete_ct.estimators.multiple_imputation.samplers.groups import Groups
from incomplete_ct.estimators.multiple_imputation.samplers.schedule import (
    FORGOTTEN,
    Schedule,
    forgetting,
    pairwise_rate,
)
from incomplete_ct.estimators.multiple_imputation.samplers.tracing import Tracer
from incomplete_ct.estimators.regression.findings import simplified_notes
from incomplete_ct.exceptions import InferenceWarning

# Up to this many rows times equations, a chain gets ten sweeps and not five.
_CHEAP_SWEEP = 30_000


# A run of more regressions than this is long enough to set up a batch of its chains.
_MANY_REGRESSIONS = 800


# So is any run on more units than this, whose counts so dwarf the prior that L-BFGS crawls.
_VAST_SAMPLE = 1e8


# A batch of up to so many rows costs little more than one chain, so long chains are not shared.
_SMALL_BATCH, _LONG_CHAIN = 20_000, 30


# Imputations share chains only so far as leaves this many to compare.
_FEWEST_CHAINS = 10


class _ChainRun(NamedTuple):
    """A chain's imputations, its trace, and the names of what the user's ``monitor`` gave."""

    draws: list[Draw]
    trace: list[Array]
    labels: list[str]


class FcsSampler:
    """Chained equations (fully conditional specification), or one pass in a monotone `order`.

    `together` lists the variables to impute jointly, and `n_jobs` the workers that run the chains.
    """

    def __init__(
        self,
        data: Dataset,
        groups: Groups,
        needs: Needs,
        together: list[Axes],
        order: list[int] | None,
        n_jobs: int | None,
    ) -> None:
        patterns, rules = groups.patterns, data.request.structural_zeros
        # One variable at a time could never cross between the parts that structural zeros leave.
        together = [] if order else together + rule_axes(patterns, rules)
        self.groups, self.blocks, self.n_jobs = groups, Blocks.of(groups, rules, together), n_jobs
        self.plan = EquationPlan(
            groups, self.blocks, needs, DesignPredictors.of(data.sample), order
        )
        self.chained, self.one_pass = self.plan.chained(), order is not None
        self.words = "monotone regressions, in one pass" if self.one_pass else "chained equations"
        self.rate = 0.0 if order else pairwise_rate(groups.shown, groups.counts, len(data.reported))
        self._fitted_to_own_imputations = bool(together) or patterns.coarsened

    def schedule(self, m: int, n_iter: int | None) -> Schedule:
        """Choose the burn-in, and take several imputations from a chain if it is long enough."""
        if self.one_pass:
            return Schedule(m, 1)
        # The larger the sample, the further off are the pilot's coefficients, in standard errors.
        of_start = forgetting(self.rate, 0.5 / math.sqrt(self.groups.counts.sum()))
        needed = max(forgetting(self.rate, FORGOTTEN), of_start - PILOT_SWEEPS + HELD_SWEEPS)
        needed *= 2 if self._fitted_to_own_imputations else 1
        cheap = len(self.chained.rows.group) * len(self.chained.steps) <= _CHEAP_SWEEP
        n_iter = n_iter or min(max(needed, 10 if cheap else 5), 100)
        shared = n_iter >= max(needed, 5)
        if n_iter >= _LONG_CHAIN and m * len(self.chained.rows.group) <= _SMALL_BATCH:
            shared = shared and ChainedTables.of(self.chained, m) is None
        return Schedule(m, n_iter, max(m // _FEWEST_CHAINS, 1) if shared else 1)

    def run(self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Run the pilot, and then independent chains: as one batch if they are long and small."""
        with one_thread():
            self.chained.run_pilot(schedule.n_iter, rng)
            regressions = schedule.chains * schedule.length * len(self.chained.steps)
            vast = self.groups.counts.sum() > _VAST_SAMPLE
            long = (regressions > _MANY_REGRESSIONS or vast) and not self.one_pass
            if long and (batch := ChainedTables.of(self.chained, schedule.chains)):
                runs = self._together(batch, schedule, tracer, rng, tick)
            else:
                runs = self._apart(schedule, tracer, rng, tick)
        draws = [draw for run in runs for draw in run.draws][: schedule.m]
        traces, tracer = (
            np.array([run.trace for run in runs]),
            replace(tracer, labels=runs[0].labels),
        )
        chains = self.groups.chains(traces, tracer, schedule.each)
        notes = simplified_notes(list(self.plan.simplified))
        notes += _beyond_donors_notes(self.plan.beyond_donors(self.chained))
        return Run(draws, chains, notes=notes, kept=self.plan.kept(self.chained))

    def _together(
        self,
        batch: ChainedTables,
        schedule: Schedule,
        tracer: Tracer,
        rng: np.random.Generator,
        tick: Tick,
    ) -> list[_ChainRun]:
        """Run all the chains as one batch."""
        sweeps = []
        for sweep in itertools.islice(batch.chains(schedule.chains, rng), schedule.length):
            sweeps.append(sweep)
            tick(schedule.chains)
        return [self._record(own, schedule, tracer, silent) for own in zip(*sweeps, strict=True)]

    def _apart(
        self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick
    ) -> list[_ChainRun]:
        """Run each chain from its own seed, so that it is the same on any worker."""
        seeds = rng.integers(2**63, size=schedule.chains).tolist()
        if self.n_jobs == 1:
            return [self._chain(seed, schedule, tracer, tick) for seed in seeds]
        runs = []
        for run in spread(
            self._on_worker, ((seed, schedule, tracer) for seed in seeds), self.n_jobs
        ):
            runs.append(run)
            tick(schedule.length)
        return runs

    def _on_worker(self, seed: int, schedule: Schedule, tracer: Tracer) -> _ChainRun:
        with one_thread():
            return self._chain(seed, schedule, tracer, silent)

    def _chain(self, seed: int, schedule: Schedule, tracer: Tracer, tick: Tick) -> _ChainRun:
        sweeps = self.chained.chain(np.random.default_rng(seed), schedule.n_iter)
        return self._record(itertools.islice(sweeps, schedule.length), schedule, tracer, tick)

    def _record(
        self, sweeps: Iterable[Draw], schedule: Schedule, tracer: Tracer, tick: Tick
    ) -> _ChainRun:
        """Trace a chain's sweeps, and keep those that are its imputations."""
        draws, trace = [], []
        for iteration, sweep in enumerate(sweeps, 1):
            of_data = sweep._replace(donors=sweep.donors[:, : len(self.groups.numeric)])
            draw, traced = self.groups.record(self.blocks.decoded(of_data), tracer)
            trace.append(traced)
            tick(1)
            if iteration in schedule.taken:
                draws.append(draw)
        return _ChainRun(draws, trace, tracer.labels)


def _beyond_donors_notes(names: Sequence[Hashable]) -> list[str]:
    """Warn of numbers whose missing values are predicted to lie beyond all the observed ones."""
    message = (
        f"The rows that lack {listing(names, 4)} lie beyond those that show it. A number is only "
        "ever imputed by an observed value, so its mean and its slopes are biased. Keep to the "
        "rows in whose range it is observed; or use MLEEM, which extrapolates."
    )
    return [warn(message, InferenceWarning)] if names else []
