"""The residuals of a null model that is fitted to incomplete counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from incomplete_ct.core.arrays import Array, Axes, normalize
from incomplete_ct.core.linalg.views import Grouping, Margin, leading
from incomplete_ct.core.models.allocation import Allocation
from incomplete_ct.core.models.likelihood import Likelihood
from incomplete_ct.core.models.marginal_loglinear import given_margin
from incomplete_ct.core.models.response_patterns import expected_under_mar
from incomplete_ct.core.solvers.em import squarem
from incomplete_ct.core.solvers.solver import MAXITER, TOL, rough_tolerance
from incomplete_ct.core.variance.replication import draw_counts
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.hypotheses.bootstrap import BOOTSTRAPS, require_units, resample
from incomplete_ct.inference.hypotheses.sparse.nulls import NullModel
from incomplete_ct.inference.hypotheses.statistic import Options
from incomplete_ct.inference.tables.table import Table

# A quick fit takes at most this many steps of EM over the share of complete units. Its data and
# its resamples are fitted alike, so one that still crawls towards a boundary costs no validity.
_QUICK_STEPS = 20


class Residuals(NamedTuple):
    """What a null fit leaves of the tested margin, for one table or a batch.

    Attributes
    ----------
    scores : ndarray
        The margin as the fit completes it, less the counts that the fit expects. These are the
        likelihood's scores for its cells, and have mean zero under MAR.
    complete : ndarray
        The margin's counts among the units that show all its variables.
    """

    scores: Array
    complete: Array


@dataclass(frozen=True)
class ObservedMargin:
    """The observed counts of all a fit's columns, of which the tested variables come first.

    The other columns are left free, so that they still make missing at random believable.
    """

    allocation: Allocation
    counts: Array
    possible: Array
    view: Margin
    complete_share: float

    @classmethod
    def of(cls, table: Table, axes: Axes) -> ObservedMargin:
        """Take the units behind a table, to test its variables at `axes`."""
        observed, tested = table.observed, table.pick(axes)
        if observed is None or not observed.ignorable:
            raise InferenceError(
                "This method tests the observed counts alone, as independent units that are "
                "missing at random, and the fit rests on more than that. Leave out method=."
            )
        names = {variable.name for variable in tested}
        variables = [*tested, *(v for v in observed.patterns.variables if v.name not in names)]
        own = observed.patterns_of(variables)
        possible = observed.possible(variables, own.support(observed.structural_zeros))
        counts = own.counts * own.allocation.informative
        view = leading(own.allocation.shape, len(axes))
        return cls(own.allocation, counts, possible, view, observed.complete_share)

    def support(self, null: NullModel) -> Array:
        """Mark the cells that the null model and the structural zeros allow."""
        return self.possible & self.view.pull(null.support)

    def complete(self, counts: Array) -> Array:
        """Give the margin's counts among the units that show all its variables."""
        codes, sizes = self.allocation.codes[:, : len(self.view.axes)], self.view.sizes
        shown = np.all(codes < sizes, 1)
        cells = np.ravel_multi_index(tuple(codes[shown].T), sizes)
        return Grouping(np.asarray(cells), math.prod(sizes)).take(counts[..., shown])

    def m_step(self, null: NullModel, tables: Array, near: Array | None = None) -> Array:
        """Fit the null to the margin of complete tables, and keep the rest as it is given that."""
        view = self.view
        fitted = null.m_step(view.take(tables), None if near is None else view.take(near))
        if view.sizes == view.shape:
            return fitted
        return view.pull(fitted) * given_margin(tables, view, self.support(null))

    def fit(self, null: NullModel, counts: Array, *, quick: bool = False) -> Array:
        """Maximise the null's likelihood for each row of counts, by EM."""
        start = np.tile(normalize(self.support(null) * 1.0), (len(counts), 1))
        likelihood, m_step = Likelihood(self.allocation, counts), partial(self.m_step, null)
        tol, steps, share = TOL, MAXITER, self.complete_share
        if quick and share:
            tol, steps = rough_tolerance(share), min(math.ceil(_QUICK_STEPS / share), MAXITER)
        return squarem(likelihood, m_step, start, tol=tol, maxiter=steps).theta

    def residuals(self, counts: Array, theta: Array) -> Residuals:
        """Give the residuals of the null's fit θ."""
        scores = self.allocation.allocate(counts, theta) - theta * counts.sum(-1, keepdims=True)
        return Residuals(self.view.take(scores), self.complete(counts))

    def quick_residuals(self, null: NullModel, counts: Array) -> Residuals:
        """Give the residuals of each row of counts, from a fit as rough as a resample's."""
        return self.residuals(counts, self.fit(null, counts, quick=True))

    def resampled(
        self, null: NullModel, statistic: Callable[[Residuals], Array], options: Options
    ) -> Array:
        """Give a statistic's values in samples from the null fit, with values missing at random.

        The fit is not shrunk towards even: rare levels give these statistics their long tails.
        """
        require_units(self.counts, str(options.method or "pearson_bootstrap"))
        theta, rng = self.fit(null, self.counts[None], quick=True)[0], options.generator()
        full, expected = expected_under_mar(self.allocation, self.counts, theta)
        drawn = replace(self, allocation=full, counts=expected)

        def draw(size: int) -> Array:
            return statistic(drawn.quick_residuals(null, draw_counts(expected, size, rng)))

        return resample(draw, options.n_resamples or BOOTSTRAPS, full.cost, options)
