"""Time 1,000 subjects at 12 visits beside mice: python -m benchmarks.repeated.speed [ROW ...].

Times are processor time on one thread, from a frame in memory to the risk difference at the last
visit with its standard error. mice draws 100 imputations of the visits side by side, given the arm
and the covariates. The exit status is 1 if the target is missed.
"""

import argparse
import sys
from dataclasses import replace

import pandas as pd

from benchmarks import machine
from benchmarks.harness import best_time, duration, parse, race, report
from benchmarks.repeated.trials import DESIGNS, Design
from benchmarks.speed import peer_version, run_peer

TARGET = 20
ROWS = {"plain": replace(DESIGNS["twelve"], covariates=False), "covariates": DESIGNS["twelve"]}


def effect(design: Design, frame: pd.DataFrame, m: int | None) -> pd.Series:
    """Do the work that is timed."""
    result = design.model(frame).fit(m=m, rng=0)
    return result.risk_difference("y", "arm", given="visit").summary_frame().iloc[-1]


def beside_mice(name: str, design: Design) -> bool:
    """Fit one sample without imputing, with 100 imputations, and by mice."""
    frame = design.sample(0)
    ours, found = best_time(lambda: effect(design, frame, None))
    imputing, _ = best_time(lambda: effect(design, frame, 100))
    text = f"{duration(ours)}, or {duration(imputing)} with m = 100"
    if peer_version("mice") is None:
        return report(name, f"{text}; mice skipped", None)
    baseline = frame.groupby("id")[["arm", *design.covariate_names]].first()
    visits = frame.pivot(index="id", columns="visit", values="y").add_prefix("y")
    theirs, (estimate, error) = run_peer("mice_visits", baseline.join(visits))
    text += f"; mice {duration(theirs)}: {theirs / ours:.0f}x for {TARGET}x, and "
    text += f"{theirs / imputing:.0f}x; {found['estimate']:.3f} ({found['std_err']:.3f}) beside "
    text += f"{estimate:.3f} ({error:.3f})"
    return race(name, text, theirs / ours >= TARGET, abs(found["estimate"] - estimate) < error)


def main() -> int:
    """Run the rows that the command line names, or all."""
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    print(f"{machine.describe()}, mice {peer_version('mice')}", flush=True)
    verdicts = [beside_mice(name, ROWS[name]) for name in options.rows]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
