"""Brant's test of proportional odds."""

import itertools

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError
from tests.regression.data import wages, with_gaps

DATA = wages()
FORMULA = "band ~ gender + sector + education"


def by_the_paper(columns):
    x = np.asarray(patsy.dmatrix(FORMULA.partition("~")[2], DATA))
    fits = [sm.Logit((DATA["band"] > cut).to_numpy() * 1, x).fit(disp=0) for cut in range(3)]
    chances, blocks = [fit.predict() for fit in fits], np.empty((3, 3), object)
    for j, k in itertools.product(range(3), repeat=2):
        weights = chances[max(j, k)] - chances[j] * chances[k]
        blocks[j, k] = fits[j].cov_params() @ (x.T * weights @ x) @ fits[k].cov_params()
    rows = np.kron([[1, -1, 0], [1, 0, -1]], np.eye(x.shape[1])[columns])
    gaps = rows @ np.concatenate([fit.params for fit in fits])
    return gaps @ np.linalg.solve(rows @ np.block(blocks.tolist()) @ rows.T, gaps)


def test_complete_rows_give_the_papers_statistic():
    found = ict.ordinal(FORMULA, DATA).fit().test_proportional_odds()
    assert isinstance(found, ict.HypothesisTest)
    assert (found.statistic, found.df) == (pytest.approx(by_the_paper([1, 2, 3, 4])), 8)
    assert found.table.loc["sector", "statistic"] == pytest.approx(by_the_paper([2, 3]))
    assert found.terms["gender"].pvalue == pytest.approx(stats.chi2.sf(by_the_paper([1]), 2))
    assert "education" in repr(found)


def test_the_score_form_is_near_it_and_needs_no_finite_logits():
    res = ict.ordinal(FORMULA, DATA).fit()
    score, wald = (res.test_proportional_odds(method=m).table for m in ("score", "wald"))
    np.testing.assert_allclose(score["statistic"], wald["statistic"], 0.15, 0.3)
    rare = ict.ordinal("I(band + (wage > 25)) ~ occupation", DATA).fit()
    assert rare.test_proportional_odds(method="score").df == 15


@pytest.mark.parametrize("missing", ["fractional", "impute", "drop"])
@pytest.mark.parametrize("design", [None, ict.SurveyDesign("age", psu="years")])
def test_the_term_at_fault_is_found(missing, design):
    noise = np.random.default_rng(0).logistic(size=len(DATA))
    latent = 0.3 * (DATA["education"] - 13) + noise * np.where(DATA["gender"] == "male", 3, 1)
    frame = with_gaps(DATA.assign(y=np.digitize(latent, [-1, 1])), "y", "gender", "education")
    options = {"m": 20, "rng": 1} if missing == "impute" else {}
    res = ict.ordinal("y ~ gender + education", frame, missing=missing, design=design).fit(
        **options
    )
    pvalues = res.test_proportional_odds().table["pvalue"]
    assert pvalues["gender"] < 0.001 < 0.05 < pvalues["education"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (ict.logit("member ~ age", DATA), "ict.ordinal"),
        (ict.ordinal("member ~ age", DATA), "three or more levels"),
        (ict.ordinal("I(band + (wage > 25)) ~ occupation", DATA), "separated"),
    ],
)
def test_where_there_is_no_test(model, words):
    with pytest.raises(InferenceError, match=words):
        model.fit().test_proportional_odds()
