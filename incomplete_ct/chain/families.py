"""The distributions of a regression's response. Each log-likelihood is concave in its parameters.

A model matrix `x` holds one predictor a row, the intercept first.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from incomplete_ct.chain.model_matrix import Scale
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer

# A number can follow its predictors far more closely than a category, so its prior is wider.
_NORMAL_WIDENING, _PRECISION_SD = 4.0, 100.0


class Density(ABC):
    """A regression evaluated on some rows; `log` is the log density of each one's response."""

    log: Array

    @abstractmethod
    def scores(self) -> Array:
        """Give each row's score, the gradient of `log`, with one parameter a row."""

    def gradient(self, weights: Array) -> Array:
        """Sum the `scores` with `weights`, or with each row of them; a subclass may be faster."""
        return weights @ self.scores().T

    def working_weights(self) -> Array:
        """Give the w in a row's information w x x' on its slopes; with several, a typical one."""
        return np.ones(len(self.log))

    def mapped_scores(self, matrix: Array) -> Array:
        """Give `matrix` times the `scores`; a subclass may be faster."""
        return matrix @ self.scores()

    @abstractmethod
    def information(self, weights: Array) -> Array:
        """Give the observed information: minus the Hessian of the weighted sum of `log`."""


class Family(ABC):
    """The conditional distribution of a regression's response, given its predictors."""

    @abstractmethod
    def size(self, width: int) -> int:
        """Count the parameters for a model matrix of `width` predictors, intercept included."""

    @abstractmethod
    def start(self, width: int) -> Array:
        """Give parameters to start from."""

    @abstractmethod
    def precision(self, sd: Array) -> Array:
        """Give a normal prior's precision, from a standard deviation for each predictor."""

    @abstractmethod
    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the log density of the responses y, given the model matrix x."""


@dataclass(frozen=True)
class CategoricalFamily(Family):
    """A distribution on some `levels`."""

    levels: int

    def chances(self, x: Array, parameters: Array) -> Array:
        """Give each level's probability, one level a row, given the model matrix x."""
        each = (np.full(x.shape[1], level) for level in range(self.levels))
        return np.exp([self.density(x, y, parameters).log for y in each])


@dataclass(frozen=True)
class MultinomialLogit(CategoricalFamily):
    """The multinomial logit, of which the binary logit is the case of two levels.

    Notes
    -----
    log(P(y = k) / P(y = 0)) = x'β_k. The parameters are β_1, β_2, ... in turn.

    References
    ----------
    Agresti (2013). Categorical Data Analysis, 3rd edition, section 8.1.
    """

    def size(self, width: int) -> int:
        """Count the parameters for a model matrix of `width` predictors, intercept included."""
        return (self.levels - 1) * width

    def start(self, width: int) -> Array:
        """Give parameters to start from."""
        return np.zeros(self.size(width))

    def precision(self, sd: Array) -> Array:
        """Give a normal prior's precision that is the same whichever level is the baseline."""
        return np.kron(2 * (np.eye(self.levels - 1) - 1 / self.levels), np.diag(sd**-2.0))

    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the log density of the responses y, given the model matrix x."""
        return _MultinomialDensity(x, y, parameters.reshape(self.levels - 1, len(x)) @ x)


class _MultinomialDensity(Density):
    def __init__(self, x: Array, y: Array, log_odds: Array) -> None:
        self._x, self._is_level = x, y == np.arange(1, len(log_odds) + 1)[:, None]
        largest = log_odds.max(0, initial=0)
        odds = np.exp(log_odds - largest)
        total = odds.sum(0) + np.exp(-largest)
        self._chances = odds / total
        self.log = (log_odds * self._is_level).sum(0) - largest - np.log(total)

    def scores(self) -> Array:
        residuals = self._is_level - self._chances
        return (residuals[:, None] * self._x).reshape(-1, self._x.shape[1])

    def gradient(self, weights: Array) -> Array:
        weighted = (self._is_level - self._chances) * weights[..., None, :]
        return np.tensordot(weighted, self._x, (-1, 1)).reshape(*weights.shape[:-1], -1)

    def working_weights(self) -> Array:
        return np.asarray((self._chances * (1 - self._chances)).sum(0) / max(len(self._chances), 1))

    def mapped_scores(self, matrix: Array) -> Array:
        found, width = np.zeros((len(matrix), self._x.shape[1])), len(self._x)
        for level, residuals in enumerate(self._is_level - self._chances):
            found += matrix[:, level * width : (level + 1) * width] @ self._x * residuals
        return found

    def information(self, weights: Array) -> Array:
        x, chances, width = self._x, self._chances, len(self._x)
        information = np.zeros((len(chances) * width,) * 2)
        if len(chances) > 1:
            means = (chances * np.sqrt(weights))[:, None] * x
            information -= outer(means.reshape(-1, x.shape[1]))
        for level, chance in enumerate(chances):
            block = slice(level * width, (level + 1) * width)
            information[block, block] = outer(x * np.sqrt(weights * chance * (1 - chance)))
        return information


@dataclass(frozen=True)
class OrdinalLogit(CategoricalFamily):
    """The proportional odds model.

    Notes
    -----
    logit P(y ≤ k) = α_k − x'β. The α come last among the parameters, and replace the intercept.

    References
    ----------
    McCullagh (1980). Regression models for ordinal data. Journal of the Royal Statistical Society B
    42.
    """

    def size(self, width: int) -> int:
        """Count the parameters for a model matrix of `width` predictors, intercept included."""
        return width + self.levels - 2

    def start(self, width: int) -> Array:
        """Give parameters to start from."""
        thresholds = special.logit(np.arange(1, self.levels) / self.levels)
        return np.append(np.zeros(width - 1), thresholds)

    def precision(self, sd: Array) -> Array:
        """Give a normal prior's precision, from a standard deviation for each predictor."""
        return np.diag(np.append(sd[1:], np.full(self.levels - 1, sd[0])) ** -2.0)

    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the log density of the responses y, given the model matrix x."""
        return _OrdinalDensity(x[1:], y, *np.split(parameters, [len(x) - 1]))


class _OrdinalDensity(Density):
    """With u and l the logits above and below y, P(y) = expit(u) expit(−l) (1 − exp(l − u))."""

    def __init__(self, x: Array, y: Array, slopes: Array, thresholds: Array) -> None:
        cuts, predictor = np.concatenate([[-np.inf], thresholds, [np.inf]]), slopes @ x
        upper, lower = cuts[1:].take(y) - predictor, cuts[:-1].take(y) - predictor
        self._x, self._y, self._cuts = x, y, np.arange(len(thresholds))[:, None]
        self._above, self._below = special.expit(-upper), special.expit(lower)
        gaps = np.diff(cuts)
        with np.errstate(all="ignore"):  # thresholds out of order give NaN, which a solver rejects
            self._squeeze = (1 / np.expm1(gaps)).take(y)
            between = np.log(-np.expm1(-gaps)).take(y) + (0 if gaps.min() > 0 else np.nan)
        self.log = special.log_expit(upper) + special.log_expit(-lower) + between

    def _derivatives(self) -> tuple[Array, Array]:
        """Give the gradients of the upper logit u and of the lower logit l in the parameters."""
        upper = np.vstack([-self._x, self._y == self._cuts])
        return (upper, np.vstack([-self._x, self._y == self._cuts + 1]))

    def scores(self) -> Array:
        upper, lower = self._derivatives()
        return upper * (self._above + self._squeeze) - lower * (self._below + self._squeeze)

    def information(self, weights: Array) -> Array:
        (upper, lower), above, below = self._derivatives(), self._above, self._below
        return (
            outer(upper * np.sqrt(weights * above * (1 - above)))
            + outer(lower * np.sqrt(weights * below * (1 - below)))
            + outer((upper - lower) * np.sqrt(weights * self._squeeze * (1 + self._squeeze)))
        )


@dataclass(frozen=True)
class NormalLinear(Family):
    """The normal linear model of the standardised y.

    Notes
    -----
    The parameters are γ = β/σ and then h = 1/σ, in which the log density is concave::

        log f = log h − (h y − x'γ)² / 2 − log(2π) / 2

    References
    ----------
    Olsen (1978). Note on the uniqueness of the maximum likelihood estimator for the Tobit model.
    Econometrica 46.
    """

    scale: Scale

    def size(self, width: int) -> int:
        """Count the parameters for a model matrix of `width` predictors, intercept included."""
        return width + 1

    def start(self, width: int) -> Array:
        """Give parameters to start from."""
        return np.append(np.zeros(width), 1.0)

    def precision(self, sd: Array) -> Array:
        """Give the precision of a normal prior on γ and h, which keeps σ away from zero."""
        return np.diag(np.append(_NORMAL_WIDENING * sd, _PRECISION_SD) ** -2.0)

    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the regression, as a density of the standardised y."""
        return _NormalDensity(np.vstack([-x, self.scale(y)]), parameters)


class _NormalDensity(Density):
    def __init__(self, signed: Array, parameters: Array) -> None:
        self._signed, self._inverse_sd = signed, parameters[-1]
        self._residuals = parameters @ signed
        constant = math.log(self._inverse_sd) if self._inverse_sd > 0 else math.nan
        self.log = constant - (math.log(2 * math.pi) + self._residuals**2) / 2

    def scores(self) -> Array:
        scores = self._signed * -self._residuals
        scores[-1] += 1 / self._inverse_sd
        return scores

    def information(self, weights: Array) -> Array:
        information = outer(self._signed * np.sqrt(weights))
        information[-1, -1] += weights.sum() / self._inverse_sd**2
        return information
