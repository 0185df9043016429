"""An outcome built from components that may be missing (Olson Hunt 2014, chapter 2)."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from incomplete_ct.data.arguments import DataOptions
from incomplete_ct.data.cells import evaluate
from incomplete_ct.data.counting import RawColumn
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.patterns import Erasure
from incomplete_ct.data.reading import Reading, require_whole
from incomplete_ct.data.source import Data
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.delta_method import Sampling
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import Options, Resampled, Statistic
from incomplete_ct.kernel.arrays import Array, is_whole, merge_rows, normalize, ratio
from incomplete_ct.kernel.checks import as_generator, as_names, check_choice
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import no_design, public, refusing
from incomplete_ct.kernel.types import (
    Coarsened,
    Counts,
    CovType,
    Labels,
    Levels,
    Names,
    Seed,
    StructuralZeros,
)
from incomplete_ct.kernel.views import Grouping, Margin, leading
from incomplete_ct.kernel.wording import listing, p_clause
from incomplete_ct.likelihood.allocation import Allocation, RandomAllocation
from incomplete_ct.likelihood.linearisation import Linearisation
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.likelihood.response_patterns import response_sets
from incomplete_ct.likelihood.solver import Solver
from incomplete_ct.measures.family import CORRECTED, Check, FamilyOfTests, Test
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.resampling import PERMUTATIONS, BatchStatistic, require_units, resample
from incomplete_ct.results.completion import Derived
from incomplete_ct.results.estimator import Covariance, Estimator
from incomplete_ct.results.fit import Units
from incomplete_ct.results.results import Results
from incomplete_ct.tables.bootstrap import SmallSampleRule, bootstrap_of_deviance, can_bootstrap
from incomplete_ct.tables.fefi import FractionalImputation, orphan_findings
from incomplete_ct.tables.fisher_exact import shuffled_tables
from incomplete_ct.tables.likelihood_ratio import bootstrap_at_maximum
from incomplete_ct.tables.mcar import SCREENING_LEVEL, association
from incomplete_ct.tables.problem import (
    TableProblem,
    WorkingTable,
    fit_table,
    require_complete_cases,
)

_NAME = "outcome"
_NO_FORMULA = OptionError(
    "ComplexOutcome has no formula. Call ComplexOutcome(data, components, group=..., outcome=...)."
)
Imputed = Literal["components", "outcome"]
Donors = Literal["fractional", "random"]


@public
class ComplexOutcome(Estimator):
    """Compare groups on an outcome that is built from components (Olson Hunt 2014, chapter 2).

    The table is ``"outcome"`` by the group.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data, with NaN for missing.
    components : list
        The columns that the outcome is a function of.
    group : str
        The column of the groups to compare.
    outcome : callable
        Maps a frame with one column for each component to a Series of outcomes.
    covariates, auxiliary : list, optional
        Columns within whose levels donors are sought. The two names mean the same.
    freq_weights, missing_values, levels, ignore_case, structural_zeros, coarsened : optional
        As in `MLEEM`.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 2.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> model = ict.ComplexOutcome(
    ...     ict.datasets.load_breast_cancer(),
    ...     ["sentinel", "axillary"],
    ...     group="treatment",
    ...     outcome=lambda c: (c.sentinel == "negative") & (c.axillary == "negative"),
    ... )
    >>> model.fit().conditional("outcome", "treatment").params[:, True].round(4).tolist()
    [0.7414, 0.8395]
    """

    @refusing(design=no_design("ComplexOutcome"))
    def __init__(
        self,
        data: Data,
        components: Names,
        *,
        group: Hashable,
        outcome: Callable[[pd.DataFrame], object],
        covariates: Names = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
    ) -> None:
        options = replace(DataOptions.among(locals()), auxiliary=None)
        parts = as_names(components, "components")
        strata = as_names(covariates, "covariates") + as_names(auxiliary, "auxiliary")
        if not callable(outcome):
            raise OptionError(
                "outcome= takes a function of the components, such as "
                "lambda c: (c.a == 'yes') & (c.b == 'yes')."
            )
        self._read(data, _columns(parts, group, strata), options)
        # The counted variables are the components, the group and the covariates, in that order.
        self._group_axis = len(parts)
        self._derived = _derive(outcome, self._data, len(parts))
        self._formula = Formula.saturated([_NAME, self._data.patterns.names[self._group_axis]])

    @classmethod
    @refusing(
        **dict.fromkeys({*inspect.signature(__init__).parameters, "design"} - {"data"}, _NO_FORMULA)
    )
    def from_formula(cls, formula: str, data: Data) -> NoReturn:
        """Refuse any `formula` and `data`, since the table is always the outcome by the group."""
        raise OptionError(*_NO_FORMULA.args)

    def fit(
        self,
        *,
        impute: Imputed = "components",
        method: Donors = "fractional",
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table of the outcome by the group.

        Parameters
        ----------
        impute : {"components", "outcome"}, default "components"
            Impute the missing components from those observed, the group and the covariates; or
            erase the outcome wherever a component is missing, and impute it from the last two.
        method : {"fractional", "random"}, default "fractional"
            Spread each unit over its donors, or draw one, which makes results depend on `rng`.
        cov_type, n_resamples, rng, progress : optional
            As in `MLEEM.fit`; `cov_type` is for the fractional method.

        Returns
        -------
        Results
        """
        check_choice(impute, Imputed, "impute")
        check_choice(method, Donors, "method")
        options = Covariance(cov_type, n_resamples, rng, progress)
        if method == "random" and cov_type is not None:
            raise OptionError("cov_type= is for method='fractional'. Leave out one of the two.")
        return Results(fit_table(self._problem(impute, method, rng).solve(progress), options), self)

    def _problem(self, impute: Imputed, method: Donors, rng: Seed) -> TableProblem:
        data, axis, random = self._data, self._group_axis, method == "random"
        # Under the erasure, a unit that lacks one component lacks them all.
        erasure = Erasure(tuple(range(axis)), keep_complete=True) if impute == "outcome" else None
        working = self._working_table(erasure)
        patterns = working.patterns
        require_complete_cases(patterns, "ComplexOutcome")
        if random:
            require_whole(patterns, "method='random'")
        # One step is right for one pattern of missingness; several need the iteration for MAR.
        iterate = bool(response_sets(patterns.allocation)[0].any(1).sum() > 2 or patterns.coarsened)
        model = saturated(patterns.allocation.shape, data.support)
        solver = FractionalImputation(patterns.allocation, model, iterate=iterate)
        given = patterns.names[axis:] if erasure else patterns.names
        read = data.patterns
        return TableProblem(
            estimator="ComplexOutcome",
            assumes=f"missing at random (MAR), given what is observed of {listing(given)}",
            formula=self._formula,
            data=data,
            working=working,
            solver=solver,
            tests=outcome_tests(axis, random=random, iterate=iterate),
            units=Units.of(read, range(axis + 1), read.counts, read.allocation.informative),
            missingness=erasure,
            draw=partial(draw_donors, rng=rng) if random else None,
            details={"Imputation": f"{method}, of the {impute}"},
            diagnostics=[
                lambda table: orphan_findings(solver, patterns),
                lambda table: self._erasure_findings() if erasure else [],
            ],
        )

    def _working_table(self, erasure: Erasure | None) -> WorkingTable:
        """Map the table of components, group and covariates to that of the outcome by the group."""
        read, axis = self._data.patterns, self._group_axis
        patterns = erasure.apply(read) if erasure else read
        reported = (self._derived.variable, read.variables[axis])
        outcomes, groups = shape_of(reported)
        group = Margin(shape_of(read.variables), (axis,)).pull(np.arange(groups))
        return WorkingTable(
            patterns,
            Weights.of(patterns.counts),
            reported,
            Grouping(self._derived.levels * groups + group, outcomes * groups),
            auxiliary=len(read.variables) - axis - 1,
            pattern_of=erasure.places(read, patterns) if erasure else None,
            hidden=erasure.axes if erasure else (),
            derived=self._derived,
        )

    def _erasure_findings(self) -> list[Finding]:
        """Note if being complete depends on observed components that impute="outcome" ignores."""
        patterns, size = self._data.patterns, self._group_axis
        known = np.flatnonzero(patterns.exact[:, :size].all(0))
        if not len(known):
            return []
        complete = np.all(patterns.exact[:, :size], 1, keepdims=True)
        strata = patterns.codes[:, size:]
        test = association(complete, patterns.codes[:, known], patterns.counts, strata)
        if test.pvalue >= SCREENING_LEVEL:
            return []
        message = (
            f"Whether a unit is complete depends on {listing(patterns.names[v] for v in known)} "
            f"({p_clause(test.pvalue)}), which impute='outcome' ignores, so the estimate may be "
            "biased. Use impute='components'."
        )
        return [Finding("components_ignored", message, "note")]


def _columns(components: list[Hashable], group: Any, covariates: list[Hashable]) -> list[Hashable]:
    """List the columns to read, each of which must have one role."""
    if not components:
        raise OptionError("components is empty. List the columns that the outcome is built from.")
    groups = as_names(group, "group")
    if len(groups) != 1:
        raise OptionError(f"group= takes one column, not {group!r}. Combine several into one.")
    names = [*components, *groups, *covariates]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise OptionError(
            f"Column {repeated[0]!r} is named twice among components, group= and covariates=. "
            "Give each column one role."
        )
    if _NAME in names:
        raise OptionError(f"The composite is itself named {_NAME!r}. Rename that column.")
    return names


def _derive(outcome: Callable[[pd.DataFrame], Any], data: Dataset, n_components: int) -> Derived:
    """Evaluate the outcome on every combination of the components' levels."""
    variables, support = data.patterns.variables, data.support
    components = leading(shape_of(variables), n_components)
    values = pd.Series(evaluate(outcome, variables[:n_components], "outcome="))
    possible = components.take(support) > 0
    occurring = values[possible].tolist()
    if values[possible].nunique() == 1:  # an outcome that no unit had still has a risk
        occurring = [False, True] if values.dtype.kind == "b" else values.tolist()
    variable, _ = Reading().variable(RawColumn(values.rename(_NAME)), occurring, None)
    codes = variable.encode(values.tolist()).astype(np.int64) * possible
    if (codes[possible] == variable.missing).any():
        raise OptionError(
            "outcome= gives a missing value for some levels of the components. Give every "
            "combination an outcome."
        )
    return Derived(variable, components.pull(codes))


@dataclass(frozen=True)
class RandomDonors(Sampling):
    """The variance of a random hot deck, which puts each incomplete unit in one cell.

    `fractions` are the probabilities of the draw, one for each pair of a pattern and a cell (an
    entry of the allocation), and `theta` is the table that was drawn.

    Notes
    -----
    The draw adds to the covariance of the fractional estimate Σ_p n_p (diag(f_p) − f_p f_p') / N²,
    where f_p holds the fractions of pattern p.

    References
    ----------
    Kim and Fuller (2004). Fractional hot deck imputation. Biometrika 91.
    """

    allocation: Allocation
    counts: Array
    fractions: Array
    theta: Array
    independent = False

    def apply(self, estimator: Linearisation) -> Linearisation:
        """Give the linearisation of the drawn table, with the imputation variance added."""
        drawn = super().apply(estimator)
        drawn.theta = self.theta
        return drawn

    def root(self, estimator: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        patterns, cells = self.allocation.entries
        means = gradient @ self.allocation.sparse(self.fractions).T
        spread = np.sqrt(self.counts[patterns] * self.fractions) / self.counts.sum()
        return np.hstack(
            [estimator.root(gradient), (gradient[:, cells] - means[:, patterns]) * spread]
        )


def draw_donors(table: PointFit, rng: Seed) -> tuple[PointFit, Array]:
    """Draw one donor for each incomplete unit (a random hot deck).

    Returns the imputed table and, for each pair of a pattern and a cell, the share of the pattern's
    units that were put in that cell.
    """
    allocation, counts = table.solver.allocation, table.counts
    imputer, fractions = (
        RandomAllocation(allocation, counts),
        table.solver.fractions(counts, table.working),
    )
    drawn = imputer.draw(fractions, as_generator(rng))
    sampling = RandomDonors(allocation, counts, fractions, normalize(imputer.to_table.take(drawn)))
    return replace(table, sampling=sampling), drawn / counts[allocation.entries[0]]


# The p-value of equal response below which a test that presumes it warns; and above which the
# default may presume it, which is high since small samples seldom show a difference.
_UNEQUAL, _ALIKE = 0.01, 0.2


class _Ungrouped(NamedTuple):
    """The patterns pooled over the groups, with their counts; `groups` holds the groups' sizes."""

    codes: Array
    counts: Array
    groups: Array


def outcome_tests(axis: int, *, random: bool, iterate: bool) -> FamilyOfTests:
    """Give the tests of fractional imputation, and the permutation, corrected and naive tests.

    `axis` is the group's place in the working table. If the table is one `random` imputation,
    each resample is too. `iterate` says whether the imputation was iterated to convergence.
    """
    statistic = partial(_imputed_deviance, random=random)
    one_step = replace(bootstrap_of_deviance(mcar=False), statistic=statistic)
    tests: dict[str, Test] = {
        **CORRECTED,
        "bootstrap": bootstrap_at_maximum if iterate else one_step,
        "permutation": partial(permutation, axis=axis, random=random),
        "corrected": partial(corrected, axis=axis, random=random),
        "naive": naive,
    }
    resampled: dict[str, Check] = {
        "permutation": partial(_can_permute, axis=axis),
        "bootstrap": can_bootstrap,
    }
    rule = SmallSampleRule("pearson", resampled, complete_counts=_complete_counts)
    return FamilyOfTests(tests, rule)


def _complete_counts(table: PointFit, margin: Margin) -> Array:
    return margin.take(table.complete_counts())


def _can_permute(table: PointFit, hypothesis: NestedHypothesis, *, axis: int) -> bool:
    """Tell whether permutation may be the default: known groups, whole counts, like response."""
    possible = _has_groups(table, axis) and _same_cells(table, axis) and is_whole(table.counts)
    return possible and _equal_response(table, axis) > _ALIKE


def _imputed_deviance(
    table: PointFit,
    hypothesis: NestedHypothesis,
    full: Allocation,
    rng: np.random.Generator,
    *,
    random: bool,
) -> BatchStatistic:
    """Make the bootstrap's statistic, which imputes each resample and takes its G²."""
    impute = _imputation(table, table.loosened(table.solver, full), rng, random)

    def statistic(counts: Array) -> Array:
        tables = hypothesis.margin.take(impute(counts))
        return hypothesis.signed(hypothesis.deviance(tables), tables)

    return statistic


def _imputation(
    table: PointFit, solver: Solver, rng: np.random.Generator, random: bool
) -> Callable[[Array], Array]:
    """Make the function from a batch of counts to their tables of the outcome by the group."""
    imputer = RandomAllocation(solver.allocation, np.zeros(solver.allocation.n_patterns))

    def impute(counts: Array) -> Array:
        theta = solver.solve(counts).theta
        if not random:
            return table.view.take(theta * table.nobs)
        drawn = imputer.draw(solver.fractions(counts, theta), rng, counts.astype(np.int64))
        return table.view.take(imputer.to_table.take(drawn))

    return impute


def _has_groups(table: PointFit, axis: int) -> bool:
    """Tell whether every unit's group is known."""
    allocation = table.solver.allocation
    return bool((allocation.codes[:, axis] < allocation.shape[axis]).all())


def _same_cells(table: PointFit, axis: int) -> bool:
    """Tell whether every group that occurs has the same possible cells."""
    model = table.solver.model
    by_group = np.moveaxis(model.support.reshape(model.shape), axis, 0).reshape(
        model.shape[axis], -1
    )
    return len(np.unique(by_group[np.any(by_group, 1)], axis=0)) == 1


def _equal_response(table: PointFit, axis: int) -> float:
    """Test that the groups have equal response rates, overall and in strata; give the smaller p."""
    allocation = table.solver.allocation
    always = allocation.observed.all(0) & (np.arange(len(allocation.shape)) != axis)
    columns = allocation.complete[:, None], allocation.codes[:, [axis]]
    overall = association(*columns, table.counts)
    within = association(*columns, table.counts, allocation.codes[:, always])
    return min(overall.pvalue, within.pvalue)


def _pooled(table: PointFit, axis: int, method: str) -> _Ungrouped:
    """Pool the groups, as the null allows, and warn if their response rates differ."""
    if not _has_groups(table, axis):
        raise InferenceError(f"method={method!r} needs every unit's group. Use method='pearson'.")
    if not _same_cells(table, axis):
        raise InferenceError(
            f"method={method!r} takes the groups as exchangeable, and a structural zero holds in "
            "some of them only. Use method='bootstrap' or method='pearson'."
        )
    if _equal_response(table, axis) <= _UNEQUAL:
        message = (
            f"The groups differ in how often they respond, and method={method!r} presumes "
            "that they do not. Use method='pearson'."
        )
        warn(Finding("unequal_response", message))
    allocation = table.solver.allocation
    codes = allocation.codes.copy()
    codes[:, axis] = 0
    groups = np.bincount(allocation.codes[:, axis], table.counts, allocation.shape[axis])
    return _Ungrouped(*merge_rows(codes, allocation.label_shape, table.counts), groups)


def naive(table: PointFit, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Give Pearson's X² of the imputed table as if it were observed, which rejects too often."""
    small = hypothesis.margin.take(table.theta)
    name = "Uncorrected chi-square test (invalid: it takes imputed values as observed)"
    value = float(hypothesis.pearson(small * table.nobs))
    return Statistic(name, value, hypothesis.df(hypothesis.null.m_step(small)))


def corrected(
    table: PointFit, hypothesis: NestedHypothesis, options: Options, *, axis: int, random: bool
) -> Statistic:
    """Allow for the factor by which imputation inflates X² under the null.

    Notes
    -----
    Let stratum s hold the share w_s of the units, with the response rate π_s and the risk p_s among
    its donors, and let p be the overall risk. X² is divided by::

        1 + Σ_s w_s c_s p_s (1 − p_s) / (p (1 − p))

    where c_s is 1/π_s − 1 for fractional imputation, and 1/π_s − π_s for a random donor. This
    correction is ours, for the inflation that the thesis describes.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 2.
    """
    pooled, with_groups = _pooled(table, axis, "corrected"), table.solver.allocation
    allocation = Allocation(with_groups.masks, pooled.codes)
    outcome = table.view.pull(np.arange(len(table.theta))) // len(pooled.groups)
    coarsened = (allocation.observed & (allocation.codes >= allocation.shape)).any()
    if table.model.shape[0] != 2 or len(response_sets(allocation)[0]) > 2 or coarsened:
        raise InferenceError(
            "The closed-form correction is for a binary outcome and one pattern of missing "
            "components. Use method='pearson' or method='permutation'."
        )
    donors = allocation.complete_table(pooled.counts)
    missing = pooled.counts * ~allocation.complete
    available = allocation.forward(donors)
    if (missing[available == 0] > 0).any():
        raise InferenceError(
            "A stratum has no donor, so its response rate is zero. Use method='pearson'."
        )
    risk = allocation.forward(donors * outcome) / available
    rate = available / (available + missing)
    overall = risk @ pooled.counts / table.nobs
    weight = (available + missing) / table.nobs * (1 / rate - (rate if random else 1))
    factor = 1 + ratio(weight @ (risk * (1 - risk)), overall * (1 - overall))
    name = f"Chi-square test, corrected by the factor {factor:.4f}"
    return replace(naive(table, hypothesis, options), name=name, inflation=float(factor))


def permutation(
    table: PointFit, hypothesis: NestedHypothesis, options: Options, *, axis: int, random: bool
) -> Statistic:
    """Test by permuting the group, and imputing again after each permutation.

    Notes
    -----
    The statistic is Pearson's X² of the imputed table. Permuting units is the same as drawing a
    table of patterns by groups that has the observed margins, so the cost does not grow with the
    sample.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 2, algorithm 1.
    """
    require_units(table.counts, "permutation")
    pooled, rng = _pooled(table, axis, "permutation"), options.generator()
    codes = np.repeat(pooled.codes, len(pooled.groups), axis=0)
    codes[:, axis] = np.tile(np.arange(len(pooled.groups)), len(pooled.codes))
    full = Allocation(table.solver.allocation.masks, codes)
    # At full precision, since a loose tolerance would break ties with the observed table.
    impute = _imputation(table, replace(table.solver, allocation=full), rng, random)

    def draw(size: int) -> Array:
        units = shuffled_tables(pooled.counts, pooled.groups, size, rng).reshape(size, -1)
        tables = hypothesis.margin.take(impute(units.astype(float)))
        return hypothesis.signed(hypothesis.pearson(tables), tables)

    total = options.n_resamples or PERMUTATIONS
    draws = resample(draw, total, full.cost, options)
    observed = naive(table, hypothesis, options)
    return Resampled("Permutation chi-square test", observed.value, observed.df, draws=draws)
