"""A two-way table for a report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from incomplete_ct._checks import warn
from incomplete_ct._public import public
from incomplete_ct._typing import Summary
from incomplete_ct.exceptions import InferenceWarning
from incomplete_ct.inference.measures.crosstab import CrossTable
from incomplete_ct.report import tables
from incomplete_ct.results.shown import Summarised

_ALPHA = 0.05


@public
class Crosstab(Summarised):
    """An estimated table with its margins, as `Results.crosstab` returns it."""

    def __init__(self, table: CrossTable, assumes: str) -> None:
        self._table, self._assumes = table, assumes
        for doubt in table.shares.warnings:
            warn(doubt, InferenceWarning)

    def _parts(self, alpha: float) -> dict[str, pd.DataFrame]:
        shares, counts, is_base = self._table
        numbers, parts = (
            shares.frame(alpha).rename(columns={"estimate": "percent"}),
            {"count": counts},
        )
        for name in ("percent", "std_err", "lower", "upper"):
            values = 100 * numbers[name].to_numpy().reshape(counts.shape)
            values[is_base & (counts.to_numpy() > 0)] = 0 if name == "std_err" else 100
            parts[name] = pd.DataFrame(values, counts.index, counts.columns)
        return parts

    @property
    def frame(self) -> pd.DataFrame:
        """The numbers: a table with margins under each of five headings.

        They are ``count``, ``percent``, its ``std_err``, and the 95% limits ``lower`` and
        ``upper``.
        """
        return pd.concat(self._parts(_ALPHA), axis=1)

    @property
    def formatted(self) -> pd.DataFrame:
        """The table as text, to pass to a spreadsheet or a word processor."""
        return self._texts(_ALPHA)

    def _texts(self, alpha: float) -> pd.DataFrame:
        parts = self._parts(alpha)
        counts, rows = parts["count"], {}
        decimals = (
            0 if np.allclose(counts, counts.round(), rtol=0) or counts.to_numpy().max() > 1e5 else 1
        )
        percent, lower, upper = (
            parts[name].map("{:.1f}".format) for name in ("percent", "lower", "upper")
        )
        shares = percent.where(self._table.is_base, percent + " (" + lower + ", " + upper + ")")
        for position, level in enumerate(counts.index):
            rows[level, "n"] = [f"{count:,.{decimals}f}" for count in counts.iloc[position]]
            rows[level, f"% ({100 * (1 - alpha):g}% CI)"] = shares.iloc[position].tolist()
        *levels, total = counts.columns
        columns = [*(f"{counts.columns.name}={level}" for level in levels), total]
        index = pd.MultiIndex.from_tuples(list(rows), names=[counts.index.name, None])
        return pd.DataFrame(list(rows.values()), index, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Show the counts, and the percentages with their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        shares = self._table.shares
        notes = [
            f"The counts are estimates, which assume: {self._assumes}.",
            *shares.notes,
            *shares.warnings,
        ]
        frame = tables.without_repeats(self._texts(alpha))
        return tables.summary(shares.title, [frame], notes=notes, whole=True)
