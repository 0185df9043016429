"""The observed information, and what follows from it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from incomplete_ct import _limits
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, Axes, ratio
from incomplete_ct.core.design import Design
from incomplete_ct.core.likelihood import Likelihood
from incomplete_ct.core.linalg import Woodbury, inverse_root, rank
from incomplete_ct.core.model import LogLinear, Model
from incomplete_ct.core.sensitivity import FLAT, Multinomial, Sensitivity, centred
from incomplete_ct.core.views import Margin
from incomplete_ct.exceptions import LimitError

# A direction is undetermined when the data keep less than this share of its information.
_LEAST_INFORMATION = 1e-7
_CONJUGATE_GRADIENT_WORK = 2e9
_FACTORED_CELLS = 500


def observed_information(
    likelihood: Likelihood, model: Model, theta: Array, tangent: Design
) -> tuple[Array, Array]:
    """Give the complete-data and the observed information along `tangent`.

    The total is treated as Poisson, which adds the constant direction and changes no other.
    """
    complete = model.complete_information(theta, tangent, likelihood.complete(theta))
    return complete, complete - likelihood.missing_information(theta, tangent)


class Information(Sensitivity):
    """The variation of a maximum-likelihood estimate, with cells at zero held fixed."""

    def __init__(self, likelihood: Likelihood, model: Model, theta: Array) -> None:
        assert likelihood.allocation is not None
        self.likelihood, self.model, self.theta = likelihood, model, theta
        self.allocation: Allocation = likelihood.allocation
        self._total = likelihood.total.item()

    @cached_property
    def _tangent(self) -> Design:
        return self.model.tangent(self.theta)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """A root of the inverse information, and the directions that have none."""
        theta, tangent, likelihood = self.theta, self._tangent, self.likelihood
        if self.model.saturated:
            # At the maximum the other terms cancel, and this form is exactly semi-definite.
            information = likelihood.pattern_gram(theta, tangent)
            if likelihood.placed is not None:
                information += tangent.gram(likelihood.placed)
            return inverse_root(information)
        complete, observed = observed_information(likelihood, self.model, theta, tangent)
        whiten = inverse_root(complete, 1e-13)[0]
        kept, vectors = np.linalg.eigh(whiten.T @ observed @ whiten)
        known, basis = kept > _LEAST_INFORMATION, whiten @ vectors
        return basis[:, known] / np.sqrt(kept[known]), basis[:, ~known] * np.sqrt(self._total)

    @cached_property
    def _woodbury(self) -> Woodbury | None:
        """The inverse information of a large saturated table with few incomplete patterns."""
        allocation, theta, counts = self.allocation, self.theta, self.likelihood.counts
        size = np.count_nonzero(theta)
        if not self.model.saturated or allocation.weights is not None or size <= _FACTORED_CELLS:
            return None
        cells, partial = np.flatnonzero(theta), np.flatnonzero(counts * ~allocation.complete)
        certain = self.likelihood.certain[cells]
        width = len(partial) + np.count_nonzero(certain == 0)
        if 2 * width > size or width * size > _limits.JACOBIAN_ENTRIES:
            return None
        weight = ratio(np.sqrt(counts), allocation.forward(theta))[partial, None]
        rows = allocation.sparse()[partial][:, cells].toarray()
        return Woodbury(certain, rows * weight * theta[cells])

    @cached_property
    def _ridges(self) -> Array:
        """The unit directions that have no information."""
        null = self._factors[1] if self._woodbury is None else self._woodbury.null
        if not self.model.saturated:
            return null
        return null / np.sqrt(self._tangent.collapse(self.theta) @ null**2)

    @cached_property
    def _is_diagonal(self) -> bool:
        incomplete = self.likelihood.counts[~self.allocation.complete].any()
        return self.model.saturated and not incomplete and self.allocation.weights is None

    @cached_property
    def _is_large(self) -> bool:
        many = self.model.saturated and self._tangent.size > _limits.DENSE_CELLS
        return many and self._woodbury is None

    def _moments(self, gradient: Array) -> Array:
        return self._tangent.collapse(centred(gradient, self.theta) * self.theta)

    def response(self, gradient: Array) -> Array:
        """Give the derivatives with respect to one more unit in each cell."""
        if self._is_diagonal:
            return centred(gradient, self.theta) / self._total
        if self._is_large:
            return self._conjugate_gradients(centred(gradient, self.theta) * self.theta)
        if self._woodbury is not None:
            return self._tangent.expand(self._woodbury.solve(self._moments(gradient)))
        root = self._factors[0]
        return self._tangent.expand(self._moments(gradient) @ root @ root.T)

    def influence(self, gradient: Array) -> Array:
        """Give their derivatives with respect to the count of each pattern."""
        return self.by_pattern(self.response(gradient))

    def by_pattern(self, response: Array) -> Array:
        """Average over the cells of each pattern that the fit used."""
        chance = self.allocation.forward(self.theta) * (self.likelihood.counts > 0)
        scale = np.divide(1, chance, out=np.zeros(len(chance)), where=chance > 0)
        return self.allocation.forward(response * self.theta) * scale

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions."""
        if self._is_diagonal:
            return Multinomial(self.theta, self._total).root(gradient)
        if not self._is_large and self._woodbury is None:
            return self._moments(gradient) @ self._factors[0]
        # For the saturated model the sandwich equals the inverse information.
        response, placed = self.response(gradient), self.likelihood.placed
        root = self.by_pattern(response) * np.sqrt(self.likelihood.counts)
        return root if placed is None else np.hstack([root, response * np.sqrt(placed)])

    def flat(self, gradient: Array) -> Array:
        """Give their slopes along the directions that the data leave undetermined."""
        if self.identified or self._is_large:
            return gradient[..., :0]
        return self._moments(gradient) @ self._ridges

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        if self._is_diagonal:
            return Multinomial(self.theta, self._total).variances()
        if self._is_large and self._tangent.size * self.allocation.cost > _CONJUGATE_GRADIENT_WORK:
            raise LimitError(
                f"Standard errors for all {self._tangent.size:,} occupied cells of a saturated "
                "table would take too long. Use margin() or probability() for those you need, "
                "or a formula with fewer terms."
            )
        if self._is_large or not self.model.saturated:
            return super().variances()
        null, mass, woodbury = self._ridges, self._tangent.collapse(self.theta), self._woodbury
        inverse = (
            woodbury.diagonal() if woodbury else np.einsum("ij,ij->i", *[self._factors[0]] * 2)
        )
        variances = mass**2 * np.maximum(inverse - 1 / self._total, 0)
        variances[mass * np.einsum("ij,ij->i", null, null) > FLAT**2] = np.nan
        return self._tangent.expand(variances)

    @cached_property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        positive = self.theta > 0
        unseen = np.flatnonzero(positive & (self.likelihood.certain == 0))
        if not len(unseen):
            return True
        if self.model.saturated:
            # Only cells without a complete case can trade mass unnoticed.
            used = self.likelihood.counts > 0
            if len(unseen) > min(np.count_nonzero(used), _limits.DENSE_CELLS):
                return False
            return rank(self.allocation.gram(used * 1.0, unseen)) == len(unseen)
        if isinstance(self.model, LogLinear):
            seen = rank(self.model.design.gram((self.likelihood.certain > 0) * 1.0))
            if seen - 1 == self.model.dimension(positive):
                return True
        return not self._factors[1].size

    def _conjugate_gradients(self, target: Array) -> Array:
        """Solve the saturated information's equations; NaN where there is no solution."""
        allocation, theta, placed = self.allocation, self.theta, self.likelihood.placed
        chance = allocation.forward(theta)
        weight = ratio(ratio(self.likelihood.counts, chance), chance)
        prior = 0.0 if placed is None else placed
        diagonal = theta**2 * allocation.transpose(weight) + prior
        solution, residual = np.zeros(target.shape), target.copy()
        direction = ratio(residual, diagonal)
        size = (residual * direction).sum(-1, keepdims=True)
        goal = 1e-18 * size
        for _ in range(2000):
            if (size <= goal).all():
                break
            image = theta * allocation.transpose(weight * allocation.forward(theta * direction))
            image += prior * direction
            # The floor keeps the step finite along a ridge, where no solution exists.
            bend = np.maximum((direction * image).sum(-1, keepdims=True), 1e-12 * size)
            length = ratio(size, bend) * (size > goal) * (size < 1e30 * goal)
            solution += length * direction
            residual -= length * image
            scaled = ratio(residual, diagonal)
            size, before = (residual * scaled).sum(-1, keepdims=True), size
            direction = scaled + ratio(size, before) * direction * (length > 0)
            if not length.any():
                break
        return np.where(size <= goal, solution, np.nan)


def identified_dimension(
    allocation: Allocation, counts: Array, model: Model, cells: Array, strata: Axes = ()
) -> int:
    """Count the parameters, on the given cells, that data with these patterns can determine.

    An empty cell among the complete cases is an observed zero and takes nothing away. A level
    that no complete case (of its stratum) shows, or variables never seen together, do.
    """
    complete = allocation.complete_table(counts)
    reached = cells.copy()
    for axis in range(len(allocation.shape)):
        margin = Margin(allocation.shape, tuple({*strata, axis}))
        reached &= margin.pull(margin.take(complete) > 0)
    if (reached == cells).all():
        return model.dimension(cells)
    # The rank at an arbitrary point of the model is its rank almost everywhere.
    theta = model.project(cells * (2 + np.cos(np.arange(len(cells)) ** 2))) * cells
    tangent = model.tangent(theta)
    partial = Likelihood(allocation, 1.0 * ((counts > 0) & ~allocation.complete))
    information = partial.pattern_gram(theta, tangent) + tangent.gram(reached * 1.0)
    mean = tangent.collapse(theta)
    return rank(information + np.outer(mean, mean)) - 1
