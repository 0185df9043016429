"""Completed data sets."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, overload

import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.inference.completed.completion import Completion


class CompletedTables(Protocol):
    """The tables of counts of some completed data sets."""

    @property
    def m(self) -> int:
        """The number of imputations."""

    @property
    def per_chain(self) -> int:
        """The number of imputations, one after another, that each chain gave."""

    @property
    def completed(self) -> Array:
        """The counts, one table a row."""


@dataclass(frozen=True)
class MultiplyImputed(Completion):
    """Completed data sets, and their tables."""

    tables: CompletedTables
    # The argument that takes further columns to impute from.
    takes_columns: ClassVar[str] = "auxiliary="

    def table(self) -> Array:
        """Give the mean of the completed tables of counts."""
        return self.tables.completed.mean(0)

    def observed(self) -> Array:
        """Give each cell's smallest count over the imputations, in place of its observed count."""
        return self.tables.completed.min(0)

    @abstractmethod
    def frames(self) -> Callable[[int], pd.DataFrame]:
        """Give the function that makes each completed frame."""

    def warn_if_lacking(self, columns: Sequence[Hashable]) -> None:
        """Warn if the imputation model is known to lack the interaction of some columns."""

    def needs_design(self) -> bool:
        """Tell whether the rows are known to be a survey's, whose design an analysis must apply."""
        return False

    def unknown_to_imputer(self, columns: set[Hashable]) -> set[Hashable]:
        """Pick out the `columns` of an analysis that the imputation model is known to lack."""
        return set()


class Imputations(Sequence[pd.DataFrame]):
    """The completed DataFrames, each made when it is asked for."""

    def __init__(self, multiple: MultiplyImputed) -> None:
        self._make, self._size = multiple.frames(), multiple.tables.m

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
