"""Completed data sets: made from the draws, or supplied by the user."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from incomplete_ct.data.dataset import Dataset, Request
from incomplete_ct.data.rows import Rows, encode_rows
from incomplete_ct.data.source import Data
from incomplete_ct.data.survey import design_columns
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.imputation.draws import SKIPPED, Draw
from incomplete_ct.imputation.filler import Filler
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.results.completed_frames import Imputations
from incomplete_ct.results.completion import (
    Completion,
    Predictor,
    Shares,
    no_replicates,
    rows_gone,
    spread_rows,
)

Columns = frozenset[Hashable]


@dataclass(frozen=True)
class ImputingRegression:
    """The regression that imputes the columns `targets`, with its `predictors` and its `terms`.

    `share` is the share of the units that it imputes.
    """

    targets: Columns
    predictors: Columns
    terms: Sequence[Columns]
    share: float

    def lacks(self, names: Columns) -> bool:
        """Tell whether it imputes one of these columns from the rest, and not from their cells."""
        rest = names - self.targets
        applies = rest != names and rest <= self.predictors
        return applies and not any(rest <= term for term in self.terms)


@dataclass(frozen=True)
class KeptTerms:
    """The terms of all the regressions that imputed."""

    regressions: Sequence[ImputingRegression]

    def warn_if_lacking(self, names: Iterable[Hashable]) -> None:
        """Warn if the imputations lack the interaction of all these columns."""
        names = list(names)
        shares = [each.share for each in self.regressions if each.lacks(frozenset(names))]
        if shares:
            message = (
                f"The imputations lack the interaction of {in_words(names)}, so this result is "
                "pulled towards none of it, and a test of it loses power. Up to "
                f"{max(shares):.1%} of a column is imputed. Impute again with just these as "
                "variables, or in the formula, and the rest as auxiliary=; or put the term in "
                "imputation_model=."
            )
            warn(Finding("term_not_imputed", message))


class TablesOfImputations(Protocol):
    """The tables of counts of some completed data sets."""

    @property
    def m(self) -> int:
        """The number of imputations."""

    @property
    def per_chain(self) -> int:
        """The number of imputations, one after another, that each chain gave."""

    @property
    def completed(self) -> Array:
        """The counts, one table a row."""


@dataclass(frozen=True)
class MultiplyImputed(Completion):
    """Completed data sets, and their tables."""

    tables: TablesOfImputations
    # The arguments that take further columns to impute from.
    takes_columns: ClassVar[str] = "auxiliary="
    takes_clusters: ClassVar[str] = ", or in cluster= if it labels clusters"

    def table(self) -> Array:
        """Give the mean of the completed tables of counts."""
        return self.tables.completed.mean(0)

    def observed(self) -> Array:
        """Give each cell's smallest count over the imputations, in place of its observed count."""
        return self.tables.completed.min(0)

    @abstractmethod
    def frames(self) -> Callable[[int], pd.DataFrame]:
        """Give the function that makes each completed frame."""

    def imputations(self) -> Imputations:
        """Give the completed frames."""
        return Imputations(self.frames(), self.tables.m, self.original)

    @abstractmethod
    def original(self) -> pd.DataFrame | None:
        """Give the incomplete frame, row for row with the completed ones, if it is known."""

    def impute(self, new: Data, m: int, rng: np.random.Generator) -> Imputations:
        """Complete new rows `m` times."""
        raise InferenceError(
            "These imputations have no model that could complete new rows. Fit "
            "MultipleImputation to the incomplete frame, with one row for each subject."
        )

    def warn_if_lacking(self, columns: Sequence[Hashable]) -> None:
        """Warn if the imputation model is known to lack the interaction of some columns."""

    @property
    def request(self) -> Request | None:
        """How the rows were read: with any design and structure, which an analysis must heed."""
        return None

    def unknown_to_imputer(self, columns: set[Hashable]) -> set[Hashable]:
        """Pick out the `columns` of an analysis that the imputation model is known to lack."""
        return set()


class ImputesNewRows(Predictor, Protocol):
    """A fitted model that completes new rows, besides predicting them."""

    def impute(self, new: Data, m: int, rng: np.random.Generator) -> Imputations:
        """Complete new rows `m` times."""

    def without_rows(self) -> ImputesNewRows:
        """Drop the user's frame."""


@dataclass(frozen=True)
class DrawnImputations(MultiplyImputed):
    """Imputations drawn here, of the columns of some `data`."""

    joint: ImputesNewRows
    data: Dataset
    draws: Sequence[Draw]
    seed: int
    kept: KeptTerms | None

    @property
    def reported(self) -> int:
        """The number of the table's variables, which come first."""
        return len(self.data.reported)

    @property
    def request(self) -> Request:
        """How the rows were read."""
        return self.data.request

    def frames(self) -> Callable[[int], pd.DataFrame]:
        """Give the function that makes each completed frame."""
        return partial(_drawn_frame, self._filler(), self.draws, self.seed)

    def original(self) -> pd.DataFrame:
        """Give the incomplete frame, row for row with the completed ones."""
        return self._filler().original()

    def observed(self) -> Array:
        """Give the part of `table` that was observed."""
        reported = self.patterns.select(range(self.reported))
        return reported.allocation.complete_table(reported.counts) * (
            self.table().sum() / reported.counts.sum()
        )

    def warn_if_lacking(self, columns: Sequence[Hashable]) -> None:
        """Warn if chained equations lack the interaction of some columns."""
        if self.kept is not None:
            self.kept.warn_if_lacking(columns)

    def unknown_to_imputer(self, columns: set[Hashable]) -> set[Hashable]:
        """Give those of an analysis's `columns` that the imputation model left out.

        The set is empty if the analysis uses no imputed column, since it is then unaffected.
        """
        donors, known = self.draws[0].donors, self.data.records.names
        borrowed = (donors != np.arange(len(donors))[:, None]).any(0)
        imputed = itertools.compress(known, np.append(~self.patterns.exact.all(0), borrowed))
        structure, design = self.request.structure, self.request.design
        informed = {*known, *structure.derived, *structure.sources(structure.derived)}
        informed |= {*design_columns(design), self.request.reading.weight_column}
        return set() if columns.isdisjoint([*imputed, *structure.derived]) else columns - informed

    def _filler(self) -> Filler:
        if not self.draws:
            raise rows_gone()
        return Filler.of(self.data)

    def without_rows(self) -> Completion:
        """Keep counts only."""
        draws, data = () if self.data.is_imputed_by_row else self.draws, self.data.without_rows()
        return replace(self, rows=None, joint=self.joint.without_rows(), data=data, draws=draws)

    def impute(self, new: Data, m: int, rng: np.random.Generator) -> Imputations:
        """Complete new rows `m` times."""
        return self.joint.impute(new, m, rng)

    def fractional(self, replicates: bool) -> pd.DataFrame:
        """Give a copy of each row for each cell that it was imputed to."""
        if replicates:
            raise no_replicates()
        fill = self._filler()
        filled = ((draw, draw.counts > 0) for draw in self.draws)
        parts = [(d.group[at], d.codes[at, : self.reported], d.counts[at]) for d, at in filled]
        group, codes, counts = map(np.concatenate, zip(*parts, strict=True))
        entries = Shares(group, codes, (counts / np.bincount(group, counts)[group])[None])
        variables = list(self.patterns.variables[: self.reported])
        return spread_rows(fill.rows, fill.groups, entries, variables)


@dataclass(frozen=True)
class SuppliedFrames(MultiplyImputed):
    """Imputations made elsewhere, and the `incomplete` frame if it came with them."""

    given: tuple[Rows, ...]
    incomplete: pd.DataFrame | None
    read_as: Request

    @property
    def request(self) -> Request:
        """How the rows were read."""
        return self.read_as

    def original(self) -> pd.DataFrame | None:
        """Give the incomplete frame, if it is known."""
        return self.incomplete

    def frames(self) -> Callable[[int], pd.DataFrame]:
        """Give the function that makes each completed frame."""
        if not self.given:
            raise rows_gone()
        return partial(_given_frame, self.given)

    def without_rows(self) -> Completion:
        """Keep counts only."""
        return replace(self, given=(), incomplete=None)

    def fractional(self, replicates: bool) -> pd.DataFrame:
        """Give a copy of each row for each cell that it was imputed to."""
        if replicates:
            raise no_replicates()
        if not self.given:
            raise rows_gone()
        first, variables = self.given[0], list(self.patterns.variables)
        if not all(np.array_equal(rows.weights, first.weights) for rows in self.given):
            raise InferenceError("The imputations do not share their rows. Use completed_table().")
        codes = np.concatenate([encode_rows(rows.frame, variables) for rows in self.given])
        codes[codes == [variable.missing for variable in variables]] = SKIPPED
        groups = np.where(first.weights > 0, np.arange(len(first.frame)), -1)
        group = np.tile(groups, len(self.given))
        shares = np.full((1, (group >= 0).sum()), 1 / len(self.given))
        entries = Shares(group[group >= 0], codes[group >= 0], shares)
        return spread_rows(first, groups, entries, variables)


def _drawn_frame(fill: Filler, draws: Sequence[Draw], seed: int, number: int) -> pd.DataFrame:
    return fill(draws[number], np.random.default_rng([seed, number]))


def _given_frame(given: Sequence[Rows], number: int) -> pd.DataFrame:
    return given[number].frame.copy()
