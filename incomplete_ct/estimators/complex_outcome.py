"""An outcome built from components that may be missing."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from incomplete_ct._checks import Seed, as_generator, as_names, check_choice
from incomplete_ct.core.arrays import Array, normalize
from incomplete_ct.core.fefi import FractionalImputation
from incomplete_ct.core.model import Model, saturated
from incomplete_ct.core.sampling import Imputer, response_sets
from incomplete_ct.core.solver import Solver
from incomplete_ct.core.views import Grouping, Margin, View, leading
from incomplete_ct.data.cells import evaluate
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.mechanism import Erasure
from incomplete_ct.data.reading import require_whole
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import Variable, infer_variable, shape_of
from incomplete_ct.estimators.fefi import orphan_notes
from incomplete_ct.estimators.solving import Covariance, SolvingEstimator
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.batteries.outcome import OutcomeTests
from incomplete_ct.inference.completion import Allocated, Derived, Joint
from incomplete_ct.inference.fit import Fit, Units
from incomplete_ct.inference.sampling import DrawnOnce
from incomplete_ct.inference.table import Solved
from incomplete_ct.results.results import Results


class ComplexOutcome(SolvingEstimator):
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
    covariates : list, optional
        Columns within whose levels donors are sought.
    **options
        ``freq_weights``, ``missing_values``, ``levels``, ``ignore_case``, ``structural_zeros``
        and ``coarsened``, as in `MLEEM`.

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

    _takes_design = False

    def __init__(
        self,
        data: Any,
        components: Any,
        *,
        group: Hashable,
        outcome: Callable[[pd.DataFrame], Any],
        covariates: Any = None,
        **options: Any,
    ) -> None:
        parts = as_names(components, "components")
        self._auxiliary_given = as_names(covariates, "covariates") + as_names(
            options.pop("auxiliary", None), "auxiliary"
        )
        if not parts or not callable(outcome) or len(as_names(group, "group")) != 1:
            raise OptionError(
                "ComplexOutcome needs a list of components, one column as group=, and as outcome= "
                "a function such as lambda c: (c.a == 'yes') & (c.b == 'yes')."
            )
        names = as_names(
            [*parts, *as_names(group, "group"), *self._auxiliary_given],
            "components=, group= or covariates",
        )
        if "outcome" in names:
            raise OptionError("The composite is itself named 'outcome'. Rename that column.")
        self._axis, self._derived = len(parts), None
        self._erasure: Erasure | None = None
        super().__init__(data, names, **options)
        self._derived = self._derive(outcome)
        self._formula = Formula.saturated(["outcome", names[self._axis]])

    def _derive(self, outcome: Callable[[pd.DataFrame], Any]) -> Derived:
        variables = self._data.tally.variables
        view = leading(shape_of(variables), self._axis)
        values = pd.Series(evaluate(outcome, variables[: self._axis], "outcome="))
        possible = view.take(self._support) > 0
        variable, _ = infer_variable(
            "outcome",
            values[possible].tolist(),
            categories=values.dtype if isinstance(values.dtype, pd.CategoricalDtype) else None,
            levels=None,
            coarsened={},
            missing_values=(),
            ignore_case=False,
        )
        codes = variable.encode(values.tolist()).astype(np.int64) * possible
        if (codes == variable.missing).any():
            raise OptionError(
                "outcome= gives a missing value for some levels of the components. Give every "
                "combination an outcome."
            )
        return Derived(variable, view.pull(codes))

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> NoReturn:
        """Refuse, since the table is always the outcome by the group."""
        raise OptionError(
            "ComplexOutcome has no formula. Call ComplexOutcome(data, components, group=..., "
            "outcome=...)."
        )

    @property
    def _reported(self) -> tuple[Variable, ...]:
        group = self._data.tally.variables[self._axis]
        return (group,) if self._derived is None else (self._derived.variable, group)

    @cached_property
    def _working(self) -> Tally:
        return self._erasure.apply(self._data.tally) if self._erasure else self._data.tally

    def _model(self) -> Model:
        return saturated(self._working.allocation.shape, self._support)

    def _view(self, solver: Solver) -> View:
        assert self._derived is not None
        outcomes, groups = shape_of(self._reported)
        group = Margin(solver.allocation.shape, (self._axis,)).pull(np.arange(groups))
        return Grouping(self._derived.levels * groups + group, outcomes * groups)

    def _joint(self, theta: Array) -> Joint:
        variables = self._working.variables
        return Joint(variables, theta, len(self._auxiliary_given), self._erasure, self._derived)

    def _units(self, used: Array) -> Units:
        return Units.of(
            self._data.tally,
            self._axis + 1,
            self._data.tally.counts,
            self._data.tally.allocation.informative,
        )

    def fit(
        self,
        *,
        impute: str = "components",
        method: str = "fractional",
        cov_type: str | None = None,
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
        check_choice(impute, ["components", "outcome"], "impute")
        check_choice(method, ["fractional", "random"], "method")
        options = Covariance(cov_type, n_resamples, rng, progress)
        if method == "random" and cov_type is not None:
            raise OptionError("cov_type= is for method='fractional'. Leave out one of the two.")
        fit = self._scheme(impute)._fit(options, method == "random")
        return Results(replace(fit, details={"Imputation": f"{method}, of the {impute}"}), self)

    def _scheme(self, impute: str) -> ComplexOutcome:
        """Give the estimator that sees the patterns as a scheme does."""
        if impute == "components":
            return self
        scheme = object.__new__(type(self))
        scheme.__dict__.update({k: v for k, v in vars(self).items() if k != "_working"})
        scheme._erasure = Erasure(tuple(range(self._axis)), keep_complete=True)
        scheme._counts = scheme._working.counts
        return scheme

    def _fit(self, options: Covariance, random: bool) -> Fit:
        self._require_complete_cases()
        tally, erasure = self._working, self._erasure
        sets = response_sets(tally.allocation)[0]
        # One step is right for one pattern of missingness; several need the iteration for MAR.
        iterate = sets.any(1).sum() > 2 or tally.coarsened
        solver = FractionalImputation(tally.allocation, self._model(), iterate=bool(iterate))
        given = ", ".join(map(repr, tally.names[self._axis if erasure else 0 :]))
        fit = self._assemble(
            solver,
            options,
            OutcomeTests(self._axis, random),
            notes=orphan_notes(solver, tally),
            estimator="ComplexOutcome",
            assumes=f"missing at random (MAR), given what is observed of {given}",
        )
        table, completion = fit.table, fit.completion
        assert isinstance(table, Solved) and isinstance(completion, Allocated)
        if erasure:
            completion = replace(
                completion, patterns=erasure.places(self._data.tally, tally), hidden=erasure.axes
            )
        if random:
            require_whole(tally, "method='random'")
            imputer, fractions = (
                Imputer(solver.allocation, tally.counts),
                solver.fractions(tally.counts, table.working),
            )
            drawn = imputer.draw(fractions, as_generator(options.rng))
            theta = normalize(imputer.to_table.take(drawn))
            table = replace(
                table, sampling=DrawnOnce(solver.allocation, tally.counts, fractions, theta)
            )
            completion = replace(
                completion, solved=table, drawn=drawn / tally.counts[solver.allocation.entries[0]]
            )
        return replace(fit, table=table, modelled=table, completion=completion)
