"""Population totals under a survey design, and expected counts without one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from incomplete_ct.core.arrays import ratio
from incomplete_ct.data.cells import cell_index
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.measures.intervals import Interval, Limits, quantile
from incomplete_ct.inference.measures.labelled import (
    LabelledEstimates,
    proportions,
    with_wald_intervals,
)
from incomplete_ct.inference.measures.probabilities import named_cells
from incomplete_ct.inference.variance.estimates import MarginalEstimates


def totals(fit: Fit, names: Iterable[Any]) -> LabelledEstimates:
    """Estimate the number of units in each cell of some variables.

    Notes
    -----
    A total is N θ. Under a design N is the sum of all the weights, those of incomplete units
    included, and its own variance and its covariance with θ count too. Otherwise N is fixed.

    References
    ----------
    Horvitz and Thompson (1952). A generalization of sampling without replacement from a finite
    universe. Journal of the American Statistical Association 47.
    """
    table, cells = named_cells(fit.distribution, names, "totals")
    title, index = "Total" if fit.totals else "Expected count", cell_index(table.variables)
    joint = table.uncertainty.estimate(replace(cells, on_totals="all"))
    joint = joint.mapped(fit.population * np.eye(len(index)))
    found = with_wald_intervals(title, index, joint, None, (0, np.inf))
    shares = proportions(title, index, table, cells).interval
    interval = _TotalInterval(shares, fit.population, found.marginals if fit.totals else None)
    return replace(found, interval=interval, notes=fit.count_notes)


@dataclass(frozen=True)
class _TotalInterval:
    """The intervals of the `shares`, times the population's `size`.

    If that size is itself estimated, the positive `totals` get Wald's interval on the log scale.
    """

    shares: Interval
    size: float
    totals: MarginalEstimates | None

    def __call__(self, alpha: float) -> Limits:
        lower, upper = (limit * self.size for limit in self.shares(alpha))
        if (own := self.totals) is None:
            return lower, upper
        positive = own.value > 0
        spread = ratio(np.sqrt(own.variance) * positive, own.value)
        with np.errstate(over="ignore"):  # a total that is all but zero has no upper limit
            factor = np.exp(quantile(own.df, alpha) * spread)
        return own.value / factor, np.where(positive, own.value * factor, upper)
