"""Each group's chain of regressions of a visit on the earlier ones and the covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.families import Family, MultinomialLogit, OrdinalLogit
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.likelihood import Stopping
from incomplete_ct.chain.method_of_weights import ChainFit, IncompleteRows, fit_chain
from incomplete_ct.chain.model_matrix import (
    Basis,
    Contrasts,
    ModelMatrix,
    Product,
    Values,
    width_of,
)
from incomplete_ct.chain.regressions import (
    OTHER_PARAMETERS,
    VAGUE_SD,
    WEAK_SD,
    Chain,
    Regression,
    Specification,
    no_prior,
)
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.progress import Tick
from incomplete_ct.repeated.paths import Branching, Paths, Transition, continued

# A column is modelled freely if every history has this many subjects with both observed.
_SUBJECTS_TO_A_HISTORY = 3
# A logit model should have this many subjects to a parameter, but may always have a few predictors.
_SUBJECTS_TO_A_PARAMETER, _FEWEST_PREDICTORS = 5, 7
# The most parameters for all the visits of one group.
_VISIT_PARAMETERS = 900
# Standard deviations of the priors. Outcomes persist, so the latest visit and the mean of the
# earlier ones get a wide one. What one earlier visit adds to that mean gets a narrow one.
_PERSISTENT_SD, _DEPARTURE_SD = 5.0, 1.0
# Staying at a level that nobody leaves has infinite log odds. If its own term were shrunk, the
# other terms would make up for it, and mispredict the subjects at other levels.
_ABSORBING_SD = 1000.0


@dataclass(frozen=True, eq=False)
class HistoryMatrix(ModelMatrix):
    """A model matrix whose last predictors are the mean of the `averaged` bases."""

    averaged: tuple[Basis, ...] = ()

    @property
    def width(self) -> int:
        """The number of predictors."""
        return sum(self.widths) + width_of(self.averaged[:1]) * bool(self.averaged)

    def __call__(self, values: Values, evaluated: dict[Basis, Array] | None = None) -> Array:
        """Give the matrix of predictors by rows; `evaluated` caches bases on these same rows."""
        matrix, means = super().__call__(values, evaluated), slice(sum(self.widths), None)
        total = sum(basis(values[basis.column]) for basis in self.averaged)
        matrix[means] = total / max(len(self.averaged), 1)
        return matrix


@dataclass(frozen=True)
class VisitModels:
    """The plan of each group's chain: its incomplete covariates, and then its visits.

    Attributes
    ----------
    columns : sequence of Column
        The columns of all the groups' subjects.
    covariates, visits : sequence of int
        Their positions among the `columns`, with the visits in order.
    absorbing : ndarray
        The levels of a visit that no subject is seen to leave.
    """

    columns: Sequence[Column]
    covariates: Sequence[int]
    visits: Sequence[int]
    absorbing: Array

    def chain(self, rows: IncompleteRows) -> Chain:
        """Choose the regressions for one group's `rows`.

        Notes
        -----
        With x the covariates, f(y_1, ..., y_T | x) = Π_t f(y_t | y_1, ..., y_(t−1), x). A factor is
        a free table where the histories are well filled, which gives the maximum likelihood
        estimate. Otherwise it is a logit model.

        References
        ----------
        Little and Rubin (2002). Statistical Analysis with Missing Data, 2nd edition, section 13.2.

        Carpenter and Kenward (2013). Multiple Imputation and its Application, chapter 4.
        """
        lacking = [v for v in self.covariates if not rows.columns[v].exact.all()]
        lacking.sort(key=lambda v: rows.units @ ~rows.columns[v].observed)
        order = [*(v for v in self.covariates if v not in lacking), *lacking, *self.visits]
        earlier = {target: order[: order.index(target)] for target in (*lacking, *self.visits)}
        all_free = self._free(rows, order[-1], order[:-1], empty_cells=True) is not None
        regressions = []
        for target, given in earlier.items():
            # An empty cell takes many iterations, which only a small chain can afford.
            regression = self._free(rows, target, given, empty_cells=all_free)
            if regression is None and target in lacking:
                specification = Specification(target, (), given, OTHER_PARAMETERS // len(lacking))
                regression, _ = specification.choose(rows.columns, rows.units)
            regressions.append(regression or self._logit(rows, self.visits.index(target)))
        return Chain(tuple(regressions))

    @property
    def _most(self) -> int:
        """The most parameters for one visit."""
        return _VISIT_PARAMETERS // len(self.visits)

    def _free(
        self, rows: IncompleteRows, target: int, earlier: Sequence[int], *, empty_cells: bool
    ) -> Regression | None:
        """Give each history its own distribution of the `target`; None if they are too thin."""
        if not all(self.columns[v].levels for v in (*earlier, target)):
            return None
        bases = tuple(_indicators(v, self.columns[v]) for v in earlier)
        family, histories = MultinomialLogit(self.columns[target].levels), width_of(bases)
        if family.size(histories) > self._most:
            return None
        matrix = ModelMatrix((bases,))
        observed = np.all([rows.columns[v].exact for v in (*earlier, target)], axis=0)
        values = [column.values for column in rows.columns]
        cells = matrix(values) * (rows.units * observed) @ np.eye(family.levels)[values[target]]
        if cells.sum(1).min() < _SUBJECTS_TO_A_HISTORY or not (empty_cells or cells.all()):
            return None
        return Regression(target, family, matrix, no_prior(histories, rows.units.sum()))

    def _logit(self, rows: IncompleteRows, visit: int) -> Regression:
        """Give the richest logit model of a visit that the subjects seen there can support."""
        target = self.columns[position := self.visits[visit]]
        free = MultinomialLogit(target.levels)
        proportional = OrdinalLogit(target.levels) if target.ordered else free
        candidate_models = [
            (free, 3),
            (free, 2),
            (free, 1),
            (proportional, 2),
            (proportional, 1),
            (proportional, 0),
        ]
        seen, least = rows.units @ rows.columns[position].observed, free.size(_FEWEST_PREDICTORS)
        ample = max(min(float(seen) / _SUBJECTS_TO_A_PARAMETER, self._most), least)
        kept = self._kept(rows, visit)
        candidates = [
            self._candidate(visit, family, richness, kept) for family, richness in candidate_models
        ]
        return next((each for each in candidates if each.size <= ample), candidates[-1])

    def _kept(self, rows: IncompleteRows, visit: int) -> Array:
        """Give the `absorbing` levels that some of the rows are seen to keep at a visit."""
        if not visit:
            return self.absorbing[:0]
        before, now = (rows.columns[v] for v in self.visits[visit - 1 : visit + 1])
        return np.intersect1d(self.absorbing, before.values[before.exact & now.exact])

    def _candidate(self, visit: int, family: Family, richness: int, kept: Array) -> Regression:
        """Make one logit model of a visit.

        It always has the covariates, the latest visit and the mean of the earlier ones. `richness`
        1 adds splines and the visit before the latest; 2 adds every earlier visit; and 3 lets the
        latest interact with the one before it and with the covariates. Each absorbing level that is
        `kept` at this visit has a term of its own.
        """
        history = [self.columns[v] for v in self.visits[:visit]]
        covariates = [self.columns[v] for v in self.covariates]
        latest, older = history[-1:], [column.scored for column in history[:-1]]
        sd: dict[Product, float] = {(): VAGUE_SD}
        sd |= {(c.flexible if richness else c.scored,): WEAK_SD for c in covariates}
        sd |= {(column.linear,): _PERSISTENT_SD for column in latest}
        if len(kept):
            indicators = np.eye(latest[0].levels)[kept]
            sd[Contrasts(self.visits[visit - 1], indicators),] = _ABSORBING_SD
        if richness and len(older) > 1:
            sd |= {(basis,): _DEPARTURE_SD for basis in (older if richness > 1 else older[-1:])}
        if richness > 2:
            others = [*older[-1:], *(column.scored for column in covariates)]
            sd |= {(c.scored, basis): _DEPARTURE_SD for c in latest for basis in others}
        matrix = HistoryMatrix(tuple(sd), tuple(older))
        of_means = np.full(matrix.width - sum(matrix.widths), _PERSISTENT_SD)
        prior_sd = np.append(np.repeat(list(sd.values()), matrix.widths), of_means)
        return Regression(self.visits[visit], family, matrix, prior_sd)


def _indicators(position: int, column: Column) -> Basis:
    """Code a column by an indicator of each level that occurs; any other counts as the nearest."""
    seen = np.unique(column.values[column.exact])
    nearest = np.abs(np.arange(column.levels) - seen[:, None]).argmin(0) if len(seen) else 0
    return Contrasts(
        position, np.eye(max(len(seen), 1))[:, np.broadcast_to(nearest, column.levels)]
    )


class Continuation(NamedTuple):
    """What a group's outcomes follow after a subject's last visit.

    Attributes
    ----------
    source : int or None
        The group whose regressions they follow; or None for the outcome's first level.
    afresh : bool
        Whether they follow a new subject with the same covariates, and not the own history.
    shift : float
        What is added to their log odds at each visit.

    References
    ----------
    Carpenter, Roger and Kenward (2013). Analysis of longitudinal trials with protocol deviation: a
    framework for relevant, accessible assumptions, and inference via multiple imputation. Journal
    of Biopharmaceutical Statistics 23.
    """

    source: int | None
    afresh: bool = False
    shift: float = 0.0


def visits_until_dropout(observed: Array) -> Array:
    """Count each row's visits up to the last one that is `observed`; the visits are on axis 0."""
    return np.logical_or.accumulate(observed[::-1]).sum(0)


@dataclass(frozen=True, eq=False)
class Arm:
    """One group: the positions of its `records`, the number of visits that each `stayed`, its fit.

    The fit completes the covariates, and the gaps before each subject's last visit.
    """

    records: Array
    stayed: Array
    fit: ChainFit

    @classmethod
    def fitted(cls, models: VisitModels, records: Array, counts: Array, tick: Tick) -> Arm:
        """Fit the chain to some of the records, whose `counts` are given for all."""
        columns = [column.of(column.data[records]) for column in models.columns]
        rows = IncompleteRows(columns, counts[records], counts[records])
        stayed = visits_until_dropout(np.array([columns[v].observed for v in models.visits]))
        chain = models.chain(rows)
        wanted = np.ones((len(chain.regressions), len(records)), bool)
        wanted[-len(models.visits) :] = np.arange(len(models.visits))[:, None] < stayed
        return cls(records, stayed, fit_chain(chain, rows, Stopping(), tick, wanted=wanted))

    @cached_property
    def sandwich(self) -> CompletedRows:
        """The influence of each record on the parameters."""
        return CompletedRows(self.fit)


@dataclass(frozen=True, eq=False)
class Trial:
    """The groups' fits.

    Attributes
    ----------
    visits : sequence of int
        The positions of the visits among the columns.
    used : ndarray
        The positions of the levels that occur, among the outcome's `n_levels`.
    """

    arms: Sequence[Arm]
    visits: Sequence[int]
    used: Array
    n_levels: int

    @cached_property
    def n_subjects(self) -> float:
        """The number of subjects in all the groups."""
        return float(sum(arm.fit.counts.sum() for arm in self.arms))

    def visit_chain(self, group: int) -> tuple[Chain, list[slice]]:
        """Give a group's regressions of the visits, and their slices of all its parameters."""
        chain, visits = self.arms[group].fit.chain, slice(-len(self.visits), None)
        return Chain(chain.regressions[visits]), chain.slices[visits]

    def transitions(self, rule: Continuation, parameters: Sequence[Array]) -> list[Transition]:
        """Give each visit's distribution under a rule, at these `parameters` of each group."""
        if rule.source is None:
            return []
        chain, slices = self.visit_chain(rule.source)
        pairs = zip(chain.regressions, slices, strict=True)
        return [Transition(each, parameters[rule.source][at], rule.shift) for each, at in pairs]

    def follow_up(
        self,
        known: Paths,
        stayed: Array,
        rule: Continuation,
        parameters: Sequence[Array],
        branching: Branching,
    ) -> tuple[Paths, Array]:
        """Continue some paths by a rule, each after the visits that its subject `stayed` for.

        Returns the new paths; and their outcomes as codes of the table, one visit a row. These are
        the subject's own up to dropout, even where the path itself starts afresh.
        """
        paths, n_visits = known, len(self.visits)
        if transitions := self.transitions(rule, parameters):
            starts = np.where(rule.afresh & (stayed < n_visits), 0, stayed)
            paths = continued(known, starts, transitions, branching)
        before = self.used[np.array([known.values[v] for v in self.visits])[:, paths.origin]]
        after = self.used[np.array([paths.values[v] for v in self.visits])] if transitions else 0
        return paths, np.where(np.arange(n_visits)[:, None] < stayed[paths.origin], before, after)
