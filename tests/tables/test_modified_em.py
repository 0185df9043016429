"""`ModifiedEM` against chapter 3 of Olson Hunt (2014), and against plain calculations."""

import pickle

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
)

CELLS = pd.MultiIndex.from_product([[0, 1]] * 3, names=["x", "y", "z"])
THETA = pd.Series([0.051, 0.094, 0.063, 0.268, 0.053, 0.103, 0.066, 0.302], CELLS)
MNAR = {"z": lambda cells: np.where(cells.z == 0, 0.55, 0.3)}
STUDY = ict.simulate(THETA, 600, missing=MNAR, rng=1)
EXTERNAL = ict.simulate(THETA, 300, rng=2)
INITIAL = ict.CompleteCase(EXTERNAL).fit()
TWO_WAY, CONDITIONAL = "(x + y + z)**2", "x + y + x*z + y*z"
SOURCES = {
    "external": {"external": EXTERNAL},
    "results": {"initial": INITIAL},
    "series": {"initial": INITIAL.params, "initial_nobs": 300},
}


def counts(frame, *names):
    return frame.groupby(list(names), observed=False).size().to_numpy(float)


def closed_form(margin):
    """Give P(x, y) P(z | x, y) and its standard errors; the external data give the second."""
    external = counts(EXTERNAL, "x", "y", "z").reshape(4, 2)
    donors = external.sum(1, keepdims=True)
    first, second = margin[:, None] / margin.sum(), external / donors
    variance = (
        second**2 * first * (1 - first) / margin.sum() + first**2 * second * (1 - second) / donors
    )
    return (first * second).ravel(), np.sqrt(variance).ravel()


@pytest.mark.parametrize("source", SOURCES)
def test_the_saturated_model_has_the_closed_form(source):
    results = ict.ModifiedEM(STUDY, **SOURCES[source]).fit()
    margin = counts(STUDY, "x", "y") + (source == "external") * counts(EXTERNAL, "x", "y")
    theta, errors = closed_form(margin)
    assert results.params.to_numpy() == pytest.approx(theta, abs=1e-9)
    assert results.bse.to_numpy() == pytest.approx(errors, rel=1e-5)
    assert results.nobs == margin.sum()


@pytest.mark.parametrize("formula", ["x * y * z", TWO_WAY])
def test_two_iterations_settle_a_model_that_has_the_margin(formula):
    results = ict.ModifiedEM.from_formula(formula, STUDY, initial=INITIAL).fit()
    start = ict.CompleteCase.from_formula(formula, EXTERNAL).fit().params.to_numpy().reshape(4, 2)
    step = counts(STUDY, "x", "y")[:, None] / len(STUDY) * start / start.sum(1, keepdims=True)
    assert (results.converged, results.n_iter) == (True, 2)
    assert results.params.to_numpy() == pytest.approx(step.ravel(), abs=1e-9)


def equation_3_9(add_external):
    """Iterate as the thesis does, under independence of x and y given z."""
    external, margin = counts(EXTERNAL, "x", "y", "z").reshape(2, 2, 2), counts(STUDY, "x", "y")
    table = external
    for _ in range(5_000):
        theta = table.sum(0)[None] * table.sum(1)[:, None] / table.sum((0, 1)) / table.sum()
        table = margin.reshape(2, 2, 1) * theta / theta.sum(2, keepdims=True)
        table = table + add_external * external
    return theta.ravel()


def test_conditional_independence_with_external_data():
    results = ict.ModifiedEM.from_formula(CONDITIONAL, STUDY, external=EXTERNAL).fit()
    assert results.params.to_numpy() == pytest.approx(equation_3_9(True), abs=1e-8)


def test_conditional_independence_from_initial_estimates_depends_on_the_start():
    model = ict.ModifiedEM.from_formula(CONDITIONAL, STUDY, initial=INITIAL)
    with pytest.warns(InferenceWarning, match="worse than the initial estimates alone"):
        results = model.fit()
    assert results.params.to_numpy() == pytest.approx(equation_3_9(False), abs=1e-7)
    assert (results.bse > 0.5 * INITIAL.bse).all()
    with pytest.warns(InferenceWarning), pytest.warns(ConvergenceWarning):
        assert not model.fit(maxiter=2).converged


def test_what_the_study_shows_of_the_doubtful_variable_is_ignored():
    hidden = ict.ModifiedEM(STUDY.assign(z=np.nan), external=EXTERNAL).fit()
    assert hidden.params.equals(ict.ModifiedEM(STUDY, external=EXTERNAL).fit().params)


def test_a_recalled_subsample_is_an_external_one():
    data = pd.concat([STUDY.assign(back=False), EXTERNAL.assign(back=True)], ignore_index=True)
    recalled = ict.ModifiedEM(data, external="back").fit()
    separate = ict.ModifiedEM(STUDY, external=EXTERNAL).fit()
    assert recalled.summary_frame().equals(separate.summary_frame())
    rows = recalled.fractional_data()
    assert (rows.fractional_weight[rows.back] == 1).all()
    table = rows.groupby(["x", "y", "z"], observed=True).fractional_weight.sum()
    assert table.to_numpy() == pytest.approx(recalled.completed_table().to_numpy())


def test_several_doubtful_variables():
    study = ict.simulate(THETA, 600, missing=MNAR | {"y": 0.2}, rng=3)
    external = counts(EXTERNAL, "x", "y", "z").reshape(2, 4)
    margin = (counts(study, "x") + external.sum(1)) / 900
    expected = margin[:, None] * external / external.sum(1, keepdims=True)
    found = ict.ModifiedEM(study, external=EXTERNAL).fit().params
    assert found.to_numpy() == pytest.approx(expected.ravel())
    with pytest.warns(DataWarning, match="Variables outside incomplete= have missing values"):
        ict.ModifiedEM(study, external=EXTERNAL, incomplete="z")


def test_doubtful_variables_that_hang_on_different_trusted_ones_give_no_warning():
    data = ict.simulate(np.full((2, 2, 2, 2), 1 / 16), 400, rng=1)
    initial = ict.CompleteCase(data).fit()
    model = ict.ModifiedEM.from_formula(
        "x1*x2 + x3*x4", data, initial=initial, incomplete=["x2", "x4"]
    )
    assert model.fit().converged


def test_errors_carry_the_covariance_of_initial_results():
    partly = ict.simulate(THETA, 500, missing={"z": 0.4}, rng=4)
    results = ict.ModifiedEM(STUDY, initial=ict.MLEEM(partly).fit()).fit()
    # Only the units that show z tell of z given x and y.
    same = ict.ModifiedEM(STUDY, initial=ict.CompleteCase(partly).fit()).fit()
    assert results.bse.to_numpy() == pytest.approx(same.bse.to_numpy(), rel=1e-5)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_resampled_errors_agree(source, cov_type):
    model = ict.ModifiedEM(STUDY, **SOURCES[source])
    found = model.fit(cov_type=cov_type, rng=1).bse
    assert found.to_numpy() == pytest.approx(model.fit().bse.to_numpy(), rel=0.1)


def test_the_summary_gives_the_precision_gained():
    results = ict.ModifiedEM(STUDY, external=EXTERNAL).fit()
    gain = (INITIAL.bse**2).sum() / (results.bse**2).sum()
    assert gain > 1
    assert f"{gain:.2f} times" in str(results.summary())


def test_labels_are_matched_whatever_their_order_or_type():
    expected = ict.ModifiedEM(STUDY, external=EXTERNAL).fit().params
    shuffled = EXTERNAL[["z", "x", "y"]].assign(z=pd.Categorical(EXTERNAL.z, [1, 0]))
    for external in (shuffled, EXTERNAL.astype(str), ict.IncompleteTable.from_frame(shuffled)):
        assert ict.ModifiedEM(STUDY, external=external).fit().params.equals(expected)
    initial = INITIAL.params.reorder_levels(["z", "x", "y"]).iloc[::-1]
    found = ict.ModifiedEM(STUDY, initial=initial, initial_nobs=300).fit().params
    assert found.to_numpy() == pytest.approx(closed_form(counts(STUDY, "x", "y"))[0])


def test_a_level_that_nobody_in_the_study_admits_to():
    study = STUDY.assign(z=STUDY.z.astype(float).where(STUDY.z == 1))
    results = ict.ModifiedEM(study, external=EXTERNAL).fit()
    assert results.params.equals(ict.ModifiedEM(STUDY, external=EXTERNAL).fit().params)
    assert set(results.fractional_data().z) == {0, 1}


def test_a_column_of_counts_applies_to_both_samples():
    study, external = (ict.IncompleteTable.from_frame(f).to_frame() for f in (STUDY, EXTERNAL))
    expected = ict.ModifiedEM(STUDY, external=EXTERNAL).fit().params
    for other, weights in [(external, "count"), (EXTERNAL, "count"), (EXTERNAL, study["count"])]:
        model = ict.ModifiedEM(study, ["x", "y", "z"], external=other, freq_weights=weights)
        assert model.fit().params.equals(expected)


@pytest.mark.parametrize("source", ["external", "initial"])
def test_a_stratum_that_the_outside_information_lacks_is_not_identified(source):
    external = EXTERNAL[(EXTERNAL.x == 1) | (EXTERNAL.y == 1)]
    given = external if source == "external" else ict.CompleteCase(external).fit()
    with pytest.warns(DataWarning):
        model = ict.ModifiedEM(STUDY, **{source: given})
    with pytest.warns(IdentificationWarning):
        results = model.fit()
    assert results.bse.isna().tolist() == [True] * 2 + [False] * 6
    assert results.margin("x", "y").bse.notna().all()


def test_a_contradicting_margin_warns():
    other = ict.simulate(pd.Series(1 / 8, CELLS), 300, rng=5)
    with pytest.warns(DataWarning, match="margin of 'x', 'y' .* contradict"):
        results = ict.ModifiedEM(STUDY, external=other).fit()
    assert "contradict" in str(results.summary())


def test_outside_information_with_less_than_the_study_shows_warns():
    other = EXTERNAL.assign(z=EXTERNAL.z.where(EXTERNAL.index % 3 == 0, 0))
    with pytest.warns(DataWarning, match="observed counts .* contradict"):
        ict.ModifiedEM(STUDY, external=other)


def test_recalling_only_nonrespondents_warns():
    rng, data = np.random.default_rng(6), ict.simulate(THETA, 3_000, rng=6)
    silent = rng.random(len(data)) < np.where(data.z == 0, 0.7, 0.1)
    back = silent & (rng.random(len(data)) < 0.5)
    with pytest.warns(DataWarning, match="from the nonrespondents alone"):
        ict.ModifiedEM(data.assign(z=data.z.mask(silent & ~back), back=back), external="back")


def test_an_incomplete_external_sample_warns():
    with pytest.warns(DataWarning, match="lacks the doubtful variable"):
        ict.ModifiedEM(STUDY, external=EXTERNAL.assign(z=EXTERNAL.z.mask(EXTERNAL.index < 9)))


def test_results_without_data_keep_no_rows():
    small, large = (
        ict.ModifiedEM(
            pd.concat([STUDY] * k), external=EXTERNAL, freq_weights=np.ones(600 * k)
        ).fit()
        for k in (1, 20)
    )
    sizes = [len(pickle.dumps(results.without_data())) for results in (small, large)]
    assert sizes[1] < sizes[0] + 500


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, OptionError, "one source"),
        ({"external": EXTERNAL, "initial": INITIAL}, OptionError, "one source"),
        ({"external": EXTERNAL, "initial_nobs": 3}, OptionError, "one source"),
        ({"external": EXTERNAL[["x", "z"]]}, DataError, "external= has no column 'y'"),
        ({"external": EXTERNAL.assign(z=EXTERNAL.z.astype(int) + 1)}, DataError, "has 0 in 'z'"),
        ({"external": EXTERNAL[EXTERNAL.x == 0]}, DataError, "has 1 in 'x'"),
        ({"external": "recalled"}, DataError, "no column 'recalled'"),
        ({"external": EXTERNAL, "incomplete": ["x", "y", "z"]}, OptionError, "one trusted"),
        ({"external": EXTERNAL, "incomplete": "w"}, OptionError, "'w'"),
        ({"initial": INITIAL.params}, OptionError, "initial_nobs="),
        ({"initial": INITIAL, "initial_nobs": 300}, OptionError, "Results alone"),
        ({"initial": THETA, "initial_nobs": 0}, OptionError, "above zero"),
        ({"initial": THETA * 300, "initial_nobs": 300}, DataError, "sum to one"),
        ({"initial": THETA.rename_axis(list("abc")), "initial_nobs": 9}, DataError, "indexed by"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        ict.ModifiedEM(STUDY, **options)


@pytest.mark.parametrize(
    ("marker", "message"),
    [(True, "some rows and not others"), ("maybe", "True or False"), (None, "True or False")],
)
def test_bad_markers(marker, message):
    with pytest.raises(DataError, match=message):
        ict.ModifiedEM(STUDY.assign(back=marker), external="back")


def test_a_complete_study_must_name_the_doubtful_variable():
    with pytest.raises(OptionError, match="incomplete="):
        ict.ModifiedEM(EXTERNAL, external=EXTERNAL)


def test_a_doubtful_variable_that_nobody_shows():
    data = pd.DataFrame({"a": None, "b": [0, 1, 0, 1], "recalled": [True, True, False, False]})
    with pytest.raises(DataError, match="in the study or in the outside"):
        ict.ModifiedEM(data, external="recalled", incomplete="a")
