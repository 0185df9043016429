"""The parametric bootstrap from the null fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from incomplete_ct._progress import progress_bar
from incomplete_ct.core.arrays import Array, chunks, is_whole
from incomplete_ct.core.linalg.views import Composition, Margin
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.core.models.loglinear import LogLinear
from incomplete_ct.core.models.marginal_loglinear import MarginalLogLinear, Model, hierarchical
from incomplete_ct.core.models.response_patterns import expected_under_mar, expected_under_mcar
from incomplete_ct.core.variance.replication import draw_counts
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
from incomplete_ct.inference.hypotheses.statistic import Options, Resampled, Statistic
from incomplete_ct.inference.small_samples.resampling import is_resolved
from incomplete_ct.inference.tables.point_fit import PointFit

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


def working_null(table: PointFit, hypothesis: NestedHypothesis) -> Model:
    """State the null hypothesis as a model of the working table, with its other variables free."""
    model = table.solver.model
    if isinstance(table.view, Margin):
        return hierarchical(model.shape, hypothesis.null_terms, model.support)
    reported = LogLinear(table.model.shape, hypothesis.null_terms, table.model.support)
    return MarginalLogLinear(model.shape, table.view, reported, model.support)


@dataclass(frozen=True)
class Bootstrap:
    """A test that refers a statistic to its values in samples drawn from the null fit.

    Attributes
    ----------
    observed : callable
        Gives the observed statistic, and the working table fitted under the null.
    expected : callable
        From the null's table, gives the allocation of all the patterns that a resample may have,
        and their expected counts.
    statistic : callable
        From that allocation, makes the function that maps a batch of counts to the statistic.
    of_estimates : bool
        Whether some counts stand for estimates, and so need not be whole.

    Notes
    -----
    Each resample is multinomial over the patterns, with the counts that the null fit expects, so it
    has missing values as the data do. `Resampled` has the p-value.

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and their Application, section 4.2.
    """

    observed: Callable[[PointFit, NestedHypothesis], tuple[Statistic, Array]]
    expected: Callable[[PointFit, NestedHypothesis, Array], tuple[Allocation, Array]]
    statistic: Callable[
        [PointFit, NestedHypothesis, Allocation, np.random.Generator], BatchStatistic
    ]
    of_estimates: bool = False

    def __call__(
        self, table: PointFit, hypothesis: NestedHypothesis, options: Options
    ) -> Statistic:
        """Run the test."""
        if not self.of_estimates:
            require_units(table.counts, "bootstrap")
        if not is_resolved(table):
            raise InferenceError(
                "The complete units are so small a share of all that resamples cannot be fitted "
                "precisely enough, and the bootstrap would reject too often. Leave out method=."
            )
        observed, null = self.observed(table, hypothesis)
        full, expected = self.expected(table, hypothesis, null)
        rng = options.generator()
        statistic = self.statistic(table, hypothesis, full, rng)
        total = options.n_resamples or BOOTSTRAPS
        draws = resample(
            lambda size: statistic(draw_counts(expected, size, rng)), total, full.cost, options
        )
        name = f"{observed.name}, parametric bootstrap"
        return Resampled(name, observed.value, observed.df, draws=draws)


def bootstrap_of_deviance(*, mcar: bool, of_estimates: bool = False) -> Bootstrap:
    """Make the bootstrap test of the G² that treats the estimated table as if it were observed.

    Values go missing in the resamples completely at random if `mcar`, and otherwise at random, each
    incomplete pattern at its estimated rate.
    """
    return Bootstrap(_observed_deviance, partial(_expected, mcar=mcar), _deviance, of_estimates)


def _expected(
    table: PointFit, hypothesis: NestedHypothesis, null: Array, *, mcar: bool
) -> tuple[Allocation, Array]:
    expect = expected_under_mcar if mcar else expected_under_mar
    return expect(table.solver.allocation, table.counts * table.solver.used, null)


def _observed_deviance(table: PointFit, hypothesis: NestedHypothesis) -> tuple[Statistic, Array]:
    small = hypothesis.margin.take(table.theta)
    value = hypothesis.deviance(small * table.nobs)
    df = hypothesis.df(hypothesis.null.m_step(small))
    null = working_null(table, hypothesis).m_step(table.working)
    return Statistic("G² of the completed table", float(value), df), null


def _deviance(
    table: PointFit, hypothesis: NestedHypothesis, full: Allocation, rng: np.random.Generator
) -> BatchStatistic:
    solver = table.rough(table.solver, full)
    view = Composition(table.view, hypothesis.margin)

    def statistic(counts: Array) -> Array:
        tables = view.take(solver.solve(counts).theta) * table.nobs
        return hypothesis.signed(hypothesis.deviance(tables), tables)

    return statistic
