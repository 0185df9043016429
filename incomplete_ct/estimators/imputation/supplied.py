"""Pooling data sets that were completed elsewhere."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from incomplete_ct._checks import listing
from incomplete_ct.core.model import LogLinear
from incomplete_ct.core.solver import MaximumLikelihood
from incomplete_ct.core.views import leading
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.estimators.complete_case import CompleteCase
from incomplete_ct.estimators.solving import Covariance
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.inference.batteries.pooled import PooledSurveyTests, PooledTests
from incomplete_ct.inference.completion import Joint
from incomplete_ct.inference.fit import Fit, Units
from incomplete_ct.inference.imputations import Multiple, Supplied
from incomplete_ct.inference.table import Pooled, Solved
from incomplete_ct.results.results import Results


def pooled_fit(formula: Formula, table: Pooled, completion: Multiple, **facts: Any) -> Fit:
    """Put together what results need of a multiple imputation."""
    model = table.model
    dimension = model.dimension(model.support)
    return Fit(
        estimator="MultipleImputation",
        formula=formula,
        table=table,
        modelled=table,
        battery=PooledSurveyTests() if table.surveys else PooledTests(),
        completion=completion,
        counted=table.nobs,
        df_model=dimension,
        df_resid=int(model.support.sum()) - 1 - dimension,
        cov_type="Rubin's rules",
        **facts,
    )


class SuppliedImputations(Estimator):
    """What `MultipleImputation.from_imputations` returns."""

    def __init__(
        self, frames: Iterable[Any], variables: Any, *, formula: str | None, **options: Any
    ) -> None:
        listed = isinstance(frames, Iterable) and not hasattr(frames, "columns")
        frames = list(frames.values() if isinstance(frames, Mapping) else frames) if listed else []
        if len(frames) < 2:
            raise OptionError(
                "from_imputations takes a list of two or more completed frames. Split a long "
                "frame with groupby first."
            )
        if formula is not None and variables is not None:
            raise OptionError("The formula names the variables. Leave out variables=.")
        self._parts = [
            CompleteCase(frame, variables, **options)
            if formula is None
            else CompleteCase.from_formula(formula, frame, **options)
            for frame in frames
        ]
        first = self._parts[0]
        self._formula, self._rules, self._data = first._formula, first._rules, first._data
        for number, part in enumerate(self._parts):
            self._check(number, part._data.tally, first._data.tally)
        tallies = [part._data.tally for part in self._parts]
        union = [
            functools.reduce(Variable.union, each)
            for each in zip(*(t.variables for t in tallies), strict=True)
        ]
        self._refuse_fractions(union, tallies)
        self._tallies = [tally.relabelled(union) for tally in tallies]
        codes, counts = (
            np.vstack([t.codes for t in self._tallies]),
            np.concatenate([t.counts for t in tallies]),
        )
        self._data = first._data._replace(
            tally=Tally.merged(union, codes, counts / len(tallies)), rows=None
        )
        self._n_complete = self._unchanged_units()

    @staticmethod
    def _check(number: int, tally: Tally, first: Tally) -> None:
        if not tally.exact.all():
            names = [
                name
                for name, whole in zip(tally.names, tally.exact.all(0), strict=True)
                if not whole
            ]
            raise DataError(
                f"Imputation {number} still has missing values in {listing(names)}. Pass "
                "completed frames only, without the original."
            )
        if tally.names != first.names or not math.isclose(tally.counts.sum(), first.counts.sum()):
            raise DataError(
                f"Imputation {number} has other columns or another number of units than the "
                "first. Pass versions of the same data, and name variables=."
            )

    @staticmethod
    def _refuse_fractions(union: list[Variable], tallies: list[Tally]) -> None:
        for axis, variable in enumerate(union):
            fractions = [level for level in variable.levels if isinstance(level, float)]
            passing = [
                f
                for f in fractions
                if sum(t.variables[axis].find(f) is not None for t in tallies) == 1
            ]
            if len(passing) > 1:
                raise DataError(
                    f"Column {variable.name!r} was imputed as a number, with values such as "
                    f"{listing(passing, 3)}. Impute it as a category; rounding biases the table."
                )

    def _unchanged_units(self) -> float:
        """Count the units that every imputation agrees on, which stand in for the complete ones."""
        rows = [part._data.rows for part in self._parts if part._data.rows is not None]
        if len(rows) < len(self._parts) or not all(
            np.array_equal(r.weights, rows[0].weights) for r in rows
        ):
            return math.nan
        codes = np.array([encode_rows(r.frame, self._reported) for r in rows])
        weights = rows[0].weights if self._parts[0]._totals is None else rows[0].weights > 0
        return float((weights * (codes == codes[0]).all((0, 2))).sum())

    def _without_data(self) -> SuppliedImputations:
        bare = copy.copy(self)
        bare._parts = [part._without_data() for part in self._parts]
        return bare

    def fit(self) -> Results:
        """Pool the completed data sets.

        Returns
        -------
        Results
        """
        model = LogLinear(shape_of(self._reported), self._formula.generators, self._support)
        pairs = list(zip(self._parts, self._tallies, strict=True))
        completed = np.array(
            [tally.allocation.complete_table(part._counts) for part, tally in pairs]
        )
        totals = self._parts[0]._totals
        surveys = tuple(self._survey(*pair, model) for pair in pairs) if totals else ()
        table = Pooled(self._reported, model, completed, (tuple(range(len(model.shape))),), surveys)
        given = tuple(rows for part in self._parts if (rows := part._data.rows) is not None)
        total = self._parts[0]._unit_counts.sum()
        fit = pooled_fit(
            self._formula,
            table,
            Supplied(
                self._data.tally,
                None,
                Joint(self._reported, table.theta),
                completed,
                given if len(given) == len(pairs) else (),
            ),
            assumes="that the imputations are proper, and keep the associations analysed here",
            units=Units(total, self._n_complete, 0, total),
            llf=math.nan,
            converged=True,
            n_iter=0,
            details={
                "Imputations": f"{len(pairs)}, supplied; complete units are those alike in all"
            }
            | ({"Design": totals.describe()} if totals else {}),
            notes=tuple(self._data.notes),
            sampled_share=totals.sampled_share if totals else None,
        )
        return Results(fit, self)

    def _survey(self, part: CompleteCase, tally: Tally, model: LogLinear) -> Solved:
        solver = MaximumLikelihood(tally.allocation, model, complete_only=True)
        theta = solver.solve(part._counts[None]).theta[0]
        table = Solved(
            self._reported,
            model,
            solver,
            part._counts,
            theta,
            leading(model.shape),
            part._sampling(),
        )
        return table.replicated(part._replicates(solver.used, Covariance())[0])
