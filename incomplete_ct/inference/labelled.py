"""Labelled estimates, and the ways to make them from a measure."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct.data.cells import versus
from incomplete_ct.data.settings import Setting
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.estimates import (
    FIXED_VARIANCE,
    NO_VARIANCE,
    Estimand,
    JointEstimate,
    MarginalEstimates,
    PosteriorSample,
)
from incomplete_ct.inference.intervals import (
    Exponential,
    Interval,
    LogRatio,
    Wald,
    quantile,
    two_sided,
)
from incomplete_ct.inference.pseudo_counts import (
    all_but_extreme,
    beside_empty_cells,
    cautious_variances,
    proportion_intervals,
    replace_extremes,
)
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.checks import check_alpha, check_choice
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.types import IntervalMethod
from incomplete_ct.kernel.wording import listing

# The normal quantiles at which intervals are tried for whether they hold the null value; the last
# has the least p-value that a float holds.
_QUANTILES = np.append(np.linspace(0.01, 6, 49), np.geomspace(6.5, 37, 16))
# An interval narrower than this is a point but for rounding.
_NO_WIDTH = 1e-9
NEEDS_AUGMENTATION = (
    "is for a table from data augmentation, and its measures. Fit MultipleImputation with "
    "method='da' and without a design; group any numeric column with pd.qcut, or leave it out."
)


# So many values of a number make a curve.
_FEWEST_ON_A_CURVE = 4
# Estimates that follow from one slope have further components of about this size or less, which
# come from the link's curvature.
_CURVATURE_ALONE = 0.01


class Curve(NamedTuple):
    """A level of an index, by its `name`, and each estimate's value of that number."""

    name: Hashable
    places: Array


@dataclass(frozen=True)
class LabelledEstimates:
    """Estimates with all that is reported of them.

    Attributes
    ----------
    interval, plain : Interval
        The default intervals, and those of ``method="wald"``.
    null : float, optional
        The value that the `tvalues` test.
    log_axis : bool
        Whether to plot them on a logarithmic axis.
    findings, notes : tuple
        Remarks for the summary; the `findings` are also given as warnings.
    explained : bool
        Whether the fit has already warned of the estimates that are NaN.
    joint : JointEstimate, optional
        What Wald's tests are made from; for ratios, their logarithms.
    intercepts : tuple of int
        The positions of a regression's intercepts, and of its other parameters that are no effects.
    of_outcome : bool
        Whether they are the shares of one variable, whose levels are the last of the `index`.
    posterior : PosteriorSample, optional
        Their posterior draws, after data augmentation.
    curve : Curve, optional
        The number that they run along, if they are to be drawn as curves.
    redundant : float
        If they may depend on fewer parameters than they are, a joint test leaves out the principal
        components that have less than this share of the first one's variance.
    """

    title: str
    index: pd.Index
    marginals: MarginalEstimates
    cov: Array | None
    interval: Interval
    wald_interval: Interval
    null: float | None = None
    tvalues: Array | None = None
    log_axis: bool = False
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    explained: bool = False
    joint: JointEstimate | None = None
    intercepts: tuple[int, ...] = ()
    of_outcome: bool = False
    posterior: PosteriorSample | None = None
    curve: Curve | None = None
    redundant: float = 0.0

    @property
    def is_intercept(self) -> Array:
        """Whether each estimate is one of the `intercepts`."""
        return np.isin(np.arange(len(self.index)), self.intercepts)

    @property
    def warnings(self) -> list[Finding]:
        """All the warnings that go with these estimates."""
        return [*self._undefined_findings, *self.prior_findings]

    @property
    def prior_findings(self) -> list[Finding]:
        """A finding, if a prior has moved some estimate far."""
        return prior_findings(self.title, self.index, self.marginals)

    @property
    def _undefined_findings(self) -> list[Finding]:
        """The `findings`; or if there are none, one for the estimates that are NaN."""
        undefined = np.isnan(self.marginals.value)
        if self.findings or self.explained or not undefined.any():
            return list(self.findings)
        message = (
            f"{self.title} is undefined for {listing(self.index[undefined], 3)}, so NaN is given: "
            "a group has no units, or nothing in it varies. Merge it with another, or leave it out "
            "of the report."
        )
        return [Finding("undefined_estimate", message)]

    @property
    def untested_findings(self) -> list[Finding]:
        """A finding for the estimates that have no variance and so no test."""
        if self.tvalues is None:
            return []
        fixed = np.isnan(self.tvalues) & np.isfinite(self.marginals.value + self.marginals.variance)
        if not fixed.any():
            return []
        message = (
            f"{self.title} has no variance for {listing(self.index[fixed], 3)}, since the model, "
            "the design or empty cells fix it. Its p-value is NaN, which does not mean that there "
            "is no effect. If the formula leaves out this association, fit one that has it."
        )
        return [Finding("no_variance", message)]

    def series(self, values: Array, name: str) -> pd.Series:
        """Label a copy of one number for each estimate."""
        return pd.Series(np.array(values), self.index.copy(), name=name)

    def conf_int(self, alpha: float, method: str | None = None) -> pd.DataFrame:
        """Give the intervals."""
        check_alpha(alpha)
        check_choice(method, IntervalMethod, "method", optional=True)
        if method != "posterior":
            limits = (self.interval if method is None else self.wald_interval)(alpha)
        elif self.posterior is None:
            raise OptionError(f"method='posterior' {NEEDS_AUGMENTATION}")
        else:
            limits = self.posterior.limits(alpha)
            warn(*posterior_findings(self.title, self.index, self.marginals, self.posterior))
        return pd.DataFrame(np.column_stack(limits), self.index.copy(), ["lower", "upper"])

    def frame(self, alpha: float) -> pd.DataFrame:
        """Give every number, one estimate a row."""
        check_alpha(alpha)
        marginals = self.marginals
        columns = {"estimate": marginals.value, "std_err": np.sqrt(marginals.variance)}
        if self.tvalues is not None:
            columns |= {"tvalue": self.tvalues, "pvalue": two_sided(self.tvalues, marginals.df)}
        columns["lower"], columns["upper"] = self.interval(alpha)
        if "fmi" in marginals.extras or np.isfinite(marginals.df).any():
            columns["df"] = marginals.df
        return pd.DataFrame(columns | marginals.extras, self.index.copy(), copy=True)


def masked(cov: Array, variance: Array) -> Array:
    """Put NaN in the rows and columns of `cov` whose `variance` is NaN."""
    unknown = np.isnan(variance)
    return np.where(unknown | unknown[:, None], np.nan, cov) if unknown.any() else cov


def with_wald_intervals(
    title: str,
    index: pd.Index,
    joint: JointEstimate,
    null: float | None = 0.0,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> LabelledEstimates:
    """Report estimates with Wald's intervals, cut to `limits`, and tests of the value `null`."""
    marginals = with_prior_shifts(joint.marginals(), joint.prior_shift)
    interval, cov = Wald(marginals, *limits), masked(joint.cov, marginals.variance)
    # What the model or an empty cell fixes has a variance of rounding alone, and no test.
    error = np.sqrt(np.where(marginals.variance > FIXED_VARIANCE, marginals.variance, np.nan))
    tvalues = None if null is None else (marginals.value - null) / error
    return LabelledEstimates(
        title,
        index,
        marginals,
        cov,
        interval,
        interval,
        null,
        tvalues,
        joint=joint,
        posterior=joint.posterior,
    )


def at_settings(estimates: LabelledEstimates, settings: Sequence[Setting]) -> LabelledEstimates:
    """Mark estimates that a model gives at some `settings`, and any number that makes a curve."""
    estimates = replace(estimates, redundant=_CURVATURE_ALONE) if settings else estimates
    ranges = (s for s in settings if s.is_numeric and len(s.values) >= _FEWEST_ON_A_CURVE)
    if (setting := max(ranges, key=lambda each: len(each.values), default=None)) is None:
        return estimates
    levels = setting.variable.levels
    places = dict(zip([*levels, *versus(None, levels)], [*levels, *levels[1:]], strict=True))
    labels = estimates.index.get_level_values(list(estimates.index.names).index(setting.name))
    return replace(
        estimates, curve=Curve(setting.name, np.array([places[each] for each in labels], float))
    )


def tested_by(estimates: LabelledEstimates, cautious: MarginalEstimates) -> LabelledEstimates:
    """Recompute the t values with the `cautious` variances; the standard errors do not change."""
    if cautious is estimates.marginals or estimates.tvalues is None:
        return estimates
    shrinking = np.sqrt(ratio(estimates.marginals.variance, cautious.variance))
    return replace(estimates, tvalues=estimates.tvalues * shrinking)


def without_tests(estimates: LabelledEstimates, marked: Array) -> LabelledEstimates:
    """Take away the `marked` estimates' t values, for `tested_by_intervals` to supply."""
    if estimates.tvalues is None:
        return estimates
    return replace(estimates, tvalues=np.where(marked, np.nan, estimates.tvalues))


def tested_by_intervals(estimates: LabelledEstimates) -> LabelledEstimates:
    """Test by their intervals the estimates that have no variance, being at a limit or infinite.

    Notes
    -----
    The p-value is the least α at which the 1 − α interval leaves out the null value.
    """
    tvalues, null, marginals = estimates.tvalues, estimates.null, estimates.marginals
    if tvalues is None or null is None:
        return estimates
    lacking = np.isnan(tvalues) | ((marginals.variance < NO_VARIANCE) & ~estimates.log_axis)
    if not lacking.any():
        return estimates
    scale = np.log if estimates.log_axis else np.asarray
    with np.errstate(all="ignore"):
        limits = [estimates.interval(alpha) for alpha in 2 * special.ndtr(-_QUANTILES)]
        lower, upper = scale(limits).swapaxes(0, 1) - scale(null)
        has_width = (upper - lower)[len(_QUANTILES) // 4] > _NO_WIDTH
        gaps = np.nan_to_num(np.maximum(lower, -upper), neginf=-1.0, nan=-1.0)
    tvalues = np.where(lacking, np.nan, tvalues)
    for position in np.flatnonzero(lacking & has_width & ~np.isnan(marginals.value)):
        touching = np.interp(0, np.maximum.accumulate(-gaps[:, position]), _QUANTILES, left=0)
        size = quantile(marginals.df[[position]], 2 * special.ndtr(-touching)).item()
        tvalues[position] = math.copysign(size, marginals.value[position] - null)
    return replace(estimates, tvalues=tvalues)


def proportions(title: str, index: pd.Index, table: Table, estimand: Estimand) -> LabelledEstimates:
    """Estimate probabilities, with Wilson's intervals."""
    found = with_wald_intervals(title, index, table.uncertainty.estimate(estimand), None, (0, 1))
    notes = tuple(
        f"{v.name!r} has one level, which is taken as certain. If it could have had another, name "
        "that in levels= for an interval."
        for v in table.variables
        if len(v.levels) == 1
    )
    return replace(
        found, interval=proportion_intervals(table, estimand, found.marginals), notes=notes
    )


def ratios(
    title: str,
    index: pd.Index,
    table: Table,
    estimand: Estimand,
    log: bool,
    joint: JointEstimate | None = None,
) -> LabelledEstimates:
    """Estimate ratios, or with `log` their logarithms, from an estimand of the logarithms.

    `joint`, if it is given, replaces the table's own estimate and covariance of the estimand.
    """
    found = with_wald_intervals(title, index, joint or table.uncertainty.estimate(estimand))
    logs = found.marginals
    widened = cautious_variances(table, estimand, logs)
    found = tested_by(found, widened)
    nearly, sides = all_but_extreme(table, estimand, logs), logs.value
    if (extreme := ~np.isfinite(logs.value) | nearly).any():
        all_but = ", or all but so," * bool(nearly.any())
        message = (
            f"An empty cell makes the {title.lower()} zero, infinite or undefined{all_but} for "
            f"{listing(index[extreme], 3)}. Report the finite limit of its interval, from which "
            "its p-value comes too."
        )
        widened = replace_extremes(table, estimand, widened, extreme)
        sides = np.where(nearly, np.where(logs.value > widened.value, np.inf, -np.inf), sides)
        found = replace(
            without_tests(found, nearly), findings=(Finding("infinite_estimate", message),)
        )
    if (certain := logs.variance < NO_VARIANCE).any():  # as when both risks are 1
        smoothed = replace_extremes(table, estimand, widened, certain)
        widened = replace(widened, variance=smoothed.variance)
    inner = beside_empty_cells(Wald(widened), table, estimand, sides)
    default, wald = LogRatio(sides, inner), LogRatio(logs.value, Wald(logs))
    found = replace(found, title=f"Log {title.lower()}", interval=default, wald_interval=wald)
    return tested_by_intervals(found if log else exponentiated(found))


def wald_ratios(title: str, index: pd.Index, joint: JointEstimate, log: bool) -> LabelledEstimates:
    """Report ratios, or with `log` their logarithms, with Wald's intervals for the logarithms."""
    logs = with_wald_intervals(f"Log {title.lower()}", index, joint)
    return logs if log else exponentiated(logs)


def exponentiated(found: LabelledEstimates) -> LabelledEstimates:
    """Turn logarithms into ratios, with their intervals, and keep their tests."""
    logs = found.marginals
    with np.errstate(invalid="ignore", over="ignore"):
        value = np.exp(logs.value)
        extras = {k: v * value if k == "mc_error" else v for k, v in logs.extras.items()}
        marginals = MarginalEstimates(value, logs.variance * value**2, logs.df, extras)
        cov = np.outer(value, value) * found.cov
    return replace(
        found,
        title=_without_log(found.title),
        marginals=marginals,
        cov=cov,
        interval=Exponential(found.interval),
        wald_interval=Exponential(found.wald_interval),
        null=1.0,
        log_axis=True,
        posterior=found.posterior and found.posterior.mapped(np.exp),
    )


def are_logarithms(estimates: LabelledEstimates) -> bool:
    """Tell whether some estimates are the logarithms of ratios."""
    return re.match(r"(Pooled )?[Ll]og ", estimates.title) is not None


def _without_log(title: str) -> str:
    """Name the exponentials of what a title names."""
    if not (match := re.fullmatch(r"(Pooled )?[Ll]og (.*)", title, re.DOTALL)):
        return f"{title}, exponentiated"
    plain = (match[1] or "") + re.sub(r"^odds(?! ratio)", "odds ratios", match[2])
    return plain[0].upper() + plain[1:]


# A bias of this many standard errors lowers the coverage of a 95% interval to 92%.
_MATERIAL_SHIFT = 0.5
# The chance that a normal variable is over one standard deviation from its mean.
_BEYOND_ONE_SD = 0.3173


def with_prior_shifts(marginals: MarginalEstimates, shift: Array | None) -> MarginalEstimates:
    """If a prior's `shift` of any estimate is material, add them all, in standard errors."""
    if shift is None:
        return marginals
    variance = marginals.variance
    shifts = shift / np.sqrt(np.where(variance > NO_VARIANCE, variance, np.nan))
    if not (np.abs(shifts) > _MATERIAL_SHIFT).any():
        return marginals
    return replace(marginals, extras=marginals.extras | {"prior_shift": shifts})


def prior_findings(title: str, index: pd.Index, marginals: MarginalEstimates) -> list[Finding]:
    """Check whether `with_prior_shifts` found a material shift."""
    if "prior_shift" not in marginals.extras:
        return []
    sizes = np.abs(marginals.extras["prior_shift"])
    moved = sizes > _MATERIAL_SHIFT
    message = (
        f"{title}: a prior moves {listing(index[moved], 3)} by up to {sizes[moved].max():.1f} "
        "standard errors (prior_shift in summary_frame()), so the interval may miss. Unless it "
        "stands for real knowledge, use MLEEM's table without prior=, or merge sparse levels."
    )
    return [Finding("influential_prior", message)]


def posterior_findings(
    title: str, index: pd.Index, marginals: MarginalEstimates, posterior: PosteriorSample
) -> list[Finding]:
    """Check whether a posterior is centred far from the estimates.

    The prior bears on the imputed units only in the estimates, and on all units in the posterior.
    An estimate without variance lies at a limit, and so is always off centre.
    """
    lower, upper = posterior.limits(_BEYOND_ONE_SD)
    with np.errstate(all="ignore"):
        apart = np.abs((lower + upper) / 2 - marginals.value) - 2 * marginals.extras["mc_error"]
        sizes = apart / ((upper - lower) / 2)
    moved = np.isfinite(sizes) & (sizes > _MATERIAL_SHIFT) & (marginals.variance > NO_VARIANCE)
    if not moved.any():
        return []
    message = (
        f"{title}: the posterior of {listing(index[moved], 3)} is centred up to "
        f"{sizes[moved].max():.1f} standard deviations from the estimate, so it owes much to the "
        "prior. Unless that stands for real knowledge, use the default conf_int()."
    )
    return [Finding("influential_prior", message)]
