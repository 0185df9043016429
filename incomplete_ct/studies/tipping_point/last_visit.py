"""Delta adjustment of the visits after dropout."""

from __future__ import annotations

from functools import cache

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.repeated.risks import group_cells
from incomplete_ct.core.repeated.trial import Continuation
from incomplete_ct.core.variance.given_root import GivenRoot
from incomplete_ct.estimators.repeated_outcome.problem import FittedTrial
from incomplete_ct.inference.repeated.table import at_last_visit
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.studies.tipping_point.delta_adjustment import Shifted


def shifted_last_visits(fitted: FittedTrial, event: int) -> Shifted:
    """Make the function that gives the table at the last visit, under a shift for each group.

    `event` is the position of the event among the outcome's levels. A group's cells depend on its
    own shift alone, so each is worked out once.
    """
    sign = 1 if event == fitted.trial.used[-1] else -1

    @cache
    def cells(group: int, shift: float) -> GivenRoot:
        return group_cells(fitted.trial, group, Continuation(group, shift=sign * shift)).cells

    def shifted(shifts: Array) -> Table:
        return at_last_visit(fitted.linearised(list(map(cells, range(len(shifts)), shifts))))

    return shifted
