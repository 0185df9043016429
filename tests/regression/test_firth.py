"""Firth's penalised likelihood, against brglm2 and a direct search of its profile."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, OptionError
from tests.regression.data import wages, with_gaps

# No woman in management or sales is in a union.
WOMEN = wages().query("gender == 'female' and occupation in ['management', 'sales', 'technical']")
FORMULA = "member ~ occupation + age"
# brglm2 0.9; the probit with type = "MPL_Jeffreys".
BRGLM2 = {
    "logit": (
        [-5.43320487, 0.18795749, 2.60667771, 0.04332703],
        [1.89407432, 2.04725422, 1.48173174, 0.02901702],
    ),
    "probit": (
        [-3.08913911, 0.07063549, 1.41629085, 0.02483853],
        [0.98151545, 0.97162966, 0.70391537, 0.01673222],
    ),
    "poisson": (
        [-5.03713685, 0.20478878, 2.30100286, 0.03427577],
        [1.68865394, 1.95810728, 1.41517235, 0.02323449],
    ),
}


@pytest.mark.parametrize("kind", BRGLM2)
def test_separation_points_to_firth_which_gives_brglm2s_numbers(kind):
    model = getattr(ict, kind)(FORMULA, WOMEN)
    with pytest.raises(DataError, match=r"separation.*fit\(firth=True\)"):
        model.fit()
    res = model.fit(firth=True)
    assert_allclose([res.params, res.bse], BRGLM2[kind], 1e-5)
    assert "Firth" in str(res)


def test_a_multinomial_logit_gives_brmultinoms_numbers():
    res = ict.mnlogit("band ~ occupation + age", WOMEN).fit(firth=True)
    assert_allclose(res.params[1], [-0.27590753, -3.68048177, 1.68790269, 0.02599118], 1e-5)
    assert_allclose(res.bse[1], [1.35388539, 1.63336891, 1.05855464, 0.03554392], 1e-5)


def profile(held):
    y, x = (np.asarray(each) for each in patsy.dmatrices(FORMULA, WOMEN))
    free = [k for k in range(x.shape[1]) if k not in held]

    def loss(values):
        linear = x[:, free] @ values + x[:, list(held)] @ list(held.values())
        chances = special.expit(linear)
        penalty = np.linalg.slogdet(x.T * chances * (1 - chances) @ x)[1] / 2
        return -(y[:, 0] @ linear + special.log_expit(-linear).sum() + penalty)

    options = {"xatol": 1e-8, "fatol": 1e-11, "maxiter": 5_000}
    return (
        -2 * optimize.minimize(loss, np.zeros(len(free)), method="Nelder-Mead", options=options).fun
    )


def test_intervals_and_tests_come_from_the_profile():
    res, top = ict.logit(FORMULA, WOMEN).fit(firth=True), profile({})
    for position in (1, 2):
        for limit in res.conf_int(0.1).iloc[position]:
            assert top - profile({position: limit}) == pytest.approx(stats.chi2.ppf(0.9, 1), 1e-3)
        assert res.pvalues.iloc[position] == pytest.approx(
            stats.chi2.sf(top - profile({position: 0}), 1), 1e-3
        )
    assert_allclose(res.coefficients(exp=True).conf_int(), np.exp(res.conf_int()))
    smaller = ict.logit("member ~ age", WOMEN).fit(firth=True)
    assert res.compare_lr_test(smaller).statistic == pytest.approx(
        top - profile({1: 0, 2: 0}), 1e-5
    )


def test_a_table_gets_half_a_unit_in_each_cell_and_a_sandwich_does_not_collapse():
    frame = pd.DataFrame({"x": [0, 0, 1], "y": [0, 1, 0], "n": [110, 6, 117]})
    model = ict.logit("y ~ x", frame, freq_weights="n")
    plain, robust = model.fit(firth=True), model.fit(firth=True, cov_type="HC0")
    assert np.exp(plain.params["x"]) == pytest.approx(0.5 * 110.5 / (117.5 * 6.5))
    assert plain.conf_int().loc["x", 1] < 0
    assert_allclose(robust.bse, plain.bse, 0.02)


def test_complete_separation_by_a_number():
    frame = pd.DataFrame({"x": np.arange(30.0), "y": np.arange(30) > 14})
    lower, upper = ict.logit("y ~ x", frame).fit(firth=True).conf_int().loc["x"]
    assert 0 < lower < upper < 10


@pytest.mark.parametrize("missing", ["fractional", "impute"])
@pytest.mark.parametrize("design", [None, ict.SurveyDesign("education")])
def test_with_gaps_the_interval_is_wider_and_still_skewed(missing, design):
    whole = ict.logit(FORMULA, WOMEN).fit(firth=True).conf_int().iloc[2]
    options = {"m": 20, "rng": 1} if missing == "impute" else {}
    model = ict.logit(
        FORMULA, with_gaps(WOMEN, "age", "occupation"), missing=missing, design=design
    )
    res = model.fit(firth=True, **options)
    (lower, upper), estimate = res.conf_int().iloc[2], res.params.iloc[2]
    assert lower < whole[0] + 0.2
    assert upper - estimate > 1.3 * (estimate - lower)


def test_least_squares_is_refused():
    with pytest.raises(OptionError, match="a category or a count"):
        ict.ols("band ~ age", WOMEN).fit(firth=True)


def test_an_ordinal_logit_maximises_the_penalised_likelihood():
    frame = WOMEN.assign(y=WOMEN["band"].clip(1).where(WOMEN["occupation"] != "sales", 1))
    with pytest.raises(DataError, match="firth=True"):
        ict.ordinal("y ~ occupation + age", frame).fit()
    res = ict.ordinal("y ~ occupation + age", frame).fit(firth=True)
    x, y = res.model.exog, frame["y"].to_numpy() - 1

    def chances(values):
        below = special.expit(values[-2:, None] - x @ values[:-2])
        return np.diff(below, axis=0, prepend=0, append=1)

    def penalised(values):
        steps = 1e-5 * np.eye(len(values))
        slopes = np.array([chances(values + s) - chances(values - s) for s in steps]) / 2e-5
        information = np.einsum("pjn,qjn->pq", slopes, slopes / chances(values))
        return (
            np.log(chances(values)[y, np.arange(len(y))]).sum()
            + np.linalg.slogdet(information)[1] / 2
        )

    found = res.params.to_numpy()
    slopes = [penalised(found + s) - penalised(found - s) for s in 1e-3 * np.diag(res.bse)]
    assert_allclose(np.array(slopes) / 2e-3, 0, atol=1e-3)
    lower, upper = res.conf_int().loc["occupation[T.sales]"]
    assert -10 < lower < upper < 0
