"""Odds ratios, risk ratios and risk differences."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import in_words, listing
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.core.sensitivity import Multinomial
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.intervals import Newcombe
from incomplete_ct.inference.layout import TwoWay, labelled
from incomplete_ct.inference.measure import Measure
from incomplete_ct.inference.quantities import (
    Quantities,
    plain,
    ratios,
    wilson,
    with_second_opinion,
)
from incomplete_ct.inference.table import Table


def odds_ratio(
    table: Table, a: Any, b: Any, given: Any, log: bool, reverse: bool = False
) -> Quantities:
    """Estimate the odds ratio of each later level against the first; `reverse` inverts it."""
    layout = TwoWay.of(table, a, b, table.axes(given, "given"))

    def logs(small: Array) -> Array:
        cube = np.log(layout.cube(small))
        contrast = cube[..., 1:, 1:] + cube[..., :1, :1] - cube[..., 1:, :1] - cube[..., :1, 1:]
        return (-contrast if reverse else contrast).reshape(*small.shape[:-1], -1)

    index = labelled([*(v.index for v in layout.strata), layout.versus(0), layout.versus(1)])
    return ratios("Odds ratio", index, table, Measure(layout.view, logs), log)


def mantel_haenszel(cube: Array) -> tuple[Array, Array]:
    """Give each stratum's share of the top and the bottom of the common odds ratio."""
    mass = cube.sum((-1, -2))
    mass = mass + (mass == 0)
    return cube[..., 0, 0] * cube[..., 1, 1] / mass, cube[..., 0, 1] * cube[..., 1, 0] / mass


def common_odds_ratio(table: Table, a: Any, b: Any, given: Any, log: bool) -> Quantities:
    """Estimate the Mantel-Haenszel odds ratio."""
    layout = TwoWay.of(table, a, b, table.axes(given, "given"))
    layout.require_strata("A common odds ratio")
    layout.require_two_by_two("A common odds ratio", "odds_ratio(given=...)")

    def logs(small: Array) -> Array:
        top, bottom = mantel_haenszel(layout.cube(small))
        return np.log(top.sum(-1, keepdims=True)) - np.log(bottom.sum(-1, keepdims=True))

    measure = Measure(layout.view, logs)
    found = table.uncertainty.assess(measure)
    if np.isfinite(found.value).all():
        # Unlike the delta method's, the usual variance holds with many small strata.
        small = layout.view.take(table.theta)
        delta = (Multinomial(small, 1).root(measure.jacobian(small, 1)) ** 2).sum()
        scaled = found.mapped(np.sqrt([[_robins_breslow_greenland(layout.estimate) / delta]]))
        found = replace(scaled, value=found.value)
    index = labelled([layout.versus(0), layout.versus(1)])
    return ratios("Common odds ratio", index, table, measure, log, found)


def _robins_breslow_greenland(cube: Array) -> float:
    top, bottom = mantel_haenszel(cube)
    diagonal = ratio(cube[:, 0, 0] + cube[:, 1, 1], cube.sum((1, 2)))
    shares = top / top.sum() + bottom / bottom.sum()
    return float(shares @ (diagonal / top.sum() + (1 - diagonal) / bottom.sum()) / 2)


@dataclass(frozen=True)
class _Risks:
    """The risk of an event at each level of an exposure, by stratum and perhaps standardised."""

    layout: TwoWay
    event: Array
    index: pd.Index
    words: str
    empty: Array

    @classmethod
    def of(
        cls, table: Table, outcome: Any, exposure: Any, event: Any, given: Any, adjust: Any
    ) -> _Risks:
        strata, adjusted = table.axes(given, "given"), table.axes(adjust, "adjust")
        layout = TwoWay.of(table, exposure, outcome, strata + adjusted)
        variable, used = layout.pair[1], layout.used[1]
        if event is None:
            chosen = list(used[1:]) if len(used) == 2 else []
        else:
            several = event if pd.api.types.is_list_like(event) else [event]
            chosen = sorted(set(map(variable.position, several)))
        if not 0 < np.isin(used, chosen).sum() < len(used):
            raise OptionError(
                f"{variable.name!r} has the levels {listing(variable.levels[p] for p in used)}. "
                "Say which is the event with event=: one level, or a list of some but not all."
            )
        words = f"{variable.name}={' or '.join(str(variable.levels[p]) for p in chosen)}"
        index = labelled(
            [
                *(v.index for v in table.pick(strata)),
                layout.versus(0),
                pd.Index([words], object, name="event"),
            ]
        )
        size = math.prod(table.model.shape[axis] for axis in adjusted)
        units = layout.estimate.sum(-1).reshape(-1, size, len(layout.used[0]))
        empty = ~units.any(-1, keepdims=True)
        names = in_words(v.name for v in table.pick(adjusted)) if adjusted else ""
        if adjusted and ((units == 0) & ~empty).any():
            raise InferenceError(
                f"Some level of {names} has no unit at one level of {layout.pair[0].name!r}, so "
                "the risks cannot be standardised. Merge sparse levels, or fit a smoother formula."
            )
        return cls(
            layout,
            np.isin(used, chosen) * 1.0,
            index,
            names and f", standardised over {names}",
            empty,
        )

    def __call__(self, small: Array) -> Array:
        """Give the risks by stratum and level of the exposure."""
        cube = self.layout.cube(small)
        cube = cube.reshape(*small.shape[:-1], *self.empty.shape[:2], *cube.shape[-2:])
        units = cube.sum(-1)
        risks = (cube * self.event).sum(-1) / (units + self.empty)
        weights = units.sum(-1, keepdims=True)
        return (risks * weights).sum(-2) / weights.sum(-2)


def risk_ratio(table: Table, *question: Any, log: bool = False) -> Quantities:
    """Estimate the ratio of each later level's risk to the first's."""
    risks = _Risks.of(table, *question)

    def logs(small: Array) -> Array:
        found = np.log(risks(small))
        return (found[..., 1:] - found[..., :1]).reshape(*small.shape[:-1], -1)

    found = ratios("Risk ratio", risks.index, table, Measure(risks.layout.view, logs), log)
    return replace(found, title=found.title + risks.words)


def risk_difference(table: Table, *question: Any) -> Quantities:
    """Estimate the difference of each later level's risk from the first's."""
    risks = _Risks.of(table, *question)

    def differences(small: Array) -> Array:
        found = risks(small)
        return (found[..., 1:] - found[..., :1]).reshape(*small.shape[:-1], -1)

    view = risks.layout.view
    measure = Measure(view, differences)
    assessment = table.uncertainty.assess(measure)
    found = plain(f"Risk difference{risks.words}", risks.index, assessment, 0.0, (-1, 1))
    if not table.model.saturated and (found.spread.variance < 1e-24).all():  # the model fixes it
        return found
    found = with_second_opinion(table, measure, found)[0]
    each = Measure(view, lambda small: risks(small).reshape(*small.shape[:-1], -1))
    levels = table.uncertainty.assess(each)
    spread = levels.spread()
    places = np.arange(len(spread.value)).reshape(len(risks.empty), -1)
    first, second = places[:, 1:].ravel(), np.repeat(places[:, 0], places.shape[1] - 1)
    scale = np.sqrt(spread.variance[first] * spread.variance[second])
    correlation = np.where(scale > 1e-20, ratio(levels.cov[first, second], scale), 0)
    limits = wilson(table, spread, lambda: table.twin.assess(each).spread())
    # The risks may be unidentified one by one where their difference is not.
    if np.isnan(scale[np.isfinite(found.spread.variance)]).any():
        return found
    return replace(found, interval=Newcombe(limits, first, second, correlation))
