"""The plan of each chained equation: what it imputes, in which rows, and from which terms."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from incomplete_ct.chain.columns import Column, numeric_column
from incomplete_ct.chain.encoding import spreads_with_its_size
from incomplete_ct.chain.families import MultinomialLogit
from incomplete_ct.chain.model_matrix import Product
from incomplete_ct.chain.regressions import ANALYSED_PARAMETERS, Specification
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.exceptions import OptionError
from incomplete_ct.imputation.chained.blocks import Blocks
from incomplete_ct.imputation.chained.coding import Coding, Part, Term
from incomplete_ct.imputation.chained.collapsing import collapsing_order, left_out
from incomplete_ct.imputation.chained.gating import GatedCase, Gating
from incomplete_ct.imputation.chained.multilevel import (
    DesignPredictors,
    Multilevel,
    RowClusters,
    RowGroups,
    multilevel,
)
from incomplete_ct.imputation.chained.passive import Passive
from incomplete_ct.imputation.chained.regression import UNSCALED, PriorScale, Protection
from incomplete_ct.imputation.chained.rows import WorkingRows
from incomplete_ct.imputation.chained.step import Equation, NumericStep, State
from incomplete_ct.imputation.chained.sweep import ChainedEquations, Upkeep
from incomplete_ct.imputation.filler import Filler
from incomplete_ct.imputation.imputations import ImputingRegression, KeptTerms
from incomplete_ct.imputation.sampler import Groups
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.likelihood.loglinear import maximal
from incomplete_ct.likelihood.model_matrix import closure

# A poor equation does little harm to a column that lacks no more than this share of its values.
_LITTLE_MISSING = 0.05
# Donors are warned of if they move a mean by this many standard errors of complete data.
_SHORTFALL = 1.0
# The most units in a row for which single precision will do.
_LIGHT_ROW = 1_000
# What the prior variances are multiplied by in an equation that predicts a category, or a number.
_PREDICTING_LEVELS, _PREDICTING_NUMBERS = PriorScale(0.1, 0.1), PriorScale(0.1, 0.005)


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
    predicts : bool
        Whether the equations are to predict, and not to serve an analysis. Shrinkage would bias an
        analysis but helps a prediction, and so does taking a skewed number by its logarithm.
    """

    terms: Sequence[Axes]
    analysed: Sequence[int]
    slopes: Sequence[int]
    has_response: bool
    goes_by_data: bool
    is_stated: bool
    predicts: bool = False


class EquationPlan:
    """The equation of each incomplete column.

    The columns are the `blocks`, the numbers, and then those of a design. With a monotone `order`
    of the first two kinds, each is regressed on earlier ones only.

    Attributes
    ----------
    derived : dict
        For each derived column that is not always known, the columns that it follows.
    simplified : dict
        Its keys are the columns whose equations have too few units for their terms.
    """

    def __init__(
        self, data: Dataset, groups: Groups, blocks: Blocks, needs: Needs, order: list[int] | None
    ) -> None:
        self.blocks, self.needs, self.order = blocks, needs, order
        self.design = DesignPredictors.of(data.sample)
        self.names = [[groups.patterns.names[v] for v in block] for block in blocks.blocks]
        self.names += [[name] for name in groups.numeric]
        position = {name: v for v, names in enumerate(self.names) for name in names}
        columns = list(blocks.columns)
        for numbers in groups.numbers.T:
            columns.append(numeric_column(len(columns), numbers, groups.counts))
        shared = {v for v, names in enumerate(self.names) if set(names) <= set(data.of_clusters)}
        # A cluster's size may tell of its columns, and weighs them in any analysis.
        with_sizes = any(not columns[v].exact.all() for v in shared)
        for numbers in self.design.columns(with_sizes=with_sizes):
            columns.append(numeric_column(len(columns), numbers, groups.counts))
        for v in range(len(blocks.columns), len(columns)) if needs.predicts else ():
            if spreads_with_its_size(columns, v, groups.counts):
                columns[v] = numeric_column(v, columns[v].data, groups.counts, log=True)
        self.rows = WorkingRows(columns, groups.counts)
        self.places = groups.places[self.rows.group]
        self.columns = [column.of(column.data[self.rows.group]) for column in columns]

        home = [position[name] for name in data.records.names]
        self._terms = maximal({home[axis] for axis in term} for term in needs.terms)
        self._analysed = list(dict.fromkeys(home[axis] for axis in needs.analysed))
        # Single precision is faster, and errs far less than a draw unless rows are heavy.
        dtype = np.float32 if groups.counts.max() <= _LIGHT_ROW else np.float64
        self.coding = Coding(self.columns, dtype, [home[v] for v in needs.slopes])
        self.simplified: dict[Hashable, None] = {}
        self._strata = [RowGroups(each[self.rows.group]) for each in self.design.strata]
        self.clusters = self._clusters(shared)

        structure = data.request.structure
        self._rules = self._gate_rules(data, position)
        self._skipped = dict(zip(home, data.record_weights.units @ data.skipped, strict=True))
        self.derived = {
            position[name]: {
                position[part] for part in structure.sources([name]) if part in position
            }
            for name in structure.derived
            if name in position and not self.columns[position[name]].exact.all()
        }
        self._passive = None
        if self.derived:
            self._passive = Passive(Filler.of(data), blocks, self.columns, self.names, self.places)
        self._gating = self._own_gating(groups)

    def _own_gating(self, groups: Groups) -> Gating:
        """Give the gates of the working rows."""
        observed = np.array([column.observed for column in self.columns])
        if not self._rules:
            return self.gating([], observed, None)
        codes = groups.patterns.codes[groups.pattern_of[self.rows.group]].T
        observed[: len(self.blocks.blocks)] = self.blocks.observed(codes)
        return self.gating(self.blocks.possible(codes), observed, self.clusters)

    def _clusters(self, shared: set[int]) -> RowClusters | None:
        if self.design.clusters is None:
            return None
        of_rows = self.design.clusters[self.rows.group]
        first = np.unique(of_rows, return_index=True)[1][of_rows]
        of_design = range(len(self.names), len(self.columns))
        constant = {
            v for v in of_design if (self.columns[v].data == self.columns[v].data[first]).all()
        }
        return RowClusters(of_rows, shared | constant, self.columns, self.coding)

    def _gate_rules(
        self, data: Dataset, position: Mapping[Hashable, int]
    ) -> dict[int, dict[int, Array]]:
        """Restate the gates for the columns, which lack the levels that never occur."""
        structure = data.request.structure
        for name in [*structure.gates.rules, *structure.gates.variables, *structure.derived]:
            if name in position and len(self.names[position[name]]) > 1:
                raise OptionError(
                    f"{name!r} is in applies= or derived=, so it cannot be imputed jointly with "
                    "others. Leave it out of blocks= and structural_zeros=."
                )
        return {
            position[question]: {
                position[name]: gate.opens[self.blocks.cells[position[name]][:, 0]]
                for name, gate in structure.gates.rules[question].items()
            }
            for question in structure.questions
        }

    def gating(
        self, possible: Sequence[Array], observed: Array, clusters: RowGroups | None
    ) -> Gating:
        """Give the gates of some rows, which may be in `clusters`."""
        shared = self.clusters.shared if self.clusters and clusters else frozenset()
        placeholders = [0 if c.levels else int(c.exact.argmax()) for c in self.columns]
        return Gating(
            self._rules, possible, observed, placeholders, partial(_shared, shared, clusters)
        )

    def chained(self) -> ChainedEquations:
        """Set up the equations."""
        columns, every = self.columns, set(range(len(self.columns)))
        observed, gating = np.array([column.observed for column in columns]), self._gating
        if self.order:  # a row that lacks a column lacks all the later ones
            later = {v: self.order[k + 1 :] for k, v in enumerate(self.order)}
        else:
            later = gating.reordered(self.collapsing_order(self.rows.units))
        equations, unknown = [], np.array([~column.exact for column in columns])
        for target, case in self.cases(later, ~observed, unknown, gating):
            absent = case.left_out | {target}
            # A derived column would give its parts away.
            absent |= {v for v, sources in self.derived.items() if sources & absent}
            equation = self.equation(target, every - absent, case.rows)
            others = gating.others(target, case.levels)
            equations.append(equation._replace(levels=case.levels, others=others))
        upkeep = self._upkeep(equations, gating)
        return ChainedEquations(self.rows, columns, self.coding, equations, self.clusters, upkeep)

    def collapsing_order(
        self, units: Array, completed: Array | None = None
    ) -> dict[int, list[int]]:
        """Give the `collapsing_order` of the columns that may be imputed.

        One of the cluster is never drawn together with one of the row.
        """
        later = collapsing_order(self.columns, self.coding, units, completed, self.derived)
        shared = self.clusters.shared if self.clusters else frozenset()
        return {v: [u for u in each if (u in shared) == (v in shared)] for v, each in later.items()}

    def cases(
        self, later: Mapping[int, list[int]], missing: Array, unknown: Array, gating: Gating
    ) -> Iterator[tuple[int, GatedCase]]:
        """Yield a sweep's equations; a value is `unknown` if it is `missing` or coarsened."""
        order = list(later)
        for target in (v for v in order if unknown[v].any() and varies(self.columns[v])):
            for lacked, rows in left_out(target, later[target], missing):
                for case in gating.cases(target, order, rows & unknown[target]):
                    yield target, case._replace(left_out=case.left_out | lacked)

    def _upkeep(self, equations: Sequence[Equation], gating: Gating) -> Upkeep:
        """Plan what follows the start and each step, so that gates and derived columns hold."""
        used = [v for v in self.derived if any(v in each.predictors for each in equations)]

        def updates(columns: Iterable[int]) -> list[Callable[[State], None]]:
            return [partial(self._passive.update, v) for v in columns] if self._passive else []

        targets, after = [each.target for each in equations], list[list[Callable[[State], None]]]()
        for target, following in zip(targets, [*targets[1:], *targets[:1]], strict=True):
            # A derived column can wait until the last of its parts in a row has been imputed.
            stale = (
                v for v in used if target in self.derived[v] and following not in self.derived[v]
            )
            after.append(
                [partial(gating.enforce, questions=gating.moved_by(target)), *updates(stale)]
            )
        settled = np.array([column.exact for column in self.columns])
        settled[list(self.derived)] = True
        for question, skipped in gating.known.skipped.items():
            settled[question] |= skipped
        return Upkeep([gating.start, *updates(used)], after, settled)

    def equation(
        self, target: int, predictors: set[int], rows: Array, *, by_cluster: bool = True
    ) -> Equation:
        """Plan the regression that imputes a column in the marked `rows`.

        Unless `by_cluster`, it takes no account of their strata and clusters.
        """
        is_analysed, searches = target in self._analysed, not self.needs.is_stated
        of_clusters = by_cluster and self.clusters is not None and target in self.clusters.shared
        analysed = [v for v in self._analysed if v in predictors]
        auxiliary = sorted(predictors - set(analysed))
        required = self._required(target, predictors)
        terms = {
            term: Protection.ALL if is_analysed or len(term) <= 2 else Protection.NONE
            for product in required
            for term in self.coding.terms_of(product)
        }
        if is_analysed and auxiliary and searches and not of_clusters:
            terms = self._with_auxiliary(target, analysed, auxiliary, required) | terms
        # With fewer than 4 units to each other column, the prior weakens a column's associations.
        if self.needs.goes_by_data and self._seen(target) < 4 * len(predictors):
            self._note_simplified(target)
        given, grouping = tuple(sorted(predictors)), Multilevel()
        if by_cluster and not of_clusters:
            slopes = [(Part(v),) for v in analysed if is_analysed and Part(v) in self.coding.parts]
            grouping = multilevel(self._strata, self.clusters, self.coding, target, given, slopes)
        # In any other order, the variables of a structural zero are one block.
        allowed = self.blocks.constraint(target, predictors) if self.order else None
        narrower = _PREDICTING_LEVELS if self.columns[target].levels else _PREDICTING_NUMBERS
        scale = narrower if self.needs.predicts else UNSCALED
        return Equation(target, given, terms, searches, rows, grouping, allowed, scale, of_clusters)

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
        return float(self.rows.units @ self.columns[target].observed)

    def _note_simplified(self, target: int) -> None:
        asked = self.rows.units.sum() - self._skipped.get(target, 0)
        if self._seen(target) < (1 - _LITTLE_MISSING) * asked:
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
        varying = (
            any(Part(v) in self.coding.parts for v in columns) for columns in (analysed, auxiliary)
        )
        if all(varying) and not crossed and not self.needs.goes_by_data:
            self._note_simplified(target)
        free = isinstance(regression.family, MultinomialLogit)
        # Among too many columns, only the data can say which main effects matter.
        wide = (product for product in regression.matrix.terms if sufficient or len(product) > 1)
        terms = (term for product in wide for term in self.coding.terms_of(product))
        return dict.fromkeys(terms, Protection.ALL if free else Protection.LINEAR)

    def kept(self, chained: ChainedEquations) -> KeptTerms:
        """Name the terms that the equations have come to have."""

        def named(columns: Iterable[int]) -> frozenset[Hashable]:
            return frozenset(name for v in columns if v < len(self.names) for name in self.names[v])

        regressions = []
        for step in chained.fitted:
            target, units = step.equation.target, self.rows.units
            terms = list({named(part.column for part in term) for term in step.regression.terms})
            share = float(units @ ~chained.settled[target] / units.sum())
            regressions.append(
                ImputingRegression(named([target]), named(step.equation.predictors), terms, share)
            )
        return KeptTerms(regressions)

    def beyond_donors(self, chained: ChainedEquations, pilot: State) -> list[Hashable]:
        """Name the numbers whose donors fall short by enough to bias their mean."""
        shortfalls: dict[Hashable, float] = defaultdict(float)
        for step in chained.steps:
            if isinstance(step, NumericStep):
                shortfalls[self.names[step.equation.target][0]] += step.shortfall(pilot)
        limit = _SHORTFALL * math.sqrt(self.rows.units.sum())
        return [name for name, total in shortfalls.items() if abs(total) > limit]


def _shared(
    columns: frozenset[int], clusters: RowGroups | None, column: int, marked: Array
) -> Array:
    """Extend some rows to their whole clusters, for one of the `columns` that a cluster shares."""
    return clusters.anywhere(marked) if clusters and column in columns else marked


def varies(column: Column) -> bool:
    """Tell whether a column has more than one value."""
    return bool(column.levels > 1 if column.levels else np.ptp(column.data[column.exact]) > 0)
