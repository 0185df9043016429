"""The modified EM, which is consistent whatever the mechanism (Olson Hunt 2014, chapter 3)."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct.data.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.patterns import Erasure, PatternCounts
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import Rows
from incomplete_ct.data.source import AlreadyCounted, Data, Source
from incomplete_ct.data.variable import Variable, axis_of
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.inference.delta_method import Sampling
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.kernel.arrays import TRACE, Array, Axes, normalize
from incomplete_ct.kernel.checks import as_names, check_count, check_positive
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.linalg import covariance_root
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.kernel.public import VARIABLES_IN_FORMULA, no_design, public, refusing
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
from incomplete_ct.kernel.views import Subset, leading
from incomplete_ct.kernel.wording import listing, p_clause
from incomplete_ct.likelihood.linearisation import FiniteDifferences, Linearisation
from incomplete_ct.likelihood.loglinear import reach
from incomplete_ct.likelihood.multinomial import Solution
from incomplete_ct.likelihood.solver import MAXITER, TOL, MaximumLikelihood, Solver
from incomplete_ct.measures.resampling import is_affordable
from incomplete_ct.results.estimator import Covariance, Estimator, Self, with_formula
from incomplete_ct.results.fit import Units
from incomplete_ct.results.results import Results
from incomplete_ct.tables.bootstrap import bootstrap_of_deviance, corrected_tests
from incomplete_ct.tables.likelihood_ratio import likelihood_tests
from incomplete_ct.tables.mcar import association
from incomplete_ct.tables.problem import TableProblem, WorkingTable, fit_table, log_linear

_EXTERNAL_TESTS = likelihood_tests(mcar=True)
_INITIAL_TESTS = corrected_tests(bootstrap_of_deviance(mcar=True, of_estimates=True), is_affordable)


@public
class ModifiedEM(Estimator):
    """EM that trusts outside information about a doubtful variable (Olson Hunt 2014, chapter 3).

    The doubtful variables are erased throughout the study, so how they went missing cannot
    matter. The study then sharpens what a second, trustworthy source says of the table.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The study.
    variables : list, optional
        Column names; by default every column that no other argument names.
    external : DataFrame, IncompleteTable or str, optional
        A sample of the same population, with the doubtful variables observed; or the name of a
        boolean column that marks a subsample recalled at random from *all* units.
    initial : Results or Series, optional
        Consistent estimates of the cell probabilities, in place of `external`.
    initial_nobs : float, optional
        The number of units behind a Series of initial estimates.
    incomplete : str or list, optional
        The doubtful variables; by default those with missing values in the study.
    auxiliary, freq_weights, missing_values, levels, ignore_case : optional
        As in `MLEEM`.
    structural_zeros, coarsened : optional
        As in `MLEEM`.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 3.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> study = ict.datasets.load_ovarian_cancer()
    >>> study["recalled"] = study.index % 5 < 2
    >>> res = ict.ModifiedEM(study, external="recalled", incomplete="stage").fit()
    >>> res.nobs, res.n_complete
    (299, 120)
    """

    _accepts = Accepts(partial=True)

    @refusing(design=no_design("ModifiedEM"))
    def __init__(
        self,
        data: Data,
        variables: Names = None,
        *,
        external: Data | Hashable = None,
        initial: Results | pd.Series | None = None,
        initial_nobs: float | None = None,
        incomplete: Names = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
    ) -> None:
        options = DataOptions.among(locals())
        stray_nobs = initial is None and initial_nobs is not None
        if (external is None) == (initial is None) or stray_nobs:
            raise OptionError(
                "ModifiedEM needs one source of outside information: external= (a sample, or a "
                "column that marks recalled units) or initial= (estimates, with initial_nobs= "
                "for a Series)."
            )
        markers = [external] if isinstance(external, str | int) else []
        self._formula, read = read_arguments(
            Caller.estimator("ModifiedEM"), self._accepts, data, variables, options, markers
        )
        study, reading = read.patterns, read.request.reading
        # An array of counts belongs to the study's rows, but a column of them may be in both.
        reading = replace(reading, freq_weights=reading.weight_column)
        if markers:
            study, source = recalled_sample(study)
        elif external is not None:
            source = separate_sample(external, study.names, reading)
        else:
            source = sample_of_estimates(initial, initial_nobs, study.names, reading)
        self._erasure = Erasure(_doubtful_axes(study, as_names(incomplete, "incomplete")))
        matched = matched_variables(study, source.patterns, self._erasure.axes)
        study = study.relabelled(matched)
        self._external = source._replace(patterns=source.patterns.relabelled(matched))
        self._stacked = _stack(self._external.patterns, study, self._erasure)
        findings = warn(*external_findings(study, self._external, self._erasure.axes))
        variables_read = matched + read.patterns.variables[len(matched) :]
        self._data = read.relabelled(variables_read, [*source.findings, *findings])

    @classmethod
    @refusing(variables=VARIABLES_IN_FORMULA, design=no_design("ModifiedEM"))
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Data,
        *,
        external: Data | Hashable = None,
        initial: Results | pd.Series | None = None,
        initial_nobs: float | None = None,
        incomplete: Names = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
    ) -> Self:
        """Set up a log-linear or logit model.

        Parameters
        ----------
        formula : str
            ``"A * B"`` is the full table, ``"A*C + B*C"`` independence given C, and
            ``"Y ~ X + Z"`` a logit model.
        data : DataFrame or IncompleteTable
            The data, with NaN for missing.
        external, initial, initial_nobs, incomplete : optional
            As in the constructor.
        auxiliary, freq_weights, missing_values, levels, ignore_case : optional
            As in `MLEEM`.
        structural_zeros, coarsened : optional
            As in `MLEEM`.

        Returns
        -------
        Estimator
            An instance of this class, ready for `fit`.
        """
        return with_formula(**locals())

    def _working_table(self) -> WorkingTable:
        """Give the outside counts stacked on the study's, and locate the data's patterns there."""
        stacked, marked, reported = self._stacked, self._external.marked, self._data.reported
        read = self._data.patterns.codes[:, : len(stacked.variables)]
        erased = self._erasure.codes(read, stacked.variables)
        # Recalled units stay whole.
        codes = erased if marked is None else np.where(marked[:, None], read, erased)
        return WorkingTable(
            stacked,
            Weights.of(stacked.counts),
            reported,
            leading(stacked.allocation.shape, len(reported)),
            auxiliary=len(stacked.variables) - len(reported),
            pattern_of=stacked.locate(codes),
        )

    @property
    def _estimated(self) -> Array:
        """Mark the patterns whose counts stand for initial estimates."""
        return self._stacked.allocation.complete & self._external.is_estimate

    def _sampling(self) -> Sampling:
        """Give the sampling scheme, with the initial estimates' own covariance if they have one."""
        root = self._external.root
        if root is None:
            return Sampling()
        order = self._external.patterns.locate(self._stacked.codes[self._estimated])
        return EstimatedCounts(self._stacked.counts, self._estimated, root[order])

    def fit(
        self,
        *,
        tol: float = TOL,
        maxiter: int = MAXITER,
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table.

        Parameters
        ----------
        tol, maxiter, cov_type, n_resamples, rng, progress : optional
            As in `MLEEM.fit`.

        Returns
        -------
        Results
        """
        options = Covariance(cov_type, n_resamples, rng, progress)
        check_positive(tol, "tol")
        check_count(maxiter, "maxiter")
        stacked, from_estimates = self._stacked, self._external.is_estimate
        support = stacked.support(self._data.request.structural_zeros)
        model = log_linear(self._formula, stacked, support)
        kind = ModifiedEMSolver if from_estimates else MaximumLikelihood
        solver = kind(stacked.allocation, model, tol, maxiter).for_model(model, stacked.counts)
        doubtful = [stacked.names[axis] for axis in self._erasure.axes]
        units = stacked.counts * ~self._estimated
        problem = TableProblem(
            estimator="ModifiedEM, from initial estimates" if from_estimates else "ModifiedEM",
            assumes=(
                f"nothing about how {listing(doubtful)} went missing; that the outside "
                "information is of the same population"
            ),
            formula=self._formula,
            data=self._data,
            working=self._working_table(),
            solver=solver,
            tests=_INITIAL_TESTS if from_estimates else _EXTERNAL_TESTS,
            analytic="delta method" if from_estimates else "observed information",
            sampling=self._sampling(),
            units=Units.of(stacked, range(len(self.variables)), units, solver.used),
            details={"Outside information": self._external.words},
            describe=self._gain,
            diagnostics=[lambda table: self._start_findings() if from_estimates else []],
            by_likelihood=True,
            stacked=stacked,
        )
        return Results(fit_table(problem.solve(progress), options), self)

    def _start_findings(self) -> list[Finding]:
        """Check whether the model makes the answer depend on where the iteration starts.

        It does unless, for each doubtful variable, one term of the model holds all the trusted
        variables that it is linked to, so that the model is collapsible onto them.
        """
        terms, doubtful = self._formula.generators, self._erasure.axes
        trusted = tuple(v for v in range(len(self._stacked.variables)) if v not in doubtful)

        def neighbours(axis: int) -> set[int]:
            linked = reach(terms, (axis,), trusted)
            return {v for term in terms if linked & set(term) for v in term} - linked

        if all(any(neighbours(axis) <= set(term) for term in terms) for axis in doubtful):
            return []
        message = (
            "Under this model the study's margin pulls on the doubtful variable without "
            "identifying it, so the answer depends on the start and can be worse than the initial "
            "estimates alone. Pass the sample itself as external=, or fit the full table."
        )
        return [Finding("depends_on_start", message)]

    def _gain(self, table: PointFit) -> dict[str, str]:
        """Compare the cells' variances with those from the outside information alone."""
        model, other = table.solver.model, self._external.patterns
        solver, sampling = MaximumLikelihood(other.allocation, model), Sampling()
        if self._external.root is not None:
            sampling = EstimatedCounts(other.counts, other.allocation.complete, self._external.root)
        theta = solver.solve(other.counts[None]).theta[0]
        alone = PointFit(
            table.variables, table.model, solver, other.counts, theta, table.view, sampling
        )
        before, after = np.nansum(alone.cells.variance), np.nansum(table.cells.variance)
        if not before * after:
            return {}
        return {
            "Precision gained": (
                f"{before / after:.2f} times that of the outside information alone, by total "
                "variance"
            )
        }


def _stack(other: PatternCounts, study: PatternCounts, erasure: Erasure) -> PatternCounts:
    """Stack the outside counts on the study's, in which the doubtful variables are erased."""
    codes = np.vstack([other.codes, erasure.codes(study.codes, study.variables)])
    return PatternCounts.merged(study.variables, codes, np.append(other.counts, study.counts))


def _doubtful_axes(study: PatternCounts, incomplete: list[Hashable]) -> Axes:
    """Find the variables named, or else those that have missing values."""
    axes = [axis_of(study.variables, name) for name in incomplete]
    axes = axes or np.flatnonzero(~study.exact.all(0)).tolist()
    if not 0 < len(axes) < len(study.variables):
        raise OptionError(
            f"Name in incomplete= those of {listing(study.names)} that may be missing not at "
            "random. At least one must be doubtful, and at least one trusted."
        )
    return tuple(axes)


@dataclass(frozen=True)
class ModifiedEMSolver(Solver):
    """EM on a study's incomplete counts, started from initial estimates of the whole table.

    The initial estimates are held as the counts of the complete patterns. Where the study does not
    identify the model, the limit depends on the path of the iteration, so it is not accelerated.

    Notes
    -----
    The start θ⁰ is the model's fit to the initial estimates. With n the study's counts, in which
    the doubtful variables are erased::

        θᵗ⁺¹ = M-step of θᵗ · A'(n / A θᵗ)

    If the model is saturated and the study's units have all the trusted variables and no others,
    the first step gives the initial P(doubtful | trusted) times the study's P(trusted), and the
    iteration ends there.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 3, equation 3.9.
    """

    @property
    def observed(self) -> Array:
        """Whether each pattern counts the study's units; complete ones hold initial estimates."""
        return ~self.allocation.complete

    @property
    def takes_any_cell(self) -> bool:
        """False, since a pseudo-count in a cell would change the initial estimates."""
        return False

    @property
    def linearises_by_refitting(self) -> bool:
        """True, since the limit depends on the path of the iteration."""
        return True

    def completed(self, counts: Array, theta: Array) -> Array:
        """Give the allocated counts of the study."""
        return super().completed(counts * self.observed, theta)

    def _start(self, counts: Array) -> Array:
        return self.model.m_step(normalize(self.allocation.complete_table(counts)))

    def solve(self, counts: Array, tick: Tick = silent) -> Solution:
        """Estimate a table from each row of counts."""
        allocation, model = self.allocation, self.model
        study = counts * (self.used & ~allocation.complete)
        # The trace of mass lets study units into cells that the initial estimate left empty.
        trace = TRACE * model.support
        theta = self._start(counts)
        found, converged = theta.copy(), np.zeros(len(theta), bool)
        active = np.arange(len(theta))
        for iteration in range(1, self.maxiter + 1):  # noqa: B007
            completed = allocation.allocate(study, theta + trace)
            # A cell with less than 1e-50 has got nothing but the trace, and is empty.
            theta, before = model.m_step(completed * (completed > 1e-50), theta), theta
            done = np.abs(theta - before).max(-1) < self.tol
            tick(1)
            if done.any():
                found[active[done]], converged[active[done]] = theta[done], True
                active, study, theta = active[~done], study[~done], theta[~done]
                if not len(active):
                    break
        found[active] = theta
        return Solution(found, converged, iteration)

    def linearisation(self, counts: Array, theta: Array) -> Linearisation:
        """Linearise θ by finite differences; it is free where the initial estimates are empty."""
        return FiniteDifferences(theta, counts, self.slopes(counts), self._guesses(counts, theta))

    def _guesses(self, counts: Array, theta: Array) -> Array:
        """Give the flat directions, one a row: moves of θ within patterns of no initial mass."""
        allocation = self.allocation
        unforeseen = (allocation.forward(self._start(counts)) == 0) & (counts > 0)
        moves = [np.zeros((0, len(theta)))]
        for pattern in np.flatnonzero(unforeseen).tolist():
            shares = allocation.allocate(np.eye(1, len(counts), pattern)[0], theta)
            cells = np.flatnonzero(shares)
            if len(cells) > 1:
                moves.append(Subset(cells, len(theta)).pull(np.eye(len(cells))) - shares)
        return np.vstack(moves)


# The level at which the study is said to contradict the outside information.
_CONTRADICTION = 0.01
_TRUE, _FALSE = {"true", "1", "yes"}, {"false", "0", "no"}
# Initial estimates, which may be rounded, must sum to one within this.
_SUM_TO_ONE = 0.01


class ExternalSample(NamedTuple):
    """The outside information, as counts in which the doubtful variables are observed.

    Attributes
    ----------
    words, findings
        Its description for the summary, and the warnings that reading it gave.
    marked : ndarray, optional
        For a recalled subsample, whether each pattern that was read belongs to it.
    is_estimate : bool
        Whether the counts stand for initial estimates, and not for real units.
    root : ndarray, optional
        A root of the covariance of such counts, if the estimates came with one.
    """

    patterns: PatternCounts
    words: str
    findings: list[Finding]
    marked: Array | None = None
    is_estimate: bool = False
    root: Array | None = None


def recalled_sample(patterns: PatternCounts) -> tuple[PatternCounts, ExternalSample]:
    """Split the units by the last variable: give the study, and the subsample that it marks."""
    marker = patterns.variables[-1]
    words = [str(label).casefold() for label in marker.labels]
    if not set(words) <= _TRUE | _FALSE or not patterns.observed[:, -1].all():
        raise DataError(
            f"external={marker.name!r} must be True or False in every row. Fill it in, or convert "
            "it."
        )
    marked = np.array([word in _TRUE for word in words])[patterns.codes[:, -1]]
    if marked.all() or not marked.any():
        raise DataError(
            f"external={marker.name!r} must mark some rows and not others. If all were recalled, "
            "use MLEEM."
        )
    variables, codes, counts = patterns.variables[:-1], patterns.codes[:, :-1], patterns.counts
    study, units = (
        PatternCounts.merged(variables, codes[at], counts[at]) for at in (~marked, marked)
    )
    return study, ExternalSample(units, f"{units.counts.sum():,.0f} recalled units", [], marked)


def separate_sample(data: Any, columns: list[Hashable], reading: Reading) -> ExternalSample:
    """Read a separate sample as the study was read."""
    source = Source(data)
    if absent := [name for name in columns if name not in source.columns]:
        raise DataError(
            f"external= has no column {listing(absent)}. It needs all of {listing(columns)}."
        )
    counted = reading.weight_column in source.columns and not isinstance(data, AlreadyCounted)
    counts = reading.weight_column if counted else None
    reading = replace(reading.restricted(columns), freq_weights=counts)
    source.choose(columns, [], reading)
    patterns, _, findings = source.read(columns, reading)
    words = f"an external sample of {patterns.counts.sum():,.0f} units"
    return ExternalSample(patterns, words, [*source.findings, *findings])


def sample_of_estimates(
    initial: Any, nobs: float | None, columns: list[Hashable], reading: Reading
) -> ExternalSample:
    """Turn initial estimates into the counts of a sample as precise as they are.

    Notes
    -----
    The counts are n θ. For `Results` with the covariance V, the effective sample size is
    n = Σ θ (1 − θ) / tr V, at which a multinomial sample has the same total variance.
    """
    cov = None
    if isinstance(initial, Results) and nobs is None:
        initial, cov = initial.params, initial.cov.to_numpy()
        if not np.trace(cov) > 0:
            raise OptionError(
                "initial= must identify the whole table, with a standard error for every cell."
            )
        nobs = float(initial @ (1 - initial) / np.trace(cov))
    elif not isinstance(initial, pd.Series) or nobs is None:
        raise OptionError(
            "initial= takes Results alone, or a Series of probabilities with initial_nobs=, the "
            "size of their sample."
        )
    check_positive(nobs, "initial_nobs")
    if set(initial.index.names) != set(columns):
        raise DataError(
            f"initial= is indexed by {listing(initial.index.names)}, and needs "
            f"{listing(columns)}. Name the levels of its index."
        )
    frame = initial.index.to_frame(index=False)
    values = pd.to_numeric(initial, errors="coerce").to_numpy(float)
    sums_to_one = (values >= 0).all() and abs(values.sum() - 1) <= _SUM_TO_ONE
    if not sums_to_one or frame.isna().any(axis=None) or frame.duplicated().any():
        raise DataError(
            "initial= must give each cell, once, a probability; and these must sum to one."
        )
    counts = values / values.sum() * nobs
    weighted = reading.restricted(columns).weighted(counts)
    patterns, rows, findings = Source(frame).read(columns, weighted)
    root = None
    if cov is not None and isinstance(rows, Rows):
        root = np.zeros((len(patterns.counts), len(cov)))
        by_cell = nobs * covariance_root(cov)
        np.add.at(root, rows.pattern_of(patterns)[counts > 0], by_cell[counts > 0])
    words = f"initial estimates worth {nobs:,.0f} units"
    return ExternalSample(patterns, words, findings, None, True, root)


def matched_variables(
    study: PatternCounts, other: PatternCounts, doubtful: Sequence[int]
) -> tuple[Variable, ...]:
    """Give each variable the levels of both sources; refuse a level that only the study has."""
    variables = []
    for axis, (mine, theirs) in enumerate(zip(study.variables, other.variables, strict=True)):
        seen, occurring = _levels_seen(other, axis), _levels_seen(study, axis)
        union = mine.union(theirs) if mine.levels else theirs
        known = set(union.encode(seen).tolist())
        if lacking := [level for level in occurring if union.find(level) not in known]:
            raise DataError(
                f"The study has {listing(lacking)} in {mine.name!r}, and the outside information "
                f"only {listing(seen)}. Spell the labels alike in both, or merge rare levels."
            )
        if not seen and not occurring:
            raise DataError(
                f"Column {mine.name!r} has no observed value, in the study or in the outside "
                "information. Check external= and missing_values=."
            )
        if axis not in doubtful and not occurring:
            raise DataError(
                f"Column {mine.name!r} has no observed value in the study. Name it in incomplete=."
            )
        variables.append(union)
    return tuple(variables)


def _levels_seen(patterns: PatternCounts, axis: int) -> list[Hashable]:
    return list(itertools.compress(patterns.variables[axis].levels, patterns.levels_seen(axis)))


def _differ(
    first: PatternCounts, second: PatternCounts, axes: list[int], rows: Array | slice = slice(None)
) -> float:
    """Give the p-value of Pearson's test that two samples have the same margin over `axes`.

    It uses the units complete on that margin, and of `second` only the patterns `rows`.
    """
    codes = np.vstack([first.codes[:, axes], second.codes[rows][:, axes]])
    one, other = (each.counts * each.exact[:, axes].all(1) for each in (first, second))
    counts = np.append(one, other[rows])
    source = np.arange(len(counts)) < len(first.counts)
    return association(codes, source[:, None], counts).pvalue


def _too_few(study: PatternCounts, other: PatternCounts) -> bool:
    """Tell whether the study's complete cases alone exceed the outside sample's share of a cell.

    Notes
    -----
    A cell's complete cases, over all the study's units, bound its probability from below whatever
    the mechanism. Each bound is compared with the outside proportion by a one-sided, two-sample
    z test, with Bonferroni's correction for the number of cells.
    """
    certain, seen = (each.allocation.complete_table(each.counts) for each in (study, other))
    sizes = study.counts.sum(), seen.sum()
    pooled = (certain + seen) / sum(sizes)
    spread = np.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / max(sizes[1], 1))) + TRACE
    shortfall = (certain / sizes[0] - seen / max(sizes[1], 1)) / spread
    return bool(special.ndtr(-shortfall.max()) * len(seen) < _CONTRADICTION)


def external_findings(
    study: PatternCounts, external: ExternalSample, doubtful: Sequence[int]
) -> list[Finding]:
    """Report where the study contradicts the outside information, or either falls short."""
    trusted = [axis for axis in range(len(study.variables)) if axis not in doubtful]
    found = []
    if not external.patterns.exact[:, doubtful].all():
        message = (
            "The outside information lacks the doubtful variable for some units, which are taken "
            "as missing at random. If they are not, the estimate is biased."
        )
        found.append(Finding("assumed_at_random", message))
    if not study.exact[:, trusted].all():
        message = (
            "Variables outside incomplete= have missing values in the study, which are taken as "
            "missing at random given the trusted variables. If they may not be, name them there."
        )
        found.append(Finding("assumed_at_random", message))
    if contradiction := _contradiction(study, external.patterns, trusted):
        if external.marked is not None:
            contradiction += _recall_advice(study, external.patterns, trusted, doubtful)
        found.append(Finding("external_contradicted", contradiction))
    return found


def _contradiction(study: PatternCounts, other: PatternCounts, trusted: list[int]) -> str | None:
    """Describe any evidence that the two sources are not of one population."""
    pvalue = _differ(other, study, trusted)
    if pvalue < _CONTRADICTION:
        what = f"margin of {listing(study.names[axis] for axis in trusted)} ({p_clause(pvalue)})"
    elif _too_few(study, other):
        what = "observed counts"
    else:
        return None
    return (
        f"The study's {what} and the outside information contradict each other, so they may not "
        "be of one population."
    )


def _recall_advice(
    study: PatternCounts, marked: PatternCounts, trusted: list[int], doubtful: Sequence[int]
) -> str:
    """Give advice on recalling, and say so if the recalled units resemble the nonrespondents."""
    advice = " Recall a random subsample of all units."
    nonrespondents = ~np.all(study.exact[:, doubtful], 1)
    if _differ(marked, study, trusted, nonrespondents) < _CONTRADICTION:
        return advice
    return (
        " The marked rows look as if they were recalled from the nonrespondents alone, which "
        f"biases the estimate.{advice}"
    )


@dataclass(frozen=True)
class EstimatedCounts(Sampling):
    """Sampling in which the counts marked `estimated` come from another fit.

    `covariance_root` is a root of their covariance.

    Notes
    -----
    With U the influence of each count, the covariance is Σ n U U' over the study's patterns, plus U
    V U' over the estimated counts, whose covariance is V. The two sources are independent.
    """

    counts: Array
    estimated: Array
    covariance_root: Array
    independent = False

    def root(self, estimator: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        influence = estimator.influence(gradient)
        sampled = (influence * np.sqrt(self.counts))[:, ~self.estimated]
        return np.hstack([sampled, influence[:, self.estimated] @ self.covariance_root])
