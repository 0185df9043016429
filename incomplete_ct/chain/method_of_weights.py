"""A chain of regressions fitted to incomplete rows, and those rows completed."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from incomplete_ct.chain.columns import Column, thinned
from incomplete_ct.chain.completions import (
    Block,
    CompletionPlan,
    NormalProposal,
    complete,
    one_draw,
    plan,
)
from incomplete_ct.chain.likelihood import (
    LOOSE,
    Kept,
    Maximum,
    ObservedLikelihood,
    Stopping,
    WeightedRows,
    climb,
    fit_regression,
    in_likelihood,
    maximise,
)
from incomplete_ct.chain.model_matrix import Values
from incomplete_ct.chain.regressions import Chain, Regression
from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.progress import Tick, silent

# The first fit only has to come close: the most rows that it takes, and its widest prior.
_FIRST_ROWS, _FIRST_SD = 50_000, 5.0
# The information of many rows is taken from about so many, with so many of each level.
_PILOT_ROWS, _ROWS_OF_A_LEVEL = 25_000, 300
# Weights may collapse in this share of the units before standard errors are noticeably too small.
COLLAPSED_SHARE = 0.05
# With more parameters than this, Louis's information costs many gradients. So L-BFGS first
# climbs until this little is left of twice the log-likelihood.
FEW_PARAMETERS, _CLIMBED = 80, 0.1


@dataclass(frozen=True, eq=False)
class IncompleteRows:
    """Distinct rows, with their `counts` (weights, in a survey) and their numbers of `units`.

    Completions are listed by column, or in the `order` of a chain, whose earlier regressions then
    meet long runs of the same values.
    """

    columns: Sequence[Column]
    counts: Array
    units: Array
    order: Sequence[int] = ()

    @cached_property
    def lacking(self) -> Array:
        """Mark, column by column, the values that are not known."""
        return np.array([~column.exact for column in self.columns])

    @cached_property
    def proposal(self) -> NormalProposal:
        """The distribution that completions are drawn from."""
        return NormalProposal.fit(self.columns, self.counts)

    @property
    def latent(self) -> int | None:
        """The position of a column that is never observed, if there is one."""
        return next((v for v, column in enumerate(self.columns) if not column.observed.any()), None)

    def planned(
        self, chain: Chain, wanted: Array, *, with_information: bool = True
    ) -> list[CompletionPlan]:
        """Plan to fill in what the rows lack, where `wanted` marks a row for a regression.

        Far more completions are allowed if their information will not be taken.
        """
        to_fill = self.lacking.copy()
        to_fill[chain.targets] &= wanted
        patterns = plan(self.columns, to_fill, self.units, self.latent)
        _check_work(chain, patterns, with_information)
        if not self.order:
            return patterns
        return [
            each._replace(listed={v: each.listed[v] for v in self.order if v in each.listed})
            for each in patterns
        ]

    def completions(self, patterns: Sequence[CompletionPlan]) -> list[Block]:
        """Complete the rows as planned."""
        drawn = any(pattern.drawn for pattern in patterns)
        return complete(self.columns, patterns, self.proposal if drawn else None)

    def likelihood(self, chain: Chain, active: Array) -> ObservedLikelihood:
        """Complete the rows for a chain whose information is known, or comes from a subsample."""
        blocks = self.completions(self.planned(chain, active, with_information=False))
        return ObservedLikelihood(chain, self.columns, blocks, active)

    def subsample(self) -> tuple[Array, Array]:
        """Pick some of very many rows, more often at rare levels; give them and their chances."""
        size = len(self.counts)
        if size <= 2 * _PILOT_ROWS:
            return np.arange(size), np.ones(size)
        chances = _PILOT_ROWS * self.counts / self.counts.sum()
        for column in self.columns:
            labels = column.data if column.levels else column.exact.astype(int)
            chances = np.maximum(chances, _ROWS_OF_A_LEVEL / np.bincount(labels)[labels])
        chances = np.clip(chances, _PILOT_ROWS / size / 2, 1)
        few = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        return few, chances[few]

    def take(self, few: Array, factors: Array | float = 1.0) -> IncompleteRows:
        """Keep some rows, with their counts multiplied by `factors`."""
        columns = [column.of(column.data[few]) for column in self.columns]
        return IncompleteRows(columns, self.counts[few] * factors, self.units[few], self.order)


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A chain of regressions at its penalised maximum-likelihood estimate.

    `likelihood` completes only the missing values that do not integrate out, and is what was
    maximised. `filled` completes all that are wanted, for averages over the completed rows.
    """

    rows: IncompleteRows
    likelihood: ObservedLikelihood
    filled: ObservedLikelihood
    counts: Array
    maximum: Maximum

    @property
    def chain(self) -> Chain:
        """The regressions."""
        return self.likelihood.chain

    @cached_property
    def weights(self) -> list[Array]:
        """Each completion's fractional weight, for the blocks of `filled`."""
        return self.filled.weights(self.maximum.parameters)

    @cached_property
    def subsampled(self) -> ChainFit:
        """The same parameters on a weighted subsample, if the rows are very many."""
        few, chances = self.rows.subsample()
        if len(few) == len(self.counts):
            return self
        rows = self.rows.take(few, 1 / chances)
        likelihood, filled = (
            rows.likelihood(self.chain, each.active[:, few])
            for each in (self.likelihood, self.filled)
        )
        return ChainFit(rows, likelihood, filled, rows.counts, self.maximum)

    def weighted_rows(self, kept: Array | None = None) -> Iterator[tuple[Values, Array]]:
        """Yield blocks of completed rows and their weights; rows not `kept` get weight zero."""
        counts = self.counts if kept is None else self.counts * kept
        for block, weights in zip(self.filled.blocks, self.weights, strict=True):
            yield block.values(self.rows.columns), block.repeat(counts[block.rows]) * weights

    def collapsed(self) -> Array:
        """Mark the rows whose importance weights have an effective sample size below three.

        Notes
        -----
        The effective sample size of weights w that sum to one is 1 / Σ w².

        References
        ----------
        Kish (1965). Survey Sampling.
        """
        found = np.zeros(len(self.counts), bool)
        if not any(block.drawn.any() for block in self.filled.blocks):
            return found
        for block, weights in zip(self.filled.blocks, self.weights, strict=True):
            effective = 1 / block.total(weights**2)
            # Draws that are worth under 3 equal ones no longer reflect their row's uncertainty.
            found[block.rows] = block.drawn & (effective < 3)
        return found

    def collapses(self) -> bool:
        """Tell whether so many units' weights have `collapsed` that variances are too small."""
        return bool(self.rows.units @ self.collapsed() > COLLAPSED_SHARE * self.rows.units.sum())

    def log_likelihood(self) -> float:
        """Give the log-likelihood, with the Jacobian of each transformed numeric column."""
        columns = (self.rows.columns[target] for target in self.chain.targets)
        return self.maximum.log_likelihood + sum(
            float(self.counts[column.exact] @ column.scale.log_jacobian(column.data[column.exact]))
            for column in columns
            if column.scale is not None and not column.binned
        )

    def log_likelihood_from(self, target: int) -> float:
        """Give the log-likelihood of a column and the later ones, given what is seen of the rest.

        Notes
        -----
        With y those columns, which are categorical, and w_c the fractional weights of a row's
        completions (x_c, y_c), among which y has J possible values::

            J / f(observed y | observed x) = Σ_c w_c / f(y_c | x_c)
        """
        if not (first := self.chain.targets.index(target)):
            return self.maximum.log_likelihood
        total = 0.0
        for later in self.chain.targets[first:]:
            column = self.rows.columns[later]
            assert column.mask is not None
            possible = np.where(self.informing(later), column.mask.sum(1)[column.data], 1)
            total += self.counts @ np.log(possible)
        for block, _, posterior in self.likelihood.posteriors(self.maximum.parameters):
            pairs = list(zip(posterior.densities, posterior.masks, strict=True))[first:]
            with np.errstate(divide="ignore"):
                without = np.log(posterior.weights) - sum(each.log * mask for each, mask in pairs)
            total -= self.counts[block.rows] @ np.logaddexp.reduceat(without, block.starts)
        return float(total)

    def refit(self, counts: Array, stopping: Stopping, start: Array | None = None) -> ChainFit:
        """Fit to other counts of the same rows, by default from the estimate."""
        derivatives = partial(self.likelihood.derivatives, counts, [])
        start = self.maximum.parameters if start is None else start
        found = maximise(derivatives, self.chain.precision, start, stopping)
        return replace(self, counts=counts, maximum=found)

    def informing(self, target: int) -> Array:
        """Mark the rows whose likelihood holds a column's regression."""
        return self.likelihood.active[self.chain.targets.index(target)]

    def completing(self, columns: Collection[int]) -> ChainFit:
        """Give the same fit, with these columns filled in too."""
        wanted = self.filled.active | in_likelihood(self.chain, self.rows.columns, columns)
        if np.array_equal(wanted, self.filled.active):
            return self
        blocks = self.rows.completions(self.rows.planned(self.chain, wanted))
        return replace(self, filled=replace(self.filled, blocks=blocks, active=wanted))

    def with_regression(self, regression: Regression, stopping: Stopping) -> Maximum:
        """Maximise again with another regression for one column."""
        target, place = regression.target, self.chain.slice_of(regression.target)
        chain = Chain(
            tuple(regression if r.target == target else r for r in self.chain.regressions)
        )
        before, _, after = np.split(self.maximum.parameters, [place.start, place.stop])
        first = _first_fit(regression, self.weighted_rows).parameters
        start = np.concatenate([before, first, after])
        derivatives = partial(replace(self.likelihood, chain=chain).derivatives, self.counts, [])
        return maximise(derivatives, chain.precision, start, stopping)


def stacked_rows(fits: Sequence[ChainFit]) -> Iterator[tuple[Values, Array]]:
    """Yield the completed rows of several imputations, weighted as one data set."""
    for fit in fits:
        for values, weights in fit.weighted_rows():
            yield values, weights / len(fits)


def fit_chain(
    chain: Chain,
    rows: IncompleteRows,
    stopping: Stopping,
    tick: Tick = silent,
    start: Array | None = None,
    *,
    wanted: Array | None = None,
) -> ChainFit:
    """Complete the rows, and maximise the likelihood.

    `wanted` marks, regression by regression, the rows that the fit is to complete; by default all.

    Notes
    -----
    This is the method of weights: each incomplete row stands for all its completions, weighted by
    their chances given what is observed. `ObservedLikelihood` has the function that is maximised.

    References
    ----------
    Ibrahim (1990). Incomplete data in generalized linear models. Journal of the American
    Statistical Association 85.

    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.
    """
    active = in_likelihood(chain, rows.columns)
    wanted = np.ones_like(active) if wanted is None else wanted
    patterns = everything = rows.planned(chain, wanted)
    if trailing := not np.array_equal(active, wanted):
        patterns = rows.planned(chain, active)
    likelihood = ObservedLikelihood(chain, rows.columns, rows.completions(patterns), active)
    kept: Kept = []
    if start is None and rows.lacking.any():
        first = _first_fits(chain, rows)
        start = np.concatenate([[], *(each.parameters for each in first)])
        if chain.size > FEW_PARAMETERS:
            root = linalg.block_diag(*(each.root for each in first))
            gradient = partial(likelihood.gradient, rows.counts, kept)
            start = climb(gradient, chain.precision, start, root, _CLIMBED, tick)[0]
    elif start is None:
        start = np.concatenate([[], *(each.start for each in chain.regressions)])
    derivatives = partial(likelihood.derivatives, rows.counts, kept)
    maximum = maximise(derivatives, chain.precision, start, stopping, tick)
    blocks = rows.completions(everything) if trailing else likelihood.blocks
    filled = ObservedLikelihood(chain, rows.columns, blocks, wanted)
    return ChainFit(rows, likelihood, filled, rows.counts, maximum)


def _check_work(chain: Chain, patterns: Sequence[CompletionPlan], with_information: bool) -> None:
    if chain.size > limits.PARAMETERS:
        raise LimitError(
            f"The regressions have {chain.size:,} parameters, and the limit is "
            f"{limits.PARAMETERS:,}. Leave out identifiers, use fewer columns or levels, or "
            "use MultipleImputation."
        )
    completions = sum(len(p.rows) * p.size for p in patterns if p.size > 1)
    work = completions * chain.size ** (2 if with_information else 1)
    if completions > limits.COMPLETIONS or work > limits.CHAIN_WORK:
        raise LimitError(
            f"The rows lack so much that they have {completions:,} completions, for "
            f"{chain.size:,} parameters. Use MultipleImputation with method='fcs', or leave out "
            "the columns with the most missing values."
        )


def _first_fits(chain: Chain, rows: IncompleteRows) -> list[Maximum]:
    """Fit each regression to some rows that have its response, with one draw for other gaps."""
    few = thinned(len(rows.counts), _FIRST_ROWS)
    columns = rows.take(few).columns
    patterns = one_draw(plan(columns, rows.lacking[:, few], np.ones(len(few))))
    blocks = [(b.rows, b.values(columns)) for b in complete(columns, patterns, rows.proposal)]
    starts = []
    for regression in chain.regressions:
        weights = (rows.counts * rows.columns[regression.target].observed)[few]
        batches = [(values, weights[positions]) for positions, values in blocks]
        starts.append(_first_fit(regression, batches.copy))
    return starts


def _first_fit(regression: Regression, rows: WeightedRows) -> Maximum:
    """Fit with a prior that keeps a start finite."""
    guarded = replace(regression, prior_sd=np.minimum(regression.prior_sd, _FIRST_SD))
    return fit_regression(guarded, rows, LOOSE)
