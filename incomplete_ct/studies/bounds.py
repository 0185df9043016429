"""Bounds on a table that hold whatever the missing values are."""

from __future__ import annotations

import numpy as np
import pandas as pd

from incomplete_ct._public import public
from incomplete_ct._refusals import not_taken, refusing
from incomplete_ct._typing import Coarsened, Counts, Data, Labels, Levels, Names, StructuralZeros
from incomplete_ct.core.linalg.views import leading
from incomplete_ct.data.cells import Event, cell_index, describe_event, select_cells
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.survey.design import SurveyDesign
from incomplete_ct.estimators.arguments import Accepts, Caller, DataOptions, read_arguments


@public
@refusing(**not_taken("bounds", "missing"))
def bounds(
    data: Data,
    variables: Names = None,
    *,
    event: Event | None = None,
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
        Column names; by default every column that no other argument names.
    event : dict or callable, optional
        An event, as in `Results.probability`, to bound in place of the cells.
    auxiliary, freq_weights, missing_values, levels, ignore_case : optional
        As in `MLEEM`.
    structural_zeros, coarsened, design : optional
        As in `MLEEM`. Of a design, only the weights matter.

    Returns
    -------
    DataFrame
        ``lower`` is the share of units that must be in a cell, and ``upper`` the share that may be.

    Notes
    -----
    For an event E, the bounds are Σ n_p / N over the patterns all of whose possible cells are in E,
    and the same over those that have any possible cell in E.

    References
    ----------
    Horowitz and Manski (2000). Nonparametric analysis of randomized experiments with missing
    covariate and outcome data. Journal of the American Statistical Association 95.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> event = {"attendance": "yes", "independence": "yes"}
    >>> ict.bounds(ict.datasets.load_slovenia(), event=event).round(3).to_numpy().tolist()
    [[0.694, 0.905]]
    """
    options = DataOptions.among(locals())
    _, read = read_arguments(Caller("bounds"), Accepts(), Source(data), variables, options)
    allocation, support = read.patterns.allocation, read.support * 1.0
    shares = read.patterns.counts / read.patterns.counts.sum()
    view = leading(allocation.shape, len(read.reported))
    if event is not None:
        inside = view.pull(select_cells(read.reported, event, "event="))
        may, may_not = allocation.forward(np.array([inside, ~inside]) * support) > 0
        limits = [[shares @ ~may_not, shares @ may]]
        index = pd.Index([f"P({describe_event(event)})"])
        return pd.DataFrame(limits, index, ["lower", "upper"])
    patterns, cells = allocation.entries
    size, possible = len(view.take(support)), support[cells] > 0
    pairs = np.unique(patterns[possible] * size + view.pull(np.arange(size))[cells[possible]])
    patterns, cells = np.divmod(pairs, size)
    certain = np.bincount(patterns)[patterns] == 1
    columns = {"lower": shares[patterns] * certain, "upper": shares[patterns]}
    totals = {k: np.bincount(cells, v, size) for k, v in columns.items()}
    return pd.DataFrame(totals, cell_index(read.reported))
