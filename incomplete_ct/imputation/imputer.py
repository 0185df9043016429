"""A scikit-learn transformer that fills in a frame's gaps, for prediction."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from incomplete_ct.data.column_kinds import is_measurement, refuse_what_is_no_data
from incomplete_ct.data.dataset import Dataset, Request
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.data.source import Source
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError
from incomplete_ct.imputation.chained.fitted import FittedEquations
from incomplete_ct.imputation.chained.plan import Needs
from incomplete_ct.imputation.chained.sampler import FcsSampler
from incomplete_ct.imputation.new_rows import Coded, NewRows
from incomplete_ct.imputation.sampler import Groups, Schedule, Tracer
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_generator, check_choice
from incomplete_ct.kernel.progress import silent
from incomplete_ct.kernel.types import Labels, Levels, Seed
from incomplete_ct.kernel.wording import listing, suggestion

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

    class _Transformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
        """What scikit-learn expects of a transformer that keeps its columns."""

except ImportError:  # "from incomplete_ct import *" must work without the extra

    class _WithoutScikitLearn:
        def __new__(cls, *args: Any, **kwargs: Any) -> Any:
            raise ImportError(
                "Imputer needs scikit-learn 1.6 or later: pip install --upgrade scikit-learn"
            )

    _Transformer = _WithoutScikitLearn  # type: ignore[misc]

HandleUnknown = Literal["error", "ignore"]
# The imputations of the training rows, over which each regression is averaged.
_IMPUTATIONS = 5
# Their least burn-in. It sets the pilot's length, which must suffice to find near-exact relations.
_LEAST_BURN_IN = 16
# The chains over which a row with several gaps is averaged.
_CHAINS = 10
_FOR_PREDICTION = Needs((), (), (), False, goes_by_data=True, is_stated=False, predicts=True)


class Imputer(_Transformer):
    """Fill in each gap with its best prediction from the rest of the row; for scikit-learn.

    It fits the chained equations of `MultipleImputation`. A missing category then gets its most
    probable level, and a missing number its expected value. Once fitted, it gives a row the same
    values on every call. They are too regular for standard errors or tests: for those, use
    `MultipleImputation`, with the outcome among its columns.

    Parameters
    ----------
    missing_values, levels, ignore_case : optional
        As in `MLEEM`. A column of numbers with up to ten distinct values is categorical.
    handle_unknown : {"error", "ignore"}, default "error"
        What to do with a label that the training rows lack. "ignore" keeps it, and fills the rest
        of its row as if it were missing. That is always done with a number, and with a level that
        `levels` or the training column's categorical dtype declares.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray
        Their names, if all are strings.

    Examples
    --------
    >>> import pandas as pd
    >>> import incomplete_ct as ict
    >>> train = pd.DataFrame({"sky": ["grey", "blue"] * 20, "rain": ["yes", "no"] * 20})
    >>> new = pd.DataFrame({"sky": ["grey", None], "rain": [None, "no"]})
    >>> ict.Imputer(rng=1).fit(train).transform(new)
        sky rain
    0  grey  yes
    1  blue   no
    """

    def __init__(
        self,
        *,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        handle_unknown: HandleUnknown = "error",
        rng: Seed = None,
    ) -> None:
        self.missing_values, self.levels, self.ignore_case = missing_values, levels, ignore_case
        self.handle_unknown, self.rng = handle_unknown, rng

    def fit(self, X: Any, y: Any = None) -> Imputer:
        """Fit the regression of each column on the others.

        Parameters
        ----------
        X : DataFrame or array
            The training rows, which the imputer keeps.
        y : ignored
            The outcome is not known when new rows are filled in, so it must not inform these.

        Returns
        -------
        Imputer
        """
        check_choice(self.handle_unknown, HandleUnknown, "handle_unknown")
        source, generator = Source(self._frame(X, reset=True).copy()), as_generator(self.rng)
        reading = Reading(None, self.missing_values, self.levels, self.ignore_case)
        names = source.choose(None, (), reading)
        numeric = [name for name in names if is_measurement(source, name, reading)]
        categorical = [name for name in names if name not in numeric]
        refuse_what_is_no_data(source, categorical, reading)
        if empty := [name for name in names if source.data[name].isna().all()]:
            raise DataError(
                f"The training rows have no value of {listing(empty, 4)}, so nothing can predict "
                "it. Drop such a column before the imputer."
            )
        data = Dataset.read(source, Request(categorical, (), numeric, reading, ()))
        sampler = FcsSampler(data, Groups.of(data), _FOR_PREDICTION, [], None, 1)
        tracer = Tracer(data.patterns, 0, None, None)
        burn_in = max(sampler.schedule(_IMPUTATIONS, None).n_iter, _LEAST_BURN_IN)
        fitted = sampler.run(Schedule(_IMPUTATIONS, burn_in), tracer, generator, silent).fitted
        assert isinstance(fitted, FittedEquations)
        self._new_rows, self._fitted, self._columns = NewRows(data), fitted, names
        return self

    def transform(self, X: Any) -> Any:
        """Fill in the gaps of some rows.

        Parameters
        ----------
        X : DataFrame or array
            Rows with the columns of `fit`. Any may have gaps, even one that was complete there.

        Returns
        -------
        DataFrame or array
            A copy without gaps. Categories keep their dtype, and measurements are floats.
        """
        check_is_fitted(self, "_fitted")
        frame, new_rows = self._frame(X, reset=False), self._new_rows
        rows, unknown = self._read(frame)
        completed = Coded(rows.codes.copy(), rows.numbers.copy())
        if len(gaps := new_rows.incomplete(rows)):
            distinct, kind = rows.take(gaps).distinct()
            chances, numbers = self._fitted.expected(distinct, _CHAINS)
            for codes, of_levels in zip(completed.codes.T, chances, strict=True):
                codes[gaps] = of_levels.argmax(1)[kind]
            completed.numbers[gaps] = numbers[kind]
        filled = new_rows.written(frame, rows, completed)
        # So that a column's dtype does not depend on whether these rows had a gap in it.
        for name, numbers in zip(
            new_rows.data.records.measurements, completed.numbers.T, strict=True
        ):
            filled[name] = numbers if filled[name].dtype.kind == "m" else filled[name].astype(float)
        for name, kept in zip(new_rows.data.patterns.names, unknown.T, strict=True):
            if kept.any():
                filled[name] = _with_values(filled[name], frame[name], kept)
        return filled if self._goes_by_name(X) else filled.to_numpy()

    def _goes_by_name(self, rows: Any) -> bool:
        """Tell whether rows are a frame with the fit's names; if not, columns go by position."""
        return set(getattr(rows, "columns", ())) == set(self._columns)

    def _frame(self, rows: Any, *, reset: bool) -> pd.DataFrame:
        """Check the number and the names of the columns, as scikit-learn does."""
        if hasattr(rows, "columns"):
            validate_data(self, rows, reset=reset, skip_check_array=True)
            source = Source(rows)
            frame = source.frame(source.columns, "Imputer")
        else:
            array = validate_data(
                self, rows, reset=reset, dtype=None, ensure_all_finite="allow-nan"
            )
            if array.dtype == object:  # pd.NA would keep a column of numbers from being inferred
                array = np.where(pd.isna(array), np.nan, array)
            frame = pd.DataFrame(array).infer_objects()
        return frame if reset or self._goes_by_name(rows) else frame.set_axis(self._columns, axis=1)

    def _read(self, frame: pd.DataFrame) -> tuple[Coded, Array]:
        """Encode rows; also mark the values that the training rows lack, which count as missing."""
        variables = self._new_rows.data.patterns.variables
        codes = encode_rows(frame, variables)
        unknown = codes < 0
        for v, (variable, occurs) in enumerate(zip(variables, self._new_rows.occurs, strict=True)):
            values = frame[variable.name][unknown[:, v]].unique().tolist()
            if self.handle_unknown == "error" and (strange := self._undeclared(variable, values)):
                raise DataError(
                    f"Column {variable.name!r} has {listing(strange)}, which the fit has not seen. "
                    f"{suggestion(strange[0], variable.levels)} If it is a rare level, give the "
                    "column a categorical dtype (in Polars, an Enum) before the rows are split, or "
                    "pass handle_unknown='ignore'."
                )
            unknown[:, v] |= ~occurs[codes[:, v]]
            codes[unknown[:, v], v] = variable.missing
        return Coded(codes, self._new_rows.numbers(frame)), unknown

    def _undeclared(self, variable: Variable, values: list[Any]) -> list[Any]:
        """Pick out the values that are neither declared, nor numbers in a column of numbers."""
        rows = self._new_rows.data.rows
        assert rows is not None
        column = rows.frame[variable.name]
        declared = [*variable.declared, *getattr(column.dtype, "categories", ())]
        numeric = column.dtype.kind in "iufb"
        return [
            v for v in values if v not in declared and not (numeric and isinstance(v, int | float))
        ]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


def _with_values(filled: pd.Series, given: pd.Series, kept: Array) -> pd.Series:
    """Put the `given` values back in the `kept` rows, widening the dtype only as far as need be."""
    values = pd.Series(np.where(kept, given.astype(object), filled.astype(object)), filled.index)
    if isinstance(filled.dtype, pd.CategoricalDtype):
        added = [v for v in given[kept].unique() if v not in filled.cat.categories]
        return values.astype(filled.cat.add_categories(added).dtype)
    return values.infer_objects()
