"""The kinds of value, and the choices, that public arguments take."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Figure
    from statsmodels.iolib.summary import Summary as Summary

    PlotAxes: TypeAlias = Axes | None
else:  # matplotlib is optional, and statsmodels slow to import
    PlotAxes = Figure = Summary = Any

# One column or several; one level or several; a column of counts or the counts themselves.
Names: TypeAlias = Hashable | Iterable[Hashable]
Labels: TypeAlias = Hashable | Iterable[Hashable]
Counts: TypeAlias = Hashable | ArrayLike
Levels: TypeAlias = Mapping[Any, Collection[Hashable]] | None
Coarsened: TypeAlias = Mapping[Any, Mapping[Any, Collection[Hashable]]] | None
StructuralZeros: TypeAlias = Sequence[Mapping[Any, Labels]] | Mapping[Any, Labels] | None
Applies: TypeAlias = Mapping[Any, Mapping[Any, Labels]] | None
Derived: TypeAlias = Mapping[Any, Callable[[pd.DataFrame], Any]] | None
MissingRates: TypeAlias = Mapping[Any, float | Callable[[pd.DataFrame], ArrayLike]] | None
At: TypeAlias = Mapping[Any, Any] | None
Scores: TypeAlias = Mapping[Any, ArrayLike | Mapping[Any, float]] | None

CovType: TypeAlias = Literal["jackknife", "bootstrap"]
FitMethod: TypeAlias = Literal["auto", "table", "regression"]
ImputationMethod: TypeAlias = Literal["auto", "da", "fcs", "monotone", "regression"]
AfterDropout: TypeAlias = Literal["mar", "copy_reference", "jump_to_reference", "failure"]
IntervalMethod: TypeAlias = Literal["wald", "posterior"]
WaldScale: TypeAlias = Literal["probability", "log"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
Normalize: TypeAlias = Literal["all", "index", "columns"]
CmhKind: TypeAlias = Literal["general", "row_means", "column_means", "correlation"]
TextbookMethod: TypeAlias = Literal["pearson", "wald"]
TrendMethod: TypeAlias = Literal[TextbookMethod, "score", "bootstrap"]
ManyCellsMethod: TypeAlias = Literal[TextbookMethod, "pearson_bootstrap"]
SymmetryMethod: TypeAlias = Literal[ManyCellsMethod, "exact"]
_Resampled: TypeAlias = Literal["exact", "bootstrap", "pearson_bootstrap", "permutation"]
_Pooled: TypeAlias = Literal["D1", "D2", "D3", "D4"]
_Others: TypeAlias = Literal["score", "corrected", "naive", "adjusted_wald", "first_order"]
TestMethod: TypeAlias = Literal["wald", "lrt", "pearson", _Resampled, _Pooled, _Others]
_Numbers: TypeAlias = Sequence[Sequence[float]] | NDArray[Any] | pd.DataFrame
KappaWeights: TypeAlias = Literal["linear", "quadratic"] | _Numbers | None


Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None
