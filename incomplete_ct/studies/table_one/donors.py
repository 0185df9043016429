"""The columns of a baseline table that lack the observed values from which to impute."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.arrays import Array
from incomplete_ct.exceptions import IdentificationWarning
from incomplete_ct.inference.small_samples.pseudo_counts import SPARSE
from incomplete_ct.studies.table_one.sample import Sample

# All of a level's units lack a column by design, and not by accident, if the chance is below this.
_BY_ACCIDENT = 1e-4


def _at_each_level(sample: Sample, name: Hashable, marked: Array) -> Array:
    """Count the `marked` units at each level of a categorical column."""
    codes, size = sample.values(name), len(sample.categories[name].levels)
    return np.bincount(np.nan_to_num(codes, nan=size).astype(int), marked, size + 1)[:-1]


def levels_without(sample: Sample, name: Hashable, lacking: Array) -> list[str]:
    """Name the levels of a column whose units are all `lacking` another, and not by accident."""
    if name not in sample.categories or not lacking.any():
        return []
    units = sample.weights.units
    sizes, seen = (_at_each_level(sample, name, own) for own in (units, units * ~lacking))
    elsewhere = (units @ lacking - sizes + 1) / (units.sum() - sizes + 2)
    apart = (seen == 0) & (np.clip(elsewhere, 0, 1) ** sizes < _BY_ACCIDENT)
    return [f"{name}={level}" for level in sample.categories[name].index[apart]]


def inapplicable(name: Hashable, levels: Sequence[str]) -> list[str]:
    """Give a warning's text, in a list, if there are `levels_without` a column."""
    text = (
        f"Nobody with {listing(levels, 4)} shows {name!r}, so their imputations rest on the model "
        "alone. If it does not apply to them, leave them out, give them a level that says so, or "
        "pass method='observed'."
    )
    return [text] * bool(levels)


def imputable(sample: Sample, names: Sequence[Hashable]) -> tuple[list[Hashable], list[str]]:
    """Leave out the columns that a whole group lacks; warn of those, and of other thin evidence."""
    kept, doubts, units = [], [], sample.weights.units
    for name in names:
        lacking = np.isnan(sample.values(name))
        sizes, seen = (sample.by_group(own)[1:] for own in (units, units * ~lacking))
        groups = np.array([f"{sample.by}={level}" for level in sample.levels], object)
        if sizes[seen == 0].sum() >= SPARSE:
            doubts.append(
                f"Nobody with {listing(groups[(seen == 0) & (sizes > 0)], 4)} shows {name!r}, so "
                "it is not imputed, and is described where it is observed."
            )
            continue
        kept.append(name)
        others = (other for other in sample.categories if other not in (name, sample.by))
        apart = [level for other in others for level in levels_without(sample, other, lacking)]
        doubts += inapplicable(name, apart)
        if (thin := (seen < SPARSE) & (seen < sizes / 2)).any():
            doubts.append(
                f"Under five units with {listing(groups[thin], 4)} show {name!r}, so its "
                "imputations there rest mostly on the other groups. Merge groups, or pass "
                "method='observed'."
            )
    return kept, [warn(doubt, IdentificationWarning) for doubt in doubts]
