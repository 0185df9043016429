"""Bias, standard errors and coverage of RepeatedOutcome: python -m benchmarks.repeated.

The figures are of the risk difference at the last visit, and of the treated group's risk there.
"rejects" is the rate of the test across all visits. The exit status is 1 if an estimate is biased,
or a linearised standard error is not within a tenth of the estimates' spread, and the fit does not
warn. Such figures are printed as missed whether it warns or not.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from benchmarks.levels import print_heading
from benchmarks.repeated.trials import DESIGNS, RULES, Design

# A bias of this many standard deviations lowers the coverage of a 95% interval by half a point.
_NEGLIGIBLE_BIAS = 0.2
# As in the study of realistic samples, a default that warns so often has said that it may not hold.
_WARNED = 0.9


def rules_of(design: Design) -> list[str]:
    """List the rules that apply; levels without an order have no shift."""
    return [rule for rule in RULES if not (design.nominal and rule == "shift")]


def replicate(design: Design, seed: int, m: int | None) -> list[dict[str, object]]:
    """Analyse one sample under each rule."""
    rows, estimator = [], design.model(design.sample(seed))
    for rule in rules_of(design):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = estimator.fit(m=m, rng=seed, **RULES[rule])
            options = {"given": "visit", "event": design.labels[-1]}
            difference = result.risk_difference("y", "arm", **options).summary_frame()
            risks = result.risks("y", "arm", **options).summary_frame()
            common = {"rule": rule, "warned": bool(caught)}
            common["rejects"] = result.test_independence().pvalue < 0.05
        rows.append({**common, "of": "difference", **difference.loc[design.visits].iloc[0]})
        rows.append({**common, "of": "risk", **risks.loc[design.visits].iloc[1]})
    return rows


def summarise(design: Design, rows: pd.DataFrame) -> pd.DataFrame:
    """Compare the samples' estimates with the truth."""
    found = {}
    for (of, rule), own in rows.groupby(["of", "rule"], sort=False):
        control, treated = design.truth(rule)
        truth, spread = treated - control * (of == "difference"), own["estimate"].std()
        found[of, rule] = {
            "truth": truth,
            "bias": own["estimate"].mean() - truth,
            "spread": spread,
            "error/spread": np.sqrt((own["std_err"] ** 2).mean()) / spread,
            "covers": ((own["lower"] <= truth) & (truth <= own["upper"])).mean(),
            "rejects": own["rejects"].mean(),
            "warned": own["warned"].mean(),
        }
    return pd.DataFrame(found).T.sort_index(level=0, sort_remaining=False)


def main() -> int:
    """Print every figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-rep", type=int, default=1000, help="the number of samples")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--m", type=int, help="the imputations; by default none")
    parser.add_argument("--keep", type=Path, help="a folder of samples, which are not run again")
    options, holds = parser.parse_args(), True
    print_heading(options.n_rep)
    run = joblib.Memory(options.keep, verbose=0).cache(replicate)
    for name in options.designs:
        design, seeds = DESIGNS[name], range(options.n_rep)
        parts = joblib.Parallel(-1)(joblib.delayed(run)(design, s, options.m) for s in seeds)
        table = summarise(design, pd.DataFrame([row for part in parts for row in part]))
        print(name, table.round(4).to_string(), sep="\n", flush=True)
        missed = ~(table["bias"].abs() < _NEGLIGIBLE_BIAS * table["spread"])
        missed |= ~table["error/spread"].between(0.9, 1.1) & (options.m is None)
        for (of, rule), warned in table["warned"][missed].items():
            print(f"MISSED: the {of} under {rule}, which warns in {warned:.1%} of the samples")
            holds &= warned >= _WARNED
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
