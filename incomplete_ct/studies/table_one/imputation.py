"""One multiple imputation for all the columns of a baseline table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from incomplete_ct.data.column_kinds import count_distinct, is_measurement, looks_like
from incomplete_ct.data.source import Source
from incomplete_ct.data.survey import design_columns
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
    frame = sample.frame[[*names, *design_columns(sample.design)]]
    reading, source = sample.reading.restricted(names), Source(frame)
    if sample.by is not None:
        variables, auxiliary = [sample.by], [name for name in names if name != sample.by]
    else:
        numeric = [name for name in names if is_measurement(source, name, reading)]
        variables, auxiliary = None, numeric * (len(numeric) < len(names))
    results = MultipleImputation(
        frame,
        variables,
        auxiliary=auxiliary,
        freq_weights=reading.freq_weights,
        missing_values=reading.missing_values,
        levels=reading.levels,
        ignore_case=reading.ignore_case,
        design=sample.design,
    ).fit(m=m, rng=rng, progress=progress)
    return list(map(sample.completed, results.imputations)), results.findings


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
    targets = np.hstack([_predictors(sample, name) for name in incomplete])
    lacking = {name: np.isnan(sample.values(name)) for name in incomplete}
    strengths, apart = {}, {name: list[str]() for name in incomplete}
    for other in others:
        if candidate := _candidate(sample, other):
            found = {name: levels_without(candidate, other, lacking[name]) for name in incomplete}
            apart = {name: apart[name] + found[name] for name in incomplete}
            if screens and not any(found.values()):  # or such a level would have no donors
                strengths[other] = _strongest_correlation(_predictors(candidate, other), targets)
    findings = (finding for name in incomplete for finding in inapplicable(name, apart[name]))
    strongest = sorted(strengths, key=strengths.__getitem__, reverse=True)[:_MOST_AUXILIARY]
    chosen = {name for name in strongest if strengths[name] > _LEAST_CORRELATION}
    auxiliary = [name for name in others if name in chosen or not screens]
    return auxiliary, list(warn(*findings))


def _candidate(sample: Sample, name: Hashable) -> Sample | None:
    """Read a column that might help; None if it is no data, is mostly missing or needs cleaning."""
    source, reading = Source(sample.frame), sample.reading.restricted([name])
    with suppress(IncompleteCTError), collected_warnings() as findings:
        source.require([name])
        size, is_numeric = count_distinct(source, name), is_measurement(source, name, reading)
        if looks_like(source, name, size, reading) or (size > _MOST_LEVELS and not is_numeric):
            return None
        counted = reading.weighted(sample.inside * 1.0)
        candidate, _ = Sample.read(source, [name], [name] * is_numeric, None, counted, None)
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


def levels_without(sample: Sample, name: Hashable, lacking: Array) -> list[str]:
    """Name the levels of a column whose units are all `lacking` another, and not by accident."""
    if name not in sample.categories or not lacking.any():
        return []
    variable, units = sample.categories[name], sample.weights.units
    codes = np.nan_to_num(sample.values(name), nan=variable.missing).astype(int)
    sizes = np.bincount(codes, units, variable.missing)[: len(variable.levels)]
    elsewhere = (units @ lacking - sizes + 1) / (units.sum() - sizes + 2)
    # All of a level's units lack a column by design if the chance of an accident is below 1e-4.
    by_design = np.clip(elsewhere, 0, 1) ** sizes < 1e-4
    apart = variable.levels_apart(codes, ~lacking) & by_design
    return [f"{name}={level}" for level in variable.index[apart]]


def inapplicable(name: Hashable, levels: Sequence[str]) -> list[Finding]:
    """Check whether there are `levels_without` a column."""
    text = (
        f"Nobody with {listing(levels, 4)} has {name!r}, so their imputations rest on the model "
        "alone. If it does not apply to them, leave them out, give them a level that says so, or "
        "pass method='observed'."
    )
    return [Finding("never_observed_together", text)] * bool(levels)


def imputable(sample: Sample, names: Sequence[Hashable]) -> tuple[list[Hashable], list[Finding]]:
    """Leave out the columns that a whole group lacks; warn of those, and of other thin evidence."""
    kept, findings, units = [], [], sample.weights.units
    for name in names:
        lacking = np.isnan(sample.values(name))
        sizes, seen = (sample.by_group(weights)[1:] for weights in (units, units * ~lacking))
        groups = np.array([f"{sample.by}={level}" for level in sample.levels], object)
        if sizes[seen == 0].sum() >= SPARSE:
            message = (
                f"Nobody with {listing(groups[(seen == 0) & (sizes > 0)], 4)} has {name!r}, so "
                "it is not imputed, and is described where it is observed."
            )
            findings.append(Finding("never_observed_together", message))
            continue
        kept.append(name)
        others = (other for other in sample.categories if other not in (name, sample.by))
        apart = [level for other in others for level in levels_without(sample, other, lacking)]
        findings += inapplicable(name, apart)
        if (thin := (seen < SPARSE) & (seen < sizes / 2)).any():
            message = (
                f"Under five units with {listing(groups[thin], 4)} have {name!r}, so its "
                "imputations there rest mostly on the other groups. Merge groups, or pass "
                "method='observed'."
            )
            findings.append(Finding("thin_group", message))
    return kept, list(warn(*findings))
