"""One multiple imputation for all the columns of a baseline table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from incomplete_ct.data.column_kinds import count_distinct, is_measurement, looks_like
from incomplete_ct.data.source import Source
from incomplete_ct.data.structure import Structure
from incomplete_ct.data.survey import design_columns
from incomplete_ct.data.unstated import never_asked, not_asked_findings
from incomplete_ct.exceptions import IncompleteCTError
from incomplete_ct.imputation.estimator import MultipleImputation
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.types import Seed
from incomplete_ct.kernel.wording import listing
from incomplete_ct.studies.table_one.description import Sample

# The most columns that help unasked, the most levels of one, and its least correlation.
_MOST_AUXILIARY, _MOST_LEVELS, _LEAST_CORRELATION = 10, 20, 0.1
# So many rows, evenly spread, are enough to choose them.
_SAMPLED_ROWS = 20_000


class ImputedSamples(NamedTuple):
    """The completed `samples`, the columns `imputed` in them, and the `auxiliary` ones."""

    samples: list[Sample]
    imputed: Sequence[Hashable] = ()
    auxiliary: Sequence[Hashable] = ()
    findings: Sequence[Finding] = ()


def impute(
    sample: Sample,
    names: Sequence[Hashable],
    others: Sequence[Hashable],
    screens: bool,
    m: int,
    rng: Seed,
    progress: bool | None,
) -> ImputedSamples:
    """Impute the groups and the columns `names`, where that is needed and can be done.

    The columns `others` help: all of them, or if it `screens` them those that predict best.
    """
    names, findings = imputable(sample, names)
    names = [sample.by] * (sample.by is not None) + names
    if not (incomplete := [name for name in names if sample.lacks(name)]):
        return ImputedSamples([sample], findings=findings)
    auxiliary, of_auxiliary = _auxiliary(sample, incomplete, others, screens)
    samples, of_fit = _imputations(sample, [*names, *auxiliary], m, rng, progress)
    # A complete column is shared out anew whenever the groups are.
    return ImputedSamples(
        samples,
        names if sample.by in incomplete else incomplete,
        auxiliary,
        findings + of_auxiliary + of_fit,
    )


def _imputations(
    sample: Sample,
    names: Sequence[Hashable],
    m: int,
    rng: Seed,
    progress: bool | None,
) -> tuple[list[Sample], list[Finding]]:
    """Impute the columns `names` together; also give the fit's notes.

    The groups are singled out as the analysed variable, so that no difference between them is
    shrunk.
    """
    structure, design = sample.structure, sample.design
    # The questions behind a gate tell of it, and may be parts or gates themselves.
    behind = (q for q in structure.questions if set(structure.gates.before([q])) & set(names))
    ruled = [*names, *behind]
    ruled = list(dict.fromkeys([*ruled, *structure.sources(ruled), *design_columns(design)]))
    frame, (_, applies, derived) = sample.frame[ruled], structure.restated(ruled)
    reading, source = sample.reading.restricted(ruled), Source(frame)
    if sample.by is not None:
        variables, auxiliary = [sample.by], [name for name in names if name != sample.by]
    else:
        numeric = [name for name in names if structure.is_measurement(source, name, reading)]
        variables, auxiliary = None, numeric * (len(numeric) < len(names))
    results = MultipleImputation(
        frame,
        variables,
        auxiliary=auxiliary,
        freq_weights=reading.freq_weights,
        missing_values=reading.missing_values,
        levels=reading.levels,
        ignore_case=reading.ignore_case,
        design=design,
        applies=applies,
        derived=derived,
    ).fit(m=m, rng=rng, progress=progress)
    findings = [each for each in results.findings if each.code != "where_it_applies"]
    return list(map(sample.completed, results.imputations)), findings


def _auxiliary(
    sample: Sample, incomplete: Sequence[Hashable], others: Sequence[Hashable], screens: bool
) -> tuple[list[Hashable], list[Finding]]:
    """Give the `others` to impute from: if it `screens` them, those that predict best.

    Also warn of a level at which an `incomplete` column is never seen, as after a filter question.

    References
    ----------
    van Buuren, Boshuizen and Knook (1999). Multiple imputation of missing blood pressure covariates
    in survival analysis. Statistics in Medicine 18.
    """
    if not screens:
        return list(others), []
    targets = np.hstack([_predictors(sample, name) for name in incomplete])
    strengths, findings = {}, []
    for other in others:
        if candidate := _candidate(sample, other):
            found = [
                each for name in incomplete for each in _not_asked(sample, name, candidate, other)
            ]
            findings += found
            if not found:  # or such a level would have no donors
                strengths[other] = _strongest_correlation(_predictors(candidate, other), targets)
    strongest = sorted(strengths, key=strengths.__getitem__, reverse=True)[:_MOST_AUXILIARY]
    chosen = {name for name in strongest if strengths[name] > _LEAST_CORRELATION}
    return [name for name in others if name in chosen], list(warn(*findings))


def _candidate(sample: Sample, name: Hashable) -> Sample | None:
    """Read a column that might help; None if it is no data, is mostly missing or needs cleaning."""
    source, reading = Source(sample.frame), sample.reading.restricted([name])
    if name in sample.structure.derived:  # its parts are the candidates
        return None
    with suppress(IncompleteCTError), collected_warnings() as findings:
        source.require([name])
        size, is_numeric = (
            count_distinct(source, name, reading),
            is_measurement(source, name, reading),
        )
        if looks_like(source, name, reading) or (size > _MOST_LEVELS and not is_numeric):
            return None
        counted = reading.weighted(sample.inside * 1.0)
        candidate, _ = Sample.read(
            source, [name], [name] * is_numeric, None, counted, None, Structure()
        )
        if not findings and np.isnan(candidate.values(name)).mean() < 0.5:
            return replace(candidate, weights=sample.weights)
    return None


def _predictors(sample: Sample, name: Hashable) -> Array:
    """Give a number, or each level's indicator, on some of the rows; NaN where it is missing."""
    values = sample.values(name)
    values = values[:: -(-len(values) // _SAMPLED_ROWS), None]
    if name not in sample.categories:
        return values
    return np.where(np.isnan(values), np.nan, values == range(len(sample.categories[name].levels)))


def _strongest_correlation(x: Array, y: Array) -> float:
    """Give the largest correlation of a column of `x` with one of `y`, where both are seen."""
    x_seen, y_seen = ~np.isnan(x), ~np.isnan(y)
    x, y = (
        np.where(seen, values - np.nansum(values, 0) / np.maximum(seen.sum(0), 1), 0)
        for values, seen in ((x, x_seen), (y, y_seen))
    )
    return float(ratio(np.abs(x.T @ y), np.sqrt((x.T**2 @ y_seen) * (x_seen.T @ y**2))).max())


def _not_asked(sample: Sample, name: Hashable, candidate: Sample, other: Hashable) -> list[Finding]:
    """Check whether a column is never seen at some levels of an `other`, and not by accident."""
    if other not in candidate.categories:
        return []
    variable, asked = candidate.categories[other], sample.asked(name)
    codes = np.nan_to_num(candidate.values(other), nan=variable.missing).astype(int)
    apart = never_asked(
        variable, codes[asked], sample.weights.units[asked], sample.missing(name)[asked]
    )
    return not_asked_findings(name, variable, apart)


def imputable(sample: Sample, names: Sequence[Hashable]) -> tuple[list[Hashable], list[Finding]]:
    """Leave out the columns that a whole group lacks; warn of those, and of other thin evidence."""
    kept, findings, units = [], [], sample.weights.units
    for name in names:
        asked, observed = sample.asked(name), ~np.isnan(sample.values(name))
        sizes, seen = (sample.by_group(units * rows)[1:] for rows in (asked, observed))
        groups = np.array([f"{sample.by}={level}" for level in sample.levels], object)
        if sizes[seen == 0].sum() >= SPARSE:
            message = (
                f"Nobody with {listing(groups[(seen == 0) & (sizes > 0)], 4)} has {name!r}, so "
                "it is not imputed, and is described where it is observed. If it does not apply "
                "to them, say so in applies=."
            )
            findings.append(Finding("never_observed_together", message))
            continue
        kept.append(name)
        if (thin := (seen < SPARSE) & (seen < sizes / 2)).any():
            message = (
                f"Under five units with {listing(groups[thin], 4)} have {name!r}, so its "
                "imputations there rest mostly on the other groups. Merge groups, or pass "
                "method='observed'."
            )
            findings.append(Finding("thin_group", message))
    return kept, list(warn(*findings))
