"""Tests that rest on the observed-data likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from incomplete_ct._checks import check_choice, warn
from incomplete_ct._progress import progress_bar
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, Axes, normalize, ratio
from incomplete_ct.core.information import identified_dimension, observed_information
from incomplete_ct.core.likelihood import Likelihood
from incomplete_ct.core.linalg import inverse_root
from incomplete_ct.core.model import LogLinear, Model, saturated
from incomplete_ct.core.sampling import counts_among, expected_under_mar, expected_under_mcar
from incomplete_ct.core.solver import MaximumLikelihood
from incomplete_ct.exceptions import ConvergenceWarning, InferenceError, InferenceWarning
from incomplete_ct.inference.batteries import resampling
from incomplete_ct.inference.batteries.base import DEVIANCE, PEARSON, Battery, Options
from incomplete_ct.inference.hypothesis import HypothesisTest, Statistic
from incomplete_ct.inference.question import Question
from incomplete_ct.inference.table import Solved, Table

_EXACT_CELLS = 2_000
_MOST_PULL = 12


def _solver(table: Solved) -> MaximumLikelihood:
    """Give the table's solver without its prior, which has no place in a test."""
    assert isinstance(table.solver, MaximumLikelihood)
    return table.solver if table.solver.prior is None else replace(table.solver, prior=None)


def _maximum(table: Solved, model: Model | None = None, progress: bool | None = False) -> Array:
    """Maximise the likelihood under a model, by default the table's own."""
    solver = _solver(table)
    if model is None and solver is table.solver:
        return table.working
    with progress_bar(progress, "Fitting the null") as tick:
        found = solver.for_model(model or solver.model, table.counts).solve(
            table.counts[None], tick
        )
    if not found.converged.all():
        warn(
            "A fit that the test needs did not converge. Raise maxiter= in fit().",
            ConvergenceWarning,
        )
    return found.theta[0]


def _log_ratio(allocation: Allocation, counts: Array, full: Array, null: Array) -> Array:
    """Give twice the difference of two log-likelihoods, without forming either."""
    top, bottom = allocation.forward(full), allocation.forward(null)
    return 2 * (counts * np.log1p(np.maximum(ratio(top - bottom, bottom), -1 + 1e-16))).sum(-1)


@dataclass(frozen=True)
class LikelihoodTests(resampling.BootstrapTests):
    """The likelihood ratio and score tests."""

    aliases: ClassVar[dict[str, str]] = {"pearson": "score"}

    def methods(self, table: Solved) -> list[str]:
        """List the tests that are valid here."""
        return [self.aliases.get(name, name) for name in super().methods(table)]

    @property
    def _large_sample(self) -> str:
        return "lrt"

    def _null(self, table: Solved, question: Question, progress: bool | None) -> tuple[Array, int]:
        """Fit the null, and count the contrasts that the data identify."""
        solver, model = table.solver, resampling.working_null(table, question)
        theta = _maximum(table, model, progress)
        counted = question.counted_cells(question.margin.take(table.view.take(theta)))
        cells = (table.view.pull(question.margin.pull(counted)) > 0) & model.support
        counts = table.counts * solver.used
        full, null = (
            identified_dimension(solver.allocation, counts, m, cells) for m in (solver.model, model)
        )
        return theta, full - null

    def _observed(
        self, table: Solved, question: Question, progress: bool | None = None
    ) -> tuple[Statistic, Array]:
        theta, df = self._null(table, question, progress)
        counts = table.counts * table.solver.used
        value = _log_ratio(table.solver.allocation, counts, _maximum(table), theta)
        return Statistic(DEVIANCE, float(value), df), theta

    def _expected(self, table: Solved, question: Question, null: Array) -> tuple[Allocation, Array]:
        """Pull the null's margins towards even, and its rates of missingness towards equal.

        Noise makes both look more uneven than they are, which empties cells of the resamples and
        makes the test liberal. A few units' pull mends that, and costs nothing in large samples,
        where the likelihood ratio's distribution depends on neither.
        """
        own, counts, cells = table.solver.allocation, table.counts * table.solver.used, null > 0
        pull = min(cells.sum(), _MOST_PULL)
        smoothed = null * table.nobs + 1.5 * pull * normalize(cells * 1.0)
        null = resampling.working_null(table, question).project(smoothed)
        full, equal = expected_under_mcar(own, counts, null)
        if self.mcar:
            return full, equal
        share = pull / (pull + table.nobs)
        return expected_under_mar(
            full, (1 - share) * counts_among(full, own, counts) + share * equal, null
        )

    def _statistic(
        self, table: Solved, question: Question, full: Allocation
    ) -> Callable[[Array], Array]:
        solver = _solver(table).rough(full)
        null = replace(solver, model=resampling.working_null(table, question))
        return lambda counts: _log_ratio(
            full, counts, solver.solve(counts).theta, null.solve(counts).theta
        )

    def lrt(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Compare the two maxima of the likelihood."""
        return self._observed(table, question, options.progress)[0]

    def score(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Test the slope of the likelihood at the null fit (Lipsitz and Fitzmaurice 1996)."""
        theta, df = self._null(table, question, options.progress)
        solver = _solver(table)
        likelihood, tangent = solver.likelihood(table.counts), solver.model.tangent(theta)
        slope = tangent.collapse(likelihood.complete(theta) - likelihood.total * theta)
        complete, observed = observed_information(likelihood, solver.model, theta, tangent)
        whiten = inverse_root(complete, 1e-13)[0]
        kept, vectors = np.linalg.eigh(whiten.T @ observed @ whiten)
        root = whiten @ vectors / np.sqrt(np.maximum(kept, 1e-6))
        if kept.min() < 1e-6:
            # The information that MAR expects is never indefinite.
            if solver.allocation.weights is None:
                likelihood = Likelihood(
                    *expected_under_mar(solver.allocation, likelihood.counts, theta)
                )
            root = inverse_root(likelihood.pattern_gram(theta, tangent))[0]
        return Statistic("Score test", float(((slope @ root) ** 2).sum()), df)


@dataclass(frozen=True)
class CompleteTests(LikelihoodTests):
    """The textbook tests of the complete cases."""

    aliases: ClassVar[dict[str, str]] = {}
    enough: float = 5

    def methods(self, table: Solved) -> list[str]:
        """List the tests that are valid here."""
        return [*super().methods(table), "exact"]

    @property
    def _large_sample(self) -> str:
        return "pearson"

    def _small_sample(self, table: Solved, question: Question) -> str | None:
        small = len(question.null.support) <= _EXACT_CELLS and table.nobs < 1e9
        if small and self._can_draw(table) and resampling.can_shuffle(question):
            return "exact"
        return super()._small_sample(table, question)

    def pearson(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Give X², without a continuity correction."""
        counts = resampling.shown_counts(table, question)
        df = question.df(question.null.project(counts))
        return Statistic(PEARSON, float(question.pearson(counts)), df)

    def exact(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Condition on the margins."""
        return resampling.exact(resampling.shown_counts(table, question), question, options)


@dataclass(frozen=True)
class SelectionTests(Battery):
    """For a model of the indicators too, whose table of what is observed has `observable` cells."""

    observable: int

    def default(self, table: Solved, question: Question) -> str:
        """Pick the test that holds its level."""
        return "wald"

    def compare(
        self, table: Table, terms: tuple[Axes, ...], words: str, options: Options
    ) -> HypothesisTest:
        """Test a smaller model against the table's own."""
        assert isinstance(table, Solved)
        own = table.solver.model
        null = LogLinear(own.shape, terms, own.support)
        df = min(own.dimension(own.support), self.observable - 1) - null.dimension(own.support)
        return self._ratio(table, _maximum(table), _maximum(table, null), df, words, options)

    def goodness(self, table: Table, words: str, options: Options) -> HypothesisTest:
        """Test the model against the table of what is observed."""
        assert isinstance(table, Solved)
        own, solver = table.solver.model, _solver(table)
        free = MaximumLikelihood(solver.allocation, saturated(own.shape, own.support))
        df = self.observable - 1 - own.dimension(own.support)
        return self._ratio(
            table, free.solve(table.counts[None]).theta[0], _maximum(table), df, words, options
        )

    @staticmethod
    def _ratio(
        table: Solved, full: Array, null: Array, df: int, words: str, options: Options
    ) -> HypothesisTest:
        check_choice(options.method, [None, "lrt"], "method")
        value = float(_log_ratio(table.solver.allocation, table.counts, full, null))
        if df < 1:
            raise InferenceError(
                "The model has as many parameters as the observed counts can determine, so no "
                f"degrees of freedom are left; G² is {max(value, 0):.4f}. Compare llf instead."
            )
        if not (
            table.working[table.solver.model.support].all()
            and null[table.solver.model.support].all()
        ):
            warn(
                "A fit is on the boundary, so the chi-square reference is only a guide.",
                InferenceWarning,
            )
        return Statistic(DEVIANCE, value, df).conclude("lrt", words, options.alpha)
