"""Completed rows together with how they were sampled, and the small tables that they give."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.likelihood import Stopping
from incomplete_ct.chain.row_average import Assignment, Tabulation, Unobserved
from incomplete_ct.data.cells import check_cells, check_tables
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.settings import Setting
from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.delta_method import (
    DeltaMethod,
    Replicated,
    Sampling,
    TotalRoots,
    Uncertainty,
    sampling_of,
)
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.table import Distribution, Refittable, Table
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.replication import Replicates
from incomplete_ct.likelihood.linearisation import Linearisation, projected
from incomplete_ct.likelihood.loglinear import saturated

# A combination of parameters is undetermined if this share of it lies along a flat direction.
_ALONG_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class SampledRows:
    """Completed rows of independent units, or of a survey with these `totals`.

    Attributes
    ----------
    replicates, refits : optional
        Replicates of the rows' counts, and the parameters estimated from each.
    apart : sequence
        The associations among the analysed variables that are never observed.
    total_roots : dict, optional
        A survey's `DeltaMethod.total_roots`, if the rows leave some of its units out.
    sandwich : bool
        Whether the model is too far from true for its information to give the covariance.
    """

    rows: CompletedRows
    totals: DesignTotals | None = None
    replicates: Replicates | None = None
    refits: Sequence[Array] = ()
    apart: Sequence[Unobserved] = ()
    total_roots: TotalRoots | None = None
    sandwich: bool = False

    @property
    def sampling(self) -> Sampling:
        """The sampling design."""
        return sampling_of(self.totals)

    @property
    def has_likelihood(self) -> bool:
        """Whether the analysis maximises a true likelihood, whose ratios need no correction."""
        return self.totals is None and self.rows.separate is None

    def estimate(self, matrix: Array) -> JointEstimate:
        """Estimate linear combinations of the analysis' parameters, the rows of `matrix`.

        Notes
        -----
        The covariance comes from the replicates, if there are any, and from the inverse observed
        information if the analysis `has_likelihood` and no `sandwich` is asked for. Otherwise it is
        that of `CompletedRows`, whose meat in a survey is the design's covariance of the total
        score.

        References
        ----------
        Binder (1983). On the variances of asymptotically normal estimators from complex surveys.
        International Statistical Review 51.
        """
        rows = self.rows
        if self.replicates is not None:
            deviations = (np.array(self.refits) - rows.parameters)[:, rows.beta_slice]
            cov = outer(matrix @ deviations.T * np.sqrt(self.replicates.scales))
        elif self.has_likelihood and not self.sandwich:
            cov = outer(matrix @ rows.model_root)
        elif self.totals is not None:
            cov = outer(self.totals.root(matrix @ rows.bread[rows.beta_slice] @ rows.scores))
        else:
            cov = matrix @ rows.sandwich @ matrix.T
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        flat_slopes = matrix @ rows.undetermined / (lengths * _ALONG_FLAT)
        shift = matrix @ rows.prior_pull
        return JointEstimate(
            matrix @ rows.beta, cov, flat_slopes, self.sampling.df, prior_shift=shift
        )

    def replicated(self) -> Iterable[CompletedRows]:
        """Give the rows as each replicate weighs them."""
        counts = () if self.replicates is None else self.replicates.counts
        return map(self.rows.at, counts, self.refits)


@dataclass(frozen=True)
class AveragedTable(Refittable):
    """A log-linear model fitted to the table of weighted, completed rows."""

    sample: SampledRows
    tabulation: Tabulation

    @cached_property
    def average(self) -> Linearisation:
        """The table of the completed rows with its linearisation, before the model is fitted."""
        return self.tabulation.linearised(self.sample.rows, self.sample.apart)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimate and how it varies."""
        sample, model, counts = self.sample, self.model, self.sample.rows.fit.counts
        sampling, replicates = sample.sampling, sample.replicates
        theta = model.m_step(self.average.theta)
        total = sample.total_roots or sampling.total_roots(counts, np.ones(len(counts)), replicates)
        common = projected(sampling.apply(self.average), model, theta), model, sampling.df, total
        if replicates is None:
            return DeltaMethod(*common)
        tables = np.array([self.tabulation.mean(rows) for rows in sample.replicated()])
        return Replicated(*common, replicates=model.m_step(tables), scales=replicates.scales)

    @property
    def nobs(self) -> float:
        """The number of units that a textbook statistic takes the table to hold."""
        return float(self.sample.rows.fit.counts.sum())

    @property
    def restricted(self) -> bool:
        """Whether the regression or the log-linear model may fix a measure of the table."""
        return self.tabulation.fitted or super().restricted

    def with_terms(self, terms: Iterable[Axes]) -> AveragedTable:
        """Fit another model in the same way."""
        return replace(self, model=self.model_of(terms))


# A replicate is refitted only until its error is a thousandth of a standard error.
_REPLICATE_STOPPING = Stopping(1e-6, 50)


def sampled(
    rows: CompletedRows,
    data: Dataset,
    used: Array,
    replicates: Replicates | None,
    progress: bool | None,
    starts: Iterable[Array] = (),
) -> SampledRows:
    """Join the completed rows of the records `used` to the design and the replicates of all."""
    everyone = data.record_weights
    roots = sampling_of(everyone.totals).total_roots(everyone.counts, used, replicates)
    sample = SampledRows(rows, everyone.take(used).totals, total_roots=roots)
    of_used = replicates and replicates._replace(counts=replicates.counts[:, used])
    return replicated(sample, of_used, progress, starts)


def replicated(
    sample: SampledRows,
    replicates: Replicates | None,
    progress: bool | None,
    starts: Iterable[Array] = (),
) -> SampledRows:
    """Take the covariance from refits to any replicates, from their `starts` or the estimate."""
    if replicates is None:
        return sample
    refits = []
    with progress_bar(progress, "Replicates", len(replicates.scales)) as tick:
        for counts, start in itertools.zip_longest(replicates.counts, starts):
            refits.append(sample.rows.refit(counts, _REPLICATE_STOPPING, start))
            tick(1)
    return replace(sample, replicates=replicates, refits=refits)


@dataclass(frozen=True)
class RowDistribution(Distribution):
    """The distribution of completed rows: of one sample, or in a subclass of each imputation.

    Attributes
    ----------
    used : sequence of ndarray
        The levels of each variable that occur.
    fitted : bool
        Whether the first variable is a response, tabulated by its regression's fitted probabilities
        and not by its completed values.
    """

    samples: Sequence[SampledRows]
    used: Sequence[Array]
    fitted: bool

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self.samples)

    @cached_property
    def completed(self) -> Array:
        """The observed plus the allocated counts of all the variables, one sample a row."""
        return self._counts(self._tabulation(tuple(range(len(self.variables))), False))

    @cached_property
    def tested(self) -> Distribution:
        """The distribution of the completed responses, since fitted ones cannot test the model."""
        return replace(self, fitted=False) if self.fitted else self

    @cached_property
    def _last(self) -> dict[Axes, Table]:
        """A cache of the table that was last asked for."""
        return {}

    def _tabulation(self, axes: Axes, fitted: bool) -> Tabulation:
        check_cells(self.pick(axes))
        levels = [self.used[axis] for axis in axes]
        return Tabulation(axes, shape_of(self.pick(axes)), levels, fitted)

    def _variables(self, tabulation: Tabulation) -> tuple[Variable, ...]:
        set_to = tabulation.settings
        return tuple(
            set_to[v].variable if v in set_to else self.variables[v] for v in tabulation.axes
        )

    def _counts(self, tabulation: Tabulation) -> Array:
        check_tables(self._variables(tabulation), self.m)
        return np.array([tabulation.mean(s.rows) * s.rows.fit.counts.sum() for s in self.samples])

    def _table_of(self, axes: Axes) -> Table:
        fitted = self.fitted and 0 in axes
        table = self._last.get(axes) or self._table(self._tabulation(axes, fitted))
        self._last.clear()  # the estimates and tests of one table tend to be asked for together
        self._last[axes] = table
        return table

    def _averaged(self, tabulation: Tabulation) -> tuple[AveragedTable, ...]:
        """Give each sample's table."""
        variables = self._variables(tabulation)
        # The values of at= are not levels that units were observed at.
        is_own = all(any(each is own for own in self.variables) for each in variables)
        observed = self.observed if is_own else None
        by_axis = zip(tabulation.shape, tabulation.levels, strict=True)
        occurs = (np.isin(np.arange(size), used) for size, used in by_axis)
        model = saturated(tabulation.shape, reduce(np.logical_and.outer, occurs).ravel())
        return tuple(
            AveragedTable(variables, model, each, tabulation, observed=observed)
            for each in self.samples
        )

    def _table(self, tabulation: Tabulation) -> Table:
        (table,) = self._averaged(tabulation)
        return table

    def estimate(self, matrix: Array) -> JointEstimate:
        """Estimate linear combinations of the regression's parameters, the rows of `matrix`."""
        (sample,) = self.samples
        return sample.estimate(matrix)

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Set every row's exposure to each level in turn, and average its fitted probabilities."""
        if not self.fitted:
            return super().standardised(strata, exposure, outcome)
        self._require_response(outcome)
        margin = self._tabulation((exposure,), False).mean(self.samples[0].rows)
        shares = margin[self.used[exposure]]
        every = Assignment(np.arange(len(shares)), shares, self.variables[exposure])
        tabulation = self._tabulation((*strata, exposure, outcome), True)
        return self._table(replace(tabulation, settings={exposure: every}))

    def standardised_at(self, strata: Axes, settings: Sequence[Setting], outcome: int) -> Table:
        """Set some columns of every row to their values in turn, and average in the same way."""
        if not self.fitted:
            return super().standardised_at(strata, settings, outcome)
        self._require_response(outcome)
        set_to = dict(map(self._assignment, settings))
        turns = [np.arange(len(each.values)) for each in settings]
        levels = [*(self.used[axis] for axis in strata), *turns, self.used[outcome]]
        variables = [*self.pick(strata), *(s.variable for s in settings), self.variables[outcome]]
        axes = (*strata, *set_to, outcome)
        return self._table(Tabulation(axes, shape_of(variables), levels, True, set_to))

    def _require_response(self, outcome: int) -> None:
        if outcome != 0:
            raise OptionError(
                "adjust=True and at= standardise the risk of the response, "
                f"{self.variables[0].name!r}. Name it first, or list in adjust= the variables to "
                "standardise over."
            )

    def _column_of(self, name: Hashable) -> int:
        """Give a predictor's position among the rows' columns, of which the numbers come last."""
        is_number = isinstance(name, Hashable) and name in self.measurements
        return len(self.used) + self.measurements.index(name) if is_number else self.axis(name)

    def settable(self, name: Hashable) -> Variable | Array:
        """Give a category's variable, or a numeric predictor's data."""
        if (column := self._column_of(name)) < len(self.variables):
            return self.variables[column]
        return self.samples[0].rows.fit.rows.columns[column].data

    def _assignment(self, setting: Setting) -> tuple[int, Assignment]:
        column, values = self._column_of(setting.name), setting.values
        if not setting.is_numeric:
            if unseen := setting.variable.index[~np.isin(values, self.used[column])].tolist():
                raise OptionError(f"No unit has {setting.name}={unseen[0]!r}. Leave it out of at=.")
            values = np.searchsorted(self.used[column], values)
        return column, Assignment(values, np.full(len(values), 1 / len(values)), setting.variable)
