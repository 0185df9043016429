"""The predictors of chained equations: each column's linear and nonlinear parts, and products."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.model_matrix import Product
from incomplete_ct.kernel.arrays import Array

# A piece of a model matrix with this many entries stays in the cache while it is used twice.
_PIECE = 2**19


class Part(NamedTuple):
    """Some of a column's predictors.

    The linear part is the line of a number or of an ordered category's scores, and the `nonlinear`
    part what departs from that line. All the contrasts of an unordered category count as linear.
    """

    column: int
    nonlinear: bool = False


# A product of parts, in the order of their columns; the empty one is the intercept.
Term = tuple[Part, ...]


class Grouped(NamedTuple):
    """A random effect: a `term`'s coefficients vary among the `groups` of the rows."""

    groups: Array
    term: Term = ()


def level_predictors(column: Column, *, one_knot: bool = False) -> tuple[Array, int]:
    """Give a column's predictors, the linear ones first; and the number of those.

    Each row is a predictor. It has a value for each level of a category, or each row of a number,
    whose spline has five knots, or three if it is `one_knot`.
    """
    if not column.levels:
        return (column.one_knot if one_knot else column.flexible)(column.values), 1
    free = column.linear(np.arange(column.levels))
    if not column.ordered:
        return free, len(free)
    line = column.scored(np.arange(column.levels))
    shares = np.bincount(column.values[column.exact], minlength=column.levels) + 0.5
    # The contrasts that are uncorrelated with the line.
    departures = np.linalg.svd((line * shares) @ free.T)[2][1:] @ free
    return np.vstack([line, departures]), 1


class Coding:
    """The place of each column's predictors in one matrix of main effects, the intercept first.

    Attributes
    ----------
    tables : list of ndarray
        Each column's `level_predictors`.
    lines : list of slice
        The lines of the matrix that each column fills.
    parts : dict
        The lines of each part that has any.
    """

    def __init__(
        self, columns: Sequence[Column], n_rows: int, one_knot: Collection[int] = ()
    ) -> None:
        # Past 1,000 rows single precision is faster, and its error is far below a draw's.
        dtype = np.float32 if n_rows > 1_000 else np.float64
        self.tables: list[Array] = []
        self.lines: list[slice] = []
        self.parts: dict[Part, range] = {}
        self.height, self.dtype = 1, dtype
        for v, column in enumerate(columns):
            table, n_linear = level_predictors(column, one_knot=v in one_knot)
            span = range(self.height, self.height + len(table))
            parts = {Part(v): span[:n_linear], Part(v, True): span[n_linear:]}
            self.parts |= {part: lines for part, lines in parts.items() if lines}
            self.tables.append(table.astype(dtype))
            self.lines.append(slice(span.start, span.stop))
            self.height = span.stop

    def matrix(self, values: Array) -> Array:
        """Give the main effects of rows with these levels and donors, one column's in each line."""
        columns = (table.take(at, axis=1) for table, at in zip(self.tables, values, strict=True))
        return np.vstack([np.ones(values.shape[1], self.dtype), *columns])

    def parts_of(self, column: int) -> list[Part]:
        """List a column's parts, the linear one first."""
        return [part for part in (Part(column), Part(column, True)) if part in self.parts]

    def terms_of(self, product: Product) -> list[Term]:
        """Split a term of a chain of regressions into the products of its columns' parts."""
        bases = sorted(product, key=lambda basis: basis.column)
        parts = (self.parts_of(basis.column)[: min(basis.width, 2)] for basis in bases)
        return list(itertools.product(*parts))

    def width(self, term: Term) -> int:
        """Count a term's predictors."""
        return math.prod(len(self.parts[part]) for part in term)

    def factors(self, terms: Sequence[Term]) -> Array:
        """Give, for each predictor of some terms, the lines whose product it is; 0 fills up."""
        order = max([1, *map(len, terms)])
        products = (itertools.product(*(self.parts[part] for part in term)) for term in terms)
        padded = [
            (*lines, *[0] * (order - len(lines))) for product in products for lines in product
        ]
        return np.array(padded, np.intp).reshape(-1, order)


class Piece(NamedTuple):
    """Some `rows` of a model matrix: `dense` transposed, and the random effects' `sparse` one."""

    rows: slice
    dense: Array
    sparse: Any

    def times(self, beta: Array) -> Array:
        """Compute X β for each row β of `beta`."""
        product = _few_rows_times(beta[:, : len(self.dense)], self.dense)
        if self.sparse is not None:
            product += (self.sparse @ beta[:, len(self.dense) :].T).T
        return product

    def cross(self, values: Array) -> Array:
        """Compute X' v for each row v of `values`."""
        dense = _few_rows_times(values, self.dense.T)
        return dense if self.sparse is None else np.hstack([dense, values @ self.sparse])


@dataclass(frozen=True)
class Layout:
    """How an equation's model matrix is made from the main effects.

    Attributes
    ----------
    factors : ndarray
        The `Coding.factors` of the terms. Products come last, after all their main effects.
    random : list of tuple
        For each predictor with a random effect: the rows' groups, and its line.
    """

    factors: Array
    random: list[tuple[Array, int]]

    @cached_property
    def _runs(self) -> list[tuple[slice, slice]]:
        """Each stretch of predictors that are consecutive lines of the main effects; its lines."""
        lines = self.factors[~np.any(self.factors[:, 1:], 1), 0]
        edges = [0, *(np.flatnonzero(np.diff(lines) != 1) + 1), len(lines)]
        return [
            (slice(a, b), slice(lines[a], lines[b - 1] + 1)) for a, b in itertools.pairwise(edges)
        ]

    @cached_property
    def _products(self) -> list[list[int]]:
        """The factors of the remaining predictors, as positions among those."""
        size = self._runs[-1][0].stop
        position = np.zeros(self.factors.max() + 1, np.intp)
        position[self.factors[:size, 0]] = np.arange(size)
        return cast("list[list[int]]", position[self.factors[size:]].tolist())

    def pieces(self, mains: Array, rows: Array) -> Iterator[Piece]:
        """Make the model matrix of some `rows` of the main effects."""
        step = max(_PIECE // len(self.factors), 256)
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            dense = np.empty((len(self.factors), len(block)), mains.dtype)
            for places, lines in self._runs:  # "wrap" spares numpy a second copy
                mains[lines].take(block, axis=1, out=dense[places], mode="wrap")
            products = dense[len(dense) - len(self._products) :]
            for product, (first, second, *further) in zip(products, self._products, strict=True):
                np.multiply(dense[first], dense[second], out=product)
                for line in filter(None, further):
                    product *= dense[line]
            yield Piece(slice(start, start + len(block)), dense, self._sparse(mains, block))

    def _sparse(self, mains: Array, rows: Array) -> Any:
        if not self.random:
            return None
        from scipy.sparse import csr_array

        starts = np.cumsum([0, *(groups.max() + 1 for groups, _ in self.random)])
        places = np.column_stack([groups[rows] for groups, _ in self.random]) + starts[:-1]
        values = np.column_stack([mains[line, rows] for _, line in self.random])
        pointers = np.arange(len(rows) + 1) * len(self.random)
        return csr_array((values.ravel(), places.ravel(), pointers), (len(rows), starts[-1]))


def _few_rows_times(rows: Array, matrix: Array) -> Array:
    # For up to 12 rows, BLAS spends longer copying a matrix than multiplying them one by one.
    return (rows[:, None] @ matrix)[:, 0] if len(rows) <= 12 else rows @ matrix
