"""Running one estimator in one scenario, and judging it against the targets."""

from __future__ import annotations

import time
import warnings
import zlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import incomplete_ct as ict
from benchmarks.calibration.grid import Scenario, independence, odds_ratios
from incomplete_ct.studies.simulation import Population

POWER, POWER_LOSS = 0.7, 0.03
# The chance that a sound figure is called doubtful at screening, and a miss when run again.
DOUBT, MISS = 0.025, 0.001


def _simulate(scenario: Scenario, names: list[str], n_rep: int, **options: Any) -> ict.MonteCarlo:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ict.exceptions.InferenceWarning)  # failures are reported
        return ict.monte_carlo(
            scenario.probabilities,
            scenario.nobs,
            missing=scenario.missing,
            estimators={name: scenario.estimator(name) for name in names},
            n_rep=n_rep,
            test=independence,
            rng=zlib.crc32(f"{scenario} {n_rep}".encode()),
            progress=False,
            **options,
        )


def targets(scenario: Scenario) -> tuple[tuple[float, float], tuple[float, float]]:
    """Give the ranges that the level and the coverage should lie in."""
    if scenario.nobs < 300:
        return (0, 0.07), (0.92, 1)
    if scenario.fewest_complete < 5:
        return (0, 0.06), (0.935, 1)
    return (0.04, 0.06), (0.935, 0.965)


def outside(rates: Any, n_rep: int, target: tuple[float, float], chance: float) -> bool:
    """Tell whether any of some rates is outside a range by more than Monte Carlo error."""
    counts = np.rint(np.atleast_1d(rates) * n_rep)
    tails = np.minimum(
        stats.binom.cdf(counts, n_rep, target[0]), stats.binom.sf(counts - 1, n_rep, target[1])
    )
    return bool((tails < chance / len(counts)).any())


def _measure(scenario: Scenario, estimator: str, n_rep: int, chance: float) -> dict[str, Any]:
    study = _simulate(scenario, [estimator], n_rep, measure=odds_ratios)
    level, _, failed = study.tests.iloc[0]
    cells, odds = np.split(study.frame["coverage"].to_numpy(), [len(scenario.probabilities)])
    ranges = targets(scenario)
    checks = {"level": (level, ranges[0]), "cells": (cells, ranges[1]), "odds": (odds, ranges[1])}
    return {
        "n_rep": n_rep,
        "failed": int(failed),
        "level": level,
        **{
            f"{name}_{f.__name__}": f(rates)
            for name, rates in [("cells", cells), ("odds", odds)]
            for f in (min, np.mean, max)
        },
        "miss": " ".join(
            name
            for name, (rates, target) in checks.items()
            if outside(rates, n_rep - int(failed), target, chance)
        ),
    }


def calibrate(
    scenario: Scenario, estimator: str, n_rep: int | None = None, again: bool = True
) -> dict[str, Any]:
    """Screen an estimator, and run it again five times as long if it is doubtful."""
    started, claimed = time.process_time(), scenario.claimed_by(estimator)
    n_rep = n_rep or scenario.replicates(estimator)
    found = _measure(scenario, estimator, n_rep, DOUBT)
    known = {
        "estimator": estimator,
        "claimed": claimed,
        "fewest_complete": scenario.fewest_complete,
    }
    row = asdict(scenario) | known | found | {"seconds": time.process_time() - started}
    return run_again(scenario, estimator, row) if found["miss"] and claimed and again else row


def run_again(scenario: Scenario, estimator: str, row: dict[str, Any]) -> dict[str, Any]:
    """Replace a screening's figures by those of five times as many fresh samples."""
    started = time.process_time()
    found = _measure(scenario, estimator, 5 * row["n_rep"], MISS)
    return row | found | {"seconds": row["seconds"] + time.process_time() - started}


def with_power(scenario: Scenario) -> Scenario:
    """Add the association at which the likelihood ratio test has the target power, in theory."""

    def power(effect: float) -> float:
        other = replace(scenario, effect=effect)
        population = Population.read(other.probabilities, other.missing)
        test = independence(
            ict.MLEEM(population.table(np.rint(population.chances * 1e9))).fit(), "lrt"
        )
        return 1 - special.chndtr(
            test.critical_value, test.df, test.statistic * scenario.nobs / 1e9
        )

    return replace(scenario, effect=round(optimize.brentq(lambda e: power(e) - POWER, 0, 2.5), 4))


def compare_power(scenario: Scenario, n_rep: int = 500) -> dict[str, Any]:
    """Run the default tests of the likelihood and of multiple imputation on the same samples."""
    started, scenario = time.process_time(), with_power(scenario)
    rejected = _simulate(scenario, ["MLEEM", "MultipleImputation"], n_rep).pvalues.dropna() <= 0.05
    loss = rejected["MLEEM"] * 1 - rejected["MultipleImputation"]
    missed = (
        scenario.nobs == 2000 and abs(loss.mean()) + special.ndtri(MISS) * loss.sem() > POWER_LOSS
    )
    found = {
        "n_rep": n_rep,
        **rejected.mean(),
        "loss": loss.mean(),
        "mc_error": loss.sem(),
        "miss": "power" if missed else "",
    }
    return asdict(scenario) | found | {"seconds": time.process_time() - started}
