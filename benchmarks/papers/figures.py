"""Published figures, ours, and how far apart the two are."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from scipy import stats

from incomplete_ct.kernel.arrays import Array

FALSE_ALARM = 0.05


class Measured(Protocol):
    """A figure of ours."""

    value: float

    def distance(self, published: Decimal, replicates: int) -> float:
        """Give ours less the published, in standard errors of the two runs together."""


@dataclass
class Average:
    """A figure whose standard error is `spread` over the root of the number of replicates."""

    value: float
    spread: float
    replicates: float

    def distance(self, published: Decimal, replicates: int) -> float:
        """Give ours less the published, in standard errors of the two runs together."""
        gap = self.value - float(published)
        rounding = 0.5 * 10.0 ** int(published.as_tuple().exponent)
        excess = max(abs(gap) - rounding, 0)
        error = self.spread * math.sqrt(1 / self.replicates + 1 / replicates)
        return math.copysign(excess / max(error, 1e-12), gap)


@dataclass
class Rate:
    """The share of replicates in which something happened."""

    value: float
    replicates: int

    def distance(self, published: Decimal, replicates: int) -> float:
        """Give the normal score of Fisher's mid-p, which stays right at rates near 0 and 1."""
        ours, theirs = round(self.value * self.replicates), round(published * replicates)
        law = stats.hypergeom(self.replicates + replicates, ours + theirs, self.replicates)
        below, above = np.array([law.cdf(ours - 1), law.sf(ours)]) + law.pmf(ours) / 2
        return float(stats.norm.ppf(below) if below < above else stats.norm.isf(above))


def mean(values: Array) -> Average:
    """Summarise replicates by their mean."""
    return Average(values.mean(), values.std(ddof=1), len(values))


def sd(values: Array) -> Average:
    """Summarise replicates by their standard deviation."""
    value = values.std(ddof=1)
    return Average(value, ((values - values.mean()) ** 2).std() / (2 * value), len(values))


def rate(events: Array) -> Rate:
    """Summarise replicates by how often they are true."""
    return Rate(float(np.mean(events)), len(events))


def exact(value: float) -> Average:
    """Describe a figure that has no Monte Carlo error."""
    return Average(value, 0, math.inf)


Entry = tuple[str, str, str, Measured]
"""A table's name, a row, a column, and our figure for that place."""


class Figure(NamedTuple):
    """One of our figures, with the published one if there is any, and the reason for a gap."""

    table: str
    row: str
    column: str
    ours: float
    published: Decimal | None
    distance: float
    known: str | None


def published(table: str) -> dict[tuple[str, str], Decimal]:
    """Read a table's figures, by row and column, with the digits that were printed."""
    path = Path(__file__).parent / "published" / f"{table}.csv"
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return {
        (row, column): Decimal(value)
        for row, *values in rows
        for column, value in zip(header[1:], values, strict=True)
    }


def compare(
    entries: Iterable[Entry], replicates: Mapping[str, int], known: Mapping[tuple[str, ...], str]
) -> Iterator[Figure]:
    """Pair our figures with the published; `replicates` is the size of each table's own run."""
    left = {table: published(table) for table in replicates}
    for table, row, column, ours in entries:
        theirs = left[table].pop((row, column), None)
        distance = math.nan if theirs is None else ours.distance(theirs, replicates[table])
        reason = known.get((table, row, column))
        yield Figure(table, row, column, ours.value, theirs, distance, reason)
    if skipped := [(table, *place) for table, places in left.items() for place in places]:
        raise LookupError(f"These published figures were not simulated: {skipped}")


def limit(figures: Iterable[Figure]) -> float:
    """Give the distance that chance exceeds somewhere among the figures in one run of twenty."""
    count = sum(figure.published is not None for figure in figures)
    return float(stats.norm.isf(FALSE_ALARM / 2 / max(count, 1)))


def outside(figures: Iterable[Figure], bound: float) -> list[Figure]:
    """Pick the figures that Monte Carlo error does not explain; a NaN of ours is one."""
    return [f for f in figures if f.published is not None and not abs(f.distance) <= bound]


@dataclass(frozen=True)
class Run:
    """The randomness of a simulation, and the share of its full length to run."""

    rng: np.random.Generator
    effort: float = 1.0

    def replicates(self, full: int, least: int = 200) -> int:
        """Scale a number of replicates."""
        return max(round(full * self.effort), least)
