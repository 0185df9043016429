"""Formulas: patsy parses them, and nothing in them is evaluated."""

from __future__ import annotations

import ast
import itertools
import keyword
import math
import re
import tokenize
import unicodedata
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

from incomplete_ct.data.misreading import column_hint
from incomplete_ct.exceptions import FormulaError, LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Axes, subsets
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.loglinear import maximal

CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_SPLINE_DF = range(2, 31)


@dataclass(frozen=True)
class Factor:
    """A column, or its indicator of being missing, as a formula writes it.

    Attributes
    ----------
    code : str
        The factor's text in the formula.
    kind : str
        How it is used. A ``"bare"`` name is a category, unless the data hold a measurement.
    coding, reference
        A category's contrasts, and a tuple that holds any reference level.
    df : int
        A spline's degrees of freedom.
    """

    name: Hashable
    code: str
    kind: Literal["bare", "category", "ordered", "indicator", "slope", "spline"] = "bare"
    coding: str = "Treatment"
    reference: tuple[Any, ...] = ()
    df: int = 1

    @classmethod
    def plain(cls, name: Hashable) -> Factor:
        """Make the factor of a column's bare name, quoted with Q() if it needs to be."""
        simple = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        return cls(name, str(name) if simple else f"Q({name!r})")

    @property
    def indicator(self) -> bool:
        """Whether the factor is a missingness indicator, ``missing(x)``."""
        return self.kind == "indicator"

    @property
    def numeric(self) -> bool:
        """Whether the column is used as a number."""
        return self.kind in ("slope", "spline")


def read_factor(code: str, columns: Sequence[Hashable]) -> Factor:
    """Parse a factor's text, such as ``C(x, Sum)``, and find its column among `columns`."""
    try:
        node = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        raise _not_a_name(code, columns) from None
    match node:
        case ast.Call(ast.Name("missing"), [inner], []):
            return Factor(_column(inner, code, columns), code, "indicator")
        case ast.Call(ast.Name("ordered"), [inner], []):
            return Factor(_column(inner, code, columns), code, "ordered")
        case ast.Call(ast.Name("I"), [inner], []):
            return Factor(_column(inner, code, columns), code, "slope")
        case ast.Call(ast.Name("cr"), [inner, *others], keywords):
            df = _spline_df(others, keywords, code)
            return Factor(_column(inner, code, columns), code, "spline", df=df)
        case ast.Call(ast.Name("C"), [inner], []):
            return Factor(_column(inner, code, columns), code, "category")
        case ast.Call(ast.Name("C"), [inner, coding], []) | ast.Call(
            ast.Name("C"), [inner], [ast.keyword("contrast", coding)]
        ):
            return Factor(_column(inner, code, columns), code, "category", *_coding(coding, code))
        case ast.Call(ast.Name("C"), _, keywords) if any(k.arg == "levels" for k in keywords):
            raise FormulaError(
                f"Take levels= out of {code}, and pass from_formula levels={{column: [...]}}."
            )
    return Factor(_column(node, code, columns), code)


def _spline_df(arguments: list[ast.expr], keywords: list[ast.keyword], code: str) -> int:
    given = [ast.unparse(node).removeprefix("df=") for node in [*arguments, *keywords]]
    given = [text for text in given if text != "constraints='center'"]  # as it always is here
    if len(given) != 1 or given[0] not in map(str, _SPLINE_DF):
        raise FormulaError(
            f"{code} cannot be read. Write a spline as cr(age, df=4), with df from "
            f"{_SPLINE_DF[0]} to {_SPLINE_DF[-1]}, and a straight line as I(age)."
        )
    return int(given[0])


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
        case _ if (inner := ast.unparse(node)) != code and inner in columns:
            raise FormulaError(f"Write {code} as {code.replace(inner, f'Q({inner!r})', 1)}.")
        case _:
            raise _not_a_name(code, columns)
    if wanted in columns:
        return columns[columns.index(wanted)]
    # Python normalises identifiers, and a column may be named by a number.
    for column in columns:
        if len({unicodedata.normalize("NFKC", str(text)) for text in (column, wanted)}) == 1:
            return column
    raise FormulaError(
        f"The formula names {wanted!r}, which is not a column. {column_hint(wanted, columns)}"
    )


def from_r(text: str) -> str:
    """Give a hint for syntax that only R's formulas have, or an empty string."""
    if "^" in text:
        return "Write R's ^ as **, as in '(A + B + C)**2'."
    return "R's '.' is not understood. Name each variable." if text == "." else ""


def _not_a_name(code: str, columns: Sequence[Hashable]) -> FormulaError:
    if hint := from_r(code):
        return FormulaError(f"{code!r} is not a column name. {hint}")
    # patsy has changed the spaces around any number or symbol in the name.
    spellings = {str(name).replace(" ", ""): name for name in columns}
    meant = spellings.get(code.replace(" ", ""), code)
    example = 'I(Q("body mass"))' if re.match(r"(I|cr|C|ordered)\(", code) else f"Q({meant!r})"
    return FormulaError(
        f"{code!r} is not a column name, and formulas run no code. Write an odd name as "
        f"{example}, and compute a new column before the fit. Only Q(), C(), I(), cr(), "
        "ordered() and missing() are understood, each around one name. ict.logit and its kin take "
        "all that statsmodels does."
    )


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
    vanished, restored : tuple
        The text of each power that patsy drops; and the terms that were subtracted in vain.
    """

    text: str
    factors: tuple[Factor, ...]
    generators: tuple[Axes, ...]
    has_response: bool = False
    terms: tuple[Term, ...] = ()
    vanished: tuple[str, ...] = ()
    restored: tuple[Term, ...] = ()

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
    def is_full_table(self) -> bool:
        """Whether it is the table of all the variables, and singles out no response."""
        return len(self.generators) == 1 and not self.has_response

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
        found = _assemble(self.text, [self.factors[:1]], terms)
        return replace(found, vanished=self.vanished, restored=self.restored)


def parse_formula(text: Any, columns: Sequence[Hashable]) -> Formula:
    """Resolve a formula against the columns of the data."""
    description, tree = _describe(text)
    left, right = _resolve(description, columns)
    if () not in right:
        raise FormulaError(f"In {text!r}, remove the '0' or '- 1': every model has an intercept.")
    _check_roles(text, left, right)
    subtracted = [term for each in _subtracted(tree) for term in _resolve(each, columns)[1] if term]
    kept = [set(term) for term in right]
    restored = (t for t in subtracted if set(t) not in kept and any(set(t) < each for each in kept))
    found = _assemble(text.strip(), left, right)
    return replace(found, vanished=tuple(_vanishing(tree)), restored=tuple(restored))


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
            f"The response of {text!r} must be categorical. For a number, use ict.ols or ict.glm."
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


def _describe(text: Any) -> tuple[Any, Any]:
    """Give patsy's terms, and its parse tree; that is private, so patsy has an upper bound."""
    from patsy import ModelDesc, PatsyError
    from patsy.parse_formula import parse_formula as parse

    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be a string such as 'A * B', not a {type(text).__name__}. "
            "from_formula takes the formula first and the data second."
        )
    try:
        tree = parse(text)
        if _most_terms(tree)[0] > limits.TERMS:
            raise _too_many_terms()
        return ModelDesc.from_formula(tree), tree
    except PatsyError as error:
        raise FormulaError(f"The formula cannot be read: {error}\n{from_r(text)}".strip()) from None
    except (SyntaxError, AssertionError, RecursionError, tokenize.TokenError, UnicodeError):
        # Python's tokenizer, which patsy uses, fails in its own ways on stray characters.
        raise FormulaError(
            f"The formula {text!r} cannot be read. Check its brackets and quotes, and write odd "
            'names as Q("name").'
        ) from None


@lru_cache(maxsize=32)  # patsy's parser is slow
def vanishing_powers(text: str) -> tuple[str, ...]:
    """List where a formula crosses a factor with itself, which patsy takes as it alone."""
    return tuple(_vanishing(_describe(text)[1]))


def _nodes(tree: Any) -> Iterator[Any]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(node.args)


def _vanishing(tree: Any) -> list[str]:
    found = []
    for node in _nodes(tree):
        if node.type in ("**", "*", ":") and not any(each.args for each in node.args):
            first, second = (each.token.extra for each in node.args)
            if second != "1" if node.type == "**" else first == second:
                found.append(f"{first}{node.type}{second}")
    return found


def _subtracted(tree: Any) -> list[Any]:
    """Describe what stands right of each minus sign."""
    from patsy import ModelDesc

    subtractions = (node for node in _nodes(tree) if node.type == "-")
    return [
        ModelDesc.from_formula(type(tree)("~", None, node.args[-1:], node.origin))
        for node in subtractions
    ]


def _too_many_terms() -> LimitError:
    return LimitError(
        f"The formula expands to more than {limits.TERMS:,} terms. For the saturated model call "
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
    if written > 64 * limits.TERMS:  # patsy writes every product out before it drops repeats
        raise _too_many_terms()
    return min(count, 2 ** len(factors) - 1), factors
