"""Kang, Koehler and Larsen (2006), tables 1 to 4: likelihood tests and their rivals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import incomplete_ct as ict
from benchmarks.papers.figures import Entry, Run, rate
from benchmarks.papers.two_way import IMPUTATIONS, JEFFREYS, estimates
from incomplete_ct.studies.simulation import Population

REPLICATES = dict.fromkeys(["kkl-1", "kkl-2", "kkl-3", "kkl-4"], 1_000)
KNOWN: dict[tuple[str, ...], str] = {}

_NOBS = 500
_NULL, _ALTERNATIVE = [[0.25, 0.25], [0.25, 0.25]], [[0.2, 0.3], [0.3, 0.2]]
# The chance that the row is missing, in each column; and that the column is missing.
_CASES = {"1": (0.1, 0.3, 0.2), "2": (0.2, 0.4, 0.3)}


def _population(table: list[list[float]], first: float, second: float, column: float) -> Population:
    missing = {"row": lambda cells: np.where(cells["column"] == 0, first, second), "column": column}
    return Population.read(table, missing)


def _rejections(table: str, case: str, population: Population, run: Run) -> Iterator[Entry]:
    pvalues = defaultdict(list)
    for counts in run.rng.multinomial(_NOBS, population.chances, run.replicates(1_000, 20)):
        data = population.table(counts)
        imputed = ict.MultipleImputation(data).fit(
            m=IMPUTATIONS, method="da", prior=JEFFREYS, rng=run.rng, progress=False
        )
        fits = {"MLE": ict.MLEEM(data).fit(), "MI": imputed, "CC": ict.CompleteCase(data).fit()}
        for name, results in fits.items():
            for test in ("wald", "lrt"):
                method = "D3" if (name, test) == ("MI", "lrt") else test
                pvalues[name, test].append(results.test_independence(method=method).pvalue)
    for (name, test), values in pvalues.items():
        for percent in (1, 5, 10):
            rejected = np.array(values) <= percent / 100
            yield table, f"{case} {test}", f"{name} {percent}%", rate(rejected)


def simulate(run: Run) -> Iterator[Entry]:
    """Measure levels under independence, and estimates and power under an alternative."""
    for case, rates in _CASES.items():
        null, alternative = _population(_NULL, *rates), _population(_ALTERNATIVE, *rates)
        yield from _rejections("kkl-1", case, null, run)
        yield from estimates(("kkl-2", "kkl-3"), case, alternative, _NOBS, ["MLE", "MI", "CC"], run)
        yield from _rejections("kkl-4", case, alternative, run)
