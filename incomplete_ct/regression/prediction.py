"""Predictions from the predictors alone, averaged over those that a row lacks."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from incomplete_ct.chain.columns import thinned
from incomplete_ct.chain.likelihood import Stopping, fit_regression
from incomplete_ct.chain.method_of_weights import IncompleteRows
from incomplete_ct.chain.prediction import posterior_completions
from incomplete_ct.chain.regressions import Chain, Regression
from incomplete_ct.chain.working_model import WorkingModel
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.regression.completion import completions_in
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.sample import Fields, lacking
from incomplete_ct.regression.terms import Completions, Side, first_completions
from incomplete_ct.regression.variates import Recoding, interactions, recodings

Prediction: TypeAlias = Literal["mean", "linear"]

# The predictors' distribution is fitted to about so many completed rows, with at most so many
# completions of each; and has so many parameters.
_ROWS, _MOST_OF_A_ROW, _PARAMETERS = 10_000, 5, 600
# New rows are completed so many at a time, which bounds the memory.
_AT_A_TIME = 5_000


@dataclass(frozen=True, eq=False)
class Predictions:
    """Predicts from a fit.

    The working model conditions on the response, which a prediction must not use. So the predictors
    get a chain of their own, fitted to the completed rows when a row first lacks one.
    """

    fitted: FittedFormula
    _parameters: dict[int, Array] = field(default_factory=dict)

    def of(self, side: Side, offset: Array, which: Prediction) -> Array:
        """Give each row's mean, chances or linear predictors; one row of the result for each."""
        response, coefficients = self.fitted.response, self.fitted.joint.value

        def at(x: Array, offset: Array) -> Array:
            if which == "linear":
                return response.linear(x, coefficients) + offset
            return response.mean(x, offset, coefficients)

        return self.averaged(side, offset, at)

    def lacking(self, side: Side) -> Array:
        """Mark the rows that lack a predictor."""
        return lacking(side.fields, self._names, side.matrix.shape[1])

    def averaged(self, side: Side, offset: Array, at: Callable[[Array, Array], Array]) -> Array:
        """Average a function of the model matrix and the offset over what each row lacks."""
        found, rows = at(side.matrix, offset), np.flatnonzero(self.lacking(side))
        for first in range(0, len(rows), _AT_A_TIME):
            part = Completions.joined(list(self._completed(side.fields, rows[first:][:_AT_A_TIME])))
            weighted = at(side.at(part), offset[part.rows]) * part.fractions
            starts = first_completions(part.rows)
            found[:, part.rows[starts]] = np.add.reduceat(weighted, starts, 1)
        return found

    @property
    def _names(self) -> list[Hashable]:
        return self.fitted.terms.formula.predictors

    @cached_property
    def _recodings(self) -> list[Recoding]:
        return recodings(self.fitted.terms, self.fitted.response, self._names)

    @cached_property
    def _model(self) -> WorkingModel:
        """The predictors of some completed rows."""
        terms, sample = self.fitted.terms, self.fitted.terms.sample
        each = int(np.clip(_ROWS // len(sample), 1, _MOST_OF_A_ROW)) if terms.incomplete else 1
        rows = self.fitted.completions.resampled(each)
        rows = rows.take(np.argsort(sample.records[rows.rows], kind="stable"))
        rows = rows.take(thinned(len(rows.rows), 2 * _ROWS))
        variates = [r.variate(rows.field(sample.fields, r.name)) for r in self._recodings]
        counts, units = (each[rows.rows] * rows.fractions for each in sample.weights[:2])
        products, everything = interactions(terms, self._names), range(len(variates))
        return WorkingModel(variates, counts, units, products, everything)

    @cached_property
    def _regressions(self) -> tuple[Regression, ...]:
        """The chain. Columns of many levels come first, where they cost least."""
        order = sorted(range(len(self._names)), key=lambda v: -self._recodings[v].levels)
        return self._model.chain(order, _PARAMETERS).regressions

    @cached_property
    def _rows(self) -> IncompleteRows:
        return IncompleteRows(self._model.columns, self._model.counts, self._model.units)

    def _fitted(self, regression: Regression) -> Array:
        if regression.target not in self._parameters:
            rows = [([column.values for column in self._rows.columns], self._rows.counts)]
            found = fit_regression(regression, rows.copy, Stopping(1e-3))
            self._parameters[regression.target] = found.parameters
        return self._parameters[regression.target]

    def _completed(self, fields: Fields, rows: Array) -> Iterator[Completions]:
        """Complete some rows' predictors, given the others."""
        data = [r.variate(fields[r.name][rows]).data for r in self._recodings]
        columns = [column.of(each) for column, each in zip(self._rows.columns, data, strict=True)]
        gaps = {v: r for v, r in enumerate(self._recodings) if np.isnan(fields[r.name][rows]).any()}
        first = min(k for k, each in enumerate(self._regressions) if each.target in gaps)
        chain = Chain(self._regressions[first:])
        parameters = np.concatenate([self._fitted(each) for each in chain.regressions])
        for block, _, weights in posterior_completions(
            chain, parameters, columns, self._rows, list(gaps)
        ):
            yield completions_in(block, weights, columns, gaps, fields, rows[block.rows])
