"""Time and score the imputation of whole frames: python -m benchmarks.whole_frame [ROW ...].

Real frames are imputed at the defaults of both programs: 100 imputations here, and 5 in mice.

The households are those of Wang, Akande, Poulos and Li (2022), from the American Community Survey:
10,000 rows of 35 coded columns, read from ``data/acs_households.csv`` in the folder that
INCOMPLETE_CT_REFERENCE names. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import incomplete_ct as ict
from benchmarks import machine
from benchmarks.frames import correlated, questionnaire, real
from benchmarks.harness import best_time, duration, parse, race, report
from benchmarks.scale import fresh, under
from benchmarks.speed import peer_version, run_peer
from benchmarks.structure import pupils

M, HIDDEN, SEEDS = 5, 0.3, (1, 2, 3)
# The error of mice with CART in tables of two and of three columns, with five iterations.
CART_ERRORS, CART_ITERATIONS = (0.754, 0.802), 5


TRIAL = ["Group", "Age", "Black", "Education", "Public.Asstce", "Hypertension", "Diabetes", "BMI"]
# Smokers alone are asked how much they smoke, and so on.
TRIAL += ["Use.Tob", "BL.Cig.Day", "Use.Alc", "BL.Drks.Day", "Prev.preg", "N.prev.preg", "Live.PTB"]
COHORT = ["death", "sex", "age", "race", "education", "income", "wt71", "wt82", "sbp", "dbp"]
COHORT += ["cholesterol", "smokeintensity", "alcoholhowmuch"]


def trial() -> pd.DataFrame:
    """Read a trial's baseline columns, in which a blank is missing."""
    frame = real("medicaldata", "opt")[TRIAL]
    return frame.apply(lambda c: c if c.dtype.kind in "if" else c.str.strip().replace("", None))


FRAMES: dict[str, Callable[[], pd.DataFrame]] = {
    "air": partial(real, "datasets", "airquality"),
    "students": partial(real, "MASS", "survey"),
    "penguins": partial(real, "palmerpenguins", "penguins"),
    "liver": lambda: real("survival", "pbc").drop(columns="id"),
    "cohort": lambda: real("causaldata", "nhefs")[COHORT],
    "wages": partial(real, "carData", "SLID"),
    "credit": partial(real, "modeldata", "credit_data"),
}


def beside_mice(name: str, frame: pd.DataFrame, work: Callable[[], object], floor: float) -> bool:
    """Time some work, which may take as long as mice's default on the frame or `floor` seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = best_time(work)[0]
    text = f"{len(frame):,} x {frame.shape[1]}: {duration(ours)}"
    if not peer_version("mice"):
        return report(name, text, None)
    theirs = run_peer("mice_default", frame)[0]
    return race(name, f"{text}, mice {duration(theirs)}", ours <= max(theirs, floor))


def at_defaults(name: str) -> bool:
    """Make all the completed frames of a real one."""
    frame = FRAMES[name]()
    return beside_mice(
        name, frame, lambda: list(ict.MultipleImputation(frame).fit(rng=1).imputations), 1
    )


def baseline_table(name: str) -> bool:
    """Make the default `table_one` of the trial."""
    frame = trial()
    return beside_mice(name, frame, lambda: ict.table_one(frame, by="Group", rng=1), 2)


def memory(name: str) -> bool:
    """Compare the growth of the memory with m, and the number of imputed values: a byte each."""
    frame, found = correlated((3,) * 10, 20_000), []
    timed(frame)  # so that nothing is left to import
    for m in (100, 400):
        tracemalloc.start()
        result = ict.MultipleImputation(frame).fit(m=m, method="fcs", rng=1)
        found.append(tracemalloc.get_traced_memory())
        tracemalloc.stop()
        del result
    (kept, peak), values = np.subtract(*found[::-1]) / 300, frame.isna().sum().sum()
    text = (
        f"for each imputation of {values:,} values, {kept:,.0f} bytes, and {peak:,.0f} at the peak"
    )
    return report(name, text, max(kept, peak) < 1.5 * values)


def timed(frame: pd.DataFrame, m: int = M, **options: int) -> tuple[float, ict.Results]:
    """Give the processor time from a frame to its imputations, and the results."""
    start = time.process_time()
    result = ict.MultipleImputation(frame).fit(m=m, rng=1, **options)
    return time.process_time() - start, result


def accuracy(full: np.ndarray, imputed: np.ndarray, tables: Sequence[tuple]) -> tuple[float, float]:
    """Compare the pooled cells of some tables with those before hiding, where they have ten units.

    Returns the root mean square error, in sampling errors of the full data; and the share of cells
    that a 95% interval from the variance between imputations covers.
    """
    n, m, versions = len(full), len(imputed), np.concatenate([full[None], imputed])
    errors, spreads = [], []
    for table in map(list, tables):
        shape = full[:, table].max(0) + 1
        cells = np.ravel_multi_index(tuple(np.moveaxis(versions[..., table], -1, 0)), shape)
        counts = np.array([np.bincount(own, minlength=shape.prod()) for own in cells])
        before, *after = counts[:, np.minimum(counts[0], n - counts[0]) >= 10]
        unit = np.sqrt(before * (1 - before / n))
        errors.append((np.mean(after, 0) - before) / unit)
        spreads.append(np.std(after, 0, ddof=1) * np.sqrt(1 + 1 / m) / unit)
    error, spread = np.concatenate(errors), np.concatenate(spreads)
    covered = np.abs(error) <= stats.t.ppf(0.975, m - 1) * spread
    return float(np.sqrt(np.mean(error**2))), float(covered.mean())


def households(name: str) -> bool:
    """Impute the households with 30% hidden, beside one iteration of mice with CART."""
    path = Path(os.environ.get("INCOMPLETE_CT_REFERENCE", ""), "data", "acs_households.csv")
    if not path.exists():
        return report(name, "the data are not there", None)
    full = pd.read_csv(path)
    pairs, triples = (list(itertools.combinations(range(full.shape[1]), k)) for k in (2, 3))
    triples = [triples[k] for k in np.random.default_rng(0).choice(len(triples), 500, False)]
    verdicts, theirs = [], np.nan
    for seed in SEEDS:
        hidden = np.random.default_rng(seed).random(full.shape) < HIDDEN
        frame = full.mask(hidden).astype("Int64").astype("category")
        if seed == SEEDS[0] and peer_version("mice") and peer_version("rpart"):
            theirs = run_peer("mice_cart", frame)[0] * M * CART_ITERATIONS
        ours, result = timed(frame)
        imputed = np.array([each.to_numpy(np.int64) for each in result.imputations])
        scores = (accuracy(full.to_numpy(), imputed, tables) for tables in (pairs, triples))
        errors, coverages = np.transpose(list(scores))
        text = (
            f"seed {seed}: {duration(ours)}, CART {theirs:,.0f} s, {theirs / ours:.0f}x for 250x; "
        )
        text += f"error {errors.round(3)} for {CART_ERRORS}; coverage {coverages.round(3)} for 0.93"
        accurate = (errors < CART_ERRORS).all() and (coverages >= 0.93).all()
        verdicts.append(race(name, text, not theirs < 250 * ours, accurate))
    return all(verdicts)


def rows(name: str) -> bool:
    """Impute 20 columns of four levels in 10,000 rows, and in ten times as many."""
    frame = correlated((4,) * 20, 100_000)
    few, many = timed(frame.iloc[:10_000])[0], timed(frame)[0]
    text = f"{duration(few)} then {duration(many)}, {many / few:.1f}x for 10x"
    return race(name, text, many <= 10 * few)


def columns(name: str) -> bool:
    """Impute 200 columns in 2,000 rows: a quarter each binary, ordered, unordered and numeric."""
    rng = np.random.default_rng(0)
    traits = questionnaire(2_000, 200, rng)
    kinds = [
        lambda z: (z > 0.5) * 1,
        lambda z: np.digitize(z, [-1.2, -0.4, 0.3, 1.1]),
        lambda z: np.array(list("badc"))[np.digitize(z, [-0.7, 0, 0.7])],
        np.exp,
    ]
    frame = pd.DataFrame({f"v{j}": kinds[j % 4](z) for j, z in enumerate(traits.T)})
    seconds, result = timed(frame.mask(rng.random(frame.shape) < 0.2))
    return under(name, duration(seconds), 2, result.gamma("v1", "v5").bse.notna().all())


def workers(name: str) -> bool:
    """Run ten chains on one worker and on two, by the clock on the wall."""
    frame, times, found = correlated((4,) * 20, 10_000), [], []
    for n_jobs in (1, 2):
        start = time.monotonic()
        found.append(timed(frame, 50, n_jobs=n_jobs)[1].imputations[-1])
        times.append(time.monotonic() - start)
    return report(name, " then ".join(map(duration, times)), found[0].equals(found[1]))


def clusters(name: str) -> bool:
    """Impute 7,185 pupils in 160 schools, with their clusters and without; and by two peers."""
    frame, rng = pupils(), np.random.default_rng(0)
    gaps = ["mAch", "ses", "minrty", "sx"]
    frame = frame.assign(**{v: frame[v].mask(rng.random(len(frame)) < 0.2) for v in gaps})
    ours, plain = (
        best_time(lambda m=model: list(m().fit(rng=1).imputations))[0]
        for model in (
            partial(ict.MultipleImputation, frame, cluster="school"),
            partial(ict.MultipleImputation, frame.drop(columns="school")),
        )
    )
    text = f"{duration(ours)} for 100, {ours / plain:.1f}x the {duration(plain)} without cluster="
    if peer_version("mice") and peer_version("lme4"):
        text += (
            f"; mice's 2l.bin and 2l.lmer, {duration(run_peer('mice_clusters', frame)[0])} for 5"
        )
    if peer_version("jomo"):
        text += f"; jomo, {duration(run_peer('jomo_clusters', frame)[0])} for 5"
    return race(name, text, ours <= 3 * plain)


ROWS: dict[str, Callable[[str], bool]] = {
    **dict.fromkeys(FRAMES, at_defaults),
    "baseline": baseline_table,
    "clusters": clusters,
    "memory": memory,
    "households": households,
    "rows": rows,
    "columns": partial(fresh, columns),
    "workers": workers,
}


def main() -> int:
    """Run the rows that the command line names, or all."""
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    print(f"{machine.describe()}, mice {peer_version('mice')}", flush=True)
    warnings.simplefilter("ignore", ict.exceptions.IdentificationWarning)
    verdicts = [ROWS[name](name) for name in options.rows]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
