"""Wald tests of a table, which need only its covariance."""

from dataclasses import replace

import numpy as np

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import Estimand
from incomplete_ct.inference.statistic import Options, Statistic
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array, normalize
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.likelihood.linearisation import Multinomial, projected
from incomplete_ct.measures.nested import NestedHypothesis, imposed

_FIXED = 1e-12  # a combination is fixed if the model leaves it a smaller share of its variance
_DISAGREE = 1e-6  # constraints that repeat each other disagree if their constants differ more


def wald_statistic(table: Table, estimand: Estimand, *, full_rank: bool = False) -> Statistic:
    """Give Wald's statistic for the hypothesis that an estimand is zero.

    Combinations that the model fixes, or that the data do not identify, are left out. `full_rank`
    says that the quantities are linearly independent under the model, so that none is fixed.
    """
    found = table.uncertainty.estimate(estimand)
    if not np.isfinite(found.value).all():
        raise InferenceError(
            "An empty cell makes the tested quantities infinite or undefined. Test on the "
            "probability scale, or use another method."
        )
    if not full_rank:
        found = found.mapped(_free_rows(*table.as_modelled(estimand), found.value))
    return found.mapped(found.identified_rows()).wald()


def _free_rows(table: Table, estimand: Estimand, value: Array) -> Array:
    """Give a basis of the combinations of the estimand that the model lets vary, one a row.

    Their number comes from the model, and not from the rank of the estimated covariance.
    """
    model, theta = table.model, table.theta
    jacobian = estimand.jacobian(estimand.view.take(theta), len(value))
    even = normalize(model.support * 1.0)
    gradient, point = estimand.view.pull(jacobian), even if model.saturated else theta
    length = np.sqrt(gradient**2 @ point)
    unit = 1 / np.where(length > 0, length, 1)
    unrestricted, gradient = Multinomial(point, 1), gradient * unit[:, None]
    shares, vectors = np.linalg.eigh(outer(projected(unrestricted, model, point).root(gradient)))
    if shares.max() < _FIXED:
        raise imposed()
    free = (vectors.T * unit)[shares >= _FIXED]
    if np.allclose(jacobian, estimand.jacobian(estimand.view.take(even), len(value))):
        # Linear constraints may repeat each other only if they agree.
        shares, vectors = np.linalg.eigh(outer(Multinomial(even, 1).root(gradient)))
        if (np.abs((vectors.T * unit)[shares < _FIXED] @ value) > _DISAGREE).any():
            raise InferenceError(
                "The constraints contradict each other, or that the probabilities sum to one. "
                "Correct them."
            )
    return free


def wald(table: Table, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run the Wald test of a hypothesis, on the scale of probabilities or of their logarithms.

    Notes
    -----
    With Z the contrasts that the null lacks and V the covariance of Z'θ, the statistic is
    (Z'θ)' V⁻¹ (Z'θ). For two variables that is Wald's test of θ_ij − θ_i+ θ_+j; in a survey, V is
    that of the estimated totals, rescaled. With ``scale="log"``, Z' diag(θ₀) log θ takes the place
    of Z'θ, where θ₀ is the null fit; for two variables that tests the log odds ratios.

    References
    ----------
    Kang, Koehler and Larsen (2006). Tests of independence with incomplete contingency tables using
    likelihood functions. Published as Kang and Larsen (2011), Journal of Data Science 9.
    """
    small = hypothesis.margin.take(table.theta)
    fitted = hypothesis.null.m_step(small)
    contrasts = hypothesis.tested_contrasts(fitted)
    estimand = Estimand.linear(hypothesis.margin, contrasts, on_totals="used")
    if options.scale == "log":
        matrix, unused = contrasts * fitted, fitted == 0
        logs = Estimand.logarithmic(hypothesis.margin, matrix)
        estimand = replace(logs, function=lambda tables: np.log(tables + unused) @ matrix.T)
    return wald_statistic(table, estimand, full_rank=hypothesis.is_submodel)


def adjusted_wald(table: Table, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run the adjusted Wald F test, for a survey with few clusters."""
    return adjusted_for_few_clusters(wald(table, hypothesis, options))


def adjusted_for_few_clusters(found: Statistic) -> Statistic:
    """Allow in a design-based Wald F test for the noise in the estimated covariance.

    Notes
    -----
    If the design has ν degrees of freedom and the test k, then F (ν − k + 1) / ν is referred to F
    on k and ν − k + 1.

    References
    ----------
    Korn and Graubard (1990). Simultaneous testing of regression coefficients with complex survey
    data: use of Bonferroni t statistics. The American Statistician 44.
    """
    assert found.df_denom is not None
    left = max(found.df_denom - found.df + 1, 1)
    value = found.value * left / found.df_denom
    return replace(found, name="Adjusted Wald F test", value=value, df_denom=left)
