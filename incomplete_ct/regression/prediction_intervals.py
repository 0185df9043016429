"""Predictions with their standard errors and intervals, under statsmodels' names."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.estimates import JointEstimate, MarginalEstimates
from incomplete_ct.inference.intervals import Wald
from incomplete_ct.inference.rubin import PooledEstimate, combine
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_alpha
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import public
from incomplete_ct.regression.families import Generalised
from incomplete_ct.regression.prediction import Prediction, Predictions
from incomplete_ct.regression.terms import Side

_OF_LINEAR_MODELS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_OF_DISCRETE_MODELS = ["predicted", "se", "ci_lower", "ci_upper"]


@dataclass(frozen=True, eq=False)
class _Predicted:
    """Estimates whose intervals are Wald's, before any `response`'s inverse link is applied.

    `of_observation` is the variance of a new response about each, if the model gives one.
    """

    estimates: MarginalEstimates
    response: Generalised | None
    of_observation: Array | None
    index: pd.Index
    headings: list[str]


@public
class PredictionResults:
    """Predictions with their uncertainty, as ``get_prediction`` returns them.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.logit("independence ~ secession", ict.datasets.load_slovenia()).fit()
    >>> res.get_prediction({"secession": "no"}).conf_int().round(1).tolist()
    [[0.5, 0.6]]
    """

    def __init__(self, predicted: _Predicted) -> None:
        self._found = predicted

    def _through_link(self, values: Array) -> tuple[Array, Array]:
        if self._found.response is None:
            return values.copy(), np.ones(len(values))
        mean, slope = self._found.response.inverse_link(values[None])
        return np.array(mean[0]), slope[0, 0]

    @property
    def predicted(self) -> Array:
        """The predictions."""
        return self._through_link(self._found.estimates.value)[0]

    @property
    def predicted_mean(self) -> Array:
        """`predicted`, under its name in statsmodels' ``ols`` and ``glm``."""
        return self.predicted

    @property
    def se(self) -> Array:
        """Their standard errors."""
        estimates = self._found.estimates
        return np.abs(self._through_link(estimates.value)[1]) * np.sqrt(estimates.variance)

    @property
    def se_mean(self) -> Array:
        """`se`, under its name in statsmodels' ``ols`` and ``glm``."""
        return self.se

    def conf_int(self, *, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give confidence intervals, which are Wald's on the scale of the link.

        Parameters
        ----------
        obs : bool, default False
            For `ols`, whether they are to hold a new response, and not its mean.
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        ndarray
            The lower and the upper limit of each row.
        """
        check_alpha(alpha)
        found, estimates = self._found, self._found.estimates
        if obs:
            if found.of_observation is None:
                raise OptionError("obs=True is for the rows of ols. Leave it out.")
            variance = estimates.variance + found.of_observation
            estimates = MarginalEstimates(estimates.value, variance, estimates.df)
        limits = [self._through_link(each)[0] for each in Wald(estimates)(alpha)]
        return np.sort(np.column_stack(limits), 1)  # a link may fall

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions, their errors and their intervals, under statsmodels' headings.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        DataFrame
        """
        numbers = np.column_stack([self.predicted, self.se, self.conf_int(alpha=alpha)])
        frame = pd.DataFrame(numbers, self._found.index.copy(), self._found.headings)
        if self._found.of_observation is not None:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(obs=True, alpha=alpha)
        return frame

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def with_intervals(
    predictions: Predictions,
    joint: JointEstimate,
    rows: tuple[Side, Array, pd.Index],
    which: Prediction | None,
    averaged: bool,
) -> PredictionResults:
    """Predict some `rows`, given as their terms, offset and index, by the delta method."""
    (side, offset, index), response = rows, predictions.fitted.response
    if not isinstance(response, Generalised):
        raise OptionError(
            f"get_prediction is not offered for {response.kind}. predict() gives each row's "
            "chances, and risks() with event= and at= their intervals."
        )
    linear, x = joint.value @ side.matrix + offset, side.matrix.copy()
    link, lacks = None if which == "linear" else response, predictions.lacking(side)
    moments = predictions.averaged(side, offset, partial(_moments, link, joint.value))
    mean, square, slopes = moments[0], moments[1], moments[2:]
    warn(*_averaged_findings(int(lacks.sum())))
    if averaged:
        linear, x = mean.mean(keepdims=True), slopes.mean(1, keepdims=True)
        link, index = None, pd.RangeIndex(1)
    elif lacks.any():  # these rows take the linear predictor that would give their mean
        linear[lacks] = mean[lacks] if link is None else link.family.link(mean[lacks])
        slope = (
            np.ones(lacks.sum())
            if link is None
            else link.inverse_link(linear[None, lacks])[1][0, 0]
        )
        x[:, lacks] = slopes[:, lacks] / slope
    is_ols = response.kind == "ols" and not averaged
    of_observation = predictions.fitted.scale + (square - mean**2) * lacks if is_ols else None
    is_linear = response.kind == "ols" or (
        response.kind == "glm" and which is None and not averaged
    )
    headings = _OF_LINEAR_MODELS if is_linear else _OF_DISCRETE_MODELS
    estimates = _each_by_itself(joint, linear, x)
    return PredictionResults(_Predicted(estimates, link, of_observation, index, headings))


def _moments(link: Generalised | None, coefficients: Array, x: Array, offset: Array) -> Array:
    """Give the prediction, its square, and its slopes in the coefficients."""
    mean, slope = (coefficients @ x + offset)[None], np.ones((1, 1, 1))
    if link is not None:
        mean, slope = link.inverse_link(mean)
    return np.vstack([mean, mean**2, slope[0] * x])


def _each_by_itself(joint: JointEstimate, value: Array, slopes: Array) -> MarginalEstimates:
    """Give functions of the coefficients their variances, without a covariance of all the rows."""

    def variance(cov: Array) -> Array:
        return np.asarray(np.maximum((cov @ slopes * slopes).sum(0), 0))

    if isinstance(joint, PooledEstimate):
        spreads = variance(joint.within), variance(joint.between)
        return combine(value, *spreads, joint.by_chain @ slopes, joint.m, joint.df)
    return MarginalEstimates(value, variance(joint.cov), np.full(len(value), joint.df))


def _averaged_findings(count: int) -> list[Finding]:
    message = (
        f"{count:,} row(s) lack a predictor, and are averaged over it. Their intervals take its "
        "distribution as known, so they may be too narrow. Give those rows a value, or use risks() "
        "or means()."
    )
    return [Finding("predictor_averaged", message)] if count else []
