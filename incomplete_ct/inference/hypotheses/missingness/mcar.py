"""The test of missing completely at random against missing at random (Fuchs 1982)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from incomplete_ct._checks import p_clause
from incomplete_ct.core.arrays import Array, Axes, group_rows, keep_axes, ratio
from incomplete_ct.core.linalg.views import Grouping
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.core.models.loglinear import saturated
from incomplete_ct.core.models.response_patterns import all_patterns, counts_among, response_sets
from incomplete_ct.core.solvers.solver import MaximumLikelihood, rough_tolerance
from incomplete_ct.core.variance.identification import identified_dimension
from incomplete_ct.core.variance.replication import draw_counts
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.inference.hypotheses.missingness.little import little
from incomplete_ct.inference.hypotheses.missingness.screening import SCREENING_LEVEL
from incomplete_ct.inference.hypotheses.statistic import Statistic
from incomplete_ct.inference.small_samples.default_tests import mcar_default

# A summary tests MCAR unasked in tables of up to this many cells.
_NOTED_CELLS = 2_000
# The most possible patterns that are listed to judge how sparse they are.
_LISTED_PATTERNS = 2**20


class McarTable:
    """The observed and expected counts of the patterns, for the test of MCAR within `strata`.

    Notes
    -----
    If N_s units show the set of variables s, MCAR expects e_p = N_s (A θ)_p in each pattern p of
    that set, where θ is the maximum-likelihood table. The statistics are::

        G² = 2 Σ n_p log(n_p / e_p)        X² = Σ (n_p − e_p)² / e_p

    With strata, N_s and θ are taken within each.

    References
    ----------
    Fuchs (1982). Maximum likelihood estimation and model selection in contingency tables with
    missing data. Journal of the American Statistical Association 77.
    """

    def __init__(self, patterns: PatternCounts, support: Array, strata: Axes = ()) -> None:
        own = patterns.allocation
        # Units that show no more than their stratum fit any table.
        shows = np.delete(own.shown, strata, axis=1).any(1)
        allocation = Allocation(own.masks, own.codes[shows])
        self.allocation, self.counts, self.strata = allocation, patterns.counts[shows], strata
        self.solver = MaximumLikelihood(allocation, saturated(own.shape, support))
        self.theta = self.solver.solve(self.counts[None]).theta[0]

    def _expected(self, allocation: Allocation, counts: Array, theta: Array) -> Array:
        """Give the count that MCAR expects in each pattern."""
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
        example, kind = group_rows(keys)
        return stratum, Grouping(kind, len(example))

    def value(self, pearson: bool, allocation: Allocation, counts: Array, theta: Array) -> Array:
        """Give G² or X²; patterns that are not listed have a count of zero."""
        relative = np.where(counts > 0, ratio(counts, self._expected(allocation, counts, theta)), 1)
        return (counts * (relative - 1 if pearson else 2 * np.log(relative))).sum(-1)

    @property
    def df(self) -> int:
        """The free counts in the observed sets of variables, less the parameters they identify."""
        allocation, shape = self.allocation, self.allocation.shape
        stratum, group = self._groups(allocation)
        cells = self._cells_seen()
        free = 0
        for pattern in np.unique(group.group, return_index=True)[1]:
            shown = np.flatnonzero(allocation.shown[pattern]).tolist()
            possible = keep_axes(cells, shown, len(shape)) > 0
            free += int(keep_axes(possible, self.strata, len(shape)).ravel()[stratum[pattern]]) - 1
        model = self.solver.model
        parameters = identified_dimension(
            allocation, self.counts, model, cells.ravel(), self.strata
        )
        return free - (parameters - (len(np.unique(stratum)) - 1))

    def _cells_seen(self) -> Array:
        """Mark the possible cells, leaving out the levels that a stratum never shows."""
        allocation, shape = self.allocation, self.allocation.shape
        cells = self.solver.model.support.reshape(shape).copy()
        for axis in set(range(len(shape))) - set(self.strata):
            axes = sorted([*self.strata, axis])
            seen = np.zeros([size if v in axes else 1 for v, size in enumerate(shape)], bool)
            codes = allocation.codes[allocation.shown[:, axis]]
            seen[tuple(codes[:, v] if v in axes else 0 for v in range(len(shape)))] = True
            cells &= seen
        return cells

    def statistic(self, method: str) -> Statistic:
        """Give the test "little", "pearson" or "lrt", with its chi-square reference."""
        if method == "little":
            return little(self.allocation, self.counts, self.theta, self.strata)
        pearson = method == "pearson"
        value = float(self.value(pearson, self.allocation, self.counts, self.theta))
        return Statistic(
            f"{'Pearson' if pearson else 'Likelihood ratio'} test of MCAR", value, self.df
        )

    @cached_property
    def fewest_expected(self) -> float:
        """The least count that MCAR expects in a pattern; or the mean, if they are too many."""
        own = self.allocation
        sets = response_sets(own)[0]
        possible = sum(math.prod(itertools.compress(own.shape, shown)) for shown in sets)
        if possible > np.clip(self.counts.sum(), _NOTED_CELLS, _LISTED_PATTERNS):
            return float(self.counts.sum() / possible)
        full, expected = self._all_expected()
        counted = (full.forward(self._cells_seen().ravel() * 1.0) > 0) & (expected > 0)
        return float(expected[counted].min())

    def _all_expected(self) -> tuple[Allocation, Array]:
        """Give every pattern of the sets of variables that occur, and its expected count."""
        own = self.allocation
        full = all_patterns(own, response_sets(own)[0])[0]
        return full, self._expected(full, counts_among(full, own, self.counts), self.theta)

    def sampler(self, rng: np.random.Generator) -> tuple[Callable[[int], Array], int]:
        """Give the function that draws values of G² under MCAR, and the `width` for `resample`."""
        full, expected = self._all_expected()
        share = self.counts @ self.allocation.complete / self.counts.sum()
        solver = replace(self.solver.rough(full), tol=rough_tolerance(share))

        def draw(size: int) -> Array:
            drawn = draw_counts(expected, size, rng)
            return self.value(False, full, drawn, solver.solve(drawn).theta)

        return draw, full.cost


def mcar_notes(patterns: PatternCounts, support: Array, instead: str) -> list[str]:
    """If the data reject MCAR, give a summary's note that recommends the estimator `instead`."""
    if len(support) > _NOTED_CELLS or patterns.coarsened:
        return []
    table = McarTable(patterns, support)
    test = table.statistic(mcar_default(table.fewest_expected))
    if not test.df or test.pvalue >= SCREENING_LEVEL:
        return []
    return [
        f"The data reject the MCAR that this estimator assumes (chi-square {test.value:.1f} on "
        f"{test.df:.3g} df, {p_clause(test.pvalue)}). {instead} assumes only MAR."
    ]
