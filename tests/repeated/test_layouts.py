"""Long and wide frames of visits: read alike, refused clearly, and handed back whole."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from benchmarks.repeated.trials import Design
from incomplete_ct.exceptions import (
    DataError,
    DesignError,
    InferenceError,
    InferenceWarning,
    LimitError,
    OptionError,
)

LONG = Design(120, 3, gaps=0.1, covariates=True).sample(0)
BASELINE = LONG.groupby("id")[["arm", "age", "sex"]].first()
WIDE = BASELINE.join(LONG.pivot(index="id", columns="visit", values="y"))
NAMES = {1: "baseline", 2: "week 4", 3: "month 6"}


def long(frame=LONG, **options):
    roles = {"subject": "id", "time": "visit", "group": "arm"}
    return ict.RepeatedOutcome(frame, "y", **(roles | options))


def wide(frame=WIDE, **options):
    return ict.RepeatedOutcome(frame, "y", **({"time": [1, 2, 3], "group": "arm"} | options))


def with_nans():
    return WIDE.reset_index().melt(["id", *BASELINE], var_name="visit", value_name="y")


def counted():
    return WIDE[["arm", "sex", 1, 2, 3]].value_counts(dropna=False).rename("n").reset_index()


def in_polars():
    return pytest.importorskip("polars").from_pandas(LONG)


FORMS = {
    "NaN for a missed visit": lambda **o: long(with_nans(), **o),
    "shuffled": lambda **o: long(LONG.sample(frac=1, random_state=0).set_axis(LONG.index % 7), **o),
    "categoricals": lambda **o: long(LONG.astype("category"), **o),
    "nullable": lambda **o: long(LONG.convert_dtypes().astype({"y": "boolean", "id": str}), **o),
    "dates": lambda **o: long(LONG.assign(visit=pd.to_datetime(LONG["visit"], unit="D")), **o),
    "named visits": lambda **o: long(
        LONG.assign(visit=LONG["visit"].map(NAMES)), levels={"visit": list(NAMES.values())}, **o
    ),
    "baseline on the first row": lambda **o: long(
        LONG.assign(**{name: LONG[name].where(LONG["visit"] == 1) for name in BASELINE}), **o
    ),
    "a code for missing": lambda **o: long(with_nans().fillna({"y": -9}), missing_values=-9, **o),
    "blank rows": lambda **o: long(LONG.reindex([*LONG.index, -1, -2]), **o),
    "Polars": lambda **o: long(in_polars(), **o),
    "wide": wide,
    "wide with subjects": lambda **o: wide(WIDE.reset_index(), subject="id", **o),
    "wide with a code": lambda **o: wide(
        WIDE.fillna({2: 9, 3: 9}), missing_values={2: 9, 3: 9}, **o
    ),
    "counts": lambda **o: wide(counted(), freq_weights="n", **o),
    "its own table": lambda **o: wide(wide(covariates="sex").table, **o),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit_and_whole_imputations(form):
    wanted = long(covariates="sex").fit(after_dropout="copy_reference")
    estimator = FORMS[form](covariates="sex")
    found = estimator.fit(after_dropout="copy_reference")
    assert (found.nobs, found.n_complete) == (240, len(WIDE.dropna(subset=[1, 2, 3])))
    assert_allclose(found.summary_frame(), wanted.summary_frame(), atol=1e-8)
    weights = found.fractional_data().groupby(found.params.index.names, observed=True)
    assert_allclose(np.sort(weights["fractional_weight"].sum()), np.sort(found.completed_table()))
    frame = estimator.fit(m=2, rng=0).imputations[1]
    outcomes = frame[["y"] if "y" in frame else [1, 2, 3]]
    assert outcomes.size == 720 and outcomes.astype(float).isin([0, 1]).all(axis=None)


@pytest.mark.parametrize("layout", [long, wide])
def test_imputations_keep_what_was_seen_and_are_what_was_pooled(layout):
    before = LONG.copy(), WIDE.copy()
    result = layout(covariates=["age", "sex"]).fit(m=4, rng=1, after_dropout="jump_to_reference")
    tables = []
    for frame in result.imputations:
        if layout is long:
            baseline = frame.groupby("id")[list(BASELINE)]
            assert (baseline.nunique(dropna=False) == 1).all(axis=None)
            frame = baseline.first().join(frame.pivot(index="id", columns="visit", values="y"))
        assert frame.notna().all(axis=None)
        assert_allclose(frame.loc[WIDE.index].where(WIDE.notna()), WIDE)
        tables.append(frame.groupby("arm")[[1, 2, 3]].mean())
    assert_allclose(
        result.conditional("y", result.params.index.names[1:]).params[1::2],
        np.mean(tables, 0).ravel(),
    )
    assert LONG.equals(before[0]) and WIDE.equals(before[1])


def test_a_regression_is_pooled_and_a_seed_repeats():
    first, second = (long(covariates="sex").fit(m=20, rng=5) for _ in range(2))
    assert first.params.equals(second.params)
    pooled = first.pool(lambda d: smf.logit("y ~ arm", d[d["visit"] == 3]).fit(disp=0))
    own = first.odds_ratio("arm", "y", given="visit", log=True).summary_frame().iloc[-1]
    assert (pooled.params["arm"], pooled.bse["arm"]) == approx(list(own[:2]), rel=1e-6)


def test_added_rows_keep_what_is_constant_within_a_subject():
    frame = LONG.assign(centre=LONG["id"] % 3, weight=LONG["visit"] * 1.5)
    result = long(frame).fit(m=2, rng=0)
    completed = result.imputations[0]
    assert completed["centre"].equals(completed["id"] % 3)
    assert completed["weight"].count() == len(LONG)
    with pytest.warns(InferenceWarning, match="with that in covariates="):
        result.pool(lambda d: smf.ols("y ~ centre", d[d["visit"] == 3]).fit())


def test_a_subject_who_never_came_still_counts():
    absent = pd.DataFrame({"id": [900, 901], "arm": [1, 1]})
    result = long(pd.concat([LONG, absent])).fit(after_dropout="failure")
    assert result.nobs == 242 and "2 at none" in str(result)
    assert result.risks("y", "arm", given="visit").params.iloc[1] == approx(
        WIDE.query("arm == 1")[1].sum() / 122
    )


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: long(pd.concat([LONG, LONG.iloc[[5]]])), DataError, "twice at one visit: id=5 "),
        (lambda: wide(WIDE.assign(id=WIDE["arm"]), subject="id"), DataError, "twice at one visit"),
        (lambda: long(LONG.assign(arm=LONG["visit"] % 2)), DataError, "in two groups"),
        (
            lambda: long(LONG.assign(visit=LONG["visit"].map(NAMES))),
            InferenceError,
            "no stated order",
        ),
        (
            lambda: long(LONG.query("visit < 3 or arm == 0")),
            DataError,
            "Nobody with arm=1 .* last visit",
        ),
        (lambda: wide(WIDE.assign(x=np.nan), time=[1, "x", 3]), DataError, "Nobody .* time='x'"),
        (
            lambda: long(LONG.assign(x=LONG["visit"]), covariates="x"),
            DataError,
            "'x' changes between",
        ),
        (
            lambda: long(LONG.assign(x=LONG["sex"].where(LONG["arm"] == 0)), covariates="x"),
            DataError,
            "Nobody with arm=1 has 'x'",
        ),
        (
            lambda: long(LONG.assign(arm=LONG["arm"].mask(LONG["id"] == 3))),
            DataError,
            "no known 'arm', such as id=3",
        ),
        (lambda: long(LONG.assign(id=LONG["id"].where(LONG["visit"] == 1))), DataError, "ffill"),
        (
            lambda: long(LONG.assign(visit=LONG["visit"].mask(LONG.index == 0))),
            DataError,
            "no known 'visit'",
        ),
        (lambda: long(LONG.assign(visit=LONG["visit"] + LONG["id"] / 999)), LimitError, "pd.cut"),
        (lambda: long(LONG.query("visit == 1")), DataError, "two visits"),
        (lambda: long(LONG.assign(y=LONG["age"])), DataError, "must be categorical"),
        (lambda: wide(time={1, 2, 3}), OptionError, "no order"),
        (
            lambda: long(
                LONG.assign(x=LONG["age"].round().map("{:g}".format, "ignore")), covariates="x"
            ),
            DataError,
            "pd.to_numeric",
        ),
        (lambda: wide(time=[1]), DataError, "two visits"),
        (lambda: long(subject=None), OptionError, "subject="),
        (lambda: long(time="vist"), DataError, "Did you mean 'visit'"),
        (lambda: long(covariates="arm"), OptionError, "named twice"),
        (lambda: long(group=["arm", "sex"]), OptionError, "one column"),
        (lambda: wide(WIDE.assign(y=0)), OptionError, "another name"),
        (lambda: wide(levels={1: [0, 1], 2: [1, 0]}), OptionError, "share their levels"),
        (lambda: long(auxiliary="age"), OptionError, "covariates="),
        (lambda: long(design=ict.SurveyDesign(None)), DesignError, "survey design"),
        (lambda: long(covariates="sex").fit().margin("sex"), OptionError, "pool"),
        (lambda: long(covariates="sex").fit().risks("y", "arm", adjust="sex"), OptionError, "True"),
        (lambda: long().fit().without_data().fractional_data(), InferenceError, "needs rows"),
    ],
)
def test_what_cannot_be_right_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_summary_shows_who_was_seen_and_the_last_effect():
    result = long().fit(after_dropout="copy_reference")
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    effect = result.risk_difference("y", "arm", given="visit").summary_frame().iloc[-1]
    numbers = " ".join(f"{value:.{3 + (name != 'pvalue')}f}" for name, value in effect.items())
    assert f"Risk difference, y=1 1 vs 0 {numbers}" in lines
    treated = WIDE[WIDE["arm"] == 1]
    dropped = treated[[2, 3]].isna().all(axis=1).sum()
    counts = f"{treated[2].count()} / {treated[2].isna().sum() - dropped} / {dropped}"
    assert any(line.startswith("2 ") and line.endswith(counts) for line in lines)
    reversed_ = " ".join(str(long().fit(reference=1)).split())
    assert (
        f"0 vs 1 {-long().fit().risk_difference('y', 'arm', given='visit').params.iloc[-1]:.4f}"
        in reversed_
    )
    assert "Covariance: linearisation" in lines and "Pass m= for Rubin's" in " ".join(lines)
    assert "Covariance: Rubin's rules" in " ".join(str(long().fit(m=2, rng=0)).split())
    assert str(pickle.loads(pickle.dumps(result.without_data()))) == str(result)


@pytest.mark.filterwarnings("ignore:A cell expects")
@pytest.mark.parametrize(
    ("levels", "nominal", "panels"), [(2, False, 1), (4, False, 3), (3, True, 3)]
)
def test_the_plot_has_the_risks_beside_the_observed_rates(levels, nominal, panels):
    design = Design(100, 4, levels=levels, nominal=nominal)
    frame, event = design.sample(0), design.labels[-1]
    result = design.model(frame).fit()
    axes = result.plot().axes
    estimated, observed = (line.get_ydata() for line in axes[-1].lines[-2:])
    assert len(axes) == panels
    assert_allclose(estimated, result.risks("y", "arm", given="visit", event=event).params[1::2])
    assert_allclose(
        observed, (frame["y"] == event)[frame["arm"] == 1].groupby(frame["visit"]).mean()
    )
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_predictions_say_that_they_ignore_the_subject():
    result = long().fit()
    with pytest.warns(InferenceWarning, match="no account of 'id'"):
        result.predict(with_nans(), "y")
    found = result.predict(pd.DataFrame({"arm": [1], "visit": [3]}), "y")
    assert found[1].item() == approx(result.risks("y", "arm", given="visit").params.iloc[-1])
