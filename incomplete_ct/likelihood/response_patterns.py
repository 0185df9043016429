"""Every pattern that could be observed, and its expected count under MCAR or MAR."""

from __future__ import annotations

import numpy as np

from incomplete_ct.kernel.arrays import Array, group_rows, ratio
from incomplete_ct.likelihood.allocation import Allocation


def response_sets(allocation: Allocation) -> tuple[Array, Array]:
    """Give the distinct sets of observed variables, and the index of each pattern's set."""
    example, kind = group_rows(allocation.observed, [2] * len(allocation.shape))
    return allocation.observed[example], kind


def all_patterns(allocation: Allocation, sets: Array) -> tuple[Allocation, Array]:
    """Make the allocation of all patterns of the observed `sets`; also give each one's set."""
    blocks = []
    for observed in sets:
        block = (
            np.indices(np.where(observed, allocation.shape, 1).tolist())
            .reshape(len(observed), -1)
            .T
        )
        blocks.append(np.where(observed, block, np.subtract(allocation.label_shape, 1)))
    kind = np.repeat(np.arange(len(sets)), [len(block) for block in blocks])
    return Allocation(allocation.masks, np.concatenate(blocks)), kind


def counts_among(full: Allocation, part: Allocation, counts: Array) -> Array:
    """Place the `counts` of the patterns of `part` among those of `full`, with zeros elsewhere."""
    kind = group_rows(np.vstack([full.codes, part.codes]), part.label_shape)[1]
    return np.bincount(kind[full.n_patterns :], counts, len(kind))[kind[: full.n_patterns]]


def expected_under_mcar(
    allocation: Allocation, counts: Array, theta: Array
) -> tuple[Allocation, Array]:
    """Give all patterns of the observed response sets, and their expected counts under MCAR.

    Coarsened labels always depend on the cell, so data that have any go to `expected_under_mar`.

    Notes
    -----
    If just the variables s are observed in N_s units, a pattern p of that set expects N_s (A θ)_p.

    References
    ----------
    Fuchs (1982). Maximum likelihood estimation and model selection in contingency tables with
    missing data. Journal of the American Statistical Association 77.
    """
    if (allocation.observed & (allocation.codes >= allocation.shape)).any():
        return expected_under_mar(allocation, counts, theta)  # coarsening always depends on it
    sets, kind = response_sets(allocation)
    full, full_kind = all_patterns(allocation, sets)
    return full, np.bincount(kind, counts)[full_kind] * full.forward(theta)


def expected_under_mar(
    allocation: Allocation, counts: Array, theta: Array
) -> tuple[Allocation, Array]:
    """Give an allocation of patterns, and their expected counts under the fitted MAR mechanism.

    The patterns are a complete one for each cell with θ > 0, and the observed incomplete ones.

    Notes
    -----
    Under MAR a unit in any cell of an incomplete pattern p is observed as p with one chance, which
    is estimated as n_p / (N (A θ)_p). A cell's chance of being complete is one less the sum of
    those of its patterns. In a small sample that can leave nothing, so it is raised to at least
    0.5 / (N θ_c + 1), and the cell's chances are rescaled to sum to one.

    References
    ----------
    Gill, van der Laan and Robins (1997). Coarsening at random: characterizations, conjectures,
    counter-examples. Proceedings of the First Seattle Symposium in Biostatistics.
    """
    units = counts.sum() * theta
    may_be_observed = counts.sum() * allocation.forward(theta)
    taken = allocation.transpose(ratio(counts * ~allocation.complete, may_be_observed))
    complete = np.maximum(1 - taken, 0.5 / (units + 1))
    scaled = units / (complete + taken)
    cells = np.flatnonzero(theta)
    full, partial = allocation.with_cells(cells)
    share = ratio(allocation.forward(scaled), allocation.forward(units))
    return full, np.concatenate([(scaled * complete)[cells], (counts * share)[partial]])


def monotone_order(observed: Array) -> list[int] | None:
    """Give an order of the columns in which the missingness is monotone, or None."""
    order = np.argsort(-observed.sum(0), kind="stable")
    ordered = observed[:, order]
    return order.tolist() if (ordered[:, :-1] >= ordered[:, 1:]).all() else None
