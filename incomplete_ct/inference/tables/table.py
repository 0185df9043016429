"""An estimated table: its variables, its model and its uncertainty."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from incomplete_ct.core.arrays import ROUNDING, Array, Axes, normalize
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.core.models.loglinear import LogLinear, saturated, separated
from incomplete_ct.core.variance.linearisation import Multinomial, projected
from incomplete_ct.inference.small_samples.pseudo_counts import pseudo_counts
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.g_formula import g_formula
from incomplete_ct.inference.tables.random_pair import RandomPair
from incomplete_ct.inference.variance.delta_method import DeltaMethod, Propagated, Uncertainty
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import MarginalEstimates

if TYPE_CHECKING:
    from incomplete_ct.inference.hypotheses.nested import NestedHypothesis


@dataclass(frozen=True)
class Table(Distribution):
    """An estimated table whose cells are all stored, with its log-linear model."""

    model: LogLinear

    @property
    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""

    @property
    @abstractmethod
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""

    @property
    def theta(self) -> Array:
        """The cell probabilities."""
        return self.uncertainty.theta

    @cached_property
    def cells(self) -> MarginalEstimates:
        """The cell probabilities with their variances."""
        return self.uncertainty.cells()

    @cached_property
    def pseudo_count_fit(self) -> Uncertainty:
        """The estimate smoothed by pseudo-counts, which gives intervals where a cell is empty.

        It is treated as a multinomial sample of the effective size, `nobs` over the design effect.
        """
        size = self.nobs / self._design_effect
        theta = self.model.m_step(normalize(self.theta * size + pseudo_counts(self.model.support)))
        return DeltaMethod(projected(Multinomial(theta, size), self.model, theta), self.model)

    def with_pseudo_counts(self) -> Table:
        """Give the pseudo-count fit as a table of its own."""
        return _WithPseudoCounts(self.variables, self.model, self)

    def with_unseen_levels(self, added: Callable[[Array], Array]) -> Uncertainty | None:
        """Give the observed table with units `added` to its possible cells, unseen levels' too.

        No fit puts anything in a level that never occurs, so this alone gives such a level an
        interval. It is None if every level occurs.
        """
        support, observed = self.model.support, self.observed
        if support.all() or observed is None:
            return None
        possible = observed.possible(self.variables, support)
        if (possible == support).all():
            return None
        seen = observed.complete_counts(self.variables)
        smoothed = Multinomial(normalize(seen + added(possible)), max(seen.sum(), ROUNDING))
        return DeltaMethod(smoothed, saturated(self.model.shape, possible))

    def informing(self, hypothesis: NestedHypothesis) -> tuple[Table, NestedHypothesis]:
        """Give the part of the table that bears on a hypothesis, and the hypothesis about it."""
        return self, hypothesis

    @property
    def _design_effect(self) -> float:
        """The cells' total variance over that of a multinomial sample, but at least 1."""
        known = np.isfinite(self.cells.variance)
        plain = (self.theta * (1 - self.theta))[known].sum() / self.nobs
        return max(self.cells.variance[known].sum() / plain, 1.0) if plain > 0 else 1.0

    @property
    def is_sparse(self) -> bool:
        """Whether so few units are complete that the pseudo-count fit must check the variances."""
        return False

    @cached_property
    def complete_units(self) -> Array:
        """The counts of the units that show all its variables; estimated, without `observed`."""
        if self.observed is None:
            return self.theta * self.nobs
        return self.observed.complete_counts(self.variables)

    @property
    def fewest_complete(self) -> float:
        """The least number of units, in a possible cell, that show all the table's variables."""
        if self.observed is None:
            return math.inf
        return float(self.complete_units[self.model.support].min())

    @property
    def is_imputed(self) -> bool:
        """Whether the table pools imputations."""
        return False

    @property
    def linearises_by_refitting(self) -> bool:
        """Whether a covariance costs a fit for each pattern, which is as slow as resampling."""
        return False

    @property
    def nearly_empty(self) -> bool:
        """Whether imputations put less than a unit in a cell on average, but not always nothing."""
        return False

    @property
    def on_boundary(self) -> bool:
        """Whether the fit holds a possible cell at zero."""
        return self.boundary_cells > 0

    @property
    def boundary_cells(self) -> int:
        """The number of possible cells that are estimated as zero."""
        return int(np.count_nonzero(self.model.support & (self.theta == 0)))

    @property
    def restricted(self) -> bool:
        """Whether the model is unsaturated, so that it may fix a measure, such as an odds ratio."""
        return not self.model.saturated

    def separates(self, groups: list[Axes], strata: Axes) -> bool:
        """Tell whether the model makes groups of variables independent within strata."""
        return separated(self.model, groups, strata)

    def lies_in(self, terms: Iterable[Axes]) -> bool:
        """Tell whether the model is that of these terms, or a smaller one."""
        return self.model_of(terms).contains(self.model.generators)

    def as_modelled(self, estimand: Estimand) -> tuple[Table, Estimand]:
        """Give the table that the model was fitted to, and the estimand as a function of it."""
        return self, estimand

    def margin(self, *groups: Sequence[int]) -> Margin:
        """View the margin of some groups of variables, which must not overlap."""
        return Margin(self.model.shape, self.distinct(*groups))

    def enclosing(self, *groups: Sequence[int]) -> Table:
        """Give the whole table, since its other variables inform a test."""
        return self

    def _table_of(self, axes: Axes) -> Table:
        if axes == tuple(range(len(self.variables))):
            return self
        view = Margin(self.model.shape, axes)
        model = saturated(view.sizes, view.take(self.model.support) > 0)
        return Marginal(
            tuple(self.pick(axes)),
            model,
            self,
            Estimand.identity(view),
            axes,
            observed=self.observed,
        )

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Give the table of strata, exposure and outcome, standardised by the `g_formula`."""
        source = g_formula(self.variables, self.model, self.theta, strata, exposure, outcome)
        small = self.table_of(strata, (exposure, outcome))
        return Transformed(small.variables, small.model, self, source, observed=self.observed)

    def random_pair(self, axes: Axes) -> Table:
        """Give the table of two of some variables taken at random, with levels matched by label."""
        table, view = self.table_of(axes), RandomPair(self.pick(axes))
        model = saturated(view.shape, view.take(table.model.support * 1.0) > 0)
        source = Estimand.identity(view)
        return Transformed(view.variables, model, table, source, observed=self.observed)

    def model_of(self, terms: Iterable[Axes]) -> LogLinear:
        """Make another model of the same cells."""
        return LogLinear(self.model.shape, terms, self.model.support)


@dataclass(frozen=True)
class _WithPseudoCounts(Table):
    """The pseudo-count fit of a `parent` table."""

    parent: Table

    @property
    def uncertainty(self) -> Uncertainty:
        return self.parent.pseudo_count_fit

    @property
    def nobs(self) -> float:
        return self.parent.nobs

    def as_modelled(self, estimand: Estimand) -> tuple[Table, Estimand]:
        table, restated = self.parent.as_modelled(estimand)
        return table.with_pseudo_counts(), restated


@dataclass(frozen=True)
class GivenTable(Table):
    """A table whose `estimate` and number of `units` are known already."""

    estimate: Uncertainty
    units: float

    @property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        return self.estimate

    @property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return self.units


@dataclass(frozen=True)
class Transformed(Table):
    """A table computed from a `parent` table by the estimand `source`."""

    parent: Table
    source: Estimand

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        return Propagated(self.parent.uncertainty, self.source)

    @cached_property
    def pseudo_count_fit(self) -> Uncertainty:
        """The fit with a little added to every cell, which gives intervals where one is empty."""
        return Propagated(self.parent.pseudo_count_fit, self.source)

    @property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return self.parent.nobs

    @property
    def is_sparse(self) -> bool:
        """Whether so few units are complete that the pseudo-count fit must check the variances."""
        return self.parent.is_sparse

    @property
    def is_imputed(self) -> bool:
        """Whether the table pools imputations."""
        return self.parent.is_imputed

    @property
    def nearly_empty(self) -> bool:
        """Whether imputations put less than a unit in a cell on average, but not always nothing."""
        return self.parent.nearly_empty

    @property
    def on_boundary(self) -> bool:
        """Whether the fit holds a possible cell at zero."""
        return self.parent.on_boundary

    @property
    def restricted(self) -> bool:
        """Whether the parent's model is unsaturated, so that it may fix a measure."""
        return self.parent.restricted

    def as_modelled(self, estimand: Estimand) -> tuple[Table, Estimand]:
        """Give the table that the model was fitted to, and the estimand as a function of it."""
        return self.parent.as_modelled(estimand.of(self.source))


@dataclass(frozen=True)
class Marginal(Transformed):
    """The sum of a parent's cells over all but the variables `kept`."""

    kept: Axes

    def _in_parent(self, axes: Iterable[int]) -> Axes:
        return tuple(self.kept[axis] for axis in axes)

    def separates(self, groups: list[Axes], strata: Axes) -> bool:
        """Tell whether the model makes groups of variables independent within strata."""
        return self.parent.separates(list(map(self._in_parent, groups)), self._in_parent(strata))

    def lies_in(self, terms: Iterable[Axes]) -> bool:
        """Tell whether the model is that of these terms, or a smaller one."""
        return self.parent.lies_in(map(self._in_parent, terms))


@dataclass(frozen=True)
class Refittable(Table):
    """A table to which other models can be fitted."""

    @abstractmethod
    def with_terms(self, terms: Iterable[Axes]) -> Refittable:
        """Fit another model in the same way."""
