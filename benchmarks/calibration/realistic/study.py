"""Running one scenario, and judging each default by the rule that it holds its level or warns."""

from __future__ import annotations

import time
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks.calibration.realistic.populations import State
from benchmarks.calibration.realistic.questions import Question, Sample, questions
from benchmarks.calibration.realistic.scenarios import Scenario
from benchmarks.calibration.study import DOUBT, MISS, outside

LEVEL, COVERAGE, FLAGGED = (0.03, 0.07), (0.93, 1), 0.9
# The truth is taken from this many times the units, which makes its error a 14th of a sample's.
_TRUTH_SCALE = 200
# Power is measured on this share of the samples, and a doubtful figure on so many times as many.
_FOR_POWER, _AGAIN = 0.25, 4


@dataclass
class Tally:
    """What one call gave: a hit is a rejection, or each interval's covering its truth."""

    hits: list[Any] = field(default_factory=list)
    warned: int = 0
    refused: int = 0

    def add(self, answer: Any, truth: dict[str, float] | None, warned: bool) -> None:
        """Count a test, some limits or an error; NaN limits are a refusal only with a warning."""
        if answer is None or truth is None:
            hit = None if answer is None else {"rejects": answer.pvalue <= 0.05}
        else:
            pairs = zip(_labels(answer.index), answer.to_numpy(), strict=True)
            hit = {
                label: low <= truth[label] <= high
                for label, (low, high) in pairs
                if label in truth and not (warned and np.isnan(low))
            }
        self.hits += [hit] if hit else []
        self.refused += not hit
        self.warned += bool(hit) and warned

    @property
    def rates(self) -> np.ndarray:
        """The share of hits in the samples that gave an answer, for each of its estimates."""
        if not self.hits:
            return np.full(1, np.nan)
        return np.atleast_1d(pd.DataFrame(self.hits).astype(float).mean().to_numpy())

    @property
    def flagged(self) -> float:
        """The share of samples with a warning or a refusal."""
        return (self.warned + self.refused) / (len(self.hits) + self.refused)

    def verdict(self, target: tuple[float, float], chance: float) -> str:
        """Tell whether the rates are on target, up to Monte Carlo error, or else are flagged."""
        if self.hits and not outside(self.rates, len(self.hits), target, chance):
            return "holds"
        return "flagged" if self.flagged >= FLAGGED else "miss"


def _truths(
    scenario: Scenario, asked: Sequence[Question], rng: np.random.Generator
) -> dict[str, Any]:
    """Estimate what each interval is for, from a vast sample with nothing missing."""
    population, found = scenario.population, {}
    # A composite outcome has a name of its own.
    estimator = "ComplexOutcome" if scenario.estimator == "ComplexOutcome" else "CompleteCase"
    for state in sorted({q.true_in for q in asked if q.false_in is None}):
        data = population.units(rng, state, _TRUTH_SCALE * population.nobs)
        sample = Sample(population, state, estimator, data, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found |= {
                q.name: _known(q.ask(sample).params)
                for q in asked
                if q.true_in == state and q.false_in is None
            }
    return found


def _known(params: pd.Series) -> dict[str, float]:
    """Label the true values, leaving out those of a cell that even the vast sample lacks."""
    pairs = zip(_labels(params.index), params, strict=True)
    return {label: value for label, value in pairs if np.isfinite(value) and value}


def _labels(index: pd.Index) -> list[str]:
    """Write labels alike whatever the order of their variables, or the type of their numbers."""
    names, rows = index.names, index if index.nlevels > 1 else zip(index)
    return [
        str(sorted(zip(map(str, names), map(str, row), strict=True))).replace(".0", "")
        for row in rows
    ]


def _tallies(
    scenario: Scenario,
    asked: Sequence[tuple[Question, State]],
    n_rep: int,
    truths: dict[str, Any],
    rng: np.random.Generator,
) -> dict[str, Tally]:
    """Put each question to `n_rep` samples from the state that goes with it."""
    population, found = scenario.population, {question.name: Tally() for question, _ in asked}
    states = sorted({state for _, state in asked})
    for _ in range(n_rep):
        samples = {
            state: Sample(population, state, scenario.estimator, population.sample(rng, state), rng)
            for state in states
        }
        for question, state in asked:
            tally = found[question.name]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    answer = question.ask(samples[state])
                    answer = answer.conf_int() if question.false_in is None else answer
                except ict.exceptions.IncompleteCTError:
                    answer = None
            tally.add(answer, truths.get(question.name), bool(caught))
    return found


def run(scenario: Scenario, n_rep: int, only: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Screen a scenario's calls, or `only` some; a doubtful figure is replaced by a fresh one."""
    started, rng = time.process_time(), np.random.default_rng(zlib.crc32(repr(scenario).encode()))
    asked = questions(scenario.population, scenario.estimator)
    asked = [question for question in asked if not only or question.name in only]
    truths = _truths(scenario, asked, rng)
    asked = [question for question in asked if truths.get(question.name) != {}]
    targets = {q.name: COVERAGE if q.false_in is None else LEVEL for q in asked}
    found = _tallies(scenario, [(q, q.true_in) for q in asked], n_rep, truths, rng)
    verdicts = {name: tally.verdict(targets[name], DOUBT) for name, tally in found.items()}
    doubtful = [(q, q.true_in) for q in asked if verdicts[q.name] == "miss"]
    again = _tallies(scenario, doubtful, _AGAIN * n_rep, truths, rng)
    verdicts |= {name: tally.verdict(targets[name], MISS) for name, tally in again.items()}
    false = [(q, q.false_in) for q in asked if q.false_in is not None]
    power = _tallies(scenario, false, round(_FOR_POWER * n_rep), {}, rng)
    return [
        {
            "family": scenario.family,
            "estimator": scenario.estimator,
            "call": name,
            "kind": "level" if name in power else "coverage",
            "rate": tally.rates.mean(),
            "lowest": tally.rates.min(),
            "power": power[name].rates.item() if name in power else np.nan,
            "warned": tally.flagged,
            "refused": tally.refused,
            "n_rep": len(tally.hits) + tally.refused,
            "verdict": verdicts[name],
            "population": repr(scenario.population),
            "seconds": (time.process_time() - started) / len(asked),
        }
        for name, tally in (found | again).items()
    ]
