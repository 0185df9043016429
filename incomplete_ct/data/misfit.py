"""Signs that a formula does not say what its writer meant."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Hashable, Iterable

import numpy as np

from incomplete_ct.data.formula import Formula, Term, vanishing_powers
from incomplete_ct.data.patterns import Records
from incomplete_ct.kernel.arrays import Array, subsets
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing

# So many sets, this share of which have the same number of cases, were matched by design.
_MATCHED_SETS, _ALIKE = 20, 0.9
# Larger sets are rather the years of a panel.
_LARGEST_SET = 20


def term_findings(formula: Formula) -> list[Finding]:
    """Report the terms that an estimator's model lacks, or has, against what the formula says."""
    found = power_findings(formula.vanished, "For a curve, write cr(x, df=4); ict.logit takes")
    if restored := list(dict.fromkeys(map(_written, _restored(formula)))):
        message = (
            f"The model has {listing(restored)}, which {formula.text!r} leaves out: an interaction "
            "brings all its lower terms. Write them in; or for just the terms that are written, "
            "use ict.logit or its kin."
        )
        found.append(Finding("term_changed", message))
    return found


def _written(term: Term) -> str:
    return ":".join(factor.code for factor in term)


def _restored(formula: Formula) -> list[Term]:
    """List the terms that were subtracted, or that patsy's model would not span, and are there."""

    def numbers(term: Term) -> set[Hashable]:
        return {factor.name for factor in term if factor.numeric}

    def is_spanned(lower: Term) -> bool:
        names = {factor.name for factor in lower}
        alike = (term for term in formula.terms if numbers(term) == numbers(lower))
        return any(names <= {factor.name for factor in term} for term in alike)

    lower = (each for term in formula.terms if numbers(term) for each in subsets(term))
    return [*formula.restored, *itertools.filterfalse(is_spanned, map(tuple, lower))]


def power_findings(powers: Iterable[str], advice: str) -> list[Finding]:
    """Report `powers` that a formula does not compute; the `advice` leads up to the right way."""
    if not (powers := list(powers)):
        return []
    message = (
        f"In a formula, {listing(powers)} is no power, so the model lacks that square or cube. "
        f"{advice} I(x**2)."
    )
    return [Finding("term_changed", message)]


def patsy_findings(text: str, factors: Iterable[str]) -> list[Finding]:
    """Report the powers that patsy drops, and those in R's notation among the `factors`."""
    nodes = (node for code in factors for node in ast.walk(ast.parse(code, mode="eval")))
    exclusive_ors = [
        ast.unparse(node)
        for node in nodes
        if isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and isinstance(node.right, ast.Constant)
        and node.right.value in (2, 3, 4)
    ]
    return power_findings([*vanishing_powers(text), *exclusive_ors], "Write it as")


def slope_findings(
    records: Records, response: Hashable, slopes: Iterable[Hashable]
) -> list[Finding]:
    """Report those of some `slopes` whose column numbers the matched sets of a binary response."""
    (position,) = records.positions([response])
    is_category = position < len(records.variables)
    if is_category and len(records.variables[position].levels) != 2:
        return []
    y = records.codes[:, position] if is_category else records.as_numbers(position)
    rows = records.exact[:, position]
    if y is None or not np.isin(y[rows], (0, 1)).all():
        return []
    found = []
    for name in slopes:
        values = records.as_numbers(records.positions([name])[0])
        if values is not None and _are_matched_sets(values[rows], y[rows], records.counts[rows]):
            message = (
                f"Each value of {name!r} has the same number of units at one level of "
                f"{response!r}, so it looks like the number of a matched set. A slope for it does "
                "not allow for the matching. Fit MLEEM to the response, the exposure and this "
                f"column, and use test_cmh(..., given={name!r}), and common_odds_ratio() if the "
                "exposure has two levels."
            )
            found.append(Finding("matched_sets", message))
    return found


def _are_matched_sets(values: Array, y: Array, counts: Array) -> bool:
    if (values[(known := ~np.isnan(values))] % 1).any():
        return False
    distinct, sets = np.unique(values[known], return_inverse=True)
    if len(distinct) < _MATCHED_SETS:
        return False
    sizes = np.array([np.bincount(sets, (counts * (y == level))[known]) for level in (0, 1)])
    if np.median(sizes.sum(0)) > _LARGEST_SET:
        return False
    mixed = sizes[:, sizes.all(0)]
    commonest = max(np.unique(each, return_counts=True)[1].max(initial=0) for each in mixed)
    return bool(commonest >= _ALIKE * len(distinct))
