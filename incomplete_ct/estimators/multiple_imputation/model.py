"""The choice of how to impute, and of the interactions that the imputations keep."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from incomplete_ct import _limits
from incomplete_ct._typing import ImputationMethod
from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.loglinear import LogLinear, maximal
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula, parse_formula
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import axis_of, shape_of
from incomplete_ct.estimators.multiple_imputation.chain_draws import ChainSampler
from incomplete_ct.estimators.multiple_imputation.plan import rule_axes
from incomplete_ct.estimators.multiple_imputation.samplers import (
    AugmentationSampler,
    FcsSampler,
    Groups,
    Sampler,
)
from incomplete_ct.estimators.regression.choice import UNITS_TO_A_CELL, is_well_filled
from incomplete_ct.estimators.regression.problem import encoded
from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.inference.regression.analysis import Analysis

# Data augmentation is the default up to this many cells, and pairs of a pattern and a cell.
_AUGMENTED_ENTRIES = 50_000
# Up to this many cells, chained equations keep every interaction of the analysed variables.
_SATURATED_CELLS = 100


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
            own = data.patterns.select(range(len(data.reported)))
            needs_table = self.wanted == "da" or self.prior or data.request.structural_zeros
            if needs_table or is_well_filled(own, own.counts):
                return None
        return encoded(formula, data, data.records, data.record_weights)[1]

    @cached_property
    def groups(self) -> Groups:
        """The groups of interchangeable units."""
        return Groups.of(self.data)

    @cached_property
    def reported_support(self) -> Array:
        """The possible cells of the variables' table."""
        patterns = self.data.patterns
        size = len(self.data.reported)
        rules = self.data.request.structural_zeros
        part = patterns.select(sorted(set(range(size)).union(*rule_axes(patterns, rules))))
        return leading(part.allocation.shape, size).take(part.support(rules)) > 0

    def check_room(self, m: int) -> None:
        """Refuse more completed tables than can be held."""
        if self.analysis is None and m * len(self.reported_support) > _limits.PATTERN_CELL_PAIRS:
            raise LimitError(
                f"{m} tables of {len(self.reported_support):,} cells are too many. Analyse fewer "
                "variables, with the rest as auxiliary=."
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
        if method == "regression" or (method == "auto" and plain and self.formula.beyond_lines):
            return "regression"
        if method == "auto" and (has_prior or (not self.blocks and self._fits_one_table())):
            method = "da"
        if method == "da" and (self.data.records.measurements or self.blocks):
            raise OptionError(
                "Data augmentation, and so prior=, takes neither numeric columns nor blocks=. Use "
                "method='fcs', without prior=."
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
        return "monotone" if monotone and method != "fcs" else "fcs"

    def _fits_one_table(self) -> bool:
        """Tell whether the joint table is small and full enough for data augmentation."""
        patterns = self.data.patterns
        cells = math.prod(shape_of(patterns.variables))
        if cells > _AUGMENTED_ENTRIES or self.data.records.measurements:
            return False
        # Auxiliary columns help only if complete units can fill the larger table.
        room = max(
            len(self.reported_support),
            patterns.counts[patterns.exact.all(1)].sum() / UNITS_TO_A_CELL,
        )
        return cells <= room and patterns.allocation.sizes.sum() <= _AUGMENTED_ENTRIES

    @cached_property
    def terms(self) -> tuple[Axes, ...]:
        """The interactions among the categorical columns that the imputations keep."""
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
        else:
            terms += [*self.formula.generators, *itertools.combinations(range(size), 2)]
            if self.stated is None and len(self.reported_support) <= _SATURATED_CELLS:
                terms.append(tuple(range(size)))
        return maximal(terms)

    def sampler(self) -> Sampler:
        """Set up what draws the imputations."""
        data, method = self.data, self.method
        if method == "da":
            model = LogLinear(data.patterns.allocation.shape, self.terms, data.support)
            return AugmentationSampler(data.patterns, model, self.prior)
        if method == "regression" and self.analysis is not None:
            return ChainSampler(data, self.groups, self.analysis)
        order = self.groups.order if method == "monotone" else None
        rules = data.request.structural_zeros
        return FcsSampler(self.groups, rules, self.terms, len(data.reported), self.blocks, order)
