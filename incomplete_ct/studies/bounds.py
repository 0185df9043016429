"""Bounds on a table that hold whatever the missing values are."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.data.cells import Event, describe_event, product_index, select_cells
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.data.variable import axis_of
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.kernel.arrays import ROUNDING, Array, Shape, group_rows, ratio
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.public import not_taken, public, refusing
from incomplete_ct.kernel.types import Coarsened, Counts, Labels, Levels, Names, StructuralZeros
from incomplete_ct.kernel.views import Grouping, Margin, leading

# Up to this many groups of cells, each is tried against the patterns in turn.
_FEW_GROUPS = 8


@public
@refusing(**not_taken("bounds", "missing"))
def bounds(
    data: Data,
    variables: Names = None,
    *,
    event: Event | None = None,
    given: Event | Names = None,
    auxiliary: Names = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    structural_zeros: StructuralZeros = None,
    coarsened: Coarsened = None,
    design: SurveyDesign | None = None,
) -> pd.DataFrame:
    """Give the range of each cell's share, or an event's, whatever the missing values are.

    These are bounds on the sample, with no allowance for sampling error. For a margin, name
    fewer variables.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data.
    variables : list, optional
        Column names; by default those that a dict as `event` names, or else all that have no other
        role.
    event : dict or callable, optional
        An event, as in `Results.probability`, to bound in place of the cells.
    given : str, list, dict or callable, optional
        Columns, for the share within each of their levels; or an event to condition on. They may
        have missing values too. With a dict as `event`, `variables` is by default those named.
    auxiliary, freq_weights, missing_values, levels, ignore_case : optional
        As in `MLEEM`.
    structural_zeros, coarsened, design : optional
        As in `MLEEM`. Of a design, only the weights matter.

    Returns
    -------
    DataFrame
        The least share, ``lower``, and the greatest, ``upper``; NaN where no unit can be `given`.

    Notes
    -----
    For an event E given G, let A be the cells in both, and B those in G alone. A unit *must* be in
    one if all its possible cells are, and *may* be if any is. The sharp bounds are::

        lower = must(A) / (must(A) + may(B))
        upper = may(A) / (may(A) + must(B))

    Without G, both divisors are the number of units.

    References
    ----------
    Horowitz and Manski (1998). Censoring of outcomes and regressors due to survey nonresponse:
    identification and estimation using weights and imputations. Journal of Econometrics 84.

    Horowitz and Manski (2000). Nonparametric analysis of randomized experiments with missing
    covariate and outcome data. Journal of the American Statistical Association 95.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> event = {"attendance": "yes", "independence": "yes"}
    >>> ict.bounds(ict.datasets.load_slovenia(), event=event).round(3).to_numpy().tolist()
    [[0.694, 0.905]]
    """
    options, source = DataOptions.among(locals()), Source(data)
    condition = given if isinstance(given, Mapping) or callable(given) else None
    strata = as_names(given, "given") if condition is None else []
    if given is not None or variables is None:
        variables = _with_given(variables, event, given, options)
    _, read = read_arguments(Caller("bounds"), Accepts(), source, variables, options)
    reported, allocation = read.reported, read.patterns.allocation
    by = [axis_of(reported, name) for name in strata]
    rest = [axis for axis, each in enumerate(reported) if each.name not in _named_in(given)]
    stratum, n_strata = _cell_numbers(allocation.shape, by)
    view = leading(allocation.shape, len(reported))
    if condition is not None:  # the cells outside it are a stratum that is not reported
        stratum, n_strata = view.pull(~select_cells(reported, condition, "given=") * 1), 2
    if event is not None:
        label, size = view.pull(~select_cells(reported, event, "event=") * 1), 2
    elif not rest:
        raise OptionError("given= names every variable. Name the outcome in variables= or event=.")
    else:
        label, size = _cell_numbers(allocation.shape, rest)
    groups = Grouping(
        np.where(_possible(read), stratum * size + label, n_strata * size), n_strata * size + 1
    )
    limits = _limits_of(read.patterns, groups, size)
    indexes = [reported[axis].index for axis in by]
    if condition is not None:
        limits = limits[:1]
    if event is None:
        indexes += [reported[axis].index for axis in rest]
    else:
        within = "" if condition is None else f" | {describe_event(condition)}"
        limits, indexes = (
            limits[:, :1],
            [*indexes, pd.Index([f"P({describe_event(event)}{within})"])],
        )
    frame = pd.DataFrame(limits.reshape(-1, 2), product_index(indexes), ["lower", "upper"])
    if frame["lower"].isna().all():
        raise InferenceError(
            "No unit can meet the condition in given=. Condition on something that occurs."
        )
    return frame


def _named_in(given: Any) -> list[Hashable]:
    """Give the columns that `given` names; a function names none."""
    listed = list(given) if isinstance(given, Mapping) else given
    return [] if callable(given) else as_names(listed, "given")


def _with_given(variables: Names, event: Any, given: Any, options: DataOptions) -> Names:
    """Add the columns of `given` to the variables, which by default are only those of the event."""
    named = _named_in(given)
    if variables is not None:
        return list(dict.fromkeys([*as_names(variables, "variables"), *named]))
    is_plain = isinstance(event, Mapping) and event and not callable(given)
    if not is_plain or options.structural_zeros:
        return None
    return list(dict.fromkeys([*event, *named]))


def _possible(read: Dataset) -> Array:
    """Mark the cells in no structural zero: a missing value may be an unobserved level."""
    variables, zeros = read.patterns.variables, read.request.structural_zeros
    ruled_out = [select_cells(variables, rule, "structural_zeros=") for rule in zeros]
    return np.asarray(read.support | ~np.any(ruled_out, axis=0))


def _cell_numbers(shape: Shape, axes: list[int]) -> tuple[Array, int]:
    """Give each cell's position in the margin of some variables, and that margin's size."""
    size = math.prod(shape[axis] for axis in axes)
    return Margin(shape, tuple(axes)).pull(np.arange(size)), size


def _limits_of(patterns: PatternCounts, groups: Grouping, size: int) -> Array:
    """Give the lower and upper limit, on the last axis, of each stratum's share of each label.

    The `groups` of cells are by stratum and label, of which there are `size`; and a last one holds
    the impossible cells. A stratum that no unit can be in gets NaN.
    """
    allocation, n_groups = patterns.allocation, groups.size - 1
    if n_groups <= _FEW_GROUPS:  # this needs no list of every pattern's cells
        group, pattern = np.nonzero(allocation.forward(groups.pull(np.eye(n_groups, groups.size))))
    else:
        owners, cells = allocation.entries
        pattern, group = np.divmod(
            np.unique(owners * groups.size + groups.group[cells]), groups.size
        )
        pattern, group = pattern[group < n_groups], group[group < n_groups]
    counts, options = patterns.counts[pattern], np.bincount(pattern)[pattern]
    _, in_stratum = group_rows(np.column_stack([pattern, group // size]))
    there = np.bincount(in_stratum)[in_stratum]  # the labels that it may have in that stratum

    def total(weights: Array) -> Array:
        return np.bincount(group, counts * weights, n_groups).reshape(-1, size)

    must, may = total(options == 1), total(np.ones(len(group)))
    confined = there == options
    may_not = total(1 / there).sum(1, keepdims=True) - total(there == 1)
    must_not = total(confined / there).sum(1, keepdims=True) - total(confined)
    # Where no unit need be in the stratum, the share is 0 or 1 if only that is possible.
    rounding = ROUNDING * may.sum(1, keepdims=True)
    lower = np.where(may_not > rounding, ratio(must, must + may_not), 1)
    upper = ratio(may, may + np.where(must_not > rounding, must_not, 0))
    return np.where(rounding[..., None] > 0, np.stack([lower, upper], -1), np.nan)
