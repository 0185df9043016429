"""Axes, labels and legends. matplotlib is imported when the first picture is drawn."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel.arrays import Array

_MOST_ROWS, _NAME_WIDTH = 200, 24
BLUE, RED, GREY = "#2f6690", "#c8553d", "#777777"


def pyplot() -> Any:
    """Give matplotlib's pyplot."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot


def axes_or_new(ax: Any, width: float, height: float) -> Any:
    """Give the user's axes, or those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=(width, height), layout="constrained")[1]


def fitted(label: Any, width: int = 40, lines: int = 3) -> str:
    """Write a label so that it fits, and is not read as mathematics."""
    parts = [str(part) for part in label] if isinstance(label, tuple) else [str(label)]
    if len(parts) > 1 and sum(map(len, parts)) > width * lines:  # so that the last one shows too
        room = max(width * lines // len(parts) - 6, 6)
        parts = [part if len(part) <= room else part[: room - 1] + "…" for part in parts]
    text = textwrap.fill(", ".join(parts), width, max_lines=lines, placeholder="…")
    return text.replace("$", r"\$")


def inches(texts: Sequence[str]) -> float:
    """Estimate the width of the longest line."""
    return 0.08 * max(len(line) for text in texts for line in text.split("\n"))


def heights_of(texts: Sequence[str]) -> Array:
    """Give the inches that each label needs in a column of labels."""
    return np.array([0.07 + 0.16 * (text.count("\n") + 1) for text in texts])


def require_few(count: int, what: str) -> None:
    """Refuse to draw too many things."""
    if count > _MOST_ROWS:
        raise LimitError(
            f"{count:,} {what} are too many to draw; the limit is {_MOST_ROWS}. Plot a margin(), "
            "or name fewer variables= for a mosaic."
        )


def log_axis(axis: Any, edges: Array) -> None:
    """Mark a logarithmic axis, which has these `edges`, with plain numbers."""
    ticker, span = pyplot().matplotlib.ticker, edges[1] / edges[0]
    steps = ticker.LogLocator(subs=(1, 2, 5) if span < 500 else (1,))
    axis.set_major_locator(steps if span > 6 else ticker.MaxNLocator(6, steps=[1, 2, 5]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def add_legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: Any = None) -> None:
    """Put a legend beside the axes."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    heading = None if title is None else fitted(title, 24)
    # The labels go in afterwards, since matplotlib hides one that starts with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), title=heading, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(fitted(label, 24))


def named(name: Hashable, level: Any) -> str:
    """Write a level with its variable; a long name is cut, so that the level still shows."""
    if name is None or (name == "event" and "=" in str(level)):  # which names its variable
        return str(level)
    shown = str(name) if len(str(name)) <= _NAME_WIDTH else str(name)[: _NAME_WIDTH - 1] + "…"
    return f"{shown}={level}"
