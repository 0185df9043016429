"""A two-way table for a report, with its margins, as counts and as shares."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import product_index
from incomplete_ct.data.patterns import unused_name
from incomplete_ct.inference.estimates import Estimand
from incomplete_ct.inference.labelled import LabelledEstimates, proportions
from incomplete_ct.inference.two_way import find_pair
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Normalize, Summary
from incomplete_ct.kernel.views import leading
from incomplete_ct.results.fit import Fit
from incomplete_ct.results.layout import Summarised, summary_of_paper, without_repeats
from incomplete_ct.results.office import Exported, PaperTable

# The part of a table with margins that each cell is divided by.
_BASES = {"all": np.s_[..., -1:, -1:], "index": np.s_[..., -1:], "columns": np.s_[..., -1:, :]}


class CrossTable(NamedTuple):
    """The `shares` of each cell and margin, and their `counts` as a frame.

    `is_base` marks the entries that the others are divided by, and so are one.
    """

    shares: LabelledEstimates
    counts: pd.DataFrame
    is_base: Array


def crosstab(fit: Fit, a: Hashable, b: Hashable, normalize: Any) -> CrossTable:
    """Estimate a two-way table, as shares of all units, of each row or of each column."""
    normalize = "all" if normalize is None or normalize is True else normalize
    check_choice(normalize, Normalize, "normalize")
    table = fit.distribution.table_of(find_pair(fit.distribution, a, b))
    shape, base = table.model.shape, _BASES[normalize]
    rows, columns = (np.vstack([np.eye(size), np.ones(size)]) for size in shape)

    def with_margins(small: Array) -> Array:
        return np.asarray(rows @ small.reshape(*small.shape[:-1], *shape) @ columns.T)

    def shares(small: Array) -> Array:
        full = with_margins(small)
        return np.asarray(full / full[base]).reshape(*small.shape[:-1], -1)

    axes = [
        pd.Index([*v.levels, unused_name("Total", v.levels)], dtype=object, name=v.name)
        for v in table.variables
    ]
    first, second = (variable.name for variable in table.variables)
    title = {
        "all": f"{first} by {second}",
        "index": f"{second} within each level of {first}",
        "columns": f"{first} within each level of {second}",
    }[normalize]
    found = proportions(title, product_index(axes), table, Estimand(leading(shape), shares))
    counts = pd.DataFrame(
        with_margins(table.theta) * fit.population * table.shares_of_units.mean(), axes[0], axes[1]
    )
    is_base = np.zeros(counts.shape, bool)
    is_base[base] = True
    return CrossTable(replace(found, notes=(*fit.count_notes, *fit.scope_notes)), counts, is_base)


_ALPHA = 0.05


@public
class Crosstab(Summarised, Exported):
    """An estimated table with its margins, as `Results.crosstab` returns it."""

    def __init__(self, table: CrossTable, assumes: str) -> None:
        self._table, self._assumes = table, assumes
        warn(*table.shares.warnings)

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
        return summary_of_paper(self._paper_table(alpha))

    def _paper_table(self, alpha: float = _ALPHA) -> PaperTable:
        shares = self._table.shares
        notes = [
            f"The counts are estimates, which assume: {self._assumes}.",
            *shares.notes,
            *map(str, shares.warnings),
        ]
        return PaperTable(shares.title, without_repeats(self._texts(alpha)), notes)
