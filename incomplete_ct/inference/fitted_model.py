"""What a fit's formula says: its coefficients, and the tests that compare it with others."""

from dataclasses import dataclass
from typing import Protocol, cast

from incomplete_ct._typing import Names
from incomplete_ct.core.arrays import Axes
from incomplete_ct.core.models.loglinear import maximal
from incomplete_ct.data.formula import Formula
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.family import FamilyOfTests
from incomplete_ct.inference.hypotheses.nested import independence, independent_groups, submodel
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options
from incomplete_ct.inference.measures.coefficients import FormulaCoefficients, of_table
from incomplete_ct.inference.small_samples.sparseness import warn_if_cells_outnumber_units
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.table import Refittable, Table


class FittedModel(Protocol):
    """A log-linear model, a selection model or a regression, once it is fitted."""

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that the variables `a` are independent of `b`, conditionally on those `given`."""

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one; `words` states the null hypothesis."""

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the saturated one; `words` states the null hypothesis."""

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors, or else the variables' independence."""


@dataclass(frozen=True)
class LogLinearFit:
    """A log-linear or logit model of a table.

    `extended` is the table with the indicators of missingness, if the formula has them.
    """

    formula: Formula
    distribution: Distribution
    tests: FamilyOfTests
    extended: Table | None = None

    @property
    def _modelled(self) -> Table:
        return self.extended or self.distribution.whole

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""
        found = of_table(self._modelled, self.formula)
        self._warn_if_lacking()
        return found

    def _warn_if_lacking(self) -> None:
        """Warn if the model is the full table, and imputations have kept less."""
        if len(self.formula.generators) == 1:
            self.distribution.warn_if_lacking(range(len(self.distribution.variables)))

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that the variables `a` are independent of `b`, conditionally on those `given`."""
        return independence_test(self.distribution, self.tests, (a, b, given), options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors, or else the variables' independence."""
        # In a logit model, the predictors' association among themselves is no finding.
        response, *predictors = self.formula.names
        a, b = (response, predictors) if self.formula.has_response else (None, None)
        return self.independence(a, b, None, options)

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        table = self.distribution.whole
        hypothesis = submodel(table, self._terms_of(smaller), words)
        self._warn_if_lacking()
        return self.tests.run(table, hypothesis, options)

    def _terms_of(self, smaller: Formula) -> tuple[Axes, ...]:
        """Give a smaller model's terms in this one's numbering of the variables."""
        if smaller.regression_only:
            raise InferenceError(
                f"{self.formula.text!r} was fitted as a table, which cannot hold "
                f"{smaller.regression_only}. Fit it with method='regression', and call "
                "larger.compare_lr_test(smaller)."
            )
        mine = [(f.name, f.indicator) for f in self.formula.factors]
        theirs = [(f.name, f.indicator) for f in smaller.factors]
        terms = tuple(tuple(mine.index(theirs[v]) for v in term) for term in smaller.generators)
        dropped = len(theirs) < len(mine)
        if dropped:  # such a predictor stays in the table, free of the response alone
            terms = maximal([*terms, range(1, len(mine))])
        model, null = self._modelled.model, self._modelled.model_of(terms)
        if not model.contains(terms) or not (
            dropped or null.dimension(model.support) < model.dimension(model.support)
        ):
            raise not_nested(smaller, self.formula)
        return terms

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the saturated one."""
        if len(self.formula.generators) == 1 or self.distribution.whole.model.saturated:
            raise already_saturated()
        terms = self.distribution.whole.model.generators
        return goodness_of_fit(self.distribution, terms, self.tests, words, options)


def independence_test(
    distribution: Distribution,
    tests: FamilyOfTests,
    names: tuple[Names, Names, Names],
    options: Options,
) -> HypothesisTest:
    """Test that the first two of `names` are independent given the third, in a table of a fit."""
    groups, strata = independent_groups(distribution, *names)
    table = distribution.enclosing(*groups, strata)
    found = tests.run(table, independence(table, *names), options)
    # Pairs show mutual dependence, and the Pearson bootstrap takes the observed counts alone.
    joint = len(sum(groups, strata)) > 2 and (strata or len(groups) == 2)
    if joint and found.method != "pearson_bootstrap":
        distribution.warn_if_lacking(*groups, strata)
    return found


def goodness_of_fit(
    distribution: Distribution,
    terms: tuple[Axes, ...],
    tests: FamilyOfTests,
    words: str,
    options: Options,
) -> HypothesisTest:
    """Test the log-linear model with these `terms` against the saturated model."""
    table = cast(Refittable, distribution.whole)
    if options.method not in (None, "bootstrap", "pearson_bootstrap"):  # a default warns itself
        warn_if_cells_outnumber_units(table)
    full = table.with_terms([tuple(range(len(table.variables)))])
    return tests.run(full, submodel(full, terms, words), options)


def already_saturated() -> InferenceError:
    """Make the error for a goodness-of-fit test of a saturated model."""
    return InferenceError(
        "The model is saturated, so it fits exactly. Use test_independence(), or call "
        "test_fit() on a formula with fewer terms."
    )


def not_nested(smaller: Formula, larger: Formula) -> InferenceError:
    """Make the error for two models that no likelihood ratio compares."""
    first = "fit both with method='regression' and " if larger.has_response else ""
    return InferenceError(
        f"{smaller.text!r} is not a smaller model inside {larger.text!r}. "
        f"Call larger.compare_lr_test(smaller), or {first}compare aic."
    )
