"""Counts of the distinct rows, which are all that a fit keeps of a frame.

A *pattern* is a row of categories, some perhaps missing. A *record* has numbers too.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.cells import check_cells, select_cells
from incomplete_ct.data.labels import Order
from incomplete_ct.data.variable import Variable, describe, shape_of
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import ROUNDING, Array, group_rows, merge_rows
from incomplete_ct.likelihood.allocation import Allocation

# The column that weighs each copy of a row that is handed back completed.
FRACTIONAL_WEIGHT = "fractional_weight"


@dataclass(frozen=True, eq=False)
class PatternCounts:
    """Distinct patterns of codes, one a row, and their positive counts."""

    variables: tuple[Variable, ...]
    codes: Array
    counts: Array

    @classmethod
    def merged(cls, variables: Iterable[Variable], codes: Array, counts: Array) -> PatternCounts:
        """Add up the counts of patterns that may repeat."""
        variables = tuple(variables)
        return cls(variables, *merge_rows(codes, [v.missing + 1 for v in variables], counts))

    @property
    def names(self) -> list[Hashable]:
        """The names of the variables."""
        return [variable.name for variable in self.variables]

    @property
    def exact(self) -> Array:
        """Whether each variable's level is known exactly in each pattern."""
        return self.codes < shape_of(self.variables)

    @property
    def observed(self) -> Array:
        """Whether each variable is observed in each pattern, exactly or coarsened."""
        return self.codes < [variable.missing for variable in self.variables]

    @property
    def coarsened(self) -> bool:
        """Whether any unit has a coarsened label, which stands for a set of levels."""
        return bool((self.observed & ~self.exact).any())

    @property
    def whole(self) -> bool:
        """Whether every count is a whole number."""
        return bool((self.counts % 1 == 0).all())

    @cached_property
    def allocation(self) -> Allocation:
        """The map from the cells of the joint table to these patterns."""
        check_cells(self.variables)
        return Allocation([variable.mask for variable in self.variables], self.codes)

    def select(self, axes: Iterable[int]) -> PatternCounts:
        """Keep some variables, in the order given, and merge the patterns that become equal."""
        axes = list(axes)
        if axes == list(range(len(self.variables))):
            return self
        variables = [self.variables[v] for v in axes]
        return PatternCounts.merged(variables, self.codes[:, axes], self.counts)

    def recoded(self, variables: Sequence[Variable]) -> Array:
        """Give the patterns in the codes of other variables, matched by label."""
        pairs = zip(self.variables, variables, self.codes.T, strict=True)
        return np.column_stack([new.encode([*old.labels, None])[at] for old, new, at in pairs])

    def relabelled(self, variables: Sequence[Variable]) -> PatternCounts:
        """Give the same patterns, in the same order, under variables that have more labels."""
        return PatternCounts(tuple(variables), self.recoded(variables), self.counts)

    def with_orders(self, orders: Mapping[Hashable, Order]) -> PatternCounts:
        """Give the same counts, with the orders of some variables judged anew."""
        variables = (replace(v, order=orders.get(v.name, v.order)) for v in self.variables)
        return PatternCounts(tuple(variables), self.codes, self.counts)

    def locate(self, codes: Array) -> Array:
        """Give the position of each row of codes among the patterns, or -1."""
        sizes = [variable.missing + 2 for variable in self.variables]
        example, kind = group_rows(np.concatenate([self.codes, codes]) + 1, sizes)
        position = np.full(len(example), -1)
        position[kind[: len(self.codes)]] = np.arange(len(self.codes))
        return position[kind[len(self.codes) :]]

    def same_as(self, other: PatternCounts) -> bool:
        """Tell whether both hold the same counts under the same labels."""
        mine, theirs = ([(v.name, v.labels) for v in each.variables] for each in (self, other))
        alike = mine == theirs and np.array_equal(self.codes, other.codes)
        return alike and np.allclose(self.counts, other.counts, rtol=ROUNDING, atol=0)

    def agree_with(self, other: PatternCounts) -> bool:
        """Tell whether both hold the same counts of the variables that they share."""
        shared = [name for name in other.names if name in self.names]
        mine, theirs = (each.select(map(each.names.index, shared)) for each in (self, other))
        return theirs.same_as(mine)

    def to_frame(self, *, plain: bool = False) -> pd.DataFrame:
        """Write one row per pattern, with its count in the last column.

        The columns are Categoricals; or if `plain`, numbers stay numbers, as analyses expect.
        """
        write = Variable.plain_column if plain else Variable.column
        pairs = zip(self.variables, self.codes.T, strict=True)
        frame = pd.DataFrame({variable.name: write(variable, codes) for variable, codes in pairs})
        fits = self.whole and self.counts.sum() < 2**62
        frame[unused_name("count", self.names)] = self.counts.astype(np.int64 if fits else float)
        return frame

    def support(self, structural_zeros: Sequence[Mapping[Any, Any]]) -> Array:
        """Mark the possible cells: those in no structural zero, at levels that occur."""
        allocation = self.allocation
        possible = np.ones(allocation.shape, bool)
        for axis in range(len(self.variables)):
            if not (occurs := self.levels_seen(axis)).all():
                np.moveaxis(possible, axis, 0)[~occurs] = False
        possible = possible.ravel()
        if not structural_zeros:
            return possible
        for rule in structural_zeros:
            possible &= ~select_cells(self.variables, rule, "structural_zeros=")
        impossible = np.flatnonzero(allocation.forward(possible * 1.0) == 0)
        if len(impossible):
            first = impossible[0]
            raise DataError(
                f"{self.counts[first]:g} unit(s) have {describe(self.variables, self.codes[first])}"
                ", which structural_zeros= rules out. Correct those rows or the rule."
            )
        return possible

    def levels_seen(self, axis: int) -> Array:
        """Mark the levels of a variable that are observed, exactly or coarsened."""
        return self.variables[axis].levels_among(self.codes[:, axis])

    def cells_seen(self, size: int | None = None) -> int:
        """Count the cells of the levels that occur: of the first `size` variables, or of all."""
        axes = range(len(self.variables))[:size]
        return math.prod(int(self.levels_seen(axis).sum()) for axis in axes)


def as_rules(structural_zeros: Any) -> list[Mapping[Any, Any]]:
    """Read the ``structural_zeros`` argument."""
    if structural_zeros is None:
        return []
    rules = [structural_zeros] if isinstance(structural_zeros, Mapping) else structural_zeros
    if not isinstance(rules, list | tuple) or not all(isinstance(r, Mapping) for r in rules):
        raise OptionError(
            "structural_zeros= takes a list of dicts, such as [{'sex': 'male', 'pregnant': 'yes'}]."
        )
    return [dict(rule) for rule in rules]


def unused_name(name: str, taken: Iterable[Hashable]) -> str:
    """Add underscores to a name until no column has it."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name


def as_count(total: Any) -> float:
    """Give a whole count as an int."""
    return int(total) if total % 1 == 0 else float(total)


@dataclass(frozen=True, eq=False)
class Records:
    """Rows and their positive counts. Columns are numbered with the categorical ones first.

    Attributes
    ----------
    codes : ndarray
        Each row's code of each variable, as in a `PatternCounts`.
    numbers : ndarray
        Each row's value of each of the `measurements`, or NaN.
    """

    variables: tuple[Variable, ...]
    codes: Array
    measurements: tuple[Hashable, ...]
    numbers: Array
    counts: Array

    @classmethod
    def of_patterns(cls, patterns: PatternCounts) -> Records:
        """Take counted patterns as the rows, in their order."""
        no_numbers = np.zeros((len(patterns.codes), 0))
        return cls(patterns.variables, patterns.codes, (), no_numbers, patterns.counts)

    @classmethod
    def merged(
        cls,
        patterns: PatternCounts,
        pattern_of: Array,
        names: Iterable[Hashable],
        numbers: Array,
        counts: Array,
    ) -> tuple[Records, Array]:
        """Merge equal rows into records; `pattern_of` has each row's categorical pattern.

        Returns the records, and the record of each row, or -1 if the row's count is zero.
        """
        kept = np.flatnonzero(counts)
        example, kind = group_rows(pattern_of[kept, None])
        for column in numbers.T:
            keys = np.column_stack([kind, np.unique(column[kept], return_inverse=True)[1]])
            example, kind = group_rows(keys)
            if len(example) == len(kept):  # every row already differs from every other
                break
        places, rows = np.full(len(counts), -1), kept[example]
        places[kept] = kind
        codes, totals = patterns.codes[pattern_of[rows]], np.bincount(kind, counts[kept])
        return cls(patterns.variables, codes, tuple(names), numbers[rows], totals), places

    @property
    def names(self) -> list[Hashable]:
        """The names of all the columns."""
        return [*(variable.name for variable in self.variables), *self.measurements]

    @property
    def categories(self) -> PatternCounts:
        """The categorical columns alone, row for row, so that patterns may repeat."""
        return PatternCounts(self.variables, self.codes, self.counts)

    def as_numbers(self, position: int) -> Array | None:
        """Give a column's numbers, with NaN for missing; None if it has text, or no value."""
        if position >= len(self.variables):
            values = self.numbers[:, position - len(self.variables)]
        else:
            variable = self.variables[position]
            levels = np.array([labels.as_number(level) for level in variable.levels], float)
            if not np.isfinite(levels).all():
                return None
            values = np.append(levels, [np.nan] * (len(variable.coarse) + 1))
            values = values[self.codes[:, position]]
        return None if np.isnan(values).all() else values

    def positions(self, names: Iterable[Hashable]) -> list[int]:
        """Give the positions of some columns in `names`."""
        return list(map(self.names.index, names))

    @property
    def exact(self) -> Array:
        """Whether each column's value is known exactly in each row."""
        return np.hstack([self.categories.exact, ~np.isnan(self.numbers)])

    @property
    def observed(self) -> Array:
        """Whether each column is observed in each row, exactly or coarsened."""
        return np.hstack([self.categories.observed, ~np.isnan(self.numbers)])

    @property
    def moments(self) -> dict[Hashable, Array]:
        """Each measurement's weighted Σ|x| and Σx², a checksum to recognise the same data."""
        pairs = zip(self.measurements, np.abs(self.numbers.T), strict=True)
        return {
            name: np.array([np.nansum(self.counts * x**k) for k in (1, 2)]) for name, x in pairs
        }

    def take(self, rows: Array) -> Records:
        """Keep some rows."""
        codes, numbers = self.codes[rows], self.numbers[rows]
        return replace(self, codes=codes, numbers=numbers, counts=self.counts[rows])

    def to_frame(self) -> pd.DataFrame:
        """Write the rows, with their count in the last column."""
        frame = self.categories.to_frame(plain=True)
        counts = frame.pop(frame.columns[-1])
        for name, values in zip(self.measurements, self.numbers.T, strict=True):
            frame[name] = values
        return frame.assign(**{unused_name("count", self.names): counts})


@dataclass(frozen=True)
class Erasure:
    """Variables that are treated as missing: always, or unless all are observed."""

    axes: tuple[int, ...]
    keep_complete: bool = False

    def _erased(self, codes: Array, shape: Sequence[int], missing: Sequence[int]) -> Array:
        axes, codes = np.array(self.axes), codes.copy()
        kept = (codes < shape)[:, axes].all(1) & self.keep_complete
        codes[np.ix_(~kept, axes)] = np.take(missing, axes)
        return codes

    def codes(self, codes: Array, variables: Sequence[Variable]) -> Array:
        """Give rows of codes with the erased variables set to missing."""
        return self._erased(codes, shape_of(variables), [v.missing for v in variables])

    def apply(self, patterns: PatternCounts) -> PatternCounts:
        """Erase counted patterns, and merge those that become alike."""
        codes = self.codes(patterns.codes, patterns.variables)
        return PatternCounts.merged(patterns.variables, codes, patterns.counts)

    def places(self, patterns: PatternCounts, erased: PatternCounts) -> Array:
        """Give the position among `erased` that each of the `patterns` has once it is erased."""
        return erased.locate(self.codes(patterns.codes, patterns.variables))

    def applied_to(self, allocation: Allocation) -> Allocation:
        """Erase an allocation's patterns. They may then repeat, so only `forward` is valid."""
        missing = [size - 1 for size in allocation.label_shape]
        codes = self._erased(allocation.codes, allocation.shape, missing)
        return Allocation(allocation.masks, codes)
