"""Tables as papers and pandas print them, turned into rows with counts."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct._checks import as_names, in_words, listing, warn
from incomplete_ct.data.order import Order, is_alphabetical, of_listed, of_typed
from incomplete_ct.data.reading import labels
from incomplete_ct.data.reading.counting import read_weights
from incomplete_ct.data.reading.misreading import is_unnamed
from incomplete_ct.exceptions import DataError, DataWarning, OptionError

_LOST = (
    "pd.crosstab loses the missing values of a Categorical: convert it with .astype(object) first, "
    "or use from_frame."
)


class Aggregated(NamedTuple):
    """Rows with their counts; the levels that a table lists, and how far their order is trusted."""

    frame: pd.DataFrame
    counts: Any
    levels: dict[Hashable, list[Any]]
    orders: dict[Hashable, Order]


def _default_names(count: int) -> list[Hashable]:
    return ["row", "column"] if count == 2 else [f"x{axis + 1}" for axis in range(count)]


def _counts(values: Any, argument: str) -> Any:
    try:
        array = np.asarray(values, dtype=object)
    except ValueError:
        raise DataError(f"{argument} must be a rectangular array of counts.") from None
    if any(isinstance(value, list | tuple | np.ndarray) for value in array.flat):
        raise DataError(f"{argument} must be a rectangular array of counts.")
    return read_weights(pd.Series(array.ravel()), argument).reshape(array.shape)


def _warn_of_totals(counts: Any) -> None:
    sides = {"row": counts, "column": counts.T} if counts.ndim == 2 else {}
    sides = {side: lines for side, lines in sides.items() if len(lines) > 2 and lines[-1].any()}
    summed = [side for side, lines in sides.items() if np.allclose(lines[:-1].sum(0), lines[-1])]
    # One line of small or round counts may be such a sum by chance.
    if len(summed) == 2 or (summed and len(np.unique(counts)) > 5):
        warn(
            f"The last {in_words(summed)} of counts is the sum of the others, and was kept as a "
            "level. If it holds totals, leave it out or label it 'Total'.",
            DataWarning,
        )


def from_counts(
    complete: Any, row_only: Any, column_only: Any, both_missing: Any, names: Any
) -> Aggregated:
    """Give rows, their counts and the levels, from an array and its supplementary margins."""
    labelled = isinstance(complete, pd.DataFrame | pd.Series)
    if labelled and any(axis.nlevels > 1 for axis in complete.axes):
        raise DataError("Counts whose labels have several levels go to from_crosstab.")
    if isinstance(complete, pd.DataFrame):
        complete = _without_totals(complete)
    counts = _counts(complete, "complete")
    if not counts.ndim or not counts.size:
        raise DataError("complete must be an array of counts, such as [[5, 10], [15, 20]].")
    _warn_of_totals(counts)
    axes = list(complete.axes) if labelled else [pd.RangeIndex(size) for size in counts.shape]
    own = [axis.name for axis in axes]
    default = own if None not in own and len(set(own)) == len(own) else _default_names(len(axes))
    names = default if names is None else as_names(names, "names")
    if len(names) != counts.ndim:
        raise OptionError(f"names= must give {counts.ndim} names, one for each axis of complete.")
    padded = np.pad(counts, (0, 1))
    padded.flat[-1] = _single(both_missing)
    margins = [("row_only", row_only, padded), ("column_only", column_only, padded.T)]
    for axis, (argument, margin, oriented) in zip(axes * 2, margins, strict=False):
        if margin is not None:
            if counts.ndim != 2:
                raise OptionError(f"{argument}= is for two-way tables. Use from_frame for others.")
            oriented[:-1, -1] = _margin(margin, axis, labelled, argument)
    grid = np.indices(padded.shape).reshape(counts.ndim, -1)
    columns = [np.array([*axis, None], object)[at] for axis, at in zip(axes, grid, strict=True)]
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))
    levels = _levels(names, axes)
    return Aggregated(frame, padded.ravel(), levels, _orders(levels, names, axes, of_typed))


def _single(count: Any) -> float:
    if np.ndim(count):
        raise DataError("both_missing= takes one count.")
    return float(_counts(count, "both_missing="))


def _margin(margin: Any, axis: pd.Index, labelled: bool, argument: str) -> Any:
    """Read a supplementary margin, by label if it has the labels of the `axis` or must have."""
    if isinstance(margin, pd.Series | dict):
        margin = pd.Series(margin)
        if set(margin.index) == set(axis):
            margin = margin.reindex(axis)
        elif labelled:
            raise DataError(f"{argument}= must have the labels {listing(axis)}.")
    counts = _counts(margin, f"{argument}=")
    if counts.shape != (len(axis),):
        raise DataError(f"{argument}= must hold {len(axis)} counts, one for each level.")
    return counts


def from_crosstab(table: Any) -> Aggregated:
    """Give rows, their counts and the levels, from a crosstab whose NaN labels mean missing."""
    if not isinstance(table, pd.DataFrame | pd.Series) or table.empty:
        raise DataError(
            "from_crosstab takes the DataFrame that pd.crosstab(a, b, dropna=False) returns. "
            "For an array of counts use from_counts."
        )
    if isinstance(table, pd.DataFrame):
        table = _tidied(_zero_where_empty(table))
    else:
        table = _zero_where_empty(table)
    counts = _counts(table, "The crosstab")
    _warn_of_totals(counts)
    axes = [axis.get_level_values(i) for axis in table.axes for i in range(axis.nlevels)]
    defaults = _default_names(len(axes))
    names = [d if axis.name is None else axis.name for axis, d in zip(axes, defaults, strict=True)]
    names = as_names(names, "The crosstab's names")
    grid = np.indices(counts.shape).reshape(counts.ndim, -1)
    places = [at for axis, at in zip(table.axes, grid, strict=True) for _ in range(axis.nlevels)]
    columns = {name: axis.take(at) for name, axis, at in zip(names, axes, places, strict=True)}
    levels = _levels(names, axes)
    frame, chosen = pd.DataFrame(columns), {}
    # pd.crosstab sorts text and value_counts sorts by count, so those orders are not the user's.
    for name, listed in levels.items() if counts.ndim == 2 else ():
        if not is_alphabetical(listed):
            chosen[name] = listed
        elif frame[name][counts.ravel() > 0].nunique() < 2:  # as when no unit has the event
            chosen[name] = labels.sort(listed)[0]
    return Aggregated(frame, counts.ravel(), chosen, _orders(chosen, names, axes, of_listed))


def _zero_where_empty(table: Any) -> Any:
    """Fill in the cells that pd.crosstab and pivot_table leave as NaN, since no row is in them."""
    return table.astype(object).where(table.notna(), 0)


def _orders(
    levels: dict[Hashable, list[Any]],
    names: Sequence[Hashable],
    axes: Sequence[pd.Index],
    judge: Callable[[list[Any]], Order],
) -> dict[Hashable, Order]:
    """Judge the order of each axis whose `levels` are kept; `judge` is for plain labels."""

    def judged(axis: pd.Index, listed: list[Any]) -> Order:
        if isinstance(axis, pd.RangeIndex):
            return "stated"
        if not isinstance(axis, pd.CategoricalIndex):
            padded = is_alphabetical(axis.dropna().tolist()) and not is_alphabetical(listed)
            return of_listed(listed) if padded else judge(listed)
        if axis.ordered and axis.dropna().unique().is_monotonic_increasing:
            return "stated"
        return of_listed(listed)

    pairs = zip(names, axes, strict=True)
    return {name: judged(axis, levels[name]) for name, axis in pairs if name in levels}


def _tidied(table: pd.DataFrame) -> pd.DataFrame | pd.Series:
    """Drop a crosstab's totals, and restore the missing labels that a CSV file left unnamed."""
    rows, columns = table.axes
    if rows.tolist() == ["count"] and rows.name is None:  # our own crosstab of one variable
        return table.iloc[0]
    if isinstance(rows, pd.RangeIndex) and rows.name is None and columns.inferred_type == "string":
        raise DataError(
            "The crosstab has no row labels. If they are in its first column, read the file with "
            "index_col=0; if there are none, use from_counts."
        )
    if isinstance(columns, pd.CategoricalIndex) and not columns.hasnans:
        warn(f"The crosstab has no column for a missing {columns.name!r}. {_LOST}", DataWarning)
    return _without_totals(table.rename(columns=lambda label: None if is_unnamed(label) else label))


def _levels(names: Sequence[Hashable], axes: Sequence[pd.Index]) -> dict[Hashable, list[Any]]:
    cleaned = (dict.fromkeys(map(labels.clean, axis)) for axis in axes)
    by_name = zip(names, cleaned, strict=True)
    return {name: [label for label in found if label is not None] for name, found in by_name}


def _fully_labelled(axis: pd.Index) -> list[bool]:
    rows = axis.to_frame().itertuples(index=False)
    return [all(labels.clean(label) is not None for label in row) for row in rows]


def _without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the row and column that are labelled as totals and are the sums of the rest."""
    marked = [np.array([*map(labels.is_total, axis.get_level_values(0))]) for axis in table.axes]
    inner = table.loc[~marked[0], ~marked[1]]
    if inner.shape == table.shape:
        return table
    sums = []
    for side in (0, 1):
        oriented, body = (table, inner) if side == 0 else (table.T, inner.T)
        counts = _counts(body, "The crosstab")
        known = _fully_labelled(body.index)
        for _, total in oriented.loc[marked[side], ~marked[1 - side]].iterrows():
            # Some versions of pandas leave the NaN labels out of the totals.
            given = pd.to_numeric(total, errors="coerce").to_numpy(float)
            agrees = np.isclose(given, counts.sum(0)) | np.isclose(given, counts[known].sum(0))
            sums.append((total.name, agrees[_fully_labelled(total.index)].all()))
    for label, agrees in sums:
        if not agrees:
            raise DataError(
                f"{label!r} is labelled as a total but is not the sum of the other counts. "
                f"Correct the table, or rename it if it is a real level. {_LOST}"
            )
    return inner
