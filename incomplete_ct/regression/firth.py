"""Firth's penalised likelihood, and the intervals and tests that its profile gives.

References
----------
Firth (1993). Bias reduction of maximum likelihood estimates. Biometrika 80.

Heinze and Schemper (2002). A solution to the problem of separation in logistic regression.
Statistics in Medicine 21.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, optimize

from incomplete_ct.chain.likelihood import Derivatives, Maximum, Stopping, maximise
from incomplete_ct.inference.intervals import Limits, quantile
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.regression.families import (
    Generalised,
    Polytomous,
    ProportionalOdds,
    ResponseModel,
)

# Some rows' predictors, responses and weights.
Weighted: TypeAlias = tuple[Array, Array, Array]

_STEP = 1e-5  # of a central difference in a logit
WALD_ELSEWHERE = (
    "After Firth's penalty, each coefficient has the interval and the test of its profile. "
    "Whatever is computed from them has Wald's, which are rougher under separation."
)
_STOPPING = Stopping(1e-9, 100)
# A limit is found to this share of a standard error, by widening the search at most so often.
_PRECISION, _WIDENINGS = 1e-5, 30


@dataclass(frozen=True, eq=False)
class JeffreysPenalty:
    """The penalty ½ log |J| of a `response` at some `parameters`; J is the expected information.

    Notes
    -----
    In a generalised linear model J = Σ w x x', and the penalty has the gradient Σ (h / 2) x
    d(log w)/dη, where h is the leverage. That is the score of h / 2 further observations at each
    row; in a logit, of h / 2 events and h / 2 non-events. With several levels, each has its own h.
    """

    response: ResponseModel
    parameters: Array
    rows: Sequence[Weighted]

    def added_to(self, plain: Derivatives) -> Derivatives:
        """Add the penalty to a log-likelihood."""
        try:
            value = -np.log(np.diagonal(self._inverse_root)).sum()
        except np.linalg.LinAlgError:  # a step has gone so far that no information is left
            return plain._replace(value=-np.inf)
        gradient = np.sum([self._gradient(rows) for rows in self.rows], 0)
        return plain._replace(value=plain.value + value, gradient=plain.gradient + gradient)

    def variance(self) -> Array:
        """Give the variance that the further observations add to the total score.

        Separated rows have scores near zero, so a sandwich without it would take them as certain.
        """
        pairs = (pair for rows in self.rows for pair in self._observations(rows))
        return np.asarray(sum(outer(scores * np.sqrt(mass)) for scores, mass in pairs))

    def _parts(self, rows: Weighted) -> Iterator[tuple[Array, Array]]:
        """Yield each row's part of J as a vector and a weight; for levels, one for each."""
        x, y, mass = rows
        if not isinstance(self.response, Polytomous):
            yield x, mass * self.response.density(x, y, self.parameters).working_weights()
            return
        for level in range(len(self.response.levels)):
            density = self.response.density(x, np.full(len(mass), level), self.parameters)
            yield density.scores(), mass * np.exp(density.log)

    @cached_property
    def _inverse_root(self) -> Array:
        parts = (part for rows in self.rows for part in self._parts(rows))
        information = np.sum([outer(vectors * np.sqrt(weights)) for vectors, weights in parts], 0)
        return np.linalg.inv(np.linalg.cholesky(information))

    def _observations(self, rows: Weighted) -> Iterator[tuple[Array, Array]]:
        """Yield the scores and the weights of the further observations."""
        slopes: Array | float = 1.0
        if isinstance(self.response, Generalised):
            slopes = self.response.density(*rows[:2], self.parameters).weight_slopes()
        for vectors, weights in self._parts(rows):
            yield vectors * slopes, weights * ((self._inverse_root @ vectors) ** 2).sum(0) / 2

    def _gradient(self, rows: Weighted) -> Array:
        if not isinstance(self.response, ProportionalOdds):
            return np.asarray(sum(scores @ mass for scores, mass in self._observations(rows)))
        # Its link is not canonical. So each row's leverage is differentiated in its logits.
        x, _, mass = rows
        of_logits = np.einsum("lwp,wn->lpn", self.response.layout(len(x)), x)
        whitened = self._inverse_root @ of_logits
        among, linear = np.einsum("lpn,kpn->lkn", whitened, whitened), self.parameters @ of_logits

        def leverage(logits: Array) -> Array:
            chances, slopes = self.response.inverse_link(logits)
            return ratio(np.einsum("jln,lkn,jkn->jn", slopes, among, slopes), chances).sum(0)

        steps = _STEP * np.eye(len(linear))[..., None]
        slopes = np.array([leverage(linear + step) - leverage(linear - step) for step in steps])
        return np.asarray(np.einsum("lpn,ln->p", of_logits, slopes * mass) / (4 * _STEP))


@dataclass(frozen=True, eq=False)
class PenalisedProfile:
    """The penalised likelihood's maximum under linear constraints on the coefficients.

    Attributes
    ----------
    derivatives : callable
        Evaluates it at some parameters, of which `start` is near the maximum.
    to_coefficients : ndarray
        Turns the parameters into coefficients.
    effects : ndarray
        Each coefficient's variance over the one that this likelihood implies. Completed rows, a
        design or a sandwich make it differ from one, and its likelihood ratio is divided by it.
    """

    derivatives: Callable[[Array], Derivatives]
    start: Array
    to_coefficients: Array
    effects: Array

    @cached_property
    def _top(self) -> Maximum:
        return self._maximum(self.start, np.eye(len(self.start)))

    def _maximum(self, origin: Array, basis: Array) -> Maximum:
        """Maximise from an `origin` along the columns of a `basis`."""

        def along(steps: Array) -> Derivatives:
            value, gradient, complete, _ = self.derivatives(origin + basis @ steps)
            with np.errstate(invalid="ignore"):  # a step that overflows is taken back
                return Derivatives(value, gradient @ basis, basis.T @ complete @ basis)

        none = np.zeros(basis.shape[1])
        if not len(none):
            value = self.derivatives(origin).value
            return Maximum(origin, value, value, np.zeros((0, 0)), True, 0)
        found = maximise(along, np.diag(none), none, _STOPPING)
        return replace(found, parameters=origin + basis @ found.parameters)

    def _constrained(self, constraints: Array, values: Array, near: Array) -> Maximum:
        """Maximise under R β = `values`, starting from the parameters `near`."""
        matrix = constraints @ self.to_coefficients
        directions = np.linalg.solve(self._top.information, matrix.T)
        step = directions @ np.linalg.solve(matrix @ directions, values - matrix @ near)
        # So long a step may leave no information to go on with. It is then taken in halves.
        if not np.isfinite(self.derivatives(near + step).value) and step @ step > _PRECISION:
            halfway = self._constrained(constraints, (values + matrix @ near) / 2, near)
            if np.isfinite(halfway.log_likelihood):
                return self._constrained(constraints, values, halfway.parameters)
        free = linalg.null_space(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))
        return self._maximum(near + step, free)

    def _ratio_to(self, smaller: Maximum) -> float:
        return max(2 * (self._top.log_likelihood - smaller.log_likelihood), 0.0)

    def ratio(self, constraints: Array) -> float:
        """Give twice the log-likelihood that is lost under R β = 0."""
        none = np.zeros(len(constraints))
        return self._ratio_to(self._constrained(constraints, none, self._top.parameters))

    def limit(self, position: int, critical: float) -> float:
        """Give the coefficient's value at which the signed root of its ratio is `critical`."""
        row, near = np.eye(len(self.start))[[position]], self._top.parameters
        mapping = self.to_coefficients[position]
        centre, error = mapping @ near, math.sqrt(mapping @ outer(self._top.root) @ mapping)
        target = abs(critical) * math.sqrt(self.effects[position])
        unit = math.copysign(error, critical)

        @cache
        def excess(distance: float) -> float:
            nonlocal near
            if not distance:
                return -target
            found = self._constrained(row, np.array([centre + distance * unit]), near)
            near = found.parameters if np.isfinite(found.log_likelihood) else near
            return min(math.sqrt(self._ratio_to(found)), 10 * target) - target

        inside, beyond = 0.0, target
        for _ in range(_WIDENINGS):
            if excess(beyond) >= 0:
                return float(
                    centre + unit * optimize.brentq(excess, inside, beyond, xtol=_PRECISION)
                )
            inside, beyond = beyond, 1.5 * beyond
        return math.copysign(math.inf, critical)

    def reported(self, wald: LabelledEstimates) -> LabelledEstimates:
        """Give the coefficients this profile's intervals, and its tests of each being zero."""
        ratios = [self.ratio(row[None]) for row in np.eye(len(self.start))]
        roots = np.sign(wald.marginals.value) * np.sqrt(ratios / self.effects)
        return replace(
            wald,
            interval=ProfileInterval(self, wald.marginals.df),
            tvalues=roots,
            notes=(WALD_ELSEWHERE,),
        )


@dataclass(frozen=True, eq=False)
class ProfileInterval:
    """The values that a `profile`'s test does not reject, on `df` degrees of freedom."""

    profile: PenalisedProfile
    df: Array
    _found: dict[float, Array] = field(default_factory=dict)

    def __call__(self, alpha: float) -> Limits:
        """Give the lower and the upper limits."""
        if alpha not in self._found:
            pairs = list(enumerate(quantile(self.df, alpha)))
            limits = [[self.profile.limit(k, side * z) for k, z in pairs] for side in (-1, 1)]
            self._found[alpha] = np.array(limits)
        lower, upper = self._found[alpha].copy()
        return lower, upper
