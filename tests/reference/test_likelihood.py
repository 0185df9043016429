"""Likelihood fits against cat, cvam, ACD and FHDI."""

import re
import warnings

import numpy as np
import pytest
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceWarning
from tests.reference.cases import assert_cells, each, fit, in_order, read


def assert_table(estimates, cells):
    assert_cells(estimates.params, cells, "prob", abs=1e-6)
    assert_cells(estimates.bse, cells, "se", rel=1e-4)


@each("mle_", "coarsened_")
def test_maximum_likelihood(case):
    prior = (case.get("prior") or {}).get("dirichlet_alpha")
    res = fit(ict.MLEEM, case, prior=prior)
    assert res.converged
    assert res.llf == approx(case["loglik"], rel=1e-9)
    assert res.nobs == case["n"]
    assert res.df_model == case["n_parameters"]
    if case.get("unique") is False:
        assert not res.identified
        return
    assert_table(res, case["cells"])
    assert res.on_boundary == case["boundary"]
    for derived in case.get("derived") or []:
        response, given = derived["response"], derived["given"]
        found = res.conditional(response, given) if given else res.margin(*response)
        assert_table(found, derived["cells"])
    if odds := case.get("log_odds_ratio"):
        found = res.odds_ratio(log=True)
        assert found.params.item() == approx(odds["estimate"], abs=1e-6)
        assert found.bse.item() == approx(odds["se"], rel=1e-4)
    if prior is None and (deviance := case["deviance"])["df"]:
        test = res.test_fit(method="lrt")
        assert test.statistic == approx(deviance["g2"], abs=1e-6)
        assert test.df == res.df_resid == deviance["df"]
        assert test.pvalue == approx(deviance["p_value"], rel=1e-5)


@each("mle_crimes_saturated", "mle_infant_no_three_way", "mle_six_cities_no_three_way")
def test_coefficients(case):
    formula = re.sub(r"\w+", r"C(\g<0>, Sum)", case["formula"])
    found = fit(ict.MLEEM, case, formula).coefficients().summary_frame()
    # R names a contrast by its variable and the position of its level.
    contrasts = (re.findall(r"C\((\w+), Sum\)\[S\.(.*?)\]", name) for name in found.index)
    found.index = [
        frozenset(f"{v}{case['levels'][v].index(level) + 1}" for v, level in term)
        for term in contrasts
    ]
    assert len(found) == len(case["coefficients"])
    for wanted in case["coefficients"]:
        row = found.loc[[frozenset(wanted["term"].split(":"))]].iloc[0]
        assert row["estimate"] == approx(wanted["coef"], abs=1e-6)
        assert row["std_err"] == approx(wanted["se"], rel=1e-4)


@each("fefi_")
@pytest.mark.parametrize(("iterate", "suffix"), [(False, "one_step"), (True, "mle")])
def test_fractional_imputation(case, iterate, suffix):
    res = fit(ict.FEFI, case, iterate=iterate, cov_type="jackknife")
    assert_cells(res.params, case["cells"], f"prob_{suffix}", abs=1e-6)
    assert_cells(res.bse, case["cells"], f"se_jackknife_{suffix}", rel=1e-4)
    # FHDI stops early, so its log-likelihood is a little short of the maximum.
    assert not iterate or res.llf >= case["loglik"]


@each("homogeneity_")
def test_marginal_homogeneity(case):
    res = fit(ict.MLEEM, case, " * ".join(case["variables"]))
    test, wanted = res.test_homogeneity(*case["variables"]), case["wald_observed_information"]
    assert test.statistic == approx(wanted["statistic"], rel=1e-4)
    assert (test.df, test.pvalue) == (wanted["df"], approx(wanted["p_value"], rel=1e-3))
    for row in case["marginal_differences"]:
        found = res.transform(
            lambda p, row=row: (
                p.xs(row["level"], level=row["first"]).sum()
                - p.xs(row["level"], level=row["minus"]).sum()
            )
        )
        assert found.params.item() == approx(row["estimate"], abs=1e-5)
        assert found.bse.item() == approx(row["se"], rel=1e-4)


@pytest.mark.filterwarnings("ignore:Some patterns expect less")
@each("mcar_")
@pytest.mark.parametrize(("method", "key"), [("lrt", "likelihood_ratio"), ("pearson", "pearson")])
def test_mcar(case, method, key):
    frame, options = read(case)
    test = ict.mcar_test(frame, case["variables"], given=case["strata"], method=method, **options)
    wanted = case["mcar_test"][key]
    assert test.statistic == approx(wanted["statistic"], rel=1e-5)
    assert (test.df, test.pvalue) == (wanted["df"], approx(wanted["p_value"], rel=1e-3))


@each("mnar_")
def test_selection_models(case):
    res = fit(ict.MLEEM, case)
    assert res.converged
    assert res.llf == approx(case["loglik"], rel=1e-9)
    assert_table(res, case["cells"])
    assert (res.df_model, res.df_resid) == (case["n_parameters"], case["deviance"]["df"])
    assert res.on_boundary == case["boundary"]
    if res.df_resid:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if res.on_boundary else "error", InferenceWarning)
            assert res.test_fit(method="lrt").statistic == approx(case["deviance"]["g2"], abs=1e-5)


@each("bounds_")
def test_bounds(case):
    frame, options = read(case)
    parts = [([margin["variable"]], margin["cells"]) for margin in case["margins"]]
    for variables, cells in [(case["variables"], case["cells"]), *parts]:
        found = ict.bounds(frame, variables, **options)
        for side in ("lower", "upper"):
            assert_cells(found[side], cells, side, abs=1e-12)
        event = ict.bounds(frame, case["variables"], event=cells[0]["levels"], **options)
        assert event.iloc[0].tolist() == approx([cells[0]["lower"], cells[0]["upper"]])


@each("survey_")
def test_survey(case):
    frame, options = read(case)
    columns = case["design"]
    design = ict.SurveyDesign(
        columns["weight"], strata=columns["strata"], psu=columns["psu"], fpc=columns["fpc"]
    )
    model = ict.MLEEM(frame, case["variables"], design=design, **options)
    cells, replicated = case["cells"], "se_linearized" in case["cells"][0]
    res = model.fit(cov_type="jackknife" if replicated else None)
    assert_table(res, cells)
    order = in_order(res.params * 0 + np.arange(len(cells)), cells)
    order = np.array(order, int)
    assert res.cov.to_numpy()[np.ix_(order, order)] == approx(
        np.array(case["covariance"]), rel=1e-4
    )
    assert (res.summary_frame()["df"] == case["design_df"]).all()
    if replicated:
        assert_cells(model.fit().bse, cells, "se_linearized", rel=1e-4)
        assert res.llf == approx(case["loglik"], rel=1e-9)
        odds = res.odds_ratio(log=True).summary_frame().iloc[0]
        assert odds["estimate"] == approx(case["log_odds_ratio"]["estimate"], abs=1e-6)
        assert odds["std_err"] == approx(case["log_odds_ratio"]["se"], rel=1e-4)
        return
    assert_cells(res.summary_frame()["deff"], cells, "deff", rel=1e-6)
    names = {"rao_scott_f": "pearson", "rao_scott_chisq": "first_order"}
    for key, wanted in case["tests"].items():
        test = res.test_independence(method=names.get(key, key))
        assert test.statistic == approx(wanted["statistic"], rel=1e-6)
        assert [test.df, test.df_denom][: len(wanted["df"])] == approx(wanted["df"], rel=1e-6)
        assert test.pvalue == approx(wanted["p_value"], rel=1e-5)
