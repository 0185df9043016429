"""Columns that are functions of others: their parts, their order, and their values."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.column_kinds import MOST_CODES
from incomplete_ct.data.gates import Gate
from incomplete_ct.data.misreading import column_hint
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import encode_rows, is_missing
from incomplete_ct.data.source import Source
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing

_EXAMPLE = "{'bmi': lambda d: d['weight'] / d['height'] ** 2}"
# So many rows are enough to find which columns a function reads.
_PROBED_ROWS = 1_000
# A recorded number may be rounded to at most so many decimals, or be this share off.
_MOST_DECIMALS, _SINGLE_PRECISION = 6, 1e-6


@dataclass(frozen=True, eq=False)
class Derivation:
    """A column that a `function` computes from its `parts`.

    Attributes
    ----------
    gates : dict
        Its own gates, outside which it is NaN.
    may_skip : bool
        Whether it may be NaN in a completed row, since a question behind it may not apply.
    """

    name: Hashable
    function: Callable[[pd.DataFrame], Any]
    parts: Sequence[Hashable] = ()
    gates: Mapping[Hashable, Gate] = field(default_factory=dict)
    may_skip: bool = False

    def unchecked(self, frame: pd.DataFrame) -> pd.Series:
        """Call the function on a copy of some rows, and give one value for each."""
        with np.errstate(all="ignore"):
            found = self.function(frame.copy())
        if np.ndim(found) != 1 or len(found) != len(frame):
            raise OptionError(
                f"The function that derives {self.name!r} must return one value for each of the "
                f"{len(frame):,} rows, not something of shape {np.shape(found)}."
            )
        index = found.index if isinstance(found, pd.Series) else frame.index
        if not index.equals(frame.index) and index.is_unique and index.isin(frame.index).all():
            found = found.reindex(frame.index)
        values = pd.Series(found, name=self.name).set_axis(frame.index)
        for variable, opens in self.gates.values():
            is_open = np.isin(encode_rows(frame, [variable])[:, 0], np.flatnonzero(opens))
            values = values.where(is_open)
        return values

    def of(self, frame: pd.DataFrame, checked: Array | bool = True) -> pd.Series:
        """Compute the column for completed rows; the `checked` ones must have a value."""
        try:
            values = self.unchecked(frame)
        except OptionError:
            raise
        except Exception as error:
            raise failure(self.name, error, frame) from error
        undefined = np.isinf(_floats(values)) if values.dtype.kind == "f" else False
        undefined = (undefined | (values.isna().to_numpy() & (not self.may_skip))) & checked
        if undefined.any():
            row = frame[undefined].iloc[:1]
            where = ", ".join(f"{part}={row[part].tolist()[0]!r}" for part in self.parts[:6])
            raise DataError(
                f"The function that derives {self.name!r} gives NaN or infinity where {where}. "
                "Change it so that it covers every combination of its parts; if such a value means "
                "missing, name it in missing_values=."
            )
        return values

    def is_nan_without(self, part: Hashable, frame: pd.DataFrame) -> bool:
        """Tell whether it is NaN wherever one of its parts is."""
        rows = frame.iloc[:_PROBED_ROWS].copy()
        rows[part] = rows[part].mask(np.ones(len(rows), bool))
        return bool(self.of(rows, checked=False).isna().all())

    def is_by_row(self, frame: pd.DataFrame, values: pd.Series) -> bool:
        """Tell whether each row's value follows from its own parts, unlike a rank or a mean."""
        for size in (_PROBED_ROWS, 2):  # few rows too, since many may have the greatest value
            rows = np.arange(len(frame))[::-2][:size]
            try:
                alone = self.unchecked(frame[list(self.parts)].take(rows).reset_index(drop=True))
            except Exception:  # it needs the other rows
                return False
            if not _same(alone, values.take(rows)):
                return False
        return True


def failure(name: Hashable, error: Exception, frame: pd.DataFrame) -> OptionError:
    """Make the error for a function that has raised one on a `frame`, with any likely cause."""
    hint = "It takes a completed DataFrame, and returns one value for each row."
    columns = Source(frame).columns
    if isinstance(error, KeyError | AttributeError) and (
        quoted := re.findall("'(.*?)'", str(error))
    ):
        hint = column_hint(quoted[-1], columns)
    texts = (each for each in columns if frame[each].dtype.kind == "O")
    spoilt = [each for each in texts if np.mean(~np.isnan(_floats(frame[each]))) > 0.5]
    if spoilt and isinstance(error, TypeError):
        hint = (
            f"{listing(spoilt)} holds numbers as text. Read the file with skiprows=, decimal= or "
            "na_values=, or convert it with pd.to_numeric."
        )
    return OptionError(
        f"The function that derives {name!r} failed with {type(error).__name__}: {error}. {hint}"
    )


def level_only_imputed(name: Hashable, levels: Sequence[Hashable]) -> DataError:
    """Make the error for a regression on derived levels that no complete row has."""
    return DataError(
        f"The derived column {name!r} is {listing(levels)} in imputed rows alone, so some "
        "imputations give that level no coefficient. Merge it with another, in the function."
    )


def stated_functions(derived: Any) -> Mapping[Hashable, Callable[[pd.DataFrame], Any]]:
    """Check the form of the ``derived`` argument."""
    functions = as_mapping(derived, "derived", _EXAMPLE)
    if not all(map(callable, functions.values())):
        raise OptionError(f"derived= gives each column a function of the frame, as in {_EXAMPLE}.")
    return functions


def in_order(functions: Mapping[Hashable, Any], filled: pd.DataFrame) -> list[Derivation]:
    """Find each function's parts, and an order in which they can be computed.

    `filled` has no derived column, and no gap. A function waits until it has all that it reads.
    """
    frame, waiting, found = filled.iloc[:_PROBED_ROWS].copy(), dict(functions), []
    while waiting:
        errors = {}
        for name, function in waiting.items():
            derivation = Derivation(name, function)
            try:
                values = derivation.unchecked(frame)
            except OptionError:
                raise
            except Exception as error:
                errors[name] = error
            else:
                found.append(Derivation(name, function, _parts(derivation, frame, values)))
                frame[name] = values
        if len(errors) == len(waiting):
            raise _stuck(errors, frame)
        waiting = {name: waiting[name] for name in errors}
    return found


def _parts(derivation: Derivation, frame: pd.DataFrame, values: pd.Series) -> list[Hashable]:
    """List the columns without which a function fails, or gives other `values`."""

    def needs(name: Hashable) -> bool:
        try:
            return not _same(derivation.unchecked(frame.drop(columns=[name])), values)
        except Exception:  # it reads the column
            return True

    return [name for name in frame.columns if needs(name)]


def _stuck(errors: Mapping[Hashable, Exception], frame: pd.DataFrame) -> OptionError:
    """Make the error for functions that all fail: one by itself, or each for want of another."""
    for name, error in errors.items():
        if not any(re.search(rf"\b{re.escape(str(each))}\b", str(error)) for each in errors):
            return failure(name, error, frame)
    return OptionError(
        f"The functions that derive {listing(errors)} form a circle, since each reads itself or "
        "another of them. Compute them from columns that are not derived, and give a changed "
        "column a new name."
    )


def _same(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(_floats(first), _floats(second), 1e-12, 0, equal_nan=True))
    return _keys(first) == _keys(second)


def _floats(values: pd.Series) -> Array:
    return pd.to_numeric(
        values if values.dtype.kind in "iufb" else values.astype(object), errors="coerce"
    ).to_numpy(float, na_value=np.nan)


def _keys(values: pd.Series, ignore_case: bool = False) -> list[str | None]:
    cleaned = map(labels.clean, labels.listed(values.array))
    return [None if label is None else labels.key(label, ignore_case) for label in cleaned]


def is_number(values: pd.Series) -> bool:
    """Tell whether a derived column is a measurement, from its values in completed rows."""
    return values.dtype.kind in "iuf" and values.nunique() > MOST_CODES


def with_stand_ins(frame: pd.DataFrame, gaps: Mapping[Hashable, Array]) -> pd.DataFrame:
    """Fill some `gaps` with other rows' values, so that a function sees rows as if completed."""
    filled = frame.copy(deep=False)
    for name, lacking in gaps.items():
        if 0 < lacking.sum() < len(frame):
            rows = np.arange(len(frame))
            rows[lacking] = np.resize(rows[~lacking], lacking.sum())
            filled[name] = frame[name].take(rows).set_axis(frame.index)
    return filled


def recorded_findings(
    recorded: pd.Series, computed: pd.Series, known: Array, reading: Reading
) -> list[Finding]:
    """Compare a column as it was `recorded` with its function, where its parts are `known`."""
    name, seen, found = recorded.name, ~is_missing(recorded, reading), []
    rows = np.flatnonzero(seen & known)
    if len(wrong := rows[_differ(recorded.take(rows), computed.take(rows), reading)]):
        was, now = (each.take(wrong[:1]).tolist()[0] for each in (recorded, computed))
        message = (
            f"{name!r} disagrees with its function in {len(wrong):,} row(s): "
            f"{listing(recorded.index[wrong].tolist(), 4)}. The first has {was!r} for {now!r}. The "
            "function's values are used, so check it, its units and those rows."
        )
        found.append(Finding("derived_disagrees", message))
    return found + unused_findings(recorded, known, reading)


def unused_findings(recorded: pd.Series, known: Array, reading: Reading) -> list[Finding]:
    """Report the `recorded` values of a derived column in rows whose parts are not `known`."""
    name, unused = recorded.name, int((~is_missing(recorded, reading) & ~known).sum())
    message = (
        f"{unused:,} row(s) have {name!r} and lack one of its parts. It is computed there from the "
        "imputed parts, and the recorded value is not used. If that value settles the part, fill "
        f"the part in first; otherwise set {name!r} to NaN there."
    )
    return [Finding("derived_not_used", message)] * bool(unused)


def _differ(recorded: pd.Series, computed: pd.Series, reading: Reading) -> Array:
    """Mark the values that differ by more than the rounding of the `recorded` ones."""
    was, now = _floats(recorded), _floats(computed)
    if not {recorded.dtype.kind, computed.dtype.kind} <= set("iufb"):
        were, are = (_keys(each, reading.ignore_case) for each in (recorded, computed))
        return (np.array(were, object) != np.array(are, object)) & (was != now)
    return ~np.isclose(was, now, _SINGLE_PRECISION, rounding_step(was) / 2)


def rounding_step(numbers: Array) -> float:
    """Give the unit of the last decimal that some recorded numbers have."""
    known = numbers[~np.isnan(numbers)]
    exact = (
        d for d in range(_MOST_DECIMALS) if np.allclose(known, known.round(d), _SINGLE_PRECISION, 0)
    )
    return 10.0 ** -next(exact, _MOST_DECIMALS)
