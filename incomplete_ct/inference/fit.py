"""The `Fit` that every estimator returns, and the comparison of two fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.records import Records
from incomplete_ct.data.survey.totals import DesignTotals
from incomplete_ct.exceptions import ConvergenceWarning, InferenceError
from incomplete_ct.inference.completed.completion import Completion
from incomplete_ct.inference.completed.mixing import MarkovChains
from incomplete_ct.inference.fitted_model import FittedModel
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options
from incomplete_ct.inference.repeated.attendance import Attendance
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.table import Table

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
        complete, empty = data.exact[:, columns].all(1), ~data.shown[:, columns].any(1)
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


def convergence_notes(converged: bool, n_iter: int) -> list[str]:
    """Warn if the iteration did not converge, and give the warning as a note for the summary."""
    message = (
        f"The fit did not converge in {n_iter:,} iterations, so do not rely on it. Raise "
        "maxiter=, or fit a simpler model."
    )
    return [] if converged else [warn(message, ConvergenceWarning)]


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
    checks : tuple
        Functions that give notes too costly to work out before a summary is wanted.
    chains : MarkovChains, optional
        The traces of the sampler that drew the imputations.
    has_criteria : bool
        Whether `llf` is the maximum under the formula, so that AIC and BIC can compare formulas.
    moments : dict
        Sums of each numeric column, by which fits to the same data are recognised.
    totals : DesignTotals, optional
        The survey design.
    stacked : PatternCounts, optional
        The counts that were fitted, if they include outside information.
    attendance : Attendance, optional
        For a repeated outcome, who was seen when.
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
    identified: bool = True
    details: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    checks: tuple[Callable[[], list[str]], ...] = ()
    chains: MarkovChains | None = None
    has_criteria: bool = True
    moments: Mapping[Hashable, Array] = field(default_factory=dict)
    totals: DesignTotals | None = None
    stacked: PatternCounts | None = None
    attendance: Attendance | None = None

    @property
    def table(self) -> Table:
        """The table of all the variables."""
        return self.distribution.whole

    @property
    def population(self) -> float:
        """The number of units that totals add up to: under a design, the sum of its weights."""
        return float(self.completion.patterns.counts.sum() if self.totals else self.counted)

    @property
    def count_notes(self) -> tuple[str, ...]:
        """A note of what the `population` counts, if that is not the units."""
        return ("The counts are of visits, so a subject is counted at each.",) * bool(
            self.attendance
        )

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
        sums = ((own, other.moments.get(name, own)) for name, own in self.moments.items())
        same = others <= columns and all(np.allclose(*pair, _SAME_SUM, atol=0) for pair in sums)
        if not fewer_columns:
            cells = {self.dimensions.possible_cells, other.dimensions.possible_cells} - {None}
            same = same and len(cells) < 2 and self.units.total == other.units.total
            same = same and others == columns
        if self.stacked and other.stacked and not _agree(self.stacked, other.stacked):
            same = False
        designs = [fit.totals and fit.totals.describe() for fit in (self, other)]
        if not same or not _agree(mine, theirs) or designs[0] != designs[1]:
            raise InferenceError(
                "The two fits are not to the same data. Fit both to one frame, with the same "
                "auxiliary=, structural_zeros=, weights or design, and outside information."
            )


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


def _agree(mine: PatternCounts, theirs: PatternCounts) -> bool:
    """Tell whether two sets of counts are the same in the variables that they share."""
    shared = [name for name in theirs.names if name in mine.names]
    mine, theirs = (each.select(map(each.names.index, shared)) for each in (mine, theirs))
    return theirs.same_as(mine)
