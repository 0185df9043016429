"""The formula fitted to weighted rows; and the collinearity or separation that would prevent it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from incomplete_ct.chain.families import Density
from incomplete_ct.chain.likelihood import Derivatives, Stopping, maximise
from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import relative_eigen
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.regression.families import GeneralisedDensity, ResponseModel
from incomplete_ct.regression.firth import JeffreysPenalty
from incomplete_ct.regression.terms import Completions, Terms

# Rows are worked on in batches of this many, which stay in the processor's cache.
_BATCH = 2_048
# A predictor is collinear if the others leave this share of its length, which is rounding.
_COLLINEAR = 1e-11
# Under separation, the information in some direction falls below this share of its start.
_FLAT = 1e-8
# A predictor takes part in a direction if it has this share of the largest part.
_INVOLVED = 1e-4
# With fewer rows than this to a coefficient, a part of the sample may be separated by chance.
_ROWS_TO_A_COEFFICIENT = 10


class Batch(NamedTuple):
    """Completed rows, ready for the solver: `rows` and `fractions` are those of `Completions`."""

    x: Array
    y: Array
    rows: Array
    fractions: Array

    def weights(self, counts: Array) -> Array:
        """Give each completion's part of its row's count."""
        return np.asarray(counts[self.rows] * self.fractions)

    def take(self, kept: Array | slice) -> Batch:
        """Keep some completions."""
        return Batch(*(each[..., kept] for each in self))


def batch_of(terms: Terms, response: ResponseModel, completions: Completions) -> Batch:
    """Compute the formula's terms for some completions."""
    sample, offset = terms.sample, np.zeros(len(completions.rows))
    if sample.offset is not None:
        offset = completions.field(sample.fields, sample.offset)
    y = response.read(terms.left.at(completions), offset)
    return Batch(terms.right.at(completions), y, completions.rows, completions.fractions)


def batches_of(terms: Terms, response: ResponseModel, completions: Completions) -> list[Batch]:
    """Compute the formula's terms for some completions, in batches of bounded size."""
    whole = batch_of(terms, response, completions)
    return [whole.take(slice(k, k + _BATCH)) for k in range(0, len(whole.rows), _BATCH)]


class UndeterminedError(Exception):
    """The rows leave coefficients undetermined: those of the model matrix's `columns`."""

    def __init__(self, columns: Array, *, is_collinear: bool) -> None:
        super().__init__()
        self.columns, self.is_collinear = columns, is_collinear


@dataclass(frozen=True, eq=False)
class WhitenedFit:
    """The parameters of predictors that `whiten` has made orthonormal, so units cannot matter."""

    response: ResponseModel
    whiten: Array
    parameters: Array
    converged: bool = True
    n_iter: int = 0

    @property
    def to_coefficients(self) -> Array:
        """The matrix that turns the parameters into coefficients in the data's own units."""
        return self.response.to_coefficients(self.whiten)

    @property
    def coefficients(self) -> Array:
        """The coefficients."""
        return np.asarray(self.to_coefficients @ self.parameters)

    def density(self, batch: Batch) -> Density:
        """Evaluate the regression on a batch."""
        return self.response.density(self.whiten @ batch.x, batch.y, self.parameters)


def solve(
    response: ResponseModel,
    batches: Sequence[Batch],
    counts: Array,
    maxiter: int,
    start: WhitenedFit | None = None,
) -> WhitenedFit:
    """Maximise the weighted likelihood by Newton's method; `counts` has each row's weight.

    Raises `UndeterminedError` if the predictors are collinear, or the maximum is at infinity.
    """
    weights = [batch.weights(counts) for batch in batches]
    whiten = _whitening(batches, weights) if start is None else start.whiten
    if start is None:
        total = sum(each.sum() for each in weights)
        x = np.array([b.x @ w for b, w in zip(batches, weights, strict=True)]).sum(0) / total
        y = np.concatenate([batch.y for batch in batches], -1)
        first = response.start(whiten @ x, y, np.concatenate(weights) / total)
    else:
        first = start.parameters

    def unscaled(parameters: Array) -> Derivatives:
        return log_likelihood(WhitenedFit(response, whiten, parameters), batches, counts)

    # The stopping rule is in units of log-likelihood, which a deviance is only after scaling.
    at_start = unscaled(first)
    if not np.isfinite(at_start.value):
        raise DataError(
            f"{response.title} gives impossible means where the fit would start. Add an intercept, "
            "or use the family's default link."
        )
    unit = (-at_start.value / counts.sum() if response.has_dispersion else 1) or 1

    def derivatives(parameters: Array) -> Derivatives:
        found = at_start if parameters is first else unscaled(parameters)
        scaled: list[Any] = [part / unit for part in found]
        return Derivatives(*scaled)

    none = np.zeros((len(first),) * 2)
    found = maximise(derivatives, none, first, Stopping(maxiter=maxiter))
    solution = WhitenedFit(response, whiten, found.parameters, found.converged, found.n_iter)
    if not (response.has_dispersion or response.firth):
        _check_finite(solution, found.information, at_start.complete)
    return solution


def log_likelihood(at: WhitenedFit, batches: Sequence[Batch], counts: Array) -> Derivatives:
    """Give the weighted log-likelihood, with any penalty, and its derivatives."""
    parts = []
    for batch in batches:
        density, mass = at.density(batch), batch.weights(counts)
        with np.errstate(all="ignore"):
            observed = expected = density.information(mass)
            if isinstance(density, GeneralisedDensity) and not density.is_canonical:
                expected = density.expected_information(mass)
            parts.append(
                (mass @ density.log, density.gradient(mass), expected, expected - observed)
            )
    totals: list[Any] = [sum(each) for each in zip(*parts, strict=True)]
    found = Derivatives(*totals)
    if not (at.response.firth and np.isfinite(found.value)):
        return found
    return penalty_of(at, batches, counts).added_to(found)


def penalty_of(at: WhitenedFit, batches: Sequence[Batch], counts: Array) -> JeffreysPenalty:
    """Give Firth's penalty on some rows."""
    rows = [(at.whiten @ b.x, b.y, b.weights(counts)) for b in batches]
    return JeffreysPenalty(at.response, at.parameters, rows)


def _whitening(batches: Sequence[Batch], weights: Sequence[Array]) -> Array:
    """Give the lower triangular matrix that makes the predictors orthonormal, by way of QR."""
    width, total = len(batches[0].x), sum(each.sum() for each in weights)
    upper = np.zeros((width, width))
    for batch, mass in zip(batches, weights, strict=True):
        stacked = np.hstack([upper.T, batch.x * np.sqrt(mass / total)]).T
        upper = np.asarray(np.linalg.qr(stacked, "r"))
    lengths = np.linalg.norm(upper, axis=0)
    _, spreads, directions = np.linalg.svd(upper / np.where(lengths > 0, lengths, 1))
    if (flat := spreads < _COLLINEAR).any():
        raise UndeterminedError(_involved(directions[flat].T), is_collinear=True)
    upper *= np.sign(np.diagonal(upper))[:, None]
    return np.asarray(linalg.solve_triangular(upper, np.eye(width)).T)


def _check_finite(solution: WhitenedFit, information: Array, at_start: Array) -> None:
    shares, directions = relative_eigen(information, at_start, 0.0)
    if (flat := np.abs(shares) < _FLAT).any():
        # Each coefficient's part is weighed by the spread of its predictor.
        spreads = np.linalg.norm(np.linalg.inv(solution.whiten), axis=1)
        columns = solution.response.columns_of(len(spreads))
        parts = solution.to_coefficients @ directions[:, flat] * spreads[columns, None]
        raise UndeterminedError(np.unique(columns[_involved(parts)]), is_collinear=False)


def _involved(directions: Array) -> Array:
    sizes = np.abs(directions)
    return np.flatnonzero((sizes > _INVOLVED * sizes.max(0)).any(1))


def solve_observed(terms: Terms, response: ResponseModel, maxiter: int) -> WhitenedFit | None:
    """Fit the complete rows; refuse a formula that the observed values cannot determine.

    The complete rows may be collinear or separated only because they are few. The terms at fault
    are then tried on all the rows that have them, and if they pass the result is None.
    """
    everything = np.arange(len(terms.right.matrix))
    try:
        return _solve_part(terms, response, everything, maxiter)
    except UndeterminedError as error:
        fault = error
    for columns in _suspects(terms, fault):
        rows = _rows_with(terms, columns)
        enough = terms.sample.weights.units[rows].sum() >= _ROWS_TO_A_COEFFICIENT * len(columns)
        try:
            if enough or len(rows) == len(terms.sample):
                _solve_part(terms, response, columns, maxiter)
        except UndeterminedError as error:
            raise explained(terms, error) from None
    if not terms.incomplete:
        raise explained(terms, fault)
    return None


def _terms_of(terms: Terms, columns: Array) -> list[Any]:
    slices = terms.right.info.term_slices.items()
    return [term for term, at in slices if ((columns >= at.start) & (columns < at.stop)).any()]


def _suspects(terms: Terms, fault: UndeterminedError) -> Iterator[Array]:
    """Yield the columns of each term at fault, and then of all together; with any intercept."""
    info, involved = terms.right.info, _terms_of(terms, fault.columns)
    intercept = [term for term in info.terms if not term.factors]
    positions = np.arange(len(info.column_names))
    for group in [*([term] for term in involved), involved]:
        yield np.unique(np.concatenate([positions[info.slice(t)] for t in [*intercept, *group]]))


def _rows_with(terms: Terms, columns: Array) -> Array:
    """Give the rows that have the response, and all that some columns of the model matrix need."""
    unneeded = set(terms.formula.predictors) - set(terms.formula.responses)
    unneeded -= set(terms.formula.columns_of(_terms_of(terms, columns)))
    return np.flatnonzero(~terms.sample.lacking(set(terms.columns) - unneeded))


def _solve_part(terms: Terms, response: ResponseModel, columns: Array, maxiter: int) -> WhitenedFit:
    """Fit some columns of the model matrix to the rows that have them."""
    rows = _rows_with(terms, columns)
    if not len(rows):
        raise UndeterminedError(columns, is_collinear=True)
    batches = batches_of(terms, response, Completions(rows, np.ones(len(rows)), {}))
    if len(columns) < len(terms.right.matrix):
        batches = [batch._replace(x=batch.x[columns]) for batch in batches]
    try:
        return solve(response, batches, terms.sample.weights.counts, maxiter)
    except UndeterminedError as error:
        raise UndeterminedError(columns[error.columns], is_collinear=error.is_collinear) from None


def explained(terms: Terms, fault: UndeterminedError) -> DataError:
    """Make the error that names the terms whose coefficients are undetermined."""
    names, response = terms.right.info.column_names, terms.formula.response
    coefficients = listing([names[column] for column in fault.columns], 5)
    involved = in_words([t.name() for t in _terms_of(terms, fault.columns) if t.factors] or ["1"])
    if fault.is_collinear:
        return DataError(
            f"The predictors {coefficients} are collinear: in the rows that have them and "
            f"{response}, one is constant or follows from the others. Leave out a term among "
            f"{involved}; or if a level or a combination of levels has no such rows, merge it with "
            "another."
        )
    return DataError(
        f"{involved} predicts {response} perfectly in some rows (separation), so {coefficients} "
        f"would be infinite. Merge any level at which some value of {response} never occurs; or "
        "leave out a predictor that is computed from the response, or use fewer predictors. For "
        "finite estimates, pass fit(firth=True)."
    )
