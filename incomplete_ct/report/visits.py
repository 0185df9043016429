"""The summary and the plot of a repeated outcome."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from incomplete_ct._checks import collected_warnings
from incomplete_ct._typing import Figure, PlotAxes, Summary
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.data.pattern_counts import as_count
from incomplete_ct.exceptions import IncompleteCTError
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.hypotheses.statistic import Options
from incomplete_ct.inference.measures import probabilities, risks
from incomplete_ct.inference.measures.labelled import LabelledEstimates
from incomplete_ct.inference.repeated.attendance import Attendance
from incomplete_ct.inference.repeated.table import at_last_visit
from incomplete_ct.inference.tables.two_way import levels_used
from incomplete_ct.report import tables
from incomplete_ct.report.plots.over_time import over_time
from incomplete_ct.report.summary import frame_of_tests, notes_of_tests

_TERMS = (
    '"observed" is the rate among those seen. A subject "missed" a visit if a later one was made, '
    'and has otherwise "dropped out".'
)


@dataclass(frozen=True)
class VisitReport:
    """The fit of a repeated outcome, and who was seen when."""

    fit: Fit
    attendance: Attendance

    def summary(self, alpha: float) -> Summary:
        """Show the effect at the last visit, the risks there, and who was seen when."""
        fit, (_, group, time), tests = self.fit, self.fit.table.variables, {}
        with collected_warnings() as notes:
            effects = self._effects()
            with suppress(IncompleteCTError):  # one group, or one level, has no test
                tests["All visits"] = fit.model.overall_test(Options(prompt=True))
        at_last = {
            label: own.iloc[len(time.levels) - 1 :: len(time.levels)].droplevel(1)
            for label, own in self._risks(alpha).items()
        }
        compared = {label: own.frame(alpha).droplevel(-1) for label, own in effects.items()}
        parts = [compared, at_last]
        names = [f"At {time.name}={time.levels[-1]}", group.name]
        frames = [tables.headed(pd.concat(part, names=names), alpha) for part in parts if part]
        frames += [self._who_was_seen(), frame_of_tests(tests)]
        notes += [doubt for own in effects.values() for doubt in own.warnings]
        notes = list(dict.fromkeys([*fit.notes, *notes, *notes_of_tests(tests), _TERMS]))
        return tables.summary(f"{fit.estimator} Results", frames, self._facts(), notes)

    def plot(self, alpha: float, ax: PlotAxes) -> Figure:
        """Draw each group's risks over the visits, beside the rates among those who were seen."""
        _, group, time = self.fit.table.variables
        return over_time(self._risks(alpha), group, time, ax)

    @property
    def _events(self) -> dict[str, Array]:
        """The events to report, as positions of the outcome's levels, each under its label.

        They are the second of two levels, each upper part of an ordered scale, or else every level.
        """
        outcome = self.fit.table.variables[0]
        used = np.flatnonzero(levels_used(self.fit.table, 0) | (len(outcome.levels) == 2))
        if len(used) > 2 and outcome.ordered:
            return {f"{outcome.name}>={outcome.levels[p]}": used[used >= p] for p in used[1:]}
        return {
            f"{outcome.name}={outcome.levels[p]}": np.array([p]) for p in used[len(used) == 2 :]
        }

    def _risks(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Give each event's risk in each group at each visit, with its observed rate."""
        found, counts = {}, self.attendance.outcomes
        for label, event in self._events.items():
            frame = probabilities.event_given_rest(self.fit.table, event).frame(alpha)
            found[label] = frame.assign(observed=ratio(counts[event].sum(0), counts.sum(0)).ravel())
        return found

    def _effects(self) -> dict[str, LabelledEstimates]:
        """Compare the groups at the last visit: by differences, and for one event by ratios too."""
        last, found = at_last_visit(self.fit.table, self.attendance.reference), {}
        (outcome, group), events = last.variables, self._events
        for label, event in events.items():
            arguments = risks.RiskArguments(outcome.name, group.name, outcome.index[event].tolist())
            for measure in [risks.risk_difference, risks.risk_ratio][: 1 + (len(events) == 1)]:
                with suppress(IncompleteCTError):  # one group, or one level, has no effect
                    own = measure(last, arguments)
                    found[f"{own.title}, {label}"] = own
        return found

    def _who_was_seen(self) -> pd.DataFrame:
        """Give a row for each visit, with each group's numbers."""
        (_, group, time), own = self.fit.table.variables, self.attendance
        counts = np.stack([own.seen, own.missed, own.dropped], -1)
        texts = [[" / ".join(f"{as_count(n):,}" for n in cell) for cell in row] for row in counts]
        columns = {
            f"{group.name}={level}": row for level, row in zip(group.levels, texts, strict=True)
        }
        return pd.DataFrame(columns, time.index.rename(f"{time.name}: seen / missed / dropped out"))

    def _facts(self) -> dict[str, str]:
        fit, (outcome, group, time) = self.fit, self.fit.table.variables
        total, complete, empty = map(
            as_count, (fit.units.total, fit.units.complete, fit.units.empty)
        )
        facts = {
            "Outcome": f"{outcome.name}, by {group.name}, at {len(time.levels)} visits",
            "Assumes": fit.assumes,
            "Subjects": f"{total:,}: {complete:,} seen at every visit, and {empty:,} at none",
            **fit.details,
            "Covariance": fit.cov_type,
        }
        return facts if fit.converged else facts | {"Converged": "NO"}
