"""Tests of missing completely at random: Fuchs's (1982), Little's (1988), and a quick screen."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from incomplete_ct.data.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.reading import require_whole
from incomplete_ct.data.source import Data, Source
from incomplete_ct.exceptions import DataError, DesignError, InferenceError
from incomplete_ct.inference.statistic import HypothesisTest, Options, Resampled, Statistic
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import Array, Axes, group_rows, keep_axes, ratio, row_keys
from incomplete_ct.kernel.checks import as_names, check_choice
from incomplete_ct.kernel.linalg import inverse_root, outer
from incomplete_ct.kernel.public import not_taken, public, refusing
from incomplete_ct.kernel.replication import draw_counts
from incomplete_ct.kernel.types import (
    Coarsened,
    Counts,
    Labels,
    Levels,
    Names,
    Seed,
    StructuralZeros,
)
from incomplete_ct.kernel.views import Grouping, Margin
from incomplete_ct.kernel.wording import in_words, p_clause
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.information import identified_dimension
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.likelihood.response_patterns import all_patterns, counts_among, response_sets
from incomplete_ct.likelihood.solver import MaximumLikelihood, loose_tolerance
from incomplete_ct.measures.resampling import BOOTSTRAPS, resample
from incomplete_ct.measures.sparseness import warn_sparse

McarMethod = Literal["lrt", "pearson", "bootstrap", "little"]
_NO_DESIGN = DesignError(
    "mcar_test cannot honour a survey design. Test an indicator of missingness with "
    "CompleteCase and design=."
)


@public
@refusing("coarsened", design=_NO_DESIGN, **not_taken("mcar_test", "auxiliary", "missing"))
def mcar_test(
    data: Data,
    variables: Names = None,
    *,
    given: Names = None,
    method: McarMethod | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    structural_zeros: StructuralZeros = None,
    coarsened: Coarsened = None,
) -> HypothesisTest:
    """Test that data are missing completely at random, against missing at random.

    No test can tell missing at random from not at random.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data.
    variables : list, optional
        Column names; by default every column that no other argument names.
    given : str or list of str, optional
        Fully observed strata, between which the rates of missingness may differ.
    method : {None, "lrt", "pearson", "little", "bootstrap"}, optional
        By default the likelihood ratio test if every pattern expects five units, and otherwise
        Little's test, which compares one-way margins alone. The bootstrap is of G².
    alpha, n_resamples, rng, progress : optional
        As in `Results.test_independence`.
    freq_weights, missing_values, levels, ignore_case, structural_zeros : optional
        As in `MLEEM`.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> test = ict.mcar_test(ict.datasets.load_little_rubin())
    >>> test.df, bool(test.pvalue < 0.001)
    (2, True)
    """
    check_choice(method, McarMethod, "method", optional=True)
    how = Options(None, alpha, "probability", n_resamples, rng, progress)
    strata = as_names(given, "given")
    options = replace(DataOptions.among(locals()), auxiliary=strata)
    others = [name for name in as_names(variables, "variables") if name not in strata]
    named = None if variables is None else others
    formula, read = read_arguments(Caller("mcar_test"), Accepts(), Source(data), named, options)
    patterns, size = read.patterns, len(formula.names)
    if patterns.coarsened:
        raise DataError(
            "Coarsening depends on the answer by its nature, so MCAR cannot be tested. Leave out "
            "coarsened=."
        )
    if not patterns.exact[:, size:].all():
        raise DataError(
            "The strata in given= must have no missing values. Move such a column to variables=."
        )
    table = McarTable(patterns, read.support, tuple(range(size, len(patterns.variables))))
    chosen = method or mcar_default(table.fewest_expected)
    statistic = table.statistic(chosen)
    if statistic.df <= 0:
        raise InferenceError(
            "There is nothing to compare: MCAR can be tested only if some variable is observed "
            "both with a second one and without it."
        )
    if method == "bootstrap":
        require_whole(patterns, "The bootstrap")
        draw, width = table.sampler(how.generator())
        draws = resample(draw, n_resamples or BOOTSTRAPS, width, how)
        resampled = f"{statistic.name}, parametric bootstrap"
        statistic = Resampled(resampled, statistic.value, statistic.df, draws=draws)
    elif chosen != "little" and table.fewest_expected < 1:
        warn_sparse("Some patterns expect less than one unit", "Leave out method=")
    words = f"{in_words(formula.names)} are missing completely at random"
    within = f" given {in_words(strata)}" if strata else ""
    return statistic.conclude(chosen, words + within, how)


# A summary tests MCAR unasked in tables of up to this many cells.
_NOTED_CELLS = 2_000
# The most possible patterns that are listed to judge how sparse they are.
_LISTED_PATTERNS = 2**20


class McarTable:
    """The observed and expected counts of the patterns, for the test of MCAR within `strata`.

    Notes
    -----
    If just the variables s are observed in N_s units, MCAR expects e_p = N_s (A θ)_p in each
    pattern p of that set, where θ is the maximum-likelihood table. The statistics are::

        G² = 2 Σ n_p log(n_p / e_p)        X² = Σ (n_p − e_p)² / e_p

    With strata, N_s and θ are taken within each.

    References
    ----------
    Fuchs (1982). Maximum likelihood estimation and model selection in contingency tables with
    missing data. Journal of the American Statistical Association 77.
    """

    def __init__(self, patterns: PatternCounts, support: Array, strata: Axes = ()) -> None:
        read = patterns.allocation
        # Units of which only the stratum is observed fit any table.
        informative = np.delete(read.observed, strata, axis=1).any(1)
        allocation = Allocation(read.masks, read.codes[informative])
        self.allocation, self.counts, self.strata = allocation, patterns.counts[informative], strata
        self.solver = MaximumLikelihood(allocation, saturated(read.shape, support))
        self.theta = self.solver.solve(self.counts[None]).theta[0]

    def _expected(self, allocation: Allocation, counts: Array, theta: Array) -> Array:
        """Give the count that MCAR expects in each pattern."""
        stratum, group = self._groups(allocation)
        chance = allocation.forward(theta)
        mass = keep_axes(theta.reshape(-1, *allocation.shape), self.strata, len(allocation.shape))
        share = mass.reshape(*theta.shape[:-1], -1)[..., stratum]
        return group.pull(group.take(counts)) * ratio(chance, share)

    def _groups(self, allocation: Allocation) -> tuple[Array, Grouping]:
        """Give each pattern's stratum, and group the patterns by stratum and observed set."""
        stratum = np.zeros(allocation.n_patterns, np.int64)
        for axis in self.strata:
            stratum = stratum * allocation.shape[axis] + allocation.codes[:, axis]
        keys = np.column_stack([stratum, response_sets(allocation)[1]])
        example, kind = group_rows(keys)
        return stratum, Grouping(kind, len(example))

    def value(self, pearson: bool, allocation: Allocation, counts: Array, theta: Array) -> Array:
        """Give G² or X²; patterns that are not listed have a count of zero."""
        relative = np.where(counts > 0, ratio(counts, self._expected(allocation, counts, theta)), 1)
        return (counts * (relative - 1 if pearson else 2 * np.log(relative))).sum(-1)

    @property
    def df(self) -> int:
        """The free counts in the observed sets of variables, less the parameters they identify."""
        allocation, shape = self.allocation, self.allocation.shape
        stratum, group = self._groups(allocation)
        cells = self._cells_seen()
        free = 0
        for pattern in np.unique(group.group, return_index=True)[1]:
            observed = np.flatnonzero(allocation.observed[pattern]).tolist()
            possible = keep_axes(cells, observed, len(shape)) > 0
            free += int(keep_axes(possible, self.strata, len(shape)).ravel()[stratum[pattern]]) - 1
        model = self.solver.model
        parameters = identified_dimension(
            allocation, self.counts, model, cells.ravel(), self.strata
        )
        return free - (parameters - (len(np.unique(stratum)) - 1))

    def _cells_seen(self) -> Array:
        """Mark the possible cells, leaving out the levels that are never observed in a stratum."""
        allocation, shape = self.allocation, self.allocation.shape
        cells = self.solver.model.support.reshape(shape).copy()
        for axis in set(range(len(shape))) - set(self.strata):
            axes = sorted([*self.strata, axis])
            seen = np.zeros([size if v in axes else 1 for v, size in enumerate(shape)], bool)
            codes = allocation.codes[allocation.observed[:, axis]]
            seen[tuple(codes[:, v] if v in axes else 0 for v in range(len(shape)))] = True
            cells &= seen
        return cells

    def statistic(self, method: str) -> Statistic:
        """Give the test "little", "pearson" or "lrt", with its chi-square reference."""
        if method == "little":
            return little(self.allocation, self.counts, self.theta, self.strata)
        pearson = method == "pearson"
        value = float(self.value(pearson, self.allocation, self.counts, self.theta))
        return Statistic(
            f"{'Pearson' if pearson else 'Likelihood ratio'} test of MCAR", value, self.df
        )

    @cached_property
    def fewest_expected(self) -> float:
        """The least count that MCAR expects in a pattern; or the mean, if they are too many."""
        allocation = self.allocation
        sets = response_sets(allocation)[0]
        possible = sum(
            math.prod(itertools.compress(allocation.shape, observed)) for observed in sets
        )
        if possible > np.clip(self.counts.sum(), _NOTED_CELLS, _LISTED_PATTERNS):
            return float(self.counts.sum() / possible)
        full, expected = self._all_expected()
        counted = (full.forward(self._cells_seen().ravel() * 1.0) > 0) & (expected > 0)
        return float(expected[counted].min())

    def _all_expected(self) -> tuple[Allocation, Array]:
        """Give every pattern of the sets of variables that occur, and its expected count."""
        allocation = self.allocation
        full = all_patterns(allocation, response_sets(allocation)[0])[0]
        return full, self._expected(full, counts_among(full, allocation, self.counts), self.theta)

    def sampler(self, rng: np.random.Generator) -> tuple[Callable[[int], Array], int]:
        """Give the function that draws values of G² under MCAR, and the `width` for `resample`."""
        full, expected = self._all_expected()
        share = self.counts @ self.allocation.complete / self.counts.sum()
        solver = replace(self.solver.loosened(full), tol=loose_tolerance(share))

        def draw(size: int) -> Array:
            drawn = draw_counts(expected, size, rng)
            return self.value(False, full, drawn, solver.solve(drawn).theta)

        return draw, full.cost


def mcar_notes(patterns: PatternCounts, support: Array, instead: str) -> list[str]:
    """If the data reject MCAR, give a summary's note that recommends the estimator `instead`."""
    if len(support) > _NOTED_CELLS or patterns.coarsened:
        return []
    table = McarTable(patterns, support)
    test = table.statistic(mcar_default(table.fewest_expected))
    if not test.df or test.pvalue >= SCREENING_LEVEL:
        return []
    return [
        f"The data reject the MCAR that this estimator assumes (chi-square {test.value:.1f} on "
        f"{test.df:.3g} df, {p_clause(test.pvalue)}). {instead} assumes only MAR."
    ]


def mcar_default(fewest_expected: float) -> str:
    """Choose the likelihood ratio test of MCAR if no pattern is sparse, and otherwise Little's."""
    return "lrt" if fewest_expected >= SPARSE else "little"


# A level's indicator is taken not to vary, beyond the others, below this variance.
_CONSTANT = 1e-6


class _Stratum(NamedTuple):
    """One stratum's statistic, its degrees of freedom, and its variance less twice those."""

    value: float
    df: int
    excess: float


def little(allocation: Allocation, counts: Array, theta: Array, strata: Axes) -> Statistic:
    """Test whether the units with each set of variables observed have the same one-way margins.

    `theta` is the maximum-likelihood table, and `strata` are its last axes.

    Notes
    -----
    Let y hold the indicators of every variable's levels, with the covariance Σ under θ. If just
    the variables s are observed in n_s units, which have the mean ȳ_s::

        d² = min over μ of Σ_s n_s (ȳ_s − μ_s)' Σ_s⁻¹ (ȳ_s − μ_s)

    This is Little's statistic. Times (n − 1) / n, its mean is its degrees of freedom k even if a
    set has one unit. Its variance is 2 k + Σ_s (1 − n_s / n)² κ_s / n_s, where κ_s is Mardia's
    excess kurtosis of y_s, and a scaled chi-square with that mean and variance is the reference.
    Strata add up.

    References
    ----------
    Little (1988b). A test of missing completely at random for multivariate data with missing
    values. Journal of the American Statistical Association 83.

    Mardia (1970). Measures of multivariate skewness and kurtosis with applications. Biometrika 57.
    """
    size = len(allocation.shape) - len(strata)
    shape, codes = allocation.shape[:size], allocation.codes
    tables = theta.reshape(*shape, -1)
    stratum = row_keys([np.zeros(len(codes), int), *codes.T[size:]], [1, *allocation.shape[size:]])[
        0
    ]
    parts = [
        _in_stratum(tables[..., number], codes[stratum == number, :size], counts[stratum == number])
        for number in np.unique(stratum)
    ]
    value, df, excess = np.sum(parts, 0)
    # The variance of the statistic is taken as at least 50% of a chi-square variable's.
    inflation = max(1 + excess / (2 * max(df, 1)), 0.5)
    return Statistic("Little's test of MCAR", value / inflation, df / inflation)


def _in_stratum(table: Array, codes: Array, counts: Array) -> _Stratum:
    """Compare the sets of variables that are observed in one stratum; `table` is its estimate."""
    mean, cov = _moments(table / table.sum())
    variable = np.repeat(np.arange(table.ndim), table.shape)
    level = np.concatenate([np.arange(size) for size in table.shape])
    deviations, observed = (codes[:, variable] == level) - mean, codes < table.shape
    example, kind = group_rows(observed, [2] * table.ndim)
    value, df, excess, nobs = 0.0, 0, 0.0, counts.sum()
    score, information = np.zeros(len(mean)), np.zeros(cov.shape)
    for number, variables in enumerate(observed[example]):
        kept, units = variables[variable], counts[kind == number].sum()
        whiten = inverse_root(cov[np.ix_(kept, kept)], _CONSTANT, scale=False)[0]
        rows = observed[:, variables].all(1)  # these have the set's variables, and perhaps others
        whitened, rank = deviations[np.ix_(rows, kept)] @ whiten, whiten.shape[1]
        total, loadings = (counts * (kind == number))[rows] @ whitened, cov[:, kept] @ whiten
        value, df = value + total @ total / units, df + rank
        score, information = score + loadings @ total, information + units * outer(loadings)
        squares = (whitened**2).sum(1)
        first, second = (np.average(squares**power, weights=counts[rows]) for power in (1, 2))
        kurtosis = rank**2 * ratio(second, first**2) - rank * (rank + 2)
        excess += (1 - units / nobs) ** 2 * kurtosis / units
    moves = inverse_root(cov, _CONSTANT, scale=False)[0]
    root = moves @ inverse_root(moves.T @ information @ moves)[0]
    value, df = value - ((score @ root) ** 2).sum(), df - root.shape[1]
    return _Stratum(value * max(nobs - 1, nobs / 2) / nobs, df, excess) if df else _Stratum(0, 0, 0)


def _moments(table: Array) -> tuple[Array, Array]:
    """Give the mean and the covariance of the indicators of a table's levels."""
    axes = tuple(range(table.ndim))
    margins = [Margin(table.shape, (v,)).take(table.ravel()) for v in axes]
    blocks = {(v, v): np.diag(margins[v]) for v in axes}
    for pair in itertools.combinations(axes, 2):
        view = Margin(table.shape, pair)
        blocks[pair] = view.take(table.ravel()).reshape(view.sizes)
        blocks[pair[::-1]] = blocks[pair].T
    mean = np.concatenate(margins)
    return mean, np.block([[blocks[a, b] for b in axes] for a in axes]) - np.outer(mean, mean)


# The level at which a check of what an estimator presumes is reported.
SCREENING_LEVEL = 0.05


def _kinds(*blocks: Array) -> Array:
    """Number the distinct rows of some blocks of columns, and give each row's number."""
    codes = np.hstack(blocks).astype(np.int64)
    return group_rows(codes)[1]


def association(
    first: Array, second: Array, counts: Array, strata: Array | None = None
) -> Statistic:
    """Give Pearson's X² for the independence of two sets of columns, summed over strata.

    `first`, `second` and `strata` hold codes, with a row for each entry of `counts`.

    Notes
    -----
    X² = Σ (n − e)² / e = Σ n (n / e − 1), so the empty cells need not be listed.

    References
    ----------
    Agresti (2013). Categorical Data Analysis, 3rd edition, section 3.2.
    """
    seen = counts > 0
    if not seen.any():
        return Statistic("", 0.0, 1)
    constant = np.zeros((len(counts), 1))
    within = (constant if strata is None else np.hstack([constant, strata]))[seen]
    first, second, counts = first[seen], second[seen], counts[seen]
    blocks = [[within], [within, first], [within, second], [within, first, second]]
    stratum, row, column, _ = kinds = [_kinds(*block) for block in blocks]
    total, by_row, by_column, by_cell = (np.bincount(kind, counts)[kind] for kind in kinds)
    value = counts @ (by_cell * total / (by_row * by_column) - 1)
    examples = (np.unique(kind, return_index=True)[1] for kind in (row, column))
    rows, columns = (np.bincount(stratum[example]) for example in examples)
    return Statistic("", float(value), max(int((rows - 1) @ (columns - 1)), 1))
