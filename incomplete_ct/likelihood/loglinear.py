"""Hierarchical log-linear models, of a table that may have impossible cells or of its margin."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial, reduce
from operator import mul

import numpy as np

from incomplete_ct.kernel.arrays import (
    TRACE,
    Array,
    Axes,
    Shape,
    chunks,
    keep_axes,
    normalize,
    ratio,
    totals,
)
from incomplete_ct.kernel.linalg import inverse_root, rank
from incomplete_ct.kernel.views import Margin, Product, View
from incomplete_ct.likelihood.model_matrix import (
    CellMatrix,
    CornerMatrix,
    DenseMatrix,
    LogLinearMatrix,
    check_parameters,
    closure,
)
from incomplete_ct.likelihood.multinomial import Likelihood
from incomplete_ct.likelihood.newton import resume

# Up to this many cells, a batch's margins are quicker by matrix products than by sums.
_SMALL_TABLE = 100
_SMALL_CELL = 1e-6  # a smaller cell may be on the boundary,
_OF_EVEN_SHARE = 0.01  # if it also has less than this part of an even share
# It is on the boundary if a free direction gives it this share of the largest squared move,
_MOVED = 1e-9
_VANISHING_MASS = 1e-5  # and all such cells together hold less than this
# The most cycles of proportional fitting from an even table, and from an earlier fit.
_CYCLES, _CYCLES_FROM_NEAR = 20, 2
# Proportional fitting has converged when a cycle changes no cell by this share of itself.
_FITTED = 1e-12


def maximal(terms: Iterable[Iterable[int]]) -> tuple[Axes, ...]:
    """Give the generating class: the terms that no other term contains."""
    kept: list[frozenset[int]] = []
    larger: list[frozenset[int]] = []
    sets = {frozenset(term) for term in terms}
    sets -= {term - {v} for term in sets for v in term}  # all but settles an expanded formula
    for term in sorted(sets, key=len, reverse=True):
        if kept and len(kept[-1]) > len(term):
            larger = kept.copy()
        if not any(term < other for other in larger):
            kept.append(term)
    return tuple(sorted(tuple(sorted(term)) for term in kept))


def count_parameters(shape: Sequence[int], generators: Iterable[Axes]) -> int:
    """Count the free parameters of a hierarchical model in which every cell is possible."""
    return sum(math.prod(shape[v] - 1 for v in term) for term in closure(generators)) - 1


class LogLinear:
    """A hierarchical log-linear model in which every variable appears.

    Notes
    -----
    log θ = X β on the possible cells, which `support` marks. The `generators` are the model's
    highest terms, and X has a column for every contrast within one of them.

    References
    ----------
    Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, chapter 2.
    """

    def __init__(self, shape: Shape, terms: Iterable[Iterable[int]], support: Array) -> None:
        self.shape, self.generators, self.support = shape, maximal(terms), support
        self.saturated = len(self.generators) == 1

    @property
    def concave(self) -> bool:
        """Whether the likelihood of incomplete counts is known to have one mode."""
        apart = sum(map(len, self.generators)) == len(self.shape)
        return self.saturated or (apart and bool(self.support.all()))

    @cached_property
    def matrix(self) -> CornerMatrix:
        """The model matrix X, intercept included."""
        return CornerMatrix(self.shape, self.generators)

    @cached_property
    def closed_form(self) -> bool:
        """Whether the fit to a complete table is a product of its margins."""
        if self.saturated:
            return True
        if self._cliques is None:
            return False
        return bool(self.support.all()) or not self._product(self.support)[~self.support].any()

    @cached_property
    def _cliques(self) -> list[tuple[Axes, Axes]] | None:
        """Each clique and its separator, by Graham's reduction; None if not decomposable."""
        left, peeled = [set(term) for term in self.generators], []
        if len(left) > len(self.shape):
            return None
        while left:
            for term in left:
                others = [other for other in left if other is not term]
                overlap = term & set().union(*others)
                if not others or any(overlap <= other for other in others):
                    peeled.append((tuple(term), tuple(overlap)))
                    left = others
                    break
            else:
                return None
        return peeled

    @cached_property
    def _adders(self) -> list[list[Array]]:
        """For each clique and its separator, the matrix that maps a table to each cell's margin."""
        margins = ([Margin(self.shape, axes) for axes in pair] for pair in self._cliques or ())
        cells = np.eye(len(self.support))
        return [[margin.pull(margin.take(cells)) for margin in pair] for pair in margins]

    def _product(self, table: Array) -> Array:
        """Give a decomposable model's fit: its clique margins over its separator margins."""
        if table.size > _SMALL_TABLE >= table.shape[-1]:
            return reduce(mul, (ratio(table @ top, table @ bottom) for top, bottom in self._adders))
        cube, ndim = table.reshape(-1, *self.shape), len(self.shape)
        fitted = np.ones(1)
        for clique, overlap in self._cliques or ():
            margin = keep_axes(cube, clique, ndim)
            fitted = fitted * ratio(margin, keep_axes(margin, overlap, ndim))
        return fitted.reshape(table.shape)

    def m_step(self, table: Array, near: Array | None = None) -> Array:
        """Give the maximum-likelihood fit to complete tables: the M-step of EM.

        `near` may hold an earlier fit for each table, from which an iteration is shorter.

        Notes
        -----
        The fit has the table's marginal proportions on every generator. If the model is
        decomposable, and structural zeros do not interfere, it is a product over the cliques C. The
        separator S is the overlap of C with the cliques after it, and the last n_S is the total::

            θ = Π_C n_C / n_S

        Otherwise proportional fitting finds it, and Newton's method finishes where that is slow.

        References
        ----------
        Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, chapter 3.
        """
        if self.saturated:
            return normalize(table)
        if self.closed_form:
            return self._product(table)
        # No fit could match margins that count units in impossible cells.
        rows = normalize(table.reshape(-1, table.shape[-1]) * self.support)
        theta, cycles = np.broadcast_to(normalize(self.support * 1.0), rows.shape), _CYCLES
        if near is not None:
            near, cycles = near.reshape(rows.shape), _CYCLES_FROM_NEAR
            theta = np.where(((near == 0) & (rows > 0)).any(-1, keepdims=True), theta, near)
        parts = [
            self._iterate(rows[part], theta[part], cycles)
            for part in chunks(len(rows), table.shape[-1] + self.matrix.size**2)
        ]
        return self.snap(np.concatenate(parts), rows > 0).reshape(table.shape)

    @cached_property
    def _margins(self) -> list[View]:
        """The margin of each generator."""
        margins = [Margin(self.shape, term) for term in self.generators]
        if len(self.support) > _SMALL_TABLE:
            return list(margins)
        return [Product(margin.take(np.eye(len(self.support)))) for margin in margins]

    def _iterate(self, tables: Array, theta: Array, cycles: int) -> Array:
        """Fit tables of proportions from θ: some `cycles` of proportional fitting, then Newton.

        A cycle is far cheaper than a step, and at once matches an empty or tiny margin, which
        steps approach by a factor of only e each.
        """
        theta, moving = self.proportional_fitting(tables, theta, cycles)
        if moving.any():
            likelihood = Likelihood.of_table(tables[moving])
            theta[moving] = resume(likelihood, self.matrix, theta[moving]).theta
        return theta

    def proportional_fitting(self, tables: Array, theta: Array, cycles: int) -> tuple[Array, Array]:
        """Rescale θ to the tables' margins for some `cycles`; also mark those that still move."""
        targets = [margin.take(tables) for margin in self._margins]
        for _ in range(cycles):
            before = theta
            for margin, target in zip(self._margins, targets, strict=True):
                theta = theta * margin.pull(ratio(target, margin.take(theta)))
            moving = np.any(np.abs(theta - before) > _FITTED * before, -1)
            if not moving.any():
                break
        return theta, moving

    def snap(self, theta: Array, occupied: Array) -> Array:
        """Set to zero the boundary cells, which Newton's method approaches but never reaches.

        A small cell that is not `occupied` is on the boundary if some direction of the coefficients
        changes it, and changes no large or occupied cell.
        """
        solid = (theta > min(_SMALL_CELL, _OF_EVEN_SHARE / theta.shape[-1])) | occupied
        theta = theta.copy()
        rows = np.flatnonzero(((theta > 0) & ~solid).any(-1))
        if len(rows):
            loose = {key: self._loose(cells) for key, cells in _distinct(solid[rows]).items()}
            vanishing = np.array([loose[cells.tobytes()] for cells in solid[rows]])
            vanishing &= totals(theta[rows] * vanishing) < _VANISHING_MASS
            theta[rows] = normalize(theta[rows] * ~vanishing)
        return theta

    def _loose(self, solid: Array) -> Array:
        """Mark the cells that the coefficients can change without changing a `solid` one."""
        free = inverse_root(self.matrix.gram(solid * 1.0))[1]
        if not free.size:
            return np.zeros(len(solid), bool)
        return (self.matrix.quadratic(free @ free.T) > _MOVED * (free**2).max()) & ~solid

    def tangent(self, theta: Array) -> LogLinearMatrix:
        """Give a model matrix whose columns span the moves of log θ, the constant included."""
        return CellMatrix(np.flatnonzero(theta), len(theta)) if self.saturated else self.matrix

    def complete_information(
        self, theta: Array, tangent: LogLinearMatrix, completed: Array
    ) -> Array:
        """Give the complete-data information N X' diag(θ) X, for the total N of `completed`."""
        return tangent.gram(theta * completed.sum())

    def dimension(self, cells: Array) -> int:
        """Count the free parameters when only some cells are possible.

        Notes
        -----
        It is the rank of the model matrix on those cells, less one for the total. For a
        decomposable model that is Σ_C (cells of C − cells of its overlap S), counting the marginal
        cells that are not empty.

        References
        ----------
        Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, chapter 5.
        """
        if self.saturated:
            return int(cells.sum()) - 1
        if cells.all():
            return count_parameters(self.shape, self.generators)
        if self.closed_form and self._cliques is not None:
            filled = partial(_count_margin, cells.reshape(self.shape))
            return sum(filled(clique) - filled(overlap) for clique, overlap in self._cliques)
        return rank(self.matrix.gram(cells * 1.0)) - 1

    def contains(self, terms: Iterable[Axes]) -> bool:
        """Tell whether the model has all these terms."""
        return all(
            any(set(term) <= set(generator) for generator in self.generators) for term in terms
        )


def saturated(shape: Shape, support: Array) -> LogLinear:
    """Make the model that leaves every possible cell free."""
    return LogLinear(shape, [range(len(shape))], support)


def on_margin(margin: Margin, terms: Iterable[Axes], support: Array) -> LogLinear:
    """Make the model of a margin from terms that number the whole table's variables."""
    inner = [[margin.axes.index(v) for v in term] for term in terms]
    return LogLinear(margin.sizes, inner, margin.take(support) > 0)


def reach(terms: tuple[Axes, ...], start: Axes, blocked: Axes) -> set[int]:
    """Find the variables connected to `start` in the interaction graph, avoiding `blocked`."""
    found, size = set(start), 0
    while size < len(found):
        size = len(found)
        found |= {v for term in terms if found & set(term) for v in term if v not in blocked}
    return found


def separated(model: LogLinear, groups: list[Axes], strata: Axes) -> bool:
    """Tell whether a model makes the `groups` of variables independent given the `strata`."""
    named = set().union(*groups)
    return all(reach(model.generators, group, strata) & named == set(group) for group in groups)


def _distinct(rows: Array) -> dict[bytes, Array]:
    """Give each distinct row, keyed by its bytes."""
    return {row.tobytes(): row for row in rows}


def _count_margin(cells: Array, axes: Axes) -> int:
    """Count the cells of a margin that hold some of the marked cells."""
    return int(np.count_nonzero(keep_axes(cells, axes, cells.ndim)))


def given_margin(table: Array, margin: View, support: Array) -> Array:
    """Give each cell's share of its cell of the margin; equal shares where that is empty."""
    table = table + TRACE * support
    return ratio(table, margin.pull(margin.take(table)))


class MarginalLogLinear:
    """A log-linear model of a margin, or of any grouping of cells, that leaves the rest free.

    Notes
    -----
    With v the cell of the margin and w the rest, θ(v, w) = θ(v) θ(w | v). The `inner` model
    restricts the first factor only. The complete-data likelihood splits in the same way, so the
    M-step fits the inner model to the margin and keeps the table's own θ(w | v).

    References
    ----------
    Bergsma and Rudas (2002). Marginal models for categorical data. Annals of Statistics 30.
    """

    saturated = concave = False

    def __init__(self, shape: Shape, margin: View, inner: LogLinear, support: Array) -> None:
        self.shape, self.margin, self.inner, self.support = shape, margin, inner, support

    def conditional(self, table: Array) -> Array:
        """Give θ(w | v) for each cell; uniform on the support where the margin is empty."""
        return given_margin(table, self.margin, self.support)

    def m_step(self, table: Array, near: Array | None = None) -> Array:
        """Fit the model to complete tables: the M-step. `near` is as in `LogLinear.m_step`."""
        start = None if near is None or self.inner.closed_form else self.margin.take(near)
        fitted = self.margin.pull(self.inner.m_step(self.margin.take(table), start))
        theta = fitted * self.conditional(table)
        # A cell with less than 1e-80 has got nothing but the trace, and is empty.
        return theta * (theta > 1e-80)

    def tangent(self, theta: Array) -> LogLinearMatrix:
        """Give a model matrix whose columns span the moves of log θ, the constant included.

        The inner model's columns come first, and then the scores of θ(w | v).
        """
        inner = self.inner.matrix
        cells = np.flatnonzero(theta)
        check_parameters(inner.size + len(cells))
        parent = self.margin.pull(np.arange(inner.n_cells))
        free = (parent == parent[cells, None]) * -self.conditional(theta)[cells, None]
        free[np.arange(len(cells)), cells] += 1
        free = np.delete(free, np.unique(parent[cells], return_index=True)[1], axis=0)
        return DenseMatrix(np.vstack([self.margin.pull(inner.expand(np.eye(inner.size))), free]))

    def complete_information(
        self, theta: Array, tangent: LogLinearMatrix, completed: Array
    ) -> Array:
        """Give the complete-data information; that of θ(w | v) uses the margin of `completed`."""
        information = tangent.gram(theta * completed.sum())
        units = self.margin.pull(self.margin.take(completed)) * self.conditional(theta)
        free = slice(self.inner.matrix.size, None)
        information[free, free] = tangent.gram(units)[free, free]
        return information

    def dimension(self, cells: Array) -> int:
        """Count the free parameters when only some cells are possible."""
        parents = self.margin.take(cells) > 0
        return self.inner.dimension(parents) + int(cells.sum() - parents.sum())


Model = LogLinear | MarginalLogLinear


def hierarchical(shape: Shape, terms: Iterable[Axes], support: Array) -> Model:
    """Make the model with these terms, in which the variables that they omit are free."""
    generators = maximal(terms)
    margin = Margin(shape, tuple(sorted(set().union(*generators))))
    if len(generators) == 1:
        return saturated(shape, support)
    if len(margin.axes) == len(shape):
        return LogLinear(shape, generators, support)
    return MarginalLogLinear(shape, margin, on_margin(margin, generators, support), support)
