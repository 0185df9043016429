"""What the speed and scale benchmarks share: the clock, the report and the command line."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection
from typing import Any

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def best_time(work: Callable[[], Any], budget: float = 2) -> tuple[float, Any]:
    """Give the time of one call in the best of several rounds, as peers.R does for R.

    A round lasts at least 0.1 s. There are two or more, unless the first takes five seconds.
    """
    times: list[float] = []
    begun = time.process_time()
    while time.process_time() - begun < (5 if len(times) < 2 else budget):
        start, calls = time.process_time(), 0
        while not calls or time.process_time() - start < 0.1:
            result, calls = work(), calls + 1
        times.append((time.process_time() - start) / calls)
    return min(times), result


def duration(seconds: float) -> str:
    """Write a time to three figures."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def report(name: str, text: str, met: bool | None) -> bool:
    """Print a row, and tell whether it is free of a miss."""
    verdict = "not compared" if met is None else "met" if met else "MISSED"
    print(f"{name:<22}{text}: {verdict}", flush=True)
    return met is None or bool(met)


def race(name: str, text: str, met: bool, right: bool = True) -> bool:
    """Print a row that has a target of time, or a peer to beat; tell whether its answer is `right`.

    Such a target turns on the machine and on the peer's version, so a miss is only printed.
    """
    report(name, text + "; the answer is WRONG" * (not right), met and right)
    return bool(right)


def parse(parser: argparse.ArgumentParser, rows: Collection[str]) -> argparse.Namespace:
    """Read the command line, and start again on one thread if BLAS was loaded with more."""
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(rows))
    options = parser.parse_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f"no row {unknown.pop()!r}; choose from {', '.join(rows)}")
    if not ONE_THREAD.items() <= os.environ.items():
        command = [sys.executable, *sys.orig_argv[1:]]
        sys.exit(subprocess.run(command, env=os.environ | ONE_THREAD).returncode)
    options.rows = options.rows or list(rows)
    return options
