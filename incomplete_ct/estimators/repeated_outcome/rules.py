"""The rules for what follows dropout, from the arguments of `RepeatedOutcome.fit`."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from incomplete_ct._checks import check_choice, in_words, listing, warn
from incomplete_ct._typing import AfterDropout
from incomplete_ct.core.repeated.trial import Continuation
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import InferenceWarning, OptionError
from incomplete_ct.inference.tables.scales import require_order

_FROM_REFERENCE = ("copy_reference", "jump_to_reference")
# A label that surely belongs first, although only the alphabet put it there.
_NEGATIVE = re.compile(r"n|no|(no[nt]?|un)[ _-].*|non.*|false|fail.*|absent|neg.*", re.IGNORECASE)
_CONTROL = re.compile(r"placebo|control|sham|usual|standard|\b(pbo|ctrl|tau)\b", re.IGNORECASE)


@dataclass(frozen=True)
class DropoutRules:
    """The name of each group's rule and its shift, and the position of the reference group."""

    outcome: Variable
    group: Variable
    names: Sequence[AfterDropout]
    shifts: Sequence[float]
    reference: int

    @classmethod
    def read(
        cls, outcome: Variable, group: Variable, after_dropout: Any, reference: Hashable, shift: Any
    ) -> DropoutRules:
        """Check the arguments."""
        names = _by_group(after_dropout, group, "mar")
        for name in names:
            check_choice(name, AfterDropout, "after_dropout")
        position = 0 if reference is None else group.position(reference)
        refers = any(name in _FROM_REFERENCE for name in names)
        if shift is not None and not isinstance(shift, Mapping):
            raise OptionError(
                f"shift= takes the log odds of each group, as in {{{group.levels[-1]!r}: -1.0}}."
            )
        shifts = _by_group(shift or {}, group, 0.0)
        for name, own in zip(names, shifts, strict=True):
            if isinstance(own, bool) or not isinstance(own, numbers.Real) or math.isnan(own):
                raise OptionError(
                    f"shift= takes one number for each group, not {own!r}. For a grid of them, "
                    "use tipping_point."
                )
            if own and name == "failure":
                raise OptionError(
                    "A failure is certain, and has no log odds to shift. Give that group one of "
                    "after_dropout='failure' and shift=."
                )
        if refers and len(group.levels) < 2:
            raise OptionError(
                f"{group.name!r} has one level, so there is no reference group. Use "
                "after_dropout='mar' or 'failure', or shift=."
            )
        return cls(outcome, group, names, list(map(float, shifts)), position)

    def doubts(self, reference: Hashable) -> list[str]:
        """Warn if the rules turn on an order of levels or groups that only the alphabet gave."""
        outcome, first, found = self.outcome, self.outcome.levels[0], []
        if any(self.shifts) and len(outcome.levels) > 2:
            require_order(outcome, "shift=")
        directed = "failure" in self.names or any(self.shifts)
        if directed and outcome.order == "none" and not _NEGATIVE.fullmatch(str(first)):
            found.append(
                f"A failure, or a negative shift, is towards the first level of {outcome.name!r}, "
                f"and by the alphabet that is {first!r}. State the order, failure first, with "
                f"levels={{{outcome.name!r}: [...]}}."
            )
        refers = any(name in _FROM_REFERENCE for name in self.names)
        if refers and reference is None and self._misses_control():
            found.append(
                f"The reference group is the first of {listing(self.group.levels)}, which may not "
                "be the control. Name it in reference=."
            )
        return [warn(doubt, InferenceWarning) for doubt in found]

    def _misses_control(self) -> bool:
        """Tell whether a later group is named like a control, or only the first refers to it."""
        controls = [bool(_CONTROL.search(str(level))) for level in self.group.levels]
        idle = self.names[0] in _FROM_REFERENCE and not set(self.names[1:]) & set(_FROM_REFERENCE)
        return idle or (any(controls) and not controls[0])

    def _name(self, group: int) -> AfterDropout:
        """Give a group's rule; the reference group's own reference-based rule is MAR."""
        refers_to_itself = group == self.reference and self.names[group] in _FROM_REFERENCE
        return "mar" if refers_to_itself else self.names[group]

    @property
    def are_reference_based(self) -> bool:
        """Whether some group follows another."""
        return any(self._name(group) in _FROM_REFERENCE for group in range(len(self.names)))

    @property
    def continuations(self) -> list[Continuation]:
        """What each group follows."""
        found = []
        for group, shift in enumerate(self.shifts):
            name = self._name(group)
            source = {"mar": group, "failure": None}.get(name, self.reference)
            found.append(Continuation(source, name == "jump_to_reference", shift))
        return found

    def describe(self) -> str:
        """Say what is assumed after dropout, for the summary."""
        reference = f"{self.group.name}={self.group.levels[self.reference]}"
        words = {
            "mar": "missing at random (MAR)",
            "copy_reference": f"copy reference ({reference})",
            "jump_to_reference": f"jump to reference ({reference})",
            "failure": f"failure ({self.outcome.name}={self.outcome.levels[0]})",
        }
        groups: dict[str, list[Hashable]] = {}
        for group, (level, shift) in enumerate(zip(self.group.levels, self.shifts, strict=True)):
            shifted = f", with log odds shifted by {shift:+g}" * bool(shift)
            groups.setdefault(words[self._name(group)] + shifted, []).append(level)
        if len(groups) == 1:
            return next(iter(groups))
        return "; ".join(
            f"{rule} in {self.group.name}={in_words(own)}" for rule, own in groups.items()
        )


def _by_group(given: Any, group: Variable, default: Any) -> list[Any]:
    """Read one value for all the groups, or ``{group: value}`` with a default for the rest."""
    if not isinstance(given, Mapping):
        return [given] * len(group.levels)
    placed = {group.position(level): value for level, value in given.items()}
    return [placed.get(position, default) for position in range(len(group.levels))]
