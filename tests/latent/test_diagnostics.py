"""The tests of a latent class model, what it refuses, and what it warns of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import incomplete_ct as ict
from benchmarks.latent.populations import POPULATIONS, UNCLASSED, Population, graded
from incomplete_ct.exceptions import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    IncompleteCTError,
    InferenceWarning,
    OptionError,
)

CLEAR, SURVEY = POPULATIONS["clear"], POPULATIONS["survey"]
DATA = CLEAR.sample(0)
# Four tests for HIV, of 428 patients (Alvord and others 1988).
HIV = pd.DataFrame(
    map(list, ["0000", "0001", "0100", "1000", "1001", "1011", "1100", "1101", "1111"]),
    columns=list("ABCD"),
).assign(n=[170, 15, 6, 4, 17, 83, 1, 4, 128])


def fit(frame=DATA, classes=2, **options):
    return ict.LatentClass(frame, classes=classes, **options).fit(n_starts=8)


def test_the_deviance_is_against_the_table_of_the_items():
    res = fit(HIV, freq_weights="n")
    test = res.test_fit()
    assert test.statistic == approx(2 * (HIV["n"] @ np.log(HIV["n"] / 428) - res.llf), abs=1e-4)
    assert (test.method, test.df) == ("bootstrap", 6) and test.pvalue < 0.05
    assert res.on_boundary
    zeros = res.profiles().query("estimate == 0")
    assert len(zeros) and (zeros["upper"] > 0.005).all()


def test_a_full_table_with_missing_answers_takes_the_chi_square():
    frame = POPULATIONS["large"].sample(0)
    res = fit(frame)
    test = res.test_fit()
    assert test.statistic == approx(2 * (ict.MLEEM(frame).fit().llf - res.llf), abs=1e-3)
    assert (test.method, test.df) == ("lrt", 20) and "Model fit" in str(res)


def test_items_that_are_never_seen_together_add_no_degrees_of_freedom():
    frame = replace(CLEAR, n=2_000).sample(0)
    frame.loc[::2, "q3"] = frame.loc[1::2, "q4"] = np.nan
    assert fit(frame).df_resid == 15 + 15 - 7 - 11


@pytest.mark.parametrize(
    ("population", "method"),
    [
        (Population((0.6, 0.4), graded(8, 2, 3), 800), "pearson_bootstrap"),
        (POPULATIONS["covariate"], "pearson_bootstrap"),
        (SURVEY, "pearson"),
    ],
)
def test_the_pairs_show_an_item_that_mirrors_another(population, method):
    frame = population.sample(0)
    echoing = frame.assign(
        q2=frame["q2"].where(frame.index % 3 > 0, frame["q1"].max() - frame["q1"])
    )
    sound, flawed = (population.model(each).fit(n_starts=8) for each in (frame, echoing))
    tests = [res.test_fit(n_resamples=39) for res in (sound, flawed)]
    assert tests[0].method == method and tests[0].pvalue > 0.05 >= tests[1].pvalue


def test_one_pair_is_tested_within_the_classes():
    frame = POPULATIONS["large"].sample(0)
    echoing = frame.assign(q2=frame["q2"].where(frame.index % 5 > 0, frame["q1"]))
    sound, flawed = (
        fit(each).test_independence("q1", "q2", given="class") for each in (frame, echoing)
    )
    assert sound.pvalue > 0.05 and flawed.pvalue < 0.001


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")
@pytest.mark.parametrize("population", [CLEAR, Population((0.6, 0.4), graded(8, 2, 3), 400)])
@pytest.mark.slow
def test_the_bootstrap_finds_the_number_of_classes(population):
    fits = [fit(population.sample(0), classes) for classes in (1, 2, 3)]
    two, three = (fits[k].compare_lr_test(fits[k - 1], n_resamples=19) for k in (1, 2))
    assert two.method == "bootstrap" and two.pvalue == 0.05 < three.pvalue
    assert three.statistic == approx(2 * (fits[2].llf - fits[1].llf), abs=1e-2)


@pytest.mark.parametrize(
    ("levels", "classes", "most"),
    [((2, 2), 2, 1), ((4, 4), 2, 1), ((2, 2, 2), 3, 2), ((2, 2, 2, 2), 3, 2), ((2,) * 5, 500, 5)],
)
def test_more_classes_than_the_items_can_identify(levels, classes, most):
    frame = pd.DataFrame(np.indices(levels).reshape(len(levels), -1).T)
    with pytest.raises(OptionError, match=f"cannot identify {classes} .* Pass classes={most},"):
        fit(frame, classes)


def test_a_covariate_can_identify_what_two_items_cannot():
    frame = replace(POPULATIONS["covariate"], n=3_000).sample(0).dropna(subset="x")
    assert fit(frame[["q0", "q1", "x"]], covariates="x").identified


def test_classes_that_the_data_do_not_show_are_flagged():
    frame = pd.DataFrame(np.indices((2,) * 4).reshape(4, -1).T).assign(n=20)
    with pytest.warns(IdentificationWarning, match="do not determine the profiles"):
        res = fit(frame, freq_weights="n")
    assert not res.identified and res.margin("class").bse.isna().all()
    assert res.margin(0).bse.to_numpy() == approx(np.sqrt(0.25 / 320), rel=1e-3)


def test_a_class_that_a_group_lacks_has_no_coefficient():
    frame = HIV.assign(group=np.where(HIV.index == 0, "a", "b"))
    with pytest.warns(IdentificationWarning, match="Some class has no units at a level"):
        res = fit(frame, freq_weights="n", covariates="group")
    assert res.coefficients().bse.isna().all() and res.margin("class").bse.notna().all()


def test_faint_classes_on_the_boundary_are_warned_of_and_the_bootstrap_is_wider():
    model = POPULATIONS["faint"].model(POPULATIONS["faint"].sample(4))
    with pytest.warns(InferenceWarning, match="cov_type='bootstrap'"):
        res = model.fit()
    resampled = model.fit(cov_type="bootstrap", n_resamples=30)
    assert resampled.margin("class").bse[2] > 1.5 * res.margin("class").bse[2]


def test_classes_that_cut_a_scale_into_parts_are_warned_of():
    ratings = UNCLASSED["ratings"]
    model = ratings.model(ratings.sample(0))
    with pytest.warns(InferenceWarning, match="a matter of degree.* cov_type='bootstrap'"):
        model.fit(n_starts=6)
    (note,) = model.fit(n_starts=6, cov_type="bootstrap", n_resamples=5).notes
    assert "Even the bootstrap's intervals" in note


def test_a_class_of_few_units_is_noted():
    (note,) = fit(POPULATIONS["small"].sample(0)).notes
    assert "A class has only about" in note and not fit().notes


def test_a_mode_that_one_start_reached_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="n_starts=50"):
        CLEAR.model(DATA).fit(n_starts=1)


@pytest.mark.parametrize("design", [None, ict.SurveyDesign("fractional_weight")])
def test_the_copies_of_rows_are_not_taken_for_units_in_silence(design):
    copies = fit().fractional_data()
    with pytest.warns(DataWarning, match="copies that fractional_data"):
        ict.CompleteCase(copies, ["class", "q0"], design=design)
    with pytest.warns(DataWarning, match="copies that fractional_data"):
        ict.table_one(copies, ["q0"], by="class", method="observed", design=design)


@pytest.mark.filterwarnings("ignore:Rows that are alike")
def test_the_copies_with_their_replicates_give_the_errors_of_the_fit():
    res = CLEAR.model(DATA).fit(n_starts=8, cov_type="bootstrap", n_resamples=20)
    copies = res.fractional_data(replicate_weights=True)
    replicates = {
        "replicate_weights": list(copies.filter(like="fractional_weight_")),
        "replicate_scales": copies.attrs["replicate_scales"],
    }
    with pytest.raises(OptionError, match="use their number"):
        ict.SurveyDesign("fractional_weight", **replicates, df=copies.attrs["df"])
    design = ict.SurveyDesign("fractional_weight", **replicates, df=len(DATA))
    again = ict.CompleteCase(copies, ["class"], design=design).fit()
    assert again.bse.to_numpy() == approx(res.margin("class").bse.to_numpy(), rel=1e-3)


def survey_fit(classes):
    return SURVEY.model(SURVEY.sample(0), classes).fit(n_starts=4)


REFUSALS = {
    "at least 1": lambda: fit(classes=0),
    "looks like a measurement": lambda: fit(DATA.assign(age=np.cos(DATA.index))),
    "a measurement, and an item": lambda: fit(DATA.assign(q0=DATA.index % 30), items=CLEAR.items),
    "numbered by size": lambda: fit(POPULATIONS["three"].sample(0), 3).gamma("q0", "class"),
    "method='da'": lambda: fit(replace(POPULATIONS["wide"], n=2_000).sample(0), 3).draws,
    "over the other covariates": lambda: fit().odds_ratio("class", "q0", adjust=True),
    "looks like an identifier": lambda: fit(DATA.assign(id=DATA.index)),
    "Rename that column": lambda: fit(DATA.rename(columns={"q0": "class"})),
    "one role": lambda: fit(items=CLEAR.items, covariates="q0"),
    "q4": lambda: fit(covariates="q44"),
    "right of '~'": lambda: fit(covariates="y ~ q0"),
    "in covariates=": lambda: fit(auxiliary="q0"),
    "nothing is left": lambda: fit(DATA[CLEAR.items[:3]]).test_fit(),
    "Name two variables": lambda: fit().test_independence(),
    "do not identify": lambda: fit(classes=1, covariates="q0").test_independence("class", "q0"),
    "One class": lambda: fit(classes=1).coefficients(),
    "For items, leave them out": lambda: fit().risks("class", "q0", adjust=True),
    "not chi-square": lambda: fit().compare_lr_test(fit(classes=1), method="lrt"),
    "fewer classes": lambda: fit(classes=1).compare_lr_test(fit()),
    "same items": lambda: fit().compare_lr_test(fit(DATA[CLEAR.items[:4]], 1)),
    "same data": lambda: fit().compare_lr_test(fit(CLEAR.sample(1), 1)),
    "a survey lacks": lambda: survey_fit(2).compare_lr_test(survey_fit(1)),
    "no design": lambda: survey_fit(2).test_fit(method="lrt"),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    with pytest.raises(IncompleteCTError, match=words):
        REFUSALS[words]()


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")
def test_a_covariate_that_goes_missing_by_an_item_is_not_taken_for_a_class():
    frame = replace(POPULATIONS["covariate"], n=2_000).sample(0)
    frame["x"] = (frame["x"] > 0).mask(
        frame["x"].isna() | (frame["q0"] == 1) & (frame.index % 2 == 0)
    )
    two, three = (fit(frame, classes, covariates="x") for classes in (2, 3))
    assert three.compare_lr_test(two, n_resamples=1).statistic < 20  # about the 99th percentile
