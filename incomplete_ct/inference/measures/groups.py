"""The groups that an effect compares: their sizes and their risks."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct._typing import Names
from incomplete_ct.inference.measures.labelled import LabelledEstimates
from incomplete_ct.inference.measures.risks import RiskArguments, risks_by_exposure
from incomplete_ct.inference.tables.distribution import Distribution
from incomplete_ct.inference.tables.observed import ObservedUnits
from incomplete_ct.inference.tables.two_way import TwoWay, find_pair


class ComparedGroups(NamedTuple):
    """The groups' `risks`, one set for each event, and the numbers of units behind each risk."""

    risks: list[LabelledEstimates]
    sizes: pd.DataFrame

    @classmethod
    def of_risks(cls, distribution: Distribution, arguments: RiskArguments) -> ComparedGroups:
        """Describe the groups of a risk ratio or a risk difference."""
        strata = distribution.axes(arguments.given, "given")
        pair = find_pair(distribution, arguments.exposure, arguments.outcome, strata)
        layout = TwoWay(distribution.table_of(strata, pair), whole=(1,))
        return cls([risks_by_exposure(distribution, arguments)], _sizes(layout))

    @classmethod
    def of_odds(
        cls, distribution: Distribution, a: Hashable, b: Hashable, given: Names
    ) -> ComparedGroups:
        """Describe the groups of an odds ratio: the levels of `a`, and their shares of `b`."""
        layout = TwoWay.of(distribution, a, b, distribution.axes(given, "given"))
        exposure, outcome = layout.pair
        events = (outcome.levels[level] for level in layout.used[1][1:])
        each = (RiskArguments(outcome.name, exposure.name, [event], given) for event in events)
        return cls([risks_by_exposure(distribution, own) for own in each], _sizes(layout))

    def frame(self, alpha: float) -> pd.DataFrame:
        """Give a row for each event and group."""
        columns = ["estimate", "std_err", "lower", "upper"]
        parts = (own.frame(alpha)[columns] for own in self.risks)
        frame = pd.concat(pd.concat([self.sizes.set_axis(own.index), own], axis=1) for own in parts)
        return frame.rename(columns={"estimate": "risk"})


def _sizes(layout: TwoWay) -> pd.DataFrame:
    """Count the units that are known to be in each group, and those that show the outcome too."""
    table, rows = layout.table, layout.used[0]
    if table.observed is None or (sampled := table.observed.sampled) is None:
        return pd.DataFrame(index=range(len(layout.estimate) * len(rows)))
    counts = ObservedUnits(sampled, sampled.counts, ()).complete_counts
    known = counts(table.variables[:-1]).reshape(len(layout.estimate), -1)
    seen = layout.cube(counts(table.variables)).sum(-1)
    sizes = pd.DataFrame({"n": known[:, rows].ravel(), "observed": seen.ravel()})
    return sizes.astype(np.int64) if (sizes % 1 == 0).all(axis=None) else sizes
