"""The table that a solver estimated from incomplete counts."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incomplete_ct.inference.delta_method import DeltaMethod, Replicated, Sampling, Uncertainty
from incomplete_ct.inference.table import SPARSE, Refittable, pseudo_counts
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.kernel.replication import Replicates
from incomplete_ct.kernel.views import Margin, View
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.linearisation import Linearisation, viewed
from incomplete_ct.likelihood.loglinear import hierarchical
from incomplete_ct.likelihood.solver import Solver, loose_tolerance


@dataclass(frozen=True)
class PointFit(Refittable):
    """A table that a solver estimated from the `counts` of the patterns, without imputing.

    Attributes
    ----------
    working : ndarray
        The solver's estimate, which also has any auxiliary variables and indicators of missingness.
    view : View
        The map from the working table to the reported one.
    replicates, refits : optional
        Replicates of the counts, and the working table estimated from each.
    """

    solver: Solver
    counts: Array
    working: Array
    view: View
    sampling: Sampling
    replicates: Replicates | None = None
    refits: Array | None = None

    @cached_property
    def linearisation(self) -> Linearisation:
        """The working table's linearisation, as if the units were independent."""
        return self.solver.linearisation(self.counts, self.working)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        sampling, replicates = self.sampling, self.replicates
        total = sampling.total_roots(self.counts, self.solver.used, replicates)
        common = (
            viewed(sampling.apply(self.linearisation), self.view),
            self.model,
            sampling.df,
            total,
        )
        if replicates is None or self.refits is None:
            return DeltaMethod(*common)
        return Replicated(*common, replicates=self.view.take(self.refits), scales=replicates.scales)

    @cached_property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return float(self.counts @ self.solver.used)

    @property
    def complete_share(self) -> float:
        """The share of the units that are fully classified."""
        return float(self.counts @ self.solver.allocation.complete / self.nobs)

    @property
    def linearises_by_refitting(self) -> bool:
        """Whether a covariance costs a fit for each pattern, which is as slow as resampling."""
        return self.solver.linearises_by_refitting

    def loosened(self, solver: Solver, allocation: Allocation) -> Solver:
        """Set up a solver for tables like this one, of other patterns, as loosely as is safe."""
        return replace(solver.loosened(allocation), tol=loose_tolerance(self.complete_share))

    def replicated(self, replicates: Replicates | None, tick: Tick = silent) -> PointFit:
        """Take the covariance from refits to these replicates."""
        if replicates is None:
            return self
        # A replicate without a usable unit has no estimate, and so says nothing.
        empty = replicates.counts @ self.solver.used == 0
        counts = np.where(empty[:, None], self.counts, replicates.counts)
        refits = self.solver.near(self.working).solve_many(counts, tick).theta
        refits[empty | (np.rint(refits.sum(-1)) == 0)] = self.working
        return replace(self, replicates=replicates, refits=refits)

    def with_terms(self, terms: Iterable[Axes]) -> PointFit:
        """Fit another model in the same way."""
        working_model, terms = self.solver.model, list(terms)
        solver = self.solver.for_model(
            hierarchical(working_model.shape, terms, working_model.support), self.counts
        )
        working = solver.solve(self.counts[None]).theta[0]
        table = replace(self, model=self.model_of(terms), solver=solver, working=working)
        return table.replicated(self.replicates)

    def complete_counts(self) -> Array:
        """Give the counts of the complete units, in the reported table."""
        return self.view.take(self.solver.allocation.complete_table(self.counts))

    def margin_counts(self, margin: Margin) -> Array:
        """Give a margin's counts among the units that are fully classified on its variables."""
        codes = self.solver.allocation.codes[:, list(margin.axes)]
        observed = (codes < margin.sizes).all(1) & self.solver.used
        cells = np.ravel_multi_index(tuple(codes[observed].T), margin.sizes)
        return np.bincount(cells, self.counts[observed], math.prod(margin.sizes)) * 1.0

    @cached_property
    def is_sparse(self) -> bool:
        """Whether so few units are complete that the pseudo-count fit must check the variances."""
        return is_sparse(self)

    @cached_property
    def pseudo_count_fit(self) -> Uncertainty:
        """The fit with pseudo-counts; in a sparse table, the estimator is run again with them.

        They join the complete units, and all counts are then scaled back to the original total.
        """
        if not self.is_sparse:
            return super().pseudo_count_fit
        allocation, support = self.solver.allocation, self.solver.model.support
        full, partial = allocation.with_cells(np.flatnonzero(support))
        share = support / np.maximum(self.view.pull(self.view.take(support * 1.0)), 1)
        added = self.view.pull(pseudo_counts(self.model.support)) * share
        complete = allocation.complete_table(self.counts) + added
        counts = np.append(complete[support], self.counts[partial])
        counts *= self.nobs / (self.nobs + added.sum())
        solver = self.loosened(self.solver, full)
        working = solver.solve(counts[None]).theta[0]
        return DeltaMethod(viewed(solver.linearisation(counts, working), self.view), self.model)


# The most cells of a table that is refitted with pseudo-counts.
_REFITTED_CELLS = 1_000


def is_sparse(table: PointFit) -> bool:
    """Tell whether a cell has so few complete units that the estimated variances are unreliable.

    Only a fit to independent units, some of them incomplete, is ever called sparse, and only if it
    can be redone quickly with pseudo-counts.
    """
    solver, allocation = table.solver, table.solver.allocation
    return bool(
        table.sampling.independent
        and solver.takes_any_cell
        and allocation.n_cells <= _REFITTED_CELLS
        and (solver.used & ~allocation.complete).any()
        and table.complete_counts()[table.model.support].min() < SPARSE
    )
