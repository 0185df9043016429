"""Fully efficient fractional imputation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct._checks import Seed, check_choice, warn
from incomplete_ct.core.allocation import Allocation
from incomplete_ct.core.fefi import FractionalImputation
from incomplete_ct.core.model import Model
from incomplete_ct.core.solver import Solver
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import describe
from incomplete_ct.estimators.solving import Covariance, SolvingEstimator
from incomplete_ct.exceptions import IdentificationWarning
from incomplete_ct.inference.batteries.fractional import FractionalTests
from incomplete_ct.inference.mcar import mcar_notes
from incomplete_ct.results.results import Results


class FEFI(SolvingEstimator):
    """Fully efficient fractional imputation (Kang 2004).

    Each incomplete unit is spread over the complete cases that agree with it, and the formula
    is fitted to the completed table. It takes the arguments of `MLEEM`, apart from ``missing``.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.FEFI(ict.datasets.load_kang()).fit()
    >>> res.completed_table().round(1).tolist()
    [33.0, 26.4, 18.7, 9.9]
    """

    @staticmethod
    def _batch_solver(
        allocation: Allocation, model: Model, options: Mapping[str, Any]
    ) -> Solver | None:
        return FractionalImputation(allocation, model, iterate=bool(options.get("iterate")))

    def fit(
        self,
        *,
        iterate: bool = False,
        cov_type: str | None = None,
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
        options = Covariance(cov_type, n_resamples, rng, progress)
        check_choice(iterate, [False, True], "iterate")
        self._require_complete_cases()
        solver = FractionalImputation(self._working.allocation, self._model(), iterate=iterate)
        check = partial(mcar_notes, self._working, self._support, "fit(iterate=True)")
        fit = self._assemble(
            solver,
            options,
            FractionalTests(mcar=not iterate),
            notes=orphan_notes(solver, self._working),
            estimator="FEFI, iterated" if iterate else "FEFI",
            assumes=self._mar() if iterate else "missing completely at random (MCAR)",
            checks=(check,) * (self._totals is None and not iterate),
        )
        return Results(fit, self)


def orphan_notes(solver: FractionalImputation, tally: Tally) -> list[str]:
    """Warn of units that no complete case agrees with."""
    orphans = np.flatnonzero(solver.orphans(tally.counts))
    if not len(orphans):
        return []
    message = (
        f"{len(orphans):,} pattern(s) have no donor, such as "
        f"{describe(tally.variables, tally.codes[orphans[0]])}. They borrow from the nearest "
        "complete cases, which may bias the estimate. Merge sparse levels, or use MLEEM."
    )
    return [warn(message, IdentificationWarning)]
