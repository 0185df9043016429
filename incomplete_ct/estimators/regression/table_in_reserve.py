"""Falling back on the joint table for the tests that a fit by regressions lacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from incomplete_ct.data.formula import Formula
from incomplete_ct.inference.fitted_model import FittedModel
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options
from incomplete_ct.inference.measures.coefficients import FormulaCoefficients

_TABLE_TESTS = ("score", "bootstrap", "pearson_bootstrap", "exact", "first_order", "D2", "D3")


@dataclass(frozen=True)
class TableInReserve:
    """A model fitted by regressions, which fits the joint table when a test needs one.

    Attributes
    ----------
    own : FittedModel
        The model fitted by regressions.
    table : callable, optional
        Fits the same formula to the joint table, if one can hold the data.
    independence_tests, comparisons : sequence of str
        The methods that `own` offers, for tests of independence and of nested models.
    tests_its_fit : bool
        Whether `own` has a test against the saturated model.
    """

    own: FittedModel
    table: Callable[[], FittedModel] | None
    independence_tests: Sequence[str]
    comparisons: Sequence[str]
    tests_its_fit: bool

    @cached_property
    def _reserve(self) -> FittedModel:
        return self.own if self.table is None else self.table()

    def _for(self, options: Options, offered: Sequence[str]) -> FittedModel:
        """Pick the table's model if the method asked for is a table's and not among `offered`."""
        return self._reserve if options.method in set(_TABLE_TESTS) - set(offered) else self.own

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""
        return self.own.coefficients()

    def independence(self, a: Any, b: Any, given: Any, options: Options) -> HypothesisTest:
        """Test that variables are independent."""
        return self._for(options, self.independence_tests).independence(a, b, given, options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors, or else the variables' independence."""
        return self.own.overall_test(options)

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        if not (smaller.has_response or self.tests_its_fit):
            return self._reserve.compare(smaller, words, options)
        return self._for(options, self.comparisons).compare(smaller, words, options)

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the saturated one."""
        model = self._for(options, self.comparisons) if self.tests_its_fit else self._reserve
        return model.goodness(words, options)
