"""One step of a sweep: fit a column's regression, draw its parameters, and impute the column."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.columns import Column, categorical_column, quantiles
from incomplete_ct.exceptions import LimitError
from incomplete_ct.imputation.chained.coding import Coding, Term, level_predictors
from incomplete_ct.imputation.chained.donors import Donors
from incomplete_ct.imputation.chained.intercepts import RandomIntercepts
from incomplete_ct.imputation.chained.matrix import BatchMatrix, MainEffects
from incomplete_ct.imputation.chained.multilevel import Multilevel
from incomplete_ct.imputation.chained.regression import (
    CLOSE,
    UNSCALED,
    Levels,
    Number,
    ObservedRows,
    PosteriorRegression,
    PriorScale,
    Protection,
)
from incomplete_ct.imputation.chained.rows import WorkingRows
from incomplete_ct.imputation.chained.search import TermSearch
from incomplete_ct.imputation.draws import SKIPPED
from incomplete_ct.kernel.arrays import ROUNDING, Array, Axes, ratio

# The fewest sweeps of the pilot chain, and those of them, counted from zero, that search for terms.
PILOT_SWEEPS, _SEARCHING = 5, (1, 2)
# In each later sweep of the pilot, random intercepts and coefficients take so many turns.
_PILOT_ROUNDS = 3
# The most entries that one equation's inverse curvatures may have.
_MOST_CURVATURES = 2**25
# Past so many predictors, a nonlinear main effect is kept only if the data support it.
_ALL_MAINS = 200
# Past so many, so is that of an unordered category with three or more levels.
_ALL_SMOOTH = 400
# The share of the rows past which a column is mostly observed.
_MOSTLY_SEEN = 0.4
# A number has at most so many bins, each with about so many units or more.
_MOST_BINS, _UNITS_TO_A_BIN = 5, 40


class Equation(NamedTuple):
    """The imputation model of the column `target`. Categorical columns are numbered first.

    Attributes
    ----------
    predictors : tuple of int
        The columns whose main effects it has.
    terms : dict
        The terms that it must have, and how far each is protected from shrinkage.
    searches : bool
        Whether it also takes the interactions that the data show.
    rows : ndarray
        Marks the working rows in which it imputes.
    grouping : Multilevel
        Its random effects and cluster means.
    allowed : callable, optional
        Maps rows of codes to the levels of the target that structural zeros leave possible.
    prior_scale : PriorScale
        As in `AdaptivePrior`.
    of_clusters : bool
        Whether its rows are the clusters, which are too few for curves.
    levels : ndarray, optional
        For a gate, the levels that the answers behind it leave to its rows. It is fitted to the
        units that have those.
    others : ndarray, optional
        For a gate, the rows whose answers leave it other levels than those, if any lacks it.
    """

    target: int
    predictors: Axes
    terms: Mapping[Term, Protection]
    searches: bool
    rows: Array
    grouping: Multilevel
    allowed: Callable[[Array], Array] | None = None
    prior_scale: PriorScale = UNSCALED
    of_clusters: bool = False
    levels: Array | None = None
    others: Array | None = None


class State(NamedTuple):
    """The current imputation of the `WorkingRows` in a batch of chains.

    `values` is columns by chains by rows: a category's levels, or the rows that lend their numbers.
    """

    values: Array
    weights: Array
    mains: MainEffects

    def assign(self, column: int, rows: Array, values: Array) -> None:
        """Give some `rows` of a column new `values` in each chain."""
        self.values[column][:, rows] = values
        self.mains.rewrite(column, rows, values)


class Parameters(NamedTuple):
    """What a step imputes from, in each chain or in all alike: its coefficients `beta`.

    A number also has its `donors`, and the coefficients that gave their means end its `beta`.
    """

    beta: Array
    donors: Donors | None = None


class Step:
    """Imputes a categorical column from a multinomial logit, which is its `regression`.

    Attributes
    ----------
    seen, wanted : ndarray
        Marks the rows where the column is observed; and lists those whose chances are needed.
    fitted : ndarray or slice
        The rows of its regression. If most are seen, it is quicker to give the others no weight.
    settled : Parameters
        Those of the posterior mode, as the pilot left it.
    """

    settled: Parameters

    def __init__(
        self, equation: Equation, column: Column, rows: WorkingRows, coding: Coding
    ) -> None:
        self.equation, self.rows, self.coding, self.seen = equation, rows, coding, column.observed
        if equation.levels is not None:
            self.seen = self.seen & equation.levels[column.values]
        self.fitted = slice(None) if self.seen.mean() > _MOSTLY_SEEN else np.flatnonzero(self.seen)
        response, terms = self._set_up(column), self._first_terms()
        width = sum(map(coding.width, terms))
        if width**2 * len(response.contrasts) > _MOST_CURVATURES:
            raise LimitError(
                f"A chained equation would have {width:,} predictors for "
                f"{len(response.contrasts) + 1} levels. Merge levels, analyse fewer variables, or "
                "use a formula of lower order, such as '(A + B + C)**2'."
            )
        self.regression = self._regression(response, terms)

    def _set_up(self, column: Column) -> Levels:
        """Find the gaps to fill, and give the response."""
        self.gaps = self.rows.gaps[self.equation.target].among(self.equation.rows)
        self.wanted = self.gaps.rows
        return Levels(*level_predictors(column))

    def _first_terms(self) -> list[Term]:
        """List the terms that it must have, and as many main effects as there is room for."""
        coding, equation = self.coding, self.equation
        mains = [(part,) for v in equation.predictors for part in coding.parts_of(v)]
        if equation.of_clusters or (
            equation.searches and sum(map(coding.width, mains)) > _ALL_MAINS
        ):
            mains = [term for term in mains if not term[0].nonlinear]
            if sum(map(coding.width, mains)) > _ALL_SMOOTH:
                mains = [term for term in mains if coding.width(term) == 1]
        needed = {(part,) for term in equation.terms for part in term}
        return list(dict.fromkeys([(), *sorted(needed.union(mains)), *equation.terms]))

    def _regression(self, response: Levels, terms: Sequence[Term]) -> PosteriorRegression:
        equation = self.equation
        return PosteriorRegression(
            response, self.coding, terms, equation.terms, equation.grouping, equation.prior_scale
        )

    def observed(self, state: State) -> ObservedRows:
        """Give the rows to which the regression is fitted in each chain."""
        layout, rows = self.regression.layout, self.fitted
        mains = state.mains if isinstance(rows, slice) else state.mains.take(rows, layout.height)
        units = (state.weights[:, rows] * self.seen[rows]).astype(self.coding.dtype)
        # A skipped row has no weight.
        y = np.maximum(state.values[self.equation.target][:, rows], 0)
        return ObservedRows(BatchMatrix(layout, mains), y, units)

    def settle_intercepts(self, state: State, sweep: int, rng: np.random.Generator) -> None:
        """Draw any random intercepts of the pilot, and fit the coefficients to them."""
        if self.equation.grouping.clusters is None:
            return
        regression, observed = self.regression, self.observed(state)
        intercepts = RandomIntercepts(regression, observed, rng)
        if not sweep:
            regression.adapt(observed, rough=True)
            intercepts.start()
            regression.forget_curvature()
            return
        regression.centre = intercepts.redraw(regression.centre)
        regression.adapt(observed, rough=True)
        for _ in range(_PILOT_ROUNDS - 1):
            regression.centre = regression.mode(observed, intercepts.redraw(regression.centre))

    def settle(self, state: State, sweep: int, *, is_last: bool) -> None:
        """Fit the regression, its prior and its terms, in a sweep of the pilot."""
        observed = self.observed(state)
        for _ in range(1 if sweep else 2):
            self.regression.adapt(observed, rough=not is_last)
        found = []
        if sweep in _SEARCHING and self.equation.searches:
            search = TermSearch(self.coding, self.regression, observed)
            found = search.found(self.equation.predictors)
        if found:
            smaller = self.regression
            self.regression = self._regression(smaller.response, [*smaller.terms, *found])
            self.regression.start_from(smaller)
            observed = self.observed(state)
        self.recentre(self.regression.centre, state, observed)

    def recentre(self, mode: Array, state: State, observed: ObservedRows | None = None) -> None:
        """Take these coefficients as the posterior `mode`, in a single chain's `state`."""
        self.regression.centre = mode
        self.settled = self.parameters(mode, mode, state, observed or self.observed(state))

    def draw(
        self, state: State, near: Array, rng: np.random.Generator, close: float = CLOSE
    ) -> Parameters:
        """Draw each chain's parameters from their posterior, whose mode is `near`.

        With random intercepts this is a step of a Markov chain, and `near` must be its last draw.
        """
        observed = self.observed(state)
        if self.equation.grouping.clusters is not None:
            near = RandomIntercepts(self.regression, observed, rng).redraw(near)
        weighted = observed._replace(units=self.regression.bootstrap(observed.units, rng))
        beta = self.regression.draw(weighted, near, close, rng)
        return self.parameters(beta, near, state, weighted)

    def parameters(
        self, beta: Array, mode: Array, state: State, observed: ObservedRows
    ) -> Parameters:
        """Complete the parameters that go with the coefficients `beta`."""
        return Parameters(beta)

    def predictors(self, mains: MainEffects, rows: Array, beta: Array) -> Array:
        """Give the linear predictors of some rows in each chain."""
        layout = self.regression.layout
        return BatchMatrix(layout, mains.take(rows, layout.height)).times(beta)

    def chances(self, eta: Array, state: State, rows: Array) -> Array:
        """Give the chances of the levels in some `rows`; 0 where a structural zero forbids."""
        chances, allowed = self.regression.response.chances(eta), self.equation.allowed
        if self.equation.levels is not None:
            chances *= self.equation.levels[:, None, None]
        return chances if allowed is None else chances * allowed(state.values[..., rows])

    def impute(self, state: State, parameters: Parameters, rng: np.random.Generator) -> None:
        """Redraw the column's missing values in each chain."""
        eta = self.predictors(state.mains, self.wanted, parameters.beta)
        self._redraw(self.chances(eta, state, self.wanted), state, rng)

    def _redraw(self, chances: Array, state: State, rng: np.random.Generator) -> None:
        v = self.equation.target
        self.gaps.redraw(chances, state.values[v], state.weights, rng)
        state.mains.rewrite(v, self.gaps.units, state.values[v].take(self.gaps.units, axis=1))


class GateStep(Step):
    """Imputes a gate, allowing for what a blank behind it says.

    Notes
    -----
    Of the units that lack the gate, those who answered behind it are known to have it open, so the
    rest are less likely to. With the regression's chances p_i(k), and the number a_k of units at
    level k among the equation's `others`, its own rows have chances in proportion to::

        p_i(k) (1 − a_k / Σ p(k))

    The sum is over all the units that lack the gate. Without this factor, gaps that fall at random
    would open the gate too often. It is one if those who skip the gate skip the rest too.
    """

    def _set_up(self, column: Column) -> Levels:
        self._lacking = np.flatnonzero(~column.observed)
        return super()._set_up(column)

    def impute(self, state: State, parameters: Parameters, rng: np.random.Generator) -> None:
        """Redraw the column's missing values in each chain."""
        rows, others, levels = self._lacking, self.equation.others, self.equation.levels
        assert others is not None
        every, own = (
            self.chances(self.predictors(state.mains, each, parameters.beta), state, each)
            for each in (rows, self.wanted)
        )
        is_level = state.values[self.equation.target][:, rows] == np.arange(len(own))[:, None, None]
        is_covered = is_level[slice(None) if levels is None else levels].any(0)
        # Bootstrap weights, since the factor is an estimate too.
        weights = rng.standard_exponential(is_covered.shape) * is_covered
        expected = (every / every.sum(0) * weights).sum(2)
        factors = 1 - ratio((is_level * others[rows] * weights).sum(2), expected)
        self._redraw(own * np.maximum(factors, ROUNDING)[..., None], state, rng)


class NumericStep(Step):
    """Imputes a number: its bin by a logit, and then one of that bin's `Donors` by its mean.

    Attributes
    ----------
    lenders : ndarray
        The rows that have the number.
    bins, standard : ndarray
        Each row's bin and its standardised number, or 0 if it is missing.
    """

    def _set_up(self, column: Column) -> Levels:
        """Cut the observed numbers at their quantiles, into ordered bins that all have units."""
        self.lenders, self._column = np.flatnonzero(self.seen), column
        self.wanted = np.flatnonzero(~self.seen & self.equation.rows)
        self.standard = (2 * column.linear(column.values)[0]).astype(self.coding.dtype)
        numbers, units = column.data[self.seen], self.rows.units[self.seen]
        size = int(np.clip(units.sum() // _UNITS_TO_A_BIN, 2, _MOST_BINS))
        edges = quantiles(numbers, units, [k / size for k in range(1, size)])
        edges = np.unique(np.minimum(edges, np.unique(numbers)[-2]))
        self.bins = (np.searchsorted(edges, column.values) * self.seen).astype(np.int8)
        binned = categorical_column(0, self.bins[self.seen], np.eye(len(edges) + 1), True, units)
        return Number(*level_predictors(binned))

    def observed(self, state: State) -> ObservedRows:
        """Give the rows to which the regression is fitted in each chain."""
        return (
            super()
            .observed(state)
            ._replace(y=self.bins[self.fitted], numbers=self.standard[self.fitted])
        )

    @property
    def _sd(self) -> float:
        """The residual standard deviation of the standardised number."""
        assert isinstance(self.regression.response, Number)
        return self.regression.response.sd

    def shortfall(self, state: State) -> float:
        """Sum how far the wanted means lie beyond every donor's, in standard deviations."""
        asked = self.wanted[state.values[self.equation.target, 0, self.wanted] != SKIPPED]
        if not len(asked):
            return 0.0
        wanted, lent = (
            self.predictors(state.mains, rows, self.settled.beta[-1:])[0, 0] * self._sd
            for rows in (asked, self.lenders)
        )
        return float(state.weights[0, asked] @ (wanted - wanted.clip(lent.min(), lent.max())))

    def expected(self, eta: Array) -> Array:
        """Give the number's means at the posterior mode, within the range that was observed."""
        scale, standard = self._column.scale, self.standard[self.lenders]
        assert scale is not None
        # The mean of a log-normal number exceeds its median.
        excess = scale.spread * self._sd**2 / 2 if scale.floor is not None else 0
        return scale.invert((eta[-1] * self._sd + excess).clip(standard.min(), standard.max()))

    def parameters(
        self, beta: Array, mode: Array, state: State, observed: ObservedRows
    ) -> Parameters:
        """Sort the donors by their means at the posterior `mode`."""
        of_rows = observed.x.times(mode[-1:])[0], state.weights[:, self.fitted], observed.units
        means, units, weights = (each.compress(self.seen[self.fitted], axis=1) for each in of_rows)
        donors = Donors(means, self.bins[self.lenders], units, weights)
        return Parameters(np.concatenate([beta, mode[-1:]]), donors)

    def matched(self, eta: Array, parameters: Parameters, uniforms: Array) -> Array:
        """Draw the lenders to rows with the predictors `eta`, from three `uniforms` each."""
        assert parameters.donors is not None
        chances = self.regression.response.chances(eta)
        return self.lenders[parameters.donors.draw(chances, eta[-1], eta[-2], uniforms)]

    def impute(self, state: State, parameters: Parameters, rng: np.random.Generator) -> None:
        """Redraw the column's missing values in each chain."""
        eta = self.predictors(state.mains, self.wanted, parameters.beta)
        lenders = self.matched(eta, parameters, rng.random((3, *eta.shape[1:])))
        state.assign(self.equation.target, self.wanted, lenders)


def step_for(equation: Equation, column: Column, rows: WorkingRows, coding: Coding) -> Step:
    """Set up the step that suits a column's kind."""
    of_levels = Step if equation.others is None else GateStep
    return (of_levels if column.levels else NumericStep)(equation, column, rows, coding)
