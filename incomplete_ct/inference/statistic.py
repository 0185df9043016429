"""Test statistics, their reference distributions, and the result of a test."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import (
    as_generator,
    check_alpha,
    check_choice,
    check_repeats,
)
from incomplete_ct.kernel.types import Alternative, Seed, TestMethod, WaldScale
from incomplete_ct.kernel.wording import p_clause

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
        The statistic is on the F scale if `df_denom` is set. In a one-sided test it is the signed
        root: z, or t on `df_denom` degrees of freedom. McNemar's exact test has a count of pairs.
    df : float
        Degrees of freedom; a Rao-Scott correction can make them fractional.
    df_denom : float or None
        The denominator's degrees of freedom of an F test.
    method : str
        The test that was run, as ``method=`` names it.
    null : str
        The null hypothesis.
    critical_value : float
        The test rejects at level `alpha` when the statistic is above this; for the `alternative`
        "less", below it.
    n_resamples : int or None
        The number of resamples behind the p-value.
    mc_error : float or None
        The Monte Carlo standard error of a resampled p-value.
    name : str
        The test in words.
    alpha : float
        The level that `critical_value` is for.
    alternative : str
        "two-sided", "greater" or "less".
    against : str
        The alternative of a one-sided test, in words.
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
    alternative: Alternative = "two-sided"
    against: str = ""

    def __repr__(self) -> str:
        lines = [
            self.name,
            f"H0: {self.null}",
            *[f"H1: {self.against}"] * bool(self.against),
            f"statistic = {self.statistic:.4f}, df = {degrees(self)}, "
            + p_clause(self.pvalue, self.n_resamples),
            f"critical value at {self.alpha:g} = {self.critical_value:.4f}",
        ]
        if self.n_resamples is not None:
            lines.append(f"{self.n_resamples:,} resamples, Monte Carlo error {self.mc_error:.2g}")
        return "\n".join(lines)


def degrees(test: HypothesisTest) -> str:
    """Write a test's degrees of freedom."""
    parts = [test.df] if test.df_denom is None else [test.df, test.df_denom]
    return ", ".join(f"{round(part, 2):g}" for part in parts)


class Direction(NamedTuple):
    """The `sign` of a quantity's estimate less its `reference`; both of those are in words."""

    sign: float
    quantity: str
    reference: str = "zero"


def needs_one_df(df: float) -> OptionError:
    """Make the error for a one-sided test of several things at once."""
    return OptionError(
        f"A one-sided test is of one quantity, and this hypothesis has {df:.3g} degrees of "
        "freedom. Leave out alternative=; or test one contrast, with test_trend or wald_test."
    )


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

    def _one_sided(self, sign: float, side: int) -> Statistic:
        """Give the root of a statistic on one degree of freedom, with the estimate's `sign`.

        It is multiplied by `side`, so that large values count against the null.
        """
        root = math.sqrt(max(self.value, 0) / self._unit)
        return _SignedRoot(self.name, side * sign * root, 1, self.df_denom)

    def _reported(self, value: float, side: int) -> float:
        """Undo the turn that `_one_sided` gives a statistic for the alternative "less"."""
        return side * float(value)

    def conclude(
        self, method: str, null: str, options: Options, direction: Direction | None = None
    ) -> HypothesisTest:
        """Make the result that users see; `null` is the hypothesis in words.

        A one-sided test needs the `direction` in which the data depart from it.
        """
        if math.isnan(self.value + self.df + self.pvalue):
            raise InferenceError(
                f"{self.name} is undefined for these data, so it says nothing for or against the "
                "hypothesis. Merge sparse levels, or choose another method=."
            )
        df = round(self.df) if abs(self.df - round(self.df)) < _INTEGER else float(self.df)
        df_denom = None if self.df_denom is None else float(self.df_denom)
        tested, side, against = self, 1, ""
        if options.one_sided:
            if df != 1:
                raise needs_one_df(df)
            if direction is None:
                raise OptionError(
                    "This test has no direction. For a one-sided one, name a coefficient in "
                    "wald_test."
                )
            side = 1 if options.alternative == "greater" else -1
            tested = self._one_sided(direction.sign, side)
            against = f"{direction.quantity} is {options.alternative} than {direction.reference}"
        return HypothesisTest(
            tested._reported(tested.value, side)
            if options.one_sided
            else max(float(self.value), 0.0),
            tested.pvalue,
            df,
            df_denom,
            method,
            null,
            tested._reported(tested._critical_value(options.alpha), side),
            *tested._resampling(),
            self.name,
            options.alpha,
            options.alternative,
            against,
        )


@dataclass(frozen=True)
class _SignedRoot(Statistic):
    """A statistic that is t on `df_denom` degrees of freedom, or else normal."""

    @property
    def pvalue(self) -> float:
        if self._is_f:
            return float(special.stdtr(self.df_denom, -self.value))
        return float(special.ndtr(-self.value))

    def _critical_value(self, alpha: float) -> float:
        return -float(special.stdtrit(self.df_denom, alpha) if self._is_f else special.ndtri(alpha))


@dataclass(frozen=True, kw_only=True)
class Resampled(Statistic):
    """A statistic whose reference distribution is simulated or enumerated.

    `draws` are random values under the null or, if `chances` gives their probabilities, all values.
    For a one-sided test, each has the sign of its own estimate, and `least` is no bound on them.

    Notes
    -----
    With B random draws, p = (1 + the number at least as large) / (1 + B).

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and their Application, section 4.2.
    """

    draws: Array
    chances: Array | None = None
    least: float = 0.0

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
        return math.inf if allowed < 0 else max(float(self.draws[order[allowed]]), self.least)

    def _one_sided(self, sign: float, side: int) -> Statistic:
        roots = side * np.sign(self.draws) * np.sqrt(np.abs(self.draws))
        value = side * sign * math.sqrt(max(self.value, 0))
        return replace(self, value=value, draws=roots, least=-math.inf)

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
    alternative: Alternative = "two-sided"
    prompt: bool = False

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice(self.scale, WaldScale, "scale")
        check_choice(self.alternative, Alternative, "alternative")
        if self.n_resamples is not None:
            check_repeats(self.n_resamples, "n_resamples")

    @property
    def one_sided(self) -> bool:
        """Whether the alternative lies on one side of the null."""
        return self.alternative != "two-sided"

    def generator(self) -> np.random.Generator:
        """Give the source of randomness."""
        return as_generator(self.rng)


PEARSON, DEVIANCE = "Pearson chi-square test", "Likelihood ratio test"
