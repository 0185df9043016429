"""Running the chains of a multiple imputation, and tracing them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct import _limits
from incomplete_ct._progress import Tick
from incomplete_ct.core.arrays import Array, cell_codes, normalize
from incomplete_ct.core.augmentation import Cascade, posterior_draws
from incomplete_ct.core.chained import Chained
from incomplete_ct.core.em import convergence_rate
from incomplete_ct.core.model import LogLinear
from incomplete_ct.core.sampling import Draw, Imputer
from incomplete_ct.core.solver import MaximumLikelihood
from incomplete_ct.core.views import Margin, leading
from incomplete_ct.data.cells import cell_index
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.estimators.imputation_plan import Plan
from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.inference.imputations import Filler
from incomplete_ct.inference.mixing import Chains

_TRACED_CELLS = 256
_LONGEST = 500


def run_length(rate: float, shortest: int) -> int:
    """Give the iterations after which a chain keeps under 1% of its start."""
    return int(
        np.clip(
            math.ceil(math.log(0.01) / math.log(np.clip(rate, 1e-9, 0.999))), shortest, _LONGEST
        )
    )


@dataclass
class Tracer:
    """Records the reported cells, or their margins if there are many, and the user's statistic."""

    variables: Sequence[Variable]
    monitor: Callable[[pd.DataFrame], Any] | None
    fill: Filler | None
    labels: list[str] = field(default_factory=list)

    def cells(self, tables: Array) -> Array:
        """Give what is traced of some tables."""
        shape = shape_of(self.variables)
        if math.prod(shape) <= _TRACED_CELLS:
            return tables
        return np.concatenate([Margin(shape, (v,)).take(tables) for v in range(len(shape))], -1)

    @property
    def cell_labels(self) -> list[str]:
        """The names of what `cells` gives."""
        if math.prod(shape_of(self.variables)) > _TRACED_CELLS:
            return [f"P({v.name}={level})" for v in self.variables for level in v.levels]
        cells = cell_index(self.variables).to_frame().itertuples(index=False)
        return [f"p[{', '.join(map(str, cell))}]" for cell in cells]

    def own(self, draw: Draw) -> Array:
        """Evaluate the user's statistic on a completed frame."""
        if self.monitor is None or self.fill is None:
            return np.zeros(0)
        # Its own generator, so that watching a chain does not change it.
        found = self.monitor(self.fill(draw, np.random.default_rng(0)))
        try:
            values = pd.Series(
                found if np.ndim(found) or isinstance(found, dict) else {"monitor": found},
                dtype=float,
            )
        except (TypeError, ValueError):
            raise OptionError(
                f"monitor= must return a number, or a dict of numbers, not {found!r}."
            ) from None
        self.labels = [str(label) for label in values.index]
        return values.to_numpy()


class Run(NamedTuple):
    """The imputations, their tables of the reported variables, and how the chains went."""

    draws: list[Draw]
    completed: Array
    chains: Chains
    theta: Array | None = None


class Augmentation:
    """Data augmentation, started at the table that EM finds under the same prior."""

    def __init__(self, tally: Tally, model: LogLinear, prior: Array) -> None:
        self.tally, self.model, self.prior = tally, model, prior
        solver = MaximumLikelihood(tally.allocation, model, 1e-6, 300, prior, exact_zeros=False)
        self.start = solver.solve(tally.counts[None]).theta[0]
        self.rate = (
            convergence_rate(solver.likelihood(tally.counts), self.start)
            if model.saturated
            else pairwise_rate(tally.shown, tally.counts)
        )

    @property
    def n_iter(self) -> int:
        """A length at which the start is forgotten and, if that is cheap, R-hat is near one."""
        return max(
            run_length(self.rate, 20), min(math.ceil(25 * self.rate / (1.001 - self.rate)), 60)
        )

    def run(self, m: int, n_iter: int, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Run m independent chains, and keep the last imputation of each."""
        allocation = self.tally.allocation
        if m * allocation.sizes.sum() > _limits.PATTERN_CELL_PAIRS:
            raise LimitError(
                "The table is too large for this many chains of data augmentation. Use "
                "method='fcs', or a smaller m=."
            )
        imputer, view = (
            Imputer(allocation, self.tally.counts),
            leading(allocation.shape, len(tracer.variables)),
        )
        patterns, cells = allocation.entries
        codes, donors = (
            cell_codes(cells, allocation.shape).astype(np.int16),
            np.zeros((len(cells), 0), np.int32),
        )
        cascade, start = Cascade(allocation, self.tally.counts), np.tile(self.start, (m, 1))
        steps, traces = posterior_draws(cascade, self.model, self.prior, start, rng), []
        watching = np.random.default_rng(0)  # so that watching a chain does not change it
        for theta in itertools.islice(steps, n_iter):
            traced = tracer.cells(view.take(theta))
            if tracer.monitor is not None:
                drawn = imputer.draw_from(theta, watching)
                own = [tracer.own(Draw(patterns, codes, row, donors)) for row in drawn]
                traced = np.hstack([traced, own])
            traces.append(traced)
            tick(m)
        drawn = imputer.draw_from(theta, rng)
        tables = imputer.to_table.take(drawn)
        chains = Chains(np.stack(traces, 1), tracer.cell_labels + tracer.labels)
        draws = [Draw(patterns, codes, row, donors) for row in drawn]
        return Run(draws, view.take(tables), chains, normalize(tables.mean(0)))


def pairwise_rate(shown: Array, counts: Array) -> float:
    """Bound a chain's rate by the largest share of units that lack one of two columns."""
    together = (shown.T * counts) @ shown
    return float(1 - together.min() / counts.sum())


def run_equations(
    plan: Plan,
    chained: Chained,
    groups: Array,
    numeric: Sequence[Any],
    numbers: Array,
    m: int,
    n_iter: int,
    tracer: Tracer,
    rng: np.random.Generator,
    tick: Tick,
) -> Run:
    """Run m chains of regressions in turn; `groups` renumbers the groups for the filler."""
    shape, size = shape_of(tracer.variables), len(tracer.variables)
    draws, completed, traces = [], [], []
    for chain in range(m):
        sweeps, trace = chained.chain(rng, leads=chain == 0), []
        for _ in range(n_iter):
            draw = plan.decoded(next(sweeps))
            cells = np.ravel_multi_index(tuple(draw.codes[:, :size].T), shape)
            table = np.bincount(cells, draw.counts, math.prod(shape))
            means = (
                draw.counts @ np.take_along_axis(numbers, draw.group[draw.donors], 0) / table.sum()
            )
            draw = draw._replace(group=groups[draw.group])
            trace.append(
                np.concatenate([tracer.cells(table / table.sum()), means, tracer.own(draw)])
            )
            tick(1)
        draws.append(draw)
        completed.append(table)
        traces.append(trace)
    labels = tracer.cell_labels + [f"mean({name})" for name in numeric] + tracer.labels
    return Run(draws, np.array(completed), Chains(np.array(traces), labels))
