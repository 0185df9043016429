"""The covariance of a regression's coefficients, from each row's influence on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from incomplete_ct.data.dataset import Weights
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import SINGULAR, outer, relative_eigen
from incomplete_ct.regression.clusters import Clustered
from incomplete_ct.regression.families import Generalised, GeneralisedDensity
from incomplete_ct.regression.solver import Batch, WhitenedFit, penalty_of
from incomplete_ct.regression.terms import first_completions

Sandwich: TypeAlias = Literal["HC0", "HC1", "HC2", "HC3"]
Scale: TypeAlias = Literal["X2", "dev"] | float | None
# What each row adds to some totals through the working model; and the covariance that its prior
# leaves in them.
Carried: TypeAlias = tuple[Array, Array]

# The power of 1 − h that divides a row's score, where h is its leverage.
_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}
# A row that decides a coefficient alone has h = 1, and a score that is rounding.
_LEAST_LEFT = 1e-8
# Outside least squares h is approximate, and is bounded as by Fay and Graubard (2001).
_LEAST_LEFT_OF_GLM = 0.25
# Below this leverage, a cluster's own information is not worked out.
_SMALL_LEVERAGE = 0.05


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
            density, mass = solution.density(batch), batch.weights(weights.counts)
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
            density, mass = solution.density(batch), batch.weights(counts)
            add_by_row(scores, by_completion := density.scores(), batch)
            add_by_row(leverage, density.working_weights() * ((root @ batch.x) ** 2).sum(0), batch)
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
        # statsmodels' GLM and Firth's method take the expected information; others, the observed.
        response = self.solution.response
        information = (
            self.expected if response.kind == "glm" or response.firth else self.information
        )
        mapping = self.solution.to_coefficients
        return np.asarray(
            self.dispersion(scale) * mapping @ np.linalg.solve(information, mapping.T)
        )

    @property
    def bread(self) -> Array:
        """The matrix that turns a row's score into its influence on the coefficients."""
        return np.asarray(np.linalg.solve(self.information, self.solution.to_coefficients.T).T)

    @cached_property
    def _of_penalty(self) -> Array | float:
        """What Firth's penalty adds to the total score's variance, if it is taken as data."""
        if not self.solution.response.firth:
            return 0.0
        return penalty_of(self.solution, self.batches, self.weights.counts).variance()

    def sandwich(
        self,
        kind: Sandwich,
        carried: Carried | None = None,
        clustered: Clustered | None = None,
        *,
        by_design: bool = True,
    ) -> Array:
        """Give the covariance of the coefficients, whether or not the formula is true.

        Unless `by_design`, a survey's rows count as independent.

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
        is_linear = self.solution.response.kind == "ols"
        left = np.maximum(1 - self._by_row[1], _LEAST_LEFT if is_linear else _LEAST_LEFT_OF_GLM)
        left **= _LEVERAGE_POWER.get(kind, 0)
        weights = self.weights if by_design else self.weights._replace(totals=None)
        correct = (
            partial(self._jackknifed, clustered) if clustered and clustered.is_corrected else None
        )
        meat = covariance_of_totals(self.scores / left, weights, carried, clustered, correct)
        # statsmodels corrects for degrees of freedom in least squares only.
        factor = weights.units.sum() / self.df_resid if kind == "HC1" and is_linear else 1
        return np.asarray(factor * self.bread @ (meat + self._of_penalty) @ self.bread.T)

    def _jackknifed(self, clustered: Clustered, root: Array) -> Array:
        """Turn the `root` that the clusters' total scores give into that of a one-step jackknife.

        Notes
        -----
        A fit follows a large or unusual cluster closely, so its total score S_g is too small. With
        J_g its part of the information, leaving it out moves the coefficients by (J − J_g)⁻¹ S_g.
        The covariance is (G − 1) / G times the sum of those moves' squares (CR3).

        References
        ----------
        Mancl and DeRouen (2001). A covariance estimator for GEE with improved small-sample
        properties. Biometrics 57.

        MacKinnon, Nielsen and Webb (2023). Fast and reliable jackknife and bootstrap methods for
        cluster-robust inference. Journal of Applied Econometrics 38.
        """
        leverages = np.bincount(clustered.groups, self._by_row[1] * self.weights.units)
        is_small, lower = leverages < _SMALL_LEVERAGE, np.linalg.cholesky(self.information)
        # What little leverage most clusters have is taken to be the same in every direction.
        moved = root / (1 - leverages * is_small / len(self.gram))
        whiten = np.linalg.inv(lower)
        for cluster in np.flatnonzero(~is_small):
            own = np.zeros_like(self.information)
            for batch in self.batches:
                if len(kept := np.flatnonzero(clustered.groups[batch.rows] == cluster)):
                    part = batch.take(kept)
                    own += self.solution.density(part).information(
                        part.weights(self.weights.counts)
                    )
            shares, directions = np.linalg.eigh(whiten @ own @ whiten.T)
            left = np.clip(1 - shares, _LEAST_LEFT_OF_GLM, 1)
            moved[:, cluster] = (
                lower @ directions @ (directions.T @ whiten @ root[:, cluster] / left)
            )
        return np.asarray(moved / clustered.factor)

    @property
    def between_units(self) -> Array:
        """What the `sandwich` lacks if a row's completions are its units, imputed one by one."""
        of_means = outer(self.scores * np.sqrt(self.weights.counts))
        return np.asarray(self.bread @ (self._by_row[2] - of_means) @ self.bread.T)

    @property
    def complete_sandwich(self) -> Array:
        """The sandwich that complete and independent rows would have."""
        return np.asarray(self.bread @ (self._by_row[2] + self._of_penalty) @ self.bread.T)

    def trusting_the_model(self, sandwich: Array, scale: Scale) -> Array:
        """Keep a sandwich's loss of information, on the scale of the model-based covariance.

        Notes
        -----
        With V the `sandwich`, it is L V L', where L turns the `complete_sandwich` into the
        `model_based` covariance. If the model is true, L tends to the identity.
        """
        turn = rescaling(self.complete_sandwich, self.model_based(scale))
        return np.asarray(turn @ sandwich @ turn.T)


def counts_units(weights: Weights, clustered: Clustered | None) -> bool:
    """Tell whether some row stands for several independent units."""
    return not (weights.totals or clustered) and bool((weights.units > 1).any())


def rescaling(old: Array, new: Array) -> Array:
    """Give the matrix L, as near to the identity as may be, for which L `old` L' is `new`."""
    values, vectors = relative_eigen(old, new, SINGULAR)
    return np.asarray(new @ (vectors / np.sqrt(np.maximum(values, _LEAST_LEFT))) @ vectors.T)


def covariance_of_totals(
    by_row: Array,
    weights: Weights,
    carried: Carried | None,
    clustered: Clustered | None,
    correct: Callable[[Array], Array] | None = None,
) -> Array:
    """Give the covariance of the weighted totals of some centred values, which it overwrites.

    `correct` changes the root that the clusters give.
    """
    counts, units, totals = weights
    through, of_prior = carried or (None, 0.0)
    if through is not None:
        by_row += through
        by_row -= (through @ counts / counts.sum())[:, None]
    if totals:
        root = totals.root(by_row)
    elif clustered:
        root = clustered.root(by_row * counts)
        root = correct(root) if correct else root
    else:
        root = np.multiply(by_row, counts / np.sqrt(units), out=by_row)
    return np.asarray(outer(root) + of_prior)


def add_by_row(totals: Array, by_completion: Array, batch: Batch) -> None:
    """Add to each row's total the mean over its completions."""
    starts = first_completions(batch.rows)
    weighted = by_completion * batch.fractions
    is_single = len(starts) == len(batch.rows)
    totals[..., batch.rows[starts]] += (
        weighted if is_single else np.add.reduceat(weighted, starts, -1)
    )
