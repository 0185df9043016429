"""Rows in clusters, as statsmodels' ``cov_type="cluster"`` takes them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.source import Source
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.views import Grouping
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.sample import RegressionRows, per_row

_EXAMPLE = "{'groups': 'school'}"
_KEYWORDS = ("groups", "use_correction", "df_correction")
# The fewest clusters that are trusted with the normal distribution, and with t.
_FEWEST, _FEWEST_WITH_T = 40, 20


@dataclass(frozen=True, eq=False)
class Clustered:
    """Each row's cluster among `size`, its weight, and the covariance's small-sample `factor`.

    Notes
    -----
    The covariance of a total is the sum of the squares of the G clusters' totals. For N units and k
    coefficients it is multiplied by G (N − 1) / ((G − 1) (N − k)), and has G − 1 degrees of
    freedom.

    References
    ----------
    Cameron and Miller (2015). A practitioner's guide to cluster-robust inference. Journal of Human
    Resources 50.
    """

    groups: Array
    size: int
    counts: Array
    factor: float
    df: float

    @classmethod
    def read(
        cls, cov_type: str | None, cov_kwds: Any, sample: RegressionRows, coefficients: int
    ) -> Clustered | None:
        """Read those arguments of `fit`; None if they ask for no clusters."""
        keywords = as_mapping(cov_kwds, "cov_kwds", _EXAMPLE)
        if cov_type != "cluster" and not keywords:
            return None
        if cov_type != "cluster" or keywords.get("groups") is None or keywords.keys() - _KEYWORDS:
            raise OptionError(
                f"For clusters, pass cov_type='cluster' with cov_kwds={_EXAMPLE}. cov_kwds= serves "
                f"for nothing else, and takes only {listing(_KEYWORDS)}."
            )
        groups, units = _groups(keywords["groups"], sample), sample.weights.units.sum()
        size, left = int(groups.max()) + 1, units - coefficients
        if size < 2:
            raise DataError("All the rows are in one cluster, which gives no variance.")
        is_corrected = keywords.get("use_correction", True)
        factor = size / (size - 1) * (units - 1) / left if is_corrected else 1.0
        df = left if keywords.get("df_correction") is False else size - 1
        return cls(groups, size, sample.weights.counts, factor, df)

    def root(self, influence: Array) -> Array:
        """Give a root of the covariance of some totals, from each row's `influence` on them."""
        return Grouping(self.groups, self.size).take(influence * self.counts) * math.sqrt(
            self.factor
        )

    def findings(self, use_t: bool) -> list[Finding]:
        """Check whether the clusters are too few for this covariance."""
        fix = "Pass use_t=True"
        if self.size < _FEWEST_WITH_T:
            fix = "Pass design=SurveyDesign(None, psu=...) and fit(cov_type='jackknife')"
        message = (
            f"With only {self.size} clusters, intervals tend to be too narrow, and tests to reject "
            f"too often. {fix}, which is safer."
        )
        is_few = self.size < (_FEWEST_WITH_T if use_t else _FEWEST)
        return [Finding("few_clusters", message)] if is_few else []


def _groups(given: Any, sample: RegressionRows) -> Array:
    """Give the number of each fitted row's cluster."""
    if isinstance(given, str):
        Source(sample.frame).require([given])
        given = sample.frame[given]
    if np.ndim(given) > 1:
        raise OptionError("groups takes one column. Of nested clusters, name the largest.")
    codes, values = pd.factorize(per_row(given, sample.index, sample.positions, "groups"))
    is_blank = np.array([*(labels.clean(value) is None for value in values), True])
    if (unknown := is_blank[codes]).any():
        raise DataError(
            f"{unknown.sum():,} row(s) have no cluster, such as row "
            f"{sample.frame.index[unknown].tolist()[0]!r}. Fill it in, or leave those rows out."
        )
    return codes
