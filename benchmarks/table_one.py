"""The level of table_one's tests, and the coverage of its means: python -m benchmarks.table_one.

Three groups of unequal sizes are alike in every column. Values go missing with age, the more so in
the first group, so the observed values differ between the groups.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special

import incomplete_ct as ict
from benchmarks.levels import print_heading

_COLUMNS, _MEAN_WEIGHT = ["weight", "marker", "smoker", "age"], 70
SCENARIOS: dict[str, dict[str, Any]] = {
    "observed": {"method": "observed"},
    "imputed": {},
    "groups-missing": {},
    "survey": {"design": ict.SurveyDesign("w", psu="psu")},
}


def sample(scenario: str, rng: np.random.Generator, size: int = 600) -> pd.DataFrame:
    """Draw a cohort; in a survey, a tenth of the variance of age lies between 40 clusters."""
    psu, group = np.arange(size) % 40, rng.choice(3, size, p=[0.5, 0.3, 0.2])
    age = rng.normal(size=size) + rng.normal(size=40)[psu] / 3 * (scenario == "survey")
    columns = {
        "weight": _MEAN_WEIGHT + 7 * age + rng.normal(0, 7, size),
        "marker": np.exp(0.5 * age + rng.normal(size=size)),
        "smoker": (rng.logistic(size=size) < age - 1) * 1.0,
    }
    rate = special.expit((0.4 + 0.8 * (group == 0)) * age - 1)
    frame = pd.DataFrame(columns).mask(rng.random((size, 3)) < rate[:, None])
    unknown = rng.random(size) < special.expit(age - 1.2) * (scenario == "groups-missing")
    return frame.assign(age=age, group=np.where(unknown, np.nan, group), psu=psu, w=1 + psu % 3)


def replicate(scenario: str, seed: int) -> dict[str, bool]:
    """Tell which tests of one sample reject, and whether its interval covers the mean weight."""
    rng, options = np.random.default_rng(seed), SCENARIOS[scenario]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data, described = sample(scenario, rng), {"median": "marker", "tests": True}
        table = ict.table_one(data, _COLUMNS, by="group", m=20, rng=rng, **described, **options)
    weight = table.frame.loc["weight"].iloc[0]
    return {name: test.pvalue < 0.05 for name, test in table.tests.items()} | {
        "covers": abs(weight["mean"] - _MEAN_WEIGHT) < 1.96 * weight["std_err"],
        "warned": bool(caught),
    }


def main() -> None:
    """Print every figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-rep", type=int, default=1200, help="the number of samples")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    options = parser.parse_args()
    print_heading(options.n_rep)
    for name in options.scenarios:
        runs = (joblib.delayed(replicate)(name, seed) for seed in range(options.n_rep))
        print(name, pd.DataFrame(joblib.Parallel(-1)(runs)).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
