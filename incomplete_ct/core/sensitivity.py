"""How an estimated table varies, to first order, without a cells x cells matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from incomplete_ct.core.arrays import Array, chunks
from incomplete_ct.core.linalg import inverse_root, outer
from incomplete_ct.core.model import LogLinear
from incomplete_ct.core.views import Selection, View

Map = Callable[[Array], Array]

# A gradient is unidentified when its slope along a ridge is this share of its own spread.
FLAT = 1e-5


def centred(gradient: Array, theta: Array) -> Array:
    """Remove from gradients the part that cannot vary, since θ sums to one."""
    return gradient - gradient @ theta[..., None]


class Sensitivity(ABC):
    """The sampling variation of θ. Each method takes gradients, one linear function a row."""

    theta: Array

    @abstractmethod
    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions."""

    def flat(self, gradient: Array) -> Array:
        """Give their slopes along the directions that the data leave undetermined."""
        return gradient[..., :0]

    def influence(self, gradient: Array) -> Array:
        """Give their derivatives with respect to the count of each pattern."""
        raise TypeError(f"{type(self).__name__} is not a function of the counts")

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return True

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        cells = np.flatnonzero(self.theta)
        variances = np.zeros(len(self.theta))
        for part in chunks(len(cells), 8 * len(self.theta)):
            rows = Selection(cells[part], len(self.theta)).pull(np.eye(len(cells[part])))
            slope = (self.flat(rows) ** 2).sum(-1)
            variance = (self.root(rows) ** 2).sum(-1)
            variances[cells[part]] = np.where(
                slope > FLAT**2 * self.theta[cells[part]], np.nan, variance
            )
        return variances


@dataclass
class Multinomial(Sensitivity):
    """Proportions of `nobs` fully classified units; `theta` may be a batch."""

    theta: Array
    nobs: float

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions."""
        cells = self.theta.reshape(-1, self.theta.shape[-1]).any(0)
        spread = np.sqrt(self.theta[..., None, cells] / self.nobs)
        return centred(gradient, self.theta)[..., cells] * spread

    def variances(self) -> Array:
        """Give the variance of each cell."""
        return self.theta * np.maximum(1 - self.theta, 0) / self.nobs


@dataclass
class Deviations(Sensitivity):
    """A covariance given as the sum of squares of some deviations of θ, one a row."""

    theta: Array
    deviations: Array

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions."""
        return gradient @ self.deviations.swapaxes(-1, -2)

    def variances(self) -> Array:
        """Give the variance of each cell."""
        return (self.deviations**2).sum(-2)


@dataclass
class Rooted(Sensitivity):
    """The variation that `inner` has, with the covariance taken another way."""

    inner: Sensitivity
    covariance_root: Map

    def __post_init__(self) -> None:
        self.theta = self.inner.theta

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions."""
        return self.covariance_root(gradient)

    def flat(self, gradient: Array) -> Array:
        """Give their slopes along the directions that the data leave undetermined."""
        return gradient[..., :0] if self.identified else self.inner.flat(gradient)

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return self.inner.identified


@dataclass
class Mapped(Sensitivity):
    """A smooth function of another estimate; `pull` is the transpose of its derivative."""

    theta: Array
    inner: Sensitivity
    pull: Map

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions."""
        return self.inner.root(self.pull(gradient))

    def flat(self, gradient: Array) -> Array:
        """Give their slopes along the directions that the data leave undetermined."""
        return gradient[..., :0] if self.identified else self.inner.flat(self.pull(gradient))

    def influence(self, gradient: Array) -> Array:
        """Give their derivatives with respect to the count of each pattern."""
        return self.inner.influence(self.pull(gradient))

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return self.inner.identified


def viewed(inner: Sensitivity, view: View) -> Sensitivity:
    """Describe a view of an estimate."""
    theta = view.take(inner.theta)
    return inner if theta is inner.theta else Mapped(theta, inner, view.pull)


def projected(inner: Sensitivity, model: LogLinear, theta: Array) -> Sensitivity:
    """Describe `theta`, the model's fit to an estimate."""
    if model.saturated:
        return inner
    return Mapped(theta, inner, partial(_through_fit, Coefficients(model, theta)))


@dataclass
class Coefficients:
    """Coordinates for the ways in which a table, or a batch of them, can move within a model."""

    model: LogLinear
    theta: Array

    @cached_property
    def basis(self) -> Array:
        """Coefficient vectors, one a column, whose log-scale moves are orthonormal under θ."""
        grams = self.model.design.gram(self.theta)
        basis = np.zeros(grams.shape)
        for index in np.ndindex(grams.shape[:-2]):
            root = inverse_root(grams[index], 1e-13)[0]
            basis[index][:, : root.shape[1]] = root
        return basis

    def moves(self, part: slice) -> Array:
        """Give some of those moves; each is also the gradient of its own coordinate."""
        return self.model.design.expand(self.basis.T[part])

    def variances(self, sensitivity: Sensitivity) -> Array:
        """Give the variance of each cell at a cost that grows with parameters, not cells."""
        design = self.model.design
        parts = list(chunks(design.size, len(self.theta)))

        def squares(method: Map) -> Array:
            rows = [method(centred(self.moves(part), self.theta)) for part in parts]
            return design.quadratic(outer(self.basis @ np.vstack(rows))) * self.theta**2

        variances = np.maximum(squares(sensitivity.root), 0)
        if not sensitivity.identified:
            variances[squares(sensitivity.flat) > FLAT**2 * self.theta] = np.nan
        return variances


def _through_fit(coefficients: Coefficients, gradient: Array) -> Array:
    design, theta = coefficients.model.design, coefficients.theta
    moments = design.collapse(centred(gradient, theta) * theta[..., None, :])
    return design.expand(moments @ outer(coefficients.basis))
