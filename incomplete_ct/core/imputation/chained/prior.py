"""The priors of chained equations, whose variances follow the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.imputation.chained.coding import Coding, Grouped, Term
from incomplete_ct.core.regression.specification import VAGUE_SD, WEAK_SD

# The prior variance that an equation's smooth terms share, and that its rough ones share.
_SMOOTH_TOTAL, _ROUGH_TOTAL = 15.0, 3.0
# The least prior standard deviation of a protected term that is rough; a narrower one biases the
# analysis. A smooth one has that of a chain of regressions.
_PROTECTED_SD = 1.5


class Protection(IntEnum):
    """The contrasts of a response for which a term's prior stays wide: none, the smooth, or all."""

    NONE, SMOOTH, ALL = range(3)


class AdaptivePrior:
    """Normal priors, with one variance for each term and each part of the response.

    Attributes
    ----------
    groups : ndarray
        The variance that each coefficient has: contrasts of the response by predictors.

    Notes
    -----
    A group's variance τ² is inverse gamma with one degree of freedom and the scale s², so that a
    lone coefficient has a Cauchy prior. Its posterior mode is the fixed point of::

        τ² = (Σ β_j² + s²) / (Σ γ_j + 1),        γ_j = 1 − Var(β_j | data) / τ²

    A term that the data show thus keeps its size, however large, and one that they do not show
    adds little noise. The scales add up to a constant, so the more terms, the more doubted each.

    References
    ----------
    MacKay (1992). Bayesian interpolation. Neural Computation 4.

    Gelman, Jakulin, Pittau and Su (2008). A weakly informative default prior distribution for
    logistic and other regression models. Annals of Applied Statistics 2.
    """

    def __init__(
        self,
        coding: Coding,
        terms: Sequence[Term],
        random: Sequence[Grouped],
        rough: Array,
        protected: Mapping[Term, Protection],
    ) -> None:
        widths = [coding.width(term) for term in terms]
        widths += [coding.width(term) * (groups.max() + 1) for groups, term in random]
        self.groups = 2 * np.repeat(np.arange(len(widths)), widths) + rough[:, None]
        # One line for each term; its columns are the response's smooth and rough contrasts.
        smooth = np.array([[not any(part.rough for part in term), False] for term in terms])
        occurs = np.array([True, rough.any()])
        shares = _SMOOTH_TOTAL / smooth.sum(), _ROUGH_TOTAL / max((~smooth & occurs).sum(), 1)
        scale = np.minimum(np.where(smooth, *shares), WEAK_SD**2)
        guarded = np.array([protected.get(term, 0) for term in terms])[:, None] > np.arange(2)
        least = guarded * np.where(smooth, WEAK_SD, _PROTECTED_SD) ** 2
        least[0] = VAGUE_SD**2
        of_random = [min(_SMOOTH_TOTAL / (each.groups.max() + 1), WEAK_SD**2) for each in random]
        self._scale = np.append(np.maximum(scale, least), np.repeat(of_random, 2))
        self._least = np.append(least, [0] * 2 * len(random))
        self.variances = self._scale.copy()

    @property
    def precision(self) -> Array:
        """The prior precision of each coefficient."""
        return 1 / self.variances[self.groups]

    def update(self, beta: Array, posterior_variances: Array) -> float:
        """Move the variances towards their fixed point; give the effective parameters, Σ γ."""
        groups, size = self.groups.ravel(), len(self.variances)
        determined = np.maximum(1 - posterior_variances * self.precision, 0)
        squares = np.bincount(groups, beta.ravel() ** 2, size) + self._scale
        wanted = squares / (np.bincount(groups, determined.ravel(), size) + 1)
        self.variances = np.maximum(wanted, self._least)
        return float(determined.sum())
