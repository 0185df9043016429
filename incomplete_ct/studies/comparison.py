"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import in_order_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Figure, Labels, PlotAxes, Summary
from incomplete_ct.kernel.wording import listing, with_limits
from incomplete_ct.regression.marginal_effects import MarginalEffects
from incomplete_ct.regression.results import RegressionResults
from incomplete_ct.results.estimates import Estimates, Reported
from incomplete_ct.results.forest_plot import estimates_figure
from incomplete_ct.results.layout import (
    Summarised,
    number_text,
    summary_of,
    summary_of_paper,
    without_repeats,
)
from incomplete_ct.results.office import Exported, PaperTable
from incomplete_ct.results.results import Results
from incomplete_ct.studies.regression_table import regression_table

_COLUMNS = ["estimate", "std_err", "lower", "upper"]
_LIMITS = ["estimate", "lower", "upper"]


@public
def compare(
    results: Mapping[Any, Results | RegressionResults | Estimates], *, alpha: float = 0.05
) -> Comparison:
    """Set the same estimates from several fits side by side.

    Parameters
    ----------
    results : dict
        ``{name: Results}``, or ``{name: Estimates}``. They are matched by label, so a crude
        effect may stand beside an adjusted one. Pooled models may have different terms. So may
        regressions, which make a paper's table: with ratios where the link is a logit or a
        logarithm, and the rows used.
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
    if fits and all(isinstance(fit, RegressionResults) for fit in fits):
        return _RegressionComparison(cast(Mapping[Any, RegressionResults], results), alpha)
    if not fits or not all(isinstance(fit, Reported) for fit in fits):
        raise OptionError(
            "compare takes a dict of Results or of Estimates, such as {'CC': res1, 'EM': res2}. "
            "To set a regression beside others, pass its coefficients() or one of its measures. A "
            "fit of statsmodels must come from pool()."
        )
    if all(isinstance(fit, MarginalEffects) for fit in fits) or _are_other_terms(fits):
        return Comparison(*_of_any_terms(results, alpha), alpha)
    first, frames = fits[0]._estimates, {}
    for name, fit in results.items():
        frame = fit._estimates.frame(alpha)[_COLUMNS]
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


def _are_other_terms(fits: list[Any]) -> bool:
    """Tell whether some estimates are on one scale, and of models that share only some terms."""
    each = [fit._estimates for fit in fits]
    terms = [set(found.index) for found in each]
    return (
        all(found.index.names == [None] for found in each)
        and len({(found.null, found.log_axis) for found in each}) == 1
        and set() < set.intersection(*terms) < set.union(*terms)
    )


def _of_any_terms(
    fits: Mapping[Any, Any], alpha: float
) -> tuple[dict[Any, pd.DataFrame], str, LabelledEstimates]:
    """Give the arguments of a `Comparison` of regressions' terms, with NaN for those left out."""
    each = [fit._estimates for fit in fits.values()]
    labels = list(dict.fromkeys(label for found in each for label in found.index))
    is_nested = all(found.index.nlevels > 1 for found in each)
    index = pd.Index(labels, tupleize_cols=is_nested)
    index = index.set_names(each[0].index.names) if is_nested else index
    frames = {}
    for name, found in zip(fits, each, strict=True):
        numbers = found.frame(alpha)[_COLUMNS].set_axis(list(map(labels.index, found.index)))
        frames[name] = numbers.reindex(range(len(labels))).set_axis(index)
    constants = {labels.index(label) for found in each for label in found.index[found.is_intercept]}
    first = replace(each[0], index=index, intercepts=tuple(constants))
    return frames, "; ".join(dict.fromkeys(found.title for found in each)), first


@public
class Comparison(Summarised, Exported):
    """The same estimates from several fits, as `compare` returns them."""

    def __init__(
        self, frames: dict[Any, pd.DataFrame], title: str, first: LabelledEstimates, alpha: float
    ) -> None:
        self._frames, self._title, self._first, self._alpha = frames, title, first, alpha

    @property
    def frame(self) -> pd.DataFrame:
        """For each fit, the columns ``estimate``, ``std_err``, ``lower`` and ``upper``."""
        return pd.concat(self._frames, axis=1)

    @property
    def formatted(self) -> pd.DataFrame:
        """A paper's table, as text: a column for each fit, with estimates and their intervals."""
        spans = self.frame.xs("upper", axis=1, level=-1) - self.frame.xs("lower", axis=1, level=-1)
        # Terms have units of their own, and other estimates share theirs.
        width = (
            np.nan
            if spans.index.names[-1] in (None, "exog")
            else pd.Series(spans.to_numpy().ravel()).median()
        )
        write = partial(with_limits, is_ratio=self._first.log_axis, width=width)
        texts = [
            ["" if np.isnan(row[0]) else write(*row) for row in frame[_LIMITS].to_numpy()]
            for frame in self._frames.values()
        ]
        names = pd.Index(list(self._frames), tupleize_cols=False)
        return pd.DataFrame(zip(*texts, strict=True), self._first.index.copy(), names)

    def _paper_table(self) -> PaperTable:
        frame, note = self.formatted, f"{100 * (1 - self._alpha):g}% intervals are in brackets."
        return PaperTable(
            self._title, without_repeats(frame) if frame.index.nlevels > 1 else frame, [note]
        )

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


class _RegressionComparison(Comparison):
    """Regressions side by side. The `frame` has their coefficients, and NaN for a term left out."""

    def __init__(self, models: Mapping[Any, RegressionResults], alpha: float) -> None:
        super().__init__(*_of_any_terms(models, alpha), alpha)
        self._formatted, self._table = regression_table(models, alpha)
        self._ratio_titles = [
            results.coefficients(exp=True)._estimates.title
            for results in models.values()
            if results._fitted.response.ratios
        ]

    @property
    def formatted(self) -> pd.DataFrame:
        return self._formatted.copy()

    def _paper_table(self) -> PaperTable:
        return self._table

    def summary(self) -> Summary:
        return summary_of_paper(self._table)

    def plot(
        self, *, event: Labels = None, intercept: bool | None = None, ax: PlotAxes = None
    ) -> Figure:
        first, frames, title = self._first, self._frames, self._title
        if len(self._ratio_titles) == len(frames):
            first = replace(first, null=1.0, log_axis=True)
            title = "; ".join(dict.fromkeys(self._ratio_titles))
            frames = {name: frame.transform(np.exp) for name, frame in frames.items()}
        return estimates_figure(first, frames, title, event, bool(intercept), ax)
