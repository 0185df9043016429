"""The `Fit` that every estimator makes, its fitted model, and the comparison of two fits."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, cast

import numpy as np

from incomplete_ct.data.formula import Formula
from incomplete_ct.data.patterns import PatternCounts, Records
from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.inference.table import Distribution, Refittable, Table
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.loglinear import maximal
from incomplete_ct.measures.coefficients import FormulaCoefficients, of_table
from incomplete_ct.measures.family import FamilyOfTests
from incomplete_ct.measures.nested import independence, independent_groups, submodel
from incomplete_ct.measures.sparseness import warn_if_cells_outnumber_units
from incomplete_ct.results.completion import Completion

# Sums of the same numbers, added in another order, agree to this relative error.
_SAME_SUM = 1e-9


@dataclass(frozen=True)
class Units:
    """Numbers of units: all, the fully classified, the wholly missing, and those used."""

    total: float
    complete: float
    empty: float
    used: float

    @classmethod
    def of(
        cls, data: PatternCounts | Records, columns: Iterable[int], counts: Array, used: Array
    ) -> Units:
        """Count the units, judging by `columns` alone whether each is complete or empty.

        `counts` and the mask `used` have an entry for each pattern or record of `data`.
        """
        columns = list(columns)
        complete, empty = data.exact[:, columns].all(1), ~data.observed[:, columns].any(1)
        return cls(counts.sum(), *(np.dot(counts, among) for among in (complete, empty, used)))


class Dimensions(NamedTuple):
    """The number of a model's free parameters, and its residual degrees of freedom.

    Attributes
    ----------
    possible_cells : int, optional
        For a model of a table, the cells that can be observed.
    boundary_cells : int
        The possible cells of the modelled table that are estimated as zero.
    """

    df_model: int
    df_resid: int
    possible_cells: int | None = None
    boundary_cells: int = 0

    @classmethod
    def of(cls, table: Table, observable: int | None = None) -> Dimensions:
        """Count the parameters and cells of a table's model.

        `observable` is the number of cells that can be observed; by default, all of the support.
        """
        cells = observable or int(table.model.support.sum())
        size = table.model.dimension(table.model.support)
        return cls(size, cells - 1 - size, cells, table.boundary_cells)


def convergence_findings(converged: bool, n_iter: int) -> list[Finding]:
    """Report an iteration that did not converge."""
    message = (
        f"The fit did not converge in {n_iter:,} iterations, so do not rely on it. Raise "
        "maxiter=, or fit a simpler model."
    )
    return [] if converged else [Finding("not_converged", message)]


@dataclass(frozen=True)
class Fit:
    """A fit, as measures, tests and reports see it.

    Attributes
    ----------
    assumes : str
        What the estimator assumes of the missing values, in words.
    completion : Completion
        The data's rows, as the fit completes them.
    counted : float
        The number of units that the fitted values add up to.
    details : dict
        Further lines for the head of the summary.
    has_criteria : bool
        Whether `llf` is the maximum under the formula, so that AIC and BIC can compare formulas.
    moments : dict
        Sums of each numeric column, by which fits to the same data are recognised.
    totals : DesignTotals, optional
        The survey design.
    """

    estimator: str
    assumes: str
    formula: Formula
    distribution: Distribution
    model: FittedModel
    completion: Completion
    units: Units
    counted: float
    llf: float
    dimensions: Dimensions
    converged: bool
    n_iter: int
    cov_type: str
    details: Mapping[str, str] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    has_criteria: bool = True
    moments: Mapping[Hashable, Array] = field(default_factory=dict)
    totals: DesignTotals | None = None

    @property
    def table(self) -> Table:
        """The table of all the variables."""
        return self.distribution.whole

    @property
    def identified(self) -> bool:
        """Whether the data determine the model, as far as any check has found."""
        codes = {finding.code for finding in self.findings}
        return codes.isdisjoint({"never_observed_together", "not_identified", "separation"})

    @property
    def population(self) -> float:
        """The number of units that totals add up to: under a design, the sum of its weights."""
        return float(self.completion.patterns.counts.sum() if self.totals else self.counted)

    @property
    def count_notes(self) -> tuple[str, ...]:
        """A note of what the `population` counts, if that is not the units."""
        if self.totals is None:
            return ()
        sample = f"{self.units.total:,.0f} sampled units ({self.totals.describe()})"
        return (f"The counts are sums of weights, over {sample}.",)

    @property
    def scope_notes(self) -> tuple[str, ...]:
        """The notes that say to whom its columns apply, if not to every unit."""
        return tuple(each.message for each in self.findings if each.code == "where_it_applies")

    def check_assumptions(self) -> list[str]:
        """Run the checks that are too costly to run before a summary is wanted."""
        return []

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2 k − 2 ℓ for k free parameters."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, k log(n) − 2 ℓ for the n units used."""
        return self._criterion(math.log(self.units.used))

    def _criterion(self, penalty: float) -> float:
        """Give an information criterion; a survey's weighted likelihood has none."""
        valid = self.has_criteria and self.totals is None
        return penalty * self.dimensions.df_model - 2 * self.llf if valid else math.nan

    def design_effects(self) -> Array | None:
        """Give each cell's design effect, or None if there is no survey design.

        Notes
        -----
        It is Var(θ) / (θ (1 − θ) (1 − f) / (n − 1)): the variance over that from a simple random
        sample of the n units used, drawn without replacement at the sampling fraction f.

        References
        ----------
        Kish (1965). Survey Sampling.
        """
        if self.totals is None:
            return None
        theta = self.table.theta
        plain = theta * (1 - theta) / max(self.units.used - 1, 1) * (1 - self.totals.sampled_share)
        return self.table.cells.variance / np.where(plain > 0, plain, np.nan)

    def goodness(self, options: Options) -> HypothesisTest:
        """Test the model against the saturated one."""
        return self.model.goodness(f"the model {self.formula.text} holds", options)

    def compare(self, restricted: Fit, options: Options) -> HypothesisTest:
        """Test a smaller model, fitted in the same way to the same data, against this one."""
        self._require_same_data(restricted, _has_fewer_columns(restricted.formula, self.formula))
        words = f"the model {restricted.formula.text} holds, given that {self.formula.text} does"
        return self.model.compare(restricted.formula, words, options)

    def _require_same_data(self, other: Fit, fewer_columns: bool) -> None:
        if self.estimator != other.estimator:
            raise InferenceError(
                f"One fit is by {self.estimator} and the other by {other.estimator}. Fit both "
                "models with the same estimator and options."
            )
        mine, theirs = self.completion.patterns, other.completion.patterns
        columns, others = {*mine.names, *self.moments}, {*theirs.names, *other.moments}
        sums = (
            (moments, other.moments.get(name, moments)) for name, moments in self.moments.items()
        )
        same = others <= columns and all(np.allclose(*pair, _SAME_SUM, atol=0) for pair in sums)
        if not fewer_columns:
            cells = {self.dimensions.possible_cells, other.dimensions.possible_cells} - {None}
            same = same and len(cells) < 2 and self.units.total == other.units.total
            same = same and others == columns
        designs = [fit.totals and fit.totals.describe() for fit in (self, other)]
        if not same or not self._has_counts_of(other) or designs[0] != designs[1]:
            raise InferenceError(
                "The two fits are not to the same data. Fit both to one frame, with the same "
                "auxiliary=, structural_zeros=, weights or design, and outside information."
            )

    def _has_counts_of(self, other: Fit) -> bool:
        return self.completion.patterns.agree_with(other.completion.patterns)


def _has_fewer_columns(smaller: Formula, larger: Formula) -> bool:
    """Tell whether the smaller formula drops predictors; refuse any other change of columns."""
    flags = [{f.name for f in formula.factors if f.indicator} for formula in (larger, smaller)]
    if flags[0] != flags[1]:
        raise InferenceError(
            "The two fits do not model the same indicators of missingness, so their "
            "likelihoods are of different data. Put the same missing() terms in both formulas."
        )
    mine, theirs = (formula.columns for formula in (larger, smaller))
    regressions = larger.has_response and smaller.has_response and mine[0] == theirs[0]
    dropped = regressions and set(theirs) < set(mine)
    if set(mine) != set(theirs) and not dropped:
        raise InferenceError(
            f"One fit has the variables {listing(mine)} and the other {listing(theirs)}. Name "
            "them all in both formulas, or call larger.compare_lr_test(smaller) on two logit "
            "models of one response."
        )
    return dropped


def warn_unless_converged(converged: bool) -> None:
    """Warn if the fit under a null hypothesis stopped early."""
    if not converged:
        message = "A fit that the test needs did not converge. Raise maxiter= in fit()."
        warn(Finding("not_converged", message))


class FittedModel(Protocol):
    """A log-linear model, a selection model or a regression, once it is fitted."""

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that the variables `a` are independent of `b`, conditionally on those `given`."""

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one; `words` states the null hypothesis."""

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the saturated one; `words` states the null hypothesis."""

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors, or else the variables' independence."""


@dataclass(frozen=True)
class LogLinearFit:
    """A log-linear or logit model of a table.

    `extended` is the table with the indicators of missingness, if the formula has them.
    """

    formula: Formula
    distribution: Distribution
    tests: FamilyOfTests
    extended: Table | None = None

    @property
    def _modelled(self) -> Table:
        return self.extended or self.distribution.whole

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""
        found = of_table(self._modelled, self.formula)
        self._warn_if_lacking()
        return found

    def _warn_if_lacking(self) -> None:
        """Warn if the model is the full table, and imputations have kept less."""
        if len(self.formula.generators) == 1:
            self.distribution.warn_if_lacking(range(len(self.distribution.variables)))

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that the variables `a` are independent of `b`, conditionally on those `given`."""
        return independence_test(self.distribution, self.tests, (a, b, given), options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test the response against all its predictors, or else the variables' independence."""
        # In a logit model, the predictors' association among themselves is no finding.
        response, *predictors = self.formula.names
        a, b = (response, predictors) if self.formula.has_response else (None, None)
        return self.independence(a, b, None, options)

    def compare(self, smaller: Formula, words: str, options: Options) -> HypothesisTest:
        """Test a smaller model against this one."""
        table = self.distribution.whole
        hypothesis = submodel(table, self._terms_of(smaller), words)
        self._warn_if_lacking()
        return self.tests.run(table, hypothesis, options)

    def _terms_of(self, smaller: Formula) -> tuple[Axes, ...]:
        """Give a smaller model's terms in this one's numbering of the variables."""
        if smaller.regression_only:
            raise InferenceError(
                f"{self.formula.text!r} was fitted as a table, which cannot hold "
                f"{smaller.regression_only}. Fit it with method='regression', and call "
                "larger.compare_lr_test(smaller)."
            )
        mine = [(f.name, f.indicator) for f in self.formula.factors]
        theirs = [(f.name, f.indicator) for f in smaller.factors]
        terms = tuple(tuple(mine.index(theirs[v]) for v in term) for term in smaller.generators)
        dropped = len(theirs) < len(mine)
        if dropped:  # such a predictor stays in the table, free of the response alone
            terms = maximal([*terms, range(1, len(mine))])
        model, null = self._modelled.model, self._modelled.model_of(terms)
        if not model.contains(terms) or not (
            dropped or null.dimension(model.support) < model.dimension(model.support)
        ):
            raise not_nested(smaller, self.formula)
        return terms

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test the model against the saturated one."""
        if len(self.formula.generators) == 1 or self.distribution.whole.model.saturated:
            raise already_saturated()
        terms = self.distribution.whole.model.generators
        return goodness_of_fit(self.distribution, terms, self.tests, words, options)


def independence_test(
    distribution: Distribution,
    tests: FamilyOfTests,
    names: tuple[Names, Names, Names],
    options: Options,
) -> HypothesisTest:
    """Test that the first two of `names` are independent given the third, in a table of a fit."""
    groups, strata = independent_groups(distribution, *names)
    table = distribution.enclosing(*groups, strata)
    found = tests.run(table, independence(table, *names), options)
    # Pairs show mutual dependence, and the Pearson bootstrap takes the observed counts alone.
    joint = len(sum(groups, strata)) > 2 and (strata or len(groups) == 2)
    if joint and found.method != "pearson_bootstrap":
        distribution.warn_if_lacking(*groups, strata)
    return found


def goodness_of_fit(
    distribution: Distribution,
    terms: tuple[Axes, ...],
    tests: FamilyOfTests,
    words: str,
    options: Options,
) -> HypothesisTest:
    """Test the log-linear model with these `terms` against the saturated model."""
    table = cast(Refittable, distribution.whole)
    if options.method not in (None, "bootstrap", "pearson_bootstrap"):  # a default warns itself
        warn_if_cells_outnumber_units(table)
    full = table.with_terms([tuple(range(len(table.variables)))])
    return tests.run(full, submodel(full, terms, words), options)


def already_saturated() -> InferenceError:
    """Make the error for a goodness-of-fit test of a saturated model."""
    return InferenceError(
        "The model is saturated, so it fits exactly. Use test_independence(), or call "
        "test_fit() on a formula with fewer terms."
    )


def not_nested(smaller: Formula, larger: Formula) -> InferenceError:
    """Make the error for two models that no likelihood ratio compares."""
    first = "fit both with method='regression' and " if larger.has_response else ""
    return InferenceError(
        f"{smaller.text!r} is not a smaller model inside {larger.text!r}. "
        f"Call larger.compare_lr_test(smaller), or {first}compare aic."
    )


def not_adjusted_for(fit: Fit, named: Sequence[Hashable]) -> list[Hashable]:
    """Name the model's predictors that are summed over in a table of its response and others."""
    distribution, formula = fit.distribution, fit.formula
    if None in named:  # the pair is all that the strata leave
        named = [variable.name for variable in distribution.variables]
    if not formula.has_response or formula.names[0] not in named:
        return []
    in_no_table = distribution.standardised_over(tuple(range(len(distribution.variables))))
    return [name for name in dict.fromkeys([*formula.columns, *in_no_table]) if name not in named]
