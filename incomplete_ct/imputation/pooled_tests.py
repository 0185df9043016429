"""The tests of multiply imputed data: D2, D3, D4 and the score test, and the choice among them."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import special

from incomplete_ct.chain import term_tests
from incomplete_ct.chain.likelihood import fit_regression
from incomplete_ct.chain.method_of_weights import stacked_rows
from incomplete_ct.chain.term_tests import NestedRegressions, TermTests, likelihood_ratio_of
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.imputation.pooled_table import PooledTable
from incomplete_ct.inference.rubin import NEGLIGIBLE, denominator_df
from incomplete_ct.inference.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.table import SPARSE, Table
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.measures.family import DESIGN_BASED, OF_OBSERVED, FamilyOfTests, survey_default
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.resampling import FEW_CONTRASTS, QUICK_CELLS, can_resample_observed
from incomplete_ct.measures.sparseness import fewest_expected, warn_of_cell
from incomplete_ct.measures.wald import wald


def d2(table: PooledTable, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Pool the values d_i of Pearson's X², each on k degrees of freedom, from m imputations.

    Notes
    -----
    With Var the sample variance over the imputations, whose divisor is m − 1::

        r = (1 + 1/m) Var(√d_i)
        D2 = (mean(d) / k − r (m + 1) / (m − 1)) / (1 + r)
           ~ F on k and k^(−3/m) (m − 1) (1 + 1/r)²

    References
    ----------
    Li, Meng, Raghunathan and Rubin (1991). Significance levels from repeated p-values with
    multiply-imputed data. Statistica Sinica 1.
    """
    tables, m, k = hypothesis.completed_margins(table.completed)
    values = hypothesis.pearson(tables)
    increase = (1 + 1 / m) * np.sqrt(values).var(ddof=1)
    value = (values.mean() / k - (m + 1) / (m - 1) * increase) / (1 + increase)
    df = k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2 if increase > NEGLIGIBLE else math.inf
    return Statistic("Pooled Pearson chi-square test (D2)", value, k, df)


def d3(table: PooledTable, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run D3, which evaluates the likelihood ratios at the mean of the m imputations' estimates.

    Notes
    -----
    The fitted probabilities are averaged over the imputations, under the null and under the
    alternative. Let d̃ be the imputations' mean likelihood ratio statistic at these averages, k its
    degrees of freedom, and r the `relative_increase`::

        D3 = d̃ / (k (1 + r))    ~ F on k and ν, from `denominator_df`

    References
    ----------
    Meng and Rubin (1992). Performing likelihood ratio tests with multiply-imputed data sets.
    Biometrika 79.
    """
    tables, m, k = hypothesis.completed_margins(table.completed)
    full, null = (each.m_step(tables).mean(0) for each in (hypothesis.alternative, hypothesis.null))
    mean = tables.mean(0)
    pooled = 2 * float((special.xlogy(mean, full) - special.xlogy(mean, null)).sum())
    increase = relative_increase(pooled, hypothesis.deviance(tables), k)
    value, df = pooled / (k * (1 + increase)), denominator_df(increase, k, m)
    return Statistic("Pooled likelihood ratio test (D3)", value, k, df)


def d4(table: PooledTable, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run D4 on completed tables, whose mean is the stacked data divided by m."""
    tables, _, k = hypothesis.completed_margins(table.completed)
    return d4_statistic(float(hypothesis.deviance(tables.mean(0))), hypothesis.deviance(tables), k)


def d4_statistic(stacked: float, each: Array, k: int) -> Statistic:
    """Give D4 from likelihood ratio statistics on k degrees of freedom.

    `stacked` is the statistic of the m stacked imputations, divided by m; `each` has their own.

    Notes
    -----
    With d̂ = `stacked` and r the `relative_increase`::

        D4 = d̂ / (k (1 + r))    ~ F on k and k (m − 1) (1 + 1/r)²

    References
    ----------
    Chan and Meng (2022). Multiple improvements of multiple imputation likelihood ratio tests.
    Statistica Sinica 32.
    """
    increase = relative_increase(stacked, each, k)
    df = k * (len(each) - 1) * (1 + 1 / increase) ** 2 if increase else math.inf
    return Statistic("Pooled likelihood ratio test (D4)", stacked / (k * (1 + increase)), k, df)


def relative_increase(pooled: float, each: Array, k: int) -> float:
    """Estimate the relative increase in variance due to missing data, for D3 and D4.

    It is r = (m + 1) (mean(`each`) − `pooled`) / (k (m − 1)), but at least 0, where `each` has the
    imputations' own likelihood ratio statistics.
    """
    m, mean = len(each), float(each.mean())
    gap = mean - pooled
    # Two likelihood ratios whose relative difference is below 1e-10 are equal but for rounding.
    return (m + 1) / (k * (m - 1)) * gap if gap > 1e-10 * (1 + mean) else 0.0


_NAME = "Pooled score test"


def pooled_score(table: PooledTable, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Run a pooled score test that gives each contrast its own fraction of missing information.

    D1 to D4 assume that these fractions are equal.

    Notes
    -----
    Let z hold the k contrasts of the mean table, scaled so that z'z is X². Let B be their
    covariance between the m imputations, after each cell's deviation from its mean count n is
    multiplied by √((e + ½) / (n + ½)), where e is the count that the null expects. Then::

        T² = z' (I + (1 + 1/m) B)⁻¹ z

    It is referred to Hotelling's distribution, T² (ν − k + 1) / (k ν) ~ F on k and ν − k + 1. Here
    ν = (m − 1) k (k + 1) / (Σ λ² + (Σ λ)²), where λ = r / (1 + r) for the eigenvalues r of
    (1 + 1/m) B: the degrees of freedom of a Wishart matrix that varies as much as the total
    covariance. This test is ours, and rests on the simulations in ``benchmarks/calibration``.

    References
    ----------
    Krishnamoorthy and Yu (2004). Modified Nel and Van der Merwe test for the multivariate
    Behrens-Fisher problem. Statistics and Probability Letters 66.
    """
    tables, m, _ = hypothesis.completed_margins(table.completed)
    mean = tables.mean(0)
    null = hypothesis.null.m_step(mean)
    contrasts = hypothesis.tested_contrasts(null) / math.sqrt(table.nobs)
    # A cell's variance grows with its count. Taken at the estimate, the test is liberal.
    deviations = (tables - mean) * np.sqrt((null * table.nobs + 0.5) / (mean + 0.5))
    between, axes = np.linalg.eigh(outer(contrasts @ deviations.T) / (m - 1))
    increase, k = (1 + 1 / m) * between * (between > NEGLIGIBLE), len(contrasts)
    value = ((contrasts @ mean @ axes) ** 2 / (1 + increase)).sum() / k
    lost = increase / (1 + increase)
    if not lost.any():
        return Statistic(_NAME, value, k, math.inf)
    wishart = (m - 1) * k * (k + 1) / (lost @ lost + lost.sum() ** 2)
    df = wishart - k + 1
    if df < 1:
        raise InferenceError(
            f"{m} imputations are too few for the score test of {k} contrasts. Raise m=, "
            "or use method='D4'."
        )
    return Statistic(_NAME, value * df / wishart, k, df)


def d4_of_terms(nested: NestedRegressions) -> Statistic:
    """Run D4, from the likelihood ratio of the stacked imputations (Chan and Meng 2022)."""
    stacked = partial(stacked_rows, [sample.rows.fit for sample in nested.distribution.samples])
    maxima = (
        fit_regression(each, stacked, nested.stopping) for each in (nested.larger, nested.null)
    )
    pooled = likelihood_ratio_of(*maxima)
    ratios = np.array(list(map(nested.ratio, nested.distribution.samples)))
    return d4_statistic(pooled, ratios, len(nested.constraints))


def pooled_default(table: PooledTable, hypothesis: NestedHypothesis) -> str:
    """Choose the pooled score test for a small table with enough imputations, and otherwise D4.

    Neither holds its level with many sparse cells, whose imputations rest on the prior and on a few
    units each; nor on one side, with one. The observed counts are then tested, or if they cannot
    be, the user is warned.
    """
    tables, m, k = hypothesis.completed_margins(table.completed)
    delicate = k > FEW_CONTRASTS or hypothesis.orientation is not None
    smallest = fewest_expected(table, hypothesis) if hypothesis.alternative.saturated else math.inf
    if not delicate and k == 1 and smallest < 1:
        warn_of_cell(smallest, "Test with MLEEM, which resamples such a table")
    elif delicate and smallest < SPARSE:
        if can_resample_observed(table):
            return "pearson_bootstrap"
        warn_of_cell(smallest, "Merge sparse levels, or test with MLEEM and no auxiliary=")
    # The pooled score test needs 5 imputations to a contrast to estimate their covariance.
    enough = m > 5 * k and tables.shape[1] <= QUICK_CELLS
    return "score" if enough else "D4"


class PooledTests(FamilyOfTests):
    """The tests of imputed tables, which leave out what only the prior has filled in."""

    def run(self, table: Table, hypothesis: NestedHypothesis, options: Options) -> HypothesisTest:
        """Test a hypothesis by the method that the user wants."""
        if isinstance(table, PooledTable):
            table, hypothesis = table.informing(hypothesis)
        return super().run(table, hypothesis, options)


_ALIASES = {"wald": "D1", "lrt": "D4", "pearson": "D2"}
POOLED_TESTS = PooledTests(
    {"D1": wald, "D2": d2, "D3": d3, "D4": d4, "score": pooled_score, **OF_OBSERVED},
    pooled_default,
    _ALIASES,
)
POOLED_SURVEY_TESTS = PooledTests({"D1": wald, **DESIGN_BASED}, survey_default, {"wald": "D1"})


_AS_D1 = {"wald": "D1", "pearson": "D1"}
POOLED_TERMS = TermTests({"D1": term_tests.wald, "D4": d4_of_terms}, "D1", {**_AS_D1, "lrt": "D4"})
POOLED_SURVEY_TERMS = TermTests({"D1": term_tests.wald}, "D1", {**_AS_D1, "lrt": "D1"})
