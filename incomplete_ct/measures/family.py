"""Families of tests: what ``method=`` takes after a kind of fit, and the rule for its default."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

from incomplete_ct.exceptions import InferenceError, LimitError, OptionError
from incomplete_ct.inference.estimates import not_identified
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import HypothesisTest, Options, Resampled, Statistic
from incomplete_ct.inference.table import SPARSE, Table
from incomplete_ct.kernel.wording import listing
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.measures.pearson_bootstrap import pearson_bootstrap
from incomplete_ct.measures.rao_scott import RaoScott
from incomplete_ct.measures.resampling import is_prompt, resampling_work, with_fewer_resamples
from incomplete_ct.measures.sparseness import (
    fewest_expected,
    smallest_expected,
    warn_if_discrete,
    warn_of_cell,
    warn_sparse,
)
from incomplete_ct.measures.wald import adjusted_wald, wald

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


# With incomplete units too, a chi-square reference is the default from this many.
AMPLE = 10
# Tells whether a test can be run.
Check: TypeAlias = "Callable[[PointFit, NestedHypothesis], bool]"


def pearson_with_warning(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott X² in every case, and warn if a cell expects under five units.

    This is the default rule for a table that cannot be resampled.
    """
    smallest = smallest_expected(hypothesis, hypothesis.margin.take(table.theta) * table.nobs)
    if smallest < SPARSE:
        warn_sparse(f"A cell expects only {smallest:.2g} units", "Merge sparse levels")
    return "pearson" if smallest < SPARSE else large_sample_test("pearson", hypothesis)


def wald_with_warning(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose Wald's test, for a margin that the model has no submodel for; warn if it is sparse."""
    if (smallest := fewest_expected(table, hypothesis)) < SPARSE:
        warn_of_cell(smallest, "Fit the full table, or put all the other variables in given=")
    return "wald"


def survey_default(table: Table, hypothesis: NestedHypothesis) -> str:
    """Choose the Rao-Scott test, with its design effects taken at the null fit if units are few.

    Taken at the estimate, as is usual, they turn on the weights of the few units in a small cell.
    The same test allows for their noise, which matters with few clusters to a contrast.
    """
    crowded = 2 * hypothesis.df(hypothesis.null.support * 1.0) > table.cells.df.min()
    smallest = fewest_expected(table, hypothesis)
    if hypothesis.orientation is not None and smallest < SPARSE:
        warn_of_cell(smallest, "Test both sides, whose errors offset each other")
    thin = crowded or smallest < AMPLE
    return "score" if thin else large_sample_test("pearson", hypothesis)


def large_sample_test(method: str, hypothesis: NestedHypothesis) -> str:
    """Give the large-sample test: this `method` for independence, and G² for comparing models."""
    return method if hypothesis.groups else "lrt"


# The tests that need only a covariance of the table, and so suit any estimator.
CORRECTED_G2, CORRECTED_X2 = RaoScott(pearson=False), RaoScott(pearson=True)
CORRECTED: dict[str, Test] = {"wald": wald, "lrt": CORRECTED_G2, "pearson": CORRECTED_X2}
_SURVEY_G2, _SURVEY_X2 = (
    replace(CORRECTED_G2, at_estimate=True),
    replace(CORRECTED_X2, at_estimate=True),
)
DESIGN_BASED: dict[str, Test] = {
    "lrt": _SURVEY_G2,
    "pearson": _SURVEY_X2,
    "score": replace(CORRECTED_X2, order="denoised"),
}
# The test for many sparse cells needs only the observed counts.
OF_OBSERVED: dict[str, Test] = {"pearson_bootstrap": pearson_bootstrap}
_OTHERS: dict[str, Test] = {
    "adjusted_wald": adjusted_wald,
    "first_order": replace(_SURVEY_X2, order="first"),
}
COMPLETED_ROWS = FamilyOfTests(CORRECTED, pearson_with_warning)


def survey_tests_for(*, few_clusters: bool) -> FamilyOfTests:
    """Give the design-based tests; with `few_clusters`, the small-sample one is the default."""
    default = "score" if few_clusters else survey_default
    return FamilyOfTests({"wald": wald, **DESIGN_BASED, **_OTHERS}, default)
