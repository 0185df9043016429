"""Olson Hunt (2014), tables 2.1 to 2.5: imputing a composite outcome, and testing it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import stats

from benchmarks.papers.figures import Entry, Measured, Run, exact, mean, rate, sd
from benchmarks.papers.trials import (
    BIASED,
    COMPONENTS,
    VALID,
    Trials,
    composite,
    outcome_by_treatment,
)
from incomplete_ct.data.variable import Variable
from incomplete_ct.imputation.pooled_table import PooledTable
from incomplete_ct.imputation.pooled_tests import d2
from incomplete_ct.inference.statistic import Options
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.measures.nested import independence

REPLICATES = {"thesis-2.1": 5_000} | {f"thesis-2.{k}": 2_000 for k in range(2, 6)}
KNOWN: dict[tuple[str, ...], str] = {}

_PERCENTS, _LEVEL = (20, 70), 0.05
_CRITICAL = 3.84  # the thesis multiplies by the critical value as rounded
_BATCH = 20_000


def _pooled(completed: Array) -> PooledTable:
    """Take tables of Y by T as the imputations of one trial."""
    variables = Variable("Y", (1, 2)), Variable("T", (1, 2))
    return PooledTable(variables, saturated((2, 2), np.ones(4, bool)), completed, ((0, 1),))


_QUESTION = independence(_pooled(np.ones((2, 4))), "Y", "T", None)


def _statistics(trials: Trials, scheme: str, run: Run) -> Array:
    """Give X² after one random imputation, in many trials."""
    counts = trials.draw(run.replicates(_BATCH), run.rng)
    return _QUESTION.pearson(trials.impute(counts, scheme, run.rng))


def _wang(trials: Trials) -> float:
    """Give the closed-form critical value for imputing the outcome."""
    results = composite(trials.expected()).fit(impute="outcome", method="random", rng=0)
    test = results.test_independence(method="corrected")
    return _CRITICAL * test.critical_value / stats.chi2.isf(_LEVEL, 1)


def _permuted(trials: Trials, size: int, permutations: int, run: Run) -> tuple[Array, Array]:
    """Run Algorithm 1 in each trial; give whether it rejects, and its critical value."""
    tests = [
        composite(data)
        .fit(method="random", rng=run.rng)
        .test_independence(method="permutation", n_resamples=permutations, rng=run.rng)
        for data in trials.tables(size, run.rng)
    ]
    return np.array([t.pvalue <= _LEVEL for t in tests]), np.array(
        [t.critical_value for t in tests]
    )


def bias(run: Run) -> Iterator[Entry]:
    """Fill table 2.1. Its bias is the truth less the estimate."""
    for percent, name, odds_ratio in product(_PERCENTS, ["P1", "P3"], [0.25, 1, 2]):
        trials = Trials.of(name, percent, 5_000, odds_ratio)
        counts = trials.draw(run.replicates(_BATCH), run.rng)
        truth = outcome_by_treatment(trials.population.theta)
        for scheme in BIASED * ((name, percent) == ("P1", 20)) + VALID:
            errors = truth - trials.impute(counts, scheme, run.rng) / trials.nobs
            row = f"{name} {percent}% {scheme} OR={odds_ratio}"
            for cell, values in zip(["q11", "q12", "q21", "q22"], errors.T, strict=True):
                yield "thesis-2.1", row, f"bias {cell}", mean(values)
                yield "thesis-2.1", row, f"SD {cell}", sd(values)


def levels(run: Run) -> Iterator[Entry]:
    """Fill tables 2.2 and 2.3."""
    for percent, (name, components) in product(_PERCENTS, COMPONENTS.items()):
        trials, row = Trials.of(name, percent, 1_000), f"{name} {percent}%"
        by_outcome, by_component = (_statistics(trials, scheme, run) for scheme in VALID)
        rejected, critical = _permuted(trials, run.replicates(500, 12), 2_999, run)
        wang = _wang(trials)
        columns: dict[str, Measured] = {
            "Y|T uncorrected": rate(by_outcome >= _CRITICAL),
            "Y|T corrected": rate(by_outcome >= wang),
            "Y|T critical value": exact(wang),
            "A|BT uncorrected": rate(by_component >= _CRITICAL),
            "A|BT own critical value": rate(rejected),
            "A|BT at mean critical value": rate(by_component >= critical.mean()),
            "A|BT mean critical value": mean(critical),
        }
        yield from (("thesis-2.2", row, *column) for column in columns.items())
        if percent == 70:
            yield "thesis-2.3", row, "P(A=2)", exact(components[2] + components[3])
            yield "thesis-2.3", row, "P(B=2)", exact(components[1] + components[3])
            yield "thesis-2.3", row, "uncorrected", columns["A|BT uncorrected"]


def _d2(completed: Array) -> float:
    return d2(_pooled(completed), _QUESTION, Options()).pvalue


def multiple_imputation(run: Run) -> Iterator[Entry]:
    """Fill table 2.4 by imputing from fixed rates, and add the levels of proper imputation."""
    for percent, name in product(_PERCENTS, COMPONENTS):
        trials, row = Trials.of(name, percent, 1_000), f"{name} {percent}%"
        counts = trials.draw(run.replicates(5_000, 50), run.rng)
        improper = np.stack([trials.impute(counts, "A|BT", run.rng) for _ in range(10)], 1)
        proper = trials.impute_properly(counts, 10, run.rng)
        for m in (3, 10):
            uncorrected = _QUESTION.pearson(improper[:, m - 1]) >= _CRITICAL
            yield "thesis-2.4", row, f"m={m} uncorrected", rate(uncorrected)
            for label, imputations in [("corrected", improper), ("proper", proper)]:
                rejected = [_d2(tables[:m]) <= _LEVEL for tables in imputations]
                yield "thesis-2.4", row, f"m={m} {label}", rate(np.array(rejected))


def power(run: Run) -> Iterator[Entry]:
    """Fill table 2.5."""
    for percent, name, odds_ratio in product(
        _PERCENTS, ["P1", "P3"], [0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]
    ):
        trials = Trials.of(name, percent, 5_000, odds_ratio)
        rejected, critical = _permuted(trials, run.replicates(500, 4), 999, run)
        rows = {
            "Y|T": _statistics(trials, "Y|T", run) >= _wang(trials),
            "A|BT own": rejected,
            "A|BT mean": _statistics(trials, "A|BT", run) >= critical.mean(),
        }
        for label, events in rows.items():
            yield "thesis-2.5", f"{name} {percent}% {label}", f"OR={odds_ratio}", rate(events)


def simulate(run: Run) -> Iterator[Entry]:
    """Fill all five tables."""
    for tables in (bias, levels, multiple_imputation, power):
        yield from tables(run)
