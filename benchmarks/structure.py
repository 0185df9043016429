"""Coverage with clusters, gates and derived columns: python -m benchmarks.structure [ROW ...].

Each row draws samples from a population, hides values at random given the observed ones, and counts
the 95% intervals that cover the population's value. The exit status is 1 if a coverage is further
from 0.93 to 0.97 than its Monte Carlo error explains, or an intraclass correlation is a tenth off.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special

import incomplete_ct as ict
from benchmarks.frames import real
from benchmarks.harness import parse, report
from benchmarks.levels import print_heading

M = 20
# For each method: its estimate less the truth, and whether its interval covers.
Scores = dict[str, tuple[float, bool]]


def scored(found: ict.Estimates, truth: float, label: str | None = None) -> tuple[float, bool]:
    """Score the estimate that has a label, or else the last."""
    row = -1 if label is None else list(found.params.index).index(label)
    lower, upper = np.asarray(found.conf_int())[row]
    return found.params.iloc[row] - truth, bool(lower <= truth <= upper)


def hidden(column: pd.Series, log_odds: float | pd.Series, rng: np.random.Generator) -> pd.Series:
    """Hide values, each with these log odds."""
    return column.mask(rng.random(len(column)) < special.expit(log_odds))


def standard(column: pd.Series) -> pd.Series:
    """Give a column's standard scores."""
    return (column - column.mean()) / column.std()


def whole_clusters(
    frame: pd.DataFrame, name: str, k: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw k clusters with replacement, and number them anew."""
    members = list(frame.groupby(name).indices.values())
    drawn = [members[j] for j in rng.integers(len(members), size=k)]
    sample = frame.take(np.concatenate(drawn)).reset_index(drop=True)
    return sample.assign(**{name: np.repeat(np.arange(k), [len(rows) for rows in drawn])})


@cache
def pupils() -> pd.DataFrame:
    """Read High School and Beyond: 7,185 pupils in 160 schools."""
    return real("mlmRev", "Hsb82")[["school", "mAch", "ses", "minrty", "sx", "sector"]]


@cache
def workers() -> pd.DataFrame:
    """Read the Panel Study of Income Dynamics: 595 workers in each of seven years."""
    frame = real("AER", "PSID7682").assign(lwage=lambda d: np.log(d.wage))
    frame = frame.assign(union=(frame.union == "yes") * 1)
    return frame[["id", "year", "lwage", "union", "education", "gender"]]


@cache
def wives() -> pd.DataFrame:
    """Read Mroz's 753 women, whose hours and wage exist only if they work."""
    frame = real("AER", "PSID1976").rename(columns={"participation": "works"})
    frame["lwage"] = np.log(frame.wage.where(frame.works == "yes"))
    frame["hours"] = frame.hours.where(frame.works == "yes")
    return frame[["works", "hours", "lwage", "education", "experience", "age"]]


@cache
def smokers() -> pd.DataFrame:
    """Read the NHEFS cohort, with weight, height and blood pressure."""
    return real("causaldata", "nhefs")[["sbp", "wt71", "ht", "age", "sex"]].dropna()


def bmi(frame: pd.DataFrame) -> pd.Series:
    """Give the body mass index."""
    return frame.wt71 / (frame.ht / 100) ** 2


@cache
def truth(formula: str, population: Callable[[], pd.DataFrame], label: str) -> float:
    """Give a coefficient of least squares in a population."""
    return smf.ols(formula, population()).fit().params[label]


def sector(rng: np.random.Generator, k: int = 50, size: int = 20) -> Scores:
    """Score a risk difference between sectors, which 40% of the schools do not report."""
    school, sectors = np.repeat(np.arange(k), size), rng.integers(2, size=k)
    risks = 0.35 + 0.3 * sectors + rng.uniform(-0.2, 0.2, k)
    known = hidden(pd.Series(sectors), special.logit(0.4), rng).to_numpy()
    passed = (rng.random(k * size) < risks[school]) * 1
    data = pd.DataFrame({"school": school, "passed": passed, "sector": known[school]})
    res = ict.MultipleImputation(data, cluster="school").fit(m=M, rng=rng)
    logit = ict.logit("passed ~ sector", data, cluster="school", missing="impute").fit(m=M, rng=rng)
    return {
        "table": scored(res.risk_difference("passed", "sector"), 0.3),
        "logit": scored(logit, 2 * special.logit(0.65)),
    }


def clinics(rng: np.random.Generator, k: int = 40, size: int = 25) -> Scores:
    """Score a null effect in a trial of clinics, which loses 40% of the outcomes."""
    clinic, risks = np.repeat(np.arange(k), size), rng.beta(3, 3, k)
    y = hidden(pd.Series(rng.random(k * size) < risks[clinic]) * 1, special.logit(0.4), rng)
    data = pd.DataFrame({"clinic": clinic, "y": y, "arm": clinic % 2})
    res = ict.MultipleImputation(data, cluster="clinic").fit(m=M, rng=rng)
    return {
        "table": scored(res.risk_difference("y", "arm"), 0),
        "logit": scored(ict.logit("y ~ arm", data, cluster="clinic").fit(), 0),
    }


def incomplete_pupils(k: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw schools. Half of the pupils may lack their status, and the others their score."""
    data = whole_clusters(pupils(), "school", k, rng)
    is_first = rng.random(len(data)) < 0.5
    return data.assign(
        ses=hidden(data.ses, np.where(is_first, -standard(data.mAch), -np.inf), rng),
        mAch=hidden(data.mAch, np.where(is_first, -np.inf, -0.5 - standard(data.ses)), rng),
    )


def schools(k: int, rng: np.random.Generator) -> Scores:
    """Score the slope of a mathematics score on social status, in k schools."""
    data, formula = incomplete_pupils(k, rng), "mAch ~ ses + minrty + sx"
    score = partial(scored, truth=truth(formula, pupils, "ses"), label="ses")
    model = partial(ict.ols, formula, cluster="school")
    imputed = ict.MultipleImputation(data, cluster="school").fit(m=M, rng=rng)
    return {
        "fractional": score(model(data).fit()),
        "impute": score(model(data, missing="impute").fit(m=M, rng=rng)),
        "pooled": score(imputed.pool(lambda frame: model(frame).fit())),
    }


def visits(rng: np.random.Generator, k: int = 100) -> Scores:
    """Score the effects of a union, which varies by year, and of education, which does not."""
    data, formula = whole_clusters(workers(), "id", k, rng), "lwage ~ union + education + year"
    data["union"] = hidden(data.union, -0.8 + 0.8 * standard(data.lwage), rng)
    fractional = ict.ols(formula, data, cluster="id").fit()
    of_workers = data.groupby("id").agg({"education": "first", "lwage": "mean"})
    data["education"] = data.id.map(
        hidden(of_workers.education, -1 - standard(of_workers.lwage), rng)
    )
    chained = ict.ols(formula, data, cluster="id", missing="impute").fit(m=M, rng=rng)
    union, education = (
        partial(scored, truth=truth(formula, workers, name), label=name)
        for name in ("union", "education")
    )
    return {
        "union, fractional": union(fractional),
        "union, chained": union(chained),
        "education": education(chained),
    }


def gates(rng: np.random.Generator, n: int = 600) -> Scores:
    """Score the share who work, their hours, and a slope among them; the gate has gaps too."""
    population, formula = wives(), "lwage ~ education + experience"
    data = population.sample(n, replace=True, random_state=rng).reset_index(drop=True)
    for name, by in (("works", "experience"), ("hours", "experience"), ("lwage", "education")):
        data[name] = hidden(data[name], -1.2 + 0.7 * standard(data[by]), rng)
    applies = {name: {"works": ["yes"]} for name in ("hours", "lwage")}
    res = ict.MultipleImputation(data, applies=applies).fit(m=M, rng=rng)
    hours = res.pool(lambda d: (d.hours.mean(), d.hours.sem() ** 2))
    slope = ict.ols(formula, data, applies=applies, missing="impute").fit(m=M, rng=rng)
    return {
        "share": scored(res.margin("works"), (population.works == "yes").mean()),
        "mean": scored(hours, population.hours.mean()),
        "slope": scored(slope, truth(formula, wives, "education"), "education"),
    }


def _with_bmi() -> pd.DataFrame:
    return smokers().assign(bmi=bmi)


def derived(rng: np.random.Generator, n: int = 600) -> Scores:
    """Score a slope on the body mass index, and the share who are obese."""
    data = smokers().sample(n, replace=True, random_state=rng).reset_index(drop=True)
    data["wt71"] = hidden(data.wt71, -1 + 0.7 * standard(data.sbp), rng)
    data["ht"] = hidden(data.ht, -1.5 + 0.5 * standard(data.age), rng)
    functions, formula = {"bmi": bmi, "obese": lambda d: d.bmi >= 30}, "sbp ~ bmi + age + sex"
    res = ict.MultipleImputation(data, derived=functions).fit(m=M, rng=rng)
    slope = ict.ols(formula, data, derived={"bmi": bmi}, missing="impute").fit(m=M, rng=rng)
    return {
        "share": scored(res.margin("obese"), (bmi(smokers()) >= 30).mean()),
        "slope": scored(slope, truth(formula, _with_bmi, "bmi"), "bmi"),
    }


def mixed_model(frame: pd.DataFrame, formula: str, groups: str) -> tuple[float, float]:
    """Give the intraclass correlation of a mixed model, with no variance of its own."""
    fit = smf.mixedlm(formula, frame, groups=groups).fit()
    return fit.cov_re.iloc[0, 0] / (fit.cov_re.iloc[0, 0] + fit.scale), 0.0


def intraclass(name: str, seed: int) -> tuple[float, float, float]:
    """Give a sample's intraclass correlation: complete; imputed with clusters; and without."""
    rng = np.random.default_rng(seed)
    if name == "icc-schools":
        full, y, x, groups = whole_clusters(pupils(), "school", 100, rng), "mAch", "ses", "school"
    else:
        full, y, x, groups = whole_clusters(workers(), "id", 300, rng), "lwage", "year", "id"
    data = full.assign(**{y: hidden(full[y], -0.5 - 0.7 * standard(full[x]), rng)})
    analysis = partial(mixed_model, formula=f"{y} ~ {x}", groups=groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kept = ict.MultipleImputation(data, cluster=groups).fit(m=5, rng=rng).pool(analysis)
        lost = ict.MultipleImputation(data.drop(columns=groups)).fit(m=2, rng=rng).imputations[0]
        return analysis(full)[0], kept.params.item(), analysis(lost.join(full[groups]))[0]


ROWS: dict[str, Callable[[np.random.Generator], Scores]] = {
    "sector": sector,
    "clinics": clinics,
    "schools-20": partial(schools, 20),
    "schools-100": partial(schools, 100),
    "visits": visits,
    "gates": gates,
    "derived": derived,
}


def replicate(name: str, seed: int) -> Scores:
    """Score one sample."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ROWS[name](np.random.default_rng(seed))


def coverage(name: str, n_rep: int, pool: Executor) -> bool:
    """Print each method's coverage, and its bias in its own standard deviations."""
    found = list(pool.map(partial(replicate, name), range(n_rep)))
    allowed, verdicts = max(0.02, 2.5 * np.sqrt(0.95 * 0.05 / n_rep)) + 1e-9, []
    for method in found[0]:
        errors, covered = np.transpose([scores[method] for scores in found])
        text = f"{method}: covers {covered.mean():.3f}, bias {errors.mean() / errors.std():+.2f}"
        verdicts.append(report(name, text, abs(covered.mean() - 0.95) <= allowed))
    return all(verdicts)


def correlation(name: str, n_rep: int, pool: Executor) -> bool:
    """Print the mean intraclass correlations, of fewer samples since mixed models are slow."""
    seeds = range(max(n_rep // 50, 2))
    complete, kept, lost = np.mean(list(pool.map(partial(intraclass, name), seeds)), 0)
    text = f"{kept:.3f} for {complete:.3f}; without cluster=, {lost:.3f}"
    return report(name, text, abs(kept / complete - 1) < 0.1)


def main() -> int:
    """Run the rows that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-rep", type=int, default=200, help="the number of samples")
    options = parse(parser, [*ROWS, "icc-schools", "icc-visits"])
    print_heading(options.n_rep)
    with ProcessPoolExecutor() as pool:
        runs = ((coverage if name in ROWS else correlation, name) for name in options.rows)
        verdicts = [run(name, options.n_rep, pool) for run, name in runs]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
