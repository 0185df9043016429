"""A baseline table that allows for missing values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from incomplete_ct.data.arguments import refuse_counts_in_design
from incomplete_ct.data.cells import index_in_order
from incomplete_ct.data.column_kinds import (
    count_distinct,
    holds_numbers,
    is_measurement,
    is_spoilt_measurement,
    looks_like,
)
from incomplete_ct.data.counting import no_rows
from incomplete_ct.data.labels import TO_NUMBERS
from incomplete_ct.data.patterns import as_count, unused_name
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.structure import Stated
from incomplete_ct.data.structured_source import StructuredSource
from incomplete_ct.data.survey import SurveyDesign, design_columns
from incomplete_ct.exceptions import (
    DataError,
    IncompleteCTError,
    OptionError,
)
from incomplete_ct.inference.statistic import HypothesisTest
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.checks import as_names, check_choice, check_count, check_repeats
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import (
    Applies,
    Counts,
    Derived,
    Labels,
    Levels,
    Names,
    Seed,
    Summary,
)
from incomplete_ct.kernel.wording import in_words, listing, p_value, percent
from incomplete_ct.results.layout import Summarised, summary_of_paper, without_repeats
from incomplete_ct.results.office import Exported, PaperTable
from incomplete_ct.studies.table_one import differences
from incomplete_ct.studies.table_one.description import (
    Description,
    Frequencies,
    Sample,
    with_overall,
)
from incomplete_ct.studies.table_one.differences import standardised_difference
from incomplete_ct.studies.table_one.imputation import ImputedSamples, impute

Method = Literal["imputation", "observed"]


@public
def table_one(
    data: Data,
    variables: Names = None,
    *,
    by: Hashable = None,
    method: Method = "imputation",
    tests: bool | Literal["classical"] = False,
    numeric: Names = None,
    median: Names = None,
    digits: int | None = None,
    auxiliary: Names = None,
    m: int = 50,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> TableOne:
    """Describe columns by group, with their missing values and standardised differences.

    A numeric column with more than ten distinct values gets its mean and standard deviation, and
    any other the count and percentage of each level.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data, with one row for each unit.
    variables : list, optional
        The columns, in the order of the table. By default all that no other argument names, but for
        identifiers, dates and free text.
    by : str, optional
        The column of the groups.
    method : {"imputation", "observed"}, default "imputation"
        Whether to pool over a multiple imputation, which is valid if values are missing at random;
        or to describe each column where it is seen.
    tests : bool or "classical", default False
        Whether to test each column between the groups: a category as `Results.test_independence`
        does, a mean by Welch's test and a median by ranks. ``"classical"`` is for observed data
        without a design. It takes Yates' correction, and equal variances among three groups
        or more.
    numeric, median : str or list of str, optional
        Columns of numbers, however few, to describe by their mean; and by their quartiles.
    digits : int, optional
        The decimals of means and quartiles; by default enough for two digits of their spread.
    auxiliary : list, optional
        Further columns to impute from. By default, up to ten of the frame's others that best
        predict the incomplete ones. The table's notes name them.
    m : int, default 50
        The number of imputations.
    freq_weights, missing_values, levels, ignore_case, design : optional
        As in `MLEEM`. `levels` or a Categorical makes a column of many numbers a category.
    cluster, applies, derived : optional
        As in `MultipleImputation`. A column of `applies` is described among those to whom it
        applies, and only they can be missing it.
    rng : int or numpy.random.Generator, optional
        The imputations' randomness.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    TableOne

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> table = ict.table_one(ict.datasets.load_slovenia(), by="attendance", method="observed")
    >>> table.formatted.loc[("secession, n (%)", "yes")].tolist()[:3]
    ['1,351 (78.5)', '12 (33.3)', '1,220 (82.7)']
    """
    check_choice(method, Method, "method")
    check_choice(tests, [False, True, "classical"], "tests")
    check_repeats(m, "m", 2)
    if digits is not None:
        check_count(digits, "digits", 0)
    reading = Reading(freq_weights, missing_values, levels, ignore_case)
    refuse_counts_in_design(design, reading)
    source, reading, design, structure, reserved = StructuredSource.of(
        Source(data), reading, design, Stated(cluster, applies, derived)
    )
    _check_roles(by, tests, method, design)
    auxiliary_names, grouping = as_names(auxiliary, "auxiliary"), [] if by is None else [by]
    taken = [*grouping, *auxiliary_names, *design_columns(design), *reserved]
    names, of_source = source.choose(variables, taken, reading), source.findings
    if method == "imputation":
        structure.check_analysed([*grouping, *names])
    medians = as_names(median, "median")
    stated = [*as_names(numeric, "numeric"), *medians]
    stated += [name for name in names if name in structure.numbers]
    others = [n for n in source.columns if n not in (*names, *taken, reading.weight_column)]
    searches = method == "imputation" and auxiliary is None
    others = [name for name in others if searches and source.columns.count(name) == 1]
    if design is not None:
        source.fix_order()
    frame, counts = source.rows([*names, *taken, *others], reading, "table_one")
    if not len(frame):
        raise no_rows()
    source, reading = Source(frame), replace(reading, freq_weights=counts)
    names, numbers, findings = sorted_columns(source, names, stated, by, reading, variables is None)
    with collected_warnings() as held:  # since an imputation may give the same ones
        findings += warn(*source.unit_findings([*names, *grouping], design))
        sample, of_reading = Sample.read(
            source, [*names, *grouping], numbers, by, reading, design, structure
        )
    findings += warn(*numbers_as_levels(sample, names), *empty_rows(sample, [*names, *grouping]))
    findings += [*of_source, *structure.scope_findings([*grouping, *names])]
    completed = ImputedSamples([sample])
    if method == "imputation":
        completed = impute(
            sample, names, others if searches else auxiliary_names, searches, m, rng, progress
        )
    warn(*(finding for finding in held if finding not in completed.findings))
    columns, of_tests = [], list[Finding]()
    for name in names:
        samples = completed.samples if name in completed.imputed else [sample]
        described = Description([Frequencies.of(each, name) for each in samples])
        test = _test(samples, described, name, name in medians, tests, of_tests) if tests else None
        columns.append(DescribedColumn.of(sample, name, described, name in medians, test))
    findings = list(dict.fromkeys([*findings, *of_reading, *completed.findings, *of_tests]))
    findings = [each for each in findings if each.code != "duration_in_days"]  # headings name units
    return TableOne(sample, completed, columns, digits, bool(tests), findings)


def _check_roles(by: Hashable, tests: object, method: str, design: SurveyDesign | None) -> None:
    if not isinstance(by, Hashable):
        raise OptionError(
            "by= takes one column. To cross several, join them first, as with "
            "data['a'].astype('string') + ', ' + data['b'].astype('string')."
        )
    if tests and by is None:
        raise OptionError("tests= compares groups. Name their column in by=.")
    if tests == "classical" and (method != "observed" or design is not None):
        raise OptionError(
            "tests='classical' allows for no imputation, design or clusters. Pass tests=True."
        )


def _test(
    samples: Sequence[Sample],
    described: Description,
    name: Hashable,
    by_ranks: bool,
    tests: object,
    findings: list[Finding],
) -> HypothesisTest | None:
    """Test one column, and add to the `findings` what is doubtful or why there is no test."""
    first, found, classical = samples[0], None, tests == "classical"
    part = described.parts[0]
    if min(np.count_nonzero(part.sizes[1:]), part.units.any(0).sum()) < 2:
        note = f"{name!r} has no test, since it is constant or one group alone has it."
        findings.append(Finding("column_test", note, "note"))
        return None
    with collected_warnings() as warned:
        try:
            if name not in first.categories:
                null = f"{name} has the same mean{' rank' * by_ranks} at each level of {first.by}"
                found = differences.compare_numbers(
                    described, null, by_ranks=by_ranks, classical=classical
                )
            elif classical:
                found = differences.classical_chi_square(first, described, name)
            else:
                found = differences.compare_categories(samples, name)
        except IncompleteCTError as error:
            warned.append(Finding("column_test", f"There is none. {error}"))
    for each in warned:
        # An exact test holds its level, however few units it turns on.
        severity: Any = "note" if each.code == "discrete_test" else "warning"
        findings += warn(Finding("column_test", f"The test of {name!r}: {each}", severity))
    return found


def sorted_columns(
    source: Source,
    names: Sequence[Hashable],
    stated: Sequence[Hashable],
    by: Hashable,
    reading: Reading,
    may_skip: bool,
) -> tuple[list[Hashable], list[Hashable], list[Finding]]:
    """Give the columns to describe, those of them that are numbers, and a note of any left out."""
    if strays := [name for name in stated if name not in names or reading.declares(name)]:
        raise OptionError(
            f"numeric= and median= take columns of the table that levels= does not name, and not "
            f"{listing(strays)}. Add it to variables=, or leave it out of one of them."
        )
    if by is not None and (is_measurement(source, by, reading) or looks_like(source, by, reading)):
        raise DataError(
            f"by={by!r} has {count_distinct(source, by, reading):,} distinct values. Group them, "
            "as with pd.cut; or if each is a group, list them in levels=."
        )
    judged = (
        n for n in names if n not in stated and (may_skip or not holds_numbers(source, n, reading))
    )
    looks = {name: look for name in judged if (look := looks_like(source, name, reading))}
    if may_skip:
        looks |= {
            name: "an empty column" for name in names if not count_distinct(source, name, reading)
        }
    kept = [name for name in names if name not in looks]
    words = in_words(f"{n!r} looks like {look}" for n, look in looks.items()) if looks else ""
    if looks and not (may_skip and kept):
        raise DataError(
            f"{words}, which the table cannot describe. Leave it out. If it is a measurement, "
            f"{TO_NUMBERS}. If it is a category, name its values in levels=."
        )
    numbers = [name for name in kept if name in stated or is_measurement(source, name, reading)]
    finding = Finding("column_left_out", f"Left out: {words}.", "note")
    if any("measurement" in look for look in looks.values()):
        finding = Finding("column_left_out", f"{finding} For a measurement, {TO_NUMBERS}.")
    return kept, numbers, list(warn(finding)) if looks else []


def numbers_as_levels(sample: Sample, names: Sequence[Hashable]) -> list[Finding]:
    """Report the numbers that only their dtype, or their being few, has made categories."""
    variables = [variable for name, variable in sample.categories.items() if name in names]
    found, source, reading = [], Source(sample.frame), sample.reading
    if spoilt := [v.name for v in variables if is_spoilt_measurement(v, reading)]:
        message = (
            f"{listing(spoilt)} holds many numbers without a numeric dtype, so each is a level. "
            f"For means, {TO_NUMBERS}; for levels, make it a Categorical."
        )
        found.append(Finding("numbers_as_text", message))
    # Whole numbers are as likely to be codes.
    measured = (v for v in variables if not all(isinstance(level, int) for level in v.levels))
    if few := [v.name for v in measured if holds_numbers(source, v.name, reading)]:
        note = (
            f"{listing(few)} has few values, so each is a level. For a mean, pass numeric={few!r}."
        )
        found.append(Finding("numbers_as_levels", note, "note"))
    return found


def empty_rows(sample: Sample, names: Sequence[Hashable]) -> list[Finding]:
    """Note the units that lack their group and every column, since they may be blank lines."""
    count = sample.weights.units @ np.all([np.isnan(sample.values(name)) for name in names], 0)
    note = f"{count:,.0f} unit(s) have nothing observed, and are counted in the overall n."
    return [Finding("empty_units", note, "note")] * bool(count)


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


def _unit_of_time(days: float) -> tuple[str, int]:
    """Give the largest unit of which a duration has at least one, and its number to a day."""
    units = [("days", 1), ("hours", 24), ("minutes", 1_440), ("seconds", 86_400)]
    return next((each for each in units if days * each[1] >= 1), units[-1])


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
    remarks : sequence of str
        A duration's unit, and to whom it applies if not to everyone.
    """

    name: Hashable
    levels: Sequence[Hashable]
    numbers: Mapping[str, Array]
    by_median: bool
    differences: Sequence[float]
    test: HypothesisTest | None
    remarks: Sequence[str]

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
        missing = sample.by_group(sample.weights.units * sample.missing(name))
        numbers = {"n": described.mean_of("sizes")[:, None], "missing": missing[:, None]}
        levels: Sequence[Hashable] = [""]
        remarks = [f"where {scope}"] if (scope := sample.structure.scope([name])) else []
        if name in sample.categories:
            levels = sample.categories[name].levels
            numbers |= {"percent": 100 * means, "std_err": 100 * errors}
            numbers["count"] = with_overall(described.mean_of("units"))
            numbers["total"] = with_overall(described.mean_of("counts")) * sample.unit
        else:
            quartiles = described.mean_of("quartiles").T[..., None]
            values = dict(zip(["q1", "median", "q3"], quartiles, strict=True))
            values |= {"mean": means, "sd": np.sqrt(described.mean_of("variances"))}
            factor = 1
            if sample.frame[name].dtype.kind == "m":
                unit, factor = _unit_of_time(abs(means[0, 0]))
                remarks.insert(0, unit)
            numbers |= {key: each * factor for key, each in (values | {"std_err": errors}).items()}
        pairs = itertools.combinations(range(len(sample.levels)), 2)
        differences = [standardised_difference(described, *pair) for pair in pairs]
        return cls(name, levels, numbers, by_median, differences, test, remarks)

    @property
    def heading(self) -> str:
        """The name, and what is shown of it."""
        name = f"{self.name} ({', '.join(self.remarks)})" if self.remarks else self.name
        if "percent" in self.numbers:
            return f"{name}, n (%)"
        return f"{name}, {'median [Q1, Q3]' if self.by_median else 'mean (SD)'}"

    def texts(self, digits: int | None) -> list[list[str]]:
        """Write each level's entry for each group."""
        numbers = self.numbers
        if "percent" in numbers:
            template, parts = (
                "{:,.0f} ({})",
                [numbers["count"], pd.DataFrame(numbers["percent"]).map(percent).to_numpy()],
            )
        else:
            number = f"{{:,.{self._decimals if digits is None else digits}f}}"
            template = "{0} [{0}, {0}]" if self.by_median else "{0} ({0})"
            template = template.format(number)
            shown = ["median", "q1", "q3"] if self.by_median else ["mean", "sd"]
            parts = [numbers[part] for part in shown]
        cells = np.array(parts, object).T
        return [
            [
                template.format(*cell).replace("nan", _NOTHING) if size else _NOTHING
                for cell, size in zip(row, numbers["n"][:, 0], strict=True)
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
class TableOne(Summarised, Exported):
    """Columns described by group, as `table_one` returns them."""

    def __init__(
        self,
        sample: Sample,
        completed: ImputedSamples,
        columns: Sequence[DescribedColumn],
        digits: int | None,
        is_tested: bool,
        findings: Sequence[Finding],
    ) -> None:
        self._columns, self._digits, self._is_tested = columns, digits, is_tested
        self._by, self._levels = sample.by, list(sample.levels)
        self._overall = unused_name("Overall", self._levels)
        self._sizes = {
            "n": np.mean([each.by_group(each.weights.units) for each in completed.samples], 0)
        }
        if sample.is_weighted:
            weights = np.mean([each.by_group(each.weights.counts) for each in completed.samples], 0)
            self._sizes["Sum of weights"] = weights * sample.unit
        self._notes = [
            *_how(sample, len(completed.samples), completed.auxiliary),
            *self._terms(),
            *map(str, findings),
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
            entries = (
                np.broadcast_to(column.numbers.get(name, np.nan), shape) for name in _NUMBERS
            )
            parts.append(np.column_stack([each.T.ravel() for each in entries]))
        return pd.DataFrame(
            np.vstack(parts), index_in_order(labels, ["variable", "level", "group"]), _NUMBERS
        )

    @property
    def smd(self) -> pd.DataFrame:
        """Each variable's standardised difference for each pair of groups.

        That of a number is the later group less the earlier. That of a category has no sign.
        """
        names = pd.Index(
            [column.name for column in self._columns], name="variable", tupleize_cols=False
        )
        return pd.DataFrame(
            [column.differences for column in self._columns], names, self._pairs, float
        )

    @property
    def tests(self) -> dict[Hashable, HypothesisTest]:
        """The test of each variable that has one."""
        return {column.name: column.test for column in self._columns if column.test is not None}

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
        return pd.DataFrame(rows, index_in_order(labels, [None, None]), headings)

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
        return summary_of_paper(self._paper_table())

    def _paper_table(self) -> PaperTable:
        title = "Characteristics" + f" by {self._by}" * (self._by is not None)
        return PaperTable(title, without_repeats(self.formatted), self._notes)


def _how(sample: Sample, m: int, auxiliary: Sequence[Hashable]) -> list[str]:
    """Say what was done about missing values, and about a design."""
    ungrouped = sample.weights.units @ sample.missing(sample.by) if sample.levels else 0
    lacking = f" {as_count(ungrouped):,} unit(s) lack {sample.by}, and" * bool(ungrouped)
    if m > 1:
        given = in_words(["the table's columns", *auxiliary])
        note = (
            f"Pooled over {m} imputations, which assume that values are missing at random given "
            f"{given}. Counts include the imputed values, and are rounded."
        )
        note += f"{lacking} are shared among the groups." * bool(lacking)
    else:
        note = "Each column is described where it is observed."
        note += f"{lacking} count only overall." * bool(lacking)
    if sample.structure.skips([sample.by]):
        note += f" Those to whom {sample.by} does not apply count only overall."
    totals = sample.weights.totals
    if totals is None:
        return [note]
    if not sample.is_weighted:
        return [note, f"Standard errors and tests allow for {totals.describe()}."]
    return [note, f"Counts are of sampled units, and all else is weighted: {totals.describe()}."]
