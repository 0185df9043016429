"""Tests of a latent class model: of its fit, and of its number of classes.

The two-way tables of the items are well filled where the table of them all is sparse.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import no_design_variance
from incomplete_ct.inference.statistic import DEVIANCE, Options, Resampled, Statistic
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import TRACE, Array, chunks, log_likelihood, normalize
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.replication import draw_counts
from incomplete_ct.latent.em import Answers, highest_for_each, random_starts
from incomplete_ct.latent.identification import ObservableTable
from incomplete_ct.latent.mixture import RESAMPLES, Mixture
from incomplete_ct.likelihood.allocation import Allocation
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.likelihood.solver import MaximumLikelihood
from incomplete_ct.measures.rao_scott import matched_to_chi_square
from incomplete_ct.measures.resampling import require_units, resample
from incomplete_ct.measures.sparseness import warn_sparse

# The most cells for which the saturated model is fitted once; and for each resample, by default.
_SATURATED_CELLS, _RESAMPLED_CELLS = 2**16, 1_024
_OTHER_STARTS = 2  # for a resample, whose highest mode may not be the estimate's
# G² is resampled by default if there is at least this much of a complete unit to a cell.
_UNITS_TO_A_CELL = 0.5


@dataclass(frozen=True, eq=False)
class ClassGoodness:
    """The tests of a `mixture`, which may be `on_boundary`, and may have a design's `totals`."""

    mixture: Mixture
    on_boundary: bool
    totals: DesignTotals | None

    @property
    def df(self) -> int:
        """The items' observable probabilities, less the parameters of sizes and profiles."""
        table = ObservableTable(self.mixture.answers.shape, self.mixture.answers.observed)
        return table.dimension - table.n_parameters(self.mixture.classes)

    @property
    def _has_table(self) -> bool:
        """Whether there is a saturated model to test against."""
        plain = self.totals is None and self.mixture.by_pattern
        return plain and self.mixture.n_cells <= _SATURATED_CELLS

    @property
    def _complete_units(self) -> float:
        return float(self.mixture.counts @ self.mixture.answers.observed.all(1))

    @property
    def _is_well_filled(self) -> bool:
        expected = self.mixture.table * self._complete_units
        # Cochran's rule: no cell expects under one unit, and at most 20% expect under five.
        return bool(expected.min() >= 1 and np.mean(expected < SPARSE) <= 0.2)

    @property
    def default(self) -> str:
        """The name of the test that holds its level for these data."""
        if not self._has_table:
            return "pearson" if self.totals else "pearson_bootstrap"
        if self._is_well_filled and not self.on_boundary:
            return "lrt"
        room = min(_RESAMPLED_CELLS, self._complete_units / _UNITS_TO_A_CELL)
        return "bootstrap" if self.mixture.n_cells <= room else "pearson_bootstrap"

    def _deviance(self) -> float:
        if not self._has_table:
            raise InferenceError(
                f"G² needs the table of all the items, with at most {_SATURATED_CELLS:,} cells, no "
                "covariates and no design. Leave out method=, to test the pairs of items."
            )
        mixture = self.mixture
        highest = _saturated(mixture.allocation, mixture.counts[None], loose=False)
        return 2 * (float(highest[0]) - mixture.log_likelihood)

    def lrt(self, options: Options) -> Statistic:
        """Refer G², against the saturated model of the items, to the chi-square."""
        found = Statistic(DEVIANCE, self._deviance(), self.df)
        if not self._is_well_filled:
            warn_sparse("Many cells of the items' table expect few units", "Leave out method=")
        return found

    def bootstrap(self, options: Options) -> Statistic:
        """Refer G² to its values in samples from the fit, which lack answers as the data do.

        References
        ----------
        Langeheine, Pannekoek and van de Pol (1996). Bootstrapping goodness-of-fit measures in
        categorical data analysis. Sociological Methods and Research 24.
        """
        mixture, value, rng = self.mixture, self._deviance(), options.generator()
        require_units(mixture.counts, "bootstrap")
        patterns, expected = mixture.expected()
        answers = mixture.answers.with_codes(patterns.codes)

        def deviances(size: int) -> Array:
            counts = draw_counts(expected, size, rng)
            # A resample is fitted from the estimate, and from random starts.
            others = random_starts(answers, expected, mixture.classes, _OTHER_STARTS, rng)
            fitted = highest_for_each(answers, counts, np.vstack([mixture.inside, others]))
            return 2 * (_saturated(patterns, counts, loose=True) - fitted)

        draws = resample(deviances, options.n_resamples or RESAMPLES, patterns.cost, options)
        return Resampled(f"{DEVIANCE}, parametric bootstrap", value, self.df, draws=draws)

    def pearson_bootstrap(self, options: Options) -> Statistic:
        """Test the pairs of items of independent units."""
        if self.totals is not None:
            raise InferenceError("That test draws independent units. Leave out method=.")
        return pairs_by_bootstrap(self.mixture, options)

    def pearson(self, options: Options) -> Statistic:
        """Test the pairs of items of a survey; or as `pearson_bootstrap`, if there is no design."""
        if self.totals is None:
            return self.pearson_bootstrap(options)
        return pairs_by_design(self.mixture, self.totals, options)


def _saturated(allocation: Allocation, counts: Array, *, loose: bool) -> Array:
    """Give the highest log-likelihood of any table, for each row of `counts`."""
    model = saturated(allocation.shape, np.ones(allocation.n_cells, bool))
    solver = MaximumLikelihood(allocation, model, exact_zeros=False)
    theta = (solver.loosened(allocation) if loose else solver).solve_many(counts).theta
    return log_likelihood(counts, allocation.forward(theta))


_NAME = "Pearson test of the pairs of items"


def pairs_by_bootstrap(mixture: Mixture, options: Options) -> Resampled:
    """Refer the pairs' X² to its values in samples from the fit.

    Notes
    -----
    X² is Σ R² / (E + 1) over the cells of every pair of items. `_residuals` gives R, and E is the
    count that the model expects among the units that answer both items. The added unit keeps a cell
    that the model all but rules out from outweighing the rest.

    Fitted profiles are more extreme than the true ones, which makes their samples' X² too small.
    So each X² is divided by Σ S / (E + 1), where S sums the squares of the units' own terms of R,
    and multiplied by the degrees of freedom.

    References
    ----------
    van Kollenburg, Mulder and Vermunt (2015). Assessing model fit in latent class analysis when
    asymptotics do not hold. Methodology 11.
    """
    require_units(mixture.counts, "pearson_bootstrap")
    total, start, draws = options.n_resamples or RESAMPLES, mixture.inside, list[float]()
    with progress_bar(options.progress, "Resampling", total) as tick:
        for answers, counts in mixture.resamples(total, options.generator()):
            draws += map(_studentised, Mixture.fitted(answers, counts, start))
            tick(len(counts))
    name, df = f"{_NAME}, parametric bootstrap", _n_contrasts(mixture.answers)
    return Resampled(name, _studentised(mixture), df, draws=np.array(draws))


def pairs_by_design(mixture: Mixture, totals: DesignTotals, options: Options) -> Statistic:
    """Correct the pairs' X² by the design effects of its residuals, as Rao and Scott do.

    The effects come from refits to the design's own replicates, or else to bootstrap samples of
    its clusters.

    Notes
    -----
    With V the residuals' covariance over the replicates and e their expected counts, the design
    effects are the eigenvalues of diag(e + 1)^(-1/2) V diag(e + 1)^(-1/2).

    References
    ----------
    Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions
    estimated from survey data. Annals of Statistics 12.
    """
    answers, size, drawn = mixture.answers, options.n_resamples or RESAMPLES, not totals.supplied
    everything = np.ones(len(mixture.counts), bool)
    replicates, _ = totals.replicates("bootstrap" if drawn else None, size, options.rng, everything)
    if replicates is None:
        raise no_design_variance()
    each = Mixture.fitted(answers, replicates.counts, mixture.theta)
    deviations = np.array(list(map(_residuals, each))) - _residuals(mixture)
    root = deviations * np.sqrt(replicates.scales[:, None] / (_expected(mixture) + 1))
    variances = np.linalg.eigvalsh(outer(root if len(root) < root.shape[1] else root.T))
    df = _n_contrasts(answers)
    effects = np.append(variances[::-1].clip(0), np.zeros(df))[:df]
    denominator = 1 / (drawn / size + 1 / totals.df)
    textbook = Statistic(_NAME, _pearson(mixture), df)
    return matched_to_chi_square(textbook, effects, denominator, "denoised")


def _pearson(mixture: Mixture) -> float:
    return float((_residuals(mixture) ** 2 / (_expected(mixture) + 1)).sum())


def _studentised(mixture: Mixture) -> float:
    noise = (_squares(mixture) / (_expected(mixture) + 1)).sum() + TRACE
    return float(_pearson(mixture) / noise * _n_contrasts(mixture.answers))


def _n_contrasts(answers: Answers) -> int:
    """Count the free interactions of the pairs of items that are ever observed together."""
    observed, free = answers.observed * 1.0, np.subtract(answers.shape, 1)
    return int(free @ np.triu(observed.T @ observed > 0, 1) @ free)


def _cells(answers: Answers) -> Array:
    """Mark each pair of levels of two different items once."""
    return np.asarray(answers.item_of[:, None] < answers.item_of)


def _expected(mixture: Mixture) -> Array:
    """Give the count that the model expects in each of the `_cells`."""
    answers = mixture.answers
    together = outer(answers.observed.T * np.sqrt(mixture.counts))
    chances = (mixture.profiles.T * mixture.sizes) @ mixture.profiles
    return np.asarray(chances * together[np.ix_(answers.item_of, answers.item_of)])[_cells(answers)]


def _residuals(mixture: Mixture) -> Array:
    """Give the observed less the expected count of each of the `_cells`, within the classes.

    Notes
    -----
    With w_ik the chance of class k given row i's answers, and e_ika the row's indicator of level a
    less that level's chance in the class, it is Σ_i n_i Σ_k w_ik e_ika e_ikb. A missing answer has
    e = 0. This is the score of an association of the two items within the classes, so its mean is
    zero under MAR.

    References
    ----------
    Oberski, van Kollenburg and Vermunt (2013). A Monte Carlo evaluation of three methods to detect
    local dependence in binary data latent class models. Advances in Data Analysis and
    Classification 7.
    """
    labels = mixture.answers.features[len(mixture.answers.x) :]
    masses = mixture.posterior * mixture.counts
    parts = zip(_errors(mixture), masses, strict=True)
    total = np.sum([error.T @ outer(labels * np.sqrt(mass)) @ error for error, mass in parts], 0)
    return np.asarray(total[_cells(mixture.answers)])


def _errors(mixture: Mixture) -> list[Array]:
    """Give each class's e of each label: its levels' shares, less all its item's chances."""
    answers = mixture.answers
    same_item = answers.item_of[answers.meaning.argmax(1), None] == answers.item_of
    return [
        normalize(answers.meaning * (profile + TRACE)) - same_item * profile
        for profile in mixture.profiles
    ]


def _squares(mixture: Mixture) -> Array:
    """Give the sum of the units' squared terms of each of the `_residuals`."""
    answers, errors, chances = mixture.answers, _errors(mixture), mixture.posterior
    total = np.zeros((len(answers.item_of),) * 2)
    for rows in chunks(len(mixture.counts), mixture.profiles.size):
        e = [error.T @ answers.features[len(answers.x) :, rows] for error in errors]
        for k, other in itertools.combinations_with_replacement(range(len(e)), 2):
            mass = (chances[k, rows] * chances[other, rows]) * mixture.counts[rows]
            total += (1 + (k != other)) * outer(e[k] * e[other] * np.sqrt(mass))
    return np.asarray(total[_cells(answers)])


def bootstrap_of_classes(
    larger: Mixture, null: Mixture, df: int, n_starts: int, options: Options
) -> Resampled:
    """Refer the likelihood ratio of two numbers of classes to its values in the null's samples.

    Notes
    -----
    The smaller model is the larger with an empty class, or with two classes alike. There the larger
    is on its boundary and not identified, so 2 (ℓ − ℓ₀) is not chi-square on the `df` parameters
    that it adds. Both models are fitted anew to each sample, the larger from the `n_starts`
    that the data had. With fewer, the samples' ratios would be too low, and the test liberal.

    References
    ----------
    McLachlan (1987). On bootstrapping the likelihood ratio test statistic for the number of
    components in a normal mixture. Applied Statistics 36.
    """
    require_units(null.counts, "bootstrap")
    inside = null.inside
    rng, total, draws = options.generator(), options.n_resamples or RESAMPLES, []
    with progress_bar(options.progress, "Resampling", total) as tick:
        for answers, counts in null.resamples(total, rng):
            # The model that a resample was drawn from starts there, and from random points.
            few = random_starts(answers, counts[0], null.classes, _OTHER_STARTS, rng)
            many = random_starts(answers, counts[0], larger.classes, n_starts, rng)
            under_null = highest_for_each(answers, counts, np.vstack([inside, few]))
            draws.append(2 * np.maximum(highest_for_each(answers, counts, many) - under_null, 0))
            tick(len(counts))
    value = 2 * (larger.log_likelihood - null.log_likelihood)
    return Resampled(f"{DEVIANCE}, parametric bootstrap", value, df, draws=np.concatenate(draws))
