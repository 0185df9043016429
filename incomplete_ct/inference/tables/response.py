"""The likelihood of the response alone, in a logit that was fitted as a table."""

from __future__ import annotations

from incomplete_ct.core.arrays import log_likelihood
from incomplete_ct.data.mechanism import Erasure
from incomplete_ct.inference.tables.observed import ObservedUnits
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.tables.two_way import levels_used


def of_response(table: Table, observed: ObservedUnits) -> tuple[float, int]:
    """Give the log-likelihood of the first variable given the others, and its parameters.

    Notes
    -----
    It is Σ n_p log(P(p) / P(p without the response)) over the patterns p. With complete data this
    is the log-likelihood of a logistic regression.
    """
    own, model = observed.patterns_of(table.variables), table.model
    predictors = Erasure((0,)).applied_to(own.allocation)
    joint, given = (
        log_likelihood(own.counts, a.forward(table.theta)) for a in (own.allocation, predictors)
    )
    intercepts = int(levels_used(table, 0).sum()) - 1
    null = table.model_of([(0,), tuple(range(1, len(model.shape)))])
    slopes = model.dimension(model.support) - null.dimension(model.support)
    return float(joint - given), intercepts + slopes
