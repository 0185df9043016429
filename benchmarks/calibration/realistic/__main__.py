"""Run the grid of realistic samples, or a part of it. Exits with 1 if a default misses."""

from __future__ import annotations

import argparse
import sys
import zlib
from pathlib import Path

import joblib
import pandas as pd

from benchmarks import machine
from benchmarks.calibration.realistic import study
from benchmarks.calibration.realistic.scenarios import ESTIMATORS, Scenario, scenarios
from benchmarks.calibration.report import span


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(ESTIMATORS), default=list(ESTIMATORS))
    parser.add_argument("--estimators", nargs="+", help="by default, all")
    parser.add_argument("--calls", nargs="+", default=[], help="by default, all")
    parser.add_argument("--seed", type=int, default=0, help="of the scenarios that are drawn")
    parser.add_argument("--n-rep", type=int, default=300, help="the samples of a screening")
    parser.add_argument("--jobs", type=int, default=-1, help="the number of workers")
    parser.add_argument(
        "--keep", type=Path, help="a folder that collects parts; what it has is not run again"
    )
    return parser.parse_args()


def _run(scenario: Scenario, options: argparse.Namespace) -> pd.DataFrame:
    key = zlib.crc32(repr((scenario, options.n_rep, options.calls)).encode())
    path = options.keep and options.keep / f"{scenario.family} {scenario.estimator} {key:08x}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    rows = pd.DataFrame(study.run(scenario, options.n_rep, options.calls))
    print(scenario, file=sys.stderr)
    if path and len(rows):
        rows.to_csv(path, index=False)
    return rows


def _show(rows: pd.DataFrame) -> None:
    """Print the figures that hold, by call and by family; then each of the others."""
    held = rows[rows["verdict"] == "holds"]
    for key in ("call", "family"):
        summary = held.groupby(["kind", key]).agg(
            figures=("rate", "size"),
            rate=("rate", span),
            power=("power", "mean"),
            warned=("warned", "mean"),
        )
        print(summary.round(2).to_string(), end="\n\n")
    others = rows[rows["verdict"] != "holds"].drop(columns=["family", "kind", "seconds"])
    print(others.sort_values("verdict").round(3).to_string(index=False))
    print(
        rows["verdict"].value_counts().to_dict(), f"in {rows['population'].nunique()} populations"
    )
    print(f"{rows['seconds'].sum() / 60:.0f} processor minutes on {machine.describe()}")


def main() -> int:
    """Run what the command line asks for."""
    options = _options()
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    parts = joblib.Parallel(options.jobs, batch_size=1)(
        joblib.delayed(_run)(scenario, options)
        for scenario in scenarios(options.seed)
        if scenario.family in options.families
        and (not options.estimators or scenario.estimator in options.estimators)
    )
    rows = pd.concat([part for part in parts if len(part)])
    _show(rows)
    return int((rows["verdict"] == "miss").any())


if __name__ == "__main__":
    sys.exit(main())
