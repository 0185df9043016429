"""The table of two variables within strata, and the checks of their levels."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import versus
from incomplete_ct.data.scales import aligned, read_scores, require_order, spacing
from incomplete_ct.data.variable import Variable, axis_of
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import Estimand
from incomplete_ct.inference.table import Distribution, Table, Transformed
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.types import Scores
from incomplete_ct.kernel.views import Grouping, Margin, leading
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.likelihood.linearisation import Map
from incomplete_ct.likelihood.loglinear import LogLinear, saturated


def levels_used(table: Table, axis: int) -> Array:
    """Mark the levels of a variable that can occur."""
    return Margin(table.model.shape, (axis,)).take(table.model.support) > 0


def require_variation(table: Table, axes: Axes) -> None:
    """Refuse variables that have one level."""
    for axis in axes:
        if levels_used(table, axis).sum() < 2:
            raise InferenceError(
                f"{table.variables[axis].name!r} has only one level in these data, so it cannot "
                "be compared with anything. Check the data. If it is an outcome that no unit had, "
                "name both its levels in levels=, and ask for risks() or risk_difference()."
            )


def find_pair(distribution: Distribution, a: Hashable, b: Hashable, given: Axes = ()) -> Axes:
    """Give the axes of `a` and `b`; both may be None if only two variables are not `given`."""
    left = tuple(v for v in range(len(distribution.variables)) if v not in given)
    if a is None and b is None and len(left) == 2:
        return left
    if a is None or b is None:
        names = listing(variable.name for variable in distribution.variables)
        raise OptionError(f"Name the two variables to compare, from {names}.")
    return distribution.axis(a), distribution.axis(b)


@dataclass(frozen=True)
class TwoWay:
    """A two-way table within strata: the last two variables of `table` are the pair.

    Levels that cannot occur are dropped, except from the sides that are `whole`: 0 for the rows,
    and 1 for the columns.
    """

    table: Table
    whole: Axes = ()

    @classmethod
    def of(cls, distribution: Distribution, a: Hashable, b: Hashable, given: Axes = ()) -> TwoWay:
        """Ask a fit for the table of two variables within strata."""
        return cls(distribution.table_of(given, find_pair(distribution, a, b, given)))

    @classmethod
    def paired(cls, distribution: Distribution, a: Hashable, b: Hashable) -> TwoWay:
        """Ask a fit for the square table of two paired variables, which share all their levels."""
        table = distribution.table_of(find_pair(distribution, a, b))
        union, (rows, columns) = aligned(table.variables)
        size = len(union.levels)
        view = Grouping((rows[:, None] * size + columns).ravel(), size**2)
        variables = tuple(
            replace(
                union,
                name=v.name,
                coarse={label: tuple(at[list(of)]) for label, of in v.coarse.items()},
            )
            for v, at in zip(table.variables, (rows, columns), strict=True)
        )
        model = saturated((size, size), view.take(table.model.support * 1.0) > 0)
        source = Estimand.identity(view)
        return cls(Transformed(variables, model, table, source, observed=table.observed), (0, 1))

    def __post_init__(self) -> None:
        varying = [side for side in (0, 1) if side not in self.whole or len(self.used[side]) < 2]
        require_variation(self.table, tuple(self.view.axes[side - 2] for side in varying))

    @functools.cached_property
    def view(self) -> Margin:
        """The identity view of the table."""
        return leading(self.table.model.shape)

    @property
    def pair(self) -> list[Variable]:
        """The two variables."""
        return list(self.table.variables[-2:])

    @property
    def strata(self) -> list[Variable]:
        """The variables that define the strata."""
        return list(self.table.variables[:-2])

    @property
    def names(self) -> str:
        """The two names, as in "a and b"."""
        return in_words(variable.name for variable in self.pair)

    @property
    def within(self) -> str:
        """The words " given c and d" for the strata, or nothing if there are none."""
        return f" given {in_words(v.name for v in self.strata)}" if self.strata else ""

    @functools.cached_property
    def used(self) -> list[Array]:
        """The positions of the levels of the two variables that are kept."""
        sides = enumerate(self.view.axes[-2:])
        return [np.flatnonzero(levels_used(self.table, v) | (s in self.whole)) for s, v in sides]

    def cube(self, small: Array) -> Array:
        """Reshape flat tables to (..., stratum, row, column), dropping levels that cannot occur."""
        *strata, rows, columns = self.view.sizes
        cube = small.reshape(*small.shape[:-1], math.prod(strata), rows, columns)
        return cube[..., self.used[0][:, None], self.used[1]]

    def warn_if_imputed_alike(self, distribution: Distribution) -> None:
        """Warn if the fit's imputations gave the pair the same association in every stratum."""
        if self.strata:
            distribution.warn_if_lacking([distribution.axis(v.name) for v in self.table.variables])

    def placed(self, cube: Array) -> Array:
        """Undo `cube`, with zeros at the dropped levels; one two-way table fills every stratum."""
        *strata, rows, columns = self.view.sizes
        placed = np.zeros((*cube.shape[:-3], math.prod(strata), rows, columns))
        placed[..., self.used[0][:, None], self.used[1]] = cube
        return placed.reshape(*cube.shape[:-3], -1)

    @property
    def estimate(self) -> Array:
        """The estimated probabilities, by stratum, row and column."""
        return self.cube(self.table.theta)

    @functools.cached_property
    def independence(self) -> LogLinear:
        """The model in which the pair is independent within strata."""
        *strata, row, column = self.view.axes
        return self.table.model_of([(*strata, row), (*strata, column)])

    @functools.cached_property
    def complete(self) -> Array:
        """The counts of the units with all the variables observed, by stratum, row and column."""
        return self.cube(self.table.complete_units)

    @functools.cached_property
    def identified_strata(self) -> Array:
        """A factor for a `cube`: 0 for a stratum that the data do not identify, and else 1."""
        kept = np.ones((len(self.estimate), 1, 1))
        if self.strata and not self.table.is_imputed:
            for axis in (1, 2):  # only a level that no complete unit has there can be the cause
                kept[((self.estimate.sum(axis) > 0) & (self.complete.sum(axis) == 0)).any(1)] = 0
            if not kept.all():
                kept[~np.isnan(self.cube(self.table.cells.variance)).any((1, 2))] = 1
        return kept

    def require_two_by_two(self, what: str, instead: str) -> None:
        """Refuse a table larger than 2 x 2 for the method `what`, and suggest `instead`."""
        if [len(levels) for levels in self.used] != [2, 2]:
            shape = " x ".join(str(len(levels)) for levels in self.used)
            raise InferenceError(
                f"{what} needs two levels each, and {self.names} make a {shape} table. "
                f"Use {instead}, or merge levels first."
            )

    def require_strata(self, what: str) -> None:
        """Refuse a table without strata."""
        if not self.strata:
            raise OptionError(f"{what} needs strata. Name the variables that define them in given.")

    def versus(self, side: int) -> pd.Index:
        """Label each later level against the first, for the rows (`side` 0) or the columns (1)."""
        variable = self.pair[side]
        return versus(variable.name, [variable.levels[position] for position in self.used[side]])

    @property
    def is_independent_by_model(self) -> bool:
        """Whether the fitted model makes the two variables independent within the strata."""
        axes = self.view.axes
        return self.table.separates([axes[-2:-1], axes[-1:]], axes[:-2])

    def scores(self, given: Scores, what: str, sides: Axes = (0, 1)) -> list[Array]:
        """Give the row and column scores: those `given`, or else places in the scale.

        A variable of three or more levels that is not among the `sides` gets an indicator of each.
        """
        given = as_mapping(given, "scores", "{'dose': [0, 1, 5]}")
        for name in given:
            if axis_of(self.pair, name) not in sides:
                raise OptionError(
                    f"{what} takes no scores for {name!r}. Choose a kind= that does: 'row_means' "
                    "for the second variable, 'column_means' for the first, or 'correlation'."
                )
        found = []
        for side, (variable, used) in enumerate(zip(self.pair, self.used, strict=True)):
            if given.get(variable.name) is not None:
                found.append(read_scores(variable, given[variable.name], used))
            elif len(used) == 2:
                found.append(used * 1.0)
            elif side in sides:
                require_order(variable, what)
                found.append(spacing(variable, used, what))
            else:
                found.append(np.eye(len(used)))
        return found

    def estimand(self, function: Map, derivative: Map) -> Estimand:
        """Make an estimand of one number, from its value and slopes as functions of a `cube`."""

        def slopes(small: Array) -> Array:
            cube = self.cube(small)
            return self.placed(derivative(cube) * (cube > 0))[..., None, :]

        return Estimand(self.view, lambda small: function(self.cube(small))[..., None], slopes)
