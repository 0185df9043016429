"""Departures from MAR, against closed forms and a bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import incomplete_ct as ict
from benchmarks.repeated.trials import Design
from incomplete_ct.exceptions import (
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
    OptionError,
)

# For each arm: without the event, with it, and unknown.
ARMS = np.array([[140, 60, 50], [100, 90, 70]])
TRIAL = ict.IncompleteTable.from_counts(ARMS[:, :2], row_only=ARMS[:, 2], names=["arm", "y"])
SCALES = {"risk_difference": lambda risk: risk, "risk_ratio": np.log, "odds_ratio": logit}


def by_hand(arms, shifts, measure):
    no, yes, unknown = np.moveaxis(arms, -1, 0)
    risks = (yes + unknown * expit(np.log(yes / no) + shifts)) / arms.sum(-1)
    return np.diff(SCALES[measure](risks))[..., 0]


@pytest.mark.parametrize("measure", SCALES)
@pytest.mark.parametrize("data", [TRIAL, ict.datasets.load_kang().set_axis(["arm", "y"], axis=1)])
def test_no_shift_is_the_likelihood_fit(data, measure):
    found = ict.tipping_point(data, "y", "arm", measure=measure, shifts=[0, 1e-7]).frame
    expected = getattr(ict.MLEEM(data).fit(), measure)("y", "arm").summary_frame()
    columns = ["estimate", "std_err", "lower", "upper", "pvalue"]
    assert_allclose(found[columns], expected[columns].iloc[[0] * 4], rtol=1e-5)
    assert not found["tipped"].any()


@pytest.mark.parametrize("measure", SCALES)
def test_estimates_and_standard_errors(measure):
    found = ict.tipping_point(TRIAL, "y", "arm", measure=measure, shifts=[-np.inf, -1, 2, np.inf])
    samples = np.random.default_rng(1).multinomial(ARMS.sum(), ARMS.ravel() / ARMS.sum(), 20_000)
    for shifts, row in found.frame.iterrows():
        value, error = row["estimate"], row["std_err"]
        if measure != "risk_difference":
            value, error = np.log(value), error / value
        assert value == pytest.approx(by_hand(ARMS, shifts, measure))
        resampled = by_hand(samples.reshape(-1, 2, 3), shifts, measure)
        assert error == pytest.approx(resampled.std(), rel=0.03)


def test_standard_errors_when_the_group_is_missing_too():
    def at(data):
        shifts = {0: [2], 1: [-1]}
        return ict.tipping_point(data, "x2", "x1", shifts=shifts, freq_weights="n").frame.iloc[0]

    data = ict.datasets.load_kang().value_counts(dropna=False).rename("n").reset_index()
    data["n"] *= 1000
    more = [data.assign(n=data["n"] + (data.index == row)) for row in data.index]
    influence = np.array([at(each)["estimate"] for each in more]) - at(data)["estimate"]
    assert at(data)["std_err"] == pytest.approx(np.sqrt(data["n"] @ influence**2), rel=1e-3)


@pytest.mark.parametrize("arms", [ARMS, np.array([[40, 0, 10], [30, 20, 15]])])
def test_extreme_shifts_are_the_bounds(arms):
    data = ict.IncompleteTable.from_counts(arms[:, :2], row_only=arms[:, 2], names=["arm", "y"])
    found = ict.tipping_point(data, "y", "arm", shifts=[-np.inf, np.inf]).frame
    risks = ict.bounds(data).xs(1, level="y").to_numpy() / (arms.sum(1) / arms.sum())[:, None]
    assert_allclose(found["estimate"], (risks[1] - risks[0][:, None]).ravel(), atol=1e-12)
    assert (found["std_err"] > 0).all()


@pytest.mark.parametrize("measure", SCALES)
def test_the_first_level_as_the_event(measure):
    found = ict.tipping_point(TRIAL, "y", "arm", event=0, measure=measure, shifts={1: [1.5]})
    expected = by_hand(ARMS[:, [1, 0, 2]], [0, 1.5], measure)
    expected = expected if measure == "risk_difference" else np.exp(expected)
    assert found.frame.loc[(0, 1.5), "estimate"] == pytest.approx(expected)


def test_shifts_are_within_the_levels_of_auxiliary_columns():
    sites = np.array([ARMS, ARMS[:, [1, 2, 0]]])
    index = pd.MultiIndex.from_product([[0, 1], [0, 1], [0, 1, None]], names=["site", "arm", "y"])
    data = index.to_frame(index=False).assign(n=sites.ravel())
    found = ict.tipping_point(data, "y", "arm", shifts=[1], auxiliary=["site"], freq_weights="n")
    no, yes, unknown = np.moveaxis(sites, -1, 0)
    risks = (yes + unknown * expit(np.log(yes / no) + 1)).sum(0) / sites.sum((0, 2))
    assert found.frame["estimate"].item() == pytest.approx(risks[1] - risks[0])


def test_a_design_is_honoured():
    data = ict.simulate([[0.3, 0.2], [0.2, 0.3]], 200, missing={"column": 0.3}, rng=1)
    doubled = pd.concat([data.assign(unit=data.index)] * 2)
    design = ict.SurveyDesign(None, psu="unit")
    found = ict.tipping_point(doubled, "column", "row", shifts=[-1, 2], design=design).frame
    expected = ict.tipping_point(data, "column", "row", shifts=[-1, 2]).frame
    assert_allclose(found["std_err"], expected["std_err"] * np.sqrt(200 / 199))


def test_a_tiny_shift_changes_nothing_in_a_sparse_table():
    data = ict.IncompleteTable.from_counts([[9, 0], [4, 3]], row_only=[20, 30])
    with pytest.warns(InferenceWarning, match="cannot move odds of zero"):
        found = ict.tipping_point(data, "column", "row", shifts=[0, 1e-7]).frame.astype(float)
    assert_allclose(found, found.iloc[[0] * 4], rtol=1e-4)


def test_an_arm_without_outcomes_has_only_its_bounds():
    data = ict.IncompleteTable.from_counts([[5, 3], [0, 0]], row_only=[2, 9])
    with pytest.warns(InferenceWarning, match="undetermined"), pytest.warns(IdentificationWarning):
        found = ict.tipping_point(data, "column", "row", shifts={0: [1], 1: [-np.inf, 0, np.inf]})
    assert found.frame["std_err"].isna().tolist() == [False, True, False]


def test_where_the_conclusion_changes():
    found = ict.tipping_point(TRIAL, "y", "arm", shifts=[-4, -1, 0, 1, 4])
    frame = pickle.loads(pickle.dumps(found)).frame
    assert frame["tipped"].equals((frame["pvalue"] >= 0.05) | (frame["estimate"] < 0))
    assert f"changes at {frame['tipped'].sum()} of 25" in str(found.summary())
    steady = ict.tipping_point(TRIAL, "y", "arm", shifts=[0, 0.1])
    assert "changes at 0 of 4" in str(steady.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"shifts": []},
        {"shifts": "far"},
        {"shifts": {7: [1]}},
        {"event": 5},
        {"missing": {"y": 0.2}},
    ],
)
def test_bad_options(options):
    with pytest.raises(OptionError):
        ict.tipping_point(TRIAL, "y", "arm", **options)


def test_only_two_by_two():
    data = ict.IncompleteTable.from_counts([[3, 4], [5, 6], [7, 8]], row_only=[1, 2, 3])
    with pytest.raises(InferenceError, match="3 x 2"):
        ict.tipping_point(data, "column", "row")


def measured(size=600, seed=0):
    """Make a trial whose outcome is missing by a number, and whose arm is known."""
    rng = np.random.default_rng(seed)
    arm, x = np.arange(size) % 2, rng.normal(size=size)
    y = (rng.random(size) < expit(x + 0.5 * arm)) * 1.0
    y[rng.random(size) < expit(x - 1)] = np.nan
    return pd.DataFrame(
        {"y": y, "arm": arm, "x": x, "psu": np.arange(size) // 5, "w": 1 + arm * (x > 0)}
    )


@pytest.mark.parametrize("design", [None, ict.SurveyDesign("w", psu="psu")])
@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_a_numeric_auxiliary_column_shifts_each_row_from_its_own_odds(design):
    data, options = measured(), {"auxiliary": "x", "design": design}
    found = ict.tipping_point(data, "y", "arm", shifts=[-np.inf, 0, 1e-7, 1.5], **options).frame
    mar = ict.MLEEM(data, ["y", "arm"], **options).fit()
    columns = ["estimate", "std_err", "lower", "upper", "pvalue"]
    wanted = mar.risk_difference("y", "arm").summary_frame()[columns].iloc[0]
    assert_allclose(found.loc[(1e-7, 1e-7), columns].astype(float), wanted, rtol=1e-5)
    odds, weights = logit(mar.predict(data, "y")[1]), data["w"] ** (design is not None)
    for pair, row in found.iterrows():
        filled = data["y"].fillna(expit(odds + np.take(pair, data["arm"]).clip(-99)))
        risks = (filled * weights).groupby(data["arm"]).sum() / weights.groupby(data["arm"]).sum()
        assert row["estimate"] == pytest.approx(risks[1] - risks[0], abs=1e-7)


@pytest.mark.parametrize("measure", SCALES)
@pytest.mark.slow
def test_the_last_visit_is_shifted_as_the_estimator_shifts_it(measure):
    design = Design(150, 5, gaps=0.1, covariates=True)
    long, roles = design.sample(0), {"subject": "id", "time": "visit", "measure": measure}
    shifts = {0: [0, 1], 1: [-2, 0]}
    found = ict.tipping_point(long, "y", "arm", covariates=["age", "sex"], shifts=shifts, **roles)
    assert "y=1 at visit=5" in str(found)
    estimator, columns = design.model(long), ["estimate", "std_err", "lower", "upper", "pvalue"]
    for pair, row in found.frame.iterrows():
        result = estimator.fit(shift=dict(enumerate(pair)))
        wanted = getattr(result, measure)("y", "arm", given="visit").summary_frame()
        assert_allclose(row[columns].astype(float), wanted[columns].iloc[-1])


def test_the_event_of_a_last_visit_may_be_the_first_level():
    long, roles = Design(150, 3).sample(0), {"subject": "id", "time": "visit"}
    first = ict.tipping_point(long, "y", "arm", event=0, shifts={1: [2]}, **roles).frame
    second = ict.tipping_point(long, "y", "arm", shifts={1: [-2]}, **roles).frame
    assert first["estimate"].item() == pytest.approx(-second["estimate"].item())
    stayed = long[long.groupby("id")["visit"].transform("max") == 3]
    with pytest.raises(ict.exceptions.DataError, match="nothing to shift"):
        ict.tipping_point(stayed, "y", "arm", **roles)
    with pytest.raises(OptionError, match="time="):
        ict.tipping_point(long, "y", "arm", subject="id")
