"""The bootstrap of Pearson's statistic, centred, for a table with many sparse cells."""

from __future__ import annotations

import math

import numpy as np

from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
from incomplete_ct.inference.hypotheses.orientation import Orientation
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
    return bootstrap_of_residuals(
        observed, LogLinearNull(hypothesis.null), options, hypothesis.orientation
    )


def bootstrap_of_residuals(
    observed: ObservedMargin, null: NullModel, options: Options, orientation: Orientation | None
) -> Statistic:
    """Refer Pearson's statistic, less its degrees of freedom, to its values under the null fit.

    Notes
    -----
    Let d be the scores of the `Residuals`, and e the null model's fit to the complete units alone.
    Over the cells with e > 0, which leave k degrees of freedom, and with n the complete units in a
    cell's stratum::

        X² = Σ d² / e        Z = (Σ (1 − 1/n) d² / e − k) / √(2 k)

    If the complete units hold all that the data say of the hypothesis, X² is Pearson's statistic of
    their table. Given the margins, Z then has a mean of about zero however sparse the cells are,
    as no such form of G² has. So Z hardly depends on the many parameters of the null, and resamples
    from their noisy estimates give its distribution. This test is ours, and rests on the
    simulations in ``benchmarks/calibration``. A one-sided test, which has an `orientation`,
    resamples X² with its sign.

    References
    ----------
    Haldane (1940). The mean and variance of χ², when used as a test of homogeneity, when
    expectations are small. Biometrika 31.

    Davison and Hinkley (1997). Bootstrap Methods and their Application, section 4.2.
    """
    value, df, z = (
        part.item()
        for part in _pearson(null, observed.quick_residuals(null, observed.counts[None]))
    )
    if df < 1:
        raise not_identified()

    def statistic(found: Residuals) -> Array:
        own, _, standardised = _pearson(null, found)
        if orientation is not None:
            return own * orientation.signs(found.scores)
        return value + (standardised - z) * math.sqrt(2 * df)  # on the scale of the observed X²

    draws = observed.resampled(null, statistic, options)
    return Resampled(f"{PEARSON}, parametric bootstrap", value, df, draws=draws)


def _pearson(null: NullModel, found: Residuals) -> tuple[Array, Array, Array]:
    """Give X², its degrees of freedom and Z, for each table."""
    expected = null.m_step(found.complete) * found.complete.sum(-1, keepdims=True)
    cells = expected > 0
    terms, df = ratio(found.scores**2 * cells, expected), cells.sum(-1) - null.parameters(cells)
    shrunk = terms * (1 - 1 / np.maximum(null.stratum_sizes(found.complete), 1))
    return terms.sum(-1), df, (shrunk.sum(-1) - df) / np.sqrt(2 * np.maximum(df, 1))
