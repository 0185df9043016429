"""Maximum likelihood under MAR, a known mechanism or a selection model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.chain.choice import check_method, has_table, table_suffices
from incomplete_ct.chain.likelihood import Stopping
from incomplete_ct.chain.problem import RegressionProblem, fit_regressions, shift_findings_of_table
from incomplete_ct.data.arguments import Accepts, DataOptions
from incomplete_ct.data.cells import cell_index, in_order_of
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.source import Data
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import check_count, check_positive
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import VARIABLES_IN_FORMULA, public, refusing
from incomplete_ct.kernel.types import (
    Coarsened,
    Counts,
    CovType,
    FitMethod,
    Labels,
    Levels,
    MissingRates,
    Names,
    Seed,
    StructuralZeros,
)
from incomplete_ct.kernel.views import leading
from incomplete_ct.likelihood.loglinear import Model
from incomplete_ct.likelihood.solver import MAXITER, TOL, MaximumLikelihood, highest_maxima, inside
from incomplete_ct.measures.family import FamilyOfTests
from incomplete_ct.results.estimator import Covariance, Self, StandardEstimator, with_formula
from incomplete_ct.results.fit import Fit, FittedModel
from incomplete_ct.results.nonresponse import stratum_findings
from incomplete_ct.results.results import Results
from incomplete_ct.tables.bootstrap import SmallSampleRule
from incomplete_ct.tables.likelihood_ratio import BY_LIKELIHOOD, likelihood_tests
from incomplete_ct.tables.not_at_random import StatedMissingness
from incomplete_ct.tables.problem import (
    SolvedProblem,
    TableProblem,
    WorkingTable,
    fit_table,
    levels_without_complete_cases,
    log_linear,
)

_MAR_TESTS = likelihood_tests(mcar=False)
# A bootstrap would draw what goes missing as if at random, which a stated mechanism denies.
_STATED_TESTS = FamilyOfTests(BY_LIKELIHOOD, SmallSampleRule("lrt", {}), {"pearson": "score"})

# Regressions stop on a rise in the log-likelihood, which is this much finer than `tol`.
_FINER = 1000


@public
class MLEEM(StandardEstimator):
    """Maximum likelihood, of a table or a chain of regressions. Valid under MAR.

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
        Columns that help to explain what is missing but are not reported. One of numbers with
        more than ten distinct values is a measurement, unless `levels` names it.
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

    References
    ----------
    Kang, Koehler and Larsen (2006). Tests of independence with incomplete contingency tables using
    likelihood functions.

    Ibrahim (1990). Incomplete data in generalized linear models. Journal of the American
    Statistical Association 85.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.MLEEM(ict.datasets.load_slovenia()).fit()
    >>> res.probability({"attendance": "yes", "independence": "yes"}).params.round(3).item()
    0.883
    """

    _accepts = Accepts(indicators=True, regressions=True, auxiliary="numbers", chains=True)

    def __init__(
        self,
        data: Data,
        variables: Names = None,
        *,
        missing: MissingRates = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> None:
        self._read(data, variables, DataOptions.among(locals()))
        self._missingness = StatedMissingness.read(self._formula, self._data, missing)

    @classmethod
    @refusing(variables=VARIABLES_IN_FORMULA)
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Data,
        *,
        missing: MissingRates = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> Self:
        """Set up a log-linear model, a regression or a selection model.

        Parameters
        ----------
        formula : str
            ``"A * B"`` is the full table, ``"A*C + B*C"`` independence given C, and
            ``"Y ~ X + Z"`` a logit model. Its predictors may be numbers, as ``I(age)`` or
            ``cr(age, df=4)``, and ``ordered(Y)`` has proportional odds. In a log-linear formula
            ``missing(A)`` says whether A is missing. Write odd names as ``Q("age group")``.
        data : DataFrame or IncompleteTable
            The data, with NaN for missing.
        missing : optional
            As in the constructor.
        auxiliary, freq_weights, missing_values, levels, ignore_case : optional
            As in `MLEEM`.
        structural_zeros, coarsened, design : optional
            As in `MLEEM`.

        Returns
        -------
        Estimator
            An instance of this class, ready for `fit`.
        """
        return with_formula(**locals())

    def _counted(self) -> PatternCounts:
        """Give the counts that `table` shows, with numeric columns as levels if they have few."""
        if self._data.most_numbers > limits.LEVELS:
            return self._data.patterns
        return self._data.as_categories().patterns

    def _batch_problem(self, options: Mapping[str, Any]) -> TableProblem | None:
        """Give the problem that ``fit(**options)`` solves, if `monte_carlo` can batch it."""
        return None if options else self._table_problem(self._data)

    def fit(
        self,
        *,
        method: FitMethod = "auto",
        prior: ArrayLike | None = None,
        start: ArrayLike | Results | None = None,
        tol: float = TOL,
        maxiter: int = MAXITER,
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "table", "regression"}, default "auto"
            ``"table"`` gives predictors and auxiliary columns a free joint table, and
            ``"regression"`` models the incomplete columns by a chain of regressions. ``"auto"``
            keeps the table if no column is a number, and it is identified, and it has at most
            256 cells or three complete units to a cell. It also keeps it for a log-linear formula
            without auxiliary columns, and for the options that only a table has: `prior`,
            `start`, ``missing`` and ``structural_zeros``.
        prior : float or Series, optional
            A Dirichlet α ≥ 1, for all cells or for each. The fit is then the posterior mode,
            which adds α - 1 units to each cell. Likelihood ratio and score tests ignore it.
        start : Series, array_like or Results, optional
            Cell probabilities to start from.
        tol : float, default 1e-10
            The iteration stops when no probability moves by this much; for regressions, when twice
            the log-likelihood would rise by less than a thousandth of it.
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
        covariance = Covariance(cov_type, n_resamples, rng, progress)
        check_positive(tol, "tol")
        check_count(maxiter, "maxiter")
        formula, data, table_only = self._formula, self._data, self._table_only(prior, start)
        check_method(method, formula, table_only)
        has_choice = formula.has_response or bool(data.request.auxiliary)
        free_to_choose = method == "auto" and not table_only and has_choice
        by_table = table_suffices(formula, data) if free_to_choose else method != "regression"
        of_strata = warn(*stratum_findings(data)) if self._missingness is None else ()
        if by_table:
            point = self._solve_table(prior, start, tol, maxiter, progress)
            if not free_to_choose or not point.has_flat_direction:
                fit = fit_table(point, covariance)
                of_formula = () if table_only or not formula.has_response else self._shift(fit)
                return self._results(fit, *of_strata, *of_formula)
        bare = self._without_data()
        reserve = partial(bare._table_model, tol, maxiter)
        problem = RegressionProblem(
            estimator="MLEEM",
            assumes=self._mar(),
            formula=formula,
            data=data,
            stopping=Stopping(tol / _FINER, maxiter),
            table=reserve if has_table(formula, data) else None,
        )
        return self._results(fit_regressions(problem, covariance), *of_strata)

    def _results(self, fit: Fit, *findings: Finding) -> Results:
        return Results(replace(fit, findings=(*fit.findings, *findings)) if findings else fit, self)

    def _shift(self, fit: Fit) -> tuple[Finding, ...]:
        """Warn if the products that a table's logit lacks would move its coefficients."""

        def errors() -> Array:
            return np.sqrt(fit.model.coefficients().estimate.marginals().variance)

        return warn(*shift_findings_of_table(self._formula, self._data, errors))

    def _table_only(self, prior: Any, start: Any) -> str | None:
        """Name an option that was given and that only the joint table supports, if there is one."""
        given = {
            "prior=": prior is not None,
            "start=": start is not None,
            "A model of what is missing": self._missingness is not None,
            "structural_zeros=": bool(self._data.request.structural_zeros),
        }
        return next((option for option, present in given.items() if present), None)

    def _advice(self) -> str:
        """Say what to do about a table that the data do not identify."""
        if self._missingness is not None:
            return "Use a formula with fewer terms, or see bounds() for the whole range."
        otherwise = "use a formula with fewer terms, or merge sparse levels."
        if len(self._data.patterns.variables) < 3 or self._data.request.structural_zeros:
            return otherwise.capitalize()
        return (
            "Name as variables only those that the question is about, pass the rest as "
            f"auxiliary=, and fit with the default method; or {otherwise}"
        )

    def _table_model(self, tol: float, maxiter: int) -> FittedModel:
        """Fit the joint table, for the tests that a fit by regressions lacks."""
        return fit_table(self._solve_table(None, None, tol, maxiter, None), Covariance()).model

    def _solve_table(
        self, prior: Any, start: Any, tol: float, maxiter: int, progress: bool | None
    ) -> SolvedProblem:
        """Maximise the table's likelihood; for a selection model, keep the other modes to check."""
        data = self._data.as_categories()
        problem = self._table_problem(data, prior, start, tol, maxiter)
        selection = self._missingness.selection if self._missingness else None
        if selection is None:
            return problem.solve(progress)
        solver = cast(MaximumLikelihood, problem.solver)
        maxima, heights = solver.local_maxima(data.weights.counts[None])
        rivals = partial(selection.rival_modes, maxima, heights[0])
        problem = replace(problem, diagnostics=[rivals, *problem.diagnostics])
        return SolvedProblem(problem, highest_maxima(maxima, heights).pick(0))

    def _table_problem(
        self,
        data: Dataset,
        prior: Any = None,
        start: Any = None,
        tol: float = TOL,
        maxiter: int = MAXITER,
    ) -> TableProblem:
        patterns, stated = data.patterns, self._missingness
        selection = stated.selection if stated else None
        allocation = stated.allocation if stated else patterns.allocation
        model = selection.model if selection else log_linear(self._formula, patterns, data.support)
        solver = MaximumLikelihood(allocation, model, tol, maxiter, slow=selection is not None)
        solver = solver.for_model(model, data.weights.counts)
        details = {"Method": "table"}
        diagnostics: list[Callable[[PointFit], list[Finding]]] = [stated.check] if stated else []
        if prior is not None:
            added = spread(by_cell(prior, data, "prior", 1) - 1, data, model)
            solver = replace(solver, prior=added if added.any() else None)
            details["Prior"] = f"Dirichlet, adding {added.sum():g} units in all"
            diagnostics.append(lambda table: heavy_prior_findings(added, table))
        if start is not None:
            table = spread(by_cell(start, data, "start", 0), data, model)
            solver = replace(solver, starts=inside(model, table)[None])
        if solver.prior is None and model.saturated:
            consequence = "its association with the rest is all but unidentified"
            diagnostics.insert(
                0, lambda table: levels_without_complete_cases(patterns, consequence)
            )
        return TableProblem(
            estimator="MLEEM, known mechanism" if stated and not selection else "MLEEM",
            assumes=stated.assumes if stated else self._mar(),
            formula=self._formula,
            data=data,
            working=WorkingTable.of(data, solver),
            solver=solver,
            tests=_STATED_TESTS if stated else _MAR_TESTS,
            analytic="observed information",
            missingness=stated.missingness if stated else None,
            extension=selection,
            details=details,
            diagnostics=diagnostics,
            by_likelihood=True,
            if_unidentified=self._advice(),
        )


def heavy_prior_findings(added: Array, table: PointFit) -> list[Finding]:
    """Report a prior that counts for much beside the data, as any does in a large table."""
    # A prior that adds more than 20% of the units is warned of.
    if added.sum() <= 0.2 * table.nobs:
        return []
    message = (
        f"prior= adds {added.sum():,.0f} units to the {table.nobs:,.0f} observed, so it pulls the "
        "estimates towards its own table and narrows their intervals. Unless it stands for that "
        f"much knowledge, leave it out; prior=1 + 1/{len(table.theta)} adds one unit in all."
    )
    return [Finding("influential_prior", message)]


def spread(values: Array, data: Dataset, model: Model) -> Array:
    """Share each reported cell's value evenly among its possible working cells."""
    view = leading(model.shape, len(data.reported))
    return view.pull(values / np.maximum(view.take(model.support * 1.0), 1)) * model.support


def by_cell(values: Any, data: Dataset, argument: str, least: float) -> Array:
    """Read one number, or one for each reported cell, matched by label if it has labels."""
    values = values.params if isinstance(values, Results) else values
    index = cell_index(data.reported)
    if isinstance(values, pd.DataFrame) and not all(
        isinstance(a, pd.RangeIndex) for a in values.axes
    ):
        values = values.T.unstack()
    if isinstance(values, pd.Series):
        values = values.set_axis(in_order_of(values.index, index))
        matches = values.index.is_unique and set(values.index) == set(index)
        values = values.reindex(index) if matches else np.nan
    try:
        numbers = np.broadcast_to(np.ravel(values).astype(float), len(index))
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not (np.isfinite(numbers).all() and numbers.min() >= least and numbers.any()):
        raise OptionError(
            f"{argument}= takes finite numbers from {least:g} up: one, or one for each of the "
            f"{len(index)} cells, indexed like params."
        )
    return numbers
