"""Plain signs of a structure that was not stated: a skipped question, or a derived column."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.derived import rounding_step
from incomplete_ct.data.patterns import Records
from incomplete_ct.data.variable import Variable
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.wording import in_words, listing

# A sign is plain if the chance of an accident is below this: of a level whose units all lack a
# column, and of a function.
_ALL_LACKING, _ACCIDENT = 1e-4, 1e-6
# So many distinct rows, evenly spread, are enough to show a function.
_SAMPLED_ROWS = 2_000
# A function of rounded numbers may leave this share of a column's variance; and needs so many more
# complete rows than it has columns.
_ROUNDED, _SPARE_ROWS = 5e-4, 15
# It leaves at most so many times what their rounding would, and each of its parts accounts for so
# many times what it leaves. Storage in single precision adds a share of its own.
_MARGIN, _STORAGE_SHARE = 4, 1e-10
# A category with so many levels may be a cluster's label.
_MANY_LEVELS = 10
_MOST_REPORTED = 3


def never_asked(variable: Variable, codes: Array, units: Array, lacking: Array) -> Array:
    """Mark the levels whose `units` are all `lacking` another column, and not by accident."""
    sizes = np.bincount(codes, units, variable.missing)[: len(variable.levels)]
    elsewhere = (units @ lacking - sizes + 1) / (units.sum() - sizes + 2)
    by_design = np.clip(elsewhere, 0, 1) ** sizes < _ALL_LACKING
    return np.asarray(variable.levels_apart(codes, ~lacking) & by_design)


def skipped_findings(data: Dataset) -> list[Finding]:
    """Report the auxiliary columns that are never observed at some level of another.

    The analysed variables have a check of their own, since their estimates rest on it.
    """
    records, units, found = data.records, data.record_weights.units, []
    observed, derived = records.observed, data.request.structure.derived
    for v in range(len(data.reported), len(records.names)):
        name, asked = records.names[v], np.flatnonzero(~data.skipped[:, v])
        if observed[asked, v].all() or name in derived or name in data.of_clusters:
            continue
        for variable, codes in zip(records.variables, records.codes.T, strict=True):
            apart = never_asked(variable, codes[asked], units[asked], ~observed[asked, v])
            found += not_asked_findings(name, variable, apart)
    return found[:_MOST_REPORTED]


def not_asked_findings(name: Hashable, variable: Variable, apart: Array) -> list[Finding]:
    """Report any levels of a `variable` that are `apart` from a column."""
    if not apart.any():
        return []
    gate, levels = variable.name, variable.index
    opens = repr(levels[~apart].tolist()) if len(levels) < _MANY_LEVELS else "[...]"
    as_cluster = f" If {gate!r} labels clusters, pass cluster={gate!r}."
    message = (
        f"Nobody with {listing([f'{gate}={level}' for level in levels[apart]], 4)} has {name!r}, "
        "so their imputations rest on the model alone. If it does not apply to them, pass "
        f"applies={{{name!r}: {{{gate!r}: {opens}}}}}.{as_cluster * (len(levels) >= _MANY_LEVELS)} "
        f"If it was just not measured, leave {gate!r} out of the frame, or those rows."
    )
    return [Finding("never_observed_together", message)]


def function_findings(data: Dataset, known: Sequence[Hashable] = ()) -> list[Finding]:
    """Report the incomplete columns that are exact functions of others, apart from the `known`."""
    records, structure = data.records, data.request.structure
    lacking = np.asarray(~(records.observed | data.skipped).all(0))
    stated = [*structure.derived, *data.of_clusters, *known]
    free = [v for v, name in enumerate(records.names) if name not in stated]
    if not lacking[free].any():
        return []
    rows = records.take(np.arange(0, len(records.counts), -(-len(records.counts) // _SAMPLED_ROWS)))
    found: dict[frozenset[int], Finding] = {}
    for column, parts in itertools.chain(_formulas(rows, free), _groupings(rows, free, lacking)):
        name, members = records.names[column], frozenset([column, *parts])
        if lacking[list(members)].any() and not any(each <= members for each in found):
            is_label = len(parts) == 1 and parts[0] < len(records.variables)
            many = is_label and len(records.variables[parts[0]].levels) >= _MANY_LEVELS
            message = (
                f"In the complete rows, {name!r} is a function of "
                f"{in_words(repr(records.names[v]) for v in parts)}, which imputed values would "
                "not keep to. Say how one is computed from the rest in derived=, or leave it out."
            )
            as_cluster = f" If {records.names[parts[0]]!r} labels clusters, name it in cluster=."
            found[members] = Finding("exact_function", message + as_cluster * many)
    return list(found.values())[:_MOST_REPORTED]


def _formulas(rows: Records, columns: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
    """Yield each number that is a sum or a product of others, with those parts."""
    numbers = {v: values for v in columns if (values := rows.as_numbers(v)) is not None}
    by_gaps = sorted(numbers, key=lambda v: int(np.isnan(numbers[v]).sum()))
    for in_logs in (False, True):
        order = [v for v in by_gaps if not in_logs or np.nanmin(numbers[v]) > 0]
        # As many of the best observed columns as leave enough complete rows.
        x = np.reshape([numbers[v] for v in order], (len(order), len(rows.counts)))
        complete = np.logical_and.accumulate(~np.isnan(x))
        size = int(np.count_nonzero(complete.sum(1) >= 2 * np.arange(len(x)) + _SPARE_ROWS))
        if size < 2:
            continue
        x = x[:size, complete[size - 1]]
        varying = np.ptp(x, 1) > 0
        order, x = list(itertools.compress(order, varying)), x[varying]
        steps = np.array([rounding_step(each) for each in x])[:, None] / (x if in_logs else 1)
        x = np.log(x) if in_logs else x
        steps, x = (
            each / np.ptp(x, 1, keepdims=True) for each in (steps, x - x.mean(1, keepdims=True))
        )
        spreads = x.std(1, keepdims=True)
        rounding = (np.minimum(steps / spreads, 1) ** 2).mean(1) / 12 + _STORAGE_SHARE
        for k, parts in _dependences(outer(x / spreads) / x.shape[1], rounding):
            yield order[k], [order[j] for j in parts]


def _dependences(correlations: Array, rounding: Array) -> Iterator[tuple[int, list[int]]]:
    """Find each column that earlier ones determine, with those that it needs.

    `rounding` is the share of each column's variance that its last decimal accounts for.
    """
    kept: list[int] = []
    for k in range(len(correlations)):
        inverse = np.linalg.inv(correlations[np.ix_(kept, kept)])
        slopes = inverse @ correlations[kept, k]
        if (left := 1 - float(slopes @ correlations[kept, k])) > _ROUNDED:
            kept.append(k)
            continue
        needed = slopes**2 / np.diagonal(inverse) > _MARGIN * max(left, _ROUNDED**2)
        is_exact = left < _MARGIN * (rounding[k] + slopes**2 @ rounding[kept])
        if is_exact and needed.any():
            yield k, list(itertools.compress(kept, needed))


def _groupings(
    rows: Records, columns: Sequence[int], lacking: Array
) -> Iterator[tuple[int, list[int]]]:
    """Yield each category that groups the values of one other column, with that column."""
    exact, values = rows.exact.T, [*rows.codes.T, *rows.numbers.T]
    for part in columns:
        order = np.flatnonzero(exact[part])[np.argsort(values[part][exact[part]], kind="stable")]
        for v in (v for v in columns if v < len(rows.variables) and v != part):
            if not (lacking[v] or lacking[part]):
                continue
            both = order[exact[v, order]]
            changes, ties = np.diff(values[v][both]) != 0, np.diff(values[part][both]) == 0
            if len(both) < _SPARE_ROWS or (changes & ties).any():
                continue
            shares = np.bincount(values[v][both]) / len(both)
            is_number = part >= len(rows.variables)
            if is_number and changes.sum() >= np.count_nonzero(shares):  # a level has two ranges
                continue
            # Neighbours that must agree, each of which would by chance as often as any two rows.
            agreeing = (~changes).sum() if is_number else ties.sum()
            # A rare level is given away by its absence, so its own units must be enough.
            rarer = (1 - shares.max()) * len(both) - np.count_nonzero(shares)
            if (shares @ shares) ** agreeing < _ACCIDENT and rarer > 0:
                yield v, [part]
