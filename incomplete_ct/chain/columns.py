"""The data columns of a chain of regressions, and their coding as predictors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incomplete_ct.chain.density_ratio import DensityRatio
from incomplete_ct.chain.model_matrix import Basis, Contrasts, Line, NaturalSpline, Scale, contrasts
from incomplete_ct.kernel.arrays import Array

# Five knots give four degrees of freedom; these quantiles are Harrell's (2015, section 2.4.6).
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)
# With these a spline goes on bending to the ends of the range.
_TO_THE_ENDS = (0, 0.05, 0.5, 0.95, 1)
# The knots of cr(x, df=2), which is all but a parabola.
_ONE_BEND = (0, 0.5, 1)
# A curve of height one with less variance than this is not scaled up any further.
_FLAT = 1e-12
# Preliminary fits, which only guide the real one, look at no more rows than this.
_SUBSAMPLE_ROWS = 5_000
# On the log scale, a new value is at least the smallest one seen over this.
_LOG_FLOOR = 1e6


@dataclass(frozen=True, eq=False)
class _Splines:
    """A number's splines, made from some of its values when they are first needed."""

    line: Line
    numbers: Array
    weights: Array

    @cached_property
    def flexible(self) -> Basis:
        return _orthogonal_spline(self.line, self.numbers, self.weights, _KNOTS)

    @cached_property
    def one_knot(self) -> Basis:
        return _orthogonal_spline(self.line, self.numbers, self.weights, _ONE_BEND)


@dataclass(frozen=True, eq=False)
class Column:
    """One categorical or numeric column of the distinct rows, with its codings as a predictor.

    The predictors are centred, and scaled as a 0/1 column is (Gelman 2008), so that one prior
    suits them all.

    Attributes
    ----------
    data : ndarray
        Each row's label (a row of `mask`) for a category; its value or NaN for a number.
    mask : ndarray, optional
        For a category, the levels that each label may be.
    linear : Basis
        Contrasts for a category, and one linear term for a number.
    scored : Basis
        One linear term in equally spaced scores for an ordered category; otherwise `linear`.
    scale : Scale, optional
        For a number, the scale on which it is most nearly normal.
    binned : DensityRatio, optional
        For a number that is not taken as normal, its bins and density ratio model.
    spiked : Basis, optional
        For a number whose units pile up at some values, what takes the place of its spline.
    """

    data: Array
    mask: Array | None
    linear: Basis
    scored: Basis
    scale: Scale | None = None
    splines: _Splines | None = None
    binned: DensityRatio | None = None
    spiked: Basis | None = None

    @property
    def flexible(self) -> Basis:
        """The richest coding: a category's contrasts, or a number's spline with five knots."""
        return self.spiked or (self.splines.flexible if self.splines else self.linear)

    @property
    def one_knot(self) -> Basis:
        """A category's contrasts, or a number's spline with three knots, which bends once."""
        return self.splines.one_knot if self.splines else self.linear

    @property
    def to_the_ends(self) -> Basis:
        """A number's curves, without its line, that bend in the tails too; perhaps none."""
        assert self.splines is not None
        line, numbers, weights = self.splines.line, self.splines.numbers, self.splines.weights
        spline = _orthogonal_spline(line, numbers, weights, _TO_THE_ENDS)
        if isinstance(spline, NaturalSpline):
            return replace(spline, heights=spline.heights[:, 1:])
        return replace(line, width=0)

    @property
    def levels(self) -> int:
        """The number of levels; 0 for a number."""
        return 0 if self.mask is None else self.mask.shape[1]

    @property
    def ordered(self) -> bool:
        """Whether the column is an ordered category of three or more levels."""
        return self.scored is not self.linear

    @cached_property
    def exact(self) -> Array:
        """Whether each row's value is known exactly: neither missing nor coarsened."""
        return ~np.isnan(self.data) if self.mask is None else (self.mask.sum(1) == 1)[self.data]

    @cached_property
    def observed(self) -> Array:
        """Whether each row's value is observed, exactly or coarsened."""
        return self.exact if self.mask is None else self.exact | ~np.all(self.mask, 1)[self.data]

    @cached_property
    def values(self) -> Array:
        """Each row's level or number, with a valid placeholder where it is not known exactly."""
        if self.scale is not None:
            return np.where(self.exact, self.data, self.scale.invert(np.zeros(1)))
        assert self.mask is not None
        return self.mask.argmax(1).astype(np.int16)[self.data]

    def possible(self, row: int) -> Array | None:
        """List the levels, or the bins' points, that a row may have; None for a normal number."""
        if self.mask is not None:
            return np.flatnonzero(self.mask[self.data[row]]).astype(np.int16)
        return self.binned.points if self.binned else None

    def of(self, data: Array) -> Column:
        """Make a column with the same codings and other rows' data."""
        return replace(self, data=data)


def categorical_column(
    position: int, labels: Array, mask: Array, ordered: bool, counts: Array
) -> Column:
    """Make the `Column` of a categorical variable, all of whose levels occur."""
    size = mask.shape[1]
    evenly = mask / np.maximum(mask.sum(1, keepdims=True), 1)
    shares = np.bincount(labels, counts, len(mask)) @ evenly
    shares = shares / shares.sum()

    def centred(matrix: Array) -> Contrasts:
        return Contrasts(position, matrix - (matrix @ shares)[:, None])

    free = centred(contrasts(size) / np.sqrt(2))  # so that any two levels are one apart
    scored = centred(np.linspace(0, 2, size)[None]) if ordered and size > 2 else free
    return Column(labels, mask, free, scored)


def numeric_column(position: int, numbers: Array, counts: Array, log: bool = False) -> Column:
    """Make the `Column` of a numeric variable, standardised on the log scale if `log`."""
    seen = ~np.isnan(numbers)
    scaled = np.log(numbers[seen]) if log else numbers[seen]
    weights = counts[seen] / counts[seen].sum()
    centre = weights @ scaled
    spread = np.sqrt(weights @ (scaled - centre) ** 2) or 1.0
    scale = Scale(centre, spread, numbers[seen].min() / _LOG_FLOOR if log else None)
    line = Line(position, replace(scale, spread=2 * spread))
    rows = thinned(len(scaled), 10 * _SUBSAMPLE_ROWS)
    splines = _Splines(line, numbers[seen][rows], weights[rows] / weights[rows].sum())
    return Column(numbers, None, line, line, scale, splines)


def _orthogonal_spline(
    line: Line, numbers: Array, weights: Array, shares: Sequence[float]
) -> Basis:
    """Make a natural spline basis: the linear term, and then curves uncorrelated with it.

    The knots are at the quantiles `shares`. With fewer than three distinct knots it is the line.
    """
    standard = line.scale(numbers)
    knots = np.unique(quantiles(standard, weights, shares))
    if len(knots) < 3:  # as when most values are zero
        knots = np.unique(np.quantile(np.unique(standard), shares, method="nearest"))
    if len(knots) < 3:
        return line
    spline = NaturalSpline(line.column, line.scale, knots, np.eye(len(knots))[:, 1:-1])
    straight, curved = np.vstack([np.ones(len(numbers)), standard]), spline(numbers)
    slopes = np.linalg.solve((straight * weights) @ straight.T, (straight * weights) @ curved.T)
    curved = curved - slopes.T @ straight
    # The symmetric root changes smoothly with the data, so a seed's draws do too.
    variances, vectors = np.linalg.eigh((curved * weights) @ curved.T)
    whiten = vectors / (2 * np.sqrt(np.maximum(variances, _FLAT))) @ vectors.T
    heights = (spline.heights - np.column_stack([np.ones(len(knots)), knots]) @ slopes) @ whiten
    return replace(spline, heights=np.column_stack([knots, heights]))


def quantiles(numbers: Array, weights: Array, shares: Sequence[float]) -> Array:
    """Give the weighted quantiles of some numbers at the probabilities `shares`."""
    order = np.argsort(numbers)
    below = np.cumsum(weights[order])
    return numbers[order[np.searchsorted(below, np.multiply(shares, below[-1]))]]


def thinned(size: int, most: int = _SUBSAMPLE_ROWS) -> Array:
    """Give the indices of at most `most` of `size` rows, evenly spaced."""
    return np.arange(size) if size <= most else np.linspace(0, size - 1, most).astype(np.int64)


def predictors(columns: Sequence[Column], rows: Array) -> Array:
    """Stack every column's `flexible` predictors for some rows, with 0 (the mean) if unknown."""
    return np.vstack([c.flexible(c.values[rows]) * c.exact[rows] for c in columns])
