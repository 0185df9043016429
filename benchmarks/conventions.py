"""How often a true null is rejected at 5% where our conventions differ from R's, on one sample.

It needs Rscript with the packages survey, mice and mitml.
"""

from __future__ import annotations

import argparse
import io
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks.levels import print_heading

DESIGN = ict.SurveyDesign("w", psu="psu")
# A sample, and our p-values in it.
Sample = tuple[pd.DataFrame, dict[str, float]]


def _clustered(rng: np.random.Generator, clusters: int, size: int, *rates: float) -> pd.DataFrame:
    """Draw independent 0/1 columns whose rates vary between clusters."""
    psu = np.repeat(np.arange(clusters), size)
    columns = {
        name: (rng.random(len(psu)) < rng.beta(8 * rate, 8 * (1 - rate), clusters)[psu]) * 1
        for name, rate in zip("abcdefg", rates, strict=False)
    }
    return pd.DataFrame(columns).assign(psu=psu, w=rng.uniform(1, 3, len(psu)))


def empty_cell(rng: np.random.Generator) -> Sample:
    """Test two rare traits in 15 clusters of 12, where a quarter of tables have an empty cell."""
    frame = _clustered(rng, 15, 12, 0.1, 0.1)
    res = ict.CompleteCase(frame, ["a", "b"], design=DESIGN).fit()
    return frame, {"ours": res.test_independence(method="pearson").pvalue}


def svyglm(rng: np.random.Generator) -> Sample:
    """Test one of six predictors in 15 clusters of 30."""
    frame = _clustered(rng, 15, 30, *[0.4] * 7)
    res = ict.CompleteCase.from_formula("a ~ b + c + d + e + f + g", frame, design=DESIGN).fit()
    return frame, {"ours": res.coefficients().pvalues["b[T.1]"]}


def svyglm_of_clusters(rng: np.random.Generator) -> Sample:
    """Test one of three predictors that are traits of the clusters, in 16 clusters of 30."""
    frame = _clustered(rng, 16, 30, 0.4)
    traits = {name: rng.permutation(16)[frame["psu"]] % 2 for name in "bcd"}
    frame = frame.assign(**traits)
    res = ict.CompleteCase.from_formula("a ~ b + c + d", frame, design=DESIGN).fit()
    return frame, {"ours": res.coefficients().pvalues["b[T.1]"]}


def pooled(rng: np.random.Generator) -> Sample:
    """Test a 2 x 3 table of 100 units, imputed 20 times; each variable lacks a fifth."""
    gaps = {"row": 0.2, "column": 0.2}
    data = ict.simulate(np.full((2, 3), 1 / 6), 100, missing=gaps, rng=rng).astype(float)
    res = ict.MultipleImputation(data.set_axis(["a", "b"], axis=1)).fit(m=20, rng=rng)
    frames = [frame.assign(imputation=number) for number, frame in enumerate(res.imputations)]
    return pd.concat(frames), {
        "our D1": res.test_independence(method="D1", scale="log").pvalue,
        "our D2": res.test_independence(method="D2").pvalue,
    }


def rates(draw: Callable[[np.random.Generator], Sample], n_rep: int) -> pd.Series:
    """Give each test's rejection rate, over the samples that we can test."""
    rng, frames, ours = np.random.default_rng(0), [], []
    while len(ours) < n_rep:
        try:
            frame, pvalues = draw(rng)
        except ict.exceptions.InferenceError:
            continue
        frames.append(frame.assign(sample=len(ours)))
        ours.append(pvalues)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.csv")
        pd.concat(frames).to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), draw.__name__, str(path)]
        theirs = pd.read_csv(io.BytesIO(subprocess.check_output(command)))
    return (pd.DataFrame(ours).join(theirs) <= 0.05).mean()


def main() -> None:
    """Print every rate."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-rep", type=int, default=2000, help="the number of samples")
    n_rep = parser.parse_args().n_rep
    print_heading(n_rep)
    warnings.simplefilter("ignore", ict.exceptions.IncompleteCTWarning)
    for draw in (empty_cell, svyglm, svyglm_of_clusters, pooled):
        print(draw.__name__, rates(draw, n_rep).round(4).to_dict(), flush=True)


if __name__ == "__main__":
    main()
