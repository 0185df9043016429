"""Test statistics, their reference distributions, and the result of a test."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from incomplete_ct._checks import Seed, as_generator, check_alpha, check_choice, check_count
from incomplete_ct._typing import TestMethod, WaldScale
from incomplete_ct.core.arrays import Array
from incomplete_ct.exceptions import InferenceError

# From this many degrees of freedom t is the normal and F a chi-square, and scipy is imprecise.
INFINITE_DF = 1e9
# A resample within this relative distance of the statistic ties with it; and a count of degrees
# of freedom, or of resamples, this near to an integer is one.
_TIE, _INTEGER = 1e-7, 1e-9


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of a test. It prints its hypothesis in words.

    Attributes
    ----------
    statistic, pvalue : float
        The statistic is on the F scale if `df_denom` is set.
    df : float
        Degrees of freedom; a Rao-Scott correction can make them fractional.
    df_denom : float or None
        The denominator's degrees of freedom of an F test.
    method : str
        The test that was run, as ``method=`` names it.
    null : str
        The null hypothesis.
    critical_value : float
        The test rejects at level `alpha` when the statistic is above this.
    n_resamples : int or None
        The number of resamples behind the p-value.
    mc_error : float or None
        The Monte Carlo standard error of a resampled p-value.
    name : str
        The test in words.
    alpha : float
        The level that `critical_value` is for.
    """

    statistic: float
    pvalue: float
    df: float
    df_denom: float | None
    method: str
    null: str
    critical_value: float
    n_resamples: int | None
    mc_error: float | None
    name: str
    alpha: float

    def __repr__(self) -> str:
        lines = [
            self.name,
            f"H0: {self.null}",
            f"statistic = {self.statistic:.4f}, df = {degrees(self)}, p-value = {self.pvalue:.4g}",
            f"critical value at {self.alpha:g} = {self.critical_value:.4f}",
        ]
        if self.n_resamples is not None:
            lines.append(f"{self.n_resamples:,} resamples, Monte Carlo error {self.mc_error:.2g}")
        return "\n".join(lines)


def degrees(test: HypothesisTest) -> str:
    """Write a test's degrees of freedom."""
    parts = [test.df] if test.df_denom is None else [test.df, test.df_denom]
    return ", ".join(f"{round(part, 2):g}" for part in parts)


@dataclass(frozen=True)
class Statistic:
    """A test statistic and its reference distribution.

    That is F on `df` and `df_denom` if the latter is set, and otherwise `inflation` times χ².
    """

    name: str
    value: float
    df: float
    df_denom: float | None = None
    inflation: float = 1.0

    @property
    def pvalue(self) -> float:
        """The upper tail area."""
        if self._is_f:
            return float(special.fdtrc(self.df, self.df_denom, max(self.value, 0)))
        return float(special.chdtrc(self.df, max(self.value, 0) / self._unit))

    @property
    def _is_f(self) -> bool:
        return self.df_denom is not None and self.df_denom < INFINITE_DF

    @property
    def _unit(self) -> float:
        """The multiple of a chi-square variable that the statistic is, if it is not `_is_f`."""
        return self.inflation if self.df_denom is None else 1 / self.df

    def _critical_value(self, alpha: float) -> float:
        if self._is_f:
            return float(special.fdtri(self.df, self.df_denom, 1 - alpha))
        return float(special.chdtri(self.df, alpha) * self._unit)

    def _resampling(self) -> tuple[int | None, float | None]:
        """Give the number of resamples and the p-value's Monte Carlo error, or None for both."""
        return None, None

    def conclude(self, method: str, null: str, alpha: float) -> HypothesisTest:
        """Make the result that users see; `null` is the hypothesis in words."""
        check_alpha(alpha)
        if math.isnan(self.value + self.df + self.pvalue):
            raise InferenceError(
                f"{self.name} is undefined for these data, so it says nothing for or against the "
                "hypothesis. Merge sparse levels, or choose another method=."
            )
        df = round(self.df) if abs(self.df - round(self.df)) < _INTEGER else float(self.df)
        df_denom = None if self.df_denom is None else float(self.df_denom)
        statistic, critical = max(float(self.value), 0.0), self._critical_value(alpha)
        return HypothesisTest(
            statistic,
            self.pvalue,
            df,
            df_denom,
            method,
            null,
            critical,
            *self._resampling(),
            self.name,
            alpha,
        )


@dataclass(frozen=True, kw_only=True)
class Resampled(Statistic):
    """A statistic whose reference distribution is simulated or enumerated.

    `draws` are random values under the null or, if `chances` gives their probabilities, all values.

    Notes
    -----
    With B random draws, p = (1 + the number at least as large) / (1 + B).

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and their Application, section 4.2.
    """

    draws: Array
    chances: Array | None = None

    @property
    def pvalue(self) -> float:
        """The share of draws at least as large, the observed one among them."""
        # A draw whose statistic is NaN counts against rejecting.
        extreme = ~(self.draws < self.value - _TIE * (1 + abs(self.value)))
        if self.chances is not None:
            return min(float(self.chances[extreme].sum()), 1.0)
        return (1 + int(extreme.sum())) / (1 + len(extreme))

    def _critical_value(self, alpha: float) -> float:
        order = np.argsort(-self.draws)
        if self.chances is not None:
            allowed = int(np.searchsorted(np.cumsum(self.chances[order]), alpha, "right"))
        else:
            allowed = math.floor(alpha * (len(order) + 1) + _INTEGER) - 1
        return math.inf if allowed < 0 else max(float(self.draws[order[allowed]]), 0.0)

    def _resampling(self) -> tuple[int | None, float | None]:
        if self.chances is not None:
            return None, None
        return len(self.draws), math.sqrt(self.pvalue * (1 - self.pvalue) / len(self.draws))


@dataclass(frozen=True)
class Options:
    """How the user wants a test run; a `prompt` one, as for a summary, is refused if it is slow."""

    method: TestMethod | None = None
    alpha: float = 0.05
    scale: WaldScale = "probability"
    n_resamples: int | None = None
    rng: Seed = 0
    progress: bool | None = None
    prompt: bool = False

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice(self.scale, WaldScale, "scale")
        if self.n_resamples is not None:
            check_count(self.n_resamples, "n_resamples")

    def generator(self) -> np.random.Generator:
        """Give the source of randomness."""
        return as_generator(self.rng)


PEARSON, DEVIANCE = "Pearson chi-square test", "Likelihood ratio test"
