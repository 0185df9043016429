"""No imputation breaks a gate, a derivation or a cluster's value. The examples are fixed."""

import contextlib
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import incomplete_ct as ict
from incomplete_ct.exceptions import IncompleteCTError
from tests.structured import assert_keeps_the_rules
from tests.test_properties import examples

pytestmark = pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")

DTYPES = [
    lambda codes: codes,
    lambda codes: codes.astype("Int64"),
    lambda codes: codes.map("level {:.0f}".format, na_action="ignore"),
    lambda codes: codes.astype("Int64").astype("category"),
]


def total(names, frame):
    return frame[names].sum(axis=1)


def ratio(names, frame):
    return frame[names[0]] / (1 + frame[names[-1]] ** 2)


def is_high(names, frame):
    return frame[names[0]] > 0.3


def banded(names, frame):
    return pd.cut(frame[names[-1]], [-np.inf, -0.5, 2.5, np.inf], labels=["low", "mid", "high"])


def ranked(names, frame):
    return frame[names[0]].rank()


@st.composite
def questionnaires(draw):
    """Draw a frame with gaps; with its gates, its functions, and any columns of its clusters."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, size = draw(st.integers(60, 160)), draw(st.sampled_from([1, 1, 3, 8]))
    cluster, trait = np.arange(n) // size, rng.normal(size=n)
    full, applies, gates, numbers, shared = pd.DataFrame(index=range(n)), {}, [], [], []
    for name in [f"q{k}" for k in range(draw(st.integers(2, 6)))]:
        values = pd.Series(trait + rng.normal(size=n))
        own = draw(st.lists(st.sampled_from(gates), max_size=2, unique=True)) if gates else []
        if size > 1 and set(own) <= set(shared) and draw(st.booleans()):
            values = values.groupby(cluster).transform("first")
            shared.append(name)
        if gates and draw(st.booleans()):
            numbers.append(name)
        else:
            cuts = draw(st.sampled_from([[0], [-0.6, 0.6]]))
            values = draw(st.sampled_from(DTYPES))(pd.Series(np.digitize(values, cuts) * 1.0))
            gates.append(name)
        for gate in own:
            levels = full[gate].dropna().unique().tolist()
            assume(levels)
            opens = draw(st.lists(st.sampled_from(levels), min_size=1, unique=True))
            applies.setdefault(name, {})[gate] = opens
            values = values.where(full[gate].isin(opens))
        full[name] = values
    derived = {}
    for name in [f"d{k}" for k in range(draw(st.integers(0, 2)) * bool(numbers))]:
        parts = draw(st.lists(st.sampled_from(numbers), min_size=1, max_size=3, unique=True))
        function = draw(st.sampled_from([total, ratio, is_high, banded, ranked]))
        derived[name] = partial(function, parts)
        numbers += [name] * (function in (total, ratio))
    data = full.mask(rng.random(full.shape) < draw(st.sampled_from([0.05, 0.2, 0.4])))
    for name in shared:
        data[name] = data[name].mask(cluster % 4 == 0)
    # Each column, and each level of a gate, must have been seen.
    assume(all(data[name].nunique() == full[name].nunique() > 0 for name in gates))
    assume(all(data[name].count() > 0 for name in data))
    options = {"cluster": "family"} if size > 1 else {}
    data = data.assign(family=cluster) if options else data
    shared = [name for name in shared if data[name].nunique() > 1]
    return data, {"applies": applies, "derived": derived, **options}, shared


@examples(150)
@given(questionnaires())
def test_no_imputation_breaks_a_rule(drawn):
    data, options, shared = drawn
    before, res = data.copy(), ict.MultipleImputation(data, **options).fit(m=3, rng=0)
    new = data.iloc[:20]
    completed = [(each, data) for each in res.imputations]
    completed += [(each, new) for each in res.impute(new, m=2, rng=0)]
    for frame, rows in completed:
        assert_keeps_the_rules(frame, rows, options["applies"], options["derived"])
        for name in shared:
            assert frame.groupby("family")[name].nunique(dropna=False).max() == 1
    assert data.equals(before)
    assert str(res.summary())
    for name in res.model.variables:
        shares = pd.concat(list(res.imputations), keys=range(3))[name].astype(object)
        wanted = shares.groupby(level=0).value_counts(normalize=True).groupby(level=1).sum() / 3
        found = res.margin(name).params
        assert sorted(found[found > 0]) == pytest.approx(sorted(wanted))


@examples(40)
@given(questionnaires())
def test_a_baseline_table_and_a_regression_work_or_say_why_not(drawn):
    data, options, _ = drawn
    last = [*data.columns.drop("family", errors="ignore"), *options["derived"]][-1]
    with contextlib.suppress(IncompleteCTError):
        table = ict.table_one(data, by="q0", tests=True, m=2, rng=0, **options)
        assert table.formatted.iloc[0, 0] == str(len(data))
    data = data.assign(y=np.random.default_rng(0).normal(size=len(data)))
    with contextlib.suppress(IncompleteCTError):
        res = ict.ols(f"y ~ {last}", data, missing="impute", **options).fit(m=3, rng=0)
        assert np.isfinite(res.bse).all()
        assert res.fractional_data()["fractional_weight"].sum() == pytest.approx(res.nobs)
