"""A quick, seeded slice of the grid of realistic samples."""

import inspect

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration.realistic import __main__ as command
from benchmarks.calibration.realistic import study
from benchmarks.calibration.realistic.populations import Items, Pair, Strata, Survey
from benchmarks.calibration.realistic.questions import questions
from benchmarks.calibration.realistic.scenarios import Scenario, scenarios
from incomplete_ct.results.hypotheses import Hypotheses
from incomplete_ct.results.measures import Measures

RARE = Pair(rows=(0.98, 0.02), columns=(0.98, 0.02), nobs=2000, correlation=0.85)
ITEMS = Items(levels=(3, 3, 3, 3), nobs=1000, incomplete=0.4)


def test_every_test_and_measure_is_in_the_grid():
    asked = {q.name for s in scenarios(0) for q in questions(s.population, s.estimator)}
    members = (inspect.getmembers(kind, inspect.isfunction) for kind in (Hypotheses, Measures))
    offered = {name for each in members for name, _ in each if not name.startswith("_")}
    assert offered | {"mcar_test", "params"} <= asked


def test_a_seed_draws_its_own_scenarios():
    first, again, other = (list(scenarios(seed)) for seed in (0, 0, 1))
    assert first == again
    assert 30 < len(set(other) - set(first)) < len(first)


@pytest.mark.parametrize(
    ("estimator", "population", "calls"),
    [
        ("MLEEM", RARE, ["cramers_v"]),
        ("FEFI", Strata(strata=30, nobs=300, odds_ratio=5), ["test_independence", "test_cmh"]),
        ("mcar_test", ITEMS, ["mcar_test"]),
        ("MLEEM", Survey(nobs=900, clusters=30, prevalence=0.02), ["test_independence"]),
    ],
)
def test_a_slice_holds(estimator, population, calls):
    rows = study.run(Scenario.of("", estimator, population), 80, calls)
    assert [row["verdict"] for row in rows] == ["holds"] * len(calls)
    assert not any(row["power"] < 0.2 for row in rows)


def test_complete_cases_under_mar_miss():
    (row,) = study.run(
        Scenario("", "CompleteCase", Strata(strata=4, nobs=4000)), 10, ["odds_ratio"]
    )
    biased = Scenario(
        "",
        "CompleteCase",
        Pair(rows=(0.5, 0.5), columns=(0.5, 0.5), nobs=5000, correlation=0.8, incomplete=0.6),
    )
    (missed,) = study.run(biased, 10, ["margin"])
    assert (row["verdict"], missed["verdict"], missed["n_rep"]) == ("holds", "miss", 40)


@pytest.mark.parametrize(("warned", "verdict"), [(False, "miss"), (True, "flagged")])
def test_an_interval_of_nans_is_a_miss_unless_it_warns(warned, verdict):
    tally = study.Tally()
    for _ in range(20):
        tally.add(pd.DataFrame([[np.nan, np.nan]], ["a"]), {"[('None', 'a')]": 1.0}, warned)
    assert tally.verdict(study.COVERAGE, 0.001) == verdict


def test_a_run_resumes_from_its_parts(tmp_path, monkeypatch, capsys):
    arguments = "--families rare --estimators CompleteCase --calls margin --n-rep 5 --jobs 1"
    monkeypatch.setattr("sys.argv", ["", *arguments.split(), "--keep", str(tmp_path)])
    assert command.main() == 0
    first = capsys.readouterr().out
    monkeypatch.delattr(study, "run")
    assert (command.main(), capsys.readouterr().out) == (0, first)
