"""The populations that are sampled. Each has an exposure x and an outcome y.

A population has several states, so that each test has one in which its null holds and one in which
it does not. Values go missing at random, or completely at random if the mechanism is "MCAR".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

import incomplete_ct as ict

State = Literal["null", "weak", "effect", "beyond"]
Mechanism = Literal["MCAR", "monotone", "non-monotone"]


@dataclass(frozen=True, kw_only=True)
class Population(ABC):
    """A way to draw `nobs` units, of which about the share `incomplete` lack something.

    x and y are unrelated in the state "null", related in "effect", and just detectably so in
    "weak". In "beyond", what holds in "effect" fails: symmetry, or one odds ratio for all strata.
    """

    nobs: int
    mechanism: Mechanism = "monotone"
    incomplete: float = 0.3

    @abstractmethod
    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""

    def sample(self, rng: np.random.Generator, state: State) -> pd.DataFrame:
        """Draw one sample, with its missing values."""
        return self.hidden(self.units(rng, state, self.nobs), rng)

    def hidden(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Hide y at a rate that falls with x and, unless monotone, x at one that falls with y."""
        share = self.incomplete / (1 if self.mechanism == "monotone" else 2)
        draw = rng.random(len(data))
        lacks_y, lacks_x = (
            draw < self._rate(data["x"], share),
            1 - draw < self._rate(data["y"], share),
        )
        lacks_x &= self.mechanism != "monotone"
        return data.assign(x=data["x"].mask(lacks_x), y=data["y"].mask(lacks_y))

    def _rate(self, cause: pd.Series, share: float) -> np.ndarray:
        slope = 0 if self.mechanism == "MCAR" else 1
        return share * (1 + slope * np.where(cause.to_numpy() % 2, 0.45, -0.45))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every estimator is given."""
        return {}

    @property
    def variables(self) -> list[str]:
        """The columns of the table."""
        return ["x", "y"]


def _graded(latent: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Cut a standard normal variable into levels with these shares."""
    return np.digitize(latent, ndtri(np.cumsum(shares)[:-1]))


def falling(levels: int, skew: float) -> tuple[float, ...]:
    """Give shares that fall geometrically, the first being `skew` times the last."""
    shares = np.geomspace(skew, 1, levels)
    return tuple((shares / shares.sum()).round(4).tolist())


@dataclass(frozen=True, kw_only=True)
class Pair(Population):
    """Two graded normal variables, with the margins `rows` and `columns`."""

    rows: tuple[float, ...]
    columns: tuple[float, ...]
    correlation: float

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        # A rare level hides most of a correlation, so the weak one is then larger.
        blur = 1 / np.sqrt(self.nobs * (1 - max(self.rows)) * (1 - max(self.columns))) ** 0.75
        weak = min(1.2 * blur, 0.8)
        rho = {"null": 0, "weak": weak}.get(state, self.correlation)
        x, noise = rng.normal(size=(2, size))
        y = rho * x + np.sqrt(1 - rho**2) * noise + (state == "beyond") * weak
        return pd.DataFrame(
            {"x": _graded(x, np.array(self.rows)), "y": _graded(y, np.array(self.columns))}
        )

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every estimator is given."""
        return {"levels": {"x": list(range(len(self.rows))), "y": list(range(len(self.columns)))}}


@dataclass(frozen=True, kw_only=True)
class NoisyPair(Pair):
    """A pair with an auxiliary column of noise, which makes regressions impute it."""

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        return super().units(rng, state, size).assign(noise=rng.normal(size=size))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every estimator is given."""
        return super().options | {"auxiliary": ["noise"]}


@dataclass(frozen=True, kw_only=True)
class Strata(Population):
    """Binary x and y, confounded by the stratum z; the largest is `skew` times the smallest.

    The share `unplaced` of the units lacks z, completely at random.
    """

    strata: int
    skew: float = 1
    prevalence: float = 0.5
    odds_ratio: float = 2.5
    unplaced: float = 0

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        shares = np.array(falling(self.strata, self.skew))
        z = rng.choice(self.strata, size, p=shares / shares.sum())
        level = 1.4 * np.cos(2.4 * z)
        x = rng.random(size) < expit(0.6 * level)
        slope = (state != "null") * np.log(self.odds_ratio) + (state == "beyond") * (
            z % 2 * 3 - 1.5
        )
        y = rng.random(size) < expit(logit(self.prevalence) + level + slope * (x - 0.5))
        return pd.DataFrame({"x": x * 1, "y": y * 1, "z": z})

    def hidden(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Hide x and y as for a pair, and some strata."""
        lacks = rng.random(len(data)) < self.unplaced
        return super().hidden(data, rng).assign(z=data["z"].mask(lacks))

    @property
    def variables(self) -> list[str]:
        """The columns of the table."""
        return ["x", "y", "z"]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every estimator is given."""
        return {"levels": {"z": list(range(self.strata))}}


@dataclass(frozen=True, kw_only=True)
class Items(Population):
    """Questions x, y, z, ... with these numbers of `levels`, which all follow z."""

    levels: tuple[int, ...]
    skew: float = 1

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        latent = rng.normal(size=(len(self.levels), size))
        margins = [np.array(falling(levels, self.skew)) for levels in self.levels]
        z = _graded(latent[2], margins[2])
        rho = (state != "null") * 6 / np.sqrt(self.nobs)
        latent[1] = rho * latent[0] + np.sqrt(1 - rho**2) * latent[1]
        items = map(_graded, latent + 0.8 * (z / z.max() - 0.5), margins)
        return pd.DataFrame(dict(zip(self.variables, items, strict=True))).assign(z=z)

    def hidden(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Hide each item separately; unless MCAR, z is seen and decides the others' rates."""
        rate = np.full(data.shape, self.incomplete / data.shape[1])
        if self.mechanism != "MCAR":
            rate = self._rate(data["z"], rate[0, 0])[:, None] * (data.columns != "z")
        return data.mask(rng.random(data.shape) < rate)

    @property
    def variables(self) -> list[str]:
        """The columns of the table."""
        return list("xyzuv"[: len(self.levels)])


@dataclass(frozen=True, kw_only=True)
class Auxiliaries(Population):
    """A trial whose dropout depends on `binary` and `numeric` auxiliary columns.

    The first binary column reverses the effect of x, by `modifier` log odds, and the first
    numeric one has a U-shaped effect of the size `curve`.
    """

    binary: int
    numeric: int = 0
    modifier: float = 1
    curve: float = 0.6

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        x, signs = rng.integers(0, 2, size), rng.choice([-1, 1], (size, self.binary))
        numbers = rng.normal(size=(size, self.numeric))
        # The modifier's sign is symmetric, so that the arms have one risk in the null state.
        odds = self.modifier * (x - 0.5) * 2 * signs[:, 0] + 0.3 * signs[:, 1:].sum(1) - 0.6
        odds += self.curve * (numbers[:, :1] ** 2).sum(1) + 0.3 * numbers[:, 1:].sum(1)
        odds += (state != "null") * 15 / np.sqrt(self.nobs) * x
        data = pd.DataFrame(np.hstack([signs > 0, numbers]), columns=self.options["auxiliary"])
        return data.assign(x=x, y=(rng.random(size) < expit(odds)) * 1)

    def hidden(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Hide y by the modifier, a second column and the curve."""
        bend = data[f"a{self.binary}"] ** 2 - 1 if self.numeric else 0
        odds = logit(self.incomplete) + 1.6 * (data["a0"] - 0.5) + data["x"] * (data["a1"] - 0.5)
        return data.assign(y=data["y"].mask(rng.random(len(data)) < expit(odds + 0.5 * bend)))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every estimator is given."""
        return {"auxiliary": [f"a{j}" for j in range(self.binary + self.numeric)]}


@dataclass(frozen=True, kw_only=True)
class Logit(Population):
    """A cohort with `factors` three-level and `numeric` normal confounders.

    With more than two `levels`, y has proportional odds.
    """

    prevalence: float
    levels: int = 2
    factors: int = 1
    numeric: int = 0

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        x = rng.random(size) < 0.4
        latent = rng.normal(size=(self.factors + self.numeric, size)) + 0.3 * x
        columns = {
            f"c{j}": _graded(own, np.array(falling(3, 3))) if j < self.factors else own
            for j, own in enumerate(latent)
        }
        slope = (state != "null") * 5 / np.sqrt(self.nobs * self.prevalence)
        odds = sum((-1) ** j * 0.4 * own for j, own in enumerate(columns.values()))
        risk = logit(self.prevalence) + slope * (x - 0.6) + odds + rng.logistic(size=size)
        y = np.digitize(risk, np.arange(2 - self.levels, 1))
        return pd.DataFrame({"y": y, "x": x * 1, **columns})

    def hidden(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Hide the first confounder by y, and the last by x."""
        last = data.columns[-1]
        rates = {"c0": self._rate(data["y"], self.incomplete / 2)}
        rates[last] = rates.get(last, 0) + self._rate(data["x"], self.incomplete / 2)
        return data.assign(**{c: data[c].mask(rng.random(len(data)) < r) for c, r in rates.items()})

    @property
    def confounders(self) -> str:
        """Their terms in a formula."""
        count = self.factors + self.numeric
        return " + ".join(f"c{j}" if j < self.factors else f"I(c{j})" for j in range(count))


@dataclass(frozen=True, kw_only=True)
class Survey(Population):
    """Unequal weights in `clusters` clusters, of which the share `domain` is analysed.

    x has `levels` levels and y has as many, or is an event of this `prevalence`. If `traits`, x and
    a confounder z belong to the cluster.
    """

    clusters: int
    domain: float = 1
    levels: int = 2
    prevalence: float = 0.4
    spread: float = 0.6
    traits: bool = False

    def units(self, rng: np.random.Generator, state: State, size: int) -> pd.DataFrame:
        """Draw complete units."""
        psu = np.arange(size) * self.clusters // self.nobs
        own = np.sqrt([[0.08], [0.08], [0.08]]) * rng.normal(size=(3, psu[-1] + 1))[:, psu]
        x, noise, z = own + np.sqrt(0.92) * rng.normal(size=(3, size))
        if self.traits:
            x, z = own[[0, 2]] / np.sqrt(0.08)
        rho = (state != "null") * min(4 / np.sqrt(self.nobs * self.domain * self.prevalence), 0.6)
        shares = np.array(falling(self.levels, 1.5 if self.levels == 2 else 4))
        event = shares if self.levels > 2 else np.array([1 - self.prevalence, self.prevalence])
        y = _graded(rho * x + np.sqrt(1 - rho**2) * noise, event)
        return pd.DataFrame(
            {
                "x": _graded(x, shares),
                "y": y,
                "z": (z > 0) * 1,
                "psu": psu,
                "weight": np.exp(rng.normal(0, self.spread, size)),
                "inside": psu % self.clusters < self.domain * self.clusters,
            }
        )

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every estimator is given."""
        return {"design": ict.SurveyDesign("weight", psu="psu", subpopulation="inside")}
