"""Tables of a few variables, counted from the imputations when they are asked for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from incomplete_ct._typing import Data
from incomplete_ct.core.arrays import Array, Axes, cell_codes, normalize
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.loglinear import LogLinear, saturated
from incomplete_ct.core.variance.given_root import GivenRoot
from incomplete_ct.data.cells import can_hold, check_tables
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.estimators.multiple_imputation.pooling import survey_fit
from incomplete_ct.estimators.multiple_imputation.samplers.blocks import Rules, joined, rule_axes
from incomplete_ct.exceptions import InferenceError, LimitError
from incomplete_ct.inference.completed.prediction import TablePredictor
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.point_fit import PointFit
from incomplete_ct.inference.tables.pooled import PooledTable
from incomplete_ct.inference.tables.random_pair import RandomPair
from incomplete_ct.inference.tables.table import GivenTable, Table
from incomplete_ct.inference.variance.delta_method import DeltaMethod
from incomplete_ct.inference.variance.rubins_rules import RubinsRules
from incomplete_ct.inference.variance.sampling import sampling_of


@dataclass(frozen=True)
class CountedImputations(Distribution):
    """The distribution of some `draws`, whose first columns are the variables.

    Attributes
    ----------
    rules : sequence of dict
        The structural zeros among the `patterns` of all the categorical columns.
    per_chain : int
        The number of imputations, one after another, that each chain gave.
    weights : Weights, optional
        A survey's weight of each entry of a draw.
    """

    draws: Sequence[Draw]
    patterns: PatternCounts
    rules: Rules
    per_chain: int
    weights: Weights | None

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self.draws)

    @property
    def completed(self) -> Array:
        """The completed counts of all the variables, one imputation a row."""
        return cast(PooledTable, self.whole).completed

    @property
    def nobs(self) -> float:
        """The number of units."""
        return float(self.draws[0].counts.sum())

    def _table_of(self, axes: Axes) -> Table:
        if not axes:
            raise InferenceError(
                "Every column was imputed as a number, so there is no table. Use pool(), or the "
                "completed frames in imputations."
            )
        table = self.pooled(axes, [tuple(range(len(axes)))])
        if len(axes) < len(self.variables):
            for pair in itertools.combinations(axes, 2):
                self.warn_if_lacking(pair)
        return table

    def pooled(self, axes: Axes, terms: Iterable[Axes]) -> PooledTable:
        """Fit a log-linear model to each imputation's table of some variables."""
        variables, shape = tuple(self.pick(axes)), shape_of(self.variables)
        check_tables(variables, self.m)
        model = LogLinear(shape_of(variables), terms, self._support(axes))
        if self.weights is None:
            completed, fits, df = [draw.table(axes, shape) for draw in self.draws], [], math.inf
        else:
            cells = [draw.cells(axes, shape) for draw in self.draws]
            completed = [np.bincount(own, self.weights.counts, len(model.support)) for own in cells]
            fits = [_weighted_fit(variables, own, self.weights, model) for own in cells]
            df = sampling_of(self.weights.totals).df
        every = (tuple(range(len(axes))),)
        return PooledTable(
            variables,
            model,
            np.array(completed),
            every,
            tuple(fits),
            df,
            per_chain=self.per_chain,
            observed=self.observed,
            imputed_numbers=self.imputed_numbers,
        )

    def _support(self, axes: Axes) -> Array:
        """Mark the possible cells of a table, given the structural zeros that bear on it."""
        linked = (
            block
            for block in joined(rule_axes(self.patterns, self.rules), len(self.patterns.variables))
            if set(block) & set(axes)
        )
        part = self.patterns.select(
            [*axes, *(v for block in linked for v in block if v not in axes)]
        )
        support = part.support([rule for rule in self.rules if set(rule) <= set(part.names)])
        return np.asarray(leading(part.allocation.shape, len(axes)).take(support) > 0)

    def random_pair(self, axes: Axes) -> Table:
        """Average over the completed rows, since the table of many raters may be too large."""
        view, parts = RandomPair(self.pick(axes)), []
        sampling = sampling_of(self.weights and self.weights.totals)
        for draw in self.draws:
            kinds, shares = view.shares(draw.codes[:, list(axes)])
            weights = (self.weights or Weights.of(draw.counts * 1.0)).merged(kinds)
            theta = normalize(weights.counts) @ shares
            influence = (shares - theta).T / weights.counts.sum()
            own = (
                weights.totals.root(influence)
                if weights.totals
                else influence * weights.counts**0.5
            )
            parts.append(GivenRoot.of(theta, own).compact())
        used = np.sum([part.theta for part in parts], 0).reshape(view.shape).any(0)
        model = saturated(view.shape, np.outer(used, used).ravel())
        each = [DeltaMethod(part, model, sampling.df) for part in parts]
        pooled = RubinsRules(each, sampling.df, self.per_chain)
        return GivenTable(view.variables, model, pooled, self.nobs, observed=self.observed)

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Standardise over all the other variables, if a table can hold them."""
        if not can_hold(self.variables):
            raise LimitError(
                f"adjust=True needs the table of all {len(self.variables)} variables, which is too "
                "large. List a few of them in adjust=, or fit a formula with a response."
            )
        return super().standardised(strata, exposure, outcome)

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels, given the variables in `data`."""
        columns, target = Source(data).columns, self.axis(name)
        axes = [v for v, each in enumerate(self.variables) if each.name in columns or v == target]
        if not can_hold(self.pick(axes)):
            raise LimitError(
                f"predict needs the table of the {len(axes)} variables in the data, which is too "
                "large. Pass a few of those columns, or fit a formula with a response."
            )
        table = self.table_of(axes)
        return TablePredictor(table.variables, table.theta).predict(data, name)


def _weighted_fit(
    variables: tuple[Variable, ...], cells: Array, weights: Weights, model: LogLinear
) -> PointFit:
    """Fit a survey whose rows are in these `cells`."""
    filled, places = np.unique(cells, return_inverse=True)
    merged = weights.merged(places)
    patterns = PatternCounts(variables, cell_codes(filled, model.shape), merged.counts)
    return survey_fit(patterns, merged, model)
