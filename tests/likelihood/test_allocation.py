"""The allocation operator and the samplers built on it, against a matrix made by brute force."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from incomplete_ct.imputation.augmentation import IStep
from incomplete_ct.likelihood import allocation as module
from incomplete_ct.likelihood.allocation import Allocation, RandomAllocation

# The levels that each label may be; the second variable has two coarsened labels.
LABELS = [
    [{0}, {1}, {0, 1}],
    [{0}, {1}, {2}, {0, 1}, {0, 2}, {0, 1, 2}],
    [{0}, {0}],
    [{0}, {1}, {2}, {3}, {0, 1, 2, 3}],
]
SHAPE = [len(labels[-1]) for labels in LABELS]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def allocation(rng):
    masks = [
        np.array([[level in label for level in labels[-1]] for label in labels], float)
        for labels in LABELS
    ]
    codes = np.array(list(np.ndindex(*map(len, LABELS))))
    return Allocation(masks, rng.permutation(codes)[:70])


@pytest.fixture
def matrix(allocation):
    matrix = np.zeros((allocation.n_patterns, *SHAPE))
    for row, codes in zip(matrix, allocation.codes, strict=True):
        for cell in itertools.product(*(v[code] for v, code in zip(LABELS, codes, strict=True))):
            row[cell] = 1
    return matrix.reshape(len(matrix), -1)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
@pytest.mark.parametrize("form", ["dense", "sparse", "axis by axis"])
def test_every_form_is_the_same_map(allocation, matrix, rng, form, batch):
    operator = {
        "dense": allocation,
        "sparse": module._Matrix(allocation.sparse()),
        "axis by axis": module._AxisByAxis(allocation),
    }[form]
    values, table = (rng.random((*batch, size)) for size in matrix.shape)
    assert_allclose(operator.forward(table), table @ matrix.T)
    assert_allclose(operator.transpose(values), values @ matrix)


@pytest.mark.parametrize("sampler", [RandomAllocation, IStep])
def test_draws_have_the_moments_of_independent_multinomials(allocation, matrix, rng, sampler):
    counts, theta = rng.integers(1, 30, len(matrix)), rng.dirichlet(np.full(matrix.shape[1], 5))
    size, source = 4_000, sampler(allocation, counts)
    if sampler is IStep:
        tables = source.draw(np.tile(theta, (size, 1)), rng)
    else:
        tables = source.to_table.take(source.draw_from(np.tile(theta, (size, 1)), rng))
    shares = matrix * theta / (matrix @ theta)[:, None]
    mean = counts @ shares
    cov = np.diag(mean) - shares.T * counts @ shares
    sd = np.sqrt(np.diagonal(cov))
    assert (tables.sum(1) == counts.sum()).all()
    assert (np.abs(tables.mean(0) - mean) <= 4 * sd / size**0.5).all()
    assert (np.abs(np.cov(tables.T) - cov) <= 4 * np.outer(sd, sd) * (2 / size) ** 0.5).all()
