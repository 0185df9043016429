"""Predictions are conditional probabilities of the fitted table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, InferenceWarning

DATA = ict.datasets.load_slovenia()
ROWS = DATA.drop_duplicates()


def by_hand(params, row, variable):
    cells = params.rename("p").reset_index()
    agrees = (cells[row.dropna().index] == row.dropna()).all(axis=1)
    mass = (cells["p"] * agrees).groupby(cells[variable], observed=True).sum()
    return mass / mass.sum()


@pytest.mark.parametrize("estimator", [ict.CompleteCase, ict.FEFI, ict.MLEEM])
@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_each_pattern(estimator):
    res = estimator(DATA).fit()
    found = res.predict(ROWS, "independence")
    assert found.index.equals(ROWS.index)
    assert list(found.columns) == ["no", "yes"]
    assert_allclose(found, [by_hand(res.params, row, "independence") for _, row in ROWS.iterrows()])


@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_predictions_add_up_to_the_estimate():
    res = ict.MLEEM(DATA).fit()
    assert_allclose(res.predict(DATA, "secession").mean(), res.margin("secession").params)


@pytest.mark.filterwarnings("ignore:.*get that value back with certainty")
def test_auxiliary_columns_are_used_if_present():
    whole, res = ict.MLEEM(DATA).fit(), ict.MLEEM(DATA, auxiliary=["secession"]).fit()
    assert_allclose(res.predict(ROWS, "attendance"), whole.predict(ROWS, "attendance"), atol=1e-7)
    bare = res.predict(pd.DataFrame({"independence": ["no"]}), "attendance")
    assert_allclose(bare.iloc[0], res.conditional("attendance", "independence").params["no"])


def test_a_known_mechanism_tilts_the_prediction():
    data = pd.DataFrame({"y": [0] * 45 + [1] * 25 + [None] * 30})
    res = ict.MLEEM(data, missing={"y": lambda cells: 0.1 + 0.4 * cells["y"]}).fit()
    assert_allclose(res.predict(data.tail(1), "y"), [[5 / 30, 25 / 30]])


def test_new_levels_and_impossible_rows():
    data = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 0, 1, 1], "c": [0, 1, 0, 1]})
    res = ict.CompleteCase(data).fit()
    with pytest.raises(DataError, match="has not seen"):
        res.predict(data.assign(a=7), "c")
    with pytest.warns(InferenceWarning, match="no probability"):
        assert np.isnan(res.predict(pd.DataFrame({"a": [0], "b": [1]}), "c")).all(axis=None)
