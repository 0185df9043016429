"""Whether the order of a variable's levels can be trusted."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, Literal

from incomplete_ct.data.reading import labels

# "stated": by levels= or an ordered Categorical. "natural": numbers, ranges or dates, ascending.
# "listed": as a Categorical or a table happens to hold them. "none": by the alphabet, or jumbled.
Order = Literal["stated", "natural", "listed", "none"]

# A label with one number, or a range of two; "1.000" may be either one or a thousand.
_NUMBER = r"(?!\d+\.\d{3}(?!\d))(\d+(?:\.\d+)?)"
_VALUE = re.compile(rf"\D*?((?<!\w)-)?{_NUMBER}(?:\W*?\s*(?:[-–—,]|to)\s*[^\w-]?(-)?{_NUMBER})?\D*")
_BELOW = re.compile(r"<|≤|\b(under|below|less|up to)\b")
_RANGE_WORDS = {"to", "under", "below", "less", "over", "above", "more", "than", "or", "and", "up"}


def of_listed(levels: Sequence[Hashable]) -> Order:
    """Judge the order in which an unordered Categorical holds its levels.

    Polars and Arrow list them as they first appear, and pandas by the alphabet.
    """
    values = _values(levels)
    if values is None:
        return "none" if is_alphabetical(levels) else "listed"
    if values == sorted(values):
        return "natural"
    return "listed" if values == sorted(values, reverse=True) else "none"


def of_typed(levels: Sequence[Hashable]) -> Order:
    """Judge the order of labels that may have been typed: it is stated, unless they look sorted."""
    found = of_listed(levels)
    if _values(levels) is not None:
        return "stated" if found == "listed" else found
    return "listed" if found == "none" or labels.sort(levels)[0] == list(levels) else "stated"


def is_alphabetical(levels: Sequence[Hashable]) -> bool:
    """Tell whether labels are in the order that sorting their text gives."""
    return list(levels) == sorted(levels, key=str)


def _values(levels: Sequence[Hashable]) -> list[Any] | None:
    """Give keys that sort labels such as 3, "5-9" or "grade 2" by value; None for other labels."""
    ascending, meaningful = labels.sort(levels)
    if meaningful:
        rank = {level: position for position, level in enumerate(ascending)}
        return [rank[level] for level in levels]
    texts = [re.sub(r"(?<=\d),(?=\d{3})", "", str(level).casefold()) for level in levels]
    # "2 weeks" and "1 month" cannot be compared by their numbers.
    units = {frozenset(re.findall(r"[^\W\d]+", text)) - _RANGE_WORDS for text in texts}
    values = list(map(_value, texts))
    return None if len(units) > 1 or None in values else values


def _value(text: str) -> tuple[float, bool, bool, float] | None:
    if (found := _VALUE.fullmatch(text)) is None:
        return None
    low = float(f"{found[1] or ''}{found[2]}")
    high = low if found[4] is None else float(f"{found[3] or ''}{found[4]}")
    return (low, not _BELOW.search(text), text[0] == ">", high) if low <= high else None
