"""What every battery of tests shares, and the tests that need only a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from incomplete_ct._checks import (
    Seed,
    as_generator,
    check_alpha,
    check_choice,
    check_count,
    listing,
    warn,
)
from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.views import Margin
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError
from incomplete_ct.inference.hypothesis import HypothesisTest, Statistic
from incomplete_ct.inference.measure import Measure
from incomplete_ct.inference.quadratic import rao_scott, wald
from incomplete_ct.inference.question import Question, submodel
from incomplete_ct.inference.table import Table
from incomplete_ct.inference.uncertainty import not_identified

PEARSON, DEVIANCE = "Pearson chi-square test", "Likelihood ratio test"


@dataclass(frozen=True)
class Options:
    """How the user wants a test run."""

    method: str | None = None
    alpha: float = 0.05
    scale: str = "probability"
    n_resamples: int | None = None
    rng: Seed = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice(self.scale, ["probability", "log"], "scale")
        if self.n_resamples is not None:
            check_count(self.n_resamples, "n_resamples")

    def generator(self) -> np.random.Generator:
        """Give the source of randomness."""
        return as_generator(self.rng)


Test = Callable[[Any, Question, Options], Statistic]


class Battery:
    """Wald's test, and the Rao-Scott corrections of G² and X². Subclasses replace and add tests.

    A test is the method that has the name of ``method=``, in lower case.
    """

    aliases: ClassVar[dict[str, str]] = {}

    def methods(self, table: Any) -> list[str]:
        """List the tests that are valid here."""
        return ["wald", "lrt", "pearson"]

    def default(self, table: Any, question: Question) -> str:
        """Pick the test that holds its level."""
        return "pearson"

    def run(self, table: Table, question: Question, options: Options) -> HypothesisTest:
        """Answer a question by the test that the user wants."""
        method, offered = options.method, [*self.aliases, *self.methods(table)]
        if method is None:
            plain = question.nested and options.scale == "probability"
            method = self.default(table, question) if plain else "wald"
        if method not in offered:
            raise OptionError(
                f"method={method!r} is not a test of this fit. Use one of {listing(offered, 20)}."
            )
        name = self.aliases.get(method, method)
        test: Test = getattr(self, name.lower())
        if name not in ("wald", "adjusted_wald", "D1"):
            if options.scale == "log":
                raise OptionError("scale='log' is for Wald tests. Pass method='wald' with it.")
            if not question.nested and method != "pearson":
                raise InferenceError(
                    f"method={method!r} cannot test a margin inside an unsaturated model. Use "
                    "method='wald', or put all the other variables in given=, or fit the full "
                    "table."
                )
            if not question.nested:
                name, test = method, Battery().pearson
        statistic = test(table, question, options)
        if statistic.df <= 0:
            raise not_identified()
        return statistic.conclude(name, question.words, options.alpha)

    def compare(
        self, table: Table, terms: tuple[Axes, ...], words: str, options: Options
    ) -> HypothesisTest:
        """Test a smaller model against the table's own."""
        return self.run(table, submodel(table, terms, words), options)

    def goodness(self, table: Table, words: str, options: Options) -> HypothesisTest:
        """Test the table's model against the saturated one."""
        if table.model.saturated:
            raise InferenceError(
                "The model is saturated, so it fits exactly. Use test_independence(), or call "
                "test_fit() on a formula with fewer terms."
            )
        if table.nobs < table.model.support.sum() and options.method != "bootstrap":
            warn_sparse(
                "There are fewer units than cells", "Compare two models with compare_lr_test"
            )
        full = table.with_terms([tuple(range(len(table.variables)))])
        return self.compare(full, table.model.generators, words, options)

    def wald(self, table: Any, question: Question, options: Options) -> Statistic:
        """Test the departures from the null fit, or the log odds ratios, by their covariance."""
        small = question.margin.take(table.theta)
        fitted = question.null.project(small)
        contrasts = self._contrasts(question, fitted)
        measure = Measure.linear(question.margin, contrasts, on_totals=True)
        if options.scale == "log":
            matrix, unused = contrasts * fitted, fitted == 0
            measure = Measure(
                question.margin,
                lambda tables: np.log(tables + unused) @ matrix.T,
                lambda tables: matrix / tables[..., None, :],
            )
        return wald(table, measure, independent=question.nested)

    def lrt(self, table: Any, question: Question, options: Options) -> Statistic:
        """Correct the G² of the estimated table."""
        return self._corrected(table, question, DEVIANCE, question.deviance)

    def pearson(self, table: Any, question: Question, options: Options) -> Statistic:
        """Correct the X² of the estimated table."""
        return self._corrected(table, question, PEARSON, question.pearson)

    def _corrected(
        self,
        table: Table,
        question: Question,
        name: str,
        function: Callable[[Array], Array],
        **how: bool,
    ) -> Statistic:
        small = question.margin.take(table.theta)
        contrasts = self._contrasts(question, self._weights(question, small))
        value = float(function(small * table.nobs))
        return rao_scott(
            table, Measure.linear(question.margin, contrasts), name, value, len(contrasts), **how
        )

    def _weights(self, question: Question, small: Array) -> Array:
        """Give the table at which design effects are taken."""
        return question.null.project(small)

    @staticmethod
    def _contrasts(question: Question, weights: Array) -> Array:
        contrasts = question.contrasts(weights)
        if not len(contrasts):
            raise not_identified()
        return contrasts


class SurveyTests(Battery):
    """The tests of a survey design, in the forms of R's survey package."""

    def methods(self, table: Any) -> list[str]:
        """List the tests that are valid here."""
        return [*super().methods(table), "adjusted_wald", "first_order"]

    def _weights(self, question: Question, small: Array) -> Array:
        fitted = question.null.project(small)
        return small if small[fitted > 0].all() else fitted

    def adjusted_wald(self, table: Any, question: Question, options: Options) -> Statistic:
        """Allow for the noise in a covariance that few clusters estimate."""
        found = self.wald(table, question, options)
        assert found.df_denom is not None
        left = max(found.df_denom - found.df + 1, 1)
        value = found.value * left / found.df_denom
        return replace(found, name="Adjusted Wald F test", value=value, df_denom=left)

    def first_order(self, table: Any, question: Question, options: Options) -> Statistic:
        """Refer X² to a chi-square times the mean design effect."""
        return self._corrected(table, question, PEARSON, question.pearson, first_order=True)


def smallest_expected(question: Question, counts: Array) -> float:
    """Give the smallest count that the null expects in the margins that the alternative fits."""
    model, expected = question.alternative, question.null.project(counts) * counts.sum()
    views = (Margin(model.shape, term) for term in model.generators)
    return float(min(view.take(expected)[view.take(model.support) > 0].min() for view in views))


def warn_sparse(cause: str, fix: str) -> None:
    """Warn that a chi-square reference is doubtful."""
    warn(f"{cause}, so the chi-square approximation may be poor. {fix}.", InferenceWarning)
