"""A program written for version 0.2, which uses every name that it added to 0.1.

Nothing here may use a later name or argument, since record.py runs it under 0.2. Its imputations
are by data augmentation, since a seed of chained equations gives others now (docs/upgrading.md).
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from matplotlib import pyplot

import incomplete_ct as ict

from .answers import read
from .samples import items, patients

DATA = patients(1200)
PAIR, DESIGN = ["arm", "y"], ict.SurveyDesign("weight", strata="stratum", psu="cluster")
VISITS = items(600, 2, 2, 2).set_axis([1, 2, 3], axis=1).join(DATA[["arm", "site", "age"]])
PARTS = {}


def part(function):
    PARTS[function.__name__] = function
    return function


@part
def measures():
    res = ict.MLEEM(DATA, ["arm", "y", "first", "second"]).fit()
    return [
        [res.risks("y", "arm"), res.risks("first", "arm", event=["middle", "high"], adjust=True)],
        [res.kendall_tau("first", "second"), res.somers_d("first", "arm")],
        [res.totals("y"), res.residuals("arm", "y"), res.odds_ratio("arm", "y", log=True).exp()],
        [
            res.crosstab("arm", "y", normalize="index").frame,
            res.odds_ratio("first", "arm").wald_test(),
        ],
        res.test_cmh("arm", "first", "y", kind="row_means"),
        read(res.test_trend("arm", "y", alternative="greater"), "pvalue", "alternative", "against"),
        ict.MLEEM(items(900, 2, 2, 2)).fit().kappa(["a", "b", "c"]),
        ict.bounds(DATA, event={"y": 1}, given="arm"),
    ]


@part
def regressions():
    line, curve = (
        ict.MLEEM.from_formula(f"y ~ arm + {term}", DATA).fit()
        for term in ("I(age)", "cr(age, df=3)")
    )
    return [
        [line.coefficients(exp=True), read(line, "llf", "aic", "bic"), line.wald_test("arm")],
        [curve.compare_lr_test(line), line.risk_difference("y", "arm", adjust=True)],
        line.predict(DATA.drop(columns="y").head(5), "y"),
        ict.MLEEM.from_formula("ordered(first) ~ arm + y", DATA).fit().coefficients(),
        ict.CompleteCase.from_formula("y ~ I(age)", DATA, design=DESIGN).fit().coefficients(),
        ict.MLEEM(DATA, PAIR, auxiliary=["site", "first"]).fit(method="regression"),
    ]


@part
def surveys():
    inside = ict.SurveyDesign("weight", psu="cluster", subpopulation="recalled")
    res = ict.MLEEM(DATA, PAIR, design=inside).fit()
    return [res, res.totals("y"), res.test_independence(method="score")]


@part
def imputations():
    res = ict.MultipleImputation(DATA, PAIR).fit(m=5, method="da", rng=1, n_jobs=1)
    pooled = res.pool(lambda frame: smf.logit("y ~ arm", frame).fit(disp=0))
    return [
        [pooled.exp(), pooled.wald_test("arm"), res.pool(lambda f: (f["y"].mean(), 1e-4), df=50)],
        [res.draws.mean(), res.odds_ratio().conf_int(method="posterior")],
    ]


@part
def imputations_of_numbers():
    """Their draws are free to change, so only their shape is recorded."""
    frame = DATA[["arm", "y", "age"]]
    fits = [
        ict.MultipleImputation(frame).fit(m=2, rng=1),
        ict.MultipleImputation.from_formula("y ~ I(age)", frame).fit(
            m=2, method="regression", rng=1
        ),
        ict.MultipleImputation(DATA, PAIR, design=DESIGN).fit(m=2, rng=1),
    ]
    return [[res.params.index, res.imputations[1][["y", "age"]].count()] for res in fits]


@part
def repeated_outcome():
    wide = ict.RepeatedOutcome(VISITS, "well", time=[1, 2, 3], group="arm", covariates="site")
    rows = VISITS.reset_index().melt(["index", "arm"], [1, 2, 3], "visit", "well")
    roles = {"subject": "index", "time": "visit"}
    rules = ["mar", "copy_reference", "jump_to_reference", "failure"]
    return [
        [wide.fit(after_dropout=rule).risks("well", "arm", given="time") for rule in rules],
        wide.fit(after_dropout="copy_reference", reference="treated", shift={"control": 1}),
        ict.RepeatedOutcome(rows, "well", group="arm", **roles).fit().test_independence(),
        ict.tipping_point(rows, "well", "arm", shifts=[0, 1], **roles).frame,
    ]


@part
def latent_classes():
    rng = np.random.RandomState(2)
    chance = np.where(DATA["age"] + rng.normal(0, 8, 1200) > 53, 0.85, 0.2)
    answers = pd.DataFrame(rng.random_sample((1200, 5)) < chance[:, None], columns=list("abcde"))
    data = (answers * 1).mask(rng.random_sample((1200, 5)) < 0.1).join(DATA["age"])
    res = ict.LatentClass(data, list("abcde"), classes=2).fit(n_starts=10)
    by_age = ict.LatentClass(data, list("abcde"), classes=2, covariates=["age"]).fit(n_starts=10)
    return [
        [res.margin("class"), res.profiles(), res.bic, res.test_fit()],
        [res.predict(data.head(5), "class"), by_age.coefficients(), by_age.compare_lr_test(res)],
    ]


@part
def baseline_table():
    options = {"by": "arm", "median": "weight", "tests": True, "method": "observed"}
    tables = [
        ict.table_one(DATA, ["age", "weight", "y", "first"], **options),
        ict.table_one(DATA, ["age", "y"], by="arm", method="observed", design=DESIGN),
    ]
    return [[read(table, "frame", "formatted", "smd") for table in tables], tables[0].tests]


@part
def summaries_and_plots():
    """Their layout is free to change, so only their kind is recorded."""
    res = ict.MLEEM(DATA, PAIR).fit()
    table = ict.table_one(DATA, ["age", "y"], by="arm", m=2, rng=1)
    made = [table.summary(), table.notes, res.crosstab("arm", "y").summary()]
    made += [res.crosstab("arm", "y").formatted, res.plot("mosaic", color="residuals")]
    pyplot.close("all")
    return [type(each).__name__ for each in made]
