"""Past each limit comes a refusal that says what to do, and not a large allocation.

The cases run in one child process, under caps on memory and processor time that any of them
would break if it were attempted.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits

MEMORY = 2**30  # bytes, on top of what the imports take
SECONDS = 60


def frame(columns, levels, rows=3000, missing=0.1):
    rng = np.random.default_rng(0)
    codes = rng.integers(levels, size=(rows, columns)) * 1.0
    codes[rng.random(codes.shape) < missing] = np.nan
    return pd.DataFrame(codes).add_prefix("x")


def everything(columns, operator):
    return operator.join(f"x{column}" for column in range(columns))


def large_fit():
    return ict.CompleteCase(frame(3, 40)).fit()


def many_units():
    counted = frame(2, 2, 100).assign(n=10**9)
    return ict.MultipleImputation(counted, freq_weights="n").fit(m=2, rng=0)


CASES = {
    "identifier": (lambda: ict.MLEEM(pd.DataFrame({"id": np.arange(10**6)})), "pd.cut"),
    "levels": (lambda: ict.FEFI(pd.DataFrame({"a": np.arange(1001)})), "1,000 levels"),
    "declared levels": (lambda: ict.MLEEM(frame(1, 2), levels={"x0": range(1001)}), "pd.cut"),
    **{
        f"cells, {entrance.__name__}": (lambda f=entrance: f(frame(14, 5)), "auxiliary=")
        for entrance in [
            ict.CompleteCase,
            ict.FEFI,
            ict.MLEEM,
            ict.mcar_test,
            ict.bounds,
        ]
    },
    "auxiliary cells": (
        lambda: ict.MLEEM(frame(14, 5), "x0", auxiliary=frame(14, 5).columns[1:]).fit(
            method="table"
        ),
        "auxiliary=",
    ),
    "imputed cells": (
        lambda: ict.MultipleImputation(frame(14, 5, missing=0)).fit(m=2).params,
        "margin()",
    ),
    "imputed values": (lambda: ict.MultipleImputation(frame(14, 5)).fit(m=10**6), "Lower m="),
    "variables": (lambda: ict.MLEEM(frame(40, 1)), "30 variables"),
    "covariance": (lambda: large_fit().cov, "margin, bse or transform"),
    "product": (lambda: ict.MLEEM.from_formula(everything(30, "*"), frame(30, 2)), "constructor"),
    "power": (
        lambda: ict.MLEEM.from_formula(f"({everything(30, '+')})**9", frame(30, 2)),
        "constructor",
    ),
    "parameters": (
        lambda: ict.MLEEM.from_formula("(x0 + x1 + x2)**2", frame(3, 90)).fit(),
        "lower-order terms",
    ),
    "quantities": (lambda: large_fit().conditional("x0", ["x1", "x2"]), "fewer variables"),
    "crosstab": (
        lambda: ict.IncompleteTable.from_frame(frame(3, 900, 50_000)).crosstab(),
        "to_frame()",
    ),
    "fractional rows": (
        lambda: ict.MLEEM(frame(2, 40, 400_000, 0.7)).fit().fractional_data(),
        "without_data()",
    ),
    "repeated terms": (
        lambda: ict.MLEEM.from_formula(f"({everything(13, '*')})**2", frame(13, 2)),
        "constructor",
    ),
    "replicates": (
        lambda: ict.FEFI(frame(2, 2)).fit(cov_type="bootstrap", n_resamples=10**9),
        "n_resamples=",
    ),
    "imputations": (lambda: ict.MultipleImputation(frame(2, 2)).fit(m=10**9), "fewer"),
    "pairs": (
        lambda: ict.MultipleImputation(frame(7, 5, missing=0.7)).fit(method="da"),
        "method='fcs'",
    ),
    "imputed rows": (lambda: many_units().imputations[0], "fractional_data()"),
    "simulated rows": (lambda: ict.simulate([[0.25] * 2] * 2, 10**10), "monte_carlo"),
    "count": (lambda: ict.MLEEM(frame(2, 2, 9), freq_weights=[1e200] * 9), "freq_weights="),
}


def try_each_case():
    import resource

    pages = int(Path("/proc/self/statm").read_text().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + MEMORY,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS,) * 2)
    for name, (call, _) in CASES.items():
        try:
            call()
        except (LimitError, MemoryError) as error:
            print(json.dumps([name, f"{type(error).__name__}: {error}"]), flush=True)


@pytest.fixture(scope="module")
def refusals():
    if sys.platform != "linux":
        pytest.skip("the cap on memory needs Linux")
    environment = {"PYTHONPATH": str(Path(ict.__file__).parents[1]), "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.run(
        [sys.executable, __file__], env=os.environ | environment, capture_output=True, text=True
    )
    assert child.returncode == 0, child.stderr
    return dict(map(json.loads, child.stdout.splitlines()))


@pytest.mark.slow
def test_each_limit_is_refused_with_advice(refusals):
    assert list(refusals) == list(CASES)
    for name, (_, advice) in CASES.items():
        assert refusals[name].startswith("LimitError"), name
        assert advice in refusals[name]


def test_what_the_messages_suggest_works():
    assert len(ict.MLEEM(pd.DataFrame({"a": np.arange(1000)})).fit().params) == 1000
    wide = frame(14, 5, 2000, missing=0)
    wide.loc[::9, "x0"] = np.nan
    model = ict.MultipleImputation(wide, ["x0", "x1"], auxiliary=wide.columns[2:])
    assert len(model.fit(m=2, rng=0).params) == 25
    res = large_fit()
    assert res.bse.notna().all()
    assert res.margin("x0").params.sum() == pytest.approx(1)


def test_the_manual_lists_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    for name, limit in vars(limits).items():
        if name.isupper():
            assert f" {limit:{',' if isinstance(limit, int) else 'g'}} " in page, name


if __name__ == "__main__":
    try_each_case()
