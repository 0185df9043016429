"""The figures that R's packages give, read from the folder in INCOMPLETE_CT_REFERENCE."""

import json
import os
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest

from incomplete_ct.exceptions import IdentificationWarning

FOLDER = Path(os.environ.get("INCOMPLETE_CT_REFERENCE", "no reference folder"))


def each(*prefixes):
    """Parametrise a test over the cases whose names begin with one of the prefixes."""
    paths = sorted(p for prefix in prefixes for p in FOLDER.glob(f"cases/{prefix}*.json"))
    found = [pytest.param(json.loads(path.read_text()), id=path.stem) for path in paths]
    assert found or "INCOMPLETE_CT_REFERENCE" not in os.environ, f"{FOLDER} has no {prefixes}"
    absent = pytest.param(None, marks=pytest.mark.skip("INCOMPLETE_CT_REFERENCE is not set"))
    return pytest.mark.parametrize("case", found or [absent])


def read(case):
    """Give a case's frame, and the options that read it as R did."""
    text = dict.fromkeys(case["levels"], str)
    frame = pd.read_csv(FOLDER / "data" / case["data"], dtype=text)
    levels = {name: [str(level) for level in own] for name, own in case["levels"].items()}
    options = {"levels": levels}
    if "count" in frame:
        options["freq_weights"] = "count"
    coarsened = {
        name: sets
        for name in levels
        if (sets := {v: v.split("|") for v in frame[name].dropna().unique() if "|" in v})
    }
    if coarsened:
        options["coarsened"] = coarsened
    if case.get("structural_zeros"):
        options["structural_zeros"] = case["structural_zeros"]
    return frame, options


def fit(estimator, case, formula=None, **fit_options):
    """Fit a case's formula. Only a case on the boundary may warn of its identification."""
    frame, options = read(case)
    formula = re.sub(r"\bR_(\w+)", r"missing(\1)", formula or case["formula"])
    with warnings.catch_warnings():
        if case.get("boundary") or case.get("analysis") == "selection_model":
            warnings.simplefilter("ignore", IdentificationWarning)
        return estimator.from_formula(formula, frame, **options).fit(**fit_options)


def in_order(series, cells):
    """Pick the values of a Series, indexed by levels, in the order of a case's cells."""
    keys = [tuple(str(cell["levels"][name]) for name in series.index.names) for cell in cells]
    return [series[key if len(key) > 1 else key[0]] for key in keys]


def assert_cells(series, cells, key, **tolerance):
    given = [cell for cell in cells if cell[key] is not None]
    assert in_order(series, given) == pytest.approx([cell[key] for cell in given], **tolerance)
