"""What all estimators share: reading the data and the formula, and the choice of a covariance."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from incomplete_ct.data.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.formula import parse_formula
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.reading import require_whole
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.structure import Stated
from incomplete_ct.data.survey import DesignTotals, Reweighting, SurveyDesign
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_generator, check_choice, check_repeats
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.public import VARIABLES_IN_FORMULA, refusing
from incomplete_ct.kernel.replication import Replicates, bootstrap, jackknife
from incomplete_ct.kernel.types import (
    Coarsened,
    Counts,
    CovType,
    Labels,
    Levels,
    Names,
    Seed,
    StructuralZeros,
)
from incomplete_ct.kernel.wording import listing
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
            message = (
                "This table holds sums of sampling weights, and no design. A fit to it would count "
                "them as units. To store a survey, keep its rows or fractional_data()."
            )
            warn(Finding("table_of_weights", message))
        return IncompleteTable._of(self._counted())

    def _counted(self) -> PatternCounts:
        """Give the counts that `table` shows."""
        if not self._data.patterns.variables:
            raise DataError(
                "Every column is a number, so there are no counts. Use the frame itself."
            )
        return self._data.patterns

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
    columns = Stated.among(options).with_derived(source.columns if source else [])
    return cls(source, parse_formula(formula, columns), **options)


_BOOTSTRAPS = 1_000


@dataclass(frozen=True)
class Covariance:
    """The choice of an analytic, jackknife or bootstrap covariance; see `MLEEM.fit`."""

    cov_type: CovType | None = None
    n_resamples: int | None = None
    rng: Seed = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.cov_type, CovType, "cov_type", optional=True)
        if self.n_resamples is not None:
            check_repeats(self.n_resamples, "n_resamples", 2)
            if self.cov_type != "bootstrap":
                raise OptionError(
                    "n_resamples= is for the bootstrap. Pass cov_type='bootstrap' too."
                )

    def replicates(
        self, weights: Weights, used: Array, read: PatternCounts
    ) -> tuple[Replicates | None, Reweighting | None]:
        """Make the replicate counts of the jackknife, the bootstrap or the design's own weights.

        Only the patterns marked `used` are resampled. `read` holds the counts as they were read,
        which must be whole numbers unless there is a design.

        Returns
        -------
        replicates : Replicates or None
            None if the covariance is analytic.
        reweighting : callable or None
            Under a design, gives each row's weight in each replicate.
        """
        kind, size = self.cov_type, self.n_resamples or _BOOTSTRAPS
        if weights.totals is not None:
            return weights.totals.replicates(kind, size, self.rng, used)
        if kind is None:
            return None, None
        require_whole(read, f"The {kind}")
        counts, rng = weights.counts * used, as_generator(self.rng)
        drawn = jackknife(counts) if kind == "jackknife" else bootstrap(counts, size, rng)
        return drawn._replace(counts=drawn.counts + weights.counts * ~used), None

    def describe(
        self, analytic: str, totals: DesignTotals | None, replicates: Replicates | None
    ) -> str:
        """Name the covariance; `analytic` is its name when there is no design or replicate."""
        if replicates is not None:
            return f"{self.cov_type or 'supplied'}, {len(replicates.scales):,} replicates"
        return analytic if totals is None else "linearisation"
