"""Each rule for dropout, against hand calculation, other estimators and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import expit, logit

import incomplete_ct as ict
from benchmarks.repeated.trials import RULES, Design
from incomplete_ct.exceptions import InferenceWarning, OptionError
from incomplete_ct.repeated import risks, trial

VISITS = ["y1", "y2", "y3"]


def wide(design, seed=0):
    long = design.sample(seed)
    return (
        long.pivot(index=["id", "arm"], columns="visit", values="y").add_prefix("y").reset_index()
    )


def model(frame, **options):
    return ict.RepeatedOutcome(frame, "y", time=VISITS, group="arm", **options)


def last(result, event=1):
    return result.risks(
        "y", "arm", given=result.params.index.names[2], event=event
    ).summary_frame()[-2:]


def by_hand(frame, rule):
    """Give the treated group's risk at the third visit, from monotone data."""
    treated = frame[frame["arm"] == 1]
    source = treated if rule in ("mar", "shift") else frame[frame["arm"] == 0]

    def risk(history, shift):
        if len(history) == 3:
            return history[-1]
        alike = source[(source[VISITS[: len(history)]] == history).all(axis=1)]
        chance = expit(logit(alike[VISITS[len(history)]].mean()) + shift)
        return chance * risk([*history, 1], shift) + (1 - chance) * risk([*history, 0], shift)

    def expected(row):
        history = [value for value in row if not np.isnan(value)]
        if len(history) < 3 and rule in ("failure", "jump_to_reference"):
            return 0 if rule == "failure" else risk([], 0)
        return risk(history, -1.0 * (rule == "shift"))

    counts = treated[VISITS].value_counts(dropna=False)
    return np.average([expected(row) for row in counts.index], weights=counts)


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_by_hand(rule):
    frame = wide(Design(400, 3))
    found = last(model(frame).fit(**RULES[rule]))["estimate"]
    assert found.iloc[1] == approx(by_hand(frame, rule), abs=1e-8)
    if rule != "failure":  # the reference group stays as it is
        assert found.iloc[0] == approx(last(model(frame).fit())["estimate"].iloc[0], abs=1e-12)


def test_well_filled_histories_with_gaps_give_the_likelihood_fit():
    frame = wide(Design(1500, 3, levels=3, gaps=0.15))
    frame["site"] = frame["id"] // 2 % 2
    table = ict.MLEEM(frame, ["y3", "arm"], auxiliary=["y1", "y2", "site"]).fit(method="table")
    wanted = table.risks("y3", "arm", event=2).summary_frame()
    result = model(frame, covariates="site").fit()
    assert "freely" in str(result)
    assert_allclose(last(result, 2)["estimate"], wanted["estimate"], rtol=1e-6)
    assert_allclose(last(result, 2)["std_err"], wanted["std_err"], rtol=2e-3)


def test_complete_data_give_generalised_estimating_equations():
    design = Design(150, 6, dropout=1e-9, covariates=True)
    long = design.sample(1)
    found = design.model(long).fit(after_dropout="jump_to_reference")
    wanted = smf.logit("y ~ C(arm) * C(visit)", long).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": long["id"], "use_correction": False}
    )
    assert_allclose(found.coefficients().params, wanted.params, atol=1e-6)
    assert_allclose(found.coefficients().bse, wanted.bse, rtol=1e-6)


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.slow
def test_standard_errors_of_regressions_are_the_infinitesimal_jackknife(monkeypatch, levels):
    monkeypatch.setattr(trial, "_SUBJECTS_TO_A_HISTORY", np.inf)
    if levels == 3:  # too few for the multinomial logit, so that the odds are proportional
        monkeypatch.setattr(trial, "_FEWEST_PREDICTORS", 1)
        monkeypatch.setattr(trial, "_VISIT_PARAMETERS", 15)
    frame = wide(Design(300, 3, levels=levels, gaps=0.2))
    frame = frame[["arm", *VISITS]].value_counts(dropna=False).reset_index()
    counts = frame.pop("count").to_numpy() * 1000
    rules = [*RULES.values(), {"after_dropout": "jump_to_reference", "shift": {0: 1, 1: 2}}]

    def fits(weights):
        estimator = model(frame, freq_weights=weights)
        return [estimator.fit(**rule) for rule in rules]

    base = fits(counts)
    steps = (fits(counts + row) for row in np.eye(len(counts), dtype=int))
    slopes = np.array([[fit.params for fit in each] for each in steps]) - [f.params for f in base]
    for fit, own in zip(base, slopes.swapaxes(0, 1), strict=True):
        assert_allclose(fit.cov, own.T * counts @ own, atol=2e-3 * fit.bse.max() ** 2)


@pytest.mark.parametrize("rule", ["mar", "jump_to_reference", "shift"])
def test_thinning_the_paths_changes_next_to_nothing(monkeypatch, rule):
    design = Design(200, 10, gaps=0.05)
    estimator = design.model(design.sample(2))
    monkeypatch.setattr(risks, "_PATHS", 2**13)
    thinned = estimator.fit(**RULES[rule])
    monkeypatch.setattr(risks, "_PATHS", 2**30)
    listed = estimator.fit(**RULES[rule])
    assert 0 < ((thinned.params - listed.params) / listed.bse).abs().max() < 0.1
    assert_allclose(thinned.bse, listed.bse, rtol=0.02)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_imputation_agrees_with_the_expectation(rule):
    design = Design(250, 3, levels=3, gaps=0.1, covariates=rule == "mar")
    estimator = design.model(design.sample(3))
    expected, imputed = (last(estimator.fit(m=m, rng=0, **RULES[rule]), 2) for m in (None, 40))
    assert ((imputed["estimate"] - expected["estimate"]).abs() < 0.3 * expected["std_err"]).all()
    ratio = imputed["std_err"].iloc[1] / expected["std_err"].iloc[1]
    assert ratio > 1.1 if "reference" in rule else ratio == approx(1, abs=0.12)


def test_rules_and_a_reference_by_group():
    design = Design(200, 3, groups=3)
    estimator = design.model(design.sample(0))

    def risks_of(**options):
        return estimator.fit(**options).risks("y", "arm", given="visit").params[3].to_numpy()

    mixed = risks_of(after_dropout={0: "failure", 1: "copy_reference"}, reference=2)
    each = [
        risks_of(after_dropout="failure"),
        risks_of(after_dropout="copy_reference", reference=2),
    ]
    assert_allclose(mixed, [each[0][0], each[1][1], risks_of()[2]])
    assert_allclose(risks_of(shift=dict.fromkeys(range(3), -np.inf)), each[0])


def test_a_gap_is_missing_at_random_under_every_rule():
    frame = wide(Design(300, 3, dropout=1e-9, gaps=0.2)).dropna(subset="y3")
    estimator = model(frame)
    for rule in RULES.values():
        assert_allclose(estimator.fit(**rule).params, estimator.fit().params)


def test_a_level_that_nobody_has_at_a_visit_is_zero_with_an_interval():
    design = Design(120, 6, gaps=0.1, covariates=True)
    long = design.sample(0)
    long.loc[(long["visit"] == 1) | ((long["visit"] == 6) & (long["arm"] == 0)), "y"] = 0
    result = design.model(long).fit()
    row, seen = last(result).iloc[0], ((long["visit"] == 6) & (long["arm"] == 0)).sum()
    assert row["estimate"] == row["lower"] == 0
    assert row["upper"] == approx(3.84 / seen, rel=0.2)
    assert result.test_independence().pvalue < 0.001


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"after_dropout": "locf"}, "copy_reference"),
        ({"after_dropout": {2: "failure"}}, "not a level of 'arm'"),
        ({"reference": "placebo"}, "not a level of 'arm'"),
        ({"shift": 1.0}, "each group"),
        ({"shift": {1: [1, 2]}}, "tipping_point"),
        ({"shift": {1: np.nan}}, "one number"),
        ({"shift": {1: 1}, "after_dropout": "failure"}, "no log odds"),
        ({"m": 1}, "at least 2"),
    ],
)
def test_bad_rules_are_refused(options, words):
    with pytest.raises(OptionError, match=words):
        model(wide(Design(100, 3))).fit(**options)


def test_an_order_that_only_the_alphabet_gave_is_not_trusted():
    design = Design(100, 3)
    long = design.sample(0)
    long = long.assign(
        y=long["y"].map({0: "ill", 1: "cured"}), arm=long["arm"].map({0: "placebo", 1: "drug"})
    )
    with pytest.warns(InferenceWarning, match="by the alphabet that is 'cured'"):
        design.model(long).fit(after_dropout="failure")
    with pytest.warns(InferenceWarning, match="may not be the control"):
        design.model(long).fit(after_dropout="copy_reference")
    stated = long.assign(y=pd.Categorical(long["y"], ["ill", "cured"], ordered=True))
    rules = {"drug": "jump_to_reference", "placebo": "failure"}
    text = " ".join(str(design.model(stated).fit(after_dropout=rules, reference="placebo")).split())
    assert "jump to reference (arm=placebo) in arm=drug; failure (y=ill) in arm=placebo" in text
    nominal = replace(design, levels=3, nominal=True)
    with pytest.raises(ict.exceptions.InferenceError, match="shift= needs ordered levels"):
        nominal.model(nominal.sample(0)).fit(shift={1: 1})


def test_thin_evidence_is_warned_of():
    design = Design(20, 4)
    with pytest.warns(InferenceWarning, match=r"Only \d+ of the 20 subjects"):
        assert design.model(design.sample(0)).fit().notes
    frame = wide(Design(200, 3))
    estimator = model(frame.assign(site=frame["arm"] * (frame["id"] % 4 == 1)), covariates="site")
    estimator.fit()
    with pytest.warns(InferenceWarning, match="reference group has nobody with 'site=1'"):
        estimator.fit(after_dropout="copy_reference")


def test_a_shift_that_cannot_move_a_group_is_warned_of():
    last_visit = [0, 0, 0, 1] * 10 + [None] * 10 + [0] * 35 + [None] * 15
    frame = pd.DataFrame({"arm": [0] * 50 + [1] * 50, "y1": [0, 1] * 50, "y2": last_visit})
    estimator = ict.RepeatedOutcome(frame, "y", time=["y1", "y2"], group="arm")
    assert last(estimator.fit(shift={1: np.inf}))["estimate"].iloc[1] == approx(0.3)
    with pytest.warns(InferenceWarning, match="cannot move odds of zero"):
        estimator.fit(shift={1: 3})
    for outcome, options in [("y", {"time": ["y1", "y2"]}), ("y2", {})]:
        with pytest.warns(InferenceWarning, match="1, many who lack"):
            found = ict.tipping_point(frame, outcome, "arm", shifts=[0, 10], **options)
        assert "odds of zero" in " ".join(str(found).split())
        assert (found.frame["significant"] == (found.frame["upper"] < 0)).all()


def test_a_level_that_nobody_leaves():
    frame = wide(Design(200, 3, base=-2))
    frame[VISITS] = frame[VISITS].cummax(axis=1)
    at_risk = frame[VISITS].where(frame[VISITS].shift(axis=1, fill_value=0) == 0)
    kaplan_meier = 1 - (1 - at_risk.groupby(frame["arm"]).mean()).prod(axis=1)
    assert_allclose(last(model(frame).fit())["estimate"], kaplan_meier, atol=0.005)
    with pytest.warns(InferenceWarning, match="No subject is seen to leave y=1"):
        model(frame).fit(after_dropout="jump_to_reference")
    imputed = np.vstack([each[VISITS] for each in model(frame).fit(m=20, rng=0).imputations])
    assert (np.diff(imputed) >= 0).all()


@pytest.mark.slow
def test_death_at_the_top_of_a_scale_does_not_bias_the_living():
    rng, size = np.random.default_rng(0), 200
    moves = np.cumsum([[0.855, 0.095, 0.05], [0.095, 0.855, 0.05], [0, 0, 1]], 1)
    errors = []
    for _ in range(40):
        state, staying, columns = np.zeros(size, int), np.ones(size, bool), {}
        for visit in range(8):  # the ill leave, and are no likelier to die
            staying &= rng.random(size) > np.array([0.03, 0.33, 0])[state] * bool(visit)
            state = (rng.random((size, 1)) > moves[state, :2]).sum(1)
            columns[visit] = np.where(staying, state, np.nan)
        frame = pd.DataFrame(columns).assign(arm=0)
        result = ict.RepeatedOutcome(frame, "y", time=list(columns), group="arm").fit()
        errors.append(result.conditional("y", "time").params.iloc[-1] - (state == 2).mean())
    assert abs(np.mean(errors)) < 0.015


def test_a_shift_that_cannot_move_one_history_is_warned_of():
    treated = [(0, 0)] * 30 + [(0, None)] * 40 + [(1, 1)] * 20 + [(1, 0)] * 10
    control = [(0, 0)] * 45 + [(0, 1)] * 25 + [(1, 1)] * 20 + [(1, 0)] * 8 + [(1, None)] * 2
    frame = pd.DataFrame(control + treated, columns=["y1", "y2"]).assign(arm=[0] * 100 + [1] * 100)
    estimator = ict.RepeatedOutcome(frame, "y", time=["y1", "y2"], group="arm")
    estimator.fit(shift={0: 2, 1: -2})
    for call in (
        lambda: estimator.fit(shift={1: 2}),
        lambda: ict.tipping_point(frame, "y", "arm", time=["y1", "y2"], shifts=[0, 2]),
        lambda: ict.tipping_point(frame, "y2", "arm", auxiliary="y1", shifts=[0, 2]),
    ):
        with pytest.warns(InferenceWarning, match="With arm=1, many who lack"):
            call()
