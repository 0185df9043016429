"""Maximum likelihood by EM, under MAR, a known mechanism or a selection model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from incomplete_ct._checks import Seed, check_count, check_positive, listing, warn
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.model import LogLinear, Model
from incomplete_ct.core.solver import MAXITER, TOL, MaximumLikelihood, Solver, inside
from incomplete_ct.core.views import leading
from incomplete_ct.data.mechanism import Mechanism
from incomplete_ct.data.variable import describe
from incomplete_ct.estimators.selection import Selection
from incomplete_ct.estimators.solving import Covariance, SolvingEstimator, checked_identification
from incomplete_ct.exceptions import DataError, DataWarning, OptionError
from incomplete_ct.inference.batteries.likelihood import LikelihoodTests
from incomplete_ct.inference.completion import Joint, Lens
from incomplete_ct.results.results import Results


class MLEEM(SolvingEstimator):
    """Maximum likelihood by the EM algorithm. Valid if data are missing at random.

    The constructor takes the saturated model, and `from_formula` any other.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        A pandas frame with NaNs, a table, or any frame that narwhals reads.
    variables : list, optional
        Column names; by default every column that no other argument names.
    missing : dict, optional
        A known mechanism, as `simulate` takes it, to use in place of MAR.
    auxiliary : list, optional
        Columns that help to explain what is missing but are not reported.
    freq_weights : str or array_like, optional
        The number of units that each row stands for.
    missing_values : list or dict, optional
        Codes that mean missing, for all columns or as ``{column: list}``.
    levels : dict, optional
        ``{column: ordered list}``. A value outside the list is an error.
    ignore_case : bool, default False
        Whether "Yes" and "yes" are one level.
    structural_zeros : list of dict, optional
        ``{column: level}`` rules; a cell that matches any one is impossible.
    coarsened : dict, optional
        ``{column: {label: [levels it may be]}}``, for partly known answers.
    design : SurveyDesign, optional
        Sampling weights, strata and clusters.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.MLEEM(ict.datasets.load_slovenia()).fit()
    >>> res.probability({"attendance": "yes", "independence": "yes"}).params.round(3).item()
    0.883
    """

    _analytic = "observed information"
    _takes_indicators = True

    def __init__(
        self,
        data: Any,
        variables: Any = None,
        *,
        missing: Mapping[Any, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(data, variables, **options)
        tally = self._working
        self._selection: Selection | None = None
        self._lens: Lens | None = None
        if self._formula.indicators:
            if missing is not None or self._auxiliary:
                raise OptionError(
                    "A selection model states the whole mechanism. Leave out missing= and "
                    "auxiliary=, and put every column in the formula."
                )
            self._selection = Selection(self._formula, tally, self._support)
            self._lens = self._selection.indicators
        elif missing is not None:
            if tally.coarsened:
                raise OptionError(
                    "missing= says nothing of coarsened answers. Leave out one of the two."
                )
            self._lens = Mechanism.read(missing, tally.variables)
        self._allocation = self._lens.weigh(tally.allocation) if self._lens else tally.allocation
        if (
            missing is not None
            and not (chance := self._allocation.forward(self._support * 1.0)).all()
        ):
            raise DataError(
                f"Some units show {describe(tally.variables, tally.codes[chance.argmin()])}, to "
                "which missing= gives no chance. Give that pattern a probability."
            )

    def _reported_model(self, support: Array) -> LogLinear:
        model = super()._reported_model
        return self._selection.reported_model(support) if self._selection else model(support)

    def _joint(self, theta: Array) -> Joint:
        return replace(super()._joint(theta), lens=self._lens)

    def _assumes(self) -> str:
        if self._selection:
            names = [self.variables[axis] for axis in self._formula.indicators]
            return (
                f"that {listing(names)} go missing as the formula says, which data cannot confirm"
            )
        return self._mar() if self._lens is None else "the mechanism given in missing="

    @staticmethod
    def _batch_solver(
        allocation: Allocation, model: Model, options: Mapping[str, Any]
    ) -> Solver | None:
        return None if options else MaximumLikelihood(allocation, model)

    def fit(
        self,
        *,
        prior: Any = None,
        start: Any = None,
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
        prior : float or Series, optional
            A Dirichlet α ≥ 1, for all cells or for each. The fit is then the posterior mode,
            which adds α - 1 units to each cell. Likelihood ratio and score tests ignore it.
        start : Series, array_like or Results, optional
            Cell probabilities to start from.
        tol : float, default 1e-10
            The iteration stops when no probability moves by this much.
        maxiter : int, default 10000
            The most iterations to take.
        cov_type : {None, "jackknife", "bootstrap"}, optional
            How to take the covariance; by default analytically.
        n_resamples : int, optional
            The number of bootstrap samples; by default 1,000.
        rng : int or numpy.random.Generator, optional
            The bootstrap's randomness.
        progress : bool, optional
            Whether to show a progress bar; by default on a terminal or in a notebook, after
            two seconds.

        Returns
        -------
        Results
        """
        options = Covariance(cov_type, n_resamples, rng, progress)
        check_positive(tol, "tol")
        check_count(maxiter, "maxiter")
        selection = self._selection
        model = selection.model if selection else self._model()
        solver = MaximumLikelihood(
            self._allocation, model, tol, maxiter, slow=selection is not None
        )
        solver = solver.for_model(model, self._counts)
        details = {}
        if prior is not None:
            added = self._spread(self._by_cell(prior, "prior", 1) - 1, model.support)
            solver = replace(solver, prior=added if added.any() else None)
            details["Prior"] = f"Dirichlet, adding {added.sum():g} units in all"
        if start is not None:
            table = self._spread(self._by_cell(start, "start", 0), model.support)
            solver = replace(solver, starts=inside(model, table)[None])
        solution, notes = selection.climb(solver, self._counts) if selection else (None, [])
        if solver.prior is None and model.saturated:
            notes += self._levels_without_complete_cases(
                "its association with the rest is all but unidentified"
            )
        fit = self._assemble(
            solver,
            options,
            selection.battery if selection else LikelihoodTests(),
            solution=solution,
            notes=notes,
            estimator="MLEEM, known mechanism" if isinstance(self._lens, Mechanism) else "MLEEM",
            assumes=self._assumes(),
            details=details,
        )
        if isinstance(self._lens, Mechanism):
            doubts = self._lens.doubts(self._working, fit.completion.joint.theta, fit.units.total)
            fit = replace(fit, notes=(*fit.notes, *(warn(d, DataWarning) for d in doubts)))
        return Results(checked_identification(selection.extended(fit) if selection else fit), self)

    def _spread(self, values: Array, support: Array) -> Array:
        """Share each reported cell's value evenly among its possible working cells."""
        view = leading(self._allocation.shape, len(self._reported))
        return view.pull(values / np.maximum(view.take(support * 1.0), 1)) * support
