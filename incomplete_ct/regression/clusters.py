"""The covariance of rows in clusters: by ``cluster=``, or statsmodels' ``cov_type="cluster"``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.clusters import Clusters
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.source import Source
from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_mapping
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.views import Grouping
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.sample import RegressionRows, per_row

_EXAMPLE = "{'groups': 'school'}"
_KEYWORDS = ("groups", "use_correction", "df_correction")
# The fewest clusters that are trusted with the normal distribution; with t; and with t
# and a correction for leverage.
_FEWEST, _FEWEST_WITH_T, _FEWEST_CORRECTED = 40, 20, 8


@dataclass(frozen=True, eq=False)
class Clustered:
    """Each row's cluster among `size`, and the covariance's small-sample `factor`.

    If it `is_corrected`, the coefficients' covariance allows for each cluster's leverage instead.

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
    factor: float
    df: float
    is_corrected: bool = False

    @classmethod
    def read(
        cls, cov_type: str | None, cov_kwds: Any, sample: RegressionRows, coefficients: int
    ) -> Clustered | None:
        """Read those arguments of `fit`; None if they ask for no clusters."""
        keywords = as_mapping(cov_kwds, "cov_kwds", _EXAMPLE)
        stated = sample.clusters if sample.weights.totals is None else None
        if cov_type != "cluster" and not keywords:
            return None if stated is None else cls._corrected(stated)
        lacks_groups = keywords.get("groups") is None and stated is None
        if cov_type != "cluster" or lacks_groups or keywords.keys() - _KEYWORDS:
            raise OptionError(
                f"For clusters, pass cov_type='cluster' with cov_kwds={_EXAMPLE}. cov_kwds= serves "
                f"for nothing else, and takes only {listing(_KEYWORDS)}."
            )
        given = stated if keywords.get("groups") is None else _groups(keywords["groups"], sample)
        groups, units = _numbered(given), sample.weights.units.sum()
        size, left = int(groups.max()) + 1, units - coefficients
        use_correction = keywords.get("use_correction", True)
        factor = size / (size - 1) * (units - 1) / left if use_correction else 1.0
        df = left if keywords.get("df_correction") is False else size - 1
        return cls(groups, size, factor, df)

    @classmethod
    def _corrected(cls, clusters: Array) -> Clustered:
        groups = _numbered(clusters)
        size = int(groups.max()) + 1
        return cls(groups, size, size / (size - 1), size - 1, is_corrected=True)

    def root(self, totals: Array) -> Array:
        """Give a root of the covariance of some sums, from each row's part of those `totals`."""
        return Grouping(self.groups, self.size).take(totals) * math.sqrt(self.factor)

    def as_design(self, weights: Weights) -> Weights:
        """Give the rows' weights with their clusters as a design, which can be resampled."""
        from scipy.sparse import csr_array

        everywhere = np.ones(self.size, bool)
        clusters = Clusters(np.zeros(self.size, np.int64), everywhere, np.zeros(1), "error")
        by_cluster = csr_array((weights.counts, (self.groups, np.arange(len(self.groups)))))
        totals = DesignTotals(self.df, 1, clusters, by_cluster, weights.counts, None)
        return weights._replace(totals=totals)

    def confined_findings(self, x: Array, names: Sequence[str]) -> list[Finding]:
        """Report the predictors, one a row of `x`, that a single cluster decides."""
        if not self.is_corrected:
            return []
        held = (np.unique(self.groups[line != 0]) for line in x)
        confined = [name for name, each in zip(names, held, strict=True) if len(each) == 1]
        message = (
            f"One cluster alone has {listing(confined, 3)}, so the clusters cannot show how such a "
            "coefficient varies. Its standard error is far too small, and so is that of the "
            "intercept: report only the others, or merge such levels."
        )
        return [Finding("level_in_one_cluster", message)] * bool(confined)

    def findings(self, use_t: bool) -> list[Finding]:
        """Check whether the clusters are too few for this covariance."""
        fix, fewest = "Pass use_t=True, which is safer.", _FEWEST
        if use_t or self.size < _FEWEST_WITH_T:
            fix = "Pass cluster= with the formula and no cov_type=, which is safer."
            fewest = _FEWEST_WITH_T
        if use_t and self.is_corrected:
            fix, fewest = "Report it as a description of these clusters.", _FEWEST_CORRECTED
        message = (
            f"With only {self.size} clusters, intervals tend to be too narrow, and tests to reject "
            f"too often. {fix}"
        )
        return [Finding("few_clusters", message)] if self.size < fewest else []


def _numbered(clusters: Any) -> Array:
    """Number the clusters that the rows have, of which there must be two."""
    groups = np.unique(clusters, return_inverse=True)[1]
    if not groups.any():
        raise DataError("All the rows are in one cluster, which gives no variance.")
    return np.asarray(groups)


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
