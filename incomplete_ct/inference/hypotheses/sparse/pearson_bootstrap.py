"""The bootstrap of Pearson's statistic, centred, for a table with many sparse cells."""

from __future__ import annotations

import numpy as np

from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
from incomplete_ct.inference.hypotheses.sparse.nulls import LogLinearNull, NullModel
from incomplete_ct.inference.hypotheses.sparse.residuals import ObservedMargin, Residuals
from incomplete_ct.inference.hypotheses.statistic import PEARSON, Options, Resampled, Statistic
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.variance.estimates import not_identified


def pearson_bootstrap(table: Table, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Test a log-linear model against the saturated one, by `bootstrap_of_residuals`."""
    if not hypothesis.alternative.saturated:
        raise InferenceError(
            "method='pearson_bootstrap' tests against the saturated model. Leave out method=."
        )
    observed = ObservedMargin.of(table, hypothesis.margin.axes)
    return bootstrap_of_residuals(observed, LogLinearNull(hypothesis.null), options)


def bootstrap_of_residuals(
    observed: ObservedMargin, null: NullModel, options: Options
) -> Statistic:
    """Refer Pearson's statistic, less its degrees of freedom, to its values under the null fit.

    Notes
    -----
    Let d be the scores of the `Residuals`, and e the null model's fit to the complete units alone.
    Over the cells with e > 0, which leave k degrees of freedom::

        X² = Σ d² / e        Z = (X² − k) / √(2 k)

    If the complete units hold all that the data say of the hypothesis, X² is Pearson's statistic of
    their table. Its mean given the margins is then close to k however sparse the cells are, which
    is not true of G². So Z hardly depends on the many parameters of the null, and resamples from
    their noisy estimates give its distribution. This test is ours, and rests on the simulations in
    ``benchmarks/calibration``.

    References
    ----------
    Haldane (1940). The mean and variance of χ², when used as a test of homogeneity, when
    expectations are small. Biometrika 31.

    Davison and Hinkley (1997). Bootstrap Methods and their Application, section 4.2.
    """
    value, df = _pearson(null, observed.quick_residuals(null, observed.counts[None]))
    if df < 1:
        raise not_identified()

    def standardised(found: Residuals) -> Array:
        """Give Z, on the scale of the observed X²."""
        values, dfs = _pearson(null, found)
        return np.asarray(df + (values - dfs) * np.sqrt(df / np.maximum(dfs, 1)))

    draws = observed.resampled(null, standardised, options)
    return Resampled(f"{PEARSON}, parametric bootstrap", value.item(), df.item(), draws=draws)


def _pearson(null: NullModel, found: Residuals) -> tuple[Array, Array]:
    """Give X² and its degrees of freedom, for each table."""
    expected = null.m_step(found.complete) * found.complete.sum(-1, keepdims=True)
    cells = expected > 0
    values = ratio(found.scores**2 * cells, expected).sum(-1)
    return values, cells.sum(-1) - null.parameters(cells)
