"""The chains of a multiple imputation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from incomplete_ct._checks import as_names, check_choice, listing
from incomplete_ct._public import public
from incomplete_ct._typing import Figure, Names, PlotAxes, Summary
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.inference.completed.mixing import MarkovChains
from incomplete_ct.report import tables
from incomplete_ct.report.plots.canvas import named
from incomplete_ct.report.plots.imputation import traces
from incomplete_ct.results.shown import Summarised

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
        return tables.summary("Imputation diagnostics", [frame], facts)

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
