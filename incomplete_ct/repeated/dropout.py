"""The rules for what follows dropout, and what they cannot do well with some subjects."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct.chain.diagnostics import collapse_findings
from incomplete_ct.data.scales import order_findings
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import OptionError
from incomplete_ct.kernel.arrays import ROUNDING, Array
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import AfterDropout
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.repeated.paths import EXTREME_SHIFT
from incomplete_ct.repeated.risks import group_cells
from incomplete_ct.repeated.subjects import IN_WINDOWS, Attendance, Subjects
from incomplete_ct.repeated.trial import Continuation, Trial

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
        for name, size in zip(names, shifts, strict=True):
            if isinstance(size, bool) or not isinstance(size, numbers.Real) or math.isnan(size):
                raise OptionError(
                    f"shift= takes one number for each group, not {size!r}. For a grid of them, "
                    "use tipping_point."
                )
            if size and name == "failure":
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

    def findings(self, reference: Hashable) -> list[Finding]:
        """Check whether the rules turn on an order of levels or groups that is the alphabet's."""
        outcome, first, found = self.outcome, self.outcome.levels[0], []
        if any(self.shifts) and len(outcome.levels) > 2:
            found += order_findings(outcome, "shift=")
        directed = "failure" in self.names or any(self.shifts)
        if directed and outcome.order == "none" and not _NEGATIVE.fullmatch(str(first)):
            message = (
                f"A failure, or a negative shift, is towards the first level of {outcome.name!r}, "
                f"and by the alphabet that is {first!r}. State the order, failure first, with "
                f"levels={{{outcome.name!r}: [...]}}."
            )
            found.append(Finding("order_not_stated", message))
        refers = any(name in _FROM_REFERENCE for name in self.names)
        if refers and reference is None and self._misses_control():
            message = (
                f"The reference group is the first of {listing(self.group.levels)}, which may not "
                "be the control. Name it in reference=."
            )
            found.append(Finding("reference_not_stated", message))
        return found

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
            f"{rule} in {self.group.name}={in_words(levels)}" for rule, levels in groups.items()
        )


def _by_group(given: Any, group: Variable, default: Any) -> list[Any]:
    """Read one value for all the groups, or ``{group: value}`` with a default for the rest."""
    if not isinstance(given, Mapping):
        return [given] * len(group.levels)
    placed = {group.position(level): value for level, value in given.items()}
    return [placed.get(position, default) for position in range(len(group.levels))]


_FEW_SEEN = 25  # intervals are too narrow if fewer subjects are seen at a visit,
_MATERIAL_LOSS = 0.2  # and this share missed it
_VAST_SHIFT = 8  # in log odds: it moves all but odds of about zero
_MATERIALLY_STUCK = 0.2  # those matter if they are this share of the units without the outcome


def thin_visit_findings(subjects: Subjects, attendance: Attendance) -> list[Finding]:
    """Report the visit at which the fewest subjects of a group stand for those who missed it."""
    thinned = attendance.seen < (1 - _MATERIAL_LOSS) * attendance.sizes[:, None]
    seen = np.where(thinned, attendance.seen, np.inf)
    if seen.min() >= _FEW_SEEN:
        return []
    group, visit = np.unravel_index(seen.argmin(), seen.shape)
    fix = "See how much that matters with bounds(), given a row for every visit that was due"
    if attendance.missed.sum() > attendance.seen.sum():
        fix = IN_WINDOWS
    message = (
        f"Only {seen.min():g} of the {attendance.sizes[group]:,g} subjects with "
        f"{subjects.group.name}={subjects.group.levels[group]!r} were seen at "
        f"{subjects.time.name}={subjects.time.levels[visit]!r}, so intervals there may be too "
        f"narrow. {fix}."
    )
    return [Finding("thin_visit", message)]


def rule_findings(subjects: Subjects, rules: Sequence[Continuation]) -> list[Finding]:
    """Report what the rules cannot do well with these subjects."""
    return _lacking_in_reference(subjects, rules) + _absorbing(subjects, rules)


def shift_findings(
    subjects: Subjects, trial: Trial, rules: Sequence[Continuation]
) -> list[Finding]:
    """Report the groups in which a finite shift cannot move many of the dropouts."""

    def risk(group: int, shift: float) -> Array:
        rule = rules[group]
        chances = group_cells(trial, group, rule._replace(shift=shift)).chances
        furthest = trial.used[-1 if rule.shift > 0 else 0]
        return np.asarray(chances[furthest, -1] @ trial.arms[group].fit.counts)

    stuck = [
        subjects.group.levels[group]
        for group, rule in enumerate(rules)
        if 0 < abs(rule.shift) < math.inf and is_stuck(partial(risk, group), np.sign(rule.shift))
    ]
    return odds_of_zero(subjects.group.name, stuck)


def is_stuck(risk: Callable[[float], Array], side: float) -> Array:
    """Tell whether finite shifts to one `side` leave a `risk` far short of an infinite one."""
    least, near, most = (risk(side * size) for size in (-EXTREME_SHIFT, _VAST_SHIFT, EXTREME_SHIFT))
    return np.asarray(np.abs(most - near) > _MATERIALLY_STUCK * np.abs(most - least) + ROUNDING)


def odds_of_zero(group: Hashable, levels: Sequence[Hashable]) -> list[Finding]:
    """Report that a finite shift does little in the groups `levels`, if there are any."""
    message = (
        f"With {group}={listing(levels)}, many who lack the outcome are like subjects who all had "
        "the same one, and a finite shift cannot move odds of zero. That is no sign that the "
        "result is robust: try an infinite shift, or bounds()."
    )
    return [Finding("shift_without_effect", message)] if levels else []


def _absorbing(subjects: Subjects, rules: Sequence[Continuation]) -> list[Finding]:
    """Check whether nobody leaves a level, and a rule may have a dropout do so."""
    codes, outcome = subjects.records.codes[:, subjects.visits], subjects.outcome
    for level in subjects.absorbing:
        forgets = any(rule.afresh or (rule.source is None and level) for rule in rules)
        if forgets and ((codes == level).any(1) & (codes[:, -1] != level)).any():
            message = (
                f"No subject is seen to leave {outcome.name}={outcome.levels[level]!r}, but this "
                "rule may have one do so. If it cannot be left, as with death, give a subject who "
                "reaches it that value at every later visit."
            )
            return [Finding("absorbing_level", message)]
    return []


def _lacking_in_reference(subjects: Subjects, rules: Sequence[Continuation]) -> list[Finding]:
    """Report the covariates' levels that a group's reference has nobody with."""
    records, found = subjects.records, []
    for position, variable in enumerate(records.variables[1 : subjects.visits[0]], 1):
        counts = np.zeros((len(rules), variable.missing + 1))
        np.add.at(counts, (records.codes[:, 0], records.codes[:, position]), records.counts)
        for of_group, rule in zip(counts, rules, strict=True):
            if rule.source is not None:
                # A covariate's level that the reference group lacks matters at 5% of a group.
                lacking = (of_group > 0.05 * of_group.sum()) & (counts[rule.source] == 0)
                levels = itertools.compress(variable.levels, lacking)
                found += [f"{variable.name}={level}" for level in levels]
    if not found:
        return []
    message = (
        f"The reference group has nobody with {listing(dict.fromkeys(found), 4)}, so what it would "
        "do there rests on a prior. Merge such levels, or leave the covariate out."
    )
    return [Finding("level_not_in_reference", message)]


def fit_findings(trial: Trial) -> list[Finding]:
    """Check whether a group's fit did not converge, or its subjects have too many gaps."""
    fits = [arm.fit for arm in trial.arms]
    findings = collapse_findings(fits, "fewer levels", "visits and covariates")
    if all(fit.maximum.converged for fit in fits):
        return findings
    message = "The fit did not converge, so do not rely on it. Use fewer covariates or levels."
    return [*findings, Finding("not_converged", message)]
