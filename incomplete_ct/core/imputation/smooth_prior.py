"""A prior that shrinks a sparse table towards a smooth one."""

from __future__ import annotations

import itertools

import numpy as np

from incomplete_ct.core.arrays import Array, Shape, cell_codes, normalize
from incomplete_ct.core.models.likelihood import Likelihood
from incomplete_ct.core.models.loglinear import maximal
from incomplete_ct.core.models.loglinear_matrix import CornerMatrix, DenseMatrix
from incomplete_ct.core.solvers.newton import newton

# The share of the prior that is spread evenly, so that every cell can be drawn.
_EVEN_SHARE = 1 / 6
# A prior's shape need not be precise.
_TOL = 1e-4
# A margin is well filled with this many units to a cell.
_UNITS_TO_A_CELL = 20
# Past this many entries of the model matrix, the prior is even.
_MOST_ENTRIES = 2**23


def smooth_shares(table: Array, shape: Shape, support: Array) -> Array:
    """Share a prior among the cells, mostly as a smooth model of the `table` of counts does.

    Notes
    -----
    The model has each variable's margin, and a linear-by-linear association for each pair, in the
    order of their levels; if that order means nothing, it comes close to independence. Among three
    or more variables, a pair whose margin is well filled has a free association. An even prior
    would put units in the far corners, and pull a strong ordinal association towards none.

    References
    ----------
    Agresti and Chuang (1989). Model-based Bayesian methods for estimating cell proportions in
    cross-classification tables having ordered categories. Computational Statistics and Data
    Analysis 7.
    """
    even, axes = normalize(support * 1.0), range(len(shape))
    pairs = list(itertools.combinations(axes, 2))
    filled = table.sum() / _UNITS_TO_A_CELL * (len(shape) > 2)
    free = [(a, b) for a, b in pairs if shape[a] * shape[b] <= filled]
    model = CornerMatrix(shape, maximal([*free, *((axis,) for axis in axes)]))
    if (model.size + len(pairs)) * len(table) > _MOST_ENTRIES:
        return even
    scores = cell_codes(np.arange(len(table)), shape).T / np.array(shape)[:, None] - 0.5
    products = [scores[a] * scores[b] for a, b in pairs if (a, b) not in free]
    matrix = DenseMatrix(np.vstack([model.expand(np.eye(model.size)), *products]))
    # The one unit that is spread evenly keeps the fit finite.
    fit = newton(Likelihood.of_table((table + even)[None]), matrix, support, tol=_TOL)
    return np.asarray((1 - _EVEN_SHARE) * fit.theta[0] + _EVEN_SHARE * even)
