"""The groups of interchangeable units that regressions impute."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.imputation.chained.equations import monotone_order
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.estimators.multiple_imputation.samplers.tracing import Tracer
from incomplete_ct.inference.completed.mixing import MarkovChains


class Groups(NamedTuple):
    """Groups of interchangeable units: the patterns, or the rows of a survey or with numbers.

    Attributes
    ----------
    places : ndarray
        Each group's number as a `Filler` knows it: that of its pattern, or of its row in the frame.
    pattern_of, counts : ndarray
        Each group's pattern of categories, and its number of units.
    numbers, numeric
        Each group's values of the numeric columns, with NaN for missing, and those columns' names.
    """

    patterns: PatternCounts
    places: Array
    pattern_of: Array
    counts: Array
    numbers: Array
    numeric: Sequence[Hashable]

    @classmethod
    def of(cls, data: Dataset) -> Groups:
        """Form the groups, leaving out rows whose count is zero."""
        patterns, rows, numeric = data.patterns, data.rows, data.records.measurements
        if rows is None or (data.places is None and data.sample is None):
            every = np.arange(len(patterns.counts))
            return cls(patterns, every, every, patterns.counts, np.zeros((len(every), 0)), ())
        kept = np.flatnonzero(rows.weights)
        numbers = data.records.numbers[data.rows_and_records()[1][kept]]
        counts = rows.weights[kept] if data.sample is None else np.ones(len(kept))
        pattern_of = rows.pattern_of(patterns)[kept]
        return cls(patterns, kept, pattern_of, counts, numbers, numeric)

    @property
    def shown(self) -> Array:
        """Whether each group shows each column."""
        return np.hstack([self.patterns.exact[self.pattern_of], ~np.isnan(self.numbers)])

    @property
    def order(self) -> list[int] | None:
        """An order of the columns in which one pass can impute them, if there is one."""
        return None if self.patterns.coarsened else monotone_order(self.shown)

    def numbers_of(self, draw: Draw) -> Array:
        """Give the completed numeric columns of a draw from `record`, one row for each entry."""
        donors = np.searchsorted(self.places, draw.group)[draw.donors]
        return np.take_along_axis(self.numbers, donors, 0)

    def record(self, draw: Draw, tracer: Tracer) -> tuple[Draw, Array]:
        """Give the draw with its groups numbered by `places`, and the statistics to trace.

        These are the cells' shares, the means of the numeric columns, and the user's ``monitor``.
        """
        totals = draw.counts @ np.take_along_axis(self.numbers, draw.group[draw.donors], 0)
        draw = draw._replace(group=self.places[draw.group])
        shares = np.append(tracer.of_draw(draw), totals) / self.counts.sum()
        return draw, np.append(shares, tracer.own(draw))

    def chains(self, traces: Array, tracer: Tracer, each: int) -> MarkovChains:
        """Label the statistics from `record`; a chain gives `each` imputations."""
        cells = tracer.cell_labels
        labels = cells + [f"mean({name})" for name in self.numeric] + tracer.labels
        grain = (np.arange(len(labels)) < len(cells)) / self.counts.sum()
        return MarkovChains(traces, labels, grain, each)
