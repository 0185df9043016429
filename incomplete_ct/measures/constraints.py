"""Wald tests of the user's own constraints: on cells, or on coefficients by their printed names."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.data.cells import cell_index, in_order_of
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import (
    FIXED_VARIANCE,
    Estimand,
    JointEstimate,
    no_design_variance,
)
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.statistic import Direction, HypothesisTest, Options
from incomplete_ct.inference.table import Distribution, Table
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.views import Subset, View, leading
from incomplete_ct.kernel.wording import listing, suggestion
from incomplete_ct.measures.coefficients import FormulaCoefficients, term_of
from incomplete_ct.measures.sparseness import turns_on_thin_cells, warn_sparse
from incomplete_ct.measures.transform import user_estimand
from incomplete_ct.measures.wald import wald_statistic

Constraints: TypeAlias = ArrayLike | tuple[ArrayLike, ArrayLike] | Callable[[pd.Series], Any]

_OF_CELLS = (
    "wald_test takes text such as 'p[yes, no] = p[no, yes]', a matrix R with {} columns, a pair "
    "(R, q) for R p = q, or a function of params."
)
_OF_ESTIMATES = (
    "wald_test takes the name of an estimate or of a term, an equation of such names, a matrix R "
    "with {} columns, or a pair (R, q) for R p = q."
)


def wald_test(
    distribution: Distribution,
    coefficients: Callable[[], FormulaCoefficients],
    constraints: Any,
    options: Options,
) -> HypothesisTest:
    """Test constraints given as text, a matrix, a matrix and a vector, or a function."""
    constraints = _joined(constraints)
    if isinstance(constraints, str) and not _names_cells(constraints):
        return coefficient_test(coefficients(), constraints, options)
    table, sides = distribution.whole, BOTH_SIDES
    if callable(constraints):
        estimand, words = user_estimand(table, constraints)[0], "the function of the cells is zero"
        sides = ("the function", "zero")
    elif isinstance(constraints, str):
        estimand, words = _affine(*_parse_cells(table, constraints)), constraints
    else:
        rows = read_matrix(cell_index(table.variables), constraints, _OF_CELLS)
        estimand = _affine(leading(table.model.shape), *rows)
        words = "the linear constraints on the cells hold"
    statistic = wald_statistic(table, estimand)
    if turns_on_thin_cells(table, estimand):
        cause = "A constraint turns on cells with few complete units"
        warn_sparse(cause, "Use test_independence(), test_symmetry() or the interval of a measure")
    sign = np.sign(estimand.values(estimand.view.take(table.theta))[0])
    return statistic.conclude("wald", words, options, Direction(float(sign), *sides))


def wald_test_of(
    estimates: LabelledEstimates, constraints: Any, options: Options
) -> HypothesisTest:
    """Test constraints on some estimates, by their labels; with none, test them all."""
    joint, index, of_ratios = estimates.joint, estimates.index, estimates.log_axis
    assert joint is not None  # only a fit's own cells lack one
    terms = list(map(term_of, index))
    known = ~joint.unknown
    coefficients = FormulaCoefficients(
        estimates.title, index, terms, joint, known, redundant=estimates.redundant
    )
    if isinstance(constraints := _joined(constraints), str):
        return coefficient_test(coefficients, constraints, options, of_ratios=of_ratios)
    if constraints is not None:
        matrix, constants = read_matrix(index, constraints, _OF_ESTIMATES)
        if of_ratios and constants.any():
            raise OptionError(
                "A matrix applies to the logarithms of these ratios, so q would mislead. Write "
                "the equation as text, or test the estimates before exp()."
            )
        words = f"the linear constraints on the {'logarithms' if of_ratios else 'estimates'} hold"
        return linear_test(coefficients, matrix, constants, words, BOTH_SIDES, options)
    if estimates.null is None:
        raise OptionError(
            "These estimates have no natural null value. Pass the constraints, as a matrix R for "
            "R p = 0 or as a pair (R, q)."
        )
    rows, null = np.eye(len(index))[~estimates.is_intercept], f"{estimates.null:g}"
    words = f"every estimate{' but the intercept' * (len(rows) < len(index))} is {null}"
    constants = np.zeros(len(rows))
    return linear_test(coefficients, rows, constants, words, ("the estimate", null), options)


def _joined(constraints: Any) -> Any:
    """Make one text of a list of texts."""
    listed = constraints if isinstance(constraints, list | tuple) else ()
    is_text = listed and all(isinstance(each, str) for each in listed)
    return ", ".join(constraints) if is_text else constraints


def _names_cells(text: str) -> bool:
    """Tell a cell, such as p[yes, no], from a coefficient of a column named p, such as p[T.yes]."""
    return re.search(r"\bp\[(?![TSHD]\.)", text) is not None


def _affine(view: View, matrix: Array, constants: Array) -> Estimand:
    return Estimand(view, lambda small: small @ matrix.T - constants, lambda small: matrix)


def read_matrix(index: pd.Index, constraints: Any, usage: str) -> tuple[Array, Array]:
    """Read R and q of R θ = q from a matrix, for which q is 0, or from a pair (R, q).

    `usage` is the error's text, with a place for the number of columns.
    """
    paired = isinstance(constraints, tuple) and len(constraints) == 2
    paired = paired and not np.isscalar(constraints[0])
    matrix, constants = constraints if paired else (constraints, 0.0)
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
    raise OptionError(usage.format(len(index)))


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


def _parse_cells(table: Table, text: str) -> tuple[View, Array, Array]:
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


# Constraints of unit length repeat each other if a singular value is below this.
_REPEATED = 1e-9
BOTH_SIDES = ("the left side", "the right")


def coefficient_test(
    coefficients: FormulaCoefficients, text: str, options: Options, *, of_ratios: bool = False
) -> HypothesisTest:
    """Test that the named coefficients are zero, and that the equations hold.

    With `of_ratios`, the text speaks of their exponentials, whose null value is one.
    """
    names = _names(coefficients)
    matrix, constants = _parse_names(text, names, len(coefficients.index), of_ratios)
    is_equation = "=" in re.sub(r"\(.*?\)|\[.*?\]", "", text) and text not in names
    null = "one" if of_ratios else "zero"
    subject = f"the {'ratios' if of_ratios else 'coefficients'} of {text}"
    words = text if is_equation else f"{subject} are {null}"
    tested = {frozenset(t) for t in itertools.compress(coefficients.terms, np.any(matrix, 0)) if t}
    untested = {frozenset(term) for term in coefficients.terms if term} - tested
    if any(inner < term for inner in tested for term in untested):
        words += ", whatever those of the interactions are"
    sides = BOTH_SIDES if is_equation else (text, null)
    return linear_test(coefficients, matrix, constants, words, sides, options)


def linear_test(
    coefficients: FormulaCoefficients,
    matrix: Array,
    constants: Array,
    words: str,
    sides: tuple[str, str],
    options: Options,
) -> HypothesisTest:
    """Test that R β = q; `words` state that, and `sides` name R β and q for a one-sided test."""
    if not coefficients.estimate.df:
        raise no_design_variance()
    if (lost := np.any(matrix, 0) & ~coefficients.known).any():
        raise InferenceError(
            f"{listing(coefficients.index[lost], 3)} is infinite or undefined, so Wald's test is "
            "too. Fit the model without the term, and use compare_lr_test."
        )
    # In standard errors, the coefficients' units cannot make a constraint look redundant.
    variances = np.maximum(np.diagonal(coefficients.estimate.cov), 0)
    errors = np.sqrt(np.where(coefficients.known, variances, 1))
    lengths = np.linalg.norm(matrix * errors, axis=1)
    lengths[lengths == 0] = 1
    vectors, singular, _ = np.linalg.svd(matrix * errors / lengths[:, None])
    rank, combinations = int((singular > _REPEATED).sum()), vectors.T / lengths
    if not rank or np.abs(combinations[rank:] @ constants).max(initial=0) > np.sqrt(_REPEATED):
        raise InferenceError("The constraints are empty, or contradict each other. Correct them.")
    known = coefficients.estimate.finite()
    found = known.mapped(combinations[:rank] @ matrix)
    found = replace(found, value=found.value - combinations[:rank] @ constants)
    direction = Direction(float(np.sign(matrix[0] @ known.value - constants[0])), *sides)
    if coefficients.redundant:
        every = replace(known.mapped(matrix), value=matrix @ known.value - constants)
        if len((kept := _leading_components(every, coefficients.redundant)).value) < rank:
            found = kept
    return found.wald().conclude("wald", words, options, direction)


def _leading_components(joint: JointEstimate, least: float) -> JointEstimate:
    """Keep the principal components that have the `least` share of the first one's variance.

    References
    ----------
    Lütkepohl and Burda (1997). Modified Wald tests under nonregular conditions. Journal of
    Econometrics 78.
    """
    errors = np.sqrt(np.maximum(np.diagonal(joint.cov), FIXED_VARIANCE))
    variances, components = np.linalg.eigh(joint.cov / np.outer(errors, errors))
    return joint.mapped(components[:, variances >= least * variances.max()].T / errors)


def _names(coefficients: FormulaCoefficients) -> dict[str, list[int]]:
    """Give the coefficients that each name stands for.

    A multinomial logit's are also named with their level, as in "high:sex[T.m]".
    """
    names: dict[str, list[int]] = {}
    for position, label in enumerate(coefficients.index):
        term, parts = coefficients.terms[position], label if isinstance(label, tuple) else [label]
        spellings = {*map(str, parts[1:]), ":".join(map(str, parts))}
        if term:
            # Past 4 factors, a term's name is known in the formula's order only.
            for order in itertools.permutations(term) if len(term) <= 4 else [term]:
                spellings |= {":".join(f.code for f in order), ":".join(str(f.name) for f in order)}
        for name in spellings:
            names.setdefault(name, []).append(position)
    return names


def _on_log_scale(multipliers: Array, constant: float, text: str) -> float:
    """Give the constant of the same equation among logarithms; refuse one that has no such form."""
    used = multipliers[multipliers != 0]
    if len(used) == 1 and constant / used[0] > 0:
        return float(used[0] * np.log(constant / used[0]))
    if len(used) == 2 and not used.sum() and not constant:
        return 0.0
    raise OptionError(
        f"These estimates are ratios, and {text!r} neither sets one to a positive number nor two "
        "equal. Test their logarithms instead: the estimates before exp(), or with log=True."
    )


def _parse_names(
    text: str, names: dict[str, list[int]], size: int, of_ratios: bool
) -> tuple[Array, Array]:
    """Give R and q of R β = q."""
    from patsy import DesignInfo, PatsyError

    listed = sorted(names, key=len, reverse=True)
    spellings = (f"({re.escape(name)})".replace(r",\ ", r",\s*") for name in listed)
    pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(spellings)})(?![\w.\[(:])")
    symbolic = pattern.sub(lambda match: f"name_{(match.lastindex or 1) - 1}_", text)
    symbols, rows, constants = [f"name_{n}_" for n in range(len(listed))], [], []
    for part in symbolic.split(","):
        try:
            parsed = DesignInfo(symbols).linear_constraint(part)
        except (PatsyError, AssertionError, IndexError, ValueError, ZeroDivisionError):
            raise OptionError(
                f"{text!r} is not a coefficient, a term or a linear equation of coefficients. "
                f"{suggestion(text, names)} A fit's own wald_test also takes cells, as in "
                "'p[yes, no] = 2 * p[no, yes]'."
            ) from None
        for multipliers, constant in zip(parsed.coefs, parsed.constants.ravel(), strict=True):
            groups = {name: names[name] for name in itertools.compress(listed, multipliers)}
            if len(groups) > 1 and max(map(len, groups.values())) > 1:
                raise OptionError(
                    f"In {text!r}, {max(groups, key=lambda name: len(groups[name]))!r} stands for "
                    "several coefficients. Name one of them, as coefficients() prints it; for one "
                    "level of a response, write 'level:name'."
                )
            if of_ratios and ("=" in part or len(groups) > 1 or constant):
                constant = _on_log_scale(multipliers, constant, text)
            for positions in zip(*groups.values(), strict=True):
                rows.append(np.bincount(positions, multipliers[multipliers != 0], size))
                constants.append(constant)
    return np.reshape(rows, (-1, size)), np.array(constants)
