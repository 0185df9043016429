"""A quick, seeded slice of the calibration grid."""

import pandas as pd
import pytest
from pytest import approx

from benchmarks.calibration import grid, report, study

HARD = grid.Scenario("2x2", 300, "rising", 0.5, "monotone")


def test_the_grid_is_as_described():
    scenarios = list(grid.scenarios())
    assert len(scenarios) == 120
    for scenario in scenarios[::7]:
        cells, truth = scenario.probabilities.index.to_frame(), scenario.probabilities
        rates = [rate(cells) for rate in scenario.missing.values()]
        assert truth @ sum(rates) == approx(scenario.incomplete)
        assert rates[0].max() / rates[0].min() == approx(1 if scenario.mechanism == "MCAR" else 8)
        margin = truth.groupby("a").sum()
        assert margin.iloc[-1] / margin.iloc[0] == approx(3 if scenario.margins == "rising" else 1)


@pytest.mark.parametrize("estimator", [name for name in grid.ESTIMATORS if HARD.claimed_by(name)])
def test_a_slice_meets_the_targets(estimator):
    assert study.calibrate(HARD, estimator, n_rep=100)["miss"] == ""


def test_complete_cases_miss_them_and_the_report_says_so(capsys):
    row = study.calibrate(
        grid.Scenario("2x2", 2000, "even", 0.5, "non-monotone"), "CompleteCase", 50
    )
    assert row["miss"] == "level cells odds"
    assert not report.show(pd.DataFrame([row]), pd.DataFrame())
    assert report.show(pd.DataFrame([row | {"claimed": True}]), pd.DataFrame())
    assert "Missed" in capsys.readouterr().out


@pytest.mark.parametrize(("table", "mechanism"), [("2x2", "MCAR"), ("3x4", "monotone")])
def test_imputation_keeps_the_power(table, mechanism):
    row = study.compare_power(grid.Scenario(table, 2000, "even", 0.5, mechanism), n_rep=100)
    assert row["MLEEM"] == approx(study.POWER, abs=0.14)
    assert row["miss"] == ""


@pytest.mark.parametrize("estimator", ["FEFI iterated", "ComplexOutcome"])
def test_a_cell_that_often_has_no_donor_keeps_the_level(estimator):
    scenario = grid.Scenario("2x2", 40, "even", 0.5, "non-monotone")
    assert study.calibrate(scenario, estimator, n_rep=200, again=False)["level"] < 0.08
