"""What a user of logistic regression expects of `y ~ x + z`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, InferenceWarning

CELLS = pd.MultiIndex.from_product(
    [["no", "yes"], ["low", "middle", "high"], [0, 1]], names=[*"xzy"]
)
TRUTH = pd.Series(np.array([9, 3, 4, 3, 2, 2, 2, 1, 3, 4, 6, 11]) / 50, CELLS)
FULL = ict.simulate(TRUTH, 800, rng=0).astype({"x": str, "z": str, "y": int})
DATA = FULL.mask(np.random.default_rng(1).random(FULL.shape) < 0.15)


def fit(formula, data=FULL, estimator=ict.MLEEM, **options):
    return estimator.from_formula(formula, data, **options).fit()


def test_adjusted_odds_ratios():
    found, plain = fit("y ~ x + z").coefficients(exp=True), smf.logit("y ~ x + z", FULL).fit(disp=0)
    assert_allclose(found.params, np.exp(plain.params), rtol=1e-6)
    assert_allclose(found.conf_int(), np.exp(plain.conf_int()), rtol=1e-6)
    assert_allclose(found.pvalues, plain.pvalues, rtol=1e-5)


def test_the_summary_shows_coefficients_and_tests_the_response():
    text, plain = str(fit("y ~ x + z").summary()), smf.logit("y ~ x + z", FULL).fit(disp=0)
    assert f"{plain.params['x[T.yes]']:.4f}" in text
    assert f"{plain.llr:.4f}" in text


@pytest.mark.parametrize("smaller", ["y ~ x", "y ~ 1"])
def test_predictors_can_be_dropped(smaller):
    larger, plain = (smf.logit(formula, FULL).fit(disp=0) for formula in ("y ~ x + z", smaller))
    test = fit("y ~ x + z").compare_lr_test(fit(smaller))
    assert test.statistic == pytest.approx(2 * (larger.llf - plain.llf))
    assert test.df == larger.df_model - plain.df_model


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
def test_a_dropped_predictor_still_informs_the_fit(estimator):
    larger, short, long = (fit(f, DATA, estimator) for f in ("y ~ x + z", "y ~ x", "y*x + x*z"))
    found, expected = larger.compare_lr_test(short), larger.compare_lr_test(long)
    assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.df))
    with pytest.raises(InferenceError, match="same data"):
        larger.compare_lr_test(fit("y ~ x", DATA[1:], estimator))
    with pytest.raises(InferenceError, match="two logit models"):
        short.compare_lr_test(larger)


@pytest.mark.parametrize("coding", ["Poly", "Diff", "Helmert"])
def test_codings_that_need_an_order_ask_for_one(coding):
    formula = f"y ~ C(z, {coding})"
    with pytest.raises(InferenceError, match="needs ordered levels"):
        fit(formula).coefficients()
    assert fit(formula, levels={"z": ["low", "middle", "high"]}).coefficients().params.iloc[1] > 0


@pytest.mark.filterwarnings("ignore:70 coefficients rest")
def test_a_measurement_as_a_category_is_named():
    with pytest.warns(InferenceWarning, match=r"70 numbers in 'age'.*pd\.cut"):
        fit("y ~ C(age)", FULL[:140].assign(age=np.arange(140) % 70)).coefficients()
