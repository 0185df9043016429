"""Wald tests of the user's own constraints."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.linalg.views import Subset, View, leading
from incomplete_ct.data.cells import cell_index, in_order_of
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest
from incomplete_ct.inference.hypotheses.wald import wald_statistic
from incomplete_ct.inference.measures.transform import user_estimand
from incomplete_ct.inference.regression.named_constraints import coefficient_test
from incomplete_ct.inference.small_samples.sparseness import turns_on_thin_cells, warn_sparse
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.variance.estimand import Estimand

Constraints: TypeAlias = ArrayLike | tuple[ArrayLike, ArrayLike] | Callable[[pd.Series], Any]


def wald_test(fit: Fit, constraints: Any, alpha: float) -> HypothesisTest:
    """Test constraints given as text, a matrix, a matrix and a vector, or a function."""
    listed = constraints if isinstance(constraints, list | tuple) else ()
    if listed and all(isinstance(each, str) for each in listed):
        constraints = ", ".join(constraints)
    if isinstance(constraints, str) and not _names_cells(constraints):
        return coefficient_test(fit.model.coefficients(), constraints, alpha)
    table = fit.table
    if callable(constraints):
        estimand, words = user_estimand(table, constraints)[0], "the function of the cells is zero"
    elif isinstance(constraints, str):
        estimand, words = _affine(*_parse(table, constraints)), constraints
    else:
        estimand = _affine(leading(table.model.shape), *_matrix(table, constraints))
        words = "the linear constraints on the cells hold"
    statistic = wald_statistic(table, estimand)
    if turns_on_thin_cells(table, estimand):
        cause = "A constraint turns on cells with few complete units"
        warn_sparse(cause, "Use test_independence(), test_symmetry() or the interval of a measure")
    return statistic.conclude("wald", words, alpha)


def _names_cells(text: str) -> bool:
    """Tell a cell, such as p[yes, no], from a coefficient of a column named p, such as p[T.yes]."""
    return re.search(r"\bp\[(?![TSHD]\.)", text) is not None


def _affine(view: View, matrix: Array, constants: Array) -> Estimand:
    return Estimand(view, lambda small: small @ matrix.T - constants, lambda small: matrix)


def _matrix(table: Table, constraints: Any) -> tuple[Array, Array]:
    """Read R and q of R θ = q from a matrix, for which q is 0, or from a pair (R, q)."""
    paired = isinstance(constraints, tuple) and len(constraints) == 2
    paired = paired and not np.isscalar(constraints[0])
    matrix, constants = constraints if paired else (constraints, 0.0)
    index = cell_index(table.variables)
    rows = set(matrix.index) if isinstance(matrix, pd.DataFrame) else None
    if isinstance(constants, pd.Series) and set(constants.index) == rows:
        constants = constants if constants.index.has_duplicates else constants[matrix.index]
    if isinstance(matrix, pd.Series | pd.DataFrame):
        matrix = _by_label(matrix, index)
    with contextlib.suppress(TypeError, ValueError):
        matrix = np.atleast_2d(np.asarray(matrix, float))
        constants = np.broadcast_to(np.ravel(constants).astype(float), len(matrix))
        fits = len(matrix) and matrix.shape[1:] == (len(index),)
        if fits and np.isfinite(matrix.sum() + constants.sum()):
            return matrix, constants
    raise OptionError(
        f"wald_test takes text such as 'p[yes, no] = p[no, yes]', a matrix R with {len(index)} "
        "columns, a pair (R, q) for R p = q, or a function of params."
    )


def _by_label(matrix: Any, index: pd.Index) -> Any:
    """Put labelled coefficients in the order of the cells; a cell that is not named gets 0."""
    labels = matrix.axes[-1]
    if isinstance(labels, pd.RangeIndex) and len(labels) == len(index):
        return matrix
    labels = in_order_of(labels, index)
    if labels.has_duplicates or not set(labels) <= set(index):
        raise OptionError(
            f"The labels {listing(labels, 4)} of the constraints are not distinct cells such as "
            f"{listing(index, 2)}. Label them like params, or pass an array."
        )
    axis = matrix.ndim - 1
    return matrix.set_axis(labels, axis=axis).reindex(index, axis=axis, fill_value=0)


def _level_pattern(variable: Variable) -> str:
    """Match a level as it is written, commas and brackets included, or else any plain text."""
    written = sorted(map(str, variable.levels), key=len, reverse=True)
    return rf"\s*({'|'.join(map(re.escape, written))}|[^,\]]*?)\s*"


def _parse(table: Table, text: str) -> tuple[View, Array, Array]:
    """Read constraints on named cells; give the view of those cells, and R and q of R θ = q."""
    from patsy import DesignInfo, PatsyError

    variables, cells = table.variables, {}

    def symbol(match: re.Match[str]) -> str:
        positions = [v.position(part) for v, part in zip(variables, match.groups(), strict=True)]
        cell = int(np.ravel_multi_index(tuple(positions), table.model.shape))
        cells[cell] = f"cell_{cell}_"
        return cells[cell]

    plain = re.sub(rf"\bp\[{','.join(map(_level_pattern, variables))}\]", symbol, text)
    if stray := re.search(r"\bp\[[^\]]*\]", plain):
        raise OptionError(
            f"{stray[0]} must name one level of each of {listing(v.name for v in variables)}, in "
            "that order."
        )
    try:
        parsed = DesignInfo(list(cells.values())).linear_constraint(plain) if cells else None
    except (PatsyError, AssertionError, ValueError, ZeroDivisionError):
        parsed = None
    if parsed is None:
        raise OptionError(
            f"{text!r} is not a linear constraint on the cells. Write it as in "
            "'p[yes, no] = 2 * p[no, yes]', with commas between several, or pass a function."
        )
    return (Subset(np.array(list(cells)), len(table.theta)), parsed.coefs, parsed.constants.ravel())
