"""Time the library beside R's cat, cvam and mice: python -m benchmarks.speed [ROW ...].

Times are processor time on one thread, the best of several runs. A peer that is not installed is
skipped. The exit status is 1 if a target is missed.
"""

import argparse
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks import machine
from benchmarks.frames import correlated, two_way
from benchmarks.harness import best_time, duration, parse, race, report


@cache
def peer_version(package: str) -> str | None:
    """Give the version of an R package, if it can be run; mice needs nnet for its logits."""
    if shutil.which("Rscript") is None or (package == "mice" and not peer_version("nnet")):
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def run_peer(job: str, frame: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Give the time of a job of peers.R, and the numbers that it fitted, if any."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), job, str(path)]
        seconds, *theta = map(float, subprocess.check_output(command).split())
    return seconds, np.array(theta)


def log_likelihood(frame: pd.DataFrame, table: np.ndarray) -> float:
    """Score a table without the library, so that both programs are judged alike."""
    codes = np.column_stack([frame[name].cat.codes for name in frame])
    table = table / table.sum()
    for axis in range(table.ndim):  # a missing value has the code -1, and so finds the total
        table = np.concatenate([table, table.sum(axis, keepdims=True)], axis)
    return math.fsum(np.log(table[tuple(codes.T)]))


@dataclass(frozen=True)
class Race:
    """Work that should be `target` times as fast as a job of peers.R."""

    shape: tuple[int, ...]
    n_rows: int
    work: Callable[[pd.DataFrame], ict.Results]
    job: str
    target: float

    def __call__(self, name: str, peers: bool) -> bool:
        """Run both programs on the same data."""
        frame, package = correlated(self.shape, self.n_rows), self.job.split("_")[0]
        strings = frame.astype(object).infer_objects()
        ours, result = best_time(lambda: self.work(frame))
        from_strings = best_time(lambda: self.work(strings))[0]
        text = f"(strings {duration(from_strings)})"
        if not peers or peer_version(package) is None:
            return report(name, f"{duration(ours)} {text}, {package} skipped", None)
        theirs, theta = run_peer(self.job, frame)
        for _ in range(2 if theirs < 0.1 else 0):  # take turns, so that a busy spell hits both
            ours = min(ours, best_time(lambda: self.work(frame))[0])
            theirs = min(theirs, run_peer(self.job, frame)[0])
        text = f"{duration(ours)} {text}"
        text += f", {package} {duration(theirs)}, {theirs / ours:.1f}x for {self.target:g}x"
        right = result.converged
        if theta.size:
            own = log_likelihood(frame, result.params.to_numpy().reshape(self.shape))
            lead = own - log_likelihood(frame, theta.reshape(self.shape, order="F"))
            text += f", log-likelihood {lead:+.1e}"
            right = right and lead >= 1e-14 * own  # the rounding of the sum itself
        return race(name, text, theirs / ours >= self.target, right)


def saturated(frame: pd.DataFrame) -> ict.Results:
    """Fit the full table."""
    return ict.MLEEM(frame).fit()


def tested(frame: pd.DataFrame) -> ict.Results:
    """Fit the full table, with standard errors and a test."""
    result = saturated(frame)
    assert result.bse.size and result.test_independence().df
    return result


def pairwise(frame: pd.DataFrame) -> ict.Results:
    """Fit all two-way terms."""
    return ict.MLEEM.from_formula(two_way(frame), frame).fit()


def pairwise_errors(frame: pd.DataFrame) -> ict.Results:
    """Fit all two-way terms, with standard errors."""
    result = pairwise(frame)
    assert result.bse.size
    return result


def augmented(frame: pd.DataFrame) -> ict.Results:
    """Impute by data augmentation."""
    return ict.MultipleImputation(frame).fit(m=20, method="da", n_iter=50, prior=0.5, rng=1)


def chained(frame: pd.DataFrame) -> ict.Results:
    """Impute each column from the main effects of the others."""
    model = ict.MultipleImputation.from_formula(two_way(frame), frame)
    return model.fit(m=5, method="fcs", n_iter=5, rng=1)


def importing(name: str, peers: bool) -> bool:
    """Time fresh interpreters; the last statement shows what is put off until first use."""

    def seconds(statement: str) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, "-c", statement], check=True, env=environment)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    statements = "import pandas", "import incomplete_ct", "from incomplete_ct import *"
    with tempfile.TemporaryDirectory() as folder:  # both get compiled bytecode, as when installed
        environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        theirs, ours, everything = np.min([list(map(seconds, statements)) for _ in range(7)], 0)
    text = (
        f"{duration(ours)} (every name {duration(everything)}), pandas {duration(theirs)}, "
        f"{ours / theirs:.2f} of its time for 1.5"
    )
    return race(name, text, ours <= 1.5 * theirs)


def within(name: str, limit: float, work: Callable[[], Any]) -> bool:
    """Time work that has a limit in seconds and no peer."""
    seconds = best_time(work)[0]
    return race(name, f"{duration(seconds)} for {duration(limit)}", seconds < limit)


def forty_columns(name: str, peers: bool) -> bool:
    """Impute three analysed and 37 auxiliary columns at the default settings."""
    frame = correlated((3,) * 40, 5_000)
    analysed, auxiliary = list(frame)[:3], list(frame)[3:]
    return within(
        name, 60, lambda: ict.MultipleImputation(frame, analysed, auxiliary=auxiliary).fit(rng=1)
    )


def permutations(name: str, peers: bool) -> bool:
    """Permute the breast cancer trial 100,000 times, as it is and resampled to a million rows."""

    def work(frame: pd.DataFrame) -> Callable[[], Any]:
        return lambda: (
            ict.ComplexOutcome(
                frame,
                ["sentinel", "axillary"],
                group="treatment",
                outcome=lambda c: (c.sentinel == "negative") & (c.axillary == "negative"),
            )
            .fit()
            .test_independence(method="permutation", n_resamples=100_000)
        )

    trial = ict.datasets.load_breast_cancer()
    large = trial.sample(1_000_000, replace=True, random_state=0)
    large["treatment"] = large["treatment"].sample(frac=1, random_state=1).array
    verdicts = [
        within(f"{name} {size}", 1, work(f)) for size, f in [("331", trial), ("1e6", large)]
    ]
    return all(verdicts)


def selection_models(name: str, peers: bool) -> bool:
    """Fit the nine models of Baker, Rosenberger and DerSimonian (1992) to two tables."""
    slovenia = ict.datasets.load_slovenia().rename(columns={"attendance": "a", "independence": "b"})
    crimes = ict.IncompleteTable.from_counts(  # Kadane (1985)
        [[392, 55], [76, 38]],
        row_only=[33, 9],
        column_only=[31, 7],
        both_missing=115,
        names=["a", "b"],
    )
    formulas = [
        f"a*b + missing(a)*missing(b){first}{second}"
        for first in ("", " + a:missing(a)", " + b:missing(a)")
        for second in ("", " + a:missing(b)", " + b:missing(b)")
    ]

    def work() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ict.exceptions.IdentificationWarning)
            for data in (slovenia, crimes):
                assert all(ict.MLEEM.from_formula(f, data).fit().converged for f in formulas)

    return within(name, 2, work)


ROWS: dict[str, Callable[[str, bool], bool]] = {
    "small": Race((2, 2), 1_000, saturated, "cat_saturated", 1),
    "small-test": Race((2, 2), 1_000, tested, "cvam_test", 4),
    "long": Race((3, 4, 5, 3), 2_000_000, saturated, "cat_saturated", 50),
    "saturated": Race((3,) * 6, 10_000, saturated, "cat_saturated", 10),
    "two-way": Race((3,) * 6, 10_000, pairwise_errors, "cvam_two_way", 30),
    "wide": Race((3,) * 10, 100_000, pairwise, "cat_two_way", 10),
    "augmentation": Race((3,) * 6, 10_000, augmented, "cat_augmentation", 2),
    "chained": Race((3,) * 6, 10_000, chained, "mice_chained", 50),
    "import": importing,
    "forty": forty_columns,
    "permutations": permutations,
    "selection": selection_models,
}


def main() -> int:
    """Run the rows that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="time the library alone")
    options = parse(parser, ROWS)
    packages = () if options.no_peers else ("cat", "cvam", "mice")
    versions = (f"{name} {peer_version(name)}" for name in packages if peer_version(name))
    print(", ".join([machine.describe(), *versions]), flush=True)
    verdicts = [ROWS[name](name, not options.no_peers) for name in options.rows]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
