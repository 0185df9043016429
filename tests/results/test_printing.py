"""Printing is prompt, shows progress, keeps labels as text, and leaves the process as it was."""

import io
import re
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import incomplete_ct as ict
from incomplete_ct.exceptions import ArgumentError, OptionError
from incomplete_ct.kernel import progress as _progress
from incomplete_ct.tables import bootstrap

SMALL = ict.IncompleteTable.from_counts([[6, 2], [3, 7]], row_only=[2, 3])


@pytest.fixture
def resamplings(monkeypatch):
    calls, resample = [], bootstrap.resample
    monkeypatch.setattr(bootstrap, "resample", lambda *args: calls.append(1) or resample(*args))
    return calls


def test_a_summary_runs_its_tests_once(resamplings):
    res = ict.MLEEM(SMALL).fit()
    assert "bootstrap" in repr(res) and "bootstrap" in res._repr_html_()
    res.summary().add_extra_txt(["mine"])
    assert "0.95]" in str(res.summary(0.1)) and "mine" not in repr(res)
    assert len(resamplings) == 1


def test_a_costly_test_is_left_out_and_named(resamplings):
    gaps = dict.fromkeys(["row", "column"], 0.1)
    data = ict.simulate(np.full((24,) * 2, 24.0**-2), 1_500, missing=gaps, rng=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = " ".join(repr(ict.MLEEM(data).fit()).split())
    assert "left out. Call test_independence()" in text
    assert not resamplings


def test_the_filters_of_warnings_are_never_touched(monkeypatch):
    def watched(*args, **kwargs):
        assert "incomplete_ct" not in sys._getframe(1).f_globals["__name__"]
        return catch(*args, **kwargs)

    catch = warnings.catch_warnings
    monkeypatch.setattr(warnings, "catch_warnings", watched)
    fits = [ict.MLEEM.from_formula("row + column", SMALL).fit() for _ in range(8)]
    with ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(repr, fits))) == 1
    assert len(ict.tipping_point(SMALL, "column", "row", shifts=[0]).frame) == 1
    with pytest.importorskip("joblib").parallel_config(backend="threading"):
        study = ict.monte_carlo([[0.3, 0.2], [0.2, 0.3]], 200, n_rep=60, rng=1, n_jobs=np.int64(2))
    assert len(study.pvalues) == 60


class Terminal(io.StringIO):
    def isatty(self):
        return True


def on_a_terminal(monkeypatch, delay):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "_DELAY", delay)
    return sys.stderr


def wait_for(terminal, text):
    deadline = time.monotonic() + 30
    while text not in terminal.getvalue() and time.monotonic() < deadline:
        time.sleep(0.02)
    return text in terminal.getvalue()


def test_a_call_that_cannot_count_its_steps_has_a_bar(monkeypatch):
    res = ict.MLEEM(SMALL).fit()
    terminal = on_a_terminal(monkeypatch, 0)
    assert res.transform(
        lambda p: p.iloc[0] * wait_for(terminal, "Results.transform")
    ).params.item()


def test_the_outermost_counted_work_has_the_bar(monkeypatch):
    res = ict.MultipleImputation(SMALL).fit(m=3, rng=1)
    terminal = on_a_terminal(monkeypatch, 0)

    def analysis(frame):
        assert wait_for(terminal, "Pooling")
        return ict.MLEEM(frame, ["row", "column"]).fit(cov_type="bootstrap", rng=1)

    res.pool(analysis)
    assert "3/3" in terminal.getvalue() and "Replicates" not in terminal.getvalue()


def test_quick_or_silenced_work_has_no_bar(monkeypatch):
    terminal = on_a_terminal(monkeypatch, 1e9)
    res = ict.MultipleImputation(SMALL).fit(m=2, rng=1)

    def analysis(frame):
        fit, pauses = ict.MLEEM(frame, ["row", "column"]).fit(), iter([0.5])
        return fit.transform(lambda p: time.sleep(next(pauses, 0)) or p.iloc[0])

    monkeypatch.setattr(_progress, "_DELAY", 0.05)
    res.pool(analysis, progress=False)
    assert not terminal.getvalue()


def test_wrong_arguments_name_the_public_call():
    res = ict.MLEEM(SMALL).fit()
    mistakes = {
        r"Results.kappa has no argument 'weight'. Did you mean 'weights'\?": lambda: res.kappa(
            weight=1
        ),
        r"Results.kappa was given too many.*Results.kappa\(a, b, weights=\)": lambda: res.kappa(
            1, 2, 3
        ),
        "FEFI has no argument 'weights'": lambda: ict.FEFI(SMALL, weights="n"),
        "Estimates.conf_int has no argument": lambda: res.gamma().conf_int(level=0.9),
        "Results.risks missing 1 required": lambda: res.risks("row"),
        "CompleteCase.from_formula has no": lambda: ict.CompleteCase.from_formula(
            "row", SMALL, m=2
        ),
    }
    for words, call in mistakes.items():
        with pytest.raises(ArgumentError, match=words):
            call()
    assert issubclass(ArgumentError, TypeError)
    with pytest.raises(TypeError, match="has no len"):
        res.transform(lambda p: len(3))
    with pytest.raises(OptionError, match="Pass a function in its place"):
        ict.monte_carlo([[0.5, 0], [0, 0.5]], 9, estimators=[ict.ComplexOutcome])


def test_a_function_keeps_its_name():
    def prevented_fraction(p):
        return 1 - p.iloc[0] / p.iloc[1]

    assert (
        ict.MLEEM(SMALL).fit().transform(prevented_fraction).params.index[0] == "prevented_fraction"
    )


def test_labels_stay_text_in_every_part_of_a_summary():
    name, labels = "$1-$2 <i>", ["$10-$20", "<b>≥ 65</b>", "α₁ Ω ½", "=1+1"]
    data = pd.DataFrame({name: labels * 10, "b": ["x", "y"] * 10 + ["y", "x"] * 10})
    res = ict.MLEEM(data).fit()
    summaries = [res.summary(), res.margin(name).summary()]
    parts = [*summaries, *summaries[0].tables]
    for markup in [res.model.table._repr_html_(), *(part.as_html() for part in parts)]:
        assert "$" not in markup.replace("<span>$</span>", "")
        assert "<b>" not in markup and "<i>" not in markup
    for latex in (summaries[0].as_latex(), summaries[0].tables[1].as_latex_tabular()):
        assert latex.isascii()
        assert r"\ensuremath{\geq} 65" in latex and r"\ensuremath{\alpha}\textsubscript{1}" in latex
    assert "'=1+1" in summaries[0].tables[1].as_csv()


def test_a_logits_summary_has_the_likelihood_of_the_response():
    data = ict.simulate(np.arange(1, 13).reshape(2, 2, 3) / 78, 400, rng=1).astype(int)
    wanted = smf.logit("x1 ~ x2 + C(x3)", data).fit(disp=0)
    text = str(ict.MLEEM.from_formula("x1 ~ x2 + x3", data).fit())
    assert f"{wanted.llf:.3f} (AIC {wanted.aic:.1f}), with 4 coefficient(s)" in text


def test_a_costly_default_draws_fewer_resamples():
    gaps = dict.fromkeys(["x1", "x2", "x3"], 0.2)
    res = ict.MLEEM(ict.simulate(np.full((10,) * 3, 10.0**-3), 3_000, missing=gaps, rng=1)).fit()
    assert res.test_independence().n_resamples == 199
    assert res.test_independence(n_resamples=19).n_resamples == 19
    assert ict.MLEEM(SMALL).fit().test_independence().n_resamples == 999


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")
def test_a_test_that_refits_for_its_covariance_is_left_out():
    truth = np.full((4,) * 3, 4.0**-3)
    initial = ict.CompleteCase(ict.simulate(truth, 900, rng=1)).fit()
    study = ict.simulate(truth, 400, missing={"x1": 0.3}, rng=2)
    res = ict.ModifiedEM.from_formula("x1 + x2 + x3", study, initial=initial).fit()
    assert "left out. Call test_fit()" in " ".join(repr(res).split())


def test_a_share_is_never_rounded_to_none_or_all():
    data = pd.DataFrame({"a": ["rare"] + ["usual"] * 4_999, "b": np.arange(5_000) % 2})
    assert ict.table_one(data, ["a"]).formatted["Overall"].tolist()[1:] == [
        "1 (<0.1)",
        "4,999 (>99.9)",
    ]
    shares = ict.MLEEM(data).fit().crosstab().formatted["Total"]
    assert [text.split()[0] for text in shares.iloc[1::2]] == ["<0.1", ">99.9", "100.0"]


def test_csv_quotes_what_could_be_a_formula_and_no_figure():
    numbers = np.random.default_rng(0).normal(-5, 0.6, (300, 2))
    data = pd.DataFrame(numbers, columns=["x", "z"]).assign(a=["=1+1", "-1+1", "@a"] * 100)
    text = ict.table_one(data, median="z").summary().as_csv()
    assert sorted(re.findall(r"'[^,]+", text)) == ["'-1+1", "'=1+1", "'@a"]
    assert re.search(r",-\d\.\d+ \(0\.\d+\),", text)


@pytest.mark.parametrize("normalize", ["all", "index", "columns"])
def test_a_large_crosstab_is_made_in_parts_that_agree_with_the_measures(normalize):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(36, size=(30_000, 2)), columns=["a", "b"])
    res = ict.MLEEM(data.mask(rng.random(data.shape) < 0.1)).fit()
    tracemalloc.start()
    frame = res.crosstab(normalize=normalize).frame
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    given = {"all": None, "index": {"a": 34}, "columns": {"b": 30}}[normalize]
    wanted = res.probability({"a": 34, "b": 30}, given).summary_frame().iloc[0]
    found = [frame.loc[34, (name, 30)] for name in ("percent", "std_err", "lower", "upper")]
    assert found == pytest.approx(
        100 * wanted[["estimate", "std_err", "lower", "upper"]].to_numpy()
    )
    assert frame.loc["Total", ("percent", "Total")] == 100 and peak < 100e6
