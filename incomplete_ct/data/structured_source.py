"""A source made ready for ``cluster=``, ``applies=`` and ``derived=``: its units and clusters."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.counting import (
    blank_findings,
    blank_rows,
    distinct_values,
    read_weights,
)
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import Rows, is_missing
from incomplete_ct.data.source import Source
from incomplete_ct.data.structure import Stated, Structure, read_structure
from incomplete_ct.data.survey import ClusterDesign, SurveyDesign
from incomplete_ct.exceptions import DataError, DesignError
from incomplete_ct.kernel.arrays import Array, is_whole
from incomplete_ct.kernel.findings import Finding, warn


def cluster_keys(column: pd.Series, reading: Reading) -> list[str | None]:
    """Give the text by which each row's cluster is known, or None if it has none."""
    # Codes that mean missing in every column are ordinary numbers of clusters.
    own = reading if isinstance(reading.missing_values, Mapping) else Reading()
    codes, values = distinct_values(column)
    keys = [labels.key(labels.clean(value), reading.ignore_case) for value in values]
    return [*np.array([*keys, None], object)[np.where(is_missing(column, own), -1, codes)]]


def read_clusters(
    frame: pd.DataFrame, name: Hashable, reading: Reading
) -> tuple[Array, list[Finding]]:
    """Number the rows' clusters from zero, in the order of their labels; also give findings."""
    Source(frame).require([name])
    keys = cluster_keys(frame[name], reading)
    clusters = pd.factorize(np.array(keys, object), sort=True)[0]
    if (unknown := clusters < 0).any():
        raise DataError(
            f"{unknown.sum():,} row(s) have no {name!r}, such as row "
            f"{frame.index[unknown].tolist()[0]!r}. Fill it in, or leave those rows out."
        )
    if not clusters.any():
        raise DataError(
            f"All the rows have the same {name!r}, and one cluster gives no variance. Leave out "
            "cluster=; the results then hold for this cluster alone."
        )
    found = labels.identifier_findings(name, distinct_values(frame[name])[1], reading.ignore_case)
    if clusters.max() + 1 == len(frame) and reading.freq_weights is None:
        message = (
            f"Each row has its own {name!r}, so cluster= joins no rows. Name the column that the "
            "rows of one cluster share, or leave out cluster=."
        )
        found.append(Finding("seen_once", message))
    return np.asarray(clusters), list(warn(*found))


def without_blank_rows(frame: pd.DataFrame, cluster: Hashable) -> tuple[Array, list[Finding]]:
    """Mark the rows to keep: all but a file's empty lines, which have no `cluster`."""
    if Source(frame).columns.count(cluster) != 1:
        return np.ones(len(frame), bool), []
    blank = blank_rows(frame, frame[cluster])
    return ~blank, blank_findings(int(blank.sum()), "cluster")


class StructuredSource(NamedTuple):
    """A `source` with a row for each unit, how to read it, and its `structure`.

    Its clusters have become a `design`, and `reserved` has any column that held its counts.
    """

    source: Source
    reading: Reading
    design: SurveyDesign | None
    structure: Structure = Structure()
    reserved: Sequence[Hashable] = ()

    @classmethod
    def of(
        cls, source: Source, reading: Reading, design: SurveyDesign | None, stated: Stated
    ) -> StructuredSource:
        """Apply what is `stated`; the source's findings gain what that shows."""
        if stated.is_empty:
            return cls(source, reading, design)
        source.fix_order()
        names = [] if source.is_pandas else source.columns
        frame, counts = source.rows([n for n in names if n != reading.weight_column], reading, "")
        counted = [] if counts is None or counts.name not in frame.columns else [counts.name]
        kept, findings = without_blank_rows(frame, stated.cluster)
        if counts is not None:
            if not is_whole(read_weights(counts, "freq_weights=")):
                raise DataError(
                    "With cluster=, applies= or derived=, freq_weights= must be whole numbers. For "
                    "sampling weights, pass design=SurveyDesign(weights)."
                )
            frame = frame.take(Rows(frame, counts).units())
            for name in counted:
                frame[name] = 1
        elif not kept.all():
            frame = frame[kept]
        reading = replace(reading, freq_weights=None)
        frame, structure, of_structure = read_structure(frame, reading, stated)
        if stated.cluster is not None:
            findings += read_clusters(frame, stated.cluster, reading)[1]
            check_design(design, stated.cluster)
            design = design or ClusterDesign(None, psu=stated.cluster)
        structured = Source(frame)
        structured.findings += [*source.findings, *findings, *of_structure]
        return cls(structured, reading, design, structure, counted)


def check_design(design: SurveyDesign | None, cluster: Hashable) -> None:
    """Refuse clusters that are not those of the design, if there is one."""
    if design is not None and cluster is not None and getattr(design, "psu", None) != cluster:
        raise DesignError(
            "Under a design, its own clusters inform the imputations and the standard errors. "
            f"Leave out cluster=; if the design has none yet, give it psu={cluster!r}."
        )
