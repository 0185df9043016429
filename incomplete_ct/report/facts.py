"""The head of a fit's summary: its model, its assumption and its units."""

import itertools
import math

from incomplete_ct._checks import as_group, in_words, listing
from incomplete_ct.data.cells import can_hold
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.tables.response import of_response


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
    return (
        f"lose {_count(lost)} of the {_count(fit.units.total)} units ({lost / fit.units.total:.0%})"
    )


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
        own = " of the response" if by_regression(fit) else of_table
        found["Log-likelihood"] = f"{fit.llf:.3f}{own} (AIC {fit.aic:.1f}, BIC {fit.bic:.1f})"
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
