"""The methods of `RegressionResults` that give effects on the response's own scale."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct.data.cells import versus
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.intervals import LogitWald, Wald
from incomplete_ct.inference.labelled import (
    LabelledEstimates,
    at_settings,
    wald_ratios,
    with_wald_intervals,
)
from incomplete_ct.kernel.arrays import ROUNDING, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import At, Labels, Names
from incomplete_ct.measures import risks
from incomplete_ct.measures.risks import MARGINAL_ODDS, ComparedGroups, RiskArguments
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.firth import WALD_ELSEWHERE
from incomplete_ct.regression.marginal_effects import (
    MargeffAt,
    MargeffMethod,
    MarginalEffects,
    marginal_effects,
)
from incomplete_ct.regression.standardisation import Margins, Outcome
from incomplete_ct.results.estimates import Estimates

Measure: TypeAlias = Literal["risk_difference", "risk_ratio", "odds_ratio", "mean_difference"]

OF_TABLE = {
    "risk_difference": risks.risk_difference,
    "risk_ratio": risks.risk_ratio,
    "odds_ratio": risks.odds_ratio_of_event,
}
_FIRTH = "Firth's penalty pulls the risks of a rare event up, by about half an event to a term."


class Effects(ABC):
    """Risks, means, their comparisons, and marginal effects."""

    _fitted: FittedFormula

    @property
    @abstractmethod
    def use_t(self) -> bool:
        """Whether tests and intervals use t."""

    def _margins(self, arguments: RiskArguments) -> Margins:
        outcome = Outcome.of_event(self._fitted, arguments.outcome, arguments.event)
        return Margins.asked(self._fitted, outcome, arguments)

    def _mean_margins(self, arguments: RiskArguments) -> Margins:
        return Margins.asked(
            self._fitted, Outcome.of_mean(self._fitted, arguments.outcome), arguments
        )

    def _reported(
        self, found: LabelledEstimates, groups: Callable[[], ComparedGroups] | None = None
    ) -> Estimates:
        """Add a note of whom the estimates describe, if the formula does not apply to everyone."""
        terms = self._fitted.terms
        scope = map(str, terms.sample.structure.model_findings(terms.formula.columns))
        return Estimates(
            replace(found, notes=(*found.notes, *scope)), terms.formula.columns, groups
        )

    def _compared(self, margins: Margins, measure: Measure, log: bool = False) -> Estimates:
        """Compare each later level of the exposure with the first, and describe the groups."""
        if margins.settings or measure == "mean_difference":
            found = effect(margins, measure, self.use_t, log)
            each = at_each_level(margins, self.use_t)
            heading = "mean" if measure == "mean_difference" else "risk"
            groups = ComparedGroups([each], pd.DataFrame(index=each.index), heading)
            return self._reported(found, groups=lambda: groups)
        table, arguments = margins.risk_table(self.use_t), table_arguments(margins)
        found = OF_TABLE[measure](table, arguments, **{"log": True} if log else {})
        found = replace(found, title=found.title + margins.words)
        return self._reported(found, groups=partial(ComparedGroups.of_risks, table, arguments))

    def risks(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        at: At = None,
        adjust: bool = True,
    ) -> Estimates:
        """Estimate an event's risk if everyone had each level of an exposure.

        Each is the mean prediction over the completed rows. Its variance allows for the
        coefficients, for the sampling of the other predictors, and for what is missing.

        Parameters
        ----------
        outcome, exposure : str
            The response, and a predictor. A numeric exposure with over two values takes those of
            `at`.
        event : level or list of levels, optional
            The event; for a binary response by default its later level.
        given : str or list of str, optional
            Predictors within whose levels to average.
        at : dict, optional
            ``{predictor: values}``, to set for everyone in turn. A range of numbers plots as a
            curve. For the exposure, the first value is the one that the others are compared with.
        adjust : bool, default True
            Whether to standardise over the other predictors. If not, the risks are those of the
            completed responses in each group.

        Returns
        -------
        Estimates
        """
        margins = self._margins(RiskArguments(outcome, exposure, event, given, adjust, at))
        if margins.settings:
            return self._reported(at_each_level(margins, self.use_t))
        found = risks.risks_by_exposure(margins.risk_table(self.use_t), table_arguments(margins))
        return self._reported(replace(found, title=found.title + margins.words))

    def risk_difference(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        at: At = None,
        adjust: bool = True,
    ) -> Estimates:
        """Estimate the `risks` at each later level of an exposure, less that at the first.

        Parameters
        ----------
        outcome, exposure, event, given, at, adjust
            As in `risks`.

        Returns
        -------
        Estimates
        """
        margins = self._margins(RiskArguments(outcome, exposure, event, given, adjust, at))
        return self._compared(margins, "risk_difference")

    def risk_ratio(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        at: At = None,
        adjust: bool = True,
        log: bool = False,
    ) -> Estimates:
        """Estimate the ratio of the `risks` at each later level of an exposure to the first.

        Parameters
        ----------
        outcome, exposure, event, given, at, adjust
            As in `risks`.
        log : bool, default False
            Whether to report log risk ratios.

        Returns
        -------
        Estimates
        """
        margins = self._margins(RiskArguments(outcome, exposure, event, given, adjust, at))
        return self._compared(margins, "risk_ratio", log)

    def odds_ratio(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        at: At = None,
        adjust: bool = True,
        log: bool = False,
    ) -> Estimates:
        """Estimate the odds ratio of the `risks` at each later level of an exposure to the first.

        This is the marginal odds ratio. It is nearer to 1 than a logit's conditional one, which
        ``coefficients(exp=True)`` gives, unless `at` sets all the other predictors.

        Parameters
        ----------
        outcome, exposure, event, given, at, adjust
            As in `risks`.
        log : bool, default False
            Whether to report log odds ratios.

        Returns
        -------
        Estimates
        """
        margins = self._margins(RiskArguments(outcome, exposure, event, given, adjust, at))
        return self._compared(margins, "odds_ratio", log)

    def means(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        given: Names = None,
        at: At = None,
        adjust: bool = True,
    ) -> Estimates:
        """Estimate a numeric response's mean if everyone had each level of an exposure.

        Parameters
        ----------
        outcome : str
            The formula's left side, such as ``"np.log(wage)"``.
        exposure, given, at, adjust
            As in `risks`.

        Returns
        -------
        Estimates
        """
        margins = self._mean_margins(RiskArguments(outcome, exposure, None, given, adjust, at))
        return self._reported(at_each_level(margins, self.use_t))

    def mean_difference(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        given: Names = None,
        at: At = None,
        adjust: bool = True,
    ) -> Estimates:
        """Estimate the `means` at each later level of an exposure, less that at the first.

        Parameters
        ----------
        outcome, exposure, given, at, adjust
            As in `means`.

        Returns
        -------
        Estimates
        """
        margins = self._mean_margins(RiskArguments(outcome, exposure, None, given, adjust, at))
        return self._compared(margins, "mean_difference")

    def get_margeff(
        self,
        at: MargeffAt = "overall",
        method: MargeffMethod = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Estimate the slope of the mean, or the chances, in each column of the model matrix.

        As in statsmodels, each column is changed alone, and any offset is taken as zero. For a
        predictor with several columns, use `risk_difference` or `mean_difference`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            Whether to average the slopes over the completed rows, or to take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            An ``e`` takes the logarithm of the mean, or of the column; ``"eyex"`` is an elasticity.
        atexog : dict, optional
            ``{column: value}`` to set first, by a name or position of ``model.exog_names``.
        dummy : bool, default False
            Whether to give a column of 0 and 1 the change from the one to the other.
        count : bool, default False
            Whether to give a column of counts half the change from one less to one more.

        Returns
        -------
        MarginalEffects
        """
        return marginal_effects(self._fitted, self.use_t, at, method, atexog, dummy, count)


def table_arguments(margins: Margins) -> RiskArguments:
    """Give the arguments that ask a `risk_table` for the same groups."""
    *given, exposure = (variable.name for variable in margins.variables)
    return RiskArguments(margins.outcome.name, exposure, [margins.outcome.event], given)


def _estimate(margins: Margins, use_t: bool) -> JointEstimate:
    """Give the averages. Crude means get Bessel's correction, and none of one unit a variance."""
    joint = margins.estimate if use_t else margins.estimate.as_normal()
    if margins.settings or math.isfinite(margins.fitted.design_df):
        return joint
    sizes = margins.counted()[1].ravel()
    factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
    scaled = joint.transformed(joint.value, np.diag(factors))
    return replace(scaled, flat_slopes=np.where(sizes < 2, 2.0, 0.0)[:, None])


def with_welchs_df(found: LabelledEstimates, margins: Margins) -> LabelledEstimates:
    """Give each group's mean, or each difference from the first, the degrees of freedom of its own.

    References
    ----------
    Welch (1947). The generalization of "Student's" problem when several different population
    variances are involved. Biometrika 34.
    """
    df = np.maximum(margins.counted()[1] - 1, 1)
    if df.size != len(found.index):
        variances = np.diagonal(_estimate(margins, True).cov).reshape(df.shape)
        spreads = variances**2 / df
        df = ratio((variances[:, 1:] + variances[:, :1]) ** 2, spreads[:, 1:] + spreads[:, :1])
    df = np.minimum(np.fmax(df.ravel(), 1), margins.fitted.design_df)
    interval = Wald(marginals := replace(found.marginals, df=df))
    return replace(found, marginals=marginals, interval=interval, wald_interval=interval)


def _described(found: LabelledEstimates, margins: Margins, title: str) -> LabelledEstimates:
    if not margins.settings:  # these are crude means, and a group may be small
        found = with_welchs_df(found, margins)
    risk, findings = margins.estimate.value, []
    notes = [
        WALD_ELSEWHERE,
        *[_FIRTH] * bool(margins.outcome.event),
    ] * margins.fitted.response.firth
    if margins.outcome.event and ((risk < -ROUNDING) | (risk > 1 + ROUNDING)).any():
        message = (
            f"The model's risks run from {np.nanmin(risk):.3g} to {np.nanmax(risk):.3g}, and some "
            "are impossible, so it fits badly there. Use a logit."
        )
        findings.append(Finding("prediction_out_of_range", message))
    found = replace(
        found, title=title + margins.words, notes=(*found.notes, *notes), findings=tuple(findings)
    )
    return at_settings(found, margins.settings)


def at_each_level(margins: Margins, use_t: bool) -> LabelledEstimates:
    """Report the means; or the risks, whose intervals come from their logits."""
    index = margins.index(margins.variables[-1].index)
    found = with_wald_intervals("", index, _estimate(margins, use_t), None)
    if margins.outcome.event is None:
        return _described(found, margins, f"Mean of {margins.outcome.name}")
    return _described(replace(found, interval=LogitWald(found.marginals)), margins, "Risk")


def effect(margins: Margins, measure: Measure, use_t: bool, log: bool = False) -> LabelledEstimates:
    """Compare each later level with the first, with Wald's intervals; for a ratio, of its log."""
    exposure, joint = margins.variables[-1], _estimate(margins, use_t)
    if (size := len(exposure.levels)) < 2:
        raise OptionError(f"A comparison needs two or more values of {exposure.name!r} in at=.")
    value, slopes = joint.value, np.ones(len(joint.value))
    if measure.endswith("ratio"):
        if ((value <= 0) | (value >= (1 if measure == "odds_ratio" else math.inf))).any():
            raise InferenceError(
                "The model gives some risk as 0 or 1, or beyond, so there is no ratio. Fit a "
                "logit, set at= within the data, or use risk_difference()."
            )
        slopes = 1 / (value * (1 - value) if measure == "odds_ratio" else value)
        value = special.logit(value) if measure == "odds_ratio" else np.log(value)
    against_first = np.eye(size)[1:] - np.eye(size)[0]
    matrix, by_stratum = np.kron(np.eye(len(value) // size), against_first), value.reshape(-1, size)
    differences = (by_stratum[:, 1:] - by_stratum[:, :1]).ravel()
    joint = joint.transformed(differences, matrix * np.nan_to_num(slopes))
    index = margins.index(versus(exposure.name, exposure.levels))
    title = measure.replace("_", " ").capitalize()
    if not measure.endswith("ratio"):
        title += f" in {margins.outcome.name}" * (measure == "mean_difference")
        return _described(with_wald_intervals(title, index, joint), margins, title)
    found = wald_ratios(title, index, joint, log)
    is_marginal = measure == "odds_ratio" and "standardised" in margins.words
    return _described(replace(found, notes=(MARGINAL_ODDS,) * is_marginal), margins, found.title)
