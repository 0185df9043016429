"""A trial's risks standardised over the baseline covariates of all its subjects.

Within each group, the completed outcome at each visit gets a logit on the covariates. Its
predictions are averaged over the subjects of every group. In a randomised trial, that is consistent
whether or not the logit is true.

References
----------
Tsiatis, Davidian, Zhang and Lu (2008). Covariate adjustment for two-sample treatment comparisons in
randomized clinical trials: a principled yet flexible approach. Statistics in Medicine 27.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.families import MultinomialLogit
from incomplete_ct.chain.likelihood import Derivatives, Stopping, maximise
from incomplete_ct.chain.model_matrix import ModelMatrix
from incomplete_ct.inference.delta_method import DeltaMethod, Uncertainty
from incomplete_ct.inference.rubin import RubinsRules
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.likelihood.linearisation import GivenRoot
from incomplete_ct.likelihood.loglinear import LogLinear
from incomplete_ct.repeated.paths import Paths
from incomplete_ct.repeated.risks import VANISHING, followed, linearised, means_over_paths
from incomplete_ct.repeated.trial import Continuation, Trial

# The slopes are all but free if the rarest level has so many subjects to each, and otherwise have
# a prior that keeps them from fitting those few. These are the priors' standard deviations.
_SUBJECTS_TO_A_SLOPE, _FREE_SD, _SHRUNK_SD = 5, 1_000.0, 1.0
_MOST_LEVERAGE = 0.5


class CompletedGroup(NamedTuple):
    """One group's completed subjects: their predictors `x`, outcomes by visit, and weights."""

    x: Array
    outcomes: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class _VisitLogit:
    """One group's logit at one visit, for the `levels` that it has there.

    Notes
    -----
    With the chances m(x; γ), their mean's slope G in γ over all N subjects and the information J, a
    subject adds (m(x) − θ) / N to the estimate θ. One in the group also adds G J⁻¹ times its score.
    `carried` is N G J⁻¹, with a correction for the degrees of freedom.
    """

    levels: Array
    parameters: Array
    risks: Array
    carried: Array

    @classmethod
    def fitted(
        cls, own: CompletedGroup, visit: int, everyone: CompletedGroup, n_levels: int
    ) -> _VisitLogit:
        subjects = np.bincount(own.outcomes[visit], own.weights, n_levels)
        levels = np.flatnonzero(subjects > VANISHING * min(subjects.sum() / n_levels, 1))
        if len(levels) == 1:
            return cls(levels, np.zeros(0), np.ones(1), np.zeros((1, 0)))
        family, slopes = MultinomialLogit(len(levels)), len(own.x) - 1
        y, is_kept = _positions(levels, own.outcomes[visit])
        weights = own.weights * is_kept

        def derivatives(parameters: Array) -> Derivatives:
            density = family.density(own.x, y, parameters)
            return Derivatives(
                weights @ density.log, density.gradient(weights), density.information(weights)
            )

        is_ample = subjects[levels].min() >= _SUBJECTS_TO_A_SLOPE * slopes
        prior_sd = np.append(_FREE_SD, np.full(slopes, _FREE_SD if is_ample else _SHRUNK_SD))
        top = maximise(
            derivatives, family.precision(prior_sd), family.start(len(own.x)), Stopping(1e-10)
        )
        x, everyones = everyone.x, everyone.weights
        at_levels = [
            family.density(x, np.full(len(everyones), k), top.parameters)
            for k in range(len(levels))
        ]
        risks = np.array([everyones @ np.exp(each.log) for each in at_levels]) / everyones.sum()
        slope = np.array([each.gradient(everyones * np.exp(each.log)) for each in at_levels])
        leverage = min(slopes / subjects.sum(), _MOST_LEVERAGE)
        return cls(
            levels, top.parameters, risks, slope @ top.root @ top.root.T / math.sqrt(1 - leverage)
        )

    def terms(self, x: Array, outcomes: Array | None) -> Array:
        """Give what each subject adds to N θ; those of the logit's own group have `outcomes`."""
        family = MultinomialLogit(len(self.levels))
        if not len(self.parameters):
            return np.ones((1, x.shape[1]))
        found = family.chances(x, self.parameters)
        if outcomes is not None:
            y, is_kept = _positions(self.levels, outcomes)
            found += family.density(x, y, self.parameters).mapped_scores(self.carried) * is_kept
        return found


def _positions(levels: Array, outcomes: Array) -> tuple[Array, Array]:
    """Give the outcomes' positions among some levels, and whether they are among them at all."""
    places = np.minimum(np.searchsorted(levels, outcomes), len(levels) - 1)
    return places, levels[places] == outcomes


@dataclass(frozen=True, eq=False)
class _Standardised:
    """The `logits` of each group and visit, and each group's share of the subjects."""

    logits: Sequence[Sequence[_VisitLogit]]
    shares: Array
    n_levels: int

    @classmethod
    def of(cls, groups: Sequence[CompletedGroup], n_levels: int) -> _Standardised:
        everyone = CompletedGroup(*map(np.hstack, zip(*groups, strict=True)))
        visits = range(len(everyone.outcomes))
        logits = [[_VisitLogit.fitted(g, v, everyone, n_levels) for v in visits] for g in groups]
        sizes = np.array([group.weights.sum() for group in groups])
        return cls(logits, sizes / sizes.sum(), n_levels)

    @property
    def theta(self) -> Array:
        """The cells, by level, group and visit."""
        cells = np.zeros((self.n_levels, len(self.logits), len(self.logits[0])))
        for group, visit in np.ndindex(cells.shape[1:]):
            logit = self.logits[group][visit]
            cells[logit.levels, group, visit] = logit.risks * self.shares[group]
        return cells.ravel() / cells.shape[-1]

    def terms(self, own: int, x: Array, outcomes: Array) -> Array:
        """Give what the subjects of one group add to each level and group, at each visit."""
        found = np.zeros((self.n_levels, len(self.logits), *outcomes.shape))
        for group, visit in np.ndindex(found.shape[1:3]):
            logit, y = self.logits[group][visit], outcomes[visit] if group == own else None
            found[logit.levels, group, visit] = logit.terms(x, y) * self.shares[group]
        return found.reshape(-1, *outcomes.shape)


def adjusted_by_paths(
    trial: Trial, rules: Sequence[Continuation], matrix: ModelMatrix, model: LogLinear
) -> Uncertainty:
    """Standardise over the subjects' weighted paths; `matrix` codes their covariates."""
    groups = []
    for group, (arm, rule) in enumerate(zip(trial.arms, rules, strict=True)):
        parts = [
            (
                matrix(paths.values),
                outcomes,
                block.repeat(arm.fit.counts[block.rows])[paths.origin] * paths.weights,
            )
            for block, _, paths, outcomes in followed(trial, group, rule)
        ]
        groups.append(CompletedGroup(*map(np.hstack, zip(*parts, strict=True))))
    found = _Standardised.of(groups, trial.n_levels)

    def terms(group: int, paths: Paths, outcomes: Array) -> Array:
        return found.terms(group, matrix(paths.values), outcomes)

    size = trial.n_levels * len(groups)
    each = [
        linearised(trial, group, *means_over_paths(trial, group, rule, size, partial(terms, group)))
        for group, rule in enumerate(rules)
    ]
    root, pull = np.sum([part.matrix for part in each], 0), np.sum([part.pull for part in each], 0)
    return DeltaMethod(GivenRoot.of(found.theta, root, pull).compact(), model)


def adjusted_by_imputation(
    draws: Sequence[Sequence[Array]],
    used: Sequence[Array],
    visits: Sequence[int],
    matrix: ModelMatrix,
    model: LogLinear,
) -> Uncertainty:
    """Standardise each imputation, whose columns hold codes among those `used`, and pool."""
    parts, (n_levels, n_groups, _) = [], model.shape
    for columns in draws:
        values = [*map(np.searchsorted, used, columns), *columns[len(used) :]]
        x, outcomes = matrix(values), np.array([columns[v] for v in visits])
        members = (columns[0] == group for group in range(n_groups))
        groups = [CompletedGroup(x[:, m], outcomes[:, m], np.ones(m.sum())) for m in members]
        found = _Standardised.of(groups, n_levels)
        terms = np.dstack([found.terms(k, *group[:2]) for k, group in enumerate(groups)])
        terms = terms.reshape(-1, x.shape[1]) / outcomes.size
        cells = GivenRoot.of(found.theta, terms - terms.mean(1, keepdims=True))
        parts.append(DeltaMethod(cells.compact(), model))
    return RubinsRules(parts, math.inf, 1)
