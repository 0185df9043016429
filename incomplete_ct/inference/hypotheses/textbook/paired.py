"""Tests of paired variables: McNemar, Bowker, Stuart-Maxwell and Bhapkar."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct._checks import check_choice, in_words
from incomplete_ct._typing import SymmetryMethod, TextbookMethod
from incomplete_ct.core.arrays import Array, cell_codes
from incomplete_ct.core.linalg.cholesky import inverse_root
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.hypotheses.sparse.nulls import SymmetricNull
from incomplete_ct.inference.hypotheses.statistic import (
    HypothesisTest,
    Options,
    Statistic,
    needs_one_df,
)
from incomplete_ct.inference.hypotheses.textbook.correction import (
    Guard,
    Sides,
    corrected_test,
    resampled_if_sparse,
    sides_of,
)
from incomplete_ct.inference.hypotheses.textbook.mcnemar_exact import mcnemar_exact
from incomplete_ct.inference.hypotheses.wald import adjusted_for_few_clusters
from incomplete_ct.inference.small_samples.pseudo_counts import (
    SPARSE,
    less_significant,
    pseudo_counts_would_swamp,
)
from incomplete_ct.inference.small_samples.sparseness import warn_sparse
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.scales import aligned
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimand import Estimand, check_size

# With fewer complete discordant units on one side, the two tails of a statistic differ.
_UNITS_EACH_WAY = 10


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
    if options.method == "exact" or (options.method is None and _is_skewed(table, sides)):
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
    shows = [own[code] == levels[:, None] for own, code in zip(positions, codes.T, strict=True)]
    matrix = np.vstack([one * 1.0 - other for one, other in itertools.pairwise(shows)])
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
        "The variables agree in every unit that shows them together, so there is no difference to "
        "test. Report the agreement, as with kappa()."
    )
