"""Linear algebra for matrices that may be singular, or too large to form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from incomplete_ct.kernel.arrays import Array, ratio

# A pivot below this share of its diagonal entry is rounding, so the matrix is singular there.
SINGULAR = 1e-11
# The threshold for complete-data information, lower so that a tiny cell keeps its own direction.
SINGULAR_COMPLETE = 1e-13


def inverse_root(matrix: Array, tol: float = SINGULAR, scale: bool = True) -> tuple[Array, Array]:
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


def relative_eigen(matrix: Array, reference: Array, tol: float) -> tuple[Array, Array]:
    """Solve `matrix` v = λ `reference` v, leaving out the directions that `reference` lacks.

    Returns the λ in rising order, and the v as columns, scaled so that v' `reference` v = 1.
    """
    whiten = inverse_root(reference, tol)[0]
    values, vectors = np.linalg.eigh(whiten.T @ matrix @ whiten)
    return values, whiten @ vectors


def covariance_root(cov: Array) -> Array:
    """Give a square R such that R R' is `cov`, which may be singular."""
    variances, vectors = np.linalg.eigh(cov)
    return np.asarray(vectors * np.sqrt(np.maximum(variances, 0)))


def outer(root: Array) -> Array:
    """Multiply each matrix by its own transpose."""
    return root @ root.swapaxes(-1, -2)


# The squared residual, relative to the first, at which a system is solved; and the most steps.
_SOLVED, _MOST_STEPS = 1e-18, 2_000
_LEAST_CURVATURE = 1e-12  # keeps the step finite along a flat direction, which has no solution
_DIVERGED = 1e30  # the residual, over its goal, at which the search is given up


def conjugate_gradients(times: Callable[[Array], Array], diagonal: Array, target: Array) -> Array:
    """Solve M x = b for each row b of `target`, with NaN where the iteration does not converge.

    M is positive semi-definite, `times` multiplies rows by it, and its `diagonal` is the
    preconditioner.

    References
    ----------
    Nocedal and Wright (2006). Numerical Optimization, 2nd edition, section 5.1.
    """
    solution, residual = np.zeros(target.shape), target.copy()
    direction = ratio(residual, diagonal)
    error = (residual * direction).sum(-1, keepdims=True)
    goal = _SOLVED * error
    for _ in range(_MOST_STEPS):
        if (error <= goal).all():
            break
        image = times(direction)
        curvature = np.maximum((direction * image).sum(-1, keepdims=True), _LEAST_CURVATURE * error)
        length = ratio(error, curvature) * (error > goal) * (error < _DIVERGED * goal)
        solution += length * direction
        residual -= length * image
        scaled = ratio(residual, diagonal)
        error, before = (residual * scaled).sum(-1, keepdims=True), error
        direction = scaled + ratio(error, before) * direction * (length > 0)
        if not length.any():
            break
    return np.where(error <= goal, solution, np.nan)


# Neighbouring factors are multiplied out up to this size: fewer passes, each a real matmul.
_MERGED_ENTRIES = 2048


class Kronecker:
    """The linear map that applies one matrix along each axis of a flat table."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self._factors: list[Array] = []
        for factor in factors:
            if self._factors and self._factors[-1].size * factor.size <= _MERGED_ENTRIES:
                product = self._factors.pop()[:, None, :, None] * factor[:, None]
                factor = product.reshape(len(product) * len(factor), -1)
            self._factors.append(np.asarray(factor, float))
        self._transposed = [factor.T for factor in self._factors]
        self._rows, self._columns = map(math.prod, zip(*(f.shape for f in factors), strict=True))

    def apply(self, table: Array) -> Array:
        """Multiply each table by the product."""
        return _apply(self._factors, table, self._rows)

    def transpose(self, table: Array) -> Array:
        """Multiply each table by the product's transpose."""
        return _apply(self._transposed, table, self._columns)


def _apply(factors: list[Array], table: Array, size: int) -> Array:
    batch, rest = table.shape[:-1], table.shape[-1]
    for factor in factors[:-1]:
        rest //= factor.shape[1]
        table = factor @ table.reshape(-1, factor.shape[1], rest)
    table = table.reshape(-1, factors[-1].shape[1]) @ factors[-1].T
    return table.reshape(*batch, size)


class Woodbury:
    """A generalised inverse of D + F'F, for a diagonal D and a `factor` F that has few rows.

    Attributes
    ----------
    null : ndarray
        Columns that span the null space, which lies within the places where D is zero.

    Notes
    -----
    Where D is positive, only the small matrix I + F D⁻¹ F' is inverted::

        (D + F'F)⁻¹ = D⁻¹ − D⁻¹ F' (I + F D⁻¹ F')⁻¹ F D⁻¹ = D⁻¹ − U U'

    The few places where D is zero are solved by their Schur complement, which adds a term V V'.

    References
    ----------
    Hager (1989). Updating the inverse of a matrix. SIAM Review 31.
    """

    def __init__(self, diagonal: Array, factor: Array) -> None:
        is_zero = diagonal == 0
        self._inverse_diagonal = ~is_zero / (diagonal + is_zero)
        scaled = factor * self._inverse_diagonal
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(factor)) + scaled @ factor.T))
        self._u, link = (whiten @ scaled).T, whiten @ factor[:, is_zero]
        root, null = inverse_root(link.T @ link)  # of the Schur complement
        self._v, self.null = -self._u @ (link @ root), np.zeros((len(is_zero), null.shape[1]))
        self._v[is_zero], self.null[is_zero] = root, null

    def solve(self, rows: Array) -> Array:
        """Multiply rows by the inverse."""
        u, v = self._u, self._v
        return rows * self._inverse_diagonal - rows @ u @ u.T + rows @ v @ v.T

    def diagonal(self) -> Array:
        """Give the diagonal of the inverse."""
        return self._inverse_diagonal - (self._u**2).sum(1) + (self._v**2).sum(1)
