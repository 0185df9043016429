"""What is doubtful about the fit of a repeated outcome."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.arrays import ROUNDING, Array
from incomplete_ct.core.repeated.paths import EXTREME_SHIFT
from incomplete_ct.core.repeated.risks import group_cells
from incomplete_ct.core.repeated.trial import Continuation, Trial
from incomplete_ct.data.repeated.subjects import IN_WINDOWS, Subjects
from incomplete_ct.estimators.regression.findings import collapse_notes
from incomplete_ct.exceptions import ConvergenceWarning, InferenceWarning
from incomplete_ct.inference.repeated.attendance import Attendance

# Intervals are too narrow if fewer than the first are seen, at a visit that this share missed.
_FEW_SEEN, _MATERIAL_LOSS = 25, 0.2
# A shift of the first size in log odds moves all but odds of about zero; it matters if those are
# the second share of the units that lack the outcome.
_VAST_SHIFT, _MATERIALLY_STUCK = 8, 0.2
# A level of a covariate that the reference group lacks matters if it has this share of a group.
_MATERIAL_SHARE = 0.05


def thin_visit_notes(subjects: Subjects, attendance: Attendance) -> list[str]:
    """Warn of the visit at which the fewest subjects of a group stand for those who missed it."""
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
    return [warn(message, InferenceWarning)]


def rule_notes(subjects: Subjects, rules: Sequence[Continuation]) -> list[str]:
    """Warn of what the rules cannot do well with these subjects."""
    doubts = _lacking_in_reference(subjects, rules)
    return [warn(doubt, InferenceWarning) for doubt in doubts + _absorbing(subjects, rules)]


def shift_notes(subjects: Subjects, trial: Trial, rules: Sequence[Continuation]) -> list[str]:
    """Warn of the groups in which a finite shift cannot move many of the dropouts."""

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


def odds_of_zero(group: Hashable, levels: Sequence[Hashable]) -> list[str]:
    """Warn that a finite shift does little in the groups `levels`, if there are any."""
    message = (
        f"With {group}={listing(levels)}, many who lack the outcome are like subjects who all had "
        "the same one, and a finite shift cannot move odds of zero. That is no sign that the "
        "result is robust: try an infinite shift, or bounds()."
    )
    return [warn(message, InferenceWarning)] if levels else []


def _absorbing(subjects: Subjects, rules: Sequence[Continuation]) -> list[str]:
    """Give a warning's text if nobody leaves a level, and a rule may have a dropout do so."""
    codes, outcome = subjects.records.codes[:, subjects.visits], subjects.outcome
    for level in subjects.absorbing:
        forgets = any(rule.afresh or (rule.source is None and level) for rule in rules)
        if forgets and ((codes == level).any(1) & (codes[:, -1] != level)).any():
            return [
                f"No subject is seen to leave {outcome.name}={outcome.levels[level]!r}, but this "
                "rule may have one do so. If it cannot be left, as with death, give a subject who "
                "reaches it that value at every later visit."
            ]
    return []


def _lacking_in_reference(subjects: Subjects, rules: Sequence[Continuation]) -> list[str]:
    """Give a warning's text for the covariates' levels that a group's reference has nobody with."""
    records, found = subjects.records, []
    for position, variable in enumerate(records.variables[1 : subjects.visits[0]], 1):
        counts = np.zeros((len(rules), variable.missing + 1))
        np.add.at(counts, (records.codes[:, 0], records.codes[:, position]), records.counts)
        for own, rule in zip(counts, rules, strict=True):
            if rule.source is not None:
                lacking = (own > _MATERIAL_SHARE * own.sum()) & (counts[rule.source] == 0)
                levels = itertools.compress(variable.levels, lacking)
                found += [f"{variable.name}={level}" for level in levels]
    if not found:
        return []
    return [
        f"The reference group has nobody with {listing(dict.fromkeys(found), 4)}, so what it would "
        "do there rests on a prior. Merge such levels, or leave the covariate out."
    ]


def fit_notes(trial: Trial) -> list[str]:
    """Warn if a group's fit did not converge, or its subjects have too many gaps."""
    fits = [arm.fit for arm in trial.arms]
    notes = collapse_notes(fits, "fewer levels", "visits and covariates")
    if all(fit.maximum.converged for fit in fits):
        return notes
    message = "The fit did not converge, so do not rely on it. Use fewer covariates or levels."
    return [*notes, warn(message, ConvergenceWarning)]
