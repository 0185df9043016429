"""The clusters' random intercepts, drawn by Markov chain Monte Carlo."""

from __future__ import annotations

import numpy as np

from incomplete_ct.imputation.chained.regression import NONLINEAR, ObservedRows, PosteriorRegression
from incomplete_ct.kernel.arrays import Array, ratio

# Each factor takes so many of Metropolis's steps in a draw.
_METROPOLIS_STEPS = 2
# So much is added to each predictor's sum of squares, for each cluster, since some may be constant.
_JITTER = 1e-6


class RandomIntercepts:
    """Draws the latent factors z of a `Multilevel` regression, given its `observed` rows.

    Notes
    -----
    The factors are predictors of the clusters, so that their loadings λ are drawn with the other
    coefficients. The joint mode of intercepts and coefficients would be quicker, but in clusters of
    four it loses a quarter of the intraclass correlation.

    Each z_j is drawn given the coefficients, from a normal proposal that is one step of Newton's
    method away. In large clusters z and the coefficients pin each other, so the two are then moved
    together, in the directions that leave every linear predictor as it is (interweaving). With the
    cluster's own predictors w, those are::

        z_j → (z_j − δ' w_j) / s,        β_w → β_w + λ δ,        λ → s λ

    References
    ----------
    Gamerman (1997). Sampling from the posterior distribution in generalized linear mixed models.
    Statistics and Computing 7.

    Yu and Meng (2011). To center or not to center: that is not the question. Journal of
    Computational and Graphical Statistics 20.
    """

    def __init__(
        self, regression: PosteriorRegression, observed: ObservedRows, rng: np.random.Generator
    ) -> None:
        self.regression, self.observed, self.rng = regression, observed, rng
        x, layout = observed.x, regression.layout
        assert layout.grouping.clusters is not None and x.mains.means is not None
        self.clusters, self.means, self.rows = layout.grouping.clusters, x.mains.means, x.mains.rows
        self.sizes = self.clusters.totals(observed.units[0].astype(float), self.rows)
        # A view, so that the model matrix follows the draws.
        self.z = x.of_clusters[len(layout.means) :]
        self.means.factors[layout.grouping] = self.z
        self.first = layout.width - len(self.z)

    def start(self) -> None:
        """Draw a single chain's factors as a one-way analysis of the residuals would have them."""
        regression, observed, sizes = self.regression, self.observed, self.sizes
        eta, units = observed.x.times(regression.centre), observed.units[0]
        pulls = regression.response.loss(eta, observed)[1][
            regression.response.kinds != NONLINEAR, 0
        ]
        total, count = sizes.sum(), np.count_nonzero(sizes)
        # The last contrasts vary most, and the very last of a number is its mean.
        for z, residuals in zip(self.z, -pulls[::-1].astype(float), strict=False):
            sums = self.clusters.totals(residuals, self.rows)
            between = ratio(sums**2, sizes).sum()
            within = (residuals**2 @ (units > 0) - between) / max(total - count, 1)
            variance = max(between - count * within, between / count) / total
            reliability = ratio(variance * sizes, variance * sizes + max(within, 0))
            spread = np.sqrt(variance * sizes**2 + max(within, 0) * sizes)
            noise = self.rng.standard_normal(len(sizes)) * np.sqrt(1 - reliability)
            z[0] = np.sqrt(reliability) * ratio(sums, spread) + noise

    def redraw(self, beta: Array) -> Array:
        """Draw each chain's factors given its coefficients `beta`; give those as they then are."""
        beta, eta = beta.copy(), self.observed.x.times(beta)
        for place, z in enumerate(self.z, self.first):
            self._metropolis(z, beta[..., place], eta)
            self._shift(z, beta, place)
            self._rescale(z, beta, place)
            unseen = self.sizes == 0
            z[:, unseen] = self.rng.standard_normal((len(z), np.count_nonzero(unseen)))
        return beta

    def _metropolis(self, z: Array, loadings: Array, eta: Array) -> None:
        """Update one factor `z`, and the linear predictors `eta`, in place."""
        response, start = self.regression.response, z.copy()
        precision = response.precision(eta, self.observed)

        def moved(to: Array) -> Array:
            return np.asarray(
                eta + loadings[..., None] * self.clusters.spread(to - start, self.rows)
            )

        def newton(at: Array, eta: Array) -> Array:
            """Give the negative log posterior, and the mean and the precision of a proposal."""
            by_row = response.along(eta, self.observed, loadings)
            loss, slope, curvature = self.clusters.totals(by_row, self.rows) * precision
            return np.stack([loss + at**2 / 2, at - (slope + at) / (curvature + 1), curvature + 1])

        def log_proposal(to: Array, source: Array) -> Array:
            return np.asarray((np.log(source[2]) - source[2] * (to - source[1]) ** 2) / 2)

        here = newton(z, eta)
        for _ in range(_METROPOLIS_STEPS):
            proposed = here[1] + self.rng.standard_normal(z.shape, z.dtype) / np.sqrt(here[2])
            there = newton(proposed, moved(proposed))
            gain = here[0] - there[0] + log_proposal(z, there) - log_proposal(proposed, here)
            accepted = -self.rng.standard_exponential(z.shape) < gain
            z[accepted], here[:, accepted] = proposed[accepted], there[:, accepted]
        eta[:] = moved(z)

    def _shift(self, z: Array, beta: Array, place: int) -> None:
        """Draw δ from the regression of a factor on the cluster's predictors, under their prior."""
        layout, seen = self.regression.layout, self.sizes > 0
        of_terms = np.flatnonzero(np.isin(layout.lines, self.clusters.lines))
        places = np.append(of_terms, np.arange(len(layout.lines), self.first))
        w = self.means.values[np.append(layout.lines[of_terms], layout.means)].swapaxes(0, 1)
        known, loadings = w[..., seen].astype(float), beta[..., place, None]
        prior = self.regression.prior.precision[:, None, places] * loadings
        information = known @ known.swapaxes(1, 2)
        np.einsum("cii->ci", information)[...] += (prior * loadings).sum(0) + _JITTER * seen.sum()
        slope = known @ z[:, seen, None] - (prior * beta[..., places]).sum(0)[..., None]
        noise = np.linalg.cholesky(information) @ self.rng.standard_normal(slope.shape)
        delta = np.linalg.solve(information, slope + noise)[..., 0]
        z -= np.einsum("cl,clg->cg", delta, w)
        beta[..., places] += loadings * delta

    def _rescale(self, z: Array, beta: Array, place: int) -> None:
        """Propose s from a factor's spread, and accept it by the prior of the loadings."""
        seen, loadings = self.sizes > 0, beta[..., place]
        s = np.sqrt((z[:, seen] ** 2).sum(1) / self.rng.chisquare(seen.sum(), len(z)))
        penalty = self.regression.prior.precision[:, place] @ loadings**2 / 2
        gain = len(loadings) * np.log(s) - penalty * (s**2 - 1)
        s[-self.rng.standard_exponential(len(z)) > gain] = 1
        z /= s[:, None]
        loadings *= s
