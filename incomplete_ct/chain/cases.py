"""A regression evaluated once for each run of completions that are alike in its columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.families import Density
from incomplete_ct.chain.model_matrix import Basis, Values
from incomplete_ct.chain.regressions import Regression
from incomplete_ct.kernel.arrays import Array

# Runs are worth tracking if they leave at most this share of the completions.
_WORTHWHILE = 0.7


class Cases(NamedTuple):
    """What a regression is evaluated on in a block: a model matrix `x` and responses `y`.

    Attributes
    ----------
    starts : ndarray, optional
        The first completion of each case's run; None if each completion is a case. A completion in
        whose likelihood the regression does not count joins the run before it.
    varies : bool
        Whether any row has several cases. If not, the regression has no missing information here.
    """

    x: Array
    y: Array
    starts: Array | None
    varies: bool

    def density(self, regression: Regression, parameters: Array, size: int) -> Density:
        """Evaluate the regression for all `size` completions."""
        found = regression.family.density(self.x, self.y, parameters)
        if self.starts is None:
            return found
        return _SharedDensity(found, self.starts, np.diff(self.starts, append=size))


def cases_of(
    regressions: Sequence[Regression], block: Block, values: Values, masks: Array
) -> list[Cases]:
    """Find each regression's cases; `masks` marks the completions in which it counts."""
    found, evaluated = [], dict[Basis, Array]()
    changes = {v: np.append(True, each[1:] != each[:-1]) for v, each in block.filled.items()}
    for regression, mask in zip(regressions, masks, strict=True):
        is_new = np.zeros(block.size, bool)
        for column in changes.keys() & {regression.target, *regression.parents}:
            is_new |= changes[column]
        is_new[block.starts] = False
        varies = bool((is_new & mask).any())
        is_new[block.starts] = True
        first = np.flatnonzero(is_new & mask) if mask.any() else np.zeros(1, int)
        if len(first) > _WORTHWHILE * block.size:
            x, y, starts = regression.matrix(values, evaluated), values[regression.target], None
        else:
            few = [column[first] for column in values]
            x, y, starts = regression.matrix(few), few[regression.target], np.append(0, first[1:])
        found.append(Cases(x, y, starts, varies))
    return found


@dataclass
class _SharedDensity(Density):
    """A density whose rows each stand for a run of completions, with these `starts` and `sizes`."""

    inner: Density
    starts: Array
    sizes: Array

    def __post_init__(self) -> None:
        self.log = np.repeat(self.inner.log, self.sizes)

    def _totals(self, by_completion: Array) -> Array:
        return np.add.reduceat(by_completion, self.starts, -1)

    def scores(self) -> Array:
        return np.repeat(self.inner.scores(), self.sizes, -1)

    def mapped_scores(self, matrix: Array) -> Array:
        return np.repeat(self.inner.mapped_scores(matrix), self.sizes, -1)

    def gradient(self, weights: Array) -> Array:
        return self.inner.gradient(self._totals(weights))

    def information(self, weights: Array) -> Array:
        return self.inner.information(self._totals(weights))
