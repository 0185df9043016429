"""Checks of arguments, and the wording that errors and warnings share."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, get_args

import numpy as np

from incomplete_ct.exceptions import IncompleteCTWarning, OptionError

Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None

# The least p-value that is printed in full.
_LEAST_P = 0.001
_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str, category: type[IncompleteCTWarning]) -> str:
    """Warn at the caller's line, and return the message for a summary's notes."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return message
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return message


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Put this thread's warnings in a list, and do not give them.

    ``warnings.catch_warnings`` would change the filters of every thread in the process.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def in_words(names: Iterable[Any]) -> str:
    """Join names as in "a, b and c"."""
    *first, last = (str(name) for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def as_group(names: Sequence[object]) -> str:
    """Write one name as it is, and several as "(a, b)"."""
    return str(names[0]) if len(names) == 1 else f"({', '.join(map(str, names))})"


def p_value(pvalue: float, n_resamples: int | None = None) -> str:
    """Write a p-value to three decimals, or as a bound if it is below those or the resamples."""
    if n_resamples is not None and round(pvalue * (n_resamples + 1)) <= 1:
        return f"≤ {-(-1000 // (n_resamples + 1)) / 1000:.3f}"  # rounded up
    return f"< {_LEAST_P}" if pvalue < _LEAST_P else f"{pvalue:.3f}"


def p_clause(pvalue: float, n_resamples: int | None = None) -> str:
    """Write a p-value for a sentence, as in "p = 0.032" or "p < 0.001"."""
    text = p_value(pvalue, n_resamples)
    return f"p {text}" if " " in text else f"p = {text}"


def for_notebook(markup: str) -> str:
    """Keep a notebook from reading HTML's text, such as "$10-$20", as mathematics."""
    inert = markup.replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{inert}\n</div>'


def suggestion(wanted: Any, known: Iterable[Any]) -> str:
    """Name the closest of the known names, or else list them."""
    known = list(known)
    spelt = {str(name).casefold(): name for name in known}
    close = difflib.get_close_matches(str(wanted).casefold(), spelt, n=1)
    return f"Did you mean {spelt[close[0]]!r}?" if close else f"Choose from {listing(known)}."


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


def check_positive(value: Any, argument: str) -> None:
    """Refuse anything but a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise OptionError(f"{argument}={value!r} must be a finite number above zero.")
