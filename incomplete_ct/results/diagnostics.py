"""The checks that every estimator runs: of identification, and of too few clusters or events."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.data.variable import shape_of
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import Array, Axes, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing
from incomplete_ct.results.fit import Dimensions

# A level or a range that is never observed with some column matters at this share of the units.
MATERIAL_SHARE = 0.05

_FEWEST_DF = 8  # for linearisation to be trusted (Parker and others 2017)
_FEWEST_CLUSTERS = 10  # that a level must lie in
_DF_FOR_A_TRAIT = 20  # degrees of freedom for a trait of the clusters
_MANY_COEFFICIENTS = 6  # a regression with so many is biased if each has too few events and units
_EVENTS_TO_EACH = 5  # Vittinghoff and McCulloch (2007)
_UNITS_TO_EACH = 20


class NeverTogether(NamedTuple):
    """A `level` of one `column`, at none of whose `units` the column `other` is observed."""

    column: int
    level: int
    other: int
    units: float


def never_observed_together(
    patterns: PatternCounts,
    counts: Array,
    n_analysed: int,
    terms: Sequence[Axes] | None = None,
    structural_zeros: Sequence[Mapping[Any, Any]] = (),
) -> list[NeverTogether]:
    """Find the levels at which one of the first `n_analysed` variables is never observed.

    The data then do not identify that association. It counts if one of the `terms` of the model
    that fills in the missing values has both columns, which by default any two are; and of an
    auxiliary column, if the level has a material share of the `counts`.
    """
    observed, found = patterns.observed, []
    incomplete = np.flatnonzero(~observed[:, :n_analysed].all(0))
    complete = np.all(observed[:, incomplete], 1)
    for column, variable in enumerate(patterns.variables):
        codes = patterns.codes[:, column]
        if not variable.levels_apart(codes, complete).any():  # as is usual, and quick to tell
            continue
        units = np.bincount(codes, counts, variable.missing + 1)[:-1] @ variable.mask[:-1]
        material = (column < n_analysed) | (units > MATERIAL_SHARE * counts.sum())
        for other in incomplete.tolist():
            levels = variable.levels_apart(codes, observed[:, other]) & material
            if levels.any() and (terms is None or any({column, other} <= set(t) for t in terms)):
                free = _has_choice(patterns.select([column, other]), structural_zeros)
                found += [
                    NeverTogether(column, level, other, units[level])
                    for level in np.flatnonzero(levels & free).tolist()
                ]
    return found


def _has_choice(pair: PatternCounts, structural_zeros: Sequence[Mapping[Any, Any]]) -> Array:
    """Mark the first variable's levels at which the second may take more than one of its own."""
    support = pair.support([rule for rule in structural_zeros if set(rule) <= set(pair.names)])
    return np.asarray(support.reshape(shape_of(pair.variables)).sum(1) > 1)


def never_together_findings(
    patterns: PatternCounts, pairs: Sequence[NeverTogether], consequence: str | None = None
) -> list[Finding]:
    """Report the `pairs` from `never_observed_together`, which make a fit not `identified`.

    It is a warning that ends with their `consequence`. Without one it is a note, for a fit that
    has its own warning wherever they harm an estimate.
    """
    if not pairs:
        return []
    variables = patterns.variables
    named = [
        f"{variables[v].name}={variables[v].levels[level]} with {variables[other].name}"
        for v, level, other, _ in pairs
    ]
    ending = consequence or "what is estimated of it rests on the model. Merge such levels."
    message = (
        f"No unit has {listing(named, 4)}, so the data do not identify that association, and "
        f"{ending}"
    )
    return [Finding("never_observed_together", message, "warning" if consequence else "note")]


def few_degrees_of_freedom(totals: DesignTotals) -> str | None:
    """Say that a design has too few degrees of freedom for linearisation, if it has."""
    is_few = 0 < totals.df < _FEWEST_DF
    return f"The design has only {totals.df:g} degrees of freedom" if is_few else None


def few_clusters(formula: Formula, data: Dataset) -> str | None:
    """Say in what way a survey's clusters, or their events, are too few for its usual methods."""
    totals = data.record_weights.totals
    if totals is None or totals.clusters is None or not totals.df:
        return None
    if cause := few_degrees_of_freedom(totals):
        return cause
    # A survey's regression needs 20 events.
    if formula.has_response and (events := _events(_responses(data))) < 20:
        return f"Only {events:,.0f} responses lie outside the commonest level"
    confined = [*_confined_levels(data, totals), *_traits(formula, data, totals)]
    return f"Few clusters tell of {listing(confined, 4)}" if confined else None


def few_cluster_findings(
    cause: str | None, fix: str = "Fit with cov_type='jackknife'"
) -> list[Finding]:
    """Report linearised standard errors, if `few_clusters` gave a `cause`."""
    message = (
        f"{cause}, so linearised standard errors tend to be too small, and tests to reject too "
        f"often. {fix}, which is safer."
    )
    return [Finding("few_clusters", message)] if cause else []


def _confined_levels(data: Dataset, totals: DesignTotals) -> list[str]:
    """Name the levels whose many units lie in a few clusters; one alone has its own warning."""
    records, found = data.records, []
    for axis, variable in enumerate(data.reported):
        for position, level in enumerate(variable.levels[: _FEWEST_CLUSTERS**2]):
            is_level = records.codes[:, axis] == position
            clusters = np.count_nonzero(totals.by_cluster @ (is_level * 1.0))
            units = data.record_weights.units @ is_level
            if 1 < clusters < min(_FEWEST_CLUSTERS, units / SPARSE):
                found.append(f"{variable.name}={level}")
    return found


def _traits(formula: Formula, data: Dataset, totals: DesignTotals) -> list[Hashable]:
    """Name the numeric predictors that vary mostly between the clusters, if those are few."""
    records, found = data.records, []
    for name in formula.measurements if totals.df < _DF_FOR_A_TRAIT else ():
        values = records.numbers[:, list(records.measurements).index(name)]
        observed = ~np.isnan(values)
        weights = totals.counts * observed
        deviations = np.where(observed, values, 0) - observed * np.average(
            values[observed], weights=weights[observed]
        )
        between = ratio((totals.by_cluster @ deviations) ** 2, totals.by_cluster @ (observed * 1.0))
        # A number is a trait of the clusters if they account for 50% of its variance.
        if between.sum() > 0.5 * (weights @ deviations**2):
            found.append(name)
    return found


def few_event_findings(formula: Formula, data: Dataset, dimensions: Dimensions) -> list[Finding]:
    """Check whether a regression has so many coefficients that they are biased away from zero."""
    if not formula.has_response:
        return []
    coefficients = dimensions.df_model
    if dimensions.possible_cells is not None:  # a table's parameters include its predictors' cells
        levels = (data.patterns.levels_seen(axis).sum() for axis in range(1, len(data.reported)))
        coefficients -= int(math.prod(levels)) - 1
    fix = (
        "Use fewer terms; for many small strata, fit the table without a formula, and use "
        "common_odds_ratio() and test_cmh()."
    )
    return too_few_events(_responses(data), coefficients, fix)


def too_few_events(counts: Array, coefficients: int, fix: str) -> list[Finding]:
    """Make that check from the `counts` of the response's levels."""
    events = _events(counts)
    enough = (
        events >= _EVENTS_TO_EACH * coefficients or counts.sum() >= _UNITS_TO_EACH * coefficients
    )
    if enough or coefficients < _MANY_COEFFICIENTS:
        return []
    message = (
        f"{coefficients:,} coefficients rest on {counts.sum():,.0f} responses, only {events:,.0f} "
        "of them outside the commonest level. They are biased away from zero, and their tests "
        f"reject too often. {fix}"
    )
    return [Finding("few_events", message)]


def _responses(data: Dataset) -> Array:
    """Count the units observed at each level of the response."""
    size = len(data.reported[0].levels)
    return np.bincount(data.records.codes[:, 0], data.record_weights.units, size)[:size]


def _events(counts: Array) -> float:
    """Count the responses outside the commonest level."""
    return float(counts.sum() - counts.max())
