"""Reproduce the source papers. Fails if a figure is further off than Monte Carlo error explains."""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks import machine
from benchmarks.papers import (
    composite,
    kang,
    kang_koehler_larsen,
    modified_em,
    pictures,
    van_buuren,
)
from benchmarks.papers.figures import Figure, Run, compare, limit, outside
from incomplete_ct.exceptions import IncompleteCTWarning

SOURCES = {
    "kang": kang,
    "kkl": kang_koehler_larsen,
    "composite": composite,
    "modified-em": modified_em,
}
PARTS = [*SOURCES, "van-buuren"]


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the replicates")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--images", type=Path, default=Path("build/papers"), help="the folder for the pictures"
    )
    arguments = parser.parse_args(argv)
    if unknown := [part for part in arguments.parts if part not in PARTS]:
        parser.error(f"{unknown[0]!r} is not a part. Choose from {', '.join(PARTS)}.")
    if not 0 < arguments.effort < np.inf or arguments.seed < 0:
        parser.error("--effort must be above zero, and --seed at least zero.")
    return arguments


def _line(figure: Figure) -> str:
    text = f"{figure.table:<11} {figure.row:<22} {figure.column:<28} {figure.ours:>10.4g}"
    if figure.published is None:
        return text
    return f"{text} {figure.published:>10g} {figure.distance:>+8.1f}"


def _verdict(figures: list[Figure], bound: float) -> int:
    """Say which figures are not reproduced, and give the exit status."""
    count, far = sum(f.published is not None for f in figures), outside(figures, bound)
    print(f"\n{count - len(far)} of {count} published figures are within {bound:.2f} errors.")
    for figure in far:
        print(f"{_line(figure)}  {figure.known or 'UNEXPLAINED'}")
    return int(any(figure.known is None for figure in far))


def _tables(part: str, run: Run) -> list[Figure]:
    source = SOURCES[part]
    figures = compare(source.simulate(run), source.REPLICATES, source.KNOWN)
    found = sorted(figures, key=lambda figure: figure.table)
    print(f"{'table':<11} {'row':<22} {'column':<28} {'ours':>10} {'published':>10} {'errors':>8}")
    print(*map(_line, found), sep="\n")
    return found


def _chains(run: Run, images: Path) -> None:
    traces = van_buuren.traces(run)
    for complete, chains in traces.items():
        last = chains.iloc[-1]
        print(f"{complete:>5} complete: the chains end from {last.min():.3f} to {last.max():.3f}")
    pictures.convergence(traces, images / "slow-convergence.png")


def main(argv: Sequence[str] | None = None) -> int:
    """Run some parts, print their figures and draw their pictures."""
    arguments = _arguments(argv)
    arguments.images.mkdir(parents=True, exist_ok=True)
    print(machine.describe())
    figures: list[Figure] = []
    for part in dict.fromkeys(arguments.parts or PARTS):
        # Each part has its own stream, so it gives the same figures alone as with the others.
        run = Run(np.random.default_rng([arguments.seed, PARTS.index(part)]), arguments.effort)
        start = time.process_time()
        with warnings.catch_warnings():
            # The papers keep every replicate, even one that would warn a user.
            warnings.simplefilter("ignore", IncompleteCTWarning)
            if part in SOURCES:
                figures += _tables(part, run)
            else:
                _chains(run, arguments.images)
        print(f"{part}: {time.process_time() - start:.0f} s of processor time\n", flush=True)
    if not figures:
        return 0
    bound = limit(figures)
    pictures.agreement(figures, bound, arguments.images / "papers.png")
    return _verdict(figures, bound)


if __name__ == "__main__":
    sys.exit(main())
