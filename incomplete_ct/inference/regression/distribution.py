"""Small tables from completed rows: of one chain's fit, or of each imputation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.models.loglinear import saturated
from incomplete_ct.core.variance.row_average import Tabulation
from incomplete_ct.data.cells import check_cells, check_tables
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.regression.sample import AveragedTable, CompletedSample
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.pooled import PooledTable
from incomplete_ct.inference.tables.table import Table


@dataclass(frozen=True)
class RowDistribution(Distribution):
    """The distribution of completed rows; several `samples` are imputations, which are pooled.

    Attributes
    ----------
    used : sequence of ndarray
        The levels of each variable that occur.
    fitted : bool
        Whether the first variable is a response, tabulated by its regression's fitted probabilities
        and not by its completed values.
    per_chain : int
        The number of imputations, one after another, that each chain gave.
    """

    samples: Sequence[CompletedSample]
    used: Sequence[Array]
    fitted: bool
    per_chain: int = 1

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self.samples)

    @cached_property
    def completed(self) -> Array:
        """The observed plus the allocated counts of all the variables, one sample a row."""
        return self._counts(self._tabulation(tuple(range(len(self.variables))), False))

    @cached_property
    def tested(self) -> Distribution:
        """The distribution of the completed responses, since fitted ones cannot test the model."""
        return replace(self, fitted=False) if self.fitted else self

    @cached_property
    def _last(self) -> dict[Axes, Table]:
        """A cache of the table that was last asked for."""
        return {}

    def _tabulation(self, axes: Axes, fitted: bool) -> Tabulation:
        check_cells(self.pick(axes))
        levels = [self.used[axis] for axis in axes]
        return Tabulation(axes, shape_of(self.pick(axes)), levels, fitted)

    def _counts(self, tabulation: Tabulation) -> Array:
        check_tables(self.pick(tabulation.axes), self.m)
        return np.array([tabulation.mean(s.rows) * s.rows.fit.counts.sum() for s in self.samples])

    def _table_of(self, axes: Axes) -> Table:
        fitted = self.fitted and 0 in axes
        table = self._last.get(axes) or self._table(self._tabulation(axes, fitted))
        self._last.clear()  # the estimates and tests of one table tend to be asked for together
        self._last[axes] = table
        return table

    def _table(self, tabulation: Tabulation) -> Table:
        variables = tuple(self.pick(tabulation.axes))
        by_axis = zip(tabulation.shape, tabulation.levels, strict=True)
        occurs = (np.isin(np.arange(size), own) for size, own in by_axis)
        model = saturated(tabulation.shape, reduce(np.logical_and.outer, occurs).ravel())
        tables = tuple(
            AveragedTable(variables, model, each, tabulation, observed=self.observed)
            for each in self.samples
        )
        if self.m == 1:
            return tables[0]
        first, kept = self.samples[0], (tuple(range(len(variables))),)
        # Counts of independent units have the multinomial covariance, which needs no rows.
        parts = tables if tabulation.fitted or first.totals is not None else ()
        counts = self._counts(tabulation)
        return PooledTable(
            variables,
            model,
            counts,
            kept,
            parts,
            first.sampling.df,
            per_chain=self.per_chain,
            observed=self.observed,
        )

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Set every row's exposure to each level in turn, and average its fitted probabilities."""
        if not self.fitted:
            return super().standardised(strata, exposure, outcome)
        if outcome != 0:
            raise OptionError(
                f"adjust=True standardises the risk of the response, {self.variables[0].name!r}. "
                "Name it first, or list in adjust= the variables to standardise over."
            )
        margin = self._tabulation((exposure,), False).mean(self.samples[0].rows)
        shares = margin[self.used[exposure]]
        tabulation = self._tabulation((*strata, exposure, outcome), True)
        return self._table(replace(tabulation, exposure=(exposure, shares)))
