"""Whether the chains of an imputation have mixed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from incomplete_ct.core.arrays import Array

# Past this R-hat, the second half of a chain is worth less than one independent draw.
_STUCK = 1.5
_FALSE_ALARM = 0.001


@dataclass(frozen=True)
class Chains:
    """Traces by chain, iteration and statistic, of which the second half is judged.

    A statistic that moves in steps, as a share of the units does, has their size as its `grain`.
    """

    traces: Array
    labels: list[str]
    grain: Array | float = 0.0

    @cached_property
    def _kept(self) -> Array:
        return self.traces[:, self.traces.shape[1] // 2 :]

    @cached_property
    def _variance_ratio(self) -> Array:
        """The variance between the chains' means, times their length, over that within them."""
        length = self._kept.shape[1]
        if length < 2:
            return np.full(len(self.labels), np.nan)
        between = length * self._kept.mean(1).var(0, ddof=1)
        within = np.maximum(self._kept.var(1, ddof=1).mean(0), self.grain**2 / 4)
        constant = within + between <= 1e-24 * (self._kept**2).mean((0, 1))
        return np.where(constant, 1, between / np.maximum(within, 1e-300))

    def _rhat(self, variance_ratio: Array) -> Array:
        return np.sqrt(1 + (variance_ratio - 1) / self._kept.shape[1])

    @property
    def rhat(self) -> Array:
        """Gelman and Rubin's (1992) potential scale reduction."""
        return self._rhat(self._variance_ratio)

    def autocorrelation(self, lag: int) -> Array:
        """Give the correlation of values `lag` iterations apart, over all chains."""
        if not 0 < lag < self._kept.shape[1]:
            return np.full(len(self.labels), 1.0 if lag == 0 else np.nan)
        deviations = self._kept - self._kept.mean((0, 1))
        variance = (deviations**2).mean((0, 1))
        product = (deviations[:, lag:] * deviations[:, :-lag]).mean((0, 1))
        return np.where(
            variance > 1e-24 * (self._kept**2).mean((0, 1)), product / (variance + 1e-300), 0
        )

    def unmixed(self) -> list[str]:
        """Name the statistics whose chains, beyond doubt, stay apart or still drift together."""
        m, length, size = self._kept.shape
        if length < 2:
            return []
        level = _FALSE_ALARM / size
        chance = special.fdtri(m - 1, m * (length - 1), 1 - level)
        apart = self._rhat(self._variance_ratio / chance) > _STUCK
        change = self._kept[:, -1] - self._kept[:, 0]
        spread = np.maximum(change.std(0, ddof=1), self.grain)
        margin = -special.stdtrit(m - 1, level / 2) * spread / np.sqrt(m)
        drifting = np.abs(change.mean(0)) - margin > 0.25 * self._kept[:, -1].std(0) + 1e-12
        return [label for label, bad in zip(self.labels, apart | drifting, strict=True) if bad]
