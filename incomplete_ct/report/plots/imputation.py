"""The patterns of missing values, and the traces of the chains that impute them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.report.plots.canvas import (
    BLUE,
    RED,
    add_legend,
    axes_or_new,
    fitted,
    heights_of,
    inches,
    pyplot,
    require_few,
)


def traces(values: Array, labels: Sequence[str], ax: Any) -> Any:
    """Draw up to ten chains of each statistic: a panel each, or all on the axes given."""
    steps, columns = np.arange(1, values.shape[1] + 1), min(len(labels), 2)
    style = {"linewidth": 0.8, "alpha": 0.8, "marker": "." if len(steps) < 3 else None}
    if ax is not None:
        by_statistic = enumerate(values[:10].T)
        lines = [ax.plot(steps, each, color=f"C{k}", **style)[0] for k, each in by_statistic]
        add_legend(ax, lines, labels)
        ax.set_xlabel("Iteration")
        return ax.figure
    rows = math.ceil(len(labels) / columns)
    figure = pyplot().figure(figsize=(8, 0.6 + 1.9 * rows), layout="constrained")
    for k, label in enumerate(labels):
        panel = figure.add_subplot(rows, columns, k + 1)
        panel.plot(steps, values[:10, :, k].T, **style)
        panel.set_title(fitted(label, 45), fontsize="medium")
        panel.locator_params(axis="x", integer=True)
    figure.supxlabel("Iteration", fontsize="medium")
    return figure


def pattern_map(shown: Array, names: Sequence[Any], counts: Array, ax: Any) -> Any:
    """Draw which columns each pattern shows."""
    patches = pyplot().matplotlib.patches
    require_few(len(names), "columns")
    labels = [fitted(name, 30, 2) for name in names]
    width = 3 + max(heights_of(labels).max(), min(0.5, 13 / len(names))) * len(names)
    ax = axes_or_new(ax, width, 0.8 + inches(labels) + 0.28 * len(shown))
    colours = pyplot().matplotlib.colors.ListedColormap([RED, BLUE])
    ax.pcolormesh(shown * 1, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1)
    ax.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=90)
    ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{count:,.0f}" for count in counts])
    ax.set(ylim=(len(shown), 0), ylabel="Units")
    add_legend(ax, [patches.Patch(color=BLUE), patches.Patch(color=RED)], ["observed", "missing"])
    return ax.figure
