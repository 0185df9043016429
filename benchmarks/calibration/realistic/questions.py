"""The default calls that are checked in each kind of population."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks.calibration.grid import RESAMPLES
from benchmarks.calibration.realistic.populations import (
    Auxiliaries,
    Items,
    Logit,
    Pair,
    Population,
    State,
    Strata,
    Survey,
)

# Fewer imputations than the default save time, and make no level or coverage easier to reach.
_IMPUTATIONS = 20
_FIT_OPTIONS = {"FEFI iterated": {"iterate": True}, "MLEEM jackknife": {"cov_type": "jackknife"}}


@dataclass
class Sample:
    """One data set, and its fits by one estimator."""

    population: Population
    state: State
    estimator: str
    data: pd.DataFrame
    rng: np.random.Generator
    _fits: dict[str | None, tuple[ict.Results, list[Any]]] = field(default_factory=dict)

    @property
    def resampling(self) -> dict[str, Any]:
        """The options of a test that may resample."""
        return {"n_resamples": RESAMPLES, "rng": self.rng}

    def fit(self, formula: str | None = None) -> ict.Results:
        """Fit a formula, or the full table, once; its warnings are given every time."""
        if formula not in self._fits:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                self._fits[formula] = self._fitted(formula), caught
        results, caught = self._fits[formula]
        for each in caught:
            warnings.warn(each.message, stacklevel=2)
        return results

    def _fitted(self, formula: str | None) -> ict.Results:
        data, options, variables = self.data, self.population.options, self.population.variables
        if self.estimator == "ComplexOutcome":
            return ict.ComplexOutcome(
                data, ["y"], group="x", outcome=itemgetter("y"), **options
            ).fit()
        if self.estimator == "ModifiedEM":
            external = self.population.units(self.rng, self.state, len(data) // 2)
            options = options | {"external": external, "incomplete": "y"}
        kind = getattr(ict, self.estimator.split()[0])
        if formula is None:
            model = kind(data, variables, **options)
        else:
            model = kind.from_formula(formula, data, **options)
        if self.estimator == "MultipleImputation":
            return model.fit(m=_IMPUTATIONS, rng=self.rng)
        return model.fit(**_FIT_OPTIONS.get(self.estimator, {}))


@dataclass(frozen=True)
class Question:
    """A call whose null holds, or whose coverage is measured, in the state `true_in`.

    A test has its power measured in the state `false_in`; an interval has None there.
    """

    name: str
    ask: Callable[[Sample], Any]
    true_in: State = "effect"
    false_in: State | None = None


def _intervals(formula: str | None = None, **calls: Callable[[ict.Results], Any]) -> list[Question]:
    return [
        Question(name, lambda s, call=call: call(s.fit(formula))) for name, call in calls.items()
    ]


def _effects(event: Any, y: str = "y") -> list[Question]:
    return _intervals(
        params=lambda fit: fit,
        margin=lambda fit: fit.margin(y),
        risks=lambda fit: fit.risks(y, "x", event=event),
        odds_ratio=lambda fit: fit.odds_ratio("x", y),
        risk_ratio=lambda fit: fit.risk_ratio(y, "x", event=event),
        risk_difference=lambda fit: fit.risk_difference(y, "x", event=event),
    )


def _association(false_in: State, y: str = "y") -> list[Question]:
    return [
        Question(
            "test_independence",
            lambda s: s.fit().test_independence("x", y, **s.resampling),
            "null",
            false_in,
        ),
        Question(
            "test_trend", lambda s: s.fit().test_trend("x", y, **s.resampling), "null", false_in
        ),
        Question(
            "one_sided_trend",
            lambda s: s.fit().test_trend("x", y, alternative="greater", **s.resampling),
            "null",
            false_in,
        ),
        Question("residuals", lambda s: _last_residual(s, y), "null", false_in),
    ]


def _one_sided(false_in: State, y: str = "y") -> Question:
    def ask(sample: Sample) -> ict.HypothesisTest:
        return sample.fit().test_independence("x", y, alternative="greater", **sample.resampling)

    return Question("one_sided_independence", ask, "null", false_in)


class _Rescaled(NamedTuple):
    """Estimates and limits on a scale that does not grow with the sample."""

    params: pd.Series
    limits: pd.DataFrame

    def conf_int(self) -> pd.DataFrame:
        return self.limits


def _totals(sample: Sample) -> _Rescaled:
    """Give the totals of y for each unit of the sample."""
    found = sample.fit().totals("y")
    size = len(sample.data) if "design" in sample.population.options else found.params.sum()
    return _Rescaled(found.params / size, found.conf_int() / size)


def _row_percentages(fit: ict.Results, y: str) -> _Rescaled:
    frame = fit.crosstab("x", y, normalize="index").frame.drop(columns="Total", level=1)
    parts = {name: frame[name].unstack() for name in ("percent", "lower", "upper")}
    return _Rescaled(parts.pop("percent"), pd.DataFrame(parts))


def _last_residual(sample: Sample, y: str) -> SimpleNamespace:
    """Test the residual of the last cell, which is the rarest."""
    return SimpleNamespace(pvalue=sample.fit().residuals("x", y).pvalues.iloc[-1])


def _mean(params: pd.Series, y: str) -> float:
    return float(params.to_numpy() @ params.index.get_level_values(y).to_numpy(float))


def _of_pair(population: Pair, y: str) -> list[Question]:
    size = len(population.columns)
    found = [*_association("weak", y), *_effects(list(range(size // 2, size)), y)]
    found += _intervals(
        conditional=lambda fit: fit.conditional(y, "x"),
        probability=lambda fit: fit.probability({y: size - 1}, {"x": 1}),
        gamma=lambda fit: fit.gamma("x", y),
        somers_d=lambda fit: fit.somers_d(y, "x"),
        kendall_tau=lambda fit: fit.kendall_tau("x", y),
        crosstab=lambda fit: _row_percentages(fit, y),
        cramers_v=lambda fit: fit.cramers_v("x", y),
    )
    if size == 2:  # after imputation, each cell costs a derivative in each of the tables
        found += _intervals(transform=lambda fit: fit.transform(lambda params: _mean(params, y)))
        found.append(_one_sided("weak", y))
    if population.rows != population.columns:
        return found
    mirrored = f"p[{size // 2}, {size // 2 - 1}] = p[{size // 2 - 1}, {size // 2}]"
    return [
        *found,
        *_intervals(
            kappa=lambda fit: fit.kappa("x", y),
            weighted_kappa=lambda fit: fit.kappa("x", y, weights="quadratic"),
        ),
        Question(
            "test_symmetry",
            lambda s: s.fit().test_symmetry("x", y, **s.resampling),
            "effect",
            "beyond",
        ),
        Question(
            "test_homogeneity", lambda s: s.fit().test_homogeneity("x", y), "effect", "beyond"
        ),
        Question("wald_test", lambda s: s.fit().wald_test(mirrored), "effect", "beyond"),
    ]


def _of_strata(population: Strata) -> list[Question]:
    return [
        Question(
            "test_independence",
            lambda s: s.fit().test_independence("x", "y", given="z", **s.resampling),
            "null",
            "effect",
        ),
        Question(
            "test_cmh", lambda s: s.fit().test_cmh("x", "y", "z", **s.resampling), "null", "effect"
        ),
        Question(
            "test_equal_odds",
            lambda s: s.fit().test_equal_odds("x", "y", "z", **s.resampling),
            "effect",
            "beyond",
        ),
        *_intervals(
            common_odds_ratio=lambda fit: fit.common_odds_ratio("x", "y", "z"),
            odds_ratio=lambda fit: fit.odds_ratio("x", "y"),
            adjusted_risk_difference=lambda fit: fit.risk_difference("y", "x", adjust="z"),
        ),
    ]


def _of_items(population: Items) -> list[Question]:
    null = " + ".join(f"{name}*z" for name in population.variables if name != "z")
    larger = f"{null} + x*y"
    return [
        Question("test_fit", lambda s: s.fit(null).test_fit(**s.resampling), "null", "effect"),
        Question(
            "compare_lr_test",
            lambda s: s.fit(larger).compare_lr_test(s.fit(null), **s.resampling),
            "null",
            "effect",
        ),
        Question(
            "test_trend",
            lambda s: s.fit().test_trend("x", "y", given="z", **s.resampling),
            "null",
            "effect",
        ),
        Question(
            "general_cmh",
            lambda s: s.fit().test_cmh("x", "y", "z", **s.resampling),
            "null",
            "effect",
        ),
        Question("coefficients", lambda s: s.fit(null).coefficients(), "null"),
        Question("fleiss_kappa", lambda s: s.fit().kappa(["x", "y", "z"])),
    ]


def _of_regression(confounders: str, levels: int = 2) -> list[Question]:
    y, event = "y" if levels == 2 else "ordered(y)", levels - 1
    larger, smaller = f"{y} ~ x + {confounders}", f"{y} ~ {confounders}"
    return [
        Question(
            "compare_lr_test",
            lambda s: s.fit(larger).compare_lr_test(s.fit(smaller), **s.resampling),
            "null",
            "effect",
        ),
        Question("wald_test", lambda s: s.fit(larger).wald_test("x"), "null", "effect"),
        *_intervals(
            larger,
            coefficients=lambda fit: fit.coefficients(),
            adjusted_risk_difference=lambda fit: fit.risk_difference(
                "y", "x", event=event, adjust=True
            ),
            adjusted_risk_ratio=lambda fit: fit.risk_ratio("y", "x", event=event, adjust=True),
        ),
    ]


def _of_survey(population: Survey) -> list[Question]:
    found = [*_association("effect"), *_effects(population.levels - 1), Question("totals", _totals)]
    if population.levels > 2:
        return found + _intervals(
            gamma=lambda fit: fit.gamma("x", "y"), cramers_v=lambda fit: fit.cramers_v("x", "y")
        )
    cmh = Question(
        "test_cmh",
        lambda s: s.fit("x * y * z").test_cmh("x", "y", "z", **s.resampling),
        "null",
        "effect",
    )
    return [*found, _one_sided("effect"), cmh, *_of_regression("z")]


def _mcar(sample: Sample) -> ict.HypothesisTest:
    """Test MCAR, which the state "beyond" breaks."""
    population, data = sample.population, sample.data
    if sample.state == "beyond":
        rate = np.where(data["x"] % 2 == 1, 4 / np.sqrt(population.nobs), 0)
        data = data.assign(y=data["y"].mask(sample.rng.random(len(data)) < rate))
    given = "z" if isinstance(population, Strata) else None
    return ict.mcar_test(data, population.variables, given=given, **sample.resampling)


def questions(population: Population, estimator: str) -> list[Question]:
    """List the calls to check; the "estimator" may be ``mcar_test``."""
    if estimator == "mcar_test":
        return [Question("mcar_test", _mcar, "effect", "beyond")]
    match population:
        case Pair():
            return _of_pair(population, "outcome" if estimator == "ComplexOutcome" else "y")
        case Strata():
            return _of_strata(population)
        case Items():
            return _of_items(population)
        case Auxiliaries():
            return [*_association("effect"), *_effects(1)]
        case Logit():
            return _of_regression(population.confounders, population.levels)
        case Survey():
            return _of_survey(population)
    raise TypeError(population)
