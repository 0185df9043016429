"""Levels that never occur, that are in no stated order, or that must be matched by label."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from statsmodels.stats.inter_rater import cohens_kappa
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import incomplete_ct as ict
from incomplete_ct.data.labels import of_listed
from incomplete_ct.exceptions import DataWarning, InferenceError, InferenceWarning, OptionError
from incomplete_ct.kernel.findings import collected_warnings

Table = ict.IncompleteTable
FIVE = np.array([[20, 8, 0, 1, 0], [9, 15, 0, 2, 1], [0] * 5, [1, 2, 0, 14, 9], [0, 1, 0, 8, 18]])
FOUR = np.array([[20, 8, 0, 1], [0] * 4, [1, 6, 0, 9], [0, 1, 0, 18]])
WORDS = ["none", "mild", "moderate", "severe", "extreme"]
AGES, EVENTS = ["10-14", "0-4", "15-19", "5-9"], np.array([40, 20, 50, 30])
ESTIMATORS = {
    "CompleteCase": lambda data, **o: ict.CompleteCase(data, **o).fit(),
    "FEFI": lambda data, **o: ict.FEFI(data, **o).fit(),
    "MLEEM": lambda data, **o: ict.MLEEM(data, **o).fit(),
    "regression": lambda data, **o: ict.MLEEM(data, **o).fit(method="regression"),
    "imputation": lambda data, **o: ict.MultipleImputation(data, **o).fit(m=20, rng=1),
}


def rows(counts, first, second=None):
    """Write a table as units, in columns a and b that are taken from these arrays."""
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    down, across = np.divmod(cells, counts.shape[1])
    return pd.DataFrame(
        {"a": first.take(down), "b": (first if second is None else second).take(across)}
    )


def graded(counts):
    return rows(counts, pd.Categorical(WORDS[: len(counts)], WORDS[: len(counts)], ordered=True))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_event_that_no_unit_had(name):
    res = ESTIMATORS[name](Table.from_counts([[105, 0], [101, 0]], row_only=[30, 5]))
    wilson = np.transpose(proportion_confint([0, 0], [105, 101], method="wilson"))
    assert_allclose(res.risks("column", "row").conf_int(), wilson, atol=1e-7)
    assert_allclose(res.conditional("column", "row").conf_int().iloc[[1, 3]], wilson, atol=1e-7)
    assert res.margin("column").conf_int().iloc[1, 1] == approx(
        proportion_confint(0, 206, method="wilson")[1], 1e-6
    )
    assert (res.conf_int()["upper"] > 0.01).all()
    difference = res.risk_difference("column", "row").summary_frame().iloc[0]
    newcombe = confint_proportions_2indep(0, 101, 0, 105, method="newcomb")
    assert difference[["estimate", "lower", "upper", "pvalue"]].tolist() == approx(
        [0, *newcombe, 1], abs=1e-7
    )
    with pytest.warns(InferenceWarning, match="undefined"):
        assert res.risk_ratio("column", "row").conf_int().iloc[0].tolist() == [0, np.inf]


def test_an_unseen_event_among_other_levels_and_in_a_crosstab():
    frame = rows(np.array([[30, 10], [25, 20]]), np.array([0, 1]), np.array(["none", "mild"]))
    res = ict.MLEEM(frame, levels={"b": WORDS}).fit()
    upper = proportion_confint([0, 0], [40, 45], method="wilson")[1]
    assert_allclose(res.risks("b", "a", event="severe").conf_int()["upper"], upper, rtol=1e-5)
    crosstab = pd.DataFrame([[105, 0], [101, 0]], ["drug", "placebo"], ["no", "yes"])
    assert (
        ict.MLEEM(Table.from_crosstab(crosstab))
        .fit()
        .risk_difference("column", "row")
        .params.item()
        == 0
    )


def test_a_structural_zero_keeps_an_interval_of_no_width():
    table = Table.from_counts([[10, 0, 0], [12, 7, 0]])
    upper = (
        ict.MLEEM(table, structural_zeros={"row": 0, "column": [1, 2]}).fit().conf_int()["upper"]
    )
    assert (upper > 0).tolist() == [True, False, False, True, True, True]


def test_an_outcome_with_one_level_is_sent_to_levels():
    frame = pd.DataFrame({"arm": [0, 1] * 20, "event": False})
    with pytest.raises(InferenceError, match="name both its levels in levels="):
        ict.MLEEM(frame).fit().risk_difference("event", "arm")
    res = ict.MLEEM(frame, levels={"event": [False, True]}).fit()
    assert res.risk_difference("event", "arm").conf_int()["upper"].item() > 0.1


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("declared", [True, False])
def test_a_rater_who_gives_one_rating(declared, name):
    counts = np.array([[30, 12], [0, 0]])
    res = ESTIMATORS[name](
        Table.from_counts(counts) if declared else rows(counts, np.array(["no", "yes"]))
    )
    test = res.test_symmetry()
    assert (test.statistic, test.df) == approx((12, 1))
    kappa = res.kappa().summary_frame().iloc[0]
    assert kappa["estimate"] == approx(0, abs=1e-12)
    assert kappa["lower"] < -0.01 < 0.01 < kappa["upper"] and kappa["pvalue"] > 0.5


@pytest.mark.parametrize("weights", ["linear", "quadratic"])
@pytest.mark.parametrize("counts", [FIVE, FOUR])
def test_an_unused_grade_keeps_its_place(counts, weights):
    wanted, frame = cohens_kappa(counts, wt=weights), graded(counts)
    halves = Table.from_frame(frame[:25]) + Table.from_frame(frame[25:])
    stored = Table.from_frame(Table.from_frame(frame).to_frame(), freq_weights="count")
    for data in (frame, halves, stored, Table.from_counts(counts)):
        found = ict.CompleteCase(data).fit().kappa(weights=weights)
        assert (found.params.item(), found.bse.item()) == approx((wanted.kappa, wanted.std_kappa))


def test_trend_scores_and_matrices_follow_the_scale():
    res, wanted = (ict.CompleteCase(data).fit() for data in (graded(FIVE), Table.from_counts(FIVE)))
    assert res.test_trend().statistic == approx(wanted.test_trend().statistic)
    squares = [0, 1, 4, 9, 16]
    for scores in (squares, [0, 1, 9, 16], dict(zip(WORDS, squares, strict=True))):
        assert res.test_trend(scores={"a": scores}).statistic == approx(
            wanted.test_trend(scores={"row": squares}).statistic
        )
    costs = np.abs(np.subtract.outer(range(5), range(5)))
    for matrix in (costs, costs[np.ix_([0, 1, 3, 4], [0, 1, 3, 4])]):
        assert res.kappa(weights=matrix).params.item() == approx(0.720, abs=5e-4)


def test_numbers_with_a_gap_ask_for_the_scale():
    frame = rows(FIVE, np.arange(1, 6))
    res = ict.CompleteCase(frame).fit()
    for call in (lambda: res.kappa(weights="linear"), res.test_trend):
        with pytest.warns(InferenceWarning, match=r"equally spaced.*levels="):
            call()
    obeyed = ict.CompleteCase(frame, levels={"a": [1, 2, 3, 4, 5]}).fit()
    assert obeyed.kappa(weights="linear").params.item() == approx(0.720, abs=5e-4)
    assert res.gamma().params.item() == approx(obeyed.gamma().params.item())


def by_age(labels, categories):
    return rows(
        np.column_stack([100 - EVENTS, EVENTS]), pd.Categorical(labels, categories), np.arange(2)
    )


@pytest.mark.parametrize("labels", [AGES, [3, 1, 4, 2], ["$10,000+", "< $900", "$90,000+", "$900"]])
def test_an_order_that_contradicts_the_numbers_is_refused(labels):
    frame = by_age(labels, labels)
    tables = [frame, Table.from_counts(pd.crosstab(frame["a"], frame["b"]))]
    if isinstance(labels[0], str):
        tables.append(Table.from_counts(pd.crosstab(frame["a"].astype(str), frame["b"])))
    for data in tables:
        with pytest.raises(InferenceError, match=r"no stated order.*levels="):
            ict.MLEEM(data).fit().test_trend()
    ascending = [labels[position] for position in np.argsort(EVENTS)]
    for model in (ict.MLEEM(frame, levels={"a": ascending}), ict.MLEEM(by_age(labels, ascending))):
        assert model.fit().test_trend().pvalue == approx(2.8e-06, rel=0.02)


def test_an_order_that_was_not_stated_is_warned_of():
    words = ["moderate", "none", "severe", "mild"]
    frame = by_age(words, words)
    alphabetical = Table.from_counts(pd.crosstab(frame["a"].astype(str), frame["b"]))
    for data in (frame, alphabetical):
        for call in (ict.Results.test_trend, ict.Results.gamma):
            with pytest.warns(InferenceWarning, match="was not stated.*levels="):
                call(ict.MLEEM(data).fit())
    with pytest.warns(InferenceWarning, match="was not stated"):
        ict.MLEEM.from_formula("ordered(a) ~ b", frame).fit()
    typed = pd.DataFrame({"no": [80, 70, 60, 50], "yes": [20, 30, 40, 50]}, WORDS[:4])
    assert ict.MLEEM(Table.from_counts(typed)).fit().test_trend().pvalue == approx(
        2.8e-06, rel=0.02
    )


def test_two_ratings_must_not_order_their_levels_differently():
    frame = graded(FIVE)
    frame["b"] = frame["b"].cat.reorder_categories(sorted(WORDS))
    with pytest.raises(InferenceError, match="order their levels differently"):
        ict.MLEEM(frame).fit().kappa(weights="linear")


def test_weights_are_matched_by_label():
    weights = pd.DataFrame(1 - np.abs(np.subtract.outer(range(5), range(5))) / 4, WORDS, WORDS)
    shuffled = weights.iloc[[3, 0, 4, 1, 2], [1, 4, 0, 2, 3]]
    for frame in (graded(FIVE), graded(FIVE).astype(str)):
        res = ict.CompleteCase(frame).fit()
        assert res.kappa(weights=shuffled).params.item() == approx(
            cohens_kappa(FIVE, wt="linear").kappa
        )
    with pytest.raises(OptionError, match="is labelled"):
        res.kappa(weights=weights.rename(index=str.upper))


@pytest.mark.filterwarnings("ignore:The function turns on cells")
def test_other_arguments_are_matched_by_label():
    counts = [[9, 4], [3, 8]]
    table = Table.from_counts(counts, row_only=pd.Series([5, 1], [1, 0]))
    assert table == Table.from_counts(counts, row_only=[1, 5])
    prior = pd.DataFrame(
        [[1, 2], [1.5, 1]], pd.Index([1, 0], name="row"), pd.Index([0, 1], name="column")
    )
    by_position = ict.MLEEM(table).fit(prior=[1.5, 1, 1, 2])
    for given in (prior, prior.T):
        assert_allclose(ict.MLEEM(table).fit(prior=given).params, by_position.params)
    even = ict.MLEEM(Table.from_counts([[8, 8], [4, 4]])).fit()
    assert_allclose(even.transform(lambda p: p.sort_values()).bse.sort_index(), even.bse, rtol=1e-6)


def test_a_study_matches_cells_by_label():
    def logit(table, rng):
        return ict.MLEEM.from_formula("column ~ row", table, levels={"row": [1, 0]}).fit()

    estimators = {"logit": logit, "table": ict.MLEEM}
    study = ict.monte_carlo(
        [[0.1, 0.5], [0.1, 0.3]],
        500,
        estimators=estimators,
        n_rep=20,
        rng=1,
        measure=lambda res: res.margin("row"),
    )
    assert_allclose(study.frame.loc["logit"], study.frame.loc["table"], atol=1e-8)


@pytest.mark.parametrize("formula", ["row * column", "row + column"])
@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize(("column_only", "df"), [([0, 0], 1), ([90, 110], 2)])
def test_levels_that_only_incomplete_rows_show(formula, levels, column_only, df):
    """Units that show only their column say something of those rows together."""
    counts, row_only = [[40, 30], [25, 50]] + [[0, 0]] * levels, [10, 12] + [30] * levels
    table = Table.from_counts(counts, row_only=row_only, column_only=column_only)

    def test(estimator, **how):
        with collected_warnings():
            res = estimator.from_formula(formula, table).fit(**how)
        return res.test_independence() if "*" in formula else res.test_fit()

    complete, likelihood = test(ict.CompleteCase), test(ict.MLEEM)
    imputed = test(ict.MultipleImputation, rng=1, n_iter=200)
    assert (complete.df, likelihood.df, imputed.df) == (1, df, df)
    assert complete.n_resamples is None and likelihood.n_resamples is None
    if df == 1:
        assert imputed.pvalue == approx(likelihood.pvalue, abs=0.004)


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["<5", "5-9", "10 to 14", "15+"], "natural"),
        (["-10 to -5", "-5 to 0", "0 to 5"], "natural"),
        (["(0, 5]", "(5, 10]", "(10, 20]"], "natural"),
        (["$0-$9,999", "$10,000 - $19,999", "over $20,000"], "natural"),
        (["Q1 2020", "Q2 2020", "Q4 2019"], "none"),
        (["Q4 2019", "Q1 2020", "Q2 2020"], "listed"),
        (["1.000-1.999", "2.000-2.999", "500-999"], "none"),
        (["1/2", "1/4", "3/4"], "none"),
        (["2 weeks", "1 month", "6 months"], "listed"),
    ],
)
def test_only_numbers_and_ranges_give_an_order(labels, order):
    assert of_listed(labels) == order


def test_a_crosstab_in_order_of_appearance_is_warned_of():
    words = ["moderate", "none", "severe", "mild"]
    counts = by_age(words, words).astype(str).groupby(["a", "b"], sort=False).size().unstack()
    with pytest.warns(InferenceWarning, match="was not stated"):
        ict.MLEEM(Table.from_crosstab(counts)).fit().test_trend()


def test_paired_labels_that_differ_in_case():
    frame = pd.DataFrame({"a": ["low", "mid", "high"] * 9, "b": ["low", "Mid", "high"] * 9})
    with pytest.warns(DataWarning, match="ignore_case=True"):
        ict.MLEEM(frame).fit().kappa()
    assert ict.MLEEM(frame, ignore_case=True).fit().kappa().params.item() == approx(1)


def test_a_composite_outcome_that_no_unit_had():
    frame = pd.DataFrame({"arm": [0, 1] * 55, "a": 0, "b": [0, 0, 1, 1] * 25 + [None] * 10})
    model = ict.ComplexOutcome(frame, ["a", "b"], group="arm", outcome=lambda c: c.a * c.b == 1)
    upper = model.fit().risks("outcome", "arm").conf_int()["upper"]
    assert_allclose(upper, proportion_confint(0, 50, method="wilson")[1], rtol=1e-5)
