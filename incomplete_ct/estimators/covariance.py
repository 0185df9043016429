"""The options of ``fit`` that say how the covariance is taken."""

from dataclasses import dataclass

from incomplete_ct._checks import Seed, as_generator, check_choice, check_count
from incomplete_ct._typing import CovType
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.variance.replication import Replicates, bootstrap, jackknife
from incomplete_ct.data.dataset import Weights
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.patterns import require_whole
from incomplete_ct.data.survey.totals import DesignTotals, Reweighting
from incomplete_ct.exceptions import OptionError

_BOOTSTRAPS = 1_000


@dataclass(frozen=True)
class Covariance:
    """The choice of an analytic, jackknife or bootstrap covariance; see `MLEEM.fit`."""

    cov_type: CovType | None = None
    n_resamples: int | None = None
    rng: Seed = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.cov_type, CovType, "cov_type", optional=True)
        if self.n_resamples is not None:
            check_count(self.n_resamples, "n_resamples", 2)
            if self.cov_type != "bootstrap":
                raise OptionError(
                    "n_resamples= is for the bootstrap. Pass cov_type='bootstrap' too."
                )

    def replicates(
        self, weights: Weights, used: Array, read: PatternCounts
    ) -> tuple[Replicates | None, Reweighting | None]:
        """Make the replicate counts of the jackknife, the bootstrap or the design's own weights.

        Only the patterns marked `used` are resampled. `read` holds the counts as they were read,
        which must be whole numbers unless there is a design.

        Returns
        -------
        replicates : Replicates or None
            None if the covariance is analytic.
        reweighting : callable or None
            Under a design, gives each row's weight in each replicate.
        """
        kind, size = self.cov_type, self.n_resamples or _BOOTSTRAPS
        if weights.totals is not None:
            return weights.totals.replicates(kind, size, self.rng, used)
        if kind is None:
            return None, None
        require_whole(read, f"The {kind}")
        counts, rng = weights.counts * used, as_generator(self.rng)
        drawn = jackknife(counts) if kind == "jackknife" else bootstrap(counts, size, rng)
        return drawn._replace(counts=drawn.counts + weights.counts * ~used), None

    def describe(
        self, analytic: str, totals: DesignTotals | None, replicates: Replicates | None
    ) -> str:
        """Name the covariance; `analytic` is its name when there is no design or replicate."""
        if replicates is not None:
            return f"{self.cov_type or 'supplied'}, {len(replicates.scales):,} replicates"
        return analytic if totals is None else "linearisation"
