"""Fully efficient fractional imputation (Kang 2004)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import describe
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import Array, Shape, cell_codes, group_rows, normalize, subsets
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import Kronecker
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import CovType, Seed
from incomplete_ct.kernel.views import Grouping, View, on_cells
from incomplete_ct.likelihood.allocation import cells_in_use
from incomplete_ct.likelihood.em import squarem
from incomplete_ct.likelihood.information import ObservedInformation, invert_information
from incomplete_ct.likelihood.linearisation import (
    ChainRule,
    Linearisation,
    Map,
    OfCounts,
    centred,
    projected,
    viewed,
)
from incomplete_ct.likelihood.loglinear import LogLinear, MarginalLogLinear, saturated
from incomplete_ct.likelihood.multinomial import Likelihood, Solution
from incomplete_ct.likelihood.solver import Solver
from incomplete_ct.results.estimator import Covariance, StandardEstimator
from incomplete_ct.results.results import Results
from incomplete_ct.tables.bootstrap import bootstrap_of_deviance, corrected_tests
from incomplete_ct.tables.likelihood_ratio import bootstrap_at_maximum
from incomplete_ct.tables.mcar import mcar_notes
from incomplete_ct.tables.problem import (
    TableProblem,
    WorkingTable,
    fit_table,
    log_linear,
    require_complete_cases,
)

_ONE_STEP_TESTS = corrected_tests(bootstrap_of_deviance(mcar=True))
_ITERATED_TESTS = corrected_tests(bootstrap_at_maximum)


@public
class FEFI(StandardEstimator):
    """Fully efficient fractional imputation (Kang 2004).

    Each incomplete unit is spread over the complete cases that agree with it, and the formula
    is fitted to the completed table. Its donors are real units, so its formulas have no numeric
    term.

    Parameters
    ----------
    data, variables, auxiliary, freq_weights, missing_values, levels, ignore_case
        As in `MLEEM`.
    structural_zeros, coarsened, design : optional
        As in `MLEEM`.

    References
    ----------
    Kang (2004). Fully efficient fractional imputation for incomplete contingency tables.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.FEFI(ict.datasets.load_kang()).fit()
    >>> res.completed_table().round(1).tolist()
    [33.0, 26.4, 18.7, 9.9]
    """

    def _batch_problem(self, options: Mapping[str, Any]) -> TableProblem | None:
        """Give the problem that ``fit(**options)`` solves, if `monte_carlo` can batch it."""
        return None if set(options) - {"iterate"} else self._problem(options.get("iterate", False))

    def fit(
        self,
        *,
        iterate: bool = False,
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table.

        Parameters
        ----------
        iterate : bool, default False
            Whether to repeat the allocation until it settles. One step needs data missing
            completely at random; repeated, missing at random is enough.
        cov_type, n_resamples, rng, progress : optional
            As in `MLEEM.fit`.

        Returns
        -------
        Results
        """
        covariance = Covariance(cov_type, n_resamples, rng, progress)
        return Results(fit_table(self._problem(iterate).solve(progress), covariance), self)

    def _problem(self, iterate: bool) -> TableProblem:
        check_choice(iterate, [False, True], "iterate")
        data, patterns = self._data, self._data.patterns
        require_complete_cases(patterns, "FEFI")
        model = log_linear(self._formula, patterns, data.support)
        solver = FractionalImputation(patterns.allocation, model, iterate=iterate)
        check = partial(mcar_notes, patterns, data.support, "fit(iterate=True)")
        return TableProblem(
            estimator="FEFI, iterated" if iterate else "FEFI",
            assumes=self._mar() if iterate else "missing completely at random (MCAR)",
            formula=self._formula,
            data=data,
            working=WorkingTable.of(data, solver),
            solver=solver,
            tests=_ITERATED_TESTS if iterate else _ONE_STEP_TESTS,
            diagnostics=[
                lambda table: orphan_findings(solver, patterns) or thin_donor_findings(data)
            ],
            checks=() if iterate or data.weights.totals else (check,),
        )


def orphan_findings(solver: FractionalImputation, patterns: PatternCounts) -> list[Finding]:
    """Report incomplete units that have no donor, since no complete case agrees with them."""
    orphans = np.flatnonzero(solver.orphans(patterns.counts))
    if not len(orphans):
        return []
    message = (
        f"{len(orphans):,} pattern(s) have no donor, such as "
        f"{describe(patterns.variables, patterns.codes[orphans[0]])}. They borrow from the nearest "
        "complete cases, which may bias the estimate. Merge sparse levels, or use MLEEM."
    )
    return [Finding("no_donor", message)]


def thin_donor_findings(data: Dataset) -> list[Finding]:
    """Check whether auxiliary columns leave many of the units with few donors each."""
    if not data.request.auxiliary:
        return []
    allocation, units = data.patterns.allocation, data.weights.units
    donors = allocation.forward(allocation.complete_table(units))
    thin = units @ ((donors < SPARSE) & ~allocation.complete)
    # Thin donor classes do no harm while at most 5% of all units draw on them.
    if thin <= 0.05 * units.sum():
        return []
    message = (
        f"{thin:,.0f} incomplete units have fewer than {SPARSE} donors each, so standard errors "
        "may be too small. Use fewer auxiliary columns, or MLEEM, which models them."
    )
    return [Finding("few_donors", message)]


# A complete case that differs from a unit in d variables is a donor with weight _NEAR ** d,
# so that in effect only the nearest count.
_NEAR = 1e-12
# A share below this comes from donors further off than the nearest, and is dropped.
_FURTHER = 1e5 * _NEAR


@dataclass(frozen=True)
class FractionalImputation(Solver):
    """Spread each incomplete unit over the complete cases that agree with it.

    A unit that none agrees with is an orphan. It keeps its observed values, and takes the rest from
    the complete cases that differ from it in the fewest variables. With `iterate`, the other
    units are spread again over the completed table until it settles. The model is then fitted
    to the completed table.

    Notes
    -----
    With x the table of complete cases, n the counts of the patterns and A the allocation, the
    completed table is::

        x · A'(n / A x)

    Units with nothing observed are left out, since spreading them would change no proportion.

    References
    ----------
    Kang (2004). Fully efficient fractional imputation for incomplete contingency tables.
    """

    iterate: bool = False

    @cached_property
    def _blur(self) -> Kronecker:
        return Kronecker([np.eye(size) + _NEAR for size in self.allocation.shape])

    def orphans(self, counts: Array) -> Array:
        """Give the counts of the patterns that have no donor."""
        donors = self.allocation.forward(self.allocation.complete_table(counts))
        return counts * (self.used & (donors == 0))

    def _neighbours(self, counts: Array) -> Array:
        """Give each cell's donor weight for orphans: complete counts, discounted by distance."""
        return self._blur.apply(self.allocation.complete_table(counts)) * self.model.support

    def _likelihood(self, counts: Array) -> Likelihood:
        """Allocate the orphans once, as `placed` counts, and leave the other units incomplete."""
        orphans, placed = self.orphans(counts), None
        if orphans.any():
            placed = self.allocation.allocate(orphans, self._neighbours(counts))
            placed *= placed > _FURTHER * orphans.sum(-1, keepdims=True)
        return Likelihood(self.allocation, counts * self.used - orphans, placed)

    def _impute(self, counts: Array) -> Solution:
        """Give the proportions of the completed table, before any model is fitted to it."""
        likelihood = self._likelihood(counts)
        table = normalize(likelihood.e_step(self.allocation.complete_table(counts)))
        if self.iterate:
            m_step = saturated(self.allocation.shape, self.model.support).m_step
            return squarem(likelihood, m_step, table, tol=self.tol, maxiter=self.maxiter)
        return Solution(table, np.ones(len(counts), bool), 1)

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        found = self._impute(counts)
        return found._replace(theta=self.model.m_step(found.theta))

    def _table(self, counts: Array, theta: Array) -> Array:
        return theta if self.model.saturated else self._impute(counts[None]).theta[0]

    def completed(self, counts: Array, theta: Array) -> Array:
        """Give the completed table: the complete counts plus the allocated ones."""
        return self._table(counts, theta) * counts.sum()

    def fractions(self, counts: Array, theta: Array) -> Array:
        """Give the fractional weight of each of `Allocation.entries` within its pattern."""
        allocation, table = self.allocation, self._table(counts, theta)
        patterns = allocation.entries[0]
        fractions = allocation.fractions(table)
        if not self.iterate:
            donated = allocation.fractions(allocation.complete_table(counts))
            fractions = np.where(self.used[..., patterns], donated, fractions)
        orphaned = self.orphans(counts) > 0
        if orphaned.any():
            nearest = allocation.fractions(self._neighbours(counts))
            nearest *= nearest > _FURTHER
            fractions = np.where(orphaned[..., patterns], nearest, fractions)
        return fractions

    def linearisation(self, counts: Array, theta: Array) -> Linearisation:
        """Linearise the estimate θ in the counts, for the delta method."""
        if not counts[self.used & ~self.allocation.complete].any():  # nothing is imputed
            likelihood = Likelihood(self.allocation, counts * self.used)
            return invert_information(likelihood, self.model, theta)
        imputed: Linearisation = _FefiLinearisation.of(self, counts, self._table(counts, theta))
        if isinstance(self.model, LogLinear):
            return projected(imputed, self.model, theta)
        return _margin_only(imputed, self.model, theta)


def _margin_only(imputed: Linearisation, model: MarginalLogLinear, theta: Array) -> Linearisation:
    """Linearise a marginal model's fit with θ(w | v) held fixed, since only v is reported."""
    fitted = projected(viewed(imputed, model.margin), model.inner, model.margin.take(theta))
    return ChainRule(theta, fitted, _Averaging(model, model.conditional(theta)))


@dataclass
class _Averaging:
    """Carries a gradient in θ(v, w) to the margin θ(v), by averaging it over θ(w | v)."""

    model: MarginalLogLinear
    conditional: Array

    def __call__(self, gradient: Array) -> Array:
        return self.model.margin.take(gradient * self.conditional)


@dataclass
class _FefiLinearisation(OfCounts):
    """The derivatives of the completed table in the counts, for the delta method.

    Notes
    -----
    A count acts in two ways. As a recipient, pattern p brings the mean ḡ_p of the centred gradient
    g over its donors, who number d_p. A complete count n_c also changes the share that its cell
    gets of every pattern that it may be in. So one step has the derivatives::

        N ∂/∂n_p = ḡ_p        N ∂/∂n_c = g_c + Σ_p (n_p / d_p) (g_c − ḡ_p)

    Iterated, the table is a fixed point of EM, and the inverse information carries a change
    through to the end.

    References
    ----------
    Kang (2004). Fully efficient fractional imputation for incomplete contingency tables, section 5.
    """

    counts: Array
    theta: Array
    likelihood: Likelihood
    iterate: bool
    orphans: _Orphans | None
    shape: Shape

    @classmethod
    def of(cls, solver: FractionalImputation, counts: Array, theta: Array) -> _FefiLinearisation:
        likelihood, orphans = solver._likelihood(counts), None
        if likelihood.placed is not None:
            neighbours, support = solver._neighbours(counts), solver.model.support
            orphans = _Orphans(solver.orphans(counts), neighbours, support, solver._blur.transpose)
        return cls(counts, theta, likelihood, solver.iterate, orphans, solver.allocation.shape)

    @cached_property
    def fixed_point(self) -> ObservedInformation:
        model = saturated(self.theta.shape, np.ones(len(self.theta), bool))
        return invert_information(self.likelihood, model, self.theta)

    def influence(self, gradient: Array) -> Array:
        allocation, orphans = self.likelihood.allocation, self.orphans
        assert allocation is not None
        if self.iterate:
            response = self.fixed_point.response(gradient)
            influence, by_donor = self.fixed_point.by_pattern(response), np.zeros(response.shape)
        else:
            response = centred(gradient, self.theta) / self.likelihood.total
            donors = allocation.complete_table(self.counts)
            influence, by_donor = allocation.differentiate(response, self.likelihood.counts, donors)
        if orphans is not None:
            by_orphan, by_neighbour = allocation.differentiate(
                response, orphans.counts, orphans.neighbours
            )
            influence += by_orphan
            by_donor += orphans.blur(by_neighbour * orphans.support)
        influence[..., allocation.complete] += allocation.complete_cells.take(by_donor)
        return influence * (self.counts > 0)

    def condensed(self, partition: View) -> tuple[Linearisation, View]:
        assert self.likelihood.allocation is not None
        cells, orphans = cells_in_use(self.likelihood.allocation, self.theta), self.orphans
        if cells is None or (orphans and 2 ** len(self.shape) * len(cells) > len(self.theta)):
            return self, partition
        if orphans is not None:
            neighbours, support = orphans.neighbours[cells], orphans.support[cells]
            orphans = _Orphans(orphans.counts, neighbours, support, _blur_among(cells, self.shape))
        likelihood = self.likelihood.on_cells(cells)
        smaller = replace(self, theta=self.theta[cells], likelihood=likelihood, orphans=orphans)
        return smaller, on_cells(partition, self.theta, cells)


class _Orphans(NamedTuple):
    """The orphans' `counts`, and their donor weights: the `blur` of the complete table."""

    counts: Array
    neighbours: Array
    support: Array
    blur: Map


def _blur_among(cells: Array, shape: Shape) -> Map:
    """Make the blur, which is symmetric, for tables that hold only some `cells`.

    It is the sum, over every set of d variables, of the margin without them times `_NEAR` ** d.
    """
    margins = []
    for dropped in subsets(range(len(shape))):
        codes = cell_codes(cells, shape)
        codes[:, list(dropped)] = 0
        example, group = group_rows(codes, shape)
        margins.append((_NEAR ** len(dropped), Grouping(group, len(example))))
    return lambda table: np.asarray(sum(w * view.pull(view.take(table)) for w, view in margins))
