"""Arrow's dictionaries and extension types, which pandas and narwhals do not read in full."""

from typing import Any

import numpy as np
import pandas as pd


def is_encoded(arrow_type: Any) -> bool:
    """Tell whether an Arrow type is a dictionary, or pandas' own intervals or periods."""
    return hasattr(arrow_type, "index_type") or "pandas." in getattr(
        arrow_type, "extension_name", ""
    )


def to_categorical(column: Any) -> pd.Categorical:
    """Turn a chunked array of a type that `is_encoded` into a Categorical.

    It is ordered if the dictionary is; otherwise the order of its categories means nothing.
    """
    if not hasattr(column.type, "index_type"):
        return pd.Categorical(column.to_pandas())
    # Each chunk has a dictionary of its own, which may repeat a label or hold a null.
    labels = [_labels(chunk.dictionary) for chunk in column.chunks] or [pd.Series([], dtype=object)]
    numbers, categories = pd.factorize(pd.concat(labels))
    starts, codes = np.cumsum([0, *map(len, labels)]), [np.zeros(0, np.int64)]
    for start, chunk in zip(starts, column.chunks, strict=False):
        indices = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.append(numbers, -1)[np.where(indices < 0, -1, start + indices)])
    return pd.Categorical.from_codes(np.concatenate(codes), categories, column.type.ordered)


def _labels(dictionary: Any) -> pd.Series:
    return pd.Series(dictionary.to_pandas(integer_object_nulls=True))


def as_pandas(categorical: pd.Categorical) -> Any:
    """Keep an ordered Categorical, and give the plain values of any other."""
    return categorical if categorical.ordered else np.asarray(categorical)
