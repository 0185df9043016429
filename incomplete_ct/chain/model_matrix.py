"""Model matrices of completed rows, held transposed: each predictor is a row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from incomplete_ct.kernel.arrays import Array

# For each column, the level or the number of every row.
Values = Sequence[Array]


@dataclass(frozen=True)
class Scale:
    """Standardises numbers, or their logarithms if there is a `floor` to keep them positive."""

    centre: float
    spread: float
    floor: float | None = None

    def __call__(self, numbers: Array) -> Array:
        """Give the standardised values of some numbers."""
        if self.floor is not None:
            numbers = np.log(np.maximum(numbers, self.floor))
        return (numbers - self.centre) / self.spread

    def invert(self, standard: Array) -> Array:
        """Give the numbers that have these standardised values."""
        numbers = self.centre + self.spread * standard
        return numbers if self.floor is None else np.maximum(np.exp(numbers), self.floor)

    def log_jacobian(self, numbers: Array) -> Array:
        """Give the log Jacobian, which turns a standardised log density into the numbers' own."""
        slopes = np.ones(len(numbers)) if self.floor is None else numbers
        return -np.log(self.spread * slopes)


class Basis(Protocol):
    """The predictors that one column gives."""

    @property
    def column(self) -> int:
        """The column's position."""

    @property
    def width(self) -> int:
        """The number of predictors."""

    def __call__(self, values: Array) -> Array:
        """Give the predictors at the column's values, one predictor a row."""


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A categorical column, coded by a `matrix` of predictors by levels."""

    column: int
    matrix: Array

    @property
    def width(self) -> int:
        """The number of predictors."""
        return len(self.matrix)

    def __call__(self, values: Array) -> Array:
        """Give the contrasts at some levels, one predictor a row."""
        return self.matrix.take(values, axis=1)


@dataclass(frozen=True, eq=False)
class Line:
    """A numeric column as one standardised linear term."""

    column: int
    scale: Scale
    width: int = 1

    def __call__(self, values: Array) -> Array:
        """Give the standardised numbers, as a matrix of one row."""
        return self.scale(values)[None]


@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """Natural cubic splines of a number: straight lines beyond the outer knots.

    The `knots` are standardised, and `heights` holds each spline's values at them as a column.
    """

    column: int
    scale: Scale
    knots: Array
    heights: Array

    @property
    def width(self) -> int:
        """The number of predictors."""
        return self.heights.shape[1]

    @cached_property
    def _pieces(self) -> Any:
        from scipy.interpolate import CubicSpline, PPoly

        cubic = CubicSpline(self.knots, self.heights, bc_type="natural")
        (first, last), zero = self.knots[[0, -1]], np.zeros(self.width)
        left = np.array([zero, zero, cubic(first, 1), cubic(first) - cubic(first, 1)])
        right = np.array([zero, zero, cubic(last, 1), cubic(last)])
        coefficients = np.concatenate([left[:, None], cubic.c, right[:, None]], axis=1)
        return PPoly(coefficients, [first - 1, *self.knots, last + 1])

    def __call__(self, values: Array) -> Array:
        """Give the splines at some numbers, one predictor a row."""
        return self._pieces(self.scale(values)).T


@dataclass(frozen=True, eq=False)
class Steps:
    """Step functions of a number; `matrix` has their values in the cells between the `edges`."""

    column: int
    edges: Array
    matrix: Array

    @property
    def width(self) -> int:
        """The number of predictors."""
        return len(self.matrix)

    def __call__(self, values: Array) -> Array:
        """Give the functions at some numbers, one predictor a row."""
        return self.matrix.take(np.searchsorted(self.edges, values), axis=1)


@dataclass(frozen=True, eq=False)
class Joined:
    """Several bases of one column, one after the other."""

    column: int
    bases: tuple[Basis, ...]

    @property
    def width(self) -> int:
        """The number of predictors."""
        return sum(basis.width for basis in self.bases)

    def __call__(self, values: Array) -> Array:
        """Give all their predictors, one a row."""
        return np.concatenate([basis(values) for basis in self.bases])


# A product of bases; the empty one is the intercept.
Product = tuple[Basis, ...]


def width_of(term: Product) -> int:
    """Count the predictors of a term."""
    return math.prod(basis.width for basis in term)


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A regression's terms, intercept first; in each the first factor is fastest, as in patsy."""

    terms: tuple[Product, ...]

    @cached_property
    def widths(self) -> list[int]:
        """The number of predictors in each term."""
        return [width_of(term) for term in self.terms]

    @property
    def width(self) -> int:
        """The number of predictors."""
        return sum(self.widths)

    def __call__(self, values: Values, evaluated: dict[Basis, Array] | None = None) -> Array:
        """Give the matrix of predictors by rows; `evaluated` caches bases on these same rows."""
        evaluated, size = {} if evaluated is None else evaluated, len(values[0])
        matrix, start = np.empty((self.width, size)), 0
        for term, width in zip(self.terms, self.widths, strict=True):
            rows, start = matrix[start : start + width], start + width
            for basis in term if width else ():
                if basis not in evaluated:
                    evaluated[basis] = basis(values[basis.column])
            if len(term) < 2 or not width:
                rows[:] = evaluated[term[0]] if term and width else 1
                continue
            product, *middle, last = (evaluated[basis] for basis in term)
            for factor in middle:
                product = (factor[:, None] * product).reshape(-1, size)
            np.multiply(last[:, None], product, rows.reshape(len(last), len(product), size))
        return matrix


def contrasts(n_levels: int) -> Array:
    """Give orthonormal Helmert contrasts, one a row; a spherical prior on them favours no level."""
    order = np.arange(1, n_levels)[:, None]
    steps = np.tri(n_levels - 1, n_levels) - order * np.eye(n_levels - 1, n_levels, 1)
    return steps / np.sqrt(order * (order + 1))
