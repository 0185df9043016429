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
from incomplete_ct.kernel.arrays import Array, Shape
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Normalize, Summary
from incomplete_ct.kernel.views import leading
from incomplete_ct.kernel.wording import percent
from incomplete_ct.measures import probabilities
from incomplete_ct.results.fit import Fit
from incomplete_ct.results.layout import Summarised, summary_of_paper, without_repeats
from incomplete_ct.results.office import Exported, PaperTable

# The part of a table with margins that each cell is divided by.
_BASES = {"all": np.s_[..., -1:, -1:], "index": np.s_[..., -1:], "columns": np.s_[..., -1:, :]}
# The most entries times cells that are estimated at once.
_AT_ONCE = 2**20


class CrossTable(NamedTuple):
    """The `shares` of the cells and margins, in parts; and their `counts` as a frame.

    `places` has the position in that frame of each share, part after part. `is_base` marks the
    entries that the others are divided by, and so are one.
    """

    title: str
    shares: list[LabelledEstimates]
    places: Array
    counts: pd.DataFrame
    is_base: Array
    notes: tuple[str, ...]

    @property
    def warnings(self) -> list[Finding]:
        """One warning of each kind, of those that go with the shares."""
        found = [each for part in self.shares for each in part.warnings]
        return list({each.code: each for each in reversed(found)}.values())[::-1]


def crosstab(fit: Fit, a: Hashable, b: Hashable, normalize: Any) -> CrossTable:
    """Estimate a two-way table, as shares of all units, of each row or of each column.

    A report needs no covariances, so a large table is estimated a few entries at a time.
    """
    normalize = "all" if normalize is None or normalize is True else normalize
    check_choice(normalize, Normalize, "normalize")
    table = fit.distribution.table_of(find_pair(fit.distribution, a, b))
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
    index, shape = product_index(axes), table.model.shape
    entries = np.arange(len(index)).reshape(len(axes[0]), -1)
    bases = np.broadcast_to(entries[_BASES[normalize]], entries.shape).ravel()
    size, shares, parts, rest = max(_AT_ONCE // len(table.theta), 1), [], [], entries.ravel()
    if normalize == "all" and len(index) > size:  # the cells' own variances are quick
        parts, rest = [entries[:-1, :-1].ravel()], np.append(entries[:-1, -1], entries[-1])
        shares = [replace(probabilities.cells(table, index[parts[0]]), title=title)]
    for part in np.split(rest, range(size, len(rest), size)):
        parts.append(part)
        shares.append(proportions(title, index[part], table, _share(shape, part, bases[part])))
    units = fit.population * table.shares_of_units.mean()
    totals = _with_margins(table.theta, shape).reshape(entries.shape) * units
    counts = pd.DataFrame(totals, axes[0], axes[1])
    is_base = bases.reshape(entries.shape) == entries
    notes = (*fit.count_notes, *fit.scope_notes)
    return CrossTable(title, shares, np.concatenate(parts), counts, is_base, notes)


def _with_margins(small: Array, shape: Shape) -> Array:
    """Add to flat tables a last column and a last row of their sums."""
    full = small.reshape(*small.shape[:-1], *shape)
    for axis in (-1, -2):
        full = np.concatenate([full, full.sum(axis, keepdims=True)], axis)
    return full.reshape(*small.shape[:-1], -1)


def _share(shape: Shape, entries: Array, bases: Array) -> Estimand:
    """Make the estimand of some `entries` of a table with margins, each over its own base."""

    def cells_of(places: Array) -> Array:
        rows, columns = (
            (place[:, None] == np.arange(size)) | (place[:, None] == size)
            for place, size in zip(np.divmod(places, shape[1] + 1), shape, strict=True)
        )
        return np.asarray(rows[:, :, None] & columns[:, None]).reshape(len(places), -1)

    def function(small: Array) -> Array:
        full = _with_margins(small, shape)
        return np.asarray(full[..., entries] / full[..., bases])

    def derivative(small: Array) -> Array:
        slopes = cells_of(entries) - function(small)[..., None] * cells_of(bases)
        return np.asarray(
            slopes * (small[..., None, :] > 0) / _with_margins(small, shape)[..., bases, None]
        )

    return Estimand(leading(shape), function, derivative)


_ALPHA = 0.05


@public
class Crosstab(Summarised, Exported):
    """An estimated table with its margins, as `Results.crosstab` returns it."""

    def __init__(self, table: CrossTable, assumes: str) -> None:
        self._table, self._assumes = table, assumes
        warn(*table.warnings)

    def _parts(self, alpha: float) -> dict[str, pd.DataFrame]:
        table, counts, is_base = self._table, self._table.counts, self._table.is_base
        numbers = pd.concat([part.frame(alpha) for part in table.shares], ignore_index=True)
        numbers = numbers.take(np.argsort(table.places)).rename(columns={"estimate": "percent"})
        parts = {"count": counts}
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
        share, lower, upper = (parts[name].map(percent) for name in ("percent", "lower", "upper"))
        shares = share.where(self._table.is_base, share + " (" + lower + ", " + upper + ")")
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
        table = self._table
        notes = [
            f"The counts are estimates, which assume: {self._assumes}.",
            *table.notes,
            *map(str, table.warnings),
        ]
        return PaperTable(table.title, without_repeats(self._texts(alpha)), notes)
