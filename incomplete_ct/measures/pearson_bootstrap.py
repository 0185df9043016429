"""The bootstrap of Pearson's statistic, centred, for a table with many sparse cells.

A null model is fitted quickly to the incomplete counts, and to each of their resamples.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import not_identified
from incomplete_ct.inference.statistic import PEARSON, Options, Resampled, Statistic
from incomplete_ct.inference.table import Table
from incomplete_ct.kernel.arrays import Array, Axes, normalize, ratio
from incomplete_ct.kernel.replication import draw_counts
from incomplete_ct.kernel.views import Grouping, Margin, leading
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.em import squarem
from incomplete_ct.likelihood.loglinear import LogLinear, given_margin
from incomplete_ct.likelihood.multinomial import Likelihood
from incomplete_ct.likelihood.response_patterns import expected_under_mar
from incomplete_ct.likelihood.solver import MAXITER, TOL, loose_tolerance
from incomplete_ct.measures.nested import NestedHypothesis, Orientation
from incomplete_ct.measures.resampling import BOOTSTRAPS, require_units, resample

# Cycles of proportional fitting from an even table, and in each later step of EM.
_CYCLES, _CYCLES_IN_A_STEP = 20, 1


class NullModel(Protocol):
    """A null model of the tested margin, whose possible cells `support` marks."""

    @property
    def support(self) -> Array:
        """The possible cells."""

    @property
    def closed_form(self) -> bool:
        """Whether one M-step fits a complete table."""

    @property
    def tested(self) -> Array:
        """The cells that the model restricts."""

    def m_step(self, tables: Array, near: Array | None = None) -> Array:
        """Fit the model to complete tables, or improve on the earlier fits `near`."""

    def parameters(self, cells: Array) -> Array:
        """Count the parameters, the total included, on each row of marked cells."""

    def stratum_sizes(self, counts: Array) -> Array:
        """Give the count of each cell's stratum: its cell of the finest margin that terms share."""


@dataclass(frozen=True)
class LogLinearNull:
    """A log-linear model, fitted by its closed form or by proportional fitting alone.

    Newton's method would cost the cube of the parameters for each table.
    """

    model: LogLinear

    @property
    def support(self) -> Array:
        """The possible cells."""
        return self.model.support

    @property
    def closed_form(self) -> bool:
        """Whether one M-step fits a complete table."""
        return self.model.closed_form

    @property
    def tested(self) -> Array:
        """The cells that the model restricts."""
        return self.model.support

    def m_step(self, tables: Array, near: Array | None = None) -> Array:
        """Fit the model to complete tables, or improve on the earlier fits `near`."""
        if self.model.closed_form:
            return self.model.m_step(tables)
        start, cycles = (self.support * 1.0, _CYCLES) if near is None else (near, _CYCLES_IN_A_STEP)
        return self.model.proportional_fitting(normalize(tables), start, cycles)[0]

    def parameters(self, cells: Array) -> Array:
        """Count the fitted margins' marked cells, less those of the margins that they share."""
        signs = Counter[frozenset[int]]()
        for term in map(frozenset, self.model.generators):  # by inclusion and exclusion
            for other, sign in list(signs.items()):
                signs[other & term] -= sign
            signs[term] += 1
        margins = ((Margin(self.model.shape, tuple(sorted(t))), sign) for t, sign in signs.items())
        return np.sum([sign * (view.take(cells) > 0).sum(-1) for view, sign in margins if sign], 0)

    def stratum_sizes(self, counts: Array) -> Array:
        """Give the count of each cell's stratum: its cell of the finest margin that terms share."""
        pairs = itertools.combinations(self.model.generators, 2)
        shared = (Margin(self.model.shape, tuple(v for v in a if v in b)) for a, b in pairs)
        finest = max(shared, key=lambda margin: math.prod(margin.sizes))
        return finest.pull(finest.take(counts))


@dataclass(frozen=True)
class SymmetricNull:
    """The model θ_ij = θ_ji of a square table with `size` rows."""

    size: int

    @property
    def support(self) -> Array:
        """The possible cells."""
        return np.ones(self.size**2, bool)

    @property
    def closed_form(self) -> bool:
        """Whether one M-step fits a complete table."""
        return True

    @property
    def tested(self) -> Array:
        """The cells that the model restricts."""
        return ~np.eye(self.size, dtype=bool).ravel()

    def m_step(self, tables: Array, near: Array | None = None) -> Array:
        """Average each table with its transpose."""
        return normalize(tables + Margin((self.size, self.size), (1, 0)).take(tables))

    def parameters(self, cells: Array) -> Array:
        """Count the marked cells on the diagonal and above it."""
        return np.asarray((cells & np.tri(self.size, dtype=bool).ravel()).sum(-1))

    def stratum_sizes(self, counts: Array) -> Array:
        """Give infinity, since no margin is estimated within a pair of cells."""
        return np.full(counts.shape, np.inf)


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
        The margin's counts among the units with all its variables observed.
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
        patterns = observed.patterns_of(variables)
        possible = observed.possible(variables, patterns.support(observed.structural_zeros))
        counts = patterns.counts * patterns.allocation.informative
        view = leading(patterns.allocation.shape, len(axes))
        return cls(patterns.allocation, counts, possible, view, observed.complete_share)

    def support(self, null: NullModel) -> Array:
        """Mark the cells that the null model and the structural zeros allow."""
        return self.possible & self.view.pull(null.support)

    def complete(self, counts: Array) -> Array:
        """Give the margin's counts among the units with all its variables observed."""
        codes, sizes = self.allocation.codes[:, : len(self.view.axes)], self.view.sizes
        observed = np.all(codes < sizes, 1)
        cells = np.ravel_multi_index(tuple(codes[observed].T), sizes)
        return Grouping(np.asarray(cells), math.prod(sizes)).take(counts[..., observed])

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
            tol, steps = loose_tolerance(share), min(math.ceil(_QUICK_STEPS / share), MAXITER)
        return squarem(likelihood, m_step, start, tol=tol, maxiter=steps).theta

    def residuals(self, counts: Array, theta: Array) -> Residuals:
        """Give the residuals of the null's fit θ."""
        scores = self.allocation.allocate(counts, theta) - theta * counts.sum(-1, keepdims=True)
        return Residuals(self.view.take(scores), self.complete(counts))

    def quick_residuals(self, null: NullModel, counts: Array) -> Residuals:
        """Give the residuals of each row of counts, from a fit as loose as a resample's."""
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


def pearson_bootstrap(table: Table, hypothesis: NestedHypothesis, options: Options) -> Statistic:
    """Test a log-linear model against the saturated one, by `bootstrap_of_residuals`."""
    if not hypothesis.alternative.saturated:
        raise InferenceError(
            "method='pearson_bootstrap' tests against the saturated model. Leave out method=."
        )
    observed = ObservedMargin.of(table, hypothesis.margin.axes)
    return bootstrap_of_residuals(
        observed, LogLinearNull(hypothesis.null), options, hypothesis.orientation
    )


def bootstrap_of_residuals(
    observed: ObservedMargin, null: NullModel, options: Options, orientation: Orientation | None
) -> Statistic:
    """Refer Pearson's statistic, less its degrees of freedom, to its values under the null fit.

    Notes
    -----
    Let d be the scores of the `Residuals`, and e the null model's fit to the complete units alone.
    Over the cells with e > 0, which leave k degrees of freedom, and with n the complete units in a
    cell's stratum::

        X² = Σ d² / e        Z = (Σ (1 − 1/n) d² / e − k) / √(2 k)

    If the complete units hold all that the data say of the hypothesis, X² is Pearson's statistic of
    their table. Given the margins, Z then has a mean of about zero however sparse the cells are,
    as no such form of G² has. So Z hardly depends on the many parameters of the null, and resamples
    from their noisy estimates give its distribution. This test is ours, and rests on the
    simulations in ``benchmarks/calibration``. A one-sided test, which has an `orientation`,
    resamples X² with its sign.

    References
    ----------
    Haldane (1940). The mean and variance of χ², when used as a test of homogeneity, when
    expectations are small. Biometrika 31.

    Davison and Hinkley (1997). Bootstrap Methods and their Application, section 4.2.
    """
    value, df, z = (
        part.item()
        for part in _pearson(null, observed.quick_residuals(null, observed.counts[None]))
    )
    if df < 1:
        raise not_identified()

    def statistic(found: Residuals) -> Array:
        values, _, standardised = _pearson(null, found)
        if orientation is not None:
            return values * orientation.signs(found.scores)
        return value + (standardised - z) * math.sqrt(2 * df)  # on the scale of the observed X²

    draws = observed.resampled(null, statistic, options)
    return Resampled(f"{PEARSON}, parametric bootstrap", value, df, draws=draws)


def _pearson(null: NullModel, found: Residuals) -> tuple[Array, Array, Array]:
    """Give X², its degrees of freedom and Z, for each table."""
    expected = null.m_step(found.complete) * found.complete.sum(-1, keepdims=True)
    cells = expected > 0
    terms, df = ratio(found.scores**2 * cells, expected), cells.sum(-1) - null.parameters(cells)
    shrunk = terms * (1 - 1 / np.maximum(null.stratum_sizes(found.complete), 1))
    return terms.sum(-1), df, (shrunk.sum(-1) - df) / np.sqrt(2 * np.maximum(df, 1))
