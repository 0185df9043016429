"""The search for terms that an equation lacks and the data show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.core.imputation.chained.coding import Coding, Part, Term
from incomplete_ct.core.imputation.chained.regression import PosteriorRegression, Shown

# The terms that one search may take by chance alone. They cost little, as their prior shrinks them.
_FALSE_FINDS = 1.0
# The most predictors that one search adds, and the most contrasts of the response that it tests.
_MOST_ADDED, _TESTED_CONTRASTS = 40, 4


def shown_terms(
    regression: PosteriorRegression[Any],
    shown: Shown,
    coding: Coding,
    mains: Array,
    terms: Sequence[Term],
    parts: Sequence[Part],
) -> list[Term]:
    """Find the products of one of the first `terms` of a regression and one of `parts`.

    `mains` has the main effects of the rows `shown`. The best come first, as many as there is room
    for.

    Notes
    -----
    Each product is judged by a score test at the posterior mode. With the residuals r and a
    predictor z, (Σ r z)² / Σ r² z² is summed over its predictors and referred to a chi-square.
    Of c candidates, those with p < 1 / c are taken.

    References
    ----------
    Boos (1992). On generalized score tests. The American Statistician 46.
    """
    response, singles = regression.response, [(part,) for part in parts]
    eta = regression.predictors(shown.x, regression.centre)
    residuals = response.loss(eta, shown.y, np.ones(len(shown.y), eta.dtype))[1]
    # An ordered response's line, and then the contrasts that are least well predicted.
    tested = np.lexsort([-(residuals**2) @ shown.units, response.rough])[:_TESTED_CONTRASTS]
    lines, height = coding.factors(singles)[:, 0], len(coding.factors(terms))
    scores, variances = np.zeros((2, len(tested), height, len(lines)))
    for rows, dense, _ in shown.x:
        right, units = mains[lines, rows], shown.units[rows].astype(eta.dtype)
        for k, residual in enumerate(residuals[tested, rows]):
            left = dense[:height] * residual
            scores[k] += (left * units) @ right.T
            variances[k] += (left**2 * units) @ (right**2).T
    widths = [np.array([coding.width(term) for term in own]) for own in (terms, singles)]
    squares = ratio(scores**2, variances)
    for axis, own in enumerate(widths, 1):
        squares = np.add.reduceat(squares, own.cumsum() - own, axis)
    sizes = np.outer(*widths)
    pvalues = special.chdtrc(sizes * len(tested), squares.sum(0))
    if response.rough.any():
        pvalues = 2 * np.minimum(pvalues, special.chdtrc(sizes, squares[0]))

    # Most products can be formed in two ways. P-values that underflow go by their statistics.
    passed = np.argwhere(pvalues * np.ceil(pvalues.size / min(len(terms), 2)) <= _FALSE_FINDS)
    order = np.lexsort([-(squares.sum(0) / sizes)[tuple(passed.T)], pvalues[tuple(passed.T)]])
    found, known, room = [], set(regression.terms), _MOST_ADDED
    for k, j in passed[order]:
        term = tuple(sorted([*terms[k], parts[j]]))
        is_new = term not in known and len({part.column for part in term}) == len(term)
        if is_new and sizes[k, j] <= room:
            found.append(term)
            known.add(term)
            room -= sizes[k, j]
    return found
