"""The user's own analysis, pooled over the imputations."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from incomplete_ct.data.structure import Structure
from incomplete_ct.data.survey import ClusterDesign, SurveyDesign
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.imputation.imputations import MultiplyImputed
from incomplete_ct.inference.intervals import Wald, Wilson
from incomplete_ct.inference.labelled import LabelledEstimates, exponentiated, with_wald_intervals
from incomplete_ct.inference.pseudo_counts import effective_size
from incomplete_ct.inference.rubin import PooledEstimate
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_positive
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.wording import listing
from incomplete_ct.measures.probabilities import CellIntervals

_INTERCEPTS = ("Intercept", "intercept", "(Intercept)", "const", "inflate_const")


class _Analysed(NamedTuple):
    """One imputation's estimates, their covariance, and the complete-data degrees of freedom.

    `ours` is set if the analysis was this library's, whose ratios are then held as logarithms.
    """

    params: pd.Series
    cov: Array
    df: float = math.inf
    ours: LabelledEstimates | None = None

    def like(self, first: _Analysed) -> _Analysed:
        """Put the estimates in the order of the first imputation's, by label."""
        labels, wanted = self.params.index, first.params.index
        if labels.equals(wanted):
            return self
        if not labels.is_unique or set(labels) != set(wanted):
            raise InferenceError(
                "The analysis has other parameters in one imputation than in another. Give "
                "its columns a Categorical dtype, so that every fit has the same levels."
            )
        order = labels.get_indexer(wanted)
        return self._replace(params=self.params.iloc[order], cov=self.cov[np.ix_(order, order)])


def pool(
    multiple: MultiplyImputed,
    analysis: Callable[[pd.DataFrame], Any],
    df: float | None,
    progress: bool | None,
) -> LabelledEstimates:
    """Run `analysis` on each imputation, and pool its estimates.

    Notes
    -----
    The estimates are pooled by Rubin's rules, as `PooledEstimate.of` and `combine` state them.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys, chapter 3.
    """
    if df is not None and df != math.inf:
        check_positive(df, "df")
    frames = multiple.imputations()
    first, values, within, least = None, [], np.zeros(()), _df_of_clusters(multiple, frames)
    with progress_bar(progress, "Pooling", len(frames)) as tick:
        for frame in frames:
            columns = list(frame)  # before the analysis derives others from them
            fit = analysis(frame) if callable(analysis) else None
            found = _read(fit, max(len(frame), multiple.patterns.counts.sum()))
            first = first or found
            found = found.like(first)
            values.append(found.params)
            within, least = within + found.cov / len(frames), min(least, found.df)
            tick(1)
    _check_analysis(fit, frame, columns, multiple)
    with np.errstate(invalid="ignore"):
        pooled = PooledEstimate.of(
            np.array(values, float), within, df or least, multiple.tables.per_chain
        )
    assert first is not None
    reported = _labelled(pooled, first, getattr(fit, "model", None))
    if not pooled.unknown.any():
        return reported
    message = (
        f"{listing(reported.index[pooled.unknown], 3)} is infinite, or has no variance, in some "
        "imputation, so it has no pooled standard error. Merge sparse levels; or ask these results "
        "themselves for the measure, which allows for an empty cell."
    )
    return replace(reported, findings=(Finding("infinite_estimate", message),))


def _df_of_clusters(multiple: MultiplyImputed, frames: Sequence[pd.DataFrame]) -> float:
    """Give the most degrees of freedom that an analysis can have: the clusters less one."""
    design = multiple.request and multiple.request.design
    return frames[0][design.psu].nunique() - 1 if isinstance(design, ClusterDesign) else math.inf


def _read(fit: Any, units: float) -> _Analysed:
    """Read what an analysis returned: our estimates, fitted results, or estimates and variances."""
    if isinstance(ours := getattr(fit, "_estimates", None), LabelledEstimates):
        params, cov = fit.params, fit.cov.to_numpy()
        if ours.log_axis:
            with np.errstate(all="ignore"):
                params, cov = np.log(params), cov / np.outer(params, params)
        return _Analysed(params, cov, float(ours.marginals.df.min()), ours)
    if isinstance(fit, tuple) and len(fit) == 2 and not hasattr(fit, "pvalue"):
        return _of_pair(*fit)
    if not (hasattr(fit, "params") and hasattr(fit, "cov_params")):
        raise _unreadable()
    cov = fit.cov_params()
    params = _named(fit, cov)
    return _Analysed(params, _covariance(cov, params.index), _complete_df(fit, units - len(params)))


def _of_pair(estimates: Any, variances: Any) -> _Analysed:
    try:
        params = pd.Series(estimates, dtype=float)
        if np.ndim(variances) == 2:
            return _Analysed(params, _covariance(variances, params.index))
        each = pd.Series(variances, dtype=float)
        if (each < 0).any():
            raise _unreadable()
        labelled = isinstance(variances, pd.Series | dict) and set(each.index) == set(params.index)
        return _Analysed(
            params, _covariance(np.diag(each[params.index] if labelled else each), params.index)
        )
    except (TypeError, ValueError):
        raise _unreadable() from None


def _covariance(cov: Any, labels: pd.Index) -> Array:
    """Give a covariance in the order of the estimates, by label if it has theirs."""
    if isinstance(cov, pd.DataFrame) and labels.is_unique and set(cov.index) == set(labels):
        cov = cov.reindex(index=labels, columns=labels if set(cov.columns) == set(labels) else None)
    matrix = np.atleast_2d(np.asarray(cov, float))
    if matrix.shape != (len(labels), len(labels)):
        raise _unreadable()
    return matrix


def _unreadable() -> OptionError:
    return OptionError(
        "pool takes a function from a DataFrame to fitted results with params and cov_params(), "
        "such as lambda d: smf.logit('y ~ x', d).fit(disp=0), or to a pair of estimates and their "
        "variances. Tests cannot be pooled from their p-values: use those of the Results."
    )


def _named(fit: Any, cov: Any) -> pd.Series:
    """Give the parameters under the fit's own names, in the order of their covariance."""
    params, model = fit.params, getattr(fit, "model", None)
    if np.ndim(params) == 2:  # a multinomial logit numbers its columns, and names the covariance
        flat = cast(pd.Series, pd.DataFrame(params).unstack())
        named = isinstance(cov, pd.DataFrame) and len(cov) == len(flat)
        return flat.set_axis(cov.index) if named else flat
    names = getattr(model, "exog_names", None) or ()
    from_frame = getattr(getattr(model, "data", None), "row_labels", None) is not None
    unnamed = isinstance(params, np.ndarray) and from_frame and len(names) == len(params)
    return pd.Series(params, names) if unnamed else pd.Series(params)


def _complete_df(fit: Any, of_units: float) -> float:
    """Give a fit's degrees of freedom with complete data: its own, if it tests by t.

    The residual ones of any other may count groups of units, and say nothing of its precision. It
    gets those `of_units`, which is what mice takes for a fit to one row for each unit.
    """
    if not hasattr(fit, "use_t"):
        return math.inf
    residual = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", 0)
    df = residual if fit.use_t else of_units
    return float(df) if df > 0 else math.inf


def _labelled(pooled: PooledEstimate, first: _Analysed, model: Any) -> LabelledEstimates:
    """Report the pooled estimates; this library's own keep their scale and their range."""
    ours, index = first.ours, first.params.index
    if ours is None:
        found = with_wald_intervals(f"Pooled {_scale_of(model)}", index, pooled)
        return replace(found, intercepts=_intercepts(index, model))
    title, plain = f"Pooled {ours.title[0].lower()}{ours.title[1:]}", ours.wald_interval
    limits = (plain.low, plain.high) if isinstance(plain, Wald) else (-np.inf, np.inf)
    found = with_wald_intervals(title, index, pooled, 0.0, limits)
    found = replace(found, intercepts=ours.intercepts, of_outcome=ours.of_outcome)
    if isinstance(ours.interval, Wilson | CellIntervals):
        marginals = found.marginals
        wilson = Wilson(marginals.value, effective_size(marginals), marginals.df)
        return replace(found, interval=wilson)
    return replace(exponentiated(found), title=title) if ours.log_axis else found


def _scale_of(model: Any) -> str:
    """Say what the coefficients of a statsmodels model are, if their exponentials have a name."""
    link = getattr(getattr(model, "family", None), "link", None)
    kinds = {type(model).__name__, type(link).__name__}
    if kinds & {"Logit", "MNLogit", "ConditionalLogit"}:
        return "log odds"
    return "log hazard ratios" if "PHReg" in kinds else "estimates"


def _intercepts(index: pd.Index, model: Any) -> tuple[int, ...]:
    """Give the positions of intercepts, thresholds, dispersions and variances."""
    effects = getattr(model, "k_fe", len(index) - getattr(model, "k_levels", 1) + 1)
    others = (*_INTERCEPTS, *["alpha"] * bool(getattr(model, "k_extra", 0)))
    exog_names = getattr(model, "exog_names", None) or ()
    is_numbered = isinstance(index, pd.RangeIndex) and len(exog_names) == len(index)
    names = exog_names if is_numbered else index.get_level_values(-1)
    return tuple(p for p, name in enumerate(names) if name in others or p >= effects)


def _check_analysis(
    fit: Any, frame: pd.DataFrame, columns: list[Any], multiple: MultiplyImputed
) -> None:
    """Warn if an analysis misread its response, dropped rows, or used what was not imputed for."""
    model = getattr(fit, "model", None)
    outcomes: Any = getattr(model, "endog_names", None)
    two_columns = hasattr(model, "family") and isinstance(outcomes, list) and len(outcomes) == 2
    if two_columns and re.search(r"(?i)\[(?!(1|1\.0|true|yes|y)\]).*\]$", str(outcomes[0])):
        message = (
            f"The response is a category, so statsmodels models the chance of {outcomes[0]}. If "
            "the other level is the event, the signs are reversed: make the response a number in "
            "the analysis, with 1 for the event."
        )
        warn(Finding("response_reversed", message))
    request = multiple.request
    design, structure = (request.design, request.structure) if request else (None, Structure())
    if design is not None and getattr(fit, "cov_type", None) == "nonrobust":
        warn(_design_ignored(design))
    named = set(_named_in(_described(fit, model), columns))
    dropped = len(getattr(getattr(model, "data", None), "missing_row_idx", ()))
    if dropped and not _only_skipped(dropped, frame, structure, named):
        message = (
            f"The analysis dropped {dropped:,} row(s) that are still incomplete. Put all its "
            f"columns among the variables or in {multiple.takes_columns}, so that they are imputed"
            f"{'; and keep to any subpopulation' * bool(design and design.subpopulation)}."
        )
        warn(Finding("rows_dropped", message))
        return
    products = (term for term in getattr(model, "exog_names", None) or () if ":" in str(term))
    for crossed in dict.fromkeys(_named_in(f"{outcomes} {term}", columns) for term in products):
        multiple.warn_if_lacking(crossed)
    if outside := sorted(multiple.unknown_to_imputer(named), key=str):
        message = (
            f"The analysis uses {listing(outside)}, which the imputations know nothing of, so its "
            "associations are pulled towards zero. Impute again with that in "
            f"{multiple.takes_columns}."
        )
        warn(Finding("term_not_imputed", message))


def _design_ignored(design: SurveyDesign) -> Finding:
    message = (
        "The data are a survey's, but the analysis takes its rows as a simple random sample. "
        "Put the model in MultipleImputation.from_formula, which follows the design; or give "
        "the analysis the weights and cov_type='cluster'."
    )
    if isinstance(design, ClusterDesign):
        message = (
            "The rows are in clusters, but the analysis takes them as independent. Use ict.ols or "
            f"one of its kin with cluster={design.psu!r}, or a mixed model, or cov_type='cluster'."
        )
    return Finding("design_ignored", message)


def _only_skipped(dropped: int, frame: pd.DataFrame, structure: Structure, named: set[Any]) -> bool:
    """Tell whether an analysis has `dropped` only rows to which its columns do not apply."""
    gated = [name for name in named if structure.skips([name]) and name in frame.columns]
    if both := named.intersection(structure.gates.before(structure.skips(gated))):
        message = (
            f"The analysis has {listing(gated)}, so it keeps only the rows where "
            f"{structure.scope(gated)}; and yet it has {listing(both)} too. To fit everyone, give "
            "the others a value in the analysis, as with fillna(0)."
        )
        warn(Finding("rows_dropped", message))
    return bool(dropped <= frame[gated].isna().any(axis=1).sum())


def _named_in(text: str, columns: list[Any]) -> tuple[Any, ...]:
    """Give the columns that some text names."""
    return tuple(n for n in columns if re.search(rf"(?<![\w.]){re.escape(str(n))}(?![\w.(])", text))


def _described(fit: Any, model: Any) -> str:
    """Give text that names the columns of an analysis, as far as it has kept their names."""
    if isinstance(formula := getattr(model, "formula", None), str):
        return formula
    if hasattr(fit, "_columns"):  # this library's Estimates
        return " ".join(map(str, fit._columns))
    if getattr(getattr(model, "data", None), "row_labels", None) is None:
        return ""
    return f"{getattr(model, 'endog_names', '')} {getattr(model, 'exog_names', '')}"
