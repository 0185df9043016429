"""Any function of the cell probabilities that a user writes."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import cell_index, describe_event
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.estimates import Estimand
from incomplete_ct.inference.labelled import LabelledEstimates, with_wald_intervals
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array, arbitrary
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.views import leading
from incomplete_ct.likelihood.linearisation import ModelCoordinates
from incomplete_ct.measures.score_interval import with_score_interval
from incomplete_ct.measures.sparseness import turns_on_thin_cells

# The relative step of a central difference, which balances its truncation against rounding; and
# the share of a typical change below which a change is rounding alone.
_STEP, _NOISE = 1e-5, 1e-8
_TRACED_CELLS = 12  # the most for a score interval, which calls the function often for each cell
_SKEWED = 10  # Wald's interval is too short for a count of fewer units


def transform(table: Table, function: Callable[[pd.Series], Any]) -> LabelledEstimates:
    """Estimate a user's function of the cell probabilities."""
    estimand, index = user_estimand(table, function)
    found = with_wald_intervals(
        "Function of the cells", index, table.uncertainty.estimate(estimand)
    )
    if len(index) == 1 and len(table.theta) <= _TRACED_CELLS and not table.restricted:
        with contextlib.suppress(Exception):  # the function need only work near the estimate
            wider = with_score_interval(found.interval, table, estimand, found.marginals, _SKEWED)
            return replace(found, interval=wider)
    message = (
        "The function turns on cells with few complete units, so Wald's interval may be too "
        "short. Use probability(), or another measure with an interval of its own."
    )
    return (
        replace(found, findings=(Finding("sparse_table", message),))
        if turns_on_thin_cells(table, estimand)
        else found
    )


def user_estimand(table: Table, function: Callable[[pd.Series], Any]) -> tuple[Estimand, pd.Index]:
    """Make an estimand of a function of the Series of probabilities, and give its values' labels.

    It is differentiated by central differences, since it may not accept complex numbers.
    """
    if not callable(function):
        raise OptionError("Pass a function of params, such as lambda p: p.iloc[0] / p.iloc[1].")
    index, model = cell_index(table.variables), table.model

    def call(theta: Array) -> Any:
        found = function(pd.Series(theta, index, copy=True))
        return pd.Series(found) if isinstance(found, dict) else found

    def numbers(theta: Array) -> Array:
        found = _labelled_like(example, call(theta))
        if found is not None:
            with contextlib.suppress(TypeError, ValueError):
                return np.array(found, float).ravel()
        raise OptionError(f"The function must return numbers, not {found!r}.")

    def slope(theta: Array, move: Array) -> Array:
        return (numbers(theta * (1 + move)) - numbers(theta * (1 - move))) / 2

    def derivative(theta: Array) -> Array:
        slopes = np.zeros((len(labels), len(theta)))
        if model.saturated:
            for cell in np.flatnonzero(theta).tolist():
                move = np.eye(1, len(theta), cell)[0] * _STEP
                slopes[:, cell] = slope(theta, move) / (_STEP * theta[cell])
            return slopes
        # The table moves only within its model, which has far fewer directions than cells.
        coefficients = ModelCoordinates(model, theta)
        # What the model holds constant changes by rounding alone, far less than it can elsewhere.
        noise = _NOISE * np.abs(slope(theta, arbitrary(len(theta)) * _STEP))
        for column in range(model.matrix.size):
            move = coefficients.moves(slice(column, column + 1))[0] * (theta > 0)
            if longest := np.abs(move).max():
                change = slope(theta, move * _STEP / longest)
                slopes += np.outer(change * (np.abs(change) > noise) * longest / _STEP, move)
        return slopes

    with np.errstate(all="ignore"):
        example = call(table.theta)
        count = len(numbers(table.theta))
    if not count:
        raise OptionError("The function must return at least one number.")
    labels: pd.Index[Any] = pd.RangeIndex(count)
    if isinstance(example, pd.Series):
        labels = example.index
    elif isinstance(example, pd.DataFrame):
        labels = pd.Index([(r, c) for r in example.index for c in example.columns])
    elif np.ndim(example) == 0:
        labels = pd.Index([describe_event(function, "value")])
    values, slopes = (partial(np.apply_along_axis, each, -1) for each in (numbers, derivative))
    return Estimand(leading(model.shape), values, slopes), labels


def _labelled_like(example: Any, found: Any) -> Any:
    """Put a function's values in the order that they had at the estimate, as after a sort."""
    if not isinstance(found, pd.Series | pd.DataFrame) or type(found) is not type(example):
        return found
    unique = all(axis.is_unique for axis in found.axes)
    return found.reindex_like(cast(Any, example)) if unique else found
