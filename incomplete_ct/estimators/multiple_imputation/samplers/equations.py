"""The terms of each chained equation: those that the analysis needs, and those of a design."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.imputation.chained.coding import Coding, Part, Term
from incomplete_ct.core.imputation.chained.equations import ChainedEquations
from incomplete_ct.core.imputation.chained.near_copies import collapsing_order, left_out
from incomplete_ct.core.imputation.chained.prior import Protection
from incomplete_ct.core.imputation.chained.rows import WorkingRows
from incomplete_ct.core.imputation.chained.steps import Equation, NumericStep
from incomplete_ct.core.models.loglinear import maximal
from incomplete_ct.core.models.loglinear_matrix import closure
from incomplete_ct.core.regression.columns import Column, numeric_column
from incomplete_ct.core.regression.families import MultinomialLogit
from incomplete_ct.core.regression.model_matrix import Product
from incomplete_ct.core.regression.specification import ANALYSED_PARAMETERS, Specification
from incomplete_ct.estimators.multiple_imputation.samplers.blocks import Blocks
from incomplete_ct.estimators.multiple_imputation.samplers.design import DesignPredictors
from incomplete_ct.estimators.multiple_imputation.samplers.groups import Groups
from incomplete_ct.inference.tables.kept import ImputingRegression, KeptTerms

# With fewer units than this to each other column, the prior weakens a column's associations.
_UNITS_TO_A_COLUMN = 4
# A poor equation does little harm to a column that lacks no more than this share of its values.
_LITTLE_MISSING = 0.05
# Donors are warned of if they move a mean by this many standard errors of complete data.
_SHORTFALL = 1.0


@dataclass(frozen=True)
class Needs:
    """What the imputations must keep. Columns are numbered with the categorical ones first.

    Attributes
    ----------
    terms : sequence of tuple
        Interactions among the columns.
    analysed : sequence of int
        The columns that are singled out, whose associations are never shrunk.
    slopes : sequence of int
        Those of them that are numbers with one slope. As in a chain of regressions, they bend once.
    has_response : bool
        Whether the first of them is a response.
    goes_by_data : bool
        Whether the variables are so many that only the interactions which the data show are due.
    is_stated : bool
        Whether the user has stated the model, so that no interaction is added to it.
    """

    terms: Sequence[Axes]
    analysed: Sequence[int]
    slopes: Sequence[int]
    has_response: bool
    goes_by_data: bool
    is_stated: bool


class EquationPlan:
    """The equation of each incomplete column.

    The columns are the `blocks`, the numbers, and then a survey's weight. With a monotone `order`
    of the first two kinds, each is regressed on earlier ones only.

    Attributes
    ----------
    simplified : dict
        Its keys are the columns whose equations have too few units for their terms.
    """

    def __init__(
        self,
        groups: Groups,
        blocks: Blocks,
        needs: Needs,
        design: DesignPredictors,
        order: list[int] | None,
    ) -> None:
        self.blocks, self.needs, self.design, self.order = blocks, needs, design, order
        self.names = [[groups.patterns.names[v] for v in block] for block in blocks.blocks]
        self.names += [[name] for name in groups.numeric]
        columns = list(blocks.columns)
        for numbers in [*groups.numbers.T, *design.weights]:
            columns.append(numeric_column(len(columns), numbers, groups.counts))
        self.rows = WorkingRows(columns, groups.counts)
        self.columns = [column.of(column.data[self.rows.group]) for column in columns]

        size = len(groups.patterns.variables)
        home = {axis: b for b, block in enumerate(blocks.blocks) for axis in block}
        home |= {size + q: len(blocks.blocks) + q for q in range(len(groups.numeric))}
        self._terms = maximal({home[axis] for axis in term} for term in needs.terms)
        self._analysed = list(dict.fromkeys(home[axis] for axis in needs.analysed))
        self.coding = Coding(self.columns, len(self.rows.group), [home[v] for v in needs.slopes])
        self.simplified: dict[Hashable, None] = {}

    def chained(self) -> ChainedEquations:
        """Set up the equations."""
        every, lacking = set(range(len(self.columns))), np.array([~c.shown for c in self.columns])
        if self.order:  # a row that lacks a column lacks all the later ones
            later = {v: self.order[k + 1 :] for k, v in enumerate(self.order)}
        else:
            later = collapsing_order(self.columns, self.coding, self.rows.units)
        equations = [
            self._equation(target, every - lacked - {target}, rows)
            for target in later
            if _has_choice(self.columns[target])
            for lacked, rows in left_out(target, later[target], lacking)
            if (rows & ~self.columns[target].exact).any()
        ]
        return ChainedEquations(self.rows, self.columns, self.coding, equations)

    def _equation(self, target: int, predictors: set[int], rows: Array) -> Equation:
        """Plan the regression that imputes a column in the marked `rows`."""
        is_analysed, searches = target in self._analysed, not self.needs.is_stated
        analysed = [v for v in self._analysed if v in predictors]
        auxiliary = sorted(predictors - set(analysed))
        required = self._required(target, predictors)
        terms = {
            term: Protection.ALL if is_analysed or len(term) <= 2 else Protection.NONE
            for product in required
            for term in self.coding.terms_of(product)
        }
        if is_analysed and auxiliary and searches:
            terms = self._with_auxiliary(target, analysed, auxiliary, required) | terms
        if self.needs.goes_by_data and self._seen(target) < _UNITS_TO_A_COLUMN * len(predictors):
            self._note_simplified(target)
        slopes = [(Part(v),) for v in analysed if is_analysed and Part(v) in self.coding.parts]
        random = self.design.random_effects(self.coding, slopes)
        # In any other order, the variables of a structural zero are one block.
        allowed = self.blocks.constraint(target, predictors) if self.order else None
        given = tuple(sorted(predictors))
        return Equation(target, given, terms, searches, rows, random, allowed)

    def _required(self, target: int, predictors: set[int]) -> list[Product]:
        """List the analysed predictors, and the products that keep the needed interactions."""
        # An auxiliary column may depend on the analysed cells as a whole.
        takes_all = self.order or target not in self._analysed
        needed = [term for term in self._terms if len(term) > 1 and (takes_all or target in term)]
        needed += [(), *((v,) for v in self._analysed)]
        terms = closure(tuple(v for v in term if v in predictors) for term in needed)
        ordered = sorted(terms, key=lambda term: (len(term), term))
        return [tuple(self.columns[v].linear for v in term) for term in ordered]

    def _seen(self, target: int) -> float:
        return float(self.rows.units @ self.columns[target].shown)

    def _note_simplified(self, target: int) -> None:
        if self._seen(target) < (1 - _LITTLE_MISSING) * self.rows.units.sum():
            self.simplified |= dict.fromkeys(self.names[target])

    def _with_auxiliary(
        self, target: int, analysed: list[int], auxiliary: list[int], required: list[Product]
    ) -> dict[Term, Protection]:
        """Cross the analysed columns with the auxiliary ones, as a chain of regressions would."""
        column, response = self.columns[target], self._analysed[0]
        if self.needs.has_response and target != response:
            # A predictor needs only what mirrors the response's interactions.
            analysed = [v for v in analysed if v == response]
            required = [term for term in required if {basis.column for basis in term} <= {response}]
        # A further contrast of the target costs far less here than in a chain of regressions.
        most = ANALYSED_PARAMETERS * max(column.levels - 1, 1)
        specification = Specification(target, analysed, auxiliary, most, required)
        regression, sufficient = specification.choose(self.columns, self.rows.units)
        crossed = any(len(term) > 1 and term not in required for term in regression.matrix.terms)
        varying = (any(Part(v) in self.coding.parts for v in own) for own in (analysed, auxiliary))
        if all(varying) and not crossed and not self.needs.goes_by_data:
            self._note_simplified(target)
        free = isinstance(regression.family, MultinomialLogit)
        # Among too many columns, only the data can say which main effects matter.
        wide = (product for product in regression.matrix.terms if sufficient or len(product) > 1)
        terms = (term for product in wide for term in self.coding.terms_of(product))
        return dict.fromkeys(terms, Protection.ALL if free else Protection.SMOOTH)

    def kept(self, chained: ChainedEquations) -> KeptTerms:
        """Name the terms that the equations have come to have."""

        def named(columns: Iterable[int]) -> frozenset[Hashable]:
            return frozenset(name for v in columns if v < len(self.names) for name in self.names[v])

        regressions = []
        for step in chained.steps:
            target, units = step.equation.target, self.rows.units
            terms = list({named(part.column for part in term) for term in step.logit.terms})
            share = float(units @ ~self.columns[target].exact / units.sum())
            regressions.append(
                ImputingRegression(named([target]), named(step.equation.predictors), terms, share)
            )
        return KeptTerms(regressions)

    def beyond_donors(self, chained: ChainedEquations) -> list[Hashable]:
        """Name the numbers whose donors fall short by enough to bias their mean."""
        shortfalls: dict[Hashable, float] = defaultdict(float)
        for step in chained.steps:
            if isinstance(step, NumericStep):
                shortfalls[self.names[step.equation.target][0]] += step.shortfall
        limit = _SHORTFALL * math.sqrt(self.rows.units.sum())
        return [name for name, total in shortfalls.items() if abs(total) > limit]


def _has_choice(column: Column) -> bool:
    """Tell whether a column lacks values, and has more than one that they could be."""
    return not column.exact.all() and (column.levels > 0 or np.ptp(column.data[column.exact]) > 0)
