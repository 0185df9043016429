"""Imputer's accuracy and time, beside scikit-learn's: python -m benchmarks.imputer [FRAME ...].

Each real frame loses a fifth of its values at random. An imputer is fitted to 70% of the rows and
fills in the rest. The exit status is 1 if a peer is more accurate.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import incomplete_ct as ict
from benchmarks import machine
from benchmarks.frames import real
from benchmarks.harness import parse, race
from incomplete_ct.kernel.parallel import one_thread

FRAMES = {
    "penguins": ("palmerpenguins", "penguins"),
    "students": ("MASS", "survey"),
    "credit": ("modeldata", "credit_data"),
    "wages": ("AER", "CPS1985"),
    "insurance": ("AER", "HealthInsurance"),
    "diamonds": ("ggplot2", "diamonds"),
    "houses": ("AER", "HousePrices"),
    "churn": ("modeldata", "mlc_churn"),
    "births": ("openintro", "births14"),
    "teachers": ("AER", "TeachingRatings"),
    "computers": ("Ecdat", "Computers"),
    "athletes": ("DAAG", "ais"),
    "mothers": ("AER", "PSID1976"),
    "cars": ("ggplot2", "mpg"),
    "staff": ("modeldata", "attrition"),
    "colleges": ("ISLR", "College"),
}
HIDDEN, TRAINING, MOST_ROWS = 0.2, 0.7, 5_000
# A frame is split at random as often as makes up so many rows.
ROWS_IN_ALL = 15_000
Fill = Callable[[pd.DataFrame, pd.DataFrame], pd.DataFrame]


def by_peer(make: Callable[[], Any], train: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Give a peer standardised numbers and indicators; a category takes its largest indicator."""
    both, parts = pd.concat([train, new]), {}
    centre, spread = train.mean(numeric_only=True), train.std(numeric_only=True)
    for name, column in both.items():
        if name in centre:
            parts[name] = ((column - centre[name]) / spread[name]).to_frame()
        else:
            parts[name] = pd.get_dummies(column, dtype=float).mask(column.isna(), axis=0)
    coded = pd.concat(parts, axis=1)
    fitted = make().fit(coded.to_numpy()[: len(train)])
    filled = pd.DataFrame(
        fitted.transform(coded.to_numpy()[len(train) :]), new.index, coded.columns
    )
    return pd.DataFrame(
        {
            name: filled[name].iloc[:, 0] * spread[name] + centre[name]
            if name in centre
            else filled[name].idxmax(axis=1)
            for name in both
        }
    )


IMPUTERS: dict[str, Fill] = {
    "Imputer": lambda train, new: ict.Imputer(rng=1).fit(train).transform(new),
    "IterativeImputer": partial(by_peer, partial(IterativeImputer, keep_empty_features=True)),
    "KNNImputer": partial(by_peer, partial(KNNImputer, keep_empty_features=True)),
}


def scores(full: pd.DataFrame, fill: Fill, seed: int) -> tuple[float, float, float]:
    """Give the share of wrong categories, the numbers' standardised error, and the time."""
    rng = np.random.default_rng(seed)
    full = full.sample(min(len(full), MOST_ROWS), random_state=rng)
    data, size = full.mask(rng.random(full.shape) < HIDDEN), int(TRAINING * len(full))
    start = time.process_time()
    filled = fill(data.iloc[:size], data.iloc[size:])
    seconds, wrong, errors = time.process_time() - start, [], []
    for name, truth in full.iloc[size:].items():
        known = truth.notna() & data[name].iloc[size:].isna()
        if truth.dtype == "category":
            wrong.append(np.mean(filled[name][known].to_numpy() != truth[known].to_numpy()))
        else:
            errors.append(np.sqrt(np.mean((filled[name] - truth)[known] ** 2)) / full[name].std())
    return float(np.mean(wrong)), float(np.mean(errors)), seconds


def compare(name: str) -> bool:
    """Score the three imputers on one frame, averaged over its columns and over the seeds."""
    full = real(*FRAMES[name])
    full = full.astype(
        {v: "category" for v in full if full[v].dtype.kind not in "if" or full[v].nunique() <= 10}
    )
    seeds = range(ROWS_IN_ALL // min(len(full), MOST_ROWS))
    found = {
        label: np.mean([scores(full, fill, seed) for seed in seeds], 0)
        for label, fill in IMPUTERS.items()
    }
    text = "; ".join(f"{k} {v[0]:.3f}, {v[1]:.3f}, {v[2]:.2f} s" for k, v in found.items())
    ours, *peers = found.values()
    return race(name, text, bool((ours <= np.min(peers, 0))[:2].all()))


def main() -> int:
    """Run the frames that the command line names, or all."""
    options = parse(argparse.ArgumentParser(description=__doc__), FRAMES)
    print(machine.describe(), "Wrong categories, error of numbers, and time", sep="\n", flush=True)
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        verdicts = [compare(name) for name in options.rows]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
