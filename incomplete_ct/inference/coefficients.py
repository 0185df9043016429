"""Log-linear and logit coefficients, under patsy's codings and names."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.arrays import Array, Axes, cell_codes
from incomplete_ct.core.design import closure
from incomplete_ct.core.views import Selection
from incomplete_ct.data.formula import Factor, Formula
from incomplete_ct.data.variable import Variable, measurement_hint
from incomplete_ct.exceptions import InferenceError, InferenceWarning, OptionError
from incomplete_ct.inference.intervals import LogRatio, Wald
from incomplete_ct.inference.layout import levels_used, require_order
from incomplete_ct.inference.measure import Measure, check_size
from incomplete_ct.inference.quantities import Quantities, exponentiated, plain
from incomplete_ct.inference.table import Table

Column = tuple[tuple[int, int], ...]


def coefficients(table: Table, formula: Formula, exp: bool = False) -> Quantities:
    """Estimate the coefficients, without the constant that makes the cells sum to one."""
    used = [np.flatnonzero(levels_used(table, axis)) for axis in range(len(table.variables))]
    codings = [
        _coding(*parts) for parts in zip(formula.factors, table.variables, used, strict=True)
    ]
    # A table in the model is fixed by as many cells as there are parameters.
    cells = table.model.design.corners.cells
    if not table.theta[cells].all():
        cells = np.flatnonzero(table.theta)
    columns = _columns(closure(formula.generators), [len(names) for _, names in codings])
    check_size(len(columns), len(cells))
    codes, design = cell_codes(cells, table.model.shape), np.ones((len(cells), len(columns)))
    for position, column in enumerate(columns):
        for axis, contrast in column:
            design[:, position] *= codings[axis][0][codes[:, axis], contrast]
    inverse = np.linalg.pinv(design, 1e-10)
    estimable = np.abs(np.einsum("ij,ji->i", inverse, design) - 1) < 1e-8

    def name(column: Column) -> str:
        return ":".join(codings[axis][1][contrast] for axis, contrast in column) or "Intercept"

    shown = [p for p, c in enumerate(columns) if c and (c[0][0] == 0 or not formula.has_response)]
    if not shown:
        raise InferenceError("The model has no coefficients, since nothing in it has two levels.")
    title, index = "Log-linear coefficients", pd.Index([name(columns[p]) for p in shown])
    if formula.has_response:
        shown.sort(key=lambda position: columns[position][0][1])
        response = table.variables[0]
        first, *later = (response.levels[level] for level in used[0])
        title = (
            f"Log odds of {response.name}={later[0] if len(later) == 1 else 'each level'} against "
            f"{first}"
        )
        index = pd.Index([name(columns[p][1:]) for p in shown])
        if len(later) > 1:
            levels = [later[columns[p][0][1]] for p in shown]
            index = pd.MultiIndex.from_arrays([levels, index], names=[response.name, None])
    measure = Measure.logarithmic(Selection(cells, len(table.theta)), inverse[shown])
    found = table.uncertainty.assess(measure)
    if not (known := estimable[shown]).all():
        warn(
            f"Empty or impossible cells leave {listing(index[~known], 4)} infinite or undefined, "
            "so NaN is given. Use a formula with fewer terms, or MLEEM's prior=."
            + measurement_hint(table.variables),
            InferenceWarning,
        )
    logs = plain(title, index, replace(found, value=np.where(known, found.value, np.nan)))
    if not exp:
        return logs
    interval = LogRatio(logs.spread.value, Wald(logs.spread), True)
    return exponentiated(
        replace(logs, title=f"{title}, exponentiated", interval=interval, plain=interval)
    )


def _columns(terms: list[Axes], widths: list[int]) -> list[Column]:
    """List the contrasts that each column multiplies; as in patsy, the first varies fastest."""
    return [
        tuple(zip(term, reversed(contrasts), strict=True))
        for term in terms
        for contrasts in itertools.product(*(range(widths[axis]) for axis in reversed(term)))
    ]


def _coding(factor: Factor, variable: Variable, used: Array) -> tuple[Array, list[str]]:
    """Give a matrix of levels by contrasts, and the name of each contrast."""
    import patsy

    labels = [str(variable.levels[level]) for level in used]
    matrix = np.zeros((len(variable.levels), len(used) - 1))
    if len(used) == 1:
        return matrix, []
    if factor.coding in ("Helmert", "Diff", "Poly") and len(used) > 2:
        require_order(variable, factor.code)
    reference = [str(variable.levels[_reference(variable, r, used)]) for r in factor.reference]
    coded = getattr(patsy, factor.coding)(*reference).code_without_intercept(labels)
    matrix[used] = coded.matrix
    return matrix, [factor.code + suffix for suffix in coded.column_suffixes]


def _reference(variable: Variable, wanted: object, used: Array) -> int:
    by_position = isinstance(wanted, int) and variable.find(wanted) is None
    if by_position and isinstance(wanted, int) and -len(used) <= wanted < len(used):
        return int(used[wanted])
    if (position := variable.position(wanted)) not in used:
        raise OptionError(
            f"The reference {wanted!r} of {variable.name!r} never occurs. Pick another."
        )
    return position
