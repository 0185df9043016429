"""The modified EM's outside information: reading it, matching it to the study, and checking it."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct._checks import check_positive, listing, warn
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.reading import Reading, Source, Tallied
from incomplete_ct.data.rows import Rows
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, DataWarning, OptionError
from incomplete_ct.inference.screening import association
from incomplete_ct.results.results import Results

_CONTRADICTION = 0.01
_TRUE, _FALSE = {"true", "1", "yes"}, {"false", "0", "no"}


class Outside(NamedTuple):
    """Counts that show the doubtful variables.

    `marked` says which of the study's patterns were recalled. Counts that stand for estimates
    may have a covariance `root` of their own.
    """

    tally: Tally
    words: str
    notes: list[str]
    marked: Array | None = None
    is_estimate: bool = False
    root: Array | None = None


def recalled(tally: Tally) -> tuple[Tally, Outside]:
    """Split off the units that the last variable marks; the rest are the study."""
    marker = tally.variables[-1]
    words = [str(label).casefold() for label in marker.labels]
    if not set(words) <= _TRUE | _FALSE or not tally.shown[:, -1].all():
        raise DataError(
            f"external={marker.name!r} must be True or False in every row. Fill it in, or convert "
            "it."
        )
    marked = np.array([word in _TRUE for word in words])[tally.codes[:, -1]]
    if marked.all() or not marked.any():
        raise DataError(
            f"external={marker.name!r} must mark some rows and not others. If all were recalled, "
            "use MLEEM."
        )
    study, units = (
        Tally.merged(tally.variables[:-1], tally.codes[part, :-1], tally.counts[part])
        for part in (~marked, marked)
    )
    return study, Outside(units, f"{units.counts.sum():,.0f} recalled units", [], marked)


def sample(data: Any, columns: list[Hashable], reading: Reading) -> Outside:
    """Read a separate sample as the study was read."""
    source = Source(data)
    if absent := [name for name in columns if name not in source.columns]:
        raise DataError(
            f"external= has no column {listing(absent)}. It needs all of {listing(columns)}."
        )
    counted = reading.weight_column in source.columns and not isinstance(data, Tallied)
    reading = replace(
        reading.restricted(columns), freq_weights=reading.weight_column if counted else None
    )
    source.choose(columns, [], reading)
    tally, _, notes = source.read(columns, reading)
    return Outside(tally, f"an external sample of {tally.counts.sum():,.0f} units", notes)


def estimates(
    initial: Any, nobs: float | None, columns: list[Hashable], reading: Reading
) -> Outside:
    """Turn initial estimates into the counts of a sample as precise as they are."""
    cov = None
    if isinstance(initial, Results) and nobs is None:
        initial, cov = initial.params, initial.cov.to_numpy()
        if not np.trace(cov) > 0:
            raise OptionError(
                "initial= must identify the whole table, with a standard error for every cell."
            )
        nobs = float(initial @ (1 - initial) / np.trace(cov))
    elif not isinstance(initial, pd.Series) or nobs is None:
        raise OptionError(
            "initial= takes Results alone, or a Series of probabilities with initial_nobs=, the "
            "size of their sample."
        )
    check_positive(nobs, "initial_nobs")
    if set(initial.index.names) != set(columns):
        raise DataError(
            f"initial= is indexed by {listing(initial.index.names)}, and needs "
            f"{listing(columns)}. Name the levels of its index."
        )
    frame, values = (
        initial.index.to_frame(index=False),
        pd.to_numeric(initial, errors="coerce").to_numpy(float),
    )
    if (
        not (values >= 0).all()
        or abs(values.sum() - 1) > 0.01
        or frame.isna().any(axis=None)
        or frame.duplicated().any()
    ):
        raise DataError(
            "initial= must give each cell, once, a probability; and these must sum to one."
        )
    counts = values / values.sum() * nobs
    tally, rows, notes = Source(frame).read(columns, reading.restricted(columns).weighted(counts))
    root = None
    if cov is not None and isinstance(rows, Rows):
        variances, vectors = np.linalg.eigh(cov)
        root = np.zeros((len(tally.counts), len(cov)))
        np.add.at(
            root,
            rows.patterns(tally)[counts > 0],
            (nobs * vectors * np.sqrt(np.maximum(variances, 0)))[counts > 0],
        )
    return Outside(tally, f"initial estimates worth {nobs:,.0f} units", notes, None, True, root)


def matched(study: Tally, other: Tally, doubtful: Sequence[int]) -> tuple[Variable, ...]:
    """Give the variables that have the labels of both, and refuse labels that do not match."""
    variables = []
    for axis, (own, theirs) in enumerate(zip(study.variables, other.variables, strict=True)):
        seen, occurring = _levels_seen(other, axis), _levels_seen(study, axis)
        union = own.union(theirs) if own.levels else theirs
        known = set(union.encode(seen).tolist())
        if lacking := [level for level in occurring if union.find(level) not in known]:
            raise DataError(
                f"The study has {listing(lacking)} in {own.name!r}, and the outside information "
                f"only {listing(seen)}. Spell the labels alike in both, or merge rare levels."
            )
        if axis not in doubtful and not occurring:
            raise DataError(
                f"Column {own.name!r} has no observed value in the study. Name it in incomplete=."
            )
        variables.append(union)
    return tuple(variables)


def _levels_seen(tally: Tally, axis: int) -> list[Hashable]:
    return list(itertools.compress(tally.variables[axis].levels, tally.levels_seen(axis)))


def _differ(
    first: Tally, second: Tally, axes: list[int], rows: Array | slice = slice(None)
) -> float:
    """Give the p-value that two samples share a margin, among the units that show it."""
    codes = np.vstack([first.codes[:, axes], second.codes[rows][:, axes]])
    counts = np.append(
        first.counts * first.exact[:, axes].all(1),
        (second.counts * second.exact[:, axes].all(1))[rows],
    )
    source = np.arange(len(counts)) < len(first.counts)
    return association(codes, source[:, None], counts).pvalue


def _too_few(study: Tally, other: Tally) -> bool:
    """Tell whether the outside sample has less of some cell than the study has for certain."""
    certain, seen = (tally.allocation.complete_table(tally.counts) for tally in (study, other))
    sizes = study.counts.sum(), seen.sum()
    pooled = (certain + seen) / sum(sizes)
    spread = np.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / max(sizes[1], 1))) + 1e-100
    shortfall = (certain / sizes[0] - seen / max(sizes[1], 1)) / spread
    return bool(special.ndtr(-shortfall.max()) * len(seen) < _CONTRADICTION)


def doubts(study: Tally, outside: Outside, doubtful: Sequence[int]) -> list[str]:
    """Warn where the study contradicts the outside information, or either falls short."""
    trusted = [axis for axis in range(len(study.variables)) if axis not in doubtful]
    found = []
    if not outside.tally.exact[:, doubtful].all():
        found.append(
            "The outside information lacks the doubtful variable for some units, which are taken "
            "as missing at random. If they are not, the estimate is biased."
        )
    if not study.exact[:, trusted].all():
        found.append(
            "Variables outside incomplete= have missing values in the study, which are taken as "
            "missing at random given the trusted variables. If they may not be, name them there."
        )
    if contradiction := _contradiction(study, outside.tally, trusted):
        if outside.marked is not None:
            contradiction += _recall_advice(study, outside.tally, trusted, doubtful)
        found.append(contradiction)
    return [warn(message, DataWarning) for message in found]


def _contradiction(study: Tally, other: Tally, trusted: list[int]) -> str | None:
    pvalue = _differ(other, study, trusted)
    if pvalue < _CONTRADICTION:
        what = f"margin of {listing(study.names[axis] for axis in trusted)} (p = {pvalue:.2g})"
    elif _too_few(study, other):
        what = "observed counts"
    else:
        return None
    return (
        f"The study's {what} and the outside information contradict each other, so they may not "
        "be of one population."
    )


def _recall_advice(study: Tally, marked: Tally, trusted: list[int], doubtful: Sequence[int]) -> str:
    advice = " Recall a random subsample of all units."
    nonrespondents = ~study.exact[:, doubtful].all(1)
    if _differ(marked, study, trusted, nonrespondents) < _CONTRADICTION:
        return advice
    return (
        " The marked rows look as if they were recalled from the nonrespondents alone, which "
        f"biases the estimate.{advice}"
    )
