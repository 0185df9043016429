"""A fitted latent class model as EM holds it, and the samples that it would give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import TRACE, Array, draw_levels, normalize
from incomplete_ct.kernel.replication import draw_counts
from incomplete_ct.latent.em import REFIT_STEPS, Answers, ClassLikelihood, climb, joined
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.response_patterns import expected_under_mar

# Each resample is a fit of its own, so by default they are fewer than those of a table.
RESAMPLES = 199
# Resamples are counts of the table's patterns, and share one batch, if it has at most so many
# cells, or at most so many to a distinct row. They are drawn so many at a time.
_SMALL_TABLE, _CELLS_TO_A_ROW, _TOGETHER = 256, 2, 50
# The share of the way from each profile to the mean one at which a refit starts.
_INWARDS = 0.1


@dataclass(frozen=True, eq=False)
class Mixture:
    """Rows of `answers`, their `counts`, and the parameters `theta` fitted to them.

    They are `by_pattern` if the answers alone tell the rows apart, as in a table of the items.
    """

    answers: Answers
    counts: Array
    theta: Array
    by_pattern: bool = False

    @classmethod
    def fitted(cls, answers: Answers, counts: Array, start: Array) -> list[Mixture]:
        """Fit some rows to each row of `counts`, from one `start`."""
        thetas = climb(answers, counts, np.tile(start, (len(counts), 1)), REFIT_STEPS).theta
        return [cls(answers, *pair) for pair in zip(counts, thetas, strict=True)]

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.profiles)

    @cached_property
    def profiles(self) -> Array:
        """Each class's chance of each level of each item."""
        return np.asarray(self.answers.split(self.theta[None])[1][0])

    @property
    def posterior(self) -> Array:
        """The chance of each class in each row, given its answers."""
        return self.answers.posterior(self.theta)

    @property
    def sizes(self) -> Array:
        """The share of each class."""
        return normalize(self.posterior @ self.counts)

    @property
    def n_cells(self) -> int:
        """The number of cells in the table of the items."""
        return math.prod(self.answers.shape)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at `theta`."""
        likelihood = ClassLikelihood(self.answers, self.counts[None])
        return float(likelihood.evaluate(self.theta[None])[0][0])

    @cached_property
    def allocation(self) -> Allocation:
        """The map from the cells of the items' table to the rows."""
        return Allocation(self.answers.masks, self.answers.codes)

    @cached_property
    def table(self) -> Array:
        """The table of the items, if there are no covariates."""
        (joint,), (profiles,) = self.answers.split(self.theta[None])
        for profile in np.split(profiles, self.answers.starts[1:], 1):
            joint = (joint[:, :, None] * profile[:, None]).reshape(len(joint), -1)
        return np.asarray(joint.sum(0))

    @property
    def inside(self) -> Array:
        """Parameters near `theta` without chances of zero, from which EM can leave a boundary."""
        weights, profiles = self.answers.split(self.theta[None])
        return joined(weights, profiles + _INWARDS * (self.sizes @ self.profiles - profiles))[0]

    def on_predictors(self, answers: Answers) -> Mixture:
        """State the same model for the same rows, whose `answers` have further predictors."""
        weights, profiles = self.answers.split(self.theta[None])
        log_odds = np.log(weights + TRACE) @ self.answers.x
        coefficients = log_odds @ (answers.x * normalize(self.counts)).T
        return Mixture(answers, self.counts, joined(np.exp(coefficients), profiles)[0])

    def expected(self) -> tuple[Allocation, Array]:
        """Give the patterns that a resample may have, and their expected counts under MAR."""
        return expected_under_mar(self.allocation, self.counts, self.table)

    def resamples(self, total: int, rng: np.random.Generator) -> Iterator[tuple[Answers, Array]]:
        """Yield samples from the model: some rows, and a batch of counts of them."""
        few = self.n_cells <= max(_SMALL_TABLE, _CELLS_TO_A_ROW * len(self.counts))
        if not (self.by_pattern and few):
            for _ in range(total):
                drawn = self._draw_units(rng)
                yield drawn, np.ones((1, len(drawn.codes)))
            return
        patterns, expected = self.expected()
        answers = self.answers.with_codes(patterns.codes)
        for start in range(0, total, _TOGETHER):
            yield answers, draw_counts(expected, min(_TOGETHER, total - start), rng)

    def _draw_units(self, rng: np.random.Generator) -> Answers:
        """Draw each unit's class and answers; it keeps its covariates, and the items it lacks."""
        answers, size = self.answers, self.counts.sum()
        if size * len(answers.meaning) > 4 * limits.JACOBIAN_ENTRIES:
            raise LimitError(f"{size:,.0f} units are too many to draw one by one. Compare bic.")
        rows = np.repeat(np.arange(len(self.counts)), np.rint(self.counts).astype(np.int64))
        (weights,), (profiles,) = answers.split(self.theta[None])
        classes = draw_levels(answers.class_chances(weights).T[rows], rng)
        codes = answers.codes[rows]
        by_item = np.split(profiles, answers.starts[1:], 1)
        for labels, mask, profile in zip(codes.T, answers.masks, by_item, strict=True):
            levels = draw_levels(profile[classes], rng)
            # A missing or coarsened label stays wherever it allows the level that was drawn.
            labels[:] = np.where(mask[labels, levels] > 0, labels, levels)
        return answers.with_codes(codes, answers.x[:, rows])
