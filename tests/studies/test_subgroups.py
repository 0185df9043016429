"""Effects in subgroups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, OptionError
from tests.regression.data import wages, with_gaps

WHOLE = wages()
WHOLE = WHOLE.assign(high=WHOLE["wage"] > 8, psu=np.arange(len(WHOLE)) % 50)
GAPS = with_gaps(WHOLE, "married", "high")
COLUMNS = ["estimate", "std_err", "lower", "upper", "pvalue"]


@pytest.mark.parametrize("design", [None, ict.SurveyDesign("age", psu="psu")])
@pytest.mark.parametrize("measure", ["risk_difference", "risk_ratio", "odds_ratio"])
def test_complete_rows_give_the_tables_effects(measure, design):
    found = ict.subgroups(
        WHOLE, "high", "gender", ["married", "region"], measure=measure, design=design
    )
    table = ict.MLEEM(WHOLE, ["high", "gender", "married"], design=design).fit()
    effect = getattr(table, measure)
    by_level = effect("high", "gender", given="married")
    assert_allclose(found.frame.loc["married", COLUMNS], by_level.summary_frame()[COLUMNS], 1e-6)
    assert_allclose(found.frame.loc["Overall", "estimate"], effect("high", "gender").params)
    interaction = by_level.contrast(ratio=measure != "risk_difference")
    assert found.tests["married"].pvalue == pytest.approx(interaction.pvalues.item())


def test_means_and_adjusted_risks_are_the_regressions():
    found = ict.subgroups(WHOLE, "wage", "sector", "married", measure="mean_difference")
    fit = smf.ols("wage ~ sector * married", WHOLE).fit(cov_type="HC2")
    row = found.frame.loc["married", "no", "other vs construction"]
    assert_allclose(row[["estimate", "std_err"]].tolist(), [fit.params.iloc[2], fit.bse.iloc[2]])
    assert found.tests["married"].statistic == pytest.approx(
        fit.f_test(np.eye(6)[4:]).statistic, 0.01
    )
    adjusted = ict.subgroups(
        WHOLE, "high", "gender", "married", adjust=["age", "sector", "married"]
    )
    res = ict.logit("high ~ gender * married + age + sector", WHOLE).fit(cov_type="HC0")
    expected = res.risk_difference("high", "gender", given="married")
    assert_allclose(adjusted.frame.loc["married", COLUMNS[:2]].T, [expected.params, expected.bse])


@pytest.mark.parametrize("missing", ["fractional", "impute", "drop"])
def test_a_subgroup_column_may_be_incomplete(missing):
    found = ict.subgroups(GAPS, "high", "gender", "married", missing=missing, rng=1)
    estimator = ict.CompleteCase if missing == "drop" else ict.MLEEM
    table = estimator(GAPS, ["high", "gender", "married"]).fit()
    expected = table.risk_difference("high", "gender", given="married")
    assert_allclose(found.frame.loc["married", "estimate"], expected.params, atol=0.02)
    assert_allclose(found.frame.loc["married", "std_err"], expected.bse, 0.08)
    assert ("rows are dropped" if missing == "drop" else "shared among its levels") in str(found)


def test_booleans_and_numbers_keep_their_labels():
    found = ict.subgroups(WHOLE.assign(old=WHOLE["age"] > 40), "high", "gender", ["old", "member"])
    assert [str(level) for _, level in found.frame.index] == ["", "False", "True", "0", "1"]


def test_a_subgroup_in_one_cluster_has_no_interval_and_is_not_tested():
    frame = WHOLE.assign(place=np.where(WHOLE["psu"] == 1, "island", WHOLE["region"]))
    design = ict.SurveyDesign("age", psu="psu")
    with pytest.warns(ict.exceptions.InferenceWarning):
        found = ict.subgroups(
            frame, "wage", "gender", "place", measure="mean_difference", design=design
        )
    assert found.frame.loc[("place", "island"), "note"] == "too few clusters"
    assert found.tests["place"].df == 1


def awkward():
    kind = np.select(
        [WHOLE["occupation"] == "sales", WHOLE["occupation"] == "office", WHOLE["age"] > 45],
        [np.where(WHOLE["gender"] == "male", "=1+1", "young"), "no $events$", "old"],
        "young",
    )
    levels = ["nobody", "young", "old", "=1+1", "no $events$"]
    frame = WHOLE.assign(
        kind=pd.Categorical(kind, levels), high=WHOLE["high"] & (kind != levels[-1])
    )
    return frame.rename(columns={"kind": "the 'kind'"})


@pytest.mark.parametrize(
    "options", [{}, {"measure": "risk_ratio"}, {"adjust": "education"}], ids=str
)
def test_an_empty_subgroup_gets_a_row_that_says_so(options):
    found = ict.subgroups(awkward(), "high", "gender", "the 'kind'", **options)
    rows = found.frame.loc["the 'kind'"]
    last = "the outcome does not vary" if "measure" in options else ""
    assert rows["note"].tolist() == ["no units", "", "", "no outcomes at female", last]
    assert rows["estimate"].isna().tolist() == (rows["note"] != "").tolist()
    assert last or rows["lower"].iloc[-1] < -0.02 < 0.02 < rows["upper"].iloc[-1]
    assert ("Firth" in str(found)) == ("adjust" in options)
    figure = found.plot()
    figure.canvas.draw()
    beside = [text.get_text() for text in figure.axes[0].child_axes[0].get_yticklabels()]
    assert beside[1].startswith("interaction p")
    assert beside[2] == found.formatted.iloc[1, 3] == "no units"


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        (("high", "gender", "age"), {}, DataError, "pd.cut"),
        (("wage", "gender", "married"), {}, DataError, "mean_difference"),
        (("sector", "gender", "married"), {}, OptionError, "event="),
        (("high", "gender", "gender"), {}, OptionError, "named twice"),
        (("high", "gender", []), {}, OptionError, "one or more columns"),
        (("high", "gender", "married"), {"adjust": True}, OptionError, "names of the covariates"),
        (("high", "gender", "married"), {"m": 5}, OptionError, "missing='impute'"),
    ],
)
def test_a_bad_question_is_refused(arguments, options, error, words):
    with pytest.raises(error, match=words):
        ict.subgroups(WHOLE, *arguments, **options)
