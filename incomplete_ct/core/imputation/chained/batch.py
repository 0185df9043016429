"""Chained equations on a small table of categories, with all chains as one batch."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from incomplete_ct.core.arrays import ROUNDING, Array, cell_codes, row_keys
from incomplete_ct.core.imputation.chained.equations import WARM_SWEEPS, ChainedEquations
from incomplete_ct.core.imputation.chained.regression import CLOSE
from incomplete_ct.core.imputation.chained.responses import LOG_RANGE
from incomplete_ct.core.imputation.chained.steps import Step
from incomplete_ct.core.imputation.draws import Draw

# Newton's method is quicker than a chain's own L-BFGS up to this many cells of all the columns,
# and this many coefficients in an equation.
_MOST_CELLS, _MOST_COEFFICIENTS = 1_024, 80
# The most numbers that one array of the batch may have, 128 MB.
_MOST_ENTRIES = 2**24
# The longest step in a log odds, so that no chance is thrown out of reach.
_LONGEST_STEP = 8.0
# The share of its diagonal that keeps a curvature invertible when counts dwarf the prior.
_PENALTY = 1e-14


class TableLogit:
    """The logit of a batch of tables, cells of the predictors by levels of the target.

    Notes
    -----
    The model, the prior and the weighted bootstrap are those of `PosteriorRegression`. The weights
    of a cell's units add up to one gamma draw. The coefficients are in units of their `prior_sd`.
    """

    def __init__(self, x: Array, contrasts: Array, prior_sd: Array) -> None:
        self.x, self.basis, self.sd, self.shape = x, contrasts, prior_sd, prior_sd.shape

    @cached_property
    def _pairs(self) -> Array:
        """The product of each two columns of the model matrix."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    def log_chances(self, beta: Array) -> Array:
        """Give the log probability of each level in each cell: chains by levels by cells."""
        # Levels go first meanwhile, since numpy reduces a short inner axis slowly.
        eta = np.tensordot(self.basis, beta * self.sd @ self.x.T, (0, 1))
        eta -= eta.max(0)
        return (eta - np.log(np.exp(eta).sum(0))).swapaxes(0, 1)

    def draw(self, tables: Array, start: Array, rng: np.random.Generator) -> Array:
        """Draw each chain's coefficients from their approximate posterior."""
        return self.fit(rng.standard_gamma(tables), rng.standard_normal(start.shape), start)

    def fit(self, tables: Array, prior: Array, start: Array) -> Array:
        """Maximise each posterior, whose prior has the mean `prior`, by Newton's method."""
        found, active = np.empty(start.shape), np.arange(len(start))
        beta, logs = start, self.log_chances(start)
        for _ in range(100):
            step, length = self._step(tables, prior - beta, np.exp(logs))
            found[active] = beta + step
            far = length >= CLOSE * math.prod(self.shape)
            if not far.any():
                return found
            active, tables, prior = active[far], tables[far], prior[far]
            beta, logs = self._line_search(tables, prior, beta[far], logs[far], step[far])
        found[active] = beta
        return found

    def _step(self, tables: Array, to_prior: Array, chances: Array) -> tuple[Array, Array]:
        """Give Newton's step, and its squared length in posterior standard deviations."""
        basis, x, size = self.basis, self.x, math.prod(self.shape)
        units = tables.sum(1, keepdims=True)
        slope = (basis @ (tables - units * chances) @ x * self.sd + to_prior).reshape(-1, size, 1)
        # Centred first, the contrasts' covariance stays positive when one level is all but certain.
        centred = basis[:, :, None] - (basis @ chances)[:, :, None]
        spread = np.einsum("bilc,bjlc->bijc", centred * (units * chances)[:, None], centred)
        blocks = (spread.reshape(-1, len(x)) @ self._pairs).reshape(
            *spread.shape[:3], x.shape[1], -1
        )
        curvature = blocks.swapaxes(2, 3).reshape(-1, size, size) * np.outer(self.sd, self.sd)
        diagonal = np.einsum("bii->bi", curvature)
        diagonal += 1 + _PENALTY * diagonal.max(1, keepdims=True)
        step = np.linalg.solve(curvature, slope)
        return step.reshape(to_prior.shape), (step * slope).sum((1, 2))

    def _line_search(
        self, tables: Array, prior: Array, beta: Array, logs: Array, step: Array
    ) -> tuple[Array, Array]:
        """Cap each step, and halve it until the posterior does not fall.

        Returns the new coefficients and their `log_chances`, which `logs` are of `beta`.
        """
        longest = np.abs(step * self.sd @ self.x.T).max((1, 2), keepdims=True)
        step = step * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        ceiling = _loss(tables, beta - prior, logs) * (1 + ROUNDING)
        logs = self.log_chances(beta + step)
        for _ in range(30):
            worse = _loss(tables, beta + step - prior, logs) > ceiling
            if not worse.any():
                break
            step[worse] /= 2
            logs[worse] = self.log_chances(beta[worse] + step[worse])
        return beta + step, logs


def _loss(tables: Array, from_prior: Array, logs: Array) -> Array:
    """Give each chain's negative log posterior."""
    return np.einsum("bij,bij->b", from_prior, from_prior) / 2 - np.einsum(
        "blc,blc->b", tables, logs
    )


class ChainedTables:
    """The sampler of `ChainedEquations`, for many chains at once.

    A sweep of a few rows costs the same few hundred calls whatever their size, so chains that are
    run one after another spend nearly all their time on overhead.
    """

    def __init__(self, chained: ChainedEquations) -> None:
        self.chained = chained

    @classmethod
    def of(cls, chained: ChainedEquations, n_chains: int) -> "ChainedTables | None":
        """Set up the batch, if there are only categories, no constraints, and few of everything."""
        cells, equations = math.prod(chained.sizes), [step.equation for step in chained.steps]
        plain = all(e.allowed is None and e.predictors and not e.random for e in equations)
        if chained.numbers_seen or not plain or cells > _MOST_CELLS:
            return None
        rows = len(chained.rows.group) + cells
        if n_chains * (rows * max(chained.sizes) ** 2 + _MOST_COEFFICIENTS**2) > _MOST_ENTRIES:
            return None
        small = all(step.logit.centre.size <= _MOST_COEFFICIENTS for step in chained.steps)
        return cls(chained) if small else None

    def _logit(self, step: Step) -> TableLogit:
        """Restate a step's logit on the cells of its predictors."""
        sizes, given, own = self.chained.sizes, step.equation.predictors, step.logit
        shape = tuple(size if v in given else 1 for v, size in enumerate(sizes))
        mains = self.chained.coding.matrix(cell_codes(np.arange(math.prod(shape)), shape).T)
        x = mains[own.layout.factors].prod(1, dtype=float).T
        return TableLogit(x, own.response.contrasts, own.prior.precision**-0.5)

    def chains(self, n_chains: int, rng: np.random.Generator) -> Iterator[list[Draw]]:
        """Yield every chain's imputation after each sweep."""
        rows, sizes, steps = self.chained.rows, self.chained.sizes, self.chained.steps
        codes = np.repeat(rows.codes[:, None], n_chains, axis=1)
        weights, chain = np.tile(rows.weights, (n_chains, 1)), np.arange(n_chains)[:, None]
        for v in range(len(sizes)):
            rows.gaps[v].redraw(np.tile(rows.margin(v), (n_chains, 1)), codes[v], weights, rng)
        logits = list(map(self._logit, steps))
        betas = [
            np.tile(step.logit.centre / logit.sd, (n_chains, 1, 1))
            for step, logit in zip(steps, logits, strict=True)
        ]
        donors = np.zeros((len(rows.group), 0), np.int32)
        for sweep in itertools.count(-WARM_SWEEPS):
            for step, logit, beta in zip(steps, logits, betas, strict=True):
                v, given = step.equation.target, step.equation.predictors
                cells, size = row_keys([codes[u] for u in given], [sizes[u] for u in given])
                if sweep >= 0:
                    slots = ((chain * sizes[v] + codes[v]) * size + cells).ravel()
                    shown = (weights * rows.shown[v]).ravel()
                    tables = np.bincount(slots, shown, n_chains * sizes[v] * size)
                    beta[:] = logit.draw(tables.reshape(n_chains, -1, size), beta, rng)
                chances = np.exp(np.maximum(logit.log_chances(beta), -LOG_RANGE)).swapaxes(0, 1)
                step.gaps.redraw(chances[:, chain, cells[:, step.wanted]], codes[v], weights, rng)
            if sweep >= 0:
                by_chain = zip(
                    np.moveaxis(codes, 0, -1).copy(), weights.astype(np.int64), strict=True
                )
                yield [Draw(rows.group, *own, donors) for own in by_chain]
