"""Survey designs: as the user declares them, as read from rows, and as totals by pattern."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct._checks import as_names, check_choice, check_positive, listing
from incomplete_ct._public import public
from incomplete_ct.core.arrays import Array, group_rows, ratio
from incomplete_ct.core.variance.replication import Clusters, Replicates, by_cluster
from incomplete_ct.data.reading import labels
from incomplete_ct.data.reading.counting import read_weights
from incomplete_ct.exceptions import DataError, DesignError

ReplicateType = Literal["jackknife", "brr", "bootstrap"]
SinglePsu = Literal["error", "certainty"]
# The rank of replicate weights counts singular values above this share of the largest, since
# published weights are rounded.
_RANK_TOLERANCE = 1e-5


@public
@dataclass(frozen=True)
class SurveyDesign:
    """How a sample was drawn, in terms of the columns of its frame.

    Parameters
    ----------
    weights : str or None
        The sampling weights. Their scale does not matter, and a weight of 0 keeps a row in the
        design but out of the estimate, which is how to analyse a subpopulation.
    strata, psu : str, optional
        The strata and the first-stage clusters. Clusters are nested in strata; without `psu`
        each row is its own.
    fpc : str, optional
        The number of clusters in each stratum's population, or the sampling fraction.
    replicate_weights : list of str, optional
        Columns of full replicate weights, in place of `strata`, `psu` and `fpc`.
    replicate_type : {"jackknife", "brr", "bootstrap"}, optional
        What the R replicates are. Their squared deviations from the full-sample estimate are
        scaled by (R - 1)/R, 1/(R (1 - fay)²) and 1/(R - 1).
    fay : float, default 0
        Fay's factor for ``"brr"``.
    replicate_scales : float or list of float, optional
        The scale itself, or one for each replicate, as a stratified jackknife needs.
    df : float, optional
        The degrees of freedom; by default clusters less strata, or the rank of the replicate
        weights less one.
    single_psu : {"error", "certainty"}, default "error"
        What a stratum with one cluster means. A certainty stratum adds no variance.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> design = ict.SurveyDesign("weight", strata="region", psu="village")
    >>> design.psu
    'village'
    """

    weights: Hashable
    _: KW_ONLY
    strata: Hashable = None
    psu: Hashable = None
    fpc: Hashable = None
    replicate_weights: Iterable[Hashable] | None = None
    replicate_type: ReplicateType | None = None
    fay: float = 0.0
    replicate_scales: ArrayLike | None = None
    df: float | None = None
    single_psu: SinglePsu = "error"

    def __post_init__(self) -> None:
        for argument in ("weights", "strata", "psu", "fpc"):
            if not isinstance(getattr(self, argument), Hashable):
                raise DesignError(f"{argument}= takes the name of one column of the data.")
        check_choice(self.single_psu, SinglePsu, "single_psu")
        check_choice(self.replicate_type, ReplicateType, "replicate_type", optional=True)
        if self.df is not None:
            check_positive(self.df, "df")
        if not 0 <= self.fay < 1 or (self.fay and self.replicate_type != "brr"):
            raise DesignError("fay= takes a number from 0 to below 1, with replicate_type='brr'.")
        described = self.replicate_type is not None or self.replicate_scales is not None
        if self.replicate_weights is None:
            if described:
                raise DesignError("Name the columns of the replicates in replicate_weights=.")
            return
        columns = tuple(as_names(self.replicate_weights, "replicate_weights"))
        object.__setattr__(self, "replicate_weights", columns)
        if len(columns) < 2 or any(c is not None for c in (self.strata, self.psu, self.fpc)):
            raise DesignError(
                "replicate_weights= takes two or more columns, and replaces strata=, psu= and fpc=."
            )
        if not described:
            raise DesignError(
                "Replicate weights need a scale. Pass replicate_type='jackknife', 'brr' or "
                "'bootstrap', or replicate_scales= from the survey's documentation."
            )
        _scales(self, len(columns))


def design_columns(design: SurveyDesign | None) -> list[Hashable]:
    """List the columns that a design names."""
    if design is None:
        return []
    if not isinstance(design, SurveyDesign):
        raise DesignError("design= takes a SurveyDesign, such as SurveyDesign('weight').")
    named = [design.weights, design.strata, design.psu, design.fpc]
    return [name for name in named if name is not None] + list(design.replicate_weights or ())


def _scales(design: SurveyDesign, count: int) -> Array:
    """Give the multiplier of each of `count` replicates' squared deviations."""
    usual = {
        "jackknife": (count - 1) / count,
        "brr": 1 / (count * (1 - design.fay) ** 2),
        "bootstrap": 1 / (count - 1),
    }
    given = design.replicate_scales
    scales = np.asarray(usual[str(design.replicate_type)] if given is None else given, float)
    if scales.shape not in ((), (count,)) or not ((scales >= 0) & np.isfinite(scales)).all():
        raise DesignError(f"replicate_scales= takes one number from 0 up, or {count} of them.")
    return np.broadcast_to(scales, count)


def _weights(column: pd.Series, argument: str) -> Array:
    try:
        return read_weights(column, argument)
    except DataError as error:
        raise DesignError(str(error)) from None


@dataclass(frozen=True)
class SurveySample:
    """A design read from a frame: each row's weight and `cluster`.

    Either `clusters` or the `supplied` replicate weights give the variance.
    """

    weights: Array
    cluster: Array
    clusters: Clusters | None
    supplied: Replicates | None
    df: float

    @classmethod
    def of(cls, design: SurveyDesign, frame: pd.DataFrame) -> SurveySample:
        """Read the design's columns."""
        weights = np.ones(len(frame))
        if design.weights is not None:
            weights = _weights(frame[design.weights], "weights=")
        if design.replicate_weights is None:
            cluster, clusters = _clusters(design, frame)
            if clusters.df < 1:
                raise DesignError("Every stratum has one cluster, so no variance can be estimated.")
            return cls(weights, cluster, clusters, None, design.df or clusters.df)
        columns = (frame[name] for name in design.replicate_weights)
        rows = np.array([_weights(column, "replicate_weights=") for column in columns])
        if weights.any() and not 0.5 < np.median(rows.sum(1)) / weights.sum() < 2:
            raise DesignError(
                "The replicate weights are on another scale than the weights. If they are "
                "factors, multiply each column by the weights first."
            )
        df = design.df or _rank_df(rows)
        supplied = Replicates(rows, _scales(design, len(rows)))
        return cls(weights, np.arange(len(frame)), None, supplied, df)

    def totals(self, patterns: Array, n_patterns: int) -> DesignTotals:
        """Add up the weights by cluster and pattern, scaled so that they sum to the sample size.

        `patterns` has each row's pattern, or -1 for a row that is left out.
        """
        from scipy.sparse import csr_array

        kept = patterns >= 0
        unit = self.weights.sum() / np.count_nonzero(self.weights)
        values = self.weights[kept] if self.supplied is None else np.ones(kept.sum())
        shape = (self.cluster.max() + 1, n_patterns)
        matrix = csr_array((values / unit, (self.cluster[kept], patterns[kept])), shape=shape)
        if self.supplied is None:
            return DesignTotals(self.df, unit, self.clusters, matrix, None)
        supplied = self.supplied._replace(counts=self.supplied.counts @ matrix)
        return DesignTotals(self.df, unit, None, None, supplied)

    def row_weights(self, factors: Array | None) -> Array:
        """Give each row's weight in each replicate, from the factors for the clusters."""
        if self.supplied is not None:
            return self.supplied.counts
        assert factors is not None
        return factors[:, self.cluster] * self.weights


def _rank_df(rows: Array) -> int:
    """Give the degrees of freedom of replicate weights: their rank less one, and at least one."""
    singular = np.linalg.svd(rows, compute_uv=False)
    return max(int((singular > _RANK_TOLERANCE * singular[0]).sum()) - 1, 1)


@dataclass(frozen=True)
class DesignTotals:
    """A survey design reduced to weighted counts of patterns.

    Attributes
    ----------
    unit : float
        The mean positive weight, by which all weights were divided.
    by_cluster : sparse matrix or None
        The weighted count of each pattern in each of the `clusters`.
    supplied : Replicates or None
        The weighted count of each pattern under each column of replicate weights.
    """

    df: float
    unit: float
    clusters: Clusters | None
    by_cluster: Any
    supplied: Replicates | None

    @property
    def sampled_share(self) -> float:
        """The overall sampling fraction, n / Σ weights; 0 if the mean weight is below two.

        Such small weights are taken to be normalised, and not to sum to the population's size.
        """
        return 1 / self.unit if self.unit >= 2 else 0.0

    def take(self, kept: Array) -> DesignTotals:
        """Keep some patterns; the design stays whole."""
        return self.merged(np.where(kept, np.cumsum(kept) - 1, -1))

    def merged(self, groups: Array) -> DesignTotals:
        """Add the patterns up by group, leaving out those whose group is -1."""
        from scipy.sparse import csr_array

        kept = np.flatnonzero(groups >= 0)
        shape = (len(groups), groups.max() + 1)
        sums = csr_array((np.ones(len(kept)), (kept, groups[kept])), shape)
        if self.supplied is not None:
            supplied = self.supplied._replace(counts=self.supplied.counts @ sums)
            return replace(self, supplied=supplied)
        return replace(self, by_cluster=self.by_cluster @ sums)

    def root(self, influence: Array) -> Array:
        """Give a root of the design covariance of estimates, from each pattern's `influence`.

        Notes
        -----
        With replicate weights the covariance is Σ_r scale_r (U n_r)(U n_r)', for the influence U
        and replicate counts n_r. Nothing is subtracted, since U n = 0 in the full sample. Otherwise
        `Clusters.root` gives it, from the influence totalled in each cluster.

        References
        ----------
        Wolter (2007). Introduction to Variance Estimation, 2nd edition.
        """
        if self.supplied is not None:
            return influence @ self.supplied.counts.T * np.sqrt(self.supplied.scales)
        assert self.clusters is not None
        return self.clusters.root(by_cluster(self.by_cluster, influence))

    def describe(self) -> str:
        """Say in a few words what the design is."""
        if self.clusters is None:
            assert self.supplied is not None
            return f"{len(self.supplied.scales)} replicate weights, {self.df:g} df"
        strata, clusters = len(self.clusters.fraction), len(self.clusters.stratum)
        within = "" if strata == 1 else f" in {strata:,} strata"
        return f"{clusters:,} clusters{within}, {self.df:,g} df"


def _identifiers(frame: pd.DataFrame, name: Hashable, argument: str) -> tuple[Array, list[Any]]:
    codes, values = pd.factorize(frame[name])
    cleaned = [labels.clean(value) for value in values]
    if (codes < 0).any() or None in cleaned:
        raise DesignError(
            f"{argument}={name!r} has missing values. Every row needs one: fill them in from the "
            "survey's records, or drop those rows."
        )
    merged, names = pd.factorize(np.array([labels.key(label) for label in cleaned], object))
    return merged[codes], list(names)


def _clusters(design: SurveyDesign, frame: pd.DataFrame) -> tuple[Array, Clusters]:
    """Give each row's cluster, and the clusters' strata and sampling fractions."""
    stratum, names = np.zeros(len(frame), np.int64), ["the whole sample"]
    if design.strata is not None:
        stratum, names = _identifiers(frame, design.strata, "strata")
    psu = np.arange(len(frame)) if design.psu is None else _identifiers(frame, design.psu, "psu")[0]
    example, cluster = group_rows(np.column_stack([stratum, psu]), [len(names), len(frame)])
    sizes, fraction = np.bincount(stratum[example]), np.zeros(len(names))
    if design.fpc is not None:
        given = _weights(frame[design.fpc], "fpc=")
        fraction[stratum] = given
        constant = np.allclose(fraction[stratum], given)
        if given.max() > 1:
            fraction = ratio(sizes, fraction)
        if not constant or fraction.max() > 1:
            raise DesignError(
                f"fpc={design.fpc!r} must be the same throughout a stratum, and be either the "
                "sampling fraction or a population size no smaller than the number of clusters."
            )
    lonely = np.flatnonzero((sizes == 1) & (fraction < 1))
    if len(lonely) and design.single_psu == "error":
        raise DesignError(
            f"Stratum {listing(names[h] for h in lonely)} has only one cluster, so its variance "
            "cannot be estimated. Merge it with a similar stratum, or pass single_psu='certainty' "
            "if the cluster was sure to be sampled."
        )
    return cluster, Clusters(stratum[example], fraction)
