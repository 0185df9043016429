"""The regressions of chained equations, with parameters drawn from their posterior."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.core.arrays import BELOW_ONE, TRACE, Array, chunks, normalize

# A fit is close enough when what is left of it is this share of the posterior variance.
CLOSE = 0.02
# Log odds span at most this, so that no chance is zero in single precision.
LOG_RANGE = 60
# The first keeps a curvature invertible when counts dwarf the prior. The second is the rounding
# of a single-precision objective, by which a step may raise it.
_PENALTY, _OBJECTIVE_ROUNDING = 1e-9, 1e-6


def contrasts(n_levels: int) -> Array:
    """Give orthonormal Helmert contrasts, one a row; a spherical prior on them favours no level."""
    order = np.arange(1, n_levels)[:, None]
    steps = np.tri(n_levels - 1, n_levels) - order * np.eye(n_levels - 1, n_levels, 1)
    return steps / np.sqrt(order * (order + 1))


class CellIndicators:
    """The indicators of an interaction's `size` cells, held as the cell that each row is in."""

    def __init__(self, cells: Array, size: int) -> None:
        self.cells, self.size = cells.astype(np.intp), size
        # Sorted once, the rows of each cell add up three times as fast as by bincount.
        self._order = np.argsort(cells.astype(np.min_scalar_type(size)), kind="stable")
        counts = np.bincount(self.cells)
        self._filled = np.flatnonzero(counts)
        self._starts = (counts.cumsum() - counts)[self._filled]

    def totals(self, rows: Array) -> Array:
        """Sum each row of `rows`, which has a value for each data row, within the cells."""
        totals = np.zeros((len(rows), self.size))
        totals[:, self._filled] = np.add.reduceat(rows.take(self._order, 1), self._starts, 1)
        return totals


@dataclass
class Predictors:
    """A model matrix X, transposed: some `columns` of `dense`, then the indicators of `terms`."""

    dense: Array
    columns: Array
    terms: Sequence[CellIndicators]

    def times(self, beta: Array) -> Array:
        """Compute X β for each row β of `beta`."""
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
        """Compute X' v for each row v of `rows`."""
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

    Notes
    -----
    A draw is the weighted likelihood bootstrap. With exponential weights w_i, and a centre μ drawn
    from the prior, it maximises::

        Σ_i w_i log P(y_i | x_i, β) − Σ_j (β_j − μ_j)² / (2 sd_j²)

    Every weight is positive, so a perfect predictor stays perfect in the weighted data. A normal
    approximation to the posterior would often reverse its sign.

    References
    ----------
    Newton and Raftery (1994). Approximate Bayesian inference with the weighted likelihood
    bootstrap. Journal of the Royal Statistical Society B 56.
    """

    def __init__(self, n_levels: int, prior_sd: Array) -> None:
        self.precision = prior_sd**-2.0
        self.basis = contrasts(n_levels).T
        self.centre = np.zeros((n_levels - 1, len(prior_sd)))
        self.inverses = np.zeros(0)

    def chances(self, x: Predictors, beta: Array, rows: Array | None = None) -> Array:
        """Give the fitted probability of each level, one level a row, in some `rows` or in all."""
        eta = x.times(beta) if rows is None else x.times(beta).take(rows, axis=1)
        eta = self.basis.astype(eta.dtype) @ eta
        # Each column sums to zero, so its range is at most its length times its largest entry.
        if eta.max(initial=0) * len(eta) > LOG_RANGE:
            eta = np.maximum(eta - eta.max(0), -LOG_RANGE)
        odds = np.exp(eta, out=eta)
        odds /= odds.sum(0)
        return odds

    def recentre(self, x: Predictors, y: Array, weights: Array) -> None:
        """Update the posterior mode and the inverse curvature, from which every draw starts."""
        for _ in range(1 if self.inverses.size else 3):
            chances = self.chances(x, self.centre)
            # Contrasts of levels that are uncorrelated on average can be curved one by one.
            spread = np.diag(chances @ weights) - (chances * weights) @ chances.T
            turn = np.linalg.eigh(self.basis.T @ spread @ self.basis)[1]
            self.basis, self.centre = self.basis @ turn, turn.T @ self.centre
            variances = np.maximum(self.basis.T**2 @ chances - (self.basis.T @ chances) ** 2, 0)
            grams = np.array([x.gram(weights * variance) for variance in variances])
            ridge = self.precision + _PENALTY * np.einsum("kii->ki", grams)
            self.inverses = np.linalg.inv(grams + ridge[:, None] * np.eye(len(self.precision)))
            self.centre = self._fit(x, y, weights, np.zeros(1))

    def draw(self, x: Predictors, y: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Draw coefficients from their approximate posterior, by the weighted bootstrap."""
        prior = rng.standard_normal(self.centre.shape) / np.sqrt(self.precision)
        return self._fit(x, y, _random_weights(weights, rng), prior)

    def _fit(self, x: Predictors, y: Array, weights: Array, prior: Array) -> Array:
        """Maximise the weighted log-likelihood under a normal prior whose mean is `prior`."""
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
    """Minimise by L-BFGS, starting from known inverse curvatures: one block for each row of β.

    References
    ----------
    Nocedal and Wright (2006). Numerical Optimization, 2nd edition, section 7.2.
    """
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
        if history and np.vdot(step, slope) < CLOSE * beta.size:
            return beta - step
        for _ in range(30):
            reached, new_slope = objective(beta - step)
            if reached <= value + _OBJECTIVE_ROUNDING * abs(value):
                break
            step = step / 2
        if (curvature := float(np.vdot(step, slope - new_slope))) < TRACE:
            return beta - step
        history = [*history[-19:], (-step, new_slope - slope, 1 / curvature)]
        beta, value, slope = beta - step, reached, new_slope
    return beta


def pick(chances: Array, rng: np.random.Generator) -> Array:
    """Draw a level for each column of `chances`, which need not sum to one."""
    totals = chances.astype(float)
    for before, level in itertools.pairwise(totals):  # cumsum is slow along so short an axis
        level += before
    return (totals[:-1] <= rng.random(totals.shape[1]) * totals[-1]).sum(0)


def split(totals: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Draw multinomial counts of the levels for each total, from its column of `chances`."""
    return rng.multinomial(totals.astype(np.int64), normalize(chances.T.astype(float)) * BELOW_ONE)
