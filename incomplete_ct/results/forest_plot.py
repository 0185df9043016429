"""Estimates drawn with their intervals; of ratios, a forest plot."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.types import Figure, Labels, PlotAxes
from incomplete_ct.kernel.wording import listing, with_limits
from incomplete_ct.measures.coefficients import readable
from incomplete_ct.results.canvas import (
    BLUE,
    GREY,
    add_legend,
    axes_or_new,
    fitted,
    heights_of,
    inches,
    log_axis,
    named,
    require_few,
)
from incomplete_ct.results.curve_plot import curves


def estimates_figure(
    estimates: LabelledEstimates,
    frames: Mapping[Any, pd.DataFrame],
    title: str,
    event: Labels,
    intercept: bool | None,
    ax: PlotAxes,
) -> Figure:
    """Draw `frames` of the same `estimates`, without the rows that would only distract."""
    shown = _of_event(estimates, event)
    if estimates.curve is not None:
        return curves(estimates, frames, title, ax)
    if estimates.log_axis if intercept is None else not intercept:
        shown &= ~estimates.is_intercept | estimates.is_intercept.all()
    frames = {name: frame[shown] for name, frame in frames.items()}
    return intervals(frames, title, ax, estimates.null, estimates.log_axis)


def _of_event(estimates: LabelledEstimates, event: Labels) -> Array:
    """Mark the shares of the levels `event`; by default the second of two, or else all."""
    if not estimates.of_outcome:
        if event is not None:
            raise OptionError(
                "event= picks levels of the one variable of a margin() or a conditional(). Leave "
                "it out; risks() and the effects take an event= of their own."
            )
        return np.ones(len(estimates.index), bool)
    labels = estimates.index.get_level_values(-1)
    levels = labels.unique().tolist()
    wanted: Any = levels[len(levels) == 2 :] if event is None else event
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not wanted or any(level not in levels for level in wanted):
        raise OptionError(f"event= takes levels of {labels.name!r}: {listing(levels)}.")
    return np.array([label in wanted for label in labels])


# A logarithmic axis ends within this many log units of 1, so that its span is finite.
_FARTHEST = 100


def _label(name: Hashable, level: Any) -> str:
    """Name a level with its variable; what has no variable is a coefficient."""
    return readable(level) if name is None else named(name, level)


class Outline(NamedTuple):
    """A plot's `labels`, of which those not at the estimates' `rows` are headings.

    `beside` has a text for each label, to write on the right.
    """

    caption: str
    labels: list[str]
    rows: Array
    beside: Sequence[str] = ()


def _outline(index: pd.Index) -> Outline:
    """Label the estimates for a plot, grouping long labels under headings."""
    parts = [index.get_level_values(level) for level in range(index.nlevels)]
    varying = [part for part in parts if part.nunique() > 1] or parts[-1:]
    constant = (part for part in parts if not any(part is other for other in varying))
    caption = "\n".join(fitted(_label(part.name, part[0]), 70, 2) for part in constant)
    cells = list(zip(*([_label(p.name, level) for level in p] for p in varying), strict=True))
    if not any("\n" in fitted(cell) for cell in cells):
        return Outline(caption, [fitted(cell) for cell in cells], np.arange(len(cells)))
    labels: list[str] = []
    rows = []
    for heading, members in itertools.groupby(cells, lambda cell: cell[:-1]):
        labels += [fitted(heading, 36)] if heading else []
        for cell in members:
            rows.append(len(labels))
            labels.append(fitted(cell[-1]))
    return Outline(caption, labels, np.array(rows))


def _edges(values: Array, log: bool) -> Array:
    """Give the ends of an axis that holds all the finite values."""
    values = np.log(values[values > 0]) if log else values
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    room = 0.08 * np.ptp(values) or 0.5
    edges = np.array([values.min() - room, values.max() + room])
    return (
        np.exp(edges.clip([-_FARTHEST, 1 - _FARTHEST], [_FARTHEST - 1, _FARTHEST]))
        if log
        else edges
    )


def intervals(
    frames: Mapping[Any, pd.DataFrame],
    title: str,
    ax: Any,
    null: float | None = None,
    log: bool = False,
    outline: Outline | None = None,
) -> Any:
    """Draw estimates with their intervals, one colour for each frame.

    A dotted line marks the `null` value, and `log` puts the axis on the log scale. By default, the
    `outline` comes from the frames' index.
    """
    index, several = next(iter(frames.values())).index, len(frames) > 1
    require_few(len(index), "estimates")
    caption, labels, rows, beside = outline or _outline(index)
    numbers = [frame[["estimate", "lower", "upper"]].to_numpy().T for frame in frames.values()]
    if log and not (several or beside):
        texts = dict(zip(rows.tolist(), map(with_limits, *numbers[0]), strict=True))
        beside = [texts.get(position, "") for position in range(len(labels))]
    heights = heights_of(labels)
    heights[rows] = np.maximum(heights[rows], 0.14 * len(frames))
    places = np.cumsum(heights) - heights / 2
    width = 5.5 + inches(labels) + 2 * several + 0.8 * inches(beside or [""])
    ax = axes_or_new(ax, width, 1.3 + heights.sum())
    edges, handles = _edges(np.append(numbers, np.nan if null is None else null), log), []
    for number, (estimate, lower, upper) in enumerate(numbers):
        y = places[rows] + 0.1 * (number - (len(frames) - 1) / 2)
        style = {"color": f"C{number}" if several else BLUE, "markersize": 4.5}
        ax.hlines(y, *np.clip([lower, upper], *edges), style["color"])
        inside = (estimate > edges[0]) & (estimate < edges[1])
        handles += ax.plot(estimate[inside], y[inside], "o", **style)
        beyond = (lower < edges[0], upper > edges[1])
        for edge, unbounded, arrow in zip(edges, beyond, "<>", strict=True):
            if unbounded.any():
                ax.plot([edge] * unbounded.sum(), y[unbounded], arrow, clip_on=False, **style)
    if null is not None:
        ax.axvline(null, color=GREY, linestyle=":", linewidth=1)
    if log:
        ax.set_xscale("log")
        log_axis(ax.xaxis, edges)
    ax.set_yticks(places, labels)
    for position, label in enumerate(ax.get_yticklabels()):
        label.set_fontweight("normal" if position in rows else "bold")
    ax.set(xlim=edges, ylim=(heights.sum() + 0.05, -0.05), xlabel=fitted(title, 60))
    ax.set_title(caption, fontsize="medium")
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", alpha=0.25)
    if several:
        add_legend(ax, handles, list(frames))
    elif beside:
        _write_beside(ax, places, beside)
    return ax.figure


def _write_beside(ax: Any, places: Array, texts: Sequence[str]) -> None:
    """Write a text to the right of the axes at each of some places, as a forest plot has them."""
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, texts)
    beside.tick_params(length=0)
