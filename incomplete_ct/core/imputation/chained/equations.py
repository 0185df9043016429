"""Chained equations and monotone imputation (van Buuren 2018, chapter 4)."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.imputation.chained.coding import Coding
from incomplete_ct.core.imputation.chained.rows import WorkingRows
from incomplete_ct.core.imputation.chained.steps import Equation, NumericStep, State, Step
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.core.regression.columns import Column

# The fewest sweeps of the pilot chain, and those of them, counted from zero, that search for terms.
PILOT_SWEEPS, _SEARCHING = 5, (1, 2)
# The sweeps with which a chain starts, under the pilot's coefficients.
WARM_SWEEPS = 2
# So many more, of the first half of its burn-in, keep them too. That spares their regressions.
HELD_SWEEPS = 3


class ChainedEquations:
    """Fully conditional specification: each incomplete column is imputed from the others in turn.

    `columns` has a value for each of the working `rows`, and `coding` their predictors.

    Notes
    -----
    One sweep takes every equation. It draws parameters β* from the rows that show the column y, and
    then the missing y from P(y | the other columns, β*). A pilot chain first settles each
    equation's terms and prior. These then stay fixed, so the chains are independent of each other.
    `WorkingRows` bounds the work, however many units there are.

    References
    ----------
    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 4.5.
    """

    def __init__(
        self,
        rows: WorkingRows,
        columns: Sequence[Column],
        coding: Coding,
        equations: Sequence[Equation],
    ) -> None:
        self.rows, self.coding = rows, coding
        self.sizes = [column.levels for column in columns if column.levels]
        self.numbers_seen = [column.exact for column in columns if not column.levels]
        kinds = (Step if each.target < len(self.sizes) else NumericStep for each in equations)
        self.steps = [
            kind(each, columns[each.target], rows, coding)
            for kind, each in zip(kinds, equations, strict=True)
        ]

    def run_pilot(self, n_iter: int, rng: np.random.Generator) -> None:
        """Settle the terms, the priors and the posterior modes, by stochastic EM.

        It is the longer, the longer the chains' burn-in `n_iter`: an association that it had not
        yet found would get a prior that holds the chains back.
        """
        state, length = self._start(rng), max(PILOT_SWEEPS, n_iter // 2)
        for sweep in range(length):
            for step in self.steps:
                for _ in range(1 if sweep else 2):
                    step.adapt(state, roughly=sweep < length - 1)
                if sweep in _SEARCHING and step.equation.searches:
                    step.search(state)
                step.impute(state, rng, proper=False)

    def chain(self, rng: np.random.Generator, n_iter: int) -> Iterator[Draw]:
        """Run one Markov chain from a random start, and yield the imputation after each sweep.

        `n_iter` is its burn-in; with 1, it is one pass of monotone regressions.
        """
        state, size = self._start(rng), len(self.sizes)
        held = min(HELD_SWEEPS, max(n_iter // 2 - 1, 0))
        for sweep in itertools.count(-WARM_SWEEPS if n_iter > 1 else 0):
            for step in self.steps:
                step.impute(state, rng, proper=sweep >= held)
            if sweep >= 0:
                codes, donors = state.values[:size].T, state.values[size:].T.copy()
                yield Draw(self.rows.group, codes.copy("F"), state.weights.astype(np.int64), donors)

    def _start(self, rng: np.random.Generator) -> State:
        """Start a chain by imputing each column from its own observed distribution."""
        rows = self.rows
        own = np.tile(np.arange(len(rows.group)), (len(self.numbers_seen), 1))
        values, weights = np.vstack([rows.codes, own], dtype=np.int32), rows.weights.copy()
        for v in range(len(self.sizes)):
            rows.gaps[v].redraw(rows.margin(v), values[v][None], weights[None], rng)
        for donors, seen in zip(values[len(self.sizes) :], self.numbers_seen, strict=True):
            donors[~seen] = rng.choice(np.flatnonzero(seen), (~seen).sum())
        return State(values, weights, self.coding.matrix(values))


def monotone_order(shown: Array) -> list[int] | None:
    """Give an order of the columns in which the missingness is monotone, or None."""
    order = np.argsort(-shown.sum(0), kind="stable")
    ordered = shown[:, order]
    return order.tolist() if (ordered[:, :-1] >= ordered[:, 1:]).all() else None
