"""Fits and their covariances, against a general optimiser and numerical derivatives."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.loglinear import hierarchical, maximal
from incomplete_ct.likelihood.solver import TOL, MaximumLikelihood
from incomplete_ct.tables.fefi import FractionalImputation

SHAPE = (2, 3, 2)
MODELS = {
    "saturated": [(0, 1, 2)],
    "decomposable": [(0, 1), (1, 2)],
    "two-way": [(0, 1), (0, 2), (1, 2)],
}
CELLS = np.array(list(np.ndindex(SHAPE)))
CODES = np.array(list(np.ndindex(3, 4, 3)))[:-1]
MATRIX = ((CODES[:, None] == CELLS) | (CODES == SHAPE)[:, None]).all(-1)
ALLOCATION = Allocation([np.vstack([np.eye(k), np.ones(k)]) for k in SHAPE], CODES)
COUNTS = np.random.default_rng(0).integers(3, 40, len(CODES)) * 1.0
ESTIMATORS = {
    "likelihood": MaximumLikelihood,
    "fefi": FractionalImputation,
    "iterated": lambda *arguments: FractionalImputation(*arguments, iterate=True),
}


def solver(estimator, terms):
    return ESTIMATORS[estimator](ALLOCATION, hierarchical(SHAPE, terms, np.ones(12, bool)))


def design(terms):
    """An orthonormal basis of the model's log probabilities, without the constant."""
    columns = np.vstack(
        [(CELLS[:, None, term] == CELLS[:, term]).all(-1) for term in map(list, terms)]
    )
    vectors, sizes, _ = np.linalg.svd((columns - columns.mean(1, keepdims=True)).T)
    return vectors[:, sizes > 1e-9]


def derivative(function, point, step):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]).T / (2 * step)


@pytest.mark.parametrize("terms", MODELS.values(), ids=MODELS)
def test_the_maximum_and_its_information(terms):
    basis = design(terms)

    def table(beta):
        return special.softmax(basis @ beta)

    def loss(beta):
        return -COUNTS @ np.log(MATRIX @ table(beta))

    beta = optimize.minimize(loss, np.zeros(basis.shape[1]), jac="3-point").x
    hessian = derivative(lambda point: derivative(loss, point, 1e-3), beta, 1e-3)
    jacobian = derivative(table, beta, 1e-5)
    own = solver("likelihood", terms)
    theta = own.solve(COUNTS[None]).theta[0]
    root = own.linearisation(COUNTS, theta).root(np.eye(12))
    assert_allclose(theta, table(beta), atol=1e-7)
    assert_allclose(root @ root.T, jacobian @ np.linalg.solve(hessian, jacobian.T), atol=1e-9)


@pytest.mark.parametrize("terms", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_influence_is_the_derivative_in_the_counts(estimator, terms):
    own = solver(estimator, terms)
    moves = 0.01 * np.eye(len(COUNTS))
    slopes = (own.solve(COUNTS + moves).theta - own.solve(COUNTS - moves).theta).T / 0.02
    influence = own.linearisation(COUNTS, own.solve(COUNTS[None]).theta[0]).influence(np.eye(12))
    assert_allclose(influence, slopes, atol=1e-7)


@pytest.mark.parametrize("terms", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_batch_equals_single_fits(estimator, terms):
    rng, own = np.random.default_rng(1), solver(estimator, terms)
    counts = rng.poisson(rng.choice([2, 30], (40, 1)), (40, len(CODES))) * 1.0
    together = own.solve(counts)
    singly = np.vstack([own.solve(row[None]).theta for row in counts[:12]])
    assert together.converged.all()
    assert_allclose(together.theta[:12], singly, atol=1e-7)


def test_a_tiny_cell_that_holds_units_is_not_set_to_zero():
    counts = np.zeros(len(CODES))
    for pattern, count in {(0, 0, 0): 1e7, (0, 1, 1): 1e7, (1, 3, 2): 2}.items():
        counts[np.ravel_multi_index(pattern, (3, 4, 3))] = count
    theta = solver("likelihood", MODELS["two-way"]).solve(counts[None]).theta[0]
    assert theta[6:].sum() == pytest.approx(2 / counts.sum(), abs=6 * TOL)


def test_maximal_terms():
    rng = np.random.default_rng(2)
    subsets = [term for size in range(5) for term in itertools.combinations(range(6), size)]
    for _ in range(50):
        terms = [subsets[i] for i in rng.choice(len(subsets), 8, replace=False)]
        kept = [term for term in terms if not any(set(term) < set(other) for other in terms)]
        assert maximal(terms) == tuple(sorted(kept))
