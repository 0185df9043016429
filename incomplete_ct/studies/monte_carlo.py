"""Studies of estimators over many simulated samples."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct._checks import (
    Seed,
    as_generator,
    check_alpha,
    check_count,
    collected_warnings,
    warn,
)
from incomplete_ct._parallel import spread
from incomplete_ct._progress import progress_bar
from incomplete_ct._public import public
from incomplete_ct._typing import MissingRates, Summary
from incomplete_ct.core.arrays import ROUNDING, Array
from incomplete_ct.data.cells import cell_index
from incomplete_ct.estimators.complete_case import CompleteCase
from incomplete_ct.estimators.fefi import FEFI
from incomplete_ct.estimators.mleem.estimator import MLEEM
from incomplete_ct.exceptions import InferenceWarning
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest
from incomplete_ct.report import tables
from incomplete_ct.results.estimates import Estimates
from incomplete_ct.results.results import Results
from incomplete_ct.results.shown import Summarised
from incomplete_ct.studies.replicates import Studied, Study, StudyRecord, named_estimators
from incomplete_ct.studies.simulation import Population

# Replicates are seeded and batched in blocks of a fixed size, so that workers do not matter.
_BLOCK = 50


@public
def monte_carlo(
    probabilities: ArrayLike,
    nobs: int,
    *,
    missing: MissingRates = None,
    estimators: Studied | Iterable[Studied] | Mapping[Any, Studied] | None = None,
    n_rep: int = 1_000,
    measure: Callable[[Results], Estimates] | None = None,
    test: Callable[[Results], HypothesisTest] | None = None,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> MonteCarlo:
    """Measure the bias, spread, coverage and rejection rate of estimators on simulated samples.

    Parameters
    ----------
    probabilities, nobs, missing
        As in `simulate`.
    estimators : list or dict, optional
        By default `CompleteCase`, `FEFI` and `MLEEM`. Each is a class, a pair of a class and
        the options of its ``fit``, or a function of an `IncompleteTable` and a generator that
        returns `Results`. A dict names them. All see the same samples, and their estimates are
        matched to the truth by label.
    n_rep : int, default 1000
        The number of samples.
    measure : callable, optional
        Maps `Results` to `Estimates` to study besides the cells.
    test : callable, optional
        Maps `Results` to a `HypothesisTest`; by default ``test_independence()``.
    alpha : float, default 0.05
        The level of the tests, and one less that of the intervals.
    rng : int or numpy.random.Generator, optional
        The source of randomness. The numbers do not depend on `n_jobs`.
    n_jobs : int, default 1
        The number of joblib workers; -1 is all cores, or all of a Dask cluster.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    MonteCarlo

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> table = [[0.3, 0.2], [0.2, 0.3]]
    >>> study = ict.monte_carlo(table, 300, missing={"row": 0.2}, n_rep=100, rng=1)
    >>> bool(study.tests.loc["MLEEM", "rejection_rate"] > 0.7)
    True
    """
    check_count(nobs, "nobs")
    check_count(n_rep, "n_rep", 2)
    check_alpha(alpha)
    population = Population.read(probabilities, missing)
    index = cell_index(population.variables)
    labels, truth = [_label("p", label) for label in index], population.theta
    measured = None
    if measure is not None:
        with collected_warnings():
            known = measure(CompleteCase(population.census()).fit()).params
        measured = known.index
        labels = labels + [_label("", label) for label in known.index]
        truth = np.append(truth, known)
    if test is None and len(population.variables) > 1:
        test = Results.test_independence
    named = named_estimators([CompleteCase, FEFI, MLEEM] if estimators is None else estimators)
    study = Study(population, nobs, named, measure, test, alpha, index, measured)
    seed = int(as_generator(rng).integers(2**63))
    blocks = [(seed, start, min(_BLOCK, n_rep - start)) for start in range(0, n_rep, _BLOCK)]
    parts = []
    with progress_bar(progress, "Simulating", n_rep) as tick:
        for part, (*_, size) in zip(spread(study.run, blocks, n_jobs), blocks, strict=True):
            parts.append(part)
            tick(size)
    records = {name: StudyRecord.joined([part[name] for part in parts]) for name in named}
    found = MonteCarlo(records, pd.Series(truth, labels), nobs, alpha)
    for name, record in records.items():
        if record.unmatched:
            warn(
                f"The estimates of {name} have other labels than the truth, and were matched by "
                f"position: {record.unmatched}. If those differ in meaning, so do the bias and the "
                "coverage; label the probabilities like the fit's params.",
                InferenceWarning,
            )
    if len(failures := found.failures):
        name, reason, count = failures.reset_index().iloc[0]
        warn(
            f"Some replicates failed and are left out, such as {count} of {name}: {reason} See "
            ".failures.",
            InferenceWarning,
        )
    return found


def _label(prefix: str, label: Any) -> str:
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return f"{prefix}[{text}]" if prefix else text


@public
class MonteCarlo(Summarised):
    """The outcome of `monte_carlo`. Each figure comes with its Monte Carlo error."""

    def __init__(
        self, records: dict[Any, StudyRecord], truth: pd.Series, nobs: int, alpha: float
    ) -> None:
        self._records, self._truth, self._nobs, self._alpha = records, truth, nobs, alpha

    @property
    def frame(self) -> pd.DataFrame:
        """One row for each estimator and quantity.

        The columns are ``true``, ``mean``, ``bias``, ``sd``, ``mean_se`` and ``coverage``, the
        errors ``bias_mc_error``, ``sd_mc_error`` and ``coverage_mc_error``, and ``n_finite``.
        Means and spreads are over the finite estimates, and coverage over all intervals given.

        Notes
        -----
        Over R replicates, the Monte Carlo error is sd / √R for the bias, and √(c (1 − c) / R) for a
        coverage c. For sd it is the standard error of the mean squared deviation, over 2 sd.

        References
        ----------
        Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
        Statistics in Medicine 38.
        """
        frames = {name: self._frame(record.numbers) for name, record in self._records.items()}
        return pd.concat(frames, names=["estimator", "quantity"])

    def _frame(self, numbers: Array) -> pd.DataFrame:
        truth = self._truth.to_numpy()
        value, error, lower, upper = (pd.DataFrame(part) for part in numbers.swapaxes(0, 1))
        value = value.where(np.isfinite(value))
        inside = (lower <= truth + ROUNDING) & (upper >= truth - ROUNDING)
        covered = inside.astype(float).where(lower.notna())
        count, sd, coverage = value.count(), value.std(), covered.mean()
        columns = {
            "true": truth,
            "mean": value.mean(),
            "bias": value.mean() - truth,
            "bias_mc_error": sd / np.sqrt(count),
            "sd": sd,
            "sd_mc_error": (((value - value.mean()) ** 2).sem() / (2 * sd)).where(sd != 0, 0.0),
            "mean_se": error.mean(),
            "coverage": coverage,
            "coverage_mc_error": np.sqrt(coverage * (1 - coverage) / covered.count()),
            "n_finite": count,
        }
        return pd.DataFrame(columns).set_axis(self._truth.index)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-value of each replicate and estimator; NaN where it failed."""
        columns = {name: record.pvalues for name, record in self._records.items()}
        return pd.DataFrame(columns, copy=True)

    @property
    def tests(self) -> pd.DataFrame:
        """For each estimator, the ``rejection_rate`` with its ``mc_error``, and ``n_failed``."""
        pvalues = self.pvalues
        rate = (pvalues <= self._alpha).sum() / pvalues.count()
        failed = [record.failures.total() for record in self._records.values()]
        error = np.sqrt(rate * (1 - rate) / pvalues.count())
        columns = {"rejection_rate": rate, "mc_error": error, "n_failed": failed}
        return pd.DataFrame(columns).rename_axis("estimator")

    @property
    def failures(self) -> pd.Series:
        """The number of replicates that failed, by estimator and reason."""
        counted = {name: record.failures.most_common() for name, record in self._records.items()}
        rows = [(name, *pair) for name, pairs in counted.items() for pair in pairs]
        frame = pd.DataFrame(rows, columns=["estimator", "reason", "count"])
        return frame.set_index(["estimator", "reason"])["count"]

    def summary(self) -> Summary:
        """Summarise the study.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        shown = ["true", "bias", "bias_mc_error", "sd", "mean_se", "coverage", "coverage_mc_error"]
        frame = self.frame[shown]
        frame = frame.rename(columns={"bias_mc_error": "+/-", "coverage_mc_error": "+/-"})
        samples = f"{len(self.pvalues):,} of {self._nobs:,} units"
        facts = {"Samples": samples, "Level": f"{self._alpha:g}"}
        notes = ["+/- is the Monte Carlo standard error of the figure before it."]
        for name, reason, count in self.failures.reset_index().itertuples(index=False):
            notes.append(f"{name} failed {count} time(s): {reason}")
        return tables.summary("Monte Carlo study", [frame, self.tests], facts, notes)
