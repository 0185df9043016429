"""Derived columns in chained equations: computed from their parts, to predict other columns."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.data.rows import encode_rows
from incomplete_ct.imputation.chained.blocks import Blocks
from incomplete_ct.imputation.chained.step import State
from incomplete_ct.imputation.draws import SKIPPED
from incomplete_ct.imputation.filler import Filler
from incomplete_ct.kernel.arrays import Array


@dataclass(frozen=True, eq=False)
class Passive:
    """Keeps the predictors of derived columns in step with their parts (passive imputation).

    Attributes
    ----------
    columns, names
        The working rows' columns, and the variables of each.
    places : ndarray
        Each working row's place in the frame that `fill` has.

    References
    ----------
    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, section 6.4.
    """

    fill: Filler
    blocks: Blocks
    columns: Sequence[Column]
    names: Sequence[Sequence[Hashable]]
    places: Array

    def update(self, v: int, state: State) -> None:
        """Compute a derived column where it is not observed, in all the chains at once."""
        (name,), column, size = self.names[v], self.columns[v], len(self.blocks.blocks)
        rows, coding = np.flatnonzero(~column.exact), state.mains.coding
        values = state.values[: len(self.names), :, rows].reshape(len(self.names), -1)
        own = self.places[np.tile(rows, state.mains.chains)]
        lenders = np.where(values[size:] == SKIPPED, own, self.places[values[size:]])
        frame = self.fill.derived(name, own, self.blocks.decoded(values[:size]), lenders)
        if column.levels:
            (axis,) = self.blocks.blocks[v]
            variable = self.blocks.patterns.variables[axis]
            # A level that no complete row has predicts nothing, like a skipped question.
            levels = np.full(variable.missing + 2, SKIPPED)
            levels[self.blocks.cells[v][:, 0]] = np.arange(column.levels)
            coded = coding.tables[v].take(levels[encode_rows(frame, [variable])[:, 0]], axis=1)
        else:
            computed = column.of(frame[name].to_numpy(float, na_value=np.nan))
            coded = coding.of_numbers(v, computed) * computed.exact
        state.mains.write(v, rows, coded.reshape(len(coded), state.mains.chains, len(rows)))
