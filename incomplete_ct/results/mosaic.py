"""Mosaic plots."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.types import Figure, Names, PlotAxes
from incomplete_ct.kernel.views import Margin
from incomplete_ct.measures.residuals import residuals
from incomplete_ct.results.canvas import (
    BLUE,
    GREY,
    RED,
    add_legend,
    axes_or_new,
    fitted,
    heights_of,
    inches,
    named,
    pyplot,
    require_few,
)
from incomplete_ct.results.fit import Fit


def mosaic_figure(fit: Fit, variables: Names, color: Hashable, ax: PlotAxes) -> Figure:
    """Draw the table of some `variables`, coloured by one of them or by its "residuals"."""
    distribution = fit.distribution
    names = [variable.name for variable in distribution.variables]
    axes = list(distribution.axes(variables, "variables") or range(len(names)))
    shaded = color == "residuals" and color not in names
    if color is not None and not shaded:
        axes = [*(axis for axis in axes if names[axis] != color), distribution.axis(color)]
    elif fit.formula.has_response and variables is None:
        axes = [*axes[1:], axes[0]]
    if len(axes) == len(names):
        view = Margin(shape_of(fit.table.variables), tuple(axes))
        completed, observed = (
            view.take(fit.completion.table()),
            view.take(fit.completion.observed()),
        )
    else:
        table = distribution.table_of(axes)
        completed, observed = table.theta * fit.counted, table.complete_units
        if any(v.latent for v in distribution.variables):  # then every table is the model's
            observed = 0 * completed
    if not shaded:
        return by_level(distribution.pick(axes), completed, observed, ax)
    if len(axes) < 2:
        raise OptionError("color='residuals' needs two variables or more.")
    *given, a, b = (names[axis] for axis in axes)
    found = residuals(distribution.tested, a, b, given, fit.counted)
    tvalues = np.zeros(len(completed))
    tvalues[distribution.table_of(axes).model.support] = found.tvalues
    return by_residual(distribution.pick(axes), completed, tvalues, ax)


_PALE = 0.35
# The adjusted residuals at which a tile's shade changes (Friendly 1994), and the shades between.
_CUTS = np.array([-4, -2, 2, 4])
_SHADES = {
    "below -4": RED,
    "-4 to -2": "#e8b4a8",
    "-2 to 2": "#dddddd",
    "2 to 4": "#a3c1d9",
    "above 4": BLUE,
}


class _Tiles(NamedTuple):
    """The axes of a mosaic, and its tiles' edges and sizes, by band and level."""

    ax: Any
    tops: Array
    thickness: Array
    lefts: Array
    widths: Array

    @classmethod
    def of(cls, variables: Sequence[Variable], table: Array, key: Sequence[Any], ax: Any) -> _Tiles:
        """Give a band to each cell of the first variables, and split it by the last one."""
        require_few(len(table), "cells")
        *down, last = variables
        counts = table.reshape(-1, len(last.levels))
        cells = itertools.product(*([named(v.name, level) for level in v.levels] for v in down))
        labels = [fitted(cell, 36) for cell in cells]
        thickness = counts.sum(1) / counts.sum() * min(2 + 0.3 * len(counts), 6)
        # A thin band is given the room that its label needs.
        room = np.maximum(thickness + 0.07, heights_of(labels))
        places = np.cumsum(room) - room / 2
        of_key = heights_of([fitted(label, 24) for label in key]).sum()
        ax = axes_or_new(ax, 7 + inches(labels), 1 + max(room.sum(), of_key))
        ax.set_yticks(places, labels)
        ax.set(xlim=(0, 1), ylim=(room.sum(), 0), xlabel=fitted(f"Share of {last.name}", 60))
        ax.tick_params(axis="y", length=0)
        ax.spines[["left", "top", "right"]].set_visible(False)
        widths = ratio(counts, counts.sum(1, keepdims=True))
        return cls(ax, places - thickness / 2, thickness, np.cumsum(widths, 1) - widths, widths)

    def draw(self, level: int, share: Any = 1, **style: Any) -> None:
        """Fill a `share` of each tile of one level."""
        left, height = self.lefts[:, level], self.thickness * share
        self.ax.barh(self.tops, self.widths[:, level], height, left, align="edge", **style)


def by_level(variables: Sequence[Variable], completed: Array, observed: Array, ax: Any) -> Any:
    """Draw a mosaic of the `completed` counts that is coloured by the last variable.

    The `observed` part of a tile is solid, and the rest pale.
    """
    last = variables[-1]
    key = [*last.levels, "(observed)", "(allocated)"]
    tiles = _Tiles.of(variables, completed, [last.name, *key], ax)
    palette = pyplot().get_cmap("tab10" if len(last.levels) <= 10 else "tab20")
    colours = [palette(level % palette.N)[:3] for level in range(len(last.levels))]
    solid = np.minimum(ratio(observed, completed), 1).reshape(tiles.widths.shape)
    for level, colour in enumerate(colours):
        tiles.draw(level, color=(*colour, _PALE))
        tiles.draw(level, solid[:, level], color=colour)
    patch = pyplot().matplotlib.patches.Patch
    handles = [patch(facecolor=colour) for colour in (*colours, GREY)]
    add_legend(tiles.ax, [*handles, patch(facecolor=GREY, alpha=_PALE)], key, last.name)
    return tiles.ax.figure


def by_residual(variables: Sequence[Variable], completed: Array, residuals: Array, ax: Any) -> Any:
    """Draw a mosaic of the `completed` counts that is shaded by their adjusted `residuals`."""
    title, last = "Adjusted residual", variables[-1]
    tiles = _Tiles.of(variables, completed, [title, *_SHADES], ax)
    steps = np.searchsorted(_CUTS, np.nan_to_num(residuals)).reshape(tiles.widths.shape)
    colours = np.array(list(_SHADES.values()))[steps]
    for level in range(len(last.levels)):
        tiles.draw(level, color=colours[:, level], edgecolor="white", linewidth=1.5)
    # Colour no longer tells the levels apart, so they are named under the last band.
    middles = (tiles.lefts + tiles.widths / 2)[np.flatnonzero(tiles.thickness)[-1]]
    labels = [fitted(level, 14) for level in last.levels]
    crowded = np.diff(middles).min(initial=1) * 5 < inches(labels)
    places = _spread(middles, heights_of(labels).max() / 5) if crowded else middles
    tiles.ax.set_xticks(places, labels, rotation=90 * crowded)
    tiles.ax.set_xlabel(fitted(last.name, 60))
    patch = pyplot().matplotlib.patches.Patch
    add_legend(tiles.ax, [patch(facecolor=c) for c in _SHADES.values()], list(_SHADES), title)
    return tiles.ax.figure


def _spread(places: Array, gap: float) -> Array:
    """Move rising places in [0, 1] apart, until each has the `gap` that its label needs."""
    steps = np.arange(len(places)) * min(gap, 1 / len(places))
    return np.asarray(np.minimum(np.maximum.accumulate(places - steps), 1 - steps[-1]) + steps)
