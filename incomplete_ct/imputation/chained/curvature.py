"""The inverse curvature of a chained equation's log posterior, which guides every draw."""

from __future__ import annotations

import numpy as np
from scipy.linalg import get_lapack_funcs

from incomplete_ct.imputation.chained.matrix import BatchMatrix, important_rows
from incomplete_ct.kernel.arrays import Array


class Curvature:
    """The inverse of X' W X + P, for each contrast on its own, from about `size` rows.

    W has the rows' `information` and P the prior's `precision`, one contrast a line.

    Notes
    -----
    Random effects count by their diagonal alone. But the clusters' intercepts are all but collinear
    with any predictor of the cluster, so they are absorbed exactly. With the weight W_j and the mean
    m_j of cluster j, and the precision p of its intercept, the other coefficients have the curvature
    of the rows x − θ_j m_j, where θ_j = 1 − √(p / (W_j + p)).

    References
    ----------
    Fuller and Battese (1973). Transformations for estimation of linear models with nested-error
    structure. Journal of the American Statistical Association 68.
    """

    def __init__(self, x: BatchMatrix, information: Array, precision: Array, size: int) -> None:
        self._width = width = x.layout.width
        dtype, centres = x.blocks[0].dtype, None
        random = precision[:, width:] + x.random_diagonal(information)
        self._of_random = (1 / random).astype(dtype)
        # How far each cluster's intercept gives way to each other coefficient.
        self._coupling = np.zeros((len(information), width, 0), dtype)
        if x.layout.clusters is not None:
            totals, own = x.cluster_totals(information), slice(x.layout.clusters.size)
            self._coupling = (totals / random[:, None, own]).astype(dtype)
            # θ_j / W_j, in a form that holds for a cluster without a row too.
            factors = 1 / (random[:, own] + np.sqrt(precision[:, width:][:, own] * random[:, own]))
            centres = (totals * factors[:, None]).astype(dtype)
        rows, expansion = important_rows(information.sum(0), size)
        grams = x.grams(information[:, rows] * expansion, rows, centres)
        diagonal = np.einsum("kii->ki", grams)
        # With its roundings added, a curvature stays invertible when counts dwarf the prior.
        diagonal += precision[:, :width] + (30 + width) * np.finfo(dtype).eps * diagonal
        self._inverses = np.array([_inverse(gram) for gram in grams])

    def variances(self) -> Array:
        """Give the posterior variance of each coefficient."""
        random, coupling = self._of_random.copy(), self._coupling
        random[:, : coupling.shape[2]] += (self._inverses @ coupling * coupling).sum(1)
        return np.hstack([np.einsum("kii->ki", self._inverses), random])

    def solve(self, slope: Array) -> Array:
        """Give Newton's step for a `slope`, as contrasts by chains by predictors."""
        if self._width == slope.shape[-1]:
            return np.asarray(slope @ self._inverses)
        dense, random = slope[..., : self._width], slope[..., self._width :]
        own = slice(self._coupling.shape[2])
        dense = (dense - random[..., own] @ self._coupling.swapaxes(1, 2)) @ self._inverses
        random = random * self._of_random[:, None]
        random[..., own] -= dense @ self._coupling
        return np.concatenate([dense, random], -1)


def _inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix by its Cholesky factor."""
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    root, _ = invert(factorise(matrix.T, lower=True)[0], lower=True, overwrite_c=True)
    return np.asarray(root.T @ root)
