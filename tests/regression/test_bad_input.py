"""What a regression refuses, and the words that it does so in."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import incomplete_ct as ict
from incomplete_ct.chain.working_fit import WorkingFit
from incomplete_ct.exceptions import IncompleteCTError
from tests.regression.data import wages, with_gaps

WHOLE = wages().assign(
    months=lambda frame: 12 * frame["education"],
    rich=lambda frame: (frame["wage"] > 8) * 1,
    text=lambda frame: frame["wage"].astype(str),
    pay=lambda frame: (2000 * frame["wage"]).map("${:,.0f}".format),
    nothing=np.nan,
    one=1,
)
GAPS = with_gaps(WHOLE, "wage", "education", "sector")
DESIGN = ict.SurveyDesign("years")


@pytest.mark.parametrize("frame", [WHOLE, GAPS], ids=["whole", "gaps"])
@pytest.mark.parametrize(
    ("kind", "formula", "words"),
    [
        ("logit", "rich ~ wage + gender", "wage.*separation"),
        ("logit", "rich ~ C(band) + education", r"C\(band\).*separation"),
        ("poisson", "decades ~ I(experience < 10) + wage", "separation"),
        ("ordinal", "band ~ wage", "separation"),
        ("mnlogit", "band ~ rich + education", "separation"),
        ("ols", "wage ~ education + months", "'education', 'months' are collinear"),
        ("ols", "wage ~ education + one", "collinear"),
        ("logit", "wage ~ education", "runs from 1.* 0 or 1"),
        ("logit", "sector ~ education", "ordinal or mnlogit"),
        ("logit", "one ~ education", "one"),
        ("ols", "union ~ education", "has the labels"),
        ("poisson", "I(age - 30) ~ education", "from 0 up"),
        ("mnlogit", "wage ~ education", "Use ols"),
        ("ols", "wage + age ~ education", "one response"),
        ("ols", "wage ~ np.log(experience)", r"np.log\(experience\) is NaN or infinite"),
        ("ols", "np.sqrt(wage - 5) ~ age", "NaN or infinite"),
        ("ols", "wage ~ eductaion", "eductaion.*education"),
        ("ols", "wage ~ C(sectr)", "sectr.*sector"),
        ("ols", "wage ~ lg(age)", r"lg\(\), which is not defined"),
        ("ols", "wage ~ nothing", "nothing"),
        ("ols", "age ~ text + education", "numbers as text"),
        ("ols", "age ~ pay + education", "numbers as text"),
        ("ols", "~ wage", "no response"),
        ("ols", "wage ~ (age", "cannot be read"),
    ],
)
def test_a_bad_formula_is_refused_before_the_long_work(monkeypatch, frame, kind, formula, words):
    monkeypatch.delattr(WorkingFit, "of")
    with pytest.raises(IncompleteCTError, match=words):
        getattr(ict, kind)(formula, frame).fit()


@pytest.mark.parametrize(
    ("options", "fitting", "words"),
    [
        ({"missing": "none"}, {}, "fractional"),
        ({"missing": "raise"}, {}, r"row\(s\) lack"),
        ({"weights": "age"}, {}, "SurveyDesign"),
        ({"auxiliary": "agee"}, {}, "agee"),
        ({"family": sm.families.Poisson}, {}, "parentheses"),
        ({"exposure": "years"}, {}, "logarithmic link"),
        ({"offset": [1, 2]}, {}, "one value for each"),
        ({"subset": [True]}, {}, "subset="),
        ({"subset": GAPS["age"] > 30, "design": DESIGN}, {}, "subpopulation="),
        ({"design": DESIGN}, {"cov_type": "HC0"}, "design gives the covariance"),
        ({}, {"cov_type": "cluster"}, "cov_kwds="),
        ({}, {"cov_type": "HC3"}, "for ols"),
        ({}, {"m": 20}, "missing='impute'"),
        ({}, {"n_resamples": 20}, "bootstrap"),
    ],
)
def test_a_bad_option_is_refused(options, fitting, words):
    with pytest.raises(IncompleteCTError, match=words):
        ict.glm("wage ~ education", GAPS, **options).fit(**fitting)


def test_an_infinite_value_is_refused():
    with pytest.raises(IncompleteCTError, match=r"'age'.*infinite"):
        ict.ols("wage ~ age", GAPS.replace({"age": {30: np.inf}})).fit()


def test_a_term_that_depends_on_other_rows_names_the_one_that_works():
    with pytest.raises(IncompleteCTError, match=r"center\(\)"):
        ict.ols("wage ~ I(education - education.mean())", GAPS).fit()
    centred, plain = (
        ict.ols(f"wage ~ {x}", GAPS).fit() for x in ("center(education)", "education")
    )
    assert centred.params.iloc[1] == pytest.approx(plain.params.iloc[1])


@pytest.mark.parametrize(
    ("new", "words"),
    [
        ({"sector": "mining", "band": 1}, "'sector' has 'mining'"),
        ({"sector": "other", "band": 1.5}, "1.5"),
        ({"sector": "other"}, "band"),
    ],
)
def test_predict_refuses_what_the_fit_has_not_seen(new, words):
    res = ict.ols("age ~ sector + C(band)", GAPS).fit()
    with pytest.raises(IncompleteCTError, match=words):
        res.predict(pd.DataFrame([new]))


@pytest.mark.parametrize(
    ("member", "words"),
    [("get_influence", "manual"), ("to_docx", "compare"), ("test_independence", "MLEEM")],
)
def test_an_unsupported_member_says_what_to_do(member, words):
    with pytest.raises(AttributeError, match=words):
        getattr(ict.ols("wage ~ age", WHOLE).fit(), member)


def test_only_nested_fits_of_the_same_rows_are_compared():
    larger = ict.ols("wage ~ age + education", GAPS, missing="drop").fit()
    with pytest.raises(IncompleteCTError, match="different rows"):
        larger.compare_lr_test(ict.ols("wage ~ age", GAPS, missing="drop").fit())
    with pytest.raises(IncompleteCTError, match="not a smaller model"):
        ict.ols("wage ~ age", GAPS).fit().compare_lr_test(ict.ols("wage ~ gender", GAPS).fit())
