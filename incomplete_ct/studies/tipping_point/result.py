"""An effect over a grid of shifts: its frame, its summary and its plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import p_clause
from incomplete_ct._public import public
from incomplete_ct._typing import Figure, PlotAxes, Summary
from incomplete_ct.inference.measures.labelled import LabelledEstimates
from incomplete_ct.report import tables
from incomplete_ct.report.plots.heat_map import heat_map
from incomplete_ct.results.shown import Summarised


def _flags(values: Any, unknown: pd.Series) -> pd.Series:
    """Give booleans, with NA for the `unknown` ones."""
    flags = pd.Series(values, unknown.index)
    return flags.astype("boolean").mask(unknown) if unknown.any() else flags


@public
class TippingPoint(Summarised):
    """An effect over a grid of departures from MAR, as `tipping_point` returns it."""

    def __init__(
        self,
        frame: pd.DataFrame,
        base: LabelledEstimates,
        words: str,
        alpha: float,
        notes: Sequence[str],
    ) -> None:
        self._base, self._words, self._alpha = base, words, alpha
        self._notes = notes
        self._mar = base.frame(alpha).iloc[0]
        frame = frame[["estimate", "std_err", "lower", "upper", "pvalue"]]
        tipped = self._verdict(frame) != self._verdict(self._mar)
        untested = frame["pvalue"].isna()
        self._frame = frame.assign(
            significant=_flags(frame["pvalue"] < alpha, untested),
            tipped=_flags(tipped, untested | pd.isna(self._mar["pvalue"])),
        )

    def _undetermined(self) -> list[str]:
        """Give a warning's text, in a list, if the conclusion is undetermined at some shifts."""
        if not (unknown := int(self._frame["tipped"].isna().sum())):
            return []
        return [
            f"The conclusion is undetermined at {unknown} of {len(self._frame)} pairs of shifts, "
            "since the effect has no p-value there or under MAR. That is no sign that it is "
            "robust. If there are auxiliary columns, keep only those that best predict the "
            "outcome, or merge their levels; bounds() needs no model.",
        ]

    def _verdict(self, rows: Any) -> Any:
        """Give the sign of a significant effect, and otherwise 0."""
        return np.where(
            rows["pvalue"] < self._alpha, np.sign(rows["estimate"] - self._base.null), 0
        )

    @property
    def frame(self) -> pd.DataFrame:
        """One row for each pair of shifts.

        The columns are ``estimate``, ``std_err``, ``lower``, ``upper``, ``pvalue``,
        ``significant``, and ``tipped``: whether the conclusion differs from that under MAR. These
        two are NA where a p-value that they need is NaN.
        """
        return self._frame.copy()

    def summary(self) -> Summary:
        """Summarise the effect under MAR, and the smallest shifts that change the conclusion.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tipped, mar = self._frame[self._frame["tipped"].fillna(False)], self._mar
        known = int(self._frame["tipped"].count())
        conclusion = (
            f"changes at {len(tipped)} of {known} pairs of shifts, at the {self._alpha:g} level"
        )
        if unknown := len(self._frame) - known:
            conclusion = f"undetermined at {unknown} pairs of shifts" + f"; {conclusion}" * bool(
                known
            )
        distance = np.hypot(
            *(tipped.index.get_level_values(level).to_numpy(float) for level in (0, 1))
        )
        nearest = tipped.iloc[np.argsort(distance, kind="stable")[:5], :5]
        facts = {
            "Effect": self._words,
            "Under MAR": (
                f"{mar['estimate']:.4f} ({mar['lower']:.4f}, {mar['upper']:.4f}), "
                + p_clause(mar["pvalue"])
            ),
            "Conclusion": conclusion,
        }
        notes = [
            "The rows are the smallest shifts in log odds, among those who lack the outcome, "
            "that change it."
        ]
        notes = [*notes * bool(len(tipped)), *self._notes, *self._undetermined()]
        return tables.summary("Tipping point", [tables.headed(nearest, self._alpha)], facts, notes)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Draw the effect as a heat map, and mark where the conclusion changes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        base, grid = self._base, self._frame["estimate"].unstack()
        tipped = self._frame["tipped"].astype(float).unstack().to_numpy()
        return heat_map(grid, tipped, base.title, base.null or 0, base.log_axis, ax)
