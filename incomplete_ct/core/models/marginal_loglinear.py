"""Marginal log-linear models, which say nothing of the variables outside a margin."""

from collections.abc import Iterable

import numpy as np

from incomplete_ct.core.arrays import TRACE, Array, Axes, Shape, ratio
from incomplete_ct.core.linalg.views import Margin, View
from incomplete_ct.core.models.loglinear import LogLinear, maximal, on_margin, saturated
from incomplete_ct.core.models.loglinear_matrix import (
    DenseMatrix,
    LogLinearMatrix,
    check_parameters,
)

# A cell with less than this has got nothing but the trace, and is empty.
_ONLY_TRACE = 1e-80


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
        return theta * (theta > _ONLY_TRACE)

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
