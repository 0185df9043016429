"""A two-way table with its margins, as counts and as shares."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct._checks import check_choice
from incomplete_ct._typing import Normalize
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.data.cells import product_index
from incomplete_ct.data.pattern_counts import unused_name
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.measures.labelled import LabelledEstimates, proportions
from incomplete_ct.inference.tables.two_way import find_pair
from incomplete_ct.inference.variance.estimand import Estimand

# The part of a table with margins that each cell is divided by.
_BASES = {"all": np.s_[..., -1:, -1:], "index": np.s_[..., -1:], "columns": np.s_[..., -1:, :]}


class CrossTable(NamedTuple):
    """The `shares` of each cell and margin, and their `counts` as a frame.

    `is_base` marks the entries that the others are divided by, and so are one.
    """

    shares: LabelledEstimates
    counts: pd.DataFrame
    is_base: Array


def crosstab(fit: Fit, a: Hashable, b: Hashable, normalize: Any) -> CrossTable:
    """Estimate a two-way table, as shares of all units, of each row or of each column."""
    normalize = "all" if normalize is None or normalize is True else normalize
    check_choice(normalize, Normalize, "normalize")
    table = fit.distribution.table_of(find_pair(fit.distribution, a, b))
    shape, base = table.model.shape, _BASES[normalize]
    rows, columns = (np.vstack([np.eye(size), np.ones(size)]) for size in shape)

    def with_margins(small: Array) -> Array:
        return np.asarray(rows @ small.reshape(*small.shape[:-1], *shape) @ columns.T)

    def shares(small: Array) -> Array:
        full = with_margins(small)
        return np.asarray(full / full[base]).reshape(*small.shape[:-1], -1)

    axes = [
        pd.Index([*v.levels, unused_name("Total", v.levels)], dtype=object, name=v.name)
        for v in table.variables
    ]
    first, second = (variable.name for variable in table.variables)
    title = {
        "all": f"{first} by {second}",
        "index": f"{second} within each level of {first}",
        "columns": f"{first} within each level of {second}",
    }[normalize]
    found = proportions(title, product_index(axes), table, Estimand(leading(shape), shares))
    counts = pd.DataFrame(with_margins(table.theta) * fit.population, axes[0], axes[1])
    is_base = np.zeros(counts.shape, bool)
    is_base[base] = True
    return CrossTable(replace(found, notes=fit.count_notes), counts, is_base)
