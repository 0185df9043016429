"""Selection models: log-linear models of the variables and their indicators of missingness."""

from dataclasses import dataclass, field, replace

import numpy as np

from incomplete_ct._checks import check_choice, warn
from incomplete_ct.core.arrays import Array, subsets
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.core.models.likelihood import Solution
from incomplete_ct.core.models.loglinear import LogLinear, reach, saturated
from incomplete_ct.core.solvers.solver import MaximumLikelihood
from incomplete_ct.data.cells import check_cells
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.estimators import families
from incomplete_ct.exceptions import (
    FormulaError,
    IdentificationWarning,
    InferenceError,
    InferenceWarning,
)
from incomplete_ct.inference.fit import Dimensions
from incomplete_ct.inference.fitted_model import LogLinearFit
from incomplete_ct.inference.hypotheses.family import FamilyOfTests
from incomplete_ct.inference.hypotheses.likelihood_ratio import log_ratio, maximum
from incomplete_ct.inference.hypotheses.statistic import (
    DEVIANCE,
    HypothesisTest,
    Options,
    Statistic,
)
from incomplete_ct.inference.tables.point_fit import PointFit

_TESTS = FamilyOfTests(families.CORRECTED, "wald")
# Modes differ if a probability does by the first. One within the second of the highest
# log-likelihood is in a 95% likelihood interval (half the chi-square quantile 3.84).
_DISTINCT, _RIVAL = 1e-3, 1.92


class SelectionModel:
    """A joint log-linear model of the variables and the indicators that missing() terms name.

    `observable` is the number of cells in the table of what can be observed, which bounds the
    number of parameters that the data identify.

    Notes
    -----
    The variables y and their indicators r have one log-linear model. A unit that shows the pattern
    p, and so its r, has the likelihood Σ P(y, r), summed over the cells y of p.

    References
    ----------
    Baker, Rosenberger and DerSimonian (1992). Closed-form estimates for missing counts in two-way
    contingency tables. Statistics in Medicine 11.
    """

    def __init__(self, formula: Formula, patterns: PatternCounts, support: Array) -> None:
        axes = tuple(formula.indicators)
        for axis in axes:
            if patterns.shown[:, axis].all():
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

    def rival_modes(self, maxima: Solution, heights: Array, table: PointFit) -> list[str]:
        """Warn if another of the local `maxima` is about as high; `heights` are log-likelihoods."""
        tables, highest = self.view.take(maxima.theta), heights.max()
        distinct = np.abs(tables - self.view.take(table.working)).max(1) > _DISTINCT
        rivals = distinct & maxima.converged & (heights > highest - _RIVAL)
        if not rivals.any() or not table.own.identified:
            return []
        message = (
            "The likelihood has another mode with a different table, only "
            f"{highest - heights[rivals].max():.2g} lower. Standard errors describe this "
            "mode alone; see bounds() for the whole range."
        )
        return [warn(message, IdentificationWarning)]

    def boundary_notes(self, table: PointFit) -> list[str]:
        """Warn of a boundary solution, in which some cells have no chance of nonresponse."""
        if table.working[self.model.support].all():
            return []
        message = (
            "The mechanism is estimated on the boundary: some kinds of unit are said never to go "
            "missing. That often means that the model is wrong, and standard errors take it as "
            "known."
        )
        return [warn(message, IdentificationWarning)]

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
        table, own = self.distribution, self.distribution.solver.model
        null = LogLinear(own.shape, self._terms_of(smaller), own.support)
        df = min(own.dimension(own.support), self.observable - 1) - null.dimension(own.support)
        return _ratio(table, maximum(table), maximum(table, null), df, words, options)

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the table of what is observed."""
        table, own = self.distribution, self.distribution.solver.model
        free = MaximumLikelihood(table.solver.allocation, saturated(own.shape, own.support))
        df = self.observable - 1 - own.dimension(own.support)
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
        warn(message, InferenceWarning)
    return Statistic(DEVIANCE, value, df).conclude("lrt", words, options)


@dataclass(frozen=True)
class MissingnessIndicators:
    """The indicators of missingness, one for each variable in `axes`, that join the table."""

    axes: tuple[int, ...]

    def applied_to(self, allocation: Allocation) -> Allocation:
        """Add an axis, always observed, for each indicator."""
        masks = [*allocation.masks, *[np.array([[1.0, 0], [0, 1], [1, 1]])] * len(self.axes)]
        return Allocation(masks, np.hstack([allocation.codes, ~allocation.shown[:, self.axes]]))
