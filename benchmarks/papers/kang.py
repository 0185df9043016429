"""Kang (2004), tables 7 and 8: fractional imputation of data missing completely at random."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks.papers.figures import Entry, Run
from benchmarks.papers.two_way import estimates
from incomplete_ct.studies.simulation import Population

REPLICATES = {"kang-7": 1_000, "kang-8": 1_000}
KNOWN: dict[tuple[str, ...], str] = {}

_COMBINATIONS = {"1": (200, 0.1), "2": (200, 0.2), "3": (200, 0.3), "4": (400, 0.7)}


def simulate(run: Run) -> Iterator[Entry]:
    """Estimate a uniform table, each of whose variables is missing at one rate."""
    for row, (nobs, missing) in _COMBINATIONS.items():
        population = Population.read(np.full((2, 2), 0.25), {"row": missing, "column": missing})
        yield from estimates(("kang-7", "kang-8"), row, population, nobs, ["FEFI", "MI", "CC"], run)
