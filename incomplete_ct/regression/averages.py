"""Averages over a fit's completed rows, and their covariance: the one operation behind effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from incomplete_ct.exceptions import LimitError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.rubin import PooledEstimate
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array, chunks
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.regression.covariance import (
    Carried,
    Linearised,
    add_by_row,
    counts_units,
    covariance_of_totals,
    rescaling,
)
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.solver import Batch, batch_of
from incomplete_ct.regression.terms import Completions


class WeightedPart(NamedTuple):
    """Some `completions`, their terms as a `batch`, and each one's share of all the units."""

    completions: Completions
    batch: Batch
    shares: Array


@dataclass(frozen=True, eq=False)
class Quantities:
    """So many functions of a completed row, and of the coefficients.

    `evaluate` takes a `WeightedPart` and the coefficients. It gives the functions' values, one
    function a row; and their slopes in the coefficients, summed with the part's shares.
    """

    size: int
    evaluate: Callable[[WeightedPart, Array], tuple[Array, Array]]


def average(fitted: FittedFormula, quantities: Quantities) -> JointEstimate:
    """Estimate the population's means of some quantities, with the fit's own kind of covariance.

    Notes
    -----
    Let ḡ_i be the mean of the quantities over row i's completions, and ψ = Σ n_i ḡ_i / N. With G
    its slope in β, s_i the row's score for the working model and A the `WorkingFit.sensitivity`::

        influence of row i = (ḡ_i − ψ + A s_i) / N + G (influence of row i on β)

    The first part is the sampling of the rows, and is always linearised. The second is rescaled so
    that β has the covariance that the fit reports, whether a sandwich or replicates gave it. After
    chained equations, each imputation is treated so, and they are pooled by Rubin's rules.

    References
    ----------
    Graubard and Korn (1999). Predictive margins with survey data. Biometrics 55.

    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.
    """
    if fitted.imputed is not None:
        return PooledEstimate.of_each([average(one, quantities) for one in fitted.by_imputation()])
    weights, size = fitted.terms.sample.weights, len(fitted.fmi)
    if quantities.size * len(weights.counts) > limits.JACOBIAN_ENTRIES:
        raise LimitError(
            f"{quantities.size:,} estimates from {len(weights.counts):,} rows are too many to "
            "treat at once. Ask for fewer values or strata at a time."
        )
    by_row = np.zeros((size + quantities.size, len(weights.counts)))
    slopes, batches = np.zeros((quantities.size, size)), []
    # In one imputation, a row's completions are its units, which vary about the row's mean.
    are_units = fitted.method and not fitted.working and counts_units(weights, fitted.clustered)
    between_units = np.zeros((len(by_row),) * 2)
    for batch, values, of_part in _with_scores(fitted, quantities, fitted.completions):
        add_by_row(by_row, values, batch)
        if are_units:
            between_units += outer(values * np.sqrt(batch.weights(weights.counts)))
        slopes += of_part
        batches.append(batch)
    if are_units:
        between_units -= outer(by_row * np.sqrt(weights.counts))
    total = weights.counts.sum()
    means = by_row @ weights.counts / total
    by_row -= means[:, None]
    totals = covariance_of_totals(by_row, weights, _carried(fitted, quantities), fitted.clustered)
    totals += between_units
    cov = slopes @ fitted.joint.cov @ slopes.T + totals[size:, size:] / total**2
    if slopes.any() and np.isfinite(cov).all():
        bread = Linearised.of(fitted.solution, batches, weights).bread
        bread = rescaling(bread @ totals[:size, :size] @ bread.T, fitted.joint.cov) @ bread
        across = slopes @ bread @ totals[:size, size:] / total
        cov += across + across.T
    return JointEstimate(means[size:], cov, cov[:, :0], fitted.joint.df)


def average_in_sample(fitted: FittedFormula, quantities: Quantities) -> JointEstimate:
    """Estimate the means in these very rows, so that only the coefficients are uncertain."""
    value, slopes = np.zeros(quantities.size), np.zeros((quantities.size, len(fitted.fmi)))
    for part in _parts(fitted, quantities, fitted.completions):
        values, of_part = quantities.evaluate(part, fitted.joint.value)
        value += values @ part.shares
        slopes += of_part
    return fitted.joint.transformed(value, slopes)


def _parts(
    fitted: FittedFormula, quantities: Quantities, rows: Completions
) -> Iterator[WeightedPart]:
    counts = fitted.terms.sample.weights.counts
    for kept in chunks(len(rows.rows), quantities.size + len(fitted.fmi)):
        some = rows.take(kept)
        shares = counts[some.rows] * some.fractions / counts.sum()
        yield WeightedPart(some, batch_of(fitted.terms, fitted.response, some), shares)


def _with_scores(
    fitted: FittedFormula, quantities: Quantities, rows: Completions
) -> Iterator[tuple[Batch, Array, Array]]:
    """Yield batches, each with the regression's scores above the quantities, and their slopes."""
    for part in _parts(fitted, quantities, rows):
        values, slopes = quantities.evaluate(part, fitted.joint.value)
        yield part.batch, np.vstack([fitted.solution.density(part.batch).scores(), values]), slopes


def _carried(fitted: FittedFormula, quantities: Quantities) -> Carried | None:
    """Give what the working model adds to the scores and the quantities, if there is one."""
    if fitted.working is None:
        return None
    completer, working = fitted.working
    rows = completer.of_pilot(working)
    weighted, start = np.empty((len(fitted.fmi) + quantities.size, len(rows.rows))), 0
    for batch, values, _ in _with_scores(fitted, quantities, rows):
        weighted[:, start : (start := start + len(batch.rows))] = values * batch.fractions
    return completer.carried(working, weighted)
