"""Gates in chained equations: the order of a section of questions, and who is asked each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.data.gates import Applicability
from incomplete_ct.imputation.chained.step import State
from incomplete_ct.imputation.draws import SKIPPED
from incomplete_ct.imputation.pooled_table import joined
from incomplete_ct.kernel.arrays import Array, group_rows

# The levels of each gate that open each question, by the positions of the columns.
GateRules = Mapping[int, Mapping[int, Array]]


class GatedCase(NamedTuple):
    """Some `rows` that one equation serves: the columns `left_out` of it, and a gate's `levels`."""

    rows: Array
    left_out: frozenset[int] = frozenset()
    levels: Array | None = None


class Gating:
    """The gates of some rows, whose columns are `observed` and may have the `possible` levels.

    `placeholders` has a valid value of each column, and `shared` is as in `Applicability.of`.

    Notes
    -----
    An answer, or its absence, gives its gate away, so a gate that was imputed from its questions
    would never move. Wherever it is not known who is asked, a section is therefore drawn in order,
    each column from a regression that leaves out the later ones (a collapsed Gibbs sampler).

    References
    ----------
    Liu (1994). The collapsed Gibbs sampler in Bayesian computations with applications to a gene
    regulation problem. Journal of the American Statistical Association 89.
    """

    def __init__(
        self,
        rules: GateRules,
        possible: Sequence[Array],
        observed: Array,
        placeholders: Sequence[int],
        shared: Callable[[int, Array], Array],
    ) -> None:
        self.rules, self._shared, self._observed = rules, shared, observed
        self._placeholders = placeholders
        self._possible = {gate: possible[gate] for gates in rules.values() for gate in gates}
        self.known = Applicability.of(rules, self._possible, dict(enumerate(observed)), shared)
        pairs = [(question, *gates) for question, gates in rules.items()]
        self._sections = [each for each in joined(pairs, len(observed)) if len(each) > 1]

    def before(self, column: int) -> set[int]:
        """Give the gates of a column, and the gates of those."""
        gates = self.rules.get(column, {})
        return set(gates).union(*map(self.before, gates))

    def reordered(self, later: Mapping[int, list[int]]) -> dict[int, list[int]]:
        """Change a `collapsing_order` so that each section is drawn in a row, its gates first."""
        order: list[int] = []
        for v in later:
            section = next((each for each in self._sections if v in each), (v,))
            members = [u for u in later if u in section and u not in order]
            order += sorted(members, key=lambda u: len(self.before(u)))
        return {v: [u for u in later[v] if u in order[k:]] for k, v in enumerate(order)}

    def cases(self, target: int, order: Sequence[int], wanted: Array) -> Iterator[GatedCase]:
        """Divide the rows in which a column is `wanted` among the equations that they need."""
        known, section = self.known, next((each for each in self._sections if target in each), ())
        rows = np.flatnonzero(wanted & ~known.skipped.get(target, np.False_))
        later = [u for u in order[order.index(target) + 1 :] if u in section and u in self.rules]
        if not len(rows):
            return
        # A gate can learn only from its own questions, and only where they surely apply.
        unusable = [
            ~(known.applies[u] & (target in self.rules[u]))
            if target in self.before(u)
            else known.unsettled(u)
            for u in later
        ]
        allowed = known.allowed.get(target, np.ones((0, len(wanted)), bool))
        lines = np.vstack([*(self._shared(target, each) for each in unusable), allowed])
        example, kind = group_rows(lines.T[rows] * 1, [2] * len(lines))
        for k, row in enumerate(rows[example]):
            marked, levels = np.zeros(len(wanted), bool), allowed[:, row]
            marked[rows[kind == k]] = True
            left_out = frozenset(u for u, line in zip(later, lines, strict=False) if line[row])
            if levels.all() or levels.sum() > 1:  # a single level needs no equation
                yield GatedCase(marked, left_out, None if levels.all() else levels)

    def others(self, gate: int, levels: Array | None) -> Array | None:
        """Mark the rows whose answers leave a gate other `levels`; None if all have the gate."""
        if gate not in self.known.allowed:
            return None
        allowed = self.known.allowed[gate]
        rows = np.asarray((~allowed if levels is None else allowed != levels[:, None]).any(0))
        return rows if (rows & ~self._observed[gate]).any() else None

    def start(self, state: State) -> None:
        """Move a chain's start to levels that the answers allow, and `enforce` the gates."""
        for gate, allowed in self.known.allowed.items():
            left = allowed & self._possible[gate]
            rows = np.flatnonzero((left != self._possible[gate]).any(0))
            values = state.values[gate][:, rows]
            state.assign(gate, rows, np.where(left[values, rows], values, left[:, rows].argmax(0)))
        for question in self.rules:
            rows = np.flatnonzero(self.known.skipped[question])
            state.assign(question, rows, np.full((state.mains.chains, len(rows)), SKIPPED))
        self.enforce(state, list(self.rules))

    def moved_by(self, column: int) -> list[int]:
        """List the questions to `enforce` once a column is imputed: itself, and those behind it."""
        questions = (q for q in self.rules if q == column or column in self.before(q))
        return [question for question in questions if self.known.unsettled(question).any()]

    def enforce(self, state: State, questions: Sequence[int]) -> None:
        """Skip some questions wherever the imputed gates shut them.

        One that has just been opened gets a placeholder, which its own step replaces.
        """
        for question in questions:
            rows = np.flatnonzero(self.known.unsettled(question))
            opened = (
                np.append(opens, False)[state.values[gate][:, rows]]
                for gate, opens in self.rules[question].items()
            )
            values = state.values[question][:, rows]
            values = np.where(values == SKIPPED, self._placeholders[question], values)
            state.assign(question, rows, np.where(np.all([*opened], 0), values, SKIPPED))
