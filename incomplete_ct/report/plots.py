"""Pictures. matplotlib is imported when the first is drawn."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import LimitError

_MOST_ROWS = 200
_BLUE, _RED, _GREY = "#2f6690", "#c8553d", "#777777"


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or the extra incomplete_ct[plot]."
        ) from None
    return pyplot


def _axes(ax: Any, width: float, height: float) -> Any:
    return (
        ax
        if ax is not None
        else _pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    )


def _text(label: Any, width: int = 40) -> str:
    """Write a label so that it fits, and is not read as mathematics."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return textwrap.fill(text, width, max_lines=3, placeholder="...").replace("$", r"\$")


def _require_few(count: int, what: str) -> None:
    if count > _MOST_ROWS:
        raise LimitError(
            f"{count:,} {what} are too many to draw; the limit is {_MOST_ROWS}. Plot a margin, or "
            "fewer variables."
        )


def _legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: Any = None) -> None:
    texts = [" " + _text(label, 24) for label in labels]  # a leading underscore would hide one
    ax.legend(
        handles,
        texts,
        title=title and _text(title, 24),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )


def intervals(
    frames: Mapping[Any, pd.DataFrame],
    title: str,
    ax: Any,
    null: float | None = None,
    log: bool = False,
) -> Any:
    """Draw estimates with their intervals, one colour for each frame."""
    index = next(iter(frames.values())).index
    _require_few(len(index), "estimates")
    labels = [_text(label) for label in index]
    lines = max(label.count("\n") for label in labels) + 1
    ax = _axes(ax, 7.5, 1.3 + len(index) * max(0.1 + 0.17 * lines, 0.14 * len(frames)))
    values = np.concatenate(
        [f[["estimate", "lower", "upper"]].to_numpy().ravel() for f in frames.values()]
    )
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    # An unbounded interval runs to the edge.
    edges = (values.min() / 3, values.max() * 3) if log and len(values) else (-1e300, 1e300)
    handles = []
    for number, frame in enumerate(frames.values()):
        rows = np.arange(len(index)) + 0.7 * ((number + 0.5) / len(frames) - 0.5)
        colour = _BLUE if len(frames) == 1 else f"C{number}"
        limits = frame[["lower", "upper"]].to_numpy().T
        ax.hlines(rows, *(np.clip(limits, *edges) if log else limits), colour)
        shown = frame["estimate"].where(frame["estimate"].between(*edges))
        handles += ax.plot(shown, rows, "o", color=colour, markersize=4)
    if null is not None:
        ax.axvline(null, color=_GREY, linestyle=":", linewidth=1)
    if log:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(range(len(index)), labels)
    ax.set(ylim=(len(index) - 0.5, -0.5), xlabel=_text(title, 60))
    ax.set_ylabel(
        _text(tuple(name for name in index.names if name is not None), 30 if len(index) < 6 else 60)
    )
    ax.grid(axis="x", alpha=0.25)
    if len(frames) > 1:
        _legend(ax, handles, list(frames))
    return ax.figure


def mosaic(variables: Sequence[Variable], completed: Array, observed: Array, ax: Any) -> Any:
    """Draw a column for each cell of the first variables, split by the last one."""
    patches, colours = (
        _pyplot().matplotlib.patches,
        _pyplot().get_cmap("tab10" if len(variables[-1].levels) <= 10 else "tab20"),
    )
    _require_few(len(completed), "cells")
    *across, last = variables
    counts, seen = (table.reshape(-1, len(last.levels)) for table in (completed, observed))
    labels = list(pd.MultiIndex.from_product([v.levels for v in across])) if across else [""]
    widths = counts.sum(1) / counts.sum()
    lefts = np.cumsum(widths) - widths + 0.01 * np.arange(len(widths))
    ax = _axes(ax, 8, 5)
    for column in np.flatnonzero(widths):
        heights = counts[column] / counts[column].sum()
        for level in np.flatnonzero(heights):
            corner, colour = (lefts[column], 1 - heights[: level + 1].sum()), colours(level % 20)
            solid = min(seen[column, level] / counts[column, level], 1)
            ax.add_patch(
                patches.Rectangle(corner, widths[column] * solid, heights[level], facecolor=colour)
            )
            ax.add_patch(
                patches.Rectangle(
                    corner,
                    widths[column],
                    heights[level],
                    facecolor=(*colour[:3], 0.35),
                    edgecolor="white",
                )
            )
    used = widths > 0
    texts = [_text(label, 22) for label, shown in zip(labels, used, strict=True) if shown]
    crowded = any(
        len(text.split("\n")[0]) > 65 * width
        for text, width in zip(texts, widths[used], strict=True)
    )
    slant = {"rotation": 90} if crowded else {}
    ax.set_xticks((lefts + widths / 2)[used], texts, **slant)
    ax.set(
        xlim=(0, lefts[-1] + widths[-1]),
        ylim=(0, 1),
        xlabel=_text(tuple(v.name for v in across), 70),
        ylabel="Share",
    )
    handles = [patches.Patch(color=colours(level % 20)) for level in range(shape_of(variables)[-1])]
    handles += [patches.Patch(color=_GREY), patches.Patch(color=_GREY, alpha=0.35)]
    _legend(ax, handles, [*last.levels, "(observed)", "(allocated)"], last.name)
    return ax.figure


def traces(values: Array, labels: Sequence[str], ax: Any) -> Any:
    """Draw up to ten chains of each statistic: a panel each, or all on the axes given."""
    steps, columns = np.arange(1, values.shape[1] + 1), min(len(labels), 2)
    style = {"linewidth": 0.8, "alpha": 0.8, "marker": "." if len(steps) < 3 else None}
    if ax is not None:
        lines = [
            ax.plot(steps, values[:10, :, k].T, color=f"C{k}", **style)[0]
            for k in range(len(labels))
        ]
        _legend(ax, lines, labels)
        ax.set_xlabel("Iteration")
        return ax.figure
    rows = math.ceil(len(labels) / columns)
    figure = _pyplot().figure(figsize=(8, 0.6 + 1.9 * rows), layout="constrained")
    for k, label in enumerate(labels):
        panel = figure.add_subplot(rows, columns, k + 1)
        panel.plot(steps, values[:10, :, k].T, **style)
        panel.set_title(_text(label, 45), fontsize="medium")
        panel.locator_params(axis="x", integer=True)
    figure.supxlabel("Iteration", fontsize="medium")
    return figure


def pattern_map(shown: Array, names: Sequence[Any], counts: Array, ax: Any) -> Any:
    """Draw which columns each pattern shows."""
    patches = _pyplot().matplotlib.patches
    _require_few(len(names), "columns")
    ax = _axes(ax, min(3.5 + 0.5 * len(names), 16), 2.2 + 0.28 * len(shown))
    colours = _pyplot().matplotlib.colors.ListedColormap([_RED, _BLUE])
    ax.pcolormesh(shown * 1, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1)
    ax.set_xticks(np.arange(len(names)) + 0.5, [_text(name, 24) for name in names], rotation=90)
    ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{count:,.0f}" for count in counts])
    ax.set(ylim=(len(shown), 0), ylabel="Units")
    _legend(ax, [patches.Patch(color=_BLUE), patches.Patch(color=_RED)], ["observed", "missing"])
    return ax.figure


def heat_map(
    estimates: pd.DataFrame, changed: Array, title: str, centre: float, log: bool, ax: Any
) -> Any:
    """Draw an effect over two shifts, and cross the points where the conclusion changes."""
    ax = _axes(ax, 7.5, 5.5)
    with np.errstate(divide="ignore"):
        values = np.log(estimates.to_numpy()) if log else estimates.to_numpy() - centre
    reach = max(np.abs(values[np.isfinite(values)]).max(initial=0), 1e-9)
    mesh = ax.pcolormesh(np.clip(values, -reach, reach), cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(mesh, ax=ax, label=_text(f"Log {title.lower()}" if log else title))
    rows, columns = np.nonzero(changed)
    ax.plot(columns + 0.5, rows + 0.5, "x", color="black", markersize=5)
    for axis, shifts in ((ax.xaxis, estimates.columns), (ax.yaxis, estimates.index)):
        step = max(len(shifts) // 8, 1)
        axis.set_ticks(
            np.arange(len(shifts))[::step] + 0.5, [f"{shift:.3g}" for shift in shifts[::step]]
        )
        axis.set_label_text(_text(f"Shift in log odds among the missing: {shifts.name}", 55))
    ax.set_title("× marks a conclusion other than that under MAR", fontsize="medium")
    return ax.figure
