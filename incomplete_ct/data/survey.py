"""A survey design: as it is declared, as it is read from the rows, and as totals by pattern."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.data import labels
from incomplete_ct.data.clusters import ClusterGroups, Clusters, SinglePsu, by_cluster
from incomplete_ct.data.counting import distinct_values, no_rows, read_weights
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, DesignError, OptionError
from incomplete_ct.kernel.arrays import Array, group_rows, ratio
from incomplete_ct.kernel.checks import as_generator, as_names, check_choice, check_positive
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.replication import Replicates
from incomplete_ct.kernel.types import CovType, Seed
from incomplete_ct.kernel.wording import listing

ReplicateType = Literal["jackknife", "brr", "bootstrap", "sdr"]


@public
@dataclass(frozen=True)
class SurveyDesign:
    """How a sample was drawn, in terms of the columns of its frame.

    Parameters
    ----------
    weights : str or None
        The sampling weights. Their scale does not matter, and a weight of 0 puts a row outside the
        `subpopulation`.
    strata, psu : str, optional
        The strata and the first-stage clusters. Clusters are nested in strata; without `psu`
        each row is its own.
    fpc : str, optional
        The number of clusters in each stratum's population, or the sampling fraction.
    subpopulation : str, optional
        A boolean column that marks the rows to analyse. The others stay in the design, as the
        standard errors need.
    replicate_weights : list of str, optional
        Columns of full replicate weights, in place of `strata`, `psu` and `fpc`. They may be
        negative.
    replicate_type : {"jackknife", "brr", "bootstrap", "sdr"}, optional
        What the R replicates are. Their squared deviations from the full-sample estimate are
        scaled by (R - 1)/R, 1/(R (1 - fay)²), 1/(R - 1) and, for successive differences, 4/R.
    fay : float, default 0
        Fay's factor for ``"brr"``.
    replicate_scales : float or list of float, optional
        The scale itself, or one for each replicate, as a stratified jackknife needs. A Series that
        has the columns' names is matched by them.
    df : float, optional
        The degrees of freedom; by default clusters less strata, or the rank of the replicate
        weights less one, both within the subpopulation.
    single_psu : {"error", "certainty", "adjust", "average"}, default "error"
        What a stratum with one cluster adds to the variance: nothing, if the cluster was certain
        to be sampled; its squared deviation from the mean of all clusters, which is cautious; or
        the average of what the other strata add.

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
    subpopulation: Hashable = None
    replicate_weights: Iterable[Hashable] | None = None
    replicate_type: ReplicateType | None = None
    fay: float = 0.0
    replicate_scales: ArrayLike | None = None
    df: float | None = None
    single_psu: SinglePsu = "error"

    def __post_init__(self) -> None:
        for argument in ("weights", "strata", "psu", "fpc", "subpopulation"):
            if not isinstance(getattr(self, argument), Hashable):
                raise DesignError(f"{argument}= takes the name of one column of the data.")
        check_choice(self.single_psu, SinglePsu, "single_psu")
        check_choice(self.replicate_type, ReplicateType, "replicate_type", optional=True)
        if isinstance(self.df, float) and self.df == np.inf:
            raise OptionError("df= must be finite. If units are independent, use their number.")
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
                "Replicate weights need a scale, which the survey's documentation gives. Pass it "
                "as replicate_scales=, or pass replicate_type='brr', 'bootstrap', 'sdr' or, if "
                "there are no strata, 'jackknife'."
            )
        replicate_scales(self, len(columns))


class ClusterDesign(SurveyDesign):
    """The design that ``cluster=`` stands for: clusters, without weights or strata."""


def design_columns(design: SurveyDesign | None) -> list[Hashable]:
    """List the columns that a design names."""
    if design is None:
        return []
    if not isinstance(design, SurveyDesign):
        raise DesignError("design= takes a SurveyDesign, such as SurveyDesign('weight').")
    named = [design.weights, design.strata, design.psu, design.fpc, design.subpopulation]
    return [name for name in named if name is not None] + list(design.replicate_weights or ())


def replicate_scales(design: SurveyDesign, count: int) -> Array:
    """Give the multiplier of each of `count` replicates' squared deviations."""
    usual = {
        "jackknife": (count - 1) / count,
        "brr": 1 / (count * (1 - design.fay) ** 2),
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,  # Fay and Train (1995)
    }
    given, columns = design.replicate_scales, list(design.replicate_weights or ())
    if isinstance(given, pd.Series) and set(given.index) == set(columns):
        given = given.reindex(columns)
    scales = np.asarray(usual[str(design.replicate_type)] if given is None else given, float)
    if scales.shape not in ((), (count,)) or not ((scales >= 0) & np.isfinite(scales)).all():
        raise DesignError(f"replicate_scales= takes one number from 0 up, or {count} of them.")
    return np.broadcast_to(scales, count)


# The rank of replicate weights counts singular values above this share of the largest, since
# published weights are rounded.
_RANK_TOLERANCE = 1e-5
# Replicate weights are doubted if their total is off by more than this factor.
_OTHER_SCALE = 3
# Among so many rows, weights whose spread is this share of their mean must show in the mean of the
# replicates, with at least that slope.
_ENOUGH_ROWS, _UNEQUAL = 50, 0.2


@dataclass(frozen=True)
class SurveySample:
    """A design read from a frame: each row's weight, 0 outside the subpopulation, and `cluster`.

    Either `clusters` or the `supplied` replicate weights give the variance.
    """

    weights: Array
    cluster: Array
    clusters: Clusters | None
    supplied: Replicates | None
    df: float
    subpopulation: Hashable = None

    @classmethod
    def of(cls, design: SurveyDesign, frame: pd.DataFrame) -> SurveySample:
        """Read the design's columns."""
        if not len(frame):
            raise no_rows()
        inside = _subpopulation(design, frame)
        weights = inside * 1.0
        if design.weights is not None:
            weights[inside] = _weights(frame[design.weights][inside], "weights=")
        if not (inside := weights > 0).any():
            raise DesignError(
                "No row has a positive weight and is in the subpopulation. Check weights= and "
                "subpopulation=."
            )
        if design.replicate_weights is None:
            cluster, clusters = _clusters(design, frame, inside)
            df = (design.df or clusters.df) if clusters.held.sum() > 1 else 0
            return cls(weights, cluster, clusters, None, df, design.subpopulation)
        rows = np.zeros((len(list(design.replicate_weights)), len(frame)))
        for row, name in zip(rows, design.replicate_weights, strict=True):
            row[inside] = _weights(frame[name][inside], "replicate_weights=", signed=True)
        _check_scale(rows[:, inside], weights[inside])
        rank = _rank(rows[:, inside]) - 1
        supplied = Replicates(rows, replicate_scales(design, len(rows)))
        df = rank and (design.df or rank)
        return cls(weights, np.arange(len(frame)), None, supplied, df, design.subpopulation)

    def totals(self, patterns: Array, n_patterns: int) -> DesignTotals:
        """Add up the weights by cluster and pattern, scaled so that they sum to the sample size.

        `patterns` has each row's pattern, or -1 for a row that is left out.
        """
        from scipy.sparse import csr_array

        kept = patterns >= 0
        unit = self.weights.sum() / np.count_nonzero(self.weights)
        counts = np.bincount(patterns[kept], self.weights[kept], n_patterns) / unit
        values = self.weights[kept] if self.supplied is None else np.ones(kept.sum())
        shape = (self.cluster.max() + 1, n_patterns)
        matrix = csr_array((values / unit, (self.cluster[kept], patterns[kept])), shape=shape)
        if self.supplied is None:
            return DesignTotals(
                self.df, unit, self.clusters, matrix, counts, None, self.subpopulation
            )
        supplied = self.supplied._replace(counts=self.supplied.counts @ matrix)
        return DesignTotals(self.df, unit, None, None, counts, supplied, self.subpopulation)

    def findings(self, variables: Sequence[Variable], codes: Array) -> list[Finding]:
        """Check whether all the units, or those of a level, lie in too few clusters for a variance.

        `codes` has each row's code of each of the `variables`.
        """
        if not self.df:
            message = (
                "The units analysed lie in one cluster, or in one of each stratum, so the design "
                "gives no estimate of their variance: standard errors and intervals are NaN, and "
                "there are no tests. Analyse a wider subpopulation."
            )
            return [Finding("no_design_variance", message)]
        confined = [
            f"{variable.name}={level}"
            for variable, column in zip(variables, codes.T, strict=False)
            for level in variable.index[self._in_one_cluster(column, len(variable.levels))]
        ]
        message = (
            f"All the units with {listing(confined, 4)} lie in one cluster, so standard errors "
            "within such a level, and of comparisons with it, are too small. Merge it with another."
        )
        return [Finding("level_in_one_cluster", message)] if confined else []

    def _in_one_cluster(self, codes: Array, levels: int) -> Array:
        """Mark the levels that many units have, all in one cluster."""
        observed = np.flatnonzero((self.weights > 0) & (codes < levels))
        codes, cluster = codes[observed], self.cluster[observed]
        example = np.zeros(levels, np.int64)
        example[codes] = cluster
        elsewhere = np.bincount(codes, cluster != example[codes], levels)
        # A level that has 5 units should lie in more than one cluster.
        return (np.bincount(codes, minlength=levels) >= 5) & (elsewhere == 0)


def _weights(column: pd.Series, argument: str, *, signed: bool = False) -> Array:
    try:
        return read_weights(column, argument, signed=signed)
    except DataError as error:
        raise DesignError(str(error)) from None


def _subpopulation(design: SurveyDesign, frame: pd.DataFrame) -> Array:
    """Mark the rows of the subpopulation."""
    name = design.subpopulation
    if name is None:
        return np.ones(len(frame), bool)
    codes, values = distinct_values(frame[name])
    marks = [labels.clean(value) for value in values]
    if (codes < 0).any() or None in marks:
        raise DesignError(
            f"subpopulation={name!r} has missing values, and to take them as False could bias the "
            f"estimates. Make {name!r} a variable instead, and ask for results given= it."
        )
    if strays := [mark for mark in marks if mark not in (0, 1)]:
        raise DesignError(
            f"subpopulation={name!r} has {listing(strays, 3)}, and must be True or False. Make "
            f"such a column, as with data.assign(inside=data[{name!r}] == {strays[0]!r})."
        )
    return np.array(marks, bool)[codes]


def _check_scale(replicates: Array, weights: Array) -> None:
    """Refuse replicates that are not full weights, but factors or weights of something else."""
    means, deviations = replicates.mean(0), weights - weights.mean()
    other_scale = not 1 / _OTHER_SCALE < means.sum() / weights.sum() < _OTHER_SCALE
    unequal = len(weights) >= _ENOUGH_ROWS and weights.std() > _UNEQUAL * weights.mean()
    unrelated = unequal and deviations @ means < _UNEQUAL * deviations @ deviations
    if (other_scale or unrelated) and 0.5 < means.mean() < 2:
        raise DesignError(
            "The replicate weights are near 1 whatever the weights are, so they seem to be "
            "factors. Multiply each column by the weights first."
        )
    if other_scale:
        raise DesignError(
            "The replicate weights are on another scale than the weights. Name the replicates that "
            "belong to these weights, and rescale both alike or neither."
        )


def _rank(rows: Array) -> int:
    singular = np.linalg.svd(rows, compute_uv=False)
    return int((singular > _RANK_TOLERANCE * singular[0]).sum())


def _identifiers(frame: pd.DataFrame, name: Hashable, argument: str) -> tuple[Array, list[Any]]:
    codes, values = distinct_values(frame[name])
    cleaned = [labels.clean(value) for value in values]
    if (codes < 0).any() or None in cleaned:
        raise DesignError(
            f"{argument}={name!r} has missing values. Every row needs one: fill them in from the "
            "survey's records. Leave out only rows that are no part of the sample."
        )
    merged, names = pd.factorize(np.array([labels.key(label) for label in cleaned], object))
    return merged[codes], list(names)


def _clusters(design: SurveyDesign, frame: pd.DataFrame, inside: Array) -> tuple[Array, Clusters]:
    """Give each row's cluster, and the clusters; `inside` marks the subpopulation's rows."""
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
    held = np.bincount(cluster, inside) > 0
    clusters = Clusters(stratum[example], held, fraction, design.single_psu)
    if sizes.max() == 1:
        raise DesignError(
            "Every stratum has one cluster, so no variance can be estimated. Check strata= and "
            "psu=; if they are right, merge similar strata in pairs."
        )
    if clusters.lone.any() and design.single_psu == "error":
        raise DesignError(
            f"Stratum {listing(names[h] for h in np.flatnonzero(clusters.lone))} has only one "
            "cluster, so its variance cannot be estimated. If the frame was filtered, pass it "
            "whole, with subpopulation=. If not, merge it with a similar stratum, or pass "
            "single_psu='adjust'; or single_psu='certainty' if the cluster was sure to be "
            "sampled."
        )
    return cluster, clusters


# Each row's weight in each replicate, from the weights, clusters and replicate weights of the rows.
Reweighting: TypeAlias = Callable[["SurveySample"], Array]


@dataclass(frozen=True)
class DesignTotals:
    """A survey design reduced to weighted counts of patterns.

    Attributes
    ----------
    df : float
        The degrees of freedom. With none, every variance is NaN.
    unit : float
        The mean positive weight, by which all weights were divided.
    by_cluster : sparse matrix or None
        The weighted count of each pattern in each of the `clusters`.
    counts : ndarray
        The weighted count of each pattern.
    supplied : Replicates or None
        The weighted count of each pattern under each column of replicate weights.
    subpopulation : str or None
        The column that marks the rows analysed.
    """

    df: float
    unit: float
    clusters: Clusters | None
    by_cluster: Any
    counts: Array
    supplied: Replicates | None
    subpopulation: Hashable = None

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
        return self._times(csr_array((np.ones(len(kept)), (kept, groups[kept])), shape))

    def scaled(self, shares: Array) -> DesignTotals:
        """Keep some share of each pattern."""
        from scipy.sparse import csr_array

        return self._times(csr_array((shares, np.arange(len(shares)), np.arange(len(shares) + 1))))

    def _times(self, sums: Any) -> DesignTotals:
        if self.supplied is not None:
            supplied = self.supplied._replace(counts=self.supplied.counts @ sums)
            return replace(self, counts=self.counts @ sums, supplied=supplied)
        return replace(self, counts=self.counts @ sums, by_cluster=self.by_cluster @ sums)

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
            root = influence @ self.supplied.counts.T * np.sqrt(self.supplied.scales)
        else:
            assert self.clusters is not None
            root = self.clusters.root(by_cluster(self.by_cluster, influence))
        return root if self.df else root * np.nan

    def replicates(
        self, kind: CovType | None, size: int, rng: Seed, used: Array
    ) -> tuple[Replicates | None, Reweighting | None]:
        """Give the design's own replicates, or those of a `kind`; and how they reweight the rows.

        `size` is the number of bootstrap samples, and `used` marks the patterns that the fit uses.
        """
        if self.supplied is not None and kind is not None:
            raise DesignError(
                "The design's replicate weights give the covariance. Leave out cov_type=."
            )
        if not self.df:
            return None, None
        if self.supplied is not None:
            shrunk, shares = _without_negatives(self.supplied, self.counts, used)
            return shrunk, partial(_supplied_weights, shares)
        if kind is None or self.clusters is None:
            return None, None
        if not self.clusters.multipliers.any():
            raise DesignError(
                f"By fpc=, every cluster of the population was sampled, so the {kind} has none to "
                "leave out. If that is so, leave out cov_type=; the standard errors are then 0. If "
                "not, correct fpc=: a value of 1 is read as the sampling fraction."
            )
        count = len(self.clusters.stratum) if kind == "jackknife" else size
        groups = ClusterGroups.of(self.clusters, self.by_cluster, count)
        drawn = (
            groups.jackknife() if kind == "jackknife" else groups.bootstrap(size, as_generator(rng))
        )
        return drawn.replicates, partial(_cluster_weights, drawn.factors)

    def describe(self) -> str:
        """Say in a few words what the design is."""
        scope = "" if self.subpopulation is None else f"; rows where {self.subpopulation!r} is true"
        if self.clusters is None:
            assert self.supplied is not None
            return f"{len(self.supplied.scales)} replicate weights, {self.df:g} df{scope}"
        strata, clusters = len(self.clusters.fraction), len(self.clusters.stratum)
        within = "" if strata == 1 else f" in {strata:,} strata"
        held = self.clusters.held.sum()
        inside = "" if held == clusters else f", of which {held:,} hold the subpopulation"
        return f"{clusters:,} clusters{within}{inside}, {self.df:,g} df{scope}"


def _without_negatives(
    supplied: Replicates, counts: Array, used: Array
) -> tuple[Replicates, Array]:
    """Shrink the replicates that give a pattern a negative count towards the full sample's counts.

    Returns the new replicates, and the share t of its departure that each keeps.

    Notes
    -----
    No likelihood takes a negative count. As in Fay's method, n + t (n_r − n) replaces n_r. If the
    replicate's total is 1 + δ times the sample's, its scale is multiplied by the square of
    (1 + t δ) / (t (1 + δ)), which leaves the variance of every plain proportion as it was.
    """
    negative = supplied.counts < 0
    if not negative.any():
        return supplied, np.ones(len(negative))
    departures = supplied.counts - counts
    shares = np.where(negative, ratio(counts, -2 * departures), 1).min(1)
    change = departures @ used / (counts @ used)
    growth = np.where(change > -1, ratio(1 + shares * change, 1 + change), 1) / shares
    shrunk = np.where(shares[:, None] < 1, counts + shares[:, None] * departures, supplied.counts)
    return Replicates(shrunk, supplied.scales * growth**2), shares


def _supplied_weights(shares: Array, sample: SurveySample) -> Array:
    assert sample.supplied is not None
    rows = sample.supplied.counts
    return np.where(
        shares[:, None] < 1, sample.weights + shares[:, None] * (rows - sample.weights), rows
    )


def _cluster_weights(factors: Callable[[], Array], sample: SurveySample) -> Array:
    return np.asarray(factors()[:, sample.cluster] * sample.weights)
