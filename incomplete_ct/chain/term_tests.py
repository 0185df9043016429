"""A fitted regression: its coefficients, and the tests of a smaller one inside it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incomplete_ct.chain.analysis import Analysis
from incomplete_ct.chain.distribution import RowDistribution, SampledRows
from incomplete_ct.chain.likelihood import Maximum, Stopping, fit_regression
from incomplete_ct.chain.regressions import Regression
from incomplete_ct.data.formula import Formula
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import JointEstimate, no_design_variance, not_identified
from incomplete_ct.inference.statistic import (
    DEVIANCE,
    Direction,
    HypothesisTest,
    Options,
    Statistic,
)
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.linalg import inverse_root, outer
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import as_group, in_words
from incomplete_ct.measures.coefficients import FormulaCoefficients
from incomplete_ct.measures.family import FamilyOfTests, NamedTests
from incomplete_ct.measures.rao_scott import matched_to_chi_square
from incomplete_ct.measures.wald import adjusted_for_few_clusters
from incomplete_ct.results.fit import independence_test, not_nested, warn_unless_converged

# A predictor lies in a larger model if less than this share of its sum of squares is left over.
_LEFT_OVER = 1e-8


@dataclass(frozen=True, eq=False)
class NestedRegressions:
    """The hypothesis that the regression `null` holds within the `larger` one.

    Under it, `constraints` times the larger regression's parameters is zero.
    """

    distribution: RowDistribution
    larger: Regression
    null: Regression
    constraints: Array
    stopping: Stopping

    @classmethod
    def of(
        cls,
        larger: Analysis,
        smaller: Analysis,
        distribution: RowDistribution,
        stopping: Stopping,
    ) -> NestedRegressions | None:
        """Find the constraints that give the smaller model; None unless it is strictly nested.

        The model matrices are compared, and not the terms, so a line is inside its spline.
        """
        fit, width = distribution.samples[0].rows.fit, larger.regression.matrix.width
        matrices = larger.regression.matrix, smaller.regression.matrix
        gram = np.zeros((width + matrices[1].width,) * 2)
        for values, weights in fit.weighted_rows(fit.informing(0)):
            gram += outer(np.vstack([matrix(values) for matrix in matrices]) * np.sqrt(weights))
        full, null = (
            inverse_root(part)[0] for part in (gram[:width, :width], gram[width:, width:])
        )
        # Both sets of predictors are now orthonormal, so these are the cosines between them.
        directions, cosines, _ = np.linalg.svd(full.T @ gram[:width, width:] @ null)
        if full.shape[1] <= null.shape[1] or cosines.min() ** 2 < 1 - _LEFT_OVER:
            return None
        contrasts = directions[:, len(cosines) :].T @ full.T @ gram[:width, :width]
        if not len(constraints := larger.in_parameters(contrasts)):  # the response has one level
            return None
        return cls(distribution, larger.regression, smaller.regression, constraints, stopping)

    def estimate(self) -> JointEstimate:
        """Estimate the constraints, which must be finite."""
        found = self.distribution.estimate(self.constraints)
        if not found.df:
            raise no_design_variance()
        if found.unknown.any():
            raise InferenceError(
                "Separation makes some of the tested coefficients infinite, so this test is not "
                "defined. Merge the levels that the fit's notes name."
            )
        return found

    def ratio(self, sample: SampledRows) -> float:
        """Give one sample's likelihood ratio statistic, with any penalty or weights of the fit."""
        rows = sample.rows
        if rows.separate is None:
            return likelihood_ratio_of(
                rows.fit.maximum, rows.fit.with_regression(self.null, self.stopping)
            )
        null = fit_regression(self.null, rows.fit.weighted_rows, self.stopping)
        return likelihood_ratio_of(rows.separate, null)


def likelihood_ratio_of(larger: Maximum, null: Maximum) -> float:
    """Give twice the difference of two maxima, and warn if the null's was not reached."""
    warn_unless_converged(null.converged)
    return 2 * (larger.penalised - null.penalised)


def wald(nested: NestedRegressions) -> Statistic:
    """Run the Wald test of the constraints; across imputations, this is D1."""
    return nested.estimate().wald()


def adjusted_wald(nested: NestedRegressions) -> Statistic:
    """Run the adjusted Wald F test, for a survey with few clusters."""
    return adjusted_for_few_clusters(wald(nested))


def lrt(nested: NestedRegressions) -> Statistic:
    """Run the likelihood ratio test on the observed-data likelihood of the chain.

    Notes
    -----
    The statistic is 2 (ℓ − ℓ₀), with the whole chain refitted under the smaller regression. Both
    include the penalty of the chain's priors.

    References
    ----------
    Ibrahim (1990). Incomplete data in generalized linear models. Journal of the American
    Statistical Association 85.
    """
    return Statistic(
        DEVIANCE, nested.ratio(nested.distribution.samples[0]), len(nested.constraints)
    )


def rao_scott_lrt(nested: NestedRegressions) -> Statistic:
    """Run the likelihood ratio test of a weighted regression, with the Rao-Scott correction.

    Notes
    -----
    The design effects are the eigenvalues of V₀⁻¹ V, where V is the covariance of the constraints
    and V₀ the one that the weighted likelihood implies. `matched_to_chi_square` applies them.

    References
    ----------
    Lumley and Scott (2014). Tests for regression models fitted to survey data. Australian and New
    Zealand Journal of Statistics 56.
    """
    found, (sample,) = nested.estimate(), nested.distribution.samples
    whiten = inverse_root(outer(nested.constraints @ sample.rows.model_root))[0]
    effects = np.maximum(np.linalg.eigvalsh(whiten.T @ found.cov @ whiten), 0)
    textbook = Statistic(DEVIANCE, nested.ratio(sample), len(effects))
    return matched_to_chi_square(textbook, effects, found.df)


class TermTests(NamedTests[Callable[[NestedRegressions], Statistic]]):
    """The tests of a regression's terms that are valid for one kind of fit."""

    def run(
        self, nested: NestedRegressions, words: str, options: Options, direction: Direction | None
    ) -> HypothesisTest:
        """Run the test that the user wants; a one-sided one needs the `direction`."""
        name, test = self.look_up(str(self.default) if options.method is None else options.method)
        return test(nested).conclude(name, words, options, direction)


# Of a regression's coefficients, the quadratic form that stands for Pearson's is Wald's.
_AS_WALD = {"pearson": "wald"}
_WEIGHTED = {"wald": wald, "lrt": rao_scott_lrt}
LIKELIHOOD_TERMS = TermTests({"wald": wald, "lrt": lrt}, "lrt", _AS_WALD)
WEIGHTED_TERMS = TermTests(_WEIGHTED, "lrt", _AS_WALD)
SURVEY_TERMS = TermTests({**_WEIGHTED, "adjusted_wald": adjusted_wald}, "lrt", _AS_WALD)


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
        found = self.distribution.estimate(self.analysis.to_coefficients)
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
        null = self.analysis.without(names)
        nested = NestedRegressions.of(self.analysis, null, self.distribution, self.stopping)
        if nested is None:
            raise not_identified()
        rest = [name for name in self._predictors if name not in names]
        words = f"{self.analysis.formula.names[0]} and {as_group(names)} are independent"
        within = f" given {in_words(rest)}" if rest else ""
        return self._run(nested, words + within, options)

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        larger = self.analysis
        same_kind = smaller.ordinal == larger.formula.ordinal or len(larger.encoding.used[0]) == 2
        same_response = smaller.has_response and smaller.names[0] == larger.formula.names[0]
        null = larger.restated(smaller) if same_response and same_kind else None
        nested = (
            NestedRegressions.of(larger, null, self.distribution, self.stopping) if null else None
        )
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
