"""Estimates with their uncertainty."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.intervals import Wald, two_sided
from incomplete_ct.inference.labelled import NEEDS_AUGMENTATION, LabelledEstimates, exponentiated
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.kernel.findings import collected_warnings, warn
from incomplete_ct.kernel.public import OTHER_INTERVALS, public, refusing
from incomplete_ct.kernel.types import (
    Alternative,
    Figure,
    IntervalMethod,
    Labels,
    PlotAxes,
    Summary,
)
from incomplete_ct.measures.constraints import Constraints, wald_test_of
from incomplete_ct.measures.contrast import ContrastWeights, contrast
from incomplete_ct.measures.risks import ComparedGroups
from incomplete_ct.results.forest_plot import estimates_figure
from incomplete_ct.results.layout import Summarised, estimates_summary


class Absent(InferenceError, AttributeError):
    """A member that this fit lacks; as an AttributeError it lets hasattr and debuggers work."""


def not_imputed(what: str) -> InferenceError:
    """Make the error for what only multiple imputation has."""
    return Absent(
        f"{what} is for multiple imputation only. Fit MultipleImputation, or RepeatedOutcome with "
        "m=; for one completed data set from this fit, use fractional_data()."
    )


class Reported(Summarised):
    """The standard errors, intervals and summary frame that `Results` and `Estimates` share."""

    _estimates: LabelledEstimates

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""

    def cov_params(self) -> pd.DataFrame:
        """Give `cov`, under its name in statsmodels.

        Returns
        -------
        DataFrame
        """
        return self.cov

    @property
    def bse(self) -> pd.Series:
        """The standard errors; NaN where an estimate is not identified or not finite."""
        return self._estimates.series(np.sqrt(self._estimates.marginals.variance), "std_err")

    def conf_int(self, alpha: float = 0.05, method: IntervalMethod | None = None) -> pd.DataFrame:
        """Give confidence intervals, which by default stay within the parameter's range.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.
        method : {None, "wald", "posterior"}, optional
            By default Wilson's interval for a probability, and the log scale for a ratio.
            ``"wald"`` is the estimate, or the log of a ratio, plus or minus standard errors.
            ``"posterior"`` is the equal-tailed credible interval of the `draws`.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        self._warn_of_prior()
        return self._estimates.conf_int(alpha, method)

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws of `params`, one a row; after data augmentation only.

        They are made on first use, by chains of their own, and are the same for the same ``rng``.
        Each row is the same draw in a fit and in all its measures.
        """
        found = self._estimates if self._may_have_draws else None
        if found is None or found.posterior is None:
            raise Absent(f"draws {NEEDS_AUGMENTATION}")
        frame = pd.DataFrame(found.posterior.values, columns=found.index.copy(), copy=True)
        return frame.rename_axis("draw")

    @property
    def _may_have_draws(self) -> bool:
        """Whether there may be `draws`, as far as can be told without working out the estimates."""
        return True

    @refusing(method=OTHER_INTERVALS)
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the numbers of the summary.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``; and where they apply ``tvalue``,
            ``pvalue``, ``df``, ``fmi``, ``mc_error``, ``deff`` and, if a prior has moved an
            estimate by half a standard error, ``prior_shift`` in those units.
        """
        self._warn_if_untested()
        self._warn_of_prior()
        return self._estimates.frame(alpha)

    @abstractmethod
    def _warn_of_prior(self) -> None:
        """Warn of intervals that a prior has moved, unless that was done when they were made."""

    def _warn_if_untested(self) -> None:
        warn(*self._estimates.untested_findings)

    def _pooled(self, name: str) -> pd.Series:
        if name not in self._estimates.marginals.extras:
            raise not_imputed(name)
        return self._estimates.series(self._estimates.marginals.extras[name], name)

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information of each estimate; multiple imputation only."""
        return self._pooled("fmi")

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate, which more imputations would reduce.

        Where a chain gave several imputations, it allows for their being alike.
        """
        return self._pooled("mc_error")


@public
class Estimates(Reported):
    """Quantities estimated from a fit, such as a margin or odds ratios.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.MLEEM(ict.datasets.load_little_rubin()).fit()
    >>> res.odds_ratio("y1", "y2").conf_int().round(2).to_numpy().tolist()
    [[1.3, 3.3]]
    """

    def __init__(
        self,
        estimates: LabelledEstimates,
        columns: Sequence[Hashable] = (),
        groups: Callable[[], ComparedGroups] | None = None,
    ) -> None:
        self._estimates, self._columns, self._find_groups = estimates, columns, groups
        warn(*estimates.warnings)

    @cached_property
    def _groups(self) -> ComparedGroups | None:
        """The groups that an effect compares, which only a summary needs."""
        with collected_warnings():  # the effect itself has given them
            return self._find_groups() if self._find_groups else None

    if not TYPE_CHECKING:  # or a type checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in ("to_docx", "to_excel", "formatted"):
                raise Absent(
                    f"Estimates have no {name}. Use that of ict.compare({{'Name': these}})."
                )
            return object.__getattribute__(self, name)  # so that its own error is raised

    def __getstate__(self) -> dict[str, Any]:
        return {"_groups": self._groups, **vars(self), "_find_groups": None}

    def _warn_of_prior(self) -> None:
        """Do nothing, since the constructor has warned."""

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._estimates.series(self._estimates.marginals.value, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance."""
        index = self._estimates.index
        return pd.DataFrame(self._estimates.cov, index.copy(), index.copy(), copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate less its null value, in standard errors; for ratios, on the log scale."""
        if self._estimates.tvalues is None:
            raise Absent(
                "These estimates have no natural null value. Use conf_int(), or the fit's "
                "wald_test() or test_independence()."
            )
        self._warn_if_untested()
        return self._estimates.series(self._estimates.tvalues, "tvalue")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        pvalues = two_sided(self.tvalues.to_numpy(), self._estimates.marginals.df)
        return self._estimates.series(pvalues, "pvalue")

    def exp(self) -> Estimates:
        """Exponentiate logarithms, as to turn a logit's coefficients into odds ratios.

        The limits of the intervals are exponentiated too, and the p-values stay as they are.

        Returns
        -------
        Estimates
        """
        found, plain = self._estimates, self._estimates.wald_interval
        if found.log_axis or (isinstance(plain, Wald) and np.isfinite(plain.low)):
            raise InferenceError(
                f"exp() is for coefficients and other logarithms, and these are not: "
                f"{found.title}. Report them as they are."
            )
        ratios = copy.copy(self)  # without the warnings, which have been given
        ratios._estimates = exponentiated(found)
        return ratios

    def contrast(self, weights: ContrastWeights = "reference", *, ratio: bool = False) -> Estimates:
        """Compare the estimates with each other, as for a difference of differences.

        Parameters
        ----------
        weights : {"reference", "pairwise"}, dict, DataFrame or array_like, default "reference"
            Each later estimate against the first; or each pair; or one contrast in each row of a
            matrix. A frame's columns, or a dict's keys, are labels of `params`, and may leave out
            any part that all the labels share. A dict of dicts names several contrasts.
        ratio : bool, default False
            Whether to contrast their logarithms, and report ratios.

        Returns
        -------
        Estimates
        """
        return Estimates(contrast(self._estimates, weights, bool(ratio)), self._columns)

    def wald_test(
        self,
        constraints: Constraints | None = None,
        *,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
    ) -> HypothesisTest:
        """Test several estimates at once. Pooled ones are tested by D1, and ratios as logarithms.

        Parameters
        ----------
        constraints : str, list, array_like or tuple, optional
            The name of an estimate, or of a term for all its coefficients, as ``"stage"`` or
            ``"C(stage)"``; an equation such as ``"stage[T.3] = stage[T.4]"``; or a list of these.
            Or a matrix R for R p = 0, or a pair (R, q) for R p = q. By default, all the estimates
            but an intercept are tested against their null value.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            For one constraint, how its left side compares with its right.
        alpha : float, default 0.05
            The level of the critical value.

        Returns
        -------
        HypothesisTest
        """
        options = Options(alpha=alpha, alternative=alternative)
        return wald_test_of(self._estimates, constraints, options)

    @refusing(method=OTHER_INTERVALS)
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the estimates; for an effect, also each group's size and risk.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return estimates_summary(self._estimates, alpha, self._groups)

    def plot(
        self,
        *,
        event: Labels = None,
        intercept: bool | None = None,
        alpha: float = 0.05,
        ax: PlotAxes = None,
    ) -> Figure:
        """Draw the estimates with their intervals; of ratios, a forest plot.

        Estimates at four or more values of a number in ``at=`` are drawn as curves with bands.

        Parameters
        ----------
        event : level or list of levels, optional
            For the shares of one variable, the levels to draw; by default the second of two, or
            else all.
        intercept : bool, optional
            Whether to draw a regression's intercept and thresholds; by default, not among ratios.
        alpha : float, default 0.05
            One less the level of confidence.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = self._estimates
        return estimates_figure(found, {"": found.frame(alpha)}, found.title, event, intercept, ax)
