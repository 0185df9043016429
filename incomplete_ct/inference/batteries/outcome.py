"""Tests of a composite outcome against its group (Olson Hunt 2014, chapter 2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from incomplete_ct._checks import warn
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, merge_rows, ratio
from incomplete_ct.core.sampling import Imputer, response_sets, shuffled_tables
from incomplete_ct.core.solver import Solver
from incomplete_ct.core.views import Grouping
from incomplete_ct.exceptions import InferenceError, InferenceWarning
from incomplete_ct.inference.batteries import resampling
from incomplete_ct.inference.batteries.base import Options
from incomplete_ct.inference.batteries.fractional import FractionalTests
from incomplete_ct.inference.hypothesis import Resampled, Statistic
from incomplete_ct.inference.question import Question
from incomplete_ct.inference.screening import association
from incomplete_ct.inference.table import Solved

# The p-value of equal response below which a test that presumes it warns; and above which the
# default may presume it, which is high since small samples seldom show a difference.
_UNEQUAL, _ALIKE = 0.01, 0.2


class _Pooled(NamedTuple):
    """The patterns with the group put at its first level, and the size of each group."""

    codes: Array
    counts: Array
    groups: Array


@dataclass(frozen=True, kw_only=True)
class OutcomeTests(FractionalTests):
    """The tests of fractional imputation, and those of the thesis.

    Attributes
    ----------
    axis : int
        The group's place in the working table.
    random : bool
        Whether the table is one random imputation, so that each resample must be too.
    rng : numpy.random.Generator, optional
        While a bootstrap runs, the source of its imputations.
    """

    axis: int
    random: bool
    rng: np.random.Generator | None = None

    def methods(self, table: Solved) -> list[str]:
        """List the tests that are valid here."""
        return [*super().methods(table), "permutation", "corrected", "naive"]

    def _complete_counts(self, table: Solved, question: Question) -> Array:
        return question.margin.take(table.complete_counts())

    def _small_sample(self, table: Solved, question: Question) -> str | None:
        if (
            self._has_groups(table)
            and self._can_draw(table)
            and self._equal_response(table) > _ALIKE
        ):
            return "permutation"
        return super()._small_sample(table, question)

    def bootstrap(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Run the bootstrap with one source for its samples and their imputations."""
        rng = options.generator()
        seeded = replace(self, rng=rng)
        return super(OutcomeTests, seeded).bootstrap(table, question, replace(options, rng=rng))

    def _statistic(
        self, table: Solved, question: Question, full: Allocation
    ) -> Callable[[Array], Array]:
        assert self.rng is not None
        impute = self._imputation(table, table.solver.rough(full), self.rng)
        return lambda counts: question.deviance(question.margin.take(impute(counts)))

    def _imputation(
        self, table: Solved, solver: Solver, rng: np.random.Generator
    ) -> Callable[[Array], Array]:
        """Make the function from a batch of counts to their tables of the outcome by the group."""
        imputer = Imputer(solver.allocation, np.zeros(solver.allocation.n_patterns))

        def impute(counts: Array) -> Array:
            theta = solver.solve(counts).theta
            if not self.random:
                return table.view.take(theta * table.nobs)
            drawn = imputer.draw(solver.fractions(counts, theta), rng, counts.astype(np.int64))
            return table.view.take(imputer.to_table.take(drawn))

        return impute

    def _has_groups(self, table: Solved) -> bool:
        allocation = table.solver.allocation
        return bool((allocation.codes[:, self.axis] < allocation.shape[self.axis]).all())

    def _equal_response(self, table: Solved) -> float:
        """Give the p-value of equal response in the groups, overall and within strata."""
        allocation = table.solver.allocation
        always = allocation.shown.all(0) & (np.arange(len(allocation.shape)) != self.axis)
        columns = allocation.complete[:, None], allocation.codes[:, [self.axis]]
        overall = association(*columns, table.counts)
        within = association(*columns, table.counts, allocation.codes[:, always])
        return min(overall.pvalue, within.pvalue)

    def _pooled(self, table: Solved, method: str) -> _Pooled:
        if not self._has_groups(table):
            raise InferenceError(
                f"method={method!r} needs every unit's group. Use method='pearson'."
            )
        if self._equal_response(table) <= _UNEQUAL:
            warn(
                f"The groups differ in how often they respond, and method={method!r} presumes "
                "that they do not. Use method='pearson'.",
                InferenceWarning,
            )
        allocation = table.solver.allocation
        codes = allocation.codes.copy()
        codes[:, self.axis] = 0
        groups = np.bincount(
            allocation.codes[:, self.axis], table.counts, allocation.shape[self.axis]
        )
        return _Pooled(*merge_rows(codes, allocation.label_shape, table.counts), groups)

    def naive(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Treat the imputed table as if it had been observed."""
        small = question.margin.take(table.theta)
        name = "Uncorrected chi-square test (invalid: it takes imputed values as observed)"
        value = float(question.pearson(small * table.nobs))
        return Statistic(name, value, question.df(question.null.project(small)))

    def corrected(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Allow for the factor by which imputation inflates X² under the null."""
        pooled, own = self._pooled(table, "corrected"), table.solver.allocation
        assert isinstance(table.view, Grouping)
        allocation, outcome = (
            Allocation(own.masks, pooled.codes),
            table.view.group // len(pooled.groups),
        )
        coarsened = (allocation.shown & (allocation.codes >= allocation.shape)).any()
        if table.model.shape[0] != 2 or len(response_sets(allocation)[0]) > 2 or coarsened:
            raise InferenceError(
                "The closed-form correction is for a binary outcome and one pattern of missing "
                "components. Use method='pearson' or method='permutation'."
            )
        donors, missing = (
            allocation.complete_table(pooled.counts),
            pooled.counts * ~allocation.complete,
        )
        available = allocation.forward(donors)
        if (missing[available == 0] > 0).any():
            raise InferenceError(
                "A stratum has no donor, so its response rate is zero. Use method='pearson'."
            )
        risk, rate = (
            allocation.forward(donors * outcome) / available,
            available / (available + missing),
        )
        overall = risk @ pooled.counts / table.nobs
        weight = (available + missing) / table.nobs * (1 / rate - (rate if self.random else 1))
        factor = 1 + ratio(weight @ (risk * (1 - risk)), overall * (1 - overall))
        name = f"Chi-square test, corrected by the factor {factor:.4f}"
        return replace(self.naive(table, question, options), name=name, inflation=float(factor))

    def permutation(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Permute the group and impute again: Algorithm 1, on counts."""
        resampling.require_units(table.counts, "permutation")
        pooled, rng = self._pooled(table, "permutation"), options.generator()
        codes = np.repeat(pooled.codes, len(pooled.groups), axis=0)
        codes[:, self.axis] = np.tile(np.arange(len(pooled.groups)), len(pooled.codes))
        full = Allocation(table.solver.allocation.masks, codes)
        # At full precision, since a rough solver would break ties with the observed table.
        impute = self._imputation(table, replace(table.solver, allocation=full), rng)

        def draw(size: int) -> Array:
            units = shuffled_tables(pooled.counts, pooled.groups, size, rng).reshape(size, -1)
            return question.pearson(question.margin.take(impute(units.astype(float))))

        total = options.n_resamples or resampling.PERMUTATIONS
        draws = resampling.resample(draw, total, full.cost, options)
        observed = self.naive(table, question, options)
        return Resampled("Permutation chi-square test", observed.value, observed.df, draws=draws)
