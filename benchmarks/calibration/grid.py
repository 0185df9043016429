"""The scenarios, and the estimators that claim each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import incomplete_ct as ict
from incomplete_ct.studies.simulation import Population

SIZES = {"2x2": (40, 100, 300, 2000), "3x4": (40, 100, 300, 2000), "2x3x4": (300, 2000)}
MECHANISMS = ("MCAR", "monotone", "non-monotone")
ESTIMATORS = (
    "CompleteCase",
    "FEFI",
    "FEFI iterated",
    "MLEEM",
    "MultipleImputation",
    "ModifiedEM",
    "ComplexOutcome",
)
# The level of a Monte Carlo test hardly depends on this number, and the time does.
RESAMPLES = 99


@dataclass(frozen=True)
class Scenario:
    """A table in which a and b are independent, given any c, unless `effect` is set."""

    table: str
    nobs: int
    margins: str
    incomplete: float
    mechanism: str
    effect: float = 0.0

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return dict(zip("abc", map(int, self.table.split("x")), strict=False))

    def _margin(self, name: str) -> np.ndarray:
        weights = np.linspace(1, 3 if self.margins == "rising" else 1, self._sizes[name])
        return weights / weights.sum()

    @cached_property
    def probabilities(self) -> pd.Series:
        """The cells. b comes first, since `ComplexOutcome` reports its outcome first."""
        names = ["b", "a", "c"][: len(self._sizes)]
        b, a, *c = np.ix_(*(np.linspace(-1, 1, self._sizes[name]) for name in names))
        cells = np.exp(self.effect * a * b + (0.4 * (a + b) * c[0] if c else 0))
        for _, (axis, name) in itertools.product(range(100), enumerate(names)):
            rows = np.moveaxis(cells, axis, -1)
            rows *= self._margin(name) / rows.reshape(-1, rows.shape[-1]).sum(0)
        index = pd.MultiIndex.from_product(
            [range(self._sizes[name]) for name in names], names=names
        )
        return pd.Series(cells.ravel(), index)

    def _rate(self, name: str, share: float, cells: pd.DataFrame) -> np.ndarray:
        rates = np.linspace(1, 1 if self.mechanism == "MCAR" else 8, self._sizes[name])
        return (share * rates / (rates @ self._margin(name)))[cells[name].to_numpy()]

    @property
    def missing(self) -> dict[tuple[str, ...], Any]:
        """The chance of lacking b, or else of showing only a and of showing only b."""
        if self.mechanism == "monotone":
            return {("b",): partial(self._rate, "a", self.incomplete)}
        return {
            tuple(other for other in self._sizes if other != name): partial(
                self._rate, name, self.incomplete / 2
            )
            for name in "ab"
        }

    @cached_property
    def fewest_complete(self) -> float:
        """The smallest number of complete units that a cell expects."""
        cells = self.probabilities.index.to_frame()
        complete = 1 - sum(rate(cells) for rate in self.missing.values())
        return float((self.nobs * self.probabilities * complete).min())

    def claimed_by(self, estimator: str) -> bool:
        """Tell whether an estimator says that it is valid here."""
        if estimator in ("CompleteCase", "FEFI"):
            return self.mechanism == "MCAR"
        if estimator == "ModifiedEM":  # it needs a variable whose being missing is harmless
            return self.mechanism != "non-monotone"
        return estimator != "ComplexOutcome" or "c" not in self._sizes

    def replicates(self, estimator: str) -> int:
        """Give the number of samples for a screening."""
        if not self.claimed_by(estimator):  # a contrast has no target to be judged against
            return 500
        resamples = self.fewest_complete < (7 if estimator == "CompleteCase" else 13)
        return 500 if resamples or estimator == "MultipleImputation" else 2_000

    def estimator(self, name: str) -> Any:
        """Give an estimator, at its defaults, as `monte_carlo` takes it."""
        special = {
            "FEFI iterated": (ict.FEFI, {"iterate": True}),
            "ModifiedEM": self._modified_em,
            "ComplexOutcome": _composite,
        }
        return special.get(name) or getattr(ict, name)

    @cached_property
    def _complete(self) -> Population:
        return Population.read(self.probabilities, None)

    def _modified_em(self, table: ict.IncompleteTable, rng: np.random.Generator) -> ict.Results:
        """Doubt b, and draw an external sample half as large as the study."""
        external = self._complete.table(rng.multinomial(self.nobs // 2, self._complete.chances))
        return ict.ModifiedEM(table, external=external, incomplete="b").fit()


def _composite(table: ict.IncompleteTable, rng: np.random.Generator) -> ict.Results:
    return ict.ComplexOutcome(table, ["b"], group="a", outcome=lambda cells: cells["b"]).fit()


def _arguments(results: ict.Results) -> tuple[Any, dict[str, Any]]:
    b, a, *given = results.model.variables
    return (a, b), {"given": given}


def odds_ratios(results: ict.Results) -> ict.Estimates:
    """Estimate the odds ratios of a and b."""
    pair, strata = _arguments(results)
    return results.odds_ratio(*pair, **strata, log=True)


def independence(results: ict.Results, method: str | None = None) -> ict.HypothesisTest:
    """Test a against b, with resamples that differ from one sample to the next."""
    pair, strata = _arguments(results)
    seed = int(abs(results.llf) * 1e6)
    return results.test_independence(
        *pair, **strata, method=method, n_resamples=RESAMPLES, rng=seed
    )


def scenarios() -> Iterator[Scenario]:
    """Yield the whole grid."""
    for table, sizes in SIZES.items():
        for rest in itertools.product(sizes, ("even", "rising"), (0.2, 0.5), MECHANISMS):
            yield Scenario(table, *rest)
