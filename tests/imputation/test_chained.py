import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special, stats

from incomplete_ct.chain.columns import categorical_column, numeric_column
from incomplete_ct.chain.model_matrix import contrasts
from incomplete_ct.imputation.chained import regression
from incomplete_ct.imputation.chained.coding import Coding, Grouped, Part
from incomplete_ct.imputation.chained.regression import Levels, Number
from incomplete_ct.imputation.chained.sweep import matched_donors, pick
from incomplete_ct.inference.rubin import PooledEstimate


def test_levels_are_picked_in_proportion_to_their_chances():
    chances = np.tile([[0.0], [2], [0], [5], [3], [0]], 20_000)
    counts = np.bincount(pick(chances, np.random.default_rng(0)), minlength=6)
    assert not counts[[0, 2, 5]].any()
    assert stats.chisquare(counts[[1, 3, 4]], [4_000, 10_000, 6_000]).pvalue > 0.01
    assert (chances[:, 0] == [0, 2, 0, 5, 3, 0]).all()


def problem(response, nobs=400):
    """Set up a regression on an ordered category, a number, their product and a random slope."""
    rng, units = np.random.default_rng(0), np.ones(nobs)
    grade, number, group = rng.integers(4, size=nobs), rng.normal(size=nobs), np.arange(nobs) % 7
    columns = [
        categorical_column(0, grade, np.eye(4), True, units),
        numeric_column(1, number, units),
    ]
    coding = Coding(columns, nobs)
    mains = coding.matrix(np.array([grade, np.arange(nobs)]))
    terms = [(), (Part(0),), (Part(0, True),), (Part(1),), (Part(0, True), Part(1))]
    fit = regression.PosteriorRegression(response, coding, terms, {}, [Grouped(group, (Part(1),))])
    matrix = np.vstack([mains[:5], mains[2:4] * mains[4], np.eye(7)[:, group] * mains[4]])
    return fit, list(fit.layout.pieces(mains, np.arange(nobs))), matrix


def test_pieces_act_as_their_model_matrix():
    _, (piece,), matrix = problem(Number())
    rng = np.random.default_rng(0)
    beta, rows = rng.normal(size=(2, len(matrix))), rng.random((2, 400))
    assert piece.times(beta) == approx(beta @ matrix)
    assert piece.cross(rows) == approx(rows @ matrix.T)


def test_the_centre_is_the_posterior_mode(monkeypatch):
    monkeypatch.setattr(regression, "CLOSE", 1e-12)
    fit, x, matrix = problem(Levels(contrasts(3), 1))
    y = np.digitize(2 * matrix[1] + np.random.default_rng(1).logistic(size=400), [-1, 1])
    for _ in range(3):
        fit.adapt(regression.ObservedRows(x, y, np.ones(400)))

    def loss(flat):
        beta = flat.reshape(2, -1)
        logs = special.log_softmax(fit.response.contrasts.T @ beta @ matrix, 0)
        return (fit.prior.precision * beta**2).sum() / 2 - logs[y, np.arange(400)].sum()

    assert fit.centre.ravel() == approx(optimize.minimize(loss, fit.centre.ravel() * 0).x, abs=1e-3)


def test_the_prior_widens_for_a_term_that_the_data_show():
    fit, x, matrix = problem(Number())
    y = matrix[1] + np.random.default_rng(1).normal(0, 0.1, 400)
    for _ in range(8):
        fit.adapt(regression.ObservedRows(x, y, np.ones(400)))
    assert (fit.response.sd, fit.centre[0, 1] * fit.response.sd) == approx((0.1, 1), abs=0.02)
    assert fit.prior.precision[0, 1] ** -0.5 > 5 > 1.5 > fit.prior.precision[0, 2] ** -0.5


@pytest.mark.parametrize("levels", [2, 3, 40])
@pytest.mark.parametrize("scale", [0.1, 3, 10, 30, 1000])
def test_chances_are_never_zero_or_nan_in_single_precision(levels, scale):
    eta = scale * np.random.default_rng(0).normal(size=(levels - 1, 100)).astype(np.float32)
    chances = Levels(contrasts(levels), 1).chances(eta)
    assert chances == approx(special.softmax(contrasts(levels).T @ eta, 0), abs=1e-3)
    assert (chances > 0).all()


def test_the_monte_carlo_error_allows_for_alike_imputations():
    """Each column is one run of ten chains, whose imputations share half their variance."""
    rng = np.random.default_rng(0)
    values = np.repeat(rng.normal(size=(10, 500)), 10, 0) + rng.normal(size=(100, 500))
    found = PooledEstimate.of(values, np.eye(500), np.inf, 10).mapped(2 * np.eye(500)).marginals()
    assert np.mean(found.extras["mc_error"] ** 2) == approx(4 * (1 / 10 + 1 / 100), rel=0.1)


def test_a_donor_is_one_of_the_five_nearest_in_its_bin():
    means, bins = np.arange(20.0), np.array([0] * 12 + [1] + [2] * 7)
    targets, wanted = np.repeat([5.1, 40, -3], 300), np.repeat([0, 1, 2], 300)
    donors = matched_donors(means, bins, np.ones(20), targets, wanted, np.random.default_rng(0))
    assert list(map(set, donors.reshape(3, -1))) == [{3, 4, 5, 6, 7}, {12}, {13, 14, 15, 16, 17}]
