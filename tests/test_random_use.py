"""Random calls on random frames: every answer is in range, explained or refused, and never foreign.

Any warning that is not the library's own fails a test. The examples are the same on every run.
"""

import pickle
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import incomplete_ct as ict
from incomplete_ct.exceptions import IncompleteCTError, IncompleteCTWarning
from tests.test_properties import examples

REPLICATES = ["r1", "r2", "r3", "r4"]
DESIGNS = [
    {},
    {"psu": "psu"},
    {"psu": "psu", "subpopulation": "inside"},
    {"strata": "stratum", "psu": "psu", "single_psu": "adjust", "subpopulation": "inside"},
    {"strata": "stratum", "psu": "psu", "single_psu": "average", "fpc": "fpc"},
    {"replicate_weights": REPLICATES, "replicate_type": "sdr"},
    {"replicate_weights": REPLICATES, "replicate_type": "brr", "subpopulation": "inside"},
]
TABLES = ["y * a * b", "y * a", "y + a + b", "(y + a + b)**2", "y ~ a + b", "y ~ a * b"]
REGRESSIONS = ["y ~ a + I(x)", "y ~ a * I(x) + b", "y ~ a + cr(x, df=3)", "ordered(y) ~ a + I(x)"]


@dataclass
class Case:
    """A frame, the options that read it, and the source of all further choices."""

    frame: pd.DataFrame
    options: dict
    rng: np.random.Generator

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def fit(self, name):
        frame, options = self.frame, self.options
        formula = self.pick(TABLES + REGRESSIONS * (name not in ("FEFI", "ModifiedEM")))
        spare = [v for v in "bx" if v not in formula and self.rng.random() < 0.4]
        how = self.pick([{}, {}, {"cov_type": "jackknife"}]) if len(frame) < 50 else {}
        if name == "MultipleImputation":
            return ict.MultipleImputation.from_formula(
                formula, frame, auxiliary=spare, **options
            ).fit(m=3, n_iter=5, rng=1)
        if name == "ModifiedEM":
            outside = {"external": "inside", "incomplete": "y"}
            return ict.ModifiedEM.from_formula(formula, frame, **outside, **options).fit(**how)
        if name == "ComplexOutcome":
            renamed = frame.rename(columns={"y": "z"})
            return ict.ComplexOutcome(
                renamed, ["z", "b"], group="a", outcome=lambda c: c["z"] == c["b"]
            ).fit(**how)
        if self.rng.random() < 0.4:
            options = options | {"design": ict.SurveyDesign("w", **self.pick(DESIGNS))}
        if name == "supplied":
            names = ["y", "a", "b", "x"]
            frames = [
                frame.assign(**frame[names].sample(frac=1, random_state=k).ffill().bfill())
                for k in range(3)
            ]
            return ict.MultipleImputation.from_imputations(frames, formula=formula, **options).fit()
        spare = spare * (name == "MLEEM")
        return (
            getattr(ict, name).from_formula(formula, frame, auxiliary=spare, **options).fit(**how)
        )


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = rng.choice([0, 1, 3, 8, 25, 25, 60, 60, 200, 200])
    shape = rng.choice([1, 2, 2, 2, 3, 3], 3)
    shares = rng.dirichlet(np.full(shape.prod(), rng.choice([0.2, 1, 20])))
    codes = np.transpose(np.unravel_index(rng.choice(len(shares), size, p=shares), shape)) * 1.0
    if rng.random() < 0.15:  # perfect agreement
        codes[:, 1] = codes[:, 0]
    frame = pd.DataFrame(codes, columns=["y", "a", "b"]).assign(x=rng.lognormal(0, 1, size))
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.1, 0.1, 0.5], 4))
    weights = rng.lognormal(0, rng.choice([0, 0.5, 3]), size) * (
        rng.random(size) < rng.choice([1, 0.6])
    )
    frame = frame.assign(
        w=weights,
        psu=rng.integers(rng.choice([2, 5, 20]), size=size),
        stratum=rng.integers(3, size=size),
        fpc=rng.choice([1.0, 500.0]),
        inside=rng.random(size) < rng.choice([0.1, 0.6]),
        **{name: weights * rng.choice([-0.2, 0, 2, 2.2], size) for name in REPLICATES},
    )
    return Case(frame, {"levels": {"y": [0, 1, 2]}} if rng.random() < 0.2 else {}, rng)


def attempt(call):
    """Give a call's answer, or None if it is refused; and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IncompleteCTWarning)
        try:
            return call(), bool(caught)
        except IncompleteCTError as error:
            assert "dropna()" not in str(error)
            return None, True


def check_estimates(frame, low, high, explained):
    estimate, lower, upper = (
        frame[name].to_numpy(float) for name in ("estimate", "lower", "upper")
    )
    room = 1e-7 * np.maximum(1, np.abs(np.nan_to_num(estimate, posinf=0, neginf=0)))
    assert not ((lower > estimate + room) | (upper < estimate - room)).any()
    assert not ((lower < low - 1e-9) | (upper > high + 1e-9)).any()
    assert explained or not np.isnan(estimate).any()
    if "pvalue" in frame:
        assert frame["pvalue"].dropna().between(0, 1).all()
        assert explained or frame["pvalue"].notna().all()


def check_results(res):
    y, strata = res.model.variables[0], res.model.variables[2:] or None
    measures = [
        (lambda: res, 0, 1),
        (lambda: res.conditional(y, "a"), 0, 1),
        (lambda: res.risks(y, "a", event=1, given=strata), 0, 1),
        (lambda: res.risk_difference(y, "a", event=1, adjust=True), -1, 1),
        (lambda: res.risk_difference(y, "a", event=0, given=strata), -1, 1),
        (lambda: res.risk_ratio(y, "a", event=1), 0, np.inf),
        (lambda: res.odds_ratio(y, "a", given=strata), 0, np.inf),
        (lambda: res.common_odds_ratio(y, "a", strata, log=True), -np.inf, np.inf),
        (lambda: res.kappa(y, "a", weights="linear"), -1, 1),
        (lambda: res.gamma(y, "a"), -1, 1),
        (lambda: res.cramers_v(y, "a"), 0, 1),
        (lambda: res.coefficients(exp=True), 0, np.inf),
        (lambda: res.transform(np.sum), -np.inf, np.inf),
    ]
    for measure, low, high in measures:
        frame, warned = attempt(lambda measure=measure: measure().summary_frame())
        if frame is not None:
            check_estimates(frame, low, high, warned or res.notes)
    tests = [
        lambda: res.test_independence(y, "a", n_resamples=19),
        lambda: res.test_independence(y, "a", given=strata, method="wald"),
        lambda: res.test_trend(y, "a"),
        lambda: res.test_cmh(y, "a"),
        lambda: res.test_symmetry(y, "a"),
        lambda: res.wald_test("a"),
        res.test_fit,
    ]
    for test in filter(None, (attempt(call)[0] for call in tests)):
        assert 0 <= test.pvalue <= 1 and test.statistic >= 0
    text = attempt(lambda: repr(pickle.loads(pickle.dumps(res.without_data()))))[0]
    assert res.model.formula in " ".join(text.split())


@pytest.mark.parametrize(
    "name",
    [
        "CompleteCase",
        "FEFI",
        "MLEEM",
        "MultipleImputation",
        "supplied",
        "ModifiedEM",
        "ComplexOutcome",
    ],
)
@examples(40)
@given(cases())
def test_every_answer_is_sound_explained_or_refused(name, case):
    before = case.frame.copy()
    res, _ = attempt(lambda: case.fit(name))
    if res is not None:
        assert res.params.sum() == pytest.approx(1)
        check_results(res)
    pd.testing.assert_frame_equal(case.frame, before)


@examples(60)
@given(cases())
def test_a_tipping_point_never_takes_nan_for_a_verdict(case):
    design = case.pick([None, ict.SurveyDesign("w", **case.pick(DESIGNS))])
    measure, low = case.pick([("risk_difference", -1), ("risk_ratio", 0), ("odds_ratio", 0)])
    options = {"measure": measure, "design": design, "auxiliary": case.pick([None, "b"])}
    found, warned = attempt(
        lambda: ict.tipping_point(case.frame, "y", "a", shifts=[-np.inf, 0, 1], **options)
    )
    if found is not None:
        frame = found.frame
        check_estimates(frame, low, np.inf, warned)
        assert (frame["significant"].isna() == frame["pvalue"].isna()).all()
        assert ("undetermined" in str(found)) == frame["tipped"].isna().any()


FORMULAS = ["y ~ a", "y ~ C(a) + x", "y ~ a * b + np.log(x)", "y ~ C(b) + bs(x, df=4)", "y ~ 1"]
STRUCTURES = [
    {},
    {},
    {"cluster": "psu"},
    {"applies": {"x": {"inside": [True]}}},
    {"applies": {"b": {"a": [1]}}},
    {"derived": {"b": lambda frame: frame["x"] > 1}},
]


def structured(case):
    """Give a frame and some of the options that say how its rows and columns hang together."""
    frame, options = case.frame, case.pick(STRUCTURES)
    for name, gates in options.get("applies", {}).items():
        ((gate, levels),) = gates.items()
        frame = frame.assign(**{name: frame[name].where(frame[gate].isin(levels))})
    if not options and case.rng.random() < 0.5:
        options = {"design": ict.SurveyDesign("w", **case.pick(DESIGNS))}
    return frame, options


@pytest.mark.parametrize("name", ["ols", "logit", "probit", "poisson", "glm", "mnlogit", "ordinal"])
@examples(40)
@given(cases())
def test_every_regression_is_sound_explained_or_refused(name, case):
    frame, options = structured(case)
    frame = frame.assign(y=frame["y"].clip(upper=1)) if name in ("logit", "probit") else frame
    missing = case.pick(["fractional", "fractional", "impute", "drop"])
    how = case.pick([{}, {}, {}, {"cov_type": "HC1"}, {"firth": True}])
    how = how | ({"m": 3, "rng": 1} if missing == "impute" else {})
    model, before = partial(getattr(ict, name), case.pick(FORMULAS), frame), frame.copy()
    res, _ = attempt(lambda: model(missing=missing, **options).fit(**how))
    if res is not None:
        for measure, low, high in [
            (res.coefficients, -np.inf, np.inf),
            (lambda: res.risk_ratio("y", "a", event=1), 0, np.inf),
            (lambda: res.odds_ratio("y", "a", event=1, adjust=False), 0, np.inf),
            (lambda: res.mean_difference("y", "a", at={"x": [1]}), -np.inf, np.inf),
        ]:
            found, warned = attempt(lambda measure=measure: measure().summary_frame())
            if found is not None:
                check_estimates(found, low, high, warned or res.notes)
        for call in (res.summary, res.get_margeff, res.wald_test_terms, res.fractional_data):
            attempt(call)
        predicted, warned = attempt(lambda: res.predict(frame))
        assert warned or np.isfinite(predicted).all(axis=None)
    pd.testing.assert_frame_equal(frame, before)


@examples(80)
@given(cases())
def test_imputations_with_structure_are_complete_or_refused(case):
    frame, options = structured(case)
    names = ["y", "a", "b"]
    model = partial(ict.MultipleImputation, frame, names, auxiliary=["x"], **options)
    res, _ = attempt(lambda: model().fit(m=3, n_iter=5, rng=1))
    if res is not None:
        completed = [attempt(lambda: res.impute(frame.head(), m=1, rng=1)[0])[0]]
        completed += [] if "design" in options else [res.imputations[0]]
        asked = [name for name in [*names, "x"] if name not in options.get("applies", ())]
        assert all(each is None or each[asked].notna().all(axis=None) for each in completed)
        found, warned = attempt(lambda: res.risk_difference("y", "a", event=1).summary_frame())
        if found is not None:
            check_estimates(found, -1, 1, warned or res.notes)
    how = {"by": case.pick([None, "a"]), "m": 2, "rng": 1}
    table, _ = attempt(
        lambda: ict.table_one(frame, ["y", "b", "x"], tests=bool(how["by"]), **how, **options)
    )
    assert table is None or table.frame["percent"].dropna().between(0, 100 + 1e-9).all()


@examples(60)
@given(cases())
def test_the_imputer_fills_every_gap_and_changes_nothing_else(case):
    frame = case.frame[["y", "a", "b", "x"]]
    frame = frame.assign(a=frame["a"].astype(case.pick([float, object, "category", "Int64"])))
    imputer = ict.Imputer(rng=1, handle_unknown=case.pick(["error", "ignore"]))
    filled, _ = attempt(
        lambda: imputer.fit(frame.iloc[::2]).transform(frame) if len(frame) else None
    )
    if filled is not None:
        assert filled.notna().all(axis=None)
        pd.testing.assert_frame_equal(
            filled.astype(float).where(frame.notna()), frame.astype(float)
        )
