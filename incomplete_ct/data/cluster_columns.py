"""The columns that belong to a cluster as a whole, as a school's sector or a subject's sex does."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.patterns import Records
from incomplete_ct.data.rows import Rows, with_columns
from incomplete_ct.data.source import Source
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.wording import listing

# A column may never vary within a cluster by accident, if that has more than this chance.
_BY_ACCIDENT = 0.05


def filled_within_design(data: Dataset) -> Dataset:
    """Fill the columns of a design's clusters, if it has any."""
    design = data.request.design
    if design is None or design.psu is None or data.sample is None:
        return data
    return filled_within_clusters(data, data.sample.cluster, design.psu)


def filled_within_clusters(data: Dataset, clusters: Array, title: Hashable) -> Dataset:
    """Find the columns that never vary within a cluster, and copy what is seen to its other rows.

    `clusters` has the cluster of each of the data's rows, and `title` is the name of their column.
    """
    rows, places = data.rows_and_records()
    inside = np.flatnonzero(rows.weights > 0)
    records = data.records.take(places[inside])
    clusters = np.unique(clusters[inside], return_inverse=True)[1]
    if np.bincount(clusters, rows.weights[inside] if data.sample is None else None).max() == 1:
        return data
    names = _never_varying(data, inside, records, clusters)
    firsts = np.unique(clusters, return_index=True)[1]
    columns = [*records.codes.T, *records.numbers.T]
    is_exact, is_observed = records.exact, records.observed
    filled, incomplete, doubtful = {}, [], []
    for name, v in zip(names, records.positions(names), strict=True):
        values, exact = columns[v], is_exact[:, v]
        if (exact | data.skipped[places[inside], v]).all():
            continue
        incomplete.append(name)
        lenders = _lenders(values, clusters)
        if (gaps := ~exact & is_observed[lenders, v]).any():
            taken = np.arange(len(rows.frame))
            taken[inside[gaps]] = inside[lenders[gaps]]
            filled[name] = rows.frame[name].array.take(taken)
        # What is recorded once, in each cluster's first row, is plainly meant for them all.
        at_baseline = np.isin(np.flatnonzero(exact), firsts).all()
        if not at_baseline and _chance_of_agreeing(values[exact], clusters[exact]) > _BY_ACCIDENT:
            doubtful.append(name)
    findings = (*data.findings, *warn(*_findings(title, incomplete, doubtful)))
    if filled:
        frame = with_columns(rows.frame.copy(deep=False), filled)
        frame = data.request.structure.rederived(frame, data.request.reading)
        with collected_warnings():  # they have been given
            data = Dataset.read(Source(frame), data.request)
        data = replace(data, rows=Rows(frame, rows.weight_column, rows.frame))
    return replace(data, findings=findings, of_clusters=tuple(names))


def _never_varying(
    data: Dataset, inside: Array, records: Records, clusters: Array
) -> list[Hashable]:
    """Name the columns that vary, but within no cluster; `records` are the rows `inside`."""
    structure, order = data.request.structure, np.argsort(clusters, kind="stable")
    starts = np.searchsorted(clusters[order], np.arange(clusters.max() + 1))
    allowed = structure.gates.settled(
        data.rows_and_records()[0].frame, data.request.reading
    ).allowed
    found = []
    for variable, codes in zip(records.variables, records.codes.T, strict=True):
        possible = variable.mask[codes] > 0
        if variable.name in allowed:  # an answer behind a gate tells of the gate
            possible &= allowed[variable.name].T[inside]
        agrees = np.logical_and.reduceat(possible[order], starts).any(1).all()
        found += [variable.name] * bool(agrees and variable.levels_among(codes).sum() > 1)
    for name, numbers in zip(records.measurements, records.numbers.T, strict=True):
        least, most = (each.reduceat(numbers[order], starts) for each in (np.fmin, np.fmax))
        found += [name] * bool(not (least < most).any() and np.nanmin(least) < np.nanmax(most))
    # A question that only some rows of a cluster are asked is no column of the cluster.
    imputed = [name for name in found if name not in structure.derived]
    return [name for name in imputed if set(structure.gates.before([name])) <= set(found)]


def _lenders(values: Array, clusters: Array) -> Array:
    """Give the best row of each row's cluster: exact codes sort first, and missing ones last."""
    order = np.lexsort([values, clusters])
    return np.asarray(order[np.searchsorted(clusters[order], clusters)])


def _chance_of_agreeing(values: Array, clusters: Array) -> float:
    """Give the chance that no cluster would have two values, if the rows were independent."""
    shares = np.unique(values, return_counts=True)[1] / len(values)
    sizes, times = np.unique(np.unique(clusters, return_counts=True)[1], return_counts=True)
    return float(np.prod([(shares**size).sum() ** n for size, n in zip(sizes, times, strict=True)]))


def _findings(
    title: Hashable, names: Sequence[Hashable], doubtful: Sequence[Hashable]
) -> list[Finding]:
    """Say which incomplete columns are taken to belong to the cluster."""
    message = (
        f"No {title!r} has two values of {listing(names)}, so it gets one: a value seen in one row "
        "fills the others, and otherwise one is imputed for them all."
    )
    if not doubtful:
        return [Finding("column_of_cluster", message, "note")] * bool(names)
    doubt = (
        f" But few clusters have {listing(doubtful)} twice. If it does vary, keep to the rows of "
        "those who were asked, or say who they are in applies=. If it does not, fill it in first, "
        "with groupby and transform('first')."
    )
    return [Finding("column_of_cluster", message + doubt)]
