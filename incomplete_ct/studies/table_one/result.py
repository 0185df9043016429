"""A baseline table: its numbers, and its text."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from incomplete_ct._checks import in_words, p_value
from incomplete_ct._public import public
from incomplete_ct._typing import Summary
from incomplete_ct.core.arrays import Array
from incomplete_ct.data.pattern_counts import as_count, unused_name
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest
from incomplete_ct.report import tables
from incomplete_ct.results.shown import Summarised
from incomplete_ct.studies.table_one.description import Description
from incomplete_ct.studies.table_one.differences import standardised_difference
from incomplete_ct.studies.table_one.imputation import Completed
from incomplete_ct.studies.table_one.sample import Sample, with_overall

_NUMBERS = [
    "n",
    "missing",
    "count",
    "total",
    "percent",
    "mean",
    "sd",
    "std_err",
    "median",
    "q1",
    "q3",
]
# With more pairs of groups than this, the text has only the largest standardised difference.
_PAIRS_SHOWN = 3
_NOTHING = "-"
_SMD = (
    "SMD is the standardised difference. That of a number is the later group less the earlier, and "
    "that of a category has no sign."
)


@dataclass(frozen=True)
class DescribedColumn:
    """One column's part of the table.

    Attributes
    ----------
    levels : sequence
        The levels of a category; a number has one, which is blank.
    numbers : dict
        Some of the columns of `TableOne.frame`, each by group, the overall one first, and by level.
    differences : sequence of float
        The standardised difference of each pair of groups.
    """

    name: Hashable
    levels: Sequence[Hashable]
    numbers: Mapping[str, Array]
    by_median: bool
    differences: Sequence[float]
    test: HypothesisTest | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        name: Hashable,
        described: Description,
        by_median: bool,
        test: HypothesisTest | None,
    ) -> DescribedColumn:
        """Gather the numbers; `sample` is the observed one."""
        means = described.mean_of("means")
        errors = np.sqrt(described.estimate().marginals().variance).reshape(means.shape)
        missing = sample.by_group(sample.weights.units * np.isnan(sample.values(name)))
        numbers = {"n": described.mean_of("sizes")[:, None], "missing": missing[:, None]}
        levels: Sequence[Hashable] = [""]
        if name in sample.categories:
            levels = sample.categories[name].levels
            numbers |= {"percent": 100 * means, "std_err": 100 * errors}
            numbers["count"] = with_overall(described.mean_of("units"))
            numbers["total"] = with_overall(described.mean_of("counts")) * sample.unit
        else:
            numbers |= {"mean": means, "sd": np.sqrt(described.mean_of("variances"))}
            quartiles = described.mean_of("quartiles").T[..., None]
            numbers |= {
                "std_err": errors,
                **dict(zip(["q1", "median", "q3"], quartiles, strict=True)),
            }
        pairs = itertools.combinations(range(len(sample.levels)), 2)
        differences = [standardised_difference(described, *pair) for pair in pairs]
        return cls(name, levels, numbers, by_median, differences, test)

    @property
    def heading(self) -> str:
        """The name, and what is shown of it."""
        if "percent" in self.numbers:
            return f"{self.name}, n (%)"
        return f"{self.name}, {'median [Q1, Q3]' if self.by_median else 'mean (SD)'}"

    def texts(self, digits: int | None) -> list[list[str]]:
        """Write each level's entry for each group."""
        own = self.numbers
        if "percent" in own:
            template, parts = "{:,.0f} ({:.1f})", ["count", "percent"]
        else:
            number = f"{{:,.{self._decimals if digits is None else digits}f}}"
            template = "{0} [{0}, {0}]" if self.by_median else "{0} ({0})"
            template = template.format(number)
            parts = ["median", "q1", "q3"] if self.by_median else ["mean", "sd"]
        cells = np.transpose([own[part] for part in parts])
        return [
            [
                template.format(*cell).replace("nan", _NOTHING) if size else _NOTHING
                for cell, size in zip(row, own["n"][:, 0], strict=True)
            ]
            for row in cells
        ]

    @property
    def _decimals(self) -> int:
        """Enough decimals for two digits of the overall spread; at least one below 1,000."""
        sd, q1, q3, mean = (self.numbers[name][0, 0] for name in ("sd", "q1", "q3", "mean"))
        spreads = [(q3 - q1) * self.by_median, sd, abs(mean), 1]
        spread = next(each for each in spreads if each > 0)
        return max(1 - math.floor(math.log10(spread)), int(spread < 1000))


@public
class TableOne(Summarised):
    """Columns described by group, as `table_one` returns them."""

    def __init__(
        self,
        sample: Sample,
        completed: Completed,
        columns: Sequence[DescribedColumn],
        digits: int | None,
        is_tested: bool,
        notes: Sequence[str],
    ) -> None:
        self._columns, self._digits, self._is_tested = columns, digits, is_tested
        self._by, self._levels = sample.by, list(sample.levels)
        self._overall = unused_name("Overall", self._levels)
        self._sizes = {
            "n": np.mean([own.by_group(own.weights.units) for own in completed.samples], 0)
        }
        if sample.design is not None:
            weights = np.mean([own.by_group(own.weights.counts) for own in completed.samples], 0)
            self._sizes["Sum of weights"] = weights * sample.unit
        self._notes = [
            *_how(sample, len(completed.samples), completed.helpers),
            *self._terms(),
            *notes,
        ]

    @property
    def frame(self) -> pd.DataFrame:
        """The numbers: a row for each variable, level and group. The level of a number is blank.

        ``n`` is the units described, and ``missing`` those known to be in the group that lack the
        variable. A level has its ``count`` of units, its weighted ``total`` and its ``percent``. A
        number has ``mean``, ``sd``, ``median``, ``q1`` and ``q3``. ``std_err`` is that of the
        percentage or the mean.
        """
        labels: list[tuple[Hashable, ...]] = []
        parts, groups = [], [self._overall, *self._levels]
        for column in self._columns:
            shape = len(groups), len(column.levels)
            labels += itertools.product([column.name], column.levels, groups)
            own = (np.broadcast_to(column.numbers.get(name, np.nan), shape) for name in _NUMBERS)
            parts.append(np.column_stack([each.T.ravel() for each in own]))
        return pd.DataFrame(
            np.vstack(parts), _index(labels, ["variable", "level", "group"]), _NUMBERS
        )

    @property
    def smd(self) -> pd.DataFrame:
        """Each variable's standardised difference for each pair of groups.

        That of a number is the later group less the earlier. That of a category has no sign.
        """
        names = pd.Index([own.name for own in self._columns], name="variable", tupleize_cols=False)
        return pd.DataFrame([own.differences for own in self._columns], names, self._pairs, float)

    @property
    def tests(self) -> dict[Hashable, HypothesisTest]:
        """The test of each variable that has one."""
        return {own.name: own.test for own in self._columns if own.test is not None}

    @property
    def notes(self) -> list[str]:
        """How the table was made, and any warnings."""
        return list(self._notes)

    @property
    def _pairs(self) -> list[str]:
        return [f"{b} vs {a}" for a, b in itertools.combinations(self._levels, 2)]

    @property
    def formatted(self) -> pd.DataFrame:
        """The table as text, to pass to a spreadsheet or a word processor."""
        pairs = [f"SMD, {pair}" for pair in self._pairs]
        if not 1 < len(pairs) <= _PAIRS_SHOWN:
            pairs = ["SMD", "Largest SMD"][len(pairs) > 1 :][: bool(pairs)]
        groups = [self._overall, *(f"{self._by}={level}" for level in self._levels)]
        headings = [*groups, "Missing", *pairs, *["p-value"] * self._is_tested]
        rows = [[f"{size:,.0f}" for size in sizes] for sizes in self._sizes.values()]
        labels: list[tuple[Hashable, ...]] = [(name, "") for name in self._sizes]
        for column in self._columns:
            first, *later = column.texts(self._digits)
            rows += [first + self._beside(column), *later]
            labels += [(column.heading, str(level)) for level in column.levels]
        rows = [row + [""] * (len(headings) - len(row)) for row in rows]
        return pd.DataFrame(rows, _index(labels, [None, None]), headings)

    def _beside(self, column: DescribedColumn) -> list[str]:
        """Write the number missing, the standardised differences and the p-value."""
        differences, test = list(column.differences), column.test
        if len(differences) > _PAIRS_SHOWN:
            differences = [np.fmax.reduce(np.abs(differences))]
        texts = [_NOTHING if math.isnan(each) else f"{each:.3f}" for each in differences]
        if self._is_tested:
            texts.append(p_value(test.pvalue, test.n_resamples) if test else _NOTHING)
        return [f"{column.numbers['missing'][0, 0]:,.0f}", *texts]

    def _terms(self) -> list[str]:
        """Explain the standardised differences, and name the tests."""
        users: dict[str, list[Hashable]] = {}
        for name, test in self.tests.items():
            users.setdefault(test.name, []).append(name)
        tests = "; ".join(f"{test} for {in_words(names)}" for test, names in users.items())
        return [_SMD] * bool(self._pairs) + [f"P-values: {tests}."] * bool(users)

    def summary(self) -> Summary:
        """Lay out the whole table, with its notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        title = "Characteristics" + f" by {self._by}" * (self._by is not None)
        frame = tables.without_repeats(self.formatted)
        return tables.summary(title, [frame], notes=self._notes, whole=True)


def _index(labels: Sequence[tuple[Hashable, ...]], names: list[str | None]) -> pd.MultiIndex:
    """Make an index whose levels are in the table's order."""
    columns = (pd.Series(part, dtype=object) for part in zip(*labels, strict=True))
    codes, levels = zip(*map(pd.factorize, columns), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def _how(sample: Sample, m: int, helpers: Sequence[Hashable]) -> list[str]:
    """Say what was done about missing values, and about a design."""
    ungrouped = sample.weights.units @ (sample.groups == len(sample.levels)) * bool(sample.levels)
    lacking = f" {as_count(ungrouped):,} unit(s) lack {sample.by}, and" * bool(ungrouped)
    if m > 1:
        given = in_words(["the table's columns", *helpers])
        note = (
            f"Pooled over {m} imputations, which assume that values are missing at random given "
            f"{given}. Counts include the imputed values, and are rounded."
        )
        note += f"{lacking} are shared among the groups." * bool(lacking)
    else:
        note = "Each column is described where it is observed."
        note += f"{lacking} count only overall." * bool(lacking)
    totals = sample.weights.totals
    if totals is None:
        return [note]
    return [note, f"Counts are of sampled units, and all else is weighted: {totals.describe()}."]
