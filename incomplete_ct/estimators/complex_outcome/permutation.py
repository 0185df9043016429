"""Tests of a composite outcome against its group (Olson Hunt 2014, chapter 2)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array, is_whole, merge_rows, ratio
from incomplete_ct.core.imputation.draws import Imputer
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.core.models.response_patterns import response_sets
from incomplete_ct.core.solvers.solver import Solver
from incomplete_ct.estimators import families
from incomplete_ct.exceptions import InferenceError, InferenceWarning
from incomplete_ct.inference.hypotheses.bootstrap import (
    PERMUTATIONS,
    BatchStatistic,
    bootstrap_of_deviance,
    require_units,
    resample,
)
from incomplete_ct.inference.hypotheses.family import FamilyOfTests, Test
from incomplete_ct.inference.hypotheses.fisher_exact import shuffled_tables
from incomplete_ct.inference.hypotheses.likelihood_ratio import bootstrap_at_maximum
from incomplete_ct.inference.hypotheses.missingness.screening import association
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
from incomplete_ct.inference.hypotheses.statistic import Options, Resampled, Statistic
from incomplete_ct.inference.small_samples.default_tests import Check, SmallSampleRule
from incomplete_ct.inference.small_samples.resampling import can_bootstrap
from incomplete_ct.inference.tables.point_fit import PointFit

# The p-value of equal response below which a test that presumes it warns; and above which the
# default may presume it, which is high since small samples seldom show a difference.
_UNEQUAL, _ALIKE = 0.01, 0.2


class _Ungrouped(NamedTuple):
    """The patterns pooled over the groups, with their counts; `groups` holds the groups' sizes."""

    codes: Array
    counts: Array
    groups: Array


def outcome_tests(axis: int, *, random: bool, iterate: bool) -> FamilyOfTests:
    """Give the tests of fractional imputation, and the permutation, corrected and naive tests.

    `axis` is the group's place in the working table. If the table is one `random` imputation,
    each resample is too. `iterate` says whether the imputation was iterated to convergence.
    """
    statistic = partial(_imputed_deviance, random=random)
    one_step = replace(bootstrap_of_deviance(mcar=False), statistic=statistic)
    tests: dict[str, Test] = {
        **families.CORRECTED,
        "bootstrap": bootstrap_at_maximum if iterate else one_step,
        "permutation": partial(permutation, axis=axis, random=random),
        "corrected": partial(corrected, axis=axis, random=random),
        "naive": naive,
    }
    resampled: dict[str, Check] = {
        "permutation": partial(_can_permute, axis=axis),
        "bootstrap": can_bootstrap,
    }
    rule = SmallSampleRule("pearson", resampled, complete_counts=_complete_counts)
    return FamilyOfTests(tests, rule)


def _complete_counts(table: PointFit, margin: Margin) -> Array:
    return margin.take(table.complete_counts())


def _can_permute(table: PointFit, hypothesis: NestedHypothesis, *, axis: int) -> bool:
    """Tell whether permutation may be the default: known groups, whole counts, like response."""
    possible = _has_groups(table, axis) and _same_cells(table, axis) and is_whole(table.counts)
    return possible and _equal_response(table, axis) > _ALIKE


def _imputed_deviance(
    table: PointFit,
    hypothesis: NestedHypothesis,
    full: Allocation,
    rng: np.random.Generator,
    *,
    random: bool,
) -> BatchStatistic:
    """Make the bootstrap's statistic, which imputes each resample and takes its G²."""
    impute = _imputation(table, table.rough(table.solver, full), rng, random)

    def statistic(counts: Array) -> Array:
        tables = hypothesis.margin.take(impute(counts))
        return hypothesis.signed(hypothesis.deviance(tables), tables)

    return statistic


def _imputation(
    table: PointFit, solver: Solver, rng: np.random.Generator, random: bool
) -> Callable[[Array], Array]:
    """Make the function from a batch of counts to their tables of the outcome by the group."""
    imputer = Imputer(solver.allocation, np.zeros(solver.allocation.n_patterns))

    def impute(counts: Array) -> Array:
        theta = solver.solve(counts).theta
        if not random:
            return table.view.take(theta * table.nobs)
        drawn = imputer.draw(solver.fractions(counts, theta), rng, counts.astype(np.int64))
        return table.view.take(imputer.to_table.take(drawn))

    return impute


def _has_groups(table: PointFit, axis: int) -> bool:
    """Tell whether every unit's group is known."""
    allocation = table.solver.allocation
    return bool((allocation.codes[:, axis] < allocation.shape[axis]).all())


def _same_cells(table: PointFit, axis: int) -> bool:
    """Tell whether every group that occurs has the same possible cells."""
    model = table.solver.model
    by_group = np.moveaxis(model.support.reshape(model.shape), axis, 0).reshape(
        model.shape[axis], -1
    )
    return len(np.unique(by_group[np.any(by_group, 1)], axis=0)) == 1


def _equal_response(table: PointFit, axis: int) -> float:
    """Test that the groups have equal response rates, overall and in strata; give the smaller p."""
    allocation = table.solver.allocation
    always = allocation.shown.all(0) & (np.arange(len(allocation.shape)) != axis)
    columns = allocation.complete[:, None], allocation.codes[:, [axis]]
    overall = association(*columns, table.counts)
    within = association(*columns, table.counts, allocation.codes[:, always])
    return min(overall.pvalue, within.pvalue)


def _pooled(table: PointFit, axis: int, method: str) -> _Ungrouped:
    """Pool the groups, as the null allows, and warn if their response rates differ."""
    if not _has_groups(table, axis):
        raise InferenceError(f"method={method!r} needs every unit's group. Use method='pearson'.")
    if not _same_cells(table, axis):
        raise InferenceError(
            f"method={method!r} takes the groups as exchangeable, and a structural zero holds in "
            "some of them only. Use method='bootstrap' or method='pearson'."
        )
    if _equal_response(table, axis) <= _UNEQUAL:
        warn(
            f"The groups differ in how often they respond, and method={method!r} presumes "
            "that they do not. Use method='pearson'.",
            InferenceWarning,
        )
    allocation = table.solver.allocation
    codes = allocation.codes.copy()
    codes[:, axis] = 0
    groups = np.bincount(allocation.codes[:, axis], table.counts, allocation.shape[axis])
    return _Ungrouped(*merge_rows(codes, allocation.label_shape, table.counts), groups)


def naive(table: PointFit, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Give Pearson's X² of the imputed table as if it were observed, which rejects too often."""
    small = hypothesis.margin.take(table.theta)
    name = "Uncorrected chi-square test (invalid: it takes imputed values as observed)"
    value = float(hypothesis.pearson(small * table.nobs))
    return Statistic(name, value, hypothesis.df(hypothesis.null.m_step(small)))


def corrected(
    table: PointFit, hypothesis: NestedHypothesis, options: Options, *, axis: int, random: bool
) -> Statistic:
    """Allow for the factor by which imputation inflates X² under the null.

    Notes
    -----
    Let stratum s hold the share w_s of the units, with the response rate π_s and the risk p_s among
    its donors, and let p be the overall risk. X² is divided by::

        1 + Σ_s w_s c_s p_s (1 − p_s) / (p (1 − p))

    where c_s is 1/π_s − 1 for fractional imputation, and 1/π_s − π_s for a random donor. This
    correction is ours, for the inflation that the thesis describes.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 2.
    """
    pooled, own = _pooled(table, axis, "corrected"), table.solver.allocation
    allocation = Allocation(own.masks, pooled.codes)
    outcome = table.view.pull(np.arange(len(table.theta))) // len(pooled.groups)
    coarsened = (allocation.shown & (allocation.codes >= allocation.shape)).any()
    if table.model.shape[0] != 2 or len(response_sets(allocation)[0]) > 2 or coarsened:
        raise InferenceError(
            "The closed-form correction is for a binary outcome and one pattern of missing "
            "components. Use method='pearson' or method='permutation'."
        )
    donors = allocation.complete_table(pooled.counts)
    missing = pooled.counts * ~allocation.complete
    available = allocation.forward(donors)
    if (missing[available == 0] > 0).any():
        raise InferenceError(
            "A stratum has no donor, so its response rate is zero. Use method='pearson'."
        )
    risk = allocation.forward(donors * outcome) / available
    rate = available / (available + missing)
    overall = risk @ pooled.counts / table.nobs
    weight = (available + missing) / table.nobs * (1 / rate - (rate if random else 1))
    factor = 1 + ratio(weight @ (risk * (1 - risk)), overall * (1 - overall))
    name = f"Chi-square test, corrected by the factor {factor:.4f}"
    return replace(naive(table, hypothesis, options), name=name, inflation=float(factor))


def permutation(
    table: PointFit, hypothesis: NestedHypothesis, options: Options, *, axis: int, random: bool
) -> Statistic:
    """Test by permuting the group, and imputing again after each permutation.

    Notes
    -----
    The statistic is Pearson's X² of the imputed table. Permuting units is the same as drawing a
    table of patterns by groups that has the observed margins, so the cost does not grow with the
    sample.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 2, algorithm 1.
    """
    require_units(table.counts, "permutation")
    pooled, rng = _pooled(table, axis, "permutation"), options.generator()
    codes = np.repeat(pooled.codes, len(pooled.groups), axis=0)
    codes[:, axis] = np.tile(np.arange(len(pooled.groups)), len(pooled.codes))
    full = Allocation(table.solver.allocation.masks, codes)
    # At full precision, since a rough solver would break ties with the observed table.
    impute = _imputation(table, replace(table.solver, allocation=full), rng, random)

    def draw(size: int) -> Array:
        units = shuffled_tables(pooled.counts, pooled.groups, size, rng).reshape(size, -1)
        tables = hypothesis.margin.take(impute(units.astype(float)))
        return hypothesis.signed(hypothesis.pearson(tables), tables)

    total = options.n_resamples or PERMUTATIONS
    draws = resample(draw, total, full.cost, options)
    observed = naive(table, hypothesis, options)
    return Resampled("Permutation chi-square test", observed.value, observed.df, draws=draws)
