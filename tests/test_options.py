"""Each option of each public call changes the result, is refused, or is said to have no effect.

A call is made twice, without the option and with it, and its numbers and labels are compared.
"""

import inspect
import io
import re
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.special import expit

import incomplete_ct as ict
from incomplete_ct.exceptions import IncompleteCTError
from incomplete_ct.kernel.findings import collected_warnings


def population(size=480):
    rng = np.random.default_rng(0)
    x, a, b, c = rng.normal(size=size), *rng.integers(2, size=(3, size))
    a = np.where(rng.random(size) < 0.3, b, a)
    y = (rng.random(size) < expit(a + b + c + x - 1.5)) * 1
    grade = np.digitize(x + a + b + rng.logistic(size=size), [0, 2])
    frame = pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "x": x, "grade": grade})
    return frame.assign(
        rating=np.where(rng.random(size) < 0.5, grade, rng.integers(3, size=size)),
        times=rng.integers(1, 4, size),
        w=rng.uniform(1, 3, size),
        site=np.arange(size) // 12,
        region=np.arange(size) // 120,
        recalled=rng.random(size) < 0.3,
    )


FULL = population()
GAPS = np.random.default_rng(1).random((len(FULL), 4)) < 0.1 + 0.2 * FULL[["c"]].to_numpy()
DATA = FULL.assign(**FULL[["y", "b", "grade", "rating"]].mask(GAPS))
ODD = np.arange(len(DATA)) % 7 == 0
DESIGN = ict.SurveyDesign("w", psu="site")


@dataclass
class Change:
    """An option's `value`, and the other arguments that both calls need for it to matter."""

    value: object
    both: dict = field(default_factory=dict)


def with_y(values):
    return {"data": DATA.assign(y=values)}


WORDS = DATA["y"].map({0: "no", 1: "yes"})
# Each option's other value, wherever a call does not name its own.
VALUES = {
    "variables": ["y", "b"],
    "auxiliary": ["c"],
    "covariates": ["c"],
    "freq_weights": "times",
    "missing_values": Change({"y": [9]}, with_y(DATA["y"].mask(ODD, 9))),
    "levels": {"y": [1, 0]},
    "ignore_case": Change(True, with_y(WORDS.mask(ODD, WORDS.str.upper()))),
    "coarsened": Change({"y": {"either": ["no", "yes"]}}, with_y(WORDS.mask(ODD, "either"))),
    "structural_zeros": Change([{"y": 0, "a": 1}], {"data": DATA.query("y != 0 or a != 1")}),
    "design": DESIGN,
    "cluster": "site",
    "applies": Change({"y": {"c": [1]}}, with_y(DATA["y"].where(DATA["c"] == 1))),
    "derived": {"a": lambda frame: frame["c"]},
    "cov_type": "jackknife",
    "n_resamples": 39,
    "rng": 2,
    "progress": False,
    "n_jobs": 2,
    "tol": 0.1,
    "maxiter": 1,
    "m": 4,
    "alpha": 0.2,
    "alternative": "less",
    "given": "b",
    "adjust": "b",
    "at": {"b": [1]},
    "event": 0,
    "log": True,
    "exp": True,
    "ax": "new axes",
}
CALLS = {}


def add(name, signature_of, call, **values):
    """Register a call with the options of `signature_of`; None leaves one to another entry."""
    CALLS[name] = signature_of, call, values


# The estimators

FITS = {"MultipleImputation": {"m": 3, "rng": 1}}
OWN = {"ModifiedEM": {"external": "recalled", "incomplete": "y"}}
OF_MODIFIED = {
    "external": FULL,
    "incomplete": "a",
    "initial": Change(ict.CompleteCase(FULL, ["y", "a"]).fit(), {"external": None}),
    "initial_nobs": Change(
        50, {"external": None, "initial": ict.CompleteCase(FULL, ["y", "a"]).fit().params}
    ),
}


def table(name, data=DATA, variables=("y", "a"), **options):
    return getattr(ict, name)(data, list(variables), **OWN.get(name, {}) | options)


def of_formula(name, formula="y ~ a", data=DATA, **options):
    return getattr(ict, name).from_formula(formula, data, **OWN.get(name, {}) | options)


def fitted(make, name, **options):
    return make(name, **options).fit(**FITS.get(name, {}))


def composite(data=DATA, **options):
    def outcome(cells):
        return (cells["y"] == cells["y"].max()) | (cells["b"] == 1)

    return ict.ComplexOutcome(data, ["y", "b"], group="a", outcome=outcome, **options)


def latent(data=DATA, items=("y", "grade", "rating", "b"), **options):
    return ict.LatentClass(data, list(items), **{"classes": 2} | options)


def repeated(data=DATA, **options):
    data = data.assign(first=data["y"].shift(1))
    return ict.RepeatedOutcome(data, "seen", time=["first", "y"], group="a", **options)


def refit(model, **fixed):
    return lambda **options: model().fit(**fixed | options)


for name in ("CompleteCase", "FEFI", "MLEEM", "MultipleImputation", "ModifiedEM"):
    kind, own = getattr(ict, name), OF_MODIFIED if name == "ModifiedEM" else {}
    own = own | {"missing": {"y": lambda cells: 0.1 + 0.2 * cells["y"]}}
    add(name, kind, partial(fitted, table, name), **own)
    add(f"{name}.from_formula", kind.from_formula, partial(fitted, of_formula, name), **own)
THREE = {"variables": ["y", "a", "b"]}
REGRESSION = partial(of_formula, formula="y ~ a + b + I(x)")
for how, model in {"table": partial(table, **THREE), "regression": REGRESSION}.items():
    other = "table" if how == "regression" else "regression"
    for name in ("CompleteCase", "MLEEM"):
        call = refit(partial(model, name))
        start = np.arange(1, 9) / 36
        values = {"method": other, "prior": 2, "start": Change(start, {"maxiter": 1})}
        add(f"{name}.fit of a {how}", getattr(ict, name).fit, call, **values)
    add(
        f"MultipleImputation.fit of a {how}",
        ict.MultipleImputation.fit,
        refit(partial(model, "MultipleImputation", auxiliary=["c"]), m=3, rng=1),
        method="fcs" if how == "table" else "regression",
        prior=3,
        n_iter=2,
        blocks=[["y", "b"]],
        monitor=lambda frame: frame["y"].mean(),
        imputation_model="y + a + b + c",
    )
for method in ("monotone", "regression"):
    model = partial(of_formula, "MultipleImputation", "y ~ a + c + I(x)")
    values = CALLS["MultipleImputation.fit of a table"][2]
    values = values | {"method": None, "blocks": [["y", "a"]], "imputation_model": "y + a + c"}
    call = refit(model, m=3, rng=1, method=method)
    add(f"MultipleImputation.fit by {method}", ict.MultipleImputation.fit, call, **values)
add("FEFI.fit", ict.FEFI.fit, refit(partial(table, "FEFI", **THREE)), iterate=True)
add("ModifiedEM.fit", ict.ModifiedEM.fit, refit(partial(table, "ModifiedEM", **THREE)))
add(
    "ComplexOutcome",
    ict.ComplexOutcome,
    lambda **options: composite(**options).fit(),
    levels={"a": [1, 0]},
)
add(
    "ComplexOutcome.fit",
    ict.ComplexOutcome.fit,
    refit(composite),
    impute="outcome",
    method="random",
)
add(
    "LatentClass",
    ict.LatentClass,
    lambda **options: latent(**options).fit(n_starts=3),
    items=["y", "grade", "rating"],
    covariates=["a"],
)
add(
    "LatentClass.fit",
    ict.LatentClass.fit,
    refit(partial(latent, classes=3), n_starts=1),
    n_starts=20,
)
add(
    "RepeatedOutcome",
    ict.RepeatedOutcome,
    lambda **options: repeated(**options).fit(),
    subject="site",
)
add(
    "RepeatedOutcome.fit",
    ict.RepeatedOutcome.fit,
    refit(repeated),
    after_dropout="failure",
    reference=Change(1, {"after_dropout": "copy_reference"}),
    shift={1: 1.0},
    m=Change(4, {"rng": 1}),
)


def supplied(data=DATA, variables=("y", "a"), **options):
    gaps = [
        name for name in ("y", "b", "grade", "rating") if name not in options.get("applies", ())
    ]
    frames = [data.assign(**data[gaps].ffill().bfill()), data.assign(**data[gaps].bfill().ffill())]
    named = None if "formula" in options else variables and list(variables)
    return ict.MultipleImputation.from_imputations(frames, named, **options).fit()


add(
    "MultipleImputation.from_imputations",
    ict.MultipleImputation.from_imputations,
    supplied,
    formula="y + a",
    auxiliary=Change(["c"], {"data": DATA[["y", "c", "b", "grade", "rating"]], "variables": None}),
    structural_zeros=Change(
        [{"c": 0, "a": 1}], {"data": DATA.query("c != 0 or a != 1"), "variables": ["c", "a"]}
    ),
)

# What every fit can be asked

RESULTS = {
    "CompleteCase": partial(fitted, table, "CompleteCase"),
    "FEFI": partial(fitted, table, "FEFI"),
    "MLEEM": partial(fitted, table, "MLEEM"),
    "a survey": partial(fitted, table, "MLEEM", design=DESIGN),
    "a chain": partial(fitted, table, "MLEEM", auxiliary=["x"]),
    "MultipleImputation": partial(fitted, table, "MultipleImputation"),
    "ModifiedEM": partial(fitted, table, "ModifiedEM"),
    "from_imputations": supplied,
}


@cache
def results(name, *variables):
    """Give a fit of some variables. Those of the last four estimators stand in for them."""
    with collected_warnings():
        if name in RESULTS:
            doubted = {"incomplete": variables[0]} if name == "ModifiedEM" else {}
            return RESULTS[name](variables=variables, **doubted)
        if name == "a regression":
            return of_formula("MLEEM", f"{variables[0]} ~ {' + '.join(variables[1:])} + I(x)").fit()
        if name == "ComplexOutcome":
            return composite(covariates=["c"]).fit()
        if name == "LatentClass":
            return latent(covariates=["a"]).fit(n_starts=3)
        return repeated(covariates=["c"]).fit()


BINARY, ORDERED = ("y", "a", "b"), ("grade", "rating", "b")
NAMES = {
    "ComplexOutcome": {"y": "outcome", "grade": "outcome", "rating": "a"},
    "RepeatedOutcome": {"y": "seen", "b": "time", "grade": "seen", "rating": "a"},
}
METHOD = {"method": "wald"}
SCALE, MOSAIC = {"scale": "log"}, {"kind": "mosaic"}
# Each method's variables, the names that it is given by position, and its options' values.
QUESTIONS = {
    "coefficients": (BINARY, (), {}),
    "common_odds_ratio": (BINARY, BINARY, {}),
    "conf_int": (BINARY, (), METHOD),
    "crosstab": (BINARY, BINARY[:2], {"normalize": "index"}),
    "fractional_data": (BINARY, (), {"replicate_weights": True}),
    "kappa": (ORDERED, ORDERED[:2], {"weights": "linear"}),
    "odds_ratio": (BINARY, BINARY[:2], {}),
    "plot": (
        BINARY,
        (),
        {
            "kind": "mosaic",
            "variables": Change(["a", "b"], MOSAIC),
            "color": Change("residuals", MOSAIC),
        },
    ),
    "probability": (BINARY, ({"a": 1},), {"given": {"b": 1}}),
    "profiles": (BINARY, (), {}),
    "residuals": (BINARY, BINARY[:2], {}),
    **dict.fromkeys(["risks", "risk_ratio", "risk_difference"], (BINARY, BINARY[:2], {})),
    **dict.fromkeys(["summary", "summary_frame"], (BINARY, (), {})),
    "test_cmh": (
        (*ORDERED, "c"),
        ORDERED[:2],
        METHOD
        | {
            "given": "c",
            "kind": "row_means",
            "scores": Change({"grade": [0, 1, 5]}, {"kind": "correlation"}),
        },
    ),
    "test_equal_odds": ((*BINARY, "c"), BINARY[:2], METHOD | {"given": "c"}),
    "test_homogeneity": (BINARY, BINARY[:2], {"method": "pearson"}),
    "test_independence": (BINARY, BINARY[:2], METHOD | SCALE),
    "test_symmetry": (BINARY, BINARY[:2], METHOD),
    "test_trend": (ORDERED, ORDERED[:2], METHOD | {"scores": {"grade": [0, 1, 5]}}),
    "test_fit": (BINARY, (), METHOD | SCALE),
    "compare_lr_test": (BINARY, (), METHOD | SCALE),
    "wald_test": (BINARY, (lambda p: p.iloc[0] - p.iloc[1],), {}),
    "impute": (BINARY, (DATA.head(60),), {}),
    "pool": (BINARY, (lambda frame: (frame["y"].mean(), 0.001),), {"df": 5}),
    **dict.fromkeys(["cramers_v", "gamma", "kendall_tau"], (ORDERED, ORDERED[:2], {})),
}


def ask(name, method, /, a=None, b=None, **options):
    variables, arguments, _ = QUESTIONS[method]
    res = results(name, *variables)
    if method in ("test_fit", "compare_lr_test") and name in RESULTS and name != "from_imputations":
        how = RESULTS[name].keywords
        smaller = fitted(of_formula, RESULTS[name].args[1], formula="y * a + a * b + y * b", **how)
        res, arguments = (smaller, ()) if method == "test_fit" else (res, (smaller,))
    elif method == "compare_lr_test":
        arguments = (fitted(of_formula, "MLEEM", formula="y ~ a + b"),)
    renamed = NAMES.get(name, {})
    if a is not None or b is not None:
        arguments = a or arguments[0], b or arguments[1]
    arguments = [renamed.get(each, each) if isinstance(each, str) else each for each in arguments]
    options = {k: renamed.get(v, v) if isinstance(v, str) else v for k, v in options.items()}
    seeded = {"rng": 1} if "rng" in inspect.signature(getattr(res, method)).parameters else {}
    return getattr(res, method)(*arguments, **seeded | options)


for name in [*RESULTS, "a regression", "ComplexOutcome", "LatentClass", "RepeatedOutcome"]:
    for method, (_, _, values) in QUESTIONS.items():
        signature_of, call = getattr(ict.Results, method), partial(ask, name, method)
        adjust = True if name == "RepeatedOutcome" else "b"
        add(
            f"Results.{method} after {name}",
            signature_of,
            call,
            a="b",
            b="b",
            adjust=adjust,
            **values,
        )


def estimates(method, of, /, **options):
    return getattr(of(), method)(**options)


for kind, of in {
    "Estimates": lambda: results("a regression", "y", "a").coefficients(exp=True),
    "MarginalEffects": lambda: regression("logit").get_margeff(),
}.items():
    for method, values in {
        "conf_int": {"method": "posterior"},
        "contrast": {"weights": "pairwise", "ratio": True},
        "plot": {"intercept": True},
        "summary": {},
        "summary_frame": {},
        "wald_test": {"constraints": np.eye(3 if kind == "Estimates" else 4)[1:2]},
    }.items():
        call = partial(estimates, method, of)
        add(f"{kind}.{method}", getattr(getattr(ict, kind), method), call, **values)

# The regressions

RESPONSES = dict.fromkeys(["logit", "probit", "glm", "ols", "poisson"], "y")
RESPONSES |= {"mnlogit": "grade", "ordinal": "grade"}


def model_of(name, data=DATA, formula="y ~ a + b + x", **options):
    return getattr(ict, name)(formula, data, **options)


@cache
def regression(name):
    return model_of(name, formula=f"{RESPONSES[name]} ~ a + b + times + x").fit()


def after(name, method, /, *arguments, **options):
    event = {"event": 2} if RESPONSES[name] == "grade" and re.match("risk|odds", method) else {}
    return getattr(regression(name), method)(*arguments, **event | options)


for name, response in RESPONSES.items():
    for missing in ("fractional", "impute", "drop"):
        fit = {"m": 3, "rng": 1} if missing == "impute" else {}

        def call(name=name, fit=fit, fixed=missing, **options):
            return model_of(name, **{"missing": fixed} | options).fit(**fit)

        add(
            f"{name} by {missing}",
            getattr(ict, name),
            call,
            subset=~ODD,
            missing="raise",
            levels={"a": [1, 0]},
            derived={"a": lambda frame: frame["c"]},
            offset="w",
            exposure="w",
            family=sm.families.Binomial(),
            eval_env=Change(-1, {"formula": "y ~ a + expit(x)"}),
        )
        add(
            f"RegressionModel.fit of {name} by {missing}",
            ict.RegressionModel.fit,
            refit(partial(model_of, name, missing=missing), **fit),
            cov_type="HC1",
            cov_kwds={"groups": "site"},
            use_t=name != "ols",
            firth=True,
            scale=3.0,
            method="bfgs",
            disp=True,
        )
    new, first = FULL.head(5), np.eye(len(regression(name).cov))[:1]
    of_rows = {"exog": new, "offset": Change(1.0, {"exog": new}), "which": "linear"}
    of_rows["exposure"] = Change(2.0, {"exog": new})
    effect = (response, "a"), {"given": "b", "at": {"x": [0]}, "adjust": False}
    for method, (arguments, values) in {
        **dict.fromkeys(["coefficients", "conf_int"], ((), {})),
        "plot": ((), {"exp": name in ("probit", "glm", "ols")}),
        **dict.fromkeys(["summary", "summary2", "summary_frame"], ((), {})),
        **dict.fromkeys(["risks", "risk_ratio", "risk_difference", "odds_ratio"], effect),
        **dict.fromkeys(["means", "mean_difference"], effect),
        "get_margeff": (
            (),
            {"at": "mean", "method": "eydx", "atexog": {"x": 1}, "dummy": True, "count": True},
        ),
        "predict": ((), of_rows),
        "get_prediction": ((), of_rows | {"average": True}),
        "t_test": ((first,), {"use_t": name != "ols"}),
        "wald_test": ((first,), {"use_f": name != "ols", "scalar": False}),
        "wald_test_terms": (
            (),
            {
                "skip_single": True,
                "extra_constraints": [("first", first)],
                "combine_terms": ["a"],
                "scalar": False,
            },
        ),
        "test_proportional_odds": ((), {"method": "wald"}),
    }.items():
        signature_of, call = getattr(ict.RegressionResults, method), partial(after, name, method)
        add(
            f"RegressionResults.{method} of {name}",
            signature_of,
            partial(call, *arguments),
            **values,
        )
for method in ("conf_int", "summary_frame"):
    call = partial(estimates, method, lambda: regression("ols").get_prediction(FULL.head()))
    add(f"PredictionResults.{method}", getattr(ict.PredictionResults, method), call, obs=True)

# The rest


def function(name, *arguments, **fixed):
    return lambda data=DATA, **options: getattr(ict, name)(data, *arguments, **fixed | options)


PAIR = {"variables": ["y", "a"]}
for method in ("imputation", "observed"):
    add(
        f"table_one by {method}",
        ict.table_one,
        function("table_one", variables=["y", "grade", "x"], by="a", method=method, m=3, rng=1),
        by="b",
        method="observed" if method == "imputation" else "imputation",
        tests=True,
        numeric="grade",
        median="x",
        digits=4,
    )
add(
    "subgroups",
    ict.subgroups,
    function("subgroups", "y", "a", by=["b"]),
    measure="odds_ratio",
    adjust=["x"],
    missing="drop",
)
add(
    "tipping_point",
    ict.tipping_point,
    function("tipping_point", "y", "a", shifts=[0, 1]),
    subject="site",
    time="region",
    measure="odds_ratio",
    shifts=[0, 2],
)
add("bounds", ict.bounds, function("bounds", **PAIR), event={"y": 1}, given={"a": 1})
add(
    "mcar_test",
    ict.mcar_test,
    function("mcar_test", variables=["y", "a", "c"], rng=1),
    given="c",
    method="pearson",
)
add("missing_patterns", ict.missing_patterns, function("missing_patterns"), sort=False)
add(
    "IncompleteTable.from_frame",
    ict.IncompleteTable.from_frame,
    lambda data=DATA, **options: ict.IncompleteTable.from_frame(data, **PAIR | options),
)
SHARES = [[0.4, 0.2], [0.1, 0.3]]
add(
    "IncompleteTable.from_counts",
    ict.IncompleteTable.from_counts,
    partial(ict.IncompleteTable.from_counts, [[4, 2], [1, 3]]),
    row_only=[1, 2],
    column_only=[1, 2],
    both_missing=3,
    names=["u", "v"],
)
add("simulate", ict.simulate, partial(ict.simulate, SHARES, 50, rng=1), missing={"row": 0.3})
add(
    "monte_carlo",
    ict.monte_carlo,
    partial(ict.monte_carlo, SHARES, 200, n_rep=3, estimators=[ict.MLEEM], rng=1),
    missing={"row": 0.3},
    estimators=[ict.FEFI],
    n_rep=4,
    measure=lambda res: res.odds_ratio(),
    test=lambda res: res.test_symmetry(),
)


def imputed(data=DATA, y=None, **options):
    train = data[["y", "b", "x"]]
    new = train.assign(b=train["b"].mask(ODD, "other"), x=train["x"].mask(ODD))
    imputer = ict.Imputer(**{"rng": 1, "handle_unknown": "ignore"} | options)
    return imputer.fit(train, y).transform(new)


add("Imputer", ict.Imputer, imputed, handle_unknown="error", levels={"y": [0]})
add("Imputer.fit", ict.Imputer.fit, imputed, y=FULL["a"])
REPLICATES = {"replicate_weights": ["w", "twice"], "replicate_type": "brr"}


def surveyed(**options):
    data = DATA.assign(alone=DATA["site"].clip(upper=1), fpc=0.5, twice=2 * DATA["w"] * DATA["c"])
    return table("MLEEM", data, design=ict.SurveyDesign("w", **options)).fit()


OF_A_DESIGN = {
    "strata": "region",
    "psu": "site",
    "fpc": "fpc",
    "subpopulation": "recalled",
    "replicate_weights": Change(["twice", "w"], {"replicate_type": "brr"}),
    "replicate_type": "bootstrap",
    "fay": 0.3,
    "replicate_scales": [2, 3],
    "df": 7,
    "single_psu": Change("certainty", {"strata": "alone", "psu": "site"}),
}
add("SurveyDesign", ict.SurveyDesign, surveyed, **OF_A_DESIGN)
OF_REPLICATES = OF_A_DESIGN | {"single_psu": "certainty", "replicate_weights": None}
add(
    "SurveyDesign of replicates", ict.SurveyDesign, partial(surveyed, **REPLICATES), **OF_REPLICATES
)


def compared(**options):
    fits = {name: fitted(of_formula, name).coefficients(exp=True) for name in ("MLEEM", "FEFI")}
    return ict.compare(fits, **options)


add("compare", ict.compare, compared)
REPORTS = {
    "Comparison": compared,
    "Crosstab": lambda: results("MLEEM", *BINARY).crosstab("y", "a"),
    "Diagnostics": lambda: results("MultipleImputation", *BINARY).diagnostics(),
    "MissingPatterns": CALLS["missing_patterns"][1],
    "Subgroups": CALLS["subgroups"][1],
    "TableOne": CALLS["table_one by observed"][1],
    "TippingPoint": CALLS["tipping_point"][1],
}
for kind, of in REPORTS.items():
    for method in sorted({"plot", "summary"} & set(dir(getattr(ict, kind)))):
        call, values = partial(estimates, method, of), {"statistics": ["p[0, 0, 0]"]}
        add(f"{kind}.{method}", getattr(getattr(ict, kind), method), call, intercept=True, **values)


def options_of(signature_of):
    parameters = inspect.signature(signature_of).parameters.values()
    return [each.name for each in parameters if each.default is not each.empty]


def written(found):
    """Write all the numbers and labels of an answer, and none of its prose."""
    if isinstance(found, Figure):
        found.savefig(picture := io.BytesIO(), format="raw", dpi=30)
        return hash((picture.getvalue(), found.get_label()))
    if isinstance(found, pd.DataFrame | pd.Series):
        return found.to_csv(float_format="%.9g")
    if isinstance(found, ict.HypothesisTest):
        return repr(
            [f"{x:.9g}" for x in (found.statistic, found.pvalue, found.critical_value or 0)]
        )
    if isinstance(found, ict.Imputations):
        return written(found.to_long())
    if type(found).__name__ == "ContrastResults":
        return repr([found.statistic, found.pvalue, found.distribution])
    parts = [getattr(found, name, None) for name in ("frame", "formatted", "patterns", "table")]
    parts += [found.tests] if isinstance(found, ict.MonteCarlo) else []
    if hasattr(found, "summary_frame"):
        parts += [found.summary_frame(), pd.Series(getattr(found, "df_model", 0))]
    if isinstance(found, ict.Results) and hasattr(found, "imputations"):
        parts += [getattr(attempt(found.diagnostics), "traces", None)]
    parts = [part for part in parts if isinstance(part, pd.DataFrame | pd.Series)]
    return "".join(map(written, parts)) or str(found)


def attempt(call, **options):
    if options.get("ax") == "new axes":
        options["ax"] = pyplot.figure("given").add_subplot()
    try:
        with collected_warnings():
            return call(**options)
    except IncompleteCTError:
        return None


def answer(call, **options):
    found = attempt(call, **options)
    text = None if found is None else attempt(partial(written, found))
    pyplot.close("all")
    return text


def ignored_options(name):
    """List the options of a call that are neither refused nor change its answer."""
    signature_of, call, values = CALLS[name]
    plain, ignored = answer(call), []
    for option in options_of(signature_of):
        change = values[option] if option in values else VALUES[option]
        if change is not None:
            change = change if isinstance(change, Change) else Change(change)
            with_it = answer(call, **change.both | {option: change.value})
            if with_it is not None and with_it == (
                answer(call, **change.both) if change.both else plain
            ):
                ignored.append(option)
    return ignored


LINEAR = "of (ols|glm)"
# The calls in which the manual says that each option has no effect.
NO_EFFECT = {
    "progress": "",
    "n_jobs": "",
    "rng": r"(?<!Imputation)\.fit(?!.* impute)|test|by observed|subgroups",
    "n_resamples": "test",
    "auxiliary": "^CompleteCase|by drop|by observed|bounds",
    "applies": "by drop",
    "m": "table_one by observed",
    "n_iter": "by monotone|by regression",
    "method": "RegressionModel|CompleteCase.fit of a table",
    "disp": "RegressionModel",
    "scalar": "wald_test_terms",
    "skip_single": "of mnlogit",
    "scale": "glm by (fractional|impute)|lr_test after a regression|fit after LatentClass",
    **dict.fromkeys(["maxiter", "which", "at", "atexog", "dummy", "count"], LINEAR),
    **dict.fromkeys(["weights", "kind"], "after (ComplexOutcome|RepeatedOutcome)"),
    **dict.fromkeys(["levels", "structural_zeros"], "mcar_test"),
    "intercept": "MarginalEffects",
    "single_psu": "of replicates",
    "y": "Imputer.fit",
}


@pytest.mark.parametrize("name", CALLS)
def test_no_option_is_ignored_unless_the_manual_says_so(name):
    ignored = ignored_options(name)
    assert [o for o in ignored if o not in NO_EFFECT or not re.search(NO_EFFECT[o], name)] == []


def test_the_manual_lists_the_options_that_may_have_no_effect():
    page = (Path(__file__).parents[1] / "docs" / "interface.md").read_text("utf-8")
    section = page.split("## Options without effect")[1].split("\n## ")[0]
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| ([^|]+) \|", section, re.MULTILINE)))
    assert set(listed) == set(NO_EFFECT)


def test_every_public_call_with_an_option_is_tried():
    tried = {name.split()[0] for name in CALLS}
    # Other calls make these, or they only write a file.
    untried = r"(Estimates|Finding|Imputations.*|\w+Test|.*\.to_(docx|excel))$"
    for name in ict.__all__:
        thing = getattr(ict, name)
        calls = {name: thing} if callable(thing) else {}
        if isinstance(thing, type):
            members = (member for member in dir(thing) if not member.startswith("_"))
            calls |= {f"{name}.{member}": getattr(thing, member) for member in members}
        for title, call in calls.items():
            if callable(call) and call.__module__.startswith("incomplete_ct") and options_of(call):
                assert title in tried or re.match(untried, title), title
