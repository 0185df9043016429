"""An estimated table: its variables, its model and its uncertainty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from incomplete_ct._checks import as_names
from incomplete_ct._progress import Tick, silent
from incomplete_ct.core.arrays import Array, Axes, normalize
from incomplete_ct.core.model import LogLinear, hierarchical
from incomplete_ct.core.replication import Replicates
from incomplete_ct.core.sensitivity import Multinomial, Sensitivity, projected, viewed
from incomplete_ct.core.solver import Solver
from incomplete_ct.core.views import Margin, View
from incomplete_ct.data.variable import Variable, axis_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.rubin import ImputedCounts, ImputedSurvey
from incomplete_ct.inference.sampling import Sampling
from incomplete_ct.inference.uncertainty import Delta, Replicated, Spread, Uncertainty

_REFITTED_TWIN_CELLS = 1_000


def pseudo_counts(support: Array) -> Array:
    """Give half a unit to each possible cell, or less if that would add over twelve."""
    return support * min(0.5, 12 / support.sum())


def complete_data(counts: Array, model: LogLinear, nobs: float) -> Delta:
    """Describe a model's fit to a table of `nobs` fully classified units."""
    theta = model.project(normalize(counts))
    return Delta(projected(Multinomial(theta, nobs), model, theta), model)


@dataclass(frozen=True)
class Table(ABC):
    """What measures and tests know of a fit."""

    variables: tuple[Variable, ...]
    model: LogLinear

    @property
    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""

    @property
    @abstractmethod
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""

    @abstractmethod
    def with_terms(self, terms: Iterable[Axes]) -> Table:
        """Fit another model in the same way."""

    @property
    def theta(self) -> Array:
        """The cell probabilities."""
        return self.uncertainty.theta

    @cached_property
    def cells(self) -> Spread:
        """The cell probabilities with their variances."""
        return self.uncertainty.cells()

    @cached_property
    def twin(self) -> Uncertainty:
        """The fit with a little added to every cell, which gives intervals where one is empty."""
        size = self.nobs / self._design_effect
        return complete_data(
            self.theta * size + pseudo_counts(self.model.support), self.model, size
        )

    @property
    def _design_effect(self) -> float:
        known = np.isfinite(self.cells.variance)
        plain = (self.theta * (1 - self.theta))[known].sum() / self.nobs
        return max(self.cells.variance[known].sum() / plain, 1.0) if plain > 0 else 1.0

    @property
    def fragile(self) -> bool:
        """Whether so few units are complete that variances need a second opinion from `twin`."""
        return False

    def axes(self, names: Any, argument: str) -> Axes:
        """Find one variable, several, or none."""
        known = [variable.name for variable in self.variables]
        single = isinstance(names, Hashable) and names is not None and names in known
        listed = [names] if single else as_names(names, argument)
        return tuple(axis_of(self.variables, name) for name in listed)

    def margin(self, *groups: Sequence[int]) -> Margin:
        """View the margin of some groups of variables, which must not overlap."""
        axes = tuple(axis for group in groups for axis in group)
        for axis in axes:
            if axes.count(axis) > 1:
                name = self.variables[axis].name
                raise OptionError(f"{name!r} is named twice. Give each variable one role.")
        return Margin(self.model.shape, axes)

    def pick(self, axes: Iterable[int]) -> list[Variable]:
        """Give some of the variables."""
        return [self.variables[axis] for axis in axes]

    def _model(self, terms: Iterable[Axes]) -> LogLinear:
        return LogLinear(self.model.shape, terms, self.model.support)


@dataclass(frozen=True)
class Solved(Table):
    """A `view` of the `working` table that a solver made of the counts.

    The working table also has any auxiliary variables and indicators of missingness.
    """

    solver: Solver
    counts: Array
    working: Array
    view: View
    sampling: Sampling
    replicates: Replicates | None = None
    refits: Array | None = None

    @cached_property
    def own(self) -> Sensitivity:
        """How the working table would vary if the units were independent."""
        return self.solver.sensitivity(self.counts, self.working)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        sampling, replicates = self.sampling, self.replicates
        total = sampling.total_root(self.counts, self.solver.used, replicates)
        common = viewed(sampling.apply(self.own), self.view), self.model, sampling.df, total
        if replicates is None or self.refits is None:
            return Delta(*common)
        return Replicated(*common, replicates=self.view.take(self.refits), scales=replicates.scales)

    @cached_property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return float(self.counts @ self.solver.used)

    def replicated(self, replicates: Replicates | None, tick: Tick = silent) -> Solved:
        """Take the covariance from refits to these replicates."""
        if replicates is None:
            return self
        refits = self.solver.near(self.working).solve_many(replicates.counts, tick).theta
        # A replicate without a usable unit has no estimate, and so says nothing.
        refits[refits.sum(-1) < 0.5] = self.working
        return replace(self, replicates=replicates, refits=refits)

    def with_terms(self, terms: Iterable[Axes]) -> Solved:
        """Fit another model in the same way."""
        own, terms = self.solver.model, list(terms)
        solver = self.solver.for_model(hierarchical(own.shape, terms, own.support), self.counts)
        working = solver.solve(self.counts[None]).theta[0]
        table = replace(self, model=self._model(terms), solver=solver, working=working)
        return table.replicated(self.replicates)

    def complete_counts(self) -> Array:
        """Give the counts of the complete units, in the reported table."""
        return self.view.take(self.solver.allocation.complete_table(self.counts))

    @cached_property
    def fragile(self) -> bool:
        """Whether so few units are complete that variances need a second opinion from `twin`."""
        solver, allocation = self.solver, self.solver.allocation
        return bool(
            type(self.sampling) is Sampling
            and solver.takes_any_cell
            and allocation.n_cells <= _REFITTED_TWIN_CELLS
            and (solver.used & ~allocation.complete).any()
            and self.complete_counts()[self.model.support].min() < 5
        )

    @cached_property
    def twin(self) -> Uncertainty:
        """The fit with a little added to every cell, which gives intervals where one is empty."""
        if not self.fragile:
            return super().twin
        allocation, support = self.solver.allocation, self.solver.model.support
        full, partial = allocation.with_cells(np.flatnonzero(support))
        share = support / np.maximum(self.view.pull(self.view.take(support * 1.0)), 1)
        added = self.view.pull(pseudo_counts(self.model.support)) * share
        counts = np.append(
            (allocation.complete_table(self.counts) + added)[support], self.counts[partial]
        )
        counts *= self.nobs / (self.nobs + added.sum())
        solver = self.solver.rough(full)
        working = solver.solve(counts[None]).theta[0]
        return Delta(viewed(solver.sensitivity(counts, working), self.view), self.model)


@dataclass(frozen=True)
class Pooled(Table):
    """The pooled fits to `completed` tables of counts, one a row.

    Attributes
    ----------
    kept : tuple
        The terms that the imputations preserve; no test may need others.
    surveys : tuple, optional
        Each completed data set's own fit, where a design gives its variance.
    """

    completed: Array
    kept: tuple[Axes, ...]
    surveys: tuple[Solved, ...] = ()

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        if not self.surveys:
            return ImputedCounts(self.completed, self.model)
        return ImputedSurvey([fit.uncertainty for fit in self.surveys], self.surveys[0].sampling.df)

    @cached_property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return float(self.completed[0].sum())

    def with_terms(self, terms: Iterable[Axes]) -> Pooled:
        """Fit another model in the same way."""
        terms = list(terms)
        if not self._model(self.kept).contains(terms):
            raise OptionError(
                "The imputation model lacks terms that this test needs, so the test would be "
                "biased. Impute again with the full table: the constructor, or imputation_model=."
            )
        surveys = tuple(fit.with_terms(terms) for fit in self.surveys)
        return replace(self, model=self._model(terms), surveys=surveys)
