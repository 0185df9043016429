"""Log-linear and logit coefficients, under patsy's codings and names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.formula import Factor, Formula, Term
from incomplete_ct.data.scales import require_order, spacing
from incomplete_ct.data.variable import Variable, measurement_hint
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import Estimand, JointEstimate, check_size
from incomplete_ct.inference.labelled import LabelledEstimates, exponentiated, with_wald_intervals
from incomplete_ct.inference.table import Table
from incomplete_ct.inference.two_way import levels_used
from incomplete_ct.kernel.arrays import Array, Axes, cell_codes
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.views import Subset
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.model_matrix import closure

ContrastProduct = tuple[tuple[int, int], ...]
_ZERO_SINGULAR = 1e-10  # a singular value below this share of the largest is zero
_RECOVERED = 1e-8  # a coefficient is estimable if the pseudo-inverse gives it back so nearly
# A cell that is empty in this share of the imputations has about one unit on average.
_OFTEN = 1 / 3


@dataclass(frozen=True)
class FormulaCoefficients:
    """A model's coefficients, each with its term. Those not `known` are infinite or undefined.

    `findings` has the warning to give whenever such coefficients are reported. `redundant` is as
    in `LabelledEstimates`.
    """

    title: str
    index: pd.Index
    terms: Sequence[Term | None]
    estimate: JointEstimate
    known: Array
    findings: tuple[Finding, ...] = ()
    redundant: float = 0.0

    def report(self, exp: bool = False) -> LabelledEstimates:
        """Give the coefficients with their intervals, or their exponentials."""
        value = np.where(self.known, self.estimate.value, np.nan)
        drawn, blanks = self.estimate.posterior, np.where(self.known, 0, np.nan)
        known = replace(
            self.estimate, value=value, posterior=drawn and drawn.mapped(blanks.__add__)
        )
        logs = with_wald_intervals(self.title, self.index, known)
        # A slope's variance is in its own units, so however small it is, it is not rounding.
        variance = logs.marginals.variance
        tvalues = value / np.sqrt(np.where(variance > 0, variance, np.nan))
        logs = replace(
            logs, tvalues=tvalues, findings=self.findings, explained=not self.known.all()
        )
        logs = replace(logs, intercepts=tuple(p for p, term in enumerate(self.terms) if not term))
        return exponentiated(logs) if exp else logs


def logit_labels(
    factor: Factor, response: Variable, used: Array, names: Sequence[str]
) -> tuple[str, pd.Index]:
    """Give the title and the index of a logit's coefficients.

    The predictors' `names` are repeated for each `used` level of the response but the reference.
    """
    treated = factor.coding == "Treatment" and factor.reference
    reference = _reference(response, factor.reference[0], used) if treated else used[0]
    later: list[Hashable] = [response.levels[level] for level in used if level != reference]
    title = (
        f"Log odds of {response.name}={later[0] if len(later) == 1 else 'each level'} against "
        f"{response.levels[reference]}"
    )
    if len(later) == 1:
        return title, pd.Index(names)
    labels: list[Any] = [[level for level in later for _ in names], list(names) * len(later)]
    return title, pd.MultiIndex.from_arrays(labels, names=[response.name, None])


def of_table(table: Table, formula: Formula) -> FormulaCoefficients:
    """Estimate a table's log-linear or logit coefficients, without the normalising constant.

    Notes
    -----
    With X the model matrix in the formula's codings, log θ = X β, so β = X⁺ log θ on the cells that
    are not empty. A logit's coefficients are the log-linear terms that involve the response.

    References
    ----------
    Agresti (2013). Categorical Data Analysis, 3rd edition, section 9.5.
    """
    used = [np.flatnonzero(levels_used(table, axis)) for axis in range(len(table.variables))]
    codings = [coding(*parts) for parts in zip(formula.factors, table.variables, used, strict=True)]
    # A table in the model is fixed by as many cells as there are parameters.
    cells = table.model.matrix.corners.cells
    versions = table.uncertainty.versions()
    if not versions[:, cells].all():
        cells = np.flatnonzero(table.theta)
    columns = term_columns(closure(formula.generators), [len(names) for _, names in codings])
    check_size(len(columns), len(cells))
    codes, matrix = cell_codes(cells, table.model.shape), np.ones((len(cells), len(columns)))
    for position, column in enumerate(columns):
        for axis, contrast in column:
            matrix[:, position] *= codings[axis][0][codes[:, axis], contrast]
    inverse, estimable = _inverse(matrix)

    def name(column: ContrastProduct) -> str:
        return ":".join(codings[axis][1][contrast] for axis, contrast in column) or "Intercept"

    shown = [p for p, c in enumerate(columns) if c and (c[0][0] == 0 or not formula.has_response)]
    if not shown:
        raise InferenceError("The model has no coefficients, since nothing in it has two levels.")
    if formula.has_response:
        shown.sort(key=lambda position: columns[position][0][1])
        products = [columns[position][1:] for position in shown]
        names = [name(column) for column in products[: len(products) // (len(used[0]) - 1)]]
        title, index = logit_labels(formula.factors[0], table.variables[0], used[0], names)
    else:
        products = [columns[position] for position in shown]
        title, index = "Log-linear coefficients", pd.Index([name(column) for column in products])
    view = Subset(cells, len(table.theta))
    estimand = Estimand.logarithmic(view, inverse[shown])
    if not versions[:, cells].all():
        estimand = _in_each_version(view, matrix, shown, estimable[shown])
    known, message = estimable[shown], None
    if not known.all():
        message = (
            f"Empty or impossible cells leave {listing(index[~known], 4)} infinite or undefined, "
            "so NaN is given. Use a formula with fewer terms, or merge sparse levels."
        ) + measurement_hint(table.variables)
    elif table.nearly_empty:
        infinite = np.mean(~np.isfinite(estimand.values(view.take(versions))), 0) > _OFTEN
        if infinite.any():
            message = (
                f"An empty cell makes {listing(index[infinite], 4)} infinite in many imputations. "
                "The standard errors are then so large that a strong effect has a large p-value. "
                "Use odds_ratio() or compare_lr_test, or merge sparse levels."
            )
    terms = [tuple(formula.factors[axis] for axis, _ in column) for column in products]
    joint = table.uncertainty.estimate(estimand)
    findings = (Finding("infinite_estimate", message),) if message else ()
    return FormulaCoefficients(title, index, terms, joint, known, findings)


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Give a model matrix's pseudo-inverse, and whether each coefficient is estimable."""
    inverse = np.linalg.pinv(matrix, _ZERO_SINGULAR)
    return inverse, np.abs(np.einsum("ij,ji->i", inverse, matrix) - 1) < _RECOVERED


def _in_each_version(view: Subset, matrix: Array, shown: list[int], wanted: Array) -> Estimand:
    """Make the estimand that reads the coefficients `shown` from the cells that each table fills.

    An imputation or a replicate may empty a cell, such as a rare combination of predictors, and
    still determine them. One of those `wanted` that it does not determine is NaN.

    Notes
    -----
    The derivative is (X' D X)⁻¹ X', with D = diag(θ). It depends on a table through the sufficient
    statistics alone, so a linearisation does not rest on the smallest cells.
    """

    def function(small: Array) -> Array:
        inverse, estimable = _inverse(matrix[small > 0])
        values = inverse[shown] @ np.log(small[small > 0])
        return np.where(estimable[shown] | ~wanted, values, np.nan)

    def derivative(small: Array) -> Array:
        root = inverse_root((matrix.T * small) @ matrix)[0]
        return np.asarray(root[shown] @ (matrix @ root).T)

    values, slopes = (partial(np.apply_along_axis, each, -1) for each in (function, derivative))
    return Estimand(view, values, slopes)


def term_columns(terms: Sequence[Axes], widths: list[int]) -> list[ContrastProduct]:
    """List the model matrix's columns, each as the (factor, contrast) pairs that it multiplies.

    `widths` has each factor's number of contrasts. As in patsy, the first factor varies fastest.
    """
    return [
        tuple(zip(term, reversed(contrasts), strict=True))
        for term in terms
        for contrasts in itertools.product(*(range(widths[axis]) for axis in reversed(term)))
    ]


def coding(factor: Factor, variable: Variable, used: Array) -> tuple[Array, list[str]]:
    """Give a matrix of levels by contrasts, and the name of each contrast."""
    import patsy

    labels = [str(variable.levels[level]) for level in used]
    matrix = np.zeros((len(variable.levels), len(used) - 1))
    if len(used) == 1:
        return matrix, []
    if factor.coding in ("Helmert", "Diff", "Poly") and len(used) > 2:
        require_order(variable, factor.code)
    reference = [str(variable.levels[_reference(variable, r, used)]) for r in factor.reference]
    arguments = [spacing(variable, used, factor.code)] if factor.coding == "Poly" else reference
    coded = getattr(patsy, factor.coding)(*arguments).code_without_intercept(labels)
    matrix[used] = coded.matrix
    return matrix, [factor.code + suffix for suffix in coded.column_suffixes]


def _reference(variable: Variable, wanted: object, used: Array) -> int:
    """Give the position of the reference level, from its label or its index among those `used`."""
    by_position = isinstance(wanted, int) and variable.find(wanted) is None
    if by_position and isinstance(wanted, int) and -len(used) <= wanted < len(used):
        return int(used[wanted])
    if (position := variable.position(wanted)) not in used:
        raise OptionError(
            f"The reference {wanted!r} of {variable.name!r} never occurs. Pick another."
        )
    return position


# A factor's code, which may have nested brackets, and then any level.
_FACTOR = re.compile(r"((?:[^\[:(]|\((?:[^()]|\([^()]*\))*\))+)(?:\[(.*?)\](?=:|$))?")
# A code that only says how to take one column.
_COLUMN = re.compile(r"""(?:(?:C|I|Q|cr|cc|bs)\()+(?:(\w+)|["'](.*?)["'])\)*(?:,.*)?\)""")


def _column(code: str) -> str:
    found = _COLUMN.fullmatch(code)
    return (found[1] or found[2]) if found else code


def term_of(label: Hashable) -> Term:
    """Give the factors of a coefficient; a multinomial logit's label has its level first."""
    text = str(label[-1] if isinstance(label, tuple) else label)
    return tuple(Factor(_column(match[1]), match[1]) for match in _FACTOR.finditer(text))


def readable(label: Hashable) -> str:
    """Write each factor that has a treatment coding as in "stage=3"."""

    def plain(match: re.Match[str]) -> str:
        code, level = match[1], match[2] or ""
        return f"{_column(code)}={level[2:]}" if level.startswith("T.") else match[0]

    return _FACTOR.sub(plain, str(label))
