"""The observed information of a table: the variance that it gives, and what it identifies."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, Axes, arbitrary, ratio
from incomplete_ct.kernel.linalg import (
    SINGULAR_COMPLETE,
    Woodbury,
    conjugate_gradients,
    inverse_root,
    rank,
    relative_eigen,
)
from incomplete_ct.kernel.views import Margin, View, on_cells
from incomplete_ct.likelihood.allocation import Allocation, cells_in_use
from incomplete_ct.likelihood.linearisation import (
    FLAT_SLOPE,
    Linearisation,
    Multinomial,
    centred,
    no_slopes,
)
from incomplete_ct.likelihood.loglinear import LogLinear, Model, saturated
from incomplete_ct.likelihood.model_matrix import LogLinearMatrix
from incomplete_ct.likelihood.multinomial import Likelihood, missing_information, pattern_gram


def observed_shares(likelihood: Likelihood, model: Model, theta: Array) -> tuple[Array, Array]:
    """Give the fractions of information that are observed: one less those that are missing.

    Returns the eigenvalues of the observed relative to the complete-data information, and the
    eigenvectors as columns that have unit complete-data information. The total is treated as
    Poisson, which adds the constant direction and changes no other.
    """
    tangent = model.tangent(theta)
    complete = model.complete_information(theta, tangent, likelihood.e_step(theta))
    observed = complete - missing_information(likelihood, theta, tangent)
    return relative_eigen(observed, complete, SINGULAR_COMPLETE)


class ObservedInformation(Linearisation):
    """The linearisation of a maximum-likelihood table, with cells at zero held fixed.

    The subclasses differ in how they invert the information.

    Notes
    -----
    Let X be the model matrix, I the observed information of its coefficients, and g the centred
    gradient of a function of θ. Then::

        u = X' diag(θ) g                  its gradient in the coefficients
        variance = u' I⁻¹ u
        r = X I⁻¹ u                       its response to one more unit in each cell
        influence of pattern p = E(r | p)

    References
    ----------
    Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal of
    the Royal Statistical Society B 44.
    """

    def __init__(self, likelihood: Likelihood, model: Model, theta: Array) -> None:
        assert likelihood.allocation is not None
        self.likelihood, self.model, self.theta = likelihood, model, theta
        self.allocation: Allocation = likelihood.allocation
        self.total: float = likelihood.total.item()

    @cached_property
    def tangent(self) -> LogLinearMatrix:
        """The model matrix X."""
        return self.model.tangent(self.theta)

    def in_coefficients(self, gradient: Array) -> Array:
        """Turn gradients in the cells into gradients u in the coefficients."""
        return self.tangent.collapse(centred(gradient, self.theta) * self.theta)

    @abstractmethod
    def response(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives r with respect to a complete count in each cell."""

    def influence(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to the count of each pattern."""
        return self.by_pattern(self.response(gradient))

    def by_pattern(self, response: Array) -> Array:
        """Give E(r | p) for a `response` r and each pattern p; zero if the fit did not use p."""
        chance = self.allocation.forward(self.theta) * (self.likelihood.counts > 0)
        scale = np.divide(1, chance, out=np.zeros(len(chance)), where=chance > 0)
        return self.allocation.forward(response * self.theta) * scale

    def root(self, gradient: Array) -> Array:
        """Give a root of the sandwich covariance, which is I⁻¹ if the model is saturated."""
        response, placed = self.response(gradient), self.likelihood.placed
        root = self.by_pattern(response) * np.sqrt(self.likelihood.counts)
        return root if placed is None else np.hstack([root, response * np.sqrt(placed)])

    @cached_property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        # Only cells without a complete unit can trade mass unnoticed.
        unseen = np.flatnonzero((self.theta > 0) & (self.likelihood.certain == 0))
        return not len(unseen) or self._determines(unseen)

    def _determines(self, unseen: Array) -> bool:
        """Tell whether the patterns identify the `unseen` cells, which have no complete unit."""
        used = self.likelihood.counts > 0
        if len(unseen) > min(int(used.sum()), limits.DENSE_CELLS):
            return False
        return rank(self.allocation.gram(used * 1.0, unseen)) == len(unseen)


# A direction is undetermined when the data keep less than this share of its information.
_LEAST_INFORMATION = 1e-7
# Up to this many cells, Cholesky's method is quick whatever the patterns.
_FACTORED_CELLS = 500
# The most cells times the work of one E-step for which every cell's variance is solved for.
_CONJUGATE_GRADIENT_WORK = 2e9


def invert_information(likelihood: Likelihood, model: Model, theta: Array) -> ObservedInformation:
    """Linearise a maximum-likelihood table in the cheapest way that applies."""
    allocation, size = likelihood.allocation, np.count_nonzero(theta)
    assert allocation is not None
    if not model.saturated:
        return ByEigenvalues(likelihood, model, theta)
    if allocation.weights is None:
        low_rank = np.count_nonzero(likelihood.counts[~allocation.complete])
        if not low_rank:
            return InClosedForm(likelihood, model, theta)
        if size > _FACTORED_CELLS:
            low_rank += np.count_nonzero(likelihood.certain[theta > 0] == 0)
            if 2 * low_rank <= size and low_rank * size <= limits.JACOBIAN_ENTRIES:
                return ByWoodbury(likelihood, model, theta)
        few_patterns = 2 * np.count_nonzero(likelihood.counts) <= size and likelihood.placed is None
        if few_patterns and _FACTORED_CELLS < size <= limits.DENSE_CELLS:
            return ByPatterns(likelihood, model, theta)
    method = ByConjugateGradients if size > limits.DENSE_CELLS else ByCholesky
    return method(likelihood, model, theta)


class _Inverted(ObservedInformation):
    """An observed information that can leave out the empty cells of a saturated table."""

    @cached_property
    def _occupied(self) -> tuple[Array, Linearisation] | None:
        """The cells in use, and the linearisation of the table that has no others."""
        cells = cells_in_use(self.allocation, self.theta) if self.model.saturated else None
        if cells is None:
            return None
        model = saturated((len(cells),), self.model.support[cells])
        return cells, invert_information(self.likelihood.on_cells(cells), model, self.theta[cells])

    def condensed(self, partition: View) -> tuple[Linearisation, View]:
        """Leave out the empty cells, which are held fixed, if most are."""
        if self._occupied is None:
            return self, partition
        cells, smaller = self._occupied
        return smaller, on_cells(partition, self.theta, cells)


class InClosedForm(ObservedInformation):
    """A saturated table of complete units, whose covariance is the multinomial one."""

    def response(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to a complete count in each cell."""
        return centred(gradient, self.theta) / self.total

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return Multinomial(self.theta, self.total).root(gradient)

    def condensed(self, partition: View) -> tuple[Linearisation, View]:
        """Give the partition itself, since sums of multinomial cells are multinomial."""
        return Multinomial(self.theta, self.total).condensed(partition)

    def variances(self) -> Array:
        """Give the variance of each cell."""
        return Multinomial(self.theta, self.total).variances()


class _Factorised(_Inverted):
    """An observed information whose factorisation also gives its null space."""

    @property
    @abstractmethod
    def _null(self) -> Array:
        """Columns that span the directions without information."""

    @cached_property
    def _flat_directions(self) -> Array:
        """The null directions, scaled so that each changes log θ by a mean square of one."""
        return self._null / np.sqrt(self.tangent.collapse(self.theta) @ self._null**2)

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        return (
            no_slopes(gradient)
            if self.identified
            else self.in_coefficients(gradient) @ self._flat_directions
        )

    def _saturated_variances(self, inverse_diagonal: Array) -> Array:
        """Give Var(θ_c) = θ_c² (I⁻¹_cc − 1/n), where 1/n is the Poisson total's part."""
        mass, flat_directions = self.tangent.collapse(self.theta), self._flat_directions
        variances = mass**2 * np.maximum(inverse_diagonal - 1 / self.total, 0)
        variances[
            mass * np.einsum("ij,ij->i", flat_directions, flat_directions) > FLAT_SLOPE**2
        ] = np.nan
        return self.tangent.expand(variances)


class ByCholesky(_Factorised):
    """A saturated table whose information fits in memory.

    Notes
    -----
    At the maximum the first term of the missing information cancels the complete information,
    which leaves I = Σ_p n_p E(x | p) E(x | p)', plus any `placed` counts on the diagonal. This form
    is semi-definite even after rounding.
    """

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """A root of the generalised inverse of the information, and a basis of its null space."""
        information = pattern_gram(self.likelihood, self.theta, self.tangent)
        if self.likelihood.placed is not None:
            information += self.tangent.gram(self.likelihood.placed)
        return inverse_root(information)

    @property
    def _null(self) -> Array:
        return self._factors[1]

    def response(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to a complete count in each cell."""
        return self.tangent.expand(self.root(gradient) @ self._factors[0].T)

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return self.in_coefficients(gradient) @ self._factors[0]

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        return self._saturated_variances(np.einsum("ij,ij->i", self._factors[0], self._factors[0]))


class ByEigenvalues(ByCholesky):
    """An unsaturated model, whose information is diagonalised against the complete-data one.

    The eigenvalues are the fractions of information that are observed. They tell a direction that
    missing values leave unidentified from one that merely involves small cells.
    """

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        shares, basis = observed_shares(self.likelihood, self.model, self.theta)
        known = shares > _LEAST_INFORMATION
        return basis[:, known] / np.sqrt(shares[known]), basis[:, ~known] * np.sqrt(self.total)

    @property
    def _flat_directions(self) -> Array:
        return self._null

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        return Linearisation.variances(self)

    def _determines(self, unseen: Array) -> bool:
        if isinstance(self.model, LogLinear):  # the complete units alone may settle it, cheaply
            seen = rank(self.model.matrix.gram((self.likelihood.certain > 0) * 1.0))
            if seen - 1 == self.model.dimension(self.theta > 0):
                return True
        return not self._null.size


class ByWoodbury(_Factorised):
    """A large saturated table with few incomplete patterns.

    Complete units give the information a diagonal, and each incomplete pattern adds rank one.
    """

    @cached_property
    def _inverse(self) -> Woodbury:
        allocation, theta, counts = self.allocation, self.theta, self.likelihood.counts
        cells, incomplete = np.flatnonzero(theta), np.flatnonzero(counts * ~allocation.complete)
        weight = ratio(np.sqrt(counts), allocation.forward(theta))[incomplete, None]
        rows = allocation.sparse()[incomplete][:, cells].toarray()
        return Woodbury(self.likelihood.certain[cells], rows * weight * theta[cells])

    @property
    def _null(self) -> Array:
        return self._inverse.null

    def response(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to a complete count in each cell."""
        return self.tangent.expand(self._inverse.solve(self.in_coefficients(gradient)))

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        return self._saturated_variances(self._inverse.diagonal())


class ByPatterns(_Inverted):
    """A large saturated table with far fewer patterns than cells, which it cannot all identify.

    Notes
    -----
    With each cell scaled by √θ, the information is G'G, where G has a row of scores for each
    pattern. A function with the gradient u has the variance z'z for the shortest z that solves
    G'z = u, and what no z reaches is its slope along the flat directions. Only G G' is factorised.
    """

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """An orthonormal basis of the rows of G, one a column, and its singular values."""
        allocation, theta, counts = self.allocation, self.theta, self.likelihood.counts
        used = np.flatnonzero(counts)
        weight = ratio(np.sqrt(counts), allocation.forward(theta))[used, None]
        scores = allocation.sparse()[used][:, np.flatnonzero(theta)].multiply(weight)
        scores = scores.multiply(self._scale).tocsr()
        values, vectors = np.linalg.eigh((scores @ scores.T).toarray())
        kept = values > _LEAST_INFORMATION * self.total
        singular = np.sqrt(values[kept])
        return scores.T @ (vectors[:, kept] / singular), singular

    @cached_property
    def _scale(self) -> Array:
        return np.asarray(np.sqrt(self.tangent.collapse(self.theta)))

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        basis, singular = self._factors
        return np.asarray(self.in_coefficients(gradient) / self._scale @ basis / singular)

    def response(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to a complete count in each cell."""
        basis, singular = self._factors
        return self.tangent.expand(self.root(gradient) / singular @ basis.T / self._scale)

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        scaled, basis = self.in_coefficients(gradient) / self._scale, self._factors[0]
        return np.asarray(scaled - scaled @ basis @ basis.T)

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        (basis, singular), mass = self._factors, self._scale**2
        inverse = np.einsum("ij,ij,j->i", basis, basis, singular**-2)
        variances = mass * np.maximum(inverse - mass / self.total, 0)
        variances[1 - np.einsum("ij,ij->i", basis, basis) > FLAT_SLOPE**2] = np.nan
        return self.tangent.expand(variances)


class ByConjugateGradients(_Inverted):
    """A saturated table too large for any matrix. What is not identified comes out as NaN.

    Notes
    -----
    With A the allocation, I = diag(θ) A' diag(n / (A θ)²) A diag(θ), plus any prior's counts
    on the diagonal. Multiplying by it costs as much as an E-step.
    """

    def response(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to a complete count in each cell."""
        allocation, theta, placed = self.allocation, self.theta, self.likelihood.placed
        chance, prior = allocation.forward(theta), 0.0 if placed is None else placed
        weight = ratio(ratio(self.likelihood.counts, chance), chance)

        def times(rows: Array) -> Array:
            by_pattern = weight * allocation.forward(theta * rows)
            return theta * allocation.transpose(by_pattern) + prior * rows

        diagonal = theta**2 * allocation.transpose(weight) + prior
        return conjugate_gradients(times, diagonal, centred(gradient, theta) * theta)

    def variances(self) -> Array:
        """Give the variance of each cell, unless that would take too long."""
        if self.tangent.size * self.allocation.cost > _CONJUGATE_GRADIENT_WORK:
            raise LimitError(
                f"Standard errors for all {self.tangent.size:,} occupied cells of a saturated "
                "table would take too long. Use margin() or probability() for those you need, "
                "or a formula with fewer terms."
            )
        return super().variances()


def identified_dimension(
    allocation: Allocation, counts: Array, model: Model, cells: Array, strata: Axes = ()
) -> int:
    """Count the parameters, on the given cells, that data with these patterns can determine.

    An empty cell among the complete cases is a sampling zero, and does not lower the count. A level
    that no complete case (of its stratum) has may lower it, as may variables never seen together.

    Notes
    -----
    The count is the rank of the information, less one for the total. That rank is the same at
    almost every point of the model, so it is taken at an arbitrary one.

    References
    ----------
    Rothenberg (1971). Identification in parametric models. Econometrica 39.
    """
    complete = allocation.complete_table(counts)
    reached = cells.copy()
    for axis in range(len(allocation.shape)):
        margin = Margin(allocation.shape, tuple({*strata, axis}))
        reached &= margin.pull(margin.take(complete) > 0)
    if (reached == cells).all():
        return model.dimension(cells)
    # The rank at an arbitrary point of the model is its rank almost everywhere.
    theta = model.m_step(cells * (2 + arbitrary(len(cells)))) * cells
    tangent = model.tangent(theta)
    partial = Likelihood(allocation, 1.0 * ((counts > 0) & ~allocation.complete))
    information = pattern_gram(partial, theta, tangent) + tangent.gram(reached * 1.0)
    mean = tangent.collapse(theta)
    return rank(information + np.outer(mean, mean)) - 1
