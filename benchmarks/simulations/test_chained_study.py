"""The populations of the study of chained equations, and a seeded slice of it."""

import numpy as np
import pytest
from pytest import approx

from benchmarks import chained


@pytest.mark.parametrize("scenario", chained.SCENARIOS.values())
def test_the_null_is_true(scenario):
    margin = chained.population(scenario.bond).groupby(chained.ANALYSED).sum().unstack()
    assert margin.to_numpy() == approx(chained.NULL)
    assert np.linalg.matrix_rank(margin) == 1


def test_chained_equations_cover_where_complete_cases_do_not():
    rows = [chained.replicate(chained.SCENARIOS["scattered"], seed) for seed in range(5)]
    found = {method: chained.summarise([row[method] for row in rows]) for method in rows[0]}
    assert found["chained"]["covered"] > 0.85 > found["complete cases"]["covered"]
    assert abs(found["chained"]["neighbours"]) < 0.1
