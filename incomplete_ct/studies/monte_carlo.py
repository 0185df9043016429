"""Studies of estimators over many simulated samples."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.data.cells import cell_index, in_order_of
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.exceptions import IncompleteCTError, OptionError
from incomplete_ct.inference.statistic import HypothesisTest
from incomplete_ct.kernel.arrays import ROUNDING, Array
from incomplete_ct.kernel.checks import as_generator, check_alpha, check_count, check_repeats
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.parallel import spread
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import MissingRates, Seed, Summary
from incomplete_ct.kernel.wording import listing
from incomplete_ct.likelihood.loglinear import saturated
from incomplete_ct.likelihood.multinomial import Solution
from incomplete_ct.measures import probabilities
from incomplete_ct.results.estimates import Estimates
from incomplete_ct.results.estimator import Covariance, Estimator
from incomplete_ct.results.layout import Summarised, summary_of
from incomplete_ct.results.results import Results
from incomplete_ct.studies.simulation import Population
from incomplete_ct.tables.complete_case import CompleteCase
from incomplete_ct.tables.complex_outcome import ComplexOutcome
from incomplete_ct.tables.fefi import FEFI
from incomplete_ct.tables.mleem import MLEEM
from incomplete_ct.tables.modified_em import ModifiedEM
from incomplete_ct.tables.problem import SolvedProblem, fit_table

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
    check_repeats(n_rep, "n_rep", 2)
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
            message = (
                f"The estimates of {name} have other labels than the truth, and were matched by "
                f"position: {record.unmatched}. If those differ in meaning, so do the bias and the "
                "coverage; label the probabilities like the fit's params."
            )
            warn(Finding("labels_not_matched", message))
    if len(failures := found.failures):
        name, reason, count = failures.reset_index().iloc[0]
        message = (
            f"Some replicates failed and are left out, such as {count} of {name}: {reason} See "
            ".failures."
        )
        warn(Finding("failed_replicates", message))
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
        return summary_of("Monte Carlo study", [frame, self.tests], facts, notes)


# A class; a class and the options of its fit; or a function of a sample and a generator.
_Fitting: TypeAlias = Callable[[IncompleteTable, np.random.Generator], Results]
Studied: TypeAlias = type[Estimator] | tuple[type[Estimator], Mapping[str, Any]] | _Fitting


def named_estimators(estimators: Any) -> dict[Any, Any]:
    """Read ``estimators``: each becomes a function, or a pair of a class and options."""
    if not isinstance(estimators, Mapping):
        listed = list(estimators) if isinstance(estimators, Iterable) else [estimators]
        heads = (entry[0] if isinstance(entry, tuple) else entry for entry in listed)
        names = (getattr(head, "__name__", head) for head in heads)
        estimators = dict(zip(names, listed, strict=True))
        if len(estimators) < len(listed):
            raise OptionError("Two of estimators= have the same name. Pass a dict that names them.")
    if not estimators:
        raise OptionError("estimators= is empty. Name at least one, such as [MLEEM].")
    return {name: _checked(name, entry) for name, entry in estimators.items()}


def _checked(name: Any, entry: Any) -> Any:
    match (entry, {}) if isinstance(entry, type) else entry:
        case (type() as kind, _) if kind in (ComplexOutcome, ModifiedEM):
            raise OptionError(
                f"{kind.__name__} needs more than a table. Pass a function in its place, such as "
                f"lambda table, rng: {kind.__name__}(table, ...).fit()."
            )
        case (type() as kind, Mapping() as options) if issubclass(kind, Estimator):
            return kind, dict(options)
        case _ if callable(entry) and len(inspect.signature(entry).parameters) >= 2:
            return entry
    raise OptionError(
        f"estimators= has {name!r}, which is not a class such as MLEEM, a pair such as (FEFI, "
        "{'iterate': True}), or a function such as lambda table, rng: MLEEM(table).fit()."
    )


@dataclass
class StudyRecord:
    """One estimator's results over some replicates.

    Attributes
    ----------
    numbers : ndarray
        By replicate; then estimate, standard error, lower and upper limit; then quantity.
    pvalues : ndarray
        One for each replicate, or NaN.
    failures : Counter
        The number of replicates that failed with each message.
    unmatched : str
        Any labels of a fit that were matched with the truth's by position.
    """

    numbers: Array
    pvalues: Array
    failures: Counter[str] = field(default_factory=Counter)
    unmatched: str = ""

    @classmethod
    def joined(cls, parts: list[StudyRecord]) -> StudyRecord:
        """Put blocks end to end."""
        numbers = np.concatenate([part.numbers for part in parts])
        pvalues = np.concatenate([part.pvalues for part in parts])
        failures = sum((part.failures for part in parts), Counter[str]())
        return cls(numbers, pvalues, failures, max(part.unmatched for part in parts))


@dataclass(frozen=True)
class Study:
    """The settings that a worker needs to simulate and fit samples.

    `cells` labels the table, and `measured` the quantities of `measure`.
    """

    population: Population
    nobs: int
    estimators: dict[Any, Any]
    measure: Callable[[Results], Estimates] | None
    test: Callable[[Results], Any] | None
    alpha: float
    cells: pd.Index
    measured: pd.Index | None

    @property
    def size(self) -> int:
        """The number of quantities that are studied."""
        return len(self.cells) + (0 if self.measured is None else len(self.measured))

    def run(self, seed: int, start: int, length: int) -> dict[Any, StudyRecord]:
        """Draw the `length` samples from number `start` on, and fit every estimator to them."""
        rng = np.random.default_rng([seed, start])
        counts = rng.multinomial(self.nobs, self.population.chances, length)
        records = {}
        with collected_warnings():
            for name, entry in self.estimators.items():
                fits = self._fits(entry, counts, np.random.default_rng([seed, start, 1]))
                records[name] = self._record(fits, length)
        return records

    def _fits(
        self, entry: Any, counts: Array, rng: np.random.Generator
    ) -> Iterator[Callable[[], Results]]:
        """Yield a function that fits each sample; if the class allows, all are solved at once."""
        samples = map(self.population.table, counts)
        if callable(entry):
            yield from (partial(entry, table, rng) for table in samples)
            return
        (kind, options), allocation, batch = entry, self.population.allocation, None
        census = kind(self.population.census())
        if isinstance(census, CompleteCase | FEFI | MLEEM) and (
            problem := census._batch_problem(options)
        ):
            model = saturated(allocation.shape, np.ones(allocation.n_cells, bool))
            solver = replace(problem.solver, allocation=allocation, model=model)
            batch = solver.solve_many(counts * 1.0)
        for row, table in enumerate(samples):
            yield partial(_fit, kind, table, options, rng, batch and batch.pick(row))

    def _record(self, fits: Iterator[Callable[[], Results]], length: int) -> StudyRecord:
        record = StudyRecord(np.full((length, 4, self.size), np.nan), np.full(length, np.nan))
        for row, fit in enumerate(fits):
            try:
                results = fit()
                record.numbers[row] = self._numbers(results, record)
                if self.test is not None:
                    record.pvalues[row] = self.test(results).pvalue
                    if np.isnan(record.pvalues[row]):
                        record.failures["The test gave no p-value."] += 1
            except OptionError:
                raise
            except IncompleteCTError as error:
                record.failures[str(error)] += 1
        return record

    def _numbers(self, results: Results, record: StudyRecord) -> Array:
        """Give the estimates, standard errors, lower and upper limits of one fit, as four rows."""
        table = results._fit.table
        as_drawn = table.variables == self.population.variables
        cells = probabilities.cells(table, self.cells if as_drawn else cell_index(table.variables))
        parts = [(cells, self.cells)]
        if self.measure is not None and self.measured is not None:
            parts.append((self.measure(results)._estimates, self.measured))
        columns = []
        for found, wanted in parts:
            numbers = [
                found.marginals.value,
                np.sqrt(found.marginals.variance),
                *found.interval(self.alpha),
            ]
            if (positions := _positions(found.index, wanted)) is None:
                positions = slice(None)
                record.unmatched = f"{listing(found.index, 2)} with {listing(wanted, 2)}"
            columns.append(np.array(numbers)[:, positions])
        return np.hstack(columns)


def _positions(labels: pd.Index, wanted: pd.Index) -> Array | slice | None:
    """Find the `wanted` quantities among a fit's, by label; None if their labels differ."""
    if labels is wanted or (labels.names == wanted.names and labels.equals(wanted)):
        return slice(None)
    if len(labels) != len(wanted):
        raise IncompleteCTError("A level did not occur, or the fit is of another table.")
    # A fit may rename one variable, as ComplexOutcome does.
    mine, theirs = set(labels.names) - set(wanted.names), set(wanted.names) - set(labels.names)
    if len(mine) == len(theirs) == 1:
        labels = labels.set_names([next(iter(theirs)) if n in mine else n for n in labels.names])
    labels = in_order_of(labels, wanted)
    # A symmetric measure of a pair, such as kappa, is labelled "a and b" or "b and a".
    pairs = [sorted(str(each[0]).split(" and ")) for each in (labels, wanted)]
    if len(labels) == 1 and pairs[0] == pairs[1]:
        return slice(None)
    if labels.names != wanted.names or not labels.is_unique or set(labels) != set(wanted):
        return None
    place = {label: position for position, label in enumerate(labels)}
    return np.array([place[label] for label in wanted])


def _fit(
    kind: Any,
    table: IncompleteTable,
    options: dict[str, Any],
    rng: np.random.Generator,
    solved: Solution | None,
) -> Results:
    """Fit the estimator class `kind` to one sample, reusing the batch's solution `solved`."""
    model = kind(table)
    # A sample that lacks a level has a smaller table than the batch's.
    if solved is None or not model._data.support.all():
        return model.fit(**{"rng": rng, "progress": False} | options)
    point = SolvedProblem(model._batch_problem(options), solved)
    return Results(fit_table(point, Covariance()), model)
