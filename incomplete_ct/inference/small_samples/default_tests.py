"""The rules that pick the default test, and their warnings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from incomplete_ct import _limits
from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array, Axes, is_whole, keep_axes, normalize
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.core.models.loglinear import count_parameters, maximal
from incomplete_ct.exceptions import InferenceWarning
from incomplete_ct.inference.small_samples.pseudo_counts import MOST_PSEUDO_COUNTS, SPARSE
from incomplete_ct.inference.tables.strata import effective_units

if TYPE_CHECKING:
    from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
    from incomplete_ct.inference.hypotheses.sparse.nulls import NullModel
    from incomplete_ct.inference.tables.point_fit import PointFit
    from incomplete_ct.inference.tables.pooled import PooledTable
    from incomplete_ct.inference.tables.table import Table
    from incomplete_ct.inference.tables.two_way import TwoWay

# With incomplete units too, a chi-square reference is the default from this many.
_AMPLE = 10
# A null fit's margins are pulled by this many times the units that pull its rates.
_MARGIN_PULL = 1.5
# And in a survey, whose unequal weights make them count for less.
_AMPLE_IN_A_SURVEY = 20
# A trend is resampled if it has fewer `effective_units` than this.
_TREND_UNITS = 5
# The most work of one fit for which a bootstrap is the default; a fit without a closed form counts
# several times.
_AFFORDABLE, _ITERATIVE_COST = 5_000, 4
# Past this many degrees of freedom, the G² of sparse cells is too biased even to be resampled.
_FEW_CONTRASTS = 8
# A likelihood ratio is inflated unless there are this many complete units to a nuisance parameter.
_UNITS_TO_A_PARAMETER = 10
# The most cells for which an exact test, or the pooled score test, is the default.
_QUICK_CELLS = 2_000
# EM moves by the share of complete units, so below this it cannot finish a resample.
_RESOLVED_SHARE = 1e-6
# By `_resampling_work`, the most for which a summary runs a resampled test, and for which the
# default draws the usual number of resamples. Past that it draws so many.
_PROMPT_WORK, _USUAL_WORK = 20, 100
_FEWER_RESAMPLES = {"bootstrap": 199, "pearson_bootstrap": 199, "permutation": 999}
# A resample that is fitted under the null alone costs this share as much, by `_resampling_work`.
_NULL_ALONE = 0.25
# The most cells for which a summary runs an exact test.
_PROMPT_EXACT_CELLS = 200
# The pooled score test needs this many imputations to a contrast to estimate their covariance.
_IMPUTATIONS_TO_A_CONTRAST = 5
# Tells whether a test can be run.
Check: TypeAlias = "Callable[[PointFit, NestedHypothesis], bool]"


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
        counts = count(table, hypothesis.margin)
        smallest = _smallest_expected(hypothesis, counts)
        if smallest >= self.enough and not _has_many_nuisance_parameters(hypothesis, counts):
            return _usual(self.large_sample, hypothesis)
        for name, possible in self.resampled.items():
            if possible(table, hypothesis):
                if name == "exact" and smallest < 1 and len(counts) == 4:
                    _warn_of_discreteness(smallest)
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
    return "pearson" if smallest < SPARSE else _usual("pearson", hypothesis)


def pooled_default(table: PooledTable, hypothesis: NestedHypothesis) -> str:
    """Choose the pooled score test for a small table with enough imputations, and otherwise D4.

    Neither holds its level with many sparse cells, whose imputations rest on the prior and on a few
    units each. The observed counts are then tested, or if they cannot be, the user is warned.
    """
    tables, m, k = hypothesis.completed_margins(table.completed)
    if k > _FEW_CONTRASTS and table.observed is not None:
        counts = table.observed.complete_counts(table.pick(hypothesis.margin.axes))
        if (smallest := _smallest_expected(hypothesis, counts)) < SPARSE:
            if can_bootstrap_pearson(table, hypothesis):
                return "pearson_bootstrap"
            if hypothesis.alternative.saturated:
                cause = f"A cell expects only {smallest:.2g} complete units"
                warn_sparse(cause, "Merge sparse levels, or test with MLEEM and no auxiliary=")
    enough = m > _IMPUTATIONS_TO_A_CONTRAST * k and tables.shape[1] <= _QUICK_CELLS
    return "score" if enough else "D4"


def textbook_default(table: Table, null: NullModel) -> str:
    """Choose the test of symmetry or of equal odds ratios; warn if sparse cells must be endured."""
    if table.observed is None:
        return "pearson"
    counts = table.observed.complete_counts(table.variables)
    expected = null.m_step(counts) * counts.sum()
    smallest = expected[null.tested & (expected > 0)].min(initial=np.inf)
    if smallest >= SPARSE:
        return "pearson"
    if can_resample_observed(table):
        return "pearson_bootstrap"
    warn_sparse(f"A cell expects only {smallest:.2g} complete units", "Merge sparse levels")
    return "pearson"


def trend_default(layout: TwoWay, x: Array, y: Array) -> str:
    """Choose the test of a trend in the scores `x` and `y`, which may be summed over strata."""
    table = layout.table
    if table.observed is None:
        return "pearson"
    counts = layout.cube(table.observed.complete_counts(table.variables))
    if 0 < (units := effective_units(counts, x, y)) < _TREND_UNITS:
        if can_resample_observed(table):
            return "bootstrap"
        cause = f"The statistic rests on the equal of {units:.2g} complete units"
        warn_sparse(cause, "Merge sparse levels, or use test_independence()")
    return "score" if _is_thin(table) else "pearson"


def _is_thin(table: Table) -> bool:
    """Tell whether incomplete units meet a cell with few complete ones, and can be refitted."""
    if table.observed is None or not can_refit_observed(table):
        return False
    return table.observed.complete_share < 1 and table.fewest_complete < SPARSE


def survey_default(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott test, with its design effects taken at the null fit if units are few.

    Taken at the estimate, as is usual, they turn on the weights of the few units in a small cell.
    """
    if table.observed is not None:
        counts = table.observed.complete_counts(table.pick(hypothesis.margin.axes))
        if _smallest_expected(hypothesis, counts) < _AMPLE_IN_A_SURVEY:
            return "score"
    return _usual("pearson", hypothesis)


def _usual(method: str, hypothesis: NestedHypothesis) -> str:
    """Give the large-sample test: this `method` for independence, and G² for comparing models."""
    return method if hypothesis.groups else "lrt"


def has_small_strata(layout: TwoWay) -> bool:
    """Tell whether a fit's own table is too thin in some stratum to give a common odds ratio.

    Imputations fill such a stratum from their prior, and so keep their own estimate.
    """
    table, axes = layout.table, layout.view.axes
    imposed = table.separates([axes[-2:-1], axes[-1:]], axes[:-2])
    return _is_thin(table) and not (imposed or table.is_imputed)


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


def can_bootstrap_pearson(table: Table, hypothesis: NestedHypothesis) -> bool:
    """Tell whether many cells are tested against the saturated model, and can be resampled."""
    support = hypothesis.null.support
    many = hypothesis.alternative.saturated and hypothesis.df(support * 1.0) > _FEW_CONTRASTS
    return many and can_resample_observed(table)


def can_resample_observed(table: Table) -> bool:
    """Tell whether the observed counts are whole, and hold all that the estimate used."""
    observed = table.observed
    if observed is None or not can_refit_observed(table):
        return False
    return is_whole(observed.units)


def can_refit_observed(table: Table) -> bool:
    """Tell whether the observed counts hold all that the estimate used, and are quick to fit."""
    observed = table.observed
    if observed is None or not observed.ignorable or observed.n_cells > _AFFORDABLE:
        return False
    return observed.complete_share >= _RESOLVED_SHARE


def can_be_exact(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether an exact test applies, and would be quick."""
    small = len(hypothesis.null.support) <= _QUICK_CELLS and table.nobs < _limits.PERMUTED_UNITS
    return small and is_whole(table.counts) and hypothesis.is_plain_independence


def is_prompt(method: str, table: Table, hypothesis: NestedHypothesis) -> bool:
    """Tell whether a test is quick enough for a summary to run it unasked."""
    if method == "exact":
        return len(hypothesis.null.support) <= _PROMPT_EXACT_CELLS
    refitted = method in _FEWER_RESAMPLES or table.linearises_by_refitting
    return not refitted or _resampling_work(method, table, hypothesis) <= _PROMPT_WORK


def default_resamples(method: str, table: Table, hypothesis: NestedHypothesis) -> int | None:
    """Give fewer resamples for a default test that is costly, and otherwise None.

    A resampled test holds its level with any number of them; fewer only cost a little power.
    """
    resampled = method in _FEWER_RESAMPLES
    costly = resampled and _resampling_work(method, table, hypothesis) > _USUAL_WORK
    return _FEWER_RESAMPLES[method] if costly else None


def _resampling_work(method: str, table: Table, hypothesis: NestedHypothesis) -> float:
    """Measure the cost of fitting a resample, from the size of the problem alone.

    An iteration costs the cells, plus the square of the parameters of a model that has no closed
    form; and the fewer units are complete, the more iterations there are.
    """
    if method == "pearson_bootstrap" and (observed := table.observed):
        cycles = 1 if hypothesis.null.closed_form else len(hypothesis.null.generators)
        return _NULL_ALONE * cycles * observed.n_cells * (1.1 - observed.complete_share)
    table = cast("PointFit", table)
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
    units = min((null > 0).sum(), MOST_PSEUDO_COUNTS)
    return null * nobs + _MARGIN_PULL * units * normalize((null > 0) * 1.0), units / (units + nobs)


def warn_if_cells_outnumber_units(table: Table) -> None:
    """Warn that a test against the saturated model has too few units."""
    if table.nobs < table.model.support.sum():
        warn_sparse("There are fewer units than cells", "Compare two models with compare_lr_test")


def mcar_default(fewest_expected: float) -> str:
    """Choose the likelihood ratio test of MCAR if no pattern is sparse, and otherwise Little's."""
    return "lrt" if fewest_expected >= SPARSE else "little"


def _smallest_expected(hypothesis: NestedHypothesis, counts: Array) -> float:
    """Give the smallest count that the null expects in the margins that only the alternative fits.

    A level that none of the `counts` has adds no degrees of freedom, and so is left out.
    """
    model, expected = hypothesis.alternative, hypothesis.null.m_step(counts) * counts.sum()
    views = (Margin(model.shape, term) for term in _tested_terms(hypothesis))
    cube, tested = counts.reshape(model.shape), model.support.reshape(model.shape).copy()
    for axis in range(cube.ndim):
        tested &= keep_axes(cube, [axis], cube.ndim) > 0
    margins = [view.take(expected)[view.take(tested.ravel()) > 0] for view in views]
    return float(np.concatenate(margins).min()) if tested.any() else 0.0


def _tested_terms(hypothesis: NestedHypothesis) -> list[Axes]:
    """Give the alternative's highest terms that the null lacks."""
    terms = hypothesis.alternative.generators
    return [term for term in terms if not hypothesis.null.contains([term])] or list(terms)


def _has_many_nuisance_parameters(hypothesis: NestedHypothesis, counts: Array) -> bool:
    """Tell whether the null spends so many parameters that a likelihood ratio is inflated.

    This is Neyman and Scott's problem. Only the parameters of a variable that is taken as the
    response count, and any of the tested ones may be.
    """
    null = hypothesis.null
    own = count_parameters(null.shape, null.generators)
    others = (
        count_parameters(null.shape, maximal(set(term) - {v} for term in null.generators))
        for v in set().union(*_tested_terms(hypothesis))
    )
    return bool(_UNITS_TO_A_PARAMETER * (own - max(others)) > counts.sum())


def warn_sparse(cause: str, fix: str) -> None:
    """Warn that a chi-square reference is doubtful."""
    warn(f"{cause}, so the chi-square approximation may be poor. {fix}.", InferenceWarning)


def _warn_of_discreteness(expected: float) -> None:
    warn(
        f"A cell expects only {expected:.2g} units, so few tables have these margins, and Fisher's "
        "test rejects far less often than its level allows. method='bootstrap' has more power.",
        InferenceWarning,
    )
