"""The one class that every estimator returns.

What only some fits can do is stated here as protocols, which their subclasses of `Fit` meet.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import cell_index
from incomplete_ct.data.patterns import as_count
from incomplete_ct.data.source import Data, Source
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import (
    as_generator,
    check_alpha,
    check_choice,
    check_repeats,
)
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import OTHER_INTERVALS, public, refusing
from incomplete_ct.kernel.types import Figure, Names, PlotAxes, Seed, Summary
from incomplete_ct.measures import probabilities
from incomplete_ct.results.completed_frames import Imputations
from incomplete_ct.results.estimates import Estimates, Reported, not_imputed
from incomplete_ct.results.fit import Fit
from incomplete_ct.results.hypotheses import Hypotheses
from incomplete_ct.results.measures import Measures
from incomplete_ct.results.mosaic import mosaic_figure
from incomplete_ct.results.summary import FitReport, Report

PlotKind = Literal["intervals", "mosaic", "trace"]


@runtime_checkable
class HasReport(Protocol):
    """A fit with a summary and a plot of its own."""

    def report(self, cells: Callable[[], LabelledEstimates]) -> Report:
        """Give them; `cells` estimates the table, in case they need it."""


@runtime_checkable
class HasProfiles(Protocol):
    """A fit of latent classes."""

    def profiles(self, alpha: float) -> pd.DataFrame:
        """Give each class's chance of each answer."""


@runtime_checkable
class HasImputations(Protocol):
    """A fit that pools imputations."""

    @property
    def chains(self) -> object | None:
        """The traces of the sampler that drew them, if there are any."""

    def imputations(self) -> Imputations:
        """Give the completed frames."""

    def impute(self, new: Data, m: int | None, rng: np.random.Generator) -> Imputations:
        """Complete new rows."""

    def diagnostics(self) -> Any:
        """Give the `Diagnostics` of the chains."""

    def pool(
        self, analysis: Callable[[pd.DataFrame], Any], df: float | None, progress: bool | None
    ) -> LabelledEstimates:
        """Run an analysis on each imputation, and pool its estimates."""


@public
class Results(Measures, Hypotheses, Reported):
    """An estimated table, from which every measure and test follows. It is read-only.

    It keeps a shallow copy of a pandas input in order to hand rows back. It pickles, for the
    version of the library that made it.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.MLEEM.from_formula("y1 * y2", ict.datasets.load_little_rubin()).fit()
    >>> res.params.round(4).tolist()
    [0.2795, 0.174, 0.2387, 0.3078]
    >>> res.test_independence().method
    'lrt'
    """

    def __init__(self, fit: Fit, model: Any) -> None:
        self._fit, self._model = fit, model

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Results are read-only, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    @cached_property
    def _index(self) -> pd.Index:
        return cell_index(self._fit.table.variables)

    @cached_property
    def _estimates(self) -> LabelledEstimates:  # type: ignore[override]
        found = probabilities.cells(self._fit.table, self._index)
        effects = self._fit.design_effects()
        if effects is None:
            return found
        extras = found.marginals.extras | {"deff": effects}
        return replace(found, marginals=replace(found.marginals, extras=extras))

    @property
    def _may_have_draws(self) -> bool:
        return isinstance(self._fit, HasImputations) and self._fit.chains is not None

    def _warn_of_prior(self) -> None:
        warn(*self._estimates.prior_findings)

    @cached_property
    def _covariance(self) -> Array:
        return probabilities.covariance(self._fit.table)

    def _by_cell(self, values: Array, name: str) -> pd.Series:
        return pd.Series(np.array(values), self._index.copy(), name=name)

    @property
    def params(self) -> pd.Series:
        """The cell probabilities, indexed by the levels, with the last variable fastest."""
        return self._by_cell(self._fit.table.theta, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`, built on first use."""
        return pd.DataFrame(self._covariance, self._index.copy(), self._index.copy(), copy=True)

    @property
    def model(self) -> Any:
        """The estimator that was fitted."""
        return self._model

    @property
    def nobs(self) -> float:
        """The number of units, those with nothing observed included."""
        return as_count(self._fit.units.total)

    @property
    def n_complete(self) -> float:
        """The number of units with every variable observed."""
        return as_count(self._fit.units.complete)

    @property
    def llf(self) -> float:
        """The sum of count x log P(what was observed) over the units used.

        For a logit fitted as a table it is that of the joint table, predictors included, and so not
        statsmodels'; the summary also shows the response's own. For a response fitted by
        regressions, without auxiliary columns, it is that of the response given what is observed
        of the predictors.
        """
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN under a survey design, or if the model is of completed rows.

        A table's likelihood is of all the variables and a regression's of the response alone, so
        fit the models that you compare by the same ``method``.
        """
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the units used with something observed."""
        return self._fit.bic

    @property
    def df_model(self) -> int:
        """The number of free parameters; for a logit fitted as a table, of the joint table."""
        return self._fit.dimensions.df_model

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom.

        They are the possible cells less one, or for a regression the units, less `df_model`.
        """
        return self._fit.dimensions.df_resid

    @property
    def converged(self) -> bool:
        """Whether the iteration settled, or the chains mixed."""
        return self._fit.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations; in imputation, those before a chain's first draw is kept."""
        return self._fit.n_iter

    @property
    def identified(self) -> bool:
        """Whether the data determine the model, in the same sense for every estimator.

        It is False if the likelihood is flat in some direction, as under separation, or if a
        variable is never observed at some level of another that the model associates with it.
        """
        return self._fit.identified

    @property
    def on_boundary(self) -> bool:
        """Whether a possible cell, or a part of a modelled mechanism, is estimated as zero."""
        return self._fit.dimensions.boundary_cells > 0

    @property
    def findings(self) -> list[Finding]:
        """What reading and fitting noticed, each with a lasting ``code`` and a ``message``."""
        return list(self._fit.findings)

    @property
    def notes(self) -> list[str]:
        """The messages of the `findings`."""
        return [finding.message for finding in self._fit.findings]

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected counts: `params` times `nobs`.

        For `CompleteCase` it is times `n_complete`, and for `RepeatedOutcome` the visits due.
        """
        return self._by_cell(self._fit.table.theta * self._fit.counted, "fitted")

    def completed_table(self) -> pd.Series:
        """Give the observed plus the allocated counts. They are not data: never test them as such.

        Returns
        -------
        Series
            Indexed like `params`.
        """
        return self._by_cell(self._fit.completion.table(), "count")

    def fractional_data(self, *, replicate_weights: bool = False) -> pd.DataFrame:
        """Give the input rows, one copy for each cell that the fit puts part of a row in.

        Results that hold counts only start from one row per pattern. `CompleteCase` gives its
        complete rows.

        Parameters
        ----------
        replicate_weights : bool, default False
            Whether to add ``fractional_weight_1``, ``fractional_weight_2``, ..., in each of which
            the imputation is redone. The fit must have replicates, from ``cov_type=`` or its
            design. The frame's ``attrs`` hold their ``replicate_scales`` and ``df``.

        Returns
        -------
        DataFrame
            ``fractional_weight`` is the copy's share of the row times the row's count or
            sampling weight. If rows have those, ``fraction`` is the share alone.
        """
        completion = self._fit.completion
        frame = completion.fractional(replicate_weights)
        if replicate_weights and self._fit.totals is None:
            completion.warn_of_other_columns(self._fit.moments)
        return frame

    def predict(self, data: Data, variable: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels, given what is observed in it.

        After `MultipleImputation`, the auxiliary columns in `data` are used too, numbers included.

        Parameters
        ----------
        data : DataFrame
            Rows with the fit's columns; that of `variable`, and auxiliary ones, may be absent.
            A row that has `variable` gets that value with certainty.
        variable : str
            The variable to predict.

        Returns
        -------
        DataFrame
            One column for each level, with the index of `data`.
        """
        chances = self._fit.completion.joint.predict(data, variable)
        certain = (chances.to_numpy() == 1).any(1)
        if chances.shape[1] > 1 and certain.mean() > 0.5 and variable in Source(data).columns:
            message = (
                f"{certain.sum():,} of the {len(certain):,} rows have {variable!r} already, and "
                "get that value back with certainty. To predict it, leave that column out of the "
                "data; to fill its gaps, pass only the rows that lack it."
            )
            warn(Finding("already_observed", message))
        return chances

    def profiles(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give each latent class's chance of each answer; `LatentClass` only.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``, by item, level and class. One
            item's `Estimates` are ``conditional(item, "class")``.
        """
        if not isinstance(self._fit, HasProfiles):
            raise InferenceError(
                "profiles() is for latent classes. Fit LatentClass, or use conditional()."
            )
        return self._fit.profiles(alpha)

    def without_data(self) -> Results:
        """Give results without the frame, to store or to share.

        They hold counts of the model's columns. With numeric ones that is each distinct row's
        values, which may identify a person.

        Returns
        -------
        Results
        """
        fit = replace(self._fit, completion=self._fit.completion.without_rows())
        return Results(fit, self._model._without_data())

    @refusing(method=OTHER_INTERVALS)
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the model, its assumption, the units, the estimates and the tests.

        A regression's summary leads with its coefficients, and a repeated outcome's with the effect
        at the last visit. Latent classes lead with their sizes and profiles, and any other table of
        three or more variables with each one's distribution.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        check_alpha(alpha)
        return self._report.summary(alpha)

    @cached_property
    def _report(self) -> Report:
        if isinstance(self._fit, HasReport):
            return self._fit.report(lambda: self._estimates)
        return FitReport(self._fit, lambda: self._estimates)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_report"}

    def plot(
        self,
        kind: PlotKind = "intervals",
        *,
        variables: Names = None,
        color: Hashable = None,
        alpha: float = 0.05,
        ax: PlotAxes = None,
    ) -> Figure:
        """Draw the fit.

        Parameters
        ----------
        kind : {"intervals", "mosaic", "trace"}, default "intervals"
            The cells with their intervals; the completed table, showing which part of each cell
            was observed; or the chains of a multiple imputation. For a repeated outcome, the
            intervals are those of each group's risk over the visits; for latent classes, of their
            `profiles`.
        variables : list, optional
            For a mosaic, the variables to draw; by default all.
        color : str, optional
            For a mosaic, the variable that splits and colours the bands; by default the response,
            or the last. ``"residuals"`` shades the tiles by the `residuals` of the last two
            variables, given any others.
        alpha : float, default 0.05
            One less the level of confidence.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice(kind, PlotKind, "kind")
        if kind != "mosaic" and not (variables is None and color is None):
            raise OptionError(
                "variables= and color= are for plot('mosaic'). For the intervals of a few "
                "variables, plot their margin() or conditional()."
            )
        if kind == "intervals":
            return self._report.plot(alpha, ax)
        if kind == "trace":
            return self.diagnostics().plot(ax=ax)
        return mosaic_figure(self._fit, variables, color, ax)

    def _imputed(self, what: str) -> HasImputations:
        """Give the fit, or raise an error that `what` is for multiple imputation only."""
        if not isinstance(self._fit, HasImputations):
            raise not_imputed(what)
        return self._fit

    @property
    def imputations(self) -> Imputations:
        """The completed DataFrames, made one at a time; multiple imputation only.

        They keep the input's index, dtypes and other columns. A row with a count comes once for
        each of its units. Their ``to_long()`` stacks them in one frame, to store.
        """
        return self._imputed("imputations").imputations()

    def impute(self, new: Data, *, m: int | None = None, rng: Seed = None) -> Imputations:
        """Complete new rows by the model of `MultipleImputation`, which they do not change.

        Parameters
        ----------
        new : DataFrame
            Rows with the fit's columns. Any may have gaps or be absent, even if it was complete.
            After a survey they are taken as members of its population, whatever their cluster.
        m : int, optional
            The number of completions; by default the fit's.
        rng : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Imputations
            Like `imputations`, each under its own draw of the parameters.

        Examples
        --------
        >>> import pandas as pd
        >>> import incomplete_ct as ict
        >>> res = ict.MultipleImputation(ict.datasets.load_little_rubin()).fit(rng=1)
        >>> res.impute(pd.DataFrame({"y1": [1, None]}), m=3, rng=1)
        <3 completed DataFrames>
        """
        if m is not None:
            check_repeats(m, "m")
        return self._imputed("impute()").impute(new, m, as_generator(rng))

    def diagnostics(self) -> Any:
        """Give the traces of the imputation's chains, their R-hat and their autocorrelation.

        Returns
        -------
        Diagnostics
        """
        return self._imputed("diagnostics()").diagnostics()

    def pool(
        self,
        analysis: Callable[[pd.DataFrame], Any],
        *,
        df: float | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Run any analysis on each imputation, and combine them by Rubin's rules.

        The imputations keep only the associations among the variables and auxiliary columns.
        A survey design is not applied: the analysis must allow for it itself.

        Parameters
        ----------
        analysis : callable
            Maps a completed DataFrame to fitted results that have ``params`` and
            ``cov_params()``, such as ``lambda d: smf.logit("y ~ x", d).fit(disp=0)``; to this
            library's `Estimates`, whose ratios are pooled as logarithms; or to a pair of estimates
            and their variances or covariance.
        df : float, optional
            The degrees of freedom that the analysis would have with complete data. By default they
            are its own if it tests by t or is this library's, the units less the parameters for
            another statsmodels fit, and otherwise infinite.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Estimates
            With Barnard and Rubin's degrees of freedom.
        """
        return Estimates(self._imputed("pool()").pool(analysis, df, progress))
