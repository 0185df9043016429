"""Sorting the columns of a baseline table, and noting those that may be misread."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from incomplete_ct._checks import (
    in_words,
    listing,
    warn,
)
from incomplete_ct.data.reading.numeric import is_measurement, is_spoilt_measurement
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.whole_frame import count_distinct, looks_like
from incomplete_ct.exceptions import (
    DataError,
    DataWarning,
    OptionError,
)
from incomplete_ct.studies.table_one.sample import Sample


def sorted_columns(
    source: Source,
    names: Sequence[Hashable],
    stated: Sequence[Hashable],
    by: Hashable,
    reading: Reading,
    may_skip: bool,
) -> tuple[list[Hashable], list[Hashable], list[str]]:
    """Give the columns to describe, those of them that are numbers, and a note of any left out."""
    if strays := [name for name in stated if name not in names or reading.declares(name)]:
        raise OptionError(
            f"numeric= and median= take columns of the table that levels= does not name, and not "
            f"{listing(strays)}. Add it to variables=, or leave it out of one of them."
        )
    if by is not None and (is_measurement(source, by, reading) or _looks_like(source, by, reading)):
        raise DataError(
            f"by={by!r} has {source.n_distinct(by):,} distinct values. Group them, as with pd.cut; "
            "or if each is a group, list them in levels=."
        )
    judged = (n for n in names if n not in stated and (may_skip or not source.is_numeric(n)))
    looks = {name: look for name in judged if (look := _looks_like(source, name, reading))}
    if may_skip:
        looks |= {name: "an empty column" for name in names if not count_distinct(source, name)}
    kept = [name for name in names if name not in looks]
    words = in_words(f"{n!r} looks like {look}" for n, look in looks.items()) if looks else ""
    if looks and not (may_skip and kept):
        raise DataError(
            f"{words}, which the table cannot describe. Leave it out. If it is a measurement, make "
            "it a number, as with pd.to_numeric; if it is a category, name its values in levels=."
        )
    numbers = [name for name in kept if name in stated or is_measurement(source, name, reading)]
    note = f"Left out: {words}."
    if any("measurement" in look for look in looks.values()):
        note = warn(
            f"{note} Correct a measurement, and convert it with pd.to_numeric.", DataWarning
        )
    return kept, numbers, [note] * bool(looks)


def numbers_as_text(sample: Sample, names: Sequence[Hashable]) -> list[str]:
    """Warn of the columns of many numbers that only their dtype has made categories."""
    variables = (own for name, own in sample.categories.items() if name in names)
    found = [own.name for own in variables if is_spoilt_measurement(own, sample.reading)]
    message = (
        f"{listing(found)} holds many numbers without a numeric dtype, so each is a level. For "
        "means, convert it with pd.to_numeric; for levels, make it a Categorical."
    )
    return [warn(message, DataWarning)] if found else []


def empty_rows(sample: Sample, names: Sequence[Hashable]) -> list[str]:
    """Note the units that lack their group and every column, since they may be blank lines."""
    count = sample.weights.units @ np.all([np.isnan(sample.values(name)) for name in names], 0)
    note = f"{count:,.0f} unit(s) show nothing at all, and are counted in the overall n."
    return [note] * bool(count and sample.by is not None)


def _looks_like(source: Source, name: Hashable, reading: Reading) -> str | None:
    return looks_like(source, name, count_distinct(source, name), reading)
