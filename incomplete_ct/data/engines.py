"""Frames other than pandas', which count their own rows through narwhals."""

import re
import sys
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.counting import (
    as_pandas,
    bad_weight,
    is_blank,
    is_encoded,
    not_labels,
    to_categorical,
)
from incomplete_ct.data.labels import Order, as_column, clean, of_typed
from incomplete_ct.exceptions import DataError, LimitError

# The key in a fetched frame's attrs that lists its Categoricals whose order nobody may have stated.
UNSTATED_ORDER = "unstated_order"
_MOST_PATTERNS = 5_000_000
# An older Polars has no streaming engine, or one that fails on a Categorical with a null; and it
# may fail on the head of a group-by.
_STREAMING_POLARS = (1, 32)


@cache
def _blank() -> str:
    """Give the regular expression of blank text; engines differ in what is white space."""
    unseen = (c for c in map(chr, range(2**16)) if c == " " or not c.isprintable())
    blanks = (f"\\x{ord(c):02x}" if c.isascii() else c for c in unseen if clean(c) is None)
    return f"^[{''.join(blanks)}]*$"


class Engine:
    """A Polars, Arrow, DuckDB, Dask or Spark frame."""

    def __init__(self, data: Any) -> None:
        self.columns, self._frame = _under_plain_keys(data)
        self._keys = dict(zip(self.columns, _plain_keys(self.columns), strict=True))
        self._schema = self._frame.collect_schema()
        # The labels of the columns that the engine is given as codes.
        self._categories: dict[str, pd.CategoricalDtype] = {}
        self.blank_rows = 0
        # A lazy frame may hand over its rows in another order each time, unless they are sorted.
        self._is_lazy, self.sorts_rows = not _is_in_memory(data), False

    def is_numeric(self, name: Hashable) -> bool:
        """Tell whether a column holds numbers."""
        return bool(self._schema[self._keys[name]].is_numeric())

    def is_duration(self, name: Hashable) -> bool:
        """Tell whether a column holds lengths of time."""
        import narwhals.stable.v2 as nw

        return bool(self._schema[self._keys[name]] == nw.Duration)

    def is_nested(self, name: Hashable) -> bool:
        """Tell whether a column holds lists or structs."""
        return bool(self._schema[self._keys[name]].is_nested())

    def order_is_unstated(self, name: Hashable) -> bool:
        """Tell whether a column is an enum whose order may be only the alphabet's."""
        return self._order(self._keys[name]) == "listed"

    def _order(self, key: str) -> Order | None:
        """Judge the order of an enum of DuckDB's, which makes one of any pandas Categorical."""
        categories = getattr(self._schema[key], "categories", None)
        return (
            of_typed(categories) if self._frame.implementation.is_duckdb() and categories else None
        )

    def head(self, names: Sequence[Hashable], count: int) -> pd.DataFrame:
        """Fetch the first rows of some columns."""
        columns = [self._labels(name) for name in names]
        return self._fetch(self._frame.select(columns).head(count)).set_axis(list(names), axis=1)

    def n_distinct(self, name: Hashable) -> int:
        """Count a column's distinct values, apart from null."""
        import narwhals.stable.v2 as nw

        observed = ~self._is_missing(name)
        column = self._frame.filter(observed).select(self._keys[name])
        return int(self._fetch(column.unique().select(nw.len()), labelled=False).to_numpy().item())

    def collect(self, names: Sequence[Hashable]) -> pd.DataFrame:
        """Fetch some columns whole, for the few methods that need rows."""
        names = list(dict.fromkeys(names))
        keys = [self._prepared(name) for name in names]
        found = self._fetch(self._frame.select(keys))
        if self.sorts_rows and self._is_lazy:
            found = _sorted(found, keys)
        return self._named(found, names)

    def _named(self, fetched: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
        """Give fetched columns their names, and mark those whose order is unstated."""
        found = fetched.set_axis(list(names), axis=1)
        if unstated := [name for name in names if self.order_is_unstated(name)]:
            found.attrs[UNSTATED_ORDER] = unstated
        return found

    def count(
        self, names: Sequence[Hashable], weights: Hashable | None, *, nulls_only: bool = False
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Give the distinct rows of some columns, or of their null flags, and their counts."""
        import narwhals.stable.v2 as nw

        keys = [self._keys[name] for name in names]
        columns = [self._is_missing(name) if nulls_only else self._labels(name) for name in names]
        counts = [nw.len().alias("total")]
        if weights is not None:
            columns += self._weighed(weights)
            counts = [nw.col("total").sum(), nw.col("invalid").sum()]
        frame = self._frame.select(columns)
        grouped = frame.group_by(keys, drop_null_keys=False).agg(counts)
        if not _is_old_polars(grouped):
            grouped = grouped.head(_MOST_PATTERNS + 1)
        found = self._fetch(grouped, labelled=not nulls_only)
        if len(found) > _MOST_PATTERNS:
            raise LimitError(
                f"The columns have over {_MOST_PATTERNS:,} distinct rows. Leave identifiers out "
                "with variables=, and group measurements as pd.cut does."
            )
        if weights is not None and found["invalid"].any():
            if not self.blank_rows and self._drop_blank_rows():
                return self.count(names, weights, nulls_only=nulls_only)
            bad = self._fetch(frame.filter(nw.col("invalid") > 0).select("total").head(1))
            raise bad_weight(f"freq_weights={weights!r}", bad["total"].tolist()[0])
        found = _sorted(found, keys)
        return self._named(found[keys], names), pd.Series(found["total"], name=weights)

    def _drop_blank_rows(self) -> int:
        """Leave out the rows in which every column is missing, and count them."""
        import narwhals.stable.v2 as nw

        blank = nw.all_horizontal(*map(self._is_missing, self._keys), ignore_nulls=False)
        found = self._fetch(self._frame.filter(blank).select(nw.len()), labelled=False)
        self._frame, self.blank_rows = self._frame.filter(~blank), int(found.to_numpy().item())
        return self.blank_rows

    def _prepared(self, name: Hashable) -> str:
        """Give a column's key, after recoding the column if the engine cannot group its labels."""
        import narwhals.stable.v2 as nw

        key, kind = self._keys[name], self._frame.implementation
        if key in self._categories:
            return key
        native = self._frame.to_native()
        if kind.is_pyarrow() and is_encoded(native[key].type):
            import pyarrow as pa

            values = to_categorical(native[key])
            missing = is_blank(pd.Series(values))
            codes = pa.array(values.codes, mask=missing)
            native = native.set_column(native.column_names.index(key), key, codes)
            self._categories[key] = values.dtype
        elif kind.is_dask() and isinstance(native[key].dtype, pd.CategoricalDtype):
            values = native[key].cat.as_known()
            blank = is_blank(pd.Series(values.dtype.categories)).nonzero()[0].tolist()
            codes = values.cat.codes.astype("Int64")
            native = native.assign(**{key: codes.mask(codes.isin([-1, *blank]))})
            self._categories[key] = values.dtype
        else:
            return key
        self._frame = nw.from_native(native).lazy()
        return key

    def _labels(self, name: Hashable) -> Any:
        import narwhals.stable.v2 as nw

        if self.is_nested(name):
            raise not_labels(name)
        return nw.col(self._prepared(name))

    def _weighed(self, name: Hashable) -> list[Any]:
        """Give expressions for each row's weight, and for a flag that the weight is invalid."""
        import narwhals.stable.v2 as nw

        if not self.is_numeric(name):
            raise DataError(f"freq_weights={name!r} is not numeric. Cast it to a number first.")
        # Sums of Int32 overflow, and null weights would be skipped in silence.
        weight = nw.col(self._keys[name]).cast(nw.Float64)
        fine = ((weight >= 0) & (weight < float("inf"))).fill_null(False)
        return [weight.alias("total"), (~fine).cast(nw.Int64).alias("invalid")]

    def _is_missing(self, name: Hashable) -> Any:
        import narwhals.stable.v2 as nw

        key = self._prepared(name)
        column, dtype = nw.col(key), self._schema[key]
        if key in self._categories:
            return column.is_null()
        if dtype.is_float():
            return column.is_null() | column.is_nan().fill_null(True)
        if dtype in (nw.String, nw.Categorical, nw.Enum):
            return column.is_null() | column.cast(nw.String).str.contains(_blank()).fill_null(True)
        return column.is_null()

    def _fetch(self, frame: Any, *, labelled: bool = True) -> pd.DataFrame:
        """Run a query; columns that still hold their labels get their own values and order."""
        streams = frame.implementation.is_polars() and not _is_old_polars(frame)
        found = frame.collect(engine="streaming") if streams else frame.collect()
        values = {key: found[key].to_list() for key in found.columns}
        if labelled:
            values = {key: self._column(key, column) for key, column in values.items()}
        return pd.DataFrame(values)

    def _column(self, key: str, values: list[Any]) -> Any:
        """Turn what the engine handed over into the column that pandas would hold."""
        import narwhals.stable.v2 as nw

        dtype = self._schema.get(key)
        if key in self._categories:
            codes = pd.Series(values, dtype="Int64").to_numpy(int, na_value=-1)
            return as_pandas(pd.Categorical.from_codes(codes, dtype=self._categories[key]))
        if isinstance(dtype, nw.Enum) and dtype.categories:
            return pd.Categorical(values, list(dtype.categories), self._order(key) != "none")
        if str(dtype) in ("Float16", "Float32"):
            return np.array([np.nan if v is None else v for v in values], str(dtype).lower())
        if dtype == nw.Duration:
            return pd.to_timedelta(list(map(_as_duration, values))).array
        return as_column(list(map(clean, values)) if dtype == nw.Decimal else values)


def _plain_keys(names: Sequence[Hashable]) -> list[str]:
    return [f"c{place}" for place in range(len(names))]


def _under_plain_keys(data: Any) -> tuple[list[Hashable], Any]:
    """Give a frame's column names, and a lazy frame in which they are `_plain_keys`.

    Columns are renamed by position: a join may repeat a name, and SQL would read "a.b" as a column
    of the table a.
    """
    import narwhals.stable.v2 as nw

    if type(data).__name__ == "DuckDBPyRelation":
        names: list[Any] = data.columns
        renamed = (f"#{place} AS {key}" for place, key in enumerate(_plain_keys(names), 1))
        return names, nw.from_native(data.project(", ".join(renamed))).lazy()
    if nw.dependencies.is_pyarrow_table(data):
        names = data.column_names
        return names, nw.from_native(data.rename_columns(_plain_keys(names))).lazy()
    if type(data).__module__.startswith(("pyspark.sql", "sqlframe")) and hasattr(data, "toDF"):
        return data.columns, nw.from_native(data.toDF(*_plain_keys(data.columns))).lazy()
    frame: Any = nw.from_native(data, pass_through=True, allow_series=True)
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            f"data must be a DataFrame or an IncompleteTable, not a {type(data).__name__}. "
            "For an array of counts use IncompleteTable.from_counts; for anything else, "
            "pd.DataFrame(data)."
        )
    names = list(frame.collect_schema())
    return names, frame.rename(dict(zip(names, _plain_keys(names), strict=True))).lazy()


def _as_duration(value: Any) -> Any:
    """Add up the parts of one of DuckDB's intervals, whose month has 30 days."""
    if not hasattr(value, "months"):
        return value
    return pd.Timedelta(days=30 * value.months + value.days, nanoseconds=value.nanoseconds)


def _is_in_memory(data: Any) -> bool:
    import narwhals.stable.v2 as nw

    return bool(nw.dependencies.is_pyarrow_table(data) or nw.dependencies.is_polars_dataframe(data))


def _is_old_polars(frame: Any) -> bool:
    if not frame.implementation.is_polars():
        return False
    version = re.findall(r"\d+", sys.modules["polars"].__version__)
    return tuple(map(int, version)) < _STREAMING_POLARS


def _sorted(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Sort grouped rows, which an engine hands over in an order that varies between runs."""
    try:
        return frame.sort_values(keys, ignore_index=True)
    except TypeError:  # such values are refused when they are read as labels
        return frame
