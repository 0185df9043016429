"""A fit's joint distribution, and the estimated table that a measure or a test asks it for."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from incomplete_ct.data.scales import aligned
from incomplete_ct.data.settings import Setting
from incomplete_ct.data.variable import Variable, axis_of, shape_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.delta_method import DeltaMethod, Propagated, Uncertainty
from incomplete_ct.inference.estimates import Estimand, MarginalEstimates
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.standardisation import g_formula
from incomplete_ct.kernel.arrays import (
    ROUNDING,
    Array,
    Axes,
    Shape,
    cell_codes,
    group_rows,
    normalize,
)
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.views import Grouping, Margin
from incomplete_ct.likelihood.linearisation import Multinomial, projected
from incomplete_ct.likelihood.loglinear import LogLinear, saturated, separated

# A cell that has, or expects, fewer complete units than this is sparse.
SPARSE = 5
# The pseudo-count of a cell, and the most that all cells get together.
_PSEUDO_COUNT, MOST_PSEUDO_COUNTS = 0.5, 12


def pseudo_counts(support: Array) -> Array:
    """Give half a unit to each possible cell, or less if that would add more than twelve in all."""
    return support * min(_PSEUDO_COUNT, MOST_PSEUDO_COUNTS / support.sum())


def pseudo_counts_would_swamp(table: Table) -> bool:
    """Tell whether pseudo-counts would only blunt a summary of a large, well-filled table.

    Most would lie far from the diagonal, where they count for much in kappa, gamma or a margin.
    """
    cells, observed = table.model.support.sum(), table.observed
    if observed is None or _PSEUDO_COUNT * cells <= MOST_PSEUDO_COUNTS:
        return False
    # With 2 complete units to a cell, a summary of a large table needs no pseudo-counts.
    return bool(table.complete_units.sum() >= 2 * cells)


@dataclass(frozen=True)
class Distribution(ABC):
    """The estimated joint distribution of the categorical variables, perhaps too large to store.

    A dense fit sums its cells, a chain of regressions averages its completed rows, and
    imputations count theirs. `measurements` names the numeric predictors, which are in no table,
    and `observed` has the units behind the estimate.
    """

    variables: tuple[Variable, ...]
    measurements: tuple[Hashable, ...] = field(default=(), kw_only=True)
    observed: ObservedUnits | None = field(default=None, kw_only=True)

    @abstractmethod
    def _table_of(self, axes: Axes) -> Table:
        """Give the table of some distinct variables."""

    def table_of(self, *groups: Sequence[int]) -> Table:
        """Give the table of some groups of variables, in that order, with its uncertainty."""
        return self._table_of(self.distinct(*groups))

    def enclosing(self, *groups: Sequence[int]) -> Table:
        """Give the table in which to test a hypothesis about some variables: here, their margin."""
        return self.table_of(*groups)

    @cached_property
    def whole(self) -> Table:
        """The table of all the variables; a `LimitError` if it is too large to hold."""
        return self._table_of(tuple(range(len(self.variables))))

    @property
    def tested(self) -> Distribution:
        """The distribution in which a few variables are tested; by default, this one."""
        return self

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Give the table of strata, exposure and outcome, standardised over all other variables.

        The exposure is made independent of the other variables, and the outcome keeps its
        distribution given them all: the g-formula (Robins 1986).
        """
        return self.whole.standardised(strata, exposure, outcome)

    def standardised_at(self, strata: Axes, settings: Sequence[Setting], outcome: int) -> Table:
        """Give the table of strata, set columns and outcome, standardised over all the others."""
        return self.whole.standardised_at(strata, settings, outcome)

    def settable(self, name: Hashable) -> Variable | Array:
        """Give a category's variable, or a numeric predictor's data."""
        return self.variables[self.axis(name)]

    def standardised_over(self, named: Axes) -> list[Hashable]:
        """Name the columns that a `standardised` table of some variables is averaged over."""
        others = (v.name for axis, v in enumerate(self.variables) if axis not in named)
        return [*others, *self.measurements]

    def random_pair(self, axes: Axes) -> Table:
        """Give the table of two of some variables taken at random, with levels matched by label."""
        return self.table_of(axes).random_pair(tuple(range(len(axes))))

    def warn_if_lacking(self, *groups: Sequence[int]) -> None:
        """Warn if a result needs the interaction of some variables, and the fit has left it out."""
        return

    def axis(self, name: Any) -> int:
        """Give the axis of the variable with this name."""
        if isinstance(name, Hashable) and name in self.measurements:
            raise OptionError(
                f"{name!r} is a numeric predictor, so it is in no table. See coefficients() for "
                "its slope. A risk is standardised over it by adjust=True, or taken at its values "
                "by at=."
            )
        return axis_of(self.variables, name)

    def axes(self, names: Any, argument: str) -> Axes:
        """Give the axes of one name, several or None; an error names the option `argument`."""
        known = [variable.name for variable in self.variables]
        single = isinstance(names, Hashable) and names is not None and names in known
        return tuple(map(self.axis, [names] if single else as_names(names, argument)))

    def distinct(self, *groups: Sequence[int]) -> Axes:
        """Join groups of variables, which must not overlap."""
        axes = tuple(axis for group in groups for axis in group)
        for axis in axes:
            if axes.count(axis) > 1:
                name = self.variables[axis].name
                raise OptionError(f"{name!r} is named twice. Give each variable one role.")
        return axes

    def pick(self, axes: Iterable[int]) -> list[Variable]:
        """Give the variables at these axes."""
        return [self.variables[axis] for axis in axes]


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
        """The counts of the units complete on its variables; estimated, without `observed`."""
        if self.observed is None:
            return self.theta * self.nobs
        return self.observed.complete_counts(self.variables)

    @property
    def fewest_complete(self) -> float:
        """The least number of units, in a possible cell, with all the variables observed."""
        if self.observed is None:
            return math.inf
        return float(self.complete_units[self.model.support].min())

    @property
    def shares_of_units(self) -> Array:
        """The share of all the units to which its variables apply; if imputed, in each version."""
        return np.ones(1)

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
        source = g_formula(self.variables, self.model, self.theta, strata, (exposure,), outcome)
        small = self.table_of(strata, (exposure, outcome))
        return Transformed(small.variables, small.model, self, source, observed=self.observed)

    def standardised_at(self, strata: Axes, settings: Sequence[Setting], outcome: int) -> Table:
        """Give the table of strata, set columns and outcome, standardised by the `g_formula`."""
        axes, chosen = tuple(self.axis(s.name) for s in settings), [s.values for s in settings]
        source = g_formula(self.variables, self.model, self.theta, strata, axes, outcome, chosen)
        variables = (*self.pick(strata), *(s.variable for s in settings), self.variables[outcome])
        occurs = self.table_of(strata, (outcome,)).model.support.reshape(
            -1, 1, self.model.shape[outcome]
        )
        support = np.repeat(occurs, math.prod(map(len, chosen)), 1).ravel()
        return Transformed(variables, saturated(shape_of(variables), support), self, source)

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


@dataclass(frozen=True)
class RandomPair:
    """The view from the table of some `raters` to that of a random pair of them.

    Notes
    -----
    If c_k of a unit's r raters chose the level k, its share in the cell (k, l) is
    c_k (c_l − [k = l]) / (r (r − 1)).
    """

    raters: Sequence[Variable]

    @cached_property
    def _aligned(self) -> tuple[Variable, list[Array]]:
        return aligned(self.raters)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The pair, which has all the levels; it takes the first two raters' names."""
        union = replace(self._aligned[0], coarse={})
        return tuple(replace(union, name=rater.name) for rater in self.raters[:2])

    @property
    def shape(self) -> Shape:
        """The shape of the pair's table."""
        return shape_of(self.variables)

    def shares(self, codes: Array) -> tuple[Array, Array]:
        """Sort rows of the raters' `codes` into kinds; give each row's kind, and their tables."""
        (union, positions), raters = self._aligned, len(self.raters)
        choices = np.zeros((len(codes), len(union.levels)), np.int16)
        for places, column in zip(positions, codes.T, strict=True):
            choices[np.arange(len(codes)), places[column]] += 1
        examples, kinds = group_rows(choices)
        counts = choices[examples] * 1.0
        pairs = counts[:, :, None] * (counts[:, None] - np.eye(len(union.levels)))
        return kinds, pairs.reshape(len(pairs), -1) / (raters * (raters - 1))

    @cached_property
    def _of_cells(self) -> tuple[Grouping, Array]:
        shape = shape_of(self.raters)
        kinds, shares = self.shares(cell_codes(np.arange(np.prod(shape)), shape))
        return Grouping(kinds, len(shares)), shares

    def take(self, table: Array) -> Array:
        """Give the pair's table."""
        kinds, shares = self._of_cells
        return np.asarray(kinds.take(table) @ shares)

    def pull(self, gradient: Array) -> Array:
        """Apply the transpose."""
        kinds, shares = self._of_cells
        return kinds.pull(gradient @ shares.T)
