"""The order and the spacing of levels, and the matching of paired variables by label."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.wording import listing


def require_order(variable: Variable, what: str) -> None:
    """Refuse levels that are in no order, and warn of an order that was not stated."""
    warn(*order_findings(variable, what))


def order_findings(variable: Variable, what: str) -> list[Finding]:
    """Refuse levels that are in no order, and find an order that was not stated."""
    state = f"State it with levels={{{variable.name!r}: [...]}} or an ordered Categorical."
    if variable.latent:
        raise InferenceError(
            f"{what} needs ordered levels, and latent classes are only numbered by size. Use "
            "test_independence(), or risks() with one class as event=."
        )
    if variable.order == "none":
        raise InferenceError(
            f"{what} needs ordered levels, and those of {variable.name!r} are in no stated order: "
            f"{listing(variable.levels)}. {state}"
        )
    found = non_answer_findings(variable, what)
    if variable.order == "listed":
        message = (
            f"{what} takes the levels of {variable.name!r} in the order "
            f"{listing(variable.levels)}, which was not stated and may be an accident. {state}"
        )
        found.append(Finding("order_not_stated", message))
    return found


def non_answer_findings(variable: Variable, what: str) -> list[Finding]:
    """Report the levels of an ordered scale that are no answers, as "Refused" is none."""
    if not (strays := labels.non_answers(variable.levels)):
        return []
    message = (
        f"{what} takes {listing(strays)} as a point of the scale of {variable.name!r}: "
        f"{listing(variable.levels)}. If it is no answer, pass "
        f"missing_values={{{variable.name!r}: {strays!r}}}; if it is such a point, rename it."
    )
    return [Finding("non_answer_in_scale", message)]


def spacing(variable: Variable, used: Array, what: str) -> Array:
    """Give the places in its scale of a variable's `used` levels; warn if numbers leave a gap."""
    numbers = [labels.as_number(level) for level in variable.scale]
    if variable.order == "natural" and None not in numbers and len(numbers) > 2:
        steps = np.diff(np.array(numbers, float))
        if not np.allclose(steps, steps[0]):
            message = (
                f"{what} takes the levels {listing(variable.scale)} of {variable.name!r} as "
                f"equally spaced. List the whole scale in levels={{{variable.name!r}: [...]}}, "
                "with any points that no unit has; a test of trend also takes scores=."
            )
            warn(Finding("uneven_scale", message))
    return np.asarray(variable.whole_scale.encode(variable.levels)[used], float)


def read_scores(variable: Variable, given: Any, used: Array) -> Array:
    """Give the `used` levels' scores, from a dict, or from a list for the levels or their scale."""
    size, scale = len(variable.levels), variable.whole_scale
    places = scale.encode(variable.levels)
    if isinstance(given, Mapping | pd.Series):
        placed = {scale.position(level): score for level, score in given.items()}
        given = [placed.get(place) for place in places]
    elif size > 2:
        require_order(variable, "A list of scores")
    listed = pd.Series(np.ravel(np.array(given, object)))
    scores = pd.to_numeric(listed, errors="coerce").to_numpy(float)
    scores = scores[places] if len(scores) == len(scale.levels) else scores
    if len(scores) != size or not np.isfinite(scores[used]).all() or np.ptp(scores[used]) == 0:
        raise OptionError(
            f"scores= for {variable.name!r} takes one number for each of "
            f"{listing(variable.levels)}, not all equal."
        )
    return np.asarray(scores[used])


def aligned(variables: Sequence[Variable]) -> tuple[Variable, list[Array]]:
    """Match the levels of paired variables by label.

    Returns a variable that has the union of their levels, and for each variable the positions of
    its own levels in that union.
    """
    union = functools.reduce(Variable.union, variables)
    positions = [union.encode(variable.levels).astype(int) for variable in variables]
    points = [set(map(labels.key, variable.scale)) for variable in variables]
    for variable, places, scale in zip(variables[1:], positions[1:], points[1:], strict=True):
        shared = len(np.intersect1d(places, positions[0]))
        if shared < min(2, len(places), len(positions[0])) and scale != points[0]:
            raise InferenceError(
                f"Paired variables must share their labels, but {variables[0].name!r} has "
                f"{listing(variables[0].levels)} and {variable.name!r} has "
                f"{listing(variable.levels)}. Recode one of them."
            )
    return union, positions


def common_scale(pair: Sequence[Variable], union: Variable) -> Variable:
    """Give the variable whose levels are the ordered scale that two ratings share."""
    holding = [v.whole_scale for v in pair if v.whole_scale.encode(union.levels).min() >= 0]
    ordered = sorted(
        (v for v in holding if v.ordered), key=lambda v: (v.order != "stated", -len(v.levels))
    )
    scale = ordered[0] if ordered else union.whole_scale
    for variable in pair:
        steps = np.diff(scale.encode(variable.levels))
        if variable.order == "stated" and (steps > 0).any() and (steps < 0).any() and scale.ordered:
            raise InferenceError(
                f"The two ratings order their levels differently: {listing(pair[0].levels)} and "
                f"{listing(pair[1].levels)}. Give both the same levels=."
            )
    return scale
