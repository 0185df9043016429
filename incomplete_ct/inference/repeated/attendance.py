"""Who was seen when."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.repeated.trial import visits_until_dropout
from incomplete_ct.data.repeated.subjects import Subjects
from incomplete_ct.data.variable import shape_of


@dataclass(frozen=True, eq=False)
class Attendance:
    """The numbers of subjects, by group and visit, who were seen, missed it or had dropped out.

    A subject has `missed` a visit if a later one was made. `outcomes` counts those who were seen by
    level, group and visit. `reference` is the group that a summary compares the others with.
    """

    outcomes: Array
    seen: Array
    missed: Array
    dropped: Array
    reference: int = 0

    @classmethod
    def of(cls, subjects: Subjects) -> Attendance:
        """Count the subjects."""
        records, patterns = subjects.records, subjects.by_visit()
        shown = records.shown[:, subjects.visits]
        gone = np.arange(shown.shape[1]) >= visits_until_dropout(shown.T)[:, None]
        groups = records.codes[:, 0] == np.arange(len(subjects.group.levels))[:, None]
        seen, missed, dropped = (
            groups * records.counts @ marked for marked in (shown, ~shown & ~gone, gone)
        )
        outcomes = patterns.allocation.complete_table(patterns.counts)
        return cls(outcomes.reshape(shape_of(subjects.variables)), seen, missed, dropped)

    @property
    def sizes(self) -> Array:
        """The number of subjects in each group."""
        return (self.seen + self.missed + self.dropped)[:, 0]
