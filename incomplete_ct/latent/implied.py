"""The tables that a latent class model implies, in which items are independent given the class.

The class is the chain's column 0.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, cast

import numpy as np

from incomplete_ct.chain.distribution import RowDistribution
from incomplete_ct.chain.families import CategoricalFamily
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.method_of_weights import ChainFit
from incomplete_ct.chain.row_average import RowAverage, Tabulation, Unobserved
from incomplete_ct.data.settings import Setting
from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, Axes, normalize
from incomplete_ct.likelihood.linearisation import Linearisation, OfCounts

_SMALL_CHANCE = 1e-5  # a smaller chance is on its way to zero,
_PART_OF_A_UNIT = 1e-3  # if the whole sample would also expect less than this of it
_NO_INFORMATION = 1e-4  # a direction is flat with less: a standard error of 100 in the log odds
_ROUNDING_BY_UNIT = 1e-9  # or with less than this for each unit, which is rounding


def least_chance(units: float) -> float:
    """Give the chance below which an estimate from so many units is on the boundary."""
    return min(_SMALL_CHANCE, _PART_OF_A_UNIT / units)


class Profile(NamedTuple):
    """An item's `chances` by class and level, and the `scores` of their logarithms.

    Those are derivatives in the parameters that stand at `place` among the chain's.
    """

    chances: Array
    scores: Array
    place: slice

    @classmethod
    def of(cls, fit: ChainFit, item: int) -> Profile:
        """Evaluate an item's regression in each class; a chance at the boundary becomes zero."""
        regression = fit.chain.regressions[fit.chain.targets.index(item)]
        place, classes = fit.chain.slice_of(item), np.arange(fit.rows.columns[0].levels)
        family, x = cast(CategoricalFamily, regression.family), regression.matrix([classes])
        each = (np.full(len(classes), level) for level in range(family.levels))
        densities = [family.density(x, y, fit.maximum.parameters[place]) for y in each]
        chances = np.exp([density.log for density in densities]).T
        scores = np.array([density.scores() for density in densities]).transpose(2, 0, 1)
        return cls(normalize(chances * (chances > least_chance(fit.counts.sum()))), scores, place)


def flat_directions_of_profiles(fit: ChainFit, items: Sequence[int]) -> tuple[Array, list[int]]:
    """Give the directions in which the likelihood is flat, and the items whose profiles move there.

    A chance at its boundary has such a direction too, but does not move along it.
    """
    values, vectors = np.linalg.eigh(fit.maximum.information)
    flat = vectors[:, values < max(_NO_INFORMATION, _ROUNDING_BY_UNIT * fit.counts.sum())]
    moving = []
    for item in items if flat.size else ():
        chances, scores, place = Profile.of(fit, item)
        # A chance that a flat direction moves by under 1e-4 is at its boundary, or not involved.
        if np.abs(chances[..., None] * scores @ flat[place]).max() > 1e-4:
            moving.append(item)
    return flat, moving


@dataclass(frozen=True, kw_only=True)
class ImpliedTabulation(Tabulation):
    """A table of any variables, from the `base` table of the class and the covariates among them.

    Notes
    -----
    With z the covariates and ρ_j the profile of item j, θ(k, z, y) = base(k, z) Π_j ρ_j(y_j | k).
    That is summed over the classes k, unless the class is one of the `axes`.
    """

    base: RowAverage

    @property
    def items(self) -> list[int]:
        """The items among the `axes`."""
        return [axis for axis in self.axes if axis not in self.base.tabulation.axes]

    @property
    def _order(self) -> list[int]:
        """The position among the `axes` of each variable of a `cube`, the class's first."""
        axes = [axis for axis in (*self.base.tabulation.axes, *self.items) if axis in self.axes]
        return list(map(self.axes.index, axes))

    def used(self, item: int) -> Array:
        """Give the table's position of each of an item's levels."""
        return self.levels[self.axes.index(item)]

    def given_class(self, profiles: Sequence[Profile]) -> Array:
        """Give the items' joint distribution in each class, with an axis for each item."""
        factors = []
        for position, (item, profile) in enumerate(zip(self.items, profiles, strict=True)):
            chances = np.zeros((len(profile.chances), self.shape[self.axes.index(item)]))
            chances[:, self.used(item)] = profile.chances
            others = [1 + other for other in range(len(profiles)) if other != position]
            factors.append(np.expand_dims(chances, others))
        classes = self.base.tabulation.shape[0]
        return reduce(np.multiply, factors, np.ones((classes, *[1] * len(profiles))))

    def table(self, base: Array, given_class: Array) -> Array:
        """Multiply a base table by the items' distribution in each class."""
        by_class = (factor.reshape(len(given_class), -1) for factor in (base, given_class))
        cells = np.einsum("kz,ky->kzy" if 0 in self.axes else "kz,ky->zy", *by_class)
        cube = cells.reshape([self.shape[position] for position in self._order])
        return cube.transpose(np.argsort(self._order)).ravel()

    def by_class(self, gradient: Array) -> Array:
        """Lay gradients in the table out by class, cell of the covariates and cell of the items."""
        cube = gradient.reshape(-1, *self.shape).transpose(0, *(1 + p for p in self._order))
        classes, *covariates = self.base.tabulation.shape
        return cube.reshape(
            len(cube), classes if 0 in self.axes else 1, np.prod(covariates, dtype=int), -1
        )

    def mean(self, rows: CompletedRows) -> Array:
        """Give the table at the parameters and counts of some `rows`."""
        profiles = [Profile.of(rows.fit, item) for item in self.items]
        return self.table(self.base.tabulation.mean(rows), self.given_class(profiles))

    def linearised(self, rows: CompletedRows, apart: Sequence[Unobserved]) -> Linearisation:
        """Give the table with its linearisation."""
        return ImpliedTable(rows, self)


class ImpliedTable(OfCounts):
    """An implied table, which varies with its base table and with the items' parameters."""

    def __init__(self, rows: CompletedRows, tabulation: ImpliedTabulation) -> None:
        self._rows, self._tabulation, self._base = rows, tabulation, tabulation.base
        self._profiles = [Profile.of(rows.fit, item) for item in tabulation.items]
        self.counts, self.theta = rows.fit.counts, tabulation.table(self._base.theta, self._given)

    @cached_property
    def _given(self) -> Array:
        return self._tabulation.given_class(self._profiles)

    def _pulled(self, gradient: Array) -> tuple[Array, Array]:
        """Turn gradients in θ into gradients in the base table, and in the chain's parameters."""
        tabulation, classes = self._tabulation, len(self._given)
        cube, given = tabulation.by_class(gradient), self._given.reshape(classes, -1, 1)
        of_base = (cube @ given).reshape(len(cube), -1)
        mass = (self._base.theta.reshape(classes, 1, -1) @ cube) * given.swapaxes(1, 2)
        mass = mass.reshape(len(cube), *self._given.shape)
        of_parameters = np.zeros((len(cube), len(self._rows.parameters)))
        for axis, (item, profile) in enumerate(
            zip(tabulation.items, self._profiles, strict=True), 2
        ):
            of_logs = mass.sum(tuple(other for other in range(2, mass.ndim) if other != axis))
            of_levels = of_logs[..., tabulation.used(item)]
            of_parameters[:, profile.place] = np.tensordot(of_levels, profile.scores, 2)
        return of_base, of_parameters

    def influence(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to the count of each row."""
        of_base, of_parameters = self._pulled(gradient)
        return self._base.influence(of_base) + of_parameters @ self._rows.bread @ self._rows.scores

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        of_base, of_parameters = self._pulled(gradient)
        return np.asarray(
            self._base.flat_slopes(of_base) + of_parameters @ self._rows.flat_directions
        )

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return self._base.identified

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        if len(self.theta) > limits.DENSE_CELLS:
            raise LimitError(
                f"The standard errors of {len(self.theta):,} cells would take too long. Use "
                "margin('class') and profiles(), or margin() for a few items."
            )
        return super().variances()


@dataclass(frozen=True, kw_only=True)
class LatentDistribution(RowDistribution):
    """The distribution of the class, which is first, the `items` and any categorical covariates.

    If it is `fitted`, its tables follow the model. Otherwise they are of the completed rows, and
    can test the model.
    """

    items: range

    def _table(self, tabulation: Tabulation) -> Table:
        if not self.fitted:
            return self._completing(tabulation.axes)._table(tabulation)
        if tabulation.settings:  # its only variables are the class and covariates
            return super()._table(tabulation)
        layout = tabulation.axes, tabulation.shape, tabulation.levels
        return super()._table(ImpliedTabulation(*layout, fitted=True, base=self._base(tabulation)))

    def _counts(self, tabulation: Tabulation) -> Array:
        return self._completing(tabulation.axes)._counts(tabulation)

    def _completing(self, axes: Axes) -> RowDistribution:
        """Give the rows with some items filled in too; the fit itself has no need of them."""
        (sample,) = self.samples
        if (fit := sample.rows.fit.completing(axes)) is not sample.rows.fit:
            sample = replace(sample, rows=replace(sample.rows, fit=fit))
        return RowDistribution(self.variables, [sample], self.used, False)

    @cached_property
    def _bases(self) -> dict[Axes, RowAverage]:
        """A cache, since the profiles of all the items share one table of the classes."""
        return {}

    def _base(self, tabulation: Tabulation) -> RowAverage:
        """Give the fitted table of the class, and of the covariates that a table has."""
        axes = (0, *(axis for axis in tabulation.axes if axis and axis not in self.items))
        base, rows = self._tabulation(axes, True), self.samples[0].rows
        if axes not in self._bases:
            self._bases[axes] = RowAverage(rows, base)
        return self._bases[axes]

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Set every row's exposure to each level in turn, and average its classes' chances."""
        self._require_covariates((*strata, exposure), outcome)
        return super().standardised(strata, exposure, outcome)

    def standardised_at(self, strata: Axes, settings: Sequence[Setting], outcome: int) -> Table:
        """Set some covariates of every row to their values in turn, and average in the same way."""
        self._require_covariates((*strata, *(self._column_of(s.name) for s in settings)), outcome)
        return super().standardised_at(strata, settings, outcome)

    def _require_covariates(self, axes: Axes, outcome: int) -> None:
        if outcome != 0 or any(axis in self.items for axis in axes):
            raise OptionError(
                "adjust=True and at= standardise the chance of a class over the other covariates, "
                "as in risks('class', covariate, event=1, adjust=True). For items, leave them out."
            )

    def standardised_over(self, named: Axes) -> list[Hashable]:
        """Name the covariates that a `standardised` table of some variables is averaged over."""
        return super().standardised_over((*named, *self.items))
