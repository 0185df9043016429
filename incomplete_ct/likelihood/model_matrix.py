"""Model matrices of log-linear models, as operators."""

import itertools
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, Axes, Shape, cell_codes, subsets
from incomplete_ct.kernel.linalg import Kronecker
from incomplete_ct.kernel.views import Grouping, Subset


def closure(generators: Iterable[Axes]) -> list[Axes]:
    """List every subset of the generators, the empty one included, smallest first."""
    terms = {term for generator in generators for term in subsets(generator)}
    return sorted(terms, key=lambda term: (len(term), term))


def check_parameters(count: int) -> None:
    """Refuse a model whose information matrix would be too large."""
    if count > limits.PARAMETERS:
        raise LimitError(
            f"This needs a model with {count:,} or more parameters, and the limit is "
            f"{limits.PARAMETERS:,}. Use fewer variables or levels, or lower-order terms."
        )


class CornerMatrix:
    """The model matrix X of a hierarchical model under corner-point (treatment) coding.

    A column says "these variables are at these later levels", so it is named by the cell that
    has every other variable at its first level. X' θ for all possible columns is one Kronecker
    product, and X' diag(θ) X is read off the same array, so X itself is never formed.
    """

    def __init__(self, shape: Shape, generators: Iterable[Axes]) -> None:
        self.shape, self.n_cells = shape, math.prod(shape)
        varying = [tuple(v for v in term if shape[v] > 1) for term in generators]
        # One large term is refused before its subsets are listed.
        check_parameters(max((math.prod(shape[v] for v in term) for term in varying), default=1))
        terms = closure(varying)
        check_parameters(sum(math.prod(shape[v] - 1 for v in term) for term in terms))
        strides = [math.prod(shape[v + 1 :]) for v in range(len(shape))]
        later = [range(step, step * size, step) for step, size in zip(strides, shape, strict=True)]
        corners = [sum(at) for term in terms for at in itertools.product(*(later[v] for v in term))]
        self.corners = Subset(np.array(corners), self.n_cells)
        self.size = len(corners)
        self._sums = Kronecker([np.vstack([np.ones(k), np.eye(k)[1:]]) for k in shape])

    def expand(self, beta: Array) -> Array:
        """Compute X β."""
        return self._sums.transpose(self.corners.pull(beta))

    def collapse(self, table: Array) -> Array:
        """Compute X' table."""
        return self.corners.take(self._sums.apply(table))

    def gram(self, table: Array) -> Array:
        """Compute X' diag(table) X."""
        product, compatible = self._pairs
        return self._sums.apply(table)[..., product] * compatible

    def quadratic(self, matrix: Array) -> Array:
        """Compute the diagonal of X matrix X'."""
        product, compatible = self._pairs
        gathered = Grouping(product.ravel(), self.n_cells).take((matrix * compatible).ravel())
        return self._sums.transpose(gathered)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """For each pair of columns, the cell that names their product, and whether it is not 0."""
        product = np.zeros((self.size, self.size), np.int64)
        compatible = np.ones((self.size, self.size), bool)
        codes = cell_codes(self.corners.cells, self.shape)
        for level, size in zip(codes.T, self.shape, strict=True):
            higher, lower = np.maximum.outer(level, level), np.minimum.outer(level, level)
            compatible &= (lower == 0) | (lower == higher)
            product = product * size + higher
        return product, compatible


class DenseMatrix:
    """A model matrix X held explicitly; `columns` is X'."""

    def __init__(self, columns: Array) -> None:
        self.columns, self.size = columns, len(columns)

    def expand(self, beta: Array) -> Array:
        """Compute X β."""
        return beta @ self.columns

    def collapse(self, table: Array) -> Array:
        """Compute X' table."""
        return table @ self.columns.T

    def gram(self, table: Array) -> Array:
        """Compute X' diag(table) X."""
        return (self.columns * table[..., None, :]) @ self.columns.T


class CellMatrix:
    """The model matrix of the saturated model: one indicator for each of some cells."""

    def __init__(self, cells: Array, n_cells: int) -> None:
        self.cells, self.size = Subset(cells, n_cells), len(cells)

    def expand(self, beta: Array) -> Array:
        """Compute X β."""
        return self.cells.pull(beta)

    def collapse(self, table: Array) -> Array:
        """Compute X' table."""
        return self.cells.take(table)

    def gram(self, table: Array) -> Array:
        """Compute X' diag(table) X."""
        if self.size > limits.DENSE_CELLS:
            raise LimitError(
                f"This needs a matrix over {self.size:,} cells, and the limit is "
                f"{limits.DENSE_CELLS:,}. Use fewer variables, or a formula with fewer terms."
            )
        return np.diag(self.cells.take(table))


LogLinearMatrix = CornerMatrix | DenseMatrix | CellMatrix
