"""Wald tests of coefficients and whole terms, by the names that are printed."""

import itertools
import re
from dataclasses import replace

import numpy as np

from incomplete_ct._checks import listing, suggestion
from incomplete_ct.core.arrays import Array
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.hypotheses.statistic import Direction, HypothesisTest, Options
from incomplete_ct.inference.measures.coefficients import FormulaCoefficients
from incomplete_ct.inference.variance.estimates import no_design_variance

# Past this many factors, a term's name is known in the formula's order only.
_MOST_PERMUTED = 4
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
    matrix, constants = _parse(text, names, len(coefficients.index), of_ratios)
    is_equation = "=" in re.sub(r"\(.*?\)|\[.*?\]", "", text) and text not in names
    null = "one" if of_ratios else "zero"
    subject = f"the {'ratios' if of_ratios else 'coefficients'} of {text}"
    words = text if is_equation else f"{subject} are {null}"
    tested = {frozenset(t) for t in itertools.compress(coefficients.terms, np.any(matrix, 0)) if t}
    untested = {frozenset(term) for term in coefficients.terms if term} - tested
    if any(own < term for own in tested for term in untested):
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
    errors = np.sqrt(np.where(coefficients.known, np.diagonal(coefficients.estimate.cov), 1))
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
    return found.wald().conclude("wald", words, options, direction)


def _names(coefficients: FormulaCoefficients) -> dict[str, list[int]]:
    """Give the coefficients that each name stands for.

    A multinomial logit's are also named with their level, as in "high:sex[T.m]".
    """
    names: dict[str, list[int]] = {}
    for position, label in enumerate(coefficients.index):
        term, parts = coefficients.terms[position], label if isinstance(label, tuple) else [label]
        own = {*map(str, parts[1:]), ":".join(map(str, parts))}
        if term:
            for order in itertools.permutations(term) if len(term) <= _MOST_PERMUTED else [term]:
                own |= {":".join(f.code for f in order), ":".join(str(f.name) for f in order)}
        for name in own:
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


def _parse(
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
