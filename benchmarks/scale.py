"""Show how time and memory grow with the data: python -m benchmarks.scale [ROW ...].

Each row runs in a fresh process, whose peak resident memory includes Python and the data. An
engine that is not installed is skipped. The exit status is 1 if a target is missed.
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks import machine
from benchmarks.frames import correlated, two_way
from benchmarks.harness import best_time, duration, parse, race, report

SHAPE = (3, 4, 5, 3)
PARQUET_ROWS = 200_000_000
ENGINES = [name for name in ("duckdb", "polars") if find_spec(name) and find_spec("pyarrow")]


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def under(name: str, text: str, gigabytes: float, sound: bool, in_time: bool = True) -> bool:
    """Report this process's peak memory against a limit."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    text += f", {peak:.2f} GB for {gigabytes} GB"
    return race(name, text, in_time and peak < gigabytes, sound) and peak < gigabytes


def rows(name: str) -> bool:
    """Time the counting, and all that follows it, at 2 and 20 million rows."""
    long = correlated(SHAPE, 20_000_000)

    def analyse(model: ict.MLEEM) -> Any:
        result = model.fit()
        return result.bse, result.test_independence("v0", "v1")

    def stages(frame: pd.DataFrame) -> tuple[float, float]:
        counting, model = best_time(lambda: ict.MLEEM(frame), 0.3)
        return counting, best_time(lambda: analyse(model), 0.1)[0]

    rounds = [[stages(long.iloc[:2_000_000]), stages(long)] for _ in range(5)]
    counting, rest = np.min(rounds, 0).T
    verdicts = [
        race(
            f"{name} {stage}",
            f"{duration(few)} then {duration(many)}, {many / few:.2f}x for {limit}x",
            many / few <= limit,
        )
        # "No more" is judged to within the noise of the clock.
        for stage, (few, many), limit in [("counting", counting, 10), ("afterwards", rest, 1.1)]
    ]
    return all(verdicts)


def arrow_memory() -> tuple[int, int]:
    """Give the bytes that Arrow holds and the most it has held, which tracemalloc cannot see."""
    if "pyarrow" not in sys.modules:
        return 0, 0
    pool = sys.modules["pyarrow"].default_memory_pool()
    return pool.bytes_allocated(), pool.max_memory()


def memory(name: str) -> bool:
    """Measure what a fit allocates beyond its input of 20 million rows."""
    parts = [correlated(SHAPE, 200_000, seed) for seed in range(100)]
    forms: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
        "categories": lambda part: part,
        "floats": lambda part: part.apply(lambda c: c.cat.codes.where(c.notna())),
        "strings": lambda part: part.astype(object).infer_objects(),
    }
    ict.MLEEM(parts[0]).fit()  # imports are not the cost of rows
    verdicts = []
    for form, convert in forms.items():
        frame = pd.concat(map(convert, parts), ignore_index=True)
        held = arrow_memory()[0]
        tracemalloc.start()
        ict.MLEEM(frame).fit()
        extra = (tracemalloc.get_traced_memory()[1] + arrow_memory()[1] - held) / len(frame)
        tracemalloc.stop()
        verdicts.append(report(f"{name} {form}", f"{extra:.2f} bytes a row for 16", extra < 16))
    return all(verdicts)


def ten_variables(name: str) -> bool:
    """Take standard errors, margins and tests from the two-way model of 59,049 cells."""
    frame, start = correlated((3,) * 10, 100_000), time.process_time()
    result = ict.MLEEM.from_formula(two_way(frame), frame).fit()
    smaller = ict.MLEEM.from_formula(f"{two_way(frame)} - v0:v1", frame).fit()
    numbers = [
        *result.bse,
        *result.margin("v0", "v1").bse,
        *result.coefficients().bse,
        result.test_independence("v0", "v1").statistic,
        result.test_independence("v0", "v1", given=list(frame)[2:], method="lrt").statistic,
        result.compare_lr_test(smaller).statistic,
    ]
    sound = result.converged and bool(np.isfinite(numbers).all())
    return under(name, duration(time.process_time() - start), 1, sound)


def fourteen_variables(name: str) -> bool:
    """Fit the two-way model of 4,782,969 cells, and check that it draws a progress bar."""
    frame, start = correlated((3,) * 14, 50_000), time.process_time()
    with contextlib.redirect_stderr(io.StringIO()) as screen:
        result = ict.MLEEM.from_formula(two_way(frame), frame).fit(progress=True)
    updates = screen.getvalue().count("Fitting")
    text = f"{duration(time.process_time() - start)}, bar drawn {updates} times"
    return under(name, text, 4, result.converged and updates > 2)


def write_parquet(folder: str) -> None:
    """Write the rows as text columns, in many files."""
    import pyarrow as pa
    from pyarrow import parquet

    for seed in range(100):
        table = pa.Table.from_pandas(correlated(SHAPE, PARQUET_ROWS // 100, seed))
        parquet.write_table(table, Path(folder, f"{seed}.parquet"), store_schema=False)


def fit_parquet(name: str, engine: str, folder: str) -> bool:
    """Fit the files through an engine."""
    module, files = __import__(engine), f"{folder}/*.parquet"
    start = time.process_time()
    frame = module.read_parquet(files) if engine == "duckdb" else module.scan_parquet(files)
    result = ict.MLEEM(frame).fit()
    # The levels are equally likely by construction.
    sound = result.nobs == PARQUET_ROWS and np.allclose(result.margin("v2").params, 0.2, atol=2e-4)
    return under(f"{name} {engine}", duration(time.process_time() - start), 2, sound)


def parquet(name: str) -> bool:
    """Fit 200 million rows of Parquet through each engine."""
    if not ENGINES:
        return report(name, "needs pyarrow, and duckdb or polars", None)
    with tempfile.TemporaryDirectory() as folder:
        fresh(write_parquet, folder)
        verdicts = [fresh(fit_parquet, name, engine, folder) for engine in ENGINES]
    return all(verdicts)


ROWS: dict[str, Callable[[str], bool]] = {
    "rows": partial(fresh, rows),
    "memory": partial(fresh, memory),
    "ten": partial(fresh, ten_variables),
    "fourteen": partial(fresh, fourteen_variables),
    "parquet": parquet,
}


def main() -> int:
    """Run the rows that the command line names, or all."""
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    print(machine.describe(*ENGINES), flush=True)
    verdicts = [ROWS[name](name) for name in options.rows]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
