"""The option ``at=``: the values that some columns are set to, for every unit."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data.rows import DAY
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.wording import listing


class Setting(NamedTuple):
    """A column's values in turn, which are the levels of `variable`.

    `values` has them as numbers; or for a category, as positions among all its levels.
    """

    variable: Variable
    values: Array
    is_numeric: bool

    @classmethod
    def of_levels(cls, variable: Variable, positions: Array) -> Setting:
        """Set a category to some of its levels."""
        levels = tuple(variable.levels[position] for position in positions)
        return cls(Variable(variable.name, levels), positions, False)

    @property
    def name(self) -> Hashable:
        """The column's name."""
        return self.variable.name


def read_at(at: Any, column: Callable[[Hashable], Variable | Array]) -> list[Setting]:
    """Read ``{column: values}``; `column` gives a category's variable, or a number's data."""
    found = []
    for name, given in as_mapping(at, "at", "{'age': [50, 70]}").items():
        known = column(name)
        values = (
            pd.Series(list(given), dtype=object).tolist()
            if pd.api.types.is_list_like(given)
            else [given]
        )
        if isinstance(known, Variable):
            setting = Setting.of_levels(known, np.array(list(map(known.position, values)), int))
        else:
            setting = _of_numbers(name, values, known)
        if not values or len(set(setting.values.tolist())) < len(values):
            raise OptionError(f"at= takes one or more values of {name!r}, each of them once.")
        found.append(setting)
    if (count := math.prod(len(each.values) for each in found)) > limits.LEVELS:
        raise LimitError(
            f"at= has {count:,} combinations of values, and the limit is {limits.LEVELS:,}. Ask "
            "for fewer at a time."
        )
    return found


def _as_number(value: Any) -> Any:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / DAY
    return float(value) if isinstance(value, decimal.Decimal) else value


def _of_numbers(name: Hashable, values: list[Any], data: Array) -> Setting:
    values = [_as_number(value) for value in values]
    if strays := [v for v in values if not (isinstance(v, numbers.Real) and math.isfinite(v))]:
        raise OptionError(f"{name!r} is a number, so at= cannot set it to {listing(strays, 3)}.")
    levels = tuple(np.array(values).tolist())
    warn(*outside_findings(name, levels, data))
    return Setting(Variable(name, levels), np.array(levels, float), True)


def outside_findings(name: Hashable, values: Sequence[float], data: Array) -> list[Finding]:
    """Report the `values` that a column is set to, if they lie outside its `data`."""
    low, high = np.nanmin(data), np.nanmax(data)
    outside = [value for value in values if not low <= value <= high]
    message = (
        f"Setting {name!r} to {listing(outside, 3)}, outside the {low:g} to {high:g} of the data, "
        "gives an estimate that rests on the form of the model alone. Check the units."
    )
    return [Finding("prediction_out_of_range", message)] if outside else []


def require_distinct_roles(names: list[Hashable]) -> None:
    """Refuse a column that is two of the outcome, the exposure, a stratum and a set column."""
    for name in names:
        if names.count(name) > 1:
            raise OptionError(f"{name!r} is named twice. Give each variable one role.")


def with_exposure_last(
    settings: list[Setting], exposure: Hashable, every_level: Callable[[], Setting]
) -> list[Setting]:
    """Move the exposure's setting to the end; without one, it takes `every_level`."""
    own = [each for each in settings if each.name == exposure]
    return [*(each for each in settings if each.name != exposure), *(own or [every_level()])]


def needs_values(exposure: Hashable) -> OptionError:
    """Make the error for a numeric exposure that ``at=`` gives no values of."""
    return OptionError(
        f"{exposure!r} is a number, so say which of its values to take, as in "
        f"at={{{exposure!r}: [low, high]}}."
    )
