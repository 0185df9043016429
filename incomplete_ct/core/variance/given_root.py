"""An estimate of a few cells, held with a root of their covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.variance.linearisation import Linearisation, no_slopes


@dataclass
class GivenRoot(Linearisation):
    """An estimate `theta`, and a root `matrix` of its covariance.

    `pull` is how far a prior has moved each cell, and `ridges` has the moves of θ that the data
    leave undetermined, one a column. All have one cell a row.
    """

    theta: Array
    matrix: Array
    pull: Array
    ridges: Array

    @classmethod
    def of(cls, theta: Array, matrix: Array, pull: Array | None = None) -> GivenRoot:
        """Make an estimate that has no ridges."""
        return cls(theta, matrix, 0 * theta if pull is None else pull, no_slopes(matrix))

    @classmethod
    def of_groups(cls, parts: Sequence[GivenRoot], n_levels: int) -> GivenRoot:
        """Make the table of an outcome, a group and any more, from each group's cells.

        Their roots must have the same columns, and their first variable `n_levels`.
        """
        stacked = cls(*map(np.concatenate, zip(*(part._arrays for part in parts), strict=True)))
        places = np.arange(len(stacked.theta)).reshape(len(parts), n_levels, -1)
        return stacked.take(places.swapaxes(0, 1).ravel())

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.theta, self.matrix, self.pull, self.ridges

    def take(self, cells: Array | slice) -> GivenRoot:
        """Keep some cells."""
        return GivenRoot(*(array[cells] for array in self._arrays))

    def compact(self) -> GivenRoot:
        """Give the same estimate, with a root that has no more columns than rows."""
        return replace(self, matrix=np.transpose(np.linalg.qr(self.matrix.T, "r")))

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return gradient @ self.matrix

    def ridge_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the ridges, where the likelihood is flat."""
        return gradient @ self.ridges

    def prior_shift(self, gradient: Array) -> Array:
        """Give how far a prior has moved the functions with these gradients in θ."""
        return gradient @ self.pull

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return not self.ridges.size

    @property
    def has_prior(self) -> bool:
        """Whether a prior bears on the estimate."""
        return bool(self.pull.any())
