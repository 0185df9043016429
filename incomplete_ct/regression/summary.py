"""A regression's summary: what was fitted to which rows, the coefficients, and the notes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import Summary
from incomplete_ct.kernel.wording import listing, percent
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.sample import RegressionRows
from incomplete_ct.results.layout import headed, summary_of


@dataclass(frozen=True, eq=False)
class RowCounts:
    """The rows that were `read`, which of them are complete, and whether the rest were dropped.

    `not_asked` is the number of them that imputed gates leave out, on average.
    """

    read: RegressionRows
    is_complete: Array
    dropped: bool
    not_asked: float

    @property
    def complete(self) -> float:
        """The number of units that have all the formula's columns."""
        return float(self.read.weights.units @ self.is_complete)

    @property
    def total(self) -> float:
        """The number of units that were read."""
        return round(float(self.read.weights.units.sum() - self.not_asked), 6)

    @property
    def words(self) -> str:
        """Say how many are incomplete, and what became of them."""
        lost = self.total - self.complete
        if not lost:
            return "none"
        fate = "dropped" if self.dropped else "kept; statsmodels would have dropped them"
        return f"{lost:,.0f} of {self.total:,.0f} ({percent(100 * lost / self.total)}%), {fate}"


def facts_of(fitted: FittedFormula, rows: RowCounts) -> dict[str, str]:
    """State the model, the rows and the assumption."""
    terms, response, sample = fitted.terms, fitted.response, fitted.terms.sample
    facts = {"Model": response.title, "Formula": terms.formula.text}
    if response.kind == "mnlogit":
        facts["Reference"] = f"{terms.formula.response} = {response.names[0]}"
    elif response.kind == "ordinal":
        facts["Levels"] = " < ".join(response.names)
    elif response.levels:
        facts["Event"] = f"{terms.formula.response} = {response.names[-1]}"
    facts["No. Observations"] = f"{rows.complete if rows.dropped else rows.total:,.0f}"
    facts["Incomplete rows"] = rows.words
    if sample.whole is not None:
        facts["Not asked"] = (
            f"{sample.whole.weights.units.sum() - rows.total:,.0f} others, left out"
        )
    if fitted.method:
        facts["Missing values"] = fitted.method
        facts["Assumes"] = (
            f"missing at random (MAR), given what is observed of {listing(sample.fields, 12)}"
        )
    elif rows.dropped and rows.complete < rows.total:
        facts["Assumes"] = "that the complete rows are like the others"
    if sample.weights.totals is not None:
        facts["Design"] = sample.weights.totals.describe()
    if fitted.clustered is not None:
        facts["Clusters"] = f"{fitted.clustered.size:,}"
    if response.firth:
        facts["Method"] = "Firth's penalised likelihood, with intervals and z from its profile"
    return facts | {"Covariance": fitted.cov_type}


def regression_summary(
    fitted: FittedFormula,
    facts: dict[str, str],
    estimates: LabelledEstimates,
    findings: Sequence[Finding],
    alpha: float,
) -> Summary:
    """Lay out the `facts`, the coefficients and the notes."""
    frame, notes = estimates.frame(alpha), [str(finding) for finding in findings]
    frame = headed(frame, alpha).rename(columns={"estimate": "coef"})
    if not fitted.is_pooled:  # they are all the same
        frame = frame.drop(columns="df", errors="ignore")
    if fitted.method:
        frame = frame.assign(fmi=[f"{share:.2f}" for share in fitted.fmi])
        notes.append("fmi is the share of a coefficient's information that is missing.")
    if blank := fitted.terms.sample.n_blank:
        notes.append(f"{blank:,} row(s) have none of the columns, and do not affect the estimates.")
    title = f"{fitted.response.title} Regression Results"
    return summary_of(title, [frame], facts, notes, whole=True)


def second_summary(
    facts: dict[str, str], frame: pd.DataFrame, use_t: bool, alpha: float
) -> Summary:
    """Lay out the same as statsmodels' ``summary2``, whose tables are frames of numbers."""
    from statsmodels.iolib import summary2

    letter = "t" if use_t else "z"
    headings = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2}", f"{1 - alpha / 2}]"]
    columns = ["estimate", "std_err", "tvalue", "pvalue", "lower", "upper"]
    found = summary2.Summary()
    found.add_dict(facts, ncols=1)
    found.add_df(frame[columns].set_axis(headings, axis=1))
    return found
