"""Formulas: patsy parses them, and nothing in them is evaluated."""

from __future__ import annotations

import ast
import keyword
import math
import tokenize
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from incomplete_ct import _limits
from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Axes
from incomplete_ct.core.model import maximal
from incomplete_ct.data.misreading import column_hint
from incomplete_ct.exceptions import FormulaError, LimitError

CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")


@dataclass(frozen=True)
class Factor:
    """A column, or its indicator of being missing, as a formula writes it."""

    name: Hashable
    code: str
    indicator: bool = False
    coding: str = "Treatment"
    reference: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Formula:
    """A hierarchical model. Terms number the factors: the variables, then any indicators."""

    text: str
    factors: tuple[Factor, ...]
    generators: tuple[Axes, ...]
    has_response: bool = False

    @classmethod
    def saturated(cls, names: Sequence[Hashable]) -> Formula:
        """Make the formula of the full table."""
        factors = tuple(Factor(name, _quoted(name)) for name in names)
        return cls(" * ".join(f.code for f in factors), factors, (tuple(range(len(names))),))

    @property
    def names(self) -> list[Hashable]:
        """The variables."""
        return [factor.name for factor in self.factors if not factor.indicator]

    @property
    def indicators(self) -> list[int]:
        """The variables whose missingness is modelled."""
        return [self.names.index(factor.name) for factor in self.factors if factor.indicator]


def _quoted(name: Hashable) -> str:
    plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return str(name) if plain else f"Q({name!r})"


def parse_formula(text: Any, columns: Sequence[Hashable]) -> Formula:
    """Resolve a formula against the columns of the data."""
    left, right = _resolve(_describe(text), columns)
    if [] not in right:
        raise FormulaError(f"In {text!r}, remove the '0' or '- 1': every model has an intercept.")
    factors: dict[tuple[Hashable, bool], Factor] = {}
    for factor in dict.fromkeys(factor for term in left + right for factor in term):
        known = factors.setdefault((factor.name, factor.indicator), factor)
        if (known.coding, known.reference) != (factor.coding, factor.reference):
            raise FormulaError(
                f"{text!r} codes {factor.name!r} in two ways, {known.code} and {factor.code}. "
                "Write it the same way each time."
            )
    for name, _ in list(factors):
        factors.setdefault((name, False), Factor(name, _quoted(name)))
    if not factors:
        raise FormulaError(f"{text!r} names no variable. Write a model such as 'A * B'.")
    order = {key: axis for axis, key in enumerate(sorted(factors, key=lambda key: key[1]))}
    terms = [tuple(order[f.name, f.indicator] for f in term) for term in right]
    if left:
        if any(indicator for _, indicator in order):
            raise FormulaError(
                f"{text!r} has both a response and missing(). Write a selection model in "
                "log-linear form, such as 'Y*X + missing(Y)*Y'."
            )
        if len(left) != 1 or len(left[0]) != 1 or any(0 in term for term in terms):
            raise FormulaError(f"In {text!r}, put one response left of '~', and not on the right.")
        terms = [(0, *term) for term in terms] + [tuple(range(1, len(order)))]
    generators = maximal([*terms, *((axis,) for axis in order.values())])
    return Formula(text.strip(), tuple(factors[key] for key in order), generators, bool(left))


def _resolve(description: Any, columns: Sequence[Hashable]) -> list[list[list[Factor]]]:
    sides = (description.lhs_termlist, description.rhs_termlist)
    codes = dict.fromkeys(f.code for terms in sides for term in terms for f in term.factors)
    resolved = {code: _factor(code, columns) for code in codes}
    return [[[resolved[f.code] for f in term.factors] for term in terms] for terms in sides]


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
        raise FormulaError(
            f"The formula cannot be read: {error}\n{_from_r(text)}".strip()
        ) from None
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
    """Bound the number of terms from the parse tree, before patsy expands it."""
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


def _factor(code: str, columns: Sequence[Hashable]) -> Factor:
    try:
        node = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        raise _not_a_name(code) from None
    match node:
        case ast.Call(ast.Name("missing"), [inner], []):
            return Factor(_column(inner, code, columns), code, indicator=True)
        case ast.Call(ast.Name("C"), [inner], []):
            return Factor(_column(inner, code, columns), code)
        case ast.Call(ast.Name("C"), [inner, coding], []) | ast.Call(
            ast.Name("C"), [inner], [ast.keyword("contrast", coding)]
        ):
            return Factor(_column(inner, code, columns), code, False, *_coding(coding, code))
        case ast.Call(ast.Name("C"), _, keywords) if any(k.arg == "levels" for k in keywords):
            raise FormulaError(
                f"Take levels= out of {code}, and pass from_formula levels={{column: [...]}}."
            )
    return Factor(_column(node, code, columns), code)


def _coding(node: ast.expr, code: str) -> tuple[str, tuple[Any, ...]]:
    match node:
        case ast.Name(name) | ast.Call(ast.Name(name), [], []) if name in CODINGS:
            return name, ()
        case ast.Call(ast.Name(name), [level], []) | ast.Call(
            ast.Name(name), [], [ast.keyword("reference" | "omit", level)]
        ) if name in CODINGS[:2]:
            try:
                return name, (ast.literal_eval(level),)
            except (ValueError, TypeError):
                pass
    raise FormulaError(
        f"The coding in {code} is not known. Use one of {listing(CODINGS)}, as in "
        "C(x, Treatment('low')); levels= sets the order of levels."
    )


def _column(node: ast.expr, code: str, columns: Sequence[Hashable]) -> Hashable:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
            wanted: Any = name
        case _:
            raise _not_a_name(code)
    if wanted in columns:
        return columns[columns.index(wanted)]
    # Python normalises identifiers, and a column may be named by a number.
    for column in columns:
        if len({unicodedata.normalize("NFKC", str(text)) for text in (column, wanted)}) == 1:
            return column
    raise FormulaError(
        f"The formula names {wanted!r}, which is not a column. {column_hint(wanted, columns)}"
    )


def _from_r(text: str) -> str:
    """Translate what only R's formulas mean."""
    if "^" in text:
        return "Write R's ^ as **, as in '(A + B + C)**2'."
    return "R's '.' is not understood. Name each variable." if text == "." else ""


def _not_a_name(code: str) -> FormulaError:
    if hint := _from_r(code):
        return FormulaError(f"{code!r} is not a column name. {hint}")
    return FormulaError(
        f"{code!r} is not a column name, and formulas run no code. Write an odd name as "
        f"Q({code!r}), and compute a new column before the fit. Only Q(), C() and missing() are "
        "understood."
    )
