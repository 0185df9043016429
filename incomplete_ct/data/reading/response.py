"""Counts of which columns are observed, whatever the columns hold."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from incomplete_ct import _limits
from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array, merge_rows
from incomplete_ct.data.reading import labels, misreading
from incomplete_ct.data.reading.counting import distinct_values, is_blank, no_rows, read_weights
from incomplete_ct.data.reading.engines import Engine
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import AlreadyCounted, Source
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataWarning


def count_responses(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> tuple[Array, Array]:
    """Give the distinct response patterns, as rows of "observed" flags, and their counts."""
    if isinstance(reading.missing_values, Mapping):
        source.require(reading.missing_values)
    if isinstance(source.data, AlreadyCounted):
        patterns = source.read(names, reading, partial=True).patterns
        shown, counts = patterns.shown, patterns.counts
    else:
        flags = isinstance(source.data, Engine) and reading.missing_values is None
        if flags:
            frame, weights = source.data.count(
                names, reading.require_weight_column(), nulls_only=True
            )
        else:
            frame, weights = source.distinct_rows(names, reading)
            for doubt in misreading.shifted_columns(frame) if source.is_pandas else ():
                warn(doubt, DataWarning)
        counts = np.ones(len(frame)) if weights is None else read_weights(weights, "freq_weights=")
        if not counts.any():
            raise no_rows()
        gaps = [frame[n].to_numpy(bool) if flags else _missing(frame[n], reading) for n in names]
        shown = ~np.column_stack(gaps)
    return merge_rows(shown, [2] * len(names), counts)


def _missing(column: pd.Series, reading: Reading) -> Array:
    codes = tuple(map(labels.clean, reading.missing_in(column.name)))
    if not codes and column.dtype.kind in "iufmM" and column.nunique() > _limits.LEVELS:
        return is_blank(column)
    try:
        numbers, values = distinct_values(column)
    except (TypeError, NotImplementedError):
        return np.asarray(column.isna())  # lists and the like are never blank
    few = len(values) <= _limits.LEVELS
    cleaned = [labels.clean(value) for value in values]
    missing = Variable(column.name, (), missing_codes=codes).encode(cleaned) == 0
    if few and not isinstance(column.dtype, pd.CategoricalDtype):
        kept = [label for label, gone in zip(cleaned, missing, strict=True) if not gone]
        for doubt in labels.code_doubts(column.name, kept):
            warn(doubt, DataWarning)
    return np.append(missing, True)[numbers]
