"""Questions that apply to some units only, and the gates that say to which."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.reading import Reading, count_patterns, require_observed_columns
from incomplete_ct.data.rows import encode_rows, is_missing
from incomplete_ct.data.source import Source
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.wording import in_words, listing

_EXAMPLE = "{'cigarettes': {'smoker': ['yes']}}"

# A column, by its name or its position.
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Applicability(Generic[Key]):
    """What the observed values settle of who is asked each question.

    A question that neither `applies` nor is `skipped` in a row depends there on an imputed gate.

    Attributes
    ----------
    applies, skipped : dict
        For each question, the rows to which it surely applies; and those to which it cannot.
    allowed : dict
        For each gate, the levels that the answers behind it leave it, one level a line.
    """

    applies: dict[Key, Array]
    skipped: dict[Key, Array]
    allowed: dict[Key, Array]

    @classmethod
    def of(
        cls,
        rules: Mapping[Key, Mapping[Key, Array]],
        possible: Mapping[Key, Array],
        observed: Mapping[Key, Array],
        shared: Callable[[Key, Array], Array] = lambda gate, marked: marked,
    ) -> Applicability[Key]:
        """Deduce it from each gate's `possible` levels, and where each question is `observed`.

        `rules` marks the levels of each gate that open a question, and has a nested question after
        its gates. `shared` extends marked rows to all that have the same value of a gate.
        """
        allowed = {gate: np.ones(each.shape, bool) for gate, each in possible.items()}
        answered = {gate: np.zeros(each.shape[1], bool) for gate, each in possible.items()}
        for question, gates in reversed(list(rules.items())):
            asked = observed[question] | answered.get(question, False)
            for gate, opens in gates.items():
                rows = shared(gate, asked)
                answered[gate] |= rows
                allowed[gate] &= opens[:, None] | ~rows
        applies: dict[Key, Array] = {}
        skipped: dict[Key, Array] = {}
        for question, gates in rules.items():
            is_open, is_shut = [], []
            for gate, opens in gates.items():
                left = possible[gate] & allowed[gate]
                is_open.append(~left[~opens].any(0) & applies.get(gate, True))
                is_shut.append(~left[opens].any(0) | skipped.get(gate, False))
            applies[question], skipped[question] = np.all(is_open, 0), np.any(is_shut, 0)
        return cls(applies, skipped, allowed)

    def unsettled(self, question: Key) -> Array:
        """Mark the rows to which a question may or may not apply."""
        return np.asarray(~self.applies[question] & ~self.skipped[question])


class Gate(NamedTuple):
    """A gate's `variable`, and a mask of the levels at which it `opens` a question."""

    variable: Variable
    opens: Array

    @property
    def levels(self) -> list[Hashable]:
        """The levels that open it."""
        return [
            level for level, opens in zip(self.variable.levels, self.opens, strict=True) if opens
        ]

    def __str__(self) -> str:
        levels = listing(self.levels) or "at no level"
        return f"{self.variable.name} is {'one of ' * (len(self.levels) > 1)}{levels}"


@dataclass(frozen=True)
class Gates:
    """The ``applies`` argument: each question's gates by name, with nested questions last."""

    rules: Mapping[Hashable, Mapping[Hashable, Gate]] = field(default_factory=dict)

    @classmethod
    def read(cls, applies: Any, frame: pd.DataFrame, reading: Reading) -> Gates:
        """Read the argument against the rows."""
        stated = stated_gates(applies)
        names = dict.fromkeys(gate for gates in stated.values() for gate in gates)
        Source(frame).require([*stated, *names])
        counted = (count_patterns(frame, [name], None, reading, {})[0] for name in names)
        variables = {
            each.names[0]: require_observed_columns(each, False).variables[0] for each in counted
        }
        return cls(
            {
                question: {name: _gate(variables[name], levels) for name, levels in gates.items()}
                for question, gates in stated.items()
            }
        )

    @property
    def variables(self) -> dict[Hashable, Variable]:
        """The variable of each gate."""
        return {name: g.variable for gates in self.rules.values() for name, g in gates.items()}

    def before(self, names: Iterable[Hashable]) -> list[Hashable]:
        """List the gates of some columns, and the gates of those."""
        gates = [gate for name in names for gate in self.rules.get(name, ())]
        return list(dict.fromkeys([*gates, *self.before(gates)])) if gates else []

    def words(self, questions: Iterable[Hashable]) -> str:
        """Say to whom all of some questions apply; nothing, if there are none."""
        merged: dict[Hashable, Gate] = {}
        for name, gate in (pair for question in questions for pair in self.rules[question].items()):
            merged[name] = gate._replace(opens=gate.opens & merged.get(name, gate).opens)
        return in_words(merged.values()) if merged else ""

    def possible(self, frame: pd.DataFrame) -> dict[Hashable, Array]:
        """Mark the levels that each gate may have in each row, one level a line."""
        return {
            name: variable.mask.T[:, encode_rows(frame, [variable])[:, 0]] > 0
            for name, variable in self.variables.items()
        }

    def settled(self, frame: pd.DataFrame, reading: Reading) -> Applicability[Hashable]:
        """Find to which rows each question applies, and refuse answers from any others."""
        masks = {q: {name: g.opens for name, g in gates.items()} for q, gates in self.rules.items()}
        possible = self.possible(frame)
        observed = {name: ~is_missing(frame[name], reading) for name in self.rules}
        unanswered = {name: np.zeros(len(frame), bool) for name in self.rules}
        for name, skipped in Applicability.of(masks, possible, unanswered).skipped.items():
            if (stray := skipped & observed[name]).any():
                raise self._stray_answers(frame, name, stray)
        found = Applicability.of(masks, possible, observed)
        for name, allowed in found.allowed.items():
            if (clashing := ~(allowed & possible[name]).any(0)).any():
                raise DataError(
                    f"Row(s) {listing(frame.index[np.flatnonzero(clashing)].tolist())} have "
                    f"answered questions that no one level of {name!r} opens together. Correct "
                    "those rows, or applies=."
                )
        return found

    def _stray_answers(self, frame: pd.DataFrame, name: Hashable, stray: Array) -> DataError:
        where = self.words(each for each in [name, *self.before([name])] if each in self.rules)
        return DataError(
            f"{name!r} applies only where {where}, but {stray.sum():,} other row(s) have an "
            f"answer: row(s) {listing(frame.index[stray].tolist())}, with "
            f"{listing(frame[name][stray].unique().tolist(), 3)}. Correct those rows or applies=. "
            "If such a value means that the question was skipped, set it to NaN there."
        )


def stated_gates(applies: Any) -> dict[Hashable, Mapping[Hashable, Any]]:
    """Check the form of ``applies``, and put each nested question after its gates."""
    stated = as_mapping(applies, "applies", _EXAMPLE)
    if not all(isinstance(gates, Mapping) and gates for gates in stated.values()):
        raise OptionError(
            f"applies= gives each column its gates and the levels that open them, as in {_EXAMPLE}."
        )
    try:
        order = list(graphlib.TopologicalSorter(stated).static_order())
    except graphlib.CycleError as error:
        raise OptionError(
            f"The gates of applies= form a circle: {listing(error.args[1])}. A question must come "
            "after its gates."
        ) from None
    return {name: stated[name] for name in order if name in stated}


def _gate(variable: Variable, levels: Any) -> Gate:
    several = isinstance(levels, Iterable) and not isinstance(levels, str | bytes)
    named = list(levels) if several else [levels]
    if not named:
        raise OptionError(f"applies= names no level of {variable.name!r}. List those that open it.")
    # A range of numbers may have some that no unit has; any other unknown level is misspelt.
    occurring = [
        level
        for level in named
        if labels.as_number(level) is None or variable.find(labels.clean(level)) is not None
    ]
    positions = [variable.position(level) for level in occurring or named]
    return Gate(variable, np.isin(np.arange(len(variable.levels)), positions))
