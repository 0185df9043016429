"""What all estimators share: reading the data, and the formula."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, TypeVar

from incomplete_ct._checks import Seed, listing, warn
from incomplete_ct._refusals import VARIABLES_IN_FORMULA, refusing
from incomplete_ct._typing import Coarsened, Counts, Data, Labels, Levels, Names, StructuralZeros
from incomplete_ct.data.formula import parse_formula
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.survey.design import SurveyDesign
from incomplete_ct.estimators.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.estimators.table_problem import TableProblem
from incomplete_ct.exceptions import DataError, DataWarning
from incomplete_ct.results.results import Results

Self = TypeVar("Self", bound="Estimator")


class Estimator(ABC):
    """The base class, which holds the data and the formula; `MLEEM` documents the arguments."""

    _accepts: ClassVar[Accepts] = Accepts()

    def _read(self, data: Data, variables: Names, options: DataOptions) -> None:
        """Settle the formula and read the data, as each constructor does first."""
        caller = Caller.estimator(type(self).__name__)
        self._formula, self._data = read_arguments(caller, self._accepts, data, variables, options)

    @abstractmethod
    def fit(self) -> Results:
        """Estimate the table."""

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._formula.text

    @property
    def variables(self) -> list[Hashable]:
        """The names of the categorical variables that results cover."""
        return self._formula.names

    @property
    def table(self) -> IncompleteTable:
        """The counts that were read; under a survey design, the sums of its weights."""
        if self._data.weights.totals is not None:
            warn(
                "This table holds sums of sampling weights, and no design. A fit to it would count "
                "them as units. To store a survey, keep its rows or fractional_data().",
                DataWarning,
            )
        return IncompleteTable._of(self._counted())

    def _counted(self) -> PatternCounts:
        """Give the counts that `table` shows."""
        if not self._data.patterns.variables:
            raise DataError(
                "Every column is a number, so there are no counts. Use the frame itself."
            )
        return self._data.patterns

    def _batch_problem(self, options: Mapping[str, Any]) -> TableProblem | None:
        """Give the problem that ``fit(**options)`` solves, so that `monte_carlo` can batch it.

        None means that each sample must be fitted by itself.
        """
        return None

    def _mar(self) -> str:
        """State the assumption of missing at random, for the summary."""
        request = self._data.request
        columns = [*self._formula.columns, *request.auxiliary]
        return f"missing at random (MAR), given what is observed of {listing(columns)}"

    def _without_data(self: Self) -> Self:
        bare = copy.copy(self)
        bare._data = self._data.without_rows()
        return bare

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"


class StandardEstimator(Estimator):
    """An estimator that takes all the shared options, a survey design among them, and no others."""

    def __init__(
        self,
        data: Data,
        variables: Names = None,
        *,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> None:
        self._read(data, variables, DataOptions.among(locals()))

    @classmethod
    @refusing(variables=VARIABLES_IN_FORMULA)
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Data,
        *,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> Self:
        """Set up a log-linear model or a regression.

        Parameters
        ----------
        formula : str
            ``"A * B"`` is the full table, ``"A*C + B*C"`` independence given C, and
            ``"Y ~ X + Z"`` a logit model. `MLEEM.from_formula` describes the other terms.
        data : DataFrame or IncompleteTable
            The data, with NaN for missing.
        auxiliary, freq_weights, missing_values, levels, ignore_case : optional
            As in `MLEEM`.
        structural_zeros, coarsened, design : optional
            As in `MLEEM`.

        Returns
        -------
        Estimator
            An instance of this class, ready for `fit`.
        """
        return with_formula(**locals())

    @abstractmethod
    def fit(self, *, rng: Seed = None, progress: bool | None = None) -> Results:
        """Estimate the table."""


def with_formula(cls: Callable[..., Self], formula: str, data: Data, **options: object) -> Self:
    """Parse the formula and call the constructor, as every ``from_formula`` does."""
    source = Source(data) if isinstance(formula, str) else None
    return cls(source, parse_formula(formula, source.columns if source else []), **options)
