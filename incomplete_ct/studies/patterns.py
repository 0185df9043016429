"""A view of what is missing (van Buuren 2018, section 4.1)."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from incomplete_ct._checks import in_words
from incomplete_ct._public import public
from incomplete_ct._typing import Counts, Data, Figure, Labels, Names, PlotAxes, Summary
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.imputation.chained.equations import monotone_order
from incomplete_ct.data.pattern_counts import unused_name
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.response import count_responses
from incomplete_ct.data.reading.source import Source
from incomplete_ct.report import tables
from incomplete_ct.report.plots.imputation import pattern_map
from incomplete_ct.results.shown import Summarised

_DRAWN_PATTERNS = 40
_TERMS = [
    'In a pattern, 1 is observed and 0 missing. "count" is its number of units, and "n_missing" '
    "the number of columns that it lacks.",
    '"pobs" is the share of a column that is observed. "influx" is high if it is often missing '
    'where others are seen, and "outflux" if it is often seen where others are missing, which '
    "makes it useful for imputing them.",
    '"ainb" is the share of the other columns that are seen where it is missing, and "aout" the '
    'share that are missing where it is seen. "fico" is the share of the units that show it which '
    "a complete-case analysis would lose.",
]


@public
def missing_patterns(
    data: Data,
    variables: Names = None,
    *,
    sort: bool = True,
    freq_weights: Counts = None,
    missing_values: Labels = None,
) -> MissingPatterns:
    """Describe which columns are missing together. The columns may be of any type.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data.
    variables, freq_weights, missing_values : optional
        As in `MLEEM`.
    sort : bool, default True
        Whether the columns run from the least to the most missing. If not they keep their order,
        as suits a questionnaire or visits.

    Returns
    -------
    MissingPatterns

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> found = ict.missing_patterns(ict.datasets.load_breast_cancer())
    >>> found.is_monotone, found.patterns["count"].tolist()
    (True, [205, 126])
    """
    source, reading = Source(data), Reading(freq_weights, missing_values)
    names = source.choose(variables, [], reading)
    return MissingPatterns(names, *count_responses(source, names, reading), sort)


@public
class MissingPatterns(Summarised):
    """The patterns of missingness in some columns, as `missing_patterns` returns them."""

    def __init__(self, names: list[Hashable], shown: Array, counts: Array, sort: bool) -> None:
        self._names = pd.Index(names, tupleize_cols=False)
        self._order = np.argsort(counts @ ~shown * bool(sort), kind="stable")
        rows = np.lexsort(~shown[:, self._order[::-1]].T)
        whole = (counts % 1 == 0).all()
        self._shown, self._counts = shown[rows], counts[rows].astype(np.int64 if whole else float)

    @property
    def patterns(self) -> pd.DataFrame:
        """One row per pattern, with 1 for observed, its ``count`` and its ``n_missing``.

        The columns run from the least to the most missing, unless ``sort=False``.
        """
        frame = pd.DataFrame(self._shown[:, self._order] * 1, columns=self._names[self._order])
        frame[unused_name("count", self._names)] = self._counts
        frame[unused_name("n_missing", self._names)] = (~self._shown).sum(1)
        return frame

    @property
    def pairs(self) -> dict[str, pd.DataFrame]:
        """The numbers of units by pair of columns, as mice's ``md.pairs`` gives them.

        The keys are ``"rr"``, ``"rm"``, ``"mr"`` and ``"mm"``, for the row's variable and then the
        column's, with r for observed and m for missing.
        """
        names = self._names
        return {
            kind: pd.DataFrame(counts, names, names, copy=True)
            for kind, counts in self._pairs.items()
        }

    @cached_property
    def _pairs(self) -> dict[str, Array]:
        flags = {"r": self._shown * 1.0, "m": ~self._shown * 1.0}
        return {
            a + b: ((flags[a].T * self._counts) @ flags[b]).astype(self._counts.dtype)
            for a in flags
            for b in flags
        }

    @property
    def inbound(self) -> pd.DataFrame:
        """Of the units that lack the row's variable, the share that show the column's."""
        pairs = self.pairs
        return pairs["mr"] / (pairs["mr"] + pairs["mm"])

    @property
    def outbound(self) -> pd.DataFrame:
        """Of the units that show the row's variable, the share that lack the column's."""
        pairs = self.pairs
        return pairs["rm"] / (pairs["rm"] + pairs["rr"])

    @property
    def flux(self) -> pd.DataFrame:
        """For each column, the statistics of mice's ``flux``.

        ``pobs`` is its share observed. ``influx`` says how well its missing values connect to
        observed ones, and ``outflux`` the reverse. ``ainb`` and ``aout`` are its mean inbound
        and outbound statistics, and ``fico`` the incomplete share of the units that show it.

        References
        ----------
        van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 4.1.
        """
        pairs, others = self.pairs, max(len(self._names) - 1, 1)
        observed = pd.Series(self._counts @ self._shown, self._names)
        columns = {
            "pobs": observed / self._counts.sum(),
            "influx": pairs["mr"].sum(axis=1) / (pairs["mr"] + pairs["rr"]).sum(axis=1),
            "outflux": pairs["rm"].sum(axis=1) / (pairs["rm"] + pairs["mm"]).sum(axis=1),
            "ainb": self.inbound.sum(axis=1) / others,
            "aout": self.outbound.sum(axis=1) / others,
            "fico": (observed - self._counts @ self._shown.all(1)) / observed,
        }
        return pd.DataFrame(columns)

    @property
    def monotone_order(self) -> list[Hashable] | None:
        """An order in which a unit that lacks a column lacks all later ones, or None."""
        order = monotone_order(self._shown)
        return None if order is None else list(self._names[order])

    @property
    def is_monotone(self) -> bool:
        """Whether there is a `monotone_order`."""
        return self.monotone_order is not None

    def summary(self) -> Summary:
        """Summarise the patterns and the flux.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        order = self.monotone_order
        facts = {
            "Units": (
                f"{self._counts.sum():,}, of which {self._counts @ self._shown.all(1):,} complete"
            ),
            "Missing values": f"{self._counts @ (~self._shown).sum(1):,}",
            "Monotone": "no" if order is None else f"yes, in the order {in_words(order)}",
        }
        frames = [self.patterns.rename_axis("pattern"), self.flux.rename_axis("column")]
        return tables.summary("Missing patterns", frames, facts, _TERMS)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Draw the map of the forty commonest patterns.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rows = np.sort(np.argsort(-self._counts, kind="stable")[:_DRAWN_PATTERNS])
        shown = self._shown[rows][:, self._order]
        return pattern_map(shown, list(self._names[self._order]), self._counts[rows], ax)
