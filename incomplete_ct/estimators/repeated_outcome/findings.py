"""What is doubtful about the fit of a repeated outcome."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.repeated.trial import Continuation, Trial
from incomplete_ct.data.repeated.subjects import IN_WINDOWS, Subjects
from incomplete_ct.estimators.regression.findings import collapse_notes
from incomplete_ct.exceptions import ConvergenceWarning, InferenceWarning
from incomplete_ct.inference.repeated.attendance import Attendance

# Intervals are too narrow if fewer than the first are seen, at a visit that this share missed.
_FEW_SEEN, _MATERIAL_LOSS = 25, 0.2
# A level is taken as one that nobody leaves if it has been kept this many times, and never left.
_OFTEN_KEPT = 20
# A level of a covariate that the reference group lacks matters if it has this share of a group.
_MATERIAL_SHARE = 0.05


def thin_visit_notes(subjects: Subjects) -> list[str]:
    """Warn of the visit at which the fewest subjects of a group stand for those who missed it."""
    attendance = Attendance.of(subjects)
    thinned = attendance.seen < (1 - _MATERIAL_LOSS) * attendance.sizes[:, None]
    seen = np.where(thinned, attendance.seen, np.inf)
    if seen.min() >= _FEW_SEEN:
        return []
    group, visit = np.unravel_index(seen.argmin(), seen.shape)
    fix = "See how much that matters with bounds(), and use few covariates"
    if attendance.missed.sum() > attendance.seen.sum():
        fix = IN_WINDOWS
    message = (
        f"Only {seen.min():g} of the {attendance.sizes[group]:,g} subjects with "
        f"{subjects.group.name}={subjects.group.levels[group]!r} were seen at "
        f"{subjects.time.name}={subjects.time.levels[visit]!r}, so intervals there may be too "
        f"narrow. {fix}."
    )
    return [warn(message, InferenceWarning)]


def rule_notes(subjects: Subjects, rules: Sequence[Continuation], imputes: bool) -> list[str]:
    """Warn of what the rules cannot do well with these subjects."""
    doubts = _lacking_in_reference(subjects, rules) + _unmoved_by_shift(subjects, rules)
    return [
        warn(doubt, InferenceWarning) for doubt in doubts + _absorbing(subjects, rules, imputes)
    ]


def _unmoved_by_shift(subjects: Subjects, rules: Sequence[Continuation]) -> list[str]:
    """Give a warning's text if a shift has only odds of zero to work on, at the last visit."""
    levels = np.count_nonzero(Attendance.of(subjects).outcomes[..., -1], axis=0)
    sources = {r.source for r in rules if r.source is not None and 0 < abs(r.shift) < math.inf}
    stuck = [subjects.group.levels[source] for source in sources if levels[source] < 2]
    return [odds_of_zero(subjects.group.name, stuck)] if stuck else []


def odds_of_zero(group: Hashable, levels: Sequence[Hashable]) -> str:
    """Say that a finite shift does nothing in some groups."""
    return (
        f"All who show the outcome with {group}={listing(levels)} have the same one, and a finite "
        "shift cannot move odds of zero. That is no sign that the result is robust: try an "
        "infinite shift, or bounds()."
    )


def _absorbing(subjects: Subjects, rules: Sequence[Continuation], imputes: bool) -> list[str]:
    """Give a warning's text if nobody leaves a level, and the rules or the imputations may."""
    records, outcome = subjects.records, subjects.outcome
    codes, shown = records.codes[:, subjects.visits], records.exact[:, subjects.visits]
    for level, label in enumerate(outcome.levels):
        had_it = np.logical_or.accumulate(codes == level, axis=1)[:, :-1]
        later = had_it & shown[:, 1:]
        if (codes[:, 1:] != level)[later].any() or records.counts @ later.sum(1) < _OFTEN_KEPT:
            continue
        forgets = any(rule.afresh or (rule.source is None and level) for rule in rules)
        if (codes != level)[shown].any() and (imputes or (forgets and (had_it & ~later).any())):
            return [
                f"No subject is seen to leave {outcome.name}={label!r}, but "
                f"{'this rule' if forgets else 'an imputation'} may have one do so. If it cannot "
                "be left, as with death, give a subject who reaches it that value at every later "
                "visit, and carry it forward in any imputations."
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
