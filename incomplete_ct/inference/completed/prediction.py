"""Predicting a variable from what a row shows of the others."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing, suggestion, warn
from incomplete_ct._typing import Data
from incomplete_ct.core.arrays import Array, chunks, group_rows
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.variable import Variable, axis_of
from incomplete_ct.exceptions import DataError, InferenceWarning


class MissingnessModel(Protocol):
    """A model of the missingness, which weights the cells that each pattern may be in."""

    def applied_to(self, allocation: Allocation) -> Allocation:
        """Give the allocation that the fit uses for these patterns."""


class Predictor(Protocol):
    """What a fit predicts from."""

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels."""


class Derived(NamedTuple):
    """A variable that is not in the data, and its level in each cell of the working table."""

    variable: Variable
    levels: Array


@dataclass(frozen=True)
class TablePredictor:
    """Predictions from a table; new data need not have its last `optional` variables."""

    variables: tuple[Variable, ...]
    theta: Array
    optional: int = 0
    missingness: MissingnessModel | None = None
    derived: Derived | None = None

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels."""
        known = [*self.variables, *(self.derived[:1] if self.derived else ())]
        axis = axis_of(known, name)
        index, codes = self._read(data, name)
        example, kind = group_rows(codes, [variable.missing + 1 for variable in self.variables])
        allocation = Allocation([variable.mask for variable in self.variables], codes[example])
        allocation = (
            allocation if self.missingness is None else self.missingness.applied_to(allocation)
        )
        size = len(known[axis].levels)
        if self.derived and axis == len(self.variables):
            levels = self.derived.levels
        else:
            levels = Margin(allocation.shape, (axis,)).pull(np.arange(size))
        parts = (levels == np.arange(size)[part, None] for part in chunks(size, allocation.cost))
        mass = np.vstack([allocation.forward(self.theta * part) for part in parts]).T
        if axis < len(self.variables):
            shown = codes[example, axis] < size
            mass[shown] = np.eye(size)[codes[example[shown], axis]]
        total = mass.sum(1, keepdims=True)
        if not total.all():
            warn(
                f"{(total[kind] == 0).sum():,} row(s) show a pattern that the fit gives no "
                "probability, so their predictions are NaN. Use a formula with fewer terms, or "
                f"give MLEEM's fit the light prior=1 + 1/{len(self.theta)}.",
                InferenceWarning,
            )
        chances = mass / np.where(total > 0, total, np.nan)
        return pd.DataFrame(chances[kind], index, known[axis].index.copy())

    def _read(self, data: Data, target: Hashable) -> tuple[pd.Index, Array]:
        source, needed = Source(data), len(self.variables) - self.optional
        names = [variable.name for variable in self.variables]
        wanted = [*source.columns, *(name for name in names[:needed] if name != target)]
        axes = [axis for axis, name in enumerate(names) if name in wanted]
        frame = source.frame([names[axis] for axis in axes], "predict")
        return frame.index, known_codes(frame, self.variables, axes)


def known_codes(frame: pd.DataFrame, variables: Sequence[Variable], present: list[int]) -> Array:
    """Encode rows to predict, in which only the variables `present` are columns."""
    codes = np.tile([variable.missing for variable in variables], (len(frame), 1))
    if not len(frame):
        raise DataError("The data have no rows to predict.")
    codes[:, present] = encode_rows(frame, [variables[axis] for axis in present])
    for variable, column in zip(variables, codes.T, strict=True):
        if (column < 0).any():
            unseen = frame[variable.name][column < 0].unique().tolist()
            raise DataError(
                f"Column {variable.name!r} has {listing(unseen)}, which the fit has not seen. "
                f"{suggestion(unseen[0], variable.levels)} Correct it if it is misspelt; if it is "
                "a new level, set it to NaN to average over the known ones."
            )
    return codes
