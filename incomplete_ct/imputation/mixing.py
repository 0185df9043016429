"""Whether the chains of an imputation have mixed: their traces, R-hat and autocorrelation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.kernel.arrays import ROUNDING, TINY, Array
from incomplete_ct.kernel.checks import as_names, check_choice
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Figure, Names, PlotAxes, Summary
from incomplete_ct.kernel.wording import listing
from incomplete_ct.results.canvas import add_legend, fitted, named, pyplot
from incomplete_ct.results.layout import Summarised, summary_of

# Past this R-hat, the stretch before an imputation is worth less than one independent draw.
_STUCK = 1.5
# The chance that chains which have mixed are warned of.
_FALSE_ALARM = 0.001


def _rhat(variance_ratio: Array, length: int) -> Array:
    return np.sqrt(1 + (variance_ratio - 1) / length)


@dataclass(frozen=True)
class MarkovChains:
    """The traces of an imputation's Markov chains, and their convergence diagnostics.

    Attributes
    ----------
    traces : ndarray
        The monitored statistics, by chain, iteration and statistic. A chain is a burn-in, which is
        not judged, and then `each` stretches that end in an imputation. All are equally long, to
        within an iteration.
    grain : ndarray or float
        The step of a discrete statistic, such as 1 / n for a proportion. It is a floor under the
        statistic's spread.
    each : int
        The number of imputations that one chain gives.
    """

    traces: Array
    labels: list[str]
    grain: Array | float = 0.0
    each: int = 1

    @cached_property
    def _kept(self) -> Array:
        """The traces after the burn-in."""
        stretch = math.ceil(self.traces.shape[1] / (self.each + 1))
        return self.traces[:, -self.each * stretch :]

    def _variance_ratio(self, runs: Array) -> Array:
        """Give the variance between the runs' means, times their length, over that within them."""
        length = runs.shape[1]
        if length < 2:
            return np.full(len(self.labels), np.nan)
        between = length * runs.mean(1).var(0, ddof=1)
        within = np.maximum(runs.var(1, ddof=1).mean(0), self.grain**2 / 4)
        constant = within + between <= ROUNDING**2 * (runs**2).mean((0, 1))
        return np.where(constant, 1, between / np.maximum(within, TINY))

    @property
    def rhat(self) -> Array:
        """The potential scale reduction of each statistic.

        Notes
        -----
        For chains of length n, with W the variance within them and B/n that between their means, it
        is √(1 + (B/W − 1) / n). This is the usual short form, without Gelman and Rubin's
        corrections for the number of chains and for degrees of freedom.

        References
        ----------
        Gelman and Rubin (1992). Inference from iterative simulation using multiple sequences.
        Statistical Science 7.
        """
        return _rhat(self._variance_ratio(self._kept), self._kept.shape[1])

    def autocorrelation(self, lag: int) -> Array:
        """Give the correlation of values `lag` iterations apart, over all chains."""
        if not 0 < lag < self._kept.shape[1]:
            return np.full(len(self.labels), 1.0 if lag == 0 else np.nan)
        deviations = self._kept - self._kept.mean((0, 1))
        variance = (deviations**2).mean((0, 1))
        product = (deviations[:, lag:] * deviations[:, :-lag]).mean((0, 1))
        varies = variance > ROUNDING**2 * (self._kept**2).mean((0, 1))
        return np.where(varies, product / (variance + TINY), 0)

    def unmixed(self) -> list[str]:
        """Name the statistics that have clearly not mixed.

        Either R-hat between the stretches is large, after allowing for chance by an F quantile,
        or a t test shows that the stretches drift in one direction.
        """
        # Long chains can agree as wholes, and yet move too little from one imputation to the next.
        stretches = self._kept.reshape(len(self.traces) * self.each, -1, len(self.labels))
        m, length, size = stretches.shape
        if length < 2:
            return []
        level = _FALSE_ALARM / size
        chance = special.fdtri(m - 1, m * (length - 1), 1 - level)
        apart = _rhat(self._variance_ratio(stretches) / chance, length) > _STUCK
        change = stretches[:, -1] - stretches[:, 0]
        spread = np.maximum(change.std(0, ddof=1), self.grain)
        margin = -special.stdtrit(m - 1, level / 2) * spread / np.sqrt(m)
        # Chains drift if they move together by 0.25 standard deviations in one stretch.
        drifting = np.abs(change.mean(0)) - margin > 0.25 * stretches[:, -1].std(0) + ROUNDING
        return [label for label, bad in zip(self.labels, apart | drifting, strict=True) if bad]


_LAGS = 10
_PANELS = 6


@public
class Diagnostics(Summarised):
    """Traces of the chains, and whether they have mixed.

    The first ``n_iter // 2`` iterations of each are a warm-up, and are not judged.
    """

    def __init__(
        self, chains: MarkovChains, converged: bool, variables: Sequence[Variable]
    ) -> None:
        self._variables = variables
        self._chains, self._converged = chains, converged

    @property
    def traces(self) -> pd.DataFrame:
        """Every statistic, by chain and iteration.

        The cells are parameter draws under data augmentation, and shares of the completed data
        otherwise. Past 256 cells, the margins are traced instead. So are those of each auxiliary
        category that is imputed, and the mean of each number.
        """
        m, length, size = self._chains.traces.shape
        steps = [range(m), range(1, length + 1)]
        index = pd.MultiIndex.from_product(steps, names=["chain", "iteration"])
        values = self._chains.traces.reshape(-1, size)
        return pd.DataFrame(values, index, self._chains.labels, copy=True)

    @property
    def rhat(self) -> pd.Series:
        """Gelman and Rubin's R-hat; NaN for chains of fewer than three iterations."""
        return pd.Series(self._chains.rhat, self._chains.labels, name="rhat")

    @property
    def autocorrelation(self) -> pd.DataFrame:
        """The autocorrelation of every statistic, by lag from 1 to 10."""
        lags = pd.RangeIndex(1, _LAGS + 1, name="lag")
        values = [self._chains.autocorrelation(lag) for lag in lags]
        return pd.DataFrame(values, lags, self._chains.labels)

    @property
    def mixed(self) -> bool:
        """Whether the chains have mixed: they are long enough, and neither stay apart nor drift."""
        return self._converged

    def summary(self) -> Summary:
        """Summarise the chains.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        m, length, _ = self._chains.traces.shape
        lag_one = self.autocorrelation.loc[1]
        frame = pd.DataFrame({"R-hat": self.rhat, "lag 1 autocorrelation": lag_one})
        unmixed = self._chains.unmixed()
        fault = f"see {listing(unmixed)}" if unmixed else "they are too short"
        verdict = "yes" if self.mixed else f"NO: {fault}"
        facts = {"Chains": f"{m} of {length} iteration(s)", "Mixed": verdict}
        return summary_of("Imputation diagnostics", [frame], facts)

    def plot(self, statistics: Names = None, *, ax: PlotAxes = None) -> Figure:
        """Draw the traces of the first ten chains.

        Parameters
        ----------
        statistics : str or list of str, optional
            Columns of `traces`; by default the monitored ones, then those with the highest R-hat.
        ax : matplotlib.axes.Axes, optional
            Where to draw them all; by default each gets a panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels, names = self._chains.labels, as_names(statistics, "statistics")
        for name in names:
            check_choice(name, labels, "statistics")
        standard = [label.startswith(("p[", "P(", "mean(")) for label in labels]
        by_priority = np.lexsort([-np.nan_to_num(self._chains.rhat), np.array(standard)])
        chosen = [labels.index(str(name)) for name in names] or sorted(by_priority[:_PANELS])
        return traces(self._chains.traces[..., chosen], list(map(self._caption, chosen)), ax)

    def _caption(self, position: int) -> str:
        """Name a trace; those of the cells come first, and get their variables' names."""
        label, variables = self._chains.labels[position], self._variables
        if not label.startswith("p[") or position >= math.prod(shape_of(variables)):
            return label
        codes = np.unravel_index(position, shape_of(variables))
        cell = (named(v.name, v.levels[code]) for v, code in zip(variables, codes, strict=True))
        return f"P({', '.join(cell)})"


def traces(values: Array, labels: Sequence[str], ax: Any) -> Any:
    """Draw up to ten chains of each statistic: a panel each, or all on the axes given."""
    steps, columns = np.arange(1, values.shape[1] + 1), min(len(labels), 2)
    style = {"linewidth": 0.8, "alpha": 0.8, "marker": "." if len(steps) < 3 else None}
    if ax is not None:
        by_statistic = enumerate(values[:10].T)
        lines = [ax.plot(steps, each, color=f"C{k}", **style)[0] for k, each in by_statistic]
        add_legend(ax, lines, labels)
        ax.set_xlabel("Iteration")
        return ax.figure
    rows = math.ceil(len(labels) / columns)
    figure = pyplot().figure(figsize=(8, 0.6 + 1.9 * rows), layout="constrained")
    for k, label in enumerate(labels):
        panel = figure.add_subplot(rows, columns, k + 1)
        panel.plot(steps, values[:10, :, k].T, **style)
        panel.set_title(fitted(label, 45), fontsize="medium")
        panel.locator_params(axis="x", integer=True)
    figure.supxlabel("Iteration", fontsize="medium")
    return figure
