"""Shortcuts that keep work in proportion to the problem must not change its answer."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.inference import delta_method
from incomplete_ct.kernel.arrays import normalize
from incomplete_ct.likelihood import information, loglinear, newton
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.loglinear import LogLinear, saturated
from incomplete_ct.likelihood.multinomial import Likelihood
from incomplete_ct.tables.modified_em import ModifiedEMSolver

pytestmark = pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")

PAIRS = [(0, 1), (0, 2), (1, 2)]
FITS = {
    "complete cases": lambda data: ict.CompleteCase(data).fit(),
    "likelihood": lambda data: ict.MLEEM(data).fit(),
    "auxiliary": lambda data: ict.MLEEM(data, ["a", "b"], auxiliary=["c"]).fit(method="table"),
    "fractional": lambda data: ict.FEFI(data).fit(),
    "iterated": lambda data: ict.FEFI(data).fit(iterate=True),
    "bootstrap": lambda data: ict.FEFI(data).fit(cov_type="bootstrap", n_resamples=5, rng=0),
}


def sparse_rows(levels, rows, missing):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, levels, (rows, 3)), columns=list("abc")).astype(float)
    return frame.mask(rng.random(frame.shape) < missing)


@pytest.mark.parametrize("missing", [0, 0.02])
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.slow
def test_a_condensed_table_gives_the_covariance_of_the_whole(fit, missing, monkeypatch):
    res = FITS[fit](sparse_rows(20, 400, missing))

    def covariances():
        found = res.margin("a"), res.conditional("b", "a"), res.probability({"a": [1, 2]})
        return [np.asarray(each.cov) for each in found]

    monkeypatch.setattr(delta_method, "_MANY_SLOPES", np.inf)
    whole = covariances()
    monkeypatch.setattr(delta_method, "_MANY_SLOPES", 0)
    for condensed, expected in zip(covariances(), whole, strict=True):
        np.testing.assert_allclose(condensed, expected, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI])
def test_a_margin_takes_memory_in_proportion_to_the_cells(estimator):
    res = estimator(sparse_rows(120, 2_000, 0.02)).fit()
    tracemalloc.start()
    try:
        res.margin("a")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * 8 * 120**3


@pytest.mark.parametrize("mean", [0.3, 1, 20])
def test_the_m_step_is_newtons_fit_from_any_start(mean):
    rng = np.random.default_rng(1)
    support = np.arange(36) != 7
    model = LogLinear((3, 3, 4), PAIRS, support)
    tables, others = rng.poisson(mean, (2, 50, 36)) * support * 1.0
    expected = newton.newton(Likelihood.of_table(tables), model.matrix, support).theta
    for near in None, model.m_step(others), model.m_step(tables + 0.01 * support):
        fitted = model.m_step(tables, near)
        np.testing.assert_allclose(fitted, expected, rtol=0, atol=1e-9)
        assert ((fitted == 0) == (expected < 1e-8)).all()


def test_empty_margins_and_impossible_units_need_few_steps(monkeypatch):
    steps = []

    def counted(*arguments):
        found = newton.resume(*arguments)
        steps.append(found.n_iter)
        return found

    monkeypatch.setattr(loglinear, "resume", counted)
    model = LogLinear((3, 3), [(0,), (1,)], np.arange(9) != 0)
    tables = np.array([[0, 0, 0, 3, 1, 2, 5, 1, 4], [9, 1, 2, 1, 1, 1, 2, 3, 1]], float)
    fitted = model.m_step(tables).reshape(2, 3, 3)
    possible = normalize(tables * model.support).reshape(2, 3, 3)
    for axis in 1, 2:
        np.testing.assert_allclose(fitted.sum(axis), possible.sum(axis), rtol=0, atol=1e-10)
    assert sum(steps) <= 2


def test_modified_em_solves_a_batch_as_it_does_each_table():
    codes = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [2, 1], [0, 2], [1, 2]])
    allocation = Allocation([np.vstack([np.eye(2), np.ones(2)])] * 2, codes)
    solver = ModifiedEMSolver(allocation, saturated((2, 2), np.ones(4, bool)))
    counts = np.random.default_rng(2).integers(1, 30, (6, 8)) * 1.0
    alone = [solver.solve(row[None]) for row in counts]
    assert len({each.n_iter for each in alone}) > 1
    expected = np.vstack([each.theta for each in alone])
    np.testing.assert_allclose(solver.solve(counts).theta, expected, rtol=1e-12)


def test_many_levels_are_allocated_axis_by_axis_as_by_the_matrix():
    rng = np.random.default_rng(3)
    masks = [np.vstack([np.eye(k), np.arange(k) < 2, np.ones(k)]) for k in (3, 70, 4)]
    codes = np.indices((5, 72, 6)).reshape(3, -1).T
    allocation = Allocation(masks, codes)
    tables, values = rng.random((2, 840)), rng.random((2, len(codes)))
    assert allocation.cost == len(codes) + 840
    np.testing.assert_allclose(allocation.forward(tables), tables @ allocation.sparse().T)
    np.testing.assert_allclose(allocation.transpose(values), values @ allocation.sparse())


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IdentificationWarning")
@pytest.mark.parametrize("design", [None, ict.SurveyDesign("w")])
def test_few_patterns_give_the_information_of_many_cells(monkeypatch, design):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.integers(0, 24, (300, 3)), columns=list("abc"))
    data = data.assign(b=data["b"].mask(data.index % 4 == 0), w=rng.uniform(1, 2, 300))

    def errors(method):
        res = ict.MLEEM(data, list("abc"), design=design).fit()
        assert isinstance(res._fit.table.linearisation, method)
        return np.concatenate([res.bse, res.margin("a").bse, res.margin("b").bse])

    found = errors(information.ByPatterns)
    monkeypatch.setattr(information, "_FACTORED_CELLS", np.inf)
    assert np.isnan(found).any() and (found > 0).sum() > 200
    np.testing.assert_allclose(found, errors(information.ByCholesky), rtol=1e-6)
