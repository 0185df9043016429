"""Samples from a known table, with a known mechanism."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import DataError, LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, cell_codes, normalize
from incomplete_ct.kernel.checks import as_generator, check_count
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import MissingRates, Seed
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.response_patterns import all_patterns
from incomplete_ct.tables.not_at_random import Mechanism

_SUM_TO_ONE = 1e-6  # how nearly the probabilities must sum to one
_CENSUS = 1e14  # units, which floats still count exactly


@dataclass(frozen=True)
class Population:
    """A true table and a mechanism of missingness, from which samples are drawn.

    `theta` holds the cell probabilities, `codes` every pattern that can be observed, and `chances`
    the probability of each pattern.
    """

    variables: tuple[Variable, ...]
    theta: Array
    codes: Array
    chances: Array

    @classmethod
    def read(cls, probabilities: Any, missing: Any) -> Population:
        """Read the arguments that `simulate` and `monte_carlo` share."""
        truth = _as_table(probabilities)._patterns
        if abs(truth.counts.sum() - 1) > _SUM_TO_ONE or not truth.exact.all():
            raise DataError(
                "probabilities must be of complete cells and sum to one, not to "
                f"{truth.counts.sum():g}. Divide them by their sum."
            )
        theta = normalize(truth.allocation.complete_table(truth.counts))
        mechanism = Mechanism.read({} if missing is None else missing, truth.variables)
        every = all_patterns(truth.allocation, mechanism.observed)[0]
        chances = mechanism.applied_to(every).forward(theta)
        found = PatternCounts.merged(truth.variables, every.codes.astype(np.int16), chances)
        return cls(truth.variables, theta, found.codes, normalize(found.counts))

    @property
    def allocation(self) -> Allocation:
        """The map from cells to every pattern."""
        return PatternCounts(self.variables, self.codes, self.chances).allocation

    def table(self, counts: Array) -> IncompleteTable:
        """Make the table that has these counts of the patterns."""
        return IncompleteTable._of(
            PatternCounts(self.variables, self.codes[counts > 0], counts[counts > 0] * 1.0)
        )

    def census(self) -> IncompleteTable:
        """Make a complete table, so large that estimates from it are the truth."""
        cells = np.flatnonzero(self.theta)
        counts = np.maximum(np.rint(self.theta[cells] * _CENSUS), 1)
        return IncompleteTable._of(
            PatternCounts(self.variables, cell_codes(cells, shape_of(self.variables)), counts)
        )


def _as_table(probabilities: Any) -> IncompleteTable:
    if not isinstance(probabilities, pd.Series):
        return IncompleteTable.from_counts(probabilities)
    index = probabilities.index
    names = [f"x{axis + 1}" if name is None else name for axis, name in enumerate(index.names)]
    frame = index.set_names([*range(len(names))]).to_frame(index=False).set_axis(names, axis=1)
    levels = {name: frame[name].dropna().unique().tolist() for name in names}
    return IncompleteTable.from_frame(
        frame, names, freq_weights=probabilities.to_numpy(), levels=levels
    )


@public
def simulate(
    probabilities: ArrayLike, nobs: int, *, missing: MissingRates = None, rng: Seed = None
) -> pd.DataFrame:
    """Draw units from a table, and hide some of their values.

    Parameters
    ----------
    probabilities : Series, DataFrame or array_like
        The cell probabilities: a Series like `Results.params`, a two-way frame, or an array.
        An array's variables are ``row`` and ``column``, or ``x1``, ``x2``, ...
    nobs : int
        The number of units.
    missing : dict, optional
        Maps a column to its probability of being missing, independently of the others; or maps
        a tuple of columns to the probability that exactly those are missing. A probability is a
        number, or a function of the frame of cells.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        One row per unit, in Categorical columns with NaNs.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> mar = {"column": lambda cells: 0.1 + 0.4 * cells["row"]}
    >>> ict.simulate([[0.3, 0.2], [0.2, 0.3]], 500, missing=mar, rng=1).shape
    (500, 2)
    """
    check_count(nobs, "nobs")
    if nobs > limits.UNITS_HANDED_BACK:
        raise LimitError(
            f"nobs={nobs:,} is more than {limits.UNITS_HANDED_BACK:,} rows. monte_carlo draws "
            "counts, at any size."
        )
    population = Population.read(probabilities, missing)
    codes = population.codes[
        as_generator(rng).choice(len(population.chances), nobs, p=population.chances)
    ]
    return pd.DataFrame(
        {v.name: v.column(column) for v, column in zip(population.variables, codes.T, strict=True)}
    )
