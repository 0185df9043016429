"""The iterations at which chains give imputations."""

import math
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import Array


class Schedule(NamedTuple):
    """The burn-in and thinning of the chains that give `m` imputations.

    A chain gives `each` of them, the first after `n_iter` iterations. Later ones are half as many
    iterations apart: the chain has forgotten its start by then, and correlation between neighbours
    adds to the Monte Carlo error but hardly to any bias.
    """

    m: int
    n_iter: int
    each: int = 1

    @property
    def chains(self) -> int:
        """The number of chains."""
        return math.ceil(self.m / self.each)

    @property
    def taken(self) -> range:
        """The iterations of a chain, counted from one, that give an imputation."""
        apart = math.ceil(self.n_iter / 2)
        return range(self.n_iter, self.n_iter + self.each * apart, apart)

    @property
    def length(self) -> int:
        """The number of iterations in a chain."""
        return self.taken[-1]


# A chain has forgotten its start when this share of it is left. Its rate is kept within these
# limits, so that the number of iterations is positive and finite.
FORGOTTEN, _RATES = 0.01, (1e-9, 0.999)


def forgetting(rate: float, left: float) -> int:
    """Give the least t for which rate ** t ≤ `left`, the share of a chain's start that remains."""
    return math.ceil(math.log(left) / math.log(np.clip(rate, *_RATES)))


def pairwise_rate(shown: Array, counts: Array, reported: int) -> float:
    """Approximate a chain's rate of convergence by the largest share of units that lack a pair.

    A pair is one of the first `reported` columns and any column; a unit lacks it unless it shows
    both. The share stands in for the largest fraction of missing information.
    """
    return float(1 - ((shown[:, : reported or None].T * counts) @ shown).min() / counts.sum())
