"""The parametric bootstrap from the null fit, and the rule that makes it the default test."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import Options, Resampled, Statistic
from incomplete_ct.inference.table import MOST_PSEUDO_COUNTS, SPARSE, Table
from incomplete_ct.kernel.arrays import Array, is_whole, normalize
from incomplete_ct.kernel.replication import draw_counts
from incomplete_ct.kernel.views import Composition, Margin
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.loglinear import LogLinear, MarginalLogLinear, Model, hierarchical
from incomplete_ct.likelihood.response_patterns import expected_under_mar, expected_under_mcar
from incomplete_ct.measures.family import (
    AMPLE,
    CORRECTED,
    OF_OBSERVED,
    Check,
    FamilyOfTests,
    Test,
    large_sample_test,
)
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.resampling import (
    BOOTSTRAPS,
    FEW_CONTRASTS,
    BatchStatistic,
    can_resample_observed,
    is_affordable,
    is_resolved,
    require_units,
    resample,
)
from incomplete_ct.measures.sparseness import (
    has_many_nuisance_parameters,
    smallest_expected,
    warn_of_cell,
    warn_sparse,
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
    solver = table.loosened(table.solver, full)
    view = Composition(table.view, hypothesis.margin)

    def statistic(counts: Array) -> Array:
        tables = view.take(solver.solve(counts).theta) * table.nobs
        return hypothesis.signed(hypothesis.deviance(tables), tables)

    return statistic


def can_bootstrap(table: PointFit, hypothesis: NestedHypothesis) -> bool:
    """Tell whether the counts are whole numbers and a bootstrap would be quick."""
    return is_whole(table.counts) and is_affordable(table, hypothesis)


def can_bootstrap_pearson(table: Table, hypothesis: NestedHypothesis) -> bool:
    """Tell whether many cells are tested against the saturated model, and can be resampled."""
    support = hypothesis.null.support
    many = hypothesis.alternative.saturated and hypothesis.df(support * 1.0) > FEW_CONTRASTS
    return many and can_resample_observed(table)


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
    # A null fit's margins are pulled by 1.5 times the units that pull its rates.
    return null * nobs + 1.5 * units * normalize((null > 0) * 1.0), units / (units + nobs)


# The bootstraps that a default may take, in order of preference.
DEFAULT_BOOTSTRAPS: dict[str, Check] = {
    "pearson_bootstrap": can_bootstrap_pearson,
    "bootstrap": can_bootstrap,
}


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
        `PointFit.margin_counts`.
    """

    large_sample: str
    resampled: Mapping[str, Check]
    enough: float = AMPLE
    complete_counts: Callable[[PointFit, Margin], Array] | None = None

    def __call__(self, table: PointFit, hypothesis: NestedHypothesis) -> str:
        """Name the default test, and warn if it is a chi-square test that may not hold."""
        counts = (self.complete_counts or type(table).margin_counts)(table, hypothesis.margin)
        smallest = smallest_expected(hypothesis, counts)
        crowded = has_many_nuisance_parameters(hypothesis, counts)
        if smallest < self.enough or crowded:
            for name, possible in self.resampled.items():
                if possible(table, hypothesis):
                    return name
        resamples = "bootstrap" in self.resampled and is_whole(table.counts) and is_resolved(table)
        fix = "Merge sparse levels" + ", or try method='bootstrap'" * resamples
        if smallest < SPARSE:
            warn_of_cell(smallest, fix)
            return self.large_sample
        if crowded:
            warn_sparse("The null model has few complete units to a parameter", fix)
        return large_sample_test(self.large_sample, hypothesis)


def corrected_tests(bootstrap: Test, possible: Check = can_bootstrap) -> FamilyOfTests:
    """Give the Wald and Rao-Scott tests, and a `bootstrap` for small samples if `possible`."""
    rule = SmallSampleRule("pearson", DEFAULT_BOOTSTRAPS | {"bootstrap": possible})
    return FamilyOfTests({**CORRECTED, "bootstrap": bootstrap, **OF_OBSERVED}, rule)
