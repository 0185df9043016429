"""Whether a column holds categories, measurements or neither; and the reading of measurements.

Every call decides that here, by one rule for every engine, once the codes for missing are set
aside. A duration is a number of days.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.cells import SMALL_TABLE
from incomplete_ct.data.counting import distinct_values, not_labels, read_weights
from incomplete_ct.data.formula import Factor, Formula
from incomplete_ct.data.misreading import SUBJECT
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import DAY, is_missing
from incomplete_ct.data.source import AlreadyCounted, Source
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, FormulaError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import in_words, listing

# Up to this many distinct numbers are taken for the codes of categories.
MOST_CODES = 10
# With fewer units than this to each number, a level for each gives no usable fit.
_UNITS_TO_A_LEVEL = 5
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
# The squares of numbers outside this range overflow or vanish, once they are summed or inverted.
_SMALLEST, _LARGEST = 1e-100, 1e100


def holds_numbers(source: Source, name: Hashable, reading: Reading) -> bool:
    """Tell whether a column's values are numbers, in any dtype but a Categorical, or durations."""
    if reading.declares(name):
        return False
    if not source.is_pandas:
        return source.is_numeric(name) or source.is_duration(name)
    column = source.data[name]
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "iufm"
    if (inferred := pd.api.types.infer_dtype(column)).startswith("mixed"):
        inferred = pd.api.types.infer_dtype(column[~is_missing(column, reading)])
    return inferred in _NUMBERS


def count_distinct(source: Source, name: Hashable, reading: Reading) -> int:
    """Count a column's distinct values but for missing, and refuse any that cannot be labels."""
    try:
        count, codes = source.n_distinct(name), reading.missing_in(name)
    except (TypeError, NotImplementedError):
        raise not_labels(name) from None
    if not codes or count > limits.LEVELS + len(codes):
        return count
    column = source.distinct_rows([name], Reading())[0][name]
    return int(column[~is_missing(column, reading)].nunique())


def is_measurement(source: Source, name: Hashable, reading: Reading) -> bool:
    """Tell whether a column holds numbers, and too many for them to be codes."""
    return (
        holds_numbers(source, name, reading) and count_distinct(source, name, reading) > MOST_CODES
    )


def is_spoilt_measurement(variable: Variable, reading: Reading, *, dressed: bool = False) -> bool:
    """Tell whether a category's many levels are mostly numbers, and it was not declared as one.

    If `dressed`, a number may have separators, a currency or a unit, as in ``$2,850`` or ``3 kg``.
    """
    numbers = sum(
        labels.as_number(level) is not None or (dressed and labels.is_dressed_number(level))
        for level in variable.levels
    )
    is_declared = variable.categorical or reading.declares(variable.name)
    return not is_declared and numbers > max(MOST_CODES, len(variable.levels) / 2)


def is_too_fine(n_values: int, n_units: float) -> bool:
    """Tell whether a column has too many distinct numbers for each to be a level."""
    return n_values > limits.LEVELS or MOST_CODES < n_values > n_units / _UNITS_TO_A_LEVEL


def bare_slopes(
    source: Source, formula: Formula, reading: Reading, *, regressions: bool
) -> tuple[list[Hashable], list[Finding]]:
    """Find the bare predictors that have too many distinct numbers to be categories.

    Returns their names, and findings on how each bare measurement was read. An estimator without
    `regressions` has no slopes, so it takes as many levels as a table can hold.
    """
    slopes, findings = [], []
    for name in formula.bare_names:
        if not is_measurement(source, name, reading):
            continue
        n_values, code = count_distinct(source, name, reading), Factor.plain(name).code
        too_fine = n_values > limits.LEVELS or (
            regressions and is_too_fine(n_values, units_observed(source, name, reading))
        )
        if name == formula.names[0]:
            if too_fine:
                raise FormulaError(
                    f"The response {name!r} has {n_values:,} distinct numbers, and must be "
                    f"categorical. Group it with pd.cut, or write ordered({code}) or C({code}). "
                    "For a measurement or a count, use ict.ols or ict.poisson."
                )
        elif too_fine:
            slopes.append(name)
            message = (
                f"{name!r} has {n_values:,} distinct numbers, so it is taken as I({code}): one "
                f"slope. For a curve, write cr({code}, df=4)."
            )
            findings.append(Finding("number_as_slope", message, "note"))
        else:
            message = (
                f"Each of the {n_values} numbers in {name!r} is taken as a level of its own. Write "
                f"I({code}) for one slope, or C({code}) if they are categories. In ict.logit and "
                "its kin, as in statsmodels, a bare number has a slope."
            )
            findings.append(Finding("numbers_as_levels", message))
    return slopes, findings


def units_observed(source: Source, name: Hashable, reading: Reading) -> float:
    """Count the units in which a column is observed."""
    frame, counts = source.distinct_rows([name], reading)
    observed = ~is_missing(frame[name], reading)
    return float(
        observed.sum() if counts is None else observed @ read_weights(counts, "freq_weights=")
    )


def read_numbers(frame: pd.DataFrame, names: Sequence[Hashable], reading: Reading) -> Array:
    """Give some columns as floats, with NaN for missing."""
    numbers = np.empty((len(frame), len(names)))
    for position, name in enumerate(names):
        values = _floats(frame[name], reading.missing_in(name))
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            label = frame.index[[row]].tolist()[0]
            raise DataError(
                f"Column {name!r} has infinite values, as in row {label!r}. "
                f"Correct them, or pass missing_values={{{name!r}: [float('{values[row]}')]}}."
            )
        numbers[:, position] = values
    return numbers


def require_usable(names: Sequence[Hashable], numbers: Array) -> None:
    """Refuse a measurement that is never observed, or whose size floats cannot work with."""
    for name, size in zip(names, np.fmax.reduce(np.abs(numbers), 0), strict=True):
        if np.isnan(size):
            raise DataError(
                f"Column {name!r} has no observed value. Leave it out, or check missing_values=."
            )
        if size and not _SMALLEST <= size <= _LARGEST:
            raise DataError(
                f"Column {name!r} reaches {size:.3g}, which is too far from 1 to compute with. "
                "Change its units, or take its logarithm; if that value means missing, name it in "
                "missing_values=."
            )


def _floats(column: pd.Series, missing_codes: list[Any]) -> Array:
    if column.dtype.kind == "m":
        days = column.to_numpy("m8[ns]", na_value=np.timedelta64("NaT", "ns")) / DAY
        return np.where(is_missing(column, Reading(missing_values=missing_codes)), np.nan, days)
    if column.dtype.kind in "iufb":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4:  # 0.1 stays 0.1
            distinct, places = np.unique(values.astype(np.float32), return_inverse=True)
            values = distinct.astype(str).astype(float)[places]
    else:
        values = _numbers_among_objects(column, missing_codes)
    codes = pd.to_numeric(pd.Series(missing_codes, dtype=object), errors="coerce").to_numpy(float)
    return np.where(np.isin(values, codes), np.nan, values)


def _numbers_among_objects(column: pd.Series, missing_codes: list[Any]) -> Array:
    """Read a Categorical or an object column, whose values must all be numbers or missing."""
    try:
        places, values = distinct_values(column)
    except (TypeError, NotImplementedError):
        raise not_labels(column.name) from None
    missing = {None, *map(labels.clean, missing_codes)}
    cleaned = [np.nan if label in missing else label for label in map(labels.clean, values)]
    if strays := [label for label in cleaned if not isinstance(label, int | float)]:
        raise not_numbers(column.name, strays)
    return np.array([*cleaned, np.nan], float)[places]


def not_numbers(name: Hashable, values: Sequence[Any]) -> DataError:
    """Make the error for a measurement that holds text or dates."""
    words = [value for value in values if labels.as_number(value) is None]
    convert = f"data[{name!r}] = pd.to_numeric(data[{name!r}])"
    if not words:
        fault = f"numbers stored as text, such as {listing(values, 2)}"
        fix = f"Convert it: {convert}"
    elif not isinstance(words[0], str):
        fault, fix = listing(words, 2), "Turn it into a number first, such as years since a date"
    else:
        fault = f"text such as {listing(words, 3)}"
        fix = (
            "If it is categorical, write its bare name. If not, read the file with skiprows=, "
            f"decimal=, thousands= or na_values=, or correct those values and convert it: {convert}"
        )
    return DataError(f"Column {name!r} is taken for a measurement, but holds {fault}. {fix}.")


def measurement_findings(
    frame: pd.DataFrame, names: Sequence[Hashable], numbers: Array
) -> list[Finding]:
    """Report each measurement whose extremes look like codes for missing, and note durations."""
    found = []
    for name, column in zip(names, numbers.T, strict=True):
        if frame[name].dtype.kind == "m":
            note = f"{name!r} is a duration, and is taken as a number of days."
            found.append(Finding("duration_in_days", note, "note"))
        values = np.unique(column[~np.isnan(column)])
        extremes = list(dict.fromkeys(map(labels.clean, [*values[:8], *values[-8:]])))
        if codes := labels.missing_codes(extremes):
            message = (
                f"Column {name!r} has {listing(codes)}, far from its other values and used as a "
                f"number. If that means missing, pass missing_values={{{name!r}: {codes!r}}}."
            )
            found.append(Finding("missing_code", message))
    return found


# Labels with more distinct values than this, which few units share, are no categories.
_MANY_LABELS = 10
# So many of a column's first rows are searched for the signs of an identifier.
_SAMPLED_ROWS = 50_000
_NUMBERING = re.compile(
    r"(.*[ _.])?(id|key)|id[ _.].*|index|row ?(names?|number)|unnamed: \d+", re.IGNORECASE
)


def measurements_among(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> list[Hashable]:
    """Give those columns that are to be imputed as numbers, and refuse any that are no data.

    Numbers stay levels, as of a scale or of strata, if the units can fill the table of all columns.
    """
    if isinstance(source.data, AlreadyCounted):
        return []
    sizes = refuse_what_is_no_data(source, names, reading)
    numeric = [name for name in names if is_measurement(source, name, reading)]
    units = {name: units_observed(source, name, reading) for name in numeric}
    too_fine = any(is_too_fine(sizes[name], units[name]) for name in numeric)
    too_large = math.prod(sizes.values()) > max([SMALL_TABLE, *units.values()])
    return numeric if too_fine or too_large else []


def refuse_what_is_no_data(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> dict[Hashable, int]:
    """Refuse identifiers, free text and dates; give each column's number of distinct values."""
    sizes = {name: count_distinct(source, name, reading) for name in names}
    looks = {name: looks_like(source, name, reading) for name in names}
    if faulty := [name for name in names if looks[name]]:
        repeats = source.head(faulty[:1], _SAMPLED_ROWS).dropna().duplicated().mean() > 0.5
        as_cluster = (
            f" If it labels clusters, MultipleImputation takes cluster={faulty[0]!r}."
            * bool(repeats)
        )
        raise DataError(
            f"{in_words(f'{name!r} looks like {looks[name]}' for name in faulty)}, which an "
            f"imputation cannot use. Drop it with data.drop(columns={faulty!r}), or keep it as "
            f"the index with set_index. If it is a measurement, {labels.TO_NUMBERS}. If it is a "
            "category, name its values in levels=." + as_cluster
        )
    return sizes


def looks_like(source: Source, name: Hashable, reading: Reading) -> str | None:
    """Say what a column of many distinct values looks like, if that is not data."""
    n_values = count_distinct(source, name, reading)
    if n_values <= _MANY_LABELS or reading.declares(name):
        return None
    column = source.head([name], _SAMPLED_ROWS)[name]
    values, rows_are_units = column[~is_missing(column, reading)], reading.freq_weights is None
    if holds_numbers(source, name, reading):
        numbers = pd.Series(_floats(column, reading.missing_in(name)))
        named = SUBJECT.fullmatch(str(name)) or _NUMBERING.fullmatch(str(name))
        numbering = named or (rows_are_units and _is_serial(numbers))
        is_whole = column.dtype.kind != "m" and (numbers.dropna() % 1 == 0).all()
        return "an identifier" if numbering and is_whole else None
    mostly_unique = rows_are_units and 2 * values.nunique() > len(values)
    if not mostly_unique and n_values <= limits.LEVELS:
        return None
    if column.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime", "time"):
        return "a date or a time"
    if (
        len(dressed := values[values.astype(object).map(labels.is_dressed_number)])
        > len(values) / 2
    ):
        return f"a measurement written as text, such as {listing(dressed.unique().tolist(), 2)}"
    parsed = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    words = np.isnan(parsed)
    if 0 < words.mean() < 0.5:
        return (
            f"a measurement with text in it, such as {listing(values[words].unique().tolist(), 2)}"
        )
    is_measured = np.isfinite(parsed).all() and (parsed % 1).any()
    return "a measurement without a numeric dtype" if is_measured else "an identifier or free text"


def _is_serial(numbers: pd.Series) -> bool:
    """Tell whether each row has its own number, and these leave no gap or count up."""
    if numbers.nunique() < len(numbers):
        return False
    steps = numbers.diff()
    is_counting = numbers.is_monotonic_increasing and (steps.median() == 1 or steps.nunique() == 1)
    return bool(is_counting or numbers.max() - numbers.min() == len(numbers) - 1)
