"""Time latent classes beside poLCA and StepMix: python -m benchmarks.latent.speed [ROW ...].

Times are processor time on one thread. The row "election" reads data/election.csv, which is poLCA's
data set of that name, from the folder that INCOMPLETE_CT_REFERENCE names. A peer that is not
installed is skipped. The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
import time
import warnings
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks import machine
from benchmarks.harness import best_time, duration, parse, race, report
from benchmarks.latent.populations import Population, graded
from benchmarks.scale import fresh, under
from benchmarks.speed import peer_version, run_peer

TIMES_POLCA, GIGABYTES = 10, 2
# The election data's two highest modes are 0.017 apart.
SAME_HEIGHT = 1e-3


def fitted(frame: pd.DataFrame) -> ict.Results:
    """Fit three classes at the default settings, with standard errors as poLCA gives them."""
    result = ict.LatentClass(frame, classes=3).fit()
    assert result.margin("class").bse.size and result.profiles().size
    return result


def by_stepmix(frame: pd.DataFrame) -> float:
    """Give the log-likelihood that StepMix reaches from 30 starts, with its own stopping rule."""
    from stepmix import StepMix

    model = StepMix(3, measurement="categorical_nan", n_init=30, random_state=0, progress_bar=0)
    return float(model.fit(frame - 1).score(frame - 1) * len(frame))


def election(name: str) -> bool:
    """Fit twelve ratings by 1,785 voters with each program."""
    path = Path(os.environ.get("INCOMPLETE_CT_REFERENCE", ""), "data", "election.csv")
    if not path.exists():
        return report(name, "data/election.csv is not in INCOMPLETE_CT_REFERENCE", None)
    frame = pd.read_csv(path).iloc[:, :12]
    warnings.simplefilter("ignore", ict.exceptions.InferenceWarning)
    ours, result = best_time(lambda: fitted(frame))
    verdicts = [
        report(name, f"{duration(ours)}, log-likelihood {result.llf:.4f}", result.converged)
    ]

    def beside(peer: str, theirs: float, llf: float, target: int) -> None:
        text = f"{duration(theirs)}, {llf:.4f}: {theirs / ours:.1f}x for {target}x"
        verdicts.append(race(peer, text, theirs / ours >= target, result.llf > llf - SAME_HEIGHT))

    if version := peer_version("poLCA"):
        seconds, (llf,) = run_peer("poLCA_election", frame)
        beside(f"poLCA {version}", seconds, llf, TIMES_POLCA)
    else:
        report("poLCA", "skipped", None)
    if find_spec("stepmix"):
        beside(f"StepMix {metadata.version('stepmix')}", *best_time(lambda: by_stepmix(frame)), 1)
    else:
        report("StepMix", "skipped", None)
    return all(verdicts)


def wide(name: str) -> bool:
    """Fit four classes to 100,000 rows of fifty four-level items; then summarise, and predict."""
    population = Population((0.4, 0.3, 0.2, 0.1), graded(50, 4, 4), 100_000)
    frame, start = population.sample(0), time.process_time()
    result = population.model(frame).fit()
    middle = time.process_time()
    assert str(result.summary()) and len(result.predict(frame, "class"))
    sizes = result.margin("class")
    sound = (np.abs(sizes.params - population.true_sizes) < 4 * sizes.bse).all()
    text = f"fit {duration(middle - start)}, the rest {duration(time.process_time() - middle)}"
    return under(name, text, GIGABYTES, bool(sound) and result.converged)


ROWS = {"election": election, "wide": wide}


def main() -> int:
    """Run the rows that the command line names, or all."""
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    print(machine.describe(), flush=True)
    verdicts = [fresh(ROWS[name], name) for name in options.rows]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
