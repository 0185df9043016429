"""A short run of the simulation of trials, whose full figures are in the manual."""

import pandas as pd

from benchmarks.repeated.__main__ import replicate, summarise
from benchmarks.repeated.trials import Design


def test_no_rule_is_biased_and_standard_errors_match_the_spread():
    design, n_rep = Design(200, 3), 100
    rows = pd.DataFrame([row for seed in range(n_rep) for row in replicate(design, seed, None)])
    table = summarise(design, rows)
    assert len(table) == 10
    assert (table["bias"].abs() < 3 * table["spread"] / n_rep**0.5).all()
    assert (table["error/spread"] - 1).abs().max() < 3 / (2 * n_rep) ** 0.5
