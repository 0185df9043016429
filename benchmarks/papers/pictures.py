"""The two pictures of the manual's page on the papers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Picture

from benchmarks.papers.figures import Figure, outside
from benchmarks.papers.van_buuren import NOBS, TRUTH

_DPI = 90


def agreement(figures: Sequence[Figure], bound: float, path: Path) -> None:
    """Draw every figure's distance from the published one, a table a line."""
    compared = [figure for figure in figures if figure.published is not None]
    tables = sorted({figure.table for figure in compared})
    picture = Picture(figsize=(8, 1.2 + 0.28 * len(tables)), layout="constrained")
    ax, far, rng = picture.subplots(), outside(compared, bound), np.random.default_rng(0)
    ax.axvspan(-bound, bound, color="0.93", label="Monte Carlo error")
    kinds = {
        "reproduced": ([f for f in compared if f not in far], "tab:blue", "."),
        "known difference": ([f for f in far if f.known], "tab:orange", "D"),
        "unexplained": ([f for f in far if not f.known], "tab:red", "X"),
    }
    for label, (own, colour, marker) in kinds.items():
        if own:
            lines = [tables.index(f.table) + rng.uniform(-0.25, 0.25) for f in own]
            distances = np.clip([f.distance for f in own], -12, 12)
            ax.scatter(distances, lines, 18, colour, marker=marker, linewidths=0, label=label)
    ax.set_yticks(range(len(tables)), tables)
    ax.invert_yaxis()
    ax.set_xlabel("Ours less the published figure, in standard errors (cut at 12)")
    picture.legend(loc="outside upper center", ncols=4, frameon=False)
    picture.savefig(path, dpi=_DPI)


def convergence(traces: Mapping[int, pd.DataFrame], path: Path) -> None:
    """Draw the chains of each share of incomplete units."""
    picture = Picture(figsize=(9, 4.8), layout="constrained")
    axes = picture.subplots(2, 3, sharex=True, sharey=True)
    for ax, (complete, chains) in zip(axes.flat, traces.items(), strict=True):
        ax.plot(chains, linewidth=0.8)
        ax.axhline(TRUTH, color="black", linestyle="--", linewidth=0.8)
        ax.set_title(f"{1 - complete / NOBS:.1%} incomplete", fontsize="medium")
    picture.supxlabel("Iteration", fontsize="medium")
    picture.supylabel("Correlation of y1 and y2", fontsize="medium")
    picture.savefig(path, dpi=_DPI)
