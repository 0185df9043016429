"""The likelihood of incomplete counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, chunks, log_likelihood, ratio
from incomplete_ct.core.design import CellDesign, Design
from incomplete_ct.core.linalg import outer


class Solution(NamedTuple):
    """Cell probabilities, and how the search for them ended."""

    theta: Array
    converged: Array
    n_iter: int

    def pick(self, index: Any) -> Solution:
        """Take part of a batch."""
        return Solution(self.theta[index], self.converged[index], self.n_iter)


@dataclass(frozen=True)
class Likelihood:
    """Σ counts log(A θ) + Σ placed log θ.

    `placed` holds counts whose cell is settled: a prior's, or a whole completed table. Either
    part may be absent.
    """

    allocation: Allocation | None
    counts: Array
    placed: Array | None = None

    @classmethod
    def of_table(cls, table: Array) -> Likelihood:
        """Make the likelihood of complete tables."""
        return cls(None, table[..., :0], table)

    def pick(self, index: Any) -> Likelihood:
        """Take part of a batch."""
        placed = None if self.placed is None else self.placed[index]
        return Likelihood(self.allocation, self.counts[index], placed)

    @property
    def total(self) -> Array:
        """The number of units, as a column."""
        total = self.counts.sum(-1, keepdims=True)
        return total if self.placed is None else total + self.placed.sum(-1, keepdims=True)

    def per_unit(self) -> Likelihood:
        """Scale the counts to sum to one."""
        total = self.total
        placed = None if self.placed is None else ratio(self.placed, total)
        return Likelihood(self.allocation, ratio(self.counts, total), placed)

    @property
    def certain(self) -> Array:
        """The table of the counts whose cell is known."""
        placed: Any = 0.0 if self.placed is None else self.placed
        if self.allocation is None:
            return placed
        return self.allocation.complete_table(self.counts) + placed

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Give the log-likelihood and the completed table, sharing their work."""
        value: Any = 0.0
        completed: Any = 0.0
        if self.allocation is not None:
            chance = self.allocation.forward(theta)
            value = log_likelihood(self.counts, chance)
            completed = theta * self.allocation.transpose(ratio(self.counts, chance))
        if self.placed is not None:
            value, completed = value + log_likelihood(self.placed, theta), completed + self.placed
        return value, completed

    def complete(self, theta: Array) -> Array:
        """Give the expected complete table: the E-step."""
        placed: Any = self.placed
        if self.allocation is None:
            return placed
        allocated = self.allocation.allocate(self.counts, theta)
        return allocated if placed is None else allocated + placed

    def pattern_gram(self, theta: Array, design: Design) -> Array:
        """Sum count x m m' over patterns, where m is the design's mean given the pattern."""
        assert self.allocation is not None
        allocation = self.allocation
        weight = ratio(np.sqrt(self.counts), allocation.forward(theta))
        if isinstance(design, CellDesign):
            mass = design.collapse(theta)
            return allocation.gram(weight**2, design.cells.cells) * mass * mass[:, None]
        means = np.empty((*theta.shape[:-1], design.size, allocation.n_patterns))
        basis = np.eye(design.size)
        for part in chunks(design.size, allocation.cost * theta[..., 0].size):
            columns = design.expand(basis[part]) * theta[..., None, :]
            means[..., part, :] = allocation.forward(columns) * weight[..., None, :]
        return outer(means)

    def missing_information(self, theta: Array, design: Design) -> Array:
        """Sum count x the design's covariance given the pattern (Louis 1982)."""
        assert self.allocation is not None
        allocated = self.allocation.allocate(self.counts, theta)
        return design.gram(allocated) - self.pattern_gram(theta, design)
