"""Long frames of imputations open whole: those of `to_long()` as first released, and mice's.

Never write the files in fixtures/long again. Ours hold three imputations of
``adults(80)[1]`` in eight towns, with `APPLIES` and `DERIVED`. That of mice 3.15 is
``complete(mice(data, m = 3, seed = 1), "long", include = TRUE)`` of the same adults' sex, smoking,
illness and weight, saved by ``write.csv(row.names = FALSE)``.
"""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

import incomplete_ct as ict
from tests.structured import APPLIES, DERIVED, adults

from .answers import FIXTURES

# The sample is small. A warning about reading the data still fails.
pytestmark = pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.InferenceWarning")
READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet}
OPTIONS = {"applies": APPLIES, "cluster": "town"}


@pytest.mark.parametrize("form", READERS)
def test_our_long_frame_opens_whole(form):
    long = READERS[form](FIXTURES / "long" / f"ours.{form}")
    res = ict.MultipleImputation.from_imputations(long, **OPTIONS).fit()
    assert_frame_equal(res.imputations.to_long(), long)
    completed = long[long[".imp"] > 0]
    for name in ("smoker", "menthol", "obese"):
        shares = completed.groupby(".imp")[name].value_counts(normalize=True).groupby(name).mean()
        assert res.margin(name).params.tolist() == approx(shares.tolist())


def test_a_new_long_frame_has_the_stored_layout():
    data = adults(80)[1].assign(town=np.arange(80) % 8).rename(index="p{}".format)
    new = ict.MultipleImputation(data, derived=DERIVED, **OPTIONS).fit(m=3, rng=0)
    new, old = new.imputations.to_long(), pd.read_csv(FIXTURES / "long" / "ours.csv")
    assert list(new) == list(old)
    assert new[[".imp", ".id"]].to_numpy().tolist() == old[[".imp", ".id"]].to_numpy().tolist()
    assert new[:80].isna().equals(old[:80].isna())


def test_the_long_frame_of_mice_gives_its_pooled_fit():
    long = pd.read_csv(FIXTURES / "long" / "mice.csv")
    res = ict.MultipleImputation.from_imputations(long).fit()
    pooled = res.pool(lambda frame: ict.ols("weight ~ sex + ill", frame).fit()).summary_frame()
    # From summary(pool(with(imputed, lm(weight ~ sex + ill)))).
    assert pooled["estimate"].tolist() == approx([73.162364667, 4.005240321, 8.185948350])
    assert pooled["std_err"].tolist() == approx([2.634660898, 3.602878030, 3.902825258])
    assert pooled["df"].tolist() == approx([67.16867922, 32.72717035, 66.84378352])
