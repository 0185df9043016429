"""The synthetic data of the speed and scale benchmarks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

LEVELS = ["alpha", "bravo", "charlie", "delta", "echo"]


def correlated(shape: Sequence[int], n_rows: int, seed: int = 0) -> pd.DataFrame:
    """Cut 0.6 x a common normal factor + 0.8 x noise into equal levels, and hide 20% at random."""
    rng = np.random.default_rng(seed)
    common, columns = rng.standard_normal(n_rows), {}
    for axis, size in enumerate(shape):
        values = 0.6 * common + 0.8 * rng.standard_normal(n_rows)
        codes = np.searchsorted(ndtri(np.arange(1, size) / size), values)
        codes[rng.random(n_rows) < 0.2] = -1
        columns[f"v{axis}"] = pd.Categorical.from_codes(codes, LEVELS[:size])
    return pd.DataFrame(columns)


def two_way(frame: pd.DataFrame) -> str:
    """Write the formula with all two-way terms."""
    return f"({' + '.join(frame.columns)})**2"
