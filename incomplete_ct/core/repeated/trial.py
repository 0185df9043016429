"""Each group's fitted chain of visits, and the rules by which its dropouts go on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomplete_ct._progress import Tick
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.regression.chain import Chain
from incomplete_ct.core.repeated.paths import Branching, Paths, Transition, continued
from incomplete_ct.core.repeated.visit_models import VisitModels
from incomplete_ct.core.solvers.chain_fit import ChainFit, IncompleteRows, fit_chain
from incomplete_ct.core.solvers.chain_newton import Stopping
from incomplete_ct.core.variance.chain_influence import CompletedRows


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


def visits_until_dropout(shown: Array) -> Array:
    """Count each row's visits up to the last one that is `shown`; the visits are on axis 0."""
    return np.logical_or.accumulate(shown[::-1]).sum(0)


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
        stayed = visits_until_dropout(np.array([columns[v].shown for v in models.visits]))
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
