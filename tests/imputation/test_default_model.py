"""Chained equations keep what the analysis needs of the auxiliary columns."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning, InferenceWarning


def hidden(values, where):
    return np.where(where, np.nan, values)


def trial(nobs=4000):
    """The column a reverses the effect of x, and with b it decides both y and who drops out."""
    rng = np.random.default_rng(0)
    x, a, b = rng.integers(2, size=(3, nobs))
    y = rng.random(nobs) < expit((2 * a - 1) * 1.5 * x + 2 * (a == b) - 1)
    lost = rng.random(nobs) < 0.05 + 0.35 * a + 0.35 * (a == b)
    data = {"x": x, "y": hidden(y, lost), "a": a, "b": b, "noise": rng.normal(size=nobs)}
    return pd.DataFrame(data)


def test_a_column_of_noise_changes_the_method_and_not_the_answer():
    fits = [
        ict.MultipleImputation(trial(), ["x", "y"], auxiliary=auxiliary).fit(m=60, rng=0)
        for auxiliary in (["a", "b"], ["a", "b", "noise"])
    ]
    assert ["augmentation" in str(fit) for fit in fits] == [True, False]
    table, regressions = (fit.risks("y", "x") for fit in fits)
    assert (abs(table.params - regressions.params) < 0.4 * table.bse).all()
    assert regressions.bse.to_numpy() == approx(table.bse.to_numpy(), rel=0.15)


def test_a_stated_model_gets_no_further_interactions():
    model = ict.MultipleImputation(trial(), ["x", "y"], auxiliary=["a", "b", "noise"])
    default, stated = (
        model.fit(m=10, imputation_model=formula, rng=0).risk_difference("y", "x")
        for formula in (None, "x * y + a + b")
    )
    assert abs(default.params - stated.params).item() > 2 * default.bse.item()


def test_a_u_shaped_effect_survives_in_both_directions():
    rng = np.random.default_rng(0)
    age = rng.normal(size=6000)
    y = rng.random(6000) < expit(-1.5 + 0.8 * age**2)
    lacks_y = rng.random(6000) < expit(-1.8 + 0.8 * age**2)
    lacks_age = ~lacks_y & (rng.random(6000) < 0.3)
    data = pd.DataFrame({"y": hidden(y, lacks_y), "age": hidden(age, lacks_age)})
    data["other"] = rng.normal(size=6000)
    res = ict.MultipleImputation(data).fit(m=20, rng=0)
    assert res.margin("y").params[1] == approx(y.mean(), abs=0.02)
    squares = sum(each.age[lacks_age] ** 2 for each in res.imputations)
    assert squares[y[lacks_age]].mean() > 1.5 * squares[~y[lacks_age]].mean()


@pytest.mark.filterwarnings("ignore:Weighted kappa leans")
def test_strong_agreement_of_ordered_grades_is_kept():
    rng, gaps = np.random.default_rng(0), []
    for _ in range(12):
        latent = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 300)
        x, y = np.digitize(latent, [-1.5, -1, -0.5, 0.5]).T
        full = pd.DataFrame({"x": x, "y": y, "noise": rng.normal(size=300)})
        data = full.assign(y=hidden(y, rng.random(300) < 0.4))
        fits = (
            ict.MultipleImputation(data).fit(m=10, rng=0),
            ict.CompleteCase(full, ["x", "y"]).fit(),
        )
        imputed, before = (fit.kappa(weights="quadratic").params.item() for fit in fits)
        gaps.append(imputed - before)
    assert np.mean(gaps) == approx(0, abs=0.012)


@pytest.mark.parametrize("numeric", [False, True])
@pytest.mark.slow
def test_near_copies_that_are_missing_together_follow_the_other_columns(numeric):
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=(3000, 1))
    copies = pd.DataFrame(truth ^ (rng.random((3000, 3)) < 0.01), columns=list("bxy"), dtype=float)
    if numeric:
        copies["y"] += rng.normal(0, 0.05, 3000)
    a = truth[:, 0] ^ (rng.random(3000) < 0.2)
    copies[rng.random(3000) < 0.2 + 0.3 * a] = np.nan
    model = ict.MultipleImputation(copies.assign(a=a), ["a", "b"], auxiliary=["x", "y"])
    found = model.fit(method="fcs", m=30, rng=0).odds_ratio(log=True)
    wanted = ict.MLEEM(copies.assign(a=a), ["a", "b"]).fit().odds_ratio(log=True)
    assert found.params.item() == approx(wanted.params.item(), abs=0.4 * wanted.bse.item())
    assert found.bse.item() == approx(wanted.bse.item(), rel=0.2)


def test_too_many_auxiliary_columns_for_the_units_warn():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(80, 42))).add_prefix("v")
    data["v0"] = hidden(data.v0, rng.random(80) < 0.3)
    with pytest.warns(InferenceWarning, match="too many columns and levels.*'v0'"):
        ict.MultipleImputation(data, ["v0", "v1"], auxiliary=list(data)[2:]).fit(m=2, rng=0)
    with pytest.warns(InferenceWarning, match="too many columns and levels.*'v0'"):
        ict.MultipleImputation(data).fit(m=2, rng=0)


@pytest.mark.parametrize("size", [4, 5, 6, 7, 10, 14])
def test_further_variables_change_the_method_and_not_the_answer(size):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=800)
    data = pd.DataFrame(
        {"x": x, "y": hidden(rng.random(800) < expit(1.5 * x), rng.random(800) < 0.5)}
    )
    wanted = ict.MLEEM(data).fit().odds_ratio(log=True)
    data = data.join(pd.DataFrame(rng.integers(2, size=(800, size))).add_prefix("v"))
    found = ict.MultipleImputation(data).fit(m=40, rng=0).odds_ratio("x", "y", log=True)
    assert found.params.item() == approx(wanted.params.item(), abs=0.6 * wanted.bse.item())


def test_numbers_beyond_every_donor_warn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    data = pd.DataFrame({"x": x, "y": hidden(x + rng.normal(size=500), x > 0.5)})
    with pytest.warns(InferenceWarning, match="lack 'y' lie beyond"):
        ict.MultipleImputation(data).fit(m=2, rng=0)


def test_a_derived_column_does_not_drive_its_parts_to_absurd_values():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 20, 800)
    height = 60 + 6 * age + rng.normal(0, 5, 800)
    weight = (15 + 0.3 * age) * np.exp(rng.normal(0, 0.12, 800)) * (height / 100) ** 2
    data = pd.DataFrame({"height": height, "weight": weight}).mask(rng.random((800, 2)) < 0.1)
    data = data.assign(age=age, bmi=data.weight / (data.height / 100) ** 2)
    with pytest.warns(DataWarning, match="'bmi' is a function of .* derived="):
        res = ict.MultipleImputation(data).fit(m=3, rng=0)
    for frame in res.imputations:
        assert (frame.height - height).abs().max() < 30
        assert frame.bmi[data.bmi.isna()].corr(frame.weight / frame.height**2) > 0.85
