"""The three ways to invert the information of a saturated table agree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.kernel import limits
from incomplete_ct.likelihood import information
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.likelihood.solver import MaximumLikelihood


def linearisation(ridge, prior):
    """A sparse 12 x 12 table; with a ridge, its first row has no complete case."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(12, size=(900, 2))).mask(rng.random((900, 2)) < 0.3)
    if ridge:
        frame = frame[frame[0].notna() & ((frame[0] != 0) | frame[1].isna())]
    patterns = ict.IncompleteTable.from_frame(frame)._patterns
    model = saturated((12, 12), np.ones(144, bool))
    solver = MaximumLikelihood(patterns.allocation, model, prior=prior)
    theta = solver.solve(patterns.counts[None]).theta[0]
    return solver.linearisation(patterns.counts, theta)


def summarised(found):
    rows = np.kron(np.eye(12), np.ones(12))
    gradient = np.vstack([rows, np.eye(144)[20:40]])
    root = found.root(gradient)
    return found.variances(), root @ root.T


@pytest.mark.parametrize(("ridge", "prior"), [(False, None), (False, 0.5), (True, None)])
def test_woodbury_equals_cholesky(monkeypatch, ridge, prior):
    expected = summarised(linearisation(ridge, prior))
    monkeypatch.setattr(information, "_FACTORED_CELLS", 0)
    found = linearisation(ridge, prior)
    assert isinstance(getattr(found, "inner", found), information.ByWoodbury)
    assert np.isnan(expected[0]).sum() == 12 * ridge
    for ours, theirs in zip(summarised(found), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


def test_conjugate_gradients_equal_cholesky(monkeypatch):
    expected = summarised(linearisation(False, None))
    monkeypatch.setattr(limits, "DENSE_CELLS", 50)
    found = linearisation(False, None)
    assert isinstance(found, information.ByConjugateGradients)
    for ours, theirs in zip(summarised(found), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)
