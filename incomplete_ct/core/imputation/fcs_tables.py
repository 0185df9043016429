"""Chained equations on a small table of categories, with all chains as one batch."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from incomplete_ct.core.arrays import ROUNDING, Array, cell_codes, row_keys
from incomplete_ct.core.imputation.draws import Draw
from incomplete_ct.core.imputation.fcs import ChainedEquations, Equation
from incomplete_ct.core.imputation.fcs_logit import CLOSE, LOG_RANGE, Logit, contrasts, pick, split

# Newton's method is quicker than a chain's own L-BFGS up to this many cells of all the columns,
# and this many coefficients in an equation.
_MOST_CELLS, _MOST_COEFFICIENTS = 1_024, 64
# The most numbers that one array of the batch may have, 128 MB.
_MOST_ENTRIES = 2**24
# The longest step in a log odds, so that no chance is thrown out of reach.
_LONGEST_STEP = 8.0
# The share of its diagonal that keeps a curvature invertible when counts dwarf the prior.
_PENALTY = 1e-14
# A singular value of a model matrix below this share of the largest is rounding.
_REDUNDANT = 1e-9


class TableLogit:
    """The `Logit` of a batch of tables, cells of the predictors by levels of the target.

    Notes
    -----
    The model, the prior and the weighted bootstrap are those of `Logit`. The weights of a cell's
    units add up to one gamma draw. The coefficients are rotated and scaled so that their prior is
    standard normal, and those that change no cell are left out.
    """

    def __init__(self, n_levels: int, x: Array, prior_sd: Array) -> None:
        vectors, lengths, _ = np.linalg.svd(x * prior_sd, full_matrices=False)
        self.x = (vectors * lengths)[:, lengths > _REDUNDANT * lengths[0]]
        self.basis = contrasts(n_levels)
        self.shape = (n_levels - 1, self.x.shape[1])

    @cached_property
    def _pairs(self) -> Array:
        """The product of each two columns of the model matrix."""
        return (self.x[:, :, None] * self.x[:, None]).reshape(len(self.x), -1)

    def log_chances(self, beta: Array) -> Array:
        """Give the log probability of each level in each cell: chains by levels by cells."""
        # Levels go first meanwhile, since numpy reduces a short inner axis slowly.
        eta = np.tensordot(self.basis, beta @ self.x.T, (0, 1))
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
        slope = (basis @ (tables - units * chances) @ x + to_prior).reshape(-1, size, 1)
        # Centred first, the contrasts' covariance stays positive when one level is all but certain.
        centred = basis[:, :, None] - (basis @ chances)[:, :, None]
        spread = np.einsum("bilc,bjlc->bijc", centred * (units * chances)[:, None], centred)
        blocks = (spread.reshape(-1, len(x)) @ self._pairs).reshape(
            *spread.shape[:3], x.shape[1], -1
        )
        curvature = blocks.swapaxes(2, 3).reshape(-1, size, size)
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
        longest = np.abs(step @ self.x.T).max((1, 2), keepdims=True)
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
        self.rows, self.sizes, self.equations = chained.rows, chained.sizes, chained.equations
        self.logits = [
            self._logit(*pair) for pair in zip(self.equations, chained.logits, strict=True)
        ]

    @classmethod
    def of(cls, chained: ChainedEquations, n_chains: int) -> "ChainedTables | None":
        """Set up the batch, unless there are numbers or constraints, or the problem is large."""
        cells = math.prod(chained.sizes)
        plain = all(each.allowed is None and each.predictors for each in chained.equations)
        if len(chained.numbers) or not plain or cells > _MOST_CELLS:
            return None
        rows = len(chained.rows.group) + cells
        if n_chains * (rows * max(chained.sizes) ** 2 + _MOST_COEFFICIENTS**2) > _MOST_ENTRIES:
            return None
        batch = cls(chained)
        small = all(math.prod(logit.shape) <= _MOST_COEFFICIENTS for logit in batch.logits)
        return batch if small else None

    def _logit(self, equation: Equation, own: Logit) -> TableLogit:
        """Restate an equation's `own` logit on the cells of its predictors."""
        shape = tuple(self.sizes[v] for v in equation.predictors)
        levels = cell_codes(np.arange(math.prod(shape)), shape).T
        codes = dict(zip(equation.predictors, levels, strict=True))
        columns = [np.ones((math.prod(shape), 1))]
        columns += [contrasts(self.sizes[v]).T[codes[v]] for v in equation.predictors]
        for term in equation.interactions:
            cells, size = row_keys([codes[v] for v in term], [self.sizes[v] for v in term])
            columns.append(np.eye(size)[cells])
        return TableLogit(self.sizes[equation.target], np.hstack(columns), own.precision**-0.5)

    def chains(self, n_chains: int, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield the imputations after each sweep; `codes` and `counts` have a chain axis first."""
        rows, sizes, chain = self.rows, self.sizes, np.arange(n_chains)[:, None]
        codes = np.repeat(rows.codes[:, None], n_chains, axis=1)
        weights = np.tile(rows.weights, (n_chains, 1))
        for v, levels in enumerate(sizes):
            margin = np.bincount(rows.codes[v], rows.weights * rows.known[v], levels) + 0.5
            self._redraw(codes[v], weights, v, np.tile(margin[:, None, None], (n_chains, 1)), rng)
        betas = [np.zeros((n_chains, *logit.shape)) for logit in self.logits]
        donors = np.zeros((len(rows.group), 0), np.int32)
        while True:
            for equation, logit, beta in zip(self.equations, self.logits, betas, strict=True):
                v, given = equation.target, equation.predictors
                cells, size = row_keys([codes[u] for u in given], [sizes[u] for u in given])
                slots = ((chain * sizes[v] + codes[v]) * size + cells).ravel()
                shown = (weights * rows.shown[v]).ravel()
                tables = np.bincount(slots, shown, n_chains * sizes[v] * size)
                beta[:] = logit.draw(tables.reshape(n_chains, -1, size), beta, rng)
                chances = np.exp(np.maximum(logit.log_chances(beta), -LOG_RANGE)).swapaxes(0, 1)
                wanted = chances[:, chain, cells[:, rows.gaps[v].rows]]
                self._redraw(codes[v], weights, v, wanted, rng)
            yield Draw(
                rows.group, np.moveaxis(codes, 0, -1).copy(), weights.astype(np.int64), donors
            )

    def _redraw(
        self, codes: Array, weights: Array, v: int, chances: Array, rng: np.random.Generator
    ) -> None:
        """Impute column v in place, from `chances`: levels by chains by the rows of its `Gaps`."""
        units, families, _, possible = self.rows.gaps[v]
        chances, levels = chances * possible[:, None], len(possible)
        picked = pick(chances[..., : len(units)].reshape(levels, -1), rng)
        codes[:, units] = picked.reshape(len(codes), -1)
        if len(families):
            totals = weights[:, families].sum(-1).ravel()
            dealt = split(totals, chances[..., len(units) :].reshape(levels, -1), rng)
            weights[:, families] = dealt.reshape(len(weights), -1, levels)
