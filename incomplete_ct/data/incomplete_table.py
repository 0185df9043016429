"""The public table of counts, made from rows or from a table as papers and pandas print it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.data import labels
from incomplete_ct.data.counting import read_weights
from incomplete_ct.data.labels import Order, is_alphabetical, of_listed, of_typed
from incomplete_ct.data.misreading import is_unnamed
from incomplete_ct.data.patterns import PatternCounts, as_count
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import AlreadyCounted, Data, Source
from incomplete_ct.exceptions import DataError, LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Coarsened, Counts, Labels, Levels, Names
from incomplete_ct.kernel.wording import for_notebook, in_words, listing


@public
class IncompleteTable(AlreadyCounted):
    """Counts of fully and partly classified units.

    Make one with `from_frame`, `from_counts` or `from_crosstab`. Every estimator takes it in
    place of a frame, and tables with the same variables can be added.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> table = ict.IncompleteTable.from_counts(
    ...     [[20, 15], [10, 5]], row_only=[7, 6], column_only=[9, 8], both_missing=8
    ... )
    >>> table.nobs, table.n_complete
    (88, 50)
    >>> (table + table).nobs
    176
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise OptionError(
            "Make a table with IncompleteTable.from_frame, from_counts or from_crosstab."
        )

    @classmethod
    def _of(cls, patterns: PatternCounts) -> IncompleteTable:
        table = object.__new__(cls)
        table._patterns = patterns
        return table

    @classmethod
    def from_frame(
        cls,
        data: Data,
        variables: Names = None,
        *,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        coarsened: Coarsened = None,
    ) -> IncompleteTable:
        """Count the rows of a frame.

        Parameters
        ----------
        data : DataFrame
            A pandas frame with NaNs, or any frame that narwhals reads.
        variables : list, optional
            The columns to count; by default all but `freq_weights`.
        freq_weights, missing_values, levels, ignore_case, coarsened : optional
            As in `MLEEM`.

        Returns
        -------
        IncompleteTable
        """
        source = Source(data)
        reading = Reading(freq_weights, missing_values, levels, ignore_case, coarsened)
        names = source.choose(variables, [], reading)
        warn(*source.unit_findings(names, None))
        return cls._of(source.read(names, reading, partial=True).patterns)

    @classmethod
    def from_counts(
        cls,
        complete: ArrayLike,
        *,
        row_only: ArrayLike | dict[Any, float] | None = None,
        column_only: ArrayLike | dict[Any, float] | None = None,
        both_missing: float = 0,
        names: Names = None,
    ) -> IncompleteTable:
        """Make a table from counts as papers print them.

        Parameters
        ----------
        complete : array_like or DataFrame
            The fully classified counts. A DataFrame gives the labels; otherwise they are 0, 1, ...
        row_only, column_only : array_like, optional
            Counts of the units of which only the row, or only the column, is observed.
        both_missing : int, default 0
            The number of units with nothing observed.
        names : list, optional
            The names of the variables; by default ``"row"`` and ``"column"``.

        Returns
        -------
        IncompleteTable
        """
        counted = from_counts(complete, row_only, column_only, both_missing, names)
        return cls._aggregated(counted)

    @classmethod
    def from_crosstab(cls, table: pd.DataFrame | pd.Series) -> IncompleteTable:
        """Make a table from ``pd.crosstab(a, b, dropna=False)``.

        Parameters
        ----------
        table : DataFrame or Series
            Counts, with NaN labels for missing. An empty cell is 0, totals are checked and
            dropped, and either axis may have several levels. A Series is read as
            ``value_counts(dropna=False)``.

        Returns
        -------
        IncompleteTable
        """
        return cls._aggregated(from_crosstab(table))

    @classmethod
    def _aggregated(cls, table: Aggregated) -> IncompleteTable:
        frame, counts, levels, orders = table
        for name, found in levels.items():  # declaring the order of levels would silence these
            warn(*labels.code_findings(name, found))
        reading = Reading(counts, levels=levels)
        patterns = Source(frame).read(list(frame.columns), reading, partial=True).patterns
        return cls._of(patterns.with_orders(orders))

    @property
    def variables(self) -> list[Hashable]:
        """The names of the variables."""
        return self._patterns.names

    @property
    def levels(self) -> dict[Hashable, list[Hashable]]:
        """The levels of each variable, in order."""
        return {variable.name: list(variable.levels) for variable in self._patterns.variables}

    @property
    def nobs(self) -> float:
        """The number of units, those with nothing observed included."""
        return as_count(self._patterns.counts.sum())

    @property
    def n_complete(self) -> float:
        """The number of fully classified units."""
        return as_count(self._patterns.counts[self._patterns.exact.all(1)].sum())

    def to_frame(self) -> pd.DataFrame:
        """Give one row per observed pattern, with NaN for missing and a last column ``count``.

        This is the form to store. ``from_frame(frame, freq_weights="count")`` reads it back,
        with the same ``coarsened=`` if there was one. If a variable is itself named ``count``,
        the column is ``count_``.

        Returns
        -------
        DataFrame
        """
        return self._patterns.to_frame()

    def crosstab(self) -> pd.DataFrame:
        """Show the counts with their missing margins, which are labelled NaN.

        Returns
        -------
        DataFrame
            The last variable across, and the others down. With more than two variables, rows
            without a count are left out.
        """
        patterns = self._patterns
        entries = len(patterns.counts) * patterns.variables[-1].missing
        if entries > limits.CELLS and len(self.variables) > 2:
            raise LimitError("The table is too large to show as a crosstab. Use to_frame().")
        *down, across = patterns.variables
        counts = self.to_frame().iloc[:, -1].to_numpy()
        headings = [
            pd.Index([*v.labels, np.nan], dtype=object, name=v.name) for v in [*down, across]
        ]
        if len(down) > 1:
            rows, row = np.unique(patterns.codes[:, :-1], axis=0, return_inverse=True)
            by_level = [h[c] for h, c in zip(headings, rows.T, strict=False)]
            index: pd.Index = pd.MultiIndex.from_arrays(by_level)
        else:
            index = headings[0] if down else pd.Index(["count"])
            row = patterns.codes[:, 0] if down else np.zeros(len(counts), int)
        body = np.zeros((len(index), across.missing + 1), counts.dtype)
        body[np.ravel(row), patterns.codes[:, -1]] = counts
        return pd.DataFrame(body, index, headings[-1])

    def __add__(self, other: IncompleteTable) -> IncompleteTable:
        if not isinstance(other, IncompleteTable):
            return NotImplemented
        if set(self.variables) != set(other.variables):
            raise DataError(
                f"One table has the variables {listing(self.variables)} and the other "
                f"{listing(other.variables)}. Only tables with the same variables can be added."
            )
        mine = self._patterns
        theirs = other._patterns.select(map(other.variables.index, self.variables))
        variables = [a.union(b) for a, b in zip(mine.variables, theirs.variables, strict=True)]
        codes = np.concatenate([mine.recoded(variables), theirs.recoded(variables)])
        counts = np.append(mine.counts, theirs.counts)
        return self._of(PatternCounts.merged(variables, codes, counts))

    def __radd__(self, other: Any) -> IncompleteTable:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IncompleteTable) and self._patterns.same_as(other._patterns)

    def _heading(self) -> str:
        return f"IncompleteTable: {self.nobs:,} units, {self.n_complete:,} complete"

    def _shown(self) -> pd.DataFrame:
        try:
            return self.crosstab()
        except LimitError:
            return self.to_frame()

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._shown()!r}"

    def _repr_html_(self) -> str:
        table = self._shown().to_html(max_rows=60, max_cols=30)
        return for_notebook(f"<p>{self._heading()}</p>{table}")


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
        message = (
            f"The last {in_words(summed)} of counts is the sum of the others, and was kept as a "
            "level. If it holds totals, leave it out or label it 'Total'."
        )
        warn(Finding("totals_as_data", message))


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
    axis_names = [axis.name for axis in axes]
    default = (
        axis_names
        if None not in axis_names and len(set(axis_names)) == len(axis_names)
        else _default_names(len(axes))
    )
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
        message = f"The crosstab has no column for a missing {columns.name!r}. {_LOST}"
        warn(Finding("crosstab_without_missing", message))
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
