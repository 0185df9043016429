"""How an estimated table varies, to first order, without a cells x cells matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from incomplete_ct.kernel.arrays import Array, chunks
from incomplete_ct.kernel.linalg import SINGULAR_COMPLETE, inverse_root, outer
from incomplete_ct.kernel.views import Composition, Subset, View, is_partition, leading
from incomplete_ct.likelihood.loglinear import LogLinear

Map = Callable[[Array], Array]

# A gradient is unidentified when its slope along a flat direction is this share of its own spread.
FLAT_SLOPE = 1e-5


def centred(gradient: Array, theta: Array) -> Array:
    """Subtract from each gradient its mean under θ; a constant has no effect, as θ sums to one."""
    return gradient - gradient @ theta[..., None]


def no_slopes(gradient: Array) -> Array:
    """Give slopes along no direction; a slice of the gradients would keep them all in memory."""
    return np.zeros((*gradient.shape[:-1], 0))


class Linearisation(ABC):
    """The sampling variation of an estimate θ to first order, without a cells x cells matrix.

    Notes
    -----
    By the delta method, functions of θ whose gradients are the rows of G have the covariance
    G Cov(θ) G'. An argument `gradient` is such a G, and `root` gives R with R R' equal to that
    covariance.

    References
    ----------
    Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, section 14.6.
    """

    theta: Array

    @abstractmethod
    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        return no_slopes(gradient)

    def prior_shift(self, gradient: Array) -> Array:
        """Give how far a prior has moved the functions with these gradients in θ."""
        return np.zeros(gradient.shape[:-1])

    def influence(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to the count of each pattern."""
        raise TypeError(f"{type(self).__name__} is not a function of the counts")

    def condensed(self, partition: View) -> tuple[Linearisation, View]:
        """Give the smallest table whose `root` and flat directions serve for a `partition`.

        Also returns the partition as a view of that table. Each gradient costs as much as the table
        has cells, so a margin of a vast table is best worked out in a smaller one.
        """
        return self, partition

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return True

    @property
    def has_prior(self) -> bool:
        """Whether a prior bears on the estimate."""
        return False

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        cells = np.flatnonzero(self.theta)
        variances = np.zeros(len(self.theta))
        for part in chunks(len(cells), 8 * len(self.theta)):
            rows = Subset(cells[part], len(self.theta)).pull(np.eye(len(cells[part])))
            slope = (self.flat_slopes(rows) ** 2).sum(-1)
            variance = (self.root(rows) ** 2).sum(-1)
            unidentified = slope > FLAT_SLOPE**2 * self.theta[cells[part]]
            variances[cells[part]] = np.where(unidentified, np.nan, variance)
        return variances


class OfCounts(Linearisation):
    """An estimate that is a smooth function of the `counts` of independent units.

    Notes
    -----
    With U_p the influence of pattern p, the delta method gives the covariance Σ_p n_p U_p U_p'.
    Nothing is subtracted, since scaling all counts changes no estimate, so Σ_p n_p U_p = 0.

    References
    ----------
    Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, section 14.6.
    """

    counts: Array

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return self.influence(gradient) * np.sqrt(self.counts)


@dataclass
class Multinomial(Linearisation):
    """Proportions of `nobs` fully classified units; `theta` may be a batch.

    Notes
    -----
    Cov(θ) = (diag(θ) − θ θ') / n.

    References
    ----------
    Bishop, Fienberg and Holland (1975). Discrete Multivariate Analysis, section 14.3.
    """

    theta: Array
    nobs: float

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        cells = self.theta.reshape(-1, self.theta.shape[-1]).any(0)
        spread = np.sqrt(self.theta[..., None, cells] / self.nobs)
        return centred(gradient, self.theta)[..., cells] * spread

    def condensed(self, partition: View) -> tuple[Linearisation, View]:
        """Give the partition itself, since sums of multinomial cells are multinomial."""
        small = partition.take(self.theta)
        return Multinomial(small, self.nobs), leading((len(small),))

    def variances(self) -> Array:
        """Give the variance of each cell."""
        return self.theta * np.maximum(1 - self.theta, 0) / self.nobs


@dataclass
class ChainRule(Linearisation):
    """A smooth function of another estimate; `pull` is the transpose of its derivative."""

    theta: Array
    inner: Linearisation
    pull: Map

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return self.inner.root(self.pull(gradient))

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        return (
            no_slopes(gradient) if self.identified else self.inner.flat_slopes(self.pull(gradient))
        )

    def prior_shift(self, gradient: Array) -> Array:
        """Give how far a prior has moved the functions with these gradients in θ."""
        return (
            self.inner.prior_shift(self.pull(gradient))
            if self.has_prior
            else super().prior_shift(gradient)
        )

    @property
    def has_prior(self) -> bool:
        """Whether a prior bears on the estimate."""
        return self.inner.has_prior

    def influence(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to the count of each pattern."""
        return self.inner.influence(self.pull(gradient))

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return self.inner.identified


@dataclass
class WithCovariance(ChainRule):
    """The estimate that `inner` linearises, with `covariance_root` in place of its own `root`."""

    covariance_root: Map

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return self.covariance_root(gradient)


@dataclass
class WithPrior(ChainRule):
    """The estimate that `inner` linearises, which a prior has moved from `without`."""

    without: Array

    def prior_shift(self, gradient: Array) -> Array:
        """Give how far a prior has moved the functions with these gradients in θ."""
        return gradient @ (self.theta - self.without)

    @property
    def has_prior(self) -> bool:
        """Whether a prior bears on the estimate."""
        return True

    def variances(self) -> Array:
        """Give the variance of each cell, or NaN where it is not identified."""
        return self.inner.variances()


@dataclass
class _Viewed(ChainRule):
    """A `view` of the estimate that `inner` linearises."""

    view: View

    def condensed(self, partition: View) -> tuple[Linearisation, View]:
        if not is_partition(self.view):
            return self, partition
        return self.inner.condensed(Composition(self.view, partition))


def viewed(inner: Linearisation, view: View) -> Linearisation:
    """Linearise a view, such as a margin, of the estimate that `inner` linearises."""
    theta = view.take(inner.theta)
    return inner if theta is inner.theta else _Viewed(theta, inner, view.pull, view)


def projected(inner: Linearisation, model: LogLinear, theta: Array) -> Linearisation:
    """Linearise `theta`, the fit of a log-linear model to an estimate that `inner` linearises.

    Notes
    -----
    The fit solves X'θ = X't for the estimate t. With D = diag(θ), it therefore moves by::

        dθ = D X (X' D X)⁻¹ X' dt

    References
    ----------
    Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. Annals of Statistics 12.
    """
    if model.saturated:
        return inner
    return ChainRule(theta, inner, partial(_through_fit, ModelCoordinates(model, theta)))


@dataclass
class ModelCoordinates:
    """An orthonormal basis of a log-linear model's tangent space at θ, or at a batch of them."""

    model: LogLinear
    theta: Array

    @cached_property
    def basis(self) -> Array:
        """Coefficient vectors, one a column, whose log-scale moves are orthonormal under θ."""
        grams = self.model.matrix.gram(self.theta)
        basis = np.zeros(grams.shape)
        for index in np.ndindex(grams.shape[:-2]):
            root = inverse_root(grams[index], SINGULAR_COMPLETE)[0]
            basis[index][:, : root.shape[1]] = root
        return basis

    def moves(self, part: slice) -> Array:
        """Give X b for a slice of the `basis` vectors b: their coordinates' gradients in θ."""
        return self.model.matrix.expand(self.basis.T[part])

    def variances(self, linearisation: Linearisation) -> Array:
        """Give the variance of each cell at a cost that grows with parameters, not cells."""
        matrix = self.model.matrix
        parts = list(chunks(matrix.size, len(self.theta)))

        def squares(method: Map) -> Array:
            rows = [method(centred(self.moves(part), self.theta)) for part in parts]
            return matrix.quadratic(outer(self.basis @ np.vstack(rows))) * self.theta**2

        variances = np.maximum(squares(linearisation.root), 0)
        if not linearisation.identified:
            variances[squares(linearisation.flat_slopes) > FLAT_SLOPE**2 * self.theta] = np.nan
        return variances


def _through_fit(coefficients: ModelCoordinates, gradient: Array) -> Array:
    """Turn gradients in a log-linear fit into gradients in the table that it was fitted to."""
    matrix, theta = coefficients.model.matrix, coefficients.theta
    moments = matrix.collapse(centred(gradient, theta) * theta[..., None, :])
    return matrix.expand(moments @ outer(coefficients.basis))


@dataclass
class FiniteDifferences(OfCounts):
    """An estimate whose `slopes` in the `counts` were found numerically, one pattern a row.

    The rows of `flat_directions` are the moves of θ that the data leave undetermined.
    """

    theta: Array
    counts: Array
    slopes: Array
    flat_directions: Array

    def influence(self, gradient: Array) -> Array:
        """Turn gradients in θ into derivatives with respect to the count of each pattern."""
        return gradient @ self.slopes.T

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        return gradient @ self.flat_directions.T

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return not len(self.flat_directions)


@dataclass
class GivenRoot(Linearisation):
    """An estimate `theta`, and a root `matrix` of its covariance.

    `pull` is how far a prior has moved each cell, and `flat_directions` has the moves of θ that the
    data leave undetermined, one a column. All have one cell a row.
    """

    theta: Array
    matrix: Array
    pull: Array
    flat_directions: Array

    @classmethod
    def of(cls, theta: Array, matrix: Array, pull: Array | None = None) -> GivenRoot:
        """Make an estimate that has no flat directions."""
        return cls(theta, matrix, 0 * theta if pull is None else pull, no_slopes(matrix))

    @classmethod
    def of_groups(cls, parts: Sequence[GivenRoot], n_levels: int) -> GivenRoot:
        """Make the table of an outcome, a group and any more, from each group's cells.

        Their roots must have the same columns, and their first variable `n_levels`.
        """
        stacked = cls(*map(np.concatenate, zip(*(part._arrays for part in parts), strict=True)))
        places = np.arange(len(stacked.theta)).reshape(len(parts), n_levels, -1)
        return stacked.take(places.swapaxes(0, 1).ravel())

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.theta, self.matrix, self.pull, self.flat_directions

    def take(self, cells: Array | slice) -> GivenRoot:
        """Keep some cells."""
        return GivenRoot(*(array[cells] for array in self._arrays))

    def compact(self) -> GivenRoot:
        """Give the same estimate, with a root that has no more columns than rows."""
        return replace(self, matrix=np.transpose(np.linalg.qr(self.matrix.T, "r")))

    def root(self, gradient: Array) -> Array:
        """Give R such that R R' is the covariance of the functions with these gradients in θ."""
        return gradient @ self.matrix

    def flat_slopes(self, gradient: Array) -> Array:
        """Give each gradient's slopes along the directions in which the likelihood is flat."""
        return gradient @ self.flat_directions

    def prior_shift(self, gradient: Array) -> Array:
        """Give how far a prior has moved the functions with these gradients in θ."""
        return gradient @ self.pull

    @property
    def identified(self) -> bool:
        """Whether the data determine the whole table."""
        return not self.flat_directions.size

    @property
    def has_prior(self) -> bool:
        """Whether a prior bears on the estimate."""
        return bool(self.pull.any())
