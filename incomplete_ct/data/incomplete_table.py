"""The public table of counts."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct import _limits
from incomplete_ct._checks import for_notebook, listing, warn
from incomplete_ct._public import public
from incomplete_ct._typing import Coarsened, Counts, Data, Labels, Levels, Names
from incomplete_ct.data.pattern_counts import PatternCounts, as_count
from incomplete_ct.data.reading import crosstab, labels
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import AlreadyCounted, Source
from incomplete_ct.exceptions import DataError, DataWarning, LimitError, OptionError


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
            Counts of the units that show only their row, or only their column.
        both_missing : int, default 0
            The number of units that show nothing.
        names : list, optional
            The names of the variables; by default ``"row"`` and ``"column"``.

        Returns
        -------
        IncompleteTable
        """
        counted = crosstab.from_counts(complete, row_only, column_only, both_missing, names)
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
        return cls._aggregated(crosstab.from_crosstab(table))

    @classmethod
    def _aggregated(cls, table: crosstab.Aggregated) -> IncompleteTable:
        frame, counts, levels, orders = table
        for name, found in levels.items():  # declaring the order of levels would silence these
            for doubt in labels.code_doubts(name, found):
                warn(doubt, DataWarning)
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
        if entries > _limits.CELLS and len(self.variables) > 2:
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
