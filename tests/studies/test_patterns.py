"""The view of what is missing, against van Buuren's section 4.1 and a row-by-row count."""

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError
from tests.entrances import aggregated, sample

# The general pattern of his figure 4.1.
SHOWN = np.repeat([[1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 0, 1]], [2, 3, 1, 2], axis=0)
GENERAL = pd.DataFrame(np.where(SHOWN, 1.0, np.nan), columns=list("ABC"))


def test_the_general_pattern():
    found = ict.missing_patterns(GENERAL)
    assert found.patterns.to_numpy().tolist() == [
        [1, 1, 1, 2, 0],
        [1, 1, 0, 3, 1],
        [1, 0, 1, 1, 1],
        [0, 0, 1, 2, 2],
    ]
    assert found.pairs["rr"].to_numpy().tolist() == [[6, 5, 3], [5, 5, 2], [3, 2, 5]]
    assert found.pairs["rm"].to_numpy().tolist() == [[0, 1, 3], [0, 0, 3], [2, 3, 0]]
    assert found.inbound.loc["B"].tolist() == pytest.approx([1 / 3, 0, 1])
    assert found.outbound.loc["C"].tolist() == pytest.approx([0.4, 0.6, 0])
    assert found.flux["influx"].tolist() == pytest.approx([0.125, 0.25, 0.375])
    assert found.flux["outflux"].tolist() == pytest.approx([0.5, 0.375, 0.625])
    assert not found.is_monotone
    assert "8, of which 2 complete" in str(found.summary())


def test_columns_of_any_kind():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": [f"unit {row}" for row in range(3000)],
            "height": rng.normal(size=3000),
            "day": pd.date_range("2020", periods=3000),
            "visits": [[row] for row in range(3000)],
        }
    ).mask(rng.random((3000, 4)) < 0.2)
    shown, pairs = frame.notna() * 1, ict.missing_patterns(frame).pairs
    assert (pairs["mr"] == (1 - shown).T @ shown).all(axis=None)
    assert (sum(pairs.values()) == 3000).all(axis=None)


def test_counts_codes_and_tables_give_the_same_patterns():
    expected = ict.missing_patterns(sample()).patterns
    for found in [
        ict.missing_patterns(aggregated(), freq_weights="count"),
        ict.missing_patterns(sample(missing="refused"), missing_values={"a": ["refused"]}),
        ict.missing_patterns(ict.IncompleteTable.from_frame(sample())),
    ]:
        pd.testing.assert_frame_equal(found.patterns, expected)


def test_a_monotone_order_is_found_with_full_and_empty_columns():
    found = ict.missing_patterns(GENERAL[["B", "A"]].assign(empty=np.nan, full=1))
    assert found.monotone_order == ["full", "A", "B", "empty"]


def test_no_rows():
    with pytest.raises(DataError, match="no rows"):
        ict.missing_patterns(GENERAL.iloc[:0])
