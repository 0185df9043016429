"""A regression that is ready to fit: its formula, its rows, and what to do about the gaps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import Source
from incomplete_ct.data.structure import Stated, Structure, read_structure
from incomplete_ct.data.structured_source import check_design
from incomplete_ct.exceptions import DataError, DesignError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import (
    as_names,
    check_choice,
    check_count,
    check_positive,
    check_repeats,
)
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Seed
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.model_matrix import check_parameters
from incomplete_ct.regression.clusters import Clustered
from incomplete_ct.regression.covariance import Scale
from incomplete_ct.regression.estimation import Estimation, RegressionCovType
from incomplete_ct.regression.families import Generalised, ResponseModel
from incomplete_ct.regression.formula import PatsyFormula
from incomplete_ct.regression.results import RegressionResults
from incomplete_ct.regression.sample import RegressionRows, RowOptions, read_sample
from incomplete_ct.regression.summary import RowCounts
from incomplete_ct.regression.terms import Terms
from incomplete_ct.results.diagnostics import (
    few_cluster_findings,
    few_degrees_of_freedom,
    too_few_events,
)
from incomplete_ct.results.estimates import Absent
from incomplete_ct.results.estimator import Covariance

Missing: TypeAlias = Literal["fractional", "impute", "drop", "raise"]

_IMPUTATIONS = 100


@public
class RegressionModel:
    """A regression that `logit` or one of its kin has set up. Call `fit`.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> ict.logit("independence ~ secession", ict.datasets.load_slovenia()).exog_names
    ['Intercept', 'secession[T.yes]']
    """

    def __init__(self, response: ResponseModel, arguments: Mapping[str, Any]) -> None:
        data, self._missing = arguments["data"], arguments["missing"]
        check_choice(self._missing, Missing, "missing")
        source = Source(pd.DataFrame(data) if isinstance(data, dict) else data)
        source, options = _row_options(source, arguments)
        is_ordinal, self._cluster = response.kind == "ordinal", options.cluster
        formula = PatsyFormula.of(arguments["formula"], source, arguments["eval_env"], is_ordinal)
        read = read_sample(source, formula, options, sorted_response=response.kind == "mnlogit")
        self._read = read.asked(formula.columns)
        needed = [*formula.columns, *([] if read.offset is None else [read.offset])]
        self._is_complete = ~self._read.lacking(needed)
        self._terms = Terms.of(formula, self._rows_to_fit(needed))
        observed = ~self._terms.sample.lacking(formula.responses)
        if not observed.any():
            raise DataError(
                f"{formula.response} is missing in every row that is analysed. Check applies=, "
                "subset= and missing_values=."
            )
        self._response, findings = response.matched(
            self._terms, self._terms.left.matrix[:, observed]
        )
        self._size = len(self._response.columns_of(len(self._terms.right.matrix)))
        check_parameters(self._size)
        if self._terms.sample.weights.units.sum() <= self._size:
            raise DataError(
                f"{self._terms.sample.weights.units.sum():g} rows cannot estimate {self._size:,} "
                "coefficients and their errors. Use fewer terms, or more rows."
            )
        self._findings = [
            *read.findings,
            *read.structure.model_findings(formula.columns),
            *warn(*findings),
        ]

    def _rows_to_fit(self, needed: list[Any]) -> RegressionRows:
        read, complete = self._read, self._is_complete
        gaps = listing(name for name in needed if np.isnan(read.fields[name]).any())
        if self._missing == "raise" and not complete.all():
            raise DataError(
                f"{(~complete).sum():,} row(s) lack one of {gaps}. Leave out missing='raise' to "
                "keep them, or pass missing='drop'."
            )
        if self._missing != "drop":
            return read.without_blank_rows()
        if not complete.any():
            raise DataError(f"Every row lacks one of {gaps}. Leave out missing='drop'.")
        return read.take(complete)

    def _few_events(self) -> list[Finding]:
        response, terms = self._response, self._terms
        observed = ~terms.sample.lacking(terms.formula.responses)
        y = response.read(terms.left.matrix[:, observed], np.zeros(observed.sum()))
        if isinstance(response, Generalised):
            if not response.is_binomial or (y[0] % 1).any() or (y[2] != 1).any():
                return []
            y = y[0].astype(int)
        counts = np.bincount(y, terms.sample.weights.units[observed])
        return too_few_events(counts, self._size, "Use fewer terms, or fit(firth=True).")

    def fit(
        self,
        *,
        cov_type: RegressionCovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        firth: bool = False,
        scale: Scale = None,
        m: int | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        maxiter: int = 100,
        method: str | None = None,
        disp: bool | int | None = None,
        progress: bool | None = None,
    ) -> RegressionResults:
        """Complete the incomplete rows, and estimate the coefficients.

        Parameters
        ----------
        cov_type : str, optional
            ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"cluster"``, ``"jackknife"`` or
            ``"bootstrap"``; for `ols`, also ``"HC2"`` or ``"HC3"``. By default ``"nonrobust"`` if
            nothing is missing, as in statsmodels; and otherwise a sandwich, which holds when the
            formula is only an approximation. Each allows for what is missing. A design has a
            covariance of its own, or takes the jackknife or the bootstrap. So has ``cluster=``: a
            sandwich that is corrected for few or unequal clusters, where ``"cluster"`` gives
            statsmodels' own.
        cov_kwds : dict, optional
            For ``"cluster"``: the ``groups``, as a column's name or one label for each row; and
            statsmodels' ``use_correction`` and ``df_correction``.
        use_t : bool, optional
            Whether tests and intervals use t, and not the normal. By default they do under a
            design or ``cluster=``, after chained equations, for completed rows in clusters, and for
            `ols` unless a robust `cov_type` is named.
        firth : bool, default False
            Whether to penalise the likelihood by Firth's method, for rare events and separation.
            The coefficients are then finite and less biased, and their intervals and p-values come
            from the penalised likelihood's profile. It is for a categorical response or a count.
        scale : {"X2", "dev"} or float, optional
            The dispersion of a `glm` under ``"nonrobust"``: from Pearson's statistic, from the
            deviance, or as stated.
        m : int, optional
            The number of imputations under ``missing="impute"``; by default 100.
        n_resamples : int, optional
            The number of bootstrap samples; by default 1,000.
        rng : int or numpy.random.Generator, optional
            The randomness of the imputations and of the bootstrap.
        maxiter : int, default 100
            The most of Newton's steps that the formula's fit takes.
        method, disp : optional
            Accepted, so that statsmodels' scripts run. They choose an optimiser and its printing,
            and have no effect here.
        progress : bool, optional
            Whether to show a progress bar; by default on a terminal or in a notebook, after two
            seconds.

        Returns
        -------
        RegressionResults
        """
        cov_type = self._checked_covariance(cov_type, scale)
        check_count(maxiter, "maxiter")
        if m is not None and self._missing != "impute":
            raise OptionError("m= counts imputations. Pass missing='impute' with the formula.")
        if self._missing == "impute":
            check_repeats(m := _IMPUTATIONS if m is None else m, "m", 2)
        sample, terms = self._terms.sample, self._terms
        resampled = cov_type if cov_type == "jackknife" or cov_type == "bootstrap" else None
        resampling, totals = (
            Covariance(resampled, n_resamples, rng, progress),
            sample.weights.totals,
        )
        used = np.ones(len(sample), bool)
        clustered = Clustered.read(cov_type, cov_kwds, sample, self._size)
        weights = clustered.as_design(sample.weights) if clustered and resampled else sample.weights
        replicates = resampling.replicates(weights, used, sample.patterns)[0]
        few = few_degrees_of_freedom(totals) if totals and replicates is None else None
        response = self._penalised() if firth else self._response
        rare = [] if firth else self._few_events()
        findings = [*self._findings, *warn(*rare, *few_cluster_findings(few))]
        if clustered:
            right = terms.right
            findings += warn(*clustered.confined_findings(right.matrix, right.info.column_names))
        fitted = Estimation(
            terms, response, cov_type, resampling, replicates, scale, maxiter, m, clustered
        ).run()
        if use_t is None:
            is_classical = response.kind == "ols" and cov_type in (None, "nonrobust")
            use_t = is_classical or totals is not None or fitted.is_pooled
            use_t = use_t or bool(clustered and (fitted.method or clustered.is_corrected))
        findings += [*fitted.findings, *warn(*clustered.findings(use_t) if clustered else ())]
        not_asked = sample.weights.units.sum() - fitted.terms.sample.weights.units.sum()
        rows = RowCounts(self._read, self._is_complete, self._missing == "drop", not_asked)
        return RegressionResults(self, fitted, rows, bool(use_t), findings)

    def _penalised(self) -> ResponseModel:
        if self._response.has_dispersion:
            raise OptionError(
                f"firth=True is for a category or a count. {self._response.title} cannot be "
                "separated, so leave it out."
            )
        return replace(self._response, firth=True)

    def _checked_covariance(self, cov_type: Any, scale: Scale) -> RegressionCovType | None:
        kind = self._response.kind
        if isinstance(cov_type, str) and cov_type.upper().startswith("HC"):
            cov_type = cov_type.upper()
        check_choice(cov_type, RegressionCovType, "cov_type", optional=True)
        if cov_type in ("HC2", "HC3") and kind != "ols":
            raise OptionError(
                f"cov_type={cov_type!r} is for ols; for {kind}, statsmodels gives 'HC0' in its "
                "place. Pass 'HC0', or 'jackknife' for a small sample."
            )
        is_surveyed = self._terms.sample.weights.totals is not None
        if is_surveyed and cov_type not in (None, "jackknife", "bootstrap"):
            raise DesignError(
                "The design gives the covariance. Leave out cov_type=, or pass 'jackknife' or "
                "'bootstrap'."
            )
        if self._cluster is not None and cov_type not in (
            None,
            "cluster",
            "jackknife",
            "bootstrap",
        ):
            raise OptionError(
                f"cov_type={cov_type!r} would take the rows of a cluster as independent. Leave out "
                "cov_type=, or cluster=."
            )
        if scale is not None:
            if kind != "glm":
                raise OptionError(
                    f"scale= is for glm. Leave it out, or pass {kind}'s family to glm."
                )
            if scale not in ("X2", "dev"):
                check_positive(scale, "scale")
        return cast("RegressionCovType | None", cov_type)

    @property
    def formula(self) -> str:
        """The formula."""
        return self._terms.formula.text

    @property
    def endog_names(self) -> str:
        """The response, as the formula writes it."""
        return self._terms.formula.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the model matrix's columns; of an ordinal model, slopes and thresholds."""
        if self._response.kind == "ordinal":
            return list(self._response.labels(self._terms))
        return list(self._terms.right.info.column_names)

    @property
    def exog(self) -> Array:
        """The model matrix, if no predictor is missing."""
        terms = self._terms
        if terms.sample.lacking(terms.formula.predictors).any():
            raise Absent(
                "exog is not one matrix, since some rows lack a predictor. The results' "
                "fractional_data() has the completed rows, and missing='drop' keeps the complete."
            )
        return terms.right.matrix[self._response.kind == "ordinal" :].T.copy()

    def __getattr__(self, name: str) -> Any:
        if name in dir(type(self)) or name.startswith("_"):
            return object.__getattribute__(self, name)  # so that its own error is raised
        raise Absent(
            f"A regression's model has no {name}; call fit() for results. In place of anova_lm, "
            "use their wald_test_terms(). The manual's page on statsmodels lists what is supported."
        )

    def __repr__(self) -> str:
        return f"<{self._response.kind}: {self.formula}>"


def _row_options(source: Source, arguments: Mapping[str, Any]) -> tuple[Source, RowOptions]:
    """Gather the options, and give the data their derived columns."""
    reading = Reading(
        *(arguments[n] for n in ("freq_weights", "missing_values", "levels", "ignore_case"))
    )
    stated, structure = Stated.among(arguments), Structure()
    if not stated.is_empty:
        frame = source.frame([] if source.is_pandas else source.columns, "A regression")
        frame, structure, findings = read_structure(frame, reading, stated)
        source = Source(frame)
        source.findings += findings
        check_design(arguments["design"], stated.cluster)
    return source, RowOptions(
        arguments["subset"],
        as_names(arguments["auxiliary"], "auxiliary"),
        arguments["design"],
        arguments.get("offset"),
        arguments.get("exposure"),
        reading,
        stated.cluster,
        structure,
        arguments["missing"] in ("drop", "raise"),
    )
