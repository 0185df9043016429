"""The calibration's tables and figure."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

_SCENARIO = ["table", "nobs", "margins", "incomplete", "mechanism"]


def _labelled(levels: pd.DataFrame) -> pd.DataFrame:
    return levels.assign(
        estimator=levels["estimator"].where(levels["claimed"], levels["estimator"] + " under MAR")
    )


def span(values: pd.Series) -> str:
    """Write the mean and the range of some rates."""
    return f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"


def show(levels: pd.DataFrame, power: pd.DataFrame) -> bool:
    """Print the mean and the range over scenarios, then the misses; tell whether there are any."""
    misses = []
    if len(levels):
        size = np.where(levels["nobs"] < 300, "40, 100", "300, 2000")
        summary = (
            _labelled(levels)
            .assign(n=size)
            .groupby(["n", "estimator"], sort=False)
            .agg(
                scenarios=("level", "size"),
                level=("level", span),
                cells=("cells_mean", span),
                odds=("odds_mean", span),
                failed=("failed", "sum"),
                samples=("n_rep", "sum"),
            )
        )
        print(summary.sort_index(level=0, sort_remaining=False).to_string())
        columns = [
            "estimator",
            *_SCENARIO,
            "fewest_complete",
            "n_rep",
            "level",
            "cells_min",
            "cells_max",
            "odds_min",
            "odds_max",
            "miss",
        ]
        misses.append(levels.loc[levels["claimed"] & (levels["miss"] != ""), columns])
    if len(power):
        print(power.groupby("nobs")[["MLEEM", "MultipleImputation", "loss"]].agg(span).to_string())
        misses.append(power.loc[power["miss"] != "", [*_SCENARIO, "loss", "mc_error"]])
    for missed in filter(len, misses):
        print(f"Missed:\n{missed.round(3).to_string(index=False)}")
    return any(map(len, misses))


def draw(levels: pd.DataFrame) -> Any:
    """Draw a point for each scenario, over the targets for large samples."""
    from matplotlib.figure import Figure

    levels = _labelled(levels)
    names = list(
        dict.fromkeys(levels.sort_values("claimed", ascending=False, kind="stable")["estimator"])
    )
    rows = levels["estimator"].map(names.index) + np.random.default_rng(0).uniform(
        0.02, 0.36, len(levels)
    ) * np.where(levels["nobs"] < 300, -1, 1)
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = [
        ("level", "Rejection rate of a true null", (0.04, 0.06), (0, 0.12)),
        ("cells_mean", "Coverage: cells", (0.935, 0.965), (0.88, 1)),
        ("odds_mean", "Coverage: odds ratios", (0.935, 0.965), (0.88, 1)),
    ]
    for ax, (column, title, target, limits) in zip(
        figure.subplots(1, 3, sharey=True), panels, strict=True
    ):
        ax.axvspan(*target, color="0.9")
        for label, chosen in [
            ("n = 40, 100", levels["nobs"] < 300),
            ("n = 300, 2,000", levels["nobs"] >= 300),
        ]:
            ax.plot(
                levels[column].clip(*limits)[chosen],
                rows[chosen],
                ".",
                markersize=4,
                label=label,
                clip_on=False,
            )
        ax.set(title=title, xlim=limits, ylim=(len(names) - 0.5, -0.5))
        ax.set_yticks(range(len(names)), names)
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
        title="Points past an edge are drawn on it",
    )
    return figure
