"""EM for a latent class model, and the search for its highest mode from many starts in one batch.

One member θ of a batch has a row for each class, flattened: the class's weight for each predictor,
and then its chance of each level of each item. The weights of a predictor sum to one over the
classes, and their logarithms are the coefficients of the classes' multinomial logit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from incomplete_ct.kernel.arrays import TRACE, Array, chunks, ratio
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.likelihood.em import squarem

_PIECE = 2**16  # numbers in a piece of the rows, which stays in the processor's cache
_FEWEST_ROWS = 256  # in a piece, for a matrix product to be quick
# The least log odds of a class in a row, since far smaller numbers make arithmetic slow.
_LEAST_LOG_ODDS = -230.0
_LEAST_CURVATURE = 1e-4  # added for each unit in a Newton step, in case a class is empty
_LONGEST_STEP = 1.0  # in log odds, as a root mean square


@dataclass(frozen=True, eq=False)
class Answers:
    """Rows of answers to the items, and the rows' predictors of the class.

    Attributes
    ----------
    codes : ndarray
        Each row's label of each item: a level, then any coarsened label, then "missing".
    masks : sequence of ndarray
        For each item, the levels that each label may be.
    x : ndarray
        The predictors, one a row, orthonormal over the units. Without covariates it is all ones.
    """

    codes: Array
    masks: Sequence[Array]
    x: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each item."""
        return tuple(mask.shape[1] for mask in self.masks)

    @property
    def has_covariates(self) -> bool:
        """Whether the chances of the classes differ between rows."""
        return len(self.x) > 1

    @property
    def observed(self) -> Array:
        """Whether each row answers each item."""
        return np.asarray(self.codes < [len(mask) - 1 for mask in self.masks])

    @cached_property
    def item_of(self) -> Array:
        """The item that each level belongs to."""
        return np.repeat(np.arange(len(self.masks)), self.shape)

    @cached_property
    def starts(self) -> Array:
        """The position of each item's first level among the levels of all."""
        return np.cumsum(self.shape) - self.shape

    @cached_property
    def meaning(self) -> Array:
        """The levels that each label may be, over all the items and without "missing"."""
        return np.asarray(linalg.block_diag(*(mask[:-1] for mask in self.masks)))

    @cached_property
    def features(self) -> Array:
        """The predictors `x`, and below them an indicator of each label of `meaning`."""
        items = zip(self.codes.T, self.masks, strict=True)
        return np.vstack([self.x, *(code == np.arange(len(m) - 1)[:, None] for code, m in items)])

    def with_codes(self, codes: Array, x: Array | None = None) -> Answers:
        """Make other rows of the same items; without `x`, they have no covariates."""
        return Answers(codes, self.masks, np.ones((1, len(codes))) if x is None else x)

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Give the weights and the profiles, by member and class, each scaled to sum to one."""
        by_class = theta.reshape(len(theta), -1, len(self.x) + len(self.item_of))
        weights, profiles = by_class[..., : len(self.x)], by_class[..., len(self.x) :]
        totals = np.add.reduceat(profiles, self.starts, -1).take(self.item_of, -1)
        return ratio(weights, weights.sum(1, keepdims=True)), ratio(profiles, totals)

    def m_step(self, expected: Array, earlier: Array | None = None) -> Array:
        """Turn the result of an E-step into parameters."""
        return joined(*self.split(expected))

    def class_chances(self, weights: Array) -> Array:
        """Give the chance of each class in each row, before its answers are seen."""
        return np.asarray(special.softmax(np.log(weights + TRACE) @ self.x, -2))

    def posterior(self, theta: Array) -> Array:
        """Give the chance of each class in each row, given its answers, at one θ."""
        weights, profiles = self.split(theta[None])
        logs = np.log(np.concatenate([weights, profiles @ self.meaning.T], -1)[0] + TRACE)
        return np.asarray(special.softmax(logs @ self.features, 0))


def joined(weights: Array, profiles: Array) -> Array:
    """Undo `Answers.split`."""
    return np.concatenate([weights, profiles], -1).reshape(len(weights), -1)


@dataclass(frozen=True, eq=False)
class ClassLikelihood:
    """The log-likelihood of some `answers`, with a row of `counts` for each member of a batch.

    Notes
    -----
    With π_k(x) the chance of class k, and ρ_jk the distribution of item j in that class::

        ℓ = Σ_i n_i log Σ_k π_k(x_i) Π_j ρ_jk(answer of row i)

    The product is over the items that are observed in the row. The E-step spreads each row over the
    classes. Without covariates the M-step is in closed form. With them, each class's coefficients
    take one Newton step on their own, with the curvature Σ_i n_i π_k(x_i) x_i x_i'.

    References
    ----------
    Goodman (1974). Exploratory latent structure analysis using both identifiable and unidentifiable
    models. Biometrika 61.

    Dayton and Macready (1988). Concomitant-variable latent-class models. Journal of the American
    Statistical Association 83.
    """

    answers: Answers
    counts: Array

    def pick(self, index: Any) -> ClassLikelihood:
        """Select the members of the batch at `index`."""
        return replace(self, counts=self.counts[index])

    def e_step(self, theta: Array) -> Array:
        """Give the next weights, and each class's expected count of each level."""
        return self.evaluate(theta)[1]

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Give the log-likelihood at θ, and the result of the `e_step`."""
        answers, width = self.answers, len(self.answers.x)
        weights, profiles = answers.split(theta)
        chances = np.concatenate([weights, profiles @ answers.meaning.T], -1) + TRACE
        logs = np.log(chances)
        value, sums = np.zeros(len(theta)), np.zeros(logs.shape)
        curvature = np.zeros((*logs.shape[:2], width**2))
        step = max(_PIECE // logs[..., 0].size, _FEWEST_ROWS)
        for start in range(0, len(answers.codes), step):
            rows = slice(start, start + step)
            features, counts = answers.features[:, rows], self.counts[:, rows]
            spread, mass = _spread(logs, features, counts)
            value += spread
            sums += _totals(mass, features)
            if answers.has_covariates:
                x = features[:width]
                normaliser, mass = _spread(logs[..., :width], x, counts)
                value -= normaliser
                sums[..., :width] -= _totals(mass, x)
                curvature += _totals(mass, (x[:, None] * x).reshape(width**2, -1))
        weights = sums[..., :width]
        if answers.has_covariates:
            moved = logs[..., :width] + self._newton_step(weights, curvature)
            weights = np.exp(moved - moved.max(1, keepdims=True))
        by_level = profiles * ((sums / chances)[..., width:] @ answers.meaning)
        # An item that a class's units never answer keeps its profile.
        return value, joined(weights, by_level + TRACE * profiles)

    def _newton_step(self, scores: Array, curvature: Array) -> Array:
        """Give the move of each class's coefficients."""
        least = (
            _LEAST_CURVATURE * self.counts.sum(1)[:, None, None, None] * np.eye(scores.shape[-1])
        )
        steps = np.linalg.solve(curvature.reshape(*scores.shape, -1) + least, scores[..., None])
        lengths = np.linalg.norm(steps, axis=2, keepdims=True)
        return np.asarray(steps / np.maximum(lengths / _LONGEST_STEP, 1))[..., 0]


def _spread(logs: Array, features: Array, counts: Array) -> tuple[Array, Array]:
    """Spread rows over the classes, in proportion to exp(`logs` times the `features`).

    Returns each member's total log normaliser, and the units of each row in each class.
    """
    mass = (logs.reshape(-1, len(features)) @ features).reshape(*logs.shape[:2], -1)
    largest = mass.max(1)
    mass -= largest[:, None]
    np.exp(np.maximum(mass, _LEAST_LOG_ODDS, out=mass), out=mass)
    total = mass.sum(1)
    mass *= (counts / total)[:, None]
    return np.einsum("br,br->b", counts, largest + np.log(total)), mass


def _totals(mass: Array, features: Array) -> Array:
    """Total the features over each class's units, as one product of matrices."""
    return np.asarray(mass.reshape(-1, mass.shape[-1]) @ features.T).reshape(*mass.shape[:2], -1)


# EM stops when no probability moves by this much, which tells the modes apart. Newton's method
# finishes the best.
_TOL = 1e-6
_ROUND = 30  # steps in a round of the search
_MOST_ROUNDS = 100
_NO_GAIN = 1e-5  # a start ends when a round adds less to its log-likelihood
_HEAT = 60  # steps that all the starts of a resample take
_FINALISTS = 3  # the best starts, which go on
REFIT_STEPS = 300  # their further steps
_SAME_HEIGHT = 2e-3  # two starts have reached one mode if their log-likelihoods are this close
_SAME_SHARE = 1e-9  # plus this share of their size


class Modes(NamedTuple):
    """Where each start has ended: its `theta`, its `log_likelihood`, and whether EM `converged`."""

    theta: Array
    log_likelihood: Array
    converged: Array

    @property
    def best(self) -> Array:
        """The parameters at the highest mode."""
        return np.asarray(self.theta[self.log_likelihood.argmax()])

    @property
    def at_best(self) -> Array:
        """Whether each start reached the highest mode."""
        highest = self.log_likelihood.max()
        return np.asarray(highest - self.log_likelihood < _SAME_HEIGHT - _SAME_SHARE * highest)


def random_starts(
    answers: Answers, counts: Array, classes: int, size: int, rng: np.random.Generator
) -> Array:
    """Draw starts in which the classes are equally likely, and have random profiles.

    A profile is the item's observed distribution, with each level's share times an exponential
    variable. A larger `size` only adds starts to those of a smaller one.
    """
    margins = (answers.features[len(answers.x) :] @ counts) @ answers.meaning + 1
    profiles = margins * rng.standard_exponential((size, classes, len(margins)))
    return answers.m_step(joined(np.ones((size, classes, len(answers.x))), profiles))


def climb(answers: Answers, counts: Array, starts: Array, steps: int, tick: Tick = silent) -> Modes:
    """Take up to so many `steps` from each start; `counts` has a row for each, or one for all."""
    counts, found = np.broadcast_to(counts, (len(starts), len(answers.codes))), []
    for part in chunks(len(starts), max(counts.shape[1], 16 * starts.shape[1])):
        likelihood = ClassLikelihood(answers, counts[part])
        theta, converged, _ = squarem(
            likelihood, answers.m_step, starts[part], tol=_TOL, maxiter=steps, tick=tick
        )
        found.append((theta, likelihood.evaluate(theta)[0], converged))
    return Modes(*map(np.concatenate, zip(*found, strict=True)))


def search(answers: Answers, counts: Array, starts: Array, tick: Tick = silent) -> Modes:
    """Run EM from each start, until it has converged or is too slow to catch up with the best.

    Notes
    -----
    The likelihood of a mixture has several local maxima, and which one EM reaches depends on its
    start. One that many starts reach, and none betters, is taken as the highest. Near a low one EM
    crawls, so a start is given up when a hundred rounds like its last would not bring it level.

    References
    ----------
    McLachlan and Peel (2000). Finite Mixture Models, section 2.12.
    """
    modes = climb(answers, counts, starts, _ROUND, tick)
    going = np.flatnonzero(~modes.converged)
    for _ in range(_MOST_ROUNDS):
        if not len(going):
            break
        found = climb(answers, counts, modes.theta[going], _ROUND, tick)
        gains = found.log_likelihood - modes.log_likelihood[going]
        for whole, part in zip(modes, found, strict=True):
            whole[going] = part
        gaps = modes.log_likelihood.max() - found.log_likelihood
        going = going[~found.converged & (gains > _NO_GAIN) & (_MOST_ROUNDS * gains > gaps)]
    return modes


def highest_for_each(answers: Answers, counts: Array, starts: Array) -> Array:
    """Give the highest log-likelihood that the `starts` reach, for each row of `counts`.

    All take some steps, and the highest few go on (Biernacki, Celeux and Govaert 2003).
    """
    theta = np.tile(starts, (len(counts), 1, 1))
    for steps, kept in [(_HEAT, _FINALISTS), (REFIT_STEPS, 1)]:
        each = np.repeat(counts, theta.shape[1], 0)
        modes = climb(answers, each, theta.reshape(len(each), -1), steps)
        heights = modes.log_likelihood.reshape(len(counts), -1)
        order = np.argsort(-heights, 1)[:, :kept, None]
        theta = np.take_along_axis(modes.theta.reshape(theta.shape), order, 1)
    return np.asarray(heights.max(1))


def by_falling_size(theta: Array, sizes: Array) -> Array:
    """Put the classes of one θ in the order of their `sizes`, the largest first."""
    return theta.reshape(len(sizes), -1)[np.argsort(-sizes, kind="stable")].ravel()
