"""What a kind of regression knows of its response: how to read it, its likelihood and its mean."""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from incomplete_ct.chain.families import CategoricalFamily, Density, MultinomialLogit, OrdinalLogit
from incomplete_ct.data import labels
from incomplete_ct.data.scales import order_findings
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.terms import Terms


@dataclass(frozen=True, eq=False)
class ResponseModel(ABC):
    """A kind of regression. A model matrix `x` has one predictor a row.

    Attributes
    ----------
    kind : str
        The function that fits it, such as ``"logit"``.
    levels : tuple
        The levels of a response that is labels, once it has been `matched`.
    firth : bool
        Whether its likelihood has Firth's penalty.
    """

    kind: str
    levels: tuple[Any, ...] = ()
    firth: bool = field(default=False, kw_only=True)

    @abstractmethod
    def matched(self, terms: Terms, observed: Array) -> tuple[ResponseModel, list[Finding]]:
        """Learn any levels from the left side's `observed` values; refuse a wrong kind."""

    @abstractmethod
    def read(self, left: Array, offset: Array) -> Array:
        """Turn the left side's matrix, and the offset, into the y that `density` takes."""

    @abstractmethod
    def start(self, means: Array, y: Array, weights: Array) -> Array:
        """Give parameters to start from, for orthonormal predictors that have these `means`."""

    @abstractmethod
    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the log-likelihood of each row, but for its constant and any dispersion."""

    @abstractmethod
    def to_coefficients(self, whiten: Array) -> Array:
        """Give the matrix that turns the parameters of ``whiten @ x`` into those of x."""

    @abstractmethod
    def labels(self, terms: Terms) -> pd.Index:
        """Name the coefficients."""

    @abstractmethod
    def linear(self, x: Array, coefficients: Array) -> Array:
        """Give the linear predictors, one a row."""

    @abstractmethod
    def mean(self, x: Array, offset: Array, coefficients: Array) -> Array:
        """Give the response's mean as one row, or each level's probability."""

    @abstractmethod
    def inverse_link(self, linear: Array) -> tuple[Array, Array]:
        """Give the `mean` from the `layout`'s linear predictors, and its slope in each of them."""

    def layout(self, width: int) -> Array:
        """Give A such that ``A @ coefficients @ x`` are the linear predictors, one a row."""
        size = len(self.columns_of(width))
        return np.eye(size).reshape(-1, width, size)

    @abstractmethod
    def columns_of(self, width: int) -> Array:
        """Give each coefficient's column of a model matrix; a threshold has the intercept's."""

    def in_coefficients(self, contrasts: Array) -> Array:
        """Turn contrasts of the model matrix's columns into contrasts of the coefficients."""
        return contrasts[:, self.columns_of(contrasts.shape[1])]

    @property
    @abstractmethod
    def title(self) -> str:
        """The model's name, for the summary."""

    @property
    def names(self) -> list[str]:
        """The levels, as text."""
        return [str(labels.clean(level)) for level in self.levels]

    @property
    def ratios(self) -> str | None:
        """What the exponential of a coefficient is, if it has a meaning."""
        return "odds ratios"

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a free scale."""
        return False


def _levels_of(terms: Terms) -> tuple[Any, ...]:
    """Give the levels of a left side that patsy takes for categorical, or else none."""
    first, *others = terms.left.info.factor_infos.values()
    return () if others or first.type != "categorical" else tuple(first.categories)


def _constant(terms: Terms, value: Any) -> DataError:
    return DataError(
        f"{terms.formula.response} is {labels.clean(value)!r} in every row that has it, so nothing "
        "can be said of it. Check the data, or analyse another response."
    )


_CANONICAL = {
    families.Gaussian: links.Identity,
    families.Binomial: links.Logit,
    families.Poisson: links.Log,
}


@dataclass(frozen=True, eq=False)
class Generalised(ResponseModel):
    """A generalised linear model, with one of statsmodels' families. Least squares is one.

    Its y has three rows: the response, the offset, and a binomial's number of trials.

    Notes
    -----
    With the link η = g(μ) and the variance function V, a row's score is x (y − μ) μ' / V(μ), where
    μ' = dμ/dη. Its expected information is x x' μ'² / V(μ).

    References
    ----------
    McCullagh and Nelder (1989). Generalized Linear Models, 2nd edition, section 2.5.
    """

    family: Any = None

    @classmethod
    def of(cls, kind: str, family: Any = None) -> Generalised:
        """Give the model that a function fits; `family` is that of ``glm``."""
        if kind == "probit":
            family = families.Binomial(links.Probit())
        elif family is None:
            usual = {"logit": families.Binomial, "poisson": families.Poisson}
            family = usual.get(kind, families.Gaussian)()
        if not isinstance(family, families.Family):
            raise OptionError(
                "family= takes one of statsmodels' families, such as sm.families.Poisson(), with "
                "its parentheses."
            )
        # statsmodels leaves the trials of its last fit in a Binomial, and in its variance.
        if isinstance(family, families.Binomial):
            family = families.Binomial(family.link, check_link=False)
        return cls(kind, (), family)

    @property
    def is_binomial(self) -> bool:
        """Whether the response is a share."""
        return isinstance(self.family, families.Binomial)

    @property
    def is_gaussian(self) -> bool:
        """Whether the response may be any number."""
        return isinstance(self.family, families.Gaussian)

    @property
    def has_log_link(self) -> bool:
        """Whether the link is the logarithm."""
        return type(self.family.link) is links.Log

    @cached_property
    def is_canonical(self) -> bool:
        """Whether μ' = V(μ), so that the observed information is the expected."""
        return _CANONICAL.get(type(self.family)) is type(self.family.link)

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a free scale."""
        fixed = families.Binomial | families.Poisson | families.NegativeBinomial
        return not isinstance(self.family, fixed)

    @property
    def title(self) -> str:
        """The model's name, for the summary."""
        family, link = (type(each).__name__ for each in (self.family, self.family.link))
        named = {"glm": f"GLM ({family}, {link} link)", "ols": "OLS"}
        return named.get(self.kind, self.kind.title())

    @property
    def ratios(self) -> str | None:
        """What the exponential of a coefficient is, if it has a meaning."""
        of_log = "risk ratios" if self.is_binomial else "ratios of means"
        return {links.Logit: "odds ratios", links.Log: of_log}.get(type(self.family.link))

    def matched(self, terms: Terms, observed: Array) -> tuple[ResponseModel, list[Finding]]:
        """Learn any levels from the left side's `observed` values; refuse a wrong kind."""
        name, levels = terms.formula.response, _levels_of(terms)
        is_boolean = set(levels) <= {False, True}
        if len(levels) == 1:
            raise _constant(terms, levels[0])
        if len(levels) > 2 or (levels and not (self.is_binomial or is_boolean)):
            raise DataError(
                f"The response {name} has the labels {listing(levels, 5)}, which {self.kind} "
                "cannot take. Use logit for two levels, ordinal or mnlogit for more, or name an "
                f"event, as in I({name} == {levels[-1]!r}). If some mean missing, pass "
                "missing_values=."
            )
        if not levels and len(observed) > 1 + (self.is_binomial and self.kind == "glm"):
            raise DataError(
                f"The left side, {name}, has {len(observed)} columns. Write one response; to add "
                "columns up, put them in I()."
            )
        if len(observed) == 2 and ((observed < 0).any() or not observed.sum(0).all()):
            raise DataError(
                f"{name} must be successes and failures, from 0 up. Leave out rows with no trials."
            )
        found = replace(self, levels=levels)
        y = found.read(observed, np.zeros(observed.shape[1]))[0]
        if not np.ptp(y):
            raise _constant(terms, levels[int(y[0])] if levels else y[0])
        self._check_range(name, y)
        return found, []

    def _check_range(self, name: str, y: Array) -> None:
        positive = isinstance(self.family, families.Gamma | families.InverseGaussian)
        if self.is_binomial and (y.min() < 0 or y.max() > 1):
            event = f"I({name[1:] if name.startswith('I(') else name} == {y.max():g})"
            fix = f"Name the event, as in {event}, or use ordinal or mnlogit"
            allowed = "0 or 1, or shares between them"
        elif not self.is_gaussian and (y.min() <= 0 if positive else y.min() < 0):
            fix, allowed = (
                "Use another family, or ols",
                "numbers " + ("above 0" if positive else "from 0 up"),
            )
        else:
            return
        raise DataError(
            f"The response {name} runs from {y.min():g} to {y.max():g}, and {self.title} takes "
            f"{allowed}. {fix}. If some values mean missing, pass missing_values=."
        )

    def read(self, left: Array, offset: Array) -> Array:
        """Turn the left side's matrix, and the offset, into the y that `density` takes."""
        trials = left.sum(0) if len(left) == 2 else np.ones(len(offset))
        # A completion may have no trials, and then has no weight.
        return np.array([left[-1] if self.levels else ratio(left[0], trials), offset, trials])

    def start(self, means: Array, y: Array, weights: Array) -> Array:
        """Give the parameters that come nearest to fitting every row the overall mean."""
        mean, offset = y[:2] @ weights
        if not self.is_gaussian:  # a part of the rows may have one value only
            mean = np.clip(mean, 1e-8, 1 - 1e-8 if self.is_binomial else np.inf)
        return np.asarray(means * (self.family.link(np.array([mean]))[0] - offset))

    def density(self, x: Array, y: Array, parameters: Array) -> GeneralisedDensity:
        """Evaluate minus half the deviance of each row."""
        return GeneralisedDensity(self, x, y, parameters)

    def to_coefficients(self, whiten: Array) -> Array:
        """Give the matrix that turns the parameters of ``whiten @ x`` into those of x."""
        return whiten.T

    def labels(self, terms: Terms) -> pd.Index:
        """Name the coefficients."""
        return pd.Index(terms.right.info.column_names)

    def columns_of(self, width: int) -> Array:
        """Give each coefficient's column of a model matrix."""
        return np.arange(width)

    def linear(self, x: Array, coefficients: Array) -> Array:
        """Give the linear predictor, as one row."""
        return (coefficients @ x)[None]

    def mean(self, x: Array, offset: Array, coefficients: Array) -> Array:
        """Give the response's mean, as one row."""
        return np.asarray(self.family.link.inverse(self.linear(x, coefficients) + offset))

    def inverse_link(self, linear: Array) -> tuple[Array, Array]:
        """Give the mean, and its slope in the linear predictor."""
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(linear)
            if self.is_canonical and not self.is_gaussian:  # faster, and it cannot overflow
                return mean, (mean * (1 - mean) if self.is_binomial else mean)[None]
            return mean, np.nan_to_num(self.family.link.inverse_deriv(linear))[None]

    def log_likelihood(self, y: Array, mean: Array, weights: Array, scale: float) -> float:
        """Give the whole log-likelihood, as statsmodels' family has it."""
        family = copy.copy(self.family)
        if self.is_binomial:
            family.n = y[2]
        return float(family.loglike(y[0], mean, freq_weights=weights, scale=scale))


class GeneralisedDensity(Density):
    """A generalised linear model evaluated on some rows; `log` is minus half their deviance."""

    def __init__(self, model: Generalised, x: Array, y: Array, parameters: Array) -> None:
        self._model, self._x, (self._y, offset, self._trials) = model, x, y
        family, self._linear = model.family, parameters @ x + offset
        self.is_canonical = model.is_canonical
        with np.errstate(all="ignore"):
            self.mean = family.link.inverse(self._linear)
            self.log = -self._trials * family.resid_dev(self._y, self.mean) ** 2 / 2
            self._variance = family.variance(self.mean)
        if not (model.is_canonical or model.is_gaussian):  # a solver rejects NaN
            self.log[(self.mean < 0) | ((self.mean > 1) & model.is_binomial)] = np.nan

    @cached_property
    def _ratio(self) -> Array | float:
        """μ' / V(μ)."""
        if self.is_canonical:
            return 1.0
        with np.errstate(all="ignore"):
            slope = self._model.family.link.inverse_deriv(self._linear)
            return np.nan_to_num(slope / self._variance)

    @property
    def pearson(self) -> Array:
        """Each row's squared Pearson residual."""
        return np.asarray(self._trials * (self._y - self.mean) ** 2 / self._variance)

    def working_weights(self) -> Array:
        """Give the w in each row's expected information, w x x'."""
        return np.asarray(self._trials * self._ratio**2 * self._variance)

    def weight_slopes(self) -> Array:
        """Give the slope of log w in the linear predictor: 2 μ'' / μ' − μ' V' / V."""
        family = self._model.family
        with np.errstate(all="ignore"):
            of_variance = self._ratio * family.variance.deriv(self.mean)
            if self.is_canonical:
                return np.asarray(of_variance)
            bend = family.link.inverse_deriv2(self._linear) / (self._ratio * self._variance)
            return np.nan_to_num(2 * bend - of_variance, posinf=0, neginf=0)

    def scores(self) -> Array:
        """Give each row's score, with one parameter a row."""
        return self._x * (self._trials * (self._y - self.mean) * self._ratio)

    def gradient(self, weights: Array) -> Array:
        """Give the weighted sum of the scores."""
        return self._x @ (weights * self._trials * (self._y - self.mean) * self._ratio)

    def expected_information(self, weights: Array) -> Array:
        """Give the expected information."""
        return (self._x * (weights * self.working_weights())) @ self._x.T

    def information(self, weights: Array) -> Array:
        """Give the observed information, which has also −(y − μ) d(μ' / V)/dη."""
        if self.is_canonical:
            return self.expected_information(weights)
        family = self._model.family
        with np.errstate(all="ignore"):
            bend = family.link.inverse_deriv2(self._linear) / self._variance
            bend = np.nan_to_num(bend - self._ratio**2 * family.variance.deriv(self.mean))
        observed = self.working_weights() - self._trials * (self._y - self.mean) * bend
        return (self._x * (weights * observed)) @ self._x.T


@dataclass(frozen=True, eq=False)
class Polytomous(ResponseModel):
    """A response of several levels, whose y is the level's position."""

    is_numeric: bool = False

    @property
    @abstractmethod
    def family(self) -> CategoricalFamily:
        """The distribution."""

    def matched(self, terms: Terms, observed: Array) -> tuple[ResponseModel, list[Finding]]:
        """Learn any levels from the left side's `observed` values; refuse a wrong kind."""
        name, levels = terms.formula.response, _levels_of(terms)
        if not levels and len(observed) > 1:
            raise DataError(f"The left side, {name}, has {len(observed)} columns. Write one.")
        if unused := list(itertools.compress(levels, ~np.any(observed, 1))):
            raise DataError(f"No row has {listing(unused)} of {name}. Leave out that level.")
        found = levels or tuple(np.unique(observed).tolist())
        if len(found) == 1:
            raise _constant(terms, found[0])
        # Each level needs a few units of its own, and has parameters of its own.
        if len(found) > min(max(observed.shape[1] / 3, 10), limits.LEVELS / 10):
            raise DataError(
                f"The response {name} has {len(found):,} distinct values, too many to be the "
                f"levels that {self.kind} takes. Use ols, or group them with pd.cut."
            )
        return replace(self, levels=found, is_numeric=not levels), []

    def read(self, left: Array, offset: Array) -> Array:
        """Give the position of each row's level."""
        return np.searchsorted(self.levels, left[0]) if self.is_numeric else left.argmax(0)

    def start(self, means: Array, y: Array, weights: Array) -> Array:
        """Give parameters to start from."""
        return self.family.start(len(means))

    def density(self, x: Array, y: Array, parameters: Array) -> Density:
        """Evaluate the log-likelihood of each row."""
        return self.family.density(x, y, parameters)

    def mean(self, x: Array, offset: Array, coefficients: Array) -> Array:
        """Give each level's probability, one level a row."""
        return self.family.chances(x, coefficients)


@dataclass(frozen=True, eq=False)
class BaselineLogit(Polytomous):
    """The logit of each later level against the first."""

    title = "MNLogit"

    @property
    def family(self) -> CategoricalFamily:
        """The distribution."""
        return MultinomialLogit(len(self.levels))

    def to_coefficients(self, whiten: Array) -> Array:
        """Give the matrix that turns the parameters of ``whiten @ x`` into those of x."""
        return np.kron(np.eye(len(self.levels) - 1), whiten.T)

    def labels(self, terms: Terms) -> pd.Index:
        """Name the coefficients, by level and then by predictor."""
        parts = [self.names[1:], terms.right.info.column_names]
        return pd.MultiIndex.from_product(parts, names=[terms.formula.response, None])

    def columns_of(self, width: int) -> Array:
        """Give each coefficient's column of a model matrix."""
        return np.tile(np.arange(width), len(self.levels) - 1)

    def in_coefficients(self, contrasts: Array) -> Array:
        """Repeat contrasts of the model matrix's columns for each later level."""
        return np.kron(np.eye(len(self.levels) - 1), contrasts)

    def linear(self, x: Array, coefficients: Array) -> Array:
        """Give each later level's log odds against the first."""
        return np.asarray(coefficients.reshape(-1, len(x)) @ x)

    def inverse_link(self, linear: Array) -> tuple[Array, Array]:
        """Give each level's probability, and its slope in each later level's log odds."""
        chances = special.softmax(np.pad(linear, [(1, 0), (0, 0)]), 0)
        is_own = np.eye(len(chances))[:, 1:, None]
        return chances, chances[:, None] * (is_own - chances[1:])


@dataclass(frozen=True, eq=False)
class ProportionalOdds(Polytomous):
    """The ordinal logit. Its x has an intercept first, whose place the thresholds take."""

    title = "Ordinal logit"

    @property
    def family(self) -> CategoricalFamily:
        """The distribution."""
        return OrdinalLogit(len(self.levels))

    def matched(self, terms: Terms, observed: Array) -> tuple[ResponseModel, list[Finding]]:
        """Learn the response's levels, which must be in some order."""
        found, _ = super().matched(terms, observed)
        column = terms.sample.labelled.get(next(iter(terms.formula.responses), None))
        is_column = column is not None and found.levels == tuple(column.levels)
        if column is None or not is_column or len(found.levels) == 2:
            return found, []
        return found, order_findings(column.variable, "ordinal")

    def start(self, means: Array, y: Array, weights: Array) -> Array:
        """Give no slopes, and the thresholds of the levels' shares."""
        shares = np.bincount(y, weights, len(self.levels)) + 1e-8
        thresholds = special.logit(np.cumsum(shares)[:-1] / shares.sum())
        return np.append(np.zeros(len(means) - 1), thresholds)

    def to_coefficients(self, whiten: Array) -> Array:
        """Give the matrix that undoes `whiten`; what that centres comes off each threshold."""
        cuts = len(self.levels) - 1
        slopes = np.hstack([whiten[1:, 1:].T, np.zeros((len(whiten) - 1, cuts))])
        return np.vstack([slopes, np.hstack([np.tile(-whiten[1:, 0], (cuts, 1)), np.eye(cuts)])])

    def labels(self, terms: Terms) -> pd.Index:
        """Name the slopes, and then the thresholds."""
        cuts = [f"{low}|{high}" for low, high in itertools.pairwise(self.names)]
        return pd.Index([*terms.right.info.column_names[1:], *cuts])

    def columns_of(self, width: int) -> Array:
        """Give each coefficient's column of a model matrix; a threshold has the intercept's."""
        return np.append(np.arange(1, width), np.zeros(len(self.levels) - 1, int))

    def linear(self, x: Array, coefficients: Array) -> Array:
        """Give the predictors' effect on the log odds of a higher level, as one row."""
        return (coefficients[: len(x) - 1] @ x[1:])[None]

    def layout(self, width: int) -> Array:
        """Give A such that ``A @ coefficients @ x`` are the log odds of each level or a lower."""
        cuts = len(self.levels) - 1
        found = np.zeros((cuts, width, width - 1 + cuts))
        found[:, 1:, : width - 1], found[:, 0, width - 1 :] = -np.eye(width - 1), np.eye(cuts)
        return found

    def inverse_link(self, linear: Array) -> tuple[Array, Array]:
        """Give each level's probability, and its slope in each cumulative logit."""
        below, cuts = special.expit(linear), len(linear)
        signs = np.eye(cuts + 1, cuts) - np.eye(cuts + 1, cuts, -1)
        return np.diff(below, axis=0, prepend=0, append=1), signs[..., None] * below * (1 - below)
