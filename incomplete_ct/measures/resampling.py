"""Resampled tests: when one can be run, at what cost, and the drawing of its resamples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import Options
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array, chunks, is_whole
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.measures.nested import NestedHypothesis

BOOTSTRAPS, PERMUTATIONS = 999, 9_999

BatchStatistic = Callable[[Array], Array]


def resample(draw: Callable[[int], Array], total: int, width: int, options: Options) -> Array:
    """Collect `total` resampled statistics, a batch at a time.

    `draw` gives as many as it is asked for. `width` is the number of array entries that one
    resample needs, which limits the size of a batch.
    """
    parts = []
    with progress_bar(options.progress, "Resampling", total) as tick:
        for part in chunks(total, 8 * width):
            parts.append(draw(part.stop - part.start))
            tick(len(parts[-1]))
    return np.concatenate(parts)


def require_units(counts: Array, method: str) -> None:
    """Refuse fractional counts."""
    if not is_whole(counts):
        raise InferenceError(
            f"method={method!r} draws units, so freq_weights= must be whole numbers. For sampling "
            "weights, fit MLEEM with design=SurveyDesign(weights), and use its default test."
        )


# The most work of one fit for which a bootstrap is the default; a fit without a closed form counts
# several times.
AFFORDABLE, _ITERATIVE_COST = 5_000, 4
# Past this many degrees of freedom, the G² of sparse cells is too biased even to be resampled.
FEW_CONTRASTS = 8
# The most cells for which an exact test, or the pooled score test, is the default.
QUICK_CELLS = 2_000
# EM moves by the share of complete units, so below this it cannot finish a resample.
_RESOLVED_SHARE = 1e-6
# By `resampling_work`, the most for which a summary runs a resampled test, and for which the
# default draws the usual number of resamples. Past that it draws so many.
_PROMPT_WORK, _USUAL_WORK = 20, 100
_FEWER_RESAMPLES = {"bootstrap": 199, "pearson_bootstrap": 199, "permutation": 999}
_NULL_ALONE = 0.25  # the share of `resampling_work` for a resample fitted under the null alone
_CYCLING = 10  # the factor on it if the null has no closed form
# The most cells for which a summary runs an exact test.
_PROMPT_EXACT_CELLS = 200


def is_affordable(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether a bootstrap would be quick, and precise enough."""
    if not is_resolved(table):
        return False
    closed_form = hypothesis.null.closed_form and hypothesis.alternative.closed_form
    return table.solver.allocation.cost * (1 if closed_form else _ITERATIVE_COST) <= AFFORDABLE


def is_resolved(table: PointFit) -> bool:
    """Tell whether complete units are enough of the whole for EM to fit a resample."""
    return not 0 < table.complete_share < _RESOLVED_SHARE


def can_resample_observed(table: Table) -> bool:
    """Tell whether the observed counts are whole, and hold all that the estimate used."""
    observed = table.observed
    if observed is None or not can_refit_observed(table):
        return False
    return is_whole(observed.units)


def can_refit_observed(table: Table) -> bool:
    """Tell whether the observed counts hold all that the estimate used, and are quick to fit."""
    observed = table.observed
    if observed is None or not observed.ignorable or observed.n_cells > AFFORDABLE:
        return False
    return observed.complete_share >= _RESOLVED_SHARE


def is_prompt(method: str, table: Table, hypothesis: NestedHypothesis) -> bool:
    """Tell whether a test is quick enough for a summary to run it unasked."""
    if method == "exact":
        return len(hypothesis.null.support) <= _PROMPT_EXACT_CELLS
    refitted = method in _FEWER_RESAMPLES or table.linearises_by_refitting
    return not refitted or resampling_work(method, table, hypothesis) <= _PROMPT_WORK


def with_fewer_resamples(options: Options, method: str, work: Callable[[], float]) -> Options:
    """Lower the resamples of a default test whose `work` for each is high.

    A resampled test holds its level with any number of them; fewer only cost a little power.
    """
    unasked = options.method is None and options.n_resamples is None
    costly = unasked and method in _FEWER_RESAMPLES and work() > _USUAL_WORK
    return replace(options, n_resamples=_FEWER_RESAMPLES[method]) if costly else options


def null_work(table: Table, *, closed_form: bool) -> float:
    """Give the `resampling_work` of fitting a null alone to the observed counts."""
    if (observed := table.observed) is None:
        return 0.0
    work = _NULL_ALONE * observed.n_cells * (1.1 - observed.complete_share)
    return work if closed_form else _CYCLING * work


def resampling_work(method: str, table: Table, hypothesis: NestedHypothesis) -> float:
    """Measure the cost of fitting a resample, from the size of the problem alone.

    An iteration costs the cells, plus the square of the parameters of a model that has no closed
    form; and the fewer units are complete, the more iterations there are.
    """
    if method == "pearson_bootstrap":
        return null_work(table, closed_form=hypothesis.null.closed_form)
    table = cast("PointFit", table)
    models = (table.model, hypothesis.null, hypothesis.alternative)
    size = max((model.matrix.size for model in models if not model.closed_form), default=0)
    return float((table.solver.allocation.n_cells + size**2) * (1.1 - table.complete_share))
