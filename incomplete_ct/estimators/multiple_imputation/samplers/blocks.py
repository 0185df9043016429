"""The categorical variables in blocks, which chained equations impute as columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct import _limits
from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array, Axes, cell_codes, keep_axes
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.core.regression.columns import Column, categorical_column
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import axis_of, shape_of
from incomplete_ct.estimators.multiple_imputation.samplers.groups import Groups
from incomplete_ct.exceptions import LimitError

Rules = Sequence[Mapping[Any, Any]]


def rule_axes(patterns: PatternCounts, rules: Rules) -> list[Axes]:
    """Give the variables of each structural zero."""
    return [tuple(axis_of(patterns.variables, name) for name in rule) for rule in rules]


def joined(groups: Iterable[Axes], size: int) -> list[Axes]:
    """Partition the variables so that each group stays together."""
    blocks = [{axis} for axis in range(size)]
    for group in map(set, groups):
        merged = set().union(*(block for block in blocks if block & group))
        blocks = [block for block in blocks if not block & group] + [merged]
    return sorted(tuple(sorted(block)) for block in blocks)


@dataclass(frozen=True)
class Blocks:
    """The categorical variables in blocks, each of which chained equations impute as one column.

    Attributes
    ----------
    rules : sequence of dict
        The structural zeros.
    blocks : list of tuple
        The variables of each block; most blocks have one.
    cells : list of ndarray
        For each block, the codes of its possible cells, which are the levels of its column.
    columns : list of Column
        For each block, that column, with a value for each group of units.
    """

    patterns: PatternCounts
    rules: Rules
    blocks: list[Axes]
    cells: list[Array]
    columns: list[Column]

    @classmethod
    def of(cls, groups: Groups, rules: Rules, together: list[Axes]) -> Blocks:
        """Form blocks that keep each set in `together` whole."""
        patterns = groups.patterns
        blocks, cells, columns = joined(together, len(patterns.variables)), [], list[Column]()
        for block in blocks:
            part = patterns.select(block)
            if math.prod(shape_of(part.variables)) > _limits.LEVELS:
                raise LimitError(
                    f"{listing(part.names)} must be imputed jointly, and have more than "
                    f"{_limits.LEVELS:,} cells. Use smaller blocks=, or fewer structural zeros."
                )
            possible = np.flatnonzero(part.support([r for r in rules if set(r) <= set(part.names)]))
            mask = part.allocation.sparse()[:, possible].toarray()
            labels = part.locate(patterns.codes[:, list(block)])[groups.pattern_of]
            ordered = len(block) == 1 and part.variables[0].ordered
            # Centred on the units that show it, a rare level's products stay apart from it.
            shown = groups.counts * (~np.all(mask, 1) | np.all(mask))[labels]
            columns.append(categorical_column(len(columns), labels, mask, ordered, shown))
            cells.append(cell_codes(possible, part.allocation.shape).astype(np.int16))
        return cls(patterns, rules, blocks, cells, columns)

    def decoded(self, draw: Draw) -> Draw:
        """Recode a draw from one column for each block to one for each variable."""
        shape = shape_of(self.patterns.variables)
        # Many draws are kept, and each is read a few columns at a time.
        codes = np.empty((len(draw.codes), len(shape)), np.min_scalar_type(-max([1, *shape])), "F")
        for block, cells, levels in zip(self.blocks, self.cells, draw.codes.T, strict=True):
            codes[:, list(block)] = cells[levels]
        return draw._replace(codes=codes)

    def constraint(self, target: int, earlier: set[int]) -> Any:
        """Make the function that gives the levels that `target` may take, given `earlier` columns.

        A level is allowed if some values of the later columns then avoid every structural zero.
        None means that no structural zero involves `target`.
        """
        axes = sorted(set().union(*rule_axes(self.patterns, self.rules)))
        if target not in axes:
            return None
        part = self.patterns.select(axes)
        occurring = np.ix_(*(self.cells[v][:, 0] for v in axes))
        cube = part.support(self.rules).reshape(part.allocation.shape)[occurring]
        known = [p for p, axis in enumerate(axes) if axis in earlier or axis == target]
        table = np.broadcast_to(keep_axes(cube, known, cube.ndim) > 0, cube.shape)
        others = [v for v in axes if v != target]
        return partial(_look_up, np.moveaxis(table, axes.index(target), 0), others)


def _look_up(table: Array, axes: list[int], codes: Array) -> Array:
    return table[(slice(None), *codes[axes])].reshape(len(table), -1)
