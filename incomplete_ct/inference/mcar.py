"""The test of missing completely at random against missing at random (Fuchs 1982)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, Axes, group_rows, keep_axes, ratio
from incomplete_ct.core.information import identified_dimension
from incomplete_ct.core.model import saturated
from incomplete_ct.core.replication import draw_counts
from incomplete_ct.core.sampling import all_patterns, counts_among, response_sets
from incomplete_ct.core.solver import MaximumLikelihood
from incomplete_ct.core.views import Grouping
from incomplete_ct.data.tally import Tally
from incomplete_ct.inference.hypothesis import Statistic

_NOTED_CELLS = 2_000


class McarTable:
    """The counts of every set of shown variables, beside what MCAR within strata expects."""

    def __init__(self, tally: Tally, support: Array, strata: Axes = ()) -> None:
        own = tally.allocation
        # Units that show no more than their stratum fit any table.
        shows = np.delete(own.shown, strata, axis=1).any(1)
        allocation = Allocation(own.masks, own.codes[shows])
        self.allocation, self.counts, self.strata = allocation, tally.counts[shows], strata
        self.solver = MaximumLikelihood(allocation, saturated(own.shape, support))
        self.theta = self.solver.solve(self.counts[None]).theta[0]

    def _expected(self, allocation: Allocation, counts: Array, theta: Array) -> Array:
        stratum, group = self._groups(allocation)
        chance = allocation.forward(theta)
        mass = keep_axes(theta.reshape(-1, *allocation.shape), self.strata, len(allocation.shape))
        share = mass.reshape(*theta.shape[:-1], -1)[..., stratum]
        return group.pull(group.take(counts)) * ratio(chance, share)

    def _groups(self, allocation: Allocation) -> tuple[Array, Grouping]:
        """Give each pattern's stratum, and group the patterns by stratum and shown set."""
        stratum = np.zeros(allocation.n_patterns, np.int64)
        for axis in self.strata:
            stratum = stratum * allocation.shape[axis] + allocation.codes[:, axis]
        keys = np.column_stack([stratum, response_sets(allocation)[1]])
        example, kind = group_rows(keys, (keys.max(0) + 1).tolist())
        return stratum, Grouping(kind, len(example))

    def value(self, pearson: bool, allocation: Allocation, counts: Array, theta: Array) -> Array:
        """Give G² or X²; patterns that are not listed have a count of zero."""
        relative = np.where(counts > 0, ratio(counts, self._expected(allocation, counts, theta)), 1)
        return (counts * (relative - 1 if pearson else 2 * np.log(relative))).sum(-1)

    @property
    def df(self) -> int:
        """Free counts in the sets that occur, less the parameters that they identify."""
        allocation, shape = self.allocation, self.allocation.shape
        stratum, group = self._groups(allocation)
        cells = self.solver.model.support.reshape(shape).copy()
        # A level that a stratum never shows is not one of its cells.
        for axis in set(range(len(shape))) - set(self.strata):
            axes = sorted([*self.strata, axis])
            seen = np.zeros([size if v in axes else 1 for v, size in enumerate(shape)], bool)
            codes = allocation.codes[allocation.shown[:, axis]]
            seen[tuple(codes[:, v] if v in axes else 0 for v in range(len(shape)))] = True
            cells &= seen
        free = 0
        for pattern in np.unique(group.group, return_index=True)[1]:
            possible = (
                keep_axes(cells, np.flatnonzero(allocation.shown[pattern]).tolist(), len(shape)) > 0
            )
            free += int(keep_axes(possible, self.strata, len(shape)).ravel()[stratum[pattern]]) - 1
        parameters = identified_dimension(
            allocation, self.counts, self.solver.model, cells.ravel(), self.strata
        )
        return free - (parameters - (len(np.unique(stratum)) - 1))

    def statistic(self, pearson: bool) -> Statistic:
        """Give the test with its chi-square reference."""
        name = "Pearson" if pearson else "Likelihood ratio"
        value = float(self.value(pearson, self.allocation, self.counts, self.theta))
        return Statistic(f"{name} test of MCAR", value, self.df)

    @property
    def sparse(self) -> bool:
        """Whether the sets hold fewer than two units, on average, for each of their cells."""
        sets = response_sets(self.allocation)[0]
        return bool(
            self.counts.sum()
            < 2 * sum(math.prod(np.array(self.allocation.shape)[s].tolist()) for s in sets)
        )

    def sampler(self, rng: np.random.Generator) -> tuple[Callable[[int], Array], int]:
        """Make the function that draws values of G² under MCAR, and say how wide a draw is."""
        own = self.allocation
        full = all_patterns(own, response_sets(own)[0])[0]
        counts = counts_among(full, own, self.counts)
        expected, solver = self._expected(full, counts, self.theta), self.solver.rough(full)

        def draw(size: int) -> Array:
            drawn = draw_counts(expected, size, rng)
            return self.value(False, full, drawn, solver.solve(drawn).theta)

        return draw, full.cost


def mcar_notes(tally: Tally, support: Array, instead: str) -> list[str]:
    """Say so if the data reject MCAR."""
    if len(support) > _NOTED_CELLS or tally.coarsened:
        return []
    table = McarTable(tally, support)
    test = table.statistic(pearson=table.sparse)
    if test.df < 1 or test.pvalue >= 0.05:
        return []
    return [
        f"The data reject the MCAR that this estimator assumes (chi-square {test.value:.1f} on "
        f"{test.df} df, p = {test.pvalue:.2g}). {instead} assumes only MAR."
    ]
