"""Coverage of effects, and the level of their tests: python -m benchmarks.effects [NAME ...].

Samples are drawn from real data sets, as in `benchmarks.populations`, and the target of an effect
is its value in the whole data set. Where a null or a coefficient must be known, the predictors are
real and the response is drawn.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import incomplete_ct as ict
from benchmarks import machine
from benchmarks.populations import STUDIES, Rng, Study, kept, population, with_gaps

Measures = Callable[[Any], Mapping[str, ict.Estimates]]


@dataclass(frozen=True)
class Case:
    """One sample's intervals, with ``lower`` and ``upper``; or its tests, with ``pvalue``."""

    one: Callable[[str, Rng], pd.DataFrame]
    truth: Callable[[], pd.Series] | None = None


def stacked(measures: Mapping[str, ict.Estimates]) -> pd.DataFrame:
    """Put some measures' estimates and intervals under one another."""
    frames = {
        name: each.conf_int().assign(estimate=each.params).reset_index(drop=True)
        for name, each in measures.items()
    }
    return pd.concat(frames).reset_index(level=1, drop=True)


def seed_for(missing: str, rng: Rng) -> dict[str, Any]:
    """Give the options of a fit, which takes a seed only to impute."""
    return {"rng": rng, "m": 20} if missing == "impute" else {}


def of_study(study: Study, measures: Measures) -> Case:
    """Estimate some measures after a study's regression."""

    def one(missing: str, rng: Rng) -> pd.DataFrame:
        whole, frame = study.draw(rng)
        model = study.regression(
            study.formula, whole if missing == "raise" else frame, missing=missing, **study.options
        )
        robust = {"cov_type": "HC0"} if missing == "raise" and "design" not in study.options else {}
        return stacked(measures(model.fit(**robust, **seed_for(missing, rng))))

    def truth() -> pd.Series:
        options = {name: value for name, value in study.options.items() if name != "design"}
        fit = study.regression(study.formula, study.everyone, **options).fit()
        return stacked(measures(fit))["estimate"]

    return Case(one, truth)


def of_risks(outcome: str, exposure: str, at: Mapping[str, Any], **options: Any) -> Measures:
    """Ask for risks, their comparisons and contrasts, and the marginal effects."""

    def measures(res: Any) -> Mapping[str, ict.Estimates]:
        differences = res.risk_difference(outcome, exposure, at=at, **options)
        return {
            "risks": res.risks(outcome, exposure, **options),
            "crude": res.risks(outcome, exposure, adjust=False, **options),
            "risks at": res.risks(outcome, exposure, at=at, **options),
            "ratio": res.risk_ratio(outcome, exposure, **options),
            "differences": differences,
            "contrast": differences.contrast(),
            "marginal": res.get_margeff(),
        }

    return measures


def of_means(outcome: str, exposure: str, at: Mapping[str, Any]) -> Measures:
    """Ask for means, their differences and contrasts, and the marginal effects."""

    def measures(res: Any) -> Mapping[str, ict.Estimates]:
        return {
            "means": res.means(outcome, exposure),
            "crude": res.means(outcome, exposure, adjust=False),
            "differences": res.mean_difference(outcome, exposure, at=at),
            "contrast": res.means(outcome, exposure, at=at).contrast(ratio=True),
            "marginal": res.get_margeff(),
        }

    return measures


def proportional_odds(missing: str, rng: Rng, *, nobs: int, design: bool = False) -> pd.DataFrame:
    """Run Brant's test where the response is drawn with proportional odds."""
    study = STUDIES["survey" if design else "college"]
    whole = replace(study, nobs=nobs).draw(rng)[0]
    if design:
        latent, formula = 1.2 * (whole["gcsescore"] - 6.3), "band ~ gcsescore + gender + age"
        losses = {"gcsescore": (-1.0, {"band": -1.2}), "gender": (-2.0, {})}
    else:
        latent = 0.1 * (whole["score"] - 51) + 0.5 * (whole["income"] == "high")
        formula = "band ~ score + income + distance + fcollege"
        losses = {"band": (-1.5, {"distance": 1.0}), "score": (-1.0, {"fcollege": 2.0})}
        losses |= {"income": (-1.5, {})}
    whole = whole.assign(band=np.digitize(latent + rng.logistic(size=len(whole)), [-1, 0.2, 1.3]))
    model = ict.ordinal(formula, with_gaps(whole, losses, rng), missing=missing, **study.options)
    return model.fit(**seed_for(missing, rng)).test_proportional_odds().table


def interactions(
    missing: str, rng: Rng, *, nobs: int, measure: str, adjust: Any = None
) -> pd.DataFrame:
    """Test interactions in a trial of real people, whose treatment has one effect on the scale."""
    people = population(
        "AER/NMES1988", ("health", "gender", "region", "chronic", "age", "hospital", "visits")
    )
    frame = people.sample(nobs, replace=True, random_state=rng).assign(
        arm=rng.integers(2, size=nobs)
    )
    treated, chance = frame["arm"] == 1, rng.random(nobs)
    if measure == "mean_difference":
        outcome = np.sqrt(frame["visits"]) + 0.5 * treated
    else:  # it prevents three events in ten, or else has no effect
        outcome = (frame["hospital"] > 0) & ~(treated & (chance < 0.3) & (measure == "risk_ratio"))
    losses = {"health": (-1.0, {"y": 1.0, "arm": 0.5})}
    if adjust or measure == "mean_difference":
        losses = {"health": (-1.2, {"arm": 0.5}), "y": (-1.5, {"chronic": 1.0})}
    found = ict.subgroups(
        with_gaps(frame.assign(y=outcome * 1), losses, rng),
        "y",
        "arm",
        by=["health", "gender", "region"],
        measure=measure,
        adjust=adjust,
        auxiliary=None if adjust else "chronic",
        missing=missing,
        **seed_for(missing, rng),
    )
    return pd.DataFrame({"pvalue": {name: test.pvalue for name, test in found.tests.items()}})


RARE = pd.Series({"poor": 2.0, "male": -1.5, "chronic": 0.4})


def rare_events(missing: str, rng: Rng, *, nobs: int, gaps: bool) -> pd.DataFrame:
    """Fit Firth's logit to about six events in a hundred."""
    people = population("AER/NMES1988", ("health", "gender", "chronic"))
    frame = people.sample(nobs, replace=True, random_state=rng)
    frame = frame.assign(poor=(frame["health"] == "poor") * 1, male=(frame["gender"] == "male") * 1)
    frame["y"] = 0
    while not frame["y"].any():  # no regression takes a response that never varies
        frame["y"] = (rng.random(nobs) < expit(frame[RARE.index] @ RARE - 3.8)) * 1
    losses = {"poor": (-1.2, {"chronic": 1.0}), "male": (-1.5, {"y": 1.0})} if gaps else {}
    model = ict.logit("y ~ poor + male + chronic", with_gaps(frame, losses, rng), missing=missing)
    return stacked({"Firth": model.fit(firth=True, **seed_for(missing, rng)).coefficients()})[1:]


CLUSTERED = "score ~ gcsescore + gender"


def _of_pupils(res: Any) -> pd.DataFrame:
    return stacked({"coefficients": res.coefficients(), "means": res.means("score", "gender")})


def clusters(missing: str, rng: Rng) -> pd.DataFrame:
    """Fit the pupils of 100 schools, with cluster-robust errors."""
    study = STUDIES["survey"]
    members = list(_members().values())
    rows = [members[k] for k in rng.integers(len(members), size=100)]
    whole = study.everyone.iloc[np.concatenate(rows)]
    whole = whole.assign(school=np.repeat(range(100), list(map(len, rows))))
    model = ict.ols(CLUSTERED, with_gaps(whole, study.losses, rng), missing=missing)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    return _of_pupils(model.fit(**options, **seed_for(missing, rng)))


@cache
def _members() -> dict[Any, Any]:
    return STUDIES["survey"].everyone.groupby("school").indices


def trial(missing: str, rng: Rng, *, rule: str, nobs: int = 300) -> pd.DataFrame:
    """Adjust a trial of real patients, whose dropout depends on their last visit."""
    visits = population(
        "geepack/respiratory", ("center", "id", "treat", "age", "baseline", "visit", "outcome")
    )
    patients = visits.pivot(
        index=["center", "id", "treat", "age", "baseline"], columns="visit", values="outcome"
    )
    frame = patients.reset_index().sample(nobs, replace=True, random_state=rng)
    gone = np.zeros(nobs, bool)
    for visit in (2, 3, 4):
        gone |= rng.random(nobs) < np.where(frame[visit - 1] == 0, 0.25, 0.08)
        frame[visit] = frame[visit].mask(gone)
    frame["baseline"] = frame["baseline"].mask(rng.random(nobs) < 0.1 + 0.1 * frame[1])
    model = ict.RepeatedOutcome(
        frame, "y", time=[1, 2, 3, 4], group="treat", covariates=["baseline", "age", "center"]
    )
    res = model.fit(after_dropout=rule, reference="P", **seed_for(missing, rng))
    last = {"at": {"time": 4}}
    return stacked(
        {
            "risks": res.risks("y", "treat", **last),
            "difference": res.risk_difference("y", "treat", **last),
        }
    )


def of_trial(rule: str) -> Case:
    """Take as the target what a very large trial gives under the same rule."""
    large = partial(trial, "fractional", rule=rule, nobs=1_000_000)
    return Case(partial(trial, rule=rule), lambda: large(np.random.default_rng(0))["estimate"])


def _rare() -> pd.Series:
    return RARE.set_axis(["Firth"] * len(RARE))


CASES = {
    "credit": of_study(STUDIES["credit"], of_risks("Status", "Records", {"Income": [80, 200]})),
    "survival": of_study(STUDIES["survival"], of_risks("death", "sex", {"age": [55, 80]})),
    "college": of_study(
        STUDIES["college"], of_risks("education", "income", {"score": [40, 60]}, event=[16, 17, 18])
    ),
    "survey-response": of_study(
        STUDIES["survey-response"], of_risks("score", "gender", {"gcsescore": [5.5, 7]})
    ),
    "countries": of_study(STUDIES["countries"], of_means("lifeExp", "continent", {"year": [1960]})),
    "houses": of_study(
        STUDIES["houses"], of_means("Sale_Price", "Central_Air", {"Year_Built": [1950]})
    ),
    "survey": of_study(STUDIES["survey"], of_means("score", "gender", {"gcsescore": [5.5, 7]})),
    "clusters": Case(
        clusters,
        lambda: _of_pupils(ict.ols(CLUSTERED, STUDIES["survey"].everyone).fit())["estimate"],
    ),
    "firth-complete": Case(partial(rare_events, nobs=120, gaps=False), _rare),
    "firth": Case(partial(rare_events, nobs=200, gaps=True), _rare),
    **{
        f"trial-{rule}": of_trial(rule)
        for rule in ("mar", "copy_reference", "jump_to_reference", "failure")
    },
    "brant": Case(partial(proportional_odds, nobs=1_000)),
    "brant-small": Case(partial(proportional_odds, nobs=300)),
    "brant-survey": Case(partial(proportional_odds, nobs=0, design=True)),
    "interaction": Case(partial(interactions, nobs=1_500, measure="risk_difference")),
    "interaction-small": Case(partial(interactions, nobs=400, measure="risk_difference")),
    "interaction-ratio": Case(partial(interactions, nobs=1_500, measure="risk_ratio")),
    "interaction-adjusted": Case(
        partial(interactions, nobs=1_500, measure="odds_ratio", adjust=["chronic", "age"])
    ),
    "interaction-mean": Case(partial(interactions, nobs=600, measure="mean_difference")),
}


def samples(case: Case, missing: str, n_rep: int) -> pd.DataFrame:
    """Give each sample's ``hit``: whether an interval covers, or a test rejects at 0.05."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ict.exceptions.IncompleteCTWarning)
        truth = None if case.truth is None else case.truth().to_numpy()
        for seed in range(n_rep):
            frame = case.one(missing, np.random.default_rng(seed))
            if truth is None:
                hit = frame["pvalue"] < 0.05
            else:
                hit = (frame["lower"] <= truth) & (truth <= frame["upper"])
            found.append(pd.DataFrame({"hit": hit, "row": hit.groupby(level=0).cumcount()}))
    return pd.concat(found).rename_axis("measure").reset_index()


def main() -> None:
    """Print the least and the greatest rate of each measure, in the cases named or in all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--n-rep", type=int, default=1_000, help="the number of samples")
    parser.add_argument(
        "--missing",
        choices=["fractional", "impute", "raise"],
        default="fractional",
        help="'raise' hides nothing, in the first seven cases",
    )
    parser.add_argument("--keep", type=Path, help="a folder of cases, which are not run again")
    options = parser.parse_args()
    print(machine.describe("statsmodels"))
    for name in options.names or CASES:
        path = options.keep and options.keep / f"{name}-{options.missing}-{options.n_rep}.csv"
        found = kept(path, partial(samples, CASES[name], options.missing, options.n_rep))
        rates = found.groupby(["measure", "row"], sort=False)["hit"].mean()
        ends = rates.groupby("measure", sort=False).agg(["min", "max"])
        texts = (
            f"{m} {low:.3f}" + f" to {high:.3f}" * (high > low)
            for m, low, high in ends.itertuples()
        )
        print(f"{name:<24}", "; ".join(texts), flush=True)


if __name__ == "__main__":
    main()
