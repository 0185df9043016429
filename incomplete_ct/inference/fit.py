"""Everything that an estimator hands over, and the comparison of two fits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.model import maximal
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.tally import Tally
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.batteries.base import Battery, Options
from incomplete_ct.inference.completion import Completion
from incomplete_ct.inference.hypothesis import HypothesisTest
from incomplete_ct.inference.mixing import Chains
from incomplete_ct.inference.table import Table


@dataclass(frozen=True)
class Units:
    """Numbers of units: all, the fully classified, those that show nothing, and those used."""

    total: float
    complete: float
    empty: float
    used: float

    @classmethod
    def of(cls, tally: Tally, reported: int, counts: Array, used: Array) -> Units:
        """Count by the first `reported` variables."""
        complete = counts @ tally.exact[:, :reported].all(1)
        return cls(
            counts.sum(), complete, counts @ ~tally.shown[:, :reported].any(1), counts @ used
        )


@dataclass(frozen=True)
class Fit:
    """A fit, as measures, tests and reports see it.

    Attributes
    ----------
    modelled : Table
        The table that the formula describes: `table`, or it with the indicators of missingness.
    counted : float
        The number of units that the fitted values add up to.
    details : dict
        Further lines for the head of the summary.
    checks : tuple
        Functions that give notes too costly to work out before a summary is wanted.
    sampled_share : float, optional
        Under a survey design, the share of the population in the sample.
    """

    estimator: str
    assumes: str
    formula: Formula
    table: Table
    modelled: Table
    battery: Battery
    completion: Completion
    units: Units
    counted: float
    llf: float
    df_model: int
    df_resid: int
    converged: bool
    n_iter: int
    cov_type: str
    identified: bool = True
    details: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    checks: tuple[Callable[[], list[str]], ...] = ()
    chains: Chains | None = None
    sampled_share: float | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self._criterion(math.log(self.units.used))

    def _criterion(self, penalty: float) -> float:
        """Give an information criterion; a survey's weighted likelihood has none."""
        return (
            math.nan if self.sampled_share is not None else penalty * self.df_model - 2 * self.llf
        )

    @property
    def boundary_cells(self) -> int:
        """The number of possible cells of the modelled table that are estimated as zero."""
        return int(np.count_nonzero(self.modelled.model.support & (self.modelled.theta == 0)))

    def design_effects(self) -> Array | None:
        """Give each cell's variance over that from a simple random sample of the units used."""
        if self.sampled_share is None:
            return None
        theta = self.table.theta
        plain = theta * (1 - theta) / max(self.units.used - 1, 1) * (1 - self.sampled_share)
        return self.table.cells.variance / np.where(plain > 0, plain, np.nan)

    def goodness(self, options: Options) -> HypothesisTest:
        """Test the model against the saturated one."""
        return self.battery.goodness(self.table, f"the model {self.formula.text} holds", options)

    def compare(self, restricted: Fit, options: Options) -> HypothesisTest:
        """Test a smaller model, fitted in the same way to the same data, against this one."""
        mine, theirs = (
            [(factor.name, factor.indicator) for factor in fit.formula.factors]
            for fit in (self, restricted)
        )
        if {key for key in mine if key[1]} != {key for key in theirs if key[1]}:
            raise InferenceError(
                "The two fits do not model the same indicators of missingness, so their "
                "likelihoods are of different data. Put the same missing() terms in both formulas."
            )
        logits = self.formula.has_response and restricted.formula.has_response
        dropped = logits and mine[0] == theirs[0] and set(theirs) < set(mine)
        if set(mine) != set(theirs) and not dropped:
            raise InferenceError(
                f"One fit has the variables {listing(self.formula.names)} and the other "
                f"{listing(restricted.formula.names)}. Name them all in both formulas, or call "
                "larger.compare_lr_test(smaller) on two logit models of one response."
            )
        self._require_same_data(restricted, dropped)
        terms = tuple(
            tuple(mine.index(theirs[v]) for v in term) for term in restricted.formula.generators
        )
        if dropped:  # such a predictor stays in the table, free of the response alone
            terms = maximal([*terms, range(1, len(mine))])
        model = self.modelled.model
        if not model.contains(terms) or (restricted.df_model >= self.df_model and not dropped):
            raise InferenceError(
                f"{restricted.formula.text!r} is not a smaller model inside {self.formula.text!r}. "
                "Call larger.compare_lr_test(smaller), or compare aic."
            )
        words = f"the model {restricted.formula.text} holds, given that {self.formula.text} does"
        return self.battery.compare(self.table, terms, words, options)

    def _require_same_data(self, other: Fit, fewer_variables: bool) -> None:
        if self.estimator != other.estimator:
            raise InferenceError(
                f"One fit is by {self.estimator} and the other by {other.estimator}. Fit both "
                "models with the same estimator and options."
            )
        mine, theirs = self.completion.tally, other.completion.tally
        same = set(theirs.names) <= set(mine.names)
        if not fewer_variables:
            same = set(mine.names) == set(theirs.names) and self.units == other.units
            same = same and self.df_model + self.df_resid == other.df_model + other.df_resid
        if not same or not theirs.same_as(mine.select(map(mine.names.index, theirs.names))):
            raise InferenceError(
                "The two fits are not to the same data. Fit both to one frame, with the same "
                "auxiliary=, structural_zeros= and weights."
            )
