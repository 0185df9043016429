"""What the library asks of its dependencies and of the process, and what it leaves alone."""

import re
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import incomplete_ct as ict
from incomplete_ct.data.formula import vanishing_powers
from incomplete_ct.exceptions import DataError, DataWarning, LimitError
from incomplete_ct.kernel.findings import collected_warnings
from incomplete_ct.kernel.parallel import one_thread

ROOT = Path(__file__).parents[1]
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.integers(2, size=(200, 4)), columns=list("abcd"))
DATA = DATA.assign(x=RNG.normal(size=200)).mask(RNG.random((200, 5)) < [0.1, 0, 0, 0.1, 0.1])


def test_no_advice_names_the_package_as_if_it_were_on_an_index():
    for path in [
        ROOT / "README.md",
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("incomplete_ct/**/*.py"),
    ]:
        assert not re.search(r"incomplete.ct\[|pip install incomplete", path.read_text("utf-8")), (
            path
        )


def test_patsys_parse_tree_is_as_it_is_read():
    assert vanishing_powers("y ~ (a + b)**2 + c**2 - d:d") == ("c**2", "d:d")
    assert re.search(r'"patsy>=[\d.]+,<', (ROOT / "pyproject.toml").read_text("utf-8"))


def test_two_threads_leave_blas_as_they_found_it():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with one_thread():
            entered.set()
            may_leave.wait()

    with threadpool_limits(2, "blas"):
        before, thread = threads(), threading.Thread(target=second)
        with one_thread():
            thread.start()
            entered.wait(0.2)  # the first to enter is the first to leave
            assert threads() == {1}
        may_leave.set()
        thread.join()
        assert threads() == before


def supplied():
    return ict.MultipleImputation.from_imputations(
        [DATA.ffill().bfill(), DATA.bfill().ffill()], ["a"]
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda: ict.MultipleImputation(DATA, ["a", "d"]).fit(m=2, rng=1),
        lambda: ict.MultipleImputation(DATA).fit(m=2, rng=1),
        lambda: ict.MultipleImputation(DATA, design=ict.SurveyDesign(None)).fit(m=2, rng=1),
        lambda: ict.MultipleImputation(DATA, derived={"c": lambda d: d["x"] > 0}).fit(m=2, rng=1),
        lambda: ict.RepeatedOutcome(DATA, "y", time=["a", "d"], group="b").fit(m=2, rng=1),
        lambda: supplied().fit(),
    ],
)
def test_editing_one_imputation_changes_nothing_else(fit):
    before = DATA.copy()
    with collected_warnings():
        res = fit()
    frames, kept = list(res.imputations), [each.copy() for each in res.imputations]
    for position in range(frames[0].shape[1]):
        frames[0].iloc[:, position] = frames[0].iloc[::-1, position].to_numpy()
        frames[0].iloc[0, position] = frames[0].iloc[:, position].max()
    pd.testing.assert_frame_equal(frames[1], kept[1])
    pd.testing.assert_frame_equal(res.imputations[0], kept[0])
    pd.testing.assert_frame_equal(DATA, before)


@pytest.mark.parametrize(
    "call",
    [
        lambda n: ict.LatentClass(DATA, list("abcd"), classes=2).fit(n_starts=n),
        lambda n: ict.MLEEM(DATA, ["a", "b"]).fit().test_independence(n_resamples=n),
        lambda n: ict.MultipleImputation(DATA).fit(n_iter=n),
        lambda n: ict.table_one(DATA, m=n),
        lambda n: ict.monte_carlo([[0.3, 0.2], [0.2, 0.3]], 50, n_rep=n),
    ],
)
def test_a_billion_repeats_are_refused(call):
    with pytest.raises(LimitError, match="Ask for fewer"):
        call(10**9)


@pytest.mark.parametrize(
    "slope",
    [
        lambda d: ict.MLEEM.from_formula("a ~ I(x)", d).fit().coefficients().params.iloc[-1],
        lambda d: ict.logit("a ~ x", d).fit().params["x"],
        lambda d: 1 / ict.ols("x ~ a", d).fit().params["a"],
        lambda d: 1 / ict.MultipleImputation(d).fit(m=2, rng=1).imputations[0]["x"].abs().max(),
        lambda d: 1 / ict.table_one(d, ["x"], method="observed").frame["sd"].item(),
    ],
)
def test_numbers_of_any_size_are_fitted_or_refused(slope):
    for size in (1e90, 1e-90):
        assert slope(DATA.assign(x=DATA["x"] * size)) * size == pytest.approx(slope(DATA), rel=1e-4)
    for size in (1e200, 1e-200):
        with pytest.raises(DataError, match="Change its units"):
            slope(DATA.assign(x=DATA["x"] * size))


def test_a_frame_of_which_little_is_observed_is_warned_of():
    data = pd.DataFrame(RNG.normal(size=(400, 6))).mask(RNG.random((400, 6)) < 0.9)
    with pytest.raises(DataWarning, match="little is known"):
        ict.MultipleImputation(data).fit(rng=1)
