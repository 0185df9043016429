"""What is recorded at each iteration of a chain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array, Axes
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.core.linalg.views import Margin
from incomplete_ct.data.cells import cell_index
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.variable import shape_of
from incomplete_ct.estimators.multiple_imputation.frames import Filler
from incomplete_ct.exceptions import OptionError

_TRACED_CELLS = 256


@dataclass
class Tracer:
    """Computes the statistics to trace: shares of the categories, and the user's `monitor`.

    The shares are the cells of the first `reported` columns, or their margins if the cells are
    many; and the margin of each other column that is imputed. `fill` makes the frame that `monitor`
    takes, and `labels` names its values once it has been called.
    """

    patterns: PatternCounts
    reported: int
    monitor: Callable[[pd.DataFrame], Any] | None
    fill: Filler | None
    labels: list[str] = field(default_factory=list)

    @cached_property
    def _traced(self) -> list[Axes]:
        """The variables of each table that is traced."""
        own, lacking = range(self.reported), np.flatnonzero(~self.patterns.exact.all(0)).tolist()
        few = (
            self.reported > 0
            and math.prod(shape_of(self.patterns.variables[: self.reported])) <= _TRACED_CELLS
        )
        cells: list[Axes] = [tuple(own)] if few else [(v,) for v in own]
        return cells + [(v,) for v in lacking if v not in own]

    def of_tables(self, tables: Array) -> Array:
        """Give the traced shares of a batch of joint tables."""
        shape = shape_of(self.patterns.variables)
        return np.concatenate([Margin(shape, axes).take(tables) for axes in self._traced], -1)

    def of_draw(self, draw: Draw) -> Array:
        """Give the traced counts of a draw, without forming its joint table."""
        shape = shape_of(self.patterns.variables)
        return np.concatenate([[], *(draw.table(axes, shape) for axes in self._traced)])

    @property
    def cell_labels(self) -> list[str]:
        """The names of the traced shares."""
        labels = []
        for axes in self._traced:
            variables = [self.patterns.variables[v] for v in axes]
            if (
                axes == tuple(range(self.reported))
                and math.prod(shape_of(variables)) <= _TRACED_CELLS
            ):
                cells = cell_index(variables).to_frame().itertuples(index=False)
                labels += [f"p[{', '.join(map(str, cell))}]" for cell in cells]
            else:
                labels += [f"P({variables[0].name}={level})" for level in variables[0].levels]
        return labels

    def own(self, draw: Draw) -> Array:
        """Evaluate the user's statistic on a completed frame."""
        if self.monitor is None or self.fill is None:
            return np.zeros(0)
        # Its own generator, so that watching a chain does not change it.
        found = self.monitor(self.fill(draw, np.random.default_rng(0)))
        try:
            named = found if np.ndim(found) or isinstance(found, dict) else {"monitor": found}
            values = pd.Series(named, dtype=float)
        except (TypeError, ValueError):
            raise OptionError(
                f"monitor= must return a number, or a dict of numbers, not {found!r}."
            ) from None
        self.labels = [str(label) for label in values.index]
        return values.to_numpy()
