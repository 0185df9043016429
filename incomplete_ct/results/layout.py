"""Frames, facts and notes laid out as a summary."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.statistic import HypothesisTest, degrees
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import Summary
from incomplete_ct.kernel.wording import p_value
from incomplete_ct.measures.risks import ComparedGroups
from incomplete_ct.results.office import PaperTable


class Summarised(ABC):
    """An object that prints as its summary, in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """Summarise, as text, HTML, LaTeX or CSV."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


MOST_ROWS = 48

Note: TypeAlias = str | Finding
# Outside this range, four decimals would show no digit or too many.
_LEAST, _MOST = 1e-4, 1e6
_SIZES = '"n" counts the units known to be in a group, and "observed" those with a known outcome.'


def number_text(value: Any) -> str:
    """Write a value for a table."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.4f}" if value == 0 or _LEAST <= abs(float(value)) < _MOST else f"{value:.2e}"


def summary_of(
    title: str,
    frames: Sequence[pd.DataFrame],
    facts: Mapping[str, str] | None = None,
    notes: Sequence[Note] = (),
    *,
    whole: bool = False,
) -> Summary:
    """Lay out facts, frames and notes. Unless `whole`, a long frame shows just its ends."""
    from incomplete_ct.results.document import Document, Panel

    panels = [Panel([], [list(fact) for fact in (facts or {}).items()])]
    texts = [str(note) for note in notes]
    for frame in frames:
        half, size = MOST_ROWS // 4, len(frame)
        is_cut = size > MOST_ROWS and not whole
        shown = frame.take(np.r_[:half, size - half : size]) if is_cut else frame
        stubs = shown.index.nlevels
        labels = [shown.index.get_level_values(level).map(str) for level in range(stubs)]
        values = [
            map(number_text, shown.iloc[:, column].tolist()) for column in range(shown.shape[1])
        ]
        rows = [list(row) for row in zip(*labels, *values, strict=True)]
        header = ["" if name is None else str(name) for name in shown.index.names]
        header += map(str, shown.columns)
        if is_cut:
            rows.insert(half, ["..."] * len(header))
            hidden = size - 2 * half
            texts.append(f"{hidden:,} of {size:,} rows are not shown; the frame has them all.")
        panels.append(Panel(header, rows, stubs))
    return Document(title, panels, texts)


def summary_of_paper(table: PaperTable) -> Summary:
    """Lay out the whole of a paper's table."""
    return summary_of(table.title, [table.frame], notes=table.notes, whole=True)


def without_repeats(frame: pd.DataFrame) -> pd.DataFrame:
    """Write the outer label of a frame's rows only where it changes."""
    outer, *inner = map(frame.index.get_level_values, range(frame.index.nlevels))
    shown = [
        "" if row and label == outer[row - 1] else str(label) for row, label in enumerate(outer)
    ]
    return frame.set_axis(pd.MultiIndex.from_arrays([shown, *inner], names=frame.index.names))


def headed(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Give a frame of estimates the headings that statsmodels prints."""
    letter = "t" if "df" in frame else "z"
    headings = {"std_err": "std err", "tvalue": letter, "pvalue": f"P>|{letter}|"}
    headings |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    frame = frame.drop(columns="mc_error", errors="ignore")
    if "pvalue" in frame:
        frame = frame.assign(pvalue=[p_value(pvalue) for pvalue in frame["pvalue"]])
    if "df" in frame:
        # From 1e6 degrees of freedom, t is printed as the normal.
        frame = frame.assign(df=[f"{df:.0f}" if df < 1e6 else "inf" for df in frame["df"]])
    return frame.rename(columns=headings)


def estimates_summary(
    estimates: LabelledEstimates, alpha: float, groups: ComparedGroups | None = None
) -> Summary:
    """Summarise some estimates, and the `groups` that they compare."""
    frames = [headed(estimates.frame(alpha), alpha)]
    notes: list[Note] = [*estimates.warnings, *estimates.untested_findings, *estimates.notes]
    if estimates.log_axis:
        notes.append("Intervals, and tests of a ratio of 1, come from the log scale.")
    if np.isnan(estimates.marginals.variance).any():
        notes.append(
            "A standard error is NaN where the estimate is not identified or not finite. A p-value "
            "of NaN does not mean that there is no effect."
        )
    if groups is not None:
        frames.append(headed(groups.frame(alpha), alpha))
        notes += [_SIZES] * ("n" in groups.sizes)
    return summary_of(estimates.title, frames, notes=notes)


def frame_of_tests(tests: Mapping[str, HypothesisTest]) -> pd.DataFrame:
    """Lay out some tests, one a row."""
    rows = {
        label: [t.method, t.statistic, degrees(t), p_value(t.pvalue, t.n_resamples)]
        for label, t in tests.items()
    }
    columns = ["method", "statistic", "df", "p-value"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("Test")


def notes_of_tests(tests: Mapping[str, HypothesisTest]) -> list[str]:
    """Say what each of some tests is, and what it tests."""
    pairs = [t.name for label, t in tests.items() if t.null == f"{label} are independent"]
    others = ((label, t) for label, t in tests.items() if t.null != f"{label} are independent")
    return [
        *[f"Each pair is tested for independence, by: {'; '.join(dict.fromkeys(pairs))}."]
        * bool(pairs),
        *(f"{label}: {t.name} of the hypothesis that {t.null}." for label, t in others),
    ]


def coefficient_frame(found: LabelledEstimates, alpha: float) -> pd.DataFrame:
    """Lay out a regression's coefficients."""
    labels = [*found.index.names[:-1], "Log odds"]
    return headed(found.frame(alpha), alpha).rename_axis(labels)
