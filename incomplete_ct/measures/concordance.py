"""Measures of ordered variables that count concordant pairs: gamma, Somers' D and tau-b."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from incomplete_ct.data.scales import require_order
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.table import Distribution
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.wording import listing
from incomplete_ct.measures.score_interval import correlation_like, total

# The pairs of units that a measure counts: whether they must differ in the row, and in the column.
Untied = tuple[bool, bool]


def gamma(distribution: Distribution, a: Hashable, b: Hashable) -> LabelledEstimates:
    """Estimate Goodman and Kruskal's gamma.

    Notes
    -----
    γ = (C − D) / (C + D), where C and D are the chances that two units are concordant and
    discordant.

    References
    ----------
    Goodman and Kruskal (1954). Measures of association for cross classifications. Journal of the
    American Statistical Association 49.
    """
    layout = TwoWay.of(distribution, a, b)
    return _concordance("Gamma", layout.names, layout, [(True, True)])


def somers_d(
    distribution: Distribution, response: Hashable, predictor: Hashable
) -> LabelledEstimates:
    """Estimate Somers' D of a response given a predictor.

    Notes
    -----
    It is (C − D) / U, where U is the chance that two units differ in the predictor.

    References
    ----------
    Somers (1962). A new asymmetric measure of association for ordinal variables. American
    Sociological Review 27.
    """
    layout = TwoWay(
        distribution.table_of([distribution.axis(predictor), distribution.axis(response)])
    )
    return _concordance("Somers' D", f"{response} given {predictor}", layout, [(True, False)])


def kendall_tau(distribution: Distribution, a: Hashable, b: Hashable) -> LabelledEstimates:
    """Estimate Kendall's tau-b.

    Notes
    -----
    It is (C − D) / √(U_a U_b), where U_a is the chance that two units differ in a.

    References
    ----------
    Kendall (1945). The treatment of ties in ranking problems. Biometrika 33.
    """
    layout = TwoWay.of(distribution, a, b)
    return _concordance("Kendall's tau-b", layout.names, layout, [(True, False), (False, True)])


def _concordance(title: str, label: str, layout: TwoWay, pairs: list[Untied]) -> LabelledEstimates:
    """Estimate C − D over the geometric mean of the chances of some kinds of `pairs`."""
    for variable, used in zip(layout.pair, layout.used, strict=True):
        if len(used) > 2 or variable.order == "listed":
            require_order(variable, title)
    rows, columns = (np.sign(np.subtract.outer(used, used)) * 1.0 for used in layout.used)

    def parts(cube: Array) -> tuple[Array, list[Array], Array]:
        """For a unit in each cell, give C − D and each kind of partner; and give the divisor."""
        partners = [np.abs(rows) ** row @ cube @ np.abs(columns) ** column for row, column in pairs]
        divisor = np.prod([total(cube * each) for each in partners], 0) ** (1 / len(pairs))
        return rows @ cube @ columns.T, partners, divisor

    def value(cube: Array) -> Array:
        surplus, _, divisor = parts(cube)
        return (total(cube * surplus) / divisor)[..., 0, 0, 0]

    def derivative(cube: Array) -> Array:
        surplus, partners, divisor = parts(cube)
        relative = np.mean([each / total(cube * each) for each in partners], 0)
        return 2 * (surplus - total(cube * surplus) * relative) / divisor

    found = correlation_like(title, label, layout.table, layout.estimand(value, derivative))
    unordered = (variable for variable in layout.pair if variable.order == "none")
    notes = (f"The sign takes {v.name!r} in the order {listing(v.levels)}." for v in unordered)
    return replace(found, notes=tuple(notes))
