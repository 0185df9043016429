"""What is observed of a few variables, for questions that the estimates cannot answer."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incomplete_ct.data.cells import select_cells
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.kernel.arrays import Array, Axes, keep_axes


@dataclass(frozen=True, eq=False)
class ObservedUnits:
    """The `patterns` that a fit read, the `units` used of each, and the structural zeros.

    They are `ignorable` if they are independent units, missing at random, and the fit used nothing
    else. Their likelihood can then stand in for the fit where its own tests fail. They are
    `surveyed` if a design weighs them. `sampled` has their plain counts, if it is known what they
    had observed.
    """

    patterns: PatternCounts
    units: Array
    structural_zeros: Sequence[Mapping[Any, Any]]
    ignorable: bool = False
    surveyed: bool = False
    sampled: PatternCounts | None = None

    @classmethod
    def of(cls, data: Dataset, *, ignorable: bool = False) -> ObservedUnits:
        """Take all the units of a dataset, sharing them among its patterns by their weights."""
        counts = data.patterns.counts
        units = counts * (data.weights.units.sum() / counts.sum())
        surveyed = data.weights.totals is not None
        zeros = data.request.structural_zeros
        sampled = None if data.is_completed else replace(data.patterns, counts=data.weights.units)
        return cls(data.patterns, units, zeros, ignorable, surveyed, sampled)

    @property
    def n_cells(self) -> int:
        """The number of cells in the joint table of all the columns."""
        return math.prod(shape_of(self.patterns.variables))

    @property
    def complete_share(self) -> float:
        """The share of the units that are fully classified."""
        return float(self.units @ self.patterns.exact.all(1) / self.units.sum())

    def patterns_of(self, variables: Sequence[Variable]) -> PatternCounts:
        """Give the patterns of some variables, matched by label."""
        read, used = self.patterns, self.units > 0
        axes = [read.names.index(variable.name) for variable in variables]
        counted = PatternCounts(read.variables, read.codes[used], self.units[used]).select(axes)
        # A table's variables may lack the coarsened labels, which then count as missing.
        codes = counted.recoded(variables)
        codes = np.where(codes < 0, [variable.missing for variable in variables], codes)
        return PatternCounts.merged(variables, codes, counted.counts)

    def complete_counts(self, variables: Sequence[Variable]) -> Array:
        """Give the table of the units in which all these variables are observed."""
        patterns = self.patterns_of(variables)
        return patterns.allocation.complete_table(patterns.counts)

    def possible(self, variables: Sequence[Variable], support: Array) -> Array:
        """Add to a table's `support` the cells of its levels that could occur, and did not."""
        cube, names = support.reshape(shape_of(variables)), {v.name for v in variables}
        unseen = np.zeros(cube.shape, bool)
        for axis in range(cube.ndim):
            unseen |= keep_axes(cube, [axis], cube.ndim) == 0
        added = unseen.ravel()
        for rule in self.structural_zeros:
            if set(rule) <= names:
                added &= ~select_cells(variables, rule, "structural_zeros=")
        return np.asarray(support | added)

    def tested_levels(
        self, variables: Sequence[Variable], null_terms: Sequence[Axes]
    ) -> list[Array]:
        """Give the level that each variable's levels count as in a test of `null_terms`, or -1.

        A unit bears on the test if no one term holds all that is observed of it. Levels found
        only in other units have no association of their own to test. Together they have one if
        some units lack the variable and have the rest; they then count as one level, and otherwise
        as none.
        """
        levels = [np.arange(size) for size in shape_of(variables)]
        patterns = self.patterns_of(variables)

        def bears(observed: Array) -> Array:
            return np.all([np.any(np.delete(observed, term, axis=1), 1) for term in null_terms], 0)

        bearing = bears(patterns.observed)
        if not bearing.any():
            return [np.full(len(each), -1) for each in levels]
        for axis in np.flatnonzero(np.any(patterns.observed[bearing], 0)).tolist():
            if (apart := variables[axis].levels_apart(patterns.codes[:, axis], bearing)).any():
                lacking = patterns.observed[~patterns.observed[:, axis]]
                informed = bears(lacking | (np.arange(len(variables)) == axis)).any()
                levels[axis][apart] = apart.argmax() if informed else -1
        return levels
