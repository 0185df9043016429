"""An outcome built from components that may be missing."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from incomplete_ct._checks import Seed, as_names, check_choice, listing, p_clause
from incomplete_ct._public import public
from incomplete_ct._refusals import no_design, refusing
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
from incomplete_ct.core.linalg.views import Grouping, Margin, leading
from incomplete_ct.core.models.loglinear import saturated
from incomplete_ct.core.models.response_patterns import response_sets
from incomplete_ct.core.solvers.fefi import FractionalImputation
from incomplete_ct.data.cells import evaluate
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.mechanism import Erasure
from incomplete_ct.data.reading.counting import RawColumn
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.patterns import require_whole
from incomplete_ct.data.variable import shape_of
from incomplete_ct.estimators.arguments import DataOptions
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.estimators.complex_outcome.permutation import outcome_tests
from incomplete_ct.estimators.complex_outcome.random_donors import draw_donors
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.estimators.fefi import orphan_notes
from incomplete_ct.estimators.table_problem import (
    TableProblem,
    WorkingTable,
    fit_table,
    require_complete_cases,
)
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.completed.prediction import Derived
from incomplete_ct.inference.fit import Units
from incomplete_ct.inference.hypotheses.missingness.screening import SCREENING_LEVEL, association
from incomplete_ct.results.results import Results

_NAME = "outcome"
_NO_FORMULA = OptionError(
    "ComplexOutcome has no formula. Call ComplexOutcome(data, components, group=..., outcome=...)."
)
Imputed = Literal["components", "outcome"]
Donors = Literal["fractional", "random"]


@public
class ComplexOutcome(Estimator):
    """Compare groups on an outcome that is built from components (Olson Hunt 2014, chapter 2).

    The table is ``"outcome"`` by the group.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data, with NaN for missing.
    components : list
        The columns that the outcome is a function of.
    group : str
        The column of the groups to compare.
    outcome : callable
        Maps a frame with one column for each component to a Series of outcomes.
    covariates, auxiliary : list, optional
        Columns within whose levels donors are sought. The two names mean the same.
    freq_weights, missing_values, levels, ignore_case, structural_zeros, coarsened : optional
        As in `MLEEM`.

    References
    ----------
    Olson Hunt (2014). PhD thesis, University of Pittsburgh, chapter 2.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> model = ict.ComplexOutcome(
    ...     ict.datasets.load_breast_cancer(),
    ...     ["sentinel", "axillary"],
    ...     group="treatment",
    ...     outcome=lambda c: (c.sentinel == "negative") & (c.axillary == "negative"),
    ... )
    >>> model.fit().conditional("outcome", "treatment").params[:, True].round(4).tolist()
    [0.7414, 0.8395]
    """

    @refusing(design=no_design("ComplexOutcome"))
    def __init__(
        self,
        data: Data,
        components: Names,
        *,
        group: Hashable,
        outcome: Callable[[pd.DataFrame], object],
        covariates: Names = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
    ) -> None:
        options = replace(DataOptions.among(locals()), auxiliary=None)
        parts = as_names(components, "components")
        strata = as_names(covariates, "covariates") + as_names(auxiliary, "auxiliary")
        if not callable(outcome):
            raise OptionError(
                "outcome= takes a function of the components, such as "
                "lambda c: (c.a == 'yes') & (c.b == 'yes')."
            )
        self._read(data, _columns(parts, group, strata), options)
        # The counted variables are the components, the group and the covariates, in that order.
        self._group_axis = len(parts)
        self._derived = _derive(outcome, self._data, len(parts))
        self._formula = Formula.saturated([_NAME, self._data.patterns.names[self._group_axis]])

    @classmethod
    @refusing(
        **dict.fromkeys({*inspect.signature(__init__).parameters, "design"} - {"data"}, _NO_FORMULA)
    )
    def from_formula(cls, formula: str, data: Data) -> NoReturn:
        """Refuse any `formula` and `data`, since the table is always the outcome by the group."""
        raise OptionError(*_NO_FORMULA.args)

    def fit(
        self,
        *,
        impute: Imputed = "components",
        method: Donors = "fractional",
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table of the outcome by the group.

        Parameters
        ----------
        impute : {"components", "outcome"}, default "components"
            Impute the missing components from those observed, the group and the covariates; or
            erase the outcome wherever a component is missing, and impute it from the last two.
        method : {"fractional", "random"}, default "fractional"
            Spread each unit over its donors, or draw one, which makes results depend on `rng`.
        cov_type, n_resamples, rng, progress : optional
            As in `MLEEM.fit`; `cov_type` is for the fractional method.

        Returns
        -------
        Results
        """
        check_choice(impute, Imputed, "impute")
        check_choice(method, Donors, "method")
        options = Covariance(cov_type, n_resamples, rng, progress)
        if method == "random" and cov_type is not None:
            raise OptionError("cov_type= is for method='fractional'. Leave out one of the two.")
        return Results(fit_table(self._problem(impute, method, rng).solve(progress), options), self)

    def _problem(self, impute: Imputed, method: Donors, rng: Seed) -> TableProblem:
        data, axis, random = self._data, self._group_axis, method == "random"
        # Under the erasure, a unit that lacks one component lacks them all.
        erasure = Erasure(tuple(range(axis)), keep_complete=True) if impute == "outcome" else None
        working = self._working_table(erasure)
        patterns = working.patterns
        require_complete_cases(patterns, "ComplexOutcome")
        if random:
            require_whole(patterns, "method='random'")
        # One step is right for one pattern of missingness; several need the iteration for MAR.
        iterate = bool(response_sets(patterns.allocation)[0].any(1).sum() > 2 or patterns.coarsened)
        model = saturated(patterns.allocation.shape, data.support)
        solver = FractionalImputation(patterns.allocation, model, iterate=iterate)
        given = patterns.names[axis:] if erasure else patterns.names
        read = data.patterns
        return TableProblem(
            estimator="ComplexOutcome",
            assumes=f"missing at random (MAR), given what is observed of {listing(given)}",
            formula=self._formula,
            data=data,
            working=working,
            solver=solver,
            tests=outcome_tests(axis, random=random, iterate=iterate),
            units=Units.of(read, range(axis + 1), read.counts, read.allocation.informative),
            missingness=erasure,
            draw=partial(draw_donors, rng=rng) if random else None,
            details={"Imputation": f"{method}, of the {impute}"},
            diagnostics=[
                lambda table: orphan_notes(solver, patterns),
                lambda table: self._erasure_notes() if erasure else [],
            ],
        )

    def _working_table(self, erasure: Erasure | None) -> WorkingTable:
        """Map the table of components, group and covariates to that of the outcome by the group."""
        read, axis = self._data.patterns, self._group_axis
        patterns = erasure.apply(read) if erasure else read
        reported = (self._derived.variable, read.variables[axis])
        outcomes, groups = shape_of(reported)
        group = Margin(shape_of(read.variables), (axis,)).pull(np.arange(groups))
        return WorkingTable(
            patterns,
            Weights.of(patterns.counts),
            reported,
            Grouping(self._derived.levels * groups + group, outcomes * groups),
            auxiliary=len(read.variables) - axis - 1,
            pattern_of=erasure.places(read, patterns) if erasure else None,
            hidden=erasure.axes if erasure else (),
            derived=self._derived,
        )

    def _erasure_notes(self) -> list[str]:
        """Note if being complete depends on observed components that impute="outcome" ignores."""
        patterns, size = self._data.patterns, self._group_axis
        known = np.flatnonzero(patterns.exact[:, :size].all(0))
        if not len(known):
            return []
        complete = np.all(patterns.exact[:, :size], 1, keepdims=True)
        strata = patterns.codes[:, size:]
        test = association(complete, patterns.codes[:, known], patterns.counts, strata)
        if test.pvalue >= SCREENING_LEVEL:
            return []
        return [
            f"Whether a unit is complete depends on {listing(patterns.names[v] for v in known)} "
            f"({p_clause(test.pvalue)}), which impute='outcome' ignores, so the estimate may be "
            "biased. Use impute='components'."
        ]


def _columns(components: list[Hashable], group: Any, covariates: list[Hashable]) -> list[Hashable]:
    """List the columns to read, each of which must have one role."""
    if not components:
        raise OptionError("components is empty. List the columns that the outcome is built from.")
    groups = as_names(group, "group")
    if len(groups) != 1:
        raise OptionError(f"group= takes one column, not {group!r}. Combine several into one.")
    names = [*components, *groups, *covariates]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise OptionError(
            f"Column {repeated[0]!r} is named twice among components, group= and covariates=. "
            "Give each column one role."
        )
    if _NAME in names:
        raise OptionError(f"The composite is itself named {_NAME!r}. Rename that column.")
    return names


def _derive(outcome: Callable[[pd.DataFrame], Any], data: Dataset, n_components: int) -> Derived:
    """Evaluate the outcome on every combination of the components' levels."""
    variables, support = data.patterns.variables, data.support
    components = leading(shape_of(variables), n_components)
    values = pd.Series(evaluate(outcome, variables[:n_components], "outcome="))
    possible = components.take(support) > 0
    occurring = values[possible].tolist()
    if values[possible].nunique() == 1:  # an outcome that no unit had still has a risk
        occurring = [False, True] if values.dtype.kind == "b" else values.tolist()
    variable, _ = Reading().variable(RawColumn(values.rename(_NAME)), occurring, None)
    codes = variable.encode(values.tolist()).astype(np.int64) * possible
    if (codes[possible] == variable.missing).any():
        raise OptionError(
            "outcome= gives a missing value for some levels of the components. Give every "
            "combination an outcome."
        )
    return Derived(variable, components.pull(codes))
