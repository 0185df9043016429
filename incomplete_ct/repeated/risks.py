"""A group's outcomes at each visit: averaged over its paths and linearised, or imputed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.likelihood import Derivatives, Kept, Posterior, Stopping, maximise
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.views import Grouping
from incomplete_ct.likelihood.linearisation import GivenRoot
from incomplete_ct.repeated.paths import Drawing, Paths, Pruning
from incomplete_ct.repeated.trial import Arm, Continuation, Trial

_PATHS = 2**15  # shared among a group's dropouts
_PATHS_TO_A_SUBJECT = 16  # each may keep so many, however many they are
# A cell with less than this of a subject is one that nobody has, and only a prior fills.
VANISHING = 0.2


class GroupCells(NamedTuple):
    """One group's part of the table.

    Attributes
    ----------
    chances : ndarray
        Each record's chance of each level at each visit, by level, visit and record.
    cells : GivenRoot
        The group's cells, by level and visit. The roots of all groups have the same columns.
    """

    chances: Array
    cells: GivenRoot


def group_cells(trial: Trial, group: int, rule: Continuation) -> GroupCells:
    """Estimate a group's cells of the table under a rule for its dropouts.

    Notes
    -----
    Let t_i be the mean, over record i's paths, of the indicators of each level at each of the T
    visits; it is 0 outside the group. With φ_h the parameters of group h::

        θ = Σ_i n_i t_i / (N T)
        influence of record i = (t_i / T − θ) / N + Σ_h (∂θ/∂φ_h) (influence of i on φ_h)

    The own group's φ moves the weights of a subject's gaps, and the source's φ those of the paths
    after dropout. Each slope is the covariance, within records, of the indicators with the score.
    Under a reference-based rule this is the sampling variance, which is less than Rubin's.

    References
    ----------
    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.

    Bartlett (2023). Reference-based multiple imputation: what is the right variance and how to
    estimate it. Statistics in Biopharmaceutical Research 15.
    """
    levels = np.arange(trial.n_levels)[:, None, None]
    found = means_over_paths(
        trial, group, rule, len(levels), lambda _, outcomes: outcomes == levels
    )
    chances, slopes = _without_vanishing(*found, trial.arms[group].fit.counts)
    return GroupCells(chances, linearised(trial, group, chances, slopes))


def means_over_paths(
    trial: Trial,
    group: int,
    rule: Continuation,
    size: int,
    function: Callable[[Paths, Array], Array],
) -> tuple[Array, list[Array]]:
    """Average `size` values at each visit over each record's paths.

    The `function` gives them from some paths and their outcomes, by value, visit and path. Also
    returned are the slopes of their totals in each group's parameters.
    """
    arm, shape = trial.arms[group], (size, len(trial.visits))
    by_record = np.zeros((*shape, len(arm.records)))
    slopes = [np.zeros((*shape, each.fit.chain.size)) for each in trial.arms]
    for block, posterior, paths, outcomes in followed(trial, group, rule):
        rows = block.repeat(np.arange(len(block.rows)))[paths.origin]
        values = function(paths, outcomes)
        means = Grouping(rows, len(block.rows)).take(values * paths.weights)
        by_record[..., block.rows] = means
        deviations = (values - means[..., rows]) * (
            arm.fit.counts[block.rows][rows] * paths.weights
        )
        if not block.single:
            by_completion = Grouping(paths.origin, len(posterior.weights)).take(deviations)
            slopes[group] += by_completion @ posterior.scores().T
        if rule.source is not None:
            stayed = arm.stayed[block.rows][rows]
            _add_later_slopes(slopes[rule.source], trial, rule, paths, stayed, deviations)
    return by_record, slopes


def followed(
    trial: Trial, group: int, rule: Continuation
) -> Iterator[tuple[Block, Posterior, Paths, Array]]:
    """Yield each block of a group's completions, its E-step, and its paths with their outcomes."""
    arm, parameters = trial.arms[group], [each.fit.maximum.parameters for each in trial.arms]
    dropouts = arm.fit.counts * (arm.stayed < len(trial.visits))
    allowance = np.maximum(_PATHS * dropouts / (dropouts.sum() or 1), _PATHS_TO_A_SUBJECT)
    for block, values, posterior in arm.fit.filled.posteriors(parameters[group]):
        rows = block.repeat(np.arange(len(block.rows)))
        pruning = Pruning(rows, np.maximum(allowance[block.rows], block.sizes))
        known = Paths(np.arange(len(rows)), list(values), posterior.weights)
        stayed = arm.stayed[block.rows][rows]
        yield block, posterior, *trial.follow_up(known, stayed, rule, parameters, pruning)


def _add_later_slopes(
    slopes: Array, trial: Trial, rule: Continuation, paths: Paths, stayed: Array, deviations: Array
) -> None:
    """Add to `slopes` how the source's parameters move the cells, through the later visits.

    `deviations` has each path's indicators less their mean in its record, times its weight.
    """
    assert rule.source is not None
    transitions = trial.transitions(rule, [arm.fit.maximum.parameters for arm in trial.arms])
    for visit, at in enumerate(trial.visit_chain(rule.source)[1]):
        made = np.flatnonzero(stayed < len(transitions) if rule.afresh else stayed <= visit)
        if len(made):  # a visit has no effect on those before it
            scores = transitions[visit].scores(paths.take(made).values)
            slopes[:, visit:, at] += deviations[:, visit:, made] @ scores.T


def _without_vanishing(
    chances: Array, slopes: list[Array], counts: Array
) -> tuple[Array, list[Array]]:
    """Hold at zero the cells that are all but empty, and share them out among the other levels."""
    subjects = chances @ counts
    kept = (subjects > VANISHING * min(counts.min(), 1))[..., None]
    shares = subjects[..., None] * kept / (subjects[..., None] * kept).sum(0)
    chances, *slopes = (part * kept + (part * ~kept).sum(0) * shares for part in (chances, *slopes))
    return chances, slopes


def linearised(trial: Trial, group: int, chances: Array, slopes: Sequence[Array]) -> GivenRoot:
    """Give a group's cells, with a column of the root for each record and each prior."""
    size, total = chances[..., 0].size, trial.n_subjects * len(trial.visits)
    by_cell = chances.reshape(size, -1)
    theta = by_cell @ trial.arms[group].fit.counts / total
    columns, pull = [], np.zeros(size)
    for number, (arm, slope) in enumerate(zip(trial.arms, slopes, strict=True)):
        carried = slope.reshape(size, -1) @ arm.sandwich.bread / total
        influence = carried @ arm.sandwich.scores - theta[:, None] / trial.n_subjects
        if number == group:
            influence += by_cell / total
        columns += [influence * np.sqrt(arm.fit.counts), carried @ arm.sandwich.prior_root]
        pull += carried @ arm.sandwich.prior_score
    return GivenRoot.of(theta, np.hstack(columns), pull)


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
        for arm, rule, of_arm in zip(trial.arms, rules, parameters, strict=True):
            rows, known = _gaps_filled(arm, of_arm, rng)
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
    kept: Kept = []

    def derivatives(parameters: Array) -> Derivatives:
        found = fit.likelihood.derivatives(counts, kept, parameters)
        return found._replace(value=found.value + pull @ parameters, gradient=found.gradient + pull)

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
        row_of = np.repeat(np.arange(len(block.rows)), counts)
        # Each row's weights sum to one, so row r takes up r to r + 1 of their running total.
        chosen = np.searchsorted(np.cumsum(weights), row_of + rng.random(len(row_of)))
        chosen = chosen.clip(block.starts[row_of], (block.starts + block.sizes - 1)[row_of])
        rows.append(block.rows[row_of])
        parts.append([column[chosen] for column in block.values(filled.columns)])
    values = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return np.concatenate(rows), Paths(np.arange(len(values[0])), values, np.ones(len(values[0])))
