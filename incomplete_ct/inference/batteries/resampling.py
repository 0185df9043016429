"""Reference distributions for small tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from incomplete_ct._progress import progress_bar
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, chunks
from incomplete_ct.core.model import Extended, LogLinear, Model, hierarchical
from incomplete_ct.core.replication import draw_counts
from incomplete_ct.core.sampling import expected_under_mar, expected_under_mcar, shuffled_tables
from incomplete_ct.core.views import Margin
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.batteries.base import (
    Battery,
    Options,
    smallest_expected,
    warn_sparse,
)
from incomplete_ct.inference.hypothesis import Resampled, Statistic
from incomplete_ct.inference.question import Question
from incomplete_ct.inference.table import Solved

BOOTSTRAPS, PERMUTATIONS = 999, 9_999

_AFFORDABLE = 5_000


def resample(draw: Callable[[int], Array], total: int, width: int, options: Options) -> Array:
    """Collect statistics a batch at a time; `width` is the numbers that one resample takes."""
    parts = []
    with progress_bar(options.progress, "Resampling", total) as tick:
        for part in chunks(total, 8 * width):
            parts.append(draw(part.stop - part.start))
            tick(len(parts[-1]))
    return np.concatenate(parts)


def is_whole(counts: Array) -> bool:
    """Tell whether units can be drawn in these numbers."""
    return bool(np.allclose(counts, np.rint(counts), rtol=0, atol=1e-9))


def require_units(counts: Array, method: str) -> None:
    """Refuse fractional counts."""
    if not is_whole(counts):
        raise InferenceError(
            f"method={method!r} draws units, so freq_weights= must be whole numbers. For sampling "
            "weights, fit with design=SurveyDesign(weights)."
        )


def shown_counts(table: Solved, question: Question) -> Array:
    """Give the margin's counts among the units that show all of it."""
    allocation, axes = table.solver.allocation, list(question.margin.axes)
    codes = allocation.codes[:, axes]
    shown = (codes < question.margin.sizes).all(1) & table.solver.used
    cells = np.ravel_multi_index(tuple(codes[shown].T), question.margin.sizes)
    return np.bincount(cells, table.counts[shown], math.prod(question.margin.sizes)) * 1.0


def working_null(table: Solved, question: Question) -> Model:
    """Make the null model of the working table, which leaves its other variables free."""
    model = table.solver.model
    if isinstance(table.view, Margin):
        return hierarchical(model.shape, question.null_terms, model.support)
    reported = LogLinear(table.model.shape, question.null_terms, table.model.support)
    return Extended(model.shape, table.view, reported, model.support)


@dataclass(frozen=True)
class BootstrapTests(Battery):
    """The corrected tests, and a parametric bootstrap from the null fit.

    Attributes
    ----------
    mcar : bool
        Whether resamples are missing completely at random, or each pattern at its own rate.
    enough : float
        The smallest expected count of complete units at which a chi-square is trusted.
    """

    mcar: bool = False
    enough: float = 10

    def methods(self, table: Solved) -> list[str]:
        """List the tests that are valid here."""
        return super().methods(table) + ["bootstrap"] * (table.solver.allocation.weights is None)

    def default(self, table: Solved, question: Question) -> str:
        """Pick the test that holds its level."""
        smallest = smallest_expected(question, self._complete_counts(table, question))
        if smallest >= self.enough:
            return self._large_sample
        small_sample = self._small_sample(table, question)
        if small_sample is None and smallest < 5:
            warn_sparse(
                f"A cell expects only {smallest:.2g} complete units",
                "Merge sparse levels, or try method='bootstrap'",
            )
        return small_sample or self._large_sample

    @property
    def _large_sample(self) -> str:
        return "pearson"

    def _small_sample(self, table: Solved, question: Question) -> str | None:
        work = table.solver.allocation.cost
        if not (question.null.closed_form and question.alternative.closed_form):
            work *= 4
        possible = "bootstrap" in self.methods(table) and self._can_draw(table)
        return "bootstrap" if possible and work <= _AFFORDABLE else None

    def _can_draw(self, table: Solved) -> bool:
        return is_whole(table.counts)

    def bootstrap(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Refer a statistic to its values in samples drawn from the null fit."""
        if not self._can_draw(table):
            require_units(table.counts, "bootstrap")
        observed, null = self._observed(table, question)
        full, expected = self._expected(table, question, null)
        statistic, rng = self._statistic(table, question, full), options.generator()
        draws = resample(
            lambda size: statistic(draw_counts(expected, size, rng)),
            options.n_resamples or BOOTSTRAPS,
            full.cost,
            options,
        )
        name = f"{observed.name}, parametric bootstrap"
        return Resampled(name, observed.value, observed.df, draws=draws)

    def _expected(self, table: Solved, question: Question, null: Array) -> tuple[Allocation, Array]:
        """Give the patterns that a resample may have, and their expected counts."""
        expect = expected_under_mcar if self.mcar else expected_under_mar
        return expect(table.solver.allocation, table.counts * table.solver.used, null)

    def _observed(self, table: Solved, question: Question) -> tuple[Statistic, Array]:
        """Give the statistic to resample, and the null's working table."""
        small = question.margin.take(table.theta)
        value, df = question.deviance(small * table.nobs), question.df(question.null.project(small))
        null = working_null(table, question).project(table.working)
        return Statistic("G² of the completed table", float(value), df), null

    def _complete_counts(self, table: Solved, question: Question) -> Array:
        """Give the counts that say whether the sample is small."""
        return shown_counts(table, question)

    def _statistic(
        self, table: Solved, question: Question, full: Allocation
    ) -> Callable[[Array], Array]:
        """Make the function from a batch of counts to that statistic."""
        solver = table.solver.rough(full)
        return lambda counts: question.deviance(
            question.margin.take(table.view.take(solver.solve(counts).theta)) * table.nobs
        )


@dataclass(frozen=True)
class AnchoredTests(BootstrapTests):
    """For counts of which some are estimates, and so not whole."""

    def _can_draw(self, table: Solved) -> bool:
        return True


def can_shuffle(question: Question) -> bool:
    """Tell whether the null is plain independence, whose margins an exact test can fix."""
    if not question.groups or not question.alternative.saturated:
        return False
    support = question.null.support
    return question.null.closed_form and bool(
        (question.null.project(support * 1.0) > 0).sum() == support.sum()
    )


def exact(counts: Array, question: Question, options: Options) -> Statistic:
    """Run Fisher's test: of all tables with these margins, how likely are the less likely."""
    require_units(counts, "exact")
    if not can_shuffle(question):
        raise InferenceError(
            "method='exact' tests independence in the full table without structural zeros. "
            "Use method='bootstrap' here."
        )
    fitted = question.null.project(counts)
    offset = special.gammaln(fitted * counts.sum() + 1).sum()

    def surprise(log_factorials: Any) -> Any:
        return 2 * (log_factorials - offset)

    value, df = float(surprise(special.gammaln(counts + 1).sum())), question.df(fitted)
    strata = np.moveaxis(np.rint(counts).reshape(*question.groups, -1), -1, 0)
    if strata.shape == (1, 2, 2) and counts.sum() < 1e7:
        (row, _), (column, other) = strata[0].sum(1), strata[0].sum(0)
        first = np.arange(max(0, row - other), min(row, column) + 1)
        tables = np.array([first, row - first, column - first, other - row + first])
        draws = surprise(special.gammaln(tables + 1).sum(0))
        return Resampled(
            "Fisher's exact test", value, df, draws=draws, chances=special.softmax(-draws / 2)
        )
    rng = options.generator()

    def draw(size: int) -> Array:
        total = np.zeros(size)
        for stratum in strata:
            margins = [
                np.moveaxis(stratum, v, 0).reshape(k, -1).sum(1)
                for v, k in enumerate(stratum.shape)
            ]
            tables = margins[0]
            for margin in margins[1:]:
                tables = shuffled_tables(tables, margin, size, rng).reshape(size, -1)
            total += special.gammaln(tables + 1).sum(-1)
        return surprise(total)

    draws = resample(draw, options.n_resamples or PERMUTATIONS, len(counts), options)
    return Resampled("Fisher-Freeman-Halton exact test, Monte Carlo", value, df, draws=draws)
