"""The likelihood ratio and score tests of the observed-data likelihood."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import DEVIANCE, Options, Statistic
from incomplete_ct.kernel.arrays import Array, log_ratio_of
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.information import identified_dimension, observed_shares
from incomplete_ct.likelihood.loglinear import Model
from incomplete_ct.likelihood.multinomial import Likelihood, pattern_gram
from incomplete_ct.likelihood.response_patterns import (
    counts_among,
    expected_under_mar,
    expected_under_mcar,
)
from incomplete_ct.measures.family import OF_OBSERVED, FamilyOfTests, Test
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.resampling import BatchStatistic
from incomplete_ct.measures.wald import wald
from incomplete_ct.results.fit import warn_unless_converged
from incomplete_ct.tables.bootstrap import (
    DEFAULT_BOOTSTRAPS,
    Bootstrap,
    SmallSampleRule,
    pull_towards_even,
    working_null,
)

# Away from the maximum, an observed share of the information below this may be negative.
_INDEFINITE = 1e-6


def maximum(table: PointFit, model: Model | None = None, progress: bool | None = False) -> Array:
    """Give the maximum-likelihood working table under a model, by default the table's own."""
    solver = table.solver.maximum_likelihood()
    if model is None and solver is table.solver:
        return table.working
    with progress_bar(progress, "Fitting the null") as tick:
        refit = solver.for_model(model or solver.model, table.counts)
        found = refit.solve(table.counts[None], tick)
    warn_unless_converged(bool(found.converged.all()))
    return found.theta[0]


def log_ratio(allocation: Allocation, counts: Array, full: Array, null: Array) -> Array:
    """Give G² between the tables `full` and `null`, without forming either log-likelihood."""
    top, bottom = allocation.forward(full), allocation.forward(null)
    return 2 * (counts * log_ratio_of(top, bottom)).sum(-1)


def _null(
    table: PointFit, hypothesis: NestedHypothesis, progress: bool | None
) -> tuple[Array, int]:
    """Give the working table fitted under the null, and the test's degrees of freedom."""
    solver, model = table.solver, working_null(table, hypothesis)
    theta = maximum(table, model, progress)
    counted = hypothesis.counted_cells(hypothesis.margin.take(table.view.take(theta)))
    cells = (table.view.pull(hypothesis.margin.pull(counted)) > 0) & model.support
    counts = table.counts * solver.used
    dimension = partial(identified_dimension, solver.allocation, counts, cells=cells)
    return theta, dimension(solver.model) - dimension(model)


def _observed(
    table: PointFit, hypothesis: NestedHypothesis, progress: bool | None = None
) -> tuple[Statistic, Array]:
    """Give the likelihood ratio statistic, and the working table fitted under the null."""
    theta, df = _null(table, hypothesis, progress)
    counts = table.counts * table.solver.used
    value = log_ratio(table.solver.allocation, counts, maximum(table), theta)
    return Statistic(DEVIANCE, float(value), df), theta


def lrt(table: PointFit, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run the likelihood ratio test on the observed-data likelihood.

    Notes
    -----
    G² = 2 Σ_p n_p log((A θ)_p / (A θ₀)_p), where θ and θ₀ are the maximum-likelihood tables under
    the model and the null, n_p is the count of pattern p, and (A θ)_p its probability. The degrees
    of freedom count the contrasts that the patterns identify.

    References
    ----------
    Fuchs (1982). Maximum likelihood estimation and model selection in contingency tables with
    missing data. Journal of the American Statistical Association 77.

    Kang, Koehler and Larsen (2006). Tests of independence with incomplete contingency tables using
    likelihood functions. Published as Kang and Larsen (2011), Journal of Data Science 9.
    """
    return _observed(table, hypothesis, options.progress)[0]


def score(table: PointFit, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run the score test on the observed-data likelihood.

    Notes
    -----
    The statistic is u' I⁻¹ u, for the score u and the observed information I of the larger model at
    the null fit. If I is not positive definite there, the expected information under MAR is used;
    or, under a stated mechanism of missingness, the sum of the units' squared scores.

    References
    ----------
    Lipsitz and Fitzmaurice (1996). The score test for independence in R x C contingency tables with
    missing data. Biometrics 52.
    """
    theta, df = _null(table, hypothesis, options.progress)
    solver = table.solver.maximum_likelihood()
    likelihood, tangent = solver.likelihood(table.counts), solver.model.tangent(theta)
    slope = tangent.collapse(likelihood.e_step(theta) - likelihood.total * theta)
    shares, basis = observed_shares(likelihood, solver.model, theta)
    root = basis / np.sqrt(np.maximum(shares, _INDEFINITE))
    if shares.min() < _INDEFINITE:
        # The information that MAR expects is never indefinite.
        if solver.allocation.weights is None:
            expected = expected_under_mar(solver.allocation, likelihood.counts, theta)
            likelihood = Likelihood(*expected)
        root = inverse_root(pattern_gram(likelihood, theta, tangent))[0]
    return Statistic("Score test", float(((slope @ root) ** 2).sum()), df)


def bootstrap_of_ratio(*, mcar: bool) -> Bootstrap:
    """Make the bootstrap likelihood ratio test; resamples are MCAR if `mcar`, and otherwise MAR."""
    return Bootstrap(_observed, partial(_expected, mcar=mcar), _statistic)


def bootstrap_at_maximum(
    table: PointFit, hypothesis: NestedHypothesis, options: Options
) -> Statistic:
    """Run the bootstrap likelihood ratio test after refitting the table by maximum likelihood.

    This serves iterated fractional imputation, which drives every unit out of a cell that has no
    donor. The G² of its own table then turns on the chance of an empty cell, which resamples
    estimate too poorly for the test to hold its level.
    """
    solver = table.solver.maximum_likelihood().for_model(table.solver.model, table.counts)
    fitted = replace(table, solver=solver, working=solver.solve(table.counts[None]).theta[0])
    return bootstrap_of_ratio(mcar=False)(fitted, hypothesis, options)


def _expected(
    table: PointFit, hypothesis: NestedHypothesis, null: Array, *, mcar: bool
) -> tuple[Allocation, Array]:
    """Give the patterns that a resample may have, and their expected counts under the null."""
    allocation, counts = table.solver.allocation, table.counts * table.solver.used
    smoothed, weight = pull_towards_even(null, table.nobs)
    null = working_null(table, hypothesis).m_step(smoothed)
    full, equal = expected_under_mcar(allocation, counts, null)
    if mcar:
        return full, equal
    pulled = (1 - weight) * counts_among(full, allocation, counts) + weight * equal
    return expected_under_mar(full, pulled, null)


def _statistic(
    table: PointFit, hypothesis: NestedHypothesis, full: Allocation, rng: np.random.Generator
) -> BatchStatistic:
    solver = table.loosened(table.solver.maximum_likelihood(), full)
    null = replace(solver, model=working_null(table, hypothesis))

    def statistic(counts: Array) -> Array:
        theta = solver.solve(counts).theta
        ratios = log_ratio(full, counts, theta, null.solve(counts).theta)
        return hypothesis.signed(ratios, hypothesis.margin.take(table.view.take(theta)))

    return statistic


BY_LIKELIHOOD: dict[str, Test] = {"wald": wald, "lrt": lrt, "score": score}


def likelihood_tests(*, mcar: bool) -> FamilyOfTests:
    """Give the tests of a maximum-likelihood table.

    With `mcar`, the bootstrap hides values completely at random; otherwise at random (MAR).
    """
    tests: dict[str, Test] = {
        **BY_LIKELIHOOD,
        "bootstrap": bootstrap_of_ratio(mcar=mcar),
        **OF_OBSERVED,
    }
    rule = SmallSampleRule("lrt", DEFAULT_BOOTSTRAPS)
    return FamilyOfTests(tests, rule, {"pearson": "score"})
