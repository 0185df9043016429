"""The summary of a fit."""

import itertools
import math
from collections.abc import Callable

import pandas as pd

from incomplete_ct._checks import as_group, collected_warnings, in_words
from incomplete_ct._typing import Summary
from incomplete_ct.data.cells import can_hold
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import IncompleteCTError, LimitError
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, degrees
from incomplete_ct.report import tables

_TESTED_CELLS = 1_000


def fit_summary(
    fit: Fit, cells: Callable[[float], pd.DataFrame], params: Callable[[], pd.Series], alpha: float
) -> Summary:
    """Describe the model, the units, the estimates and the tests, and note what is doubtful.

    `cells` gives the summary frame for an `alpha`, and `params` the estimates alone, for a table
    that is too large for standard errors. They are functions since a regression needs neither.
    """
    notes = list(fit.notes)
    if zeros := fit.dimensions.boundary_cells:
        notes.append(
            f"{zeros:,} cell(s) are estimated as zero, on the boundary. They are held "
            "there for the standard errors; their intervals allow that they are not."
        )
    with collected_warnings() as caught:
        frames = _coefficients(fit, alpha, notes)
        if not _by_regression(fit) and can_hold(fit.distribution.variables):
            try:
                frames.append(tables.headed(cells(alpha), alpha))
            except LimitError as error:
                frames.append(params().to_frame("estimate"))
                notes.append(str(error))
        tests = _tests(fit, alpha)
        notes += [note for check in fit.checks for note in check()]
    notes += dict.fromkeys(caught)
    rows = {label: [t.method, t.statistic, degrees(t), t.pvalue] for label, t in tests.items()}
    listed = pd.DataFrame.from_dict(rows, "index", columns=["method", "statistic", "df", "p-value"])
    for label, test in tests.items():
        notes.append(f"{label}: {test.name} of the hypothesis that {test.null}.")
    title = f"{fit.estimator} Results"
    return tables.summary(title, [*frames, listed.rename_axis("Test")], _facts(fit), notes)


def _by_regression(fit: Fit) -> bool:
    """Tell whether a response was fitted without a joint table."""
    return fit.formula.has_response and fit.dimensions.possible_cells is None


def _is_quick(fit: Fit) -> bool:
    """Tell whether coefficients and tests cost about as much as the fit did."""
    return _by_regression(fit) or math.prod(shape_of(fit.distribution.variables)) <= _TESTED_CELLS


def _coefficients(fit: Fit, alpha: float, notes: list[str]) -> list[pd.DataFrame]:
    """Give the table of a response's coefficients, if it has one, and add its note to `notes`."""
    if not fit.formula.has_response or not _is_quick(fit):
        return []
    try:
        found = fit.model.coefficients().report()
    except IncompleteCTError:
        return []  # calling coefficients() says why
    notes.append(f"Coefficients: {found.title[0].lower()}{found.title[1:]}.")
    labels = [*found.index.names[:-1], "Log odds"]
    return [tables.headed(found.frame(alpha), alpha).rename_axis(labels)]


def _tests(fit: Fit, alpha: float) -> dict[str, HypothesisTest]:
    """Run the tests of independence and of fit, where they apply and are quick."""
    found = {}
    runs = {
        "Independence": lambda: fit.model.overall_test(Options(alpha=alpha, progress=False)),
        "Model fit": lambda: fit.goodness(Options("lrt", alpha, progress=False)),
    }
    if _by_regression(fit):
        del runs["Model fit"]
    for label, run in runs.items() if _is_quick(fit) else ():
        try:
            found[label] = run()
        except IncompleteCTError:
            continue  # the model or the data rule this test out; calling it says why
    return found


def _count(value: float) -> str:
    return "unknown" if math.isnan(value) else f"{value:,.{0 if value % 1 == 0 else 2}f}"


def _lost(fit: Fit) -> str:
    """Say how many units a complete-case analysis would lose."""
    lost = fit.units.total - fit.units.complete
    if not lost > 0:
        return "lose no unit" if lost == 0 else "unknown"
    return (
        f"lose {_count(lost)} of the {_count(fit.units.total)} units ({lost / fit.units.total:.0%})"
    )


def _facts(fit: Fit) -> dict[str, str]:
    units = fit.units
    partial = units.total - units.complete - units.empty
    kinds = {"complete": units.complete, "partial": partial, "empty": units.empty}
    facts = {
        "Formula": fit.formula.text,
        "Model": in_plain_words(fit),
        "Assumes": fit.assumes,
        "Units": f"{_count(units.total)}: "
        + ", ".join(f"{_count(n)} {kind}" for kind, n in kinds.items()),
        **({"Complete cases": _lost(fit)} if fit.formula.has_response else {}),
        **({"Design": fit.totals.describe()} if fit.totals else {}),
        **fit.details,
        "Covariance": fit.cov_type,
        "Df model, resid": f"{fit.dimensions.df_model:,}, {fit.dimensions.df_resid:,}",
    }
    if not math.isnan(fit.aic):
        of_table = " of the table" * fit.formula.has_response
        own = " of the response" if _by_regression(fit) else of_table
        facts["Log-likelihood"] = f"{fit.llf:.3f}{own} (AIC {fit.aic:.1f}, BIC {fit.bic:.1f})"
    if fit.n_iter > 1 or not fit.converged:
        verdict = "yes" if fit.converged else "NO"
        facts["Converged"] = f"{verdict}, after {fit.n_iter:,} iteration(s)"
    return facts


def in_plain_words(fit: Fit) -> str:
    """Say what the formula means."""
    formula = fit.formula
    terms, names = [set(term) for term in formula.generators], formula.names
    if formula.indicators:
        return f"a selection model for {in_words(names)}"
    if formula.ordinal:
        return f"proportional odds for {names[0]}"
    if len(terms) == 1 and not formula.measurements:
        return "saturated: every cell is free"
    if formula.has_response:
        return f"a logit model for {names[0]}"
    shared = set.intersection(*terms)
    if all(first & second == shared for first, second in itertools.combinations(terms, 2)):
        groups = [[str(names[v]) for v in sorted(term - shared)] for term in terms]
        subject = in_words(map(as_group, groups))
        given = f" given {in_words(names[v] for v in sorted(shared))}" if shared else ""
        return f"{subject} independent{given}"
    return f"log-linear, with interactions of up to {max(map(len, terms))} variables"
