"""The cells of a joint table, as users see them and pick them."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from incomplete_ct.data.variable import Variable, axis_of, shape_of
from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.wording import level_text, listing

Event = Mapping[Any, Any] | Callable[[pd.DataFrame], Any]
# A table of up to this many cells is usable however few its units.
SMALL_TABLE = 256


def can_hold(variables: Sequence[Variable]) -> bool:
    """Tell whether a joint table is within the limits."""
    return math.prod(shape_of(variables)) <= limits.CELLS and len(variables) <= limits.VARIABLES


def check_cells(variables: Sequence[Variable]) -> None:
    """Refuse a joint table that is too large."""
    if not can_hold(variables):
        count = math.prod(shape_of(variables))
        raise LimitError(
            f"The joint table of these {len(variables)} variables has {count:,} cells, and the "
            f"limit is {limits.CELLS:,} cells and {limits.VARIABLES} variables. Of a fit, ask "
            "for margin() or coefficients(). To fit, use fewer variables, with the rest as "
            "auxiliary= of MLEEM or MultipleImputation, or a formula with a response."
        )


def check_tables(variables: Sequence[Variable], m: int) -> None:
    """Refuse a table for each of m imputations, if they are too large."""
    check_cells(variables)
    if m * (cells := math.prod(shape_of(variables))) > limits.PATTERN_CELL_PAIRS:
        raise LimitError(
            f"{m} tables of {cells:,} cells are too many. Of a fit, ask for margin() or "
            "coefficients(). To fit, use fewer variables, with the rest as auxiliary=."
        )


def cell_index(variables: Sequence[Variable]) -> pd.Index:
    """Label the cells, last variable fastest."""
    return product_index([variable.index for variable in variables])


def cell_frame(variables: Sequence[Variable]) -> pd.DataFrame:
    """Make the frame, one cell a row, that users' functions receive."""
    columns: dict[Hashable, Any] = {}
    grid = np.indices(shape_of(variables), np.int16).reshape(len(variables), -1)
    for variable, codes in zip(variables, grid, strict=True):
        # Plain text would compare by the alphabet, against its declared order.
        is_text = len(variable.levels) > 2 and isinstance(variable.levels[0], str)
        if is_text and variable.order != "none":
            columns[variable.name] = pd.Categorical.from_codes(codes, variable.index, ordered=True)
        else:
            columns[variable.name] = variable.index.take(codes)
    return pd.DataFrame(columns)


def evaluate(
    function: Callable[[pd.DataFrame], Any], variables: Sequence[Variable], what: str
) -> Any:
    """Call a user's function on the frame of cells, and check that it gives one value a cell.

    `what` names the function in error messages.
    """
    cells = cell_frame(variables)
    try:
        values = function(cells)
    except (KeyError, AttributeError, TypeError) as error:
        raise OptionError(
            f"{what} failed on the frame of cells, whose columns are "
            f"{listing(v.name for v in variables)}: {error!r}"
        ) from error
    if np.shape(values) != (len(cells),):
        raise OptionError(
            f"{what} must return one value for each of the {len(cells)} rows of the frame that "
            f"it is given, not something of shape {np.shape(values)}."
        )
    return values.reindex(cells.index) if _shuffled(values, cells) else values


def _shuffled(values: Any, cells: pd.DataFrame) -> bool:
    return isinstance(values, pd.Series) and set(values.index) == set(cells.index)


def select_cells(variables: Sequence[Variable], event: Event, argument: str) -> Array:
    """Mark the cells in an event: ``{column: level or levels}``, or a function of the cells."""
    if callable(event):
        chosen = np.asarray(evaluate(event, variables, f"The function in {argument}"))
        if not np.isin(chosen, [0, 1]).all():
            raise OptionError(
                f"The function in {argument} must return True or False for each cell."
            )
        return chosen.astype(bool)
    if not isinstance(event, Mapping) or not event:
        raise OptionError(
            f"{argument} takes {{column: level}} or a function of the frame of cells, not "
            f"{event!r}."
        )
    chosen = np.ones(shape_of(variables), bool)
    for name, wanted in event.items():
        axis = axis_of(variables, name)
        several = wanted if isinstance(wanted, list | set | tuple | np.ndarray) else [wanted]
        others = np.ones(chosen.shape[axis], bool)
        others[[variables[axis].position(level) for level in several]] = False
        np.moveaxis(chosen, axis, 0)[others] = False
    return chosen.ravel()


def describe_event(event: object, unnamed: str = "event") -> str:
    """Give an event's label, such as ``a=1, b=2`` or its function's name."""
    if isinstance(event, Mapping):
        return ", ".join(f"{name}={level}" for name, level in event.items())
    return getattr(event, "__name__", unnamed).replace("<lambda>", unnamed)


def product_index(levels: Sequence[pd.Index]) -> pd.Index:
    """Label every combination of some indexes, last fastest."""
    if len(levels) == 1:
        return levels[0].copy()
    codes = np.indices([len(level) for level in levels], np.int32).reshape(len(levels), -1)
    names = [level.name for level in levels]
    return pd.MultiIndex(cast(Any, levels), list(codes), names=names, verify_integrity=False)


def index_in_order(
    labels: Sequence[tuple[Hashable, ...]], names: Sequence[str | None]
) -> pd.MultiIndex:
    """Make an index whose levels are in the order in which they first occur."""
    columns = (
        pd.Series(_apart_from_numbers(part), dtype=object) for part in zip(*labels, strict=True)
    )
    codes, levels = zip(*map(pd.factorize, columns), strict=True)
    return pd.MultiIndex(levels, codes, names=list(names))


def _apart_from_numbers(labels: Sequence[Hashable]) -> list[Hashable]:
    """Write booleans as text if 0 or 1 is a label too, since an index would take them as one."""
    clashes = any(label in (0, 1) and not isinstance(label, bool) for label in labels)
    return [str(label) if clashes and isinstance(label, bool) else label for label in labels]


def versus(name: Hashable, levels: Sequence[Hashable]) -> pd.Index:
    """Label each later level against the first."""
    return pd.Index(
        [f"{level_text(level)} vs {level_text(levels[0])}" for level in levels[1:]],
        dtype=object,
        name=name,
    )


def in_order_of(labels: pd.Index, cells: pd.Index) -> pd.Index:
    """Reorder the levels of a MultiIndex to match `cells`, if both name the same variables."""
    same = labels.nlevels == cells.nlevels and set(labels.names) == set(cells.names)
    if isinstance(labels, pd.MultiIndex) and same and labels.names != cells.names:
        return labels.reorder_levels(cells.names)
    return labels
