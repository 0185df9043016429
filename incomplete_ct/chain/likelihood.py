"""The observed-data likelihood of a chain, its information (Louis 1982), and its maximum."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from incomplete_ct.chain.cases import Cases, cases_of
from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.families import Density
from incomplete_ct.chain.model_matrix import Values
from incomplete_ct.chain.regressions import Chain, Regression
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer, relative_eigen
from incomplete_ct.kernel.progress import Tick, silent

# Model matrices are kept between iterations up to this many entries, and rebuilt past it.
_KEPT_ENTRIES = 2**25


class Derivatives(NamedTuple):
    """A log-likelihood, its gradient, and its `complete` and `missing` information."""

    value: float
    gradient: Array
    complete: Array
    missing: Array | float = 0.0


def in_likelihood(chain: Chain, columns: Sequence[Column], asked: Collection[int] = ()) -> Array:
    """Mark each regression's rows: those where its column, or one that depends on it, is known.

    In any other row the regression's density integrates to one, and drops out of the likelihood.
    The columns `asked` about count as observed in every row.
    """
    marked = {v: columns[v].observed | (v in asked) for v in chain.targets}
    for regression in reversed(chain.regressions):
        for parent in regression.parents & marked.keys():
            marked[parent] |= marked[regression.target]
    return np.array(list(marked.values()), bool).reshape(-1, len(columns[0].data))


class Posterior(NamedTuple):
    """The E-step's result for one block of completions.

    Attributes
    ----------
    densities, slices : list
        Each regression, evaluated on the completions; and the place of its parameters.
    masks : ndarray
        Whether each regression counts in each completion's likelihood.
    varying : list of int
        The regressions whose scores differ among the completions of some row.
    weights, log_likelihood : ndarray
        Each completion's fractional weight, and each row's observed-data log-likelihood.
    """

    densities: list[Density]
    slices: list[slice]
    masks: Array
    varying: list[int]
    weights: Array
    log_likelihood: Array

    def scores(self, among: Sequence[int] | None = None) -> Array:
        """Give each completion's complete-data score, one parameter a row; of some regressions."""
        among = range(len(self.densities)) if among is None else among
        pairs = ((self.densities[k], self.masks[k]) for k in among)
        parts = [each.scores() if mask.all() else each.scores() * mask for each, mask in pairs]
        return np.vstack(parts) if parts else np.zeros((0, len(self.weights)))

    def mapped_scores(self, matrix: Array, among: Sequence[int] | None = None) -> Array:
        """Give `matrix` times the scores of all the regressions, or of some."""
        found = np.zeros((len(matrix), len(self.weights)))
        for k in range(len(self.densities)) if among is None else among:
            found += self.densities[k].mapped_scores(matrix[:, self.slices[k]]) * self.masks[k]
        return found

    def gradient(self, weights: Array, among: Sequence[int] | None = None) -> Array:
        """Sum the scores with `weights`, or with each row of them; 0 unless `among` has them."""
        found = np.zeros((*weights.shape[:-1], self.slices[-1].stop if self.slices else 0))
        for k in range(len(self.densities)) if among is None else among:
            found[..., self.slices[k]] = self.densities[k].gradient(weights * self.masks[k])
        return found


# The completed columns, and the regressions' cases, of the blocks that are cached.
Kept = list[tuple[Values, list[Cases]]]


@dataclass(frozen=True, eq=False)
class ObservedLikelihood:
    """The observed-data log-likelihood of a chain, as a sum over each row's completions.

    `active` says, regression by regression, which rows it is evaluated on.

    Notes
    -----
    ℓ = Σ_i n_i log Σ_c f(completion c of row i) / q_c, where q_c is the completion's chance of
    being drawn times the number of draws, or 1 if it is listed.

    References
    ----------
    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.
    """

    chain: Chain
    columns: Sequence[Column]
    blocks: Sequence[Block]
    active: Array

    def _posterior(self, block: Block, cases: list[Cases], parameters: Array) -> Posterior:
        chain, masks = self.chain, block.repeat(self.active[:, block.rows])
        parts = zip(cases, chain.regressions, chain.slices, strict=True)
        densities = [each.density(model, parameters[at], block.size) for each, model, at in parts]
        log_density = np.zeros(block.size)
        for density, mask in zip(densities, masks, strict=True):
            log_density += density.log * mask
        varying = [k for k, each in enumerate(cases) if each.varies]
        return Posterior(densities, chain.slices, masks, varying, *block.posterior(log_density))

    def posterior(self, block: Block, parameters: Array) -> Posterior:
        """Give the fractional weights of a block's completions: the E-step."""
        return self._posterior(block, self._cases(block)[1], parameters)

    def posteriors(
        self, parameters: Array, kept: Kept | None = None
    ) -> Iterator[tuple[Block, Values, Posterior]]:
        """Yield each block, its completed columns and its E-step; `kept` caches model matrices."""
        entries = 0
        for number, block in enumerate(self.blocks):
            values, cases = kept[number] if kept and number < len(kept) else self._cases(block)
            entries += sum(each.x.size for each in cases) + len(values) * block.size
            if kept is not None and number == len(kept) and entries <= _KEPT_ENTRIES:
                kept.append((values, cases))
            yield block, values, self._posterior(block, cases, parameters)

    def weights(self, parameters: Array) -> list[Array]:
        """Give each completion's fractional weight, block by block."""
        return [
            np.ones(block.size) if block.single else self.posterior(block, parameters).weights
            for block in self.blocks
        ]

    def _cases(self, block: Block) -> tuple[Values, list[Cases]]:
        values, masks = block.values(self.columns), block.repeat(self.active[:, block.rows])
        return values, cases_of(self.chain.regressions, block, values, masks)

    def gradient(self, counts: Array, kept: Kept | None, parameters: Array) -> tuple[float, Array]:
        """Give the log-likelihood and its score, which cost far less than the `derivatives`."""
        value, gradient = 0.0, np.zeros(self.chain.size)
        for block, _, posterior in self.posteriors(parameters, kept):
            value += float(counts[block.rows] @ posterior.log_likelihood)
            gradient += posterior.gradient(block.repeat(counts[block.rows]) * posterior.weights)
        return value, gradient

    def derivatives(self, counts: Array, kept: Kept | None, parameters: Array) -> Derivatives:
        """Give the log-likelihood ℓ, its score, and the two parts of Louis's information.

        `kept` is a list, empty at first, that caches model matrices between calls.

        Notes
        -----
        With w_c the weights of a row's completions, and s_c and I_c their complete-data score and
        information, a row adds its count times::

            score      s = Σ_c w_c s_c
            complete   Σ_c w_c I_c
            missing    Σ_c w_c (s_c − s)(s_c − s)'

        References
        ----------
        Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal
        of the Royal Statistical Society B 44.

        Ibrahim (1990). Incomplete data in generalized linear models. Journal of the American
        Statistical Association 85.
        """
        size, value = self.chain.size, 0.0
        gradient, complete, missing = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        for block, _, posterior in self.posteriors(parameters, kept):
            block_counts = counts[block.rows]
            value += float(block_counts @ posterior.log_likelihood)
            if not np.isfinite(value):
                break
            mass = block.repeat(block_counts) * posterior.weights
            gradient += posterior.gradient(mass)
            regressions = zip(posterior.densities, posterior.masks, self.chain.slices, strict=True)
            for density, mask, part in regressions:
                complete[part, part] += density.information(mass * mask)
            if posterior.varying:
                scores = posterior.scores(posterior.varying)
                scores -= block.mean(scores, posterior.weights)
                scores *= np.sqrt(mass)
                places = np.r_[tuple(self.chain.slices[k] for k in posterior.varying)]
                missing[np.ix_(places, places)] += outer(scores)
        return Derivatives(value, gradient, complete, missing)


# Batches of completed rows, with the weight of each row.
WeightedRows = Callable[[], Iterable[tuple[Values, Array]]]

_HALVINGS, _MOST_CLIMBS = 40, 100
# A fall in the log-likelihood of this relative size is rounding.
_ROUNDING = 1e-12
# A predicted rise below this counts as convergence if no step helps, or after so many of them.
_STALLED, _MOST_CRAWLING = 1e-6, 30


class Stopping(NamedTuple):
    """Stop at `maxiter`, or when a step predicts under `rise` in twice the log-likelihood."""

    rise: float = 1e-13
    maxiter: int = 500


# For a fit that only has to come close.
LOOSE = Stopping(1.0, 25)


@dataclass(frozen=True, eq=False)
class Maximum:
    """The maximum of a log-likelihood penalised by a normal prior.

    `penalised` is the log-likelihood less the penalty, and `information` includes the prior's
    precision.
    """

    parameters: Array
    log_likelihood: float
    penalised: float
    information: Array
    converged: bool
    n_iter: int

    @cached_property
    def root(self) -> Array:
        """R such that R R' is the inverse information; huge along any flat direction."""
        if not self.information.size:
            return self.information
        upper, failed = lapack.dpotrf(self.information)
        if not failed:
            return lapack.dtrtri(upper)[0]
        values, vectors = np.linalg.eigh(self.information)
        return vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values.max()))


def maximise(
    derivatives: Callable[[Array], Derivatives],
    precision: Array,
    start: Array,
    stopping: Stopping,
    tick: Tick = silent,
) -> Maximum:
    """Maximise a log-likelihood less a normal prior's penalty, halving any step that would go down.

    Notes
    -----
    With P the prior's `precision`, the function is ℓ(φ) − φ' P φ / 2, and Newton's step solves::

        (complete − missing + P) δ = score − P φ

    Where that matrix is not positive definite, the step is the EM gradient algorithm's. It is
    divided, in each direction, by the absolute share of the information that is observed.

    References
    ----------
    Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal of
    the Royal Statistical Society B 44.

    Lange (1995). A gradient algorithm locally equivalent to the EM algorithm. Journal of the Royal
    Statistical Society B 57.
    """

    def height(found: Derivatives, point: Array) -> float:
        return found.value - point @ precision @ point / 2

    point, found, n_iter, crawling = start, derivatives(start), 0, 0
    while True:
        slope, reached = found.gradient - precision @ point, height(found, point)
        step = newton_step(found, precision, slope)
        rise, noise = float(slope @ step), _ROUNDING * abs(reached)
        crawling += rise < _STALLED
        converged = rise < max(stopping.rise, _ROUNDING * noise) or crawling > _MOST_CRAWLING
        if converged or n_iter == stopping.maxiter:
            break
        for _ in range(_HALVINGS):
            trial = derivatives(point + step)
            if height(trial, point + step) >= reached - noise:
                break
            step = step / 2
        else:
            converged = rise < _STALLED + noise
            break
        point, found, n_iter = point + step, trial, n_iter + 1
        tick(1)
    information = found.complete - found.missing + precision
    return Maximum(point, found.value, height(found, point), information, converged, n_iter)


def climb(
    gradient: Callable[[Array], tuple[float, Array]],
    precision: Array,
    start: Array,
    root: Array,
    rise: float,
    tick: Tick = silent,
) -> tuple[Array, bool]:
    """Approach the maximum by L-BFGS, which needs no information; also tell whether it got near.

    It is near when about `rise` is left in twice the log-likelihood, and then takes one more step.

    `root` is R such that R R' is roughly the inverse information. The search is over z in
    φ = `start` + R z, where the function is nearly a sphere and few steps are needed.

    References
    ----------
    Liu and Nocedal (1989). On the limited memory BFGS method for large scale optimization.
    Mathematical Programming 45.
    """
    from scipy import optimize

    if not len(start):  # every incomplete column has one value
        return start, True

    def height(point: Array) -> tuple[float, Array]:
        value, slope = gradient(point)
        pull = precision @ point
        tick(1)
        if not np.isfinite(value):  # as with thresholds out of order
            return -np.inf, np.zeros(len(point))
        return value - point @ pull / 2, (slope - pull) @ root

    # scipy's first step has the length 1, so z is measured in the length of Newton's.
    at_start = height(start)
    length = max(float(np.linalg.norm(at_start[1])), np.sqrt(rise))

    def descent(z: Array) -> tuple[float, Array]:
        value, slope = height(start + root @ z * length) if z.any() else at_start
        return (at_start[0] - value) / length**2, -slope / length

    # The largest of many slopes is about three times their root mean square.
    steepest = min(3 / np.sqrt(len(start)), 1) * np.sqrt(rise) / length
    options = {"gtol": steepest, "ftol": 0, "maxfun": _MOST_CLIMBS, "maxcor": 30}
    zero = np.zeros(len(start))
    found = optimize.minimize(descent, zero, jac=True, method="L-BFGS-B", options=options)
    is_near = bool(np.abs(found.jac).max() <= steepest)
    return start + root @ (found.x - is_near * found.jac) * length, is_near


def newton_step(found: Derivatives, precision: Array, slope: Array) -> Array:
    """Give Newton's step; or, if the information is not positive definite, a lengthened EM step."""
    if not slope.size:
        return slope
    complete = found.complete + precision
    _, step, failed = lapack.dposv(complete - found.missing, slope)
    if not failed:
        return step
    # EM's step (Lange 1995) falls short, in each direction, by the share that is missing.
    shares, basis = relative_eigen(complete - found.missing, complete, 0.0)
    # EM's step is stretched as if at least 0.2% of the information were observed.
    return basis @ (slope @ basis / np.maximum(np.abs(shares), 0.002))


def fit_regression(
    regression: Regression, rows: WeightedRows, stopping: Stopping, start: Array | None = None
) -> Maximum:
    """Fit one regression to completed rows whose weights are fixed."""
    if start is None:
        start = regression.start
    derivatives = partial(weighted_derivatives, regression, rows)
    return maximise(derivatives, regression.precision, start, stopping)


def weighted_derivatives(
    regression: Regression, rows: WeightedRows, parameters: Array
) -> Derivatives:
    """Give a regression's weighted log-likelihood and its derivatives."""
    value, gradient = 0.0, np.zeros(len(parameters))
    information = np.zeros((len(parameters), len(parameters)))
    for values, weights in rows():
        density = regression.density(values, parameters)
        value += float(weights @ density.log)
        if not np.isfinite(value):
            break
        gradient += density.gradient(weights)
        information += density.information(weights)
    return Derivatives(value, gradient, information)
