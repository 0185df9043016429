"""Estimates along a range of a number, drawn as curves with bands."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.results.canvas import (
    BLUE,
    GREY,
    add_legend,
    axes_or_new,
    fitted,
    log_axis,
    named,
    require_few,
)


def curves(
    estimates: LabelledEstimates, frames: Mapping[Any, pd.DataFrame], title: str, ax: Any
) -> Any:
    """Draw a curve for each of the `frames`, and each combination of the other labels."""
    assert estimates.curve is not None
    index, (along, places) = estimates.index, estimates.curve
    others = [index.get_level_values(k) for k, name in enumerate(index.names) if name != along]
    texts = [[named(part.name, level) for level in part] for part in others]
    varying = [each for each in texts if len(set(each)) > 1]
    members: dict[tuple[str, ...], list[int]] = {}
    for row in np.argsort(places, kind="stable").tolist():
        members.setdefault(tuple(each[row] for each in varying), []).append(row)
    require_few(len(members) * len(frames), "curves")
    several, handles, labels = len(members) * len(frames) > 1, list[Any](), []
    ax = axes_or_new(ax, 6 + 1.5 * several, 4)
    for name, frame in frames.items():
        for label, rows in members.items():
            colour, part = f"C{len(handles)}" if several else BLUE, frame.iloc[rows]
            ax.fill_between(
                places[rows], part["lower"], part["upper"], color=colour, alpha=0.2, lw=0
            )
            handles += ax.plot(places[rows], part["estimate"], color=colour)
            labels.append((name, *label) if len(frames) > 1 else label)
    if estimates.null is not None:
        ax.axhline(estimates.null, color=GREY, linestyle=":", linewidth=1)
    if estimates.log_axis:
        ax.set_yscale("log")
        log_axis(ax.yaxis, np.array(ax.get_ylim()))
    first = str(index.get_level_values(list(index.names).index(along))[0])
    against = f", against {first.partition(' vs ')[2]}" * (" vs " in first)
    ax.set(xlabel=fitted(f"{along}{against}"), ylabel=fitted(title, 45))
    ax.set_title(
        fitted(", ".join(t[0] for t in texts if t not in varying), 70, 2), fontsize="medium"
    )
    ax.margins(x=0)
    ax.grid(alpha=0.25)
    if several:
        add_legend(ax, handles, labels)
    return ax.figure
