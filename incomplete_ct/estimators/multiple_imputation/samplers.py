"""Data augmentation and chained equations, and how long their chains must be."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from incomplete_ct import _limits
from incomplete_ct._progress import Tick
from incomplete_ct.core.arrays import Array, Axes, cell_codes, normalize
from incomplete_ct.core.imputation.data_augmentation import IStep, posterior_draws
from incomplete_ct.core.imputation.draws import Draw, Imputer
from incomplete_ct.core.imputation.fcs import monotone_order
from incomplete_ct.core.imputation.fcs_tables import ChainedTables
from incomplete_ct.core.imputation.smooth_prior import smooth_shares
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.loglinear import LogLinear
from incomplete_ct.core.solvers.em import convergence_rate
from incomplete_ct.core.solvers.solver import ROUGH_TOL, MaximumLikelihood
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import shape_of
from incomplete_ct.estimators.multiple_imputation.plan import Plan, Rules, rule_axes
from incomplete_ct.estimators.multiple_imputation.schedule import Schedule
from incomplete_ct.estimators.multiple_imputation.tracing import Tracer
from incomplete_ct.exceptions import LimitError
from incomplete_ct.inference.completed.mixing import MarkovChains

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
# A chain has forgotten its start when this share of it is left. Its rate is kept within these
# limits, so that the number of iterations is positive and finite.
_FORGOTTEN, _RATES = 0.01, (1e-9, 0.999)
# The most iterations of the EM that data augmentation starts from.
_START_STEPS = 300
# The default prior adds this many units, or this share of the sample if that is more.
_PRIOR_UNITS, _PRIOR_SHARE = 12, 0.02
_JEFFREYS = 0.5
# The fewest and the most iterations of data augmentation. Within the second pair's limit, a chain
# runs for so many times its memory, rate / (1 - rate), so that R-hat can judge it.
_FEWEST_STEPS, _MOST_STEPS = 20, 500
_MEMORIES, _MOST_FOR_RHAT = 25, 60


class Run(NamedTuple):
    """The imputations that a sampler drew, and the traces of its chains.

    `theta` is the mean completed table of all the columns, and `from_prior` the units that the
    prior has moved in it, under data augmentation only; `notes` are warnings.
    """

    draws: list[Draw]
    chains: MarkovChains
    theta: Array | None = None
    notes: Sequence[str] = ()
    from_prior: Array | None = None


class Sampler(Protocol):
    """A method of drawing imputations.

    Attributes
    ----------
    words : str
        Its description, for the summary.
    rate : float
        Its rate of convergence: the factor by which an iteration shrinks the effect of the start.
    """

    words: str
    rate: float

    def schedule(self, m: int, n_iter: int | None) -> Schedule:
        """Lay out the chains; `n_iter` is the user's choice, if any."""

    def run(self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Draw the imputations."""


def _forgetting(rate: float, left: float) -> int:
    """Give the least t for which rate ** t ≤ `left`, the share of a chain's start that remains."""
    return math.ceil(math.log(left) / math.log(np.clip(rate, *_RATES)))


def _pairwise_rate(shown: Array, counts: Array, reported: int) -> float:
    """Approximate a chain's rate of convergence by the largest share of units that lack a pair.

    A pair is one of the first `reported` columns and any column; a unit lacks it unless it shows
    both. The share stands in for the largest fraction of missing information.
    """
    return float(1 - ((shown[:, :reported].T * counts) @ shown).min() / counts.sum())


def _dirichlet(completed: Array, model: LogLinear, alpha: float | None) -> tuple[Array, str]:
    """Give the prior's count in each cell, and its description, given the completed table."""
    cells = model.support.sum()
    if alpha or _JEFFREYS * cells <= _PRIOR_UNITS:
        return (alpha or _JEFFREYS) * model.support, f"Dirichlet prior {alpha or _JEFFREYS:.3g}"
    # Jeffreys' prior would swamp the data of a sparse table.
    units = min(_JEFFREYS * cells, max(_PRIOR_UNITS, _PRIOR_SHARE * completed.sum()))
    shares = smooth_shares(completed, model.shape, model.support)
    return units * shares, f"Dirichlet prior of {units:.3g} units, towards a smooth table"


class AugmentationSampler:
    """Data augmentation under a Dirichlet prior, started at the table that EM finds.

    Notes
    -----
    Each iteration draws the missing values given θ (the I-step), and θ given the completed table
    (the P-step). By default each of up to 24 possible cells has the prior count 1/2. For K cells
    beyond that, min(K / 2, max(12, 0.02 N)) units are spread by `smooth_shares`. EM adds the same
    counts, and for the saturated model its rate of convergence sets the length of the chains.

    References
    ----------
    Schafer (1997). Analysis of Incomplete Multivariate Data, chapters 7 and 8.
    """

    def __init__(self, patterns: PatternCounts, model: LogLinear, alpha: float | None) -> None:
        self.patterns, self.model, counts = patterns, model, patterns.counts
        solver = MaximumLikelihood(
            patterns.allocation, model, ROUGH_TOL, _START_STEPS, exact_zeros=False
        )
        without = patterns.allocation.allocate(counts, solver.solve(counts[None]).theta[0])
        self.prior, words = _dirichlet(without, model, alpha)
        self.words, solver = f"data augmentation, {words}", replace(solver, prior=self.prior)
        self.start = solver.solve(counts[None]).theta[0]
        self.from_prior = patterns.allocation.allocate(counts, self.start) - without
        if model.saturated:
            self.rate = convergence_rate(solver.likelihood(patterns.counts), self.start)
        else:  # a cycle of proportional fitting does only part of an M-step's work
            self.rate = _pairwise_rate(patterns.shown, patterns.counts, len(model.shape)) ** 0.5

    def schedule(self, m: int, n_iter: int | None) -> Schedule:
        """Give each imputation its own chain, since they run as one batch."""
        for_rhat = min(math.ceil(_MEMORIES * self.rate / (1.001 - self.rate)), _MOST_FOR_RHAT)
        needed = max(_FEWEST_STEPS, for_rhat, _forgetting(self.rate, _FORGOTTEN))
        return Schedule(m, n_iter or min(needed, _MOST_STEPS))

    def run(self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Run independent chains, and keep the last imputation of each."""
        m, allocation = schedule.m, self.patterns.allocation
        if m * allocation.sizes.sum() > _limits.PATTERN_CELL_PAIRS:
            raise LimitError(
                "The table is too large for this many chains of data augmentation. Use "
                "method='fcs', or a smaller m=."
            )
        imputer = Imputer(allocation, self.patterns.counts)
        view = leading(allocation.shape, len(tracer.variables))
        patterns, cells = allocation.entries
        codes = cell_codes(cells, allocation.shape).astype(np.int16)
        donors = np.zeros((len(cells), 0), np.int32)
        i_step, start = IStep(allocation, self.patterns.counts), np.tile(self.start, (m, 1))
        steps, traces = posterior_draws(i_step, self.model, self.prior, start, rng), []
        watching = np.random.default_rng(0)  # so that watching a chain does not change it
        for theta in itertools.islice(steps, schedule.n_iter):
            traced = tracer.cells(view.take(theta))
            if tracer.monitor is not None:
                drawn = imputer.draw_from(theta, watching)
                own = [tracer.own(Draw(patterns, codes, row, donors)) for row in drawn]
                traced = np.hstack([traced, own])
            traces.append(traced)
            tick(m)
        drawn = imputer.draw_from(theta, rng)
        tables = imputer.to_table.take(drawn)
        chains = MarkovChains(np.stack(traces, 1), tracer.cell_labels + tracer.labels)
        draws = [Draw(patterns, codes, row, donors) for row in drawn]
        return Run(draws, chains, normalize(tables.mean(0)), from_prior=view.take(self.from_prior))


class Groups(NamedTuple):
    """Groups of interchangeable units: the patterns, or the rows if there are numeric columns.

    Attributes
    ----------
    places : ndarray
        Each group's number as a `Filler` knows it: that of its pattern, or of its row in the frame.
    pattern_of, counts : ndarray
        Each group's pattern of categories, and its number of units.
    numbers, numeric
        Each group's values of the numeric columns, with NaN for missing, and those columns' names.
    """

    patterns: PatternCounts
    places: Array
    pattern_of: Array
    counts: Array
    numbers: Array
    numeric: Sequence[Hashable]

    @classmethod
    def of(cls, data: Dataset) -> Groups:
        """Form the groups, leaving out rows whose count is zero."""
        patterns, rows, numeric = data.patterns, data.rows, data.records.measurements
        if rows is None or data.places is None:
            every = np.arange(len(patterns.counts))
            return cls(patterns, every, every, patterns.counts, np.zeros((len(every), 0)), ())
        kept = np.flatnonzero(rows.weights)
        numbers = data.records.numbers[data.places[kept]]
        pattern_of = rows.pattern_of(patterns)[kept]
        return cls(patterns, kept, pattern_of, rows.weights[kept], numbers, numeric)

    @property
    def shown(self) -> Array:
        """Whether each group shows each column."""
        return np.hstack([self.patterns.exact[self.pattern_of], ~np.isnan(self.numbers)])

    @property
    def order(self) -> list[int] | None:
        """An order of the columns in which one pass can impute them, if there is one."""
        return None if self.patterns.coarsened else monotone_order(self.shown)

    def numbers_of(self, draw: Draw) -> Array:
        """Give the completed numeric columns of a draw from `record`, one row for each entry."""
        donors = np.searchsorted(self.places, draw.group)[draw.donors]
        return np.take_along_axis(self.numbers, donors, 0)

    def record(self, draw: Draw, tracer: Tracer) -> tuple[Draw, Array]:
        """Give the draw with its groups numbered by `places`, and the statistics to trace.

        These are the cells' shares, the means of the numeric columns, and the user's ``monitor``.
        """
        totals = draw.counts @ np.take_along_axis(self.numbers, draw.group[draw.donors], 0)
        draw = draw._replace(group=self.places[draw.group])
        shares = np.append(tracer.of_draw(draw), totals) / self.counts.sum()
        return draw, np.append(shares, tracer.own(draw))

    def chains(self, traces: Array, tracer: Tracer, each: int) -> MarkovChains:
        """Label the statistics from `record`; a chain gives `each` imputations."""
        cells = tracer.cell_labels
        labels = cells + [f"mean({name})" for name in self.numeric] + tracer.labels
        grain = (np.arange(len(labels)) < len(cells)) / self.counts.sum()
        return MarkovChains(traces, labels, grain, each)


class FcsSampler:
    """Chained equations (fully conditional specification), or one pass in a monotone `order`.

    `rules` are the structural zeros, `terms` the interactions to keep, and `blocks` the variables
    to impute jointly. The first `reported` variables are those analysed.
    """

    def __init__(
        self,
        groups: Groups,
        rules: Rules,
        terms: Sequence[Axes],
        reported: int,
        blocks: list[Axes],
        order: list[int] | None,
    ) -> None:
        patterns, self.groups = groups.patterns, groups
        # One variable at a time could never cross between the parts that structural zeros leave.
        together = [] if order else blocks + rule_axes(patterns, rules)
        self.plan = Plan.of(patterns, rules, together, groups.pattern_of)
        self.chained = self.plan.chained(terms, reported, groups.numbers, groups.counts, order)
        self.one_pass = order is not None
        self.words = "monotone regressions, in one pass" if self.one_pass else "chained equations"
        self.rate = 0.0 if self.one_pass else _pairwise_rate(groups.shown, groups.counts, reported)
        self._fitted_to_own_imputations = bool(together) or patterns.coarsened

    def schedule(self, m: int, n_iter: int | None) -> Schedule:
        """Choose the burn-in, and take several imputations from a chain if it is long enough."""
        if self.one_pass:
            return Schedule(m, 1)
        # The start ignores all association, so the larger the sample, the further off it is.
        needed = _forgetting(self.rate, min(_FORGOTTEN, 0.5 / math.sqrt(self.groups.counts.sum())))
        needed *= 2 if self._fitted_to_own_imputations else 1
        cheap = len(self.chained.rows.group) * len(self.chained.equations) <= _CHEAP_SWEEP
        n_iter = n_iter or min(max(needed, 10 if cheap else 5), 100)
        shared = n_iter >= max(needed, 5)
        if n_iter >= _LONG_CHAIN and m * len(self.chained.rows.group) <= _SMALL_BATCH:
            shared = shared and ChainedTables.of(self.chained, m) is None
        return Schedule(m, n_iter, max(m // _FEWEST_CHAINS, 1) if shared else 1)

    def run(self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Run independent chains: as one batch if the run is long and the table small."""
        regressions = schedule.chains * schedule.length * len(self.chained.equations)
        vast = self.groups.counts.sum() > _VAST_SAMPLE
        long = (regressions > _MANY_REGRESSIONS or vast) and not self.one_pass
        if long and (batch := ChainedTables.of(self.chained, schedule.chains)):
            return self._run_together(batch, schedule, tracer, rng, tick)
        draws: list[Draw] = []
        traces = []
        for chain in range(schedule.chains):
            sweeps = self.chained.chain(rng, leading=0 if chain else schedule.n_iter)
            for iteration, sweep in enumerate(itertools.islice(sweeps, schedule.length), 1):
                draw, traced = self.groups.record(self.plan.decoded(sweep), tracer)
                traces.append(traced)
                tick(1)
                if iteration in schedule.taken and len(draws) < schedule.m:
                    draws.append(draw)
        by_chain = np.reshape(traces, (schedule.chains, schedule.length, -1))
        return Run(draws, self.groups.chains(by_chain, tracer, schedule.each))

    def _run_together(
        self,
        batch: ChainedTables,
        schedule: Schedule,
        tracer: Tracer,
        rng: np.random.Generator,
        tick: Tick,
    ) -> Run:
        """Run all the chains as one batch."""
        groups, n_chains, shape = self.groups, schedule.chains, shape_of(tracer.variables)
        taken, traces = [], []
        sweeps = itertools.islice(batch.chains(n_chains, rng), schedule.length)
        for iteration, sweep in enumerate(sweeps, 1):
            stacked = self.plan.decoded(sweep._replace(codes=np.concatenate(sweep.codes)))
            codes, group = np.split(stacked.codes, n_chains), groups.places[sweep.group]
            draws = [
                Draw(group, *pair, sweep.donors) for pair in zip(codes, sweep.counts, strict=True)
            ]
            # The chain is counted as one more variable, so that one pass makes every table.
            chain = np.repeat(np.arange(n_chains), len(group))
            keyed = stacked._replace(
                codes=np.column_stack([chain, stacked.codes]), counts=sweep.counts.ravel()
            )
            tables = keyed.table((n_chains, *shape)).reshape(n_chains, -1)
            own = [tracer.own(draw) for draw in draws]
            traces.append(np.hstack([tracer.cells(tables) / groups.counts.sum(), own]))
            tick(n_chains)
            if iteration in schedule.taken:
                taken.append(draws)
        by_chain = [draw for own in zip(*taken, strict=True) for draw in own]
        return Run(
            by_chain[: schedule.m], groups.chains(np.stack(traces, 1), tracer, schedule.each)
        )
