"""With nothing missing, every member has statsmodels' values, labels and shapes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from statsmodels.miscmodels.ordinal_model import OrderedModel

import incomplete_ct as ict
from tests.regression.data import wages, with_gaps

DATA = wages()
F, LINK = sm.families, sm.families.links
COUNTS = np.arange(len(DATA)) % 3 + 1


def halved(x):
    return x / 2


RIGHT = "gender * education + C(sector, Treatment('other')) + I(age**2) + halved(decades)"
MODELS = {
    "ols": ("ols", f"np.log(wage) ~ {RIGHT}", {}),
    "ols, splines": ("ols", "wage ~ bs(age, df=4) + center(education) + C(decades)", {}),
    "ols, cr": ("ols", "wage ~ cr(age, df=3, constraints='center') + education", {}),
    "ols, implied constant": ("ols", "wage ~ 0 + gender + education", {}),
    "ols, no constant": ("ols", "wage ~ education + age - 1", {}),
    "ols, subset": ("ols", "wage ~ education + I(age - age.mean())", {"subset": DATA["age"] > 20}),
    "logit": ("logit", f"member ~ {RIGHT}", {}),
    "logit, plain": ("logit", "member ~ education + gender + age", {}),
    "logit, offset": ("logit", "member ~ education + gender", {"offset": DATA["age"] / 50}),
    "probit": ("probit", f"member ~ {RIGHT}", {}),
    "poisson": ("poisson", "decades ~ education + gender", {"exposure": DATA["years"].to_numpy()}),
    "glm": ("glm", "wage ~ education + gender", {}),
    "gamma": ("glm", "wage ~ education + gender", {"family": F.Gamma(LINK.Log())}),
    "inverse": ("glm", "wage ~ education + gender", {"family": F.Gamma()}),
    "cloglog": ("glm", "member ~ education + gender", {"family": F.Binomial(LINK.CLogLog())}),
    "log-binomial": ("glm", "member ~ education + gender", {"family": F.Binomial(LINK.Log())}),
    "trials": ("glm", "band + I(4 - band) ~ education + gender", {"family": F.Binomial()}),
    "negative binomial": ("glm", "band ~ education + age", {"family": F.NegativeBinomial(alpha=2)}),
    "counted": ("glm", "band ~ education + age", {"family": F.Poisson(), "freq_weights": COUNTS}),
    "mnlogit": ("mnlogit", "band ~ education + gender", {}),
}


def both(name, **options):
    kind, formula, arguments = MODELS[name]
    ours = getattr(ict, kind)(formula, DATA, **arguments).fit(**options)
    precise = {"ols": {}, "glm": {"tol": 1e-13}}.get(kind, {"disp": 0})
    return ours, getattr(smf, kind)(formula, DATA, **arguments).fit(**options, **precise)


@pytest.fixture(autouse=True)
def without_statsmodels_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ict.exceptions.IncompleteCTWarning)
        yield


def assert_same(ours, theirs):
    if isinstance(theirs, pd.Series | pd.DataFrame):
        assert type(ours) is type(theirs)
        assert [list(axis) for axis in ours.axes] == [list(axis) for axis in theirs.axes]
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), 2e-5, 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_the_members_are_statsmodels(name):
    ours, theirs = both(name)
    kind = MODELS[name][0]
    members = ["params", "bse", "tvalues", "pvalues", "df_model", "df_resid", "llf", "aic", "use_t"]
    members += {
        "ols": ["rsquared", "rsquared_adj", "fvalue", "f_pvalue", "ssr", "resid", "bic"],
        "glm": ["resid_response", "deviance", "pearson_chi2", "llnull"],
        "mnlogit": ["llnull", "llr", "llr_pvalue", "prsquared", "bic"],
    }.get(kind, ["llnull", "llr", "llr_pvalue", "prsquared", "bic"])
    members += ["fittedvalues", "scale"] * (kind != "mnlogit") + ["nobs"] * (name != "counted")
    for member in members:
        assert_same(getattr(ours, member), getattr(theirs, member))
    assert_same(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert_same(ours.cov_params(), theirs.cov_params())
    assert_same(ours.predict(), theirs.predict())
    new = DATA.iloc[5:60:7]
    assert_same(ours.predict(new), theirs.predict(new))
    assert ours.model.exog_names == theirs.model.exog_names
    assert_same(ours.model.exog, theirs.model.exog)
    assert not np.any(ours.fmi)
    assert isinstance(ours, ict.Results)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_the_sandwiches_are_statsmodels(name, cov_type):
    ours, theirs = both(name, cov_type=cov_type)
    assert_same(ours.bse, theirs.bse)
    assert_same(ours.pvalues, theirs.pvalues)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ols", {"cov_type": "HC2"}),
        ("ols", {"cov_type": "HC3", "use_t": True}),
        ("ols", {"use_t": False}),
        ("negative binomial", {"scale": "X2"}),
        ("gamma", {"scale": "dev"}),
    ],
)
def test_the_options_of_fit_are_statsmodels(name, options):
    ours, theirs = both(name, **options)
    assert_same(ours.conf_int(), theirs.conf_int())


@pytest.mark.parametrize("name", ["ols", "logit", "gamma"])
def test_the_tests_are_statsmodels(name):
    ours, theirs = both(name)
    for constraints in ["education = 0.1, gender[T.male] = education", np.eye(len(ours.params))[1]]:
        mine, expected = ours.t_test(constraints), theirs.t_test(constraints)
        assert_same(mine.summary_frame(), expected.summary_frame())
        assert_same(mine.statistic, expected.statistic)
        for mine, expected in [
            (ours.f_test(constraints), theirs.f_test(constraints)),
            (ours.wald_test(constraints), theirs.wald_test(constraints, scalar=True)),
        ]:
            assert_same([mine.statistic, mine.pvalue], [expected.statistic, expected.pvalue])
            assert str(mine)[:9] == str(expected)[:9]
    options = {"combine_terms": ["education"], "scalar": True}
    assert_same(ours.wald_test_terms(**options).table, theirs.wald_test_terms(**options).table)
    assert_same(ours.summary2().tables[1], theirs.summary2().tables[1])


def test_nested_models_are_compared_as_in_statsmodels():
    formulas = "wage ~ bs(age, df=4) + sector", "wage ~ age"
    ours, theirs = ([api.ols(f, DATA).fit() for f in formulas] for api in (ict, smf))
    for method in ("compare_lr_test", "compare_f_test"):
        assert_same(tuple(getattr(ours[0], method)(ours[1])), getattr(theirs[0], method)(theirs[1]))
    assert summary_col(ours, stars=True).as_text() == summary_col(theirs, stars=True).as_text()


def test_the_ordinal_model_is_statsmodels_with_thresholds():
    formula = "band ~ education + gender + np.log(age)"
    ours = ict.ordinal(formula, DATA).fit()
    theirs = OrderedModel.from_formula(formula, DATA, distr="logit").fit(method="newton", disp=0)
    assert_same(ours.params[:3], theirs.params[:3])
    np.testing.assert_allclose(ours.bse[:4], theirs.bse[:4], 1e-3)  # theirs is by differences
    assert list(ours.params.index[3:]) == ["0|1", "1|2", "2|3"]
    thresholds = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert_same(ours.params[3:].to_numpy(), thresholds)
    for member in ("llf", "aic", "bic", "df_model", "df_resid", "prsquared"):
        assert_same(getattr(ours, member), getattr(theirs, member))
    assert_same(ours.predict(DATA.head()), theirs.predict(DATA.head()))


def test_dropping_rows_is_what_statsmodels_does():
    frame, formula = with_gaps(DATA, "wage", "sector", "age"), "wage ~ sector + np.log(age)"
    ours, theirs = ict.ols(formula, frame, missing="drop").fit(), smf.ols(formula, frame).fit()
    for member in ("params", "bse", "nobs", "resid", "aic"):
        assert_same(getattr(ours, member), getattr(theirs, member))
    assert f"{len(frame) - theirs.nobs:.0f} of 534" in str(ours)


@pytest.mark.parametrize("response", ["union", "I(union == 'yes')", "C(member)", "flag"])
def test_the_later_label_is_the_event(response):
    frame = DATA.assign(flag=DATA["member"] == 1)
    res = ict.logit(f"{response} ~ education", frame).fit()
    assert_same(res.params, smf.logit("member ~ education", DATA).fit(disp=0).params)
    assert "Event:" in str(res)


def test_badly_scaled_predictors_keep_their_precision():
    longley = sm.datasets.longley.load_pandas().data
    res = ict.ols("TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR", longley).fit()
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910]  # by NIST
    np.testing.assert_allclose(res.params[:3], certified, 1e-8)
    tiny = ict.ols("I(wage * 1e-12) ~ I(age * 1e12)", DATA).fit()
    assert_same(tiny.pvalues.to_numpy(), smf.ols("wage ~ age", DATA).fit().pvalues.to_numpy())


GROUPS = np.arange(len(DATA)) // 10


@pytest.mark.parametrize("name", ["ols", "logit", "poisson", "gamma", "mnlogit"])
@pytest.mark.parametrize(
    ("keywords", "use_t"),
    [({}, None), ({}, True), ({"use_correction": False, "df_correction": False}, True)],
)
def test_clusters(name, keywords, use_t):
    ours, theirs = both(
        name, cov_type="cluster", cov_kwds={"groups": GROUPS, **keywords}, use_t=use_t
    )
    for member in ("bse", "pvalues", "df_resid"):
        np.testing.assert_allclose(getattr(ours, member), getattr(theirs, member), 1e-5, 1e-12)


MARGEFF = [
    {},
    {"method": "eydx", "at": "mean"},
    {"method": "eyex"},
    {"method": "dyex", "at": "median"},
    {"at": "zero"},
    {"dummy": True},
    {"dummy": True, "count": True, "at": "mean"},
    {"count": True, "method": "eydx"},
    {"atexog": {2: 16}},
]


@pytest.mark.parametrize("options", MARGEFF, ids=str)
@pytest.mark.parametrize("name", ["logit, plain", "poisson", "gamma", "cloglog", "mnlogit"])
def test_marginal_effects(name, options):
    ours, theirs = both(name)
    found = ours.get_margeff(**options)
    if name == "mnlogit" and (
        options.keys() & {"dummy", "count"} or "ex" in options.get("method", "")
    ):
        # statsmodels has no such errors, so its values are all that is compared, where it has them.
        assert np.isfinite(found.margeff_se).all()
        if "dummy" in options and len(options) == 1:
            male, female = (
                theirs.predict(DATA.assign(gender=g)).mean() for g in ("male", "female")
            )
            np.testing.assert_allclose(found.margeff[0], male - female, 1e-6)
        return
    expected = theirs.get_margeff(**options)
    np.testing.assert_allclose(found.margeff, expected.margeff, 1e-5, 1e-9)
    np.testing.assert_allclose(found.margeff_se, expected.margeff_se, 1e-4)
    pd.testing.assert_frame_equal(
        found.summary_frame(), expected.summary_frame(), rtol=1e-3, check_index_type=False
    )


def test_marginal_effects_say_when_a_predictor_has_several_columns():
    with pytest.warns(
        ict.exceptions.InferenceWarning, match="'gender', 'education'.*risk_difference"
    ):
        found = both("probit")[0].get_margeff()
    np.testing.assert_allclose(found.margeff, both("probit")[1].get_margeff().margeff, 1e-6)


@pytest.mark.parametrize(
    "name", ["ols", "logit", "probit", "poisson", "gamma", "inverse", "cloglog"]
)
def test_predictions_with_intervals(name):
    ours, theirs = both(name)
    # Of its own rows, statsmodels' get_prediction leaves out the exposure that its predict has.
    for rows in [DATA.iloc[[5, 9, 100]], *[None] * (name != "poisson")]:
        found, expected = (
            fit.get_prediction(rows).summary_frame(alpha=0.1) for fit in (ours, theirs)
        )
        if name == "inverse":  # whose limits statsmodels gives in the wrong order
            expected.iloc[:, 2:] = np.sort(expected.iloc[:, 2:])
        index = DATA.index if rows is None else rows.index  # which statsmodels 0.14 leaves out
        pd.testing.assert_frame_equal(found, expected.set_axis(index), rtol=1e-5)
    if name in ("logit", "gamma"):
        for options in ({"which": "linear"}, {"which": "mean", "average": True}):
            found, expected = (
                f.get_prediction(DATA[:9], **options).summary_frame() for f in (ours, theirs)
            )
            assert list(found) == list(expected)
            np.testing.assert_allclose(found, expected, 1e-5)
