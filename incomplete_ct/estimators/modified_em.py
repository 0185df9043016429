"""The modified EM, which is consistent whatever the mechanism."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from incomplete_ct._checks import Seed, as_names, check_count, check_positive, listing, warn
from incomplete_ct.core.anchored import AnchoredEM
from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.model import Model
from incomplete_ct.core.solver import MAXITER, TOL, MaximumLikelihood, Solver
from incomplete_ct.data.mechanism import Erasure
from incomplete_ct.data.reading import Dataset, Reading, Source
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import axis_of
from incomplete_ct.estimators import outside
from incomplete_ct.estimators.solving import Covariance, SolvingEstimator, checked_identification
from incomplete_ct.exceptions import InferenceWarning, OptionError
from incomplete_ct.inference.batteries.likelihood import LikelihoodTests
from incomplete_ct.inference.batteries.resampling import AnchoredTests
from incomplete_ct.inference.completion import Allocated
from incomplete_ct.inference.fit import Fit, Units
from incomplete_ct.inference.question import reach
from incomplete_ct.inference.sampling import Borrowed, Sampling
from incomplete_ct.inference.table import Solved
from incomplete_ct.results.results import Results


class ModifiedEM(SolvingEstimator):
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
    **options
        As in `MLEEM`, apart from ``missing`` and ``design``.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> study = ict.datasets.load_ovarian_cancer()
    >>> study["recalled"] = study.index % 5 < 2
    >>> res = ict.ModifiedEM(study, external="recalled", incomplete="stage").fit()
    >>> res.nobs, res.n_complete
    (299, 120)
    """

    _takes_design = False

    def __init__(
        self,
        data: Any,
        variables: Any = None,
        *,
        external: Any = None,
        initial: Any = None,
        initial_nobs: float | None = None,
        incomplete: Any = None,
        **options: Any,
    ) -> None:
        if (external is None) == (initial is None) or (
            initial is None and initial_nobs is not None
        ):
            raise OptionError(
                "ModifiedEM needs one source of outside information: external= (a sample, or a "
                "column that marks recalled units) or initial= (estimates, with initial_nobs= "
                "for a Series)."
            )
        self._marker = external if isinstance(external, str | int) else None
        super().__init__(data, variables, **options)
        study = self._data.tally
        if self._marker is not None:
            study, source = outside.recalled(study)
        elif external is not None:
            source = outside.sample(external, study.names, self._reading)
        else:
            source = outside.estimates(initial, initial_nobs, study.names, self._reading)
        self._erasure = Erasure(_doubtful_axes(study, as_names(incomplete, "incomplete")))
        self._join(study, source)

    def _other_columns(self) -> list[Hashable]:
        return [] if self._marker is None else [self._marker]

    def _read(self, source: Source, columns: list[Hashable], reading: Reading) -> Dataset:
        # An array of counts belongs to the study's rows, but a column of them may be in both.
        self._reading = replace(reading, freq_weights=reading.weight_column)
        return source.read(columns + self._other_columns(), reading, partial=True)

    def _join(self, study: Tally, source: outside.Outside) -> None:
        """Stack the outside counts on the study's, in which the doubtful variables are erased."""
        tally, rows, notes = self._data
        variables = outside.matched(study, source.tally, self._erasure.axes)
        study, other = study.relabelled(variables), source.tally.relabelled(variables)
        self._outside = source._replace(tally=other)
        self._stacked = Tally.merged(
            variables,
            np.vstack([other.codes, self._erasure.codes(study.codes, variables)]),
            np.append(other.counts, study.counts),
        )
        self._counts = self._stacked.counts
        doubts = outside.doubts(study, self._outside, self._erasure.axes)
        marker = tally.variables[len(variables) :]
        self._data = Dataset(
            tally.relabelled(variables + marker), rows, notes + source.notes + doubts
        )

    def _places(self) -> Array:
        """Give the stacked pattern of each pattern that was read; recalled units stay whole."""
        variables, marked = self._working.variables, self._outside.marked
        read = self._data.tally.codes[:, : len(variables)]
        erased = self._erasure.codes(read, variables)
        codes = erased if marked is None else np.where(marked[:, None], read, erased)
        return self._working.locate(codes)

    @property
    def _working(self) -> Tally:
        return self._stacked

    @cached_property
    def _support(self) -> Array:
        return self._working.support(self._rules)

    def _units(self, used: Array) -> Units:
        counts = self._counts * ~self._estimated
        return Units.of(self._working, len(self._reported), counts, used)

    @property
    def _estimated(self) -> Array:
        """Mark the patterns whose counts stand for initial estimates."""
        return self._working.allocation.complete & self._outside.is_estimate

    def _sampling(self) -> Sampling:
        root = self._outside.root
        if root is None:
            return Sampling()
        order = self._outside.tally.locate(self._working.codes[self._estimated])
        return Borrowed(self._counts, self._estimated, root[order])

    def fit(
        self,
        *,
        tol: float = TOL,
        maxiter: int = MAXITER,
        cov_type: str | None = None,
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
        model, anchored = self._model(), self._outside.is_estimate
        kind = AnchoredEM if anchored else MaximumLikelihood
        solver: Solver = kind(self._working.allocation, model, tol, maxiter)
        self._analytic = "delta method" if anchored else "observed information"
        doubtful = [self._working.names[axis] for axis in self._erasure.axes]
        fit = self._assemble(
            solver.for_model(model, self._counts),
            options,
            AnchoredTests(mcar=True) if anchored else LikelihoodTests(mcar=True),
            notes=self._start_notes() if anchored else [],
            estimator="ModifiedEM, from initial estimates" if anchored else "ModifiedEM",
            assumes=(
                f"nothing about how {listing(doubtful)} went missing; that the outside "
                "information is of the same population"
            ),
        )
        assert isinstance(fit.completion, Allocated)
        fit = replace(
            fit,
            completion=replace(fit.completion, patterns=self._places()),
            details={"Outside information": self._outside.words, **self._gain(fit, model)},
        )
        return Results(checked_identification(fit), self)

    def _start_notes(self) -> list[str]:
        """Warn unless the model has a term for the trusted neighbours of each doubtful variable."""
        terms, doubtful = self._formula.generators, self._erasure.axes
        trusted = tuple(v for v in range(len(self._working.variables)) if v not in doubtful)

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

    def _gain(self, fit: Fit, model: Model) -> dict[str, str]:
        """Compare the cells' variances with those from the outside information alone."""
        table, other = fit.table, self._outside.tally
        assert isinstance(table, Solved)
        solver, sampling = MaximumLikelihood(other.allocation, model), Sampling()
        if self._outside.root is not None:
            sampling = Borrowed(other.counts, other.allocation.complete, self._outside.root)
        theta = solver.solve(other.counts[None]).theta[0]
        alone = Solved(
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


def _doubtful_axes(study: Tally, incomplete: list[Hashable]) -> Axes:
    """Find the variables named, or else those that have missing values."""
    axes = [axis_of(study.variables, name) for name in incomplete]
    axes = axes or np.flatnonzero(~study.exact.all(0)).tolist()
    if not 0 < len(axes) < len(study.variables):
        raise OptionError(
            f"Name in incomplete= those of {listing(study.names)} that may be missing not at "
            "random. At least one must be doubtful, and at least one trusted."
        )
    return tuple(axes)
