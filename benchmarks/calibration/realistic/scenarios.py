"""The scenarios: some chosen by hand, and the rest drawn from a seeded generator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.calibration.realistic.populations import (
    Auxiliaries,
    Items,
    Logit,
    NoisyPair,
    Pair,
    Population,
    Strata,
    Survey,
    falling,
)

_TABLE = ("MLEEM", "MultipleImputation", "FEFI iterated", "CompleteCase", "FEFI")
# Each family's estimators, which its drawn scenarios take in turn.
ESTIMATORS = {
    "skewed": (*_TABLE, "ModifiedEM", "ComplexOutcome"),
    "rare": (*_TABLE, "ModifiedEM", "ComplexOutcome"),
    "strata": (*_TABLE, "mcar_test"),
    "items": ("MLEEM", "MultipleImputation", "CompleteCase", "FEFI", "mcar_test", "mcar_test"),
    "auxiliaries": ("MLEEM", "MLEEM", "MLEEM"),
    "logit": ("MLEEM", "CompleteCase", "MLEEM", "MultipleImputation"),
    "survey": ("MLEEM", "FEFI iterated", "CompleteCase", "MLEEM", "MLEEM"),
}
# The mechanisms that an estimator claims, if not all; and MCAR is the null of its test.
_CLAIMED = dict.fromkeys(["CompleteCase", "FEFI", "mcar_test"], "MCAR") | dict.fromkeys(
    ["ModifiedEM", "ComplexOutcome"], "monotone"
)


@dataclass(frozen=True)
class Scenario:
    """A population of some `family`, and the estimator that is run on it."""

    family: str
    estimator: str
    population: Population

    @classmethod
    def of(cls, family: str, estimator: str, population: Population) -> Scenario:
        """Give the population a mechanism that the estimator claims."""
        mechanism: Any = _CLAIMED.get(estimator, population.mechanism)
        return cls(family, estimator, replace(population, mechanism=mechanism))


def _square(levels: int, skew: float, **rest: Any) -> Pair:
    return Pair(rows=falling(levels, skew), columns=falling(levels, skew), **rest)


def _rare(exposed: float, event: float, **rest: Any) -> Pair:
    return Pair(rows=(1 - exposed, exposed), columns=(1 - event, event), **rest)


_LOPSIDED = (0.85, 0.07, 0.04, 0.03, 0.01)
_GRADES = (0.04, 0.08, 0.18, 0.4, 0.3)
_BOTH, _IMPUTED = ("MLEEM", "MultipleImputation"), ("MultipleImputation",)
_BY_HAND: list[tuple[str, tuple[str, ...], Population]] = [
    ("skewed", _BOTH, _square(5, 10, nobs=300, correlation=0.9)),
    ("skewed", _BOTH, _square(7, 10, nobs=300, correlation=0.4, mechanism="non-monotone")),
    ("skewed", ("MLEEM",), Pair(rows=_LOPSIDED, columns=_LOPSIDED, nobs=300, correlation=0.6)),
    ("rare", _BOTH, _rare(0.02, 0.02, nobs=2000, correlation=0.85)),
    ("rare", _BOTH, _rare(0.3, 0.01, nobs=2000, correlation=0.2, mechanism="non-monotone")),
    ("strata", _BOTH, Strata(strata=50, nobs=500)),
    ("strata", ("MLEEM",), Strata(strata=25, nobs=600, mechanism="non-monotone", incomplete=0.4)),
    ("items", _BOTH, Items(levels=(5, 5, 5), nobs=500, incomplete=0.6)),
    ("items", ("mcar_test",), Items(levels=(3, 3, 3, 3), nobs=1000, incomplete=0.4)),
    ("items", ("mcar_test",), Items(levels=(2, 3, 2, 3, 3), nobs=700, incomplete=0.5, skew=4)),
    ("auxiliaries", ("MLEEM", "FEFI iterated"), Auxiliaries(binary=6, nobs=500)),
    ("auxiliaries", ("MLEEM",), Auxiliaries(binary=10, numeric=2, nobs=1000)),
    # An effect modifier, a U-shaped effect and strong agreement, which main effects would lose.
    ("auxiliaries", _IMPUTED, Auxiliaries(binary=6, nobs=1000)),
    ("auxiliaries", _IMPUTED, Auxiliaries(binary=2, numeric=1, modifier=0, curve=0.8, nobs=1000)),
    ("auxiliaries", _IMPUTED, NoisyPair(rows=_GRADES, columns=_GRADES, correlation=0.9, nobs=300)),
    ("logit", ("MLEEM",), Logit(nobs=2000, prevalence=0.015, factors=2)),
    ("logit", ("MLEEM",), Logit(nobs=250, prevalence=0.15, levels=4, factors=2)),
    ("logit", ("MLEEM",), Logit(nobs=120, prevalence=0.3, factors=4, numeric=1)),
    ("survey", ("MLEEM", "MLEEM jackknife"), Survey(nobs=1800, clusters=60, domain=1 / 12)),
    ("survey", ("MLEEM",), Survey(nobs=900, clusters=30, prevalence=0.02)),
    ("survey", ("MLEEM",), Survey(nobs=900, clusters=15, levels=5)),
    ("survey", _IMPUTED, Survey(nobs=900, clusters=30, levels=3)),
    ("survey", ("MLEEM", "MLEEM jackknife"), Survey(nobs=640, clusters=16, traits=True)),
]


def _drawn(family: str, rng: np.random.Generator) -> Population:
    """Draw a population of a family."""

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.2g}")

    def one_of(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    def whole(low: int, high: int) -> int:
        return int(rng.integers(low, high + 1))

    common = {"mechanism": one_of("monotone", "non-monotone"), "incomplete": between(0.15, 0.45)}
    nobs = int(between(1000, 4000) if family == "rare" else between(200, 1200))
    common["nobs"] = nobs
    if family == "skewed":
        return _square(one_of(5, 7), between(4, 20), correlation=between(0.2, 0.85), **common)
    if family == "rare":
        event = between(0.01, 0.02)
        exposed = one_of(event, between(0.1, 0.5))
        correlation = between(0.4, 0.85) if exposed == event else between(0.1, 0.4)
        return _rare(exposed, event, correlation=correlation, **common)
    if family == "strata":
        shape = {
            "skew": between(1, 8),
            "prevalence": between(0.15, 0.5),
            "unplaced": one_of(0, 0.1),
        }
        return Strata(strata=whole(10, 50), odds_ratio=between(1.5, 4), **shape, **common)
    if family == "items":
        count = whole(3, 4)
        levels = tuple(whole(2, 5 if count == 3 else 3) for _ in range(count))
        return Items(levels=levels, skew=between(1, 6), **common)
    if family == "auxiliaries":
        numeric, sizes = whole(0, 2), {"modifier": between(0.5, 1.2), "curve": between(0.3, 0.8)}
        return Auxiliaries(binary=whole(4, 12) - numeric, numeric=numeric, **sizes, **common)
    if family == "logit":
        prevalence = between(0.05, 0.4)
        return Logit(prevalence=prevalence, factors=whole(1, 3), numeric=whole(0, 2), **common)
    clusters = whole(10, 40)
    return Survey(
        clusters=clusters,
        domain=one_of(1, whole(5, clusters) / clusters),
        levels=one_of(2, 2, 3, 4),
        prevalence=between(0.02, 0.4),
        spread=between(0.2, 0.8),
        **common | {"nobs": clusters * whole(20, 50)},
    )


def scenarios(seed: int) -> Iterator[Scenario]:
    """Yield the scenarios that were chosen by hand, and those that a `seed` draws."""
    for family, estimators, population in _BY_HAND:
        yield from (Scenario.of(family, estimator, population) for estimator in estimators)
    rng = np.random.default_rng(seed)
    for family, estimators in ESTIMATORS.items():
        for estimator in estimators:
            population = _drawn(family, rng)
            if estimator == "mcar_test" and isinstance(population, Strata):
                population = replace(population, unplaced=0)  # its strata must be known
            yield Scenario.of(family, estimator, population)
