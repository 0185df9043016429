"""Chained equations and monotone imputation (van Buuren 2018, chapter 4)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from incomplete_ct.chain.columns import Column, categorical_column, quantiles, thinned
from incomplete_ct.exceptions import LimitError
from incomplete_ct.imputation.chained.coding import Coding, Grouped, Term, level_predictors
from incomplete_ct.imputation.chained.regression import (
    Levels,
    Number,
    ObservedRows,
    PosteriorRegression,
    Protection,
    supported_terms,
)
from incomplete_ct.imputation.imputations import Draw
from incomplete_ct.kernel.arrays import BELOW_ONE, Array, Axes, normalize, spans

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
    One sweep takes every equation. It draws parameters β* from the rows with an observed y, and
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
                    step.adapt(state, subsampled=sweep < length - 1)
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
        itself = np.tile(np.arange(len(rows.group)), (len(self.numbers_seen), 1))
        values, weights = np.vstack([rows.codes, itself], dtype=np.int32), rows.weights.copy()
        for v in range(len(self.sizes)):
            rows.gaps[v].redraw(rows.margin(v), values[v][None], weights[None], rng)
        for donors, seen in zip(values[len(self.sizes) :], self.numbers_seen, strict=True):
            donors[~seen] = rng.choice(np.flatnonzero(seen), (~seen).sum())
        return State(values, weights, self.coding.matrix(values))


# The most entries that one equation's inverse curvatures may have.
_MOST_CURVATURES = 2**25
# Past so many predictors, a nonlinear main effect is kept only if the data support it.
_ALL_MAINS = 200
# Past so many, so is that of an unordered category with three or more levels.
_ALL_SMOOTH = 400
# A number has at most so many bins, each with about so many units or more.
_MOST_BINS, _UNITS_TO_A_BIN = 5, 40
# A bin gives donors to means that lie up to so many residual standard deviations beyond its own.
_REACH = 1.0
# The weight of the latest draw in their running mean.
_RECENT = 0.3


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
        if width**2 * len(response.nonlinear) > _MOST_CURVATURES:
            raise LimitError(
                f"A chained equation would have {width:,} predictors for "
                f"{len(response.nonlinear) + 1} levels. Merge levels, analyse fewer variables, or "
                "use a formula of lower order, such as '(A + B + C)**2'."
            )
        self.logit = self._regression(response, terms)

    def _seen_and_wanted(self, column: Column) -> tuple[Array, Array]:
        """Give the rows where the column is observed, and those whose chances are needed."""
        v = self.equation.target
        self.gaps = self.rows.gaps[v].among(self.equation.rows)
        return np.flatnonzero(self.rows.observed[v]), self.gaps.rows

    def _categories(self, column: Column) -> Column:
        return column

    def _levels(self, state: State) -> Array:
        return state.values[self.equation.target, self.seen].astype(np.intp)

    def _first_terms(self) -> list[Term]:
        """List the terms that it must have, and as many main effects as there is room for."""
        coding, equation = self.coding, self.equation
        mains = [(part,) for v in equation.predictors for part in coding.parts_of(v)]
        if equation.searches and sum(map(coding.width, mains)) > _ALL_MAINS:
            mains = [term for term in mains if not term[0].nonlinear]
            if sum(map(coding.width, mains)) > _ALL_SMOOTH:
                mains = [term for term in mains if coding.width(term) == 1]
        needed = {(part,) for term in equation.terms for part in term}
        return list(dict.fromkeys([(), *sorted(needed.union(mains)), *equation.terms]))

    def _regression(self, response: Any, terms: Sequence[Term]) -> PosteriorRegression[Any]:
        equation = self.equation
        return PosteriorRegression(response, self.coding, terms, equation.terms, equation.random)

    def _observed(self, state: State) -> ObservedRows:
        x = list(self.logit.layout.pieces(state.mains, self.seen))
        return ObservedRows(x, self._levels(state), state.weights[self.seen])

    def adapt(self, state: State, *, subsampled: bool) -> None:
        """Fit the regression and its prior to the current imputation."""
        self._adapt(self._observed(state), subsampled)

    def _adapt(self, observed: ObservedRows, subsampled: bool) -> None:
        self.logit.adapt(observed, subsampled=subsampled)

    def search(self, state: State) -> None:
        """Add the main effects and the interactions that the data show."""
        # The search for terms looks at no more than 15,000 rows. More would show ever smaller ones,
        # and make the time grow faster than the rows.
        coding, terms, kept = self.coding, self.logit.terms, thinned(len(self.seen), 15_000)
        rows = self.seen[kept]
        x = list(self.logit.layout.pieces(state.mains, rows))
        observed = ObservedRows(x, self._levels(state)[kept], state.weights[rows])
        parts = [part for v in self.equation.predictors for part in coding.parts_of(v)]
        present = {term[0] for term in terms if len(term) == 1}
        mains, found = state.mains.take(rows, axis=1), list[Term]()
        for first, others in (terms[:1], set(parts) - present), (terms, present):
            if others:
                found += supported_terms(self.logit, observed, coding, mains, first, sorted(others))
        if found:
            self._extend([*terms, *found])

    def _extend(self, terms: list[Term]) -> None:
        smaller, self.logit = self.logit, self._regression(self.logit.response, terms)
        self.logit.start_from(smaller)

    def _draw(self, state: State, observed: ObservedRows, rng: np.random.Generator) -> Array:
        """Draw the logit's coefficients.

        A fit stops a little short, so one that always started at the pilot's mode would pull the
        chain towards that.
        """
        start = state.near.get(self, self.logit.centre)
        beta = self.logit.draw(observed, start, rng)
        state.near[self] = start + _RECENT * (beta - start)
        return beta

    def impute(self, state: State, rng: np.random.Generator, *, proper: bool) -> None:
        """Redraw the column: from a posterior draw if `proper`, and else from the mode."""
        beta = self._draw(state, self._observed(state), rng) if proper else self.logit.centre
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

    def _adapt(self, observed: ObservedRows, subsampled: bool) -> None:
        super()._adapt(observed, subsampled)
        self.line.adapt(observed._replace(y=self.standard), subsampled=subsampled)

    def _extend(self, terms: list[Term]) -> None:
        super()._extend(terms)
        smaller, self.line = self.line, self._regression(self.line.response, terms)
        self.line.start_from(smaller)

    def impute(self, state: State, rng: np.random.Generator, *, proper: bool) -> None:
        """Redraw the column: from a posterior draw if `proper`, and else from the mode."""
        observed, logit, line = self._observed(state), self.logit, self.line
        beta, estimate, slopes = logit.centre, line.centre, line.centre
        if proper:
            beta, numbers = self._draw(state, observed, rng), observed._replace(y=self.standard)
            estimate = line.mode(numbers, line.centre)
            slopes = line.draw(numbers, estimate, rng)
        x = list(logit.layout.pieces(state.mains, self.wanted))
        means, targets = line.predictors(observed.x, estimate)[0], line.predictors(x, slopes)[0]
        wanted = line.predictors(x, estimate)[0]
        if not proper:
            beyond = wanted - np.clip(wanted, means.min(), means.max())
            self.shortfall = float(state.weights[self.wanted] @ beyond * line.response.sd)
        chances = logit.response.chances(logit.predictors(x, beta))
        bins = pick(chances * self._within_reach(means, wanted), rng)
        donors = matched_donors(means, self.bins, observed.units, targets, bins, rng)
        state.values[self.equation.target, self.wanted] = self.seen[donors]
        self._recode(state)

    def _within_reach(self, means: Array, wanted: Array) -> Array:
        """Mark, for each of the `wanted` means, the bins whose donors' `means` come near it.

        So a non-smoker is never given cigarettes, though a logit leaves every bin some chance.
        """
        by_bin = [means[self.bins == part] for part in range(self.bins.max() + 1)]
        beyond = np.array([np.maximum(part.min() - wanted, wanted - part.max()) for part in by_bin])
        return np.asarray(beyond <= np.maximum(beyond.min(0), 0) + _REACH)


# A donor is one of this many nearest units.
_DONORS = 5


def matched_donors(
    means: Array,
    bins: Array,
    weights: Array,
    targets: Array,
    wanted_bins: Array,
    rng: np.random.Generator,
) -> Array:
    """Pick a donor for each of the predicted means `targets`, from the bin in `wanted_bins`.

    The donors have the predicted `means`, lie in `bins`, and stand for `weights` units each.

    Notes
    -----
    The donors' means come from a regression's estimate, and the targets from a posterior draw (type
    1 matching). Of the five units nearest to a target, one is picked at random. The donor is drawn
    from all those with that same mean, in proportion to their weights times exponential draws.

    References
    ----------
    Little (1988a). Missing-data adjustments in large surveys. Journal of Business and Economic
    Statistics 6.

    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 3.4.
    """
    # Each bin's means are moved past all those of the bin before, so that one search serves all.
    span = np.ptp(np.append(means, targets)) + 1
    means, targets = means + span * bins.astype(float), targets + span * wanted_bins.astype(float)
    donors = rng.permutation(np.flatnonzero(weights))
    donors = donors[np.argsort(means[donors], kind="stable")]
    means, rows = means[donors], np.arange(len(targets))
    window = np.searchsorted(means, targets)[:, None] + np.arange(-_DONORS, _DONORS)
    inside = (window >= 0) & (window < len(donors))
    window *= inside
    inside &= bins[donors][window] == wanted_bins[:, None]
    distance = np.where(inside, np.abs(means[window] - targets[:, None]), np.inf)
    nearest = np.take_along_axis(window, np.argsort(distance), 1)
    rank = rng.integers(np.minimum(_DONORS, np.rint(np.bincount(bins, weights)))[wanted_bins])
    chosen = means[nearest[rows, (weights[donors][nearest].cumsum(1) > rank[:, None]).argmax(1)]]
    # All donors with the chosen mean are as near; categorical predictors leave many such ties.
    mass = np.append(0, np.cumsum(weights[donors] * rng.standard_exponential(len(donors))))
    low, high = mass[np.searchsorted(means, chosen)], mass[np.searchsorted(means, chosen, "right")]
    place = np.searchsorted(mass, low + (high - low) * rng.random(len(rows)), "right") - 1
    return donors[np.minimum(place, len(donors) - 1)]


class Gaps(NamedTuple):
    """Where one column has to be imputed.

    Attributes
    ----------
    units : ndarray
        The rows that are one unit each, and get a level.
    families : ndarray
        Sets of rows that differ in this column alone, one set a line. Imputation redistributes a
        set's total weight among its rows.
    rows : ndarray
        The rows whose chances are needed: the units, and the first of each family.
    possible : ndarray
        The levels allowed to each of those units and then each family, one level a line.
    """

    units: Array
    families: Array
    rows: Array
    possible: Array

    def among(self, marked: Array) -> Gaps:
        """Keep the gaps in the `marked` rows."""
        kept, size = marked[self.rows], len(self.units)
        return Gaps(
            self.units[kept[:size]],
            self.families[kept[size:]],
            self.rows[kept],
            self.possible[:, kept],
        )

    def redraw(
        self, chances: Array, codes: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        """Impute the column's `codes`, and the rows' `weights`, in place; both have chains first.

        `chances` is levels by chains by `rows`.
        """
        units, families, _, possible = self
        chances, levels = chances * possible[:, None], len(possible)
        picked = pick(chances[..., : len(units)].reshape(levels, -1), rng)
        codes[:, units] = picked.reshape(len(codes), -1)
        if len(families):
            totals = weights[:, families].sum(-1).ravel().astype(np.int64)
            shares = normalize(chances[..., len(units) :].reshape(levels, -1).T.astype(float))
            dealt = rng.multinomial(totals, shares * BELOW_ONE)
            weights[:, families] = dealt.reshape(len(weights), -1, levels)


class WorkingRows:
    """Groups of identical units, laid out as weighted rows.

    A group with no missing number, and more units than its unknown columns have combinations of
    levels, gets a row for each combination, and imputation moves weight between those rows. Any
    other gets a row for each unit, and imputation changes the row's levels.

    Attributes
    ----------
    group, codes, weights : ndarray
        Each row's group, its starting level of each column (a column a line), and its weight.
    units : ndarray
        Each row's even share of its group's units.
    known, observed : ndarray
        Whether each row has each column's exact level; and whether it has that or a coarsened one.
    gaps : list of Gaps
        What each column lacks.
    """

    def __init__(self, every: Sequence[Column], counts: Array) -> None:
        columns = [(column.mask, column.data) for column in every if column.mask is not None]
        sizes = np.array([mask.shape[1] for mask, _ in columns], np.int64)[:, None]
        shape = (len(columns), len(counts))
        unknown = np.reshape([mask.sum(1)[labels] > 1 for mask, labels in columns], shape) > 0
        choices = np.where(unknown, sizes, 1.0)  # floats, since their product may overflow
        with np.errstate(over="ignore"):
            cells = choices.prod(0)
        by_cell = np.all([cells < counts, *(c.exact for c in every if not c.levels)], 0)
        lengths = np.where(by_cell, cells, counts).astype(np.int64)
        self.group = group = np.repeat(np.arange(len(counts)), lengths)

        # A group's cells are counted like an odometer, whose first wheel turns fastest. A column's
        # stride is the number of rows from one of its levels to the next.
        wheels = np.where(by_cell, choices, 1)
        strides = (np.cumprod(wheels, 0) / wheels).astype(np.int64)[:, group]
        place_in_group = spans(np.zeros(len(counts), np.int64), lengths)
        self.known, listed = ~unknown[:, group], (unknown & by_cell)[:, group]
        first = np.reshape([mask.argmax(1)[labels] for mask, labels in columns], shape)[:, group]
        self.codes = np.where(listed, place_in_group // strides % sizes, first).astype(np.int16)

        # All of a listed group's units start in its first possible cell.
        self.weights = np.where(by_cell[group], counts[group] * (self.codes == first).all(0), 1.0)
        self.units = (counts / lengths)[group]
        self.observed = [(~np.all(mask, 1))[labels][group] for mask, labels in columns]
        self.gaps = []
        for v, (mask, labels) in enumerate(columns):
            units = np.flatnonzero(~self.known[v] & ~listed[v])
            heads = np.flatnonzero(listed[v] & (self.codes[v] == 0))
            families = heads[:, None] + strides[v, heads, None] * np.arange(mask.shape[1])
            rows = np.append(units, heads)
            possible = (mask.T > 0).take(labels[group[rows]], axis=1)
            self.gaps.append(Gaps(units, families, rows, possible))

    def margin(self, v: int) -> Array:
        """Give column v's observed counts, plus a half, as `chances` from which a chain starts."""
        size = len(self.gaps[v].possible)
        return np.bincount(self.codes[v], self.weights * self.known[v], size)[:, None, None] + 0.5


def pick(chances: Array, rng: np.random.Generator) -> Array:
    """Draw a level for each column of `chances`, which need not sum to one."""
    totals = chances.astype(float)
    for before, level in itertools.pairwise(totals):  # cumsum is slow along so short an axis
        level += before
    return (totals[:-1] <= rng.random(totals.shape[1]) * totals[-1]).sum(0)
