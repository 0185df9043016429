"""The multinomial likelihood of incomplete counts, and Louis's information for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.kernel.arrays import Array, chunks, log_likelihood, ratio
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.likelihood.allocation import Allocation, AllocationOnCells
from incomplete_ct.likelihood.model_matrix import CellMatrix, LogLinearMatrix


class Solution(NamedTuple):
    """Cell probabilities, and how the search for them ended."""

    theta: Array
    converged: Array
    n_iter: int

    def pick(self, index: Any) -> Solution:
        """Select the members of the batch at `index`."""
        return Solution(self.theta[index], self.converged[index], self.n_iter)


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of a table θ, from counts of patterns that are missing at random.

    Notes
    -----
    With A the allocation, n the `counts` and a the counts that are already `placed` in a cell (a
    prior's, or a whole completed table)::

        ℓ(θ) = Σ_p n_p log (A θ)_p + Σ_c a_c log θ_c

    Either sum may be absent.

    References
    ----------
    Schafer (1997). Analysis of Incomplete Multivariate Data, section 7.3.
    """

    allocation: Allocation | None
    counts: Array
    placed: Array | None = None

    @classmethod
    def of_table(cls, table: Array) -> Likelihood:
        """Make the likelihood of complete tables."""
        return cls(None, table[..., :0], table)

    def pick(self, index: Any) -> Likelihood:
        """Select the members of the batch at `index`."""
        placed = None if self.placed is None else self.placed[index]
        return Likelihood(self.allocation, self.counts[index], placed)

    def on_cells(self, cells: Array) -> Likelihood:
        """Make the likelihood of tables that hold only some `cells`, as in `AllocationOnCells`."""
        assert self.allocation is not None
        placed = None if self.placed is None else self.placed[..., cells]
        return Likelihood(AllocationOnCells(self.allocation, cells), self.counts, placed)

    @property
    def total(self) -> Array:
        """The number of units, `placed` counts included, as a column."""
        total = self.counts.sum(-1, keepdims=True)
        return total if self.placed is None else total + self.placed.sum(-1, keepdims=True)

    def per_unit(self) -> Likelihood:
        """Scale the counts to sum to one."""
        total = self.total
        placed = None if self.placed is None else ratio(self.placed, total)
        return Likelihood(self.allocation, ratio(self.counts, total), placed)

    @property
    def certain(self) -> Array:
        """The table of the counts whose cell is known: complete units, plus `placed` counts."""
        placed: Any = 0.0 if self.placed is None else self.placed
        if self.allocation is None:
            return placed
        return self.allocation.complete_table(self.counts) + placed

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Give the log-likelihood at θ, and the E-step's completed table."""
        value: Any = 0.0
        completed: Any = 0.0
        if self.allocation is not None:
            chance = self.allocation.forward(theta)
            value = log_likelihood(self.counts, chance)
            completed = theta * self.allocation.transpose(ratio(self.counts, chance))
        if self.placed is not None:
            value, completed = value + log_likelihood(self.placed, theta), completed + self.placed
        return value, completed

    def e_step(self, theta: Array) -> Array:
        """Give the expected complete table, given the counts and θ: the E-step."""
        placed: Any = self.placed
        if self.allocation is None:
            return placed
        allocated = self.allocation.allocate(self.counts, theta)
        return allocated if placed is None else allocated + placed


# The allocation of up to so many cells is formed as a matrix, if it is applied to this many times
# as many tables.
_DENSE_CELLS, _WORTH_FORMING = 512, 4


def missing_information(likelihood: Likelihood, theta: Array, matrix: LogLinearMatrix) -> Array:
    """Give the information about log-linear coefficients that the missing values would have added.

    Notes
    -----
    Observed information = complete information − missing information. The last is the variance
    of the complete-data score given what was observed. With x a cell's row of the model `matrix`,
    and n_p the count of pattern p::

        missing = Σ_p n_p Cov(x | p) = Σ_p n_p E(x x' | p) − Σ_p n_p E(x | p) E(x | p)'

    References
    ----------
    Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal of
    the Royal Statistical Society B 44.
    """
    assert likelihood.allocation is not None
    allocated = likelihood.allocation.allocate(likelihood.counts, theta)
    return matrix.gram(allocated) - pattern_gram(likelihood, theta, matrix)


def pattern_gram(likelihood: Likelihood, theta: Array, matrix: LogLinearMatrix) -> Array:
    """Give Σ_p n_p E(x | p) E(x | p)', the last term in `missing_information`."""
    allocation = likelihood.allocation
    assert allocation is not None
    weight = ratio(np.sqrt(likelihood.counts), allocation.forward(theta))
    if isinstance(matrix, CellMatrix):
        mass = matrix.collapse(theta)
        return allocation.gram(weight**2, matrix.cells.cells) * mass * mass[:, None]
    means = np.empty((*theta.shape[:-1], matrix.size, allocation.n_patterns))
    basis, cells = np.eye(matrix.size), allocation.n_cells
    many = cells <= _DENSE_CELLS and matrix.size * theta[..., 0].size > _WORTH_FORMING * cells
    dense = allocation.forward(np.eye(cells)) if many else None
    for part in chunks(matrix.size, allocation.cost * theta[..., 0].size):
        columns = matrix.expand(basis[part]) * theta[..., None, :]
        sums = allocation.forward(columns) if dense is None else columns @ dense
        means[..., part, :] = sums * weight[..., None, :]
    return outer(means)
