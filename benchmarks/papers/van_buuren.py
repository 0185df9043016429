"""Van Buuren (2018), chapter 4: chained equations converge slowly when few units are complete."""

from __future__ import annotations

import numpy as np
import pandas as pd

import incomplete_ct as ict
from benchmarks.papers.figures import Run

TRUTH, NOBS = 0.7, 10_000

_CORRELATIONS = [[1, 0.9, 0.9], [0.9, 1, TRUTH], [0.9, TRUTH, 1]]
_COMPLETE = [1_000, 500, 250, 100, 50, 0]
_CHAINS = 5


def _data(complete: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw units of which all but the first `complete` lack either y1 or y2."""
    values = rng.multivariate_normal(np.zeros(3), _CORRELATIONS, NOBS, method="cholesky")
    values[complete::2, 1] = values[complete + 1 :: 2, 2] = np.nan
    return pd.DataFrame(values, columns=["x", "y1", "y2"])


def traces(run: Run) -> dict[int, pd.DataFrame]:
    """Trace the correlation of y1 and y2, by iteration and chain, for each number of complete."""
    found = {}
    for complete in _COMPLETE:
        model = ict.MultipleImputation(_data(complete, run.rng))
        results = model.fit(
            m=_CHAINS,
            method="fcs",
            n_iter=run.replicates(150, 3),
            monitor=lambda completed: {"correlation": completed["y1"].corr(completed["y2"])},
            rng=run.rng,
            progress=False,
        )
        found[complete] = results.diagnostics().traces["correlation"].unstack("chain")
    return found
