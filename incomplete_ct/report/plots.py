"""Pictures. matplotlib is imported when the first is drawn."""

import functools
import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.data.reading import labels as raw_labels
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import LimitError

_MOST_ROWS = 200
_BLUE, _RED, _GREY = "#2f6690", "#c8553d", "#777777"
_PALE = 0.35
_OBSERVED: dict[str, Any] = {"marker": "x", "linestyle": ":", "linewidth": 1, "markersize": 5}
# A colour scale needs a range, even if every value is the same.
_LEAST_RANGE = 1e-9
# A logarithmic axis ends within this many log units of 1, so that its span is finite.
_FARTHEST = 100


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or the extra incomplete_ct[plot]."
        ) from None
    return pyplot


def _axes(ax: Any, width: float, height: float) -> Any:
    if ax is not None:
        return ax
    return _pyplot().subplots(figsize=(width, height), layout="constrained")[1]


def _text(label: Any, width: int = 40, lines: int = 3) -> str:
    """Write a label so that it fits, and is not read as mathematics."""
    parts = [str(part) for part in label] if isinstance(label, tuple) else [str(label)]
    if len(parts) > 1 and sum(map(len, parts)) > width * lines:  # so that the last one shows too
        room = max(width * lines // len(parts) - 6, 6)
        parts = [part if len(part) <= room else part[: room - 1] + "…" for part in parts]
    text = textwrap.fill(", ".join(parts), width, max_lines=lines, placeholder="…")
    return text.replace("$", r"\$")


def _inches(texts: Sequence[str]) -> float:
    """Estimate the width of the longest line."""
    return 0.08 * max(len(line) for text in texts for line in text.split("\n"))


def _heights(texts: Sequence[str]) -> Array:
    """Give the inches that each label needs in a column of labels."""
    return np.array([0.07 + 0.16 * (text.count("\n") + 1) for text in texts])


def _require_few(count: int, what: str) -> None:
    if count > _MOST_ROWS:
        raise LimitError(
            f"{count:,} {what} are too many to draw; the limit is {_MOST_ROWS}. Plot a margin, or "
            "fewer variables."
        )


def _legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: Any = None) -> None:
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    heading = None if title is None else _text(title, 24)
    # The labels go in afterwards, since matplotlib hides one that starts with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), title=heading, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_text(label, 24))


def _outline(index: pd.Index) -> tuple[str, list[str], Array]:
    """Label the estimates for a plot, grouping long labels under headings.

    Returns a caption, the labels with their headings, and each estimate's position among those.
    """
    parts = [index.get_level_values(level) for level in range(index.nlevels)]
    varying = [part for part in parts if part.nunique() > 1] or parts[-1:]
    words = [f"{p.name}: {p[0]}" for p in parts if not any(p is other for other in varying)]
    if names := ", ".join(str(part.name) for part in varying if part.name is not None):
        words.insert(0, names)
    caption = "\n".join(_text(line, 70, 2) for line in words)
    cells = list(zip(*varying, strict=True))
    if not any("\n" in _text(cell) for cell in cells):
        return caption, [_text(cell) for cell in cells], np.arange(len(cells))
    labels: list[str] = []
    rows = []
    for heading, members in itertools.groupby(cells, lambda cell: cell[:-1]):
        labels += [_text(heading, 36)] if heading else []
        for cell in members:
            rows.append(len(labels))
            labels.append(_text(cell[-1]))
    return caption, labels, np.array(rows)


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
) -> Any:
    """Draw estimates with their intervals, one colour for each frame.

    A dotted line marks the `null` value, and `log` puts the axis on the log scale.
    """
    index, several = next(iter(frames.values())).index, len(frames) > 1
    _require_few(len(index), "estimates")
    caption, labels, rows = _outline(index)
    heights = _heights(labels)
    heights[rows] = np.maximum(heights[rows], 0.14 * len(frames))
    places = np.cumsum(heights) - heights / 2
    ax = _axes(ax, 5.5 + _inches(labels) + 2 * several, 1.3 + heights.sum())
    numbers = [frame[["estimate", "lower", "upper"]].to_numpy().T for frame in frames.values()]
    edges, handles = _edges(np.append(numbers, np.nan if null is None else null), log), []
    for number, (estimate, lower, upper) in enumerate(numbers):
        y = places[rows] + 0.1 * (number - (len(frames) - 1) / 2)
        style = {"color": f"C{number}" if several else _BLUE, "markersize": 4.5}
        ax.hlines(y, *np.clip([lower, upper], *edges), style["color"])
        inside = (estimate > edges[0]) & (estimate < edges[1])
        handles += ax.plot(estimate[inside], y[inside], "o", **style)
        beyond = (lower < edges[0], upper > edges[1])
        for edge, unbounded, arrow in zip(edges, beyond, "<>", strict=True):
            if unbounded.any():
                ax.plot([edge] * unbounded.sum(), y[unbounded], arrow, clip_on=False, **style)
    if null is not None:
        ax.axvline(null, color=_GREY, linestyle=":", linewidth=1)
    if log:
        _log_axis(ax, edges)
    ax.set_yticks(places, labels)
    for position, label in enumerate(ax.get_yticklabels()):
        label.set_fontweight("normal" if position in rows else "bold")
    ax.set(xlim=edges, ylim=(heights.sum() + 0.05, -0.05), xlabel=_text(title, 60))
    ax.set_title(caption, fontsize="medium")
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", alpha=0.25)
    if several:
        _legend(ax, handles, list(frames))
    return ax.figure


def _log_axis(ax: Any, edges: Array) -> None:
    ticker, span = _pyplot().matplotlib.ticker, edges[1] / edges[0]
    ax.set_xscale("log")
    steps = ticker.LogLocator(subs=(1, 2, 5) if span < 500 else (1,))
    ax.xaxis.set_major_locator(steps if span > 6 else ticker.MaxNLocator(6, steps=[1, 2, 5]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def mosaic(variables: Sequence[Variable], completed: Array, observed: Array, ax: Any) -> Any:
    """Draw a mosaic plot: a band for each cell of the first variables, split by the last one.

    A tile's area shows its `completed` count. The `observed` part is solid, and the rest pale.
    """
    _require_few(len(completed), "cells")
    *down, last = variables
    counts, seen = (table.reshape(-1, len(last.levels)) for table in (completed, observed))
    labels = [_text(cell, 36) for cell in itertools.product(*(v.levels for v in down))]
    thickness = counts.sum(1) / counts.sum() * min(2 + 0.3 * len(counts), 6)
    # A thin band is given the room that its label needs.
    room = np.maximum(thickness + 0.07, _heights(labels))
    places = np.cumsum(room) - room / 2
    key = _heights([_text(label, 24) for label in (last.name, *last.levels, "", "")]).sum()
    ax = _axes(ax, 7 + _inches(labels), 1 + max(room.sum(), key))
    palette = _pyplot().get_cmap("tab10" if len(last.levels) <= 10 else "tab20")
    colours = [palette(level % palette.N)[:3] for level in range(len(last.levels))]
    widths, solid = ratio(counts, counts.sum(1, keepdims=True)), np.minimum(ratio(seen, counts), 1)
    lefts, tops = np.cumsum(widths, 1) - widths, places - thickness / 2
    for level, colour in enumerate(colours):
        bars = functools.partial(
            ax.barh, tops, widths[:, level], left=lefts[:, level], align="edge"
        )
        bars(height=thickness, color=(*colour, _PALE))
        bars(height=thickness * solid[:, level], color=colour)
    ax.set_yticks(places, labels)
    ax.set(xlim=(0, 1), ylim=(room.sum(), 0), xlabel="Share")
    ax.set_ylabel(_text(tuple(v.name for v in down), 40))
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "top", "right"]].set_visible(False)
    patch = _pyplot().matplotlib.patches.Patch
    handles = [patch(facecolor=colour) for colour in (*colours, _GREY)]
    handles.append(patch(facecolor=_GREY, alpha=_PALE))
    _legend(ax, handles, [*last.levels, "(observed)", "(allocated)"], last.name)
    return ax.figure


def over_time(panels: Mapping[str, pd.DataFrame], group: Variable, time: Variable, ax: Any) -> Any:
    """Draw each group's risk over the visits: a panel for each event, or the last on `ax`.

    A panel's frame has the estimates, their limits and the observed rates, by group and visit.
    """
    _require_few(len(panels) * len(group.levels), "curves")
    numbers = [raw_labels.as_number(level) for level in time.levels]
    spaced = None not in numbers and (np.diff(np.array(numbers, float)) > 0).all()
    places = np.array(numbers if spaced else range(len(numbers)), float)
    # The groups stand side by side, so that their intervals do not hide each other.
    step = min(np.diff(places).min() / (len(group.levels) + 1), np.ptp(places) / 60)
    ticks = [_text(raw_labels.key(level), 16, 2) for level in time.levels]
    axes = [ax] if ax is not None else _grid_of_axes(len(panels))
    for panel, (event, frame) in zip(axes, list(panels.items())[-len(axes) :], strict=True):
        values = frame[["estimate", "lower", "upper", "observed"]].to_numpy()
        handles, by_group = [], values.reshape(-1, len(places), 4).swapaxes(1, 2)
        for number, (estimate, lower, upper, observed) in enumerate(by_group):
            x, colour = places + step * (number - (len(group.levels) - 1) / 2), f"C{number}"
            panel.vlines(x, lower, upper, colour, alpha=0.6)
            handles += panel.plot(x, estimate, "o-", color=colour, markersize=4.5)
            panel.plot(x, observed, color=colour, **_OBSERVED)
        crowded = len(ticks) * _inches(ticks) > 4
        shown = np.unique(np.floor(places / (np.ptp(places) / 24)), return_index=True)[1]
        panel.set_xticks(places[shown], [ticks[k] for k in shown], rotation=90 * crowded)
        panel.set(xlabel=_text(time.name), ylabel=_text(f"Risk of {event}"))
        panel.set_ylim(bottom=0)
        panel.grid(axis="y", alpha=0.25)
    line = _pyplot().matplotlib.lines.Line2D([], [], color=_GREY, **_OBSERVED)
    _legend(
        axes[min(len(axes), 2) - 1], [*handles, line], [*group.levels, "(observed)"], group.name
    )
    return axes[0].figure


def _grid_of_axes(count: int) -> list[Any]:
    """Make a figure of `count` panels, two to a row."""
    columns, rows = min(count, 2), math.ceil(count / 2)
    figure = _pyplot().figure(figsize=(3 + 4.5 * columns, 1 + 3.2 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def traces(values: Array, labels: Sequence[str], ax: Any) -> Any:
    """Draw up to ten chains of each statistic: a panel each, or all on the axes given."""
    steps, columns = np.arange(1, values.shape[1] + 1), min(len(labels), 2)
    style = {"linewidth": 0.8, "alpha": 0.8, "marker": "." if len(steps) < 3 else None}
    if ax is not None:
        by_statistic = enumerate(values[:10].T)
        lines = [ax.plot(steps, each, color=f"C{k}", **style)[0] for k, each in by_statistic]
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
    labels = [_text(name, 30, 2) for name in names]
    width = 3 + max(_heights(labels).max(), min(0.5, 13 / len(names))) * len(names)
    ax = _axes(ax, width, 0.8 + _inches(labels) + 0.28 * len(shown))
    colours = _pyplot().matplotlib.colors.ListedColormap([_RED, _BLUE])
    ax.pcolormesh(shown * 1, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1)
    ax.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=90)
    ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{count:,.0f}" for count in counts])
    ax.set(ylim=(len(shown), 0), ylabel="Units")
    _legend(ax, [patches.Patch(color=_BLUE), patches.Patch(color=_RED)], ["observed", "missing"])
    return ax.figure


def heat_map(
    estimates: pd.DataFrame, changed: Array, title: str, centre: float, log: bool, ax: Any
) -> Any:
    """Draw an effect over two shifts, with crosses where the conclusion has `changed`.

    That is 1 or 0, or NaN where it is undetermined.
    The colours are centred on the null value: `centre`, or with `log` a ratio of one.
    """
    ax = _axes(ax, 7.5, 5.5)
    with np.errstate(divide="ignore"):
        values = np.log(estimates.to_numpy()) if log else estimates.to_numpy() - centre
    reach = max(np.abs(values[np.isfinite(values)]).max(initial=0), _LEAST_RANGE)
    values = np.clip(values, -reach, reach)
    # The darkest colours would hide the marks.
    mesh = ax.pcolormesh(values, cmap="RdBu_r", vmin=-1.35 * reach, vmax=1.35 * reach)
    bar = ax.figure.colorbar(mesh, ax=ax, label=_text(f"Log {title.lower()}" if log else title))
    if np.ptp(known := np.append(values[~np.isnan(values)], 0)):
        bar.ax.set_ylim(known.min(), known.max())
    mar = np.argwhere(np.outer(estimates.columns == 0, estimates.index == 0))
    ax.plot(*(mar.T + 0.5), "ko", fillstyle="none")
    for marked, marker in ((changed == 1, "x"), (np.isnan(changed), "$?$")):
        if marked.any() or marker == "x":
            rows, columns = np.nonzero(marked)
            ax.plot(columns + 0.5, rows + 0.5, ls="", marker=marker, color="black", markersize=5)
    for axis, shifts in ((ax.xaxis, estimates.columns), (ax.yaxis, estimates.index)):
        step = max(len(shifts) // 8, 1)
        ticks = np.arange(len(shifts))[::step] + 0.5
        axis.set_ticks(ticks, [f"{shift:.3g}" for shift in shifts[::step]])
        axis.set_label_text(f"Shift in log odds among the missing\n{_text(shifts.name, 55)}")
    keys = {"× another conclusion": changed == 1, "? undetermined": np.isnan(changed)}
    verdict = "; ".join(key for key, marked in keys.items() if marked.any())
    verdict = verdict or "no shift changes its conclusion"
    ax.set_title(f"○ missing at random; {verdict}", fontsize="medium")
    return ax.figure
