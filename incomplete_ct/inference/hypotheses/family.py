"""A family of tests: a mapping from ``method=`` to a function, and the rule for its default."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

from incomplete_ct._checks import listing
from incomplete_ct.exceptions import InferenceError, LimitError, OptionError
from incomplete_ct.inference.hypotheses.nested import NestedHypothesis
from incomplete_ct.inference.hypotheses.rao_scott import RaoScott
from incomplete_ct.inference.hypotheses.statistic import (
    HypothesisTest,
    Options,
    Resampled,
    Statistic,
)
from incomplete_ct.inference.hypotheses.wald import adjusted_wald, wald
from incomplete_ct.inference.small_samples.default_tests import wald_with_warning
from incomplete_ct.inference.small_samples.resampling import (
    is_prompt,
    resampling_work,
    with_fewer_resamples,
)
from incomplete_ct.inference.small_samples.sparseness import warn_if_discrete
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.variance.estimates import not_identified

Test = Callable[[Any, NestedHypothesis, Options], Statistic]

Function = TypeVar("Function")


@dataclass(frozen=True)
class NamedTests(Generic[Function]):
    """A mapping from the names that ``method=`` takes to the functions that run the tests.

    Attributes
    ----------
    default : str or callable
        The name of the default test, or the rule that picks it for a table and a hypothesis.
    aliases : dict
        The tests that ``"wald"``, ``"lrt"`` and ``"pearson"`` stand for, where the names differ.
    """

    tests: Mapping[str, Function]
    default: str | Callable[[Any, NestedHypothesis], str]
    aliases: Mapping[str, str] = field(default_factory=dict)

    @property
    def offered(self) -> list[str]:
        """The names that ``method=`` takes."""
        return [*self.aliases, *self.tests]

    def look_up(self, method: str) -> tuple[str, Function]:
        """Give a test's own name and its function, or refuse one that is not valid for the fit."""
        if method not in self.offered:
            raise OptionError(
                f"method={method!r} is not a test of this fit. Use one of "
                f"{listing(self.offered, 20)}."
            )
        name = self.aliases.get(method, method)
        return name, self.tests[name]


class FamilyOfTests(NamedTests[Test]):
    """The tests of a hypothesis about a table that are valid for one kind of fit."""

    def run(self, table: Table, hypothesis: NestedHypothesis, options: Options) -> HypothesisTest:
        """Test a hypothesis by the method that the user wants."""
        table, hypothesis = table.informing(hypothesis)
        hypothesis, direction = (
            hypothesis.oriented(table) if options.one_sided else (hypothesis, None)
        )
        method = self._choose(table, hypothesis, options)
        name, test = self.look_up(method)
        if test not in (wald, adjusted_wald):  # these need no fit of the null inside the model
            if options.scale == "log":
                raise OptionError("scale='log' is for Wald tests. Pass method='wald' with it.")
            if not hypothesis.is_submodel and method != "pearson":
                raise InferenceError(
                    f"method={method!r} cannot test a margin inside an unsaturated model. Use "
                    "method='wald', or put all the other variables in given=, or fit the full "
                    "table."
                )
            if not hypothesis.is_submodel:
                name, test = method, RaoScott(pearson=True)
        if options.prompt and not is_prompt(name, table, hypothesis):
            raise LimitError("The test takes too long to be run unasked.")
        options = with_fewer_resamples(
            options, name, partial(resampling_work, name, table, hypothesis)
        )
        statistic = test(table, hypothesis, options)
        if statistic.df <= 0:
            raise not_identified()
        found = statistic.conclude(name, hypothesis.words, options, direction)
        if options.method is None and isinstance(statistic, Resampled):
            warn_if_discrete(table, hypothesis, found)
        return found

    def _choose(self, table: Table, hypothesis: NestedHypothesis, options: Options) -> str:
        if options.method is not None:
            return options.method
        if options.scale == "log":
            return "wald"
        if not hypothesis.is_submodel:
            return wald_with_warning(table, hypothesis)
        return self.default if isinstance(self.default, str) else self.default(table, hypothesis)
