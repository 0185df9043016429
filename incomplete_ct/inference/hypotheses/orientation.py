"""Which way is "greater", for a hypothesis about a table that has one degree of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.inference.hypotheses.statistic import Direction, needs_one_df

# A cell whose weight is below this share of the largest is no part of a contrast.
_NO_WEIGHT = 1e-8


class Orientation(NamedTuple):
    """A `contrast` of the cells, signed so that the last `cell` in it counts upwards.

    So "greater" is an odds ratio over one in a 2 x 2 table, and a positive coefficient in a model.
    """

    contrast: Array
    cell: str

    @classmethod
    def of(cls, contrasts: Array, variables: Sequence[Variable]) -> Orientation:
        """Orient the one row of `contrasts`, of the table of these variables."""
        if len(contrasts) != 1:
            raise needs_one_df(len(contrasts))
        (contrast,) = contrasts
        last = np.flatnonzero(np.abs(contrast) > _NO_WEIGHT * np.abs(contrast).max())[-1]
        codes = np.unravel_index(last, shape_of(variables))
        labels = (f"{v.name}={v.levels[code]}" for v, code in zip(variables, codes, strict=True))
        return cls(contrast * np.sign(contrast[last]), ", ".join(labels))

    def signs(self, residuals: Array) -> Array:
        """Give the side on which each table lies, from what a fit of the null leaves of it."""
        return np.asarray(np.sign(residuals @ self.contrast))

    def direction(self, residuals: Array) -> Direction:
        """Give the direction of one table."""
        return Direction(float(self.signs(residuals)), f"P({self.cell})", "under H0")
