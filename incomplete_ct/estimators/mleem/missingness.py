"""A model of how values go missing, which `MLEEM` may be given in place of MAR."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.mechanism import Mechanism
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import describe
from incomplete_ct.estimators.mleem.selection_model import SelectionModel
from incomplete_ct.exceptions import DataError, DataWarning, OptionError
from incomplete_ct.inference.completed.prediction import MissingnessModel
from incomplete_ct.inference.tables.point_fit import PointFit


@dataclass(frozen=True)
class StatedMissingness:
    """A known mechanism or a selection model, which takes the place of MAR.

    Attributes
    ----------
    allocation : Allocation
        The map from cells to patterns, with the mechanism's probabilities or indicators in it.
    assumes : str
        The assumption, as the summary prints it.
    doubts : callable
        Warns of what the solved table shows against the mechanism.
    """

    missingness: MissingnessModel
    allocation: Allocation
    assumes: str
    doubts: Callable[[PointFit], list[str]]
    selection: SelectionModel | None = None

    @classmethod
    def read(cls, formula: Formula, data: Dataset, missing: Any) -> StatedMissingness | None:
        """Read the formula's missing() terms or the argument ``missing``; None means MAR."""
        if formula.indicators:
            if missing is not None or data.request.auxiliary:
                raise OptionError(
                    "A selection model states the whole mechanism. Leave out missing= and "
                    "auxiliary=, and put every column in the formula."
                )
            return cls._selected(formula, data)
        if missing is None:
            return None
        if formula.regression_only:
            raise OptionError(
                f"missing= is for a table of categories, and {formula.regression_only} needs a "
                "regression. Leave out one of the two."
            )
        return cls._known(data.as_categories(), missing)

    @classmethod
    def _selected(cls, formula: Formula, data: Dataset) -> StatedMissingness:
        selection = SelectionModel(formula, data.patterns, data.support)
        names = listing(formula.names[axis] for axis in formula.indicators)
        assumes = f"that {names} go missing as the formula says, which data cannot confirm"
        allocation = selection.indicators.applied_to(data.patterns.allocation)
        return cls(selection.indicators, allocation, assumes, selection.boundary_notes, selection)

    @classmethod
    def _known(cls, data: Dataset, missing: Any) -> StatedMissingness:
        patterns = data.patterns
        if patterns.coarsened:
            raise OptionError(
                "missing= says nothing of coarsened answers. Leave out missing= to assume that "
                "data are missing and coarsened at random, or see bounds()."
            )
        mechanism = Mechanism.read(missing, patterns.variables)
        allocation = mechanism.applied_to(patterns.allocation)
        if not (chance := allocation.forward(data.support * 1.0)).all():
            raise DataError(
                f"Some units show {describe(patterns.variables, patterns.codes[chance.argmin()])}, "
                "to which missing= gives no chance. Give that pattern a probability."
            )
        doubts = partial(_contradictions, mechanism, patterns, data.weights.units.sum())
        return cls(mechanism, allocation, "the mechanism given in missing=", doubts)


def _contradictions(
    mechanism: Mechanism, patterns: PatternCounts, nobs: float, table: PointFit
) -> list[str]:
    return [warn(doubt, DataWarning) for doubt in mechanism.doubts(patterns, table.working, nobs)]
