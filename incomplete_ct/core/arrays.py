"""Small operations on flat tables, whose last axis runs over cells."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape = tuple[int, ...]
Axes = tuple[int, ...]

TINY = 1e-200
_CHUNK_ENTRIES = 2**22


def ratio(top: Array, bottom: Array) -> Array:
    """Divide non-negative arrays, taking 0/0 as 0."""
    return top / np.maximum(bottom, TINY)


def totals(table: Array) -> Array:
    """Sum each table, keeping the axis."""
    if table.shape[-1] < 32 and table.size > 32 * table.shape[-1]:
        return table @ np.ones((table.shape[-1], 1))  # numpy sums many short rows slowly
    return np.add.reduce(table, -1, keepdims=True)


def normalize(table: Array) -> Array:
    """Scale each table to sum to one."""
    return ratio(table, totals(table))


def log_likelihood(counts: Array, probabilities: Array) -> Array:
    """Sum count x log probability over the last axis."""
    return totals(counts * np.log(np.maximum(probabilities, TINY)))[..., 0]


def chunks(length: int, width: int) -> Iterator[slice]:
    """Cut `length` rows of `width` entries into slices that fit in memory."""
    step = max(1, _CHUNK_ENTRIES // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def keep_axes(table: Array, axes: Sequence[int], ndim: int) -> Array:
    """Sum over all but some of the last `ndim` axes, keeping the dimensions."""
    return table.sum(tuple(v - ndim for v in range(ndim) if v not in axes), keepdims=True)


def spans(starts: Array, lengths: Array) -> Array:
    """Concatenate the ranges that begin at `starts`."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + lengths, lengths)


def cell_codes(cells: Array, shape: Shape) -> Array:
    """Give the level of each variable in each cell, one cell a row."""
    return np.column_stack(np.unravel_index(cells, shape))


def row_keys(columns: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, int]:
    """Give integers that sort as the rows of small codes do, and a bound on them."""
    key, bound = columns[0].astype(np.int32 if math.prod(sizes) < 2**31 else np.int64), sizes[0]
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        if bound * size >= 2**62:
            seen, key = np.unique(key, return_inverse=True)
            bound = len(seen)
        key *= size
        key += column
        bound *= size
    return key, bound


def group_rows(codes: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """Give one row of each distinct kind, in sorted order, and the kind of every row."""
    key, bound = row_keys(list(codes.T), sizes)
    if bound > 8 * len(key) + 1024:
        _, example, kind = np.unique(key, return_index=True, return_inverse=True)
        return example, kind
    slot = np.full(bound, -1)
    slot[key] = np.arange(len(key))
    seen = slot >= 0
    return slot[seen], seen.cumsum().take(key) - 1


def merge_rows(codes: Array, sizes: Sequence[int], counts: Array) -> tuple[Array, Array]:
    """Add up the counts of equal rows, and drop the rows whose total is zero."""
    example, kind = group_rows(codes, sizes)
    merged = np.bincount(kind, counts, len(example))
    kept = merged > 0
    return codes.take(example[kept], axis=0), merged[kept]
