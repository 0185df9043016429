"""The regressions of chained equations, with parameters drawn from their posterior."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.core.arrays import Array, chunks, normalize

_DONORS = 5
# A fit is close enough when what is left of it is this share of the posterior variance.
_CLOSE = 0.02
# Log odds span at most this, so that no chance is zero in single precision.
_LOG_RANGE = 60


def contrasts(n_levels: int) -> Array:
    """Give Helmert's orthonormal contrasts, one a row. A spherical prior favours no level."""
    order = np.arange(1, n_levels)[:, None]
    steps = np.tri(n_levels - 1, n_levels) - order * np.eye(n_levels - 1, n_levels, 1)
    return steps / np.sqrt(order * (order + 1))


class Indicators:
    """One predictor for each of `size` cells, given the cell that each row is in."""

    def __init__(self, cells: Array, size: int) -> None:
        self.cells, self.size = cells.astype(np.intp), size
        # Sorted once, the rows of each cell add up three times as fast as by bincount.
        self._order = np.argsort(cells.astype(np.min_scalar_type(size)), kind="stable")
        counts = np.bincount(self.cells)
        self._filled = np.flatnonzero(counts)
        self._starts = (counts.cumsum() - counts)[self._filled]

    def totals(self, rows: Array) -> Array:
        """Add up rows of values within each cell."""
        totals = np.zeros((len(rows), self.size))
        totals[:, self._filled] = np.add.reduceat(rows.take(self._order, 1), self._starts, 1)
        return totals


@dataclass
class Predictors:
    """A design matrix, transposed: some `columns` of `dense`, then the indicators of `terms`."""

    dense: Array
    columns: Array
    terms: Sequence[Indicators]

    def times(self, beta: Array) -> Array:
        """Multiply rows of coefficients by the design."""
        beta, start = beta.astype(self.dense.dtype), len(self.columns)
        full = np.zeros((len(beta), len(self.dense)), beta.dtype)
        full[:, self.columns] = beta[:, :start]
        # A row at a time: for so few rows, BLAS would spend longer copying the design.
        product = (full[:, None] @ self.dense)[:, 0]
        for term in self.terms:
            product += beta[:, start : start + term.size].take(term.cells, 1)
            start += term.size
        return product

    def cross(self, rows: Array) -> Array:
        """Multiply rows of values by the design's transpose."""
        dense = self.dense @ rows.astype(self.dense.dtype, copy=False)[:, :, None]
        parts = [dense[..., 0].take(self.columns, 1), *(term.totals(rows) for term in self.terms)]
        return np.concatenate(parts, 1)

    def gram(self, weights: Array) -> Array:
        """Form X' diag(weights) X."""
        size = len(self.columns) + sum(term.size for term in self.terms)
        total = np.zeros((size, size))
        for part in chunks(len(weights), size):
            cells = (term.cells[part] == np.arange(term.size)[:, None] for term in self.terms)
            block = np.vstack([self.dense[self.columns, part], *cells]) * np.sqrt(weights[part])
            total += block @ block.T
        return total


class Logit:
    """A multinomial logit with normal priors, which keep it finite under perfect prediction.

    A draw refits it with random weights on the units and a random centre for the prior (Newton
    and Raftery 1994). Unlike a normal approximation, that never reverses a perfect predictor.
    """

    def __init__(self, n_levels: int, prior_sd: Array) -> None:
        self.precision = prior_sd**-2.0
        self.basis = contrasts(n_levels).T
        self.centre = np.zeros((n_levels - 1, len(prior_sd)))
        self.inverses = np.zeros(0)

    def chances(self, x: Predictors, beta: Array, rows: Array | None = None) -> Array:
        """Give the probability of each level, one level a row."""
        eta = x.times(beta) if rows is None else x.times(beta).take(rows, axis=1)
        eta = self.basis.astype(eta.dtype) @ eta
        # Each column sums to zero, so its range is at most its length times its largest entry.
        if eta.max(initial=0) * len(eta) > _LOG_RANGE:
            eta = np.maximum(eta - eta.max(0), -_LOG_RANGE)
        odds = np.exp(eta, out=eta)
        odds /= odds.sum(0)
        return odds

    def recentre(self, x: Predictors, y: Array, weights: Array) -> None:
        """Fit without randomness. Draws start from this fit and reuse its curvature."""
        for _ in range(1 if self.inverses.size else 3):
            chances = self.chances(x, self.centre)
            # Contrasts of levels that are uncorrelated on average can be curved one by one.
            spread = np.diag(chances @ weights) - (chances * weights) @ chances.T
            turn = np.linalg.eigh(self.basis.T @ spread @ self.basis)[1]
            self.basis, self.centre = self.basis @ turn, turn.T @ self.centre
            variances = np.maximum(self.basis.T**2 @ chances - (self.basis.T @ chances) ** 2, 0)
            grams = np.array([x.gram(weights * variance) for variance in variances])
            ridge = self.precision + 1e-9 * np.einsum("kii->ki", grams)
            self.inverses = np.linalg.inv(grams + ridge[:, None] * np.eye(len(self.precision)))
            self.centre = self._fit(x, y, weights, np.zeros(1))

    def draw(self, x: Predictors, y: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Draw coefficients."""
        prior = rng.standard_normal(self.centre.shape) / np.sqrt(self.precision)
        return self._fit(x, y, _random_weights(weights, rng), prior)

    def _fit(self, x: Predictors, y: Array, weights: Array, prior: Array) -> Array:
        weights, basis = weights.astype(x.dense.dtype), self.basis.T.astype(x.dense.dtype)
        places, observed = y.astype(np.intp) * len(y) + np.arange(len(y)), basis.take(y, axis=1)

        def objective(beta: Array) -> tuple[float, Array]:
            chances, pull = self.chances(x, beta), (beta - prior) * self.precision
            value = (pull * (beta - prior)).sum() / 2 - weights @ np.log(chances.take(places))
            return value, pull + x.cross((basis @ chances - observed) * weights)

        return _minimise(objective, self.centre, self.inverses)


def _random_weights(units: Array, rng: np.random.Generator) -> Array:
    """Give each row the sum of an exponential weight for each of its units."""
    if units.max() > 1:
        return rng.standard_gamma(units)
    weights, present = np.zeros(len(units)), np.flatnonzero(units > 0)
    weights[present] = rng.standard_exponential(len(present))  # the same numbers, faster
    return weights


def _minimise(
    objective: Callable[[Array], tuple[float, Array]], beta: Array, inverses: Array
) -> Array:
    """Run the BFGS recursion from known inverse curvatures, one block for each row of β."""
    value, slope = objective(beta)
    history: list[tuple[Array, Array, float]] = []
    for _ in range(100):
        step, shares = slope, []
        for moved, bent, scale in reversed(history):
            shares.append(scale * np.vdot(moved, step))
            step = step - shares[-1] * bent
        step = (inverses @ step[..., None])[..., 0]
        for moved, bent, scale in history:
            step = step + (shares.pop() - scale * np.vdot(bent, step)) * moved
        if history and np.vdot(step, slope) < _CLOSE * beta.size:
            return beta - step
        for _ in range(30):
            reached, new_slope = objective(beta - step)
            if reached <= value + 1e-6 * abs(value):
                break
            step = step / 2
        if (curvature := float(np.vdot(step, slope - new_slope))) < 1e-100:
            return beta - step
        history = [*history[-19:], (-step, new_slope - slope, 1 / curvature)]
        beta, value, slope = beta - step, reached, new_slope
    return beta


def pick(chances: Array, rng: np.random.Generator) -> Array:
    """Draw a level for each column of chances, which need not sum to one."""
    totals = chances.astype(float)
    for before, level in itertools.pairwise(totals):  # cumsum is slow along so short an axis
        level += before
    return (totals[:-1] <= rng.random(totals.shape[1]) * totals[-1]).sum(0)


def matched_donors(
    x: Predictors, y: Array, weights: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    """Pick a donor for each wanted row by predictive mean matching (Little 1988)."""
    gram = x.gram(weights)
    gram += np.diag(1e-5 * np.diagonal(gram) + 1e-2)  # interactions repeat main effects
    root = np.linalg.inv(np.linalg.cholesky(gram))
    beta = x.cross((weights * y)[None]) @ root.T @ root
    fitted = x.times(beta)[0]
    df = max(weights.sum() - len(gram), 1)
    sd = np.sqrt(weights @ (y - fitted) ** 2 / rng.chisquare(df))
    targets = x.times(beta + sd * rng.standard_normal(len(gram)) @ root)[0, wanted]
    donors = np.flatnonzero(weights)
    donors = rng.permutation(donors)
    donors = donors[np.argsort(fitted[donors], kind="stable")]
    means, size = fitted[donors], min(_DONORS, len(donors))
    window = np.searchsorted(means, targets)[:, None] + np.arange(-size, size)
    inside = (window >= 0) & (window < len(donors))
    distance = np.where(inside, np.abs(means[window * inside] - targets[:, None]), np.inf)
    rows = np.arange(len(wanted))
    chosen = means[window[rows, np.argsort(distance)[rows, rng.integers(size, size=len(rows))]]]
    # All donors with the chosen mean are as near; categorical predictors leave many such ties.
    mass = np.append(0, np.cumsum(weights[donors] * rng.standard_exponential(len(donors))))
    low, high = mass[np.searchsorted(means, chosen)], mass[np.searchsorted(means, chosen, "right")]
    place = np.searchsorted(mass, low + (high - low) * rng.random(len(rows)), "right") - 1
    return donors[np.minimum(place, len(donors) - 1)]


def split(totals: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Deal each total over the levels, by its column of chances."""
    return rng.multinomial(
        totals.astype(np.int64), normalize(chances.T.astype(float)) * (1 - 1e-15)
    )
