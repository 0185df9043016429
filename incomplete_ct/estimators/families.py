"""The families of tests that several estimators share. Each estimator adds its own."""

from dataclasses import replace

from incomplete_ct.inference.hypotheses.family import FamilyOfTests, Test
from incomplete_ct.inference.hypotheses.likelihood_ratio import bootstrap_of_ratio, lrt, score
from incomplete_ct.inference.hypotheses.rao_scott import RaoScott
from incomplete_ct.inference.hypotheses.sparse.pearson_bootstrap import pearson_bootstrap
from incomplete_ct.inference.hypotheses.wald import adjusted_wald, wald
from incomplete_ct.inference.regression import term_tests
from incomplete_ct.inference.regression.term_tests import TermTests
from incomplete_ct.inference.small_samples.default_tests import (
    Check,
    SmallSampleRule,
    pearson_across_visits,
    pearson_with_warning,
    survey_default,
)
from incomplete_ct.inference.small_samples.resampling import can_bootstrap, can_bootstrap_pearson

# The tests that need only a covariance of the table, and so suit any estimator.
_G2, _X2 = RaoScott(pearson=False), RaoScott(pearson=True)
CORRECTED: dict[str, Test] = {"wald": wald, "lrt": _G2, "pearson": _X2}
_SURVEY_G2, _SURVEY_X2 = replace(_G2, at_estimate=True), replace(_X2, at_estimate=True)
DESIGN_BASED: dict[str, Test] = {
    "lrt": _SURVEY_G2,
    "pearson": _SURVEY_X2,
    "score": replace(_X2, order="denoised"),
}
BY_LIKELIHOOD: dict[str, Test] = {"wald": wald, "lrt": lrt, "score": score}
# The test for many sparse cells needs only the observed counts.
OF_OBSERVED: dict[str, Test] = {"pearson_bootstrap": pearson_bootstrap}
# The bootstraps that a default may take, in order of preference.
DEFAULT_BOOTSTRAPS: dict[str, Check] = {
    "pearson_bootstrap": can_bootstrap_pearson,
    "bootstrap": can_bootstrap,
}
_OTHERS: dict[str, Test] = {
    "adjusted_wald": adjusted_wald,
    "first_order": replace(_SURVEY_X2, order="first"),
}
COMPLETED_ROWS = FamilyOfTests(CORRECTED, pearson_with_warning)
VISITS = FamilyOfTests(CORRECTED, pearson_across_visits)
POOLED_VISITS = FamilyOfTests(
    {"D1": wald, "lrt": _G2, "pearson": _X2}, pearson_across_visits, {"wald": "D1"}
)

# Of a regression's coefficients, the quadratic form that stands for Pearson's is Wald's.
_AS_WALD = {"pearson": "wald"}
_WEIGHTED = {"wald": term_tests.wald, "lrt": term_tests.rao_scott_lrt}
LIKELIHOOD_TERMS = TermTests({"wald": term_tests.wald, "lrt": term_tests.lrt}, "lrt", _AS_WALD)
WEIGHTED_TERMS = TermTests(_WEIGHTED, "lrt", _AS_WALD)
SURVEY_TERMS = TermTests({**_WEIGHTED, "adjusted_wald": term_tests.adjusted_wald}, "lrt", _AS_WALD)


def likelihood(*, mcar: bool) -> FamilyOfTests:
    """Give the tests of a maximum-likelihood table.

    With `mcar`, the bootstrap hides values completely at random; otherwise at random (MAR).
    """
    tests: dict[str, Test] = {
        **BY_LIKELIHOOD,
        "bootstrap": bootstrap_of_ratio(mcar=mcar),
        **OF_OBSERVED,
    }
    rule = SmallSampleRule("lrt", DEFAULT_BOOTSTRAPS)
    return FamilyOfTests(tests, rule, {"pearson": "score"})


def corrected(bootstrap: Test, possible: Check = can_bootstrap) -> FamilyOfTests:
    """Give the Wald and Rao-Scott tests, and a `bootstrap` for small samples if `possible`."""
    rule = SmallSampleRule("pearson", DEFAULT_BOOTSTRAPS | {"bootstrap": possible})
    return FamilyOfTests({**CORRECTED, "bootstrap": bootstrap, **OF_OBSERVED}, rule)


def survey(*, few_clusters: bool) -> FamilyOfTests:
    """Give the design-based tests; with `few_clusters`, the small-sample one is the default."""
    default = "score" if few_clusters else survey_default
    return FamilyOfTests({"wald": wald, **DESIGN_BASED, **_OTHERS}, default)
