"""An effect over the shifts of a tipping-point analysis."""

from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.report.plots.canvas import (
    axes_or_new,
    fitted,
)

# A colour scale needs a range, even if every value is the same.
_LEAST_RANGE = 1e-9


def heat_map(
    estimates: pd.DataFrame, changed: Array, title: str, centre: float, log: bool, ax: Any
) -> Any:
    """Draw an effect over two shifts, with crosses where the conclusion has `changed`.

    That is 1 or 0, or NaN where it is undetermined.
    The colours are centred on the null value: `centre`, or with `log` a ratio of one.
    """
    ax = axes_or_new(ax, 7.5, 5.5)
    with np.errstate(divide="ignore"):
        values = np.log(estimates.to_numpy()) if log else estimates.to_numpy() - centre
    reach = max(np.abs(values[np.isfinite(values)]).max(initial=0), _LEAST_RANGE)
    values = np.clip(values, -reach, reach)
    # The darkest colours would hide the marks.
    mesh = ax.pcolormesh(values, cmap="RdBu_r", vmin=-1.35 * reach, vmax=1.35 * reach)
    bar = ax.figure.colorbar(mesh, ax=ax, label=fitted(f"Log {title.lower()}" if log else title))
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
        axis.set_label_text(f"Shift in log odds among the missing\n{fitted(shifts.name, 55)}")
    keys = {"× another conclusion": changed == 1, "? undetermined": np.isnan(changed)}
    verdict = "; ".join(key for key, marked in keys.items() if marked.any())
    verdict = verdict or "no shift changes its conclusion"
    ax.set_title(f"○ missing at random; {verdict}", fontsize="medium")
    return ax.figure
