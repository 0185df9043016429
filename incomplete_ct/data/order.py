"""Whether the order of a variable's levels can be trusted."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, Literal

from incomplete_ct.data.reading import labels

# "stated": by levels= or an ordered Categorical. "natural": numbers, ranges or dates, ascending.
# "listed": as a Categorical or a table happens to hold them. "none": by the alphabet, or jumbled.
Order = Literal["stated", "natural", "listed", "none"]

_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?|\d+(?:\.\d+)?")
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
    """Judge the order of a table's labels: it is stated, unless a program may have sorted them."""
    found = of_listed(levels)
    if _values(levels) is None:
        return "stated" if found == "listed" else "listed"
    return "stated" if found == "listed" else found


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
    numbers = [[float(number) for number in _NUMBER.findall(text)] for text in texts]
    # "2 weeks" and "1 month" cannot be compared by their numbers.
    units = {frozenset(re.findall(r"[^\W\d]+", text)) - _RANGE_WORDS for text in texts}
    if len(units) > 1 or not all(numbers):
        return None
    pairs = zip(texts, numbers, strict=True)
    return [(own[0], not _BELOW.search(text), text[0] == ">", own[1:]) for text, own in pairs]
