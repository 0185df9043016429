"""How often the ordered, stratified, paired, MCAR and survey tests reject a true null at 5%."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks import machine

NOBS = 600
# Exactly MAR: each pattern's chance depends only on what it shows.
MAR = {
    ("x2",): lambda cells: 0.05 + 0.4 * (cells["x3"] == 0),
    ("x3",): lambda cells: 0.05 + 0.4 * (cells["x2"] == 0) * (cells["x1"] == 0),
}
ESTIMATORS = {
    "CompleteCase": ict.CompleteCase,
    "MLEEM": ict.MLEEM,
    "MultipleImputation": (ict.MultipleImputation, {"m": 20}),
}


def _strata(odds_ratio: float, *odds: tuple[float, float]) -> list[np.ndarray]:
    return [np.outer([1, a], [1, b]) * [[1, 1], [1, odds_ratio]] for a, b in odds]


NULLS: dict[str, Any] = {
    "test_trend": [np.outer([3, 2, 2], [2, 2, 3])],
    "test_cmh": _strata(1, (0.5, 0.6), (1.2, 1)),
    "test_equal_odds": _strata(3, (0.5, 0.6), (1, 0.4), (0.4, 1)),
    "test_symmetry": [[[8, 5, 3], [5, 6, 4], [3, 4, 7]]],
    "test_homogeneity": [[[8, 5, 1], [1, 6, 5], [5, 1, 7]]],
}


def structured(test: str, estimators: list[str], n_rep: int) -> pd.Series:
    """Give each estimator's rejection rate for a test of x2 and x3, under MAR."""
    table = np.array(NULLS[test], float)
    study = ict.monte_carlo(
        table / table.sum(),
        NOBS,
        missing=MAR,
        estimators={name: ESTIMATORS[name] for name in estimators},
        test=lambda res: getattr(res, test)("x2", "x3"),
        n_rep=n_rep,
        rng=0,
    )
    return study.tests["rejection_rate"]


def mcar(rng: np.random.Generator) -> dict[str, float]:
    """Test MCAR in one sample in which it holds."""
    table = np.array([[6, 3, 2], [3, 5, 4]]) / 23
    data = ict.simulate(table, NOBS, missing={"row": 0.2, "column": 0.3}, rng=rng)
    return {method: ict.mcar_test(data, method=method).pvalue for method in ("lrt", "pearson")}


def clustered(rng: np.random.Generator) -> dict[str, float]:
    """Test independence in one sample of 40 clusters of 25, with and without the design."""
    psu = np.repeat(np.arange(40), 25)
    a, b = (rng.random((1000, 2)) < rng.beta(1.5, 1.5, (40, 2))[psu]).T
    draw = rng.random(1000)
    data = pd.DataFrame(
        {
            "a": np.where(draw < 0.05 + 0.3 * b, np.nan, a),
            "b": np.where(1 - draw < 0.05 + 0.3 * a, np.nan, b),
            "psu": psu,
            "stratum": psu // 10,
            "weight": rng.uniform(1, 3, 1000),
        }
    )
    designs = {"design": ict.SurveyDesign("weight", strata="stratum", psu="psu"), "ignored": None}
    return {
        name: ict.MLEEM(data, ["a", "b"], design=design).fit().test_independence().pvalue
        for name, design in designs.items()
    }


def rates(sample: Callable[[np.random.Generator], dict[str, float]], n_rep: int) -> pd.Series:
    """Give the share of samples in which each p-value is at most 0.05."""
    rng = np.random.default_rng(0)
    return (pd.DataFrame([sample(rng) for _ in range(n_rep)]) <= 0.05).mean()


def print_heading(n_rep: int) -> None:
    """Print the machine, and how precise a level from `n_rep` samples is."""
    print(machine.describe())
    print(f"The Monte Carlo error of a rate of 0.05 is {np.sqrt(0.05 * 0.95 / n_rep):.4f}.")


def main() -> None:
    """Print every rate."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-rep", type=int, default=2000, help="the number of samples")
    n_rep = parser.parse_args().n_rep
    print_heading(n_rep)
    for test in NULLS:
        print(test, structured(test, list(ESTIMATORS), n_rep).round(4).to_dict(), flush=True)
    print("mcar_test", rates(mcar, n_rep).round(4).to_dict(), flush=True)
    print("clustered", rates(clustered, n_rep).round(4).to_dict())


if __name__ == "__main__":
    main()
