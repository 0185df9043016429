"""Chained equations take several imputations from a chain when that is safe."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import ConvergenceWarning

TABLE = [[0.35, 0.15], [0.15, 0.35]]


def model(missing=None):
    missing = missing or {"row": 0.25, "column": 0.25}
    return ict.MultipleImputation(ict.simulate(TABLE, 500, missing=missing, rng=0))


def chains(res):
    return res.diagnostics().traces.index.levshape


@pytest.mark.parametrize(("m", "shape"), [(19, (19, 9)), (25, (13, 14)), (100, (10, 54))])
def test_each_imputation_is_the_scheduled_iteration_of_its_chain(m, shape):
    res = model().fit(m=m, method="fcs", n_iter=9, rng=0)
    assert (chains(res), res.n_iter, len(res.imputations)) == (shape, 9, m)
    traces = res.diagnostics().traces
    taken = traces.query("iteration >= 9 and (iteration - 9) % 5 == 0").iloc[:m, :4]
    tables = [frame.value_counts(normalize=True).sort_index() for frame in res.imputations]
    assert taken.to_numpy() == approx(np.array(tables))


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("options", "missing", "length"),
    [
        ({"method": "fcs", "n_iter": 3}, None, 3),
        ({"method": "fcs", "n_iter": 6}, {"row": 0.5, "column": 0.5}, 6),
        ({"method": "da", "n_iter": 20}, None, 20),
        ({"method": "monotone", "n_iter": 20}, {"column": 0.3}, 1),
    ],
)
def test_short_chains_and_other_methods_give_one_imputation_each(options, missing, length):
    assert chains(model(missing).fit(m=40, rng=0, **options)) == (40, length)


def test_columns_that_hold_each_other_in_place_warn_and_raise_the_monte_carlo_error():
    """No two are alike, but each follows from the other two, which makes the chain slow."""
    rng = np.random.default_rng(0)
    b, x = rng.integers(2, size=(2, 3000))
    bound = pd.DataFrame({"b": b, "x": x, "y": b ^ x ^ (rng.random(3000) < 0.005)}, dtype=float)
    bound[rng.random(3000) < 0.35] = np.nan
    data = bound.assign(a=b ^ (rng.random(3000) < 0.2))
    with pytest.warns(ConvergenceWarning, match="n_iter="):
        res = ict.MultipleImputation(data, ["a", "b"], auxiliary=["x", "y"]).fit(
            method="fcs", rng=0
        )
    assert chains(res)[0] == 10
    assert not res.converged
    shares = res.pool(lambda frame: ([frame.b.mean()], [0.25 / 3000]))
    spread = np.std([frame.b.mean() for frame in res.imputations], ddof=1)
    assert shares.mc_error.item() == approx(res.margin("b").mc_error[1])
    assert shares.mc_error.item() > 1.3 * spread / 10
