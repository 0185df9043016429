"""What is doubtful about the fit of a repeated outcome."""

import itertools
from collections.abc import Sequence

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.repeated.trial import Continuation, Trial
from incomplete_ct.data.repeated.subjects import IN_WINDOWS, Subjects
from incomplete_ct.estimators.regression.findings import collapse_notes
from incomplete_ct.exceptions import ConvergenceWarning, InferenceWarning
from incomplete_ct.inference.repeated.attendance import Attendance

# With fewer subjects than this seen at a visit that others missed, intervals are too narrow.
_FEW_SEEN = 25
# A level of a covariate that the reference group lacks matters if it has this share of a group.
_MATERIAL_SHARE = 0.05


def thin_visit_notes(subjects: Subjects) -> list[str]:
    """Warn of the visit at which the fewest subjects of a group stand for those who missed it."""
    attendance = Attendance.of(subjects)
    seen = np.where(attendance.missed + attendance.dropped > 0, attendance.seen, np.inf)
    if seen.min() >= _FEW_SEEN:
        return []
    group, visit = np.unravel_index(seen.argmin(), seen.shape)
    fix = "Pass m=, whose intervals are wider"
    if attendance.missed.sum() > attendance.seen.sum():
        fix = IN_WINDOWS
    message = (
        f"Only {seen.min():g} of the {attendance.sizes[group]:,g} subjects with "
        f"{subjects.group.name}={subjects.group.levels[group]!r} were seen at "
        f"{subjects.time.name}={subjects.time.levels[visit]!r}, so intervals there may be too "
        f"narrow. {fix}."
    )
    return [warn(message, InferenceWarning)]


def reference_notes(subjects: Subjects, rules: Sequence[Continuation]) -> list[str]:
    """Warn of the covariates' levels for which a group's reference has no subjects."""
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
    message = (
        f"The reference group has nobody with {listing(dict.fromkeys(found), 4)}, so what it would "
        "do there rests on a prior. Merge such levels, or leave the covariate out."
    )
    return [warn(message, InferenceWarning)]


def fit_notes(trial: Trial) -> list[str]:
    """Warn if a group's fit did not converge, or its subjects have too many gaps."""
    fits = [arm.fit for arm in trial.arms]
    notes = collapse_notes(fits, "fewer levels", "visits and covariates")
    if all(fit.maximum.converged for fit in fits):
        return notes
    message = "The fit did not converge, so do not rely on it. Use fewer covariates or levels."
    return [*notes, warn(message, ConvergenceWarning)]
