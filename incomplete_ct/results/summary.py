"""The summary of a fit."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import can_hold, cell_index
from incomplete_ct.data.patterns import Erasure
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import IncompleteCTError, LimitError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.inference.table import Table
from incomplete_ct.inference.two_way import levels_used
from incomplete_ct.kernel.arrays import log_likelihood
from incomplete_ct.kernel.findings import collected_warnings
from incomplete_ct.kernel.types import Figure, PlotAxes, Summary
from incomplete_ct.kernel.wording import as_group, in_words, listing, percent
from incomplete_ct.measures import probabilities
from incomplete_ct.results.fit import Fit
from incomplete_ct.results.forest_plot import estimates_figure
from incomplete_ct.results.layout import (
    MOST_ROWS,
    Note,
    coefficient_frame,
    frame_of_tests,
    headed,
    notes_of_tests,
    summary_of,
)

# The most cells for which standard errors and tests are quick; and the most pairs that are tested.
_TESTED_CELLS, _TESTED_PAIRS = 1_000, 6

FrameMaker = Callable[[float], pd.DataFrame]


class Report(Protocol):
    """The summary and the default plot of a fit."""

    def summary(self, alpha: float) -> Summary:
        """Summarise the fit."""

    def plot(self, alpha: float, ax: PlotAxes) -> Figure:
        """Draw its estimates with their intervals."""


@dataclass(frozen=True)
class FitReport:
    """The summary of a fit, whose costly parts are worked out once.

    It leads with a regression's coefficients, with the cells of one or two variables, or else with
    each variable's own distribution. `cells` is a function, since not every summary shows them.
    With `quick_margins`, a variable's standard errors are quick however large the table is.
    """

    fit: Fit
    cells: Callable[[], LabelledEstimates]
    quick_margins: bool = False

    def summary(self, alpha: float) -> Summary:
        """Describe the model, the units, the estimates and the tests, and note what is doubtful."""
        fit, (tests, test_notes) = self.fit, self._tests
        (leading, following), estimate_notes = self._estimates
        notes: list[Note] = list(fit.findings)
        if zeros := fit.dimensions.boundary_cells:
            notes.append(
                f"{zeros:,} cell(s) are estimated as zero, on the boundary. They are held "
                "there for the standard errors; their intervals allow that they are not."
            )
        frames = [make(alpha) for make in leading]
        frames += [frame_of_tests(tests), *(make(alpha) for make in following)]
        notes += dict.fromkeys([*estimate_notes, *test_notes])
        return summary_of(f"{fit.estimator} Results", frames, facts(fit), notes)

    def plot(self, alpha: float, ax: PlotAxes) -> Figure:
        """Draw the cells with their intervals."""
        found = self.cells()
        return estimates_figure(found, {"": found.frame(alpha)}, found.title, None, None, ax)

    @cached_property
    def _estimates(self) -> tuple[tuple[list[FrameMaker], list[FrameMaker]], list[Note]]:
        """Functions of alpha that give the frames before the tests and after; and their notes."""
        fit, variables = self.fit, self.fit.distribution.variables
        notes: list[Note] = []
        with collected_warnings(notes):
            if not variables:
                return ([], []), ["Every column is a number. See imputations and pool()."]
            leading = self._coefficients(notes) if fit.formula.has_response else []
            if by_regression(fit):
                return (leading, []), notes
            if fit.scope_notes and fit.formula.is_full_table:  # each variable has its own units
                return ([self._margins(notes)], []), notes
            if len(variables) > 2 and not leading:
                leading = [self._margins(notes)]
            cells = self._cells(notes, only_if_few=bool(leading))
            return (leading, cells) if leading else (cells, []), notes

    def _coefficients(self, notes: list[Note]) -> list[FrameMaker]:
        if _is_quick(self.fit):
            with suppress(IncompleteCTError):  # calling coefficients() says why
                found = self.fit.model.coefficients().report()
                title = f"Coefficients: {found.title[0].lower()}{found.title[1:]}."
                notes += [title, *found.findings, *found.prior_findings]
                return [cache(partial(coefficient_frame, found))]
        return []

    def _margins(self, notes: list[Note]) -> FrameMaker:
        """Give each variable's own distribution, for as many as a summary has room for."""
        distribution = self.fit.distribution
        sizes = np.cumsum(shape_of(distribution.variables))
        shown = distribution.variables[: max((sizes <= MOST_ROWS).sum(), 1)]
        if left_out := len(distribution.variables) - len(shown):
            notes.append(f"{left_out:,} more variable(s) are not shown. Name one in margin().")
        labels = [(variable.name, level) for variable in shown for level in variable.levels]
        index = pd.MultiIndex.from_tuples(
            [tuple(map(str, label)) for label in labels], names=["variable", "level"]
        )
        if _is_quick(self.fit) or self.quick_margins:
            margins = [probabilities.margin(distribution, [[v.name]]) for v in shown]
            notes += [finding for margin in margins for finding in margin.prior_findings]
            return cache(partial(_margin_frame, margins, index))
        notes.append("Standard errors may take a while here, and are left out. Call margin().")
        shares = [distribution.table_of([axis]).theta for axis in range(len(shown))]
        return lambda alpha: pd.DataFrame({"estimate": np.concatenate(shares)}, index)

    def _cells(self, notes: list[Note], only_if_few: bool) -> list[FrameMaker]:
        fit, variables = self.fit, self.fit.distribution.variables
        size = math.prod(shape_of(variables))
        if not can_hold(variables):
            notes.append(
                "The table of all the variables is too large to hold. Name a few of them in "
                "margin(), in any measure or in any test."
            )
        elif only_if_few and size > MOST_ROWS:
            notes.append(f"The {size:,} cells are not shown; summary_frame() has them.")
        elif _is_quick(fit):
            notes += self.cells().prior_findings
            return [cache(lambda alpha: headed(self.cells().frame(alpha), alpha))]
        else:
            notes.append(
                "The standard errors of so many cells may take a while, and are left out. Call "
                "summary_frame(), or margin() for a few variables."
            )
            return [
                lambda alpha: pd.DataFrame({"estimate": fit.table.theta}, cell_index(variables))
            ]
        return []

    @cached_property
    def _tests(self) -> tuple[dict[str, HypothesisTest], list[Note]]:
        """The tests of fit and of independence, where they apply and are quick; and their notes."""
        fit, found, runs = self.fit, {}, _wanted_tests(self.fit)
        notes: list[Note] = []
        with collected_warnings(notes):
            slow = [] if _is_quick(fit) else [call for _, call in runs.values()]
            for label, (run, call) in {}.items() if slow else runs.items():
                try:
                    found[label] = run(Options(prompt=True))
                except LimitError:
                    slow.append(call)
                except IncompleteCTError:
                    continue  # the model or the data rule this test out; calling it says why
            if not lacks_table(fit):
                notes += fit.check_assumptions()
        if slow:
            notes.append(f"Tests that may take a while are left out. Call {in_words(slow)}.")
        if _is_many_way(fit) and len(fit.formula.generators) == 1 and not runs:
            notes.append("To test an association, name two variables in test_independence().")
        return found, [*notes, *notes_of_tests(found)]


class _WantedTest(NamedTuple):
    """A function that runs a test, and the user's call for it."""

    run: Callable[[Options], HypothesisTest]
    call: str


def _is_many_way(fit: Fit) -> bool:
    return len(fit.distribution.variables) > 2 and not fit.formula.has_response


def _wanted_tests(fit: Fit) -> dict[str, _WantedTest]:
    """List a summary's tests. Several variables are seldom all independent, so pairs are tested."""
    runs: dict[str, _WantedTest] = {}
    names, is_full = fit.formula.names, len(fit.formula.generators) == 1
    if lacks_table(fit):
        return runs
    if not _is_many_way(fit):
        runs["Independence"] = _WantedTest(fit.model.overall_test, _independence_call(fit))
    elif is_full and math.comb(len(names), 2) <= _TESTED_PAIRS:
        for a, b in itertools.combinations(names, 2):
            run = partial(fit.model.independence, [a], [b], None)
            runs[f"{a} and {b}"] = _WantedTest(run, f"test_independence({a!r}, {b!r})")
    if not (by_regression(fit) or is_full):
        runs["Model fit"] = _WantedTest(fit.goodness, "test_fit()")
    return runs


def _margin_frame(margins: list[LabelledEstimates], index: pd.Index, alpha: float) -> pd.DataFrame:
    frame = pd.concat([margin.frame(alpha) for margin in margins], ignore_index=True)
    return headed(frame.set_axis(index), alpha)


def _independence_call(fit: Fit) -> str:
    """Write the call that gives the summary's test of independence."""
    response, *predictors = fit.formula.columns
    return (
        f"test_independence({response!r}, {predictors!r})"
        if fit.formula.has_response
        else "test_independence()"
    )


def _is_quick(fit: Fit) -> bool:
    """Tell whether standard errors and tests cost about as much as the fit did."""
    return by_regression(fit) or math.prod(shape_of(fit.distribution.variables)) <= _TESTED_CELLS


def by_regression(fit: Fit) -> bool:
    """Tell whether a response was fitted without a joint table."""
    return fit.formula.has_response and fit.dimensions.possible_cells is None


def lacks_table(fit: Fit) -> bool:
    """Tell whether the formula is the full table, and there is none that can be held."""
    variables = fit.distribution.variables
    return not by_regression(fit) and not (variables and can_hold(variables))


def _count(value: float) -> str:
    return "unknown" if math.isnan(value) else f"{value:,.{0 if value % 1 == 0 else 2}f}"


def _lost(fit: Fit) -> str:
    """Say how many units a complete-case analysis would lose."""
    lost = fit.units.total - fit.units.complete
    if not lost > 0:
        return "lose no unit" if lost == 0 else "unknown"
    share = percent(100 * lost / fit.units.total, 0)
    return f"lose {_count(lost)} of the {_count(fit.units.total)} units ({share}%)"


def facts(fit: Fit) -> dict[str, str]:
    """Give the lines at the head of the summary."""
    units = fit.units
    partial = units.total - units.complete - units.empty
    kinds = {"complete": units.complete, "partial": partial, "empty": units.empty}
    found = {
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
    if lacks_table(fit):  # so its formula and its parameters say nothing
        del found["Formula"], found["Df model, resid"]
    if not math.isnan(fit.aic):
        of_table = " of the table" * fit.formula.has_response
        of_what = " of the response" if by_regression(fit) else of_table
        found["Log-likelihood"] = f"{fit.llf:.3f}{of_what} (AIC {fit.aic:.1f}, BIC {fit.bic:.1f})"
        if fit.formula.has_response and not by_regression(fit) and fit.table.observed:
            llf, size = of_response(fit.table, fit.table.observed)
            found["Of the response"] = (
                f"{llf:.3f} (AIC {2 * size - 2 * llf:.1f}), with {size:,} coefficient(s)"
            )
    if fit.n_iter > 1 or not fit.converged:
        verdict = "yes" if fit.converged else "NO"
        found["Converged"] = f"{verdict}, after {fit.n_iter:,} iteration(s)"
    return found


def in_plain_words(fit: Fit) -> str:
    """Say what the formula means."""
    formula = fit.formula
    terms, names = [set(term) for term in formula.generators], formula.names
    if lacks_table(fit):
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


def of_response(table: Table, observed: ObservedUnits) -> tuple[float, int]:
    """Give the log-likelihood of the first variable given the others, and its parameters.

    Notes
    -----
    It is Σ n_p log(P(p) / P(p without the response)) over the patterns p. With complete data this
    is the log-likelihood of a logistic regression.
    """
    patterns, model = observed.patterns_of(table.variables), table.model
    predictors = Erasure((0,)).applied_to(patterns.allocation)
    joint, given = (
        log_likelihood(patterns.counts, a.forward(table.theta))
        for a in (patterns.allocation, predictors)
    )
    intercepts = int(levels_used(table, 0).sum()) - 1
    null = table.model_of([(0,), tuple(range(1, len(model.shape)))])
    slopes = model.dimension(model.support) - null.dimension(model.support)
    return float(joint - given), intercepts + slopes
