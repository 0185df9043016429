"""Chained equations and monotone imputation (van Buuren 2018, chapter 4)."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import Array, Axes, row_keys, spans
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.core.imputation.fcs_logit import (
    CellIndicators,
    Logit,
    Predictors,
    contrasts,
    pick,
    split,
)
from incomplete_ct.core.imputation.fcs_rows import CategoricalColumn, WorkingRows
from incomplete_ct.core.imputation.pmm import matched_donors
from incomplete_ct.exceptions import LimitError

# Standard deviations of the normal priors on the log odds.
_INTERCEPT_SD, _MAIN_SD, _INTERACTION_SD = 10.0, 1.5, 1.0
# The most entries that one equation's inverse curvatures may have.
_MOST_CURVATURES = 2**25
# Past this many rows single precision is faster, and its error is far below a draw's.
_DOUBLE_PRECISION_ROWS = 1_000


class Equation(NamedTuple):
    """The imputation model of the column `target`: its predictors and their interactions.

    Columns are numbered with the categorical ones first. `allowed` maps rows of codes to the
    levels of the target that structural zeros leave possible.
    """

    target: int
    predictors: Axes
    interactions: tuple[Axes, ...]
    allowed: Callable[[Array], Array] | None = None


@dataclass
class _State:
    """A chain's current imputation of the `WorkingRows`, and the predictors built from it."""

    codes: Array
    weights: Array
    donors: Array
    dense: Array
    indicators: dict[Axes, CellIndicators] = field(default_factory=dict)


class ChainedEquations:
    """Fully conditional specification: each incomplete column is imputed from the others in turn.

    The data are groups of identical units: their categorical `variables`, their `numbers` (NaN
    where missing) and their `counts`.

    Notes
    -----
    One sweep takes every equation. It draws parameters β* from the rows that show the column y, and
    then the missing y from P(y | the other columns, β*). A category has a multinomial logit, and a
    number predictive mean matching. `WorkingRows` bounds the work, however many units there are.

    References
    ----------
    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 4.5.
    """

    def __init__(
        self,
        variables: Sequence[CategoricalColumn],
        numbers: Array,
        counts: Array,
        equations: Sequence[Equation],
    ) -> None:
        self.rows, self.equations = WorkingRows(variables, numbers, counts), equations
        self.sizes = [variable.mask.shape[1] for variable in variables]
        scale = np.nanstd(numbers, 0)
        standardised = (numbers - np.nanmean(numbers, 0)) / np.where(scale > 0, scale, 1)
        self.numbers = standardised[self.rows.group].T
        self._dtype = np.float32 if len(self.rows.group) > _DOUBLE_PRECISION_ROWS else float
        self._contrasts = [contrasts(size).astype(self._dtype) for size in self.sizes]
        # All equations share one matrix of main effects: the intercept, then each column's lines.
        self._starts = np.cumsum([1, *map(len, self._contrasts), *[1] * len(self.numbers)])
        self._columns = [self._dense_columns(equation) for equation in equations]
        self.logits = [self._logit(*pair) for pair in zip(equations, self._columns, strict=True)]

    def _dense_columns(self, equation: Equation) -> Array:
        own = np.array(equation.predictors, np.int64)
        return np.append(0, spans(self._starts[own], np.diff(self._starts)[own]))

    def _logit(self, equation: Equation, columns: Array) -> Logit:
        cells = sum(math.prod(self.sizes[v] for v in term) for term in equation.interactions)
        levels = self.sizes[equation.target] if equation.target < len(self.sizes) else 2
        if (len(columns) + cells) ** 2 * levels > _MOST_CURVATURES:
            raise LimitError(
                f"A chained equation would have {len(columns) + cells:,} predictors for {levels} "
                "levels. Analyse fewer variables and put the rest in auxiliary=, or use a formula "
                "of lower order, such as '(A + B + C)**2'."
            )
        sd = np.repeat([_INTERCEPT_SD, _MAIN_SD, _INTERACTION_SD], [1, len(columns) - 1, cells])
        return Logit(levels, sd)

    def chain(self, rng: np.random.Generator, leading: int) -> Iterator[Draw]:
        """Run one Markov chain, and yield the imputation after each sweep.

        The first `leading` sweeps also update the posterior modes from which every draw is
        optimised, so `leading` must be positive for the chain that is run first.
        """
        state = self._start(rng)
        steps = list(zip(self.equations, self._columns, self.logits, strict=True))
        for sweep in itertools.count():
            for equation, columns, logit in steps:
                terms = [self._indicators(state, term) for term in equation.interactions]
                x = Predictors(state.dense, columns, terms)
                if equation.target < len(self.sizes):
                    self._regress(state, equation, x, logit, rng, sweep < leading)
                else:
                    self._match(state, equation.target - len(self.sizes), x, rng)
            counts = state.weights.astype(np.int64)
            yield Draw(self.rows.group, state.codes.T.copy(), counts, state.donors.T.copy())

    def _indicators(self, state: _State, term: Axes) -> CellIndicators:
        """Give an interaction's predictors, which hold until one of its variables is redrawn."""
        if term not in state.indicators:
            keys = row_keys([state.codes[v] for v in term], [self.sizes[v] for v in term])
            state.indicators[term] = CellIndicators(*keys)
        return state.indicators[term]

    def _start(self, rng: np.random.Generator) -> _State:
        """Start a chain by imputing each column from its own observed distribution."""
        size = len(self.rows.group)
        dense = np.ones((self._starts[-1], size), self._dtype)
        donors = np.tile(np.arange(size, dtype=np.int32), (len(self.numbers), 1))
        state = _State(self.rows.codes.copy(), self.rows.weights.copy(), donors, dense)
        for v, levels in enumerate(self.sizes):
            known = self.rows.weights * self.rows.known[v]
            margin = np.bincount(self.rows.codes[v], known, levels) + 0.5
            self._redraw(state, v, margin[:, None] * self.rows.gaps[v].possible, rng)
        for q, values in enumerate(self.numbers):
            missing = np.isnan(values)
            donors[q, missing] = rng.choice(np.flatnonzero(~missing), missing.sum())
            dense[self._starts[len(self.sizes) + q]] = values[donors[q]]
        return state

    def _redraw(self, state: _State, v: int, chances: Array, rng: np.random.Generator) -> None:
        """Impute column v from the chances of its levels, in the rows of its `Gaps`."""
        units, families, *_ = self.rows.gaps[v]
        state.codes[v, units] = pick(chances[:, : len(units)], rng)
        state.indicators = {term: kept for term, kept in state.indicators.items() if v not in term}
        lines = slice(self._starts[v], self._starts[v + 1])
        state.dense[lines] = self._contrasts[v].take(state.codes[v], axis=1)
        if len(families):
            totals = state.weights[families].sum(1)
            state.weights[families] = split(totals, chances[:, len(units) :], rng)

    def _regress(
        self,
        state: _State,
        equation: Equation,
        x: Predictors,
        logit: Logit,
        rng: np.random.Generator,
        leads: bool,
    ) -> None:
        """Impute a categorical column from a posterior draw of its multinomial logit."""
        v, gaps = equation.target, self.rows.gaps[equation.target]
        y, weights = state.codes[v], state.weights * self.rows.shown[v]
        if leads:
            logit.recentre(x, y, weights)
        chances = logit.chances(x, logit.draw(x, y, weights, rng), gaps.rows) * gaps.possible
        if equation.allowed is not None:
            chances *= equation.allowed(state.codes[:, gaps.rows])
        self._redraw(state, v, chances, rng)

    def _match(self, state: _State, q: int, x: Predictors, rng: np.random.Generator) -> None:
        """Impute numeric column q by predictive mean matching."""
        values, row = self.numbers[q], self._starts[len(self.sizes) + q]
        missing = np.isnan(values)
        wanted = np.flatnonzero(missing)
        donors = matched_donors(x, np.nan_to_num(values), state.weights * ~missing, wanted, rng)
        state.donors[q, wanted], state.dense[row, wanted] = donors, values[donors]


def monotone_order(shown: Array) -> list[int] | None:
    """Give an order of the columns in which the missingness is monotone, or None."""
    order = np.argsort(-shown.sum(0), kind="stable")
    ordered = shown[:, order]
    return order.tolist() if (ordered[:, :-1] >= ordered[:, 1:]).all() else None
