"""A seeded slice of the study of the chain of regressions."""

import pytest

from benchmarks import regressions

N_REP = 12


@pytest.mark.parametrize("name", sorted(set(regressions.SCENARIOS) - {"complete-cases"}))
def test_estimates_centre_on_the_truth(name):
    found = regressions.study(name, N_REP).dropna(subset="bias")
    assert (found["bias"].abs() < 3.5 * found["std_err"] / N_REP**0.5).all()
    # The checks of the formula are tests, so a true one fails them now and then: at a rate of 5%,
    # more than twice in twelve samples has a chance of 0.02.
    assert found["warned"].max() <= 2 / N_REP


def test_complete_cases_do_not():
    assert regressions.study("complete-cases", N_REP).loc["coefficient", "coverage"] < 0.5
