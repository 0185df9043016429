"""Pooled analyses, summaries and plots that go into a paper."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import colors, pyplot
from numpy.testing import assert_allclose
from pytest import approx
from statsmodels.miscmodels.ordinal_model import OrderedModel

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.kernel.wording import p_value
from incomplete_ct.measures.coefficients import readable, term_of

RNG = np.random.default_rng(0)
FULL = pd.DataFrame({"stage": RNG.integers(3, size=500), "age": RNG.normal(size=500)})
FULL["dead"] = (RNG.logistic(size=500) < 0.4 * FULL["stage"] + FULL["age"] / 2) * 1
DATA = FULL.assign(stage=FULL["stage"].mask(RNG.random(500) < 0.2))
IMPUTED = ict.MultipleImputation.from_formula("dead ~ stage + I(age)", DATA).fit(m=10, rng=0)
POOLED = IMPUTED.pool(lambda d: smf.logit("dead ~ C(stage) + age", d).fit(disp=0))
SLOVENIA = ict.MLEEM(ict.datasets.load_slovenia()).fit()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def labels(figure):
    return [label.get_text().replace("\n", " ") for label in figure.axes[0].get_yticklabels()]


def words(thing):
    return " ".join(str(thing).split())


def test_exp_keeps_the_tests_and_carries_the_limits():
    ratios = POOLED.exp()
    assert_allclose(ratios.conf_int(), np.exp(POOLED.conf_int()))
    assert ratios.pvalues.equals(POOLED.pvalues) and "Pooled odds ratios" in str(ratios)
    pair = ("secession", "independence")
    assert str(SLOVENIA.odds_ratio(*pair, log=True).exp()) == str(SLOVENIA.odds_ratio(*pair))
    for found in (ratios, SLOVENIA.margin("secession"), SLOVENIA.risk_difference(*pair)):
        with pytest.raises(InferenceError, match="these are not"):
            found.exp()


def test_a_whole_factor_is_tested_by_d1():
    fits = [smf.logit("dead ~ C(stage) + age", d).fit(disp=0) for d in IMPUTED.imputations]
    values = np.array([fit.params.iloc[1:3] for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.cov_params().iloc[1:3, 1:3] for fit in fits], 0))
    increase = 1.1 * np.trace(np.cov(values.T) @ inverse) / 2
    wanted = values.mean(0) @ inverse @ values.mean(0) / (2 * (1 + increase))
    for constraints in ("stage", "C(stage)", list(POOLED.params.index[1:3]), np.eye(4)[1:3]):
        for estimates in (POOLED, POOLED.exp()):
            assert estimates.wald_test(constraints).statistic == approx(wanted)
    assert IMPUTED.coefficients().wald_test("stage").pvalue == IMPUTED.wald_test("stage").pvalue
    assert POOLED.wald_test().df == 3
    with pytest.raises(OptionError, match="Did you mean 'stage'"):
        POOLED.wald_test("stag")


def test_equations_of_ratios_are_of_the_ratios():
    ratios = POOLED.exp()
    assert ratios.wald_test("age = 2").pvalue == approx(
        POOLED.wald_test(f"age = {np.log(2)}").pvalue
    )
    assert ratios.wald_test("age = 1").pvalue == approx(ratios.wald_test("age").pvalue)
    for text in ("age = 0", "age = 2 * Intercept"):
        with pytest.raises(OptionError, match="are ratios"):
            ratios.wald_test(text)


@pytest.mark.parametrize(
    ("label", "names"),
    [
        ("C(x, Treatment('a:b'))[T.c]:z[T.(0, 5]]", ["x", "z"]),
        ("C(Q('my col'))[T.[1, 2)]", ["my col"]),
        ("cr(age, df=4)[0]:I(age ** 2)", ["age", "I(age ** 2)"]),
        (("high", "np.log(x)"), ["np.log(x)"]),
    ],
)
def test_terms_are_read_from_their_labels(label, names):
    assert [factor.name for factor in term_of(label)] == names


def test_only_a_treatment_coding_is_written_as_a_level():
    assert readable("C(x, Treatment(2))[T.a]:z[T.(0, 5]]:age") == "x=a:z=(0, 5]:age"
    assert readable("C(np.minimum(x, 2))[T.1]") == "C(np.minimum(x, 2))=1"
    assert readable("C(x, Sum)[S.a]") == "C(x, Sum)[S.a]"


def test_a_dispersion_is_neither_tested_nor_drawn_as_a_ratio():
    def analysis(frame):
        counts = np.random.default_rng(0).negative_binomial(2, 0.3, 500)
        return smf.negativebinomial("count ~ stage + age", frame.assign(count=counts)).fit(disp=0)

    pooled = IMPUTED.pool(analysis)
    assert pooled.wald_test().pvalue == approx(pooled.wald_test(["stage", "age"]).pvalue)
    assert labels(pooled.exp().plot()) == ["stage", "age"]


def test_a_pair_of_estimates_and_variances_goes_all_the_way():
    def pair(frame):
        fit = smf.logit("dead ~ C(stage) + age", frame).fit(disp=0)
        return fit.params, fit.cov_params()

    found = IMPUTED.pool(pair, df=496).exp()
    assert_allclose(found.summary_frame(), POOLED.exp().summary_frame())
    assert found.wald_test("stage").pvalue == approx(POOLED.wald_test("stage").pvalue)


def test_a_forest_plot_has_no_intercept_or_thresholds():
    wanted = ["stage=1.0", "stage=2.0", "age"]
    assert labels(POOLED.exp().plot()) == wanted
    assert labels(POOLED.exp().plot(intercept=True)) == ["Intercept", *wanted]
    assert labels(POOLED.plot(intercept=False)) == wanted
    (beside,) = POOLED.exp().plot().axes[0].child_axes
    last = POOLED.exp().summary_frame().iloc[-1][["estimate", "lower", "upper"]]
    assert beside.get_yticklabels()[-1].get_text() == "{:.2f} ({:.2f}, {:.2f})".format(*last)
    ordinal = ict.MLEEM.from_formula("ordered(stage) ~ dead", FULL).fit().coefficients(exp=True)
    assert labels(ordinal.plot()) == ["dead=1"]
    few = ict.MultipleImputation(DATA, ["stage", "dead"]).fit(m=2, rng=0)
    pooled = few.pool(lambda d: OrderedModel(d["stage"], d[["dead"]]).fit(method="bfgs", disp=0))
    assert labels(pooled.exp().plot()) == ["dead"]


def test_a_plot_shows_one_level_of_a_binary_outcome():
    shares = SLOVENIA.conditional("independence", "attendance")
    figure = shares.plot()
    assert labels(figure) == ["attendance=no", "attendance=yes"]
    assert figure.axes[0].get_title() == "independence=yes"
    assert_allclose(figure.axes[0].lines[0].get_xdata(), shares.params[1::2])
    assert_allclose(shares.plot(event="no").axes[0].lines[0].get_xdata(), shares.params[::2])
    assert len(labels(ict.compare({"a": shares, "b": shares}).plot())) == 2
    with pytest.raises(OptionError, match="levels of 'independence'"):
        shares.plot(event="maybe")


def test_a_mosaic_colours_what_the_user_chooses():
    (ax,) = SLOVENIA.plot("mosaic", variables=["secession", "attendance"], color="secession").axes
    assert ax.get_legend().get_title().get_text() == "secession"
    assert labels(ax.figure) == ["attendance=no", "attendance=yes"]
    wanted = SLOVENIA.conditional("secession", "attendance").params
    assert_allclose([bar.get_width() for bar in ax.patches[:2]], wanted[::2])
    shaded = SLOVENIA.plot("mosaic", variables=["secession", "independence"], color="residuals")
    red, _, blue = np.transpose([colors.to_rgb(p.get_facecolor()) for p in shaded.axes[0].patches])
    assert (blue > red).tolist() == [True, False, False, True]
    with pytest.raises(OptionError, match="mosaic"):
        SLOVENIA.plot(color="secession")


def test_an_effect_shows_each_groups_size_and_risk():
    data = ict.datasets.load_slovenia().assign(w=lambda d: 1 + d.index % 5)
    res = ict.MLEEM(data, ["independence", "attendance"], design=ict.SurveyDesign("w")).fit()
    sizes = data.groupby("attendance", observed=True)["independence"].agg(["size", "count"])
    risks = res.risks("independence", "attendance").params
    text = words(res.risk_difference("independence", "attendance"))
    for (level, (size, seen)), risk in zip(sizes.iterrows(), risks, strict=True):
        assert f"{level} independence=yes {size:,} {seen:,} {risk:.4f}" in text


def test_many_variables_lead_with_their_margins():
    text = str(SLOVENIA)
    assert "mutually" not in text
    assert text.index("variable ") < text.index("secession and attendance") < text.index("0.7617")
    data = ict.simulate(np.full((3,) * 7, 3.0**-7), 20_000, missing={"x1": 0.1}, rng=0)
    lines = str(ict.MLEEM.from_formula(" + ".join(data), data).fit()).splitlines()
    assert len([line for line in lines if re.match(r"x\d ", line)]) == 21 and len(lines) < 50


def test_p_values_have_one_format():
    assert [p_value(p) for p in (0.04321, 0.001, 7e-18, 1)] == [
        "0.043",
        "0.001",
        "< 0.001",
        "1.000",
    ]
    floors = [p_value(1 / (n + 1), n) for n in (999, 9_999, 199, 299)]
    assert floors == ["≤ 0.001", "≤ 0.001", "≤ 0.005", "≤ 0.004"]
    assert "p ≤ 0.001" in str(SLOVENIA.test_independence()) and "≤ 0.001" in str(SLOVENIA)
    assert "< 0.001" in str(SLOVENIA.gamma("secession", "independence"))


def test_patterns_explain_their_columns_and_may_keep_their_order():
    data = ict.datasets.load_slovenia()
    kept = ict.missing_patterns(data, sort=False)
    assert list(kept.patterns)[:3] == list(data) != list(ict.missing_patterns(data).patterns)[:3]
    assert kept.patterns.iloc[1, :3].tolist() == [1, 1, 0]
    assert all(f'"{name}"' in str(kept) for name in [*kept.flux, "count", "n_missing"])


def test_group_sizes_count_the_incomplete_units_where_those_are_known():
    data = DATA.assign(late=DATA["stage"].gt(1).where(DATA["stage"].notna()))
    composite = ict.ComplexOutcome(data, "stage", group="dead", outcome=lambda c: c["stage"] > 1)
    size, seen = data.query("dead == 1")["stage"].agg(["size", "count"])
    fits = {"outcome": composite, "late": ict.MultipleImputation(data, ["late", "dead"])}
    for outcome, model in fits.items():
        text = words(model.fit(rng=0).risk_ratio(outcome, "dead"))
        assert f"1 {outcome}=True {size} {seen} " in text
    supplied = ict.MultipleImputation.from_imputations(IMPUTED.imputations, ["stage", "dead"])
    assert "observed" not in str(supplied.fit().risk_ratio("stage", "dead", event=2))
