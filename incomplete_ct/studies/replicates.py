"""The work of a Monte Carlo study: fitting blocks of simulated samples."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from incomplete_ct._checks import collected_warnings, listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.models.likelihood import Solution
from incomplete_ct.core.models.loglinear import saturated
from incomplete_ct.data.cells import cell_index, in_order_of
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.estimators.complex_outcome.estimator import ComplexOutcome
from incomplete_ct.estimators.covariance import Covariance
from incomplete_ct.estimators.modified_em.estimator import ModifiedEM
from incomplete_ct.estimators.table_problem import SolvedProblem, fit_table
from incomplete_ct.exceptions import IncompleteCTError, OptionError
from incomplete_ct.inference.measures import probabilities
from incomplete_ct.results.estimates import Estimates
from incomplete_ct.results.results import Results
from incomplete_ct.studies.simulation import Population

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
        if problem := kind(self.population.census())._batch_problem(options):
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
    own, theirs = set(labels.names) - set(wanted.names), set(wanted.names) - set(labels.names)
    if len(own) == len(theirs) == 1:
        labels = labels.set_names([next(iter(theirs)) if n in own else n for n in labels.names])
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
