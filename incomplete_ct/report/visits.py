"""The summary and the plot of a repeated outcome."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import collected_warnings
from incomplete_ct._typing import Summary
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.data.cells import cell_index
from incomplete_ct.data.pattern_counts import as_count
from incomplete_ct.exceptions import IncompleteCTError
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.hypotheses.statistic import Options
from incomplete_ct.inference.measures import probabilities, risks
from incomplete_ct.inference.repeated.attendance import Attendance
from incomplete_ct.inference.repeated.table import at_last_visit
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.tables.two_way import levels_used
from incomplete_ct.report import plots, tables
from incomplete_ct.report.summary import frame_of_tests, notes_of_tests


def _events(table: Table) -> dict[str, Array]:
    """Give the events to report, as positions of the outcome's levels, each under its label.

    They are the second of two levels, each upper part of an ordered scale, or else every level.
    """
    outcome = table.variables[0]
    used = (
        np.flatnonzero(levels_used(table, 0))
        if len(outcome.levels) > 2
        else np.arange(len(outcome.levels))
    )
    if len(used) > 2 and outcome.ordered:
        return {f"{outcome.name} ≥ {outcome.levels[p]}": used[used >= p] for p in used[1:]}
    return {f"{outcome.name}={outcome.levels[p]}": np.array([p]) for p in used[len(used) == 2 :]}


def _risk_frame(table: Table, event: Array, alpha: float) -> pd.DataFrame:
    """Estimate an event's risk in each group, and at each visit if the table has them."""
    return probabilities.event_given_rest(table, event).frame(alpha)


def summary(fit: Fit, attendance: Attendance, alpha: float) -> Summary:
    """Show the effect at the last visit, the risks there, and who was seen when."""
    last, (outcome, group, time) = at_last_visit(fit.table), fit.table.variables
    heading, events = f"At {time.name}={time.levels[-1]}", _events(fit.table)
    effects, at_last, tests = {}, {}, {}
    with collected_warnings() as notes:
        for label, event in events.items():
            observed = ratio(attendance.outcomes[event].sum(0), attendance.outcomes.sum(0))[:, -1]
            at_last[label] = _risk_frame(last, event, alpha).assign(observed=observed)
            arguments = risks.RiskArguments(outcome.name, group.name, outcome.index[event].tolist())
            with suppress(IncompleteCTError):  # one group, or one level, has no effect
                measures = [risks.risk_difference, *[risks.risk_ratio] * (len(events) == 1)]
                for found in (measure(last, arguments) for measure in measures):
                    effects[f"{found.title}, {label}"] = found.frame(alpha).droplevel(-1)
                    notes += found.warnings
        with suppress(IncompleteCTError):
            tests["All visits"] = fit.model.overall_test(Options(prompt=True))
    frames = [
        tables.headed(pd.concat(part, names=[heading, group.name]), alpha)
        for part in (effects, at_last)
        if part
    ]
    notes += notes_of_tests(tests)
    notes.append(
        '"observed" is the rate among those seen. A subject "missed" a visit if a later one was '
        'made, and has otherwise "dropped out".'
    )
    frames += [_attendance_frame(fit, attendance), frame_of_tests(tests)]
    return tables.summary(
        f"{fit.estimator} Results", frames, _facts(fit), list(dict.fromkeys([*fit.notes, *notes]))
    )


def _facts(fit: Fit) -> dict[str, str]:
    outcome, group, time = fit.table.variables
    total, complete, empty = (
        f"{as_count(n):,}" for n in (fit.units.total, fit.units.complete, fit.units.empty)
    )
    facts = {
        "Outcome": f"{outcome.name}, by {group.name}, at {len(time.levels)} visits",
        "Assumes": fit.assumes,
        "Subjects": f"{total}: {complete} seen at every visit, and {empty} at none",
        **fit.details,
        "Covariance": fit.cov_type,
    }
    return facts if fit.converged else facts | {"Converged": "NO"}


def _attendance_frame(fit: Fit, attendance: Attendance) -> pd.DataFrame:
    counts = {
        "seen": attendance.seen,
        "missed": attendance.missed,
        "dropped out": attendance.dropped,
    }
    columns = {name: list(map(as_count, own.ravel())) for name, own in counts.items()}
    return pd.DataFrame(columns, cell_index(fit.table.variables[1:]))


def plot(fit: Fit, attendance: Attendance, alpha: float, ax: Any) -> Any:
    """Draw each group's risks over the visits, beside the rates among those who were seen."""
    _, group, time = fit.table.variables
    panels: dict[Hashable, Array] = {}
    for label, event in _events(fit.table).items():
        frame = _risk_frame(fit.table, event, alpha)[["estimate", "lower", "upper"]]
        observed = ratio(attendance.outcomes[event].sum(0), attendance.outcomes.sum(0))
        panels[label] = np.vstack([frame.to_numpy().T, observed.ravel()]).reshape(
            4, *observed.shape
        )
    return plots.over_time(panels, group, time, ax)
