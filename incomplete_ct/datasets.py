"""Five published data sets, written from their counts. Each has one row per unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

__all__ = [
    "load_breast_cancer",
    "load_kang",
    "load_little_rubin",
    "load_ovarian_cancer",
    "load_slovenia",
]


def _units(levels: Mapping[str, list[Any]], counts: Sequence[object]) -> pd.DataFrame:
    """Expand an array of counts, in which a place past a variable's levels means missing."""
    table = np.array(counts)
    codes = np.repeat(np.indices(table.shape).reshape(table.ndim, -1), table.ravel(), axis=1)
    frame = pd.DataFrame(index=range(codes.shape[1]))
    for (name, part), column in zip(levels.items(), codes, strict=True):
        known = np.where(column < len(part), column, -1)
        frame[name] = pd.Categorical.from_codes(known, dtype=pd.CategoricalDtype(part))
    return frame


def load_slovenia() -> pd.DataFrame:
    """Load the Slovenian Public Opinion Survey, taken before the plebiscite of 1990.

    2,074 people said whether they favoured ``secession``, would go to the poll
    (``attendance``) and would vote for ``independence``. "Don't know" is NaN. In the event,
    88.5% of the electorate attended and voted yes.

    Returns
    -------
    DataFrame

    References
    ----------
    Rubin, Stern and Vehovar (1995), Journal of the American Statistical Association.
    """
    answers = ["no", "yes"]
    counts = [
        [[14, 7, 3], [68, 158, 29], [43, 18, 31]],
        [[0, 8, 4], [8, 1191, 21], [3, 107, 9]],
        [[2, 1, 25], [2, 90, 109], [8, 19, 96]],
    ]
    return _units(dict.fromkeys(["secession", "attendance", "independence"], answers), counts)


def load_kang() -> pd.DataFrame:
    """Load Kang's example of fractional imputation: ``x1`` and ``x2`` for 88 units.

    Returns
    -------
    DataFrame

    References
    ----------
    Kang (2004), table 1.
    """
    return _units({"x1": [0, 1], "x2": [0, 1]}, [[20, 15, 7], [10, 5, 6], [9, 8, 8]])


def load_little_rubin() -> pd.DataFrame:
    """Load a teaching example with two supplementary margins: ``y1`` and ``y2`` for 478 units.

    Returns
    -------
    DataFrame

    References
    ----------
    Little and Rubin, Statistical Analysis with Missing Data.
    """
    return _units({"y1": [1, 2], "y2": [1, 2]}, [[100, 50, 30], [75, 75, 60], [28, 60, 0]])


def load_breast_cancer() -> pd.DataFrame:
    """Load the lymph nodes of 331 women in the NSABP B-41 trial.

    The columns are ``treatment``, and the ``sentinel`` and ``axillary`` nodes. The axillary
    nodes were often left alone when the sentinel was negative.

    Returns
    -------
    DataFrame

    References
    ----------
    Olson Hunt (2014), table 2.6.
    """
    nodes = ["negative", "positive"]
    levels = {
        "treatment": ["trastuzumab", "trastuzumab + lapatinib"],
        "sentinel": nodes,
        "axillary": nodes,
    }
    return _units(levels, [[[60, 2, 69], [9, 30, 1]], [[80, 1, 55], [6, 17, 1]]])


def load_ovarian_cancer() -> pd.DataFrame:
    """Load the ``stage``, ``radiation`` and ``survival`` of 299 women with ovarian cancer.

    Nothing is missing; Olson Hunt hides the stage to try the modified EM.

    Returns
    -------
    DataFrame

    References
    ----------
    Madsen (1976), as given in Olson Hunt (2014), table 3.3.
    """
    levels = {
        "stage": ["low", "high"],
        "radiation": ["no", "yes"],
        "survival": ["under 10 years", "10 years or more"],
    }
    return _units(levels, [[[11, 54], [20, 73]], [[41, 7], [77, 16]]])
