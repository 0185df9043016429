"""The small-sample policy: when large-sample theory is not trusted, and what is done instead.

====================================  ======================================================
When                                  What is done
====================================  ======================================================
A cell expects few complete units     the default test is exact or resampled, or else warns
A null fit is resampled               it is first shrunk towards a uniform table and MCAR
There are few imputations             the default test is D4, and not the score test
A cell has under five complete units  variances come from the pseudo-count fit, if larger
A cell is estimated as zero           intervals take in the pseudo-count fit's
Imputations all but empty a cell      a ratio, gamma or kappa is treated as if they did
A declared level never occurs         its intervals come from the units that were observed
A cell or a pattern has few units     tests of fit and of MCAR warn
====================================  ======================================================

The pseudo-count fit adds up to half a unit to each cell. If the table `is_sparse`, they are added
to the complete counts and the estimator is run again; otherwise, to the estimated table. That fit
alters intervals and p-values only, and never an estimate or a standard error. The thresholds are
ours, set by the simulations in ``benchmarks/calibration``; the five is Cochran's.

References
----------
Cochran (1954). Some methods for strengthening the common χ² tests. Biometrics 10.

Agresti and Coull (1998). Approximate is better than "exact" for interval estimation of binomial
proportions. The American Statistician 52.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from incomplete_ct import _limits
from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array, is_whole, keep_axes, normalize
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.exceptions import InferenceWarning
from incomplete_ct.inference.hypotheses.statistic import Statistic
from incomplete_ct.inference.measures.intervals import Wilson
from incomplete_ct.inference.variance.delta_method import Uncertainty
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import NO_VARIANCE, MarginalEstimates

if TYPE_CHECKING:  # tables ask this module for their pseudo-counts
    from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
    from incomplete_ct.inference.tables.point_fit import PointFit
    from incomplete_ct.inference.tables.pooled import PooledTable
    from incomplete_ct.inference.tables.table import Table

# A cell that has, or expects, fewer complete units than this is sparse.
SPARSE = 5
# With incomplete units too, a chi-square reference is the default from this many.
_AMPLE = 10
# The pseudo-count of a cell, and the most that all cells get together.
_PSEUDO_COUNT, _MOST_PSEUDO_COUNTS = 0.5, 12
# A null fit's margins are pulled by this many times the units that pull its rates.
_MARGIN_PULL = 1.5
# A variance p (1 − p) below this is that of a probability of 0 or 1, but for rounding.
_CERTAIN = 1e-15
# Half a unit divides the variance of a cell's logarithm by more than this if it has under one.
_SWAMPED = 1.5
# The units, and the share of all units, that make an unseen level's probability positive without
# changing an effective sample size.
_TRACE_UNITS, _TRACE_SHARE = 1e-6, 1e-12
# The most cells of a table that is refitted with pseudo-counts, and the most work of one fit for
# which a bootstrap is the default; a fit without a closed form counts several times.
_REFITTED_CELLS, _AFFORDABLE, _ITERATIVE_COST = 1_000, 5_000, 4
# The most cells for which an exact test, or the pooled score test, is the default.
_QUICK_CELLS = 2_000
# EM moves by the share of complete units, so below this it cannot finish a resample.
_RESOLVED_SHARE = 1e-6
# By `_resampling_work`, the most for which a summary runs a resampled test, and for which the
# default draws the usual number of resamples. Past that it draws so many.
_PROMPT_WORK, _USUAL_WORK = 20, 100
_FEWER_RESAMPLES = {"bootstrap": 199, "permutation": 999}
# The most cells for which a summary runs an exact test.
_PROMPT_EXACT_CELLS = 200
# The pooled score test needs this many imputations to a contrast to estimate their covariance.
_IMPUTATIONS_TO_A_CONTRAST = 5
# The test of MCAR needs this many units, on average, in each cell of each pattern.
_UNITS_TO_A_PATTERN = 2
# Tells whether a test can be run.
Check: TypeAlias = "Callable[[PointFit, NestedHypothesis], bool]"


def pseudo_counts(support: Array) -> Array:
    """Give half a unit to each possible cell, or less if that would add more than twelve in all."""
    return support * min(_PSEUDO_COUNT, _MOST_PSEUDO_COUNTS / support.sum())


def is_sparse(table: PointFit) -> bool:
    """Tell whether a cell has so few complete units that the estimated variances are unreliable.

    Only a fit to independent units, some of them incomplete, is ever called sparse, and only if it
    can be redone quickly with pseudo-counts.
    """
    solver, allocation = table.solver, table.solver.allocation
    return bool(
        table.sampling.independent
        and solver.takes_any_cell
        and allocation.n_cells <= _REFITTED_CELLS
        and (solver.used & ~allocation.complete).any()
        and table.complete_counts()[table.model.support].min() < SPARSE
    )


def with_pseudo_counts(table: Table, estimand: Estimand) -> MarginalEstimates:
    """Give an estimand as the pseudo-count fit estimates them.

    Where that is still infinite or certain, the levels that never occur get pseudo-counts too.
    """
    found = _estimates(table.pseudo_count_fit, estimand)
    fixed = (found.variance < NO_VARIANCE) | ~np.isfinite(found.value)
    if not fixed.any() or not (wider := table.with_unseen_levels(pseudo_counts)):
        return found
    return _replaced(found, _estimates(wider, estimand), fixed)


def _estimates(fit: Uncertainty, estimand: Estimand | None) -> MarginalEstimates:
    return fit.cells() if estimand is None else fit.estimate(estimand).marginals()


def _replaced(own: MarginalEstimates, other: MarginalEstimates, marked: Array) -> MarginalEstimates:
    value = np.where(marked, other.value, own.value)
    return replace(own, value=value, variance=np.where(marked, other.variance, own.variance))


def cautious_variances(
    table: Table, estimand: Estimand, own: MarginalEstimates
) -> MarginalEstimates:
    """In a sparse table, give the estimates `own` the pseudo-count fit's variances if larger."""
    if not table.is_sparse:
        return own
    other = with_pseudo_counts(table, estimand)
    return replace(own, variance=np.maximum(own.variance, other.variance))


def proportion_intervals(table: Table, estimand: Estimand | None, own: MarginalEstimates) -> Wilson:
    """Make `Wilson` intervals for the estimates `own` of an estimand, or of the cells if None.

    The effective sample size is p (1 − p) / variance. The pseudo-count fit's is used where it is
    smaller, if the table is sparse or an empty cell makes the estimate 0 or 1. If a sparse table
    has an empty cell, the interval also covers the one around the pseudo-count fit's estimate. If
    a level that never occurs makes the estimate 0 or 1, the size is that of the units observed.
    """
    size, second = effective_size(own), None
    extreme = np.isinf(size)
    if table.is_sparse or (table.on_boundary and extreme.any()):
        other = _estimates(table.pseudo_count_fit, estimand)
        size = np.where(table.is_sparse | extreme, np.minimum(size, effective_size(other)), size)
        # A cell held at zero sends the incomplete units elsewhere, and so shifts its neighbours.
        second = other.value if table.is_sparse and table.on_boundary else None
    certain = np.isinf(size) & (own.value * (1 - own.value) < _CERTAIN)
    trace = max(_TRACE_UNITS, _TRACE_SHARE * table.nobs)
    if certain.any() and (wider := table.with_unseen_levels(lambda possible: possible * trace)):
        size = np.where(certain, effective_size(_estimates(wider, estimand)), size)
    return Wilson(own.value, size, own.df, second)


def effective_size(estimates: MarginalEstimates) -> Array:
    """Give p (1 − p) / variance for each proportion; infinite if either of the two is zero."""
    binomial = estimates.value * (1 - estimates.value)
    with np.errstate(all="ignore"):
        size = binomial / estimates.variance
    certain = ((binomial < _CERTAIN) | (estimates.variance == 0)) & ~np.isnan(estimates.variance)
    return np.where(certain, np.inf, size)


def replace_extremes(
    table: Table, estimand: Estimand, own: MarginalEstimates, extreme: Array
) -> MarginalEstimates:
    """Replace the estimates marked `extreme`, and their variances, by the pseudo-count fit's."""
    return _replaced(own, with_pseudo_counts(table, estimand), extreme)


def all_but_extreme(
    table: Table,
    estimand: Estimand,
    own: MarginalEstimates,
    variance: Callable[[MarginalEstimates], Array] = lambda found: found.variance,
) -> Array:
    """Mark the estimates that rest on a cell which imputations leave nearly empty.

    Their `variance`, on the scale of the interval, grows as the cell empties, so that stronger
    evidence would give a wider interval (Hauck and Donner 1977).
    """
    if not table.nearly_empty:
        return np.zeros(len(own.value), bool)
    with np.errstate(all="ignore"):
        return np.asarray(variance(own) > _SWAMPED * variance(with_pseudo_counts(table, estimand)))


def less_significant(test: Callable[[Table], Statistic], table: Table) -> Statistic:
    """Run a test; in a sparse table also with pseudo-counts, and keep the larger p-value.

    A cell that is estimated as zero has no variance, which makes the plain test liberal.
    """
    tables = [table, table.with_pseudo_counts()] if table.is_sparse else [table]
    return max(map(test, tables), key=lambda statistic: statistic.pvalue)


@dataclass(frozen=True)
class SmallSampleRule:
    """The rule that picks the default test: large-sample if counts allow, and else resampling.

    Attributes
    ----------
    large_sample : str
        The test with a chi-square reference, which is also the last resort.
    resampled : dict
        The resampling tests in order of preference, each with the check that it can be run.
    enough : float
        The complete units that every cell must expect, under the null, for `large_sample`.
    complete_counts : callable, optional
        Gives a margin's counts among the units that are complete for it, in place of
        `PointFit.shown_counts`.
    """

    large_sample: str
    resampled: Mapping[str, Check]
    enough: float = _AMPLE
    complete_counts: Callable[[PointFit, Margin], Array] | None = None

    def __call__(self, table: PointFit, hypothesis: NestedHypothesis) -> str:
        """Name the default test, and warn if it is a chi-square test of sparse cells."""
        count = self.complete_counts or type(table).shown_counts
        smallest = _smallest_expected(hypothesis, count(table, hypothesis.margin))
        if smallest >= self.enough:
            return self.large_sample
        for name, possible in self.resampled.items():
            if possible(table, hypothesis):
                return name
        if smallest < SPARSE:
            cause = f"A cell expects only {smallest:.2g} complete units"
            resamples = (
                "bootstrap" in self.resampled and is_whole(table.counts) and is_resolved(table)
            )
            warn_sparse(cause, "Merge sparse levels" + ", or try method='bootstrap'" * resamples)
        return self.large_sample


def pearson_with_warning(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott X² in every case, and warn if a cell expects under five units.

    This is the default rule for a table that cannot be resampled.
    """
    smallest = _smallest_expected(hypothesis, hypothesis.margin.take(table.theta) * table.nobs)
    if smallest < SPARSE:
        warn_sparse(f"A cell expects only {smallest:.2g} units", "Merge sparse levels")
    return "pearson"


def score_or_d4(table: PooledTable, hypothesis: NestedHypothesis) -> str:
    """Choose the pooled score test for a small table with enough imputations, and otherwise D4."""
    tables, m, k = hypothesis.completed_margins(table.completed)
    enough = m > _IMPUTATIONS_TO_A_CONTRAST * k and tables.shape[1] <= _QUICK_CELLS
    return "score" if enough else "D4"


def is_affordable(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether a bootstrap would be quick, and precise enough."""
    if not is_resolved(table):
        return False
    closed_form = hypothesis.null.closed_form and hypothesis.alternative.closed_form
    return table.solver.allocation.cost * (1 if closed_form else _ITERATIVE_COST) <= _AFFORDABLE


def is_resolved(table: PointFit) -> bool:
    """Tell whether complete units are enough of the whole for EM to fit a resample."""
    return not 0 < table.complete_share < _RESOLVED_SHARE


def can_bootstrap(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether the counts are whole numbers and a bootstrap would be quick."""
    return is_whole(table.counts) and is_affordable(table, hypothesis)


def can_be_exact(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether an exact test applies, and would be quick."""
    small = len(hypothesis.null.support) <= _QUICK_CELLS and table.nobs < _limits.PERMUTED_UNITS
    return small and is_whole(table.counts) and hypothesis.is_plain_independence


def is_prompt(method: str, table: Table, hypothesis: NestedHypothesis) -> bool:
    """Tell whether a test is quick enough for a summary to run it unasked."""
    if method == "exact":
        return len(hypothesis.null.support) <= _PROMPT_EXACT_CELLS
    solver = getattr(table, "solver", None)
    refitted = method in _FEWER_RESAMPLES or (solver is not None and solver.linearises_by_refitting)
    return not refitted or _resampling_work(cast("PointFit", table), hypothesis) <= _PROMPT_WORK


def default_resamples(method: str, table: Table, hypothesis: NestedHypothesis) -> int | None:
    """Give fewer resamples for a default test that is costly, and otherwise None.

    A resampled test holds its level with any number of them; fewer only cost a little power.
    """
    resampled = method in _FEWER_RESAMPLES
    costly = resampled and _resampling_work(cast("PointFit", table), hypothesis) > _USUAL_WORK
    return _FEWER_RESAMPLES[method] if costly else None


def _resampling_work(table: PointFit, hypothesis: NestedHypothesis) -> float:
    """Measure the cost of fitting a resample, from the size of the problem alone.

    An iteration costs the cells, plus the square of the parameters of a model that has no closed
    form; and the fewer units are complete, the more iterations there are.
    """
    models = (table.model, hypothesis.null, hypothesis.alternative)
    size = max((model.matrix.size for model in models if not model.closed_form), default=0)
    return float((table.solver.allocation.n_cells + size**2) * (1.1 - table.complete_share))


def pull_towards_even(null: Array, nobs: float) -> tuple[Array, float]:
    """Shrink the null fit towards the uniform table, before the bootstrap samples from it.

    Noise makes margins and rates of missingness look more uneven than they are, which empties
    cells of the resamples and makes the test liberal. Adding a few units mends that, and costs
    nothing in large samples, where the likelihood ratio's distribution depends on neither.

    Returns
    -------
    counts : ndarray
        The null's expected counts, plus 1.5 u units spread evenly; u is the number of its cells
        that are not empty, but at most 12.
    weight : float
        u / (u + `nobs`), by which to shrink the patterns' counts towards those that MCAR expects.
    """
    units = min((null > 0).sum(), _MOST_PSEUDO_COUNTS)
    return null * nobs + _MARGIN_PULL * units * normalize((null > 0) * 1.0), units / (units + nobs)


def warn_if_cells_outnumber_units(table: Table) -> None:
    """Warn that a test against the saturated model has too few units."""
    if table.nobs < table.model.support.sum():
        warn_sparse("There are fewer units than cells", "Compare two models with compare_lr_test")


def patterns_are_sparse(units: float, possible_patterns: int) -> bool:
    """Tell whether the test of MCAR has too few units for a chi-square reference."""
    return bool(units < _UNITS_TO_A_PATTERN * possible_patterns)


def _smallest_expected(hypothesis: NestedHypothesis, counts: Array) -> float:
    """Give the smallest count that the null expects in the margins that the alternative fits.

    A level that none of the `counts` has adds no degrees of freedom, and so is left out.
    """
    model, expected = hypothesis.alternative, hypothesis.null.m_step(counts) * counts.sum()
    views = (Margin(model.shape, term) for term in model.generators)
    cube, tested = counts.reshape(model.shape), model.support.reshape(model.shape).copy()
    for axis in range(cube.ndim):
        tested &= keep_axes(cube, [axis], cube.ndim) > 0
    margins = [view.take(expected)[view.take(tested.ravel()) > 0] for view in views]
    return float(np.concatenate(margins).min()) if tested.any() else 0.0


def warn_sparse(cause: str, fix: str) -> None:
    """Warn that a chi-square reference is doubtful."""
    warn(f"{cause}, so the chi-square approximation may be poor. {fix}.", InferenceWarning)
