"""What every method of drawing imputations shares: its schedule, its traces and its units."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import cell_index
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.imputation.draws import Draw, DrawGaps
from incomplete_ct.imputation.filler import Filler
from incomplete_ct.imputation.imputations import KeptTerms
from incomplete_ct.imputation.mixing import MarkovChains
from incomplete_ct.imputation.new_rows import FittedImputer
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.progress import Tick
from incomplete_ct.kernel.views import Margin
from incomplete_ct.likelihood.response_patterns import monotone_order


class Run(NamedTuple):
    """The imputations that a sampler drew, the traces of its chains, and the model it `fitted`.

    `from_prior` has the units that the prior has moved in the variables' table, under data
    augmentation only; `posterior` then draws that table from a seed. `kept` has the terms of
    chained equations.
    """

    draws: Sequence[Draw]
    chains: MarkovChains
    fitted: FittedImputer
    findings: Sequence[Finding] = ()
    from_prior: Array | None = None
    kept: KeptTerms | None = None
    posterior: Callable[[int], Array] | None = None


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


class Schedule(NamedTuple):
    """The burn-in and thinning of the chains that give `m` imputations.

    A chain gives `each` of them, the first after `n_iter` iterations. Later ones are half as many
    iterations apart: the chain has forgotten its start by then, and correlation between neighbours
    adds to the Monte Carlo error but hardly to any bias.
    """

    m: int
    n_iter: int
    each: int = 1

    @property
    def chains(self) -> int:
        """The number of chains."""
        return math.ceil(self.m / self.each)

    @property
    def apart(self) -> int:
        """The iterations from one of a chain's imputations to the next."""
        return math.ceil(self.n_iter / 2)

    @property
    def taken(self) -> range:
        """The iterations of a chain, counted from one, that give an imputation."""
        return range(self.n_iter, self.n_iter + self.each * self.apart, self.apart)

    @property
    def length(self) -> int:
        """The number of iterations in a chain."""
        return self.taken[-1]


# A chain has forgotten its start when this share of it is left. Its rate is kept within these
# limits, so that the number of iterations is positive and finite.
FORGOTTEN, _RATES = 0.01, (1e-9, 0.999)


def forgetting(rate: float, left: float) -> int:
    """Give the least t for which rate ** t ≤ `left`, the share of a chain's start that remains."""
    return math.ceil(math.log(left) / math.log(np.clip(rate, *_RATES)))


def pairwise_rate(observed: Array, counts: Array, reported: int) -> float:
    """Approximate a chain's rate of convergence by the largest share of units that lack a pair.

    A pair is one of the first `reported` columns and any column; a unit lacks it unless it has
    both. The share stands in for the largest fraction of missing information.
    """
    return float(1 - ((observed[:, : reported or None].T * counts) @ observed).min() / counts.sum())


_TRACED_CELLS = 256


@dataclass
class Tracer:
    """Computes the statistics to trace: shares of the categories, and the user's `monitor`.

    The shares are the cells of the first `reported` columns, or their margins if the cells are
    many; and the margin of each other column that is imputed. `fill` makes the frame that `monitor`
    takes, and `labels` names its values once it has been called. No `derived` column is traced.
    """

    patterns: PatternCounts
    reported: int
    monitor: Callable[[pd.DataFrame], Any] | None
    fill: Filler | None
    derived: Collection[Hashable] = ()
    labels: list[str] = field(default_factory=list)

    @cached_property
    def _traced(self) -> list[Axes]:
        """The variables of each table that is traced."""
        reported, lacking = (
            range(self.reported),
            np.flatnonzero(~self.patterns.exact.all(0)).tolist(),
        )
        few = (
            self.reported > 0
            and math.prod(shape_of(self.patterns.variables[: self.reported])) <= _TRACED_CELLS
        )
        derived = {v for v, name in enumerate(self.patterns.names) if name in self.derived}
        cells: list[Axes] = [(v,) for v in reported]
        cells = [tuple(reported)] if few and derived.isdisjoint(reported) else cells
        traced = cells + [(v,) for v in lacking if v not in reported]
        return [axes for axes in traced if derived.isdisjoint(axes)]

    def of_tables(self, tables: Array) -> Array:
        """Give the traced shares of a batch of joint tables."""
        shape = shape_of(self.patterns.variables)
        return np.concatenate([Margin(shape, axes).take(tables) for axes in self._traced], -1)

    def of_draws(self, batch: Draw) -> Array:
        """Give the traced counts of a batch of draws, without forming their joint tables."""
        shape, nothing = shape_of(self.patterns.variables), batch.counts[:, :0]
        return np.hstack([nothing, *(batch.table(axes, shape) for axes in self._traced)])

    @property
    def cell_labels(self) -> list[str]:
        """The names of the traced shares."""
        labels = []
        for axes in self._traced:
            variables = [self.patterns.variables[v] for v in axes]
            if (
                axes == tuple(range(self.reported))
                and math.prod(shape_of(variables)) <= _TRACED_CELLS
            ):
                cells = cell_index(variables).to_frame().itertuples(index=False)
                labels += [f"p[{', '.join(map(str, cell))}]" for cell in cells]
            else:
                labels += [f"P({variables[0].name}={level})" for level in variables[0].levels]
        return labels

    def monitored(self, draw: Draw) -> Array:
        """Evaluate the user's statistic on a completed frame."""
        if self.monitor is None or self.fill is None:
            return np.zeros(0)
        # Its own generator, so that watching a chain does not change it.
        found = self.monitor(self.fill(draw, np.random.default_rng(0)))
        try:
            named = found if np.ndim(found) or isinstance(found, dict) else {"monitor": found}
            values = pd.Series(named, dtype=float)
        except (TypeError, ValueError):
            raise OptionError(
                f"monitor= must return a number, or a dict of numbers, not {found!r}."
            ) from None
        self.labels = [str(label) for label in values.index]
        return values.to_numpy()


class Groups(NamedTuple):
    """Groups of interchangeable units: the patterns, or else the rows themselves.

    Attributes
    ----------
    places : ndarray
        Each group's number as a `Filler` knows it: that of its pattern, or of its row in the frame.
    pattern_of, counts : ndarray
        Each group's pattern of categories, and its number of units.
    numbers, numeric
        Each group's values of the numeric columns, with NaN for missing, and those columns' names.
    computed : ndarray, optional
        Whether each column is skipped or derived in each group, if there are gates or functions.
    """

    patterns: PatternCounts
    places: Array
    pattern_of: Array
    counts: Array
    numbers: Array
    numeric: Sequence[Hashable]
    computed: Array | None = None

    @classmethod
    def of(cls, data: Dataset) -> Groups:
        """Form the groups, leaving out rows whose count is zero."""
        patterns, rows, numeric = data.patterns, data.rows, data.records.measurements
        if rows is None or not data.is_imputed_by_row:
            every = np.arange(len(patterns.counts))
            return cls(patterns, every, every, patterns.counts, np.zeros((len(every), 0)), ())
        kept, records = np.flatnonzero(rows.weights), data.rows_and_records()[1]
        if data.sample is None:  # so that a seed gives one answer, in whatever order the rows came
            kept = kept[np.lexsort([rows.weights[kept], records[kept]])]
        records, structure = records[kept], data.request.structure
        is_derived = np.array([name in structure.derived for name in data.records.names])
        computed = data.skipped[records] | is_derived if structure else None
        counts = rows.weights[kept] if data.sample is None else np.ones(len(kept))
        pattern_of = rows.pattern_of(patterns)[kept]
        return cls(
            patterns, kept, pattern_of, counts, data.records.numbers[records], numeric, computed
        )

    @property
    def observed(self) -> Array:
        """Whether each column is observed in each group."""
        return np.hstack([self.patterns.exact[self.pattern_of], ~np.isnan(self.numbers)])

    @property
    def order(self) -> list[int] | None:
        """An order of the columns in which one pass can impute them, if there is one."""
        return None if self.patterns.coarsened else monotone_order(self.observed)

    def numbers_of(self, draw: Draw) -> Array:
        """Give the completed numeric columns of a `placed` draw, one row for each entry."""
        group_at = np.zeros(self.places.max() + 1, np.int64)
        group_at[self.places] = np.arange(len(self.places))
        donors = group_at[draw.group][draw.donors]
        return np.take_along_axis(self.numbers, donors, 0)

    def placed(self, batch: Draw) -> list[Draw]:
        """Split a batch into its draws, with the entries in order and numbered by `places`."""
        order = np.argsort(self.places[batch.group], kind="stable")
        group, position = self.places[batch.group[order]], np.argsort(order).astype(np.int32)
        return [
            Draw(
                group, codes.T.take(order, 1).T, counts[order], position[donors.T.take(order, 1)].T
            )
            for codes, counts, donors in zip(*batch[1:], strict=True)
        ]

    def gaps(self, batch: Draw) -> DrawGaps:
        """Find where draws can differ that have the entries of this `batch`."""
        group, size = (
            batch.group[np.argsort(self.places[batch.group])],
            len(self.patterns.variables),
        )
        lacking, entries = ~self.observed[group].T, np.bincount(group)[group]
        dealt = (entries > 1) & (entries < self.counts[group])
        places = (
            np.flatnonzero(lacking[:size]),
            np.flatnonzero(dealt),
            np.flatnonzero(lacking[size:]),
        )
        return DrawGaps(self.placed(batch)[0], places)

    def trace(self, batch: Draw, tracer: Tracer) -> Array:
        """Give each draw's shares of the cells, means of the numbers, and values of ``monitor``."""
        means = [
            _mean(self.numbers[batch.group, q].take(batch.donors[..., q]), batch.counts)
            for q, name in enumerate(self.numeric)
            if name not in tracer.derived
        ]
        shares = np.column_stack([tracer.of_draws(batch) / self.counts.sum(), *means])
        if tracer.monitor is None:
            return shares
        return np.hstack([shares, [tracer.monitored(draw) for draw in self.placed(batch)]])

    def chains(self, traces: Array, tracer: Tracer, each: int) -> MarkovChains:
        """Label the statistics from `trace`; a chain gives `each` imputations."""
        cells = tracer.cell_labels
        labels = cells + [f"mean({name})" for name in self.numeric if name not in tracer.derived]
        labels += tracer.labels
        grain = (np.arange(len(labels)) < len(cells)) / self.counts.sum()
        return MarkovChains(traces, labels, grain, each)


def _mean(numbers: Array, counts: Array) -> Array:
    """Give each chain's mean of some numbers, which are NaN where they do not apply."""
    totals = np.einsum("ce,ce->c", numbers, counts)
    if np.isnan(totals).any():
        return _mean(np.nan_to_num(numbers), counts * ~np.isnan(numbers))
    return np.asarray(totals / counts.sum(1))
