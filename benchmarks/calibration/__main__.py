"""Run the calibration grid, or a part of it. Exits with 1 if a target is missed."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from benchmarks import machine
from benchmarks.calibration import grid, report, study


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--estimators",
        nargs="+",
        choices=[*grid.ESTIMATORS, "power"],
        default=[*grid.ESTIMATORS, "power"],
    )
    parser.add_argument("--tables", nargs="+", choices=list(grid.SIZES), default=list(grid.SIZES))
    parser.add_argument("--nobs", nargs="+", type=int, default=grid.SIZES["2x2"])
    parser.add_argument("--jobs", type=int, default=-1, help="the number of workers")
    parser.add_argument(
        "--keep", type=Path, help="a folder that collects parts; what it has is not run again"
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="also run again each level that is above its target, even within Monte Carlo error",
    )
    parser.add_argument("--picture", type=Path, help="where to draw the figure")
    return parser.parse_args()


def _run(scenario: grid.Scenario, name: str, folder: Path | None, strict: bool) -> pd.Series:
    label = (
        f"{name} {scenario.table} {scenario.nobs} {scenario.margins} {scenario.incomplete} "
        f"{scenario.mechanism}"
    )
    if name == "power":
        return _kept(folder, label, partial(study.compare_power, scenario))
    row = _kept(folder, label, partial(study.calibrate, scenario, name))
    high = row["claimed"] and row["level"] > study.targets(scenario)[0][1]
    if strict and high and row["n_rep"] == scenario.replicates(name):
        return _kept(folder, f"{label} again", partial(study.run_again, scenario, name, dict(row)))
    return row


def _kept(folder: Path | None, label: str, work: Callable[[], dict[str, Any]]) -> pd.Series:
    path = folder and folder / f"{label}.json"
    if path and path.exists():
        return pd.Series(json.loads(path.read_text()))
    row = pd.Series(work())
    print(
        label,
        f"MISS: {row['miss']}" if row["miss"] and row.get("claimed", True) else "",
        file=sys.stderr,
    )
    if path:
        row.to_json(path)
    return row


def _wanted(scenario: grid.Scenario, name: str) -> bool:
    if name == "power":
        return scenario.nobs == 2000 or (scenario.margins, scenario.incomplete) == ("rising", 0.5)
    return name == "CompleteCase" or scenario.claimed_by(name)


def main() -> int:
    """Run what the command line asks for."""
    options = _options()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    rows = joblib.Parallel(options.jobs)(
        joblib.delayed(_run)(scenario, name, options.keep, options.strict)
        for name in options.estimators
        for scenario in grid.scenarios()
        if scenario.table in options.tables
        and scenario.nobs in options.nobs
        and _wanted(scenario, name)
    )
    levels = pd.DataFrame([row for row in rows if "level" in row])
    power = pd.DataFrame([row for row in rows if "loss" in row])
    missed = report.show(levels, power)
    print(
        f"{sum(row['seconds'] for row in rows) / 60:.0f} processor minutes on {machine.describe()}"
    )
    if options.picture:
        report.draw(levels).savefig(options.picture, dpi=90)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
