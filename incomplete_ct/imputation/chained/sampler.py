"""Imputations by chained equations: how long the chains must be, and how they are run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.diagnostics import simplified_findings
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.imputation.chained.plan import Blocks, DesignPredictors, EquationPlan, Needs
from incomplete_ct.imputation.chained.regression import CLOSE, LOG_RANGE
from incomplete_ct.imputation.chained.sweep import (
    HELD_SWEEPS,
    PILOT_SWEEPS,
    WARM_SWEEPS,
    ChainedEquations,
    Step,
)
from incomplete_ct.imputation.imputations import Draw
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
from incomplete_ct.kernel.arrays import ROUNDING, Array, Axes, cell_codes, row_keys
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.parallel import one_thread, spread
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.kernel.wording import listing

# A run of more regressions than this is long enough to set up a batch of its chains.
_MANY_REGRESSIONS = 800


# So is any run on more units than this, whose counts so dwarf the prior that L-BFGS crawls.
_VAST_SAMPLE = 1e8


# A batch of up to so many rows costs little more than one chain, so long chains are not shared.
_SMALL_BATCH, _LONG_CHAIN = 20_000, 30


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
        self.rate = (
            0.0 if order else pairwise_rate(groups.observed, groups.counts, len(data.reported))
        )
        self._fitted_to_own_imputations = bool(together) or patterns.coarsened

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
        shared = n_iter >= max(needed, 5)
        if n_iter >= _LONG_CHAIN and m * len(self.chained.rows.group) <= _SMALL_BATCH:
            shared = shared and ChainedTables.of(self.chained, m) is None
        # Imputations share chains only so far as leaves 10 to compare.
        return Schedule(m, n_iter, max(m // 10, 1) if shared else 1)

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
        findings = simplified_findings(list(self.plan.simplified))
        findings += _beyond_donors_findings(self.plan.beyond_donors(self.chained))
        return Run(draws, chains, findings=findings, kept=self.plan.kept(self.chained))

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
        return [
            self._record(chain, schedule, tracer, silent) for chain in zip(*sweeps, strict=True)
        ]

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


def _beyond_donors_findings(names: Sequence[Hashable]) -> list[Finding]:
    """Report numbers whose missing values are predicted to lie beyond all the observed ones."""
    message = (
        f"The rows that lack {listing(names, 4)} lie beyond those that have it. A number is only "
        "ever imputed by an observed value, so its mean and its slopes are biased. Keep to the "
        "rows in whose range it is observed; or use MLEEM, which extrapolates."
    )
    return [Finding("beyond_donors", message)] if names else []


# Newton's method is quicker than a chain's own L-BFGS up to this many cells of all the columns,
# and this many coefficients in an equation.
_MOST_CELLS, _MOST_COEFFICIENTS = 1_024, 80
# The most numbers that one array of the batch may have, 128 MB.
_MOST_ENTRIES = 2**24
# The longest step in a log odds, so that no chance is thrown out of reach.
_LONGEST_STEP = 8.0
# The share of its diagonal that keeps a curvature invertible when counts dwarf the prior.
_PENALTY = 1e-14


class TableLogit:
    """The logit of a batch of tables, cells of the predictors by levels of the target.

    Notes
    -----
    The model, the prior and the weighted bootstrap are those of `PosteriorRegression`. The weights
    of a cell's units add up to one gamma draw. The coefficients are in units of their `prior_sd`.
    """

    def __init__(self, x: Array, contrasts: Array, prior_sd: Array) -> None:
        self.x, self.basis, self.sd, self.shape = x, contrasts, prior_sd, prior_sd.shape

    @cached_property
    def _pairs(self) -> Array:
        """The product of each two columns of the model matrix."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    def log_chances(self, beta: Array) -> Array:
        """Give the log probability of each level in each cell: chains by levels by cells."""
        # Levels go first meanwhile, since numpy reduces a short inner axis slowly.
        eta = np.tensordot(self.basis, beta * self.sd @ self.x.T, (0, 1))
        eta -= eta.max(0)
        return (eta - np.log(np.exp(eta).sum(0))).swapaxes(0, 1)

    def draw(self, tables: Array, start: Array, rng: np.random.Generator) -> Array:
        """Draw each chain's coefficients from their approximate posterior."""
        return self.fit(rng.standard_gamma(tables), rng.standard_normal(start.shape), start)

    def fit(self, tables: Array, prior: Array, start: Array) -> Array:
        """Maximise each posterior, whose prior has the mean `prior`, by Newton's method."""
        found, active = np.empty(start.shape), np.arange(len(start))
        beta, logs = start, self.log_chances(start)
        for _ in range(100):
            step, length = self._step(tables, prior - beta, np.exp(logs))
            found[active] = beta + step
            far = length >= CLOSE * math.prod(self.shape)
            if not far.any():
                return found
            active, tables, prior = active[far], tables[far], prior[far]
            beta, logs = self._line_search(tables, prior, beta[far], logs[far], step[far])
        found[active] = beta
        return found

    def _step(self, tables: Array, to_prior: Array, chances: Array) -> tuple[Array, Array]:
        """Give Newton's step, and its squared length in posterior standard deviations."""
        basis, x, size = self.basis, self.x, math.prod(self.shape)
        units = tables.sum(1, keepdims=True)
        slope = (basis @ (tables - units * chances) @ x * self.sd + to_prior).reshape(-1, size, 1)
        # Centred first, the contrasts' covariance stays positive when one level is all but certain.
        centred = basis[:, :, None] - (basis @ chances)[:, :, None]
        spread = np.einsum("bilc,bjlc->bijc", centred * (units * chances)[:, None], centred)
        blocks = (spread.reshape(-1, len(x)) @ self._pairs).reshape(
            *spread.shape[:3], x.shape[1], -1
        )
        curvature = blocks.swapaxes(2, 3).reshape(-1, size, size) * np.outer(self.sd, self.sd)
        diagonal = np.einsum("bii->bi", curvature)
        diagonal += 1 + _PENALTY * diagonal.max(1, keepdims=True)
        step = np.linalg.solve(curvature, slope)
        return step.reshape(to_prior.shape), (step * slope).sum((1, 2))

    def _line_search(
        self, tables: Array, prior: Array, beta: Array, logs: Array, step: Array
    ) -> tuple[Array, Array]:
        """Cap each step, and halve it until the posterior does not fall.

        Returns the new coefficients and their `log_chances`, which `logs` are of `beta`.
        """
        longest = np.abs(step * self.sd @ self.x.T).max((1, 2), keepdims=True)
        step = step * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        ceiling = _loss(tables, beta - prior, logs) * (1 + ROUNDING)
        logs = self.log_chances(beta + step)
        for _ in range(30):
            worse = _loss(tables, beta + step - prior, logs) > ceiling
            if not worse.any():
                break
            step[worse] /= 2
            logs[worse] = self.log_chances(beta[worse] + step[worse])
        return beta + step, logs


def _loss(tables: Array, from_prior: Array, logs: Array) -> Array:
    """Give each chain's negative log posterior."""
    return np.einsum("bij,bij->b", from_prior, from_prior) / 2 - np.einsum(
        "blc,blc->b", tables, logs
    )


class ChainedTables:
    """The sampler of `ChainedEquations`, for many chains at once.

    A sweep of a few rows costs the same few hundred calls whatever their size, so chains that are
    run one after another spend nearly all their time on overhead.
    """

    def __init__(self, chained: ChainedEquations) -> None:
        self.chained = chained

    @classmethod
    def of(cls, chained: ChainedEquations, n_chains: int) -> ChainedTables | None:
        """Set up the batch, if there are only categories, no constraints, and few of everything."""
        cells, equations = math.prod(chained.sizes), [step.equation for step in chained.steps]
        plain = all(e.allowed is None and e.predictors and not e.random for e in equations)
        if chained.numbers_seen or not plain or cells > _MOST_CELLS:
            return None
        rows = len(chained.rows.group) + cells
        if n_chains * (rows * max(chained.sizes) ** 2 + _MOST_COEFFICIENTS**2) > _MOST_ENTRIES:
            return None
        small = all(step.logit.centre.size <= _MOST_COEFFICIENTS for step in chained.steps)
        return cls(chained) if small else None

    def _logit(self, step: Step) -> TableLogit:
        """Restate a step's logit on the cells of its predictors."""
        sizes, given, logit = self.chained.sizes, step.equation.predictors, step.logit
        shape = tuple(size if v in given else 1 for v, size in enumerate(sizes))
        mains = self.chained.coding.matrix(cell_codes(np.arange(math.prod(shape)), shape).T)
        x = mains[logit.layout.factors].prod(1, dtype=float).T
        return TableLogit(x, logit.response.contrasts, logit.prior.precision**-0.5)

    def chains(self, n_chains: int, rng: np.random.Generator) -> Iterator[list[Draw]]:
        """Yield every chain's imputation after each sweep."""
        rows, sizes, steps = self.chained.rows, self.chained.sizes, self.chained.steps
        codes = np.repeat(rows.codes[:, None], n_chains, axis=1)
        weights, chain = np.tile(rows.weights, (n_chains, 1)), np.arange(n_chains)[:, None]
        for v in range(len(sizes)):
            rows.gaps[v].redraw(np.tile(rows.margin(v), (n_chains, 1)), codes[v], weights, rng)
        logits = list(map(self._logit, steps))
        betas = [
            np.tile(step.logit.centre / logit.sd, (n_chains, 1, 1))
            for step, logit in zip(steps, logits, strict=True)
        ]
        donors = np.zeros((len(rows.group), 0), np.int32)
        for sweep in itertools.count(-WARM_SWEEPS):
            for step, logit, beta in zip(steps, logits, betas, strict=True):
                v, given = step.equation.target, step.equation.predictors
                cells, size = row_keys([codes[u] for u in given], [sizes[u] for u in given])
                if sweep >= 0:
                    slots = ((chain * sizes[v] + codes[v]) * size + cells).ravel()
                    observed = (weights * rows.observed[v]).ravel()
                    tables = np.bincount(slots, observed, n_chains * sizes[v] * size)
                    beta[:] = logit.draw(tables.reshape(n_chains, -1, size), beta, rng)
                chances = np.exp(np.maximum(logit.log_chances(beta), -LOG_RANGE)).swapaxes(0, 1)
                step.gaps.redraw(chances[:, chain, cells[:, step.wanted]], codes[v], weights, rng)
            if sweep >= 0:
                by_chain = zip(
                    np.moveaxis(codes, 0, -1).copy(), weights.astype(np.int64), strict=True
                )
                yield [Draw(rows.group, *part, donors) for part in by_chain]
