"""A survey design as it is read from the rows of a frame."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing, warn
from incomplete_ct.core.arrays import Array, group_rows, ratio
from incomplete_ct.core.variance.clusters import Clusters
from incomplete_ct.core.variance.replication import Replicates
from incomplete_ct.data.reading import labels
from incomplete_ct.data.reading.counting import distinct_values, no_rows, read_weights
from incomplete_ct.data.survey.design import SurveyDesign, replicate_scales
from incomplete_ct.data.survey.totals import DesignTotals
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, DesignError, InferenceWarning

# The rank of replicate weights counts singular values above this share of the largest, since
# published weights are rounded.
_RANK_TOLERANCE = 1e-5
# Replicate weights are doubted if their total is off by more than this factor.
_OTHER_SCALE = 3
# Among so many rows, weights whose spread is this share of their mean must show in the mean of the
# replicates, with at least that slope.
_ENOUGH_ROWS, _UNEQUAL = 50, 0.2
# A level that has this many units should lie in more than one cluster.
_UNITS_OF_A_DOMAIN = 5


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
            return cls(weights, cluster, clusters, None, df)
        rows = np.zeros((len(list(design.replicate_weights)), len(frame)))
        for row, name in zip(rows, design.replicate_weights, strict=True):
            row[inside] = _weights(frame[name][inside], "replicate_weights=", signed=True)
        _check_scale(rows[:, inside], weights[inside])
        own = _rank(rows[:, inside]) - 1
        supplied = Replicates(rows, replicate_scales(design, len(rows)))
        return cls(weights, np.arange(len(frame)), None, supplied, own and (design.df or own))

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
            return DesignTotals(self.df, unit, self.clusters, matrix, counts, None)
        supplied = self.supplied._replace(counts=self.supplied.counts @ matrix)
        return DesignTotals(self.df, unit, None, None, counts, supplied)

    def notes(self, variables: Sequence[Variable], codes: Array) -> list[str]:
        """Warn if all the units, or those of a level, lie in too few clusters for a variance.

        `codes` has each row's code of each of the `variables`.
        """
        if not self.df:
            message = (
                "The units analysed lie in one cluster, or in one of each stratum, so the design "
                "gives no estimate of their variance: standard errors and intervals are NaN, and "
                "there are no tests. Analyse a wider subpopulation."
            )
            return [warn(message, InferenceWarning)]
        confined = [
            f"{variable.name}={level}"
            for variable, own in zip(variables, codes.T, strict=False)
            for level in variable.index[self._in_one_cluster(own, len(variable.levels))]
        ]
        message = (
            f"All the units with {listing(confined, 4)} lie in one cluster, so standard errors "
            "within such a level, and of comparisons with it, are too small. Merge it with another."
        )
        return [warn(message, InferenceWarning)] if confined else []

    def _in_one_cluster(self, codes: Array, levels: int) -> Array:
        """Mark the levels that many units show, all in one cluster."""
        shown = np.flatnonzero((self.weights > 0) & (codes < levels))
        codes, cluster = codes[shown], self.cluster[shown]
        example = np.zeros(levels, np.int64)
        example[codes] = cluster
        elsewhere = np.bincount(codes, cluster != example[codes], levels)
        return (np.bincount(codes, minlength=levels) >= _UNITS_OF_A_DOMAIN) & (elsewhere == 0)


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
