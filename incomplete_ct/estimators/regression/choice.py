"""The choice between one joint table and regressions."""

from incomplete_ct._checks import check_choice
from incomplete_ct._typing import FitMethod
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.cells import SMALL_TABLE, can_hold
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.numeric import is_too_fine
from incomplete_ct.exceptions import OptionError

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
