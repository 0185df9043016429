"""From a solver to results, for the estimators that are a function of the counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incomplete_ct._checks import Seed, as_generator, check_choice, check_count, listing, warn
from incomplete_ct._progress import progress_bar
from incomplete_ct.core import replication
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.arrays import Array, log_likelihood
from incomplete_ct.core.likelihood import Solution
from incomplete_ct.core.model import LogLinear, Model, hierarchical, saturated
from incomplete_ct.core.replication import Replicates
from incomplete_ct.core.solver import Solver
from incomplete_ct.core.views import View, leading
from incomplete_ct.data.reading import require_whole
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import measurement_hint, shape_of
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.exceptions import (
    ConvergenceWarning,
    DataError,
    DesignError,
    IdentificationWarning,
    OptionError,
)
from incomplete_ct.inference.batteries.base import Battery, SurveyTests
from incomplete_ct.inference.completion import Allocated, Joint
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.sampling import Sampling, Surveyed
from incomplete_ct.inference.table import Solved

_BOOTSTRAPS = 1_000


@dataclass(frozen=True)
class Covariance:
    """The options of `fit` that say how the covariance is taken."""

    cov_type: str | None = None
    n_resamples: int | None = None
    rng: Seed = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.cov_type, [None, "jackknife", "bootstrap"], "cov_type")
        if self.n_resamples is not None:
            check_count(self.n_resamples, "n_resamples", 2)
            if self.cov_type != "bootstrap":
                raise OptionError(
                    "n_resamples= is for the bootstrap. Pass cov_type='bootstrap' too."
                )


class SolvingEstimator(Estimator):
    """An estimator whose table a `Solver` finds."""

    _analytic = "delta method"
    _solved: Solution | None = None

    @staticmethod
    def _batch_solver(
        allocation: Allocation, model: Model, options: Mapping[str, Any]
    ) -> Solver | None:
        """Give the solver of `fit` with these options, if many samples can share it."""
        return None

    @classmethod
    def _batch(
        cls, allocation: Allocation, counts: Array, options: Mapping[str, Any]
    ) -> Solution | None:
        """Fit the full table to many samples at once; an estimator takes its row as `_solved`."""
        model = saturated(allocation.shape, np.ones(allocation.n_cells, bool))
        solver = cls._batch_solver(allocation, model, options)
        return None if solver is None else solver.solve_many(counts)

    @property
    def _working(self) -> Tally:
        """The patterns that the solver sees."""
        return self._data.tally

    def _model(self) -> Model:
        return hierarchical(
            shape_of(self._working.variables), self._formula.generators, self._support
        )

    def _view(self, solver: Solver) -> View:
        return leading(solver.allocation.shape, len(self._reported))

    def _sampling(self) -> Sampling:
        return Sampling() if self._totals is None else Surveyed(self._totals)

    def _reported_model(self, support: Array) -> LogLinear:
        return LogLinear(shape_of(self._reported), self._formula.generators, support)

    def _joint(self, theta: Array) -> Joint:
        variables = self._working.variables
        return Joint(variables, theta, len(variables) - len(self._reported))

    def _solve(self, solver: Solver, progress: bool | None) -> Solution:
        with progress_bar(progress, "Fitting") as tick:
            return solver.solve(self._counts[None], tick).pick(0)

    def _replicates(
        self, used: Array, options: Covariance
    ) -> tuple[Replicates | None, Array | None]:
        """Give the replicates' counts and, under a design, the factors of their clusters."""
        kind, totals, size = options.cov_type, self._totals, options.n_resamples or _BOOTSTRAPS
        if totals is not None and totals.clusters is None:
            if kind is not None:
                raise DesignError(
                    "The design's replicate weights give the covariance. Leave out cov_type=."
                )
            return totals.supplied, None
        if kind is None:
            return None, None
        rng = as_generator(options.rng)
        if totals is not None and totals.clusters is not None:
            drawn = (
                totals.clusters.jackknife()
                if kind == "jackknife"
                else totals.clusters.bootstrap(size, rng)
            )
            return drawn._replace(counts=drawn.counts @ totals.by_cluster), drawn.counts
        require_whole(self._data.tally, f"The {kind}")
        counts = self._counts * used
        drawn = (
            replication.jackknife(counts)
            if kind == "jackknife"
            else replication.bootstrap(counts, size, rng)
        )
        return drawn._replace(counts=drawn.counts + self._counts * ~used), None

    def _assemble(
        self,
        solver: Solver,
        options: Covariance,
        battery: Battery,
        *,
        solution: Solution | None = None,
        notes: list[str] | None = None,
        **facts: Any,
    ) -> Fit:
        """Solve, and put together what results need; `facts` are further fields of the fit."""
        replicates, factors = self._replicates(solver.used, options)
        theta, converged, n_iter = solution or self._solved or self._solve(solver, options.progress)
        view, counts, totals = self._view(solver), self._counts, self._totals
        model = self._reported_model(view.take(solver.model.support) > 0)
        table = Solved(self._reported, model, solver, counts, theta, view, self._sampling())
        cov_type = self._analytic if totals is None else "linearisation"
        if replicates is not None:
            with progress_bar(options.progress, "Replicates", len(replicates.scales)) as tick:
                table = table.replicated(replicates, tick)
            cov_type = f"{options.cov_type or 'supplied'}, {len(replicates.scales):,} replicates"
        notes = [*self._data.notes, *(notes or [])]
        if not converged:
            message = (
                f"The fit did not converge in {n_iter:,} iterations, so do not rely on it. Raise "
                "maxiter=, or fit a simpler model."
            )
            notes.append(warn(message, ConvergenceWarning))
        used, dimension = counts * solver.used * solver.observed, model.dimension(model.support)
        fit = Fit(
            formula=self._formula,
            table=table,
            modelled=table,
            battery=battery if totals is None else SurveyTests(),
            completion=Allocated(
                self._data.tally,
                self._data.rows,
                self._joint(theta),
                table,
                sample=self._sample,
                factors=factors,
            ),
            units=self._units(solver.used),
            counted=counts @ solver.observed,
            llf=float(log_likelihood(used, solver.allocation.forward(theta)))
            * (totals.unit if totals else 1),
            df_model=dimension,
            df_resid=int(model.support.sum()) - 1 - dimension,
            converged=bool(converged),
            n_iter=n_iter,
            cov_type=cov_type,
            notes=tuple(notes),
            **facts,
        )
        if totals is None:
            return fit
        return replace(
            fit,
            sampled_share=totals.sampled_share,
            details={"Design": totals.describe(), **fit.details},
        )

    def _require_complete_cases(self) -> None:
        if not self._working.allocation.complete.any():
            raise DataError(
                f"No unit shows all of {listing(self._working.names)}, and {type(self).__name__} "
                "needs complete cases. MLEEM estimates what the incomplete ones identify."
            )

    def _levels_without_complete_cases(self, consequence: str) -> list[str]:
        """Warn of levels that only incomplete units show."""
        tally, found = self._working, []
        complete = tally.codes[tally.allocation.complete]
        for axis, variable in enumerate(tally.variables):
            size = len(variable.levels)
            shown = np.bincount(tally.codes[:, axis], minlength=size)[:size] > 0
            lacking = shown & (np.bincount(complete[:, axis], minlength=size) == 0)
            found += [f"{variable.name}={variable.levels[p]}" for p in np.flatnonzero(lacking)]
        if not found or not len(complete):
            return []
        return [
            warn(
                f"No complete unit shows {listing(found)}, so {consequence}.", IdentificationWarning
            )
        ]


def checked_identification(fit: Fit) -> Fit:
    """Warn if the likelihood has a ridge."""
    assert isinstance(fit.table, Solved)
    if not fit.converged or fit.table.own.identified:
        return fit
    message = (
        "The data do not identify the whole table: other values fit as well as these. What is "
        "not identified has a NaN standard error. Use a formula with fewer terms, merge sparse "
        "levels, or pass prior= to MLEEM's fit."
    ) + measurement_hint(fit.completion.tally.variables)
    return replace(fit, identified=False, notes=(*fit.notes, warn(message, IdentificationWarning)))
