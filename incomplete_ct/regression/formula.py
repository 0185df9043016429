"""A formula in patsy's whole language: the columns that it reads, and the names that it borrows."""

from __future__ import annotations

import ast
import builtins
import importlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from incomplete_ct.data.source import Source
from incomplete_ct.exceptions import FormulaError, OptionError
from incomplete_ct.kernel.findings import callers_frame


@dataclass(frozen=True, eq=False)
class PatsyFormula:
    """A formula, parsed.

    Attributes
    ----------
    reads : dict
        The data's columns that each factor reads, by the factor's code.
    borrowed : dict
        The caller's functions and values that the factors name.
    has_thresholds : bool
        Whether thresholds take the place of an intercept, which is then implied.
    """

    text: str
    reads: Mapping[str, tuple[Hashable, ...]]
    borrowed: Mapping[str, Any]
    has_thresholds: bool

    @classmethod
    def of(cls, text: Any, source: Source, eval_env: Any, has_thresholds: bool) -> PatsyFormula:
        """Find each name among the data's columns, and otherwise in the caller's namespace."""
        if not isinstance(text, str):
            raise OptionError("The formula comes first, as text such as 'y ~ x'; then the data.")
        described = _described(text)
        spelt = {str(name): name for name in source.columns}
        namespace = _environment(eval_env).with_outer_namespace({"np": np}).namespace
        reads, borrowed = {}, {}
        for factor in _factors([*described.lhs_termlist, *described.rhs_termlist]):
            values, functions, quoted = _names_in(factor.code)
            source.require(name for name in quoted if name not in spelt)
            reads[factor.code] = tuple(spelt[name] for name in [*values, *quoted] if name in spelt)
            for name in [*(name for name in values if name not in spelt), *functions]:
                found = namespace.get(name, _built_in(name))
                # A misspelt column may well be the name of a function or a module.
                if name == factor.code and not np.ndim(found):
                    found = _ABSENT
                if found is _ABSENT and name in functions:
                    raise FormulaError(f"The formula calls {name}(), which is not defined here.")
                source.require([name] if found is _ABSENT else [])
                if name in namespace:
                    borrowed[name] = found
        return cls(text, reads, borrowed, has_thresholds)

    @cached_property
    def described(self) -> Any:
        """The terms, as patsy's ``ModelDesc``."""
        found = _described(self.text)
        implied = [patsy.INTERCEPT] * self.has_thresholds
        terms = list(dict.fromkeys([*implied, *found.rhs_termlist]))
        return patsy.ModelDesc(found.lhs_termlist, terms)

    @property
    def environment(self) -> Any:
        """The namespace that the factors are evaluated in."""
        return patsy.EvalEnvironment([dict(self.borrowed)])

    @property
    def factors(self) -> list[Any]:
        """The distinct factors of both sides."""
        return _factors([*self.described.lhs_termlist, *self.described.rhs_termlist])

    def columns_of(self, terms: Iterable[Any]) -> list[Hashable]:
        """List the columns that some terms read."""
        read = (name for factor in _factors(terms) for name in self.reads[factor.code])
        return list(dict.fromkeys(read))

    @cached_property
    def responses(self) -> list[Hashable]:
        """The columns of the left side."""
        return self.columns_of(self.described.lhs_termlist)

    @cached_property
    def predictors(self) -> list[Hashable]:
        """The columns of the right side."""
        return self.columns_of(self.described.rhs_termlist)

    @cached_property
    def columns(self) -> list[Hashable]:
        """The columns of both sides."""
        return list(dict.fromkeys([*self.responses, *self.predictors]))

    @property
    def response(self) -> str:
        """The left side, as it is written."""
        return " + ".join(term.name() for term in self.described.lhs_termlist)

    def is_bare(self, factor: Any) -> bool:
        """Tell whether a factor is a column as it stands."""
        names = [str(name) for name in self.reads[factor.code]]
        return any(factor.code in (name, f"Q({name!r})", f'Q("{name}")') for name in names)

    def is_only_bare(self, name: Hashable) -> bool:
        """Tell whether nothing is computed from a column."""
        return all(self.is_bare(each) for each in self.factors if name in self.reads[each.code])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's objects and name the modules, since neither can be pickled."""
        modules = {k: v.__name__ for k, v in self.borrowed.items() if isinstance(v, ModuleType)}
        state = {name: value for name, value in vars(self).items() if name != "described"}
        return state | {"borrowed": {**self.borrowed, **modules}, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("modules"):
            state["borrowed"][name] = importlib.import_module(state["borrowed"][name])
        vars(self).update(state)


_ABSENT = object()


def _built_in(name: str) -> Any:
    return getattr(patsy.builtins, name, getattr(builtins, name, _ABSENT))


@lru_cache(maxsize=32)  # patsy's parser is slow
def _described(text: str) -> Any:
    try:
        found = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise FormulaError(f"The formula cannot be read: {error}") from None
    if not found.lhs_termlist or patsy.INTERCEPT in found.lhs_termlist:
        raise FormulaError(f"{text!r} has no response. Write it on the left, as in 'y ~ x + z'.")
    if not found.rhs_termlist:
        raise FormulaError(f"{text!r} has no term to estimate. For a mean alone, write 'y ~ 1'.")
    return found


def _environment(eval_env: Any) -> Any:
    """Read statsmodels' ``eval_env``: an environment, -1 for none, or frames above the caller's."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if not isinstance(eval_env, int) or eval_env < -1:
        raise OptionError("eval_env= takes a patsy.EvalEnvironment, or a depth from -1 up.")
    frame = callers_frame()[0]
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return patsy.EvalEnvironment([frame.f_locals, frame.f_globals] if eval_env >= 0 else [])


def _factors(terms: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def _names_in(code: str) -> tuple[list[str], list[str], list[str]]:
    """List the names that a factor takes as values, those that it calls, and those in ``Q()``."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise FormulaError(
            f"{code!r} is not a Python expression. If it is a column's name, write Q({code!r})."
        ) from None
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    own = {node.arg for node in nodes if isinstance(node, ast.arg)}
    own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    called = {call.func for call in calls}
    values, functions = (
        list(dict.fromkeys(n.id for n in names if n.id not in own and (n in called) == is_call))
        for is_call in (False, True)
    )
    quotes = (call.args for call in calls if ast.unparse(call.func) == "Q")
    quoted = [str(each.value) for args in quotes for each in args if isinstance(each, ast.Constant)]
    return values, functions, quoted
