"""Pooling: imputations that are supplied, and analyses of every kind."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import stats

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning, InferenceError, InferenceWarning, OptionError

TRUTH = np.array([[0.2, 0.08], [0.15, 0.17], [0.12, 0.28]])
DATA = ict.simulate(TRUTH, 900, missing={"column": 0.2}, rng=1).astype(float)
DATA = DATA.set_axis(["x", "y"], axis=1).assign(w=np.arange(900) % 7 + 1, psu=np.arange(900) % 12)
RES = ict.MultipleImputation(DATA, ["x", "y"]).fit(m=10, rng=1)
FRAMES = [frame[["x", "y"]] for frame in RES.imputations]
Supplied = ict.MultipleImputation.from_imputations


def sparse_predictors():
    """Draw units of which few have some combinations of predictors, such as the reference."""
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({n: rng.choice(3, 400, p=[0.12, 0.44, 0.44]) for n in "ab"})
    frame["c"] = rng.choice(2, 400, p=[0.3, 0.7])
    frame["y"] = (rng.random(400) < 0.25 + 0.1 * frame["a"] + 0.2 * frame["c"]) * 1
    return frame.mask((rng.random((400, 4)) < 0.25) & (frame.columns != "y"))


@pytest.mark.parametrize("m", [5, 200])
@pytest.mark.slow
def test_a_logit_is_pooled_whichever_cells_an_imputation_leaves_empty(m):
    res = ict.MultipleImputation.from_formula("y ~ a + b + c", sparse_predictors()).fit(m=m, rng=1)
    wanted = res.pool(lambda d: smf.logit("y ~ C(a) + C(b) + C(c)", d).fit(disp=0))
    assert_allclose(res.coefficients().params, wanted.params, atol=1e-6)
    assert_allclose(res.coefficients().bse, wanted.bse, rtol=1e-5)


def test_a_jackknife_may_empty_a_combination_of_predictors():
    frame = sparse_predictors().dropna()
    model = ict.CompleteCase.from_formula("y ~ a + b + c", frame)
    table, regression = (model.fit(method=m, cov_type="jackknife") for m in ("table", "regression"))
    assert_allclose(table.coefficients().bse, regression.coefficients().bse, rtol=2e-3)


def test_a_long_frame_grouped_by_imputation():
    long = pd.concat([frame.assign(imp=number) for number, frame in enumerate(FRAMES, 1)])
    with pytest.raises(OptionError, match=r"frame.groupby\(name\)"):
        Supplied(long)
    polars = pytest.importorskip("polars").from_pandas(long).group_by("imp")
    for given in (long.groupby("imp"), dict(list(long.groupby("imp"))), polars):
        assert_allclose(Supplied(given).fit().summary_frame(), RES.summary_frame())


def test_one_frame_passed_again_and_again():
    for frames in ([FRAMES[0]] * 20, [FRAMES[0].copy() for _ in "ab"], [*FRAMES, FRAMES[0]]):
        with pytest.warns(DataWarning, match=r"same frame.*\.copy\(\)"):
            assert "same frame" in Supplied(frames).fit().notes[0]
    assert not Supplied(FRAMES, ["x"]).fit().notes  # they differ in another column


def test_supplied_imputations_have_a_table_and_imputations_pickle():
    with pytest.warns(DataWarning, match="mean of the completed counts"):
        assert Supplied(FRAMES).table.nobs == approx(900)
    for res in (RES, Supplied(FRAMES).fit()):
        assert_frame_equal(pickle.loads(pickle.dumps(res.imputations))[3], res.imputations[3])


def test_a_formula_in_place_of_variables_gets_the_advice_of_its_own_call():
    with pytest.raises(OptionError, match="Pass it as formula="):
        Supplied(FRAMES, "y ~ x")
    with pytest.raises(OptionError, match="list of columns"):
        ict.bounds(DATA, "x * y")


def test_grouped_counts_are_pooled_like_their_rows():
    def grouped(frame):
        counts = pd.crosstab(frame["x"], frame["y"]).set_axis(["no", "yes"], axis=1).reset_index()
        return smf.glm("yes + no ~ x", counts, family=sm.families.Binomial()).fit()

    rows = RES.pool(lambda d: smf.glm("y ~ x", d, family=sm.families.Binomial()).fit())
    assert_allclose(RES.pool(grouped).summary_frame(), rows.summary_frame(), rtol=1e-5, atol=1e-12)
    assert (RES.pool(grouped, df=np.inf).summary_frame()["df"] > rows.summary_frame()["df"]).all()
    assert (RES.pool(grouped, df=4).summary_frame()["df"] < 4).all()


@pytest.mark.parametrize(
    "measure",
    [
        lambda res: res.odds_ratio("x", "y"),
        lambda res: res.risk_ratio("y", "x", log=True),
        lambda res: res.coefficients(exp=True),
    ],
)
def test_our_own_ratios_are_pooled_as_logarithms(measure):
    pooled = RES.pool(lambda d: measure(ict.CompleteCase(d, ["x", "y"]).fit()))
    assert_frame_equal(pooled.summary_frame(), measure(RES).summary_frame(), rtol=1e-6)


def test_our_own_survey_fit_keeps_its_degrees_of_freedom_and_its_range():
    design = ict.SurveyDesign("w", psu="psu")
    pooled = RES.pool(
        lambda d: ict.CompleteCase(d, ["x", "y"], design=design).fit()
    ).summary_frame()
    wanted = Supplied(RES.imputations, ["x", "y"], design=design).fit().summary_frame()
    columns = ["estimate", "std_err", "lower", "upper", "df"]
    assert_allclose(pooled[columns], wanted[columns])
    assert (pooled["df"] < 11).all()


def test_an_infinite_estimate_is_not_pooled_in_silence():
    def odds_ratio(frame):
        return (
            ict.CompleteCase(frame[(frame["x"] > 0) | (frame["y"] == 0)], ["x", "y"])
            .fit()
            .odds_ratio()
        )

    with pytest.warns(InferenceWarning) as caught:
        assert RES.pool(odds_ratio).bse.isna().all()
    assert "no pooled standard error" in str(caught[-1].message)


def test_a_pair_of_estimates_and_variances_is_matched_by_label():
    def means(frame):
        order = ["x", "y"] if frame["y"].sum() % 2 else ["y", "x"]
        return frame[order].mean(), frame[["y", "x"]].var(ddof=0) / len(frame)

    assert RES.pool(means).bse["y"] == approx(RES.margin("y").bse[1])
    single = RES.pool(lambda d: (d["y"].mean(), d["y"].var(ddof=0) / len(d)))
    assert single.bse.item() == approx(RES.margin("y").bse[1])
    with pytest.raises(OptionError, match="pair of estimates"):
        RES.pool(lambda d: ([1, 2], [1, 2, 3]))


def test_coefficients_keep_the_fits_own_names():
    logit = RES.pool(lambda d: smf.mnlogit("x ~ y", d).fit(disp=0)).params
    own = smf.mnlogit("x ~ y", FRAMES[0]).fit(disp=0).cov_params().index
    assert logit.index.equals(own)
    assert logit.iloc[[1, 3]].tolist() == approx(
        RES.odds_ratio("x", "y", log=True).params.tolist(), 1e-5
    )
    with pytest.warns(InferenceWarning, match="uses 'w', which the imputations know nothing of"):
        hazards = RES.pool(lambda d: sm.PHReg.from_formula("t ~ x + y", d.assign(t=d["w"])).fit())
    assert hazards.params.index.tolist() == ["x", "y"]


def test_fits_are_compared_after_pickling_but_not_across_outside_information():
    larger, smaller = (ict.MLEEM.from_formula(f, DATA).fit() for f in ("x * y", "x + y"))
    wanted = larger.compare_lr_test(smaller)
    assert larger.compare_lr_test(pickle.loads(pickle.dumps(smaller))) == wanted

    def modified(formula, rng):
        external = ict.simulate(TRUTH, 200, rng=rng).set_axis(["x", "y"], axis=1)
        return ict.ModifiedEM.from_formula(formula, DATA, external=external).fit()

    assert modified("x * y", 3).compare_lr_test(modified("y + x", 3)).df == 2
    with pytest.raises(InferenceError, match="outside information"):
        modified("x * y", 3).compare_lr_test(modified("x + y", 4))


def test_a_studys_fit_can_be_fitted_again():
    moved = []

    def test(res):
        moved.append(np.abs(res.model.fit(prior=500).params - res.params).max())
        return res.test_independence()

    ict.monte_carlo(TRUTH, 300, estimators=[ict.MLEEM], n_rep=3, test=test, rng=1)
    assert min(moved) > 0.05


def test_any_analysis_of_a_column_outside_the_imputations_is_warned_of():
    analyses = [
        lambda d: sm.OLS(d["w"], sm.add_constant(d[["y"]])).fit(),
        lambda d: ict.CompleteCase(d, ["y", "w"]).fit().cramers_v(),
    ]
    for analysis in analyses:
        with pytest.warns(InferenceWarning, match="uses 'w'"):
            RES.pool(analysis)


def test_a_statistic_and_its_p_value_are_no_estimate_and_variance():
    for analysis in (lambda d: stats.pearsonr(d["x"], d["y"]), lambda d: (1.0, -1.0)):
        with pytest.raises(OptionError, match="cannot be pooled from their p-values"):
            RES.pool(analysis)


def test_the_long_format_of_mice():
    long = pd.concat([f.assign(**{".imp": n, ".id": f.index}) for n, f in enumerate(FRAMES, 1)])
    assert Supplied(long.groupby(".imp")).variables == ["x", "y"]
    with pytest.warns(DataWarning, match="same frame"):
        Supplied([FRAMES[0].assign(imp=number) for number in range(3)])
