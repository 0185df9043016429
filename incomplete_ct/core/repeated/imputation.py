"""Proper imputation of a trial's missing visits and covariates."""

from collections.abc import Iterator, Sequence

import numpy as np

from incomplete_ct.core.arrays import Array
from incomplete_ct.core.regression.model_matrix import Values
from incomplete_ct.core.repeated.paths import Drawing, Paths
from incomplete_ct.core.repeated.trial import Arm, Continuation, Trial
from incomplete_ct.core.solvers.chain_newton import Stopping, maximise
from incomplete_ct.core.variance.louis_chain import Derivatives

# A draw of the parameters is refitted until its error is a twentieth of a standard error.
_DRAW_STOPPING = Stopping(0.0025, 25)


def imputations(
    trial: Trial, rules: Sequence[Continuation], rng: np.random.Generator
) -> Iterator[list[Array]]:
    """Yield imputations without end, each as the completed columns of all the subjects.

    The subjects are in the order of their records, and the visits hold codes of the table.
    """
    units = [np.repeat(arm.records, np.rint(arm.fit.counts).astype(int)) for arm in trial.arms]
    order = np.argsort(np.concatenate(units), kind="stable")
    draws = [_parameter_draws(arm, rng) for arm in trial.arms]
    for parameters in zip(*draws, strict=False):
        parts = []
        for arm, rule, own in zip(trial.arms, rules, parameters, strict=True):
            rows, known = _gaps_filled(arm, own, rng)
            paths, outcomes = trial.follow_up(
                known, arm.stayed[rows], rule, parameters, Drawing(rng)
            )
            for position, column in zip(trial.visits, outcomes, strict=True):
                paths.values[position] = column.astype(np.int16)
            parts.append(paths.take(np.argsort(rows[paths.origin], kind="stable")).values)
        yield [np.concatenate(column)[order] for column in zip(*parts, strict=True)]


def _parameter_draws(arm: Arm, rng: np.random.Generator) -> Iterator[Array]:
    """Yield draws of a group's parameters from their approximate posterior.

    Notes
    -----
    Each is a refit in which every subject has an exponential weight, and each prior a centre drawn
    from itself. Unlike a normal approximation, this holds where a history has few events.

    References
    ----------
    Newton and Raftery (1994). Approximate Bayesian inference with the weighted likelihood
    bootstrap. Journal of the Royal Statistical Society B 56.
    """
    fit, chain = arm.fit, arm.fit.chain
    sizes = [regression.size for regression in chain.regressions]
    has_prior = np.repeat([regression.has_prior for regression in chain.regressions], sizes)
    kept: list[tuple[Values, list[Array]]] = []

    def derivatives(parameters: Array) -> Derivatives:
        own = fit.likelihood.derivatives(counts, kept, parameters)
        return own._replace(value=own.value + pull @ parameters, gradient=own.gradient + pull)

    while True:
        counts = rng.gamma(fit.counts)
        pull = arm.sandwich.prior_root @ rng.standard_normal(chain.size) * has_prior
        yield maximise(
            derivatives, chain.precision, fit.maximum.parameters, _DRAW_STOPPING
        ).parameters


def _gaps_filled(arm: Arm, parameters: Array, rng: np.random.Generator) -> tuple[Array, Paths]:
    """Draw one completion of each subject's gaps and covariates; also give each subject's row."""
    filled, rows, parts = arm.fit.filled, [], []
    for block, weights in zip(filled.blocks, filled.weights(parameters), strict=True):
        counts = np.rint(arm.fit.counts[block.rows]).astype(int)
        own = np.repeat(np.arange(len(block.rows)), counts)
        # Each row's weights sum to one, so row r takes up r to r + 1 of their running total.
        chosen = np.searchsorted(np.cumsum(weights), own + rng.random(len(own)))
        chosen = chosen.clip(block.starts[own], (block.starts + block.sizes - 1)[own])
        rows.append(block.rows[own])
        parts.append([column[chosen] for column in block.values(filled.columns)])
    values = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return np.concatenate(rows), Paths(np.arange(len(values[0])), values, np.ones(len(values[0])))
