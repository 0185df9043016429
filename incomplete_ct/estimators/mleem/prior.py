"""The arguments that give a number for each cell: the prior and the start."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.marginal_loglinear import Model
from incomplete_ct.data.cells import cell_index, in_order_of
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.exceptions import InferenceWarning, OptionError
from incomplete_ct.inference.tables.point_fit import PointFit
from incomplete_ct.results.results import Results

# A prior that adds more than this share of the units is warned of.
_HEAVY_PRIOR = 0.2


def heavy_prior_notes(added: Array, table: PointFit) -> list[str]:
    """Warn of a prior that counts for much beside the data, as any does in a large table."""
    if added.sum() <= _HEAVY_PRIOR * table.nobs:
        return []
    message = (
        f"prior= adds {added.sum():,.0f} units to the {table.nobs:,.0f} observed, so it pulls the "
        "estimates towards its own table and narrows their intervals. Unless it stands for that "
        f"much knowledge, leave it out; prior=1 + 1/{len(table.theta)} adds one unit in all."
    )
    return [warn(message, InferenceWarning)]


def spread(values: Array, data: Dataset, model: Model) -> Array:
    """Share each reported cell's value evenly among its possible working cells."""
    view = leading(model.shape, len(data.reported))
    return view.pull(values / np.maximum(view.take(model.support * 1.0), 1)) * model.support


def by_cell(values: Any, data: Dataset, argument: str, least: float) -> Array:
    """Read one number, or one for each reported cell, matched by label if it has labels."""
    values = values.params if isinstance(values, Results) else values
    index = cell_index(data.reported)
    if isinstance(values, pd.DataFrame) and not all(
        isinstance(a, pd.RangeIndex) for a in values.axes
    ):
        values = values.T.unstack()
    if isinstance(values, pd.Series):
        values = values.set_axis(in_order_of(values.index, index))
        matches = values.index.is_unique and set(values.index) == set(index)
        values = values.reindex(index) if matches else np.nan
    try:
        numbers = np.broadcast_to(np.ravel(values).astype(float), len(index))
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not (np.isfinite(numbers).all() and numbers.min() >= least and numbers.any()):
        raise OptionError(
            f"{argument}= takes finite numbers from {least:g} up: one, or one for each of the "
            f"{len(index)} cells, indexed like params."
        )
    return numbers
