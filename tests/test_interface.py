"""Every estimator against every member of Results, and the names that users may rely on."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import incomplete_ct as ict
from incomplete_ct.exceptions import IncompleteCTError

CELLS = pd.MultiIndex.from_product([["no", "yes"]] * 3, names=["a", "b", "c"])
TRUTH = pd.Series(np.array([6, 2, 3, 3, 2, 3, 2, 4]) / 25, CELLS)
FULL = ict.simulate(TRUTH, 400, rng=1)
DATA = ict.simulate(TRUTH, 900, missing={"a": 0.2, "b": 0.2}, rng=2)
MONOTONE = ict.simulate(TRUTH, 900, missing={"a": 0.3}, rng=3)
SURVEY = DATA.assign(w=1 + DATA.index % 3, psu=DATA.index % 30)
MEASURED = DATA.assign(x=np.where(DATA.index % 9, np.cos(DATA.index), np.nan))
DESIGN = ict.SurveyDesign("w", psu="psu")
TWO_WAY = "(a + b + c)**2"


def composite(**options):
    model = ict.ComplexOutcome(
        MONOTONE, ["a", "c"], group="b", outcome=lambda c: np.where(c.a == c.c, "yes", "no")
    )
    return model.fit(**options)


def repeated(**options):
    rows = DATA.assign(b=DATA["b"].fillna("no"), first=DATA["a"], second=DATA["c"])
    visits = rows.melt("b", ["first", "second"], "c", "y", ignore_index=False).reset_index()
    visits = visits.assign(a=visits.pop("y"), c=np.where(visits["c"] == "first", "yes", "no"))
    model = ict.RepeatedOutcome(
        visits, "a", subject="index", time="c", group="b", levels={"c": ["no", "yes"]}
    )
    return model.fit(**options)


def supplied(**options):
    frames = list(ict.MultipleImputation(SURVEY, ["a", "b", "c"]).fit(m=5, rng=0).imputations)
    return ict.MultipleImputation.from_imputations(frames, ["a", "b", "c"], **options).fit()


FITS = {
    "complete case": lambda: ict.CompleteCase(DATA).fit(),
    "FEFI": lambda: ict.FEFI(DATA).fit(),
    "FEFI iterated": lambda: ict.FEFI(DATA).fit(iterate=True, cov_type="jackknife"),
    "FEFI formula": lambda: ict.FEFI.from_formula(TWO_WAY, DATA).fit(),
    "FEFI auxiliary": lambda: ict.FEFI.from_formula("a * b", DATA, auxiliary="c").fit(),
    "MLEEM": lambda: ict.MLEEM(DATA).fit(),
    "MLEEM formula": lambda: ict.MLEEM.from_formula("a ~ b + c", DATA).fit(),
    "MLEEM auxiliary": lambda: ict.MLEEM(DATA, auxiliary="c").fit(prior=1.5),
    "MLEEM bootstrap": lambda: ict.MLEEM(DATA).fit(cov_type="bootstrap", n_resamples=50, rng=0),
    "MLEEM known": lambda: ict.MLEEM(
        DATA, missing={"a": lambda c: 0.1 + 0.2 * (c.a == "no"), "b": 0.2}
    ).fit(),
    "MLEEM selection": lambda: ict.MLEEM.from_formula("a*b*c + missing(a)*a", MONOTONE).fit(),
    "MLEEM regression": lambda: ict.MLEEM.from_formula("a ~ b + c + I(x)", MEASURED).fit(),
    "MLEEM chain": lambda: ict.MLEEM(MEASURED, auxiliary="x").fit(),
    "MLEEM chain, survey": lambda: ict.MLEEM.from_formula(
        "a ~ b + c", SURVEY.assign(x=MEASURED["x"]), auxiliary="x", design=DESIGN
    ).fit(cov_type="jackknife"),
    "complete case regression": lambda: ict.CompleteCase.from_formula(
        "ordered(a) ~ b + c + I(x)", MEASURED
    ).fit(),
    "imputed regression": lambda: ict.MultipleImputation.from_formula(
        "a ~ b + c * I(x)", MEASURED
    ).fit(m=5, rng=0),
    "MLEEM survey": lambda: ict.MLEEM(SURVEY, design=DESIGN).fit(),
    "FEFI survey": lambda: ict.FEFI(SURVEY, design=DESIGN).fit(cov_type="jackknife"),
    "complete case survey": lambda: ict.CompleteCase(SURVEY, design=DESIGN).fit(),
    "augmentation": lambda: ict.MultipleImputation(DATA).fit(m=5, rng=0),
    "chained": lambda: ict.MultipleImputation.from_formula(TWO_WAY, DATA).fit(
        m=5, method="fcs", rng=0
    ),
    "monotone": lambda: ict.MultipleImputation(
        MONOTONE.assign(x=np.arange(900.0)), auxiliary="x"
    ).fit(m=5, rng=0),
    "supplied": supplied,
    "supplied survey": lambda: supplied(design=DESIGN),
    "external": lambda: ict.ModifiedEM(MONOTONE, external=FULL).fit(),
    "recalled": lambda: ict.ModifiedEM(
        pd.concat([MONOTONE.assign(r=False), FULL.assign(r=True)]), external="r"
    ).fit(),
    "initial": lambda: ict.ModifiedEM(MONOTONE, initial=ict.CompleteCase(FULL).fit()).fit(),
    "repeated": lambda: repeated(after_dropout="copy_reference"),
    "repeated, imputed": lambda: repeated(m=5, rng=0),
    "composite": composite,
    "composite, random": lambda: composite(impute="outcome", method="random", rng=0),
}


@functools.cache
def fitted(name):
    return FITS[name]()


def design_of(res):
    return getattr(res._fit.completion.request, "design", None)


def pair(res):
    return res.params.index.names[:2]


def rest(res):
    return list(res.params.index.names[2:])


CALLS = {
    **{
        name: lambda res, name=name: getattr(res, name)
        for name in [
            "params",
            "bse",
            "cov",
            "nobs",
            "n_complete",
            "llf",
            "aic",
            "bic",
            "df_model",
            "df_resid",
            "converged",
            "n_iter",
            "model",
            "identified",
            "on_boundary",
            "findings",
            "notes",
            "fittedvalues",
            "imputations",
            "fmi",
            "mc_error",
            "draws",
        ]
    },
    **{
        name: lambda res, name=name: getattr(res, name)()
        for name in [
            "cov_params",
            "conf_int",
            "completed_table",
            "fractional_data",
            "summary",
            "summary_frame",
            "coefficients",
            "test_independence",
            "test_fit",
            "test_homogeneity",
            "diagnostics",
            "without_data",
            "profiles",
            "plot",
        ]
    },
    **{
        name: lambda res, name=name: getattr(res, name)(*pair(res))
        for name in [
            "margin",
            "conditional",
            "odds_ratio",
            "risks",
            "risk_ratio",
            "risk_difference",
            "kappa",
            "cramers_v",
            "gamma",
            "somers_d",
            "kendall_tau",
            "totals",
            "residuals",
            "crosstab",
            "test_trend",
            "test_symmetry",
        ]
    },
    **{
        name: lambda res, name=name: getattr(res, name)(*pair(res), rest(res))
        for name in ("common_odds_ratio", "test_cmh", "test_equal_odds")
    },
    "impute": lambda res: res.impute(MEASURED, m=1, rng=0)[0],
    "predict": lambda res: res.predict(
        MEASURED.drop(columns=pair(res)[0], errors="ignore"), pair(res)[0]
    ),
    "probability": lambda res: res.probability({pair(res)[0]: "yes"}, {"b": "no"}),
    "transform": lambda res: res.transform(lambda p: p.iloc[0] / p.iloc[1]),
    "wald_test": lambda res: res.wald_test(lambda p: p.iloc[0] - p.iloc[1]),
    "compare_lr_test": lambda res: res.compare_lr_test(
        ict.MLEEM.from_formula("a + b + c", DATA).fit()
    ),
    "pool": lambda res: res.pool(
        lambda frame: ict.CompleteCase(frame, ["a", "b"], design=design_of(res)).fit()
    ),
}

IMPUTED = {
    "augmentation",
    "chained",
    "monotone",
    "supplied",
    "supplied survey",
    "imputed regression",
    "repeated, imputed",
}
TWO_VARIABLES = {"FEFI auxiliary", "MLEEM auxiliary", "composite", "composite, random"}
UNSATURATED = {"FEFI formula", "MLEEM formula", "chained"}
NUMERIC = {
    "MLEEM regression",
    "complete case regression",
    "imputed regression",
    "MLEEM chain, survey",
}


def refusal(name, member):
    """Give words that the error must have, for the pairs that cannot work."""
    of_imputations = "imputations", "impute", "fmi", "mc_error", "pool", "diagnostics"
    if member in of_imputations and name not in IMPUTED:
        return "Fit MultipleImputation"
    if member == "impute" and name.startswith(("supplied", "repeated")):
        return "no model that could complete new rows"
    if member == "draws" and name != "augmentation":
        return "method='da'"
    if member == "profiles":
        return "Fit LatentClass"
    if member == "diagnostics" and name.startswith(("supplied", "repeated")):
        return "program that made them"
    if member in ("common_odds_ratio", "test_cmh", "test_equal_odds") and name in TWO_VARIABLES:
        return "needs strata"
    if member == "test_equal_odds" and name in UNSATURATED:
        return "Fit the full table"
    if member == "test_fit" and name in NUMERIC:
        return "no saturated model"
    if member == "test_fit" and name not in UNSATURATED | {"MLEEM selection"}:
        return "saturated"
    if member == "compare_lr_test" and name not in ("MLEEM", "MLEEM formula", "MLEEM bootstrap"):
        return "both"
    return None


def test_no_member_is_left_out():
    assert set(CALLS) == {name for name in dir(ict.Results) if not name.startswith("_")}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("member", CALLS)
def test_each_pair_works_or_says_why_not(name, member):
    res = fitted(name)
    if words := refusal(name, member):
        with pytest.raises(IncompleteCTError, match=words):
            CALLS[member](res)
        return
    found = CALLS[member](res)
    pyplot.close("all")
    if isinstance(found, ict.Estimates):
        frame = found.summary_frame()
        assert (frame["std_err"] > 0).all()
        assert frame["estimate"].between(frame["lower"], frame["upper"]).all()
        assert np.diag(found.cov) == pytest.approx(found.bse.to_numpy() ** 2)
    if isinstance(found, ict.HypothesisTest):
        assert 0 <= found.pvalue <= 1
        assert (found.pvalue <= 0.05) == (found.statistic > found.critical_value)
    assert repr(found)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("method", ["wald", "lrt", "pearson"])
def test_three_methods_work_everywhere(name, method):
    res = fitted(name)
    test = res.test_independence(*pair(res), given=rest(res), method=method)
    assert 0 <= test.pvalue <= 1
    assert "independent" in str(test)


@pytest.mark.parametrize("name", FITS)
def test_the_parts_of_a_fit_agree(name):
    res = fitted(name)
    assert res.params.sum() == pytest.approx(1)
    assert np.diag(res.cov) == pytest.approx(res.bse.to_numpy() ** 2)
    assert res.completed_table().sum() == pytest.approx(res.fittedvalues.sum())
    weights = (
        res.fractional_data()
        .groupby(res.params.index.names, observed=True)["fractional_weight"]
        .sum()
    )
    if name not in (
        "external",
        "MLEEM survey",
        "MLEEM chain, survey",
        "complete case survey",
        "FEFI survey",
        "supplied survey",
    ):
        assert weights.to_numpy() == pytest.approx(res.completed_table().to_numpy())
    assert res.plot("mosaic").axes
    pyplot.close("all")


@pytest.mark.parametrize("name", FITS)
def test_results_pickle_with_and_without_rows(name):
    res = fitted(name)
    for kept in (res, res.without_data()):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert str(pickle.loads(pickle.dumps(kept))) == str(res)
    assert b"pandas.core.frame" not in pickle.dumps(res.without_data())


def test_absent_members_do_not_break_introspection():
    assert not hasattr(fitted("MLEEM"), "imputations")
    assert not hasattr(fitted("MLEEM").margin("a"), "pvalues")


def test_results_are_read_only():
    res = fitted("MLEEM")
    with pytest.raises(AttributeError, match="read-only"):
        res.params = None
    params = res.params
    params.iloc[0] = 7
    assert res.params.iloc[0] < 1


@pytest.mark.parametrize("name", FITS)
def test_a_one_sided_test_takes_half_the_tail_on_the_side_of_the_estimate(name):
    res = fitted(name)
    a, b = pair(res)
    calls = {
        functools.partial(res.test_independence, a, b): res.odds_ratio(a, b, log=True),
        functools.partial(res.test_trend, a, b): res.odds_ratio(a, b, log=True),
        functools.partial(res.test_symmetry, a, b, method="exact"): res.transform(
            lambda p: p.xs("yes", level=a).sum() - p.xs("yes", level=b).sum()
        ),
    }
    for call, effect in calls.items():
        both, sides = call(), [call(alternative=side) for side in ("less", "greater")]
        assert sides[int(effect.params.item() > 0)].pvalue == pytest.approx(both.pvalue / 2)
        assert (sides[0].pvalue < 0.05) == (sides[0].statistic < sides[0].critical_value)
        assert (sides[1].pvalue < 0.05) == (sides[1].statistic > sides[1].critical_value)


@pytest.mark.parametrize("name", FITS)
def test_totals_tables_and_effects_agree_with_the_margins(name):
    res = fitted(name)
    a, b = pair(res)
    size = SURVEY["w"].sum() if "survey" in name else res.fittedvalues.sum()
    assert res.totals(a).params.to_numpy() == pytest.approx(size * res.margin(a).params.to_numpy())
    percent = res.crosstab(b, a, normalize="index").frame["percent"].iloc[:2, :2].to_numpy()
    assert percent.ravel() == pytest.approx(100 * res.conditional(a, b).params.to_numpy())
    assert res.kappa([a, b]).params.item() <= res.kappa(a, b).params.item() + 1e-3
    for effect in (res.risk_ratio(a, b), res.odds_ratio(b, a)):
        text = str(effect)
        assert all(f"{risk:.4f}" in text for risk in res.risks(a, b).params)
        assert str(pickle.loads(pickle.dumps(effect))) == text
