"""Tests of a composite outcome against its group (Olson Hunt 2014, chapter 2)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from incomplete_ct._checks import warn
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, merge_rows, ratio
from incomplete_ct.core.fefi import FractionalImputation
from incomplete_ct.core.sampling import Imputer, response_sets, shuffled_tables
from incomplete_ct.core.views import Grouping
from incomplete_ct.exceptions import InferenceError, InferenceWarning
from incomplete_ct.inference.batteries import resampling
from incomplete_ct.inference.batteries.base import Battery, Options, smallest_expected, warn_sparse
from incomplete_ct.inference.hypothesis import Resampled, Statistic
from incomplete_ct.inference.question import Question
from incomplete_ct.inference.screening import association
from incomplete_ct.inference.table import Solved

_UNEQUAL = 0.01


class _Pooled(NamedTuple):
    """The patterns with the group put at its first level, and the size of each group."""

    codes: Array
    counts: Array
    groups: Array


@dataclass(frozen=True)
class OutcomeTests(Battery):
    """`axis` is the group's place in the working table; `random` is for one random imputation."""

    axis: int
    random: bool

    def methods(self, table: Solved) -> list[str]:
        """List the tests that are valid here."""
        return [*super().methods(table), "permutation", "corrected", "naive"]

    def default(self, table: Solved, question: Question) -> str:
        """Pick the test that holds its level."""
        smallest = smallest_expected(question, question.margin.take(table.complete_counts()))
        if smallest >= 10:
            return "pearson"
        if (
            self._has_groups(table)
            and resampling.is_whole(table.counts)
            and self._equal_response(table)
        ):
            return "permutation"
        if smallest < 5:
            warn_sparse(
                f"A cell expects only {smallest:.2g} complete units, and the groups cannot be "
                "permuted",
                "Merge sparse levels",
            )
        return "pearson"

    def _has_groups(self, table: Solved) -> bool:
        allocation = table.solver.allocation
        return bool((allocation.codes[:, self.axis] < allocation.shape[self.axis]).all())

    def _equal_response(self, table: Solved) -> bool:
        allocation = table.solver.allocation
        always = allocation.shown.all(0) & (np.arange(len(allocation.shape)) != self.axis)
        columns = allocation.complete[:, None], allocation.codes[:, [self.axis]]
        overall = association(*columns, table.counts)
        within = association(*columns, table.counts, allocation.codes[:, always])
        return min(overall.pvalue, within.pvalue) > _UNEQUAL

    def _pooled(self, table: Solved, method: str) -> _Pooled:
        if not self._has_groups(table):
            raise InferenceError(
                f"method={method!r} needs every unit's group. Use method='pearson'."
            )
        if not self._equal_response(table):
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
        solver = table.solver.rough(full)
        assert isinstance(solver, FractionalImputation)
        imputer = Imputer(full, np.zeros(len(codes)))

        def draw(size: int) -> Array:
            units = shuffled_tables(pooled.counts, pooled.groups, size, rng).reshape(size, -1)
            counts = units.astype(float)
            theta = solver.solve(counts).theta
            tables = theta * table.nobs
            if self.random:
                tables = imputer.to_table.take(
                    imputer.draw(solver.fractions(counts, theta), rng, units)
                )
            return question.pearson(question.margin.take(table.view.take(tables)))

        total = options.n_resamples or resampling.PERMUTATIONS
        draws = resampling.resample(draw, total, full.cost, options)
        observed = self.naive(table, question, options)
        return Resampled("Permutation chi-square test", observed.value, observed.df, draws=draws)
