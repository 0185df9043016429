"""A mistake gets one of our errors, which names the cause or the fix."""

import inspect

import numpy as np
import pandas as pd
import pytest

import incomplete_ct as ict
from incomplete_ct import exceptions
from incomplete_ct.exceptions import DataError, DataWarning, FormulaError, LimitError, OptionError
from tests.entrances import ENTRANCES, numbers, sample

Table = ict.IncompleteTable
SQUARE = [[1, 2], [3, 4]]
WRONG_TOTAL = pd.DataFrame([[1, 2], [3, 4], [4, 7]], ["no", "yes", "Total"])


def test_errors_and_warnings_have_one_root_each():
    for _, kind in inspect.getmembers(exceptions, inspect.isclass):
        warning = issubclass(kind, Warning)
        assert issubclass(
            kind, (exceptions.IncompleteCTError, exceptions.IncompleteCTWarning)[warning]
        )
        assert issubclass(kind, UserWarning if warning else ValueError)


def test_a_warning_points_at_the_caller_and_stays_in_the_summary():
    with pytest.warns(DataWarning) as caught:
        res = ict.MLEEM(sample(missing="N/A")).fit()
    assert [warning.filename for warning in caught] == [__file__]
    assert res.notes == [str(caught[0].message)]
    assert "'N/A', kept as a level" in str(res.summary())


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"levels": ["no", "yes"]}, OptionError, "levels= takes a dict"),
        ({"levels": {"a": "no"}}, OptionError, "list of levels"),
        ({"levels": {"a": {"no", "yes"}}}, OptionError, "list of levels"),
        ({"levels": {"a": ["no", "yes", "no"]}}, OptionError, "each level once"),
        ({"coarsened": {"a": {"either": None}}}, OptionError, "list of levels"),
        ({"coarsened": {"a": ["no"]}}, OptionError, "coarsened= takes a dict"),
        ({"missing_values": {"A": [9]}}, DataError, "Did you mean 'a'"),
        ({"freq_weights": "weight"}, DataError, "no column 'weight'"),
        ({"freq_weights": "a"}, OptionError, "one role"),
        ({"freq_weights": [1, [2]]}, DataError, "one count for each"),
    ],
)
def test_reading_options(entrance, options, error, words):
    with pytest.raises(error, match=words):
        numbers(entrance, sample(), **options)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda df: ict.MLEEM(None), DataError, "DataFrame"),
        (lambda df: ict.MLEEM(np.ones((2, 2))), DataError, "from_counts"),
        (lambda df: ict.MLEEM(df, []), DataError, "no variables"),
        (lambda df: ict.MLEEM(df, ["a", "a"]), OptionError, "'a' twice"),
        (lambda df: ict.MLEEM(df, [df["a"]]), OptionError, "column names"),
        (lambda df: ict.MLEEM(df.set_index("a"), ["a", "b"]), DataError, "reset_index"),
        (lambda df: ict.MLEEM(df.set_axis([None, "b"], axis=1)), DataError, "Give it a name"),
        (lambda df: ict.MLEEM(df.assign(a=[[1]] * len(df))), DataError, "one label"),
        (lambda df: ict.MLEEM(df, ["a"], auxiliary="a"), OptionError, "one role"),
        (lambda df: ict.MLEEM(df, freq_weights=df.index * 0), DataError, "zero"),
        (lambda df: ict.MLEEM(df, freq_weights=df.index * 1e99), LimitError, "freq_weights="),
        (lambda df: ict.MLEEM(df[::-1], freq_weights=pd.Series(df.index)), DataError, "index"),
        (lambda df: ict.MLEEM(df, structural_zeros=[("a", "no")]), OptionError, "list of dicts"),
        (lambda df: ict.MLEEM.from_formula("a", df, variables="a"), OptionError, "Leave out"),
        (lambda df: ict.MLEEM(df).fit(prior=0.5), OptionError, "prior="),
        (lambda df: ict.MLEEM(df).fit(cov_type="HC0"), OptionError, "'jackknife'"),
        (lambda df: ict.MLEEM(df).fit().summary(alpha=95), OptionError, "between 0 and 1"),
        (lambda df: ict.MultipleImputation(df).fit(rng="seed"), OptionError, "rng="),
        (lambda df: ict.MLEEM(Table.from_frame(df), freq_weights=[1]), OptionError, "its counts"),
        (lambda df: ict.MLEEM("a ~ b", df), OptionError, "from_formula"),
        (lambda df: ict.MLEEM(df, missing=[-9]), OptionError, "missing_values="),
        (lambda df: ict.MLEEM(df, missing={"a": -9}), OptionError, "missing_values="),
        (lambda df: ict.bounds(df, {"a": "yes"}), OptionError, "column names"),
        (lambda df: ict.MLEEM(df).fit().conditional("a", {"b": 0}), OptionError, "pick its row"),
        (lambda df: ict.MLEEM.from_formula("missing(a) ~ b", df), FormulaError, "log-linear"),
        (lambda df: ict.MLEEM.from_formula("C(a, levels=[1])", df), FormulaError, "levels={"),
        (lambda df: Table(df), OptionError, "from_frame"),
        (lambda df: Table.from_counts([[1, 2], [3]]), DataError, "rectangular"),
        (lambda df: Table.from_counts([[1, -2]]), DataError, "negative"),
        (lambda df: Table.from_counts(SQUARE, row_only=[1]), DataError, "2 counts"),
        (lambda df: Table.from_counts(SQUARE, both_missing=[1, 2]), DataError, "one count"),
        (lambda df: Table.from_counts(SQUARE, names=["a"]), OptionError, "2 names"),
        (lambda df: Table.from_counts(df.value_counts()), DataError, "from_crosstab"),
        (lambda df: Table.from_crosstab(SQUARE), DataError, "from_counts"),
        (lambda df: Table.from_crosstab(WRONG_TOTAL), DataError, "not the sum"),
    ],
)
def test_mistakes(call, error, words):
    with pytest.raises(error, match=words):
        call(sample())
