"""A fitted regression: its coefficients, and the tests of a smaller one against it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incomplete_ct._checks import as_group, as_names, in_words
from incomplete_ct._typing import Names
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.solvers.chain_newton import Stopping
from incomplete_ct.data.formula import Formula
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.fitted_model import independence_test, not_nested
from incomplete_ct.inference.hypotheses.family import FamilyOfTests
from incomplete_ct.inference.hypotheses.statistic import Direction, HypothesisTest, Options
from incomplete_ct.inference.measures.coefficients import FormulaCoefficients
from incomplete_ct.inference.regression.analysis import Analysis
from incomplete_ct.inference.regression.distribution import RowDistribution
from incomplete_ct.inference.regression.term_tests import NestedRegressions, TermTests, estimate
from incomplete_ct.inference.variance.estimates import not_identified

# Two combinations of parameters are the same if their cosine is this near to one.
_PARALLEL = 1e-9


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """A formula's regression, fitted to one set of completed rows or to each imputation.

    `tests` are those of a few variables in a table, and `term_tests` those of its terms.
    """

    analysis: Analysis
    distribution: RowDistribution
    tests: FamilyOfTests
    term_tests: TermTests
    stopping: Stopping

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""
        found = estimate(
            self.distribution.samples, self.analysis.to_coefficients, self.distribution.per_chain
        )
        return FormulaCoefficients(*self.analysis.labels, found, ~found.unknown)

    @property
    def _predictors(self) -> list[Any]:
        return self.analysis.formula.columns[1:]

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that the variables `a` are independent of `b`, conditionally on those `given`.

        If one side is the response, and all the other predictors are given, this tests the terms of
        the regression. Any other hypothesis is tested in the table of the completed rows.
        """
        response, predictors = self.analysis.formula.names[0], self._predictors
        if a is None and b is None and given is None and len(self.distribution.variables) == 1:
            return self.overall_test(options)
        first, second, strata = (
            [names]
            if isinstance(names, tuple) and names in [response, *predictors]
            else as_names(names, argument)
            for names, argument in [(a, "a"), (b, "b"), (given, "given")]
        )
        tested = first if second == [response] else second if first == [response] else []
        if tested and Counter(tested + strata) == Counter(predictors):
            return self._without(tested, options)
        return independence_test(self.distribution.tested, self.tests, (a, b, given), options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors."""
        return self._without(self._predictors, options)

    def _without(self, names: Sequence[Any], options: Options) -> HypothesisTest:
        """Test that every term with one of the named predictors can be left out."""
        null, samples = self.analysis.without(names), self.distribution.samples
        nested = NestedRegressions.of(self.analysis, null, samples, self.stopping)
        if nested is None:
            raise not_identified()
        rest = [name for name in self._predictors if name not in names]
        words = f"{self.analysis.formula.names[0]} and {as_group(names)} are independent"
        within = f" given {in_words(rest)}" if rest else ""
        return self._run(nested, words + within, options)

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        larger, samples = self.analysis, self.distribution.samples
        same_kind = smaller.ordinal == larger.formula.ordinal or len(larger.encoding.used[0]) == 2
        same_response = smaller.has_response and smaller.names[0] == larger.formula.names[0]
        null = larger.restated(smaller) if same_response and same_kind else None
        nested = NestedRegressions.of(larger, null, samples, self.stopping) if null else None
        if nested is None:
            raise not_nested(smaller, larger.formula)
        # Unlike Wald's test, the likelihood ratio stands under separation.
        return self._run(nested, words, replace(options, method=options.method or "lrt"))

    def _run(self, nested: NestedRegressions, words: str, options: Options) -> HypothesisTest:
        direction = self._direction(nested.constraints) if options.one_sided else None
        return self.term_tests.run(nested, words, options, direction)

    def _direction(self, constraints: Array) -> Direction | None:
        """Give the sign of the coefficient that some constraints set to zero, if there is one."""
        matrix = self.analysis.to_coefficients
        lengths = np.linalg.norm(matrix, axis=1) * np.linalg.norm(constraints[0])
        cosines = np.abs(matrix @ constraints[0]) / lengths
        if cosines.max() < 1 - _PARALLEL:
            return None
        found, position = self.coefficients(), cosines.argmax()
        sign = float(np.sign(found.estimate.value[position]))
        return Direction(sign, f"the coefficient {found.index[position]}")

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Refuse, since there is no saturated model to test against."""
        raise InferenceError(
            "This regression has no saturated model to be tested against. Add terms that it may "
            "lack, such as cr(x, df=4) or an interaction, and call larger.compare_lr_test(smaller)."
        )
