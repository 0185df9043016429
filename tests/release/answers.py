"""What a program reads from each kind of result of a released version, as plain values for JSON."""

import json
import warnings
from functools import cache
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict

FIXTURES = Path(__file__).with_name("fixtures")
MEMBERS = {
    ict.Results: ["params", "bse", "nobs", "n_complete", "df_model", "df_resid", "converged"],
    ict.Estimates: ["summary_frame"],
    ict.HypothesisTest: ["statistic", "df", "df_denom", "pvalue", "method"],
    ict.IncompleteTable: ["variables", "levels", "nobs", "n_complete", "to_frame"],
}


def read(thing, *names):
    """Give the named attributes, and what the named methods return."""
    members = {name: getattr(thing, name) for name in names}
    return {name: member() if callable(member) else member for name, member in members.items()}


def plain(thing):
    """Turn a result into dicts, lists, text and numbers, with None for a missing value."""
    if type(thing) in MEMBERS:
        return plain(read(thing, *MEMBERS[type(thing)]))
    if isinstance(thing, pd.DataFrame):
        columns = {str(plain(name)): column.tolist() for name, column in thing.items()}
        return plain({"index": thing.index, "columns": columns})
    if isinstance(thing, pd.Series):
        return plain({"index": thing.index, "values": thing.tolist()})
    if isinstance(thing, dict):
        return {str(key): plain(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple | np.ndarray | pd.Index):
        return [plain(value) for value in thing]
    if pd.isna(thing):
        return None
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, float):
        return float(f"{thing:.9g}")
    return thing if isinstance(thing, int | str) else str(thing)


def answer(call, **options):
    """Make a call whose warnings about the data are beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ict.exceptions.IncompleteCTWarning)
        return plain(call(**options))


@cache
def recorded(version, name):
    return json.loads((FIXTURES / version / f"{name}.json").read_text(encoding="utf-8"))


def differences(old, new, where=""):
    """Yield each place where `new` lacks or changes a part of `old`. It may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(value, new.get(key, "(absent)"), f"{where}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}/{position}")
    elif new != (pytest.approx(old, rel=1e-6, abs=1e-9) if isinstance(old, Real) else old):
        yield f"{where}: {old!r} is now {new!r}"
