"""How well a regression fits its completed rows, and how much better than a smaller one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from incomplete_ct.chain.likelihood import Derivatives
from incomplete_ct.inference.statistic import DEVIANCE, Statistic
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.measures.rao_scott import matched_to_chi_square
from incomplete_ct.regression.covariance import Linearised
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.families import Generalised, GeneralisedDensity
from incomplete_ct.regression.firth import PenalisedProfile
from incomplete_ct.regression.solver import Batch, WhitenedFit, log_likelihood, solve

# A predictor lies in a larger model if less than this share of its sum of squares is left over.
_LEFT_OVER = 1e-8
_MAXITER = 100


@dataclass(frozen=True, eq=False)
class Goodness:
    """The statistics of a `solution` on completed rows.

    With missing values, each estimates what the complete rows would have given.
    """

    fitted: FittedFormula
    solution: WhitenedFit
    batches: list[Batch]

    @classmethod
    def of(cls, fitted: FittedFormula) -> Goodness:
        """Take a fit's own solution and rows."""
        return cls(fitted, fitted.solution, fitted.batches())

    def _weights(self, batch: Batch) -> Array:
        return batch.weights(self.fitted.terms.sample.weights.counts)

    @cached_property
    def linearised(self) -> Linearised:
        """The estimating equations, with the deviance and Pearson's statistic."""
        return Linearised.of(self.solution, self.batches, self.fitted.terms.sample.weights)

    @cached_property
    def kernel(self) -> float:
        """The log-likelihood, but for a constant and any dispersion."""
        return float(sum(self._weights(b) @ self.solution.density(b).log for b in self.batches))

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood; of a normal linear model, at the maximum-likelihood variance."""
        response, scale, total = self.solution.response, self.fitted.scale, 0.0
        if not isinstance(response, Generalised):
            return self.kernel
        # statsmodels' GLM keeps its own dispersion for a smaller model's likelihood.
        is_own = response.kind == "ols" or self.solution is self.fitted.solution
        if response.is_gaussian and response.is_canonical and is_own:
            scale = -2 * self.kernel / self.fitted.terms.sample.weights.counts.sum()
        for batch in self.batches:
            density = self.solution.density(batch)
            assert isinstance(density, GeneralisedDensity)
            total += response.log_likelihood(batch.y, density.mean, self._weights(batch), scale)
        return total

    def with_predictors(self, matrices: list[Array]) -> Goodness:
        """Fit other predictors to the same rows; `matrices` has them for each batch."""
        batches = [batch._replace(x=x) for batch, x in zip(self.batches, matrices, strict=True)]
        counts = self.fitted.terms.sample.weights.counts
        return Goodness(
            self.fitted, solve(self.fitted.response, batches, counts, _MAXITER), batches
        )

    @property
    def intercept(self) -> list[Array]:
        """The predictors of an intercept alone, for each batch."""
        return [np.ones((1, len(batch.rows))) for batch in self.batches]

    @cached_property
    def null(self) -> Goodness:
        """The fit of an intercept alone."""
        return self.with_predictors(self.intercept)

    def constraints_to(self, matrices: list[Array]) -> Array | None:
        """Give R such that R β = 0 leaves just the predictors `matrices`; None unless they nest.

        The matrices are compared, and not the terms, so a line is inside its spline.
        """
        whiten, width = self.solution.whiten, len(self.solution.whiten)
        products = np.zeros((width + len(matrices[0]),) * 2)
        for batch, x in zip(self.batches, matrices, strict=True):
            products += outer(np.vstack([whiten @ batch.x, x]) * np.sqrt(self._weights(batch)))
        squares, across = np.vsplit(products[:, :width], [width])
        own = products[width:, width:]
        within = np.linalg.solve(squares, across.T).T
        if ((within * across).sum(1) < (1 - _LEFT_OVER) * np.diagonal(own)).any():
            return None
        left = linalg.null_space(within / np.linalg.norm(within, axis=1, keepdims=True), 1e-12)
        return self.fitted.response.in_coefficients(np.linalg.solve(whiten, left).T)

    @cached_property
    def slopes(self) -> Array | None:
        """The constraints that leave an intercept alone; None if the model has no constant."""
        return self.constraints_to(self.intercept)

    @property
    def rsquared(self) -> float:
        """The explained share of the sum of squares, taken from zero if there is no constant."""
        if self.slopes is not None:
            return 1 - self.kernel / self.null.kernel
        total = sum(self._weights(batch) @ batch.y[0] ** 2 for batch in self.batches)
        return float(1 + 2 * self.kernel / total)

    @cached_property
    def profile(self) -> PenalisedProfile:
        """The profile of Firth's penalised likelihood."""
        solution, presumed = self.solution, self.linearised.model_based(1.0)
        effects = np.diagonal(self.fitted.joint.cov) / np.diagonal(presumed)
        return PenalisedProfile(
            self._derivatives, solution.parameters, solution.to_coefficients, effects
        )

    def _derivatives(self, parameters: Array) -> Derivatives:
        at = replace(self.solution, parameters=parameters)
        return log_likelihood(at, self.batches, self.fitted.terms.sample.weights.counts)

    def ratio(self, matrices: list[Array], constraints: Array, *, is_plain: bool) -> Statistic:
        """Test the smaller model that has the predictors `matrices`, by the likelihood ratio.

        Unless it `is_plain`, it is corrected by Rao and Scott's rule: completed rows are not data,
        so the statistic is too large. It is a sum of chi-squares with the eigenvalues of V₀⁻¹ V as
        weights, where V is the covariance of the `constraints`, and V₀ what that would be with
        complete, independent rows and a true model.

        References
        ----------
        Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell
        proportions estimated from survey data. Annals of Statistics 12.
        """
        fitted, name = self.fitted, DEVIANCE
        if fitted.response.firth:
            name = "Penalised likelihood ratio test"
            value = self.profile.ratio(constraints) / fitted.scale
        elif is_plain:
            value = 2 * (self.log_likelihood - self.with_predictors(matrices).log_likelihood)
        else:
            value = 2 * (self.kernel - self.with_predictors(matrices).kernel) / fitted.scale
        textbook = Statistic(name, value, len(constraints))
        if is_plain:
            return textbook
        covariances = fitted.joint.cov, self.linearised.model_based(fitted.scale)
        actual, presumed = (constraints @ each @ constraints.T for each in covariances)
        effects = np.maximum(linalg.eigh(actual, presumed, eigvals_only=True), 0)
        return matched_to_chi_square(textbook, effects, fitted.design_df)
