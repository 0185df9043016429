"""The analysis of complete cases."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from incomplete_ct.chain.choice import check_method, has_table, table_suffices
from incomplete_ct.chain.problem import RegressionProblem, fit_regressions
from incomplete_ct.data.arguments import Accepts
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import CovType, FitMethod, Seed
from incomplete_ct.likelihood.solver import MaximumLikelihood
from incomplete_ct.measures.family import OF_OBSERVED, FamilyOfTests
from incomplete_ct.measures.wald import wald
from incomplete_ct.results.estimator import Covariance, StandardEstimator
from incomplete_ct.results.fit import FittedModel
from incomplete_ct.results.results import Results
from incomplete_ct.tables.bootstrap import DEFAULT_BOOTSTRAPS, SmallSampleRule
from incomplete_ct.tables.fisher_exact import can_be_exact, fisher_exact, pearson
from incomplete_ct.tables.likelihood_ratio import bootstrap_of_ratio, lrt
from incomplete_ct.tables.mcar import mcar_notes
from incomplete_ct.tables.problem import (
    TableProblem,
    WorkingTable,
    fit_table,
    levels_without_complete_cases,
    log_linear,
    no_complete_cases,
    require_complete_cases,
)

_ASSUMES = "missing completely at random (MCAR); incomplete units are left out"
_TESTS = FamilyOfTests(
    {
        "wald": wald,
        "lrt": lrt,
        "pearson": pearson,
        "bootstrap": bootstrap_of_ratio(mcar=False),
        "exact": fisher_exact,
        **OF_OBSERVED,
    },
    SmallSampleRule("pearson", {"exact": can_be_exact, **DEFAULT_BOOTSTRAPS}, enough=SPARSE),
)


@public
class CompleteCase(StandardEstimator):
    """Use the fully classified units only. Valid if data are missing completely at random.

    It ignores the ``auxiliary`` columns, so that it can stand in for any other estimator.

    Parameters
    ----------
    data, variables, auxiliary, freq_weights, missing_values, levels, ignore_case
        As in `MLEEM`.
    structural_zeros, coarsened, design : optional
        As in `MLEEM`.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.CompleteCase(ict.datasets.load_kang()).fit()
    >>> res.params.round(2).tolist()
    [0.4, 0.3, 0.2, 0.1]
    """

    _accepts = Accepts(regressions=True, auxiliary="ignored")

    def _batch_problem(self, options: Mapping[str, Any]) -> TableProblem | None:
        """Give the problem that ``fit(**options)`` solves, if `monte_carlo` can batch it."""
        return None if options else self._table_problem()

    def fit(
        self,
        *,
        method: FitMethod = "auto",
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Fit the model to the complete units.

        Parameters
        ----------
        method : {"auto", "table", "regression"}, default "auto"
            For a formula with a response, whether to fit the joint table or the regression
            alone, as in `MLEEM.fit`. The coefficients are the same.
        cov_type, n_resamples, rng, progress : optional
            As in `MLEEM.fit`.

        Returns
        -------
        Results
        """
        covariance = Covariance(cov_type, n_resamples, rng, progress)
        formula, data = self._formula, self._data
        table_only = "structural_zeros=" if data.request.structural_zeros else None
        check_method(method, formula, table_only)
        free_to_choose = method == "auto" and formula.has_response and not table_only
        by_table = table_suffices(formula, data) if free_to_choose else method != "regression"
        if by_table:
            return Results(fit_table(self._table_problem().solve(progress), covariance), self)
        if not data.records.exact.all(1).any():
            raise no_complete_cases(data.records.names, "CompleteCase")
        problem = RegressionProblem(
            estimator="CompleteCase",
            assumes=_ASSUMES,
            formula=formula,
            data=data,
            complete_only=True,
            table=self._without_data()._table_model if has_table(formula, data) else None,
        )
        return Results(fit_regressions(problem, covariance), self)

    def _table_model(self) -> FittedModel:
        """Fit the joint table, for the tests that a fit by regression lacks."""
        return fit_table(self._table_problem().solve(None), Covariance()).model

    def _table_problem(self) -> TableProblem:
        data, patterns = self._data, self._data.patterns
        require_complete_cases(patterns, "CompleteCase")
        model = log_linear(self._formula, patterns, data.support)
        solver = MaximumLikelihood(patterns.allocation, model, complete_only=True)
        consequence = "it is estimated as never occurring; MLEEM would use the other units"
        check = partial(mcar_notes, patterns, data.support, "MLEEM")
        return TableProblem(
            estimator="CompleteCase",
            assumes=_ASSUMES,
            formula=self._formula,
            data=data,
            working=WorkingTable.of(data, solver),
            solver=solver,
            tests=_TESTS,
            analytic="multinomial",
            of_used_units=True,
            diagnostics=[lambda table: levels_without_complete_cases(patterns, consequence)],
            checks=() if data.weights.totals else (check,),
        )
