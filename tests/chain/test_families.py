"""Each family's score and information against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from incomplete_ct.chain.density_ratio import DensityRatio
from incomplete_ct.chain.families import MultinomialLogit, NormalLinear, OrdinalLogit
from incomplete_ct.chain.model_matrix import Scale

RNG = np.random.default_rng(0)
X = np.vstack([np.ones(80), RNG.normal(size=(2, 80))])
LEVELS, NUMBERS, WEIGHTS = RNG.integers(4, size=80), RNG.lognormal(size=80), RNG.random(80)
BINNED = DensityRatio.candidates(NUMBERS, np.ones(80))


@pytest.mark.parametrize(
    ("family", "y"),
    [
        (MultinomialLogit(2), LEVELS % 2),
        (MultinomialLogit(4), LEVELS),
        (OrdinalLogit(4), LEVELS),
        (NormalLinear(Scale(0.1, 2.0, 1e-6)), NUMBERS),
        *((family, NUMBERS) for family in BINNED),
    ],
)
def test_derivatives(family, y):
    point = family.start(len(X)) + 0.2 * np.cos(np.arange(family.size(len(X))))
    density = family.density(X, y, point)
    slopes = approx_fprime(point, lambda p: family.density(X, y, p).log, centered=True)
    assert_allclose(density.scores(), slopes.T, atol=1e-7)
    curvature = approx_hess(point, lambda p: WEIGHTS @ family.density(X, y, p).log)
    assert_allclose(density.information(WEIGHTS), -curvature, atol=1e-4)


def test_every_bin_holds_its_point():
    family = BINNED[0]
    assert family.bins(family.points).tolist() == sorted(set(family.bins(NUMBERS)))
