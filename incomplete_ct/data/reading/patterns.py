"""Counting the patterns of a pandas frame, and checking the counts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from incomplete_ct import _limits
from incomplete_ct._checks import warn
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading import misreading
from incomplete_ct.data.reading.counting import RawColumn, count_rows, no_rows
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, DataWarning, LimitError


def count_patterns(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    weights: pd.Series | None,
    reading: Reading,
    known: Mapping[Hashable, Variable],
) -> tuple[PatternCounts, list[str]]:
    """Count some columns, and give warnings' texts; `known` has a counted table's variables."""
    if not len(frame):
        raise no_rows()
    columns = [RawColumn(frame[name]) for name in names]
    raw, counts = count_rows(columns, len(frame), weights)
    if not len(counts):
        raise DataError(
            "Every count or weight is zero, so the data have no rows. Check freq_weights=."
        )
    if counts.max() > _limits.COUNT:
        raise LimitError(
            f"A count or weight of {counts.max():.3g} is more than the limit of "
            f"{_limits.COUNT:.0e}. Check freq_weights=, or rescale the design's weights."
        )
    variables, codes, doubts = [], np.empty(raw.shape, np.int16), []
    for axis, column in enumerate(columns):
        totals = np.bincount(raw[:, axis], counts)
        values = [column.values[number] for number in np.flatnonzero(totals).tolist()]
        variable, found = reading.variable(column, values, known.get(column.name))
        codes[:, axis] = variable.encode(column.values)[raw[:, axis]]
        variables.append(variable)
        doubts += found
        if weights is not None and column.name not in (reading.levels or {}):
            doubts += misreading.totals_row(column, totals)
    patterns = PatternCounts.merged(variables, codes, counts)
    if not reading.levels and not known:
        doubts += misreading.header_in_rows(variables)
    return patterns, doubts


def require_shown(
    patterns: PatternCounts, partial: bool, cause: str | None = None
) -> PatternCounts:
    """Refuse a column that is never observed, unless `partial`; `cause` says why it may be."""
    for variable, shown in zip(patterns.variables, np.any(patterns.shown, 0), strict=True):
        if not shown and not partial:
            fix = "Leave it out of variables= or auxiliary=, or check missing_values=."
            fix = fix if cause is None else f"{cause} If not, {fix[0].lower()}{fix[1:]}"
            raise DataError(f"Column {variable.name!r} has no observed value. {fix}")
    return patterns


def warn_if_fractional(patterns: PatternCounts) -> list[str]:
    """Warn of counts that are probably sampling weights."""
    if patterns.whole:
        return []
    message = (
        "freq_weights= has fractions. They are taken as numbers of units, so if they are sampling "
        "weights the standard errors and tests are wrong: pass design=SurveyDesign(weights) "
        "instead."
    )
    return [warn(message, DataWarning)]


def require_whole(patterns: PatternCounts, method: str) -> None:
    """Refuse fractional counts for a method that draws units."""
    if not patterns.whole:
        raise DataError(
            f"{method} draws units, so freq_weights= must be whole numbers. For sampling "
            "weights, pass design=SurveyDesign(weights) to MLEEM or MultipleImputation."
        )
