"""Signs that a frame has one row for each visit, and not for each subject."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import pandas as pd

# So many rows are searched for a subject's repeated visits.
SAMPLED_ROWS = 50_000


SUBJECT = re.compile(
    r"(u?subj(ect)?|pat(ient)?|pt|participant|person|respondent|record|case|child|study|p)?[ _.]?id"
    r"|subject|patient|participant|person|respondent|seqn",
    re.IGNORECASE,
)


_VISIT = re.compile(
    r"a?(visit|time|day|week|month|year|wave|occasion|period|session)[ _.]?(n|no|num|number|point)?"
    r"|redcap_event_name",
    re.IGNORECASE,
)


# A study has at most this many planned visits, and this share of its rows may be entered twice.
_MOST_VISITS, _ENTERED_TWICE = 50, 0.05


def subject_and_visit(columns: Sequence[Hashable]) -> list[Hashable]:
    """Give the first columns that are named like a subject and a visit, if there are both."""
    single = [name for name in columns if isinstance(name, str) and columns.count(name) == 1]
    found = [next(filter(kind.fullmatch, single), None) for kind in (SUBJECT, _VISIT)]
    return [] if None in found else list(found)


def repeated_visits(rows: pd.DataFrame, clustered: bool) -> list[str]:
    """Give a warning's text, in a list, if `rows` of a subject and a visit show repeated visits.

    If a design has the subjects as `clustered`, the fault is only in the visits that are absent.
    """
    subject, visit = rows.columns
    try:
        visits = rows.dropna().value_counts().loc[lambda counts: counts > 0]
    except TypeError:
        return []
    each = visits.groupby(level=0, observed=True).size()
    if not len(visits) or (visits > 1).mean() > _ENTERED_TWICE or each.max() < 2:
        return []
    if rows[visit].nunique() > _MOST_VISITS:
        return []
    if clustered and each.iloc[:-1].nunique() < 2:
        return []
    return [
        f"There is a row for each {subject!r} and {visit!r}. Each is taken as a unit, so a "
        "subject's other visits say nothing of a missed one, and this is an analysis of complete "
        f"cases. Use RepeatedOutcome(data, <outcome>, subject={subject!r}, time={visit!r}, "
        f"group=<arm>). Or make one row for each subject, with data.pivot(index=[{subject!r}, "
        f"<baseline columns>], columns={visit!r}, values=<outcome>).reset_index(), and name the "
        "other visits in auxiliary=."
    ]
