"""The options that say how to read labels and counts, and the counting of a frame by them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, KeysView, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import misreading
from incomplete_ct.data.counting import RawColumn, count_rows, no_rows
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import Variable, infer_variable
from incomplete_ct.exceptions import DataError, LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import Coarsened, Levels


@dataclass(frozen=True)
class Reading:
    """The options that say how to read a frame, as the estimators take them."""

    freq_weights: Any = None
    missing_values: Any = None
    levels: Levels = None
    ignore_case: bool = False
    coarsened: Coarsened = None

    @property
    def weight_column(self) -> Hashable | None:
        """The column of counts, if one is named."""
        named = isinstance(self.freq_weights, str | int | np.integer)
        return self.freq_weights if named else None

    @property
    def columns(self) -> list[Hashable]:
        """The columns that `levels`, `coarsened` or `missing_values` name."""
        options = self.levels, self.coarsened, self.missing_values
        return [name for option in options if isinstance(option, Mapping) for name in option]

    def require_weight_column(self) -> Hashable | None:
        """Give `weight_column`, and refuse an array of counts, which only pandas rows can match."""
        if self.freq_weights is not None and self.weight_column is None:
            raise OptionError("With this kind of frame, freq_weights= must name a column.")
        return self.weight_column

    def declares(self, name: Hashable) -> bool:
        """Tell whether an option states a column's levels."""
        return name in (self.levels or {}) or name in (self.coarsened or {})

    def weighted(self, weights: Array) -> Reading:
        """Read in the same way, with these weights for the rows."""
        return replace(self, freq_weights=weights)

    def restricted(self, names: Sequence[Hashable]) -> Reading:
        """Keep the options' entries for the columns `names` only."""
        options: dict[str, Any] = {
            option: {name: value for name, value in given.items() if name in names}
            for option in ("missing_values", "levels", "coarsened")
            if isinstance(given := getattr(self, option), Mapping)
        }
        return replace(self, **options)

    def missing_in(self, name: Hashable) -> list[Any]:
        """Give the codes that mean missing in a column."""
        codes = self.missing_values
        if isinstance(codes, Mapping):
            codes = codes.get(name)
        if isinstance(codes, Iterable) and not isinstance(codes, str | bytes):
            return list(codes)
        return [] if codes is None else [codes]

    def variable(
        self, column: RawColumn, values: list[Any], known: Variable | None
    ) -> tuple[Variable, list[Finding]]:
        """Infer a column's `Variable` from the `values` that occur; also give the findings.

        `known` is the variable in an already counted table, whose coarsened labels are kept.
        """
        name = column.name
        levels = as_mapping(self.levels, "levels", "{'grade': ['low', 'high']}").get(name)
        example = "{'race': {'white or Hispanic': ['white', 'Hispanic']}}"
        coarsened = as_mapping(self.coarsened, "coarsened", example).get(name)
        coarsened = dict(as_mapping(coarsened, "coarsened", example))
        if known is not None:
            for label, positions in known.coarse.items():
                coarsened.setdefault(label, [known.levels[p] for p in positions])
        for members in coarsened.values():
            _check_levels(members, "coarsened", name)
        if levels is not None:
            _check_levels(levels, "levels", name)
        variable, findings = infer_variable(
            name,
            values,
            categories=None if column.dtype is None else column.categories,
            is_ordered=column.dtype is not None and bool(column.dtype.ordered),
            levels=None if levels is None else list(levels),
            coarsened=coarsened,
            missing_values=self.missing_in(name),
            ignore_case=self.ignore_case,
        )
        if known is not None:  # its frame has made a Categorical of every column
            order = known.order if levels is None else variable.order
            variable = replace(variable, order=order, categorical=known.categorical)
        return variable, findings


def _check_levels(given: Any, argument: str, name: Hashable) -> None:
    listed = isinstance(given, Collection) and not isinstance(given, str | bytes | Mapping)
    unordered = isinstance(given, Set) and not isinstance(given, KeysView)
    if not listed or not len(given) or (unordered and argument == "levels"):
        raise OptionError(f"{argument}= for {name!r} takes a list of levels, not {given!r}.")


def count_patterns(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    weights: pd.Series | None,
    reading: Reading,
    known: Mapping[Hashable, Variable],
) -> tuple[PatternCounts, list[Finding]]:
    """Count some columns, and give the findings; `known` has a counted table's variables."""
    if not len(frame):
        raise no_rows()
    columns = [RawColumn(frame[name]) for name in names]
    raw, counts = count_rows(columns, len(frame), weights)
    if not len(counts):
        raise DataError(
            "Every count or weight is zero, so the data have no rows. Check freq_weights=."
        )
    if counts.max() > limits.COUNT:
        raise LimitError(
            f"A count or weight of {counts.max():.3g} is more than the limit of "
            f"{limits.COUNT:.0e}. Check freq_weights=, or rescale the design's weights."
        )
    variables, codes, findings = [], np.empty(raw.shape, np.int16), []
    for axis, column in enumerate(columns):
        totals = np.bincount(raw[:, axis], counts)
        values = [column.values[number] for number in np.flatnonzero(totals).tolist()]
        variable, found = reading.variable(column, values, known.get(column.name))
        codes[:, axis] = variable.encode(column.values)[raw[:, axis]]
        variables.append(variable)
        findings += found
        if weights is not None and column.name not in (reading.levels or {}):
            findings += misreading.totals_row(column, totals)
    patterns = PatternCounts.merged(variables, codes, counts)
    if not reading.levels and not known:
        findings += misreading.header_in_rows(variables)
    return patterns, findings


def require_observed_columns(
    patterns: PatternCounts, partial: bool, cause: Finding | None = None
) -> PatternCounts:
    """Refuse a column that is never observed, unless `partial`; `cause` says why it may be."""
    for variable, observed in zip(patterns.variables, np.any(patterns.observed, 0), strict=True):
        if not observed and not partial:
            fix = "Leave it out of variables= or auxiliary=, or check missing_values=."
            fix = fix if cause is None else f"{cause} If not, {fix[0].lower()}{fix[1:]}"
            raise DataError(f"Column {variable.name!r} has no observed value. {fix}")
    return patterns


def fractional_count_findings(patterns: PatternCounts) -> list[Finding]:
    """Report counts that are probably sampling weights."""
    if patterns.whole:
        return []
    message = (
        "freq_weights= has fractions. They are taken as numbers of units, so if they are sampling "
        "weights the standard errors and tests are wrong: pass design=SurveyDesign(weights) "
        "instead."
    )
    return [Finding("fractional_counts", message)]


def require_whole(patterns: PatternCounts, method: str) -> None:
    """Refuse fractional counts for a method that draws units."""
    if not patterns.whole:
        raise DataError(
            f"{method} draws units, so freq_weights= must be whole numbers. For sampling "
            "weights, pass design=SurveyDesign(weights) to MLEEM or MultipleImputation."
        )
