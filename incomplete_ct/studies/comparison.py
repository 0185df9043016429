"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from incomplete_ct.data.cells import in_order_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Figure, Labels, PlotAxes, Summary
from incomplete_ct.kernel.wording import listing
from incomplete_ct.results.estimates import Estimates, Reported
from incomplete_ct.results.forest_plot import estimates_figure
from incomplete_ct.results.layout import Summarised, number_text, summary_of
from incomplete_ct.results.results import Results


@public
def compare(results: Mapping[Any, Results | Estimates], *, alpha: float = 0.05) -> Comparison:
    """Set the same estimates from several fits side by side.

    Parameters
    ----------
    results : dict
        ``{name: Results}``, or ``{name: Estimates}``. They are matched by label, so a crude
        effect may stand beside an adjusted one.
    alpha : float, default 0.05
        One less the level of confidence.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> df = ict.datasets.load_kang()
    >>> both = ict.compare({"CC": ict.CompleteCase(df).fit(), "FEFI": ict.FEFI(df).fit()})
    >>> both.frame["FEFI", "estimate"].round(4).tolist()
    [0.375, 0.3, 0.2125, 0.1125]
    """
    fits = list(results.values()) if isinstance(results, Mapping) else []
    if not fits or not all(isinstance(fit, Reported) for fit in fits):
        raise OptionError(
            "compare takes a dict of Results or of Estimates, such as {'CC': res1, 'EM': res2}."
        )
    first, frames = fits[0]._estimates, {}
    for name, fit in results.items():
        frame = fit._estimates.frame(alpha)[["estimate", "std_err", "lower", "upper"]]
        index = first.index
        frame = frame.set_axis(in_order_of(frame.index, index))
        other_scale = (fit._estimates.null, fit._estimates.log_axis) != (first.null, first.log_axis)
        if frame.index.names != index.names or set(frame.index) != set(index) or other_scale:
            raise OptionError(
                f"{name!r} estimates other things than the first: {fit._estimates.title} of "
                f"{listing(frame.index, 3)} against {first.title} of {listing(index, 3)}. Compare "
                "the same margin or measure of each."
            )
        frames[name] = frame if frame.index.equals(index) else frame.reindex(index)
    title = "; ".join(dict.fromkeys(fit._estimates.title for fit in fits))
    return Comparison(frames, title, first, alpha)


@public
class Comparison(Summarised):
    """The same estimates from several fits, as `compare` returns them."""

    def __init__(
        self, frames: dict[Any, pd.DataFrame], title: str, first: LabelledEstimates, alpha: float
    ) -> None:
        self._frames, self._title, self._first, self._alpha = frames, title, first, alpha

    @property
    def frame(self) -> pd.DataFrame:
        """For each fit, the columns ``estimate``, ``std_err``, ``lower`` and ``upper``."""
        return pd.concat(self._frames, axis=1)

    def summary(self) -> Summary:
        """Summarise each fit's estimates, with standard errors; or of ratios, with intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        texts = {name: frame.map(number_text) for name, frame in self._frames.items()}
        ratios, columns = self._first.log_axis, {}
        for name, text in texts.items():
            spread = text["lower"] + ", " + text["upper"] if ratios else text["std_err"]
            columns[name] = text["estimate"] + " (" + spread + ")"
        shown = f"{100 * (1 - self._alpha):g}% intervals" if ratios else "Standard errors"
        notes = [f"{shown} are in brackets."]
        return summary_of(self._title, [pd.DataFrame(columns)], notes=notes)

    def plot(
        self, *, event: Labels = None, intercept: bool | None = None, ax: PlotAxes = None
    ) -> Figure:
        """Draw each fit's estimates with their intervals.

        Parameters
        ----------
        event, intercept : optional
            As in `Estimates.plot`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return estimates_figure(self._first, self._frames, self._title, event, intercept, ax)
