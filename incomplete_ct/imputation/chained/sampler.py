"""Imputations by chained equations: how long the chains must be, and how they are run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.diagnostics import simplified_findings
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.imputation.chained.blocks import Blocks
from incomplete_ct.imputation.chained.collapsing import SLOW
from incomplete_ct.imputation.chained.fitted import FittedEquations
from incomplete_ct.imputation.chained.plan import EquationPlan, Needs
from incomplete_ct.imputation.chained.step import PILOT_SWEEPS
from incomplete_ct.imputation.chained.sweep import HELD_SWEEPS, batches, feedback
from incomplete_ct.imputation.draws import SKIPPED, Draw, Draws, GapValues
from incomplete_ct.imputation.pooled_table import rule_axes
from incomplete_ct.imputation.sampler import (
    FORGOTTEN,
    Groups,
    Run,
    Schedule,
    Tracer,
    forgetting,
    pairwise_rate,
)
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.parallel import one_thread, spread
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.kernel.wording import listing

# A batch of up to so many rows costs little more than one chain, so long chains are not shared.
_SMALL_BATCH, _LONG_CHAIN = 20_000, 30


class _BatchRun(NamedTuple):
    """The imputations and traces of some chains, and the names of what ``monitor`` gave."""

    imputed: list[GapValues]
    traces: Array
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
        self.plan = EquationPlan(data, groups, self.blocks, needs, order)
        self.chained, self.one_pass = self.plan.chained(), order is not None
        self.words = "monotone regressions, in one pass" if self.one_pass else "chained equations"
        self._fitted_to_own_imputations = bool(together) or patterns.coarsened
        self.rate, reported = 0.0, len(data.reported)
        settled = groups.observed if groups.computed is None else groups.observed | groups.computed
        if not self.one_pass:
            self.rate = pairwise_rate(settled, groups.counts, reported)
        if not self._fitted_to_own_imputations:
            of_pairs = feedback(settled, groups.counts)[: reported or None].max()
            self.rate = min(self.rate, max(of_pairs, SLOW))
        self._gaps = groups.gaps(self._as_draws(*self.chained.unimputed(1)))

    def schedule(self, m: int, n_iter: int | None) -> Schedule:
        """Choose the burn-in, and take several imputations from a chain if it is long enough."""
        if self.one_pass:
            return Schedule(m, 1)
        # The larger the sample, the further off are the pilot's coefficients, in standard errors.
        of_start = forgetting(self.rate, 0.5 / math.sqrt(self.groups.counts.sum()))
        needed = max(forgetting(self.rate, FORGOTTEN), of_start - PILOT_SWEEPS + HELD_SWEEPS)
        needed *= 2 if self._fitted_to_own_imputations else 1
        # Up to 30,000 rows times equations, a chain gets ten sweeps and not five.
        cheap = len(self.chained.rows.group) * len(self.chained.steps) <= 30_000
        n_iter = n_iter or min(max(needed, 10 if cheap else 5), 100)
        is_small = m * len(self.chained.rows.group) <= _SMALL_BATCH
        shared = n_iter >= max(needed, 5) and not (n_iter >= _LONG_CHAIN and is_small)
        # Imputations share chains only so far as leaves 10 to compare.
        return Schedule(m, n_iter, max(m // 10, 1) if shared else 1)

    def run(self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Run the pilot, and then batches of independent chains."""
        with one_thread():
            pilot = self.chained.run_pilot(schedule.n_iter, rng)
        findings = simplified_findings(list(self.plan.simplified))
        findings += _beyond_donors_findings(self.plan.beyond_donors(self.chained, pilot))
        del pilot
        # Each batch has its own seed, so that it is the same on any worker.
        sizes = map(len, batches(schedule.chains, self.plan.rows, self.plan.coding))
        tasks = [(size, int(rng.integers(2**63)), schedule, tracer) for size in sizes]
        if self.n_jobs == 1 or len(tasks) == 1:
            runs = [self._batch(*task, tick) for task in tasks]
        else:
            runs = []
            for run in spread(self._batch, tasks, self.n_jobs):
                runs.append(run)
                tick(len(run.traces) * schedule.length)
        imputed = [values for run in runs for values in run.imputed]
        draws = Draws(self._gaps, imputed[: schedule.m])
        traces, labels = np.concatenate([run.traces for run in runs]), runs[0].labels
        chains = self.groups.chains(traces, replace(tracer, labels=labels), schedule.each)
        fitted = FittedEquations(self.plan, self.chained.fitted, draws, int(rng.integers(2**63)))
        return Run(draws, chains, fitted, findings=findings, kept=self.plan.kept(self.chained))

    def _batch(
        self, n_chains: int, seed: int, schedule: Schedule, tracer: Tracer, tick: Tick = silent
    ) -> _BatchRun:
        """Run some chains together, trace their sweeps, and keep those that are imputations."""
        states = self.chained.chains(n_chains, schedule, np.random.default_rng(seed))
        imputed, traces = [list[GapValues]() for _ in range(n_chains)], []
        with one_thread():
            for iteration, state in enumerate(itertools.islice(states, schedule.length), 1):
                batch = self._as_draws(state.values, state.weights)
                traces.append(self.groups.trace(batch, tracer))
                if iteration in schedule.taken:
                    for of_chain, draw in zip(imputed, self.groups.placed(batch), strict=True):
                        of_chain.append(self._gaps.values_in(draw))
                tick(n_chains)
        return _BatchRun(list(itertools.chain(*imputed)), np.stack(traces, 1), tracer.labels)

    def _as_draws(self, values: Array, weights: Array) -> Draw:
        """Give the imputations of a batch, without a survey's weight."""
        size = len(self.blocks.blocks)
        codes = np.moveaxis(self.blocks.decoded(values[:size]), 0, -1)
        donors = values[size : size + len(self.groups.numeric)]
        if self.groups.computed is not None:
            is_derived = np.isin(size + np.arange(len(donors)), list(self.plan.derived))
            is_own = (donors == SKIPPED) | is_derived[:, None, None]
            donors = np.where(is_own, np.arange(donors.shape[2], dtype=donors.dtype), donors)
        donors = np.moveaxis(donors, 0, -1)
        return Draw(self.plan.rows.group, codes, weights.astype(np.int64), donors)


def _beyond_donors_findings(names: Sequence[Hashable]) -> list[Finding]:
    """Report numbers whose missing values are predicted to lie beyond all the observed ones."""
    message = (
        f"The rows that lack {listing(names, 4)} lie beyond those that have it. A number is only "
        "ever imputed by an observed value, so its mean and its slopes are biased. Keep to the "
        "rows in whose range it is observed; or use MLEEM, which extrapolates."
    )
    return [Finding("beyond_donors", message)] if names else []
