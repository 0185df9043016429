"""The working model fitted to incomplete rows, and its part in the variance of what follows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.influence import covariance_within_rows
from incomplete_ct.chain.likelihood import (
    Kept,
    Stopping,
    climb,
    in_likelihood,
)
from incomplete_ct.chain.method_of_weights import (
    FEW_PARAMETERS,
    ChainFit,
    IncompleteRows,
    fit_chain,
)
from incomplete_ct.chain.regressions import Chain
from incomplete_ct.chain.working_model import WorkingModel
from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.progress import Tick, silent

# So much of twice the log-likelihood may be left: a few hundredths of a standard error at most.
_LEFT = 2e-3
# A leverage is taken to be at most this, since it is only approximate.
_MOST_LEVERAGE = 0.5
# Imputations' weights are raked over at least so many draws, until so little of a row is misplaced.
_FEWEST_DRAWS, _RAKED, _MOST_RAKINGS, _WIDEST_LOG = 50, 1e-3, 100, 100.0
_AT_ONCE = Stopping(rise=2.0, maxiter=50)
# Past this many rows, a cache would hold too few of their model matrices to be worth its memory.
_ROWS_TO_CACHE = 200_000
# Among many rows, so much may be left for each parameter, which adds at most that share to the
# working model's part of a variance. The last step, which is not checked, takes away most of it.
_LEFT_OF_A_PARAMETER = 0.1
# The parameters of all the regressions; and what their square times the completions should stay
# within, which is a second or two of work.
_MOST_PARAMETERS, _INFORMATION_WORK = 1_200, 5e10
# Fractional completion is given up past this many evaluations of a regression, in the pilot and
# in all the rows; or if the required terms alone are this many times the work aimed at.
_PILOT_EVALUATIONS, _EVALUATIONS, _TOO_MUCH_WORK = 2.5e6, 2e8, 10


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """A fitted working model.

    Attributes
    ----------
    fit : ChainFit
        The fit to all the rows.
    pilot, pilot_rows
        The same parameters on a weighted subsample, which gives the information; and its rows.
        Unless the rows are many, it is all of them.
    """

    fit: ChainFit
    pilot: ChainFit
    pilot_rows: Array

    @classmethod
    def of(cls, model: WorkingModel, needed: Sequence[int], tick: Tick) -> WorkingFit:
        """Fit the model, and complete the columns `needed`; a `LimitError` if that is too much."""
        rows = IncompleteRows(model.columns, model.counts, model.units, model.order())
        few, chances = rows.subsample()
        part = rows if len(few) == len(rows.counts) else rows.take(few, chances.min() / chances)
        chain = _affordable_chain(model, part, len(rows.counts) / len(few))
        # With many parameters, Newton's method is only to evaluate the information, which then
        # guides the last steps.
        stopping = _AT_ONCE if chain.size > FEW_PARAMETERS else Stopping(_LEFT)
        pilot = fit_chain(chain, part, stopping, tick, wanted=_wanted(chain, part, needed))
        information = _scaled_up(pilot.maximum.information, chain.precision, 1 / chances.min())
        pilot = replace(pilot, counts=rows.counts[few] / chances)
        fit = pilot if part is rows else _on_all(pilot, rows, needed)
        fit = replace(fit, maximum=replace(fit.maximum, information=information))
        rise = _LEFT if part is rows else _LEFT_OF_A_PARAMETER * chain.size
        fit = _climbed(fit, rows.counts, rise, tick)
        return cls(fit, fit if part is rows else replace(pilot, maximum=fit.maximum), few)

    def refit(self, counts: Array) -> ChainFit:
        """Fit to a replicate's counts; valid for the weights of completions, and no variances."""
        # A jackknife multiplies a replicate's error by about the number of units.
        return _climbed(self.fit, counts, _LEFT / len(counts), silent)

    @property
    def n_completions(self) -> int:
        """The number of completions of the incomplete rows."""
        return sum(block.size for block in self.fit.filled.blocks if not block.single)

    def sensitivity(self, weighted: Array) -> Array:
        """Give A = C I⁻¹, which carries the working model's scores into Σ n E[u | row].

        `weighted` is u times the weight of each completion of the `pilot`'s incomplete rows. C is
        the covariance within rows of u with the model's score, and I the model's information.
        """
        pilot, start = self.pilot, 0
        slope = np.zeros((len(weighted), pilot.chain.size))
        for block in pilot.filled.blocks:
            if not block.single:
                part, start = weighted[:, start : start + block.size], start + block.size
                posterior = pilot.filled.posterior(block, pilot.maximum.parameters)
                slope += covariance_within_rows(part, block, posterior, pilot.counts)
        return np.asarray(slope @ outer(self.fit.maximum.root))

    def carried(self, sensitivity: Array, places: Array) -> tuple[Array, Array]:
        """Give A s / (1 − h) for each row's score s and leverage h; and the prior's covariance.

        The divisor is the jackknife's: a flexible model follows its own rows closely, most of all
        where few are observed. The prior counts as if it were further data, so that what it leaves
        open has a variance. The rows are put in their `places`.
        """
        fit = self.fit
        factors = np.ones((len(fit.chain.regressions), len(fit.counts)))
        if fit is self.pilot:  # among many rows, none has much leverage
            factors /= 1 - _leverages(fit)
        found = np.empty((len(sensitivity), len(fit.counts)))
        for block, _, posterior in fit.likelihood.posteriors(fit.maximum.parameters):
            masks = posterior.masks * block.repeat(factors[:, block.rows])
            mapped = posterior._replace(masks=masks).mapped_scores(sensitivity)
            found[:, places[block.rows]] = block.total(mapped * posterior.weights)
        return found, sensitivity @ fit.chain.precision @ sensitivity.T

    def posterior_weights(self, m: int, rng: np.random.Generator) -> Iterator[tuple[Block, Array]]:
        """Yield each block with `m` rows of weights, each under a draw of the parameters.

        Notes
        -----
        The parameters are drawn from N(φ̂, I⁻¹). A completion with the score s then has its weight
        multiplied by exp(s'(φ − φ̂)), to first order; for a row's last missing column, exactly.

        The normal draws give far too much weight to a completion that the data all but rule out
        (White, Daniel and Royston 2010). So the weights are raked, until over the draws they
        average the fit's own.
        """
        maximum = self.fit.maximum
        normal = rng.standard_normal((max(m, _FEWEST_DRAWS), len(maximum.root)))
        departures = normal @ maximum.root.T
        for block in self.fit.filled.blocks:
            if not block.single:
                posterior = self.fit.filled.posterior(block, maximum.parameters)
                logs = posterior.mapped_scores(departures, posterior.varying)
                yield block, _raked(block, logs, posterior.weights)[:m]


def _raked(block: Block, logs: Array, means: Array) -> Array:
    """Turn log factors, one draw a row, into weights that have these `means` over the draws.

    References
    ----------
    Deming and Stephan (1940). On a least squares adjustment of a sampled frequency table when the
    expected marginal totals are known. Annals of Mathematical Statistics 11.
    """
    weights = np.exp(np.clip(logs - logs.mean(0), -_WIDEST_LOG, _WIDEST_LOG))
    reached = np.ones(block.size)
    for _ in range(_MOST_RAKINGS):
        weights *= np.divide(means, reached, where=reached > 0, out=np.zeros(block.size))
        weights /= block.repeat(block.total(weights))
        reached = weights.mean(0)
        if np.abs(reached - means).sum() < _RAKED * len(block.rows):
            break
    return weights


def _leverages(fit: ChainFit) -> Array:
    """Give each row's leverage in each regression, with a typical value for what it lacks.

    Notes
    -----
    With the working weights w and the prior's precision P, h_i = w_i x_i' (Σ w x x' + P)⁻¹ x_i.

    References
    ----------
    Pregibon (1981). Logistic regression diagnostics. Annals of Statistics 9.
    """
    columns, found = fit.rows.columns, np.zeros((len(fit.chain.regressions), len(fit.counts)))
    for leverages, regression, at in zip(
        found, fit.chain.regressions, fit.chain.slices, strict=True
    ):
        rows = np.flatnonzero(columns[regression.target].exact)
        values = [column.values[rows] for column in columns]
        x = regression.matrix(values)
        density = regression.family.density(
            x, values[regression.target], fit.maximum.parameters[at]
        )
        x = x * np.sqrt(density.working_weights() * fit.counts[rows])
        root = np.linalg.cholesky(outer(x) + np.diag(regression.prior_sd**-2.0))
        leverages[rows] = ((np.linalg.inv(root) @ x) ** 2).sum(0) / fit.rows.units[rows]
    return np.minimum(found, _MOST_LEVERAGE)


def _wanted(chain: Chain, rows: IncompleteRows, needed: Sequence[int]) -> Array:
    """Mark each regression's rows, in order to complete just the rows that lack a needed column."""
    return in_likelihood(chain, rows.columns, needed) & rows.lacking[list(needed)].any(0)


def _affordable_chain(model: WorkingModel, pilot: IncompleteRows, scale: float) -> Chain:
    """Give the richest chain whose information takes little time, on `scale` times the `pilot`."""
    order = pilot.order
    least = model.chain(order, 0)
    patterns = pilot.planned(least, in_likelihood(least, pilot.columns))
    completions = sum(len(pattern.rows) * pattern.size for pattern in patterns)
    evaluations = completions * len(order)
    if (
        evaluations > min(_PILOT_EVALUATIONS, _EVALUATIONS / scale)
        or completions * least.size**2 > _TOO_MUCH_WORK * _INFORMATION_WORK
    ):
        raise LimitError(f"the rows would have {completions * scale:,.0f} completions")
    return model.chain(order, min(_MOST_PARAMETERS, math.sqrt(_INFORMATION_WORK / completions)))


def _on_all(pilot: ChainFit, rows: IncompleteRows, needed: Sequence[int]) -> ChainFit:
    """Put the pilot's parameters to all the rows."""
    chain = pilot.chain
    likelihood = rows.likelihood(chain, in_likelihood(chain, rows.columns))
    filled = rows.likelihood(chain, _wanted(chain, rows, needed))
    return ChainFit(rows, likelihood, filled, rows.counts, pilot.maximum)


def _scaled_up(information: Array, precision: Array, factor: float) -> Array:
    """Multiply the data's part of some `information`, and keep the sum positive.

    Louis's information can be negative along a direction that the data hardly bear on.
    """
    root = np.linalg.cholesky(precision)
    found = factor * (information - precision) + precision
    if not lapack.dpotrf(found - precision / 2)[1]:
        return np.asarray(found)
    inverse = np.linalg.inv(root)
    ratios, directions = np.linalg.eigh(inverse @ found @ inverse.T)
    return outer(root @ directions * np.sqrt(np.maximum(np.abs(ratios), 1 / 2)))


def _climbed(fit: ChainFit, counts: Array, rise: float, tick: Tick) -> ChainFit:
    """Maximise for some counts, from a nearby fit and with its information."""
    kept: Kept | None = [] if len(counts) < _ROWS_TO_CACHE else None
    gradient, start = partial(fit.likelihood.gradient, counts, kept), fit.maximum
    found, converged = climb(
        gradient, fit.chain.precision, start.parameters, start.root, rise, tick
    )
    maximum = replace(start, parameters=found, converged=converged)
    return replace(fit, counts=counts, maximum=maximum)
