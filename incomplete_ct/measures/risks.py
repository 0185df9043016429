"""Risks, their ratios and their differences, and the groups that an effect compares."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import product_index
from incomplete_ct.data.settings import Setting, needs_values, read_at, with_exposure_last
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.estimates import FIXED_VARIANCE, NO_VARIANCE, Estimand
from incomplete_ct.inference.intervals import Newcombe
from incomplete_ct.inference.labelled import (
    LabelledEstimates,
    at_settings,
    proportions,
    ratios,
    tested_by,
    tested_by_intervals,
    with_wald_intervals,
    without_tests,
)
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.pseudo_counts import cautious_variances, proportion_intervals
from incomplete_ct.inference.standardisation import cannot_standardise
from incomplete_ct.inference.table import Distribution, Table
from incomplete_ct.inference.two_way import TwoWay, find_pair, levels_used
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.likelihood.linearisation import Map
from incomplete_ct.measures.odds_ratio import log_odds_ratios

MARGINAL_ODDS = (
    "This is the odds ratio of the standardised risks. A logit's coefficients(exp=True) are the "
    "conditional ones, which lie further from 1."
)
_BY_MODEL = ", by the model"


class RiskArguments(NamedTuple):
    """The arguments that `Results.risks` documents."""

    outcome: Any
    exposure: Any
    event: Any = None
    given: Names = None
    adjust: Any = None
    at: Any = None


def event_levels(variable: Variable, seen: Array, event: Any) -> list[int]:
    """Give the positions of the levels that count as the event; by default, the second of two."""
    size = len(variable.levels)
    if event is None:
        chosen = [int(seen[1])] if len(seen) == 2 else [1] * (size == 2)
    else:
        several = event if pd.api.types.is_list_like(event) else [event]
        chosen = sorted(set(map(variable.position, several)))
    if not 0 < len(chosen) < size:
        raise OptionError(
            f"{variable.name!r} has the levels {listing(variable.levels)}. "
            "Say which is the event with event=: one level, or a list of some but not all."
        )
    return chosen


@dataclass(frozen=True)
class _Risks:
    """The risk of an event at each level of an exposure, by stratum and perhaps standardised.

    Attributes
    ----------
    event : ndarray
        1 for each level of the outcome that counts as the event, and otherwise 0.
    words : str
        The end of the title, which names the covariates.
    empty : ndarray
        Whether each combination of stratum and covariates has no unit.
    settings : sequence of Setting
        The columns that ``at=`` sets, and then the exposure.

    Notes
    -----
    Standardised over covariates z, the risk at the exposure x is Σ_z P(z) P(event | x, z). Without
    covariates it is P(event | x).

    References
    ----------
    Robins (1986). A new approach to causal inference in mortality studies with a sustained exposure
    period. Mathematical Modelling 7.
    """

    layout: TwoWay
    event: Array
    event_label: pd.Index
    strata: list[pd.Index]
    words: str
    empty: Array
    settings: Sequence[Setting]

    @classmethod
    def of(cls, distribution: Distribution, arguments: RiskArguments) -> _Risks:
        settings = _settings(distribution, arguments)
        table, summed, others, unadjusted = _adjusted_table(distribution, arguments, settings)
        layout = TwoWay(table, whole=(1,))
        variable, used = layout.pair[1], layout.used[1]
        seen = np.flatnonzero(levels_used(layout.table, layout.view.axes[-1]))
        chosen = event_levels(variable, seen, arguments.event)
        event = f"{variable.name}={' or '.join(str(variable.levels[p]) for p in chosen)}"
        size = math.prod(shape_of(distribution.pick(summed)))
        units = layout.estimate.sum(-1).reshape(-1, size, len(layout.used[0]))
        empty = ~units.any(-1, keepdims=True)
        if summed and ((units == 0) & ~empty).any():
            raise cannot_standardise(others, layout.pair[0].name)
        label = pd.Index([event], dtype=object, name="event")
        words = f", standardised over {in_words(others)}" if others else unadjusted
        levels = [variable.index for variable in layout.strata[: len(layout.strata) - len(summed)]]
        return cls(layout, np.isin(used, chosen) * 1.0, label, levels, words, empty, settings)

    @property
    def comparisons(self) -> pd.Index:
        """The labels of each later level against the first."""
        return product_index([*self.strata, self.layout.versus(0), self.event_label])

    @property
    def estimand(self) -> Estimand:
        """The risks themselves."""
        return Estimand(self.layout.view, lambda small: self(small).reshape(*small.shape[:-1], -1))

    def __call__(self, small: Array) -> Array:
        """Give the risks by stratum and level of the exposure."""
        return self.of_levels(small, self.event)

    def of_levels(self, small: Array, event: Array) -> Array:
        """Give the risks of any `event`."""
        cube = self.layout.cube(small)
        cube = cube.reshape(*small.shape[:-1], *self.empty.shape[:2], *cube.shape[-2:])
        units = cube.sum(-1)
        risks = (cube * event).sum(-1) / (units + self.empty)
        weights = units.sum(-1, keepdims=True)
        return (risks * weights).sum(-2) / weights.sum(-2)

    def log_ratios(self, title: str, index: pd.Index, logs: Map, log: bool) -> LabelledEstimates:
        """Estimate ratios, from the function that gives their `logs`."""
        found = ratios(title, index, self.layout.table, Estimand(self.layout.view, logs), log)
        is_marginal = title == "Odds ratio" and self.words.startswith(", standardised")
        found = replace(found, title=found.title + self.words, notes=(MARGINAL_ODDS,) * is_marginal)
        return at_settings(found, self.settings)


class _Adjusted(NamedTuple):
    """The `table` that risks come from, and its axes that are still to be `summed` over.

    `others` names all that they are standardised over; without any, `unadjusted` ends the title.
    """

    table: Table
    summed: Axes
    others: list[Hashable]
    unadjusted: str


def _adjusted_table(
    distribution: Distribution, arguments: RiskArguments, settings: list[Setting]
) -> _Adjusted:
    strata = distribution.axes(arguments.given, "given")
    if settings:
        names = [each.name for each in settings]
        categories = [distribution.axis(n) for n in names if n not in distribution.measurements]
        named = (*categories, distribution.axis(arguments.outcome))
        others = distribution.standardised_over(distribution.distinct(strata, named))
        table = distribution.standardised_at(strata, settings, named[-1])
        found = _Adjusted(table, (), [n for n in others if n not in names], _BY_MODEL)
    else:
        named = find_pair(distribution, arguments.exposure, arguments.outcome, strata)
        if _is_true(arguments.adjust):
            others = distribution.standardised_over((*strata, *named))
            found = _Adjusted(distribution.standardised(strata, *named), (), others, "")
            warn(*[] if others else [_nothing_to_adjust(arguments)])
        else:
            adjust = None if isinstance(arguments.adjust, bool | np.bool_) else arguments.adjust
            summed = distribution.axes(adjust, "adjust")
            others = [variable.name for variable in distribution.pick(summed)]
            found = _Adjusted(distribution.table_of(strata, summed, named), summed, others, "")
    if len(strata) + len(named) > 2:
        distribution.warn_if_lacking(strata, named)
    return found


def _nothing_to_adjust(arguments: RiskArguments) -> Finding:
    message = (
        "adjust=True finds no other column in the model, so this is not adjusted. Auxiliary "
        "columns only help to fill gaps. Put a categorical covariate among the variables, and name "
        f'it in adjust="..."; or fit a formula, as in "{arguments.outcome} ~ {arguments.exposure} '
        '+ I(age)".'
    )
    return Finding("nothing_to_adjust", message)


def _against_first(values: Array) -> Array:
    """Take the first level's value from each later one's, and flatten the strata and levels."""
    return np.asarray(values[..., 1:] - values[..., :1]).reshape(*values.shape[:-2], -1)


def is_standardised(estimates: LabelledEstimates) -> bool:
    """Tell whether some risks, or their comparisons, are standardised or come from a model."""
    return ", standardised over " in estimates.title or estimates.title.endswith(_BY_MODEL)


def _is_true(adjust: Any) -> bool:
    return isinstance(adjust, bool | np.bool_) and bool(adjust)


def _settings(distribution: Distribution, arguments: RiskArguments) -> list[Setting]:
    """Read ``at=``, and add the exposure's setting if there are any."""
    settings, exposure = read_at(arguments.at, distribution.settable), arguments.exposure

    def every_level() -> Setting:
        if not isinstance(variable := distribution.settable(exposure), Variable):
            raise needs_values(exposure)
        used = levels_used(distribution.table_of([distribution.axis(exposure)]), 0)
        return Setting.of_levels(variable, np.flatnonzero(used))

    if not settings:
        return []
    if arguments.adjust is not None and not _is_true(arguments.adjust):
        raise OptionError("at= standardises over all the other columns. Leave out adjust=.")
    return with_exposure_last(settings, exposure, every_level)


def risks_by_exposure(distribution: Distribution, arguments: RiskArguments) -> LabelledEstimates:
    """Estimate the risk at each level of the exposure."""
    risks = _Risks.of(distribution, arguments)
    levels = risks.layout.pair[0].index[risks.layout.used[0]]
    index = product_index([*risks.strata, levels, risks.event_label])
    found = proportions(f"Risk{risks.words}", index, risks.layout.table, risks.estimand)
    # A column that is set to one value has not been seen at one level only.
    return at_settings(replace(found, notes=()) if risks.settings else found, risks.settings)


def risk_ratio(
    distribution: Distribution, arguments: RiskArguments, log: bool = False
) -> LabelledEstimates:
    """Estimate the ratio of each later level's risk to the first's.

    Notes
    -----
    It is R_x / R_0 for the risks that `_Risks` gives, with Wald's interval on the log scale.

    References
    ----------
    Katz, Baptista, Azen and Pike (1978). Obtaining confidence intervals for the risk ratio in
    cohort studies. Biometrics 34.
    """
    risks = _Risks.of(distribution, arguments)

    def logs(small: Array) -> Array:
        return _against_first(np.log(risks(small)))

    return risks.log_ratios("Risk ratio", risks.comparisons, logs, log)


def odds_ratio_of_event(
    distribution: Distribution, arguments: RiskArguments, log: bool = False
) -> LabelledEstimates:
    """Estimate the ratio of each later level's odds of the event to the first's."""
    risks = _Risks.of(distribution, arguments)

    def logs(small: Array) -> Array:
        return _against_first(np.log(risks(small) / risks.of_levels(small, 1 - risks.event)))

    return risks.log_ratios("Odds ratio", risks.comparisons, logs, log)


def standardised_odds_ratio(
    distribution: Distribution, arguments: RiskArguments, log: bool, *, outcome_first: bool
) -> LabelledEstimates:
    """Estimate the odds ratios of a standardised table, each later level against the first."""
    first = distribution.variables[distribution.axis(arguments.outcome)].levels[:1]
    risks = _Risks.of(distribution, arguments._replace(event=first))
    versus = [risks.layout.versus(0), risks.layout.versus(1)]

    def logs(small: Array) -> Array:
        levels = [risks.of_levels(small, level) for level in np.eye(len(risks.event))]
        found = log_odds_ratios(np.stack(levels, -1))
        return (found.swapaxes(-1, -2) if outcome_first else found).reshape(*small.shape[:-1], -1)

    index = product_index([*risks.strata, *(versus[::-1] if outcome_first else versus)])
    found = risks.log_ratios("Odds ratio", index, logs, log)
    return replace(found, title=found.title.replace(" ratio", f" ratio of {arguments.outcome}", 1))


def risk_difference(distribution: Distribution, arguments: RiskArguments) -> LabelledEstimates:
    """Estimate the difference of each later level's risk from the first's.

    Notes
    -----
    It is R_x − R_0 for the risks that `_Risks` gives. `Newcombe` has its interval and the source.
    """
    risks = _Risks.of(distribution, arguments)

    def differences(small: Array) -> Array:
        return _against_first(risks(small))

    table = risks.layout.table
    estimand = Estimand(risks.layout.view, differences)
    each = risks.estimand
    joint = table.uncertainty.estimate(estimand)
    found = with_wald_intervals(
        f"Risk difference{risks.words}", risks.comparisons, joint, 0.0, (-1, 1)
    )
    found = at_settings(found, risks.settings)
    levels = table.uncertainty.estimate(each)
    marginals = levels.marginals()
    varies = (marginals.variance > FIXED_VARIANCE).any()
    if table.restricted and varies and (found.marginals.variance < FIXED_VARIANCE).all():
        return found  # the model makes the risks equal
    found = tested_by(found, cautious_variances(table, estimand, found.marginals))
    places = np.arange(len(marginals.value)).reshape(len(risks.empty), -1)
    first, second = places[:, 1:].ravel(), np.repeat(places[:, 0], places.shape[1] - 1)
    scale = np.sqrt(marginals.variance[first] * marginals.variance[second])
    limits = proportion_intervals(table, each, marginals)
    # The risks may be unidentified one by one where their difference is not.
    if np.isnan(scale[np.isfinite(found.marginals.variance)]).any():
        return found
    pairs = np.column_stack([first, second])
    interval = Newcombe.of(
        limits, marginals.value, levels.cov, pairs, np.array([1.0, -1.0]), (-1, 1)
    )
    found = replace(found, interval=interval)
    # Wald's test would take a risk of 0 or 1 as certain, however few its units.
    return tested_by_intervals(without_tests(found, scale <= NO_VARIANCE))


class ComparedGroups(NamedTuple):
    """The groups' `risks`, one set for each event, and the numbers of units behind each risk."""

    risks: list[LabelledEstimates]
    sizes: pd.DataFrame
    heading: str = "risk"

    @classmethod
    def of_risks(cls, distribution: Distribution, arguments: RiskArguments) -> ComparedGroups:
        """Describe the groups of a risk ratio or a risk difference."""
        if arguments.at:  # everyone is in every group
            risks = risks_by_exposure(distribution, arguments)
            return cls([risks], pd.DataFrame(index=risks.index))
        strata = distribution.axes(arguments.given, "given")
        pair = find_pair(distribution, arguments.exposure, arguments.outcome, strata)
        layout = TwoWay(distribution.table_of(strata, pair), whole=(1,))
        return cls([risks_by_exposure(distribution, arguments)], _sizes(layout))

    @classmethod
    def of_odds(
        cls, distribution: Distribution, a: Hashable, b: Hashable, given: Names
    ) -> ComparedGroups:
        """Describe the groups of an odds ratio: the levels of `a`, and their shares of `b`."""
        layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
        exposure, outcome = layout.pair
        events = (outcome.levels[level] for level in layout.used[1][1:])
        each = (RiskArguments(outcome.name, exposure.name, [event], given) for event in events)
        return cls(
            [risks_by_exposure(distribution, arguments) for arguments in each], _sizes(layout)
        )

    def frame(self, alpha: float) -> pd.DataFrame:
        """Give a row for each event and group."""
        columns = ["estimate", "std_err", "lower", "upper"]
        parts = (part.frame(alpha)[columns] for part in self.risks)
        frame = pd.concat(
            pd.concat([self.sizes.set_axis(part.index), part], axis=1) for part in parts
        )
        return frame.rename(columns={"estimate": self.heading})


def _sizes(layout: TwoWay) -> pd.DataFrame:
    """Count the units known to be in each group, and those with an observed outcome too."""
    table, rows = layout.table, layout.used[0]
    if table.observed is None or (sampled := table.observed.sampled) is None:
        return pd.DataFrame(index=range(len(layout.estimate) * len(rows)))
    counts = ObservedUnits(sampled, sampled.counts, ()).complete_counts
    known = counts(table.variables[:-1]).reshape(len(layout.estimate), -1)
    seen = layout.cube(counts(table.variables)).sum(-1)
    sizes = pd.DataFrame({"n": known[:, rows].ravel(), "observed": seen.ravel()})
    return sizes.astype(np.int64) if (sizes % 1 == 0).all(axis=None) else sizes
