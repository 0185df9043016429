"""The summary of a fit."""

import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial

import pandas as pd

from incomplete_ct._checks import as_group, collected_warnings, in_words, listing
from incomplete_ct._typing import Summary
from incomplete_ct.data.cells import can_hold, cell_index
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import IncompleteCTError, LimitError
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, degrees
from incomplete_ct.inference.measures.labelled import LabelledEstimates
from incomplete_ct.inference.tables.response import of_response
from incomplete_ct.report import tables

_TESTED_CELLS = 1_000


@dataclass(frozen=True)
class FitReport:
    """The summary of a fit, whose costly parts are worked out once.

    `cells` gives the estimates of the cells; it is a function since a regression needs none.
    """

    fit: Fit
    cells: Callable[[], LabelledEstimates]

    def summary(self, alpha: float) -> Summary:
        """Describe the model, the units, the estimates and the tests, and note what is doubtful."""
        fit, (estimates, estimate_notes), (tests, test_notes) = (
            self.fit,
            self._estimates,
            self._tests,
        )
        notes = list(fit.notes)
        if zeros := fit.dimensions.boundary_cells:
            notes.append(
                f"{zeros:,} cell(s) are estimated as zero, on the boundary. They are held "
                "there for the standard errors; their intervals allow that they are not."
            )
        frames = [make(alpha) for make in estimates]
        frames.append(frame_of_tests(tests))
        notes += dict.fromkeys([*estimate_notes, *test_notes])
        return tables.summary(f"{fit.estimator} Results", frames, _facts(fit), notes)

    @cached_property
    def _estimates(self) -> tuple[list[Callable[[float], pd.DataFrame]], list[str]]:
        """Functions of alpha that give the tables of coefficients and of cells; and their notes."""
        fit, makers = self.fit, list[Callable[[float], pd.DataFrame]]()
        with collected_warnings() as notes:
            if fit.formula.has_response and _is_quick(fit):
                with suppress(IncompleteCTError):  # calling coefficients() says why
                    found = fit.model.coefficients().report()
                    makers.append(cache(partial(_coefficient_frame, found)))
                    notes += [
                        f"Coefficients: {found.title[0].lower()}{found.title[1:]}.",
                        *found.doubts,
                        *found.prior_doubts,
                    ]
            if not fit.distribution.variables:
                notes.append("Every column is a number. See imputations and pool().")
            elif not _by_regression(fit) and _is_quick(fit):
                makers.append(cache(lambda alpha: tables.headed(self.cells().frame(alpha), alpha)))
                notes += self.cells().prior_doubts
            elif not _by_regression(fit) and can_hold(fit.distribution.variables):
                cells = pd.DataFrame({"estimate": fit.table.theta}, cell_index(fit.table.variables))
                makers.append(lambda alpha: cells)
                notes.append(
                    "The standard errors of so many cells may take a while, and are left out. Call "
                    "summary_frame(), or margin() for a few variables."
                )
            elif not _by_regression(fit):
                notes.append(
                    "The table of all the variables is too large to hold. Name a few of them in "
                    "margin(), in any measure or in any test."
                )
        return makers, notes

    @cached_property
    def _tests(self) -> tuple[dict[str, HypothesisTest], list[str]]:
        """The tests of independence and of fit, where they apply and are quick; and their notes."""
        if _lacks_table(self.fit):
            return {}, []
        fit, found, options = self.fit, {}, Options(prompt=True)
        runs = {
            "Independence": (partial(fit.model.overall_test, options), _independence_call(fit)),
            "Model fit": (partial(fit.goodness, options), "test_fit()"),
        }
        if _by_regression(fit) or len(fit.formula.generators) == 1:
            del runs["Model fit"]
        with collected_warnings() as notes:
            slow = [] if _is_quick(fit) else [call for _, call in runs.values()]
            for label, (run, call) in {}.items() if slow else runs.items():
                try:
                    found[label] = run()
                except LimitError:
                    slow.append(call)
                except IncompleteCTError:
                    continue  # the model or the data rule this test out; calling it says why
            notes += [note for check in fit.checks for note in check()]
        if slow:
            notes.append(f"Tests that may take a while are left out. Call {in_words(slow)}.")
        return found, notes + notes_of_tests(found)


def frame_of_tests(tests: Mapping[str, HypothesisTest]) -> pd.DataFrame:
    """Lay out some tests, one a row."""
    rows = {label: [t.method, t.statistic, degrees(t), t.pvalue] for label, t in tests.items()}
    columns = ["method", "statistic", "df", "p-value"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("Test")


def notes_of_tests(tests: Mapping[str, HypothesisTest]) -> list[str]:
    """Say what each of some tests is, and what it tests."""
    return [f"{label}: {t.name} of the hypothesis that {t.null}." for label, t in tests.items()]


def _coefficient_frame(found: LabelledEstimates, alpha: float) -> pd.DataFrame:
    labels = [*found.index.names[:-1], "Log odds"]
    return tables.headed(found.frame(alpha), alpha).rename_axis(labels)


def _independence_call(fit: Fit) -> str:
    """Write the call that gives the summary's test of independence."""
    response, *predictors = fit.formula.columns
    return (
        f"test_independence({response!r}, {predictors!r})"
        if fit.formula.has_response
        else "test_independence()"
    )


def _by_regression(fit: Fit) -> bool:
    """Tell whether a response was fitted without a joint table."""
    return fit.formula.has_response and fit.dimensions.possible_cells is None


def _lacks_table(fit: Fit) -> bool:
    """Tell whether the formula is the full table, and there is none that can be held."""
    variables = fit.distribution.variables
    return not _by_regression(fit) and not (variables and can_hold(variables))


def _is_quick(fit: Fit) -> bool:
    """Tell whether standard errors and tests cost about as much as the fit did."""
    return _by_regression(fit) or math.prod(shape_of(fit.distribution.variables)) <= _TESTED_CELLS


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
    if _lacks_table(fit):  # so its formula and its parameters say nothing
        del facts["Formula"], facts["Df model, resid"]
    if not math.isnan(fit.aic):
        of_table = " of the table" * fit.formula.has_response
        own = " of the response" if _by_regression(fit) else of_table
        facts["Log-likelihood"] = f"{fit.llf:.3f}{own} (AIC {fit.aic:.1f}, BIC {fit.bic:.1f})"
        if fit.formula.has_response and not _by_regression(fit) and fit.table.observed:
            llf, size = of_response(fit.table, fit.table.observed)
            facts["Of the response"] = (
                f"{llf:.3f} (AIC {2 * size - 2 * llf:.1f}), with {size:,} coefficient(s)"
            )
    if fit.n_iter > 1 or not fit.converged:
        verdict = "yes" if fit.converged else "NO"
        facts["Converged"] = f"{verdict}, after {fit.n_iter:,} iteration(s)"
    return facts


def in_plain_words(fit: Fit) -> str:
    """Say what the formula means."""
    formula = fit.formula
    terms, names = [set(term) for term in formula.generators], formula.names
    if _lacks_table(fit):
        return f"the joint distribution of {listing(names) if names else 'the numbers'}"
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
