"""The wording that errors, warnings and summaries share."""

import difflib
import math
from collections.abc import Iterable, Sequence
from typing import Any

# The least p-value that is printed in full.
_LEAST_P = 0.001
# A percentage nearer than this to 0 or 100 is there, but for rounding.
_ROUNDING = 1e-9
_MOST_DECIMALS, _LONGEST_NUMBER = 6, 16


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def in_words(names: Iterable[Any]) -> str:
    """Join names as in "a, b and c"."""
    *first, last = (str(name) for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def adjusted_for(predictors: Sequence[object]) -> str:
    """Give the end of a heading of coefficients, which says what each is adjusted for."""
    if len(predictors) < 2:
        return ", crude" * len(predictors)
    return ", each adjusted for the other predictors"


def as_group(names: Sequence[object]) -> str:
    """Write one name as it is, and several as "(a, b)"."""
    return str(names[0]) if len(names) == 1 else f"({', '.join(map(str, names))})"


def level_text(level: Any) -> str:
    """Write a level; a fraction that has no short form gets six digits."""
    return (
        f"{level:g}"
        if isinstance(level, float) and len(str(level)) > _LONGEST_NUMBER
        else str(level)
    )


def percent(value: float, decimals: int = 1) -> str:
    """Write a percentage, as a bound if it would round to none or to all and is neither."""
    text, step = f"{value + 0.0:.{decimals}f}", 10.0**-decimals
    if _ROUNDING < value < 100 - _ROUNDING and float(text) in (0, 100):
        return f"<{step:.{decimals}f}" if value < 50 else f">{100 - step:.{decimals}f}"
    return text


def p_value(pvalue: float, n_resamples: int | None = None) -> str:
    """Write a p-value to three decimals, or as a bound if it is below those or the resamples."""
    if n_resamples is not None and round(pvalue * (n_resamples + 1)) <= 1:
        return f"≤ {-(-1000 // (n_resamples + 1)) / 1000:.3f}"  # rounded up
    return f"< {_LEAST_P}" if pvalue < _LEAST_P else f"{pvalue:.3f}"


def p_clause(pvalue: float, n_resamples: int | None = None) -> str:
    """Write a p-value for a sentence, as in "p = 0.032" or "p < 0.001"."""
    text = p_value(pvalue, n_resamples)
    return f"p {text}" if " " in text else f"p = {text}"


def with_limits(
    estimate: float, lower: float, upper: float, *, is_ratio: bool = True, width: float = math.nan
) -> str:
    """Write an estimate and its limits to two decimals, or more if those would hide the interval.

    Estimates that are given one typical `width` of interval get the same decimals; none, if it is
    100 or more. Nor does a ratio of 1,000 or more get any.
    """
    width = width if width > 0 and not is_ratio else upper - lower
    scale = min(each for each in (width, 10 * lower * is_ratio, 1) if each > 0)
    decimals = min(max(2, 1 - math.floor(math.log10(scale))), _MOST_DECIMALS)
    decimals *= is_ratio or not width >= 100
    numbers = (estimate, lower, upper)
    texts = (
        (f"{x:.0f}" if x < 1e5 else f"{x:.3g}")
        if is_ratio and x >= 1000
        else f"{round(x, decimals) + 0.0:.{decimals}f}"  # without a sign before zero
        for x in numbers
    )
    return "{} ({}, {})".format(*texts)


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
