"""With values missing at random, standard errors are right and tests hold their level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from benchmarks import levels

CUBE = np.array([[[20, 11], [9, 17]], [[8, 14], [7, 30]], [[25, 6], [16, 9]]])
# Exactly MAR: each pattern's chance depends on what it shows.
MAR = {
    ("x2",): lambda cells: 0.05 + 0.35 * cells["x3"],
    ("x3",): lambda cells: 0.05 + 0.25 * cells["x2"] + 0.1 * (cells["x1"] == 0),
}
MEASURES = [
    lambda res: res,
    lambda res: res.conditional("x3", "x1"),
    lambda res: res.probability({"x2": 1}, given={"x3": 0}),
    lambda res: res.coefficients(),
    lambda res: res.odds_ratio("x2", "x3", given="x1"),
    lambda res: res.risk_ratio("x3", "x2"),
    lambda res: res.risk_ratio("x3", "x2", adjust="x1"),
    lambda res: res.risk_difference("x3", "x2", given="x1"),
    lambda res: res.risk_difference("x3", "x2", adjust="x1"),
    lambda res: res.common_odds_ratio("x2", "x3", "x1"),
    lambda res: res.kappa("x2", "x3"),
    lambda res: res.kappa("x1", "x3", weights="quadratic"),
    lambda res: res.cramers_v("x1", "x3"),
    lambda res: res.gamma("x1", "x3"),
]


@pytest.fixture(scope="module")
def data():
    return ict.simulate(CUBE / CUBE.sum(), 8000, missing=MAR, rng=1)


def errors(res):
    return np.concatenate([measure(res).bse for measure in MEASURES])


@pytest.mark.parametrize("formula", ["x1 * x2 * x3", "(x1 + x2 + x3)**2"])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [(ict.CompleteCase, {}), (ict.FEFI, {}), (ict.FEFI, {"iterate": True}), (ict.MLEEM, {})],
)
@pytest.mark.filterwarnings("ignore:Weighted kappa leans")
def test_standard_errors_agree_with_the_bootstrap(data, formula, estimator, options):
    model = estimator.from_formula(formula, data)
    resampled = model.fit(cov_type="bootstrap", n_resamples=2000, rng=2, **options)
    # The bootstrap's own error is 1.6%.
    assert_allclose(errors(model.fit(**options)), errors(resampled), rtol=0.06)


@pytest.mark.filterwarnings("ignore:Weighted kappa leans")
def test_imputation_s_standard_errors_agree_with_the_bootstrap(data):
    resampled = ict.MLEEM(data).fit(cov_type="bootstrap", n_resamples=2000, rng=2)
    imputed = ict.MultipleImputation(data).fit(m=300, rng=3)
    assert_allclose(errors(imputed), errors(resampled), rtol=0.08)


@pytest.mark.parametrize("test", levels.NULLS)
@pytest.mark.slow
def test_level(test):
    """This catches gross faults; the benchmark, with more samples, measures the level."""
    rate = levels.structured(test, ["MLEEM"], 100).item()
    assert 0 < rate < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)


@pytest.mark.parametrize("test", levels.NULLS)
def test_imputation_gives_the_likelihood_s_test(test):
    table = np.array(levels.NULLS[test], float)
    data = ict.simulate(table / table.sum(), 2000, missing=levels.MAR, rng=5)
    fits = ict.MLEEM(data).fit(), ict.MultipleImputation(data).fit(m=500, rng=6)
    likelihood, imputed = (getattr(res, test)("x2", "x3").pvalue for res in fits)
    assert imputed == pytest.approx(likelihood, abs=0.05)


@pytest.mark.parametrize("estimator", [ict.FEFI, ict.MLEEM])
def test_units_allocated_around_an_empty_cell_are_not_taken_for_data(estimator):
    data = ict.IncompleteTable.from_counts([[4, 0], [0, 4]], row_only=[300, 300])
    assert estimator(data).fit().test_trend().statistic < 2 * 8


@pytest.mark.parametrize("measure", ["risk_difference", "risk_ratio"])
def test_p_values_allow_for_an_empty_cell_as_intervals_do(measure):
    res = ict.MLEEM(ict.datasets.load_slovenia()).fit()
    found = getattr(res, measure)("independence", "attendance", adjust="secession")
    assert found.conf_int()["lower"].item() < (measure == "risk_ratio")
    assert found.pvalues.item() > 0.05
