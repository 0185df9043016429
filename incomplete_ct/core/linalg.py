"""Factorisations of symmetric matrices that may be singular."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from incomplete_ct.core.arrays import Array


def inverse_root(matrix: Array, tol: float = 1e-11, scale: bool = True) -> tuple[Array, Array]:
    """Split a positive semi-definite matrix M by pivoted Cholesky.

    Returns R and N, where R R' is a generalised inverse of M and N spans its null space.
    `tol` is relative to the diagonal if `scale` is set, and absolute otherwise.
    """
    size = len(matrix)
    diagonal = np.diagonal(matrix)
    if not size or diagonal.max() <= (0 if scale else tol):
        return np.zeros((size, 0)), np.eye(size)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)) if scale else np.ones(size)
    scaled = matrix * unit
    scaled *= unit[:, None]
    upper, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=tol, overwrite_a=True)
    pivots = pivots - 1
    root, null = np.zeros((size, rank)), np.zeros((size, size - rank))
    inverse = np.triu(lapack.dtrtri(upper[:rank, :rank])[0])
    root[pivots[:rank]] = inverse
    null[pivots[:rank]] = -inverse @ upper[:rank, rank:]
    null[pivots[rank:]] = np.eye(size - rank)
    root *= unit[:, None]
    null *= unit[:, None]
    return root, null


def rank(matrix: Array) -> int:
    """Give the rank of a positive semi-definite matrix."""
    return inverse_root(matrix)[0].shape[1]


def outer(root: Array) -> Array:
    """Multiply each matrix by its own transpose."""
    return root @ root.swapaxes(-1, -2)


class Woodbury:
    """A generalised inverse of diag(diagonal) + F' F, for F with few rows.

    The few places where the diagonal is zero are solved by their Schur complement. `null`
    spans the null space, which lies within them.
    """

    def __init__(self, diagonal: Array, factor: Array) -> None:
        bare = diagonal == 0
        self._scale = ~bare / (diagonal + bare)
        scaled = factor * self._scale
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(factor)) + scaled @ factor.T))
        self._less, link = (whiten @ scaled).T, whiten @ factor[:, bare]
        root, null = inverse_root(link.T @ link)
        self._more, self.null = -self._less @ (link @ root), np.zeros((len(bare), null.shape[1]))
        self._more[bare], self.null[bare] = root, null

    def solve(self, rows: Array) -> Array:
        """Multiply rows by the inverse."""
        less, more = self._less, self._more
        return rows * self._scale - rows @ less @ less.T + rows @ more @ more.T

    def diagonal(self) -> Array:
        """Give the diagonal of the inverse."""
        return self._scale - (self._less**2).sum(1) + (self._more**2).sum(1)
