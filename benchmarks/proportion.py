"""The time and peak memory of calls whose cost could run far ahead of their work."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks import harness, machine

LEVELS = 200
Work = Callable[[], Any]


def rows(size: int, levels: dict[str, int], missing: float) -> pd.DataFrame:
    """Draw independent, even columns, and hide each value with the chance `missing`."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.integers(0, k, size) for name, k in levels.items()})
    return frame.mask(rng.random(frame.shape) < missing)


def vast_margin(estimator: str, size: int, missing: float) -> Work:
    """Take a margin of a vast table that is nearly empty."""
    data = rows(size, dict.fromkeys("abc", LEVELS), missing)
    return partial(getattr(ict, estimator)(data).fit().margin, "a")


def dense_margin() -> Work:
    """Take a margin of a vast table that has units in every cell."""
    counts = np.random.default_rng(0).integers(1, 5, (LEVELS,) * 3)
    table = ict.IncompleteTable.from_counts(counts, names=list("abc"))
    return partial(ict.MLEEM(table).fit().margin, "a")


def composite(zero: bool) -> Work:
    """Test a composite outcome of 77 units by default, with or without a structural zero."""
    data = rows(100, {"a": 3, "b": 3, "g": 2}, 0).query("a != 0 or g != 1").head(77)
    data = data.assign(b=data.b.mask(np.arange(77) % 4 == 0))
    model = ict.ComplexOutcome(
        data,
        ["a", "b"],
        group="g",
        outcome=lambda parts: parts.a + parts.b,
        structural_zeros=[{"a": 0, "g": 1}] if zero else None,
    )
    return model.fit().test_independence


def auxiliary() -> Work:
    """Fit and test a model without a closed form on seven rows, with an auxiliary column."""
    data = rows(7, {"a": 3, "b": 3, "c": 3, "d": 2}, 0.25)
    model = ict.MLEEM.from_formula("(a + b + c)**2", data, auxiliary=["d"])
    return lambda: model.fit(method="table").test_independence("a", "b", given="c", rng=0)


def chained(weight: int) -> Work:
    """Run 100 chains of 100 sweeps on 40 rows, each of which stands for `weight` units."""
    data = rows(40, {"a": 3, "b": 2, "c": 2}, 0.6).assign(w=weight)
    model = ict.MultipleImputation(data, list("abc"), freq_weights="w")
    return partial(model.fit, method="fcs", m=100, n_iter=100, rng=0)


ROWS: dict[str, Callable[[], Work]] = {
    "margin-complete": partial(vast_margin, "CompleteCase", 20_000, 0.05),
    "margin-fefi": partial(vast_margin, "FEFI", 20_000, 0.05),
    "margin-mleem": partial(vast_margin, "MLEEM", 2_000, 0.01),
    "margin-dense": dense_margin,
    "composite": partial(composite, False),
    "composite-zero": partial(composite, True),
    "auxiliary": auxiliary,
    "chained": partial(chained, 1),
    "chained-weighted": partial(chained, 10**9),
}


def measure(set_up: Callable[[], Work]) -> tuple[float, int]:
    """Give the processor time of one call, and the most bytes that a fresh one holds at once."""
    work = set_up()
    start = time.process_time()
    work()
    seconds = time.process_time() - start
    work = set_up()
    tracemalloc.start()  # apart from the timing, which tracing would slow
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def main() -> None:
    """Print each row's time and peak memory."""
    options = harness.parse(argparse.ArgumentParser(description=__doc__), ROWS)
    warnings.simplefilter("ignore", ict.exceptions.IncompleteCTWarning)
    print(machine.describe())
    for name in options.rows:
        seconds, peak = measure(ROWS[name])
        print(f"{name:<18}{harness.duration(seconds):>9}{peak / 2**20:>8.0f} MB", flush=True)


if __name__ == "__main__":
    main()
