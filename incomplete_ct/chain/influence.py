"""Influence functions and sandwich variances of a chain, and of a regression on its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.likelihood import Maximum, Posterior, Stopping, fit_regression
from incomplete_ct.chain.method_of_weights import ChainFit
from incomplete_ct.chain.regressions import Regression
from incomplete_ct.kernel.arrays import Array, chunks
from incomplete_ct.kernel.linalg import outer

# A regression's residuals are taken to have lost at most this share of their variance.
_MOST_LEVERAGE = 0.5


def covariance_within_rows(
    weighted: Array, block: Block, posterior: Posterior, counts: Array
) -> Array:
    """Sum over a block's rows the covariance, among a row's completions, of u with the score.

    `weighted` is u times each completion's weight. The sum is the slope of Σ n E[u | row] in the
    chain's parameters.
    """
    centred = weighted - posterior.weights * block.repeat(block.total(weighted))
    return posterior.gradient(centred * block.repeat(counts[block.rows]), posterior.varying)


@dataclass(frozen=True, eq=False)
class CompletedRows:
    """A fitted chain, and the user's regression if there is one.

    The `analysis` is one of the chain's regressions, unless auxiliary columns make the two differ.
    It then has a `separate` fit to the completed rows, and its parameters β follow the chain's φ.
    `flat` supplies the `flat_directions` if more than β is undetermined, as with latent classes.

    Notes
    -----
    Together the parameters solve estimating equations Σ_i n_i ψ_i = 0, so their covariance is the
    sandwich `bread` `meat` `bread`'. With I the chain's information, J the separate regression's,
    and C the covariance within rows of its score with the chain's::

        bread = [ I⁻¹          0   ]
                [ J⁻¹ C I⁻¹    J⁻¹ ]

    References
    ----------
    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.

    Stefanski and Boos (2002). The calculus of M-estimation. The American Statistician 56.
    """

    fit: ChainFit
    analysis: Regression | None = None
    separate: Maximum | None = None
    flat: Array | None = None

    @classmethod
    def of(
        cls,
        fit: ChainFit,
        analysis: Regression | None,
        stopping: Stopping,
        start: Array | None = None,
    ) -> CompletedRows:
        """Fit the `analysis` to the completed rows, unless it is one of the chain's regressions."""
        if analysis is None or analysis in fit.chain.regressions:
            return cls(fit, analysis)
        return cls(fit, analysis, fit_regression(analysis, fit.weighted_rows, stopping, start))

    @property
    def parameters(self) -> Array:
        """The chain's parameters φ, followed by the analysis's β if it has a separate fit."""
        phi = self.fit.maximum.parameters
        return phi if self.separate is None else np.append(phi, self.separate.parameters)

    @property
    def beta_slice(self) -> slice:
        """The slice of `parameters` that holds the analysis's β."""
        if self.analysis is None or self.separate is not None:
            return slice(self.fit.chain.size, len(self.parameters))
        return self.fit.chain.slice_of(self.analysis.target)

    @property
    def beta(self) -> Array:
        """The parameters of the analysis."""
        return self.parameters[self.beta_slice]

    @property
    def converged(self) -> bool:
        """Whether every iteration settled."""
        return self.fit.maximum.converged and (self.separate is None or self.separate.converged)

    @property
    def model_root(self) -> Array:
        """A root of the inverse information of β, in the likelihood that it maximises."""
        return (
            self.fit.maximum.root[self.beta_slice] if self.separate is None else self.separate.root
        )

    @cached_property
    def undetermined(self) -> Array:
        """The unit directions of β that separation or collinearity leaves free, one a column."""
        if self.analysis is None:
            return np.zeros((0, 0))
        directions, spreads, _ = np.linalg.svd(self.model_root, full_matrices=False)
        # A direction is undetermined if the data add under 1e3 times the precision of `no_prior`.
        return directions[:, spreads**2 * 1e3 > self.analysis.prior_sd[0] ** 2]

    @property
    def flat_directions(self) -> Array:
        """The unit directions of all the `parameters` that the data leave free, one a column."""
        if self.flat is not None:
            return self.flat
        flat_directions = np.zeros((len(self.parameters), self.undetermined.shape[1]))
        flat_directions[self.beta_slice] = self.undetermined
        return flat_directions

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """The `scores` and the `bread`."""
        fit, size = self.fit, self.fit.chain.size
        scores, inverse = np.empty((len(self.parameters), len(fit.counts))), outer(fit.maximum.root)
        for block, _, posterior in fit.likelihood.posteriors(fit.maximum.parameters):
            scores[:size, block.rows] = block.total(posterior.scores() * posterior.weights)
        bread = inverse
        if self.separate is not None and self.analysis is not None:
            # β solves Σ n E[u(β) | row; φ] = 0, whose slope in φ is Cov(u, score of φ).
            slope = np.zeros((self.analysis.size, size))
            for block, values, posterior in fit.filled.posteriors(fit.maximum.parameters):
                weighted = self.analysis.density(values, self.beta).scores() * posterior.weights
                scores[size:, block.rows] = block.total(weighted)
                slope += covariance_within_rows(weighted, block, posterior, fit.counts)
            last = outer(self.separate.root)
            bread = np.block([[inverse, np.zeros(slope.T.shape)], [last @ slope @ inverse, last]])
        scores[:size] *= self._leverage_factors(inverse)[:, None]
        scores -= (scores @ fit.counts / fit.counts.sum())[:, None]
        return scores, bread

    def _leverage_factors(self, inverse: Array) -> Array:
        """Give each parameter's degrees-of-freedom correction (HC1), a factor for its scores.

        Notes
        -----
        Each score is divided by √(1 − h). The mean leverage h is the effective number of predictors
        under the prior over the number of units, and at most 1/2. A regression without a prior is
        left as it is, so that its sandwich is that of other programs.

        References
        ----------
        MacKinnon and White (1985). Some heteroskedasticity-consistent covariance matrix estimators
        with improved finite sample properties. Journal of Econometrics 29.
        """
        fit, factors = self.fit, np.ones(len(inverse))
        for regression, place in zip(fit.chain.regressions, fit.chain.slices, strict=True):
            if regression.has_prior:
                from_data = (
                    1 - np.sum(inverse[place, place] * regression.precision) / regression.size
                )
                units = fit.rows.units @ fit.rows.columns[regression.target].observed
                leverage = min(from_data * regression.matrix.width / units, _MOST_LEVERAGE)
                factors[place] = (1 - leverage) ** -0.5
        return factors

    @property
    def scores(self) -> Array:
        """Each row's term of the estimating equations, centred, one parameter a row."""
        return self._linearised[0]

    @property
    def bread(self) -> Array:
        """The matrix that turns a row's `scores` into its influence on the parameters."""
        return self._linearised[1]

    @cached_property
    def prior_root(self) -> Array:
        """A root of the prior's precision, which enters the `meat` as if it were extra data."""
        roots = (np.linalg.cholesky(each.precision) for each in self.fit.chain.regressions)
        root = linalg.block_diag(np.zeros((0, 0)), *roots)
        return np.vstack([root, np.zeros((len(self.parameters) - len(root), len(root)))])

    @cached_property
    def prior_score(self) -> Array:
        """The prior's term of the estimating equations, which the `bread` turns into its pull."""
        of_chain = -self.fit.chain.precision @ self.fit.maximum.parameters
        return np.append(of_chain, np.zeros(len(self.parameters) - len(of_chain)))

    @property
    def prior_pull(self) -> Array:
        """How far the chain's priors have moved β, to first order."""
        if self.separate is None:
            return np.asarray(self.model_root @ (self.prior_score @ self.fit.maximum.root))
        return np.asarray(self.bread[self.beta_slice] @ self.prior_score)

    @cached_property
    def meat(self) -> Array:
        """The covariance of the estimating equations, for independent units."""
        meat = outer(self.prior_root)
        for part in chunks(len(self.fit.counts), len(meat)):
            meat += outer(self.scores[:, part] * np.sqrt(self.fit.counts[part]))
        return meat

    @property
    def sandwich(self) -> Array:
        """The covariance of β for independent units, whether or not the model holds."""
        return np.asarray(self.bread[self.beta_slice] @ self.meat @ self.bread[self.beta_slice].T)

    def refit(self, counts: Array, stopping: Stopping, start: Array | None = None) -> Array:
        """Refit the parameters to other counts; by linearisation if there is no finite fit."""
        chain = self.fit.refit(counts, stopping, start)
        found = CompletedRows.of(chain, self.analysis, stopping, self.beta)
        old, new = ((rows.model_root**2).sum(1) for rows in (self, found))
        # A refit that is stopped early is on its way to infinity if a variance has grown 1e3 times.
        separated = found.undetermined.size > self.undetermined.size or (new > 1e3 * old).any()
        if found.converged and not separated:
            return found.parameters
        return self.parameters + self.bread @ (self.scores @ counts)

    def at(self, counts: Array, parameters: Array) -> CompletedRows:
        """Substitute other counts and parameters; valid for averages, and not for variances."""
        chain, beta = np.split(parameters, [self.fit.chain.size])
        fit = replace(self.fit, counts=counts, maximum=replace(self.fit.maximum, parameters=chain))
        separate = self.separate and replace(self.separate, parameters=beta)
        return CompletedRows(fit, self.analysis, separate)
