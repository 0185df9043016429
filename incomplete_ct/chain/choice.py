"""The choice between one joint table and regressions, and the table for tests that need one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from incomplete_ct.data.cells import SMALL_TABLE, can_hold
from incomplete_ct.data.column_kinds import is_too_fine
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.types import FitMethod
from incomplete_ct.measures.coefficients import FormulaCoefficients
from incomplete_ct.results.fit import FittedModel

# A larger table than a small one is kept if it has this many complete units to a cell.
UNITS_TO_A_CELL = 3


def check_method(method: FitMethod, formula: Formula, table_only: str | None) -> None:
    """Refuse options that need both a joint table and a regression.

    `table_only` names an option that was given and that only a table supports, if there is one.
    """
    check_choice(method, FitMethod, "method")
    needs_table = "method='table'" if method == "table" else table_only
    asked = "method='regression'" if method == "regression" else None
    needs_regression = formula.regression_only or asked
    if needs_table and needs_regression:
        raise OptionError(
            f"{needs_table} is for a table of categories, and {needs_regression} for a regression. "
            "Leave out one of the two; C(x) makes a column of numbers categorical."
        )


def has_table(formula: Formula, data: Dataset) -> bool:
    """Tell whether a joint table could hold the model, with any auxiliary numbers as levels."""
    if formula.regression_only or is_too_fine(data.most_numbers, data.weights.units.sum()):
        return False
    return can_hold(data.patterns.variables)


def table_suffices(formula: Formula, data: Dataset) -> bool:
    """Tell whether the columns are categorical, and their joint table small or well filled."""
    numeric = formula.regression_only or data.records.measurements
    return not numeric and is_well_filled(data.patterns, data.weights.units)


def is_well_filled(patterns: PatternCounts, units: Array) -> bool:
    """Tell whether the joint table is small, or has enough complete units to a cell."""
    room = max(SMALL_TABLE, float(units @ patterns.exact.all(1)) / UNITS_TO_A_CELL)
    return can_hold(patterns.variables) and patterns.cells_seen() <= room


_TABLE_TESTS = ("score", "bootstrap", "pearson_bootstrap", "exact", "first_order", "D2", "D3")


@dataclass(frozen=True)
class TableInReserve:
    """A model fitted by regressions, which fits the joint table when a test needs one.

    Attributes
    ----------
    by_regressions : FittedModel
        The model fitted by regressions.
    table : callable, optional
        Fits the same formula to the joint table, if one can hold the data.
    independence_tests, comparisons : sequence of str
        The methods that `by_regressions` offers, for tests of independence and of nested models.
    tests_its_fit : bool
        Whether `by_regressions` has a test against the saturated model.
    """

    by_regressions: FittedModel
    table: Callable[[], FittedModel] | None
    independence_tests: Sequence[str]
    comparisons: Sequence[str]
    tests_its_fit: bool

    @cached_property
    def _reserve(self) -> FittedModel:
        return self.by_regressions if self.table is None else self.table()

    def _for(self, options: Options, offered: Sequence[str]) -> FittedModel:
        """Pick the table's model if the method asked for is a table's and not among `offered`."""
        return (
            self._reserve
            if options.method in set(_TABLE_TESTS) - set(offered)
            else self.by_regressions
        )

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""
        return self.by_regressions.coefficients()

    def independence(self, a: Any, b: Any, given: Any, options: Options) -> HypothesisTest:
        """Test that variables are independent."""
        return self._for(options, self.independence_tests).independence(a, b, given, options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors, or else the variables' independence."""
        return self.by_regressions.overall_test(options)

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        if not (smaller.has_response or self.tests_its_fit):
            return self._reserve.compare(smaller, words, options)
        return self._for(options, self.comparisons).compare(smaller, words, options)

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the saturated one."""
        model = self._for(options, self.comparisons) if self.tests_its_fit else self._reserve
        return model.goodness(words, options)
