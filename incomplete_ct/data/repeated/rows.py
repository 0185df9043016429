"""The user's rows of a repeated outcome, with the missed visits put in."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.data.repeated.layout import LongFrame
from incomplete_ct.data.variable import Variable


@dataclass(frozen=True, eq=False)
class VisitRows:
    """Where each subject is in the user's frame.

    Attributes
    ----------
    row_of : ndarray
        The row of each subject and visit in the long frame, or -1.
    shown_in : dict
        For the group and each covariate, a row of each subject that shows it if any does.
    record_of, counts : ndarray
        Each subject's record, and the number of subjects that it stands for.
    """

    long: LongFrame
    time: Variable
    row_of: Array
    shown_in: Mapping[Hashable, Array]
    record_of: Array
    counts: Array

    @cached_property
    def due(self) -> pd.DataFrame:
        """A row for each subject and visit, in that order, with the baseline columns filled in.

        If rows had to be added, the index is a new one, and they have NaN in any other column that
        changes between a subject's visits.
        """
        long, rows, n_visits = self.long, self.row_of.ravel(), self.row_of.shape[1]
        any_row = np.repeat(next(iter(self.shown_in.values())), n_visits)
        frame = long.frame.take(np.where(rows < 0, any_row, rows))
        if (rows < 0).any():
            frame = frame.reset_index(drop=True)
            for position in range(frame.shape[1]):
                column = frame.iloc[:, position]
                if not column.array.equals(long.frame.iloc[:, position].array.take(any_row)):
                    frame.isetitem(position, column.where(rows >= 0).array)
        sources = {name: np.repeat(own, n_visits) for name, own in self.shown_in.items()}
        sources[long.time] = np.tile(self.row_of.max(0), len(self.row_of))
        if long.subject is not None:
            sources[long.subject] = any_row
        for name, source in sources.items():
            frame[name] = long.frame[name].array.take(source)
        return frame
