"""A categorical variable: its levels, and how raw values map to them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.labels import Order, of_listed
from incomplete_ct.exceptions import DataError, LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.wording import in_words, listing, suggestion

_FEW_NUMBERS = 20


@dataclass(frozen=True)
class Variable:
    """A variable's levels. Its codes number them, then the coarsened labels, then "missing".

    Attributes
    ----------
    order : str
        How far the order of the levels can be trusted; see `Order`.
    coarse : dict
        The positions of the levels that each coarsened label may be.
    missing_codes : tuple
        Labels that mean missing.
    declared : tuple
        An ordered scale in full, if some of its points never occur and so are not levels.
    categorical : bool
        Whether the column was a Categorical, so that it is handed back as one.
    latent : bool
        Whether it is in no data, as a latent class is.
    """

    name: Hashable
    levels: tuple[Hashable, ...]
    order: Order = "none"
    coarse: Mapping[Hashable, tuple[int, ...]] = field(default_factory=dict)
    missing_codes: tuple[Hashable, ...] = ()
    ignore_case: bool = False
    declared: tuple[Hashable, ...] = ()
    categorical: bool = False
    latent: bool = False

    @property
    def ordered(self) -> bool:
        """Whether the order of the levels was stated, or follows from their values."""
        return self.order in ("stated", "natural")

    @property
    def scale(self) -> tuple[Hashable, ...]:
        """The levels, with the unused points of an ordered scale in their places."""
        return self.declared or self.levels

    @cached_property
    def whole_scale(self) -> Variable:
        """The variable that has every point of the `scale` as a level."""
        return replace(self, levels=self.scale, coarse={}, declared=())

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The levels, then the coarsened labels."""
        return (*self.levels, *self.coarse)

    @property
    def missing(self) -> int:
        """The code of a missing value."""
        return len(self.levels) + len(self.coarse)

    @cached_property
    def mask(self) -> Array:
        """The 0/1 matrix of which levels each code may be."""
        mask = np.eye(self.missing + 1, len(self.levels))
        for row, positions in enumerate(self.coarse.values(), len(self.levels)):
            mask[row, list(positions)] = 1
        mask[-1] = 1
        return mask

    @cached_property
    def index(self) -> pd.Index:
        """The levels as a pandas index."""
        return _index(self.levels, self.name)

    @cached_property
    def _codes(self) -> dict[str | float, int]:
        pairs = [(label, code) for code, label in enumerate(self.labels)]
        pairs += [(label, self.missing) for label in self.missing_codes]
        by_number = {n: code for label, code in pairs if (n := labels.as_number(label)) is not None}
        return by_number | {labels.key(label, self.ignore_case): code for label, code in pairs}

    def find(self, label: Hashable | None) -> int | None:
        """Give the code of a clean label, or None if it is not known."""
        if label is None:
            return self.missing
        code = self._codes.get(labels.key(label, self.ignore_case))
        if code is None and (number := labels.as_number(label)) is not None:
            return self._codes.get(number)
        return code

    def encode(self, values: Iterable[Any]) -> Array:
        """Give the code of each raw value, or -1 where it is not known."""
        codes = [self.find(labels.clean(value)) for value in values]
        return np.array([-1 if code is None else code for code in codes], np.int16)

    def levels_apart(self, codes: Array, marked: Array) -> Array:
        """Mark the levels that occur among some rows' `codes`, but in none of the rows `marked`.

        A coarsened label counts for each level that it may be.
        """
        together = self.levels_among(codes[marked])
        return ~together if together.all() else self.levels_among(codes) & ~together

    def levels_among(self, codes: Array) -> Array:
        """Mark the levels that occur among some `codes`, exactly or coarsened."""
        return np.asarray(np.bincount(codes, minlength=self.missing + 1)[:-1] @ self.mask[:-1] > 0)

    def position(self, level: Any) -> int:
        """Give the position of a level that the user names."""
        code = self.find(labels.clean(level))
        if code is None or code >= len(self.levels):
            raise OptionError(
                f"{level!r} is not a level of {self.name!r}. {suggestion(level, self.levels)}"
            )
        return code

    def column(self, codes: Array) -> pd.Categorical:
        """Turn codes into labels, with NaN for missing."""
        places = np.append(self.whole_scale.encode(self.levels), np.arange(len(self.coarse) + 1))
        places[len(self.levels) :] += len(self.scale)
        places[-1] = -1
        categories = _index((*self.scale, *self.coarse))
        return pd.Categorical.from_codes(places[codes], categories, self.ordered)

    def plain_column(self, codes: Array) -> Any:
        """Turn codes into a column as the user had it, in which numbers are still numbers."""
        if self.categorical or any(isinstance(label, str) for label in self.labels):
            return self.column(codes)
        values = [self.labels[code] if code < self.missing else None for code in codes.tolist()]
        return labels.as_column(values)

    def union(self, other: Variable) -> Variable:
        """Make the variable that has the labels of both."""
        merged = replace(self._with_levels_of(other), coarse={})
        coarse: dict[Hashable, tuple[int, ...]] = {}
        for variable in (self, other):
            for label, positions in variable.coarse.items():
                members = tuple(sorted(merged.position(variable.levels[p]) for p in positions))
                if coarse.setdefault(label, members) != members or merged.find(label) is not None:
                    raise DataError(
                        f"The label {label!r} of {self.name!r} means different levels in the two "
                        "tables. Read both with the same coarsened=."
                    )
        return replace(merged, coarse=coarse)

    def _with_levels_of(self, other: Variable) -> Variable:
        """Add another variable's levels, in order if the scale of either has them all."""
        new = [level for level in other.levels if self.find(level) is None]
        if not new:
            return self
        levels = [*self.levels, *new]
        mine, theirs, both = (
            labels.differing_in_case(each) for each in (self.levels, other.levels, levels)
        )
        if both and not mine and not theirs:
            message = (
                f"{listing(both)} of "
                f"{in_words(dict.fromkeys([repr(self.name), repr(other.name)]))} differ only in "
                "case, and are kept apart. Pass ignore_case=True to merge them."
            )
            warn(Finding("labels_differ_in_case", message))
        for each in (other, self):
            if (places := each.whole_scale.encode(levels)).min() >= 0:
                listed = tuple(levels[position] for position in np.argsort(places))
                declared = each.scale if len(listed) < len(each.scale) else ()
                return replace(self, levels=listed, order=each.order, declared=declared)
        meaningful = False
        if all(labels.sort(v.levels)[0] == list(v.levels) for v in (self, other)):
            levels, meaningful = labels.sort(levels)
        order: Order = "natural" if meaningful else "none"
        return replace(self, levels=tuple(levels), order=order, declared=())


def _index(values: Sequence[Hashable], name: Hashable = None) -> pd.Index:
    mixed = len({type(value) for value in values}) > 1
    return pd.Index(list(values), dtype=object if mixed else None, name=name, tupleize_cols=False)


def too_many_levels(name: Hashable, count: int) -> LimitError:
    """Make the error for a column that is not categorical."""
    return LimitError(
        f"Column {name!r} has {count:,} or more distinct values, and the limit is "
        f"{limits.LEVELS:,} levels. If it is an identifier, leave it out with variables=; if it "
        "is a measurement, group it with pd.cut, or make it numeric with pd.to_numeric and use it "
        "as I(x) in a formula or in auxiliary=."
    )


def measurement_hint(variables: Sequence[Variable]) -> str:
    """Give a hint for a sparse table if a numeric column has many levels, or an empty string."""
    for variable in variables:
        levels = variable.levels
        if len(levels) > _FEW_NUMBERS and all(isinstance(v, int | float) for v in levels):
            return (
                f" Each of the {len(levels)} numbers in {variable.name!r} is a level of its own. "
                "Group them with pd.cut, or use it as a number: I(x) in a formula, or auxiliary=."
            )
    return ""


def infer_variable(
    name: Hashable,
    values: Iterable[Any],
    *,
    categories: Sequence[Any] | None,
    is_ordered: bool,
    levels: Sequence[Any] | None,
    coarsened: Mapping[Any, Sequence[Any]],
    missing_values: Iterable[Any],
    ignore_case: bool,
) -> tuple[Variable, list[Finding]]:
    """Infer a `Variable` from the raw values that occur; also give the findings."""
    codes = tuple(label for label in map(labels.clean, missing_values) if label is not None)
    coarse = {labels.clean(label): members for label, members in coarsened.items()}
    not_levels = Variable(name, tuple(coarse), missing_codes=codes, ignore_case=ignore_case)
    members = [member for group in coarse.values() for member in group]
    seen = _distinct([*values, *members], not_levels)
    if len(seen) > limits.LEVELS:
        raise too_many_levels(name, len(seen))
    findings, scale = [], list[Hashable]()
    order: Order = "stated"
    if levels is not None:
        listed = list(_distinct(levels, not_levels).values())
        if len(listed) != len(levels):
            raise OptionError(
                f"levels= for {name!r} holds a repeated, missing or coarsened label. "
                "List each level once."
            )
    elif categories is not None:
        declared = _distinct(categories, not_levels)
        declared = declared | seen | declared
        listed = [label for key, label in declared.items() if key in seen]
        scale = list(declared.values()) if len(declared) <= limits.LEVELS else listed
        order = "stated" if is_ordered else of_listed(scale)
    else:
        listed, meaningful = labels.sort(seen.values())
        order, findings = "natural" if meaningful else "none", labels.suspect_labels(name, listed)
    if len(listed) > limits.LEVELS:
        raise too_many_levels(name, len(listed))
    unused = tuple(scale) if order != "none" and len(scale) > len(listed) else ()
    variable = Variable(
        name, tuple(listed), order, {}, codes, ignore_case, unused, categories is not None
    )
    if strays := [label for label in seen.values() if variable.find(label) is None]:
        raise DataError(
            f"Column {name!r} has {listing(strays)}, which levels= does not list. "
            f"{suggestion(strays[0], listed)} Correct it if it is misspelt; add it to levels= if "
            "it is a real answer, and to missing_values= if it means missing."
        )
    if not coarse:
        return variable, findings
    sets = {label: tuple(sorted(set(map(variable.position, of)))) for label, of in coarse.items()}
    return replace(variable, coarse=sets), findings


def _distinct(values: Iterable[Any], not_levels: Variable) -> dict[str, Hashable]:
    """Map each level's comparison key to one spelling, leaving out the labels of `not_levels`."""
    found: dict[str, Hashable] = {}
    for label in map(labels.clean, values):
        if not_levels.find(label) is None:
            key = labels.key(label, not_levels.ignore_case)
            found[key] = max(found.get(key, label), label, key=_preference)
    return found


def _preference(label: Hashable) -> tuple[bool, str]:
    return not isinstance(label, str), str(label)


def axis_of(variables: Sequence[Variable], name: Any) -> int:
    """Give the position of a variable that the user names."""
    names = [variable.name for variable in variables]
    if not isinstance(name, Hashable) or name not in names:
        raise OptionError(f"{name!r} is not a variable of this table. {suggestion(name, names)}")
    return names.index(name)


def shape_of(variables: Sequence[Variable]) -> tuple[int, ...]:
    """Give the number of levels of each variable."""
    return tuple(len(variable.levels) for variable in variables)


def describe(variables: Sequence[Variable], codes: Iterable[int]) -> str:
    """Write a pattern as in "a='x', b missing"."""
    return ", ".join(
        f"{v.name} missing" if code == v.missing else f"{v.name}={v.labels[code]!r}"
        for v, code in zip(variables, codes, strict=True)
    )
