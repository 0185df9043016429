"""Every public way in, called alike on a frame with the columns a and b."""

import itertools
import warnings

import numpy as np
import pandas as pd

import incomplete_ct as ict

COUNTS = [20, 15, 7, 10, 25, 6, 9, 8, 4]
CODES = np.repeat(list(itertools.product(range(3), repeat=2)), COUNTS, axis=0)


def sample(first="no", second="yes", missing=None, dtype=object):
    """Make the same 104 units, with these labels in column a."""
    a, b = [first, second, missing], ["x", "y", None]
    return pd.DataFrame(
        {
            "a": pd.Series([a[code] for code in CODES[:, 0]], dtype=dtype),
            "b": pd.Series([b[code] for code in CODES[:, 1]], dtype=object),
        }
    )


def aggregated(counts=COUNTS):
    return sample().drop_duplicates().reset_index(drop=True).assign(count=counts)


def _modified(data, **options):
    with warnings.catch_warnings():  # the same frame stands in for the external sample
        warnings.filterwarnings("ignore", ".*which are taken as missing at random")
        return ict.ModifiedEM(data, ["a", "b"], external=data, incomplete="a", **options).fit()


def _composite(data, **options):
    def is_first(cells):
        return cells["a"] == cells["a"].iloc[0]

    if isinstance(data, pd.DataFrame):  # the group must be known
        data = data[data["b"].notna().to_numpy()]
    return ict.ComplexOutcome(data, ["a"], group="b", outcome=is_first, **options).fit()


ESTIMATORS = {
    "CompleteCase": lambda data, **o: ict.CompleteCase(data, ["a", "b"], **o).fit(),
    "FEFI": lambda data, **o: ict.FEFI.from_formula("a * b", data, **o).fit(),
    "MLEEM": lambda data, **o: ict.MLEEM(data, ["a", "b"], **o).fit(),
    "MultipleImputation": lambda data, **o: ict.MultipleImputation(data, ["a", "b"], **o).fit(
        m=3, rng=0
    ),
    "ModifiedEM": _modified,
    "ComplexOutcome": _composite,
}


def _tipping(data, **options):
    data = data[data["b"].notna().to_numpy()]
    return ict.tipping_point(data, "a", "b", shifts=[0], **options).frame.select_dtypes(float)


ENTRANCES = {
    **{name: lambda data, f=f, **o: f(data, **o).params for name, f in ESTIMATORS.items()},
    "IncompleteTable": lambda data, **o: ict.IncompleteTable.from_frame(
        data, ["a", "b"], **o
    ).crosstab(),
    "mcar_test": lambda data, **o: ict.mcar_test(data, ["a", "b"], **o).statistic,
    "bounds": lambda data, **o: ict.bounds(data, ["a", "b"], **o),
    "tipping_point": _tipping,
}


def numbers(entrance, data, **options):
    return np.asarray(ENTRANCES[entrance](data, **options), float).ravel()
