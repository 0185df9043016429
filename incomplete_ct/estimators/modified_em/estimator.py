"""The modified EM, which is consistent whatever the mechanism."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from incomplete_ct._checks import Seed, as_names, check_count, check_positive, listing, warn
from incomplete_ct._public import public
from incomplete_ct._refusals import VARIABLES_IN_FORMULA, no_design, refusing
from incomplete_ct._typing import (
    Coarsened,
    Counts,
    CovType,
    Data,
    Labels,
    Levels,
    Names,
    StructuralZeros,
)
from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.loglinear import reach
from incomplete_ct.core.solvers.modified_em import ModifiedEMSolver
from incomplete_ct.core.solvers.solver import MAXITER, TOL, MaximumLikelihood
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.mechanism import Erasure
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import axis_of
from incomplete_ct.estimators import families
from incomplete_ct.estimators.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.estimators.base import Estimator, Self, with_formula
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.estimators.modified_em import external_sample
from incomplete_ct.estimators.modified_em.external_sample import EstimatedCounts
from incomplete_ct.estimators.table_problem import TableProblem, WorkingTable, fit_table, log_linear
from incomplete_ct.exceptions import InferenceWarning, OptionError
from incomplete_ct.inference.fit import Units
from incomplete_ct.inference.hypotheses.bootstrap import bootstrap_of_deviance
from incomplete_ct.inference.small_samples.resampling import is_affordable
from incomplete_ct.inference.tables.point_fit import PointFit
from incomplete_ct.inference.variance.sampling import Sampling
from incomplete_ct.results.results import Results

_EXTERNAL_TESTS = families.likelihood(mcar=True)
_INITIAL_TESTS = families.corrected(
    bootstrap_of_deviance(mcar=True, of_estimates=True), is_affordable
)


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
        A sample of the same population that shows the doubtful variables; or the name of a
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
            study, source = external_sample.recalled(study)
        elif external is not None:
            source = external_sample.sample(external, study.names, reading)
        else:
            source = external_sample.estimates(initial, initial_nobs, study.names, reading)
        self._erasure = Erasure(_doubtful_axes(study, as_names(incomplete, "incomplete")))
        matched = external_sample.matched(study, source.patterns, self._erasure.axes)
        study = study.relabelled(matched)
        self._external = source._replace(patterns=source.patterns.relabelled(matched))
        self._stacked = _stack(self._external.patterns, study, self._erasure)
        doubts = external_sample.doubts(study, self._external, self._erasure.axes)
        variables_read = matched + read.patterns.variables[len(matched) :]
        self._data = read.relabelled(variables_read, source.notes + doubts)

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
            diagnostics=[lambda table: self._start_notes() if from_estimates else []],
            by_likelihood=True,
            stacked=stacked,
        )
        return Results(fit_table(problem.solve(progress), options), self)

    def _start_notes(self) -> list[str]:
        """Warn if the model makes the answer depend on where the iteration starts.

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
        return [warn(message, InferenceWarning)]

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
