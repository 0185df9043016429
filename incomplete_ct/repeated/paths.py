"""The paths that outcomes may take after dropout, made visit by visit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from incomplete_ct.chain.families import CategoricalFamily
from incomplete_ct.chain.model_matrix import Values
from incomplete_ct.chain.regressions import Regression
from incomplete_ct.kernel.arrays import BELOW_ONE, ROUNDING, Array, normalize

# Past this shift in log odds, every outcome goes one way to within rounding.
EXTREME_SHIFT = 100.0
# The multiples of the golden ratio, modulo one, are as evenly spread as any sequence.
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Transition:
    """A visit's distribution given the past: a fitted regression, with a `shift` in log odds.

    Notes
    -----
    The shift δ is added to each cumulative logit, and so favours the later levels::

        logit P'(y > k | past) = logit P(y > k | past) + δ

    References
    ----------
    Ratitch, O'Kelly and Tosiello (2013). Missing data in clinical trials: from clinical assumptions
    to statistical analysis using pattern mixture models. Pharmaceutical Statistics 12.
    """

    regression: Regression
    parameters: Array
    shift: float = 0.0

    @property
    def _odds(self) -> float:
        return float(np.exp(np.clip(self.shift, -EXTREME_SHIFT, EXTREME_SHIFT)))

    @property
    def _family(self) -> CategoricalFamily:
        return cast(CategoricalFamily, self.regression.family)

    def chances(self, values: Values) -> Array:
        """Give each level's probability on some paths, one level a row."""
        chances = self._family.chances(self.regression.matrix(values), self.parameters)
        return self._shifted(chances)[0] if self.shift else chances

    def _shifted(self, chances: Array) -> tuple[Array, Array]:
        """Give the shifted chances, and the slope of each P'(y ≤ k) in P(y ≤ k)."""
        below, above = np.cumsum(chances[:-1], 0), np.cumsum(chances[:0:-1], 0)[::-1]
        total = below + above * self._odds
        return np.diff(below / total, axis=0, prepend=0, append=1), self._odds / total**2

    def scores(self, values: Values) -> Array:
        """Give the gradient of the log chance of each path's own level, one parameter a row."""
        family, y = self._family, values[self.regression.target]
        x = self.regression.matrix(values)
        if not self.shift:
            return family.density(x, y, self.parameters).scores()
        chances = family.chances(x, self.parameters)
        shifted, slopes = self._shifted(chances)
        # P'(y) = P'(≤ y) − P'(≤ y − 1), and P(≤ k) moves by Σ_(j ≤ k) P(j) score(j).
        padded, paths = np.pad(slopes, [(1, 1), (0, 0)]), np.arange(len(y))
        upper, lower = (padded[k, paths] / shifted[y, paths] for k in (y + 1, y))
        scores = np.zeros((len(self.parameters), len(y)))
        for level, chance in enumerate(chances[:-1]):
            of_level = family.density(x, np.full(len(y), level), self.parameters).scores()
            scores += of_level * (chance * (upper * (level <= y) - lower * (level < y)))
        return scores


class Paths(NamedTuple):
    """Weighted paths of outcomes. `origin` is the completion that each one continues."""

    origin: Array
    values: list[Array]
    weights: Array

    def take(self, chosen: Array) -> "Paths":
        """Keep some paths, which may repeat."""
        values = [column[chosen] for column in self.values]
        return Paths(self.origin[chosen], values, self.weights[chosen])

    def join(self, other: "Paths") -> "Paths":
        """Put other paths after these."""
        values = [np.append(*pair) for pair in zip(self.values, other.values, strict=True)]
        origin = np.append(self.origin, other.origin)
        return Paths(origin, values, np.append(self.weights, other.weights))


# Maps paths, the chances of their next levels and the visit to the weights of their branches.
Branching = Callable[[Paths, Array, int], Array]


def continued(
    paths: Paths, starts: Array, transitions: Sequence[Transition], branching: Branching
) -> Paths:
    """Continue each path from the visit at which it `starts` to the last visit."""
    going = paths.take(np.zeros(0, np.int64))
    for visit, transition in enumerate(transitions):
        going = going.join(paths.take(np.flatnonzero(starts == visit)))
        if len(going.weights):
            weights = branching(going, transition.chances(going.values), visit)
            parents, levels = np.nonzero(weights.T)
            going = going.take(parents)._replace(weights=weights[levels, parents])
            going.values[transition.regression.target] = levels.astype(np.int16)
    return going.join(paths.take(np.flatnonzero(starts == len(transitions))))


@dataclass(frozen=True, eq=False)
class Pruning:
    """Branching that lists all of a row's paths while they are few, and then thins the light ones.

    `rows` has the row of each origin, and `allowance` the number of paths that each row may keep.

    Notes
    -----
    With c one over the allowance, a branch of weight w ≥ c is kept as it is. A lighter one is kept
    with the chance w / c, and gets the weight c, which leaves every mean unbiased. The choice is
    systematic, from fixed quasi-random offsets, so every run gives the same answer.

    References
    ----------
    Fearnhead and Clifford (2003). On-line inference for hidden Markov models via particle filters.
    Journal of the Royal Statistical Society B 65.
    """

    rows: Array
    allowance: Array

    def __call__(self, paths: Paths, chances: Array, visit: int) -> Array:
        """Give the weight of each path's branch to each level; 0 if it is dropped."""
        weights, rows = paths.weights * chances, self.rows[paths.origin]
        weights[weights < ROUNDING] = 0
        allowance = self.allowance[rows]
        crowded = np.bincount(rows, np.count_nonzero(weights, axis=0))[rows] > allowance
        light = crowded & (weights * allowance < 1)
        if light.any():
            # Paths with like chances get evenly spread offsets, so that their errors cancel.
            ranks = np.argsort(np.argsort(chances[0], kind="stable"))
            offsets = (ranks * _GOLDEN + np.random.default_rng(visit).random()) % 1
            passed = np.floor(np.cumsum(weights * allowance * light, 0) + offsets)
            weights = np.where(light, np.diff(passed, axis=0, prepend=0) / allowance, weights)
        return weights / np.bincount(rows, weights.sum(0))[rows]


@dataclass(frozen=True, eq=False)
class Drawing:
    """Branching that takes one level at random for each path."""

    rng: np.random.Generator

    def __call__(self, paths: Paths, chances: Array, visit: int) -> Array:
        """Give the weight 1 to the branch that is drawn, and 0 to the others."""
        return self.rng.multinomial(1, normalize(chances.T) * BELOW_ONE).T * 1.0
