"""Formulas: patsy parses them, and nothing in them is evaluated."""

from __future__ import annotations

import itertools
import math
import tokenize
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from incomplete_ct import _limits
from incomplete_ct.core.arrays import Axes, subsets
from incomplete_ct.core.models.loglinear import maximal
from incomplete_ct.data.factor import Factor, from_r, read_factor
from incomplete_ct.exceptions import FormulaError, LimitError

Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula: a hierarchical log-linear model, or a regression.

    Attributes
    ----------
    factors : tuple
        The categorical variables, any response first, and then the indicators of missingness.
    generators : tuple
        The generating class of their log-linear model, as positions in `factors`.
    terms : tuple
        Under a response, the terms right of ``~`` as they were written, numeric ones included.
    """

    text: str
    factors: tuple[Factor, ...]
    generators: tuple[Axes, ...]
    has_response: bool = False
    terms: tuple[Term, ...] = ()

    @classmethod
    def saturated(cls, names: Sequence[Hashable]) -> Formula:
        """Make the formula of the full table."""
        factors = tuple(map(Factor.plain, names))
        return cls(" * ".join(f.code for f in factors), factors, (tuple(range(len(names))),))

    @classmethod
    def saturated_logit(cls, names: Sequence[Hashable]) -> Formula:
        """Make the formula of the first variable's logit, with all interactions of the others."""
        response, *predictors = map(Factor.plain, names)
        text = f"{response.code} ~ {' * '.join(factor.code for factor in predictors)}"
        return _assemble(text, [(response,)], list(subsets(predictors)))

    @property
    def names(self) -> list[Hashable]:
        """The categorical variables."""
        return [factor.name for factor in self.factors if not factor.indicator]

    @property
    def indicators(self) -> list[int]:
        """The positions in `names` of the variables whose missingness is modelled."""
        return [self.names.index(factor.name) for factor in self.factors if factor.indicator]

    @property
    def slopes(self) -> list[Hashable]:
        """The numeric predictors that have no spline."""
        curved = {f.name for term in self.terms for f in term if f.kind == "spline"}
        return [name for name in self.measurements if name not in curved]

    @property
    def measurements(self) -> list[Hashable]:
        """The numeric predictors."""
        return list(dict.fromkeys(f.name for term in self.terms for f in term if f.numeric))

    @property
    def columns(self) -> list[Hashable]:
        """The variables, and then the numeric predictors."""
        return [*self.names, *self.measurements]

    @property
    def bare_names(self) -> list[Hashable]:
        """The columns of a regression that appear only by name, never in C(), I() or the like."""
        written = [*self.factors[:1], *itertools.chain(*self.terms)] if self.has_response else []
        declared = {factor.name for factor in written if factor.kind != "bare"}
        return list(dict.fromkeys(f.name for f in written if f.name not in declared))

    @property
    def ordinal(self) -> bool:
        """Whether the response has proportional odds."""
        return self.factors[0].kind == "ordered"

    @property
    def regression_only(self) -> str | None:
        """The text of a numeric or ordered() factor, which no log-linear model has; or None."""
        factors = [self.factors[0], *itertools.chain(*self.terms)]
        return next((f.code for f in factors if f.numeric or f.kind == "ordered"), None)

    @property
    def beyond_lines(self) -> list[str]:
        """The text of each term that is a spline, or an interaction with a numeric predictor."""
        return [
            ":".join(factor.code for factor in term)
            for term in self.terms
            if any(f.kind == "spline" or (f.numeric and len(term) > 1) for f in term)
        ]

    def with_slopes(self, names: Collection[Hashable]) -> Formula:
        """Treat the bare predictors `names` as numeric, with one slope each."""
        if not names:
            return self
        slopes = {
            f: replace(f, kind="slope") for term in self.terms for f in term if f.name in names
        }
        terms = [tuple(slopes.get(f, f) for f in term) for term in self.terms]
        return _assemble(self.text, [self.factors[:1]], terms)


def parse_formula(text: Any, columns: Sequence[Hashable]) -> Formula:
    """Resolve a formula against the columns of the data."""
    left, right = _resolve(_describe(text), columns)
    if () not in right:
        raise FormulaError(f"In {text!r}, remove the '0' or '- 1': every model has an intercept.")
    _check_roles(text, left, right)
    return _assemble(text.strip(), left, right)


def _check_roles(text: str, left: list[Term], right: list[Term]) -> None:
    predictors = list(dict.fromkeys(itertools.chain(*right)))
    numeric = [factor for factor in predictors if factor.numeric]
    if any(factor.kind == "ordered" for factor in predictors):
        raise FormulaError(
            f"In {text!r}, ordered() is for the response, as in 'ordered(Y) ~ X'. An ordered "
            "predictor takes its bare name, or C(x, Poly)."
        )
    if not left:
        if numeric:
            raise FormulaError(
                f"{numeric[0].code} is a numeric predictor, and {text!r} has no response. Write "
                f"'Y ~ ...', or pass auxiliary=[{numeric[0].name!r}] to MLEEM or "
                "MultipleImputation."
            )
        return
    if any(factor.indicator for factor in itertools.chain(*left, predictors)):
        raise FormulaError(
            f"{text!r} has both a response and missing(). Write a selection model in "
            "log-linear form, such as 'Y*X + missing(Y)*Y'."
        )
    if len(left) != 1 or len(left[0]) != 1 or left[0][0].name in [f.name for f in predictors]:
        raise FormulaError(f"In {text!r}, put one response left of '~', and not on the right.")
    if left[0][0].numeric:
        raise FormulaError(
            f"The response of {text!r} must be categorical. Group it with pd.cut; or impute with "
            "MultipleImputation, and pool a linear regression."
        )
    for number, other in itertools.product(numeric, predictors):
        if other.name == number.name and not other.numeric:
            raise FormulaError(
                f"{text!r} uses {number.name!r} as a number in {number.code}, and as a category in "
                f"{other.code}. Write {number.code} each time."
            )
    for term in right:
        if len({factor.name for factor in term if factor.numeric}) < sum(f.numeric for f in term):
            raise FormulaError(
                f"{text!r} multiplies a number by itself. Use cr(x, df=4) for a curve."
            )


def _assemble(text: str, left: list[Term], right: list[Term]) -> Formula:
    factors: dict[tuple[Hashable, bool], Factor] = {}
    for factor in dict.fromkeys(f for term in left + right for f in term if not f.numeric):
        known = factors.setdefault((factor.name, factor.indicator), factor)
        if (known.coding, known.reference) != (factor.coding, factor.reference):
            raise FormulaError(
                f"{text!r} codes {factor.name!r} in two ways, {known.code} and {factor.code}. "
                "Write it the same way each time."
            )
    for name, _ in list(factors):
        factors.setdefault((name, False), Factor.plain(name))
    if not factors:
        raise FormulaError(f"{text!r} names no variable. Write a model such as 'A * B'.")
    order = {key: axis for axis, key in enumerate(sorted(factors, key=lambda key: key[1]))}
    terms = [tuple(order[f.name, f.indicator] for f in term if not f.numeric) for term in right]
    if left:
        terms = [(0, *term) for term in terms] + [tuple(range(1, len(order)))]
    generators = maximal([*terms, *((axis,) for axis in order.values())])
    listed = tuple(factors[key] for key in order)
    return Formula(text, listed, generators, bool(left), tuple(right) if left else ())


def _resolve(description: Any, columns: Sequence[Hashable]) -> list[list[Term]]:
    sides = (description.lhs_termlist, description.rhs_termlist)
    codes = dict.fromkeys(f.code for terms in sides for term in terms for f in term.factors)
    resolved = {code: read_factor(code, columns) for code in codes}
    return [[tuple(resolved[f.code] for f in term.factors) for term in terms] for terms in sides]


def _describe(text: Any) -> Any:
    from patsy import ModelDesc, PatsyError
    from patsy.parse_formula import parse_formula as parse

    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be a string such as 'A * B', not a {type(text).__name__}. "
            "from_formula takes the formula first and the data second."
        )
    try:
        tree = parse(text)
        if _most_terms(tree)[0] > _limits.TERMS:
            raise _too_many_terms()
        return ModelDesc.from_formula(tree)
    except PatsyError as error:
        raise FormulaError(f"The formula cannot be read: {error}\n{from_r(text)}".strip()) from None
    except (SyntaxError, AssertionError, RecursionError, tokenize.TokenError, UnicodeError):
        # Python's tokenizer, which patsy uses, fails in its own ways on stray characters.
        raise FormulaError(
            f"The formula {text!r} cannot be read. Check its brackets and quotes, and write odd "
            'names as Q("name").'
        ) from None


def _too_many_terms() -> LimitError:
    return LimitError(
        f"The formula expands to more than {_limits.TERMS:,} terms. For the saturated model call "
        "the constructor, as in MLEEM(data, variables), which needs no formula."
    )


def _most_terms(node: Any) -> tuple[int, set[str]]:
    """Give a bound on a parse tree's number of terms before expansion, and its factors."""
    if not node.args:
        return (1, {node.token.extra}) if node.type == "PYTHON_EXPR" else (0, set())
    parts = [_most_terms(argument) for argument in node.args]
    first, last = parts[0][0], parts[-1][0]
    factors = set().union(*(found for _, found in parts))
    if node.type == "**" and str(node.args[1].token and node.args[1].token.extra).isdigit():
        power = min(int(node.args[1].token.extra), first, 64)
        count = sum(math.comb(first, order) for order in range(1, power + 1))
        written = first * (power - 1) * min(count, 2 ** len(factors)) // 2
    elif node.type in ("*", ":"):
        count = written = first * last + (first + last if node.type == "*" else 0)
    else:
        count = written = sum(size for size, _ in parts)
    if written > 64 * _limits.TERMS:  # patsy writes every product out before it drops repeats
        raise _too_many_terms()
    return min(count, 2 ** len(factors) - 1), factors
