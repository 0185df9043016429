"""The residuals of independence, which show the cells that drive an association."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from incomplete_ct.data.cells import cell_index
from incomplete_ct.inference.estimates import NO_VARIANCE, Estimand, check_size
from incomplete_ct.inference.labelled import LabelledEstimates, tested_by, with_wald_intervals
from incomplete_ct.inference.pseudo_counts import cautious_variances
from incomplete_ct.inference.table import SPARSE, Distribution
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.views import Subset
from incomplete_ct.likelihood.linearisation import Multinomial
from incomplete_ct.measures.nested import imposed, model_moves


def residuals(
    distribution: Distribution, a: Hashable, b: Hashable, given: Names, units: float
) -> LabelledEstimates:
    """Estimate each cell's count among so many `units`, less what independence expects.

    Notes
    -----
    With e_ij = θ_i+ θ_+j, the residual is n (θ_ij − e_ij). For complete data its t value is::

        n (θ_ij − e_ij) / √(n e_ij (1 − θ_i+) (1 − θ_+j))

    Otherwise that variance is multiplied by the residual's design effect. With structural zeros,
    e is the fit of quasi-independence.

    References
    ----------
    Haberman (1973). The analysis of residuals in cross-classified tables. Biometrics 29.
    """
    layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
    table, null = layout.table, layout.independence
    if layout.is_independent_by_model:
        raise imposed()
    layout.warn_if_imputed_alike(distribution)
    theta, possible = table.theta, Subset(np.flatnonzero(null.support), len(null.support))
    check_size(len(theta), len(theta))

    def slopes(small: Array) -> Array:
        fitted = null.m_step(small)
        moves = model_moves(null, fitted)
        return units * (np.eye(len(small)) - (moves * fitted).T @ moves)[possible.cells]

    estimand = Estimand(
        layout.view,
        lambda small: units * possible.take(small - null.m_step(small)),
        partial(np.apply_along_axis, slopes, -1),
    )
    index = cell_index(table.variables)[possible.cells]
    found = with_wald_intervals(
        "Observed less expected", index, table.uncertainty.estimate(estimand)
    )
    marginals, gradients = found.marginals, slopes(theta) / units
    at_estimate, at_null = (
        (Multinomial(point, 1).root(gradients) ** 2).sum(-1)
        for point in (theta, null.m_step(theta))
    )
    cautious = cautious_variances(table, estimand, marginals)
    effects = np.where(at_estimate > NO_VARIANCE, ratio(cautious.variance, at_estimate), 0)
    found = tested_by(found, replace(marginals, variance=effects * at_null))
    note = "Each test is of one cell, with no allowance for their number."
    return replace(found, findings=_thin_findings(layout), notes=(note,))


def _thin_findings(layout: TwoWay) -> tuple[Finding, ...]:
    """Check whether some cells expect too few units for the normal reference."""
    counts = layout.table.complete_units
    expected = layout.independence.m_step(counts) * counts.sum()
    if not (thin := np.count_nonzero((expected < SPARSE) & (layout.table.theta + expected > 0))):
        return ()
    message = (
        f"{thin:,} cell(s) expect under five complete units, so their p-values are only a guide. "
        "Merge sparse levels; test_independence() holds its level as they are."
    )
    return (Finding("sparse_table", message),)
