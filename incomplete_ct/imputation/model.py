"""The choice of how to impute, and of the interactions that the imputations keep."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from incomplete_ct.chain.analysis import Analysis, encoded
from incomplete_ct.chain.choice import UNITS_TO_A_CELL, is_well_filled
from incomplete_ct.data.cells import check_tables
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula, parse_formula
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.survey import ClusterDesign
from incomplete_ct.data.variable import axis_of, shape_of
from incomplete_ct.exceptions import DesignError, LimitError, OptionError
from incomplete_ct.imputation.augmentation import AugmentationSampler
from incomplete_ct.imputation.chained.multilevel import DesignPredictors
from incomplete_ct.imputation.chained.plan import Needs
from incomplete_ct.imputation.chained.sampler import FcsSampler
from incomplete_ct.imputation.regression_draws import ChainSampler
from incomplete_ct.imputation.sampler import Groups, Sampler
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Axes
from incomplete_ct.kernel.types import ImputationMethod
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.loglinear import LogLinear, maximal

# Data augmentation is the default up to this many cells, and pairs of a pattern and a cell.
_AUGMENTED_ENTRIES = 50_000
# Chained equations keep every interaction of the variables in a table of up to so many cells.
_SATURATED_CELLS = 100
_FULL_TABLE_CELLS = 1_000  # the same, if the formula is the full table
# A table of more variables is thin unless well filled: most imputations would come from the prior.
_THIN_VARIABLES = 4
_NEVER_THIN = 32  # cells of a table that is not thin, however many its variables


def read_blocks(blocks: Any, patterns: PatternCounts) -> list[Axes]:
    """Read the ``blocks`` argument."""
    if blocks is None:
        return []
    listed = blocks.values() if isinstance(blocks, dict) else blocks
    groups = list(listed) if isinstance(listed, Iterable) else [None]
    if not all(isinstance(group, list | tuple | set) for group in groups):
        raise OptionError(
            "blocks= takes lists of categorical columns, such as [['a', 'b'], ['c', 'd']]."
        )
    return [tuple(axis_of(patterns.variables, name) for name in group) for group in groups if group]


def _room(patterns: PatternCounts) -> float:
    """Give the most cells that the complete units can fill."""
    return float(patterns.counts @ patterns.exact.all(1) / UNITS_TO_A_CELL)


@dataclass(frozen=True)
class ImputationModel:
    """The method and the model that impute, as the options of `MultipleImputation.fit` imply.

    `wanted` is the user's ``method``, and `stated` their ``imputation_model``.
    """

    formula: Formula
    data: Dataset
    wanted: ImputationMethod
    prior: float | None
    blocks: list[Axes]
    stated: str | None

    @cached_property
    def analysis(self) -> Analysis | None:
        """The regression to fit to completed rows; None if the formula is fitted to tables."""
        formula, data = self.formula, self.data
        if not formula.has_response:
            return None
        if not formula.regression_only and self.wanted != "regression":
            needs_table = self.wanted == "da" or self.prior or data.request.structural_zeros
            if needs_table or is_well_filled(self._own, self._own.counts):
                return None
        asked = np.asarray(~data.skipped[:, data.records.positions(formula.columns)].any(1))
        if asked.all():
            return encoded(formula, data, data.records, data.record_weights)[1]
        return encoded(formula, data, data.records.take(asked), data.record_weights.take(asked))[1]

    @cached_property
    def groups(self) -> Groups:
        """The groups of interchangeable units."""
        return Groups.of(self.data)

    @cached_property
    def _cells(self) -> int:
        """The number of cells in the variables' table."""
        return math.prod(shape_of(self.data.reported))

    @cached_property
    def _own(self) -> PatternCounts:
        """The units of each pattern of the variables alone."""
        return ObservedUnits.of(self.data).patterns_of(self.data.reported)

    @property
    def _is_thin(self) -> bool:
        """Whether the formula is the full table of many variables, which the units cannot fill."""
        many = self.formula.is_full_table and len(self.data.reported) > _THIN_VARIABLES
        return many and self._cells > max(_NEVER_THIN, _room(self._own))

    @cached_property
    def counts_when_asked(self) -> bool:
        """Whether the formula is the full table, and the imputations cannot keep all of that."""
        if not self.formula.is_full_table or self.method == "da":
            return False
        return not self.data.reported or self._cells > _FULL_TABLE_CELLS or self._is_thin

    @property
    def has_no_one_table(self) -> bool:
        """Whether each table is counted when it is asked for, as it is if its units are its own."""
        is_gated = bool(self.data.request.structure.skips(self.formula.columns))
        return self.counts_when_asked or (self.formula.is_full_table and is_gated)

    def check_room(self, m: int) -> None:
        """Refuse more imputations than can be held."""
        if self.analysis is None and not self.counts_when_asked:
            check_tables(self.data.reported, m)
        if self.method != "da" and m * self.groups.observed.size > limits.IMPUTED_VALUES:
            raise LimitError(
                f"{m} imputations of {len(self.groups.counts):,} rows and "
                f"{len(self.data.records.names)} columns are too many to hold. Lower m=, or leave "
                "out columns."
            )

    @cached_property
    def method(self) -> str:
        """The method that is used, with "auto" resolved; options that conflict with it raise."""
        method, has_prior = self.wanted, self.prior is not None
        plain = not (self.blocks or has_prior or self.stated or self.data.request.structural_zeros)
        if method == "regression" and not (plain and self.formula.has_response):
            raise OptionError(
                "method='regression' needs a formula with a response, and takes no blocks=, "
                "prior=, imputation_model= or structural_zeros=. Leave out method=."
            )
        request = self.data.request
        if request.structure or isinstance(request.design, ClusterDesign):
            if has_prior or method not in ("auto", "fcs"):
                raise OptionError(
                    "Only chained equations respect cluster=, applies= and derived=. Leave out "
                    "method= and prior=."
                )
            return "fcs"
        if self.data.weights.totals is not None:
            if has_prior or method in ("da", "regression"):
                raise DesignError(
                    "Only chained equations let a survey design inform the imputations. Leave out "
                    "method= and prior=, or use MLEEM."
                )
        elif method == "regression" or (method == "auto" and plain and self.formula.beyond_lines):
            return "regression"
        elif method == "auto" and (has_prior or (not self.blocks and self._fits_one_table())):
            method = "da"
        if method == "da" and ((numbers := self.data.records.measurements) or self.blocks):
            raise OptionError(
                "Data augmentation, which prior= and posterior draws need, takes neither numeric "
                "columns nor blocks=. "
                + (f"Group {listing(numbers)} with pd.qcut" if numbers else "Leave out blocks=")
                + "; or else use method='fcs', which has no prior= and no draws."
            )
        if method == "da":
            return method
        if has_prior:
            raise OptionError("prior= is for method='da'. Leave out one of the two.")
        monotone = not self.blocks and self.groups.order
        if method == "monotone" and not monotone:
            raise OptionError(
                "method='monotone' needs an order of the columns in which a unit that lacks one "
                "lacks all later ones, without blocks= or coarsened answers. See "
                "missing_patterns(), or use method='fcs'."
            )
        return (
            "monotone"
            if method == "monotone" or (method == "auto" and self._needs_one_pass)
            else "fcs"
        )

    @property
    def _needs_one_pass(self) -> bool:
        """Whether one pass of the regressions is exact.

        Whatever the pattern, random intercepts need a chain, and cluster means hold imputed values.
        """
        is_clustered = DesignPredictors.of(self.data.sample).clusters is not None
        return bool(self.groups.order) and not (self.blocks or is_clustered)

    def _fits_one_table(self) -> bool:
        """Tell whether the joint table is small and full enough for data augmentation."""
        patterns = self.data.patterns
        cells = math.prod(shape_of(patterns.variables))
        if cells > _AUGMENTED_ENTRIES or self.data.records.measurements or self._is_thin:
            return False
        # Auxiliary columns help only if complete units can fill the larger table.
        return (
            cells <= max(self._cells, _room(patterns))
            and patterns.allocation.sizes.sum() <= _AUGMENTED_ENTRIES
        )

    @cached_property
    def terms(self) -> tuple[Axes, ...]:
        """The interactions among the categorical columns that the imputations must keep."""
        names, size = self.data.patterns.names, len(self.data.reported)
        terms: list[Axes] = [(axis,) for axis in range(len(names))]
        if self.stated is not None:
            given = parse_formula(self.stated, names)
            if given.indicators:
                raise OptionError(
                    "imputation_model= takes no missing() terms. Use MLEEM for a selection model."
                )
            terms += [tuple(names.index(given.names[v]) for v in term) for term in given.generators]
        if self.method == "da":
            terms += [tuple(range(len(names)))] if self.stated is None else self.formula.generators
        elif self.analysis is not None:  # every equation has all the main effects as it is
            crossed = (
                [names.index(f.name) for f in t if not f.numeric] for t in self.formula.terms
            )
            terms += [(0, *term) for term in crossed if len(term) > 1]
        elif self.counts_when_asked:
            terms += itertools.combinations(self._analysed, 2)
        else:
            terms += [*self.formula.generators, *itertools.combinations(range(size), 2)]
            if self.stated is None and self._cells <= _SATURATED_CELLS:
                terms.append(tuple(range(size)))
        return maximal(terms)

    @property
    def _analysed(self) -> list[int]:
        """The columns that are singled out, with any response first."""
        # With more than 8 variables in a larger table, none is singled out for analysis.
        many = self.counts_when_asked and len(self.data.reported) > 8
        return [] if many else self.data.records.positions(self.formula.columns)

    def sampler(self, n_jobs: int | None) -> Sampler:
        """Set up what draws the imputations."""
        data, method = self.data, self.method
        if method == "da":
            model = LogLinear(data.patterns.allocation.shape, self.terms, data.support)
            return AugmentationSampler(data.patterns, model, self.prior)
        if method == "regression" and self.analysis is not None:
            return ChainSampler(data, self.groups, self.analysis)
        order = self.groups.order if method == "monotone" else None
        positions = data.records.positions
        slopes = positions(self.formula.slopes)
        of_numbers = (term for term in self.formula.terms if any(f.numeric for f in term))
        terms = [*self.terms, *((0, *positions(f.name for f in term)) for term in of_numbers)]
        needs = Needs(
            terms,
            self._analysed,
            slopes,
            self.analysis is not None,
            self.counts_when_asked,
            self.stated is not None,
        )
        return FcsSampler(data, self.groups, needs, self.blocks, order, n_jobs)
