"""Imputations drawn from a chain of regressions, which keeps a formula's curves and interactions.

Chained equations regress a missing predictor on the response and the others by straight lines,
and so flatten a spline or an interaction with a number (Bartlett, Seaman, White and Carpenter
2015). Here the response's own regression weighs the draws.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.analysis import Analysis
from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.diagnostics import collapse_findings
from incomplete_ct.chain.encoding import Encoding
from incomplete_ct.chain.likelihood import Maximum, ObservedLikelihood, Stopping
from incomplete_ct.chain.method_of_weights import ChainFit, IncompleteRows, fit_chain
from incomplete_ct.chain.model_matrix import Values
from incomplete_ct.chain.prediction import (
    level_chances,
    new_completions,
    posterior_completions,
    regressions_of_given,
)
from incomplete_ct.chain.problem import plan_chain
from incomplete_ct.chain.regressions import Chain
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.imputation.draws import Draw, Draws, GapValues
from incomplete_ct.imputation.new_rows import Coded
from incomplete_ct.imputation.sampler import Groups, Run, Schedule, Tracer
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.progress import Tick
from incomplete_ct.results.fit import convergence_findings

# A draw is impossible if its thresholds are out of order, or a standard deviation negative.
_MOST_REDRAWS = 10_000


class ChainSampler:
    """Draws parameters from their approximate posterior, and then one completion for each unit.

    Notes
    -----
    The parameters φ* are drawn from N(φ̂, I⁻¹), where φ̂ is the chain's posterior mode and I its
    observed information. Each unit then takes one of its completions, with the probability that φ*
    gives it. A numeric value is replaced by that of an observed donor.

    References
    ----------
    Bartlett, Seaman, White and Carpenter (2015). Multiple imputation of covariates by fully
    conditional specification: accommodating the substantive model. Statistical Methods in Medical
    Research 24.
    """

    words, rate = "draws from a chain of regressions", 0.0

    def __init__(self, data: Dataset, groups: Groups, analysis: Analysis) -> None:
        self.groups, self.encoding, counts = groups, analysis.encoding, data.records.counts
        chain, _ = plan_chain(analysis.formula, self.encoding, analysis, counts, for_draws=True)
        rows = IncompleteRows(self.encoding.columns, counts, counts)
        self.fit = fit_chain(chain, rows, Stopping())
        self.findings = convergence_findings(self.fit.maximum.converged, self.fit.maximum.n_iter)
        self.findings += collapse_findings(
            [self.fit], "method='fcs' with a formula of straight lines"
        )
        self.group = np.repeat(np.arange(len(groups.counts)), groups.counts.astype(np.int64))
        row = groups.places[self.group]
        self.record = data.rows_and_records()[1][row] if groups.numeric else self.group

    def schedule(self, m: int, n_iter: int | None) -> Schedule:
        """Give each imputation one step, since the draws are independent and need no burn-in."""
        return Schedule(m, 1)

    def run(self, schedule: Schedule, tracer: Tracer, rng: np.random.Generator, tick: Tick) -> Run:
        """Draw the imputations."""
        fitted, filled = FittedChain(self.encoding, self.fit), self.fit.filled
        gaps, imputed, traces = None, list[GapValues](), []
        numbers, size = self.groups.numbers[self.group], len(self.encoding.variables)
        completions = _draws(filled, [self.fit.maximum], self.record, rng)
        for values in itertools.islice(completions, schedule.m):
            donors = np.tile(np.arange(len(numbers), dtype=np.int32), (numbers.shape[1], 1))
            for q, (lenders, own) in enumerate(zip(donors, numbers.T, strict=True)):
                drawn = values[size + q][np.isnan(own)]
                lenders[np.isnan(own)] = _donors(self.encoding.columns[size + q], own, drawn, rng)
            codes = self.encoding.codes(values).astype(np.int16)
            batch = Draw(
                self.group, codes[None], np.ones((1, len(codes)), np.int64), donors.T[None]
            )
            gaps = gaps or self.groups.gaps(batch)
            imputed += map(gaps.values_in, self.groups.placed(batch))
            traces.append(self.groups.trace(batch, tracer))
            tick(1)
        assert gaps is not None
        chains = self.groups.chains(np.array(traces), tracer, 1)
        return Run(Draws(gaps, imputed), chains, fitted, findings=self.findings)


class FittedChain(NamedTuple):
    """The chain of regressions that imputed, which completes new rows in the same way."""

    encoding: Encoding
    fit: ChainFit

    def _chain_for(self, columns: Sequence[Column]) -> tuple[Chain, list[Maximum]]:
        """Give a chain that models all that new rows lack, and the maxima of its parts."""
        given = [v for v in range(len(columns)) if v not in self.fit.chain.targets]
        first = regressions_of_given([self.fit], given, columns)
        chain = Chain((*(regression for regression, _ in first), *self.fit.chain.regressions))
        return chain, [*(maximum for _, maximum in first), self.fit.maximum]

    def impute(self, rows: Coded, m: int, rng: np.random.Generator) -> Coded:
        """Complete the rows `m` times, each under its own draw of the parameters."""
        encoding, (distinct, kind) = self.encoding, rows.distinct()
        columns = encoding.columns_of(distinct.codes, distinct.numbers)
        size = len(encoding.variables)
        chain, maxima = self._chain_for(columns)
        filled = new_completions(chain, columns, self.fit.rows, range(len(columns)))
        codes, numbers = [], np.repeat(rows.numbers[None], m, 0)
        for completed, values in zip(numbers, _draws(filled, maxima, kind, rng), strict=False):
            codes.append(encoding.codes(values))
            for column, own, drawn in zip(
                encoding.columns[size:], completed.T, values[size:], strict=True
            ):
                lenders = _donors(column, column.data, drawn[np.isnan(own)], rng)
                own[np.isnan(own)] = column.data[lenders]
        return Coded(np.array(codes, np.int16), numbers)

    def chances(self, rows: Coded, axis: int) -> Array:
        """Give each row's probabilities of a variable's levels."""
        columns = self.encoding.columns_of(rows.codes, rows.numbers)
        chain, maxima = self._chain_for(columns)
        parameters = np.concatenate([maximum.parameters for maximum in maxima])
        completions = posterior_completions(chain, parameters, columns, self.fit.rows, [axis], axis)
        return level_chances(self.encoding, completions, axis, len(rows.codes))


def _draws(
    filled: ObservedLikelihood, maxima: Sequence[Maximum], rows: Array, rng: np.random.Generator
) -> Iterator[Values]:
    """Yield, without end, one completion of each of some `rows` under a draw of the parameters."""
    by_block = [block.values(filled.columns) for block in filled.blocks]
    values = [np.concatenate(column) for column in zip(*by_block, strict=True)]
    # Weights sum to one in each row, so the k-th row's running total goes from k to k + 1.
    place = np.argsort(np.concatenate([block.rows for block in filled.blocks]))[rows]
    sizes = np.concatenate([block.sizes for block in filled.blocks])
    last = (np.cumsum(sizes) - 1)[place]
    while True:
        totals = np.cumsum(_weights(filled, maxima, rng))
        picked = np.searchsorted(totals, place + rng.random(len(place)))
        picked = np.clip(picked, last - sizes[place] + 1, last)
        yield [column[picked] for column in values]


def _weights(
    filled: ObservedLikelihood, maxima: Sequence[Maximum], rng: np.random.Generator
) -> Array:
    """Weigh the completions by a draw of the parameters, redrawn if it is impossible."""
    for _ in range(_MOST_REDRAWS):
        parts = [
            each.parameters + each.root @ rng.standard_normal(len(each.root)) for each in maxima
        ]
        weights = np.concatenate(filled.weights(np.concatenate(parts)))
        if np.isfinite(weights).all():
            return weights
    raise InferenceError("The regressions are too uncertain to draw from. Use method='fcs'.")


def _donors(column: Column, numbers: Array, drawn: Array, rng: np.random.Generator) -> Array:
    """Give, for each value `drawn`, the position of the one of the `numbers` that takes its place.

    It is a random one in the same bin, or the nearest if the `column` has no bins.
    """
    seen = np.flatnonzero(~np.isnan(numbers))
    seen = seen[np.argsort(numbers[seen], kind="stable")]
    if binned := column.binned:
        starts = np.searchsorted(binned.bins(numbers[seen]), np.arange(len(binned.points) + 1))
        bins = binned.bins(drawn)
        return np.asarray(seen[rng.integers(starts[bins], starts[bins + 1])])
    return seen[np.searchsorted((numbers[seen[1:]] + numbers[seen[:-1]]) / 2, drawn)]
