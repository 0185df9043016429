"""Checks of the arguments that many public calls take."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, get_args

import numpy as np

from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.types import Seed
from incomplete_ct.kernel.wording import listing


def as_names(names: Any, argument: str) -> list[Hashable]:
    """Read None, one name or several names as a list without repeats."""
    if names is None:
        return []
    if isinstance(names, Mapping):
        raise OptionError(
            f"{argument}= takes column names, and covers all their levels. Pass {list(names)!r}; "
            "for one level alone, pick its row of the result."
        )
    several = isinstance(names, Iterable) and not isinstance(names, str | bytes)
    found = list(names) if several else [names]
    for position, name in enumerate(found):
        if not isinstance(name, Hashable):
            raise OptionError(f"{argument}= takes column names, not a {type(name).__name__}.")
        if name in found[:position]:
            raise OptionError(f"{argument}= names {name!r} twice. Name it once.")
    return found


def as_mapping(value: Any, argument: str, example: str) -> Mapping[Any, Any]:
    """Read None or a mapping."""
    if value is not None and not isinstance(value, Mapping):
        raise OptionError(f"{argument}= takes a dict such as {example}, not {value!r}.")
    return value or {}


def as_generator(rng: Seed) -> np.random.Generator:
    """Read the ``rng`` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise OptionError(
            f"rng= takes None, an integer from 0 up or a numpy.random.Generator, not {rng!r}."
        ) from None


def check_choice(value: object, choices: Any, argument: str, *, optional: bool = False) -> None:
    """Refuse a value that is not among the `choices`: a list, or a ``Literal`` type."""
    choices = [None] * optional + list(get_args(choices) or choices)
    if not isinstance(value, Hashable) or value not in choices:
        raise OptionError(f"{argument}={value!r} is not known. Use one of {listing(choices, 20)}.")


def check_alpha(alpha: Any) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def check_count(value: Any, argument: str, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{argument}={value!r} must be a whole number, at least {least}.")


def check_repeats(value: Any, argument: str, least: int = 1, most: int = limits.REPEATS) -> None:
    """Refuse anything but a number of times, from `least` up, that work can be repeated."""
    check_count(value, argument, least)
    if value > most:
        raise LimitError(f"{argument}={value:,} is more than the limit of {most:,}. Ask for fewer.")


def check_positive(value: Any, argument: str) -> None:
    """Refuse anything but a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise OptionError(f"{argument}={value!r} must be a finite number above zero.")
