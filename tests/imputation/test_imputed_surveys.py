"""A design informs the imputations, and the analysis follows it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy.special import expit

import incomplete_ct as ict
from incomplete_ct.exceptions import DesignError, InferenceWarning

DESIGN = ict.SurveyDesign("w", strata="stratum", psu="psu")


def survey(lost=lambda d: 0.2 + 0.3 * d.x, seed=0):
    """The outcome follows the weight, the stratum and the cluster."""
    rng, psu = np.random.default_rng(seed), np.arange(3200) // 40
    data = pd.DataFrame({"x": rng.integers(2, size=3200), "psu": psu, "stratum": psu // 10})
    data["w"] = 50 * np.exp(size := rng.normal(0, 0.4, 3200) + data.stratum % 2 - 0.5)
    odds = size * (0.5 + data.x) + data.stratum % 2 - 0.5 + rng.normal(size=80)[psu]
    full = 1 * (rng.random(3200) < expit(odds))
    return data.assign(y=full.mask(rng.random(3200) < lost(data))), full


def with_replicates(data):
    columns = {
        f"r{k}": data.w * np.where(data.stratum == k // 10, (data.psu != k) * 10 / 9, 1)
        for k in range(80)
    }
    design = ict.SurveyDesign("w", replicate_weights=list(columns), replicate_scales=0.9)
    return data.assign(**columns), design


@pytest.mark.parametrize(
    ("formula", "replicated"), [("x * y", False), ("x * y", True), ("y ~ x + I(z)", False)]
)
@pytest.mark.slow
def test_estimates_and_standard_errors_agree_with_the_likelihood(formula, replicated):
    """Only the imputations predict from the clusters, so one sample would differ by chance."""
    gaps, ratios = [], []
    for seed in range(6):
        data = survey(seed=seed)[0].assign(z=np.random.default_rng([1, seed]).normal(size=3200))
        data, design = with_replicates(data) if replicated else (data, DESIGN)
        res = ict.MultipleImputation.from_formula(formula, data, design=design).fit(m=15, rng=0)
        ml = ict.MLEEM.from_formula(formula, data, design=design).fit()
        assert (res.nobs, res.n_complete) == (ml.nobs, ml.n_complete)
        ours, theirs = res.coefficients(), ml.coefficients()
        gaps.append((ours.params - theirs.params) / theirs.bse)
        ratios.append(ours.bse / theirs.bse)
    assert np.abs(gaps).mean(0).max() < 0.4
    assert np.mean(ratios, 0) == approx(1, abs=0.1)


@pytest.mark.parametrize(
    "lost", [lambda d: expit(2 * np.log(d.w / 50) - 0.5), lambda d: 0.1 + 0.6 * (d.stratum % 2)]
)
def test_response_that_depends_on_the_design_is_allowed_for(lost):
    data, full = survey(lost)
    wanted = np.average(full, weights=data.w)
    res = ict.MultipleImputation(data, design=DESIGN).fit(m=20, rng=0)
    assert res.margin("y").params[1] == approx(wanted, abs=0.025)
    with pytest.warns(InferenceWarning, match="strata differ"):
        assert ict.MLEEM(data, design=DESIGN).fit().margin("y").params[1] < wanted - 0.04


def test_frames_keep_the_design_and_the_rows_outside_a_subpopulation():
    data = survey()[0].assign(inside=lambda d: d.index % 3 > 0).astype({"y": "category"})
    design = ict.SurveyDesign("w", strata="stratum", psu="psu", subpopulation="inside")
    res = ict.MultipleImputation(data, design=design).fit(m=4, rng=0)
    frame = res.imputations[0]
    assert frame.where(data.notna()).equals(data)
    assert frame.y.isna().equals(data.y.isna() & ~data.inside)
    again = ict.MultipleImputation.from_imputations(res.imputations, design=design).fit()
    assert again.summary_frame().to_numpy() == approx(res.summary_frame().to_numpy())
    weights = res.fractional_data()["fractional_weight"]
    assert weights.sum() == approx(data.w[data.inside].sum())


def test_what_cannot_follow_a_design_is_refused_or_warned_of():
    model = ict.MultipleImputation(survey()[0], design=DESIGN)
    for options in ({"method": "da"}, {"prior": 1}):
        with pytest.raises(DesignError, match="Leave out method="):
            model.fit(**options)
    with pytest.warns(InferenceWarning, match="leaves out its weights"):
        model.fit(m=2, rng=0).pool(lambda d: smf.ols("y ~ x", d).fit())
