"""The user's own analysis, pooled over the imputations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from incomplete_ct.data.survey import ClusterDesign
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.imputation.imputations import MultiplyImputed
from incomplete_ct.imputation.pool_checks import (
    Watch,
    analysis_findings,
    separated_terms,
    separation,
)
from incomplete_ct.inference.intervals import Wald, Wilson
from incomplete_ct.inference.labelled import LabelledEstimates, exponentiated, with_wald_intervals
from incomplete_ct.inference.pseudo_counts import effective_size
from incomplete_ct.inference.rubin import PooledEstimate
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_positive
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.label_switching import classes_matched_to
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
    if not callable(analysis):
        raise _unreadable()
    frames = multiple.imputations()
    first, values, within, least = None, [], np.zeros(()), _df_of_clusters(multiple, frames)
    watch, profiles, separated = Watch(), list[Array](), dict[Any, None]()
    with progress_bar(progress, "Pooling", len(frames)) as tick:
        for number, frame in enumerate(frames, 1):
            columns = list(frame)  # before the analysis derives others from them
            with classes_matched_to(profiles):
                fit = watch.run(analysis, frame) if number == len(frames) else analysis(frame)
            found = _read(fit, max(len(frame), multiple.patterns.counts.sum()))
            first = first or found
            separated |= dict.fromkeys(found.params.index[separated_terms(fit)])
            found = found.like(first)
            values.append(found.params)
            within, least = within + found.cov / len(frames), min(least, found.df)
            tick(1)
    warn(*analysis_findings(fit, frame, columns, watch, multiple))
    with np.errstate(invalid="ignore"):
        pooled = PooledEstimate.of(
            np.array(values, float), within, df or least, multiple.tables.per_chain
        )
    assert first is not None
    reported = _labelled(pooled, first, getattr(fit, "model", None))
    if separated:
        return replace(reported, findings=(separation(separated),))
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
    # A mixed model holds its variances as multiples of the residual one, and prints them in full.
    factors = np.ones(len(params))
    if hasattr(fit, "cov_re_unscaled"):
        factors[fit.k_fe :] = fit.scale
    cov = _covariance(cov, params.index) * np.outer(factors, factors)
    return _Analysed(params * factors, cov, _complete_df(fit, units - len(params)))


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
