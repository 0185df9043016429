"""The analysis of complete cases."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from incomplete_ct._checks import Seed
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.model import Model
from incomplete_ct.core.solver import MaximumLikelihood, Solver
from incomplete_ct.data.reading import Reading, Source
from incomplete_ct.estimators.solving import Covariance, SolvingEstimator
from incomplete_ct.inference.batteries.likelihood import CompleteTests
from incomplete_ct.inference.mcar import mcar_notes
from incomplete_ct.results.results import Results


class CompleteCase(SolvingEstimator):
    """Use the fully classified units only. Valid if data are missing completely at random.

    It takes the arguments of `MLEEM`, apart from ``missing``, and ignores ``auxiliary``.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.CompleteCase(ict.datasets.load_kang()).fit()
    >>> res.params.round(2).tolist()
    [0.4, 0.3, 0.2, 0.1]
    """

    _analytic = "multinomial"

    def _tallied_too(self, source: Source, reading: Reading) -> list[Hashable]:
        return []

    @staticmethod
    def _batch_solver(
        allocation: Allocation, model: Model, options: Mapping[str, Any]
    ) -> Solver | None:
        return MaximumLikelihood(allocation, model, complete_only=True)

    def fit(
        self,
        *,
        cov_type: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table.

        Parameters
        ----------
        cov_type, n_resamples, rng, progress : optional
            As in `MLEEM.fit`.

        Returns
        -------
        Results
        """
        options = Covariance(cov_type, n_resamples, rng, progress)
        self._require_complete_cases()
        solver = MaximumLikelihood(self._working.allocation, self._model(), complete_only=True)
        check = partial(mcar_notes, self._working, self._support, "MLEEM")
        fit = self._assemble(
            solver,
            options,
            CompleteTests(),
            notes=self._levels_without_complete_cases(
                "it is estimated as never occurring; MLEEM would use the other units"
            ),
            estimator="CompleteCase",
            assumes="missing completely at random (MCAR); incomplete units are left out",
            checks=(check,) * (self._totals is None),
        )
        return Results(replace(fit, counted=fit.table.nobs), self)
