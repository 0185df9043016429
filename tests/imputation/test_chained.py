import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats

import incomplete_ct as ict
from incomplete_ct.chain.columns import categorical_column, numeric_column
from incomplete_ct.chain.model_matrix import contrasts
from incomplete_ct.imputation.chained import regression
from incomplete_ct.imputation.chained.coding import Coding, Part
from incomplete_ct.imputation.chained.donors import Donors
from incomplete_ct.imputation.chained.matrix import BatchMatrix, MainEffects, important_rows
from incomplete_ct.imputation.chained.multilevel import Grouped, Multilevel, RowGroups
from incomplete_ct.imputation.chained.regression import Levels, Number, ObservedRows
from incomplete_ct.imputation.chained.rows import pick
from incomplete_ct.imputation.chained.sweep import feedback
from incomplete_ct.inference.rubin import PooledEstimate


def test_levels_are_picked_in_proportion_to_their_chances():
    chances = np.tile([[0.0], [2], [0], [5], [3], [0]], 20_000)
    counts = np.bincount(pick(chances, np.random.default_rng(0).random(20_000)), minlength=6)
    assert not counts[[0, 2, 5]].any()
    assert stats.chisquare(counts[[1, 3, 4]], [4_000, 10_000, 6_000]).pvalue > 0.01
    assert (chances[:, 0] == [0, 2, 0, 5, 3, 0]).all()


def problem(response, nobs=400, chains=1, n_fixed=0):
    """Set up a regression on an ordered category, a number, their product and a random slope.

    After the first `n_fixed` rows, each chain has its own categories. Also give their matrices.
    """
    rng, units = np.random.default_rng(0), np.ones(nobs)
    grades, number = rng.integers(4, size=(chains, nobs)), rng.normal(size=nobs)
    grades[:, :n_fixed], group = grades[0, :n_fixed], np.arange(nobs) % 7
    columns = [
        categorical_column(0, grades[0], np.eye(4), True, units),
        numeric_column(1, number, units),
    ]
    coding = Coding(columns, np.float64)
    values = np.array([grades, np.tile(np.arange(nobs), (chains, 1))])
    terms = [(), (Part(0),), (Part(0, True),), (Part(1),), (Part(0, True), Part(1))]
    grouping = Multilevel([Grouped(RowGroups(group), (Part(1),))])
    fit = regression.PosteriorRegression(response, coding, terms, {}, grouping)
    line, of_grades = coding.tables[1][0, :nobs], (coding.tables[0][:, each] for each in grades)
    matrices = [
        np.vstack([units, each, line, each[1:] * line, np.eye(7)[:, group] * line])
        for each in of_grades
    ]
    return fit, MainEffects.of(coding, values, n_fixed), np.array(matrices)


@pytest.mark.parametrize(("chains", "n_fixed"), [(1, 0), (1, 100), (3, 0), (3, 100), (3, 9_000)])
@pytest.mark.parametrize("size", [1, 6, 30])
@pytest.mark.parametrize("rows", [slice(None), np.arange(50, 9_000, 3)])
def test_a_batch_acts_as_its_model_matrices(chains, n_fixed, size, rows):
    fit, mains, matrices = problem(Levels(contrasts(2), 1), 9_000, chains, n_fixed)
    x = BatchMatrix(fit.layout, mains if isinstance(rows, slice) else mains.take(rows))
    rng, matrices = np.random.default_rng(0), matrices[..., rows]
    beta, values = (rng.normal(size=(size, chains, width)) for width in matrices.shape[1:])
    assert np.allclose(x.times(beta), np.einsum("kcp,cpn->kcn", beta, matrices))
    assert np.allclose(x.cross(values), np.einsum("kcn,cpn->kcp", values, matrices))


def graded(chains=1):
    fit, mains, matrices = problem(Levels(contrasts(3), 1), chains=chains, n_fixed=200)
    y = np.digitize(2 * matrices[0, 1] + np.random.default_rng(1).logistic(size=400), [-1, 1])
    return fit, ObservedRows(BatchMatrix(fit.layout, mains), y, np.ones((chains, 400))), matrices


def maximum(fit, matrix, y, weights, centre):
    def loss(flat):
        beta = flat.reshape(2, -1)
        logs = special.log_softmax(fit.response.contrasts.T @ beta @ matrix, 0)
        of_prior = (fit.prior.precision * (beta - centre) ** 2).sum() / 2
        return of_prior - weights @ logs[y, np.arange(400)]

    return optimize.minimize(loss, fit.centre.ravel() * 0).x.reshape(2, -1)


def test_the_centre_is_the_posterior_mode():
    fit, observed, (matrix,) = graded()
    for _ in range(3):
        fit.adapt(observed)
    found = fit.mode(observed, fit.centre, close=1e-12)
    assert np.abs(fit.centre - found).max() < 0.05
    assert found[:, 0] == approx(maximum(fit, matrix, observed.y, np.ones(400), 0), abs=1e-3)


def test_each_chains_draw_is_all_but_its_own_weighted_maximum():
    (fit, first, _), (_, observed, matrices) = graded(), graded(chains=8)
    for _ in range(3):
        fit.adapt(first._replace(x=BatchMatrix(fit.layout, problem(fit.response)[1])))
    rng, start = np.random.default_rng(2), fit.centre.repeat(8, 1)
    weights, centres = fit.bootstrap(observed.units, rng), rng.normal(size=start.shape)
    found = fit.mode(observed._replace(units=weights), start, centres)
    exact = [
        maximum(fit, matrix, observed.y, weights[c], centres[:, c])
        for c, matrix in enumerate(matrices)
    ]
    errors = observed.x.times(found - np.stack(exact, 1))
    assert np.mean(errors**2) < 0.01 * np.mean(observed.x.times(found - start) ** 2)


@pytest.mark.parametrize("dispersion", [1, 1.5])
def test_bootstrap_weights_have_their_mean_and_variance(dispersion):
    fit, units = graded()[0], np.tile([0.0, 1, 7], (50_000, 1))
    fit.dispersion = dispersion
    weights = fit.bootstrap(units, np.random.default_rng(0))
    assert weights.mean(0) == approx([0, 1, 7], rel=0.02)
    assert weights.var(0) == approx(dispersion * units[0], rel=0.05)


def test_the_prior_widens_for_a_term_that_the_data_show():
    fit, mains, (matrix,) = problem(Number(contrasts(2), 1))
    y = matrix[1] + np.random.default_rng(1).normal(0, 0.1, 400)
    for _ in range(8):
        fit.adapt(ObservedRows(BatchMatrix(fit.layout, mains), (y > 0) * 1, np.ones((1, 400)), y))
    assert (fit.response.sd, fit.centre[-1, 0, 1] * fit.response.sd) == approx((0.1, 1), abs=0.02)
    assert fit.prior.precision[-1, 1] ** -0.5 > 5 > 1.5 > fit.prior.precision[-1, 2] ** -0.5


def test_important_rows_stand_for_all():
    importance = np.random.default_rng(0).exponential(size=20_000) ** 3 * (np.arange(20_000) % 2)
    rows, expansion = important_rows(importance, 2_000)
    assert len(rows) <= 2_000
    assert expansion @ importance[rows] == approx(importance.sum(), rel=0.001)


def test_imputations_of_two_columns_vary_together_as_much_as_the_likelihood_says():
    cells = {(0, 0): 2400, (0, 1): 600, (1, 0): 600, (1, 1): 2400}
    cells |= dict.fromkeys([(0, None), (1, None), (None, 0), (None, 1)], 1200)
    data = pd.DataFrame([(*cell, n) for cell, n in cells.items()], columns=["a", "b", "n"])
    expected = ict.MLEEM(data, ["a", "b"], freq_weights="n").fit()
    model = ict.MultipleImputation(data, ["a", "b"], freq_weights="n")
    found = model.fit(method="fcs", m=20_000, rng=1, progress=False)
    # The Monte Carlo error is 0.002. Coefficients drawn before the last sweep fall 0.017 short.
    assert found.odds_ratio().bse.item() == approx(expected.odds_ratio().bse.item(), rel=0.007)


def test_only_columns_that_are_seldom_seen_together_feed_back():
    observed = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1]], bool)
    rates = feedback(observed, np.array([10, 90, 40]))
    assert rates == approx(np.array([[0, 0, 0], [0, 0, 0.9 * 0.8], [0, 0.9 * 0.8, 0]]))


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
    means, bins = (
        np.array([np.arange(20.0), np.arange(20.0)[::-1]]),
        np.repeat([0, 1, 2], [12, 1, 7]),
    )
    donors = Donors(means, bins, np.ones((2, 20)), np.ones((2, 20)))
    targets = np.tile(np.repeat([5.1, 40, -3], 300), (2, 1))
    chances, in_reach = np.eye(3).repeat(300, 1)[:, None], means[:, [5, 12, 15]].repeat(300, 1)
    drawn = donors.draw(chances, in_reach, targets, np.random.default_rng(0).random((3, 2, 900)))
    assert list(map(set, drawn[0].reshape(3, -1))) == [{3, 4, 5, 6, 7}, {12}, {13, 14, 15, 16, 17}]
    assert list(map(set, drawn[1].reshape(3, -1))) == [
        {7, 8, 9, 10, 11},
        {12},
        {15, 16, 17, 18, 19},
    ]


def test_donors_with_the_same_mean_are_drawn_by_their_weights():
    weights = np.arange(12.0)[None]
    donors = Donors(np.zeros((1, 12)), np.zeros(12, int), np.ones((1, 12)), weights)
    zeros, uniforms = np.zeros((1, 60_000)), np.random.default_rng(0).random((3, 1, 60_000))
    drawn = donors.draw(np.ones((1, 1, 60_000)), zeros, zeros, uniforms)
    assert np.bincount(drawn[0]) / 60_000 == approx(weights[0] / weights.sum(), abs=0.005)
