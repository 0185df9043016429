"""Regressions side by side, as a paper's table with a column for each model."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from incomplete_ct.data.cells import index_in_order
from incomplete_ct.data.labels import clean
from incomplete_ct.kernel.wording import in_words, listing, with_limits
from incomplete_ct.measures.coefficients import readable
from incomplete_ct.regression.results import RegressionResults
from incomplete_ct.results.layout import without_repeats
from incomplete_ct.results.office import PaperTable

# A row's term, and its level or part.
Label = tuple[str, str]

_MEASURES = {
    "odds ratios": "Odds ratio",
    "risk ratios": "Risk ratio",
    "ratios of means": "Ratio of means",
}


def regression_table(
    models: Mapping[Any, RegressionResults], alpha: float
) -> tuple[pd.DataFrame, PaperTable]:
    """Give the table with all its labels; and as it is printed, with its title and notes."""
    columns = [_column(results, alpha) for results in models.values()]
    labels = list(dict.fromkeys(label for column in columns for label in column))
    terms = list(dict.fromkeys(term for term, _ in labels))
    labels.sort(key=lambda label: terms.index(label[0]))
    rows = [[column.get(label, "") for column in columns] for label in labels]
    facts = [_facts(results, alpha) for results in models.values()]
    for fact in facts[0]:
        labels.append((fact, ""))
        rows.append([each[fact] for each in facts])
    frame = pd.DataFrame(
        rows, index_in_order(labels, [None, None]), pd.Index(list(models), tupleize_cols=False)
    )
    responses = dict.fromkeys(_response(results) for results in models.values())
    notes = [f"{name}: {_method(results)}" for name, results in models.items()]
    notes += (f"{name}: {note}" for name, results in models.items() for note in results.notes)
    return frame, PaperTable(f"Regressions of {in_words(responses)}", without_repeats(frame), notes)


def _column(results: RegressionResults, alpha: float) -> dict[Label, str]:
    """Write one model's coefficients, or their ratios, and the reference level of each category."""
    fitted = results._fitted
    is_ratio = fitted.response.ratios is not None
    found = results.coefficients(exp=is_ratio)._estimates
    frame = found.frame(alpha)[["estimate", "lower", "upper"]]
    # patsy puts the categories first, and a paper's table follows the formula.
    info, written = fitted.terms.right.info, fitted.terms.formula.described.rhs_termlist
    places = {
        name: written.index(t)
        for t, at in info.term_slices.items()
        for name in info.column_names[at]
    }
    if is_ratio and not found.is_intercept.all():
        frame = frame[~found.is_intercept]
    column, references = dict[Label, str](), _references(results)
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.index]
    outcomes = list(dict.fromkeys(label[:-1] for label in labels))
    rows = sorted(
        zip(labels, frame.to_numpy(), strict=True),
        key=lambda row: (outcomes.index(row[0][:-1]), places.get(row[0][-1], len(written))),
    )
    for (*outcome, name), numbers in rows:
        prefix = "".join(f"{level} vs {fitted.response.names[0]}: " for level in outcome)
        if name in references:
            term, level, reference = references[name]
            column.setdefault((prefix + term, reference), f"{int(is_ratio)} (reference)")
        else:
            term, level = _plain(name), ""
        column[prefix + term, level] = with_limits(*numbers, is_ratio=is_ratio)
    return column


def _plain(name: str) -> str:
    """Write a coefficient's name without its quoting, and with its levels as in "stage=3"."""
    return re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", readable(name))


def _references(results: RegressionResults) -> dict[str, tuple[str, str, str]]:
    """Give the column, level and reference level of each coefficient of a category by itself."""
    info, found = results._fitted.terms.right.info, dict[str, tuple[str, str, str]]()
    for term, place in info.term_slices.items():
        if len(term.factors) != 1 or info.factor_infos[term.factors[0]].type != "categorical":
            continue
        names, code = info.column_names[place], term.name()
        levels = {
            f"{code}[T.{level}]": str(clean(level))
            for level in info.factor_infos[term.factors[0]].categories
        }
        if set(names) < levels.keys():
            (reference,) = (level for name, level in levels.items() if name not in names)
            shown = readable(f"{code}[T.]").removesuffix("=")
            shown = _plain(code if shown.endswith("[T.]") or code.startswith("I(") else shown)
            found |= {name: (shown, levels[name], reference) for name in names}
    return found


def _response(results: RegressionResults) -> Hashable:
    response, name = results._fitted.response, _plain(results.model.endog_names)
    is_event = response.levels and response.kind not in ("mnlogit", "ordinal")
    return f"{name}={response.names[-1]}" if is_event else name


def _facts(results: RegressionResults, alpha: float) -> dict[str, str]:
    rows = results._rows
    measure = _MEASURES.get(results._fitted.response.ratios or "", "Coefficient")
    incomplete = f"{rows.total - rows.complete:,.0f}"
    if rows.total > rows.complete:
        incomplete += ", dropped" if rows.dropped else ", kept"
    return {
        "Estimate": f"{measure} ({100 * (1 - alpha):g}% CI)",
        "Rows used": f"{results.nobs:,.0f}",
        "Incomplete rows": incomplete,
    }


def _method(results: RegressionResults) -> str:
    """Say how a model was fitted."""
    fitted = results._fitted
    penalty = " with Firth's penalty and profile intervals" * fitted.response.firth
    parts = [
        f"{fitted.response.title} of {_response(results)}{penalty}",
        f"covariance: {fitted.cov_type}",
    ]
    if totals := fitted.terms.sample.weights.totals:
        parts.append(f"design: {totals.describe()}")
    if fitted.method:
        helpers = [n for n in fitted.terms.sample.fields if n not in fitted.terms.columns]
        given = f", given the formula's columns and {listing(helpers, 12)}" if helpers else ""
        parts.append(f"{fitted.method}, taking them as missing at random{given}")
    return "; ".join(parts) + "."
