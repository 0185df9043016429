"""The tables of multiply imputed data, pooled by Rubin's rules."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from incomplete_ct.chain.distribution import RowDistribution
from incomplete_ct.chain.row_average import Tabulation
from incomplete_ct.data.cells import can_hold, check_tables
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.settings import Setting
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.structure import Structure
from incomplete_ct.data.variable import Variable, axis_of, shape_of
from incomplete_ct.exceptions import InferenceError, LimitError, OptionError
from incomplete_ct.imputation.draws import SKIPPED, Draw
from incomplete_ct.imputation.imputations import KeptTerms
from incomplete_ct.inference.delta_method import DeltaMethod, Uncertainty, sampling_of
from incomplete_ct.inference.estimates import (
    Estimand,
    JointEstimate,
    PosteriorSample,
    not_identified,
)
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.rubin import PooledEstimate, RubinsRules
from incomplete_ct.inference.table import (
    Distribution,
    GivenTable,
    RandomPair,
    Refittable,
    Table,
    pseudo_counts,
)
from incomplete_ct.kernel.arrays import Array, Axes, cell_codes, chunks, keep_axes, normalize
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.views import leading
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.linearisation import GivenRoot, Linearisation, Multinomial, projected
from incomplete_ct.likelihood.loglinear import LogLinear, saturated
from incomplete_ct.likelihood.solver import MaximumLikelihood
from incomplete_ct.measures.nested import NestedHypothesis
from incomplete_ct.results.completion import TablePredictor
from incomplete_ct.results.estimator import Covariance


@dataclass(frozen=True, kw_only=True)
class ImputedDistribution(Distribution):
    """The distribution of some imputations.

    Attributes
    ----------
    per_chain : int
        The number of imputations, one after another, that each chain gave.
    imputed_with : KeptTerms, optional
        The terms of the chained equations that drew them.
    imputed_numbers : tuple
        The auxiliary columns that were imputed as numbers.
    """

    per_chain: int = 1
    imputed_with: KeptTerms | None = None
    imputed_numbers: tuple[Hashable, ...] = ()

    def warn_if_lacking(self, *groups: Sequence[int]) -> None:
        """Warn if a result needs the interaction of some variables, and imputations lack it."""
        if self.imputed_with is not None:
            self.imputed_with.warn_if_lacking(v.name for v in self.pick(self.distinct(*groups)))

    def axis(self, name: Any) -> int:
        """Give the axis of the variable with this name."""
        if isinstance(name, Hashable) and name in self.imputed_numbers:
            raise OptionError(
                f"{name!r} was imputed as a number, so it is in no table. Analyse it with pool(); "
                "or to take its values as levels, make it a Categorical and impute again."
            )
        return super().axis(name)


@dataclass(frozen=True)
class PooledTable(Refittable, ImputedDistribution):
    """A model fitted to each of the `completed` tables of counts, and pooled by Rubin's rules.

    Attributes
    ----------
    kept : tuple
        The terms that the imputations preserve; no test may need others.
    separate_fits : tuple, optional
        Each completed data set's own fit, where its covariance is not multinomial: under a survey
        design, or for a regression's fitted table.
    design_df : float
        The complete-data degrees of freedom that go with `separate_fits`.
    from_prior : ndarray, optional
        The units that the imputations' prior has moved into each cell, or out of it.
    drawn : PosteriorSample, optional
        Posterior draws of the table under the imputations' model.
    total : float, optional
        The number of all the units, if the variables may not apply to them all.
    """

    completed: Array
    kept: tuple[Axes, ...]
    separate_fits: tuple[Refittable, ...] = ()
    design_df: float = math.inf
    from_prior: Array | None = None
    drawn: PosteriorSample | None = None
    total: float | None = None

    @property
    def shares_of_units(self) -> Array:
        """The share of all the units to which its variables apply, in each imputation."""
        shares = self.completed.sum(1) / (self.total or self.nobs)
        return np.ones(1) if self.total is None or np.allclose(shares, 1) else shares

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        if not self.separate_fits:
            return ImputedCounts(
                self.completed, self.model, self.from_prior, self.per_chain, self.drawn
            )
        return RubinsRules(
            [fit.uncertainty for fit in self.separate_fits], self.design_df, self.per_chain
        )

    @cached_property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return float(self.completed.sum(1).mean())

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self.completed)

    @property
    def is_imputed(self) -> bool:
        """Whether the table pools imputations."""
        return True

    @cached_property
    def nearly_empty(self) -> bool:
        """Whether imputations put less than a unit in a cell on average, but not always nothing."""
        mean = self.completed.mean(0)
        return not self.separate_fits and bool(((mean > 0) & (mean < 1)).any())

    @cached_property
    def pseudo_count_fit(self) -> Uncertainty:
        """The pooled fit with pseudo-counts in each completed table, scaled back to its total."""
        if self.separate_fits:
            return super().pseudo_count_fit
        smoothed = normalize(self.completed + pseudo_counts(self.model.support))
        return ImputedCounts(smoothed * self.nobs, self.model)

    def informing(self, hypothesis: NestedHypothesis) -> tuple[Table, NestedHypothesis]:
        """Merge or leave out the levels that are never observed together with the other variables.

        What the data do not identify was drawn from the prior, so it adds no degrees of freedom.
        """
        axes, shape = hypothesis.margin.axes, self.model.shape
        if self.observed is None or self.separate_fits:
            return self, hypothesis
        null = [tuple(map(axes.index, term)) for term in hypothesis.null_terms]
        tested = self.observed.tested_levels(self.pick(axes), null)
        if all((levels == np.arange(len(levels))).all() for levels in tested):
            return self, hypothesis
        tables = np.vstack([self.model.support, self.completed]).reshape(-1, *shape)
        for axis, levels in zip(axes, tested, strict=True):
            merging = levels[:, None] == np.arange(len(levels))
            tables = np.moveaxis(np.moveaxis(tables, axis + 1, -1) @ merging, -1, axis + 1)
        support, *completed = tables.reshape(len(tables), -1)
        if not np.sum(completed, 1).all():
            raise not_identified()
        model = LogLinear(shape, self.model.generators, support > 0)
        table = replace(self, model=model, completed=np.array(completed), from_prior=None)
        return table, replace(hypothesis, support=model.support)

    def with_terms(self, terms: Iterable[Axes]) -> PooledTable:
        """Fit another model in the same way."""
        terms = list(terms)
        if not self.model_of(self.kept).contains(terms):
            raise OptionError(
                "The imputation model lacks terms that this test needs, so the test would be "
                "biased. Impute again with the full table: the constructor, or imputation_model=."
            )
        separate_fits = tuple(fit.with_terms(terms) for fit in self.separate_fits)
        return replace(self, model=self.model_of(terms), separate_fits=separate_fits)


# Imputations are differentiated as one batch if each Jacobian has at most this many entries.
_BATCHED_ENTRIES = 2**16


class ImputedCounts(RubinsRules):
    """Rubin's rules for `completed` tables of counts, one a row, each a multinomial sample.

    `from_prior` is how many units the imputations' prior has added to each cell, or taken from it.
    `drawn` has posterior draws of the table, to each of which the model is fitted.
    """

    def __init__(
        self,
        completed: Array,
        model: LogLinear,
        from_prior: Array | None = None,
        per_chain: int = 1,
        drawn: PosteriorSample | None = None,
    ) -> None:
        # Unlike `mapped`, this pickles without fitting the model to every draw.
        self._drawn = drawn and PosteriorSample(partial(drawn.of_each, model.m_step))
        self._completed, self._from_prior, self.per_chain = completed, from_prior, per_chain
        self.model, self.nobs = model, float(completed.sum(1).mean())
        self.thetas, self.df_complete = model.m_step(normalize(completed)), math.inf

    @cached_property
    def prior_shift(self) -> Array | None:
        """How far the imputations' prior has moved each cell of the model's table."""
        if self._from_prior is None:
            return None
        mean = self._completed.mean(0)
        with_it, without = self.model.m_step(
            np.array([mean, np.maximum(mean - self._from_prior, 0)])
        )
        return np.asarray(with_it - without)

    def posterior(self, estimand: Estimand) -> PosteriorSample | None:
        """Give the posterior draws of a measure, if the table has any."""
        drawn, view = self._drawn, estimand.view
        return drawn and drawn.mapped(lambda tables: estimand.values(view.take(tables)))

    def estimate(self, estimand: Estimand) -> JointEstimate:
        """Estimate a measure and its covariance."""
        found = replace(super().estimate(estimand), posterior=self.posterior(estimand))
        view = estimand.view
        if self.prior_shift is None:
            return found
        jacobian = estimand.jacobian(view.take(self.theta), len(found.value))
        return replace(found, prior_shift=jacobian @ view.take(self.prior_shift))

    def _linearisation(self, rows: int | slice) -> Linearisation:
        theta = self.thetas[rows]
        return projected(Multinomial(theta, self.nobs), self.model, theta)

    def _parts(self) -> Iterable[Uncertainty]:
        rows = range(len(self.thetas))
        return (DeltaMethod(self._linearisation(row), self.model) for row in rows)

    def _within(self, estimand: Estimand, size: int) -> Array:
        m, cells = self.thetas.shape
        if not self.model.saturated or size * cells > _BATCHED_ENTRIES:
            return super()._within(estimand, size)
        total = np.zeros((size, size))
        for part in chunks(m, 4 * size * cells):
            jacobian = estimand.jacobian(estimand.view.take(self.thetas[part]), size)
            total += outer(self._linearisation(part).root(estimand.view.pull(jacobian))).sum(0)
        return total / m

    def _within_cells(self) -> Array:
        if not self.model.saturated:
            return super()._within_cells()
        return self._linearisation(slice(None)).variances().mean(0)


@dataclass(frozen=True)
class CountedImputations(ImputedDistribution):
    """The distribution of some `draws`, whose first columns are the variables.

    Attributes
    ----------
    rules : sequence of dict
        The structural zeros among the `patterns` of all the categorical columns.
    weights : Weights, optional
        A survey's weight of each entry of a draw.
    """

    draws: Sequence[Draw]
    patterns: PatternCounts
    rules: Rules
    weights: Weights | None
    structure: Structure

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self.draws)

    @property
    def completed(self) -> Array:
        """The completed counts of all the variables, one imputation a row."""
        return cast(PooledTable, self.whole).completed

    @property
    def nobs(self) -> float:
        """The number of units."""
        return float(self.draws[0].counts.sum())

    def _table_of(self, axes: Axes) -> Table:
        if not axes:
            raise InferenceError(
                "Every column was imputed as a number, so there is no table. Use pool(), or the "
                "completed frames in imputations."
            )
        table = self.pooled(axes, [tuple(range(len(axes)))])
        if len(axes) < len(self.variables):
            for pair in itertools.combinations(axes, 2):
                self.warn_if_lacking(pair)
        return table

    def pooled(self, axes: Axes, terms: Iterable[Axes]) -> PooledTable:
        """Fit a log-linear model to each imputation's table of some variables."""
        variables, shape = tuple(self.pick(axes)), shape_of(self.variables)
        check_tables(variables, self.m)
        model = LogLinear(shape_of(variables), terms, self._support(axes))
        if self.weights is None:
            completed, fits, df = [draw.table(axes, shape) for draw in self.draws], [], math.inf
        else:
            cells = [np.where(d.has_all(axes), d.cells(axes, shape), SKIPPED) for d in self.draws]
            size, counts = len(model.support), self.weights.counts
            completed = [np.bincount(each - SKIPPED, counts, size + 1)[1:] for each in cells]
        if not np.sum(completed, 1).all():
            raise InferenceError(
                f"There is no unit to which {in_words(v.name for v in variables)} all apply. Ask "
                "for a table of fewer variables."
            )
        if self.weights is not None:
            fits = [_weighted_fit(variables, of_draw, self.weights, model) for of_draw in cells]
            df = sampling_of(self.weights.totals).df
        every = (tuple(range(len(axes))),)
        return PooledTable(
            variables,
            model,
            np.array(completed),
            every,
            tuple(fits),
            df,
            per_chain=self.per_chain,
            observed=self.observed,
            imputed_numbers=self.imputed_numbers,
            total=self.nobs,
        )

    def _support(self, axes: Axes) -> Array:
        """Mark the possible cells of a table, given the structural zeros that bear on it."""
        linked = (
            block
            for block in joined(rule_axes(self.patterns, self.rules), len(self.patterns.variables))
            if set(block) & set(axes)
        )
        part = self.patterns.select(
            [*axes, *(v for block in linked for v in block if v not in axes)]
        )
        support = part.support([rule for rule in self.rules if set(rule) <= set(part.names)])
        support = leading(part.allocation.shape, len(axes)).take(support) > 0
        if not self.structure:
            return np.asarray(support)
        # A derived column may have a level that only imputations have, and a gate may shut some.
        shape = shape_of(self.variables)
        filled = np.any([draw.table(axes, shape) for draw in self.draws], 0)
        cube = filled.reshape([shape[axis] for axis in axes])
        margins = (keep_axes(cube, [k], len(axes)) > 0 for k in range(len(axes)))
        occurs = np.all(np.broadcast_arrays(*margins), 0).ravel()
        return np.asarray((support & occurs if self.rules else occurs) | filled)

    def random_pair(self, axes: Axes) -> Table:
        """Average over the completed rows, since the table of many raters may be too large."""
        view, parts = RandomPair(self.pick(axes)), []
        sampling = sampling_of(self.weights and self.weights.totals)
        for draw in self.draws:
            asked = draw.has_all(axes)
            kinds, shares = view.shares(draw.codes[:, list(axes)][asked])
            weights = (self.weights or Weights.of(draw.counts * 1.0)).take(asked).merged(kinds)
            theta = normalize(weights.counts) @ shares
            influence = (shares - theta).T / weights.counts.sum()
            root = (
                weights.totals.root(influence)
                if weights.totals
                else influence * weights.counts**0.5
            )
            parts.append(GivenRoot.of(theta, root).compact())
        used = np.sum([part.theta for part in parts], 0).reshape(view.shape).any(0)
        model = saturated(view.shape, np.outer(used, used).ravel())
        each = [DeltaMethod(part, model, sampling.df) for part in parts]
        pooled = RubinsRules(each, sampling.df, self.per_chain)
        return GivenTable(view.variables, model, pooled, self.nobs, observed=self.observed)

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Standardise over all the other variables, if a table can hold them."""
        self._require_whole_table("adjust=True", "List a few of them in adjust=, or fit")
        return super().standardised(strata, exposure, outcome)

    def standardised_at(self, strata: Axes, settings: Sequence[Setting], outcome: int) -> Table:
        """Set some variables and standardise over the others, if a table can hold them."""
        self._require_whole_table("at=", "Fit")
        return super().standardised_at(strata, settings, outcome)

    def _require_whole_table(self, option: str, fit: str) -> None:
        if not can_hold(self.variables):
            raise LimitError(
                f"{option} needs the table of all {len(self.variables)} variables, which is too "
                f"large. {fit} a formula with a response."
            )

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels, given the variables in `data`."""
        columns, target = Source(data).columns, self.axis(name)
        axes = [v for v, each in enumerate(self.variables) if each.name in columns or v == target]
        table = self.table_of(axes)
        return TablePredictor(table.variables, table.theta).predict(data, name)


@dataclass(frozen=True)
class ImputedRows(RowDistribution, ImputedDistribution):
    """The distribution of imputations to each of which a regression was fitted."""

    def _table(self, tabulation: Tabulation) -> Table:
        tables, first = self._averaged(tabulation), self.samples[0]
        # Counts of independent units have the multinomial covariance, which needs no rows.
        parts = tables if tabulation.fitted or first.totals is not None else ()
        return PooledTable(
            tables[0].variables,
            tables[0].model,
            self._counts(tabulation),
            (tuple(range(len(tabulation.axes))),),
            parts,
            first.sampling.df,
            per_chain=self.per_chain,
            observed=tables[0].observed,
        )

    def estimate(self, matrix: Array) -> JointEstimate:
        """Estimate linear combinations of the regression's parameters, by Rubin's rules."""
        each = [sample.estimate(matrix) for sample in self.samples]
        pooled = PooledEstimate.of_each(each, self.per_chain)
        return replace(pooled, flat_slopes=np.hstack([part.flat_slopes for part in each]))


def _weighted_fit(
    variables: tuple[Variable, ...], cells: Array, weights: Weights, model: LogLinear
) -> PointFit:
    """Fit a survey whose rows are in these `cells`; the `SKIPPED` ones stay in its design."""
    if not (asked := cells != SKIPPED).all():
        cells, weights = cells[asked], weights.take(asked)
    filled, places = np.unique(cells, return_inverse=True)
    merged = weights.merged(places)
    patterns = PatternCounts(variables, cell_codes(filled, model.shape), merged.counts)
    return survey_fit(patterns, merged, model)


def survey_fit(patterns: PatternCounts, weights: Weights, model: LogLinear) -> PointFit:
    """Fit one completed data set, with its design-based covariance."""
    solver = MaximumLikelihood(patterns.allocation, model, complete_only=True)
    theta, sampling = solver.solve(weights.counts[None]).theta[0], sampling_of(weights.totals)
    view = leading(model.shape)
    table = PointFit(patterns.variables, model, solver, weights.counts, theta, view, sampling)
    return table.replicated(Covariance().replicates(weights, solver.used, patterns)[0])


Rules = Sequence[Mapping[Any, Any]]


def rule_axes(patterns: PatternCounts, rules: Rules) -> list[Axes]:
    """Give the variables of each structural zero."""
    return [tuple(axis_of(patterns.variables, name) for name in rule) for rule in rules]


def joined(groups: Iterable[Axes], size: int) -> list[Axes]:
    """Partition the variables so that each group stays together."""
    blocks = [{axis} for axis in range(size)]
    for group in map(set, groups):
        merged = set().union(*(block for block in blocks if block & group))
        blocks = [block for block in blocks if not block & group] + [merged]
    return sorted(tuple(sorted(block)) for block in blocks)
