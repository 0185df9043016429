"""How many classes some items can identify."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incomplete_ct.exceptions import LimitError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, Axes, Shape, group_rows
from incomplete_ct.kernel.wording import listing
from incomplete_ct.latent.em import Answers
from incomplete_ct.likelihood.loglinear import count_parameters, maximal

# The most patterns, over all sets of items that are seen together, that are listed.
_LISTED_PATTERNS = 50_000
# A Jacobian's rank is worked out if it has at most so many entries.
_JACOBIAN_ENTRIES = 2**20
# The most sets of items that are compared with each other.
_COMPARED_SETS = 2_000


@dataclass(frozen=True, eq=False)
class ObservableTable:
    """The table of some items, of which each row has `observed` a part."""

    shape: Shape
    observed: Array

    @cached_property
    def _sets(self) -> tuple[Axes, ...]:
        """The largest sets of items observed together; if they are too many to list, all items."""
        whole = (tuple(range(len(self.shape))),)
        if self.observed.all(1).any():
            return whole
        distinct = self.observed[group_rows(self.observed.astype(np.int8))[0]]
        if len(distinct) > _COMPARED_SETS:
            return whole
        sets = maximal(np.flatnonzero(row).tolist() for row in distinct)
        return sets if self._patterns(sets) <= _LISTED_PATTERNS else whole

    def _patterns(self, sets: tuple[Axes, ...]) -> int:
        return sum(math.prod(self.shape[v] for v in items) for items in sets)

    @property
    def dimension(self) -> int:
        """The number of free probabilities that could be observed."""
        if len(self._sets) == 1:
            return self._patterns(self._sets) - 1
        return count_parameters(self.shape, self._sets)

    def n_parameters(self, classes: int) -> int:
        """Count the free parameters of the classes' sizes and profiles."""
        return classes * (1 + sum(self.shape) - len(self.shape)) - 1

    def identifies(self, classes: int) -> bool:
        """Tell whether so many classes can be identified, whatever the answers are.

        Notes
        -----
        The parameters may be no more than the `dimension`, and the Jacobian of the patterns'
        chances must have full rank; three classes of four binary items fail only the second. The
        rank is the same at almost all parameters, so it is taken at random ones. In a large table
        the first condition alone is checked.

        References
        ----------
        Goodman (1974). Exploratory latent structure analysis using both identifiable and
        unidentifiable models. Biometrika 61.
        """
        size = self.n_parameters(classes)
        if size > self.dimension or size * self._patterns(self._sets) > _JACOBIAN_ENTRIES:
            return size <= self.dimension
        rng = np.random.default_rng(0)
        profiles = [rng.dirichlet(np.ones(levels), classes) for levels in self.shape]
        jacobian = np.hstack([self._slopes(profiles, items) for items in self._sets])
        # The sizes of the classes are not held to a sum of one here, which adds a dimension.
        return bool(np.linalg.matrix_rank(jacobian) == size + 1)

    def _slopes(self, profiles: list[Array], items: Axes) -> Array:
        """Differentiate the chances of some items' patterns in the log sizes and in the logits."""
        codes = dict(zip(items, np.indices([self.shape[v] for v in items]), strict=True))
        chances = np.prod([profiles[v][:, levels.ravel()] for v, levels in codes.items()], 0)
        slopes = [chances]
        for v, profile in enumerate(profiles):
            for level in range(1, self.shape[v]):
                is_level = codes[v].ravel() == level if v in codes else profile[:, [level]]
                slopes.append(chances * (is_level - profile[:, [level]]))
        return np.vstack(slopes)


def check_classes(classes: int, answers: Answers, items: Sequence[Hashable]) -> None:
    """Refuse more classes than the items can identify, or than can be fitted."""
    table = ObservableTable(answers.shape, answers.observed)
    size, rows = table.n_parameters(classes), len(answers.codes)

    def identifies(number: int) -> bool:
        if not answers.has_covariates:
            return table.identifies(number)
        # At best, the covariates tell of the class as much as one more item does.
        observed = np.column_stack([table.observed, np.ones(rows, bool)])
        return replace(table, shape=(*table.shape, number), observed=observed).identifies(number)

    if not identifies(classes):
        most = next(number for number in range(1, classes) if not identifies(number + 1))
        raise OptionError(
            f"The items {listing(items, 4)} cannot identify {classes} classes: many sets of class "
            f"sizes and profiles would give exactly the same answers. They identify at most "
            f"{classes_in_words(most)}. Pass classes={most}, or add items."
        )
    if size > limits.PARAMETERS or classes * rows * size**2 > limits.CHAIN_WORK:
        raise LimitError(
            f"{classes} classes have {size:,} parameters, which are too many for {rows:,} distinct "
            "rows. Use fewer classes or items, or merge levels."
        )


def classes_in_words(classes: int) -> str:
    """Write a number of classes."""
    return "one class" if classes == 1 else f"{classes} classes"
