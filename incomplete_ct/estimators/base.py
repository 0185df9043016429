"""What all estimators share: reading the data, and the formula."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from incomplete_ct._checks import as_names, listing, warn
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.cells import cell_index, check_cells
from incomplete_ct.data.formula import Formula, parse_formula
from incomplete_ct.data.reading import Dataset, Reading, Source, warn_if_fractional
from incomplete_ct.data.survey import Sample, SurveyDesign, Totals, design_columns
from incomplete_ct.data.table import IncompleteTable
from incomplete_ct.data.tally import as_rules
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataWarning, DesignError, FormulaError, OptionError
from incomplete_ct.inference.fit import Units
from incomplete_ct.results.results import Results

Self = TypeVar("Self", bound="Estimator")


class Estimator(ABC):
    """The data and the model; `MLEEM` documents the arguments."""

    _takes_design: ClassVar[bool] = True
    _takes_indicators: ClassVar[bool] = False

    def __init__(
        self,
        data: Any,
        variables: Any = None,
        *,
        auxiliary: Any = None,
        freq_weights: Any = None,
        missing_values: Any = None,
        levels: Mapping[Any, Sequence[Any]] | None = None,
        ignore_case: bool = False,
        structural_zeros: Sequence[Mapping[Any, Any]] | None = None,
        coarsened: Mapping[Any, Mapping[Any, Sequence[Any]]] | None = None,
        design: SurveyDesign | None = None,
    ) -> None:
        if isinstance(data, str) and not isinstance(variables, list | str | None):
            raise OptionError(
                f"The data come first. For a formula, use {type(self).__name__}.from_formula("
                "formula, data)."
            )
        source = data if isinstance(data, Source) else Source(data)
        reading = Reading(freq_weights, missing_values, levels, ignore_case, coarsened)
        self._auxiliary, self._rules = as_names(auxiliary, "auxiliary"), as_rules(structural_zeros)
        self._refuse_misuse(variables, source, reading, design)
        named = variables.names if isinstance(variables, Formula) else variables
        taken = [*self._auxiliary, *design_columns(design), *self._other_columns()]
        names = source.choose(named, taken, reading)
        self._formula = variables if isinstance(variables, Formula) else Formula.saturated(names)
        self._sample: Sample | None = None
        self._totals: Totals | None = None
        columns = names + self._tallied_too(source, reading)
        if design is None:
            tally, rows, notes = self._read(source, columns, reading)
            self._data = Dataset(tally, rows, notes + warn_if_fractional(tally))
            self._counts = self._unit_counts = tally.counts
        else:
            self._read_survey(source, columns, reading, design)
        check_cells(self._reported)

    def _refuse_misuse(self, variables: Any, source: Source, reading: Reading, design: Any) -> None:
        name = type(self).__name__
        if (
            isinstance(variables, str)
            and variables not in source.columns
            and set(variables) & set("*+~:")
        ):
            raise OptionError(
                f"{variables!r} looks like a formula. Use {name}.from_formula(formula, data)."
            )
        if isinstance(variables, Formula) and variables.indicators and not self._takes_indicators:
            raise FormulaError(
                f"{name} cannot fit missing() terms. Use MLEEM for a selection model."
            )
        if design is not None and not self._takes_design:
            raise DesignError(
                f"{name} cannot honour a survey design. Use CompleteCase, FEFI or MLEEM, or impute "
                "with the design's variables and pass design= to "
                "MultipleImputation.from_imputations."
            )
        if design is not None and reading.freq_weights is not None:
            raise DesignError("A design needs one row per unit. Leave out freq_weights=.")

    def _other_columns(self) -> list[Hashable]:
        """List the columns that the estimator's own arguments name."""
        return []

    def _tallied_too(self, source: Source, reading: Reading) -> list[Hashable]:
        """List the columns that are counted after the variables."""
        return self._auxiliary

    def _read(self, source: Source, columns: list[Hashable], reading: Reading) -> Dataset:
        return source.read(columns, reading)

    def _read_survey(
        self, source: Source, columns: list[Hashable], reading: Reading, design: SurveyDesign
    ) -> None:
        frame = source.frame([*columns, *design_columns(design)], "A survey design")
        self._sample = sample = Sample.of(design, frame)
        self._data = Source(frame).read(columns, reading.weighted(sample.weights))
        tally, rows, _ = self._data
        assert rows is not None
        patterns = np.where(sample.weights > 0, rows.patterns(tally), -1)
        self._totals = sample.totals(patterns, len(tally.counts))
        self._counts = tally.counts / self._totals.unit
        self._unit_counts = np.bincount(patterns[patterns >= 0], minlength=len(tally.counts)) * 1.0

    @classmethod
    def from_formula(cls: type[Self], formula: str, data: Any, **options: Any) -> Self:
        """Set up a log-linear or logit model.

        Parameters
        ----------
        formula : str
            ``"A * B"`` is the full table, ``"A*C + B*C"`` independence given C, and
            ``"Y ~ X + Z"`` a logit model. Write odd names as ``Q("age group")``.
        data : DataFrame or IncompleteTable
            The data, with NaN for missing.
        **options
            The keyword arguments of the constructor.

        Returns
        -------
        Estimator
        """
        if "variables" in options:
            raise OptionError("The formula names the variables. Leave out variables=.")
        source = Source(data) if isinstance(formula, str) else None
        return cls(source, parse_formula(formula, source.columns if source else []), **options)

    @abstractmethod
    def fit(self) -> Results:
        """Estimate the table."""

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._formula.text

    @property
    def variables(self) -> list[Hashable]:
        """The names of the variables that results cover."""
        return self._formula.names

    @property
    def table(self) -> IncompleteTable:
        """The counts that were read; under a survey design, the sums of its weights."""
        if self._totals is not None:
            warn(
                "This table holds sums of sampling weights, and no design. A fit to it would count "
                "them as units. To store a survey, keep its rows or fractional_data().",
                DataWarning,
            )
        return IncompleteTable._of(self._data.tally)

    @property
    def _reported(self) -> tuple[Variable, ...]:
        return self._data.tally.variables[: len(self._formula.names)]

    @cached_property
    def _support(self) -> Array:
        return self._data.tally.support(self._rules)

    def _units(self, used: Array) -> Units:
        return Units.of(self._data.tally, len(self._reported), self._unit_counts, used)

    def _mar(self) -> str:
        given = f"what is observed of {listing(self.variables + self._auxiliary)}"
        return f"missing at random (MAR), given {given}"

    def _by_cell(self, values: Any, argument: str, least: float) -> Array:
        """Read one number, or one for each reported cell, matched by label if it has labels."""
        values = values.params if isinstance(values, Results) else values
        index = cell_index(self._reported)
        if isinstance(values, pd.Series):
            if values.index.nlevels > 1 and set(values.index.names) == set(index.names):
                values = values.reorder_levels(index.names)
            matches = values.index.is_unique and set(values.index) == set(index)
            values = values.reindex(index) if matches else np.nan
        try:
            numbers = np.broadcast_to(np.ravel(values).astype(float), len(index))
        except (TypeError, ValueError):
            numbers = np.full(1, np.nan)
        if not (np.isfinite(numbers).all() and numbers.min() >= least and numbers.any()):
            raise OptionError(
                f"{argument}= takes finite numbers from {least:g} up: one, or one for each of the "
                f"{len(index)} cells, indexed like params."
            )
        return numbers

    def _without_data(self: Self) -> Self:
        bare = copy.copy(self)
        bare._data, bare._sample = self._data._replace(rows=None), None
        return bare

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"
