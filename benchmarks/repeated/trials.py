"""Simulated trials, whose truth under each rule is worked out without the library.

A subject has a hidden frailty, so a visit depends on the whole history, and no regression that the
library fits is exactly true.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import incomplete_ct as ict
from incomplete_ct.kernel.arrays import Array

_FRAILTIES, _SHARES = np.array([-1.5, -0.5, 0.5, 1.5]), np.array([0.2, 0.3, 0.3, 0.2])
# So many subjects give the truth, to within 0.001.
_POPULATION = 200_000
SHIFT = -1.0
RULES: dict[str, dict[str, Any]] = {
    "mar": {},
    "copy_reference": {"after_dropout": "copy_reference"},
    "jump_to_reference": {"after_dropout": "jump_to_reference"},
    "failure": {"after_dropout": "failure"},
    "shift": {"shift": {1: SHIFT}},
}


@dataclass(frozen=True)
class Design:
    """A trial with `size` subjects in each group, of whom about `dropout` leave.

    Attributes
    ----------
    nominal : bool
        Whether the levels have no order; they are then text.
    effect, base, persistence : float
        The log odds of a higher level: that treatment adds by the last visit, at the start, and
        that the previous level adds.
    gaps : float
        The chance of missing any visit but the first.
    covariates : bool
        Whether an age and a sex bear on outcome and dropout. A tenth of the ages are missing.
    """

    size: int
    visits: int
    levels: int = 2
    groups: int = 2
    nominal: bool = False
    effect: float = 0.8
    base: float = -1.0
    persistence: float = 2.0
    dropout: float = 0.4
    gaps: float = 0.0
    covariates: bool = False

    def _chances(self, visit: int, group: Array, score: Array, previous: Array) -> Array:
        """Give each level's chance, by subject, frailty and level."""
        height = np.linspace(0, 1, self.levels)
        slope = self.base + self.effect * (group > 0) * visit / (self.visits - 1) + score
        slope = slope[:, None] + _FRAILTIES * (1 if self.levels == 2 else 1.5)
        stays = (previous[:, None] == np.arange(self.levels)) * self.persistence / 2
        pull = np.roll(height, 1) * self.effect * (group[:, None] > 1) if self.nominal else 0
        return special.softmax(
            slope[..., None] * height + (stays * bool(visit) + pull)[:, None], -1
        )

    def _subjects(self, size: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Array, Array]:
        """Draw the baseline, and the outcomes of those who stay; also mark the visits made."""
        count = size * self.groups
        group, age, sex = np.arange(count) % self.groups, rng.normal(size=count), rng.random(count)
        score = (0.7 * age + 0.25 * (age**2 - 1) + 0.6 * (sex < 0.4)) * self.covariates
        frailty, outcomes = rng.choice(4, count, p=_SHARES), np.zeros((self.visits, count), int)
        seen, staying, latest = np.ones(outcomes.shape, bool), np.ones(count, bool), 0.5
        hazard = special.logit(1 - (1 - self.dropout) ** (1 / (self.visits - 1)))
        for visit in range(self.visits):
            chances = self._chances(visit, group, score, outcomes[visit - 1])
            outcomes[visit] = _drawn(chances[np.arange(count), frailty], rng)
            if visit:  # those who last did badly leave, the more so under treatment
                leaving = hazard - (1.5 + 0.5 * (group > 0)) * (latest - 0.4) - 0.2
                staying &= rng.random(count) > special.expit(
                    leaving + (sex < 0.4) * 0.5 * self.covariates
                )
                seen[visit] = staying & (rng.random(count) >= self.gaps)
            latest = np.where(seen[visit], outcomes[visit] / (self.levels - 1), latest)
        baseline = {"arm": group, "age": 50 + 10 * age, "sex": (sex < 0.4) * 1, "score": score}
        return pd.DataFrame(baseline), outcomes, seen

    def sample(self, seed: int) -> pd.DataFrame:
        """Draw a trial, with a row for each visit that was made."""
        rng = np.random.default_rng(seed)
        baseline, outcomes, seen = self._subjects(self.size, rng)
        baseline["age"] = baseline["age"].mask(rng.random(len(baseline)) < 0.1)
        visit, subject = np.nonzero(seen)
        rows = baseline.drop(columns="score").take(subject).reset_index(names="id")
        return rows.assign(visit=visit + 1, y=self.labels[outcomes[seen]])

    @property
    def covariate_names(self) -> list[str]:
        """The baseline columns that the analysis uses."""
        return ["age", "sex"] * self.covariates

    def model(self, frame: pd.DataFrame) -> ict.RepeatedOutcome:
        """Set up the estimator for a sample."""
        return ict.RepeatedOutcome(
            frame, "y", subject="id", time="visit", group="arm", covariates=self.covariate_names
        )

    @property
    def labels(self) -> Array:
        """The outcome's levels."""
        return (
            np.array(["none", "pain", "rash", "tremor"])[: self.levels]
            if self.nominal
            else np.arange(self.levels)
        )

    @cache  # noqa: B019
    def truth(self, rule: str) -> Array:
        """Give the chance of the last level at the last visit, in the first two groups."""
        rng = np.random.default_rng(0)
        baseline, outcomes, seen = self._subjects(_POPULATION, rng)
        group, score = baseline["arm"].to_numpy(), baseline["score"].to_numpy()
        stayed = np.logical_or.accumulate(seen[::-1])[::-1]
        afresh = (group > 0) & (rule == "jump_to_reference")
        source = group * (rule not in ("copy_reference", "jump_to_reference"))
        odds = np.exp(SHIFT * (group == 1) * (rule == "shift"))[:, None]
        belief, path = np.tile(_SHARES, (len(group), 1)), outcomes[0]
        for visit in range(self.visits):  # the belief about the frailty, given the path so far
            by_frailty = self._chances(visit, source, score, path)
            below = np.einsum("sf,sfk->sk", belief, by_frailty).cumsum(1).clip(max=1)
            chances = np.diff(below / (below + (1 - below) * odds), prepend=0)
            path = np.where(stayed[visit] & ~afresh, outcomes[visit], _drawn(chances, rng))
            belief = belief * by_frailty[np.arange(len(path)), :, path]
            belief /= belief.sum(1, keepdims=True)
        after = chances[:, -1] * (rule != "failure")
        risks = np.where(stayed[-1], outcomes[-1] == self.levels - 1, after)
        return np.array([risks[group == each].mean() for each in (0, 1)])


def _drawn(chances: Array, rng: np.random.Generator) -> Array:
    return np.asarray((chances.cumsum(1)[:, :-1] < rng.random((len(chances), 1))).sum(1))


DESIGNS = {
    "four": Design(300, 4),
    "twelve": Design(500, 12, gaps=0.05, covariates=True),
    "ordinal": Design(150, 6, levels=5, gaps=0.05, persistence=3),
    "nominal": Design(150, 5, levels=3, groups=3, nominal=True, gaps=0.05),
    "rare": Design(150, 7, base=-3, persistence=3, dropout=0.25, gaps=0.05),
    "small": Design(40, 6, gaps=0.05, covariates=True),
    "null": Design(100, 12, effect=0, gaps=0.05),
}
