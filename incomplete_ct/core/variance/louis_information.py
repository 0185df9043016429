"""Louis's information for a table: the complete-data information less what is missing."""

import numpy as np

from incomplete_ct.core.arrays import Array, chunks, ratio
from incomplete_ct.core.linalg.cholesky import outer
from incomplete_ct.core.models.likelihood import Likelihood
from incomplete_ct.core.models.loglinear_matrix import CellMatrix, LogLinearMatrix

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
