"""Each group's risk over the visits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.reading import labels as raw_labels
from incomplete_ct.data.variable import Variable
from incomplete_ct.report.plots.canvas import (
    GREY,
    add_legend,
    fitted,
    inches,
    pyplot,
    require_few,
)

_OBSERVED: dict[str, Any] = {"marker": "x", "linestyle": ":", "linewidth": 1, "markersize": 5}


def over_time(panels: Mapping[str, pd.DataFrame], group: Variable, time: Variable, ax: Any) -> Any:
    """Draw each group's risk over the visits: a panel for each event, or the last on `ax`.

    A panel's frame has the estimates, their limits and the observed rates, by group and visit.
    """
    require_few(len(panels) * len(group.levels), "curves")
    numbers = [raw_labels.as_number(level) for level in time.levels]
    spaced = None not in numbers and (np.diff(np.array(numbers, float)) > 0).all()
    places = np.array(numbers if spaced else range(len(numbers)), float)
    # The groups stand side by side, so that their intervals do not hide each other.
    step = min(np.diff(places).min() / (len(group.levels) + 1), np.ptp(places) / 60)
    ticks = [fitted(raw_labels.key(level), 16, 2) for level in time.levels]
    crowded = len(ticks) * inches(ticks) > 4
    shown = np.unique(np.floor(places / (np.ptp(places) / 24)), return_index=True)[1]
    axes = [ax] if ax is not None else _grid_of_axes(len(panels), inches(ticks) * crowded)
    for panel, (event, frame) in zip(axes, list(panels.items())[-len(axes) :], strict=True):
        values = frame[["estimate", "lower", "upper", "observed"]].to_numpy()
        handles, by_group = [], values.reshape(-1, len(places), 4).swapaxes(1, 2)
        for number, (estimate, lower, upper, observed) in enumerate(by_group):
            x, colour = places + step * (number - (len(group.levels) - 1) / 2), f"C{number}"
            panel.vlines(x, lower, upper, colour, alpha=0.6)
            handles += panel.plot(x, estimate, "o-", color=colour, markersize=4.5)
            panel.plot(x, observed, color=colour, **_OBSERVED)
        panel.set_xticks(places[shown], [ticks[k] for k in shown], rotation=90 * crowded)
        panel.set(xlabel=fitted(time.name), ylabel=fitted(f"Risk of {event}", 34, 4))
        panel.set_ylim(bottom=0)
        panel.grid(axis="y", alpha=0.25)
    line = pyplot().matplotlib.lines.Line2D([], [], color=GREY, **_OBSERVED)
    add_legend(
        axes[min(len(axes), 2) - 1], [*handles, line], [*group.levels, "(observed)"], group.name
    )
    return axes[0].figure


def _grid_of_axes(count: int, below: float) -> list[Any]:
    """Make a figure of `count` panels, two to a row, with so many more inches `below` each."""
    columns, rows = min(count, 2), math.ceil(count / 2)
    size = 3 + 4.5 * columns, 1 + (3.2 + below) * rows
    figure = pyplot().figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
