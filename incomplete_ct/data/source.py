"""The single entry point for data: from a frame and the user's options to pattern counts."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from incomplete_ct.data import labels, misreading
from incomplete_ct.data.counting import blank_findings, blank_rows, distinct_values
from incomplete_ct.data.engines import UNSTATED_ORDER, Engine
from incomplete_ct.data.misreading import SAMPLED_ROWS, repeated_visits, subject_and_visit
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.reading import Reading, count_patterns, require_observed_columns
from incomplete_ct.data.rows import Rows
from incomplete_ct.data.survey import ClusterDesign, SurveyDesign
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.findings import Finding, warn

_COUNT_NAMES = {"count", "counts", "n", "freq", "frequency"}
_ENGINE_COUNT_NAMES = {"len", "count_star()", "count_all"}
# So much of a frame is enough to tell whether its rows are single units.
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 2_000, 50


class AlreadyCounted:
    """The base of `IncompleteTable`: data that are already counts of patterns."""

    _patterns: PatternCounts


class Frame(Protocol):
    """A frame of pandas, Polars, Arrow, DuckDB, Dask or Spark."""

    @property
    def columns(self) -> Any:
        """Its columns."""


if TYPE_CHECKING:
    Data: TypeAlias = Frame | pd.Series[Any] | AlreadyCounted
else:  # a Series takes no type argument at run time
    Data = Any


class Counted(NamedTuple):
    """Counts of patterns, the user's rows if they are kept, and the findings of reading them."""

    patterns: PatternCounts
    rows: Rows | None
    findings: list[Finding]


@dataclass
class Source:
    """The user's data: a pandas frame, another engine's frame, or an `IncompleteTable`.

    `findings` has the warnings that choosing its columns has given.
    """

    data: Any  # becomes a pandas frame, an `Engine` or an `AlreadyCounted`
    columns: list[Hashable] = field(init=False)
    findings: list[Finding] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        if isinstance(self.data, AlreadyCounted):
            self.columns = self.data._patterns.names
            return
        if isinstance(self.data, pd.Series):
            self.data = self.data.to_frame()
        if not isinstance(self.data, pd.DataFrame):
            self.data = Engine(self.data)
        self.columns = list(self.data.columns)

    @property
    def is_pandas(self) -> bool:
        """Whether the rows are here, in a pandas frame."""
        return isinstance(self.data, pd.DataFrame)

    def require(self, names: Iterable[Hashable]) -> None:
        """Check that each name is one column."""
        for name in names:
            if pd.isna(name) is True:
                raise DataError(f"A column cannot be named {name!r}. Give it a name.")
            found = self.columns.count(name)
            if found > 1:
                raise DataError(
                    f"{found} columns are named {name!r}. Rename or drop the duplicate."
                )
            if not found:
                hint = misreading.column_hint(name, self.columns)
                if isinstance(self.data, pd.DataFrame) and name in self.data.index.names:
                    hint = "It is in the index: call reset_index() first."
                raise DataError(f"The data have no column {name!r}. {hint}")

    def choose(self, variables: Any, taken: Sequence[Hashable], reading: Reading) -> list[Hashable]:
        """Give the columns named in `variables`, or by default all that have no other role.

        `taken` lists the columns that other arguments name.
        """
        taken = [name for name in [*taken, reading.weight_column] if name is not None]
        names = as_names(variables, "variables")
        if variables is None:
            self.findings += warn(*misreading.check_layout(self.data, self.columns))
            names = [name for name in self.columns if name not in taken]
        self.require([*names, *taken])
        if not names:
            raise DataError("There are no variables to analyse. Name some in variables=.")
        if both := [name for name in names if name in taken]:
            raise OptionError(
                f"Column {both[0]!r} is a variable, and another argument names it too. "
                "Give each column one role."
            )
        if reading.freq_weights is None and not isinstance(self.data, AlreadyCounted):
            named = [*taken, *([] if variables is None else names)]
            self.findings += warn(*self._count_columns(named))
        elif not isinstance(self.data, AlreadyCounted):
            self.findings += warn(*self._weights_as_counts(reading))
        return names

    def _weights_as_counts(self, reading: Reading) -> list[Finding]:
        names = [name for name in self.columns if self.columns.count(name) == 1]
        if isinstance(self.data, Engine):
            names = [name for name in names if not self.data.is_nested(name)]
        column = reading.weight_column
        if column is None and not self.is_pandas:
            return []
        searched = dict.fromkeys([*names[:_SEARCHED_COLUMNS], *[column] * (column is not None)])
        rows = self.head(list(searched), _SEARCHED_ROWS)
        if column is None:  # an array of counts, which may well be a column's
            given = cast(pd.Series, self.weights(reading)).iloc[: len(rows)]
            column = next((name for name in rows if rows[name].equals(given)), None)
        counts = given if column is None else rows[column]
        return misreading.weights_as_counts(rows[[n for n in rows if n != column]], counts)

    def _count_columns(self, named: list[Hashable]) -> list[Finding]:
        return [
            Finding(
                "counts_as_units",
                f"Column {name!r} looks like counts, but each row is taken as one unit. If each "
                f"row stands for that many alike, pass freq_weights={name!r}, or for an external "
                "sample IncompleteTable.from_frame with it. If it holds trials beside a column of "
                "events, first make one row for the events and one for the rest. Otherwise drop "
                "the column.",
            )
            for name in self.columns
            if name not in named and self._looks_like_counts(name)
        ]

    def _looks_like_counts(self, name: Hashable) -> bool:
        known = _COUNT_NAMES if self.is_pandas else _COUNT_NAMES | _ENGINE_COUNT_NAMES
        # The counts of groupby().size().reset_index() are named 0.
        unnamed = (
            name == 0
            and len(self.columns) > 1
            and self.columns.index(name) == len(self.columns) - 1
        )
        if not (str(name).strip().lower() in known or unnamed) or self.columns.count(name) > 1:
            return False
        # An imputed table's counts are all 1.
        return self.is_numeric(name) and not (self.is_pandas and (self.data[name] == 1).all())

    def is_numeric(self, name: Hashable) -> bool:
        """Tell whether a column holds numbers."""
        if isinstance(self.data, pd.DataFrame):
            return self.data[name].dtype.kind in "iuf"
        return isinstance(self.data, Engine) and self.data.is_numeric(name)

    def is_duration(self, name: Hashable) -> bool:
        """Tell whether an engine's column holds lengths of time."""
        return isinstance(self.data, Engine) and self.data.is_duration(name)

    def fix_order(self) -> None:
        """Have a lazy frame's rows sorted when they are fetched, where their order matters."""
        if isinstance(self.data, Engine):
            self.data.sorts_rows = True

    def n_distinct(self, name: Hashable) -> int:
        """Count the distinct values of a frame's column, apart from missing."""
        if isinstance(self.data, Engine):
            return self.data.n_distinct(name)
        return int(self.data[name].nunique())

    def frame(self, names: Sequence[Hashable], purpose: str) -> pd.DataFrame:
        """Give a pandas frame with at least these columns; `purpose` names the caller in errors."""
        if isinstance(self.data, AlreadyCounted):
            raise DataError(f"{purpose} needs rows. Pass a DataFrame, not an IncompleteTable.")
        self.require(names)
        return self.data.collect(names) if isinstance(self.data, Engine) else self.data

    def rows(
        self, names: Sequence[Hashable], reading: Reading, purpose: str
    ) -> tuple[pd.DataFrame, pd.Series | None]:
        """Give a pandas `frame` of the rows, or of a table's patterns; and any counts."""
        if isinstance(self.data, AlreadyCounted):
            return self.distinct_rows(names, reading)
        counted = [] if reading.weight_column is None else [reading.weight_column]
        frame = self.frame([*names, *counted], purpose)
        return frame.copy(deep=False), Source(frame).weights(reading)

    def distinct_rows(
        self, names: Sequence[Hashable], reading: Reading
    ) -> tuple[pd.DataFrame, pd.Series | None]:
        """Give rows with these columns, and their counts or None.

        A pandas frame is returned as it is. Any other source merges its equal rows.
        """
        if isinstance(self.data, Engine):
            return self.data.count(names, reading.require_weight_column())
        if isinstance(self.data, AlreadyCounted):
            frame = self.data._patterns.select(map(self.columns.index, names)).to_frame()
            return frame, frame.iloc[:, -1]
        return self.data, self.weights(reading)

    def weights(self, reading: Reading) -> pd.Series | None:
        """Give the count of each row of a pandas frame, not yet checked."""
        frame, given = self.data, reading.freq_weights
        if given is None or reading.weight_column is not None:
            return None if given is None else _zero_where_blank(frame, frame[given])
        counts = np.array(given, dtype=object if isinstance(given, list | tuple) else None)
        if counts.shape != (len(frame),):
            raise DataError(
                f"freq_weights= takes a column name, or one count for each of the {len(frame):,} "
                f"rows, not something of shape {counts.shape}."
            )
        if isinstance(given, pd.Series) and not given.index.equals(frame.index):
            raise DataError(
                "freq_weights= is a Series with another index than the data. Reindex it, or pass "
                "its .to_numpy() to match by position."
            )
        return _zero_where_blank(frame, pd.Series(counts, frame.index).infer_objects())

    def read(
        self, names: Sequence[Hashable], reading: Reading, *, partial: bool = False
    ) -> Counted:
        """Count the patterns of some columns; `partial` allows a column with no observed value."""
        self.require(names)
        self.require(reading.columns)
        if isinstance(self.data, pd.DataFrame):
            frame, weights = self.data, self.weights(reading)
            shifted = misreading.shifted_columns(frame)
            patterns, findings = count_patterns(frame, names, weights, reading, {})
            patterns = _with_unstated_orders(patterns, frame, reading)
            require_observed_columns(patterns, partial, *shifted)
            findings = self._reported([*shifted, *findings], patterns, reading)
            return Counted(patterns, Rows(frame.copy(deep=False), weights), findings)
        known = {}
        if isinstance(self.data, AlreadyCounted):
            if reading.freq_weights is not None:
                raise OptionError("An IncompleteTable has its counts. Leave out freq_weights=.")
            patterns = self.data._patterns.select(map(self.columns.index, names))
            relabels = reading.levels or reading.coarsened or reading.ignore_case
            if not any(reading.missing_in(name) for name in names) and not relabels:
                return Counted(require_observed_columns(patterns, partial), None, [])
            frame, known = patterns.to_frame(), dict(zip(names, patterns.variables, strict=True))
            weights = frame.iloc[:, -1]
        else:
            frame, weights = self.data.count(names, reading.require_weight_column())
        patterns, findings = count_patterns(frame, names, weights, reading, known)
        patterns = _with_unstated_orders(patterns, frame, reading)
        return Counted(
            require_observed_columns(patterns, partial),
            None,
            self._reported(findings, patterns, reading),
        )

    def _reported(
        self, findings: list[Finding], patterns: PatternCounts, reading: Reading
    ) -> list[Finding]:
        """Add the findings about the rows to those about the labels, and warn of them."""
        if reading.weight_column is not None:
            findings = [*findings, *misreading.blank_total(patterns)]
        if reading.freq_weights is None and not isinstance(self.data, AlreadyCounted):
            findings = [
                *findings,
                *(self._stray_rows(patterns, reading) or _odd_levels(patterns, reading)),
            ]
        blank = self.data.blank_rows if isinstance(self.data, Engine) else 0
        if self.is_pandas and reading.weight_column is not None:
            blank = int(blank_rows(self.data, self.data[reading.weight_column]).sum())
        return list(warn(*findings, *blank_findings(blank)))

    def _stray_rows(self, patterns: PatternCounts, reading: Reading) -> list[Finding]:
        """Look for headings under the header, and in a pandas frame for a footer."""
        if patterns.counts.min() > 1:
            return []
        lone, variables = misreading.lone_labels(patterns), patterns.variables
        if not any(
            marked.any() and not reading.declares(v.name)
            for v, marked in zip(variables, lone, strict=True)
        ):
            return []
        top = self.head(patterns.names, misreading.EDGE_ROWS)
        findings = misreading.stray_rows(top, variables, lone, first=True)
        if self.is_pandas:
            bottom = self.data.iloc[: -misreading.EDGE_ROWS - 1 : -1][patterns.names]
            findings += misreading.stray_rows(bottom, variables, lone, first=False)
        return findings

    def head(self, names: Sequence[Hashable], count: int) -> pd.DataFrame:
        """Give the first rows of some columns of a frame."""
        if isinstance(self.data, Engine):
            return self.data.head(names, count)
        return cast(pd.DataFrame, self.data.iloc[:count][list(names)])

    def unit_findings(
        self, named: Sequence[Hashable], design: SurveyDesign | None
    ) -> list[Finding]:
        """Check whether the rows are not units, in a way that the `design` does not allow for."""
        replicated = design is not None and design.replicate_weights is not None
        findings = [] if replicated else misreading.copies_as_units(self.columns)
        for name in misreading.STACKED:
            if self.columns.count(name) == 1 and not isinstance(self.data, AlreadyCounted):
                findings += misreading.imputations_as_units(name) * (self.n_distinct(name) > 1)
            elif self.is_pandas and self.data.index.names.count(name) == 1:
                several = self.data.index.get_level_values(name).nunique() > 1
                findings += misreading.imputations_as_units(name) * several
        if type(design) is SurveyDesign and self.columns.count(design.psu) == 1:
            clusters = self.distinct_rows([design.psu], Reading())[0][design.psu]
            spelt = distinct_values(clusters)[1]
            findings += labels.identifier_findings(design.psu, spelt, ignore_case=False)
        findings += self._repeated_visits(named, design)
        return findings

    def _repeated_visits(
        self, named: Sequence[Hashable], design: SurveyDesign | None
    ) -> list[Finding]:
        """Check whether the rows are visits of a subject, whose column is not `named`."""
        in_index = self.data.index.names if self.is_pandas else ()
        if any(name is not None and name not in self.columns for name in in_index):
            rows = self.data.iloc[:SAMPLED_ROWS]
            return Source(rows.reset_index(allow_duplicates=True))._repeated_visits(named, design)
        pair = subject_and_visit(self.columns)
        if not pair or pair[0] in named or isinstance(self.data, AlreadyCounted):
            return []
        clustered = bool(design and design.psu == pair[0])
        by_option = isinstance(design, ClusterDesign)
        return repeated_visits(self.head(pair, SAMPLED_ROWS), clustered, by_option=by_option)


def _with_unstated_orders(
    patterns: PatternCounts, frame: pd.DataFrame, reading: Reading
) -> PatternCounts:
    """Doubt the order of the enums that an engine has marked, unless it has since been stated."""
    doubted = [
        v.name
        for v in patterns.variables
        if v.name in frame.attrs.get(UNSTATED_ORDER, ())
        and not reading.declares(v.name)
        and labels.of_typed(v.scale) == "listed"
    ]
    return patterns.with_orders(dict.fromkeys(doubted, "listed")) if doubted else patterns


def _zero_where_blank(frame: pd.DataFrame, counts: pd.Series) -> pd.Series:
    blank = blank_rows(frame, counts)
    return counts.astype(object).mask(blank, 0).infer_objects() if blank.any() else counts


def _odd_levels(patterns: PatternCounts, reading: Reading) -> list[Finding]:
    found = []
    for variable, codes in zip(patterns.variables, patterns.codes.T, strict=True):
        if len(variable.levels) > 2 and not reading.declares(variable.name):
            counts = np.bincount(codes, patterns.counts, variable.missing)[: len(variable.levels)]
            found += misreading.odd_levels(variable, counts)
    return found
