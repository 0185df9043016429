"""Cell, marginal and conditional probabilities, the probability of any event, and totals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.cells import Event, cell_index, describe_event, select_cells
from incomplete_ct.data.variable import shape_of
from incomplete_ct.exceptions import InferenceError, LimitError, OptionError
from incomplete_ct.inference.estimates import Estimand, MarginalEstimates, check_size
from incomplete_ct.inference.intervals import Interval, Limits, Wald, quantile
from incomplete_ct.inference.labelled import (
    LabelledEstimates,
    masked,
    proportions,
    with_prior_shifts,
    with_wald_intervals,
)
from incomplete_ct.inference.pseudo_counts import proportion_intervals
from incomplete_ct.inference.table import Distribution, Table
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.views import Grouping, leading
from incomplete_ct.kernel.wording import in_words


@dataclass(frozen=True)
class CellIntervals:
    """Intervals for all cells, worked out only when asked for."""

    table: Table

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        return proportion_intervals(self.table, None, self.table.cells)(alpha)


def cells(table: Table, index: pd.Index) -> LabelledEstimates:
    """Report every cell, without their covariance."""
    marginals = with_prior_shifts(table.cells, table.uncertainty.prior_shift)
    intervals = CellIntervals(table), Wald(marginals, 0, 1)
    drawn = table.uncertainty.posterior(Estimand.identity(leading(table.model.shape)))
    return LabelledEstimates(
        "Cell probability", index, marginals, None, *intervals, posterior=drawn
    )


def covariance(table: Table) -> Array:
    """Give the covariance of all cells."""
    if len(table.theta) > limits.DENSE_CELLS:
        raise LimitError(
            f"The covariance of {len(table.theta):,} cells is too large; the limit is "
            f"{limits.DENSE_CELLS:,}. Use margin, bse or transform, which need no dense matrix."
        )
    return masked(table.uncertainty.covariance(), table.cells.variance)


def named_cells(
    distribution: Distribution, names: Iterable[Any], call: str
) -> tuple[Table, Estimand]:
    """Give the table of the variables that a `call` names, and its cells as an estimand."""
    axes = distribution.distinct(*(distribution.axes(name, call) for name in names))
    if not axes:
        raise OptionError(f"{call}() needs the name of at least one variable.")
    size = math.prod(shape_of(distribution.pick(axes)))
    check_size(size, size)
    table = distribution.table_of(axes)
    return table, Estimand.linear(leading(table.model.shape), np.eye(size))


def margin(distribution: Distribution, names: Iterable[Any]) -> LabelledEstimates:
    """Estimate the joint distribution of some variables."""
    table, estimand = named_cells(distribution, names, "margin")
    title = f"P({', '.join(str(variable.name) for variable in table.variables)})"
    found = proportions(title, cell_index(table.variables), table, estimand)
    return replace(found, of_outcome=len(table.variables) == 1)


def conditional(distribution: Distribution, response: Names, given: Names) -> LabelledEstimates:
    """Estimate the distribution of some variables at each level of others."""
    responses, strata = distribution.axes(response, "response"), distribution.axes(given, "given")
    if not responses or not strata:
        raise OptionError("conditional() needs a response and given; margin() needs only one.")
    table = distribution.table_of(strata, responses)
    if len(strata + responses) > 2:
        distribution.warn_if_lacking(strata, responses)
    view, size = leading(table.model.shape), math.prod(shape_of(distribution.pick(responses)))

    def shares(small: Array) -> Array:
        rows = small.reshape(*small.shape[:-1], -1, size)
        return (rows / rows.sum(-1, keepdims=True)).reshape(small.shape)

    left, right = (
        in_words(v.name for v in distribution.pick(axes)) for axes in (responses, strata)
    )
    index = cell_index(table.variables)
    found = proportions(f"P({left} | {right})", index, table, Estimand(view, shares))
    return replace(found, of_outcome=len(responses) == 1)


def event_given_rest(table: Table, event: Array) -> LabelledEstimates:
    """Estimate the chance of some levels of a table's first variable, in each cell of the rest."""

    def shares(small: Array) -> Array:
        by_level = small.reshape(*small.shape[:-1], table.model.shape[0], -1)
        return by_level[..., event, :].sum(-2) / by_level.sum(-2)

    estimand = Estimand(leading(table.model.shape), shares)
    return proportions("Risk", cell_index(table.variables[1:]), table, estimand)


def _table_for(distribution: Distribution, events: list[Event]) -> Table:
    """Give the table of the variables that the events name; of all, if an event is a function."""
    named = [event for event in events if isinstance(event, Mapping) and event]
    if len(named) < len(events):
        return distribution.whole
    axes = sorted({distribution.axis(name) for event in named for name in event})
    return distribution.table_of(axes)


def probability(distribution: Distribution, event: Event, given: Event | None) -> LabelledEstimates:
    """Estimate the probability of an event, perhaps given another."""
    table = _table_for(distribution, [event] if given is None else [event, given])
    inside, label = select_cells(table.variables, event, "event"), describe_event(event)
    condition = np.ones(len(inside), bool)
    if given is not None:
        condition = select_cells(table.variables, given, "given=")
        label = f"{label} | {describe_event(given)}"
        if not table.theta[condition].any():
            raise InferenceError(
                f"The condition {describe_event(given)} has an estimated probability of zero. "
                "Condition on something that occurs."
            )
    view = Grouping(condition * (1 + inside), 3)
    estimand = Estimand(view, lambda small: small[..., 2:] / (small[..., 1:2] + small[..., 2:]))
    return proportions("Probability", pd.Index([f"P({label})"]), table, estimand)


def totals(
    distribution: Distribution, names: Iterable[Any], population: float, *, surveyed: bool
) -> LabelledEstimates:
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
    table, cells = named_cells(distribution, names, "totals")
    title, index = "Total" if surveyed else "Expected count", cell_index(table.variables)
    joint = table.uncertainty.estimate(replace(cells, on_totals="all"))
    sizes = population * table.shares_of_units
    population, theta = float(sizes.mean()), joint.value
    joint = joint.mapped(population * np.eye(len(index)))
    if varies := bool(np.ptp(sizes)):  # with an imputed gate, so is the number who are asked
        joint = replace(joint, cov=joint.cov + sizes.var(ddof=1) * np.outer(theta, theta))
    found = with_wald_intervals(title, index, joint, None, (0, np.inf))
    shares = proportions(title, index, table, cells).interval
    interval = _TotalInterval(shares, population, found.marginals if surveyed or varies else None)
    return replace(found, interval=interval)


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
        if (totals := self.totals) is None:
            return lower, upper
        positive = totals.value > 0
        spread = ratio(np.sqrt(totals.variance) * positive, totals.value)
        with np.errstate(over="ignore"):  # a total that is all but zero has no upper limit
            factor = np.exp(quantile(totals.df, alpha) * spread)
        return totals.value / factor, np.where(positive, totals.value * factor, upper)
