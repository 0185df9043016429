"""The categorical variables in blocks, each of which chained equations impute as one column."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct.chain.columns import Column, categorical_column
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import LimitError
from incomplete_ct.imputation.draws import SKIPPED
from incomplete_ct.imputation.pooled_table import Rules, joined, rule_axes
from incomplete_ct.imputation.sampler import Groups
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, Axes, cell_codes, keep_axes
from incomplete_ct.kernel.wording import listing


@dataclass(frozen=True)
class Blocks:
    """The blocks of the variables of some `patterns`.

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
            if math.prod(shape_of(part.variables)) > limits.LEVELS:
                raise LimitError(
                    f"{listing(part.names)} must be imputed jointly, and have more than "
                    f"{limits.LEVELS:,} cells. Use smaller blocks=, or fewer structural zeros."
                )
            possible = np.flatnonzero(part.support([r for r in rules if set(r) <= set(part.names)]))
            mask = part.allocation.sparse()[:, possible].toarray()
            labels = part.locate(patterns.codes[:, list(block)])[groups.pattern_of]
            ordered = len(block) == 1 and part.variables[0].ordered
            # Centred on the units where it is observed, a rare level's products stay apart from it.
            observed = groups.counts * (~np.all(mask, 1) | np.all(mask))[labels]
            columns.append(categorical_column(len(columns), labels, mask, ordered, observed))
            cells.append(cell_codes(possible, part.allocation.shape).astype(np.int16))
        return cls(patterns, rules, blocks, cells, columns)

    def decoded(self, levels: Array) -> Array:
        """Recode from a line of `levels` for each block to one for each variable."""
        shape = shape_of(self.patterns.variables)
        codes = np.empty((len(shape), *levels.shape[1:]), np.min_scalar_type(-max([1, *shape])))
        for block, cells, of_block in zip(self.blocks, self.cells, levels, strict=False):
            with_skipped = np.pad(cells.T, [(0, 0), (0, 1)], constant_values=SKIPPED)
            codes[list(block)] = with_skipped.take(of_block, axis=1)
        return codes

    def encoded(self, codes: Array) -> list[Array]:
        """Recode from a line of `codes` for each variable to one of levels for each block."""
        shape, levels = shape_of(self.patterns.variables), []
        for block, cells in zip(self.blocks, self.cells, strict=True):
            sizes = [shape[v] for v in block]
            flat = (
                np.ravel_multi_index(tuple(each), sizes, "clip")
                for each in (cells.T, codes[list(block)])
            )
            levels.append(np.where(codes[block[0]] == SKIPPED, SKIPPED, np.searchsorted(*flat)))
        return levels

    def possible(self, codes: Array) -> list[Array]:
        """Mark each block's levels that new rows may have, whose labels are lines of `codes`."""
        masks = [variable.mask.T > 0 for variable in self.patterns.variables]
        return [
            np.all([masks[v][at][:, codes[v]] for v, at in zip(block, cells.T, strict=True)], 0)
            for block, cells in zip(self.blocks, self.cells, strict=True)
        ]

    def observed(self, codes: Array) -> Array:
        """Mark where each block has a value, even if it has just one level to have."""
        seen = (
            codes
            < np.array([variable.missing for variable in self.patterns.variables], int)[:, None]
        )
        return (
            np.reshape([seen[list(block)].any(0) for block in self.blocks], (-1, codes.shape[1]))
            > 0
        )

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
    return table[(slice(None), *codes[axes])] if axes else table[:, None, None]
