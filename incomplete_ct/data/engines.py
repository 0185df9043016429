"""Frames other than pandas', which count their own rows through narwhals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from incomplete_ct.data.counting import bad_weight
from incomplete_ct.data.tally import unused_name
from incomplete_ct.exceptions import DataError, LimitError

_MOST_PATTERNS = 5_000_000


class Engine:
    """A Polars, Arrow, DuckDB, Dask or Spark frame."""

    def __init__(self, data: Any) -> None:
        import narwhals as nw

        frame = nw.from_native(data, pass_through=True)
        if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
            raise DataError(
                f"data must be a DataFrame or an IncompleteTable, not a {type(data).__name__}. "
                "For an array of counts use IncompleteTable.from_counts; for anything else, "
                "pd.DataFrame(data)."
            )
        self._frame: Any = frame.lazy()
        self._schema = self._frame.collect_schema()
        self.columns: list[Hashable] = list(self._schema)

    def is_numeric(self, name: Any) -> bool:
        """Tell whether a column holds numbers."""
        return bool(self._schema[name].is_numeric())

    def collect(self, names: Sequence[Hashable]) -> pd.DataFrame:
        """Fetch some columns whole, for the few methods that need rows."""
        return self._to_pandas(self._frame.select(*dict.fromkeys(names)))

    def count(
        self, names: Sequence[Hashable], weights: Any, *, nulls_only: bool = False
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Give the distinct rows of some columns, or of their null flags, and their counts."""
        import narwhals as nw

        total, valid = (unused_name(name, self.columns) for name in ("total", "invalid"))
        frame = self._frame
        if nulls_only:
            frame = frame.with_columns(*(self._is_missing(name) for name in names))
        if weights is None:
            counts = [nw.len().alias(total)]
        elif not self.is_numeric(weights):
            raise DataError(f"freq_weights={weights!r} is not numeric. Cast it to a number first.")
        else:
            # Sums of Int32 overflow, and null weights would be skipped in silence.
            weight = nw.col(weights).cast(nw.Float64)
            fine = ((weight >= 0) & (weight < float("inf"))).fill_null(False)
            frame = frame.with_columns(weight.alias(total), (~fine).cast(nw.Int64).alias(valid))
            counts = [nw.col(total).sum(), nw.col(valid).sum()]
        grouped = frame.group_by(*names, drop_null_keys=False).agg(*counts)
        found = self._to_pandas(grouped.head(_MOST_PATTERNS + 1), () if nulls_only else names)
        if len(found) > _MOST_PATTERNS:
            raise LimitError(
                f"The columns have over {_MOST_PATTERNS:,} distinct rows. Leave identifiers out "
                "with variables=, and group measurements as pd.cut does."
            )
        if weights is not None and found[valid].any():
            bad = self._to_pandas(frame.filter(nw.col(valid) > 0).select(weights).head(1))
            raise bad_weight(f"freq_weights={weights!r}", bad[weights].tolist()[0])
        return found[list(names)], found[total].rename(weights)

    def _is_missing(self, name: Any) -> Any:
        import narwhals as nw

        column, dtype = nw.col(name), self._schema[name]
        if dtype.is_float():
            return column.is_null() | column.is_nan().fill_null(True)
        if dtype in (nw.String, nw.Categorical, nw.Enum):
            return column.cast(nw.String).str.contains("^[\\s\u00a0]*$").fill_null(True)
        return column.is_null()

    def _to_pandas(self, frame: Any, labelled: Sequence[Any] | None = None) -> pd.DataFrame:
        import narwhals as nw

        streams = frame.implementation.is_polars()
        found = frame.collect(engine="streaming") if streams else frame.collect()
        columns = {}
        for name in found.columns:
            values = pd.Series(found[name].to_list())
            dtype = self._schema.get(name) if labelled is None or name in labelled else None
            if isinstance(dtype, nw.Enum):
                values = values.astype(pd.CategoricalDtype(list(dtype.categories), ordered=True))
            columns[name] = values
        return pd.DataFrame(columns)
