"""What is doubtful about some imputations, as warnings."""

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.arrays import Axes
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.estimators.multiple_imputation.samplers.base import Run
from incomplete_ct.exceptions import ConvergenceWarning, IdentificationWarning, InferenceWarning
from incomplete_ct.inference.small_samples.pseudo_counts import SPARSE
from incomplete_ct.inference.tables.observed import ObservedUnits

# Chains are too short if their rate would leave this share of their start.
_REMEMBERED = 0.2
# Past so many categorical columns, only levels with several units are checked.
_MANY_COLUMNS = 8


def flattened(formula: Formula, method: str, data: Dataset) -> list[str]:
    """Warn if the imputations flatten the formula's splines, or its interactions with a number."""
    if method == "regression" or not (lost := formula.beyond_lines):
        return []
    if data.records.exact[:, data.records.positions(formula.columns[1:])].all():
        return []  # the response's own equation has such terms
    instead = "MLEEM" if data.weights.totals else "method='regression', or MLEEM"
    message = (
        f"Chained equations impute the predictors without {listing(lost, 3)} in its own form, "
        f"which pulls such terms towards zero. Use {instead}."
    )
    return [warn(message, InferenceWarning)]


def mixing(run: Run, rate: float, n_iter: int) -> list[str]:
    """Warn of chains that look unmixed, or are too short for their rate."""
    unmixed = run.chains.unmixed()
    if not unmixed and rate**n_iter < _REMEMBERED:
        return []
    cause = f"see {listing(unmixed, 3)}" if unmixed else f"their rate is about {rate:.3f}"
    message = (
        f"The chains may not have mixed in {n_iter} iteration(s): {cause}. Look at "
        "diagnostics(), and raise n_iter=."
    )
    return [warn(message, ConvergenceWarning)]


def never_together(observed: ObservedUnits, reported: int, linked: tuple[Axes, ...]) -> list[str]:
    """Warn of levels at which one of the first `reported` variables is never observed.

    Only the prior supplies that association. An auxiliary column counts only if one of the terms
    `linked` joins it to the variable. Among many columns, a rare level lacks one by chance.
    """
    patterns, found = observed.patterns, []
    shown = patterns.shown[:, :reported].astype(np.float32)
    fewest = SPARSE if len(patterns.variables) > _MANY_COLUMNS else 0
    for a, variable in enumerate(patterns.variables):
        may_be = variable.mask[patterns.codes[:, a]].T.astype(np.float32) * patterns.shown[:, a]
        units = may_be @ observed.units
        apart = (may_be @ shown == 0) & ((units > 0) & (units >= fewest))[:, None]
        for b, level in np.argwhere(apart.T):
            if a < reported or any({a, b} <= set(term) for term in linked):
                found.append(f"{variable.name}={variable.index[level]} with {patterns.names[b]}")
    if not found:
        return []
    message = (
        f"No unit shows {listing(found, 4)}, so the data do not identify that association, and "
        "its imputations rest on the prior. Merge such levels, or leave the column out."
    )
    return [warn(message, IdentificationWarning)]
