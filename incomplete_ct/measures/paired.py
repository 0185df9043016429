"""Tests of paired variables: McNemar, Bowker, Stuart-Maxwell and Bhapkar."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from incomplete_ct.data.scales import aligned
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import Estimand, check_size
from incomplete_ct.inference.pseudo_counts import less_significant
from incomplete_ct.inference.statistic import HypothesisTest, Options, Statistic, needs_one_df
from incomplete_ct.inference.table import SPARSE, Distribution, Table, pseudo_counts_would_swamp
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array, cell_codes, ratio
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.types import SymmetryMethod, TextbookMethod
from incomplete_ct.kernel.views import leading
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.measures.pearson_bootstrap import SymmetricNull
from incomplete_ct.measures.rao_scott import rao_scott_statistic
from incomplete_ct.measures.sparseness import warn_sparse
from incomplete_ct.measures.textbook import (
    Guard,
    Sides,
    corrected_test,
    resampled_if_sparse,
    sides_of,
)
from incomplete_ct.measures.wald import adjusted_for_few_clusters

# With fewer complete discordant units on one side, the two tails of a statistic differ.
_UNITS_EACH_WAY = 10
# So they do in a two-sided test, if one side's units are complete so many times as often.
_UNEVEN = 1.5


def mcnemar_bowker(
    distribution: Distribution, a: Hashable, b: Hashable, options: Options
) -> HypothesisTest:
    """Test the symmetry of a square table: McNemar's test if it is 2 x 2, and otherwise Bowker's.

    Notes
    -----
    The statistic is Σ_{i<j} (n_ij − n_ji)² / (n_ij + n_ji), with a degree of freedom for each pair
    that has a unit.

    References
    ----------
    McNemar (1947). Note on the sampling error of the difference between correlated proportions or
    percentages. Psychometrika 12.

    Bowker (1948). A test for symmetry in contingency tables. Journal of the American Statistical
    Association 43.
    """
    layout = TwoWay.paired(distribution, a, b)
    table, size = layout.table, len(layout.used[0])
    first, second = np.divmod(np.arange(size**2), size)
    pair = np.minimum(first, second) * size + np.maximum(first, second)
    small = table.theta
    seen = np.unique(pair[(first != second) & (small > 0)])
    if not len(seen):
        raise _no_discordant_units()
    words = f"the table of {layout.names} is symmetric"
    check_choice(options.method, SymmetryMethod, "method", optional=True)
    if options.one_sided and len(seen) > 1:
        raise needs_one_df(len(seen))

    def contrasts(pairs: Array) -> Array:
        check_size(len(pairs), len(small))
        return (pair == pairs[:, None]) * np.sign(second - first) * 1.0

    sides = sides_of(contrasts(seen[:1]), table, options)
    is_skewed = _is_skewed(table, sides) or (size == 2 and _is_unevenly_observed(table))
    if options.method == "exact" or (options.method is None and is_skewed):
        if len(seen) > 1:
            raise InferenceError(
                f"McNemar's exact test needs two levels, and {layout.names} have {size}. Leave "
                "out method=, which resamples a sparse table."
            )
        exact = less_significant(partial(mcnemar_exact, small, contrasts(seen)), table)
        return exact.conclude("exact", words, options, sides.direction)
    if resampled := resampled_if_sparse(table, SymmetricNull(size), words, options, sides):
        return resampled
    matrix = contrasts(seen)
    value = table.nobs * ((matrix @ small) ** 2 / (np.abs(matrix) @ small)).sum()
    textbook = Statistic("McNemar's test" if size == 2 else "Bowker's test", value, len(seen))
    estimand = Estimand.linear(layout.view, matrix)
    return corrected_test(table, estimand, textbook, words, options, sides.direction)


def marginal_homogeneity(
    distribution: Distribution, names: tuple[Any, ...], options: Options
) -> HypothesisTest:
    """Test that paired variables have the same marginal distribution.

    Notes
    -----
    With d the differences between the margins, the statistic is n d' V⁻¹ d. Stuart and Maxwell take
    the covariance V of one unit's differences under the null, where their mean is zero. Bhapkar's
    test, which is ``method="wald"``, takes it at the estimate.

    References
    ----------
    Stuart (1955). A test for homogeneity of the marginal distributions in a two-way classification.
    Biometrika 42.

    Bhapkar (1966). A note on the equivalence of two test criteria for hypotheses in categorical
    data. Journal of the American Statistical Association 61.
    """
    check_choice(options.method, TextbookMethod, "method", optional=True)
    groups = [distribution.axes(name, "test_homogeneity") for name in names]
    table = distribution.table_of(*groups) if groups else distribution.whole
    view = leading(table.model.shape)
    if len(view.axes) < 2:
        raise OptionError("test_homogeneity compares two or more variables. Name at least two.")
    variables, small = table.variables, table.theta
    union, positions = aligned(variables)
    check_size(len(union.levels) * len(variables), len(small))
    codes, levels = cell_codes(np.arange(len(small)), view.sizes), np.arange(len(union.levels))
    is_level = [
        places[code] == levels[:, None] for places, code in zip(positions, codes.T, strict=True)
    ]
    matrix = np.vstack([one * 1.0 - other for one, other in itertools.pairwise(is_level)])
    # Only the contrasts that some discordant unit bears on can be tested.
    matrix = inverse_root((matrix * small) @ matrix.T)[0].T @ matrix
    if not len(matrix):
        raise _no_discordant_units()
    value = table.nobs * ((matrix @ small) ** 2).sum()
    textbook = Statistic("Stuart-Maxwell test", value, len(matrix))
    words = f"{in_words(v.name for v in variables)} have the same distribution"
    guard: Guard = less_significant
    if options.method == "wald" and pseudo_counts_would_swamp(table):
        guard = partial(_as_hotelling, discordant=np.any(matrix, 0))
    estimand, sides = Estimand.linear(view, matrix), sides_of(matrix, table, options)
    if _is_skewed(table, sides):
        warn_sparse("Few complete units are discordant one way", "Use test_symmetry()")
    return corrected_test(table, estimand, textbook, words, options, sides.direction, guard)


def _is_skewed(table: Table, sides: Sides) -> bool:
    """Tell whether a test is one-sided, with too few units each way for a tail of the normal."""
    if sides.orientation is None:
        return False
    ways = np.sign(sides.orientation.contrast) == [[-1], [1]]
    return bool((ways @ table.complete_units).min() < _UNITS_EACH_WAY)


def _is_unevenly_observed(table: Table) -> bool:
    """Tell whether a 2 x 2 table's few discordant pairs are complete far more often one way.

    The variance is then mostly that of the worse observed cell, and is too small when it is low.
    """
    complete, theta = table.complete_units[1:3], table.theta[1:3]
    if table.observed is None or np.isclose(table.complete_units.sum(), table.observed.units.sum()):
        return False
    shares = ratio(complete, theta)
    return bool(complete.min() < _UNITS_EACH_WAY and shares.max() > _UNEVEN * shares.min())


def _as_hotelling(test: Callable[[Table], Statistic], table: Table, discordant: Array) -> Statistic:
    """Allow for the noise in a covariance from the few complete units in `discordant` cells."""
    found, observed = test(table), table.observed
    thin = table.fewest_complete < SPARSE
    if observed is None or observed.surveyed or observed.complete_share == 1 or not thin:
        return found
    units = max(float(table.complete_units @ discordant), found.df)
    value = found.value / found.df if found.df_denom is None else found.value
    return adjusted_for_few_clusters(
        replace(found, value=value, df_denom=min(found.df_denom or units, units))
    )


def _no_discordant_units() -> InferenceError:
    return InferenceError(
        "The variables agree wherever both are observed, so there is no difference to "
        "test. Report the agreement, as with kappa()."
    )


def mcnemar_exact(theta: Array, contrast: Array, table: Table) -> Statistic:
    """Test that two discordant cells of θ are equally likely, by the binomial distribution.

    The one row of `contrast` has 1 and -1 at those cells, and `table` gives their design effect.

    Notes
    -----
    If the cells have b and c units, the larger is referred to the binomial of b + c trials with
    the chance ½. With missing values or a design, b and c are the estimated counts over the design
    effect of b − c, so the test is exact for complete data alone.

    References
    ----------
    McNemar (1947). Note on the sampling error of the difference between correlated proportions or
    percentages. Psychometrika 12.

    Korn and Graubard (1998). Confidence intervals for proportions with small expected number of
    positive counts estimated from survey data. Survey Methodology 24.
    """
    estimand = Estimand.linear(leading(table.model.shape), contrast)
    # A statistic of n is corrected to the effective number of units.
    unit = Statistic("McNemar's exact test", table.nobs, 1)
    effective = rao_scott_statistic(table, estimand, unit)
    counts = theta[contrast[0] != 0] * effective.value
    name = unit.name + ", on the effective number of pairs" * (effective is not unit)
    return _Binomial(name, float(counts.max()), 1, effective.df_denom, pairs=float(counts.sum()))


@dataclass(frozen=True, kw_only=True)
class _Binomial(Statistic):
    """A count among some `pairs`, each of which has the chance ½; the test has one or two `tails`.

    With `df_denom`, the tail's normal quantile is referred to t.
    """

    pairs: float
    tails: int = 2

    @property
    def pvalue(self) -> float:
        rest = self.pairs - self.value
        tail = special.betainc(self.value, rest + 1, 0.5) if self.value > 0 else 1.0
        if self._is_f:
            tail = special.stdtr(self.df_denom, special.ndtri(tail))
        return min(self.tails * float(tail), 1.0)

    def _critical_value(self, alpha: float) -> float:
        from scipy.optimize import brentq

        def excess(count: float) -> float:
            return replace(self, value=count).pvalue - alpha

        return math.inf if excess(self.pairs) > 0 else float(brentq(excess, 0, self.pairs))

    def _one_sided(self, sign: float, side: int) -> Statistic:
        count = self.value if sign * side > 0 else self.pairs - self.value
        return replace(self, value=count, tails=1)

    def _reported(self, value: float, side: int) -> float:
        return float(value if side > 0 else self.pairs - value)
