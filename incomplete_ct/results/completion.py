"""What a fit says of each row: fractional weights and predictions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from incomplete_ct.data.patterns import FRACTIONAL_WEIGHT, PatternCounts, unused_name
from incomplete_ct.data.rows import Rows, as_recorded, encode_rows
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.survey import Reweighting, SurveySample
from incomplete_ct.data.variable import Variable, axis_of
from incomplete_ct.exceptions import DataError, InferenceError, LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, chunks, group_rows, spans
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.replication import Replicates
from incomplete_ct.kernel.views import Grouping, Margin
from incomplete_ct.kernel.wording import listing, suggestion
from incomplete_ct.likelihood.allocation import Allocation


class Shares(NamedTuple):
    """The completions of groups of rows, such as patterns, with their fractional weights.

    Attributes
    ----------
    group : ndarray
        The group that each completion belongs to.
    codes, numbers : ndarray
        Each completion's categorical and numeric values, one completion a row.
    shares : ndarray
        The fractional weights: a row for the fit, and then one for each replicate.
    """

    group: Array
    codes: Array
    shares: Array
    numbers: Array = np.zeros((0, 0))


@dataclass(frozen=True)
class Completion(ABC):
    """The data as a fit completes them: the `rows`, their `patterns` and the predictor `joint`."""

    patterns: PatternCounts
    rows: Rows | None
    joint: Predictor

    @abstractmethod
    def table(self) -> Array:
        """Give the observed plus the allocated counts."""

    @abstractmethod
    def observed(self) -> Array:
        """Give the part of `table` that was observed."""

    @abstractmethod
    def fractional(self, replicates: bool) -> pd.DataFrame:
        """Give a copy of each row for each cell that it may be in."""

    def without_rows(self) -> Completion:
        """Keep counts only."""
        return replace(self, rows=None)

    def warn_of_other_columns(self, measurements: Iterable[Hashable]) -> None:
        """Warn that replicates of patterns say nothing of the columns that the fit did not read."""
        if self.rows is None:
            return
        counts = getattr(self.rows.weight_column, "name", None)
        read = {*self.patterns.names, *measurements, counts}
        if others := [name for name in self.rows.frame.columns if name not in read]:
            message = (
                "Rows that are alike in the fit's columns share their replicate weights, so "
                f"standard errors that involve {listing(others, 3)} would be too small. For "
                "replicates of single rows, fit with design=SurveyDesign(None)."
            )
            warn(Finding("shared_replicate_weights", message))


def spread_rows(
    rows: Rows,
    groups: Array,
    entries: Shares,
    variables: list[Variable],
    derived: Variable | None = None,
    replicate_weights: Array | None = None,
) -> pd.DataFrame:
    """Merge the `entries` that repeat, drop those of no weight, and give the fractional data.

    The arguments are those of `copy_rows`.
    """
    keys = np.column_stack([entries.group, entries.codes])
    example, kind = group_rows(keys)
    shares = Grouping(kind, len(example)).take(entries.shares)
    kept = shares.any(0)
    keys = keys[example[kept]]
    merged = Shares(keys[:, 0], keys[:, 1:], shares[:, kept])
    return copy_rows(rows, groups, merged, variables, (), derived, replicate_weights)


def copy_rows(
    rows: Rows,
    groups: Array,
    entries: Shares,
    variables: Sequence[Variable],
    measurements: Sequence[Hashable],
    derived: Variable | None,
    replicate_weights: Array | None,
) -> pd.DataFrame:
    """Give the fractional data: a weighted copy of each row for each completion of its group.

    Parameters
    ----------
    groups : ndarray
        Each row's group, or a negative number to leave the row out.
    entries : Shares
        The completions, which must be distinct and sorted by group.
    derived : Variable, optional
        A variable to add as a new column, whose codes are the last column of the entries'.
    replicate_weights : ndarray, optional
        The weight of each row in each replicate, one replicate a row.
    """
    sizes, shares = np.bincount(entries.group, minlength=groups.max() + 1), entries.shares
    copies = np.where(groups >= 0, sizes[groups], 0)
    if copies.sum() * len(shares) > 4 * limits.UNITS_HANDED_BACK:
        raise LimitError(
            f"The fractional data would have {copies.sum():,} rows. Call without_data() first for "
            "one row per pattern, or use completed_table()."
        )
    row = np.repeat(np.arange(len(groups)), copies)
    entry = spans((np.cumsum(sizes) - sizes)[groups], copies)
    frame = rows.filled(row, variables, entries.codes[entry, : len(variables)])
    for name, numbers in zip(measurements, entries.numbers.T, strict=True):
        # A column that has no gap keeps its dtype.
        values = as_recorded(numbers[entry], dtype := frame[name].dtype)
        if dtype.kind == "O" or not (frame[name] == values).to_numpy(bool, na_value=False).all():
            frame[name] = values
    added: dict[str, Any] = {}
    if derived is not None:
        added[str(derived.name)] = derived.index.take(entries.codes[entry, -1]).array
    if rows.weight_column is not None:
        added["fraction"] = shares[0, entry]
    added[FRACTIONAL_WEIGHT] = shares[0, entry] * rows.weights[row]
    for number, weights in enumerate(() if replicate_weights is None else replicate_weights, 1):
        added[f"{FRACTIONAL_WEIGHT}_{number}"] = shares[number, entry] * weights[row]
    if FRACTIONAL_WEIGHT in frame.columns:
        raise DataError(
            f"The data already have a column {FRACTIONAL_WEIGHT!r}. Rename it, and fit again."
        )
    columns = {unused_name(name, frame.columns): values for name, values in added.items()}
    return pd.concat([frame, pd.DataFrame(columns, frame.index)], axis=1)


def no_replicates() -> InferenceError:
    """Make the error for replicate weights that were never formed."""
    return InferenceError(
        "This fit has no replicates to publish. Fit CompleteCase, FEFI or MLEEM with "
        "cov_type='jackknife' or 'bootstrap', or with a design that has replicate weights."
    )


def replicate_row_weights(
    replicates: Replicates | None,
    counts: Array,
    rows: Rows,
    groups: Array,
    survey: tuple[SurveySample | None, Reweighting | None],
) -> Array:
    """Give each row's weight in each replicate of the `counts`, which `groups` index by row.

    Under a design, `survey` has the sample and the function that reweights it.
    """
    if replicates is None:
        raise no_replicates()
    sample, reweighting = survey
    if sample is not None and reweighting is not None:
        return reweighting(sample)
    return (replicates.counts / counts)[:, groups] * rows.weights


def rows_gone() -> InferenceError:
    """Make the error for results that no longer hold the rows."""
    return InferenceError(
        "These results hold counts only, and this needs rows. Use the fit to a pandas frame, "
        "before without_data()."
    )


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
        axis = axis_of(self._known, name)
        index, codes = self._read(data, name)
        return pd.DataFrame(self.chances(codes, axis), index, self._known[axis].index.copy())

    @property
    def _known(self) -> list[Variable]:
        return [*self.variables, *(self.derived[:1] if self.derived else ())]

    def chances(self, codes: Array, axis: int) -> Array:
        """Give the probabilities of a variable's levels in rows with these `codes`."""
        example, kind = group_rows(codes, [variable.missing + 1 for variable in self.variables])
        allocation = Allocation([variable.mask for variable in self.variables], codes[example])
        allocation = (
            allocation if self.missingness is None else self.missingness.applied_to(allocation)
        )
        size = len(self._known[axis].levels)
        if self.derived and axis == len(self.variables):
            levels = self.derived.levels
        else:
            levels = Margin(allocation.shape, (axis,)).pull(np.arange(size))
        parts = (levels == np.arange(size)[part, None] for part in chunks(size, allocation.cost))
        mass = np.vstack([allocation.forward(self.theta * part) for part in parts]).T
        if axis < len(self.variables):
            observed = codes[example, axis] < size
            mass[observed] = np.eye(size)[codes[example[observed], axis]]
        total = mass.sum(1, keepdims=True)
        if not total.all():
            message = (
                f"{(total[kind] == 0).sum():,} row(s) have a pattern that the fit gives no "
                "probability, so their predictions are NaN. Unless it is a structural zero or has "
                "an unused level, use a formula with fewer terms, or "
                f"give MLEEM's fit the light prior=1 + 1/{len(self.theta)}."
            )
            warn(Finding("impossible_pattern", message))
        return np.asarray(mass / np.where(total > 0, total, np.nan))[kind]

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
