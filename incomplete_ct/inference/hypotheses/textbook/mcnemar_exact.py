"""McNemar's exact test, on the effective number of discordant pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from scipy import special

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.inference.hypotheses.rao_scott import rao_scott_statistic
from incomplete_ct.inference.hypotheses.statistic import Statistic
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.variance.estimand import Estimand


def mcnemar_exact(theta: Array, contrast: Array, table: Table) -> Statistic:
    """Test that two discordant cells of θ are equally likely, by the binomial distribution.

    The one row of `contrast` has 1 and -1 at those cells, and `table` gives their design effect.

    Notes
    -----
    If the cells have b and c units, the larger is referred to the binomial of b + c trials with
    the chance ½. With missing values or a design, b and c are the estimated counts over the design
    effect of b − c, so the test is exact for complete data alone.

    References
    ----------
    McNemar (1947). Note on the sampling error of the difference between correlated proportions or
    percentages. Psychometrika 12.

    Korn and Graubard (1998). Confidence intervals for proportions with small expected number of
    positive counts estimated from survey data. Survey Methodology 24.
    """
    estimand = Estimand.linear(leading(table.model.shape), contrast)
    # A statistic of n is corrected to the effective number of units.
    unit = Statistic("McNemar's exact test", table.nobs, 1)
    effective = rao_scott_statistic(table, estimand, unit)
    counts = theta[contrast[0] != 0] * effective.value
    name = unit.name + ", on the effective number of pairs" * (effective is not unit)
    return _Binomial(name, float(counts.max()), 1, effective.df_denom, pairs=float(counts.sum()))


@dataclass(frozen=True, kw_only=True)
class _Binomial(Statistic):
    """A count among some `pairs`, each of which has the chance ½; the test has one or two `tails`.

    With `df_denom`, the tail's normal quantile is referred to t.
    """

    pairs: float
    tails: int = 2

    @property
    def pvalue(self) -> float:
        rest = self.pairs - self.value
        tail = special.betainc(self.value, rest + 1, 0.5) if self.value > 0 else 1.0
        if self._is_f:
            tail = special.stdtr(self.df_denom, special.ndtri(tail))
        return min(self.tails * float(tail), 1.0)

    def _critical_value(self, alpha: float) -> float:
        from scipy.optimize import brentq

        def excess(count: float) -> float:
            return replace(self, value=count).pvalue - alpha

        return math.inf if excess(self.pairs) > 0 else float(brentq(excess, 0, self.pairs))

    def _one_sided(self, sign: float, side: int) -> Statistic:
        count = self.value if sign * side > 0 else self.pairs - self.value
        return replace(self, value=count, tails=1)

    def _reported(self, value: float, side: int) -> float:
        return float(value if side > 0 else self.pairs - value)
