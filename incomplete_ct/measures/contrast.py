"""Contrasts of any estimates: differences, weighted sums and ratios."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import NO_VARIANCE, JointEstimate, check_size
from incomplete_ct.inference.intervals import Exponential, Newcombe, Wilson
from incomplete_ct.inference.labelled import (
    Curve,
    LabelledEstimates,
    are_logarithms,
    exponentiated,
    tested_by_intervals,
    with_wald_intervals,
    without_tests,
)
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.wording import as_group, level_text
from incomplete_ct.measures.constraints import read_matrix

ContrastWeights: TypeAlias = Literal["reference", "pairwise"] | Mapping[Any, Any] | ArrayLike

# Contrasts repeat each other if a component of theirs has less than this share of the variance.
_REPEATED = 1e-10
_USAGE = (
    "contrast takes 'reference', 'pairwise', or weights: a dict, Series or DataFrame labelled like "
    "params, or a matrix with {} columns."
)


def contrast(estimates: LabelledEstimates, weights: Any, as_ratio: bool) -> LabelledEstimates:
    """Estimate weighted sums of some estimates; or `as_ratio`, of their logarithms.

    The intervals are Wald's, and on the log scale for ratios. Differences of a table's proportions,
    or of any ratios, have `Newcombe`'s, which keep the skewness of each one's own.
    """
    index, joint = estimates.index, estimates.joint
    assert joint is not None  # only a fit's own cells lack one
    varying = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() > 1]
    matrix, names = _matrix(index, varying or [index.nlevels - 1], weights)
    if as_ratio and are_logarithms(estimates):
        raise OptionError("These are logarithms. For ratios, leave out ratio=True and call exp().")
    if estimates.log_axis and not as_ratio and not np.allclose(matrix.sum(1), 0):
        raise OptionError("These are ratios. To multiply them, or take a power, pass ratio=True.")
    if as_ratio != estimates.log_axis:
        joint = _on_other_scale(joint, np.any(matrix, 0), to_logs=as_ratio)
    is_lost = np.any((matrix != 0) & ~np.isfinite(joint.value + np.diagonal(joint.cov)), 1)
    combined = joint.finite().mapped(matrix)
    combined = replace(
        combined,
        value=np.where(is_lost, np.nan, combined.value),
        cov=np.where(is_lost | is_lost[:, None], np.nan, combined.cov),
    )
    kind = "Ratios" if as_ratio else "Differences" if isinstance(weights, str) else "Contrasts"
    title, labels = f"{kind} of: {estimates.title}", _labels(index, varying, names)
    notes = ["The intervals and p-values make no allowance for their number."] * (len(names) > 1)
    if estimates.log_axis and not as_ratio:
        notes.append("For ratios of these ratios, pass ratio=True.")
    is_skewed = not as_ratio and isinstance(estimates.interval, Wilson | Newcombe | Exponential)
    found = replace(
        with_wald_intervals(title, labels, combined),
        notes=(*notes, *estimates.notes),
        redundant=max(estimates.redundant, _REPEATED),
        curve=_later_places(estimates, varying) if _is_reference(weights) else None,
    )
    if as_ratio:
        return replace(exponentiated(found), title=title)
    return _with_skewness(found, estimates, joint, matrix) if is_skewed else found


def _with_skewness(
    found: LabelledEstimates, estimates: LabelledEstimates, joint: JointEstimate, matrix: Array
) -> LabelledEstimates:
    """Give the contrasts `found` of some `estimates` the intervals that follow from theirs."""
    places = np.argsort(matrix == 0, axis=1, kind="stable")[:, : np.count_nonzero(matrix, 1).max()]
    terms = np.take_along_axis(matrix, places, 1)
    places = np.where(terms != 0, places, places[:, :1])
    interval = Newcombe.of(
        estimates.interval, estimates.marginals.value, joint.finite().cov, places, terms
    )
    # Wald's test would take a proportion of 0 or 1 as certain, and a ratio as symmetric.
    is_untested = np.any(np.diagonal(joint.cov)[places] <= NO_VARIANCE, 1) | estimates.log_axis
    return tested_by_intervals(without_tests(replace(found, interval=interval), is_untested))


def _is_reference(weights: Any) -> bool:
    return isinstance(weights, str) and weights == "reference"


def _later_places(estimates: LabelledEstimates, varying: list[int]) -> Curve | None:
    """Keep a curve, if it is the one thing that the estimates vary along."""
    curve = estimates.curve
    return curve._replace(places=curve.places[1:]) if curve and len(varying) == 1 else None


def _on_other_scale(joint: JointEstimate, used: Array, *, to_logs: bool) -> JointEstimate:
    """Take the logarithms of some estimates, or their exponentials, by the delta method."""
    if to_logs and (joint.value[used] < 0).any():
        raise InferenceError(
            "Some of these estimates are negative, so they have no ratios. Leave out ratio=True."
        )
    function = np.log if to_logs else np.exp
    with np.errstate(all="ignore"):
        value = function(joint.value)
        slopes = np.nan_to_num(1 / joint.value if to_logs else value, posinf=0, neginf=0)
    value = np.where(np.isfinite(np.diagonal(joint.cov)), value, np.nan)
    drawn = joint.posterior and joint.posterior.mapped(function)
    return replace(joint.transformed(value, np.diag(slopes)), posterior=drawn)


def _matrix(index: pd.Index, varying: list[int], weights: Any) -> tuple[Array, list[Any]]:
    """Read the weights, one contrast a row, and name the contrasts."""
    constant: Any = [k for k in range(index.nlevels) if k not in varying]
    short = index.droplevel(constant)
    if isinstance(weights, str):
        if weights not in ("reference", "pairwise"):
            raise OptionError(_USAGE.format(len(index)))
        if len(index) < 2:
            raise InferenceError("There is one estimate, and so nothing to contrast it with.")
        count = len(index) - 1 if weights == "reference" else len(index) * (len(index) - 1) // 2
        check_size(count, len(index))
        pairs = list(itertools.islice(itertools.combinations(range(len(index)), 2), count))
        first, later = np.transpose(pairs)
        texts = [_text(label) for label in short]
        return np.eye(len(index))[later] - np.eye(len(index))[first], [
            f"{texts[b]} vs {texts[a]}" for a, b in pairs
        ]
    if isinstance(weights, Mapping):
        is_nested = weights and all(isinstance(each, Mapping) for each in weights.values())
        rows = weights if is_nested else {"contrast": weights}
        weights = pd.DataFrame([pd.Series(row) for row in rows.values()], list(rows)).fillna(0)
    if isinstance(weights, pd.Series):
        weights = weights.to_frame("contrast" if weights.name is None else weights.name).T
    # Labels may leave out the levels of the index that are the same throughout.
    is_short = isinstance(weights, pd.DataFrame) and weights.columns.nlevels < index.nlevels
    matrix, constants = read_matrix(short if is_short else index, weights, _USAGE)
    if constants.any() or not matrix.any(1).all():
        raise OptionError(
            _USAGE.format(len(index)) + " Each contrast needs a weight that is not 0."
        )
    if isinstance(weights, pd.DataFrame):
        return matrix, list(weights.index)
    return matrix, [f"contrast {number}" for number in range(1, len(matrix) + 1)]


def _text(label: Any) -> str:
    """Write a label as one side of a comparison."""
    text = as_group(list(map(level_text, label if isinstance(label, tuple) else [label])))
    return f"({text})" if " vs " in text and not isinstance(label, tuple) else text


def _labels(index: pd.Index, varying: list[int], names: list[Any]) -> pd.Index:
    """Put the contrasts' names in the place of the `varying` levels, and keep the others."""
    varying = varying or [index.nlevels - 1]
    headings = [index.names[k] for k in varying]
    heading = (
        headings[0] if len(varying) == 1 else ", ".join(str(h) for h in headings if h is not None)
    )
    levels = [
        pd.Index(names, dtype=object, name=heading, tupleize_cols=False)
        if k == varying[0]
        else index.get_level_values(k)[[0] * len(names)]
        for k in range(index.nlevels)
        if k not in varying[1:]
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
