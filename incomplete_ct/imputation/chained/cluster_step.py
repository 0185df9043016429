"""The step that imputes a column of the cluster, once for each cluster."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.imputation.chained.coding import Coding
from incomplete_ct.imputation.chained.matrix import MainEffects
from incomplete_ct.imputation.chained.multilevel import RowClusters
from incomplete_ct.imputation.chained.rows import WorkingRows
from incomplete_ct.imputation.chained.step import Equation, Parameters, State, step_for
from incomplete_ct.kernel.arrays import Array


class ClusterStep:
    """Runs an ordinary step, `inner`, on one row for each cluster, and spreads what it imputes.

    Those rows have the other columns of the cluster, and the cluster means of the rest.

    References
    ----------
    Carpenter and Kenward (2013). Multiple Imputation and its Application, chapter 9.
    """

    def __init__(
        self, equation: Equation, columns: Sequence[Column], clusters: RowClusters, coding: Coding
    ) -> None:
        column = columns[equation.target]
        self.equation, self._coding, self._is_number = equation, coding, not column.levels
        rows = WorkingRows([c.of(c.data[clusters.first]) for c in columns], np.ones(clusters.size))
        self._order, self._first = rows.group, clusters.first[rows.group]
        self._wanted = np.flatnonzero(equation.rows & ~column.exact)
        self._places = np.argsort(self._order)[clusters.of_rows[self._wanted]]
        others = None if equation.others is None else equation.others[self._first]
        inner = equation._replace(rows=equation.rows[self._first], others=others)
        self.inner = step_for(inner, column.of(column.data[self._first]), rows, coding)

    def collapsed(self, state: State) -> State:
        """Give the state of the clusters."""
        assert state.mains.means is not None
        means, chains = state.mains.means.values.take(self._order, axis=2), state.mains.chains
        mains = MainEffects(self._coding, chains, [means], slice(None))
        return State(state.values.take(self._first, axis=2), np.ones(means.shape[1:]), mains)

    def settle(self, state: State, sweep: int, *, is_last: bool) -> None:
        """Fit the regression, its prior and its terms, in a sweep of the pilot."""
        self.inner.settle(self.collapsed(state), sweep, is_last=is_last)

    def draw(self, state: State, near: Array, rng: np.random.Generator, close: float) -> Parameters:
        """Draw each chain's parameters from their posterior, whose mode is `near`."""
        return self.inner.draw(self.collapsed(state), near, rng, close)

    def impute(self, state: State, parameters: Parameters, rng: np.random.Generator) -> None:
        """Redraw the column in the clusters that lack it, in each chain."""
        collapsed, v = self.collapsed(state), self.equation.target
        self.inner.impute(collapsed, parameters, rng)
        values = collapsed.values[v].take(self._places, axis=1)
        state.assign(v, self._wanted, self._first[values] if self._is_number else values)
