"""The predictors of chained equations: each column's linear and nonlinear parts, and products."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.model_matrix import Product
from incomplete_ct.imputation.draws import SKIPPED
from incomplete_ct.kernel.arrays import Array


class Part(NamedTuple):
    """Some of a column's predictors.

    The linear part is the line of a number or of an ordered category's scores, and the `nonlinear`
    part what departs from that line. All the contrasts of an unordered category count as linear.
    """

    column: int
    nonlinear: bool = False


# A product of parts, in the order of their columns; the empty one is the intercept.
Term = tuple[Part, ...]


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
        Each column's `level_predictors`, and then zeros for the value `SKIPPED`.
    lines : list of slice
        The lines of the matrix that each column fills.
    parts : dict
        The lines of each part that has any.
    """

    def __init__(
        self, columns: Sequence[Column], dtype: type[np.floating], one_knot: Collection[int] = ()
    ) -> None:
        self.tables: list[Array] = []
        self.lines: list[slice] = []
        self.parts: dict[Part, range] = {}
        self.height, self.dtype, self._one_knot = 1, dtype, one_knot
        for v, column in enumerate(columns):
            table, n_linear = level_predictors(column, one_knot=v in one_knot)
            span = range(self.height, self.height + len(table))
            parts = {Part(v): span[:n_linear], Part(v, True): span[n_linear:]}
            self.parts |= {part: lines for part, lines in parts.items() if lines}
            self.tables.append(np.pad(table, [(0, 0), (0, 1)]).astype(dtype))
            self.lines.append(slice(span.start, span.stop))
            self.height = span.stop

    def extended(self, numbers: Mapping[int, Column]) -> Coding:
        """Give the coding in double precision, with the rows of these `numbers` after its own."""
        extended = copy.copy(self)
        extended.dtype, extended.tables = np.float64, [each.astype(float) for each in self.tables]
        for v, column in numbers.items():
            own, skipped = np.hsplit(self.tables[v], [SKIPPED])
            extended.tables[v] = np.hstack([own, self.of_numbers(v, column), skipped])
        return extended

    def of_numbers(self, v: int, column: Column) -> Array:
        """Give the predictors of other rows of the number `v`."""
        return level_predictors(column, one_knot=v in self._one_knot)[0]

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
