"""The completions of incomplete rows, for the method of weights (Ibrahim 1990; Kim 2011).

A completion is one way to fill in a row's missing values. Completions are listed (enumerated)
where they are few. Otherwise they are a fixed quasi-random importance sample, so that every run
gives the same answer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from incomplete_ct.chain.columns import Column, predictors, thinned
from incomplete_ct.chain.model_matrix import Values
from incomplete_ct.kernel.arrays import Array, group_rows, spans

# The most completions of a unit, and the draws for 0, 1, 2, ... missing numbers.
_MOST_COMPLETIONS, _DRAWS = 128, (1, 16, 32, 64, 64, 128)
# Completions are worked on in blocks of about this many, which stay in the processor's cache.
_BLOCK = 4_096
# One number is drawn this much wider than its proposal, and each of k numbers 1/√k as much.
_WIDER = 0.6


class CompletionPlan(NamedTuple):
    """Rows with the same columns to fill, and the plan for completing them.

    Attributes
    ----------
    listed : dict
        The possible values of each column that is enumerated.
    drawn : list of int
        The columns that are drawn from the proposal.
    draws : int
        The number of draws for each combination of the listed values.
    """

    rows: Array
    listed: dict[int, Array]
    drawn: list[int]
    draws: int

    @property
    def size(self) -> int:
        """The number of completions of each row."""
        return math.prod(map(len, self.listed.values())) * self.draws


@dataclass(frozen=True, eq=False)
class Block:
    """The completions of some `rows`, with each row's completions next to each other.

    Attributes
    ----------
    sizes : ndarray
        The number of completions of each row.
    filled : dict
        The values of the columns that some row lacks.
    log_proposal : ndarray
        The log of each completion's chance of being drawn, times the number of draws.
    drawn : ndarray
        Whether each row's completions were drawn.
    """

    rows: Array
    sizes: Array
    filled: dict[int, Array]
    log_proposal: Array
    drawn: Array

    @property
    def size(self) -> int:
        """The number of completions."""
        return len(self.log_proposal)

    @property
    def single(self) -> bool:
        """Whether every row has one completion."""
        return self.size == len(self.rows)

    @cached_property
    def starts(self) -> Array:
        """The position of each row's first completion."""
        return np.cumsum(self.sizes) - self.sizes

    def repeat(self, by_row: Array) -> Array:
        """Repeat a value of each row, along the last axis, for each of the row's completions."""
        return by_row if self.single else np.repeat(by_row, self.sizes, axis=-1)

    def total(self, by_completion: Array) -> Array:
        """Sum the last axis over the completions of each row."""
        return by_completion if self.single else np.add.reduceat(by_completion, self.starts, -1)

    def mean(self, by_completion: Array, weights: Array) -> Array:
        """Give the weighted mean over each row's completions, repeated for each of them."""
        return self.repeat(self.total(by_completion * weights))

    def deviations(self, by_completion: Array, weights: Array) -> Array:
        """Subtract from each completion's value the weighted mean over its row's completions."""
        return by_completion - self.mean(by_completion, weights)

    def column(self, position: int, column: Column) -> Array:
        """Give one column of the completed rows."""
        filled = self.filled.get(position)
        return self.repeat(column.values[self.rows]) if filled is None else filled

    def values(self, columns: Sequence[Column]) -> Values:
        """Give every column of the completed rows."""
        return [self.column(v, column) for v, column in enumerate(columns)]

    def posterior(self, log_density: Array) -> tuple[Array, Array]:
        """Give each completion's fractional weight, and each row's log-likelihood.

        Notes
        -----
        With f a completion's density, and q its chance of being drawn times the number of draws (1
        if it is listed), the row's likelihood is Σ_c f_c / q_c. A completion's weight is its term
        over that sum.

        References
        ----------
        Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.
        """
        log_weights = log_density - self.log_proposal
        if self.single:
            return np.ones(len(self.rows)), log_weights
        largest = np.maximum.reduceat(log_weights, self.starts)
        weights = np.exp(log_weights - self.repeat(largest))
        totals = self.total(weights)
        return weights / self.repeat(totals), largest + np.log(totals)


def plan(
    columns: Sequence[Column], wanted: Array, effort: Array, always_listed: int | None = None
) -> list[CompletionPlan]:
    """Group the rows by the columns to fill, and decide which to list and which to draw.

    `wanted` marks the values to fill, one column a row. `effort` multiplies each row's number of
    completions, after rounding down to a power of two. The categorical column `always_listed` is
    enumerated however many completions that makes.
    """
    # Equal units share their draws, whose errors then do not cancel. So they get up to 32 times
    # as many draws.
    doublings = np.log2(np.clip(effort, 1, 32)).astype(np.int16) * wanted.any(0)
    keys, unknown = [doublings], np.column_stack([~column.exact for column in columns])
    for column, fill in zip(columns, wanted, strict=True):
        if fill.any():
            keys.append(np.where(fill, 1 + column.data if column.levels else 1, 0).astype(np.int16))
    patterns = []
    for rows in _alike(np.column_stack(keys)):
        row = rows[0]
        options = {v: columns[v].possible(row) for v in np.flatnonzero(wanted[:, row]).tolist()}
        pattern = _pattern(columns, rows, options, 2 ** int(doublings[row]), always_listed)
        # A draw is conditional on all that is observed, so its rows must lack the same columns.
        parts = _alike(unknown[rows].astype(np.int16)) if pattern.drawn else [slice(None)]
        patterns += [pattern._replace(rows=rows[part]) for part in parts]
    return patterns


def _alike(keys: Array) -> list[Any]:
    """Give the positions of each group of equal rows."""
    if (keys == keys[0]).all():
        return [np.arange(len(keys))]
    kind = group_rows(keys)[1]
    return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])


def _pattern(
    columns: Sequence[Column],
    rows: Array,
    options: dict[int, Array | None],
    times: int,
    always_listed: int | None,
) -> CompletionPlan:
    """List every discrete column if that is few enough; else only the categories; else none.

    `options` has each missing column's possible values, or None if it is continuous. `times`
    multiplies the number of completions.
    """
    finite = {v: entry for v, entry in options.items() if entry is not None}
    categories = {v: entry for v, entry in finite.items() if columns[v].levels}
    for listed in (finite, categories):
        drawn = [v for v in options if v not in listed]
        draws = _DRAWS[min(len(drawn), len(_DRAWS) - 1)]
        most = _MOST_COMPLETIONS * (1 if drawn else times)
        if math.prod(map(len, listed.values())) * draws <= most:
            return CompletionPlan(rows, listed, drawn, draws * times if drawn else 1)
    listed = {v: entry for v, entry in categories.items() if v == always_listed}
    return CompletionPlan(
        rows, listed, [v for v in options if v not in listed], _MOST_COMPLETIONS * times
    )


def one_draw(patterns: Sequence[CompletionPlan]) -> list[CompletionPlan]:
    """Give each row a single completion, for a first fit."""
    return [CompletionPlan(p.rows, {}, [*p.listed, *p.drawn], 1) for p in patterns]


def complete(
    columns: Sequence[Column], patterns: Sequence[CompletionPlan], proposal: NormalProposal | None
) -> list[Block]:
    """Make the completions that the `patterns` plan, in blocks of bounded size.

    Notes
    -----
    Draws are randomised quasi-Monte Carlo. Each row shifts the same Sobol' points by its own
    uniform vector, modulo 1, and maps them through the quantiles of the `proposal`.

    References
    ----------
    Cranley and Patterson (1976). Randomization of number theoretic methods for multiple
    integration. SIAM Journal on Numerical Analysis 13.
    """
    # Each row's points are shifted by its own fixed amounts, so that the rows' errors cancel.
    drawn = sorted({v for pattern in patterns for v in pattern.drawn})
    shifts = {v: np.random.default_rng(v).random(len(columns[v].data)) for v in drawn}
    blocks, waiting = [], list[Block]()
    for pattern in sorted(patterns, key=lambda pattern: pattern.size):
        for block in _blocks(columns, pattern, proposal, shifts):
            full = sum(each.size for each in [*waiting, block]) > _BLOCK
            if waiting and (full or waiting[0].single != block.single):
                blocks.append(_joined(waiting, columns))
                waiting = []
            waiting.append(block)
    return [*blocks, _joined(waiting, columns)]


def _blocks(
    columns: Sequence[Column],
    pattern: CompletionPlan,
    proposal: NormalProposal | None,
    shifts: dict[int, Array],
) -> Iterator[Block]:
    size, step = pattern.size, max(_BLOCK // pattern.size, 1)
    grid = np.meshgrid(*pattern.listed.values(), indexing="ij")
    listed = {
        v: np.repeat(part, pattern.draws) for v, part in zip(pattern.listed, grid, strict=True)
    }
    # A wide proposal is safer than a narrow one, but its cost grows with each number.
    numbers = sum(not columns[v].levels for v in pattern.drawn)
    widening = 1 + _WIDER / math.sqrt(numbers) if numbers and pattern.draws > 1 else 1
    for rows in np.split(pattern.rows, range(step, len(pattern.rows), step)):
        filled = {v: np.tile(levels, len(rows)) for v, levels in listed.items()}
        log_proposal = np.zeros(len(rows) * size)
        if pattern.drawn:
            assert proposal is not None
            net = np.tile(_sobol(pattern.draws, len(pattern.drawn)), size // pattern.draws)
            coordinates = zip(pattern.drawn, net, strict=True)
            points = {v: (part + shifts[v][rows, None]) % 1 for v, part in coordinates}
            values, log_density = proposal.draw(columns, rows, listed, points, widening)
            filled |= {v: part.ravel() for v, part in values.items()}
            log_proposal = log_density.ravel() + math.log(pattern.draws)
        sizes, drawn = np.full(len(rows), size), np.full(len(rows), bool(pattern.drawn))
        yield Block(rows, sizes, filled, log_proposal, drawn)


@cache
def _sobol(size: int, dimension: int) -> Array:
    """Give evenly spread points of the unit cube, one coordinate a row (Sobol' 1967)."""
    if dimension == 1 or size == 1:
        return np.tile(np.arange(size) / size, (dimension, 1))
    from scipy.stats import qmc

    return qmc.Sobol(dimension, scramble=False).random(size).T


def _joined(blocks: Sequence[Block], columns: Sequence[Column]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    lacking = set().union(*(block.filled for block in blocks))
    filled = {v: np.concatenate([b.column(v, columns[v]) for b in blocks]) for v in lacking}
    parts = zip(*((b.rows, b.sizes, b.log_proposal, b.drawn) for b in blocks), strict=True)
    rows, sizes, log_proposal, drawn = map(np.concatenate, parts)
    return Block(rows, sizes, filled, log_proposal, drawn)


# A level is drawn at least this often, relative to an equal share, so that no weight is huge.
_LEAST_CHANCE = 0.1
# Points stay this far inside the unit interval, where the normal quantile is finite.
_EDGE = 1e-9


@dataclass(frozen=True)
class NormalProposal:
    """A multivariate normal distribution of every column's contrasts or splines.

    Draws are conditional on all that is observed in a row, the response included, so they fall
    where the likelihood is high. A poor fit costs precision only, since importance weights correct
    for it.
    """

    mean: Array
    precision: Array

    @classmethod
    def fit(cls, columns: Sequence[Column], counts: Array) -> NormalProposal:
        """Fit the normal distribution by a few steps of EM, starting from independence.

        Notes
        -----
        With Λ the precision, the missing part m of a row has the covariance Λ_mm⁻¹ given the
        observed part o, and deviates from its mean by −Λ_mm⁻¹ Λ_mo (x_o − μ_o).

        References
        ----------
        Little and Rubin (2002). Statistical Analysis with Missing Data, 2nd edition, section 11.2.
        """
        rows = thinned(len(counts))
        x, weights = predictors(columns, rows).T, counts[rows] / counts[rows].sum()
        widths = [c.flexible.width for c in columns]
        unknown = np.repeat([~column.exact[rows] for column in columns], widths, axis=0).T
        ridge = np.eye(x.shape[1]) / (10 * len(rows))  # columns may copy each other
        variances = weights @ x**2 / np.maximum(weights @ ~unknown, 1 / len(rows))
        mean, cov = np.zeros(x.shape[1]), np.diag(variances) + ridge
        # Rows that lack equally many predictors are taken as one batch.
        sizes = unknown.sum(1)
        batches = [np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0])]
        lacking = [np.nonzero(unknown[batch])[1].reshape(len(batch), -1) for batch in batches]
        # The proposal need only be rough, so EM stops after 12 steps.
        for _ in range(12):
            precision, deviations = np.linalg.inv(cov), (x - mean) * ~unknown
            pull, cov = deviations @ precision, ridge.copy()
            for batch, missing in zip(batches, lacking, strict=True):
                pairs = missing[:, :, None] * len(cov) + missing[:, None]
                left = np.linalg.inv(precision.take(pairs))
                on_lacking = pull[batch[:, None], missing]
                deviations[batch[:, None], missing] = -np.einsum("rij,rj->ri", left, on_lacking)
                weighted = left * weights[batch, None, None]
                cov += np.bincount(pairs.ravel(), weighted.ravel(), cov.size).reshape(cov.shape)
            shift = weights @ deviations
            mean, deviations = mean + shift, deviations - shift
            cov += (deviations.T * weights) @ deviations
        return cls(mean, np.linalg.inv(cov))

    def draw(
        self,
        columns: Sequence[Column],
        rows: Array,
        listed: Mapping[int, Array],
        points: Mapping[int, Array],
        widening: float,
    ) -> tuple[dict[int, Array], Array]:
        """Draw the missing columns in turn, for `rows` that all lack the same ones.

        `listed` has the values of the enumerated columns, and `points` a uniform number for each
        value to draw, by row and completion. `widening` multiplies a number's standard deviation.
        Returns the values of each drawn column, and their joint log density under the proposal.
        """
        order = [*listed, *points]
        places, means, root = self._conditional(columns, rows, order)
        shape = next(iter(points.values())).shape
        filled, log_density, innovations = {}, np.zeros(shape), np.zeros((len(root), *shape))
        for position, place in zip(order, places, strict=True):
            column = columns[position]
            from_earlier = np.tensordot(root[place, : place.start], innovations[: place.start], 1)
            mean = means[place, :, None] + from_earlier
            if position in listed:
                values = np.broadcast_to(listed[position], shape)
            else:
                sd = widening * root[place.start, place.start]
                values, log_chance = _draw(column, column.data[rows[0]], mean, sd, points[position])
                filled[position], log_density = values, log_density + log_chance
            residuals = column.linear(values) - mean
            innovations[place] = np.tensordot(np.linalg.inv(root[place, place]), residuals, 1)
        return filled, log_density

    def _conditional(
        self, columns: Sequence[Column], rows: Array, order: list[int]
    ) -> tuple[list[slice], Array, Array]:
        """Give the normal distribution of the columns `order`, given what is observed.

        Returns each column's slice of the predictors, their means in each row, and the Cholesky
        factor of their covariance.
        """
        widths = np.array([column.flexible.width for column in columns])
        starts = np.cumsum(widths) - widths
        sizes = np.array([widths[v] if columns[v].levels else 1 for v in order])
        wanted = spans(starts[order], sizes)
        unknown = np.repeat([not column.exact[rows[0]] for column in columns], widths)
        rest = np.setdiff1d(np.flatnonzero(unknown), wanted)
        lacking, known = np.append(wanted, rest), np.flatnonzero(~unknown)
        cov = np.linalg.inv(self.precision[np.ix_(lacking, lacking)])[: len(wanted)]
        deviations = predictors(columns, rows)[known] - self.mean[known, None]
        means = self.mean[wanted, None] - cov @ self.precision[np.ix_(lacking, known)] @ deviations
        places = [slice(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
        return places, means, np.linalg.cholesky(cov[:, : len(wanted)])


def _draw(column: Column, label: int, mean: Array, sd: float, points: Array) -> tuple[Array, Array]:
    """Turn uniform `points` into values of one column; return those and their log density.

    `mean` is the conditional mean of the column's predictors, `sd` a number's conditional standard
    deviation, and `label` a category's coarsened or missing label.
    """
    points = np.clip(points, _EDGE, 1 - _EDGE)
    if column.mask is not None:  # take the chances that give the contrasts this mean
        coding = np.vstack([np.ones(column.levels), column.linear(np.arange(column.levels))])
        moments = np.concatenate([np.ones((1, *points.shape)), mean])
        chances = np.tensordot(np.linalg.inv(coding), moments, 1)
        return _pick(chances, column.mask[label, :, None, None], points)
    if column.binned:
        below = special.ndtr((column.linear(column.binned.edges)[0, :, None, None] - mean) / sd)
        bins, log_chance = _pick(np.diff(below, axis=0, prepend=0, append=1), 1.0, points)
        return column.binned.points[bins], log_chance
    assert column.scale is not None
    normal = special.ndtri(points)
    # The line's predictor is half the standardised number.
    numbers = column.scale.invert(2 * (mean[0] + sd * normal))
    return numbers, -(normal**2) / 2 - np.log(2 * sd * np.sqrt(2 * np.pi))


def _pick(chances: Array, allowed: Array | float, points: Array) -> tuple[Array, Array]:
    """Pick levels by inverting the floored `chances`; return them and their log probabilities."""
    chances = np.maximum(chances, _LEAST_CHANCE / len(chances)) * allowed
    chances /= chances.sum(0)
    picked = (np.cumsum(chances, 0)[:-1] <= points).sum(0)
    return picked.astype(np.int16), np.log(np.take_along_axis(chances, picked[None], 0)[0])
