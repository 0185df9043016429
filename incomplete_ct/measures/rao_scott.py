"""The Rao-Scott corrections of X² and G², which need only the covariance of the table."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import Estimand, not_identified
from incomplete_ct.inference.statistic import DEVIANCE, PEARSON, Options, Statistic
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.likelihood.linearisation import centred
from incomplete_ct.measures.nested import NestedHypothesis, imposed

# Design effects this near to 0 are of contrasts that the model fixes, and this near to 1, of
# complete data, whose statistic is left as it is.
_FIXED_BY_MODEL, _NO_EFFECT = 1e-10, 1e-8


Order = Literal["first", "second", "denoised"]


def design_effects(table: Table, estimand: Estimand) -> tuple[Array, float, int]:
    """Give the generalised design effects of an estimand.

    Returns
    -------
    effects : ndarray
        One for each combination of the quantities that the data identify.
    df : float
        The degrees of freedom of the covariance; their harmonic mean, if they differ.
    unidentified : int
        The number of combinations that the data do not identify.

    Notes
    -----
    The effects are the eigenvalues of V₀⁻¹ V, where V is the estimand's covariance, and V₀ the
    multinomial one of `nobs` complete, independent units. Both are taken at the estimated table.

    References
    ----------
    Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. Annals of Statistics 12.
    """
    found, small = table.uncertainty.estimate(estimand), estimand.view.take(table.theta)
    rows = found.identified_rows()
    gradient = centred(rows @ estimand.jacobian(small, len(found.value)), small)
    whiten = inverse_root((gradient * small) @ gradient.T, scale=False)[0]
    if not whiten.size:
        return np.ones(1), found.df, len(found.value) - len(rows)
    relative = found.mapped(whiten.T @ rows * math.sqrt(table.nobs))
    inverse_df = float((1 / relative.marginals().df).mean())
    effects = np.maximum(np.linalg.eigvalsh(relative.cov), 0)
    return effects, 1 / inverse_df if inverse_df else math.inf, len(found.value) - len(rows)


def rao_scott_statistic(
    table: Table, estimand: Estimand, textbook: Statistic, order: Order = "second"
) -> Statistic:
    """Apply the Rao-Scott correction to a `textbook` statistic, which presumes complete data.

    Near the null, the statistic must be the quadratic form of the estimand in the inverse of its
    multinomial covariance.
    """
    effects, denominator, unidentified = design_effects(table, estimand)
    if textbook.df <= unidentified:
        raise not_identified()
    if unidentified:
        raise InferenceError(
            "The data identify only part of this hypothesis. Use method='wald', which tests "
            "that part."
        )
    if effects.max() < _FIXED_BY_MODEL and table.restricted:
        raise imposed()
    return matched_to_chi_square(textbook, effects, denominator, order)


def matched_to_chi_square(
    textbook: Statistic, effects: Array, denominator: float, order: Order = "second"
) -> Statistic:
    """Rescale a statistic by its design `effects`: the Rao-Scott correction itself.

    Notes
    -----
    Under the null a statistic X² on d degrees of freedom is distributed as Σ δ_i χ²_1, where the
    δ_i are the design effects. The first order matches its mean, and the second its variance too::

        first order     X² / mean(δ)              ~ χ² on d
        second order    d* X² / (d mean(δ))       ~ χ² on d* = d mean(δ)² / mean(δ²)

    If the covariance has ν = `denominator` degrees of freedom, the second order refers
    X² / (d mean(δ)) to F on d* and d* ν. The first order ignores ν, and reports X² itself, with
    mean(δ) as its `inflation`. Noise spreads the estimated δ, which makes the second order
    conservative when d is not small beside ν. A Wishart matrix adds about d mean(δ)² / ν to
    mean(δ²), and the "denoised" order takes that away.

    References
    ----------
    Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. Annals of Statistics 12.

    Thomas and Rao (1987). Small-sample comparisons of level and power for simple goodness-of-fit
    statistics under cluster sampling. Journal of the American Statistical Association 82.
    """
    name, value, df = textbook.name, textbook.value, textbook.df
    if effects.max() < _FIXED_BY_MODEL:
        raise InferenceError(
            "The design, or the model, leaves what this test is about without any variance, so "
            "there is no test. The clusters may all be alike in it; or a design's fpc= may say "
            "that the whole population was sampled."
        )
    if np.allclose(effects, 1, rtol=0, atol=_NO_EFFECT) and math.isinf(denominator):
        return textbook
    if order == "first":
        return Statistic(f"{name}, first-order Rao-Scott", value, df, None, effects.mean())
    name, value = f"{name}, Rao-Scott", value / (effects.mean() * df)
    spread = (effects**2).mean() / effects.mean() ** 2
    if order == "denoised":
        spread = max(spread - len(effects) / denominator, 1)
    adjusted = df / spread
    if math.isinf(denominator):
        return Statistic(name, value * adjusted, adjusted)
    return Statistic(f"{name} F", value, adjusted, adjusted * denominator)


@dataclass(frozen=True)
class RaoScott:
    """The test by X² or G² of an estimated table, with the Rao-Scott correction.

    Attributes
    ----------
    pearson : bool
        Whether the statistic is X², and not G².
    at_estimate : bool
        Whether the contrasts are made orthogonal to the null model under the estimated table, as in
        R's survey package, and not under the null fit. If a cell is empty, the null fit is used.
    order : str
        Which moments to match, as in `matched_to_chi_square`.
    """

    pearson: bool
    at_estimate: bool = False
    order: Order = "second"

    def __call__(self, table: Table, hypothesis: NestedHypothesis, options: Options) -> Statistic:
        """Run the test."""
        small = hypothesis.margin.take(table.theta)
        fitted = hypothesis.null.m_step(small)
        weights = small if self.at_estimate and small[fitted > 0].all() else fitted
        contrasts = hypothesis.tested_contrasts(weights)
        value = (hypothesis.pearson if self.pearson else hypothesis.deviance)(small * table.nobs)
        textbook = Statistic(PEARSON if self.pearson else DEVIANCE, float(value), len(contrasts))
        estimand = Estimand.linear(hypothesis.margin, contrasts)
        return rao_scott_statistic(table, estimand, textbook, self.order)
