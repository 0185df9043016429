"""One column's step in a sweep of chained equations: its regression, and the draw from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.imputation.chained.coding import Coding, Grouped, Term, level_predictors
from incomplete_ct.core.imputation.chained.pmm import matched_donors
from incomplete_ct.core.imputation.chained.prior import Protection
from incomplete_ct.core.imputation.chained.regression import PosteriorRegression, Shown
from incomplete_ct.core.imputation.chained.responses import Levels, Number
from incomplete_ct.core.imputation.chained.rows import WorkingRows, pick
from incomplete_ct.core.imputation.chained.search import shown_terms
from incomplete_ct.core.regression.columns import Column, categorical_column, quantiles, thinned
from incomplete_ct.exceptions import LimitError

# The most entries that one equation's inverse curvatures may have.
_MOST_CURVATURES = 2**25
# Past so many predictors, the rough main effects must show in the data to be kept; and past the
# second number, so must those of unordered categories with three or more levels.
_ALL_MAINS, _ALL_SMOOTH = 200, 400
# A number has at most so many bins, each with about so many units or more.
_MOST_BINS, _UNITS_TO_A_BIN = 5, 40
# A bin gives donors to means that lie up to so many residual standard deviations beyond its own.
_REACH = 1.0
# The weight of the latest draw in their running mean.
_RECENT = 0.3
# The search for terms looks at no more rows than this. More would show ever smaller ones, and make
# the time grow faster than the rows.
_SEARCHED_ROWS = 15_000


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
    random : sequence
        Its random effects.
    allowed : callable, optional
        Maps rows of codes to the levels of the target that structural zeros leave possible.
    """

    target: int
    predictors: Axes
    terms: Mapping[Term, Protection]
    searches: bool
    rows: Array
    random: Sequence[Grouped] = ()
    allowed: Callable[[Array], Array] | None = None


@dataclass
class State:
    """A chain's current imputation of the `WorkingRows`.

    `values` has a line for each column: a category's levels, or the rows that lend their numbers.
    `mains` is their `Coding.matrix`, and `near` has a running mean of each step's draws.
    """

    values: Array
    weights: Array
    mains: Array
    near: dict[Step, Array] = field(default_factory=dict)


class Step:
    """Imputes a categorical column from a multinomial logit, which is its `logit`."""

    def __init__(
        self, equation: Equation, column: Column, rows: WorkingRows, coding: Coding
    ) -> None:
        self.equation, self.rows, self.coding = equation, rows, coding
        self.seen, self.wanted = self._seen_and_wanted(column)
        response, terms = Levels(*level_predictors(self._categories(column))), self._first_terms()
        width = sum(map(coding.width, terms))
        if width**2 * len(response.rough) > _MOST_CURVATURES:
            raise LimitError(
                f"A chained equation would have {width:,} predictors for {len(response.rough) + 1} "
                "levels. Merge levels, analyse fewer variables, or use a formula of lower order, "
                "such as '(A + B + C)**2'."
            )
        self.logit = self._regression(response, terms)

    def _seen_and_wanted(self, column: Column) -> tuple[Array, Array]:
        """Give the rows that show the column, and those whose chances are needed."""
        v = self.equation.target
        self.gaps = self.rows.gaps[v].among(self.equation.rows)
        return np.flatnonzero(self.rows.shown[v]), self.gaps.rows

    def _categories(self, column: Column) -> Column:
        return column

    def _levels(self, state: State) -> Array:
        return state.values[self.equation.target, self.seen].astype(np.intp)

    def _first_terms(self) -> list[Term]:
        """List the terms that it must have, and as many main effects as there is room for."""
        coding, equation = self.coding, self.equation
        mains = [(part,) for v in equation.predictors for part in coding.parts_of(v)]
        if equation.searches and sum(map(coding.width, mains)) > _ALL_MAINS:
            mains = [term for term in mains if not term[0].rough]
            if sum(map(coding.width, mains)) > _ALL_SMOOTH:
                mains = [term for term in mains if coding.width(term) == 1]
        needed = {(part,) for term in equation.terms for part in term}
        return list(dict.fromkeys([(), *sorted(needed.union(mains)), *equation.terms]))

    def _regression(self, response: Any, terms: Sequence[Term]) -> PosteriorRegression[Any]:
        equation = self.equation
        return PosteriorRegression(response, self.coding, terms, equation.terms, equation.random)

    def _shown(self, state: State) -> Shown:
        x = list(self.logit.layout.pieces(state.mains, self.seen))
        return Shown(x, self._levels(state), state.weights[self.seen])

    def adapt(self, state: State, *, roughly: bool) -> None:
        """Fit the regression and its prior to the current imputation."""
        self._adapt(self._shown(state), roughly)

    def _adapt(self, shown: Shown, roughly: bool) -> None:
        self.logit.adapt(shown, roughly=roughly)

    def search(self, state: State) -> None:
        """Add the main effects and the interactions that the data show."""
        coding, terms, kept = self.coding, self.logit.terms, thinned(len(self.seen), _SEARCHED_ROWS)
        rows = self.seen[kept]
        x = list(self.logit.layout.pieces(state.mains, rows))
        shown = Shown(x, self._levels(state)[kept], state.weights[rows])
        parts = [part for v in self.equation.predictors for part in coding.parts_of(v)]
        present = {term[0] for term in terms if len(term) == 1}
        mains, found = state.mains.take(rows, axis=1), list[Term]()
        for first, others in (terms[:1], set(parts) - present), (terms, present):
            if others:
                found += shown_terms(self.logit, shown, coding, mains, first, sorted(others))
        if found:
            self._extend([*terms, *found])

    def _extend(self, terms: list[Term]) -> None:
        smaller, self.logit = self.logit, self._regression(self.logit.response, terms)
        self.logit.start_from(smaller)

    def _draw(self, state: State, shown: Shown, rng: np.random.Generator) -> Array:
        """Draw the logit's coefficients.

        A fit stops a little short, so one that always started at the pilot's mode would pull the
        chain towards that.
        """
        start = state.near.get(self, self.logit.centre)
        beta = self.logit.draw(shown, start, rng)
        state.near[self] = start + _RECENT * (beta - start)
        return beta

    def impute(self, state: State, rng: np.random.Generator, *, proper: bool) -> None:
        """Redraw the column: from a posterior draw if `proper`, and else from the mode."""
        beta = self._draw(state, self._shown(state), rng) if proper else self.logit.centre
        x = self.logit.layout.pieces(state.mains, self.wanted)
        chances = self.logit.response.chances(self.logit.predictors(x, beta))
        if self.equation.allowed is not None:
            chances = chances * self.equation.allowed(state.values[:, self.wanted])
        v = self.equation.target
        self.gaps.redraw(chances[:, None], state.values[v][None], state.weights[None], rng)
        self._recode(state)

    def _recode(self, state: State) -> None:
        v, rows = self.equation.target, self.wanted
        state.mains[self.coding.lines[v], rows] = self.coding.tables[v][:, state.values[v, rows]]


class NumericStep(Step):
    """Imputes a number: its bin from the `logit`, and then a donor in that bin by its mean.

    Matching on the mean alone would lose whatever else the predictors say of the number. With a
    U-shaped effect of age, say, the cases are the young and the old, and their mean is the same.
    """

    def __init__(
        self, equation: Equation, column: Column, rows: WorkingRows, coding: Coding
    ) -> None:
        super().__init__(equation, column, rows, coding)
        self.standard = 2 * column.linear(column.data[self.seen])[0].astype(coding.dtype)
        self.line = self._regression(Number(), self.logit.terms)
        # How far in all the wanted means lie beyond every donor's, in standard deviations.
        self.shortfall = 0.0

    def _seen_and_wanted(self, column: Column) -> tuple[Array, Array]:
        return np.flatnonzero(column.exact), np.flatnonzero(~column.exact & self.equation.rows)

    def _categories(self, column: Column) -> Column:
        """Cut the observed numbers at their quantiles, into ordered bins that all have units."""
        numbers, units = column.data[self.seen], self.rows.units[self.seen]
        size = int(np.clip(units.sum() // _UNITS_TO_A_BIN, 2, _MOST_BINS))
        edges = quantiles(numbers, units, [k / size for k in range(1, size)])
        edges = np.unique(np.minimum(edges, np.unique(numbers)[-2]))
        self.bins = np.searchsorted(edges, numbers)
        return categorical_column(0, self.bins, np.eye(len(edges) + 1), True, units)

    def _levels(self, state: State) -> Array:
        return self.bins

    def _adapt(self, shown: Shown, roughly: bool) -> None:
        super()._adapt(shown, roughly)
        self.line.adapt(shown._replace(y=self.standard), roughly=roughly)

    def _extend(self, terms: list[Term]) -> None:
        super()._extend(terms)
        smaller, self.line = self.line, self._regression(self.line.response, terms)
        self.line.start_from(smaller)

    def impute(self, state: State, rng: np.random.Generator, *, proper: bool) -> None:
        """Redraw the column: from a posterior draw if `proper`, and else from the mode."""
        shown, logit, line = self._shown(state), self.logit, self.line
        beta, estimate, slopes = logit.centre, line.centre, line.centre
        if proper:
            beta, numbers = self._draw(state, shown, rng), shown._replace(y=self.standard)
            estimate = line.mode(numbers, line.centre)
            slopes = line.draw(numbers, estimate, rng)
        x = list(logit.layout.pieces(state.mains, self.wanted))
        means, targets = line.predictors(shown.x, estimate)[0], line.predictors(x, slopes)[0]
        wanted = line.predictors(x, estimate)[0]
        if not proper:
            beyond = wanted - np.clip(wanted, means.min(), means.max())
            self.shortfall = float(state.weights[self.wanted] @ beyond * line.response.sd)
        chances = logit.response.chances(logit.predictors(x, beta))
        bins = pick(chances * self._within_reach(means, wanted), rng)
        donors = matched_donors(means, self.bins, shown.units, targets, bins, rng)
        state.values[self.equation.target, self.wanted] = self.seen[donors]
        self._recode(state)

    def _within_reach(self, means: Array, wanted: Array) -> Array:
        """Mark, for each of the `wanted` means, the bins whose donors' `means` come near it.

        So a non-smoker is never given cigarettes, though a logit leaves every bin some chance.
        """
        by_bin = [means[self.bins == own] for own in range(self.bins.max() + 1)]
        beyond = np.array([np.maximum(own.min() - wanted, wanted - own.max()) for own in by_bin])
        return np.asarray(beyond <= np.maximum(beyond.min(0), 0) + _REACH)
