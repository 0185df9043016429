"""The sequence of completed frames that multiple imputation hands back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, overload

import pandas as pd

from incomplete_ct.data.long_format import stacked


class Imputations(Sequence[pd.DataFrame]):
    """The completed DataFrames, each made when it is asked for."""

    def __init__(
        self,
        make: Callable[[int], pd.DataFrame],
        size: int,
        original: Callable[[], pd.DataFrame | None] | None = None,
    ) -> None:
        self._make, self._size, self._original = make, size, original

    def to_long(self) -> pd.DataFrame:
        """Stack the incomplete frame and its imputations, to store or to pass to another program.

        Returns
        -------
        DataFrame
            ``.imp`` numbers the imputations from 1, and is 0 for the incomplete frame. ``.id`` is
            a row's label in the index, or its number from 1 if the labels repeat. This is the long
            format of R's mice, and `MultipleImputation.from_imputations` reads it back.
        """
        return stacked(self._original() if self._original else None, self)

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> list[pd.DataFrame]: ...
    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(self._size)[index]
        return self._make(chosen) if isinstance(chosen, int) else [self._make(i) for i in chosen]

    def __repr__(self) -> str:
        return f"<{self._size} completed DataFrames>"
