"""A short, seeded run of the replication of the papers, and its yardstick."""

from decimal import Decimal

import numpy as np
import pytest
from scipy import stats

from benchmarks.papers import __main__ as command
from benchmarks.papers import figures, kang, trials, van_buuren


def run(tmp_path, *parts):
    return command.main([*parts, "--effort", "0.01", "--images", str(tmp_path)])


def test_a_short_run_reproduces_every_table(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(van_buuren, "NOBS", 1_200)
    assert run(tmp_path) == 0
    assert "of 856 published figures" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"papers.png", "slow-convergence.png"}


def test_a_wrong_simulation_fails(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(kang._COMBINATIONS, "4", (100, 0.7))
    assert run(tmp_path, "kang") == 1
    assert "UNEXPLAINED" in capsys.readouterr().out


def test_no_published_figure_can_be_left_out():
    with pytest.raises(LookupError, match="kang-7"):
        list(figures.compare([], kang.REPLICATES, {}))


def test_a_nan_is_not_reproduced():
    distance = figures.mean(np.array([1, np.nan])).distance(Decimal("1.0"), 100)
    figure = figures.Figure("table", "row", "column", np.nan, Decimal("1.0"), distance, None)
    assert figures.outside([figure], 4) == [figure]


@pytest.mark.parametrize("summary", [figures.mean, figures.sd, figures.rate])
def test_two_runs_of_one_simulation_are_a_standard_normal_apart(summary):
    rng, distances = np.random.default_rng(0), []
    for _ in range(100):
        ours, theirs = (
            summary(rng.random(size) < 0.2)
            if summary is figures.rate
            else summary(rng.gamma(4, size=size))
            for size in (2_000, 500)
        )
        distances.append(ours.distance(Decimal(f"{theirs.value:.8f}"), 500))
    assert stats.kstest(distances, "norm").pvalue > 0.01


def test_the_trials_have_equal_groups_and_the_odds_ratio_asked_for():
    theta = trials.joint(trials.COMPONENTS["P3"], 2, 5_000)
    a, b, c, d = trials.outcome_by_treatment(theta)
    assert theta.reshape(4, 2).sum(1) == pytest.approx(trials.COMPONENTS["P3"])
    assert (a + c, a * d / (b * c)) == pytest.approx((0.5, 2), abs=0.005)


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.ConvergenceWarning")
def test_chains_converge_only_with_enough_complete_units(monkeypatch):
    monkeypatch.setattr(van_buuren, "_COMPLETE", [1_000, 0])
    monkeypatch.setattr(van_buuren, "_CHAINS", 2)
    traces = van_buuren.traces(figures.Run(np.random.default_rng(0), 0.08))
    assert traces[1_000].iloc[-1].to_numpy() == pytest.approx(van_buuren.TRUTH, abs=0.03)
    assert traces[0].iloc[-1].mean() > 0.77
