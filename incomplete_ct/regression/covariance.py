"""The covariance of a regression's coefficients, from each row's influence on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from incomplete_ct.data.dataset import Weights
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.regression.families import Generalised, GeneralisedDensity
from incomplete_ct.regression.solver import Batch, WhitenedFit
from incomplete_ct.regression.terms import first_completions

Sandwich: TypeAlias = Literal["HC0", "HC1", "HC2", "HC3"]
Scale: TypeAlias = Literal["X2", "dev"] | float | None

# The power of 1 − h that divides a row's score, where h is its leverage.
_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}
# A row that decides a coefficient alone has h = 1, and a score that is rounding.
_LEAST_LEFT = 1e-8
# Outside least squares h is approximate, and is bounded as by Fay and Graubard (2001).
_LEAST_LEFT_OF_GLM = 0.25


@dataclass(frozen=True, eq=False)
class Linearised:
    """The estimating equations Σ_i n_i ū_i(β) = 0 near their solution.

    ū_i is the mean score of row i's completions. All is in the solution's own parameters, until a
    covariance is returned.

    Attributes
    ----------
    information, expected : ndarray
        The observed and the expected information J of the completed rows.
    gram : ndarray
        Σ w x x', with the working weights w.
    pearson, deviance : float
        Those statistics of the completed rows, for a generalised linear model.
    """

    solution: WhitenedFit
    batches: Sequence[Batch]
    weights: Weights
    information: Array
    expected: Array
    gram: Array
    pearson: float
    deviance: float

    @classmethod
    def of(cls, solution: WhitenedFit, batches: Sequence[Batch], weights: Weights) -> Linearised:
        """Evaluate the equations on the completed rows."""
        information, expected = np.zeros((2, *(len(solution.parameters),) * 2))
        gram, pearson, deviance = np.zeros_like(solution.whiten), 0.0, 0.0
        for batch in batches:
            density, mass = solution.density(batch), weights.counts[batch.rows] * batch.fractions
            information += (observed := density.information(mass))
            if isinstance(density, GeneralisedDensity):
                expected += observed if density.is_canonical else density.expected_information(mass)
                pearson += mass @ density.pearson
                deviance -= 2 * mass @ density.log
            else:
                expected += observed
                gram += outer(solution.whiten @ batch.x * np.sqrt(mass * density.working_weights()))
        gram = expected if isinstance(solution.response, Generalised) else gram
        return cls(solution, batches, weights, information, expected, gram, pearson, deviance)

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array]:
        """Each row's ū and leverage h; and the total score's variance, had all been complete."""
        solution, counts = self.solution, self.weights.counts
        scores, leverage = np.zeros((len(self.information), len(counts))), np.zeros(len(counts))
        meat, each_unit = np.zeros_like(self.information), counts / self.weights.units
        root = np.linalg.inv(np.linalg.cholesky(self.gram)) @ solution.whiten
        for batch in self.batches:
            density, mass = solution.density(batch), counts[batch.rows] * batch.fractions
            _add_by_row(scores, by_completion := density.scores(), batch)
            _add_by_row(leverage, density.working_weights() * ((root @ batch.x) ** 2).sum(0), batch)
            meat += outer(by_completion * np.sqrt(mass * each_unit[batch.rows]))
        return scores, leverage * each_unit, meat

    @property
    def scores(self) -> Array:
        """Each row's ū, one parameter a row."""
        return self._by_row[0]

    @property
    def df_resid(self) -> float:
        """The units less the coefficients."""
        return float(self.weights.units.sum() - len(self.information))

    def dispersion(self, scale: Scale) -> float:
        """Give the variance's scale: as stated, or from Pearson's X² or the deviance."""
        if scale is None:
            scale = "X2" if self.solution.response.has_dispersion else 1.0
        if isinstance(scale, str):
            return (self.pearson if scale == "X2" else self.deviance) / self.df_resid
        return float(scale)

    def model_based(self, scale: Scale) -> Array:
        """Give the covariance that complete rows would have, if the model were true."""
        # statsmodels' GLM takes the expected information, and its other models the observed.
        information = self.expected if self.solution.response.kind == "glm" else self.information
        mapping = self.solution.to_coefficients
        return np.asarray(
            self.dispersion(scale) * mapping @ np.linalg.solve(information, mapping.T)
        )

    @property
    def bread(self) -> Array:
        """The matrix that turns a row's score into its influence on the coefficients."""
        return np.asarray(np.linalg.solve(self.information, self.solution.to_coefficients.T).T)

    def sandwich(
        self, kind: Sandwich, carried: tuple[Array, Array] | None = None, *, by_design: bool = True
    ) -> Array:
        """Give the covariance of the coefficients, whether or not the formula is true.

        `carried` has what each row adds through the working model, and the covariance that its
        prior leaves. Unless `by_design`, a survey's rows count as independent.

        Notes
        -----
        With s_i a row's score for the working model and A the `WorkingFit.sensitivity`, the row's
        influence is J⁻¹ (ū_i + A s_i). The covariance is the sum of the influences' squares, or a
        design's covariance of their total. HC2 divides ū_i by √(1 − h_i), and HC3 by 1 − h_i.

        References
        ----------
        Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.

        MacKinnon and White (1985). Some heteroskedasticity-consistent covariance matrix estimators
        with improved finite sample properties. Journal of Econometrics 29.
        """
        counts, units, totals = self.weights
        is_linear = self.solution.response.kind == "ols"
        left = np.maximum(1 - self._by_row[1], _LEAST_LEFT if is_linear else _LEAST_LEFT_OF_GLM)
        left **= _LEVERAGE_POWER.get(kind, 0)
        scores, of_prior = self.scores / left, np.zeros_like(self.information)
        if carried is not None:
            through, of_prior = carried
            scores += through
            scores -= (through @ counts / counts.sum())[:, None]
        if totals and by_design:
            root = totals.root(scores)
        else:
            root = np.multiply(scores, counts / np.sqrt(units), out=scores)
        # statsmodels corrects for degrees of freedom in least squares only.
        factor = units.sum() / self.df_resid if kind == "HC1" and is_linear else 1
        return np.asarray(factor * self.bread @ (outer(root) + of_prior) @ self.bread.T)

    @property
    def complete_sandwich(self) -> Array:
        """The sandwich that complete and independent rows would have."""
        return np.asarray(self.bread @ self._by_row[2] @ self.bread.T)

    def trusting_the_model(self, sandwich: Array, scale: Scale) -> Array:
        """Keep a sandwich's loss of information, on the scale of the model-based covariance.

        Notes
        -----
        With V the `sandwich`, it is L V L', where L turns the `complete_sandwich` into the
        `model_based` covariance. If the model is true, L tends to the identity.
        """
        root = np.linalg.cholesky(self.model_based(scale))
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ self.complete_sandwich @ inverse.T)
        turn = root @ (vectors / np.sqrt(np.maximum(values, _LEAST_LEFT))) @ vectors.T @ inverse
        return np.asarray(turn @ sandwich @ turn.T)


def _add_by_row(totals: Array, by_completion: Array, batch: Batch) -> None:
    """Add to each row's total the mean over its completions."""
    starts = first_completions(batch.rows)
    weighted = by_completion * batch.fractions
    is_single = len(starts) == len(batch.rows)
    totals[..., batch.rows[starts]] += (
        weighted if is_single else np.add.reduceat(weighted, starts, -1)
    )
