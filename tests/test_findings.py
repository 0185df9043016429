"""Findings: their codes, their warnings, and what `identified` means for every estimator."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning, IncompleteCTWarning, InferenceWarning
from incomplete_ct.kernel.findings import CATEGORIES, collected_warnings
from tests.entrances import ESTIMATORS, aggregated, sample

ROOT = Path(__file__).parents[1]
CALLS = [
    (path.name, node)
    for path in (ROOT / "incomplete_ct").rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.Call)
]


def codes(results):
    return [finding.code for finding in results.findings]


def test_the_codes_in_use_are_those_declared():
    made = {call.args[0].value for _, call in CALLS if ast.unparse(call.func) == "Finding"}
    assert made == set(CATEGORIES)


def test_one_function_gives_every_warning():
    assert [name for name, call in CALLS if ast.unparse(call.func) == "warnings.warn"] == [
        "findings.py"
    ]


def test_the_manual_explains_each_code_under_its_class():
    page, listed = (ROOT / "docs" / "findings.md").read_text("utf-8"), []
    for section in page.split("\n## ")[1:]:
        rows = re.findall(r"^\| `(\w+)` \| [^|]+ \| [^|]+ \|$", section, re.MULTILINE)
        listed += [(code, section.split()[0]) for code in rows]
    assert sorted(listed) == sorted((code, kind.__name__) for code, kind in CATEGORIES.items())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_fit_keeps_the_findings_that_it_warned_of(estimator):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ESTIMATORS[estimator](sample(first="N/A"))
    given = {(each.message.code, str(each.message)) for each in caught}
    assert "missing_code" in dict(given)
    assert given <= {(each.code, each.message) for each in res.findings}
    assert res.notes == [each.message for each in res.findings]
    assert pickle.loads(pickle.dumps(res.without_data())).findings == res.findings


def test_a_warning_keeps_its_code_when_it_is_raised_and_pickled():
    with pytest.raises(DataWarning) as raised:  # as on a worker, with warnings as errors
        ict.MLEEM(sample(missing="N/A"))
    assert pickle.loads(pickle.dumps(raised.value)).code == "missing_code"


def test_a_warning_about_the_choice_of_columns_is_a_finding_too():
    with pytest.warns(DataWarning, match="looks like counts"):
        res = ict.MLEEM(aggregated(), ["a", "b"]).fit()
    assert codes(res) == ["counts_as_units"]


def test_an_unstated_order_of_the_response_is_a_finding():
    grade = pd.Categorical(["low", "mid", "high"] * 20, ["low", "mid", "high"])
    frame = pd.DataFrame({"grade": grade, "x": np.cos(np.arange(60))})
    with pytest.warns(InferenceWarning, match="was not stated") as caught:
        res = ict.MLEEM.from_formula("ordered(grade) ~ I(x)", frame).fit()
    assert codes(res) == [each.message.code for each in caught] == ["order_not_stated"]


def test_a_note_is_kept_and_not_warned_of():
    frame = sample().assign(x=np.cos(np.arange(104)))
    (found,) = ict.MLEEM.from_formula("a ~ x", frame).fit().findings
    assert (found.code, found.severity) == ("number_as_slope", "note")


def with_a_third_level(b):
    """Add eight units at a third level of a, which have this b."""
    return pd.concat([sample(), pd.DataFrame({"a": ["other"] * 8, "b": b})], ignore_index=True)


def imputed(**options):
    return lambda *data, **o: ict.MultipleImputation(*data, **o).fit(m=3, rng=0, **options)


ENGINES = {
    "complete cases": lambda *data, **o: ict.CompleteCase(*data, **o).fit(),
    "FEFI": lambda *data, **o: ict.FEFI(*data, **o).fit(),
    "table": lambda *data, **o: ict.MLEEM(*data, **o).fit(method="table"),
    "table with a prior": lambda *data, **o: ict.MLEEM(*data, **o).fit(prior=1.1),
    "augmentation": imputed(method="da"),
    "chained equations": imputed(method="fcs"),
    "chain": lambda *data, **o: ict.MLEEM(*data, **o).fit(method="regression"),
}


@pytest.mark.parametrize("engine", ENGINES)
def test_identified_means_the_same_in_every_engine(engine):
    with collected_warnings():
        apart = ENGINES[engine](with_a_third_level(None))
        together = ENGINES[engine](with_a_third_level(["x", "y"] + [None] * 6))
    assert together.identified and "never_observed_together" not in codes(together)
    assert not apart.identified
    (found,) = [each for each in apart.findings if each.code == "never_observed_together"]
    assert "'a=other with b'" in found.message


@pytest.mark.parametrize("engine", [name for name in ENGINES if name != "chain"])
def test_a_structural_zero_may_settle_what_is_never_observed(engine):
    with collected_warnings():
        res = ENGINES[engine](with_a_third_level(None), structural_zeros={"a": "other", "b": "x"})
    assert "never_observed_together" not in codes(res)


def test_an_association_that_the_model_leaves_out_needs_no_data():
    assert ict.MLEEM.from_formula("a + b", with_a_third_level(None)).fit().identified


@pytest.mark.parametrize("engine", ["augmentation", "chained equations", "chain"])
@pytest.mark.parametrize(("units", "identified"), [(2, True), (20, False)])
def test_a_level_of_an_auxiliary_column_counts_if_it_is_common(engine, units, identified):
    apart = pd.DataFrame({"a": [None] * units, "b": "x", "site": "new"})
    frame = pd.concat([sample().assign(site="old"), apart], ignore_index=True)
    with collected_warnings():
        res = ENGINES[engine](frame, ["a"], auxiliary=["site"])
    assert res.identified == identified


def test_a_rare_level_of_a_whole_frame_gets_a_note_and_no_warning():
    frame = pd.DataFrame(np.random.default_rng(0).integers(2, size=(300, 9)), dtype=object)
    frame.iloc[0, :2] = [2, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error", IncompleteCTWarning)
        res = ict.MultipleImputation(frame).fit(m=3, rng=0)
    assert [(each.code, each.severity) for each in res.findings] == [
        ("never_observed_together", "note")
    ]
    assert not res.identified


def given(call):
    """Give the codes of a call's warnings."""
    with collected_warnings() as found:
        call()
    return [each.code for each in found]


def test_a_group_with_few_observed_values_is_warned_of():
    answers = ["no", "yes"] * 21 + [None] * 10
    frame = pd.DataFrame({"arm": ["a"] * 40 + ["b"] * 12, "answer": answers})
    assert "thin_group" in given(lambda: ict.table_one(frame, by="arm", m=2, rng=0))


def test_estimates_that_are_matched_by_position_are_warned_of():
    def renamed(table, rng):
        frame = table.to_frame().set_axis(["x", "y", "count"], axis=1)
        return ict.MLEEM(frame, freq_weights="count").fit()

    study = {"estimators": [renamed], "n_rep": 2, "rng": 0}
    assert given(lambda: ict.monte_carlo([[0.3, 0.2], [0.2, 0.3]], 200, **study)) == [
        "labels_not_matched"
    ]


def test_a_test_of_selection_models_on_the_boundary_is_warned_of():
    table = ict.IncompleteTable.from_counts([[40, 30], [20, 50]], row_only=[30, 1])
    with collected_warnings():
        larger, smaller = (
            ict.MLEEM.from_formula(f"row * column + missing(column){terms}", table).fit()
            for terms in (" * column", "")
        )
    assert "mechanism_on_boundary" in codes(larger)
    assert given(lambda: larger.compare_lr_test(smaller)) == ["test_on_boundary"]
