"""Latent class estimates and their errors, against a likelihood that is written out here."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import incomplete_ct as ict
from benchmarks.latent.populations import POPULATIONS, SLOPE, Population, graded

CLEAR = POPULATIONS["clear"]
ITEMS = CLEAR.items
DATA = POPULATIONS["covariate"].sample(1).assign(sex=lambda d: np.where(d.index % 3, "f", "m"))
SEEN = DATA.dropna(subset="x")


def by_class(parameters, frame, x):
    """Give each row's joint chance with each class: the logit's coefficients, then the items'."""
    coefficients, logits = np.split(parameters, [x.shape[1]])
    answers, second = frame[ITEMS].to_numpy()[:, None], special.expit(x @ coefficients)
    yes = special.expit(logits.reshape(2, -1))
    chances = np.where(np.isnan(answers), 1, np.where(answers == 1, yes, 1 - yes)).prod(-1)
    return chances * np.column_stack([1 - second, second])


def maximum(frame, x, weights=None):
    """Give the parameters, the inverse Hessian, the rows' scores and the log-likelihood."""
    weights = np.ones(len(frame)) if weights is None else weights

    def logs(parameters):
        return np.log(by_class(parameters, frame, x).sum(1))

    start = np.r_[np.zeros(x.shape[1]), [-1] * 5, [1] * 5]
    found = optimize.minimize(lambda p: -weights @ logs(p), start, jac="3-point", tol=1e-9)
    inverse = np.linalg.inv(approx_hess(found.x, lambda p: -weights @ logs(p)))
    return found.x, inverse, approx_fprime(found.x, logs, centered=True), -found.fun


def sizes_and_profiles(res):
    yes = res.profiles().xs(1, level="level").sort_index(level="class")
    return pd.concat([res.margin("class").summary_frame().iloc[1:], yes], ignore_index=True)


@pytest.fixture(scope="module")
def res():
    return ict.LatentClass(DATA, ITEMS, classes=2).fit()


@pytest.fixture(scope="module")
def predicted():
    return ict.LatentClass(DATA, ITEMS, classes=2, covariates=["x", "sex"]).fit()


def test_sizes_and_profiles_have_the_sandwich_errors_of_the_likelihood(res):
    parameters, inverse, scores, llf = maximum(DATA, np.ones((len(DATA), 1)))
    chances, found = special.expit(parameters), sizes_and_profiles(res)
    errors = np.sqrt(((scores @ inverse) ** 2).sum(0)) * chances * (1 - chances)
    assert found["estimate"].to_numpy() == approx(chances, abs=1e-5)
    assert found["std_err"].to_numpy() == approx(errors, rel=1e-3)
    assert (res.llf, res.df_model, res.df_resid) == (approx(llf), 11, 20)
    assert res.bic == approx(11 * np.log(len(DATA)) - 2 * llf)
    joint = by_class(parameters, DATA, np.ones((len(DATA), 1)))
    posterior = joint / joint.sum(1, keepdims=True)
    assert res.predict(DATA, "class").to_numpy() == approx(posterior, abs=1e-5)


def test_coefficients_have_the_sandwich_and_the_likelihood_ratio():
    x = np.column_stack([np.ones(len(SEEN)), SEEN["x"]])
    parameters, inverse, scores, llf = maximum(SEEN, x)
    res = ict.LatentClass(SEEN, ITEMS, classes=2, covariates="x").fit()
    assert res.coefficients().params.to_numpy() == approx(parameters[:2], abs=1e-4)
    errors = np.sqrt(((scores @ inverse) ** 2).sum(0))
    assert res.coefficients().bse.to_numpy() == approx(errors[:2], rel=1e-3)
    null = ict.LatentClass(SEEN, ITEMS, classes=2).fit()
    for test in (res.compare_lr_test(null), res.test_independence("class", "x")):
        assert (test.statistic, test.df) == (approx(2 * (llf - null.llf), abs=1e-4), 1)


@pytest.mark.slow
def test_a_survey_has_the_errors_of_its_clusters_totals():
    frame = POPULATIONS["survey"].sample(0)
    weights = frame["weight"].to_numpy()
    parameters, inverse, scores, _ = maximum(frame, np.ones((len(frame), 1)), weights)
    totals = pd.DataFrame(scores * weights[:, None] @ inverse).groupby(frame["psu"].values).sum()
    chances = special.expit(parameters)
    errors = np.sqrt(totals.var() * len(totals)).to_numpy() * chances * (1 - chances)
    model = POPULATIONS["survey"].model(frame)
    found = sizes_and_profiles(model.fit())
    assert found["estimate"].to_numpy() == approx(chances, abs=1e-5)
    assert found["std_err"].to_numpy() == approx(errors, rel=1e-3)
    for options in ({"cov_type": "jackknife"}, {"cov_type": "bootstrap", "n_resamples": 100}):
        replicated = sizes_and_profiles(model.fit(**options))
        assert replicated["std_err"].to_numpy() == approx(errors, rel=0.25)


def test_a_covariate_that_is_missing_at_random_keeps_its_rows_and_its_slope():
    population = Population((0.7, 0.3), CLEAR.profiles, 4_000, covariate=True)
    frame = population.sample(0)
    res = population.model(frame).fit(n_starts=3)
    found = res.coefficients()
    assert (np.abs(found.params - [np.log(3 / 7), SLOPE]) < 2.5 * found.bse).all()
    assert res.nobs == 4_000 and res.predict(frame, "class").notna().all(axis=None)


def test_the_likelihood_is_of_the_items_given_what_is_seen_of_a_covariate():
    frame = DATA.assign(high=(DATA["x"] > 0).where(DATA["x"].notna()))
    res = ict.LatentClass(frame, ITEMS, classes=2, covariates="high").fit()
    yes = res.profiles().xs(1, level="level").sort_index(level="class")["estimate"]
    parameters = np.r_[res.coefficients().params, special.logit(yes)]
    low, high = (
        by_class(parameters, frame, np.tile([1, x], (len(frame), 1))).sum(1) for x in (0, 1)
    )
    share = frame["high"].astype(float).fillna(res.margin("high").params[True])
    assert res.llf == approx(np.log(share * high + (1 - share) * low).sum(), abs=1e-2)


@pytest.mark.slow
def test_the_intervals_of_the_sizes_cover():
    fits = (CLEAR.model(CLEAR.sample(seed)).fit(n_starts=3) for seed in range(150, 300))
    lower, upper = np.transpose([res.margin("class").conf_int().loc[2] for res in fits])
    assert 0.91 <= np.mean((lower <= 0.35) & (upper >= 0.35)) <= 0.99


def test_counts_tables_and_other_seeds_give_the_same_fit(res):
    counts = DATA.groupby(ITEMS, dropna=False).size().reset_index(name="n")
    others = [
        ict.LatentClass(counts, classes=2, freq_weights="n").fit(rng=5),
        ict.LatentClass(res.model.table, classes=2).fit(n_starts=4),
    ]
    for other in others:
        assert other.profiles().to_numpy() == approx(res.profiles().to_numpy(), abs=1e-6)
    assert ict.LatentClass(DATA, ITEMS, classes=2).fit().params.equals(res.params)


def test_every_table_follows_the_model(predicted):
    res = predicted
    whole = res.params
    assert whole.index.names == ["class", *ITEMS, "sex"]
    for names in (["q3", "class", "q1"], ["sex", "q2", "q0"], ["sex"]):
        own = res.margin(*names)
        summed = res.transform(lambda p, names=names: p.groupby(names).sum())
        assert own.params.to_numpy() == approx(summed.params.to_numpy())
        assert own.bse.to_numpy() == approx(summed.bse.to_numpy(), rel=1e-4)
    assert res.odds_ratio("q0", "q1", given="class").params.to_numpy() == approx(1)
    assert "standardised over x" in str(res.risk_difference("class", "sex", adjust=True))


def test_rows_are_spread_over_the_classes_alone():
    frame = pd.concat([DATA[ITEMS], DATA[ITEMS].head(1) * np.nan], ignore_index=True)
    frame["class"] = "the user's own"
    res = ict.LatentClass(frame, ITEMS, classes=2).fit()
    spread = res.fractional_data()
    shares = spread.pivot(columns="class", values="fractional_weight")
    assert shares.to_numpy() == approx(res.predict(frame, "class").to_numpy())
    assert shares.iloc[-1].to_numpy() == approx(res.margin("class").params.to_numpy())
    assert spread[ITEMS].iloc[::2].equals(frame[ITEMS]) and "class_" in spread
    assert res.completed_table().sum() == approx(len(frame))
    assert (frame["class"] == "the user's own").all()


def test_a_missing_answer_is_predicted_through_the_class(res):
    lacking = DATA[DATA["q2"].isna()]
    profile = res.conditional("q2", "class").params.unstack().to_numpy()
    assert res.predict(lacking, "q2").to_numpy() == approx(
        res.predict(lacking, "class").to_numpy() @ profile
    )


def test_one_class_is_independence_with_coarsened_answers_and_unused_levels():
    frame = Population((1,), graded(3, 1, 3), 300).sample(0).astype(object)
    frame.loc[frame["q1"].isin([0, 1]) & (frame.index < 90), "q1"] = "low"
    options = {"coarsened": {"q1": {"low": [0, 1]}}, "levels": {"q2": [0, 7, 1, 2]}}
    res = ict.LatentClass(frame, classes=1, **options).fit()
    table = ict.MLEEM.from_formula("q0 + q1 + q2", frame, **options).fit()
    assert res.params.to_numpy() == approx(table.params.to_numpy(), abs=1e-8)
    assert res.llf == approx(table.llf)
    with pytest.warns(ict.exceptions.InferenceWarning):
        ours = res.test_fit(method="lrt")
    theirs = table.test_fit(method="lrt")
    assert (ours.statistic, ours.df) == (approx(theirs.statistic, abs=1e-4), theirs.df)


def test_the_summary_the_plot_and_a_pickle(predicted):
    text = " ".join(str(predicted).split())
    for words in ["2 classes of", "predicted by sex and x", "of 50 reached the best mode"]:
        assert words in text
    assert f"{predicted.coefficients().params['x']:.4f}" in text
    assert str(pickle.loads(pickle.dumps(predicted.without_data()))) == str(predicted)
    (axes,) = predicted.plot().axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [f"{q}=1" for q in ITEMS]
    yes = predicted.profiles().xs((1, 2), level=["level", "class"])["estimate"]
    assert axes.lines[1].get_xdata() == approx(yes.to_numpy())
    tiles = predicted.plot("mosaic", variables=["q0", "class"]).axes[0].patches
    assert sum(tile.get_width() * tile.get_height() for tile in tiles if tile.get_fc()[3] == 1) == 0
    pyplot.close("all")
