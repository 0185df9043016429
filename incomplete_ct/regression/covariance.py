"""The covariance of a regression's coefficients, from each row's influence on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from incomplete_ct.data.dataset import Weights
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.regression.families import GeneralisedDensity
from incomplete_ct.regression.solver import Batch, WhitenedFit

Sandwich: TypeAlias = Literal["HC0", "HC1", "HC2", "HC3"]
Scale: TypeAlias = Literal["X2", "dev"] | float | None

# The power of 1 − h that divides a row's score, where h is its leverage.
_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}
# A row that decides a coefficient alone has h = 1, and a score that is rounding.
_LEAST_LEFT = 1e-8


@dataclass(frozen=True, eq=False)
class Linearised:
    """The estimating equations Σ_i n_i ū_i(β) = 0 near their solution.

    ū_i is the mean score of row i's completions. All is in the solution's own parameters, until a
    covariance is returned.

    Attributes
    ----------
    scores, leverage : ndarray
        Each row's ū, one parameter a row; and its leverage h, as the mean over its completions.
    information, expected : ndarray
        The observed and the expected information J of the completed rows.
    complete_meat : ndarray
        The variance of the total score, had every row been complete and independent.
    pearson, deviance : float
        Those statistics of the completed rows, for a generalised linear model.
    """

    solution: WhitenedFit
    weights: Weights
    scores: Array
    leverage: Array
    information: Array
    expected: Array
    complete_meat: Array
    pearson: float
    deviance: float

    @classmethod
    def of(cls, solution: WhitenedFit, batches: Sequence[Batch], weights: Weights) -> Linearised:
        """Evaluate the equations on the completed rows."""
        counts, size = weights.counts, len(solution.parameters)
        scores, leverage = np.zeros((size, len(counts))), np.zeros(len(counts))
        information, expected, meat = np.zeros((3, size, size))
        gram, spreads, pearson, deviance = 0.0, [], 0.0, 0.0
        each_unit = counts / weights.units
        for batch in batches:
            density, mass = solution.density(batch), counts[batch.rows] * batch.fractions
            by_completion, x = density.scores(), solution.whiten @ batch.x
            _add_by_row(scores, by_completion, batch)
            meat += outer(by_completion * np.sqrt(mass * each_unit[batch.rows]))
            information += (observed := density.information(mass))
            spreads.append(density.working_weights())
            if isinstance(density, GeneralisedDensity):
                pearson += mass @ density.pearson
                deviance -= 2 * mass @ density.log
            gram += (of_batch := (x * (mass * spreads[-1])) @ x.T)
            expected += of_batch if isinstance(density, GeneralisedDensity) else observed
        root = np.linalg.inv(np.linalg.cholesky(gram)) @ solution.whiten
        for batch, spread in zip(batches, spreads, strict=True):
            _add_by_row(leverage, spread * ((root @ batch.x) ** 2).sum(0), batch)
        leverage *= each_unit
        return cls(
            solution, weights, scores, leverage, information, expected, meat, pearson, deviance
        )

    @property
    def df_resid(self) -> float:
        """The units less the coefficients."""
        return float(self.weights.units.sum() - len(self.scores))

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
        left = np.maximum(1 - self.leverage, _LEAST_LEFT) ** _LEVERAGE_POWER.get(kind, 0)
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
        is_corrected = kind == "HC1" and self.solution.response.kind == "ols"
        factor = units.sum() / self.df_resid if is_corrected else 1
        return np.asarray(factor * self.bread @ (outer(root) + of_prior) @ self.bread.T)

    @property
    def complete_sandwich(self) -> Array:
        """The sandwich that complete and independent rows would have."""
        return np.asarray(self.bread @ self.complete_meat @ self.bread.T)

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
    starts = np.flatnonzero(np.diff(batch.rows, prepend=-1))
    weighted = by_completion * batch.fractions
    is_single = len(starts) == len(batch.rows)
    totals[..., batch.rows[starts]] += (
        weighted if is_single else np.add.reduceat(weighted, starts, -1)
    )
