"""What is doubtful about the fit of a repeated outcome."""

import numpy as np

from incomplete_ct._checks import warn
from incomplete_ct.data.repeated.subjects import Subjects
from incomplete_ct.estimators.repeated_outcome.problem import FittedTrial
from incomplete_ct.exceptions import ConvergenceWarning, InferenceWarning
from incomplete_ct.inference.repeated.attendance import Attendance

# With fewer subjects than this seen at a visit that others missed, intervals are too narrow.
_FEW_SEEN = 15


def trial_notes(fitted: FittedTrial) -> list[str]:
    """Give the warnings of a fit, and return them as notes."""
    notes = []
    if not all(arm.fit.maximum.converged for arm in fitted.trial.arms):
        message = "The fit did not converge, so do not rely on it. Use fewer covariates or levels."
        notes.append(warn(message, ConvergenceWarning))
    notes += _thin_visit_notes(fitted.subjects, fitted.attendance)
    return notes


def _thin_visit_notes(subjects: Subjects, attendance: Attendance) -> list[str]:
    seen = np.where(attendance.seen < attendance.sizes[:, None], attendance.seen, np.inf)
    if seen.min() >= _FEW_SEEN:
        return []
    group, visit = np.unravel_index(seen.argmin(), seen.shape)
    message = (
        f"Only {seen.min():g} of the {attendance.sizes[group]:,g} subjects with "
        f"{subjects.group.name}={subjects.group.levels[group]!r} were seen at "
        f"{subjects.time.name}={subjects.time.levels[visit]!r}, so standard errors there tend to "
        "be too small. Merge or leave out such visits; or pass m=, whose intervals are wider."
    )
    return [warn(message, InferenceWarning)]
