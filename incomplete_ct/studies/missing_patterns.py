"""A view of what is missing (van Buuren 2018, section 4.1)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels, misreading
from incomplete_ct.data.counting import distinct_values, is_blank, no_rows, read_weights
from incomplete_ct.data.engines import Engine
from incomplete_ct.data.patterns import unused_name
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import AlreadyCounted, Data, Source
from incomplete_ct.data.variable import Variable
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, merge_rows
from incomplete_ct.kernel.findings import warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Counts, Figure, Labels, Names, PlotAxes, Summary
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.response_patterns import monotone_order
from incomplete_ct.results.canvas import (
    BLUE,
    RED,
    add_legend,
    axes_or_new,
    fitted,
    heights_of,
    inches,
    pyplot,
    require_few,
)
from incomplete_ct.results.layout import Summarised, summary_of

_DRAWN_PATTERNS = 40
_TERMS = [
    'In a pattern, 1 is observed and 0 missing. "count" is its number of units, and "n_missing" '
    "the number of columns that it lacks.",
    '"pobs" is the share of a column that is observed. "influx" is high if it is often missing '
    'where others are seen, and "outflux" if it is often seen where others are missing, which '
    "makes it useful for imputing them.",
    '"ainb" is the share of the other columns that are seen where it is missing, and "aout" the '
    'share that are missing where it is seen. "fico" is the share of its observed values that '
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

    def __init__(self, names: list[Hashable], observed: Array, counts: Array, sort: bool) -> None:
        self._names = pd.Index(names, tupleize_cols=False)
        self._order = np.argsort(counts @ ~observed * bool(sort), kind="stable")
        rows = np.lexsort(~observed[:, self._order[::-1]].T)
        whole = (counts % 1 == 0).all()
        self._observed, self._counts = (
            observed[rows],
            counts[rows].astype(np.int64 if whole else float),
        )

    @property
    def patterns(self) -> pd.DataFrame:
        """One row per pattern, with 1 for observed, its ``count`` and its ``n_missing``.

        The columns run from the least to the most missing, unless ``sort=False``.
        """
        frame = pd.DataFrame(self._observed[:, self._order] * 1, columns=self._names[self._order])
        frame[unused_name("count", self._names)] = self._counts
        frame[unused_name("n_missing", self._names)] = (~self._observed).sum(1)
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
        flags = {"r": self._observed * 1.0, "m": ~self._observed * 1.0}
        return {
            a + b: ((flags[a].T * self._counts) @ flags[b]).astype(self._counts.dtype)
            for a in flags
            for b in flags
        }

    @property
    def inbound(self) -> pd.DataFrame:
        """Of the units that lack the row's variable, the share that have the column's."""
        pairs = self.pairs
        return pairs["mr"] / (pairs["mr"] + pairs["mm"])

    @property
    def outbound(self) -> pd.DataFrame:
        """Of the units that have the row's variable, the share that lack the column's."""
        pairs = self.pairs
        return pairs["rm"] / (pairs["rm"] + pairs["rr"])

    @property
    def flux(self) -> pd.DataFrame:
        """For each column, the statistics of mice's ``flux``.

        ``pobs`` is its share observed. ``influx`` says how well its missing values connect to
        observed ones, and ``outflux`` the reverse. ``ainb`` and ``aout`` are its mean inbound
        and outbound statistics, and ``fico`` the incomplete share of the units where it is
        observed.

        References
        ----------
        van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 4.1.
        """
        pairs, others = self.pairs, max(len(self._names) - 1, 1)
        observed = pd.Series(self._counts @ self._observed, self._names)
        columns = {
            "pobs": observed / self._counts.sum(),
            "influx": pairs["mr"].sum(axis=1) / (pairs["mr"] + pairs["rr"]).sum(axis=1),
            "outflux": pairs["rm"].sum(axis=1) / (pairs["rm"] + pairs["mm"]).sum(axis=1),
            "ainb": self.inbound.sum(axis=1) / others,
            "aout": self.outbound.sum(axis=1) / others,
            "fico": (observed - self._counts @ self._observed.all(1)) / observed,
        }
        return pd.DataFrame(columns)

    @property
    def monotone_order(self) -> list[Hashable] | None:
        """An order in which a unit that lacks a column lacks all later ones, or None."""
        order = monotone_order(self._observed)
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
        order, complete = self.monotone_order, self._counts @ self._observed.all(1)
        facts = {
            "Units": (f"{self._counts.sum():,}, of which {complete:,} complete"),
            "Missing values": f"{self._counts @ (~self._observed).sum(1):,}",
            "Monotone": "no" if order is None else f"yes, in the order {in_words(order)}",
        }
        frames = [self.patterns.rename_axis("pattern"), self.flux.rename_axis("column")]
        return summary_of("Missing patterns", frames, facts, _TERMS)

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
        observed = self._observed[rows][:, self._order]
        return pattern_map(observed, list(self._names[self._order]), self._counts[rows], ax)


def count_responses(
    source: Source, names: Sequence[Hashable], reading: Reading
) -> tuple[Array, Array]:
    """Give the distinct response patterns, as rows of "observed" flags, and their counts."""
    if isinstance(reading.missing_values, Mapping):
        source.require(reading.missing_values)
    if isinstance(source.data, AlreadyCounted):
        patterns = source.read(names, reading, partial=True).patterns
        observed, counts = patterns.observed, patterns.counts
    else:
        flags = isinstance(source.data, Engine) and reading.missing_values is None
        if flags:
            frame, weights = source.data.count(
                names, reading.require_weight_column(), nulls_only=True
            )
        else:
            frame, weights = source.distinct_rows(names, reading)
            warn(*(misreading.shifted_columns(frame) if source.is_pandas else ()))
        counts = np.ones(len(frame)) if weights is None else read_weights(weights, "freq_weights=")
        if not counts.any():
            raise no_rows()
        gaps = [frame[n].to_numpy(bool) if flags else _missing(frame[n], reading) for n in names]
        observed = ~np.column_stack(gaps)
    return merge_rows(observed, [2] * len(names), counts)


def _missing(column: pd.Series, reading: Reading) -> Array:
    codes = tuple(map(labels.clean, reading.missing_in(column.name)))
    if not codes and column.dtype.kind in "iufmM" and column.nunique() > limits.LEVELS:
        return is_blank(column)
    try:
        numbers, values = distinct_values(column)
    except (TypeError, NotImplementedError):
        return np.asarray(column.isna())  # lists and the like are never blank
    few = len(values) <= limits.LEVELS
    cleaned = [labels.clean(value) for value in values]
    missing = Variable(column.name, (), missing_codes=codes).encode(cleaned) == 0
    if few and not isinstance(column.dtype, pd.CategoricalDtype):
        kept = [label for label, gone in zip(cleaned, missing, strict=True) if not gone]
        warn(*labels.code_findings(column.name, kept))
    return np.append(missing, True)[numbers]


def pattern_map(observed: Array, names: Sequence[Any], counts: Array, ax: Any) -> Any:
    """Draw which columns are observed in each pattern."""
    patches = pyplot().matplotlib.patches
    require_few(len(names), "columns")
    labels = [fitted(name, 30, 2) for name in names]
    width = 3 + max(heights_of(labels).max(), min(0.5, 13 / len(names))) * len(names)
    ax = axes_or_new(ax, width, 0.8 + inches(labels) + 0.28 * len(observed))
    colours = pyplot().matplotlib.colors.ListedColormap([RED, BLUE])
    ax.pcolormesh(observed * 1, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1)
    ax.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=90)
    ax.set_yticks(np.arange(len(observed)) + 0.5, [f"{count:,.0f}" for count in counts])
    ax.set(ylim=(len(observed), 0), ylabel="Units")
    add_legend(ax, [patches.Patch(color=BLUE), patches.Patch(color=RED)], ["observed", "missing"])
    return ax.figure
