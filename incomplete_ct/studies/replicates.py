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

from incomplete_ct._checks import collected_warnings
from incomplete_ct.core.arrays import Array
from incomplete_ct.core.models.likelihood import Solution
from incomplete_ct.core.models.loglinear import saturated
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.estimators.covariance import Covariance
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
    """

    numbers: Array
    pvalues: Array
    failures: Counter[str] = field(default_factory=Counter)

    @classmethod
    def joined(cls, parts: list[StudyRecord]) -> StudyRecord:
        """Put blocks end to end."""
        numbers = np.concatenate([part.numbers for part in parts])
        pvalues = np.concatenate([part.pvalues for part in parts])
        return cls(numbers, pvalues, sum((part.failures for part in parts), Counter()))


@dataclass(frozen=True)
class Study:
    """The settings that a worker needs to simulate and fit samples.

    `cells` labels the table, and `size` counts the quantities: the cells, and those of `measure`.
    """

    population: Population
    nobs: int
    estimators: dict[Any, Any]
    measure: Callable[[Results], Estimates] | None
    test: Callable[[Results], Any] | None
    alpha: float
    cells: pd.Index
    size: int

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
                record.numbers[row] = self._numbers(results)
                if self.test is not None:
                    record.pvalues[row] = self.test(results).pvalue
            except OptionError:
                raise
            except IncompleteCTError as error:
                record.failures[str(error)] += 1
        return record

    def _numbers(self, results: Results) -> Array:
        """Give the estimates, standard errors, lower and upper limits of one fit, as four rows."""
        parts = [probabilities.cells(results._fit.table, self.cells)]
        if self.measure is not None:
            parts.append(self.measure(results)._estimates)
        columns = [
            [q.marginals.value, np.sqrt(q.marginals.variance), *q.interval(self.alpha)]
            for q in parts
        ]
        if sum(len(q.marginals.value) for q in parts) != self.size:
            raise IncompleteCTError("A level did not occur, or the fit is of another table.")
        return np.hstack(columns)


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
