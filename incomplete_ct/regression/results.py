"""What a regression returns: its coefficients, with statsmodels' names and shapes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.chain.prediction import out_of_range_findings
from incomplete_ct.data.patterns import FRACTIONAL_WEIGHT, as_count, unused_name
from incomplete_ct.data.rows import as_recorded
from incomplete_ct.data.source import Data
from incomplete_ct.exceptions import DataError, InferenceError, OptionError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.intervals import two_sided
from incomplete_ct.inference.labelled import LabelledEstimates, exponentiated, with_wald_intervals
from incomplete_ct.inference.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_alpha, check_choice
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Figure, PlotAxes, Summary
from incomplete_ct.kernel.wording import adjusted_for, p_clause
from incomplete_ct.regression.brant import BrantMethod, BrantTest, brant_test
from incomplete_ct.regression.effects import Effects
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.families import Generalised
from incomplete_ct.regression.goodness import Goodness
from incomplete_ct.regression.hypotheses import CoefficientTests, UnpackableTest, nested_in
from incomplete_ct.regression.prediction import Prediction, Predictions
from incomplete_ct.regression.prediction_intervals import PredictionResults, with_intervals
from incomplete_ct.regression.sample import offset_of
from incomplete_ct.regression.summary import RowCounts, facts_of, regression_summary, second_summary
from incomplete_ct.regression.terms import Side
from incomplete_ct.results.estimates import Absent, Estimates
from incomplete_ct.results.layout import Summarised
from incomplete_ct.results.results import Results

_INSTEAD = {
    "get_robustcov_results": "Pass cov_type= to fit().",
    "mse_resid": "Use scale.",
    "pred_table": "Cross-tabulate the response with predict() > 0.5.",
    "t_test_pairwise": "Use means() or risks(), and their contrast('pairwise').",
    **dict.fromkeys(["to_docx", "to_excel"], "Call that on ict.compare({'Model': results})."),
}


@public
class RegressionResults(Effects, Summarised):
    """A fitted regression: a `Results` whose `params` are the coefficients. It is read-only.

    With nothing missing, its members have statsmodels' values, labels and shapes. Otherwise they
    estimate what statsmodels would have found had nothing been missing.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.logit("independence ~ secession", ict.datasets.load_slovenia()).fit()
    >>> res.nobs, res.n_complete
    (2074, 1625)
    """

    def __init__(
        self,
        model: Any,
        fitted: FittedFormula,
        rows: RowCounts,
        use_t: bool,
        findings: Sequence[Finding],
    ) -> None:
        self._model, self._fitted, self._rows = model, fitted, rows
        self._tests, self._findings = CoefficientTests(fitted, use_t), tuple(findings)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Results are read-only, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in dir(type(self)) or (name.startswith("_") and name != "_fit"):
            return object.__getattribute__(self, name)  # so that its own error is raised
        if name == "_fit" or hasattr(Results, name):
            what = "This call" if name == "_fit" else name
            raise Absent(f"{what} is for a table, and these are a regression's results. Fit MLEEM.")
        instead = _INSTEAD.get(name, "The manual's page on statsmodels lists what is supported.")
        raise Absent(f"A regression's results have no {name}. {instead}")

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_goodness", "_predictions")}

    # The coefficients

    @property
    def _joint(self) -> JointEstimate:
        return self._fitted.joint if self.use_t else self._fitted.joint.as_normal()

    @cached_property
    def _estimates(self) -> LabelledEstimates:
        fitted, response = self._fitted, self._fitted.response
        joint = self._joint
        title = f"Log {response.ratios}" if response.ratios else "Coefficients"
        found = with_wald_intervals(
            f"{title} of {fitted.terms.formula.response}", response.labels(fitted.terms), joint
        )
        names = np.array(fitted.terms.right.info.column_names)
        intercepts = np.flatnonzero(names[response.columns_of(len(names))] == "Intercept")
        with np.errstate(divide="ignore", invalid="ignore"):  # whatever the predictors' units
            tvalues = joint.value / np.sqrt(found.marginals.variance)
        found = replace(found, intercepts=tuple(intercepts.tolist()), tvalues=tvalues)
        return self._goodness.profile.reported(found) if response.firth else found

    def _shaped(self, values: Array) -> Any:
        """Label one number for each coefficient; `mnlogit` has a column for each later level."""
        if self._fitted.response.kind != "mnlogit":
            return pd.Series(np.array(values), self._fitted.response.labels(self._fitted.terms))
        names = self._fitted.terms.right.info.column_names
        return pd.DataFrame(np.array(values).reshape(-1, len(names)).T, names)

    @property
    def params(self) -> Any:
        """The coefficients: a Series; for `mnlogit`, a column for each later level."""
        return self._shaped(self._fitted.joint.value)

    @property
    def bse(self) -> Any:
        """The standard errors, shaped as `params`."""
        return self._shaped(np.sqrt(self._fitted.joint.marginals().variance))

    @property
    def tvalues(self) -> Any:
        """The coefficients over their standard errors; Firth's, the signed roots of their tests."""
        return self._shaped(np.asarray(self._estimates.tvalues))

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of `tvalues`."""
        found = self._estimates
        return self._shaped(two_sided(np.asarray(found.tvalues), found.marginals.df))

    @property
    def fmi(self) -> Any:
        """Each coefficient's fraction of missing information."""
        return self._shaped(self._fitted.fmi)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        index = self._fitted.response.labels(self._fitted.terms)
        return pd.DataFrame(self._fitted.joint.cov, index.copy(), index.copy(), copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Give `cov`, under its name in statsmodels.

        Returns
        -------
        DataFrame
        """
        return self.cov

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald's confidence intervals; or after ``firth=True``, the profile likelihood's.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        DataFrame
            The columns 0 and 1; for `mnlogit`, ``lower`` and ``upper``.
        """
        found = self._estimates.conf_int(alpha)
        return found if self._fitted.response.kind == "mnlogit" else found.set_axis([0, 1], axis=1)

    def coefficients(self, *, exp: bool = False) -> Estimates:
        """Give the coefficients as `Estimates`, with their own summary, plot and tests.

        Parameters
        ----------
        exp : bool, default False
            Whether to exponentiate them, as into odds ratios.

        Returns
        -------
        Estimates
        """
        found = exponentiated(self._estimates) if exp else self._estimates
        formula = self._fitted.terms.formula
        title = found.title + adjusted_for(formula.predictors)
        return Estimates(replace(found, title=title), formula.columns)

    # The fit

    @property
    def model(self) -> Any:
        """The `RegressionModel` that was fitted."""
        return self._model

    @property
    def nobs(self) -> float:
        """The number of units, complete or not; under ``missing="drop"``, the complete ones."""
        return as_count(self._rows.complete if self._rows.dropped else self._rows.total)

    @property
    def n_complete(self) -> float:
        """The number of units that have all the formula's columns, which statsmodels would keep."""
        return as_count(self._rows.complete)

    @property
    def df_model(self) -> float:
        """The number of coefficients, apart from a constant's and thresholds."""
        response, width = self._fitted.response, len(self._fitted.terms.right.matrix)
        if response.kind == "ols" and self._goodness.slopes is None:
            return width
        return (width - 1) * (len(response.levels) - 1 if response.kind == "mnlogit" else 1)

    @property
    def df_resid(self) -> float:
        """The units less the coefficients; under a design, its degrees of freedom."""
        if self._fitted.clustered:  # as in statsmodels, although its tests have fewer
            return as_count(self._goodness.linearised.df_resid)
        return as_count(self._fitted.joint.df)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, and not the normal and chi-square."""
        return self._tests.use_t

    @property
    def cov_type(self) -> str:
        """How the covariance was taken."""
        return self._fitted.cov_type

    @property
    def scale(self) -> float:
        """The dispersion; for `ols`, the residual variance."""
        return self._fitted.scale

    @property
    def converged(self) -> bool:
        """Whether every iteration settled."""
        return not any(
            each.code in ("not_converged", "chains_not_mixed") for each in self._findings
        )

    @property
    def findings(self) -> list[Finding]:
        """What reading and fitting noticed, each with a lasting ``code`` and a ``message``."""
        return list(self._findings)

    @property
    def notes(self) -> list[str]:
        """The messages of the `findings`."""
        return [finding.message for finding in self._findings]

    # Goodness of fit

    @cached_property
    def _goodness(self) -> Goodness:
        return Goodness.of(self._fitted)

    def _of_kind(self, name: str, is_offered: bool) -> Goodness:
        if not is_offered:
            raise Absent(f"The results of {self._fitted.response.kind} have no {name}.")
        return self._goodness

    def _likelihood(self, name: str, is_offered: bool = True) -> Goodness:
        """Give the statistics, and warn if they are estimates that must not be tested."""
        if self._fitted.terms.sample.weights.totals is not None:
            raise Absent(f"A survey has no likelihood, and so no {name}. Use compare_lr_test().")
        goodness = self._of_kind(name, is_offered)
        if self._fitted.method:
            message = (
                f"{name} estimates what the complete rows would have given. Its differences "
                "between models vary more than theirs would, so it favours larger ones. To choose "
                "or to test, use compare_lr_test() or wald_test()."
            )
            warn(Finding("estimated_likelihood", message))
        return goodness

    @property
    def rsquared(self) -> float:
        """The share of the response's variance that `ols` explains."""
        return self._of_kind("rsquared", self._fitted.response.kind == "ols").rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        left = self._goodness.linearised.df_resid
        return 1 - (1 - self.rsquared) * (left + self.df_model) / left

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², one less the ratio of `llf` to `llnull`."""
        goodness = self._of_kind("prsquared", self._fitted.response.kind != "ols")
        return 1 - goodness.log_likelihood / goodness.null.log_likelihood

    @property
    def llf(self) -> float:
        """The log-likelihood; with missing values, an estimate of the complete rows'."""
        return self._likelihood("llf").log_likelihood

    @property
    def llnull(self) -> float:
        """The `llf` of an intercept alone."""
        return self._likelihood("llnull").null.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `llf`."""
        return 2 * len(self._fitted.fmi) - 2 * self._likelihood("aic").log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from `llf`."""
        penalty = math.log(self._fitted.terms.sample.weights.units.sum()) * len(self._fitted.fmi)
        return penalty - 2 * self._likelihood("bic").log_likelihood

    @property
    def deviance(self) -> float:
        """The deviance of a generalised linear model."""
        is_offered = isinstance(self._fitted.response, Generalised)
        return -2 * self._likelihood("deviance", is_offered).kernel

    @property
    def ssr(self) -> float:
        """The residual sum of squares of `ols`, if nothing is missing."""
        if self._fitted.method:  # anova_lm would take it, and reject far too often
            raise Absent(
                "With missing values there is no ssr, and so no anova_lm. Use compare_f_test() or "
                "wald_test_terms(); scale is the residual variance."
            )
        return -2 * self._likelihood("ssr", self._fitted.response.kind == "ols").kernel

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals of a generalised linear model."""
        is_offered = isinstance(self._fitted.response, Generalised)
        return self._of_kind("pearson_chi2", is_offered).linearised.pearson

    # Tests

    @property
    def _slopes(self) -> Array:
        """The constraints that leave a constant, or else nothing."""
        found = self._goodness.slopes
        return np.eye(len(self._fitted.fmi)) if found is None else found

    @cached_property
    def _overall(self) -> Any:
        return self._tests.wald_test(self._slopes, True) if len(self._slopes) else None

    @property
    def fvalue(self) -> float:
        """Wald's F for all the coefficients but a constant."""
        return math.nan if self._overall is None else float(self._overall.statistic)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return math.nan if self._overall is None else float(self._overall.pvalue)

    @cached_property
    def _against_null(self) -> Statistic:
        sample = self._fitted.terms.sample
        is_plain = (
            not self._fitted.method and sample.weights.totals is None and sample.clusters is None
        )
        if self._goodness.slopes is None or not len(self._slopes):
            raise Absent("llr needs an intercept and another term. Use wald_test().")
        return self._goodness.ratio(self._goodness.intercept, self._slopes, is_plain=is_plain)

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic against an intercept alone; see `compare_lr_test`."""
        return self._against_null.value

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`."""
        return self._against_null.pvalue

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear constraints, each by itself.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"age = 0, x = 2 * z"``; a matrix R for R β = 0; or a pair (R, q). A
            coefficient of `mnlogit` is named by its level and its predictor, as ``high_age``.
        use_t : bool, optional
            Whether to use t, and not the normal; by default as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``statistic``, ``pvalue`` and ``conf_int()``.
        """
        return self._tests.t_test(r_matrix, use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear constraints together; after chained equations, by D1.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to use F, and not chi-square; by default if the fit uses t.
        scalar : bool, default True
            Whether the statistic is a number, and not a matrix of one entry.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        found = self._tests.wald_test(r_matrix, use_f)
        if not scalar:
            found.statistic = np.atleast_2d(found.statistic)
        return found

    def f_test(self, r_matrix: Any) -> Any:
        """Give `wald_test` as an F test.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._tests.wald_test(r_matrix, True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula, with all its coefficients.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms that have one coefficient.
        extra_constraints : list of tuple, optional
            Further tests, each a name and its constraints.
        combine_terms : list of str, optional
            For each, a test of all the terms that have it in their names.
        scalar : bool, default True
            Accepted for statsmodels' scripts. The table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` is a DataFrame.
        """
        return self._tests.of_terms(skip_single, extra_constraints or [], combine_terms or [])

    def _nested(self, restricted: RegressionResults) -> tuple[list[Array], Array, str]:
        if not isinstance(restricted, RegressionResults):
            raise OptionError("Pass the results of a smaller regression, fitted by this library.")
        words = f"{restricted.model.formula} holds within {self.model.formula}"
        return *nested_in(self._goodness, restricted._fitted), words

    def compare_lr_test(self, restricted: RegressionResults) -> HypothesisTest:
        """Test a smaller model against this one, by the likelihood ratio.

        The smaller is refitted to this one's completed rows. With missing values, a design or a
        robust covariance, the statistic gets Rao and Scott's correction.

        Parameters
        ----------
        restricted : RegressionResults
            A fit of the same rows with fewer terms.

        Returns
        -------
        HypothesisTest
            It also unpacks as statsmodels' ``(statistic, pvalue, df)``.
        """
        matrices, constraints, words = self._nested(restricted)
        is_plain = not self._fitted.method and self.cov_type == "nonrobust"
        statistic = self._goodness.ratio(matrices, constraints, is_plain=is_plain)
        return UnpackableTest(**vars(statistic.conclude("lrt", words, Options())))

    def compare_f_test(self, restricted: RegressionResults) -> HypothesisTest:
        """Test a smaller model against this one, by Wald's F.

        Parameters
        ----------
        restricted : RegressionResults
            A fit of the same rows with fewer terms.

        Returns
        -------
        HypothesisTest
            It also unpacks as statsmodels' ``(statistic, pvalue, df)``.
        """
        _, constraints, words = self._nested(restricted)
        found = self._tests.wald_test(constraints, True)
        statistic = Statistic("Wald F test", found.statistic, found.df_num, found.df_denom)
        return UnpackableTest(**vars(statistic.conclude("wald", words, Options())))

    def test_proportional_odds(
        self, *, method: BrantMethod | None = None, alpha: float = 0.05
    ) -> BrantTest:
        """Run Brant's test that each term of an `ordinal` fit has one odds ratio at every cut.

        With missing values, clusters or a design, the statistic gets Rao and Scott's correction.

        Parameters
        ----------
        method : {"wald", "score"}, optional
            Brant's own statistic, which is the default for complete and independent rows; or its
            score form, which is otherwise. Wald's rejects too often if a predictor has a long tail.
        alpha : float, default 0.05
            The level of the critical value.

        Returns
        -------
        BrantTest
            The `HypothesisTest` of all the terms, with each one's in ``terms`` and ``table``.
        """
        if self._fitted.response.kind != "ordinal":
            raise InferenceError(
                "Only the results of ict.ordinal assume proportional odds. Fit that."
            )
        check_choice(method, BrantMethod, "method", optional=True)
        return brant_test(self._fitted, method, Options(alpha=alpha))

    # Rows

    @cached_property
    def _predictions(self) -> Predictions:
        return Predictions(self._fitted)

    def predict(
        self,
        exog: Data | Mapping[Any, Any] | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        which: Prediction = "mean",
    ) -> Any:
        """Predict from the predictors alone, averaging over those that a row lacks.

        Parameters
        ----------
        exog : DataFrame, dict or Series, optional
            New rows with the predictors' columns, or one as a Series; by default the fit's rows.
        offset, exposure : str or array_like, optional
            Those of the new rows. As in statsmodels, there is none by default.
        which : {"mean", "linear"}, default "mean"
            The response's mean or chances, or the linear predictor.

        Returns
        -------
        Series, DataFrame or ndarray
            A frame has a column for each level. Without `exog` it is an array, as in statsmodels.
        """
        check_choice(which, Prediction, "which")
        side, shift, index = self._rows_to_predict(exog, offset, exposure)
        found = _by_row(self._predictions.of(side, shift, which), index)
        return found.to_numpy(copy=True) if exog is None else found

    def get_prediction(
        self,
        exog: Data | Mapping[Any, Any] | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        which: Prediction | None = None,
        average: bool = False,
    ) -> PredictionResults:
        """Give `predict` with standard errors and intervals; not for `mnlogit` or `ordinal`.

        Parameters
        ----------
        exog, offset, exposure, which : optional
            As in `predict`.
        average : bool, default False
            Whether to give just the mean of these rows' predictions. The rows count as fixed, where
            `risks` and `means` allow for their sampling.

        Returns
        -------
        PredictionResults
        """
        check_choice(which, Prediction, "which", optional=True)
        rows = self._rows_to_predict(exog, offset, exposure)
        return with_intervals(self._predictions, self._joint, rows, which, bool(average))

    def _rows_to_predict(
        self, exog: Any, offset: Any, exposure: Any
    ) -> tuple[Side, Array, pd.Index]:
        """Give the terms, the offset and the index of new rows, or else of the fit's own."""
        if exog is None:
            if offset is not None or exposure is not None:
                raise OptionError("offset= and exposure= are those of new rows. Pass those too.")
            return self._own_rows(with_offset=True)
        terms, names = self._fitted.terms, self._fitted.terms.formula.predictors
        named = [*names, *(n for n in (offset, exposure) if isinstance(n, str))]
        frame = terms.sample.new_frame(exog, named)
        structure, reading = terms.sample.structure, terms.sample.reading
        warn(*structure.new_row_findings(frame, terms.formula.columns, reading))
        fields = terms.sample.read_new(frame, names)
        for name in fields.keys() - terms.sample.labelled.keys():
            warn(*out_of_range_findings(name, terms.sample.fields[name], fields[name]))
        shift = offset_of(offset, exposure, frame, np.arange(len(frame)), reading)
        if shift is not None and not isinstance(self._fitted.response, Generalised):
            raise OptionError(f"{self._fitted.response.kind} has no offset or exposure.")
        side = terms.right.of_new(fields, frame.index)
        return side, np.zeros(len(frame)) if shift is None else shift, frame.index

    def _own_rows(self, with_offset: bool) -> tuple[Side, Array, pd.Index]:
        terms, rows = self._fitted.terms, self._rows
        sample = terms.sample if rows.dropped else rows.read
        side = terms.right
        if sample is not terms.sample:  # it has the blank rows too
            names = terms.formula.predictors
            side = side.of_new({name: sample.fields[name] for name in names}, sample.frame.index)
        has_offset = with_offset and sample.offset is not None
        offset = sample.fields[sample.offset] if has_offset else np.zeros(len(sample))
        return side, offset, sample.frame.index

    def _of_own_rows(self, which: Prediction, with_offset: bool) -> Any:
        side, offset, index = self._own_rows(with_offset)
        return _by_row(self._predictions.of(side, offset, which), index)

    @property
    def fittedvalues(self) -> Any:
        """Each row's `predict`: as in statsmodels, the mean of `ols` and `glm`, and else linear."""
        is_mean = self._fitted.response.kind in ("ols", "glm")
        return self._of_own_rows("mean" if is_mean else "linear", with_offset=is_mean)

    @property
    def resid(self) -> pd.Series:
        """The response less its `predict`, times any trials; NaN if the response is missing."""
        terms, response = self._fitted.terms, self._fitted.response
        if not isinstance(response, Generalised):
            raise Absent(f"The results of {response.kind} have no resid. Use predict().")
        sample = terms.sample if self._rows.dropped else self._rows.read
        fields = {name: sample.fields[name] for name in terms.formula.responses}
        left = (
            terms.left if sample is terms.sample else terms.left.of_new(fields, sample.frame.index)
        )
        y, _, trials = response.read(left.matrix, np.zeros(len(sample)))
        y = np.where(sample.lacking(fields), np.nan, y)
        return pd.Series(trials * (y - self._of_own_rows("mean", True)))

    @property
    def resid_response(self) -> pd.Series:
        """`resid`, under its name in statsmodels' ``logit`` and ``glm``."""
        return self.resid

    def fractional_data(self) -> pd.DataFrame:
        """Give a copy of each row for each completion of the formula's columns. They are not data.

        A number that has many values is completed by the means of narrow bins.

        Returns
        -------
        DataFrame
            ``fractional_weight`` is the copy's share of the row times the row's count or sampling
            weight. If rows have those, ``fraction`` is the share alone.
        """
        sample, found = self._fitted.terms.sample, self._fitted.completions
        if FRACTIONAL_WEIGHT in sample.frame.columns:
            raise DataError(
                f"The data already have a column {FRACTIONAL_WEIGHT!r}. Rename it, and fit again."
            )
        found = found.take(np.argsort(found.rows, kind="stable"))
        if sample.whole is not None:  # an imputed gate may leave a copy out
            found = found.take(found.fractions * sample.weights.counts[found.rows] > 0)
        frame, (counts, _, totals) = sample.frame.take(found.rows), sample.weights
        for name, values in found.values.items():
            column, dtype = sample.series(name, values), frame[name].dtype
            if name not in sample.labelled:
                column = pd.Series(as_recorded(column.to_numpy(), dtype))
            elif column.dtype != bool:  # only its gaps made a boolean column objects
                column = column.astype(dtype)
            frame[name] = column.set_axis(frame.index)
        if totals or (counts != 1).any():
            frame[unused_name("fraction", frame.columns)] = found.fractions
        frame[FRACTIONAL_WEIGHT] = (
            found.fractions * counts[found.rows] * (totals.unit if totals else 1)
        )
        return frame

    # Reports

    def _facts(self) -> dict[str, str]:
        facts = facts_of(self._fitted, self._rows)
        if self._fitted.response.kind == "ols":
            facts["R-squared"] = f"{self.rsquared:.3f}"
        elif not self._fitted.response.has_dispersion:
            facts["Pseudo R-squared"] = f"{self.prsquared:.3f}"
        size = len(self._slopes)
        if 0 < size <= self._fitted.joint.df:
            test = self._tests.wald_test(self._slopes, None)
            name = f"F({size}, {test.df_denom:.0f})" if self.use_t else f"chi2({size})"
            facts["All terms"] = f"Wald {name} = {test.statistic:.2f}, {p_clause(test.pvalue)}"
        return facts

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the model, the rows that statsmodels would have dropped, and the coefficients.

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
        return regression_summary(
            self._fitted, self._facts(), self._estimates, self._findings, alpha
        )

    def summary2(self, alpha: float = 0.05) -> Any:
        """Give the summary in statsmodels' second form, whose ``tables[1]`` is a DataFrame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return second_summary(self._facts(), self.summary_frame(alpha), self.use_t, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the numbers of the summary.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``tvalue``, ``pvalue``, ``lower``, ``upper`` and ``fmi``; and
            where they apply ``df`` and ``mc_error``.
        """
        return self._estimates.frame(alpha).assign(fmi=self._fitted.fmi)

    def plot(self, *, exp: bool | None = None, alpha: float = 0.05, ax: PlotAxes = None) -> Figure:
        """Draw a forest plot of the coefficients, without intercepts and thresholds.

        Parameters
        ----------
        exp : bool, optional
            Whether to exponentiate them; by default if the link is a logit or a logarithm.
        alpha : float, default 0.05
            One less the level of confidence.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        exp = self._fitted.response.ratios is not None if exp is None else exp
        return self.coefficients(exp=exp).plot(intercept=False, alpha=alpha, ax=ax)


# It has none of a table's measures, so it is a Results without inheriting them.
Results.register(RegressionResults)


def _by_row(values: Array, index: pd.Index) -> Any:
    return (
        pd.Series(values[0], index.copy())
        if len(values) == 1
        else pd.DataFrame(values.T, index.copy())
    )
