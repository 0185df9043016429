"""Fully efficient fractional imputation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct._checks import Seed, check_choice, warn
from incomplete_ct._public import public
from incomplete_ct._typing import CovType
from incomplete_ct.core.solvers.fefi import FractionalImputation
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import describe
from incomplete_ct.estimators import families
from incomplete_ct.estimators.base import StandardEstimator
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.estimators.table_problem import (
    TableProblem,
    WorkingTable,
    fit_table,
    log_linear,
    require_complete_cases,
)
from incomplete_ct.exceptions import IdentificationWarning, InferenceWarning
from incomplete_ct.inference.hypotheses.bootstrap import bootstrap_of_deviance
from incomplete_ct.inference.hypotheses.likelihood_ratio import bootstrap_at_maximum
from incomplete_ct.inference.hypotheses.missingness.mcar import mcar_notes
from incomplete_ct.inference.small_samples.pseudo_counts import SPARSE
from incomplete_ct.results.results import Results

# Thin donor classes are warned of if more than this share of all units draw on them.
_THIN_SHARE = 0.05
_ONE_STEP_TESTS = families.corrected(bootstrap_of_deviance(mcar=True))
_ITERATED_TESTS = families.corrected(bootstrap_at_maximum)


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
            diagnostics=[lambda table: orphan_notes(solver, patterns) or thin_donor_notes(data)],
            checks=() if iterate or data.weights.totals else (check,),
        )


def orphan_notes(solver: FractionalImputation, patterns: PatternCounts) -> list[str]:
    """Warn of incomplete units that have no donor, since no complete case agrees with them."""
    orphans = np.flatnonzero(solver.orphans(patterns.counts))
    if not len(orphans):
        return []
    message = (
        f"{len(orphans):,} pattern(s) have no donor, such as "
        f"{describe(patterns.variables, patterns.codes[orphans[0]])}. They borrow from the nearest "
        "complete cases, which may bias the estimate. Merge sparse levels, or use MLEEM."
    )
    return [warn(message, IdentificationWarning)]


def thin_donor_notes(data: Dataset) -> list[str]:
    """Warn if auxiliary columns leave many of the units with few donors each."""
    if not data.request.auxiliary:
        return []
    allocation, units = data.patterns.allocation, data.weights.units
    donors = allocation.forward(allocation.complete_table(units))
    thin = units @ ((donors < SPARSE) & ~allocation.complete)
    if thin <= _THIN_SHARE * units.sum():
        return []
    message = (
        f"{thin:,.0f} incomplete units have fewer than {SPARSE} donors each, so standard errors "
        "may be too small. Use fewer auxiliary columns, or MLEEM, which models them."
    )
    return [warn(message, InferenceWarning)]
