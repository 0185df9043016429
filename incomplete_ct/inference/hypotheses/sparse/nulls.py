"""Null models of a margin, fitted quickly to a batch of sparse tables."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from incomplete_ct.core.arrays import Array, normalize
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.core.models.loglinear import LogLinear

# Cycles of proportional fitting from an even table, and in each later step of EM.
_CYCLES, _CYCLES_IN_A_STEP = 20, 1


class NullModel(Protocol):
    """A null model of the tested margin, whose possible cells `support` marks."""

    @property
    def support(self) -> Array:
        """The possible cells."""

    @property
    def closed_form(self) -> bool:
        """Whether one M-step fits a complete table."""

    @property
    def tested(self) -> Array:
        """The cells that the model restricts."""

    def m_step(self, tables: Array, near: Array | None = None) -> Array:
        """Fit the model to complete tables, or improve on the earlier fits `near`."""

    def parameters(self, cells: Array) -> Array:
        """Count the parameters, the total included, on each row of marked cells."""

    def stratum_sizes(self, counts: Array) -> Array:
        """Give the count of each cell's stratum: its cell of the finest margin that terms share."""


@dataclass(frozen=True)
class LogLinearNull:
    """A log-linear model, fitted by its closed form or by proportional fitting alone.

    Newton's method would cost the cube of the parameters for each table.
    """

    model: LogLinear

    @property
    def support(self) -> Array:
        """The possible cells."""
        return self.model.support

    @property
    def closed_form(self) -> bool:
        """Whether one M-step fits a complete table."""
        return self.model.closed_form

    @property
    def tested(self) -> Array:
        """The cells that the model restricts."""
        return self.model.support

    def m_step(self, tables: Array, near: Array | None = None) -> Array:
        """Fit the model to complete tables, or improve on the earlier fits `near`."""
        if self.model.closed_form:
            return self.model.m_step(tables)
        start, cycles = (self.support * 1.0, _CYCLES) if near is None else (near, _CYCLES_IN_A_STEP)
        return self.model.proportional_fitting(normalize(tables), start, cycles)[0]

    def parameters(self, cells: Array) -> Array:
        """Count the fitted margins' marked cells, less those of the margins that they share."""
        signs = Counter[frozenset[int]]()
        for term in map(frozenset, self.model.generators):  # by inclusion and exclusion
            for other, sign in list(signs.items()):
                signs[other & term] -= sign
            signs[term] += 1
        margins = ((Margin(self.model.shape, tuple(sorted(t))), sign) for t, sign in signs.items())
        return np.sum([sign * (view.take(cells) > 0).sum(-1) for view, sign in margins if sign], 0)

    def stratum_sizes(self, counts: Array) -> Array:
        """Give the count of each cell's stratum: its cell of the finest margin that terms share."""
        pairs = itertools.combinations(self.model.generators, 2)
        shared = (Margin(self.model.shape, tuple(v for v in a if v in b)) for a, b in pairs)
        finest = max(shared, key=lambda margin: math.prod(margin.sizes))
        return finest.pull(finest.take(counts))


@dataclass(frozen=True)
class SymmetricNull:
    """The model θ_ij = θ_ji of a square table with `size` rows."""

    size: int

    @property
    def support(self) -> Array:
        """The possible cells."""
        return np.ones(self.size**2, bool)

    @property
    def closed_form(self) -> bool:
        """Whether one M-step fits a complete table."""
        return True

    @property
    def tested(self) -> Array:
        """The cells that the model restricts."""
        return ~np.eye(self.size, dtype=bool).ravel()

    def m_step(self, tables: Array, near: Array | None = None) -> Array:
        """Average each table with its transpose."""
        return normalize(tables + Margin((self.size, self.size), (1, 0)).take(tables))

    def parameters(self, cells: Array) -> Array:
        """Count the marked cells on the diagonal and above it."""
        return np.asarray((cells & np.tri(self.size, dtype=bool).ravel()).sum(-1))

    def stratum_sizes(self, counts: Array) -> Array:
        """Give infinity, since no margin is estimated within a pair of cells."""
        return np.full(counts.shape, np.inf)
