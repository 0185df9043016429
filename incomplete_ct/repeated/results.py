"""The results of a repeated outcome, with their summary and their plot."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels as raw_labels
from incomplete_ct.data.patterns import as_count
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import IncompleteCTError
from incomplete_ct.imputation.analysis import ImputedFit
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.statistic import Options
from incomplete_ct.inference.two_way import levels_used
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.findings import collected_warnings
from incomplete_ct.kernel.types import Figure, PlotAxes, Summary
from incomplete_ct.measures import probabilities, risks
from incomplete_ct.repeated.subjects import Attendance
from incomplete_ct.repeated.table import at_last_visit
from incomplete_ct.results.canvas import GREY, add_legend, fitted, inches, pyplot, require_few
from incomplete_ct.results.fit import Fit
from incomplete_ct.results.layout import Note, frame_of_tests, headed, notes_of_tests, summary_of

_TERMS = (
    '"observed" is the rate among those seen. A subject "missed" a visit if a later one was made, '
    'and has otherwise "dropped out".'
)


@dataclass(frozen=True, kw_only=True)
class VisitFit(Fit):
    """The fit of a repeated outcome; `attendance` says who was seen when."""

    attendance: Attendance

    @property
    def count_notes(self) -> tuple[str, ...]:
        """A note that the `population` counts visits."""
        return ("The counts are of visits, so a subject is counted at each.",)

    def report(self, cells: Callable[[], LabelledEstimates]) -> VisitReport:
        """Give the summary and the plot, which need none of the `cells`."""
        return VisitReport(self)


@dataclass(frozen=True, kw_only=True)
class ImputedVisitFit(VisitFit, ImputedFit):
    """The fit of a repeated outcome whose missed visits were imputed."""


@dataclass(frozen=True)
class VisitReport:
    """The summary and the plot of a repeated outcome."""

    fit: VisitFit

    def summary(self, alpha: float) -> Summary:
        """Show the effect at the last visit, the risks there, and who was seen when."""
        fit, (_, group, time), tests = self.fit, self.fit.table.variables, {}
        notes: list[Note] = []
        with collected_warnings(notes):
            effects = self._effects()
            with suppress(IncompleteCTError):  # one group, or one level, has no test
                tests["All visits"] = fit.model.overall_test(Options(prompt=True))
        at_last = {
            label: each.iloc[len(time.levels) - 1 :: len(time.levels)].droplevel(1)
            for label, each in self._risks(alpha).items()
        }
        compared = {label: each.frame(alpha).droplevel(-1) for label, each in effects.items()}
        parts = [compared, at_last]
        names = [f"At {time.name}={time.levels[-1]}", group.name]
        frames = [headed(pd.concat(part, names=names), alpha) for part in parts if part]
        frames += [self._who_was_seen(), frame_of_tests(tests)]
        notes += [finding for each in effects.values() for finding in each.warnings]
        notes = list(dict.fromkeys([*fit.findings, *notes, *notes_of_tests(tests), _TERMS]))
        return summary_of(f"{fit.estimator} Results", frames, self._facts(), notes)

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
        found, counts = {}, self.fit.attendance.outcomes
        for label, event in self._events.items():
            frame = probabilities.event_given_rest(self.fit.table, event).frame(alpha)
            found[label] = frame.assign(observed=ratio(counts[event].sum(0), counts.sum(0)).ravel())
        return found

    def _effects(self) -> dict[str, LabelledEstimates]:
        """Compare the groups at the last visit: by differences, and for one event by ratios too."""
        last, found = at_last_visit(self.fit.table, self.fit.attendance.reference), {}
        (outcome, group), events = last.variables, self._events
        for label, event in events.items():
            arguments = risks.RiskArguments(outcome.name, group.name, outcome.index[event].tolist())
            for measure in [risks.risk_difference, risks.risk_ratio][: 1 + (len(events) == 1)]:
                with suppress(IncompleteCTError):  # one group, or one level, has no effect
                    effect = measure(last, arguments)
                    found[f"{effect.title}, {label}"] = effect
        return found

    def _who_was_seen(self) -> pd.DataFrame:
        """Give a row for each visit, with each group's numbers."""
        (_, group, time), attendance = self.fit.table.variables, self.fit.attendance
        counts = np.stack([attendance.seen, attendance.missed, attendance.dropped], -1)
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


_OBSERVED: dict[str, Any] = {"marker": "x", "linestyle": ":", "linewidth": 1, "markersize": 5}


def over_time(panels: Mapping[str, pd.DataFrame], group: Variable, time: Variable, ax: Any) -> Any:
    """Draw each group's risk over the visits: a panel for each event, or the last on `ax`.

    A panel's frame has the estimates, their limits and the observed rates, by group and visit.
    """
    require_few(len(panels) * len(group.levels), "curves")
    numbers = [raw_labels.as_number(level) for level in time.levels]
    spaced = None not in numbers and (np.diff(np.array(numbers, float)) > 0).all()
    places = np.array(numbers if spaced else range(len(numbers)), float)
    # The groups stand side by side, so that their intervals do not hide each other.
    step = min(np.diff(places).min() / (len(group.levels) + 1), np.ptp(places) / 60)
    ticks = [fitted(raw_labels.key(level), 16, 2) for level in time.levels]
    crowded = len(ticks) * inches(ticks) > 4
    shown = np.unique(np.floor(places / (np.ptp(places) / 24)), return_index=True)[1]
    axes = [ax] if ax is not None else _grid_of_axes(len(panels), inches(ticks) * crowded)
    for panel, (event, frame) in zip(axes, list(panels.items())[-len(axes) :], strict=True):
        values = frame[["estimate", "lower", "upper", "observed"]].to_numpy()
        handles, by_group = [], values.reshape(-1, len(places), 4).swapaxes(1, 2)
        for number, (estimate, lower, upper, observed) in enumerate(by_group):
            x, colour = places + step * (number - (len(group.levels) - 1) / 2), f"C{number}"
            panel.vlines(x, lower, upper, colour, alpha=0.6)
            handles += panel.plot(x, estimate, "o-", color=colour, markersize=4.5)
            panel.plot(x, observed, color=colour, **_OBSERVED)
        panel.set_xticks(places[shown], [ticks[k] for k in shown], rotation=90 * crowded)
        panel.set(xlabel=fitted(time.name), ylabel=fitted(f"Risk of {event}", 34, 4))
        panel.set_ylim(bottom=0)
        panel.grid(axis="y", alpha=0.25)
    line = pyplot().matplotlib.lines.Line2D([], [], color=GREY, **_OBSERVED)
    add_legend(
        axes[min(len(axes), 2) - 1], [*handles, line], [*group.levels, "(observed)"], group.name
    )
    return axes[0].figure


def _grid_of_axes(count: int, below: float) -> list[Any]:
    """Make a figure of `count` panels, two to a row, with so many more inches `below` each."""
    columns, rows = min(count, 2), math.ceil(count / 2)
    size = 3 + 4.5 * columns, 1 + (3.2 + below) * rows
    figure = pyplot().figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
