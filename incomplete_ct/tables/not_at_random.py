"""The models of missingness that `MLEEM` takes in place of MAR: known, or a selection model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from incomplete_ct.data.cells import check_cells, evaluate
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import Variable, axis_of, describe, shape_of
from incomplete_ct.exceptions import (
    DataError,
    FormulaError,
    InferenceError,
    OptionError,
)
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.statistic import DEVIANCE, HypothesisTest, Options, Statistic
from incomplete_ct.kernel.arrays import ROUNDING, Array, group_rows, subsets
from incomplete_ct.kernel.checks import check_choice
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.views import leading
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.loglinear import LogLinear, reach, saturated
from incomplete_ct.likelihood.multinomial import Solution
from incomplete_ct.likelihood.solver import MaximumLikelihood
from incomplete_ct.measures.family import CORRECTED, FamilyOfTests
from incomplete_ct.results.completion import MissingnessModel
from incomplete_ct.results.fit import Dimensions, LogLinearFit
from incomplete_ct.tables.likelihood_ratio import log_ratio, maximum


@dataclass(frozen=True)
class StatedMissingness:
    """A known mechanism or a selection model, which takes the place of MAR.

    Attributes
    ----------
    allocation : Allocation
        The map from cells to patterns, with the mechanism's probabilities or indicators in it.
    assumes : str
        The assumption, as the summary prints it.
    check : callable
        Finds what speaks against the mechanism in the solved table.
    """

    missingness: MissingnessModel
    allocation: Allocation
    assumes: str
    check: Callable[[PointFit], list[Finding]]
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
        return cls(
            selection.indicators, allocation, assumes, selection.boundary_findings, selection
        )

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
                f"Some units have {describe(patterns.variables, patterns.codes[chance.argmin()])}, "
                "to which missing= gives no chance. Give that pattern a probability."
            )
        check = partial(mechanism.contradictions, patterns, data.weights.units.sum())
        return cls(mechanism, allocation, "the mechanism given in missing=", check)


_OTHER_USES = "Codes that mean missing go in missing_values=, and CompleteCase drops rows."
# A rate of missingness is doubted if it is off by so many standard errors, plus so many units.
_OFF_BY_ERRORS, _OFF_BY_UNITS = 5, 3


@dataclass(frozen=True)
class Mechanism:
    """A known missingness mechanism, P(set of observed variables | cell).

    `observed` marks the variables in each set, and `chances` has the set's probability in each
    cell. Both have one set a row.
    """

    observed: Array
    chances: Array

    @classmethod
    def read(cls, missing: Any, variables: Sequence[Variable]) -> Mechanism:
        """Evaluate the ``missing`` argument, so that no function of the user's is kept."""
        if not isinstance(missing, Mapping):
            raise OptionError(
                "missing= takes a dict from a column to its probability of being missing, or from "
                f"a tuple of columns to the probability that just those are, not {missing!r}. "
                + _OTHER_USES
            )
        names = [variable.name for variable in variables]
        exact = [isinstance(key, tuple) and key not in names for key in missing]
        rates = np.zeros((len(missing), int(np.prod(shape_of(variables)))))
        for row, (key, rate) in enumerate(missing.items()):
            rates[row] = _probability(key, rate, variables)
        if not any(exact):
            axes = [axis_of(variables, name) for name in missing]
            hidden = np.array(list(itertools.product([False, True], repeat=len(axes))), bool)
            observed = np.ones((len(hidden), len(variables)), bool)
            observed[:, axes] = ~hidden
            return cls(observed, np.where(hidden[:, :, None], rates, 1 - rates).prod(1))
        if not all(exact):
            raise OptionError("missing= mixes columns and tuples of columns. Use one or the other.")
        observed = np.ones((len(missing) + 1, len(variables)), bool)
        for row, key in enumerate(missing, 1):
            observed[row, [axis_of(variables, name) for name in key]] = False
        if len(np.unique(observed, axis=0)) < len(observed) or rates.sum(0).max() > 1 + ROUNDING:
            raise OptionError(
                "The tuples in missing= are exclusive patterns, so they must be distinct and not "
                "empty, and their probabilities may sum to at most 1 in every cell."
            )
        return cls(observed, np.vstack([np.maximum(1 - rates.sum(0), 0), rates]))

    def contradictions(
        self, patterns: PatternCounts, nobs: float, table: PointFit
    ) -> list[Finding]:
        """Check whether a variable's missing rate is far from what this implies."""
        implied = (self.chances @ table.working) @ ~self.observed
        found = patterns.counts @ ~patterns.observed / patterns.counts.sum()
        error = np.sqrt(np.abs(implied * (1 - implied)) / nobs)
        excess = np.abs(found - implied) - _OFF_BY_ERRORS * error - _OFF_BY_UNITS / nobs
        if excess.max() <= 0:
            return []
        axis = int(excess.argmax())
        message = (
            f"missing= implies that {implied[axis]:.1%} of units lack {patterns.names[axis]!r}, "
            f"but {found[axis]:.1%} do. The estimates rest on those probabilities, so correct them."
        )
        return [Finding("mechanism_contradicted", message)]

    def applied_to(self, allocation: Allocation) -> Allocation:
        """Make the allocation whose entries are weighted by the mechanism's probabilities.

        Notes
        -----
        A pattern p whose observed variables are s then has the chance Σ_c θ_c P(s | c), summed over
        the cells that p may be in.

        References
        ----------
        Little and Rubin (2002). Statistical Analysis with Missing Data, 2nd edition, chapter 15.
        """
        both = np.vstack([self.observed, allocation.observed])
        example, kind = group_rows(both, [2] * both.shape[1])
        chances = np.zeros((len(example), allocation.n_cells))
        chances[kind[: len(self.observed)]] = self.chances
        patterns, cells = allocation.entries
        weights = chances[kind[len(self.observed) :][patterns], cells]
        return Allocation(allocation.masks, allocation.codes, weights)


def _probability(key: Any, rate: Any, variables: Sequence[Variable]) -> Array:
    what = f"The probability for {key!r} in missing="
    given = evaluate(rate, variables, what) if callable(rate) else rate
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if (values.ndim and not callable(rate)) or not ((values >= 0) & (values <= 1)).all():
        raise OptionError(
            f"{what} must be a number from 0 to 1, or a function that gives one for each cell. "
            + _OTHER_USES
        )
    return values


_TESTS = FamilyOfTests(CORRECTED, "wald")
_DISTINCT = 1e-3  # modes differ if a probability does by this much
_RIVAL = 1.92  # a mode this near the highest is in a 95% likelihood interval (chi-square 3.84 / 2)


class SelectionModel:
    """A joint log-linear model of the variables and the indicators that missing() terms name.

    `observable` is the number of cells in the table of what can be observed, which bounds the
    number of parameters that the data identify.

    Notes
    -----
    The variables y and their indicators r have one log-linear model. A unit observed as the pattern
    p, and so its r, has the likelihood Σ P(y, r), summed over the cells y of p.

    References
    ----------
    Baker, Rosenberger and DerSimonian (1992). Closed-form estimates for missing counts in two-way
    contingency tables. Statistics in Medicine 11.
    """

    def __init__(self, formula: Formula, patterns: PatternCounts, support: Array) -> None:
        axes = tuple(formula.indicators)
        for axis in axes:
            if patterns.observed[:, axis].all():
                raise FormulaError(
                    f"{patterns.names[axis]!r} is never missing. Leave its missing() terms out of "
                    "the formula."
                )
        flags = [
            Variable(f"missing({patterns.names[axis]})", (False, True), "stated") for axis in axes
        ]
        self.variables = (*patterns.variables, *flags)
        check_cells(self.variables)
        self.indicators = MissingnessIndicators(axes)
        self.view = leading(shape_of(self.variables), len(patterns.variables))
        self.model = LogLinear(self.view.shape, formula.generators, self.view.pull(support))
        cube = support.reshape(self.view.sizes)
        observable = sum(np.count_nonzero(cube.any(hidden)) for hidden in subsets(axes))
        self.formula, self.observable = formula, int(observable)

    def reported_model(self, support: Array) -> LogLinear:
        """Give the log-linear model that the variables obey once the indicators are summed out."""
        real, terms = self.view.axes, self.model.generators
        # Summing over indicators joins all the variables that they are linked to.
        linked = [reach(terms, (flag,), real) for flag in range(len(real), len(self.variables))]
        joined = [{v for term in terms if group & set(term) for v in term} for group in linked]
        within = [set(term) & set(real) for term in [*terms, *joined]]
        return LogLinear(self.view.sizes, within, support)

    def rival_modes(self, maxima: Solution, heights: Array, table: PointFit) -> list[Finding]:
        """Report another of the `maxima` if it is about as high; `heights` are log-likelihoods."""
        tables, highest = self.view.take(maxima.theta), heights.max()
        distinct = np.abs(tables - self.view.take(table.working)).max(1) > _DISTINCT
        rivals = distinct & maxima.converged & (heights > highest - _RIVAL)
        if not rivals.any() or not table.linearisation.identified:
            return []
        message = (
            "The likelihood has another mode with a different table, only "
            f"{highest - heights[rivals].max():.2g} lower. Standard errors describe this "
            "mode alone; see bounds() for the whole range."
        )
        return [Finding("rival_mode", message)]

    def boundary_findings(self, table: PointFit) -> list[Finding]:
        """Report a boundary solution, in which some cells have no chance of nonresponse."""
        if table.working[self.model.support].all():
            return []
        message = (
            "The mechanism is estimated on the boundary: some kinds of unit are said never to go "
            "missing. That often means that the model is wrong, and standard errors take it as "
            "known."
        )
        return [Finding("mechanism_on_boundary", message)]

    def fitted(
        self, table: PointFit, survey_tests: FamilyOfTests | None
    ) -> tuple[LogLinearFit, Dimensions]:
        """Give the model whose coefficients and tests cover the mechanism, and its dimensions."""
        view = leading(self.view.shape)
        extended = replace(table, variables=self.variables, model=self.model, view=view)
        dimensions = Dimensions.of(extended, self.observable)
        if survey_tests:
            return LogLinearFit(self.formula, table, survey_tests, extended), dimensions
        model = SelectionFit(self.formula, table, _TESTS, extended, observable=self.observable)
        return model, dimensions


@dataclass(frozen=True, kw_only=True)
class SelectionFit(LogLinearFit):
    """A fitted selection model; `observable` counts the cells of the table of what is observed."""

    distribution: PointFit = field(kw_only=False)
    observable: int

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        table, model = self.distribution, self.distribution.solver.model
        null = LogLinear(model.shape, self._terms_of(smaller), model.support)
        df = min(model.dimension(model.support), self.observable - 1) - null.dimension(
            model.support
        )
        return _ratio(table, maximum(table), maximum(table, null), df, words, options)

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the table of what is observed."""
        table, model = self.distribution, self.distribution.solver.model
        free = MaximumLikelihood(table.solver.allocation, saturated(model.shape, model.support))
        df = self.observable - 1 - model.dimension(model.support)
        full = free.solve(table.counts[None]).theta[0]
        return _ratio(table, full, maximum(table), df, words, options)


def _ratio(
    table: PointFit, full: Array, null: Array, df: int, words: str, options: Options
) -> HypothesisTest:
    """Test the table `null` against `full` by G², twice the difference of their log-likelihoods."""
    check_choice(options.method, [None, "lrt"], "method")
    value = float(log_ratio(table.solver.allocation, table.counts, full, null))
    if df < 1:
        raise InferenceError(
            "The model has as many parameters as the observed counts can determine, so no "
            f"degrees of freedom are left; G² is {max(value, 0):.4f}. Compare llf instead."
        )
    support = table.solver.model.support
    if not (table.working[support].all() and null[support].all()):
        message = "A fit is on the boundary, so the chi-square reference is only a guide."
        warn(Finding("test_on_boundary", message))
    return Statistic(DEVIANCE, value, df).conclude("lrt", words, options)


@dataclass(frozen=True)
class MissingnessIndicators:
    """The indicators of missingness, one for each variable in `axes`, that join the table."""

    axes: tuple[int, ...]

    def applied_to(self, allocation: Allocation) -> Allocation:
        """Add an axis, always observed, for each indicator."""
        masks = [*allocation.masks, *[np.array([[1.0, 0], [0, 1], [1, 1]])] * len(self.axes)]
        return Allocation(masks, np.hstack([allocation.codes, ~allocation.observed[:, self.axes]]))
