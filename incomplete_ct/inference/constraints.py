"""Wald tests of the user's own constraints on the cells."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.views import Selection, View, leading
from incomplete_ct.data.cells import cell_index
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.hypothesis import HypothesisTest
from incomplete_ct.inference.measure import Measure
from incomplete_ct.inference.probabilities import user_measure
from incomplete_ct.inference.quadratic import wald
from incomplete_ct.inference.table import Table


def wald_test(table: Table, constraints: Any, alpha: float) -> HypothesisTest:
    """Test constraints given as text, a matrix, a matrix and a vector, or a function."""
    if (
        isinstance(constraints, list | tuple)
        and constraints
        and all(isinstance(c, str) for c in constraints)
    ):
        constraints = ", ".join(constraints)
    if callable(constraints):
        measure, words = user_measure(table, constraints)[0], "the function of the cells is zero"
    elif isinstance(constraints, str):
        measure, words = _affine(*_parse(table, constraints)), constraints
    else:
        measure = _affine(leading(table.model.shape), *_matrix(table, constraints))
        words = "the linear constraints on the cells hold"
    return wald(table, measure).conclude("wald", words, alpha)


def _affine(view: View, matrix: Array, constants: Array) -> Measure:
    return Measure(view, lambda small: small @ matrix.T - constants, lambda small: matrix)


def _matrix(table: Table, constraints: Any) -> tuple[Array, Array]:
    paired = isinstance(constraints, tuple) and len(constraints) == 2 and np.ndim(constraints[0])
    matrix, constants = constraints if paired else (constraints, 0.0)
    index = cell_index(table.variables)
    if isinstance(matrix, pd.Series | pd.DataFrame) and set(matrix.axes[-1]) == set(index):
        matrix = matrix.reindex(index, axis=matrix.ndim - 1)
    try:
        matrix = np.atleast_2d(np.asarray(matrix, float))
        constants = np.broadcast_to(np.ravel(constants).astype(float), len(matrix))
        if matrix.shape[1:] == (len(index),) and np.isfinite(matrix.sum() + constants.sum()):
            return matrix, constants
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"wald_test takes text such as 'p[yes, no] = p[no, yes]', a matrix R with {len(index)} "
        "columns, a pair (R, q) for R p = q, or a function of params."
    )


def _parse(table: Table, text: str) -> tuple[View, Array, Array]:
    from patsy import DesignInfo, PatsyError

    variables, cells = table.variables, {}

    def symbol(positions: Any) -> str:
        cell = int(np.ravel_multi_index(tuple(positions), table.model.shape))
        cells[cell] = f"cell_{cell}_"
        return cells[cell]

    def by_parts(match: re.Match[str]) -> str:
        parts = [part.strip() for part in match[1].split(",")]
        if len(parts) != len(variables):
            raise OptionError(
                f"{match[0]} must name one level of each of the {len(variables)} variables, in "
                "order."
            )
        return symbol(
            variable.position(part) for variable, part in zip(variables, parts, strict=True)
        )

    plain = text
    if any(re.search(r"[,\[\]]", str(level)) for v in variables for level in v.levels):
        for cell in itertools.product(*(enumerate(map(str, v.levels)) for v in variables)):
            positions, labels = zip(*cell, strict=True)
            if (name := f"p[{', '.join(labels)}]") in plain:
                plain = plain.replace(name, symbol(positions))
    plain = re.sub(r"\bp\[([^\]]*)\]", by_parts, plain)
    try:
        parsed = DesignInfo(list(cells.values()) or ["p"]).linear_constraint(plain)
    except (PatsyError, AssertionError, ValueError, ZeroDivisionError):
        parsed = None
    if parsed is None or not cells:
        raise OptionError(
            f"{text!r} is not a linear constraint on the cells. Write it as in "
            "'p[yes, no] = 2 * p[no, yes]', with commas between several, or pass a function."
        )
    return (
        Selection(np.array(list(cells)), len(table.theta)),
        parsed.coefs,
        parsed.constants.ravel(),
    )
