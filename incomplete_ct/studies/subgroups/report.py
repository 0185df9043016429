"""Effects in subgroups as a frame, a paper's table and a forest plot."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import index_in_order, versus
from incomplete_ct.data.patterns import as_count, unused_name
from incomplete_ct.inference.statistic import HypothesisTest
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Figure, PlotAxes, Summary
from incomplete_ct.kernel.wording import p_clause, p_value, percent, with_limits
from incomplete_ct.results.canvas import fitted
from incomplete_ct.results.forest_plot import Outline, intervals
from incomplete_ct.results.layout import Summarised, summary_of_paper, without_repeats
from incomplete_ct.results.office import Exported, PaperTable

_OF_EFFECT = ["estimate", "std_err", "lower", "upper", "pvalue"]
_COLUMNS = ["n", "observed", "reference", "exposed", *_OF_EFFECT, "note"]
_SIZES = (
    "n counts the units known to be in a subgroup. Each test of interaction is Wald's, on the "
    "scale of the effect, and makes no allowance for the number of columns."
)


class SubgroupTitles(NamedTuple):
    """The `measure` of an `outcome` by an `exposure`, in words, and `how` it is adjusted."""

    measure: str
    outcome: str
    exposure: Hashable
    how: str
    alpha: float


@dataclass(frozen=True)
class SubgroupColumn:
    """One column's part of the report; that of all the units has the `name` None.

    Attributes
    ----------
    levels, occurring, arms : sequence
        The column's levels, those that some unit has, and the exposure's.
    sizes : ndarray
        The units known to be at each level that occurs.
    observed, by_arm : ndarray
        For each of those and each arm, the units with an outcome; and the risk or mean, or NaN.
    is_fixed : ndarray
        Whether a design leaves that risk or mean without a variance.
    effects : DataFrame
        A row for each of those levels and each later arm.
    """

    name: Hashable
    levels: Sequence[Hashable]
    occurring: Sequence[Hashable]
    arms: Sequence[Hashable]
    sizes: Array
    observed: Array
    by_arm: Array
    is_fixed: Array
    effects: pd.DataFrame
    test: HypothesisTest | None
    notes: Sequence[str]

    @property
    def rows(self) -> dict[tuple[Hashable, str], dict[str, Any]]:
        """The entries of each level and comparison."""
        return {
            (level, comparison): self._row(level, arm)
            for level in self.levels
            for arm, comparison in enumerate(versus(None, self.arms), 1)
        }

    def _row(self, level: Hashable, arm: int) -> dict[str, Any]:
        if level not in self.occurring:
            return {"n": 0, "observed": 0, "note": "no units"}
        at, pair = list(self.occurring).index(level), [0, arm]
        observed, values = self.observed[at, pair], self.by_arm[at, pair]
        row = {"n": as_count(self.sizes[at]), "observed": as_count(observed.sum())}
        row |= dict(zip(["reference", "exposed"], values, strict=True))
        if (lacks := np.isnan(values)).any():
            where = "" if lacks.all() else f" at {self.arms[pair[lacks.argmax()]]}"
            return {
                **row,
                "note": f"{'too few' if observed[lacks].any() else 'no'} outcomes{where}",
            }
        if self.is_fixed[at, pair].any():
            return {**row, "note": "too few clusters"}
        effect = self.effects.iloc[at * (len(self.arms) - 1) + arm - 1]
        if np.isnan(effect["estimate"]):
            return {**row, "note": "the outcome does not vary"}
        return {**row, **{name: effect[name] for name in _OF_EFFECT}, "note": ""}


@public
class Subgroups(Summarised, Exported):
    """An effect overall and in each subgroup, as `subgroups` returns it."""

    def __init__(
        self, columns: Sequence[SubgroupColumn], titles: SubgroupTitles, findings: Sequence[Finding]
    ) -> None:
        notes = (note for column in columns for note in column.notes)
        self._notes = list(dict.fromkeys([_SIZES, *notes, *map(str, findings)]))
        self._columns, self._titles = columns, titles
        self._overall = unused_name("Overall", [column.name for column in columns])

    @property
    def _arms(self) -> Sequence[Hashable]:
        """The exposure's levels, if every row compares the same two."""
        first = tuple(self._columns[0].arms)
        return (
            first if len(first) == 2 and all(tuple(c.arms) == first for c in self._columns) else ()
        )

    @property
    def frame(self) -> pd.DataFrame:
        """The numbers: a row for all the units, and one for each ``variable`` and ``level``.

        ``n`` counts the units known to be in the subgroup, and ``observed`` those with an exposure
        and an outcome too. ``reference`` and ``exposed`` are the two risks or means. The effect has
        ``estimate``, ``std_err``, ``lower``, ``upper`` and ``pvalue``; if there is none, ``note``
        says why. An exposure of over two levels has a row for each ``comparison``.
        """
        size, labels, rows = 2 if self._arms else 3, [], list[dict[str, Any]]()
        for column in self._columns:
            name = self._overall if column.name is None else column.name
            labels += [(name, *label)[:size] for label in column.rows]
            rows += column.rows.values()
        return pd.DataFrame(
            rows, index_in_order(labels, ["variable", "level", "comparison"][:size]), _COLUMNS
        )

    @property
    def tests(self) -> dict[Hashable, HypothesisTest]:
        """The test of interaction of each column that has one."""
        return {column.name: column.test for column in self._columns if column.test is not None}

    @property
    def notes(self) -> list[str]:
        """How the effects were estimated, and any warnings."""
        return list(self._notes)

    @property
    def _is_ratio(self) -> bool:
        return self._titles.measure.endswith("ratio")

    @property
    def _title(self) -> str:
        measure, outcome, exposure, how, _ = self._titles
        compared = f" {versus(None, self._arms)[0]}" if self._arms else ""
        return f"{measure} for {outcome}, by {exposure}{compared}, {how}"

    def _effects(self, frame: pd.DataFrame) -> list[str]:
        """Write each effect with its limits, or why there is none."""
        rows = frame[["note", "estimate", "lower", "upper"]].to_numpy()
        write = partial(
            with_limits, is_ratio=self._is_ratio, width=(frame["upper"] - frame["lower"]).min()
        )
        return [note or write(*numbers) for note, *numbers in rows]

    @property
    def formatted(self) -> pd.DataFrame:
        """The table as text."""
        frame, titles, tests = self.frame, self._titles, self.tests
        arms = [f"{titles.exposure}={arm}" for arm in self._arms] or ["Reference", "Exposed"]
        is_mean = titles.measure.startswith("Mean")
        columns = {"n": [f"{n:,.0f}" for n in frame["n"]]}
        for arm, values in zip(arms, (frame["reference"], frame["exposed"]), strict=True):
            rounded = values.round(12) + 0.0  # so that a risk of zero has no sign
            texts = rounded.map("{:,.2f}".format) if is_mean else (100 * rounded).map(percent) + "%"
            columns[arm] = texts.where(values.notna(), "").tolist()
        columns[f"{titles.measure} ({100 * (1 - titles.alpha):g}% CI)"] = self._effects(frame)
        names = frame.index.get_level_values(0)
        columns["P for interaction"] = [
            p_value(tests[name].pvalue) if name in tests and not is_later else ""
            for name, is_later in zip(names, names.duplicated(), strict=True)
        ]
        return pd.DataFrame(columns, frame.index).rename_axis([None] * frame.index.nlevels)

    def _paper_table(self) -> PaperTable:
        return PaperTable(self._title, without_repeats(self.formatted), self._notes)

    def summary(self) -> Summary:
        """Lay out the whole table, with its notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summary_of_paper(self._paper_table())

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Draw the forest plot, with each subgroup's size and each column's test.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frame, tests, last = self.frame, self.tests, self._overall
        labels, beside, rows = list[str](), list[str](), []
        for (name, *rest), n, text in zip(
            frame.index, frame["n"], self._effects(frame), strict=True
        ):
            if name != last:
                labels.append(fitted(last := name, 36))
                beside.append(
                    f"interaction {p_clause(tests[name].pvalue)}" if name in tests else ""
                )
            rows.append(len(labels))
            parts = [name, *rest[1:]] if name == self._overall else rest
            labels.append(f"{fitted(tuple(parts), 36)} (n = {n:,.0f})")
            beside.append(fitted(text))
        outline = Outline("", labels, np.array(rows), beside)
        return intervals(
            {"": frame}, self._title, ax, float(self._is_ratio), self._is_ratio, outline
        )
