"""What a raw value means: the one place where labels are cleaned, compared and ordered."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing

SAS_ZERO = 16.0**-65  # what pd.read_sas makes of a 0 in a transport file

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad\0"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?")
_MISSING_TEXT = re.compile(
    r"n/?a|n\.a\.|<na>|nan|nat|null|\\n|\(?(missing|blank)\)?|-?inf|\?+|\.[a-z_.]?|[-–—]+"
    r"|#(n/a|null!|value!|div/0!|ref!|name\?|num!)",
    re.IGNORECASE,
)
_NON_ANSWER = re.compile(
    r"(i )?(refus(ed|al|e)|declined? to|do ?no?t (know|recall|remember|wish|want)|skipped"
    r"|(cant|cannot) (say|choose)|(prefer|would rather|rather) not|does ?no?t apply|inapplicable"
    r"|no (answer|opinion|reply)"
    r"|not (applicable|answered|asked|available|stated|reported|ascertained|known|recorded))( .*)?"
    r"|unknown|missing|iap|dk( na| n a| ref| refused)?|n a"
)
# In the middle of a scale, these are one of its points.
_UNSURE = re.compile(r"not sure|unsure|undecided")
_MISSING_NUMBER = re.compile(r"-9|-?(9+[789]|77+|88+)")
_DRESSED = re.compile(
    r"[$€£¥]? ?-?\d+([.,' ]\d{3})*([.,]\d+)?( ?[%€]| (?![A-Z][a-z]{2})[^\W\d]{1,4})?"
)
# With up to this many such labels, a column may well be of categories, such as doses.
_FEW_DRESSED = 10
TO_NUMBERS = "read the file with decimal=, thousands= or na_values=, or convert it by pd.to_numeric"
_GARBLED = re.compile("\ufffd|[ÂÃ][\x80-\xbf]|â€")
_QUOTES = dict.fromkeys(map(ord, "\"'‘’“”"))
_TOTAL = re.compile(r"all|sum|(grand )?totals?", re.IGNORECASE)
# A float holds every integer below this.
_EXACT_INTEGERS = 2**53


def clean(value: Any) -> Hashable | None:
    """Give the label that a raw value stands for, or None if it is missing."""
    if isinstance(value, bytes):
        value = _decode(value)
    if isinstance(value, str):
        if not value.isascii() or "\0" in value:
            value = unicodedata.normalize("NFC", value.translate(_INVISIBLE))
        return " ".join(value.split()) or None
    if not isinstance(value, Hashable):
        raise DataError(f"{value!r} cannot be a level. Give each cell one label.")
    if pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.datetime64 | datetime.date):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == int(value):
        return int(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        return _tidy_number(float(str(value)))  # by way of text, so that a float32 0.1 stays 0.1
    return value


def listed(values: Any) -> list[Any]:
    """List an array's values unchanged; ``tolist`` would make a float32 0.1 into 0.10000000149."""
    dtype = values.dtype
    if dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8:
        return list(np.asarray(values, getattr(dtype, "numpy_dtype", dtype)))
    return list(values.tolist())


def as_column(values: list[Any]) -> Any:
    """Make the column that pandas would of some values, unless that would round an integer."""
    column = pd.Series(values).array
    rounded = column.dtype.kind == "f" and (np.abs(column.to_numpy()) >= _EXACT_INTEGERS).any()
    return np.array(values, object) if rounded else column


def _tidy_number(number: float) -> float:
    """Drop the noise of binary fractions, so that 0.1 + 0.2 and 0.3 are one level."""
    if not number.is_integer():
        number = 0.0 if number == SAS_ZERO else float(f"{number:.15g}")
    return int(number) if number.is_integer() else number


def _decode(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise DataError(
            f"The byte string {value!r} is not UTF-8. Read the file with encoding=, as in "
            "pd.read_sas(path, encoding='latin-1')."
        ) from None


def key(label: Hashable, ignore_case: bool = False) -> str:
    """Give the text by which labels are compared, so that 1 and "1" are one level."""
    text = str(label)
    if isinstance(label, pd.Timestamp):
        text = text.removesuffix(" 00:00:00")
    return text.casefold() if ignore_case else text


def as_number(label: Any) -> float | None:
    """Give the number that a label is or spells, if any."""
    if isinstance(label, str):
        if not _NUMBER.fullmatch(label) or len(label) > 100:
            return None
        return int(label) if label.isdigit() else float(label)  # long codes stay exact
    return label * 1 if isinstance(label, int | float) else None


def is_dressed_number(label: Any) -> bool:
    """Tell whether a label is a number with separators, a currency or a unit, as ``$2,850`` is."""
    return isinstance(label, str) and as_number(label) is None and bool(_DRESSED.fullmatch(label))


def sort(labels: Iterable[Hashable]) -> tuple[list[Hashable], bool]:
    """Sort labels, numbers first, and tell whether that order means anything."""
    labels = list(labels)
    numeric = [label for label in labels if as_number(label) is not None]
    rest: list[Any] = [label for label in labels if as_number(label) is None]
    numeric.sort(key=lambda label: (as_number(label), str(label)))
    if not rest:
        return numeric, True
    if not numeric and not any(isinstance(label, str) for label in rest):
        try:
            return sorted(rest), True
        except TypeError:
            pass
    return numeric + sorted(rest, key=lambda label: (str(label).casefold(), str(label))), False


def is_total(label: Any) -> bool:
    """Tell whether a label is one that programs give to a row of totals."""
    return isinstance(label, str) and _TOTAL.fullmatch(label.strip()) is not None


def code_findings(name: Hashable, levels: Sequence[Hashable]) -> list[Finding]:
    """Check whether some levels look like codes for missing."""
    if not (codes := missing_codes(levels)):
        return []
    message = (
        f"Column {name!r} has {listing(codes)}, kept as a level. If that means missing, pass "
        f"missing_values={{{name!r}: {codes!r}}}; if it is a real answer, list it in levels=."
    )
    return [Finding("missing_code", message)]


def suspect_labels(name: Hashable, levels: Sequence[Hashable]) -> list[Finding]:
    """Report levels that look like missing codes, duplicates or garbled text."""
    found = code_findings(name, levels)
    text = [key(level) for level in levels]
    if twins := differing_in_case(levels):
        message = (
            f"Column {name!r} has levels that differ only in case: {listing(twins)}. Pass "
            "ignore_case=True to merge them, or list them in levels= to keep them apart."
        )
        found.append(Finding("labels_differ_in_case", message))
    if twins := _alike(levels, [as_number(level) for level in levels]):
        message = (
            f"Column {name!r} spells one number in several ways: {listing(twins)}. Convert it "
            "with pd.to_numeric to merge them, or list them in levels= to keep them apart."
        )
        found.append(Finding("labels_alike", message))
    if twins := _alike(levels, [level.translate(_QUOTES) for level in text]):
        message = (
            f"Column {name!r} has levels that differ only in quotation marks: {listing(twins)}. "
            "Replace one spelling with the other, or list them in levels= to keep them apart."
        )
        found.append(Finding("labels_alike", message))
    if len(dressed := list(filter(is_dressed_number, levels))) > max(_FEW_DRESSED, len(levels) / 2):
        message = (
            f"Column {name!r} holds numbers as text, such as {listing(dressed, 2)}, and each is "
            f"taken as a level. If it is a measurement, {TO_NUMBERS}; if not, make it a "
            "Categorical."
        )
        found.append(Finding("numbers_as_text", message))
    if garbled := [level for level in text if _GARBLED.search(level)]:
        message = (
            f"Column {name!r} has {listing(garbled)}, which looks like text in the wrong encoding. "
            "Read the file with its own encoding=; if the text is right, list it in levels=."
        )
        found.append(Finding("wrong_encoding", message))
    return found


def differing_in_case(levels: Sequence[Hashable]) -> list[Hashable]:
    """Pick out the levels that differ from another in case alone."""
    return _alike(levels, [key(level, ignore_case=True) for level in levels])


def _alike(levels: Sequence[Hashable], forms: Sequence[Any]) -> list[Hashable]:
    times, pairs = Counter(forms), zip(levels, forms, strict=True)
    return [level for level, form in pairs if form is not None and times[form] > 1]


def identifier_findings(name: Hashable, values: Sequence[Any], ignore_case: bool) -> list[Finding]:
    """Report the subjects or clusters whose identifier is spelt in two ways, as 007 and 7."""
    spellings: dict[Any, dict[str, Hashable]] = {}
    for label in (label for label in map(clean, values) if label is not None):
        spellings.setdefault(_plain_identifier(label), {})[key(label, ignore_case)] = label
    if not (pairs := [tuple(each.values()) for each in spellings.values() if len(each) > 1]):
        return []
    message = (
        f"Column {name!r} has identifiers that differ only in spelling, and are kept apart: "
        f"{listing(pairs, 3)}. If each pair is one, give them one spelling, as by pd.to_numeric, "
        ".str.lower() or .str.replace(); if not, renumber it with pd.factorize."
    )
    return [Finding("labels_alike", message)]


def _plain_identifier(label: Hashable) -> Hashable:
    """Write an identifier without its case, its punctuation and its numbers' leading zeros."""
    if (number := as_number(label)) is not None:
        return number
    text = key(label, ignore_case=True)
    parts = re.findall(r"[^\W\d_]+|\d+", text)
    return tuple(p.lstrip("0") for p in parts) if any(map(str.isdigit, parts)) else text


def non_answers(levels: Sequence[Hashable]) -> list[Hashable]:
    """Pick out the labels that are no point of a scale: codes for missing, and refusals."""
    ends = [each for each in (*levels[:1], *levels[-1:]) if _UNSURE.fullmatch(_in_letters(each))]
    codes = [*missing_codes(levels), *ends]
    return [each for each in levels if each in codes or _NON_ANSWER.fullmatch(_in_letters(each))]


def _in_letters(label: Hashable) -> str:
    """Write a label in lower case, without its punctuation and any number that codes it."""
    return " ".join(re.findall(r"[^\W\d_]+", str(label).translate(_QUOTES).casefold()))


def missing_codes(levels: Sequence[Hashable]) -> list[Hashable]:
    """Pick out the labels that look like codes for missing."""
    values = {level: n for level in levels if (n := as_number(level)) is not None}
    odd = {level for level, n in values.items() if _MISSING_NUMBER.fullmatch(f"{n:.12g}")}
    ordinary = [n for level, n in values.items() if level not in odd] or [0.0]
    far, never_negative = 2 * max(map(abs, ordinary)), min(ordinary) >= 0
    outlying = {v for v in odd if abs(values[v]) > far or (values[v] < 0 and never_negative)}
    return [level for level in levels if _MISSING_TEXT.fullmatch(str(level)) or level in outlying]


# "stated": by levels= or an ordered Categorical. "natural": numbers, ranges or dates, ascending.
# "listed": as a Categorical or a table happens to hold them. "none": by the alphabet, or jumbled.
Order = Literal["stated", "natural", "listed", "none"]

# A label with one number, or a range of two; "1.000" may be either one or a thousand.
_ONE_NUMBER = r"(?!\d+\.\d{3}(?!\d))(\d+(?:\.\d+)?)"
_VALUE = re.compile(
    rf"\D*?((?<!\w)-)?{_ONE_NUMBER}(?:\W*?\s*(?:[-–—,]|to)\s*[^\w-]?(-)?{_ONE_NUMBER})?\D*"
)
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
    return "listed" if found == "none" or sort(levels)[0] == list(levels) else "stated"


def is_alphabetical(levels: Sequence[Hashable]) -> bool:
    """Tell whether labels are in the order that sorting their text gives."""
    return list(levels) == sorted(levels, key=str)


def _values(levels: Sequence[Hashable]) -> list[Any] | None:
    """Give keys that sort labels such as 3, "5-9" or "grade 2" by value; None for other labels."""
    ascending, meaningful = sort(levels)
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
