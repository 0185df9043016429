"""The responses of chained equations, each with a linear predictor for each of its contrasts."""

from typing import Protocol

import numpy as np

from incomplete_ct.core.arrays import Array

# Log odds span at most this, so that no chance is zero in single precision.
LOG_RANGE = 60
# A number is never taken to follow its predictors more closely than this, in standard deviations.
_LEAST_SD = 0.02


class Response(Protocol):
    """The distribution of a response; `rough` marks the contrasts that depart from a line."""

    rough: Array

    def loss(self, eta: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Give the negative log-likelihood, and its derivative in each of the predictors `eta`."""

    def variances(self, eta: Array) -> Array:
        """Give each row's information on each linear predictor."""

    def settle(self, eta: Array, y: Array, weights: Array, used: float) -> Array:
        """Adapt to a fit that `used` so many parameters; give the matrix that restates them."""


class Levels:
    """A multinomial logit whose log odds are the `contrasts` of the levels times `eta`.

    The first `smooth` contrasts are not rough. With an ordered category's line alone, it is the
    adjacent-categories logit (Agresti 2013, section 8.3).
    """

    def __init__(self, contrasts: Array, smooth: int) -> None:
        self.contrasts, self.rough = contrasts, np.arange(len(contrasts)) >= smooth

    def chances(self, eta: Array) -> Array:
        """Give the probability of each level, one level a row."""
        contrasts = self.contrasts.astype(eta.dtype)
        odds = contrasts.T * eta if len(eta) == 1 else contrasts.T @ eta
        odds -= odds.max(0)
        np.exp(np.maximum(odds, -LOG_RANGE, out=odds), out=odds)
        odds /= odds.sum(0)
        return odds

    def loss(self, eta: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Give the negative log-likelihood, and its derivative in each of the predictors `eta`."""
        chances, places = self.chances(eta), y * len(y) + np.arange(len(y))
        own = chances.take(places)
        chances.ravel()[places] = own - 1
        return -float(weights @ np.log(own)), self.contrasts.astype(eta.dtype) @ chances * weights

    def variances(self, eta: Array) -> Array:
        """Give each row's variance of each contrast."""
        chances = self.chances(eta.astype(float))
        spread = self.contrasts**2 @ chances - (self.contrasts @ chances) ** 2
        return np.maximum(spread, 0).astype(eta.dtype)

    def settle(self, eta: Array, y: Array, weights: Array, used: float) -> Array:
        """Turn the contrasts that share a prior until they are uncorrelated on average."""
        chances, turn = self.chances(eta.astype(float)), np.eye(len(self.rough))
        spread = np.diag(chances @ weights) - (chances * weights) @ chances.T
        for alike in (self.rough, ~self.rough):
            own = self.contrasts[alike]
            turn[np.ix_(alike, alike)] = np.linalg.eigh(own @ spread @ own.T)[1].T
        self.contrasts = turn @ self.contrasts
        return turn


class Number:
    """A normal linear model of a standardised number, whose mean is `sd` times `eta`.

    Its coefficients are thus in residual standard deviations, and take the priors of log odds.
    """

    rough = np.zeros(1, bool)

    def __init__(self) -> None:
        self.sd = 1.0

    def loss(self, eta: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Give the negative log-likelihood, and its derivative in the predictor `eta`."""
        residuals = eta - y / self.sd
        return float(weights @ residuals[0] ** 2) / 2, residuals * weights

    def variances(self, eta: Array) -> Array:
        """Give each row's information on the linear predictor."""
        return np.ones_like(eta)

    def settle(self, eta: Array, y: Array, weights: Array, used: float) -> Array:
        """Estimate the residual standard deviation, as if one more unit had a residual of one."""
        squares, before = weights @ (y - self.sd * eta[0]) ** 2, self.sd
        self.sd = max(float((squares + 1) / (max(weights.sum() - used, 0) + 1)) ** 0.5, _LEAST_SD)
        return np.array([[before / self.sd]])
